"""How the rows stand for independent cases: one row for many, by its frequency, or many replicates for one."""

from __future__ import annotations

import math

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices

# A slope and an intercept leave no residual with fewer cases. Beyond the most, one more is under a fit's precision.
FEWEST_CASES, MOST_CASES = 3, 1e13
# A search looks at this many cases at most: more would cost time and not change which fit it finds.
SEARCH_ROWS = 1500
# It looks at one row of each sample, or at more if that leaves it fewer rows than this.
FEWEST_SEARCHED = 24
# About so many cases are dealt out one by one. Strata with more than their share of that split evenly by chance.
DEALT_CASES = 100_000


class Cases:
    def __init__(self, frequencies: Floats, labels: Indices | None = None, shares: Floats | None = None) -> None:
        """Rows with one label measure one sample. A row that is partly guessed counts for its share of a case."""
        self.frequencies, self.total, self.weights = frequencies, float(frequencies.sum()), frequencies
        """`weights` says how many independent cases each row is."""
        self.count = self.total
        self.codes: Indices | None = None
        """Each row's sample, counted from 0, if any has several rows."""
        if labels is not None and len(distinct := np.unique(labels)) < len(labels):
            self.codes, self.count = distinct.searchsorted(labels), float(len(distinct))
            self.weights = frequencies / np.bincount(self.codes, frequencies)[self.codes]
        self.shares, self.weights = shares, self.weights if shares is None else self.weights * shares

    @property
    def noun(self) -> str:
        return "sample" if self.codes is not None else "row" if self.total == len(self.frequencies) else "case"

    def subset(self, frequencies: Floats) -> Cases:
        """Of the rows whose new frequency is not 0."""
        rows = frequencies > 0
        codes, shares = (None if one is None else one[rows] for one in (self.codes, self.shares))
        return Cases(frequencies[rows], codes, shares)  # type: ignore[arg-type]

    def totals(self, values: Floats) -> Floats:
        """The sum over each sample's rows, along the last axis."""
        assert self.codes is not None
        order = np.argsort(self.codes)
        return np.add.reduceat(values[..., order], self.codes[order].searchsorted(np.arange(self.count)), axis=-1)

    def searched(self, seed: int) -> Indices | slice:
        """The rows that a search looks at. A row comes as often as its cases are drawn."""
        rng, n = np.random.default_rng(seed), len(self.frequencies)
        if self.codes is None:
            ends = np.cumsum(self.frequencies) * max(n / self.total, 1.0)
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
        if self.codes is not None:
            part = _dealt(round(self.count), parts, rng, None if strata is None else self.totals(strata * self.weights))
            return [self.frequencies * (part[self.codes] == k) for k in range(parts)]
        n, drawn = len(self.frequencies), np.full(len(self.frequencies), (self.frequencies > 1).any())
        if strata is not None and drawn.any():
            levels = np.unique(strata, return_inverse=True)[1]
            drawn = (totals := np.bincount(levels, self.frequencies))[levels] > max(DEALT_CASES, 2 * n) / len(totals)
        shares = np.zeros((parts, n))
        if drawn.any():
            whole = rng.multinomial(
                (frequencies := self.frequencies[drawn]).astype(np.int64), np.full(parts, 1 / parts)
            ).T
            shares[:, drawn] = whole + frequencies % 1 * (rng.integers(parts, size=len(frequencies)) == np.c_[:parts])
        rows = np.repeat(np.arange(n), np.ceil(self.frequencies * ~drawn).astype(np.intp))
        sizes = np.minimum(self.frequencies[rows] - (np.arange(len(rows)) - rows.searchsorted(rows)), 1)
        part = _dealt(len(rows), parts, rng, None if strata is None else strata[rows])
        return list(shares + np.bincount(part * n + rows, sizes, parts * n).reshape(parts, n))


def _dealt(count: int, parts: int, rng: np.random.Generator, strata: Floats | None) -> Indices:
    """The part of each of so many cases."""
    part, order = np.empty(count, dtype=np.intp), rng.permutation(count)
    if strata is None:
        for k, members in enumerate(np.array_split(order, parts)):
            part[members] = k
    else:
        deals = rng.permuted(np.tile(np.arange(parts), (-(-count // parts), 1)), axis=1)
        part[order[np.argsort(strata[order], kind="stable")]] = deals.ravel()[:count]
    return part
