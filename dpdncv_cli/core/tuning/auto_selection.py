"""`--select auto`: the columns that the start's search chose, fitted with no shrinkage, and their place on the path.

SCAD and MCP shrink an effect that is near the limit of detection, and then lose it or let noise make up for it. So the
default does not choose among the path's fits, and only looks for the λ at which the path would give its own.

Q is the penalised objective, and L its loss. A *block* is a group of columns, or a column that is in no group.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from dpdncv_cli.core.arrays import Indices, pad_with_zeros
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.inference.candidates import added_term_tests
from dpdncv_cli.core.inference.covariance import sandwich_covariance
from dpdncv_cli.core.inference.selection import wald_p_values
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.core.tuning.criteria import InformationCriterion
from dpdncv_cli.core.tuning.path import PathFit, ScoredPath

# A column that the search passed over is taken in if its own adjusted p-value is under this.
P_VALUE_TO_ENTER = 0.01
# One that it chose leaves if its p-value is over this, even with no allowance for the search.
P_VALUE_TO_REMOVE = 0.05


def fit_auto_selection(estimator: DpdEstimator) -> PathFit:
    """The unpenalised fit on the start's columns, at the middle of the λ for which it is a local minimum of Q.

    Under a quasi-likelihood loss those columns are first revised. If there is no such λ on the grid, the fit stays
    marked as an unpenalised refit.
    """
    fit = estimator.refit_unpenalised(estimator.start.fit.cols)
    if not estimator.loss.uses_search_likelihood:
        fit = _revise_columns(estimator, fit)
    return _placed_on_path(estimator, fit)


def fit_given_columns(estimator: DpdEstimator, cols: Indices) -> PathFit:
    """The unpenalised fit on columns that another rule chose, with its λ as in `fit_auto_selection`."""
    return _placed_on_path(estimator, estimator.refit_unpenalised(cols))


def _placed_on_path(estimator: DpdEstimator, fit: PathFit) -> PathFit:
    """An unpenalised fit with the middle one of the λ that give it, or as it is if none of the grid does."""
    # The λ of an unpenalised refit is the least at which no other column would enter.
    lams = _lambdas_giving_fit(estimator, fit, entry_lambda=fit.lam_or_zero)
    if not lams:
        return fit
    return replace(fit, lam=lams[len(lams) // 2], is_unpenalised_refit=False)


def _revise_columns(estimator: DpdEstimator, fit: PathFit) -> PathFit:
    """Backward elimination and then forward selection, by tests that do not assume the search's distribution.

    This is for a quasi-likelihood loss. The search's likelihood takes chance for evidence where its tail is too short,
    and has little power where most counts are 0.
    """
    while True:
        smaller_fit = _without_weakest_block(estimator, fit)
        if smaller_fit is None:
            break
        fit = smaller_fit
    while fit.n_selected < estimator.max_size():
        larger_fit = _with_strongest_candidate(estimator, fit)
        if larger_fit is None:
            break
        fit = larger_fit
    return fit


def _without_weakest_block(estimator: DpdEstimator, fit: PathFit) -> PathFit | None:
    """The refit without the column or group that has the largest p-value, or None if that one is significant.

    It must fail two tests to leave. Wald's, by the sandwich, is weak where one row has most of the leverage, so the
    quasi-likelihood ratio may keep it. Under separation nothing leaves.
    """
    cols = estimator.selected_cols(fit)
    if fit.separation_direction is not None or not len(cols):
        return None
    _, sandwich = sandwich_covariance(estimator, fit)
    p_values = wald_p_values(estimator, fit, sandwich)
    if not p_values.max() > P_VALUE_TO_REMOVE:  # a NaN keeps every column too
        return None
    weakest_block = estimator.sample.groups.with_whole_groups(cols[[p_values.argmax()]])
    smaller_fit = estimator.refit_unpenalised(np.setdiff1d(cols, weakest_block))
    if _quasi_likelihood_ratio_p_value(estimator, full_fit=fit, reduced_fit=smaller_fit) > P_VALUE_TO_REMOVE:
        return smaller_fit
    return None


def _quasi_likelihood_ratio_p_value(estimator: DpdEstimator, full_fit: PathFit, reduced_fit: PathFit) -> float:
    """The p-value of a nested fit, from a χ² with a degree of freedom for each dropped column.

    The statistic is 2 (L_reduced - L_full) × Σ slope / Σ variance, with the expected slope and the variance of each
    row's score at the full fit. That ratio undoes the loss's scale and dispersion.
    """
    loss = dpd_loss_of(full_fit.problem)
    full_eta = estimator.sample.linear_predictor(full_fit.coefficients)
    reduced_eta = estimator.sample.linear_predictor(reduced_fit.coefficients)
    score_slope, score_variance, _ = loss.weighted_score_moments(full_eta).sum(axis=1)
    statistic = 2 * (loss.value(reduced_eta) - loss.value(full_eta)) * score_slope / score_variance
    return chdtrc(full_fit.n_selected - reduced_fit.n_selected, max(statistic, 0))


def _with_strongest_candidate(estimator: DpdEstimator, fit: PathFit) -> PathFit | None:
    """The refit with the most significant left-out column and its group, or None if that column may not enter.

    It enters if it is selectable, and its p-value times the number of candidate blocks (Bonferroni) is under
    `P_VALUE_TO_ENTER`.
    """
    sample = estimator.sample
    tests = added_term_tests(estimator, fit, refits=1)  # only the best candidate is refitted in full
    if not len(tests.cols):
        return None
    best_col = tests.cols[0]
    adjusted_p_value = tests.p_values[0] * sample.n_candidate_blocks
    if not (adjusted_p_value < P_VALUE_TO_ENTER and sample.is_candidate[best_col]):
        return None
    cols = sample.groups.with_whole_groups(np.append(estimator.selected_cols(fit), best_col))
    larger_fit = estimator.refit_unpenalised(cols)
    if larger_fit.n_selected <= fit.n_selected:
        return None
    return larger_fit


def path_through_fit(estimator: DpdEstimator, chosen_fit: PathFit, criterion: InformationCriterion) -> ScoredPath:
    """The penalised path with `chosen_fit` put in at its λ. `criterion` only decides where the path ends.

    A fit's score is the search's criterion for its columns, per case, shifted so that the chosen fit has its own mean
    deviance.
    """
    entry_lambda = estimator.solver_at(chosen_fit).inactive_entry_lambdas().max()
    entry_lambda *= estimator.standardisation.response_scale
    chosen_lams = [] if chosen_fit.is_unpenalised_refit else _lambdas_giving_fit(estimator, chosen_fit, entry_lambda)

    fits = criterion.compute_path(estimator)
    for i, fit in enumerate(fits):
        if fit.lam in chosen_lams:
            fits[i] = replace(chosen_fit, lam=fit.lam)
    if chosen_fit.lam not in [fit.lam for fit in fits]:
        n_larger_lambdas = sum(fit.lam_or_zero > chosen_fit.lam_or_zero for fit in fits)
        fits.insert(n_larger_lambdas, chosen_fit)
    chosen_index = [fit.lam for fit in fits].index(chosen_fit.lam)

    start = estimator.start
    search_criteria = start.mixture.approximate_criteria(start.fit, [estimator.selected_cols(fit) for fit in fits])
    differences = (search_criteria - search_criteria[chosen_index]) / round(estimator.sample.cases.total_weight)
    return ScoredPath(fits, chosen_fit.mean_deviance + differences, chosen_index)


def _lambdas_giving_fit(estimator: DpdEstimator, fit: PathFit, entry_lambda: float) -> list[float]:
    """The λ of the grid, rising, at which an unpenalised fit is also a local minimum of Q.

    They begin at `entry_lambda`, under which another column would enter, and end where the penalty would begin to
    shrink one of the fit's own. An empty fit has no such end, and gets only the first.
    """
    standardisation = estimator.standardisation
    cols, beta = standardisation.to_working_units(fit.coefficients)
    cols = estimator.sample.groups.with_whole_groups(cols)
    beta = pad_with_zeros(beta, len(standardisation.unpenalised_design) + len(cols))
    lams: list[float] = []
    for lam in reversed(estimator.lambda_grid()):
        if lam >= entry_lambda:
            penalty_slopes = estimator.problem.penalty_sum(lam / standardisation.response_scale, cols).slopes(beta)
            if penalty_slopes.any():
                break
            lams.append(lam)
            if fit.n_selected == 0:
                break
    return lams
