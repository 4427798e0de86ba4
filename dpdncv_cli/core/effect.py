"""The effect of one exposure, by double selection (Belloni, Chernozhukov and Hansen, 2014).

A control that goes with the exposure, and only weakly with the response, is dropped by a selection for the response,
and its effect lands on the exposure. So controls are chosen for both:

1. Regress the exposure on the other columns, and select those that predict it.
2. Leave out the rows that are outlying in that regression, or in X.
3. Fit the response as usual, with the exposure unpenalised.
4. Fit the exposure and both sets of controls, with no penalty. Further controls are added while they cost little.

An exposure has several columns if it is a factor. All `cols` and `controls` are indices of columns of X.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask, solve_gram, weighted_gram
from dpdncv_cli.core.basis.streamed import low_memory_design
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.fit import TunedPath, fit_sample
from dpdncv_cli.core.methods import make_start
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.cluster_selection import select_under_dependence
from dpdncv_cli.core.search.design_effect import calibrate_weights
from dpdncv_cli.core.search.group_subsets import make_subset_search
from dpdncv_cli.core.search.mixture import OutlierMixture
from dpdncv_cli.core.search.start import RobustStart, find_start
from dpdncv_cli.core.search.stepwise import screen_candidates, stepwise_search
from dpdncv_cli.core.search.subsets import COLLINEARITY_TOLERANCE, SubsetSearch, WorkingProblem
from dpdncv_cli.core.tuning.path import ScoredPath
from dpdncv_cli.options import DEFAULT_ALPHA, FitOptions

# A control costs little while each term has so many cases. Beyond that an interval is a tenth wider.
MIN_CASES_PER_TERM = 5
# With under so many of the rarer class for each term, odds ratios begin to be inflated (Peduzzi and others, 1996).
MIN_EVENTS_PER_TERM = 10
# All candidates are kept up to so many cells. Beyond them that takes longer than the search, which then misses little.
MAX_CELLS_FOR_ALL_CONTROLS = 50_000
# This share of the controls that only the exposure asks for may be noise. Their choice owes nothing to the response,
# so they cost width and no coverage, while a confounder that is left out costs coverage.
CONTROL_FDR = 0.5
# Beside many controls the default α costs a tenth in width. A continuous response gets this one instead, without the
# outliers of the start.
EFFECT_ALPHA = 0.2
# Of the columns that determine an exposure, those are named that supply over this share of its sum of squares.
MIN_COLLINEAR_CONTRIBUTION = 1e-6

NumericFamilyFactory = Callable[[Floats, Floats, bool], Family]
"""Makes a column a continuous response, from its values, (n,), their frequencies and whether there is an intercept."""


class CollinearExposureError(Exception):
    """The exposure is a linear combination of the controls `cols`, so its effect cannot be estimated."""

    def __init__(self, cols: Indices) -> None:
        self.cols = cols


@dataclass(frozen=True)
class DoubleSelection:
    """The final fit, and how its controls were chosen."""

    tuned: TunedPath
    """The unpenalised fit of the exposure and all controls."""
    is_fitted_row: Mask
    """(n,): False for the rows that were left out, as outlying in the exposure or in the candidate columns."""
    response_controls: Indices
    """The columns that were selected for the response."""
    exposure_controls: Indices
    """The columns that were selected for the exposure, and the `possible_cols` for which there was room."""
    unexplained_shares: Floats
    """For each column of the exposure, 1 - R² of its regression on the controls."""


class _ExposureRegression(NamedTuple):
    """What regressing the exposure on the other columns shows."""

    selected_cols: Indices
    """The columns that the search selected."""
    possible_cols: Indices
    """Those and the others that pass Benjamini and Hochberg's test at `CONTROL_FDR`, the likeliest first.

    For an exposure of several columns, their lists follow one another, so a column may come more than once.
    """
    is_inlier: Mask
    """(n,)."""


def fit_double_selection(
    sample: Sample, exposure_cols: Indices, options: FitOptions, make_numeric_family: NumericFamilyFactory
) -> DoubleSelection:
    """Choose the controls, and fit the effect. `exposure_cols` must be among the sample's unpenalised columns.

    Raises `CollinearExposureError` if the controls determine the exposure.
    """
    # Within absorbed levels or matched sets, the few rows in which an exposure changes would all look outlying.
    dependence = sample.cases.dependence
    is_robust = bool(options.alpha) and not dependence.n_absorbed and dependence.matched_sets is None
    exposure = _regress_exposure(sample, exposure_cols, make_numeric_family, is_robust)

    # The outliers are left out, unless a column of the exposure is constant without them.
    is_fitted_row = exposure.is_inlier
    if not is_fitted_row.all() and np.ptp(sample.X.columns(exposure_cols)[is_fitted_row], axis=0).all():
        sample = sample.subset(sample.cases.frequencies * is_fitted_row)
    else:
        is_fitted_row = np.ones(sample.n, dtype=bool)

    response_fit = fit_sample(sample, options)
    response_controls = np.setdiff1d(response_fit.chosen_fit.coefficients.cols, sample.unpenalised_cols)
    required = np.union1d(response_controls, exposure.selected_cols)

    # Further controls are added as far as they cost little: all candidates if they fit, or else the possible ones.
    budget = _control_budget(sample)
    n_further = max(budget - len(required), 0)
    possible = exposure.possible_cols[~np.isin(exposure.possible_cols, required)][:n_further]
    all_candidates = sample.full_model_cols()
    can_take_all = len(all_candidates) <= min(budget, MAX_CELLS_FOR_ALL_CONTROLS / sample.n)
    can_take_all &= not sample.is_working_set
    optional = _limit_persistent_controls(sample, all_candidates if can_take_all else possible, possible)

    controls = _linearly_independent_controls(sample, exposure_cols, required, optional)
    unexplained_shares = _unexplained_shares(sample, exposure_cols, controls)
    return DoubleSelection(
        tuned=_refit_with_controls(response_fit, controls),
        is_fitted_row=is_fitted_row,
        response_controls=response_controls,
        exposure_controls=np.union1d(exposure.selected_cols, possible),
        unexplained_shares=unexplained_shares,
    )


def double_selection_starts(
    sample: Sample, exposures: list[Indices], options: FitOptions, make_numeric_family: NumericFamilyFactory
) -> list[RobustStart]:
    """The starts of the regressions that choose the controls of each exposure, whose columns are given.

    They are those of the response beside the exposure, with and without outliers, and of each of its columns.
    """
    starts = []
    for cols in exposures:
        beside_exposure = Sample(sample.screening, sample.family, sample.structure.with_unpenalised(cols))
        for alpha in {0.0, DEFAULT_ALPHA if options.alpha else 0.0}:
            starts.append(make_start(beside_exposure, replace(options, alpha=alpha)))
        for j in cols.tolist():
            family = make_numeric_family(sample.X.column(j), sample.cases.frequencies, sample.has_intercept)
            of_exposure = Sample(sample.screening, family, sample.structure.with_excluded(cols))
            starts.append(find_start(of_exposure, robust=False))
    return starts


def _regress_exposure(
    sample: Sample, exposure_cols: Indices, make_numeric_family: NumericFamilyFactory, is_robust: bool
) -> _ExposureRegression:
    """Regress each column of the exposure on the other columns. Returns all predictors, and the common inliers."""
    structure = sample.structure.with_excluded(exposure_cols)
    selected_cols = NO_INDICES
    possible_cols = NO_INDICES
    is_inlier = np.ones(sample.n, dtype=bool)
    for j in exposure_cols.tolist():
        family = make_numeric_family(sample.X.column(j), sample.cases.frequencies, sample.has_intercept)
        regression = _select_predictors(Sample(sample.screening, family, structure), is_robust)
        selected_cols = np.union1d(selected_cols, regression.selected_cols)
        possible_cols = np.append(possible_cols, regression.possible_cols)
        is_inlier &= regression.is_inlier
    return _ExposureRegression(selected_cols, possible_cols, is_inlier)


def _select_predictors(sample: Sample, is_robust: bool) -> _ExposureRegression:
    """Find the inliers of a sample whose response is one column of the exposure, and select its predictors on them.

    A typo in the exposure or in a control flattens a slope long before it shows in the response. Rows are
    judged here without the response, so leaving them out cannot bias the effect.

    An inlier has no high leverage and is an inlier of the robust start. That second test is skipped for an exposure of
    two values, and where the start fits exactly. Without `is_robust` every row is an inlier.
    """
    is_inlier = np.ones(sample.n, dtype=bool)
    initial_cols = NO_INDICES
    if is_robust:
        is_inlier = ~sample.screening.has_high_leverage
        values = sample.distribution.y
        is_indicator = ((values == values.min()) | (values == values.max())).all()
        if not is_indicator:
            start = find_start(sample)
            if not start.fit.distribution.is_exact_fit:
                is_inlier = is_inlier & (start.inlier_weights > 0)
                initial_cols = start.fit.cols

    # This mixture has no outliers of its own, so it is least squares on the inliers.
    inlier_model = OutlierMixture(sample, is_x_outlier=None, sample_weights=sample.cases.weights * is_inlier)
    fit = inlier_model.initial_fit(initial_cols)
    if sample.cases.sampling_weights is not None:
        inlier_model = calibrate_weights(inlier_model, fit)
        fit = inlier_model.run_em(fit)
    fit = stepwise_search(inlier_model, fit)
    fit = select_under_dependence(inlier_model, fit)

    working_problem = inlier_model.working_problem(fit)
    subsets = make_subset_search(sample, screen_candidates(sample, working_problem, fit.cols), working_problem)
    p_values = np.where(np.isin(subsets.pool, fit.cols), 0, subsets.p_values(fit.cols))
    discoveries = _benjamini_hochberg(p_values, sample.n_candidate_blocks)
    return _ExposureRegression(fit.cols, subsets.pool[discoveries], is_inlier)


def _benjamini_hochberg(p_values: Floats, n_tests: int) -> Indices:
    """The indices of the smallest p-values, rising, up to the last rank i at which p ≤ CONTROL_FDR × i / n_tests."""
    order = np.argsort(p_values, kind="stable")
    ranks = np.arange(1, len(order) + 1)
    passes = p_values[order] * n_tests <= CONTROL_FDR * ranks
    return order[: ranks[passes].max(initial=0)]


def _control_budget(sample: Sample) -> int:
    """How many controls the sample can take at little cost, beside its unpenalised columns.

    Each term needs `MIN_CASES_PER_TERM` cases and, if the response has classes or events, `MIN_EVENTS_PER_TERM` of
    those.
    """
    n_rarest_class = sample.distribution.rarest_class_count(sample.cases.frequencies)
    max_terms = min(sample.n_effective / MIN_CASES_PER_TERM, n_rarest_class / MIN_EVENTS_PER_TERM)
    return max(int(max_terms) - len(sample.unpenalised_cols), 0)


def _limit_persistent_controls(sample: Sample, optional: Indices, possible: Indices) -> Indices:
    """The `optional` controls, with no more that are steady within clusters or over time than the sample can afford.

    Such a column uses up a cluster and not a row. If there are too many, only those stay that are among the first of
    the `possible` predictors of the exposure.
    """
    dependence = sample.cases.dependence
    if not dependence or not len(optional):
        return optional
    columns = sample.robust_standardisation.columns.take(optional)
    is_persistent = np.array([dependence.is_persistent(column - column.mean()) for column in columns])
    max_persistent = dependence.df / MIN_CASES_PER_TERM
    if is_persistent.sum() <= max_persistent:
        return optional
    kept_persistent = np.intersect1d(optional[is_persistent], possible[: int(max_persistent)])
    return np.append(optional[~is_persistent], kept_persistent)


def _linearly_independent_controls(
    sample: Sample, exposure_cols: Indices, required: Indices, optional: Indices
) -> Indices:
    """The `required` and then the `optional` columns, less any that is a linear combination of those before it.

    Groups are completed first, and splines and products bring the columns that they are made of.
    """
    pool = sample.groups.with_whole_groups(np.union1d(required, optional))
    pool = np.union1d(pool, sample.structure.missing_parents(pool))
    pool = np.setdiff1d(pool, sample.unpenalised_cols)
    is_required = np.isin(pool, sample.groups.with_whole_groups(required))

    other_unpenalised = np.setdiff1d(sample.unpenalised_cols, exposure_cols)
    standardisation = replace(sample.robust_standardisation, unpenalised_cols=other_unpenalised)
    # A sweep passes over any column that those already swept determine. Only X matters, so the response is 0.
    zeros = np.zeros(sample.n)
    no_response = WorkingProblem(
        eta=zeros, score=zeros, weights=sample.cases.weights, n_inliers=sample.n_effective, min_rss=None
    )
    subsets = SubsetSearch(standardisation, pool, no_response, sample.n_candidate_blocks)
    subsets.sweep_to(is_required)
    subsets.sweep_to(np.ones(len(pool), dtype=bool))
    return pool[subsets.is_selected]


def _unexplained_shares(sample: Sample, exposure_cols: Indices, controls: Indices) -> Floats:
    """For each column of the exposure, 1 - R² of its least-squares regression on the controls.

    Raises `CollinearExposureError` if the controls determine one, even with the help of the exposure's other columns.
    """
    # The terms of the Gram matrix are the intercept, if there is one, and then `cols`.
    cols = np.concatenate([sample.unpenalised_cols, controls])
    gram = weighted_gram(
        low_memory_design(sample.robust_standardisation, controls), sample.cases.weighted(sample.cases.frequencies)
    )
    n_intercepts = int(sample.has_intercept)
    is_intercept = np.arange(len(gram)) < n_intercepts
    is_exposure = np.append(np.zeros(n_intercepts, dtype=bool), np.isin(cols, exposure_cols))

    shares = []
    for term in np.flatnonzero(is_exposure).tolist():
        total_squares = _regress_term(gram, term, is_intercept).residual_squares
        is_other = np.arange(len(gram)) != term
        on_all_others = _regress_term(gram, term, is_other)
        if on_all_others.residual_squares < COLLINEARITY_TOLERANCE * total_squares:
            other_cols = cols[is_other[n_intercepts:]]
            contributions = (on_all_others.slopes**2 * gram.diagonal()[is_other])[n_intercepts:]
            determining_cols = other_cols[contributions > MIN_COLLINEAR_CONTRIBUTION * total_squares]
            raise CollinearExposureError(np.setdiff1d(determining_cols, exposure_cols))
        shares.append(_regress_term(gram, term, ~is_exposure).residual_squares / total_squares)
    return np.array(shares)


class _TermRegression(NamedTuple):
    """The least-squares regression of one term on m others."""

    slopes: Floats
    """(m,)."""
    residual_squares: float


def _regress_term(gram: Floats, term: int, is_predictor: Mask) -> _TermRegression:
    """Regress one term on some others, from the Gram matrix of all. gram: (k, k); is_predictor: (k,)."""
    cross_products = gram[is_predictor, term]
    slopes = solve_gram(gram[np.ix_(is_predictor, is_predictor)], cross_products)
    return _TermRegression(slopes, float(gram[term, term] - slopes @ cross_products))


def _refit_with_controls(response_fit: TunedPath, controls: Indices) -> TunedPath:
    """The DPD fit of the exposure and the controls with no penalty or ridge, as a path of one fit.

    If a continuous response has the default α, this fit has `EFFECT_ALPHA` instead, and gives no weight to the start's
    outliers or to rows whose residual at the start is beyond the outlier cutoff.
    """
    selecting_estimator = response_fit.estimator
    assert selecting_estimator is not None
    sample = selecting_estimator.sample
    controls = np.setdiff1d(controls, sample.unpenalised_cols)
    options = replace(selecting_estimator.options, ridge=0.0)
    start = selecting_estimator.start.with_columns(controls)

    if options.alpha and not options.given_alpha and sample.distribution.is_continuous:
        options = replace(options, alpha=EFFECT_ALPHA)
        # Under a distribution with long tails the start's inliers may be far off, and a mild α would let them pull.
        reported_distribution = response_fit.chosen_fit.distribution
        cutoff = sample.family.outlier_model.outlier_cutoff(reported_distribution, sample.cases.frequencies)
        is_within_cutoff = np.abs(start.fit.distribution.residuals(start.fit.eta)) <= cutoff
        mixture = OutlierMixture(
            start.mixture.sample, start.mixture.is_x_outlier, start.inlier_weights * is_within_cutoff
        )
        start = replace(start, mixture=mixture)

    estimator = DpdEstimator(sample, options, start)
    fit = estimator.refit_unpenalised(controls)
    return TunedPath(estimator, fit, partial(ScoredPath, [fit], scores=np.zeros(1), chosen_index=0))
