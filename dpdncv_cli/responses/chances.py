"""A predicted value with its sampling error, to first order, and the intervals that follow.

The error is a sum of independent sources of variance 1, and a value's *loading* on a source is how far that moves it.
Some sources are shared by all rows, as those of the coefficients are. Others belong to one stratum's baseline hazard.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dpdncv_cli.core.arrays import TINY, Floats, Indices


class EquationUncertainty(NamedTuple):
    """How uncertain one fitted linear predictor is at n rows, in the units of its sandwich covariance."""

    terms: Floats
    """(d, n): the rows' standardised terms."""
    covariance_root: Floats
    """(d + 1, d + 1): R, where RR′ is the covariance of the coefficients and then of σ."""
    imputation_variance: Floats | float = 0.0
    """What imputed cells add to the variance of each row's η, in the data's units."""

    def loadings(self, coefficient_slopes: Floats, sigma_slopes: Floats | float = 0.0) -> Floats:
        """The loadings, (d + 1, n), of values with these derivatives in the coefficients, (d, n), and in σ."""
        return self.covariance_root[:-1].T @ coefficient_slopes + self.covariance_root[-1:].T * sigma_slopes


@dataclass(frozen=True)
class Linearised:
    """A probability or a mean for each of n rows, with its loadings if its uncertainty is known."""

    value: Floats
    shared_loadings: Floats | None = None
    """(sources, n)."""
    stratum_loadings: Floats | None = None
    """(sources, n): on the sources of each row's own stratum."""
    row_strata: Indices | None = None
    own_variance: Floats | float = 0.0
    """The variance that a row shares with no other, as from its imputed cells."""

    def complement(self) -> Linearised:
        """The probability that it does not happen."""
        shared, by_stratum = (None if each is None else -each for each in (self.shared_loadings, self.stratum_loadings))
        return Linearised(1 - self.value, shared, by_stratum, self.row_strata, self.own_variance)

    def variance(self) -> Floats:
        """The variance of each row's value. It is NaN if that is not known."""
        if self.shared_loadings is None:
            return np.full(len(self.value), np.nan)
        variance = (self.shared_loadings**2).sum(axis=0) + self.own_variance
        if self.stratum_loadings is not None:
            variance += (self.stratum_loadings**2).sum(axis=0)
        return variance


def mean_difference(first: Linearised, second: Linearised, weights: Floats) -> tuple[float, float]:
    """The weighted mean of the `second` values less the `first` over the same rows, and its standard error."""
    shares = weights / weights.sum()
    assert first.shared_loadings is not None and second.shared_loadings is not None
    variance = (((second.shared_loadings - first.shared_loadings) @ shares) ** 2).sum()
    if first.stratum_loadings is not None and second.stratum_loadings is not None and first.row_strata is not None:
        for changes in second.stratum_loadings - first.stratum_loadings:
            variance += (np.bincount(first.row_strata, shares * changes) ** 2).sum()
    return float(shares @ (second.value - first.value)), float(np.sqrt(variance))


class Chances(NamedTuple):
    """What a model of times predicts for one time."""

    survival: Linearised
    """The chance of no ending by then, of the event or a competing one."""
    risk: Linearised
    """The chance of the event by then."""


def survival_bounds(survival: Linearised, level: float, df: float) -> tuple[Floats, Floats]:
    """The lower and upper confidence limits of a chance of lasting S, from an interval that is even in log(-log S)."""
    hazards = -np.log(np.maximum(survival.value, TINY))
    std_errors = np.sqrt(survival.variance()) / np.maximum(survival.value * hazards, TINY)
    factors = np.exp(stdtrit(df, (1 + level) / 2) * std_errors)
    return np.minimum(survival.value**factors, survival.value), np.maximum(
        survival.value ** (1 / factors), survival.value
    )


def risk_bounds(risk: Linearised, level: float, df: float) -> tuple[Floats, Floats]:
    """The lower and upper confidence limits of a risk: 1 less those of its complement."""
    lower, upper = survival_bounds(risk.complement(), level, df)
    return 1 - upper, 1 - lower
