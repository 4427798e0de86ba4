"""The squares and the products of columns that a fit's residuals follow."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from dpdncv_cli.core.arrays import Floats, Indices, blocks, largest

# Columns and residuals are cut this many deviations out, so that a few rows cannot make a shape.
REACH = 3.0
# Products are sought among a fit's own columns, and this many whose squares follow the squared residuals.
SUSPECTS = 50


def surprising(tests: int, chance: float) -> float:
    """The squared z-value that the largest of so many passes with this chance."""
    return float(ndtri(chance / (2 * max(tests, 1))) ** 2)


def square_scores(Z: Floats, scores: Floats) -> Floats:
    """The squared z-value of each standardised column's square, for weighted residuals."""
    found, scores = np.empty(len(Z)), _tamed(scores)
    for block in blocks(*Z.shape):
        squares = np.minimum(Z[block] ** 2, REACH**2)
        squares -= squares.mean(axis=1, keepdims=True)
        found[block] = (squares @ scores) ** 2 / (np.square(squares, out=squares) @ _variances(scores) + 1e-30)
    return found


def product_scores(Z: Floats, scores: Floats, own: Indices) -> tuple[Indices, Floats]:
    """Pairs of the standardised columns, and the squared z-value of each product. `own` are surely among them."""
    pool, scores = np.arange(len(Z)), _tamed(scores)
    if len(Z) > SUSPECTS + len(own):
        pool = np.union1d(own, largest(square_scores(Z, np.abs(scores)), SUSPECTS))
    C, (a, b) = np.clip(Z[pool], -REACH, REACH), np.triu_indices(len(pool), 1)
    variances = (squares := C * C) * _variances(scores) @ squares.T
    return np.column_stack([pool[a], pool[b]]), (C * scores @ C.T)[a, b] ** 2 / (variances[a, b] + 1e-30)


def _tamed(scores: Floats) -> Floats:
    scores = np.clip(scores / (scores.std() + 1e-300), -REACH, REACH)
    return scores - scores.mean()


def _variances(scores: Floats) -> Floats:
    """Half each row's own square, which allows for an uneven spread, and half the mean, which is steady."""
    return (scores**2 + np.mean(scores**2)) / 2
