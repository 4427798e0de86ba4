"""From a table's predictors to a design for any response."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.cases import FEWEST_CASES, Cases
from dpdncv_cli.data.dates import holds_dates
from dpdncv_cli.data.feature import Feature
from dpdncv_cli.data.limits import memory_guard
from dpdncv_cli.data.reading import DAYS, Form, forms_of, sized_rows
from dpdncv_cli.data.table import Table
from dpdncv_cli.design.beside import Values, censoring, column_of, frequencies_in, values_table
from dpdncv_cli.design.design import Design
from dpdncv_cli.design.encoding import Encoder, Losses, missing_error
from dpdncv_cli.design.lacking import lacking_times
from dpdncv_cli.design.layout import read_layout
from dpdncv_cli.design.repeats import (
    blank_ids,
    copied_rows,
    differing,
    near_copies,
    repeated_ids,
    sample_codes,
)
from dpdncv_cli.design.roles import Roles
from dpdncv_cli.design.terms import Terms
from dpdncv_cli.design.unflagged import unflagged_event
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import SIDES
from dpdncv_cli.phrases import count, examples, quote
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.registry import asked_of, read_response
from dpdncv_cli.responses.source import ResponseColumns


class Predictors:
    """The predictors of a table, checked once, from which designs are made for any response."""

    def __init__(self, table: Table, roles: Roles, *, rows: np.ndarray | None = None, intercept: bool = True) -> None:
        """`rows` count from 0."""
        self._table, self._roles, self._intercept = table, roles, intercept
        self._rows = table.data_rows() if rows is None else np.asarray(rows, dtype=np.intp)
        self._id = table.labels(roles.id)
        self._encoder = Encoder(table, roles, self._rows, intercept)
        # The latest encodings: that of the complete rows is kept, since most responses share it.
        self._cache: dict[bytes, tuple[np.ndarray, Terms, Terms | None, list[str]]] = {}

    def design(self, y: int | Values) -> Design:
        """The design for one of the responses."""
        table, rows = self._table, self._rows
        if len(rows) < FEWEST_CASES:
            raise InputError(f"The table has {count(len(rows), 'data row')}; a fit needs at least {FEWEST_CASES}.")
        roles, logged = self._roles, self._encoder.logged()
        own = column_of(table, y, rows, "y", roles.logs_values if isinstance(y, Values) else y in logged)
        sides = {role: column_of(table, j, rows, role, j in roles.logged) for role, j in roles.sides.items()}
        source = ResponseColumns(own, sides, roles.options, not own.given and y in roles.categorical, roles.reference)
        asked = asked_of(source)
        kind, seen = read_response(source)
        response, frequencies, notes = own.name, None, list(table.notes)
        if roles.frequencies is not None:
            frequencies = frequencies_in(counted := column_of(table, roles.frequencies, rows, "frequencies"))
            seen = replace(seen, frequencies=frequencies)
        complete, losses = self._complete(source, seen)
        observed = kind.informative(seen, complete, source.warnings)
        key = b"" if observed.all() else np.packbits([complete, observed, losses.no_response]).tobytes()
        if key not in self._cache:
            self._cache = {known: entry for known, entry in self._cache.items() if not known}
            with memory_guard("the design matrix"):
                self._cache[key] = self._encoder.encode(observed, losses, logged, frequencies)
        usable, encoded, drivers, warnings = self._cache[key]
        used, seen = rows[usable], seen.take(usable)
        kind.check(seen, used)
        if frequencies is not None:
            notes.append(
                f"{count(len(used), 'row')} stand for {seen.frequencies.sum():,.0f} cases, by {quote(counted.name)}"
            )
        replicates, about_rows = self._replicates(encoded.X, seen.y, used)
        dates = [j for j in self._encoder.text_columns if j not in encoded.factors and holds_dates(table.text(j))]
        layout = read_layout(
            table, roles, used, dates + [j for j, unit in table.units.items() if unit == DAYS and table.slots[j] >= 0]
        )
        cases = Cases(seen.frequencies, replicates, None, layout.dependence(within=False))
        strata = [
            (Feature(one.name, one.name, one.levels[0], tuple(one.levels)), one.codes)
            for one in layout.absorbed
            if kind.stratifies
        ]
        kind, seen = kind.stratified(seen, strata)
        grave = (unflagged_event(table, response, seen.y, used) if kind.adds_up else []) + censoring(own)
        grave = table.warnings + source.grave_warnings + grave + about_rows + layout.warnings
        if drivers:
            keys = [f"spread_by {name}" for name in drivers.names]
            kind = replace(kind, sides={key: drivers.feature(k) for k, key in enumerate(keys)} | kind.sides)
            seen = replace(seen, sides=dict(zip(keys, drivers.X.T, strict=True)) | seen.sides)
        groups, about_groups = self._groups(encoded)
        return Design(
            X=encoded.X,
            y=kind.fitted_scale(seen.y),
            kind=kind,
            asked=asked,
            observed=replace(seen, samples=cases.together.blocks if cases.together else None),
            terms=encoded.names,
            width=encoded.width,
            positions=encoded.positions,
            keep=np.flatnonzero(np.isin(encoded.columns, self._roles.kept)) if self._roles.kept else np.arange(0),
            rows=used + 1,
            id_name=None if self._id is None else table.names[self._id],
            ids=None if self._id is None else table.text(self._id).take(used).strings(),
            notes=notes,
            warnings=grave + source.warnings + warnings + about_groups,
            grave=len(grave),
            encoded=encoded,
            array_width=len(table.names) if table.header.positional else None,
            na=table.na,
            factors=encoded.whole_factors() if self._intercept else (),
            drivers=drivers,
            replicates=replicates,
            groups=groups,
            below_limit=table.below_limit,
            curved=self._roles.shapes.curved_terms(encoded),
            crossed=self._roles.shapes.crossed_terms(encoded),
            numerals=table.numerals,
            layout=layout,
            above_limit=table.above_limit,
            repairs=roles.options.cells == "repair",
            forms=_form(own.table, own.position, used, bool(kind.levels)) | self._side_forms(used),
        )

    def _side_forms(self, rows: np.ndarray) -> dict[str, Form]:
        """How the sides were written, and the value labels of the event and of the absorbed columns."""
        table, event = self._table, self._roles.sides.get("event")
        forms: dict[str, Form] = {}
        for j in self._roles.side_columns:
            if j != event:
                forms |= _form(table, j, rows)
        for given in (event, *self._roles.absorbed):
            if isinstance(given, int) and given in table.declared:  # or else the fit had its codes
                forms |= _form(table, given, rows, holds_labels=True)
        return forms

    def _replicates(self, X: np.ndarray, y: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray | None, list[str]]:
        table, given = self._table, self._roles.replicates
        if given is None and (self._roles.layout["cluster"] is not None or self._roles.absorbed):
            return None, []
        if given is None:
            codes, warnings = copied_rows(X, y) if self._roles.frequencies is None else (None, [])
            warnings = warnings or repeated_ids(table, self._id, self._roles.predictors, rows)
            return codes, warnings or (near_copies(X) if self._roles.layout["time"] is None else [])
        if isinstance(given, Values):
            table, given = values_table(given.values, table.n_rows, "replicates"), 0
        codes = sample_codes(table, given, rows)
        if (samples := len(np.unique(codes))) < FEWEST_CASES:
            raise InputError(
                f"--replicates: {quote(table.names[given])} makes {count(samples, 'sample')} of the rows; a fit needs "
                f"at least {FEWEST_CASES}. Name the column that tells the samples apart."
            )
        # Where a missing value has taken a sample's first row, the pattern shows only in the whole table.
        return codes, blank_ids(table, given, self._rows, "--replicates") + differing(X, codes, table.names[given])

    def _groups(self, encoded: Terms) -> tuple[dict[str, np.ndarray], list[str]]:
        """The terms of each group that is not kept, and a warning about those that are one term."""
        roles, named = self._roles, dict(self._roles.groups)
        if roles.options.group_factors:
            taken = {j for members in named.values() for j in members}
            named |= {self._table.names[j]: [j] for j in encoded.factors if j not in taken}
        if not named:
            return {}, []
        starts = np.searchsorted(encoded.columns, np.arange(len(self._table.names) + 1))
        groups = {
            label: np.concatenate([np.arange(starts[j], starts[j + 1]) for j in sorted(members)])
            for label, members in named.items()
            if members[0] not in roles.kept
        }
        lone = [label for label, terms in groups.items() if len(terms) == 1 and label in roles.groups]
        warnings = [f"--group: {examples(lone)} is one term. Name all of a group's columns in one LIST."] * bool(lone)
        return {label: terms for label, terms in groups.items() if len(terms) > 1}, warnings

    def _complete(self, source: ResponseColumns, seen: Observed) -> tuple[np.ndarray, Losses]:
        """A mask of the rows that have cases, a response and all its sides, and what is known of the others."""
        bias = None
        if "event" in source.sides:
            bias = lacking_times(self._table, source.response, seen.y, seen.sides["event"])
        if bias and not seen.sides["event"][~np.isnan(seen.y)].any():
            raise InputError(bias)
        if bias:
            source.grave_warnings.append(bias)
        needed = [(SIDES[role], column.name, seen.sides[role]) for role, column in source.sides.items()]
        needed.insert(len(needed) * ("event" in source.sides), ("response", source.response.name, seen.y))
        complete, dropped = seen.frequencies > 0, {}
        for what, name, values in needed:
            if (gaps := np.isnan(values) & complete).any():
                if self._roles.options.missing == "error":
                    raise missing_error(name, self._rows[gaps][0])
                column = f"the {what} {quote(name)}"
                dropped[column] = int(gaps.sum())
                source.warnings.append(f"Dropped {count(dropped[column], 'row')} where {column} is missing.")
                complete &= ~gaps
        return complete, Losses(dropped, np.isnan(seen.y), bias)


def _form(table: Table, column: int, rows: np.ndarray, holds_labels: bool = False) -> dict[str, Form]:
    """How a column that is no predictor was written, by its name."""
    name, codebook = table.names[column], table.codebooks.get(column)
    if holds_labels:
        return {name: Form(codebook=codebook)} if codebook else {}
    (form,) = forms_of(table.numbers(column)[0][rows[sized_rows(len(rows))], None], [table.units.get(column)])
    return {name: replace(table.forms.get(column, form) if form.unit else form, codebook=codebook)}
