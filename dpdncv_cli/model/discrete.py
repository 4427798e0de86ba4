"""A model of a binary or count response, on given rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.binomial import Bernoulli, BernoulliLoss, BetaBinomial
from dpdncv_cli.core.families.counts import CountLoss, NegativeBinomial, QuasiPoisson
from dpdncv_cli.core.families.glm import GlmLaw
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.design import RowStream, not_counts
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import ModelData, fitted_values, standardised_terms
from dpdncv_cli.phrases import quote

RATIOS = {"binomial": "odds_ratio", "poisson": "rate_ratio", "negbin": "rate_ratio"}


@dataclass(frozen=True)
class Linked:
    """Some rows, with the law that a model gives each."""

    model: ModelData
    X: Floats
    law: GlmLaw
    """Its responses are NaN where they are not known, or where the law cannot give them."""
    given: Floats | None = None
    """Linear predictors that stand in for the model's own."""

    @classmethod
    def of(cls, model: ModelData, X: Floats, y: Floats | None, extras: Floats) -> Linked:
        """`extras` holds the link's features."""
        link = model.details.link
        assert link is not None
        y = np.full(len(X), np.nan) if y is None else np.where(not_counts(y), np.nan, y)
        offset: Floats | float = 0.0
        if link.offset:
            offset = extras[:, -1] if link.offset.fill is None else np.nan_to_num(extras[:, -1])
        if link.trials:
            trials = np.where(not_counts(extras[:, 0]) | (extras[:, 0] == 0), np.nan, extras[:, 0])
            return cls(model, X, BetaBinomial(np.where(y <= trials, y, np.nan), offset, trials=trials))
        dispersion = link.quasi.dispersion if link.quasi else model.dispersion or 0.0
        return cls(model, X, Bernoulli(y, offset) if link.classes else NegativeBinomial(y, offset, dispersion))

    @cached_property
    def eta(self) -> Floats:
        return fitted_values(self.model, self.X) if self.given is None else self.given

    @property
    def loss(self) -> DensityPower[Any]:
        if isinstance(self.law, NegativeBinomial) and (link := self.model.details.link) and link.quasi:
            return QuasiPoisson(
                self.law, self.model.alpha or 0.0, edge=link.quasi.edge, ceiling=link.quasi.ceiling or np.inf
            ).weighed_at(self.eta)
        kind: Any = {Bernoulli: BernoulliLoss, NegativeBinomial: CountLoss}.get(type(self.law), DensityPower)
        return kind(self.law, self.model.alpha or 0.0)

    def residuals(self) -> Sheet:
        law, eta = self.law, self.eta
        s = np.where(np.isnan(law.y), np.nan, law.residuals(eta))
        return {
            "residual": law.y / law.size - law.mean(eta),
            "std_residual": s,
            "weight": np.where(np.isnan(s), np.nan, self.loss.weights(eta)),
            "outlier": np.abs(s) > self.model.cutoff,
            "sigma": law.deviation(eta),
        }

    def predictions(self, has_response: bool, interval: float | None) -> Sheet:
        columns: Sheet = {"prediction": (mean := self.law.mean(self.eta))}
        if interval is not None:
            columns["lower"], columns["upper"] = self._count_interval(mean, interval)
        if has_response:
            residuals = self.residuals()
            columns |= {name: residuals[name] for name in ("residual", "weight")}
        if names := self.model.classes:
            labels = _typed(names)
            columns["class"] = [None if np.isnan(p) else labels[p > 0.5] for p in mean.tolist()]
        return columns

    def _count_interval(self, mean: Floats, level: float) -> list[Floats]:
        """The uncertainty of the fit counts as more dispersion."""
        from scipy.stats import nbinom  # slow to import

        model, dispersion = self.model, self.law.dispersion
        if sandwich := model.details.sandwich:
            doubt = np.expm1(np.minimum(sandwich.fitted_variance(standardised_terms(model, self.X, "--interval")), 5.0))
        else:  # that of a typical row
            doubt = np.full(len(mean), model.details.noise.extra_variance)
        mean = np.where(not_counts(np.floor(mean)), np.nan, mean)
        size = 1 / np.maximum(dispersion + (1 + dispersion) * doubt, 1e-6 / mean)
        return [nbinom.ppf((1 + side * level) / 2, size, size / (size + mean)) for side in (-1, 1)]


def _typed(names: list[str]) -> list[Any]:
    """Labels as the response had them: whole numbers and booleans are not text."""
    if set(names) == {"false", "true"}:
        return [name == "true" for name in names]
    whole = [int(name) for name in names if name.removeprefix("-").isdecimal() and len(name) < 16]
    return whole if list(map(str, whole)) == names else names


def check_sides(model: ModelData, stream: RowStream, has_response: bool) -> list[str]:
    """Refuse new data without the model's offset, and warn of what else it lacks."""
    link, warnings = model.details.link, []
    assert link is not None
    if link.offset and link.offset.column in stream.absent:
        if link.offset.fill is None:
            raise InputError(f"The data lacks the model's offset, {quote(link.offset.column)}. Add that column.")
        warnings.append(f"The data has no column {quote(link.offset.column)}, so the offset is 0.")
    if link.trials and link.trials.column in stream.absent and has_response:
        warnings.append(f"The data lacks the trials {quote(link.trials.column)}, so there are no residuals.")
    return warnings
