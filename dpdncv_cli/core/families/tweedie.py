"""Tweedie's law of power 1.5, with η = log μ: a Poisson number of exponential amounts, and so sometimes 0."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import chndtrinc, i1e, ndtri

from dpdncv_cli.core.arrays import Floats, median, quantile
from dpdncv_cli.core.families.glm import MOST_DISPERSION
from dpdncv_cli.core.families.law import Local
from dpdncv_cli.core.families.loss import Judged, pearson
from dpdncv_cli.core.families.quasi import ABSURD, LogLinear, QuasiLoss, Spikes

POWER = 1.5
# An amount of this share of the typical one is next to nothing.
LEAST = 1 / 30
# The shares of the amounts that lie beyond the two quantiles by which their tail is judged.
TAILS = 0.5, 0.2


@dataclass(frozen=True, eq=False)
class Tweedie(LogLinear):
    """In typical amounts, the variance is `dispersion` μ^1.5. So no fit depends on the response's units."""

    unit: float = 1.0
    """The typical amount: the median of those above 0, times their share."""

    @classmethod
    def of(cls, y: Floats, offset: Floats | float, frequencies: Floats) -> Self:
        """With the dispersion of a fit that has no columns."""
        unit = median(y[y > 0], frequencies[y > 0]) * float(np.average(y > 0, weights=frequencies))
        spread = np.average(np.minimum((np.sqrt(y / unit) - 1) ** 2, 1), weights=frequencies)
        return cls(y, offset, 4 * float(spread), disperses=True, least=LEAST * unit, unit=unit)

    @cached_property
    def _root(self) -> Floats:
        return np.sqrt(self.y / self.unit)

    def _root_mean(self, eta: Floats) -> Floats:
        return np.exp((self.with_offset(eta) - math.log(self.unit)) / 2)

    def quasi(self, eta: Floats) -> Local:
        root, mean = self._root, self._root_mean(eta)
        ratio = root * root / mean
        return Local(-2 * (root - mean) ** 2 / mean, ratio - mean, mean, (ratio + mean) / 2)

    def local(self, eta: Floats) -> Local:
        lost, *derivatives = (part / self.dispersion for part in self.quasi(eta))
        return Local(self.log_peak + lost, *derivatives)

    def half_deviance(self, eta: Floats) -> Floats:
        return 2 * (self._root - (mean := self._root_mean(eta))) ** 2 / (mean * self.dispersion)

    @cached_property
    def log_peak(self) -> Floats:
        """At this power the density is a Bessel function, and no series."""
        x = 4 * np.maximum(self._root, 1e-100) / self.dispersion
        return (self.y > 0) * np.log(8 * i1e(x) / (x * self.dispersion**2))

    def deviation(self, eta: Floats) -> Floats:
        return self.unit * math.sqrt(self.dispersion) * self._root_mean(eta) ** POWER

    def lift(self, mean: Floats) -> Floats:
        """The rise of η that takes a mean up to its amount, or to the typical one if that is less."""
        return np.log(np.maximum(np.minimum(self.y, self.unit) / mean, 1))

    def rescaled(self, t: float) -> Self:
        return replace(self, dispersion=min(max(self.dispersion * math.exp(2 * t), 1e-12), MOST_DISPERSION))

    def measured(self, eta: Floats, weights: Floats, terms: float) -> Self:
        """By the variance, as is usual beside quasi-likelihood. The likelihood sees too little of a long tail."""
        _, score, information, _ = self.quasi(eta)
        variance = pearson(score, information, np.zeros(len(eta)), weights)
        return replace(self, dispersion=variance).rescaled(0)


def quantile_ratio(variation: Floats, level: float) -> Floats:
    """A quantile over the mean, where the variance over the squared mean is `variation`.

    The amount is a multiple of a noncentral χ² with no degrees of freedom, whose root is nearly normal.
    """
    centres = np.geomspace(1e-3, 50, 200)
    centres = np.append(edge := math.sqrt(-2 * math.log(level)), centres[centres > edge * 1.001])
    roots = np.append(0, np.sqrt(chndtrinc(centres[1:] ** 2, 2, 1 - level)))
    centre = 2 / np.sqrt(variation)
    return np.maximum(1 + np.interp(centre, centres, roots - centres) / centre, 0) ** 2


@dataclass(frozen=True, eq=False)
class StrayAmounts(Spikes):
    unit: float = 1.0

    def density(self) -> Floats:
        """Any order of magnitude is as likely as another, or else any amount about the spikes. 0 is one order."""
        y, largest, spikes = self.y / self.unit, self.largest / self.unit, self.spikes / self.unit
        anywhere = np.where(y > 0, 1 / (y + LEAST), 1) / (1 + math.log1p(largest / LEAST))
        return (anywhere + (y > spikes / 2) / (largest - spikes / 2)) / 2


@dataclass(frozen=True, eq=False)
class QuasiTweedie(QuasiLoss[Tweedie]):
    width: float | None = None
    """The dispersion at which the rows are weighed, once the law's own has been measured."""

    @classmethod
    def of(cls, law: Tweedie, alpha: float, rows: Judged) -> Self:
        """Amounts are often lognormal, and then the likelihood's dispersion takes their tail for outliers.

        So it is at least that of the lognormal law through the middle and the upper fifth of the amounts above 0.
        """
        mean, positive = law.mean(rows.eta), rows.weights * (law.y > 0)
        middle, upper = (quantile(law.y / mean, positive, 1 - tail) for tail in TAILS)
        scores = -ndtri(np.multiply(TAILS, positive.sum() / rows.weights.sum()))
        spread = min(math.log(upper / middle) / (scores[1] - scores[0]), 3)
        width = max(math.expm1(spread**2) * math.sqrt(median(mean, rows.weights) / law.unit), law.dispersion)
        # Where a level has few amounts above 0, the start can fit its zeros exactly, and any mean is then absurd.
        eta = rows.eta + law.lift(mean) * ~rows.aside
        return replace(super().of(replace(law, dispersion=width), alpha, rows._replace(eta=eta)), width=width)

    def weights(self, eta: Floats) -> Floats:
        """An ordinary amount is not wild because its mean is tiny: the line more likely fails at a column's end."""
        law, mean = replace(self.law, dispersion=self.width or self.law.dispersion), self.law.mean(eta)
        lift = np.where(law.y < ABSURD * mean, law.lift(mean), 0)
        return QuasiLoss.weights(replace(self, law=law), eta + lift)

    @classmethod
    def held_out_errors(cls, law: Tweedie, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """The root of the deviance, which levels off as a DPD loss does. All fits share the dispersion of `law`."""
        lost = law.half_deviance(eta)
        return np.sqrt(2 * (-np.expm1(-alpha * lost) / alpha if alpha else lost))
