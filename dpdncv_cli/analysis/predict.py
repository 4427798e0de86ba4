"""`predict`: one output row per input row, a chunk at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from dpdncv_cli.analysis.model import Model, fitted_values, geometry_for, residual_sheet
from dpdncv_cli.analysis.numerics import numerics
from dpdncv_cli.analysis.prepare import is_array
from dpdncv_cli.analysis.sheet import Sheet, row_sheet
from dpdncv_cli.checks import check_number
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.data import Rows, RowStream
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ReadOptions


class Predictions:
    """Iterate for the table's chunks. `warnings` is complete after that."""

    def __init__(
        self, data: Any, model: Model, read: ReadOptions, id: str | None = None, interval: float | None = None
    ) -> None:
        if interval is not None:
            check_number("interval", interval, 0, 1, strict=True)
            geometry_for(model, "--interval")
        self.model, self.interval = model, interval
        self.stream = stream_rows(data, model, read, id)

    @property
    def warnings(self) -> list[str]:
        return self.stream.warnings

    def __iter__(self) -> Iterator[Sheet]:
        for rows in self.stream:
            with numerics():
                sheet = row_sheet(rows.rows, rows.id_name, rows.ids, self._columns(rows))
            yield sheet

    def _columns(self, rows: Rows) -> Sheet:
        prediction = fitted_values(self.model, rows.X)
        columns = {"prediction": prediction}
        if self.interval is not None:
            margin = prediction_margin(self.model, rows.X, self.interval)
            columns |= {"lower": prediction - margin, "upper": prediction + margin}
        if rows.y is not None:
            residuals = residual_sheet(self.model, rows.y, prediction)
            columns |= {"residual": residuals["residual"], "weight": residuals["weight"]}
        return columns


def stream_rows(data: Any, model: Model, read: ReadOptions, id: str | None = None) -> RowStream:
    """The model's terms from new data. An array has no names, so it must have the columns of the fit."""
    details = model._details
    if not is_array(data):
        return RowStream(data, details.features, read, response=model.response, id=id)
    array, features, width = np.asarray(data), details.features, details.array_width or details.width
    if array.ndim == 1:
        array = array[:, None] if width == 1 else array[None]
    if array.ndim != 2 or array.shape[1] != width:
        raise InputError(f"The model was fitted to {width} columns, but the array has shape {np.shape(data)}.")
    if details.array_width is None:
        if any(feature.level is not None for feature in features):
            raise InputError("The model has indicators of named columns, so give a DataFrame or a file.")
        features = [replace(f, column=f"x{j + 1}") for f, j in zip(features, details.positions, strict=True)]
    return RowStream(array, features, read)


def prediction_margin(model: Model, X: Floats, level: float) -> Floats:
    """Half the width of an interval for a new clean row: its error, and the uncertainty of the fit.

    The error law's quantile is widened as Student's t widens the normal's, and σ as for its lost degrees
    of freedom.
    """
    geometry, q = geometry_for(model, "--interval"), (1 + level) / 2
    A = geometry.design(X)
    quantile = model._loss.density.quantile(q) * stdtrit(geometry.df, q) / ndtri(q)
    return quantile * model.sigma * np.sqrt(1 + len(A) / geometry.df + geometry.fitted_variance(A))


def predict_values(model: Model, data: Any) -> Floats:
    predictions = Predictions(data, model, ReadOptions())
    values = np.concatenate([chunk["prediction"] for chunk in predictions])
    for warning in predictions.warnings:
        warnings.warn(warning, stacklevel=3)
    return values
