"""Conditional logistic regression: binary labels in matched sets, with their outliers and their loss.

Given its set's number of cases, row i is a case with the probability π_i of `conditional.py`, and ζ_i = logit π_i. One
row is judged as a Bernoulli label with that probability, so a wrong row shows even in a large set. In a set of m, each
row counts for (m - 1)/m of a label. For pairs that gives exactly the logistic regression on their differences.

The columns should be centred within the sets. That changes no likelihood, but makes the rows' own information a good
stand-in for that of their set. For n rows, `eta` and every result for each row have shape (n,), and a `design` (k, n).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from dpdncv_cli.core.arrays import TINY, Floats, Indices, Mask, weighted_gram
from dpdncv_cli.core.families.binomial import Bernoulli, BernoulliLoss, BinaryOutliers
from dpdncv_cli.core.families.conditional import ConditionalLabels, SetLayout
from dpdncv_cli.core.families.distribution import LikelihoodDerivatives
from dpdncv_cli.core.families.loss import LossDerivatives, RowAssessment

# Beyond these log odds a row's robust loss is level. Its slope there would be lost in the rounding of π (1 - π).
MAX_LOG_ODDS = 25.0


@dataclass(frozen=True, eq=False)
class MatchedSets(Bernoulli):
    """The distribution of each row's label, given the number of cases in its set."""

    set_codes: Indices = field(kw_only=True)
    has_weight: Mask | bool = True
    """False for a row that is left out. A wild one would otherwise take its set's whole chance of a case."""

    ROW_FIELDS = (*Bernoulli.ROW_FIELDS, "set_codes", "has_weight")

    @cached_property
    def layout(self) -> SetLayout:
        """The sets of these rows, in which each row that is left out is alone."""
        lone_codes = -1 - np.arange(len(self.y))
        return SetLayout(np.where(self.has_weight, self.set_codes, lone_codes), self.y)

    def given_only(self, has_weight: Mask) -> Self:
        """The distribution whose sets lack the rows that have no weight."""
        if np.all(has_weight == self.has_weight):
            return self
        return replace(self, has_weight=has_weight)

    def conditional(self, eta: Floats) -> ConditionalLabels:
        """The labels' joint distribution at η + offset. The last one is kept, since each is asked for several times."""
        eta = super().eta_with_offset(eta)
        cache = vars(self)  # the dataclass is frozen, so it is kept where a cached property would be
        if "_last" not in cache or not np.array_equal(cache["_last"].eta, eta):
            cache["_last"] = ConditionalLabels(self.layout, eta)
        return cache["_last"]

    def eta_with_offset(self, eta: Floats) -> Floats:
        """ζ, the log odds that each row is a case given its set, clipped at ±`MAX_LOG_ODDS`."""
        return np.clip(self.conditional(eta).log_odds, -MAX_LOG_ODDS, MAX_LOG_ODDS)

    @property
    def response_shares(self) -> Floats:
        """(m - 1)/m: the share of one independent label that each row is."""
        return self.layout.free_shares

    def exact_shares(self, eta: Floats) -> Floats:
        """For each row, its set's exact log-likelihood over the sum of its rows' own: from a half to 1.

        Where two rows compete for the one case of a set, their own likelihoods say the same thing twice.
        """
        layout = self.layout
        own_sums = layout.sums(Bernoulli.log_density(self, eta))
        shares = self.conditional(eta).log_likelihoods(self.y) / (own_sums - TINY)
        return np.clip(shares, 0.5, 1)[layout.set_of_row]

    def log_density(self, eta: Floats) -> Floats:
        """Each row's part of its set's exact log-likelihood, in proportion to the log probability of its label."""
        return super().log_density(eta) * self.exact_shares(eta)

    def derivatives(self, eta: Floats) -> LikelihoodDerivatives:
        """That log density, the score y - π, and the information π (1 - π) m/(m - 1).

        The score is the exact likelihood's. So is the information on a centred column, on average over such columns.
        """
        log_density, score, variance, _ = super().derivatives(eta)
        information = variance / self.layout.free_shares
        return LikelihoodDerivatives(log_density * self.exact_shares(eta), score, information, information)

    def single_rows(self, rows: Indices, eta: Floats) -> Bernoulli:
        """The distribution of each of some `rows` as its own η changes. Its ζ then changes by as much."""
        return Bernoulli(self.y[rows], offset=(self.eta_with_offset(eta) - eta)[rows])

    def initial_eta(self) -> Floats:
        """Each row's label less the share of cases in its set, and less the offset."""
        return self.y - self.layout.case_shares - self.offset


@dataclass(frozen=True, eq=False)
class MatchedOutliers(BinaryOutliers):
    """Outliers in matched sets: rows that are cases by chance, as often as any row of their set."""

    case_shares: Floats = field(kw_only=True)
    """For each row, the share of cases in its set."""

    ROW_FIELDS = ("y", "case_shares")

    def density(self) -> Floats:
        """The share of each row's set that has its label."""
        return np.where(self.y > 0, self.case_shares, 1 - self.case_shares)

    def mixture_densities(
        self, distribution: Bernoulli, eta: Floats, inlier_probability: Floats, leverage: float
    ) -> tuple[Floats, Floats, Floats]:
        """The probability of each row's label as an inlier, that which judges the row, and that as an outlier.

        The first and the last are raised to the power at which, by their `response_shares`, a set's inliers have its
        exact likelihood. The second keeps the row's own odds of being an inlier.
        """
        assert isinstance(distribution, MatchedSets)
        as_inlier, _, as_outlier = super().mixture_densities(distribution, eta, inlier_probability, leverage)
        powers = distribution.exact_shares(eta) / distribution.response_shares
        tempered_outlier = as_outlier**powers
        return as_inlier**powers, as_inlier * tempered_outlier / as_outlier, tempered_outlier


@dataclass(frozen=True, eq=False)
class ConditionalLoss(BernoulliLoss):
    """At α = 0, the exact negative conditional log-likelihood, in which a set has the mean multiplier of its rows.

    Otherwise it is the sum of the rows' density power divergences at ζ, each times (m - 1)/m and its multiplier. Each
    π is the exact one, so the estimate is consistent. With C the labels' covariance and D = π (1 - π), ∂ζ/∂η = D⁻¹C.
    """

    distribution: MatchedSets

    is_row_separable = False

    @classmethod
    def from_start(cls, distribution: Bernoulli, alpha: float, rows: RowAssessment) -> Self:
        """The mean loss over the cases. If α > 0, the start's bad leverage points are taken out of their sets."""
        loss = super().from_start(distribution, alpha, rows)
        return replace(loss, distribution=loss.distribution.given_only(np.asarray(loss.sample_weights) > 0))

    @classmethod
    def held_out_errors(cls, distribution: Bernoulli, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """√(2 × each row's loss at ζ, times (m - 1)/m), among these rows alone."""
        assert isinstance(distribution, MatchedSets)
        errors = BernoulliLoss.held_out_errors(Bernoulli(distribution.y), distribution.eta_with_offset(eta), 0, alpha)
        return errors * np.sqrt(distribution.layout.free_shares)

    @cached_property
    def _loss_in_log_odds(self) -> BernoulliLoss:
        """The loss as a function of ζ, in which the rows are separate."""
        sample_weights = self.sample_weights * self.distribution.layout.free_shares
        return BernoulliLoss(Bernoulli(self.distribution.y), self.alpha, sample_weights, self.loss_scale)

    @cached_property
    def _set_multipliers(self) -> Floats:
        """By set: the mean multiplier of its rows."""
        layout = self.distribution.layout
        return layout.sums(self.row_multipliers * np.ones(len(self.distribution.y))) / layout.sizes

    def evaluate(self, eta: Floats) -> LossDerivatives:
        """The loss and its exact score. As its curvature, each row has the weight that it would have by itself."""
        distribution = self.distribution
        conditional = distribution.conditional(eta)
        in_log_odds = self._loss_in_log_odds.evaluate(distribution.eta_with_offset(eta))
        weights = in_log_odds.majorising_weights / distribution.layout.free_shares**2
        if self.alpha:
            value = in_log_odds.value
            score = conditional.covariance_times(in_log_odds.score * self._inverse_variances(eta))
        else:
            value = -float(self._set_multipliers @ conditional.log_likelihoods(distribution.y))
            score = self._set_multipliers[distribution.layout.set_of_row] * (distribution.y - conditional.probabilities)
        return LossDerivatives(value, score, weights, weights)

    def value(self, eta: Floats) -> float:
        """The loss at `eta`."""
        return self.evaluate(eta).value

    def _inverse_variances(self, eta: Floats) -> Floats:
        """D⁻¹ for each row, or 0 where its ζ is clipped."""
        is_unclipped = np.abs(self.distribution.eta_with_offset(eta)) < MAX_LOG_ODDS
        return is_unclipped / self.distribution.standard_deviation(eta) ** 2

    def _covariance_times(self, design: Floats, eta: Floats) -> Floats:
        """C times each term: (k, n)."""
        conditional = self.distribution.conditional(eta)
        # The slice makes an array of a design that is computed on demand.
        return np.array([conditional.covariance_times(term) for term in design[:, :]]).reshape(len(design), -1)

    def profile_hessian_correction(self, design: Floats, eta: Floats, has_intercept: bool) -> Floats:
        """What the rows' own curvatures overstate of the Hessian, which at α > 0 is Gauss and Newton's: (k, k)."""
        probability_slopes = self._covariance_times(design, eta)
        if self.alpha:
            curvatures = self._loss_in_log_odds.evaluate(self.distribution.eta_with_offset(eta)).curvature
            hessian = weighted_gram(probability_slopes * self._inverse_variances(eta), curvatures)
        else:
            row_multipliers = self._set_multipliers[self.distribution.layout.set_of_row]
            hessian = (design[:, :] * row_multipliers) @ probability_slopes.T
        correction = weighted_gram(design, self.evaluate(eta).curvature) - hessian
        if has_intercept:
            # The sets take up any change of the intercept. Keeping its curvature holds it where it is.
            correction[:1, :1] = 0
        return correction

    def exact_score_covariance(self, design: Floats, eta: Floats) -> Floats:
        """The covariance of the loss's gradient in the coefficients: (k, k).

        That gradient is Σ b_i (y_i - π_i), where at α = 0 b is the terms, so its covariance is b′Cb.
        """
        if self.alpha:
            probabilities = self.distribution.mean(eta)
            # A row's score in ζ is this factor times y - π.
            factors = (
                probabilities**self.alpha * (1 - probabilities) + (1 - probabilities) ** self.alpha * probabilities
            )
            factors *= (1 + self.alpha) * self._loss_in_log_odds.row_multipliers
            loadings = self._covariance_times(design, eta) * self._inverse_variances(eta) * factors
        else:
            loadings = design[:, :] * self._set_multipliers[self.distribution.layout.set_of_row]
        return loadings @ self._covariance_times(loadings, eta).T

    def weighted_score_moments(self, eta: Floats) -> Floats:
        """The mean slope, the variance and the largest size of each row's score, on average over centred columns."""
        mean_slope, variance, max_score = self._loss_in_log_odds.weighted_score_moments(
            self.distribution.eta_with_offset(eta)
        )
        shares = self.distribution.layout.free_shares
        return np.array([mean_slope / shares**2, variance / shares**3, max_score / shares])

    def efficiency(self, eta: Floats, weights: Floats) -> float:
        """The precision of β on clean data, as a share of maximum likelihood's: about that of separate labels at ζ."""
        return self._loss_in_log_odds.efficiency(self.distribution.eta_with_offset(eta), weights)

    def subset_rows(self, rows: Indices | slice) -> Self:
        """The loss for only these rows. For all rows it is this one, which knows its sets already."""
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return super().subset_rows(rows)
