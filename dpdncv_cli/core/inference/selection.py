"""What a selection is worth: p-values that allow for the search, and the columns that could stand in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, chdtri, expit

from dpdncv_cli.core.arrays import Floats, Indices, least_squares
from dpdncv_cli.core.estimator import Estimator, loss_of
from dpdncv_cli.core.inference.sandwich import Sandwich, examine
from dpdncv_cli.core.inference.stand_ins import find_stand_ins
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.dependent import ColumnTests, Gains, supported
from dpdncv_cli.core.search.group_subsets import subsets_of
from dpdncv_cli.core.search.stepwise import POOL, promising, stepwise
from dpdncv_cli.core.search.subsets import Linearised
from dpdncv_cli.core.tuning.path import Point

# A test is not refined by a refit once its approximate p-value is under this.
SURE = 1e-30
# No rival is sought for a term whose adjusted p-value is under this.
RIVALLED = 1e-8


@dataclass(frozen=True)
class Evidence:
    """For one selected column."""

    p_adjusted: float
    stand_ins: Indices
    """The likeliest first."""
    p_block: float
    """Wald's test of its whole group in the fit as it is, or NaN."""


def weigh_selection(method: Estimator, point: Point, sandwich: Sandwich | None) -> dict[int, Evidence]:
    """Test each selected block without shrinkage, and multiply by the number of blocks that were searched.

    Noise columns that were selected together vouch for each other. So a block is tested beside the core
    alone: those selected columns that `--select auto` would keep.
    """
    sample, cols = method.sample, method.cols_of(point)
    if not len(cols):
        return {}
    core, start, as_fitted = cols, method.start, wald_tests(method, point, sandwich)
    if method.options.lam != 0 and (method.options.selector != "auto" or point.shrunk):
        first = start.on(sample.groups.complete(np.intersect1d(start.fit.cols, cols)))
        core = np.intersect1d(supported(start.mixture, stepwise(start.mixture, first, np.sort(cols))).cols, cols)
    in_core, fit = np.isin(cols, core), start.on(core)
    rows = start.mixture.linearised(fit)
    p = subsets_of(sample, cols, rows).p_values(core)
    if sample.law.wald_test_fades:
        for i in np.flatnonzero(sample.groups.leaders(cols) & in_core & (p > SURE)):
            block = np.isin(cols, sample.groups.complete(cols[i : i + 1]))
            rise = start.mixture.moved(fit, cols[in_core & ~block]).deviance - fit.deviance
            p[block] = chdtrc(block.sum(), max(rise, 0.0))
    if sample.cases.dependence:
        p = np.maximum(p, _allowing_for_dependence(sample, rows, core, cols, p))
    if not sample.law.wald_test_fades and len(core):
        sandwich_p = as_fitted
        if point.shrunk or not in_core.all():
            refit = method.unshrunk(core)
            of_refit = wald_tests(method, refit, examine(method, refit)[1])
            by_column = dict(zip(method.cols_of(refit).tolist(), of_refit, strict=True))
            sandwich_p = np.array([by_column.get(j, 0.0) for j in cols.tolist()])
        p[in_core] = np.maximum(p, sandwich_p)[in_core]
    single = sample.groups.labels[cols] < 0 if sample.groups else np.ones(len(cols), dtype=bool)
    stand_ins = find_stand_ins(sample, rows, core, cols[single])
    searched = 1 if method.options.lam == 0 else sample.blocks
    p = np.minimum(p * searched, 1)
    # With more columns than rows, quite other sets of them may fit as well.
    for i in (
        np.flatnonzero(in_core & single & (p > RIVALLED) & (p < 0.05)) if searched > max(sample.count, POOL) else ()
    ):
        p[i] = max(p[i], _chance_of_rival(sample, rows, core, np.append(stand_ins.get(cols[i], cols[:0]), cols[i])))
    return {
        j: Evidence(float(p[i]), stand_ins.get(j, cols[:0]), float(as_fitted[i])) for i, j in enumerate(cols.tolist())
    }


def _allowing_for_dependence(sample: Sample, rows: Linearised, core: Indices, cols: Indices, p: Floats) -> Floats:
    """The p-values of `cols` once shared errors are allowed for. Each block is tested beside the `core`."""
    gains, allowed = Gains(sample, rows, np.sort(cols)), np.zeros(len(cols))
    in_core = np.isin(cols, core)
    of_core = gains.of(core, cols[in_core])
    for i in np.flatnonzero(sample.groups.leaders(cols)):
        block = np.isin(cols, sample.groups.complete(cols[i : i + 1]))
        if in_core[i]:
            tests = ColumnTests(*(values[block[in_core]] for values in of_core))
        else:
            tests = gains.of(np.union1d(core, cols[block]), cols[block])
        width = block.sum()
        evidence = np.full(width, chdtri(width, max(p[i], 1e-300)) / width)
        allowed[block] = chdtrc(width, tests.allowing(evidence).sum())
    return allowed


def _chance_of_rival(sample: Sample, rows: Linearised, core: Indices, barred: Indices) -> float:
    """Search again without a term and its stand-ins. If other columns then do as well, the term was one choice of many.

    Returns the posterior chance of that rival against the fit, or 0 if nothing takes the term's place.
    """
    rest = cols = np.setdiff1d(core, barred)
    for _ in range(3):
        eta = least_squares(A := sample.robust.design(cols), rows.weights, rows.weights * rows.y) @ A
        pool = np.setdiff1d(promising(sample, replace(rows, score=rows.weights * (rows.y - eta)), cols), barred)
        before, cols = cols, subsets_of(sample, pool, rows).best(cols)
        if set(before) == set(cols):
            break
    subsets = subsets_of(sample, np.union1d(core, cols), rows)
    return 0.0 if set(cols) <= set(rest) else float(expit((subsets.score_of(core) - subsets.score_of(cols)) / 2))


def wald_tests(method: Estimator, point: Point, sandwich: Sandwich | None) -> Floats:
    """The p-value of each selected column's block, from the sandwich covariance."""
    cols = method.cols_of(point)
    if sandwich is None:
        return np.full(len(cols), np.nan)
    first = int(sandwich.intercept) + len(method.sample.keep)
    b = np.r_[
        np.zeros(int(sandwich.intercept)),
        point.line.coef * sandwich.scale / (loss_of(point.problem).unit * method.units.unit),
    ]
    tests = np.array([sandwich.wald_test(b, np.array([first + i])) for i in range(len(cols))])
    for places in method.sample.groups.places(cols).values():
        tests[places] = sandwich.wald_test(b, first + places)
    return tests
