"""Best-subset search by weighted least squares, and the price that it pays for a column."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from dpdncv_cli.core.arrays import Floats, Indices, Mask, runs, solve_grams
from dpdncv_cli.core.families.spread import RowScales
from dpdncv_cli.core.sample import Units

# A column adds nothing once the others leave less than this share of its sum of squares.
REDUNDANT = 1e-7
# Equal effects pay off only together, so a search that is stuck takes this many more columns, and prunes.
OVERSHOOT = 8
# It stops pruning once the score is this much over its best.
HOPELESS = 60.0
# A fit keeps at least this share of the rows as degrees of freedom.
SPARE_ROWS = 0.3


def hbic_price(n: float, p: int) -> float:
    """HBIC's price for one column, on the scale of -2 log-likelihood."""
    return math.log(math.log(max(n, 3))) * math.log(max(p, 2))


def price(size: int, n: float, p: int, signal: float, blocks: int | None = None) -> float:
    """What `--select auto` charges for `size` of `p` columns, whose mean squared t-value is `signal`.

    It is -2 log of a prior's mass: every size is as likely as another, and the effects are as large as
    those found, but no smaller than one row's worth. So a weak column is doubted more beside strong ones.
    The search's share grows as the columns use up the rows, and the whole is never under HBIC's price.
    Where groups are chosen, `p` counts blocks, and the columns are those of `blocks` of them. A group's
    effect may lie in few of its members, so all but one pay only twice what noise would gain.
    """
    blocks = size if blocks is None else blocks
    k = min(blocks, p // 2)
    choices = math.lgamma(p + 1) - math.lgamma(p - k + 1) - math.lgamma(k + 1)
    search = 2 * choices * n / max(n - 2 * k, n / 4)
    members = 2 * (size - blocks) * n / max(n - size, n / 4)
    return max(blocks * math.log(max(signal, n)) + search, blocks * hbic_price(n, p)) + members


@dataclass(frozen=True)
class Weighting:
    """The rows as a least-squares fit counts them."""

    weights: Floats
    count: float
    """How many independent ones are trusted."""
    least_squares: float
    """No sum of squares counts as less than this."""
    known_scale: bool = False
    """Whether the weights are the rows' precisions, and not only in proportion to them."""

    @classmethod
    def of(cls, counted: Floats, scales: RowScales, least_sigma: float) -> Weighting:
        """`counted` is each row's share of an independent row, or 0 if it is not trusted."""
        count = max(float(counted.sum()), 3.0)
        return cls(counted / scales.tau**2, count, count * least_sigma**2 / 3)

    def deviance(self, squares: Floats) -> Floats:
        """-2 log-likelihood, up to a constant."""
        return squares if self.known_scale else self.count * np.log(np.maximum(squares, self.least_squares))


class Subsets:
    """Fits to subsets of a pool of columns, by sweeping their Gram matrix. Its last row is the response's."""

    def __init__(self, units: Units, pool: Indices, rows: Weighting, p: int) -> None:
        self.pool, self.rows, self.p = pool, rows, p
        self.widths = np.ones(len(pool), dtype=int)
        """The number of columns in each one's block."""
        root = np.sqrt(rows.weights)
        Z, fixed = units.columns.take(pool, above=units.y[None]), units.fixed * root
        Z *= root
        whole = np.einsum("ij,ij->i", Z[1:], Z[1:])
        on_fixed = solve_grams(fixed @ fixed.T, fixed @ Z.T).T
        for run in runs(len(root)):
            Z[:, run] -= on_fixed @ fixed[:, run]
        Z[1:] /= np.sqrt(whole + 1e-300)[:, None]
        self.gram = np.roll(Z @ Z.T, -1, axis=(0, 1))
        self.total = max(float(self.gram[-1, -1]), rows.least_squares)
        self.free = rows.count - len(fixed)
        self.limit = int((1 - SPARE_ROWS) * self.free)
        self.M, self.on = self.gram.copy(), np.zeros(len(pool), dtype=bool)

    def score(self, squares: float, size: int, blocks: int | None = None) -> float:
        """-2 log-likelihood plus the price, for a fit of this size that leaves these squares."""
        squares, n = max(squares, self.rows.least_squares), self.rows.count
        if self.rows.known_scale:
            return squares + price(size, n, self.p, 0.0, blocks)
        signal = (self.total / squares - 1) * max(self.free - size, 1) / max(size, 1)
        # Near the last degrees of freedom the squares fall by chance alone, so that gain is not counted.
        squares *= max((self.free - self.limit) / max(self.free - size, 1e-3), 1.0) ** 2
        return n * math.log(squares / n) + price(size, n, self.p, signal, blocks)

    def score_of(self, cols: Indices) -> float:
        self.go_to(np.isin(self.pool, cols))
        return self.score(self.M[-1, -1], len(cols), self._blocks_of(cols))

    def resized(self, cols: Indices, blocks: int) -> Indices:
        """`cols` with the best blocks added or the weakest dropped, until there are so many or no more can be."""
        self.go_to(np.isin(self.pool, cols))
        excess = self._blocks_of(self.pool[self.on]) - blocks
        for _ in range(abs(excess)):
            if not (self._drop() if excess > 0 else self._add()):
                break
        return self.pool[self.on]

    def p_values(self, cols: Indices) -> Floats:
        """For each column of the pool, the test of its block: against dropping it from `cols`, or for adding it."""
        self.go_to(np.isin(self.pool, cols))
        gains = np.nan_to_num(np.abs(self._changes()), posinf=0.0)
        if self.rows.known_scale:
            return chdtrc(self.widths, gains)
        df = np.maximum(self.free - self.on.sum() - self.widths * ~self.on, 1)
        squares = np.maximum(self.M[-1, -1] - gains * ~self.on, self.rows.least_squares)
        return fdtrc(self.widths, df, gains / self.widths * df / squares)

    def _blocks_of(self, cols: Indices) -> int:
        return len(cols)

    def best(self, cols: Indices) -> Indices:
        """The best subset that adding, dropping and swapping columns leads to from `cols`."""
        self.go_to(np.isin(self.pool, cols))
        record, best = math.inf, self.on.copy()
        while True:
            self._descend()
            if not (now := self._now()) < record - 1e-6:
                return self.pool[best]
            record, best = now, self.on.copy()
            self._overshoot()

    def _now(self) -> float:
        return self.score(self.M[-1, -1], int(self.on.sum()))

    def go_to(self, on: Mask) -> None:
        for j in (self.on & ~on).nonzero()[0].tolist():
            self._sweep(j)
        for j in (on & ~self.on).nonzero()[0].tolist():
            if self.M[j, j] > REDUNDANT:
                self._sweep(j)

    def _sweep(self, j: int) -> None:
        """Let a column in, or out again."""
        M = self.M
        pivot = M[j, j]
        row = M[j] / pivot
        M -= np.multiply.outer(M[j], row)
        M[j] = M[:, j] = -row if self.on[j] else row
        M[j, j] = -1 / pivot
        self.on[j] = not self.on[j]

    def _changes(self) -> Floats:
        """How the squares change if each column enters or leaves: infinite where it cannot."""
        diagonal = self.M.diagonal()[:-1]
        return np.where(self.on | (diagonal > REDUNDANT), -(self.M[-1, :-1] ** 2) / diagonal, np.inf)

    def _add(self) -> bool:
        changes = np.where(self.on, np.inf, self._changes())
        if self.on.sum() >= self.limit or not changes.min(initial=np.inf) < 0:
            return False
        self._sweep(int(changes.argmin()))
        return True

    def _drop(self) -> bool:
        if not self.on.any():
            return False
        self._sweep(int(np.where(self.on, self._changes(), np.inf).argmin()))
        return True

    def _swap(self) -> bool:
        """Make the exchange of one column for another that helps most, if any helps."""
        M, inside, outside = self.M, self.on.nonzero()[0], (~self.on).nonzero()[0]
        if not len(inside) or not len(outside):
            return False
        pivots, cross, b = M.diagonal()[inside, None], M[inside][:, outside], M[inside, -1:]
        left, along = M.diagonal()[outside] - cross * cross / pivots, M[-1, outside] - cross * b / pivots
        gains = np.where(left > REDUNDANT, along * along / left, 0) + b * b / pivots
        i, j = np.unravel_index(gains.argmax(), gains.shape)
        if not gains[i, j] > 1e-6 * max(M[-1, -1], self.rows.least_squares):
            return False
        self._sweep(int(inside[i]))
        self._sweep(int(outside[j]))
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
        while True:
            self._swap()
            if (now := self._now()) < record:
                record, best = now, self.on.copy()
            if (now > record + HOPELESS and self.on.sum() < best.sum()) or not self._drop():
                break
        self.go_to(best)
