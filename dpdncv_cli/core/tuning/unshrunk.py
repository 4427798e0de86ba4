"""`--select auto`: choose among sets of columns by their fit with no penalty."""

from __future__ import annotations

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.path import Point


def best_unshrunk(method: Estimator, points: list[Point]) -> tuple[list[Point], Floats, int]:
    """Compare the columns of each fit, and of the start, by their fit with no penalty.

    The winner is a point of the path if one has its columns and does not shrink them. Otherwise its
    unshrunk fit joins the path. Returns the path, its scores and the winner's place.
    """
    supports = [frozenset(method.cols_of(point).tolist()) for point in points]
    distinct = list(dict.fromkeys([frozenset(method.start_cols.tolist()), *supports]))
    scores = dict(zip(distinct, method.scores([_sorted(support) for support in distinct]).tolist(), strict=True))
    best = min(distinct, key=lambda support: (round(scores[support], 9), len(support)))
    values = [scores[support] for support in supports]
    same = [i for i, point in enumerate(points) if supports[i] == best and not point.shrunk]
    if same:
        chosen = same[len(same) // 2]
    else:
        point = method.unshrunk(_sorted(best))
        chosen = sum((other.lam or 0) > (point.lam or 0) for other in points)
        points, values = [*points[:chosen], point, *points[chosen:]], [*values[:chosen], scores[best], *values[chosen:]]
    return points, np.array(values), chosen


def _sorted(support: frozenset[int]) -> Indices:
    return np.array(sorted(support), dtype=np.intp)
