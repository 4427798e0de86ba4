"""A quick stand-in for the estimator's path, for the folds of cross-validation, which only rank the λ."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats
from dpdncv_cli.core.estimator import Estimator, loss_of
from dpdncv_cli.core.families.loss import Squares
from dpdncv_cli.core.solver.compress import RowSums
from dpdncv_cli.core.solver.descent import OneStep, Problem, Solution, solve
from dpdncv_cli.core.solver.penalties import Lasso
from dpdncv_cli.core.tuning.crossval import Maker
from dpdncv_cli.core.tuning.path import PathMethod, Point
from dpdncv_cli.options import FitOptions

# A fold's fit is within this share of a standard error. SCAD and MCP creep, and stop there.
ROUGH = 0.2
# The rows are weighed again after so many λ. Under SCAD and MCP, labels and counts need it after each: with weights
# that lag, a fold would not overfit where the whole fit does.
REWEIGHED = 2
# The lasso's best λ is seldom far over the universal threshold, and its fits change evenly with λ. So up there, only
# one in so many is fitted.
STRIDE = 3


def quick_folds(estimator: Estimator) -> Maker:
    """On a tall table the weights hardly move, so the rows are summed once for all folds."""
    sample = estimator.sample
    if sample.law.by_label:
        return partial(JointFold, estimator)
    if not sample.tall:
        return partial(QuickFold, estimator, None)
    problem, squares = _squares(estimator, estimator.begin, np.ones(sample.n))
    return partial(QuickFold, estimator, (problem, RowSums(estimator.units, squares, estimator.begin)))


def _squares(estimator: Estimator, fit: Solution, shares: Floats) -> tuple[Problem, Squares]:
    """The loss's quadratic approximation at a fit: the weights of its bound, scaled to its own curvature."""
    held = loss_of(problem := estimator.problem)
    loss = held.working(fit.eta, estimator.trusted * shares, len(fit.b), estimator.loss)
    if loss.law.nuisance != held.law.nuisance:
        problem = estimator.scaled(problem, loss, fit.eta)
    _, score, curvature, bound = problem.loss.at(fit.eta)
    bound = bound * min(max(float(curvature @ shares / (bound @ shares + 1e-300)), 0.5), 1)
    weights = np.maximum(bound, 1e-6 * np.abs(score) / problem.loss.unit)
    squares = Squares(fit.eta + score / (weights + 1e-300), weights * shares * (len(shares) / shares.sum()))
    return replace(problem, loss=squares), squares


def _strided(ups: list[float]) -> list[float]:
    """Those of the λ over the universal threshold at which a fold fits its lasso."""
    return ups[:STRIDE] + ups[STRIDE::STRIDE]


class QuickFold(PathMethod):
    """One weighted least-squares problem at every other λ, with the weights of a λ just before.

    The folds share the estimator's start, but only for the scaling and the first weights. Given those the lasso
    is convex, and SCAD and MCP begin from a lasso, so no fold inherits columns that its held-out rows helped to
    choose.
    """

    RATIO = Estimator.RATIO**2
    STEPS_UP, STEPS_DOWN = Estimator.STEPS_UP // 2, Estimator.STEPS_DOWN // 2

    def __init__(
        self, estimator: Estimator, summed: tuple[Problem, RowSums] | None, training: Floats, options: FitOptions
    ) -> None:
        super().__init__(sample := estimator.sample, options)
        self.estimator, self.origin, self.shares = estimator, estimator.origin, training / sample.cases.frequencies
        self.tall, self.share, begin = sample.tall, float(self.shares.mean()), estimator.begin
        self.convex = isinstance(estimator.problem.penalty, Lasso)
        self.tolerance = ROUGH * estimator.problem.loss.unit / math.sqrt(sample.count)
        if summed:
            units, loss = summed[1].compressed(self.shares)
            self.first = self._on_training(replace(summed[0], units=units, loss=loss), begin)
        else:
            self.first = self._squares(begin)
        self.begin, one_step = begin, None if self.first.groups else OneStep
        self.by = one_step if self.convex else None
        # Labels and counts have weights that change with η, so those of the start do not suit a shrunken fit.
        moving = not (self.tall or sample.law.continuous)
        self.reweighed = 1 if moving and not self.convex else REWEIGHED
        if moving or not self.convex:
            lasso = replace(self.first, penalty=Lasso(), max_size=np.inf)
            begin = solve(lasso, self.origin / estimator.units.unit, begin, one_step) or begin
            self.begin, self.first = begin._replace(waiting=NO_INDICES), self._squares(begin) if moving else self.first

    def _grids(self, anchor: float) -> tuple[list[float], list[float]]:
        ups, downs = super()._grids(anchor)
        return _strided(ups) if self.convex else ups, downs

    def _on_training(self, problem: Problem, fit: Solution) -> Problem:
        return replace(problem, tol=self.tolerance, max_size=max(problem.max_size * self.share, len(fit.cols)))

    def _squares(self, fit: Solution) -> Problem:
        return self._on_training(_squares(self.estimator, fit, self.shares)[0], fit)

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        units, problem, now = self.estimator.units, self.first, self.begin
        for step, lam in enumerate(lams):
            if (fit := solve(problem, lam / units.unit, now, self.by)) is not None:
                yield Point(lam, units.line(fit.cols, fit.b), self.estimator.loss.law, math.nan, len(fit.cols))
                now, problem = fit, problem if self.tall or step % self.reweighed else self._squares(fit)
            elif not upward:
                return


class JointFold(PathMethod):
    """For several labels: the estimator's own problem on the training rows, solved roughly at every other λ.

    Like a `QuickFold`, it begins from its own lasso, and so inherits no columns.
    """

    RATIO, STEPS_UP, STEPS_DOWN = QuickFold.RATIO, QuickFold.STEPS_UP, QuickFold.STEPS_DOWN

    def __init__(self, estimator: Estimator, training: Floats, options: FitOptions) -> None:
        super().__init__(estimator.sample, options)
        self.estimator, self.origin = estimator, estimator.origin
        shares, whole, loss = training / self.sample.cases.frequencies, estimator.problem, loss_of(estimator.problem)
        self.problem = replace(
            whole,
            loss=replace(loss, counted=loss.counted * shares / shares.mean()),
            tol=ROUGH / math.sqrt(self.sample.count),
            max_size=whole.max_size * shares.mean(),
        )
        lasso = replace(self.problem, penalty=Lasso(), max_size=np.inf)
        begin = solve(lasso, self.origin / estimator.units.unit, estimator.begin) or estimator.begin
        self.begin = begin._replace(waiting=NO_INDICES)

    def _grids(self, anchor: float) -> tuple[list[float], list[float]]:
        """On a tall table the lasso's fits change evenly with λ all the way down."""
        ups, downs = super()._grids(anchor)
        if not isinstance(self.problem.penalty, Lasso):
            return ups, downs
        return _strided(ups), downs[::2] if self.sample.tall else downs

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        units, fits = self.estimator.units, list[tuple[float, Solution]]()
        for lam in lams:
            begin = fits[-1][1] if fits else self.begin
            if len(fits) > 1 and not upward and isinstance(self.problem.penalty, Lasso):
                begin = _extrapolated(*fits[-2], *fits[-1], lam)
            fit = solve(self.problem, lam / units.unit, begin)
            if fit is not None:
                fits = [*fits[-1:], (lam, fit)]
                yield Point(lam, units.line(fit.cols, fit.b), self.estimator.loss.law, math.nan, len(fit.cols))
            elif not upward:
                return


def _extrapolated(first_lam: float, first: Solution, last_lam: float, last: Solution, lam: float) -> Solution:
    """The lasso's fit at `lam`, if its coefficients went on in a straight line from the two fits before."""
    fixed = len(last.b) - len(last.cols)
    known = dict(zip(first.cols.tolist(), first.b[fixed:], strict=True))
    before = np.array([*first.b[:fixed], *(known.get(j, 0 * last.b[0]) for j in last.cols.tolist())])
    return last._replace(b=last.b + (last.b - before) * (lam - last_lam) / (last_lam - first_lam))
