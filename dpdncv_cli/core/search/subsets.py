"""Best-subset search by weighted least squares, and the penalty that it charges for a model's size.

A block is a group of columns that enter and leave together, or a single column that is in no group. C(p, k) is the
binomial coefficient, and RSS a weighted residual sum of squares. The error scale is *profiled out* if it is estimated
from each subset's own RSS, as for a linear model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger
from scipy.special import chdtrc, fdtrc

from dpdncv_cli.core.arrays import GRAM_JITTER, TINY, Floats, Indices, Mask, small_row_chunks, solve_gram
from dpdncv_cli.core.basis.standardisation import Standardisation

# A column adds nothing once the others leave less than this share of its sum of squares.
COLLINEARITY_TOLERANCE = 1e-7
# Columns with equal effects improve a fit only together, so a search that is stuck adds this many more, and prunes.
LOOKAHEAD_COLUMNS = 8
# Pruning stops once the criterion is this much over its best.
MAX_PRUNING_EXCESS = 60.0
# A fit keeps at least this share of the rows as residual degrees of freedom.
MIN_RESIDUAL_DF_SHARE = 0.3
# No effects are expected to be weaker than this, as a squared t-value.
MIN_EXPECTED_SQUARED_T = 50.0
# The number of inliers is taken to be at least this in the formulas that divide by it or take its log.
MIN_INLIER_COUNT = 3.0
# A round of the search must lower the criterion by more than this, so that rounding cannot keep it going.
MIN_CRITERION_DROP = 1e-6
# For the same reason, a swap of two columns must lower the residual sum of squares by more than this share of it.
MIN_SWAP_RSS_SHARE = 1e-6
# One local search makes at most this many moves for each column of its pool, so it cannot cycle for ever.
MAX_MOVES_PER_COLUMN = 4


def model_size_penalty(size: int, n: float, p: int, mean_squared_t: float, n_blocks: int | None = None) -> float:
    """The penalty, in -2 log-likelihood, that `--select auto` charges for a fit of `size` columns to `n` inliers.

    The columns form B = `n_blocks` of `p` candidate blocks. Without groups, B = `size`. With k = min(B, p // 2):

        B log max(mean_squared_t, 50)  +  2 log C(p, k) n / max(n - 2k, n/4)  +  2 (size - B) n / max(n - size, n/4)

    It is -2 log of a prior's mass: every size is as likely as another, and the effects are as large as those found
    (George and Foster, 2000). So a weak column is doubted more beside strong ones. The second term is for the search,
    and grows as the columns use up the rows. The third is for groups: a group's effect may lie in few of its members,
    so all members but one pay only twice what noise would gain.
    """
    if n_blocks is None:
        n_blocks = size
    k = min(n_blocks, p // 2)
    for_effect_sizes = n_blocks * math.log(max(mean_squared_t, MIN_EXPECTED_SQUARED_T))
    for_search = deviance_drop_from_noise(k, p, k, n)
    for_further_members = 2 * (size - n_blocks) * n / max(n - size, n / 4)
    return for_effect_sizes + for_search + for_further_members


def deviance_drop_from_noise(n_chosen: int, p: int, size: int, n: float) -> float:
    """The -2 log-likelihood that the best `n_chosen` of `p` noise columns can gain, in a fit of `size` columns.

    For `n` rows it is 2 log C(p, n_chosen) × n / max(n - 2 size, n/4), where C is the binomial coefficient.
    """
    log_n_subsets = math.lgamma(p + 1) - math.lgamma(p - n_chosen + 1) - math.lgamma(n_chosen + 1)
    return 2 * log_n_subsets * n / max(n - 2 * size, n / 4)


@dataclass(frozen=True)
class WorkingProblem:
    """The weighted least-squares problem of a Fisher scoring step, which approximates the likelihood near a fit."""

    eta: Floats
    """The fit's linear predictor: (n,)."""
    score: Floats
    """Each row's derivative of the weighted log-likelihood in η: (n,)."""
    weights: Floats
    """Each row's weighted information on η, which is its least-squares weight: (n,)."""
    n_inliers: float
    """The number of independent cases that count as inliers."""
    min_rss: float | None
    """The floor on a residual sum of squares if the error scale is profiled out. None if the scale is known."""

    @property
    def working_response(self) -> Floats:
        """z = η + score / weight, or 0 for a row with no weight: (n,)."""
        return np.where(self.weights > 0, self.eta + self.score / (self.weights + TINY), 0)

    def deviance(self, rss: Floats) -> Floats:
        """-2 log-likelihood up to a constant: the RSS, or n_inliers log max(RSS, min_rss) if the scale is profiled."""
        if self.min_rss is None:
            return rss
        return self.n_inliers * np.log(np.maximum(rss, self.min_rss))


class ScaleObservation(NamedTuple):
    """One more observation in a least-squares problem: that the size of its η is that of the fit.

    It adds precision × (1 - direction′η)² to the sum of squares.
    """

    direction: Floats
    """(n,). Its product with the fit's η is 1, and that with any unpenalised term is 0."""
    precision: float

    def log_likelihood_gain(self, eta: Floats) -> float:
        """What this observation's log-likelihood gains at `eta`, (n,), over a fit with no candidate."""
        return self.precision * (1 - (1 - float(self.direction @ eta)) ** 2) / 2


class WeightedProblem(NamedTuple):
    """One of the least-squares problems whose log-likelihoods, each times its weight, add up to that of a fit."""

    problem: WorkingProblem
    weight: float = 1.0
    scale_observation: ScaleObservation | None = None


class SubsetSearch:
    """Weighted least-squares fits to subsets of a pool of q columns, by the sweep operator on their Gram matrix.

    The state is one subset, `is_selected` (q,), and M = `swept_gram` (q + 1, q + 1), whose last row and column belong
    to the working response. The unpenalised terms are partialled out, and so are in every fit.

    - M[-1, -1] is the subset's residual sum of squares (RSS).
    - For an unselected column j, M[j, j] is the share of its sum of squares that the fit leaves unexplained, and
      M[-1, j] is its product with the residuals.
    - For a selected column j, M[j, j] is negative: minus its diagonal entry of the inverse Gram matrix. M[-1, j] is its
      coefficient.

    In either case, moving column j in or out changes the RSS by -M[-1, j]² / M[j, j]. Public methods take and return
    `cols`, which number the columns of X, and may leave the state at any subset unless they say otherwise.

    Where columns are limited to one sign, a column that would enter with the other is no candidate, and one whose
    sign turns as others move must leave.
    """

    def __init__(self, standardisation: Standardisation, pool: Indices, problem: WorkingProblem, p: int) -> None:
        """Begin at the empty subset. The size penalty takes the pool to have been chosen among `p` blocks."""
        self.pool = pool
        self.working_problem = problem
        self.p = p
        self.is_selected = np.zeros(len(pool), dtype=bool)
        self.block_sizes = np.ones(len(pool), dtype=int)
        """For each column of the pool, the number of columns in its block."""
        self.signs = None if standardisation.signs is None else standardisation.signs[pool]

        n_unpenalised = len(standardisation.unpenalised_design)
        gram = _gram_with_response(standardisation, pool, problem)
        unpenalised_gram = gram[:n_unpenalised, :n_unpenalised]
        cross = gram[:n_unpenalised, n_unpenalised:]
        self.swept_gram = gram[n_unpenalised:, n_unpenalised:] - np.dot(cross.T, solve_gram(unpenalised_gram, cross))
        # Each column is scaled to a sum of squares of 1. The response keeps its units.
        scales = 1 / np.sqrt(gram.diagonal()[n_unpenalised:] + TINY)
        scales[-1] = 1
        self.swept_gram *= scales
        self.swept_gram *= scales[:, None]

        self.null_rss = float(self.swept_gram[-1, -1])
        """The RSS of the fit with only the unpenalised terms."""
        self.null_df = problem.n_inliers - n_unpenalised
        """The residual degrees of freedom of that fit."""
        self.min_rss = max(problem.min_rss or 0.0, 10 * GRAM_JITTER * float(gram[-1, -1]), TINY)
        """The problem's floor on the RSS, raised to what the jitter of a solve could leave of an exact fit."""
        self.max_size = int((1 - MIN_RESIDUAL_DF_SHARE) * self.null_df)
        """The most columns that a search may select."""

    @property
    def rss(self) -> float:
        """The weighted residual sum of squares of the current subset."""
        return float(self.swept_gram[-1, -1])

    def criterion(self, rss: float, size: int, n_blocks: int | None = None) -> float:
        """-2 log-likelihood plus `model_size_penalty`, for a fit of `size` columns that leaves this RSS.

        With n inliers and the RSS at least `min_rss`, -2 log-likelihood is the RSS if the scale is known, and
        n log(RSS / n) if it is profiled out. The penalty's mean squared t-value is (null RSS - RSS) / size in the first
        case, and the fit's F statistic in the second.
        """
        rss = max(rss, self.min_rss)
        n = self.working_problem.n_inliers
        explained_per_column = (self.null_rss - rss) / max(size, 1)
        if self.working_problem.min_rss is None:
            return rss + model_size_penalty(size, n, self.p, explained_per_column, n_blocks)
        f_statistic = explained_per_column / rss * (self.null_df - size)
        return n * math.log(rss / n) + model_size_penalty(size, n, self.p, f_statistic, n_blocks)

    def criterion_of(self, cols: Indices) -> float:
        """Move to the subset `cols`, and return its criterion."""
        self._sweep_to_columns(cols)
        return self.criterion(self.swept_gram[-1, -1], len(cols), self._count_blocks(cols))

    def resize_subset(self, cols: Indices, n_blocks: int) -> Indices:
        """Add the best blocks to `cols`, or drop the weakest, until there are `n_blocks` or no move is possible.

        Returns the new columns, and leaves the state at them.
        """
        self._sweep_to_columns(cols)
        n_surplus = self._count_blocks(self.pool[self.is_selected]) - n_blocks
        for _ in range(abs(n_surplus)):
            has_moved = self._drop_weakest() if n_surplus > 0 else self._add_best()
            if not has_moved:
                break
        self._drop_wrong_signs()
        return self.pool[self.is_selected]

    def p_values(self, cols: Indices) -> Floats:
        """For each column of the pool, the p-value of dropping its block from `cols` or of adding it: (q,).

        The change in the RSS gets a χ² test if the scale is known, and an F test if it is profiled out. A block that is
        collinear with `cols` has a p-value of 1.
        """
        self._sweep_to_columns(cols)
        rss_differences = np.nan_to_num(np.abs(self._rss_changes()), posinf=0.0)
        if self.working_problem.min_rss is None:
            return chdtrc(self.block_sizes, rss_differences)
        # The denominator of F comes from the larger of the two fits, which for an unselected block includes it.
        is_unselected = ~self.is_selected
        residual_df = np.maximum(self.null_df - self.is_selected.sum() - self.block_sizes * is_unselected, 1)
        larger_fit_rss = np.maximum(self.swept_gram[-1, -1] - rss_differences * is_unselected, self.min_rss)
        f_statistics = rss_differences / self.block_sizes * residual_df / larger_fit_rss
        return fdtrc(self.block_sizes, residual_df, f_statistics)

    def best_subset(self, cols: Indices) -> Indices:
        """The subset with the lowest criterion that adding, dropping and swapping columns leads to from `cols`.

        Each local minimum is followed by a `_look_ahead`, until that finds no lower one.
        """
        self._sweep_to_columns(cols)
        best_criterion = math.inf
        best_selection = self.is_selected.copy()
        while True:
            self._move_to_local_minimum()
            criterion = self._current_criterion()
            if not criterion < best_criterion - MIN_CRITERION_DROP:
                return self.pool[best_selection]
            best_criterion = criterion
            best_selection = self.is_selected.copy()
            self._look_ahead()

    def backward_eliminate(self) -> Indices:
        """The subset with the lowest criterion that dropping columns one by one leads to from the whole pool.

        Before each drop, a selected column may be swapped for one that was dropped earlier.
        """
        self.sweep_to(np.ones(len(self.pool), dtype=bool))
        self._drop_wrong_signs()
        self._prune(self._current_criterion(), self.is_selected.copy())
        return self.pool[self.is_selected]

    def sweep_to(self, is_wanted: Mask) -> None:
        """Move to the subset that `is_wanted` (q,) marks, but for columns that are collinear with those already in."""
        for j in (self.is_selected & ~is_wanted).nonzero()[0].tolist():
            self._sweep(j)
        for j in (is_wanted & ~self.is_selected).nonzero()[0].tolist():
            if self.swept_gram[j, j] > COLLINEARITY_TOLERANCE:
                self._sweep(j)

    def _sweep_to_columns(self, cols: Indices) -> None:
        """Move to the subset of the pool that is among `cols`."""
        self.sweep_to((self.pool == cols[:, None]).any(axis=0))

    def _sweep(self, j: int) -> None:
        """Put the pool's column j into the fit, or take it out: M ← M - M[:, j] M[j] / M[j, j] off row and column j."""
        pivot = float(self.swept_gram[j, j])
        row = self.swept_gram[j] / pivot
        # BLAS makes the rank-one update in place only on a column-major matrix, which the transpose is.
        gram = dger(-pivot, row, row, a=self.swept_gram.T, overwrite_a=1).T
        if self.is_selected[j]:
            row = -row
        gram[j] = row
        gram[:, j] = row
        gram[j, j] = -1 / pivot
        self.swept_gram = gram
        self.is_selected[j] = not self.is_selected[j]

    def _count_blocks(self, cols: Indices) -> int:
        """The number of blocks among `cols`. Without groups, each column is a block."""
        return len(cols)

    def _current_criterion(self) -> float:
        """The criterion of the current subset."""
        return self.criterion(self.rss, int(np.count_nonzero(self.is_selected)))

    def _rss_changes(self) -> Floats:
        """The change in the RSS if each column's block enters or leaves: (q,). It is infinite if it cannot enter."""
        diagonal = self.swept_gram.diagonal()[:-1]
        can_enter = diagonal > COLLINEARITY_TOLERANCE
        if self.signs is not None:
            can_enter &= self.swept_gram[-1, :-1] * self.signs >= 0
        return np.where(self.is_selected | can_enter, -(self.swept_gram[-1, :-1] ** 2) / diagonal, np.inf)

    def _drop_wrong_signs(self) -> bool:
        """Drop the selected columns of a forbidden sign, the most wrong first. Returns whether there were any."""
        has_dropped = False
        while self.signs is not None:
            signed_coefficients = self.swept_gram[-1, :-1] * self.signs * self.is_selected
            if not signed_coefficients.min(initial=0) < 0:
                break
            self._sweep(int(signed_coefficients.argmin()))
            has_dropped = True
        return has_dropped

    def _add_best(self) -> bool:
        """Add the column that lowers the RSS most. Returns False if none lowers it, or if the fit is full."""
        if np.count_nonzero(self.is_selected) >= min(self.max_size, len(self.pool)):
            return False
        diagonal = self.swept_gram.diagonal()[:-1]
        with_residuals = self.swept_gram[-1, :-1]
        # Dividing by infinity gives 0 for a collinear column, and for a selected one, whose diagonal is negative.
        rss_drops = with_residuals * with_residuals / np.where(diagonal > COLLINEARITY_TOLERANCE, diagonal, np.inf)
        if self.signs is not None:
            rss_drops *= with_residuals * self.signs >= 0
        best = int(rss_drops.argmax())
        if not rss_drops[best] > 0:
            return False
        self._sweep(best)
        return True

    def _drop_weakest(self) -> bool:
        """Drop the column whose removal raises the RSS least. Returns False if the subset is empty."""
        selected = self.is_selected.nonzero()[0]
        if not len(selected):
            return False
        minus_rss_rises = self.swept_gram[-1][selected] ** 2 / self.swept_gram.diagonal()[selected]
        self._sweep(int(selected[minus_rss_rises.argmax()]))
        return True

    def _swap_best(self) -> bool:
        """Exchange a selected column for an unselected one: the pair that lowers the RSS most. False if none does."""
        selected = self.is_selected.nonzero()[0]
        if not len(selected):
            return False
        gram = self.swept_gram
        selected_rows = gram[selected]
        multipliers = selected_rows / gram.diagonal()[selected, None]
        coefficients = selected_rows[:, -1:]
        # Row i of these two, (n_selected, q + 1), is M's diagonal and M's last row once selected column i is out.
        unexplained = gram.diagonal() - multipliers * selected_rows
        with_residuals = gram[-1] - multipliers * coefficients
        # This bars the collinear columns and also the selected ones.
        unexplained[unexplained <= COLLINEARITY_TOLERANCE] = np.inf
        if self.signs is not None:
            with_residuals[:, :-1] *= with_residuals[:, :-1] * self.signs >= 0
        minus_rss_rises = coefficients * multipliers[:, -1:]
        rss_drops = with_residuals * with_residuals / unexplained + minus_rss_rises
        rss_drops[:, -1] = 0  # the response cannot enter
        leaving, entering = divmod(int(rss_drops.argmax()), len(gram))
        if not rss_drops[leaving, entering] > MIN_SWAP_RSS_SHARE * max(gram[-1, -1], self.min_rss):
            return False
        self._sweep(int(selected[leaving]))
        self._sweep(entering)
        return True

    def _move_to_local_minimum(self) -> None:
        """Make one move at a time while the criterion falls. One that turns a sign must gain without that column."""
        self._drop_wrong_signs()
        for _ in range(MAX_MOVES_PER_COLUMN * len(self.pool)):
            criterion = self._current_criterion()
            selection = self.is_selected.copy()
            if not self._make_best_move(criterion):
                return
            if self._drop_wrong_signs() and not self._current_criterion() < criterion - MIN_CRITERION_DROP:
                self.sweep_to(selection)
                return

    def _make_best_move(self, criterion: float) -> bool:
        """Drop, add or swap one column, in that order of preference, to lower the `criterion`. False if none does.

        A fit of over `max_size` columns drops one in any case. A swap need only lower the RSS.
        """
        size = int(self.is_selected.sum())
        changes = self._rss_changes()
        rss_after_drop = changes[self.is_selected].min(initial=np.inf) + self.swept_gram[-1, -1]
        rss_after_add = changes[~self.is_selected].min(initial=np.inf) + self.swept_gram[-1, -1]
        if size and (size > self.max_size or self.criterion(rss_after_drop, size - 1) < criterion):
            return self._drop_weakest()
        should_add = rss_after_add < np.inf and self.criterion(rss_after_add, size + 1) < criterion
        return (should_add and self._add_best()) or self._swap_best()

    def _look_ahead(self) -> None:
        """Try to leave a local minimum: add several columns whatever the criterion says, and then prune."""
        best_criterion = self._current_criterion()
        best_selection = self.is_selected.copy()
        for _ in range(LOOKAHEAD_COLUMNS):
            if not self._add_best():
                break
        self._prune(best_criterion, best_selection)

    def _prune(self, best_criterion: float, best_selection: Mask) -> None:
        """Drop columns one by one, with a swap before each, and end at the best subset on the way or the given one.

        It stops early at a subset that is smaller than the best, and whose criterion is `MAX_PRUNING_EXCESS` higher.
        """
        while True:
            self._swap_best()
            self._drop_wrong_signs()
            criterion = self._current_criterion()
            if criterion < best_criterion:
                best_criterion = criterion
                best_selection = self.is_selected.copy()
            is_far_worse = criterion > best_criterion + MAX_PRUNING_EXCESS
            if is_far_worse and self.is_selected.sum() < best_selection.sum():
                break
            if not self._drop_weakest():
                break
        self.sweep_to(best_selection)


def _gram_with_response(standardisation: Standardisation, pool: Indices, problem: WorkingProblem) -> Floats:
    """Z diag(weights) Z′, where Z's rows are the unpenalised terms, the pool's columns and the working response."""
    size = len(standardisation.unpenalised_design) + len(pool) + 1
    gram = np.zeros((size, size))
    response = problem.working_response
    root_weights = np.sqrt(problem.weights)
    for rows in small_row_chunks(len(response)):
        unpenalised = standardisation.unpenalised_design[:, rows]
        Z = standardisation.columns.subset_rows(rows).take(pool, unpenalised, response[rows])
        Z *= root_weights[rows]
        gram += Z @ Z.T
    return gram
