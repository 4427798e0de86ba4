"""One whole fit: the method's path, and the choice of a point on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.dpd.estimator import Dpd
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.families.spread import Spread
from dpdncv_cli.core.glm.estimator import held_out_losses
from dpdncv_cli.core.inference.geometry import Geometry, examine
from dpdncv_cli.core.inference.selection import Evidence, weigh_selection
from dpdncv_cli.core.methods import AnyStart, fold_maker, make_method
from dpdncv_cli.core.path import Method, PathMethod, Point
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.tuning.criteria import PRICES, InformationCriterion, lowest
from dpdncv_cli.core.tuning.crossval import Mapper, cross_validate, in_turn
from dpdncv_cli.core.tuning.unshrunk import best_unshrunk
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import DEFAULT_ALPHA, FitOptions


@dataclass(frozen=True)
class TunedPath:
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
        return InformationCriterion.named("hbic", sample.count, sample.rank).values(self.points)

    def common_errors(self, sample: Sample, rows: Indices) -> Floats:
        """The errors of held-out rows, on a scale that does not depend on the method or its α."""
        if sample.outcome is None:
            return self.method.errors(sample, rows, self.point)
        return held_out_losses(sample, rows, self.point, DEFAULT_ALPHA)

    def spread(self) -> Spread:
        """How σ differs between the rows of the chosen fit."""
        return self.method.spread_at(self.point) if isinstance(self.method, Dpd) else Spread()

    def examine(self) -> tuple[float | None, Geometry | None]:
        """The second-order check and the geometry, which only the DPD estimator has."""
        if not isinstance(self.method, Estimator) or self.method.options.method != "dpd":
            return None, None
        return examine(self.method.descent_at(self.point), self.method.sample.replicates)

    def evidence(self, geometry: Geometry | None) -> dict[int, Evidence]:
        """For each selected column of the DPD estimator."""
        if not isinstance(self.method, Estimator) or self.method.options.method != "dpd":
            return {}
        return weigh_selection(self.method, self.point, geometry)


def tune(sample: Sample, options: FitOptions, start: AnyStart | None = None, mapper: Mapper = in_turn) -> TunedPath:
    """Find a start, follow the path from it, and choose a point. α must be a number by now."""
    tuned = _choose(method := make_method(sample, options, start), mapper)
    if isinstance(method, Estimator):
        tuned.points[tuned.chosen] = method.settled(tuned.point)
    return tuned


def _choose(method: Method, mapper: Mapper) -> TunedPath:
    sample, options, selector = method.sample, method.options, method.options.selector
    if isinstance(method, PathMethod) and selector == "cv":
        points, scores = cross_validate(method, fold_maker(method), mapper)
        return TunedPath(method, points, scores, lowest(np.log(scores + 1e-300)))
    criterion = InformationCriterion.named(selector if selector in PRICES else "hbic", sample.count, sample.rank)
    if isinstance(method, PathMethod) and options.lam is not None:
        points = [_point_at(method, options.lam)]
    else:
        points = criterion.follow(method)
    if isinstance(method, Estimator) and selector == "auto" and not method.shrinks:
        return TunedPath(method, *best_unshrunk(method, points))
    scores = criterion.values(points)
    return TunedPath(method, points, scores, lowest(scores))


def _point_at(method: PathMethod, lam: float) -> Point:
    if (point := method.at(lam)) is None:
        raise InputError(
            f"At --lambda {lam:g} the fit takes as many columns as there are rows. "
            "Give a larger λ, or leave it to be chosen."
        )
    return point
