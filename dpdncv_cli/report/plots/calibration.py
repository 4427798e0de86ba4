"""Calibration plots: what was observed against what was predicted, in groups of rows with like predictions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from dpdncv_cli.analysis.evaluation import Evaluation
from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.phrases import rounded
from dpdncv_cli.report.plots.canvas import BLUE, GUIDE_LINE, statistic_label
from dpdncv_cli.responses.calibration import RISK
from dpdncv_cli.responses.follow_up import FollowUp
from dpdncv_cli.responses.labels import wilson_interval
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.registry import scorer_for
from dpdncv_cli.responses.scores import HORIZON, INTERVAL_LEVEL

# A calibration plot has up to this many groups of rows,
MAX_CALIBRATION_GROUPS = 10
# and fewer if that would leave a group under this many cases.
MIN_CASES_PER_GROUP = 12
# The normal quantile of the groups' intervals.
INTERVAL_Z = float(ndtri((1 + INTERVAL_LEVEL) / 2))


class Outcomes(NamedTuple):
    """The outcomes that a calibration plot compares with their predictions. Each array is (n,)."""

    observed: Floats
    predicted: Floats
    n_cases: Floats
    weights: Floats
    """What all of a row's cases count for in a mean. It is their number, unless some matter more than others."""


class _Groups(NamedTuple):
    """The means of some groups of outcomes."""

    predicted: Floats
    observed: Floats
    effective_sizes: Floats
    """Kish's (Σw)²/Σw² over a group's cases."""
    std_errors: Floats
    """√(Σ w² (r - r̄)²) / Σ w over those, where r is the outcome less its prediction."""


def _group_means(outcomes: Outcomes, group_by: Floats) -> _Groups:
    """Put the outcomes into groups that are similar in `group_by`, (n,), and take their means."""
    observed, predicted, n_cases, weights = outcomes
    groups = quantile_groups(group_by, n_cases)
    totals = np.bincount(groups, weights)
    mean_predicted = np.bincount(groups, weights * predicted) / totals
    mean_observed = np.bincount(groups, weights * observed) / totals
    centred_residuals = observed - predicted - (mean_observed - mean_predicted)[groups]
    squared_weights = weights**2 / n_cases
    std_errors = np.sqrt(np.bincount(groups, squared_weights * centred_residuals**2)) / totals
    return _Groups(mean_predicted, mean_observed, totals**2 / np.bincount(groups, squared_weights), std_errors)


def _draw_groups(axes: Axes, groups: _Groups, lows: Floats, highs: Floats) -> None:
    """Draw each group's means as a point on its interval, and the diagonal."""
    axes.vlines(groups.predicted, lows.clip(0), highs, color=BLUE, linewidth=0.9)
    axes.plot(groups.predicted, groups.observed, "o", color=BLUE, ms=3.5)
    diagonal_end = float(np.nanmax([highs, groups.predicted]))
    axes.plot([0, diagonal_end], [0, diagonal_end], **GUIDE_LINE)


def draw_calibration(axes: Axes, model: ModelData, outcomes: Outcomes, adjective: str, group_by: Floats) -> None:
    """Draw the mean response against the mean prediction in groups of rows, with confidence intervals and the diagonal.

    The rows of a group are similar in `group_by`, (n,). `adjective` is what the x axis calls the predictions:
    `predicted` or `fitted`. The response's kind makes each interval, from a standard error or its own distribution.
    """
    kind = model.details.kind
    groups = _group_means(outcomes, group_by)
    lows, highs = scorer_for(kind).mean_interval(groups.observed, groups.effective_sizes, groups.std_errors, INTERVAL_Z)
    predicted_name, observed_name = kind.vocabulary.mean_names
    if kind.event and not kind.has_meaningful_intercept:
        # Cox's own prediction is not a mean of the response, so both axes show the observed statistic.
        predicted_name = observed_name
    axes.set(xlabel=f"{adjective} {statistic_label(model, predicted_name, 20)}", ylabel=f"observed {observed_name}")
    _draw_groups(axes, groups, lows, highs)


def draw_held_out_calibration(result: Evaluation, axes: Axes) -> None:
    """Draw the calibration of the held-out predictions or, for several levels, of all their probabilities."""
    model = result.models[0]
    observed = result.repeats[0].observed
    forecast = result.repeats[0].forecast
    if "chances" in forecast:
        draw_level_calibration(axes, model, observed, forecast["chances"], "predicted")
        return
    predicted = forecast["prediction"]
    outcomes = Outcomes(observed.y_per_trial, predicted, observed.total_trials, observed.weighted_trials)
    draw_calibration(axes, model, outcomes, "predicted", predicted)


def draw_risk_calibration(result: Evaluation, axes: Axes) -> None:
    """Draw the calibration of the risks at the horizon, from the known outcomes, weighted for censoring."""
    observed = result.repeats[0].observed
    forecast = result.repeats[0].forecast
    has_event, censoring_weights = FollowUp(observed).known_outcomes(forecast[HORIZON])
    assert result.horizon is not None
    time = rounded(result.horizon, 4)
    axes.set(xlabel=f"predicted risk by time {time}", ylabel="observed share with the event")
    is_known = censoring_weights > 0
    if not is_known.any():
        return
    columns = (has_event, forecast[RISK], observed.frequencies, observed.weights * censoring_weights)
    outcomes = Outcomes(*(values[is_known] for values in columns))
    groups = _group_means(outcomes, outcomes.predicted)
    _draw_groups(axes, groups, *wilson_interval(groups.observed.clip(0, 1), groups.effective_sizes, INTERVAL_Z))


def draw_level_calibration(
    axes: Axes, model: ModelData, observed: Observed, probabilities: Floats, adjective: str
) -> None:
    """Draw the calibration of the probabilities, (n, levels), of a response with several levels.

    Each pair of a row and a level counts as a binary outcome: whether the row has that level. Pairs whose
    probabilities have the same first decimal are in one group. `adjective` is as for one prediction.
    """
    n_levels = probabilities.shape[1]
    has_level = observed.y[:, None] == np.arange(n_levels)
    indicators = has_level.ravel().astype(float)
    predicted = probabilities.ravel()
    n_cases = observed.total_trials.repeat(n_levels)
    outcomes = Outcomes(indicators, predicted, n_cases, observed.weighted_trials.repeat(n_levels))
    first_decimals = (10 * predicted).astype(int) / 10
    draw_calibration(axes, model, outcomes, adjective, first_decimals)
    axes.set_xlabel(f"{adjective} chance of a level")


def quantile_groups(values: Floats, weights: Floats) -> Indices:
    """Each row's group, counted from 0 in rising order of `values`, such that the groups have about equal weights.

    Rows with equal values stay together.
    """
    _, value_of_row = np.unique(values, return_inverse=True)
    value_weights = np.bincount(value_of_row, weights)
    total_weight = value_weights.sum()
    n_groups = np.clip(total_weight // MIN_CASES_PER_GROUP, 2, MAX_CALIBRATION_GROUPS)
    # A value goes to the group that holds the middle of its weight.
    middle_shares = (np.cumsum(value_weights) - value_weights / 2) / total_weight
    group_of_value = (middle_shares * n_groups).astype(int)
    # A heavy value can leave a group empty, so the groups are numbered again without gaps.
    _, group_of_value = np.unique(group_of_value, return_inverse=True)
    return group_of_value[value_of_row]
