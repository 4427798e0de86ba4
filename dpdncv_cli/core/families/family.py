"""What the rest of the core knows of a response: its law at each row's linear predictor η."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask, blocks, decay
from dpdncv_cli.core.families.densities import Normal

# The half-width of the finite differences in a nuisance parameter. Their error is about its square.
DIFFERENCE = 1e-4
# No row within about this many deviations is an outlier, or the outliers would stand in for the skew of a real law.
NEAR = 3.0
# Fewer outliers than this are not taken for a cluster.
FEWEST_CLUSTERED = 5


class Local(NamedTuple):
    """log f(y) and its derivatives in η, for each row."""

    log_f: Floats
    score: Floats
    """u = (log f)′."""
    information: Floats
    """The row's weight in a scoring step: Fisher's information, or the weight of reweighted least squares."""
    observed: Floats
    """-u′, the observed information."""


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """The responses of some rows, and their law. It knows nothing of X, of penalties or of the search.

    A new law defines the four abstract members, and `nuisance` and `rescaled` if it has such a parameter.
    """

    y: Floats

    ROW_FIELDS: ClassVar[tuple[str, ...]] = ("y",)
    """The fields that, where they are arrays, have a value for each row along their last axis."""
    continuous: ClassVar[bool] = True
    """Whether one row's response tells where its η lies. A label or a small count does not."""
    prior_scale: ClassVar[float] = math.inf
    """The deviation of a normal prior on each standardised coefficient, where a fit could run to infinity."""
    wald_test_fades: ClassVar[bool] = False
    """Whether Wald's statistic falls again as an effect grows (Hauck and Donner, 1977)."""

    @abstractmethod
    def local(self, eta: Floats) -> Local:
        """The log density and its derivatives."""

    @abstractmethod
    def initial_eta(self) -> Floats:
        """A finite η for each row that about fits its response, like `mustart` of R's glm."""

    @abstractmethod
    def nodes(self, eta: Floats) -> tuple[Floats, Floats]:
        """Responses, along a new first axis, and weights that sum or integrate a smooth function times f."""

    @abstractmethod
    def outlier_density(self) -> Floats:
        """The density of each response if it owes nothing to X."""

    @property
    def nuisance(self) -> float:
        """The parameter that sets the law's width, as it is reported."""
        return 0.0

    def rescaled(self, t: float) -> Self:
        """The law with a standard deviation about e^t times as large."""
        return self

    @property
    def scaling(self) -> tuple[float, float]:
        """The centre and the unit that take η to the data's units."""
        return 0.0, 1.0

    def log_density(self, eta: Floats) -> Floats:
        return self.local(eta).log_f

    def residuals(self, eta: Floats) -> Floats:
        """Deviance residuals: the signed root of twice the log-likelihood that a row loses to its own best η."""
        best = self.initial_eta()
        return np.copysign(np.sqrt(2 * np.maximum(self.log_density(best) - self.log_density(eta), 0)), best - eta)

    def cutoff(self, frequencies: Floats) -> float:
        """The |residual| beyond which a row is called an outlier, where each stands for so many."""
        return Normal().cutoff(float(frequencies.sum()))

    def rarest(self, frequencies: Floats) -> float:
        """The number of cases in the rarest class, if the response has classes."""
        return math.inf

    def on(self, rows: Indices | slice) -> Self:
        """The same law for some of the rows."""
        return replace(self, **{name: value[..., rows] for name, value in self._row_arrays().items()})

    def carried_to(self, other: Self, eta: Floats) -> Self:
        """This law for the rows of `other`, whose linear predictor is `eta`."""
        return replace(self, **{name: getattr(other, name) for name in self.ROW_FIELDS})

    def _row_arrays(self) -> dict[str, Any]:
        return {name: value for name in self.ROW_FIELDS if isinstance(value := getattr(self, name), np.ndarray)}

    # What the mixture of the search asks.

    def ordinary(self) -> Floats:
        """1 for the rows that a search may begin by trusting, and 0 for the others."""
        return np.ones(len(self.y))

    def levels_off(self, eta: Floats, rows: Mask, weights: Floats) -> bool:
        """Whether rows that fall short of their η still have the highest responses: the end of a curve, not errors."""
        if not (rows := rows & ((guess := self.initial_eta()) < eta)).any() or not (others := weights * ~rows).any():
            return False
        return bool(others @ (guess >= np.median(guess[rows])) < 0.05 * others.sum())

    def densities(self, eta: Floats, inlier: Floats, leverage: float) -> tuple[Floats, Floats, Floats]:
        """Each row's density if it is sound, the same as the other rows see it, and its density as an outlier."""
        return (f := decay(self.log_density(eta))), f, self.broad * remoteness(self.residuals(eta))

    def separated(self, eta: Floats, inlier: Floats) -> Self:
        """The law with all that its `densities` take from the other rows fixed, so that they can go in pieces."""
        return self

    @cached_property
    def broad(self) -> Floats:
        return self.outlier_density()

    def updated(self, eta: Floats, weights: Floats, terms: Any) -> Self:
        """One step towards the nuisance parameters that make the weighted rows likeliest, beside so many terms."""
        step = newton_step(lambda t: -float(weights @ (self.rescaled(t) if t else self).log_density(eta)))
        return self.rescaled(step)

    def variants(self, eta: Floats, inlier: Floats, robust: bool) -> Iterator[Self]:
        """Other laws that might account for these rows, if they gain more than their `price`."""
        return iter(())

    def price(self, weights: Floats, inlier: Floats) -> Any:
        """What this law's extra parameters cost, in -2 log-likelihood."""
        return 0.0

    @property
    def spreads_by_terms(self) -> bool:
        """Whether the law's width depends on columns."""
        return False

    @property
    def least_variance(self) -> float | None:
        """If the scale is to be profiled out when columns are compared, the least mean squared residual."""
        return None

    # What the loss asks.

    def measured(self, eta: Floats, weights: Floats, terms: float) -> Self:
        """The law that was asked for, with its nuisance parameter measured on the weighted rows."""
        law = self
        for _ in range(50):
            before, law = law.nuisance, law.updated(eta, weights, terms)
            if math.isclose(before, law.nuisance, rel_tol=DIFFERENCE):
                break
        return law

    def mass(self, eta: Floats, alpha: float) -> Any:
        """M = ∫f^(1+α), and its first two derivatives in η."""

        def sums(steps: Floats, at: Local) -> list[Floats]:
            powers, grown = steps * np.exp((1 + alpha) * at.log_f), 1 + alpha
            terms = powers, grown * powers * at.score, grown * powers * (grown * at.score**2 - at.observed)
            return [term.sum(axis=0) for term in terms]

        return self.integrated(sums, eta)

    def score_moments(self, eta: Floats, alpha: float) -> Floats:
        """Of the DPD score f^α u - ∫f^(1+α) u under the law: its mean slope, its variance and its largest size."""

        def sums(steps: Floats, at: Local) -> list[Floats]:
            f, psi = steps * np.exp(at.log_f), np.exp(alpha * at.log_f) * at.score
            psi -= (f * psi).sum(axis=0)
            return [(f * psi * at.score).sum(axis=0), (f * psi * psi).sum(axis=0), np.abs(psi).max(axis=0)]

        return self.integrated(sums, eta)

    def integrated(self, sums: Callable[[Floats, Local], list[Floats]], eta: Floats) -> Floats:
        """Sums over each row's possible responses, in blocks of rows."""
        parts = []
        for block in blocks(len(eta), len(self.on(slice(1)).nodes(eta[:1])[0])):
            responses, steps = (law := self.on(block)).nodes(eta[block])
            parts.append(sums(steps, replace(law, y=responses).local(eta[block])))
        return np.hstack(parts)


def remoteness(s: Floats) -> Floats:
    """A smooth step from 0 to 1 at a residual of `NEAR`."""
    near = np.minimum(NEAR**2 / (s * s + 1e-300), 1e6) ** 2
    return 1 / (1 + near * near)


def newton_step(cost: Callable[[float], float]) -> float:
    """A step from 0 that lowers a smooth function of one variable, and is at most 1/2 long."""
    low, middle, high = (cost(side * DIFFERENCE) for side in (-1, 0, 1))
    slope, curvature = (high - low) / (2 * DIFFERENCE), (high - 2 * middle + low) / DIFFERENCE**2
    step = -slope / max(curvature, 2 * abs(slope), 1e-300)
    while abs(step) > 0.1 and not cost(step) < middle:
        step /= 2
    return step
