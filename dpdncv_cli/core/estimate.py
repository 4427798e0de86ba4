"""One whole fit: the method's path, and the choice of a point on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.criteria import PRICES, InformationCriterion, lowest
from dpdncv_cli.core.crossval import Mapper, cross_validate, in_turn, trim_for
from dpdncv_cli.core.influence import Geometry, examine
from dpdncv_cli.core.methods import make_method
from dpdncv_cli.core.methods.dpd import Dpd
from dpdncv_cli.core.path import Method, PathMethod, Point
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.starts.start import Start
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
        return InformationCriterion.named("hbic", sample.n, sample.p).values(self.points)

    def examine(self) -> tuple[float | None, Geometry | None]:
        """The second-order check and the geometry, which only the DPD estimator has."""
        if not isinstance(self.method, Dpd) or self.method.options.method != "dpd":
            return None, None
        return examine(self.method.descent_at(self.point))


def estimate(sample: Sample, options: FitOptions, start: Start | None = None, mapper: Mapper = in_turn) -> Estimate:
    """Fit `sample`. α must be a number by now."""
    method = make_method(sample, options, start)
    criterion = InformationCriterion.named(
        options.selector if options.selector in PRICES else "hbic", sample.n, sample.p
    )
    if isinstance(method, PathMethod) and options.selector == "cv":
        points, scores = cross_validate(method, _trim(method), mapper)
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
    scores = criterion.values(points)
    return Estimate(method, points, scores, lowest(scores))


def _trim(method: PathMethod) -> float:
    """Least squares is the non-robust reference, so its error is not trimmed."""
    if isinstance(method, Dpd):
        return trim_for(1 - float(np.mean(method.start.trusted)))
    return 0.0 if method.options.method == "ls" else trim_for(0.2)
