"""The last steps of a reported fit: lifting the guard where that is safe, and estimating the dispersion."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import Floats, jittered, solve_definite
from dpdncv_cli.core.families.discrete import Discrete
from dpdncv_cli.core.glm.mixture import MOST_DISPERSION
from dpdncv_cli.core.solver import Descent, Problem, Solution

# A fit that has not settled in this many steps without the guard is running away.
FREE_STEPS = 200
# On its way to infinity the gradient vanishes, but Newton's step stays over this.
RUNNING = 1e-3
# A selected fit keeps its guard if, without it, the coefficients grow by more than this factor.
MOST_GROWTH = 1.5
# The dispersion is sought within this factor of the last, at most this many times, and to this precision.
DISPERSION_REACH, ROUNDS, PRECISION = 10.0, 30, 1e-6


def descend(problem: Problem, lam: float, begin: Solution, steps: int | None = None) -> Descent:
    descent = Descent(problem, lam, begin.cols, begin.b, 1.0)
    descent.run(min(steps or problem.max_iter, problem.max_iter))
    return descent


def without_guard(problem: Problem, lam: float, guarded: Solution, may_grow: bool) -> Solution | None:
    """The fit with no guard, unless its loss is least at infinity or, if it may not grow, far out."""
    descent = descend(replace(problem, guard=0.0), lam, guarded, FREE_STEPS)
    free, first = descent.solution(), int(problem.units.intercept)
    growth = float(np.linalg.norm(free.b[first:]) / (np.linalg.norm(guarded.b[first:]) + 1e-100))
    if growth > MOST_GROWTH and not (may_grow and free.converged):
        return None
    on = np.flatnonzero(descent.b)
    gradient, _, price = descent.derivatives()
    H = descent.penalised(problem.family.hessian(descent.A, descent.at))[np.ix_(on, on)]
    step = solve_definite(jittered(H), (gradient + price * descent.pricing.directions(descent.b))[on])
    return None if step is not None and guarded.converged and np.abs(step).max(initial=0) > RUNNING else free


def best_dispersion(family: Discrete, y: Floats, line: Floats, slight: float, precision: float = PRECISION) -> float:
    """The dispersion near the family's own at which its loss is least. `slight` is one that begins to matter."""
    from scipy.optimize import minimize_scalar  # slow to import, and only this family needs it

    def loss(t: float) -> float:
        return replace(family, law=family.law.widened(math.exp(t) - slight)).at(y, line).value

    now = family.law.dispersion + slight
    ends = np.log([max(now / DISPERSION_REACH, slight), min(now * DISPERSION_REACH, MOST_DISPERSION + slight)])
    best = minimize_scalar(loss, bounds=tuple(ends), method="bounded", options={"xatol": precision}).x
    return 0.0 if best - math.log(slight) < 10 * precision else math.exp(best) - slight


def with_dispersion(problem: Problem, lam: float, fit: Solution, slight: float) -> tuple[Problem, Solution]:
    """Estimate the dispersion and the coefficients in turn. They are nearly orthogonal, so few turns are needed."""
    for _ in range(ROUNDS):
        family = problem.family
        assert isinstance(family, Discrete)
        dispersion = best_dispersion(family, problem.units.y, fit.eta, slight)
        problem = replace(problem, family=replace(family, law=family.law.widened(dispersion)))
        fit = descend(problem, lam, fit).solution()
        if abs(dispersion - family.law.dispersion) < 10 * PRECISION * (dispersion + slight):
            break
    return problem, fit
