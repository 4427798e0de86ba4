"""How much each row moves a model, or would."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Mask
from dpdncv_cli.core.columns import bounded
from dpdncv_cli.core.families.location_scale import LocationScale, influence_at_model
from dpdncv_cli.core.families.spread import RowScales
from dpdncv_cli.core.inference.geometry import distance_cutoff
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import fitted_values, geometry_for, typical_sigma
from dpdncv_cli.model.model import Model
from dpdncv_cli.model.tables import residual_sheet
from dpdncv_cli.sheet import Sheet, free_name, row_sheet
from dpdncv_cli.tasks.numerics import numerics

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


def _or_none(values: Any, unknown: Mask) -> list[Any]:
    return [None if missing else value for value, missing in zip(values.tolist(), unknown, strict=True)]


def measure(
    model: Model,
    X: Floats,
    y: Floats,
    scales: RowScales,
    labels: tuple[Any, Any, Any],
    cutoff: float,
    warnings: list[str],
) -> Influence:
    geometry, loss = geometry_for(model, "Influence"), model.loss
    unknown = np.isnan(y) | np.isnan(X).any(axis=1) | np.isnan(scales.tau)
    if unknown.all():
        raise InputError(f"No row has both the response {model.response!r} and all of the model's columns.")
    if unknown.any():
        warnings = [*warnings, f"{unknown.sum():,} of {len(y):,} rows lack a value, so their influence is left empty."]
    with numerics():
        A, columns = geometry.design(X), residual_sheet(model, y, fitted_values(model, X), scales)
        s, leverage, distance = columns["std_residual"], scales.weights * geometry.leverage(A), geometry.distance(A)
        working, sigmas = model.details.noise.working_sigma, columns.pop("sigma")
        own = loss.on(scales)
        change = geometry.influence(own.row_gradients(A, own.of_residuals(bounded(columns["residual"] / working), 1.0)))
        strongest = loss.factor(1.0) * loss.strongest_pull()
        outlier, to_sigma = np.abs(s) > cutoff, working / typical_sigma(model)
        limit = distance_cutoff(len(model.coefficients), model.n)
        del columns["outlier"]
        columns |= {"leverage": leverage, "influence": np.where(unknown, np.nan, to_sigma * geometry.length(change))}
        columns["outlier"] = _or_none(outlier, unknown)
        columns["kind"] = _or_none(np.array(KINDS)[outlier + 2 * (distance > limit)], unknown)
        columns["distance"] = distance
        columns["ls_influence"] = np.abs(s) * np.sqrt(leverage * geometry.weight_sum)
        columns["sensitivity"] = to_sigma * strongest * scales.importance / scales.tau * geometry.reach(A)
        *terms, on_sigma = geometry.to_data_units(change, working)
        columns["if_sigma"] = on_sigma * (model.sigma / working)
        columns["if_intercept"] = terms.pop(0) if geometry.intercept else np.zeros(len(y))
        for term, values in zip(model.coefficients, terms, strict=True):
            columns[free_name(f"if_{term}", columns)] = values
        columns["sigma"] = sigmas
        # Rows of the Gram matrix's root have, together, the second moments of the fitted rows.
        values, vectors = np.linalg.eigh(geometry.gram)
        typical = to_sigma * float(np.linalg.norm(strongest * geometry.reach(vectors * np.sqrt(np.abs(values)))))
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
        on_beta, on_sigma = influence_at_model(LocationScale(model.loss.density, alpha), s)
        result.append(Surface(alpha, distance, s, np.abs(on_beta) * np.hypot(1, distance), on_sigma))
    return result
