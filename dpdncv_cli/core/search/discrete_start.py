"""The robust search for a response that is not continuous, such as a label or a count.

One such response says little about where its linear predictor lies, so one row cannot show that it is wrong. The search
therefore begins from no columns, and begins again with suspect sets of rows left out.

A fit's *deviance* is -2 log-likelihood of the mixture of inliers and outliers, with its priors and the penalty for the
family's optional parameters. Its *criterion* adds a penalty for the number of columns, and lower is better. A block is
a group of columns that enter and leave together, or a single column that is in no group.

Rows of *high leverage* lie beyond a gap in their outlyingness in X that chance would seldom leave. Rows *beyond a gap*
lie beyond any such gap, so they include those.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES
from dpdncv_cli.core.basis.screening import MIN_INDICATOR_ROWS
from dpdncv_cli.core.families.outliers import response_levels_off
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.group_subsets import make_subset_search
from dpdncv_cli.core.search.high_breakdown import inlier_disagreement
from dpdncv_cli.core.search.minority import readmit_predictable_outliers
from dpdncv_cli.core.search.mixture import MixtureFit, OutlierMixture
from dpdncv_cli.core.search.stepwise import (
    is_clearly_better,
    screen_candidates,
    select_distribution_and_columns,
    stepwise_search,
)

# A clear difference between two fits, in -2 log-likelihood: about three standard errors.
CLEAR_DEVIANCE_DIFFERENCE = 9.0
# Any two groups of real rows differ slightly. So this many rows of high leverage may cost the others 1 in deviance.
LEVERAGE_ROWS_PER_TOLERATED_DEVIANCE = 10
# The rows of high leverage are all left out if this share of them are outliers.
BAD_LEVERAGE_OUTLIER_SHARE = 0.25
# Wrong labels show only under a strong fit, so the search begins again from this many blocks past its best fit.
RESTART_EXTRA_COLUMNS = 5
# That restart begins with this share of the rows, those with the largest residuals, as outliers.
RESTART_TRIM_SHARE = 0.1
# It is followed up only if EM then classes more than this share of the rows differently from the best fit.
MIN_RESTART_DISAGREEMENT = RESTART_TRIM_SHARE / 4


class FittedMixture(NamedTuple):
    """A mixture, whose sample weights are 0 for any rows that were left out, and its best fit."""

    mixture: OutlierMixture
    fit: MixtureFit


def search_discrete_response(sample: Sample) -> FittedMixture:
    """The best robust fit that the search finds for a response that is not continuous, with its mixture."""
    mixture, fit = _search_and_judge_leverage_rows(sample)
    return FittedMixture(mixture, _restart_without_rows_beyond_gap(mixture, fit))


def _search_and_judge_leverage_rows(sample: Sample) -> FittedMixture:
    """Search without the rows of high leverage and then with them, and keep or leave out those rows all together.

    They are left out if a quarter of them, and at least three, are outliers, or if the fit that has them is worse for
    all the other rows (Hausman, 1978) by more than the slight differences between any two groups of real rows explain.
    But they stay if they look like the level end of a curve.
    """
    has_high_leverage = sample.screening.has_high_leverage
    all_rows = OutlierMixture(sample, has_high_leverage)
    if not has_high_leverage.any():
        return FittedMixture(all_rows, _search_from_empty_model(all_rows))

    central_rows = OutlierMixture(sample, has_high_leverage, sample_weights=(~has_high_leverage).astype(float))
    fit_without = _search_from_empty_model(central_rows)
    fit_with = all_rows.run_em(replace(fit_without, inlier_probability=central_rows.sample_weights))
    fit_with = stepwise_search(all_rows, fit_with)
    fit_with = readmit_predictable_outliers(all_rows, fit_with)

    n_high_leverage = has_high_leverage.sum()
    max_deviance = (
        _deviance_in(central_rows, fit_without)
        + CLEAR_DEVIANCE_DIFFERENCE
        + n_high_leverage / LEVERAGE_ROWS_PER_TOLERATED_DEVIANCE
    )
    harms_central_rows = _deviance_in(central_rows, fit_with) > max_deviance
    n_outliers = np.sum(fit_with.inlier_probability[has_high_leverage] < 0.5)
    has_many_outliers = n_outliers >= max(MIN_INDICATOR_ROWS, BAD_LEVERAGE_OUTLIER_SHARE * n_high_leverage)
    if (harms_central_rows or has_many_outliers) and not response_levels_off(
        sample.distribution, fit_without.eta, has_high_leverage, central_rows.sample_weights
    ):
        return FittedMixture(central_rows, fit_without)
    return FittedMixture(all_rows, fit_with)


def _deviance_in(mixture: OutlierMixture, fit: MixtureFit) -> float:
    """-2 log-likelihood of a fit as it stands, over the weighted rows of a mixture.

    It has the prior on the share of outliers, but neither that on the coefficients nor any penalty.
    """
    return mixture.e_step(
        fit.family.given_only(mixture.has_weight), fit.eta, fit.inlier_probability, n_terms=0
    ).deviance


def _restart_without_rows_beyond_gap(mixture: OutlierMixture, fit: MixtureFit) -> MixtureFit:
    """Search again without the rows that lie beyond a gap in X. Returns that fit if it is clearly better on all rows.

    One far cell can hide its column's effect from a search, whether its row fits or not. The new fit must lower the
    criterion by over `CLEAR_DEVIANCE_DIFFERENCE`, and its distribution and columns are then chosen again. Otherwise, or
    if all such rows already count as outlying in X, the result is `fit`.
    """
    sample = mixture.sample
    is_beyond_gap = sample.screening.is_beyond_gap
    if not (is_beyond_gap & ~mixture.is_x_outlier).any():
        return fit
    central_rows = OutlierMixture(sample, mixture.is_x_outlier, mixture.sample_weights * ~is_beyond_gap)
    fit_without = stepwise_search(central_rows, central_rows.initial_fit(NO_INDICES, fit.inlier_probability))
    other = mixture.run_em(replace(fit_without, inlier_probability=fit_without.inlier_probability * ~is_beyond_gap))
    if other.criterion < fit.criterion - CLEAR_DEVIANCE_DIFFERENCE:
        return select_distribution_and_columns(mixture, other)
    return fit


def _search_from_empty_model(mixture: OutlierMixture) -> MixtureFit:
    """The best fit of the mixture that a stepwise search from no columns, and its restarts, lead to.

    If the outlier model suspects some responses from the outset, the others are first fitted by maximum likelihood.
    Otherwise the distribution's tail could be taken for outliers, or spikes for its tail.
    """
    initial_inliers = mixture.sample.family.outlier_model.initial_inliers()
    if initial_inliers.all():
        fit = mixture.initial_fit(NO_INDICES)
    else:
        non_robust = OutlierMixture(
            mixture.sample, is_x_outlier=None, sample_weights=mixture.sample_weights * initial_inliers
        )
        fit = stepwise_search(non_robust, non_robust.initial_fit(NO_INDICES))
        fit = mixture.run_em(replace(fit, inlier_probability=initial_inliers))
    fit = select_distribution_and_columns(mixture, fit)
    fit = _restart_from_larger_trimmed_fit(mixture, fit)
    return readmit_predictable_outliers(mixture, fit)


def _restart_from_larger_trimmed_fit(mixture: OutlierMixture, fit: MixtureFit) -> MixtureFit:
    """Search again from more columns and without the worst rows. Returns that fit if it is clearly better.

    A weak signal with no wrong rows and a strong one with many are two peaks of the likelihood, and EM does not cross
    from the first to the second. The result is `fit` if the new one is not clearly better, or if its first EM fit has
    nearly the same outliers.
    """
    sample = mixture.sample
    problem = mixture.working_problem(fit)
    search = make_subset_search(sample, screen_candidates(sample, problem, fit.cols), problem)
    more_cols = search.resize_subset(fit.cols, sample.groups.count_blocks(fit.cols) + RESTART_EXTRA_COLUMNS)
    abs_residuals = np.abs(fit.distribution.residuals(fit.eta))
    is_untrimmed = abs_residuals <= np.quantile(abs_residuals, 1 - RESTART_TRIM_SHARE)
    other = mixture.initial_fit(more_cols, is_untrimmed.astype(float))
    if inlier_disagreement(other.inlier_probability, fit.inlier_probability) <= MIN_RESTART_DISAGREEMENT:
        return fit
    other = select_distribution_and_columns(mixture, other)
    return other if is_clearly_better(other, fit) else fit
