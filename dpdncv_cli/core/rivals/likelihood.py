"""Penalised maximum likelihood for a binary or count response, as in R's glmnet and ncvreg. Not robust."""

from __future__ import annotations

from dpdncv_cli.core.arrays import EXACT, NO_INDICES
from dpdncv_cli.core.families.discrete import Discrete
from dpdncv_cli.core.glm.estimator import Glm
from dpdncv_cli.core.glm.search import GlmStart
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.solver import Solution, solve
from dpdncv_cli.options import FitOptions


class Likelihood(Glm):
    """The path begins at the empty model. The start only gives it a dispersion."""

    STEPS_DOWN = 75  # to under a thousandth of the λ that empties the model

    def __init__(self, sample: Sample, options: FitOptions, start: GlmStart) -> None:
        super().__init__(sample, options, start)
        empty = start.fit(NO_INDICES)
        null = Solution(*self.units.coefficients(sample.robust.line(NO_INDICES, empty.b)), 1.0)
        self.begin = solve(self.problem, 1e300, null) or null
        self.origin = max(self.begin.entry, EXACT)

    def gain(self, family: Discrete) -> float:
        return 1.0
