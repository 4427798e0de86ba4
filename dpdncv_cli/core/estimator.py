"""The DPD estimator, for every family: a local minimum of Q near a robust start, followed over λ."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, require_finite
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.joint.descent import JointDescent, JointProblem
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.start import Start
from dpdncv_cli.core.search.subsets import noise_gain
from dpdncv_cli.core.settling import estimate_nuisance, grew, raise_alpha, try_problem, without_prior
from dpdncv_cli.core.solver.descent import Descent, Problem, Solution, rebased, solve, stays_optimal
from dpdncv_cli.core.solver.penalties import make_penalty
from dpdncv_cli.core.tuning.criteria import PRICES, InformationCriterion
from dpdncv_cli.core.tuning.path import PathMethod, Point
from dpdncv_cli.core.tuning.trimming import trim_for
from dpdncv_cli.options import FitOptions

# The loss's curvature in a standardised coefficient. It must stay above the penalty's concavity; nearer
# to 1, SCAD shrinks true coefficients for longer than noise needs to be kept out.
CURVATURE = 0.5
# A held σ widens by at most this factor at a time. A fit that σ was too narrow for has lost all its rows, and the
# σ that it shows would let the outliers in.
WIDENING = 1.5

Dpd = DensityPower[Any]


class Estimator(PathMethod):
    """The nuisance parameter is held along the path, and estimated with β for the fit that is reported.

    A set of columns, here, never holds the kept ones.
    """

    def __init__(self, sample: Sample, options: FitOptions, start: Start) -> None:
        super().__init__(sample, options)
        # The path begins near its best point. For unshrunk fits, the start has already looked further.
        self.patience = 3 if options.selector == "auto" and not self.shrinks else 8
        self.leaps = sample.tall
        self.start, self.trusted, fit = start, start.trusted, start.fit
        self.units, self.spread = sample.classical(typical := self.trusted * ~start.saturated), 1.0
        if not options.standardize:
            spreads = self.units.columns.scale
            self.spread = float(np.median(spreads[np.isfinite(spreads)])) if np.isfinite(spreads).any() else 1.0
            self.units = sample.classical(typical, standardize=False)
        self.begin = Solution(*self.units.coefficients(sample.robust.line(fit.cols, fit.b)), fit.eta)
        self.loss = self.make_loss().measured(fit.eta, self.trusted, len(fit.b))
        """At the start."""
        penalty = make_penalty(options.penalty or "lasso", options.gamma)
        norms = sample.group_norms(self.units, typical, options.standardize)
        # `scaled` gives the prior and the ridge their sizes.
        kind = JointProblem if sample.law.by_label else Problem
        blank = kind(self.units, self.loss, penalty, options.tol, options.max_iter, prior=1.0, groups=norms)
        blank = replace(blank, ridge=1.0, max_size=max(self.max_size(), len(self.begin.cols)))
        if sample.structure.curved:
            blank = replace(blank, prior_precisions=sample.prior_precisions(self.units.columns))
        self.problem = self.scaled(blank, self.working(self.loss, fit.eta, len(fit.b)), fit.eta)
        # The universal threshold of Donoho and Johnstone (1994): the largest slope that noise is likely to give.
        variance = self._over_trusted(loss_of(self.problem).moments(fit.eta)[1] / sample.cases.weights)
        self.origin = math.sqrt(_largest_noise(sample) * variance) * self.spread * self.units.unit

    def make_loss(self) -> Dpd:
        return self.sample.family.loss.of(self.start.fit.law, float(self.options.alpha or 0), self.start.judged)

    def gain(self, loss: Dpd, curvature: float) -> float:
        """The factor on a loss of this curvature, which makes the fit independent of the response's units."""
        return CURVATURE / curvature if self.options.standardize else loss.literal_gain

    def scaled(self, like: Problem, loss: Dpd, eta: Floats) -> Problem:
        """The problem with this loss, and with the ridge and the prior if `like` has them."""
        plain, options, law = replace(loss, gain=1.0), self.options, self.start.fit.law
        gain = self.gain(plain, curvature := self._over_trusted(plain.moments(eta)[0]) + 1e-300)
        curvature *= gain
        ridge = options.ridge * (curvature if options.standardize else 1) * bool(like.ridge)
        prior = curvature * (self.spread / law.prior_scale) ** 2 / self.start.information * bool(like.prior)
        return replace(like, loss=replace(loss, gain=gain), curvature=curvature, ridge=ridge, prior=prior)

    def _over_trusted(self, parts: Floats) -> float:
        """A sum over the rows, as if all were like the trusted ones."""
        return float(parts.sum(where=self.trusted > 0) * self.sample.cases.count / self.trusted.sum())

    def working(self, loss: Dpd, eta: Floats, terms: int) -> Dpd:
        return loss.working(eta, self.trusted, terms, self.loss)

    @property
    def shrinks(self) -> bool:
        """Whether even large effects are shrunk."""
        return bool(self.options.ridge) or self._lasso

    @property
    def _lasso(self) -> bool:
        return self.options.penalty == "lasso" and self.options.lam != 0

    @property
    def row_weights(self) -> Floats | float:
        return self.loss.error_weights(self.begin.eta)

    @property
    def trim(self) -> float:
        """The held-out error of labels and counts is bounded, and needs no trimming."""
        return trim_for(1 - self.trusted.sum() / self.sample.cases.count) * self.sample.law.continuous

    def cols_of(self, point: Point) -> Indices:
        return point.line.cols[len(self.sample.keep) :]

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        problem, now, point, unit = self.problem, self.begin, None, self.units.unit
        for lam in lams:
            if point and stays_optimal(problem, now, (point.lam or 0) / unit, lam / unit):
                yield (point := replace(point, lam=lam))
                continue
            # The held nuisance parameter follows the fit whenever that has left it a tenth behind. Once it has
            # had to widen, it stays: a narrower one would lose the rows again.
            lowest = 0.9
            while (fit := solve(problem, lam / unit, now)) is not None:
                loss = self.working(held := loss_of(problem), fit.eta, len(fit.b))
                require_finite(loss.law.nuisance)
                if lowest * held.law.nuisance <= loss.law.nuisance <= 1.1 * held.law.nuisance:
                    break
                lowest *= loss.law.nuisance < held.law.nuisance
                if held.law.continuous and loss.law.nuisance > WIDENING * held.law.nuisance:
                    loss = replace(held, law=held.law.rescaled(math.log(WIDENING)))
                problem = self.scaled(problem, loss, fit.eta)
            if fit is None or self._overfits(reached := self.point(lam, fit, problem)):
                if upward:
                    continue
                return
            now, point = fit, reached
            yield point
            if not upward and self._fell_behind(point):
                problem, now, point = self.problem, self.begin, None

    def _overfits(self, point: Point) -> bool:
        """Whether an information criterion would prefer it to the start, for no more gain than noise columns bring.

        Among many columns HBIC's price is under that gain. With σ free such a fit collapses; a held σ lets it stand.
        """
        sample, first, rows = self.sample, len(self.start.fit.cols), float(self.trusted.sum())
        if self.options.selector not in PRICES or (added := point.size - first) <= 0:
            return False
        price = InformationCriterion.of(self.options.selector, sample).price
        luck = noise_gain(added, sample.p - len(sample.keep) - first, point.size, rows)
        luck += 2 * (sample.law.equations - 1) * added
        return price * added < self._own_misfit - point.misfit < luck / rows

    def _fell_behind(self, point: Point) -> bool:
        """SCAD and MCP would not find their way back to a column of the start that this λ was too large for."""
        return not self._lasso and point.misfit > self._misfit and not np.isin(self.begin.cols, point.line.cols).all()

    @cached_property
    def _misfit(self) -> float:
        """The start's."""
        return self.loss.misfit(self.start.fit.eta, self.trusted)

    @cached_property
    def _own_misfit(self) -> float:
        """That of this loss's fit on the start's columns."""
        return self.loss.misfit(self._descent(self.problem, self.start.fit.cols).eta, self.trusted)

    def at(self, lam: float) -> Point | None:
        """With no penalty there is no path to follow, nor down from the start of a tall table."""
        if self.leaps and 0 < lam < self.origin:
            return next(self.walk([lam], upward=False), None)
        if lam:
            return super().at(lam)
        if len(cols := self.sample.every(self.units.columns.scale)) > self.max_size():
            return None
        descent = self._descent(self.problem, cols)
        return self.point(0.0, descent.solution(), descent.problem)

    def unshrunk(self, cols: Indices) -> Point:
        """The reported fit on these columns with no penalty. Its λ is the least at which no other column enters."""
        descent = self._descent(replace(self.problem, ridge=0.0), cols)
        point, descent = self._settled(descent, 0.0)
        return replace(point, lam=float(descent.slopes().max()) * self.units.unit * (1 + 1e-6), refitted=True)

    def _descent(self, problem: Problem, cols: Indices) -> Descent:
        fit = self.start.on(cols)
        problem = self.scaled(problem, self.working(self.loss, fit.eta, len(fit.b)), fit.eta)
        descent = problem.descent(0.0, *self.units.coefficients(self.sample.robust.line(fit.cols, fit.b)))
        if loss_of(problem).law.nuisance == 0 < fit.law.nuisance:
            raise_alpha(descent, loss_of(problem), self.trusted)
        descent.run(problem.max_iter)
        return descent

    def settled(self, point: Point) -> Point:
        """A point of the path as it is reported: without the prior, and with its nuisance parameter estimated."""
        lam, now = (point.lam or 0.0) / self.units.unit, point
        while True:
            settled, descent = self._settled(self.descent_at(now), point.lam or 0.0)
            first = None if now is point else self.descent_at(point)
            if first and first.problem.prior and grew(first, descent):
                # The wider fit runs away, so the first one stands.
                settled = replace(self._estimated(first, point.lam or 0.0)[0], running=point.line)
                break
            if not lam or descent.slopes().max() <= lam + descent.tolerance * descent.problem.unit:
                break
            # Those steps have moved another column over its threshold.
            if (fit := solve(descent.problem, lam, descent.solution())) is None or len(fit.cols) <= now.size:
                break
            now = self.point(point.lam or 0.0, fit, descent.problem)
        return replace(settled, misfit=point.misfit)

    def _settled(self, held: Descent, lam: float) -> tuple[Point, Descent]:
        if not held.problem.prior:
            return self._estimated(held, lam)
        # The plain model is to be the likelihood's own, however far out. A curve has no such reference, nor has a
        # robust fit of several labels, which can give up a rare one altogether.
        may_give_up = self.sample.law.by_label and self.loss.alpha > 0
        selected = self.options.lam != 0 or bool(self.sample.structure.curved) or may_give_up
        free, moves = without_prior(held, selected)
        if free is not held:
            point, free = self._estimated(free, lam)
            # That measures the curvature anew, which can lift SCAD's shrinkage and let the fit run away after all.
            if not (selected and grew(held, free)):
                return point, free
            moves = free.b - held.b
        running = self.units.line(held.cols, moves)
        point, held = self._estimated(held, lam)
        if isinstance(held, JointDescent):
            # Where one label is separated, the law's prior would also hold back those that are only far apart.
            prior = held.problem.prior
            held.follow_evidence(prior * self.sample.law.prior_scale**2, most=prior)
            point = replace(self.point(lam, held.solution(), held.problem), held=point.held)
        return replace(point, running=running), held

    def _estimated(self, descent: Descent, lam: float) -> tuple[Point, Descent]:
        terms, drift = len(descent.b), 0
        if self.estimates(descent.problem) and self._narrow(descent):
            if not (drift := estimate_nuisance(descent, loss_of(descent.problem), self.trusted, self.scaled)):
                loss, point = loss_of(descent.problem), self.point(lam, descent.solution(), descent.problem)
                law = loss.reported(descent.eta, self.trusted, terms)
                misfit = loss.misfit(descent.eta, self.trusted, estimated=True)
                return replace(point, law=law, misfit=misfit, held=False), descent
        else:
            descent.run(self.options.max_iter)
        return replace(self.point(lam, descent.solution(), descent.problem), swollen=drift > 0), descent

    def _narrow(self, descent: Descent) -> bool:
        """Try the nuisance parameter that the fit itself asks for, and not one that the path had to widen."""
        loss = self.working(self.loss, descent.eta, len(descent.b))
        return try_problem(descent, self.scaled(descent.problem, loss, descent.eta), loss, self.trusted)

    def estimates(self, problem: Problem) -> bool:
        """Whether the nuisance parameter is to be estimated. A shrunken fit keeps the one that chose its λ."""
        return not (problem.ridge or self._lasso)

    def point(self, lam: float, solution: Solution, problem: Problem) -> Point:
        solution, shrunk = rebased(problem, solution, lam / self.units.unit)
        loss, terms = loss_of(problem), float(len(solution.b))
        if problem.ridge and len(solution.cols):  # the trace of the hat matrix
            Z = self.units.columns.take(solution.cols) * np.sqrt(self.trusted / self.trusted.sum())
            sizes = np.linalg.svd(Z, compute_uv=False) ** 2
            terms -= len(Z) - float((sizes / (sizes + self.options.ridge)).sum())
        return Point(
            lam,
            self.units.line(solution.cols, solution.b),
            loss.measured(solution.eta, self.trusted, terms).law,
            self.loss.misfit(solution.eta, self.trusted),
            len(solution.cols),
            solution.converged,
            solution.violation,
            shrunk,
            held=True,
            problem=problem,
        )

    def descent_at(self, point: Point) -> Descent:
        """The descent standing at a point, for its derivatives there."""
        assert point.problem is not None
        lam = 0.0 if point.refitted else (point.lam or 0.0) / self.units.unit
        return point.problem.descent(lam, *self.units.coefficients(point.line))


def _largest_noise(sample: Sample) -> float:
    """About the largest squared z-value among p noise columns, as a mean over a column's coefficients."""
    others, log_p = sample.law.equations - 1, math.log(max(sample.rank, 2))
    return (others + 2 * math.sqrt(others * log_p) + 2 * log_p) / (others + 1)


def loss_of(problem: Problem | None) -> Dpd:
    assert problem is not None and isinstance(problem.loss, DensityPower)
    return problem.loss
