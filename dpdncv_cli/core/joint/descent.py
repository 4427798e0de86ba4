"""The descent's steps for several labels. They solve by conjugate gradients, so their time grows only as K."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask, jittered, weighted_squares
from dpdncv_cli.core.families.loss import DensityPower, Derivatives
from dpdncv_cli.core.joint.curvature import LabelCurvature
from dpdncv_cli.core.joint.penalty import JointPenaltySum
from dpdncv_cli.core.solver.descent import Descent, Problem

# An intercept has this share of a coefficient's prior, since a label that has no rows would have none that is finite.
INTERCEPT_PRIOR = 1 / 16
# Conjugate gradients end once they leave a share of the gradient that is between these, or after so many steps.
LEAST_LEFT, MOST_LEFT, MOST_STEPS = 1e-3, 0.2, 200
# They are first guided by the Hessian's diagonal. Each label's own block guides them better, and costs as much as one
# of their steps for every so many terms. So it is taken once that has been spent, unless the terms are too many.
TERMS_A_STEP, FEWEST_STEPS, MOST_FACTORISED = 4, 5, 300
# No step moves a typical row's log odds by more than this. Far from its fit, one can overshoot by any amount.
LONGEST_STEP = 4.0
# The prior moves towards the most evidence so many times at most.
EVIDENCE_STEPS = 8


@dataclass(frozen=True)
class JointProblem(Problem):
    def penalty_sum(self, lam: float, cols: Indices) -> JointPenaltySum:
        return JointPenaltySum(self.penalty, lam, len(self.units.fixed), self.groups, cols)

    def descent(self, lam: float, cols: Indices, b: Floats) -> Descent:
        return JointDescent(self, lam, cols, b)


class JointDescent(Descent):
    """`b` has shape (terms, m), and `eta` (m, n)."""

    penalty_sum: JointPenaltySum
    _chances: tuple[Floats, Floats] | None = None
    """The latest η, and the labels' chances there."""

    def _design(self, problem: Problem) -> Floats:
        return problem.units.design(self.cols)

    def switch(self, problem: Problem) -> None:
        super().switch(problem)
        self.ridges[: int(problem.units.intercept)] = INTERCEPT_PRIOR * problem.prior

    def _set_tolerance(self) -> None:
        weights = self.curvature(self.at.bound).own.sum(axis=0)
        self.norms = np.sqrt(weighted_squares(self.A, weights) / (weights.sum() + 1e-300)) + 1e-100
        self.tolerance = self.problem.tol

    def curvature(self, weights: Floats, terms: Mask | slice = slice(None)) -> LabelCurvature:
        """In some of the terms, for the `curvature` or the `bound` of the loss's derivatives."""
        assert isinstance(self.problem.loss, DensityPower)
        if self._chances is None or self._chances[0] is not self.eta:
            self._chances = self.eta, self.problem.loss.law.chances(self.eta)
        return LabelCurvature(self.A[terms], self._chances[1], weights)

    def follow_evidence(self, unit: float, most: float) -> None:
        """Descend with the prior that has the most evidence (MacKay, 1992), but none stronger than `most`.

        `unit` is the prior of variance 1. The degrees of freedom are those of each label's coefficients by themselves.
        """
        for _ in range(EVIDENCE_STEPS if len(self.b) > 1 else 0):
            blocks = self.curvature(self.at.bound).by_label() + np.diag(2 * self.ridges)
            set_by_prior = np.einsum("kii->ki", np.linalg.inv(jittered(blocks))) * 2 * self.ridges
            freedom = float((1 - set_by_prior[:, 1:]).mean(axis=0).sum()) * self.b.shape[1]
            prior = min(unit * max(freedom, 1e-9) / (self.prior_size() ** 2 + 1e-300), most)
            if abs(math.log(prior / self.problem.prior)) < 0.1:
                break
            self.switch(replace(self.problem, prior=prior))
            self.run(self.problem.max_iter)

    def objective(self, b: Floats, at: Derivatives) -> float:
        return at.value + self.penalty_sum.value(b) + float(self.ridges @ (b**2).sum(axis=1)) / 2

    def derivatives(self) -> tuple[Floats, Floats]:
        return self.ridges[:, None] * self.b - self.A @ self.at.score.T, self.penalty_sum.derivative(self.b)

    def hessian(self, curvatures: Floats | None = None) -> Floats:
        H = self.curvature(self.at.curvature if curvatures is None else curvatures).total()
        H.flat[:: len(H) + 1] += self.ridges.repeat(self.b.shape[1])
        self.penalty_sum.add_curvature(H, self.b)
        return H

    def loss_slopes(self) -> Floats:
        slopes, groups = self.problem.units.columns.correlate(self.at.score), self.problem.groups
        sizes = np.array([groups.slopes(one) for one in slopes]) if groups else slopes
        return np.sqrt((sizes**2).mean(axis=0))

    def newton_direction(self, gradient: Floats, derivative: Floats) -> Floats | None:
        penalty, (across, along) = self.penalty_sum, self.penalty_sum.bends(self.b)
        directions = penalty.directions(self.b)

        def of_penalty(step: Floats) -> Floats:
            outward = along * penalty.block_means(directions * step)
            return across[:, None] * penalty.metric_times(step) + outward[:, None] * directions

        slope = gradient + derivative[:, None] * directions
        return self._solved(self.at.curvature, of_penalty, across, slope, penalty.sizes(self.b) > 0)

    def safe_step(self, gradient: Floats, derivative: Floats) -> None:
        """A proximal step lets blocks enter or leave. Then all move, with each norm bounded by a square."""
        if self._enter_or_leave(gradient, derivative):
            gradient, derivative = self.derivatives()
        penalty, across = self.penalty_sum, self.penalty_sum.bends(self.b)[0]
        free = (penalty.sizes(self.b) > 0) | (derivative == 0)
        slope = gradient + derivative[:, None] * penalty.directions(self.b)
        step = self._solved(
            self.at.bound, lambda step: across[:, None] * penalty.metric_times(step), across, slope, free
        )
        if step is not None:
            self._halving(step)

    def _enter_or_leave(self, gradient: Floats, derivative: Floats) -> bool:
        """Move the blocks that a proximal step takes from zero or to it, and say whether any moved."""
        penalty, penalised = self.penalty_sum, derivative > 0
        if not penalised.any():
            return False
        own = self.curvature(self.at.bound).own
        steepest = penalty.block_means((self.A**2 @ own.T).max(axis=1, keepdims=True)) + self.ridges + 1e-100
        target = self.b - penalty.metric_times(gradient, inverse=True) / steepest[:, None]
        shrinkage = np.maximum(1 - derivative / (steepest * penalty.sizes(target) + 1e-300), 0)
        is_zero = penalty.sizes(self.b) == 0
        leaving, entering = penalised & ~is_zero & (shrinkage == 0), penalised & is_zero & (shrinkage > 0)
        moved = leaving.any() and self._leave(leaving)
        if entering.any():
            moved = self._halving(np.where(entering[:, None], target * shrinkage[:, None], 0)) or moved
        return bool(moved)

    def _leave(self, leaving: Mask) -> bool:
        """Set these blocks to zero. Those that stand in for each other cannot all leave, and then the least does."""
        sizes = self.penalty_sum.sizes(self.b)
        for terms in (leaving, leaving & (sizes == sizes[leaving].min())):
            if self.move_to(np.where(terms[:, None], 0, self.b)):
                return True
        return False

    def _halving(self, step: Floats) -> bool:
        """Take as much of a step as lowers Q."""
        return any(self.move_to(self.b + step / 2**halvings) for halvings in range(30))

    def _solved(
        self, weights: Floats, of_penalty: Callable[[Floats], Floats], bends: Floats, slope: Floats, free: Mask
    ) -> Floats | None:
        """The step -H⁻¹ slope in the `free` terms, or None where H shows no way down.

        H is that of the loss with these `weights`, of the ridges, and `of_penalty`, whose diagonal is about `bends`.
        """
        curvature, step = self.curvature(weights, slice(None) if free.all() else free), np.zeros(self.b.shape)

        def times(own: Floats) -> Floats:
            step[free] = own
            return curvature.times(own) + (self.ridges[:, None] * step + of_penalty(step))[free]

        # A step need not be more exact than the fit is to be, nor than the quadratic is where the fit is far off.
        left = max(self.tolerance / (2 * self.violation + 1e-300), math.sqrt(self.violation))
        solve = partial(conjugate_gradients, times, -slope[free], min(max(left, LEAST_LEFT), MOST_LEFT))
        bound, ridges = replace(curvature, weights=self.at.bound), (self.ridges + bends)[free]
        steps = len(ridges) // TERMS_A_STEP if len(ridges) <= MOST_FACTORISED else MOST_STEPS
        solution, ended = None, False
        if steps >= FEWEST_STEPS:
            solution, ended = solve(_diagonal_guide(bound, ridges), steps)
        if not ended and len(ridges) <= MOST_FACTORISED:
            solution, ended = solve(_block_guide(bound, ridges), MOST_STEPS)
        if solution is None:
            return None
        step[free] = solution
        length = math.sqrt(float((self.norms**2 @ step**2).mean()))
        if length > LONGEST_STEP:
            length = float(np.sqrt(np.median(((step.T @ self.A) ** 2).mean(axis=0))))
        return step / max(length / LONGEST_STEP, 1)


def _diagonal_guide(curvature: LabelCurvature, ridges: Floats) -> Callable[[Floats], Floats]:
    """An approximate inverse of the Hessian, which takes each label and each term by itself."""
    contrasts, diagonal = curvature.contrasts, curvature.terms**2 @ curvature.own.T + 2 * ridges[:, None] + 1e-100
    return lambda gradient: (gradient @ contrasts / diagonal) @ contrasts.T


def _block_guide(curvature: LabelCurvature, ridges: Floats) -> Callable[[Floats], Floats]:
    """An approximate inverse of the Hessian, which takes each label by itself."""
    contrasts = curvature.contrasts
    blocks = curvature.by_label()
    # A label that the terms separate has next to no curvature, and rounding would then decide its step.
    blocks += np.diag(2 * ridges) + 1e-10 * blocks.mean(axis=0)
    inverses = np.linalg.inv(jittered(blocks))
    return lambda gradient: (inverses @ (gradient @ contrasts).T[..., None])[..., 0].T @ contrasts.T


def conjugate_gradients(
    times: Callable[[Floats], Floats], right: Floats, left: float, guide: Callable[[Floats], Floats], steps: int
) -> tuple[Floats | None, bool]:
    """H⁻¹ `right`, from products with H and with a `guide` near H⁻¹.

    It ends once that share of `right` is `left`, and also says whether it did so within the `steps`. Where H proves
    not to be positive definite it ends with the way so far, which still leads down, or with None if there is none.
    """
    solution, residual = np.zeros(right.shape), right.copy()
    direction = guide(residual)
    size = first_size = float(np.vdot(residual, direction))
    for _ in range(steps):
        if not size > left**2 * first_size:
            return solution, True
        moved = times(direction)
        bend = float(np.vdot(direction, moved))
        if not bend > 0:
            return (solution if solution.any() else None), True
        solution += size / bend * direction
        residual -= size / bend * moved
        guided = guide(residual)
        before, size = size, float(np.vdot(residual, guided))
        direction = guided + size / before * direction
    return solution, False
