"""Fits whose σ is held while β is estimated, and measured afterwards."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.compress import compressed, worth_compressing
from dpdncv_cli.core.dpd.anchor import Anchor
from dpdncv_cli.core.families.scale import residual_sigma
from dpdncv_cli.core.families.squares import Squares
from dpdncv_cli.core.solver import Problem, Solution, solve
from dpdncv_cli.options import FitOptions

# A held fit has lost the data if its residuals are this many times those of least squares on the trusted
# rows. It is then tried at these multiples of σ.
LOST, WIDENINGS = 1.25, (1.0, 1.25, 1.6, 2.0, 3.0)


class HeldSigma:
    def __init__(self, anchor: Anchor, options: FitOptions, copies: float) -> None:
        """A term uses up the `copies` rows of one sample."""
        self.anchor, self.options, self.trusted, self.copies = anchor, options, anchor.start.trusted, copies
        self.weights = self.trusted * anchor.start.scales.weights
        squares = Squares(self.weights).times(anchor.family.curvature(anchor.sigma))
        self.guide = replace(anchor.problem, family=squares, hold=True, floor=0.0)
        """Penalised least squares on the trusted rows, which shows a held fit where to begin at each λ."""
        self.begin = replace(anchor.begin, nuisance=1.0)

    def squares(self, weights: Floats, gain: float = 1.0) -> Problem:
        """The guide with these weights, on few rows if that is quicker."""
        units, begin = self.anchor.units, self.begin
        if worth_compressing(*units.columns.X.shape):
            units = compressed(units, weights, begin.cols, begin.b)
            weights = np.ones(len(units.y))
        curvature = self.anchor.family.curvature(self.anchor.sigma)
        return replace(self.guide, units=units, family=Squares(weights).times(gain * curvature))

    @cached_property
    def _long_guide(self) -> Problem:
        return self.squares(self.weights) if self.options.selector == "cv" else self.guide

    def follow(self, lam: float, begin: Solution) -> Solution | None:
        """The guide at one λ. Only the long path of cross-validation repays compressing it."""
        guide = solve(self._long_guide, lam, begin)
        if guide is None or self._long_guide.units is self.anchor.units:
            return guide
        return replace(guide, eta=guide.b @ self.anchor.units.design(guide.cols))

    def problem_at(self, sigma: float) -> Problem:
        """The problem with the loss rescaled to keep its curvature, so that σ does not feed the shrinkage."""
        family = self.anchor.family
        gain = family.curvature(self.anchor.sigma) / family.curvature(sigma) if self.options.standardize else 1
        return replace(self.anchor.problem, family=family.times(gain), hold=True)

    def solve(self, lam: float, guide: Solution) -> Solution | None:
        """Hold σ at the start's, or as much above it as shrinkage demands.

        At too small a σ, a shrunken fit takes its own bias for outliers and loses the data.
        """
        for sigma in self.working_sigma(guide) * np.array(WIDENINGS):
            solution = solve(self.problem_at(sigma), lam, replace(guide, nuisance=float(sigma)))
            if solution is not None and not self.has_lost(solution, guide):
                break
        return solution

    def has_lost(self, solution: Solution, guide: Solution) -> bool:
        return self._weighted_scale(solution) > LOST * self.guide_sigma(guide)

    def guide_sigma(self, guide: Solution) -> float:
        r = self._residuals(guide)
        return max(self.anchor.sigma, self.anchor.to_law * math.sqrt(r @ r / len(r)))

    def working_sigma(self, guide: Solution) -> float:
        """A row with little weight lies as far off as a new one would, and must not be lost for that alone."""
        used = min(len(guide.b) * self.copies / self.trusted.sum(), 0.5)
        return self.guide_sigma(guide) / (1 - used)

    def scale(self, solution: Solution) -> float:
        """What the information criteria take for σ: the trusted rows' scale, allowing for the degrees of freedom.

        Its change from the start counts by the share of the rows that it is measured on.
        """
        anchor, rows = self.anchor, int(self.trusted.sum())
        scale = self._weighted_scale(solution) * math.sqrt(rows / max(rows - len(solution.b) * self.copies, 1))
        at_floor = anchor.sigma <= anchor.units.least_sigma * anchor.to_law * (1 + 1e-9)
        change = max(scale / anchor.sigma, 1.0 if anchor.start.exact else 0.5 if at_floor else 0.0)
        return float(anchor.sigma * change ** (rows / len(self.trusted)))

    def errors_sigma(self, solution: Solution) -> float:
        """The spread of the errors, whatever σ the descent worked with."""
        terms = float(len(solution.b))
        if self.options.ridge and len(solution.cols):
            Z = self.anchor.units.columns.take(solution.cols)[:, self.trusted]
            sizes = np.linalg.svd(Z, compute_uv=False) ** 2 / Z.shape[1]
            terms -= len(Z) - float((sizes / (sizes + self.options.ridge)).sum())
        return residual_sigma(self.anchor.family, self._residuals(solution), terms * self.copies)

    def _residuals(self, solution: Solution) -> Floats:
        return ((self.anchor.units.y - solution.eta) / self.anchor.start.scales.tau)[self.trusted]

    def _weighted_scale(self, solution: Solution) -> float:
        return self.anchor.to_law * self.anchor.family.scale_with_weight(self._residuals(solution), solution.nuisance)
