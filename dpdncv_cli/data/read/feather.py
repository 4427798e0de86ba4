"""Feather and Arrow IPC, as a file or as a stream."""

from __future__ import annotations

import warnings
from typing import IO, Any

import pyarrow as pa

from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.data.read.columnar import ArrowPiece
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import cause_of


def read_arrow(file: IO[bytes], label: str) -> ArrowPiece:
    head = file.read(8)
    file.seek(0)
    try:
        table = _version_1(file) if head.startswith(b"FEA1") else _version_2(file, head.startswith(b"ARROW1"), label)
        table.validate(full=True)  # its buffers are read directly
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"Cannot read {label} as Arrow: {cause_of(error)}. Copy or export it again.") from None
    return ArrowPiece(table, label)


def _version_1(file: IO[bytes]) -> Any:
    import pyarrow.feather

    with warnings.catch_warnings(action="ignore"):  # the format is deprecated, which is no news to act on here
        return pyarrow.feather.read_table(file, use_threads=False)


def _version_2(file: IO[bytes], has_footer: bool, label: str) -> Any:
    """Once pandas has registered its interval type, that type fails on the levels that pandas.cut wrote."""
    try:
        return _batches(file, has_footer, label)
    except (TypeError, pa.ArrowInvalid):
        import pandas as pd

        interval = pa.array(pd.arrays.IntervalArray.from_breaks([0, 1])).type
        pa.unregister_extension_type(interval.extension_name)
        try:
            file.seek(0)
            return _batches(file, has_footer, label)
        finally:
            pa.register_extension_type(interval)


def _size(batch: Any) -> int:
    try:
        return int(batch.nbytes)
    except pa.ArrowTypeError:  # older versions cannot measure the strings that polars writes
        return int(batch.get_total_buffer_size())


def _batches(file: IO[bytes], has_footer: bool, label: str) -> Any:
    """A batch at a time, so that a compressed file cannot outgrow the memory unnoticed."""
    reader = pa.ipc.open_file(file) if has_footer else pa.ipc.open_stream(file)
    batches, n_bytes = [], 0
    for batch in map(reader.get_batch, range(reader.num_record_batches)) if has_footer else reader:
        batches.append(batch)
        check_memory(n_bytes := n_bytes + _size(batch), f"the table in {label}")
    if not has_footer and file.read(1):
        raise InputError(f"{label} goes on after the end of its Arrow stream. Save the table as one stream.")
    return pa.Table.from_batches(batches, reader.schema)
