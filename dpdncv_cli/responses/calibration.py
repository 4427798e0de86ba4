"""Metrics of predicted chances, for labels and for the event by a time: calibration, and the Brier score of a risk.

A forecast of times has the `HORIZON`, and as `RISK` each row's chance of the event by then, from its entry on.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.responses.follow_up import FollowUp
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.scores import (
    HORIZON,
    MIN_PROBABILITY,
    Forecast,
    Metric,
    MetricValue,
    mean_with_influence,
    ratio_with_influence,
)

RISK = "risk"
# A slope that Newton's method has not found in so many steps is infinite.
MAX_NEWTON_STEPS = 50
# It is found once no parameter moves by more than this.
NEWTON_TOLERANCE = 1e-9
# No parameter moves by more than this in one step, since from a slope that is far off a full step overshoots.
MAX_NEWTON_STEP = 0.5
# The information is singular if its least eigenvalue is under this share of its largest.
MIN_EIGENVALUE_SHARE = 1e-12

Score = Callable[[Observed, Forecast], MetricValue]


def slope_metric(score: Score) -> Metric:
    """Return the calibration slope as a metric. A model with no columns has none."""
    return Metric("calibration_slope", "Calibration slope", "under 1: risks too extreme", score, has_baseline=False)


def ratio_metric(score: Score) -> Metric:
    """Return observed over expected as a metric."""
    return Metric("observed_over_expected", "Observed over expected", "over 1: risks too low", score)


def calibration_slope(shares: Floats, chances: Floats, weights: Floats, case_sizes: Floats) -> MetricValue:
    """Return b in the regression P(level k) ∝ exp(a_k + b log chance_k) of the observed levels (Cox, 1958).

    With two levels that is the logistic regression on the predicted log odds. `shares` and `chances` are (n, levels).
    Each row has `weights` cases, of `case_sizes` trials each. The slope is NaN where it has no finite estimate.
    """
    unknown = MetricValue(math.nan, np.full(len(shares), np.nan))
    row_weights = weights * case_sizes
    is_seen = row_weights @ shares > 0
    if is_seen.sum() < 2 or not np.isfinite(chances).all():
        return unknown
    shares = shares[:, is_seen]
    log_chances = np.log(np.maximum(chances[:, is_seen], MIN_PROBABILITY))

    # The parameters are b, and then the intercepts of all levels but the first.
    parameters = np.zeros(shares.shape[1])
    for _ in range(MAX_NEWTON_STEPS):
        fitted = softmax(parameters[0] * log_chances + np.append(0, parameters[1:]), axis=1)
        centred = log_chances - (fitted * log_chances).sum(axis=1, keepdims=True)
        scores = np.column_stack([(shares * centred).sum(axis=1), (shares - fitted)[:, 1:]])
        information = np.diag(row_weights @ fitted) - (fitted.T * row_weights) @ fitted
        information[0, 1:] = information[1:, 0] = (row_weights @ (fitted * centred))[1:]
        information[0, 0] = row_weights @ (fitted * centred**2).sum(axis=1)
        eigenvalues = np.linalg.eigvalsh(information)
        if not eigenvalues[0] > MIN_EIGENVALUE_SHARE * eigenvalues[-1]:
            return unknown
        inverse = np.linalg.inv(information)
        step = inverse @ (row_weights @ scores)
        if np.abs(step).max() < NEWTON_TOLERANCE:
            return MetricValue(float(parameters[0]), case_sizes * (scores @ inverse[0]))
        parameters += step / max(abs(step[0]) / MAX_NEWTON_STEP, np.abs(step[1:]).max() / (4 * MAX_NEWTON_STEP), 1)
    return unknown


def two_levels(shares: Floats) -> Floats:
    """Return the shares or chances of the second of two levels, (n,), as those of both: (n, 2)."""
    return np.column_stack([1 - shares, shares])


# Times


def _brier_score_of_risk(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the mean of (had the event - risk)² over the rows whose outcome is known, weighted for censoring."""
    has_event, weights = FollowUp(observed).known_outcomes(forecast[HORIZON])
    weighted_error = mean_with_influence(observed, weights * (has_event - forecast[RISK]) ** 2)
    return ratio_with_influence(weighted_error, mean_with_influence(observed, weights))


def _slope_of_risk(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the calibration slope of having had the event, with the known outcomes weighted for censoring."""
    has_event, weights = FollowUp(observed).known_outcomes(forecast[HORIZON])
    return calibration_slope(two_levels(has_event), two_levels(forecast[RISK]), observed.weights, weights)


def _observed_over_expected_risk(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the share that had the event over the mean risk. The first is Kaplan-Meier's, or Aalen-Johansen's."""
    follow_up = FollowUp(observed)
    horizons = forecast[HORIZON]
    has_event, weights = follow_up.known_outcomes(horizons)
    share, influence = mean_with_influence(observed, weights * has_event)
    influence = influence + follow_up.censoring_influence(weights * has_event, horizons) / observed.weights.sum()
    return ratio_with_influence(MetricValue(share, influence), mean_with_influence(observed, forecast[RISK]))


RISK_METRICS = [
    Metric("brier", "Brier score", "squared error at time {time}", _brier_score_of_risk),
    slope_metric(_slope_of_risk),
    ratio_metric(_observed_over_expected_risk),
]
