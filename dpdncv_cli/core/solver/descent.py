"""A local minimum of Q = L(β) + Σ p_λ(|β_j|) at one λ, in working units."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import (
    NO_INDICES,
    Floats,
    Indices,
    jittered,
    largest,
    padded,
    solve_definite,
    weighted_gram,
    weighted_squares,
)
from dpdncv_cli.core.basis.groups import GroupNorms
from dpdncv_cli.core.basis.streamed import lean_design
from dpdncv_cli.core.basis.units import Units
from dpdncv_cli.core.families.loss import Derivatives, Loss, Squares
from dpdncv_cli.core.solver.penalties import Lasso, Penalty
from dpdncv_cli.core.solver.penalty_sum import GroupPenaltySum, PenaltySum

# The least number of columns that join the working set after a check of all of them.
JOINING = 10
# Under the lasso, a column is about to enter at this share of λ: a strong rule (Tibshirani et al., 2012).
ABOUT_TO_ENTER = 0.75


@dataclass(frozen=True)
class Problem:
    """Everything about Q but λ."""

    units: Units
    loss: Loss
    penalty: Penalty
    tol: float
    max_iter: int
    curvature: float = 1.0
    """h: the loss's expected second derivative in the coefficient of a standardised column."""
    ridge: float = 0.0
    max_size: float = np.inf
    """A fit with more penalised columns than this is given up."""
    groups: GroupNorms | None = None
    prior: float = 0.0
    """A slight ridge on all terms but the intercept, for a loss that may be least at infinity."""
    prior_precisions: Floats | None = None
    """The factor on that for each column, if any differs from 1."""

    def penalty_sum(self, lam: float, cols: Indices) -> PenaltySum:
        first = len(self.units.fixed)
        if self.groups:
            return GroupPenaltySum(self.penalty, lam, first, self.groups, cols)
        return PenaltySum(self.penalty, lam, first)

    def descent(self, lam: float, cols: Indices, b: Floats) -> Descent:
        """One that stands at these coefficients."""
        return Descent(self, lam, cols, b)

    @property
    def unit(self) -> float:
        """The gradient that would move a standardised coefficient by the loss's unit."""
        return self.curvature * self.loss.unit


class Solution(NamedTuple):
    cols: Indices
    """The penalised columns that are not zero."""
    b: Floats
    """The coefficients of the fixed terms, then of `cols`."""
    eta: Floats = np.empty(0)
    violation: float = np.inf
    """The largest breach of the first-order conditions, in the loss's unit."""
    converged: bool = False
    entry: float = np.inf
    """The λ under which another column would enter."""
    waiting: Indices = NO_INDICES
    """The columns that are about to enter. Taking them in at once saves a pass over X."""


def solve(problem: Problem, lam: float, begin: Solution, by: type[Descent] | None = None) -> Solution | None:
    """Descend from `begin` on a working set, and check all other columns. None if the fit grows too large."""
    now, cols, budget = begin, begin.cols, problem.max_iter
    if len(begin.waiting):
        cols = np.array([*dict.fromkeys([*cols.tolist(), *begin.waiting.tolist()])], dtype=np.intp)
    while True:
        descent = by(problem, lam, cols, now.b) if by else problem.descent(lam, cols, now.b)
        budget -= descent.run(budget)
        if len((now := descent.solution()).cols) > problem.max_size:
            return None
        slopes = descent.slopes()
        room, waiting = max(JOINING, len(now.cols) // 2), NO_INDICES
        if isinstance(problem.penalty, Lasso):
            waiting = (slopes > ABOUT_TO_ENTER * lam).nonzero()[0]
            waiting = waiting[largest(slopes[waiting], room)] if len(waiting) > room else waiting
        now = now._replace(entry=float(slopes.max()), waiting=waiting)
        slopes[descent.cols] = 0
        if not len(joining := (slopes > lam + descent.tolerance * problem.unit).nonzero()[0]):
            return now
        if budget <= 0:
            return now._replace(converged=False, violation=(now.entry - lam) / problem.unit)
        cols = np.concatenate([now.cols, joining[largest(slopes[joining], room)]])
        del descent  # its columns, before the next are taken


def stays_optimal(problem: Problem, solution: Solution, old_lam: float, lam: float) -> bool:
    """Whether a solution at `old_lam` also is one at `lam`: nothing is shrunk, and nothing enters."""
    if not solution.converged or solution.entry > lam:
        return False
    return not problem.penalty_sum(max(lam, old_lam), solution.cols).derivative(solution.b).any()


def rebased(problem: Problem, solution: Solution, lam: float) -> tuple[Solution, bool]:
    """The solution with each whole, unshrunk factor against its usual reference, and whether any term is shrunk."""
    derivative = problem.penalty_sum(lam, solution.cols).derivative(solution.b)[len(problem.units.fixed) :]
    shrunk = (derivative > 0) | bool(problem.ridge)
    cols, b = solution.cols, solution.b
    for levels in problem.units.factors:
        if not shrunk[np.isin(solution.cols, levels)].any():
            cols, b = problem.units.against_reference(cols, b, levels)
    return solution._replace(cols=cols, b=b), bool(shrunk.any())


class Descent:
    """Lowers Q over a working set of columns until the first-order conditions hold there.

    The safe step is one of majorisation: it bounds the loss by weighted least squares and the penalty by its
    tangent (Zou and Li, 2008), and solves that lasso. It converges slowly, so once the signs have settled a
    Newton step is tried first, and kept if it lowers Q.
    """

    def __init__(self, problem: Problem, lam: float, cols: Indices, b: Floats) -> None:
        """The terms past the end of `b` begin at zero."""
        self.cols, self.first = problem.groups.complete(cols) if problem.groups else cols, len(problem.units.fixed)
        self.A, self.penalty_sum = self._design(problem), problem.penalty_sum(lam, self.cols)
        self.b = padded(b, len(self.A))
        self.eta, self.violation = self.b.T @ self.A, np.inf
        self._latest: tuple[Floats, Floats] | None = None
        self.switch(problem)

    def _design(self, problem: Problem) -> Floats:
        return lean_design(problem.units, self.cols)

    def switch(self, problem: Problem) -> None:
        """Go on with another loss or other ridges."""
        self.problem, self.at, self.ridges = problem, problem.loss.at(self.eta), np.zeros(len(self.b))
        self.ridges[int(problem.units.intercept) :] = problem.prior
        if problem.prior_precisions is not None:
            self.ridges[self.first :] *= problem.prior_precisions[self.cols]
        self.ridges[self.first :] += problem.ridge
        self._set_tolerance()

    def prior_size(self) -> float:
        """The length of the coefficients but for the intercept, as the prior measures it."""
        squares = (self.b**2).reshape(len(self.b), -1).sum(axis=1)
        if self.problem.prior_precisions is not None:
            squares[self.first :] *= self.problem.prior_precisions[self.cols]
        return math.sqrt(squares[int(self.problem.units.intercept) :].sum())

    def _set_tolerance(self) -> None:
        problem = self.problem
        squares = weighted_squares(self.A, self.at.bound)
        self.norms = np.sqrt(squares / (self.at.bound.sum() + 1e-300)) + 1e-100
        # Residuals carry the rounding error of the fitted values, which matters where they are tiny.
        self.tolerance = max(problem.tol, 1e-14 * float(np.abs(self.b) @ self.norms) / problem.loss.unit)

    def run(self, budget: int, watch: Callable[[float], None] | None = None) -> int:
        """Take at most `budget` steps and return their number. `watch` is told each value of Q."""
        steps, self.value = 0, self.objective(self.b, self.at)
        while True:
            if watch:
                watch(self.value)
            gradient, derivative = self.derivatives()
            breach = self.penalty_sum.breach(gradient, derivative, self.b)
            before, self.violation = self.violation, (breach / self.norms).max(initial=0) / self.problem.unit
            if self.violation <= self.tolerance or steps >= budget:
                return max(steps, 1)
            steps, value, settled = steps + 1, self.value, not (breach[self.penalty_sum.sizes(self.b) == 0] > 0).any()
            if not (settled and self.newton_step(gradient, derivative)):
                self.safe_step(gradient, derivative)
            if not (self.value < value - _rounding(value) or self.violation < before):  # only rounding error is left
                self.tolerance = max(self.tolerance, self.problem.tol**0.5)
                return steps if self.violation <= self.tolerance else budget

    def solution(self) -> Solution:
        on = self.penalty_sum.sizes(self.b) != 0
        on[: self.first] = True
        converged = bool(self.violation <= self.tolerance)
        return Solution(self.cols[on[self.first :]], self.b[on], self.eta, float(self.violation), converged)

    def slopes(self) -> Floats:
        """The size of the loss's slope in each column that is not in the fit."""
        slopes = self.loss_slopes()
        slopes[self.cols[self.penalty_sum.sizes(self.b)[self.first :] != 0]] = slopes[self.problem.units.keep] = 0
        return slopes

    def loss_slopes(self) -> Floats:
        """The same in every column."""
        slopes, groups = self.problem.units.columns.correlate(self.at.score), self.problem.groups
        return groups.slopes(slopes) if groups else np.abs(slopes)

    def objective(self, b: Floats, at: Derivatives) -> float:
        return at.value + self.penalty_sum.value(b) + float(self.ridges * b @ b) / 2

    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient of Q's smooth part, and the penalty's slope for each term."""
        return self.ridges * self.b - self.A @ self.at.score, self.penalty_sum.derivative(self.b)

    def hessian(self, curvatures: Floats | None = None) -> Floats:
        """Of Q. `curvatures` stand in for the rows' own."""
        H = self._gram(self.at.curvature if curvatures is None else curvatures)
        H -= self.problem.loss.shared_curvature(self.A, self.eta, self.problem.units.intercept)
        self.penalty_sum.add_curvature(H, self.b)
        return H

    def _gram(self, weights: Floats) -> Floats:
        """With the ridges. That of least squares is the same at every step."""
        if self._latest and self._latest[0] is weights:
            G = self._latest[1].copy()
        else:
            G = weighted_gram(self.A, weights)
            self._latest = (weights, G.copy()) if isinstance(self.problem.loss, Squares) else None
        G.flat[:: len(G) + 1] += self.ridges
        return G

    def safe_step(self, gradient: Floats, derivative: Floats) -> None:
        b = self.penalty_sum.descend(self._gram(self.at.bound), gradient, derivative, self.b)
        for _ in range(30):
            if self.move_to(b):
                return
            b = (b + self.b) / 2

    def newton_direction(self, gradient: Floats, derivative: Floats) -> Floats | None:
        """Newton's step on the non-zero terms, or None where Q is not convex in them."""
        free, step = (self.penalty_sum.sizes(self.b) != 0).nonzero()[0], np.zeros(len(self.b))
        slope = gradient + derivative * self.penalty_sum.directions(self.b)
        solved = solve_definite(jittered(self.hessian()[free][:, free]), -slope[free])
        if solved is None:
            return None
        step[free] = solved
        return step

    def newton_step(self, gradient: Floats, derivative: Floats) -> bool:
        """Take that step if it lowers Q, and say whether it did."""
        step = self.newton_direction(gradient, derivative)
        if step is None:
            return False
        for length in (1.0, 0.25):
            b = self.b + length * step
            b[self.penalty_sum.crossed(b, self.b) & (derivative > 0)] = 0
            if self.move_to(b):
                return True
        return False

    def move_to(self, b: Floats) -> bool:
        """Go to `b` unless that raises Q."""
        value = self.objective(b, at := self.problem.loss.at(eta := b.T @ self.A))
        if accepted := value <= self.value + _rounding(self.value):
            self.b, self.eta, self.at, self.value = b, eta, at, value
        return accepted


class OneStep(Descent):
    """For least squares under the lasso with no groups. That is its own bound, so the safe step ends at the minimum."""

    def _set_tolerance(self) -> None:
        self.tolerance = self.problem.tol

    def run(self, budget: int, watch: Callable[[float], None] | None = None) -> int:
        self.b = self.penalty_sum.descend(self._gram(self.at.bound), *self.derivatives(), self.b)
        self.eta, self.violation = self.b @ self.A, 0.0
        self.at = self.problem.loss.at(self.eta)
        return 1


def _rounding(value: float) -> float:
    """How much an objective of this size may differ by rounding alone."""
    return 1e-14 * (1 + abs(value))
