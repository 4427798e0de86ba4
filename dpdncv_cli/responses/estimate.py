"""What a response is told of a fit: its estimate, its doubts, and what its warnings look at."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.law import Law
from dpdncv_cli.core.families.loss import DensityPower, Judged
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.options import FitOptions
from dpdncv_cli.responses.observed import Observed


@dataclass(frozen=True)
class Estimate:
    """A fit, as far as it bears on the response."""

    seen: Observed
    options: FitOptions
    law: Law
    loss: DensityPower[Any] | None
    """None for a method that does not descend on one."""
    eta: Floats
    """By which each row is judged, in the data's units."""
    cutoff: float
    unit: float
    """That of η in the sandwich."""
    start: Judged | None = None
    """Of the search, if the law's shape is still that of the start."""
    held: bool = False
    """Whether the nuisance parameter was held in the descent."""
    intercept: float = 0.0


class Doubts(NamedTuple):
    """What a new row's prediction is unsure of, as shares of the errors' variance."""

    optimism: Callable[[], float]
    """Since the fit's choices suit its own rows too well."""
    unknown: float
    """The fitted value's variance in a typical row, if no sandwich gives each row's."""
    counted: float
    """The share of the sandwich's variance that counts."""
    freedom: float
    leverage: Callable[[], Floats | float]


class Interval(NamedTuple):
    level: float
    variance: Floats | None
    """Of each row's η, in the sandwich's unit, if there is one."""
    freedom: float
    guessed: Floats | float = 0.0
    """The variance that guessed cells add to η, in the data's units."""


class Review(NamedTuple):
    """What the warnings about a fit look at."""

    seen: Observed
    rows: Sheet
    """The table of weights."""
    options: FitOptions
    start: Judged | None
    searched: Law | None
    """The law of the search, if the method has one."""
    terms: int
    """The number that were fitted without shrinkage."""
