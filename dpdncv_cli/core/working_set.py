"""Ranking the columns that a fit does not hold by how near each comes to entering it, in one pass over them.

A table that is too large to hold is fitted on a *working set* of its columns, as in Qian and others' BASIL (2020). A
fit leaves a weighted least-squares problem, with the rows' weights W and scores s, and a basis Q of its own terms that
is orthonormal under W. A column z then has Rao's score statistic

    χ² = (z′s)² / (z′Wz - ‖Q′Wz‖²)

Its *gain* is the most that it lowers -2 log-likelihood: by entering, less the search's price for one more column,
or by taking the place of one selected column. The columns of most gain are the next working set. There are n rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import (
    NO_INDICES,
    NORMAL_IQR,
    TINY,
    Floats,
    Indices,
    cache_chunks,
    small_row_chunks,
    weighted_gram,
)
from dpdncv_cli.core.basis.clipped import CLIP_LIMIT, SIMD_LANES
from dpdncv_cli.core.basis.streamed import low_memory_design
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.start import RobustStart
from dpdncv_cli.core.search.subsets import model_size_penalty
from dpdncv_cli.core.tuning.folds import make_folds
from dpdncv_cli.draws import draw_rows

# A pass allows for at most this many of a fit's terms, since each costs a product. For others it understates χ².
MAX_ADJUSTED_TERMS = 32
# A column's centre and scale are taken from this many rows, which is enough to clip its outlying cells.
PROBED_ROWS = 64
# A column with one value in most of those rows is clipped only here, so that its square stays in single precision.
MAX_TIED_Z = 1e6
# At least this share of a column's sum of squares counts as its own, since less is lost in single precision.
MIN_UNEXPLAINED_SHARE = 1e-4
# A direction of a fit's terms with under this share of the largest variance is dropped as collinear.
MIN_RELATIVE_EIGENVALUE = 1e-10
# The score statistic of a rare indicator against rare outliers is about twice the likelihood ratio.
OUTLIER_TEST_SHARE = 0.5


class ScoreTest(NamedTuple):
    """One least-squares problem, in single precision. Its fit has q terms, of which r may be replaced."""

    weights: Floats
    """W: (n,)."""
    vectors: Floats
    """(m + q, n): one or more sets of scores, each scaled to have the variance W, and then (WQ)′."""
    n_scores: int
    """m."""
    distinct_parts: Floats
    """(r, q): the direction in Q of what sets each replaceable term apart from the others."""
    z_values: Floats
    """(r,): those terms' own z-values."""
    share: float = 1.0
    """The factor on its statistics."""

    def sums(self, Z: Any, squares: Any) -> Floats:
        """z′Wz, and then z's product with each of the `vectors`, for k dense or sparse columns: (k, 1 + m + q).

        `Z` and its `squares` are (k, n).
        """
        sums = np.empty((Z.shape[0], 1 + len(self.vectors)))
        sums[:, 0] = squares @ self.weights
        if isinstance(Z, np.ndarray) and len(self.vectors) < SIMD_LANES:
            # For so few vectors, one product each is quicker than a product of matrices.
            sums[:, 1:] = (Z @ self.vectors[:, :, None])[:, :, 0].T
        else:
            sums[:, 1:] = Z @ self.vectors.T
        return sums

    def changes(self, sums: Floats) -> Floats:
        """The drop in -2 log-likelihood that each of k columns brings, from their `sums`: (m + r, k).

        The first m rows are for entering, under each set of scores. The others are for replacing each term.
        """
        (total_squares,), with_scores, with_basis = np.split(sums.T, [1, 1 + self.n_scores])
        unexplained = total_squares - (with_basis**2).sum(axis=0)
        unexplained = np.maximum(unexplained, MIN_UNEXPLAINED_SHARE * total_squares) + TINY
        entering = with_scores**2 / unexplained

        with_distinct = self.distinct_parts @ with_basis
        z_values = self.z_values[:, None]
        replacing = (with_scores[0] + z_values * with_distinct) ** 2 / (unexplained + with_distinct**2) - z_values**2
        return self.share * np.vstack([entering, replacing])


@dataclass(frozen=True)
class ColumnRanking:
    """What a pass needs to give each column its gain."""

    fits: Sequence[Sequence[ScoreTest]]
    """For each fit that a column might enter, the tests whose statistics add up, as those of several labels do."""
    entry_price: float
    """What the search charges for one more column."""
    has_intercept: bool

    @classmethod
    def beside(cls, starts: Sequence[RobustStart], tuned: TunedPath | None = None) -> ColumnRanking:
        """The ranking by entering any of some starts, or a `tuned` fit that λ chose."""
        tests_by_start = [_start_tests(start) for start in starts]
        fits = [fit for tests in tests_by_start for fit in tests]
        if tuned is not None:
            fits += _path_tests(tuned)
        price = min(_entry_price(start, tests[0]) for start, tests in zip(starts, tests_by_start, strict=True))
        return cls(fits, price, starts[0].mixture.sample.has_intercept)

    def gains(self, block: Any) -> Floats:
        """The gain of each column of a dense or sparse block, (n, k), in which NaN is a gap: (k,)."""
        tests = [test for fit in self.fits for test in fit]
        sums_by_chunk = []
        for Z, squares in self._standardised_chunks(block):
            sums_by_chunk.append([test.sums(Z, squares) for test in tests])
        sums_by_test = (np.concatenate(parts) for parts in zip(*sums_by_chunk, strict=True))

        best = np.full(block.shape[1], -np.inf)
        for fit in self.fits:
            changes = np.sum([test.changes(next(sums_by_test)) for test in fit], axis=0)
            changes[: fit[0].n_scores] -= self.entry_price
            best = np.fmax(best, changes.max(axis=0))
        return best

    def _standardised_chunks(self, block: Any) -> Iterator[tuple[Any, Any]]:
        """Yield a few of a block's columns at a time, (k, n), in single precision and with their squares.

        Dense ones are centred and clipped. A gap stands at the centre.
        """
        if not isinstance(block, np.ndarray):
            Z = block.T.astype(np.float32)
            np.nan_to_num(Z.data, copy=False)
            yield Z, Z.multiply(Z)
            return
        centres, inverse_scales, limits = self._robust_units(block)
        for cols in cache_chunks(*block.T.shape):
            Z = np.subtract(block.T[cols], centres[cols, None], order="C")
            Z *= inverse_scales[cols, None]
            Z = Z.astype(np.float32, copy=False)
            squares = Z * Z
            # Checking is quicker than clipping, which genotypes and indicators never need. A gap fails the check too.
            if not (squares.max(axis=1) <= limits[cols] ** 2).all():
                np.copyto(Z, 0, where=np.isnan(Z))
                for z, limit in zip(Z, limits[cols].tolist(), strict=True):
                    z.clip(-limit, limit, out=z)
                np.multiply(Z, Z, out=squares)
            yield Z, squares

    def _robust_units(self, block: Floats) -> tuple[Floats, Floats, Floats]:
        """Each column's median, 1 over its robust deviation, and how many of those it is clipped at: each (k,)."""
        probe = np.sort(block[draw_rows(len(block), PROBED_ROWS)], axis=0)  # the gaps come last
        last_present = np.maximum(np.count_nonzero(~np.isnan(probe), axis=0) - 1, 0)
        ranks = (np.array([[0], [0.25], [0.5], [0.75], [1]]) * last_present).round().astype(np.intp)
        lowest, lower, centres, upper, highest = np.nan_to_num(np.take_along_axis(probe, ranks, axis=0))
        scales = (upper - lower) / NORMAL_IQR
        if not self.has_intercept:
            scales = np.hypot(scales, centres)
            centres = 0 * centres
        is_tied = scales == 0
        scales = np.where(is_tied, np.where(highest > lowest, highest - lowest, 1), scales)
        limits = np.where(is_tied, MAX_TIED_Z, CLIP_LIMIT).astype(np.float32)
        return centres, (1 / scales).astype(block.dtype), limits


def _entry_price(start: RobustStart, tests: Sequence[ScoreTest]) -> float:
    """The rise in the search's penalty from one more column, with the size of the effects from the start's `tests`."""
    sample = start.mixture.sample
    squared_z = np.sum([test.share * test.z_values**2 for test in tests], axis=0)
    mean_squared_t = float(squared_z.mean()) if len(squared_z) else 0.0
    k = len(start.fit.cols)
    n, p = round(sample.cases.total_weight), sample.n_candidate_blocks
    return model_size_penalty(k + 1, n, p, mean_squared_t) - model_size_penalty(k, n, p, mean_squared_t)


def _start_tests(start: RobustStart) -> list[list[ScoreTest]]:
    """The tests of entering the start's fit and, if that has outliers, of explaining which rows those are.

    The second finds a rare level whose effect is so large that all of its rows were taken for outliers.
    """
    mixture = start.mixture
    sample = mixture.sample
    problems = mixture.weighted_problems(start.fit)
    cols = start.fit.cols[: MAX_ADJUSTED_TERMS // len(problems)]
    tests = []
    for problem, share, _ in problems:
        tests.append(_make_test(sample, cols, problem.weights, [problem.score], problem.eta, share))
    is_outlier = start.inlier_weights == 0
    if not is_outlier.any():
        return [tests]
    weights = sample.cases.weights
    outlier_scores = weights * (is_outlier - np.average(is_outlier, weights=weights))
    return [tests, [_make_test(sample, NO_INDICES, weights, [outlier_scores], None, OUTLIER_TEST_SHARE)]]


def _path_tests(tuned: TunedPath) -> list[list[ScoreTest]]:
    """The tests of the optimality conditions of a fit that λ chose and, under cross-validation, of entering each fold.

    A working set that lacked what the folds would select would let cross-validation see the held-out rows.
    """
    method = tuned.method
    assert isinstance(method, DpdEstimator)
    sample = method.sample
    options = method.options
    problems = method.start.mixture.weighted_problems(method.start.fit)
    scores = np.atleast_2d(method.solver_at(tuned.chosen_fit).loss_derivatives.score)  # a row for each equation
    weights = problems[0].problem.weights if len(scores) == 1 else method.inlier_weights
    fits = [[_make_test(sample, NO_INDICES, weights, [score], None, 1.0) for score in scores]]
    if options.selector == "cv":
        folds = make_folds(sample, options.folds, options.seed)
        in_training = [sample.cases.training_frequencies(fold) / sample.cases.frequencies for fold in folds]
        fits.append(
            [
                _make_test(
                    sample, NO_INDICES, problem.weights, [problem.score * each for each in in_training], None, share
                )
                for problem, share, _ in problems
            ]
        )
    return fits


def _make_test(
    sample: Sample, cols: Indices, weights: Floats, scores: list[Floats], eta: Floats | None, share: float
) -> ScoreTest:
    """The test beside the unpenalised terms and `cols`, for m sets of `scores` of a fit with this `eta`: each (n,).

    The scores lose their part along those terms, and are scaled by their own size, so that any dispersion drops out.
    Without `eta`, no term may be replaced.
    """
    standardisation = sample.robust_standardisation
    # Many kept terms would cost more than the pass itself.
    standardisation = replace(standardisation, unpenalised_cols=standardisation.unpenalised_cols[:MAX_ADJUSTED_TERMS])
    terms = low_memory_design(standardisation, cols)
    eigenvalues, eigenvectors = np.linalg.eigh(weighted_gram(terms, weights))
    is_kept = eigenvalues > MIN_RELATIVE_EIGENVALUE * eigenvalues.max(initial=0)
    to_basis = (eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])).T  # Q′ = to_basis @ terms

    vectors = np.empty((len(scores) + len(to_basis), sample.n), dtype=np.float32)
    root_dispersions = np.empty(len(scores))
    for i, score in enumerate(scores):
        score = score - weights * ((to_basis.T @ (to_basis @ (terms @ score))) @ terms)
        root_dispersions[i] = math.sqrt(float(score @ score) / (weights.sum() + TINY)) + TINY
        vectors[i] = score / root_dispersions[i]
    for rows in small_row_chunks(sample.n):
        vectors[len(scores) :, rows] = weights[rows] * (to_basis @ terms[:, rows])

    distinct_parts = to_basis.T[len(terms) - len(cols) :]
    distinct_parts = distinct_parts / (np.linalg.norm(distinct_parts, axis=1, keepdims=True) + TINY)
    z_values = np.zeros(0)
    if eta is not None:
        z_values = distinct_parts @ to_basis @ (terms @ (weights * eta)) / root_dispersions[0]
    return ScoreTest(weights.astype(np.float32), vectors, len(scores), distinct_parts, z_values, share)
