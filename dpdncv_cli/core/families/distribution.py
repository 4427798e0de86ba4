"""The interface of a response's distribution f(y), given each row's linear predictor η.

For n rows, `y`, `eta` and `weights` have shape (n,), as does every result that is for each row. A multinomial `eta`
has shape (K - 1, n), for K labels.

The "search" fits a mixture of inliers and outliers, to find the robust start of a fit.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dpdncv_cli.core.arrays import TINY, Floats, Indices, Mask

# The half-width of the finite differences in a nuisance parameter. Their error is about its square.
FINITE_DIFFERENCE_STEP = 1e-4
# The most steps towards the maximum-likelihood estimate of a nuisance parameter.
MAX_NUISANCE_STEPS = 50
# A Newton step up to this long is taken without a check that it lowers the objective.
MAX_UNCHECKED_STEP = 0.1


class LikelihoodDerivatives(NamedTuple):
    """log f(y) and its derivatives in η, for each row."""

    log_density: Floats
    score: Floats
    """u = ∂ log f/∂η."""
    information: Floats
    """The row's weight in a scoring step: Fisher's information, or the weight of reweighted least squares."""
    observed_information: Floats
    """-∂u/∂η."""


@dataclass(frozen=True, eq=False)
class RowWise:
    """A dataclass some of whose fields hold a value for each row of the data."""

    ROW_FIELDS: ClassVar[tuple[str, ...]] = ()
    """The names of those fields. Each is an array with the rows along its last axis, another `RowWise`, or one value
    that serves all rows."""

    def subset_rows(self, rows: Indices | slice) -> Self:
        """A copy that holds only these rows."""
        subsets: dict[str, Any] = {}
        for name in self.ROW_FIELDS:
            value = getattr(self, name)
            if isinstance(value, RowWise):
                subsets[name] = value.subset_rows(rows)
            elif isinstance(value, np.ndarray):
                subsets[name] = value[..., rows]
        return replace(self, **subsets)

    def with_rows_of(self, other: Self) -> Self:
        """A copy that has the `ROW_FIELDS` of `other`, and keeps its own other fields."""
        row_values = {name: getattr(other, name) for name in self.ROW_FIELDS}
        return replace(self, **row_values)


@dataclass(frozen=True, eq=False)
class Distribution(RowWise, ABC):
    """The responses of some rows, and their log density. It knows nothing of X, of outliers or of the loss.

    Its fields may hold any number of nuisance parameters, which `with_nuisance_step` moves. The one that sets the
    distribution's width, such as σ or a dispersion, is `nuisance`.
    """

    y: Floats

    ROW_FIELDS: ClassVar[tuple[str, ...]] = ("y",)
    is_continuous: ClassVar[bool] = True
    """Whether one row's response tells where its η lies. A label or a small count does not."""
    is_multinomial: ClassVar[bool] = False
    """Whether η has a row for each contrast of several labels, and the coefficients a column for each."""
    has_sigma: ClassVar[bool] = False
    """Whether a response is η plus an error whose standard deviation is the nuisance parameter."""
    prior_sd: ClassVar[float] = math.inf
    """The standard deviation of a normal prior on each standardised coefficient, where a fit could run to infinity."""
    wald_test_fades: ClassVar[bool] = False
    """Whether Wald's statistic falls again as an effect grows (Hauck and Donner, 1977)."""

    @property
    def n_linear_predictors(self) -> int:
        """The number of linear predictors that a row has."""
        return 1

    @abstractmethod
    def derivatives(self, eta: Floats) -> LikelihoodDerivatives:
        """Each row's log density, and its derivatives in η."""

    @abstractmethod
    def initial_eta(self) -> Floats:
        """A finite η for each row that about fits its response, like the link of `mustart` in R's glm."""

    def quadrature(self, eta: Floats) -> tuple[Floats, Floats]:
        """Nodes y_k and weights w_k, for which Σ_k w_k g(y_k) is the sum or integral of g over a row's responses.

        Both have shape (nodes, n), or (nodes, 1) if all rows share them. Only a loss that integrates f needs them.
        """
        raise NotImplementedError

    @property
    def nuisance(self) -> float:
        """The parameter that sets the distribution's width, as it is reported, or 0 if there is none."""
        return 0.0

    def rescaled(self, log_factor: float) -> Self:
        """The distribution whose standard deviation is about exp(`log_factor`) times as large, if it can change.

        By default it cannot, and the distribution is returned as it is.
        """
        return self

    @property
    def centre_and_scale(self) -> tuple[float, float]:
        """The centre and the scale that take η to the data's units, as centre + scale × η."""
        return 0.0, 1.0

    def log_density(self, eta: Floats) -> Floats:
        """log f(y) for each row."""
        return self.derivatives(eta).log_density

    def residuals(self, eta: Floats) -> Floats:
        """Deviance residuals, ±√(2 (log f(y | η*) - log f(y | η))), with the sign of η* - η.

        η* is `initial_eta`, which stands for the row's own best η. The residual is 0 where η fits better than that.
        """
        best_eta = self.initial_eta()
        half_deviances = np.maximum(self.log_density(best_eta) - self.log_density(eta), 0)
        return np.copysign(np.sqrt(2 * half_deviances), best_eta - eta)

    @property
    def response_shares(self) -> Floats | float:
        """The share of one independent response that each row is, or the number 1 if every row is one.

        A spell is several rows that are pieces of one response, such as one subject's follow-up. Its first row has 1
        and its others 0. The rows of a matched set each have a fraction.
        """
        return 1.0

    def sum_over_spell(self, values: Floats) -> Floats:
        """For each row, the sum of `values` over the rows of its spell."""
        return values

    @property
    def is_row_separable(self) -> bool:
        """Whether the density of any chunk of the rows can be computed from that slice of η alone."""
        has_tied_rows = np.ndim(self.response_shares) != 0
        return not self.is_multinomial and not has_tied_rows

    def class_probabilities(self, eta: Floats) -> Floats:
        """If the response is one of K classes: each class's probability in each row, of shape (K, n)."""
        raise NotImplementedError

    def one_vs_rest_families(self, frequencies: Floats) -> dict[int, Any]:
        """If the response is multinomial: the binary `Family` of each label against the rest, by the label's code."""
        return {}

    def link_residuals(self, eta: Floats) -> Floats:
        """About how far each response lies from its η, on the scale of η."""
        return self.initial_eta() - eta

    def given_only(self, has_weight: Mask) -> Self:
        """The distribution in which no row depends on those that have no weight. By default none ever does."""
        return self

    def single_rows(self, rows: Indices, eta: Floats) -> Distribution:
        """The distribution of each of some `rows` as its own η changes, while all the other rows stay at `eta`."""
        return self.subset_rows(rows)

    def with_case_counts(self, case_counts: Floats) -> Self:
        """The distribution of rows that stand for so many cases each. That matters only if it ties rows together."""
        return self

    def with_shares(self, weights: Floats) -> Self:
        """The distribution whose classes have their shares of these weights. By default it records no such shares."""
        return self

    def rarest_class_count(self, frequencies: Floats) -> float:
        """The number of cases in the rarest class, or infinity if the response has no classes."""
        return math.inf

    def transferred_to(self, other: Self, eta: Floats) -> Self:
        """The distribution with these nuisance parameters and the rows of `other`, whose linear predictor is `eta`."""
        return self.with_rows_of(other)

    def with_nuisance_step(self, eta: Floats, weights: Floats, n_terms: Any) -> Self:
        """The distribution after one step of its nuisance parameters towards the maximum of Σ weights log f(y).

        `n_terms` is the number of fitted terms, for the distributions that correct for degrees of freedom. It may be
        an array that broadcasts against `weights`.
        """

        def negative_log_likelihood(log_factor: float) -> float:
            """-Σ weights log f(y), with the distribution rescaled by exp(`log_factor`)."""
            distribution = self.rescaled(log_factor) if log_factor else self
            return -float(weights @ distribution.log_density(eta))

        return self.rescaled(scalar_newton_step(negative_log_likelihood))

    def variants(self, eta: Floats, is_robust: bool) -> Iterator[Self]:
        """Other distributions for these rows. The search takes one if it gains more than its `complexity_penalty`."""
        return iter(())

    def complexity_penalty(self) -> float:
        """The penalty for this distribution's optional parameters, in -2 log-likelihood."""
        return 0.0

    @property
    def has_scale_predictors(self) -> bool:
        """Whether the distribution's width depends on columns."""
        return False

    @property
    def min_profiled_variance(self) -> float | None:
        """The least mean squared residual, over σ², if σ is profiled out when columns are compared. Otherwise None."""
        return None

    @property
    def is_exact_fit(self) -> bool:
        """Whether the distribution's width is only rounding error."""
        return False

    def as_requested(self) -> Self:
        """The distribution that the user asked for. The one that the search for a start uses may be wider."""
        return self

    def with_inlier_nuisance(self, eta: Floats, weights: Floats, n_terms: float) -> Self:
        """The requested distribution, with its nuisance parameter estimated from the weighted rows.

        By default `with_nuisance_step` is repeated until it converges.
        """
        distribution = self
        for _ in range(MAX_NUISANCE_STEPS):
            previous = distribution.nuisance
            distribution = distribution.with_nuisance_step(eta, weights, n_terms)
            if math.isclose(previous, distribution.nuisance, rel_tol=FINITE_DIFFERENCE_STEP):
                break
        return distribution


def scalar_newton_step(objective: Callable[[float], float]) -> float:
    """A Newton step from 0 towards the minimum of a smooth function of one variable, by central differences.

    The step is at most 1/2 long. A long step is halved while it fails to lower the function.
    """
    below = objective(-FINITE_DIFFERENCE_STEP)
    at_zero = objective(0.0)
    above = objective(FINITE_DIFFERENCE_STEP)
    slope = (above - below) / (2 * FINITE_DIFFERENCE_STEP)
    curvature = (above - 2 * at_zero + below) / FINITE_DIFFERENCE_STEP**2

    step = -slope / max(curvature, 2 * abs(slope), TINY)
    while abs(step) > MAX_UNCHECKED_STEP and not objective(step) < at_zero:
        step /= 2
    return step
