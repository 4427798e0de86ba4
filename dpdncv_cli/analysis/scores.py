"""How near predictions are to what was observed, and how sure each such figure is."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import xlogy

from dpdncv_cli.core.arrays import Floats, Indices, Mask, tally
from dpdncv_cli.core.cases import Cases
from dpdncv_cli.design import Design

LEVEL = 0.95
# `trimmed` leaves out this share of the rows whatever the fit, so that two runs can be compared.
TRIM = 0.1
# A probability of 0 or 1 would make one wrong label an infinite loss.
LEAST_CHANCE = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Observations:
    """Rows to score, or to learn a baseline from."""

    values: Floats
    """In the response's own units. For labels, 0 or 1, or the share of successes."""
    trials: Floats
    offset: Floats
    frequencies: Floats
    samples: Indices
    """A code for each row's sample, or -1 where each of its `frequencies` is a sample of its own."""

    @property
    def weights(self) -> Floats:
        return self.frequencies * self.trials

    def take(self, places: Indices | Mask) -> Observations:
        return Observations(*(getattr(self, field.name)[places] for field in fields(self)))

    def with_frequencies(self, frequencies: Floats) -> Observations:
        """Without the rows whose new frequency is 0."""
        return replace(self, frequencies=frequencies).take(frequencies > 0)

    def held_in(self, folds: list[Floats]) -> Observations:
        """The rows of one fold after another, with their frequencies there."""
        places = np.concatenate([np.flatnonzero(fold) for fold in folds])
        return replace(self.take(places), frequencies=np.concatenate([fold[fold > 0] for fold in folds]))


def observations(design: Design, y: Floats) -> Observations:
    """The rows of a design, whose response is `y` in the units to be scored."""
    ones, codes = np.ones(len(y)), Cases(design.frequencies, design.replicates).codes
    trials, offset = (
        design.trials.values if design.trials else ones,
        design.offset.values if design.offset else 0 * ones,
    )
    return Observations(y / trials, trials, offset, design.frequencies, np.full(len(y), -1) if codes is None else codes)


@dataclass(frozen=True)
class Forecast:
    """What a model says of some rows."""

    values: Floats
    lower: Floats
    upper: Floats
    """Of an interval at `LEVEL`; NaN where the model has none."""
    typical: Floats
    """For the absolute and the trimmed error, and the accuracy. Only the baseline has them apart from `values`."""
    ranks: Floats
    """For the AUC. The baseline's differ only by the offset, and not from fold to fold."""

    @classmethod
    def joined(cls, parts: list[Forecast]) -> Forecast:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


Score = tuple[float, Floats]
"""A figure, and by how much one case of each row moves it: its influence function over the number of cases."""


def quantile(values: Floats, weights: Floats, level: float) -> float:
    distinct, counts = tally(values, weights)
    return float(distinct[np.cumsum(counts).searchsorted(level * counts.sum() * (1 - 1e-12))])


def _mean(seen: Observations, losses: Floats) -> Score:
    total = seen.weights.sum()
    return (mean := float(seen.weights @ losses / total)), seen.trials * (losses - mean) / total


def _root(score: Score) -> Score:
    return (root := math.sqrt(score[0])), score[1] / (2 * root or 1.0)


def _ratio(top: Score, bottom: Score) -> Score:
    if not bottom[0]:
        return math.nan, top[1] * math.nan
    return (ratio := top[0] / bottom[0]), (top[1] - ratio * bottom[1]) / bottom[0]


def root_mean_square(seen: Observations, errors: Floats) -> Score:
    return _root(_mean(seen, errors**2))


def rmse(seen: Observations, said: Forecast) -> Score:
    return root_mean_square(seen, seen.values - said.values)


def mae(seen: Observations, said: Forecast) -> Score:
    return _mean(seen, np.abs(seen.values - said.typical))


def r2(seen: Observations, said: Forecast) -> Score:
    spread = (seen.values - _mean(seen, seen.values)[0]) ** 2
    left, moves = _ratio(_mean(seen, (seen.values - said.values) ** 2), _mean(seen, spread))
    return 1 - left, -moves


def trimmed(seen: Observations, said: Forecast) -> Score:
    """A trimmed mean is a winsorised one less what the cut rows add to that, and has its influence function."""
    squares, total = (seen.values - said.typical) ** 2, seen.weights.sum()
    kept = min(math.ceil((1 - TRIM) * total - 1e-9) / total, 1.0)
    mean, moves = _mean(seen, np.minimum(squares, edge := quantile(squares, seen.weights, kept)))
    return _root((max(mean - (1 - kept) * edge, 0.0) / kept, moves / kept))


def coverage(seen: Observations, said: Forecast) -> Score:
    inside = (said.lower <= seen.values) & (seen.values <= said.upper)
    if not (known := ~np.isnan(said.lower)).any():
        return math.nan, said.lower
    return _ratio(_mean(seen, 1.0 * inside), _mean(seen, 1.0 * known))


def log_loss(seen: Observations, said: Forecast) -> Score:
    p = said.values.clip(LEAST_CHANCE, 1 - LEAST_CHANCE)
    return _mean(seen, -seen.values * np.log(p) - (1 - seen.values) * np.log1p(-p))


def brier(seen: Observations, said: Forecast) -> Score:
    return _mean(seen, seen.values * (1 - said.values) ** 2 + (1 - seen.values) * said.values**2)


def auc(seen: Observations, said: Forecast) -> Score:
    """The chance that a positive case ranks above a negative one. Ties count half, and the error is DeLong's."""
    rank = np.unique(said.ranks, return_inverse=True)[1]
    positive, negative = (np.bincount(rank, seen.weights * share) for share in (seen.values, 1 - seen.values))
    if not positive.any() or not negative.any():
        return math.nan, seen.values * math.nan
    beats = ((np.cumsum(negative) - negative / 2) / negative.sum())[rank]
    beaten = 1 - ((np.cumsum(positive) - positive / 2) / positive.sum())[rank]
    area = float(seen.weights * seen.values @ beats / positive.sum())
    moves = seen.values * (beats - area) / positive.sum() + (1 - seen.values) * (beaten - area) / negative.sum()
    return area, seen.trials * moves


def accuracy(seen: Observations, said: Forecast) -> Score:
    return _mean(seen, np.where(said.typical > 0.5, seen.values, 1 - seen.values))


def deviance(seen: Observations, said: Forecast) -> Score:
    y, mean = seen.values, np.maximum(said.values, LEAST_CHANCE)
    return _mean(seen, 2 * (xlogy(y, y / mean) - y + mean))


def total_ratio(seen: Observations, said: Forecast) -> Score:
    return _ratio(_mean(seen, said.values), _mean(seen, seen.values))


METRICS: dict[str, list[Callable[[Observations, Forecast], Score]]] = {
    "gaussian": [rmse, mae, r2, trimmed, coverage],
    "binomial": [log_loss, brier, auc, accuracy],
    "poisson": [deviance, mae, total_ratio, coverage],
    "negbin": [deviance, mae, total_ratio, coverage],
}


def variance(seen: Observations, moves: Floats) -> float:
    """Of a figure, over the sampling of the scored rows. The rows of one sample move it together."""
    if seen.samples[0] < 0:
        count, total = seen.frequencies.sum(), seen.frequencies @ moves**2
    else:
        sums = tally(seen.samples * 1.0, seen.frequencies * moves)[1]
        count, total = len(sums), sums @ sums
    return float(total * count / (count - 1)) if count > 1 else math.nan
