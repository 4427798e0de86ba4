"""RANSAC: sparse fits to random rows; the one that most rows agree with is refitted on those rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import EXACT, NORMAL_IQR, Floats, Mask
from dpdncv_cli.core.basis.units import Coefficients
from dpdncv_cli.core.families.densities import Density
from dpdncv_cli.core.rivals.likelihood import Likelihood
from dpdncv_cli.core.search.explore import Explorer
from dpdncv_cli.core.search.forward import Forward
from dpdncv_cli.core.search.start import find_start
from dpdncv_cli.core.tuning.criteria import InformationCriterion, lowest
from dpdncv_cli.core.tuning.path import Method, Point
from dpdncv_cli.options import FitOptions

# Subsets are drawn in batches. With a tenth of the rows bad, about 3% of those of 30 rows are clean.
BATCHES, BATCH = 8, 50
# A subset has this many rows per unit of log p, which a sparse fit needs, and four for each column it takes.
ROWS_PER_LOG_P, ROWS_PER_COLUMN = 5, 4
# A row agrees with a fit within this many robust deviations of the residuals.
AGREEMENT = 2.5
# Each refit changes the rows that agree; they settle in a few rounds.
REFITS = 3


def reach(r: Floats) -> Floats:
    """How far a row may lie from each fit and agree with it."""
    return AGREEMENT * np.maximum(np.median(np.abs(r), axis=-1) * 2 / NORMAL_IQR, EXACT)


class Ransac(Method):
    def points(self, enough: Callable[[list[Point]], bool]) -> list[Point]:
        """The lasso path on the rows that agree."""
        line, rows = self._consensus(), np.zeros(self.sample.n, dtype=bool)
        for _ in range(REFITS):
            previous, rows = rows, self._agreeing(line)
            if np.array_equal(previous, rows):
                break
            agreed = self.sample.subset(rows * 1.0)
            criterion = InformationCriterion.named("bic", self.sample.n, agreed.rank)
            path = Likelihood(
                agreed, FitOptions("ls", "lasso", select="hbic"), find_start(agreed, robust=False)
            ).points(enough)
            line = path[lowest(criterion.values(path))].line
        return [
            replace(
                point,
                lam=None,
                law=point.law.carried_to(self.sample.law, self.sample.eta(point.line)),
                violation=None,
                problem=None,
            )
            for point in path
        ]

    def _agreeing(self, line: Coefficients) -> Mask:
        r = self.sample.law.y - self.sample.eta(line)
        return np.abs(r) <= reach(r)

    def _consensus(self) -> Coefficients:
        """Forward selection by least squares on each subset. All are judged at the tightest reach of any."""
        search = Explorer(self.sample.searched)
        fixed = len(search.units.fixed)
        size = min(round(ROWS_PER_LOG_P * math.log(self.sample.p + 1)) + 2 * fixed, search.n // 2 + 1)
        level = search.level(np.ones(search.n, dtype=bool))
        trials = []
        for _ in range(BATCHES):
            fits = search.stack([level] * BATCH, 0.0)
            fits.trust *= search.rng.permuted(np.tile(np.arange(search.n) < size, (BATCH, 1)), axis=1)
            fits.reweight(1)
            forward = Forward(fits)
            trials.append((fits.cols, fits.b, fits.r))
            while fits.cols.shape[1] < max(size // ROWS_PER_COLUMN, 1) and forward.step():
                fits = forward.fits
                trials.append((fits.cols, fits.b, fits.r))
        limit = min(reach(r).min() for _, _, r in trials)
        votes = [(np.abs(r) <= limit).sum(axis=1) for _, _, r in trials]
        batch = int(np.argmax([vote.max() for vote in votes]))
        cols, b, _ = trials[batch]
        units = replace(search.units, centre=search.units.centre + search.law.centre * search.units.unit)
        return replace(units, unit=units.unit * search.law.unit).line(
            cols[votes[batch].argmax()], b[votes[batch].argmax()]
        )

    @staticmethod
    def weights(s: Floats, density: Density, alpha: float) -> Floats:
        return (np.abs(s) <= AGREEMENT) * 1.0
