"""Two corrections to the least-squares approximation of a likelihood, where it would misjudge the evidence.

- Where labels are nearly separated, only the rows at the boundary have weight, and they cannot tell the fit from no fit
  at all (Hauck and Donner, 1977). One more observation, of the size of η, makes up the likelihood ratio.
- Rows that share errors, or have unequal weights, count as fewer. Each column's z-value is multiplied by a *factor*, 1
  over the root of its design effect. The columns that could replace it inherit the change.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dpdncv_cli.core.arrays import (
    NO_INDICES,
    TINY,
    Floats,
    Indices,
    cache_chunks,
    invert_gram,
    solve_normal_equations,
    weighted_gram,
)
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.cluster_selection import ClusterTester
from dpdncv_cli.core.search.mixture import MixtureFit, OutlierMixture
from dpdncv_cli.core.search.subsets import ScaleObservation, WeightedProblem, WorkingProblem


def corrected_problems(mixture: OutlierMixture, fit: MixtureFit) -> list[WeightedProblem]:
    """The fit's least-squares problems, with an observation of the size of η if they fall short of its likelihood.

    Its precision makes their loss from dropping all of the fit's columns equal to the mixture's. The observation is the
    slope of any η on the fit's own, over the inliers. So it is 1 at the fit, and hardly touches an unrelated column.
    """
    sample = mixture.sample
    problems = mixture.weighted_problems(fit)
    if sample.distribution.is_continuous or not len(fit.cols):
        return problems
    unpenalised = sample.robust_standardisation.design(NO_INDICES)

    def adjusted(eta: Floats, weights: Floats) -> Floats:
        """What weighted least squares on the unpenalised terms leaves of `eta`."""
        return eta - solve_normal_equations(unpenalised, weights, weights * eta) @ unpenalised

    wald_statistics = [
        float(each.problem.weights @ adjusted(each.problem.eta, each.problem.weights) ** 2) for each in problems
    ]
    wald = sum(each.weight * statistic for each, statistic in zip(problems, wald_statistics, strict=True))
    likelihood_ratio = mixture.refit_on_columns(fit, NO_INDICES).deviance - fit.deviance
    if not 0 < wald < likelihood_ratio < math.inf:
        return problems

    # A row that is far out in X would set the direction alone.
    inlier_weights = mixture.sample_weights * fit.inlier_probability * ~sample.screening.has_high_leverage
    corrected = []
    for each, statistic in zip(problems, wald_statistics, strict=True):
        eta = adjusted(each.problem.eta, inlier_weights)
        direction = inlier_weights * eta / (inlier_weights @ eta**2 + TINY)
        observation = ScaleObservation(direction, precision=statistic * (likelihood_ratio / wald - 1))
        corrected.append(each._replace(scale_observation=observation))
    return corrected


def evidence_factors(
    sample: Sample, problems: Sequence[WeightedProblem], held: Indices, pool: Indices
) -> Floats | None:
    """The factor of each column of X, (p,), of which only those of the `pool` are worked out. None if all are 1.

    A group's members share one factor.
    """
    if not sample.cases.has_design_effects:
        return None
    design_effects = np.ones(sample.p)
    by_problem = [_design_effects(sample, each.problem, held, pool) for each in problems]
    design_effects[pool] = np.average(by_problem, axis=0, weights=[each.weight for each in problems])
    for members in sample.groups.members:
        design_effects[members] = design_effects[members].mean()
    return 1 / np.sqrt(design_effects)


def _design_effects(sample: Sample, problem: WorkingProblem, held: Indices, pool: Indices) -> Floats:
    """The factor, 1 or more, by which shared errors lower the χ² statistic of each of the sorted `pool`: (q,).

    A held column has the test of `ClusterTester`. Another has the score test: with z what the fit's terms leave of it,
    s the rows' scores and w their weights, the factor is Σ (a cluster's Σ z s)² over φ Σ w z². That variance takes
    the column to have no effect, so a few clusters cannot make its statistic larger than their number.
    """
    standardisation = sample.robust_standardisation
    weights = problem.weights
    A = standardisation.design(held)
    inverse_gram = invert_gram(weighted_gram(A, weights))
    response = problem.working_response
    residuals = response - (inverse_gram @ (A @ (weights * response))) @ A
    scores = weights * residuals
    dispersion = 1.0
    if problem.min_rss is not None:
        dispersion = float(scores @ residuals) / max(problem.n_inliers - len(A), 1)

    design_effects = np.empty(len(pool))
    for chunk in cache_chunks(len(pool), sample.n):
        Z = standardisation.columns.take(pool[chunk])
        Z -= (Z * weights) @ A.T @ inverse_gram @ A
        design_effects[chunk] = sample.cases.variance_of_sum(Z * scores) / (dispersion * (Z * Z) @ weights + TINY)
    if len(held):
        tests = ClusterTester(sample, problem, np.sort(held)).test_columns(held, held)
        design_effects[pool.searchsorted(held)] = tests.wald_statistics / (tests.adjusted_statistics + TINY)
    return np.maximum(design_effects, 1)
