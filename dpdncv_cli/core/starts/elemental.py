"""Least trimmed squares on a few columns, from exact fits through random rows."""

from __future__ import annotations

import numpy as np

from dpdncv_cli.core.arrays import EXACT, NORMAL_IQR, Floats, Indices, largest, solve_grams
from dpdncv_cli.core.sample import Units
from dpdncv_cli.core.starts.stack import Candidate

# The rows that the trimmed fits are compared on. More would not change which one wins.
MOST_ROWS = 400
# The shares of the draws that go on to each concentration step.
SURVIVORS = (0.15, 0.1, 0.04, 0.02)


def trimmed_fits(units: Units, cols: Indices, draws: int, rng: np.random.Generator) -> list[Candidate]:
    """The few best fits to half of the rows, each still to be polished."""
    rows = rng.permutation(len(units.y))[:MOST_ROWS]
    A, y = units.design(cols)[:, rows], units.y[rows]
    k, n = A.shape
    if not 0 < k < n - 1:
        return []
    picked = largest(rng.random((draws, n), dtype=np.float32), k)
    E = A.T[picked].transpose(0, 2, 1)
    B = solve_grams(E @ E.transpose(0, 2, 1), E @ y[picked][..., None])[..., 0]
    half = (n + k + 1) // 2
    for share in SURVIVORS:
        squares, lowest = _trim(A, y, B, half)
        best = np.argsort(lowest.sum(axis=1))[: max(int(share * draws), 3)]
        weighted = A * (squares[best] <= lowest[best, -1:])[:, None]
        B = solve_grams(weighted @ A.T, weighted @ y[:, None])[..., 0]
    squares, lowest = _trim(A, y, B, half)
    # Residuals of a trimmed fit are too small where rows are few.
    sigma = (1 + 5 / (n - k)) * np.sqrt(lowest[:, n // 2]) * (2 / NORMAL_IQR) + EXACT
    best = np.unique(lowest.sum(axis=1), return_index=True)[1][:3]
    return [Candidate(cols, B[i], float(sigma[i]), np.ones(len(units.y))) for i in best]


def _trim(A: Floats, y: Floats, B: Floats, half: int) -> tuple[Floats, Floats]:
    """Each fit's squared residuals, and the `half` smallest of them in order."""
    squares = (y - B @ A) ** 2
    return squares, np.sort(squares, axis=1)[:, :half]
