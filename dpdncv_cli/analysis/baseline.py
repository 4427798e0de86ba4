"""The model with no columns, against which another's errors are read."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from dpdncv_cli.analysis.scores import LEAST_CHANCE, LEVEL, Forecast, Observations, quantile
from dpdncv_cli.core.arrays import Floats, median


def baseline(family: str, known: Observations, new: Observations) -> Forecast:
    """The mean, share or rate of the `known` rows, with an interval from their quantiles.

    Numbers get their median too: it is the constant to beat by an absolute or a trimmed error.
    """
    if family == "binomial":
        chance, none = _chances(known, new.offset), new.values * np.nan
        return Forecast(chance, none, none, chance, new.offset)
    exposure, scale = np.exp(known.offset), np.exp(new.offset)
    mean = known.frequencies @ known.values / (known.frequencies @ exposure) * scale
    lower, upper = (quantile(known.values / exposure, known.frequencies, (1 + side * LEVEL) / 2) for side in (-1, 1))
    typical = median(known.values, known.frequencies) * scale if family == "gaussian" else mean
    return Forecast(mean, lower * scale, upper * scale, typical, mean)


def _chances(known: Observations, offset: Floats) -> Floats:
    """With the intercept at which the chances of the `known` rows add up to their successes."""
    share = float(np.clip(np.average(known.values, weights=known.weights), LEAST_CHANCE, 1 - LEAST_CHANCE))
    if not np.ptp(known.offset):
        return expit(logit(share) - known.offset[0] + offset)
    from scipy.optimize import brentq  # slow to import

    def excess(intercept: float) -> float:
        return float(np.average(expit(intercept + known.offset), weights=known.weights)) - share

    reach = np.abs(known.offset).max() + 1
    return expit(brentq(excess, logit(share) - reach, logit(share) + reach) + offset)
