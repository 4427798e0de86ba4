"""The comparison of an exposure's effects in several subgroups, each of which was fitted by itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from dpdncv_cli.core.arrays import TINY, Floats, invert_gram
from dpdncv_cli.model.exposure import EstimandResult, ExposureEstimates


class SubgroupComparison(NamedTuple):
    """What the subgroups' estimates of one exposure come to."""

    interaction_p: float
    """The p-value of their being equal. NaN with under two subgroups that have standard errors."""
    pooled: ExposureEstimates | None
    """The one estimate that they would share if they were equal."""


def compare_subgroups(results: Sequence[EstimandResult]) -> SubgroupComparison:
    """Pool the G subgroups' q estimates by generalised least squares, and test what is left (Cochran, 1954).

    The statistic over its q (G - 1) degrees of freedom is referred to F, with the fewest that any subgroup has.
    """
    results = [result for result in results if np.isfinite(result.slopes.std_errors).all()]
    if len(results) < 2:
        return SubgroupComparison(np.nan, None)
    std_errors = np.concatenate([result.slopes.std_errors for result in results])
    z_scores = np.concatenate([result.slopes.estimates for result in results]) / std_errors
    n_estimates = len(results[0].slopes.estimates)
    precision = invert_gram(_correlations(results))

    # Each estimate, in units of its standard error, is regressed on which term it is of.
    design = np.tile(np.eye(n_estimates), (len(results), 1)) / std_errors[:, None]
    covariance = np.linalg.inv(design.T @ precision @ design)
    pooled = covariance @ design.T @ precision @ z_scores
    residuals = z_scores - design @ pooled
    n_contrasts = len(z_scores) - n_estimates
    df = min(result.slopes.df for result in results)
    p_value = float(fdtrc(n_contrasts, df, max(residuals @ precision @ residuals, 0) / n_contrasts))

    pooled_errors = np.sqrt(covariance.diagonal())
    correlations = covariance / np.outer(pooled_errors, pooled_errors)
    return SubgroupComparison(p_value, ExposureEstimates(pooled, pooled_errors, correlations, df, joint_p_value=np.nan))


def _correlations(results: Sequence[EstimandResult]) -> Floats:
    """The correlations of all subgroups' estimates. Two subgroups have some only through clusters that are in both."""
    n_estimates = len(results[0].slopes.estimates)
    codes = sorted({code for result in results for code in result.cluster_moves or {}})
    if codes:
        no_move = np.zeros(n_estimates)
        moves = np.array([[(result.cluster_moves or {}).get(code, no_move) for result in results] for code in codes])
        moves = moves.reshape(len(codes), -1)
        moves /= np.linalg.norm(moves, axis=0) + TINY
        return moves.T @ moves
    correlations = np.zeros((n_estimates * len(results),) * 2)
    for k, result in enumerate(results):
        block = slice(k * n_estimates, (k + 1) * n_estimates)
        correlations[block, block] = result.slopes.correlations
    return correlations
