"""The method on one page: find a start, follow the path from it, choose a point, and infer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.inference.sandwich import Sandwich, examine
from dpdncv_cli.core.inference.selection import Evidence, weigh_selection
from dpdncv_cli.core.joint.descent import JointDescent
from dpdncv_cli.core.joint.inference import JointSandwich, joint_sandwich
from dpdncv_cli.core.methods import fold_maker, make_method, start_for
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.start import Start
from dpdncv_cli.core.tuning.alpha import GRID, best_alpha, warwick_jones
from dpdncv_cli.core.tuning.criteria import PRICES, InformationCriterion, lowest
from dpdncv_cli.core.tuning.crossval import Mapper, cross_validate, in_turn
from dpdncv_cli.core.tuning.path import Method, PathMethod, Point
from dpdncv_cli.core.tuning.unshrunk import path_through, unshrunk_point
from dpdncv_cli.options import FitOptions


def fit_sample(sample: Sample, options: FitOptions, start: Start | None = None, mapper: Mapper = in_turn) -> TunedPath:
    """Fit arrays. A `start` of the same sample may be given, since one serves every α above 0."""
    tuned = _tuned(sample, options, start, mapper)
    # A curve or a product brings the columns that it is made of.
    while len(lacking := sample.structure.lacking(tuned.point.line.cols)):
        sample = Sample(sample.screen, sample.family, sample.structure.keeping(lacking))
        tuned = _tuned(sample, options, None, mapper)
    return tuned


def _tuned(sample: Sample, options: FitOptions, start: Start | None, mapper: Mapper) -> TunedPath:
    if options.alpha == "auto":
        start = start or start_for(sample, options)
        options = replace(options, alpha=GRID[best_alpha(GRID, warwick_jones(sample, options, start, GRID))])

    # The start says which rows to trust. It sets the working units, and the λ at which the path begins.
    method, selector = make_method(sample, options, start), options.selector
    criterion = InformationCriterion.of(selector if selector in PRICES else "hbic", sample)

    # By default the search has chosen the columns, and the path is only followed for those who look at it.
    if isinstance(method, Estimator) and selector == "auto" and not method.shrinks:
        return TunedPath(method, point := unshrunk_point(method), partial(path_through, method, point, criterion))

    # Otherwise a criterion chooses among the penalised fits of the path.
    if isinstance(method, PathMethod) and selector == "cv":
        return _cross_validated(method, mapper)
    points = (
        [method.only(options.lam)]
        if isinstance(method, PathMethod) and options.lam is not None
        else criterion.follow(method)
    )
    chosen = lowest(scores := criterion.values(points))
    points[chosen] = method.settled(points[chosen])
    return TunedPath(
        method, points[chosen], lambda: (points, scores, chosen), (chosen == 0) - (chosen == len(points) - 1)
    )


def _cross_validated(method: PathMethod, mapper: Mapper) -> TunedPath:
    errors, least = cross_validate(method, fold_maker(method), mapper)
    best = max(min(errors, key=errors.__getitem__), min(lam for lam in errors if lam > least * (1 - 1e-9)))
    point = method.settled(method.at(best) or method.points(lambda points: (points[-1].lam or 0) <= best)[-1])

    def follow() -> tuple[list[Point], Floats, int]:
        points = method.points(lambda points: (points[-1].lam or 0) <= max(best / 1.3, least * (1 + 1e-9)))
        place = sum((other.lam or 0) > (point.lam or 0) for other in points)
        points[place : place + (point.lam in [other.lam for other in points])] = [point]
        return points, np.array([errors[other.lam or 0.0] for other in points]), place

    return TunedPath(method, point, follow, -int(point.lam != best or best < least * 1.01))


@dataclass(frozen=True)
class TunedPath:
    """A path with its chosen point, and what can be inferred there."""

    method: Method
    point: Point
    follow: Callable[[], tuple[list[Point], Floats, int]]
    edge: int = 0
    """1 if the criterion was least at the sparsest fit that was tried, and -1 at the fullest."""

    @cached_property
    def path(self) -> tuple[list[Point], Floats, int]:
        """The fits from the sparsest to the fullest, their values of the criterion, and the chosen one's place."""
        with np.errstate(all="ignore"):
            return self.follow()

    @property
    def estimator(self) -> Estimator | None:
        """The method, if it is the DPD estimator, which alone has standard errors."""
        return self.method if isinstance(self.method, Estimator) and self.method.options.method == "dpd" else None

    def hbic(self, points: list[Point]) -> Floats:
        return InformationCriterion.of("hbic", self.method.sample).values(points)

    @cached_property
    def examined(self) -> tuple[float | None, Sandwich | None]:
        """The second-order check, and the influence function and the sandwich covariance."""
        if self.estimator is None or self.method.sample.law.by_label:
            return None, None
        return examine(self.estimator, self.point)

    @cached_property
    def joint_sandwich(self) -> JointSandwich | None:
        """The sandwich covariance, for several labels."""
        assert isinstance(self.method, Estimator)
        descent = self.method.descent_at(self.point)
        assert isinstance(descent, JointDescent)
        return joint_sandwich(descent, self.method.sample.cases)

    def evidence(self) -> dict[int, Evidence]:
        """For each selected column, a p-value that allows for the search, and the columns that could stand in."""
        return weigh_selection(self.estimator, self.point, self.examined[1]) if self.estimator else {}
