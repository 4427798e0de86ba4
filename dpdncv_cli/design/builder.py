"""Assemble a `Design`: read one response, encode the predictors in its rows, and collect the warnings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.cases import MIN_CASES, CaseWeights
from dpdncv_cli.core.matrix import DenseMatrix, Matrix
from dpdncv_cli.data.budget import BYTES_PER_CELL
from dpdncv_cli.data.column_formats import DAYS, ColumnFormat, infer_column_formats, magnitude_sample_rows
from dpdncv_cli.data.dates import holds_dates
from dpdncv_cli.data.limits import memory_guard
from dpdncv_cli.data.table import Table
from dpdncv_cli.design.auxiliary import GivenValues, ignored_censoring_warnings, source_column
from dpdncv_cli.design.design import Design
from dpdncv_cli.design.encoding import Encoder, Encoding
from dpdncv_cli.design.gaps import informative_gap_warnings
from dpdncv_cli.design.matched_sets import with_usable_sets
from dpdncv_cli.design.missing_values import DroppedRows, missing_value_error
from dpdncv_cli.design.replicates import (
    Replicates,
    check_blank_ids,
    find_duplicate_rows,
    near_duplicate_warnings,
    repeated_id_warnings,
    sample_codes,
    unlike_replicate_warnings,
)
from dpdncv_cli.design.roles import ColumnRoles
from dpdncv_cli.design.row_structure import RowStructure, read_row_structure
from dpdncv_cli.design.row_weights import RowWeights
from dpdncv_cli.design.structural_missing import missing_times_warning
from dpdncv_cli.design.survey import PassRunner, run_in_turn
from dpdncv_cli.design.term_matrix import TermMatrix
from dpdncv_cli.design.term_requests import limit_flag
from dpdncv_cli.design.terms import EncodedTerms
from dpdncv_cli.design.undeclared_event import undeclared_event_warnings
from dpdncv_cli.design.undeclared_matching import undeclared_matching_warnings
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import AUXILIARY_ROLES, RequestedFeatures
from dpdncv_cli.options.combinations import PREDICT
from dpdncv_cli.phrases import count, examples, memory_size, quote
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.registry import read_response, reader_for, requested_features
from dpdncv_cli.responses.response import Response
from dpdncv_cli.responses.source import ResponseColumns, SourceColumn

# The cache's key for the encoding of a response that is observed in every row.
ALL_ROWS_KEY = b""
# Rows of a matrix that is not held are compared in about this many cells, and in between so many terms.
EXCERPT_CELLS = 2**21
MIN_EXCERPT_TERMS = 5
MAX_EXCERPT_TERMS = 200
# A matrix that takes this much more memory than its table gets a note.
MIN_NOTED_BYTES = 1e9


class DesignBuilder:
    """Builds the design for any response of one table. The predictors are checked only once."""

    def __init__(
        self,
        table: Table,
        roles: ColumnRoles,
        *,
        rows: np.ndarray | None = None,
        intercept: bool = True,
        run_pass: PassRunner = run_in_turn,
    ) -> None:
        """`rows` are the rows to use, from 0; by default all that hold data. `intercept` says if the fit has one.

        `run_pass` runs the pass that checks any stored columns.
        """
        self._table = table
        self._roles = roles
        self._has_intercept = intercept
        self._rows = table.data_rows() if rows is None else np.asarray(rows, dtype=np.intp)
        self._id_column = table.row_label_column(roles.id)
        self._encoder = Encoder(table, roles, self._rows, intercept, run_pass)
        # It holds the latest encoding, and that of all rows, which most responses share.
        self._encoding_cache: dict[bytes, Encoding] = {}

    def build(self, y: int | GivenValues) -> Design:
        """Return the design for the response in column `y`, or for one that is given as values."""
        table = self._table
        roles = self._roles
        if len(self._rows) < MIN_CASES:
            raise InputError(f"The table has {count(len(self._rows), 'data row')}; a fit needs at least {MIN_CASES}.")

        logged = self._encoder.logged_columns()
        columns = self._response_columns(y, logged)
        requested = requested_features(columns)
        kind, observed = read_response(columns)
        if table.stored or table.budget.limit is not None:  # so that no pass is made in vain
            table.remaining_budget.most_held_terms(len(self._rows), kind.fit_bytes_per_row, n_needed=0)
        row_weights = RowWeights.read(table, roles, self._rows, has_response=~np.isnan(observed.y))
        observed = replace(observed, frequencies=row_weights.frequencies)

        encoding = self._encode_predictors(columns, kind, observed, logged)
        gap_warnings = self._gap_warnings(encoding, observed, requested)
        terms = encoding.terms
        rows = self._rows[encoding.is_usable]
        observed = row_weights.apply_to(observed, encoding.is_usable)
        reader_for(kind).check_fittable(observed, rows)

        replicates = self._find_replicates(_excerpt_if_unheld(terms.X), observed.y, rows)
        row_structure = read_row_structure(table, roles, rows, self._date_columns(terms))
        cases = CaseWeights(observed.frequencies, replicates.codes, None, row_structure.dependence(is_demeaned=False))
        kind, observed = _add_strata(kind, observed, row_structure)
        kind, observed = _add_scale_terms(kind, observed, encoding.scale_terms)
        cluster_codes = cases.error_dependence.independent_set_ids if cases.error_dependence else observed.matched_sets

        severe_warnings = table.warnings + self._severe_response_warnings(columns, kind, observed, rows)
        severe_warnings += row_weights.severe_warnings(observed, rows) + replicates.warnings + row_structure.warnings
        groups, group_warnings = self._group_terms(terms)
        design = Design(
            X=terms.X,
            y=kind.to_fitted_scale(observed.y),
            kind=kind,
            requested=requested,
            observed=replace(observed, cluster_codes=cluster_codes),
            terms=terms.names,
            full_width=terms.full_width,
            positions=terms.positions,
            keep=np.flatnonzero(np.isin(terms.source_columns, roles.kept)) if roles.kept else np.arange(0),
            row_numbers=rows + 1,
            id_name=None if self._id_column is None else table.names[self._id_column],
            ids=None if self._id_column is None else table.text(self._id_column).take(rows).strings(),
            notes=table.notes + row_weights.notes(observed) + _density_notes(table, terms),
            warnings=severe_warnings
            + row_weights.left_out_warnings()
            + columns.warnings
            + encoding.warnings
            + gap_warnings
            + group_warnings,
            n_severe_warnings=len(severe_warnings),
            encoded=terms,
            array_width=len(table.names) if table.header.is_positional else None,
            na=table.na,
            full_factor_terms=terms.full_factor_terms() if self._has_intercept else (),
            scale_predictors=encoding.scale_terms,
            replicates=replicates.codes,
            groups=groups,
            below_limit=table.below_limit,
            above_limit=table.above_limit,
            spline_terms=roles.term_requests.spline_terms(terms),
            interaction_pairs=roles.term_requests.interaction_pairs(terms),
            signs=roles.term_requests.term_signs(terms),
            number_format=table.number_format,
            row_structure=row_structure,
            weights_column=row_weights.weight_column.name if row_weights.weight_column else None,
            budget=table.remaining_budget,
            repairs_cells=roles.options.cells == "repair",
            column_formats=self._non_predictor_formats(columns.response, kind, rows),
        )
        return with_usable_sets(design)

    def _response_columns(self, y: int | GivenValues, logged: frozenset[int]) -> ResponseColumns:
        """Return where to read the response `y` and its auxiliary columns, such as an offset or an event."""
        roles = self._roles
        if isinstance(y, GivenValues):
            is_logged = roles.logs_given_response
            is_categorical = False
        else:
            is_logged = y in logged
            is_categorical = y in roles.categorical
        response = source_column(self._table, y, self._rows, "y", is_logged)
        auxiliary = {
            role: source_column(self._table, given, self._rows, role, given in roles.logged)
            for role, given in roles.auxiliary.items()
        }
        return ResponseColumns(response, auxiliary, roles.options, is_categorical, roles.reference)

    def _encode_predictors(
        self, columns: ResponseColumns, kind: Response, observed: Observed, logged: frozenset[int]
    ) -> Encoding:
        """Return the predictors, encoded in the rows where the response is complete and carries information.

        Warnings about the other rows are added to `columns`.
        """
        is_complete, dropped = self._find_complete_rows(columns, observed)
        is_observed = reader_for(kind).informative_rows(observed, is_complete, columns.warnings)
        # The messages depend on why rows are lost, so the key holds more than which rows are left.
        key = ALL_ROWS_KEY
        if not is_observed.all():
            key = np.packbits([is_complete, is_observed, dropped.no_response]).tobytes()
        if key not in self._encoding_cache:
            # The previous encoding goes first, so that its memory is free for the new one.
            for old_key in self._encoding_cache.keys() - {ALL_ROWS_KEY}:
                del self._encoding_cache[old_key]
            frequencies = None if self._roles.frequencies is None else observed.frequencies
            with memory_guard("the design matrix"):
                self._encoding_cache[key] = self._encoder.encode(is_observed, dropped, logged, frequencies)
        return self._encoding_cache[key]

    def _gap_warnings(self, encoding: Encoding, observed: Observed, requested: RequestedFeatures) -> list[str]:
        """Return a warning if gaps go with the response, or with the event, and the fit has no term for them."""
        has_gap_terms = PREDICT in requested.wording and self._roles.options.missing == "impute"
        if has_gap_terms or not encoding.n_gaps or self._table.stored:
            return []
        outcomes = observed.auxiliary.get("event", observed.y / observed.auxiliary.get("trials", 1))
        rows = encoding.is_offered
        can_predict = requested.could_add(PREDICT)
        return informative_gap_warnings(self._table, encoding.n_gaps, self._rows[rows], outcomes[rows], can_predict)

    def _find_complete_rows(self, columns: ResponseColumns, observed: Observed) -> tuple[np.ndarray, DroppedRows]:
        """Return a mask of the rows with a positive frequency, a response and every auxiliary value; and the losses.

        A warning is added to `columns` for each column that costs rows. Under --missing error, such a row is an error.
        """
        # Each is the words for a column's role, its name and its values. A row counts against the first that it lacks.
        response = ("response", columns.response.name, observed.y)
        auxiliaries = [
            (AUXILIARY_ROLES[role], column.name, observed.auxiliary[role]) for role, column in columns.auxiliary.items()
        ]
        if "event" in columns.auxiliary:
            bias_warning = self._check_missing_times(columns, observed)
            required = [*auxiliaries, response]
        else:
            bias_warning = None
            required = [response, *auxiliaries]

        is_complete = observed.frequencies > 0
        count_by_column = {}
        for role_words, name, values in required:
            is_lost = np.isnan(values) & is_complete
            if not is_lost.any():
                continue
            if self._roles.options.missing == "error":
                raise missing_value_error(name, self._rows[is_lost][0])
            phrase = f"the {role_words} {quote(name)}"
            n_lost = int(is_lost.sum())
            count_by_column[phrase] = n_lost
            columns.warnings.append(f"Dropped {count(n_lost, 'row')} where {phrase} is missing.")
            is_complete &= ~is_lost
        return is_complete, DroppedRows(count_by_column, np.isnan(observed.y), bias_warning)

    def _check_missing_times(self, columns: ResponseColumns, observed: Observed) -> str | None:
        """Return, and add to `columns`, a severe warning if the times of most events or most censored rows are missing.

        It is an error if that leaves no event with a time.
        """
        events = observed.auxiliary["event"]
        warning = missing_times_warning(self._table, columns.response, observed.y, events)
        if warning is None:
            return None
        has_time = ~np.isnan(observed.y)
        if not events[has_time].any():
            raise InputError(warning)
        columns.severe_warnings.append(warning)
        return warning

    def _find_replicates(self, X: Matrix, y: np.ndarray, rows: np.ndarray) -> Replicates:
        """Return which of the `rows` are one sample: by --replicates, or else because they are exact copies.

        Without that option, the first sign of dependent rows gives a warning, unless clusters or absorbed levels
        already allow for them.
        """
        roles = self._roles
        if roles.replicates is not None:
            return self._read_replicates(roles.replicates, X, rows)
        if roles.dependence_columns["cluster"] is not None or roles.absorbed:
            return Replicates(None, [])
        if roles.frequencies is None:
            duplicates = find_duplicate_rows(X, y)
            if duplicates.codes is not None:
                return duplicates
        warnings = repeated_id_warnings(self._table, self._id_column, roles.is_predictor, rows)
        if not warnings and roles.dependence_columns["time"] is None:  # over time, neighbours are alike by nature
            warnings = near_duplicate_warnings(X)
        return Replicates(None, warnings)

    def _read_replicates(self, given: int | GivenValues, X: Matrix, rows: np.ndarray) -> Replicates:
        """Return the samples that --replicates gives to the `rows`, with warnings about blank ids and unlike rows."""
        column = source_column(self._table, given, rows, "replicates")
        codes = sample_codes(column.table, column.position, rows)
        n_samples = len(np.unique(codes))
        if n_samples < MIN_CASES:
            raise InputError(
                f"--replicates: {quote(column.name)} makes {count(n_samples, 'sample')} of the rows; a fit needs "
                f"at least {MIN_CASES}. Name the column that tells the samples apart."
            )
        # All rows are checked: where a sample's first row was dropped, the usable rows hide the pattern of blanks.
        warnings = check_blank_ids(column.table, column.position, self._rows, "--replicates")
        warnings += unlike_replicate_warnings(X, codes, column.name)
        return Replicates(codes, warnings)

    def _date_columns(self, terms: EncodedTerms) -> list[int]:
        """Return the columns of dates: first the predictors that were left out as text, then those that are days."""
        table = self._table
        left_out = [j for j in self._encoder.categorical_predictors if j not in terms.factors]
        as_text = [j for j in left_out if holds_dates(table.text(j))]
        as_days = [j for j, unit in table.units.items() if unit == DAYS and table.value_index[j] >= 0]
        return as_text + as_days

    def _severe_response_warnings(
        self, columns: ResponseColumns, kind: Response, observed: Observed, rows: np.ndarray
    ) -> list[str]:
        """Return the warnings about the response that put the whole fit in doubt, such as of ignored censoring."""
        warnings = list(columns.severe_warnings)
        if kind.has_meaningful_total:  # only a plain quantity may be a time to an event in disguise
            warnings += undeclared_event_warnings(self._table, columns.response.name, observed.y, rows)
        if kind.may_be_matched and not self._roles.absorbed:
            cluster = self._roles.dependence_columns["cluster"]
            warnings += undeclared_matching_warnings(self._table, observed.y, rows, cluster)
        return warnings + ignored_censoring_warnings(columns.response)

    def _group_terms(self, terms: EncodedTerms) -> tuple[dict[str, np.ndarray], list[str]]:
        """Return the term indices of each penalised group of several terms, by label; and a warning about lone terms.

        The groups are those of --group and, under --group-factors, each factor that is in none of them.
        """
        roles = self._roles
        columns_by_label = dict(roles.groups)
        if roles.options.group_factors:
            grouped_columns = {j for members in roles.groups.values() for j in members}
            for j in terms.factors:
                if j not in grouped_columns and not terms.factors[j].n_ordered:
                    columns_by_label[self._table.names[j]] = [j]
        if not columns_by_label:
            return {}, []

        # Column j has the terms from first_terms[j] up to first_terms[j + 1].
        first_terms = np.searchsorted(terms.source_columns, np.arange(len(self._table.names) + 1))
        groups = {}
        lone_labels = []
        for label, members in columns_by_label.items():
            if members[0] in roles.kept:  # a group is kept whole or not at all
                continue
            for j in sorted(roles.term_requests.signs.keys() & members):
                if j not in terms.factors or terms.factors[j].n_ordered:
                    raise InputError(
                        f"{limit_flag(roles.term_requests.signs[j])}: {quote(self._table.names[j])} is in a --group, "
                        "which enters whole, where a limit may hold it at 0. Take it out of one of them."
                    )
            indices = np.concatenate([np.arange(first_terms[j], first_terms[j + 1]) for j in sorted(members)])
            if len(indices) > 1:
                groups[label] = indices
            elif len(indices) == 1 and label in roles.groups:
                lone_labels.append(label)
        if not lone_labels:
            return groups, []
        return groups, [f"--group: {examples(lone_labels)} is one term. Name all of a group's columns in one LIST."]

    def _non_predictor_formats(
        self, response: SourceColumn, kind: Response, rows: np.ndarray
    ) -> dict[str, ColumnFormat]:
        """Return, by name, how the response, its auxiliary columns and the absorbed columns were written.

        Of a column of labels, only the value labels are recorded.
        """
        table = self._table
        if kind.levels:
            formats = _value_label_format(response.table, response.position)
        else:
            formats = _numeric_format(response.table, response.position, rows)
        event = self._roles.auxiliary.get("event")
        for j in self._roles.auxiliary_columns:
            if j != event:
                formats |= _numeric_format(table, j, rows)
        for given in (event, *self._roles.absorbed):
            if isinstance(given, int) and given in table.declared_categorical:  # or else the fit had its codes
                formats |= _value_label_format(table, given)
        return formats


def _density_notes(table: Table, terms: EncodedTerms) -> list[str]:
    """Return a note if the options have had a matrix made in memory that is far larger than the table."""
    n_bytes = BYTES_PER_CELL * terms.X.n_cells
    if isinstance(terms.X, TermMatrix) or n_bytes < 2 * table.values.nbytes + MIN_NOTED_BYTES:
        return []
    return [f"all terms held at once, in {memory_size(n_bytes)}"]


def _excerpt_if_unheld(X: Matrix) -> Matrix:
    """Return X if it is in memory, and otherwise some evenly spaced terms of it, in which to compare its rows."""
    if not isinstance(X, TermMatrix):
        return X
    n_terms = min(max(EXCERPT_CELLS // X.n_rows, MIN_EXCERPT_TERMS), MAX_EXCERPT_TERMS)
    return DenseMatrix(X.columns(np.unique(np.linspace(0, X.n_cols - 1, n_terms).astype(np.intp))))


def _add_strata(kind: Response, observed: Observed, row_structure: RowStructure) -> tuple[Response, Observed]:
    """Return the response's kind and data with the absorbed factors as strata, if the kind absorbs them so."""
    return reader_for(kind).with_strata(observed, row_structure.strata if kind.absorbs_as_strata else [])


def _add_scale_terms(kind: Response, observed: Observed, scale_terms: EncodedTerms | None) -> tuple[Response, Observed]:
    """Return the response's kind and data with each term of --spread-by as one more auxiliary column."""
    if scale_terms is None:
        return kind, observed
    roles = [f"spread_by {name}" for name in scale_terms.names]
    features = {role: scale_terms.feature(k) for k, role in enumerate(roles)}
    values = dict(zip(roles, scale_terms.X.read().T, strict=True))
    kind = replace(kind, auxiliary=features | kind.auxiliary)
    observed = replace(observed, auxiliary=values | observed.auxiliary)
    return kind, observed


def _value_label_format(table: Table, j: int) -> dict[str, ColumnFormat]:
    """Return the format that holds the value labels of column `j`, by its name; or nothing if it has none."""
    codebook = table.codebooks.get(j)
    if not codebook:
        return {}
    return {table.names[j]: ColumnFormat(codebook=codebook)}


def _numeric_format(table: Table, j: int, rows: np.ndarray) -> dict[str, ColumnFormat]:
    """Return the format of the numeric column `j`, by its name: its unit, magnitudes in `rows` and value labels."""
    sampled_rows = rows[magnitude_sample_rows(len(rows))]
    numbers = table.numbers(j).numbers[sampled_rows, None]
    (column_format,) = infer_column_formats(numbers, [table.units.get(j)])
    if column_format.unit:
        column_format = table.time_formats.get(j, column_format)
    return {table.names[j]: replace(column_format, codebook=table.codebooks.get(j))}
