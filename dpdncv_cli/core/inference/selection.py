"""What a selection is worth: p-values that allow for the search, and the columns that could stand in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.group_subsets import subsets_of
from dpdncv_cli.core.inference.geometry import Geometry, examine
from dpdncv_cli.core.inference.stand_ins import find_stand_ins
from dpdncv_cli.core.path import Point


@dataclass(frozen=True)
class Evidence:
    """For one selected column."""

    p_adjusted: float
    stand_ins: Indices
    """The likeliest first."""
    p_block: float
    """Wald's test of its whole group in the fit as it is, or NaN."""


def weigh_selection(method: Estimator, point: Point, geometry: Geometry | None) -> dict[int, Evidence]:
    """Test each selected block without shrinkage, and multiply by the number of blocks that were searched.

    Noise columns that were selected together vouch for each other. So a block is tested beside the core
    alone: those selected columns that `--select auto` would keep.
    """
    sample, cols = method.sample, method.cols_of(point)
    if not len(cols):
        return {}
    chosen_by_auto = method.options.selector == "auto" and not point.shrunk
    core = cols if chosen_by_auto or method.options.lam == 0 else method.best_among(cols)
    core = np.intersect1d(core, cols)
    in_core, (units, rows) = np.isin(cols, core), method.linearised(core)
    p = subsets_of(sample, units, cols, rows).p_values(core)
    as_fitted = _wald_tests(method, point, geometry)
    if (tests := method.loss_tests(cols[in_core], p[in_core])) is not None:
        p[in_core] = tests
    elif in_core.all() and not point.shrunk:
        p = np.maximum(p, as_fitted)
    elif len(core):
        refit = method.unshrunk(core)
        tests = _wald_tests(method, refit, examine(method.descent_at(refit), sample.replicates)[1])
        by_column = dict(zip(method.cols_of(refit).tolist(), tests, strict=True))
        p[in_core] = np.maximum(p[in_core], [by_column.get(j, 0.0) for j in cols[in_core].tolist()])
    single = sample.groups.labels[cols] < 0 if sample.groups else np.ones(len(cols), dtype=bool)
    stand_ins = find_stand_ins(sample, units, rows, core, cols[single])
    return {
        j: Evidence(float(np.minimum(p[i] * sample.blocks, 1)), stand_ins.get(j, cols[:0]), float(as_fitted[i]))
        for i, j in enumerate(cols.tolist())
    }


def _wald_tests(method: Estimator, point: Point, geometry: Geometry | None) -> Floats:
    """The p-value of each selected column's block, from the sandwich covariance."""
    cols = method.cols_of(point)
    if geometry is None:
        return np.full(len(cols), np.nan)
    first = int(geometry.intercept) + len(method.sample.keep)
    b = np.r_[np.zeros(int(geometry.intercept)), point.line.coef * geometry.scale / method.unit_at(point)]
    tests = np.array([geometry.wald_test(b, np.array([first + i])) for i in range(len(cols))])
    for places in method.sample.groups.places(cols).values():
        tests[places] = geometry.wald_test(b, first + places)
    return tests
