"""A σ that differs between rows: with the fitted value, with named columns, or by known precisions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from dpdncv_cli.core.arrays import Floats

# Normal scores stop at the 1% and 99% points, so that no σ is extrapolated from a few rows.
FARTHEST_SCORE = 2.326
_KNOT_SHARES = np.r_[0, ndtr(np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 13)), 1]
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


def normal_scores(x: Floats) -> Curve:
    """The normal score of a value's rank among `x`, less their mean. Tied values share their middle rank."""
    ordered, n = np.sort(x), len(x)
    knots = np.unique(ordered[np.round(_KNOT_SHARES * (n - 1)).astype(int)])
    shares = (ordered.searchsorted(knots, "left") + ordered.searchsorted(knots, "right")) / (2 * n)
    scores = np.clip(ndtri(shares), -FARTHEST_SCORE, FARTHEST_SCORE)
    return Curve(knots, scores - np.interp(ordered, knots, scores).mean())


@dataclass(frozen=True)
class RowScales:
    """What sets the rows of a fit apart. Each is an array, or 1 if they are all alike."""

    tau: Floats | float = 1.0
    """Each row's σ over the typical row's."""
    importance: Floats | float = 1.0
    """The factor on each row's loss."""

    @property
    def weights(self) -> Floats | float:
        """The weights of the least-squares fit that counts the rows as these scales do."""
        return self.importance / self.tau**2

    def shared(self, shares: Floats | float) -> RowScales:
        """With the rows of each sample counting as one together. The mean importance stays as it is."""
        if not isinstance(shares, np.ndarray):
            return self
        return RowScales(self.tau * np.ones(len(shares)), self.importance * shares / shares.mean())


@dataclass(frozen=True)
class Spread:
    """log τ as a sum of curves, where τ is a row's σ over the typical row's."""

    fitted: Curve | None = None
    by: tuple[Curve, ...] = ()
    """One for each term that σ depends on."""

    def scales(self, fitted: Floats, drivers: Floats, known: Floats | float) -> RowScales:
        """For rows with these fitted values and terms, whose known precisions alone would give τ = `known`."""
        tau = known
        for curve, column in zip(self.by, drivers.T, strict=True):
            tau = tau * np.exp(curve(column))
        if self.fitted is None:
            return RowScales(tau)
        growth = np.exp(self.fitted(fitted))
        return RowScales(tau * growth, growth**IMPORTANCE)

    def moved(self, old: Floats, new: Floats) -> Spread:
        """The spread for a nearby fit, whose rows have the σ of the old fit's rows of the same rank."""
        if self.fitted is None:
            return self
        knots = normal_scores(new).knots
        ordered = np.sort(new)
        middles = (ordered.searchsorted(knots, "left") + ordered.searchsorted(knots, "right") - 1) // 2
        return replace(self, fitted=Curve(knots, self.fitted(np.sort(old)[middles])) if len(knots) > 1 else None)
