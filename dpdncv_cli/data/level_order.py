"""The natural order of a column's levels, and whether they look like grades."""

from __future__ import annotations

import re
from collections.abc import Sequence

from dpdncv_cli.data.cells import MISSING_LEVEL, normalise_level
from dpdncv_cli.data.codebook import sort_levels_by_code
from dpdncv_cli.data.table import Table

# Scales of grades, from low to high. A column may use any of one scale's words.
GRADE_SCALES = tuple(
    scale.split(",")
    for scale in (
        "none,lowest,very low,low,lower,mid,middle,med,medium,moderate,intermediate,average,"
        "upper,high,higher,very high,highest",
        "none,no,absent,normal,minimal,slight,mild,some,moderate,marked,severe,very severe,critical",
        "very poor,very bad,bad,poor,fair,average,ok,good,very good,great,excellent",
        "never,rarely,seldom,occasionally,sometimes,often,frequently,usually,very often,always",
        "strongly disagree,disagree,somewhat disagree,neutral,neither,somewhat agree,agree,strongly agree",
        "very dissatisfied,dissatisfied,neutral,satisfied,very satisfied",
        "very unlikely,unlikely,somewhat likely,likely,very likely",
        "not at all,a little,somewhat,moderately,quite a bit,very,very much,extremely",
        "much worse,worse,same,no change,unchanged,better,improved,much better",
        "too little,about right,too much",
        "xs,tiny,s,small,m,medium,l,large,xl,huge",
        "i,ii,iii,iv,v",
    )
)
# These have an order too, but are no grades.
CALENDARS = tuple(
    [name[:length] for name in names.split()]
    for names in (
        "january february march april may june july august september october november december",
        "monday tuesday wednesday thursday friday saturday sunday",
    )
    for length in (3, None)
)
# What may stand before a grade, as in `stage II`.
GRADE_PREFIX = re.compile(r"(stage|grade|level) ")
# A level's first number, after any words that it shares with others and any sign of a bound.
NUMBERED = re.compile(
    r"(?P<stem>\D*?)(?:(?P<under><=?|≤|under|below|less than)|(?P<over>>=?|≥|over|above|more than))? ?[\[(]?"
    r"(?P<number>(?:(?<![^\W\d_])-)?\d+(?:\.\d+)?)(?P<rest>.*)",
    re.IGNORECASE,
)
# The periods before an event, and those after it, in an event study.
LEAD = re.compile(r"(?:lead|pre|before)[ _.-]?(\d+)", re.IGNORECASE)
LAG = re.compile(r"(?:lag|post|after)[ _.-]?(\d+)", re.IGNORECASE)


def declared_order(table: Table, j: int, levels: Sequence[str]) -> list[str] | None:
    """The `levels` of column `j` in the order that its file declares, or that of their labels' codes; or None."""
    if j in table.level_orders:
        declared = [normalise_level(level, table.number_format) for level in table.level_orders[j]]
        return [level for level in dict.fromkeys([*declared, *levels]) if level in levels]
    if j in table.codebooks:
        return list(sort_levels_by_code(levels, table.codebooks[j]))
    return None


def natural_order(levels: Sequence[str]) -> list[str]:
    """Sorted levels as a reader expects them: on a known scale, by leads and lags, or by the numbers within them.

    The missing level stays last.
    """
    present = [level for level in levels if level != MISSING_LEVEL]
    order = _order_on_scale(present, (*GRADE_SCALES, *CALENDARS))
    if order is None and any(map(LEAD.fullmatch, present)):
        order = sorted(present, key=_period)
    if order is None:
        order = present if all(map(_is_plain_number, present)) else sorted(present, key=_numbered_key)
    return [*order, *(level for level in levels if level == MISSING_LEVEL)]


def grade_order(levels: Sequence[str]) -> list[str] | None:
    """The levels from low to high if they look like grades, such as `low, high` or `stage 1, stage 2`; or else None."""
    order = _order_on_scale(levels, GRADE_SCALES)
    if order is not None:
        return order
    matches = [NUMBERED.fullmatch(level) for level in levels]
    if not all(matches):
        return None
    are_stages = all(GRADE_PREFIX.match(_words(level)) for level in levels)
    are_bands = any(match and (match["under"] or match["over"] or match["rest"].endswith("+")) for match in matches)
    return sorted(levels, key=_numbered_key) if are_stages or are_bands else None


def _words(level: str) -> str:
    """A level in lower case, with one space between its words."""
    return " ".join(level.lower().replace("_", " ").replace("-", " ").split())


def _order_on_scale(levels: Sequence[str], scales: Sequence[list[str]]) -> list[str] | None:
    """The levels in the order of the first scale that has them all, or None."""
    if len(levels) > max(map(len, scales)):
        return None
    words = {level: GRADE_PREFIX.sub("", _words(level)) for level in levels}
    for scale in scales:
        if set(words.values()) <= set(scale):
            return sorted(levels, key=lambda level: scale.index(words[level]))
    return None


def _period(level: str) -> float:
    """A level's period in an event study: negative for a lead. Any other level stands just before the lag 0."""
    if lead := LEAD.fullmatch(level):
        return -int(lead[1])
    if lag := LAG.fullmatch(level):
        return int(lag[1])
    return -0.5


def _is_plain_number(level: str) -> bool:
    """Whether a level is a number alone."""
    try:
        float(level)
    except ValueError:
        return False
    return True


def _numbered_key(level: str) -> tuple[str, float, int, str]:
    """A key that sorts `<25, 25-29, >35` and `dose2, dose10`, and leaves words in the order of their letters."""
    match = NUMBERED.fullmatch(level)
    if match is None:
        return level, float("-inf"), 0, ""
    side = -1 if match["under"] else int(bool(match["over"]))
    return match["stem"].rstrip(), float(match["number"]), side, match["rest"]
