"""Cross-validation with a trimmed error. Each fold finds its own start and its own scaling."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.methods import make_method
from dpdncv_cli.core.path import PathMethod, Point
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import FitOptions

Mapper = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], Iterable[Any]]
"""Calls `function(shared, task)` for each task, perhaps in parallel, and gives the results in order."""

# The error leaves out the share of rows thought to be outliers and this much more, within these limits.
TRIM_MARGIN, LEAST_TRIM, MOST_TRIM = 0.05, 0.1, 0.5
# A fold's path ends after this many λ in a row that predict worse than its best, by a share of 2/√rows.
PATIENCE = 12
# A fold only has to predict, which needs less precision than a reported fit.
FOLD_TOL = 1e-3


def in_turn(function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]) -> Iterable[Any]:
    return (function(shared, task) for task in tasks)


def make_folds(n: int, count: int, seed: int) -> list[Indices]:
    """The held-out rows of each fold."""
    if count > n or n - math.ceil(n / count) < 3:
        raise InputError(f"{n} rows are too few for {count} folds. Change --folds, or use --select hbic.")
    return [np.sort(rows) for rows in np.array_split(np.random.default_rng(seed).permutation(n), count)]


def training_rows(sample: Sample, held_out: Indices) -> Sample:
    return sample.subset(np.delete(np.arange(sample.n), held_out))


def trim_for(outlier_share: float) -> float:
    return min(max(outlier_share + TRIM_MARGIN, LEAST_TRIM), MOST_TRIM)


def trimmed_error(r: Floats, trim: float) -> Floats:
    """The root mean square of the residuals along the last axis, without the largest `trim` of them."""
    kept = np.sort(np.abs(r), axis=-1)[..., : math.ceil((1 - trim) * r.shape[-1] - 1e-9)]
    largest = np.maximum(kept[..., -1], 1e-300)
    return np.sqrt(((kept / largest[..., None]) ** 2).mean(axis=-1)) * largest


@dataclass(frozen=True)
class Plan:
    sample: Sample
    options: FitOptions
    anchor: float
    """A λ that every fold's grid passes through."""
    trim: float
    roots: Floats
    """The root of each row's weight in the error."""


def _held_out_residuals(plan: Plan, held_out: Indices) -> tuple[Floats, Floats]:
    """One fold's λ, falling, and its held-out residuals at each."""
    method = make_method(
        training_rows(plan.sample, held_out), replace(plan.options, tol=max(plan.options.tol, FOLD_TOL))
    )
    assert isinstance(method, PathMethod)
    X, y, roots = plan.sample.X[held_out], plan.sample.y[held_out], plan.roots[held_out]
    errors: list[float] = []

    def enough(points: list[Point]) -> bool:
        errors.extend(
            float(trimmed_error(roots * (y - point.line.predict(X)), plan.trim)) for point in points[len(errors) :]
        )
        worse = min(errors) * (1 + 2 / math.sqrt(len(y)))
        return len(errors) - errors.index(min(errors)) > PATIENCE and min(errors[-PATIENCE:]) > worse

    points = method.points(enough, plan.anchor)
    return np.array([point.lam for point in points]), np.array(
        [roots * (y - point.line.predict(X)) for point in points]
    )


def cross_validate(
    method: PathMethod, trim: float, weights: Floats | float, mapper: Mapper
) -> tuple[list[Point], Floats]:
    """The path on all rows, and the cross-validated error of each λ on it."""
    sample, options = method.sample, method.options
    folds = make_folds(sample.n, options.folds, options.seed)
    paths = list(
        mapper(
            _held_out_residuals, Plan(sample, options, method.origin, trim, np.sqrt(weights * np.ones(sample.n))), folds
        )
    )
    least = min(lams[-1] for lams, _ in paths) * (1 + 1e-9)
    points = method.points(lambda points: (points[-1].lam or 0) <= least)
    wanted = np.log(np.array([point.lam for point in points], dtype=float))
    # Past the end of a fold's path, its last fit stands in.
    pooled = [r[np.abs(wanted[:, None] - np.log(lams)).argmin(axis=1)] for lams, r in paths]
    return points, trimmed_error(np.hstack(pooled), trim)
