"""Three or more labels with no order. η has a column for each, and their differences are log odds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.families.multinomial import Multinomial, MultinomialLoss, RandomLevels
from dpdncv_cli.core.joint.curvature import softmax
from dpdncv_cli.data.levels import baseline_of, named_level
from dpdncv_cli.errors import require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import Phrase, quote
from dpdncv_cli.responses.estimate import Estimate
from dpdncv_cli.responses.levels import FittedLevelled, Levelled, mislabel
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedResponse
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.spoiling import ANY_KIND, Simulator
from dpdncv_cli.responses.words import Words


@dataclass(frozen=True)
class Classes(Levelled):
    by_label = True

    @staticmethod
    def simulator(family: str) -> Simulator:
        def draw(eta: Floats, sigma: float, rng: np.random.Generator) -> Floats:
            return 1.0 * (np.outer(eta, [0, 1, -1, 0.5]) + rng.gumbel(size=(len(eta), 4))).argmax(axis=1)

        return Simulator(draw, ANY_KIND | dict.fromkeys(("y", "flip", "sure"), mislabel))

    @classmethod
    def arranged(cls, source: ResponseColumns, labels: list[str]) -> list[str]:
        return labels

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Self, Observed]:
        own, seen = super().read(source, family)
        label = baseline_of(own.classes) or own.classes[0]
        if source.reference is not None:
            owner = f"--reference: the response {quote(own.name)}"
            label = named_level(own.classes, source.reference, source.response.table.numerals, owner)
        return replace(own, reference=own.classes.index(label)), seen

    def family_of(self, seen: Observed, options: FitOptions) -> Family:
        law = Multinomial.of(seen.y, seen.frequencies, len(self.levels))
        return Family(law, RandomLevels(seen.y, law.shares), MultinomialLoss)

    def fitted(self, estimate: Estimate) -> FittedResponse:
        options, shares = estimate.options, self.shares_in(estimate.seen)
        common = options.method, float(options.alpha or 0), estimate.cutoff
        own = FittedClasses(self, *common, float(np.mean(shares * (1 - shares))), shares, 0.0)
        return own.allowing_for_wrong(estimate.seen, estimate.eta)

    @classmethod
    def restored(cls, stored: Any) -> FittedResponse:
        kind, *common = cls.common(stored)
        require(stored.by_label and stored.by_label.labels == kind.classes, "by_label")
        return FittedClasses(replace(kind, reference=stored.by_label.reference), *common)

    @property
    def words(self) -> Words:
        return replace(super().words, separation="Some labels are separated")

    def change(self, size: str, falls: bool) -> Phrase:
        return (f"the odds are {size} times as high",)


@dataclass(frozen=True)
class FittedClasses(FittedLevelled):
    def chances(self, eta: Floats) -> Floats:
        return softmax(eta.T).T

    def loss(self, seen: Observed, eta: Floats, counted: Floats | float) -> tuple[DensityPower[Any], Floats]:
        raise NotImplementedError("Its model has no sandwich, which is all that asks for this.")

    def title(self, method: str) -> str:
        return self.named("multinomial", method)

    def methods(self, loss: str, linear: bool, predicts: bool) -> tuple[str, str, Phrase]:
        how = "The penalty took each column's coefficients as one group, so a column was used for all labels or none."
        return (
            "multinomial logistic",
            loss,
            ("The fits of each label against the rest were stacked." if predicts else how,),
        )
