"""The functions that a column's curve is a sum of."""

from __future__ import annotations

import numpy as np

from dpdncv_cli.core.arrays import Floats, Mask, tally
from dpdncv_cli.core.basis.derived import Bend

# Knots are evenly spaced on a scale that is this much the rank, and the rest the value. Ranks follow the rows,
# and values give a long tail some knots of its own.
RANK = 0.5
# Without a penalty, a curve has one function for so many rows, within these limits.
ROWS_EACH, FEWEST_FUNCTIONS, MOST_FUNCTIONS = 20, 2, 7
# A cubic is tabulated at this many points from one knot to the next, and a straight end so many ranges out.
STEPS, FAR = 10, 1e6
# With a penalty it has this many cosines, and the size that is expected of the k-th falls as k to this power:
# between a random walk's 1 and a cubic spline's 2.
COSINES, DECAY = 10, 1.5
# This share of the rows at each end does not stretch the scale.
TAIL = 0.002
# Nor does this share, if it lies beyond a gap so many times as wide as the values before it: a code for missing.
CODED, GAP = 0.1, 10.0


def natural_spline(col: int, x: Floats, weights: Floats, most: int = MOST_FUNCTIONS) -> Bend | None:
    """What a natural cubic spline adds to a line, orthonormal over the rows. None if `x` has under three values."""
    values, places, shares = _scale(x, weights)
    count = int(np.clip(weights.sum() // ROWS_EACH, FEWEST_FUNCTIONS, most))
    if len(knots := _spaced(values, places, count + 2)) < 3:
        return None
    grid = np.interp(np.arange(STEPS * (len(knots) - 1) + 1) / STEPS, np.arange(len(knots)), knots)
    grid = np.unique(np.r_[knots[0] - FAR * np.ptp(knots), grid, knots[-1] + FAR * np.ptp(knots)])
    t, at = ((v - knots[0]) / np.ptp(knots) for v in (grid, knots[:-1, None]))
    # Differences of truncated cubes. Beyond the last knot they cancel to this line.
    cubes = np.maximum(np.minimum(t, 1) - at, 0) ** 3 / (1 - at)
    table = cubes[:-1] - cubes[-1] + 3 * (at[-1] - at[:-1]) * np.maximum(t - 1, 0)
    bend = _less_its_line(Bend((col,), grid, table), values, shares)
    Z = bend.of(values)
    sizes, axes = np.linalg.eigh(Z * shares @ Z.T)
    bend = Bend((col,), grid, (axes / np.sqrt(np.abs(sizes))).T[sizes > 1e-12 * sizes[-1]] @ bend.table)
    # Turn the functions so that those which live in a sparse tail are few, and a prior can hold them by themselves.
    Z = bend.of(values)
    turn = np.linalg.eigh(Z * (shares * (Z**2).sum(axis=0)) @ Z.T)[1].T
    return Bend((col,), grid, turn @ bend.table)


def cosines(col: int, x: Floats, weights: Floats) -> Bend | None:
    """Ever smaller and faster waves, less their line, whose variances add up to 1. None as for the spline."""
    values, places, shares = _scale(x, weights)
    if len(knots := _spaced(values, places, 2 * COSINES + 1)) < 3:
        return None
    orders = np.arange(1, min(COSINES, len(knots) - 1) + 1)[:, None]
    table = np.cos(np.pi * orders * np.interp(knots, values, places)) / orders**DECAY
    bend = _less_its_line(Bend((col,), knots, table), values, shares)
    return Bend((col,), knots, bend.table / np.sqrt((bend.of(values) ** 2 @ shares).sum() + 1e-300))


def short_of_gaps(x: Floats, weights: Floats) -> Mask:
    """The rows that have a say in the shape of a curve."""
    near = np.ones(len(x), dtype=bool)
    for side in (x, -x):
        values, shares = tally(side[weights > 0], weights[weights > 0] / weights.sum())
        middle = len(values) // 2
        wide = np.diff(values) > GAP * (values[:-1] - values[middle // 2])
        wide &= (np.arange(len(wide)) >= max(middle, 2)) & (np.cumsum(shares)[:-1] >= 1 - CODED)
        near &= side <= values[:-1][wide].min(initial=np.inf)
    return near


def _scale(x: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The distinct values short of the tails, the place of each from 0 to 1, and its share of the rows."""
    weights = weights * short_of_gaps(x, weights)
    values, shares = tally(x[weights > 0], weights[weights > 0] / weights.sum())
    ends = np.cumsum(shares)
    inner = slice(ends.searchsorted(TAIL), ends.searchsorted(1 - TAIL) + 1)
    ranks, values = (ends - shares / 2)[inner], values[inner]
    if len(values) == 1:
        return values, ranks, shares[inner]
    places = RANK * (ranks - ranks[0]) / np.ptp(ranks) + (1 - RANK) * (values - values[0]) / np.ptp(values)
    return values, places, shares[inner] / shares[inner].sum()


def _spaced(values: Floats, places: Floats, count: int) -> Floats:
    """At most `count` of the values, evenly spaced, with the first and the last."""
    if len(values) <= count:
        return values
    return values[np.unique(np.interp(np.linspace(0, 1, count), places, np.arange(len(values))).round().astype(int))]


def _less_its_line(bend: Bend, values: Floats, shares: Floats) -> Bend:
    Z, mean, unit = bend.of(values), values @ shares, np.ptp(values)
    centred = (values - mean) / unit
    slopes = Z @ (centred * shares) / (centred**2 @ shares)
    return Bend(
        bend.cols, bend.knots, bend.table - (Z @ shares)[:, None] - np.outer(slopes, (bend.knots - mean) / unit)
    )
