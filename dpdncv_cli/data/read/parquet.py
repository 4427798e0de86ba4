"""A Parquet file, or a folder of part files, as a table."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dpdncv_cli.data.cells import Numerals
from dpdncv_cli.data.header import Header
from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.data.read import arrow
from dpdncv_cli.data.read.reader import Request, lay_out
from dpdncv_cli.data.read.source import MAGIC_BYTES, PARQUET_MAGIC, Stream, label_of
from dpdncv_cli.data.table import Table
from dpdncv_cli.data.text import Text
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ReadOptions
from dpdncv_cli.phrases import cause_of, count, examples

BATCH_CELLS = 2**20  # read at a time, so that Arrow's copy stays small beside the table
BATCH_COLUMNS = 2_000  # Arrow's buffers for a column outweigh its cells in a short table
STREAM_ROWS = 2**16  # in a chunk at most, which bounds the strings made for its row labels
STREAM_BUFFER_BYTES = 2**16  # for each column; without it Arrow reads a whole row group at once
COPY_BYTES = 2**20  # of a pipe at a time
THRIFT_LIMIT = 2**31 - 1  # the default refuses the footers of very wide tables
HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
NUMBER, TEXT, UNUSABLE = range(3)  # in rising order, so that the highest among the parts holds


def _kind(arrow_type: Any) -> int:
    types = pa.types
    if types.is_floating(arrow_type) or types.is_integer(arrow_type):
        return NUMBER
    if types.is_boolean(arrow_type) or types.is_decimal(arrow_type) or types.is_null(arrow_type):
        return NUMBER
    if types.is_dictionary(arrow_type):
        return _kind(arrow_type.value_type)
    if types.is_date(arrow_type) or types.is_time(arrow_type) or types.is_timestamp(arrow_type):
        return TEXT
    return TEXT if str(arrow_type) in ("string", "large_string", "string_view") else UNUSABLE


def _leaves(arrow_type: Any) -> int:
    """How many of the file's columns a field takes."""
    arrow_type = getattr(arrow_type, "storage_type", arrow_type)
    return sum(_leaves(arrow_type.field(k).type) for k in range(arrow_type.num_fields)) or 1


def _numbers(array: Any) -> np.ndarray:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_null(array.type):
        return np.full(len(array), np.nan)
    if pa.types.is_decimal(array.type):  # the direct cast does not always round correctly
        array = array.cast(pa.string()).cast(pa.float64())
    return arrow.to_numpy(array)


def _text(array: Any) -> Text:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_float16(array.type):
        return Text.of_numbers(_numbers(array).astype(np.float64))
    is_timestamp = pa.types.is_timestamp(array.type)
    if is_timestamp:  # in UTC, which needs no database of time zones
        array = array.cast(pa.timestamp(array.type.unit))
    codes, strings = arrow.string_codes(array.cast(pa.large_string()))
    if is_timestamp:
        strings = [re.sub(r"( 00:00:00)?(\.0+)?$", "", string) for string in strings]
    return Text(codes, strings)


def _joined(pieces: list[Text]) -> Text:
    codes, strings = [np.empty(0, dtype=np.int32)], list[str]()
    for piece in pieces:
        codes.append(np.where(piece.codes < 0, -1, piece.codes + len(strings)))
        strings += piece.levels
    return Text.of(np.concatenate(codes), strings)


class PartFile:
    """One file. `keys` holds the columns that the names of its folders give, as in `site=a/`."""

    def __init__(self, path: Path, label: str, keys: dict[str, str]) -> None:
        self._path, self.label = path, label
        self._metadata = None
        with self.opened() as file:
            self._metadata = file.metadata
            schema = file.schema_arrow
            types, self.names = schema.types, schema.names
        self.n_rows: int = sum(self._metadata.row_group(k).num_rows for k in range(self._metadata.num_row_groups))
        if self.n_rows != self._metadata.num_rows or self.n_rows < 0:
            raise self._damaged("its row counts disagree")
        self.keys = {len(self.names) + k: key for k, key in enumerate(n for n in keys if n not in self.names)}
        self.names += self.keys.values()
        self.keys = {j: keys[key] for j, key in self.keys.items()}
        traits = {arrow_type: (_kind(arrow_type), _leaves(arrow_type)) for arrow_type in set(types)}
        self.kinds = np.array([traits[arrow_type][0] for arrow_type in types] + [TEXT] * len(self.keys))
        self._first_leaf = np.cumsum([0] + [traits[arrow_type][1] for arrow_type in types])
        self.order = np.arange(len(self.names))  # where this part has each column of the table

    @contextmanager
    def opened(self, buffer_size: int = 0) -> Iterator[Any]:
        """The file's reader, with Arrow's errors put into words."""
        try:
            with self._path.open("rb") as source:
                file = pq.ParquetReader()
                file.open(
                    source,
                    metadata=self._metadata,
                    buffer_size=buffer_size,
                    pre_buffer=False,
                    thrift_string_size_limit=THRIFT_LIMIT,
                    thrift_container_size_limit=THRIFT_LIMIT,
                    page_checksum_verification=True,
                )
                yield file
        except (InputError, MemoryError):
            raise
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise self._damaged(cause_of(error)) from None

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"Cannot read {self.label} as Parquet: {cause}. Copy or export it again.")

    def _leaves_of(self, columns: list[int]) -> list[int]:
        return self._first_leaf[self.order[columns]].tolist()

    def key_texts(self, columns: list[int], n_rows: int) -> dict[int, Text]:
        """Those of `columns` that come from the names of folders."""
        codes = np.zeros(n_rows, dtype=np.int32)
        return {j: Text(codes, [self.keys[self.order[j]]]) for j in columns if self.order[j] in self.keys}

    def columns(self, columns: list[int]) -> Iterator[tuple[int, list[Any]]]:
        """Each of `columns` as a list of arrays."""
        if not columns:
            return
        step = min(BATCH_COLUMNS, max(1, BATCH_CELLS // max(1, self.n_rows)))
        with self.opened() as file:
            for start in range(0, len(columns), step):
                batch = columns[start : start + step]
                read = file.read_all(column_indices=self._leaves_of(batch), use_threads=False)
                if read.num_rows != self.n_rows:
                    raise self._damaged("its row counts disagree")
                yield from zip(batch, (column.chunks for column in read.itercolumns()), strict=True)

    def batches(self, columns: list[int]) -> Iterator[tuple[int, dict[int, Any]]]:
        """The number of rows and the arrays of `columns`, a bounded number of rows at a time."""
        step = min(STREAM_ROWS, max(1, BATCH_CELLS // max(1, len(columns))))
        if not columns:
            yield from ((min(step, self.n_rows - start), {}) for start in range(0, self.n_rows, step))
            return
        with self.opened(STREAM_BUFFER_BYTES) as file:
            for group in range(file.num_row_groups):
                for batch in file.iter_batches(step, [group], self._leaves_of(columns), use_threads=False):
                    yield batch.num_rows, dict(zip(columns, batch.columns, strict=True))


class ParquetReader:
    """Parts with the same columns, one below the other."""

    def __init__(self, parts: list[PartFile], read: ReadOptions) -> None:
        first = parts[0]
        self.header = Header.of(first.names)
        self.notes = [count(len(parts), "part file")] if len(parts) > 1 else []
        self.warnings: list[str] = []
        for part in parts[1:]:
            if part.names != first.names:
                if sorted(part.names) != sorted(first.names) or self.header.duplicates:
                    differing = sorted(set(part.names) ^ set(first.names)) or list(self.header.duplicates)
                    raise InputError(
                        f"{part.label} and {first.label} differ in their columns ({examples(differing)}). "
                        "Keep only the parts of one table in the folder."
                    )
                position = {name: j for j, name in enumerate(part.names)}
                part.order = np.array([position[name] for name in first.names])
        self._parts = parts
        self._kinds = np.max([part.kinds[part.order] for part in parts], axis=0)
        self._numerals = Numerals(read.decimal or ".", grouped=read.decimal is not None)

    def _split(self, request: Request) -> tuple[list[int], list[int], frozenset[int]]:
        """The wanted columns to read as numbers, to read as text, and to leave out."""
        kinds = self._kinds.copy()
        kinds[list(request.as_text)] = np.maximum(kinds[list(request.as_text)], TEXT)
        wanted = np.sort(request.wanted)
        numeric, text, unusable = (wanted[kinds[wanted] == kind].tolist() for kind in (NUMBER, TEXT, UNUSABLE))
        return numeric, text, frozenset(unusable)

    def load(self, request: Request) -> Table:
        """All the rows, read a few columns at a time straight into the table."""
        numeric, text, unusable = self._split(request)
        n_rows = sum(part.n_rows for part in self._parts)
        n_columns = len(numeric) + len(text)
        check_memory(8 * n_rows * n_columns, f"a table of {n_rows:,} rows and {n_columns:,} columns")
        pieces: dict[int, list[Text]] = {j: [] for j in text}
        for part in self._parts:
            keys = part.key_texts(text, part.n_rows)
            for j, piece in keys.items():
                pieces[j].append(piece)
            for j, arrays in part.columns([j for j in text if j not in keys]):
                pieces[j] += _texts(part, arrays)
        texts = {j: _joined(pieces.pop(j)) for j in text}
        table, _ = lay_out(self.header, n_rows, request, texts, self._numerals, unusable)
        top = 0
        for part in self._parts:
            for j, arrays in part.columns(numeric):
                row = top
                for array in arrays:
                    table.values[row : row + len(array), table.slots[j]] = _numbers(array)
                    row += len(array)
            top += part.n_rows
        pa.default_memory_pool().release_unused()
        return table

    def chunks(self, request: Request) -> Iterator[Table]:
        """The rows, a batch at a time."""
        numeric, text, unusable = self._split(request)
        if not any(part.n_rows for part in self._parts):
            yield self.load(request)
        for part in self._parts:
            keys = part.key_texts(text, 0)
            for n_rows, arrays in part.batches(sorted({*numeric, *text} - keys.keys())):
                texts = {j: _joined(_texts(part, [arrays[j]])) for j in text if j not in keys}
                texts |= part.key_texts(text, n_rows)
                table, _ = lay_out(self.header, n_rows, request, texts, self._numerals, unusable)
                for j in numeric:
                    table.values[:, table.slots[j]] = _numbers(arrays[j])
                yield table


def _texts(part: PartFile, arrays: list[Any]) -> list[Text]:
    try:
        return [_text(array) for array in arrays]
    except (UnicodeError, pa.ArrowInvalid, pa.ArrowIndexError) as error:
        raise InputError(f"{part.label} has damaged text: {cause_of(error)}. Export it again.") from None


@contextmanager
def open_file(source: str | os.PathLike[str], stream: Stream, read: ReadOptions) -> Iterator[ParquetReader]:
    """A reader for one file. A pipe goes to a temporary file first, since Parquet is read from its end."""
    if os.fspath(source) != "-" and stream.compression is None and Path(source).is_file():
        yield ParquetReader([PartFile(Path(source), stream.label, {})], read)
        return
    with tempfile.NamedTemporaryFile(suffix=".parquet") as copy:
        try:
            while piece := stream.read(COPY_BYTES):
                copy.write(piece)
            copy.flush()
        except OSError as error:
            raise InputError(
                f"Cannot copy {stream.label} to a temporary file: {cause_of(error)}. "
                "Name the Parquet file itself, or set TMPDIR."
            ) from None
        yield ParquetReader([PartFile(Path(copy.name), stream.label, {})], read)


def _natural_order(path: Path) -> list[str | int]:
    """Puts part-2 before part-10."""
    return [int(piece) if k % 2 else piece for k, piece in enumerate(re.split(r"(\d+)", path.as_posix()))]


def open_folder(folder: Path, read: ReadOptions) -> ParquetReader:
    """A reader for the part files in a folder and below it."""

    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot read {label_of(error.filename or folder)}: {cause_of(error)}.")

    paths = []
    for parent, folders, files in os.walk(folder, onerror=refuse):
        # Writers keep their own records, such as _SUCCESS and .crc files, under such names.
        folders[:] = [name for name in folders if "=" in name or not name.startswith(("_", "."))]
        paths += [Path(parent, name) for name in files if not name.startswith(("_", "."))]
    parts, others = [], []
    for path in sorted(paths, key=_natural_order):
        try:
            is_part = path.suffix.lower() == ".parquet" or (path.is_file() and _is_parquet(path))
        except OSError as error:
            refuse(error)
        if is_part:
            pairs = (name.partition("=") for name in path.relative_to(folder).parts[:-1] if "=" in name)
            keys = {unquote(key): "" if value == HIVE_NULL else unquote(value) for key, _, value in pairs}
            parts.append(PartFile(path, label_of(path), keys))
        else:
            others.append(path.name)
    if not parts:
        raise InputError(f"{label_of(folder)} is a folder with no Parquet files in it. Name a file.")
    reader = ParquetReader(parts, read)
    if others:
        reader.warnings.append(f"Left out files in the folder that are not Parquet: {examples(others)}.")
    return reader


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return PARQUET_MAGIC.match(file.read(MAGIC_BYTES)) is not None
