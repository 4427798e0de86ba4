"""The DPD estimator: a local minimum of Q near a robust start, followed over λ."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import EXACT, Floats, Indices
from dpdncv_cli.core.criteria import PRICES
from dpdncv_cli.core.densities import make_density
from dpdncv_cli.core.loss import Loss, SubsetLoss
from dpdncv_cli.core.path import PathMethod, Point
from dpdncv_cli.core.penalties import make_penalty
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.scale import corrected_sigma, law_scale, residual_sigma
from dpdncv_cli.core.solver import Descent, Problem, Solution, rebased, refit, solve, stays_optimal
from dpdncv_cli.core.starts.start import Start
from dpdncv_cli.core.subsets import Rows
from dpdncv_cli.options import FitOptions

# The loss's curvature at the start, in working units. It must stay above the penalty's concavity;
# nearer to 1, SCAD shrinks true coefficients for longer than noise needs to be kept out.
CURVATURE = 0.5
# σ is estimated with β only if that keeps it within a band about the start's. Above, outliers have got
# their weight back; below, the fit is drawing on to a core of the rows. `--select auto` gives up sooner
# than the paper's criteria do, since such a fit calls the tails of real errors outliers.
SWOLLEN, TIGHT, TIGHT_FOR_AUTO = 1.4, 1 / 1.4, 0.9
# Under the model, the two estimates of σ differ by about this much over the root of the number of rows.
CHANCE_GAP = 0.4
# Q falls without bound as σ → 0. A path ends where σ is under this share of the start's.
COLLAPSED = 0.57
# An α resists the rows that the start set aside if it leaves them less than this mean weight.
SHUT_OUT = 0.1
# A held fit has lost the data if its residuals are this many times those of least squares on the trusted
# rows. It is then tried at these multiples of σ.
LOST, WIDENINGS = 1.25, (1.0, 1.25, 1.6, 2.0, 3.0)


class Dpd(PathMethod):
    begin: Solution

    def __init__(self, sample: Sample, options: FitOptions, start: Start) -> None:
        super().__init__(sample, options)
        self.loss = Loss(make_density(options.errors, options.df), float(options.alpha or 0), start.scales)
        # The path begins near its best point. For unshrunk fits, the start has already looked further.
        self.patience = 3 if options.selector == "auto" and not self.shrinks else 8
        self._begin_at(start)
        free = refit(replace(self.problem, ridge=0.0), self.begin)
        if free is not None and not self._resists(free):
            self._begin_at(self._with_all_rows(free))
            free = self.begin
        self.swollen = free is not None and free.sigma > SWOLLEN * self.begin.sigma
        """Whether estimating σ lets the start's outliers back in."""
        self.hold = (
            self.shrinks or self.start.exact or not self._in_band(free.sigma if free else None, self.begin.sigma)
        )
        if options.ridge and (shrunk := refit(*self._guide())) is not None:
            # The ridge's bias adds to the noise that λ has to keep out.
            self.origin *= max(self._guide_sigma(shrunk) / self.begin.sigma, 1.0)

    @property
    def shrinks(self) -> bool:
        """Whether even large effects are shrunk. That bias would widen σ, and a wider σ shrinks more."""
        options = self.options
        return bool(options.ridge) or (options.penalty == "lasso" and options.lam != 0)

    @property
    def problem(self) -> Problem:
        return replace(self._problem, hold=self.hold)

    def _in_band(self, sigma: float | None, expected: float) -> bool:
        """Whether an estimate of σ is to be believed. At α = 0 it has no say in the weights, so any is."""
        tight = TIGHT_FOR_AUTO - CHANCE_GAP / math.sqrt(self.sample.n) if self.options.selector == "auto" else TIGHT
        lowest = max(expected * tight, self.frame.least_sigma)
        return sigma is not None and (not self.loss.alpha or lowest <= sigma <= SWOLLEN * expected)

    def _begin_at(self, start: Start) -> None:
        """Choose the working units, so that the fit does not depend on those of the data."""
        sample, options, loss = self.sample, self.options, self.loss
        self.start, self.trusted, self.hold = start, start.trusted, False
        # The start measures the errors as if they were normal.
        r = ((sample.y - start.line.predict(sample.X)) / start.scales.tau)[start.trusted] / start.sigma
        self.to_law = 1.0 if start.exact else law_scale(loss.density, r) / law_scale(make_density("normal"), r)
        sigma = start.sigma * self.to_law
        unit = sigma / loss.sigma_with_curvature(CURVATURE) if options.standardize else 1.0
        self.frame = frame = sample.frame(sample.classical(start.trusted, options.standardize), unit)
        self.begin = Solution(*frame.coefficients(start.line), sigma / unit)
        curvature = loss.curvature(sigma / unit)
        self.origin = curvature * sigma * loss.noise * math.sqrt(2 * math.log(max(sample.rank, 2)) / sample.n)
        if not options.standardize:
            spreads = sample.classical(start.trusted).scale
            self.origin *= float(np.median(spreads[np.isfinite(spreads)])) if np.isfinite(spreads).any() else 1
        self._problem = Problem(
            frame,
            loss,
            make_penalty(options.penalty or "lasso", options.gamma),
            options.tol,
            options.max_iter,
            ridge=options.ridge * (curvature if options.standardize else 1),
            sigma_floor=COLLAPSED * self.begin.sigma if loss.alpha or options.lam is None else 1e-6 * self.begin.sigma,
            max_size=sample.n if start.exact else max(self.max_size(), len(self.begin.cols)),
        )

    def _resists(self, free: Solution) -> bool:
        """Whether this α keeps the start's outliers out, if only with σ held. At 0 every row counts."""
        if not self.loss.alpha:
            return False
        r = self.frame.y - self.begin.b @ self.frame.design(self.begin.cols)
        weights = self.loss.at(r, self.begin.sigma).w[~self.trusted]
        return free.sigma <= SWOLLEN * self.begin.sigma or bool(len(weights) and weights.mean() < SHUT_OUT)

    def _with_all_rows(self, free: Solution) -> Start:
        """The start for an α at which the outliers count whatever σ is."""
        start, every = self.start, np.ones(self.sample.n, dtype=bool)
        return replace(
            start,
            line=self.frame.line(free.cols, free.b),
            sigma=free.sigma * self.frame.unit / self.to_law,
            trusted=every,
            rows=Rows.of(every, start.scales, self.sample.robust.least_sigma),
            exact=start.exact and free.sigma <= SWOLLEN * self.begin.sigma,
        )

    def at(self, lam: float) -> Point | None:
        """At a λ that the user fixed, the band is checked there too."""
        point = super().at(lam)
        expected = self.begin.sigma
        if not self.hold and not self._in_band(
            min(point.working / self.frame.unit, expected) if point else None, expected
        ):
            self.hold = True
            return super().at(lam)
        return point

    def unshrunk(self, cols: Indices) -> Point:
        """The fit on these columns with no penalty. Its λ is the least at which no other column enters."""
        problem, begin = self._guide()
        begin = replace(begin, cols=cols, b=np.zeros(len(self.frame.fixed) + len(cols)))
        guide = refit(problem, self.begin if set(cols) == set(self.begin.cols) else begin)
        assert guide is not None
        sigma = self._guide_sigma(guide)
        fit = None if self.hold else refit(self.problem, replace(guide, sigma=sigma))
        held = not self._in_band(fit.sigma if fit else None, sigma)
        if held:
            sigma = self._held_sigma(guide)
            fit = refit(self.problem_at(sigma), replace(guide, sigma=sigma))
        assert fit is not None
        entry = Descent(self.problem_at(sigma) if held else self.problem, 0.0, fit.cols, fit.b, fit.sigma).pressure()
        return replace(self.point(0.0, fit, held), lam=float(entry.max()) * self.frame.unit * (1 + 1e-6), refitted=True)

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        hold, unit = self.hold, self.frame.unit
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
            yield (point := self.point(lam, solution, hold))

    def _guide(self) -> tuple[Problem, Solution]:
        """Penalised least squares on the trusted rows, which shows a held fit where to begin at each λ."""
        loss = SubsetLoss(self.trusted * self.start.scales.weights).times(self.loss.curvature(self.begin.sigma))
        return replace(self._problem, loss=loss, hold=True, sigma_floor=0.0), replace(self.begin, sigma=1.0)

    def solve_held(self, lam: float, guide: Solution) -> Solution | None:
        """Hold σ at the start's, or as much above it as shrinkage demands.

        At too small a σ, a shrunken fit takes its own bias for outliers and loses the data.
        """
        for sigma in self._held_sigma(guide) * np.array(WIDENINGS):
            solution = solve(self.problem_at(sigma), lam, replace(guide, sigma=float(sigma)))
            if solution is not None and not self.has_lost(solution, guide):
                break
        return solution

    def _trusted_residuals(self, solution: Solution) -> Floats:
        return (solution.r / self.start.scales.tau)[self.trusted]

    def _guide_sigma(self, guide: Solution) -> float:
        r = self._trusted_residuals(guide)
        return max(self.begin.sigma, self.to_law * math.sqrt(r @ r / len(r)))

    def _held_sigma(self, guide: Solution) -> float:
        """A row with little weight lies as far off as a new one would, and must not be lost for that alone."""
        used = min(len(guide.b) / self.trusted.sum(), 0.5)
        return self._guide_sigma(guide) / (1 - used)

    def _held_scale(self, solution: Solution) -> float:
        return self.to_law * self.loss.scale_with_weight(self._trusted_residuals(solution), solution.sigma)

    def has_lost(self, solution: Solution, guide: Solution) -> bool:
        return self._held_scale(solution) > LOST * self._guide_sigma(guide)

    def _overfits(self, solution: Solution) -> bool:
        """The held fit's counterpart of a collapsed σ, which an information criterion would reward."""
        return self.options.selector in PRICES and self._scale(solution, self.hold) < self._problem.sigma_floor

    def problem_at(self, held_sigma: float) -> Problem:
        """The problem with the loss rescaled to keep its curvature, so that σ does not feed the shrinkage."""
        gain = (
            self.loss.curvature(self.begin.sigma) / self.loss.curvature(held_sigma) if self.options.standardize else 1
        )
        return replace(self._problem, loss=self.loss.times(gain), hold=True)

    def _keeps_start(self, solution: Solution) -> bool:
        if set(self.begin.cols.tolist()) <= set(solution.cols.tolist()):
            return True
        return self._scale(solution, self.hold) <= self.begin.sigma

    def _scale(self, solution: Solution, held: bool) -> float:
        """What the information criteria take for σ.

        For a held fit that is the trusted rows' scale, allowing for the degrees of freedom. Its change
        from the start counts by the share of the rows that it is measured on.
        """
        if not held:
            return solution.sigma
        rows = int(self.trusted.sum())
        scale = self._held_scale(solution) * math.sqrt(rows / max(rows - len(solution.b), 1))
        at_floor = self.begin.sigma <= self.frame.least_sigma * self.to_law * (1 + 1e-9)
        change = max(scale / self.begin.sigma, 1.0 if self.start.exact else 0.5 if at_floor else 0.0)
        return float(self.begin.sigma * change ** (rows / self.sample.n))

    def _errors_sigma(self, solution: Solution, held: bool) -> float:
        """The spread of the errors, whatever σ the descent worked with."""
        if not held:
            return corrected_sigma(self.loss, self.loss.at(solution.r, solution.sigma), len(solution.b))
        terms = float(len(solution.b))
        if self.options.ridge and len(solution.cols):
            Z = self.frame.columns.take(solution.cols)[:, self.trusted]
            sizes = np.linalg.svd(Z, compute_uv=False) ** 2 / Z.shape[1]
            terms -= len(Z) - float((sizes / (sizes + self.options.ridge)).sum())
        return residual_sigma(self.loss, self._trusted_residuals(solution), terms)

    def point(self, lam: float, solution: Solution, held: bool) -> Point:
        unit = self.frame.unit
        solution, shrunk = rebased(self._problem, solution, lam / unit)
        return Point(
            lam,
            self.frame.line(solution.cols, solution.b),
            max(self._errors_sigma(solution, held) * unit, EXACT * self.sample.spread),
            self._scale(solution, held) * unit,
            len(solution.cols),
            solution.converged,
            held,
            solution.violation,
            solution.sigma * unit,
            shrunk,
        )

    def descent_at(self, point: Point) -> Descent:
        """The descent standing at a point of the path, for its derivatives there."""
        cols, b = self.frame.coefficients(point.line)
        unit = self.frame.unit
        problem = self.problem_at(point.working / unit) if point.held else replace(self._problem, hold=False)
        return Descent(problem, 0.0 if point.refitted else (point.lam or 0) / unit, cols, b, point.working / unit)
