"""The options of an analysis, checked once. Imports no numerical library, so `--help` can use it."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from dpdncv_cli.errors import InputError, suggest
from dpdncv_cli.options.checks import check_choice, check_count, check_number, flag
from dpdncv_cli.options.choices import (
    NO_SIGMA,
    SEVERAL,
    AboveLimit,
    BelowLimit,
    CellRule,
    Contamination,
    Criterion,
    DateOrder,
    ErrorLaw,
    FamilyName,
    Goal,
    MethodName,
    Missing,
    PenaltyName,
    Selector,
    Setting,
    SpreadName,
    StartName,
    not_for_family,
)
from dpdncv_cli.options.columns import SIDES, ColumnOptions, ReadOptions, as_names, column_name, is_given
from dpdncv_cli.options.fitting import (
    DEFAULT_ALPHA,
    EXPLAINING_ONLY,
    GAMMAS,
    METHOD_RULES,
    METHODS_FOR,
    FitOptions,
    methods_for,
    not_for_method,
    require_explaining,
)

__all__ = [
    "DEFAULT_ALPHA",
    "GAMMAS",
    "METHODS_FOR",
    "METHOD_RULES",
    "SEVERAL",
    "SIDES",
    "AboveLimit",
    "BelowLimit",
    "CellRule",
    "ColumnOptions",
    "Contamination",
    "Criterion",
    "DateOrder",
    "ErrorLaw",
    "FamilyName",
    "FitOptions",
    "Goal",
    "MethodName",
    "Missing",
    "Options",
    "PenaltyName",
    "ReadOptions",
    "Selector",
    "Setting",
    "SimulationOptions",
    "SpreadName",
    "StartName",
    "as_names",
    "check_source",
    "column_name",
    "is_given",
    "methods_for",
    "not_for_family",
    "not_for_method",
    "require_explaining",
]


@dataclass(frozen=True)
class SimulationOptions:
    """A simulated design. `size` puts that many coefficients of ±1 at random, in place of a setting."""

    n: int = 100
    p: int = 500
    setting: Setting = "B"
    size: int | None = None
    outliers: Contamination = "y"
    share: float = 0.1
    rho: float = 0.5
    sigma: float = 0.5
    seed: int = 0
    family: FamilyName = "gaussian"

    def __post_init__(self) -> None:
        check_choice("family", self.family, FamilyName)
        if self.family != "gaussian" and self.sigma != SimulationOptions.sigma:
            raise not_for_family("--sigma", self.family, NO_SIGMA)
        check_choice("setting", self.setting, Setting)
        check_choice("outliers", self.outliers, Contamination)
        for name, low in (("n", 1), ("p", 1), ("seed", 0)):
            check_count(name, getattr(self, name), low)
        check_number("share", self.share, 0, 1)
        check_number("rho", self.rho, -1, 1, strict=True)
        check_number("sigma", self.sigma, 0)
        if self.size is not None:
            check_count("size", self.size, 0)
            check_number("size", self.size, 0, self.p)
        elif self.p < 11:
            raise InputError("The paper's settings need --p of at least 11. For fewer columns, give --size.")


@dataclass(frozen=True)
class Options:
    """All the options of one analysis."""

    read: ReadOptions
    columns: ColumnOptions
    fit: FitOptions

    def __post_init__(self) -> None:
        for name, users in METHODS_FOR.items():
            if is_given(getattr(self.columns, name)) and self.fit.method not in users:
                raise not_for_method(name, self.fit.method, users)
        if self.columns.curve and not self.fit.intercept:
            raise InputError("--curve needs an intercept, since a curve has no level of its own. Drop --no-intercept.")
        if is_given(self.columns.absorb) and self.columns.family != "cox":
            shaped = self.fit.goal == "predict" and (self.columns.curve or self.columns.cross)
            for refused, what in (
                (not self.fit.intercept, "--no-intercept"),
                (self.fit.spread == "fitted", "--spread fitted"),
                (shaped, "--curve or --cross under --goal predict"),
            ):
                if refused:
                    raise InputError(
                        f"--absorb takes each level's own intercept out of the fit, so it cannot have {what}."
                    )
        if self.columns.family is not None:
            self.fit.check_for(self.columns.family)

    @classmethod
    def parse(cls, given: dict[str, Any]) -> Options:
        """Sort keywords into their groups. None means the default, and `no_header=True` is `header=False`."""
        given = {name: _native(value) for name, value in given.items() if value is not None}
        for name in ("header", "intercept", "standardize"):
            if given.pop(f"no_{name}", False):
                given[name] = False
        if "strata" in given:
            if is_given(given.get("absorb")):
                raise InputError("--strata is another name for --absorb. Give one of them.")
            given["absorb"] = given.pop("strata")
        if given.get("goal") == "predict":
            for name, idle in EXPLAINING_ONLY.items():
                if given.get(name, idle) != idle:
                    require_explaining("predict", flag(name))
            given.setdefault("cells", "repair")
        if given.get("goal") == "predict" or given.get("cells") == "repair":
            given.setdefault("missing", "impute")
        groups = {group: [field.name for field in fields(group) if field.name != "given_alpha"] for group in _GROUPS}
        known = [name for names in groups.values() for name in names]
        for name in sorted(given.keys() - known):
            raise TypeError(f"Unknown option {name!r}.{suggest(name, known)}")
        return cls(*(group(**{k: given[k] for k in names if k in given}) for group, names in groups.items()))


_GROUPS: tuple[type, ...] = (ReadOptions, ColumnOptions, FitOptions)


def _native(value: Any) -> Any:
    """A NumPy scalar, as a grid search passes it, in Python's own type."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def check_source(y: Any, model: Any, given: dict[str, Any]) -> None:
    """A model is either fitted to `y` or loaded, and a loaded one takes no options of fitting."""
    if (y is None) == (model is None):
        raise InputError("Give either --y, to fit first, or --model, to use a saved fit.")
    if model is None:
        return
    allowed = {"id", "cells", "cutoff", "no_header", *(field.name for field in fields(ReadOptions))}
    for name, value in given.items():
        if name not in allowed and is_given(value):
            raise InputError(f"{flag(name)} is an option of fitting, so it does not apply with --model.")
