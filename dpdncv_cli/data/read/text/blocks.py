"""Cut a text table into its first lines and blocks of data lines, leaving out what stands below it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

from dpdncv_cli.data.cells import is_word
from dpdncv_cli.data.limits import MAX_LINE_BYTES
from dpdncv_cli.data.read.text.decoding import count_lines
from dpdncv_cli.data.read.text.dialect import SPACES, Dialect, split_lines
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import examples

SAMPLE_BYTES = 2**15  # some hundred rows of a narrow table
SAMPLE_EXTRA_LINES = 3  # beyond those bytes, so that a wide table shows its header and two rows
SAMPLE_LINES = 10_000  # at most, however many are comments or blank
BLOCK_BYTES = 2**19  # at least; each block has a fixed cost in Arrow
BLOCK_BYTES_PER_COLUMN = 256  # a dozen rows or more, to fill a cache line in each column of the table
MAX_BLOCK_BYTES = 2**24  # bounds the working memory for very wide tables
SMALL_FILE_BYTES = 3 * 2**20  # stays one block: numpy.loadtxt reads it in the time that Arrow takes to load
FOOTER_LINES = 20  # more than a source and some footnotes take


def skip_lines(pieces: Iterator[bytes], n_lines: int) -> Iterator[bytes]:
    """`pieces` without their first `n_lines` lines."""
    for piece in pieces:
        if n_lines:
            skipped = min(n_lines, count_lines(piece))
            piece, n_lines = piece.split(b"\n", skipped)[-1], n_lines - skipped
        if piece:
            yield piece


def lines_of(piece: bytes) -> Iterator[bytes]:
    """The lines of a piece, split only as far as they are asked for."""
    start = 0
    while (end := piece.find(b"\n", start)) >= 0:
        yield piece[start:end]
        start = end + 1


def peek_lines(pieces: Iterator[bytes]) -> tuple[list[str], Iterator[bytes]]:
    """The lines to detect the dialect from, and all the pieces again."""
    seen: list[bytes] = []
    lines: list[str] = []
    n_bytes = extra = 0
    for piece in pieces:
        seen.append(piece)
        for line in lines_of(piece):
            lines.append(line.decode())
            if not line.startswith(b"#") or len(line) > SAMPLE_BYTES:
                n_bytes += len(line)
                extra += n_bytes > SAMPLE_BYTES and bool(line.strip(b",;\t "))
            if extra > SAMPLE_EXTRA_LINES or len(lines) >= SAMPLE_LINES:
                return lines, chain(seen, pieces)
    return lines, iter(seen)


def cut_blocks(pieces: Iterator[bytes], dialect: Dialect) -> Iterator[tuple[bytes, bool]]:
    """Blocks of lines, and whether each is the last, which holds all that may be a footer."""
    target = min(MAX_BLOCK_BYTES, max(BLOCK_BYTES, BLOCK_BYTES_PER_COLUMN * dialect.width))
    padding = _padding(dialect)
    held: list[bytes] = []
    n_bytes, wanted = 0, max(target, SMALL_FILE_BYTES)
    for piece in pieces:
        has_rows = len(piece.strip(padding)) >= BLOCK_BYTES
        if (n_bytes >= wanted and has_rows) or n_bytes > MAX_LINE_BYTES:
            # After a long run of blank rows, one block would take many times its size to split.
            for block in [b"".join(held)] if n_bytes < wanted + SMALL_FILE_BYTES else held:
                yield block, False
            held, n_bytes, wanted = [], 0, target
        held.append(piece)
        n_bytes += len(piece)
    yield b"".join(held), True


def _padding(dialect: Dialect) -> bytes:
    return dialect.sep.encode() + b" \t\n"


def _without_blank_end(block: bytes, padding: bytes) -> bytes:
    end = len(block.rstrip(padding))
    return block[: block.index(b"\n", end) + 1] if end else b""


def about_footer(notes: list[str]) -> list[str]:
    """A warning about the notes below a table, if there are any."""
    return [f"Left out the text below the table: {examples(notes)}."] if notes else []


def split_footer(block: bytes, dialect: Dialect) -> tuple[bytes, list[str]]:
    """The last block without the blank rows and the notes below the table, and those notes."""
    padding = _padding(dialect)
    block = table = _without_blank_end(block, padding)
    starts_with_numbers = 2 * sum(is_word(row[0]) for row in dialect.sample) < len(dialect.sample)
    notes: list[str] = []
    confirmed = 0
    while block and len(notes) < FOOTER_LINES:
        start = block.rfind(b"\n", 0, -1) + 1
        line = block[start:-1].decode()
        records = [] if line.count('"') % 2 else split_lines([line], dialect.sep)
        if not records or not is_word(records[0].cells[0]):
            break
        record, above = records[0], _without_blank_end(block[:start], padding)
        stands_apart = 0 < len(above) < start
        is_short = len(record.cells) < dialect.width
        is_prose = (stands_apart or dialect.sep == SPACES) and all(map(is_word, filter(None, record.cells)))
        if record.filled > 1 and not (is_prose and len(record.cells) != dialect.width):
            break
        if record.is_comment and not is_short and not line.startswith("# "):
            break  # a spreadsheet's error value
        notes.append(line.strip(padding.decode()))
        block = above
        # A label followed by empty cells may be a row whose values are all missing.
        is_note = is_short or stands_apart or starts_with_numbers or record.filled > 1
        if (is_note and dialect.width > 1) or line.startswith(("# ", "```")):
            table, confirmed = block, len(notes)
    return table, notes[:confirmed][::-1]


def geo_table(pieces: Iterator[bytes], label: str) -> Iterator[bytes]:
    """The table of a GEO series matrix, without the lines that describe the study."""
    begun = ended = False
    for piece in pieces:
        if not begun:
            _, mark, piece = piece.partition(b"!series_matrix_table_begin")
            begun, piece = bool(mark), piece.partition(b"\n")[2]
        if ended and piece.strip():
            break
        table, mark, after = piece.partition(b"!series_matrix_table_end")
        if after.strip(b"\t\n "):
            ended = False
            break
        ended |= bool(mark)
        if table:
            yield table
    else:
        if ended:
            return
    raise InputError(f"{label} is a GEO series matrix that is cut short, or several in one. Download it again.")
