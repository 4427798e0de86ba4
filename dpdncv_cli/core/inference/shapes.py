"""The squares and the products of columns that a fit's residuals follow."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from dpdncv_cli.core.arrays import Floats, Indices, blocks, largest
from dpdncv_cli.core.inference.misfit import CHANCE
from dpdncv_cli.core.inference.misfit import REACH as REACH

# Products are sought among a fit's own columns, and this many whose squares follow the squared residuals.
SUSPECTS = 50
MOST_SHAPES = 4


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


def find_shapes(Z: Floats, own: Indices, y: Floats, weights: Floats, share: float) -> list[tuple[int, int]]:
    """The pairs of standardised columns whose products a weighted fit on `own` clearly lacks. A square is a pair too.

    Each takes up this `share` of what those before it leave, since a large one hides the next.
    """
    root, found = np.sqrt(weights / weights.mean()), list[tuple[int, int]]()
    Q = _basis(np.vstack([np.ones(len(y)), Z[own]]) * root)
    while len(found) < MOST_SHAPES and len(y) > 2 * len(Q) + 10:
        r = _tamed(y * root - (Q @ (y * root)) @ Q)
        scores = (r * root).astype(Z.dtype)
        squares, (pairs, products) = square_scores(Z, scores), product_scores(Z, scores, own[: SUSPECTS // 2])
        tried = [(j, j) for j in largest(squares, 2).tolist()] + [*map(tuple, pairs[largest(products, 2)].tolist())]
        tests = [(_test(Z[list(pair)], Q, root, r), pair) for pair in tried if pair not in found]
        limits = surprising(len(Z), CHANCE / 2), surprising(len(Z) * (len(Z) - 1) // 2, CHANCE / 2)
        passed = [(taken, pair) for (taken, z), pair in tests if taken >= share and z > limits[pair[0] != pair[1]]]
        if not passed:
            break
        found.append(pair := max(passed)[1])
        a, b = Z[list(pair)].astype(float)
        Q = _basis(np.vstack([Q, np.array([a, b, a * b, *[a**3] * (pair[0] == pair[1])]) * root]))
    return found


def _test(both: Floats, Q: Floats, root: Floats, r: Floats) -> tuple[float, float]:
    """The share of the residuals that a product takes up beside its columns and the fit, and its squared z-value."""
    a, b = np.clip(both, -REACH, REACH).astype(float)
    parts = np.array([a, b, a * b]) * root
    whole = parts[2] @ parts[2]
    parts -= parts @ Q.T @ Q
    columns = _basis(parts[:2], floor=1e-6 * len(r))
    product = parts[2] - (columns @ parts[2]) @ columns
    if not product @ product > 1e-4 * whole:
        return 0.0, 0.0
    along = float(product @ r) ** 2
    return along / float((product @ product) * (r @ r) + 1e-300), along / float(product**2 @ _variances(r) + 1e-300)


def _basis(A: Floats, floor: float = 0.0) -> Floats:
    """Orthonormal rows that span those of A."""
    values, vectors = np.linalg.eigh(A @ A.T)
    real = values > max(1e-11 * values[-1], floor)
    return (vectors[:, real] / np.sqrt(values[real])).T @ A
