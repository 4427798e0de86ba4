"""The region of X in which the fitted rows lie, so that a new row far from them can be marked as unusual.

A row is unusual if one of its k columns is well beyond the fitted range, or if its Mahalanobis distance is large. That
distance uses a few principal axes and one variance for all other directions, so it also serves where k exceeds n.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc

from dpdncv_cli.core.arrays import TINY, Floats, Indices, Mask, cache_chunks, clip_in_place, small_row_chunks
from dpdncv_cli.core.inference.sandwich import mahalanobis_cutoff
from dpdncv_cli.core.matrix import Matrix

# A value is unusual if it is beyond the fitted range by this share of that range.
RANGE_MARGIN = 0.25
# With more columns than this, ordinary rows often pass that in some column, so the margin grows to what they need.
MAX_COLUMNS_FOR_FIXED_MARGIN = 10
# This share of new rows like the fitted ones should be within a limit that is learned from the fitted rows.
COVERAGE = 0.99
# Such a limit is then widened by this factor.
LIMIT_WIDENING = 1.25
# The distance's limit is never under the cutoff for this many normal rows, which is their 99.9% point.
ROWS_FOR_MIN_LIMIT = 500
# With fewer inliers than this, the domain is that of all rows.
MIN_INLIERS = 4
# The distance has one principal axis for this many rows.
ROWS_PER_AXIS = 6
# The axes hold about this many numbers in all, since a model file keeps them.
MAX_STORED_LOADINGS = 20_000
# That limit never leaves fewer axes than this.
MIN_STORED_AXES = 3
# No direction counts as thinner than this, in standard deviations.
MIN_AXIS_SD = 0.03
# A column has stuck or emptied only if rows like the fitted ones would look so with under this probability.
BROKEN_COLUMN_LEVEL = 1e-6
# Guards against division by the variance along an axis that has none.
TINY_EIGENVALUE = 1e-9


@dataclass(frozen=True)
class TrainingDomain:
    """The limits of each of k columns, and a normal distribution of the rows with q principal axes."""

    low: Floats
    """The least usual value of each column: (k,)."""
    high: Floats
    """The greatest usual value of each column: (k,)."""
    centre: Floats
    """The columns' means: (k,)."""
    scale: Floats
    """Their standard deviations: (k,). It is 0 for a column with two values, which has no part in the distance."""
    axes: Floats
    """The principal axes of the standardised columns: (q, k)."""
    spreads: Floats
    """The standard deviation along each axis, and then that in every other direction: (q + 1,)."""
    limit: float
    """The greatest usual Mahalanobis distance."""
    extent: Floats | None = None
    """Each column's least and greatest value among the inliers: (2, k). Older model files lack them."""
    shares: Floats | None = None
    """The share of the rows at each column's commonest value, and then that of its gaps: (2, k), or None.

    For a factor's indicator, the first is the share of the factor's commonest level.
    """

    def mahalanobis_distance(self, X: Floats) -> Floats:
        """√(Σ (component along an axis / its spread)² + ‖the remainder‖² / the last spread²), for X, (m, k): (m,)."""
        Z = self._standardise(X)
        components = Z @ self.axes.T
        remainder_squares = ((Z - components @ self.axes) ** 2).sum(axis=1)
        along_axes = ((components / self.spreads[:-1]) ** 2).sum(axis=1)
        return np.sqrt(along_axes + remainder_squares / self.spreads[-1] ** 2)

    def unusual_cells(self, X: Floats) -> Mask:
        """Whether each cell of X, (m, k), makes its row unusual.

        Those are the cells beyond their column's limits. In a row that is far only as a whole, they are those that add
        most to its squared distance z′Σ⁻¹z: cell j adds z_j (Σ⁻¹z)_j, and needs a third of the largest such part.
        """
        is_unusual = (self.low > X) | (self.high < X)
        far_rows = np.flatnonzero((self.mahalanobis_distance(X) > self.limit) & ~is_unusual.any(axis=1))
        if len(far_rows):
            Z = self._standardise(X[far_rows])
            components = Z @ self.axes.T
            precision_times_z = (components / self.spreads[:-1] ** 2) @ self.axes
            precision_times_z += (Z - components @ self.axes) / self.spreads[-1] ** 2
            contributions = Z * precision_times_z
            is_unusual[far_rows] = contributions >= contributions.max(axis=1, keepdims=True) / 3
        return is_unusual

    def stuck_and_emptied_cells(self, X: Floats, n_fitted: int) -> tuple[Mask, Mask]:
        """The cells of X, (m, k), at a value that most of their column has stuck at, and the NaN of emptied columns.

        Such cells make up over halfway from their share in the `n_fitted` rows to all, and far more than chance gives.
        """
        assert self.shares is not None
        tie_shares, gap_shares = self.shares
        # A value that over half of a column has is the one in its middle.
        is_tied = np.partition(X, len(X) // 2, axis=0)[len(X) // 2] == X
        is_gap = np.isnan(X)
        return is_tied & _are_too_many(is_tied, tie_shares, n_fitted), is_gap & _are_too_many(
            is_gap, gap_shares, n_fitted
        )

    def _standardise(self, X: Floats) -> Floats:
        """(X - centre) / scale, with 0 in the columns that have no part in the distance: (m, k)."""
        return clip_in_place((X - self.centre) / np.where(self.scale > 0, self.scale, np.inf))


def _are_too_many(is_marked: Mask, fitted_shares: Floats, n_fitted: int) -> Mask:
    """Whether each column of `is_marked`, (m, k), has far more marks than the share that it had in the fit: (k,)."""
    counts = is_marked.sum(axis=0)
    standard_errors = np.sqrt(fitted_shares * (1 - fitted_shares) / n_fitted)
    highest_shares = np.minimum(fitted_shares + 2 * standard_errors + 1 / n_fitted, 1)
    # The first such cell says nothing, since any value is equal to itself.
    p_values = bdtrc(np.maximum(counts - 2, -1), len(is_marked) - 1, highest_shares)
    return (counts > len(is_marked) * (1 + fitted_shares) / 2) & (p_values < BROKEN_COLUMN_LEVEL)


def fit_training_domain(X: Matrix, cols: Indices, is_inlier: Mask, search_rows: Indices | slice) -> TrainingDomain:
    """The domain of the inlying rows of X, (n, p), in the columns `cols`. is_inlier: (n,).

    The ranges come from all inliers. The distance and the margins come from those among the `search_rows`, or from all
    of those rows if under `MIN_INLIERS` are inliers. Each range is widened at both ends by `RANGE_MARGIN` of itself, or
    among many columns by as much more as the rows need to lie within the ranges of the others.
    """
    rows = np.unique(np.arange(X.n_rows)[search_rows])
    inlier_rows = rows[is_inlier[rows]]
    values = np.ascontiguousarray(X.read(inlier_rows if len(inlier_rows) >= MIN_INLIERS else rows, cols))
    least = values.min(axis=0)
    greatest = values.max(axis=0)
    if len(rows) < X.n_rows:
        for chunk in small_row_chunks(X.n_rows):
            inliers = X.read(chunk, cols)[is_inlier[chunk]]
            if len(inliers):
                least = np.minimum(least, inliers.min(axis=0))
                greatest = np.maximum(greatest, inliers.max(axis=0))
    is_binary = ((values == least) | (values == greatest)).all(axis=0)
    limit = _distance_limit(values, is_binary)

    margin_share = RANGE_MARGIN
    if len(cols) > MAX_COLUMNS_FOR_FIXED_MARGIN:
        needed_share = _coverage_quantile(_excess_over_other_rows(values, ~is_binary))
        margin_share = max(RANGE_MARGIN, LIMIT_WIDENING * needed_share)
    margins = (greatest / 2 - least / 2) * 2 * margin_share
    largest_float = np.finfo(float).max
    return replace(
        _fit_principal_axes(values, is_binary),
        low=np.maximum(least - margins, -largest_float),
        high=np.minimum(greatest + margins, largest_float),
        limit=limit,
        extent=np.array([least, greatest]),
        shares=np.array([_tie_shares(values), np.zeros(len(cols))]),
    )


def _tie_shares(X: Floats) -> Floats:
    """The share of the rows of X, (n, k), at each column's commonest value: (k,)."""
    shares = np.empty(X.shape[1])
    ranks = np.arange(len(X))[:, None]
    for chunk in cache_chunks(X.shape[1], len(X)):
        begins_run = np.diff(np.sort(X[:, chunk], axis=0), axis=0, prepend=-np.inf) != 0
        run_lengths = ranks + 1 - np.maximum.accumulate(ranks * begins_run)
        shares[chunk] = run_lengths.max(axis=0) / len(X)
    return shares


def _distance_limit(X: Floats, is_binary: Mask) -> float:
    """The greatest usual Mahalanobis distance for new rows like those of X, (n, k). is_binary: (k,).

    Each random half of the rows shows how far new rows lie from the other half. The limit is `LIMIT_WIDENING` times the
    `COVERAGE` quantile of those distances, and at least the 99.9% point for normal columns.
    """
    first_half, second_half = np.array_split(X[np.random.default_rng(0).permutation(len(X))], 2)
    second_from_first = _fit_principal_axes(first_half, is_binary).mahalanobis_distance(second_half)
    first_from_second = _fit_principal_axes(second_half, is_binary).mahalanobis_distance(first_half)
    usual_distance = _coverage_quantile(np.concatenate([second_from_first, first_from_second]))
    normal_limit = mahalanobis_cutoff(int((~is_binary).sum()), ROWS_FOR_MIN_LIMIT)
    return max(LIMIT_WIDENING * usual_distance, normal_limit)


def _coverage_quantile(values: Floats) -> float:
    """The `COVERAGE` quantile of some values, but short of the largest, which may be one outlier's."""
    rank = min(int(COVERAGE * len(values)), len(values) - 2)
    return float(np.sort(np.nan_to_num(values))[max(rank, 0)])


def _excess_over_other_rows(X: Floats, is_used_col: Mask) -> Floats:
    """How far each row of X, (n, k), lies beyond the range of all the others, as a share of it, in its worst column.

    Only the columns of `is_used_col`, (k,), count. Returns (n,), with 0 for a row within all those ranges.
    """
    worst_excess = np.zeros(len(X))
    for chunk in cache_chunks(X.shape[1], len(X)):
        values = X[:, chunk][:, is_used_col[chunk]]
        least, second_least, second_greatest, greatest = np.sort(values, axis=0)[[0, 1, -2, -1]]
        excess_below = (second_least - values) / (greatest - second_least)
        excess_above = (values - second_greatest) / (second_greatest - least)
        excess = np.nan_to_num(np.maximum(excess_below, excess_above), posinf=0)
        worst_excess = np.maximum(worst_excess, excess.max(axis=1, initial=0))
    return worst_excess


def _fit_principal_axes(X: Floats, is_ignored_col: Mask) -> TrainingDomain:
    """The normal distribution of the rows of X, (n, k), as a domain whose `low`, `high` and `limit` are not yet set.

    The axes are the leading eigenvectors of the correlation matrix of the columns outside `is_ignored_col`, (k,). The
    variance that they leave is shared equally among the other directions. No spread is under `MIN_AXIS_SD`.
    """
    n, k = X.shape
    # The columns are first brought within ±1, so that neither a large offset nor an extreme unit costs precision.
    first_row = X[0]
    unit = np.abs(X - first_row).max(axis=0) + TINY
    Z = (X - first_row) / unit
    means = Z.sum(axis=0) / n
    Z -= means
    sds = np.sqrt((Z * Z).sum(axis=0) / n) * ~is_ignored_col
    Z /= np.where(sds > 0, sds * np.sqrt(n), np.inf)  # Z′Z is now the correlation matrix

    n_used_cols = int((sds > 0).sum())
    max_stored_axes = max(MAX_STORED_LOADINGS // max(k, 1), MIN_STORED_AXES)
    n_axes = min(n_used_cols, n // ROWS_PER_AXIS, max_stored_axes)
    # Z′Z and ZZ′ have the same nonzero eigenvalues, so the smaller is decomposed.
    is_wide = k > n
    eigenvalues, eigenvectors = np.linalg.eigh(Z @ Z.T if is_wide else Z.T @ Z)
    axis_variances = np.maximum(eigenvalues[::-1][:n_axes], 0)
    axes = eigenvectors[:, ::-1][:, :n_axes].T
    if is_wide:
        axes = axes @ Z / np.sqrt(axis_variances[:, None] + TINY_EIGENVALUE)
    other_variance = max(n_used_cols - axis_variances.sum(), 0) / max(n_used_cols - n_axes, 1)
    spreads = np.sqrt(np.append(axis_variances, other_variance))
    return TrainingDomain(
        low=first_row,
        high=first_row,
        centre=first_row + unit * means,
        scale=unit * sds,
        axes=axes,
        spreads=np.maximum(spreads, MIN_AXIS_SD),
        limit=np.inf,
    )
