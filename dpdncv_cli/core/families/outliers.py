"""What the mixture of the search asks: how likely each response is if it owes nothing to X."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from dpdncv_cli.core.arrays import Floats, Mask, decay
from dpdncv_cli.core.families.densities import Normal
from dpdncv_cli.core.families.law import Law, RowWise

# No row within about this many deviations is an outlier, or the outliers would stand in for the skew of a real law.
NEAR = 3.0

L = TypeVar("L", bound=Law)


@dataclass(frozen=True, eq=False)
class OutlierModel(RowWise, ABC, Generic[L]):
    """For the responses of a law. It knows nothing of α or of penalties."""

    y: Floats

    ROW_FIELDS: ClassVar[tuple[str, ...]] = ("y",)

    @abstractmethod
    def density(self) -> Floats:
        """Of each response, as an outlier."""

    @cached_property
    def broad(self) -> Floats:
        return self.density()

    def densities(self, law: L, eta: Floats, inlier: Floats, leverage: float) -> tuple[Floats, Floats, Floats]:
        """Each row's density if it is sound, the same as the other rows see it, and its density as an outlier."""
        return (f := decay(law.log_density(eta))), f, self.broad * remoteness(law.residuals(eta))

    def held(self, eta: Floats, inlier: Floats) -> Self:
        """With all that its `densities` take from the other rows fixed, so that they can go in pieces."""
        return self

    def variants(self, law: L, inlier: Floats) -> Iterator[tuple[L, Self]]:
        """Other accounts of the outliers, each with its law, if they gain more than their `price`."""
        return iter(())

    def price(self, law: L, weights: Floats, inlier: Floats) -> Any:
        """What it costs, in -2 log-likelihood, to take for outliers the rows that are no `inlier`."""
        return 0.0

    def ordinary(self) -> Floats:
        """1 for the rows that a search may begin by trusting, and 0 for the others."""
        return np.ones(len(self.y))

    def cutoff(self, law: L, frequencies: Floats) -> float:
        """The |residual| beyond which a row is called an outlier."""
        return Normal().cutoff(float(frequencies.sum()))


def remoteness(s: Floats) -> Floats:
    """A smooth step from 0 to 1 at a residual of `NEAR`."""
    near = np.minimum(NEAR**2 / (s * s + 1e-300), 1e6) ** 2
    return 1 / (1 + near * near)


def levels_off(law: Law, eta: Floats, rows: Mask, weights: Floats) -> bool:
    """Whether rows that fall short of their η still have the highest responses: the end of a curve, not errors."""
    if not (rows := rows & ((own := law.initial_eta()) < eta)).any() or not (others := weights * ~rows).any():
        return False
    return bool(others @ (own >= np.median(own[rows])) < 0.05 * others.sum())
