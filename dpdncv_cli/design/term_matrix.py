"""The design matrix as a recipe, whose columns are made from the table whenever they are read.

A *term* is a column of the matrix: a numeric column of the table, its log, or the indicator of one level of a factor.
A matrix that fits in memory is made once, by `encode`. One that does not, or that is mostly zeros, stays a recipe.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dpdncv_cli.chunks import chunks
from dpdncv_cli.core.arrays import Floats, Indices, Mask, median
from dpdncv_cli.core.cells.model import Cells
from dpdncv_cli.core.matrix import ALL, CompactMatrix, Matrix, Selection, compact_column
from dpdncv_cli.data.feature import checked_log
from dpdncv_cli.data.stored import (
    MAX_BLOCK_COLUMNS,
    STORED_BLOCK_CELLS,
    Block,
    NumericColumns,
    as_dense,
    runs_of_equal,
    slice_if_consecutive,
)
from dpdncv_cli.data.text import TextColumn
from dpdncv_cli.design.factors import Factor


class EncodedCells(NamedTuple):
    """Some terms in all n rows, as an array. The terms of the cells count among those alone."""

    X: Floats
    imputed: Cells
    """The cells that were missing and have been filled."""
    unparsed: dict[tuple[int, int], str]
    """The text of those that held text and no number, by the input's row number (from 1) and the term."""


@dataclass(eq=False)
class TermMatrix(Matrix):
    """The n × p matrix of a table's terms. It holds no cell of its own, and can be pickled for a worker."""

    numbers: NumericColumns
    rows: Indices
    """(n,): the table's rows, from 0."""
    source_columns: Indices
    """(p,): each term's column of the table. These never fall."""
    level_codes: Indices
    """(p,): for an indicator, the code of its level."""
    factors: dict[int, Factor]
    """The factor of each categorical column, with codes for the n rows."""
    logged: dict[int, str]
    """The name of each column whose term is its natural log."""
    incomplete_columns: Indices
    """The columns whose missing values are filled with their median."""
    unparsed: dict[int, TextColumn]
    """The cells of those columns that are no numbers, in the table's rows."""
    frequencies: Floats | None
    """(n,): how many cases each row stands for, which weights the medians. None means one."""

    def __post_init__(self) -> None:
        self.shape = (len(self.rows), len(self.source_columns))
        self.is_column_major = True

    @cached_property
    def is_indicator(self) -> Mask:
        """(p,): whether each term is the indicator of a level."""
        if not self.factors:
            return np.zeros(self.n_cols, dtype=bool)
        return np.isin(self.source_columns, list(self.factors))

    def encode(self, terms: Indices, by_row: bool = False) -> EncodedCells:
        """These rising terms as a new array, which is stored `by_row` or else by column."""
        X = np.empty((self.n_rows, len(terms)), order="C" if by_row else "F")
        columns = self.source_columns[terms]
        numeric = np.flatnonzero(~self.is_indicator[terms])
        for part, block in self.numbers.dense_blocks(self.rows, columns[numeric]):
            X[:, slice_if_consecutive(numeric[part])] = block
        self._take_logs(X, columns)

        imputed_parts = []
        unparsed: dict[tuple[int, int], str] = {}
        if len(self.incomplete_columns):
            for k in np.flatnonzero(np.isin(columns, self.incomplete_columns)).tolist():
                imputed = _impute_median(X, k, self.frequencies)
                imputed_parts.append(imputed)
                if columns[k] in self.unparsed:
                    rows = self.rows[imputed.rows]
                    texts = self.unparsed[columns[k]].take(rows).strings()
                    unparsed |= {(row + 1, k): text for row, text in zip(rows.tolist(), texts, strict=True) if text}

        for j, factor in self.factors.items():
            places = slice(*columns.searchsorted([j, j + 1]))
            X[:, places] = factor.indicators(self.level_codes[terms[places]])
        return EncodedCells(X, Cells.concatenate(imputed_parts), unparsed)

    def encode_compactly(self, terms: Indices) -> tuple[CompactMatrix, Cells, dict[tuple[int, int], str]]:
        """`encode` for a long table, which makes one term at a time and keeps it in the smallest type that will do."""
        columns = []
        imputed_parts = []
        unparsed: dict[tuple[int, int], str] = {}
        for k in range(len(terms)):
            one = self.encode(terms[k : k + 1])
            columns.append(compact_column(one.X[:, 0]))
            imputed_parts.append(replace(one.imputed, cols=one.imputed.cols + k))
            unparsed |= {(row_number, k): text for (row_number, _), text in one.unparsed.items()}
        return CompactMatrix(columns), Cells.concatenate(imputed_parts), unparsed

    def _take_logs(self, X: Floats, columns: Indices) -> None:
        """Take the log, in place, of those columns of X whose `columns` of the table are logged."""
        if self.logged:
            for k in np.flatnonzero(np.isin(columns, list(self.logged))).tolist():
                X[:, k] = checked_log(X[:, k], self.logged[columns[k]], self.rows)

    def read(self, rows: Selection = ALL, cols: Selection = ALL) -> Floats:
        """The cells where `rows` and `cols` cross. Each column is made in full, a few at a time."""
        terms, places = np.unique(np.arange(self.n_cols)[cols], return_inverse=True)
        cells = np.empty((len(self.rows[rows]), len(terms)), order="F")
        for part in chunks(len(terms), STORED_BLOCK_CELLS // self.n_rows):
            cells[:, part] = self.encode(terms[part]).X[rows]
        return cells[:, slice_if_consecutive(places)]

    def subset_rows(self, rows: Selection) -> TermMatrix:
        """The matrix of some of the rows, whose gaps are filled with the medians of those rows."""
        return replace(
            self,
            rows=self.rows[rows],
            factors={j: replace(factor, codes=factor.codes[rows]) for j, factor in self.factors.items()},
            frequencies=None if self.frequencies is None else self.frequencies[rows],
        )

    def block_terms(self) -> list[slice]:
        """All the terms, cut into the runs that `block` reads. A run has one factor's levels, or only numbers."""
        factor_of_term = np.where(self.is_indicator, self.source_columns, -1)
        runs = []
        for run in runs_of_equal(factor_of_term):
            if self.is_indicator[run.start]:
                parts = list(chunks(run.stop - run.start, MAX_BLOCK_COLUMNS))
            else:
                parts = self.numbers.split(self.source_columns[run], self.n_rows)
            runs += [slice(run.start + part.start, run.start + part.stop) for part in parts]
        return runs

    def block(self, terms: slice) -> Block:
        """One run of `block_terms` as it is stored, with NaN in its gaps. Indicators are sparse. It may be a view."""
        columns = self.source_columns[terms]
        if self.is_indicator[terms.start]:
            from scipy.sparse import csc_array

            factor = self.factors[columns[0]]
            if factor.n_ordered:
                return factor.indicators(self.level_codes[terms]).astype(float)
            entries = (np.ones(self.n_rows), (np.arange(self.n_rows), factor.codes))
            return csc_array(entries, (self.n_rows, len(factor.levels)))[:, self.level_codes[terms]]
        block = self.numbers.block(self.rows, columns)
        if not self.logged.keys().isdisjoint(columns.tolist()):
            block = np.array(as_dense(block), order="F")
            self._take_logs(block, columns)
        return block


def _impute_median(X: Floats, k: int, frequencies: Floats | None) -> Cells:
    """Fill the missing values of term `k` in X with the median of its others, and return the cells that were filled."""
    values = X[:, k]
    is_missing = np.isnan(values)
    present_frequencies = None if frequencies is None else frequencies[~is_missing]
    values[is_missing] = median(values[~is_missing], present_frequencies)
    filled_rows = np.flatnonzero(is_missing)
    n_filled = len(filled_rows)
    return Cells(
        rows=filled_rows,
        cols=np.full(n_filled, k, dtype=np.intp),
        values=np.full(n_filled, np.nan),
        imputed=values[filled_rows],
        imputation_sds=np.zeros(n_filled),
    )
