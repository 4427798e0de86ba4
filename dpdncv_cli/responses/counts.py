"""Counts, under Poisson's law or the negative binomial. η is the log mean."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import xlogy

from dpdncv_cli.core.arrays import Floats, median
from dpdncv_cli.core.families.counts import CountLoss, NegativeBinomial, QuasiPoisson, StrayCounts
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.errors import require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import Phrase, number, quote
from dpdncv_cli.responses import scores
from dpdncv_cli.responses.estimate import Review
from dpdncv_cli.responses.glm import DPD_ERRORS, RESIDUAL, checked_counts, not_counts, too_narrow
from dpdncv_cli.responses.loglinear import FittedLogMean, LogMean
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import offset_of
from dpdncv_cli.responses.response import Response
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.spoiling import ANY_KIND, Simulator, adding, lose, misplace_point
from dpdncv_cli.responses.words import Words

# Counts are small whole numbers with a long upper tail, which ratings lack.
SMALL_COUNT, COUNT_SKEW = 20, 0.4
# Simulated counts of `negbin` have this dispersion, and a spike adds so many.
DISPERSION, SPIKE = 0.5, 50


@dataclass(frozen=True)
class FittedCounts(FittedLogMean):
    @property
    def _disperses(self) -> bool:
        return self.kind.family == "negbin"

    def law(self, seen: Observed) -> NegativeBinomial:
        return NegativeBinomial(seen.y, offset_of(seen), self.dispersion)

    def loss_of(self, law: Any, eta: Floats) -> DensityPower[Any]:
        return self.quasi_loss(QuasiPoisson, law).weighed_at(eta) if self.edge else CountLoss(law, self.alpha)

    def loaded(self, stored: Any) -> Self:
        require((stored.dispersion is not None) == self._disperses, "dispersion")
        require((stored.dispersion or 0) <= 1e3, "dispersion")
        return super(FittedCounts, replace(self, dispersion=stored.dispersion or 0.0)).loaded(stored)

    def bounds(self, mean: Floats, doubt: Floats, level: float) -> list[Floats]:
        """The uncertainty of the fit counts as more dispersion."""
        from scipy.stats import nbinom  # slow to import

        mean = np.where(not_counts(np.floor(mean)), np.nan, mean)
        size = 1 / np.maximum(self.dispersion + (1 + self.dispersion) * doubt, 1e-6 / mean)
        return [nbinom.ppf((1 + side * level) / 2, size, size / (size + mean)) for side in (-1, 1)]

    @property
    def nuisance(self) -> dict[str, Any]:
        return {"dispersion": self.dispersion} if self._disperses else {}

    def warnings(self, review: Review) -> Iterator[str]:
        yield from super().warnings(review)
        effect = "rows and intervals are judged by a wider one" if self.edge else "good rows look bad"
        yield from too_narrow(
            review,
            f"The counts vary {{times}} times as much as Poisson's law allows, so {effect}. Use --family negbin.",
        )

    @property
    def estimator(self) -> str:
        return "quasi-likelihood" if self.edge else self.method

    def for_total(self, review: Review) -> str:
        if self.edge:
            return super().for_total(review)
        if not self.alpha:
            return "This law does not suit them. With --family poisson and --alpha 0 they add up exactly."
        return (
            "This law does not suit them, as happens with a long tail or many zeros. "
            "Leave out --alpha: the default gets their mean right whatever the law."
        )

    def remarks(self, rows: Sheet, predicts: bool) -> list[Phrase]:
        which = "quasi-likelihood; --alpha would make it the DPD loss"
        if not self.edge:
            which = f"{'the DPD loss' if self.alpha else 'maximum likelihood'}; without --alpha it is quasi-likelihood"
        return [(f"Estimator: {which}",)] * (self.method == "dpd" and not predicts) + super().remarks(rows, predicts)

    def title(self, method: str) -> str:
        return "robust quasi-Poisson" if self.edge else self.named("negbin" if self._disperses else "Poisson", method)

    def methods(self, loss: str, linear: bool, predicts: bool) -> tuple[str, str, Phrase]:
        if self.edge:
            loss = "giving less weight to counts that lie far beyond the tail of a fitted negative binomial law"
        return "quasi-Poisson" if self.edge else "negative binomial" if self._disperses else "Poisson", loss, ("",)

    def figures(self, seen: Observed, error: float, predicts: bool) -> str:
        return f"dispersion = {number(self.dispersion, 3)}" * self._disperses


@dataclass(frozen=True)
class Counts(LogMean):
    fitted_form = FittedCounts
    ratio_column = "rate_ratio"

    @staticmethod
    def simulator(family: str) -> Simulator:
        def draw(eta: Floats, sigma: float, rng: np.random.Generator) -> Floats:
            frailty = rng.gamma(1 / DISPERSION, DISPERSION, len(eta)) if family == "negbin" else 1.0
            return rng.poisson(np.exp(np.minimum(eta, 30)) * frailty) * 1.0

        truth: dict[str, float | None] = {"sigma": None, **({"dispersion": DISPERSION} if family == "negbin" else {})}
        return Simulator(
            draw, ANY_KIND | {"y": adding(SPIKE), "units": misplace_point, "censor": lose}, 1.0, True, lambda _: truth
        )

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        instead = "For a rate, fit the count with --offset, or leave out --family."
        return cls.with_offset(
            source, family, checked_counts(source.numbers(), source.response, "The response", instead)
        )

    @classmethod
    def claims(cls, seen: Observed, name: str) -> str | None:
        if (y := seen.y).min() != 0 or np.median(y) > SMALL_COUNT or (y != np.round(y)).any():
            return None
        centred = (bulk := np.minimum(y, max(float(np.quantile(y, 0.95)), 2))) - bulk.mean()
        if (
            not np.isin([1, 2], y).all()
            or y.var() < 0.8 * y.mean()
            or np.mean(centred**3) < COUNT_SKEW * bulk.std() ** 3
        ):
            return None
        return (
            f"The response {quote(name)} looks like counts, whose large values a line takes for outliers. "
            "Use --family negbin, or --family poisson if their variance is their mean."
        )

    def possible(self, seen: Observed) -> Observed:
        return replace(seen, y=np.where(not_counts(seen.y), np.nan, seen.y))

    def family_of(self, seen: Observed, options: FitOptions) -> Family:
        """The plain DPD loss is for those who ask for an α."""
        y, frequencies = seen.y, seen.frequencies
        law = NegativeBinomial(y, offset_of(seen), 1.0, 1 / (median(y, frequencies) + 1), self.family == "negbin")
        by_default = options.alpha is not None and not options.given_alpha
        loss = QuasiPoisson if by_default and (options.alpha or options.goal == "explain") else CountLoss
        return Family(law, StrayCounts.of(y, frequencies), loss)

    def metrics(self, seen: Observed) -> list[scores.Metric]:
        deviance = scores.Metric("deviance", "Deviance", "mean Poisson deviance", _deviance)
        return [deviance, scores.MAE, scores.TOTAL_RATIO, scores.COVERAGE]

    @property
    def words(self) -> Words:
        separation = "Some rows with a count of 0 are set apart"
        return Words("counts", "log mean", "rate ratio", ("mean", "mean"), RESIDUAL, DPD_ERRORS, separation)


def _deviance(seen: Observed, said: scores.Forecast) -> scores.Score:
    y, mean = seen.y, np.maximum(said["prediction"], scores.LEAST_CHANCE)
    return scores.average(seen, 2 * (xlogy(y, y / mean) - y + mean))
