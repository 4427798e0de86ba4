"""Penalised least squares: mean(r²)/2 plus the penalty, on columns of unit variance. Not robust."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from dpdncv_cli.core.arrays import EXACT
from dpdncv_cli.core.loss import SubsetLoss
from dpdncv_cli.core.path import PathMethod, Point
from dpdncv_cli.core.penalties import make_penalty
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.solver import Problem, null_fit, rebased, solve
from dpdncv_cli.options import FitOptions


class LeastSquares(PathMethod):
    """The DPD loss at α = 0 with σ held at 1 is this loss. The path begins at the empty model."""

    STEPS_DOWN = 100  # to under a ten-thousandth of the λ that empties the model

    def __init__(self, sample: Sample, options: FitOptions) -> None:
        super().__init__(sample, options)
        columns = sample.classical(np.ones(sample.n, dtype=bool), options.standardize)
        self.frame = sample.frame(columns, sample.spread)
        self.weights_of_rows = np.ones(sample.n) / sample.known**2
        penalty = make_penalty(options.penalty or "lasso", options.gamma)
        self.problem = Problem(
            self.frame,
            SubsetLoss(self.weights_of_rows),
            penalty,
            options.tol,
            options.max_iter,
            options.ridge,
            hold=True,
            max_size=self.max_size(),
        )
        self.begin = null_fit(self.problem)
        self.origin = max(self.begin.entry, EXACT) * self.frame.unit

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        now, n, unit = self.begin, self.sample.n, self.frame.unit
        for lam in lams:
            if (solution := solve(self.problem, lam / unit, now)) is None:
                return
            now = solution
            scale = max(math.sqrt(self.weights_of_rows * now.r @ now.r / n), EXACT) * unit
            fit, shrunk = rebased(self.problem, now, lam / unit)
            sigma, line = scale * math.sqrt(n / max(n - len(fit.b), 1)), self.frame.line(fit.cols, fit.b)
            yield Point(lam, line, sigma, scale, len(fit.cols), now.converged, violation=now.violation, shrunk=shrunk)
