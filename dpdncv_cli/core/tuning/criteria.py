"""Information criteria: a fit's misfit plus a price for each selected column."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dpdncv_cli.core.arrays import Floats, require_finite
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.tuning.path import Method, Point


def hbic_price(n: float, p: int) -> float:
    """Of one column, on the scale of -2 log-likelihood (Wang, Kim and Li, 2013)."""
    return math.log(math.log(n)) * math.log(max(p, 2))


# The price of one column for n rows and p columns. BIC is in the form that robust methods use, with
# log σ where least squares has log σ², which doubles its price.
PRICES: dict[str, Callable[[int, int], float]] = {
    "hbic": lambda n, p: hbic_price(n, p) / n,
    # For fits that stay shrunk. With few columns HBIC's price falls under BIC's, and lets noise in.
    "auto": lambda n, p: max(hbic_price(n, p), math.log(n) + 2) / n,
    "ebic": lambda n, p: (math.log(n) + 2 * math.log(p)) / n,
    "bic": lambda n, p: 2 * math.log(n) / n,
}
# Scores this close are of one fit, reached twice to the solver's tolerance.
TIE = 1e-6


@dataclass(frozen=True)
class InformationCriterion:
    price: float

    @classmethod
    def named(cls, name: str, n: int, p: int) -> InformationCriterion:
        return cls(PRICES[name](max(n, 3), p))

    @classmethod
    def of(cls, name: str, sample: Sample) -> InformationCriterion:
        """A column is searched for once. Its coefficients for further labels each pay twice what noise would gain."""
        further = 2 * (sample.law.equations - 1) / max(sample.count, 3)
        return cls(cls.named(name, sample.count, sample.rank).price + further)

    def values(self, points: list[Point]) -> Floats:
        return np.array([point.misfit + self.price * point.size for point in points])

    def follow(self, method: Method) -> list[Point]:
        """A method's fits, as far as this criterion could want them."""
        return method.points(partial(self.enough, patience=method.patience))

    def enough(self, points: list[Point], patience: int) -> bool:
        """Whether the fullest fit is worse than the best by the price of `patience` columns."""
        values = self.values(points)
        best = int(values.argmin())
        return points[-1].size > points[best].size and values[-1] > values[best] + patience * self.price


def lowest(values: Floats) -> int:
    """The position of the least value. Where neighbours tie, as one fit over a range of λ does, the middle."""
    require_finite(best := np.fmin.reduce(values))
    tied = (values <= best + TIE).nonzero()[0]
    return int(tied[len(tied) // 2])


def best_by_bic(method: Method) -> Point:
    criterion = InformationCriterion.of("bic", method.sample)
    points = criterion.follow(method)
    return points[lowest(criterion.values(points))]
