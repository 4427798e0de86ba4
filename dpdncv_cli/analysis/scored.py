"""A model's predictions for some rows, beside all that a score needs of each."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.analysis.fit import fit_design
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.prediction import Predictions, row_labels
from dpdncv_cli.options import CellRule, FitOptions, ReadOptions
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.scores import LEVEL, Forecast


class Scored(NamedTuple):
    seen: Observed
    said: Forecast
    labels: tuple[Any, str | None, list[str] | None]
    """The rows' numbers, the name of their ids, and those."""
    predictions: Predictions


def scored(
    data: Any, model: ModelData, read: ReadOptions, id: str | None = None, cells: CellRule | None = None
) -> Scored:
    """With intervals, if the model has any."""
    predictions = Predictions(data, model, read, id, None if model.details.kind.no_interval else LEVEL, cells=cells)
    chunks, seen, etas, sheets = zip(*predictions.chunks(), strict=True)
    said = [
        {"eta": eta, "absorbed": np.broadcast_to(own.absorbed, len(eta))}
        | model.details.fitted.for_scores(own, eta)
        | {k: v for k, v in sheet.items() if isinstance(v, np.ndarray)}
        for eta, own, sheet in zip(etas, seen, sheets, strict=True)
    ]
    return Scored(Observed.joined(seen), joined(said), row_labels(chunks), predictions)


def joined(parts: list[Forecast]) -> Forecast:
    return {
        name: np.concatenate([part[name] for part in parts]) for name in parts[0] if all(name in one for one in parts)
    }


def hold_out(study: Study, options: FitOptions, places: Indices, frequencies: Floats) -> tuple[ModelData, Forecast]:
    """The fit without so many cases of the rows at `places`, and what it says of those rows."""
    model = fit_design(study.design_without(places, frequencies), options, weighed=False).model
    helpers = model.details.cells.helpers if model.details.cells else []
    rows = study.new_rows(places, {feature.column for feature in (*model.details.features, *helpers)})
    return replace(model, rows=None), scored(rows, model, ReadOptions()).said
