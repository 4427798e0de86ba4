"""Normal errors about a line, where some responses are only known to lie beyond a limit (Tobin, 1958).

A censored row has the mean of the DPD score over its interval. That is unbiased under any independent censoring, and
needs no limit for the rows that were seen.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from dpdncv_cli.core.arrays import EXACT, Floats, decay, median, robust_spread
from dpdncv_cli.core.families.law import DIFFERENCE, Local
from dpdncv_cli.core.families.location_scale import LocationScale, StrayNumbers
from dpdncv_cli.core.families.location_scale_loss import LocationScaleLoss
from dpdncv_cli.core.families.loss import DensityPower, Judged, Scoring, pearson
from dpdncv_cli.core.families.outliers import remoteness

# A censored row's cost is tabulated at this step, out to so many deviations over the root of α.
STEP, END = 0.01, 9.0
# A search begins by trusting the responses within so many deviations of the median.
ORDINARY = 4.0


def mills(z: Floats) -> Floats:
    """The mean of a normal variable that is known to be over z."""
    return math.sqrt(2 / math.pi) / erfcx(z / math.sqrt(2))


@dataclass(frozen=True, eq=False)
class Tobit(LocationScale):
    side: Floats = field(default_factory=lambda: np.zeros(1))
    """1 where the response is over `y`, -1 where it is under, and 0 where it is `y`."""

    ROW_FIELDS = (*LocationScale.ROW_FIELDS, "side")  # type: ignore[assignment]
    continuous = False
    prior_scale = 5.0

    @classmethod
    def censored(cls, y: Floats, side: Floats, centred: bool, frequencies: Floats, **given: Any) -> Self:
        """The unit is that of the rows that were seen, or of all if that is more."""
        seen, centre = side == 0, median(y, frequencies) if centred else 0.0
        unit = max(robust_spread(y[rows] - centre, frequencies[rows], False) for rows in (seen, slice(None))) or 1.0
        return cls(np.clip((y - centre) / unit, -1e60, 1e60), centre, unit, side=side, **given)

    @property
    def least_variance(self) -> None:  # type: ignore[override]
        return None

    def standardised(self, eta: Floats) -> tuple[Floats, Floats | float]:
        """Each residual over its σ, and that σ."""
        return (self.y - eta) / (scale := self.sigma * self.tau), scale

    def local(self, eta: Floats) -> Local:
        (s, scale), seen = self.standardised(eta), self.side == 0
        mean = mills(z := np.minimum(self.side * s, 1e6))
        information = np.where(seen, 1, np.clip(mean * (mean - z), 1e-12, 1)) / scale**2
        return Local(self.log_density(eta), np.where(seen, s, self.side * mean) / scale, information, information)

    def log_density(self, eta: Floats) -> Floats:
        s, scale = self.standardised(eta)
        return np.where(self.side == 0, -s * s / 2 - np.log(scale * math.sqrt(2 * math.pi)), log_ndtr(-self.side * s))

    def residuals(self, eta: Floats) -> Floats:
        """For a censored row, the root of twice the log-likelihood that it loses."""
        s = self.standardised(eta)[0]
        return np.where(self.side == 0, s, self.side * np.sqrt(-2 * log_ndtr(-self.side * s)))

    def gaps(self, eta: Floats) -> Floats:
        """A censored row is on its fit once that lies well beyond its limit."""
        return self.residuals(eta) * self.sigma * self.tau

    def initial_eta(self) -> Floats:
        return self.y + self.side / 2

    def rarest(self, frequencies: Floats) -> float:
        return float(frequencies @ (self.side == 0))

    def updated(self, eta: Floats, weights: Floats, terms: Any) -> Self:
        """One step of Newton's method in 1/σ, in which the log-likelihood is concave (Olsen, 1978)."""
        s, seen = self.standardised(eta)[0], self.side == 0
        mean = mills(z := np.clip(self.side * s, -40, 1e6))
        count = max(weights @ seen - terms * (weights @ seen) / weights.sum(), weights @ seen / 10, 1e-9)
        slope = count - weights @ np.where(seen, s * s, z * mean)
        curvature = count + weights @ np.where(seen, s * s, z * z * np.clip(mean * (mean - z), 0, 1))
        return self.but(sigma=max(self.sigma / max(1 + slope / curvature, 0.1), EXACT))

    def variants(self, eta: Floats, robust: bool) -> Iterator[Self]:
        return iter(())

    def measured(self, eta: Floats, weights: Floats, terms: float) -> Self:
        return super(LocationScale, self).measured(eta, weights, terms)


@dataclass(frozen=True, eq=False)
class StrayCensored(StrayNumbers):
    side: Floats = field(default_factory=lambda: np.zeros(1))

    ROW_FIELDS = ("y", "side")

    def density(self) -> Floats:
        beyond = (0.5 - np.arctan(z := self.side * self.y) / math.pi) / 2 + ndtr(-z) / 2
        return np.where(self.side == 0, super().density(), beyond)

    def densities(self, law: Any, eta: Floats, inlier: Floats, leverage: float) -> tuple[Floats, Floats, Floats]:
        return (f := decay(law.log_density(eta))), f, self.broad * remoteness(law.residuals(eta))

    def variants(self, law: Any, inlier: Floats) -> Iterator[tuple[Any, Self]]:
        return iter(())

    def price(self, law: Any, weights: Floats, inlier: Floats) -> float:
        """A fit must describe most of the rows that were seen, since the others alone can be fitted exactly."""
        return math.inf if (inlier - 0.5) @ (weights * (self.side == 0)) < 0 else 0.0

    def ordinary(self) -> Floats:
        seen = self.y[self.side == 0]
        reach = ORDINARY * robust_spread(seen) if len(seen) else np.inf
        return 1.0 * ((np.abs(self.y - np.median(seen) if len(seen) else self.y) <= reach) | (self.side != 0))


def _beyond(z: Floats, alpha: float) -> tuple[Floats, Floats]:
    """The mean of the score s exp(-αs²/2) over s > z, and its slope in z."""
    score = (mean := mills(z)) * decay(-alpha * z * z / 2) / (1 + alpha)
    return score, score * (mean - (1 + alpha) * z)


@lru_cache(maxsize=8)
def _costs(alpha: float) -> Any:
    """The integral of that mean."""
    from scipy.interpolate import CubicHermiteSpline  # slow to import

    knots = np.sinh(np.arange(-math.asinh(END), math.asinh(END / math.sqrt(min(alpha, 1))), STEP / 3))
    return CubicHermiteSpline(knots, *_beyond(knots, alpha)).antiderivative()


@dataclass(frozen=True, eq=False)
class CensoredLoss(LocationScaleLoss):
    """In each row's own σ: (1 - exp(-αs²/2))/α where it was seen."""

    law: Tobit

    @classmethod
    def of(cls, law: Any, alpha: float, rows: Judged) -> Self:
        return cls(law, alpha, rows.weights / rows.total * (~rows.aside if alpha else 1))

    @classmethod
    def held_out_errors(cls, law: Any, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """The root of twice the log loss at the given σ, from that at a σ of a thousandth of the law's unit."""
        own = law.but(sigma=max(nuisance / law.unit, 1e-3))
        return np.sqrt(2 * np.maximum(-own.log_density(eta) - (own.side == 0) * math.log(1e-3), 0))

    @property
    def factors(self) -> Floats | float:  # type: ignore[override]
        return self.gain * self.counted

    def costs(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        (s, scale), side, alpha = self.law.standardised(eta), self.law.side, self.alpha
        weights, z, seen = decay(-alpha * s * s / 2), np.minimum(side * s, 1e6), side == 0
        if alpha:
            table = _costs(alpha)
            costs = np.where(seen, -np.expm1(-alpha * s * s / 2) / alpha, table(z.clip(table.x[0], table.x[-1])))
        else:
            costs = np.where(seen, s * s / 2, -log_ndtr(-z))
        score, slope = _beyond(z, alpha)
        bound = np.where(seen, weights, np.maximum(slope, score / np.maximum(z, 1) / 2) + 1e-12)
        return (
            costs,
            np.where(seen, s * weights, side * score) / scale,
            np.where(seen, weights * (1 - alpha * s * s), slope) / scale**2,
            bound / scale**2,
        )

    def value(self, eta: Floats) -> float:
        return DensityPower.value(self, eta)

    def moments(self, eta: Floats) -> Floats:
        """As if each row had its own information under the likelihood."""
        information, factors, scale = self.law.local(eta).information, self.factors, self.law.sigma * self.law.tau
        largest = (math.e * self.alpha) ** -0.5 if self.alpha else math.inf
        slope, variance = (information * (1 + times * self.alpha) ** -1.5 for times in (1, 2))
        return np.array([factors * slope, factors**2 * variance, factors * largest / scale + 0 * slope])

    def efficiency(self, eta: Floats, weights: Floats) -> float:
        return float((1 + 2 * self.alpha) ** 1.5 / (1 + self.alpha) ** 3)

    def weights(self, eta: Floats) -> Floats:
        """A censored row loses weight only on the wrong side of its limit."""
        s, side = self.law.standardised(eta)[0], self.law.side
        return np.exp(-self.alpha / 2 * np.where(side == 0, s, np.maximum(side * s, 0)) ** 2) * (self.counted > 0)

    def scoring(self, eta: Floats, deleted: Floats, sound: Floats) -> Scoring:
        _, score, information, _ = self.law.local(eta)
        information = np.maximum(information, 1e-4 * information.max())
        return Scoring(
            eta + score / information, information, max(pearson(score, information, eta - deleted, sound), 1.0)
        )

    def precisions(self, eta: Floats) -> Floats:
        return self.counted * self.law.local(eta).information * self.law.sigma**2

    def error_weights(self, eta: Floats) -> Floats | float:
        return 1.0 * (self.counted > 0)

    def misfit(self, eta: Floats, trusted: Floats, estimated: bool = False) -> float:
        return DensityPower.misfit(self if estimated else self.measured(eta, trusted, 0), eta, trusted)

    @property
    def literal_gain(self) -> float:
        return float(self.law.sigma**2 / self.law.unit**2)

    def _spread_scores(self, eta: Floats) -> Floats:
        """Of σ's equation, whose mean is 0 under the law."""
        (s, _), side, grown = self.law.standardised(eta), self.law.side, 1 + self.alpha
        z, mean = np.clip(side * s, -40, 1e6), -self.alpha / grown**1.5
        beyond = z * _beyond(z, self.alpha)[0] + mean * decay(log_ndtr(-z * math.sqrt(grown)) - log_ndtr(-z))
        return self.factors * (np.where(side == 0, (s * s - 1) * decay(-self.alpha * s * s / 2), beyond) - mean)

    def _rescaled(self, t: float) -> Self:
        return replace(self, law=self.law.rescaled(t))

    def estimated(self, eta: Floats) -> tuple[Self, float]:
        total, wider = (self._rescaled(t)._spread_scores(eta).sum() for t in (0, DIFFERENCE))
        step = float(total / max((total - wider) / DIFFERENCE, 2 * abs(total), 1e-300))
        return self._rescaled(step), abs(step)

    def nuisance_derivatives(self, eta: Floats) -> tuple[Floats, Floats, float]:
        low, high, sigma = self._rescaled(-DIFFERENCE), self._rescaled(DIFFERENCE), self.law.sigma
        cross = (low.at(eta).score - high.at(eta).score) / (2 * DIFFERENCE * sigma)
        curvature = (low._spread_scores(eta) - high._spread_scores(eta)).sum() / (2 * DIFFERENCE * sigma**2)
        return -self._spread_scores(eta) / sigma, cross, float(curvature)
