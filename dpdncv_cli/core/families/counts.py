"""The negative binomial law, with η = log μ and variance μ + `dispersion` μ². At dispersion 0 it is Poisson's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtr

from dpdncv_cli.core.arrays import Floats, decay, median, tally
from dpdncv_cli.core.families.discrete import FARTHEST_ETA, REACH, Discrete, divergence, log_even_odds, stirling_error
from dpdncv_cli.core.families.family import FEWEST_CLUSTERED, Family, Local, remoteness

# Sums over counts take these first ones exactly, and fade into an integral over log y. They hold to 1e-9.
EXACT_COUNTS, NODES = 48, 200
# They depend on η alone, and are tabulated at this step, up to this |η|.
TABLE_STEP, TABLE_END = 0.125, 40.0


@dataclass(frozen=True, eq=False)
class Counts(Discrete):
    largest: float = 1.0
    """The largest count of the table."""
    spikes: float = 0.0
    """The least count of a cluster that lies beyond a gap, if there is one."""

    @classmethod
    def of(cls, y: Floats, frequencies: Floats, offset: Floats | float, disperses: bool) -> Counts:
        """Even under a tail as long as Pareto's with index 1, the 5 largest are seldom 3 times the next."""
        values, counts = tally(y, frequencies)
        above = np.cumsum(counts[::-1])[::-1][1:]
        few = (above >= FEWEST_CLUSTERED) & (2 * above < counts @ (values > 0))
        spikes = values[1:][few & (values[1:] > 3 * values[:-1])].min(initial=np.inf)
        slight = 1 / (median(y, frequencies) + 1)
        return cls(y, offset, 1.0, slight, disperses, values[-1], spikes if spikes < np.inf else 0.0)

    def local(self, eta: Floats) -> Local:
        mu, phi = np.exp(link := self.with_offset(eta)), self.dispersion
        slope = (np.abs(link) < FARTHEST_ETA) / (1 + phi * mu)
        information = mu * slope
        return Local(
            self.log_density(eta), (self.y - mu) * slope, information, information * (1 + phi * self.y) * slope
        )

    def log_density(self, eta: Floats) -> Floats:
        return self._log_peak - self.half_deviance(eta)

    def densities(self, eta: Floats, inlier: Floats, leverage: float) -> tuple[Floats, Floats, Floats]:
        """As for any law, but with one deviance for both the density and the residual."""
        f = decay(self._log_peak - (lost := self.half_deviance(eta)))
        return f, f, self.broad * remoteness(np.sqrt(2 * np.maximum(lost, 0)))

    def half_deviance(self, eta: Floats) -> Floats:
        y, phi, eta = self.y, self.dispersion, self.with_offset(eta)
        gap = eta - np.log(np.maximum(y, 1))
        if not phi:
            return np.where(y == 0, np.exp(eta), y * (np.expm1(gap) - gap))
        return np.where(y == 0, np.log1p(phi * np.exp(eta)) / phi, divergence(y, 1 / phi, gap))

    @cached_property
    def _log_peak(self) -> Floats:
        """log f(y) at μ = y. Small counts are worked out once for each value."""
        phi, few = self.dispersion, self.y.ndim == 1 and self.y.max() < len(self.y)
        values = np.arange(self.y.max() + 1) if few else self.y
        counts = np.maximum(values, 1)
        if phi:
            peaks = (values > 0) * (log_even_odds(counts, np.array(1 / phi)) - np.log1p(phi * counts))
        else:
            peaks = (values > 0) * (-stirling_error(counts) - np.log(2 * math.pi * counts) / 2)
        return peaks[self.y.astype(np.intp)] if few else peaks

    def mean(self, eta: Floats) -> Floats:
        return np.exp(self.with_offset(eta))

    def deviation(self, eta: Floats) -> Floats:
        return np.sqrt(mu := self.mean(eta)) * np.sqrt(1 + self.dispersion * mu)

    def initial_eta(self) -> Floats:
        return np.log(self.y + 0.5) - self.offset

    def outlier_density(self) -> Floats:
        """Any order of magnitude is as likely as another, or else any count about the spikes."""
        anywhere = np.log1p(1 / (self.y + 1)) / math.log(self.largest + 2)
        return (anywhere + (self.y >= self.spikes / 2) / (self.largest - self.spikes / 2 + 1)) / 2

    def ordinary(self) -> Floats:
        return 1.0 * (self.y < min(10 * np.median(self.y[self.y > 0] if self.y.any() else 1), self.spikes or np.inf))

    def price(self, weights: Floats, inlier: Floats) -> float:
        """A fit must describe most of the counts above 0, since the zeros alone can be fitted exactly."""
        return math.inf if (inlier - 0.5) @ (weights * (self.y > 0)) < 0 else 0.0

    def nodes(self, eta: Floats) -> tuple[Floats, Floats]:
        eta, middle, width = self.with_offset(eta), EXACT_COUNTS / 2, EXACT_COUNTS / (2 * REACH)
        relative = np.sqrt(self.dispersion + np.exp(-eta))
        reach = REACH * relative + (REACH * relative) ** 2 / 2
        low = np.maximum(eta - reach, math.log(2 * width))
        step = (np.maximum(eta + np.log1p(reach), math.log(2 * EXACT_COUNTS)) - low) / (NODES - 1)
        first = np.arange(float(EXACT_COUNTS))[:, None] + 0 * eta
        rest = np.exp(low + step * np.arange(NODES)[:, None])
        weights = [ndtr((middle - first) / width), ndtr((rest - middle) / width) * rest * step]
        return np.vstack([first, rest]), np.vstack(weights)

    def mass(self, eta: Floats, alpha: float) -> tuple[Floats, Floats, Floats]:
        """From one smooth curve through log M, so that the loss and its derivatives agree exactly."""
        place = np.fmin(np.fmax(eta := self.with_offset(eta), -TABLE_END), TABLE_END) / TABLE_STEP
        piece = np.floor(place).astype(np.intp)
        first, last = int(piece.min()) & ~15, int(piece.max()) | 15
        t, value, slope, second = place - piece, *np.zeros((3, len(eta)))
        for coefficient in _quintics(self.dispersion, alpha, first, last)[::-1, piece - first]:
            second, slope, value = second * t + 2 * slope, slope * t + value, value * t + coefficient
        M, slope = np.exp(value), slope / TABLE_STEP
        within = M * (np.abs(eta) < TABLE_END)
        return M, within * slope, within * (second / TABLE_STEP**2 + slope * slope)

    def score_moments(self, eta: Floats, alpha: float) -> Floats:
        eta = np.fmin(np.fmax(self.with_offset(eta), -TABLE_END), TABLE_END)
        knots = np.arange(eta.min(), eta.max() + TABLE_STEP, 0.1)
        table = Family.score_moments(Counts(knots, dispersion=self.dispersion), knots, alpha)
        return np.exp([np.interp(eta, knots, np.log(row + 1e-300)) for row in table])


@lru_cache(maxsize=8)
def _quintics(dispersion: float, alpha: float, first: int, last: int) -> Floats:
    """The coefficients of the pieces `first` to `last` of a quintic Hermite curve through log M.

    Its derivatives are differences of log M. Sums for them would cancel two terms of the size of μ, and
    leave only rounding error as μ nears 1e16.
    """
    knots = np.arange(first - 3, last + 5) * TABLE_STEP
    logs = np.log(Family.mass(Counts(knots, dispersion=dispersion), knots, alpha)[0])
    stencils = np.linalg.inv(np.vander(np.arange(-3, 4), increasing=True))[:3] * [[1], [1], [2]]
    ends = stencils @ np.lib.stride_tricks.sliding_window_view(logs, 7).T
    powers = [[math.perm(k, order) * t ** max(k - order, 0) for k in range(6)] for t in (0, 1) for order in range(3)]
    return np.linalg.solve(powers, np.vstack([ends[:, :-1], ends[:, 1:]]))
