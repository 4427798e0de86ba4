"""Each column by itself: a scale on which it is about even, and the fences beyond which a value is no part of it."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dpdncv_cli.core.arrays import BLOCK_CELLS, Floats, Indices, Mask, blocks, bounded

# A column's bulk lies between these quantiles, so up to this share at either end may be bad.
TAIL = 0.2
# A tail ends at a gap that is wide beside the mean excess of so many last values before it.
WINDOW = 10
# A table has typos if this share of its cells, and so many, are bad even by the lenient rule. So many columns tell,
# or as many as are measured at once.
DIRTY, FEWEST_DIRTY, PROBED = 0.003, 3, 200
# Slips do not repeat, so a value that comes three times within so many deviations is real, unless it is a code.
RECURRING = 10.0
# A column of 0 or more gets a log scale if its bulk reaches this much further above the median than below it, and spans
# the second ratio.
SKEW, SPAN = 1.3, 1.5
# A fit follows it in its own units, where a step on that scale is vast. So its fence is at most so many times its last
# value.
LOG_REACH = 4.0
# A column that follows the rows' order this closely is a trend, and may go on for so many times its bulk.
TREND, ONWARD, TREND_ROWS = 0.95, 10.0, 60
# From this share on, zeros mean none of something, however far the other values are.
ZEROS = 0.02
FEWEST_VALUES = 8
CODES = np.sort([float(f"{'9' * whole}.{'9' * part}") for whole in range(1, 12) for part in range(4)])
LARGEST = float(np.finfo(float).max)


class Suspicion(NamedTuple):
    near: float
    """No value within so many deviations of the median is bad by a gap."""
    gap: float
    """In mean excesses. Several values beyond it need a smaller one, down to half."""
    valleys: tuple[tuple[float, float], ...]
    """Many bad values leave no clean gap. They stand apart if three times as many lie just beyond one of these bands as
    in it, where any tail has fewer."""
    apart: int
    """The fewest that do."""


# An exponential tail has a gap like the first's once in 1,000 columns, and one like the second's once in 12.
LENIENT, STRICT = Suspicion(6.0, 7.0, ((2.6, 3.9),), 8), Suspicion(3.5, 2.5, ((2.6, 3.9), (2.1, 3.2)), 5)


@dataclass(frozen=True)
class Margins:
    knee: Floats
    """The scale is asinh(x / knee), which is a log above the knee. It is x itself where this is 0."""
    centre: Floats
    scale: Floats
    """Those two are on that scale."""
    low: Floats
    high: Floats

    def take(self, cols: Indices | slice) -> Margins:
        return Margins(*(getattr(self, field.name)[cols] for field in fields(self)))

    def scores(self, X: Floats) -> Floats:
        """In deviations from the centre. The last axis is that of the columns."""
        return bounded((_warped(X, self.knee) - self.centre) / self.scale, 1e6)

    def values(self, scores: Floats) -> Floats:
        return _unwarped(self.centre + scores * self.scale, self.knee)

    def beyond(self, X: Floats) -> Mask:
        return (self.low > X) | (self.high < X)


def is_code(values: Floats) -> Mask:
    """Whether each is all nines, as 9, -999 and 99.9 are."""
    sizes = np.abs(values)
    return CODES[CODES.searchsorted(sizes).clip(max=len(CODES) - 1)] == sizes


def find_margins(X: Floats) -> Margins:
    """From rows in the table's order. NaN is a gap. A doubtful value is likelier a typo beside clear ones."""

    def by(rule: Suspicion, X: Floats) -> Margins:
        parts = (_margins(X[:, block].T, rule) for block in blocks(X.shape[1], len(X) // 4))
        return Margins(*np.hstack([np.empty((5, 0)), *parts]))

    lenient = by(LENIENT, some := X[:, :: -(-X.shape[1] // max(PROBED, BLOCK_CELLS // len(X)))])
    measured = len(X) * np.count_nonzero(lenient.high < LARGEST)
    if np.count_nonzero(lenient.beyond(some)) >= max(DIRTY * measured, FEWEST_DIRTY):
        return by(STRICT, X)
    return lenient if some.shape == X.shape else by(LENIENT, X)


def _margins(columns: Floats, rule: Suspicion) -> Floats:
    ordered, n = np.array(columns, order="C"), columns.shape[1]
    ordered.sort(axis=1)
    low, median, high = _quantiles(ordered, count := _present(ordered))
    zeros = (ordered == 0).sum(axis=1) >= np.maximum(ZEROS * count, 2)
    # Where one value holds much of the bulk, as 0 may, it is the others that have a tail.
    if (piled := (low == median) | (high == median)).any():
        ordered[piled] = np.sort(np.where(ordered[piled] == median[piled, None], np.nan, ordered[piled]), axis=1)
    low, middle, high = _quantiles(ordered, count := _present(ordered))
    trend = ONWARD * (high - low) * _is_trend(columns, median)
    skewed = (low >= 0) & (high - middle > SKEW * (middle - low)) & (high > SPAN * low)
    knee = np.where(skewed, np.where(low > 0, low, middle) / 2, 0.0)
    low, middle, high, centre = _warped(np.array([low, middle, high, median]), knee)
    scale = np.where(high > low, (high - low) / 2, np.abs(middle - centre)) / ndtri(1 - TAIL)
    # Only the values from the nearest valley on can be cut off, or a code that recurs.
    near = _unwarped(middle + np.outer([-1, 1], rule.valleys[-1][0] * scale), knee)[..., None]
    outer = max(np.count_nonzero(side, axis=1).max() for side in (ordered < near[0], ordered > near[1]))
    tied = (ordered[:, 0] == ordered[:, min(1, n - 1)]) | (ordered[:, -1] <= ordered[:, max(n - 2, 0)]) | (count < n)
    reach = int(TAIL * n) if tied.any() else min(int(TAIL * n), outer)
    depth, rows = np.arange(reach + WINDOW + 1), np.arange(len(ordered))[:, None]
    ends = ordered[rows, depth.clip(max=n - 1)], ordered[rows, (count[:, None] - 1 - depth).clip(0)]
    fences = []
    for sign, tail, edge in zip((-1, 1), ends, (low, high), strict=True):
        spread = np.maximum(sign * (edge - middle) / ndtri(1 - TAIL), scale)
        distances = sign * (_warped(tail.T, knee) - middle).T / spread[:, None]
        # Deviations are counted in the column's own units, in which a tail that ends is as short as it looks.
        own = _unwarped(np.array([middle, middle + sign * spread]), knee)
        least = np.minimum(sign * (_warped(own[0] + rule.near * (own[1] - own[0]), knee) - middle) / spread, rule.near)
        last, fence = _unwarped(middle + sign * spread * np.array(_fence(distances, count, tail, rule, least)), knee)
        if sign > 0:
            fence = np.where(skewed, np.minimum(fence, LOG_REACH * last), fence)
        fences.append(sign * np.fmax(sign * fence, np.maximum(sign * median, np.where(zeros, 0, -np.inf))))
    enough = (count >= FEWEST_VALUES) & np.isfinite(scale) & (scale > 0)
    return np.nan_to_num(
        [
            knee,
            centre,
            np.where(np.isfinite(scale) & (scale > 0), scale, 1),
            np.where(enough, fences[0] - trend, -LARGEST),
            np.where(enough, fences[1] + trend, LARGEST),
        ]
    )


def _fence(distances: Floats, count: Indices, tail: Floats, rule: Suspicion, least: Floats) -> tuple[Floats, Floats]:
    """The last sound value and the fence, from each column's outermost values, in deviations from its median."""
    beyond, rows = np.arange(distances.shape[1] - WINDOW), np.arange(len(distances))
    last, first = distances[:, : len(beyond)], distances[:, beyond - 1]
    # A short column has no window of values outside its bulk, and one of whole numbers has ties there.
    inner = np.maximum(distances, 0)
    sums = np.cumsum(inner[:, ::-1], axis=1)[:, ::-1]
    excess = (sums[:, : len(beyond)] - sums[:, WINDOW:]) / WINDOW - inner[:, WINDOW:]
    fences = np.maximum(last + rule.gap * np.maximum(excess, 0.3) / np.sqrt(beyond.clip(1, 4)), least[:, None])
    # A code need not be far, if it recurs and stands apart.
    if len(coded := np.flatnonzero((tail[:, 0] == tail[:, 1]) & is_code(tail[:, 0]))):
        apart = (tail[coded, : len(beyond)] != tail[coded, :1]) & (first[coded] == distances[coded, :1])
        fences[coded] = np.where(apart, np.minimum(fences[coded], 1.6 * last[coded] + 0.3), fences[coded])
    cuts = (first > fences) & (beyond <= TAIL * count[:, None]) & (beyond > 0)
    cut = rows, (cuts * beyond).max(axis=1)  # the innermost gap ends the tail
    fence = fences[cut]
    for band in rule.valleys:
        near, far, past = ((distances > end).sum(axis=1) for end in (*band, 1.8 * band[1]))
        apart = (far - past >= np.maximum(rule.apart, 3 * (near - far))) & (far <= TAIL * count)
        fence = np.where(apart, np.minimum(fence, sum(band) / 2), fence)
    recurs = (
        (distances[:, 2:] == distances[:, :-2]) & (distances[:, 2:] < RECURRING) & (distances[:, 2:] >= fence[:, None])
    )
    recurs[recurs] = ~is_code(tail[:, 2:][recurs])
    real = (distances[:, 2:] * recurs).max(axis=1)
    return np.maximum(last[cut], real), np.maximum(fence, real * 1.01)


def _is_trend(columns: Floats, median: Floats) -> Mask:
    """Whether the first rows are nearly all on one side of the median, and the last on the other."""
    third = (columns := columns[:, :: max(columns.shape[1] // TREND_ROWS, 1)]).shape[1] // 3
    sides = 1 * (columns > median[:, None]) - (columns < median[:, None])
    change = sides[:, sides.shape[1] - third :].sum(axis=1) - sides[:, :third].sum(axis=1)
    return (np.abs(change) > 2 * TREND * third) & (third >= FEWEST_VALUES / 2)


def _present(ordered: Floats) -> Indices:
    count, gappy = np.full(len(ordered), ordered.shape[1]), np.isnan(ordered[:, -1])
    count[gappy] -= np.isnan(ordered[gappy]).sum(axis=1)
    return count


def _quantiles(ordered: Floats, count: Indices) -> Floats:
    places = np.round(np.outer([TAIL, 0.5, 1 - TAIL], (count - 1).clip(0))).astype(np.intp)
    return ordered[np.arange(len(ordered)), places]


def _warped(X: Floats, knee: Floats) -> Floats:
    if not knee.any():
        return np.asarray(X, dtype=float)
    bent, X = knee > 0, np.array(X, dtype=float)
    X[..., bent] = np.arcsinh(X[..., bent] / knee[bent])
    return X


def _unwarped(values: Floats, knee: Floats) -> Floats:
    return np.where(knee > 0, knee * np.sinh(np.clip(values, -700, 700)), values) if knee.any() else values
