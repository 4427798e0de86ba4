"""Choose the rows and the predictors that a fit can use, and encode those predictors as terms.

Columns that are constant, empty, dates or identifiers are left out. Missing values are refused, dropped or imputed, as
--missing says. Columns are known by their positions `j` in the header.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from dpdncv_cli.core.cases import MIN_CASES
from dpdncv_cli.core.matrix import Matrix
from dpdncv_cli.data.budget import BYTES_PER_CELL, FIT_COPIES, MAX_FIT_COPIES, fit_bytes
from dpdncv_cli.data.level_order import declared_order
from dpdncv_cli.data.levels import find_control_level
from dpdncv_cli.data.table import Table
from dpdncv_cli.data.unparsed import looks_categorical
from dpdncv_cli.design import screening
from dpdncv_cli.design.factors import CONSTANT, EMPTY, NUMERIC_IDS, UNSUPPORTED, ExclusionReason, Factor, make_factor
from dpdncv_cli.design.missing_values import DroppedRows, MissingValues, find_missing_values
from dpdncv_cli.design.replicates import needs_fill_down
from dpdncv_cli.design.roles import ColumnRoles
from dpdncv_cli.design.structural_missing import FOLLOW_UP_NAME, baseline_only_advice, non_missing_mask
from dpdncv_cli.design.survey import PassRunner, Survey, survey_columns
from dpdncv_cli.design.terms import EncodedTerms, make_terms
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import count, examples, quote

# If more than this share of a column's cells are no numbers, they are a way of writing, and not typing errors.
MAX_TYPO_SHARE = 0.05
# This ends the error about a predictor's cell that is no number.
NOT_NUMERIC_ADVICE = " For a column of categories use --categorical, and to leave it out --drop."
# Two reasons to leave out a column that is empty in the usable rows, but not in the rows that lack the response.
FILLED_WITHOUT_RESPONSE = ExclusionReason("column", ", filled only in rows without a response")
FILLED_AT_BASELINE = ExclusionReason(
    "column", f"{FILLED_WITHOUT_RESPONSE.advice}; if a value holds for other rows, as at a baseline, copy it to them"
)


class Encoding(NamedTuple):
    """The predictors of a table, encoded in the rows that a fit can use."""

    is_usable: np.ndarray
    """A mask of the encoder's rows: those that were encoded."""
    terms: EncodedTerms
    scale_terms: EncodedTerms | None
    """The terms that the error scale σ depends on, under --spread-by."""
    warnings: list[str]
    """The warnings about the predictors. They hold for any response that is observed in the same rows."""
    n_gaps: dict[int, int]
    """How many values each numeric predictor lacks in the rows that were offered, whether those were dropped or not."""
    is_offered: np.ndarray
    """A mask of the encoder's rows: those that have a usable response."""


@dataclass
class _ColumnChoice:
    """The numeric predictors that are still in use, and the predictors of any type that are left out."""

    numeric: np.ndarray
    left_out: dict[ExclusionReason, list[int]] = field(default_factory=dict)

    def leave_out_numeric(self, which: np.ndarray | list[int], reason: ExclusionReason) -> None:
        """Move `numeric[which]`, where `which` is a mask or indices, to the columns that are left out."""
        columns = self.numeric[which]
        if len(columns):
            self.left_out.setdefault(reason, []).extend(columns.tolist())
            self.numeric = np.delete(self.numeric, which)


class Encoder:
    """Chooses and encodes a table's predictors, in any subset of its `rows`. Rows count from 0."""

    def __init__(
        self, table: Table, roles: ColumnRoles, rows: np.ndarray, has_intercept: bool, run_pass: PassRunner
    ) -> None:
        """Sort the predictors into numeric, categorical and unsupported ones. `run_pass` surveys the stored ones."""
        self._run_pass = run_pass
        self._table = table
        self._roles = roles
        self._rows = rows
        self._has_intercept = has_intercept
        self._repairs_cells = roles.options.cells == "repair" and roles.options.missing == "impute"

        is_predictor = roles.is_predictor
        self._unsupported_predictors = [j for j in sorted(table.unsupported_columns) if is_predictor[j]]
        # These were read as numbers, but are levels: a few whole numbers beside words, such as 9, 10 and "other".
        self._mixed_columns = {
            j for j in table.unparsed if (is_predictor[j] or j in roles.scale_predictors) and _holds_levels(table, j)
        }
        self._categorical_columns = {*table.text_columns, *roles.categorical, *self._mixed_columns}
        supported_categorical = sorted(self._categorical_columns - table.unsupported_columns)
        self.categorical_predictors = [j for j in supported_categorical if is_predictor[j]]
        is_numeric = is_predictor.copy()
        is_numeric[self.categorical_predictors + self._unsupported_predictors] = False
        self._numeric_predictors = np.flatnonzero(is_numeric)
        numeric_scale_predictors = set(roles.scale_predictors) - self._categorical_columns
        self._numeric_scale_predictors = np.array(sorted(numeric_scale_predictors), dtype=np.intp)

        self._maybe_incomplete_columns: np.ndarray | None = None  # found by the first call of `encode`
        # Designs with the same rows and columns share one matrix, for as long as any of them is in use.
        self._live_matrices: WeakValueDictionary[tuple[bytes, bytes], Matrix] = WeakValueDictionary()

    def logged_columns(self) -> frozenset[int]:
        """Return the numeric columns of --log. A glob skips other columns, and to name one is an error."""
        non_numeric = self._categorical_columns | self._table.unsupported_columns
        wrongly_named = non_numeric & self._roles.logged_by_name
        if wrongly_named:
            name = self._table.names[next(iter(wrongly_named))]
            raise InputError(f"--log: {quote(name)} holds levels, not numbers, so it has no log.")
        return self._roles.logged - non_numeric

    def encode(
        self, is_observed: np.ndarray, dropped: DroppedRows, logged: frozenset[int], frequencies: np.ndarray | None
    ) -> Encoding:
        """Return the terms in the observed rows, less those that --missing drop removes for a missing predictor.

        Args:
            is_observed: A mask of the encoder's rows: those with a response that carries information.
            dropped: What is known of the other rows, for the messages.
            logged: The columns whose log is to be taken.
            frequencies: How many cases each of the encoder's rows stands for. None means one.
        """
        missing_rule = self._roles.options.missing
        rows = self._rows[is_observed]
        cause = "Missing values" if dropped.count_by_column else "Rows with no weight, trials or exposure"
        self._check_enough_rows(len(rows), cause)
        self._require_room_for_all_terms(len(rows), len(self._numeric_predictors))

        maybe_incomplete = self._screen_numeric_predictors()
        survey = self._survey_stored(self._numeric_predictors, rows)
        choice = _ColumnChoice(self._numeric_predictors)
        if self._unsupported_predictors:
            choice.left_out[UNSUPPORTED] = self._unsupported_predictors
        self._leave_out_constants(choice, rows, survey)
        self._leave_out_numeric_ids(choice, rows)

        missing = self._find_missing_values(maybe_incomplete, choice, rows, survey)
        layout_advice = ""
        if missing.count_by_column:
            if missing_rule == "error":
                raise missing.first_cell_error(rows)
            layout_advice = baseline_only_advice(self._table, self._roles, missing.worst_columns(), self._rows)
        is_usable = is_observed.copy()
        warnings = []
        if missing_rule == "drop":
            missing.check_most_rows_remain(dropped, layout_advice)
            if missing.count_by_column:
                warnings.append(missing.dropped_warning(layout_advice))
                is_usable[is_observed] = ~missing.is_incomplete
                rows = rows[~missing.is_incomplete]
                self._check_enough_rows(len(rows), "Missing values")
                # A column may have varied only in the dropped rows.
                self._leave_out_constants(choice, rows, self._survey_stored(choice.numeric, rows))
        elif missing.count_by_column:
            warnings.append(missing.filled_warning(layout_advice, self._repairs_cells))

        usable_frequencies = None if frequencies is None else frequencies[is_usable]
        factors = self._make_factors(choice, rows, usable_frequencies)
        left_out_warnings = self._left_out_warnings(choice, dropped)
        if not len(choice.numeric) and not factors:
            explanation = " ".join(left_out_warnings) or "Give at least one column besides the response."
            raise InputError(f"No predictors are left. {explanation}")
        warnings += self._factor_warnings(factors) + left_out_warnings

        terms = self._make_predictor_terms(choice, factors, rows, missing, logged, usable_frequencies)
        terms.X = self._live_matrices.setdefault((is_usable.tobytes(), terms.source_columns.tobytes()), terms.X)
        return Encoding(
            is_usable, terms, self._make_scale_terms(rows, missing), warnings, missing.count_by_column, is_observed
        )

    def _check_enough_rows(self, n_rows: int, cause: str) -> None:
        """Raise an error that blames `cause` if `n_rows` are too few for a fit."""
        if n_rows < MIN_CASES:
            raise InputError(
                f"{cause} leave {count(n_rows, 'usable row')} of {len(self._rows):,}; "
                f"a fit needs at least {MIN_CASES}. {self._table.unmatched_join_message}".strip()
            )

    def _require_room_for_all_terms(self, n_rows: int, n_terms: int) -> None:
        """Raise an error if the options need every term in memory at once, and there is no room for that."""
        needing = self._roles.options.requested.needing_all_terms()
        if needing is None:
            return
        wording, reason = needing
        what = f"{wording} on {n_rows:,} rows and {n_terms:,} terms"
        # Only --memory is a promise, for which the largest need of any such option must be allowed.
        copies = FIT_COPIES if self._table.budget.limit is None else MAX_FIT_COPIES
        held_bytes = min(self._table.values.nbytes, BYTES_PER_CELL * n_rows * n_terms)  # which count as one copy
        n_bytes = fit_bytes(n_rows, n_terms, copies) - held_bytes
        self._table.remaining_budget.require(n_bytes, what, f"{reason}. Fewer columns (--x, --drop) need less.")

    # --- Numeric predictors

    def _survey_stored(self, columns: np.ndarray, rows: np.ndarray) -> Survey:
        """Return the survey of those of `columns` that are stored. An infinite value among them is an error."""
        numbers = self._table.numeric_columns
        survey = survey_columns(numbers, rows, columns[numbers.is_stored(columns)], self._run_pass)
        for j in survey.columns[survey.has_infinite].tolist():
            self._table.checked_numbers(j, rows, NOT_NUMERIC_ADVICE)
        return survey

    def _screen_numeric_predictors(self) -> np.ndarray:
        """Return the held numeric predictors that may have missing values. They are searched only the first time.

        A cell that is infinite or no number is an error, unless it is a typing error and cells are to be repaired.
        """
        if self._maybe_incomplete_columns is not None:
            return self._maybe_incomplete_columns
        table = self._table
        numeric = self._numeric_predictors[~table.numeric_columns.is_stored(self._numeric_predictors)]
        unread = numeric[table.value_index[numeric] < 0]
        if len(unread):
            table.numbers(unread[0])  # raises the table's error for a column that was not read
        columns = numeric[screening.maybe_nonfinite_columns(table.values, table.value_index[numeric])]

        has_invalid_cell = np.zeros(len(columns), dtype=bool)
        if table.unparsed:
            has_invalid_cell = np.isin(columns, list(table.unparsed))
        for part, block in table.numeric_columns.dense_blocks(self._rows, columns):
            has_invalid_cell[part] |= np.isinf(block).any(axis=0)
        for j in columns[has_invalid_cell].tolist():
            has_repairable_typos = self._repairs_cells and table.has_typos(j, MAX_TYPO_SHARE)
            if not has_repairable_typos or np.isinf(table.numbers(j).numbers).any():
                table.checked_numbers(j, self._rows, NOT_NUMERIC_ADVICE)  # raises if such a cell is in these rows
        self._maybe_incomplete_columns = columns
        return columns

    def _leave_out_constants(self, choice: _ColumnChoice, rows: np.ndarray, survey: Survey) -> None:
        """Leave out the numeric columns that are empty in `rows`, and then those that are constant there.

        The `survey` is of the stored ones among them, in those rows.
        """
        table = self._table
        is_stored = table.numeric_columns.is_stored(choice.numeric)
        is_constant = np.zeros(len(choice.numeric), dtype=bool)  # the empty ones too
        is_constant[is_stored] = survey.is_constant
        held_positions = table.value_index[choice.numeric[~is_stored]]
        is_constant[~is_stored] = screening.constant_columns(table.values, rows, held_positions)
        if not is_constant.any():
            return
        is_empty = np.zeros(len(choice.numeric), dtype=bool)
        is_empty[is_stored] = survey.n_missing == len(rows)
        held_constants = np.flatnonzero(is_constant & ~is_stored)
        for part, block in table.numeric_columns.dense_blocks(rows, choice.numeric[held_constants]):
            is_empty[held_constants[part]] = np.isnan(block).all(axis=0)
        empty_indices = np.flatnonzero(is_empty)
        choice.leave_out_numeric(empty_indices, EMPTY)
        choice.leave_out_numeric(np.delete(is_constant, empty_indices), CONSTANT)

    def _leave_out_numeric_ids(self, choice: _ColumnChoice, rows: np.ndarray) -> None:
        """Leave out the numeric columns that identify rows, unless they were asked for or are the only predictors."""
        table = self._table
        asked_for = self._roles.explicitly_named
        id_indices = screening.find_id_columns(table, rows, choice.numeric)
        plink_ids = screening.plink_id_columns(table.header) - asked_for
        if plink_ids:
            plink_indices = np.flatnonzero(np.isin(choice.numeric, list(plink_ids))).tolist()
            id_indices = sorted({*id_indices, *plink_indices})
        n_predictors = len(choice.numeric) + len(self.categorical_predictors)
        if n_predictors > len(id_indices):
            choice.leave_out_numeric([k for k in id_indices if choice.numeric[k] not in asked_for], NUMERIC_IDS)

    def _find_missing_values(
        self, maybe_incomplete: np.ndarray, choice: _ColumnChoice, rows: np.ndarray, survey: Survey
    ) -> MissingValues:
        """Return the missing values in `rows` of the chosen numeric predictors, and of the numeric predictors of σ.

        Of the former, only those among `maybe_incomplete` are searched, and the `survey` has the stored ones. In the
        latter, an invalid cell is an error.
        """
        for j in self._numeric_scale_predictors.tolist():
            self._table.checked_numbers(j, rows, NOT_NUMERIC_ADVICE)
        if len(maybe_incomplete):
            maybe_incomplete = np.intersect1d(maybe_incomplete, choice.numeric)
        missing = find_missing_values(self._table, np.union1d(maybe_incomplete, self._numeric_scale_predictors), rows)
        has_gaps = (survey.n_missing > 0) & ~survey.is_constant
        if not has_gaps.any():
            return missing
        counts = dict(zip(survey.columns[has_gaps].tolist(), survey.n_missing[has_gaps].tolist(), strict=True))
        count_by_column = dict(sorted((missing.count_by_column | counts).items()))
        return MissingValues(self._table, count_by_column, missing.is_incomplete | survey.is_incomplete(len(rows)))

    def _gaps_to_fill(self, missing: MissingValues, columns: np.ndarray) -> dict[int, int] | None:
        """Return the number of missing values of those `columns` that have any, or None if they are not imputed."""
        if self._roles.options.missing != "impute":
            return None
        incomplete = np.intersect1d(list(missing.count_by_column), columns, assume_unique=True).astype(int).tolist()
        return {j: missing.count_by_column[j] for j in incomplete}

    # --- Categorical predictors

    def _make_factors(
        self, choice: _ColumnChoice, rows: np.ndarray, frequencies: np.ndarray | None
    ) -> dict[int, Factor]:
        """Return the factor of each usable categorical predictor in `rows`. The others are left out of `choice`."""
        table = self._table
        roles = self._roles
        plink_ids = screening.plink_id_columns(table.header) - roles.explicitly_named
        factors = {}
        for j in self.categorical_predictors:
            is_forced = j in roles.categorical or j in roles.kept or roles.exposures.get(j, False)
            is_declared = j in table.declared_categorical
            text = table.text(j).take(rows)
            result = make_factor(table.names[j], text, table.number_format, is_forced, is_declared, frequencies)
            if j in plink_ids and not is_forced:
                result = NUMERIC_IDS  # PLINK's ids get the same advice whether they are numbers or text
            if not isinstance(result, Factor):
                choice.left_out.setdefault(result, []).append(j)
                continue
            factors[j] = result.in_order(declared_order(table, j, result.levels) or ())
            if len(result.levels) == 2 and j in table.codebooks:
                # The reference is the label of the lower code, as it would be if the codes were read as numbers.
                factors[j] = replace(factors[j], reference=0)
        return factors

    def _factor_warnings(self, factors: dict[int, Factor]) -> list[str]:
        """Return warnings about factors that may be numbers, may need filling down, or have near-duplicate levels."""
        table = self._table
        warnings = []
        mixed = [j for j in factors if j in self._mixed_columns]
        undeclared_mixed = [j for j in mixed if j not in self._roles.categorical]
        if undeclared_mixed:
            example = table.unparsed[undeclared_mixed[0]].levels[0]
            warnings.append(
                f"Took {examples([table.names[j] for j in mixed])} as levels, since "
                f"{quote(example)} stands among a few numbers. If it means missing, name it in --na."
            )

        names_to_fill_down = [table.names[j] for j in factors if needs_fill_down(table.text(j), self._rows)]
        if names_to_fill_down:
            warnings.append(
                f"The blanks below each value of {examples(names_to_fill_down)} are the level (missing). "
                "If a value holds for the rows below it, fill it down."
            )

        near_duplicates_by_name = {}
        for j, factor in factors.items():
            pair = factor.near_duplicate_levels()
            if pair:
                near_duplicates_by_name[table.names[j]] = pair
        if near_duplicates_by_name:
            names = list(near_duplicates_by_name)
            first_level, second_level = near_duplicates_by_name[names[0]]
            warnings.append(
                "Levels that differ only in letter case or a period are kept apart in "
                f"{examples(names)}, such as {quote(first_level)} and {quote(second_level)}."
            )
        return warnings

    def _choose_references(self, factors: dict[int, Factor]) -> dict[int, Factor]:
        """Return the `factors` with the levels of --reference, or else with any level that is named as a control."""
        factors = dict(factors)
        for j in factors:
            levels = factors[j].levels
            control_level = find_control_level(levels)
            if control_level is not None:
                factors[j] = replace(factors[j], reference=levels.index(control_level))
        return self._roles.term_requests.with_references(self._table, factors, self._categorical_columns)

    def _fully_coded_columns(self, factors: dict[int, Factor]) -> list[int]:
        """Return the factors whose reference level needs an indicator too.

        With an intercept, these are the factors of three or more levels whose indicators are selected one by one,
        since the selection would otherwise depend on which level is the reference. Without an intercept, the levels
        of one factor take its place: of the first that is kept, or else of the first.
        """
        roles = self._roles
        factors = {j: factor for j, factor in factors.items() if not factor.n_ordered}
        if not self._has_intercept:
            kept_factors = [j for j in factors if j in roles.kept]
            return (kept_factors or list(factors))[:1]
        if roles.options.group_factors:
            return []
        # These enter or leave the model whole, or are reported or crossed against their reference.
        exempt = {*roles.kept, *roles.exposures, *roles.term_requests.references}
        exempt.update(*roles.groups.values(), *roles.term_requests.interaction_sets)
        return [j for j, factor in factors.items() if len(factor.levels) > 2 and j not in exempt]

    # --- Terms, and the columns that give none

    def _make_predictor_terms(
        self,
        choice: _ColumnChoice,
        factors: dict[int, Factor],
        rows: np.ndarray,
        missing: MissingValues,
        logged: frozenset[int],
        frequencies: np.ndarray | None,
    ) -> EncodedTerms:
        """Return the terms of the chosen numeric columns and the `factors`, with each factor's coding settled."""
        factors = self._roles.term_requests.with_steps(self._table, self._choose_references(factors))
        fully_coded = self._fully_coded_columns(factors)
        factors = {j: replace(factor, has_reference_indicator=j in fully_coded) for j, factor in factors.items()}
        left_out_numeric = np.setdiff1d(self._numeric_predictors, choice.numeric) if choice.left_out else np.arange(0)
        n_gaps = self._gaps_to_fill(missing, choice.numeric)
        n_terms = len(choice.numeric) + sum(len(factor.levels) for factor in factors.values())
        self._require_room_for_all_terms(len(rows), n_terms)
        must_hold = self._roles.options.requested.needing_all_terms() is not None
        return make_terms(
            self._table, rows, choice.numeric, factors, left_out_numeric, n_gaps, logged, frequencies, must_hold
        )

    def _make_scale_terms(self, rows: np.ndarray, missing: MissingValues) -> EncodedTerms | None:
        """Return the terms of --spread-by in `rows`, or None without that option. No log is taken of them."""
        if not self._roles.scale_predictors:
            return None
        numeric = self._numeric_scale_predictors
        factors = {j: self._make_scale_factor(j, rows) for j in self._roles.scale_predictors if j not in numeric}
        n_terms = len(numeric) + sum(len(factor.levels) for factor in factors.values())
        what = f"the {n_terms:,} terms of --spread-by in {len(rows):,} rows"
        self._table.remaining_budget.require(FIT_COPIES * BYTES_PER_CELL * len(rows) * n_terms, what)
        return make_terms(
            self._table,
            rows,
            numeric,
            factors,
            left_out_columns=np.arange(0),
            n_gaps=self._gaps_to_fill(missing, numeric),
            logged=frozenset(),
        )

    def _make_scale_factor(self, j: int, rows: np.ndarray) -> Factor:
        """Return the factor of a categorical column of --spread-by. It is an error if the column gives none."""
        table = self._table
        is_forced = j in self._roles.categorical
        result = make_factor(table.names[j], table.text(j).take(rows), table.number_format, is_forced)
        if not isinstance(result, Factor):
            raise InputError(
                f"--spread-by: {quote(table.names[j])} cannot set σ, as it is a {result.noun}. Leave it out."
            )
        return replace(result, has_reference_indicator=len(result.levels) > 2)

    def _left_out_warnings(self, choice: _ColumnChoice, dropped: DroppedRows) -> list[str]:
        """Return one warning for each reason for which columns were left out."""
        names_by_reason: dict[ExclusionReason, list[str]] = {}
        rows_without_response = self._rows[dropped.no_response]
        for reason, columns in choice.left_out.items():
            for j in sorted(columns):
                stated_reason = reason
                if reason == EMPTY and non_missing_mask(self._table, j, rows_without_response).any():
                    stated_reason = self._filled_elsewhere_reason(j, dropped)
                names_by_reason.setdefault(stated_reason, []).append(self._table.names[j])
        return [
            f"Left out {count(len(names), reason.noun)} ({examples(names)}){reason.advice}."
            for reason, names in names_by_reason.items()
        ]

    def _filled_elsewhere_reason(self, j: int, dropped: DroppedRows) -> ExclusionReason:
        """Return the reason to give for a column that has values only in rows without a response.

        It is an error if --of names that column outright.
        """
        name = self._table.names[j]
        # The advice to copy a value to other rows would be wrong for the times of a follow-up.
        may_be_follow_up = dropped.bias_warning or FOLLOW_UP_NAME.search(name)
        reason = FILLED_WITHOUT_RESPONSE if may_be_follow_up else FILLED_AT_BASELINE
        if self._roles.exposures.get(j):
            raise InputError(f"--of: cannot use {quote(name)}{reason.advice}.")
        return reason


def _holds_levels(table: Table, column: int) -> bool:
    """Whether a numeric column with unparsed cells is in fact categorical.

    It is not if it has a unit, or if those cells stand only in first rows that may belong to the header.
    """
    rows = table.data_rows()
    unparsed = table.unparsed[column].take(rows)
    if not unparsed.levels or column in table.units:
        return False
    last_unparsed_row = rows[unparsed.codes >= 0][-1]
    if table.may_be_header(last_unparsed_row + 1):
        return False
    return looks_categorical(table.numbers(column).numbers[rows], unparsed)
