"""What the robust searches need to know of X alone, worked out once for any number of responses."""

from __future__ import annotations

import copy
import math
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr

from dpdncv_cli.core.arrays import NORMAL_IQR, Floats, Indices, Mask, blocks, mad, median, single_precision
from dpdncv_cli.core.basis.clipped import Clipped
from dpdncv_cli.core.basis.columns import Columns
from dpdncv_cli.core.cases import Cases

# A cell counts towards its row's remoteness by how far it lies beyond this many robust deviations.
REMOTE = 2.5
# A row has low leverage within this many robust deviations of the others.
LOW_LEVERAGE = 4.0
# Rows have high leverage beyond a gap that even a very long tail has with under this chance.
RARE_GAP = 0.01
# An indicator of fewer rows than this cannot be told from outliers, so the searches pass it over.
FEWEST_ROWS = 3


class Screen:
    """Robust centres and scales of the columns, and a clipped copy to screen with."""

    def __init__(
        self, X: Floats, centred: bool = True, seed: int = 0, cases: Cases | None = None, order: Indices | None = None
    ) -> None:
        self.X, self.centred, self.seed, self.cases = np.asarray(X), centred, seed, cases or Cases(np.ones(len(X)))
        self.order = order
        """Of a long table's rows, by their values, so that no draw from them depends on how the table was sorted."""
        self.rows = self.cases.searched(seed, order)
        """The rows that the searches look at."""
        n, p = len(X if isinstance(self.rows, slice) else self.rows), X.shape[1]
        self.columns = Columns(self.X, np.zeros(p), np.empty(p))
        self.tied: Mask = np.zeros(p, dtype=bool)
        """Columns with one value in most rows, such as indicators and sparse counts."""
        self.squares, self.usable = np.zeros(p), np.ones(p, dtype=bool)
        """Each standardised column's sum of squares over all cases, and whether a search may select it."""
        self.clipped = Clipped(p, n)
        self.remoteness = np.zeros(n)
        for block in blocks(p, n):
            self._measure(block)

    def searched(self, cases: Cases) -> Screen:
        """The same, for a table of only the rows that the searches look at."""
        other = copy.copy(self)
        other.columns, other.rows, other.cases = self.columns.on(self.rows), slice(None), cases
        other.X, other.usable, other.order = other.columns.X, self.usable.copy(), None
        for j in np.flatnonzero(self.tied & self.usable).tolist():  # a level may have too few of its rows among these
            other.usable[j] = np.count_nonzero(other.X[:, j] != self.columns.centre[j]) >= FEWEST_ROWS
        for name in ("high_leverage", "apart", "_remoteness_of_all"):  # of what is cached, these are of all rows
            vars(other).pop(name, None)
        return other

    def _measure(self, block: slice) -> None:
        Z = np.array(self.X[self.rows, block].T, order="C")
        ordered, n = np.sort(Z, axis=1), Z.shape[1]
        half = n // 2
        centre, scale = self.columns.centre[block], self.columns.scale[block]
        if self.centred:
            centre[:] = ordered[:, half] / 2 + ordered[:, (n - 1) // 2] / 2
            scale[:] = (ordered[:, half:] - ordered[:, : n - half]).min(axis=1) / NORMAL_IQR
        else:
            scale[:] = np.median(np.abs(Z), axis=1) * (2 / NORMAL_IQR)
        self.tied[block] = tied = scale == 0
        if tied.any():
            # The typical step away from the common value is the unit, so an indicator is never clipped.
            steps = np.abs(self.X[:, block][:, tied] - centre[tied])
            count = self.cases.frequencies @ (steps > 0)
            scale[tied] = np.where(count, self.cases.frequencies @ steps / (count + 1e-300), np.inf)
            self.usable[block][tied] = count >= FEWEST_ROWS
            self.squares[block][tied] = self.cases.frequencies @ (steps / scale[tied]) ** 2
        Z -= centre[:, None]
        Z /= scale[:, None]
        self.clipped[block] = clipped = np.clip(Z, -1e3, 1e3, out=np.empty(Z.shape, np.float32), casting="same_kind")
        self.remoteness += _remoteness(clipped)
        self.squares[block][~tied] = np.einsum("ij,ij->i", Z, Z)[~tied] * (self.cases.total / n)

    def energy(self, weights: Floats) -> Floats:
        """Each clipped column's weighted sum of squares about its mean, for each row of `weights`."""
        weights = weights.astype(np.float32)
        energy = np.ascontiguousarray(self.clipped.times(weights.T, squared=True).T)
        if self.centred:
            energy -= 0.999 * (self.clipped @ weights.T).T ** 2 / (weights.sum(axis=1)[:, None] + 1e-30)
        return energy

    def alignment(self, scores: Floats) -> Floats:
        """How well each column lines up with the rows' `scores`, whose sum should be 0."""
        if not isinstance(self.rows, slice):
            return np.abs(self.columns.correlate(scores)) / np.maximum(self._lengths, self._lengths.mean() / 100)
        return np.abs(self.clipped @ single_precision(scores)) / self._lengths

    def correlations(self, cols: Indices) -> Floats:
        """The size of the correlation of each of `cols` with every column, once they are clipped."""
        C = self.clipped[cols]
        C = C - C.mean(axis=1, keepdims=True) * self.centred
        return np.abs(self.clipped @ (C.T / self._lengths[cols])).T / self._lengths

    @cached_property
    def _lengths(self) -> Floats:
        return np.sqrt(np.abs(self.energy(np.ones((1, self.clipped.shape[1])))[0])) + np.float32(1e-6)

    @cached_property
    def low_leverage(self) -> Mask:
        """The rows that are not remote in X, cell by cell or on a leading principal component."""
        low_leverage = self.remoteness <= median(self.remoteness) + LOW_LEVERAGE * mad(self.remoteness) + 1
        for scores in self.components:
            if spread := mad(scores):
                low_leverage &= np.abs(scores - median(scores)) <= LOW_LEVERAGE * spread
        return low_leverage if low_leverage.mean() > 0.5 else np.ones_like(low_leverage)

    @cached_property
    def high_leverage(self) -> Mask:
        """The rows beyond a gap in remoteness: a foreign batch or a code for missing, but no skewed tail."""
        return self._beyond_gap(RARE_GAP)

    @cached_property
    def apart(self) -> Mask:
        """The rows beyond any gap: those, a slipped decimal point, or the end of a skewed tail."""
        return self._beyond_gap(1.0)

    @cached_property
    def _remoteness_of_all(self) -> Floats:
        if isinstance(self.rows, slice):
            return self.remoteness
        parts = (self.columns.on(block).take(np.arange(self.X.shape[1])) for block in blocks(*self.X.shape))
        return np.concatenate([_remoteness(Z) for Z in parts])

    def _beyond_gap(self, chance: float) -> Mask:
        remoteness = self._remoteness_of_all
        upper = np.sort(remoteness)[len(remoteness) // 2 :] + REMOTE
        # In a tail as long as Pareto's with index 1, the largest k are r times the next with chance r^-k.
        jumps = np.log(upper[1:] / upper[:-1])
        gaps = np.flatnonzero((jumps > math.log(2)) & (jumps * np.arange(len(jumps), 0, -1) > -math.log(chance)))
        return remoteness + REMOTE > (upper[gaps[0]] if len(gaps) else np.inf)

    @cached_property
    def components(self) -> Floats:
        """The rows' scores on the two leading principal components, where clusters of rows show."""
        scores = np.random.default_rng(self.seed).standard_normal((self.clipped.shape[1], 6))
        for _ in range(5):
            scores = _orthonormal(scores - scores.mean(axis=0)).astype(np.float32, order="C")
            scores = sum((C.T @ (C @ scores) for C in self.clipped.parts()), 0 * scores)
        leading = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)[0]
        return leading[:, :2].T.astype(float)

    def twins(self, cols: Indices) -> list[tuple[int, int]]:
        """Pairs of one of `cols` and another column that is the same but for its units."""
        probe = np.random.default_rng(0).standard_normal(self.clipped.shape[1], dtype=np.float32)
        signature, pairs = np.abs(self.clipped @ probe), []
        for j in cols.tolist():
            if len(near := (np.abs(signature - signature[j]) < 1e-2).nonzero()[0]) < 2:
                continue
            Z, z = self.columns.take(near), self.columns.take(np.array([j]))[0]
            same = (Z @ z) ** 2 > (1 - 1e-10) * np.einsum("ij,ij->i", Z, Z) * (z @ z)
            pairs += [(j, other) for other in near[same].tolist() if other != j]
        return pairs


def _remoteness(Z: Floats) -> Floats:
    """Of each row of the table, from standardised columns that are one to a row of Z."""
    return (np.abs(Z) - REMOTE).clip(0, np.inf).sum(axis=0)


def _orthonormal(A: Floats) -> Floats:
    """The Q of its QR, without NumPy's checks, which cost more than the work."""
    reflectors, sizes = dgeqrf(A)[:2]
    return dorgqr(reflectors[:, : len(sizes)], sizes)[0]


class ScreenedPart(Screen):
    """The rows whose new frequency is not 0, in the units of all. It has only what a stepwise search asks for."""

    def __init__(self, whole: Screen, frequencies: Floats) -> None:
        self.whole, self.places = whole, np.flatnonzero(frequencies)
        self.X, self.cases = whole.X[self.places], whole.cases.subset(frequencies)
        self.columns = Columns(self.X, whole.columns.centre, whole.columns.scale)
        self.centred, self.seed, self.usable = whole.centred, whole.seed, whole.usable

    @cached_property
    def apart(self) -> Mask:
        return self.whole.apart[self.places]

    def alignment(self, scores: Floats) -> Floats:
        return self.whole.alignment(np.bincount(self.places, scores, len(self.whole.X)).astype(float))
