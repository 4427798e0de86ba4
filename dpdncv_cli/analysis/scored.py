"""A model's predictions for some rows, beside all that a score needs of each."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.analysis.fit import fit_design
from dpdncv_cli.analysis.scores import LEVEL, Forecast
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.design import Chunk
from dpdncv_cli.model.model import Model
from dpdncv_cli.model.prediction import Predictions
from dpdncv_cli.options import FitOptions, ReadOptions


class Scored(Predictions):
    """With intervals for numbers and counts."""

    def __init__(self, data: Any, model: Model, read: ReadOptions, id: str | None = None) -> None:
        super().__init__(data, model, read, id, None if model.family == "binomial" else LEVEL)
        self.id_name: str | None = None

    def _columns(self, rows: Chunk) -> Sheet:
        columns, link, none = super()._columns(rows), self.model.details.link, np.full(len(rows.rows), np.nan)
        self.id_name = rows.id_name
        return {
            **{name: columns.get(name, none) for name in ("prediction", "lower", "upper")},
            "observed": none if rows.y is None else rows.y,
            "trials": rows.extras[:, 0] if link and link.trials else np.ones(len(none)),
            "offset": np.nan_to_num(rows.extras[:, -1] if link and link.offset else none),
            "id": np.array(rows.ids or none, dtype=object),
        }

    def sheet(self) -> Sheet:
        chunks = list(self)
        names = ("row", "id", "observed", "prediction", "lower", "upper", "trials", "offset")
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in names}


def hold_out(study: Study, options: FitOptions, places: Indices, frequencies: Floats) -> tuple[Model, Forecast]:
    """The fit without so many cases of the rows at `places`, and what it says of those rows."""
    model = fit_design(study.design_without(places, frequencies), options, weighed=False).model
    rows = study.new_rows(places, {feature.column for feature in model.details.features + model.details.noise.drivers})
    return replace(model, rows=None), forecast(Scored(rows, model, ReadOptions()).sheet())


def forecast(sheet: Sheet) -> Forecast:
    values = sheet["prediction"]
    return Forecast(values, sheet["lower"], sheet["upper"], values, values)
