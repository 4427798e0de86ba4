"""A quick stand-in for the path of a shrunken fit, for the folds of cross-validation, which only rank the λ."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from dpdncv_cli.core.arrays import NO_INDICES, Indices
from dpdncv_cli.core.dpd.estimator import Dpd
from dpdncv_cli.core.families.squares import Squares
from dpdncv_cli.core.path import Point
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.solver import Problem, Solution, solve
from dpdncv_cli.core.starts.start import Start
from dpdncv_cli.options import FitOptions


class Sketch(Dpd):
    """Penalised least squares at every other λ, with the rows' weights from the λ before.

    With many rows for each column the weights hardly move, so the trusted rows serve the whole path.
    """

    RATIO = Dpd.RATIO**2
    STEPS_UP, STEPS_DOWN = Dpd.STEPS_UP // 2, Dpd.STEPS_DOWN // 2

    def __init__(self, sample: Sample, options: FitOptions, start: Start, left_out: Indices = NO_INDICES) -> None:
        """Rows can be `left_out` only where there are many."""
        super().__init__(sample, options, start)
        weights = self.held.weights.copy()
        share = float(weights.mean()) / self.anchor.family.mean_precision
        weights[left_out] = 0
        self.first = self.held.squares(weights, share)

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        units, problem, now = self.anchor.units, self.first, self.held.begin
        for lam in lams:
            if (fit := solve(problem, lam / units.unit, now)) is None:
                if upward:
                    continue
                return
            now = fit
            if problem.units is units:
                problem = self._reweighted(fit)
            yield Point(lam, units.line(fit.cols, fit.b), self.start.sigma, math.nan, len(fit.cols))

    def _reweighted(self, fit: Solution) -> Problem:
        """The squares that bound the held loss at this fit."""
        family = self.held.problem_at(sigma := self.held.working_sigma(fit)).family
        weights = family.bound_weights(family.at(self.anchor.units.y, fit.eta, sigma))
        return replace(self.first, family=Squares(weights).times(float(weights.sum())))
