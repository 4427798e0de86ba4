"""The command `evaluate`: predict rows that a fit has not seen, by cross-validation or with a saved model.

`evaluation.py` turns those predictions into metrics.
"""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.analysis.evaluation import Evaluation, Repeat, short_coverage_warnings
from dpdncv_cli.analysis.horizon import check_horizon, parse_horizon, with_horizon
from dpdncv_cli.analysis.scoring import concat_forecasts, fit_and_predict_fold, predict_design_rows, predict_for_scoring
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.cases import CaseWeights
from dpdncv_cli.core.tuning.folds import make_folds
from dpdncv_cli.design import Design, ResponseList, load_table
from dpdncv_cli.design.auxiliary import source_column
from dpdncv_cli.design.replicates import sample_codes
from dpdncv_cli.design.row_structure import read_row_structure
from dpdncv_cli.design.row_weights import RowWeights
from dpdncv_cli.errors import DpdncvError, InputError
from dpdncv_cli.model.checks.cells import heavy_repair_warnings
from dpdncv_cli.model.checks.dependence import autocorrelation_warnings
from dpdncv_cli.model.checks.missing_codes import find_missing_codes, missing_code_warnings
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.influence import no_usable_row_error
from dpdncv_cli.model.making.prepare import make_response_sample
from dpdncv_cli.model.prediction import Predictions
from dpdncv_cli.options import FitOptions, Options, check_y_or_model, is_given
from dpdncv_cli.options.checks import check_count, check_number, flag
from dpdncv_cli.phrases import count, quote
from dpdncv_cli.responses.observed import COMPETING_ETA, Observed
from dpdncv_cli.responses.registry import reader_for
from dpdncv_cli.responses.scores import HORIZON, Forecast
from dpdncv_cli.tasks.numerics import numerics
from dpdncv_cli.tasks.runner import Runner

# The most rounds of cross-validation that --repeats takes.
MAX_REPEATS = 1000
# These options say how rows count, which a saved model cannot know of new ones.
ROW_COUNTING_OPTIONS = ("frequencies", "weights", "replicates", "cluster", "strata")


def check_request(data: Any, y: Any, model: Any, given: dict[str, Any]) -> None:
    """Raise `InputError` unless there is either a response or a saved model, with `given` options that suit it.

    A saved model is scored as it stands, so it takes no option of fitting or of folds.
    """
    other_options = {name: value for name, value in given.items() if name not in ROW_COUNTING_OPTIONS}
    check_y_or_model(y, model, other_options)
    if model is None:
        return
    for name in ROW_COUNTING_OPTIONS:
        if given.get(name) is not None:
            _refuse_pipe(data, flag(name))
    if given.get("cutoff") is not None:
        raise InputError("--cutoff marks the outliers of a fit, and evaluate scores every row. Leave it out.")


def _refuse_pipe(data: Any, reader: str) -> None:
    """Raise `InputError` if the data is a pipe, which `reader` would have to read a second time."""
    if isinstance(data, str | os.PathLike) and (data == "-" or Path(data).is_fifo()):
        raise InputError(f"With --model, {reader} reads the data a second time. Give a file, and not a pipe.")


# Cross-validation


class _FoldResult(NamedTuple):
    """The fit without one fold, and its predictions for that fold."""

    model: ModelData
    forecast: Forecast
    replaced_counts: Counter[str]
    """For each column, how many of the fold's cells the model replaced as outlying."""


def evaluate(
    data: Any, y: Any, options: Options, repeats: int = 1, scheduler: str | None = None, at: Any = None
) -> Evaluation:
    """Read the data, and cross-validate the fit of `y` on `repeats` different splits into folds."""
    check_count("repeats", repeats, 1)
    check_number("repeats", repeats, 1, MAX_REPEATS)
    if repeats > 1:
        options = options.with_feature("--repeats")
    horizon = parse_horizon(at)
    study = replace(Study.read(data, y, options), horizon=horizon)
    check_horizon(horizon, study.design.kind, study.design.observed)
    return cross_validate(study, repeats, scheduler)


def cross_validate(study: Study, n_repeats: int = 1, scheduler: str | None = None) -> Evaluation:
    """Redo the whole fit without each fold, its encoding, selection and tuning included, and predict that fold.

    A fold is an array (n,) of how many of each row's cases it holds out. Raises `InputError` if any fold's fit fails.
    """
    design = study.design
    options = study.options.fit
    rng = np.random.default_rng(options.seed)
    with numerics():
        sample = make_response_sample(design, FitOptions())
        _require_each_class_in_each_fold(design, sample.cases, options.folds)
        splits = [make_folds(sample, options.folds, rng) for _ in range(n_repeats)]
    results = _fit_folds(study, splits, scheduler)

    forecasts = iter(result.forecast for result in results)
    repeats = []
    for folds in splits:
        fold_forecasts = [next(forecasts) for _ in folds]
        repeats.append(_assemble_repeat(study, folds, fold_forecasts))
    models = [result.model for result in results]

    # Each repeat holds out the same rows, so the first is enough for the warnings about their cells and their order.
    first_repeat_results = results[: len(splits[0])]
    warnings = [
        *_cell_warnings(design, repeats[0], first_repeat_results),
        *_residual_order_warnings(design, repeats[0]),
        *_fold_fit_warnings(repeats, models),
    ]
    labels = (design.row_numbers, design.id_name, design.ids)
    evaluation = Evaluation(
        repeats, models, study, labels, design.notes, design.merge_warnings(warnings), study.horizon is not None
    )
    evaluation.warnings.extend(short_coverage_warnings(evaluation))
    return evaluation


def _require_each_class_in_each_fold(design: Design, cases: CaseWeights, n_folds: int) -> None:
    """Raise `InputError` if a label, or the uncensored rows, have fewer independent cases or clusters than folds.

    Folds over time are runs of periods, which are not stratified, so they are not checked.
    """
    if design.row_structure.time:
        return
    for name, is_in_class in design.reader.class_masks(design.observed).items():
        if cases.error_dependence:
            n_units = len(np.unique(cases.error_dependence.independent_set_ids[is_in_class]))
        else:
            n_units = is_in_class @ design.frequencies
        if n_units < n_folds:
            _, noun = cases.split_count_and_noun
            which = f"of each label, and {quote(name)}" if design.kind.levels else "that are not censored, and the data"
            advice = "Lower --folds." if n_units >= 2 else "That is too few to hold any out."
            raise InputError(f"{n_folds} folds need as many {noun}s {which} has {n_units:g}. {advice}")


def _fit_folds(study: Study, splits: list[list[Floats]], scheduler: str | None) -> list[_FoldResult]:
    """The result of each fold of one split after another. Raises `InputError` if any of the fits fails."""
    tasks = []
    for folds in splits:
        for fold in folds:
            rows = np.flatnonzero(fold)
            tasks.append((rows, fold[rows]))
    runner = Runner(study.options.fit.jobs, scheduler, "Fitting without each fold")
    results = runner(_try_fold, study, tasks)
    failures = [result for result in results if isinstance(result, str)]
    if failures:
        raise InputError(
            f"The fit failed in {len(failures)} of {len(results)} folds; more --folds leave it more rows. {failures[0]}"
        )
    return results


def _try_fold(study: Study, task: tuple[Indices, Floats]) -> _FoldResult | str:
    """Fit without a fold and predict it, or return why that failed. The task is the fold's rows and frequencies."""
    rows, frequencies = task
    serial_options = replace(study.options.fit, jobs=1)  # the folds run in parallel, so each one's own fit does not
    try:
        model, forecast = fit_and_predict_fold(study, serial_options, rows, frequencies)
    except DpdncvError as error:
        return str(error)
    replaced_counts = Counter[str]()
    repair_step = model.details.cell_repair_step
    if repair_step is not None and repair_step.repairs:
        replaced_counts = _replaced_cell_counts(predict_design_rows(study, model, rows).predictions)
    return _FoldResult(model, forecast, replaced_counts)


def _replaced_cell_counts(predictions: Predictions) -> Counter[str]:
    """For each of the model's columns, how many cells it replaced in the rows that have been predicted."""
    columns = [feature.column for feature in predictions.model.details.features]
    counts = predictions.stream.repairer.replaced_counts.tolist()
    return Counter(dict(zip(columns, counts, strict=True)))


def _assemble_repeat(study: Study, folds: list[Floats], forecasts: list[Forecast]) -> Repeat:
    """Join the forecasts of one split's folds, and add those of a model with no columns on the same training rows."""
    design = study.design
    observed = with_horizon(design.observed, study.horizon)
    cases = design.cases
    null_forecasts = []
    for fold in folds:
        training = observed.with_frequencies(cases.training_frequencies(fold))
        held_out = observed.with_frequencies(fold)
        null_forecasts.append(design.scorer.null_forecast(training, held_out, observed))
    rows_by_fold = [np.flatnonzero(fold) for fold in folds]
    fold_sizes = [len(rows) for rows in rows_by_fold]
    held_out_rows = observed.held_out_rows(folds)
    return Repeat(
        row_indices=np.concatenate(rows_by_fold),
        fold_numbers=np.repeat(np.arange(1, len(folds) + 1), fold_sizes),
        observed=held_out_rows,
        forecast=design.scorer.given_other_rows(held_out_rows, concat_forecasts(forecasts)),
        null_forecast=design.scorer.given_other_rows(held_out_rows, concat_forecasts(null_forecasts)),
    )


def _cell_warnings(design: Design, repeat: Repeat, results: list[_FoldResult]) -> list[str]:
    """Warnings, from one repeat's folds, of likely codes for missing values and of columns with many replaced cells.

    A column's code is not mentioned if the folds replaced at least as many of its cells as hold that code.
    """
    replaced_counts = Counter[str]()
    for result in results:
        replaced_counts += result.replaced_counts
    unrepaired_codes = {}
    for name, codes in find_missing_codes(design).items():
        if replaced_counts[name] < codes.n_rows:
            unrepaired_codes[name] = codes
    return [
        *missing_code_warnings(unrepaired_codes),
        *heavy_repair_warnings(replaced_counts, len(repeat.row_indices), "held-out rows"),
    ]


def _residual_order_warnings(design: Design, repeat: Repeat) -> list[str]:
    """The warning, if any, that the held-out residuals are autocorrelated in the order of the table's rows."""
    if not design.kind.has_meaningful_total:
        return []
    with numerics():
        residuals = repeat.observed.y_per_trial - repeat.forecast["prediction"]
        residuals_by_row = 1.0 * np.bincount(repeat.row_indices, residuals, len(design.y))
        return list(autocorrelation_warnings(design, residuals_by_row, held_out=True))


def _fold_fit_warnings(repeats: list[Repeat], models: list[ModelData]) -> list[str]:
    """Warnings of fits that did not converge, and of predictions that are not finite.

    The fits' own warnings would count other rows than the table's, so only what bears on the metrics is passed on.
    """
    warnings = []
    n_unconverged = sum(not model.converged for model in models)
    if n_unconverged:
        warnings.append(f"The fit did not converge in {n_unconverged} of {len(models)} folds. Raise --max-iter.")
    n_not_finite = max(np.count_nonzero(~np.isfinite(repeat.forecast["prediction"])) for repeat in repeats)
    if n_not_finite:
        warnings.append(f"The prediction is not finite in {count(int(n_not_finite), 'row')}, which --rows-out shows.")
    return warnings


# A saved model


def score_model(data: Any, model: ModelData, options: Options, at: Any = None) -> Evaluation:
    """Score a saved model on rows that hold its response. The baseline is fitted to those same rows.

    Rows with no response or no prediction are left out with a warning, and rows that count for 0 without one.
    """
    options = _with_sets_of_model(options, model, data)
    horizon = parse_horizon(at)
    inputs = predict_for_scoring(data, model, options.read, options.columns.id, options.columns.cells, horizon)
    competing_eta = inputs.observed.auxiliary_or(COMPETING_ETA, 0.0)
    is_usable = ~np.isnan(inputs.observed.y_per_trial + inputs.forecast["prediction"] + competing_eta)
    if not is_usable.any():
        raise no_usable_row_error(model)
    usable_rows = np.flatnonzero(is_usable)
    observed, is_counted = _with_row_counting(inputs.observed.take(usable_rows), data, model, options, usable_rows)
    scored_rows = usable_rows[is_counted]
    forecast = {name: values[scored_rows] for name, values in inputs.forecast.items()}

    check_horizon(horizon, model.details.kind, observed)
    _check_model_reaches(horizon, model)
    # The baseline must forecast its risk at the same time as the model.
    observed = with_horizon(observed, forecast.get(HORIZON, horizon))
    scorer = model.details.scorer
    with numerics():
        forecast = scorer.given_other_rows(observed, forecast)
        null_forecast = scorer.given_other_rows(observed, scorer.null_forecast(observed, observed, observed))
        forecast["outlier"] = model.details.fitted_response.residuals(observed, forecast["eta"])["outlier"]
    fold_numbers = np.ones(len(scored_rows), dtype=int)
    repeat = Repeat(scored_rows, fold_numbers, observed, forecast, null_forecast)

    predictions = inputs.predictions
    n_rows = len(is_usable)
    warnings = [*heavy_repair_warnings(_replaced_cell_counts(predictions), n_rows), *predictions.warnings]
    n_unusable = n_rows - len(usable_rows)
    if n_unusable:
        warnings.append(f"Left out {count(n_unusable, 'row')} of {n_rows:,} with no usable response or prediction.")
    evaluation = Evaluation(
        [repeat], [model], None, inputs.row_labels, predictions.stream.notes, warnings, horizon is not None
    )
    evaluation.warnings.extend(short_coverage_warnings(evaluation))
    return evaluation


def _check_model_reaches(horizon: float | None, model: ModelData) -> None:
    """Raise `InputError` if the time of --at is after all the follow-up that a saved model was fitted to."""
    end = model.details.fitted_response.end_of_follow_up
    if horizon is not None and horizon > end:
        raise InputError(
            f"--at {horizon:g} is after the model's follow-up, which ends at {end:g}. Give an earlier one."
        )


def _with_sets_of_model(options: Options, model: ModelData, data: Any) -> Options:
    """The options with the model's columns of matched sets, unless --strata names others. No other model takes it."""
    matching_columns = model.details.kind.matching_columns
    if not is_given(options.columns.absorb):
        if matching_columns:
            _refuse_pipe(data, "a model of matched sets")
        return replace(options, columns=replace(options.columns, absorb=matching_columns))
    if not matching_columns:
        raise InputError("--strata is an option of fitting, so it does not apply with --model.")
    return options


def _with_row_counting(
    observed: Observed, data: Any, model: ModelData, options: Options, rows: Indices
) -> tuple[Observed, Mask]:
    """The `observed` responses of some `rows` with their frequencies, weights, sets and clusters; and which count.

    No model holds those columns, so the data is read a second time if an option names any. --cluster takes precedence
    over --replicates.
    """
    all_rows = np.ones(len(rows), dtype=bool)
    columns = options.columns
    if not any(
        map(is_given, (columns.frequencies, columns.weights, columns.replicates, columns.cluster, columns.absorb))
    ):
        return observed, all_rows
    without_predictors = replace(options.columns, drop=("*",))
    table, roles = load_table(data, options.read, without_predictors, ResponseList(()))

    if roles.absorbed:
        strata = read_row_structure(table, roles, rows, date_columns=[]).strata
        _, observed = reader_for(model.details.kind).with_strata(observed, strata)
        observed = replace(observed, cluster_codes=observed.matched_sets)
    cluster_source = roles.dependence_columns["cluster"]
    if cluster_source is None:
        cluster_source = roles.replicates
    if cluster_source is not None:
        column = source_column(table, cluster_source, rows, "replicates")
        observed = replace(observed, cluster_codes=sample_codes(column.table, column.position, rows))
    row_weights = RowWeights.read(table, roles, rows, has_response=all_rows)
    is_counted = row_weights.frequencies > 0
    return row_weights.apply_to(observed, is_counted), is_counted
