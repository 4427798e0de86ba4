"""The DPD estimator: a local minimum of Q near a robust start, followed over λ."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import EXACT, Floats, Indices
from dpdncv_cli.core.dpd.anchor import anchor_at
from dpdncv_cli.core.dpd.held import HeldSigma
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.families.location_scale import LocationScale
from dpdncv_cli.core.families.scale import corrected_sigma
from dpdncv_cli.core.families.spread import Spread
from dpdncv_cli.core.group_subsets import subsets_of
from dpdncv_cli.core.path import Point
from dpdncv_cli.core.sample import Sample, Units
from dpdncv_cli.core.solver import Descent, Problem, Solution, rebased, refit, solve, stays_optimal
from dpdncv_cli.core.starts.start import Start
from dpdncv_cli.core.subsets import Weighting
from dpdncv_cli.core.tuning.criteria import PRICES
from dpdncv_cli.core.tuning.trimming import trim_for
from dpdncv_cli.options import DEFAULT_ALPHA, FitOptions


class Dpd(Estimator):
    def __init__(self, sample: Sample, options: FitOptions, start: Start) -> None:
        super().__init__(sample, options)
        # The path begins near its best point. For unshrunk fits, the start has already looked further.
        self.patience = 3 if options.selector == "auto" and not self.shrinks else 8
        anchor = anchor_at(sample, options, start, self.max_size())
        if anchor.free is not None and not anchor.resists():
            anchor = anchor_at(sample, options, anchor.with_all_rows(sample, anchor.free), self.max_size())
            self.swollen, steady = False, anchor.believes(anchor.sigma, anchor.sigma)
        else:
            self.swollen = anchor.swollen
            steady = anchor.believes(anchor.free.nuisance if anchor.free else None, anchor.sigma)
        self.anchor, self.start, self.held = anchor, anchor.start, HeldSigma(anchor, options, sample.copies)
        self.start_cols = anchor.begin.cols
        # Shrinkage would widen σ, and a wider σ shrinks more.
        self.hold = self.shrinks or self.start.exact or not steady
        self.origin = anchor.origin
        if options.ridge and (shrunk := refit(self.held.guide, self.held.begin)) is not None:
            # The ridge's bias adds to the noise that λ has to keep out.
            self.origin *= max(self.held.guide_sigma(shrunk) / anchor.sigma, 1.0)

    @property
    def row_weights(self) -> Floats | float:
        return self.start.scales.weights

    @property
    def trim(self) -> float:
        return trim_for(1 - float(np.mean(self.start.trusted)))

    def std_residuals(self, point: Point) -> Floats:
        return (self.sample.y - point.line.predict(self.sample.X)) / (point.nuisance * self.start.scales.tau)

    def start_point(self) -> Point:
        return Point(None, self.start.line, self.start.sigma, 2 * math.log(self.start.sigma), len(self.start_cols))

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        hold, unit = self.hold, self.anchor.units.unit
        problem, first = (self.held.guide, self.held.begin) if hold else (self.anchor.problem, self.anchor.begin)
        now, point, settled = first, None, None
        for lam in lams:
            if point and settled and stays_optimal(problem, settled, (point.lam or 0) / unit, lam / unit):
                yield (point := replace(point, lam=lam))
                continue
            guide = self.held.follow(lam / unit, now) if hold else solve(problem, lam / unit, now)
            solution = self.solve_held(lam / unit, guide) if hold and guide else guide
            if guide is None or solution is None or self._overfits(solution):
                if upward:
                    continue
                return
            # On the way down, a fit that has lost the start's columns must not hand its σ on.
            now = guide if upward or self._keeps_start(solution) else first
            settled = solution if now is guide and np.array_equal(guide.cols, solution.cols) else None
            yield (point := self.point(lam, solution, hold))

    def solve_held(self, lam: float, guide: Solution) -> Solution | None:
        return self.held.solve(lam, guide)

    def at(self, lam: float) -> Point | None:
        """At a λ that the user fixed, σ must not fall out of its band either."""
        point, expected = super().at(lam), self.anchor.sigma
        sigma = min(point.working / self.anchor.units.unit, expected) if point else None
        if not self.hold and not self.anchor.believes(sigma, expected):
            self.hold = True
            return super().at(lam)
        return point

    def unshrunk(self, cols: Indices) -> Point:
        anchor, problem = self.anchor, replace(self.anchor.problem, ridge=0.0)
        blank = replace(self.held.begin, cols=cols, b=np.zeros(len(anchor.units.fixed) + len(cols)))
        guide = refit(
            replace(self.held.guide, ridge=0.0), anchor.begin if set(cols) == set(anchor.begin.cols) else blank
        )
        assert guide is not None
        sigma = self.held.guide_sigma(guide)
        fit = None if self.hold else refit(problem, replace(guide, nuisance=sigma))
        if held := not anchor.believes(fit.nuisance if fit else None, sigma):
            problem = replace(self.held.problem_at(sigma := self.held.working_sigma(guide)), ridge=0.0)
            fit = refit(problem, replace(guide, nuisance=sigma))
        assert fit is not None
        entry = float(Descent(problem, 0.0, fit.cols, fit.b, fit.nuisance).pressure().max())
        return replace(self.point(0.0, fit, held), lam=entry * anchor.units.unit * (1 + 1e-6), refitted=True)

    def point(self, lam: float, solution: Solution, held: bool) -> Point:
        units, family = self.anchor.units, self.anchor.family
        solution, shrunk = rebased(self.anchor.problem, solution, lam / units.unit)
        if held:
            sigma = self.held.errors_sigma(solution)
        else:
            at = family.at(units.y, solution.eta, solution.nuisance)
            sigma = corrected_sigma(family, at, len(solution.b) * self.sample.copies)
        return Point(
            lam,
            units.line(solution.cols, solution.b),
            max(sigma * units.unit, EXACT * self.sample.spread),
            2 * math.log(self._scale(solution, held) * units.unit),
            len(solution.cols),
            solution.converged,
            held,
            solution.violation,
            solution.nuisance * units.unit,
            shrunk,
        )

    def descent_at(self, point: Point) -> Descent:
        units = self.anchor.units
        sigma, lam = point.working / units.unit, 0.0 if point.refitted else (point.lam or 0) / units.unit
        problem = self.held.problem_at(sigma) if point.held else self.anchor.problem
        problem = replace(problem, ridge=0.0) if point.refitted else problem
        return Descent(problem, lam, *units.coefficients(point.line), sigma)

    def with_alpha(self, problem: Problem, alpha: float) -> Problem:
        family = LocationScale(self.anchor.family.density, alpha, self.start.scales)
        return replace(problem, family=family, hold=problem.hold and alpha >= DEFAULT_ALPHA)

    def efficiency(self, point: Point) -> float:
        return self.anchor.family.efficiency()

    def unit_at(self, point: Point) -> float:
        return point.working

    def scores(self, supports: Sequence[Indices]) -> Floats:
        subsets = subsets_of(self.sample, self.sample.robust, np.unique(np.concatenate(supports)), self.start.rows)
        scores = np.array([subsets.score_of(cols) for cols in supports]) / self.sample.count
        return scores + (2 * math.log(self.start.sigma) - scores[0])

    def best_among(self, pool: Indices) -> Indices:
        return subsets_of(self.sample, self.sample.robust, pool, self.start.rows).best(
            np.intersect1d(self.start_cols, pool)
        )

    def linearised(self, cols: Indices) -> tuple[Units, Weighting]:
        return self.sample.robust, self.start.rows

    def spread_at(self, point: Point) -> Spread:
        """How σ differs between the rows of a fit."""
        spread, X = self.start.spread, self.sample.X
        return spread if spread.fitted is None else spread.moved(self.start.line.predict(X), point.line.predict(X))

    def _scale(self, solution: Solution, held: bool) -> float:
        """What the information criteria take for σ."""
        return self.held.scale(solution) if held else solution.nuisance

    def _overfits(self, solution: Solution) -> bool:
        """The held fit's counterpart of a collapsed σ, which an information criterion would reward."""
        return self.options.selector in PRICES and self._scale(solution, self.hold) < self.anchor.problem.floor

    def _keeps_start(self, solution: Solution) -> bool:
        if set(self.anchor.begin.cols.tolist()) <= set(solution.cols.tolist()):
            return True
        return self._scale(solution, self.hold) <= self.anchor.sigma
