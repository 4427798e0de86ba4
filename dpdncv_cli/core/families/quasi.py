"""Robust quasi-likelihood for a response of 0 or more, such as a count or an amount.

An estimating equation finds the mean μ = exp(η + offset), and a distribution f only decides the rows' weights. For n
rows, `eta`, the weights and every result that is for each row have shape (n,). The "start" is the robust fit from
which the path of λ begins, and "spikes" are a cluster of large responses beyond a gap.

V(μ) is the variance function: μ for counts, and μ^1.5 for amounts. d(y) is half of the deviance under f, which is log
f(y) at the mean y less log f(y) at the mean μ. A row's "multiplier" is the loss's scale times its sample weight.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
from scipy.special import ndtri

from dpdncv_cli.core.arrays import SQUARABLE_TINY, TINY, Floats, exp_or_zero, weighted_value_counts
from dpdncv_cli.core.families.distribution import LikelihoodDerivatives
from dpdncv_cli.core.families.glm import GlmDistribution
from dpdncv_cli.core.families.loss import DpdLoss, RowAssessment, WorkingResponse, pearson_dispersion
from dpdncv_cli.core.families.outliers import OutlierModel, outlier_gate, response_levels_off

# Fewer outliers than this are not taken for a cluster.
MIN_SPIKE_CLUSTER_SIZE = 5
# A spike is this many times the next response below the cluster, and its own mean. Even under a tail as long as
# Pareto's with index 1, the 5 largest are seldom 3 times the next.
MIN_SPIKE_RATIO = 3
# Of the rows that lose weight, this share may be inliers: the false discovery rate.
OUTLIER_FDR = 0.05
# That rate while they are too few for a cluster. The largest one or two values of a long tail can hold a good part
# of the total.
OUTLIER_FDR_WHEN_FEW = 0.005
# No lack of fit makes a mean this many times the response, but a code for missing values in a column does.
MAX_MEAN_RESPONSE_RATIO = 1000.0
# A weight under this is 0. The loss is not bounded, so any weight at all would count once the row's mean ran away.
MIN_WEIGHT = 1e-6
# A search begins by taking for inliers the responses under this many times the median of those above 0.
MAX_INITIAL_INLIER_RATIO = 10
# Added to a row's information, which its working response divides by.
MIN_INFORMATION = 1e-4
# The least dispersion of a working response, so that a perfect fit still has a variance.
MIN_WORKING_DISPERSION = 0.01


@dataclass(frozen=True, eq=False)
class LogLinear(GlmDistribution):
    """A distribution of responses of 0 or more, whose log mean is η + offset."""

    negligible_response: float = 1.0
    """A response that is next to nothing, as 1 is among counts."""

    @abstractmethod
    def quasi_derivatives(self, eta: Floats) -> LikelihoodDerivatives:
        """The quasi-likelihood that finds the mean, and its derivatives in η. They do not depend on the dispersion.

        It is ∫(y - t)/V(t) dt from y to μ. Its score is u = (y - μ) μ/V(μ), and its information is I = μ²/V(μ).
        """

    @property
    @abstractmethod
    def saturated_log_density(self) -> Floats:
        """log f(y) at μ = y."""

    def log_density(self, eta: Floats) -> Floats:
        """log f(y) for each row: its value at μ = y, less d(y)."""
        return self.saturated_log_density - self.half_deviance(eta)

    def mean(self, eta: Floats) -> Floats:
        """μ = exp(η + offset), with the exponent clipped so that μ² is finite."""
        return np.exp(self.eta_with_offset(eta))

    def initial_eta(self) -> Floats:
        """The η at which each row's mean is its response plus half of a negligible one, which is finite at y = 0."""
        return np.log(self.y + self.negligible_response / 2) - self.offset


@dataclass(frozen=True, eq=False)
class SpikeOutliers(OutlierModel[LogLinear]):
    """Outliers of any order of magnitude, or in a cluster of spikes."""

    max_response: float = 1.0
    """The largest response of the table."""
    spike_threshold: float = 0.0
    """The least response of the cluster of spikes, or 0 if there is none."""

    @classmethod
    def from_response(cls, y: Floats, frequencies: Floats) -> Self:
        """The outlier model for these responses, with their maximum and any cluster of spikes among them."""
        return cls(y, float(y.max()), spike_threshold(y, frequencies))

    def mixture_densities(
        self, distribution: LogLinear, eta: Floats, inlier_probability: Floats, leverage: float
    ) -> tuple[Floats, Floats, Floats]:
        """Each row's density as an inlier, that under a fit without the row, and its density as an outlier.

        The first two are both f(y), since `leverage` is ignored. The third is `density()` times `outlier_gate`, a
        smooth step from 0 to 1 at a residual of size 3, at the deviance residual √(2d). d is computed once for all
        three.
        """
        half_deviance = distribution.half_deviance(eta)
        inlier_density = exp_or_zero(distribution.saturated_log_density - half_deviance)
        residual_sizes = np.sqrt(2 * np.maximum(half_deviance, 0))
        return inlier_density, inlier_density, self.cached_density * outlier_gate(residual_sizes)

    def initial_inliers(self) -> Floats:
        """1 for a response that is no spike and is not far over the median of those above 0, and 0 for the others."""
        typical_response = np.median(self.y[self.y > 0]) if self.y.any() else 1.0
        limit = MAX_INITIAL_INLIER_RATIO * float(typical_response)
        if self.spike_threshold:
            limit = min(limit, self.spike_threshold)
        return (self.y < limit).astype(float)

    def complexity_penalty(self, distribution: LogLinear, weights: Floats, inlier_probability: Floats) -> float:
        """Infinity if most responses above 0 are outliers, since the zeros alone can be fitted exactly. Otherwise 0."""
        is_positive = self.y > 0
        has_outlier_majority = (inlier_probability - 0.5) @ (weights * is_positive) < 0
        return math.inf if has_outlier_majority else 0.0


def spike_threshold(y: Floats, frequencies: Floats) -> float:
    """The least response of a cluster of spikes, or 0 if there is none.

    It is the least value that is over `MIN_SPIKE_RATIO` times the next lower one, and from which on there are enough
    cases for a cluster, but under half of those above 0.
    """
    values, counts = weighted_value_counts(y, frequencies)
    candidates = values[1:]
    cases_from_candidate = np.cumsum(counts[::-1])[::-1][1:]
    positive_cases = counts @ (values > 0)
    has_cluster_size = (cases_from_candidate >= MIN_SPIKE_CLUSTER_SIZE) & (2 * cases_from_candidate < positive_cases)
    is_beyond_gap = candidates > MIN_SPIKE_RATIO * values[:-1]
    threshold = float(candidates[has_cluster_size & is_beyond_gap].min(initial=np.inf))
    return threshold if math.isfinite(threshold) else 0.0


def _benjamini_hochberg_cutoff(z_scores: Floats, sample_weights: Floats) -> float:
    """The normal score beyond which a row is an outlier, by Benjamini and Hochberg's (1995) one-sided rule.

    The k-th highest of n cases passes if its score is over -Φ⁻¹(min(rate × k/n, 1/2)), where the rate is the false
    discovery rate. The cutoff is that bound for the last to pass, so it falls as more rows prove outlying. If none
    passes, it is the bound for k = 1.
    """
    n_cases = sample_weights.sum()
    descending = np.flatnonzero(sample_weights)[np.argsort(-z_scores[sample_weights > 0])]
    ranks = np.cumsum(sample_weights[descending])
    rates = np.where(ranks < MIN_SPIKE_CLUSTER_SIZE, OUTLIER_FDR_WHEN_FEW, OUTLIER_FDR)
    cutoffs = -ndtri(np.minimum(rates * ranks / n_cases, 0.5))
    passing = np.flatnonzero(z_scores[descending] > cutoffs)
    if len(passing):
        return float(cutoffs[passing[-1]])
    return float(-ndtri(OUTLIER_FDR_WHEN_FEW / n_cases))


def _outlying_spike_threshold(y: Floats, rows: RowAssessment) -> float:
    """The `spike_threshold`, if there are spikes and the start takes most of them for outliers. Otherwise infinity."""
    threshold = spike_threshold(y, rows.sample_weights)
    if not threshold:
        return np.inf
    is_spike = y >= threshold
    are_mostly_outliers = 2 * rows.inlier_weights @ is_spike < rows.sample_weights @ is_spike
    return threshold if are_mostly_outliers else np.inf


LogLinearT = TypeVar("LogLinearT", bound=LogLinear)


@dataclass(frozen=True, eq=False)
class QuasiLoss(DpdLoss[LogLinearT]):
    """The negative weighted quasi-likelihood, whose minimum solves Σ w (y - μ) μ x / V(μ) = 0 (Wedderburn, 1974).

    That equation gives the mean whatever the distribution. The weights w are 1 up to a cutoff that inliers do not
    reach, and from there exp(-α (d(y) - d(cutoff))): `robustness_weights` has the whole rule. They are fixed at the
    start, since a spike that has a little weight raises its own mean, and would soon have all of it.
    """

    outlier_z_cutoff: float = np.inf
    """The cutoff beyond which a row loses weight, as a normal score."""
    spike_threshold: float = np.inf
    """The least response of a cluster of spikes that has no weight."""
    fixed_weights: Floats | float = 1.0
    """The weights w."""
    pearson_dispersion: float = 1.0
    """The responses' variance over V(μ)."""

    uses_search_likelihood = False

    @classmethod
    def from_start(cls, distribution: LogLinearT, alpha: float, rows: RowAssessment) -> Self:
        """The mean loss over the cases, with the cutoff and the weights w set at the start's fit. At α = 0, w is 1.

        The cutoff is Benjamini and Hochberg's for the rows' normal scores, and w is `robustness_weights` at the start's
        η. The exception is the rows under their mean that would have no weight, or that are bad leverage points beyond
        the cutoff: they all have 1 if the response levels off there, and otherwise all 0.
        """
        # The weights need f's dispersion, even if the family that was asked for has none.
        distribution = replace(distribution, has_dispersion=True)
        loss = cls(distribution, alpha, rows.sample_weights / rows.total_weight)
        if not alpha:
            return loss

        # A high response is scored in the lognormal distribution, and a low one by its deviance residual.
        y = distribution.y
        mu, log_sd = loss._matching_lognormal(rows.eta)
        z_scores = np.maximum(np.log((y + TINY) / mu) / log_sd + log_sd / 2, -distribution.residuals(rows.eta))
        cutoff = _benjamini_hochberg_cutoff(z_scores, rows.sample_weights)
        loss = replace(loss, outlier_z_cutoff=cutoff, spike_threshold=_outlying_spike_threshold(y, rows))
        loss = loss.reweighted_at(rows.eta)

        # A row far under its mean restrains the curve at the end of a skewed column, unless it is in error. So such
        # rows all have full weight if the response levels off there, and otherwise none.
        is_low_bad_leverage = rows.is_bad_leverage & (distribution.residuals(rows.eta) < -cutoff)
        is_far_under = (y < mu) & ((loss.fixed_weights == 0) | is_low_bad_leverage) & (rows.sample_weights > 0)
        levels_off = response_levels_off(distribution, rows.eta, is_far_under, rows.sample_weights)
        weight_if_far_under = 1.0 if levels_off else 0.0
        return replace(loss, fixed_weights=np.where(is_far_under, weight_if_far_under, loss.fixed_weights))

    def _matching_lognormal(self, eta: Floats) -> tuple[Floats, Floats]:
        """Each row's mean μ, and the standard deviation of log y in the lognormal with that mean and its variance.

        Real tails are about as long as that lognormal's.
        """
        mu = self.distribution.mean(eta)
        squared_variation = (self.distribution.standard_deviation(eta) / mu) ** 2
        return mu, np.sqrt(np.log1p(squared_variation))

    def _response_at_cutoff(self, eta: Floats) -> Floats:
        """The response of each row whose normal score in the matching lognormal is `outlier_z_cutoff`."""
        mu, log_sd = self._matching_lognormal(eta)
        return mu * np.exp(log_sd * (self.outlier_z_cutoff - log_sd / 2))

    def reweighted_at(self, eta: Floats) -> Self:
        """The loss whose fixed weights are the robustness weights at `eta`."""
        return replace(self, fixed_weights=self.robustness_weights(eta))

    def row_losses_and_derivatives(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Each row's negative quasi-likelihood, its score, its observed and its expected information, all times w."""
        quasi = self.distribution.quasi_derivatives(eta)
        w = self.fixed_weights
        return -w * quasi.log_density, w * quasi.score, w * quasi.observed_information, w * quasi.information

    def robustness_weights(self, eta: Floats) -> Floats:
        """The weight that each row would get at `eta`: 0 if it has no sample weight, and otherwise 1 at α = 0.

        Over its mean, a row has exp(-α max(d(y) - limit, 0)). With z = `outlier_z_cutoff`, the limit is z²/2, or d at
        the response of normal score z if that is more and that response is not negligible. The weight is 0 if it would
        be at most `MIN_WEIGHT`, or if y is a spike and at least `MIN_SPIKE_RATIO` times its mean.

        Under its mean a row has 1, or 0 if d(y) ≥ z²/2 and the mean is at least `MAX_MEAN_RESPONSE_RATIO` times the sum
        of y and a negligible response.
        """
        has_weight = self.sample_weights > 0
        if not self.alpha:
            return np.ones(len(eta)) * has_weight
        distribution = self.distribution
        y = distribution.y
        half_deviance = distribution.half_deviance(eta)
        normal_limit = self.outlier_z_cutoff**2 / 2  # the half deviance of a normal residual at the cutoff

        cutoff_response = self._response_at_cutoff(eta)
        is_cutoff_sizeable = cutoff_response >= distribution.negligible_response
        limit = replace(distribution, y=cutoff_response).half_deviance(eta) * is_cutoff_sizeable
        limit = np.maximum(limit, normal_limit)
        weights_if_over = exp_or_zero(-self.alpha * np.maximum(half_deviance - limit, 0))
        mu = distribution.mean(eta)
        is_no_spike = y < np.maximum(self.spike_threshold, MIN_SPIKE_RATIO * mu)
        keeps_weight_if_over = (weights_if_over > MIN_WEIGHT) & is_no_spike
        weights_if_over *= keeps_weight_if_over

        # Under the mean a row's pull grows with μ faster than any power of f falls, so it is all or nothing.
        is_mean_plausible = mu < MAX_MEAN_RESPONSE_RATIO * (y + distribution.negligible_response)
        keeps_weight_if_under = (half_deviance < normal_limit) | is_mean_plausible
        return np.where(y > mu, weights_if_over, keeps_weight_if_under) * has_weight

    def fitted_robustness_weights(self, eta: Floats) -> Floats:
        """The weights w that the rows had in the fit, whatever `eta` is."""
        return self.fixed_weights * np.ones(len(eta))

    def working_response(self, eta: Floats, loo_eta: Floats, inlier_weights: Floats) -> WorkingResponse:
        """The least-squares problem of a quasi-likelihood scoring step: the response η + u/I, with the weights w I.

        u and I are the quasi-likelihood's score and information, the latter plus `MIN_INFORMATION`. Here w is the
        larger of a row's weight at the start and its weight at `loo_eta`, its linear predictor in the fit without it.
        It never loses weight, since a fit that had lost some of the long tail would lose more of it.

        The dispersion is Pearson's, Σ a u (u + I (η - `loo_eta`)) / Σ a I, where a is w times the sample weight. The
        sums are over the inliers and the rows whose weight at `loo_eta` is over a half. It is at least
        `MIN_WORKING_DISPERSION`.
        """
        quasi = self.distribution.quasi_derivatives(eta)
        score = quasi.score
        information = quasi.information + MIN_INFORMATION
        loo_weights = self.robustness_weights(loo_eta)
        weights = np.maximum(self.fixed_weights, loo_weights)

        informs_dispersion = (inlier_weights > 0) | (loo_weights > 0.5)
        dispersion_weights = self.sample_weights * weights * informs_dispersion
        dispersion = pearson_dispersion(score, information, eta - loo_eta, dispersion_weights)
        dispersion = max(dispersion, MIN_WORKING_DISPERSION)
        return WorkingResponse(eta + score / information, weights * information, dispersion)

    def derivatives_at_zero_alpha(self, eta: Floats) -> LikelihoodDerivatives:
        """The derivatives of what this loss maximises at α = 0: the unweighted quasi-likelihood, and not log f."""
        return self.distribution.quasi_derivatives(eta)

    def row_precisions(self, eta: Floats) -> Floats:
        """Each row's sample weight times its information μ²/V(μ): its weight in least squares if its w were 1."""
        return self.sample_weights * self.distribution.quasi_derivatives(eta).information

    def typical_precision(self, eta: Floats) -> float:
        """The rows' mean quasi-likelihood information, weighted by w."""
        information = self.distribution.quasi_derivatives(eta).information
        weights = self.fitted_robustness_weights(eta) + TINY
        return float(np.average(information, weights=weights)) + SQUARABLE_TINY

    @property
    def expected_robustness_weight(self) -> float:
        """The mean weight of rows that follow the distribution: 1, since they do not reach the cutoff."""
        return 1.0

    def weighted_score_moments(self, eta: Floats) -> Floats:
        """The mean slope, the variance and the largest size of each row's score -∂L/∂η, of shape (3, n).

        With the multiplier m and I = μ²/V(μ), the first two are m w I and (m w)² `pearson_dispersion` I. The third is m
        I max(y_c/μ - 1, 1), where y_c is the response at the cutoff: the size of the score there or at y = 0, at full
        weight. It is infinite at α = 0, which has no cutoff.
        """
        factor = self.row_multipliers * self.fixed_weights
        mu = self.distribution.mean(eta)
        information = self.distribution.quasi_derivatives(eta).information
        max_score = np.maximum(self._response_at_cutoff(eta) / mu - 1, 1) * information
        variance = factor * factor * self.pearson_dispersion * information
        return np.array([factor * information, variance, self.row_multipliers * max_score])

    def efficiency(self, eta: Floats, weights: Floats) -> float:
        """The precision of β on clean data, as a share of that at α = 0: 1, since inliers keep their whole weight."""
        return 1.0

    def with_inlier_nuisance(self, eta: Floats, inlier_weights: Floats, n_terms: float) -> Self:
        """The loss with `pearson_dispersion`, and also the dispersion of f, estimated at `eta`.

        Both weight the rows by w times the sample weight, and `inlier_weights` is ignored. The first is the weighted
        sum of the squared quasi-likelihood scores over that of the informations.
        """
        weights = self.sample_weights * self.fixed_weights * np.ones(len(eta))
        quasi = self.distribution.quasi_derivatives(eta)
        dispersion = float((weights * quasi.score) @ quasi.score / (weights @ quasi.information + TINY))
        distribution = self.distribution.with_inlier_nuisance(eta, weights, n_terms)
        return replace(self, distribution=distribution, pearson_dispersion=dispersion)

    def with_path_nuisance(self, eta: Floats, inlier_weights: Floats, n_terms: float, start_loss: Self) -> Self:
        """The loss unchanged, since its value does not depend on the dispersion."""
        return self

    def dpd_nuisance_step(self, eta: Floats) -> tuple[Self, float]:
        """The loss unchanged and a step of 0, since its value does not depend on the dispersion."""
        return self, 0.0
