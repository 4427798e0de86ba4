"""Dates as days, so that they can be a trend."""

from __future__ import annotations

import math
import re
from datetime import datetime, timedelta

import numpy as np

from dpdncv_cli.data.cells import MISSING_NUMBER, is_date
from dpdncv_cli.data.text import Text
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import quote

DAYS = "days"  # the unit of a column of dates
EPOCH = datetime(1970, 1, 1)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
FIRST_SHORT_YEAR = 69  # as in POSIX, 68 is 2068 and 69 is 1969
_PARTS = re.compile(
    r"(\w+)[-/., ]+(\w+)[-/., ]+(\d+)(?:[ T](\d+):(\d+)(?::(\d+(?:[.,]\d+)?))? ?([ap]m)?.*)?", re.IGNORECASE
)


def holds_dates(text: Text) -> bool:
    """Whether most cells of a column name a day."""
    levels, counts = [level.strip() for level in text.levels], text.counts()
    filled = counts[[level.lower() not in MISSING_NUMBER for level in levels]].sum()
    return bool(2 * counts[[_parts(level) is not None for level in levels]].sum() > filled)


def as_days(text: Text, name: str, order: str | None) -> tuple[np.ndarray, Text | None, str | None]:
    """The days since 1970, the cells that are no dates, and the order of day and month if it is known."""
    cells = [level.strip() for level in text.levels]
    parts = list(map(_parts, cells))
    readings = {known: np.array([_day(part, known) for part in parts]) for known in _orders(cells, order)}
    most = max(np.isfinite(days).sum() for days in readings.values())
    (first, days), *rivals = [item for item in readings.items() if np.isfinite(item[1]).sum() == most]
    for other, rival in rivals:
        for k in np.flatnonzero(np.nan_to_num(days) != np.nan_to_num(rival))[:1]:
            raise InputError(
                f"Column {quote(name)}: cannot tell the day from the month or year in dates such as "
                f"{quote(cells[k])}. Add --date-order {first} or --date-order {other}."
            )
    is_filled = [cell.lower() not in MISSING_NUMBER for cell in cells]
    bad = np.append(np.isnan(days) & np.array(is_filled, dtype=bool), False)[text.codes]
    faults = Text.of(np.where(bad, text.codes, -1), text.levels) if bad.any() else None
    return np.append(days, np.nan)[text.codes], faults, None if rivals else first


def _orders(cells: list[str], given: str | None) -> list[str]:
    """Only with hyphens may a short year come first, and with points the day comes before the month."""
    marks = {found[1] for cell in cells if (found := re.match(r"\d\d?([-/.])\d", cell))}
    return [given] if given else ["dmy"] if marks == {"."} else ["dmy", "mdy", *["ymd"] * ("-" in marks)]


def _parts(cell: str) -> re.Match[str] | None:
    return _PARTS.fullmatch(cell) if is_date(cell) and ":" not in cell[:3] else None


def _day(parts: re.Match[str] | None, order: str) -> float:
    """NaN if there is no such day. `order` counts only where the cell itself leaves it open."""
    if parts is None:
        return math.nan
    first, second, third, hour, minute, seconds, half = parts.groups()
    if first.isalpha():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    elif second.isalpha():
        order = "dmy"
    elif order == "ymd" and len(third) == 4:
        return math.nan
    fields = dict(zip(order, (first, second, third), strict=True))
    try:
        month = MONTHS.index(fields["m"][:3].lower()) + 1 if fields["m"].isalpha() else int(fields["m"])
        year = int(fields["y"])
        if len(fields["y"]) <= 2:
            year += 1900 if year >= FIRST_SHORT_YEAR else 2000
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
        moment = datetime(year, month, int(fields["d"]), hours, int(minute or 0))
    except ValueError:
        return math.nan
    return (moment - EPOCH + timedelta(seconds=float((seconds or "0").replace(",", ".")))) / timedelta(days=1)
