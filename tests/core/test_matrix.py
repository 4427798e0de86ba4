"""Every form of X gives what NumPy gives for the same cells, and no fit writes into the caller's array."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpdncv_cli
from dpdncv_cli.chunks import chunks
from dpdncv_cli.core import matrix
from dpdncv_cli.core.matrix import ALL, DenseMatrix, PatchedMatrix, RowSubsetMatrix

CELLS = np.random.default_rng(0).normal(size=(30, 20))
SELECTIONS = [ALL, slice(3, 11), np.array([7, 2, 2, 19]), np.arange(20), np.array([], dtype=int)]


def patched(order):
    """`CELLS`, as a patch over an array in which 40 of them are wrong."""
    rows, cols = np.divmod(np.random.default_rng(1).choice(CELLS.size, 40, replace=False), CELLS.shape[1])
    wrong = np.array(CELLS, order=order)
    wrong[rows, cols] = np.nan
    return PatchedMatrix(DenseMatrix(wrong), rows, cols, CELLS[rows, cols])


@pytest.fixture(params=["dense C", "dense F", "patched C", "patched F", "rows F"])
def X(request):
    form, order = request.param.split()
    if form == "rows":
        among_others = np.array(np.vstack([CELLS[::-1], CELLS + 1]), order=order)
        return RowSubsetMatrix(DenseMatrix(among_others), np.arange(30)[::-1])
    return DenseMatrix(np.array(CELLS, order=order)) if form == "dense" else patched(order)


def test_a_read_gives_the_cells(X):
    for rows in SELECTIONS:
        for cols in SELECTIONS:
            assert_array_equal(X.read(rows, cols), CELLS[rows][:, cols])
            assert_array_equal(X.subset_rows(rows).columns(cols), CELLS[rows][:, cols])
    assert_array_equal(X.column(4), CELLS[:, 4])


@pytest.mark.parametrize("cols", [[5], [9, 1, 1, 14]])
def test_the_products_are_numpys(X, cols):
    coef = np.arange(1.0, len(cols) + 1)
    vectors = np.random.default_rng(2).normal(size=(3, 30))
    assert_allclose(X.matvec(np.array(cols), coef), CELLS[:, cols] @ coef)
    assert_allclose(X.rmatvec(vectors), vectors @ CELLS)
    assert_allclose(X.rmatvec(vectors[0]), vectors[0] @ CELLS)


@pytest.mark.parametrize("max_copied_cells", [0, CELLS.size])
def test_changing_cells_leaves_the_original(X, max_copied_cells, monkeypatch):
    monkeypatch.setattr(matrix, "MAX_COPIED_CELLS", max_copied_cells)
    expected = CELLS.copy()
    expected[[0, 8], [3, 3]] = [0.0, 99.0]
    assert_array_equal(X.with_cells(np.array([0, 8]), np.array([3, 3]), np.array([0.0, 99.0])).read(), expected)
    assert_array_equal(X.read(), CELLS)


def test_a_view_of_the_callers_array_cannot_be_written():
    with pytest.raises(ValueError, match="read-only"):
        DenseMatrix(CELLS).read()[0, 0] = 1


@pytest.mark.parametrize("options", [{"cells": "repair"}, {"goal": "predict"}, {"absorb": np.arange(200) % 5}])
def test_a_fit_is_the_same_on_a_patched_matrix_and_leaves_the_callers_array(options, regression, monkeypatch):
    X, y = regression(n=200, bad=0)
    X[::10, 1] += 15
    before = X.copy()
    options = {"cells": "repair"} | options
    on_copy = dpdncv_cli.fit(X, y, **options)
    monkeypatch.setattr(matrix, "MAX_COPIED_CELLS", 0)
    on_patch = dpdncv_cli.fit(X, y, **options)
    assert len(on_copy.cell_table()) >= 20
    pd.testing.assert_frame_equal(on_patch.coef_table(), on_copy.coef_table(), rtol=1e-6)
    assert_array_equal(X, before)


@pytest.mark.parametrize(("count", "size", "lengths"), [(7, 3, [3, 3, 1]), (6, 3, [3, 3]), (0, 3, []), (2, 0, [1, 1])])
def test_chunks_cover_each_item_once(count, size, lengths):
    parts = [list(range(count))[chunk] for chunk in chunks(count, size)]
    assert [len(part) for part in parts] == lengths
    assert [item for part in parts for item in part] == list(range(count))


def test_many_rows_of_a_large_matrix_are_not_copied_and_give_the_same_fit(monkeypatch):
    table, _ = dpdncv_cli.simulate(n=4000, p=40)
    copied = dpdncv_cli.fit(table, "target")
    monkeypatch.setattr(matrix, "MAX_CELLS_OF_COPIED_ROWS", 0)
    assert isinstance(DenseMatrix(CELLS).subset_rows(np.arange(10)), RowSubsetMatrix)
    assert_allclose(dpdncv_cli.fit(table, "target").coef, copied.coef, rtol=1e-7)
