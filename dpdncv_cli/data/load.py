"""Choose the reader for an input, and the columns to ask it for."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dpdncv_cli.data.frames import open_in_memory
from dpdncv_cli.data.header import Header
from dpdncv_cli.data.limits import memory_guard, spare_address_space
from dpdncv_cli.data.reader import Reader, Request
from dpdncv_cli.data.source import PARQUET_MAGIC, open_stream
from dpdncv_cli.data.table import Table
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ColumnOptions, ReadOptions, as_names, column_name

# A path, "-" for standard input, an array-like, a pandas.DataFrame or a Table.
Data: TypeAlias = Any


@contextmanager
def open_reader(data: Data, read: ReadOptions) -> Iterator[Reader]:
    """Open any input. The content of a file, not its name, says what format it has."""
    if read.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {read.decimal!r}.")
    spare_address_space()
    with memory_guard("the table"):
        if not isinstance(data, str | os.PathLike):
            yield open_in_memory(data, read)
        elif os.fspath(data) not in ("-", "") and os.path.isdir(data):  # noqa: PTH112 (Path raises on long names)
            from dpdncv_cli.data.parquet import open_folder

            yield open_folder(Path(data), read)
        else:
            with open_stream(data) as stream:
                if PARQUET_MAGIC.match(stream.head):
                    from dpdncv_cli.data.parquet import open_file

                    with open_file(data, stream, read) as reader:
                        yield reader
                else:
                    from dpdncv_cli.data.delimited import DelimitedReader

                    yield DelimitedReader(stream, read)


def choose_predictors(header: Header, columns: ColumnOptions) -> np.ndarray:
    """A mask of the columns that --x, --keep, --drop and --id leave as predictors."""
    chosen = np.full(len(header.names), not columns.x)
    chosen[header.resolve_list(columns.x, "--x")] = True
    chosen[header.resolve_list(columns.keep, "--keep")] = True
    chosen[header.indexes] = False
    chosen[header.resolve_list(columns.x + columns.keep, "--x", globs=False)] = True
    chosen[header.resolve_list(columns.drop, "--drop")] = False
    for name, option in ((columns.id, "--id"), (column_name(columns.case_weights), "--case-weights")):
        if name is not None:
            chosen[header.resolve(name, option)] = False
    return chosen


def _request(header: Header, columns: ColumnOptions, also: Sequence[str]) -> Request:
    labels = header.indexes + ([] if columns.id is None else [header.resolve(columns.id, "--id")])
    others: list[int] = []
    for entry in (*also, *as_names(column_name(columns.case_weights))):
        # The caller resolves these entries too, and its error can name the option that they came from.
        with suppress(InputError):
            others += header.resolve_list([entry], "")
    predictors = choose_predictors(header, columns)
    drivers = [j for j in header.resolve_list(columns.spread_by, "--spread-by") if not predictors[j]]
    others = list(dict.fromkeys(others + labels + drivers))
    predictors[others] = False
    as_text = frozenset(labels + header.resolve_list(columns.categorical, "--categorical"))
    return Request(np.concatenate([np.flatnonzero(predictors), np.array(others, dtype=np.intp)]), as_text)


def load_table(data: Data, read: ReadOptions, columns: ColumnOptions, also: Sequence[str] = ()) -> Table:
    """Read the predictors, the row labels and the columns of the LIST `also`."""
    if isinstance(data, Table):
        return data
    with open_reader(data, read) as reader:
        table = reader.load(_request(reader.header, columns, also))
    table.notes = reader.notes + (["an unnamed index labels the rows"] if table.header.indexes else [])
    table.warnings = reader.warnings + table.header.warnings
    return table
