"""How much each row moves a model, or would."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Mask, bounded
from dpdncv_cli.core.families.location_scale import LocationScale
from dpdncv_cli.core.families.location_scale_loss import LocationScaleLoss, influence_at_model
from dpdncv_cli.core.families.spread import IMPORTANCE, RowScales
from dpdncv_cli.core.inference.sandwich import distance_cutoff, row_gradients
from dpdncv_cli.data.sheet import Sheet, free_name, row_sheet
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import Scales, fitted_values, sandwich_for, standardised_terms, typical_sigma
from dpdncv_cli.model.discrete import Linked
from dpdncv_cli.model.model import Model
from dpdncv_cli.model.tables import residual_sheet
from dpdncv_cli.options import not_for_family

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


def linear_pulls(model: Model, X: Floats, y: Floats, scales: Scales, counted: Floats | float = 1.0) -> Pulls:
    (tau, growth), working, zeros = scales, model.details.noise.working_sigma, np.zeros(len(y))
    columns = residual_sheet(model, y, fitted_values(model, X), tau)
    typical = LocationScaleLoss(
        LocationScale(bounded(columns["residual"] / working), density=model.density), model.alpha or 0.0
    )
    loss = replace(
        typical, law=replace(typical.law, scales=RowScales(tau=tau, importance=growth**IMPORTANCE)), counted=counted
    )
    gradients, usual = (
        row_gradients(loss, standardised_terms(model, X, "Influence"), zeros),
        typical.moments(zeros)[2, 0],
    )
    weights, to_sigma = loss.precisions(zeros), working / typical_sigma(model)
    return Pulls(columns, gradients, weights, columns["std_residual"], loss.moments(zeros)[2], usual, to_sigma)


def discrete_pulls(rows: Linked, counted: Floats | float = 1.0) -> Pulls:
    model, eta, loss, columns = rows.model, rows.eta, replace(rows.loss, counted=counted), rows.residuals()
    assert model.details.link is not None
    columns["weight"] *= counted > 0
    typical, gradients = (
        model.details.link.information,
        row_gradients(loss, standardised_terms(model, rows.X, "Influence"), eta),
    )
    strongest = loss.moments(eta)[2] * (1 if model.alpha or model.family == "binomial" else np.inf)
    weights, pearson = loss.precisions(eta) / typical, columns["residual"] / columns["sigma"]
    return Pulls(columns, gradients, weights, pearson, strongest, float(np.nanmedian(strongest)), typical**0.5)


def no_usable_row(model: Model) -> InputError:
    return InputError(f"No row has both the response {model.response!r} and all of the model's columns.")


def measure(
    model: Model, X: Floats, pulls: Pulls, labels: tuple[Any, Any, Any], cutoff: float, warnings: list[str]
) -> Influence:
    sandwich, columns, to_sigma = sandwich_for(model, "Influence"), dict(pulls.columns), pulls.to_sigma
    unknown = np.isnan(s := columns["std_residual"])
    if unknown.all():
        raise no_usable_row(model)
    if unknown.any():
        warnings = [*warnings, f"{unknown.sum():,} of {len(s):,} rows lack a value, so their influence is left empty."]
    A, working, sigmas = (
        standardised_terms(model, X, "Influence"),
        model.details.noise.working_sigma,
        columns.pop("sigma"),
    )
    leverage, distance = pulls.weights * sandwich.leverage(A), sandwich.distance(A)
    change = np.where(unknown, np.nan, sandwich.influence(pulls.gradients))
    outlier, limit = np.abs(s) > cutoff, distance_cutoff(len(sandwich.centre), model.n)
    del columns["outlier"]
    columns |= {"leverage": leverage, "influence": np.where(unknown, np.nan, to_sigma * sandwich.length(change))}
    columns["outlier"] = _or_none(outlier, unknown)
    columns["kind"] = _or_none(np.array(KINDS)[outlier + 2 * (distance > limit)], unknown)
    columns["distance"] = distance
    columns["ls_influence"] = np.abs(pulls.pearson) * np.sqrt(leverage * sandwich.weight_sum)
    columns["sensitivity"] = to_sigma * pulls.strongest * sandwich.reach(A)
    *terms, on_sigma = sandwich.to_data_units(change, working)[model.details.reported]
    columns["if_sigma"] = on_sigma * (model.sigma / working)
    columns["if_intercept"] = terms.pop(0) if sandwich.intercept else np.zeros(len(s))
    for term, values in zip(model.coefficients, terms, strict=True):
        columns[free_name(f"if_{term}", columns)] = values
    columns["sigma"] = sigmas
    # Rows of the Gram matrix's root have, together, the second moments of the fitted rows.
    values, vectors = np.linalg.eigh(sandwich.gram)
    reach = sandwich.reach(vectors * np.sqrt(np.abs(values)))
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
        on_beta, on_sigma = influence_at_model(model.density, alpha, s)
        result.append(Surface(alpha, distance, s, np.abs(on_beta) * np.hypot(1, distance), on_sigma))
    return result
