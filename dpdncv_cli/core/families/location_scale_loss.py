"""The density power divergence (DPD) loss of a continuous response, y = η + σ τ ε.

f is the density of the error ε, τ a row's standard deviation over σ, s = (y - η)/(στ) its standardised residual, and
w = (f(s)/f(0))^α its robustness weight. For n rows, `eta`, the weights and the results for each row have shape (n,).

A fit has three σ: the one that is held along the path of λ (`with_path_nuisance`), the one that minimises the loss
together with β, and that one corrected for the degrees of freedom (`reported_distribution`). The "start" is the robust
fit from which the path begins. y and σ are in standardised units: the data's, over `response_scale`. `min_sigma` is
half of a rounded response's step, and otherwise next to 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dpdncv_cli.core.arrays import LARGE_CHUNK_ROWS, MIN_EXPONENT, MIN_SCALE, NORMAL_IQR, Floats, median
from dpdncv_cli.core.families.densities import ErrorDensity
from dpdncv_cli.core.families.heteroscedasticity import LOSS_WEIGHT_POWER
from dpdncv_cli.core.families.location_scale import LocationScale
from dpdncv_cli.core.families.loss import (
    MAX_EXPM1_ALPHA,
    DpdLoss,
    NuisanceDerivatives,
    RowAssessment,
    WorkingResponse,
)

# An estimate of σ under this share of the inliers' σ is rejected: the fit is closing in on a core of the rows, where
# the objective falls without bound.
MIN_SIGMA_RATIO = 0.9
# An estimate over this multiple of the inliers' σ is rejected: outliers have got their weight back.
MAX_SIGMA_RATIO = 1.4
# In a fit for prediction, a row loses weight from this over α standard deviations on: from one, at the default α.
HUBER_THRESHOLD_FACTOR = 0.4
# In that fit, an outlier of the default fit has no weight unless it comes within so many standard deviations.
MAX_PLAUSIBLE_Z = 6.0
# The path's σ is divided by 1 - the mean leverage, which is capped here so that σ at most doubles.
MAX_PATH_LEVERAGE = 0.5


@dataclass(frozen=True, eq=False)
class LocationScaleLoss(DpdLoss[LocationScale]):
    """The DPD loss in closed form. With one σ for all rows, L = σ^-α (∫f^(1+α) - (1 + 1/α) mean f(s)^α) + 1/α."""

    @classmethod
    def from_start(cls, distribution: LocationScale, alpha: float, rows: RowAssessment) -> Self:
        """The mean loss over all cases. No row is left out, since this loss downweights any outlier by itself."""
        return cls(distribution.as_requested(), alpha, rows.sample_weights / rows.total_weight)

    @classmethod
    def held_out_errors(cls, distribution: LocationScale, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """The residuals y - η, in the data's units."""
        return (distribution.y - eta) * distribution.response_scale

    def power_integral(self, eta: Floats) -> tuple[Floats | float, float, float]:
        """The integral of a row's density to the power 1 + α, E[w] (f(0)/(στ))^α, and its two derivatives in η, 0."""
        distribution = self.distribution
        peak_density = distribution.density.density_at_zero / (distribution.sigma * distribution.relative_scale)
        return self.expected_robustness_weight * peak_density**self.alpha, 0.0, 0.0

    def unweighted_score_moments(self, eta: Floats) -> Floats:
        """The mean slope, the variance and the largest size of each row's DPD score, of shape (3, n).

        That score is -c w u, where u = f′(s)/f(s) and c = (f(0)/(στ))^α/(στ). So they are c E[w u²]/(στ), c² E[w² u²]
        and c max(w |u|).
        """
        density = self.distribution.density
        scale = self.distribution.sigma * self.distribution.relative_scale
        factor = np.power(density.density_at_zero / scale, self.alpha) / scale
        at_alpha = density.dpd_moments(self.alpha)
        at_twice_alpha = density.dpd_moments(2 * self.alpha)

        mean_slope = factor * at_alpha.weighted_information / scale
        variance = factor * factor * at_twice_alpha.weighted_information
        moments = np.reshape([mean_slope, variance, factor * at_alpha.max_score], (3, -1))
        if moments.shape[1] == 1:  # all rows have one σ
            return moments.repeat(len(eta), axis=1)
        return moments

    @cached_property
    def row_multipliers(self) -> Floats | float:
        """The whole factor on each row's loss. Its τ^α cancels the τ^-α in the row's density to the power α.

        The trend weights are a power of the part of τ that follows η, and give back some weight to the noisier rows.
        """
        trend_weights = self.distribution.row_scales.loss_weights
        return self.loss_scale * self.sample_weights * trend_weights * self.distribution.relative_scale**self.alpha

    @property
    def eta_scale(self) -> float:
        """σ, the change of η that is the unit of tolerances and of the sandwich covariance."""
        return float(self.distribution.sigma)

    @property
    def expected_robustness_weight(self) -> float:
        """E[w], the mean robustness weight of errors that follow f."""
        return self.distribution.density.dpd_moments(self.alpha).mean_weight

    @property
    def unstandardised_loss_scale(self) -> float:
        """The `loss_scale` at which the objective is the paper's in the data's units: `response_scale`^(-α - 2)."""
        return float(self.distribution.response_scale ** (-self.alpha - 2))

    def value(self, eta: Floats) -> float:
        """The loss at `eta`, computed without the derivatives, which are most of the work."""
        alpha = self.alpha
        if len(eta) > LARGE_CHUNK_ROWS or alpha <= MAX_EXPM1_ALPHA:
            return super().value(eta)
        power = np.exp(np.maximum(alpha * self.distribution.log_density(eta), MIN_EXPONENT))
        integral, _, _ = self.power_integral(eta)
        losses = integral + 1 / alpha - (1 + 1 / alpha) * power
        return float((self.row_multipliers * losses).sum())

    def robustness_weights(self, eta: Floats) -> Floats:
        """w = (f(s)/f(0))^α for each row."""
        return self.distribution.density.dpd_weights(self.distribution.residuals(eta), self.alpha)

    def working_response(self, eta: Floats, loo_eta: Floats, inlier_weights: Floats) -> WorkingResponse:
        """The response itself, with Huber's weights for the leave-one-out errors e = |y - `loo_eta`|/τ, over τ².

        Huber's weight is min(1, `HUBER_THRESHOLD_FACTOR` × scale/(αe)). The scale is 1.48 × the inliers' median e, or
        half of their mean e if that is more. Those weights keep the rows that merely do not suit the model, and aim
        near the median. A row is plausible if e is under `MAX_PLAUSIBLE_Z` scales. The dispersion is left to the fit.
        """
        distribution = self.distribution
        # Only the part of τ that is known or was asked for is used, and not the fitted trend in η.
        tau = distribution.relative_scale / distribution.row_scales.loss_weights ** (1 / LOSS_WEIGHT_POWER)
        errors = np.abs(distribution.y - loo_eta) / tau
        scale_from_median = median(errors, inlier_weights) * 2 / NORMAL_IQR
        scale_from_mean = np.average(errors, weights=inlier_weights) / 2
        scale = max(scale_from_median, scale_from_mean, MIN_SCALE)

        weights = 1 / np.maximum(self.alpha * errors / (HUBER_THRESHOLD_FACTOR * scale), 1) / tau**2
        return WorkingResponse(distribution.y, weights, dispersion=None, is_plausible=errors < MAX_PLAUSIBLE_Z * scale)

    def row_precisions(self, eta: Floats) -> Floats | float:
        """Each row's weight in least squares if its w were 1: its sample weight times its trend weight, over τ²."""
        return self.sample_weights * self.distribution.row_scales.loss_weights / self.distribution.relative_scale**2

    def typical_precision(self, eta: Floats) -> float:
        """The unit of `row_precisions`: 1, since they are already relative to a row whose τ is 1."""
        return 1.0

    def inference_curvatures(self, eta: Floats) -> Floats | None:
        """For a density with a sharp tip, each row's expected second derivative times w/E[w]. Otherwise None.

        Rows count by their weight, so that outliers add no information.
        """
        if self.distribution.density.is_smooth:
            return None
        expected_curvatures, _, _ = self.weighted_score_moments(eta)
        return expected_curvatures * self.robustness_weights(eta) / self.expected_robustness_weight

    def held_out_weights(self, eta: Floats) -> Floats | float:
        """Each row's precision in the fit, without its sample weight."""
        return self.distribution.row_scales.loss_weights / self.distribution.relative_scale**2

    def with_path_nuisance(self, eta: Floats, inlier_weights: Floats, n_terms: float, start_loss: Self) -> Self:
        """The loss at the start's σ, or at the inliers' σ if that is more, divided by 1 - the mean leverage.

        σ grows with shrinkage, or the fit would take its own bias for outliers. It is divided because a row with
        little weight lies as far off as a new one would, and must not be lost for that alone.

        The mean leverage is `n_terms` over the number of inliers, and at most `MAX_PATH_LEVERAGE`. Before the division
        σ is at least `min_sigma`. At α = 0 the loss is unchanged.
        """
        if not self.alpha:
            return self
        inlier_sigma = self.distribution.with_inlier_nuisance(eta, inlier_weights, 0).sigma
        sigma = max(inlier_sigma, start_loss.distribution.sigma, self.distribution.min_sigma)
        mean_leverage = min(n_terms / inlier_weights.sum(), MAX_PATH_LEVERAGE)
        return replace(self, distribution=self.distribution.copy_with(sigma=sigma / (1 - mean_leverage)))

    def mean_deviance(self, eta: Floats, inlier_weights: Floats, estimated: bool = False) -> float:
        """log σ² in the data's units. σ is the loss's own if that was `estimated` with β, and else the inliers'.

        For normal errors that is the mean -2 log-likelihood, but for a constant. σ counts as at least `min_sigma`/2.
        """
        distribution = self.distribution
        if not estimated:
            distribution = distribution.with_inlier_nuisance(eta, inlier_weights, 0)
        sigma = max(distribution.sigma, distribution.min_sigma / 2, MIN_SCALE)
        return 2 * math.log(sigma * distribution.response_scale)

    def nuisance_drift(self, estimated: LocationScale, from_inliers: LocationScale) -> int:
        """-1 if the estimated σ is too small beside the inliers' or the rounding, 1 if it is too large, and else 0."""
        # At α = 0 the weights do not depend on σ, so no ratio does harm.
        ratio = estimated.sigma / from_inliers.sigma if self.alpha else 1.0
        if ratio < MIN_SIGMA_RATIO or self.distribution.sigma < self.distribution.min_sigma:
            return -1
        if ratio > MAX_SIGMA_RATIO:
            return 1
        return 0

    def reported_distribution(self, eta: Floats, inlier_weights: Floats, n_terms: float) -> LocationScale:
        """The distribution with σ² times m/(m - ck), for m inliers and k terms that take c = `df_per_term` each.

        The divisor is at least (m - k)/2 and at least 1/2, and σ never shrinks.
        """
        n_inliers = float(inlier_weights.sum())
        min_freedom = max((n_inliers - n_terms) / 2, 0.5)
        freedom = max(n_inliers - df_per_term(self.alpha) * n_terms, min_freedom)
        variance_factor = max(n_inliers / freedom, 1.0)
        return self.distribution.rescaled(math.log(variance_factor) / 2)

    def nuisance_derivatives(self, eta: Floats) -> NuisanceDerivatives:
        """The loss's derivatives in σ, in closed form.

        But for a constant, a row's loss is (f(0)/(στ))^α (E[w] - (1 + 1/α) w). σ acts through the first factor, and
        through s. A change of σ moves s as a change of η that is (y - η)/σ times as large does.
        """
        distribution = self.distribution
        sigma = distribution.sigma
        alpha = self.alpha
        in_eta = self.evaluate(eta)
        score = in_eta.score
        curvature = in_eta.curvature
        residuals = (distribution.y - eta) / sigma

        peak_density = distribution.density.density_at_zero / (sigma * distribution.relative_scale)
        factors = self.row_multipliers * peak_density**alpha
        slopes_at_fixed_s = (
            factors * ((1 + alpha) * self.robustness_weights(eta) - alpha * self.expected_robustness_weight) / sigma
        )
        row_slopes = slopes_at_fixed_s - residuals * score
        cross_derivatives = (1 + alpha) * score / sigma + residuals * curvature
        negative_slope = residuals @ score - slopes_at_fixed_s.sum()
        sigma_curvature = float(residuals @ cross_derivatives + (1 + alpha) * negative_slope / sigma)
        return NuisanceDerivatives(row_slopes, cross_derivatives, sigma_curvature)


def df_per_term(alpha: float) -> float:
    """The degrees of freedom that one fitted term takes from σ: 1 at α = 0, and 1.42 at 0.4.

    A robust fit leans to the rows that have weight, so it tightens their residuals more than least squares does.
    This is the first-order bias of the σ equation for normal errors, and serves for the other densities.
    """
    one_plus_alpha = 1 + alpha
    one_plus_two_alpha = 1 + 2 * alpha
    # For a standard normal s, these are the means of (2 + α - αs²) s² times w², and times w.
    cross_moment = (2 + alpha) * one_plus_two_alpha**-1.5 - 3 * alpha * one_plus_two_alpha**-2.5
    equation_slope = (2 + alpha) * one_plus_alpha**-1.5 - 3 * alpha * one_plus_alpha**-2.5
    variance_over_least_squares = one_plus_alpha**3 * one_plus_two_alpha**-1.5
    return float(2 * cross_moment * one_plus_alpha**1.5 / equation_slope - variance_over_least_squares)


def influence_at_model(density: ErrorDensity, alpha: float, s: Floats) -> tuple[Floats, Floats]:
    """The influence functions of β and of σ at standardised residuals `s`, in units of σ and with the shape of `s`.

    They hold if the errors follow the density and no penalty acts. With u = f′/f and κ = E[w] α/(1 + α):

        on β:  -w u / E[w u²],    to be multiplied by E[xx′]⁻¹x
        on σ:  -χ / E[χ (1 + s u)],    where χ = (1 + s u) w - κ is σ's estimating function
    """
    moments = density.dpd_moments(alpha)
    kappa = alpha / (1 + alpha) * moments.mean_weight
    weights = density.dpd_weights(s, alpha)
    psi = weights * density.irls_weight(s) * s  # -w u

    def chi_times_scale_score(errors: Floats) -> Floats:
        """χ (1 + s u) at each of these errors s."""
        scale_score = 1 - density.irls_weight(errors) * errors * errors  # 1 + s u
        return (scale_score * density.dpd_weights(errors, alpha) - kappa) * scale_score

    on_beta = psi / moments.weighted_information
    on_sigma = (kappa - weights + s * psi) / density.expectation(chi_times_scale_score)
    return on_beta, on_sigma
