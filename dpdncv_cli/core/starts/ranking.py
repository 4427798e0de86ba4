"""Compare robust fits of any size by a mixture likelihood plus a price per column.

A robust scale alone would reward overfitting, and the DPD loss prefers a wide fit to everything once
about 30% of the rows are bad.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln

from dpdncv_cli.core.arrays import NORMAL_IQR, Floats, Indices, Mask, decay
from dpdncv_cli.core.sample import Units
from dpdncv_cli.core.starts.stack import Candidate, Stack

# Added to the cost of a fit that describes under half of the rows, so that any other beats it.
MINORITY = 1e9
# The least share of the rows that may be called a cluster of outliers.
CLUSTER_SHARE = 0.1
# With fewer remote rows than this, their share of outliers cannot be measured apart.
FEWEST_REMOTE = 8


def normal(r: Floats, sigma: Floats) -> Floats:
    z = r / sigma[:, None]
    return decay(-0.5 * z * z) / (sigma[:, None] * math.sqrt(2 * math.pi))


def masked_median(values: Floats, mask: Mask) -> Floats:
    """The lower median of each row's masked values."""
    ordered = np.sort(np.where(mask, values, np.inf), axis=1)
    return ordered[np.arange(len(values)), (mask.sum(axis=1) - 1) // 2]


class Ranking:
    """A row is N(0, σ²) about the fit, or else an outlier: broad like y itself, or in a shifted cluster."""

    def __init__(self, units: Units, p: int, remote: Mask) -> None:
        y = units.y
        self.n, self.p, self.least_sigma = len(y), p, units.least_sigma
        # y is in robust deviations: mostly its own bulk, with Cauchy tails for wild values.
        self.broad = 0.5 / (math.pi * (1 + y * y)) + 0.5 * normal(y[None], np.ones(1))[0]
        # Rows that are remote in X have their own share of outliers, if they are enough to measure it.
        remote = remote & (remote.sum() >= FEWEST_REMOTE)
        self.groups = np.array([~remote, remote], dtype=float)

    def _sigma(self, r: Floats, inlier: Floats, terms: Indices) -> Floats:
        variance = np.einsum("ij,ij,ij->i", inlier, r, r) / np.maximum(inlier.sum(axis=1) - terms, 0.5)
        return np.maximum(np.sqrt(variance), self.least_sigma)

    def shares(self, inlier: Floats) -> Floats:
        """For each fit and row, the share of outliers among rows as remote as it."""
        shares = 1 - (inlier @ self.groups.T) / np.maximum(self.groups.sum(axis=1), 1)
        return np.minimum(np.maximum(shares, 0.01), [0.5, 0.95]) @ self.groups

    def price(self, sizes: Indices, inliers: Floats | float) -> Floats:
        """Extended BIC's price for the columns, growing as their number nears that of the inliers."""
        sizes = np.minimum(sizes, self.p)
        choices = gammaln(self.p + 1) - gammaln(self.p - sizes + 1) - gammaln(sizes + 1)
        return sizes * math.log(self.n) + 2 * choices * inliers / np.maximum(inliers - 2 * sizes, 1)

    def score(self, fits: Stack, steps: int = 4, clusters: bool = True) -> tuple[Floats, Floats, Floats]:
        """Each fit's cost (-2 log-likelihood plus the price), its inliers' σ, and who they are."""
        r, sigma, sizes = fits.r, fits.sigma, fits.sizes
        terms, share = fits.first + sizes, np.full((len(r), 1), 0.15)
        for _ in range(steps):
            clean = (1 - share) * normal(r, sigma)
            inlier = clean / (clean + share * self.broad)
            count, share = inlier.sum(axis=1), self.shares(inlier)
            sigma = self._sigma(r, inlier, terms)
        clean = (1 - share) * normal(r, sigma)
        cost = -2 * np.log(clean + share * self.broad).sum(axis=1)
        if clusters:
            self._try_clusters(r, sigma, terms, inlier, cost)
        cost += self.price(sizes, count) + MINORITY * (count < np.maximum(terms + 1, 0.5 * self.n))
        return np.nan_to_num(cost, nan=np.inf), sigma, inlier

    def _try_clusters(self, r: Floats, sigma: Floats, terms: Indices, inlier: Floats, cost: Floats) -> None:
        """Where the outliers are cheaper as one shifted cluster, overwrite σ, `inlier` and `cost`."""
        which = ((inlier < 0.5).mean(axis=1) >= CLUSTER_SHARE).nonzero()[0]
        if not len(which):
            return
        r, scale, chance = r[which], sigma[which], inlier[which]
        for _ in range(2):
            out = chance < 0.5
            off_centre = r - masked_median(r, out)[:, None]
            width = masked_median(np.abs(off_centre), out) * (2 / NORMAL_IQR)
            outlying = 0.9 * normal(off_centre, np.maximum(width, scale)) + 0.1 * self.broad
            share = self.shares(chance)
            clean = (1 - share) * normal(r, scale)
            total = clean + share * outlying
            chance = clean / total
            scale = self._sigma(r, chance, terms[which])
        clustered = -2 * np.log(total).sum(axis=1) + 4 * math.log(self.n)
        better = clustered < cost[which]
        for whole, part in ((cost, clustered), (sigma, scale), (inlier, chance)):
            whole[which[better]] = part[better]

    def candidates(self, fits: Stack, clusters: bool = True) -> list[Candidate]:
        cost, sigma, inlier = self.score(fits, clusters=clusters)
        return [fits.candidate(i, sigma[i], inlier[i], cost[i]) for i in range(len(cost))]
