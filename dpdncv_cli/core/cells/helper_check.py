"""The check of cells against the rest of their row, through each column's regression on a few helper columns.

It works both ways: helpers clear a cell beyond a fence if they point to it, and flag one within the fences if they rule
it out. Throughout,

    Z: (n, q), the z-scores of the q columns that `regressions` use, with NaN for a cell that cannot be used
    checked: the positions, among `regressions`, of those whose columns are to be checked
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.cells.column_regressions import (
    ALL_HELPERS,
    MIN_BAD_CELL_DISTANCE,
    N_HELPER_COLUMNS,
    ColumnRegressions,
)

# A prediction is far out beyond this z-score.
FAR_PREDICTION_Z = 2.0
# Relations bend at their ends. So with this as a, a cell agrees with a far prediction from 1/a to 1 + a times it.
NONLINEARITY_ALLOWANCE = 1.5
# A value is ordinary in its column up to this z-score.
MAX_ORDINARY_Z = 3.0
# Helpers are a witness if they leave under this share of a column's variance.
MAX_WITNESS_VARIANCE = 0.75
# At most this many cells of one row are flagged by their helpers alone.
MAX_FLAGGING_ROUNDS = 3


def clear_cells_backed_by_helpers(
    regressions: ColumnRegressions, checked: Indices, Z: Floats, is_bad: Mask, needs_second_witness: bool
) -> None:
    """Unmark in `is_bad`, (n, q), each far cell whose helpers are far too and point its way, since it is no typo.

    Two typos can bear each other out. So if it `needs_second_witness`, a cell that has both sound helpers and bad ones
    stays bad unless the sound ones also put it well towards its side.
    """
    rows, positions = np.nonzero(is_bad[:, regressions.cols[checked, 0]])
    which = checked[positions]
    is_backed = _compare_with_predictions(regressions, which, Z, rows).follows_far_prediction
    if needs_second_witness:
        cols = regressions.cols[which]
        is_helper = cols[:, 1:] != cols[:, :1]
        is_bad_helper = is_bad[rows[:, None], cols[:, 1:]] & is_helper
        sound_scores = np.where(is_bad_helper | ~is_helper, np.nan, Z[rows[:, None], cols[:, 1:]])
        predicted, residual_sds = regressions.predict_cells(which, sound_scores)
        can_testify = is_bad_helper.any(axis=1) & (residual_sds**2 < MAX_WITNESS_VARIANCE)
        is_backed &= ~can_testify | (predicted * np.sign(Z[rows, cols[:, 0]]) > FAR_PREDICTION_Z)
        # A cell that those refute is no backing for another.
        without_refuted = Z.copy()
        without_refuted[rows[~is_backed], cols[~is_backed, 0]] = np.nan
        is_backed &= _compare_with_predictions(regressions, which, without_refuted, rows).follows_far_prediction
    is_bad[rows[is_backed], regressions.cols[which[is_backed], 0]] = False


def blank_cells_ruled_out_by_helpers(
    regressions: ColumnRegressions, checked: Indices, Z: Floats, needs_second_witness: bool
) -> None:
    """Set to NaN in Z the cells that disagree with their predictions.

    A bad cell also spoils the predictions of the cells that it helps. So only the worst of each row is blanked in one
    round, and the others are then judged without it. If it `needs_second_witness`, an ordinary value is not blanked
    on the word of one helper, which may be the odd one itself.
    """
    rows, which = _screen_for_large_residuals(regressions, checked, Z)
    for _ in range(MAX_FLAGGING_ROUNDS):
        comparison = _compare_with_predictions(regressions, which, Z, rows)
        suspects = np.flatnonzero(~comparison.agrees & ~np.isnan(comparison.residual_sizes))
        if needs_second_witness:
            suspects = suspects[~_is_ordinary_but_for_one_helper(regressions, which[suspects], Z, rows[suspects])]
        worst_first = suspects[np.argsort(-comparison.residual_sizes[suspects], kind="stable")]
        rows = rows[worst_first]
        which = which[worst_first]
        _, worst_of_each_row = np.unique(rows, return_index=True)
        Z[rows[worst_of_each_row], regressions.cols[which[worst_of_each_row], 0]] = np.nan


def _is_ordinary_but_for_one_helper(regressions: ColumnRegressions, which: Indices, Z: Floats, rows: Indices) -> Mask:
    """Whether each cell is ordinary in its column, and close to its prediction once some one helper is left out."""
    observed = Z[rows, regressions.cols[which, 0]]
    is_close = np.zeros(len(rows), dtype=bool)
    for h in range(N_HELPER_COLUMNS):
        helper_scores = Z[rows[:, None], regressions.cols[which, 1:]]
        helper_scores[:, h] = np.nan
        predicted, residual_sds = regressions.predict_cells(which, helper_scores)
        is_close |= np.abs(observed - predicted) <= regressions.limits[which] * residual_sds
    return is_close & (np.abs(observed) < MAX_ORDINARY_Z)


def _screen_for_large_residuals(regressions: ColumnRegressions, checked: Indices, Z: Floats) -> tuple[Indices, Indices]:
    """The row and the regression of each cell whose residual is over its limit, when NaN counts as a z-score of 0.

    Every cell then has all of its helpers, so one matrix product gives all residuals.
    """
    all_slopes, all_residual_sds = regressions.slopes_and_sds
    slopes = all_slopes[checked, ALL_HELPERS]
    residual_sds = all_residual_sds[checked, ALL_HELPERS]
    means = regressions.means[checked]
    intercepts = means[:, 0] - (slopes * means[:, 1:]).sum(axis=1)

    # Column i of the contrasts has 1 for the column of regression i, and minus the slope for each of its helpers.
    contrasts = np.zeros((Z.shape[1], len(checked)))
    entries = np.column_stack([np.ones(len(checked)), -slopes])
    np.add.at(contrasts, (regressions.cols[checked], np.arange(len(checked))[:, None]), entries)
    residuals = np.nan_to_num(Z) @ contrasts - intercepts

    cutoffs = np.maximum(regressions.limits[checked] * residual_sds, MIN_BAD_CELL_DISTANCE)
    rows, positions = np.nonzero(np.abs(residuals) > cutoffs)
    return rows, checked[positions]


class _Comparison(NamedTuple):
    """Some cells beside their predictions. Every field has one value for each cell."""

    residual_sizes: Floats
    """The distance from the prediction in residual deviations, or NaN for a cell that is NaN."""
    follows_far_prediction: Mask
    """Whether the prediction is far out, and the cell lies about as far out on the same side."""
    agrees: Mask
    """Whether the cell follows a far prediction, or its residual is within the limit."""


def _compare_with_predictions(regressions: ColumnRegressions, which: Indices, Z: Floats, rows: Indices) -> _Comparison:
    """Compare each of some cells with its prediction. Cell i is in `rows[i]`, and has the regression `which[i]`."""
    observed = Z[rows, regressions.cols[which, 0]]
    helper_scores = Z[rows[:, None], regressions.cols[which, 1:]]
    predicted, residual_sds = regressions.predict_cells(which, helper_scores)
    distances = np.abs(observed - predicted)
    is_close = distances <= np.maximum(regressions.limits[which] * residual_sds, MIN_BAD_CELL_DISTANCE)

    ratios = observed / predicted
    is_about_as_far = (ratios > 1 / NONLINEARITY_ALLOWANCE) & (ratios < 1 + NONLINEARITY_ALLOWANCE)
    follows_far_prediction = (np.abs(predicted) > FAR_PREDICTION_Z) & is_about_as_far
    return _Comparison(distances / residual_sds, follows_far_prediction, is_close | follows_far_prediction)
