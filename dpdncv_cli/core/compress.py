"""A least-squares problem on many rows, as the same problem on few."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, runs
from dpdncv_cli.core.columns import FARTHEST_X, Columns, bounded
from dpdncv_cli.core.sample import Units

# With more columns than this, their Gram matrix costs more than it saves.
MOST_COLUMNS = 1000


def worth_compressing(n: int, p: int) -> bool:
    return p <= MOST_COLUMNS and n > 3 * p + 300


def compressed(units: Units, weights: Floats, cols: Indices, b: Floats) -> Units:
    """Units of p + 2 rows in which each fit's mean squared residual is its weighted mean in `units`.

    The sums are of the residuals of the fit `b` on `cols`, so that a close fit loses no precision.
    """
    X, centre, scale = units.columns.X, units.columns.centre, units.columns.scale
    r, roots, size = units.y - b @ units.design(cols), np.sqrt(weights / weights.sum()), X.shape[1] + 2
    gram, counted = np.zeros((size, size)), np.flatnonzero(weights)
    for run in runs(len(counted)):
        rows = counted[run]
        Z = np.column_stack([np.ones(len(rows)), bounded((X[rows] - centre) / scale, FARTHEST_X), r[rows]])
        Z *= roots[rows, None]
        gram += Z.T @ Z
    lengths = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / np.outer(lengths + 1e-150, lengths + 1e-150))
    root = np.sqrt(np.maximum(values, 0) * size)[:, None] * vectors.T * lengths
    # A reflection makes the intercept's column all ones again.
    root *= -math.copysign(1, root[:, 0].sum())
    normal = root[:, 0] - 1
    root -= np.outer(normal, normal @ root * (2 / (normal @ normal)))
    columns = Columns(root[:, 1:-1], np.zeros(len(scale)), np.where(np.isinf(scale), np.inf, 1.0))
    small = replace(units, columns=columns, y=root[:, -1])
    return replace(small, y=small.y + b @ small.design(cols))
