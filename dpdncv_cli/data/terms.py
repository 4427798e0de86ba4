"""Chosen columns as the named terms of a matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpdncv_cli.data.factors import Factor
from dpdncv_cli.data.header import unused_name
from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.data.screening import strips
from dpdncv_cli.data.table import Table, as_run

INTERCEPT = "(intercept)"
FIT_COPIES = 1  # of the matrix, which a fit makes to scale it


@dataclass(frozen=True)
class Feature:
    """How to make one term from a table."""

    term: str
    column: str
    level: str | None = None  # set for an indicator
    levels: tuple[str, ...] = ()  # for an indicator: every level of its column in the fit
    fill: float | None = None  # the median, under --missing impute


@dataclass(eq=False)
class Terms:
    """A design matrix, and where each of its columns came from."""

    X: np.ndarray
    names: list[str]
    all_names: list[str]
    positions: np.ndarray  # of `names` in `all_names`
    columns: np.ndarray  # of the table, one for each term
    column_names: list[str]
    levels: dict[int, tuple[str, ...]]  # of each categorical column
    level_codes: np.ndarray  # of each term that is an indicator
    imputes: bool

    def feature(self, k: int) -> Feature:
        """The recipe for term `k`."""
        column = int(self.columns[k])
        term, name = self.names[k], self.column_names[column]
        if column in self.levels:
            return Feature(term, name, self.levels[column][self.level_codes[k]], self.levels[column])
        # Filling gaps with the median leaves the median as it was.
        return Feature(term, name, fill=float(np.median(self.X[:, k])) if self.imputes else None)


def encode(
    table: Table,
    rows: np.ndarray,
    numeric: np.ndarray,
    factors: dict[int, Factor],
    idle: np.ndarray,
    to_fill: list[int] | None,
) -> Terms:
    """The terms of the `numeric` columns and the `factors`, in input order.

    The `idle` columns get a place in `all_names` only. `to_fill` is None unless gaps are imputed.
    """
    widths = np.zeros(len(table.names), dtype=np.intp)
    widths[numeric] = widths[idle] = 1
    widths[list(factors)] = [len(factor.indicated) for factor in factors.values()]
    all_columns = np.repeat(np.arange(len(widths)), widths)
    all_firsts = np.cumsum(widths) - widths
    positions = np.delete(np.arange(len(all_columns)), all_firsts[idle])
    columns = all_columns[positions]
    widths[idle] = 0
    firsts = np.cumsum(widths) - widths

    X = None if factors or to_fill else _view(table.values, rows, table.slots[numeric])
    n, p = len(rows), len(columns)
    check_memory(8 * n * p * (FIT_COPIES + (X is None)), f"a fit of {n:,} rows and {p:,} terms")
    level_codes = np.zeros(p, dtype=np.intp)
    if X is None:
        X = np.empty((n, p), order="C" if _is_row_major(table.values) else "F")
        for place, strip in strips(table.values, rows, table.slots[numeric]):
            X[:, as_run(firsts[numeric[place]])] = strip
        for j in to_fill or ():
            column = X[:, firsts[j]]
            gaps = np.isnan(column)
            column[gaps] = np.median(column[~gaps])
        for j, factor in factors.items():
            span = slice(firsts[j], firsts[j] + widths[j])
            level_codes[span] = factor.indicated
            np.equal(factor.codes[:, None], level_codes[span], out=X[:, span])

    all_names = _names(table.names, all_columns, all_firsts, factors)
    names = _pick(all_names, positions) if len(idle) else all_names
    levels = {j: factor.levels for j, factor in factors.items()}
    return Terms(X, names, all_names, positions, columns, table.names, levels, level_codes, to_fill is not None)


def _is_row_major(values: np.ndarray) -> bool:
    return values.strides[0] > values.strides[1]


def _view(values: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> np.ndarray | None:
    """The cells without a copy, if they lie together in memory."""
    row_run, slot_run = as_run(rows), as_run(slots)
    if isinstance(row_run, slice) and isinstance(slot_run, slice):
        view = values[row_run, slot_run]
        if view.flags.forc:
            return view
    return None


def _pick(names: list[str], indices: np.ndarray) -> list[str]:
    run = as_run(indices)
    return names[run] if isinstance(run, slice) else [names[k] for k in indices.tolist()]


def _names(column_names: list[str], columns: np.ndarray, firsts: np.ndarray, factors: dict[int, Factor]) -> list[str]:
    """A unique name for each term. A numeric column keeps its own, unless that is the intercept's."""
    names = _pick(column_names, columns)
    if factors or INTERCEPT in names:
        taken = {INTERCEPT, *names}
        if INTERCEPT in names:
            names[names.index(INTERCEPT)] = unused_name(INTERCEPT, taken)
        for j, factor in factors.items():
            for k, code in enumerate(factor.indicated, firsts[j]):
                names[k] = unused_name(f"{column_names[j]}={factor.levels[code]}", taken)
    return names
