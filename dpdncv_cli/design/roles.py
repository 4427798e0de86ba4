"""Give each column of a table its role in a fit. Every column name in the options is resolved here, once.

An option's list holds names and globs. A column is named *outright* if its own name is there, and not just a glob that
matches it. Columns are known by their positions in the header.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.data.budget import MemoryBudget
from dpdncv_cli.data.header import Header
from dpdncv_cli.data.read.reader import Request
from dpdncv_cli.design.auxiliary import GivenValues, values_name
from dpdncv_cli.design.term_requests import TermRequests, resolve_term_requests, split_response_reference
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import AUXILIARY_ROLES, ColumnOptions, DateOrder, ReadOptions
from dpdncv_cli.options.checks import flag
from dpdncv_cli.phrases import quote
from dpdncv_cli.responses.source import parse_event_option

# The options that each give one column that is no predictor, by its name or as values.
SINGLE_COLUMN_OPTIONS = (*AUXILIARY_ROLES, "replicates", "frequencies", "weights", "cluster", "time")


@dataclass(frozen=True)
class ResponseList:
    """The names and globs of several responses. The class tells them from a list of one response's values."""

    entries: Sequence[str]


@dataclass(frozen=True)
class ColumnRoles:
    """The columns that have each role. From Python, some roles may have `GivenValues` in place of a column."""

    is_predictor: np.ndarray
    """A mask of the columns that are candidate predictors."""
    responses: list[int]
    """The columns of --y. There are none if the response is given as values."""
    kept: list[int]
    """The columns of --keep, which are not penalised."""
    explicitly_named: frozenset[int]
    """The predictors that are kept or were named outright, and so are wanted even if they look like ids or dates."""
    categorical: frozenset[int]
    """The columns of --categorical."""
    logged: frozenset[int]
    """The columns of --log."""
    logged_by_name: frozenset[int]
    """The columns that --log names outright."""
    logs_given_response: bool
    """Whether --log names a response that was given as values."""
    scale_predictors: list[int]
    """The columns of --spread-by, on which the error scale σ depends."""
    id: int | None
    """The column of --id, which labels the rows."""
    by: int | None
    """The column of --by, for each of whose groups there is a fit."""
    auxiliary: dict[str, int | GivenValues]
    """The columns that go with the response, such as its offset, trials or event, by the name of the option."""
    replicates: int | GivenValues | None
    """The column that identifies the sample that each row measures."""
    groups: dict[str, list[int]]
    """The columns of each --group, by the list as it was written."""
    frequencies: int | GivenValues | None
    """The column that says how many cases each row stands for."""
    weights: int | GivenValues | None
    """The column of sampling weights."""
    options: ColumnOptions
    """The options, as they were given."""
    reference: str | None = field(default=None, kw_only=True)
    """The response's label that its other labels are compared with."""
    term_requests: TermRequests
    """The columns of --curve, --cross and --reference."""
    exposures: dict[int, bool]
    """The columns of --of, whose effects are asked for, and for each whether it was named outright."""
    dependence_columns: dict[str, int | GivenValues | None]
    """The columns of --cluster and --time, under the keys "cluster" and "time"."""
    absorbed: list[int | GivenValues]
    """The factors whose levels are absorbed as fixed effects."""
    date_order: DateOrder | None = None
    """The order of day and month that --date-order names."""

    @property
    def auxiliary_columns(self) -> list[int]:
        """The `auxiliary` columns that are in the table."""
        return _table_columns(self.auxiliary.values())

    def read_request(self, header: Header, read: ReadOptions) -> Request:
        """Return the request for every column that has a role. Only the plain predictors may stay in their source.

        The predictors come first and side by side, so that the design matrix can be a view of the table.
        """
        by_columns = _table_columns([self.by])
        label_columns = header.index_columns + _table_columns([self.id])
        grouping_columns = _table_columns([self.replicates, self.dependence_columns["cluster"], *self.absorbed])
        time_columns = _table_columns([self.dependence_columns["time"]])
        other_columns = [
            *self.responses,
            *by_columns,
            *self.auxiliary_columns,
            *_table_columns([self.frequencies, self.weights]),
            *self._without_predictors(time_columns),
            *label_columns,
            *self._without_predictors(self.scale_predictors),
            *grouping_columns,
        ]
        other_columns = list(dict.fromkeys(other_columns))
        comes_first = self.is_predictor.copy()
        comes_first[other_columns] = False
        wanted = np.concatenate([np.flatnonzero(comes_first), np.array(other_columns, dtype=np.intp)])

        label_columns = self._without_predictors(label_columns)
        as_text = frozenset(label_columns + grouping_columns + by_columns) | self.categorical
        storable = np.setdiff1d(np.flatnonzero(comes_first), list(as_text), assume_unique=True)
        budget = MemoryBudget(read.memory)
        return Request(wanted, as_text, frozenset(label_columns), read.na, storable=storable, budget=budget)

    def _without_predictors(self, columns: list[int]) -> list[int]:
        """Return those of `columns` that are not predictors."""
        return [j for j in columns if not self.is_predictor[j]]


def _table_columns(given: Iterable[int | GivenValues | None]) -> list[int]:
    """Return those of `given` that are columns of the table, and so neither values nor None."""
    return [j for j in given if isinstance(j, int)]


class _Predictors(NamedTuple):
    """The columns that --x, --keep, --of and --drop choose as predictors."""

    is_predictor: np.ndarray
    """A mask, from which the columns with another role are yet to be removed."""
    kept: list[int]
    """The columns of --keep."""
    exposures: list[int]
    """The columns of --of."""
    named_in_x: list[int]
    """The columns that --x names outright."""
    named_in_keep: list[int]
    """The columns that --keep names outright."""
    named_in_of: list[int]
    """The columns that --of names outright."""


def resolve_roles(
    header: Header, options: ColumnOptions, y: Any, by: str | None = None, of: Sequence[str] = ()
) -> ColumnRoles:
    """Return the role of each column, and raise an error if a name is unknown or two roles conflict.

    `y` is a column's name, a `ResponseList`, or the response's values. `by` and `of` are --by and --of.
    """
    predictors = _choose_predictors(header, options, of)
    is_predictor = predictors.is_predictor
    id_column = None if options.id is None else header.resolve(options.id, "--id")
    single_columns = _resolve_single_columns(header, options)
    absorbed = _resolve_absorbed(header, options, predictors)
    reserved_columns = _table_columns([*single_columns.values(), *absorbed])

    # A time that is also named outright as a predictor stays one, as a trend.
    time = single_columns.get("time")
    named_predictors = {*predictors.named_in_x, *predictors.named_in_keep, *predictors.named_in_of}
    trend_column = time if time in named_predictors and time not in absorbed else None
    is_predictor[[j for j in reserved_columns if j != trend_column]] = False
    is_predictor[_table_columns([id_column])] = False
    _check_still_predictors(header, predictors.named_in_keep, is_predictor, "--keep")
    _check_still_predictors(header, predictors.named_in_of, is_predictor, "--of")

    scale_predictors = header.resolve_list(options.spread_by, "--spread-by")
    categorical = header.resolve_list(options.categorical, "--categorical")
    by_column = header.resolve(by, "--by") if by else None
    log_entries = list(options.log)
    logs_given_response = False
    if isinstance(y, ResponseList):
        responses = [j for j in header.resolve_list(y.entries, "--y") if j != by_column]
    elif isinstance(y, str):
        responses = [header.resolve(y, "--y")]
    else:
        responses = []
        log_entries, logs_given_response = _split_response_log(header, log_entries, values_name(y))
    if by_column is not None and of and by_column in [*responses, *predictors.named_in_of]:
        raise InputError(
            f"--by: {quote(header.names[by_column])} is also the response or the exposure. Choose another."
        )
    is_predictor[responses + _table_columns([by_column])] = False
    _check_responses(header, responses, [*scale_predictors, *reserved_columns], predictors.named_in_of)

    response_names = [header.names[j] for j in responses] if responses else [values_name(y)]
    predictor_options, response_reference = split_response_reference(header, options, response_names)
    term_requests = resolve_term_requests(header, predictor_options, is_predictor)
    explicitly_named = frozenset(predictors.kept + predictors.named_in_x + predictors.named_in_of)
    return ColumnRoles(
        is_predictor=is_predictor,
        responses=responses,
        kept=predictors.kept,
        explicitly_named=explicitly_named | term_requests.explicitly_named,
        categorical=frozenset(categorical),
        logged=frozenset(header.resolve_list(log_entries, "--log")),
        logged_by_name=frozenset(header.resolve_list(log_entries, "--log", globs=False)),
        logs_given_response=logs_given_response,
        scale_predictors=scale_predictors,
        id=id_column,
        by=by_column,
        auxiliary={option: given for option, given in single_columns.items() if option in AUXILIARY_ROLES},
        replicates=single_columns.get("replicates"),
        groups=_resolve_groups(header, options.group, is_predictor, set(predictors.kept)),
        frequencies=single_columns.get("frequencies"),
        weights=single_columns.get("weights"),
        options=options,
        reference=response_reference,
        term_requests=term_requests,
        exposures={j: j in predictors.named_in_of for j in predictors.exposures if is_predictor[j]},
        dependence_columns={"cluster": single_columns.get("cluster"), "time": time},
        absorbed=absorbed,
    )


def _choose_predictors(header: Header, options: ColumnOptions, of: Sequence[str]) -> _Predictors:
    """Return the columns of --x, or all if it is not given, with those of --keep and --of and without those of --drop.

    An index column, which labels the rows, is a predictor only if it is named outright.
    """
    is_predictor = np.full(len(header.names), not options.x)
    is_predictor[header.resolve_list(options.x, "--x")] = True
    kept = _resolve_preferring_predictors(header, options.keep, is_predictor, "--keep")
    is_predictor[kept] = True
    exposures = _resolve_preferring_predictors(header, of, is_predictor, "--of")
    is_predictor[exposures] = True
    is_predictor[header.index_columns] = False

    named_in_x = header.resolve_list(options.x, "--x", globs=False)
    named_in_keep = header.resolve_list(options.keep, "--keep", globs=False)
    named_in_of = header.resolve_list(of, "--of", globs=False)
    is_predictor[named_in_x + named_in_keep + named_in_of] = True
    is_predictor[header.resolve_list(options.drop, "--drop")] = False
    return _Predictors(is_predictor, kept, exposures, named_in_x, named_in_keep, named_in_of)


def _resolve_preferring_predictors(
    header: Header, entries: Sequence[str], is_predictor: np.ndarray, option: str
) -> list[int]:
    """Return the columns of --keep or --of, once each. A glob that matches any predictors stands for those alone."""
    columns: list[int] = []
    for name_or_glob in header.split_list(entries, option):
        matches = header.resolve_list([name_or_glob], option)
        matched_predictors = [j for j in matches if is_predictor[j]]
        columns += matched_predictors or matches
    return list(dict.fromkeys(columns))


def _resolve_single_columns(header: Header, options: ColumnOptions) -> dict[str, int | GivenValues]:
    """Return the column, or the values, of each of the `SINGLE_COLUMN_OPTIONS` that has any."""
    columns: dict[str, int | GivenValues] = {}
    for option in SINGLE_COLUMN_OPTIONS:
        given = getattr(options, option)
        is_constant_limit = option in ("floor", "ceiling") and isinstance(given, float)
        if given is None or is_constant_limit:
            continue
        if not isinstance(given, str):
            columns[option] = GivenValues(given)
        elif option == "event":
            name, _ = parse_event_option(header, given)
            columns[option] = header.resolve(name, "--event")
        else:
            columns[option] = header.resolve(given, flag(option))
    return columns


def _resolve_absorbed(header: Header, options: ColumnOptions, predictors: _Predictors) -> list[int | GivenValues]:
    """Return the columns, or the values, of the absorbed factors. To name one in --keep or --of is an error."""
    if not isinstance(options.absorb, tuple):
        return [GivenValues(options.absorb)]
    absorbed = header.resolve_list(options.absorb, options.absorb_flag)
    conflicts = set(absorbed) & {*predictors.named_in_keep, *predictors.named_in_of}
    if conflicts:
        name = header.names[next(iter(conflicts))]
        raise InputError(f"{quote(name)} is absorbed, so it can have no effect of its own. Choose one.")
    return [*absorbed]


def _check_still_predictors(header: Header, columns: list[int], is_predictor: np.ndarray, option: str) -> None:
    """Raise an error if one of the `columns` that `option` names was dropped, or was given another role."""
    for j in columns:
        if not is_predictor[j]:
            raise InputError(f"{option}: {quote(header.names[j])} is also in --drop, or has another part. Choose one.")


def _check_responses(header: Header, responses: list[int], reserved_columns: list[int], exposures: list[int]) -> None:
    """Raise an error if a response is one of the `reserved_columns`, which have another role, or an exposure."""
    conflicts = set(responses) & set(reserved_columns)
    if conflicts:
        name = header.names[next(iter(conflicts))]
        raise InputError(f"The response {quote(name)} cannot have a second part, such as --spread-by or --trials.")
    conflicts = set(responses) & set(exposures)
    if conflicts:
        name = header.names[next(iter(conflicts))]
        raise InputError(f"--of: {quote(name)} is the response too. Name the column whose effect you want.")


def _resolve_groups(
    header: Header, lists: Sequence[Sequence[str]], is_predictor: np.ndarray, kept: set[int]
) -> dict[str, list[int]]:
    """Return the predictors of each --group, by its label. A glob stands for the predictors that it matches.

    It is an error if a group is empty, overlaps another, or is only partly among the `kept` columns.
    """
    groups: dict[str, list[int]] = {}
    label_by_column: dict[int, str] = {}
    for entries in lists:
        label = ",".join(entries)
        for j in header.resolve_list(entries, "--group", globs=False):
            if not is_predictor[j]:
                raise InputError(f"--group: {quote(header.names[j])} is no candidate column. Take it out of the group.")
        members = [j for j in header.resolve_list(entries, "--group") if is_predictor[j]]
        if not members:
            raise InputError(f"--group: {quote(label)} names no candidate column.")
        for j in members:
            if j in label_by_column:
                raise InputError(
                    f"--group: {quote(header.names[j])} is in both {quote(label_by_column[j])} and {quote(label)}. "
                    "Groups may not overlap: merge them, or take it out of one."
                )
            if j in kept and not kept.issuperset(members):
                raise InputError(
                    f"--group: {quote(header.names[j])} is in --keep, and the rest of {quote(label)} is not. "
                    "Keep the whole group, or none of it."
                )
            label_by_column[j] = label
        groups[label] = members
    return groups


def _split_response_log(header: Header, entries: list[str], response_name: str) -> tuple[list[str], bool]:
    """Return the entries of --log that concern the table, and whether any names the response that is given as values.

    The response's name is taken out of the entries, unless the table has a column of that name too.
    """
    names_response = any(entry == response_name or response_name in entry.split(",") for entry in entries)
    if not names_response or header.find(response_name, "--log") is not None:
        return entries, names_response
    remaining_entries = []
    for entry in entries:
        if entry != response_name:
            other_names = [name for name in entry.split(",") if name != response_name]
            remaining_entries.append(",".join(other_names))
    return remaining_entries, names_response
