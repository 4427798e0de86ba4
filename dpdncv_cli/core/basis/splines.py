"""Bases for a curve in one column: a natural cubic spline, rising splines, and cosines for shrunken fits.

The first and the last leave out the straight line, which the intercept and the column's own term supply. In every
function `x` is the column's values and `weights` the rows' weights, both (n,), and `col` is its index in X.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import TINY, Floats, Mask, weighted_value_counts
from dpdncv_cli.core.basis.derived import RisingSpline, SplineTerm

# Knots are evenly spaced on a scale that is this much the rank, and the rest the value. Ranks follow the rows,
# and values give a long tail some knots of its own.
RANK_WEIGHT = 0.5
# This share of the rows at each end does not stretch that scale.
IGNORED_TAIL_SHARE = 0.002
# Nor does up to this share, if it lies beyond a wide gap, as a code for missing does.
MAX_MISSING_CODE_SHARE = 0.1
# Such a gap is so many times as wide as the range of the values before it.
MISSING_CODE_GAP_RATIO = 10.0
# With fewer knots there is only a line.
MIN_KNOTS = 3

# Without a penalty, a curve has one function for so many rows,
ROWS_PER_FUNCTION = 20
# but at least this many,
MIN_FUNCTIONS = 2
# and at most this many.
MAX_FUNCTIONS = 7
# A cubic is tabulated at this many points from one knot to the next.
GRID_POINTS_PER_KNOT = 10
# Its straight ends are tabulated at one point each, so many times the knots' range away.
LINEAR_TAIL_RANGES = 1e6
# A combination of functions with under this share of the largest variance is 0 on the rows, and is dropped.
MIN_RELATIVE_EIGENVALUE = 1e-12

# With a penalty, a curve has this many cosines.
N_COSINES = 10
# The size that is expected of the k-th falls as k to this power: between a random walk's 1 and a cubic spline's 2.
COSINE_DECAY_POWER = 1.5


class _KnotScale(NamedTuple):
    """A column's m distinct values without its far tails, on the scale on which knots are evenly spaced."""

    values: Floats
    """(m,), rising."""
    positions: Floats
    """(m,): each value's place on the scale, from 0 to 1."""
    shares: Floats
    """(m,): each value's share of the weight."""


def natural_spline(col: int, x: Floats, weights: Floats, max_functions: int = MAX_FUNCTIONS) -> SplineTerm | None:
    """What a natural cubic spline adds to a line, orthonormal over the rows. None if there are under three knots.

    It has one function for every `ROWS_PER_FUNCTION` of weight, from `MIN_FUNCTIONS` to `max_functions`, and fewer if x
    has too few values. The cubics are tabulated, to be interpolated linearly.
    """
    scale = _knot_scale(x, weights)
    n_functions = int(np.clip(weights.sum() // ROWS_PER_FUNCTION, MIN_FUNCTIONS, max_functions))
    knots = _choose_knots(scale, n_functions + 2)
    if len(knots) < MIN_KNOTS:
        return None
    grid = _tabulation_grid(knots)
    spline = _remove_line(SplineTerm((col,), grid, _natural_cubic_basis(grid, knots)), scale)

    # Make the functions orthonormal.
    Z = spline.evaluate(scale.values)
    variances, axes = np.linalg.eigh(Z * scale.shares @ Z.T)
    whitening = (axes / np.sqrt(np.abs(variances))).T
    is_nonzero = variances > MIN_RELATIVE_EIGENVALUE * variances[-1]
    spline = SplineTerm((col,), grid, whitening[is_nonzero] @ spline.knot_values)

    # Rotate them to the axes of their fourth moments, so that those which live in a sparse tail are few, and a prior
    # can hold them by themselves.
    Z = spline.evaluate(scale.values)
    leverage_weights = scale.shares * (Z**2).sum(axis=0)
    _, axes = np.linalg.eigh(Z * leverage_weights @ Z.T)
    return SplineTerm((col,), grid, axes.T @ spline.knot_values)


def rising_spline(col: int, x: Floats, weights: Floats, with_sums: bool) -> RisingSpline | None:
    """Integrated splines (Ramsay, 1988), whose sums with positive coefficients are all the rising quadratic splines.

    The slope of the k-th is 1 at knot k, falls linearly to 0 at its neighbours, and stays as it is beyond the ends. A
    search takes few of them, so `with_sums` it also gets the sums of the first and of the last few, which are lines
    that level off or set in. None if there are under three knots.
    """
    scale = _knot_scale(x, weights)
    n_knots = int(np.clip(weights.sum() // ROWS_PER_FUNCTION, MIN_KNOTS, MAX_FUNCTIONS))
    knots = _choose_knots(scale, n_knots)
    if len(knots) < MIN_KNOTS:
        return None
    slopes_at_knots = np.eye(len(knots))
    if with_sums:
        first_few = np.tri(len(knots))[1:-1]
        slopes_at_knots = np.vstack([slopes_at_knots, first_few, first_few[:, ::-1]])
    grid = _tabulation_grid(knots)
    midpoints = (grid[1:] + grid[:-1]) / 2
    rises = np.array([np.interp(midpoints, knots, slopes) for slopes in slopes_at_knots]) * np.diff(grid)
    # The values are summed from the first knot, so that the far point before it costs them no precision.
    values = np.column_stack([-rises[:, 0], np.zeros(len(rises)), rises[:, 1:].cumsum(axis=1)])
    return RisingSpline((col,), grid, values / np.ptp(knots))


def _tabulation_grid(knots: Floats) -> Floats:
    """The rising points at which a spline is tabulated: evenly between its knots, and one far out at each end."""
    n_points = GRID_POINTS_PER_KNOT * (len(knots) - 1) + 1
    between_knots = np.interp(np.arange(n_points) / GRID_POINTS_PER_KNOT, np.arange(len(knots)), knots)
    tail_length = LINEAR_TAIL_RANGES * np.ptp(knots)
    return np.unique(np.concatenate([[knots[0] - tail_length], between_knots, [knots[-1] + tail_length]]))


def _natural_cubic_basis(points: Floats, knots: Floats) -> Floats:
    """The K - 2 nonlinear functions of a natural cubic spline with K knots, at m points: (K - 2, m).

    With the knots ξ scaled to run from 0 to 1, and d_k(t) = ((t - ξ_k)₊³ - (t - 1)₊³) / (1 - ξ_k), they are the
    differences d_k - d_(K-1).
    """
    t = (points - knots[0]) / np.ptp(knots)
    xi = (knots[:-1, None] - knots[0]) / np.ptp(knots)
    cubes = np.maximum(np.minimum(t, 1) - xi, 0) ** 3 / (1 - xi)
    # Beyond the last knot the cubes cancel to this line, which is written out so that no precision is lost.
    linear_tail = 3 * (xi[-1] - xi[:-1]) * np.maximum(t - 1, 0)
    return cubes[:-1] - cubes[-1] + linear_tail


def cosine_basis(col: int, x: Floats, weights: Floats) -> SplineTerm | None:
    """The functions cos(π k u) / k^1.5, where u is x on the knots' scale. None if there are under three knots.

    Each has its line removed, and all are then scaled so that their variances add up to 1.
    """
    scale = _knot_scale(x, weights)
    knots = _choose_knots(scale, 2 * N_COSINES + 1)
    if len(knots) < MIN_KNOTS:
        return None
    k = np.arange(1, min(N_COSINES, len(knots) - 1) + 1)[:, None]
    knot_positions = np.interp(knots, scale.values, scale.positions)
    cosines = np.cos(np.pi * k * knot_positions) / k**COSINE_DECAY_POWER
    spline = _remove_line(SplineTerm((col,), knots, cosines), scale)
    total_variance = (spline.evaluate(scale.values) ** 2 @ scale.shares).sum()
    return SplineTerm((col,), knots, spline.knot_values / np.sqrt(total_variance + TINY))


def rows_within_gaps(x: Floats, weights: Floats) -> Mask:
    """(n,): False for the few rows beyond a very wide gap at either end of x, such as -999, which shape no curve."""
    return (x <= _last_value_before_gap(x, weights)) & (-x <= _last_value_before_gap(-x, weights))


def _last_value_before_gap(x: Floats, weights: Floats) -> float:
    """The value under the first very wide gap in the upper tail of x, or infinity if there is no such gap.

    Such a gap is over `MISSING_CODE_GAP_RATIO` times the range from the lower quartile of the distinct values up to it,
    and has at most `MAX_MISSING_CODE_SHARE` of the weight beyond it.
    """
    values, shares = _value_shares(x, weights)
    middle = len(values) // 2
    # Gap i lies between values i and i + 1.
    gaps = np.diff(values)
    range_before = values[:-1] - values[middle // 2]
    is_wide = gaps > MISSING_CODE_GAP_RATIO * range_before
    is_in_upper_half = np.arange(len(gaps)) >= max(middle, 2)
    has_few_rows_beyond = np.cumsum(shares)[:-1] >= 1 - MAX_MISSING_CODE_SHARE
    return values[:-1][is_wide & is_in_upper_half & has_few_rows_beyond].min(initial=np.inf)


def _value_shares(x: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The distinct values of the rows that have weight, rising, and each one's share of the weight."""
    has_weight = weights > 0
    return weighted_value_counts(x[has_weight], weights[has_weight] / weights.sum())


def _knot_scale(x: Floats, weights: Floats) -> _KnotScale:
    """Place the values of x on a scale that is a weighted mean of their rank and their value, each from 0 to 1.

    Values beyond a very wide gap are left out first, and then `IGNORED_TAIL_SHARE` of the weight at each end.
    """
    values, shares = _value_shares(x, weights * rows_within_gaps(x, weights))
    cumulative = np.cumsum(shares)
    inner = slice(cumulative.searchsorted(IGNORED_TAIL_SHARE), cumulative.searchsorted(1 - IGNORED_TAIL_SHARE) + 1)
    midranks = (cumulative - shares / 2)[inner]
    values = values[inner]
    shares = shares[inner]
    if len(values) == 1:
        return _KnotScale(values, midranks, shares)
    rank_part = RANK_WEIGHT * (midranks - midranks[0]) / np.ptp(midranks)
    value_part = (1 - RANK_WEIGHT) * (values - values[0]) / np.ptp(values)
    return _KnotScale(values, rank_part + value_part, shares / shares.sum())


def _choose_knots(scale: _KnotScale, max_knots: int) -> Floats:
    """At most `max_knots` of the values, about evenly spaced on the scale, with the first and the last."""
    if len(scale.values) <= max_knots:
        return scale.values
    fractional_indices = np.interp(np.linspace(0, 1, max_knots), scale.positions, np.arange(len(scale.values)))
    return scale.values[np.unique(fractional_indices.round().astype(int))]


def _remove_line(spline: SplineTerm, scale: _KnotScale) -> SplineTerm:
    """The spline with each function less its weighted least-squares line in x."""
    Z = spline.evaluate(scale.values)
    x_mean = scale.values @ scale.shares
    x_range = np.ptp(scale.values)
    centred_x = (scale.values - x_mean) / x_range
    centred_knots = (spline.knots - x_mean) / x_range
    means = Z @ scale.shares
    slopes = Z @ (centred_x * scale.shares) / (centred_x**2 @ scale.shares)
    return SplineTerm(spline.cols, spline.knots, spline.knot_values - means[:, None] - np.outer(slopes, centred_knots))
