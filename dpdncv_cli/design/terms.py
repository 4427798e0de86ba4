"""Build the design matrix from the chosen columns of a table, and name its terms.

A *term* is a column of the matrix. A numeric column of the table gives one term, and a factor gives an indicator for
each of its `indicator_levels`. Columns are known by their positions `j` in the header, and terms by their indices `k`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import median
from dpdncv_cli.core.cells.model import Cells
from dpdncv_cli.core.matrix import DenseMatrix, Matrix
from dpdncv_cli.data.budget import FIT_COPIES, fit_bytes
from dpdncv_cli.data.codebook import Codebook
from dpdncv_cli.data.column_formats import IMPLICIT_UNITS, ColumnFormat, infer_column_formats, magnitude_sample_rows
from dpdncv_cli.data.feature import Feature
from dpdncv_cli.data.header import claim_unique_name
from dpdncv_cli.data.stored import slice_if_consecutive
from dpdncv_cli.data.table import Table
from dpdncv_cli.design.factors import Factor
from dpdncv_cli.design.screening import column_blocks
from dpdncv_cli.design.term_matrix import TermMatrix

# The name of the intercept, which no term may have.
INTERCEPT = "(intercept)"
# Indicators are made dense up to this many cells, which is quicker than passes over them.
MAX_DENSE_INDICATOR_CELLS = 2**24
# A factor of up to this many levels is made dense in any number of rows, since passes would hold most of it anyway.
MAX_LEVELS_ALWAYS_DENSE = 50
# A working set of more rows than this has few terms, which are then held compactly.
MAX_PLAINLY_HELD_ROWS = 100_000


@dataclass(eq=False)
class EncodedTerms:
    """A design matrix of n rows and p terms, and the column of the table that each term came from."""

    X: Matrix
    """A `TermMatrix` if the terms are too many to hold, and are to be fitted in passes."""
    names: list[str]
    """The name of each term."""
    full_width: int
    """The number of terms, if the numeric columns that were left out count and no reference level does."""
    positions: np.ndarray
    """(p,): each term's position among those `full_width` terms, or -1 for the indicator of a reference level."""
    source_columns: np.ndarray
    """(p,): each term's column in the table. These never fall, so the terms of one column are adjacent."""
    column_names: list[str]
    """The names of all of the table's columns."""
    factors: dict[int, Factor]
    """The factor of each categorical column."""
    level_codes: np.ndarray
    """(p,): for an indicator, the code of its level; 0 for any other term."""
    imputes: bool
    """Whether missing numbers are filled with their column's median, here and in new data."""
    logged: frozenset[int]
    """The columns whose term is their natural log."""
    units: dict[int, str]
    """The unit of each column that has one."""
    time_formats: dict[int, ColumnFormat]
    """How each column of dates or durations was written."""
    codebooks: dict[int, Codebook]
    """The value labels of each column that has any."""
    frequencies: np.ndarray | None
    """(n,): how many cases each row stands for. None means one."""
    imputed_cells: Cells
    """The cells of X that were missing and have been filled."""
    unparsed: dict[tuple[int, int], str]
    """The text of the imputed cells that held text and no number, by the input's row number (from 1) and the term."""
    n_gaps: dict[int, int]
    """How many missing values are filled in each column of the table that has any."""
    gap_sources: dict[int, int] = field(default_factory=dict)
    """For each column that was added to mark the gaps of a term, that term."""

    def with_gap_terms(self, terms: list[int]) -> EncodedTerms:
        """Return these terms followed by an indicator of the gaps in each of some `terms`, as of one more column."""
        n, p = self.X.shape
        cells = self.imputed_cells
        X = np.zeros((n, p + len(terms)), order="F")
        X[:, :p] = self.X.read()
        for added, k in enumerate(terms, start=p):
            X[cells.rows[cells.cols == k], added] = 1
        taken = {*self.names, *self.column_names}
        names = [claim_unique_name(f"missing({self.column_names[self.source_columns[k]]})", taken) for k in terms]
        added_columns = len(self.column_names) + np.arange(len(terms))
        return replace(
            self,
            X=DenseMatrix(X),
            names=self.names + names,
            positions=np.append(self.positions, self.positions[terms]),
            source_columns=np.append(self.source_columns, added_columns),
            column_names=self.column_names + names,
            level_codes=np.append(self.level_codes, np.zeros(len(terms), dtype=np.intp)),
            gap_sources=dict(zip(added_columns.tolist(), terms, strict=True)),
        )

    def hold(self, terms: np.ndarray) -> EncodedTerms:
        """Return only some rising `terms` of a `TermMatrix`, in memory."""
        assert isinstance(self.X, TermMatrix)
        X: Matrix
        if self.X.n_rows > MAX_PLAINLY_HELD_ROWS:
            X, imputed_cells, unparsed = self.X.encode_compactly(terms)
        else:
            values, imputed_cells, unparsed = self.X.encode(terms)
            X = DenseMatrix(values)
        source_columns = self.source_columns[terms]
        return replace(
            self,
            X=X,
            names=[self.names[k] for k in terms.tolist()],
            positions=self.positions[terms],
            source_columns=source_columns,
            factors={j: factor for j, factor in self.factors.items() if j in source_columns},
            level_codes=self.level_codes[terms],
            imputed_cells=imputed_cells,
            unparsed=unparsed,
        )

    def subset_rows(self, is_kept: np.ndarray) -> EncodedTerms:
        """Return the same terms in the rows of the mask `is_kept`, (n,)."""
        return replace(
            self,
            X=self.X.subset_rows(np.flatnonzero(is_kept)),
            factors={j: replace(factor, codes=factor.codes[is_kept]) for j, factor in self.factors.items()},
            frequencies=None if self.frequencies is None else self.frequencies[is_kept],
            imputed_cells=self.imputed_cells.subset_rows(is_kept),
        )

    def terms_of_column(self, j: int) -> range:
        """Return the indices of the terms that come from the table's column `j`. One that was left out has none."""
        start, stop = self.source_columns.searchsorted([j, j + 1])
        return range(start, stop)

    def features(self, indices: list[int]) -> list[Feature]:
        """Return, for each of the terms at `indices`, how to make it from new data."""
        if not self.imputes or self.frequencies is not None:
            return [self.feature(k) for k in indices]
        # Unweighted medians are quicker to take for many columns at once.
        medians: list[float] = []
        for _, block in column_blocks(self.X, np.arange(self.X.n_rows), np.array(indices, dtype=np.intp)):
            medians += np.median(block, axis=0).tolist()
        return [self.feature(k, term_median) for k, term_median in zip(indices, medians, strict=True)]

    def feature(self, k: int, known_median: float | None = None) -> Feature:
        """Return how to make term `k` from new data. Its median, which fills gaps, is computed unless it is known."""
        j = int(self.source_columns[k])
        if j in self.gap_sources:
            return replace(self.feature(self.gap_sources[j]), term=self.names[k], fill=None, log=False, is_gap=True)
        if j in self.factors:
            factor = self.factors[j]
            code = self.level_codes[k]
            return Feature(
                self.names[k], self.column_names[j], factor.levels[code], factor.levels, is_step=factor.is_step(code)
            )
        fill = known_median
        if self.imputes and fill is None:
            # The gaps of X are filled already, but filling them with the median leaves the median as it was.
            fill = median(self.X.column(k), self.frequencies)
        unit = self.units.get(j)
        written_unit = None if unit in IMPLICIT_UNITS else unit
        return Feature(self.names[k], self.column_names[j], fill=fill, log=j in self.logged, unit=written_unit)

    def column_formats(self, indices: np.ndarray) -> dict[str, ColumnFormat]:
        """Return how the columns of the terms at `indices` were written, by name.

        A factor has an entry only if it has value labels.
        """
        if self.gap_sources:
            indices = np.array([self.gap_sources.get(self.source_columns[k], k) for k in indices], dtype=np.intp)
        columns = self.source_columns[indices]
        is_indicator = np.isin(columns, list(self.factors))
        formats = self._numeric_formats(indices[~is_indicator])
        for j in sorted(self.codebooks.keys() & columns.tolist()):
            name = self.column_names[j]
            formats[name] = replace(formats.get(name, ColumnFormat()), codebook=self.codebooks[j])
        return formats

    def _numeric_formats(self, indices: np.ndarray) -> dict[str, ColumnFormat]:
        """Return the unit and the magnitudes of the column of each numeric term at `indices`, by name."""
        formats = {}
        for part, block in column_blocks(self.X, magnitude_sample_rows(self.X.n_rows), indices):
            columns = self.source_columns[indices[part]].tolist()
            is_logged = [j in self.logged for j in columns]
            if any(is_logged):  # a format describes the column as it was written, before its log was taken
                block = np.exp(block, out=block.copy(), where=is_logged)
            inferred_formats = infer_column_formats(block, [self.units.get(j) for j in columns])
            for j, inferred in zip(columns, inferred_formats, strict=True):
                formats[self.column_names[j]] = self.time_formats.get(j, inferred) if inferred.unit else inferred
        return formats

    def full_factor_terms(self) -> tuple[np.ndarray, ...]:
        """Return the term indices of each factor that has an indicator for every level, the reference's first."""
        terms_by_factor = []
        for j, factor in self.factors.items():
            terms = np.flatnonzero(self.source_columns == j)
            if factor.has_reference_indicator and len(terms) == len(factor.levels):
                other_terms = np.delete(terms, factor.reference)
                terms_by_factor.append(np.r_[terms[factor.reference], other_terms])
        return tuple(terms_by_factor)


class _TermLayout(NamedTuple):
    """Which of p terms come from which columns of a table."""

    source_columns: np.ndarray
    """(p,): each term's column."""
    first_terms: np.ndarray
    """For each column of the table that has terms, the index of its first."""
    level_codes: np.ndarray
    """(p,): for an indicator, the code of its level; 0 for any other term."""
    is_reference: np.ndarray
    """(p,): whether the term is the indicator of a reference level."""


def make_terms(
    table: Table,
    rows: np.ndarray,
    numeric_columns: np.ndarray,
    factors: dict[int, Factor],
    left_out_columns: np.ndarray,
    n_gaps: dict[int, int] | None,
    logged: frozenset[int],
    frequencies: np.ndarray | None = None,
    must_hold: bool = True,
) -> EncodedTerms:
    """Return the terms of the `numeric_columns` and the `factors`, in the order of the table's columns.

    Where it can be, the matrix is a view of the table's array.

    Args:
        table: The table.
        rows: The n rows to encode, from 0.
        numeric_columns: The columns that give one term each, sorted.
        factors: The factor of each categorical column, with codes for those n rows.
        left_out_columns: The numeric columns that give no term, sorted. They count in the terms' `positions`.
        n_gaps: How many missing values to fill in each numeric column that has any; None if they are never imputed.
        logged: The columns whose log is to be taken, if they are among the `numeric_columns`.
        frequencies: How many cases each of the n rows stands for. They weight the medians.
        must_hold: Whether the matrix is made in memory even if it is large, which the caller has found room for.
    """
    layout = _lay_out_terms(len(table.names), numeric_columns, factors)
    if logged:
        logged = logged & frozenset(numeric_columns.tolist())
    incomplete_columns = np.array(list(n_gaps or ()), dtype=np.intp)
    recipe = TermMatrix(
        numbers=table.numeric_columns,
        rows=rows,
        source_columns=layout.source_columns,
        level_codes=layout.level_codes,
        factors=factors,
        logged={j: table.names[j] for j in logged},
        incomplete_columns=incomplete_columns,
        unparsed={j: text for j, text in table.unparsed.items() if j in (n_gaps or ())},
        frequencies=frequencies,
    )

    view = None
    if not (factors or n_gaps or logged or table.stored):
        view = _contiguous_view(table.values, rows, table.value_index[numeric_columns])
    X: Matrix = recipe
    imputed_cells = Cells.concatenate([])
    unparsed: dict[tuple[int, int], str] = {}
    if must_hold or _is_best_held(table, recipe, is_view=view is not None):
        if view is None:
            view, imputed_cells, unparsed = recipe.encode(np.arange(recipe.n_cols), _is_row_major(table.values))
        X = DenseMatrix(view)

    has_position = ~layout.is_reference
    n_left_out_before = np.searchsorted(left_out_columns, layout.source_columns)
    return EncodedTerms(
        X=X,
        names=_name_terms(table.names, layout, factors, logged),
        full_width=int(has_position.sum()) + len(left_out_columns),
        positions=np.where(has_position, np.cumsum(has_position) - 1 + n_left_out_before, -1),
        source_columns=layout.source_columns,
        column_names=table.names,
        factors=factors,
        level_codes=layout.level_codes,
        imputes=n_gaps is not None,
        logged=logged,
        units=table.units,
        time_formats=table.time_formats,
        codebooks=table.codebooks,
        frequencies=frequencies,
        imputed_cells=imputed_cells,
        unparsed=unparsed,
        n_gaps=n_gaps or {},
    )


def _is_best_held(table: Table, recipe: TermMatrix, is_view: bool) -> bool:
    """Whether to make the whole matrix in memory: it fits, and is neither stored nor mostly many indicators."""
    n, p = recipe.shape
    if table.numeric_columns.is_stored(recipe.source_columns).any():
        return False
    n_levels = [len(factor.levels) for factor in recipe.factors.values()]
    n_indicators = sum(count for count in n_levels if count > MAX_LEVELS_ALWAYS_DENSE)
    if n * n_indicators > MAX_DENSE_INDICATOR_CELLS:
        return False
    return table.remaining_budget.allows(fit_bytes(n, p, FIT_COPIES - 1 if is_view else FIT_COPIES))


def _lay_out_terms(n_columns: int, numeric_columns: np.ndarray, factors: dict[int, Factor]) -> _TermLayout:
    """Return the layout that gives each numeric column one term and each factor its indicators, in column order."""
    terms_per_column = np.zeros(n_columns, dtype=np.intp)
    terms_per_column[numeric_columns] = 1
    for j, factor in factors.items():
        terms_per_column[j] = len(factor.indicator_levels)
    source_columns = np.repeat(np.arange(n_columns), terms_per_column)
    first_terms = np.cumsum(terms_per_column) - terms_per_column

    level_codes = np.zeros(len(source_columns), dtype=np.intp)
    is_reference = np.zeros(len(source_columns), dtype=bool)
    for j, factor in factors.items():
        first = first_terms[j]
        level_codes[first : first + terms_per_column[j]] = factor.indicator_levels
        if factor.has_reference_indicator:
            is_reference[first + factor.reference] = True
    return _TermLayout(source_columns, first_terms, level_codes, is_reference)


def _is_row_major(values: np.ndarray) -> bool:
    """Whether the cells of a row lie nearer together in memory than those of a column."""
    return values.strides[0] > values.strides[1]


def _contiguous_view(values: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray | None:
    """Return the `rows` and `cols` of `values` without a copy, or None if they do not lie together in memory."""
    row_selection = slice_if_consecutive(rows)
    col_selection = slice_if_consecutive(cols)
    if not (isinstance(row_selection, slice) and isinstance(col_selection, slice)):
        return None
    view = values[row_selection, col_selection]
    is_contiguous = view.flags.c_contiguous or view.flags.f_contiguous
    return view if is_contiguous else None


def _name_terms(
    column_names: list[str], layout: _TermLayout, factors: dict[int, Factor], logged: frozenset[int]
) -> list[str]:
    """Return a unique name for each term: `x`, `log(x)`, `factor=level`, or for a step `factor>=level`.

    A plain numeric column keeps its name, unless that is the intercept's. Any other name that is taken gets a number.
    """
    selection = slice_if_consecutive(layout.source_columns)  # a slice is quicker, which a wide table needs
    names = column_names[selection] if isinstance(selection, slice) else [column_names[j] for j in selection.tolist()]
    if not (factors or logged or INTERCEPT in names):
        return names

    taken = {INTERCEPT, *names}
    if INTERCEPT in names:
        names[names.index(INTERCEPT)] = claim_unique_name(INTERCEPT, taken)
    for j in sorted(logged):
        names[layout.first_terms[j]] = claim_unique_name(f"log({column_names[j]})", taken)
    for j, factor in factors.items():
        for k, code in enumerate(factor.indicator_levels, start=layout.first_terms[j]):
            relation = ">=" if factor.is_step(code) else "="
            names[k] = claim_unique_name(f"{column_names[j]}{relation}{factor.levels[code]}", taken)
    return names
