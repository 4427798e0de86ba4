"""Successes out of a number of trials. η is the log odds."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit, logit

from dpdncv_cli.core.arrays import Floats, median
from dpdncv_cli.core.families.binomial import Bernoulli, BernoulliLoss, BetaBinomial, RandomLabels, RandomSuccesses
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.glm import DiscreteLoss, GlmLaw
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.data import Feature
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.errors import require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import Phrase, quote, rounded
from dpdncv_cli.responses.estimate import Review
from dpdncv_cli.responses.glm import (
    DPD_ERRORS,
    RESIDUAL,
    FittedGlm,
    Glm,
    checked_counts,
    not_counts,
    too_narrow,
)
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import offset_of
from dpdncv_cli.responses.response import Response
from dpdncv_cli.responses.scores import LEAST_CHANCE, Forecast, Metric, Score, average, typical
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.spoiling import ANY_KIND, Simulator, SpoiledRows
from dpdncv_cli.responses.words import Look, Words


@dataclass(frozen=True)
class FittedSuccesses(FittedGlm):
    def law(self, seen: Observed) -> GlmLaw:
        return BetaBinomial(seen.y, offset_of(seen), trials=seen.trials)

    def loss_of(self, law: Any, eta: Floats) -> DensityPower[Any]:
        return DiscreteLoss(law, self.alpha)

    def loaded(self, stored: Any) -> Self:
        require(bool(stored.link.classes) + bool(stored.link.trials) == 1 and not stored.link.quasi, "link")
        require(stored.dispersion is None, "dispersion")
        return self

    def completed(self, seen: Observed, absent: Sequence[str], need: str | None, warnings: list[str]) -> Observed:
        seen = super().completed(seen, absent, need, warnings)
        if (side := self.kind.sides.get("trials")) and side.column in absent and need is not None:
            warnings.append(f"The data lacks the trials {quote(side.column)}, so there are no residuals.")
        return seen

    def warnings(self, review: Review) -> Iterator[str]:
        yield from super().warnings(review)
        yield from too_narrow(
            review,
            "The successes vary {times} times as much as the binomial law allows, so good rows look bad. "
            "Use --alpha 0, whose intervals allow for that, or fit the shares as numbers.",
        )

    def title(self, method: str) -> str:
        return self.named("logistic", method)

    def methods(self, loss: str, linear: bool, predicts: bool) -> tuple[str, str, Phrase]:
        return "logistic", loss, ("",)

    def figures(self, seen: Observed, error: float, predicts: bool) -> str:
        return ""

    def information(self, rows: Sheet) -> Floats:
        return rows["fitted"] * (1 - rows["fitted"]) * (rows["weight"] > 0)


@dataclass(frozen=True)
class Successes(Glm):
    fitted_form: ClassVar[Any] = FittedSuccesses
    ratio_column = "odds_ratio"
    no_interval = "whose prediction is a probability and so says as much"

    @staticmethod
    def simulator(family: str) -> Simulator:
        spoilers = ANY_KIND | dict.fromkeys(("y", "flip", "sure"), _mislabel)
        return Simulator(lambda eta, sigma, rng: (rng.logistic(size=len(eta)) < eta) * 1.0, spoilers)

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        column, instead = source.sides["trials"], "Give the number of successes, or leave out --family."
        y = checked_counts(source.numbers(), source.response, "The response", instead)
        trials = checked_counts(column.numbers(), column, "--trials: column", "Correct it.")
        for i in np.flatnonzero(y > trials)[:1].tolist():
            fault = f"{y[i]:g} successes are more than its {trials[i]:g} trials."
            raise source.response.fault(
                "The response", i, f"{fault} --trials takes the successes and the failures together."
            )
        own, seen = cls.with_offset(source, family, y)
        sides = {"trials": Feature(column.name, column.name)} | own.sides
        return replace(own, sides=sides), replace(seen, sides={"trials": trials} | seen.sides)

    @classmethod
    def claims(cls, seen: Observed, name: str) -> str | None:
        if not ((seen.y == seen.y.min()) | (seen.y == seen.y.max())).all():
            return None
        return f"The response {quote(name)} has only two values, which a line fits poorly. Use --family binomial."

    def possible(self, seen: Observed) -> Observed:
        trials = np.where(not_counts(seen.trials) | (seen.trials == 0), np.nan, seen.trials)
        y = np.where(not_counts(seen.y) | ~(seen.y <= trials), np.nan, seen.y)
        return replace(seen, y=y, sides=seen.sides | {"trials": trials})

    def family_of(self, seen: Observed, options: FitOptions) -> Family:
        y, trials, offset = seen.y, seen.trials, offset_of(seen)
        if (trials == 1).all():
            rate = float(np.average(y, weights=seen.frequencies))
            return Family(Bernoulli(y, offset, base_rate=rate), RandomLabels(y, rate), BernoulliLoss)
        law = BetaBinomial(y, offset, slight=1 / (median(trials, seen.frequencies) + 1), trials=trials)
        return Family(law, RandomSuccesses(y, trials), DiscreteLoss)

    def metrics(self, seen: Observed) -> list[Metric]:
        return [
            Metric("log_loss", "Log loss", "log loss; lower is better", _log_loss),
            Metric("brier", "Brier score", "squared error of the probability", _brier),
            Metric("auc", "AUC", "chance of ranking a pair rightly", _auc),
            Metric("accuracy", "Accuracy", "share labelled rightly", _accuracy),
        ]

    def baseline(self, known: Observed, new: Observed, whole: Observed) -> Forecast:
        """Near one half, the commoner label of the other folds is the rarer one of each fold, so all rows choose it."""
        offset = new.side("offset", 0.0)
        return {"prediction": _chances(known, offset), "typical": _chances(whole, offset), "rank": offset}

    def verdict(self, ours: Mapping[str, float], plain: Mapping[str, float]) -> tuple[str, list[str]]:
        area = f" Its AUC is {ours['auc']:.2f}." if math.isfinite(ours["auc"]) else ""
        return "log_loss", [
            f"the model gets {ours['accuracy']:.0%} of the {self.words.values} right, "
            f"against {plain['accuracy']:.0%} for one with no columns.{area}"
        ]

    @property
    def words(self) -> Words:
        return Words(
            "trials", "log odds", "odds ratio", ("chance", "share"), RESIDUAL, DPD_ERRORS, "The classes are separated"
        )

    @property
    def look(self) -> Look:
        return Look("linear", True, ("Calibration", "ROC curve"), ("observed", "expected"))

    def describe(self, seen: Observed) -> Phrase:
        return (f"{seen.frequencies @ seen.y:,.0f} successes in {seen.weights.sum():,.0f} trials",)

    def change(self, size: str, falls: bool) -> Phrase:
        return f"the odds of {' = '.join('{}' for _ in self.outcome)} are {size} times as high", *self.outcome

    def constant(self, eta: float) -> Phrase:
        return (
            f"The fit gives every row the same chance, {rounded(100 * expit(eta), 2)}%." * ("offset" not in self.sides),
        )

    def slope(self, fitted: Floats) -> Floats:
        return fitted * (1 - fitted) + 1e-100

    def mean_interval(self, means: Floats, cases: Floats, errors: Floats, z: float) -> tuple[Floats, Floats]:
        """Wilson's."""
        centre = (means * cases + z**2 / 2) / (cases + z**2)
        margin = z * np.sqrt(cases * means * (1 - means) + z**2 / 4) / (cases + z**2)
        return centre - margin, centre + margin


def _chances(known: Observed, offset: Floats) -> Floats:
    """With the intercept at which the chances of the `known` rows add up to their successes."""
    share = float(np.clip(np.average(known.values, weights=known.weights), LEAST_CHANCE, 1 - LEAST_CHANCE))
    if not np.ptp(own := known.side("offset", 0.0)):
        return expit(logit(share) - own[0] + offset)
    from scipy.optimize import brentq  # slow to import

    def excess(intercept: float) -> float:
        return float(np.average(expit(intercept + own), weights=known.weights)) - share

    reach = np.abs(own).max() + 1
    return expit(brentq(excess, logit(share) - reach, logit(share) + reach) + offset)


def _log_loss(seen: Observed, said: Forecast) -> Score:
    p = said["prediction"].clip(LEAST_CHANCE, 1 - LEAST_CHANCE)
    return average(seen, -seen.values * np.log(p) - (1 - seen.values) * np.log1p(-p))


def _brier(seen: Observed, said: Forecast) -> Score:
    return average(seen, seen.values * (1 - said["prediction"]) ** 2 + (1 - seen.values) * said["prediction"] ** 2)


def _auc(seen: Observed, said: Forecast) -> Score:
    """The chance that a positive case ranks above a negative one. Ties count half, and the error is DeLong's."""
    rank = np.unique(said.get("rank", said["prediction"]), return_inverse=True)[1]
    positive, negative = (np.bincount(rank, seen.weights * share) for share in (seen.values, 1 - seen.values))
    if not positive.any() or not negative.any():
        return math.nan, seen.values * math.nan
    beats = ((np.cumsum(negative) - negative / 2) / negative.sum())[rank]
    beaten = 1 - ((np.cumsum(positive) - positive / 2) / positive.sum())[rank]
    area = float(seen.weights * seen.values @ beats / positive.sum())
    moves = seen.values * (beats - area) / positive.sum() + (1 - seen.values) * (beaten - area) / negative.sum()
    return area, seen.trials * moves


def _accuracy(seen: Observed, said: Forecast) -> Score:
    return average(seen, np.where(typical(said) > 0.5, seen.values, 1 - seen.values))


def _mislabel(rows: SpoiledRows) -> None:
    rows.y[:] = 1 - rows.y
