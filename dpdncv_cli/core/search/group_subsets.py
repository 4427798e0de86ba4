"""The best-subset search over groups."""

from __future__ import annotations

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.basis.groups import Groups
from dpdncv_cli.core.basis.units import Units
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.subsets import REDUNDANT, Linearised, Subsets


class GroupSubsets(Subsets):
    """Whole blocks are added and dropped. A member that the others make redundant is paid for, but not swept."""

    def __init__(self, units: Units, pool: Indices, rows: Linearised, p: int, groups: Groups) -> None:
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
        return self.groups.count(cols)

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


def subsets_of(sample: Sample, pool: Indices, rows: Linearised) -> Subsets:
    """The search among a pool of whole blocks."""
    if sample.groups:
        return GroupSubsets(sample.robust, pool, rows, sample.blocks, sample.groups)
    return Subsets(sample.robust, pool, rows, sample.blocks)
