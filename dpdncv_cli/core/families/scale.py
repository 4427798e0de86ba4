"""The spread of the errors, from residuals that a fit has made too small."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri, stdtrit

from dpdncv_cli.core.arrays import NORMAL_IQR, Floats
from dpdncv_cli.core.families.densities import Density
from dpdncv_cli.core.families.location_scale import LocationScale, Residuals
from dpdncv_cli.core.families.spread import Curve

# A row this many cutoffs off the fit is wild: no tail of the errors, however long, accounts for it.
WILD = 1.5
TAIL_LEVELS = np.array([0.5, 0.8, 0.9, 0.95, 0.975, 0.99])


def law_scale(density: Density, r: Floats) -> float:
    """The σ under which the law makes these residuals likeliest."""
    sigma = max(math.sqrt(r @ r / len(r)), 1e-100)
    for _ in range(30):
        before, sigma = sigma, max(math.sqrt(np.mean(density.stiffness(r / sigma) * r * r)), 1e-100)
        if abs(sigma - before) < 1e-9 * sigma:
            break
    return sigma


def corrected_sigma(loss: LocationScale, at: Residuals, terms: float) -> float:
    """A σ that was estimated with β, allowing for the degrees of freedom. At α = 0 it divides by n - k."""
    rows = len(at.r) * min(at.mean_weight / loss.expected_weight, 1.0)
    left = max(rows - loss.term_cost * terms, (rows - terms) / 2, 0.5)
    return at.sigma * math.sqrt(max(rows / left, 1.0))


def residual_sigma(loss: LocationScale, r: Floats, terms: float) -> float:
    """σ from the trusted rows' residuals under a fit of this many terms, without those that prove wild."""
    sizes, limit = np.abs(r), WILD * loss.density.cutoff(len(r)) if loss.alpha else math.inf
    sigma = float(np.quantile(sizes, 0.75)) / NORMAL_IQR * 1.2 or float(sizes.max()) + 1e-100
    sigma *= math.sqrt(len(r) / max(len(r) - terms, 1))
    for _ in range(3):
        kept = r[sizes <= limit * sigma]
        sigma = law_scale(loss.density, kept) * math.sqrt(len(kept) / max(len(kept) - terms, min(len(kept) / 10, 1)))
    return sigma


def interval_quantile(density: Density, level: float, df: float) -> float:
    """The law's quantile for a central interval, widened as Student's t widens the normal's."""
    q = (1 + level) / 2
    return float(density.quantile(q) * stdtrit(df, q) / ndtri(q))


def tail_widening(density: Density, s: Floats, leverage: Floats, df: float) -> Curve:
    """For each level, how much wider an interval must be to hold that share of the rows that are not wild."""
    sizes = np.abs(s) / np.sqrt(1 - np.minimum(leverage, 0.9))
    sizes = np.sort(sizes[sizes <= max(WILD * density.cutoff(len(s)), np.median(sizes))])
    found = np.interp(TAIL_LEVELS * (len(sizes) + 1), np.arange(1, len(sizes) + 1), sizes)
    return Curve(TAIL_LEVELS, np.maximum(found / [interval_quantile(density, level, df) for level in TAIL_LEVELS], 1))
