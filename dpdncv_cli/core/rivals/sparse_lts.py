"""Sparse least trimmed squares (Alfons, Croux and Gelper, 2013): the lasso on the rows that fit best."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from dpdncv_cli.core.arrays import EXACT, NO_INDICES, Floats, Mask, largest
from dpdncv_cli.core.families.densities import Density, Normal
from dpdncv_cli.core.families.loss import Derivatives, Loss, Squares
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.solver.descent import Problem, Solution, solve
from dpdncv_cli.core.solver.penalties import Lasso
from dpdncv_cli.core.tuning.path import PathMethod, Point
from dpdncv_cli.options import FitOptions

KEPT_SHARE = 0.75
# Reweighting keeps the rows within this many σ, which is 97.5% of clean ones.
REWEIGHTED_SHARE = 0.975
REWEIGHTING = float(ndtri((1 + REWEIGHTED_SHARE) / 2))
# New 3-row starts at each λ, and the best fits carried on to the next: some hundreds over a path.
STARTS, CARRIED = 16, 3
# Concentration ends in a few steps, since there are finitely many subsets; more only chase rounding.
MOST_STEPS = 100
# While λ is large, a wrong fit with many columns may be best. The path passes over this many in a row.
OVERFULL = 4


def trimmed_scale(r: Floats, share: float) -> float:
    """The σ of normal errors whose central `share` are the residuals `r`."""
    edge = float(ndtri((1 + share) / 2)) if share < 1 else 40.0
    variance = 1 - 2 * edge * Normal.peak * math.exp(-edge * edge / 2) / share
    return max(math.sqrt(r @ r / len(r) / variance), EXACT)


@dataclass(frozen=True, eq=False)
class TrimmedSquares(Loss):
    """The mean of r²/2 over the `kept` rows that fit best. Each step of the descent is a concentration step."""

    y: Floats
    kept: int

    def at(self, eta: Floats) -> Derivatives:
        weights = np.zeros(len(eta))
        weights[largest(-np.abs(self.y - eta), self.kept)] = 1 / self.kept
        return Squares(self.y, weights).at(eta)


class SparseLts(PathMethod):
    RATIO, STEPS_DOWN = 1.25, 40

    def __init__(self, sample: Sample, options: FitOptions) -> None:
        super().__init__(sample, options)
        low_leverage = (
            sample.screen.low_leverage if isinstance(sample.screen.rows, slice) else ~sample.screen.high_leverage
        )
        # Robust spreads are noisy, and among many columns that makes some of them cheap.
        self.units, self.y = sample.classical(low_leverage * 1.0), sample.law.y
        self.kept = math.ceil(KEPT_SHARE * sample.n)
        self.problem = Problem(self.units, TrimmedSquares(self.y, self.kept), Lasso(), options.tol, MOST_STEPS)
        self.smallest = 2 + max(len(self.units.fixed), 1)
        self.low_leverage = low_leverage & (np.abs(self.y) <= max(3.0, float(np.median(np.abs(self.y)))))
        self.null = Solution(NO_INDICES, np.zeros(len(self.units.fixed)))
        self.null = solve(self.problem, 1e300, self.null) or self.null
        # Rows far out in X raise the entry point of the raw columns, so it is capped at what a
        # perfect correlation would give.
        self.origin = min(max(self.null.entry, EXACT), 1.5) * self.units.unit

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        rng, carried, overfull = np.random.default_rng(self.sample.seed), [self.null], 0
        for lam in lams:
            working = lam / self.units.unit
            # Three rows seldom pick the few columns in which bad rows are remote, so one start skips those rows.
            subsets = [self.low_leverage, *(rng.permutation(self.sample.n) < self.smallest for _ in range(STARTS))]
            fresh = self._best([self._start(working, rows) for rows in subsets], working)
            carried = self._best([solve(self.problem, working, fit) for fit in carried + fresh], working)
            point = self._reweight(lam, carried[0])
            overfull = overfull + 1 if point.size > self.max_size() else 0
            if overfull > OVERFULL:
                return
            if not overfull:
                yield point

    def max_size(self) -> int:
        """A lasso needs more columns than a concave penalty to fit as well."""
        return max(super().max_size(), self.kept // 2)

    def _on_rows(self, rows: Mask, lam: float, begin: Solution) -> Solution:
        return solve(replace(self.problem, loss=Squares(self.y, rows / rows.sum())), lam, begin) or begin

    def _start(self, lam: float, rows: Mask) -> Solution | None:
        """The lasso on some rows, then a few concentration steps."""
        return solve(replace(self.problem, max_iter=3), lam, self._on_rows(rows, lam, self.null))

    def _best(self, fits: list[Solution | None], lam: float) -> list[Solution]:
        def objective(fit: Solution) -> float:
            return self.problem.loss.at(fit.eta).value + lam * float(np.abs(fit.b[len(self.units.fixed) :]).sum())

        scored = {round(objective(fit), 14): fit for fit in fits if fit is not None}
        return [scored[objective] for objective in sorted(scored)[:CARRIED]]

    def _reweight(self, lam: float, raw: Solution) -> Point:
        sizes = np.abs(self.y - raw.eta)
        rows = sizes <= REWEIGHTING * trimmed_scale(np.sort(sizes)[: self.kept], self.kept / self.sample.n)
        fit = self._on_rows(rows, lam / self.units.unit, raw)
        sigma = trimmed_scale((self.y - fit.eta)[rows], REWEIGHTED_SHARE)
        return replace(self.plain_point(lam, self.units.line(fit.cols, fit.b), sigma), converged=fit.converged)

    @staticmethod
    def weights(s: Floats, density: Density, alpha: float) -> Floats:
        return (np.abs(s) <= REWEIGHTING) * 1.0
