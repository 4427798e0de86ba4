"""Penalised least squares: mean(r²)/2 plus the penalty, on columns of unit variance. Not robust."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from dpdncv_cli.core.arrays import EXACT
from dpdncv_cli.core.families.squares import Squares
from dpdncv_cli.core.path import PathMethod, Point
from dpdncv_cli.core.penalties import make_penalty
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.solver import Problem, null_fit, rebased, solve
from dpdncv_cli.options import FitOptions


class LeastSquares(PathMethod):
    """The path begins at the empty model."""

    STEPS_DOWN = 100  # to under a ten-thousandth of the λ that empties the model

    def __init__(self, sample: Sample, options: FitOptions) -> None:
        super().__init__(sample, options)
        columns = sample.classical(np.ones(sample.n, dtype=bool), options.standardize)
        self.units = sample.units(columns, sample.spread)
        self.precisions = np.ones(sample.n) * sample.shares * sample.copies / sample.known**2
        penalty = make_penalty(options.penalty or "lasso", options.gamma)
        self.problem = Problem(
            self.units,
            Squares(self.precisions),
            penalty,
            options.tol,
            options.max_iter,
            options.ridge,
            hold=True,
            max_size=self.max_size(),
            groups=sample.group_norms(self.units, np.ones(sample.n, dtype=bool), options.standardize),
        )
        self.begin = null_fit(self.problem)
        self.origin = max(self.begin.entry, EXACT) * self.units.unit

    @property
    def trim(self) -> float:
        """This is the reference that is not robust, so its error is not trimmed."""
        return 0.0

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        now, n, unit = self.begin, self.sample.n, self.units.unit
        for lam in lams:
            if (solution := solve(self.problem, lam / unit, now)) is None:
                return
            now, r = solution, self.units.y - solution.eta
            scale = max(math.sqrt(self.precisions * r @ r / n), EXACT) * unit
            fit, shrunk = rebased(self.problem, now, lam / unit)
            sigma, line = scale * math.sqrt(n / max(n - len(fit.b), 1)), self.units.line(fit.cols, fit.b)
            yield Point(
                lam,
                line,
                sigma,
                2 * math.log(scale),
                len(fit.cols),
                now.converged,
                violation=now.violation,
                shrunk=shrunk,
            )
