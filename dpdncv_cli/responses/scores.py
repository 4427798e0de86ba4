"""Metrics of predictive accuracy, each with the influence values from which its standard error follows."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, weighted_quantile, weighted_value_counts
from dpdncv_cli.core.tuning.trimming import trimmed_rmse
from dpdncv_cli.responses.observed import Observed

# The level of the prediction intervals whose coverage is scored.
INTERVAL_LEVEL = 0.95
# The trimmed RMSE leaves out this share of the rows whatever the fit, so that two runs can be compared.
TRIM_FRACTION = 0.1
# A probability of 0 or 1 would make one wrong label an infinite loss.
MIN_PROBABILITY = float(np.finfo(float).eps)
# The column of a forecast of survival that holds the time which it is for.
HORIZON = "horizon"
# Rounding error must not lift a whole number of cases to the next one.
ROUNDING_TOLERANCE = 1e-9

Forecast = dict[str, Floats]
"""A model's columns for some rows: `prediction`, and any others, such as `lower` and `upper` at `INTERVAL_LEVEL`.

A null model may add `typical`, its best guess under an absolute or a trimmed error. `rank`, if present, orders the
rows in place of `prediction`.
"""


class MetricValue(NamedTuple):
    """The value of a metric on n rows."""

    value: float
    influence: Floats
    """How far one case of each row moves the value: the influence function over the number of cases. Shape (n,).

    It is that of a case whose sampling weight is 1.
    """


class Metric(NamedTuple):
    """A measure of accuracy, with its names."""

    name: str
    """Its key in tables and JSON."""
    title: str
    description: str
    """`{time}` in it stands for the forecast's `HORIZON`."""
    score: Callable[[Observed, Forecast], MetricValue]
    has_baseline: bool = True
    """Whether it means anything for a model with no columns."""


# Building blocks


def mean_with_influence(observed: Observed, losses: Floats) -> MetricValue:
    """Return the mean of the rows' losses, each weighted by its frequency × trials × any sampling weight.

    One case's influence is trials × (loss - mean) / the total weight. `trials` is 1 unless the response is binomial.
    """
    total = observed.weighted_trials.sum()
    mean = float(observed.weighted_trials @ losses / total)
    return MetricValue(mean, observed.trials * (losses - mean) / total)


def ratio_with_influence(numerator: MetricValue, denominator: MetricValue) -> MetricValue:
    """Return the ratio of two metrics, with its influence by the delta method. It is NaN if the denominator is 0."""
    if not denominator.value:
        return MetricValue(math.nan, numerator.influence * math.nan)
    ratio = numerator.value / denominator.value
    return MetricValue(ratio, (numerator.influence - ratio * denominator.influence) / denominator.value)


def _square_root(metric: MetricValue) -> MetricValue:
    """Return the square root of a metric, with its influence by the delta method."""
    root = math.sqrt(metric.value)
    divisor = 2 * root if root else 1.0  # a guard against division by 0
    return MetricValue(root, metric.influence / divisor)


def root_mean_square(observed: Observed, errors: Floats) -> MetricValue:
    """Return the root of the weighted mean of the squared errors."""
    return _square_root(mean_with_influence(observed, errors**2))


def metric_variance(observed: Observed, metric: MetricValue) -> float:
    """Return a metric's variance over the sampling of the scored rows. A case's influence grows with its weight."""
    return variance_from_influence(observed, metric.influence * (observed.weights / observed.frequencies))


def variance_from_influence(observed: Observed, influence: Floats) -> float:
    """Return an estimate's variance over the sampling of the rows, from how far one case of each row moves it.

    It is m/(m-1) times the sum of the squared influences of m independent units: the cases or, if the rows have
    clusters, the sums within those. It is NaN with a single unit.
    """
    if observed.cluster_codes is None:
        n_units = observed.frequencies.sum()
        sum_of_squares = observed.frequencies @ influence**2
    else:
        _, cluster_sums = weighted_value_counts(observed.cluster_codes * 1.0, observed.frequencies * influence)
        n_units = len(cluster_sums)
        sum_of_squares = cluster_sums @ cluster_sums
    if n_units > 1:
        return float(sum_of_squares * n_units / (n_units - 1))
    return math.nan


# Forecasts


def typical_prediction(forecast: Forecast) -> Floats:
    """Return the forecast's best guess under an absolute error: its `typical` column, or else its prediction."""
    return forecast.get("typical", forecast["prediction"])


def constant_forecast(training: Observed, new: Observed) -> Forecast:
    """Forecast the `new` rows by the mean of the `training` rows, with an interval from their quantiles.

    With an offset, the mean is Σy / Σ exposure and the quantiles are those of y / exposure, where the exposure is
    exp(offset). Both are multiplied by each new row's exposure.
    """
    training_exposure = np.exp(training.auxiliary_or("offset", 0.0))
    new_exposure = np.exp(new.auxiliary_or("offset", 0.0))
    rates = training.y / training_exposure
    lower = weighted_quantile(rates, training.weights, (1 - INTERVAL_LEVEL) / 2)
    upper = weighted_quantile(rates, training.weights, (1 + INTERVAL_LEVEL) / 2)
    mean_rate = training.weights @ training.y / (training.weights @ training_exposure)
    return {"prediction": mean_rate * new_exposure, "lower": lower * new_exposure, "upper": upper * new_exposure}


# The metrics that several kinds of response share


def _rmse(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the root mean squared error."""
    return root_mean_square(observed, observed.y_per_trial - forecast["prediction"])


def _mae(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the mean absolute error of the forecast's `typical` column, or else of its predictions."""
    return mean_with_influence(observed, np.abs(observed.y_per_trial - typical_prediction(forecast)))


def _r2(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return R²: 1 less the mean squared error over the variance of the scored responses."""
    y = observed.y_per_trial
    mean = mean_with_influence(observed, y).value
    variance = mean_with_influence(observed, (y - mean) ** 2)
    mean_squared_error = mean_with_influence(observed, (y - forecast["prediction"]) ** 2)
    unexplained = ratio_with_influence(mean_squared_error, variance)
    return MetricValue(1 - unexplained.value, -unexplained.influence)


def _trimmed_rmse(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the RMSE of the `typical` column, or else of the predictions, without the worst `TRIM_FRACTION`."""
    errors = observed.y_per_trial - typical_prediction(forecast)
    total = observed.weighted_trials.sum()
    n_kept = math.ceil((1 - TRIM_FRACTION) * total - ROUNDING_TOLERANCE)
    kept_share = min(n_kept / total, 1.0)
    # A trimmed mean has the influence function of the winsorised mean, over the share that is kept.
    largest_kept = weighted_quantile(errors**2, observed.weighted_trials, kept_share)
    winsorised = mean_with_influence(observed, np.minimum(errors**2, largest_kept))
    trimmed_mean_square = trimmed_rmse(errors, TRIM_FRACTION, observed.weighted_trials) ** 2
    return _square_root(MetricValue(trimmed_mean_square, winsorised.influence / kept_share))


def _coverage(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the share of the responses inside their intervals, among the rows that have one. NaN if none has."""
    is_inside = (forecast["lower"] <= observed.y_per_trial) & (observed.y_per_trial <= forecast["upper"])
    has_interval = ~np.isnan(forecast["lower"])
    if not has_interval.any():
        return MetricValue(math.nan, forecast["lower"])
    share_inside = mean_with_influence(observed, 1.0 * is_inside)
    share_with_interval = mean_with_influence(observed, 1.0 * has_interval)
    return ratio_with_influence(share_inside, share_with_interval)


def _total_ratio(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the predicted total over the observed total."""
    predicted_mean = mean_with_influence(observed, forecast["prediction"])
    observed_mean = mean_with_influence(observed, observed.y_per_trial)
    return ratio_with_influence(predicted_mean, observed_mean)


RMSE = Metric("rmse", "RMSE", "root mean squared error", _rmse)
MAE = Metric("mae", "MAE", "mean absolute error", _mae)
R2 = Metric("r2", "R²", "share of the variance predicted", _r2)
TRIMMED_RMSE = Metric("trimmed", "Trimmed RMSE", f"rmse without the worst {TRIM_FRACTION:.0%} of rows", _trimmed_rmse)
COVERAGE = Metric("coverage", "Coverage", f"share inside their {INTERVAL_LEVEL:.0%} intervals", _coverage)
TOTAL_RATIO = Metric("total_ratio", "Total ratio", "predicted total over observed", _total_ratio)
