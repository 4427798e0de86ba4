"""A quick stand-in for the estimator's path, for the folds of cross-validation, which only rank the λ."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats
from dpdncv_cli.core.estimator import Estimator, loss_of
from dpdncv_cli.core.families.loss import Squares
from dpdncv_cli.core.solver.compress import compressed
from dpdncv_cli.core.solver.descent import Problem, Solution, solve
from dpdncv_cli.core.solver.penalties import Lasso
from dpdncv_cli.core.tuning.path import PathMethod, Point
from dpdncv_cli.options import FitOptions

# A fold's fit is within this share of a standard error. SCAD and MCP creep, and stop there.
ROUGH = 0.2
# The rows are weighed again after so many λ.
REWEIGHED = 2


class QuickFold(PathMethod):
    """One weighted least-squares problem at every other λ, with the weights of a λ just before.

    The folds share the estimator's start, but only for the scaling and the first weights. Given those the lasso
    is convex, and SCAD and MCP begin from a lasso, so no fold inherits columns that its held-out rows helped to
    choose. On a tall table the weights hardly move, and the rows are compressed once.
    """

    RATIO = Estimator.RATIO**2
    STEPS_UP, STEPS_DOWN = Estimator.STEPS_UP // 2, Estimator.STEPS_DOWN // 2

    def __init__(self, estimator: Estimator, training: Floats, options: FitOptions) -> None:
        super().__init__(sample := estimator.sample, options)
        self.estimator, self.origin, self.shares = estimator, estimator.origin, training / sample.cases.frequencies
        self.tall, begin = sample.tall, estimator.begin
        convex = isinstance(estimator.problem.penalty, Lasso)
        self.tolerance = ROUGH * estimator.problem.loss.unit / math.sqrt(sample.count)
        self.first = self._squares(begin)
        if self.tall and isinstance(self.first.loss, Squares):
            units, loss = compressed(estimator.units, self.first.loss, begin.eta, begin.cols, begin.b)
            self.first = replace(self.first, units=units, loss=loss)
        self.begin = begin
        if not convex:
            lasso = replace(self.first, penalty=Lasso(), max_size=np.inf)
            self.begin = replace(solve(lasso, self.origin / estimator.units.unit, begin) or begin, waiting=NO_INDICES)

    def _squares(self, fit: Solution) -> Problem:
        """The loss's quadratic approximation at a fit: the weights of its bound, scaled to its own curvature."""
        estimator = self.estimator
        problem = estimator.problem
        held = loss_of(problem)
        loss = held.working(fit.eta, estimator.trusted * self.shares, len(fit.b), estimator.loss)
        if loss.law.nuisance != held.law.nuisance:
            problem = estimator.scaled(problem, loss, fit.eta)
        _, score, curvature, bound = problem.loss.at(fit.eta)
        bound = bound * np.clip(curvature @ self.shares / (bound @ self.shares + 1e-300), 0.5, 1)
        weights, part = np.maximum(bound, 1e-6 * np.abs(score) / problem.loss.unit), self.shares / self.shares.mean()
        squares = Squares(fit.eta + score / (weights + 1e-300), weights * part)
        most = problem.max_size * self.shares.mean()
        return replace(problem, loss=squares, tol=self.tolerance, max_size=max(most, len(fit.cols)))

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        units, problem, now = self.estimator.units, self.first, self.begin
        for step, lam in enumerate(lams):
            if (fit := solve(problem, lam / units.unit, now)) is not None:
                now, problem = fit, problem if self.tall or step % REWEIGHED else self._squares(fit)
                yield Point(lam, units.line(fit.cols, fit.b), self.estimator.loss.law, math.nan, len(fit.cols))
            elif not upward:
                return
