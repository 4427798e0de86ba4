"""Cross-validation with a trimmed error. Each fold finds its own start and its own scaling."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.path import Method, PathMethod, Point
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.tuning.folds import make_folds, training_rows
from dpdncv_cli.core.tuning.trimming import trimmed_error
from dpdncv_cli.options import FitOptions

Mapper = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], Iterable[Any]]
"""Calls `function(shared, task)` for each task, perhaps in parallel, and gives the results in order."""

# A fold's path ends after this many λ in a row that predict worse than its best, by a share of 2/√rows.
PATIENCE = 12
# A fold only has to predict, which needs less precision than a reported fit.
FOLD_TOL = 1e-3


def in_turn(function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]) -> Iterable[Any]:
    return (function(shared, task) for task in tasks)


@dataclass(frozen=True)
class _Plan:
    sample: Sample
    options: FitOptions
    make: Callable[[Sample, FitOptions], Method]
    anchor: float
    """A λ that every fold's grid passes through."""
    trim: float
    roots: Floats
    """The root of each row's weight in the error."""


def _held_out_residuals(plan: _Plan, held_out: Indices) -> tuple[Floats, Floats]:
    """One fold's λ, falling, and its held-out residuals at each."""
    method = plan.make(training_rows(plan.sample, held_out), replace(plan.options, tol=max(plan.options.tol, FOLD_TOL)))
    assert isinstance(method, PathMethod)
    residuals: list[Floats] = []
    errors: list[float] = []

    def enough(points: list[Point]) -> bool:
        for point in points[len(errors) :]:
            residuals.append(plan.roots[held_out] * method.errors(plan.sample, held_out, point))
            errors.append(float(trimmed_error(residuals[-1], plan.trim)))
        worse = min(errors) * (1 + 2 / math.sqrt(len(held_out)))
        return len(errors) - errors.index(min(errors)) > PATIENCE and min(errors[-PATIENCE:]) > worse

    enough(points := method.points(enough, plan.anchor))
    return np.array([point.lam for point in points]), np.array(residuals)


def cross_validate(
    method: PathMethod, make: Callable[[Sample, FitOptions], Method], mapper: Mapper
) -> tuple[list[Point], Floats]:
    """The path on all rows, and the cross-validated error of each λ on it. `make` gives a fold's method."""
    sample, options, trim = method.sample, method.options, method.trim
    folds = make_folds(sample, options.folds, options.seed)
    paths = list(
        mapper(
            _held_out_residuals,
            _Plan(sample, options, make, method.origin, trim, np.sqrt(method.row_weights * np.ones(sample.n))),
            folds,
        )
    )
    least = min(lams[-1] for lams, _ in paths) * (1 + 1e-9)
    points = method.points(lambda points: (points[-1].lam or 0) <= least)
    wanted = np.log(np.array([point.lam for point in points], dtype=float))
    # Past the end of a fold's path, its last fit stands in.
    pooled = [r[np.abs(wanted[:, None] - np.log(lams)).argmin(axis=1)] for lams, r in paths]
    return points, trimmed_error(np.hstack(pooled), trim)
