"""A response with errors about a line: y = η + σ τ ε, where τ is a row's σ over the typical row's."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from dpdncv_cli.core.arrays import (
    EXACT,
    NORMAL_IQR,
    PIECE_ROWS,
    Floats,
    Mask,
    bounded,
    decay,
    median,
    robust_spread,
    solve_grams,
)
from dpdncv_cli.core.families.densities import Density, Normal, StudentT
from dpdncv_cli.core.families.family import Family, Local, remoteness
from dpdncv_cli.core.families.rounding import rounding_step, voters
from dpdncv_cli.core.families.spread import IMPORTANCE, Curve, Spread, normal_scores

# Long tails are Student's with about the degrees of freedom that real residuals have.
NORMAL, LONG_TAILS = Normal(), StudentT(5.0)
# A σ that changes with the fitted value must gain as much as three standard errors do, and more with few rows.
SLOPE_PRICE = 9.0
# Its log changes by at most this much for one normal score: 300 times from the lowest rows to the highest.
STEEPEST = 1.25
# The least share of the rows that may be a shifted cluster of outliers. Fewer may be a minority that holds a signal.
CLUSTER_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class LocationScale(Family):
    """`y` is in robust deviations from its median. For a stack of fits, `sigma` is a column and `eta` a matrix."""

    centre: float = 0.0
    unit: float = 1.0
    least: float = EXACT
    """No fit is credited with a smaller σ."""
    asked: Density = NORMAL
    """The errors' law in the loss."""
    known: Floats | float = 1.0
    """The τ that known precisions give."""
    drivers: Floats | None = None
    """The terms that σ depends on, one per row."""
    by: tuple[Curve, ...] = ()
    """Their normal scores."""
    may_slope: bool = False
    votes: Mask | bool = True
    """The rows that speak for σ. A fit through a pile of tied responses would gain without limit."""

    density: Density = NORMAL
    sigma: Any = 1.0
    slopes: Floats = field(default_factory=lambda: np.zeros(1))
    """Of log σ, in the normal scores of each driver and then of the fitted value."""
    level: Curve | None = None
    """The normal scores of the fitted value, if σ changes with it."""
    sloped: bool = False
    clustered: bool = False
    """Whether the outliers are one shifted cluster."""
    cluster: tuple[Floats, Floats] | None = None
    """The centre and the width of their residuals, while those are fixed."""
    tau: Floats | float = 1.0
    importance: Floats | float = 1.0

    ROW_FIELDS = ("y", "known", "drivers", "votes", "tau", "importance")

    @classmethod
    def of(cls, y: Floats, centred: bool, frequencies: Floats, spread: str = "constant", **given: Any) -> LocationScale:
        """For responses in the data's units, each of which stands for so many. `given` are further fields."""
        centre = median(y, frequencies) if centred else 0.0
        # From half of the rounding step on, a normal density adds up to 1 over the grid.
        least = rounding_step(y, frequencies) / 2
        unit = max(robust_spread(y - centre, frequencies, centred=False), least) or 1.0
        drivers = given.get("drivers")
        by = () if drivers is None else tuple(normal_scores(column, frequencies) for column in drivers)
        return cls(
            bounded((y - centre) / unit),
            centre,
            unit,
            max(least / unit, EXACT),
            by=by,
            slopes=np.zeros(len(by) + 1),
            may_slope=spread == "auto",
            sloped=spread == "fitted",
            votes=voters(y, frequencies),
            tau=given.get("known", 1.0),
            **given,
        )

    def _but(self, **changes: Any) -> Self:
        """Like `dataclasses.replace` for the same rows, at a tenth of its cost."""
        other = object.__new__(type(self))
        if len(self.y) <= PIECE_ROWS:  # worked out once for all the laws that follow
            changes["broad"] = self.broad
        other.__dict__.update(self.__dict__, **changes)
        return other

    @property
    def scaling(self) -> tuple[float, float]:
        return self.centre, self.unit

    @property
    def nuisance(self) -> float:
        return float(self.sigma * self.unit)

    @property
    def spreads_by_terms(self) -> bool:
        return bool(self.by)

    @property
    def least_variance(self) -> float:
        return float((self.least / self.sigma) ** 2 / 3)  # the variance of rounding

    def rescaled(self, t: float) -> Self:
        return self._but(sigma=self.sigma * math.exp(t))

    def stacked(self, sigmas: Floats, clustered: bool = False) -> Self:
        return self._but(sigma=sigmas[:, None], clustered=clustered)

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

    def cutoff(self, frequencies: Floats) -> float:
        """A rounded response is judged at a σ of half a step or more, so that one step off is no outlier."""
        return self.asked.cutoff(float(frequencies.sum())) * (
            max(self.least / self.sigma, 1) if self.least > EXACT else 1
        )

    def nodes(self, eta: Floats) -> tuple[Floats, Floats]:
        (s, steps), scale = self.density.nodes(), self.sigma * self.tau
        return eta + scale * s[:, None], scale * steps[:, None]

    def mass(self, eta: Floats, alpha: float) -> tuple[Floats | float, float, float]:
        return self.density.moments(alpha)[0] * (self.density.peak / (self.sigma * self.tau)) ** alpha, 0.0, 0.0

    def score_moments(self, eta: Floats, alpha: float) -> Floats:
        scale = self.sigma * self.tau * np.ones(len(eta))
        size = (self.density.peak / scale) ** alpha / scale
        (_, slope, largest), variance = self.density.moments(alpha), self.density.moments(2 * alpha)[1]
        return np.array([size * slope / scale, size * size * variance, size * largest])

    def outlier_density(self) -> Floats:
        """As broad as y itself: half its own bulk, and half Cauchy's tails for wild values."""
        return 0.5 / (math.pi * (1 + self.y**2)) + 0.5 * _density(NORMAL, self.y, 1.0)

    def separated(self, eta: Floats, inlier: Floats) -> Self:
        if not self.clustered:
            return self
        out = out if (out := inlier < 0.5).any() else ~out
        return self._but(cluster=_cluster(self.y[out] - eta[out], out[out]))

    def densities(self, eta: Floats, inlier: Floats, leverage: float) -> tuple[Floats, Floats, Floats]:
        r, scale = self.y - eta, self.sigma * self.tau
        outlying = self.broad
        if self.clustered:
            centre, width = self.cluster or _cluster(r, inlier < 0.5)
            outlying = 0.9 * _density(NORMAL, r - centre, np.maximum(width, scale)) + 0.1 * outlying
        f = _density(self.density, r, scale)
        if not leverage:
            return f, f, outlying
        # A row is judged by its deleted residual, so that a fit does not vouch for itself.
        deleted, scale = r / (1 - leverage * inlier), scale / np.sqrt(1 - leverage)
        return f, _density(self.density, deleted, scale), outlying * remoteness(deleted / scale)

    def updated(self, eta: Floats, weights: Floats, terms: Any) -> Self:
        """σ matches the squares to their degrees of freedom. Each slope has a standard normal prior."""
        s, votes = self.residuals(eta), weights * self.votes
        total = weights.sum(axis=-1, keepdims=eta.ndim > 1)
        freedom = votes * np.maximum(1 - terms / (total + 1e-300), 0.1)
        squares = votes * self.density.irls_weight(s) * s * s
        ratio = (squares.sum(axis=-1) + 1e-300) / (freedom.sum(axis=-1) + 1e-300)
        sigma = np.maximum(self.sigma * np.sqrt(ratio[:, None] if eta.ndim > 1 else ratio), self.least)
        if not (self.sloped or self.by):
            return self._but(sigma=sigma)
        level = normal_scores(eta, weights) if self.sloped else None
        drivers = () if self.drivers is None else self.drivers
        scores = [curve(column) for curve, column in zip(self.by, drivers, strict=True)]
        Z = np.array([np.ones(len(s)), *scores, level(eta) if level else np.zeros(len(s))])
        information = (Z * (freedom + squares / ratio)) @ Z.T + np.diag(np.r_[0, np.ones(len(Z) - 1)])
        step = np.clip(solve_grams(information, Z @ (squares / ratio - freedom) - np.r_[0, self.slopes]), -1, 1)
        slopes = self.slopes + step[1:]
        slopes[-1] = np.clip(slopes[-1], -STEEPEST, STEEPEST)
        law = self._but(sigma=max(sigma * math.exp(step[0]), self.least), slopes=slopes, level=level)
        return law._with_tau(eta)

    def spread(self) -> Spread:
        """The curves of log τ, none of which takes σ under the least that rounding allows."""

        def curve(scores: Curve, slope: float) -> Curve:
            return Curve(scores.knots, np.maximum(slope * scores.values, math.log(self.least / self.sigma)))

        fitted = curve(self.level, self.slopes[-1]) if self.level and len(self.level.knots) > 1 else None
        return Spread(fitted, tuple(map(curve, self.by, self.slopes)))

    def _with_tau(self, eta: Floats) -> Self:
        drivers = np.empty((0, len(eta))) if self.drivers is None else self.drivers
        tau, growth = self.spread().scales(eta, drivers.T, self.known)
        return self._but(tau=tau, importance=growth**IMPORTANCE)

    def carried_to(self, other: Self, eta: Floats) -> Self:
        return super().carried_to(other, eta)._with_tau(eta)

    def variants(self, eta: Floats, inlier: Floats, robust: bool) -> Iterator[Self]:
        """Natural spread competes with bad rows as an explanation: long tails, and a σ that follows the fit."""
        # Coarse rounding by itself makes the residuals peaked, and their spread change with the fitted value.
        fine = self.sigma > 1.5 * self.least
        if robust and (fine or self.density is not NORMAL):
            yield self._but(density=LONG_TAILS if self.density is NORMAL else NORMAL, clustered=False)
        if self.may_slope and np.ptp(eta) and (fine or self.sloped):
            slopes = np.r_[self.slopes[:-1], 0]
            yield self._but(sloped=not self.sloped, level=None, slopes=slopes, clustered=False)._with_tau(eta)
        if not self.clustered and np.mean(inlier < 0.5) >= CLUSTER_SHARE:
            yield self._but(density=NORMAL, clustered=True)

    def price(self, weights: Floats, inlier: Floats) -> Any:
        """A cluster pays twice BIC's price for its centre and its width. A fit must describe most of the voters."""
        price = SLOPE_PRICE * (1 + 30 / (n := weights.sum())) * self.sloped + 4 * math.log(n) * self.clustered
        return price if self.votes is True else np.where((inlier - 0.5) @ (weights * self.votes) < 0, np.inf, price)

    def measured(self, eta: Floats, weights: Floats, terms: float) -> Self:
        total, r = float(weights.sum()), (self.y - eta) / self.tau
        sigma = self.asked.likeliest_scale(r, weights) * math.sqrt(total / max(total - terms, min(total / 10, 1)))
        return self._but(density=self.asked, sigma=max(sigma, EXACT))


def _density(density: Density, r: Floats, scale: Floats | float) -> Floats:
    return decay(density.log_ratio(r / scale)) * (density.peak / scale)


def _cluster(r: Floats, out: Mask) -> tuple[Floats, Floats]:
    return (centre := _masked_median(r, out)), _masked_median(np.abs(r - centre), out) * (2 / NORMAL_IQR)


def _masked_median(values: Floats, mask: Mask) -> Floats:
    """The lower median of the masked values along the last axis, or of all if there are none."""
    mask = mask | ~mask.any(axis=-1, keepdims=True)
    ordered = np.sort(np.where(mask, values, np.inf), axis=-1)
    return np.take_along_axis(ordered, (mask.sum(axis=-1, keepdims=True) - 1) // 2, axis=-1)
