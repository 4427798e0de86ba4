"""A local minimum of Q = L(β, nuisance) + Σ p_λ(|β_j|) at one λ, in working units."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, jittered, largest, solve_definite, weighted_gram
from dpdncv_cli.core.families.family import Evaluation, Family, rounding_error
from dpdncv_cli.core.groups import GroupNorms
from dpdncv_cli.core.penalties import Lasso, Penalty
from dpdncv_cli.core.pricing import GroupPricing, Pricing
from dpdncv_cli.core.sample import Units

# The least number of columns that join the working set after a check of all of them.
JOINING = 10
# A column is about to enter once its slope is this share of λ.
ABOUT_TO_ENTER = 0.75
# A step that raises Q is halved at most this many times.
HALVINGS = 30
# Such a descent ends after this many steps that gain nothing. It has converged if rounding explains the rest.
IDLE_STEPS, AS_NEAR_AS_CAN_BE = 3, 1e-4


@dataclass(frozen=True)
class Problem:
    """Everything about Q but λ."""

    units: Units
    family: Family[Any]
    penalty: Penalty
    tol: float
    max_iter: int
    ridge: float = 0.0
    hold: bool = False
    """Whether the nuisance parameter stays where it begins."""
    floor: float = 0.0
    """A fit whose nuisance parameter falls under this has collapsed on to a few rows."""
    max_size: float = np.inf
    """So has one with more penalised columns than this."""
    groups: GroupNorms | None = None
    guard: float = 0.0
    """A slight ridge on all terms but the intercept, for a loss that may be least at infinity."""

    def pricing(self, lam: float, cols: Indices) -> Pricing:
        first = len(self.units.fixed)
        if self.groups:
            return GroupPricing(self.penalty, lam, first, self.groups, cols)
        return Pricing(self.penalty, lam, first)

    def whole(self, cols: Indices) -> Indices:
        return self.groups.complete(cols) if self.groups else cols


@dataclass(frozen=True)
class Solution:
    cols: Indices
    """The penalised columns that are not zero."""
    b: Floats
    """The coefficients of the fixed terms, then of `cols`."""
    nuisance: float
    eta: Floats = field(default_factory=lambda: np.empty(0))
    violation: float = np.inf
    """The largest breach of the first-order conditions, in the family's unit."""
    converged: bool = False
    entry: float = np.inf
    """The λ under which another column would enter."""
    waiting: Indices = field(default_factory=lambda: NO_INDICES)
    """Under the lasso, the columns that are about to enter. Taking them in at once saves a pass over X."""

    @property
    def penalised(self) -> Floats:
        return self.b[len(self.b) - len(self.cols) :]


def solve(problem: Problem, lam: float, begin: Solution) -> Solution | None:
    """Descend from `begin`. Returns None if the fit collapses."""
    now, cols, budget = begin, begin.cols, problem.max_iter
    if len(begin.waiting):
        cols = np.concatenate([cols, begin.waiting[~np.isin(begin.waiting, cols, kind="table")]])
    while True:
        descent = Descent(problem, lam, cols, now.b, now.nuisance)
        budget -= descent.run(budget)
        now = descent.solution()
        if now.nuisance < problem.floor or len(now.cols) > problem.max_size:
            return None
        pressure = descent.pressure()
        now, room = replace(now, entry=float(pressure.max())), max(JOINING, len(now.cols) // 2)
        if isinstance(problem.penalty, Lasso):
            waiting = (pressure > ABOUT_TO_ENTER * lam).nonzero()[0]
            now = replace(now, waiting=waiting[largest(pressure[waiting], room)])
        pressure[descent.cols] = 0
        joining = (pressure > lam + descent.tolerance * descent.unit()).nonzero()[0]
        if not len(joining):
            return now
        if budget <= 0:
            return replace(now, converged=False, violation=(now.entry - lam) / descent.unit())
        if len(joining) > room:
            joining = joining[largest(pressure[joining], room)]
        cols = np.concatenate([now.cols, joining])
        del descent  # its columns, before the next are taken


def refit(problem: Problem, begin: Solution) -> Solution | None:
    """The fit on the columns of `begin` with no sparsity penalty. Returns None if it collapses."""
    descent = Descent(problem, 0.0, begin.cols, begin.b, begin.nuisance)
    descent.run(problem.max_iter)
    return None if descent.at.nuisance < problem.floor else descent.solution()


def stays_optimal(problem: Problem, solution: Solution, old_lam: float, lam: float) -> bool:
    """Whether a solution at `old_lam` also is one at `lam`: nothing is shrunk, and nothing enters."""
    if not solution.converged or solution.entry > lam:
        return False
    return not problem.pricing(max(lam, old_lam), solution.cols).price(solution.b).any()


def rebased(problem: Problem, solution: Solution, lam: float) -> tuple[Solution, bool]:
    """The solution with each whole, unshrunk factor against its usual reference, and whether any term is shrunk."""
    price = problem.pricing(lam, solution.cols).price(solution.b)[len(problem.units.fixed) :]
    shrunk = (price > 0) | bool(problem.ridge)
    cols, b = solution.cols, solution.b
    for levels in problem.units.factors:
        if not shrunk[np.isin(solution.cols, levels)].any():
            cols, b = problem.units.against_reference(cols, b, levels)
    return replace(solution, cols=cols, b=b), bool(shrunk.any())


def null_fit(problem: Problem) -> Solution:
    """The fit with no penalised column, for a problem whose nuisance parameter is held at 1."""
    solution = solve(problem, 1e300, Solution(NO_INDICES, np.zeros(len(problem.units.fixed)), 1.0))
    assert solution is not None
    return solution


class Descent:
    """Lowers Q over a working set of columns until the first-order conditions hold there.

    The safe step bounds the loss by weighted least squares and the penalty by its tangent, solves
    that lasso, and then moves the nuisance parameter. It converges slowly, so once the signs have settled
    a Newton step in both is tried first, and kept if it lowers Q.
    """

    def __init__(self, problem: Problem, lam: float, cols: Indices, b: Floats, nuisance: float) -> None:
        """The terms past the end of `b` begin at zero."""
        self.problem, self.cols, self.first = problem, problem.whole(cols), len(problem.units.fixed)
        self.A, self.pricing = problem.units.design(self.cols), problem.pricing(lam, self.cols)
        self.b = b = np.append(b, np.zeros(len(self.A) - len(b)))
        self.ridges = np.zeros(len(b))
        self.ridges[int(problem.units.intercept) :] = problem.guard
        self.ridges[self.first :] += problem.ridge
        self.eta = b @ self.A
        self.at = problem.family.at(problem.units.y, self.eta, nuisance)
        self.norms = np.sqrt(np.einsum("ij,ij,j->i", self.A, self.A, self.at.w) / len(problem.units.y)) + 1e-100
        # Residuals carry the rounding error of the fitted values, which matters where they are tiny.
        self.tolerance = max(problem.tol, 1e-14 * float(np.abs(b) @ self.norms) / problem.family.unit(self.at))
        self.violation = np.inf

    def run(self, budget: int, watch: Callable[[float], None] | None = None) -> int:
        """Take at most `budget` steps and return their number. `watch` is told each value of Q."""
        steps, idle, least = 0, 0, math.inf
        while self.at.nuisance >= self.problem.floor:
            if watch:
                watch(self.objective(self.b, self.at))
            gradient, in_nuisance, price = self.derivatives()
            zero, breach = self.pricing.sizes(self.b) == 0, self.pricing.breach(gradient, price, self.b)
            self.violation = max((breach / self.norms).max(initial=0), abs(in_nuisance)) / self.unit()
            if self.violation <= self.tolerance or steps >= budget:
                break
            if not self.problem.family.bounds_loss:
                value = self.objective(self.b, self.at)
                idle, least = (0, value) if value < least - 10 * rounding_error(value) else (idle + 1, least)
                if idle > IDLE_STEPS:
                    self.tolerance = max(self.tolerance, AS_NEAR_AS_CAN_BE)
                    return steps if self.violation <= self.tolerance else max(budget, 1)
            steps += 1
            settled = not (breach[zero] > 0).any()
            if not (settled and self.newton_step(gradient, in_nuisance, price)):
                self.safe_step(gradient, price)
        return max(steps, 1)

    def solution(self) -> Solution:
        on = self.pricing.sizes(self.b) != 0
        on[: self.first] = True
        cols, converged = self.cols[on[self.first :]], bool(self.violation <= self.tolerance)
        return Solution(cols, self.b[on], self.at.nuisance, self.eta, float(self.violation), converged)

    def pressure(self) -> Floats:
        """The size of the loss's slope in each column that is not in the fit."""
        units, at = self.problem.units, self.at
        slopes = units.columns.correlate(at.pull)
        pressure = self.problem.groups.pressure(slopes) if self.problem.groups else np.abs(slopes)
        pressure *= at.factor / len(at.pull)
        pressure[self.cols[self.pricing.sizes(self.b)[self.first :] != 0]] = pressure[units.keep] = 0
        return pressure

    def unit(self) -> float:
        """The gradient that would move a standardised coefficient by the family's unit."""
        return self.problem.family.curvature(self.at.nuisance) * self.problem.family.unit(self.at)

    def objective(self, b: Floats, at: Evaluation) -> float:
        return at.value + self.pricing.value(b) + float(self.ridges * b @ b) / 2

    def derivatives(self) -> tuple[Floats, float, Floats]:
        """The smooth part's gradient in β and in the nuisance parameter, and the penalty's slope for each term."""
        gradient, in_nuisance = self.problem.family.gradient(self.A, self.at)
        return gradient + self.ridges * self.b, 0.0 if self.problem.hold else in_nuisance, self.pricing.price(self.b)

    def penalised(self, H: Floats) -> Floats:
        """Q's Hessian from the loss's, in place."""
        np.einsum("ii->i", H)[:-1] += self.ridges
        self.pricing.add_bend(H, self.b)
        return H

    def safe_step(self, gradient: Floats, price: Floats) -> None:
        problem = self.problem
        G = weighted_gram(self.A, problem.family.bound_weights(self.at))
        np.einsum("ii->i", G)[:] += self.ridges
        b = self.pricing.descend(G, gradient, price, self.b)
        before = math.inf if problem.family.bounds_loss else self.objective(self.b, self.at)
        for _ in range(HALVINGS):
            at = problem.family.at(problem.units.y, eta := b @ self.A, self.at.nuisance)
            if problem.family.bounds_loss or self.objective(b, at) <= before + rounding_error(before):
                self.b, self.eta, self.at = b, eta, at
                break
            b = (b + self.b) / 2
        if not problem.hold:
            self.at = problem.family.nuisance_step(self.at)

    def newton_step(self, gradient: Floats, in_nuisance: float, price: Floats) -> bool:
        """Take a Newton step on the non-zero terms if it lowers Q, and say whether it did."""
        problem, nuisance = self.problem, self.at.nuisance
        free = np.append(self.pricing.sizes(self.b) != 0, not problem.hold).nonzero()[0]
        H = self.penalised(problem.family.hessian(self.A, self.at))
        slope = np.append(gradient + price * self.pricing.directions(self.b), in_nuisance)
        solved = solve_definite(jittered(H[free][:, free]), -slope[free])
        if solved is None:
            return False
        step = np.zeros(len(H))
        step[free] = solved
        step /= max(1.0, abs(step[-1]) / problem.family.stride(self.at))
        before = self.objective(self.b, self.at)
        for length in (1.0, 0.25):
            b = self.b + length * step[:-1]
            b[self.pricing.crossed(b, self.b) & (price > 0)] = 0
            at = problem.family.at(problem.units.y, eta := b @ self.A, nuisance + length * float(step[-1]))
            if self.objective(b, at) <= before + rounding_error(before):
                self.b, self.eta, self.at = b, eta, at
                return True
        return False
