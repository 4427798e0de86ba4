"""How a column of a table becomes a term of a model: as it is, as its log, or as an indicator of levels or gaps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpdncv_cli.data.cells import MISSING_LEVEL
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import count, quote


@dataclass(frozen=True)
class Feature:
    """How to make one term from a table."""

    term: str  # the name of the term
    column: str  # the name of the column that it is made from
    level: str | None = None  # set for an indicator
    levels: tuple[str, ...] = ()  # for an indicator: every level of its column in the fit
    fill: float | None = None  # the median, under --missing impute
    log: bool = False  # whether the term is the column's natural log, of which `fill` is then the median
    unit: str | None = None  # how the column was written: a currency, the percent sign, `days` or `hours`
    is_step: bool = False  # for an indicator: whether the `levels` are in order, and it is 1 from `level` on
    is_gap: bool = False  # whether the term is 1 where the column's number is missing, and otherwise 0

    @property
    def variable(self) -> str:
        """What the term's effect is reported under: its column or, for an indicator of gaps, its own name."""
        return self.term if self.is_gap else self.column

    @property
    def marked_levels(self) -> tuple[str, ...]:
        """The levels at which an indicator is 1. No step includes the missing values."""
        assert self.level is not None
        if not self.is_step:
            return (self.level,)
        return tuple(level for level in self.levels[self.levels.index(self.level) :] if level != MISSING_LEVEL)

    def indicator(self, codes: np.ndarray) -> np.ndarray:
        """Whether the indicator is 1 in rows with these `codes`, which are places in `levels`, or -1 for no such level.

        A `level` that the fit did not have takes the place after all of them.
        """
        assert self.level is not None
        first = (*self.levels, self.level).index(self.level)
        return (codes >= first) & (codes < first + len(self.marked_levels))


def checked_log(values: np.ndarray, name: str, rows: np.ndarray) -> np.ndarray:
    """The natural log of `values`, which the column `name` has in the 0-based `rows`. All must be positive or NaN."""
    not_positive = np.flatnonzero(values <= 0)
    if len(not_positive):
        first = not_positive[0]
        how_many = f" ({count(len(not_positive), 'such cell')} in all)" if len(not_positive) > 1 else ""
        raise InputError(
            f"--log: column {quote(name)}, row {rows[first] + 1}: {values[first]:g} has no log{how_many}. "
            "Add a constant to the column first, or leave it out of --log."
        )
    return np.log(values)
