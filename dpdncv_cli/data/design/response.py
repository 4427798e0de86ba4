"""The response, from a column of the table or from values given beside it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.data.read.memory import open_in_memory
from dpdncv_cli.data.read.reader import Request
from dpdncv_cli.data.table import Table
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ReadOptions
from dpdncv_cli.phrases import examples, quote


def values_name(values: Any, keyword: str = "y") -> str:
    name = next(iter(values.columns), None) if hasattr(values, "columns") else getattr(values, "name", None)
    return keyword if name is None else str(name)


def values_table(y: Any, n_rows: int, keyword: str = "y") -> Table:
    """The values of a keyword such as `y`, as a table whose first column they are."""
    if np.ndim(y) == 0:
        raise InputError(f"{keyword} must be a column's name or one value for each row, not {type(y).__name__}.")
    if (shape := np.shape(y)) not in ((n_rows,), (n_rows, 1)):
        raise InputError(f"{keyword} must have one value for each of the {n_rows:,} rows, but its shape is {shape}.")
    table = open_in_memory(y, ReadOptions()).load(Request(np.arange(1)))
    names = [values_name(y, keyword), *table.names[1:]]
    return replace(table, header=replace(table.header, names=names))


def response_values(table: Table, column: int, rows: np.ndarray) -> np.ndarray:
    """A column as a response: numbers in `rows`, NaN where they are missing."""
    name = quote(table.names[column])
    if column in table.texts and not table.texts[column].is_numeric():
        raise InputError(
            f"The response {name} holds text ({examples(table.texts[column].levels)}), not numbers. "
            "Choose a numeric column with --y."
        )
    values = table.checked_numbers(column, rows)
    if np.isnan(values).all():
        raise InputError(f"The response {name} has no values. Choose another with --y.")
    return values


def case_weights(table: Table, column: int, rows: np.ndarray) -> np.ndarray:
    """A column as known precisions: numbers of at least 0 in `rows`, NaN where they are missing."""
    weights = table.checked_numbers(column, rows)
    if len(negative := np.flatnonzero(weights < 0)):
        raise InputError(
            f"--case-weights: column {quote(table.names[column])}, row {rows[negative[0]] + 1}: "
            f"{weights[negative[0]]:g} is negative. A weight is a precision, and 0 leaves its row out."
        )
    return weights
