"""What a report calls a kind of response, and how it shows its rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Words:
    """What a report calls things."""

    values: str
    """Such as `counts`."""
    scale: str
    """What the effects add up to, such as `log odds`."""
    ratio: str | None
    """What an effect is called once it is taken off a log scale."""
    mean: tuple[str, str]
    """What a prediction is and what that is among rows, such as `chance` and `share`."""
    residual: tuple[str, str]
    """A standardised one, in full and for a narrow column."""
    errors: tuple[str, str]
    """What `compare` measures: robustly, where {kept} is the share of the rows, and over all rows.

    The two are the same if it has no robust error."""
    separation: str = ""
    """What has happened if estimates run to infinity."""
    outlier: tuple[str, str] = ("outlier", "outliers")
    astray: tuple[str, str, str] = ("row", "lies far off the fit", "lie far off the fit")
    """What an outlier is, and what one does and several do."""
    idle_level: str = "no response above 0"
    """What an absorbed level has if its intercept would be infinite."""


@dataclass(frozen=True)
class Look:
    """How a report shows the rows."""

    axis: Literal["linear", "log", "root"]
    """Of a prediction."""
    pooled: bool
    """Whether one row says too little to draw, so that like rows are drawn as one."""
    panels: tuple[str, ...]
    """Of held-out predictions."""
    facts: tuple[str, ...]
    """Which of a row's `facts` a narrow table has."""
    scatter: str = ""
    """What the residuals of a sound fit look like."""
    chances: bool = False
    """Whether each of its levels has a chance to draw."""
    quantiles: str = ""
    """What else to say of a Q-Q plot."""
