"""What grades and several labels share: a chance for each level, of which a few may have been drawn at random."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.multinomial import RandomLevels, dpd_costs
from dpdncv_cli.core.families.ordinal import OrdinalLoss, ProportionalOdds
from dpdncv_cli.core.families.outliers import floored, level_shares, surprise, wrong_share
from dpdncv_cli.data.cells import MISSING_LEVEL
from dpdncv_cli.data.levels import spelling_of
from dpdncv_cli.data.sheet import Sheet, free_name
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.options import DEFAULT_ALPHA, FitOptions
from dpdncv_cli.phrases import Phrase, count, examples, quote, slots
from dpdncv_cli.responses.estimate import Interval, Review
from dpdncv_cli.responses.glm import DPD_ERRORS, FEW_EVENTS
from dpdncv_cli.responses.labels import about_wrong, labels_in, typed
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedOnLogScale, FittedResponse, Response
from dpdncv_cli.responses.scores import LEAST_CHANCE, Forecast, Metric, Score, average
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.spoiling import SpoiledRows
from dpdncv_cli.responses.successes import Successes
from dpdncv_cli.responses.words import Look, Words

MOST_LEVELS, FEWEST_ROWS = 50, 3


@dataclass(frozen=True)
class Levelled(Response):
    ratio_column = "odds_ratio"
    no_interval = "whose probabilities say as much"
    adds_up = False

    @classmethod
    @abstractmethod
    def arranged(cls, source: ResponseColumns, labels: list[str]) -> list[str]:
        """The levels in the order of their codes."""

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Self, Observed]:
        """The levels are those of the whole column, so a fold or a group that lacks one has the same."""
        column, name = source.response, quote(source.response.name)
        if not column.holds_words:
            column.numbers()
        text, labels = labels_in(replace(column, rows=column.table.data_rows()))
        if len(labels) > MOST_LEVELS:
            raise InputError(
                f"The response {name} has {len(labels):,} levels ({examples(labels)}), over the limit of "
                f"{MOST_LEVELS}. If it is an id, choose another with --y; otherwise merge its rare levels, or fit it "
                "as a number."
            )
        if len(labels) < 2:
            raise InputError(
                f"The response {name} has {count(len(labels), 'level')}, so there is nothing to tell apart."
            )
        spellings: dict[str, str] = {}
        pairs = [(spellings.setdefault("".join(spelling_of(label).split()), label), label) for label in labels]
        alike = [
            f"{quote(first)} and {quote(second)} differ only by case or spaces."
            for first, second in pairs
            if first != second
        ]
        for label, rows in zip(text.levels, text.counts().tolist(), strict=True):
            if label != MISSING_LEVEL and rows < FEWEST_ROWS and source.options.frequencies is None:
                raise InputError(
                    f"The response {name} is {quote(label)} in only {count(rows, 'row')}, and a level needs "
                    f"{FEWEST_ROWS}. "
                    + " ".join([*alike[:1], "Correct it, merge it with another, or name it in --na."])
                )
        source.warnings.extend(f"In the response {name}, {words} They are kept apart." for words in alike[:1])
        levels = {label: float(code) for code, label in enumerate(cls.arranged(source, labels))}
        own = labels_in(column)[0]
        y = np.array([levels.get(level, np.nan) for level in own.levels])[own.codes]
        return cls(column.name, family, levels=levels), Observed.of(y, {})

    @classmethod
    def common(cls, stored: Any) -> tuple[Any, ...]:
        """The first fields of its fitted form, from a model file."""
        require((own := stored.levels) is not None and stored.sigma is None, "levels")
        require(len(set(own.names)) == len(own.names) == len(own.shares), "levels")
        kind = cls(stored.response, stored.family, levels={name: float(code) for code, name in enumerate(own.names)})
        return kind, stored.method, stored.alpha or 0.0, stored.cutoff, own.information, np.array(own.shares), own.wrong

    @property
    def classes(self) -> list[str]:
        return list(self.levels)

    def shown(self, value: float) -> str:
        return self.classes[round(value)]

    def shares_in(self, seen: Observed) -> Floats:
        return level_shares(codes_of(seen), seen.frequencies, len(self.levels))

    def family_of(self, seen: Observed, options: FitOptions) -> Family:
        law = ProportionalOdds.of(seen.y, seen.frequencies, len(self.levels))
        return Family(law, RandomLevels(seen.y, law.shares), OrdinalLoss)

    def metrics(self, seen: Observed) -> list[Metric]:
        return [
            Metric("log_loss", "Log loss", "log loss; lower is better", _log_loss),
            Metric("accuracy", "Accuracy", "share labelled rightly", _accuracy),
        ]

    def baseline(self, known: Observed, new: Observed, whole: Observed) -> Forecast:
        """All rows choose the commonest level, since a fold has few of the one that the others have most of."""
        ones = np.ones(len(new.y))
        return {"chances": np.outer(ones, self.shares_in(known)), "prediction": ones * self.shares_in(whole).argmax()}

    def verdict(self, ours: Mapping[str, float], plain: Mapping[str, float]) -> tuple[str, list[str]]:
        return "log_loss", [
            f"the model gets {ours['accuracy']:.0%} of the {self.words.values} right, against {plain['accuracy']:.0%} "
            f"for one with no columns, and has {ours['log_loss'] / plain['log_loss']:.0%} of its log loss."
        ]

    def held_out_errors(self, seen: Observed, places: Indices, eta: Floats, fit: FittedResponse) -> Floats:
        chances = fit.probabilities(eta)
        assert chances is not None
        costs = [dpd_costs(chances.T + 1e-300, codes_of(seen)[places], alpha) for alpha in (DEFAULT_ALPHA, 0.0)]
        return np.sqrt(2 * np.maximum(costs, 0))

    def misses(self, seen: Observed, said: Forecast) -> Floats:
        return 1 - _own(seen, said["chances"])

    @property
    def words(self) -> Words:
        return Words(
            "labels",
            "log odds",
            "odds ratio",
            ("chance of own value", "share"),
            ("surprise", "surprise"),
            DPD_ERRORS,
            "Some levels are separated",
            ("label that looks wrong", "labels that look wrong"),
            ("label", "looks wrong", "look wrong"),
        )

    @property
    def look(self) -> Look:
        scatter = "A level that is at least as likely as with no columns has 0."
        return Look("linear", True, ("Confusion", "Calibration"), ("label", "like", "chance"), scatter, True)

    def describe(self, seen: Observed) -> Phrase:
        cases = np.bincount(codes_of(seen), seen.frequencies, len(self.levels))
        return slots([(f"{{}} in {size:,.0f}", name) for name, size in zip(self.levels, cases, strict=True)])

    def constant(self, eta: float) -> Phrase:
        return ("The fit gives every row the same chances.",)

    mean_interval = Successes.mean_interval


@dataclass(frozen=True)
class FittedLevelled(FittedOnLogScale):
    kind: Levelled
    shares: Floats
    """Of each level among the fitted rows."""
    wrong: float
    """The share of the rows whose level seems drawn at random."""

    @abstractmethod
    def chances(self, eta: Floats) -> Floats:
        """Of each level, in a row whose own is not wrong."""

    def allowing_for_wrong(self, seen: Observed, eta: Floats) -> Self:
        own, shares = _own(seen, self.chances(eta)), self.shares[codes_of(seen)]
        return replace(self, wrong=wrong_share(own, shares, seen.frequencies) if self.alpha else 0.0)

    def probabilities(self, eta: Floats) -> Floats:
        return floored(self.chances(eta), self.shares, self.wrong)

    def mean(self, seen: Observed, eta: Floats) -> Floats:
        """The chance of each row's own level."""
        return _own(seen, self.probabilities(eta))

    def signed(self, seen: Observed, chances: Floats) -> Floats:
        """The residual."""
        return 1 - _own(seen, chances)

    def residuals(self, seen: Observed, eta: Floats) -> Sheet:
        own, residuals = _own(seen, chances := self.chances(eta)), self.signed(seen, chances)
        s = np.copysign(surprise(own, self.shares[codes_of(seen)]), residuals)
        return {
            "residual": residuals,
            "std_residual": s,
            "weight": np.exp(-self.alpha / 2 * s * s),
            "outlier": np.abs(s) > self.cutoff,
            "sigma": np.sqrt(own * (1 - own)),
            "looks_like": self._likeliest(chances),
        }

    def _likeliest(self, chances: Floats) -> list[Any]:
        labels = [*typed(self.kind.classes), None]
        return [labels[k] for k in np.where(np.isnan(chances[:, 0]), -1, chances.argmax(axis=1)).tolist()]

    def predictions(self, seen: Observed, eta: Floats, interval: Interval | None, has_response: bool) -> Sheet:
        columns: Sheet = {"prediction": self._likeliest(chances := self.probabilities(eta))}
        for name, own in zip(self.kind.levels, chances.T, strict=True):
            columns[free_name(f"p_{name}", columns)] = own
        return columns | (self.judged(seen, eta) if has_response else {})

    def for_scores(self, seen: Observed, eta: Floats) -> Forecast:
        chances = self.probabilities(eta)
        return {"chances": chances, "prediction": chances.argmax(axis=1) + 0 * chances[:, 0]}

    def completed(self, seen: Observed, absent: Sequence[str], need: str | None, warnings: list[str]) -> Observed:
        return seen

    def stored(self) -> dict[str, Any]:
        own = {"names": self.kind.classes, "shares": self.shares, "information": self.typical_information}
        return {"levels": own | {"wrong": self.wrong}, "noise": {"extra_variance": 0.0}}

    def warnings(self, review: Review) -> Iterator[str]:
        cases = np.bincount(codes_of(review.seen), review.seen.frequencies, len(self.shares))
        if (rare := round(cases.min())) < FEW_EVENTS:
            name = quote(self.kind.classes[cases.argmin()])
            yield (
                f"The level {name} has only {count(rare, 'row')}, so its chances are not reliable. Merge it with "
                "another."
            )

    def figures(self, seen: Observed, error: float, predicts: bool) -> str:
        return f"{len(self.shares)} {self.kind.words.values}"

    def remarks(self, rows: Sheet, predicts: bool) -> list[Phrase]:
        return about_wrong(self.wrong, rows)

    def outlier_rule(self) -> tuple[str, str]:
        chance = f"under {math.exp(-(self.cutoff**2) / 2):.2g} of its share"
        return f"(chance {chance})", f"A row was flagged if the fit gave its level a chance {chance} of all rows"

    def facts(self, seen: Observed, rows: Sheet, expected: Floats, i: int) -> dict[str, str | float]:
        return {"label": self.kind.shown(seen.y[i]), "like": str(rows["looks_like"][i]), "chance": expected[i]}

    def oddity(self, seen: Observed, rows: Sheet, expected: Floats, i: int) -> Phrase:
        return "Its columns point to {}.", str(rows["looks_like"][i])


def codes_of(seen: Observed) -> Indices:
    """0 where the level is not known."""
    return np.nan_to_num(seen.y).astype(np.intp)


def _own(seen: Observed, chances: Floats) -> Floats:
    return chances[np.arange(len(chances)), codes_of(seen)] + 0 * seen.y


def _log_loss(seen: Observed, said: Forecast) -> Score:
    return average(seen, -np.log(_own(seen, said["chances"]).clip(LEAST_CHANCE)))


def _accuracy(seen: Observed, said: Forecast) -> Score:
    return average(seen, 1.0 * (seen.y == said["prediction"]))


def mislabel(rows: SpoiledRows) -> None:
    """Among the four levels of a simulation."""
    rows.y[:] = (rows.y + 2) % 4
