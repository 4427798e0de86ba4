"""Bytes in any encoding and with any line ends, as pieces of whole UTF-8 lines."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator

from dpdncv_cli.data.limits import MAX_LINE_BYTES
from dpdncv_cli.data.read.source import Stream
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ReadOptions
from dpdncv_cli.phrases import quote, size

PIECE_BYTES = 2**20  # stays in the processor's cache through the passes made over it
BYTE_ORDER_MARKS = {  # UTF-32 comes first, since its mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
WIDE_ENCODINGS = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
BINARY_SHARE = 0.05  # of control bytes; random bytes have 0.1, and text has next to none
CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")
# Western text has an accent here and there; other scripts give runs of high bytes.
NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
END_OF_FILE_MARK = b"\x1a"  # DOS tools write it after the last line
GUESSED_CODE_PAGE = (
    "The file is not UTF-8 and was read as Windows-1252; if names look wrong, give its code page with --encoding."
)


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that pads each digit and Latin letter.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 8 * min(even, odd):
        return f"utf-16-{_byte_order(head)}"
    return None


def _byte_order(head: bytes) -> str:
    """Of UTF-16 or UTF-32 without a mark, by the side on which zeros pad its digits and separators."""
    return "le" if head[1::2].count(0) > head[::2].count(0) else "be"


def known_encoding(name: str) -> str:
    try:
        b"\n\n\n\n".decode(name, "ignore")
        return codecs.lookup(name).name.removesuffix("-sig")
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {quote(name)} is not a text encoding. Examples: utf-8, utf-16, cp1252, gbk."
        ) from None


class Decoder:
    """Iterates over pieces of UTF-8 that end in a line feed, the only line end left in them."""

    def __init__(self, stream: Stream, read: ReadOptions, notes: list[str], warnings: list[str]) -> None:
        self._stream = stream
        self._notes, self._warnings = notes, warnings
        given = known_encoding(read.encoding) if read.encoding else None
        is_wide = given in WIDE_ENCODINGS and b"\0" in stream.head
        self._code_page: str | None = None  # of text that turns out not to be UTF-8
        if is_wide and given in ("utf-16", "utf-32"):  # Python's decoders of these insist on a byte-order mark
            given = f"{given}-{_byte_order(stream.head)}"
        if read.join is not None and not is_wide:  # the option may be meant for the other table alone
            if given not in ("utf-8", *WIDE_ENCODINGS):
                self._code_page = given
            given = None
        marked = _marked_encoding(stream.head)
        self._encoding = marked if stream.head.startswith(tuple(BYTE_ORDER_MARKS)) else given or marked
        self._is_in_code_page = False
        self._lines = 0
        if self._encoding is None and len(CONTROL_BYTE.findall(stream.head)) > max(2, BINARY_SHARE * len(stream.head)):
            raise InputError(
                f"Cannot read {stream.label}: it is neither text nor Parquet or another known format. Save it as CSV."
            )
        if given is None and self._encoding not in (None, "utf-8"):
            notes.append(str(self._encoding).upper())

    def __iter__(self) -> Iterator[bytes]:
        for number, piece in enumerate(self._whole_lines()):
            piece = piece if piece.isascii() else self._as_utf8(piece)
            yield piece.removeprefix(codecs.BOM_UTF8) if number == 0 else piece
            self._lines += count_lines(piece)

    def _transcoded(self) -> Iterator[bytes]:
        """The stream, in UTF-8 already if its encoding is known to be another."""
        if self._encoding in (None, "utf-8"):
            while raw := self._stream.read(PIECE_BYTES):
                yield raw
            return
        decoder = codecs.getincrementaldecoder(str(self._encoding))()
        try:
            while raw := self._stream.read(PIECE_BYTES):
                yield decoder.decode(raw).encode()
            yield decoder.decode(b"", final=True).encode()
        except UnicodeError:
            raise self._invalid(str(self._encoding)) from None

    def _invalid(self, encoding: str) -> InputError:
        return InputError(
            f"Cannot read {self._stream.label}: it is not valid {encoding}. "
            "Name its encoding with --encoding, or save it as UTF-8."
        )

    def _whole_lines(self) -> Iterator[bytes]:
        rest = b""
        for raw in self._transcoded():
            text = rest + raw
            # A carriage return at the very end may yet be followed by its line feed.
            end = text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, -1) + 1
            if len(text) > MAX_LINE_BYTES:
                raise InputError(
                    f"Line {self._lines + 1:,} of {self._stream.label} is over the limit of "
                    f"{size(MAX_LINE_BYTES)}. Check its line ends, or save the table as Parquet."
                )
            if end:
                yield _line_feeds(text[:end])
            rest = text[end:]
        if rest := rest.rstrip(END_OF_FILE_MARK):
            yield _line_feeds(rest + b"\n")

    def _as_utf8(self, piece: bytes) -> bytes:
        try:
            piece.decode()
        except UnicodeDecodeError as error:
            if self._code_page and not self._encoding:
                return self._from_code_page(piece, self._code_page)
            has_utf8 = not piece.decode(errors="ignore").isascii()
            # A few pairs of Western letters are valid UTF-8 by chance, so a guess once made stands.
            mixed = has_utf8 and not self._is_in_code_page
            if self._encoding or mixed or NOT_WESTERN.search(piece):
                raise self._undecodable(piece, error.start) from None
            if not self._is_in_code_page:
                self._is_in_code_page = True
                self._notes.append("Windows-1252")
                self._warnings.append(GUESSED_CODE_PAGE)
            return piece.decode("cp1252").encode()
        if self._is_in_code_page and self._code_page:
            return self._from_code_page(piece, self._code_page)
        if self._is_in_code_page:
            raise self._undecodable(piece, len(piece) - len(piece.lstrip(bytes(range(128)))))
        self._encoding = self._encoding or "utf-8"
        return piece

    def _from_code_page(self, piece: bytes, code_page: str) -> bytes:
        self._is_in_code_page = True
        try:
            return piece.decode(code_page).encode()
        except UnicodeError:
            raise self._invalid(code_page) from None

    def _undecodable(self, piece: bytes, position: int) -> InputError:
        line = self._lines + piece.count(b"\n", 0, position) + 1
        return InputError(
            f"Cannot tell the encoding of {self._stream.label}: line {line:,} has the byte "
            f"0x{piece[position]:02x}, and the file is not all UTF-8. Save it as UTF-8, or name its "
            "encoding with --encoding, such as cp1252, cp1251, gbk, cp932 or cp949."
        )


def count_lines(piece: bytes) -> int:
    """The line feeds in `piece`. Deleting them is several times faster than `bytes.count`."""
    return len(piece) - len(piece.replace(b"\n", b""))


def _line_feeds(text: bytes) -> bytes:
    if b"\r" not in text:
        return text
    # Two carriage returns come from writing Windows line ends to a file in text mode.
    return text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
