"""The estimate and the test that each column which a fit left out would have, if it alone were added to the fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from dpdncv_cli.core.arrays import (
    Floats,
    Indices,
    cache_chunks,
    invert_gram,
    quadratic_forms,
    small_row_chunks,
    weighted_gram,
)
from dpdncv_cli.core.cases import MAX_SEARCH_ROWS
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.inference.covariance import absorbed_df_correction, sandwich_covariance
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.core.search.subsets import COLLINEARITY_TOLERANCE
from dpdncv_cli.core.tuning.path import PathFit

# Columns are fitted in full only in a table of up to this many rows. In a longer one, one Newton step is about as good.
MAX_ROWS_FOR_REFITS = 3 * MAX_SEARCH_ROWS
# The Newton step takes the loss's total curvature as at least this share of its majorising weights.
MIN_CURVATURE_SHARE = 0.1
# The small-sample correction treats no case as having more leverage than this.
MAX_LEVERAGE = 0.9


@dataclass(frozen=True)
class AddedTermTests:
    """One value in each field for every column that was left out, with the least p-value first.

    Estimates and errors are in the data's units. A column that is collinear with the fit's own has NaN.
    """

    cols: Indices
    estimates: Floats
    std_errors: Floats
    p_values: Floats


def added_term_tests(estimator: DpdEstimator, fit: PathFit, refits: int) -> AddedTermTests:
    """A two-sided t-test of each column that the fit left out, as one more term of the fit without shrinkage.

    Every column gets one Newton step. In a table of up to `MAX_ROWS_FOR_REFITS` rows, the `refits` columns with the
    least p-values are then fitted in full, and tested with that fit's sandwich covariance. No p-value allows for the
    number of columns that were tested. It is 1 for an estimate of a forbidden sign.
    """
    sample = estimator.sample
    cols = np.setdiff1d(np.arange(sample.p), fit.coefficients.cols)
    unshrunk_fit = estimator.refit_unpenalised(estimator.selected_cols(fit)) if fit.is_shrunk else fit
    estimates, std_errors = _newton_step_estimates(estimator, unshrunk_fit, cols)
    df = max(estimator.inlier_weights.sum() - len(fit.coefficients.cols) - int(sample.has_intercept) - 1, 1)
    df = min(df, sample.cases.dependence.df)
    p_values = 2 * stdtr(df, -np.abs(estimates / std_errors))

    if sample.n <= MAX_ROWS_FOR_REFITS:
        for i in np.argsort(p_values)[:refits]:
            if not np.isfinite(p_values[i]):
                continue
            refit = _refit_with_column(estimator, fit, cols[i])
            if refit is not None:
                estimates[i] = refit.estimate
                std_errors[i] = refit.std_error
                p_values[i] = 2 * stdtr(refit.df, -abs(estimates[i] / std_errors[i]))

    if sample.structure.signs is not None:
        p_values[estimates * sample.structure.signs[cols] < 0] = 1
    order = np.argsort(p_values, kind="stable")
    return AddedTermTests(cols[order], estimates[order], std_errors[order], p_values[order])


class _RefittedTerm(NamedTuple):
    """One column's coefficient in a full fit, in the data's units."""

    estimate: float
    std_error: float
    df: float


def _refit_with_column(estimator: DpdEstimator, fit: PathFit, col: int) -> _RefittedTerm | None:
    """The coefficient of `col` in the unpenalised fit on it and the fit's columns, or None if that has no test."""
    wider_fit = estimator.refit_unpenalised(np.append(estimator.selected_cols(fit), col))
    wider_cols = wider_fit.coefficients.cols.tolist()
    if set(wider_cols) != {*fit.coefficients.cols.tolist(), col}:
        # A level that completes its factor is reported against the reference, which is another contrast.
        return None
    _, sandwich = sandwich_covariance(estimator, wider_fit)
    if sandwich is None:
        return None
    position = wider_cols.index(col)
    unit = dpd_loss_of(wider_fit.problem).eta_scale * estimator.standardisation.response_scale
    std_error = sandwich.std_errors(unit)[int(estimator.sample.has_intercept) + position]
    return _RefittedTerm(estimate=wider_fit.coefficients.coef[position], std_error=std_error, df=sandwich.df)


def _newton_step_estimates(estimator: DpdEstimator, fit: PathFit, cols: Indices) -> tuple[Floats, Floats]:
    """The coefficient of each of the c `cols` after one Newton step from the fit, and its sandwich standard error.

    Both are (c,), in the data's units. Let s be the rows' scores -∂loss/∂η, and w their least-squares weights, scaled
    towards the loss's total curvature. Let h be the leverage of one case of each row, at most `MAX_LEVERAGE`, and let z
    be what the fit's d terms leave of a column under weighted least squares. Then

        b = Σ z s / Σ w z²,        Var b = Σ ((z (s - b z w) / (1 - h))² / frequency) / (Σ w z²)².

    Rows that share errors are summed before they are squared. Var b is enlarged for any absorbed intercepts, and is at
    least half of what it would be if all rows had one dispersion. A column that is collinear with the terms gets NaN.
    Two passes over X give these sums, a chunk at a time.
    """
    cases = estimator.sample.cases
    standardisation = estimator.standardisation
    selected = estimator.selected_cols(fit)
    eta = estimator.sample.linear_predictor(fit.coefficients)
    derivatives = dpd_loss_of(fit.problem).evaluate(eta)
    del eta
    scores = derivatives.score
    # A row's own curvature may be negative, so the positive majorising weights are scaled to the same total.
    curvature_share = derivatives.curvature.sum() / derivatives.majorising_weights.sum()
    weights = derivatives.majorising_weights * np.clip(curvature_share, MIN_CURVATURE_SHARE, 1)
    del derivatives
    row_chunks = [slice(None)] if cases.error_dependence else small_row_chunks(len(scores))
    col_chunks = list(cache_chunks(len(cols), len(scores[row_chunks[0]])))

    d = len(standardisation.unpenalised_design) + len(selected)
    gram = np.zeros((d, d))
    term_scores = np.zeros(d)
    cross_products = np.zeros((len(cols), d))
    col_scores = np.zeros(len(cols))
    col_squares = np.zeros(len(cols))
    for rows in row_chunks:
        chunk_standardisation = standardisation.subset_rows(rows)
        A = chunk_standardisation.design(selected)
        gram += weighted_gram(A, weights[rows])
        term_scores += A @ scores[rows]
        for chunk in col_chunks:
            Z = chunk_standardisation.columns.take(cols[chunk])
            cross_products[chunk] += Z @ (A * weights[rows]).T
            col_scores[chunk] += Z @ scores[rows]
            col_squares[chunk] += np.square(Z, out=Z) @ weights[rows]

    inverse_gram = invert_gram(gram)
    slopes = cross_products @ inverse_gram  # of each column on the fit's terms: (c, d)
    residual_squares = col_squares - np.einsum("ij,ij->i", slopes, cross_products)
    residual_squares = np.where(residual_squares > COLLINEARITY_TOLERANCE * col_squares, residual_squares, np.nan)
    estimates = (col_scores - slopes @ term_scores) / residual_squares

    score_variances = np.zeros(len(cols))
    for rows in row_chunks:
        chunk_standardisation = standardisation.subset_rows(rows)
        A = chunk_standardisation.design(selected)
        frequencies = cases.frequencies[rows]
        leverage = np.minimum(weights[rows] * quadratic_forms(inverse_gram, A) / frequencies, MAX_LEVERAGE)
        residual_shares = 1 - leverage
        for chunk in col_chunks:
            Z = chunk_standardisation.columns.take(cols[chunk]) - slopes[chunk] @ A
            row_terms = Z * (scores[rows] - estimates[chunk, None] * Z * weights[rows]) / residual_shares
            if cases.error_dependence:
                score_variances[chunk] += cases.variance_of_sum(row_terms)
            else:
                score_variances[chunk] += row_terms**2 @ (1 / frequencies)

    # An indicator of a few rows fits them closely, and then only all rows can show its variance. So no variance is
    # under half of what their pooled dispersion gives.
    pooled_dispersion = scores**2 @ (1 / cases.weights) / weights.sum()
    min_score_variances = pooled_dispersion * residual_squares / 2
    score_variances = np.maximum(score_variances * absorbed_df_correction(cases), min_score_variances)
    std_errors = np.sqrt(score_variances) / residual_squares
    to_data_units = standardisation.response_scale / standardisation.columns.scale[cols]
    return estimates * to_data_units, std_errors * to_data_units
