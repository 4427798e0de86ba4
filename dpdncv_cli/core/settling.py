"""The steps that turn a fit of the path into the one that is reported."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.solver.descent import Descent, Problem

# A descent that takes more steps than this, from a fit so near, is not on its way to a minimum.
STEPS, JOINT_STEPS = 200, 10
# A selected fit keeps its prior if, without it, the coefficients grow by more than this factor.
MOST_GROWTH = 1.5
# A chosen fit may lose this much in log σ² on the trusted rows: a tenth of σ.
SLIDE = 0.2


def raise_alpha(descent: Descent, loss: DensityPower[Any], trusted: Floats) -> None:
    """Follow the minimum from the likelihood of the trusted rows to this loss.

    Under a law that is narrower than the rows, the loss has other minima, on tight cores of them.
    """
    problem = descent.problem
    for alpha in np.linspace(0, loss.alpha, 5).tolist():
        counted = loss.counted * (trusted > 0) if alpha < loss.alpha else loss.counted
        descent.switch(replace(problem, loss=replace(loss, alpha=alpha, counted=counted)))
        descent.run(problem.max_iter)


def without_prior(held: Descent, selected: bool) -> tuple[Descent, Floats]:
    """The descent with no prior, unless the loss is then least at infinity or, for a `selected` fit, far out.

    Also how far the coefficients moved without it.
    """
    free, steps = copy.copy(held), held.problem.max_iter
    free.switch(replace(held.problem, prior=0.0))
    # A step for several labels costs much, so they are stopped as soon as they are seen to run.
    between_looks = min(STEPS if held.b.ndim == 1 else JOINT_STEPS, steps)
    for _ in range(min(STEPS, steps) // between_looks):
        taken = free.run(between_looks)
        if selected and grew(held, free):
            return held, free.b - held.b
        if taken < between_looks:
            break
    if steps <= STEPS:  # it was cut short, and says nothing of where it would end
        return free, free.b - held.b
    # On the way to infinity the gradient vanishes, but Newton's step does not.
    step = free.newton_direction(*free.derivatives())
    return held if step is not None and np.abs(step).max(initial=0) > 1e-3 else free, free.b - held.b


def grew(before: Descent, after: Descent) -> bool:
    return after.prior_size() > MOST_GROWTH * before.prior_size()


class _Footing:
    """Where a descent stood, without its arrays for every row."""

    def __init__(self, descent: Descent, loss: DensityPower[Any], trusted: Floats) -> None:
        self.descent, self.loss, self.trusted = descent, loss, trusted
        self.problem, self.b, self.violation = descent.problem, descent.b, descent.violation
        self.misfit = self._misfit()

    def _misfit(self) -> float:
        return self.loss.misfit(self.descent.eta, self.trusted) if self.descent.penalty_sum.lam else 0.0

    def lost(self) -> bool:
        """Under a narrow σ, a penalty can take a column, or pull the fit on to a few rows whose σ looks right."""
        return self._misfit() > self.misfit + SLIDE

    def regain(self) -> None:
        descent = self.descent
        descent.b, descent.eta, descent.violation = self.b, self.b.T @ descent.A, self.violation
        descent.switch(self.problem)


def try_problem(descent: Descent, problem: Problem, loss: DensityPower[Any], trusted: Floats) -> bool:
    """Descend on another problem, whose loss is `loss`. If the fit slides off its rows, go back and say False."""
    footing = _Footing(descent, loss, trusted)
    descent.switch(problem)
    descent.run(problem.max_iter)
    if lost := footing.lost():
        footing.regain()
    return not lost


def estimate_nuisance(
    descent: Descent, loss: DensityPower[Any], trusted: Floats, scaled: Callable[[Problem, Any, Floats], Problem]
) -> int:
    """Move the nuisance parameter and β in turn. Returns 0, or the way that it drifted off, and goes back then.

    `scaled` gives the problem for a new loss at a linear predictor.
    """
    problem, loss = descent.problem, loss.measured(descent.eta, trusted, len(descent.b))
    measured, footing = loss.law, _Footing(descent, loss, trusted)
    for _ in range(min(STEPS, problem.max_iter)):
        loss, step = loss.estimated(descent.eta)
        if drift := loss.drift(loss.reported(descent.eta, trusted, len(descent.b)), measured) or -footing.lost():
            footing.regain()
            return drift
        descent.switch(scaled(descent.problem, loss, descent.eta))
        descent.run(problem.max_iter)
        if step <= problem.tol:
            break
    descent.violation = max(descent.violation, step)
    return 0
