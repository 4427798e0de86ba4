"""A least-squares problem on many rows, as the same problem on few."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, runs
from dpdncv_cli.core.basis.columns import Columns
from dpdncv_cli.core.basis.units import Units
from dpdncv_cli.core.families.loss import Squares


def compressed(units: Units, loss: Squares, eta: Floats, cols: Indices, b: Floats) -> tuple[Units, Squares]:
    """Units and a loss of p + 2 rows that give every fit the same value.

    The sums are of the residuals of the fit `b` on `cols`, whose values are `eta`, so a close fit loses no precision.
    """
    columns, total = units.columns, loss.weights.sum()
    size, roots = len(columns.scale) + 2, np.sqrt(loss.weights / total)
    gram = np.zeros((size, size))
    for run in runs(len(roots)):
        above = np.array([loss.y[run] - eta[run], np.ones(len(roots[run]))])
        Z = columns.on(run).take(np.arange(size - 2), above) * roots[run]
        gram += Z @ Z.T
    lengths = np.sqrt(gram.diagonal()) + 1e-150
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    root = np.sqrt(np.maximum(values, 0) * size)[:, None] * vectors.T * lengths
    # A reflection makes the intercept's column all ones again.
    root *= -math.copysign(1, root[:, 1].sum())
    normal = root[:, 1] - 1
    root -= np.outer(normal, normal @ root * (2 / (normal @ normal)))
    small = replace(
        units, columns=Columns(root[:, 2:], np.zeros(size - 2), np.where(np.isinf(columns.scale), np.inf, 1))
    )
    return small, Squares(root[:, 0] + b @ small.design(cols), np.full(size, total / size))
