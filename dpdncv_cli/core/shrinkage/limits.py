"""The posterior mode of a shrunken fit whose columns' effects may only rise, or only fall.

The slope of η in a limited column a is β_a + f′(a) + Σ γ_k u_k, with its spline f and the other factors u_k of its
products. That must have the column's sign between any two knots, and whichever end of its range each u_k is at. Those
are linear inequalities Cβ ≥ 0. For the posterior N(b, Σ), the mode under them is b + ΣC′μ, where μ ≥ 0 minimises

    μ′CΣC′μ/2 + μ′Cb.

There are too many rows of C to list, so the most violated ones are added until none is left (Kelley, 1960).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import TINY, Floats, Indices, Mask
from dpdncv_cli.core.basis.derived import ProductTerm, SplineTerm
from dpdncv_cli.core.shrinkage.regression import BayesianRegression, Posterior
from dpdncv_cli.core.shrinkage.terms import Basis
from dpdncv_cli.core.solver.quadratic import weighted_lasso

# An inequality counts as met within this many posterior standard deviations. The column's slope makes up the rest.
TOLERANCE_IN_SDS = 0.01
# The inequalities are added in at most so many rounds.
MAX_ROUNDS = 50


class _Slope(NamedTuple):
    """The slope of η in one limited column, times its sign, as a linear function of the column's q terms."""

    col: int
    terms: Indices
    """(q,): its linear term, then its spline's functions, and then its products."""
    by_interval: Floats
    """(intervals, q): the slope of each term between two knots, and beyond them. It is 0 for a product."""
    product_extremes: Floats
    """(2, q): the two ends of the range of each product's slope. They are 0 for the other terms."""
    has_products: Mask
    """(intervals,): whether each overlaps the range in which the products change with the column."""

    def least(self, beta: Floats) -> Floats:
        """The row of C, (q,), that gives the least slope under all the basis's coefficients `beta`."""
        own = beta[self.terms]
        first, second = self.product_extremes
        rows = self.by_interval + np.outer(self.has_products, np.where(first * own < second * own, first, second))
        return rows[(rows @ own).argmin()]


class LimitedPosterior(NamedTuple):
    """A posterior whose `beta` is the mode within the limits."""

    posterior: Posterior
    pressures: dict[int, float]
    """For each column whose limit binds, the root of what that adds to -2 log posterior."""


def impose_limits(regression: BayesianRegression, posterior: Posterior, signs: Floats) -> LimitedPosterior:
    """The mode of the `posterior` at which each column's effect has its sign: `signs`, (p,), is 0 for a free one."""
    basis = regression.basis
    slopes = [_slope_of(basis, col, signs[col]) for col in basis.cols.tolist() if signs[col]]
    if not slopes:
        return LimitedPosterior(posterior, {})
    limited_terms = np.unique(np.concatenate([slope.terms for slope in slopes]))
    covariances = regression.covariances_with(posterior, limited_terms)  # (m, limited terms)
    beta = posterior.beta.copy()
    directions = np.empty((0, len(beta)))  # CΣ
    C = np.empty((0, len(beta)))
    multipliers: Floats = np.empty(0)
    col_of_row: list[int] = []
    for _ in range(MAX_ROUNDS):
        new_rows = []
        new_directions = []
        for slope in slopes:
            entries = slope.least(beta)
            direction = covariances[:, limited_terms.searchsorted(slope.terms)] @ entries
            sd = np.sqrt(abs(entries @ direction[slope.terms])) + TINY
            if entries @ beta[slope.terms] < -TOLERANCE_IN_SDS * sd:
                new_rows.append(np.bincount(slope.terms, entries / sd, len(beta)))
                new_directions.append(direction / sd)
                col_of_row.append(slope.col)
        if not new_rows:
            break
        C = np.vstack([C, new_rows])
        directions = np.vstack([directions, new_directions])
        zeros = np.zeros(len(C))
        multipliers = np.append(multipliers, np.zeros(len(new_rows)))
        multipliers = weighted_lasso(directions @ C.T, C @ beta, zeros, multipliers, zeros + 1)
        beta = posterior.beta + multipliers @ directions

    for slope in slopes:
        entries = slope.least(beta)
        beta[slope.terms[0]] -= min(entries @ beta[slope.terms], 0) / entries[0]
    costs = np.bincount(np.array(col_of_row, dtype=np.intp), -multipliers * (C @ posterior.beta))
    pressures = {int(col): float(np.sqrt(costs[col])) for col in np.flatnonzero(costs > 0)}
    return LimitedPosterior(replace(posterior, beta=beta), pressures)


def _slope_of(basis: Basis, col: int, sign: float) -> _Slope:
    """The slope in the standardised column `col`, times its `sign`."""
    terms = [int(basis.cols.searchsorted(col))]
    by_interval = np.ones((1, 1))
    edges = np.array([-np.inf, np.inf])
    low, high = np.inf, -np.inf
    extremes = []
    position = len(basis.cols)
    for term in basis.derived_terms:  # a column has one spline at most, and splines stand before products
        if col in term.cols:
            terms += range(position, position + term.n_functions)
            if isinstance(term, SplineTerm):
                between_knots = np.diff(term.knot_values) / np.diff(term.knots) * basis.columns.scale[col]
                by_interval = np.insert(np.pad(between_knots.T, ((1, 1), (0, 0))), 0, 1.0, axis=1)
                edges = np.concatenate([[-np.inf], term.knots, [np.inf]])
            else:
                low, high = term.ranges[term.cols.index(col)] or (low, high)  # all its products have the same
                other = 1 - term.cols.index(col)
                extremes.append(_range_of_factor(term, other) / basis.columns.scale[term.cols[other]])
        position += term.n_functions
    product_extremes = np.vstack([np.zeros((by_interval.shape[1], 2)), *extremes]).T
    by_interval = np.pad(by_interval, ((0, 0), (0, len(extremes))))
    return _Slope(
        col, np.array(terms), sign * by_interval, sign * product_extremes, (edges[1:] > low) & (edges[:-1] < high)
    )


def _range_of_factor(product: ProductTerm, which: int) -> Floats:
    """The least and the greatest value of the first or the second centred factor of a product: (2,).

    They include 0, which is the slope in the other column where that is clipped.
    """
    own_range = product.ranges[which]
    assert own_range and product.clip_limits
    limit = product.clip_limits[which]
    low, high = np.clip(np.subtract(own_range, product.centres[which]), -limit, limit)
    return np.array([min(low, 0), max(high, 0)])
