"""Predictions for new data: one output row per input row, a chunk at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.inference.intervals import interval_quantile
from dpdncv_cli.core.inference.sandwich import distance_cutoff
from dpdncv_cli.data import positional_array
from dpdncv_cli.data.sheet import Sheet, row_sheet
from dpdncv_cli.design import Chunk, RowStream
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import (
    ModelData,
    Scales,
    fitted_scale,
    fitted_values,
    standardised_terms,
    typical_sigma,
)
from dpdncv_cli.model.discrete import Linked, check_sides
from dpdncv_cli.model.tables import residual_sheet
from dpdncv_cli.options import ReadOptions
from dpdncv_cli.phrases import count, examples, quote
from dpdncv_cli.tasks.numerics import numerics

# Real columns have longer tails than the normal law that the geometry's cutoff is for.
OLDER_MARGIN = 1.5


class Predictions:
    """Iterate for the table's chunks. `warnings` is complete after that."""

    def __init__(
        self,
        data: Any,
        model: ModelData,
        read: ReadOptions,
        id: str | None = None,
        interval: float | None = None,
        *,
        with_noise: bool = True,
    ) -> None:
        """Without `with_noise`, only the prediction is worked out."""
        self._with_noise = with_noise
        self.model, self.interval = model, interval
        self.stream = stream_rows(data, model, read, id, with_noise=with_noise)
        self._needs_sigma = False
        self._lacks: list[str] = []
        self._counted = self._unusual = 0

    @property
    def warnings(self) -> list[str]:
        far = (
            f"{self._unusual:,} of {count(self._counted, 'row')} {'is' if self._unusual == 1 else 'are'} unusual: far "
            "from the rows that were fitted, where a prediction may be much worse than its interval says."
        )
        weights = weight_warnings(self.model, self.stream) if self._needs_sigma else []
        return self.stream.warnings + self._lacks + weights + [far] * bool(self._unusual)

    def __iter__(self) -> Iterator[Sheet]:
        for rows in self.stream:
            with numerics():
                columns = self._columns(rows) | (self._marks(rows) if self._with_noise else {})
            yield row_sheet(rows.rows, rows.id_name, rows.ids, columns)

    def _marks(self, rows: Chunk) -> Sheet:
        """An older model has only its geometry to go by, or nothing."""
        model, details = self.model, self.model.details
        if details.domain:
            far = details.domain.outside(rows.X)
        elif sandwich := details.sandwich:
            limit = OLDER_MARGIN * distance_cutoff(len(sandwich.centre), model.n)
            far = sandwich.distance(standardised_terms(model, rows.X, "")) > limit
        else:
            return {"unusual": [None] * len(rows.rows)}
        self._counted, self._unusual = self._counted + len(far), self._unusual + int((far | rows.unseen).sum())
        return {"unusual": far | rows.unseen}

    def _columns(self, rows: Chunk) -> Sheet:
        if self.model.details.link:
            self._lacks = check_sides(self.model, self.stream, rows.y is not None)
            return Linked.of(self.model, rows.X, rows.y, rows.extras).predictions(rows.y is not None, self.interval)
        model, fitted = self.model, fitted_values(self.model, rows.X)
        original = np.exp if model.details.log_response else np.asarray
        columns = {"prediction": original(fitted)}
        self._needs_sigma = self._with_noise and (self.interval is not None or rows.y is not None)
        if not self._needs_sigma:
            return columns
        tau = row_scales(model, self.stream, fitted, rows.extras, "--interval" if self.interval else None)[0]
        if self.interval is not None:
            margin = prediction_margin(model, rows.X, tau, self.interval)
            columns |= {"lower": original(fitted - margin), "upper": original(fitted + margin)}
        if rows.y is not None:
            weight = residual_sheet(model, fitted_scale(model, rows.y), fitted, tau)["weight"]
            columns |= {"residual": rows.y - columns["prediction"], "weight": weight}
        return columns


def row_scales(model: ModelData, stream: RowStream, fitted: Floats, extras: Floats, purpose: str | None) -> Scales:
    """The σ of new rows. Without their case weights they count as typical; `purpose` needs all else."""
    noise = model.details.noise
    if purpose and (absent := [name for name in stream.absent if name in model.spread_by]):
        raise InputError(f"{purpose} needs each row's σ, which depends on {examples(absent)}. Add that to the data.")
    if noise.weights_column in stream.absent:
        extras = np.column_stack([extras[:, :-1], np.full(len(extras), noise.typical_weight)])
    return noise.scales(fitted, extras)


def weight_warnings(model: ModelData, stream: RowStream) -> list[str]:
    noise = model.details.noise
    if noise.weights_column is None or noise.weights_column not in stream.absent:
        return []
    return [
        f"The data lacks {quote(noise.weights_column)}, so each row has the typical weight, {noise.typical_weight:g}."
    ]


def stream_rows(
    data: Any, model: ModelData, read: ReadOptions, id: str | None = None, *, with_noise: bool = True
) -> RowStream:
    """The model's terms from new data. An array has no names, so it must have the columns of the fit."""
    details = model.details
    extras = details.link.features if details.link else details.noise.features if with_noise else []
    read = replace(
        read, na=tuple(dict.fromkeys((*read.na, *details.na))), below_limit=read.below_limit or details.below_limit
    )
    features, width = details.features, details.array_width or details.width
    if (array := positional_array(data)) is None:
        response, classes = model.response if with_noise else None, details.link.classes if details.link else None
        return RowStream(
            data,
            features,
            read,
            response=response,
            id=id,
            extras=extras,
            array_width=details.array_width,
            classes=classes,
            reading=details.reading,
        )
    array, read = array.T if read.transpose else array, replace(read, transpose=False)
    if array.ndim == 1:
        array = array[:, None] if width == 1 else array[None]
    if array.ndim != 2 or array.shape[1] != width:
        raise InputError(f"The model was fitted to {width} columns, but the array has shape {np.shape(data)}.")
    reading = details.reading
    if details.array_width is None:
        if any(feature.level is not None for feature in features):
            raise InputError("The model has indicators of named columns, so give a DataFrame or a file.")
        features = [replace(f, column=f"x{j + 1}") for f, j in zip(features, details.positions, strict=True)]
        if reading:
            forms = (
                (new.column, reading.columns.get(old.column))
                for new, old in zip(features, details.features, strict=True)
            )
            reading = replace(reading, columns={name: form for name, form in forms if form})
    return RowStream(array, features, read, extras=extras, reading=reading)


def prediction_margin(model: ModelData, X: Floats, tau: Floats | float, level: float) -> Floats:
    """Half the width of an interval for a new clean row: its error, and the uncertainty of the fit."""
    sandwich, noise, sigma = model.details.sandwich, model.details.noise, typical_sigma(model)
    quantile = interval_quantile(model.density, level, model.freedom)
    if noise.tails is not None:
        quantile *= float(noise.tails(np.array(level)))
    of_fit = sandwich.fitted_variance(standardised_terms(model, X, "--interval")) if sandwich else np.zeros(len(X))
    of_fit *= noise.fit_variance * (noise.working_sigma / sigma) ** 2
    return quantile * sigma * np.sqrt((1 + noise.extra_variance) * tau**2 + of_fit)


def predict_values(model: ModelData, data: Any) -> Floats:
    predictions = Predictions(data, model, ReadOptions(), with_noise=False)
    values = np.concatenate([chunk["prediction"] for chunk in predictions])
    for warning in predictions.warnings:
        warnings.warn(warning, stacklevel=3)
    return values
