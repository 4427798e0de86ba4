"""The options of an analysis, checked once. Imports no numerical library, so `--help` can use it."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, get_args

from dpdncv_cli.errors import InputError, suggest

Missing = Literal["drop", "impute", "error"]
PenaltyName = Literal["scad", "mcp", "lasso"]
ErrorLaw = Literal["normal", "laplace", "logistic", "t"]
MethodName = Literal["dpd", "ls", "lad", "ldpd", "rlars", "slts", "ransac"]
StartName = Literal["auto", "rlars", "slts", "ransac"]
Selector = Literal["hbic", "ebic", "cv"]
Criterion = Literal["mse", "hbic", "cv"]


def flag(name: str) -> str:
    """The command-line spelling of an option."""
    spelled = {"lam": "lambda", "intercept": "no-intercept", "standardize": "no-standardize"}
    return "--" + spelled.get(name, name).replace("_", "-")


def check_choice(name: str, value: Any, choices: Any) -> None:
    """Refuse a value that is not in the `Literal` type `choices`."""
    if value not in get_args(choices):
        raise InputError(f"{flag(name)} must be one of {', '.join(get_args(choices))}, not {value!r}.")


def check_number(name: str, value: Any, low: float, high: float = math.inf, *, strict: bool = False) -> None:
    """Refuse anything but a finite number from `low` to `high`; `strict` leaves out the ends."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if (low < number < high) if strict else (low <= number <= high):
            return
    if math.isinf(high):
        allowed = f"above {low:g}" if strict else f"of at least {low:g}"
    else:
        allowed = f"between {low:g} and {high:g}" if strict else f"from {low:g} to {high:g}"
    raise InputError(f"{flag(name)} must be a number {allowed}, not {value!r}.")


def check_count(name: str, value: Any, low: int) -> None:
    """Refuse anything but a whole number of at least `low`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < low:
        raise InputError(f"{flag(name)} must be a whole number of at least {low}, not {value!r}.")


@dataclass(frozen=True)
class ReadOptions:
    """How a text table is written. None means: detect it."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    header: bool = True

    def __post_init__(self) -> None:
        if self.skip_rows is not None:
            check_count("skip_rows", self.skip_rows, 0)


@dataclass(frozen=True)
class ColumnOptions:
    """Which columns play which part. Each list holds names, globs or comma-separated runs of them."""

    x: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    id: str | None = None
    missing: Missing = "drop"

    def __post_init__(self) -> None:
        for name in ("x", "drop", "keep", "categorical"):
            object.__setattr__(self, name, as_names(getattr(self, name)))
        check_choice("missing", self.missing, Missing)


def as_names(value: Any) -> tuple[str, ...]:
    """A LIST option as a tuple, whether it came as nothing, one name or several."""
    if value is None:
        return ()
    return (str(value),) if isinstance(value, str | int) else tuple(map(str, value))
