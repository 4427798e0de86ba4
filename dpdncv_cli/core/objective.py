"""The objective Q = L(β) + Σ p_λ(|β_j|) of one sample, set up around a robust start.

L is the mean density power divergence (DPD) loss, or the quasi-likelihood or partial likelihood that a family puts in
its place, and p_λ is the penalty. This module chooses the working units, scales the loss against the penalty, and
translates between the solver's solutions and fits in the data's units.
`estimator.py` minimises Q over a path of λ.

The *nuisance parameter* is σ or the dispersion. A `PenalisedProblem` holds it fixed, so every change of it makes a new
problem. The *prior* is a weak normal prior on the coefficients, for responses whose loss can be least at infinity.
*Working units* are those of standardised columns and a standardised response. The *curvature* is the loss's expected
second derivative in the coefficient of such a column.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import TINY, Floats, Indices
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.core.joint.solver import MultinomialProblem
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.mixture import MixtureFit
from dpdncv_cli.core.search.start import RobustStart
from dpdncv_cli.core.solver.descent import PenalisedProblem, Solution, Solver, to_reference_coding
from dpdncv_cli.core.solver.penalties import make_penalty
from dpdncv_cli.core.tuning.path import PathFit, PathMethod
from dpdncv_cli.options import FitOptions

# The loss's curvature in a standardised coefficient. It must stay above the penalty's concavity; nearer
# to 1, SCAD shrinks true coefficients for longer than noise needs to be kept out.
TARGET_CURVATURE = 0.5

AnyDpdLoss = DpdLoss[Any]


def dpd_loss_of(problem: PenalisedProblem | None) -> AnyDpdLoss:
    """The loss of a problem that the caller knows to be a DPD problem, typed as such."""
    assert problem is not None and isinstance(problem.loss, DpdLoss)
    return problem.loss


class DpdObjective(PathMethod):
    """The part of the DPD estimator that defines Q. `DpdEstimator` adds the path."""

    inlier_weights: Floats
    """(n,): how many independent cases each row is, or 0 for an outlier of the start. They never change."""
    typical_column_scale: float
    """The standard deviation of a typical column in working units: 1, unless the columns are not standardised."""
    initial_solution: Solution
    """The start's coefficients in working units, where the path begins."""
    loss: AnyDpdLoss
    """The unscaled loss, with the nuisance parameter that the inliers show at the start."""
    problem: PenalisedProblem
    """Q but for λ, where the path begins."""

    def __init__(self, sample: Sample, options: FitOptions, start: RobustStart) -> None:
        sample = sample.with_design_effect(start.mixture.sample.cases.design_effect)
        super().__init__(sample, options)
        self.start = start
        self.inlier_weights = start.inlier_weights

        # Rows whose outlying x makes their response certain must not set the columns' scales.
        scaling_weights = self.inlier_weights * ~start.is_saturated
        self.standardisation = sample.weighted_standardisation(scaling_weights)
        self.typical_column_scale = 1.0
        if not options.standardize:
            scales = self.standardisation.columns.scale
            if np.isfinite(scales).any():
                self.typical_column_scale = float(np.median(scales[np.isfinite(scales)]))
            self.standardisation = sample.weighted_standardisation(scaling_weights, standardize=False)

        self.initial_solution = self.solution_from_search(start.fit)
        self.loss = self.make_loss().with_inlier_nuisance(start.fit.eta, self.inlier_weights, len(start.fit.beta))
        self.problem = self._initial_problem(scaling_weights)

    def _initial_problem(self, scaling_weights: Floats) -> PenalisedProblem:
        """Q at the start. Groups of columns are made orthonormal under `scaling_weights`: (n,)."""
        sample = self.sample
        options = self.options
        problem_class = MultinomialProblem if sample.distribution.is_multinomial else PenalisedProblem
        template = problem_class(
            self.standardisation,
            self.loss,
            make_penalty(options.penalty or "lasso", options.gamma),
            options.tol,
            options.max_iter,
            group_norms=sample.group_norms(self.standardisation, scaling_weights, options.standardize),
            max_size=max(self.max_size(), len(self.initial_solution.cols)),
            # These only switch the ridge and the prior on. `problem_with_loss` gives them their sizes, which may be 0.
            ridge=1.0,
            prior_precision=1.0,
        )
        if sample.structure.spline_cols:
            precisions = sample.relative_prior_precisions(self.standardisation.columns)
            template = replace(template, relative_prior_precisions=precisions)
        start_fit = self.start.fit
        loss = self.working_loss(self.loss, start_fit.eta, len(start_fit.beta))
        return self.problem_with_loss(template, loss, start_fit.eta)

    def make_loss(self) -> AnyDpdLoss:
        """The family's loss at the α that was asked for, with the start's distribution and row weights."""
        alpha = float(self.options.alpha or 0)
        return self.sample.family.loss_class.from_start(self.start.fit.distribution, alpha, self.start.row_assessment)

    def working_loss(self, loss: AnyDpdLoss, eta: Floats, n_terms: int) -> AnyDpdLoss:
        """`loss` with the nuisance parameter that the path holds near a fit of `n_terms` terms. eta: (n,).

        For a continuous y at α > 0, σ is the larger of the inliers' at `eta` and the start's, divided by 1 - the mean
        leverage. Other losses take the inliers' estimate, or stay as they are if they do not depend on it.
        """
        return loss.with_path_nuisance(eta, self.inlier_weights, n_terms, self.loss)

    def loss_scale_for(self, loss: AnyDpdLoss, curvature: float) -> float:
        """The factor that brings a loss of this unscaled curvature to `TARGET_CURVATURE`, in any units of y.

        Without standardising, it is instead the factor at which L is the paper's formula in the data's units.
        """
        if self.options.standardize:
            return TARGET_CURVATURE / curvature
        return loss.unstandardised_loss_scale

    def problem_with_loss(self, template: PenalisedProblem, loss: AnyDpdLoss, eta: Floats) -> PenalisedProblem:
        """The `template` problem with another loss, scaled by its curvature at `eta`: (n,).

        With h the scaled loss's expected second derivative in a standardised coefficient, and I the Fisher information
        of the start on the intercept:

            ridge = h × the ridge option        prior precision = h (column scale / prior sd)² / I

        So both keep their strength against the loss. Each stays 0 if it is 0 in the template. Without standardising,
        the ridge is the option itself.
        """
        unscaled_loss = replace(loss, loss_scale=1.0)
        row_curvatures, _, _ = unscaled_loss.weighted_score_moments(eta)
        unscaled_curvature = self.sum_as_if_all_inliers(row_curvatures) + TINY
        loss_scale = self.loss_scale_for(unscaled_loss, unscaled_curvature)
        curvature = unscaled_curvature * loss_scale

        ridge = 0.0
        if template.ridge:
            ridge = self.options.ridge * curvature if self.options.standardize else self.options.ridge
        prior_precision = 0.0
        if template.prior_precision:
            inverse_prior_variance = (self.typical_column_scale / self.start.fit.distribution.prior_sd) ** 2
            prior_precision = curvature * inverse_prior_variance / self.start.intercept_information

        scaled_loss = replace(loss, loss_scale=loss_scale)
        return replace(template, loss=scaled_loss, curvature=curvature, ridge=ridge, prior_precision=prior_precision)

    def sum_as_if_all_inliers(self, row_values: Floats) -> float:
        """The sum of `row_values`, (n,), over the inliers, scaled up from their number of cases to that of all."""
        inlier_sum = row_values.sum(where=self.inlier_weights > 0)
        return float(inlier_sum * self.sample.cases.total_weight / self.inlier_weights.sum())

    @property
    def has_lasso_penalty(self) -> bool:
        """Whether the penalty is the lasso, at a λ that was not given as 0."""
        return self.options.penalty == "lasso" and self.options.lam != 0

    @property
    def always_shrinks(self) -> bool:
        """Whether even large effects are shrunk, as by a ridge or the lasso."""
        return bool(self.options.ridge) or self.has_lasso_penalty

    def estimates_nuisance(self, problem: PenalisedProblem) -> bool:
        """Whether the final refit estimates the nuisance parameter. A lasso or ridge fit keeps the one of its path."""
        return not (problem.ridge or self.has_lasso_penalty)

    def selected_cols(self, fit: PathFit) -> Indices:
        """The columns of a fit, without the unpenalised ones that every fit has."""
        return fit.coefficients.cols[len(self.sample.unpenalised_cols) :]

    def solution_from_search(self, fit: MixtureFit) -> Solution:
        """A fit of the start's search, converted from the search's robust units to the working units of Q."""
        coefficients = self.sample.robust_standardisation.to_data_units(fit.cols, fit.beta)
        cols, beta = self.standardisation.to_working_units(coefficients)
        return Solution(cols, beta, fit.eta)

    def make_path_fit(self, lam: float, solution: Solution, problem: PenalisedProblem) -> PathFit:
        """A solution of `problem` as a fit in the data's units, in which `lam` is given too.

        A factor that is whole and not shrunk is recoded against its reference level. The nuisance parameter is measured
        on the inliers, allowing for the fit's degrees of freedom. The mean deviance (-2 log-likelihood per inlier, or
        log σ²) is under the start's loss, so that those of all fits can be compared.
        """
        solution, is_shrunk = to_reference_coding(problem, solution, lam / self.standardisation.response_scale)
        model_df = float(len(solution.beta))
        if problem.ridge and len(solution.cols):
            model_df -= len(solution.cols) - self._ridge_df(solution.cols)
        measured_loss = dpd_loss_of(problem).with_inlier_nuisance(solution.eta, self.inlier_weights, model_df)
        return PathFit(
            lam=lam,
            coefficients=self.standardisation.to_data_units(solution.cols, solution.beta),
            distribution=measured_loss.distribution,
            mean_deviance=self.loss.mean_deviance(solution.eta, self.inlier_weights),
            n_selected=len(solution.cols),
            converged=solution.converged,
            kkt_violation=solution.kkt_violation,
            is_shrunk=is_shrunk,
            is_nuisance_fixed=True,
            problem=problem,
        )

    def _ridge_df(self, cols: Indices) -> float:
        """The trace of the ridge's hat matrix: Σ d² / (d² + the ridge option).

        The d² are the eigenvalues of the mean of zz′ over the inliers, where z is `cols` in working units.
        """
        weighted_design = self.standardisation.columns.take(cols)
        weighted_design *= np.sqrt(self.inlier_weights / self.inlier_weights.sum())
        eigenvalues = np.linalg.svd(weighted_design, compute_uv=False) ** 2
        return float((eigenvalues / (eigenvalues + self.options.ridge)).sum())

    def solver_at(self, fit: PathFit) -> Solver:
        """A solver positioned at a fit's coefficients, to read derivatives there or to go on from there."""
        assert fit.problem is not None
        lam = 0.0 if fit.is_unpenalised_refit else fit.lam_or_zero / self.standardisation.response_scale
        cols, beta = self.standardisation.to_working_units(fit.coefficients)
        return fit.problem.make_solver(lam, cols, beta)
