"""The cell model, which finds the bad cells of X and imputes them and its gaps, in the fitted rows and in new ones.

A cell is bad if it lies outside its column's fences and its helpers do not point to it, or if they rule it out
(Rousseeuw and Van den Bossche, 2018). A column's helpers are the few columns that it is regressed on. A bad cell or a
gap is imputed by that regression on the helpers that are not bad themselves, or else by the column's median.
A gap is a missing value. A column's fences are the limits beyond which a value is bad by itself.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from dpdncv_cli.chunks import chunks
from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask, cache_chunks, indices_of_largest
from dpdncv_cli.core.cases import MAX_SEARCH_ROWS
from dpdncv_cli.core.cells.column_regressions import ColumnRegressions, fit_column_regressions
from dpdncv_cli.core.cells.helper_check import blank_cells_ruled_out_by_helpers, clear_cells_backed_by_helpers
from dpdncv_cli.core.cells.marginals import Marginals, fit_marginals
from dpdncv_cli.core.cells.survey_codes import is_all_nines
from dpdncv_cli.core.matrix import Matrix
from dpdncv_cli.draws import draw_rows

# The fences are learned on at most this many rows.
MAX_FENCE_ROWS = 20_000
# Rows are checked in chunks of about this many cells.
CHUNK_CELLS = 1 << 19
# However wide the table, a chunk has this many rows.
MIN_CHUNK_ROWS = 64


@dataclass(frozen=True)
class Cells:
    """Some cells of a matrix, with what would replace them. Every field has one value for each cell."""

    rows: Indices
    cols: Indices
    values: Floats
    """The value that the table has, or NaN for a gap."""
    imputed: Floats
    """The value that is expected there."""
    imputation_sds: Floats
    """The standard deviation of the true value about the imputed one."""

    @classmethod
    def concatenate(cls, parts: list[Cells]) -> Cells:
        """The cells of all `parts`, in order. No parts give no cells."""
        no_cells = cls(NO_INDICES, NO_INDICES, np.empty(0), np.empty(0), np.empty(0))
        joined = {}
        for field in fields(cls):
            joined[field.name] = np.concatenate([getattr(part, field.name) for part in (no_cells, *parts)])
        return cls(**joined)

    def take(self, which: Indices | Mask) -> Cells:
        """Some of the cells."""
        return Cells(*(getattr(self, field.name)[which] for field in fields(self)))

    def subset_rows(self, is_kept_row: Mask) -> Cells:
        """The cells in some rows, renumbered for the matrix that has only those. is_kept_row: (n,)."""
        kept = self.take(is_kept_row[self.rows])
        new_row_numbers = np.cumsum(is_kept_row) - 1
        return replace(kept, rows=new_row_numbers[kept.rows])

    def without_missing(self) -> Cells:
        """The cells that have a value, and so are no gaps."""
        return self.take(~np.isnan(self.values))

    def __len__(self) -> int:
        return len(self.rows)


@dataclass(frozen=True)
class CellModel:
    """What is known of the usual values of p columns, alone and beside each other."""

    margins: Marginals
    """The centre, the scale and the fences of every column."""
    links: ColumnRegressions
    """The regressions of some columns on their helpers."""
    needs_second_witness: bool = True
    """Whether one helper is too few to clear a far cell or to flag an ordinary one. Not so in older model files."""

    @classmethod
    def fit(
        cls, X: Matrix, y: Floats, row_order: Indices, gaps: Cells, max_regressions: int, favoured_cols: Indices
    ) -> CellModel:
        """The fences of each column of X, (n, p), and regressions for up to `max_regressions` of them.

        Those are the `favoured_cols`, and then the columns that go most with the response y, (n,). Rows are drawn by
        their places in `row_order`, (n,). The `gaps` are the cells of X that were filled in, and are not learned from.
        """
        n, p = X.shape
        fence_rows = np.sort(row_order[draw_rows(n, MAX_FENCE_ROWS)]) if n > MAX_FENCE_ROWS else np.arange(n)
        marginals = fit_marginals(_read_with_gaps(X, gaps, fence_rows))

        regression_rows = row_order[draw_rows(n, MAX_SEARCH_ROWS)]
        X_drawn = _read_with_gaps(X, gaps, regression_rows)
        priority: Floats = np.zeros(p)
        if p > max_regressions:
            priority = _association_with_response(X_drawn, y[regression_rows], marginals)
        priority[favoured_cols] = np.inf
        targets = np.sort(indices_of_largest(priority, max_regressions))
        return cls(marginals, fit_column_regressions(X_drawn, marginals, targets))

    def subset_columns(self, cols: Indices) -> tuple[CellModel, Indices]:
        """The model for a matrix of `cols` followed by those of their helpers that are not among them; and those."""
        regressions = self.links.take(np.flatnonzero(np.isin(self.links.cols[:, 0], cols)))
        further_helpers = np.setdiff1d(regressions.cols, cols)
        kept_cols = np.append(cols, further_helpers)
        new_positions = np.zeros(len(self.margins.low), dtype=np.intp)
        new_positions[kept_cols] = np.arange(len(kept_cols))
        regressions = replace(regressions, cols=new_positions[regressions.cols])
        return replace(self, margins=self.margins.take(kept_cols), links=regressions), further_helpers

    def find_bad_cells(self, X: Matrix, gaps: Cells | None = None, exempt: Indices = NO_INDICES) -> Cells:
        """The bad cells and the gaps of X, (n, p), with their imputed values.

        The gaps are `gaps`, if X has them filled in, and otherwise its NaN. In the columns `exempt`, a value is bad
        only if it is a code of nines outside the fences.
        """
        parts = []
        for rows in chunks(X.n_rows, max(CHUNK_CELLS // max(X.n_cols, 1), MIN_CHUNK_ROWS)):
            values = X.read(rows)
            is_gap = np.isnan(values) if gaps is None else _gap_mask(gaps, rows, values.shape)
            is_bad = self.margins.is_outside_fences(values)
            is_bad[:, exempt] &= is_all_nines(values[:, exempt])
            is_bad |= is_gap
            cells = self._check_and_impute(values, is_bad, is_gap, exempt)
            parts.append(replace(cells, rows=cells.rows + rows.start))
        return Cells.concatenate(parts)

    def cells_cleared_by_helpers(self, X: Matrix, bad_cells: Cells) -> Cells:
        """The cells of X outside a fence that are not among its `bad_cells`, since their helpers point to them.

        Their column's centre and scale stand for their imputed value and its deviation.
        """
        parts = []
        checked_cols = self.links.cols[self.links.limits > 0, 0]
        for j in checked_cols.tolist():
            column = X.column(j)
            is_cleared = (column < self.margins.low[j]) | (column > self.margins.high[j])
            is_cleared[bad_cells.rows[bad_cells.cols == j]] = False
            rows = np.flatnonzero(is_cleared)
            if len(rows):
                centres = np.full(len(rows), self.margins.centre[j])
                scales = np.full(len(rows), self.margins.scale[j])
                parts.append(
                    Cells(rows, np.full(len(rows), j), values=column[rows], imputed=centres, imputation_sds=scales)
                )
        return Cells.concatenate(parts)

    def _check_and_impute(self, X: Floats, is_bad: Mask, is_gap: Mask, exempt: Indices) -> Cells:
        """The bad cells and the gaps of a chunk of rows, once the helpers have had their say, with imputed values.

        X, is_bad, is_gap: (rows, p). `is_bad` marks the gaps and the cells outside the fences, and is updated in place.
        """
        if not is_bad.any() and not self.links.limits.any():
            return Cells.concatenate([])
        regressions, used_cols = self.links.on_used_columns()
        used_values = X[:, used_cols]
        is_bad_used = is_bad[:, used_cols]
        Z = np.where(is_gap[:, used_cols], np.nan, self.margins.take(used_cols).z_scores(used_values))

        checked = np.flatnonzero((regressions.limits > 0) & ~np.isin(self.links.cols[:, 0], exempt))
        if len(checked):
            # A code of nines is no measurement: it can neither be cleared nor clear another cell.
            bad_rows, bad_cols = np.nonzero(is_bad_used)
            is_code = is_all_nines(used_values[bad_rows, bad_cols])
            Z[bad_rows[is_code], bad_cols[is_code]] = np.nan
            clear_cells_backed_by_helpers(regressions, checked, Z, is_bad_used, self.needs_second_witness)
            Z[is_bad_used] = np.nan
            blank_cells_ruled_out_by_helpers(regressions, checked, Z, self.needs_second_witness)
            is_bad[:, used_cols] = np.isnan(Z)
        else:
            Z[is_bad_used] = np.nan

        rows, cols = np.divmod(np.flatnonzero(is_bad), is_bad.shape[1])
        imputed, imputation_sds = self._impute(rows, cols, regressions, Z)
        values = np.where(is_gap[rows, cols], np.nan, X[rows, cols])
        return Cells(rows, cols, values, imputed, imputation_sds)

    def _impute(self, rows: Indices, cols: Indices, regressions: ColumnRegressions, Z: Floats) -> tuple[Floats, Floats]:
        """The imputed value of each cell (`rows[i]`, `cols[i]`), within its fences, and its standard deviation.

        `regressions` are this model's, numbered for the columns of Z: the z-scores, with NaN for bad cells and gaps.
        A column without a regression gets its centre and its scale.
        """
        regression_of_col = np.full(len(self.margins.low), -1)
        regression_of_col[self.links.cols[:, 0]] = np.arange(len(regressions.cols))
        has_regression = regression_of_col[cols] >= 0
        which = regression_of_col[cols[has_regression]]
        helper_scores = Z[rows[has_regression, None], regressions.cols[which, 1:]]

        z_scores = np.zeros(len(rows))
        z_sds = np.ones(len(rows))
        z_scores[has_regression], z_sds[has_regression] = regressions.predict_cells(which, helper_scores)
        marginals = self.margins.take(cols)
        one_sd_below, expected, one_sd_above = marginals.from_z_scores(z_scores + np.outer([-1, 0, 1], z_sds))
        imputation_sds = one_sd_above / 2 - one_sd_below / 2
        return expected.clip(marginals.low, marginals.high), imputation_sds


def _gap_mask(gaps: Cells, rows: slice, shape: tuple[int, ...]) -> Mask:
    """Whether each cell in a chunk of `rows`, which has this shape, is among the `gaps` of the whole matrix."""
    is_gap = np.zeros(shape, dtype=bool)
    if len(gaps):
        is_in_chunk = (gaps.rows >= rows.start) & (gaps.rows < rows.stop)
        is_gap[gaps.rows[is_in_chunk] - rows.start, gaps.cols[is_in_chunk]] = True
    return is_gap


def _read_with_gaps(X: Matrix, gaps: Cells, rows: Indices) -> Floats:
    """Some rows of X with NaN put back in their `gaps`: (len(rows), p). It is no copy if that changes nothing."""
    if not len(gaps) and np.array_equal(rows, np.arange(X.n_rows)):
        return X.read()
    position_of_row = np.full(X.n_rows, -1)
    position_of_row[rows] = np.arange(len(rows))
    gaps = gaps.take(position_of_row[gaps.rows] >= 0)
    values = X.read(rows)
    values[position_of_row[gaps.rows], gaps.cols] = np.nan
    return values


def _association_with_response(X: Floats, y: Floats, marginals: Marginals) -> Floats:
    """A robust measure of how closely each column of X, (n, p), goes with y, (n,): (p,).

    It is |Σ sign(x - its median) (g - mean g)|, times n. The grade g is 0 for the response's least value, 1 for any
    other up to its median, and 2 above.
    """
    n, p = X.shape
    grades = (y > np.median(y)).astype(float)
    grades[y > y.min()] += 1
    # Centred in whole numbers, whose sums are exact in any order.
    centred_grades = n * grades - grades.sum()
    medians = marginals.from_z_scores(np.zeros(p))
    association = np.zeros(p)
    for cols in cache_chunks(p, n // 4):
        is_above = X[:, cols] > medians[cols]
        is_below = X[:, cols] < medians[cols]
        signs = is_above.astype(np.int8) - is_below
        association[cols] = np.abs(centred_grades @ signs)
    return association
