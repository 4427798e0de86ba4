"""Array types and the small numerical helpers that the rest of the core shares."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv, dposv

from dpdncv_cli.errors import InputError

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

NO_INDICES: Indices = np.empty(0, dtype=np.intp)
# The interquartile range of a standard normal, which is also the length of its shortest half.
NORMAL_IQR = 1.3489795003921634
# The least scale, in robust deviations of y. Residuals this small mean that the rows lie on a plane.
EXACT = 1e-9
# Standardised values are cut here, so that sentinels such as 1e308 can be squared and summed. The
# response is cut farther out, or a row with a sentinel in both would seem to lie on a line.
FARTHEST_X, FARTHEST_Y = 1e40, 1e60
# Added to the diagonal of a Gram matrix, relative to it, so that collinear columns can be solved for.
JITTER = 1e-11
# Cells in one block of a pass over X: temporaries of this size stay in the processor's cache.
BLOCK_CELLS = 1 << 16
# Columns with more rows than this are worked on in runs.
LONG = 2048
# Formulas for each row are worked out for this many at a time.
PIECE_ROWS = 1 << 15
# With more terms than this, the symmetric product pays, which does half the work.
SYMMETRIC = 32


def blocks(count: int, cells_each: int) -> Iterator[slice]:
    """Slices that cover `count` rows or columns in cache-sized runs."""
    step = max(BLOCK_CELLS // max(cells_each, 1), 8 if cells_each <= BLOCK_CELLS else 1)
    return (slice(first, first + step) for first in range(0, count, step))


def runs(rows: int) -> list[slice]:
    """Slices of at most `LONG` rows."""
    return [slice(first, first + LONG) for first in range(0, rows, LONG)]


def pieces(rows: int) -> list[slice]:
    """Slices whose temporaries stay in the cache, and add nothing to the memory of a tall table."""
    return [slice(first, first + PIECE_ROWS) for first in range(0, rows, PIECE_ROWS)]


def in_pieces(function: Callable[[slice], Any], rows: int) -> Floats:
    """What `function` gives for all rows along its last axis, from one piece of them at a time."""
    if rows <= PIECE_ROWS:
        return np.asarray(function(slice(0, rows)), dtype=float)
    whole = np.empty(0)
    for piece in pieces(rows):
        part = np.asarray(function(piece))
        whole = whole if piece.start else np.empty((*part.shape[:-1], rows))
        whole[..., piece] = part
    return whole


def quadratic_forms(M: Floats, A: Floats) -> Floats:
    """a′Ma for each column of A."""
    return in_pieces(lambda piece: np.einsum("ij,ij->j", M @ (Z := A[:, piece]), Z), A.shape[1])


def padded(b: Floats, length: int) -> Floats:
    """Coefficients with zeros for further terms."""
    return np.concatenate([b, np.zeros((length - len(b), *b.shape[1:]))])


def require_finite(*values: float) -> None:
    if not np.isfinite(values).all():
        raise InputError("The fit overflows: some values are too large beside the others. Rescale or remove them.")


def decay(x: Floats) -> Floats:
    """exp(x) for x ≤ 0, and exactly 0 far out, where subnormal numbers would be slow to compute with."""
    return np.exp(np.maximum(x, -200.0)) * (x > -200.0)


def bounded(Z: Floats, farthest: float = FARTHEST_Y) -> Floats:
    """Cut standardised values at ±`farthest`, in place."""
    return np.maximum(np.minimum(Z, farthest, out=Z), -farthest, out=Z)


def tally(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The distinct values in order, and the weight of each."""
    order = slice(None) if len(values) > LONG and weights.min() == weights.max() else np.argsort(values)
    ordered = np.sort(values) if isinstance(order, slice) else values[order]  # three times as quick
    firsts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))
    return ordered[firsts], np.add.reduceat(weights[order], firsts)


def median(values: Floats, weights: Floats | None = None) -> float:
    """Each value counts as often as its weight says."""
    if (weights is None or weights.min() == weights.max()) and 0 < (n := values.size) <= LONG:
        ordered = np.sort(values, axis=None)  # at a fifth of the cost of NumPy's median
        return float(ordered[(n - 1) // 2] / 2 + ordered[n // 2] / 2) if ordered[-1] == ordered[-1] else np.nan
    if weights is None or weights.min() == weights.max():
        return float(np.median(values))
    values, counts = tally(values, weights)
    ends = np.cumsum(counts)
    return float(
        values[ends.searchsorted(ends[-1] / 2, "left")] / 2 + values[ends.searchsorted(ends[-1] / 2, "right")] / 2
    )


def quantile(values: Floats, weights: Floats, level: float) -> float:
    """The least value that has this share of the weight at or under it."""
    distinct, counts = tally(values, weights)
    return float(distinct[np.cumsum(counts).searchsorted(level * counts.sum() * (1 - 1e-12))])


def mad(values: Floats) -> float:
    """The median absolute deviation, scaled to estimate a normal's standard deviation."""
    return median(np.abs(values - median(values))) * 2 / NORMAL_IQR


def robust_spread(values: Floats, weights: Floats | None = None, centred: bool = True) -> float:
    """The MAD or, where most values are tied, the mean distance from the median. Unless `centred`, from 0."""
    sizes = np.abs(values - median(values, weights) if centred else values)
    return median(sizes, weights) * 2 / NORMAL_IQR or float(np.average(sizes, weights=weights))


def weighted_gram(A: Floats, weights: Floats) -> Floats:
    """A diag(weights) A′, without a second copy of a long A."""
    if A.shape[1] > LONG:
        return sum((weighted_gram(A[:, run], weights[run]) for run in runs(A.shape[1])), np.zeros((len(A), len(A))))
    if len(A) > SYMMETRIC and weights.min(initial=0) >= 0:
        return (B := A * np.sqrt(weights)) @ B.T
    return (A * weights) @ A.T


def weighted_squares(A: Floats, weights: Floats) -> Floats:
    """The diagonal of `weighted_gram`."""
    if A.shape[1] > LONG:
        return sum((weighted_squares(A[:, run], weights[run]) for run in runs(A.shape[1])), np.zeros(len(A)))
    return np.einsum("ij,ij,j->i", A, A, weights)


def least_squares(
    A: Floats, weights: Floats, scores: Floats, ridges: Floats | float = 0.0, less: Floats | float = 0.0
) -> Floats:
    """The b that solves (A W A′ + diag(ridges)) b = A `scores` - `less`.

    With `scores` = W y, that is weighted least squares.
    A design `A` holds one term per row and one observation per column, here and throughout the core.
    """
    G, c = weighted_gram(A, weights), A @ scores - less
    G.flat[:: len(G) + 1] += ridges
    return solve_grams(G, c) if (b := solve_definite(jittered(G), c)) is None else b


def solve_definite(G: Floats, c: Floats) -> Floats | None:
    """G⁻¹c, or None if the symmetric G is not positive definite."""
    if not len(c):
        return c
    _, solution, failed = dposv(G, c)
    return None if failed else solution


def jittered(G: Floats) -> Floats:
    """A copy of one Gram matrix, or a stack of them, that is safely invertible."""
    G = G.copy()
    diagonal = G.reshape(*G.shape[:-2], G.shape[-1] ** 2)[..., :: G.shape[-1] + 1]
    diagonal *= 1 + JITTER
    diagonal += 1e-100
    return G


def solve_grams(G: Floats, c: Floats) -> Floats:
    """G⁻¹c for a Gram matrix or a stack of them, singular or not. `c` has a column per right side."""
    try:
        if G.ndim == 2 and G.size and c.size and G.dtype == np.float64:  # without NumPy's checks, which cost as much
            *_, solution, failed = dgesv(jittered(G), c)
            if not failed:
                return solution
        return np.linalg.solve(jittered(G), c)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(G, hermitian=True) @ c


def invert_gram(G: Floats) -> Floats:
    return solve_grams(G, np.eye(len(G)))


def matrix_root(G: Floats) -> Floats:
    """R, where RR′ is the symmetric G without any negative eigenvalues that rounding gave it."""
    values, vectors = np.linalg.eigh(G)
    return vectors * np.sqrt(np.maximum(values, 0))


def largest(values: Floats, count: int) -> Indices:
    """The positions of the `count` largest values along the last axis, in no order."""
    size = values.shape[-1]
    if not (count := min(count, size)):
        return np.empty((*values.shape[:-1], 0), dtype=np.intp)
    return np.argpartition(values, size - count, axis=-1)[..., size - count :]


def picked(values: NDArray[Any], places: Indices) -> NDArray[Any]:
    """From each row of a matrix, the values at that row's own places. It is quicker than `np.take_along_axis`."""
    return values[np.arange(len(values))[:, None], places]


def single_precision(values: Floats) -> Floats:
    """Values over their largest along the last axis, without the subnormal numbers that would be slow."""
    scaled = (values / (np.abs(values).max(axis=-1, keepdims=True) + 1e-100)).astype(np.float32)
    scaled[np.abs(scaled) < 1e-12] = 0
    return scaled
