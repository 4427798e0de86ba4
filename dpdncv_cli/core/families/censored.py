"""The Tobit model (Tobin, 1958): normal errors, where some responses are only known to lie beyond a limit.

In the density power divergence (DPD) loss, a censored row has the mean of the DPD score over its interval. That is
unbiased under any independent censoring, and needs no limit for the rows that were observed.

A row's standard deviation is στ, and s = (y - η)/(στ). For a censored row `y` is the limit, and z = side × s is how far
that lies beyond the fit, so the row's probability is Φ(-z). For n rows, `eta`, the weights and every result that is for
each row have shape (n,).

A row's "multiplier" is the factor on its loss in the total loss L, and the "start" is the robust fit from which the
path of λ begins.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from dpdncv_cli.core.arrays import MAX_STANDARDISED_Y, MIN_SCALE, TINY, Floats, exp_or_zero, median, robust_scale
from dpdncv_cli.core.families.distribution import FINITE_DIFFERENCE_STEP, LikelihoodDerivatives
from dpdncv_cli.core.families.location_scale import ContinuousOutliers, LocationScale
from dpdncv_cli.core.families.location_scale_loss import LocationScaleLoss
from dpdncv_cli.core.families.loss import (
    MIN_INFORMATION_SHARE,
    DpdLoss,
    NuisanceDerivatives,
    RowAssessment,
    WorkingResponse,
    pearson_dispersion,
)
from dpdncv_cli.core.families.outliers import outlier_gate

# A censored row's loss is tabulated at a third of this step in asinh z.
LOSS_TABLE_STEP = 0.01
# The table runs from minus this z to this z over √α. Beyond both ends the loss is constant.
LOSS_TABLE_LIMIT = 9.0
# A search begins by taking for inliers the responses within so many robust standard deviations of the median.
MAX_INITIAL_INLIER_Z = 4.0
# z is capped here. Farther out, the inverse Mills ratio less z would be only rounding error.
MAX_Z = 1e6
# Under this z a censored row is certain, and its inverse Mills ratio is 0 in floating point.
MIN_Z = -40
# A censored row's information, times its variance, is kept above this, so that weights stay positive.
MIN_INFORMATION = 1e-12
# The least degrees of freedom in a step for σ, which the step divides by.
MIN_FREEDOM = 1e-9
# One step multiplies 1/σ by at least this, which keeps it positive.
MIN_PRECISION_FACTOR = 0.1
# Held-out rows are scored at a standardised σ of at least this.
MIN_HELD_OUT_SIGMA = 1e-3
# Cross-validation ignores a row that the start weights less than this: at the default α, one that is 4.8σ off.
MIN_HELD_OUT_WEIGHT = 0.01


def inverse_mills_ratio(z: Floats) -> Floats:
    """φ(z)/Φ(-z) for each z: the mean of a standard normal variable that is known to be over z."""
    return math.sqrt(2 / math.pi) / erfcx(z / math.sqrt(2))


@dataclass(frozen=True, eq=False)
class Tobit(LocationScale):
    """The normal distribution of responses, some of which are censored at the limit `y`."""

    censoring_side: Floats = field(default_factory=lambda: np.zeros(1))
    """1 where the response is over `y`, -1 where it is under, and 0 where it was observed to be `y`."""

    ROW_FIELDS = (*LocationScale.ROW_FIELDS, "censoring_side")  # type: ignore[assignment]
    is_continuous = False
    prior_sd = 5.0

    @classmethod
    def from_censored(
        cls, y: Floats, censoring_side: Floats, centred: bool, frequencies: Floats, **other_fields: Any
    ) -> Self:
        """The distribution of responses and limits `y` in the data's units, standardised as (y - centre)/scale.

        The centre is the median of all, or 0 unless `centred`. The scale is 1.48 × the median of |y - centre|, or the
        mean of it where that median is 0: among the observed rows, or among all if that is more. It is 1 if it would be
        0.
        """
        is_observed = censoring_side == 0
        centre = median(y, frequencies) if centred else 0.0
        observed_scale = robust_scale(y[is_observed] - centre, frequencies[is_observed], centred=False)
        overall_scale = robust_scale(y - centre, frequencies, centred=False)
        scale = max(observed_scale, overall_scale)
        if not scale:
            scale = 1.0
        standardised = np.clip((y - centre) / scale, -MAX_STANDARDISED_Y, MAX_STANDARDISED_Y)
        return cls(standardised, centre, scale, censoring_side=censoring_side, **other_fields)

    @property
    def min_profiled_variance(self) -> None:  # type: ignore[override]
        """None: with censored rows, σ cannot be profiled out by a mean of squared residuals."""
        return None

    def residuals_and_scales(self, eta: Floats) -> tuple[Floats, Floats | float]:
        """Each row's s = (y - η)/(στ), and its στ."""
        scale = self.sigma * self.relative_scale
        return (self.y - eta) / scale, scale

    def derivatives(self, eta: Floats) -> LikelihoodDerivatives:
        """The log-likelihood and its derivatives.

        A censored row with the inverse Mills ratio λ has the score ±λ/(στ), and the information λ(λ - z)/(στ)².
        """
        s, scale = self.residuals_and_scales(eta)
        is_observed = self.censoring_side == 0
        z = np.minimum(self.censoring_side * s, MAX_Z)
        mills = inverse_mills_ratio(z)
        information = np.where(is_observed, 1, np.clip(mills * (mills - z), MIN_INFORMATION, 1)) / scale**2
        log_density = self.log_density(eta)
        score = np.where(is_observed, s, self.censoring_side * mills) / scale
        return LikelihoodDerivatives(log_density, score, information, information)

    def log_density(self, eta: Floats) -> Floats:
        """The normal log density of an observed row, and log Φ(-z) for a censored one."""
        s, scale = self.residuals_and_scales(eta)
        if_observed = -s * s / 2 - np.log(scale * math.sqrt(2 * math.pi))
        if_censored = log_ndtr(-self.censoring_side * s)
        return np.where(self.censoring_side == 0, if_observed, if_censored)

    def residuals(self, eta: Floats) -> Floats:
        """Deviance residuals: s for an observed row, and side × √(-2 log Φ(-z)) for a censored one."""
        s, _ = self.residuals_and_scales(eta)
        if_censored = self.censoring_side * np.sqrt(-2 * log_ndtr(-self.censoring_side * s))
        return np.where(self.censoring_side == 0, s, if_censored)

    def link_residuals(self, eta: Floats) -> Floats:
        """The deviance residuals times στ. A censored row's is 0 once its fit lies well beyond its limit."""
        return self.residuals(eta) * self.sigma * self.relative_scale

    def initial_eta(self) -> Floats:
        """The response, or half a standardised unit beyond the limit."""
        return self.y + self.censoring_side / 2

    def rarest_class_count(self, frequencies: Floats) -> float:
        """The number of cases that were observed."""
        return float(frequencies @ (self.censoring_side == 0))

    def with_nuisance_step(self, eta: Floats, weights: Floats, n_terms: Any) -> Self:
        """The distribution after one Newton step in 1/σ, in which the log-likelihood is concave (Olsen, 1978).

        The step allows for the degrees of freedom of `n_terms` terms. σ grows at most tenfold, and τ stays as it is.
        """
        s, _ = self.residuals_and_scales(eta)
        is_observed = self.censoring_side == 0
        z = np.clip(self.censoring_side * s, MIN_Z, MAX_Z)
        mills = inverse_mills_ratio(z)

        # The observed rows pay their share of the fitted terms, and keep at least a tenth of their number.
        n_observed = weights @ is_observed
        freedom = max(n_observed - n_terms * n_observed / weights.sum(), n_observed / 10, MIN_FREEDOM)
        # The log-likelihood's slope, and minus its second derivative, in a factor on 1/σ.
        slope = freedom - weights @ np.where(is_observed, s * s, z * mills)
        curvature = freedom + weights @ np.where(is_observed, s * s, z * z * np.clip(mills * (mills - z), 0, 1))
        precision_factor = max(1 + slope / curvature, MIN_PRECISION_FACTOR)
        return self.copy_with(sigma=max(self.sigma / precision_factor, MIN_SCALE))

    def variants(self, eta: Floats, is_robust: bool) -> Iterator[Self]:
        """No variants: the errors are always normal, with no trend in σ."""
        return iter(())

    def with_inlier_nuisance(self, eta: Floats, weights: Floats, n_terms: float) -> Self:
        """The distribution at the σ to which `with_nuisance_step` converges."""
        # This skips the estimate of `LocationScale`, which would take the limits for responses.
        return super(LocationScale, self).with_inlier_nuisance(eta, weights, n_terms)


@dataclass(frozen=True, eq=False)
class CensoredOutliers(ContinuousOutliers):
    """Outliers among censored responses, which are as widely spread as y itself, and are censored like the others."""

    censoring_side: Floats = field(default_factory=lambda: np.zeros(1))
    """1 where the response is over `y`, -1 where it is under, and 0 where it was observed to be `y`."""

    ROW_FIELDS = ("y", "censoring_side")

    def density(self) -> Floats:
        """An even mixture of the standard Cauchy and normal: its density, or its probability beyond a row's limit."""
        signed_limits = self.censoring_side * self.y
        cauchy_tail = 0.5 - np.arctan(signed_limits) / math.pi
        if_censored = cauchy_tail / 2 + ndtr(-signed_limits) / 2
        return np.where(self.censoring_side == 0, super().density(), if_censored)

    def mixture_densities(
        self, distribution: Any, eta: Floats, inlier_probability: Floats, leverage: float
    ) -> tuple[Floats, Floats, Floats]:
        """Each row's likelihood as an inlier, that under a fit without the row, and its likelihood as an outlier.

        The first two are the same, since `leverage` is ignored. The third is `density()` times `outlier_gate`, a smooth
        step from 0 to 1 at a residual of size 3, at the deviance residual.
        """
        inlier_density = exp_or_zero(distribution.log_density(eta))
        outlier_density = self.cached_density * outlier_gate(distribution.residuals(eta))
        return inlier_density, inlier_density, outlier_density

    def variants(self, distribution: Any, inlier_probability: Floats) -> Iterator[tuple[Any, Self]]:
        """No variants: these outliers never form a shifted cluster."""
        return iter(())

    def complexity_penalty(self, distribution: Any, weights: Floats, inlier_probability: Floats) -> float:
        """Infinity if most observed rows are outliers, since the others alone can be fitted exactly. Otherwise 0."""
        is_observed = self.censoring_side == 0
        has_outlier_majority = (inlier_probability - 0.5) @ (weights * is_observed) < 0
        return math.inf if has_outlier_majority else 0.0

    def initial_inliers(self) -> Floats:
        """1 for the censored rows and for the observed ones near their median, and 0 for the others."""
        observed = self.y[self.censoring_side == 0]
        if not len(observed):
            return np.ones(len(self.y))
        is_near_median = np.abs(self.y - np.median(observed)) <= MAX_INITIAL_INLIER_Z * robust_scale(observed)
        is_censored = self.censoring_side != 0
        return (is_near_median | is_censored).astype(float)


def _censored_score(z: Floats, alpha: float) -> tuple[Floats, Floats]:
    """The mean of the DPD score s exp(-αs²/2) over a standard normal s > z, and the slope of that mean in z.

    The mean is exp(-αz²/2) φ(z)/((1 + α) Φ(-z)).
    """
    mills = inverse_mills_ratio(z)
    score = mills * exp_or_zero(-alpha * z * z / 2) / (1 + alpha)
    return score, score * (mills - (1 + alpha) * z)


@lru_cache(maxsize=8)
def _censored_loss_spline(alpha: float) -> Any:
    """A censored row's loss as a spline in z, for α > 0: the integral of `_censored_score` up to z."""
    from scipy.interpolate import CubicHermiteSpline  # slow to import

    max_z = LOSS_TABLE_LIMIT / math.sqrt(min(alpha, 1))
    knots = np.sinh(np.arange(-math.asinh(LOSS_TABLE_LIMIT), math.asinh(max_z), LOSS_TABLE_STEP / 3))
    scores, slopes = _censored_score(knots, alpha)
    return CubicHermiteSpline(knots, scores, slopes).antiderivative()


@dataclass(frozen=True, eq=False)
class CensoredLoss(LocationScaleLoss):
    """The DPD loss of the Tobit model at a fixed σ.

    An observed row's loss is (1 - exp(-αs²/2))/α, and a censored row's is the integral in z of its mean score. At
    α = 0 they are s²/2 and -log Φ(-z). σ has an estimating equation of its own, and does not minimise this loss.
    """

    distribution: Tobit

    @classmethod
    def from_start(cls, distribution: Any, alpha: float, rows: RowAssessment) -> Self:
        """The mean loss over the cases. If α > 0, the start's bad leverage points have no weight."""
        sample_weights = rows.sample_weights / rows.total_weight
        if alpha:
            sample_weights = sample_weights * ~rows.is_bad_leverage
        return cls(distribution, alpha, sample_weights)

    def held_out_weights(self, eta: Floats) -> Floats:
        """1 for each row whose robustness weight at `eta` is at least `MIN_HELD_OUT_WEIGHT`, and 0 for the others.

        The held-out error is not bounded, so an outlier would otherwise choose λ.
        """
        is_counted = (self.sample_weights > 0) & (self.robustness_weights(eta) >= MIN_HELD_OUT_WEIGHT)
        return is_counted.astype(float)

    @classmethod
    def held_out_errors(cls, distribution: Any, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """√(2 × each row's negative log-likelihood) at the σ `nuisance`, which is in the data's units.

        An observed row's is measured from log `MIN_HELD_OUT_SIGMA`, since a log density may be positive.
        """
        sigma = max(nuisance / distribution.response_scale, MIN_HELD_OUT_SIGMA)
        log_density = distribution.copy_with(sigma=sigma).log_density(eta)
        is_observed = distribution.censoring_side == 0
        log_losses = -log_density - is_observed * math.log(MIN_HELD_OUT_SIGMA)
        return np.sqrt(2 * np.maximum(log_losses, 0))

    @property
    def row_multipliers(self) -> Floats | float:  # type: ignore[override]
        """The whole factor on each row's loss. It needs no power of τ, since the loss is a function of s alone."""
        return self.loss_scale * self.sample_weights

    def row_losses_and_derivatives(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Each row's loss, minus its slope in η, its second derivative, and a positive weight for least squares."""
        alpha = self.alpha
        side = self.distribution.censoring_side
        is_observed = side == 0
        s, scale = self.distribution.residuals_and_scales(eta)
        z = np.minimum(side * s, MAX_Z)

        if alpha:
            spline = _censored_loss_spline(alpha)
            censored_losses = spline(z.clip(spline.x[0], spline.x[-1]))
            losses = np.where(is_observed, -np.expm1(-alpha * s * s / 2) / alpha, censored_losses)
        else:
            losses = np.where(is_observed, s * s / 2, -log_ndtr(-z))

        weights = exp_or_zero(-alpha * s * s / 2)
        censored_score, censored_curvature = _censored_score(z, alpha)
        # Far beyond the fit the curvature is negative, so half of score/z stands in for it.
        censored_weights = np.maximum(censored_curvature, censored_score / np.maximum(z, 1) / 2) + MIN_INFORMATION
        score = np.where(is_observed, s * weights, side * censored_score) / scale
        curvature = np.where(is_observed, weights * (1 - alpha * s * s), censored_curvature) / scale**2
        majorising_weights = np.where(is_observed, weights, censored_weights) / scale**2
        return losses, score, curvature, majorising_weights

    def value(self, eta: Floats) -> float:
        """The sum of the rows' losses. The shortcut of `LocationScaleLoss` does not hold for censored rows."""
        return DpdLoss.value(self, eta)

    def weighted_score_moments(self, eta: Floats) -> Floats:
        """The mean slope, the variance and the largest size of each row's score -∂L/∂η, of shape (3, n).

        They are those of an observed row, m I/(1 + α)^1.5, m² I/(1 + 2α)^1.5 and m/(στ√(eα)), with each row's
        multiplier m and its own information I under the likelihood.
        """
        alpha = self.alpha
        information = self.distribution.derivatives(eta).information
        multipliers = self.row_multipliers
        scale = self.distribution.sigma * self.distribution.relative_scale
        mean_slope = information * (1 + alpha) ** -1.5
        variance = information * (1 + 2 * alpha) ** -1.5
        max_standard_score = (math.e * alpha) ** -0.5 if alpha else math.inf
        max_score = multipliers * max_standard_score / scale + 0 * mean_slope  # the zeros give each row a value
        return np.array([multipliers * mean_slope, multipliers**2 * variance, max_score])

    def efficiency(self, eta: Floats, weights: Floats) -> float:
        """The efficiency for normal errors with no censoring, (1 + 2α)^1.5/(1 + α)³."""
        return float((1 + 2 * self.alpha) ** 1.5 / (1 + self.alpha) ** 3)

    def robustness_weights(self, eta: Floats) -> Floats:
        """Each row's exp(-αs²/2), or 0 if it has no sample weight.

        A censored row has max(z, 0) for s, so it loses weight only if its fit is on the wrong side of its limit.
        """
        side = self.distribution.censoring_side
        s, _ = self.distribution.residuals_and_scales(eta)
        distances = np.where(side == 0, s, np.maximum(side * s, 0))
        has_weight = self.sample_weights > 0
        return np.exp(-self.alpha / 2 * distances**2) * has_weight

    def working_response(self, eta: Floats, loo_eta: Floats, inlier_weights: Floats) -> WorkingResponse:
        """The least-squares problem of a scoring step of the likelihood: the response η + u/I, with the weights I.

        u is the score and I the information, which is at least `MIN_INFORMATION_SHARE` of the largest. The dispersion
        is Pearson's estimate from the inliers, and at least 1. It uses `loo_eta`, each row's η in the fit without it.
        """
        likelihood = self.distribution.derivatives(eta)
        score = likelihood.score
        information = np.maximum(likelihood.information, MIN_INFORMATION_SHARE * likelihood.information.max())
        dispersion = max(pearson_dispersion(score, information, eta - loo_eta, inlier_weights), 1.0)
        return WorkingResponse(eta + score / information, information, dispersion)

    def row_precisions(self, eta: Floats) -> Floats:
        """Each row's sample weight times its information, in units of that of a typical observed row."""
        return self.sample_weights * self.distribution.derivatives(eta).information * self.distribution.sigma**2

    def mean_deviance(self, eta: Floats, inlier_weights: Floats, estimated: bool = False) -> float:
        """The inliers' mean -2 log-likelihood: at the loss's σ if that was `estimated` with β, and else at theirs."""
        loss = self if estimated else self.with_inlier_nuisance(eta, inlier_weights, 0)
        return DpdLoss.mean_deviance(loss, eta, inlier_weights)

    @property
    def unstandardised_loss_scale(self) -> float:
        """The `loss_scale` for an objective in the data's units: (standardised σ/`response_scale`)²."""
        return float(self.distribution.sigma**2 / self.distribution.response_scale**2)

    def _sigma_scores(self, eta: Floats) -> Floats:
        """Each row's term in the estimating equation of σ, times its multiplier. Its mean under the model is 0.

        For an observed row it is (s² - 1) exp(-αs²/2) less the expectation of that. A censored row has the mean of
        the same over s > z.
        """
        alpha = self.alpha
        side = self.distribution.censoring_side
        s, _ = self.distribution.residuals_and_scales(eta)
        z = np.clip(side * s, MIN_Z, MAX_Z)
        expectation = -alpha / (1 + alpha) ** 1.5

        censored_score, _ = _censored_score(z, alpha)
        tail_ratio = exp_or_zero(log_ndtr(-z * math.sqrt(1 + alpha)) - log_ndtr(-z))
        if_censored = z * censored_score + expectation * tail_ratio
        if_observed = (s * s - 1) * exp_or_zero(-alpha * s * s / 2)
        return self.row_multipliers * (np.where(side == 0, if_observed, if_censored) - expectation)

    def _rescaled(self, log_factor: float) -> Self:
        """The loss whose σ is exp(`log_factor`) times as large."""
        return replace(self, distribution=self.distribution.rescaled(log_factor))

    def dpd_nuisance_step(self, eta: Floats) -> tuple[Self, float]:
        """The loss after one Newton step in log σ towards the root of σ's equation, and its length, at most 1/2."""
        score = self._sigma_scores(eta).sum()
        wider_score = self._rescaled(FINITE_DIFFERENCE_STEP)._sigma_scores(eta).sum()
        information = (score - wider_score) / FINITE_DIFFERENCE_STEP
        step = float(score / max(information, 2 * abs(score), TINY))
        return self._rescaled(step), abs(step)

    def nuisance_derivatives(self, eta: Floats) -> NuisanceDerivatives:
        """The derivatives in σ by central differences, with the terms of σ's equation over -σ as the rows' slopes.

        The cross derivatives are those of each row's ∂L/∂η in σ. The curvature is the slope in σ of the summed terms,
        over -σ.
        """
        sigma = self.distribution.sigma
        narrower = self._rescaled(-FINITE_DIFFERENCE_STEP)
        wider = self._rescaled(FINITE_DIFFERENCE_STEP)
        log_width = 2 * FINITE_DIFFERENCE_STEP
        cross_derivatives = (narrower.evaluate(eta).score - wider.evaluate(eta).score) / (log_width * sigma)
        curvature = (narrower._sigma_scores(eta) - wider._sigma_scores(eta)).sum() / (log_width * sigma**2)
        return NuisanceDerivatives(-self._sigma_scores(eta) / sigma, cross_derivatives, float(curvature))
