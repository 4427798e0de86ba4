"""What the reports say of a model's accuracy on held-out rows."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from dpdncv_cli.analysis.evaluation import Evaluation
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.phrases import count, number, rounded
from dpdncv_cli.report.blocks import Row, Table, page_table, summary_table
from dpdncv_cli.report.text import figure_cell
from dpdncv_cli.report.topics.model import MAX_EXPONENT
from dpdncv_cli.responses.scores import INTERVAL_LEVEL

# An error must be under this share of the baseline's to count as smaller.
MAX_SHARE_OF_BASELINE = 0.98
# Outliers are taken to make most of an error that is more than this many times that of the other rows.
OUTLIER_INFLATION = 2.0


# How the rows were held out


def count_scored_rows(result: Evaluation) -> str:
    """The number of rows that were scored, with its noun."""
    return count(len(result.repeats[0].row_indices), "row")


def _repeats_clause(result: Evaluation) -> str:
    """The clause on how often the folds were drawn, or "" if they were drawn once."""
    n_repeats = len(result.repeats)
    return f", drawn {n_repeats:,} times" if n_repeats > 1 else ""


def validation_line(result: Evaluation) -> str:
    """How the rows were held out, for the heading of a summary or a plot."""
    if result.study is None:
        return f"The saved model, scored on {count_scored_rows(result)}"
    folds = f"{result.n_folds:,} folds{_repeats_clause(result)}"
    row_structure = result.study.design.row_structure
    if row_structure.time:
        folds += " that look forward"
    elif row_structure.cluster:
        folds += " of whole clusters"
    return f"{folds}, with the whole fit redone in each"


def validation_lead(result: Evaluation) -> str:
    """How the rows were held out, for the start of a page's section on accuracy."""
    if result.study is None:
        return "The saved model predicted each row. These figures flatter it if it was fitted to the same rows."
    if result.study.design.row_structure.time:
        return (
            f"The later rows were split into {result.n_folds:,} runs, and each was predicted from the rows before it."
        )
    return f"The rows were split into {result.n_folds:,} parts, and each was predicted by a fresh fit to the rest."


def validation_method(result: Evaluation) -> str:
    """How the rows were held out, for a page's methods."""
    if result.study is None:
        return "The saved model was scored on these rows as it stood."
    design = result.study.design
    if design.row_structure.time:
        dependence_clause = ", which was predicted from earlier rows alone"
    elif design.cases.error_dependence:
        _, group_noun = design.cases.split_count_and_noun
        dependence_clause = f", and the rows of a {group_noun} stayed together"
    else:
        dependence_clause = ""
    return (
        f"Accuracy was estimated by {result.n_folds:,}-fold cross-validation{_repeats_clause(result)}. "
        f"Any imputation and every choice of the fit were redone in each fold{dependence_clause}."
    )


# The metrics


def metric_values(table: ResultTable, column: str = "value") -> dict[str, float]:
    """One column of a table of metrics, by the metrics' names."""
    return dict(zip(table["metric"], table[column], strict=True))


def brier_time_notes(result: Evaluation) -> list[str]:
    """The sentence on the time at which risks are scored, or no sentence if there is no such time."""
    if result.horizon is None:
        return []
    time = rounded(result.horizon, 4)
    if result.is_horizon_given:
        when = f"time {time}"
    elif math.isinf(result.models[0].details.fitted_response.end_of_follow_up):
        when = f"the median observed time, {time}"
    elif result.study is None:
        when = f"the median observed time of the fitted rows, {time}"
    else:
        when = f"the median observed time of each fit's rows, about {time}"
    return [f"The Brier score and the calibration are at {when}."]


def summary_metric_table(result: Evaluation) -> Table:
    """A summary's table of the metrics, each with its standard error and the baseline's value."""
    table = result.table
    rows: list[Row] = []
    for i, metric in enumerate(result.metrics):
        figures = [number(table["value"][i]), number(table["std_error"][i], 2), number(table["baseline"][i])]
        rows.append([table["metric"][i], *figures, metric.description])
    header = ["metric", "value", "std error", "baseline", ""]
    return summary_table(header, rows, left_columns=(0, 4), note="The baseline is a model with no columns.")


def page_metric_table(result: Evaluation) -> Table:
    """A page's table of the metrics that have a value. If outliers make most of the error, it has them without too."""
    table = result.table
    inlier_table = _inlier_table_if_outliers_dominate(result)
    rows: list[Row] = []
    for i, metric in enumerate(result.metrics):
        if np.isnan(table["value"][i]):
            continue
        figures = [
            figure_cell(inlier_table["value"][i] if inlier_table else None),
            figure_cell(table["value"][i]),
            figure_cell(table["std_error"][i], 2),
            figure_cell(table["baseline"][i]),
        ]
        rows.append([metric.title, *figures, metric.description])
    value_heading = "All rows" if inlier_table else "This model"
    header = ["Measure", "Sound rows", value_heading, "Standard error", "No columns", "Meaning"]
    return page_table(header, rows, " ".join(brier_time_notes(result)))


# What they come to


def accuracy_verdict(result: Evaluation) -> list[str]:
    """A sentence or two on how the model compares with the baseline, which is a model with no columns."""
    without_outliers = verdict_without_outliers(result)
    if without_outliers:
        return without_outliers

    values = metric_values(result.table)
    baselines = metric_values(result.table, "baseline")
    comparison = result.models[0].details.wording.compare_with_null(values, baselines)
    error = values[comparison.metric]
    baseline_error = baselines[comparison.metric]
    if not math.isfinite(error):
        return ["Some predictions are not finite, so the error is not known."]
    if comparison.metric == "concordance":  # of which more is better
        error = 1 - error
        baseline_error = 1 - baseline_error

    where = "On these rows" if result.study is None else "On held-out rows"
    if error < MAX_SHARE_OF_BASELINE * baseline_error:
        first_sentence, *other_sentences = comparison.sentences
        return [f"{where} {first_sentence}", *other_sentences]
    how_much = "no" if error >= baseline_error else "hardly"
    return [f"{where} the model predicts {how_much} better than one with no columns."]


def calibration_finding(result: Evaluation) -> str:
    """The sentence on the calibration slope and on observed over expected, with intervals, or "" if there is none."""
    values = metric_values(result.table)
    std_errors = metric_values(result.table, "std_error")
    z = float(ndtri((1 + INTERVAL_LEVEL) / 2))
    clauses = []
    slope = values.get("calibration_slope", math.nan)
    if math.isfinite(slope):
        margin = z * std_errors["calibration_slope"]
        clauses.append(f"the calibration slope is {slope:.2f} ({slope - margin:.2f} to {slope + margin:.2f})")
    ratio = values.get("observed_over_expected", math.nan)
    if 0 < ratio < math.inf:
        factor = math.exp(min(z * std_errors["observed_over_expected"] / ratio, MAX_EXPONENT))
        clauses.append(f"observed over expected is {ratio:.2f} ({ratio / factor:.2f} to {ratio * factor:.2f})")
    if not clauses:
        return ""
    when = "" if result.horizon is None else f" at time {rounded(result.horizon, 4)}"
    return f"With 95% intervals{when}, {' and '.join(clauses)}."


def verdict_without_outliers(result: Evaluation) -> list[str]:
    """The verdict on the other rows if outliers make most of the error, and otherwise no sentence."""
    inlier_table = _inlier_table_if_outliers_dominate(result)
    if inlier_table is None:
        return []
    details = result.models[0].details
    comparison = details.wording.compare_with_null(metric_values(inlier_table), metric_values(inlier_table, "baseline"))
    n_outliers = int(result.is_outlier.sum())
    predicate = "is an outlier" if n_outliers == 1 else "are outliers"
    verdict = (
        f"{count(n_outliers, 'row')} of those scored {predicate}, which no model predicts. "
        f"On the others, {comparison.sentences[0]}"
    )

    advice = "Expect that of sound new rows, and far worse of bad ones."
    repairs_cells = details.cell_repair_step is not None and details.cell_repair_step.repairs
    if not repairs_cells:
        advice += " If those have typos in the predictors, --cells repair helps."
    return [verdict, advice]


def _inlier_table_if_outliers_dominate(result: Evaluation) -> ResultTable | None:
    """The metrics on the rows that are no outliers, if outliers make most of the first metric, and otherwise None."""
    inlier_table = result.inlier_table
    if inlier_table is not None and result.table["value"][0] > OUTLIER_INFLATION * inlier_table["value"][0]:
        return inlier_table
    return None
