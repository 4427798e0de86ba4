"""The best-subset search over groups, and the choice between it and the plain one."""

from __future__ import annotations

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, largest
from dpdncv_cli.core.groups import Groups
from dpdncv_cli.core.sample import Sample, Units
from dpdncv_cli.core.subsets import REDUNDANT, Subsets, Weighting

# A search looks at a fit's own columns, and at this many that its residuals point to. A group that is
# among them comes whole, while the pool has under the second number.
POOL, GROUPED_POOL = 100, 300


class GroupSubsets(Subsets):
    """Whole blocks are added and dropped. A member that the others make redundant is paid for, but not swept."""

    def __init__(self, units: Units, pool: Indices, rows: Weighting, p: int, groups: Groups) -> None:
        super().__init__(units, pool, rows, p)
        self.groups, self.places = groups, list(groups.places(pool).values())
        self.leaders = np.arange(len(pool))
        """The place of the first column in each one's block."""
        for places in self.places:
            self.widths[places], self.leaders[places] = len(places), places[0]

    def best(self, cols: Indices) -> Indices:
        return self.groups.complete(super().best(self.groups.complete(cols)))

    def resized(self, cols: Indices, blocks: int) -> Indices:
        return self.groups.complete(super().resized(self.groups.complete(cols), blocks))

    def _blocks_of(self, cols: Indices) -> int:
        return int(self.groups.leaders(cols).sum())

    def _inside(self) -> Indices:
        return np.unique(self.leaders[self.on])

    def _now(self) -> float:
        return self.score(self.M[-1, -1], int(self.widths[inside := self._inside()].sum()), len(inside))

    def _changes(self) -> Floats:
        changes = super()._changes()
        for places in self.places:
            at = places[self.on[places]] if self.on[places].any() else places
            values, vectors = np.linalg.eigh(self.M[np.ix_(at, at)])
            usable = self.on[at[0]] | (values > REDUNDANT)
            along = (self.M[-1, at] @ vectors)[usable]
            changes[places] = -(along * along / values[usable]).sum() if usable.any() else np.inf
        return changes

    def _move(self, adding: bool, record: float = np.inf) -> bool:
        """Add or drop the block that leaves the best score, if that is under `record`."""
        inside, changes, sign = self._inside(), self._changes(), 1 if adding else -1
        size = int(self.widths[inside].sum())
        options = np.setdiff1d(self.leaders, inside) if adding else inside
        if adding:
            options = options[(changes[options] < 0) & (size + self.widths[options] <= self.limit)]
        scores = [
            self.score(self.M[-1, -1] + changes[j], size + sign * self.widths[j], len(inside) + sign) for j in options
        ]
        if not scores or not min(scores) < record:
            return False
        self.go_to(np.where(self.leaders == options[int(np.argmin(scores))], adding, self.on))
        return True

    def _add(self) -> bool:
        return self._move(adding=True)

    def _drop(self) -> bool:
        return self._move(adding=False)

    def _swap(self) -> bool:
        return False

    def _descend(self) -> None:
        for _ in range(4 * len(self.pool)):
            now = np.inf if self.on.sum() > self.limit else self._now() - 1e-9
            if not (self._move(False, now) or self._move(True, now)):
                return


def subsets_of(sample: Sample, units: Units, pool: Indices, rows: Weighting) -> Subsets:
    """The search among a pool of whole blocks."""
    if sample.groups:
        return GroupSubsets(units, pool, rows, sample.blocks, sample.groups)
    return Subsets(units, pool, rows, sample.blocks)


def promising(sample: Sample, pull: Floats, cols: Indices, grouped: bool = True) -> Indices:
    """`cols`, and the candidates that line up best with the weighted residuals `pull`."""
    screen, allowed, groups = sample.screen, sample.candidates.nonzero()[0], sample.groups if grouped else Groups()
    if len(allowed) > POOL + len(cols):
        if len(pull) == screen.clipped.shape[1]:
            merit = screen.alignment(pull)
        elif sample.replicates is None and sample.outcome is None:  # labels say too little to spare any rows
            merit = screen.alignment(pull[screen.rows])
        else:
            merit = np.abs(sample.classical(pull != 0).correlate(pull))
        if groups:
            return np.sort(groups.complete(np.union1d(_leading_blocks(merit, allowed, groups), cols)))
        allowed = allowed[largest(merit[allowed], POOL)]
    return np.sort(groups.complete(np.union1d(allowed, cols)))


def _leading_blocks(merit: Floats, allowed: Indices, groups: Groups) -> Indices:
    """A column of each of the blocks whose sum of squared merits is the most unusual."""
    labels = np.where(groups.labels < 0, len(groups.members) + np.arange(len(merit)), groups.labels)[allowed]
    _, firsts, codes, widths = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    squares = merit[allowed].astype(float) ** 2
    means = np.bincount(codes, squares) / widths / (squares.mean() + 1e-300)
    order = np.argsort(-widths * (means - 1 - np.log(means + 1e-300)) * np.sign(means - 1))[:POOL]
    return allowed[firsts[order[np.cumsum(widths[order]) - widths[order] < GROUPED_POOL]]]
