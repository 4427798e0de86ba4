"""Cross-validation with a trimmed error."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.path import Method, PathMethod, Point
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.tuning.folds import make_folds
from dpdncv_cli.core.tuning.trimming import trimmed_error
from dpdncv_cli.options import FitOptions

Mapper = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], Iterable[Any]]
"""Calls `function(shared, task)` for each task, perhaps in parallel, and gives the results in order."""
Maker = Callable[[Sample, Indices, FitOptions], Method]
"""Gives a fold's method, which must not learn from the held-out rows."""

# A fold's path ends once λ is this many times under its best, and predicts worse by a share of 2/√rows.
PATIENCE = 3.0
# With so many held-out rows the error's curve is smooth, and a fold ends once its terms have also doubled.
SMOOTH_ROWS, SPARE_TERMS = 500, 10
# The path on all rows ends once λ is this many times under the best, or the second where the curve is smooth.
PAST_BEST, PAST_SMOOTH = 1.5, 1.2
# A fold only has to predict, which needs less precision than a reported fit.
FOLD_TOL = 1e-3


def in_turn(function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]) -> Iterable[Any]:
    return (function(shared, task) for task in tasks)


@dataclass(frozen=True)
class _Plan:
    sample: Sample
    options: FitOptions
    make: Maker
    anchor: float
    """A λ that every fold's grid passes through."""
    trim: float
    roots: Floats
    """The root of each row's weight in the error."""


def _held_out_residuals(plan: _Plan, held_out: Indices) -> tuple[Floats, Floats]:
    """One fold's λ, falling, and its held-out residuals at each."""
    method = plan.make(plan.sample, held_out, replace(plan.options, tol=max(plan.options.tol, FOLD_TOL)))
    assert isinstance(method, PathMethod)
    lams: list[float] = []
    residuals: list[Floats] = []
    errors: list[float] = []

    def enough(points: list[Point]) -> bool:
        for point in points[len(errors) :]:
            lams.append(point.lam or 0.0)
            residuals.append(plan.roots[held_out] * method.errors(plan.sample, held_out, point))
            errors.append(float(trimmed_error(residuals[-1], plan.trim)))
        best = errors.index(min(errors))
        overgrown = points[-1].size > 2 * points[best].size + SPARE_TERMS and lams[best] > PAST_BEST * lams[-1]
        recent = min(error for lam, error in zip(lams, errors, strict=True) if lam < PATIENCE * lams[-1])
        rows = len(held_out)
        return (overgrown and rows >= SMOOTH_ROWS) or recent > errors[best] * (1 + 2 / math.sqrt(rows))

    enough(method.points(enough, plan.anchor))
    return np.array(lams), np.array(residuals)


def cross_validate(method: PathMethod, make: Maker, mapper: Mapper) -> tuple[list[Point], Floats]:
    """The path on all rows, and the cross-validated error of each λ on it."""
    sample, options, trim = method.sample, method.options, method.trim
    folds = make_folds(sample, options.folds, options.seed)
    plan = _Plan(sample, options, make, method.origin, trim, np.sqrt(method.row_weights * np.ones(sample.n)))
    errors, least = _pooled(list(mapper(_held_out_residuals, plan, folds)), method.grid(), trim)
    best = min(sorted(errors), key=errors.__getitem__)
    end = max(best / (PAST_SMOOTH if len(folds[0]) >= SMOOTH_ROWS else PAST_BEST), least * (1 + 1e-9))
    points = method.points(lambda points: (points[-1].lam or 0) <= end)
    return points, np.array([errors[point.lam or 0.0] for point in points])


def _pooled(paths: list[tuple[Floats, Floats]], grid: list[float], trim: float) -> tuple[dict[float, float], float]:
    """The error of all folds together at each λ of the grid, and the least λ that any fold reached."""
    least, most = min(lams[-1] for lams, _ in paths), max(lams[0] for lams, _ in paths)

    @cache
    def error(lam: float) -> float:
        return float(trimmed_error(np.concatenate([_between(lams, r, lam) for lams, r in paths]), trim))

    return {lam: error(min(max(lam, least), most)) for lam in grid}, least


def _between(lams: Floats, residuals: Floats, lam: float) -> Floats:
    """A fold's residuals at any λ. Past the ends of its path, the last fit stands in."""
    place = float(np.interp(-lam, -lams, np.arange(len(lams))))
    if abs(place - round(place)) < 1e-6:
        return residuals[round(place)]
    share = place % 1
    return (1 - share) * residuals[int(place)] + share * residuals[int(place) + 1]
