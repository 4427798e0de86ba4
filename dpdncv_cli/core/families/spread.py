"""A σ that differs between rows: with the fitted value, with named columns, or by known precisions."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, ndtri

from dpdncv_cli.core.arrays import Floats, bounded, least_squares, tally
from dpdncv_cli.core.families.law import RowWise

# Normal scores stop at the 1% and 99% points, so that no σ is extrapolated from a few rows.
FARTHEST_SCORE = 2.326
_KNOT_SHARES = ndtr(np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 13))
# Where σ changes with the fitted value, a row's loss is multiplied by its σ to this power. With 0 the fit
# would be efficient, but left to the quietest rows, and a real relation is seldom straight beyond them.
IMPORTANCE = 0.75
# Its log changes by at most this much for one normal score: 300 times from the lowest rows to the highest.
STEEPEST = 1.25


@dataclass(frozen=True)
class Curve:
    """A function that is straight between its knots, and level beyond them."""

    knots: Floats
    values: Floats

    def __call__(self, x: Floats) -> Floats:
        return np.interp(x, self.knots, self.values)


def normal_scores(x: Floats, weights: Floats) -> Curve:
    """The normal score of a value's rank among the weighted `x`, less their mean. Ties share their middle rank."""
    values, counts = tally(x, weights / (weights.sum() + 1e-300))
    places = sorted(set((ends := counts.cumsum())[:-1].searchsorted(_KNOT_SHARES).tolist()))
    scores = bounded(ndtri((ends - counts / 2)[places]), FARTHEST_SCORE)
    return Curve(values[places], scores - counts @ np.interp(values, values[places], scores))


@dataclass(frozen=True)
class Spread:
    """log τ as a sum of curves, where τ is a row's σ over the typical row's."""

    fitted: Curve | None = None
    by: tuple[Curve, ...] = ()
    """One for each term that σ depends on."""

    def scales(self, fitted: Floats, drivers: Floats, known: Floats | float) -> tuple[Floats | float, Floats | float]:
        """τ, and the fitted value's factor in it, for rows whose known precisions alone would give τ = `known`."""
        tau, growth = known, 1.0 if self.fitted is None else np.exp(self.fitted(fitted))
        for curve, column in zip(self.by, drivers.T, strict=True):
            tau = tau * np.exp(curve(column))
        return tau * growth, growth

    def moved(self, old: Floats, new: Floats, weights: Floats) -> Spread:
        """The spread for a nearby fit, whose rows have the σ of the old fit's rows of the same rank."""
        if self.fitted is None:
            return self
        before, after = normal_scores(old, weights), normal_scores(new, weights)
        values = self.fitted(np.interp(after.values, before.values, before.knots))
        return replace(self, fitted=Curve(after.knots, values) if len(values) > 1 else None)


@dataclass(frozen=True, eq=False)
class RowScales(RowWise):
    """Each row's τ, as it is being fitted."""

    known: Floats | float = 1.0
    """The τ that known precisions give."""
    drivers: Floats | None = None
    """The terms that σ depends on, one per row."""
    by: tuple[Curve, ...] = ()
    """Their normal scores."""
    sloped: bool = False
    """Whether σ changes with the fitted value."""
    level: Curve | None = None
    """The normal scores of the fitted value, if it does."""
    slopes: Floats = field(default_factory=lambda: np.zeros(1))
    """Of log σ, in the normal scores of each driver and then of the fitted value."""
    tau: Floats | float = 1.0
    importance: Floats | float = 1.0

    ROW_FIELDS = ("known", "drivers", "tau", "importance")

    @classmethod
    def of(cls, known: Floats | float, drivers: Floats | None, frequencies: Floats, sloped: bool) -> RowScales:
        by = () if drivers is None else tuple(normal_scores(column, frequencies) for column in drivers)
        return cls(known, drivers, by, sloped, slopes=np.zeros(len(by) + 1), tau=known)

    def spread(self, least: float) -> Spread:
        """The curves of log τ, none of which goes under the log of `least`."""

        def curve(scores: Curve, slope: float) -> Curve:
            return Curve(scores.knots, np.maximum(slope * scores.values, math.log(least)))

        fitted = curve(self.level, self.slopes[-1]) if self.level and len(self.level.knots) > 1 else None
        return Spread(fitted, tuple(map(curve, self.by, self.slopes)))

    def at(self, eta: Floats, least: float) -> RowScales:
        drivers = np.empty((0, len(eta))) if self.drivers is None else self.drivers
        tau, growth = self.spread(least).scales(eta, drivers.T, self.known)
        return replace(self, tau=tau, importance=growth**IMPORTANCE)

    def updated(self, eta: Floats, weights: Floats, squares: Floats, freedom: Floats) -> tuple[RowScales, float]:
        """A scoring step that matches the rows' squares to their degrees of freedom, and the factor on σ.

        Each slope has a standard normal prior.
        """
        level = normal_scores(eta, weights) if self.sloped else None
        drivers = () if self.drivers is None else self.drivers
        scores = [curve(column) for curve, column in zip(self.by, drivers, strict=True)]
        Z = np.array([np.ones(len(eta)), *scores, level(eta) if level else np.zeros(len(eta))])
        prior, pulls = np.minimum(np.arange(len(Z)), 1), np.concatenate([[0], self.slopes])
        step = bounded(least_squares(Z, freedom + squares, squares - freedom, prior, pulls), 1)
        slopes = self.slopes + step[1:]
        bounded(slopes[-1:], STEEPEST)
        return replace(self, slopes=slopes, level=level), math.exp(step[0])
