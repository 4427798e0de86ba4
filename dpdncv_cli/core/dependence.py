"""Which rows may share their errors: those of a cluster, or those that are near in time.

*Codes* are an array (n,) of whole numbers from 0, which give each row's cluster, period or level of a factor.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask

# Errors may persist for this times the root of the number of periods (Lazarus, Lewis, Stock and Watson, 2018).
BANDWIDTH_FACTOR = 1.3
# Newey and West's variance has about this many degrees of freedom for each bandwidth of periods.
DF_PER_BANDWIDTH = 1.5
# A column is persistent if its sums over the clusters vary this many times as much as those of independent values.
PERSISTENCE_RATIO = 2
# Over time, the fit that predicts the first fold has this share of the cases.
FIRST_TRAINING_SHARE = 1 / 3


def renumber_codes(codes: Indices) -> Indices:
    """The codes renumbered from 0 in their order, with no number left out: (n,)."""
    is_used = np.bincount(codes) > 0
    new_codes = np.cumsum(is_used, dtype=np.int32) - 1
    return new_codes[codes]


def indicator_matrix(codes: Indices, weights: Floats | None = None) -> Any:
    """The sparse matrix D, (number of codes, n), with D[codes[i], i] = weights[i] or 1. D @ v sums v by code."""
    from scipy.sparse import csc_array  # slow to import

    entries = np.ones(len(codes)) if weights is None else weights
    column_starts = np.arange(len(codes) + 1, dtype=np.int32)  # each column has one entry
    return csc_array((entries, codes.astype(np.int32, copy=False), column_starts))


@dataclass(frozen=True, eq=False)
class Dependence:
    """The clusters, periods and absorbed levels of n rows. It is false if there are neither clusters nor periods.

    Clusters allow for any persistence within them. So where there are both, the periods only order the folds.
    """

    clusters: Indices | None = None
    """(n,): each row's cluster."""
    periods: Indices | None = None
    """(n,): each row's rank among the distinct times."""
    n_absorbed: int = 0
    """The number of intercepts (fixed effects) that were taken out of the rows, beyond the first."""
    n_absorbed_not_nested: int = 0
    """How many of those are of levels that do not lie within the clusters."""
    crossing_factors: tuple[Indices, ...] = ()
    """The codes of each absorbed factor that crosses the clusters, the factor with the fewest levels first."""
    matched_sets: Indices | None = None
    """(n,): each row's set, if the likelihood is conditional on those. It allows for them, so they are no clusters."""

    def __bool__(self) -> bool:
        return self.clusters is not None or self.periods is not None

    def subset_rows(self, is_kept: Mask) -> Dependence:
        """The dependence among the rows that `is_kept`, (n,), marks. Absorbed intercepts are counted in proportion."""
        kept_share = is_kept.mean()
        return Dependence(
            clusters=None if self.clusters is None else renumber_codes(self.clusters[is_kept]),
            periods=None if self.periods is None else renumber_codes(self.periods[is_kept]),
            n_absorbed=round(self.n_absorbed * kept_share),
            n_absorbed_not_nested=round(self.n_absorbed_not_nested * kept_share),
            crossing_factors=tuple(renumber_codes(levels[is_kept]) for levels in self.crossing_factors),
            matched_sets=None if self.matched_sets is None else renumber_codes(self.matched_sets[is_kept]),
        )

    @property
    def _codes(self) -> Indices:
        """(n,): each row's cluster or, if there are none, its period."""
        codes = self.periods if self.clusters is None else self.clusters
        assert codes is not None
        return codes

    @cached_property
    def _indicators(self) -> Any:
        """The sparse matrix that sums the rows of each cluster or period."""
        return indicator_matrix(self._codes)

    @property
    def n_clusters_or_periods(self) -> int:
        """The number of clusters, G, or if there are none the number of periods, T."""
        return int(self._indicators.shape[0])

    @property
    def bandwidth(self) -> int:
        """L = ⌈1.3 √T⌉, one more than the greatest lag at which errors may be correlated. It is 1 for clusters."""
        if self.clusters is not None:
            return 1
        return math.ceil(BANDWIDTH_FACTOR * math.sqrt(self.n_clusters_or_periods))

    @property
    def df(self) -> float:
        """The degrees of freedom of a variance from `cluster_sums`: G - 1, or 1.5 T/L over time, and at least 1.

        Independent rows set no such limit, and have infinitely many.
        """
        if not self:
            return math.inf
        if self.clusters is not None:
            return max(self.n_clusters_or_periods - 1, 1)
        return max(DF_PER_BANDWIDTH * self.n_clusters_or_periods / self.bandwidth, 1)

    @property
    def independent_set_ids(self) -> Indices:
        """(n,): codes for sets of rows that are about independent of each other: clusters, or runs of L periods."""
        return self._codes // self.bandwidth

    def cluster_sums(self, values: Floats) -> Floats:
        """Sums over the rows, whose squares add up to the variance of the total. values: (n,) or (k, n).

        For clusters they are each cluster's sum: (..., G). Over time they are the moving sums of L periods, divided by
        √L, which gives Newey and West's (1987) estimate: (..., T + L - 1).
        """
        sums = (self._indicators @ values.T).T
        window = self.bandwidth
        if window == 1:
            return sums
        padding = [(0, 0)] * (sums.ndim - 1) + [(window, window - 1)]  # zeros at both ends of the last axis
        cumulative = np.cumsum(np.pad(sums, padding), axis=-1)
        return (cumulative[..., window:] - cumulative[..., :-window]) / math.sqrt(window)

    def is_persistent(self, z: Floats) -> bool:
        """Whether a centred column z, (n,), changes so slowly that shared errors could pass for its effect.

        That is Σ `cluster_sums`(z)² > `PERSISTENCE_RATIO` × Σ z². Among independent rows no column is.
        """
        if not self:
            return False
        return bool((self.cluster_sums(z) ** 2).sum() > PERSISTENCE_RATIO * (z @ z))

    def forward_folds(self, frequencies: Floats, n_folds: int) -> list[Floats]:
        """Folds that are consecutive runs of whole periods, each as the frequencies, (n,), that it holds out.

        The earliest periods are in no fold, and only train. There are fewer folds if the periods are too few.
        """
        assert self.periods is not None
        cumulative_cases = np.cumsum(np.bincount(self.periods, frequencies))
        n_periods = len(cumulative_cases)
        n_training = cumulative_cases.searchsorted(FIRST_TRAINING_SHARE * cumulative_cases[-1]) + 1
        first_held_out = int(np.clip(n_training, 1, max(n_periods - n_folds, 1)))
        folds = []
        for fold_periods in np.array_split(np.arange(first_held_out, n_periods), n_folds):
            if len(fold_periods):
                is_in_fold = (self.periods >= fold_periods[0]) & (self.periods <= fold_periods[-1])
                folds.append(frequencies * is_in_fold)
        return folds


INDEPENDENT = Dependence()
