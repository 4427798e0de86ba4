"""The result of `evaluate`: held-out predictions, and the tables that are made from them.

The response's kind chooses the metrics, and `responses/` defines them. For each metric the table has three figures:

- `value` is the metric of all held-out predictions together, and not the mean of the folds' own metrics.
- `std_error` is √(N/(N - 1) Σ d²), where d is how far each of the N cases moves the metric: its influence function
  over N. If rows are dependent, N counts their clusters and d is summed within each.
- `baseline` is the same metric for a model with no columns.

With several repeats, the values, the variances and the baselines are each averaged over them.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.arrays import Indices, Mask
from dpdncv_cli.data.result_table import ResultTable, concat_tables, per_row_table
from dpdncv_cli.model.checks.residuals import MANY_OUTLIERS_SHARE
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.phrases import rounded
from dpdncv_cli.responses.calibration import RISK
from dpdncv_cli.responses.events import CENSORED
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.scores import HORIZON, Forecast, Metric, metric_variance
from dpdncv_cli.tasks.numerics import numerics

# The metrics are given again without the outliers only if those are at most this share of the rows.
MAX_OUTLIER_SHARE = 0.5
# The share of clean rows that the scored intervals should hold.
NOMINAL_COVERAGE = 0.95
# They clearly hold too few if that share is under this,
MIN_COVERAGE = 0.9
# and short by so many standard errors.
COVERAGE_STD_ERRORS = 2.0


@dataclass(frozen=True)
class Repeat:
    """One round of cross-validation, in which each held-out case is predicted once.

    Its arrays have the rows of one fold after another. A row whose cases fall in several folds comes once for each.
    """

    row_indices: Indices
    """The position of each row in the arrays of `Evaluation.row_labels`."""
    fold_numbers: Indices
    """The fold that holds each row out, counted from 1."""
    observed: Observed
    forecast: Forecast
    null_forecast: Forecast
    """The forecast of a model with no columns, which is the baseline."""

    def take(self, rows: Mask) -> Repeat:
        """The repeat with only some of its rows."""
        return Repeat(
            row_indices=self.row_indices[rows],
            fold_numbers=self.fold_numbers[rows],
            observed=self.observed.take(rows),
            forecast={name: values[rows] for name, values in self.forecast.items()},
            null_forecast={name: values[rows] for name, values in self.null_forecast.items()},
        )


@dataclass(frozen=True)
class Evaluation:
    """The held-out predictions of a cross-validation, or those of a saved model, which are one repeat of one fold."""

    repeats: list[Repeat]
    models: list[ModelData]
    """The fit without each fold of each repeat, or the saved model alone."""
    study: Study | None
    """The data that was cross-validated. None if a saved model was scored."""
    row_labels: tuple[Any, str | None, list[str] | None]
    """The rows' numbers, the name of the column of ids, and the ids. The last two are None without --id."""
    notes: list[str]
    warnings: list[str]
    is_horizon_given: bool = False
    """Whether --at set the time at which risks are scored."""

    @property
    def n_folds(self) -> int:
        """The number of folds in one repeat."""
        return len(self.models) // len(self.repeats)

    @cached_property
    def metrics(self) -> list[Metric]:
        """The metrics of this kind of response, with the `horizon` filled into any description that quotes it."""
        metrics = self.models[0].details.scorer.metrics(self.repeats[0].observed)
        if self.horizon is None:
            return metrics
        time = rounded(self.horizon, 4)
        return [metric._replace(description=metric.description.format(time=time)) for metric in metrics]

    @cached_property
    def horizon(self) -> float | None:
        """The time at which forecasts of survival are scored, or None if there are no such forecasts.

        Each fold's fit has its own time, and this is their median over the held-out rows.
        """
        if HORIZON not in self.repeats[0].forecast:
            return None
        horizons = np.concatenate([repeat.forecast[HORIZON] for repeat in self.repeats])
        return float(np.median(horizons))

    @cached_property
    def table(self) -> ResultTable:
        """The value, the standard error and the baseline of each metric, over all held-out rows."""
        return self._metric_table(self.repeats)

    @cached_property
    def is_outlier(self) -> Mask:
        """For each row of `row_labels`, whether most of the fits that had it flag it, or else the saved model does."""
        row_numbers, _, _ = self.row_labels
        n = len(row_numbers)
        if self.study is None:
            repeat = self.repeats[0]
            outlier_indices = repeat.row_indices[repeat.forecast["outlier"] > 0]
            return np.isin(np.arange(n), outlier_indices)
        flagged_row_numbers = np.concatenate([model.outlier_rows for model in self.models])
        n_flags = np.bincount(row_numbers.searchsorted(flagged_row_numbers), minlength=n)
        n_fits_with_row = len(self.models) - len(self.repeats)  # each repeat holds a row out of one fit
        return 2 * n_flags > n_fits_with_row

    @cached_property
    def inlier_table(self) -> ResultTable | None:
        """`table` without the outliers, whose errors could make up most of its figures.

        None if a row's error is bounded for this kind of response, or if no rows or most rows are outliers.
        """
        if not self.models[0].details.kind.needs_trimmed_error:
            return None
        if not self.is_outlier.any() or self.is_outlier.mean() > MAX_OUTLIER_SHARE:
            return None
        inlier_repeats = [repeat.take(~self.is_outlier[repeat.row_indices]) for repeat in self.repeats]
        return self._metric_table(inlier_repeats)

    def _metric_table(self, repeats: list[Repeat]) -> ResultTable:
        """One row for each metric, with its figures averaged over the repeats.

        Repeats steady the figures. They bring no new rows, so they do not shrink the standard errors.
        """
        scores = []  # (repeats, metrics, 3)
        with numerics():
            for repeat in repeats:
                scores.append([_score_repeat(metric, repeat) for metric in self.metrics])
        values, variances, baselines = np.mean(scores, axis=0).T
        names = [metric.name for metric in self.metrics]
        return {"metric": names, "value": values, "std_error": np.sqrt(variances), "baseline": baselines}

    def row_table(self) -> ResultTable:
        """Every held-out prediction, in the order of the input and one repeat after another."""
        levels = list(self.models[0].details.kind.levels)
        parts = [_repeat_columns(repeat, number, levels) for number, repeat in enumerate(self.repeats, start=1)]
        columns = concat_tables(parts)
        row_indices = columns.pop("row_index")
        if "chances" in self.repeats[0].forecast:  # the response and the prediction are the codes of levels
            for name in ("observed", "prediction"):
                columns[name] = [levels[int(code)] for code in columns[name]]
        if self.study is None:
            columns["fold"] = [None] * len(row_indices)
        if len(self.repeats) == 1:
            del columns["repeat"]
        if (columns["cases"] == 1).all():
            del columns["cases"]

        row_numbers, id_name, ids = self.row_labels
        if ids:
            ids = [ids[i] for i in row_indices]
        return per_row_table(row_numbers[row_indices], id_name, ids, columns)

    def selection_counts(self) -> list[tuple[str, int]]:
        """Each selected term with the number of fits that select it, the highest count first.

        A fit with the goal `predict` does not count as selecting any.
        """
        selecting_models = [model for model in self.models if model.goal == "explain"]
        terms = (term for model in selecting_models for term in model.coefficients)
        return Counter(terms).most_common()


class _Score(NamedTuple):
    """One metric in one repeat."""

    value: float
    variance: float
    """The variance of the value over the sampling of the scored rows."""
    baseline: float
    """The value for a model with no columns."""


def short_coverage_warnings(evaluation: Evaluation) -> list[str]:
    """A warning if the 95% intervals clearly hold too few of the rows. No interval is meant to hold a few outliers."""
    table = evaluation.table
    if "coverage" not in table["metric"]:
        return []
    position = list(table["metric"]).index("coverage")
    coverage = table["value"][position]
    if coverage < MIN_COVERAGE and evaluation.is_outlier.mean() <= MANY_OUTLIERS_SHARE:
        table = evaluation.inlier_table or table
    judged, std_error = table["value"][position], table["std_error"][position]
    if not judged < min(MIN_COVERAGE, NOMINAL_COVERAGE - COVERAGE_STD_ERRORS * std_error):
        return []
    return [f"The 95% intervals hold only {coverage:.0%} of the held-out rows, so they are too narrow for such rows."]


def _score_repeat(metric: Metric, repeat: Repeat) -> _Score:
    """Score the model's and the baseline's predictions of one repeat by one metric."""
    scored = metric.score(repeat.observed, repeat.forecast)
    variance = metric_variance(repeat.observed, scored)
    baseline = metric.score(repeat.observed, repeat.null_forecast).value if metric.has_baseline else math.nan
    return _Score(scored.value, variance, baseline)


def _repeat_columns(repeat: Repeat, repeat_number: int, levels: list[str]) -> ResultTable:
    """One repeat's part of `Evaluation.row_table`, sorted by its column `row_index`. `levels` are the response's."""
    observed = repeat.observed
    forecast = repeat.forecast
    columns: ResultTable = {
        "row_index": repeat.row_indices,
        "fold": repeat.fold_numbers,
        "observed": observed.y_per_trial,
        "prediction": forecast["prediction"],
    }
    for name in ("lower", "upper"):
        if name in forecast:
            columns[name] = forecast[name]
    columns["repeat"] = np.full(len(repeat.row_indices), repeat_number)
    columns["cases"] = observed.total_trials
    if "chances" in forecast:
        for level, probabilities in zip(levels, forecast["chances"].T, strict=True):
            columns[f"p_{level}"] = probabilities
    if CENSORED in observed.auxiliary:
        columns["censored"] = observed.auxiliary[CENSORED] != 0
    if RISK in forecast:
        columns[RISK] = forecast[RISK]

    input_order = np.argsort(repeat.row_indices, kind="stable")
    return {name: values[input_order] for name, values in columns.items()}
