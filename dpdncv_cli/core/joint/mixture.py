"""The mixture of sound and wrong labels for several of them, and the stepwise search of its likelihood."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, jittered, largest
from dpdncv_cli.core.basis.columns import Columns
from dpdncv_cli.core.families.outliers import level_shares
from dpdncv_cli.core.joint.curvature import LabelCurvature, label_contrasts
from dpdncv_cli.core.joint.descent import JointProblem
from dpdncv_cli.core.search.mixture import MOST_STEPS, Mixture, MixtureFit, em_ends
from dpdncv_cli.core.search.subsets import REDUNDANT, size_prior
from dpdncv_cli.core.solver.descent import Descent
from dpdncv_cli.core.solver.penalties import Lasso

# A column to add is sought among this many that the residuals point to.
POOL = 20
# Before the labels are judged by a fit on other columns, it is within this share of a standard error.
ROUGH = 0.3


class JointMixture(Mixture):
    """A fit's `b` has shape (terms, m), and its `eta` (m, n)."""

    def begin(self, cols: Indices, inlier: Floats | None = None) -> MixtureFit:
        inlier = np.ones(self.sample.n) if inlier is None else inlier
        b = np.zeros((len(self.units.fixed) + len(cols), self.sample.law.equations))
        b[0] = 2 * label_contrasts(len(self._shares)) @ np.log(self._shares)
        return self._from(cols, b, inlier)

    def moved(self, fit: MixtureFit, cols: Indices) -> MixtureFit:
        first = len(self.units.fixed)
        known = dict(zip(fit.cols.tolist(), fit.b[first:], strict=True))
        b = np.array([*fit.b[:first], *(known.get(j, 0 * fit.b[0]) for j in cols.tolist())])
        return self._from(cols, b, fit.inlier)

    def _from(self, cols: Indices, b: Floats, inlier: Floats) -> MixtureFit:
        descent = self._descent(cols, b, inlier)
        descent.run(MOST_STEPS)
        return self.fit(MixtureFit(cols, descent.b, descent.eta, self.sample.family, inlier))

    def _descent(self, cols: Indices, b: Floats, inlier: Floats) -> Descent:
        return self._problem(inlier).descent(0.0, cols, b)

    def _problem(self, inlier: Floats) -> JointProblem:
        """The likelihood of the rows, each weighed by its chance of being sound, with the law's prior."""
        sample, weights = self.sample, self.weights * inlier
        precisions = sample.prior_precisions(self.units.columns) if sample.structure.curved else None
        information = float(weights.sum()) * (1 - self._shares @ self._shares) / (2 * sample.law.equations)
        return JointProblem(
            self.units,
            sample.family.loss(sample.law, 0.0, weights),
            Lasso(),
            tol=ROUGH * math.sqrt(information / sample.law.equations) / 3,
            max_iter=MOST_STEPS,
            prior=sample.law.prior_scale**-2,
            prior_precisions=precisions,
        )

    def fit(self, begin: MixtureFit, A: Floats | None = None, rival: float = math.inf) -> MixtureFit:
        """The EM algorithm, with one Newton step for each M step."""
        descent, inlier, deviance = self._descent(begin.cols, begin.b, begin.inlier), begin.inlier, math.inf
        for step in range(MOST_STEPS + 1):
            before, (deviance, inlier) = deviance, self.weigh(begin.family, descent.eta, inlier, len(descent.b))
            deviance += float(descent.ridges @ (descent.b**2).sum(axis=1))
            if em_ends(before, deviance, descent.b.size, rival) or step == MOST_STEPS:
                break
            descent.switch(self._problem(inlier))
            descent.run(1)
        deviance += float(self.price(begin.family, inlier, len(begin.cols)))
        cost = deviance + self._price_of(begin.cols, deviance, inlier)
        return MixtureFit(begin.cols, descent.b, descent.eta, begin.family, inlier, deviance, cost)

    def best_law(self, fit: MixtureFit) -> MixtureFit:
        return fit

    @cached_property
    def _shares(self) -> Floats:
        law = self.sample.law
        return level_shares(law.y.astype(np.intp), self.weights, law.equations + 1)

    @cached_property
    def _columns(self) -> Columns:
        """Standardised without the remote rows, since one far cell would hide its column."""
        return self.sample.classical(self.weights * ~self.remote).columns

    def _price_of(self, cols: Indices, deviance: float, inlier: Floats) -> float:
        """Each column is a group of its coefficients."""
        sample, blocks = self.sample, self.sample.groups.count(cols)
        size, rows = len(cols) * sample.law.equations, max(float(self.weights @ inlier), 3.0)
        null = -2 * float(self.weights @ np.log(self._shares)[sample.law.y.astype(np.intp)])
        signal = (null - deviance) / max(size + len(sample.keep) * sample.law.equations, 1)
        return size_prior(size, rows, max(sample.blocks, blocks), signal, blocks)

    def information(self, fit: MixtureFit) -> float:
        return float((self.weights * fit.inlier) @ fit.law.local(fit.eta).information)

    def costs(self, fit: MixtureFit, supports: list[Indices]) -> Floats:
        fits: dict[frozenset[int], MixtureFit] = {}
        for cols in supports:
            if frozenset(cols.tolist()) not in fits:
                fit = fits[frozenset(cols.tolist())] = self.moved(fit, cols)
        return np.array([fits[frozenset(cols.tolist())].cost for cols in supports])

    def curvature(self, fit: MixtureFit, more: Indices | None = None) -> LabelCurvature:
        """Of the likelihood, in a fit's terms and then in any `more` columns."""
        chances = fit.law.chances(fit.eta)
        terms = self.units.design(fit.cols if more is None else np.append(fit.cols, more))
        return LabelCurvature(terms, chances, chances * (self.weights * fit.inlier))

    def neighbours(self, fit: MixtureFit, allowed: Indices) -> Iterator[MixtureFit]:
        """Without the weakest blocks, ever fewer of them, and then with the strongest among the `allowed` columns."""
        blocks, strengths = self.weakest_first(fit)
        count = max(int(np.count_nonzero(strengths < 0)), 1) if blocks else 0
        while count:
            yield self.moved(fit, np.setdiff1d(fit.cols, np.concatenate(blocks[:count])))
            count //= 2
        added = self._strongest(fit, np.setdiff1d(allowed, fit.cols))
        if len(added):
            yield self.moved(fit, np.append(fit.cols, added))

    def weakest_first(self, fit: MixtureFit) -> tuple[list[Indices], Floats]:
        """A fit's blocks, and about how much each one's Wald statistic exceeds what noise would give it."""
        first, contrasts = len(self.units.fixed), label_contrasts(len(self._shares))
        precisions = 1 / np.einsum("kii->ki", self._label_inverses(self.curvature(fit).by_label()))[:, first:]
        coefficients = (fit.b[first:] @ contrasts).T
        coefficients -= np.average(coefficients, axis=0, weights=precisions)
        return self._ranked(fit.cols, (precisions * coefficients**2).sum(axis=0))

    def _label_inverses(self, blocks: Floats) -> Floats:
        return np.linalg.inv(jittered(blocks + 2 * self.sample.law.prior_scale**-2 * np.eye(blocks.shape[1])))

    def _ranked(self, cols: Indices, statistics: Floats) -> tuple[list[Indices], Floats]:
        groups = self.sample.groups
        places = [*groups.places(cols).values()]
        places += [np.array([k]) for k in np.setdiff1d(np.arange(len(cols)), [k for own in places for k in own])]
        excess = np.array([statistics[own].sum() - 2 * self.sample.law.equations * len(own) for own in places])
        order = np.argsort(excess, kind="stable")
        return [cols[places[k]] for k in order], excess[order]

    def _strongest(self, fit: MixtureFit, allowed: Indices) -> Indices:
        """The block with about the best score test."""
        sample, weights = self.sample, self.weights * fit.inlier
        if not len(allowed):
            return allowed
        chances = fit.law.chances(fit.eta)
        scores = ((np.arange(len(chances))[:, None] == sample.law.y) - chances) * weights
        variances = (chances * (1 - chances)) @ weights + 1
        merits = (1 / variances) @ self._columns.correlate(scores) ** 2
        pool = sample.groups.complete(allowed[largest(merits[allowed], POOL)])
        pool = pool[np.isfinite(self.units.columns.scale[pool])]
        if not len(pool):
            return pool
        curvature, size = self.curvature(fit, pool), len(fit.b)
        grams = curvature.by_label()
        cross, whole = grams[:, :size, size:], np.einsum("kii->ki", grams)[:, size:]
        slopes = self._label_inverses(grams[:, :size, :size]) @ cross
        left = np.maximum(whole - (slopes * cross).sum(axis=1), REDUNDANT * whole) + 2 * sample.law.prior_scale**-2
        along = scores @ curvature.terms.T
        gains = (along[:, size:] - np.einsum("ki,kij->kj", along[:, :size], slopes)) ** 2 / left
        return self._ranked(pool, gains.sum(axis=0))[0][-1]


def improved(mixture: JointMixture, fit: MixtureFit, allowed: Indices) -> MixtureFit:
    """Drop or add blocks while the cost falls."""
    while True:
        better = next((one for one in mixture.neighbours(fit, allowed) if one.cost < fit.cost - 0.1), None)
        if better is None:
            return fit
        fit = better
