"""What counts and amounts share: a log mean that quasi-likelihood finds, and a law that judges the rows."""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp

from dpdncv_cli.core.arrays import Floats, Mask
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.families.quasi import QuasiLoss
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.errors import require
from dpdncv_cli.phrases import Phrase, quote, rounded
from dpdncv_cli.responses.estimate import Estimate, Review
from dpdncv_cli.responses.glm import CLEAR, FittedGlm, Glm
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.scores import Forecast, constant_forecast
from dpdncv_cli.responses.words import Look


@dataclass(frozen=True)
class LogMean(Glm):
    def carries_level(self, seen: Observed) -> Mask:
        return seen.y > 0

    def baseline(self, known: Observed, new: Observed, whole: Observed) -> Forecast:
        return constant_forecast(known, new)

    def verdict(self, ours: Mapping[str, float], plain: Mapping[str, float]) -> tuple[str, list[str]]:
        share = 1 - ours["deviance"] / (plain["deviance"] or math.nan)
        return "deviance", [
            f"the deviance is {share:.0%} less than that of a model with no columns, "
            f"and the mean absolute error is {rounded(ours['mae'])}, against {rounded(plain['mae'])}."
        ]

    @property
    def look(self) -> Look:
        return Look("root", True, ("Predictions", "Calibration"), ("observed", "expected"))

    def change(self, size: str, falls: bool) -> Phrase:
        return f"the {'rate' if 'offset' in self.sides else 'mean'} of {{}} is {size} times as high", self.name

    def constant(self, eta: float) -> Phrase:
        same = f"The fit gives every row the same {{}}, {rounded(np.exp(eta))}."
        return ("",) if "offset" in self.sides else (same, self.name)

    def slope(self, fitted: Floats) -> Floats:
        return fitted + 1e-100


@dataclass(frozen=True)
class FittedLogMean(FittedGlm):
    edge: float | None = field(default=None, kw_only=True)
    """The normal score from which a row loses weight, if quasi-likelihood gave it one."""
    ceiling: float | None = field(default=None, kw_only=True)
    """The least of a cluster of spikes, if there was one."""

    def quasi_loss(self, kind: type[QuasiLoss[Any]], law: Any, **more: Any) -> QuasiLoss[Any]:
        return kind(law, self.alpha, edge=self.edge or np.inf, ceiling=self.ceiling or np.inf, **more)

    def learned(self, estimate: Estimate) -> Self:
        edge, ceiling = (
            float(value) if (value := getattr(estimate.loss, name, np.inf)) < np.inf else None
            for name in ("edge", "ceiling")
        )
        return replace(self, dispersion=float(estimate.law.nuisance), edge=edge, ceiling=ceiling)

    def loaded(self, stored: Any) -> Self:
        require(not (stored.link.classes or stored.link.trials), "link")
        if (quasi := stored.link.quasi) is None:
            return self
        return replace(self, dispersion=quasi.dispersion, edge=quasi.edge, ceiling=quasi.ceiling)

    def stored(self) -> dict[str, Any]:
        stored = super().stored()
        if self.edge:
            stored["link"]["quasi"] = {"dispersion": self.dispersion, "edge": self.edge, "ceiling": self.ceiling}
        return stored

    def strongest_slopes(self, loss: DensityPower[Any], eta: Floats) -> tuple[Floats, float]:
        return super().strongest_slopes(loss, eta) if self.alpha else (np.full(len(eta), np.inf), np.inf)

    def information(self, rows: Sheet) -> Floats:
        return rows["fitted"] * rows["weight"]

    def warnings(self, review: Review) -> Iterator[str]:
        yield from super().warnings(review)
        side, y = self.kind.sides.get("offset"), review.seen.y
        if not side or side.log or (offset := review.seen.sides["offset"]).min() < 0:
            return
        sound = review.seen.frequencies * ~review.rows["outlier"]
        # Poisson's likelihood with one rate for all rows, over the variance that the law has for a unit of the mean.
        logged, plain = (sound * y @ (logs - logsumexp(logs, b=sound)) for logs in (np.log(offset + 1e-9), offset))
        if 2 * (logged - plain) > CLEAR * (sound @ review.rows["sigma"] ** 2) / (sound @ review.rows["fitted"]):
            yield (
                f"The {self.kind.words.values} follow {quote(side.column)} as they would an exposure, but an offset is "
                f"on the log scale. Add --log {shlex.quote(side.column)}."
            )
