"""`influence`: how much each row moves the fit, or would."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dpdncv_cli.analysis.fit import fit
from dpdncv_cli.analysis.model import (
    Model,
    fitted_scale,
    fitted_values,
    geometry_for,
    needs_dpd,
    residual_sheet,
    typical_sigma,
)
from dpdncv_cli.analysis.numerics import numerics
from dpdncv_cli.analysis.predict import row_scales, stream_rows, weight_warnings
from dpdncv_cli.analysis.sheet import Sheet, free_name, row_sheet
from dpdncv_cli.core.arrays import Floats, Mask
from dpdncv_cli.core.influence import distance_cutoff, influence_at_model
from dpdncv_cli.core.loss import Loss
from dpdncv_cli.core.spread import RowScales
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import Options

KINDS = ("regular", "vertical outlier", "good leverage", "bad leverage")


@dataclass(frozen=True)
class Influence:
    model: Model
    sheet: Sheet
    labels: list[str] | None
    cutoff: float
    distance_cutoff: float
    sensitivity: float
    """The largest overall influence of any response, at an x of average leverage."""
    warnings: list[str]


def influence_of_fit(data: Any, y: Any, options: Options) -> Influence:
    """Fit the data, then measure its own rows."""
    if options.fit.method != "dpd":
        raise needs_dpd("Influence", options.fit.method)
    result = fit(data, y, options)
    model, design = result.model, result.design
    X = design.X[:, result.cols]
    scales = model._details.noise.scales(result.weights["fitted"], result.extras)
    return _measure(model, X, design.y, scales, (design.rows, design.id_name, design.ids), model.cutoff, model.warnings)


def influence_on_model(data: Any, model: Model, options: Options) -> Influence:
    """Measure any rows, real or hypothetical, against a saved model."""
    geometry_for(model, "Influence")
    stream = stream_rows(data, model, options.read, options.columns.id)
    chunks = list(stream)
    responses = [chunk.y for chunk in chunks if chunk.y is not None]
    if not responses:
        raise InputError(f"Influence depends on the residual, so the data needs the response {model.response!r}.")
    X, rows = np.concatenate([chunk.X for chunk in chunks]), np.concatenate([chunk.rows for chunk in chunks])
    ids = None if chunks[0].ids is None else [label for chunk in chunks for label in chunk.ids or ()]
    cutoff = options.fit.cutoff or model.cutoff
    with numerics():
        y, extras = fitted_scale(model, np.concatenate(responses)), np.concatenate([chunk.extras for chunk in chunks])
        scales = row_scales(model, stream, fitted_values(model, X), extras, "Influence")
    warnings = stream.warnings + weight_warnings(model, stream)
    return _measure(model, X, y, scales, (rows, chunks[0].id_name, ids), cutoff, warnings)


def _or_none(values: Any, unknown: Mask) -> list[Any]:
    return [None if missing else value for value, missing in zip(values.tolist(), unknown, strict=True)]


def _measure(
    model: Model,
    X: Floats,
    y: Floats,
    scales: RowScales,
    labels: tuple[Any, Any, Any],
    cutoff: float,
    warnings: list[str],
) -> Influence:
    geometry, loss = geometry_for(model, "Influence"), model._loss
    unknown = np.isnan(y) | np.isnan(X).any(axis=1) | np.isnan(scales.tau)
    if unknown.all():
        raise InputError(f"No row has both the response {model.response!r} and all of the model's columns.")
    if unknown.any():
        warnings = [*warnings, f"{unknown.sum():,} of {len(y):,} rows lack a value, so their influence is left empty."]
    with numerics():
        A, columns = geometry.design(X), residual_sheet(model, y, fitted_values(model, X), scales)
        s, leverage, distance = columns["std_residual"], scales.weights * geometry.leverage(A), geometry.distance(A)
        working, sigmas = model._details.noise.working_sigma, columns.pop("sigma")
        change = geometry.influence(loss.on(scales), A, columns["residual"] / working)
        outlier, to_sigma = np.abs(s) > cutoff, working / typical_sigma(model)
        limit = distance_cutoff(len(model.coefficients), model.n)
        del columns["outlier"]
        columns |= {"leverage": leverage, "influence": np.where(unknown, np.nan, to_sigma * geometry.length(change))}
        columns["outlier"] = _or_none(outlier, unknown)
        columns["kind"] = _or_none(np.array(KINDS)[outlier + 2 * (distance > limit)], unknown)
        columns["distance"] = distance
        columns["ls_influence"] = np.abs(s) * np.sqrt(leverage * geometry.weight_sum)
        columns["sensitivity"] = to_sigma * geometry.sensitivity(loss.on(scales), A)
        *terms, on_sigma = geometry.to_data_units(change, working)
        columns["if_sigma"] = on_sigma * (model.sigma / working)
        columns["if_intercept"] = terms.pop(0) if geometry.intercept else np.zeros(len(y))
        for term, values in zip(model.coefficients, terms, strict=True):
            columns[free_name(f"if_{term}", columns)] = values
        columns["sigma"] = sigmas
        # Rows of the Gram matrix's root have, together, the second moments of the fitted rows.
        values, vectors = np.linalg.eigh(geometry.gram)
        typical = to_sigma * float(np.linalg.norm(geometry.sensitivity(loss, vectors * np.sqrt(np.abs(values)))))
    return Influence(model, row_sheet(*labels, columns), labels[2], cutoff, limit, typical, warnings)


@dataclass(frozen=True)
class Surface:
    """Influence, in σ, over a grid of hypothetical rows."""

    alpha: float
    distance: Floats
    """From the centre of the columns, in their standard deviations."""
    residual: Floats
    on_beta: Floats
    on_sigma: Floats


def surfaces(model: Model) -> list[Surface]:
    """The influence functions under the model's error law, at α = 0 and at the model's α."""
    distance, s = np.meshgrid(np.linspace(0, 5, 21), np.linspace(-8, 8, 129))
    result = []
    for alpha in (0.0, model.alpha or 0.0):
        on_beta, on_sigma = influence_at_model(Loss(model._loss.density, alpha), s)
        result.append(Surface(alpha, distance, s, np.abs(on_beta) * np.hypot(1, distance), on_sigma))
    return result
