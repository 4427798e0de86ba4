"""The command `effect`: the effect of each exposure on the response, adjusted for selected controls.

The controls come from the other columns by double selection (Belloni, Chernozhukov and Hansen, 2014). Each exposure has
two estimands: `robust`, which downweights outliers, and `average`, which is fitted at α = 0 and downweights no row.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.analysis.effect_table import EffectAnalysis
from dpdncv_cli.analysis.fit import prepare_design
from dpdncv_cli.analysis.horizon import check_horizon, parse_horizon
from dpdncv_cli.analysis.passes import Trial, fit_in_passes
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.analysis.subgroups import split_into_subgroups, subgroup_design
from dpdncv_cli.core.arrays import Indices
from dpdncv_cli.core.basis.screening import ScreeningData
from dpdncv_cli.core.effect import DoubleSelection, double_selection_starts
from dpdncv_cli.core.working_set import ColumnRanking
from dpdncv_cli.data.budget import fit_bytes
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.checks.diagnosis import diagnose_exposure_fit
from dpdncv_cli.model.checks.exposures import exposure_warnings
from dpdncv_cli.model.checks.missing_codes import find_missing_codes, missing_code_warnings
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.differences import estimate_differences, has_differences, why_no_difference
from dpdncv_cli.model.exposure import (
    EstimandResult,
    Exposure,
    fit_adjusted,
    moves_by_cluster,
    summarise_exposure,
    terms_of_column,
)
from dpdncv_cli.model.making.explaining import build_explanatory_model
from dpdncv_cli.model.making.multinomial import assemble_multinomial_fit
from dpdncv_cli.model.making.prepare import make_sample, make_screen
from dpdncv_cli.options import FitOptions, Options, as_names
from dpdncv_cli.phrases import count, examples, quote
from dpdncv_cli.responses.registry import gaussian_family
from dpdncv_cli.tasks.numerics import numerics
from dpdncv_cli.tasks.runner import Runner

# Each term of an exposure adds as much to a pass as three fits do. For more than this many, all terms are held.
MAX_EXPOSURES_IN_PASSES = 20


class EstimandSetup(NamedTuple):
    """What the fits of all exposures share under one estimand."""

    design: Design
    options: FitOptions
    screen: ScreeningData


class EstimandSetups(NamedTuple):
    """The setups of the two estimands."""

    robust: EstimandSetup
    average: EstimandSetup
    horizon: float | None = None
    """The time at which risks are compared."""
    is_subgroup: bool = False


class _ExposureResult(NamedTuple):
    """The estimates of one exposure."""

    exposure: Exposure
    model: ModelData | None
    """Its robust fit with the warnings about it, if that was asked for."""


class _Estimates(NamedTuple):
    """The estimates of all exposures in some rows."""

    design: Design
    exposures: list[Exposure]
    model: ModelData
    warnings: list[str]


def effect(
    data: Any, y: Any, of: Any, options: Options, scheduler: str | None = None, by: str | None = None, at: Any = None
) -> EffectAnalysis:
    """Estimate the effect of each column that `of` names, one at a time, with the others as candidate controls.

    With `by`, that is done within each of its levels. `at` is the time of a difference in risk.
    """
    horizon = parse_horizon(at)
    study = Study.read(data, y, options.with_feature("effect"), as_names(of), by)
    study = replace(study, horizon=horizon)
    check_horizon(horizon, study.design.kind, study.design.observed)
    if study.roles.by is not None:
        return _effects_in_subgroups(study, scheduler)
    estimates = _estimate_effects(study, study.design, _exposure_columns(study), scheduler)
    return EffectAnalysis(study, *estimates, horizon=horizon)


def _effects_in_subgroups(study: Study, scheduler: str | None) -> EffectAnalysis:
    """`effect` within each level of --by. A level in which that fails is left out with a warning, unless all are."""
    by, masks, warnings = split_into_subgroups(study)
    columns = _exposure_columns(study)
    by_level: dict[str, _Estimates] = {}
    sizes = {}
    failures = []
    for level, is_in_level in masks.items():
        subgroup = quote(f"{by}={level}")
        try:
            design = subgroup_design(study, is_in_level)
            estimates = _estimate_effects(study, design, columns, scheduler)
        except InputError as error:
            failures.append(f"Left out the subgroup {subgroup}: {error}")
            continue
        by_level[level] = estimates
        sizes[level] = round(design.frequencies.sum())
        warnings += [f"In {subgroup}: {text}" for text in estimates.warnings if text not in study.design.warnings]
    if not by_level:
        raise InputError(f"No subgroup has an effect. {failures[0]}")

    exposures = [
        replace(exposure, subgroup=level) for level, estimates in by_level.items() for exposure in estimates.exposures
    ]
    exposures.sort(key=lambda exposure: study.table.header.position[exposure.column])
    first = next(iter(by_level.values()))
    warnings = study.design.merge_warnings([*failures, *warnings])
    return EffectAnalysis(study, first.design, exposures, first.model, warnings, by, sizes, study.horizon)


def _estimate_effects(study: Study, whole: Design, columns: list[int], scheduler: str | None) -> _Estimates:
    """Estimate the effects of the table's `columns` in the study's design, or in that of a subgroup.

    An exposure whose fit fails gets a warning. If all fail, the first one's error is raised.
    """
    options = study.options
    held_design = whole
    if not whole.is_held:
        held_design = _working_set(whole, columns, options.fit, Runner(options.fit.jobs, scheduler))
    setups = _make_setups(held_design, columns, options.fit)
    setups = setups._replace(horizon=study.horizon, is_subgroup=whole is not study.design)
    design = setups.robust.design

    # The fits of all exposures have much the same faults, so only the first gets a model with warnings.
    tasks = [(column, column == columns[0]) for column in columns]
    runner = Runner(options.fit.jobs, scheduler, "Estimating each effect")
    results: dict[int, _ExposureResult] = {}
    failures: dict[int, str] = {}
    for column, outcome in zip(columns, runner(_try_exposure, setups, tasks), strict=True):
        if isinstance(outcome, str):
            failures[column] = outcome
        else:
            results[column] = outcome
    if not results:
        raise InputError(failures[columns[0]])

    first_estimated_column = next(iter(results))
    model = results[first_estimated_column].model
    if model is None:  # the exposure that was to give the model has failed
        with numerics():
            model = _estimate_exposure(setups, first_estimated_column, with_model=True).model
    assert model is not None

    exposures = [result.exposure for result in results.values()]
    # Demeaning hides a code for missing values, so such codes are looked for in the design as it was read.
    design_with_codes = held_design if design.is_demeaned else design
    code_warnings = missing_code_warnings(find_missing_codes(design_with_codes))
    fit_warnings = design.merge_warnings([*code_warnings, *model.warnings, *exposure_warnings(design, exposures)])
    warnings = _failure_warnings(study, failures) + fit_warnings
    return _Estimates(design, exposures, model, warnings)


def _exposure_columns(study: Study) -> list[int]:
    """The table's columns whose effects are to be estimated. Raises `InputError` if the request cannot be met.

    A column that gives no term is an error if --of names it outright, and is passed over if it only matches a glob.
    """
    roles = study.roles
    names = study.table.names
    columns_with_terms = set(study.design.encoded.source_columns.tolist())
    columns = []
    for column, is_named_outright in roles.exposures.items():
        if column in columns_with_terms:
            columns.append(column)
        elif is_named_outright:
            raise InputError(
                f"--of: {quote(names[column])} has no two different values in the usable rows, so it has no effect."
            )
    if not columns:
        raise InputError("--of names no column that varies, other than the response.")
    if len(columns) == 1 and columns[0] in roles.term_requests.explicitly_named:
        raise InputError(
            f"effect gives {quote(names[columns[0]])} one slope, so take it out of --curve and --cross. "
            "To see how its effect varies, use them in fit, with --keep."
        )
    has_factor = any(column in study.design.encoded.factors for column in columns)
    if has_factor and not study.options.fit.intercept:
        raise InputError("A level's effect is set against the reference level, which needs an intercept.")
    return columns


def _working_set(whole: Design, columns: list[int], options: FitOptions, runner: Runner) -> Design:
    """The exposures in `columns`, and the terms that come near to predicting either one of them or the response."""

    def try_working_set(design: Design) -> Trial[Design]:
        """Regress the response and each exposure on one working set."""
        prepared, _, screen = _make_setups(design, columns, options).robust
        sample = make_sample(prepared, options, screen)
        exposures = [terms_of_column(prepared, column) for column in columns]
        starts = double_selection_starts(sample, exposures, options, gaussian_family)
        selected = np.unique(np.concatenate([start.fit.cols for start in starts]))
        return Trial(design, prepared.row_numbers, selected, partial(ColumnRanking.beside, starts))

    exposure_terms = np.flatnonzero(np.isin(whole.encoded.source_columns, columns))
    if len(exposure_terms) > MAX_EXPOSURES_IN_PASSES:
        what = f"the effects of {len(exposure_terms):,} terms, beside all {len(whole.terms):,}"
        advice = f"In passes, --of takes up to {MAX_EXPOSURES_IN_PASSES} terms. Screen them with fit --signals-out."
        whole.budget.require(fit_bytes(*whole.X.shape), what, advice)
        return whole.hold(np.arange(len(whole.terms)))
    with numerics():
        return fit_in_passes(whole, options, try_working_set, runner, required=exposure_terms)


def _make_setups(design: Design, columns: list[int], options: FitOptions) -> EstimandSetups:
    """The setups of both estimands for the exposures in `columns`.

    They share a design, unless levels are absorbed: then each estimand demeans it under its own options.
    """
    # The exposures run in parallel, so each one's own fits do not.
    robust_options = replace(options, jobs=1)
    average_options = replace(options.without_robustness(), jobs=1)
    kept_terms = design.keep
    if design.needs_demeaning and len(columns) == 1:
        # The levels' intercepts are then estimated in a fit that holds the exposure.
        design = replace(design, keep=np.union1d(design.keep, terms_of_column(design, columns[0])))
    robust = _make_setup(design, kept_terms, robust_options)
    if design.needs_demeaning:
        average = _make_setup(design, kept_terms, average_options)
    else:
        average = robust._replace(options=average_options)
    return EstimandSetups(robust, average)


def _make_setup(design: Design, kept_terms: Indices, options: FitOptions) -> EstimandSetup:
    """Prepare and screen the design for one estimand. It keeps the `kept_terms` that absorbed levels do not exclude."""
    design = prepare_design(design, options)
    design = replace(design, keep=np.setdiff1d(kept_terms, design.excluded))
    with numerics():
        return EstimandSetup(design, options, make_screen(design, options))


def _try_exposure(setups: EstimandSetups, task: tuple[int, bool]) -> _ExposureResult | str:
    """Run `_estimate_exposure` as a task, and return the message of any `InputError` instead of raising it."""
    column, with_model = task
    try:
        return _estimate_exposure(setups, column, with_model)
    except InputError as error:
        return str(error)


def _estimate_exposure(setups: EstimandSetups, column: int, with_model: bool) -> _ExposureResult:
    """Estimate the robust and the average effect of one column of the table."""
    design, options, _ = setups.robust
    robust = fit_adjusted(column, *setups.robust)
    are_estimands_equal = options.alpha == 0 and options.errors == "normal"
    average = robust if are_estimands_equal else fit_adjusted(column, *setups.average)
    exposure = summarise_exposure(design, column, robust, average)
    estimands = {
        "robust": _completed(exposure.estimands["robust"], robust, column, setups.robust, setups),
        "average": _completed(exposure.estimands["average"], average, column, setups.average, setups),
    }
    exposure = replace(exposure, estimands=estimands)
    if not with_model:
        return _ExposureResult(exposure, None)

    design = design.subset_rows(robust.is_fitted_row)
    if design.kind.has_equation_per_label:
        model = assemble_multinomial_fit(robust.tuned, design, with_inference=True).model
    else:
        model = build_explanatory_model(robust.tuned, design, with_inference=False).model
    arms_overlap = exposure.comparability.poor_overlap is None
    findings = diagnose_exposure_fit(robust.tuned, design, model, column, arms_overlap)
    warnings = [design.requested.complete_advice(finding) for finding in findings]
    return _ExposureResult(exposure, replace(model, rows=None, warnings=warnings))


def _completed(
    result: EstimandResult, selection: DoubleSelection, column: int, setup: EstimandSetup, setups: EstimandSetups
) -> EstimandResult:
    """One estimand's `result` with its differences, if it has any, and with what a comparison of subgroups needs."""
    design = setup.design
    terms = terms_of_column(design, column)
    if setups.is_subgroup:
        result = replace(result, cluster_moves=moves_by_cluster(design, terms, selection))
    if not has_differences(design.kind) or why_no_difference(design.kind, setups.horizon):
        return result

    # The exposure may change the hazard of the competing endings too. Their fit leaves out the same rows.
    competing_fit = None
    competing_design = design.of_competing_endings()
    if competing_design is not None:
        competing_fit = fit_adjusted(column, competing_design, setup.options, setup.screen).tuned
        if competing_fit.eigenvalue_and_sandwich[1] is None:
            return result
    fitted_design = design.subset_rows(selection.is_fitted_row)
    differences = estimate_differences(fitted_design, terms, selection.tuned, competing_fit, setups.horizon)
    return result.with_differences(differences.values, differences.std_errors)


def _failure_warnings(study: Study, failures: dict[int, str]) -> list[str]:
    """The warning, if any, that names the exposures whose fits failed. `failures` has the message of each column."""
    if not failures:
        return []
    names = [study.table.names[column] for column in failures]
    first_message = next(iter(failures.values()))
    return [f"No effect for {count(len(names), 'column')} ({examples(names)}): {first_message}"]
