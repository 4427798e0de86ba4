"""What the solver and the inference need to know of the law of a response."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.spread import RowScales


@dataclass(slots=True)
class Evaluation:
    """A family's loss at one linear predictor and one nuisance parameter, with what its derivatives share."""

    nuisance: float
    w: Floats
    """The rows' weights: 1 for a row that is fitted as well as can be, near 0 for an outlier."""
    pull: Floats
    """How hard each row pulls its linear predictor up: its loss has the slope -`factor` × `pull`."""
    value: float
    """L, the mean of the rows' losses."""
    factor: float


E = TypeVar("E", bound=Evaluation)


class Family(ABC, Generic[E]):
    """The cost of a row, as a function of its linear predictor η and of one nuisance parameter.

    A design `A` holds one term per row and one observation per column, here and throughout the core.
    Derivatives are in (β, nuisance). A family without a nuisance parameter is solved with it held.
    """

    scales: RowScales
    """How the rows differ in what they count."""
    clean_weight: float
    """The mean weight of rows that follow the law."""
    bounds_loss = True
    """Whether `bound_weights` holds for a step of any length, and not only for a short one."""

    @abstractmethod
    def at(self, y: Floats, eta: Floats, nuisance: float) -> E:
        """The loss of these rows."""

    @abstractmethod
    def gradient(self, A: Floats, at: E) -> tuple[Floats, float]:
        """The derivatives of L in β and in the nuisance parameter."""

    @abstractmethod
    def row_gradients(self, A: Floats, at: E) -> Floats:
        """ψ: the gradient of each row's loss, one column per row."""

    @abstractmethod
    def hessian(self, A: Floats, at: E) -> Floats:
        """The second derivatives of L."""

    def inference_hessian(self, A: Floats, at: E) -> Floats:
        """The Hessian that influence and standard errors rest on."""
        return self.hessian(A, at)

    def pull_variances(self, at: E) -> Floats | None:
        """Each row's under the law, if that leaves no scale to estimate."""
        return None

    @abstractmethod
    def bound_weights(self, at: E) -> Floats:
        """Row weights v such that a least-squares step with them lowers L."""

    @abstractmethod
    def nuisance_step(self, at: E) -> E:
        """Move the nuisance parameter towards its estimate, and never raise L."""

    @abstractmethod
    def stride(self, at: E) -> float:
        """How far one step may move the nuisance parameter."""

    @abstractmethod
    def curvature(self, nuisance: float) -> float:
        """h: the expected second derivative in the coefficient of a standardised column."""

    @abstractmethod
    def unit(self, at: E) -> float:
        """The change of η that tolerances and the geometry are measured in."""

    @abstractmethod
    def standardised(self, at: E) -> tuple[Self, E, float]:
        """The family and `at` with η in that unit, and the factor by which this multiplies a gradient."""


def rounding_error(value: float) -> float:
    """How much an objective of this size may differ by rounding alone."""
    return 1e-14 * (1 + abs(value))
