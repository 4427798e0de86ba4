"""A σ that differs between rows: with the fitted value, with named columns, or by known precisions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from dpdncv_cli.core.arrays import Floats, tally

# Normal scores stop at the 1% and 99% points, so that no σ is extrapolated from a few rows.
FARTHEST_SCORE = 2.326
_KNOT_SHARES = ndtr(np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 13))
# Where σ changes with the fitted value, a row's loss is multiplied by its σ to this power. With 0 the fit
# would be efficient, but left to the quietest rows, and a real relation is seldom straight beyond them.
IMPORTANCE = 0.75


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
    places = np.unique((ends := np.cumsum(counts)).searchsorted(_KNOT_SHARES).clip(max=len(values) - 1))
    scores = np.clip(ndtri((ends - counts / 2)[places]), -FARTHEST_SCORE, FARTHEST_SCORE)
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
