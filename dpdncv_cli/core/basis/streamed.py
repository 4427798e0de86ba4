"""A design that is too large to hold beside X, and is standardised anew for each product."""

from __future__ import annotations

from typing import cast

import numpy as np

from dpdncv_cli.core.arrays import PIECE_ROWS, Floats, Indices, runs
from dpdncv_cli.core.basis.units import Units

# A design is held unless it has more cells than this, and more than this share of those of X.
HELD_CELLS, HELD_SHARE = 10_000_000, 0.25


def lean_design(units: Units, cols: Indices) -> Floats:
    """The design, for a caller that only multiplies it by vectors and takes runs of its observations."""
    X = units.columns.X
    if len(X) <= PIECE_ROWS or len(X) * len(cols) <= max(HELD_CELLS, HELD_SHARE * X.size):
        return units.design(cols)
    return cast(Floats, _Streamed(units, cols))


class _Streamed:
    __array_ufunc__ = None  # so that NumPy leaves `b @ A` to this class

    def __init__(self, units: Units, cols: Indices) -> None:
        self.units, self.cols = units, cols
        self.shape = (len(units.fixed) + len(cols), len(units.columns.X))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        terms, rows = key
        return self.units.on(rows).design(self.cols)[terms]

    def __matmul__(self, v: Floats) -> Floats:
        return sum((self[:, run] @ v[run] for run in runs(len(v))), np.zeros(len(self)))

    def __rmatmul__(self, b: Floats) -> Floats:
        eta = np.empty(self.shape[1])
        for run in runs(len(eta)):
            eta[run] = b @ self[:, run]
        return eta
