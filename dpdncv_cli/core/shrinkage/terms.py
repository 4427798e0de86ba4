"""The standardised terms of a shrunken fit, in blocks that each have one prior variance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpdncv_cli.core.arrays import FARTHEST_X, Floats, Indices, Mask, bounded, runs
from dpdncv_cli.core.basis.columns import Columns
from dpdncv_cli.core.basis.derived import Bend, Derived

STRAIGHT, CURVE, PRODUCT = range(3)
# Terms are held in memory for this many rows, and otherwise made anew in each pass.
HELD_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Basis:
    """Some columns, then the curves, then the products."""

    columns: Columns
    cols: Indices
    groups: Indices
    """A label for each of `cols`. Those with one label are a block."""
    derived: tuple[Derived, ...] = ()

    @cached_property
    def blocks(self) -> Indices:
        """Each term's, counted from 0."""
        own = np.unique(self.groups, return_inverse=True)[1]
        widths = np.array([one.width for one in self.derived], dtype=np.intp)
        return np.append(own, own.max(initial=-1) + 1 + np.repeat(np.arange(len(widths)), widths))

    @cached_property
    def kinds(self) -> Indices:
        """Each term's."""
        kinds = [CURVE if isinstance(one, Bend) else PRODUCT for one in self.derived for _ in range(one.width)]
        return np.append(np.full(len(self.cols), STRAIGHT), kinds).astype(np.intp)

    @cached_property
    def scales(self) -> Floats:
        """What each term has been divided by."""
        scale = self.columns.scale
        each = [np.ones(one.width) if isinstance(one, Bend) else [scale[list(one.cols)].prod()] for one in self.derived]
        return np.concatenate([scale[self.cols], *each])

    def on(self, rows: Indices | slice) -> Basis:
        return replace(self, columns=self.columns.on(rows))

    def adding(self, derived: Sequence[Derived]) -> Basis:
        return replace(self, derived=(*self.derived, *derived))

    def only(self, kept: Mask) -> Basis:
        """With the terms of some whole blocks."""
        first, derived = len(self.cols), []
        for one in self.derived:
            derived += [one] * bool(kept[first])
            first += one.width
        own = kept[: len(self.cols)]
        return Basis(self.columns, self.cols[own], self.groups[own], tuple(derived))

    @cached_property
    def whole(self) -> Floats:
        """One term per row."""
        Z, first = self.columns.take(self.cols), len(self.cols)
        if not self.derived:
            return Z
        Z = np.concatenate([Z, *(one.on(self.columns.X) for one in self.derived)])
        Z[first:] /= self.scales[first:, None]
        bounded(np.nan_to_num(Z[first:], copy=False), FARTHEST_X)
        return Z

    def pieces(self) -> Iterator[tuple[slice, Floats]]:
        """Runs of rows, each with its terms."""
        for run in runs(n := len(self.columns.X)):
            yield run, self.whole[:, run] if n <= HELD_ROWS else self.on(run).whole
