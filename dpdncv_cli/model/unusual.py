"""Which new rows are unlike the fitted ones, and in which columns; and the gate of --max-unusual."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dpdncv_cli.core.arrays import Floats, Mask
from dpdncv_cli.core.cells.model import Cells
from dpdncv_cli.core.inference.sandwich import Sandwich, mahalanobis_cutoff
from dpdncv_cli.data.column_formats import DAYS
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.design import Chunk
from dpdncv_cli.design.cell_repair import CellRepairer
from dpdncv_cli.errors import DpdncvError
from dpdncv_cli.model.data import Details, ModelData, standardised_terms
from dpdncv_cli.phrases import count, examples

# A model without a training domain calls a row unusual from so many times the sandwich's cutoff for its distance.
# Real columns have longer tails than the normal distribution that the cutoff is for.
LEGACY_DISTANCE_MARGIN = 1.5
# A repair that moves a prediction by under this share of a row's deviation does not make the row unusual.
NEGLIGIBLE_REPAIR_SHIFT = 0.25


class UnusualRows:
    """Marks the unusual rows of each chunk in turn, and counts them."""

    def __init__(self, model: ModelData, repairer: CellRepairer, max_share: float | None) -> None:
        """`max_share` is that of --max-unusual. Without it, columns may be fixed on purpose, as in a grid."""
        self._model = model
        self._repairer = repairer
        self._max_share = max_share
        self._n_rows = 0
        self._n_unusual = 0
        self._n_held = 0
        self._n_by_column: Counter[str] = Counter()
        self._broken_columns: dict[str, dict[str, None]] = {"Stuck at one value": {}, "Emptied": {}}

    def mark(self, rows: Chunk, imputed_cells: Cells, competing_X: Floats, is_held: Mask) -> ResultTable:
        """The columns `unusual` and `unusual_in`: whether each row is unlike the fitted ones, and in which columns.

        A row is unusual if its prediction `is_held` at a limit; if a cell is outside the training domain, shifted,
        unreadable, materially repaired or in a broken column; or if it has a new level or a new pair of levels.

        An older model has only its sandwich to tell by. If it has not even that, the columns are empty.
        """
        details = self._model.details
        n = len(rows.row_numbers)
        if details.domain:
            is_unusual = is_held.copy()
            is_unusual_cell = details.domain.unusual_cells(rows.X) | self._repairer.shifted_cells(rows.X)
            is_unusual_cell |= self._cells_of_broken_columns(rows)
            unexplained = np.flatnonzero(is_held & ~is_unusual_cell.any(axis=1))
            if len(unexplained) and details.features:
                slopes = np.array(list(self._model.coefficients.values()))[: len(details.features)]
                largest = np.abs((rows.X[unexplained] - details.domain.centre) * slopes).argmax(axis=1)
                is_unusual_cell[unexplained, largest] = True
        elif details.sandwich:
            is_unusual, is_unusual_cell = _distant_rows_and_cells(self._model, details.sandwich, rows.X)
        else:
            return {"unusual": [None] * n, "unusual_in": [None] * n}
        repairs = _material_repairs(self._model, imputed_cells)
        is_unusual_cell[repairs.rows, repairs.cols] = True
        for row_number, k in rows.unparsed:
            is_unusual_cell[row_number - rows.row_numbers[0], k] = True

        if details.competing and details.competing.details.domain:
            is_unusual_cell = np.hstack([is_unusual_cell, details.competing.details.domain.unusual_cells(competing_X)])
        columns_of_row = _unusual_columns_by_row(details, rows, is_unusual_cell)
        is_unusual[list(columns_of_row)] = True
        for columns in columns_of_row.values():
            self._n_by_column.update(columns)
        self._n_rows += n
        self._n_unusual += int(is_unusual.sum())
        self._n_held += int(is_held.sum())
        return {"unusual": is_unusual, "unusual_in": ["; ".join(columns_of_row.get(i, ())) for i in range(n)]}

    def _cells_of_broken_columns(self, rows: Chunk) -> Mask:
        """Under a gate, the cells of the columns that have stuck at one value or emptied. One date is not stuck."""
        details = self._model.details
        if self._max_share is None or details.domain is None or details.domain.shares is None or not len(rows.X):
            return np.zeros(rows.X.shape, dtype=bool)
        values = rows.values_as_read()
        for k, feature in enumerate(details.features):
            if feature.level is not None:
                values[:, k] = rows.level_codes[feature.column]
        is_stuck, is_emptied = details.domain.stuck_and_emptied_cells(values, self._model.n)
        is_stuck[:, [feature.unit == DAYS and not feature.is_gap for feature in details.features]] = False
        is_gap_term = np.array([feature.is_gap for feature in details.features], dtype=bool)
        is_emptied |= is_stuck & is_gap_term & (rows.X == 1)
        is_stuck &= ~is_gap_term
        for columns, is_broken in zip(self._broken_columns.values(), (is_stuck, is_emptied), strict=True):
            columns |= dict.fromkeys(details.features[k].column for k in np.flatnonzero(is_broken.any(axis=0)))
        return is_stuck | is_emptied

    @property
    def warnings(self) -> list[str]:
        """The warnings about the unusual rows so far."""
        warnings = []
        if self._n_unusual:
            warnings.append(
                f"{self._describe_count()}: far from the rows that were fitted, where a prediction may be much worse "
                f"than its interval says.{self._describe_broken_columns()}"
            )
        if self._n_held:
            warnings.append(
                f"The prediction of {count(self._n_held, 'row')} would lie far beyond all that were fitted, and was "
                "held at the model's limit."
            )
        return warnings

    def check_gate(self) -> None:
        """Raise `DpdncvError` if there is a gate, and too many of all the rows are unusual or there is none."""
        if self._max_share is None:
            return
        if not self._n_rows:
            raise DpdncvError("The data has no rows, which fails --max-unusual, so nothing was written.")
        if self._n_unusual > self._max_share * self._n_rows:
            raise DpdncvError(
                f"{self._describe_count()}, which is over --max-unusual, so nothing was written."
                f"{self._describe_broken_columns()}"
            )

    def _describe_count(self) -> str:
        """The clause that says how many rows are unusual, and in which columns most often."""
        verb = "is" if self._n_unusual == 1 else "are"
        clause = f"{self._n_unusual:,} of {count(self._n_rows, 'row')} {verb} unusual"
        if self._n_by_column:
            clause += f", in {examples([name for name, _ in self._n_by_column.most_common()])}"
        return clause

    def _describe_broken_columns(self) -> str:
        """The sentences, each after a space, that name any columns that have stuck or emptied."""
        return "".join(f" {fault}: {examples(list(names))}." for fault, names in self._broken_columns.items() if names)


def _distant_rows_and_cells(model: ModelData, sandwich: Sandwich, X: Floats) -> tuple[Mask, Mask]:
    """The rows of X at a large Mahalanobis distance, (n,), and the most extreme cell of each of those, (n, k)."""
    terms = standardised_terms(model, X, "")
    max_distance = LEGACY_DISTANCE_MARGIN * mahalanobis_cutoff(len(sandwich.centre), model.n)
    is_distant = sandwich.mahalanobis_distance(terms) > max_distance
    first_feature = int(sandwich.has_intercept)
    sizes = np.abs(terms[first_feature : first_feature + X.shape[1]].T)
    is_largest = sizes == sizes.max(axis=1, keepdims=True, initial=0)
    return is_distant, is_distant[:, None] & is_largest


def _material_repairs(model: ModelData, imputed_cells: Cells) -> Cells:
    """The imputed cells that had a value, and whose repair moves the prediction by more than is negligible.

    The move is the cell's slope times its change, without any curves or products.
    """
    replaced = imputed_cells.without_missing()
    coefs = np.array(list(model.coefficients.values()))
    shifts = np.abs(coefs[replaced.cols] * (replaced.values - replaced.imputed))
    return replaced.take(shifts > NEGLIGIBLE_REPAIR_SHIFT * model.details.fitted_response.typical_sd)


def _unusual_columns_by_row(details: Details, rows: Chunk, is_unusual_cell: Mask) -> dict[int, list[str]]:
    """For each row that has any, the columns in which it has an unusual cell, a new level or a new pair of levels."""
    features = [*details.features, *details.competing_features]
    marks = [(features[k].column, is_unusual_cell[:, k]) for k in np.flatnonzero(is_unusual_cell.any(axis=0))]
    marks += [(column, codes < 0) for column, codes in rows.level_codes.items()]
    marks += _rows_in_empty_pairs(details, rows)
    columns_of_row: dict[int, dict[str, None]] = {}  # the inner dicts are sets that keep their order
    for column, is_marked in marks:
        for i in np.flatnonzero(is_marked).tolist():
            columns_of_row.setdefault(i, {})[column] = None
    return {i: list(columns) for i, columns in columns_of_row.items()}


def _rows_in_empty_pairs(details: Details, rows: Chunk) -> Iterator[tuple[str, Mask]]:
    """Each crossed column, with the rows whose pair of levels no fitted row had."""
    level_codes = {}
    for feature in details.features:
        if feature.levels:
            level_codes[feature.column] = {level: code for code, level in enumerate(feature.levels)}
    # A pair of codes is held as one complex number, so that `np.isin` can look for it.
    empty_codes: dict[tuple[str, str], list[complex]] = {}
    for (column_a, level_a), (column_b, level_b) in details.empty_pairs:
        pair = complex(level_codes[column_a][level_a], level_codes[column_b][level_b])
        empty_codes.setdefault((column_a, column_b), []).append(pair)
    for (column_a, column_b), pairs in empty_codes.items():
        is_in_empty_pair = np.isin(rows.level_codes[column_a] + 1j * rows.level_codes[column_b], pairs)
        yield column_a, is_in_empty_pair
        yield column_b, is_in_empty_pair
