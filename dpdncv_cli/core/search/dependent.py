"""The choice of columns where rows share their errors.

The search counts every row as evidence, so a column that is much the same within a cluster gains from the cluster's
error, and several such hide that error from any test. So they enter one by one, each tested before the next.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri, stdtr

from dpdncv_cli.core.arrays import Floats, Indices, invert_gram, weighted_gram
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.mixture import Mixture, MixtureFit
from dpdncv_cli.core.search.stepwise import subsets_of
from dpdncv_cli.core.search.subsets import Linearised, size_prior

# Noise columns cannot hide the errors of so many blocks for each of them.
AMPLE = 20


class Gains:
    """Of blocks among some columns, as squared z-values that allow for the dependence."""

    def __init__(self, sample: Sample, rows: Linearised, pool: Indices) -> None:
        self.sample, self.rows, self.pool, self.dependence = sample, rows, pool, sample.cases.dependence
        self.A, self.y, self.first = sample.robust.design(pool), rows.y, len(sample.robust.fixed)
        self.gram, self.cross = weighted_gram(self.A, rows.weights), self.A @ (rows.weights * self.y)
        shares = rows.weights / rows.weights.sum()
        self.persistent = np.array([self.dependence.persists(z - z @ shares) for z in self.A], dtype=bool)

    def of(self, cols: Indices, tested: Indices) -> Floats:
        """For each of the `tested` columns, in the fit of `cols`."""
        used = np.append(np.arange(self.first), self.first + self.pool.searchsorted(cols))
        inverse, weights, dependence = np.zeros(self.gram.shape), self.rows.weights, self.dependence
        inverse[np.ix_(used, used)] = invert_gram(self.gram[np.ix_(used, used)])
        residuals, gains = self.y - (b := inverse @ self.cross) @ self.A, []
        # Each persistent term takes about one block's worth from the totals.
        taken = self.persistent[used].sum() + self.sample.intercept
        left = max(dependence.freedom + 1 - taken, 2)
        plain = 1.0 if self.rows.least_squares is None else weights @ residuals**2 / max(self.rows.count - len(used), 1)
        sizes = dependence.totals(weights) + 1e-300
        typical = np.average((dependence.totals(weights * residuals) / sizes) ** 2, weights=sizes)
        for k in self.first + self.pool.searchsorted(tested):
            pulls = (rest := inverse[k] @ self.A) * weights
            totals = dependence.totals(pulls * residuals)
            variance = totals @ totals
            if dependence.clusters is not None:
                totals = totals / np.maximum(1 - dependence.totals(pulls * rest) / inverse[k, k], 0.1)
                # A few clusters decide that sum, and may be quiet by chance. So it is never under that of typical ones.
                variance = max(totals @ totals, (dependence.totals(pulls) ** 2).sum() * typical)
            variance *= (dependence.freedom + 1) / left if self.persistent[k] else 1
            gain = b[k] ** 2 / (max(variance, plain * inverse[k, k]) + 1e-300)
            gains.append(_as_normal(gain, left) if self.persistent[k] else gain)
        return np.array(gains)

    def entering(self, cols: Indices, most: int) -> tuple[list[Indices], list[float]]:
        """The blocks of the pool in their order of entry after `cols`, and what each gains as it enters."""
        subsets, blocks, gains = subsets_of(self.sample, self.pool, self.rows), list[Indices](), list[float]()
        while len(blocks) < most:
            wider = subsets.resized(cols, self.sample.groups.count(cols) + 1)
            if not len(block := np.setdiff1d(wider, cols)):
                break
            blocks.append(block)
            gains.append(float(self.of(cols := wider, block).sum()) - 2 * (len(block) - 1))
        return blocks, gains


def _as_normal(squared_t: float, df: float) -> float:
    """The squared z-value that is as rare."""
    return float(min(ndtri(stdtr(df, -np.sqrt(squared_t))) ** 2, squared_t))


def supported(mixture: Mixture, fit: MixtureFit) -> MixtureFit:
    """With those of the search's columns that pay their price."""
    sample, groups, cols = mixture.sample, mixture.sample.groups, np.sort(fit.cols)
    if not sample.cases.dependence or not len(cols):
        return fit

    def on(cols: Indices) -> MixtureFit:
        return fit if len(cols) == len(fit.cols) else mixture.best_law(mixture.moved(fit, cols))

    def price(size: int) -> float:
        return size_prior(size, sample.count, max(sample.blocks, size), 0.0)

    gains = Gains(sample, mixture.linearised(fit), pool := cols)
    doubted = groups.complete(cols[gains.persistent[gains.first :]])
    if AMPLE * len(doubted) > sample.cases.dependence.freedom:
        gains = Gains(sample, mixture.linearised(on(cols := np.setdiff1d(pool, doubted))), pool)
        blocks, found = gains.entering(cols, len(doubted))
        worth = np.cumsum([0, *found]) - [price(groups.count(cols) + k) for k in range(len(blocks) + 1)]
        cols = np.concatenate([cols, *blocks[: worth.argmax()]])
    while size := groups.count(cols):
        own = gains.of(cols, cols)
        for places in groups.places(cols).values():
            own[places] = own[places].sum() - 2 * (len(places) - 1)
        if own.min() >= price(size) - price(size - 1):
            break
        cols = np.setdiff1d(cols, groups.complete(cols[[own.argmin()]]))
    return on(cols)


def strongest(sample: Sample, rows: Linearised, pool: Indices, count: int) -> Indices:
    """So many blocks of a pool: those that gain most as they enter."""
    blocks, gains = Gains(sample, rows, pool).entering(pool[:0], 3 * count)
    return np.concatenate([pool[:0], *(blocks[k] for k in np.argsort(gains)[::-1][:count])])
