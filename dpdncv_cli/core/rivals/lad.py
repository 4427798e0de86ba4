"""LAD-lasso: mean |r| + λ Σ|β_j|, as a linear programme."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from dpdncv_cli.core.arrays import EXACT, NO_INDICES, NORMAL_IQR, Floats, Indices, largest
from dpdncv_cli.core.families.densities import Density
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.tuning.path import PathMethod, Point
from dpdncv_cli.errors import DpdncvError
from dpdncv_cli.options import FitOptions

# The columns that join the programme after each check of all of them.
JOINING = 25
# Only the sign of a residual matters, so responses are cut this many deviations out, for the solver's sake.
FARTHEST = 1e9


class Lad(PathMethod):
    """λ is a share of the rows here, not in the response's units. The path begins at the empty model."""

    RATIO, STEPS_DOWN = 1.15, 45

    def __init__(self, sample: Sample, options: FitOptions) -> None:
        super().__init__(sample, options)
        self.units = sample.classical(np.ones(sample.n), options.standardize)
        # The solver takes a tiny entry for zero, so it sees every column at a spread of 1.
        spreads = sample.classical(np.ones(sample.n)).columns.scale
        self.spreads = np.where(np.isfinite(spreads) & (not options.standardize), spreads, 1.0)
        least = EXACT * float(self.spreads.min())
        self.origin = max(float(self._programme(NO_INDICES, 0.0)[1].max()) * (1 + 1e-6), least)

    def _programme(self, cols: Indices, lam: float) -> tuple[Floats, Floats]:
        """The coefficients on a working set, and the λ under which each other column would enter.

        Solves the dual, max y′u with |u| ≤ 1 and |X′u| ≤ nλ, which has one constraint per column
        rather than per row. The coefficients are its multipliers.
        """
        from scipy.optimize import linprog  # slow to import, and no other method needs it

        A, n = self.units.design(cols), self.sample.n
        spreads = np.r_[np.ones(int(self.units.intercept)), self.spreads[self.units.keep], self.spreads[cols]]
        A = A / spreads[:, None]
        reach = np.concatenate([np.ones(n), np.zeros(len(A) - len(cols)), n * lam / self.spreads[cols]])
        result = linprog(
            np.append(-np.clip(self.sample.law.y, -FARTHEST, FARTHEST), np.zeros(len(A))),
            A_eq=np.hstack([A, np.eye(len(A))]),
            b_eq=np.zeros(len(A)),
            bounds=np.column_stack([-reach, reach]),
            method="highs-ds" if n < 2000 else "highs-ipm",
        )
        if not result.success:
            raise DpdncvError(f"The linear programme of --method lad failed: {result.message}")
        slopes = np.abs(self.units.columns.correlate(result.x[:n])) / n
        slopes[cols] = slopes[self.units.keep] = 0
        return -result.eqlin.marginals / spreads, slopes

    def walk(self, lams: Iterable[float], upward: bool) -> Iterator[Point]:
        working, first = NO_INDICES, len(self.units.fixed)
        for lam in lams:
            while True:
                b, slopes = self._programme(working, lam)
                joining = largest(slopes, JOINING)
                if not len(joining := joining[slopes[joining] > lam * (1 + 1e-7) + 1e-12 * self.spreads[joining]]):
                    break
                working = np.concatenate([working, joining])
            on = np.abs(b[first:]) * self.spreads[working] > 1e-12
            if on.sum() > self.max_size():
                return
            yield self._point(lam, working[on], np.append(b[:first], b[first:][on]))

    def _point(self, lam: float, cols: Indices, b: Floats) -> Point:
        sizes = np.sort(np.abs(self.sample.law.y - b @ self.units.design(cols)))
        # The fit passes through as many rows as it has terms, and those say nothing about σ.
        sigma = float(np.median(sizes[min(len(b), len(sizes) - 1) :])) * 2 / NORMAL_IQR
        return self.plain_point(lam, self.units.line(cols, b), sigma, float(sizes.mean()))

    @staticmethod
    def weights(s: Floats, density: Density, alpha: float) -> Floats:
        return 1 / np.maximum(np.abs(s), 1)
