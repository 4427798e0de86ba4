"""Numbers and users' text, made fit to show."""

from __future__ import annotations

import math
import unicodedata

from rich.cells import cell_len

from dpdncv_cli.errors import printable
from dpdncv_cli.phrases import Phrase, grouped, rounded


def shorten(text: str, width: int) -> str:
    """Cut the middle to `width` cells of a terminal, since long names often differ only at one end."""
    text = unicodedata.normalize("NFC", printable(text))
    if cell_len(text) <= width:
        return text
    head, tail = text[: width // 2], text[len(text) - (width - 1) // 2 :]
    while cell_len(head) > width // 2:
        head = head[:-1]
    while cell_len(tail) > (width - 1) // 2:
        tail = tail[1:]
    return f"{head}…{tail}"


def aligned(estimate: float, low: float, high: float) -> list[str]:
    """An estimate and its interval, all to the decimal that gives the interval's width two digits."""
    values = (estimate, low, high)
    if not (1e-5 < high - low < 1e8 and all(abs(value) < 1e9 for value in values)):
        return [rounded(value) for value in values]
    if 0 < low < high / 20:  # as a ratio often is
        return [rounded(value, 2) for value in values]
    decimals = max(1 - math.floor(math.log10(min(high - low, max(abs(estimate), (high - low) / 100)))), 0)
    # An end that is near 0 keeps a digit, which shows on what side it lies.
    return [grouped(v, decimals).replace("-", "−") if round(v, decimals) else rounded(v, 1) for v in values]


def plain(phrase: Phrase, width: int) -> str:
    return phrase[0].format(*(shorten(name, width) for name in phrase[1:]))
