"""Predictions for new data: one output row per input row, a chunk at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.cells.model import Cells
from dpdncv_cli.data.result_table import ResultTable, concat_tables, per_row_table, unique_column_name
from dpdncv_cli.design import Chunk
from dpdncv_cli.design.cell_repair import format_cell_value, make_cell_table
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.chances import (
    chance_columns,
    equation_uncertainties,
    has_chance_intervals,
    no_chance_interval_reason,
)
from dpdncv_cli.model.data import (
    ModelData,
    imputation_variance,
    limited_linear_predictor,
    standardised_terms,
)
from dpdncv_cli.model.new_rows import RowLabels, competing_columns, observed_from_chunk, stream_rows
from dpdncv_cli.model.unusual import UnusualRows
from dpdncv_cli.options import CellRule, ReadOptions
from dpdncv_cli.phrases import count, quote
from dpdncv_cli.responses.estimate import IntervalInputs
from dpdncv_cli.responses.observed import ABSORBED, COMPETING_ETA, Observed
from dpdncv_cli.tasks.numerics import numerics

# No row's η is more uncertain than this share of the distance between its limits.
MAX_ETA_SD_SHARE = 0.25


class PredictedChunk(NamedTuple):
    """A chunk of new rows with its predictions."""

    rows: Chunk
    observed: Observed
    eta: Floats
    columns: ResultTable
    """The columns of the table of predictions, without the rows' labels and the carried columns."""


class Predictions:
    """The table of predictions for new data. Iterate for its chunks; `warnings` and `cell_table` are complete after."""

    def __init__(
        self,
        data: Any,
        model: ModelData,
        read: ReadOptions,
        id: str | None = None,
        interval: float | None = None,
        *,
        with_noise: bool = True,
        cells: CellRule | None = None,
        lists_cells: bool = False,
        carry: Sequence[str] | None = None,
        max_unusual: float | None = None,
        at: Mapping[str, float] | None = None,
    ) -> None:
        """Prepare to read the data. See `stream_rows` for the parameters that it shares.

        `interval` is the level of the prediction intervals, if any. Without `with_noise`, only the prediction is worked
        out. Iteration ends in an error if over the share `max_unusual` of the rows are unusual. `at` has the times at
        which to give the survival and the risk, each by the name for its columns.
        """
        self.model = model
        self.interval = interval
        self.stream = stream_rows(
            data, model, read, id=id, with_noise=with_noise, cells=cells, lists_cells=lists_cells, carry=carry
        )
        self.carried_names: dict[str, str] = {}
        """The name in the table of each column that is carried."""
        self._with_noise = with_noise
        self._lists_cells = lists_cells
        self._unusual_rows = UnusualRows(model, self.stream.repairer, max_unusual)
        self._survival_times = at or {}
        self._absent_column_warnings: list[str] = []
        self._cell_tables: list[ResultTable] = []
        self._n_rows_without_risk = 0

    @property
    def warnings(self) -> list[str]:
        """The warnings about the chunks so far: of their reading, of absent columns, and of unusual rows."""
        found = self.stream.warnings + self._absent_column_warnings
        if self._n_rows_without_risk:
            rows = count(self._n_rows_without_risk, "row")
            found.append(f"No risk for {rows} with missing values in columns that the competing endings depend on.")
        if self.interval and self._survival_times and not has_chance_intervals(self.model):
            found.append(f"The chances of --at have no bounds. {no_chance_interval_reason(self.model)}")
        return found + self._unusual_rows.warnings

    @property
    def cell_table(self) -> ResultTable:
        """The outlying and imputed cells of all chunks. If one chunk's values are text, all are."""
        if any(isinstance(table["value"], list) for table in self._cell_tables):
            for table in self._cell_tables:
                table["value"] = [_as_text(value) for value in table["value"]]
        return concat_tables(self._cell_tables)

    def __iter__(self) -> Iterator[ResultTable]:
        """The table of each chunk, with the rows' labels first and the carried columns last."""
        for predicted in self.chunks():
            rows = predicted.rows
            table = per_row_table(rows.row_numbers, rows.id_name, rows.ids, predicted.columns)
            for name, cells in rows.carried.items():
                if name not in self.carried_names:
                    self.carried_names[name] = unique_column_name(name, table)
                table[self.carried_names[name]] = cells
            yield table
        self._unusual_rows.check_gate()

    def chunks(self) -> Iterator[PredictedChunk]:
        """Read and predict each chunk of the data in turn."""
        for rows in self.stream:
            with numerics():
                predicted = self._predict_chunk(rows)
            if self._lists_cells:
                self._cell_tables.append(self._cell_table_of(rows))
            yield predicted

    def _predict_chunk(self, rows: Chunk) -> PredictedChunk:
        """The predictions for one chunk, with any intervals, residuals and marks of unusual rows."""
        forecaster = self.model.details.forecaster
        observed, level_variance = self._with_absorbed_effects(self._observed_in(rows), rows)
        # The flagged cells were imputed only if the stream repairs them.
        imputed_cells = rows.flagged_cells.take(np.full(len(rows.flagged_cells), self.stream.repairs_cells))
        interval = self._interval_inputs(rows, imputed_cells, level_variance)
        eta, is_held = limited_linear_predictor(self.model, rows.X)
        columns = forecaster.predictions(observed, eta, interval, rows.y is not None)
        if not self._with_noise:
            return PredictedChunk(rows, observed, eta, columns)

        competing = self.model.details.competing
        competing_X = competing_columns(self.model, self.stream, rows)
        if competing:
            competing_eta, is_competing_held = limited_linear_predictor(competing, competing_X)
            is_held |= is_competing_held
            observed = replace(observed, auxiliary=observed.auxiliary | {COMPETING_ETA: competing_eta})
            self._n_rows_without_risk += int(np.count_nonzero(np.isnan(competing_eta) & ~np.isnan(eta)))
        columns |= self._unusual_rows.mark(rows, imputed_cells, competing_X, is_held)
        columns |= forecaster.extra_prediction_columns(observed, eta)
        if self._survival_times:
            uncertainties = []
            if interval and has_chance_intervals(self.model):
                uncertainties = equation_uncertainties(self.model, rows.X, competing_X, interval.imputation_variance)
            columns |= chance_columns(self.model, observed, eta, self._survival_times, self.interval, uncertainties)
        return PredictedChunk(rows, observed, eta, columns)

    def _observed_in(self, rows: Chunk) -> Observed:
        """The chunk's response and auxiliary columns, with defaults for the columns that the data lacks."""
        if self.interval:
            needed_by = "--interval"
        elif rows.y is not None:
            needed_by = ""  # only the residuals need each row's whole distribution
        else:
            needed_by = None
        self._absent_column_warnings = []  # every chunk gives the same ones
        observed = observed_from_chunk(self.model, self.stream, rows)
        return self.model.details.forecaster.fill_absent_columns(
            observed, self.stream.absent_columns, needed_by, self._absent_column_warnings
        )

    def _with_absorbed_effects(self, observed: Observed, rows: Chunk) -> tuple[Observed, Floats | float]:
        """`observed` with what the absorbed levels add to each row's linear predictor, and the variance of that.

        Where the data lacks an optional factor, every row counts as being of a new level.
        """
        details = self.model.details
        if not details.absorbed:
            return observed, 0.0
        by_factor = []
        for factor in details.absorbed:
            if factor.column not in rows.level_codes and not factor.is_optional:
                raise InputError(
                    f"The data lacks {quote(factor.column)}, whose levels the model absorbed. Add that column."
                )
            codes = rows.level_codes.setdefault(factor.column, np.full(len(rows.row_numbers), -1))
            by_factor.append(factor.effects_and_variances(codes, details.fitted_response.typical_sd))
        effects, variances = np.sum(by_factor, axis=0)
        return replace(observed, auxiliary=observed.auxiliary | {ABSORBED: effects}), variances

    def _interval_inputs(
        self, rows: Chunk, imputed_cells: Cells, level_variance: Floats | float
    ) -> IntervalInputs | None:
        """The variances that the chunk's prediction intervals must allow for, or None if no interval is asked for.

        They are that of the fitted linear predictor, if the sandwich gives it, and the sum of those that the imputed
        cells and the absorbed levels' effects add.
        """
        if not self.interval:
            return None
        model = self.model
        eta_variance = None
        # With absorbed levels the sandwich is for columns that were demeaned, as those of new rows are not.
        if model.details.sandwich and not model.details.absorbed:
            eta_variance = model.details.sandwich.fitted_variance(standardised_terms(model, rows.X, ""))
            if model.details.eta_limits:
                low, high = model.details.eta_limits
                max_sd = MAX_ETA_SD_SHARE * (high - low) / model.details.fitted_response.eta_unit
                eta_variance = np.minimum(eta_variance, max_sd * max_sd)
        other_variance = imputation_variance(model, rows.X, imputed_cells) + level_variance
        return IntervalInputs(
            level=self.interval, eta_variance=eta_variance, df=model.freedom, imputation_variance=other_variance
        )

    def _cell_table_of(self, rows: Chunk) -> ResultTable:
        """The table of one chunk's flagged cells."""
        features = self.model.details.features
        columns = [feature.column for feature in features]
        is_logged = np.array([feature.log for feature in features], dtype=bool)
        labels = RowLabels(rows.row_numbers, rows.id_name, rows.ids)
        return make_cell_table(rows.flagged_cells, columns, is_logged, labels, rows.unparsed, self.stream.repairs_cells)


def _as_text(value: Any) -> str | None:
    """A cell's value as text. None stays."""
    if value is None or isinstance(value, str):
        return value
    return format_cell_value(value)


def predict_values(model: ModelData, data: Any) -> Floats:
    """The prediction alone for each row of the data. Warnings are issued through Python's `warnings`."""
    predictions = Predictions(data, model, ReadOptions(), with_noise=False)
    values = np.concatenate([chunk["prediction"] for chunk in predictions])
    for warning in predictions.warnings:
        warnings.warn(warning, stacklevel=3)
    return values
