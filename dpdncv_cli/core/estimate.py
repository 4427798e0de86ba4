"""One whole fit: the method's path, and the choice of a point on it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.criteria import PRICES, InformationCriterion, lowest
from dpdncv_cli.core.crossval import Mapper, cross_validate, in_turn, trim_for
from dpdncv_cli.core.influence import Geometry, examine
from dpdncv_cli.core.methods import make_method
from dpdncv_cli.core.methods.dpd import Dpd
from dpdncv_cli.core.path import Method, PathMethod, Point
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.spread import Spread
from dpdncv_cli.core.starts.start import Start
from dpdncv_cli.core.subsets import Subsets
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import FitOptions


@dataclass(frozen=True)
class Estimate:
    method: Method
    points: list[Point]
    scores: Floats
    """Each point's value of the criterion that chose among them."""
    chosen: int

    @property
    def point(self) -> Point:
        return self.points[self.chosen]

    def hbic(self) -> Floats:
        sample = self.method.sample
        return InformationCriterion.named("hbic", sample.n, sample.rank).values(self.points)

    def spread(self) -> Spread:
        """How σ differs between the rows of the chosen fit."""
        if not isinstance(self.method, Dpd):
            return Spread()
        start, X = self.method.start, self.method.sample.X
        if start.spread.fitted is None:
            return start.spread
        return start.spread.moved(start.line.predict(X), self.point.line.predict(X))

    def examine(self) -> tuple[float | None, Geometry | None]:
        """The second-order check and the geometry, which only the DPD estimator has."""
        if not isinstance(self.method, Dpd) or self.method.options.method != "dpd":
            return None, None
        return examine(self.method.descent_at(self.point))


def estimate(sample: Sample, options: FitOptions, start: Start | None = None, mapper: Mapper = in_turn) -> Estimate:
    """Fit `sample`. α must be a number by now."""
    method = make_method(sample, options, start)
    criterion = InformationCriterion.named(
        options.selector if options.selector in PRICES else "hbic", sample.n, sample.rank
    )
    if isinstance(method, PathMethod) and options.selector == "cv":
        points, scores = cross_validate(method, _trim(method), _row_weights(method), mapper)
        return Estimate(method, points, scores, lowest(np.log(scores + 1e-300)))
    if isinstance(method, PathMethod) and options.lam is not None:
        if (point := method.at(options.lam)) is None:
            raise InputError(
                f"At --lambda {options.lam:g} the fit takes as many columns as there are rows. "
                "Give a larger λ, or leave it to be chosen."
            )
        points = [point]
    else:
        points = criterion.follow(method)
    if isinstance(method, Dpd) and options.selector == "auto" and not method.shrinks:
        return _best_unshrunk(method, points)
    scores = criterion.values(points)
    return Estimate(method, points, scores, lowest(scores))


def _best_unshrunk(method: Dpd, points: list[Point]) -> Estimate:
    """Compare the columns of each fit, and of the start, by their fit with no penalty.

    The winner is a point of the path if one has its columns and does not shrink them. Otherwise its
    unshrunk fit joins the path.
    """
    sample = method.sample
    supports = [frozenset(point.line.cols[len(sample.keep) :].tolist()) for point in points]
    distinct = list(dict.fromkeys([frozenset(method.begin.cols.tolist()), *supports]))
    subsets = Subsets(sample.robust, _sorted(frozenset().union(*distinct)), method.start.rows, sample.choices)
    scores = {support: subsets.score_of(_sorted(support)) / sample.n for support in distinct}
    offset = 2 * math.log(method.start.sigma) - scores[distinct[0]]
    best = min(distinct, key=lambda support: (round(scores[support], 9), len(support)))
    values = [scores[support] for support in supports]
    same = [i for i, point in enumerate(points) if supports[i] == best and not point.shrunk]
    if same:
        chosen = same[len(same) // 2]
    else:
        point = method.unshrunk(_sorted(best))
        chosen = sum((other.lam or 0) > (point.lam or 0) for other in points)
        points, values = [*points[:chosen], point, *points[chosen:]], [*values[:chosen], scores[best], *values[chosen:]]
    return Estimate(method, points, np.array(values) + offset, chosen)


def _sorted(support: frozenset[int]) -> Indices:
    return np.array(sorted(support), dtype=np.intp)


def _trim(method: PathMethod) -> float:
    """Least squares is the non-robust reference, so its error is not trimmed."""
    if isinstance(method, Dpd):
        return trim_for(1 - float(np.mean(method.start.trusted)))
    return 0.0 if method.options.method == "ls" else trim_for(0.2)


def _row_weights(method: PathMethod) -> Floats | float:
    """Held-out rows count as the fit counts them."""
    return method.start.scales.weights if isinstance(method, Dpd) else method.sample.known**-2
