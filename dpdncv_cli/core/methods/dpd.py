"""The DPD estimator: a local minimum of Q near a robust start, followed over λ."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import NORMAL_IQR, Mask
from dpdncv_cli.core.criteria import PRICES
from dpdncv_cli.core.densities import make_density
from dpdncv_cli.core.loss import Loss, SubsetLoss
from dpdncv_cli.core.path import PathMethod, Point
from dpdncv_cli.core.penalties import make_penalty
from dpdncv_cli.core.sample import Line, Sample
from dpdncv_cli.core.solver import Descent, Problem, Solution, refit, solve, stays_optimal
from dpdncv_cli.core.starts.start import Start
from dpdncv_cli.options import FitOptions

# The loss's curvature at the start, in working units. It must stay above the penalty's concavity;
# nearer to 1, SCAD shrinks true coefficients for longer than noise needs to be kept out.
CURVATURE = 0.5
# Q falls without bound as σ → 0. A fit whose σ is under this share of the start's is on that way.
COLLAPSED = 0.57
# A σ this many times the start's has given the outliers their weight back.
SWOLLEN = 1.4
# Holding σ is worth it if the rows that the start set aside then keep less than this mean weight.
SHUT_OUT = 0.1
# The lasso's shrinkage feeds σ and σ its shrinkage. σ is held unless the first λ moves it less than this.
STEADY = 1.05
# The multiples of the first λ at which a joint solution is looked for, before σ is held.
PROBES = (1, 1.2, 1 / 1.2, 1.5, 1 / 1.5, 2, 1 / 2, 1 / 3, 1 / 5)
# A held fit has lost the data if its residuals are this many times those of least squares on the trusted
# rows. It is then tried at these multiples of σ.
LOST, WIDENINGS = 1.25, (1.0, 1.25, 1.6, 2.0, 3.0)


class Dpd(PathMethod):
    PATIENCE = 8  # the path begins near its best point
    problem: Problem

    def __init__(self, sample: Sample, options: FitOptions, start: Start) -> None:
        super().__init__(sample, options)
        self.start = start
        self.loss = Loss(make_density(options.errors, options.df), float(options.alpha or 0))
        # The start measures the middle of the errors as if they were normal.
        self.to_law = NORMAL_IQR / (2 * self.loss.density.quantile(0.75))
        self._set_up(start.line, start.sigma * self.to_law, start.trusted)
        self.exact = start.exact
        free = refit(replace(self.problem, ridge=0.0), self.begin)
        swollen = free is not None and free.sigma > SWOLLEN * self.begin.sigma
        if free is not None and (not self.loss.alpha or (swollen and not self._shuts_out())):
            # At this α the outliers count whatever σ is, so the fit with them in is the one to follow.
            self.exact, swollen = self.exact and not swollen, False
            line, sigma = self.frame.line(free.cols, free.b), free.sigma * self.frame.unit
            self._set_up(line, sigma, np.ones(sample.n, dtype=bool))
        self.hold_reason = "exact" if self.exact else "swollen" if swollen else self.instability()
        """Why σ is held, if it is."""
        self.problem = replace(self.problem, hold=self.hold_reason is not None)
        if self.exact:
            self.problem = replace(self.problem, max_size=sample.n)
        if options.ridge and (shrunk := refit(*self._guide())) is not None:
            # The ridge's bias adds to the noise that λ has to keep out.
            self.origin *= max(float(np.sqrt(np.mean(shrunk.r[self.trusted] ** 2))) / self.begin.sigma, 1.0)

    def _set_up(self, line: Line, sigma: float, trusted: Mask) -> None:
        """Choose the working units, so that the fit does not depend on those of the data."""
        sample, options = self.sample, self.options
        unit = sigma / self.loss.sigma_with_curvature(CURVATURE) if options.standardize else 1.0
        self.trusted = trusted
        self.frame = frame = sample.frame(sample.classical(trusted, options.standardize), unit)
        self.begin = Solution(*frame.coefficients(line), sigma / unit)
        curvature = self.loss.curvature(sigma / unit)
        self.origin = curvature * sigma * math.sqrt(2 * math.log(max(sample.p, 2)) / sample.n)
        if not options.standardize:
            spreads = sample.classical(trusted).scale
            self.origin *= float(np.median(spreads[np.isfinite(spreads)])) if np.isfinite(spreads).any() else 1
        self.problem = Problem(
            frame,
            self.loss,
            make_penalty(options.penalty or "lasso", options.gamma),
            options.tol,
            options.max_iter,
            ridge=options.ridge * (curvature if options.standardize else 1),
            sigma_floor=COLLAPSED * self.begin.sigma,
            max_size=max(self.max_size(), len(self.begin.cols)),
        )

    def _shuts_out(self) -> bool:
        """Whether the rows that the start set aside have next to no weight at the start's σ."""
        r = (self.frame.y - self.begin.b @ self.frame.design(self.begin.cols))[~self.trusted]
        return bool(len(r) and self.loss.at(r, self.begin.sigma).mean_weight < SHUT_OUT)

    def instability(self) -> str | None:
        """Why β and σ cannot be estimated together, or None if they can."""
        lam = self.options.lam
        if lam is not None and lam < self.origin * self.RATIO**-self.STEPS_DOWN:
            return None
        if self.options.penalty == "lasso" or self.options.ridge:
            first = solve(self.problem, self.origin / self.frame.unit, self.begin)
            steady = first is not None and 1 / SWOLLEN < first.sigma / self.begin.sigma < STEADY
            return None if steady and self.options.selector != "cv" else "shrinkage"
        for factor in PROBES:
            probe = solve(self.problem, factor * self.origin / self.frame.unit, self.begin)
            if probe is not None and probe.sigma < SWOLLEN * self.begin.sigma:
                return None
        return "collapse"

    def at(self, lam: float) -> Point | None:
        """At a λ that the user fixed, a σ that collapses is held rather than ending the path."""
        if not self.loss.alpha:
            self.problem = replace(self.problem, sigma_floor=1e-6 * self.begin.sigma)
        point = super().at(lam)
        if point is None and self.hold_reason is None:
            self.hold_reason, self.problem = "collapse", replace(self.problem, hold=True)
            return super().at(lam)
        return point

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        hold, unit = self.problem.hold, self.frame.unit
        problem, first = self._guide() if hold else (self.problem, self.begin)
        now, point, settled = first, None, None
        for lam in lams:
            if point and settled and stays_optimal(problem, settled, (point.lam or 0) / unit, lam / unit):
                yield (point := replace(point, lam=lam))
                continue
            guide = solve(problem, lam / unit, now)
            solution = self.solve_held(lam / unit, guide) if hold and guide else guide
            if guide is None or solution is None or self._overfits(solution):
                if upward:
                    continue
                return
            # On the way down, a fit that has lost the start's columns must not hand its σ on.
            now = guide if upward or self._keeps_start(solution) else first
            settled = solution if now is guide and np.array_equal(guide.cols, solution.cols) else None
            yield (point := self.point(lam, solution))

    def _guide(self) -> tuple[Problem, Solution]:
        """Penalised least squares on the trusted rows, which shows a held fit where to begin at each λ."""
        loss = SubsetLoss(self.trusted).times(self.loss.curvature(self.begin.sigma))
        return replace(self.problem, loss=loss, sigma_floor=0.0), replace(self.begin, sigma=1.0)

    def solve_held(self, lam: float, guide: Solution) -> Solution | None:
        """Hold σ at the start's, or as much above it as shrinkage demands.

        At too small a σ, a shrunken fit takes its own bias for outliers and loses the data.
        """
        for sigma in self._guide_sigma(guide) * np.array(WIDENINGS):
            solution = solve(self.problem_at(sigma), lam, replace(guide, sigma=float(sigma)))
            if solution is not None and not self.has_lost(solution, guide):
                break
        return solution

    def _guide_sigma(self, guide: Solution) -> float:
        r = guide.r[self.trusted]
        return max(self.begin.sigma, self.to_law * math.sqrt(r @ r / len(r)))

    def has_lost(self, solution: Solution, guide: Solution) -> bool:
        return self.to_law * solution.scale(self.loss, self.trusted) > LOST * self._guide_sigma(guide)

    def _overfits(self, solution: Solution) -> bool:
        """The held fit's counterpart of a collapsed σ, which an information criterion would reward."""
        return self.options.selector in PRICES and self._scale(solution) < self.problem.sigma_floor

    def problem_at(self, held_sigma: float) -> Problem:
        """The problem with the loss rescaled to keep its curvature, so that σ does not feed the shrinkage."""
        if not self.options.standardize:
            return self.problem
        gain = self.loss.curvature(self.begin.sigma) / self.loss.curvature(held_sigma)
        return replace(self.problem, loss=self.loss.times(gain))

    def _keeps_start(self, solution: Solution) -> bool:
        if set(self.begin.cols.tolist()) <= set(solution.cols.tolist()):
            return True
        return self._scale(solution) <= self.begin.sigma

    def _scale(self, solution: Solution) -> float:
        """What the information criteria take for σ.

        For a held fit that is the trusted rows' scale, allowing for the degrees of freedom. Its change
        from the start counts by the share of the rows that it is measured on.
        """
        if not self.problem.hold:
            return solution.sigma
        rows = int(self.trusted.sum())
        scale = solution.scale(self.loss, self.trusted) * math.sqrt(rows / max(rows - len(solution.b), 1))
        change = max(scale * self.to_law / self.begin.sigma, 1.0 if self.exact else 0.0)
        return float(self.begin.sigma * change ** (rows / self.sample.n))

    def point(self, lam: float, solution: Solution) -> Point:
        line, unit = self.frame.line(solution.cols, solution.b), self.frame.unit
        sigma, scale, size = solution.sigma * unit, self._scale(solution) * unit, len(solution.cols)
        return Point(lam, line, sigma, scale, size, solution.converged, self.problem.hold, solution.violation)

    def descent_at(self, point: Point) -> Descent:
        """The descent standing at a point of the path, for its derivatives there."""
        cols, b = self.frame.coefficients(point.line)
        unit = self.frame.unit
        problem = self.problem_at(point.sigma / unit) if point.held else self.problem
        return Descent(problem, (point.lam or 0) / unit, cols, b, point.sigma / unit)
