"""What is known of a binary or count response beside its values."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.families.densities import Normal
from dpdncv_cli.core.families.laws import Bernoulli, Binomial, Counts, Law, limited

# A label looks wrong if the fit gives it under this share of the chance that the rarer class has overall.
UNLIKELY_LABEL = 0.1


@dataclass(frozen=True)
class Outcome:
    family: str
    trials: Floats | None = None
    offset: Floats | None = None

    @property
    def is_binary(self) -> bool:
        return self.family == "binomial" and self.trials is None

    @property
    def is_count(self) -> bool:
        return self.family != "binomial"

    def law(self, dispersion: float | None = None) -> Law:
        """Only `negbin` has a dispersion."""
        if self.is_count:
            return Counts((dispersion or 0.0) if self.family == "negbin" else 0.0)
        return Bernoulli() if self.trials is None else Binomial(self.trials)

    def subset(self, rows: Indices | Mask) -> Outcome:
        return Outcome(self.family, *(None if part is None else part[rows] for part in (self.trials, self.offset)))

    def link(self, line: Floats) -> Floats:
        """η, from the values of the fitted line."""
        return limited(line if self.offset is None else line + self.offset)

    def beyond(self, line: Floats) -> Floats:
        """How far η was cut to be in its limits."""
        return (line if self.offset is None else line + self.offset) - self.link(line)

    def observed(self, y: Floats) -> Floats:
        """The response on the scale of the law's mean."""
        return y if self.trials is None else y / self.trials

    def cutoff(self, y: Floats) -> float:
        """The deviance residual beyond which a row is an outlier."""
        if not self.is_binary:
            return Normal().cutoff(len(y))
        return math.sqrt(-2 * math.log(UNLIKELY_LABEL * min(share := float(np.mean(y)), 1 - share)))
