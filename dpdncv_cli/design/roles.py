"""Which column plays which part. Every name in the options is resolved here, once."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from dpdncv_cli.data.dates import as_days, holds_dates
from dpdncv_cli.data.durations import as_hours, holds_durations
from dpdncv_cli.data.header import Header
from dpdncv_cli.data.read.compact import compact_dates, serial_dates
from dpdncv_cli.data.read.formats import open_reader
from dpdncv_cli.data.read.loading import about_totals, load
from dpdncv_cli.data.read.reader import Expected, Request
from dpdncv_cli.data.read.written import put_numbers, read_limits
from dpdncv_cli.data.reading import DAYS, HOURS
from dpdncv_cli.data.table import Table
from dpdncv_cli.design.beside import Values, values_name
from dpdncv_cli.design.repeats import blank_ids
from dpdncv_cli.design.shapes import Shapes, resolve_shapes, without_response
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import SIDES, ColumnOptions, DateOrder, ReadOptions, column_name
from dpdncv_cli.options.checks import flag
from dpdncv_cli.phrases import examples, quote
from dpdncv_cli.responses.source import split_event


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
    sides: dict[str, int | Values]
    """By the options that name them."""
    replicates: int | Values | None
    groups: dict[str, list[int]]
    """By the LIST that names each."""
    frequencies: int | Values | None
    options: ColumnOptions
    """As they were given."""
    reference: str | None = field(default=None, kw_only=True)
    """The response's label that its others are set against."""
    shapes: Shapes
    exposures: dict[int, bool]
    """The columns whose effects are asked for, and whether each was named outright."""
    layout: dict[str, int | Values | None]
    """The cluster and the time."""
    absorbed: list[int | Values]
    date_order: DateOrder | None = None

    @property
    def side_columns(self) -> list[int]:
        return [j for j in self.sides.values() if isinstance(j, int)]

    def request(self, header: Header, na: tuple[str, ...]) -> Request:
        """What to read, with the predictors side by side."""
        labels = header.indexes + _present(self.id)
        weights = [j for j in (*self.sides.values(), self.frequencies) if isinstance(j, int)]
        drivers = [j for j in self.drivers if not self.predictors[j]]
        samples = [self.replicates] if isinstance(self.replicates, int) else []
        samples += [j for j in (self.layout["cluster"], *self.absorbed) if isinstance(j, int)]
        weights += [j for j in [self.layout["time"]] if isinstance(j, int) and not self.predictors[j]]
        others = list(dict.fromkeys(self.responses + _present(self.by) + weights + labels + drivers + samples))
        first = self.predictors.copy()
        first[others] = False
        wanted = np.concatenate([np.flatnonzero(first), np.array(others, dtype=np.intp)])
        labels = [j for j in labels if not self.predictors[j]]
        as_text = frozenset(labels + samples + _present(self.by)) | self.categorical
        return Request(wanted, as_text, frozenset(labels), na)


def _present(column: int | None) -> list[int]:
    return [] if column is None else [column]


def resolve_roles(
    header: Header, columns: ColumnOptions, y: Any, by: str | None = None, of: Sequence[str] = ()
) -> Roles:
    """`y` is a column's name, a `Responses` list, or values."""
    names = header.resolve_list

    def one(name: str | None, option: str) -> int | None:
        return None if name is None else header.resolve(name, option)

    chosen = np.full(len(header.names), not columns.x)
    chosen[names(columns.x, "--x")] = True
    chosen[kept := _among(header, columns.keep, chosen, "--keep")] = True
    chosen[exposures := _among(header, of, chosen, "--of")] = True
    chosen[header.indexes] = False
    listed, must_keep = names(columns.x, "--x", globs=False), names(columns.keep, "--keep", globs=False)
    chosen[listed + must_keep + (asked := names(of, "--of", globs=False))] = True
    chosen[names(columns.drop, "--drop")] = False
    label, beside = one(columns.id, "--id"), dict[str, int | Values]()
    for name in (*SIDES, "replicates", "frequencies", "cluster", "time"):
        given = getattr(columns, name)
        if name == "event" and isinstance(given, str):
            beside[name] = header.resolve(split_event(header, given)[0], "--event")
        elif given is not None and not (name in ("floor", "ceiling") and isinstance(given, float)):
            beside[name] = header.resolve(given, flag(name)) if isinstance(given, str) else Values(given)
    absorbed: list[int | Values] = (
        [*names(columns.absorb, "--absorb")] if isinstance(columns.absorb, tuple) else [Values(columns.absorb)]
    )
    for j in set(absorbed) & {*must_keep, *asked}:
        raise InputError(
            f"{quote(header.names[cast(int, j)])} is absorbed, so it can have no effect of its own. Choose one."
        )
    taken = [j for j in (*beside.values(), *absorbed) if isinstance(j, int)]
    trend = beside.get("time") if beside.get("time") in {*listed, *must_keep, *asked} else None
    chosen[[j for j in taken if j != trend or j in absorbed] + _present(label)] = False
    for option, j in [*(("--keep", j) for j in must_keep), *(("--of", j) for j in asked)]:
        if not chosen[j]:
            raise InputError(f"{option}: {quote(header.names[j])} is also in --drop, or has another part. Choose one.")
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
    for j in set(responses) & {*drivers, *taken}:
        raise InputError(
            f"The response {quote(header.names[j])} cannot have a second part, such as --spread-by or --trials."
        )
    for j in set(responses) & set(asked):
        raise InputError(f"--of: {quote(header.names[j])} is the response too. Name the column whose effect you want.")
    own = [header.names[j] for j in responses] or [values_name(y)]
    others, reference = without_response(header, columns, own)
    shapes = resolve_shapes(header, others, chosen)
    return Roles(
        chosen,
        responses,
        kept,
        frozenset(kept + listed + asked) | shapes.named,
        frozenset(categorical),
        frozenset(names(logs, "--log")),
        frozenset(names(logs, "--log", globs=False)),
        logs_values,
        drivers,
        label,
        group,
        {name: given for name, given in beside.items() if name in SIDES},
        beside.get("replicates"),
        _resolve_groups(header, columns.group, chosen, set(kept)),
        beside.get("frequencies"),
        columns,
        shapes,
        {j: j in asked for j in exposures if chosen[j]},
        {name: beside.get(name) for name in ("cluster", "time")},
        absorbed,
        reference=reference,
    )


def _among(header: Header, entries: Sequence[str], candidates: np.ndarray, option: str) -> list[int]:
    """The columns of --keep or --of. A glob that matches any of the `candidates` stands for those alone."""
    matches = [header.resolve_list([part], option) for part in header.parts(entries, option)]
    return list(dict.fromkeys(j for found in matches for j in [j for j in found if candidates[j]] or found))


def _resolve_groups(
    header: Header, lists: Sequence[Sequence[str]], candidates: np.ndarray, kept: set[int]
) -> dict[str, list[int]]:
    """A glob stands for the candidates that it matches."""
    groups: dict[str, list[int]] = {}
    owners: dict[int, str] = {}
    for entries in lists:
        label = ",".join(entries)
        for j in header.resolve_list(entries, "--group", globs=False):
            if not candidates[j]:
                raise InputError(f"--group: {quote(header.names[j])} is no candidate column. Take it out of the group.")
        members = [j for j in dict.fromkeys(header.resolve_list(entries, "--group")) if candidates[j]]
        if not members:
            raise InputError(f"--group: {quote(label)} names no candidate column.")
        for j in members:
            if j in owners:
                raise InputError(
                    f"--group: {quote(header.names[j])} is in both {quote(owners[j])} and {quote(label)}. "
                    "Groups may not overlap: merge them, or take it out of one."
                )
            if j in kept and not kept.issuperset(members):
                raise InputError(
                    f"--group: {quote(header.names[j])} is in --keep, and the rest of {quote(label)} is not. "
                    "Keep the whole group, or none of it."
                )
            owners[j] = label
        groups[label] = members
    return groups


@dataclass(frozen=True)
class Responses:
    """A LIST of responses."""

    entries: Sequence[str]


def _without_name(header: Header, entries: list[str], name: str) -> tuple[list[str], bool]:
    """A LIST without a name that is not the table's, and whether it had the name."""
    had = any(name in (entry, *entry.split(",")) for entry in entries)
    if had and header.find(name, "--log") is None:
        entries = [",".join(part for part in entry.split(",") if part != name) for entry in entries if entry != name]
    return entries, had


def load_table(
    data: Any, read: ReadOptions, columns: ColumnOptions, y: Any, by: str | None = None, of: Sequence[str] = ()
) -> tuple[Table, Roles]:
    """Read the columns that have a part to play."""
    responses = y.entries if isinstance(y, Responses) else [y] if isinstance(y, str) else []
    ids = [name for name in (columns.id, by, *map(column_name, (columns.replicates, columns.cluster))) if name]
    ids += columns.absorb if isinstance(columns.absorb, tuple) else ()
    with open_reader(data, read, Expected(columns.id, responses, [*ids, *columns.categorical])) as reader:
        roles = replace(resolve_roles(reader.header, columns, y, by, of), date_order=read.date_order)
        table = load(reader, roles.request(reader.header, read.na))
    table = _for_fitting(table, roles, read, is_file=isinstance(data, str | os.PathLike))
    if table.header.indexes and not read.transpose and read.join is None:
        name = (
            "an unnamed index"
            if table.header.is_unnamed(j := table.header.indexes[0])
            else f"the index {quote(table.names[j])}"
        )
        table.notes.append(f"{name} labels the rows")
    return table, roles


def _for_fitting(table: Table, roles: Roles, read: ReadOptions, is_file: bool) -> Table:
    """Settle what depends on the columns' parts, and say what is left out."""
    if roles.options.x and roles.predictors[roles.kept].sum() < roles.predictors.sum():
        beyond = sorted(set(table.header.resolve_list(roles.options.keep, "--keep")) - set(roles.kept))
        if names := [table.names[j] for j in beyond if j not in roles.responses]:
            table.warnings.append(f"--keep also matches {examples(names)}, which only count if they are in --x.")
    logs = (
        {*roles.responses, *np.flatnonzero(roles.predictors).tolist(), roles.sides.get("offset")}
        if roles.logged_by_name
        else ()
    )
    if idle := [table.names[j] for j in sorted(roles.logged_by_name) if j not in logs]:
        table.warnings.append(
            f"--log does nothing for {examples(idle)}: it takes the log of the response, a candidate or the offset."
        )
    for name in {entry.rpartition("=")[0] for entry in read.na} - {""}:
        if table.header.find(name, "--na") is None:
            table.warnings.append(f"--na: there is no column {quote(name)}.{table.header.hint(name)}")
    if table.totals:
        table.warnings += [f"Left out {rows}." for rows in about_totals(table.totals, table.headers)]
        if is_file and table.totals[-1] == table.n_rows - 1:
            table = table.without_last_row()  # values that are given beside a file have none for its closing total
    if roles.by is not None:
        blank_ids(table, roles.by, table.data_rows(), "--by")
    read_limits(table, read.below_limit, read.above_limit)
    _read_times(table, roles, read)
    return table


def _read_times(table: Table, roles: Roles, read: ReadOptions) -> None:
    """Make days of the dates that are asked for, and hours of the durations."""
    levels, names = roles.categorical | table.declared, table.names
    numbers = {
        *roles.responses,
        *(j for j in roles.side_columns if j != roles.sides.get("event")),
        *roles.logged_by_name,
        *roles.drivers,
    }
    numeric = np.flatnonzero(roles.predictors & (table.slots >= 0))
    whole, shortened = compact_dates(table, numeric)
    serials = serial_dates(table, numeric)
    dates, converted = [j for j in whole if j in roles.named and j not in levels], {}
    for j in sorted({*table.texts, *table.faults} - levels):
        if roles.predictors[j] or j in numbers:
            is_asked_for = j in roles.named or j in numbers
            if table.units.get(j) == HOURS or (j in table.texts and holds_durations(table.texts[j], is_asked_for)):
                converted[j] = as_hours(table.text(j), names[j])
            elif j in table.texts and j in roles.named and roles.predictors[j] and holds_dates(table.texts[j]):
                dates.append(j)
    converted |= {j: as_days(table.text(j), names[j], read.date_order, na=table.na) for j in sorted(dates)}
    put_numbers(table, converted)
    table.warnings += [warning for column in converted.values() for warning in column.warnings]
    for unit, note in ((DAYS, "in days since 1970-01-01"), (HOURS, "in hours")):
        if found := [names[j] for j, own in sorted(table.units.items()) if own == unit and table.slots[j] >= 0]:
            table.notes.append(f"{examples(found)} {note}")
    for columns, fix in (
        (whole, "name them in --keep"),
        (shortened, "write them as in 2024-01-31 and name them in --keep"),
        (serials, "format them as dates in a spreadsheet and name them in --keep"),
    ):
        if found := [names[j] for j in columns if j not in converted and j not in levels]:
            table.warnings.append(
                f"The numbers of {examples(found)} look like dates, and were taken as plain numbers. "
                f"To read them as dates, {fix}; to leave them out, use --drop."
            )
