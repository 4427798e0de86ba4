"""Paths of fits over a geometric grid of λ, for any method."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import EXACT, Floats, require_finite
from dpdncv_cli.core.basis.units import Coefficients
from dpdncv_cli.core.families.densities import Density
from dpdncv_cli.core.families.law import Law
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.solver.descent import Problem
from dpdncv_cli.core.tuning.trimming import trim_for
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import FitOptions

# A path for prediction may hold this share of the rows in columns, and this many at most.
DENSE_SHARE, DENSE_MOST = 0.75, 500


@dataclass(frozen=True)
class Point:
    """One fit, in the data's units."""

    lam: float | None
    line: Coefficients
    law: Law
    """With its nuisance parameter as it is reported."""
    misfit: float
    """What the information criteria take for -2 log-likelihood, for one row: log σ² for errors about a line."""
    size: int
    """The number of penalised terms that are not zero."""
    converged: bool = True
    violation: float | None = None
    shrunk: bool = True
    """Whether the penalty acts on any term."""
    held: bool = False
    """Whether the nuisance parameter was held and not estimated with β."""
    swollen: bool = False
    """Whether that is because estimating it let the outliers back in."""
    refitted: bool = False
    """Whether it is the fit of these columns with no penalty, and so not a minimum of Q at its λ."""
    problem: Problem | None = None
    """What it minimises, if the solver found it."""
    running: Coefficients | None = None
    """If a prior has to hold the coefficients, how far they went without it."""


class Method(ABC):
    """A way to fit a sample."""

    patience = 30
    """How many columns' price a path may lose and still go on. A lasso takes noise in before it fits better."""

    def __init__(self, sample: Sample, options: FitOptions) -> None:
        self.sample, self.options = sample, options

    @abstractmethod
    def points(self, enough: Callable[[list[Point]], bool]) -> list[Point]:
        """Fits from the sparsest to the fullest. It may stop once `enough` says so of those so far."""

    def settled(self, point: Point) -> Point:
        """A chosen fit as it is reported."""
        return point

    def plain_point(self, lam: float | None, line: Coefficients, sigma: float, scale: float | None = None) -> Point:
        """A rival's fit with this σ in working units. The information criteria take `scale` for it, if given."""
        law, size = self.sample.law, len(line.cols) - len(self.sample.keep)
        misfit = 2 * math.log(max(sigma if scale is None else scale, EXACT) * law.scaling[1])
        return Point(lam, line, law.rescaled(math.log(max(sigma, EXACT))), misfit, size)

    @property
    def row_weights(self) -> Floats | float:
        """How much each row's held-out error counts."""
        return 1.0

    @property
    def trim(self) -> float:
        """The share of held-out rows that cross-validation takes to be bad."""
        return trim_for(0.2)

    @staticmethod
    def weights(s: Floats, density: Density, alpha: float) -> Floats:
        """The weight, from 0 to 1, of a row with each standardised residual."""
        return density.weights(s, alpha)


class PathMethod(Method):
    """A method with a λ. Its grid is `origin` times the powers of `RATIO`."""

    RATIO = 1.1
    STEPS_UP, STEPS_DOWN = 60, 50
    origin: float

    @abstractmethod
    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        """Fit each λ in turn, away from `origin`. Collapsed fits are skipped upward and end the way down."""

    def max_size(self) -> int:
        """The most penalised columns that a fit may have."""
        n, terms = self.sample.count, len(self.sample.keep) + self.sample.intercept
        if self.options.selector == "fixed":
            return self.sample.p if self.options.ridge else round(self.sample.cases.total) - terms - 1
        if self.options.selector == "cv":
            return DENSE_MOST if self.options.ridge else min(int(DENSE_SHARE * (n - terms)), DENSE_MOST)
        return max((n - terms + 1) // 3, 1)

    def points(self, enough: Callable[[list[Point]], bool], anchor: float | None = None) -> list[Point]:
        """The path. With `anchor`, the grid is shifted to pass through that λ."""
        ups, downs = self._grids(anchor or self.origin)
        points: list[Point] = []
        for point in self.walk(ups, upward=True):
            points.insert(0, point)
            if not point.size:
                break
        for point in self.walk(downs, upward=False):
            points.append(point)
            if enough(points):
                break
        return points

    def at(self, lam: float) -> Point | None:
        """The fit at one λ, reached as the path would reach it. None if it collapses on the way."""
        ups, downs = self._grids(self.origin)
        upward = lam >= self.origin * (1 - 1e-9)
        before = [up for up in ups if up < lam * (1 - 1e-9)] + [down for down in downs if down > lam * (1 + 1e-9)]
        points = list(self.walk([*before, lam], upward))
        return points[-1] if points and points[-1].lam == lam else None

    def only(self, lam: float) -> Point:
        if (point := self.at(lam)) is None:
            raise InputError(
                f"At --lambda {lam:g} the fit takes as many columns as there are rows. "
                "Give a larger λ, or leave it to be chosen."
            )
        return point

    def grid(self) -> list[float]:
        """Every λ that the path may have, falling."""
        ups, downs = self._grids(self.origin)
        return ups[::-1] + downs

    def _grids(self, anchor: float) -> tuple[list[float], list[float]]:
        require_finite(self.origin / anchor)
        first = round(math.log(self.origin / anchor, self.RATIO))
        grid = anchor * self.RATIO ** np.arange(first - self.STEPS_DOWN, first + self.STEPS_UP, dtype=float)
        return grid[self.STEPS_DOWN :].tolist(), grid[: self.STEPS_DOWN][::-1].tolist()
