"""How the rows of a table stand for independent cases, and how the cases are subsampled and split.

A *case* is one independent observation. Usually each row is one. A row with a *frequency* stands for that many, and
*replicates* are several rows that measure one physical sample, which is then the case. *Absorbed levels* are
fixed effects that were taken out of the rows, each at the cost of a degree of freedom.

A *sampling weight* says how much a case matters, and not how many cases there are. Unequal ones make a weighted
likelihood overstate its evidence by their *design effect* (Kish, 1965), so they are divided by that.
"""

from __future__ import annotations

import math

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.dependence import INDEPENDENT, Dependence

# With fewer cases, a slope and an intercept leave no residual.
MIN_CASES = 3
# With more, one further case is under a fit's precision.
MAX_CASES = 1e13
# A search looks at this many cases at most: more would cost time and not change which fit it finds.
MAX_SEARCH_ROWS = 1500
# It looks at one replicate of each sample, or at more if that leaves it fewer rows than this.
MIN_SEARCH_ROWS = 24
# About so many cases are split one by one. Strata with more than their share of that split evenly enough by chance.
MAX_CASES_SPLIT_EXACTLY = 100_000


class CaseWeights:
    """How much each of n rows counts."""

    frequencies: Floats
    """(n,): how many identical rows each row stands for."""
    replicate_ids: Indices | None
    """(n,): each row's sample, counted from 0. None unless some sample has several rows."""
    reliabilities: Floats | None
    """(n,): the share of a case that each row counts for, if some of its cells are guessed."""
    independent_weights: Floats
    """(n,): how many independent cases each row is. The replicates of a sample add up to 1."""
    sampling_weights: Floats | None
    """(n,): how much each case of a row matters. Their mean over the independent cases is 1."""
    design_effect: float
    """What a likelihood divides the sampling weights by. It is 1 until `search/design_effect.py` has estimated it."""
    weights: Floats
    """(n,): each row's weight in a likelihood.

    That is its independent weight × reliability × `df_share_after_absorbing` × `calibrated_weights`.
    """
    n_effective: float
    """The number of independent cases, less what absorbed levels use up."""
    total_weight: float
    """`n_effective` over the design effect: how many cases of equal weight would hold as much evidence."""
    error_dependence: Dependence
    """The rows whose errors are summed before they are squared: clusters or periods, or else replicates or sets."""

    def __init__(
        self,
        frequencies: Floats,
        sample_labels: Indices | None = None,
        reliabilities: Floats | None = None,
        dependence: Dependence = INDEPENDENT,
        sampling_weights: Floats | None = None,
        design_effect: float = 1.0,
    ) -> None:
        """Rows with the same one of `sample_labels`, (n,), are replicates."""
        self.frequencies = frequencies
        self.total_frequency = float(frequencies.sum())
        self.reliabilities = reliabilities
        self.dependence = dependence

        self.replicate_ids = None
        self.independent_weights = frequencies
        self.n_effective = self.total_frequency
        if sample_labels is not None:
            distinct_labels = np.unique(sample_labels)
            if len(distinct_labels) < len(sample_labels):
                self.replicate_ids = distinct_labels.searchsorted(sample_labels)
                sample_sizes = np.bincount(self.replicate_ids, frequencies)
                self.independent_weights = frequencies / sample_sizes[self.replicate_ids]
                self.n_effective = float(len(distinct_labels))

        self.weights = self.independent_weights
        if reliabilities is not None or dependence.n_absorbed:
            self.n_effective *= self.df_share_after_absorbing
            self.weights = self.weights * self.df_share_after_absorbing
        if reliabilities is not None:
            self.weights = self.weights * reliabilities

        self.sampling_weights = None
        self.design_effect = design_effect
        self.total_weight = self.n_effective / design_effect
        if sampling_weights is not None:
            self.sampling_weights = sampling_weights / np.average(sampling_weights, weights=self.independent_weights)
            self.weights = self.weights * self.calibrated_weights

        tied_rows = self.replicate_ids if dependence.matched_sets is None else dependence.matched_sets
        self.error_dependence = dependence if dependence else Dependence(clusters=tied_rows)

    @property
    def calibrated_weights(self) -> Floats | float:
        """The sampling weights over their design effect, (n,), or 1 if there are none."""
        if self.sampling_weights is None:
            return 1.0
        return self.sampling_weights / self.design_effect

    def weighted(self, frequencies: Floats) -> Floats:
        """How much so many cases of each row matter in a mean: `frequencies`, (n,), times any sampling weights."""
        if self.sampling_weights is None:
            return frequencies
        return frequencies * self.sampling_weights

    @property
    def has_design_effects(self) -> bool:
        """Whether a likelihood may overstate the evidence for a column, for shared errors or unequal weights."""
        return bool(self.dependence) or self.sampling_weights is not None

    def with_sampling_weights(self, sampling_weights: Floats | None, design_effect: float = 1.0) -> CaseWeights:
        """The same cases with other sampling weights, (n,), or with none."""
        return CaseWeights(
            self.frequencies, self.replicate_ids, self.reliabilities, self.dependence, sampling_weights, design_effect
        )

    @property
    def df_share_after_absorbing(self) -> float:
        """1 - m/N: the share of N degrees of freedom that m absorbed intercepts leave. It is at least 1/N."""
        return max(1 - self.dependence.n_absorbed / self.total_frequency, 1 / self.total_frequency)

    @property
    def case_noun(self) -> str:
        """What messages call one independent case."""
        if self.replicate_ids is not None:
            return "sample"
        if self.total_frequency == len(self.frequencies):
            return "row"
        return "case"

    @property
    def split_count_and_noun(self) -> tuple[int, str]:
        """The number of cases, clusters or periods that a split keeps whole, and what messages call one of them."""
        if not self.dependence and self.dependence.matched_sets is not None:
            return self.error_dependence.n_clusters_or_periods, "set"
        if not self.dependence:
            return round(self.n_effective / self.df_share_after_absorbing), self.case_noun
        noun = "period" if self.dependence.clusters is None else "cluster"
        return self.dependence.n_clusters_or_periods, noun

    def subset(self, frequencies: Floats) -> CaseWeights:
        """The weights under new frequencies, (n,), for only the rows whose new frequency is not 0."""
        is_kept = frequencies > 0
        replicate_ids = None if self.replicate_ids is None else self.replicate_ids[is_kept]
        reliabilities = None if self.reliabilities is None else self.reliabilities[is_kept]
        sampling_weights = None if self.sampling_weights is None else self.sampling_weights[is_kept]
        dependence = self.dependence.subset_rows(is_kept)
        return CaseWeights(
            frequencies[is_kept], replicate_ids, reliabilities, dependence, sampling_weights, self.design_effect
        )

    def training_frequencies(self, fold: Floats) -> Floats:
        """The frequencies, (n,), that are fitted to predict a fold: all other cases or, over time, the earlier ones."""
        periods = self.dependence.periods
        if periods is None:
            return self.frequencies - fold
        is_earlier = periods < periods[fold > 0].min()
        return self.frequencies * is_earlier

    def variance_of_sum(self, contributions: Floats) -> Floats:
        """The variance of the sum of the rows' `contributions`, which have mean 0: (..., n) gives (...).

        A row's contribution c is that of all its cases together. For independent rows the variance is Σ c² / frequency,
        and for dependent ones the sum of the squares of the clusters' sums or, over time, of Newey and West's moving
        sums.
        """
        if self.error_dependence:
            return (self.error_dependence.cluster_sums(contributions) ** 2).sum(axis=-1)
        return contributions**2 @ (1 / self.frequencies)

    @property
    def needs_subsampling(self) -> bool:
        """Whether the cases or the rows are more than a search looks at."""
        return max(self.total_frequency, len(self.frequencies)) > MAX_SEARCH_ROWS

    def draw_search_rows(self, seed: int, order: Indices | None = None) -> Indices | slice:
        """The rows of up to `MAX_SEARCH_ROWS` random cases, or `slice(None)` if that is each row once and in order.

        A row comes as often as its cases are drawn. The cases are numbered along the rows in `order`, (n,), if given.
        """
        rng = np.random.default_rng(seed)
        n = len(self.frequencies)
        if order is None:
            order = np.arange(n)
        if self.dependence.matched_sets is not None:
            return _draw_matched_sets(self.dependence.matched_sets, order, rng)
        if self.replicate_ids is None:
            # Frequencies that add up to under n are scaled up, so that there are as many cases to draw as rows.
            cumulative_cases = np.cumsum(self.frequencies[order]) * max(n / self.total_frequency, 1.0)
        else:
            n_per_sample = math.ceil(MIN_SEARCH_ROWS / self.n_effective)
            cumulative_cases = np.cumsum(_draw_replicates(self.replicate_ids[order], n_per_sample, rng))

        n_cases = round(cumulative_cases[-1])
        if n_cases > MAX_SEARCH_ROWS:
            drawn_cases = np.sort(rng.choice(n_cases, MAX_SEARCH_ROWS, replace=False))
        else:
            drawn_cases = np.arange(n_cases)
        # Case i covers the interval from i to i + 1, and belongs to the row that holds its middle.
        positions = cumulative_cases.searchsorted(drawn_cases + 0.5).clip(max=n - 1)
        rows = order[positions]
        if np.array_equal(rows, np.arange(n)):
            return slice(None)
        return rows

    def split(self, n_parts: int, rng: np.random.Generator, strata: Floats | None = None) -> list[Floats]:
        """Split the cases at random. Returns the rows' frequencies, (n,), in each part.

        Rows that share errors stay together. Given `strata`, (n,), each part gets an even share of every value.
        """
        if self.error_dependence:
            return self._split_dependent_sets(n_parts, rng, strata)
        is_split_by_chance = self._is_split_by_chance(strata)
        part_frequencies = np.zeros((n_parts, len(self.frequencies)))
        if is_split_by_chance.any():
            frequencies = self.frequencies[is_split_by_chance]
            part_frequencies[:, is_split_by_chance] = _split_by_chance(frequencies, n_parts, rng)
        other_frequencies = self.frequencies * ~is_split_by_chance
        return list(part_frequencies + _split_case_by_case(other_frequencies, n_parts, rng, strata))

    def _split_dependent_sets(self, n_parts: int, rng: np.random.Generator, strata: Floats | None) -> list[Floats]:
        """`split` for whole clusters, samples or runs of periods, which are stratified by their mean of `strata`."""
        set_ids = self.error_dependence.independent_set_ids
        set_sizes = np.bincount(set_ids, self.frequencies)
        set_strata = None if strata is None else np.bincount(set_ids, strata * self.frequencies) / set_sizes
        part_of_row = _assign_parts(len(set_sizes), n_parts, rng, set_strata)[set_ids]
        return [np.where(part_of_row == part, self.frequencies, 0) for part in range(n_parts)]

    def _is_split_by_chance(self, strata: Floats | None) -> Mask:
        """(n,): the rows whose cases are split by one multinomial draw, which is quick but leaves the parts uneven.

        None are, unless some frequency is over 1. Then all are, but for those of the smaller strata.
        """
        n = len(self.frequencies)
        if not (self.frequencies > 1).any():
            return np.zeros(n, dtype=bool)
        if strata is None:
            return np.ones(n, dtype=bool)
        _, stratum_of_row = np.unique(strata, return_inverse=True)
        stratum_sizes = np.bincount(stratum_of_row, self.frequencies)
        max_exact_size = max(MAX_CASES_SPLIT_EXACTLY, 2 * n) / len(stratum_sizes)
        return stratum_sizes[stratum_of_row] > max_exact_size


def _draw_matched_sets(set_codes: Indices, order: Indices, rng: np.random.Generator) -> Indices | slice:
    """`MAX_SEARCH_ROWS` rows of random sets, which are whole but for the last, or `slice(None)` if there are no more.

    The sets and their rows are numbered along the rows in `order`, (n,).
    """
    n = len(order)
    if n <= MAX_SEARCH_ROWS:
        return slice(None)
    _, first_positions, set_of_position = np.unique(set_codes[order], return_index=True, return_inverse=True)
    row_keys, set_keys = rng.random((2, n))
    shuffled = np.lexsort((row_keys, set_keys[first_positions][set_of_position]))
    return order[np.sort(shuffled[:MAX_SEARCH_ROWS])]


def _draw_replicates(replicate_ids: Indices, n_per_sample: int, rng: np.random.Generator) -> Mask:
    """(n,): True for up to `n_per_sample` random rows of each sample."""
    n = len(replicate_ids)
    by_sample = np.lexsort((rng.random(n), replicate_ids))  # and at random within each
    sorted_ids = replicate_ids[by_sample]
    rank_in_sample = np.arange(n) - sorted_ids.searchsorted(sorted_ids)
    return np.isin(np.arange(n), by_sample[rank_in_sample < n_per_sample])


def _split_by_chance(frequencies: Floats, n_parts: int, rng: np.random.Generator) -> Floats:
    """Send each case to a part independently, and any fraction of a case whole. (m,) gives (n_parts, m)."""
    whole_cases = rng.multinomial(frequencies.astype(np.int64), np.full(n_parts, 1 / n_parts)).T
    part_of_fraction = rng.integers(n_parts, size=len(frequencies))
    gets_fraction = part_of_fraction == np.arange(n_parts)[:, None]
    return whole_cases + frequencies % 1 * gets_fraction


def _split_case_by_case(frequencies: Floats, n_parts: int, rng: np.random.Generator, strata: Floats | None) -> Floats:
    """List every case, and assign equally many to each part. frequencies, strata: (n,); the result is (n_parts, n)."""
    n = len(frequencies)
    row_of_case = np.repeat(np.arange(n), np.ceil(frequencies).astype(np.intp))
    rank_in_row = np.arange(len(row_of_case)) - row_of_case.searchsorted(row_of_case)
    case_sizes = np.minimum(frequencies[row_of_case] - rank_in_row, 1)  # a row's last case may be a fraction
    case_strata = None if strata is None else strata[row_of_case]
    part_of_case = _assign_parts(len(row_of_case), n_parts, rng, case_strata)
    totals = np.bincount(part_of_case * n + row_of_case, case_sizes, n_parts * n)
    return totals.reshape(n_parts, n).astype(float, copy=False)


def _assign_parts(n_items: int, n_parts: int, rng: np.random.Generator, strata: Floats | None) -> Indices:
    """A random part for each item, (n_items,), such that the parts' sizes differ by at most 1.

    Given `strata`, (n_items,), the items are sorted by them, and each run of `n_parts` items goes to different parts.
    """
    part_of_item = np.empty(n_items, dtype=np.intp)
    shuffled = rng.permutation(n_items)
    if strata is None:
        for part, items in enumerate(np.array_split(shuffled, n_parts)):
            part_of_item[items] = part
        return part_of_item
    n_runs = math.ceil(n_items / n_parts)
    parts_in_runs = rng.permuted(np.tile(np.arange(n_parts), (n_runs, 1)), axis=1)
    by_stratum = shuffled[np.argsort(strata[shuffled], kind="stable")]
    part_of_item[by_stratum] = parts_in_runs.ravel()[:n_items]
    return part_of_item
