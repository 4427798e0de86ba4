"""How near predictions are to what was observed, and how sure each such figure is."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, quantile, tally
from dpdncv_cli.core.tuning.trimming import trimmed_error
from dpdncv_cli.responses.observed import Observed

LEVEL = 0.95
# `trimmed` leaves out this share of the rows whatever the fit, so that two runs can be compared.
TRIM = 0.1
# A probability of 0 or 1 would make one wrong label an infinite loss.
LEAST_CHANCE = float(np.finfo(float).eps)
# The column of a forecast of survival that holds the time which it is for.
HORIZON = "horizon"

Forecast = dict[str, Floats]
"""What a model says of some rows: `prediction`, and any more of its columns, such as `lower` and `upper` at `LEVEL`.

A baseline may add `typical`, which is its best guess by an absolute or a trimmed error, and `rank`.
"""
Score = tuple[float, Floats]
"""A figure, and by how much one case of each row moves it: its influence function over the number of cases."""


class Metric(NamedTuple):
    name: str
    title: str
    meaning: str
    """`{time}` in it stands for the forecasts' `HORIZON`."""
    score: Callable[[Observed, Forecast], Score]


def typical(said: Forecast) -> Floats:
    return said.get("typical", said["prediction"])


def average(seen: Observed, losses: Floats) -> Score:
    total = seen.weights.sum()
    return (mean := float(seen.weights @ losses / total)), seen.trials * (losses - mean) / total


def _root(score: Score) -> Score:
    return (root := math.sqrt(score[0])), score[1] / (2 * root or 1.0)


def ratio(top: Score, bottom: Score) -> Score:
    if not bottom[0]:
        return math.nan, top[1] * math.nan
    return (value := top[0] / bottom[0]), (top[1] - value * bottom[1]) / bottom[0]


def root_mean_square(seen: Observed, errors: Floats) -> Score:
    return _root(average(seen, errors**2))


def _r2(seen: Observed, said: Forecast) -> Score:
    spread = (seen.values - average(seen, seen.values)[0]) ** 2
    left, moves = ratio(average(seen, (seen.values - said["prediction"]) ** 2), average(seen, spread))
    return 1 - left, -moves


def _trimmed(seen: Observed, said: Forecast) -> Score:
    """A trimmed mean has the influence function of the winsorised one."""
    errors, total = seen.values - typical(said), seen.weights.sum()
    kept = min(math.ceil((1 - TRIM) * total - 1e-9) / total, 1.0)
    moves = average(seen, np.minimum(errors**2, quantile(errors**2, seen.weights, kept)))[1]
    return _root((trimmed_error(errors, TRIM, seen.weights) ** 2, moves / kept))


def _coverage(seen: Observed, said: Forecast) -> Score:
    inside = (said["lower"] <= seen.values) & (seen.values <= said["upper"])
    if not (known := ~np.isnan(said["lower"])).any():
        return math.nan, said["lower"]
    return ratio(average(seen, 1.0 * inside), average(seen, 1.0 * known))


RMSE = Metric(
    "rmse",
    "RMSE",
    "root mean squared error",
    lambda seen, said: root_mean_square(seen, seen.values - said["prediction"]),
)
MAE = Metric("mae", "MAE", "mean absolute error", lambda seen, said: average(seen, np.abs(seen.values - typical(said))))
R2 = Metric("r2", "R²", "share of the variance predicted", _r2)
TRIMMED = Metric("trimmed", "Trimmed RMSE", f"rmse without the worst {TRIM:.0%} of rows", _trimmed)
COVERAGE = Metric("coverage", "Coverage", f"share inside their {LEVEL:.0%} intervals", _coverage)
TOTAL_RATIO = Metric(
    "total_ratio",
    "Total ratio",
    "predicted total over observed",
    lambda seen, said: ratio(average(seen, said["prediction"]), average(seen, seen.values)),
)


def variance(seen: Observed, moves: Floats) -> float:
    """Of a figure, over the sampling of the scored rows. The rows of one sample move it together."""
    if seen.samples is None:
        count, total = seen.frequencies.sum(), seen.frequencies @ moves**2
    else:
        sums = tally(seen.samples * 1.0, seen.frequencies * moves)[1]
        count, total = len(sums), sums @ sums
    return float(total * count / (count - 1)) if count > 1 else math.nan


def constant_forecast(known: Observed, new: Observed) -> Forecast:
    """The mean or the rate of the `known` rows, with an interval from their quantiles."""
    exposure, scale = np.exp(known.side("offset", 0.0)), np.exp(new.side("offset", 0.0))
    lower, upper = (quantile(known.y / exposure, known.frequencies, (1 + side * LEVEL) / 2) for side in (-1, 1))
    mean = known.frequencies @ known.y / (known.frequencies @ exposure)
    return {"prediction": mean * scale, "lower": lower * scale, "upper": upper * scale}
