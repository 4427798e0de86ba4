"""Which of a fit's levels a cell of new data is, though another hand or another format wrote it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from dpdncv_cli.data.cells import MISSING_LEVEL, Numerals, amount_of, level_of, level_value, truth_of
from dpdncv_cli.data.codebook import as_codes, as_labels
from dpdncv_cli.data.dates import as_days, holds_dates
from dpdncv_cli.data.durations import hours_of
from dpdncv_cli.data.header import fold
from dpdncv_cli.data.reading import Form, Reading
from dpdncv_cli.data.table import Table
from dpdncv_cli.data.text import Text
from dpdncv_cli.errors import InputError, suggest
from dpdncv_cli.phrases import examples, quote

# A level like these is the one that others are set against.
BASELINE = re.compile(
    r"(?i)no?|false|neg(ative)?|-|controls?|ctrl|normal|healthy|benign|absent|none|placebo|wt|wild.?type|untreated"
    r"|(no|non|not)[ _-].*|non\w{4,}"
)
Keys = Sequence[Hashable]
"""What some levels stand for; None for one that stands for nothing of the kind."""


def spelling_of(level: str) -> str:
    """A level without its letter case, width and final period."""
    return fold(level).rstrip(".")


def baseline_of(levels: Sequence[str]) -> str | None:
    """The one level that is named like a control, if there is just one."""
    found = [level for level in levels if BASELINE.fullmatch(level)]
    return found[0] if len(found) == 1 else None


def relabelled(text: Text, known: Sequence[str], table: Table, column: int, fitted: Form | None) -> Text:
    """The cells of a `column` as value labels if the fit had those and they are codes, and the other way round."""
    cells, own = set(text.as_factor(table.numerals).levels) - {MISSING_LEVEL}, table.codebooks.get(column)
    if fitted and fitted.codebook:
        return text if own or cells.issubset(known) else as_labels(text, fitted.codebook, table.numerals)
    if own and not cells.issubset(known) and own.keys() & set(known):
        return as_codes(text, own, table.numerals)
    return text


def match_levels(
    levels: list[str], known: Sequence[str], numerals: Numerals, reading: Reading | None, date_order: str | None
) -> tuple[list[int], dict[str, str]]:
    """The place of each of `levels` among the `known` ones, or -1; and those that were spelled otherwise.

    A level matches only if no other known one is as like it. A model with no `reading` matches by value alone.
    """
    exact = {level: code for code, level in enumerate(known)}
    codes, respelled = [exact.get(level, -1) for level in levels], dict[str, str]()
    for new, old, is_respelling in _likenesses(levels, known, numerals, reading, date_order) if -1 in codes else ():
        times = Counter(old)
        place = {key: code for code, key in enumerate(old) if key is not None and times[key] == 1}
        for k, key in enumerate(new):
            if codes[k] < 0 and key in place:
                codes[k] = place[key]
                respelled |= {levels[k]: known[codes[k]]} if is_respelling else {}
        if -1 not in codes:
            break
    return codes, respelled


def _likenesses(
    new: list[str], known: Sequence[str], numerals: Numerals, reading: Reading | None, date_order: str | None
) -> Iterator[tuple[Keys, Keys, bool]]:
    """Keys for both sets of levels, from the strictest on, and whether a match under them is worth a word."""

    def both(key: Callable[[str], Hashable]) -> tuple[Keys, Keys]:
        return list(map(key, new)), list(map(key, known))

    values = [level_value(level, Numerals()) for level in known]
    yield [level_value(level, numerals) for level in new], values, False
    if reading is None:
        return
    fitted = reading.numerals
    yield (
        [_amount(level, numerals, fitted) for level in new],
        [_amount(one, fitted, Numerals()) for one in known],
        False,
    )
    yield *both(spelling_of), True
    if all(truth_of(level) is not None for level in known if level != MISSING_LEVEL):
        yield *both(truth_of), True
    yield *both(lambda level: round(hours, 9) if (hours := hours_of(level)) == hours else None), False
    old = Text(np.arange(len(known)), list(known))
    with suppress(InputError):  # dates that read either way match none
        if holds_dates(old):
            then = as_days(old, "")
            now = as_days(Text(np.arange(len(new)), new), "", date_order, then.form)
            yield _days(now.numbers), _days(then.numbers), bool(now.warnings)


def _amount(level: str, *numerals: Numerals) -> float | None:
    """The number that a workbook would hold for a level such as `$5`, `2,5` or `5%`."""
    if (amount := amount_of(level)) is None:
        return None
    number = next((number for one in numerals if (number := one.parse(amount.digits)) is not None), None)
    return None if number is None or abs(number) > 1e12 else round(number / 100, 14) if amount.unit == "%" else number


def _days(days: np.ndarray) -> Keys:
    return [day if day == day else None for day in days.tolist()]


def named_level(levels: Sequence[str], given: str, numerals: Numerals, owner: str) -> str:
    """The level that a user means. `owner` begins the error if there is none."""
    wanted = level_of(given, numerals)
    for key in (str, lambda level: level_value(level, numerals), str.casefold):
        if len(matches := [level for level in levels if key(level) == key(wanted)]) == 1:
            return matches[0]
    raise InputError(f"{owner} has no {quote(given)}, only {examples(levels)}.{suggest(given, levels)}")
