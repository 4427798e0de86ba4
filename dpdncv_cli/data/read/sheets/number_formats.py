"""What a cell's number format says of its value, in .xlsx, .xlsb and .xls."""

from __future__ import annotations

import re
from datetime import timedelta
from functools import lru_cache

from dpdncv_cli.data.read.sheets.book import Percentage

# The formats that a workbook need not spell out, as far as they matter here.
BUILT_IN = {9: "0%", 10: "0.00%", 20: "h:mm", 21: "h:mm:ss", 45: "mm:ss", 46: "[h]:mm:ss", 47: "mm:ss.0"}
LONGEST_CLOCK = 1_000  # days; a larger number in the format h:mm is a date whose day is not shown
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?!(?:h+|m+|s+)\])[^\]]*\]')


@lru_cache(maxsize=2**10)
def kind_of(code: str) -> str | None:
    """One of "percent", "elapsed" (as [h]:mm), "clock" (as h:mm) and "padded" (as 0000, which shows 120 as 0120)."""
    if re.fullmatch("00+", code):
        return "padded"
    code = _LITERAL.sub("", code.lower()).partition(";")[0]
    if "%" in code:
        return "percent"
    if "[" in code:
        return "elapsed"
    return "clock" if re.fullmatch(r"[hms:.0 ]*[hs][hms:.0 ]*", code) else None


def as_formatted(number: float, code: str) -> Percentage | timedelta | None:
    """The value of a number cell, if it is a percentage or a duration."""
    kind = kind_of(code)
    if kind == "percent":
        return Percentage(number)
    if (kind == "elapsed" and abs(number) < timedelta.max.days) or (kind == "clock" and 1 <= number < LONGEST_CLOCK):
        return timedelta(milliseconds=round(number * 86_400_000))
    return None
