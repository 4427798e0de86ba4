"""The choice of columns where rows share their errors, within clusters or over time, or have unequal weights.

The search counts every row as evidence, so a column that is much the same within a cluster gains from the cluster's
error, and several such hide that error from any test. Such a column is called persistent. Persistent columns are taken
out and enter again one by one, each tested before the next. Then any column leaves that does not earn its penalty.

A fit's *deviance* is -2 log-likelihood of the mixture of inliers and outliers, with its priors and the penalty for the
family's optional parameters. Its *criterion* adds a penalty for the number of columns, and lower is better. A block is
a group of columns that enter and leave together, or a single column that is in no group.

A row stands for as many identical *cases* as its frequency. Several rows that are pieces of one response, such as one
subject's follow-up, are one case together. `dependence.df` is G - 1 for G clusters, or its like over time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from dpdncv_cli.core.arrays import NO_INDICES, TINY, Floats, Indices, invert_gram, weighted_gram
from dpdncv_cli.core.cluster_variance import MAX_LEVERAGE, RowInformation, cluster_covariance_absorbed
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.group_subsets import make_subset_search
from dpdncv_cli.core.search.mixture import MixtureFit, OutlierMixture
from dpdncv_cli.core.search.subsets import WorkingProblem, model_size_penalty

# Persistent noise columns cannot hide the shared errors if there are this many degrees of freedom for each of them.
AMPLE_DF_PER_TERM = 20
# Each coefficient of a block beyond its first is charged this much in -2 log-likelihood: twice what noise would gain.
EXTRA_COEFFICIENT_PENALTY = 2
# Pairs of cases in one cluster that weigh less than this share of the rows' squared weights are only rounding error.
MIN_PAIR_WEIGHT_SHARE = 1e-9
# The strongest blocks are sought among this many times as many that enter first.
ENTRIES_PER_STRONGEST_BLOCK = 3


class ClusterTests(NamedTuple):
    """Tests of some columns of one fit that allow for shared errors. Each array has one value for each column."""

    wald_statistics: Floats
    """The squared z-value if the rows were independent."""
    design_effects: Floats
    """The factor, 1 or more, by which shared errors raise the coefficient's variance."""
    df: Floats
    """The degrees of freedom of the variance under shared errors: infinite for a column that is not persistent."""

    def adjust_for_dependence(self, deviance_drops: Floats) -> Floats:
        """Turn each column's gain in -2 log-likelihood into a squared z-value that allows for the shared errors.

        t² = gain / design effect (Rao and Scott, 1981), and z has the tail probability that t has at `df`. Returns
        min(z², t²) for each column.
        """
        squared_t = deviance_drops / self.design_effects
        tail_probabilities = stdtr(self.df, -np.sqrt(squared_t))
        # z² is at most t², but would be infinite where the probability underflows.
        return np.minimum(ndtri(tail_probabilities) ** 2, squared_t)

    @property
    def adjusted_statistics(self) -> Floats:
        """The Wald statistics as squared z-values that allow for the shared errors."""
        return self.adjust_for_dependence(self.wald_statistics)


class ForwardSequence(NamedTuple):
    """Blocks in their order of entry. A block is a group of columns, or a single column that is in none."""

    blocks: list[Indices]
    statistics: list[float]
    """Each block's summed adjusted statistics as it entered, less the penalty for its columns beyond the first."""


class ClusterTester:
    """Tests columns in fits on subsets of a sorted `pool`, in the least-squares approximation of a likelihood."""

    def __init__(self, sample: Sample, problem: WorkingProblem, pool: Indices) -> None:
        self.sample = sample
        self.working_problem = problem
        self.pool = pool
        self.dependence = sample.cases.dependence
        self.n_unpenalised = len(sample.robust_standardisation.unpenalised_design)
        self.design = sample.robust_standardisation.design(pool)
        """The unpenalised terms and then the pool's columns: (n_terms, n)."""
        self.y = problem.working_response
        self.gram = weighted_gram(self.design, problem.weights)
        self.cross_products = self.design @ (problem.weights * self.y)
        weight_shares = problem.weights / problem.weights.sum()
        self.is_persistent = np.array(
            [self.dependence.is_persistent(term - term @ weight_shares) for term in self.design], dtype=bool
        )
        """Whether each term is so steady within clusters or over time that shared errors could pass for its effect."""

    def test_columns(self, cols: Indices, tested: Indices) -> ClusterTests:
        """The test of each of the `tested` columns, in the weighted least-squares fit on `cols`, which hold them.

        A design effect is the coefficient's variance under shared errors, over the larger of two for independent cases:
        the model-based variance, and that of the same jackknife on single cases. So only what the clusters add counts.
        Sampling weights are frequencies in both of those, so what they add counts too, with or without clusters.

        The variance under shared errors is the jackknife over clusters or, over time, Newey and West's. With G =
        `dependence.df` + 1, a persistent column has df = max(G - persistent terms - intercept, 2) and the correction
        G/df. Over time, that multiplies its variance. With clusters, it multiplies a floor on the variance, which is
        the model-based one plus what a random intercept adds.
        """
        weights = self.working_problem.weights
        terms = np.append(np.arange(self.n_unpenalised), self.n_unpenalised + self.pool.searchsorted(cols))
        positions_in_cols = np.array([cols.tolist().index(j) for j in tested.tolist()], dtype=np.intp)
        tested_terms = self.n_unpenalised + positions_in_cols

        design = self.design[terms]
        inverse_gram = invert_gram(self.gram[np.ix_(terms, terms)])
        beta = inverse_gram @ self.cross_products[terms]
        residuals = self.y - beta @ design
        scores = weights * residuals
        dispersion = 1.0
        if self.working_problem.min_rss is not None:  # only a problem whose error scale is estimated has that floor
            dispersion = float(scores @ residuals) / max(self.working_problem.n_inliers - len(terms), 1)
        model_variances = dispersion * inverse_gram.diagonal()[tested_terms] + TINY

        information = RowInformation(design, weights)
        # How far a unit of each row's score moves each coefficient: (n_terms, n).
        sensitivities = inverse_gram @ design
        cases = self.sample.cases
        leverages = np.minimum(information.leverages(inverse_gram) / cases.frequencies, MAX_LEVERAGE)
        row_moves = sensitivities[tested_terms] * scores / (1 - leverages)
        # If the sampling weights were frequencies, a row's move would be shared among so many independent cases.
        case_variances = self._case_jackknife_variances(row_moves / np.sqrt(cases.calibrated_weights))
        independent_variances = np.maximum(case_variances, model_variances)
        wald_statistics = beta[tested_terms] ** 2 / model_variances
        if not self.dependence:
            design_effects = np.maximum(self._case_jackknife_variances(row_moves) / independent_variances, 1)
            return ClusterTests(wald_statistics, design_effects, df=np.full(len(tested), np.inf))

        covariance_root = cluster_covariance_absorbed(
            self.dependence, sensitivities * scores, information, scores, inverse_gram
        ).root
        cluster_variances = (covariance_root[tested_terms] ** 2).sum(axis=1)

        # Each persistent term takes about one degree of freedom from the clusters' or the periods' totals.
        is_persistent = self.is_persistent[terms]
        n_totals = self.dependence.df + 1
        residual_df = max(n_totals - is_persistent.sum() - int(self.sample.has_intercept), 2)
        df_corrections = np.where(is_persistent[tested_terms], n_totals / residual_df, 1)
        if self.dependence.clusters is None:
            cluster_variances *= df_corrections
        else:
            # A few clusters decide the jackknife, and may be quiet by chance. So typical clusters set its floor.
            added_variances = self._random_intercept_variances(sensitivities[tested_terms] * weights, scores)
            cluster_variances = np.maximum(cluster_variances, (model_variances + added_variances) * df_corrections)

        return ClusterTests(
            wald_statistics,
            design_effects=np.maximum(cluster_variances / independent_variances, 1),
            df=np.where(is_persistent[tested_terms], residual_df, np.inf),
        )

    def forward_sequence(self, cols: Indices, max_blocks: int) -> ForwardSequence:
        """Add up to `max_blocks` of the pool's blocks to `cols` by least squares, and test each as it enters."""
        search = make_subset_search(self.sample, self.pool, self.working_problem)
        blocks: list[Indices] = []
        statistics: list[float] = []
        while len(blocks) < max_blocks:
            extended = search.resize_subset(cols, self.sample.groups.count_blocks(cols) + 1)
            block = np.setdiff1d(extended, cols)
            if not len(block):
                break
            cols = extended
            statistic = float(self.test_columns(cols, block).adjusted_statistics.sum())
            blocks.append(block)
            statistics.append(statistic - EXTRA_COEFFICIENT_PENALTY * (len(block) - 1))
        return ForwardSequence(blocks, statistics)

    def _case_jackknife_variances(self, row_moves: Floats) -> Floats:
        """The variances of k coefficients by the jackknife on single cases: Σ (a case's move)², of shape (k,).

        `row_moves` (k, n) is how far each row moves them. If absorbed factors cross the clusters, the sum is divided by
        (1 - their levels / cases)².
        """
        variances = self._sum_of_squares_over_cases(row_moves)
        if self.dependence.crossing_factors:
            # The absorbed levels that cross the clusters give every case this much more leverage.
            absorbed_leverage = self.dependence.n_absorbed_not_nested / self.sample.cases.total_frequency
            variances /= (1 - absorbed_leverage) ** 2
        return variances

    def _sum_of_squares_over_cases(self, row_totals: Floats) -> Floats:
        """Σ v² over the cases, from `row_totals` (..., n), the sums of v over each row's cases: Σ total² / frequency.

        Rows that are pieces of one response are added up first, and count once.
        """
        distribution = self.sample.distribution
        inverse_frequencies = distribution.response_shares / self.sample.cases.frequencies
        return distribution.sum_over_spell(row_totals) ** 2 @ inverse_frequencies

    def _sum_over_pairs_in_clusters(self, row_totals: Floats) -> Floats:
        """Σ v_i v_j over the ordered pairs of different cases in one cluster, from the rows' totals of v (..., n)."""
        squared_cluster_sums = (self.dependence.cluster_sums(row_totals) ** 2).sum(axis=-1)
        return squared_cluster_sums - self._sum_of_squares_over_cases(row_totals)

    def _random_intercept_variances(self, response_slopes: Floats, scores: Floats) -> Floats:
        """What a random intercept for each cluster adds to the variances of k coefficients (Moulton, 1986): (k,).

        `response_slopes` (k, n) are the derivatives d of the coefficients in each row's working response. The result is
        τ² Σ d_i d_j, where τ² = max(Σ score_i score_j / Σ w_i w_j, 0), and each sum is over the pairs in one cluster.
        """
        weights = self.working_problem.weights
        pair_weight = self._sum_over_pairs_in_clusters(weights)
        if not pair_weight > MIN_PAIR_WEIGHT_SHARE * (weights @ weights):
            return np.zeros(len(response_slopes))
        intercept_variance = max(float(self._sum_over_pairs_in_clusters(scores) / pair_weight), 0.0)
        return intercept_variance * self._sum_over_pairs_in_clusters(response_slopes)


def select_under_dependence(mixture: OutlierMixture, fit: MixtureFit) -> MixtureFit:
    """The fit on those of its own columns that earn their penalty once shared errors are allowed for.

    It is `fit` itself if the rows are independent and equally weighted, or if every column stays.

    If there are under `AMPLE_DF_PER_TERM` degrees of freedom for each persistent column, those all leave and enter
    again by forward selection. In either case `prune_under_dependence` follows.
    """
    sample = mixture.sample
    pool = np.sort(fit.cols)
    if not sample.cases.has_design_effects or not len(pool):
        return fit
    tester = ClusterTester(sample, mixture.working_problem(fit), pool)
    persistent_cols = sample.groups.with_whole_groups(pool[tester.is_persistent[tester.n_unpenalised :]])
    cols = pool
    if AMPLE_DF_PER_TERM * len(persistent_cols) > sample.cases.dependence.df:
        cols = np.setdiff1d(pool, persistent_cols)
        tester = ClusterTester(sample, mixture.working_problem(_refit_on_subset(mixture, fit, cols)), pool)
        blocks, statistics = tester.forward_sequence(cols, max_blocks=len(persistent_cols))
        # The blocks enter again up to the point where their summed statistics most exceed the size penalty.
        n_other_blocks = sample.groups.count_blocks(cols)
        penalties = [_min_size_penalty(sample, n_other_blocks + n_added) for n_added in range(len(blocks) + 1)]
        n_entering = np.argmax(np.cumsum([0, *statistics]) - penalties)
        cols = np.concatenate([cols, *blocks[:n_entering]])
    return prune_under_dependence(mixture, fit, cols, lambda subset: tester.test_columns(subset, subset))


def prune_under_dependence(
    mixture: OutlierMixture, fit: MixtureFit, cols: Indices, test_all: Callable[[Indices], ClusterTests]
) -> MixtureFit:
    """The fit on `cols`, which are among its own, after dropping the weakest block while that misses its penalty.

    `test_all` gives the test of every column in the fit on a set of columns. With m linear predictors, a block of d
    columns stays if the sum of their adjusted statistics, less 2(dm - 1), reaches what the last block adds to the size
    penalty. For a response that is not continuous, it also stays if its adjusted likelihood ratio does.
    """
    sample = mixture.sample
    groups = sample.groups
    n_equations = sample.distribution.n_linear_predictors
    penalty_per_member = EXTRA_COEFFICIENT_PENALTY * n_equations
    confirmed_cols = NO_INDICES
    while len(np.setdiff1d(cols, confirmed_cols)):
        tests = test_all(cols)
        block_statistics = tests.adjusted_statistics
        for members in groups.member_positions(cols).values():
            block_statistics[members] = block_statistics[members].sum() - penalty_per_member * (len(members) - 1)
        block_statistics[np.isin(cols, confirmed_cols)] = np.inf

        n_blocks = groups.count_blocks(cols)
        last_block_penalty = _min_size_penalty(sample, n_blocks) - _min_size_penalty(sample, n_blocks - 1)
        threshold = last_block_penalty + EXTRA_COEFFICIENT_PENALTY * (n_equations - 1)
        if block_statistics.min() >= threshold:
            break

        is_weakest = np.isin(cols, groups.with_whole_groups(cols[[block_statistics.argmin()]]))
        if not sample.distribution.is_continuous:
            # Wald's test is weak for a very strong effect, so the likelihood ratio has the last word.
            n_members = is_weakest.sum()
            drop_per_member = _likelihood_ratio(mixture, fit, cols, cols[~is_weakest]) / n_members
            statistic = tests.adjust_for_dependence(np.full(len(cols), drop_per_member))[is_weakest].sum()
            if statistic - penalty_per_member * (n_members - 1) >= threshold:
                confirmed_cols = np.append(confirmed_cols, cols[is_weakest])
                continue
        cols = cols[~is_weakest]
    return _refit_on_subset(mixture, fit, cols)


def strongest_blocks(sample: Sample, problem: WorkingProblem, pool: Indices, n_blocks: int) -> Indices:
    """The columns of the `n_blocks` blocks of a pool with the largest adjusted statistics in forward selection.

    Each is tested as it enters, and only the first `ENTRIES_PER_STRONGEST_BLOCK` × `n_blocks` to enter compete.
    """
    no_cols = pool[:0]
    tester = ClusterTester(sample, problem, pool)
    blocks, statistics = tester.forward_sequence(no_cols, ENTRIES_PER_STRONGEST_BLOCK * n_blocks)
    strongest = np.argsort(statistics)[::-1][:n_blocks]
    return np.concatenate([no_cols, *(blocks[k] for k in strongest)])


def _likelihood_ratio(mixture: OutlierMixture, fit: MixtureFit, cols: Indices, fewer_cols: Indices) -> float:
    """The rise in deviance, or 0, from the mixture's fit on `cols`, which are among those of `fit`, to `fewer_cols`."""
    larger = fit if len(cols) == len(fit.cols) else mixture.refit_on_columns(fit, cols)
    smaller = mixture.refit_on_columns(larger, fewer_cols)
    return max(smaller.deviance - larger.deviance, 0.0)


def _refit_on_subset(mixture: OutlierMixture, fit: MixtureFit, cols: Indices) -> MixtureFit:
    """The fit on some of its own columns, with its distribution chosen again; or `fit` itself if `cols` are all."""
    if len(cols) == len(fit.cols):
        return fit
    return mixture.select_distribution(mixture.refit_on_columns(fit, cols))


def _min_size_penalty(sample: Sample, n_blocks: int) -> float:
    """The least that the search charges for B blocks of p: `model_size_penalty` for weak single columns.

    That is about B log 50 + 2 log C(p, B), in -2 log-likelihood.
    """
    n_candidates = max(sample.n_candidate_blocks, n_blocks)
    return model_size_penalty(n_blocks, round(sample.cases.total_weight), n_candidates, mean_squared_t=0.0)
