"""Paths of fits over a geometric grid of λ, for any method."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, require_finite
from dpdncv_cli.core.families.densities import Density
from dpdncv_cli.core.sample import Coefficients, Sample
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
    nuisance: float
    """The family's nuisance parameter, as it is reported: σ for errors about a line."""
    misfit: float
    """What the information criteria take for -2 log-likelihood, for one row: log σ² for errors about a line."""
    size: int
    """The number of penalised terms that are not zero."""
    converged: bool = True
    held: bool = False
    """Whether the nuisance parameter was held and not estimated with β."""
    violation: float | None = None
    working: float = math.nan
    """The nuisance parameter that the descent worked with."""
    shrunk: bool = True
    """Whether the penalty acts on any term."""
    refitted: bool = False
    """Whether it is the fit of these columns with no penalty, and so not a minimum of Q at its λ."""
    guarded: bool = False
    """Whether a slight ridge keeps it finite."""


class Method(ABC):
    """A way to fit a sample."""

    patience = 30
    """How many columns' price a path may lose and still go on. A lasso takes noise in before it fits better."""

    def __init__(self, sample: Sample, options: FitOptions) -> None:
        self.sample, self.options = sample, options

    @abstractmethod
    def points(self, enough: Callable[[list[Point]], bool]) -> list[Point]:
        """Fits from the sparsest to the fullest. It may stop once `enough` says so of those so far."""

    def errors(self, sample: Sample, rows: Indices, point: Point) -> Floats:
        """How far some rows of another sample are from their prediction, on a scale whose squares add up."""
        return sample.y[rows] - point.line.on_rows(sample.X, rows)

    def std_residuals(self, point: Point) -> Floats:
        """Of the sample's own rows."""
        return (self.sample.y - point.line.predict(self.sample.X)) / (point.nuisance * self.sample.known)

    @property
    def row_weights(self) -> Floats | float:
        """How much each row counts in the fit, whatever its error."""
        return self.sample.known**-2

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
            return self.sample.p if self.options.ridge else self.sample.n - terms - 1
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
        if not points:
            raise InputError(f"No λ gives a stable fit to {self.sample.n} rows. Use more rows, or a smaller --alpha.")
        return points

    def at(self, lam: float) -> Point | None:
        """The fit at one λ, reached as the path would reach it. None if it collapses on the way."""
        ups, downs = self._grids(self.origin)
        upward = lam >= self.origin * (1 - 1e-9)
        before = [up for up in ups if up < lam * (1 - 1e-9)] + [down for down in downs if down > lam * (1 + 1e-9)]
        points = list(self.walk([*before, lam], upward))
        return points[-1] if points and points[-1].lam == lam else None

    def grid(self) -> list[float]:
        """Every λ that the path may have, falling."""
        ups, downs = self._grids(self.origin)
        return ups[::-1] + downs

    def _grids(self, anchor: float) -> tuple[list[float], list[float]]:
        require_finite(self.origin / anchor)
        first = round(math.log(self.origin / anchor, self.RATIO))
        grid = anchor * self.RATIO ** np.arange(first - self.STEPS_DOWN, first + self.STEPS_UP, dtype=float)
        return grid[self.STEPS_DOWN :].tolist(), grid[: self.STEPS_DOWN][::-1].tolist()
