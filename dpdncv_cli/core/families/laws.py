"""The laws of binary and count responses, as functions of the linear predictor η.

Responses may have a leading axis of possible values, since the DPD loss sums over them.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import betaln, digamma, expit, gammaln, ndtr

from dpdncv_cli.core.arrays import Floats, blocks

# η is cut here, where every probability is 0 or 1 to working precision and a mean's square is still finite.
FARTHEST_ETA = 100.0
# Sums over the successes take at most this many evenly spaced values, within so many deviations of the mean.
LATTICE, REACH = 96, 8.0
# Sums over counts take these first ones exactly, and fade into an integral over log y with this many nodes.
EXACT_COUNTS, FADE_CENTRE, FADE_WIDTH, NODES = 48, 24.0, 3.0, 200
# The sums for counts are tabulated at this step in η and within these limits, to about 1e-9.
TABLE_STEP, TABLE_LOW, TABLE_HIGH = 0.2, -30.0, 40.0
# Under this, an extra variance cannot be told from none in floating point.
NO_DISPERSION = 1e-14


class Law(ABC):
    dispersion = 0.0
    """How much wider it is than the plain binomial or Poisson law."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The probability, or the mean count."""

    @abstractmethod
    def deviation(self, eta: Floats) -> Floats:
        """The standard deviation, on the scale of `mean`."""

    @abstractmethod
    def half_deviance(self, y: Floats, eta: Floats) -> Floats:
        """How far log f(y) is under the most that any η gives it."""

    @abstractmethod
    def log_peak(self, y: Floats) -> Floats | float:
        """That most."""

    @abstractmethod
    def score(self, y: Floats, eta: Floats) -> Floats:
        """u, the slope of log f in η."""

    @abstractmethod
    def information(self, eta: Floats) -> Floats:
        """The variance of u."""

    @abstractmethod
    def lattice(self, eta: Floats) -> tuple[Floats, Floats]:
        """Responses and weights that give the sum of a smooth function times f over all responses."""

    @abstractmethod
    def widened(self, dispersion: float) -> Law:
        """The law with the same mean and this dispersion."""

    def rows(self, block: slice) -> Law:
        return self

    def bend(self, y: Floats, eta: Floats) -> Floats:
        """-u′."""
        return self.information(eta)

    def log_density(self, y: Floats, eta: Floats) -> Floats:
        return self.log_peak(y) - self.half_deviance(y, eta)

    def residuals(self, y: Floats, eta: Floats) -> Floats:
        """Deviance residuals."""
        return np.copysign(np.sqrt(2 * np.maximum(self.half_deviance(y, eta), 0)), self.score(y, eta))

    def mass(self, eta: Floats, alpha: float) -> Floats:
        """M = Σ f^(1+α), and its first two derivatives."""

        def sums(law: Law, eta: Floats) -> Floats:
            y, steps = law.lattice(eta)
            powers, u = steps * np.exp((1 + alpha) * law.log_density(y, eta)), law.score(y, eta)
            second = (1 + alpha) * u * u - law.bend(y, eta)
            return np.array([powers, (1 + alpha) * powers * u, (1 + alpha) * powers * second]).sum(axis=1)

        return self._in_blocks(sums, eta)

    def pulls(self, eta: Floats, alpha: float) -> Floats:
        """Of a row's pull f^α u - Σ f^(1+α) u under the law: its mean slope, its variance and its largest size."""

        def sums(law: Law, eta: Floats) -> Floats:
            y, steps = law.lattice(eta)
            log_f, u = law.log_density(y, eta), law.score(y, eta)
            f, pull = steps * np.exp(log_f), np.exp(alpha * log_f) * u
            pull -= (f * pull).sum(axis=0)
            return np.array([(f * pull * u).sum(axis=0), (f * pull * pull).sum(axis=0), np.abs(pull).max(axis=0)])

        return self._in_blocks(sums, eta)

    def _in_blocks(self, sums: Callable[[Law, Floats], Floats], eta: Floats) -> Floats:
        return np.hstack([sums(self.rows(block), eta[block]) for block in blocks(len(eta), LATTICE)])


class Binomial(Law):
    """The successes in each row's `trials`, with η the log odds."""

    def __init__(self, trials: Floats | float) -> None:
        self.trials = trials

    def rows(self, block: slice) -> Law:
        return Binomial(self.trials[block]) if isinstance(self.trials, np.ndarray) else self

    def widened(self, dispersion: float) -> Law:
        # The beta function loses more to rounding than a smaller dispersion would change.
        return BetaBinomial(self.trials, dispersion) if dispersion > 1e-8 else Binomial(self.trials)

    def mean(self, eta: Floats) -> Floats:
        return expit(eta)

    def deviation(self, eta: Floats) -> Floats:
        return np.sqrt(self.information(eta)) / self.trials

    def half_deviance(self, y: Floats, eta: Floats) -> Floats:
        m, inside = self.trials, (y > 0) & (y < self.trials)
        successes, failures = np.where(inside, y, 1.0), np.where(inside, m - y, 1.0)
        at_an_end = m * np.logaddexp(0, np.where(y > 0, -eta, eta)) + 0 * y
        return np.where(inside, _divergence(successes, failures, eta - np.log(successes / failures)), at_an_end)

    def log_peak(self, y: Floats) -> Floats | float:
        inside = (y > 0) & (y < self.trials)
        return inside * _log_even_odds(np.where(inside, y, 1.0), np.where(inside, self.trials - y, 1.0))

    def score(self, y: Floats, eta: Floats) -> Floats:
        return y * expit(-eta) - (self.trials - y) * expit(eta)

    def information(self, eta: Floats) -> Floats:
        return self.trials * expit(eta) * expit(-eta)

    def lattice(self, eta: Floats) -> tuple[Floats, Floats]:
        centre, reach = self.trials * expit(eta), REACH * np.sqrt(self.information(eta)) + 12
        low, high = np.maximum(np.floor(centre - reach), 0), np.minimum(np.ceil(centre + reach), self.trials)
        stride = np.ceil((high - low + 1) / LATTICE)
        y = low + stride * np.arange(min(LATTICE, np.nan_to_num(high - low).max() + 1))[:, None]
        return np.minimum(y, high), stride * (y <= high)


class Bernoulli(Binomial):
    """One trial, for which the sums have two terms."""

    def __init__(self) -> None:
        super().__init__(1.0)

    def half_deviance(self, y: Floats, eta: Floats) -> Floats:
        return np.logaddexp(0, (1 - 2 * y) * eta)

    def log_peak(self, y: Floats) -> Floats | float:
        return 0.0

    def mass(self, eta: Floats, alpha: float) -> Floats:
        p, q, grown = expit(eta), expit(-eta), 1 + alpha
        one, zero = p**grown, q**grown
        second = one * q * (grown * q - p) + zero * p * (grown * p - q)
        return np.array([one + zero, grown * (one * q - zero * p), grown * second])


class BetaBinomial(Binomial):
    """Rows whose probabilities vary about their mean. It serves the start, which needs only its likelihood."""

    def __init__(self, trials: Floats | float, dispersion: float) -> None:
        super().__init__(trials)
        self.dispersion = dispersion

    def log_density(self, y: Floats, eta: Floats) -> Floats:
        a, b, m = expit(eta) / self.dispersion, expit(-eta) / self.dispersion, self.trials
        return betaln(y + a, m - y + b) - betaln(a, b) - betaln(y + 1, m - y + 1) - np.log(m + 1)

    def score(self, y: Floats, eta: Floats) -> Floats:
        a, b = expit(eta) / self.dispersion, expit(-eta) / self.dispersion
        return a * b * self.dispersion * ((digamma(y + a) - digamma(a)) - (digamma(self.trials - y + b) - digamma(b)))

    def information(self, eta: Floats) -> Floats:
        return super().information(eta) / (1 + (self.trials - 1) * self.dispersion / (1 + self.dispersion))


class Counts(Law):
    """The negative binomial law, with η = log μ and variance μ + `dispersion` μ². At 0 it is Poisson's."""

    def __init__(self, dispersion: float = 0.0) -> None:
        self.dispersion = dispersion if dispersion > NO_DISPERSION else 0.0
        self._tables: dict[float, tuple[int, Floats]] = {}

    def widened(self, dispersion: float) -> Law:
        return Counts(dispersion)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def deviation(self, eta: Floats) -> Floats:
        return np.exp(eta / 2) * np.sqrt(1 + self.dispersion * np.exp(eta))

    def half_deviance(self, y: Floats, eta: Floats) -> Floats:
        phi, gap = self.dispersion, eta - np.log(np.maximum(y, 1))
        if not phi:
            return np.where(y == 0, np.exp(eta), y * (np.expm1(gap) - gap))
        return np.where(y == 0, np.log1p(phi * np.exp(eta)) / phi, _divergence(y, 1 / phi, gap))

    def log_peak(self, y: Floats) -> Floats | float:
        phi, counts = self.dispersion, np.maximum(y, 1)
        if not phi:
            return (y > 0) * (-_stirling_error(counts) - np.log(2 * math.pi * counts) / 2)
        return (y > 0) * (_log_even_odds(counts, np.array(1 / phi)) - np.log1p(phi * counts))

    def score(self, y: Floats, eta: Floats) -> Floats:
        return (y - (mu := np.exp(eta))) / (1 + self.dispersion * mu)

    def information(self, eta: Floats) -> Floats:
        return 1 / (np.exp(-eta) + self.dispersion)

    def bend(self, y: Floats, eta: Floats) -> Floats:
        return self.information(eta) * (1 + self.dispersion * y) / (1 + self.dispersion * np.exp(eta))

    def lattice(self, eta: Floats) -> tuple[Floats, Floats]:
        relative = np.sqrt(self.dispersion + np.exp(-eta))
        reach = REACH * relative + REACH**2 / 2 * relative**2
        low = np.maximum(eta - reach, math.log(FADE_CENTRE - 6 * FADE_WIDTH))
        step = (np.maximum(eta + np.log1p(reach), math.log(2 * EXACT_COUNTS)) - low) / (NODES - 1)
        first = np.arange(float(EXACT_COUNTS))[:, None] + 0 * eta
        rest = np.exp(low + step * np.arange(NODES)[:, None])
        weights = [ndtr((FADE_CENTRE - first) / FADE_WIDTH), ndtr((rest - FADE_CENTRE) / FADE_WIDTH) * rest * step]
        return np.vstack([first, rest]), np.vstack(weights)

    def mass(self, eta: Floats, alpha: float) -> Floats:
        """From one smooth curve through log M, so that the loss and its derivatives agree exactly."""
        place = np.fmin(np.fmax(eta, TABLE_LOW), TABLE_HIGH) / TABLE_STEP
        piece = np.floor(place).astype(np.intp)
        first, quintics = self._table(alpha, int(piece.min()), int(piece.max()))
        t, value, slope, bend = place - piece, np.zeros(len(eta)), np.zeros(len(eta)), np.zeros(len(eta))
        for coefficient in quintics[::-1, piece - first]:
            bend, slope, value = bend * t + 2 * slope, slope * t + value, value * t + coefficient
        M, slope = np.exp(value), slope / TABLE_STEP
        within = M * (eta > TABLE_LOW) * (eta < TABLE_HIGH)
        return np.array([M, within * slope, within * (bend / TABLE_STEP**2 + slope * slope)])

    def pulls(self, eta: Floats, alpha: float) -> Floats:
        eta = np.fmin(np.fmax(eta, TABLE_LOW), TABLE_HIGH)
        knots = np.arange(eta.min(), eta.max() + TABLE_STEP, TABLE_STEP / 2)
        return np.exp([np.interp(eta, knots, np.log(row + 1e-300)) for row in super().pulls(knots, alpha)])

    def _table(self, alpha: float, low: int, high: int) -> tuple[int, Floats]:
        """The number of the first piece, and the coefficients of each, for at least these pieces."""
        first, quintics = self._tables.get(alpha, (low, np.empty((6, 0))))
        if low < first or high >= first + quintics.shape[1]:
            first, last = min(low - 5, first), max(high + 5, first + quintics.shape[1])
            M, slope, bend = super().mass(np.arange(first, last + 2) * TABLE_STEP, alpha)
            knots = np.array([np.log(M), slope / M * TABLE_STEP, (bend / M - (slope / M) ** 2) * TABLE_STEP**2])
            self._tables[alpha] = first, _HERMITE @ np.vstack([knots[:, :-1], knots[:, 1:]])
        return self._tables[alpha]


# From a function's value and two derivatives at 0 and at 1 to the coefficients of the quintic that has them.
_HERMITE = np.linalg.inv(
    [[math.perm(k, order) * t ** max(k - order, 0) for k in range(6)] for t in (0, 1) for order in range(3)]
)


def limited(eta: Floats) -> Floats:
    return np.minimum(np.maximum(eta, -FARTHEST_ETA), FARTHEST_ETA)


def _divergence(a: Floats, b: Floats | float, gap: Floats) -> Floats:
    """The log-likelihood that a successes and b failures lose at log odds `gap` from their own, without cancelling."""
    down, up = b / (a + b) * np.expm1(-gap), a / (a + b) * np.expm1(gap)
    return a * np.log1p(np.maximum(down, -1 + 1e-16)) + b * np.log1p(np.maximum(up, -1 + 1e-16))


def _log_even_odds(a: Floats, b: Floats) -> Floats:
    """The log chance of a successes and b failures at their own odds."""
    errors = _stirling_error(a + b) - _stirling_error(a) - _stirling_error(b)
    return errors + np.log((a + b) / (2 * math.pi * a * b)) / 2


def _stirling_error(x: Floats) -> Floats:
    """log x! less Stirling's formula for it."""
    small = np.minimum(x, 100.0)
    direct = gammaln(small + 1) - (small + 0.5) * np.log(small) + small - math.log(2 * math.pi) / 2
    return np.where(x < 100, direct, (1 / 12 - 1 / (360 * x * x)) / x)
