"""Checks of single option values, whose messages name the flag."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any, get_args

from dpdncv_cli.errors import InputError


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
