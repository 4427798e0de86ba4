"""Two labels. η is the log odds."""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit

from dpdncv_cli.core.arrays import Floats, Mask
from dpdncv_cli.core.cells.codes import SURVEY_CODES
from dpdncv_cli.core.families.binomial import Bernoulli, BernoulliLoss
from dpdncv_cli.core.families.glm import GlmLaw
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.families.outliers import floored, wrong_share
from dpdncv_cli.data.cells import MISSING_LEVEL
from dpdncv_cli.data.codebook import answered, in_order_of_codes
from dpdncv_cli.data.levels import baseline_of, named_level
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.data.text import Text
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import Phrase, count, examples, quote, rounded, slots
from dpdncv_cli.responses.estimate import Estimate, Interval, Review
from dpdncv_cli.responses.glm import (
    FEW_EVENTS,
)
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import offset_of
from dpdncv_cli.responses.response import Response
from dpdncv_cli.responses.source import Column, ResponseColumns
from dpdncv_cli.responses.successes import FittedSuccesses, Successes
from dpdncv_cli.responses.words import Look, Words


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
class Labels(Successes):
    """One trial in each row, whose outcomes have names."""

    fitted_form = FittedLabels

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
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
    codes = [label for label in labels if label.removeprefix("-").isdecimal() and int(label) in SURVEY_CODES]
    if len(labels) - len(codes) == 2:
        missing = shlex.quote(f"{column.name}={','.join(codes)}")
        other = f"If {' or '.join(codes)} stands for missing, add --na {missing}"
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
