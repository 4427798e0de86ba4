"""The moves of the default start, and the pool of fits that they have found."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask, mad
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.starts.elemental import trimmed_fits
from dpdncv_cli.core.starts.ranking import Ranking
from dpdncv_cli.core.starts.stack import Candidate, Stack
from dpdncv_cli.core.starts.stepwise import Forward, backward

# The α of the searches' own reweighting, from efficient to wary.
GENTLE, MILD, FIRM, WARY, STERN = 0.2, 0.5, 0.7, 1.0, 1.5
# Exact fits through random rows are hardly ever clean with more columns than this.
ELEMENTAL_COLUMNS = 30
# Two fits that disagree on fewer of the rows than this share are the same fit.
SAME_ROWS = 0.04
# The share of the rows in a part that is hoped to be clean.
PART = 0.6

ForwardRun = tuple[Mask, float]
"""The rows that a forward run may use, and its α."""


def by_cost(candidates: Sequence[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: candidate.cost)


def disagreement(one: Floats, other: Floats) -> float:
    """The share of the rows that one fit trusts and the other does not, by their chances of being clean."""
    return float(np.mean((one > 0.5) != (other > 0.5)))


class Search:
    """Robust fits to the rows that the screen looks at, in robust units."""

    def __init__(self, sample: Sample, all_rows: bool = False) -> None:
        self.screen, self.candidates = sample.screen, sample.candidates
        self.rows = slice(None) if all_rows else self.screen.rows
        self.units = sample.robust if all_rows else sample.search_units()
        self.n = len(self.units.y)
        remote = np.zeros(self.n, dtype=bool) if all_rows else ~self.screen.tame
        self.ranking = Ranking(self.units, sample.choices, remote)
        self.rng = np.random.default_rng(sample.seed)
        self.found: list[Candidate] = []
        self.trail: Indices = NO_INDICES
        """The columns that the latest leading run took, also those past its best size."""

    @property
    def best(self) -> Candidate:
        return min(self.found, key=lambda candidate: candidate.cost)

    def polish(
        self, candidates: Sequence[Candidate], steps: int = 3, alpha: float = MILD, faint: bool = False
    ) -> list[Candidate]:
        """Refit on all rows and rank, the best first."""
        if not candidates:
            return []
        fits = Stack.of(self.units, candidates, alpha)
        fits.reweight(steps, faint)
        return by_cost(self.ranking.candidates(fits))

    def record(self, candidates: Sequence[Candidate], alpha: float = MILD) -> None:
        """Add fits to the pool, with pruned versions of the best three."""
        polished = self.polish(candidates, alpha=alpha)
        distinct = {frozenset(candidate.cols.tolist()): candidate for candidate in reversed(polished)}
        leading = by_cost(list(distinct.values()))[:3]
        pruned = [fit for candidate in leading for fit in backward(self.units, self.ranking, candidate)]
        self.found += polished + self.polish(pruned, alpha=alpha)

    def level(self, rows: Mask) -> Candidate:
        """The fit to some rows with no columns."""
        y, b = self.units.y[rows], np.zeros(len(self.units.fixed))
        b[: int(self.units.intercept)] = np.median(y)
        return Candidate(NO_INDICES, b, mad(y) or 1.0, rows * 1.0)

    def from_rows(self, runs: Sequence[ForwardRun], patience: int, width: int = 1) -> None:
        """Forward selection from no columns."""
        runs = list({(rows.tobytes(), alpha): (rows, alpha) for rows, alpha in runs if rows.any()}.values())
        fits = Stack.of(self.units, [self.level(rows) for rows, _ in runs], np.array([run[1] for run in runs]))
        fits.trust *= np.array([rows for rows, _ in runs])
        self._grow(fits, patience, width)

    def reconsider_rows(self, draws: int, spare_columns: int) -> None:
        """Look for other rows that the best columns fit better, and select on from there, while that helps."""
        for _ in range(3):
            best = self.best
            size = max(len(best.cols), min(len(best.cols) + spare_columns, self.n // 8))
            cols = np.array(list(dict.fromkeys([*best.cols, *self.trail]))[:size], dtype=np.intp)
            trimmed = trimmed_fits(self.units, cols, draws, self.rng) if size <= ELEMENTAL_COLUMNS else []
            others = self.polish(trimmed + self._parts(best), 5, WARY)
            others = [other for other in others if disagreement(other.inlier, best.inlier) > SAME_ROWS]
            if others:
                self.found += others
                self._grow(Stack.of(self.units, others, STERN), patience=4)
            if self.best.cost > best.cost - 1:
                return

    def _parts(self, candidate: Candidate) -> list[Candidate]:
        """Fits to the rows below a fit, above it, and central in its columns, in case it joins two groups."""
        fits = Stack.of(self.units, [candidate] * 3, 0.0)
        distance = (fits.A[0] ** 2).sum(axis=0)
        for _ in range(2):
            order = np.array([fits.r[0], -fits.r[1], distance])
            part = order <= np.sort(order, axis=1)[:, int(PART * self.n), None]
            fits.trust = part * (candidate.inlier > 0.5) * 1.0
            fits.reweight(1)
        return [fits.candidate(i, fits.sigma[i], fits.trust[i], np.inf) for i in range(3)]

    def forward(self, fits: Stack, width: int = 1) -> Forward:
        return Forward(self.units, self.screen, self.candidates, self.ranking, fits, width)

    def _grow(self, fits: Stack, patience: int, width: int = 1) -> None:
        fits.reweight(2, faint=len(self.units.keep) > 0)
        forward = self.forward(fits, width)
        forward.search(patience)
        self.trail = forward.trails[int(np.argmin([candidate.cost for candidate in forward.best]))]
        self.record(forward.best, WARY if fits.alpha.min() > WARY else MILD)
