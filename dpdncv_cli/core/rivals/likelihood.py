"""Penalised least squares or maximum likelihood, as in R's glmnet and ncvreg. Not robust."""

from __future__ import annotations

from dataclasses import replace

from dpdncv_cli.core.arrays import EXACT, NO_INDICES
from dpdncv_cli.core.estimator import Dpd, Estimator
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.start import Start
from dpdncv_cli.core.solver.descent import Problem, Solution, solve
from dpdncv_cli.core.tuning.path import Point
from dpdncv_cli.options import FitOptions


class Likelihood(Estimator):
    """The estimator at α = 0, with the usual scale of λ and a path that begins at the empty model."""

    STEPS_DOWN = 100  # to under a ten-thousandth of the λ that empties the model

    def __init__(self, sample: Sample, options: FitOptions, start: Start) -> None:
        super().__init__(sample, options, start)
        self.leaps = False  # from the empty model, SCAD and MCP would land on another minimum
        empty = start.on(NO_INDICES)
        self.patience, null = 30, Solution(*self.units.coefficients(sample.robust.line(NO_INDICES, empty.b)), empty.eta)
        self.begin = solve(self.problem, 1e300, null) or null
        self.origin = max(self.begin.entry, EXACT) * self.units.unit

    def gain(self, loss: Dpd, curvature: float) -> float:
        """The loss is mean(r²)/2 for a continuous response, and otherwise the mean of -log f."""
        return 1 / curvature if self.sample.law.continuous else 1.0

    @property
    def trim(self) -> float:
        """This is the reference that is not robust, so its error is not trimmed."""
        return 0.0

    def point(self, lam: float, solution: Solution, problem: Problem) -> Point:
        return replace(super().point(lam, solution, problem), held=False)
