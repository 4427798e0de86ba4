"""Which of the proposed columns the joint model needs: one stepwise search, on rows whose weights are held."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from dpdncv_cli.core.arrays import Floats, Indices, Mask, largest, solve_grams
from dpdncv_cli.core.basis.columns import Columns
from dpdncv_cli.core.joint.softmax import Softmax
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.subsets import size_prior

# A move is sought among this many columns that the residuals point to.
POOL = 20
# Up to so many blocks are each tested by a fit without it. Wald's test fades where labels separate.
MOST_REFITTED = 40
# The searches need their likelihoods only roughly.
ROUGHLY = 0.05


@dataclass(frozen=True, eq=False)
class Selection:
    """A fit by weighted likelihood, whose terms after the intercept are `cols`."""

    sample: Sample
    columns: Columns
    cols: Indices
    fit: Softmax

    @classmethod
    def of(cls, sample: Sample, cols: Indices, codes: Indices, levels: int, weights: Floats, far: Mask) -> Selection:
        """The `far` rows set no units, and join last, since they stall a descent from 0.

        A factor with all its levels loses the spare one."""
        columns = sample.classical(near := weights * ~far).columns
        spare = [own[0] for own in sample.structure.factors if np.isin(own, cols).all()]
        cols = np.setdiff1d(cols[np.isfinite(columns.scale[cols])], spare)
        A = columns.take(cols, np.ones((1, sample.n)))
        first = cls(sample, columns, cols, Softmax(A, codes, near, np.zeros((levels - 1, len(A)))).solved(ROUGHLY))
        return first.reweighted(weights) if far.any() else first

    def reweighted(self, weights: Floats) -> Selection:
        return replace(self, fit=replace(self.fit, weights=weights).solved(ROUGHLY))

    def _blocks(self, cols: Indices) -> list[Indices]:
        """The places among `cols` of each group, and of each other column."""
        groups = self.sample.groups
        labels = np.where(groups.labels[cols] < 0, -1 - cols, groups.labels[cols]) if groups else cols
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    @cached_property
    def blocks(self) -> list[Indices]:
        """Those that were not kept, as places among `cols`."""
        return [own for own in self._blocks(self.cols) if self.cols[own[0]] not in self.sample.keep]

    def cost(self, null: float) -> float:
        """-2 log-likelihood and the price of the blocks. `null` is the first for a fit with none."""
        size, count, deviance = sum(map(len, self.blocks)) * len(self.fit.b), len(self.blocks), 2 * self.fit.value
        rows, signal = max(float(self.fit.weights.sum()), 3.0), (null - deviance) / max(size, 1)
        return deviance + size_prior(size, rows, max(self.sample.blocks, count), signal, count)

    def without(self, block: Indices) -> Selection:
        return replace(self, cols=np.delete(self.cols, block), fit=self.fit.without(1 + block).solved(ROUGHLY))

    def weakest(self) -> Indices | None:
        """The block that adds least, among those that no curve or product needs."""
        free = (own for own in self.blocks if not len(self.sample.structure.lacking(np.delete(self.cols, own))))
        return min(free, key=lambda own: self.fit.wald(1 + own) - 2 * len(own) * len(self.fit.b), default=None)

    def _neighbours(self) -> Iterator[Selection]:
        if (block := self.weakest()) is not None:
            yield self.without(block)
        if len(added := self._strongest()):
            fit = self.fit.beside(self.columns.take(added)).solved(ROUGHLY)
            yield replace(self, cols=np.append(self.cols, added), fit=fit)

    def _strongest(self) -> Indices:
        """The block with the best score test, and any columns that it is made of."""
        sample, fit = self.sample, self.fit
        merits = sum(self.columns.correlate(row) ** 2 for row in fit.slopes * fit.weights)
        allowed = np.setdiff1d(np.flatnonzero(sample.candidates & np.isfinite(self.columns.scale)), self.cols)
        pool = np.setdiff1d(sample.groups.complete(allowed[largest(np.asarray(merits)[allowed], POOL)]), self.cols)
        if not len(pool := pool[np.isfinite(self.columns.scale[pool])]):
            return pool
        wider = fit.beside(self.columns.take(pool))
        H, gradient, old = wider.hessian(), wider.gradient.ravel(), wider.places(np.arange(len(fit.A)))

        def gain(block: Indices) -> float:
            cross = H[np.ix_(new := wider.places(len(fit.A) + block), old)]
            left = H[np.ix_(new, new)] - cross @ fit.inverse @ cross.T
            return float(gradient[new] @ solve_grams(left, gradient[new])) - 2 * len(new)

        best = pool[max(self._blocks(pool), key=gain)]
        return np.append(best, sample.structure.lacking(np.append(self.cols, best)))

    def improved(self) -> Selection:
        """Drop or add one block at a time, while the cost falls."""
        now, null = self, 2 * self.fit.without(np.arange(1, len(self.fit.A))).solved(ROUGHLY).value
        while better := next((one for one in now._neighbours() if one.cost(null) < now.cost(null) - 0.1), None):
            now = better
        return now

    def p_value(self, block: Indices) -> float:
        """For a block having no effect on any label."""
        few = len(self.blocks) <= MOST_REFITTED
        gain = 2 * (self.without(block).fit.value - self.fit.value) if few else self.fit.wald(1 + block)
        return float(chdtrc(len(block) * len(self.fit.b), max(gain, 0)))
