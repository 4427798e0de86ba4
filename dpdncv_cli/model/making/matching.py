"""Matched sets: the design that is centred within them, and the model that a fit of that design stands for.

The conditional likelihood sees only how the rows of a set differ. Centring changes nothing in it, but makes the
columns' scales, correlations and outlying rows those of the differences.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.absorb import FixedEffects
from dpdncv_cli.core.cases import MAX_SEARCH_ROWS
from dpdncv_cli.design import Design
from dpdncv_cli.draws import draw_rows
from dpdncv_cli.model.data import linear_predictor
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.absorbed_terms import column_max_abs, with_centred_columns
from dpdncv_cli.model.making.assembly import with_details, with_domain

# A cell is wild beyond so many median absolute deviations from its set's mean: four of a normal column's deviations.
WILD_CELL_DEVIATIONS = 6.0


def centre_within_sets(design: Design) -> Design:
    """The design in which each column has lost its mean in each matched set. Without such sets it is unchanged.

    One wild cell would put all the rows of its set far from their mean, so such a set loses its median instead.
    """
    set_codes = design.observed.matched_sets
    if set_codes is None:
        return design
    X = np.array(design.X.read())
    original_sizes = column_max_abs(X)
    sets = FixedEffects([set_codes])
    sets.set_weights(np.ones(len(X)))
    sets.demean_in_place(X)
    sampled_rows = draw_rows(len(X), MAX_SEARCH_ROWS)
    limits = WILD_CELL_DEVIATIONS * np.median(np.abs(X[sampled_rows]), axis=0)
    for j in np.flatnonzero((limits > 0) & (column_max_abs(X) > limits)).tolist():
        X[:, j] -= sets.median_shifts(X[:, j], np.abs(X[:, j]) > limits[j])
    return with_centred_columns(design, X, original_sizes)


def with_uncentred_columns(fit: Fit, design: Design) -> Fit:
    """The `fit` of a centred design as a fit of the original `design`, whose columns are those that new rows have."""
    model = fit.model
    cols = fit.equation.cols
    is_inlier = ~fit.weight_table["outlier"]
    eta = linear_predictor(model, design.X.columns(cols))
    model = with_details(model, fitted_response=model.details.forecaster.with_eta_range(eta, is_inlier))
    model = with_domain(model, design, fit.tuned.method.sample, cols, eta, is_inlier)
    return replace(fit, model=model, design=replace(fit.design, X=design.X))
