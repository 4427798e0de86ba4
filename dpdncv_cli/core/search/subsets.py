"""Best-subset search by weighted least squares, and the price that it pays for a column."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger
from scipy.special import chdtrc, fdtrc

from dpdncv_cli.core.arrays import JITTER, Floats, Indices, Mask, runs, solve_grams
from dpdncv_cli.core.basis.units import Units

# A column adds nothing once the others leave less than this share of its sum of squares.
REDUNDANT = 1e-7
# Equal effects pay off only together, so a search that is stuck takes this many more columns, and prunes.
OVERSHOOT = 8
# It stops pruning once the score is this much over its best.
HOPELESS = 60.0
# A fit keeps at least this share of the rows as degrees of freedom.
SPARE_ROWS = 0.3
# No effects are expected to be weaker than this, as a squared t-value.
WEAKEST = 50.0


def size_prior(size: int, n: float, p: int, signal: float, blocks: int | None = None) -> float:
    """What `--select auto` charges for `size` of `p` columns, whose mean squared t-value is `signal`.

    It is -2 log of a prior's mass: every size is as likely as another, and the effects are as large as
    those found (George and Foster, 2000). So a weak column is doubted more beside strong ones.
    The search's share grows as the columns use up the rows.
    Where groups are chosen, `p` counts blocks, and the columns are those of `blocks` of them. A group's
    effect may lie in few of its members, so all but one pay only twice what noise would gain.
    """
    blocks = size if blocks is None else blocks
    k = min(blocks, p // 2)
    members = 2 * (size - blocks) * n / max(n - size, n / 4)
    return blocks * math.log(max(signal, WEAKEST)) + noise_gain(k, p, k, n) + members


def noise_gain(chosen: int, p: int, size: int, n: float) -> float:
    """The -2 log-likelihood that the best `chosen` of `p` noise columns can gain, in a fit of this size to `n` rows."""
    choices = math.lgamma(p + 1) - math.lgamma(p - chosen + 1) - math.lgamma(chosen + 1)
    return 2 * choices * n / max(n - 2 * size, n / 4)


@dataclass(frozen=True)
class Linearised:
    """The weighted least-squares problem of a scoring step, which stands for the likelihood near a fit."""

    eta: Floats
    score: Floats
    weights: Floats
    count: float
    """How many independent cases are trusted."""
    least_squares: float | None
    """Where the scale is profiled out, no sum of squares counts as less than this."""

    @property
    def y(self) -> Floats:
        """The working response."""
        return np.where(self.weights > 0, self.eta + self.score / (self.weights + 1e-300), 0)

    def deviance(self, squares: Floats) -> Floats:
        """-2 log-likelihood, up to a constant."""
        return squares if self.least_squares is None else self.count * np.log(np.maximum(squares, self.least_squares))


class Subsets:
    """Fits to subsets of a pool of columns, by sweeping their Gram matrix. Its last row is the response's.

    A column that is in the fit has a negative number on the diagonal.
    """

    def __init__(self, units: Units, pool: Indices, rows: Linearised, p: int) -> None:
        self.pool, self.rows, self.p, first = pool, rows, p, len(units.fixed)
        self.widths = np.ones(len(pool), dtype=int)
        """The number of columns in each one's block."""
        G, y, root = np.zeros((first + len(pool) + 1,) * 2), rows.y, np.sqrt(rows.weights)
        for run in runs(len(y)):
            Z = units.columns.on(run).take(pool, above=units.fixed[:, run], below=y[run])
            Z *= root[run]
            G += Z @ Z.T
        cross, scales = G[:first, first:], 1 / np.sqrt(G.diagonal()[first:] + 1e-300)
        scales[-1] = 1
        self.M = G[first:, first:] - np.dot(cross.T, solve_grams(G[:first, :first], cross))
        self.M *= scales
        self.M *= scales[:, None]
        self.on, self.total = np.zeros(len(pool), dtype=bool), float(self.M[-1, -1])
        self.floor = max(rows.least_squares or 0.0, 10 * JITTER * float(G[-1, -1]), 1e-300)
        self.free = rows.count - first
        self.limit = int((1 - SPARE_ROWS) * self.free)

    def score(self, squares: float, size: int, blocks: int | None = None) -> float:
        """-2 log-likelihood plus the price, for a fit of this size that leaves these squares."""
        squares, n = max(squares, self.floor), self.rows.count
        explained = (self.total - squares) / max(size, 1)
        if self.rows.least_squares is None:
            return squares + size_prior(size, n, self.p, explained, blocks)
        return n * math.log(squares / n) + size_prior(size, n, self.p, explained / squares * (self.free - size), blocks)

    @property
    def squares(self) -> float:
        return float(self.M[-1, -1])

    def score_of(self, cols: Indices) -> float:
        self._go_to_columns(cols)
        return self.score(self.M[-1, -1], len(cols), self._blocks_of(cols))

    def resized(self, cols: Indices, blocks: int) -> Indices:
        """`cols` with the best blocks added or the weakest dropped, until there are so many or no more can be."""
        self._go_to_columns(cols)
        excess = self._blocks_of(self.pool[self.on]) - blocks
        for _ in range(abs(excess)):
            if not (self._drop() if excess > 0 else self._add()):
                break
        return self.pool[self.on]

    def p_values(self, cols: Indices) -> Floats:
        """For each column of the pool, the test of its block: against dropping it from `cols`, or for adding it."""
        self._go_to_columns(cols)
        gains = np.nan_to_num(np.abs(self._changes()), posinf=0.0)
        if self.rows.least_squares is None:
            return chdtrc(self.widths, gains)
        df = np.maximum(self.free - self.on.sum() - self.widths * ~self.on, 1)
        squares = np.maximum(self.M[-1, -1] - gains * ~self.on, self.floor)
        return fdtrc(self.widths, df, gains / self.widths * df / squares)

    def _blocks_of(self, cols: Indices) -> int:
        return len(cols)

    def best(self, cols: Indices) -> Indices:
        """The best subset that adding, dropping and swapping columns leads to from `cols`."""
        self._go_to_columns(cols)
        record, best = math.inf, self.on.copy()
        while True:
            self._descend()
            if not (now := self._now()) < record - 1e-6:
                return self.pool[best]
            record, best = now, self.on.copy()
            self._overshoot()

    def pruned(self) -> Indices:
        """The best subset that dropping columns one by one leads to from the whole pool."""
        self.go_to(np.ones(len(self.pool), dtype=bool))
        self._prune(self._now(), self.on.copy())
        return self.pool[self.on]

    def _now(self) -> float:
        return self.score(self.squares, int(np.count_nonzero(self.on)))

    def _go_to_columns(self, cols: Indices) -> None:
        self.go_to((self.pool == cols[:, None]).any(axis=0))

    def go_to(self, on: Mask) -> None:
        for j in (self.on & ~on).nonzero()[0].tolist():
            self._sweep(j)
        for j in (on & ~self.on).nonzero()[0].tolist():
            if self.M[j, j] > REDUNDANT:
                self._sweep(j)

    def _sweep(self, j: int) -> None:
        """Let a column in, or out again."""
        pivot = float(self.M[j, j])
        row = self.M[j] / pivot
        M = self.M = dger(-pivot, row, row, a=self.M.T, overwrite_a=1).T
        M[j] = M[:, j] = -row if self.on[j] else row
        M[j, j] = -1 / pivot
        self.on[j] = not self.on[j]

    def _changes(self) -> Floats:
        """How the squares change if each column enters or leaves: infinite where it cannot."""
        diagonal = self.M.diagonal()[:-1]
        return np.where(self.on | (diagonal > REDUNDANT), -(self.M[-1, :-1] ** 2) / diagonal, np.inf)

    def _add(self) -> bool:
        diagonal, along = self.M.diagonal()[:-1], self.M[-1, :-1]
        gains = along * along / np.where(diagonal > REDUNDANT, diagonal, np.inf)
        if np.count_nonzero(self.on) >= min(self.limit, len(gains)) or not gains[j := int(gains.argmax())] > 0:
            return False
        self._sweep(j)
        return True

    def _drop(self) -> bool:
        if not len(inside := self.on.nonzero()[0]):
            return False
        self._sweep(int(inside[(self.M[-1][inside] ** 2 / self.M.diagonal()[inside]).argmax()]))
        return True

    def _swap(self) -> bool:
        """Make the exchange of one column for another that helps most, if any helps."""
        if not len(inside := self.on.nonzero()[0]):
            return False
        M, rows = self.M, self.M[inside]
        slopes, b = rows / M.diagonal()[inside, None], rows[:, -1:]
        # What each column has left, and shares with the response, once each of those inside is out.
        left, along = M.diagonal() - slopes * rows, M[-1] - slopes * b
        left[left <= REDUNDANT] = np.inf  # as it is for those inside
        gains = along * along / left + b * slopes[:, -1:]
        gains[:, -1] = 0
        i, j = divmod(int(gains.argmax()), len(M))
        if not gains[i, j] > 1e-6 * max(M[-1, -1], self.floor):
            return False
        self._sweep(int(inside[i]))
        self._sweep(j)
        return True

    def _descend(self) -> None:
        for _ in range(4 * len(self.pool)):
            size, changes = int(self.on.sum()), self._changes()
            dropped, added = (changes[side].min(initial=np.inf) + self.M[-1, -1] for side in (self.on, ~self.on))
            now = self._now()
            if size and (size > self.limit or self.score(dropped, size - 1) < now):
                self._drop()
            elif not (added < np.inf and self.score(added, size + 1) < now and self._add()) and not self._swap():
                return

    def _overshoot(self) -> None:
        """Add columns, then drop all one by one, and stop at the best fit on the way."""
        record, best = self._now(), self.on.copy()
        for _ in range(OVERSHOOT):
            if not self._add():
                break
        self._prune(record, best)

    def _prune(self, record: float, best: Mask) -> None:
        while True:
            self._swap()
            if (now := self._now()) < record:
                record, best = now, self.on.copy()
            if (now > record + HOPELESS and self.on.sum() < best.sum()) or not self._drop():
                break
        self.go_to(best)
