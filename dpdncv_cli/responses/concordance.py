"""Harrell's concordance, for responses of which some may be censored."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.responses.events import CENSORED
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.scores import Forecast, Metric, MetricValue


def concordance_metric(sign: int) -> Metric:
    """Return Harrell's C as a metric. `sign` is 1 if predictions rise with the response, and -1 if they fall."""

    def score(observed: Observed, forecast: Forecast) -> MetricValue:
        """Return the concordance of the forecast's `rank` column, or else of its predictions."""
        return concordance(observed, sign * forecast.get("rank", forecast["prediction"]))

    return Metric("concordance", "Concordance", "pairs ranked rightly", score)


def concordance(observed: Observed, ranking: Floats) -> MetricValue:
    """Return Harrell's C: of the pairs of rows whose order is known, the share that `ranking` orders rightly.

    A pair is right if the larger response has the larger `ranking`, and a tie in the ranking counts half. Its weight is
    the product of the two rows' numbers of cases. The value is NaN if no pair's order is known. The influence is that
    of a ratio of two U-statistics.
    """
    sides = observed.auxiliary_or(CENSORED, 0.0)
    weights = observed.weighted_trials
    _, y_ranks = np.unique(observed.y, return_inverse=True)
    _, ranks = np.unique(ranking, return_inverse=True)

    # Each true response lies between two whole numbers. Distinct values are 3 apart, which leaves room for a
    # censored row to lie just beyond its own value. A pair's order is known if their ranges do not meet.
    positions = 3 * y_ranks + 2
    beyond_all = 3 * len(positions) + 3
    is_above = sides > 0
    is_below = sides < 0
    upper = np.where(is_above, beyond_all, positions - is_below)
    lower = np.where(is_below, 0, positions + is_above)

    with_larger = _count_pairs(upper, lower, ranks, weights)
    with_smaller = _count_pairs(-lower, -upper, ranks.max() - ranks, weights)
    comparable = with_larger.comparable + with_smaller.comparable
    concordant = with_larger.concordant + with_smaller.concordant
    total = float(weights @ comparable)
    if not total:
        return MetricValue(math.nan, weights * math.nan)
    share = float(weights @ concordant / total)
    return MetricValue(share, 2 * (concordant - share * comparable) / total)


class _PairCounts(NamedTuple):
    """For each row, the total weight of the other rows that it forms a pair with."""

    comparable: Floats
    concordant: Floats


def _count_pairs(upper: Indices, lower: Indices, ranks: Indices, weights: Floats) -> _PairCounts:
    """For each row i, sum the weights of the rows j with lower[j] > upper[i], which are known to be larger.

    Such a row is concordant if ranks[j] > ranks[i], and half so if they tie. It takes O(n log² n) time.
    """
    # Each row enters twice: as a query with no weight at its upper bound, and with its weight at its lower bound.
    # In falling order, with queries first among ties, the entries before a query are the rows known to be larger.
    n = len(ranks)
    order = np.argsort(-np.append(upper, lower), kind="stable")
    entry_ranks = np.tile(ranks, 2)[order]
    entry_weights = np.append(np.zeros(n), weights)[order]

    concordant = _earlier_weight_in_group(entry_ranks, entry_weights) / 2
    # One rank is higher than another if, at the first bit where they differ, it has the 1.
    for bit in range(int(entry_ranks.max()).bit_length()):
        leading_bits = entry_ranks >> (bit + 1)
        this_bit = (entry_ranks >> bit) % 2
        concordant += _earlier_weight_in_group(leading_bits, entry_weights * this_bit) * (1 - this_bit)
    queries = np.argsort(order)[:n]
    return _PairCounts(np.cumsum(entry_weights)[queries], concordant[queries])


def _earlier_weight_in_group(groups: Indices, weights: Floats) -> Floats:
    """Return, for each entry, the total weight of the earlier entries that have the same group."""
    by_group = np.argsort(groups, kind="stable")
    sorted_groups = groups[by_group]
    weight_before = np.cumsum(weights[by_group]) - weights[by_group]
    group_starts = sorted_groups.searchsorted(sorted_groups)
    totals = np.empty(len(groups))
    totals[by_group] = weight_before - weight_before[group_starts]
    return totals
