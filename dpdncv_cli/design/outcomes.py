"""A binary or count response: which family it has, and whether its values can be of that family."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpdncv_cli.data.cells import MISSING_LEVEL, Numerals, level_of, level_value
from dpdncv_cli.data.codebook import answered, in_order_of_codes
from dpdncv_cli.data.table import Table
from dpdncv_cli.data.text import Text
from dpdncv_cli.errors import InputError, suggest
from dpdncv_cli.phrases import examples, quote

# Of two labels, one like these is the baseline. Otherwise the first in order is, as in R.
BASELINE = re.compile(
    r"(?i)no?|false|neg(ative)?|-|controls?|ctrl|normal|healthy|benign|absent|none|placebo|wt|wild.?type|untreated"
    r"|(no|non|not)[ _-].*|non\w{4,}"
)
# Beyond this, a count's own noise is under the precision of the fit.
MOST_COUNT = 1e13
# No exposure has a log as large as this.
MOST_OFFSET = 40.0


@dataclass(frozen=True)
class Classes:
    """The labels behind a response of 0 and 1."""

    positive: str
    negatives: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        """For 0 and for 1."""
        return [self.negatives[0] if len(self.negatives) == 1 else f"not {self.positive}", self.positive]

    def code(self, table: Table, column: int) -> tuple[np.ndarray, np.ndarray]:
        """A column as 0, 1 or NaN, and a mask of the cells that are neither a label nor missing."""
        text, own = _outcomes(table, column).as_factor(table.numerals), Numerals()
        exact = dict.fromkeys(self.negatives, 0.0) | {self.positive: 1.0, MISSING_LEVEL: np.nan}
        by_value = {level_value(level, own): code for level, code in exact.items()}
        codes = [exact.get(level, by_value.get(level_value(level, table.numerals), -1)) for level in text.levels]
        values = np.array(codes, dtype=float)[text.codes]
        return np.where(values < 0, np.nan, values), values < 0


def _outcomes(table: Table, column: int) -> Text:
    """A value label such as `refused` is no outcome, unless it is one of only two."""
    text = table.text(column)
    return answered(text, table.codebooks.get(column, {})) if len(text.levels) > 2 else text


def labels_of(table: Table, column: int, rows: np.ndarray) -> tuple[Text, list[str]]:
    text = _outcomes(table, column).take(rows).as_factor(table.numerals)
    levels = (level for level in text.levels if level != MISSING_LEVEL)
    return text, in_order_of_codes(levels, table.codebooks.get(column, {}))


def holds_words(table: Table, column: int) -> bool:
    return column in table.texts and not table.texts[column].is_numeric()


def find_classes(table: Table, column: int, rows: np.ndarray, positive: object) -> tuple[Classes, list[str]]:
    """The classes of a binary response, and any warning."""
    name, levels = quote(table.names[column]), labels_of(table, column, rows)[1]
    if len(levels) < 2:
        found = f"only the class {quote(levels[0])}" if levels else "no values"
        raise InputError(f"The response {name} has {found}, so there is nothing to tell apart.")
    if positive is not None:
        chosen = named_level(levels, str(positive), table.numerals, f"--positive: the response {name}")
    elif levels == [table.codebooks.get(column, {}).get(code, code) for code in "01"]:
        chosen = levels[1]
    elif len(levels) == 2:
        chosen = levels[0] if BASELINE.fullmatch(levels[1]) and not BASELINE.fullmatch(levels[0]) else levels[1]
    else:
        other = "Fit two of them at a time" if holds_words(table, column) else "If it counts successes, add --trials"
        raise InputError(
            f"The response {name} has {len(levels):,} values ({examples(levels)}), and --family binomial takes two. "
            f"{other}, or set one against the rest with --positive."
        )
    rest = [level for level in levels if level != chosen]
    warning = f"The response {name} has {len(levels):,} classes: {quote(chosen)} is set against {examples(rest)}."
    return Classes(chosen, tuple(rest)), [warning] * (len(rest) > 1)


def named_level(levels: Sequence[str], given: str, numerals: Numerals, owner: str) -> str:
    """The level that a user means. `owner` begins the error if there is none."""
    wanted = level_of(given, numerals)
    for key in (str, lambda level: level_value(level, numerals), str.casefold):
        if len(matches := [level for level in levels if key(level) == key(wanted)]) == 1:
            return matches[0]
    raise InputError(f"{owner} has no {quote(given)}, only {examples(levels)}.{suggest(given, levels)}")


def not_counts(values: np.ndarray) -> np.ndarray:
    return (values < 0) | (values > MOST_COUNT) | (np.floor(values) < values)


def check_counts(values: np.ndarray, rows: np.ndarray, what: str, instead: str) -> None:
    """`what` names the column, and `instead` is the way out for values that are no counts at all."""
    if len(bad := np.flatnonzero(not_counts(values))):
        value = values[bad[0]]
        fault = "negative" if value < 0 else f"over {MOST_COUNT:g}" if value > MOST_COUNT else "not a whole number"
        raise InputError(
            f"{what}, row {rows[bad[0]] + 1}: {value:.15g} is {fault}, so it cannot be fitted as a count. {instead}"
        )


def check_successes(values: np.ndarray, trials: np.ndarray, rows: np.ndarray, name: str) -> None:
    if len(over := np.flatnonzero(values > trials)):
        raise InputError(
            f"The response {quote(name)}, row {rows[over[0]] + 1}: {values[over[0]]:g} successes are more than "
            f"its {trials[over[0]]:g} trials. --trials takes the successes and the failures together."
        )


def check_offset(offset: np.ndarray, name: str) -> None:
    if (largest := np.nan_to_num(np.abs(offset)).max(initial=0)) > MOST_OFFSET:
        raise InputError(
            f"--offset: {quote(name)} reaches {largest:g}, but an offset is on the log scale. "
            f"If it is an exposure, add --log {shlex.quote(name)}."
        )
