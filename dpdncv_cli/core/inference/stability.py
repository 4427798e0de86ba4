"""Stability selection: what each half of many random splits selects, and which of its rows it flags."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices
from dpdncv_cli.core.basis.screen import ScreenedPart
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.joint.mixture import JointMixture
from dpdncv_cli.core.joint.start import JointStart, without_spare_levels
from dpdncv_cli.core.methods import make_method
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.dependent import strongest
from dpdncv_cli.core.search.group_subsets import subsets_of
from dpdncv_cli.core.search.mixture import Mixture
from dpdncv_cli.core.search.start import Start
from dpdncv_cli.core.search.stepwise import promising, stepwise
from dpdncv_cli.core.tuning.folds import split
from dpdncv_cli.core.tuning.path import Method, Point
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import METHOD_RULES, FitOptions

# A half selects at most one term for this many of its rows.
ROWS_PER_TERM = 4
# Its search takes this many moves, each to a best subset, before the one that fills up its terms. The second
# is for the mild outliers of numbers, which show only beside a close fit.
MOVES = 2


@dataclass(frozen=True)
class Resampling:
    sample: Sample
    options: FitOptions
    start: Start | None
    """Of all rows, if the halves are to select as `--select auto` does."""
    size: int
    """The number of blocks that each half selects."""
    cutoff: float


@dataclass(frozen=True)
class Half:
    cols: Indices
    outliers: Indices
    shared: Indices
    """The rows whose cases are in the other half too."""
    failure: str | None = None


def most_terms(sample: Sample) -> int:
    return (sample.count // 2 - len(sample.keep)) // ROWS_PER_TERM


def fit_halves(plan: Resampling, pair: int) -> list[Half]:
    """Both halves of one split, which depends on the seed and on `pair` alone."""
    options = replace(plan.options, lam=None)
    if "select" in METHOD_RULES[options.method].takes:
        options = replace(options, select="cv")  # no criterion may end the path before it has terms enough
    halves = []
    for frequencies in split(plan.sample, 2, np.random.default_rng([options.seed, pair])):
        shared = np.flatnonzero((frequencies > 0) & (frequencies < plan.sample.cases.frequencies))
        try:
            cols, s = _best(plan, options, frequencies)
            cols = np.append(cols, plan.sample.structure.lacking(cols))
            halves.append(Half(cols, np.flatnonzero(frequencies)[np.abs(s) > plan.cutoff], shared))
        except InputError as error:
            halves.append(Half(NO_INDICES, NO_INDICES, shared, str(error)))
    return halves


def _best(plan: Resampling, options: FitOptions, frequencies: Floats) -> tuple[Indices, Floats]:
    if plan.start is None:
        return _along_path(make_method(plan.sample.subset(frequencies), options), plan.size)
    if isinstance(plan.start, JointStart):
        return _jointly(plan, plan.start, frequencies)
    return _by_search(plan, frequencies)


def _jointly(plan: Resampling, start: JointStart, frequencies: Floats) -> tuple[Indices, Floats]:
    """Of the best blocks of each label against the rest, those that a joint fit needs most."""
    size = math.ceil(plan.size / len(start.by_label)) + 1
    parts = (replace(plan, sample=one.mixture.sample, start=one, size=size) for one in start.by_label.values())
    cols = np.unique(np.concatenate([_by_search(part, frequencies)[0] for part in parts]))
    weights = start.trusted * frequencies / plan.sample.cases.frequencies * ~start.saturated
    mixture = JointMixture(plan.sample, None, weights)
    fit = mixture.begin(without_spare_levels(plan.sample, cols))
    while plan.sample.groups.count(fit.cols) > plan.size:
        fit = mixture.moved(fit, np.setdiff1d(fit.cols, mixture.weakest_first(fit)[0][0]))
    return fit.cols, fit.law.residuals(fit.eta)[frequencies > 0]


def _by_search(plan: Resampling, frequencies: Floats) -> tuple[Indices, Floats]:
    """The best blocks, and the rows' standardised residuals.

    A half begins with no columns, but with the rows that all rows showed to be sound. Then it judges them afresh.
    """
    assert plan.start is not None
    whole, own, family = plan.start.mixture, np.flatnonzero(frequencies), plan.start.fit.family
    # A dispersion costs more to fit than the columns do, and hardly changes their order.
    held = family.loss.row_wise and not family.law.continuous
    part, structure = ScreenedPart(plan.sample.screen, frequencies), plan.sample.structure
    sample = Sample(part, (family if held else plan.sample.family).on(own), structure)
    weights, trusted = (
        (whole.weights * frequencies / plan.sample.cases.frequencies)[own],
        1.0 * (plan.start.trusted[own] > 0),
    )
    plain = Mixture(sample, None, weights * trusted, held)
    mixture = Mixture(sample, whole.remote[own] if whole.robust else None, weights, held)
    first = stepwise(plain, plain.begin(NO_INDICES), moves=MOVES if sample.law.continuous else 1)
    if held:
        family = first.family
    else:
        family = family.on(own).counting(sample.cases.independent).updated(first.eta, plain.weights, len(first.b))
    rows = mixture.linearised(fit := mixture.fit(replace(first, family=family, inlier=trusted)))
    pool, residuals = promising(sample, rows, fit.cols), fit.law.residuals(fit.eta)
    if sample.cases.dependence:
        return strongest(sample, rows, pool, plan.size), residuals
    return subsets_of(sample, pool, rows).resized(fit.cols, plan.size), residuals


def _along_path(method: Method, size: int) -> tuple[Indices, Floats]:
    sample = method.sample
    s = method.loss.law.residuals(method.start.fit.eta) if isinstance(method, Estimator) else None

    def blocks(point: Point) -> int:
        return sample.groups.count(np.setdiff1d(point.line.cols, sample.keep))

    points = method.points(lambda points: blocks(points[-1]) > size)
    point = next((point for point in reversed(points) if blocks(point) <= size), points[0])
    return np.setdiff1d(point.line.cols, sample.keep), point.law.residuals(sample.eta(point.line)) if s is None else s
