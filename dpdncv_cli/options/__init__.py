"""The options of an analysis, checked once.

This package imports no numerical library, so `--help` can use it.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from dpdncv_cli.errors import InputError, suggest
from dpdncv_cli.options.checks import check_choice, check_count, check_number, flag
from dpdncv_cli.options.choices import (
    AboveLimit,
    BelowLimit,
    CellRule,
    Contamination,
    Criterion,
    DateOrder,
    ErrorDistribution,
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
from dpdncv_cli.options.columns import (
    AUXILIARY_ROLES,
    IMPLIED_FAMILIES,
    ColumnOptions,
    ReadOptions,
    as_names,
    column_name,
    is_given,
)
from dpdncv_cli.options.features import RequestedFeatures, are_compatible, features_of
from dpdncv_cli.options.fitting import DEFAULT_ALPHA, GAMMAS, METHOD_RULES, FitOptions

__all__ = [
    "AUXILIARY_ROLES",
    "DEFAULT_ALPHA",
    "GAMMAS",
    "METHOD_RULES",
    "AboveLimit",
    "BelowLimit",
    "CellRule",
    "ColumnOptions",
    "Contamination",
    "Criterion",
    "DateOrder",
    "ErrorDistribution",
    "FamilyName",
    "FitOptions",
    "Goal",
    "MethodName",
    "Missing",
    "Options",
    "PenaltyName",
    "ReadOptions",
    "RequestedFeatures",
    "Selector",
    "Setting",
    "SimulationOptions",
    "SpreadName",
    "StartName",
    "are_compatible",
    "as_names",
    "check_y_or_model",
    "column_name",
    "is_given",
    "not_for_family",
]

Group = TypeVar("Group")

# The paper's settings have nonzero coefficients as far as this column.
MIN_SETTING_COLUMNS = 11
# The options that are on by default, and that the command line turns off with a flag such as --no-header.
NEGATED_SWITCHES = ("header", "intercept", "standardize")
# The classes among which `Options.parse` divides the keywords.
OPTION_GROUPS: tuple[type, ...] = (ReadOptions, ColumnOptions, FitOptions)
# The fields of those classes that are worked out from the options, and that a user cannot give.
DERIVED_FIELDS = ("given_alpha", "given_missing", "requested")


@dataclass(frozen=True)
class SimulationOptions:
    """The options of `simulate`: the size of the table, its true coefficients and its contamination."""

    n: int = 100
    p: int = 500
    setting: Setting = "B"
    """Which of the paper's two sets of coefficients is used: A is strong, and B weak."""
    size: int | None = None
    """If given, this many coefficients of ±1 stand at random positions, in place of the `setting`."""
    outliers: Contamination = "y"
    """The kind of contamination."""
    share: float = 0.1
    """The share of the rows that is contaminated."""
    rho: float = 0.5
    """The correlation of neighbouring columns."""
    sigma: float = 0.5
    """The standard deviation of the errors, for the gaussian family only."""
    seed: int = 0
    family: FamilyName = "gaussian"

    def __post_init__(self) -> None:
        """Raise `InputError` for the first value that is not allowed."""
        check_choice("family", self.family, FamilyName)
        if self.family != "gaussian" and self.sigma != SimulationOptions.sigma:
            raise not_for_family("--sigma", self.family, "whose law sets each row's spread")
        check_choice("setting", self.setting, Setting)
        check_choice("outliers", self.outliers, Contamination)
        check_count("n", self.n, 1)
        check_count("p", self.p, 1)
        check_count("seed", self.seed, 0)
        check_number("share", self.share, 0, 1)
        check_number("rho", self.rho, -1, 1, strict=True)
        check_number("sigma", self.sigma, 0)
        if self.size is not None:
            check_count("size", self.size, 0)
            check_number("size", self.size, 0, self.p)
        elif self.p < MIN_SETTING_COLUMNS:
            raise InputError(
                f"The paper's settings need --p of at least {MIN_SETTING_COLUMNS}. For fewer columns, give --size."
            )


@dataclass(frozen=True)
class Options:
    """All the options of one analysis: how to read the table, the roles of its columns, and what to fit."""

    read: ReadOptions
    columns: ColumnOptions
    fit: FitOptions

    @classmethod
    def parse(cls, given: dict[str, Any]) -> Options:
        """Check the keywords of a command or an API call, and divide them into the three groups.

        None means the default. An unknown keyword raises `TypeError`, and a wrong value or a combination that
        does not work raises `InputError`. The caller's dictionary is not changed.
        """
        given = {name: _python_scalar(value) for name, value in given.items() if value is not None}
        absorb_flag = "--strata" if "strata" in given else "--absorb"
        lambda_flag = "--select none" if str(given.get("select")) == "none" else "--lambda"
        _resolve_aliases(given)
        _add_implied_defaults(given)
        _check_names(given)

        read = _make_group(ReadOptions, given)
        columns = _make_group(ColumnOptions, given)
        fit = _make_group(FitOptions, given)
        requested = _requested_features(given, columns, absorb_flag, lambda_flag)
        return cls(read, replace(columns, requested=requested, given_missing="missing" in given), fit)

    def with_feature(self, feature: str, wording: str | None = None) -> Options:
        """A copy that also requests a command or an output. Raises `InputError` if that clashes with the options.

        `wording` is how an error message names the feature, by default by its own name.
        """
        requested = self.columns.requested.with_feature(feature, wording)
        return replace(self, columns=replace(self.columns, requested=requested))


def _python_scalar(value: Any) -> Any:
    """A NumPy scalar, such as a grid search passes, in Python's own type. Any other value is returned as it is."""
    if getattr(value, "ndim", None) == 0:
        return value.item()
    return value


def _resolve_aliases(given: dict[str, Any]) -> None:
    """In place, turn each alias into the option that it stands for.

    `no_header=True` and the like become `header=False`, `strata` becomes `absorb`, and `select="none"` becomes `lam=0`.
    """
    for name in NEGATED_SWITCHES:
        if given.pop(f"no_{name}", False):
            given[name] = False
    if "strata" in given:
        if is_given(given.get("absorb")):
            raise InputError("--strata is another name for --absorb. Give one of them.")
        given["absorb"] = given.pop("strata")
    if str(given.get("select")) == "none":
        if given.setdefault("lam", 0.0) != 0:
            raise InputError(
                "--select none fits every term with no penalty, so it takes no --lambda. Give one of them."
            )
        del given["select"]


def _add_implied_defaults(given: dict[str, Any]) -> None:
    """In place, default to `--cells repair` under `--goal predict`, and to `--missing impute` under either."""
    if given.get("goal") == "predict":
        given.setdefault("cells", "repair")
    if given.get("goal") == "predict" or given.get("cells") == "repair":
        given.setdefault("missing", "impute")


def _option_names(group: type) -> list[str]:
    """The keywords that a user may give for one of the `OPTION_GROUPS`."""
    return [field.name for field in fields(group) if field.name not in DERIVED_FIELDS]


def _check_names(given: dict[str, Any]) -> None:
    """Raise `TypeError` if a keyword is not an option, naming the first such in alphabetical order."""
    known = [name for group in OPTION_GROUPS for name in _option_names(group)]
    unknown = sorted(given.keys() - known)
    if unknown:
        raise TypeError(f"Unknown option {unknown[0]!r}.{suggest(unknown[0], known)}")


def _make_group(group: type[Group], given: dict[str, Any]) -> Group:
    """An instance of one of the `OPTION_GROUPS`, from the keywords that belong to it."""
    return group(**{name: given[name] for name in _option_names(group) if name in given})


def _requested_features(
    given: dict[str, Any], columns: ColumnOptions, absorb_flag: str, lambda_flag: str
) -> RequestedFeatures:
    """The features that the given options ask for. Raises `InputError` if two of them clash.

    An option of the fit that is given at its default asks for nothing, and nor does an empty option of the columns.
    `absorb_flag` is whichever of --absorb and --strata the user typed, and `lambda_flag` of --lambda and --select none.
    """
    active_options = {}
    for name, value in given.items():
        if hasattr(columns, name) and is_given(getattr(columns, name)):
            active_options[name] = getattr(columns, name)
        if hasattr(FitOptions, name) and value != getattr(FitOptions, name):
            active_options[name] = value
    wording = features_of(active_options)

    if columns.cells == "repair":
        wording["--cells repair"] = "--cells repair"
    if given.get("lam") == 0:
        wording["--lambda"] = lambda_flag
        wording["--lambda 0"] = "--lambda 0"
        if lambda_flag == "--select none":
            wording["--lambda 0"] = wording["--select none"] = lambda_flag
    if "--absorb" in wording:
        del wording["--absorb"]
        # In Cox's model the levels are strata, which the fit does not take out, so other clashes apply to them.
        feature = "--strata" if columns.family == "cox" else "--absorb"
        wording[feature] = absorb_flag
    family_feature = f"--family {columns.family}"
    for name, family in IMPLIED_FAMILIES.items():
        if name in given and family == columns.family:
            wording.setdefault(family_feature, f"{family_feature}, which {flag(name)} implies")
    if columns.family == "binomial":
        # The family is added last, since it would clash with strata that are still taken for absorbed levels.
        family_wording = wording.pop(family_feature)
        return RequestedFeatures(wording).with_strata_as_matched_sets().with_feature(family_feature, family_wording)
    return RequestedFeatures(wording)


def check_y_or_model(y: Any, model: Any, given: dict[str, Any]) -> None:
    """Raise `InputError` unless exactly one of `y` and `model` is given, or if a `model` has options of fitting."""
    if (y is None) == (model is None):
        raise InputError("Give either --y, to fit first, or --model, to use a saved fit.")
    if model is None:
        return
    allowed_with_model = {"id", "cells", "cutoff", "no_header", *_option_names(ReadOptions)}
    for name, value in given.items():
        if name not in allowed_with_model and is_given(value):
            raise InputError(f"{flag(name)} is an option of fitting, so it does not apply with --model.")
