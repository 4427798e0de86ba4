"""A least-squares problem on many rows, as the same problem on few."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import Floats, runs
from dpdncv_cli.core.basis.columns import Columns
from dpdncv_cli.core.basis.units import Units
from dpdncv_cli.core.families.loss import Squares
from dpdncv_cli.core.solver.descent import Solution

# A difference of sums is made afresh if it is under this share of them, since rounding may be all that is left.
CANCELLED = 1e-6


class RowSums:
    """The Gram matrix of a fit's residuals, a constant and all columns. Residuals lose no precision in a close fit."""

    def __init__(self, units: Units, loss: Squares, fit: Solution) -> None:
        self.units, self.fit, self.residuals, self.weights = units, fit, loss.y - fit.eta, loss.weights
        self.whole = self._of(self.weights)

    def _of(self, weights: Floats) -> Floats:
        columns, rows = self.units.columns, np.flatnonzero(weights)
        gram, every = np.zeros((len(columns.scale) + 2,) * 2), np.arange(len(columns.scale))
        for some in [rows[run] for run in runs(len(rows))] if 2 * len(rows) < len(weights) else runs(len(weights)):
            Z = columns.on(some).take(every, np.array([r := self.residuals[some], np.ones(len(r))]))
            Z *= np.sqrt(weights[some])
            gram += Z @ Z.T
        return gram

    def compressed(self, shares: Floats) -> tuple[Units, Squares]:
        """Units and a loss of p + 2 rows that give every fit the value that these shares of the rows do."""
        gram: Floats = self.whole - self._of(self.weights * (1 - shares))
        if (gram.diagonal() < CANCELLED * self.whole.diagonal()).any():
            gram = self._of(self.weights * shares)
        return _compressed(self.units, gram / shares.mean(), self.fit)


def _compressed(units: Units, gram: Floats, fit: Solution) -> tuple[Units, Squares]:
    columns, size, total = units.columns, len(gram), gram[1, 1]
    gram = gram / total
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
    return small, Squares(root[:, 0] + fit.b @ small.design(fit.cols), np.full(size, total / size))
