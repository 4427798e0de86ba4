"""Arrays and data frames as tables."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dpdncv_cli.data.cells import Numerals
from dpdncv_cli.data.header import Header
from dpdncv_cli.data.read.reader import Reader, Request, lay_out
from dpdncv_cli.data.table import Table
from dpdncv_cli.data.text import Text
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ReadOptions
from dpdncv_cli.phrases import cause_of

NUMERIC_KINDS = "biuf"


class TableReader:
    """A table that is in memory already."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.header = table.header
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def load(self, request: Request) -> Table:
        """The table itself, with all its columns."""
        return self._table

    def chunks(self, request: Request) -> Iterator[Table]:
        """The table as one chunk."""
        yield self._table


class FrameReader:
    """A pandas.DataFrame. Its index labels the rows, unless it only counts them."""

    def __init__(self, frame: Any, numerals: Numerals) -> None:
        names = ["_".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
        self._has_labels = frame.index.dtype.kind not in "iu" or frame.index.name is not None
        if self._has_labels:
            named = frame.index.name is not None and str(frame.index.name) not in names
            names.append(str(frame.index.name) if named else "__index_level_0__")
        self.header = Header.of(names)
        if self._has_labels:
            self.header.indexes = sorted({*self.header.indexes, len(names) - 1})
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._frame, self._numerals = frame, numerals

    def load(self, request: Request) -> Table:
        """The wanted columns."""
        frame = self._frame
        is_numeric = np.array([dtype.kind in NUMERIC_KINDS for dtype in frame.dtypes] + [False])
        is_numeric[list(request.as_text)] = False
        read = {
            j: _as_text(frame.iloc[:, j] if j < frame.shape[1] else frame.index.to_flat_index())
            for j in request.wanted[~is_numeric[request.wanted]].tolist()
        }
        texts = {j: text for j, text in read.items() if text is not None}
        unusable = frozenset(read.keys() - texts.keys())
        table, numeric = lay_out(self.header, len(frame), request, texts, self._numerals, unusable)
        numbers = frame.iloc[:, numeric].astype(np.float64)
        table.values[:, table.slots[numeric]] = numbers.to_numpy()
        return table

    def chunks(self, request: Request) -> Iterator[Table]:
        """The frame as one chunk."""
        yield self.load(request)


def _as_text(column: Any) -> Text | None:
    """A pandas column as text, or None if its values are nested, binary or complex."""
    try:
        codes, distinct = column.factorize()
    except (TypeError, NotImplementedError):
        return None
    if any(isinstance(value, bytes | complex) for value in distinct):
        return None
    if distinct.dtype.kind == "f":  # iterating would widen float32, and 0.1 would gain digits
        return Text.of(codes, list(map(str, distinct.to_numpy())))
    return Text.of(codes, [str(value).removesuffix(" 00:00:00") for value in distinct])


def open_in_memory(data: Any, read: ReadOptions) -> Reader:
    """A reader for anything but a file. An array of float64 is not copied."""
    numerals = Numerals(read.decimal or ".", grouped=read.decimal is not None)
    if isinstance(data, Mapping):
        data = _frame(data)
    elif hasattr(data, "to_pandas"):  # pyarrow and polars
        data = data.to_pandas()
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.Series):
        data = data.to_frame("x1" if data.name is None else data.name)
    if pandas and isinstance(data, pandas.DataFrame):
        return FrameReader(data, numerals)
    array = _array(data)
    if array.dtype.names:
        return FrameReader(_frame(array.ravel()), numerals)
    header = Header.numbered(array.shape[1])
    if array.dtype.kind not in NUMERIC_KINDS:
        return FrameReader(_frame(array).set_axis(header.names, axis=1), numerals)
    return TableReader(Table(header, array.astype(np.float64, copy=False), np.arange(array.shape[1])))


def _frame(data: Any) -> Any:
    import pandas as pd

    try:
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data is not a table: {cause_of(error)}.") from None


def _array(data: Any) -> np.ndarray:
    if hasattr(data, "toarray"):
        raise InputError("The data is a sparse matrix. Make it dense with .toarray().")
    if hasattr(data, "mask") and np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(np.float64 if data.dtype.kind in NUMERIC_KINDS else object), np.nan)
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError("The rows of the data differ in length. Give every row the same columns.") from None
    if array.ndim not in (1, 2):
        raise InputError(
            f"The data must be a file name, a data frame or an array of 1 or 2 dimensions, "
            f"not {type(data).__name__} with {array.ndim}."
        )
    if array.dtype.kind == "c":
        raise InputError("The data holds complex numbers. Give real ones.")
    return array[:, None] if array.ndim == 1 else array
