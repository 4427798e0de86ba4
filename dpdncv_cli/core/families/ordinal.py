"""The proportional odds model (McCullagh, 1980) for K ordered grades: logit P(y ≤ k) = c_k - η.

The K - 1 cutpoints c are the nuisance parameters, and take the place of an intercept. A row's density power divergence
(DPD) loss is Σ_k p_k^(1+α) - (1 + 1/α) p_y^α + 1/α, where p_k is the probability of grade k, or -log p_y at α = 0. For
n rows, `eta` and the weights have shape (n,). A `design` of m terms has shape (m, n).

The "start" is the robust fit from which the path of λ begins. A row's "multiplier" is the factor on its loss in the
total loss L.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import logit

from dpdncv_cli.core.arrays import Floats, Indices, add_jitter, solve_gram, solve_positive_definite, weighted_gram
from dpdncv_cli.core.cases import CaseWeights
from dpdncv_cli.core.families.distribution import Distribution, LikelihoodDerivatives
from dpdncv_cli.core.families.loss import DpdLoss, LossDerivatives, ProfiledLoss, RowAssessment, WorkingResponse
from dpdncv_cli.core.families.outliers import MIN_INLIER_PROBABILITY, class_residuals, class_shares

# η is clipped so far beyond the cutpoints, where a probability's inverse square is still finite.
MAX_ETA_BEYOND_CUTPOINTS = 60.0
# Newton's method for the cutpoints ends at a step of this length, since the next would be about its square.
CUTPOINT_TOLERANCE = 1e-5
# It also ends after so many steps.
MAX_NEWTON_STEPS = 40
# One nuisance step takes only so many, since the search repeats it as the weights change.
NEWTON_STEPS_PER_NUISANCE_STEP = 2
# No step moves a cutpoint farther than this, since far from the minimum it can overshoot by any amount.
MAX_CUTPOINT_STEP = 4
# A grade counts as absent if its total weight is under this share of the mean weight of one row.
ABSENT_GRADE_WEIGHT_SHARE = 1e-3


class CutpointDerivatives(NamedTuple):
    """Each row's loss, and its derivatives in the cutpoints. A row's Hessian is tridiagonal."""

    row_losses: Floats
    """The losses, of shape (n,)."""
    gradients: Floats
    """The first derivatives, of shape (K - 1, n)."""
    diagonal: Floats
    """The diagonal of each row's Hessian, of shape (K - 1, n)."""
    off_diagonal: Floats
    """The second derivatives in two neighbouring cutpoints, of shape (K - 2, n)."""

    def hessian_times(self, direction: Floats) -> Floats:
        """Each row's Hessian times one change of the cutpoints, of shape (K - 1,). The result is (K - 1, n)."""
        product = self.diagonal * direction[:, None]
        product[:-1] += self.off_diagonal * direction[1:, None]
        product[1:] += self.off_diagonal * direction[:-1, None]
        return product

    def hessian(self, weights: Floats) -> Floats:
        """The weighted sum of the rows' Hessians, of shape (K - 1, K - 1)."""
        upper_band = np.diag(self.off_diagonal @ weights, 1)
        return np.diag(self.diagonal @ weights) + upper_band + upper_band.T


@dataclass(frozen=True, eq=False)
class ProportionalOdds(Distribution):
    """The proportional odds distribution of the grades `y`, which are coded from 0 to K - 1."""

    class_shares: Floats
    """Each grade's share of all cases, of shape (K,)."""
    cutpoints: Floats
    """The rising cutpoints c, of shape (K - 1,)."""

    is_continuous = False
    prior_sd = 2.5
    wald_test_fades = True

    @classmethod
    def from_grades(cls, y: Floats, frequencies: Floats, n_grades: int) -> Self:
        """The distribution whose cutpoints give each grade its share of the cases at η = 0.

        A grade that no row has counts as half a case, so that the cutpoints are finite and distinct.
        """
        shares = class_shares(y.astype(np.intp), frequencies, n_grades)
        return cls(y, shares, logit(np.cumsum(shares)[:-1]))

    @property
    def class_codes(self) -> Indices:
        """The grades `y` as integers."""
        return self.y.astype(np.intp)

    def _probabilities_around(self, codes: Indices, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """P(y = k), P(y < k) and P(y > k) for the grades k in `codes`, which broadcasts against `eta`.

        They are products, and not differences of cumulative probabilities, so that no digits cancel.
        """
        bounds = np.concatenate([[-np.inf], self.cutpoints, [np.inf]])
        min_eta = self.cutpoints[0] - MAX_ETA_BEYOND_CUTPOINTS
        max_eta = self.cutpoints[-1] + MAX_ETA_BEYOND_CUTPOINTS
        eta = np.minimum(np.maximum(eta, min_eta), max_eta)

        odds_of_lower = np.exp(bounds[codes] - eta)
        odds_of_higher = np.exp(eta - bounds[codes + 1])
        p_not_lower = 1 / (1 + odds_of_lower)
        p_not_higher = 1 / (1 + odds_of_higher)
        gap_factors = -np.expm1(bounds[:-1] - bounds[1:])
        p_equal = p_not_lower * p_not_higher * gap_factors[codes]
        return p_equal, odds_of_lower * p_not_lower, odds_of_higher * p_not_higher

    def class_probabilities(self, eta: Floats) -> Floats:
        """Each grade's probability in each row, of shape (K, n)."""
        all_grades = np.arange(len(self.class_shares))[:, None]
        probabilities, _, _ = self._probabilities_around(all_grades, eta)
        return probabilities

    def derivatives(self, eta: Floats) -> LikelihoodDerivatives:
        """log p_y, the score P(lower grade) - P(higher grade), and the observed information for both informations."""
        p_observed, p_lower, p_higher = self._probabilities_around(self.class_codes, eta)
        information = p_lower * (p_observed + p_higher) + p_higher * (p_observed + p_lower)
        return LikelihoodDerivatives(np.log(p_observed), p_lower - p_higher, information, information)

    def residuals(self, eta: Floats) -> Floats:
        """Each row's √(2 log(its grade's share/p_y)), or 0 if p_y is the larger, with the sign of its score."""
        p_observed, p_lower, p_higher = self._probabilities_around(self.class_codes, eta)
        sizes = class_residuals(p_observed, self.class_shares[self.class_codes])
        return np.copysign(sizes, p_lower - p_higher)

    def initial_eta(self) -> Floats:
        """For each row, the share of all cases with a lower grade less the share with a higher one."""
        by_grade = 2 * np.cumsum(self.class_shares) - self.class_shares - 1
        return by_grade[self.class_codes]

    def quadrature(self, eta: Floats) -> tuple[Floats, Floats]:
        """The K grades as the nodes of a sum over all responses, and their weights of 1, each of shape (K, 1)."""
        n_grades = len(self.class_shares)
        return np.arange(float(n_grades))[:, None], np.ones((n_grades, 1))

    def with_shares(self, weights: Floats) -> Self:
        """The distribution whose grades have their shares of these weights, with the cutpoints that give those."""
        return self.from_grades(self.y, weights, len(self.class_shares))

    def rarest_class_count(self, frequencies: Floats) -> float:
        """The number of cases that do not have the commonest grade."""
        return float(frequencies.sum() - np.bincount(self.class_codes, frequencies).max())

    def cutpoint_derivatives(self, eta: Floats, alpha: float, expected: bool = False) -> CutpointDerivatives:
        """Each row's DPD loss and its derivatives in the cutpoints. With `expected`, the Hessians are their means.

        Raising c_k moves probability from grade k + 1 to grade k, at the rate of the logistic density at c_k - η.
        """
        all_grades = np.arange(len(self.class_shares))[:, None]
        p, p_lower, p_higher = self._probabilities_around(all_grades, eta)
        is_observed = all_grades == self.class_codes
        observed_over_p = is_observed / p
        powers = (1 + alpha) * p**alpha
        densities = p_lower[1:] * p_higher[:-1]

        log_observed = np.log(p[self.class_codes, np.arange(len(eta))])
        box_cox = np.expm1(alpha * log_observed) / alpha if alpha else log_observed  # (p_y^α - 1)/α
        losses = (powers * p).sum(axis=0) / (1 + alpha) - 1 - (1 + alpha) * box_cox

        slopes_in_p = powers * (1 - observed_over_p)
        gradients = densities * (slopes_in_p[:-1] - slopes_in_p[1:])
        if expected:
            curvatures_in_p = powers / p
            diagonal = densities**2 * (curvatures_in_p[:-1] + curvatures_in_p[1:])
        else:
            curvatures_in_p = powers / p * (alpha + (1 - alpha) * observed_over_p)
            diagonal = densities**2 * (curvatures_in_p[:-1] + curvatures_in_p[1:])
            diagonal += gradients * (p_higher[:-1] - p_lower[1:])  # from the slope of the logistic density
        off_diagonal = -densities[:-1] * densities[1:] * curvatures_in_p[1:-1]
        return CutpointDerivatives(losses, gradients, diagonal, off_diagonal)

    def with_fitted_cutpoints(
        self, eta: Floats, weights: Floats, alpha: float, max_steps: int = MAX_NEWTON_STEPS
    ) -> Self:
        """The distribution whose cutpoints minimise the weighted DPD loss, by Newton's method with step halving.

        It starts from the present cutpoints, and stops after `max_steps` steps even if it has not converged.
        """
        # An absent grade is given half a row at the median η, which keeps its two cutpoints apart.
        grade_weights = np.bincount(self.class_codes, weights, len(self.class_shares))
        absent_grades = np.flatnonzero(grade_weights < ABSENT_GRADE_WEIGHT_SHARE * weights.mean())
        current = self
        if len(absent_grades):
            current = replace(self, y=np.append(self.y, absent_grades))
            eta = np.append(eta, np.full(len(absent_grades), np.median(eta)))
            weights = np.append(weights, np.full(len(absent_grades), weights.mean() / 2))

        derivatives = current.cutpoint_derivatives(eta, alpha)
        for _ in range(max_steps):
            step = current._newton_step(derivatives, eta, weights, alpha)
            while True:
                is_long = np.abs(step).max() > CUTPOINT_TOLERANCE
                if not is_long:
                    return replace(self, cutpoints=current.cutpoints - step)
                trial = replace(current, cutpoints=current.cutpoints - step)
                trial_derivatives = trial.cutpoint_derivatives(eta, alpha)
                if trial_derivatives.row_losses @ weights <= derivatives.row_losses @ weights:
                    break
                step /= 2
            current = trial
            derivatives = trial_derivatives
        return replace(self, cutpoints=current.cutpoints)

    def _newton_step(self, derivatives: CutpointDerivatives, eta: Floats, weights: Floats, alpha: float) -> Floats:
        """The step H⁻¹g to subtract from the cutpoints, of shape (K - 1,), shortened so that they keep their order.

        g and H are the weighted loss's gradient and Hessian. Where H is not positive definite, its expectation takes
        its place. No cutpoint moves by more than `MAX_CUTPOINT_STEP`.
        """
        gradient = derivatives.gradients @ weights
        step = solve_positive_definite(derivatives.hessian(weights), gradient)
        if step is None:
            expected_hessian = self.cutpoint_derivatives(eta, alpha, expected=True).hessian(weights)
            step = solve_gram(expected_hessian, gradient)
        if not np.isfinite(step).all():
            step = np.nan_to_num(step)

        # No gap between two cutpoints closes by more than half.
        closed_shares = (step[1:] - step[:-1]) / (self.cutpoints[1:] - self.cutpoints[:-1])
        step /= max(np.abs(step).max() / MAX_CUTPOINT_STEP, 2 * closed_shares.max(initial=0), 1)
        return step

    def with_nuisance_step(self, eta: Floats, weights: Floats, n_terms: Any) -> Self:
        """The distribution after a few Newton steps towards the maximum-likelihood cutpoints."""
        return self.with_fitted_cutpoints(eta, weights, alpha=0.0, max_steps=NEWTON_STEPS_PER_NUISANCE_STEP)

    def with_inlier_nuisance(self, eta: Floats, weights: Floats, n_terms: float) -> Self:
        """The distribution with the maximum-likelihood cutpoints of the weighted rows."""
        return self.with_fitted_cutpoints(eta, weights, alpha=0.0)


class _CutpointCoupling(NamedTuple):
    """How the best cutpoints depend on the coefficients of m terms."""

    derivatives: CutpointDerivatives
    """The rows' derivatives at the best cutpoints."""
    multipliers: Floats
    """The factor on each row's loss, of shape (n,)."""
    cross_hessian: Floats
    """Minus the loss's second derivatives in a cutpoint and a coefficient, of shape (K - 1, m)."""
    cutpoint_slopes: Floats
    """The derivatives of the best cutpoints in the coefficients, of shape (K - 1, m)."""


@dataclass(frozen=True, eq=False)
class OrdinalLoss(ProfiledLoss[ProportionalOdds]):
    """The DPD loss of ordered grades, minimised over the cutpoints at every η.

    Raising η is the same as lowering all cutpoints, so a row's ∂L/∂η is -Σ_k ∂L/∂c_k, and its ∂²L/∂η² is the sum of
    all entries of its Hessian in the cutpoints.
    """

    @classmethod
    def from_start(cls, distribution: ProportionalOdds, alpha: float, rows: RowAssessment) -> Self:
        """The mean loss over the cases. If α > 0, bad leverage points and surely wrong grades have no weight.

        A grade is surely wrong if the start gives it at most `MIN_INLIER_PROBABILITY` of being an inlier. Its fixed
        weight is then 0, and that of the others 1. A wrong grade is seldom so unlikely that the loss alone would take
        away its weight.
        """
        # This divides the sample weights by the number of cases and, if α > 0, sets those of bad leverage points to 0.
        loss = super().from_start(distribution, alpha, rows)
        if not alpha:
            return loss
        may_be_inlier = rows.inlier_probability > MIN_INLIER_PROBABILITY
        return replace(loss, fixed_weights=may_be_inlier.astype(float))

    @property
    def row_multipliers(self) -> Floats | float:  # type: ignore[override]
        """The whole factor on each row's loss, which includes the fixed weight of 0 or 1 that the start gave it."""
        return self.loss_scale * self.sample_weights * self.fixed_weights

    @classmethod
    def held_out_errors(cls, distribution: ProportionalOdds, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """√(2 × each row's loss), at the cutpoints that suit these rows best."""
        fitted = distribution.with_fitted_cutpoints(eta, np.ones(len(eta)), alpha)
        losses = fitted.cutpoint_derivatives(eta, alpha).row_losses
        return np.sqrt(2 * np.maximum(losses, 0))

    @cached_property
    def _without_weightless_grades(self) -> ProportionalOdds:
        """The distribution in which each grade that has no weight is merged into a neighbour.

        The loss has no minimum in the cutpoints about such a grade. If under two grades have weight, none is merged.
        """
        distribution = self.distribution
        multipliers = self.row_multipliers * np.ones(len(distribution.y))
        has_weight = np.bincount(distribution.class_codes, multipliers, len(distribution.class_shares)) > 0
        if has_weight.all() or has_weight.sum() < 2:
            return distribution
        merged_codes = np.maximum(np.cumsum(has_weight) - 1, 0)
        y = merged_codes[distribution.class_codes].astype(float)
        shares = np.bincount(merged_codes, distribution.class_shares).astype(float)
        return ProportionalOdds(y, shares, distribution.cutpoints[np.diff(merged_codes) > 0])

    def _profile(self, eta: Floats) -> tuple[ProportionalOdds, Floats]:
        """The distribution of the grades that have weight, at its best cutpoints for `eta`, and the rows' multipliers.

        The solver asks at many nearby η, so each fit of the cutpoints begins from the last.
        """
        multipliers = self.row_multipliers * np.ones(len(eta))
        cache = vars(self)  # the dataclass is frozen, so the last fit is kept where a cached property would be
        previous = cache.get("_last_profile", self._without_weightless_grades)
        fitted = previous.with_fitted_cutpoints(eta, multipliers, self.alpha)
        cache["_last_profile"] = fitted
        return fitted, multipliers

    def _profile_all_grades(self, eta: Floats) -> ProportionalOdds:
        """The distribution of all K grades, with none merged, at its best cutpoints for `eta`."""
        if self._without_weightless_grades is self.distribution:
            fitted, _ = self._profile(eta)
            return fitted
        return self.distribution.with_fitted_cutpoints(eta, self.row_multipliers * np.ones(len(eta)), self.alpha)

    def evaluate(self, eta: Floats) -> LossDerivatives:
        """The loss L at the best cutpoints for `eta`, and each row's derivatives in η with those cutpoints fixed.

        The score is -∂L/∂η = +Σ_k ∂L/∂c_k, and the curvature is ∂²L/∂η². The majorising weight, a positive stand-in for
        the curvature, is (1 + α) p_y^α times the likelihood's observed information. All include the multipliers.
        """
        fitted, multipliers = self._profile(eta)
        derivatives = fitted.cutpoint_derivatives(eta, self.alpha)
        likelihood = fitted.derivatives(eta)
        majorising_weights = (1 + self.alpha) * np.exp(self.alpha * likelihood.log_density) * likelihood.information
        score = derivatives.gradients.sum(axis=0)
        curvature = derivatives.hessian_times(np.ones(len(fitted.cutpoints))).sum(axis=0)
        value = float(derivatives.row_losses @ multipliers)
        return LossDerivatives(value, multipliers * score, multipliers * curvature, multipliers * majorising_weights)

    def _coupling(self, design: Floats, eta: Floats) -> _CutpointCoupling:
        """How the best cutpoints move with the coefficients, by the implicit function theorem."""
        fitted, multipliers = self._profile(eta)
        derivatives = fitted.cutpoint_derivatives(eta, self.alpha)
        cross_by_row = derivatives.hessian_times(np.ones(len(fitted.cutpoints)))
        cross_hessian = np.array([design @ (of_cutpoint * multipliers) for of_cutpoint in cross_by_row])
        cutpoint_slopes = solve_gram(derivatives.hessian(multipliers), cross_hessian)
        return _CutpointCoupling(derivatives, multipliers, cross_hessian, cutpoint_slopes)

    def baseline_curvature(self, design: Floats, eta: Floats) -> Floats:
        """H_βc H_cc⁻¹ H_cβ, of shape (m, m), where H is the Hessian in the coefficients β and the cutpoints c."""
        coupling = self._coupling(design, eta)
        return coupling.cross_hessian.T @ coupling.cutpoint_slopes

    def row_gradients(self, design: Floats, eta: Floats) -> Floats:
        """The gradient of each row's loss in the coefficients, through the cutpoints and through η: shape (m, n)."""
        coupling = self._coupling(design, eta)
        gradients = coupling.derivatives.gradients
        return (coupling.cutpoint_slopes.T @ gradients - design * gradients.sum(axis=0)) * coupling.multipliers

    def proportionality_scores(self, design: Floats, eta: Floats, cases: CaseWeights) -> tuple[Floats, Floats]:
        """The scores for a test of proportional odds, of shape (m,), and their empirical covariance, (m, m).

        The alternative gives each term in x an effect that changes linearly from the first cutpoint to the last:

            logit P(y ≤ k) = c_k - η - t_k x′γ,    with t_k evenly spaced from -1 to 1

        The scores are -∂L/∂γ at γ = 0. Each row's part of them is adjusted for the fitted cutpoints and coefficients,
        by the expected Hessian. The covariance is the sum of the parts' outer products, each over its row's frequency.
        """
        fitted, multipliers = self._profile(eta)
        gradients = fitted.cutpoint_derivatives(eta, self.alpha).gradients
        expected = fitted.cutpoint_derivatives(eta, self.alpha, expected=True)
        trend = np.linspace(-1, 1, len(fitted.cutpoints))
        shift_curvatures = expected.hessian_times(np.ones(len(trend))) * multipliers
        trend_curvatures = expected.hessian_times(trend) * multipliers

        # The fitted parameters are the cutpoints, and then the terms' coefficients with their signs reversed.
        hessian = np.block(
            [
                [expected.hessian(multipliers), shift_curvatures @ design.T],
                [design @ shift_curvatures.T, weighted_gram(design, shift_curvatures.sum(axis=0))],
            ]
        )
        cross_hessian = np.vstack([trend_curvatures @ design.T, weighted_gram(design, trend_curvatures.sum(axis=0))])
        projection = solve_gram(add_jitter(hessian), cross_hessian)

        row_scores = design * (trend @ gradients)
        row_scores = row_scores - projection.T @ np.vstack([gradients, design * gradients.sum(axis=0)])
        return row_scores @ multipliers, weighted_gram(row_scores, multipliers**2 / cases.frequencies)

    def robustness_weights(self, eta: Floats) -> Floats:
        """Each row's exp(-αr²/2) times its fixed weight, or 0 if it has no sample weight.

        r² is 2 log(its grade's share/p_y) under the best cutpoints, or 0 if p_y is the larger.
        """
        residuals = self._profile_all_grades(eta).residuals(eta)
        has_weight = self.sample_weights > 0
        return np.exp(-self.alpha / 2 * residuals**2) * has_weight * self.fixed_weights

    def weighted_score_moments(self, eta: Floats) -> Floats:
        """The mean slope, the variance and the largest size of each row's score -∂L/∂η, of shape (3, n).

        They are E[∂²L/∂η²], E[(∂L/∂η)²] and the maximum of |∂L/∂η|, over the grades that the row could have under the
        model. The best cutpoints are taken as known.
        """
        fitted, _ = self._profile(eta)
        return DpdLoss(fitted, self.alpha, self.row_multipliers).weighted_score_moments(eta)

    def working_response(self, eta: Floats, loo_eta: Floats, inlier_weights: Floats) -> WorkingResponse:
        """The least-squares problem of a scoring step of the likelihood, at the inliers' maximum-likelihood cutpoints.

        With the likelihood's score u and its information I, which has a small floor, the response is η + u/I and the
        weight is I times the fixed weight. The dispersion is Pearson's estimate from the inliers that have a fixed
        weight, and at least 1. It uses `loo_eta`, each row's linear predictor in the fit without that row.
        """
        inlier_weights = inlier_weights * self.fixed_weights
        fitted = self.distribution.with_inlier_nuisance(eta, inlier_weights, n_terms=0)
        working = DpdLoss(fitted, self.alpha).working_response(eta, loo_eta, inlier_weights)
        return working._replace(weights=working.weights * self.fixed_weights)

    def with_inlier_nuisance(self, eta: Floats, inlier_weights: Floats, n_terms: float) -> Self:
        """The loss whose distribution has the cutpoints that minimise it at `eta`. `inlier_weights` is ignored."""
        return replace(self, distribution=self._profile_all_grades(eta))

    def mean_deviance(self, eta: Floats, inlier_weights: Floats, estimated: bool = False) -> float:
        """The inliers' mean -2 log-likelihood, at their maximum-likelihood cutpoints."""
        fitted = self.distribution.with_inlier_nuisance(eta, inlier_weights, 0)
        return -2 * float(inlier_weights @ fitted.log_density(eta) / inlier_weights.sum())
