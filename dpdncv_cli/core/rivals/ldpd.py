"""The log-DPD (γ-divergence) lasso: DPD's weights, normalised, and its own equation for σ."""

from __future__ import annotations

import math
from dataclasses import replace

from dpdncv_cli.core.dpd.estimator import Dpd
from dpdncv_cli.core.path import Point
from dpdncv_cli.core.solver import Solution, solve

# With many columns this σ collapses too. It counts as collapsing under this share of the start's.
LEAST_SIGMA = 0.7
# The σ equation is iterated this many times at most, until it moves σ by less than this share.
ROUNDS, SETTLED = 25, 1e-3


class Ldpd(Dpd):
    """At a given σ this is the DPD lasso, since normalising the weights only rescales λ.

    So it alternates that fit with σ² = (1 + α) Σ w r² / Σ w. Where that collapses or loses the data, as
    it does for a large α and many columns, σ stays held.
    """

    def max_size(self) -> int:
        """Beyond a third of the rows in columns, this σ has always collapsed."""
        most = super().max_size()
        return most if self.options.ridge or self.options.lam is not None else min(most, self.sample.n // 3 + 1)

    @property
    def shrinks(self) -> bool:
        return True

    def solve_held(self, lam: float, guide: Solution) -> Solution | None:
        held = solution = super().solve_held(lam, guide)
        for _ in range(ROUNDS):
            if solution is None or self.held.has_lost(solution, guide):
                break
            if self._settled(solution):
                return solution
            if (sigma := self._next_sigma(solution)) < LEAST_SIGMA * self.anchor.sigma:
                break
            solution = solve(self.held.problem_at(sigma), lam, replace(solution, nuisance=sigma))
        return held

    def _next_sigma(self, solution: Solution) -> float:
        at = self.anchor.family.at(self.anchor.units.y, solution.eta, solution.nuisance)
        return at.sigma * math.sqrt((1 + self.anchor.family.alpha) * (at.s @ at.pull) / (at.w.sum() + 1e-300))

    def _settled(self, solution: Solution) -> bool:
        return abs(self._next_sigma(solution) / solution.nuisance - 1) < max(SETTLED, 20 * self.options.tol)

    def point(self, lam: float, solution: Solution, held: bool) -> Point:
        """Where its σ equation has a solution, that is the estimate."""
        point = super().point(lam, solution, held)
        return replace(point, nuisance=point.working, held=False) if self._settled(solution) else point
