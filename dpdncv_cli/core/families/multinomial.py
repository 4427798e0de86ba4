"""The multinomial distribution of K labels with no order, with its outliers and its loss.

A label's probability is p_k ∝ exp((C′η)_k). C, of shape (K - 1, K), holds contrasts with CC′ = I/2, so for n rows
the linear predictor `eta` has shape (K - 1, n). Probabilities have shape (K, n), and p_y is that of a row's observed
label. A row's "multiplier" is the factor on its loss in the total loss L.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.families.binomial import UNLIKELY_LABEL_RATIO, Bernoulli, BernoulliLoss, BinaryOutliers
from dpdncv_cli.core.families.distribution import Distribution, LikelihoodDerivatives
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.loss import DpdLoss, LossDerivatives, RowAssessment
from dpdncv_cli.core.families.outliers import MIN_INLIER_PROBABILITY, OutlierModel, class_residuals, class_shares
from dpdncv_cli.core.joint.curvature import label_contrasts, softmax


@dataclass(frozen=True, eq=False)
class Multinomial(Distribution):
    """The multinomial logit distribution of the labels `y`, which are coded from 0 to K - 1."""

    class_shares: Floats
    """Each label's share of all cases, of shape (K,)."""
    offset: Floats | float = 0.0
    """What is added to η."""

    ROW_FIELDS = ("y", "offset")
    is_continuous = False
    is_multinomial = True
    prior_sd = 2.5 * math.sqrt(2)  # that of a logistic slope, for each label's own coefficient
    wald_test_fades = True

    @classmethod
    def from_labels(cls, y: Floats, frequencies: Floats, n_labels: int) -> Self:
        """The distribution of these labels, with their shares of the cases.

        A label that no row has counts as half a case.
        """
        return cls(y, class_shares(y.astype(np.intp), frequencies, n_labels))

    @property
    def n_linear_predictors(self) -> int:
        """K - 1, the number of contrasts."""
        return len(self.class_shares) - 1

    @property
    def class_codes(self) -> Indices:
        """The labels `y` as integers."""
        return self.y.astype(np.intp)

    def class_probabilities(self, eta: Floats) -> Floats:
        """Each label's probability in each row, of shape (K, n)."""
        contrasts = label_contrasts(len(self.class_shares))
        return softmax(contrasts.T @ (eta + self.offset))

    def at_observed_class(self, values: Floats) -> Floats:
        """From `values` of shape (K, n), the one of each row's observed label, of shape (n,)."""
        return values[self.class_codes, np.arange(len(self.y))]

    def log_density(self, eta: Floats) -> Floats:
        """log p_y, of shape (n,)."""
        return np.log(self.at_observed_class(self.class_probabilities(eta)))

    def derivatives(self, eta: Floats) -> LikelihoodDerivatives:
        """log p_y, the score C(e_y - p) with the shape of η, and the information, where e_y marks the observed label.

        The information has shape (n,). It is the mean over the contrasts, (1 - Σ_k p_k²)/(2(K - 1)).
        """
        probabilities = self.class_probabilities(eta)
        contrasts = label_contrasts(len(self.class_shares))
        information = (1 - (probabilities**2).sum(axis=0)) / (2 * self.n_linear_predictors)
        log_density = np.log(self.at_observed_class(probabilities))
        score = contrasts[:, self.class_codes] - contrasts @ probabilities
        return LikelihoodDerivatives(log_density, score, information, information)

    def residuals(self, eta: Floats) -> Floats:
        """Each row's √(2 log(share/p_y)), where the share is its label's, or 0 if p_y is the larger."""
        observed_probabilities = self.at_observed_class(self.class_probabilities(eta))
        return class_residuals(observed_probabilities, self.class_shares[self.class_codes])

    def initial_eta(self) -> Floats:
        """The labels' codes. No one number fits a label, but its code serves to deal the labels evenly into folds."""
        return self.y

    def with_shares(self, weights: Floats) -> Self:
        """The distribution whose labels have their shares of these weights."""
        return self.from_labels(self.y, weights, len(self.class_shares))

    def rarest_class_count(self, frequencies: Floats) -> float:
        """The number of cases that do not have the commonest label."""
        return float(frequencies.sum() - np.bincount(self.class_codes, frequencies).max())

    def with_nuisance_step(self, eta: Floats, weights: Floats, n_terms: Any) -> Self:
        """The distribution unchanged, since it has no nuisance parameter."""
        return self

    def one_vs_rest_families(self, frequencies: Floats) -> dict[int, Family]:
        """The binary family of each label against the rest, by its code, for the labels that some but not all have."""
        n_cases = frequencies.sum()
        label_counts = np.bincount(self.class_codes, frequencies).tolist()
        families = {}
        for code, count in enumerate(label_counts):
            if 0 < count < n_cases:
                y = (self.class_codes == code).astype(float)
                share = count / n_cases
                families[code] = Family(Bernoulli(y, base_rate=share), BinaryOutliers(y, share), BernoulliLoss)
        return families


@dataclass(frozen=True, eq=False)
class CategoricalOutliers(OutlierModel[Any]):
    """Outliers among several labels or grades, each of which is a class drawn at random."""

    class_shares: Floats
    """Each class's share of all cases, of shape (K,), which is the probability that an outlier has it."""

    def density(self) -> Floats:
        """The share of all cases that have each row's class, of shape (n,)."""
        return self.class_shares[self.y.astype(np.intp)]

    def mixture_densities(
        self, distribution: Distribution, eta: Floats, inlier_probability: Floats, leverage: float
    ) -> tuple[Floats, Floats, Floats]:
        """The probability of each row's class under the fit, under a fit without the row, and as an outlier.

        Each has shape (n,). The first two are the same, since `leverage` is ignored. The last does not depend on the
        residual, since a class drawn at random may well be the likely one.
        """
        observed_probabilities = np.exp(distribution.log_density(eta))
        return observed_probabilities, observed_probabilities, self.cached_density

    def with_shares_of(self, distribution: Any) -> Self:
        """The model with the distribution's shares of the classes."""
        return type(self)(self.y, distribution.class_shares)

    def outlier_cutoff(self, distribution: Distribution, frequencies: Floats) -> float:
        """The residual of a class whose probability is `UNLIKELY_LABEL_RATIO` of its share."""
        return math.sqrt(-2 * math.log(UNLIKELY_LABEL_RATIO))


def dpd_row_losses(probabilities: Floats, codes: Indices, alpha: float) -> Floats:
    """Each row's density power divergence, Σ_k p_k^(1+α) - (1 + 1/α) p_y^α + 1/α, or -log p_y at α = 0.

    `probabilities` has shape (K, n). The observed `codes` and the result have shape (n,).
    """
    log_observed = np.log(probabilities[codes, np.arange(len(codes))])
    if not alpha:
        return -log_observed
    power_sums = (probabilities ** (1 + alpha)).sum(axis=0)
    return power_sums - 1 - (1 + alpha) * np.expm1(alpha * log_observed) / alpha


@dataclass(frozen=True, eq=False)
class MultinomialLoss(DpdLoss[Multinomial]):
    """The density power divergence (DPD) of several labels: the weighted sum of `dpd_row_losses`."""

    @classmethod
    def from_start(cls, distribution: Multinomial, alpha: float, rows: RowAssessment) -> Self:
        """The mean loss over the cases. If α > 0, bad leverage points and surely wrong labels have no weight.

        A label is surely wrong if the robust start gives it at most `MIN_INLIER_PROBABILITY` of being an inlier. With
        any weight, many wrong labels that are alike would draw the fit to themselves.
        """
        # This divides the sample weights by the number of cases and, if α > 0, sets those of bad leverage points to 0.
        loss = super().from_start(distribution, alpha, rows)
        if not alpha:
            return loss
        may_be_inlier = rows.inlier_probability > MIN_INLIER_PROBABILITY
        return replace(loss, sample_weights=loss.sample_weights * may_be_inlier)

    @classmethod
    def held_out_errors(cls, distribution: Multinomial, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """√(2 × each row's loss), of shape (n,). That loss is a proper score at any α."""
        losses = dpd_row_losses(distribution.class_probabilities(eta), distribution.class_codes, alpha)
        return np.sqrt(2 * np.maximum(losses, 0))

    def evaluate(self, eta: Floats) -> LossDerivatives:
        """The loss L, and its score -∂L/∂η with the shape of η. All parts include the rows' multipliers.

        The curvature and the majorising weights have shape (K, n). Each is the weights w of a `MultinomialHessian`, in
        which a row's Hessian in the labels' log odds is Σ_k w_k (e_k - p)(e_k - p)′, where e_k marks label k.
        """
        alpha = self.alpha
        codes = self.distribution.class_codes
        observed_cells = (codes, np.arange(len(codes)))
        probabilities = self.distribution.class_probabilities(eta)
        powers = probabilities ** (1 + alpha) if alpha else probabilities
        observed_powers = probabilities[observed_cells] ** alpha

        # Over 1 + α, the score in the labels' log odds is p_y^α (e_y - p) - Σ_k p_k^(1+α) (e_k - p).
        part_along_p = (powers.sum(axis=0) - observed_powers) * probabilities
        label_scores = part_along_p - powers
        label_scores[observed_cells] += observed_powers
        curvature = (1 + alpha) * powers - part_along_p
        curvature[observed_cells] -= alpha * observed_powers

        value = float((self.row_multipliers * dpd_row_losses(probabilities, codes, alpha)).sum())
        factors = (1 + alpha) * self.row_multipliers
        score = label_contrasts(len(probabilities)) @ label_scores * factors
        return LossDerivatives(value, score, curvature * factors, powers * factors)

    def value(self, eta: Floats) -> float:
        """L: the sum of the rows' losses, each times its multiplier."""
        losses = dpd_row_losses(self.distribution.class_probabilities(eta), self.distribution.class_codes, self.alpha)
        return float((self.row_multipliers * losses).sum())

    def unweighted_score_moments(self, eta: Floats) -> Floats:
        """The DPD score's mean slope, variance and largest size under the distribution, of shape (3, n).

        That score is C times p_y^α (e_y - p) less its mean, where e_k marks label k. The first two are means over the
        contrasts. The last is the largest length of p_k^α (e_k - p) over the labels.
        """
        p = self.distribution.class_probabilities(eta)
        squared_distances = 1 - 2 * p + (p**2).sum(axis=0)  # |e_k - p|², where e_k marks label k
        powers = p ** (1 + self.alpha)
        mean_score = powers - powers.sum(axis=0) * p

        total_slope = (powers * squared_distances).sum(axis=0)
        total_variance = (powers**2 / p * squared_distances).sum(axis=0) - (mean_score**2).sum(axis=0)
        max_score = np.sqrt((powers**2 / p**2 * squared_distances).max(axis=0))
        divisor = 2 * self.distribution.n_linear_predictors  # each contrast has the squared length 1/2
        return np.array([total_slope / divisor, total_variance / divisor, max_score])

    def weighted_score_moments(self, eta: Floats) -> Floats:
        """The mean slope, the variance and the largest size of each row's score -∂L/∂η, of shape (3, n).

        That score is the DPD score times (1 + α) and the multiplier. All rows are done at once, and not in chunks.
        """
        mean_slope, variance, max_score = self.unweighted_score_moments(eta)
        factor = (1 + self.alpha) * self.row_multipliers
        return np.array([factor * mean_slope, factor * factor * variance, factor * max_score])

    def dpd_nuisance_step(self, eta: Floats) -> tuple[Self, float]:
        """The loss unchanged and a step of 0, since it has no nuisance parameter."""
        return self, 0.0
