"""Ordered grades, under proportional odds. η is the log odds of a higher grade, but for each cut."""

from __future__ import annotations

import shlex
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.families.ordinal import ProportionalOdds
from dpdncv_cli.data.cells import level_of
from dpdncv_cli.data.levels import named_level
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.phrases import Phrase, examples, quote
from dpdncv_cli.responses.estimate import Estimate
from dpdncv_cli.responses.events import ranking_metric
from dpdncv_cli.responses.levels import FittedLevelled, Levelled, codes_of, mislabel
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedResponse
from dpdncv_cli.responses.scores import Forecast, Metric
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.spoiling import ANY_KIND, Simulator
from dpdncv_cli.responses.words import Words

# The information of a row on η is a third at most, and about this with a few grades.
INFORMATION = 0.3


@dataclass(frozen=True)
class Grades(Levelled):
    has_level = False

    @staticmethod
    def simulator(family: str) -> Simulator:
        def draw(eta: Floats, sigma: float, rng: np.random.Generator) -> Floats:
            return 1.0 * np.searchsorted([-2, 0, 2], eta + rng.logistic(size=len(eta)))

        return Simulator(draw, ANY_KIND | dict.fromkeys(("y", "flip", "sure"), mislabel))

    @classmethod
    def arranged(cls, source: ResponseColumns, labels: list[str]) -> list[str]:
        column, name, given = source.response, quote(source.response.name), source.options.levels
        table = column.table
        if given:
            entries = [part for entry in given for part in ([entry] if entry in labels else entry.split(","))]
            order = [named_level(labels, entry, table.numerals, f"--levels: the response {name}") for entry in entries]
            if len(set(order)) < len(order):
                raise InputError("--levels names a level twice. Give each once, from the lowest to the highest.")
        elif column.position in table.orders:
            order = [
                level for own in table.orders[column.position] if (level := level_of(own, table.numerals)) in labels
            ]
        elif column.holds_words and column.position not in table.codebooks:
            such = shlex.quote(",".join(labels))
            raise InputError(
                f"The response {name} is text, which has no order. Give it from low to high: --levels {such}."
            )
        else:
            order = labels
        if lacking := [label for label in labels if label not in order]:
            raise InputError(
                f"--levels lacks {examples(lacking)}, which the response {name} has. Add it, or name it in --na."
            )
        return order

    def fitted(self, estimate: Estimate) -> FittedResponse:
        options, loss, seen = estimate.options, estimate.loss, estimate.seen
        assert loss is not None
        law = loss.measured(estimate.eta, seen.frequencies, 0).law
        common = options.method, float(options.alpha or 0), estimate.cutoff
        own = FittedGrades(
            self, *common, loss.typical_precision(estimate.eta), law.shares, 0.0, law.cuts, estimate.intercept
        )
        return own.allowing_for_wrong(seen, estimate.eta)

    @classmethod
    def restored(cls, stored: Any) -> FittedResponse:
        own = FittedGrades(*cls.common(stored), np.array(cuts := stored.levels.cuts), stored.intercept)  # type: ignore[call-arg]
        require(len(cuts) == len(own.shares) - 1 and all(-1e100 < a < b < 1e100 for a, b in pairwise(cuts)), "cuts")
        return own

    def metrics(self, seen: Observed) -> list[Metric]:
        return [*super().metrics(seen), ranking_metric(1)]

    def baseline(self, known: Observed, new: Observed, whole: Observed) -> Forecast:
        return super().baseline(known, new, whole) | {"rank": np.zeros(len(new.y))}

    @property
    def words(self) -> Words:
        outlier = "grade that looks wrong", "grades that look wrong"
        own = replace(super().words, values="grades", outlier=outlier, astray=("grade", "looks wrong", "look wrong"))
        return replace(own, mean=("mean grade", "share"))

    def unsteady(self, names: list[str], has_levels: bool) -> str:
        return (
            f"The odds are not proportional in {examples(names)}: the effect differs between the low grades and the "
            "high ones, and its ratio is an average. --family multinomial gives each grade its own."
        )

    def change(self, size: str, falls: bool) -> Phrase:
        return f"the odds of a higher {{}} are {size} times as high", self.name

    def slope(self, fitted: Floats) -> float:
        return INFORMATION


@dataclass(frozen=True)
class FittedGrades(FittedLevelled):
    cuts: Floats
    """On the scale of η."""
    intercept: float
    """Of η, which the cuts undo."""

    def _law(self, y: Floats) -> ProportionalOdds:
        return ProportionalOdds(y, self.shares, self.cuts)

    def chances(self, eta: Floats) -> Floats:
        return self._law(eta).chances(eta).T

    def signed(self, seen: Observed, chances: Floats) -> Floats:
        """The chance of a lower grade less that of a higher (Li and Shepherd, 2012)."""
        return (chances * np.sign(seen.y[:, None] - np.arange(len(self.shares)))).sum(axis=1)

    def across(self, seen: Observed, eta: Floats) -> Floats:
        return self.chances(eta) @ np.arange(1, len(self.shares) + 1)

    def for_scores(self, seen: Observed, eta: Floats) -> Forecast:
        return super().for_scores(seen, eta) | {"rank": self.across(seen, eta)}

    @property
    def nuisance(self) -> dict[str, Any]:
        names = (f"{low}|{high}" for low, high in pairwise(self.kind.classes))
        return {"parameters": dict(zip(names, (self.cuts - self.intercept).tolist(), strict=True))}

    def stored(self) -> dict[str, Any]:
        (stored := super().stored())["levels"]["cuts"] = self.cuts
        return stored

    def loss(self, seen: Observed, eta: Floats, counted: Floats | float) -> tuple[DensityPower[Any], Floats]:
        """With the cuts as they are."""
        return DensityPower(self._law(1.0 * codes_of(seen)), self.alpha, counted), eta

    def title(self, method: str) -> str:
        return self.named("ordinal", method)

    def methods(self, loss: str, linear: bool, predicts: bool) -> tuple[str, str, Phrase]:
        return "proportional-odds", loss, ("A positive coefficient raises the grade.",)

    def about(self, seen: Observed) -> list[Phrase]:
        names = self.kind.classes if len(self.shares) <= 5 else [*self.kind.classes[:2], "…", self.kind.classes[-1]]
        return [("Order: " + " < ".join("{}" for _ in names), *names)]

    def information(self, rows: Sheet) -> Floats:
        return 1.0 * (rows["weight"] > 0)
