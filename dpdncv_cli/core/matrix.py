"""The matrix of predictors, X, behind the few reads and products that a fit needs.

Nothing writes into a `Matrix`: it may be the caller's own array, and several fits may share it. A read may be a view,
so copy it before you change it. Another form of storage needs only `shape`, `read` and `subset_rows`, from which the
products follow.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, cache_chunks, map_row_chunks

Selection = Indices | slice
"""Some rows or some columns. Indices may come in any order, and may repeat."""
ALL = slice(None)

# The processor fetches this many neighbouring numbers from memory together.
FLOATS_PER_CACHE_LINE = 8
# A matrix of up to this many cells is copied to change some of them. A larger one is patched as it is read.
MAX_COPIED_CELLS = 1 << 22
# Some rows of a matrix are copied if they have up to this many cells, or are up to this share of it.
MAX_CELLS_OF_COPIED_ROWS = 1 << 24
MAX_COPIED_SHARE = 0.1


class Matrix(ABC):
    """X: (n, p), one row for each observation and one column for each term, in the data's units."""

    shape: tuple[int, int]
    is_column_major: bool
    """Whether whole columns are quicker to read than whole rows."""

    @property
    def n_rows(self) -> int:
        """n, the number of observations."""
        return self.shape[0]

    @property
    def n_cols(self) -> int:
        """p, the number of terms."""
        return self.shape[1]

    @property
    def n_cells(self) -> int:
        """n × p."""
        return self.shape[0] * self.shape[1]

    @abstractmethod
    def read(self, rows: Selection = ALL, cols: Selection = ALL) -> Floats:
        """The cells where some rows and some columns cross, as a dense array: (len(rows), len(cols))."""

    @abstractmethod
    def subset_rows(self, rows: Selection) -> Matrix:
        """The matrix of some of the rows, in the order given."""

    def column(self, j: int) -> Floats:
        """The values of column j: (n,)."""
        return self.read(ALL, slice(j, j + 1))[:, 0]

    def columns(self, cols: Selection) -> Floats:
        """The values of some columns: (n, len(cols))."""
        return self.read(ALL, cols)

    def matvec(self, cols: Indices, coef: Floats) -> Floats:
        """X[:, cols] @ coef. coef: (len(cols),); the result is (n,)."""
        return map_row_chunks(lambda rows: self.read(rows, cols) @ coef, self.n_rows)

    def rmatvec(self, vectors: Floats) -> Floats:
        """vectors @ X, in one pass over X. vectors: (n,) or (m, n); the result is (p,) or (m, p)."""
        products = np.zeros((*vectors.shape[:-1], self.n_cols))
        if self.is_column_major:
            for cols in cache_chunks(self.n_cols, self.n_rows):
                products[..., cols] = vectors @ self.read(ALL, cols)
        else:
            for rows in cache_chunks(self.n_rows, self.n_cols):
                products += vectors[..., rows] @ self.read(rows)
        return products

    def with_cells(self, rows: Indices, cols: Indices, values: Floats) -> Matrix:
        """Another matrix, which has `values[i]` in row `rows[i]` and column `cols[i]`. No cell may be named twice."""
        if self.n_cells > MAX_COPIED_CELLS:
            return PatchedMatrix(self, rows, cols, values)
        changed = self.read().copy(order="K")
        changed[rows, cols] = values
        return DenseMatrix(changed)


class DenseMatrix(Matrix):
    """A NumPy array, in either order, which is never copied."""

    def __init__(self, values: Floats) -> None:
        self._values = values.view()
        self._values.flags.writeable = False
        self.shape = (values.shape[0], values.shape[1])
        self.is_column_major = abs(values.strides[0]) < abs(values.strides[1])

    def read(self, rows: Selection = ALL, cols: Selection = ALL) -> Floats:
        """The cells where `rows` and `cols` cross: (len(rows), len(cols)). Two slices give a read-only view."""
        if isinstance(rows, slice) or isinstance(cols, slice):
            return self._values[rows, cols]
        if len(rows) == self.n_rows and np.array_equal(rows, np.arange(self.n_rows)):
            return self._values[:, cols]
        if self._values.flags.c_contiguous and self.n_cols <= 2 * len(cols):
            # Most of each row is wanted, and whole rows are quicker to fetch than single cells.
            return self._values.take(rows, axis=0)[:, cols]
        return self._values[np.ix_(rows, cols)]

    def subset_rows(self, rows: Selection) -> Matrix:
        """The matrix of some of the rows: a view for a slice, and for indices a copy, unless that would be large."""
        if not isinstance(rows, slice):
            is_large_share = len(rows) > MAX_COPIED_SHARE * self.n_rows
            if is_large_share and len(rows) * self.n_cols > MAX_CELLS_OF_COPIED_ROWS:
                return RowSubsetMatrix(self, rows)
        return DenseMatrix(self._values[rows])

    def matvec(self, cols: Indices, coef: Floats) -> Floats:
        """X[:, cols] @ coef. coef: (len(cols),); the result is (n,)."""
        if self._values.flags.c_contiguous and FLOATS_PER_CACHE_LINE * len(cols) >= self.n_cols:
            # Picking so many columns out of each row would fetch all of it anyway, so the others get a slope of 0.
            return self._values @ np.bincount(cols, coef, self.n_cols)
        return super().matvec(cols, coef)

    def rmatvec(self, vectors: Floats) -> Floats:
        """vectors @ X, as one product. vectors: (n,) or (m, n); the result is (p,) or (m, p)."""
        return vectors @ self._values


class RowSubsetMatrix(Matrix):
    """Some rows of another matrix, which are read from it whenever they are needed."""

    def __init__(self, original: Matrix, rows: Indices) -> None:
        self.shape = (len(rows), original.n_cols)
        self.is_column_major = original.is_column_major
        self._original = original
        self._rows = rows

    def read(self, rows: Selection = ALL, cols: Selection = ALL) -> Floats:
        """The cells where `rows` and `cols` cross, as a new array: (len(rows), len(cols))."""
        return self._original.read(self._rows[rows], cols)

    def subset_rows(self, rows: Selection) -> Matrix:
        """The matrix of some of these rows."""
        return self._original.subset_rows(self._rows[rows])

    def rmatvec(self, vectors: Floats) -> Floats:
        """vectors @ X, as the original's product with vectors that are 0 in its other rows. Shapes as in `Matrix`."""
        padded = np.zeros((*vectors.shape[:-1], self._original.n_rows))
        np.add.at(padded.T, self._rows, vectors.T)
        return self._original.rmatvec(padded)


class PatchedMatrix(Matrix):
    """A matrix with some cells replaced, which holds only those cells beside the original."""

    def __init__(self, original: Matrix, rows: Indices, cols: Indices, values: Floats) -> None:
        from scipy.sparse import csr_array  # slow to import

        self.shape = original.shape
        self.is_column_major = original.is_column_major
        self._original = original
        self._new_values = values
        # Each replaced cell holds its position in `values`, counted from 1, since a sparse array takes 0 for no entry.
        self._positions_by_row = csr_array((np.arange(1, len(values) + 1), (rows, cols)), shape=self.shape)
        self._positions_by_col = self._positions_by_row.tocsc()

    def read(self, rows: Selection = ALL, cols: Selection = ALL) -> Floats:
        """The original's cells where `rows` and `cols` cross, with the replacements put in: (len(rows), len(cols))."""
        cells = self._original.read(rows, cols)
        patch_rows, patch_cols, new_values = self._patches_within(rows, cols)
        if not len(new_values):
            return cells
        if cells.base is not None:  # it may be a view of the original
            cells = cells.copy(order="K")
        cells[patch_rows, patch_cols] = new_values
        return cells

    def subset_rows(self, rows: Selection) -> Matrix:
        """The matrix of some of the rows, with the replaced cells that lie in them."""
        return PatchedMatrix(self._original.subset_rows(rows), *self._patches_within(rows, ALL))

    def _patches_within(self, rows: Selection, cols: Selection) -> tuple[Indices, Indices, Floats]:
        """The replaced cells among some rows and columns: their rows and columns within that selection, and values."""
        if isinstance(rows, slice) and rows == ALL:
            selected = self._positions_by_col[:, cols]
        else:
            selected = self._positions_by_row[rows][:, cols]
        entries = selected.tocoo()
        return entries.row, entries.col, self._new_values[entries.data - 1]


class CompactMatrix(Matrix):
    """A long matrix of few columns, each held in the smallest type that loses nothing, as bytes are for indicators."""

    def __init__(self, columns: list[np.ndarray]) -> None:
        """The columns are (n,) each, and are used as they are. `compact_column` makes one."""
        self._columns = columns
        self.shape = (len(columns[0]), len(columns))
        self.is_column_major = True

    def read(self, rows: Selection = ALL, cols: Selection = ALL) -> Floats:
        """The cells where `rows` and `cols` cross, as a new array: (len(rows), len(cols))."""
        chosen = self._columns[cols] if isinstance(cols, slice) else [self._columns[j] for j in cols.tolist()]
        n_rows = len(range(self.n_rows)[rows]) if isinstance(rows, slice) else len(rows)
        by_column = np.empty((len(chosen), n_rows))
        for k, column in enumerate(chosen):
            by_column[k] = column[rows]
        return by_column.T

    def subset_rows(self, rows: Selection) -> CompactMatrix:
        """The matrix of some of the rows: a view for a slice, and a copy for indices."""
        return CompactMatrix([column[rows] for column in self._columns])


def compact_column(values: Floats) -> np.ndarray:
    """A copy of `values`, (n,), in the smallest type that holds them exactly."""
    for dtype in (np.int8, np.float32):
        with np.errstate(all="ignore"):
            compact = values.astype(dtype)
        if (compact == values).all():
            return compact
    return values.copy()
