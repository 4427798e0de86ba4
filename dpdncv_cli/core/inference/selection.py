"""What a selection is worth: p-values that allow for the search, and the columns that could replace a selected one.

A block is a single column or a whole group, and has one test. Noise columns that were selected together vouch for each
other. So each block is tested beside the core alone: those selected columns that `--select auto` would keep.

Throughout, `cols` are the k selected columns without the unpenalised ones, and an array of p-values is (k,), in their
order. The start is the robust first fit, a mixture of inliers and outliers. `problem` is the weighted least-squares
approximation to its likelihood at the fit on the core.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.inference.covariance import sandwich_covariance
from dpdncv_cli.core.inference.sandwich import Sandwich
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.core.posterior.stand_ins import find_stand_ins, replacement_probabilities
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.cluster_selection import ClusterTester, ClusterTests, select_under_dependence
from dpdncv_cli.core.search.group_subsets import make_subset_search
from dpdncv_cli.core.search.mixture import MixtureFit
from dpdncv_cli.core.search.stepwise import POOL_SIZE, stepwise_search
from dpdncv_cli.core.search.subsets import WorkingProblem
from dpdncv_cli.core.tuning.path import PathFit

# A test is not refined by a refit once its approximate p-value is under this.
MIN_P_VALUE_TO_REFIT = 1e-30
# The posterior is not asked whether other columns could replace a term whose adjusted p-value is under this.
MIN_P_VALUE_TO_DOUBT = 1e-8
# Nor is it if the p-value is over this, since the term is in doubt already. A probability of being replaced counts
# only from here on too, since the short run of the sampler cannot measure a smaller one.
MAX_P_VALUE_TO_DOUBT = 0.05
# A p-value of 0 counts as this, so that it has a finite χ² statistic.
MIN_P_VALUE = 1e-300


@dataclass(frozen=True)
class SelectionEvidence:
    """The evidence for one selected column."""

    p_adjusted: float
    """The p-value of its block, allowing for the search."""
    stand_ins: Indices
    """The columns that the data cannot tell from it, the likeliest first."""
    p_block: float
    """The p-value of Wald's test of its whole block in the fit as it is, or NaN without a sandwich."""


def assess_selection(
    estimator: DpdEstimator, fit: PathFit, sandwich: Sandwich | None, stand_ins: dict[int, Indices] | None = None
) -> dict[int, SelectionEvidence]:
    """The evidence for each selected column, by its index in X.

    Each block is tested without shrinkage, as dropped from the core or added to it:

    1. It gets the F or χ² test of that change in `problem`. If Wald's statistic fades as an effect grows, as for
       labels and grades, a block of the core gets the likelihood-ratio test of a refit instead.
    2. If rows share errors or have sampling weights, the p-value is raised to that of a test which allows for it.
    3. If Wald's statistic does not fade, a core block's p-value is raised to that of Wald's test with the sandwich.
    4. It is multiplied by the number of blocks that were searched (Bonferroni), which is 1 at λ = 0, and capped at 1.
    5. If those blocks outnumber both the cases and `POOL_SIZE`, the p-value of a single core column that is
       significant, but not beyond doubt, is raised to the probability that other columns do its job, if over 0.05.

    Unless `stand_ins` are given, they are sought for the columns that are in no group.
    """
    sample = estimator.sample
    start = estimator.start
    cols = estimator.selected_cols(fit)
    if not len(cols):
        return {}
    fitted_p_values = wald_p_values(estimator, fit, sandwich)
    core = _find_core(estimator, fit)
    is_in_core = np.isin(cols, core)
    core_fit = start.fit_on_columns(core)
    problem = start.mixture.working_problem(core_fit)

    p_values = make_subset_search(sample, cols, problem).p_values(core)
    if sample.distribution.wald_test_fades:
        p_values = _likelihood_ratio_p_values(estimator, core_fit, cols, is_in_core, p_values)
    if sample.cases.has_design_effects:
        p_values = np.maximum(p_values, _p_values_under_dependence(sample, problem, core, cols, p_values))
    if not sample.distribution.wald_test_fades and len(core):
        sandwich_p_values = fitted_p_values
        if fit.is_shrunk or not is_in_core.all():
            sandwich_p_values = _wald_p_values_of_refit(estimator, core, cols)
        p_values[is_in_core] = np.maximum(p_values, sandwich_p_values)[is_in_core]

    n_searched = 1 if estimator.options.lam == 0 else sample.n_candidate_blocks
    p_adjusted = np.minimum(p_values * n_searched, 1)

    is_ungrouped = sample.groups.group_of_column[cols] < 0 if sample.groups else np.ones(len(cols), dtype=bool)
    if stand_ins is None:
        stand_ins = find_stand_ins(start.mixture, core_fit, cols)
    no_columns = cols[:0]
    could_change = (p_adjusted > MIN_P_VALUE_TO_DOUBT) & (p_adjusted < MAX_P_VALUE_TO_DOUBT)
    doubted = np.flatnonzero(is_in_core & is_ungrouped & could_change)
    if n_searched > max(sample.n_effective, POOL_SIZE) and len(doubted):
        # With more columns than rows, quite other sets of them may fit as well.
        terms = [np.append(col, stand_ins.get(col, no_columns)) for col in cols[doubted].tolist()]
        probabilities = replacement_probabilities(start.mixture, core_fit, terms)
        is_replaceable = probabilities > MAX_P_VALUE_TO_DOUBT
        p_adjusted[doubted[is_replaceable]] = probabilities[is_replaceable]

    return {
        col: SelectionEvidence(
            p_adjusted=float(p_adjusted[i]),
            stand_ins=stand_ins.get(col, no_columns),
            p_block=float(fitted_p_values[i]),
        )
        for i, col in enumerate(cols.tolist())
    }


def wald_p_values(estimator: DpdEstimator, fit: PathFit, sandwich: Sandwich | None) -> Floats:
    """For each selected column, the p-value of Wald's test of its block: (k,). All are NaN without a sandwich."""
    cols = estimator.selected_cols(fit)
    if sandwich is None:
        return np.full(len(cols), np.nan)
    n_intercepts = int(sandwich.has_intercept)
    first_selected = n_intercepts + len(estimator.sample.unpenalised_cols)
    unit = dpd_loss_of(fit.problem).eta_scale * estimator.standardisation.response_scale
    # The coefficients in the sandwich's units. The intercept is never tested, so 0 holds its place.
    beta = np.concatenate([np.zeros(n_intercepts), fit.coefficients.coef * sandwich.scale / unit])
    p_values = np.array([sandwich.wald_p_value(beta, np.array([first_selected + i])) for i in range(len(cols))])
    for positions in estimator.sample.groups.member_positions(cols).values():
        p_values[positions] = sandwich.wald_p_value(beta, first_selected + positions)
    return p_values


def _find_core(estimator: DpdEstimator, fit: PathFit) -> Indices:
    """The selected columns that the stepwise search of `--select auto` keeps, if it may choose among them alone.

    That is all of them if this search chose them, or if λ = 0 and nothing was searched.
    """
    cols = estimator.selected_cols(fit)
    options = estimator.options
    if options.lam == 0 or (options.selector == "auto" and not fit.is_shrunk):
        return cols
    start = estimator.start
    shared_with_start = estimator.sample.groups.with_whole_groups(np.intersect1d(start.fit.cols, cols))
    searched_fit = stepwise_search(start.mixture, start.fit_on_columns(shared_with_start), np.sort(cols))
    return np.intersect1d(select_under_dependence(start.mixture, searched_fit).cols, cols)


def _is_in_block_of(sample: Sample, cols: Indices, position: int) -> Mask:
    """Whether each of `cols` is in the same block as the one at `position`: (k,)."""
    return np.isin(cols, sample.groups.with_whole_groups(cols[position : position + 1]))


def _likelihood_ratio_p_values(
    estimator: DpdEstimator, core_fit: MixtureFit, cols: Indices, is_in_core: Mask, approximate: Floats
) -> Floats:
    """The `approximate` p-values, with those of the core's blocks replaced by the χ² test of a refit without each.

    The statistic is the rise in the mixture's -2 log-likelihood, with its priors, and has as many degrees of freedom as
    the block has columns. A p-value that is not over `MIN_P_VALUE_TO_REFIT` stays as it is.
    """
    sample = estimator.sample
    p_values = approximate.copy()
    needs_refit = sample.groups.first_in_block(cols) & is_in_core & (approximate > MIN_P_VALUE_TO_REFIT)
    for i in np.flatnonzero(needs_refit).tolist():
        is_in_block = _is_in_block_of(sample, cols, i)
        reduced_fit = estimator.start.mixture.refit_on_columns(core_fit, cols[is_in_core & ~is_in_block])
        deviance_rise = reduced_fit.deviance - core_fit.deviance
        p_values[is_in_block] = chdtrc(is_in_block.sum(), max(deviance_rise, 0.0))
    return p_values


def _wald_p_values_of_refit(estimator: DpdEstimator, core: Indices, cols: Indices) -> Floats:
    """Wald's p-value for each of `cols` in the unpenalised fit on the core, or 0 for a column that is not in it."""
    refit = estimator.refit_unpenalised(core)
    _, sandwich = sandwich_covariance(estimator, refit)
    refit_cols = estimator.selected_cols(refit).tolist()
    p_value_of_col = dict(zip(refit_cols, wald_p_values(estimator, refit, sandwich), strict=True))
    return np.array([p_value_of_col.get(col, 0.0) for col in cols.tolist()])


def _p_values_under_dependence(
    sample: Sample, problem: WorkingProblem, core: Indices, cols: Indices, independent_p_values: Floats
) -> Floats:
    """The p-values of `cols` once errors that are shared in clusters or over time are allowed for.

    A block's p-value is turned into its χ² statistic, which is shared equally among its columns. Each share is divided
    by that column's design effect beside the core (Rao and Scott, 1981): the factor by which shared errors raise its
    variance. That t² becomes the z² with the same tail probability, and the block's sum of z² is tested against χ².
    """
    tester = ClusterTester(sample, problem, np.sort(cols))
    is_in_core = np.isin(cols, core)
    core_tests = tester.test_columns(core, cols[is_in_core])
    p_values = np.zeros(len(cols))
    for i in np.flatnonzero(sample.groups.first_in_block(cols)).tolist():
        is_in_block = _is_in_block_of(sample, cols, i)
        if is_in_core[i]:
            tests = ClusterTests(*(values[is_in_block[is_in_core]] for values in core_tests))
        else:
            tests = tester.test_columns(np.union1d(core, cols[is_in_block]), cols[is_in_block])
        block_size = is_in_block.sum()
        statistic = chdtri(block_size, max(independent_p_values[i], MIN_P_VALUE))
        adjusted_shares = tests.adjust_for_dependence(np.full(block_size, statistic / block_size))
        p_values[is_in_block] = chdtrc(block_size, adjusted_shares.sum())
    return p_values
