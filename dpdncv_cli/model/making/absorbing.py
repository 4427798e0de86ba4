"""`--absorb`: the design within its levels, and the model that a fit of that design stands for.

The levels' part of the working response is an offset, and the columns are what the levels leave of them. By Frisch,
Waugh and Lovell's theorem, the slopes and their sandwich are then those of a fit with an indicator for every level.

To demean a column is to take its residuals from the weighted regression on the levels. A row's precision is its
information about the linear predictor η. The start is the robust fit that a path begins from.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.absorb import FixedEffects
from dpdncv_cli.core.arrays import Floats, Mask, robust_scale
from dpdncv_cli.core.cells.marginals import fit_marginals
from dpdncv_cli.core.cells.model import MAX_FENCE_ROWS
from dpdncv_cli.core.families.distribution import Distribution
from dpdncv_cli.core.fit import fit_sample
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.core.search.start import RobustStart, find_start, update_start
from dpdncv_cli.core.tuning.path import PathFit
from dpdncv_cli.design import Design
from dpdncv_cli.design.row_structure import Grouping
from dpdncv_cli.draws import draw_rows
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import AbsorbedFactor, linear_predictor
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.absorbed_terms import (
    column_max_abs,
    with_centred_columns,
)
from dpdncv_cli.model.making.assembly import with_details, with_domain
from dpdncv_cli.model.making.prepare import make_sample
from dpdncv_cli.options import DEFAULT_ALPHA, FitOptions
from dpdncv_cli.phrases import count, examples, quote
from dpdncv_cli.progress import log
from dpdncv_cli.responses.observed import ABSORBED

# A level's intercept rests on this much of a row that has no weight, which matters only where none has any.
MIN_ROW_WEIGHT = 1e-6
# The rounds end once the levels' mean squared move is under this share of a row's variance. This is for a continuous
# response, whose levels move only as rows become outliers or inliers.
CONTINUOUS_TOLERANCE = 0.01
# The same for a response with a link, whose rounds are Newton's steps.
GLM_TOLERANCE = 1e-8
# The rounds end after so many in any case.
MAX_ROUNDS = 25
# Before any fit, a row is taken for an outlier so many standard deviations off its level's median,
INITIAL_OUTLIER_SIGMAS = 4.0
# or, under a log link, at so many times that median.
INITIAL_OUTLIER_RATIO = 10.0
# A level's median, and not its mean, is its centre if it has a residual that this factor would make such an outlier.
SUSPECT_MARGIN = 1.5
# Outlying cells mark their rows as outliers only if under this share of the rows have one.
MAX_OUTLYING_ROW_SHARE = 0.5
# A fit needs so many rows, and so many cases beyond the absorbed intercepts.
MIN_ROWS = 3
# These are added to precisions and to inlier weights, which divide, and can all be 0.
PRECISION_GUARD = 1e-300
WEIGHT_GUARD = 1e-12


class DemeanedDesign(NamedTuple):
    """The result of `demean_design`."""

    design: Design
    start: RobustStart
    """The robust start for that design."""


class _LevelProblem(NamedTuple):
    """The weighted least-squares problem from which a round finds the levels' intercepts. Arrays are (n,)."""

    response: Floats
    """The working response, on the scale of the linear predictor and in the data's units."""
    precisions: Floats
    """What each row would count for as an inlier, with its frequency and any sampling weight."""
    is_inlier: Mask


def drop_uninformative_levels(design: Design) -> Design:
    """The design without the rows of levels that say nothing of any slope, and with a warning of those.

    Such a level has only one case, or no row that makes its intercept finite, as where all its counts are 0. Leaving
    out the rows of some levels can make more such, so this is repeated until none is left.

    Raises `InputError` if too few cases are left beyond the absorbed intercepts.
    """
    factors = design.row_structure.absorbed
    identifies_intercept = design.reader.identifies_intercept(design.observed)
    is_row_kept = np.ones(len(design.y), dtype=bool)
    singletons = [np.zeros(len(factor.levels), dtype=bool) for factor in factors]
    unidentified = [np.zeros(len(factor.levels), dtype=bool) for factor in factors]
    while True:
        n_rows_before = is_row_kept.sum()
        for k, factor in enumerate(factors):
            cases = design.frequencies * is_row_kept
            n_cases = np.bincount(factor.codes, cases)
            n_identifying = np.bincount(factor.codes, cases * identifies_intercept)
            is_singleton = (n_cases > 0) & (n_cases <= 1)
            is_unidentified = (n_cases > 1) & (n_identifying == 0)
            singletons[k] |= is_singleton
            unidentified[k] |= is_unidentified
            is_row_kept &= ~(is_singleton | is_unidentified)[factor.codes]
        if is_row_kept.sum() == n_rows_before:
            break

    warnings = []
    for k, factor in enumerate(factors):
        warnings += _dropped_level_warnings(factor, singletons[k], "only one row")
        warnings += _dropped_level_warnings(factor, unidentified[k], design.kind.vocabulary.uninformative_level_phrase)
    too_few_rows = "--absorb leaves too few rows to fit: nearly every row has a level of its own. Absorb less."
    if is_row_kept.sum() < MIN_ROWS:
        raise InputError(too_few_rows)
    design = design.subset_rows(is_row_kept)
    if design.cases.total_frequency - design.row_structure.dependence(is_demeaned=True).n_absorbed < MIN_ROWS:
        raise InputError(too_few_rows)
    return replace(design, warnings=[*design.warnings, *warnings])


def _dropped_level_warnings(factor: Grouping, is_dropped: Mask, reason: str) -> list[str]:
    """A warning if some of a factor's levels were left out, for having what `reason` says."""
    if not is_dropped.any():
        return []
    return [
        f"Left out {count(int(is_dropped.sum()), 'level')} of {quote(factor.name)} with {reason} "
        f"({examples(factor.levels[is_dropped].tolist())}): such a level says nothing of any slope."
    ]


def demean_design(design: Design, options: FitOptions) -> DemeanedDesign:
    """The design with the absorbed levels taken out of its columns, and put into an offset.

    The rows' weights, the levels' intercepts and a fit follow each other in rounds until the intercepts stop moving.
    A level's intercept is the mean of its inliers. Under the DPD loss it would close on two rows of a small level.
    """
    log.info("Absorbing the levels")
    options = _options_for_rounds(options)
    is_robust = bool(options.alpha)
    fixed_effects = FixedEffects([factor.codes for factor in design.row_structure.absorbed])
    X = design.X.read()
    distribution = design.family_builder.make_family(design.observed, replace(options, spread="constant")).distribution
    original_sizes = column_max_abs(X)
    problem = _initial_problem(X, distribution, fixed_effects, design.observed.weights, is_robust)
    offset: Floats = np.zeros(len(X))
    demeaned = design
    start = None
    for _ in range(MAX_ROUNDS):
        weights = problem.precisions * np.where(problem.is_inlier, 1.0, MIN_ROW_WEIGHT)
        fixed_effects.set_weights(weights)
        previous_offset = offset
        offset = fixed_effects.fitted_values(problem.response)
        if start is not None and _has_converged(start, weights, offset - previous_offset):
            break
        X = np.array(X)  # a copy, since the last round's start still refers to that round's matrix
        fixed_effects.demean_in_place(X)
        demeaned = _with_demeaned_columns(design, X, offset, original_sizes)
        sample = make_sample(demeaned, options)
        start = find_start(sample, is_robust) if start is None else update_start(start, sample)
        if distribution.is_continuous and not is_robust:
            break  # least squares never changes the weights
        # A continuous response needs no fit beyond the start.
        fit = None if distribution.is_continuous else fit_sample(sample, options, start).chosen_fit
        problem = _next_problem(start, fit, fixed_effects, offset)
        del fit  # it would keep this round's matrix alive through the next round's fit
    assert start is not None
    return DemeanedDesign(demeaned, start)


def _options_for_rounds(options: FitOptions) -> FitOptions:
    """The options of the fits that find the levels: the method `dpd`, with its default penalty and tuning.

    α is the user's, the default for `auto`, or 0 for a method without one. A given λ is dropped unless it is 0.
    """
    alpha = DEFAULT_ALPHA if options.alpha == "auto" else options.alpha or 0.0
    lam = 0 if options.lam == 0 else None
    return replace(
        options, method="dpd", goal="explain", select=None, penalty=None, gamma=None, ridge=0.0, alpha=alpha, lam=lam
    )


def _initial_problem(
    X: Floats, distribution: Distribution, fixed_effects: FixedEffects, weights: Floats, is_robust: bool
) -> _LevelProblem:
    """The problem of the first round, from the response alone. This changes the weights of `fixed_effects`.

    Its response is an η that about fits each row by itself. Unless the fit `is_robust`, every row is an inlier.
    """
    centre, scale = distribution.centre_and_scale
    response = centre + scale * distribution.initial_eta()
    precisions = weights * distribution.derivatives(distribution.initial_eta()).information
    if not distribution.has_sigma:
        # Under a link, a row's precision is that at its level's mean, and not at its own response.
        fixed_effects.set_weights(precisions)
        precisions = weights * distribution.derivatives(fixed_effects.fitted_values(response)).information
    if not is_robust:
        return _LevelProblem(response, precisions, np.ones(len(X), dtype=bool))
    return _LevelProblem(response, precisions, _initial_inliers(X, distribution, fixed_effects, weights))


def _initial_inliers(X: Floats, distribution: Distribution, fixed_effects: FixedEffects, weights: Floats) -> Mask:
    """The rows that are near their levels' medians and, if most rows have no outlying cell, have none either.

    Near is within `INITIAL_OUTLIER_SIGMAS` robust standard deviations for a response with a σ, and otherwise at most
    log(`INITIAL_OUTLIER_RATIO`) above in η. A level with no suspect residual is centred at its mean. This changes the
    weights of `fixed_effects`.
    """
    fixed_effects.set_weights(weights)
    eta = distribution.initial_eta()
    residuals = eta - fixed_effects.fitted_values(eta)
    sampled_rows = draw_rows(len(X), MAX_FENCE_ROWS)
    if distribution.has_sigma:
        limit = INITIAL_OUTLIER_SIGMAS * robust_scale(residuals[sampled_rows])
    else:
        limit = np.log(INITIAL_OUTLIER_RATIO)
    residuals = residuals - fixed_effects.median_shifts(residuals, np.abs(residuals) > limit / SUSPECT_MARGIN)
    # Under a link, only a response that is too large is an outlier.
    is_near_median = (np.abs(residuals) if distribution.has_sigma else residuals) <= limit
    marginals = fit_marginals(X if len(sampled_rows) == len(X) else X[sampled_rows])
    has_outlying_cell = marginals.is_outside_fences(X).any(axis=1)
    if has_outlying_cell.mean() < MAX_OUTLYING_ROW_SHARE:
        return is_near_median & ~has_outlying_cell
    return is_near_median


def _with_demeaned_columns(design: Design, X: Floats, offset: Floats, original_sizes: Floats) -> Design:
    """The design with the demeaned matrix X and the levels' `offset`, as `with_centred_columns` makes it."""
    observed = replace(design.observed, auxiliary=design.observed.auxiliary | {ABSORBED: offset})
    return replace(with_centred_columns(design, X, original_sizes), observed=observed, is_demeaned=True)


def _next_problem(
    start: RobustStart, fit: PathFit | None, fixed_effects: FixedEffects, offset: Floats
) -> _LevelProblem:
    """The problem of the next round, from this round's `fit` or, for a continuous response, from its start alone.

    Its response is the working response of a Newton step, or a continuous response itself, with this round's `offset`
    added back.
    """
    sample = start.mixture.sample
    distribution = start.fit.distribution
    weights = sample.cases.weighted(sample.cases.frequencies)
    if fit is None:
        eta = start.fit.eta
        response = distribution.initial_eta()
        precisions = sample.distribution.derivatives(sample.distribution.initial_eta()).information
    else:
        loss = dpd_loss_of(fit.problem)
        eta = sample.linear_predictor(fit.coefficients)
        working = loss.newton_working_response(eta, weights)
        response = working.response
        precisions = working.weights + MIN_ROW_WEIGHT * loss.row_precisions(eta) + PRECISION_GUARD
    centre, scale = distribution.centre_and_scale
    is_inlier = _inliers_of_round(start, fit, eta, fixed_effects)
    return _LevelProblem(centre + scale * response + offset, weights * precisions, is_inlier)


def _inliers_of_round(start: RobustStart, fit: PathFit | None, eta: Floats, fixed_effects: FixedEffects) -> Mask:
    """The rows that the levels' next intercepts are to rest on, given the linear predictor `eta` of this round.

    If the fit is not robust, that is all rows. With a σ, it is those within the outlier cutoff, after each level with a
    row beyond it is moved to its median. Otherwise it is those that have a sample weight in the `fit` and, if its loss
    uses the search's likelihood, an inlier weight in the start.
    """
    sample = start.mixture.sample
    distribution = start.fit.distribution
    if not start.mixture.is_robust:
        return np.ones(len(eta), dtype=bool)
    if distribution.has_sigma:
        cutoff = sample.family.outlier_model.outlier_cutoff(distribution.as_requested(), sample.cases.frequencies)
        # σ was measured on residuals, which the levels have made smaller than errors.
        limit = cutoff / np.sqrt(sample.cases.df_share_after_absorbing)
        # One outlier puts all the rows of a small level off its mean, and none of the others off its median.
        is_suspect = np.abs(distribution.residuals(eta)) > limit
        shifts = fixed_effects.median_shifts(distribution.link_residuals(eta), is_suspect)
        return np.abs(distribution.residuals(eta + shifts)) <= limit
    assert fit is not None
    loss = dpd_loss_of(fit.problem)
    is_inlier = np.full(len(eta), loss.sample_weights) > 0
    if loss.uses_search_likelihood:
        is_inlier &= start.inlier_weights > 0
    return is_inlier


def _has_converged(start: RobustStart, weights: Floats, offset_changes: Floats) -> bool:
    """Whether these changes of the levels' offset would hardly change the inliers' mean deviance.

    That change is the inliers' mean of information × (change of η)², which must be under the tolerance for this kind of
    response. A change that all rows share does not count, since the intercept takes it up.
    """
    distribution = start.fit.distribution
    _, response_scale = distribution.centre_and_scale
    changes = (offset_changes - np.average(offset_changes, weights=weights)) / response_scale
    information = distribution.derivatives(start.fit.eta).information
    deviance_change = np.average(information * changes**2, weights=start.inlier_weights + WEIGHT_GUARD)
    tolerance = CONTINUOUS_TOLERANCE if distribution.is_continuous else GLM_TOLERANCE
    return bool(deviance_change < tolerance)


def with_absorbed_effects(fit: Fit, design: Design) -> Fit:
    """The `fit` of a demeaned design as a fit of the original `design`, with an effect for each absorbed level."""
    model = fit.model
    demeaned = fit.design
    cols = fit.equation.cols
    is_inlier = ~fit.weight_table["outlier"]
    eta_without_levels = linear_predictor(model, design.X.columns(cols))
    if model.goal == "explain":
        # The equation's curves and products are of the table's columns, and were only demeaned afterwards.
        demeaned_eta = fit.tuned.chosen_fit.coefficients.predict(demeaned.X)
    else:
        demeaned_eta = linear_predictor(model, demeaned.X.columns(cols))
    # The levels make up the difference between the fitted linear predictor and that of the original columns.
    level_part = demeaned.observed.absorbed_effects + demeaned_eta - eta_without_levels
    weights = design.observed.weights * np.where(is_inlier, 1.0, MIN_ROW_WEIGHT)
    absorbed, intercept_shift = _absorbed_factors(design, level_part, weights)

    model = replace(model, intercept=model.intercept + intercept_shift)
    eta = eta_without_levels + intercept_shift
    model = with_details(
        model, absorbed=absorbed, fitted_response=model.details.forecaster.with_eta_range(eta, is_inlier)
    )
    model = with_domain(model, design, fit.tuned.method.sample, cols, eta, is_inlier)
    return replace(fit, model=model, design=replace(demeaned, X=design.X, encoded=design.encoded, is_demeaned=False))


def _absorbed_factors(design: Design, level_part: Floats, weights: Floats) -> tuple[list[AbsorbedFactor], float]:
    """Each absorbed factor with its centred effects, and the sum of their means, which belongs to the intercept.

    The effects are those of the weighted regression on the levels of `level_part`, (n,).
    """
    factors = design.row_structure.absorbed
    fixed_effects = FixedEffects([factor.codes for factor in factors])
    fixed_effects.set_weights(weights)
    effects_by_factor = fixed_effects.level_effects(level_part[:, None])
    absorbed = []
    sum_of_means = 0.0
    for factor, effects, level_weights in zip(factors, effects_by_factor, fixed_effects.level_weights, strict=True):
        mean = float(np.average(effects[:, 0], weights=level_weights))
        sum_of_means += mean
        # Kish's (Σw)²/Σw² over the level's cases, which without sampling weights is their number.
        n_cases = level_weights**2 / np.bincount(factor.codes, weights * design.observed.weights / design.frequencies)
        absorbed.append(
            AbsorbedFactor(
                column=factor.name,
                is_optional=factor.is_given_as_values,
                levels=factor.levels.tolist(),
                effects=effects[:, 0] - mean,
                n_cases=np.maximum(n_cases, 1),
            )
        )
    return absorbed, sum_of_means
