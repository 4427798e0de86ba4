"""Amounts of 0 or more, such as costs or rain. η is the log mean, and the variance grows as a power of the mean."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.families.rounding import piled
from dpdncv_cli.core.families.tweedie import LEAST, POWER, QuasiTweedie, StrayAmounts, Tweedie, quantile_ratio
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import Phrase, number, quote
from dpdncv_cli.responses import scores
from dpdncv_cli.responses.estimate import Estimate
from dpdncv_cli.responses.glm import RESIDUAL
from dpdncv_cli.responses.loglinear import FittedLogMean, LogMean
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import offset_of
from dpdncv_cli.responses.response import Response
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.spoiling import ANY_KIND, Simulator, adding, lose, misplace_point
from dpdncv_cli.responses.words import Words

# Of simulated amounts, about a quarter are 0 at this dispersion. A spike adds so much.
DISPERSION, SPIKE = 2.0, 200
# η is cut far beyond these, so that a mean's square is finite.
SMALLEST, LARGEST = 1e-60, 1e60
# A prediction's η may go this far beyond those of the fitted rows.
MARGIN = 1.0
PARAMETERS = "power", "typical_amount", "weighing_dispersion", "lowest_eta", "highest_eta"


@dataclass(frozen=True)
class FittedAmounts(FittedLogMean):
    typical: float = field(default=1.0, kw_only=True)
    """The amount in which `dispersion` is measured."""
    width: float = field(default=1.0, kw_only=True)
    """The dispersion at which rows are weighed."""
    reach: tuple[float, float] = field(default=(-np.inf, np.inf), kw_only=True)
    """A prediction's η is cut here, since the link makes an astronomical mean of one far cell."""

    def law(self, seen: Observed) -> Tweedie:
        return Tweedie(seen.y, offset_of(seen), self.dispersion, least=LEAST * self.typical, unit=self.typical)

    def loss_of(self, law: Any, eta: Floats) -> DensityPower[Any]:
        return self.quasi_loss(QuasiTweedie, law, width=self.width).weighed_at(eta)

    @property
    def deviation(self) -> float:
        return float(super().deviation * self.dispersion**0.5)

    def mean(self, seen: Observed, eta: Floats) -> Floats:
        return super().mean(seen, eta.clip(*self.reach))

    def learned(self, estimate: Estimate) -> Self:
        law, eta = estimate.law, estimate.eta
        assert isinstance(law, Tweedie)
        assert isinstance(estimate.loss, QuasiTweedie)
        used = (weights := estimate.loss.used_weights(eta)) >= weights.max() / 2
        reach = float(eta[used].min()) - MARGIN, float(min(eta[used].max(), law.initial_eta()[used].max())) + MARGIN
        return replace(super().learned(estimate), typical=law.unit, width=estimate.loss.width or 1.0, reach=reach)

    def reaching(self, eta: Floats, sound: Mask) -> Self:
        return replace(self, reach=(float(eta[sound].min()) - MARGIN, float(eta[sound].max()) + MARGIN))

    def loaded(self, stored: Any) -> Self:
        power, typical, width, *reach = (stored.parameters.get(name, np.nan) for name in PARAMETERS)
        require(
            power == POWER and SMALLEST <= typical <= LARGEST and width > 1e-13 and reach[0] <= reach[1], "parameters"
        )
        require(1e-13 < (dispersion := (stored.dispersion or 0) / typical ** (2 - POWER)) < 1e3, "dispersion")
        return replace(super().loaded(stored), dispersion=dispersion, typical=typical, width=width, reach=tuple(reach))

    def bounds(self, mean: Floats, doubt: Floats, level: float) -> list[Floats]:
        """The uncertainty of the fit counts as more dispersion."""
        variation = self.dispersion * (mean / self.typical) ** (POWER - 2)
        return [mean * quantile_ratio(variation + (1 + variation) * doubt, (1 + side * level) / 2) for side in (-1, 1)]

    @property
    def nuisance(self) -> dict[str, Any]:
        parameters = dict(zip(PARAMETERS, (POWER, self.typical, self.width, *self.reach), strict=True))
        return {"dispersion": self.dispersion * self.typical ** (2 - POWER), "parameters": parameters}

    @property
    def estimator(self) -> str:
        return "quasi-likelihood"

    def title(self, method: str) -> str:
        return f"{'robust ' * bool(self.alpha)}Tweedie"

    def methods(self, loss: str, linear: bool, predicts: bool) -> tuple[str, str, Phrase]:
        robust = ", giving less weight to amounts that lie far beyond the tail of the fitted law" * bool(self.alpha)
        mean = "The log of the mean was linear" if linear else "The effects added up to the log of the mean"
        law = f"{mean}, and the variance was in proportion to the mean to the power {POWER:g}."
        return "Tweedie", f"by quasi-likelihood{robust}", (law,)

    def figures(self, seen: Observed, error: float, predicts: bool) -> str:
        return f"variance = {number(self.nuisance['dispersion'], 3)} μ^{POWER:g}"


@dataclass(frozen=True)
class Amounts(LogMean):
    fitted_form = FittedAmounts
    ratio_column = "mean_ratio"

    @staticmethod
    def simulator(family: str) -> Simulator:
        def draw(eta: Floats, sigma: float, rng: np.random.Generator) -> Floats:
            root = np.exp(np.minimum(eta, 30) / 2)
            return rng.gamma(rng.poisson(2 * root / DISPERSION), DISPERSION * root / 2)

        spoilers = ANY_KIND | {"y": adding(SPIKE), "units": misplace_point, "censor": lose}
        return Simulator(draw, spoilers, 1.0, True, lambda _: {"sigma": None, "dispersion": DISPERSION}, float)

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        for i in np.flatnonzero((y := source.numbers()) < 0)[:1].tolist():
            fix = "If it is a code for missing, name it in --na. Otherwise correct it, or leave out --family."
            raise source.response.fault("The response", i, f"{y[i]:.15g} is negative, so it is no amount. {fix}")
        return cls.with_offset(source, family, y)

    @classmethod
    def claims(cls, seen: Observed, name: str) -> str | None:
        if seen.y.min() != 0 or not piled(seen.y, seen.frequencies)[seen.y == 0].any():
            return None
        return (
            f"The response {quote(name)} is 0 in {seen.frequencies @ (seen.y == 0):,.0f} of "
            f"{seen.frequencies.sum():,.0f} rows and never less, which a line fits poorly. "
            "Use --family tweedie for amounts, or --floor 0 if that is a limit of the measurement."
        )

    def possible(self, seen: Observed) -> Observed:
        return replace(seen, y=np.where(seen.y < 0, np.nan, seen.y))

    def check(self, seen: Observed, rows: Indices) -> None:
        super().check(seen, rows)
        if not SMALLEST <= Tweedie.of(seen.y, 0.0, seen.frequencies).unit <= seen.y.max() <= LARGEST:
            raise InputError(f"The amounts of {quote(self.name)} are too near to 0 or to infinity. Rescale them.")

    def family_of(self, seen: Observed, options: FitOptions) -> Family:
        law = Tweedie.of(seen.y, offset_of(seen), seen.frequencies)
        return Family(law, replace(StrayAmounts.of(seen.y, seen.frequencies), unit=law.unit), QuasiTweedie)

    def metrics(self, seen: Observed) -> list[scores.Metric]:
        deviance = scores.Metric("deviance", "Deviance", f"mean Tweedie deviance, power {POWER:g}", _deviance)
        return [deviance, scores.MAE, scores.TOTAL_RATIO, scores.COVERAGE]

    @property
    def words(self) -> Words:
        errors = "root of the held-out capped deviance", "root of the held-out deviance"
        separation = "Some rows with an amount of 0 are set apart"
        return Words("amounts", "log mean", "mean ratio", ("mean", "mean"), RESIDUAL, errors, separation)


def _deviance(seen: Observed, said: scores.Forecast) -> scores.Score:
    root = np.sqrt(np.maximum(said["prediction"], SMALLEST**2))
    return scores.average(seen, 4 * (np.sqrt(seen.y) - root) ** 2 / root)
