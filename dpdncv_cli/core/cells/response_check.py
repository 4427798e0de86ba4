"""What the response says of the imputed cells of X: which were right after all, and how much their rows should count.

It is asked through a first fit, the robust `start`, which was made on n rows with the imputed values in place. A cell
is cleared if its original value is accepted after all. η is the linear predictor, and a fence is the limit of a column
beyond which a value is bad.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import TINY, Floats, Mask
from dpdncv_cli.core.cells.marginals import Marginals
from dpdncv_cli.core.cells.model import Cells
from dpdncv_cli.core.cells.survey_codes import is_all_nines
from dpdncv_cli.core.families.outliers import MIN_OUTLIER_RESIDUAL
from dpdncv_cli.core.inference.nonlinearity import bonferroni_chi2_cutoff
from dpdncv_cli.core.search.start import RobustStart

# A cell is cleared if its row fits with it, and its squared standardised residual is lower by this than if imputed.
MIN_DEVIANCE_DROP = 12.0
# A slope is not known well enough to be followed far out, so it may be off by these factors.
SLOPE_MULTIPLIERS = (0.75, 0.9, 1.0, 1.1, 1.25)
# The cells at one end of a column are cleared if their rows differ from the others by a deviation on average, and
# chance would do that at any end with under this probability.
SIGNIFICANCE_LEVEL = 0.002
# An end needs this many cells to be cleared by its rows' responses themselves, rather than by their residuals.
MIN_CELLS_FOR_RESPONSE_TEST = 3
# The candidates for the error variance of a row with no imputed cell, as shares of the first fit's.
ERROR_VARIANCE_SHARES = np.geomspace(1e-3, 1, 25)
# No row counts for less than this share of a case.
MIN_RELIABILITY = 1e-6


def row_reliabilities(start: RobustStart, cells: Cells) -> Floats:
    """The share of a case that each row counts for, given its imputed `cells`: σ²/(σ² + Σ β²v), (n,).

    The sum is over the row's cells, where β is the slope of a cell's column and v the variance of its imputation.
    σ² is the error variance of a continuous response, and otherwise one over the row's Fisher information.
    No share is under `MIN_RELIABILITY`.
    """
    n = start.mixture.sample.n
    distribution = start.fit.distribution
    cell_variances = (_slopes_of_cells(start, cells) * cells.imputation_sds) ** 2
    imputation_variances = np.bincount(cells.rows, cell_variances, n).astype(float, copy=False)
    precisions = distribution.derivatives(start.fit.eta).information * np.ones(n)
    if distribution.is_continuous and imputation_variances.any():
        precisions[:] = 1 / _error_variance_without_imputation(start, precisions, imputation_variances)
    return np.maximum(1 / (1 + precisions * imputation_variances), MIN_RELIABILITY)


def _error_variance_without_imputation(start: RobustStart, precisions: Floats, imputation_variances: Floats) -> float:
    """σ² of a row with no imputed cell. The first fit's own variance is too large, as it holds the imputations' errors.

    It is the candidate of most likelihood if each inlier's residual is Student's t on 5 degrees of freedom, with a
    squared scale of (4/5)(σ² + its imputation variance). precisions: (n,), the first fit's, one over its variances.
    """
    rows = start.mixture.sample.screening.search_rows
    fitted_variance = 1 / np.average(precisions, weights=start.inlier_weights)
    candidates = fitted_variance * ERROR_VARIANCE_SHARES
    squared_residuals = (start.fit.distribution.initial_eta() - start.fit.eta)[rows] ** 2
    variances = candidates[:, None] + imputation_variances[rows]
    row_deviances = np.log(variances) + 6 * np.log1p(squared_residuals / variances / 4)
    deviances = row_deviances @ start.inlier_weights[rows]
    return candidates[deviances.argmin()]


def _slopes_of_cells(start: RobustStart, cells: Cells) -> Floats:
    """For each cell, the change of η, in the distribution's working units, for one unit of its column."""
    sample = start.mixture.sample
    coefficients = sample.robust_standardisation.to_data_units(start.fit.cols, start.fit.beta)
    coef_by_column = np.bincount(coefficients.cols, coefficients.coef, sample.p)
    _, response_scale = sample.distribution.centre_and_scale
    return coef_by_column[cells.cols] / response_scale


def cells_cleared_by_response(start: RobustStart, cells: Cells) -> Mask:
    """For each of the imputed `cells`, whether the response bears out its original value.

    It may do so for the cell alone, together with the others of its row, or together with the others at its end of its
    column. A gap or a code of nines is never cleared.
    """
    can_be_cleared = ~np.isnan(cells.values) & ~is_all_nines(cells.values)
    shifts = np.nan_to_num(cells.values - cells.imputed)
    eta_changes = _slopes_of_cells(start, cells) * shifts * can_be_cleared
    residuals = start.fit.distribution.residuals(start.fit.eta)
    # The standardised residual of each cell's row, allowing for the variance of its imputations.
    cell_residuals = (residuals * np.sqrt(row_reliabilities(start, cells)))[cells.rows]

    improves_row = _original_value_improves_row(start, cells, eta_changes, cell_residuals)
    is_high = shifts > 0
    end_differs = _end_of_column_differs(start, cells, is_high, can_be_cleared, residuals, cell_residuals)
    return can_be_cleared & (improves_row | end_differs)


def _original_value_improves_row(start: RobustStart, cells: Cells, eta_changes: Floats, cell_residuals: Floats) -> Mask:
    """For each cell, whether its row is no outlier and fits clearly better once it, or all of the row's, are put back.

    eta_changes: what putting each cell back adds to its row's η. cell_residuals: its row's residual before that. The
    new standardised residual is the least in size over the `SLOPE_MULTIPLIERS` on that change. It must be under
    `MIN_OUTLIER_RESIDUAL`, and its square must have fallen by over `MIN_DEVIANCE_DROP`.
    """
    improves_row = np.zeros(len(cells), dtype=bool)
    relevant = np.flatnonzero(eta_changes)
    if not len(relevant):
        return improves_row
    rows = cells.rows[relevant]
    distribution = start.fit.distribution.single_rows(rows, start.fit.eta)
    eta = start.fit.eta[rows]
    change_by_cell = eta_changes[relevant]
    change_by_whole_row = np.bincount(rows, change_by_cell, start.mixture.sample.n)[rows]
    for change in (change_by_cell, change_by_whole_row):
        trials = [np.abs(distribution.residuals(eta + multiplier * change)) for multiplier in SLOPE_MULTIPLIERS]
        new_residuals = np.min(trials, axis=0)
        deviance_drops = cell_residuals[relevant] ** 2 - new_residuals**2
        improves_row[relevant] |= (new_residuals < MIN_OUTLIER_RESIDUAL) & (deviance_drops > MIN_DEVIANCE_DROP)
    return improves_row


def _end_of_column_differs(
    start: RobustStart, cells: Cells, is_high: Mask, can_be_cleared: Mask, residuals: Floats, cell_residuals: Floats
) -> Mask:
    """For each cell, whether the rows with cells at the same end of its column clearly differ from the other rows.

    With c such cells, whose rows' centred and clipped residuals add up to S, they do if S²/c passes Bonferroni's cutoff
    and |S/c| > 1. For a response that is not continuous, it is enough that at least 3 of them pass that test by their
    standardised responses, taken on the scale of η.
    A cell is at the high end if it is over its imputed value, and only those that `can_be_cleared` count. `residuals`
    is (n,), and the other arrays have one value for each cell.
    """
    distribution = start.fit.distribution
    weights = start.mixture.sample_weights
    ends = np.where(is_high, 2 * cells.cols + 1, 2 * cells.cols)
    n_cells = np.bincount(ends, can_be_cleared)
    cutoff = bonferroni_chi2_cutoff(int(np.count_nonzero(n_cells)), SIGNIFICANCE_LEVEL)
    min_squared_sums = np.maximum(cutoff, n_cells) * n_cells

    mean_residual = np.average(_clipped(residuals), weights=weights)
    residual_sums = np.bincount(ends, (_clipped(cell_residuals) - mean_residual) * can_be_cleared)
    differs = residual_sums**2 > min_squared_sums

    if not distribution.is_continuous:
        # Other columns may predict a label so well that a column which marks it leaves no residual. So the
        # standardised response itself gets the same test.
        y = distribution.initial_eta()
        centred = y - np.average(y, weights=weights)
        standardised = centred / np.sqrt(np.average(centred**2, weights=weights) + TINY)
        response_sums = np.bincount(ends, _clipped(standardised)[cells.rows] * can_be_cleared)
        differs |= (response_sums**2 > min_squared_sums) & (n_cells >= MIN_CELLS_FOR_RESPONSE_TEST)
    return differs[ends]


def _clipped(z_scores: Floats) -> Floats:
    """Standardised values, clipped where outliers begin, so that one row cannot decide a test."""
    return z_scores.clip(-MIN_OUTLIER_RESIDUAL, MIN_OUTLIER_RESIDUAL)


def widen_fences(marginals: Marginals, cells: Cells, is_cleared: Mask) -> Marginals:
    """The marginals with their fences moved out past the cleared `cells`, but short of any that stay bad.

    New rows may lie as far beyond a cleared cell again as it lies from its imputed value, up to halfway to the nearest
    bad cell. is_cleared: one for each cell.
    """
    fences = []
    for sign, old_fence in ((-1, marginals.low), (1, marginals.high)):
        # With this sign, outward is upward at either end.
        values = sign * cells.values
        fence = sign * old_fence
        is_beyond_fence = values > fence[cells.cols]
        stays_bad = is_beyond_fence & ~is_cleared
        nearest_bad = np.full(len(fence), np.inf)
        np.minimum.at(nearest_bad, cells.cols[stays_bad], values[stays_bad])

        moves_fence = is_beyond_fence & (values < nearest_bad[cells.cols])
        as_far_again = 2 * values - sign * cells.imputed
        halfway_to_bad = values / 2 + nearest_bad[cells.cols] / 2
        np.maximum.at(fence, cells.cols[moves_fence], np.minimum(as_far_again, halfway_to_bad)[moves_fence])
        fences.append(np.nan_to_num(sign * fence))
    low, high = fences
    return replace(marginals, low=low, high=high)
