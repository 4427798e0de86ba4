"""Encode a chunk of new data as the terms of a fitted model, and count what goes wrong for the warnings.

A `Feature` says how to make one term from a column: as it is, as its log, or as the indicator of one level.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.cells.model import Cells
from dpdncv_cli.data.cells import MISSING_LEVEL
from dpdncv_cli.data.column_formats import TableFormat
from dpdncv_cli.data.feature import Feature
from dpdncv_cli.data.levels import match_levels, match_value_labels
from dpdncv_cli.data.stored import slice_if_consecutive
from dpdncv_cli.data.table import Table, invalid_number_mask
from dpdncv_cli.data.text import TextColumn
from dpdncv_cli.design.cell_repair import CellRepairer
from dpdncv_cli.phrases import EXAMPLES, count, examples, quote

# If more than this share of a column's cells are no numbers, they are a way of writing, and not typing errors.
MAX_TYPO_SHARE = 0.5


class EncodedChunk(NamedTuple):
    """The terms of a chunk of n rows."""

    values: np.ndarray
    """(n, features + extras). NaN where a value is missing and has no fill, or where the input lacks the column."""
    level_codes: dict[str, np.ndarray]
    """For each categorical column, by name: each row's position among the fit's levels, or -1 for an unseen level."""
    flagged_cells: Cells
    """The bad cells of the features and, if cells are repaired, their missing values."""
    unparsed: dict[tuple[int, int], str]
    """The text of the repaired cells that were no numbers, by the input's row number and the feature."""
    is_gap: np.ndarray
    """(n, features): the cells that had no usable number before any was filled or repaired."""


@dataclass
class _Tally:
    """How many rows had one kind of problem, and in which columns."""

    n_rows: int = 0
    columns: list[str] = field(default_factory=list)
    example_levels: list[str] = field(default_factory=list)
    """The first few levels that caused it, if it is a problem of levels."""

    def add(self, is_affected: np.ndarray, names: list[str]) -> None:
        """Count the rows and record the columns that have a cell in the mask `is_affected`, (n, len(names))."""
        self.n_rows += int(is_affected.any(axis=1).sum())
        affected_names = [names[k] for k in np.flatnonzero(is_affected.any(axis=0))]
        self.columns = list(dict.fromkeys(self.columns + affected_names))


@dataclass
class _Problems:
    """The tallies of all that went wrong in the chunks so far."""

    missing: _Tally = field(default_factory=_Tally)
    """Missing values that could not be filled, so that the row has no prediction."""
    no_log: _Tally = field(default_factory=_Tally)
    """Values of a logged column that are not positive."""
    filled: _Tally = field(default_factory=_Tally)
    """Missing values that were filled with the fit's median."""
    repaired: _Tally = field(default_factory=_Tally)
    """Bad or missing cells that cell repair replaced."""
    respelled: _Tally = field(default_factory=_Tally)
    """Levels that match a level of the fit only loosely, as in another letter case."""
    unseen_levels: _Tally = field(default_factory=_Tally)
    """Levels that the fit did not have, in a column that is not absorbed."""
    unseen_absorbed_levels: _Tally = field(default_factory=_Tally)
    """Levels that the fit did not have, in an absorbed column."""
    bad_responses: _Tally = field(default_factory=_Tally)
    """Cells of the response or its event that cannot be read."""
    example_spellings: dict[str, str] = field(default_factory=dict)
    """The fit's level for each of the first few respelled ones."""


class ChunkEncoder:
    """Encodes the chunks of one input in turn, and keeps count of their problems."""

    def __init__(
        self,
        features: list[Feature],
        extras: list[Feature],
        absorbed_names: set[str],
        repairer: CellRepairer,
        table_format: TableFormat | None,
        date_order: str | None,
    ) -> None:
        """Prepare to encode the `features`, which a prediction needs, and then the `extras`, which are optional.

        `absorbed_names` are the columns whose levels the fit absorbed. `table_format` is how the fit's table was
        written, if the model knows, and `date_order` is --date-order.
        """
        self._all_features = features + extras
        self._n_features = len(features)
        self._column_names = [feature.column for feature in self._all_features]
        self._absorbed_names = absorbed_names
        self._repairer = repairer
        self._table_format = table_format
        self._date_order = date_order
        self._problems = _Problems()

    def encode(self, table: Table, columns: dict[str, int], helper_columns: dict[str, int]) -> EncodedChunk:
        """Return the features and the extras of a chunk, with bad cells repaired and gaps filled if the model does so.

        `columns` and `helper_columns` give the table's position for each name of a column that it has: those of the
        features and extras, and those that only help to repair cells.
        """
        data_rows = table.data_rows()
        row_selection = slice_if_consecutive(data_rows)
        rows_to_read = data_rows if table.non_data_rows else None  # None reads all rows, without a copy
        X = np.full((table.n_rows, len(self._all_features)), np.nan, order="F")
        has_no_log = np.zeros(X.shape, dtype=bool, order="F")
        level_codes: dict[str, np.ndarray] = {}
        unparsed: dict[tuple[int, int], str] = {}

        for k, feature in enumerate(self._all_features):
            name = feature.column
            if name not in columns:
                continue
            j = columns[name]
            if feature.level is not None:
                levels = feature.levels if feature.level in feature.levels else (*feature.levels, feature.level)
                if name not in level_codes:  # the indicators of one column share its codes
                    level_codes[name] = np.zeros(table.n_rows, dtype=np.intp)
                    level_codes[name][row_selection] = self._read_level_codes(table, j, rows_to_read, name, levels)
                X[row_selection, k] = feature.indicator(level_codes[name][row_selection])
                continue
            if feature.is_gap:
                X[row_selection, k] = np.isnan(table.numbers(j).numbers[row_selection])
                continue
            is_repairable = self._repairer.repairs and k < self._n_features
            if is_repairable and table.has_typos(j, MAX_TYPO_SHARE):
                X[row_selection, k] = table.numbers(j).numbers[row_selection]
                unparsed |= _unparsed_texts(table, j, k)
            else:
                X[row_selection, k] = table.checked_numbers(j, rows_to_read)
            if feature.log:
                has_no_log[:, k] = X[:, k] <= 0
                X[:, k] = np.log(np.where(has_no_log[:, k], np.nan, X[:, k]))

        self._count_unseen_levels(level_codes)
        is_non_data_row = np.isin(np.arange(table.n_rows), table.non_data_rows)
        is_gap = np.isnan(X[:, : self._n_features])
        flagged_cells = self._repair_cells(X, self._read_helpers(table, helper_columns), is_non_data_row)
        self._fill_missing(X, has_no_log, is_non_data_row, columns)
        return EncodedChunk(X, level_codes, flagged_cells, unparsed, is_gap)

    def read_response(self, table: Table, j: int, value_by_label: Mapping[str, float]) -> np.ndarray:
        """Return the response or event in column `j` as numbers: the values of its labels, if the fit had labels.

        A prediction does not need the response, so a bad cell is no error. It is counted, and becomes NaN.
        """
        if j in table.unsupported_columns:
            return np.full(table.n_rows, np.nan)
        if value_by_label:
            known_labels = (MISSING_LEVEL, *value_by_label)
            known_values = np.array([np.nan, *value_by_label.values()])
            code_by_level, text = self._match_known_levels(table, j, table.text(j), known_labels)
            codes = np.array(code_by_level, dtype=np.intp)[text.codes]
            numbers = known_values[codes]
            is_bad = codes < 0
        else:
            numbers, unparsed = table.numbers(j)
            is_bad = invalid_number_mask(numbers, unparsed)
        is_bad[table.non_data_rows] = False
        self._problems.bad_responses.add(is_bad[:, None], [table.names[j]])
        return np.where(is_bad, np.nan, numbers)

    def warnings(self, valid_response: str) -> list[str]:
        """Return a warning for each kind of problem so far. `valid_response` says what a response must be."""
        problems = self._problems
        templates = (
            (problems.missing, "No prediction for {rows} with missing values in {columns}."),
            (problems.no_log, "No prediction for {rows} with values that have no log in {columns}."),
            (problems.filled, "Filled missing values in {rows} with the model's median, in {columns}."),
            (problems.repaired, "Guessed bad or missing cells in {rows}, in {columns}; --cells-out lists them."),
            (problems.respelled, "Matched levels that the fit spelled otherwise, in {rows} of {columns}: {spellings}."),
            (problems.unseen_levels, "Used the reference level for {rows} with unseen levels in {columns}: {levels}."),
            (
                problems.unseen_absorbed_levels,
                "Used the mean of the levels for {rows} with unseen ones in {columns}: {levels}.",
            ),
            (problems.bad_responses, "Took the response {columns} as missing in {rows} where it is not {valid}."),
        )
        spellings = ", ".join(f"{quote(new)} as {quote(fitted)}" for new, fitted in problems.example_spellings.items())
        warnings = []
        for tally, template in templates:
            if tally.n_rows:
                warning = template.format(
                    rows=count(tally.n_rows, "row"),
                    columns=examples(tally.columns),
                    levels=examples(tally.example_levels),
                    spellings=spellings,
                    valid=valid_response,
                )
                warnings.append(warning)
        return warnings

    def _match_known_levels(
        self, table: Table, j: int, text: TextColumn, known_levels: Sequence[str]
    ) -> tuple[list[int], TextColumn]:
        """Match the `text` of column `j` to the fit's levels, and count the rows that match only loosely.

        Return each level's position among the `known_levels`, or -1; and the text with those levels, normalised.
        """
        name = table.names[j]
        fitted_format = self._table_format.column_format(name) if self._table_format else None
        text = match_value_labels(text, known_levels, table, j, fitted_format)
        text = text.as_factor_keeping(set(known_levels), table.number_format)
        matches = match_levels(text.levels, known_levels, table.number_format, self._table_format, self._date_order)

        is_respelled_level = np.isin(text.levels, list(matches.respelled))
        self._problems.respelled.add(is_respelled_level[text.codes, None], [name])
        spellings = self._problems.example_spellings | matches.respelled
        self._problems.example_spellings = dict(islice(spellings.items(), EXAMPLES))
        return matches.codes, text

    def _read_level_codes(
        self, table: Table, j: int, rows: np.ndarray | None, name: str, known_levels: tuple[str, ...]
    ) -> np.ndarray:
        """Return each cell's position among the `known_levels`, or -1, for some `rows` of column `j` or for all.

        Examples of the unseen levels are kept. `name` is what the model calls the column.
        """
        text = table.text(j) if rows is None else table.text(j).take(rows)
        code_by_level, text = self._match_known_levels(table, j, text, known_levels)
        unseen = (level for level, code in zip(text.levels, code_by_level, strict=True) if code < 0)
        tally = self._problems.unseen_absorbed_levels if name in self._absorbed_names else self._problems.unseen_levels
        distinct_examples = dict.fromkeys([*tally.example_levels, *islice(unseen, EXAMPLES)])
        tally.example_levels = list(distinct_examples)[:EXAMPLES]
        return np.array(code_by_level, dtype=np.intp)[text.codes]

    def _count_unseen_levels(self, level_codes: dict[str, np.ndarray]) -> None:
        """Count the rows that have an unseen level, separately for the absorbed columns and for the others."""
        for tally, names in (
            (self._problems.unseen_levels, sorted(level_codes.keys() - self._absorbed_names)),
            (self._problems.unseen_absorbed_levels, sorted(level_codes.keys() & self._absorbed_names)),
        ):
            if names:
                is_unseen = np.column_stack([level_codes[name] < 0 for name in names])
                tally.add(is_unseen, names)

    def _read_helpers(self, table: Table, helper_columns: dict[str, int]) -> np.ndarray:
        """Return the values of the columns that only help to repair cells: (n, number of helpers).

        No prediction needs a helper, so one that is absent or unreadable, or has no log, is NaN and no error.
        """
        helpers = self._repairer.helpers
        values = np.full((table.n_rows, len(helpers)), np.nan)
        for k, helper in enumerate(helpers):
            j = helper_columns.get(helper.column)
            if j is None or j in table.unsupported_columns:
                continue
            numbers = table.numbers(j).numbers
            if helper.log:
                numbers = np.log(np.where(numbers > 0, numbers, np.nan))
            values[:, k] = numbers
        return values

    def _repair_cells(self, X: np.ndarray, helper_values: np.ndarray, is_non_data_row: np.ndarray) -> Cells:
        """Return the cells of the features in X that the repairer flags. If it replaces them, in place, count them."""
        cells = self._repairer(X[:, : self._n_features], helper_values, is_non_data_row)
        if self._repairer.repairs:
            is_repaired = np.zeros(X.shape, dtype=bool)
            is_repaired[cells.rows, cells.cols] = True
            self._problems.repaired.add(is_repaired, self._column_names)
        return cells

    def _fill_missing(
        self, X: np.ndarray, has_no_log: np.ndarray, is_non_data_row: np.ndarray, columns: dict[str, int]
    ) -> None:
        """Fill the NaN of X with the fit's medians, where the model has them, and count what is and is not filled.

        The cells of the mask `has_no_log` stay NaN, and so do the extras whose column is not among `columns`.
        """
        is_missing = np.isnan(X) & ~is_non_data_row[:, None]
        if not is_missing.any():
            return
        self._problems.no_log.add(has_no_log & is_missing, self._column_names)
        is_missing &= ~has_no_log

        fills = np.array(
            [feature.fill if feature.column in columns else None for feature in self._all_features], dtype=np.float64
        )  # None becomes NaN
        np.copyto(X, fills, where=is_missing)
        has_fill = ~np.isnan(fills)
        is_required = np.arange(len(self._all_features)) < self._n_features
        self._problems.filled.add(is_missing & has_fill, self._column_names)
        self._problems.missing.add(is_missing & ~has_fill & is_required, self._column_names)


def _unparsed_texts(table: Table, j: int, k: int) -> dict[tuple[int, int], str]:
    """Return the text of the cells of column `j` that are no numbers, by the input's row number and the feature `k`."""
    unparsed = table.numbers(j).unparsed
    if unparsed is None:
        return {}
    return {(row_number, k): text for row_number, text in enumerate(unparsed.strings(), table.first_row) if text}
