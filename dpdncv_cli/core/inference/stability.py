"""The fits of stability selection (Meinshausen and Bühlmann, 2010): what each half of a random split selects.

Each half selects a fixed number of blocks, where a block is a single column or a whole group. It also says which of its
rows are outliers. A half is given by its `frequencies`, (n,): how many of each row's cases it has.
`stability_bounds.py` says how many blocks a half should select, and how many halves make a block stable. The start is
the robust first fit, a mixture of inliers and outliers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices
from dpdncv_cli.core.basis.screening import ScreeningSubset
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.joint.mixture import MultinomialMixture
from dpdncv_cli.core.joint.start import MultinomialStart, drop_reference_levels
from dpdncv_cli.core.methods import make_method
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.cluster_selection import strongest_blocks
from dpdncv_cli.core.search.group_subsets import make_subset_search
from dpdncv_cli.core.search.mixture import OutlierMixture
from dpdncv_cli.core.search.start import RobustStart
from dpdncv_cli.core.search.stepwise import screen_candidates, stepwise_search
from dpdncv_cli.core.tuning.folds import split_sample
from dpdncv_cli.core.tuning.path import FitMethod, PathFit
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import METHOD_RULES, FitOptions

# A half selects at most one term for this many of its rows.
ROWS_PER_TERM = 4
# For a continuous response, a half's search takes this many moves, each to a best subset, before it fills up its terms.
# Other responses take one. The second move is for mild outliers, which show only beside a close fit.
MAX_SEARCH_MOVES = 2


@dataclass(frozen=True)
class StabilityPlan:
    """All that the fit of any split needs, so that it can be sent to another process."""

    sample: Sample
    options: FitOptions
    start: RobustStart | None
    """The start of all rows, if the halves are to select as `--select auto` does. With None they follow a path."""
    n_selected_per_half: int
    """The number of blocks that each half selects."""
    outlier_cutoff: float
    """The size of standardised residual beyond which a row is an outlier."""


@dataclass(frozen=True)
class HalfSampleFit:
    """What one half of a split selected and flagged. Rows are numbered as in the whole sample."""

    cols: Indices
    """The selected columns, with those that a selected curve or product is made of."""
    outlier_rows: Indices
    """The rows of this half whose standardised residuals are beyond the plan's `outlier_cutoff`."""
    shared_rows: Indices
    """The rows that have cases in the other half too."""
    failure: str | None = None
    """The error's message, if the half could not be fitted."""


class _Selection(NamedTuple):
    """The columns that a half selects, and the standardised residual of each row that is in the half."""

    cols: Indices
    residuals: Floats


def max_terms_per_half(sample: Sample) -> int:
    """The most blocks that a half may select: a quarter of the cases that its unpenalised columns leave."""
    return (sample.n_effective // 2 - len(sample.unpenalised_cols)) // ROWS_PER_TERM


def fit_halves(plan: StabilityPlan, split_number: int) -> list[HalfSampleFit]:
    """The fits of both halves of one random split, which depends on the seed and on `split_number` alone."""
    options = replace(plan.options, lam=None)
    if "select" in METHOD_RULES[options.method].takes:
        options = replace(options, select="cv")  # no criterion may end the path before it has terms enough
    rng = np.random.default_rng([options.seed, split_number])
    halves = []
    for frequencies in split_sample(plan.sample, 2, rng):
        shared_rows = np.flatnonzero((frequencies > 0) & (frequencies < plan.sample.cases.frequencies))
        try:
            selection = _select_in_half(plan, options, frequencies)
        except InputError as error:
            halves.append(
                HalfSampleFit(cols=NO_INDICES, outlier_rows=NO_INDICES, shared_rows=shared_rows, failure=str(error))
            )
            continue
        cols = np.append(selection.cols, plan.sample.structure.missing_parents(selection.cols))
        outlier_rows = np.flatnonzero(frequencies)[np.abs(selection.residuals) > plan.outlier_cutoff]
        halves.append(HalfSampleFit(cols, outlier_rows, shared_rows))
    return halves


def _select_in_half(plan: StabilityPlan, options: FitOptions, frequencies: Floats) -> _Selection:
    """One half's best blocks, by whichever of the three ways below the plan calls for."""
    if plan.start is None:
        return _select_along_path(make_method(plan.sample.subset(frequencies), options), plan.n_selected_per_half)
    if isinstance(plan.start, MultinomialStart):
        return _select_for_several_labels(plan, plan.start, frequencies)
    return _select_by_search(plan, frequencies)


def _select_for_several_labels(plan: StabilityPlan, start: MultinomialStart, frequencies: Floats) -> _Selection:
    """A half's best blocks for a multinomial response.

    Each label proposes its best blocks against the rest. The weakest in the joint fit then leave, one at a time.
    That fit has only the whole sample's inliers, and no row whose outlying x gives a label a probability of 0 or 1.
    """
    sample = plan.sample
    n_per_label = math.ceil(plan.n_selected_per_half / len(start.one_vs_rest_starts)) + 1
    proposals = []
    for label_start in start.one_vs_rest_starts.values():
        label_sample = label_start.mixture.sample
        label_plan = replace(plan, sample=label_sample, start=label_start, n_selected_per_half=n_per_label)
        proposals.append(_select_by_search(label_plan, frequencies).cols)
    proposed_cols = np.unique(np.concatenate(proposals))

    weights = start.inlier_weights * frequencies / sample.cases.frequencies * ~start.is_saturated
    mixture = MultinomialMixture(start.mixture.sample, None, weights)
    fit = mixture.initial_fit(drop_reference_levels(sample, proposed_cols))
    while sample.groups.count_blocks(fit.cols) > plan.n_selected_per_half:
        blocks_weakest_first, _ = mixture.blocks_weakest_first(fit)
        fit = mixture.refit_on_columns(fit, np.setdiff1d(fit.cols, blocks_weakest_first[0]))
    return _Selection(fit.cols, fit.distribution.residuals(fit.eta)[frequencies > 0])


def _select_by_search(plan: StabilityPlan, frequencies: Floats) -> _Selection:
    """A half's best blocks by the stepwise search of `--select auto`.

    The half begins with no columns, on the rows that the whole sample showed to be inliers. After a move or two it
    judges its rows afresh, and then adds or drops blocks until it has as many as the plan asks for.
    """
    start = plan.start
    assert start is not None
    rows = np.flatnonzero(frequencies)
    fitted_family = start.fit.family
    # A dispersion costs more to fit than the columns do, and hardly changes their order.
    is_nuisance_fixed = fitted_family.loss_class.is_row_separable and not fitted_family.distribution.is_continuous
    initial_family = fitted_family if is_nuisance_fixed else plan.sample.family
    screening = ScreeningSubset(start.mixture.sample.screening, frequencies)
    half = Sample(screening, initial_family.subset_rows(rows), plan.sample.structure)
    weights = (start.mixture.sample_weights * frequencies / plan.sample.cases.frequencies)[rows]
    inlier_probability = (start.inlier_weights[rows] > 0).astype(float)

    inliers_only = OutlierMixture(half, None, weights * inlier_probability, is_nuisance_fixed)
    n_moves = MAX_SEARCH_MOVES if half.distribution.is_continuous else 1
    inlier_fit = stepwise_search(inliers_only, inliers_only.initial_fit(NO_INDICES), None, n_moves)

    if is_nuisance_fixed:
        family = inlier_fit.family
    else:
        family = fitted_family.subset_rows(rows).with_case_counts(half.cases.independent_weights)
        family = family.with_nuisance_step(inlier_fit.eta, inliers_only.sample_weights, len(inlier_fit.beta))
    is_x_outlier = start.mixture.is_x_outlier[rows] if start.mixture.is_robust else None
    mixture = OutlierMixture(half, is_x_outlier, weights, is_nuisance_fixed)
    fit = mixture.run_em(replace(inlier_fit, family=family, inlier_probability=inlier_probability))

    problem = mixture.working_problem(fit)
    pool = screen_candidates(half, problem, fit.cols)
    residuals = fit.distribution.residuals(fit.eta)
    if half.cases.has_design_effects:
        cols = strongest_blocks(half, problem, pool, plan.n_selected_per_half)
    else:
        cols = make_subset_search(half, pool, problem).resize_subset(fit.cols, plan.n_selected_per_half)
    return _Selection(cols, residuals)


def _select_along_path(method: FitMethod, max_blocks: int) -> _Selection:
    """The last fit of a half's own path that has at most `max_blocks`, or its first fit if none has so few.

    The residuals are those of the robust start if the method has one, and otherwise those of that fit.
    """
    sample = method.sample
    residuals = None
    if isinstance(method, DpdEstimator):
        residuals = method.loss.distribution.residuals(method.start.fit.eta)

    def penalised_cols(fit: PathFit) -> Indices:
        """The fit's columns, without those that every fit has."""
        return np.setdiff1d(fit.coefficients.cols, sample.unpenalised_cols)

    def is_too_large(fit: PathFit) -> bool:
        """Whether the fit selects more than `max_blocks`."""
        return sample.groups.count_blocks(penalised_cols(fit)) > max_blocks

    path = method.fit_path(lambda fits: is_too_large(fits[-1]))
    chosen = next((fit for fit in reversed(path) if not is_too_large(fit)), path[0])
    if residuals is None:
        residuals = chosen.distribution.residuals(sample.linear_predictor(chosen.coefficients))
    return _Selection(penalised_cols(chosen), residuals)
