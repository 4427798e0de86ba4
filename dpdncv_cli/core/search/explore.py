"""A high-breakdown search for a continuous response: robust least squares, from many choices of rows.

It works on the law's initial η for each row, which for errors about a line is the response itself.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, NORMAL_IQR, Floats, Indices, Mask, least_squares, mad, median
from dpdncv_cli.core.families.location_scale import LocationScale, StrayNumbers
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.elemental import trimmed_fits
from dpdncv_cli.core.search.forward import Forward
from dpdncv_cli.core.search.mixture import Mixture
from dpdncv_cli.core.search.stack import EMPTY_SLOT, Candidate, Stack
from dpdncv_cli.core.search.subsets import Linearised, Subsets, size_prior

# The α of the search's own reweighting. A mild one is efficient, and a stern one keeps to a tight core of rows.
MILD, WARY, STERN = 0.6, 1.0, 1.5
# Exact fits through random rows: their number, and the most columns with which some are likely to be clean.
DRAWS, ELEMENTAL_COLUMNS = 200, 30
# Two fits that disagree on fewer of the rows than this share are the same fit.
SAME_ROWS = 0.04
# The share of the rows in a part that is hoped to be clean.
PART = 0.65
# A fit is in doubt while its σ is over this share of the response's spread. Under it, a rival has little to explain.
DOUBTED_SIGMA = 0.3
# The beam keeps this many fits of each size on 100 rows. With more rows, a single run sees the right columns.
BEAM = 60


def disagreement(one: Floats, other: Floats) -> float:
    """The share of the rows that one fit trusts and the other does not, by their chances of being clean."""
    return np.count_nonzero((one > 0.5) != (other > 0.5)) / len(one)


def _cost(candidate: Candidate) -> float:
    return candidate.cost


def _same(one: Candidate, other: Candidate | None) -> bool:
    """Of two fits on the same columns."""
    return other is not None and not disagreement(one.inlier, other.inlier)


def _in_doubt(candidate: Candidate) -> bool:
    return bool(candidate.sigma > DOUBTED_SIGMA or candidate.inlier.mean() < PART)


class Explorer:
    def __init__(self, sample: Sample) -> None:
        self.sample, self.units, self.n, self.rng = sample, sample.robust, sample.n, np.random.default_rng(sample.seed)
        self.law = LocationScale.of(sample.law.initial_eta(), sample.intercept, np.ones(sample.n))
        self.mixture, self.outliers = Mixture(sample, ~sample.screen.low_leverage), StrayNumbers(self.law.y)
        self.found: list[Candidate] = []
        self.trail: Indices = NO_INDICES
        """The columns that the latest leading run took, also those past its best size."""

    @property
    def best(self) -> Candidate:
        return min(self.found, key=_cost)

    def in_doubt(self) -> bool:
        return _in_doubt(self.best)

    def explore(self) -> None:
        """A quick search that settles most tables, and wider ones while doubt remains."""
        y, screen, every = self.law.y, self.sample.screen, np.ones(self.n, dtype=bool)
        core, patience = self._bulk() & screen.low_leverage, max(5, min(self.n // 12, 12))
        runs = [(every, MILD), (screen.low_leverage, MILD), (core, MILD), (core, STERN), (every, 0), (core, 0)]
        # A pile of tied responses can be most of the bulk, so the rows off it get runs of their own.
        self.from_rows([*runs, *((every & self.law.votes, alpha) for alpha in (MILD, 0))], patience)
        self.reconsider_rows()
        width = BEAM * min(150 / self.n, 1) ** 2
        if self.in_doubt():
            # Bad rows that gather in X show on a principal component, and those that gather in y at one end.
            scores = [np.abs(score - np.median(score)) for score in (*screen.components, y)]
            runs = [(screen.low_leverage & (score <= np.quantile(score, PART)), MILD) for score in scores]
            self.from_rows([*runs, (core, MILD / 3)], 2 * patience, max(int(width / 15), 1))
            self.reconsider_rows()
        if self.in_doubt():
            self.from_rows([(core, STERN)], patience, max(int(width), 1))
            self.reconsider_rows()

    def stack(self, candidates: Sequence[Candidate], alpha: float | Floats) -> Stack:
        return Stack.of(self.mixture, self.law, self.outliers, candidates, alpha)

    def level(self, rows: Mask, cols: Indices = NO_INDICES) -> Candidate:
        """The fit to some rows in which every slope is 0."""
        y, b = self.law.y[rows], np.zeros(len(self.units.fixed) + len(cols))
        b[: int(self.units.intercept)] = median(y)
        return Candidate(cols, b, mad(y) or 1.0, rows * 1.0)

    def on_all_rows(self, cols: Indices) -> Candidate:
        return self._pruned(self._polished([self.level(np.ones(self.n, dtype=bool), cols)], MILD / 3)[0])

    def from_rows(self, runs: Sequence[tuple[Mask, float]], patience: int, width: int = 1) -> None:
        """Forward selection from no columns. Each run has the rows that it may use, and its α."""
        runs = list({(rows.tobytes(), alpha): (rows, alpha) for rows, alpha in runs if rows.any()}.values())
        fits = self.stack([self.level(rows) for rows, _ in runs], np.array([alpha for _, alpha in runs]))
        fits.trust *= np.array([rows for rows, _ in runs])
        self._grow(fits, patience, width)

    def reconsider_rows(self) -> None:
        """Look for other rows that the best columns fit better, and select on from there, while that helps."""
        while True:
            best = self.best
            size = max(len(best.cols), min(len(best.cols) + 3, self.n // 8))
            cols = np.array(list(dict.fromkeys([*best.cols, *self.trail]))[:size], dtype=np.intp)
            trimmed = trimmed_fits(self.units, self.law.y, cols, DRAWS, self.rng) if size <= ELEMENTAL_COLUMNS else []
            others = self._polished(trimmed + self._parts(best), WARY)
            if others := [other for other in others if disagreement(other.inlier, best.inlier) > SAME_ROWS]:
                self.found += others
                self._grow(self.stack(others, STERN), patience=4)
            if not self.best.cost < best.cost - 1:
                return

    def contested(self) -> bool:
        """Whether a fit with odds of 1 to 7 or better differs from the best in a fifth of the rows."""
        best = self.best
        rivals = [one for one in self.found if one.cost < best.cost + 4 and disagreement(one.inlier, best.inlier) > 0.2]
        if not rivals:
            return False
        r = self.stack([best, *rivals], 0.0).r
        return bool(
            (np.quantile(np.abs(r[1:] - r[0]), 0.8, axis=1) > [2 * max(best.sigma, one.sigma) for one in rivals]).any()
        )

    def _bulk(self) -> Mask:
        """The rows within 2.5 deviations of the shortest half of the response."""
        ordered, half = np.sort(y := self.law.y), self.n // 2
        first = np.argmin(ordered[half:] - ordered[: self.n - half])
        low, high = ordered[first], ordered[first + half]
        return np.abs(y - (low + high) / 2) <= 2.5 * max((high - low) / NORMAL_IQR, self.law.least)

    def _parts(self, candidate: Candidate) -> list[Candidate]:
        """Fits to the rows below a fit, above it, and central in its columns, in case it joins two groups."""
        fits = self.stack([candidate] * 3, 0.0)
        distance = (fits.A[0] ** 2).sum(axis=0)
        for _ in range(2):
            order = np.array([fits.r[0], -fits.r[1], distance])
            fits.trust = (order <= np.sort(order, axis=1)[:, int(PART * self.n), None]) * (candidate.inlier > 0.5) * 1.0
            fits.reweight(1)
        return [fits.candidate(i, fits.sigma[i], fits.trust[i], np.inf) for i in range(3)]

    def _polished(self, candidates: Sequence[Candidate], alpha: float) -> list[Candidate]:
        """Refitted on all rows and ranked, the best first."""
        if not candidates:
            return []
        fits = self.stack(candidates, alpha)
        fits.reweight(4)
        return sorted(fits.candidates(), key=_cost)

    def _grow(self, fits: Stack, patience: int, width: int = 1) -> None:
        """Select forward, and keep each run's best fit."""
        fits.reweight(2)
        forward, alpha = Forward(fits, width), WARY if fits.alpha.min() > WARY else MILD
        forward.search(patience, _in_doubt)
        best = [forward.best[run] for run in range(forward.runs)]
        self.trail = (trail := forward.trails[int(np.argmin([one.cost for one in best]))])[trail != EMPTY_SLOT]
        self._keep(self._polished(best, alpha), alpha)

    def _keep(self, polished: list[Candidate], alpha: float) -> None:
        """Record fits, with pruned versions of the best three. Pruning can save no more than the columns' price."""
        distinct = {frozenset(candidate.cols.tolist()): candidate for candidate in reversed(polished)}
        leading, least = sorted(distinct.values(), key=_cost)[:3], min(map(_cost, [*self.found, *polished]))
        prices = (size_prior(len(one.cols), self.n, self.sample.rank, self.n) for one in leading)
        pruned = [self._pruned(one) for one, price in zip(leading, prices, strict=True) if one.cost - price <= least]
        new = [one for one in pruned if not _same(one, distinct.get(frozenset(one.cols.tolist())))]
        self.found += polished + self._polished(new, alpha)

    def _pruned(self, candidate: Candidate) -> Candidate:
        """The best subset of a fit's columns, on its inliers."""
        w, count = candidate.inlier, max(float(candidate.inlier.sum()), 3.0)
        rows = Linearised(self.law.y, 0 * w, w, count, count * self.law.least**2 / 3)
        cols = Subsets(self.units, candidate.cols, rows, self.sample.rank).pruned()
        b = least_squares(A := self.units.design(cols), w, w * self.law.y)
        return Candidate(cols, b, float(np.sqrt(w @ (self.law.y - b @ A) ** 2 / max(count - len(b), 1))), w)
