"""How the rows stand for independent cases: one row for many, by its frequency, or many replicates for one."""

from __future__ import annotations

import math

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices

# A search looks at this many cases at most: more would cost time and not change which fit it finds.
SEARCH_ROWS = 1500
# It looks at one row of each sample, or at more if that leaves it fewer rows than this.
FEWEST_SEARCHED = 24


class Cases:
    def __init__(self, repeats: Floats, labels: Indices | None = None) -> None:
        """`repeats` are the rows' frequencies. Rows with one label measure one sample."""
        self.repeats, self.total, self.weights = repeats, float(repeats.sum()), repeats
        """`weights` says how many independent cases each row is."""
        self.count = self.total
        self.codes: Indices | None = None
        """Each row's sample, counted from 0, if any has several rows."""
        if labels is not None and len(distinct := np.unique(labels)) < len(labels):
            self.codes, self.count = distinct.searchsorted(labels), float(len(distinct))
            self.weights = repeats / np.bincount(self.codes, repeats)[self.codes]

    @property
    def noun(self) -> str:
        return "sample" if self.codes is not None else "row" if self.total == len(self.repeats) else "case"

    def subset(self, repeats: Floats) -> Cases:
        """Of the rows whose new frequency is not 0."""
        return Cases(repeats[repeats > 0], None if self.codes is None else self.codes[repeats > 0])

    def totals(self, values: Floats) -> Floats:
        """The sum over each sample's rows, along the last axis."""
        assert self.codes is not None
        order = np.argsort(self.codes)
        return np.add.reduceat(values[..., order], self.codes[order].searchsorted(np.arange(self.count)), axis=-1)

    def searched(self, seed: int) -> Indices | slice:
        """The rows that a search looks at. A row comes as often as its cases are drawn."""
        rng, n = np.random.default_rng(seed), len(self.repeats)
        if self.codes is None:
            ends = np.cumsum(self.repeats) * max(n / self.total, 1.0)
        else:
            order = np.lexsort((rng.random(n), self.codes))
            places = np.arange(n) - self.codes[order].searchsorted(self.codes[order])
            ends = np.cumsum(np.isin(np.arange(n), order[places < math.ceil(FEWEST_SEARCHED / self.count)]))
        total = round(ends[-1])
        drawn = np.sort(rng.choice(total, SEARCH_ROWS, replace=False)) if total > SEARCH_ROWS else np.arange(total)
        rows = ends.searchsorted(drawn + 0.5).clip(max=n - 1)
        return slice(None) if np.array_equal(rows, np.arange(n)) else rows

    def split(self, parts: int, rng: np.random.Generator, strata: Floats | None = None) -> list[Floats]:
        """The rows' frequencies in each of so many random parts. Samples stay whole, and `strata` are dealt evenly."""
        if self.codes is None and (self.repeats > 1).any():
            whole = rng.multinomial(self.repeats.astype(np.int64), np.full(parts, 1 / parts)).T
            return list(whole + self.repeats % 1 * (rng.integers(parts, size=len(self.repeats)) == np.c_[:parts]))
        count = len(self.repeats) if self.codes is None else round(self.count)
        part, order = np.empty(count, dtype=np.intp), rng.permutation(count)
        if strata is None:
            for k, members in enumerate(np.array_split(order, parts)):
                part[members] = k
        else:
            levels = strata if self.codes is None else self.totals(strata * self.weights)
            deals = rng.permuted(np.tile(np.arange(parts), (-(-count // parts), 1)), axis=1)
            part[order[np.argsort(levels[order], kind="stable")]] = deals.ravel()[:count]
        return [self.repeats * ((part if self.codes is None else part[self.codes]) == k) for k in range(parts)]
