"""Penalised least squares: mean(r²)/2 plus the penalty, on columns of unit variance. Not robust."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from dpdncv_cli.core.densities import Normal
from dpdncv_cli.core.loss import Loss
from dpdncv_cli.core.path import PathMethod, Point
from dpdncv_cli.core.penalties import make_penalty
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.solver import Problem, null_fit, solve
from dpdncv_cli.core.starts.fits import EXACT
from dpdncv_cli.options import FitOptions


class LeastSquares(PathMethod):
    """The DPD loss at α = 0 with σ held at 1 is this loss. The path begins at the empty model."""

    STEPS_DOWN = 100  # to under a ten-thousandth of the λ that empties the model

    def __init__(self, sample: Sample, options: FitOptions) -> None:
        super().__init__(sample, options)
        columns = sample.classical(np.ones(sample.n, dtype=bool), options.standardize)
        self.frame = sample.frame(columns, sample.spread)
        penalty = make_penalty(options.penalty or "lasso", options.gamma)
        self.problem = Problem(
            self.frame,
            Loss(Normal(), 0),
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
            scale = max(math.sqrt(now.r @ now.r / n), EXACT) * unit
            sigma = scale * math.sqrt(n / max(n - len(now.b), 1))
            line = self.frame.line(now.cols, now.b)
            yield Point(lam, line, sigma, scale, len(now.cols), now.converged, violation=now.violation)
