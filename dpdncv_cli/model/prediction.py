"""Predictions for new data: one output row per input row, a chunk at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.inference.sandwich import distance_cutoff
from dpdncv_cli.data import positional_array
from dpdncv_cli.data.sheet import Sheet, row_sheet
from dpdncv_cli.design import Chunk, RowStream
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import ModelData, fitted_values, standardised_terms
from dpdncv_cli.options import ReadOptions
from dpdncv_cli.phrases import count
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import Interval
from dpdncv_cli.tasks.numerics import numerics

# Real columns have longer tails than the normal law that the sandwich's cutoff is for.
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
        self._lacks: list[str] = []
        self._counted = self._unusual = 0

    @property
    def warnings(self) -> list[str]:
        far = (
            f"{self._unusual:,} of {count(self._counted, 'row')} {'is' if self._unusual == 1 else 'are'} unusual: far "
            "from the rows that were fitted, where a prediction may be much worse than its interval says."
        )
        return self.stream.warnings + self._lacks + [far] * bool(self._unusual)

    def __iter__(self) -> Iterator[Sheet]:
        return (row_sheet(rows.rows, rows.id_name, rows.ids, columns) for rows, _, _, columns in self.chunks())

    def chunks(self) -> Iterator[tuple[Chunk, Observed, Floats, Sheet]]:
        """Each with what was observed in it, its linear predictor, and the columns of its table."""
        model, fitted, sandwich = self.model, self.model.details.fitted, self.model.details.sandwich
        for rows in self.stream:
            with numerics():
                self._lacks, has_response, interval = [], rows.y is not None, None
                need = "--interval" if self.interval else "" if has_response else None
                seen = fitted.completed(observed_in(model, self.stream, rows), self.stream.absent, need, self._lacks)
                if self.interval:
                    variance = sandwich.fitted_variance(standardised_terms(model, rows.X, "")) if sandwich else None
                    interval = Interval(self.interval, variance, model.freedom)
                columns = fitted.predictions(seen, eta := fitted_values(model, rows.X), interval, has_response)
                if self._with_noise:
                    columns |= self._marks(rows) | fitted.later_columns(seen, eta)
            yield rows, seen, eta, columns

    def _marks(self, rows: Chunk) -> Sheet:
        """An older model has only its sandwich to go by, or nothing."""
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


def row_labels(chunks: Sequence[Chunk]) -> tuple[Any, str | None, list[str] | None]:
    """The rows' numbers, the name of their ids, and those."""
    ids = None if chunks[0].ids is None else [name for chunk in chunks for name in chunk.ids or ()]
    return np.concatenate([chunk.rows for chunk in chunks]), chunks[0].id_name, ids


def observed_in(model: ModelData, stream: RowStream, rows: Chunk) -> Observed:
    """NaN stands for what was not read, and for a response that the law cannot give."""
    kind, unknown = model.details.kind, np.full(len(rows.rows), np.nan)
    read = dict(zip(stream.extras, rows.extras.T, strict=True))
    sides = {role: read.get(side, unknown) for role, side in kind.sides.items()}
    return kind.possible(Observed.of(unknown if rows.y is None else rows.y, sides))


def stream_rows(
    data: Any, model: ModelData, read: ReadOptions, id: str | None = None, *, with_noise: bool = True
) -> RowStream:
    """The model's terms from new data. An array has no names, so it must have the columns of the fit."""
    details = model.details
    extras = list((details.kind.sides if with_noise else details.kind.needed).values())
    read = replace(
        read, na=tuple(dict.fromkeys((*read.na, *details.na))), below_limit=read.below_limit or details.below_limit
    )
    features, width = details.features, details.array_width or details.width
    if (array := positional_array(data)) is None:
        return RowStream(
            data,
            features,
            read,
            response=model.response if with_noise else None,
            id=id,
            extras=extras,
            array_width=details.array_width,
            labels=details.kind.levels,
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


def predict_values(model: ModelData, data: Any) -> Floats:
    predictions = Predictions(data, model, ReadOptions(), with_noise=False)
    values = np.concatenate([chunk["prediction"] for chunk in predictions])
    for warning in predictions.warnings:
        warnings.warn(warning, stacklevel=3)
    return values
