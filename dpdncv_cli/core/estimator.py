"""What tuning and inference ask of our estimator, whatever the family."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.path import PathMethod, Point
from dpdncv_cli.core.sample import Units
from dpdncv_cli.core.solver import Descent, Problem
from dpdncv_cli.core.subsets import Weighting


class Estimator(PathMethod):
    """A path from a robust start. A set of columns, here, never holds the kept ones."""

    start_cols: Indices

    @property
    def shrinks(self) -> bool:
        """Whether even large effects are shrunk."""
        options = self.options
        return bool(options.ridge) or (options.penalty == "lasso" and options.lam != 0)

    def cols_of(self, point: Point) -> Indices:
        return point.line.cols[len(self.sample.keep) :]

    def unit_at(self, point: Point) -> float:
        """The unit of the linear predictor in a point's geometry."""
        return 1.0

    def settled(self, point: Point) -> Point:
        """The chosen point as it is reported."""
        return point

    @abstractmethod
    def start_point(self) -> Point:
        """The start, as a fit."""

    @abstractmethod
    def unshrunk(self, cols: Indices) -> Point:
        """The fit on these columns with no penalty. Its λ is the least at which no other column enters."""

    @abstractmethod
    def descent_at(self, point: Point) -> Descent:
        """The descent standing at a point of the path, for its derivatives there."""

    @abstractmethod
    def with_alpha(self, problem: Problem, alpha: float) -> Problem:
        """One of its problems, with another α."""

    @abstractmethod
    def efficiency(self, point: Point) -> float:
        """The precision of β on clean data, as a share of maximum likelihood's."""

    @abstractmethod
    def scores(self, supports: Sequence[Indices]) -> Floats:
        """What `--select auto` makes of each set of columns, for one row. The first set is the start's."""

    @abstractmethod
    def best_among(self, pool: Indices) -> Indices:
        """The columns of a pool that `--select auto` would choose."""

    @abstractmethod
    def linearised(self, cols: Indices) -> tuple[Units, Weighting]:
        """The least-squares problem that stands for the loss, near the unshrunk fit on these columns."""

    def loss_tests(self, cols: Indices, approximate: Floats) -> Floats | None:
        """Each column's p-value from the rise of the loss without its block, where Wald's test is unsound."""
        return None
