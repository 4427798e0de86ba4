"""The choice of columns where rows share their errors.

The search counts every row as evidence, so a column that is much the same within a cluster gains from the cluster's
error, and several such hide that error from any test. So they enter one by one, each tested before the next.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from dpdncv_cli.core.arrays import Floats, Indices, invert_gram, weighted_gram
from dpdncv_cli.core.clustered import MOST_LEVERAGE, RowInformation, shared_variance_of_line
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.group_subsets import subsets_of
from dpdncv_cli.core.search.mixture import Mixture, MixtureFit
from dpdncv_cli.core.search.subsets import Linearised, size_prior

# Noise columns cannot hide the errors of so many blocks for each of them.
AMPLE = 20


class ColumnTests(NamedTuple):
    """Of some columns in one fit."""

    wald: Floats
    """Each one's squared z-value if the rows were independent."""
    design_effects: Floats
    """The factor, 1 or more, by which shared errors raise each one's variance."""
    freedom: Floats
    """The degrees of freedom of that variance."""

    def allowing(self, gains: Floats) -> Floats:
        """Gains in -2 log-likelihood as squared z-values that allow for the dependence (Rao and Scott, 1981)."""
        squared_t = gains / self.design_effects
        return np.minimum(ndtri(stdtr(self.freedom, -np.sqrt(squared_t))) ** 2, squared_t)

    @property
    def gains(self) -> Floats:
        return self.allowing(self.wald)


class Gains:
    """Tests of columns among a pool, in the least-squares approximation of a fit."""

    def __init__(self, sample: Sample, rows: Linearised, pool: Indices) -> None:
        self.sample, self.rows, self.pool, self.dependence = sample, rows, pool, sample.cases.dependence
        self.A, self.y, self.first = sample.robust.design(pool), rows.y, len(sample.robust.fixed)
        self.gram, self.cross = weighted_gram(self.A, rows.weights), self.A @ (rows.weights * self.y)
        shares = rows.weights / rows.weights.sum()
        self.persistent = np.array([self.dependence.persists(z - z @ shares) for z in self.A], dtype=bool)

    def of(self, cols: Indices, tested: Indices) -> ColumnTests:
        """For each of the `tested` columns, in the fit of `cols`."""
        weights, cases = self.rows.weights, self.sample.cases
        used = np.append(np.arange(self.first), self.first + self.pool.searchsorted(cols))
        places = self.first + np.array([cols.tolist().index(j) for j in tested.tolist()], dtype=np.intp)
        A, inverse = self.A[used], invert_gram(self.gram[np.ix_(used, used)])
        b = inverse @ self.cross[used]
        residuals = self.y - b @ A
        scores = weights * residuals
        dispersion = 1.0
        if self.rows.least_squares is not None:
            dispersion = float(scores @ residuals) / max(self.rows.count - len(used), 1)
        by_law = dispersion * inverse.diagonal()[places] + 1e-300

        information, directions = RowInformation(A, weights), inverse @ A
        root = shared_variance_of_line(self.dependence, directions * scores, information, scores, inverse).root
        shared = (root[places] ** 2).sum(axis=1)
        # The same jackknife over single cases. Only what clusters add to it is owed to shared errors.
        leverages = np.minimum(information.leverages(inverse) / cases.frequencies, MOST_LEVERAGE)
        by_case = self._squares_by_case(directions[places] * scores / (1 - leverages))
        if self.dependence.crossing:
            by_case /= (1 - self.dependence.uncovered / cases.total) ** 2

        # Each persistent term takes about one block's worth from the totals.
        persistent = self.persistent[used]
        freedom = max(self.dependence.freedom + 1 - persistent.sum() - self.sample.intercept, 2)
        used_up = np.where(persistent[places], (self.dependence.freedom + 1) / freedom, 1)
        if self.dependence.clusters is None:
            shared *= used_up
        else:
            # A few clusters decide the jackknife, and may be quiet by chance. So typical clusters set its floor.
            typical = by_law + self._random_intercepts(directions[places] * weights, scores)
            shared = np.maximum(shared, typical * used_up)
        design_effects = np.maximum(shared / np.maximum(by_case, by_law), 1)
        return ColumnTests(b[places] ** 2 / by_law, design_effects, np.where(persistent[places], freedom, np.inf))

    def _squares_by_case(self, values: Floats) -> Floats:
        """From what each row adds along the last axis, the sum of the squares of what each case adds."""
        law = self.sample.law
        return law.pooled(values) ** 2 @ (law.leads / self.sample.cases.frequencies)

    def _random_intercepts(self, pulls: Floats, scores: Floats) -> Floats:
        """What an error for each cluster adds to the variance of estimates that the rows pull so (Moulton, 1986)."""

        def between_cases(values: Floats) -> Floats:
            """The sum of the products of two different cases in one cluster."""
            return (self.dependence.totals(values) ** 2).sum(axis=-1) - self._squares_by_case(values)

        pairs = between_cases(self.rows.weights)
        if not pairs > 1e-9 * (self.rows.weights @ self.rows.weights):
            return np.zeros(len(pulls))
        return max(float(between_cases(scores) / pairs), 0.0) * between_cases(pulls)

    def entering(self, cols: Indices, most: int) -> tuple[list[Indices], list[float]]:
        """The blocks of the pool in their order of entry after `cols`, and what each gains as it enters."""
        subsets, blocks, gains = subsets_of(self.sample, self.pool, self.rows), list[Indices](), list[float]()
        while len(blocks) < most:
            wider = subsets.resized(cols, self.sample.groups.count(cols) + 1)
            block = np.setdiff1d(wider, cols)
            if not len(block):
                break
            cols = wider
            blocks.append(block)
            gains.append(float(self.of(cols, block).gains.sum()) - 2 * (len(block) - 1))
        return blocks, gains


def supported(mixture: Mixture, fit: MixtureFit) -> MixtureFit:
    """The fit with those of the search's columns that pay their price once shared errors are allowed for."""
    sample, pool = mixture.sample, np.sort(fit.cols)
    if not sample.cases.dependence or not len(pool):
        return fit
    gains, cols = Gains(sample, mixture.linearised(fit), pool), pool
    doubted = sample.groups.complete(pool[gains.persistent[gains.first :]])
    if AMPLE * len(doubted) > sample.cases.dependence.freedom:
        cols = np.setdiff1d(pool, doubted)
        gains = Gains(sample, mixture.linearised(_on(mixture, fit, cols)), pool)
        blocks, found = gains.entering(cols, len(doubted))
        prices = [_price(sample, sample.groups.count(cols) + k) for k in range(len(blocks) + 1)]
        cols = np.concatenate([cols, *blocks[: np.argmax(np.cumsum([0, *found]) - prices)]])
    return pruned(mixture, fit, cols, lambda cols: gains.of(cols, cols))


def pruned(mixture: Mixture, fit: MixtureFit, cols: Indices, tests_in: Callable[[Indices], ColumnTests]) -> MixtureFit:
    """The fit on `cols`, once the weakest block has left for as long as it does not pay its price."""
    sample, groups, equations = mixture.sample, mixture.sample.groups, mixture.sample.law.equations
    proven = cols[:0]
    while len(np.setdiff1d(cols, proven)):
        tests, size = tests_in(cols), groups.count(cols)
        gains = tests.gains
        for places in groups.places(cols).values():
            gains[places] = gains[places].sum() - 2 * equations * (len(places) - 1)
        gains[np.isin(cols, proven)] = np.inf
        price = _price(sample, size) - _price(sample, size - 1) + 2 * (equations - 1)
        if gains.min() >= price:
            break
        in_block = np.isin(cols, groups.complete(cols[[gains.argmin()]]))
        if not sample.law.continuous:
            # Wald's test is weak for a very strong effect, so the likelihood ratio has the last word.
            wider = fit if len(cols) == len(fit.cols) else mixture.moved(fit, cols)
            rise = max(mixture.moved(wider, cols[~in_block]).deviance - wider.deviance, 0.0)
            gain = tests.allowing(np.full(len(cols), rise / in_block.sum()))[in_block].sum()
            if gain - 2 * equations * (in_block.sum() - 1) >= price:
                proven = np.append(proven, cols[in_block])
                continue
        cols = cols[~in_block]
    return _on(mixture, fit, cols)


def _on(mixture: Mixture, fit: MixtureFit, cols: Indices) -> MixtureFit:
    """The fit on some of its own columns."""
    return fit if len(cols) == len(fit.cols) else mixture.best_law(mixture.moved(fit, cols))


def _price(sample: Sample, blocks: int) -> float:
    """The least that the search charges for so many blocks."""
    return size_prior(blocks, sample.count, max(sample.blocks, blocks), 0.0)


def strongest(sample: Sample, rows: Linearised, pool: Indices, count: int) -> Indices:
    """So many blocks of a pool: those that gain most as they enter."""
    blocks, gains = Gains(sample, rows, pool).entering(pool[:0], 3 * count)
    return np.concatenate([pool[:0], *(blocks[k] for k in np.argsort(gains)[::-1][:count])])
