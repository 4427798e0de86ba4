"""The parts that messages about data are made of."""

from __future__ import annotations

from collections.abc import Sequence

QUOTED_CHARACTERS = 60  # enough to recognise a name or a line, and keeps a message on one line
EXAMPLES = 3  # enough to show a pattern among thousands of columns


def quote(text: str) -> str:
    """A user's text, cut short and with its control characters escaped."""
    return repr(text if len(text) <= QUOTED_CHARACTERS else text[:QUOTED_CHARACTERS] + "...")


def examples(texts: Sequence[str], most: int = EXAMPLES) -> str:
    """The first few of `texts`, quoted, and how many more there are."""
    shown = ", ".join(map(quote, texts[:most]))
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def count(number: int, noun: str) -> str:
    """`number` with `noun` in the singular or the plural."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def size(n_bytes: float) -> str:
    """A number of bytes in the unit that suits it."""
    for unit, factor in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if n_bytes >= factor:
            return f"{n_bytes / factor:,.1f} {unit}"
    return count(int(n_bytes), "byte")


def cause_of(error: BaseException) -> str:
    """What a library says went wrong, as one printable line."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    line = text.splitlines()[0][: 2 * QUOTED_CHARACTERS]
    return "".join(filter(str.isprintable, line)).rstrip(". ")
