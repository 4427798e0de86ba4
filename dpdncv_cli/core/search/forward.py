"""Robust forward selection as a beam search."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from dpdncv_cli.core.arrays import EXACT, Floats, Indices, largest, picked, single_precision, solve_grams
from dpdncv_cli.core.basis.screen import LOW_LEVERAGE
from dpdncv_cli.core.search.stack import EMPTY_SLOT, Candidate, Stack, ranked

# The screen ignores the columns already chosen; this many of its best get their exact gain.
SHORTLIST = 12
# Columns are screened at this multiple of α². A mild run thus still hears the rows on the verge, which
# is what finds many equal effects, and a stern run hears only the rows that it already fits.
SCREENING = 0.4
# Large models grow by one more column a step for every this many that they have.
STRIDE_EVERY = 24
# A fit that is not in doubt is left after this many steps with no gain.
SURE_PATIENCE = 3


class Forward:
    """Several runs of forward selection side by side. Each run keeps its `width` best fits of each size."""

    def __init__(self, fits: Stack, width: int = 1) -> None:
        sample = fits.mixture.sample
        self.units, self.screen, self.fits, self.width = sample.robust, sample.screen, fits, width
        self.runs, self.run = len(fits.r), np.arange(len(fits.r))
        """The run that each fit belongs to. Fits are ordered by run, the best first."""
        energy = self.screen.energy(fits.weights(SCREENING * fits.alpha))
        self.per_energy = sample.candidates / (energy + np.float32(1e-6))
        self.most = min(int(sample.candidates.sum()), (sample.n - fits.first) // 3)
        self.best: dict[int, Candidate] = {}
        self.trails: dict[int, Indices] = {}
        """The columns of each run's last and largest fit, in their order of entry, and any empty slots."""

    def search(self, patience: int, in_doubt: Callable[[Candidate], bool]) -> None:
        """Go on for `patience` steps past the last improvement: equal effects pay off only together.

        A fit that is not `in_doubt` leaves little for them to explain, and is left sooner.
        """
        idle, record, sizes = -1, math.inf, self._sizes()
        # The steps that are taken in any case are ranked together, at little more than the cost of one.
        while idle < patience and (some := list(islice(sizes, max(SURE_PATIENCE - idle, 1)))):
            for cost in self._record(some):
                idle, record = (0, cost) if cost < record else (idle + 1, record)
            if idle >= SURE_PATIENCE and not in_doubt(min(self.best.values(), key=lambda candidate: candidate.cost)):
                break

    def _sizes(self) -> Iterator[tuple[Stack, list[int]]]:
        """At each step from the first fits on, the best fit of every run that is left, and those runs."""
        while True:
            leaders = np.unique(self.run, return_index=True)[1] if self.width > 1 else None
            yield (
                (self.fits, self.run.tolist()) if leaders is None else (self.fits[leaders], self.run[leaders].tolist())
            )
            if not self.step():
                return

    def _record(self, steps: list[tuple[Stack, list[int]]]) -> list[float]:
        """Keep each run's best fit, and give each step's least cost."""
        sigma, inlier, cost = ranked([fits for fits, _ in steps], 1, clusters=False)
        places = [(fits, i, run) for fits, runs in steps for i, run in enumerate(runs)]
        for k in np.argsort(cost, kind="stable").tolist():
            fits, i, run = places[k]
            if run not in self.best or cost[k] < self.best[run].cost:
                self.best[run] = fits.candidate(i, sigma[k], inlier[k], cost[k])
        self.trails |= {run: fits.cols[i] for fits, i, run in places}
        return np.minimum.reduceat(cost, np.cumsum([0, *(len(runs) for _, runs in steps[:-1])])).tolist()

    def _gains(self, count: int) -> tuple[Indices, Floats]:
        """For each fit, a shortlist of new columns and the drop in weighted squares that each brings."""
        fits, clipped = self.fits, self.screen.clipped
        w = fits.weights(SCREENING * fits.alpha)
        rough = np.ascontiguousarray((clipped @ single_precision(w * fits.r).T).T)
        rough *= rough
        rough *= self.per_energy[self.run]
        holder, slot = (fits.cols != EMPTY_SLOT).nonzero()
        rough[holder, fits.cols[holder, slot]] = 0
        shortlist, terms = largest(rough, count), fits.b.shape[1]
        # One product gives those of the fit's terms and its residuals with each other, and with the new columns.
        Z = np.concatenate([fits.A, fits.r[:, None], clipped[shortlist]], axis=1)
        products, T = (Z[:, : terms + 1] * w[:, None]) @ Z.transpose(0, 2, 1), Z[:, terms + 1 :]
        cross = products[:, :terms, terms + 1 :]
        solved, whole = solve_grams(products[:, :terms, :terms], cross), ((T * T) @ w[..., None])[..., 0]
        left = whole - (cross * solved).sum(axis=1)
        along = products[:, terms, terms + 1 :] - (products[:, terms:, :terms] @ solved)[:, 0]
        new = (left > 1e-7 * whole) & (picked(rough, shortlist) > 0)
        return shortlist, np.where(new, along * along / (left + 1e-100), 0)

    def step(self) -> bool:
        """Grow every fit, and say whether any could."""
        fits, slots = self.fits, self.fits.cols.shape[1]
        if slots >= self.most:
            return False
        stride = min(1 + slots // STRIDE_EVERY, self.most - slots)
        per_run = len(fits.r) // self.runs
        branches = 1 if self.width == 1 or stride > 1 else -(-2 * self.width // max(per_run, 1))
        shortlist, gain = self._gains(max(SHORTLIST, branches, 2 * stride))
        order = np.argsort(-gain, axis=1)[:, : branches * stride]
        picks = picked(np.where(gain > 0, shortlist, EMPTY_SLOT), order)
        parent = np.arange(len(picks))
        if stride == 1:
            parent, picks = parent.repeat(picks.shape[1]), picks.reshape(-1, 1)
        alive = (picks[:, 0] != EMPTY_SLOT) & (fits.sigma[parent] > EXACT)
        parent, picks = parent[alive], picks[alive]
        if not len(parent):
            return False
        if self.width > 1:
            sets = np.sort(np.column_stack([fits.cols[parent], picks]), axis=1)
            keys = {(run, cols.tobytes()): i for i, (run, cols) in enumerate(zip(self.run[parent], sets, strict=True))}
            distinct = np.sort(list(keys.values()))
            parent, picks = parent[distinct], picks[distinct]
        self.fits, self.run = self._extend(fits[parent], picks), self.run[parent]
        self.fits.reweight(2)
        if self.width > 1:
            order = np.lexsort((self.fits.misfit(), self.run))
            place = np.arange(len(order)) - np.searchsorted(self.run[order], self.run[order])
            kept = order[place < self.width]
            self.fits, self.run = self.fits[kept], self.run[kept]
            self.fits.reweight(2)
        return True

    def _extend(self, fits: Stack, picks: Indices) -> Stack:
        Z = self.units.columns.take(picks.ravel()).reshape(*picks.shape, -1)
        Z[picks == EMPTY_SLOT] = 0
        # A row that is far out in a chosen column no longer steers a robust run.
        fits.trust *= (np.abs(Z) < LOW_LEVERAGE).all(axis=1) | (fits.alpha == 0)[:, None]
        fits.cols = np.concatenate([fits.cols, picks], axis=1)
        fits.A = np.concatenate([fits.A, Z], axis=1)
        fits.b = np.concatenate([fits.b, np.zeros(picks.shape)], axis=1)
        return fits
