"""Stability selection: what each half of many random splits selects, and which of its rows it flags."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Indices, solve_grams
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.group_subsets import promising, subsets_of
from dpdncv_cli.core.methods import make_method
from dpdncv_cli.core.path import Method, Point
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.starts.auto import auto_start
from dpdncv_cli.core.tuning.folds import split
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import METHOD_RULES, FitOptions

# A half selects at most one term for this many of its rows.
ROWS_PER_TERM = 4
# A half goes on to a fixed number of terms anyway, so its start need not look far past its last gain.
PATIENCE = 8


@dataclass(frozen=True)
class Resampling:
    sample: Sample
    options: FitOptions
    size: int
    """The number of blocks that each half selects."""
    cutoff: float


@dataclass(frozen=True)
class Half:
    cols: Indices
    outliers: Indices
    failure: str | None = None


def most_terms(sample: Sample) -> int:
    return (sample.count // 2 - len(sample.keep)) // ROWS_PER_TERM


def fit_halves(plan: Resampling, pair: int) -> list[Half]:
    """Both halves of one split, which depends on the seed and on `pair` alone."""
    options = replace(plan.options, lam=None)
    if "select" in METHOD_RULES[options.method].takes:
        options = replace(options, select="cv")  # no criterion may end the path before it has terms enough
    halves = []
    for rows in split(plan.sample, 2, np.random.default_rng([options.seed, pair])):
        try:
            method = _method(plan.sample.subset(rows), options)
            cols, point = _select(method, plan.size)
            halves.append(Half(cols, rows[np.abs(method.std_residuals(point)) > plan.cutoff]))
        except InputError as error:
            halves.append(Half(NO_INDICES, NO_INDICES, str(error)))
    return halves


def _method(half: Sample, options: FitOptions) -> Method:
    if options.method != "dpd" or options.start != "auto" or half.outcome:
        return make_method(half, options)
    return make_method(half, options, auto_start(half, options.spread or "constant", PATIENCE))


def _select(method: Method, size: int) -> tuple[Indices, Point]:
    """The best `size` blocks, and the fit that judges the rows."""
    sample = method.sample
    if isinstance(method, Estimator) and not method.shrinks:
        cols = method.start_cols
        units, rows = method.linearised(cols)
        weighted = (A := units.design(cols)) * rows.weights
        pull = rows.weights * (units.y - solve_grams(weighted @ A.T, weighted @ units.y) @ A)
        return subsets_of(sample, units, promising(sample, pull, cols), rows).resized(cols, size), method.start_point()

    def blocks(point: Point) -> int:
        return int(sample.groups.leaders(np.setdiff1d(point.line.cols, sample.keep)).sum())

    points = method.points(lambda points: blocks(points[-1]) > size)
    point = next((point for point in reversed(points) if blocks(point) <= size), points[0])
    return np.setdiff1d(point.line.cols, sample.keep), method.start_point() if isinstance(method, Estimator) else point
