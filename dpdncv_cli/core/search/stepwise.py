"""The search over sets of columns: least squares proposes each move, and the mixture's likelihood judges it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, largest
from dpdncv_cli.core.basis.groups import Groups
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.group_subsets import subsets_of
from dpdncv_cli.core.search.mixture import Mixture, MixtureFit
from dpdncv_cli.core.search.subsets import Linearised

# A move is sought among a fit's own columns, and this many that its residuals point to.
POOL = 100
# A neighbour of the best subset is tried too if least squares puts it within this much of the fit.
WORTH_TRYING = 4.0


def stepwise(mixture: Mixture, fit: MixtureFit, pool: Indices | None = None, moves: float = math.inf) -> MixtureFit:
    """Move while the cost falls, within `pool` if there is one."""
    tried = {frozenset(fit.cols.tolist())}
    while moves > 0:
        better = (other for other in _neighbours(mixture, fit, pool, tried) if other.cost < fit.cost)
        if (found := next(better, None)) is None:
            break
        fit, moves = found, moves - 1
    return fit


def _neighbours(
    mixture: Mixture, fit: MixtureFit, pool: Indices | None, tried: set[frozenset[int]]
) -> Iterator[MixtureFit]:
    sample, rows = mixture.sample, mixture.linearised(fit)
    subsets = subsets_of(sample, promising(sample, rows, fit.cols) if pool is None else pool, rows)
    now, size = subsets.score_of(fit.cols), sample.groups.count(fit.cols)
    # Unless the scale is profiled out, the squares only approximate the likelihood.
    nearby = (subsets.resized(fit.cols, size + step) for step in (1, -1) if rows.least_squares is None)
    for cols in chain([subsets.best(fit.cols)], nearby):
        if (key := frozenset(cols.tolist())) not in tried and subsets.score_of(cols) < now + WORTH_TRYING:
            tried.add(key)
            yield mixture.moved(fit, cols)


def promising(sample: Sample, rows: Linearised, cols: Indices) -> Indices:
    """`cols`, and the candidates that line up best with the weighted residuals."""
    allowed: Indices = np.flatnonzero(sample.candidates)
    groups = sample.groups
    if len(allowed) > POOL + len(cols):
        merit = sample.screen.alignment(rows.score)
        allowed = _leading_blocks(merit, allowed, groups) if groups else allowed[largest(merit[allowed], POOL)]
    return np.sort(groups.complete(np.union1d(allowed, cols)))


def _leading_blocks(merit: Floats, allowed: Indices, groups: Groups) -> Indices:
    """A column of each of the blocks whose sum of squared merits is the most unusual."""
    labels = np.where(groups.labels < 0, len(groups.members) + np.arange(len(merit)), groups.labels)[allowed]
    _, firsts, codes, widths = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    squares = merit[allowed].astype(float) ** 2
    means = np.bincount(codes, squares) / widths / (squares.mean() + 1e-300)
    order = np.argsort(-widths * (means - 1 - np.log(means + 1e-300)) * np.sign(means - 1))[:POOL]
    return allowed[firsts[order[np.cumsum(widths[order]) - widths[order] < 3 * POOL]]]
