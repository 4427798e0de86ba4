"""Tell from a table's cells whether its decimal mark is a point or a comma."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice

from dpdncv_cli.data.cells import Numerals, amount_of, is_number, is_word, limit_of
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import quote

POINT, COMMA = Numerals(".", grouped=True), Numerals(",", grouped=True)
DECISIVE_CELLS = 200  # once so many cells agree, looking at more only costs time
JUDGED_CELLS = 20_000  # bounds the time spent on a table of whole numbers
MARKED = re.compile(r"[.,]\d")


def detect_numerals(rows: list[list[str]], sep: str, warnings: list[str]) -> Numerals | None:
    """How the numbers in `rows` are written, or None if none of them has a point or a comma."""
    votes = {POINT: 0, COMMA: 0}
    either: list[str] = []  # such as 1.234
    mixed_with_whole = False
    for column in islice(zip(*rows, strict=False), max(1, JUDGED_CELLS // max(1, len(rows)))):
        marked = [digits for cell in column if MARKED.search(cell) and (digits := _digits(cell))]
        if not marked or 2 * sum(is_word(cell) and not limit_of(cell) for cell in column) > len(column):
            continue
        doubtful = []
        for cell in marked:
            readings = [numerals for numerals in votes if numerals.parse(cell) is not None]
            if len(readings) == 1:
                votes[readings[0]] += 1
            else:
                doubtful.append(cell)
        either += doubtful
        # Whatever writes 21.250 for a fraction writes 950.000 too, and not 950.
        mixed_with_whole |= any(cell.endswith("0") for cell in doubtful) and any(map(str.isdecimal, column))
        if max(votes.values()) >= DECISIVE_CELLS:
            break
    if any(votes.values()):
        # Where both marks occur, 1,234 could be either, so it is left to be reported as a bad cell.
        # So it is between semicolons, which are chosen to set the comma free for decimals.
        decimal = max(votes, key=votes.__getitem__).decimal
        return Numerals(decimal, grouped=not all(votes.values()) and (sep, decimal) != (";", "."))
    return _without_evidence(either, sep, mixed_with_whole, warnings) if either else None


def _digits(cell: str) -> str | None:
    if cell[-1:].isdigit() and cell.lstrip("-")[:1].isdigit():
        return cell if is_number(cell) else None
    return amount.digits if (amount := amount_of(cell)) else limit_of(cell)


def _without_evidence(cells: list[str], sep: str, mixed_with_whole: bool, warnings: list[str]) -> Numerals:
    """Decide by the separator, where every marked number reads either way."""
    cell = next((cell for cell in cells if "," in cell), cells[0])
    if sep == ",":
        if "," in cell:
            warnings.append(
                f"Read the comma in numbers such as {quote(cell)} as a thousands separator; "
                "use --decimal , if it is the decimal mark, or --decimal . to confirm."
            )
        return POINT
    if "," not in cell and sep != ";" and not mixed_with_whole:
        return Numerals()
    raise InputError(
        f"Cannot tell whether {quote(cell)} has a decimal mark or a thousands separator. "
        "Name the decimal mark with --decimal . or --decimal ,"
    )


def marked_lines(text: bytes, sep: str, gap: int) -> Iterator[int]:
    """Where lines begin that have a number with a point or a comma, at least `gap` bytes apart."""
    if sep == ",":  # a bare point can only be a decimal point here
        pattern = re.compile(rb'"[^\w",\n]{0,5}[\d.]+,\d[\d.,]*[^\w",\n]{0,6}"')
    else:
        ends = re.escape(sep.encode()) + rb"\n"
        pattern = re.compile(rb"[.,]\d+(?:[eE][+-]?\d+)?[^\w" + ends + rb"]{0,7}(?= *[" + ends + rb"])")
    position = 0
    while match := pattern.search(text, position):
        line = text.rfind(b"\n", 0, match.start()) + 1
        cell = max(line, text.rfind(sep.encode(), line, match.start()) + 1)
        position = match.end()
        if _digits(text[cell:position].decode().strip(' "')):
            yield line
            position = max(position, line + gap)
