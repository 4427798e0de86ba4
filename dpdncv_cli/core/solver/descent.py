"""Find a local minimum of the penalised objective at one λ.

    Q(β) = L(η) + Σ_j p_λ(|β_j|) + Σ_j ridge_j β_j²/2,    η = β′A

The design A has shape (k, n): a row for each term, and a column for each observation. Its first terms, the intercept
and the kept columns, are not penalised. Everything is in standardised units. `solve` manages a working set among the
p columns, and a `Solver` minimises Q over one working set.

L is the loss, whose nuisance parameter, such as σ, is fixed here, and p_λ is the lasso, SCAD or MCP penalty. A term in
a group has the group's magnitude in place of |β_j|. ridge_j adds up the problem's `ridge` and its prior precision.
A column may be limited to one sign, which is a bound in every step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import (
    NO_INDICES,
    SQUARABLE_TINY,
    TINY,
    Floats,
    Indices,
    add_jitter,
    indices_of_largest,
    pad_with_zeros,
    solve_positive_definite,
    weighted_gram,
    weighted_gram_diagonal,
)
from dpdncv_cli.core.basis.groups import GroupNorms
from dpdncv_cli.core.basis.standardisation import Standardisation
from dpdncv_cli.core.basis.streamed import low_memory_design
from dpdncv_cli.core.families.loss import Loss, LossDerivatives, SquaredLoss
from dpdncv_cli.core.solver.penalties import Lasso, Penalty
from dpdncv_cli.core.solver.penalty_sum import GroupPenaltySum, PenaltySum

# After a check of all columns, up to so many join the working set, or half as many as are in the fit if that is more.
MIN_COLUMNS_ADDED = 10
# Under the lasso, a column is about to enter at this share of λ: a strong rule (Tibshirani et al., 2012).
STRONG_RULE_SHARE = 0.75
# The relative error that rounding may leave in a fitted value or in Q.
RELATIVE_ROUNDING_ERROR = 1e-14
# A majorisation step that raises Q is halved. After so many tries it is a billionth as long, and is given up.
MAX_STEP_HALVINGS = 30
# The shares of a Newton step that are tried, before a majorisation step is taken in its place.
NEWTON_STEP_LENGTHS = (1.0, 0.25)


@dataclass(frozen=True)
class PenalisedProblem:
    """Everything that defines the objective Q but λ, and the limits of the search for its minimum."""

    standardisation: Standardisation
    loss: Loss
    penalty: Penalty
    tol: float
    """The largest violation of the first-order conditions that counts as convergence, over `gradient_scale`."""
    max_iter: int
    """The most steps that one `solve` may take."""
    curvature: float = 1.0
    """The loss's expected second derivative in the coefficient of a standardised column."""
    ridge: float = 0.0
    """The weight of a ridge penalty on the penalised terms."""
    max_size: float = np.inf
    """A fit with more penalised columns than this is given up."""
    group_norms: GroupNorms | None = None
    """The groups of columns that are penalised together, if there are any."""
    prior_precision: float = 0.0
    """A slight ridge on all terms but the intercept, for a loss whose minimum may be at infinity."""
    relative_prior_precisions: Floats | None = None
    """Each column's factor on `prior_precision`, of shape (p,), if any differs from 1."""

    def penalty_sum(self, lam: float, cols: Indices) -> PenaltySum:
        """The penalty at `lam`, for coefficients of the unpenalised terms and then of the columns `cols`."""
        n_unpenalised = len(self.standardisation.unpenalised_design)
        signs = self.standardisation.term_signs(cols)
        if self.group_norms:
            return GroupPenaltySum(self.penalty, lam, n_unpenalised, self.group_norms, cols, signs)
        return PenaltySum(self.penalty, lam, n_unpenalised, signs)

    def make_solver(self, lam: float, cols: Indices, beta: Floats) -> Solver:
        """A solver on the working set `cols`, which begins at the coefficients `beta`."""
        return Solver(self, lam, cols, beta)

    @property
    def gradient_scale(self) -> float:
        """The gradient that would move a standardised coefficient by the loss's `eta_scale`."""
        return self.curvature * self.loss.eta_scale


class Solution(NamedTuple):
    """A sparse fit at one λ in standardised units, and how near it is to a minimum of Q."""

    cols: Indices
    """The penalised columns whose coefficients are not zero."""
    beta: Floats
    """The coefficients of the unpenalised terms, then of `cols`."""
    eta: Floats = np.empty(0)
    """The linear predictor, of shape (n,)."""
    kkt_violation: float = np.inf
    """The largest violation of the first-order conditions, over the problem's `gradient_scale`.

    Within the working set, each term's violation is also divided by that term's weighted root mean square.
    """
    converged: bool = False
    """Whether those conditions hold within the solver's tolerance."""
    entry_lambda: float = np.inf
    """The λ under which another column would enter."""
    strong_set: Indices = NO_INDICES
    """Under the lasso, the columns about to enter. Taking them into the next working set saves a pass over X."""


def solve(
    problem: PenalisedProblem, lam: float, initial: Solution, solver_class: type[Solver] | None = None
) -> Solution | None:
    """The local minimum of Q that a descent from `initial` reaches, or None if it has over `max_size` columns.

    Q is minimised over a working set. Then one pass over X checks all other columns, those that most violate the
    first-order conditions join the set, and the descent goes on. `solver_class` replaces the problem's own solver.
    If the steps run out first, the fit so far is returned as not converged.
    """
    solution = initial
    steps_left = problem.max_iter
    working_set = initial.cols
    if len(initial.strong_set):
        distinct_cols = dict.fromkeys(initial.cols.tolist() + initial.strong_set.tolist())
        working_set = np.array(list(distinct_cols), dtype=np.intp)

    while True:
        if solver_class:
            solver = solver_class(problem, lam, working_set, solution.beta)
        else:
            solver = problem.make_solver(lam, working_set, solution.beta)
        steps_left -= solver.run(steps_left)
        solution = solver.solution()
        if len(solution.cols) > problem.max_size:
            return None

        entry_lambdas = solver.inactive_entry_lambdas()
        max_joining = max(MIN_COLUMNS_ADDED, len(solution.cols) // 2)
        strong_set = NO_INDICES
        if isinstance(problem.penalty, Lasso):
            strong_set = (entry_lambdas > STRONG_RULE_SHARE * lam).nonzero()[0]
            if len(strong_set) > max_joining:
                strong_set = strong_set[indices_of_largest(entry_lambdas[strong_set], max_joining)]
        solution = solution._replace(entry_lambda=float(entry_lambdas.max()), strong_set=strong_set)

        entry_lambdas[solver.cols] = 0  # the solver has judged the working set
        violating = (entry_lambdas > lam + solver.tolerance * problem.gradient_scale).nonzero()[0]
        if not len(violating):
            return solution
        if steps_left <= 0:
            violation = (solution.entry_lambda - lam) / problem.gradient_scale
            return solution._replace(converged=False, kkt_violation=violation)

        joining = violating[indices_of_largest(entry_lambdas[violating], max_joining)]
        working_set = np.concatenate([solution.cols, joining])
        del solver  # frees its design before the next one is built


def stays_optimal(problem: PenalisedProblem, solution: Solution, old_lam: float, lam: float) -> bool:
    """Whether a solution at `old_lam` is also one at `lam`: no term is shrunk at either, and no column enters."""
    if not solution.converged or solution.entry_lambda > lam:
        return False
    penalty_sum = problem.penalty_sum(max(lam, old_lam), solution.cols)
    return not penalty_sum.slopes(solution.beta).any()


def to_reference_coding(problem: PenalisedProblem, solution: Solution, lam: float) -> tuple[Solution, bool]:
    """The solution with each whole, unshrunk factor coded against its usual reference, and whether any term is shrunk.

    A term is shrunk if the penalty has a slope at its coefficient, or if there is a ridge.
    """
    standardisation = problem.standardisation
    n_unpenalised = len(standardisation.unpenalised_design)
    penalty_slopes = problem.penalty_sum(lam, solution.cols).slopes(solution.beta)
    is_shrunk = penalty_slopes[n_unpenalised:] > 0
    if problem.ridge:
        is_shrunk[:] = True

    cols = solution.cols
    beta = solution.beta
    for level_cols in standardisation.factor_columns:
        is_in_factor = np.isin(solution.cols, level_cols)
        if not is_shrunk[is_in_factor].any():
            cols, beta = standardisation.to_reference_coding(cols, beta, level_cols)
    return solution._replace(cols=cols, beta=beta), bool(is_shrunk.any())


class Solver:
    """Lowers Q over a working set of columns until the first-order (KKT) conditions hold there.

    The safe step is one of majorisation: it bounds the loss by weighted least squares and the penalty by its
    tangent (Zou and Li, 2008), and solves that lasso. It converges slowly, so once no term at zero would enter, a
    Newton step is tried first, and kept if it lowers Q.

    With k terms, `design` has shape (k, n) and `eta` (n,). `beta`, gradients and penalty slopes have shape (k,).
    """

    def __init__(self, problem: PenalisedProblem, lam: float, cols: Indices, beta: Floats) -> None:
        """Begin at `beta`, with zeros for the terms past its end. `cols` is extended to whole groups."""
        self.cols = problem.group_norms.with_whole_groups(cols) if problem.group_norms else cols
        self.n_unpenalised = len(problem.standardisation.unpenalised_design)
        self.design = self._design(problem)
        self.penalty_sum = problem.penalty_sum(lam, self.cols)
        self.beta = pad_with_zeros(beta, len(self.design))
        self.eta = self.beta.T @ self.design
        self.kkt_violation = np.inf
        self._cached_weights: Floats | None = None
        self._cached_gram: Floats | None = None
        self.set_problem(problem)

    def _design(self, problem: PenalisedProblem) -> Floats:
        """The unpenalised terms and the working set's columns, of shape (k, n)."""
        return low_memory_design(problem.standardisation, self.cols)

    def set_problem(self, problem: PenalisedProblem) -> None:
        """Take the loss of `problem`, and set each ridge_j in `ridge_diagonal`. The coefficients and penalty stay."""
        self.problem = problem
        self.loss_derivatives = problem.loss.evaluate(self.eta)

        n_intercepts = int(problem.standardisation.has_intercept)
        self.ridge_diagonal = np.zeros(len(self.beta))
        self.ridge_diagonal[n_intercepts:] = problem.prior_precision
        if problem.relative_prior_precisions is not None:
            self.ridge_diagonal[self.n_unpenalised :] *= problem.relative_prior_precisions[self.cols]
        self.ridge_diagonal[self.n_unpenalised :] += problem.ridge
        self._set_tolerance()

    def prior_norm(self) -> float:
        """√(Σ_j c_j β_j²) over all terms but the intercept, where c_j is the term's relative prior precision."""
        # With several labels, a term has a row of coefficients.
        squares = (self.beta**2).reshape(len(self.beta), -1).sum(axis=1)
        if self.problem.relative_prior_precisions is not None:
            squares[self.n_unpenalised :] *= self.problem.relative_prior_precisions[self.cols]
        n_intercepts = int(self.problem.standardisation.has_intercept)
        return math.sqrt(squares[n_intercepts:].sum())

    def _set_tolerance(self) -> None:
        """Set `term_norms`, each term's weighted root mean square, and the `tolerance` on the KKT violation.

        The tolerance is the problem's `tol`, or the rounding error of η over the loss's `eta_scale` if that is more.
        """
        weights = self.loss_derivatives.majorising_weights
        mean_squares = weighted_gram_diagonal(self.design, weights) / (weights.sum() + TINY)
        self.term_norms = np.sqrt(mean_squares) + SQUARABLE_TINY
        # Residuals carry the rounding error of the fitted values, which matters where they are tiny.
        eta_rounding = RELATIVE_ROUNDING_ERROR * float(np.abs(self.beta) @ self.term_norms)
        self.tolerance = max(self.problem.tol, eta_rounding / self.problem.loss.eta_scale)

    def run(self, max_steps: int, watch: Callable[[float], None] | None = None) -> int:
        """Descend for at most `max_steps` steps, and return the number used. `watch` is told each value of Q.

        A run counts as one step at least. One that stalls short of convergence counts as `max_steps`. A run stalls
        once neither Q nor the KKT violation falls, and has then converged if that violation is within √`tol`.
        """
        n_steps = 0
        self.objective_value = self.objective(self.beta, self.loss_derivatives)
        while True:
            if watch:
                watch(self.objective_value)
            gradient, penalty_slopes = self.gradient_and_penalty_slopes()
            violations = self.penalty_sum.kkt_violations(gradient, penalty_slopes, self.beta)
            previous_violation = self.kkt_violation
            self.kkt_violation = (violations / self.term_norms).max(initial=0) / self.problem.gradient_scale
            if self.kkt_violation <= self.tolerance or n_steps >= max_steps:
                return max(n_steps, 1)

            n_steps += 1
            previous_value = self.objective_value
            is_zero = self.penalty_sum.magnitudes(self.beta) == 0
            has_entering_term = (violations[is_zero] > 0).any()
            if has_entering_term or not self.newton_step(gradient, penalty_slopes):
                self.majorisation_step(gradient, penalty_slopes)

            has_lower_objective = self.objective_value < previous_value - _rounding_error(previous_value)
            has_lower_violation = self.kkt_violation < previous_violation
            if not (has_lower_objective or has_lower_violation):
                # Only rounding error is left, so a looser tolerance decides whether this is convergence.
                self.tolerance = max(self.tolerance, self.problem.tol**0.5)
                return n_steps if self.kkt_violation <= self.tolerance else max_steps

    def solution(self) -> Solution:
        """The current fit, without the penalised terms that are zero."""
        is_in_fit = self.penalty_sum.magnitudes(self.beta) != 0
        is_in_fit[: self.n_unpenalised] = True
        cols = self.cols[is_in_fit[self.n_unpenalised :]]
        converged = bool(self.kkt_violation <= self.tolerance)
        return Solution(
            cols, self.beta[is_in_fit], self.eta, kkt_violation=float(self.kkt_violation), converged=converged
        )

    def inactive_entry_lambdas(self) -> Floats:
        """The `entry_lambdas`, of shape (p,), with 0 for the columns that are in the fit already."""
        entry_lambdas = self.entry_lambdas()
        is_active = self.penalty_sum.magnitudes(self.beta)[self.n_unpenalised :] != 0
        entry_lambdas[self.cols[is_active]] = 0
        entry_lambdas[self.problem.standardisation.unpenalised_cols] = 0
        return entry_lambdas

    def entry_lambdas(self) -> Floats:
        """For each of the p columns, the λ under which it would leave zero: |∂L/∂β_j|, or that norm of its group.

        It is 0 for a column that would take a forbidden sign.
        """
        standardisation = self.problem.standardisation
        column_scores = standardisation.columns.inner_products(self.loss_derivatives.score)
        if standardisation.signs is not None:
            column_scores = column_scores * (column_scores * standardisation.signs >= 0)
        if self.problem.group_norms:
            return self.problem.group_norms.entry_lambdas(column_scores)
        return np.abs(column_scores)

    def objective(self, beta: Floats, loss_derivatives: LossDerivatives) -> float:
        """Q at `beta`, given the loss there."""
        ridge_value = float(self.ridge_diagonal * beta @ beta) / 2
        return loss_derivatives.value + self.penalty_sum.value(beta) + ridge_value

    def gradient_and_penalty_slopes(self) -> tuple[Floats, Floats]:
        """Two arrays, (k,): the gradient of Q's smooth part (the loss and the ridges), and each term's slope p′_λ."""
        gradient = self.ridge_diagonal * self.beta - self.design @ self.loss_derivatives.score
        return gradient, self.penalty_sum.slopes(self.beta)

    def hessian(self, curvatures: Floats | None = None) -> Floats:
        """The Hessian of Q, of shape (k, k). `curvatures`, of shape (n,), replace the loss's second derivatives.

        It is A diag(curvatures) A′, plus the ridges and the penalty's second derivatives. If the loss profiles out a
        baseline hazard or cutpoints, what those take up is subtracted.
        """
        if curvatures is None:
            curvatures = self.loss_derivatives.curvature
        hessian = self._ridged_gram(curvatures)
        has_intercept = self.problem.standardisation.has_intercept
        hessian -= self.problem.loss.profile_hessian_correction(self.design, self.eta, has_intercept)
        self.penalty_sum.add_curvature(hessian, self.beta)
        return hessian

    def _ridged_gram(self, weights: Floats) -> Floats:
        """A diag(weights) A′ + diag(ridges). Least squares has the same weights at every step, so it is cached."""
        if self._cached_gram is not None and self._cached_weights is weights:
            gram = self._cached_gram.copy()
        else:
            gram = weighted_gram(self.design, weights)
            if isinstance(self.problem.loss, SquaredLoss):
                self._cached_weights = weights
                self._cached_gram = gram.copy()
            else:
                self._cached_weights = None
                self._cached_gram = None
        gram.flat[:: len(gram) + 1] += self.ridge_diagonal
        return gram

    def majorisation_step(self, gradient: Floats, penalty_slopes: Floats) -> None:
        """Move to the minimum of the weighted lasso that bounds Q, and halve that step while it raises Q."""
        gram = self._ridged_gram(self.loss_derivatives.majorising_weights)
        proposal = self.penalty_sum.minimise_surrogate(gram, gradient, penalty_slopes, self.beta)
        for _ in range(MAX_STEP_HALVINGS):
            if self.try_move(proposal):
                return
            proposal = (proposal + self.beta) / 2

    def newton_direction(self, gradient: Floats, penalty_slopes: Floats) -> Floats | None:
        """Newton's step -H⁻¹∇Q in the non-zero terms and 0 in the others, or None where Q is not convex in them."""
        active = (self.penalty_sum.magnitudes(self.beta) != 0).nonzero()[0]
        full_gradient = gradient + penalty_slopes * self.penalty_sum.directions(self.beta)
        active_hessian = add_jitter(self.hessian()[active][:, active])
        active_step = solve_positive_definite(active_hessian, -full_gradient[active])
        if active_step is None:
            return None
        step = np.zeros(len(self.beta))
        step[active] = active_step
        return step

    def newton_step(self, gradient: Floats, penalty_slopes: Floats) -> bool:
        """Take Newton's step, or a part of it, unless that raises Q. Return whether a step was taken."""
        step = self.newton_direction(gradient, penalty_slopes)
        if step is None:
            return False
        # The penalty has a kink at zero for a shrunk term and for a signed one, which therefore stop there.
        has_kink = penalty_slopes > 0
        if self.penalty_sum.allowed_signs is not None:
            has_kink |= self.penalty_sum.allowed_signs != 0
        for length in NEWTON_STEP_LENGTHS:
            proposal = self.beta + length * step
            stops_at_zero = self.penalty_sum.crossed_zero(proposal, self.beta) & has_kink
            proposal[stops_at_zero] = 0
            if self.try_move(proposal):
                return True
        return False

    def try_move(self, beta: Floats) -> bool:
        """Move to `beta` unless that raises Q by more than rounding error. Return whether the move was made."""
        eta = beta.T @ self.design
        loss_derivatives = self.problem.loss.evaluate(eta)
        value = self.objective(beta, loss_derivatives)
        is_accepted = value <= self.objective_value + _rounding_error(self.objective_value)
        if is_accepted:
            self.beta = beta
            self.eta = eta
            self.loss_derivatives = loss_derivatives
            self.objective_value = value
        return is_accepted


class OneStepLassoSolver(Solver):
    """The solver for least squares under the lasso, with no groups.

    That objective is its own majoriser, so one majorisation step ends at the minimum and needs no check.
    """

    def _set_tolerance(self) -> None:
        """Set `tolerance` to the problem's `tol`. The one step is not checked, so no `term_norms` are needed."""
        self.tolerance = self.problem.tol

    def run(self, max_steps: int, watch: Callable[[float], None] | None = None) -> int:
        """Solve the lasso on the working set exactly, and return 1 for that one step. Neither argument is used."""
        gram = self._ridged_gram(self.loss_derivatives.majorising_weights)
        gradient, penalty_slopes = self.gradient_and_penalty_slopes()
        self.beta = self.penalty_sum.minimise_surrogate(gram, gradient, penalty_slopes, self.beta)
        self.eta = self.beta @ self.design
        self.kkt_violation = 0.0
        self.loss_derivatives = self.problem.loss.evaluate(self.eta)
        return 1


def _rounding_error(value: float) -> float:
    """How much an objective of this size may differ by rounding alone."""
    return RELATIVE_ROUNDING_ERROR * (1 + abs(value))
