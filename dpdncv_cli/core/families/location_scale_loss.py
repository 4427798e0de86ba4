"""The DPD loss of a response with errors about a line, and the three σ of a fit: working, estimated and reported."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dpdncv_cli.core.arrays import EXACT, NORMAL_IQR, PIECE_ROWS, Floats, median
from dpdncv_cli.core.families.densities import Density
from dpdncv_cli.core.families.location_scale import LocationScale
from dpdncv_cli.core.families.loss import TINY_ALPHA, DensityPower, Judged, Scoring
from dpdncv_cli.core.families.spread import IMPORTANCE

# An estimate of σ is believed within this band about the one that the trusted rows show. Over it, outliers
# have got their weight back. Under it, the fit is drawing on to a core of the rows, where Q falls without bound.
TIGHT, SWOLLEN = 0.9, 1.4
# In a fit that predicts, a row loses weight from this over α deviations on: from one at the default α. An outlier of
# the default fit has none unless it comes within so many deviations.
HUBER, WILD = 0.4, 6.0


@dataclass(frozen=True, eq=False)
class LocationScaleLoss(DensityPower[LocationScale]):
    """L = σ^-α (M - (1 + 1/α) mean f(s)^α) + 1/α, where s is a residual over its row's own σ."""

    @classmethod
    def of(cls, law: LocationScale, alpha: float, rows: Judged) -> Self:
        """It surely lets go of any outlier by itself."""
        return cls(law.as_asked(), alpha, rows.weights / rows.total)

    @classmethod
    def held_out_errors(cls, law: LocationScale, eta: Floats, nuisance: float, alpha: float) -> Floats:
        return (law.y - eta) * law.unit

    def mass(self, eta: Floats) -> tuple[Floats | float, float, float]:
        return self.clean_weight * (self.law.density.peak / (self.law.sigma * self.law.tau)) ** self.alpha, 0.0, 0.0

    def score_moments(self, eta: Floats) -> Floats:
        density, scale = self.law.density, self.law.sigma * self.law.tau
        size = np.power(density.peak / scale, self.alpha) / scale
        (_, slope, largest), variance = density.moments(self.alpha), density.moments(2 * self.alpha)[1]
        moments = np.reshape([size * slope / scale, size * size * variance, size * largest], (3, -1))
        return moments.repeat(len(eta), axis=1) if moments.shape[1] == 1 else moments

    @cached_property
    def factors(self) -> Floats | float:
        return self.gain * self.counted * self.law.scales.importance * self.law.tau**self.alpha

    @property
    def unit(self) -> float:
        return float(self.law.sigma)

    @property
    def clean_weight(self) -> float:
        return self.law.density.moments(self.alpha)[0]

    @property
    def literal_gain(self) -> float:
        return float(self.law.unit ** (-self.alpha - 2))

    def value(self, eta: Floats) -> float:
        """Without the derivatives, which are most of the work."""
        if len(eta) > PIECE_ROWS or (alpha := self.alpha) <= TINY_ALPHA:
            return super().value(eta)
        power = np.exp(np.maximum(alpha * self.law.log_density(eta), -200))
        costs = self.mass(eta)[0] + 1 / alpha - (1 + 1 / alpha) * power
        return float((self.factors * costs).sum())

    def weights(self, eta: Floats) -> Floats:
        return self.law.density.weights(self.law.residuals(eta), self.alpha)

    def scoring(self, eta: Floats, deleted: Floats, sound: Floats) -> Scoring:
        """Huber's weights, which keep the rows that only do not suit the model, and aim near the median."""
        law = self.law
        tau = law.tau / law.scales.importance ** (
            1 / IMPORTANCE
        )  # what is known or asked for, and not the fitted slope
        sizes = np.abs(law.y - deleted) / tau
        spread = max(median(sizes, sound) * 2 / NORMAL_IQR, np.average(sizes, weights=sound) / 2, EXACT)
        weights = 1 / np.maximum(self.alpha * sizes / (HUBER * spread), 1) / tau**2
        return Scoring(law.y, weights, None, sizes < WILD * spread)

    def precisions(self, eta: Floats) -> Floats | float:
        return self.counted * self.law.scales.importance / self.law.tau**2

    def typical_precision(self, eta: Floats) -> float:
        return 1.0

    def inference_curvatures(self, eta: Floats) -> Floats | None:
        """At a sharp tip, their means under the law. Rows count by their weight, so outliers add no information."""
        return None if self.law.density.smooth else self.moments(eta)[0] * self.weights(eta) / self.clean_weight

    def error_weights(self, eta: Floats) -> Floats | float:
        return self.law.scales.importance / self.law.tau**2

    def working(self, eta: Floats, trusted: Floats, terms: float, start: Self) -> Self:
        """The start's σ, or as much more as shrinkage demands, lest the fit take its own bias for outliers.

        A row with little weight lies as far off as a new one would, and must not be lost for that alone.
        """
        if not self.alpha:
            return self
        sigma = max(self.law.measured(eta, trusted, 0).sigma, start.law.sigma, self.law.least)
        return replace(self, law=self.law.but(sigma=sigma / (1 - min(terms / trusted.sum(), 0.5))))

    def misfit(self, eta: Floats, trusted: Floats, estimated: bool = False) -> float:
        law = self.law if estimated else self.law.measured(eta, trusted, 0)
        return 2 * math.log(max(law.sigma, law.least / 2, EXACT) * law.unit)

    def drift(self, estimated: LocationScale, held: LocationScale) -> int:
        """At α = 0, σ has no say in the weights."""
        ratio = estimated.sigma / held.sigma if self.alpha else 1.0
        return -1 if ratio < TIGHT or self.law.sigma < self.law.least else int(ratio > SWOLLEN)

    def reported(self, eta: Floats, trusted: Floats, terms: float) -> LocationScale:
        """σ allows for the degrees of freedom. At α = 0 it divides by n - k."""
        rows = float(trusted.sum())
        left = max(rows - term_cost(self.alpha) * terms, (rows - terms) / 2, 0.5)
        return self.law.rescaled(math.log(max(rows / left, 1.0)) / 2)

    def nuisance_derivatives(self, eta: Floats) -> tuple[Floats, Floats, float]:
        law, alpha, grown = self.law, self.alpha, 1 + self.alpha
        _, score, curvature, _ = self.at(eta)
        t, size = (law.y - eta) / law.sigma, self.factors * (law.density.peak / (law.sigma * law.tau)) ** alpha
        room = size * (grown * self.weights(eta) - alpha * self.clean_weight) / law.sigma
        cross = grown * score / law.sigma + t * curvature
        return room - t * score, cross, float(t @ cross + grown * (t @ score - room.sum()) / law.sigma)


def term_cost(alpha: float) -> float:
    """The degrees of freedom that one fitted term takes from σ: 1 at α = 0, and 1.42 at 0.4.

    A robust fit leans to the rows that it trusts, so it tightens them more than least squares does.
    This is the first-order bias of the σ equation for normal errors, and serves for the other laws.
    """
    once, twice = 1 + alpha, 1 + 2 * alpha
    cross = (2 + alpha) * twice**-1.5 - 3 * alpha * twice**-2.5
    slope = (2 + alpha) * once**-1.5 - 3 * alpha * once**-2.5
    return float(2 * cross * once**1.5 / slope - once**3 * twice**-1.5)


def influence_at_model(density: Density, alpha: float, s: Floats) -> tuple[Floats, Floats]:
    """The influence of a residual s, in σ, when the errors follow their law and no penalty acts.

    The first is to be multiplied by E[xx′]⁻¹x to give the influence on β. The second is that on σ.
    """
    (mean_weight, information, _), w = density.moments(alpha), density.weights(s, alpha)
    kappa, psi = alpha / (1 + alpha) * mean_weight, w * density.irls_weight(s) * s

    def psi_2_times_score(t: Floats) -> Floats:
        score = 1 - density.irls_weight(t) * t * t
        return (score * density.weights(t, alpha) - kappa) * score

    return psi / information, (kappa - w + s * psi) / density.expect(psi_2_times_score)
