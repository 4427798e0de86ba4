"""Two labels, and successes out of a number of trials. η is the log odds."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit, logit

from dpdncv_cli.core.arrays import Floats, Mask, median
from dpdncv_cli.core.families.binomial import Bernoulli, BernoulliLoss, BetaBinomial, RandomLabels, RandomSuccesses
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.glm import DiscreteLoss, GlmLaw
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.families.outliers import floored, wrong_share
from dpdncv_cli.data import Feature
from dpdncv_cli.data.cells import MISSING_LEVEL
from dpdncv_cli.data.codebook import answered, in_order_of_codes
from dpdncv_cli.data.levels import baseline_of, named_level
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.data.text import Text
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import Phrase, count, examples, quote, rounded, slots
from dpdncv_cli.responses.estimate import Estimate, Interval, Review
from dpdncv_cli.responses.glm import (
    DPD_ERRORS,
    FEW_EVENTS,
    RESIDUAL,
    FittedGlm,
    Glm,
    checked_counts,
    not_counts,
    offset_of,
    too_narrow,
)
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedResponse, Response
from dpdncv_cli.responses.scores import LEAST_CHANCE, Forecast, Metric, Score, average, typical
from dpdncv_cli.responses.source import Column, ResponseColumns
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
class FittedLabels(FittedSuccesses):
    kind: Labels
    wrong: float = 0.0
    """The share of the rows whose label seems drawn at random."""
    base_rate: float = 0.5
    """The share of ones, among those too."""

    def learned(self, estimate: Estimate) -> Self:
        seen, rate = estimate.seen, float(np.average(estimate.seen.y, weights=estimate.seen.frequencies))
        chances, shares = np.exp(self.law(seen).log_density(estimate.eta)), np.where(seen.y > 0, rate, 1 - rate)
        return replace(
            self, wrong=wrong_share(chances, shares, seen.frequencies) if self.alpha else 0.0, base_rate=rate
        )

    def loaded(self, stored: Any) -> Self:
        return replace(super().loaded(stored), wrong=stored.link.classes.wrong, base_rate=stored.link.classes.base_rate)

    def log_odds(self, eta: Floats) -> Floats:
        """Of a prediction."""
        if not self.wrong:
            return eta
        both = floored(expit(np.outer(eta, [-1, 1])), np.array([1 - self.base_rate, self.base_rate]), self.wrong)
        return np.log(both[:, 1] / both[:, 0])

    def mean(self, seen: Observed, eta: Floats) -> Floats:
        return expit(self.log_odds(self.law(seen).with_offset(eta)))

    def remarks(self, rows: Sheet, predicts: bool) -> list[Phrase]:
        return super().remarks(rows, predicts) + about_wrong(self.wrong, rows)

    def law(self, seen: Observed) -> GlmLaw:
        return Bernoulli(seen.y, offset_of(seen))

    def loss_of(self, law: Any, eta: Floats) -> DensityPower[Any]:
        return BernoulliLoss(law, self.alpha)

    def predictions(self, seen: Observed, eta: Floats, interval: Interval | None, has_response: bool) -> Sheet:
        columns, labels = super().predictions(seen, eta, interval, has_response), typed(self.kind.classes)
        return columns | {"class": [None if np.isnan(p) else labels[p > 0.5] for p in columns["prediction"].tolist()]}

    def stored(self) -> dict[str, Any]:
        stored = super().stored()
        stored["link"]["classes"] = {"positive": self.kind.classes[1], "negatives": self.kind.negatives}
        stored["link"]["classes"] |= {"wrong": self.wrong, "base_rate": self.base_rate}
        return stored

    def warnings(self, review: Review) -> Iterator[str]:
        sizes = {
            name: round(float(review.seen.frequencies @ rows))
            for name, rows in self.kind.classes_of(review.seen).items()
        }
        if (rare := sizes[name := min(sizes, key=sizes.__getitem__)]) < FEW_EVENTS:
            yield (
                f"The class {quote(name)} has only {count(rare, 'row')}, "
                "so neither the selection nor the odds are reliable."
            )

    def figures(self, seen: Observed, error: float, predicts: bool) -> str:
        return f"{(ones := round(float(seen.y @ seen.frequencies))):,} positive ({ones / seen.frequencies.sum():.0%})"

    def outlier_rule(self) -> tuple[str, str]:
        chance = f"chance under {math.exp(-(self.cutoff**2) / 2):.2g}"
        return f"({chance})", f"A label was flagged if the fit gave it a {chance}"

    def facts(self, seen: Observed, rows: Sheet, expected: Floats, i: int) -> dict[str, str | float]:
        return {"label": self.kind.shown(seen.y[i]), "chance": math.exp(-(rows["std_residual"][i] ** 2) / 2)}

    def oddity(self, seen: Observed, rows: Sheet, expected: Floats, i: int) -> Phrase:
        return "Its columns point to {}.", self.kind.shown(1 - seen.y[i])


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
        if (column := source.sides.get("trials")) is None:
            return Labels.read_labels(source, family)
        instead = "Give the number of successes, or leave out --family."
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

    @classmethod
    def restored(cls, stored: Any) -> FittedResponse:
        return super(Successes, Labels if stored.link and stored.link.classes else Successes).restored(stored)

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


@dataclass(frozen=True)
class Labels(Successes):
    """One trial in each row, whose outcomes have names."""

    fitted_form = FittedLabels

    @classmethod
    def read_labels(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        if not (column := source.response).holds_words:
            column.numbers()
        text, labels = labels_in(column)
        positive = _positive(column, labels, source.options.positive)
        if len(rest := [label for label in labels if label != positive]) > 1:
            source.warnings.append(
                f"The response {quote(column.name)} has {len(labels):,} classes: "
                f"{quote(positive)} is set against {examples(rest)}."
            )
        levels = dict.fromkeys(rest, 0.0) | {positive: 1.0}
        y = np.array([levels.get(level, np.nan) for level in text.levels])[text.codes]
        return cls.with_offset(source, family, y, levels=levels)

    @property
    def negatives(self) -> list[str]:
        return [label for label, code in self.levels.items() if not code]

    @property
    def classes(self) -> list[str]:
        """For 0 and for 1."""
        positive = max(self.levels, key=self.levels.__getitem__)
        return [self.negatives[0] if len(self.negatives) == 1 else f"not {positive}", positive]

    def classes_of(self, seen: Observed) -> dict[str, Mask]:
        return {name: seen.y == code for code, name in enumerate(self.classes)}

    @property
    def words(self) -> Words:
        outlier = "label that looks wrong", "labels that look wrong"
        return replace(super().words, values="labels", outlier=outlier, astray=("label", "looks wrong", "look wrong"))

    @property
    def look(self) -> Look:
        return replace(super().look, facts=("label", "chance"), scatter="Each label makes one band.")

    @property
    def outcome(self) -> tuple[str, ...]:
        return self.name, self.classes[1]

    def shown(self, value: float) -> str:
        return self.classes[round(value)]

    def describe(self, seen: Observed) -> Phrase:
        return slots(
            [(f"{{}} in {seen.frequencies @ rows:,.0f}", name) for name, rows in self.classes_of(seen).items()]
        )


def about_wrong(share: float, rows: Sheet) -> list[Phrase]:
    return [(f"Predictions allow for {rounded(100 * share, 2)}% of the rows being labelled at random.",)] * bool(
        share * len(rows["row"]) > 2
    )


def labels_in(column: Column) -> tuple[Text, list[str]]:
    """Its cells, and its distinct labels. One such as `refused` is no outcome, unless it is one of only two."""
    table, codebook = column.table, column.table.codebooks.get(column.position, {})
    text = answered(text, codebook) if len((text := table.text(column.position)).levels) > 2 else text
    text = text.take(column.rows).as_factor(table.numerals)
    return text, in_order_of_codes((level for level in text.levels if level != MISSING_LEVEL), codebook)


def _positive(column: Column, labels: list[str], given: object) -> str:
    name, codebook = quote(column.name), column.table.codebooks.get(column.position, {})
    if len(labels) < 2:
        found = f"only the class {quote(labels[0])}" if labels else "no values"
        raise InputError(f"The response {name} has {found}, so there is nothing to tell apart.")
    if given is not None:
        return named_level(labels, str(given), column.table.numerals, f"--positive: the response {name}")
    if labels == [codebook.get(code, code) for code in "01"]:
        return labels[1]
    if len(labels) == 2:
        return labels[baseline_of(labels) != labels[1]]  # or else the second in order, as in R
    other = "Leave it out to fit them all" if column.holds_words else "If it counts successes, add --trials"
    raise InputError(
        f"The response {name} has {len(labels):,} values ({examples(labels)}), and --family binomial takes two. "
        f"{other}, or set one against the rest with --positive."
    )


def typed(names: list[str]) -> list[Any]:
    """Labels as the response had them: whole numbers and booleans are not text."""
    if set(names) == {"false", "true"}:
        return [name == "true" for name in names]
    whole = [int(name) for name in names if name.removeprefix("-").isdecimal() and len(name) < 16]
    return whole if list(map(str, whole)) == names else names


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
