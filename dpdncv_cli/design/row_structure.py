"""How a table's rows depend on each other: their clusters, their times, and the absorbed factors (fixed effects)."""

from __future__ import annotations

import shlex
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.dependence import Dependence, renumber_codes
from dpdncv_cli.data.cells import MISSING_LEVEL
from dpdncv_cli.data.column_formats import DAYS
from dpdncv_cli.data.dates import dates_to_days, holds_dates
from dpdncv_cli.data.feature import Feature
from dpdncv_cli.data.table import Table
from dpdncv_cli.design.auxiliary import source_column
from dpdncv_cli.design.roles import ColumnRoles
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import count, quote
from dpdncv_cli.responses.source import SourceColumn

# With fewer clusters than this, intervals are too narrow even with the jackknife.
MIN_RELIABLE_CLUSTERS = 15


@dataclass(frozen=True)
class Grouping:
    """A column that divides n rows into groups: clusters, periods of time, or the levels of an absorbed factor."""

    name: str
    codes: Indices
    """(n,): each row's position in `levels`."""
    levels: Any
    """An array of the groups' names or, for a time, of its distinct values in rising order."""
    is_given_as_values: bool = False
    """Whether the column was given as values beside the table."""
    is_date: bool = False
    """Whether the levels are dates, as days since 1970."""

    def subset_rows(self, is_kept: Mask) -> Grouping:
        """Return the grouping of the rows of a mask, without the levels that none of them has."""
        codes = self.codes[is_kept]
        is_used_level = np.bincount(codes, minlength=len(self.levels)) > 0
        return replace(self, codes=renumber_codes(codes), levels=self.levels[is_used_level])

    def is_nested_in(self, outer: Grouping) -> bool:
        """Whether each of these groups lies wholly within one group of `outer`."""
        # Each level takes the outer code of one of its rows. If it is nested, its other rows have the same.
        outer_code_by_level = np.empty(len(self.levels), dtype=np.intp)
        outer_code_by_level[self.codes] = outer.codes
        return bool((outer_code_by_level[self.codes] == outer.codes).all())


@dataclass(frozen=True)
class RowStructure:
    """The groupings of the rows that --cluster, --time and --absorb name."""

    cluster: Grouping | None = None
    time: Grouping | None = None
    absorbed: list[Grouping] = field(default_factory=list)
    date: Grouping | None = None
    """A column of dates that none of those options names, in whose order the residuals may be autocorrelated."""

    def subset_rows(self, is_kept: Mask) -> RowStructure:
        """Return the structure of the rows of a mask."""
        return RowStructure(
            cluster=self.cluster.subset_rows(is_kept) if self.cluster else None,
            time=self.time.subset_rows(is_kept) if self.time else None,
            absorbed=[factor.subset_rows(is_kept) for factor in self.absorbed],
            date=self.date.subset_rows(is_kept) if self.date else None,
        )

    def dependence(self, is_demeaned: bool) -> Dependence:
        """Return the rows' clusters and periods for the core, with the intercepts absorbed if the data is demeaned."""
        absorbed = []
        if is_demeaned:
            absorbed = [factor for k, factor in enumerate(self.absorbed) if not self._is_redundant(k)]
        if self.cluster:
            not_nested = [factor for factor in absorbed if not factor.is_nested_in(self.cluster)]
            crossing = sorted(not_nested, key=lambda factor: len(factor.levels))
        else:
            not_nested = absorbed
            crossing = []
        return Dependence(
            clusters=self.cluster.codes if self.cluster else None,
            periods=self.time.codes if self.time else None,
            n_absorbed=_count_intercepts(absorbed),
            n_absorbed_not_nested=_count_intercepts(not_nested),
            crossing_factors=tuple(factor.codes for factor in crossing),
        )

    @property
    def strata(self) -> list[tuple[Feature, Indices]]:
        """Each absorbed factor as a response takes it for strata: how to read it from new data, and its rows' codes."""
        return [
            (Feature(factor.name, factor.name, factor.levels[0], tuple(factor.levels)), factor.codes)
            for factor in self.absorbed
        ]

    def _is_redundant(self, k: int) -> bool:
        """Whether a finer absorbed factor is nested in absorbed factor `k`, and so spans its intercepts.

        Of two factors with equally many levels the later counts as finer, so that one of two identical factors stays.
        """
        factor = self.absorbed[k]
        for j, other in enumerate(self.absorbed):
            is_finer = (len(other.levels), j) > (len(factor.levels), k)
            if is_finer and other.is_nested_in(factor):
                return True
        return False

    @property
    def warnings(self) -> list[str]:
        """A warning if there are clusters, but too few for reliable inference."""
        if self.cluster is None:
            return []
        n_clusters = len(self.cluster.levels)
        if n_clusters >= MIN_RELIABLE_CLUSTERS:
            return []
        return [
            f"{quote(self.cluster.name)} has only {n_clusters} clusters. With under {MIN_RELIABLE_CLUSTERS}, "
            "intervals and p-values are rough, and only strong effects are selected."
        ]


def _count_intercepts(factors: list[Grouping]) -> int:
    """Return how many intercepts the `factors` add to the overall one: for each factor, its levels less one."""
    return sum(len(factor.levels) - 1 for factor in factors)


def read_row_structure(table: Table, roles: ColumnRoles, rows: Indices, date_columns: list[int]) -> RowStructure:
    """Return the structure of a table's `rows`, which count from 0.

    If there is neither a cluster nor a time, the first of the `date_columns` becomes the structure's `date`.
    """
    columns = {
        keyword: source_column(table, given, rows, keyword)
        for keyword, given in roles.dependence_columns.items()
        if given is not None
    }
    cluster = _read_levels(columns["cluster"], "--cluster") if "cluster" in columns else None
    time = _read_periods(columns["time"], roles.date_order) if "time" in columns else None
    absorbed = []
    for given in roles.absorbed:
        column = source_column(table, given, rows, "absorb")
        absorbed.append(_read_levels(column, roles.options.absorb_flag))

    for option, grouping in (("--cluster", cluster), ("--time", time)):
        if grouping and len(grouping.levels) < 2:
            raise InputError(
                f"{option}: {quote(grouping.name)} has one value in all the usable rows. Name another column."
            )

    date = None
    if date_columns and cluster is None and time is None:
        try:
            date = _read_periods(SourceColumn(table, date_columns[0], rows), roles.date_order)
        except InputError:  # no option asked for these dates, so a fault in them must not stop the fit
            date = None
    return RowStructure(cluster, time, absorbed, date)


def _read_levels(column: SourceColumn, option: str) -> Grouping:
    """Return the rows grouped by a column of ids, as they are written. A missing id is an error of `option`."""
    text = column.table.text(column.position).take(column.rows).as_ids()
    if MISSING_LEVEL in text.levels:
        _refuse_missing(column, option, text.codes == text.levels.index(MISSING_LEVEL))
    return Grouping(column.name, text.codes, np.array(text.levels, dtype=object), column.is_given_as_values)


def _read_periods(column: SourceColumn, date_order: str | None) -> Grouping:
    """Return the rows grouped by a column of numbers or dates, with the codes in the order of time."""
    table = column.table
    j = column.position
    times: Floats
    if not column.holds_text:
        times = column.numbers()
        is_date = table.units.get(j) == DAYS
    elif holds_dates(table.text_columns[j]):
        days = dates_to_days(table.text(j), column.name, date_order, na=table.na)
        times = days.numbers[column.rows]
        is_date = True
    else:
        raise InputError(
            f"--time: {quote(column.name)} holds text such as {quote(table.text_columns[j].levels[0])}, which has no "
            f"order. Give a column of dates or numbers, or use --cluster {shlex.quote(column.name)}."
        )
    _refuse_missing(column, "--time", np.isnan(times))
    distinct_times, codes = np.unique(times, return_inverse=True)
    return Grouping(column.name, codes, distinct_times, column.is_given_as_values, is_date)


def _refuse_missing(column: SourceColumn, option: str, is_missing: Mask) -> None:
    """Raise an error that names the first row of the mask `is_missing`, if it has any."""
    n_missing = int(is_missing.sum())
    if n_missing == 0:
        return
    how_many = f" ({count(n_missing, 'such row')} in all)" if n_missing > 1 else ""
    first = int(is_missing.argmax())
    raise column.cell_error(
        f"{option}: column", first, f"the value is missing{how_many}. Fill it in, or remove the row."
    )
