"""The response, from a column of the table or from values given beside it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpdncv_cli.data.read.memory import open_in_memory
from dpdncv_cli.data.read.reader import Request
from dpdncv_cli.data.read.written import read_amounts
from dpdncv_cli.data.table import Table
from dpdncv_cli.design.outcomes import Classes, check_counts, find_classes, holds_words, labels_of
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ColumnOptions, ReadOptions
from dpdncv_cli.phrases import examples, quote


def values_name(values: Any, keyword: str = "y") -> str:
    name = next(iter(values.columns), None) if hasattr(values, "columns") else getattr(values, "name", None)
    return keyword if name is None or name == "" else str(name)


def values_table(y: Any, n_rows: int, keyword: str = "y") -> Table:
    """The values of a keyword such as `y`, as a table whose first column they are."""
    if np.ndim(y) == 0:
        raise InputError(f"{keyword} must be a column's name or one value for each row, not {type(y).__name__}.")
    if (shape := np.shape(y)) not in ((n_rows,), (n_rows, 1)):
        raise InputError(f"{keyword} must have one value for each of the {n_rows:,} rows, but its shape is {shape}.")
    ids = frozenset([0] if keyword == "replicates" else [])
    table = open_in_memory(y, ReadOptions()).load(Request(np.arange(1), ids))
    read_amounts(table)
    names = [values_name(y, keyword), *table.names[1:]]
    return replace(table, header=replace(table.header, names=names))


@dataclass(frozen=True)
class Response:
    values: np.ndarray
    """NaN where they are missing."""
    family: str
    classes: Classes | None = None
    warnings: tuple[str, ...] = ()


def read_response(table: Table, column: int, rows: np.ndarray, columns: ColumnOptions) -> Response:
    """A column in `rows` as a response of the family that is asked for, or else of its own."""
    two_labels = holds_words(table, column) and len(labels_of(table, column, rows)[1]) <= 2
    family = columns.family or ("binomial" if two_labels else "gaussian")
    if family == "gaussian":
        if columns.offset is not None:
            raise InputError("--offset is for binary and count responses. Add --family, or subtract it from --y.")
        coded = f"The response {quote(table.names[column])} has value labels, and its codes were fitted as numbers."
        is_coded = column in table.texts and column in table.codebooks
        return Response(_numbers(table, column, rows), family, warnings=(coded,) * is_coded)
    columns.check_for(family)
    if family == "binomial" and columns.trials is None:
        if not holds_words(table, column):
            table.checked_numbers(column, rows)
        classes, warnings = find_classes(table, column, rows, columns.positive)
        return Response(classes.code(table, column)[0][rows], family, classes, tuple(warnings))
    values = _numbers(table, column, rows)
    instead = "Give the number of successes" if family == "binomial" else "For a rate, fit the count with --offset"
    check_counts(values, rows, f"The response {quote(table.names[column])}", f"{instead}, or leave out --family.")
    return Response(values, family)


def _numbers(table: Table, column: int, rows: np.ndarray) -> np.ndarray:
    """A column as a response: numbers in `rows`, NaN where they are missing."""
    name = quote(table.names[column])
    if holds_words(table, column) and column not in table.codebooks:
        raise InputError(
            f"The response {name} holds text ({examples(table.texts[column].levels)}), not numbers. "
            "A logistic fit takes two labels: correct any that are misspelt, set one against the rest with "
            "--positive, or choose another column with --y."
        )
    values = table.checked_numbers(column, rows)
    if np.isnan(values).all():
        raise InputError(f"The response {name} has no values. Choose another with --y.")
    return values


def censoring(table: Table, column: int, rows: np.ndarray) -> list[str]:
    """A warning if some of a response's cells were below a limit."""
    if column not in table.censored or not (cells := table.censored[column][rows]).any():
        return []
    return [
        f"The response {quote(table.names[column])} is below a limit in {cells.sum():,} of {len(rows):,} rows "
        f"({cells.mean():.0%}). Whatever stands for them, the slopes are biased."
    ]


def case_weights(table: Table, column: int, rows: np.ndarray) -> np.ndarray:
    """A column as known precisions: numbers of at least 0 in `rows`, NaN where they are missing."""
    weights = table.checked_numbers(column, rows)
    if len(negative := np.flatnonzero(weights < 0)):
        raise InputError(
            f"--case-weights: column {quote(table.names[column])}, row {rows[negative[0]] + 1}: "
            f"{weights[negative[0]]:g} is negative. A weight is a precision, and 0 leaves its row out."
        )
    return weights
