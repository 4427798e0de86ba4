"""How much each row moves a model, or would."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Mask
from dpdncv_cli.core.columns import bounded
from dpdncv_cli.core.families.discrete import Discrete
from dpdncv_cli.core.families.location_scale import LocationScale, influence_at_model
from dpdncv_cli.core.families.spread import RowScales
from dpdncv_cli.core.inference.geometry import distance_cutoff
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import fitted_values, geometry_for, typical_sigma
from dpdncv_cli.model.discrete import Linked
from dpdncv_cli.model.model import Model
from dpdncv_cli.model.tables import residual_sheet
from dpdncv_cli.options import not_for_family
from dpdncv_cli.sheet import Sheet, free_name, row_sheet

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


@dataclass(frozen=True)
class Pulls:
    """What a family says of some rows."""

    columns: Sheet
    """As in the table of weights."""
    gradients: Floats
    """ψ, in the geometry's units."""
    weights: Floats | float
    """How much each row counts beside the typical one, whatever its response."""
    pearson: Floats
    """The residual over the row's own standard deviation."""
    strongest: Floats | float
    """The largest slope that any response could give each row's loss."""
    typical_strongest: float
    to_sigma: float
    """The geometry's unit over the typical row's standard deviation."""


def linear_pulls(model: Model, X: Floats, y: Floats, scales: RowScales) -> Pulls:
    loss, working = model.loss.on(scales), model.details.noise.working_sigma
    columns = residual_sheet(model, y, fitted_values(model, X), scales)
    A, at = geometry_for(model, "Influence").design(X), loss.of_residuals(bounded(columns["residual"] / working), 1.0)
    strongest = loss.factor(1.0) * loss.strongest_pull()
    own, to_sigma = strongest * scales.importance / scales.tau, working / typical_sigma(model)
    return Pulls(columns, loss.row_gradients(A, at), scales.weights, columns["std_residual"], own, strongest, to_sigma)


def discrete_pulls(rows: Linked, y: Floats, importance: Floats | float = 1.0) -> Pulls:
    model, law, eta, alpha = rows.model, rows.law, rows.eta, rows.model.alpha or 0.0
    assert model.details.link is not None
    typical, columns = model.details.link.information, rows.residuals(y)
    columns["weight"] *= importance > 0
    loss = Discrete(rows.outcome, law, alpha, RowScales(1.0, importance))
    A, at = geometry_for(model, "Influence").design(rows.X), loss.at(y, fitted_values(model, rows.X))
    strongest = (1 + alpha) * importance * (law.pulls(eta, alpha)[2] if alpha or not rows.outcome.is_count else np.inf)
    weights, pearson = importance * law.information(eta) / typical, columns["residual"] / columns["sigma"]
    usual = float(np.nanmedian(strongest))
    return Pulls(columns, loss.row_gradients(A, at), weights, pearson, strongest, usual, typical**0.5)


def no_usable_row(model: Model) -> InputError:
    return InputError(f"No row has both the response {model.response!r} and all of the model's columns.")


def measure(
    model: Model, X: Floats, pulls: Pulls, labels: tuple[Any, Any, Any], cutoff: float, warnings: list[str]
) -> Influence:
    geometry, columns, to_sigma = geometry_for(model, "Influence"), dict(pulls.columns), pulls.to_sigma
    unknown = np.isnan(s := columns["std_residual"])
    if unknown.all():
        raise no_usable_row(model)
    if unknown.any():
        warnings = [*warnings, f"{unknown.sum():,} of {len(s):,} rows lack a value, so their influence is left empty."]
    A, working, sigmas = geometry.design(X), model.details.noise.working_sigma, columns.pop("sigma")
    leverage, distance = pulls.weights * geometry.leverage(A), geometry.distance(A)
    change = np.where(unknown, np.nan, geometry.influence(pulls.gradients))
    outlier, limit = np.abs(s) > cutoff, distance_cutoff(len(model.coefficients), model.n)
    del columns["outlier"]
    columns |= {"leverage": leverage, "influence": np.where(unknown, np.nan, to_sigma * geometry.length(change))}
    columns["outlier"] = _or_none(outlier, unknown)
    columns["kind"] = _or_none(np.array(KINDS)[outlier + 2 * (distance > limit)], unknown)
    columns["distance"] = distance
    columns["ls_influence"] = np.abs(pulls.pearson) * np.sqrt(leverage * geometry.weight_sum)
    columns["sensitivity"] = to_sigma * pulls.strongest * geometry.reach(A)
    *terms, on_sigma = geometry.to_data_units(change, working)
    columns["if_sigma"] = on_sigma * (model.sigma / working)
    columns["if_intercept"] = terms.pop(0) if geometry.intercept else np.zeros(len(s))
    for term, values in zip(model.coefficients, terms, strict=True):
        columns[free_name(f"if_{term}", columns)] = values
    columns["sigma"] = sigmas
    # Rows of the Gram matrix's root have, together, the second moments of the fitted rows.
    values, vectors = np.linalg.eigh(geometry.gram)
    reach = geometry.reach(vectors * np.sqrt(np.abs(values)))
    typical = to_sigma * float(np.linalg.norm(pulls.typical_strongest * reach))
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
    if model.details.link:
        raise not_for_family("--surface", model.family, "whose influence differs with each row's mean")
    distance, s = np.meshgrid(np.linspace(0, 5, 21), np.linspace(-8, 8, 129))
    result = []
    for alpha in (0.0, model.alpha or 0.0):
        on_beta, on_sigma = influence_at_model(LocationScale(model.loss.density, alpha), s)
        result.append(Surface(alpha, distance, s, np.abs(on_beta) * np.hypot(1, distance), on_sigma))
    return result
