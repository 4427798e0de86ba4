"""Which column plays which part. Every name in the options is resolved here, once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpdncv_cli.data.design.response import values_name
from dpdncv_cli.data.header import Header
from dpdncv_cli.data.read.formats import open_reader
from dpdncv_cli.data.read.reader import Request, load
from dpdncv_cli.data.table import Table
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ColumnOptions, Missing, ReadOptions, column_name
from dpdncv_cli.phrases import quote


@dataclass(frozen=True)
class Roles:
    """Columns by their position in the header."""

    predictors: np.ndarray
    """A mask."""
    responses: list[int]
    kept: list[int]
    named: frozenset[int]
    """The predictors that were named outright, and so are wanted whatever they look like."""
    categorical: frozenset[int]
    logged: frozenset[int]
    logged_by_name: frozenset[int]
    """Those that no glob stands for."""
    logs_values: bool
    """Whether --log names a response that was given as values."""
    drivers: list[int]
    id: int | None
    by: int | None
    case_weights: int | Values | None
    missing: Missing

    def request(self, header: Header, na: tuple[str, ...]) -> Request:
        """What to read, with the predictors side by side."""
        labels = header.indexes + _present(self.id)
        weights = [self.case_weights] if isinstance(self.case_weights, int) else []
        drivers = [j for j in self.drivers if not self.predictors[j]]
        others = list(dict.fromkeys(self.responses + _present(self.by) + weights + labels + drivers))
        first = self.predictors.copy()
        first[others] = False
        wanted = np.concatenate([np.flatnonzero(first), np.array(others, dtype=np.intp)])
        return Request(wanted, frozenset(labels) | self.categorical, frozenset(labels), na)


def _present(column: int | None) -> list[int]:
    return [] if column is None else [column]


def resolve_roles(header: Header, columns: ColumnOptions, y: Any, by: str | None = None) -> Roles:
    """`y` is a column's name, a `Responses` list, or values."""
    names = header.resolve_list

    def one(name: str | None, option: str) -> int | None:
        return None if name is None else header.resolve(name, option)

    chosen = np.full(len(header.names), not columns.x)
    chosen[names(columns.x, "--x")] = True
    chosen[kept := names(columns.keep, "--keep")] = True
    chosen[header.indexes] = False
    listed, must_keep = names(columns.x, "--x", globs=False), names(columns.keep, "--keep", globs=False)
    chosen[listed + must_keep] = True
    chosen[names(columns.drop, "--drop")] = False
    label, weights = one(columns.id, "--id"), one(column_name(columns.case_weights), "--case-weights")
    chosen[_present(label) + _present(weights)] = False
    for j in must_keep:
        if not chosen[j]:
            raise InputError(f"--keep: {quote(header.names[j])} is also in --drop, --id or --case-weights. Choose one.")
    drivers, categorical = names(columns.spread_by, "--spread-by"), names(columns.categorical, "--categorical")

    group = one(by or None, "--by")
    logs, logs_values = list(columns.log), False
    if isinstance(y, Responses):
        responses = [j for j in names(y.entries, "--y") if j != group]
    elif isinstance(y, str):
        responses = [header.resolve(y, "--y")]
    else:
        responses, (logs, logs_values) = [], _without_name(header, logs, values_name(y))
    chosen[responses + _present(group)] = False
    for j in set(responses) & {*drivers, weights}:
        raise InputError(f"The response {quote(header.names[j])} cannot also be in --spread-by or --case-weights.")
    return Roles(
        chosen,
        responses,
        kept,
        frozenset(kept + listed),
        frozenset(categorical),
        frozenset(names(logs, "--log")),
        frozenset(names(logs, "--log", globs=False)),
        logs_values,
        drivers,
        label,
        group,
        weights if weights is not None or columns.case_weights is None else Values(columns.case_weights),
        columns.missing,
    )


@dataclass(frozen=True)
class Responses:
    """A LIST of responses."""

    entries: Sequence[str]


@dataclass(frozen=True, eq=False)
class Values:
    """A value for each row, given in place of a column's name."""

    values: Any


def _without_name(header: Header, entries: list[str], name: str) -> tuple[list[str], bool]:
    """A LIST without a name that is not the table's, and whether it had the name."""
    had = any(name in (entry, *entry.split(",")) for entry in entries)
    if had and header.find(name, "--log") is None:
        entries = [",".join(part for part in entry.split(",") if part != name) for entry in entries if entry != name]
    return entries, had


def load_table(
    data: Any, read: ReadOptions, columns: ColumnOptions, y: Any, by: str | None = None
) -> tuple[Table, Roles]:
    """Read the columns that have a part to play."""
    with open_reader(data, read, columns.id) as reader:
        roles = resolve_roles(reader.header, columns, y, by)
        table = load(reader, roles.request(reader.header, read.na))
    if table.header.indexes and not read.transpose and read.join is None:
        name = (
            "an unnamed index"
            if table.header.is_unnamed(j := table.header.indexes[0])
            else f"the index {quote(table.names[j])}"
        )
        table.notes.append(f"{name} labels the rows")
    return table, roles
