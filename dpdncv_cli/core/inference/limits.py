"""How hard the data press against the limits on a fit's signs: a score test of each term that a limit holds at 0."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from dpdncv_cli.core.arrays import TINY, cache_chunks, solve_gram, weighted_gram
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.search.subsets import COLLINEARITY_TOLERANCE
from dpdncv_cli.core.tuning.path import PathFit

# A candidate's limit binds if noise would press as hard in under this share of tables. It might then be selected.
BINDING_LEVEL = 0.025
# The data clearly disagree with some limit if noise would press as hard on any of them in under this share.
DISAGREEMENT_LEVEL = 0.005


def pressures_on_limits(estimator: DpdEstimator, fit: PathFit) -> dict[int, float]:
    """For each signed column that the fit holds at 0 against its score, the z-value of that score, which is over 0.

    With the rows' scores s, and z what the fit's other terms leave of the column, it is |Σ z s| over the sandwich's
    standard error of that sum, which allows for clusters and periods.
    """
    signs = estimator.standardisation.signs
    if signs is None:
        return {}
    solver = estimator.solver_at(fit)
    cases = estimator.sample.cases
    columns = estimator.standardisation.columns
    A = solver.design[:, :][solver.beta != 0]
    scores = solver.loss_derivatives.score
    weights = solver.loss_derivatives.majorising_weights
    gram = weighted_gram(A, weights)
    is_held = (signs != 0) & np.isfinite(columns.scale)
    is_held[fit.coefficients.cols[fit.coefficients.coef != 0]] = False
    cols = np.flatnonzero(is_held & (columns.inner_products(scores) * signs < 0))

    pressures: dict[int, float] = {}
    for chunk in cache_chunks(len(cols), len(scores)):
        Z = columns.take(cols[chunk])
        left = Z - solve_gram(gram, A @ (Z * weights).T).T @ A
        is_testable = left**2 @ weights > COLLINEARITY_TOLERANCE * (Z**2 @ weights)
        contributions = left * scores
        if cases.error_dependence:
            variances = (cases.error_dependence.cluster_sums(contributions) ** 2).sum(axis=1)
        else:
            variances = contributions**2 @ (1 / cases.frequencies)
        z_values = -signs[cols[chunk]] * contributions.sum(axis=1) / np.sqrt(variances + TINY)
        is_pressing = is_testable & (z_values > 0)
        pressures |= zip(cols[chunk][is_pressing].tolist(), z_values[is_pressing].tolist(), strict=True)
    return pressures


def critical_pressure(level: float, n_tests: int) -> float:
    """The z-value that any of so many one-sided tests passes with about this probability (Bonferroni)."""
    return float(-ndtri(level / n_tests))
