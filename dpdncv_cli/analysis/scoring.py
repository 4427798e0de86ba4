"""Predictions for held-out rows, in the form that `evaluate` and `compare` score."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.analysis.fit import fit_design
from dpdncv_cli.analysis.horizon import with_horizon
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.new_rows import row_labels
from dpdncv_cli.model.prediction import Predictions
from dpdncv_cli.options import CellRule, FitOptions, ReadOptions
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.scores import INTERVAL_LEVEL, Forecast


class ScoringInputs(NamedTuple):
    """A model's predictions for some rows, beside their observed responses."""

    observed: Observed
    forecast: Forecast
    row_labels: tuple[Any, str | None, list[str] | None]
    """The rows' numbers, the name of the column of ids, and the ids. The last two are None without --id."""
    predictions: Predictions
    """The finished stream of predictions, which holds its warnings and its counts of repaired cells."""


def predict_for_scoring(
    data: Any,
    model: ModelData,
    read: ReadOptions,
    id: str | None = None,
    cells: CellRule | None = None,
    horizon: float | None = None,
) -> ScoringInputs:
    """Predict all rows of `data`, with intervals if the model has any.

    The forecast has every array of `predict`'s table, any further columns that the metrics of the response's kind need,
    the linear predictor as `eta`, and what absorbed levels add to that as `absorbed`.
    """
    interval_level = None if model.details.kind.no_interval_reason else INTERVAL_LEVEL
    predictions = Predictions(data, model, read, id, interval_level, cells=cells)
    chunks, observed_parts, etas, tables = zip(*predictions.chunks(), strict=True)
    forecasts = []
    for observed, eta, table in zip(observed_parts, etas, tables, strict=True):
        forecast = {"eta": eta, "absorbed": np.broadcast_to(observed.absorbed_effects, len(eta))}
        forecast |= model.details.forecaster.scoring_columns(with_horizon(observed, horizon), eta)
        forecast |= {name: values for name, values in table.items() if isinstance(values, np.ndarray)}
        forecasts.append(forecast)
    all_observed = Observed.concatenate(observed_parts)
    return ScoringInputs(all_observed, concat_forecasts(forecasts), row_labels(chunks), predictions)


def concat_forecasts(parts: list[Forecast]) -> Forecast:
    """The rows of one forecast after another, in the columns that all of them have."""
    joined = {}
    for name in parts[0]:
        if all(name in part for part in parts):
            joined[name] = np.concatenate([part[name] for part in parts])
    return joined


def fit_and_predict_fold(
    study: Study, options: FitOptions, rows: Indices, frequencies: Floats
) -> tuple[ModelData, Forecast]:
    """Fit without a fold, and predict its rows. Returns the model, less its table of fitted rows, and the forecast.

    The fold holds `frequencies` cases of each of the design's `rows`.
    """
    # The training design has no name here, so that its memory is freed as soon as the fit is done with it.
    model = fit_design(study.training_design(rows, frequencies), options, with_inference=False).model
    forecast = predict_design_rows(study, model, rows).forecast
    return replace(model, rows=None), forecast


def predict_design_rows(study: Study, model: ModelData, rows: Indices) -> ScoringInputs:
    """Predict some rows of the study's design as new data, whose gaps and bad cells the model must handle."""
    features = [*model.details.features, *model.details.competing_features]
    repair_step = model.details.cell_repair_step
    if repair_step:
        features += repair_step.helpers
    frame = study.held_out_frame(rows, {feature.column for feature in features})
    return predict_for_scoring(frame, model, ReadOptions(), horizon=study.horizon)
