"""Models of outliers: how likely each response is if it is independent of X.

The search for a start fits a mixture, in which each row follows either the response's distribution, as an inlier, or
one of these models. For n rows, every array with a value for each row has shape (n,).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from dpdncv_cli.core.arrays import TINY, Floats, Indices, Mask, exp_or_zero
from dpdncv_cli.core.families.densities import Normal
from dpdncv_cli.core.families.distribution import Distribution, RowWise

# No row within about this many standard deviations is an outlier, or outliers would stand in for the skew of real data.
MIN_OUTLIER_RESIDUAL = 3.0
# The gate's squared ratio is capped here, so that its fourth power stays finite at a residual of 0.
MAX_GATE_RATIO = 1e6
# In one table of twenty that has no wrong labels, allowing for them gains this much in -2 log-likelihood by chance.
MIN_LABEL_NOISE_DEVIANCE = 2.7
# A label or grade has no weight under this probability of being an inlier. At a half, true inliers would go too.
MIN_INLIER_PROBABILITY = 0.05
# The cases that a class is given if no row has it, so that its share is not 0.
ABSENT_CLASS_CASES = 0.5
# Rows hold the highest responses if under this share of the other rows reach their median.
TOP_RESPONSE_SHARE = 0.05

DistributionT = TypeVar("DistributionT", bound=Distribution)


@dataclass(frozen=True, eq=False)
class OutlierModel(RowWise, ABC, Generic[DistributionT]):
    """The distribution of the outliers among the responses `y`. It knows nothing of α or of penalties on β."""

    y: Floats

    ROW_FIELDS: ClassVar[tuple[str, ...]] = ("y",)

    @abstractmethod
    def density(self) -> Floats:
        """The density of each response, if it is an outlier."""

    @cached_property
    def cached_density(self) -> Floats:
        """The result of `density`, computed once."""
        return self.density()

    def mixture_densities(
        self, distribution: DistributionT, eta: Floats, inlier_probability: Floats, leverage: float
    ) -> tuple[Floats, Floats, Floats]:
        """Each row's density as an inlier, that density under a fit without the row, and its density as an outlier.

        `leverage` is the rows' mean leverage. By default it is ignored, so the second density is the first, and the
        third is multiplied by `outlier_gate`. They are a plain tuple, since EM asks for them at every step.
        """
        inlier_density = exp_or_zero(distribution.log_density(eta))
        outlier_density = self.cached_density * outlier_gate(distribution.residuals(eta))
        return inlier_density, inlier_density, outlier_density

    def with_fixed_parameters(self, eta: Floats, inlier_probability: Floats) -> Self:
        """The model with all that `mixture_densities` estimates from the rows fixed, so that it can work in chunks.

        By default it estimates nothing, so the model is unchanged.
        """
        return self

    def with_shares_of(self, distribution: DistributionT) -> Self:
        """The model whose outliers are drawn by the overall shares that `distribution` records, if it uses any."""
        return self

    def variants(self, distribution: DistributionT, inlier_probability: Floats) -> Iterator[tuple[DistributionT, Self]]:
        """Other outlier models, each after the inliers' distribution that goes with it.

        The search takes one if it gains more than its `complexity_penalty`.
        """
        return iter(())

    def complexity_penalty(self, distribution: DistributionT, weights: Floats, inlier_probability: Floats) -> Any:
        """The penalty, in -2 log-likelihood, for this model and this choice of outliers. Infinity rules a fit out."""
        return 0.0

    def initial_inliers(self) -> Floats:
        """1 for the rows that a search may begin by taking for inliers, and 0 for the others."""
        return np.ones(len(self.y))

    def outlier_cutoff(self, distribution: DistributionT, frequencies: Floats) -> float:
        """The |residual| beyond which a row is reported as an outlier.

        By default a standard normal residual passes it with probability 1/(2n), for n cases, and it is at least 2.5.
        """
        return Normal().outlier_cutoff(float(frequencies.sum()))


def outlier_gate(residuals: Floats) -> Floats:
    """1/(1 + (c/s)^8) at each standardised residual s: a smooth step from 0 to 1 at c = `MIN_OUTLIER_RESIDUAL`."""
    squared_ratio = np.minimum(MIN_OUTLIER_RESIDUAL**2 / (residuals * residuals + TINY), MAX_GATE_RATIO)
    fourth_power = squared_ratio**2
    return 1 / (1 + fourth_power * fourth_power)


def class_shares(codes: Indices, frequencies: Floats, n_classes: int) -> Floats:
    """Each class's share of the cases, of shape (n_classes,). A class that no row has counts as half a case."""
    cases = np.bincount(codes, frequencies, n_classes)
    cases = np.where(cases > 0, cases, ABSENT_CLASS_CASES)
    return cases / cases.sum()


def class_residuals(probabilities: Floats, shares: Floats) -> Floats:
    """Each row's √(2 log(share/probability)), or 0 where the probability is the larger.

    For each row's observed class, `probabilities` is what a fit gives it, and `shares` is its share of all rows.
    """
    log_ratios = np.log(shares / (probabilities + TINY))
    return np.sqrt(2 * np.maximum(log_ratios, 0))


def estimate_label_noise(probabilities: Floats, shares: Floats, weights: Floats) -> float:
    """The share ε of labels drawn at random that maximises Σ weights log((1 - ε) probability + ε share), on a grid.

    For each row's observed label, `probabilities` is what a fit gives it, and `shares` is its share of all rows. If
    that ε gains too little over none, the result is 1/(n + 1), since the next row may be the first wrong one.
    """
    noise_rates = np.geomspace(1 / (weights.sum() + 1), 0.5, 30)
    excess_ratios = shares / (probabilities + TINY) - 1
    deviance_gains = np.array([2 * weights @ np.log1p(rate * excess_ratios) for rate in noise_rates])
    if deviance_gains.max() > MIN_LABEL_NOISE_DEVIANCE:
        return float(noise_rates[deviance_gains.argmax()])
    return float(noise_rates[0])


def floor_probabilities(probabilities: Floats, shares: Floats, noise_rate: float) -> Floats:
    """The probabilities of K labels, each raised to at least `noise_rate` times its share, and then normalised.

    `probabilities` and the result have shape (n, K), and `shares` (K,). Labels drawn at random occur that often.
    """
    floored = np.maximum(probabilities, noise_rate * shares)
    return floored / floored.sum(axis=-1, keepdims=True)


def response_levels_off(distribution: Distribution, eta: Floats, is_suspect: Mask, weights: Floats) -> bool:
    """Whether the suspect rows whose responses fall short of their η still have the highest responses of all.

    Responses are compared on the scale of η. They are the highest if under `TOP_RESPONSE_SHARE` of the other rows'
    weight reaches their median. If so, they are the end of a curve that levels off, and not errors.
    """
    response_etas = distribution.initial_eta()
    falls_short = is_suspect & (response_etas < eta)
    if not falls_short.any():
        return False
    other_weights = weights * ~falls_short
    if not other_weights.any():
        return False
    is_as_high = response_etas >= np.median(response_etas[falls_short])
    return bool(other_weights @ is_as_high < TOP_RESPONSE_SHARE * other_weights.sum())
