"""Many small robust least-squares fits, advanced together so that each step is a few array operations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, decay, solve_grams
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.location_scale import CLUSTER_SHARE, LocationScale, StrayNumbers
from dpdncv_cli.core.search.mixture import Mixture
from dpdncv_cli.core.search.subsets import size_prior

EMPTY_SLOT = -1


@dataclass(frozen=True)
class Candidate:
    """One fit of a stack."""

    cols: Indices
    b: Floats
    sigma: float
    inlier: Floats
    cost: float = math.inf


@dataclass
class Stack:
    """Fits along the first axis. Smaller ones are padded with empty slots."""

    mixture: Mixture
    law: LocationScale
    outliers: StrayNumbers
    cols: Indices
    A: Floats
    b: Floats
    r: Floats
    sigma: Floats
    trust: Floats
    """How much each row may count, whatever its residual."""
    alpha: Floats

    @classmethod
    def of(
        cls,
        mixture: Mixture,
        law: LocationScale,
        outliers: StrayNumbers,
        candidates: Sequence[Candidate],
        alpha: float | Floats,
    ) -> Stack:
        units, count, slots = mixture.units, len(candidates), max(len(candidate.cols) for candidate in candidates)
        first = len(units.fixed)
        cols, b = np.full((count, slots), EMPTY_SLOT), np.zeros((count, first + slots))
        for i, candidate in enumerate(candidates):
            cols[i, : len(candidate.cols)], b[i, : len(candidate.b)] = candidate.cols, candidate.b
        A = np.zeros((count, first + slots, len(law.y)))
        A[:, :first] = units.fixed
        A[:, first:][cols != EMPTY_SLOT] = units.columns.take(cols[cols != EMPTY_SLOT])
        r, sigma = law.y - (b[:, None] @ A)[:, 0], np.maximum([candidate.sigma for candidate in candidates], law.least)
        return cls(mixture, law, outliers, cols, A, b, r, sigma, np.ones_like(r), np.full(count, alpha))

    def __getitem__(self, which: Indices) -> Stack:
        parts = (self.cols, self.A, self.b, self.r, self.sigma, self.trust, self.alpha)
        return Stack(self.mixture, self.law, self.outliers, *(part[which] for part in parts))  # type: ignore[arg-type]

    @property
    def sizes(self) -> Indices:
        return (self.cols != EMPTY_SLOT).sum(axis=1)

    @property
    def first(self) -> int:
        """The number of fixed terms."""
        return self.b.shape[1] - self.cols.shape[1]

    def candidate(self, i: int, sigma: float, inlier: Floats, cost: float) -> Candidate:
        filled = self.cols[i] != EMPTY_SLOT
        b = np.concatenate([self.b[i, : self.first], self.b[i, self.first :][filled]])
        return Candidate(self.cols[i, filled], b, float(sigma), inlier, float(cost))

    def weights(self, softness: float | Floats = 1.0) -> Floats:
        rate = -0.5 * softness * self.alpha / self.sigma**2
        return self.trust * decay(rate[:, None] * self.r * self.r)

    def reweight(self, steps: int) -> None:
        """Steps of the log-DPD fit (Fujisawa and Eguchi, 2008), whose scale is that of the weighted rows alone."""
        terms = self.first + self.sizes
        for _ in range(steps):
            weighted = self.A * (w := self.weights())[:, None]
            self.b = self.b + solve_grams(weighted @ self.A.transpose(0, 2, 1), weighted @ self.r[..., None])[..., 0]
            self.r = self.law.y - (self.b[:, None] @ self.A)[:, 0]
            total = w.sum(axis=1) + 1e-100
            variance = ((w * self.r)[:, None] @ self.r[..., None])[:, 0, 0] / np.maximum(total - terms, total / 4)
            self.sigma = np.maximum(np.sqrt((1 + self.alpha) * variance), self.law.least)

    def misfit(self) -> Floats:
        """The log-DPD loss, which ranks fits of one size, one α and the same trusted rows."""
        alpha = np.maximum(self.alpha, 1e-6)
        return np.log(self.sigma) - (1 + alpha) / alpha * np.log(self.weights().mean(axis=1) + 1e-100)

    def candidates(self) -> list[Candidate]:
        return [
            self.candidate(i, *parts) for i, parts in enumerate(zip(*ranked([self], 3, clusters=True), strict=True))
        ]


def ranked(stacks: Sequence[Stack], steps: int, clusters: bool) -> tuple[Floats, Floats, Floats]:
    """Each fit's σ, inliers and cost in the mixture, after a few steps of EM that leave β as it is."""
    mixture, law, outliers, first = stacks[0].mixture, stacks[0].law, stacks[0].outliers, stacks[0].first
    r, sigma, sizes = map(np.concatenate, zip(*((fits.r, fits.sigma, fits.sizes) for fits in stacks), strict=True))

    def weighed(family: Family, some: Indices | slice, inlier: Floats, steps: int) -> tuple[Floats, Floats, Floats]:
        eta, terms = law.y - r[some], first + sizes[some, None]
        for _ in range(steps):
            family = family.updated(eta, inlier := mixture.weigh(family, eta, inlier, 0)[1], terms)
        deviance, inlier = mixture.weigh(family, eta, inlier, 0)
        cost = np.fmin(deviance + mixture.price(family, inlier, sizes[some]), np.inf)
        return cast(LocationScale, family.law).sigma[:, 0], inlier, cost

    family = Family(law.but(sigma=sigma[:, None]), outliers)
    sigma, inlier, cost = found = weighed(family, slice(None), np.full(r.shape, 1 - CLUSTER_SHARE), steps)
    if clusters and len(some := np.flatnonzero((inlier < 0.5).mean(axis=1) >= CLUSTER_SHARE)):
        family = Family(law.but(sigma=sigma[some, None]), replace(outliers, clustered=True))
        other = weighed(family, some, inlier[some], 1)
        better = other[2] < cost[some]
        for whole, part in zip(found, other, strict=True):
            whole[some[better]] = part[better]
    p, counts = mixture.sample.rank - len(mixture.units.keep), np.maximum(inlier.sum(axis=1), 3).tolist()
    return sigma, inlier, cost + [size_prior(k, n, p, n) for k, n in zip(sizes.tolist(), counts, strict=True)]
