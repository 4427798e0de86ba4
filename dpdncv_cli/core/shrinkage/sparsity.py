"""Whether a few columns hold all that a table has, so that a fit that predicts can do without the others."""

from __future__ import annotations

import math

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, invert_gram
from dpdncv_cli.core.inference.shapes import score_shapes, surprising
from dpdncv_cli.core.search.subsets import size_prior
from dpdncv_cli.core.shrinkage.regression import ROUNDING, Regression

# The few are at most this share of the columns.
FEW = 0.25
# Another account of the table must gain this much in -2 log-likelihood.
CLEAR = 5.0
# Under so many columns cost little to keep, so the few must then be this far ahead of a ridge.
MANY, AHEAD = 100, 30.0
# Effects that fade out below the search's threshold cannot be seen. So the weakest of the few must be so many times
# over it, unless as many again just under it would add less than this share to the error.
GAP, SLIGHT = 3.0, 0.25
# The squared t-value of an effect that the search would just miss.
MISSED = 8.0
# Noise shows a curve or a product this often.
CHANCE = 0.02


def suffice(regression: Regression, places: Indices) -> bool:
    """Whether the straight terms at `places` predict as well as a ridge on all, and leave nothing to the others."""
    k, p, n, terms = len(places), len(regression.lengths), regression.count, regression.terms
    if not 0 < k <= FEW * min(p, n):
        return False
    A = (terms.columns.take(terms.cols[places]) - regression.centres[places, None]) * regression.roots
    residuals = regression.y - (b := (inverse := invert_gram(A @ A.T)) @ A @ regression.y) @ A
    squares = max(float(residuals @ residuals), ROUNDING * regression.squares)
    dispersion, misfit, threshold = regression.known or squares / (n - k), regression.misfit(squares), 2 * math.log(p)
    if (b * b / inverse.diagonal()).min() < GAP * threshold * dispersion and k * threshold > SLIGHT * n:
        return False
    price = size_prior(k, n, p, (regression.squares - squares) / dispersion / k)
    lead = -CLEAR if p >= MANY else AHEAD
    if regression.ridge(regression.y)[1] < misfit + price + lead or regression.ridge(residuals)[1] < misfit - CLEAR:
        return False
    squared_t = regression.products(residuals) ** 2 / (regression.lengths + 1e-300) / dispersion
    if _gain_of_some(np.delete(squared_t, places)) > CLEAR:
        return False
    # A curve or a product that they lack would hide small effects in the residuals.
    curves, _, products = score_shapes(terms.whole, residuals * regression.roots, places)
    return all(own.max(initial=0) < surprising(len(own), CHANCE) for own in (curves, curves[places], products))


def _gain_of_some(squared_t: Floats) -> float:
    """In -2 log-likelihood, if some share of these terms have an effect that the search just missed."""
    ratios = np.exp(np.minimum(squared_t * MISSED / (1 + MISSED) / 2, 300)) / math.sqrt(1 + MISSED)
    return max(2 * np.log1p(share * (ratios - 1)).sum() for share in np.geomspace(0.5 / len(ratios), 0.5, 8))
