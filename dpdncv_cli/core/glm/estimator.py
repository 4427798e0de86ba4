"""The DPD estimator for a binary or count response: a local minimum of Q near a robust start, followed over λ."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.dpd.anchor import CURVATURE
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.families.discrete import Discrete
from dpdncv_cli.core.families.spread import RowScales
from dpdncv_cli.core.glm.mixture import Account
from dpdncv_cli.core.glm.polish import best_dispersion, descend, with_dispersion, without_guard
from dpdncv_cli.core.glm.search import GlmStart, far_in, search
from dpdncv_cli.core.path import Point
from dpdncv_cli.core.penalties import make_penalty
from dpdncv_cli.core.sample import Sample, Units
from dpdncv_cli.core.solver import Descent, Problem, Solution, rebased, solve, stays_optimal
from dpdncv_cli.core.subsets import Weighting
from dpdncv_cli.options import FitOptions

# The guard is a normal prior with this deviation on each standardised coefficient.
GUARD_SCALE = 5.0
# A term's test is not refined by a refit once its approximate p-value is under this.
SURE = 1e-30
# This share of the rows are the central ones in a set of columns.
CENTRAL_SHARE = 0.85
# A minimum is followed from the likelihood's in this many steps of α.
ALPHA_STEPS = 4


class Glm(Estimator):
    """A point's nuisance parameter is the dispersion, which is held along the path and estimated for the chosen fit."""

    def __init__(self, sample: Sample, options: FitOptions, start: GlmStart) -> None:
        super().__init__(sample, options)
        self.patience = 3 if options.selector == "auto" and not self.shrinks else 8
        self.start, self.mixture, self.outcome, account = start, start.mixture, start.mixture.outcome, start.account
        self.disperses, self.alpha = self.outcome.family == "negbin", float(options.alpha or 0)
        self.importance = ~account.aside * (sample.shares * sample.copies)
        self.units = sample.units(sample.classical(start.trusted, options.standardize), 1.0)
        self.begin = Solution(*self.units.coefficients(sample.robust.line(account.cols, account.b)), 1.0)
        self.start_cols = self.begin.cols
        family = Discrete(
            self.outcome, self.outcome.law(account.law.dispersion), self.alpha, RowScales(1.0, self.importance)
        )
        if self.disperses:
            dispersion = best_dispersion(family, sample.y, account.line, self.mixture.slight, 1e-2)
            family = replace(family, law=family.law.widened(dispersion))
        family = family.measured_at(at := family.at(sample.y, account.line))
        self.family = family = replace(family, gain=self.gain(family))
        self.problem = Problem(
            self.units,
            family,
            make_penalty(options.penalty or "lasso", options.gamma),
            options.tol,
            options.max_iter,
            ridge=options.ridge * (family.curvature() if options.standardize else 1),
            hold=True,
            max_size=max(self.max_size(), len(self.begin.cols)),
            groups=sample.group_norms(self.units, start.trusted, options.standardize),
            guard=family.curvature() / (family.typical_information(at) * sample.count * GUARD_SCALE**2),
        )
        noise = math.sqrt(max(np.mean(at.pull**2), family.pull_variances(at).mean(), 1e-100))
        self.origin = family.gain * at.factor * noise * math.sqrt(2 * math.log(max(sample.rank, 2)) / sample.count)
        if not options.standardize:
            spreads = sample.classical(start.trusted).scale
            spread = float(np.median(spreads[np.isfinite(spreads)])) if np.isfinite(spreads).any() else 1.0
            self.origin, self.problem = (
                self.origin * spread,
                replace(self.problem, guard=self.problem.guard * spread**2),
            )

    def gain(self, family: Discrete) -> float:
        """The factor that gives the loss the curvature that the penalties are made for."""
        return CURVATURE / family.typical_bend if self.options.standardize else 1.0

    @property
    def row_weights(self) -> Floats | float:
        return ~self.start.account.aside * 1.0

    @property
    def trim(self) -> float:
        """A held-out row costs its loss, which is bounded."""
        return 0.0

    def errors(self, sample: Sample, rows: Indices, point: Point) -> Floats:
        return held_out_losses(sample, rows, point, self.alpha)

    def std_residuals(self, point: Point) -> Floats:
        eta = self.outcome.link(point.line.predict(self.sample.X))
        return self.outcome.law(point.nuisance).residuals(self.sample.y, eta)

    def start_point(self) -> Point:
        return self.point(None, replace(self.begin, eta=self.start.account.line), self.problem)

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        now, point = self.begin, None
        for lam in lams:
            if point and stays_optimal(self.problem, now, point.lam or 0, lam):
                yield (point := replace(point, lam=lam))
            elif (solution := solve(self.problem, lam, now)) is not None:
                yield (point := self.point(lam, now := solution, self.problem))
            elif not upward:
                return

    def at(self, lam: float) -> Point | None:
        """With no penalty there is no path to follow, and the start's columns are no better than the others."""
        cols = np.setdiff1d(np.flatnonzero(np.isfinite(self.units.columns.scale)), self.sample.keep)
        cols = np.setdiff1d(cols, self.sample.structure.spare)
        if lam or len(cols) > self.max_size():
            return super().at(lam) if lam else None
        return self.point(0.0, self._best_fit(self.problem, cols).solution(), self.problem)

    def unshrunk(self, cols: Indices) -> Point:
        descent = self._best_fit(replace(self.problem, ridge=0.0), cols)
        point = self.point(0.0, descent.solution(), descent.problem)
        return replace(point, lam=float(descent.pressure().max()) * (1 + 1e-6), refitted=True)

    def _best_fit(self, problem: Problem, cols: Indices) -> Descent:
        """With no penalty. The loss may have several minima, so the mixture's fit is not the only one to begin from."""
        account, mixture = self.start.fit(cols), self.mixture

        def from_account(problem: Problem, begin: Account) -> Descent:
            line = self.sample.robust.line(begin.cols, begin.b)
            return descend(problem, 0.0, Solution(*self.units.coefficients(line), 1.0))

        descents = [from_account(problem, account)]
        if self.alpha and self.start.widens and not self.disperses:
            # Under a law that is too narrow the loss is least on some tight core, so the wider law judges.
            followed = from_account(self.with_alpha(problem, 0.0), account)
            for alpha in np.linspace(0, self.alpha, ALPHA_STEPS + 1)[1:].tolist():
                followed = descend(self.with_alpha(problem, alpha), 0.0, followed.solution())
            descents.append(followed)
            return min(descents, key=lambda descent: round(mixture.misfit(account, descent.eta), 3))
        if self.alpha and account is not self.start.account:
            Z = np.abs(self.sample.robust.design(cols)).max(axis=0, initial=0)
            outer = account.aside | far_in(self.sample, cols) | (np.quantile(Z, CENTRAL_SHARE) < Z)
            descents.append(from_account(problem, mixture.fit(cols, replace(account, aside=outer), self.start.widens)))
        return min(descents, key=lambda descent: round(descent.at.value, 9))

    def point(self, lam: float | None, solution: Solution, problem: Problem) -> Point:
        assert isinstance(problem.family, Discrete)
        solution, shrunk = rebased(problem, solution, lam or 0.0)
        return Point(
            lam,
            self.units.line(solution.cols, solution.b),
            problem.family.law.dispersion,
            self.mixture.misfit(self.start.account, solution.eta) / self.sample.count,
            len(solution.cols),
            solution.converged,
            violation=solution.violation,
            working=1.0,
            shrunk=shrunk,
            guarded=bool(problem.guard),
        )

    def settled(self, point: Point) -> Point:
        problem, lam = self._problem_at(point), (point.lam or 0.0) * point.shrunk
        fit = Solution(*self.units.coefficients(point.line), 1.0, point.line.predict(self.sample.X))
        fit = replace(fit, violation=point.violation or 0.0, converged=point.converged)
        if (free := without_guard(problem, lam, fit, may_grow=self.options.lam == 0)) is not None:
            problem, fit = replace(problem, guard=0.0), free
        if self.disperses:
            problem, fit = with_dispersion(problem, lam, fit, self.mixture.slight)
        if point.shrunk:  # these steps may have moved another column over its threshold
            fit = solve(problem, lam, fit) or fit
        return replace(self.point(lam, fit, problem), lam=point.lam, refitted=point.refitted, misfit=point.misfit)

    def _problem_at(self, point: Point) -> Problem:
        problem, family = self.problem, self.family
        if point.nuisance != family.law.dispersion:
            problem = replace(problem, family=replace(family, law=family.law.widened(point.nuisance)))
        return replace(problem, guard=problem.guard * point.guarded, ridge=problem.ridge * (not point.refitted))

    def descent_at(self, point: Point) -> Descent:
        problem = self._problem_at(point)
        family = problem.family
        assert isinstance(family, Discrete)
        problem = replace(
            problem, family=family.measured_at(family.at(self.sample.y, point.line.predict(self.sample.X)))
        )
        return Descent(problem, (point.lam or 0.0) * point.shrunk, *self.units.coefficients(point.line), 1.0)

    def typical_information(self, point: Point) -> float:
        family = replace(self.family, law=self.outcome.law(point.nuisance))
        return family.typical_information(family.at(self.sample.y, point.line.predict(self.sample.X)))

    def with_alpha(self, problem: Problem, alpha: float) -> Problem:
        assert isinstance(problem.family, Discrete)
        return replace(problem, family=replace(problem.family, alpha=alpha))

    def efficiency(self, point: Point) -> float:
        law, eta = self.outcome.law(point.nuisance), self.outcome.link(point.line.predict(self.sample.X))
        slope, variance, _ = law.pulls(eta, self.alpha) @ self.start.trusted
        return min(float(slope**2 / (variance * (law.information(eta) @ self.start.trusted))), 1.0)

    def scores(self, supports: Sequence[Indices]) -> Floats:
        return np.array([self.mixture.cost(self.start.fit(cols)) for cols in supports]) / self.sample.count

    def best_among(self, pool: Indices) -> Indices:
        first = self.start.fit(np.intersect1d(self.start_cols, pool))
        return search(self.mixture, first, self.start.widens, np.sort(pool)).cols

    def linearised(self, cols: Indices) -> tuple[Units, Weighting]:
        return self.mixture.linearised(self.start.fit(cols))[:2]

    def loss_tests(self, cols: Indices, approximate: Floats) -> Floats | None:
        """Wald's test fades as an effect on the odds grows, so labels get the likelihood ratio."""
        if not self.outcome.is_binary:
            return None
        whole, tests, groups = self.start.fit(cols), approximate.copy(), self.sample.groups
        for i in np.flatnonzero(groups.leaders(cols) & (approximate > SURE)):
            block = np.isin(cols, groups.complete(cols[i : i + 1]))
            rise = self.mixture.fit(cols[~block], whole).deviance - whole.deviance
            tests[block] = chdtrc(block.sum(), max(rise, 0.0))
        return tests


def held_out_losses(sample: Sample, rows: Indices, point: Point, alpha: float) -> Floats:
    """The root of twice each row's loss, which is a proper score of the predicted law at any α."""
    assert sample.outcome is not None
    outcome, line = sample.outcome.subset(rows), point.line.on_rows(sample.X, rows)
    losses = Discrete(outcome, outcome.law(point.nuisance), alpha).at(sample.y[rows], line).losses
    return np.sqrt(2 * np.maximum(losses, 0))
