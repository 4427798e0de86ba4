"""The distributions of binary labels and of successes out of a number of trials, with their outliers.

η + offset is the log odds of a success, p its probability, and q = 1 - p. For n rows, `eta` and every result that is
for each row have shape (n,).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import betaln, digamma, expit

from dpdncv_cli.core.arrays import Floats, Mask
from dpdncv_cli.core.families.distribution import LikelihoodDerivatives
from dpdncv_cli.core.families.glm import (
    QUADRATURE_RANGE_SDS,
    DiscreteLoss,
    GlmDistribution,
    binomial_half_deviance,
    saturated_binomial_log_pmf,
)
from dpdncv_cli.core.families.outliers import OutlierModel

# Sums over the successes take at most this many evenly spaced values.
MAX_QUADRATURE_NODES = 96
# A label looks wrong if the fit gives it under this share of the probability that the rarer class has overall.
UNLIKELY_LABEL_RATIO = 0.1
# Under this dispersion the plain binomial is used: the beta function loses more to rounding than that would change.
MIN_BETA_DISPERSION = 1e-8


@dataclass(frozen=True, eq=False)
class Bernoulli(GlmDistribution):
    """The Bernoulli distribution of a label `y` that is 0 or 1, as in logistic regression."""

    base_rate: float = 0.5
    """The share of ones among all rows."""

    wald_test_fades = True

    def derivatives(self, eta: Floats) -> LikelihoodDerivatives:
        """The log probability of each row's label, the score y - p, and the information pq."""
        odds_against = self.odds_against(eta)
        observed_probability = 1 / (1 + odds_against)
        other_probability = odds_against * observed_probability
        score = -self._sign_against * other_probability
        variance = observed_probability * other_probability
        return LikelihoodDerivatives(np.log(observed_probability), score, variance, variance)

    @cached_property
    def _sign_against(self) -> Floats:
        """The factor that turns the log odds of a 1 into those against the observed label: 1 for a 0, -1 for a 1."""
        return 1 - 2 * self.y

    def odds_against(self, eta: Floats) -> Floats:
        """The odds against each row's observed label."""
        return np.exp(self._sign_against * self.eta_with_offset(eta))

    def log_density(self, eta: Floats) -> Floats:
        """The log probability of each row's label."""
        return -np.log(1 + self.odds_against(eta))

    def half_deviance(self, eta: Floats) -> Floats:
        """Minus the log probability of each row's label, since the best η would give it the probability 1."""
        return np.logaddexp(0, self._sign_against * self.eta_with_offset(eta))

    def mean(self, eta: Floats) -> Floats:
        """p for each row."""
        return expit(self.eta_with_offset(eta))

    def standard_deviation(self, eta: Floats) -> Floats:
        """√(pq) for each row."""
        log_odds = self.eta_with_offset(eta)
        return np.sqrt(expit(log_odds) * expit(-log_odds))

    def initial_eta(self) -> Floats:
        """The log odds of the base rate, moved by y - base rate towards the row's label, less the offset."""
        base_log_odds = math.log(self.base_rate / (1 - self.base_rate))
        return base_log_odds + self.y - self.base_rate - self.offset

    def quadrature(self, eta: Floats) -> tuple[Floats, Floats]:
        """The labels 0 and 1 as the nodes of a sum over all responses, and their weights of 1, each of shape (2, 1)."""
        return np.array([[0.0], [1.0]]), np.ones((2, 1))

    def with_shares(self, weights: Floats) -> Self:
        """The distribution whose base rate is the weighted share of ones."""
        return replace(self, base_rate=float(np.average(self.y, weights=weights)))

    def rarest_class_count(self, frequencies: Floats) -> float:
        """The number of cases that have the rarer label."""
        return float(min(frequencies @ self.y, frequencies @ (1 - self.y)))

    def with_nuisance_step(self, eta: Floats, weights: Floats, n_terms: float) -> Self:
        """The distribution unchanged, since it has no nuisance parameter."""
        return self


@dataclass(frozen=True, eq=False)
class BernoulliLoss(DiscreteLoss[Bernoulli]):
    """The density power divergence of binary labels, whose sum over the two labels has a closed form."""

    def power_integral(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """M = p^(1+α) + q^(1+α), and its first two derivatives in η."""
        exponent = 1 + self.alpha
        log_odds = self.distribution.eta_with_offset(eta)
        odds = np.exp(log_odds)
        q = 1 / (1 + odds)
        p = odds * q
        log_q = np.log(q)
        q_power = np.exp(exponent * log_q)
        p_power = np.exp(exponent * (log_odds + log_q))

        slope = exponent * (p_power * q - q_power * p)
        curvature = exponent * (p_power * q * (exponent * q - p) + q_power * p * (exponent * p - q))
        return p_power + q_power, slope, curvature


@dataclass(frozen=True, eq=False)
class BinaryOutliers(OutlierModel[Bernoulli]):
    """Outliers among binary labels, each of which is a label drawn at random."""

    base_rate: float = 0.5
    """The share of ones among all rows, which is the probability that an outlier is a 1."""

    def density(self) -> Floats:
        """The share of all rows that have each row's label."""
        return np.where(self.y > 0, self.base_rate, 1 - self.base_rate)

    def mixture_densities(
        self, distribution: Bernoulli, eta: Floats, inlier_probability: Floats, leverage: float
    ) -> tuple[Floats, Floats, Floats]:
        """The probability of each row's label under the fit, under a fit without the row, and as an outlier.

        The first two are the same, since `leverage` is ignored. The last does not depend on the residual, since a label
        drawn at random may well be the likely one.
        """
        observed_probability = 1 / (1 + distribution.odds_against(eta))
        return observed_probability, observed_probability, self.cached_density

    def with_shares_of(self, distribution: Bernoulli) -> Self:
        """The model with the distribution's base rate."""
        return replace(self, base_rate=distribution.base_rate)

    def outlier_cutoff(self, distribution: Bernoulli, frequencies: Floats) -> float:
        """The deviance residual of a label whose probability is `UNLIKELY_LABEL_RATIO` of the rarer class's share."""
        rarer_share = min(self.base_rate, 1 - self.base_rate)
        return math.sqrt(-2 * math.log(UNLIKELY_LABEL_RATIO * rarer_share))


@dataclass(frozen=True, eq=False)
class BetaBinomial(GlmDistribution):
    """The distribution of `y` successes in m trials: binomial at the dispersion φ = 0, and otherwise beta-binomial.

    The beta distribution has the shapes p/φ and q/φ. The search for a start fits φ, so that extra variance cannot pass
    for the effects of columns. The deviance and the standard deviation are always the plain binomial's.
    """

    trials: Floats | float = 1.0

    ROW_FIELDS = (*GlmDistribution.ROW_FIELDS, "trials")

    @property
    def response_denominator(self) -> Floats | float:
        """The number of trials m, which takes `y` to the scale of p."""
        return self.trials

    def derivatives(self, eta: Floats) -> LikelihoodDerivatives:
        """The log probability and its score. The information is mpq/(1 + (m - 1)ρ), where ρ = φ/(1 + φ)."""
        y = self.y
        m = self.trials
        log_odds = self.eta_with_offset(eta)
        p = expit(log_odds)
        q = expit(-log_odds)
        if self.dispersion < MIN_BETA_DISPERSION:
            is_interior, successes, failures = self._interior_counts()
            log_density = is_interior * saturated_binomial_log_pmf(successes, failures) - self.half_deviance(eta)
            information = m * p * q
            return LikelihoodDerivatives(log_density, y * q - (m - y) * p, information, information)

        a = p / self.dispersion
        b = q / self.dispersion
        # The last two terms are the log of the binomial coefficient.
        log_density = betaln(y + a, m - y + b) - betaln(a, b) - betaln(y + 1, m - y + 1) - np.log(m + 1)
        score = a * q * ((digamma(y + a) - digamma(a)) - (digamma(m - y + b) - digamma(b)))
        variance_inflation = 1 + (m - 1) * self.dispersion / (1 + self.dispersion)
        information = m * p * q / variance_inflation
        return LikelihoodDerivatives(log_density, score, information, information)

    def _interior_counts(self) -> tuple[Mask, Floats, Floats]:
        """Whether each row has both successes and failures, and the numbers of each.

        The other rows get 1 for both numbers, which keeps their logs finite.
        """
        is_interior = (self.y > 0) & (self.y < self.trials)
        successes = np.where(is_interior, self.y, 1.0)
        failures = np.where(is_interior, self.trials - self.y, 1.0)
        return is_interior, successes, failures

    def half_deviance(self, eta: Floats) -> Floats:
        """Half the binomial deviance. It is -m log p if all trials succeed, and -m log q if none does."""
        is_interior, successes, failures = self._interior_counts()
        log_odds = self.eta_with_offset(eta)
        if_all_or_none = self.trials * np.logaddexp(0, np.where(self.y > 0, -log_odds, log_odds))
        if_interior = binomial_half_deviance(successes, failures, log_odds - np.log(successes / failures))
        return np.where(is_interior, if_interior, if_all_or_none)

    def mean(self, eta: Floats) -> Floats:
        """p for each row: the mean of y/m."""
        return expit(self.eta_with_offset(eta))

    def standard_deviation(self, eta: Floats) -> Floats:
        """√(pq/m): the standard deviation of y/m under the plain binomial."""
        log_odds = self.eta_with_offset(eta)
        return np.sqrt(expit(log_odds) * expit(-log_odds) / self.trials)

    def initial_eta(self) -> Floats:
        """The empirical log odds, with half a success and half a failure added, less the offset."""
        return np.log((self.y + 0.5) / (self.trials - self.y + 0.5)) - self.offset

    def quadrature(self, eta: Floats) -> tuple[Floats, Floats]:
        """Evenly spaced numbers of successes about each row's mean, and their weights, each of shape (nodes, n).

        A node's weight is the spacing. A row that needs fewer nodes than others has the weight 0 for the rest.
        """
        mean_successes = self.trials * self.mean(eta)
        half_range = QUADRATURE_RANGE_SDS * (self.trials * self.standard_deviation(eta) + 2)
        lowest = np.maximum(np.floor(mean_successes - half_range), 0)
        highest = np.minimum(np.ceil(mean_successes + half_range), self.trials)

        spacing = np.ceil((highest - lowest + 1) / MAX_QUADRATURE_NODES)
        n_nodes = min(MAX_QUADRATURE_NODES, np.nan_to_num(highest - lowest).max() + 1)
        nodes = lowest + spacing * np.arange(n_nodes)[:, None]
        is_in_range = nodes <= highest
        return np.minimum(nodes, highest), spacing * is_in_range


@dataclass(frozen=True, eq=False)
class BinomialOutliers(OutlierModel[BetaBinomial]):
    """Outliers among successes, for which every number from 0 to `trials` is equally likely."""

    trials: Floats | float = 1.0

    ROW_FIELDS = ("y", "trials")

    def density(self) -> Floats:
        """1/(trials + 1) for each row."""
        return np.ones(len(self.y)) / (self.trials + 1)
