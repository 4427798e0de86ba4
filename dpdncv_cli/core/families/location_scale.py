"""A response with errors about a line, y = η + σ τ ε, and its outliers. τ is a row's σ over the typical row's."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dpdncv_cli.core.arrays import (
    EXACT,
    NORMAL_IQR,
    Floats,
    Indices,
    Mask,
    bounded,
    decay,
    median,
    picked,
    robust_spread,
)
from dpdncv_cli.core.families.densities import Density, Normal, StudentT
from dpdncv_cli.core.families.law import Law, Local
from dpdncv_cli.core.families.outliers import OutlierModel, remoteness
from dpdncv_cli.core.families.rounding import rounding_step, voters
from dpdncv_cli.core.families.spread import RowScales, Spread

# Long tails are Student's with about the degrees of freedom that real residuals have.
NORMAL, LONG_TAILS = Normal(), StudentT(5.0)
# A σ that changes with the fitted value must gain as much as three standard errors do.
SLOPE_PRICE = 9.0
# The least share of the rows that may be a shifted cluster of outliers. Fewer may be a minority that holds a signal.
CLUSTER_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class LocationScale(Law):
    """`y` is in robust deviations from its median. For a stack of fits, `sigma` is a column and `eta` a matrix."""

    centre: float = 0.0
    unit: float = 1.0
    least: float = EXACT
    """No fit is credited with a smaller σ."""
    votes: Mask | bool = True
    """The rows that speak for σ. A fit through a pile of tied responses would gain without limit."""
    asked: Density = NORMAL
    may_slope: bool = False
    """Whether a σ that follows the fitted value is a variant."""

    density: Density = NORMAL
    sigma: Any = 1.0
    scales: RowScales = field(default_factory=RowScales)

    ROW_FIELDS = ("y", "votes", "scales")
    has_sigma = True

    @classmethod
    def of(cls, y: Floats, centred: bool, frequencies: Floats, **given: Any) -> LocationScale:
        """For responses in the data's units. `given` are further fields."""
        centre = median(y, frequencies) if centred else 0.0
        # From half of the rounding step on, a normal density adds up to 1 over the grid.
        least = rounding_step(y, frequencies) / 2
        unit = max(robust_spread(y - centre, frequencies, centred=False), least) or 1.0
        return cls(
            bounded((y - centre) / unit), centre, unit, max(least / unit, EXACT), voters(y, frequencies), **given
        )

    def but(self, **changes: Any) -> Self:
        """Like `dataclasses.replace`, at a tenth of its cost."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, **changes)
        return other

    @property
    def tau(self) -> Floats | float:
        return self.scales.tau

    @property
    def scaling(self) -> tuple[float, float]:
        return self.centre, self.unit

    @property
    def nuisance(self) -> float:
        return float(self.sigma * self.unit)

    @property
    def spreads_by_terms(self) -> bool:
        return bool(self.scales.by)

    @property
    def least_variance(self) -> float:
        return float((self.least / self.sigma) ** 2 / 3)  # the variance of rounding

    @property
    def is_exact(self) -> bool:
        return bool(self.sigma <= 10 * EXACT)

    def rescaled(self, t: float) -> Self:
        return self.but(sigma=self.sigma * math.exp(t))

    def as_asked(self) -> Self:
        return self.but(density=self.asked)

    def local(self, eta: Floats) -> Local:
        density, precision = self.density, (scale := self.sigma * self.tau) ** -2.0
        s = (r := self.y - eta) / scale
        weight, log_f = density.irls_weight(s) * precision, density.log_ratio(s) + np.log(density.peak / scale)
        return Local(log_f, weight * r, weight, density.curvature(s) * precision)

    def log_density(self, eta: Floats) -> Floats:
        return self.density.log_ratio(self.residuals(eta)) + np.log(self.density.peak / (self.sigma * self.tau))

    def residuals(self, eta: Floats) -> Floats:
        return (self.y - eta) / (self.sigma * self.tau)

    def initial_eta(self) -> Floats:
        return self.y

    def updated(self, eta: Floats, weights: Floats, terms: Any) -> Self:
        """σ matches the squares to their degrees of freedom."""
        s, votes = self.residuals(eta), weights * self.votes
        total = weights.sum(axis=-1, keepdims=eta.ndim > 1)
        freedom = votes * np.maximum(1 - terms / (total + 1e-300), 0.1)
        squares = votes * self.density.irls_weight(s) * s * s
        ratio = (squares.sum(axis=-1) + 1e-300) / (freedom.sum(axis=-1) + 1e-300)
        sigma = np.maximum(self.sigma * np.sqrt(ratio[:, None] if eta.ndim > 1 else ratio), self.least)
        if not (self.scales.sloped or self.scales.by):
            return self.but(sigma=sigma)
        scales, factor = self.scales.updated(eta, weights, squares / ratio, freedom)
        return self.but(sigma=max(sigma * factor, self.least))._with(scales, eta)

    def _with(self, scales: RowScales, eta: Floats) -> Self:
        return self.but(scales=scales.at(eta, self.least / self.sigma))

    def spread(self) -> Spread:
        """The curves of log τ, none of which takes σ under the least that rounding allows."""
        return self.scales.spread(self.least / self.sigma)

    def carried_to(self, other: Self, eta: Floats) -> Self:
        return self.with_rows_of(other)._with(self.scales.with_rows_of(other.scales), eta)

    def variants(self, eta: Floats, robust: bool) -> Iterator[Self]:
        """Natural spread competes with bad rows as an explanation: long tails, and a σ that follows the fit."""
        # Coarse rounding by itself makes the residuals peaked, and their spread change with the fitted value.
        fine, scales = self.sigma > 1.5 * self.least, self.scales
        if robust and (fine or self.density is not NORMAL):
            yield self.but(density=LONG_TAILS if self.density is NORMAL else NORMAL)
        if self.may_slope and np.ptp(eta) and (fine or scales.sloped):
            slopes = np.append(scales.slopes[:-1], 0)
            yield self._with(replace(scales, sloped=not scales.sloped, level=None, slopes=slopes), eta)

    def price(self) -> float:
        return SLOPE_PRICE * self.scales.sloped

    def measured(self, eta: Floats, weights: Floats, terms: float) -> Self:
        total, r = float(weights.sum()), (self.y - eta) / self.tau
        sigma = self.asked.likeliest_scale(r, weights) * math.sqrt(total / max(total - terms, min(total / 10, 1)))
        return self.but(density=self.asked, sigma=max(sigma, EXACT))


@dataclass(frozen=True, eq=False)
class StrayNumbers(OutlierModel[LocationScale]):
    clustered: bool = False
    """Whether the outliers are one shifted cluster."""
    cluster: tuple[Floats, Floats] | None = None
    """The centre and the width of their residuals, while those are held."""

    def density(self) -> Floats:
        """As broad as y itself: half its own bulk, and half Cauchy's tails for wild values."""
        return 0.5 / (math.pi * (1 + self.y**2)) + 0.5 * _density(NORMAL, self.y, 1.0)

    def held(self, eta: Floats, inlier: Floats) -> Self:
        if not self.clustered:
            return self
        out = out if (out := inlier < 0.5).any() else ~out
        return replace(self, cluster=_cluster(self.y[out] - eta[out], out[out]))

    def densities(
        self, law: LocationScale, eta: Floats, inlier: Floats, leverage: float
    ) -> tuple[Floats, Floats, Floats]:
        r, scale = self.y - eta, law.sigma * law.tau
        outlying = self.broad
        if self.clustered:
            centre, width = self.cluster or _cluster(r, inlier < 0.5)
            outlying = 0.9 * _density(NORMAL, r - centre, np.maximum(width, scale)) + 0.1 * outlying
        f = _density(law.density, r, scale)
        if not leverage:
            return f, f, outlying
        # A row is judged by its deleted residual, so that a fit does not vouch for itself.
        deleted, scale = r / (1 - leverage * inlier), scale / np.sqrt(1 - leverage)
        return f, _density(law.density, deleted, scale), outlying * remoteness(deleted / scale)

    def variants(self, law: LocationScale, inlier: Floats) -> Iterator[tuple[LocationScale, Self]]:
        if not self.clustered and np.mean(inlier < 0.5) >= CLUSTER_SHARE:
            yield law.but(density=NORMAL), replace(self, clustered=True)

    def price(self, law: LocationScale, weights: Floats, inlier: Floats) -> Any:
        """A cluster pays twice BIC's price for its centre and its width. A fit must describe most of the voters."""
        price = 4 * math.log(weights.sum()) if self.clustered else 0.0
        return price if law.votes is True else np.where((inlier - 0.5) @ (weights * law.votes) < 0, np.inf, price)

    def cutoff(self, law: LocationScale, frequencies: Floats) -> float:
        """A rounded response is judged at a σ of half a step or more, so that one step off is no outlier."""
        return law.asked.cutoff(float(frequencies.sum())) * (max(law.least / law.sigma, 1) if law.least > EXACT else 1)


def _density(density: Density, r: Floats, scale: Floats | float) -> Floats:
    return decay(density.log_ratio(r / scale)) * (density.peak / scale)


def _cluster(r: Floats, out: Mask) -> tuple[Floats, Floats]:
    """The lower median and the MAD of the residuals that are `out` along the last axis, or of all if none is."""
    out = out | ~out.any(axis=-1, keepdims=True)
    middle = (out.sum(axis=-1, keepdims=True) - 1) // 2
    return (centre := _ranked(r, out, middle)), _ranked(np.abs(r - centre), out, middle) * (2 / NORMAL_IQR)


def _ranked(values: Floats, mask: Mask, rank: Indices) -> Floats:
    ordered = np.sort(np.where(mask, values, np.inf))
    return ordered[rank] if ordered.ndim == 1 else picked(ordered, rank)
