"""A sample of the rows of a long table."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices


def draw_rows(n: int, most: int, seed: int = 0) -> Indices:
    """The sorted numbers of `most` of `n` rows, drawn at random without replacement, or of all if they are no more.

    Every k-th row would not do: in a table of pairs, weeks or months, those are all of one kind.
    """
    if n <= most:
        return np.arange(n)
    rows = np.random.default_rng(seed).choice(n, most, replace=False, shuffle=False)
    return np.sort(rows)


def submatrix(X: Floats, rows: Indices, cols: Indices) -> Floats:
    """The cells of X in some drawn `rows` and some columns, without a copy of all its rows or all its columns."""
    if len(rows) == len(X):
        return X[:, cols]
    if X.shape[1] <= 2 * len(cols) and X.flags.c_contiguous:  # whole rows are quicker to fetch than cells
        return X.take(rows, axis=0)[:, cols]
    return X[np.ix_(rows, cols)]


def rows_by_value(first: Floats, others: Iterable[Floats]) -> Indices:
    """The row numbers in the order of the column `first`, with ties broken by each of the `others` in turn.

    A draw from this order holds the same rows however the table was sorted, and whatever its origins and units.
    """
    order = np.argsort(first)
    values = first[order]
    starts_group = np.append(True, values[1:] != values[:-1])
    for column in others:
        if starts_group.all():
            break
        values = column[order]
        within_groups = np.lexsort((values, np.cumsum(starts_group)))
        order, values = order[within_groups], values[within_groups]
        starts_group[1:] |= values[1:] != values[:-1]
    return order
