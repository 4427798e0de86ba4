"""Labels, and successes out of a number of trials. η is the log odds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import betaln, digamma, expit

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.glm import REACH, DiscreteLoss, GlmLaw, divergence, log_even_odds
from dpdncv_cli.core.families.law import Local
from dpdncv_cli.core.families.outliers import OutlierModel

# Sums over the successes take at most this many evenly spaced values.
LATTICE = 96
# A label looks wrong if the fit gives it under this share of the chance that the rarer class has overall.
UNLIKELY_LABEL = 0.1


@dataclass(frozen=True, eq=False)
class Bernoulli(GlmLaw):
    """The Bernoulli law. `base_rate` is the share of ones."""

    base_rate: float = 0.5
    wald_test_fades = True

    def local(self, eta: Floats) -> Local:
        wrong = (odds := self.odds_against(eta)) * (right := 1 / (1 + odds))
        return Local(np.log(right), -self._sign * wrong, variance := right * wrong, variance)

    @cached_property
    def _sign(self) -> Floats:
        return 1 - 2 * self.y

    def odds_against(self, eta: Floats) -> Floats:
        """Of each row's own label."""
        return np.exp(self._sign * self.with_offset(eta))

    def log_density(self, eta: Floats) -> Floats:
        return -np.log(1 + self.odds_against(eta))

    def half_deviance(self, eta: Floats) -> Floats:
        return np.logaddexp(0, self._sign * self.with_offset(eta))

    def mean(self, eta: Floats) -> Floats:
        return expit(self.with_offset(eta))

    def deviation(self, eta: Floats) -> Floats:
        return np.sqrt(expit(eta := self.with_offset(eta)) * expit(-eta))

    def initial_eta(self) -> Floats:
        return math.log(self.base_rate / (1 - self.base_rate)) + self.y - self.base_rate - self.offset

    def nodes(self, eta: Floats) -> tuple[Floats, Floats]:
        return np.array([[0.0], [1.0]]), np.ones((2, 1))

    def rarest(self, frequencies: Floats) -> float:
        return float(min(frequencies @ self.y, frequencies @ (1 - self.y)))

    def updated(self, eta: Floats, weights: Floats, terms: float) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class BernoulliLoss(DiscreteLoss[Bernoulli]):
    def mass(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        odds, grown = np.exp(eta := self.law.with_offset(eta)), 1 + self.alpha
        p, zero = odds * (q := 1 / (1 + odds)), np.exp(grown * (log_q := np.log(q)))
        one = np.exp(grown * (eta + log_q))
        second = one * q * (grown * q - p) + zero * p * (grown * p - q)
        return one + zero, grown * (one * q - zero * p), grown * second


@dataclass(frozen=True, eq=False)
class RandomLabels(OutlierModel[Bernoulli]):
    """An outlier is a label drawn at random. `base_rate` is the share of ones."""

    base_rate: float = 0.5

    def density(self) -> Floats:
        return np.where(self.y > 0, self.base_rate, 1 - self.base_rate)

    def densities(self, law: Bernoulli, eta: Floats, inlier: Floats, leverage: float) -> tuple[Floats, Floats, Floats]:
        """It may well be the likely one."""
        return (f := 1 / (1 + law.odds_against(eta))), f, self.broad

    def cutoff(self, law: Bernoulli, frequencies: Floats) -> float:
        return math.sqrt(-2 * math.log(UNLIKELY_LABEL * min(self.base_rate, 1 - self.base_rate)))


@dataclass(frozen=True, eq=False)
class BetaBinomial(GlmLaw):
    """The binomial law. The search widens it to the beta-binomial, so that extra variance cannot recruit columns."""

    trials: Floats | float = 1.0
    ROW_FIELDS = (*GlmLaw.ROW_FIELDS, "trials")

    @property
    def size(self) -> Floats | float:
        return self.trials

    def local(self, eta: Floats) -> Local:
        y, m, p, q = self.y, self.trials, expit(link := self.with_offset(eta)), expit(-link)
        # The beta function loses more to rounding than a smaller dispersion would change.
        if self.dispersion < 1e-8:
            inside, successes, failures = self._inside()
            log_f = inside * log_even_odds(successes, failures) - self.half_deviance(eta)
            return Local(log_f, y * q - (m - y) * p, m * p * q, m * p * q)
        a, b = p / self.dispersion, q / self.dispersion
        log_f = betaln(y + a, m - y + b) - betaln(a, b) - betaln(y + 1, m - y + 1) - np.log(m + 1)
        score = a * q * ((digamma(y + a) - digamma(a)) - (digamma(m - y + b) - digamma(b)))
        information = m * p * q / (1 + (m - 1) * self.dispersion / (1 + self.dispersion))
        return Local(log_f, score, information, information)

    def _inside(self) -> tuple[Floats, Floats, Floats]:
        inside = (self.y > 0) & (self.y < self.trials)
        return inside * 1.0, np.where(inside, self.y, 1.0), np.where(inside, self.trials - self.y, 1.0)

    def half_deviance(self, eta: Floats) -> Floats:
        (inside, successes, failures), eta = self._inside(), self.with_offset(eta)
        at_an_end = self.trials * np.logaddexp(0, np.where(self.y > 0, -eta, eta))
        return np.where(inside, divergence(successes, failures, eta - np.log(successes / failures)), at_an_end)

    def mean(self, eta: Floats) -> Floats:
        return expit(self.with_offset(eta))

    def deviation(self, eta: Floats) -> Floats:
        return np.sqrt(expit(eta := self.with_offset(eta)) * expit(-eta) / self.trials)

    def initial_eta(self) -> Floats:
        return np.log((self.y + 0.5) / (self.trials - self.y + 0.5)) - self.offset

    def nodes(self, eta: Floats) -> tuple[Floats, Floats]:
        centre, reach = self.trials * self.mean(eta), REACH * (self.trials * self.deviation(eta) + 2)
        low, high = np.maximum(np.floor(centre - reach), 0), np.minimum(np.ceil(centre + reach), self.trials)
        stride = np.ceil((high - low + 1) / LATTICE)
        y = low + stride * np.arange(min(LATTICE, np.nan_to_num(high - low).max() + 1))[:, None]
        return np.minimum(y, high), stride * (y <= high)


@dataclass(frozen=True, eq=False)
class RandomSuccesses(OutlierModel[BetaBinomial]):
    """For an outlier, any number of successes is as likely as another."""

    trials: Floats | float = 1.0
    ROW_FIELDS = ("y", "trials")

    def density(self) -> Floats:
        return np.ones(len(self.y)) / (self.trials + 1)
