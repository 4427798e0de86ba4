"""The controls whose curves, if they were fitted, would move an exposure's effect."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from dpdncv_cli.core.arrays import Floats, Indices, invert_gram, solve_grams
from dpdncv_cli.core.basis.splines import natural_spline
from dpdncv_cli.core.draws import draw_rows
from dpdncv_cli.core.estimator import Estimator, loss_of
from dpdncv_cli.core.tuning.path import Point

# Curves are sought in so many controls, in so many rows, and so many of them are taken at most.
MOST_CONTROLS, MOST_ROWS, MOST_CURVES = 50, 20_000, 4
# A test of few functions has more power against a smooth curve.
FUNCTIONS = 3
# A curve is clear under this p-value. That of the first is multiplied by the number of controls.
LEVEL = 0.05
# The curves matter if together they move the effect by so many standard errors.
MATERIAL = 0.5


def find_curved_controls(method: Estimator, point: Point, exposure: Indices, straight: Indices) -> list[int]:
    """Those of the `straight` controls whose curves are clear, if they matter to the terms of the `exposure`.

    Each is added in turn to the fit's weighted least-squares approximation, and has a score test that allows for an
    uneven spread.
    """
    sample, eta = method.sample, method.sample.eta(point.line)
    _, scores, _, weights = loss_of(point.problem).at(eta)
    rows = draw_rows(sample.n, MOST_ROWS, sample.seed)
    rows = rows[weights[rows] > 1e-9 * weights.max()]
    roots, frequencies = np.sqrt(weights[rows]), sample.cases.frequencies[rows]
    residuals = scores[rows] / roots
    # Half each row's own square, which allows for an uneven spread, and half the typical one, which is steady.
    typical = scores[rows] ** 2 @ (1 / frequencies) / weights[rows].sum()
    variances = (residuals**2 / frequencies + typical) / 2
    curves = {}
    for j in straight[:MOST_CONTROLS].tolist():
        if spline := natural_spline(j, sample.X[rows, j], frequencies, FUNCTIONS):
            curves[j] = spline.of(sample.X[rows, j]) * roots
    terms = method.units.on(rows).design(method.cols_of(point)) * roots
    places = sample.intercept + sample.keep.searchsorted(exposure)
    pulls = invert_gram(terms @ terms.T)[places] @ terms
    before, errors = pulls @ residuals, np.sqrt((pulls * residuals) ** 2 @ (1 / frequencies))

    found, level = list[int](), LEVEL / max(len(curves), 1)
    while curves and len(found) < MOST_CURVES:
        projection = invert_gram(terms @ terms.T) @ terms
        left = residuals - (projection @ residuals) @ terms
        p_values = {j: _score_test(Z - (Z @ projection.T) @ terms, left, variances) for j, Z in curves.items()}
        best = min(p_values, key=p_values.__getitem__)
        if not p_values[best] < level:
            break
        found.append(best)
        terms, level = np.vstack([terms, curves.pop(best)]), LEVEL
    after = (invert_gram(terms @ terms.T) @ (terms @ residuals))[places]
    return found if (np.abs(after - before) > MATERIAL * errors).any() else []


def _score_test(Z: Floats, residuals: Floats, variances: Floats) -> float:
    """The p-value for some terms having no effect, from what the fit leaves of them and of the response."""
    scores = Z @ residuals
    covariance = Z * variances @ Z.T
    return float(chdtrc(len(Z), scores @ solve_grams(covariance, scores)))
