"""Read the columns that are not predictors: the response, clusters, offsets and the like.

Each is a column of the table or, from Python, an array of values that is given beside the table.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Indices
from dpdncv_cli.data.read.memory import open_in_memory
from dpdncv_cli.data.read.reader import Request
from dpdncv_cli.data.read.written_numbers import read_amounts, read_limits
from dpdncv_cli.data.table import Table
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ReadOptions
from dpdncv_cli.phrases import quote
from dpdncv_cli.responses.source import SourceColumn

# The values of these keywords are ids. They are kept as written, since the id 1.10 is not the id 1.1.
ID_KEYWORDS = ("replicates", "cluster", "absorb")


@dataclass(frozen=True, eq=False)
class GivenValues:
    """A value for each row, given from Python in place of a column's name."""

    values: Any


def values_name(values: Any, keyword: str = "y") -> str:
    """Return the name of a series or of a data frame's first column, or `keyword` if the values have no name."""
    name = next(iter(values.columns), None) if hasattr(values, "columns") else getattr(values, "name", None)
    if name is None or name == "":
        return keyword
    return str(name)


def values_table(values: Any, n_rows: int, keyword: str = "y") -> Table:
    """Return the `values` of a keyword such as `y` as the first column of a new table, which must have `n_rows`."""
    if np.ndim(values) == 0:
        raise InputError(f"{keyword} must be a column's name or one value for each row, not {type(values).__name__}.")
    shape = np.shape(values)
    if shape not in ((n_rows,), (n_rows, 1)):
        raise InputError(f"{keyword} must have one value for each of the {n_rows:,} rows, but its shape is {shape}.")
    as_text = frozenset([0] if keyword in ID_KEYWORDS else [])
    table = open_in_memory(values, ReadOptions()).load(Request(np.arange(1), as_text))
    read_amounts(table)
    names = [values_name(values, keyword), *table.names[1:]]
    return replace(table, header=replace(table.header, names=names))


def response_table(y: GivenValues, table: Table) -> Table:
    """Return a response that is given beside `table` as the first column of a new table.

    Its cells that are not plain numbers are read as those of `table` were: with the same spellings of a missing value,
    number format and rules for detection limits.
    """
    y_table = values_table(y.values, table.n_rows)
    if y_table.unparsed:
        text = y_table.unparsed[0].mask_values(table.na, table.number_format)
        numbers, still_unparsed = text.as_numbers(table.number_format)
        y_table = replace(
            y_table,
            values=np.fmin(y_table.values, numbers[:, None]),  # this merges them: each cell is NaN in one of the two
            unparsed={0: still_unparsed} if still_unparsed else {},
            number_format=table.number_format,
        )
    read_limits(y_table, table.below_limit, table.above_limit)
    return y_table


def source_column(
    table: Table, given: int | GivenValues, rows: Indices, keyword: str, is_logged: bool = False
) -> SourceColumn:
    """Return where to read the `rows` of what was `given` for a `keyword`: in `table`, or in a table of the values."""
    if not isinstance(given, GivenValues):
        return SourceColumn(table, given, rows, is_logged)
    given_table = response_table(given, table) if keyword == "y" else values_table(given.values, table.n_rows, keyword)
    return SourceColumn(given_table, 0, rows, is_logged, is_given_as_values=True)


def ignored_censoring_warnings(response: SourceColumn) -> list[str]:
    """Return a warning if the response has cells beyond a limit, such as `<4.5`, and none is fitted as censored."""
    if response.censoring_sides().any():
        return []
    table = response.table
    sides = table.censoring_sides.get(response.position, np.zeros(table.n_rows))[response.rows]
    is_beyond_limit = sides != 0
    if not is_beyond_limit.any():
        return []
    side = "below" if sides.min() < 0 else "above"
    return [
        f"The response {quote(response.name)} is {side} a limit in {is_beyond_limit.sum():,} of {len(sides):,} rows "
        f"({is_beyond_limit.mean():.0%}). Whatever stands for them, the slopes are biased: use --{side}-limit censored."
    ]
