"""The one variance for rows that share errors. Selection and intervals both use it, for every kind of response.

Clusters and replicates get the jackknife, CR3 (MacKinnon, Nielsen and Webb, 2023), by one Newton step from the fit.
With H the information of all rows, H_g that of cluster g, and s_g the sum of its rows' scores:

    move_g = (H - H_g)⁻¹ s_g        covariance = (G - 1)/G Σ move_g move_g′

Periods get Newey and West's (1987) moving sums in place of the clusters' sums.

Shapes: n rows, d coefficients and G clusters. A row's *influence* is H⁻¹ times its score, and its *leverage* the trace
of H⁻¹ times its information. A cluster's leverage is the sum of its rows'.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dpdncv_cli.core.arrays import TINY, Floats, Indices, Mask, add_jitter, cache_chunks, quadratic_forms, weighted_gram
from dpdncv_cli.core.cases import CaseWeights
from dpdncv_cli.core.dependence import Dependence, indicator_matrix

# A cluster with less leverage than this moves the fit by its plain influence, which saves solving for it.
NEGLIGIBLE_LEVERAGE = 0.002
# One cluster decides a coefficient whose variance would be this many times as large without it.
DECIDING_VARIANCE_RATIO = 100.0
# A share of the information under this is rounding error.
MIN_INFORMATION_SHARE = 1e-7
# An eigenvalue of the information, once that is scaled to a unit diagonal, is raised to this so that it has a root.
MIN_EIGENVALUE = 1e-14
# The small-sample correction treats no single row as having more leverage than this.
MAX_LEVERAGE = 0.9
# This stands for the intercept among the columns that a cluster decides.
INTERCEPT_COLUMN = -1


class Information(Protocol):
    """What each row tells about a fit's d coefficients."""

    def matrix(self) -> Floats:
        """H, the information of all rows: (d, d)."""

    def leverages(self, inverse: Floats) -> Floats:
        """The trace of H⁻¹ times each row's information, (n,), given that `inverse`, (d, d)."""

    def root_factors(self, rows: Indices) -> Floats:
        """For g sets of m `rows`, (g, m): a stack of F, (g, d, any width), where FF′ is the information of a set."""


@dataclass(frozen=True)
class RowInformation:
    """The `Information` of a model with one linear predictor, in which a row has weight × xx′."""

    design: Floats
    """(d, n)."""
    weights: Floats
    """(n,)."""

    def matrix(self) -> Floats:
        """H = Σ weight × xx′: (d, d)."""
        return weighted_gram(self.design, self.weights)

    def leverages(self, inverse: Floats) -> Floats:
        """weight × x′H⁻¹x for each row: (n,)."""
        return self.weights * quadratic_forms(inverse, self.design)

    def root_factors(self, rows: Indices) -> Floats:
        """For each set of `rows`, (g, m), the matrix whose columns are √weight × x: (g, d, m)."""
        return (self.design[:, rows] * np.sqrt(self.weights[rows])).transpose(1, 0, 2)


class ClusterCovariance(NamedTuple):
    """A covariance of the parameters, and the coefficients for which it does not hold."""

    root: Floats
    """R, where RR′ is the covariance. It has a row for each parameter."""
    deciding_clusters: dict[int, int]
    """For each coefficient that cannot be estimated without one cluster, that cluster.

    That cluster's error cannot be told from the coefficient, which therefore has no standard error.
    """


def cluster_covariance(dependence: Dependence, influences: Floats, information: Information) -> ClusterCovariance:
    """The jackknife over clusters or, over time, Newey and West's covariance of influence / (1 - leverage).

    influences: (at least d, n). The coefficients come first. The jackknife does not correct any nuisance parameters
    after them for leverage. Over time, a row's leverage is capped at `MAX_LEVERAGE`.
    """
    H = add_jitter(information.matrix())
    if dependence.clusters is None:
        leverages = np.minimum(information.leverages(np.linalg.inv(H)), MAX_LEVERAGE)
        return ClusterCovariance(dependence.cluster_sums(influences / (1 - leverages)), {})
    return _jackknife(dependence.cluster_sums(influences), H, information, dependence.clusters)


def cluster_covariance_absorbed(
    dependence: Dependence, influences: Floats, information: RowInformation, scores: Floats, bread: Floats
) -> ClusterCovariance:
    """`cluster_covariance` for one linear predictor, whose terms may have had absorbed levels taken out of them.

    Without a cluster, the levels that it shares with other clusters would move too, as they do in a fit with an
    indicator for each level. A row's influence is about `bread`, (parameters, d), times its terms times its one of
    `scores`, (n,).
    """
    if dependence.clusters is None or not dependence.crossing_factors:
        return cluster_covariance(dependence, influences, information)
    # The levels take the place of the intercept, which is the first term.
    weights = information.weights
    centred_design = information.design - np.average(information.design, axis=1, weights=weights)[:, None]
    H = add_jitter(weighted_gram(centred_design, weights))
    H[0, 0] = weights.sum()

    cells = _shared_cells(dependence, centred_design, scores, weights)
    cell_influences = bread @ (cells.terms * cells.scores * cells.weights)
    all_clusters = np.append(dependence.clusters, cells.clusters)
    all_influences = np.hstack([influences, cell_influences])
    all_information = RowInformation(np.hstack([centred_design, cells.terms]), np.append(weights, cells.weights))
    return _jackknife(Dependence(all_clusters).cluster_sums(all_influences), H, all_information, all_clusters)


class _SharedCells(NamedTuple):
    """c cells. A cell is the rows of one absorbed level in one cluster. In the jackknife it acts as one more row."""

    clusters: Indices
    """(c,): each cell's cluster."""
    terms: Floats
    """(d, c): the weighted sum of each term over the rows of the cell's level in the other clusters."""
    scores: Floats
    """(c,): the sum of the scores of those rows."""
    weights: Floats
    """(c,): one over the sum of the weights of those rows."""


def _shared_cells(dependence: Dependence, design: Floats, scores: Floats, weights: Floats) -> _SharedCells:
    """The cells whose level is also in other clusters, for each crossing factor. design: (d, n); the others: (n,).

    This is exact for one such factor, alone or in a balanced panel. Otherwise it leaves out how the factors move each
    other, which changes a standard error by a few percent where one cluster holds most of the information.
    """
    clusters = dependence.clusters
    assert clusters is not None
    weighted_design: Floats = design * weights
    clusters_by_factor = []
    sums_by_factor = []
    for levels in dependence.crossing_factors:
        cell_keys = clusters.astype(np.int64) * (int(levels.max()) + 1) + levels
        _, first_row_of_cell, cell_of_row = np.unique(cell_keys, return_index=True, return_inverse=True)
        # A robust loss's scores need not add up to 0 in a level, whose intercept is the mean of its inliers.
        centred_scores = _centre_by_code(scores, weights, levels)
        # The terms, the scores and the weights are summed together, as the rows of one array: (d + 2, n).
        stacked = np.vstack([weighted_design, centred_scores, weights])
        level_sums = _sum_by_code(stacked, levels)[:, levels[first_row_of_cell]]
        sums_elsewhere = level_sums - _sum_by_code(stacked, cell_of_row)
        is_shared = sums_elsewhere[-1] > MIN_INFORMATION_SHARE * level_sums[-1]
        clusters_by_factor.append(clusters[first_row_of_cell][is_shared])
        sums_by_factor.append(sums_elsewhere[:, is_shared])
        # The first factor has taken each cluster's mean into account, and the next must not do so again.
        weighted_design = _centre_by_code(weighted_design, weights, clusters)
        scores = _centre_by_code(scores, weights, clusters)
    sums = np.hstack(sums_by_factor)
    return _SharedCells(np.concatenate(clusters_by_factor), terms=sums[:-2], scores=sums[-2], weights=1 / sums[-1])


def _sum_by_code(values: Floats, codes: Indices) -> Floats:
    """The sum over the rows that have each code. values: (n,) or (k, n); the result is (..., number of codes)."""
    return (indicator_matrix(codes) @ values.T).T


def _centre_by_code(weighted_values: Floats, weights: Floats, codes: Indices) -> Floats:
    """w (x - the weighted mean of x among the rows with the same code), given w x: (n,) or (k, n)."""
    means = _sum_by_code(weighted_values, codes) / np.maximum(np.bincount(codes, weights), TINY)
    return weighted_values - means[..., codes] * weights


def _jackknife(moves: Floats, H: Floats, information: Information, clusters: Indices) -> ClusterCovariance:
    """Turn each cluster's influence H⁻¹s into its move (H - H_g)⁻¹s, and return the covariance of the moves.

    moves: (at least d, G), which holds the influences and is overwritten; H: (d, d); clusters: (n,).

    The work is done in whitened coordinates, in which H is the identity and H_g is FF′. There a cluster's move is
    (I - FF′)⁻¹ times its influence, or the influence itself under `NEGLIGIBLE_LEVERAGE`. The root of the covariance is
    the moves times √(1 - 1/G).
    """
    d = len(H)
    n_clusters = moves.shape[1]
    scales = np.sqrt(H.diagonal())
    eigenvalues, eigenvectors = np.linalg.eigh(H / np.outer(scales, scales))
    root_eigenvalues = np.sqrt(np.maximum(eigenvalues, MIN_EIGENVALUE))
    to_coefficients = eigenvectors / root_eigenvalues / scales[:, None]  # T, where TT′ = H⁻¹
    whitened = moves[:d].T @ (eigenvectors * root_eigenvalues * scales[:, None])  # (G, d)

    row_leverages = information.leverages(to_coefficients @ to_coefficients.T)
    leverages = np.bincount(clusters, row_leverages, n_clusters)
    is_dominant = leverages > 1 - 1 / DECIDING_VARIANCE_RATIO
    deciding_clusters: dict[int, int] = {}
    for batch, rows in _batches_of_equal_size(clusters, leverages > NEGLIGIBLE_LEVERAGE, d):
        factors = to_coefficients.T @ information.root_factors(rows)
        is_ordinary = ~is_dominant[batch]
        ordinary = batch[is_ordinary]
        whitened[ordinary] = _leave_out_moves(factors[is_ordinary], whitened[ordinary])
        for cluster, factor in zip(batch[~is_ordinary].tolist(), factors[~is_ordinary], strict=True):
            dominant = _leave_out_dominant_cluster(factor, whitened[cluster], to_coefficients)
            whitened[cluster] = dominant.move
            for coefficient in dominant.decided_coefficients.tolist():
                deciding_clusters[coefficient] = cluster
    moves[:d] = to_coefficients @ whitened.T
    return ClusterCovariance(moves * math.sqrt(1 - 1 / n_clusters), deciding_clusters)


def _batches_of_equal_size(clusters: Indices, is_wanted: Mask, d: int) -> Iterator[tuple[Indices, Indices]]:
    """Yield the wanted clusters in batches that have m rows each: the g clusters, (g,), and their rows, (g, m).

    clusters: (n,); is_wanted: (G,). A batch's d terms fit in the processor's cache.
    """
    rows_by_cluster = np.argsort(clusters, kind="stable")
    sizes = np.bincount(clusters, minlength=len(is_wanted))
    starts = np.cumsum(sizes) - sizes
    for m in np.unique(sizes[is_wanted]).tolist():
        clusters_of_size = np.flatnonzero(is_wanted & (sizes == m))
        for chunk in cache_chunks(len(clusters_of_size), d * m):
            batch = clusters_of_size[chunk]
            yield batch, rows_by_cluster[starts[batch, None] + np.arange(m)]


def _leave_out_moves(factors: Floats, influences: Floats) -> Floats:
    """(I - FF′)⁻¹ u for g clusters. factors, the F: (g, d, width); whitened influences u, and the result: (g, d)."""
    _, d, width = factors.shape
    transposed = factors.transpose(0, 2, 1)
    if d <= width:
        return np.linalg.solve(np.eye(d) - factors @ transposed, influences[..., None])[..., 0]
    # A narrow F is quicker through Woodbury's identity: (I - FF′)⁻¹ = I + F (I - F′F)⁻¹ F′.
    inner = np.linalg.solve(np.eye(width) - transposed @ factors, transposed @ influences[..., None])
    return influences + (factors @ inner)[..., 0]


class _DominantCluster(NamedTuple):
    """What leaving out a cluster of very high leverage does."""

    move: Floats
    """(d,), in whitened coordinates."""
    decided_coefficients: Indices
    """The coefficients whose variance would be over `DECIDING_VARIANCE_RATIO` times as large without it."""


def _leave_out_dominant_cluster(factor: Floats, influence: Floats, to_coefficients: Floats) -> _DominantCluster:
    """(I - FF′)⁻¹ u for one cluster that may hold all the information in some direction, so that I - FF′ is singular.

    Along an eigenvector of FF′ in which the cluster holds the share h of the information, u is divided by 1 - h.
    factor: (d, width); influence: (d,), whitened; to_coefficients: (d, d).
    """
    d, width = factor.shape
    if width > d:
        shares, directions = np.linalg.eigh(factor @ factor.T)
    else:
        directions, singular_values, _ = np.linalg.svd(factor, full_matrices=False)
        shares = singular_values**2
    # With several crossing factors a share may pass 1, hence the absolute value.
    remaining_shares = np.maximum(np.abs(1 - shares), MIN_INFORMATION_SHARE)
    growth = 1 / remaining_shares - 1

    variances = (to_coefficients**2).sum(axis=1)
    added_variances = (to_coefficients @ directions) ** 2 @ growth
    decided = np.flatnonzero(added_variances > (DECIDING_VARIANCE_RATIO - 1) * variances)

    # Where the other clusters say nothing, there is no fit without this one to move to.
    growth[remaining_shares <= MIN_INFORMATION_SHARE] = 0
    return _DominantCluster(influence + directions @ (growth * (influence @ directions)), decided)


def model_variance_factor(cases: CaseWeights, scores: Floats, response_shares: Floats | float = 1.0) -> float:
    """The factor on the model-based variance of independent rows that makes it a floor for dependent ones.

    Errors that a cluster shares may cancel within it, so the model vouches only for the cases that are alone in theirs,
    and the factor is their share. Over time it is 0. For replicates it is Kish's design effect: how much more the
    `scores`, (n,) or (k, n), vary in the samples' sums. For independent rows that is 1.

    Where a response is cut into several rows, `response_shares`, (n,), is 1 for one of them and 0 for the others.

    Under sampling weights it is 0. Which rows were drawn may depend on their responses, and the model does not know
    how.
    """
    if cases.sampling_weights is not None:
        return 0.0
    if not cases.error_dependence:
        return 1.0
    if cases.dependence.clusters is not None:
        cluster_sizes = np.bincount(cases.dependence.clusters, cases.frequencies * response_shares)
        return float(cluster_sizes[cluster_sizes <= 1].sum() / cluster_sizes.sum())
    if cases.dependence.periods is not None:
        return 0.0
    variance_by_sample = cases.variance_of_sum(scores * cases.frequencies).sum()
    variance_if_independent = (scores**2 @ cases.frequencies).sum()
    return float(variance_by_sample / (variance_if_independent + TINY))


def weighted_df_share(cases: CaseWeights) -> float:
    """The share of its degrees of freedom that a sandwich variance keeps under the sampling weights s.

    That variance is a sum of squares with the weights s², so by Satterthwaite's rule the share is mean(s²)² / mean(s⁴).
    """
    if cases.sampling_weights is None:
        return 1.0
    squares = cases.sampling_weights**2
    mean_square, mean_fourth_power = np.average([squares, squares**2], axis=1, weights=cases.frequencies)
    return float(mean_square**2 / mean_fourth_power)


def drop_singleton_clusters(deciding_clusters: dict[int, int], cases: CaseWeights) -> dict[int, int]:
    """`deciding_clusters` without those that are one row or one sample, whose error has the model's own variance."""
    if cases.dependence.clusters is None:
        return {}
    cluster_sizes = np.bincount(cases.dependence.clusters, cases.frequencies)
    return {coefficient: cluster for coefficient, cluster in deciding_clusters.items() if cluster_sizes[cluster] > 1}
