"""Quick approximations to the DPD estimator's path, for the folds of cross-validation, which only have to rank the λ.

A fold keeps all n rows, and leaves cases out by weight. A row's *training share* is the share of its cases that the
fold fits: 0 or 1, unless the row has a frequency.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, TINY, Floats
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.families.loss import SquaredLoss
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.core.solver.compress import SufficientStatistics
from dpdncv_cli.core.solver.descent import OneStepLassoSolver, PenalisedProblem, Solution, Solver, solve
from dpdncv_cli.core.solver.penalties import Lasso
from dpdncv_cli.core.tuning.crossval import FoldMethodFactory
from dpdncv_cli.core.tuning.path import LambdaGrids, PathFit, PathMethod
from dpdncv_cli.options import FitOptions

# A fold's fit is within this share of a standard error. SCAD and MCP converge slowly, and stop there.
TOLERANCE_IN_STD_ERRORS = 0.2
# The rows are weighed again after so many λ. Under SCAD and MCP, labels and counts need it after each: with weights
# that lag, a fold would not overfit where the whole fit does.
REWEIGHTING_INTERVAL = 2
# The best λ is seldom far over the universal threshold, where no noise is left to take out. So up there, only one in so
# many is fitted.
UPWARD_LAMBDA_STRIDE = 3
# The lasso's fits change evenly with λ. After so many steps down they are large and slow, and every other is fitted.
LASSO_FINE_STEPS_DOWN = 8
# Least-squares weights are scaled down to the loss's own curvature, but by no less than this factor.
MIN_CURVATURE_RATIO = 0.5
# A row's weight is at least this times the size of its score, which bounds its working response.
MIN_WEIGHT_PER_SCORE = 1e-6


class _SharedStatistics(NamedTuple):
    """The least-squares problem of all rows at the start, and the sums from which each fold subtracts its own rows."""

    problem: PenalisedProblem
    statistics: SufficientStatistics


class _SolutionAtLambda(NamedTuple):
    """A solution of a path, and its λ in the response's units."""

    lam: float
    solution: Solution


def approximate_fold_factory(estimator: DpdEstimator) -> FoldMethodFactory:
    """The function that builds the approximate method for each fold of this estimator's sample."""
    sample = estimator.sample
    if sample.distribution.is_multinomial:
        return partial(MultinomialFold, estimator)
    if not sample.is_tall:
        return partial(ApproximateFold, estimator, None)
    # On a tall table the weights hardly move, so the rows are summed once for all folds.
    problem = _least_squares_problem(estimator, estimator.initial_solution, np.ones(sample.n))
    assert isinstance(problem.loss, SquaredLoss)
    statistics = SufficientStatistics(estimator.standardisation, problem.loss, estimator.initial_solution)
    return partial(ApproximateFold, estimator, _SharedStatistics(problem, statistics))


def _least_squares_problem(estimator: DpdEstimator, solution: Solution, training_shares: Floats) -> PenalisedProblem:
    """The estimator's problem with its loss replaced by a quadratic approximation at `solution`.

    That is Σ s w (z - η)² / (2 mean s), with s the `training_shares`, (n,), and z = η + score / w the working response.
    The score is -∂loss/∂η, with the nuisance parameter set anew from the training inliers. The weights w are those that
    majorise the loss, times Σ s curvature / Σ s w, which is clipped to between `MIN_CURVATURE_RATIO` and 1. Each is at
    least `MIN_WEIGHT_PER_SCORE` × |score| / the loss's scale of η.
    """
    problem = estimator.problem
    eta = solution.eta
    held_loss = dpd_loss_of(problem)
    training_inliers = estimator.inlier_weights * training_shares
    loss = held_loss.with_path_nuisance(eta, training_inliers, len(solution.beta), estimator.loss)
    if loss.distribution.nuisance != held_loss.distribution.nuisance:
        problem = estimator.problem_with_loss(problem, loss, eta)

    derivatives = problem.loss.evaluate(eta)
    score = derivatives.score
    weights = derivatives.majorising_weights
    curvature_ratio = float(derivatives.curvature @ training_shares / (weights @ training_shares + TINY))
    del derivatives  # so that the unscaled weights are freed
    weights = weights * min(max(curvature_ratio, MIN_CURVATURE_RATIO), 1)
    weights = np.maximum(weights, MIN_WEIGHT_PER_SCORE * np.abs(score) / problem.loss.eta_scale)
    working_response = eta + score / (weights + TINY)
    training_weights = weights * training_shares * (len(training_shares) / training_shares.sum())
    return replace(problem, loss=SquaredLoss(y=working_response, weights=training_weights))


def _thin(lams: list[float], n_fine: int, stride: int) -> list[float]:
    """The first `n_fine` of a grid's λ, and then one in every `stride`."""
    return lams[:n_fine] + lams[n_fine::stride]


class _FoldMethod(PathMethod):
    """What both approximations share: the estimator's units and initial λ, and every other λ of its grid."""

    LAMBDA_RATIO = DpdEstimator.LAMBDA_RATIO**2
    MAX_STEPS_UP = DpdEstimator.MAX_STEPS_UP // 2
    MAX_STEPS_DOWN = DpdEstimator.MAX_STEPS_DOWN // 2

    def __init__(self, estimator: DpdEstimator, options: FitOptions) -> None:
        super().__init__(estimator.sample, options)
        self.estimator = estimator
        self.initial_lambda = estimator.initial_lambda
        self.is_lasso = isinstance(estimator.problem.penalty, Lasso)

    def lambda_grids(self, anchor: float) -> LambdaGrids:
        """The grid, which is thinned on the way up and, for the lasso, far down."""
        grids = super().lambda_grids(anchor)
        upward = _thin(grids.upward, UPWARD_LAMBDA_STRIDE, UPWARD_LAMBDA_STRIDE)
        if not self.is_lasso:
            return LambdaGrids(upward, grids.downward)
        is_even_throughout = self.sample.is_tall and self.sample.distribution.is_multinomial
        n_fine = 0 if is_even_throughout else LASSO_FINE_STEPS_DOWN
        return LambdaGrids(upward, _thin(grids.downward, n_fine, stride=2))

    def _initial_lasso(self, problem: PenalisedProblem, solver_class: type[Solver] | None = None) -> Solution:
        """The solution of `problem` under the lasso at the initial λ, from which a fold's path can begin.

        If the solver finds none, the estimator's own start stands in.
        """
        lasso_problem = replace(problem, penalty=Lasso(), max_size=np.inf)
        working_lambda = self.initial_lambda / self.estimator.standardisation.response_scale
        solution = solve(lasso_problem, working_lambda, self.estimator.initial_solution, solver_class)
        if solution is None:
            solution = self.estimator.initial_solution
        return solution._replace(strong_set=NO_INDICES)

    def _make_path_fit(self, lam: float, solution: Solution) -> PathFit:
        """A solution in the data's units, with only what is needed to predict."""
        return PathFit(
            lam=lam,
            coefficients=self.estimator.standardisation.to_data_units(solution.cols, solution.beta),
            distribution=self.estimator.loss.distribution,
            mean_deviance=math.nan,
            n_selected=len(solution.cols),
        )


class ApproximateFold(_FoldMethod):
    """Solves one penalised weighted least-squares problem at each λ, with the weights of a λ just before.

    The folds share the estimator's start, but only for the scaling and the first weights. Given those the lasso
    is convex, and SCAD and MCP begin from a lasso, so no fold inherits columns that its held-out rows helped to
    choose.
    """

    def __init__(
        self,
        estimator: DpdEstimator,
        shared: _SharedStatistics | None,
        training_frequencies: Floats,
        options: FitOptions,
    ) -> None:
        """`shared` is given for a tall table, whose rows are then compressed to p + 2. training_frequencies: (n,)."""
        super().__init__(estimator, options)
        sample = estimator.sample
        self.training_shares = training_frequencies / sample.cases.frequencies
        self.mean_training_share = float(self.training_shares.mean())
        self.is_tall = sample.is_tall
        self.tolerance = TOLERANCE_IN_STD_ERRORS * estimator.problem.loss.eta_scale / math.sqrt(sample.n_effective)

        self.initial_solution = estimator.initial_solution
        if shared is None:
            self.initial_problem = self._reweighted_problem(self.initial_solution)
        else:
            standardisation, loss = shared.statistics.compress(self.training_shares)
            compressed_problem = replace(shared.problem, standardisation=standardisation, loss=loss)
            self.initial_problem = self._with_fold_limits(compressed_problem, self.initial_solution)

        lasso_solver_class = None if self.initial_problem.group_norms else OneStepLassoSolver
        self.solver_class = lasso_solver_class if self.is_lasso else None

        # Labels and counts have weights that change with η, so those of the start do not suit a shrunken fit.
        weights_follow_eta = not (self.is_tall or sample.distribution.is_continuous)
        self.reweighting_interval = 1 if weights_follow_eta and not self.is_lasso else REWEIGHTING_INTERVAL
        if weights_follow_eta or not self.is_lasso:
            self.initial_solution = self._initial_lasso(self.initial_problem, lasso_solver_class)
        if weights_follow_eta:
            self.initial_problem = self._reweighted_problem(self.initial_solution)

    def _with_fold_limits(self, problem: PenalisedProblem, solution: Solution) -> PenalisedProblem:
        """The problem with a fold's tolerance, and a size limit in proportion to its rows that `solution` is within."""
        max_size = max(problem.max_size * self.mean_training_share, len(solution.cols))
        return replace(problem, tol=self.tolerance, max_size=max_size)

    def _reweighted_problem(self, solution: Solution) -> PenalisedProblem:
        """The least-squares problem of the training rows, with the weights that they have at `solution`."""
        problem = _least_squares_problem(self.estimator, solution, self.training_shares)
        return self._with_fold_limits(problem, solution)

    def fit_lambdas(self, lams: Iterable[float], upward: bool) -> Iterator[PathFit]:
        """Yield the fit at each λ, each from the one before. Unless the table is tall, the weights follow the fits.

        A fit with too many columns is skipped on the way up, and ends the way down.
        """
        response_scale = self.estimator.standardisation.response_scale
        problem = self.initial_problem
        warm_start = self.initial_solution
        for step, lam in enumerate(lams):
            solution = solve(problem, lam / response_scale, warm_start, self.solver_class)
            if solution is None:
                if upward:
                    continue
                return
            yield self._make_path_fit(lam, solution)
            warm_start = solution
            if not self.is_tall and step % self.reweighting_interval == 0:
                problem = self._reweighted_problem(solution)


class MultinomialFold(_FoldMethod):
    """Solves the multinomial estimator's own problem on the training rows, to a rough tolerance.

    It begins from its own lasso, and so inherits no columns that its held-out rows helped to choose.
    """

    def __init__(self, estimator: DpdEstimator, training_frequencies: Floats, options: FitOptions) -> None:
        super().__init__(estimator, options)
        training_shares = training_frequencies / self.sample.cases.frequencies
        mean_share = training_shares.mean()
        loss = dpd_loss_of(estimator.problem)
        self.problem = replace(
            estimator.problem,
            loss=replace(loss, sample_weights=loss.sample_weights * training_shares / mean_share),
            tol=TOLERANCE_IN_STD_ERRORS / math.sqrt(self.sample.n_effective),
            max_size=estimator.problem.max_size * mean_share,
        )
        self.initial_solution = self._initial_lasso(self.problem)

    def fit_lambdas(self, lams: Iterable[float], upward: bool) -> Iterator[PathFit]:
        """Yield the fit at each λ, each from the one before. On the way down, the lasso extrapolates the last two.

        A fit with too many columns is skipped on the way up, and ends the way down.
        """
        response_scale = self.estimator.standardisation.response_scale
        last: _SolutionAtLambda | None = None
        before_last: _SolutionAtLambda | None = None
        for lam in lams:
            if last is None:
                warm_start = self.initial_solution
            elif before_last is not None and self.is_lasso and not upward:
                warm_start = _extrapolate(before_last, last, lam)
            else:
                warm_start = last.solution
            solution = solve(self.problem, lam / response_scale, warm_start)
            if solution is None:
                if upward:
                    continue
                return
            before_last = last
            last = _SolutionAtLambda(lam, solution)
            yield self._make_path_fit(lam, solution)


def _extrapolate(earlier: _SolutionAtLambda, later: _SolutionAtLambda, lam: float) -> Solution:
    """β₂ + (β₂ - β₁)(λ - λ₂) / (λ₂ - λ₁): the straight line through two solutions, on the later one's columns."""
    later_beta = later.solution.beta
    n_unpenalised = len(later_beta) - len(later.solution.cols)
    earlier_by_col = dict(zip(earlier.solution.cols.tolist(), earlier.solution.beta[n_unpenalised:], strict=True))
    zeros = 0 * later_beta[0]
    earlier_penalised = [earlier_by_col.get(j, zeros) for j in later.solution.cols.tolist()]
    earlier_beta = np.array([*earlier.solution.beta[:n_unpenalised], *earlier_penalised])
    beta = later_beta + (later_beta - earlier_beta) * (lam - later.lam) / (later.lam - earlier.lam)
    return later.solution._replace(beta=beta)
