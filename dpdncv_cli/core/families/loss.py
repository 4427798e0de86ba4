"""The losses that a fit minimises, as functions of the rows' linear predictor η.

`Loss` is what the solver needs. `DpdLoss` is the density power divergence (DPD) of any distribution f, with what the
path and the inference need of it. The "start" is the robust fit from which the path begins.

For n rows, `eta`, the weights and every result that is for each row have shape (n,). A `design` of k terms has shape
(k, n).

The "nuisance parameter" is the distribution's σ or dispersion. A score's three "moments" are its mean slope, its
variance and its largest size, over the responses that a row could have.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from dpdncv_cli.core.arrays import (
    LARGE_CHUNK_ROWS,
    SQUARABLE_TINY,
    TINY,
    Floats,
    Indices,
    Mask,
    cache_chunks,
    exp_or_zero,
    large_row_chunks,
    map_row_chunks,
)
from dpdncv_cli.core.cases import CaseWeights
from dpdncv_cli.core.families.distribution import Distribution, LikelihoodDerivatives, scalar_newton_step

# Up to this α, f^α - 1 loses digits unless it comes from expm1, at the cost of a second exponential.
MAX_EXPM1_ALPHA = 0.05
# A working response divides by a row's information, so that is at least this share of a typical row's.
MIN_INFORMATION_SHARE = 1e-4
# The same floor for a Newton step. It is lower, so that the step stays Newton's.
MIN_NEWTON_INFORMATION_SHARE = 1e-9

DistributionT = TypeVar("DistributionT", bound=Distribution)


class LossDerivatives(NamedTuple):
    """The value of a loss L, and its derivatives in each row's η."""

    value: float
    score: Floats
    """-∂L/∂η."""
    curvature: Floats
    """∂²L/∂η², which is negative for a row whose pull on the fit falls as it gets farther off."""
    majorising_weights: Floats
    """Positive weights with which a least-squares step, if it is short enough, lowers the loss."""


class WorkingResponse(NamedTuple):
    """The weighted least-squares problem that stands in for a loss near one η."""

    response: Floats
    weights: Floats
    dispersion: float | None
    """The variance of a row of weight 1, or None if the fit is to estimate it."""
    is_plausible: Mask | bool = False
    """The rows that are not outlying beside the errors of this fit, if those may be wider than the loss's own."""


class RowAssessment(NamedTuple):
    """What the start found out about each row."""

    eta: Floats
    """The start's linear predictor."""
    sample_weights: Floats
    """Each row's weight in a likelihood: how many independent cases it is, times any calibrated sampling weight."""
    inlier_weights: Floats
    """The sample weight of an inlier, and 0 for an outlier."""
    is_bad_leverage: Mask
    """The outliers of high leverage, which a small change of β would make fit."""
    total_weight: float
    """What the loss divides the sample weights by, to be a mean over the cases."""
    inlier_probability: Floats
    """Each row's probability of following the distribution."""


class NuisanceDerivatives(NamedTuple):
    """The derivatives of a loss L = Σ_i L_i in its nuisance parameter σ."""

    row_slopes: Floats
    """∂L_i/∂σ for each row."""
    cross_derivatives: Floats
    """∂²L_i/∂σ∂η_i for each row."""
    curvature: float
    """∂²L/∂σ²."""


class Loss(ABC):
    """A smooth function L(η), which is all that the solver knows of a response."""

    is_row_separable: ClassVar[bool] = True
    """Whether each row's loss is independent of the other rows."""

    @abstractmethod
    def evaluate(self, eta: Floats) -> LossDerivatives:
        """The loss at `eta`, and its derivatives."""

    def profile_hessian_correction(self, design: Floats, eta: Floats, has_intercept: bool) -> Floats | float:
        """What to subtract from A diag(curvature) A′ to get the Hessian in the design A: shape (k, k), or 0."""
        return 0.0

    @property
    def eta_scale(self) -> float:
        """The change of η that is the unit of tolerances and of the sandwich covariance."""
        return 1.0


@dataclass(frozen=True, eq=False)
class SquaredLoss(Loss):
    """Weighted least squares: Σ weights (y - η)²/2."""

    y: Floats
    weights: Floats

    def evaluate(self, eta: Floats) -> LossDerivatives:
        """The loss, the score weights × (y - η), and the weights as both the curvature and the majorising weights."""
        residuals = self.y - eta
        score = self.weights * residuals
        return LossDerivatives(float(score @ residuals) / 2, score, self.weights, self.weights)


@dataclass(frozen=True, eq=False)
class DpdLoss(Loss, Generic[DistributionT]):
    """The density power divergence (Basu, Harris, Hjort and Jones, 1998). A row's loss is

        ∫f^(1+α) - (1 + 1/α) f(y)^α + 1/α,    or -log f(y) at α = 0,

    and L is their sum, each times its `row_multipliers`. Below, u = ∂ log f/∂η is the likelihood's score. The
    distribution's nuisance parameter is fixed: the methods that move it return a new loss.
    """

    distribution: DistributionT
    alpha: float
    sample_weights: Floats | float = 1.0
    """The factor on each row's loss."""
    loss_scale: float = 1.0
    """The factor on the whole loss, which sets its curvature against the penalty's."""

    uses_search_likelihood: ClassVar[bool] = True
    """Whether the loss rests on the likelihood that the start's search used, and so sees no column that it missed."""

    @classmethod
    def from_start(cls, distribution: DistributionT, alpha: float, rows: RowAssessment) -> Self:
        """The mean loss over the cases. If α > 0, the start's bad leverage points have no weight."""
        sample_weights = rows.sample_weights / rows.total_weight
        if alpha:
            sample_weights = sample_weights * ~rows.is_bad_leverage
        return cls(distribution.as_requested(), alpha, sample_weights)

    @classmethod
    def held_out_errors(cls, distribution: DistributionT, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """The error of each row of `distribution` under a fit that predicts `eta` and has this nuisance parameter.

        The squares of the errors add up to a score. By default they are the deviance residuals.
        """
        return distribution.residuals(eta)

    @cached_property
    def row_multipliers(self) -> Floats | float:
        """The whole factor on each row's loss."""
        return self.loss_scale * self.sample_weights

    def row_losses_and_derivatives(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Each row's loss, score, curvature and majorising weight, as in `LossDerivatives`, without its multiplier.

        They are a plain tuple, since the solver asks for them at every step.
        """
        alpha = self.alpha
        log_density, u, information, observed_information = self.distribution.derivatives(eta)
        if not alpha:
            zeros = 0 * u  # gives a value for each row to an information that is one number
            return -log_density, u, observed_information + zeros, information + zeros

        power = exp_or_zero(alpha * log_density)  # f(y)^α
        integral, integral_slope, integral_curvature = self.power_integral(eta)
        power_minus_one = power - 1 if alpha > MAX_EXPM1_ALPHA else np.expm1(alpha * log_density)
        losses = integral - power - power_minus_one / alpha

        weights = (1 + alpha) * power
        score = weights * u - integral_slope
        curvature = weights * (observed_information - alpha * u * u) + integral_curvature
        return losses, score, curvature, weights * information

    def power_integral(self, eta: Floats) -> Any:
        """Each row's M = ∫f^(1+α), ∂M/∂η and ∂²M/∂η², as three values to unpack. By default, from quadrature."""
        exponent = 1 + self.alpha

        def integrals(node_weights: Floats, at_nodes: LikelihoodDerivatives) -> list[Floats]:
            """The sums over the nodes of f^(1+α), and of its two derivatives in η."""
            powers = node_weights * np.exp(exponent * at_nodes.log_density)
            slopes = exponent * powers * at_nodes.score
            curvatures = exponent * powers * (exponent * at_nodes.score**2 - at_nodes.observed_information)
            return [powers.sum(axis=0), slopes.sum(axis=0), curvatures.sum(axis=0)]

        return self._integrate(integrals, eta)

    def unweighted_score_moments(self, eta: Floats) -> Floats:
        """Three properties of the DPD score ψ = f^α u - ∫f^(1+α) u under the distribution, of shape (3, n).

        They are its mean slope E[ψu] = -E[∂ψ/∂η], its variance E[ψ²], and its largest size max |ψ|.
        """

        def moments(node_weights: Floats, at_nodes: LikelihoodDerivatives) -> list[Floats]:
            """E[ψu], E[ψ²] and max |ψ| over the nodes."""
            probabilities = node_weights * np.exp(at_nodes.log_density)
            psi = np.exp(self.alpha * at_nodes.log_density) * at_nodes.score
            psi -= (probabilities * psi).sum(axis=0)
            mean_slope = (probabilities * psi * at_nodes.score).sum(axis=0)
            variance = (probabilities * psi * psi).sum(axis=0)
            return [mean_slope, variance, np.abs(psi).max(axis=0)]

        return self._integrate(moments, eta)

    def _integrate(self, reduce: Callable[[Floats, LikelihoodDerivatives], list[Floats]], eta: Floats) -> Floats:
        """Reduce over each row's possible responses, a chunk of rows at a time. The result has shape (m, n).

        `reduce` takes the quadrature weights and the derivatives at the nodes, each of shape (nodes, rows), and
        returns m arrays of shape (rows,).
        """
        first_row_nodes, _ = self.distribution.subset_rows(slice(1)).quadrature(eta[:1])
        results = []
        for rows in cache_chunks(len(eta), len(first_row_nodes)):
            distribution = self.distribution.subset_rows(rows)
            nodes, node_weights = distribution.quadrature(eta[rows])
            at_nodes = replace(distribution, y=nodes).derivatives(eta[rows])
            results.append(reduce(node_weights, at_nodes))
        return np.hstack(results)

    def evaluate(self, eta: Floats) -> LossDerivatives:
        """The sum of the rows' losses and each row's derivatives, all times the rows' multipliers."""
        if len(eta) > LARGE_CHUNK_ROWS:
            return self._evaluate_in_chunks(eta)
        losses, score, curvature, majorising_weights = self.row_losses_and_derivatives(eta)
        multipliers = self.row_multipliers
        value = float((multipliers * losses).sum())
        return LossDerivatives(value, multipliers * score, multipliers * curvature, multipliers * majorising_weights)

    def _evaluate_in_chunks(self, eta: Floats) -> LossDerivatives:
        """The loss and its derivatives for a tall table, with temporaries that are only a chunk long."""
        value = 0.0
        score, curvature, majorising_weights = np.empty((3, len(eta)))
        for rows in large_row_chunks(len(eta)):
            chunk = self.subset_rows(rows).evaluate(eta[rows])
            value += chunk.value
            score[rows] = chunk.score
            curvature[rows] = chunk.curvature
            majorising_weights[rows] = chunk.majorising_weights
        return LossDerivatives(value, score, curvature, majorising_weights)

    def value(self, eta: Floats) -> float:
        """The loss L at `eta`."""
        if len(eta) > LARGE_CHUNK_ROWS:
            return sum(self.subset_rows(rows).value(eta[rows]) for rows in large_row_chunks(len(eta)))
        losses, _, _, _ = self.row_losses_and_derivatives(eta)
        return float((self.row_multipliers * losses).sum())

    def row_gradients(self, design: Floats, eta: Floats) -> Floats:
        """The gradient of each row's loss in the coefficients, of shape (k, n), allowing for any profiled baseline."""
        return -design * self.evaluate(eta).score

    def exact_score_covariance(self, design: Floats, eta: Floats) -> Floats | None:
        """The covariance of the loss's gradient in the coefficients, (k, k), or None if the rows must show it.

        Only a distribution that ties the rows together, and leaves them no other variance, has it.
        """
        return None

    def row_chunks(self, n_rows: int) -> list[slice]:
        """Slices of the rows that can be worked on separately. A loss that ties the rows together has just one."""
        return large_row_chunks(n_rows) if self.is_row_separable else [slice(None)]

    def robustness_weights(self, eta: Floats) -> Floats:
        """Each row's weight exp(-αd²/2) at its deviance residual d, or 0 if it has no sample weight.

        It is 1 for a perfect fit, and near 0 for an outlier.
        """
        has_weight = self.sample_weights > 0
        return np.exp(-self.alpha / 2 * self.distribution.residuals(eta) ** 2) * has_weight

    def fitted_robustness_weights(self, eta: Floats) -> Floats:
        """The robustness weights that the rows had in the fit. They differ only for a loss that fixes them."""
        return self.robustness_weights(eta)

    def subset_rows(self, rows: Indices | slice) -> Self:
        """The same loss for only these rows. Every field that is an array has a value for each row."""
        subsets: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                subsets[field.name] = value[rows]
        return replace(self, distribution=self.distribution.subset_rows(rows), **subsets)

    def working_response(self, eta: Floats, loo_eta: Floats, inlier_weights: Floats) -> WorkingResponse:
        """The least-squares problem of a scoring step: the response η + u/I, with the information I as its weights.

        I is at least `MIN_INFORMATION_SHARE` of the inliers' mean. The dispersion is Pearson's estimate from the
        inliers, and at least 1. `loo_eta` is each row's linear predictor in the fit without that row.
        """
        likelihood = self.distribution.derivatives(eta)
        score = likelihood.score
        min_information = MIN_INFORMATION_SHARE * np.average(likelihood.information, weights=inlier_weights) + TINY
        information = np.maximum(likelihood.information, min_information)
        dispersion = max(pearson_dispersion(score, information, eta - loo_eta, inlier_weights), 1.0)
        return WorkingResponse(eta + score / information, information, dispersion)

    def row_precisions(self, eta: Floats) -> Floats | float:
        """How much each row would count in a least-squares fit, if its robustness weight were 1."""
        return self.sample_weights * self.distribution.derivatives(eta).information

    def diagnostic_working_response(self, eta: Floats, inlier_weights: Floats) -> WorkingResponse:
        """The least-squares problem in whose residuals a missing curve or product is sought.

        By default it is the `working_response`, with no allowance for a row's pull on its own η.
        """
        return self.working_response(eta, eta, inlier_weights)

    def derivatives_at_zero_alpha(self, eta: Floats) -> LikelihoodDerivatives:
        """The derivatives of what this loss maximises at α = 0, which by default is the log-likelihood."""
        return self.distribution.derivatives(eta)

    def newton_working_response(self, eta: Floats, inlier_weights: Floats) -> WorkingResponse:
        """The least-squares problem of a step that finds absorbed levels' intercepts. At α = 0 it is Newton's step.

        That is the response η + u/J with the weights J, where J is the observed information, with a small floor. At α >
        0 it is the `working_response`.
        """
        if self.alpha:
            return self.working_response(eta, eta, inlier_weights)
        likelihood = self.derivatives_at_zero_alpha(eta)
        mean_information = np.average(likelihood.information, weights=inlier_weights)
        min_information = MIN_NEWTON_INFORMATION_SHARE * mean_information + TINY
        observed_information = np.maximum(likelihood.observed_information, min_information)
        return WorkingResponse(eta + likelihood.score / observed_information, observed_information, dispersion=1.0)

    def typical_precision(self, eta: Floats) -> float:
        """The unit of `row_precisions`: the rows' mean information, weighted by their robustness weights."""
        information = self.distribution.derivatives(eta).information
        weights = self.robustness_weights(eta) + TINY
        return float(np.average(information, weights=weights)) + SQUARABLE_TINY

    def inference_curvatures(self, eta: Floats) -> Floats | None:
        """The rows' second derivatives for standard errors, or None if those of `evaluate` will do."""
        return None

    def held_out_weights(self, eta: Floats) -> Floats | float:
        """How much each row's held-out error counts: by default 1, and 0 for a row with no sample weight."""
        has_weight = self.sample_weights > 0
        return 1.0 * has_weight

    @property
    def expected_robustness_weight(self) -> float:
        """The mean robustness weight of rows that follow the distribution: 1/√(1 + α) if the residuals are normal."""
        return 1 / math.sqrt(1 + self.alpha)

    def weighted_score_moments(self, eta: Floats) -> Floats:
        """The mean slope, the variance and the largest size of each row's score in L, of shape (3, n).

        They hold if the row follows the distribution. That score is the DPD score times (1 + α) and the multiplier.
        """
        if len(eta) > LARGE_CHUNK_ROWS:
            return map_row_chunks(lambda rows: self.subset_rows(rows).weighted_score_moments(eta[rows]), len(eta))
        mean_slope, variance, max_score = self.unweighted_score_moments(eta)
        factor = (1 + self.alpha) * self.row_multipliers
        return np.array([factor * mean_slope, factor * factor * variance, factor * max_score])

    def efficiency(self, eta: Floats, weights: Floats) -> float:
        """The precision of β on clean data, as a share of maximum likelihood's.

        That is slope²/(variance × Fisher's information), each summed over the weighted rows, and at most 1.
        """
        mean_slope, variance, _ = self.unweighted_score_moments(eta) @ weights
        row_information, _, _ = replace(self, alpha=0.0).unweighted_score_moments(eta)
        information = row_information @ weights
        return min(float(mean_slope**2 / (variance * information)), 1.0)

    def with_inlier_nuisance(self, eta: Floats, inlier_weights: Floats, n_terms: float) -> Self:
        """The loss whose nuisance parameter is estimated from the inliers, under a fit of `n_terms` terms."""
        return replace(self, distribution=self.distribution.with_inlier_nuisance(eta, inlier_weights, n_terms))

    def with_path_nuisance(self, eta: Floats, inlier_weights: Floats, n_terms: float, start_loss: Self) -> Self:
        """The loss with the nuisance parameter that the path of λ holds fixed near this fit.

        By default that is the inliers' estimate, and `start_loss`, the loss at the start, is not needed.
        """
        return self.with_inlier_nuisance(eta, inlier_weights, n_terms)

    def dpd_nuisance_step(self, eta: Floats) -> tuple[Self, float]:
        """The loss after one step of its nuisance parameter towards the least loss, and the length of that step.

        The length is on the scale of the log standard deviation. It is 0 if the parameter cannot move.
        """

        def rescaled_value(log_factor: float) -> float:
            """The loss, with the distribution rescaled by exp(`log_factor`)."""
            return replace(self, distribution=self.distribution.rescaled(log_factor)).value(eta)

        step = scalar_newton_step(rescaled_value)
        distribution = self.distribution.rescaled(step)
        is_at_limit = distribution.nuisance == self.distribution.nuisance and math.isfinite(step)
        step_length = 0.0 if is_at_limit else abs(step)
        return replace(self, distribution=distribution), step_length

    def mean_deviance(self, eta: Floats, inlier_weights: Floats, estimated: bool = False) -> float:
        """The inliers' mean -2 log-likelihood, or what the information criteria take for it.

        `estimated` says that the nuisance parameter was estimated with β, so that no subclass need measure it again.
        """
        return -2 * float(inlier_weights @ self.distribution.log_density(eta) / inlier_weights.sum())

    def nuisance_drift(self, estimated: DistributionT, from_inliers: DistributionT) -> int:
        """1 if the DPD estimate of the nuisance parameter is implausibly far over the inliers', -1 if under, else 0."""
        return 0

    def reported_distribution(self, eta: Floats, inlier_weights: Floats, n_terms: float) -> DistributionT:
        """The distribution to report, once its nuisance parameter has been estimated with β."""
        return self.distribution

    def nuisance_derivatives(self, eta: Floats) -> NuisanceDerivatives | None:
        """The loss's derivatives in the nuisance parameter.

        None if standard errors take that as known, as they may where it is orthogonal to β.
        """
        return None

    @property
    def unstandardised_loss_scale(self) -> float:
        """The `loss_scale` at which the objective is that of the paper's formula in the data's units."""
        return 1.0


@dataclass(frozen=True, eq=False)
class ProfiledLoss(DpdLoss[DistributionT]):
    """A loss that is minimised over a baseline at every η, which ties the rows together.

    The baseline is Cox's baseline hazard, or the cutpoints between ordered grades.
    """

    fixed_weights: Floats | float = 1.0
    """The robustness weights that the start gave the rows."""

    is_row_separable = False

    @abstractmethod
    def proportionality_scores(self, design: Floats, eta: Floats, cases: CaseWeights) -> tuple[Floats, Floats]:
        """Each term's score for a trend in its effect along the baseline, (k,), and their covariance, (k, k)."""

    @abstractmethod
    def baseline_curvature(self, design: Floats, eta: Floats) -> Floats:
        """The part of the Hessian in the coefficients that is lost because the baseline adapts, of shape (k, k)."""

    def profile_hessian_correction(self, design: Floats, eta: Floats, has_intercept: bool) -> Floats:
        """The `baseline_curvature`, except for the intercept."""
        correction = self.baseline_curvature(design, eta)
        if has_intercept:
            # The baseline absorbs any change of the intercept. Keeping its curvature holds it where it is.
            correction[:1, :1] = 0
        return correction

    def value(self, eta: Floats) -> float:
        """The loss L at the best baseline for `eta`."""
        return self.evaluate(eta).value

    def dpd_nuisance_step(self, eta: Floats) -> tuple[Self, float]:
        """The loss whose distribution has the best baseline at `eta`, and 0, since no further step is needed."""
        ignored_weights = eta  # a profiled loss fits its baseline with its own weights
        return self.with_inlier_nuisance(eta, ignored_weights, 0), 0.0


def pearson_dispersion(score: Floats, information: Floats, loo_shifts: Floats, weights: Floats) -> float:
    """Pearson's estimate of the dispersion, Σ w u (u + I δ) / Σ w I, over the rows whose weight w is positive.

    u is a row's score and I its information. δ, its `loo_shifts`, is how far it moves its own η, so u + I δ is its
    score in the fit without it. That allows for the degrees of freedom of the fit.
    """
    has_weight = weights > 0
    score = score[has_weight]
    information = information[has_weight]
    weights = weights[has_weight]
    loo_score = score + information * loo_shifts[has_weight]
    return float((weights * score) @ loo_score / (weights @ information + TINY))
