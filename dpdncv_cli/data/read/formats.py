"""Choose the reader for an input."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dpdncv_cli.data.limits import memory_guard, spare_address_space
from dpdncv_cli.data.read.memory import open_in_memory
from dpdncv_cli.data.read.reader import Reader
from dpdncv_cli.data.read.source import PARQUET_MAGIC, open_stream
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ReadOptions


@contextmanager
def open_reader(data: Any, read: ReadOptions) -> Iterator[Reader]:
    """Open a path, "-" for standard input, or data in memory. A file's content, not its name, gives its format."""
    if read.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {read.decimal!r}.")
    spare_address_space()
    with memory_guard("the table"):
        if not isinstance(data, str | os.PathLike):
            yield open_in_memory(data, read)
        elif os.fspath(data) not in ("-", "") and os.path.isdir(data):  # noqa: PTH112 (Path raises on long names)
            from dpdncv_cli.data.read.parquet import open_folder

            yield open_folder(Path(data), read)
        else:
            with open_stream(data) as stream:
                if PARQUET_MAGIC.match(stream.head):
                    from dpdncv_cli.data.read.parquet import open_file

                    with open_file(data, stream, read) as reader:
                        yield reader
                else:
                    from dpdncv_cli.data.read.text.delimited import DelimitedReader

                    yield DelimitedReader(stream, read)
