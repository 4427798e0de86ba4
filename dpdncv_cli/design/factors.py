"""Make a factor (a categorical predictor) of a text column, or find the reason why the column is no predictor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpdncv_cli.data.cells import MISSING_SPELLINGS, NumberFormat, is_date
from dpdncv_cli.data.dates import holds_dates
from dpdncv_cli.data.level_order import natural_order
from dpdncv_cli.data.levels import loose_level_key
from dpdncv_cli.data.limits import MAX_LEVELS
from dpdncv_cli.data.text import TextColumn
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import quote

# Up to this many levels are categories even if most of them occur once, as they may in a small table.
MAX_LEVELS_NEVER_ID = 10


class ExclusionReason(NamedTuple):
    """Why a column is left out, in the words of the warning "Left out 2 <noun>s ('a', 'b')<advice>."."""

    noun: str
    advice: str


CONSTANT = ExclusionReason("constant column", "")
EMPTY = ExclusionReason("empty column", "")
UNSUPPORTED = ExclusionReason("nested or binary column", "")
DATES = ExclusionReason("date column", "; use --keep for a trend, or --categorical for a few dates as levels")
TIMES = ExclusionReason("time column", "; use --keep for hours, or --categorical for a few times as levels")
TEXT_IDS = ExclusionReason("identifier column", "; use --id to label the rows, or --categorical for indicators")
NUMERIC_IDS = ExclusionReason("identifier column", "; use --id to label the rows, or --keep to make it a term")


@dataclass(frozen=True)
class Factor:
    """A categorical predictor."""

    codes: np.ndarray
    """(n,): each row's position in `levels`."""
    levels: tuple[str, ...]
    reference: int
    """The code of the level that the others are compared with. By default it is the most frequent level."""
    has_reference_indicator: bool = False
    """Whether the reference has an indicator term, as every other level has."""
    n_ordered: int = 0
    """So many of the first levels are in order, and their terms are steps: 1 at that level and at the higher ones."""

    def is_step(self, code: int) -> bool:
        """Return whether the term of the level with this code is a step."""
        return bool(code < self.n_ordered)

    def indicators(self, term_codes: np.ndarray) -> np.ndarray:
        """Return the terms of the levels with these codes in every row: (n, len(term_codes))."""
        codes = self.codes[:, None]
        if not self.n_ordered:
            return codes == term_codes
        return (codes == term_codes) | ((codes > term_codes) & (codes < self.n_ordered))

    def in_order(self, order: Sequence[str]) -> Factor:
        """Return the factor with its levels in this `order`, and any others after them."""
        levels = tuple(dict.fromkeys([*order, *self.levels]))
        if levels == self.levels:
            return self
        code_of_level = {level: code for code, level in enumerate(levels)}
        new_codes = np.array([code_of_level[level] for level in self.levels], dtype=self.codes.dtype)
        return replace(self, codes=new_codes[self.codes], levels=levels, reference=int(new_codes[self.reference]))

    def in_steps(self, order: Sequence[str]) -> Factor:
        """Return the factor with its levels in this `order`, each set against the one below. Any others come last."""
        return replace(self.in_order(order), reference=0, n_ordered=len(order))

    @property
    def indicator_levels(self) -> list[int]:
        """The codes of the levels that have an indicator term."""
        return [code for code in range(len(self.levels)) if self.has_reference_indicator or code != self.reference]

    def near_duplicate_levels(self) -> list[str]:
        """Return the first two levels that differ only in letter case, width or a final period; or an empty list."""
        level_by_key: dict[str, str] = {}
        for level in self.levels:
            first_level = level_by_key.setdefault(loose_level_key(level), level)
            if first_level != level:
                return [first_level, level]
        return []


def make_factor(
    name: str,
    text: TextColumn,
    number_format: NumberFormat,
    is_forced: bool,
    is_declared: bool = False,
    frequencies: np.ndarray | None = None,
) -> Factor | ExclusionReason:
    """Return a column's factor, in natural order and against its most frequent level; or why it is no predictor.

    Args:
        name: The column's name, for the error if it has too many levels.
        text: Its cells.
        number_format: How the table writes numbers, for the levels that are numbers.
        is_forced: Whether an option asks for the column. It is then a factor even if it holds dates or identifiers.
        is_declared: Whether the input declares it categorical. It is then a factor even if it holds dates.
        frequencies: How many cases each row stands for. None means one.
    """
    present_codes = [code for code, level in enumerate(text.levels) if level.strip() not in MISSING_SPELLINGS]
    if not present_codes:
        return EMPTY
    if not is_forced:
        if not is_declared and all(is_date(text.levels[code].strip()) for code in present_codes):
            return DATES if holds_dates(text) else TIMES
        if _holds_identifiers(text, present_codes, frequencies):
            return TEXT_IDS

    text = text.as_factor(number_format)
    if len(text.levels) == 1:
        return CONSTANT
    if len(text.levels) > MAX_LEVELS:
        raise InputError(
            f"Column {quote(name)} has {len(text.levels):,} levels, over the limit of {MAX_LEVELS:,}. "
            "Merge its rare levels, or leave it out with --drop."
        )
    order = natural_order(text.levels)
    cases = dict(zip(text.levels, _cases_per_level(text, frequencies), strict=True))
    most_frequent = max(order, key=lambda level: cases[level])
    return Factor(text.codes, tuple(text.levels), text.levels.index(most_frequent)).in_order(order)


def _holds_identifiers(text: TextColumn, present_codes: list[int], frequencies: np.ndarray | None) -> bool:
    """Whether a column has as many levels as cases, or has many levels with under two cases each on average.

    Only the levels in `present_codes` count, which are those that do not spell a missing value.
    """
    n_levels = len(present_codes)
    n_cases = len(text.codes) if frequencies is None else frequencies.sum()
    if n_levels == n_cases:
        return True
    n_filled_cases = _cases_per_level(text, frequencies)[present_codes].sum()
    return bool(n_levels > MAX_LEVELS_NEVER_ID and 2 * n_levels > n_filled_cases)


def _cases_per_level(text: TextColumn, frequencies: np.ndarray | None) -> np.ndarray:
    """Return how many cases have each level, where a row counts as often as its frequency says."""
    if frequencies is None:
        return text.counts()
    # The codes move up by one, so that the empty cells, whose code is -1, fall in a first bin that is dropped.
    return np.bincount(text.codes + 1, weights=frequencies, minlength=len(text.levels) + 1)[1:]
