"""The distribution of independent binary labels, given how many of each set's labels are 1.

Row i has the label 1 with the odds exp(a + η_i), where a is its set's own intercept. Given that d of the set's m labels
are 1, a drops out (Breslow and Day, 1980). Summing over the C(m, d) subsets is too slow for a large set. So a is chosen
to make about d expected, and the probability of exactly d comes from the characteristic function of their number S:

    P(S = d) = (1/K) Σ_k ω_k^(-d) Π_i (1 - p_i + p_i ω_k),        ω_k = exp(2πik/K),   k = 0, ..., K - 1

That is exact if K is over both d and m - d. For a large set, a smaller K and the first few k are exact to rounding
error. K is odd, so that no factor is 0. Leaving row i out of the product gives the same for the other rows.

For n rows in G sets and J of those nodes ω, arrays have the shape (n,), (G,), (J, n) or (J, G).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import expit

from dpdncv_cli.core.arrays import Floats, Indices

# K need only exceed this many standard deviations of S,
PERIOD_IN_SDS = 8
# plus this, which covers the skew of a small count.
PERIOD_MARGIN = 16
# Beyond so many nodes, the characteristic function is under rounding error for such a K.
MAX_NODES = 25
# The sums over the nodes have about this rounding error, so no probability from them is smaller.
MIN_PROBABILITY = 1e-15
# The log odds of a row whose set has no other label.
CERTAIN_LOG_ODDS = 100.0
# The search for the sets' intercepts takes at most so many steps, each of at most 1.
MAX_INTERCEPT_STEPS = 30


class SetLayout:
    """Which rows form each set, and how many of those are cases: rows whose label is 1."""

    def __init__(self, set_codes: Indices, y: Floats) -> None:
        _, self.set_of_row = np.unique(set_codes, return_inverse=True)
        self.sizes = np.bincount(self.set_of_row)
        self.n_cases = np.bincount(self.set_of_row, y).astype(np.intp)
        self.is_informative = (self.n_cases > 0) & (self.n_cases < self.sizes)
        """By set: whether it has both a case and a control."""
        self.first_positions = np.cumsum(self.sizes) - self.sizes
        """By set: where its rows begin, once the rows are sorted by set."""
        is_sorted = (np.diff(self.set_of_row) >= 0).all()
        self._rows_by_set = slice(None) if is_sorted else np.argsort(self.set_of_row, kind="stable")
        self._exact_periods = np.maximum(self.n_cases, self.sizes - self.n_cases) + 1
        self.are_sets_small = bool(self._exact_periods.max() <= PERIOD_MARGIN)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum over each set's rows: from shape (..., n) to (..., G)."""
        return np.add.reduceat(values[..., self._rows_by_set], self.first_positions, axis=-1)

    def products(self, values: np.ndarray) -> np.ndarray:
        """The product over each set's rows: from shape (..., n) to (..., G)."""
        return np.multiply.reduceat(values[..., self._rows_by_set], self.first_positions, axis=-1)

    def nodes_and_weights(self, p: Floats) -> tuple[np.ndarray, np.ndarray]:
        """The first J nodes ω of each row's set, (J, n), and their weights ω^(-d)/K, (J, G), for rows with these p."""
        if self.are_sets_small:
            return self._exact_nodes_and_weights
        deviations = np.nan_to_num(np.sqrt(self.sums(p * (1 - p))))
        sufficient_periods = (PERIOD_IN_SDS * deviations).astype(np.intp) + PERIOD_MARGIN
        return self._nodes_and_weights_of(np.minimum(self._exact_periods, sufficient_periods))

    @cached_property
    def _exact_nodes_and_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights that are exact at any probabilities."""
        return self._nodes_and_weights_of(self._exact_periods)

    def _nodes_and_weights_of(self, min_periods: Indices) -> tuple[np.ndarray, np.ndarray]:
        """Those for the least odd K of at least `min_periods`, (G,).

        The nodes beyond K/2 are the conjugates of those before, whose weights are doubled in their place.
        """
        periods = min_periods // 2 * 2 + 1
        k = np.arange(min(periods.max() // 2 + 1, MAX_NODES))[:, None]
        angles = 2 * np.pi * k / periods
        multiplicities = np.where(k == 0, 1, 2) * (2 * k < periods)
        weights = multiplicities / periods * np.exp(-1j * angles * self.n_cases)
        return np.exp(1j * angles)[:, self.set_of_row], weights

    @cached_property
    def case_shares(self) -> Floats:
        """By row: d/m, the share of cases in its set."""
        return (self.n_cases / self.sizes)[self.set_of_row]

    @cached_property
    def free_shares(self) -> Floats:
        """By row: (m - 1)/m. Given their number, the last of a set's m labels follows from the others."""
        return (1 - 1 / np.maximum(self.sizes, 2))[self.set_of_row]


class ConditionalLabels:
    """The labels' distribution at one linear predictor `eta`, given each set's number of cases."""

    def __init__(self, layout: SetLayout, eta: Floats) -> None:
        self.layout = layout
        self.eta = eta
        sets = layout.set_of_row
        self._tilted_eta = eta + _balancing_intercepts(layout, eta)[sets]
        self._p = expit(self._tilted_eta)

        self._nodes, node_weights = layout.nodes_and_weights(self._p)
        self._factors = 1 - self._p + self._p * self._nodes
        self._terms = node_weights * layout.products(self._factors)
        """(J, G): the real parts of these add up to P(S = d)."""
        self._total_probabilities = np.maximum(self._terms.real.sum(axis=0), MIN_PROBABILITY)

    @cached_property
    def _terms_without_row(self) -> np.ndarray:
        """(J, n): the terms of each row's set, without that row's factor."""
        return self._terms[:, self.layout.set_of_row] / self._factors

    @cached_property
    def log_odds(self) -> Floats:
        """By row: the log odds that it is a case, a + η + log P(the others have d - 1) - log P(the others have d)."""
        one_fewer = (self._terms_without_row * self._nodes).real.sum(axis=0)
        as_many = self._terms_without_row.real.sum(axis=0)
        return self._tilted_eta + np.log(np.maximum(one_fewer, MIN_PROBABILITY) / np.maximum(as_many, MIN_PROBABILITY))

    @cached_property
    def probabilities(self) -> Floats:
        """By row: the probability π that it is a case. Those of a set add up to d."""
        return expit(self.log_odds)

    def log_likelihoods(self, y: Floats) -> Floats:
        """By set: the log probability that its cases are the rows where `y` is 1."""
        unconditional = -np.logaddexp(0, (1 - 2 * y) * self._tilted_eta)
        return self.layout.sums(unconditional) - np.log(self._total_probabilities)

    def covariance_times(self, values: Floats) -> Floats:
        """By row: Cov(y_i, Σ_j values_j y_j). That is also the derivative of π_i as η moves along `values`."""
        layout = self.layout
        sets = layout.set_of_row
        case_parts, case_terms = self._case_parts_and_terms
        weighted_parts = values * case_parts
        of_other_rows = layout.sums(weighted_parts)[:, sets] - weighted_parts
        mean_products = (case_terms * (values + of_other_rows)).real.sum(axis=0)
        return mean_products - self.probabilities * layout.sums(values * self.probabilities)[sets]

    @cached_property
    def _case_parts_and_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The part pω/(1 - p + pω) of each row's factor in which it is a case, and the terms that add up to its π."""
        case_parts = self._p * self._nodes / self._factors
        return case_parts, (self._terms / self._total_probabilities)[:, self.layout.set_of_row] * case_parts


def _balancing_intercepts(layout: SetLayout, eta: Floats) -> Floats:
    """By set: an intercept at which the expected number of cases is near d. Only the rounding error depends on it.

    It begins at the midpoint that gives the d highest rows a probability over a half, and takes Newton's steps.
    """
    falling_in_set = eta[np.lexsort((-eta, layout.set_of_row))]
    last_case = layout.first_positions + np.maximum(layout.n_cases - 1, 0)
    first_control = layout.first_positions + np.minimum(layout.n_cases, layout.sizes - 1)
    intercepts = -(falling_in_set[last_case] + falling_in_set[first_control]) / 2
    # The midpoint is the highest row of a set with no case, and the lowest of one with no control.
    intercepts += CERTAIN_LOG_ODDS * np.where(layout.n_cases > 0, 1, -1) * ~layout.is_informative
    if layout.are_sets_small:  # then d is likely enough already
        return intercepts
    for _ in range(MAX_INTERCEPT_STEPS):
        p = expit(eta + intercepts[layout.set_of_row])
        shortfalls = layout.n_cases - layout.sums(p)
        variances = layout.sums(p * (1 - p))
        if not (np.abs(shortfalls) > 1 + np.sqrt(variances)).any():
            break
        intercepts += shortfalls / np.maximum(variances, np.abs(shortfalls) + MIN_PROBABILITY)
    return intercepts
