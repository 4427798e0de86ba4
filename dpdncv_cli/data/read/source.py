"""A file or standard input as a stream of decompressed bytes."""

from __future__ import annotations

import io
import os
import re
import select
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import cause_of, size

PARQUET_MAGIC = re.compile(rb"PAR1[\x00-\x08\x0e-\x1f]")  # a CSV header may begin with the gene PAR1
ARROW_MAGIC = re.compile(rb"ARROW1\x00|FEA1\x00|\xff{4}...[\x00-\x3f]", re.DOTALL)  # a stream gives its schema's size
ZIP_MAGIC = re.compile(rb"PK\x03\x04")
OLE_MAGIC = re.compile(rb"\xd0\xcf\x11\xe0")  # an .xls workbook, an encrypted one, or another office document
STAT_MAGIC = {  # by the name of pyreadstat's reader
    "dta": re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),  # before Stata 13: the version and the byte order
    "sav": re.compile(rb"\$FL[23]@"),
    "por": re.compile(rb".{200,}0123456789ABCDEF.+SPSSPORT", re.DOTALL),  # a banner and a table of characters
    "sas7bdat": re.compile(rb"\x00{12}\xc2\xea\x81\x60"),
    "xport": re.compile(rb"HEADER RECORD\*{7}LIB"),
}
COPY_BYTES = 2**20
READ_BYTES = 2**24
PIPE_BYTES = 2**16
MAGIC_BYTES = 512  # a tar archive names itself at byte 257
COMPRESSIONS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P)"),
    "xz": re.compile(rb"\xfd7zXZ\x00"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
}
FOREIGN_FORMATS = {
    rb"\x00{12}\xc2\xea\x81\x63": "a SAS catalog, which holds no rows. Name the .sas7bdat file beside it",
    rb"\*\*COMPRESSED\*\* ": "a SAS CPORT file, which only SAS reads. Save the data set as .sas7bdat",
    rb".{8}ENCRYPTEDSAV": "an encrypted SPSS file. Save it without a password",
    rb"\x89HDF\r\n": "an HDF5 file. Save the table as Parquet or CSV",
    rb".{257}ustar[\x00 ]": "a tar archive. Unpack it first",
    rb"RD[AX][23]\n|X\n\x00\x00": "an R data file. Save it with write.csv()",
    rb"(?i)\s*<(!doctype|html|\?xml)": "an HTML or XML page, not a table. Save the table as CSV",
    rb'\s*(\[\s*)?\{\s*"': "JSON, not a table. Save the table as CSV or Parquet",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with: git lfs pull",
}


def label_of(source: str | os.PathLike[str]) -> str:
    """What messages call a file."""
    path = os.fspath(source)
    return "standard input" if path == "-" else repr(path)


@contextmanager
def _open(source: str | os.PathLike[str], what: str) -> Iterator[Any]:
    if os.fspath(source) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError(f"Nothing is piped to standard input. Pipe the {what} in, or name a file.")
        yield sys.stdin.buffer
        return
    with ExitStack() as stack:
        try:
            file = stack.enter_context(Path(source).open("rb"))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read the {what} {label_of(source)}: {cause_of(error)}.") from None
        yield file


def read_bytes(source: str | os.PathLike[str], limit: int, what: str) -> bytes:
    """All of a file, or of standard input for "-". `what` is a noun such as "model file"."""
    with _open(source, what) as file:
        pieces, n_bytes = [], 0
        try:
            while n_bytes <= limit and (piece := file.read(READ_BYTES)):  # one read would set aside all of the limit
                pieces.append(piece)
                check_memory(n_bytes := n_bytes + len(piece), f"the {what} {label_of(source)}")
        except OSError as error:
            raise InputError(f"Cannot read the {what} {label_of(source)}: {cause_of(error)}.") from None
    if n_bytes > limit:
        raise InputError(
            f"The {what} {label_of(source)} is over the limit of {size(limit)}. Check that it is the right file."
        )
    return b"".join(pieces)


class Stream:
    """Bytes whose beginning can be looked at first, also in a pipe."""

    closed = False  # pyarrow asks a file for this

    def __init__(self, file: Any, label: str, compression: str | None = None) -> None:
        self.label = label
        self.compression = compression
        is_pipe = isinstance(file, io.BufferedReader) and not file.seekable()
        self._read = partial(_read_pipe, file) if is_pipe else file.read
        self._unread = b""
        self.head = self._unread = self.read(MAGIC_BYTES)

    def read(self, n_bytes: int) -> bytes:
        """Up to `n_bytes`; fewer only at the end."""
        start, self._unread = self._unread[:n_bytes], self._unread[n_bytes:]
        try:
            return start + self._read(n_bytes - len(start))
        except (InputError, MemoryError):
            raise
        except Exception as error:
            # Each decompressor has exception types of its own.
            if self.compression is None and not isinstance(error, OSError):
                raise
            if self.compression == "zstd" and "too much memory" in str(error):
                raise InputError(
                    f"Cannot read {self.label}: its zstd window is over 128 MiB. Unpack it with: zstd -d --long=31"
                ) from None
            cause = f"its {self.compression} data is damaged or cut short" if self.compression else "it failed"
            raise InputError(
                f"Cannot read {self.label}: {cause} ({cause_of(error)}). Copy or export it again."
            ) from None

    def close(self) -> None:
        """Leave the file to whoever opened it."""


def _read_pipe(file: io.BufferedReader, n_bytes: int) -> bytes:
    """Python's own `read` would go on waiting after a signal that comes between two pieces."""
    pieces = []
    while n_bytes > 0 and (piece := file.read1(min(n_bytes, PIPE_BYTES)) or file.read(1)) != b"":
        if piece is None:  # a pipe that its maker set not to block is empty for now
            select.select([file], [], [])
        else:
            pieces.append(piece)
            n_bytes -= len(piece)
    return b"".join(pieces)


class _Members(AbstractContextManager["_Members"]):
    """Compressed streams one after the other. Python's own files take damage after the first for the end."""

    def __init__(self, stream: Stream, new: Callable[[], Any]) -> None:
        self._stream, self._new, self._member = stream, new, new()

    def __exit__(self, *_: object) -> None:
        """Leave the file to whoever opened it."""

    def read(self, n_bytes: int) -> bytes:
        pieces = []
        while n_bytes > 0:
            packed = b""
            if self._member.eof:
                packed = self._member.unused_data.lstrip(b"\0")  # zeros are padding
                while not packed and (more := self._stream.read(COPY_BYTES)):
                    packed = more.lstrip(b"\0")
                if not packed:
                    break
                self._member = self._new()
            elif self._member.needs_input and not (packed := self._stream.read(COPY_BYTES)):
                raise EOFError("it ends too soon")
            pieces.append(self._member.decompress(packed, n_bytes))
            n_bytes -= len(pieces[-1])
        return b"".join(pieces)


def _decompressor(stream: Any, compression: str) -> Any:
    if compression == "gzip":
        import gzip

        return gzip.GzipFile(fileobj=stream, mode="rb")
    if compression == "bzip2":
        import bz2

        return _Members(stream, bz2.BZ2Decompressor)
    if compression == "xz":
        import lzma

        return _Members(stream, partial(lzma.LZMADecompressor, lzma.FORMAT_XZ))
    import pyarrow as pa

    return pa.CompressedInputStream(pa.PythonFile(stream, mode="r"), "zstd")


@contextmanager
def open_stream(source: str | os.PathLike[str]) -> Iterator[Stream]:
    """Open a data file. Its first bytes, not its name, say how it is compressed."""
    with _open(source, "data file") as file, ExitStack() as stack:
        stream = Stream(file, label_of(source))
        for compression, magic in COMPRESSIONS.items():
            if magic.match(stream.head):
                inner = stack.enter_context(_decompressor(stream, compression))
                stream = Stream(inner, stream.label, compression)
                break
        for signature, advice in FOREIGN_FORMATS.items():
            if re.match(signature, stream.head, re.DOTALL):
                raise InputError(f"Cannot read {stream.label}: it is {advice}.")
        yield stream


@contextmanager
def seekable(source: str | os.PathLike[str], stream: Stream) -> Iterator[IO[bytes]]:
    """The stream as a file that can be read from its end. A pipe is copied to one that has no name."""
    if os.fspath(source) != "-" and stream.compression is None and Path(source).is_file():
        with _open(source, "data file") as file:
            yield file
        return
    with tempfile.TemporaryFile() as copy:
        try:
            while piece := stream.read(COPY_BYTES):
                copy.write(piece)
            copy.seek(0)
        except OSError as error:
            raise InputError(
                f"Cannot copy {stream.label} to a temporary file: {cause_of(error)}. "
                "Name the file itself, or set TMPDIR."
            ) from None
        yield copy
