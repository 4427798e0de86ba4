"""A design matrix and a response."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from dpdncv_cli.core.cases import Cases
from dpdncv_cli.core.cells.model import CellModel, Cells
from dpdncv_cli.core.draws import rows_by_value
from dpdncv_cli.data.cells import Numerals
from dpdncv_cli.data.feature import Feature
from dpdncv_cli.data.reading import Form, Reading
from dpdncv_cli.design.layout import Layout
from dpdncv_cli.design.terms import Terms
from dpdncv_cli.options import AboveLimit, Asked, BelowLimit
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import Response

# Rows are told apart by about so many cells of the table, in at least and at most so many columns.
ORDERING_CELLS, FEWEST_ORDERING, MOST_ORDERING = 500_000, 12, 200


class Repaired(NamedTuple):
    model: CellModel
    cells: Cells
    """Those that were replaced, and the gaps."""


@dataclass(eq=False)
class Design:
    """What a fit needs. `X` may be the caller's own array or the table's."""

    X: np.ndarray
    y: np.ndarray  # on the scale that is fitted
    kind: Response
    asked: Asked  # the options, with what the response proved to be
    observed: Observed
    terms: list[str]
    width: int  # the number of terms with the numeric columns that were left out, and no reference level
    positions: np.ndarray  # of `terms` among those; -1 for a reference level
    keep: np.ndarray  # the unpenalised terms
    rows: np.ndarray  # the input's row numbers, from 1
    id_name: str | None
    ids: list[str] | None
    notes: list[str]
    warnings: list[str]
    encoded: Terms = field(repr=False)
    factors: tuple[np.ndarray, ...]  # the terms of each factor that has a spare one, which is the first
    array_width: int | None  # the columns of the input, if they have only positions
    na: tuple[str, ...]
    drivers: Terms | None  # what σ depends on
    replicates: np.ndarray | None  # a code for each row's sample
    groups: dict[str, np.ndarray]  # the terms that enter or leave together, by the group's label
    below_limit: BelowLimit | None
    curved: list[int]  # the terms that may have a curve
    crossed: list[tuple[int, int]]  # the pairs of terms whose product is a candidate
    numerals: Numerals
    forms: dict[str, Form]  # of the response and the sides
    layout: Layout
    above_limit: AboveLimit | None
    grave: int = field(default=0, kw_only=True)  # so many of the first warnings put the whole fit in doubt
    within: bool = field(default=False, kw_only=True)  # whether the absorbed levels were taken out of X
    barred: list[int] = field(default_factory=list, kw_only=True)  # the terms of which that leaves nothing
    repairs: bool  # whether bad cells are to be repaired
    repaired: Repaired | None = field(default=None, kw_only=True)  # once they are
    disposable: bool = field(default=False, kw_only=True)  # whether nothing else needs X, so that it may be written to

    @property
    def response(self) -> str:
        return self.kind.name

    @property
    def frequencies(self) -> np.ndarray:
        """How many cases each row stands for."""
        return self.observed.frequencies

    @property
    def cases(self) -> Cases:
        return Cases(
            self.frequencies, self.replicates, self.kind.shares(self.observed), self.layout.dependence(self.within)
        )

    @property
    def absorbs(self) -> bool:
        """Whether levels are to be taken out of the columns."""
        return bool(self.layout.absorbed) and not self.kind.stratifies

    def row_order(self) -> np.ndarray:
        """An order of the rows that comes from their values alone. Its columns are chosen by name, not by place."""
        by_name = np.argsort(self.terms)
        count = np.clip(ORDERING_CELLS / self.frequencies.sum(), FEWEST_ORDERING, MOST_ORDERING)
        chosen = by_name[:: math.ceil(len(by_name) / count) or 1]
        return rows_by_value((self.X[:, j].copy() for j in chosen), self.y, self.frequencies)

    def around(self, warnings: Iterable[str]) -> list[str]:
        """With those about a fit, which matter more than what became of some rows and columns."""
        return [*self.warnings[: self.grave], *warnings, *self.warnings[self.grave :]]

    def on(self, rows: np.ndarray) -> Self:
        """The same terms in the rows of a mask."""
        if rows.all():
            return self
        encoded, places = self.encoded.on(rows), np.flatnonzero(rows)
        return replace(
            self,
            X=encoded.X if self.X is self.encoded.X else self.X[rows],
            y=self.y[rows],
            observed=self.observed.take(rows),
            rows=self.rows[rows],
            ids=self.ids and [self.ids[i] for i in places],
            encoded=encoded,
            layout=self.layout.on(rows),
            repaired=self.repaired and self.repaired._replace(cells=self.repaired.cells.on(rows)),
            replicates=None if self.replicates is None else self.replicates[rows],
        )

    def features(self, indices: Iterable[int]) -> list[Feature]:
        """How to make the terms at `indices` from new data."""
        return self.encoded.features([int(k) for k in indices])

    def reading(self, indices: np.ndarray) -> Reading:
        """How to read new data for a model of the terms at `indices`."""
        drivers = self.drivers.forms(np.arange(len(self.drivers.names))) if self.drivers else {}
        return Reading(self.numerals, self.forms | drivers | self.encoded.forms(indices))
