"""The options of an analysis, checked once. Imports no numerical library, so `--help` can use it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from dpdncv_cli.errors import InputError, suggest
from dpdncv_cli.options.checks import check_choice, check_count, check_number, flag

Missing = Literal["drop", "impute", "error"]
CellRule = Literal["keep", "repair"]
BelowLimit = Literal["limit", "half", "missing", "censored"]
AboveLimit = Literal["limit", "missing", "censored"]
DateOrder = Literal["dmy", "mdy", "ymd"]
PenaltyName = Literal["scad", "mcp", "lasso"]
ErrorLaw = Literal["normal", "laplace", "logistic", "t"]
MethodName = Literal["dpd", "ls", "lad", "ldpd", "rlars", "slts", "ransac"]
StartName = Literal["auto", "rlars", "slts", "ransac"]
SpreadName = Literal["auto", "constant", "fitted"]
FamilyName = Literal["gaussian", "binomial", "poisson", "negbin", "tweedie", "cox", "ordinal", "multinomial"]
Selector = Literal["auto", "hbic", "ebic", "cv"]
Goal = Literal["explain", "predict"]
Criterion = Literal["mse", "hbic", "cv"]
Setting = Literal["A", "B"]
Contamination = Literal[
    "none",
    "y",
    "x",
    "both",
    "mild",
    "cluster",
    "decoy",
    "flip",
    "swap",
    "units",
    "censor",
    "batch",
    "sentinel",
    "sure",
]


@dataclass(frozen=True)
class ReadOptions:
    """How the data is written and laid out. None means: detect it."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    header: bool = True
    header_rows: int | None = None
    na: tuple[str, ...] = ()
    sheet: str | None = None
    transpose: bool = False
    join: Any = None
    """A path or, from Python, a table."""
    on: str | None = None
    below_limit: BelowLimit | None = None
    """None refuses a cell such as <4.5."""
    date_order: DateOrder | None = None
    above_limit: AboveLimit | None = None

    def __post_init__(self) -> None:
        for name, choices in (("below_limit", BelowLimit), ("above_limit", AboveLimit), ("date_order", DateOrder)):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        if self.skip_rows is not None:
            check_count("skip_rows", self.skip_rows, 0)
        if self.header_rows is not None:
            check_count("header_rows", self.header_rows, 1)
            if not self.header:
                raise InputError("--header-rows describes a header, and --no-header says that there is none.")
        if self.on is not None and self.join is None:
            raise InputError("--on names the id column of a second table. Add --join FILE.")
        entries = as_names([self.na] if isinstance(self.na, float) else self.na)
        object.__setattr__(self, "na", tuple(part for entry in entries for part in _spellings(entry)))


def _spellings(entry: str) -> Iterator[str]:
    """In `trust=8,9`, both are of that column."""
    column = ""
    for part in map(str.strip, entry.split(",")):
        yield part if "=" in part else column + part
        column = part[: part.rindex("=") + 1] if "=" in part[1:-1] else column


@dataclass(frozen=True)
class ColumnOptions:
    """Which columns play which part. Each list holds names, globs or comma-separated runs of them."""

    x: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    id: str | None = None
    missing: Missing = "drop"
    log: tuple[str, ...] = ()
    spread_by: tuple[str, ...] = ()
    case_weights: Any = None
    """A column's name or, from Python, a value for each row."""
    replicates: Any = None
    """Likewise."""
    frequencies: Any = None
    """Likewise."""
    group: tuple[tuple[str, ...], ...] = ()
    """A LIST for each group."""
    group_factors: bool = False
    family: FamilyName | None = None
    """None is `binomial` for text with two values, and otherwise `gaussian`."""
    positive: Any = None
    trials: Any = None
    offset: Any = None
    """Like `trials`, a column's name or a value for each row."""
    curve: tuple[str, ...] = ()
    cross: tuple[tuple[str, ...], ...] = ()
    """A LIST for each set."""
    reference: Any = ()
    """A mapping from columns to levels, or entries such as `site=north`."""
    cells: CellRule | None = None
    """None is `keep` or, for a saved model, as it was fitted."""
    cluster: Any = None
    time: Any = None
    """Each is a column's name or a value for each row."""
    absorb: Any = ()
    """A LIST, or a value for each row."""
    floor: Any = None
    ceiling: Any = None
    """Each is a number, a column's name or a value for each row."""
    event: Any = None
    """A column's name, perhaps with `=` and the values that are events, or a value for each row."""
    entry: Any = None
    levels: Any = None
    """Of grades, from the lowest."""

    def __post_init__(self) -> None:
        self._check_family()
        for name in ("group", "cross"):
            lists = getattr(self, name)
            object.__setattr__(self, name, tuple(map(as_names, [lists] if isinstance(lists, str | int) else lists)))
        for name in ("x", "drop", "keep", "categorical", "log", "spread_by", "curve"):
            object.__setattr__(self, name, as_names(getattr(self, name)))
        if isinstance(self.absorb, str | int) or (isinstance(self.absorb, list | tuple) and _are_names(self.absorb)):
            object.__setattr__(self, "absorb", as_names(self.absorb))
        if not hasattr(self.reference, "items"):
            object.__setattr__(self, "reference", as_names(self.reference))
        check_choice("missing", self.missing, Missing)
        check_choice("cells", self.cells or "keep", CellRule)

    def _check_family(self) -> None:
        if self.family is not None:
            check_choice("family", self.family, FamilyName)
        if self.positive is not None and self.trials is not None:
            raise InputError("--positive names a label, and --trials makes the response a count. Give one of them.")
        for name in ("positive", "trials"):
            if getattr(self, name) is not None:
                if self.family not in (None, "binomial"):
                    raise InputError(f"{flag(name)} applies to --family binomial only.")
                object.__setattr__(self, "family", "binomial")
        if self.levels is not None:
            object.__setattr__(self, "levels", as_names(self.levels) or None)
        for name, family in (("event", "cox"), ("levels", "ordinal")):
            if getattr(self, name) is not None and self.family is None:
                object.__setattr__(self, "family", family)
        for name in ("floor", "ceiling"):
            if isinstance(limit := getattr(self, name), str | int | float):
                with suppress(ValueError):
                    object.__setattr__(self, name, float(limit))
        self.check_for(self.family or "gaussian", known=self.family is not None)

    def check_for(self, family: str, known: bool = True) -> None:
        """Refuse what this family cannot take. Unless it is `known`, the response may yet prove to be labels."""
        for name, families in FAMILIES_FOR.items():
            if getattr(self, name) is not None and family not in families:
                raise InputError(
                    f"{flag(name)} applies to --family {' and '.join(families)} only"
                    + (", so add --event." if name == "entry" and self.event is None else ".")
                )
        if family == "cox" and self.event is None:
            raise InputError("--family cox needs --event, the column that says whether each time is that of an event.")
        if family == "gaussian":
            if self.offset is not None and known:
                raise InputError("--offset is for labels, counts and amounts. Add --family, or subtract it from --y.")
            return
        if family in LEVELLED and self.offset is not None:
            raise not_for_family("--offset", family, "whose levels have no one log odds to add it to")
        if family in ("binomial", *LEVELLED) and is_given(self.absorb):
            reason = (
                "since an intercept for each level of a few rows biases the odds. Use --cluster, or --keep the factor"
            )
            raise not_for_family("--absorb", family, reason)
        if self.spread_by:
            raise not_for_family("--spread-by", family, NO_SIGMA)
        if self.case_weights is not None:
            instead = "--trials for the size of a group" if family == "binomial" else "--offset for an exposure"
            more = f", or {instead}" * (family not in LEVELLED)
            raise not_for_family("--case-weights", family, f"{NO_SIGMA}. Use --frequencies for repeated rows{more}")


SEVERAL = "which has an equation for each label. Set one label against the rest with --positive"
NO_SIGMA = "whose law sets each row's spread"
# The options that name a column which the response's law depends on, and what one value of each is called.
SIDES = {"case_weights": "weight", "trials": "trials", "offset": "offset"}
SIDES |= {"floor": "floor", "ceiling": "ceiling", "event": "event", "entry": "entry time"}
FAMILIES_FOR = {"floor": ("gaussian",), "ceiling": ("gaussian",), "event": ("cox", "gaussian"), "entry": ("cox",)}
FAMILIES_FOR |= {"levels": ("ordinal",)}
LEVELLED = ("ordinal", "multinomial")


def methods_for(family: str) -> tuple[str, ...]:
    return tuple(METHOD_RULES) if family == "gaussian" else ("dpd", "ls")


def not_for_family(option: str, family: str, reason: str) -> InputError:
    return InputError(f"{option} does not apply to --family {family}, {reason}.")


def as_names(value: Any) -> tuple[str, ...]:
    """A LIST option as a tuple, whether it came as nothing, one name or several."""
    if value is None:
        return ()
    return (str(value),) if isinstance(value, str | int) else tuple(map(str, value))


def _are_names(values: Sequence[Any]) -> bool:
    """A value for each row has repeats."""
    return all(isinstance(value, str) for value in values) and len(set(values)) == len(values)


def is_given(value: Any) -> bool:
    return value is not None and value is not False and not (isinstance(value, tuple | list) and not value)


def column_name(value: Any) -> str | None:
    """The name in an option that takes a column's name or its values."""
    return value if isinstance(value, str) else None


DEFAULT_ALPHA = 0.4
DEFAULT_DF = 5.0
# The default γ of each penalty that has one, and the value that γ must exceed.
GAMMAS = {"scad": (3.7, 2), "mcp": (3.0, 1)}


@dataclass(frozen=True)
class MethodRules:
    """What a method is, which of the model options it takes, and its defaults for them."""

    about: str
    takes: frozenset[str]
    penalty: PenaltyName | None = None
    select: str = "bic"
    spread: str = "constant"


def _takes(*names: str) -> frozenset[str]:
    return frozenset(names)


_DESCENT = _takes("lam", "select", "ridge", "standardize", "tol", "max_iter")
METHOD_RULES = {
    "dpd": MethodRules(
        "density power divergence", _DESCENT | {"penalty", "alpha", "errors", "start", "spread"}, "scad", "auto"
    ),
    "ls": MethodRules("penalised least squares", _DESCENT | {"penalty"}, "scad", "cv"),
    "lad": MethodRules("absolute residuals with a lasso", _takes("lam", "select", "standardize"), "lasso"),
    "ldpd": MethodRules("log-DPD with a lasso", _DESCENT | {"alpha", "start"}, "lasso", "cv"),
    "rlars": MethodRules("robust least angle regression", _takes()),
    "slts": MethodRules("sparse least trimmed squares", _takes("lam"), "lasso"),
    "ransac": MethodRules("sparse fits to random rows", _takes()),
}


# The column options that only some methods can honour.
METHODS_FOR = {
    "spread_by": ("dpd",),
    "case_weights": ("dpd", "ls"),
    "frequencies": ("dpd", "ls"),
    "group": ("dpd", "ls"),
    "group_factors": ("dpd", "ls"),
    "curve": ("dpd", "ls"),
    "absorb": ("dpd", "ls"),
}


def not_for_method(name: str, method: str, users: Sequence[str]) -> InputError:
    return InputError(
        f"{flag(name)} does not apply to --method {method}, which is {METHOD_RULES[method].about}. "
        f"It applies to: {', '.join(users)}."
    )


# What a fit that predicts has no use for, each with the value that asks for nothing, if it has one.
EXPLAINING_ONLY: dict[str, Any] = {
    **dict.fromkeys(("penalty", "lam", "gamma", "select", "df")),
    **{"ridge": 0, "method": "dpd", "errors": "normal", "intercept": True, "standardize": True},
}


def require_explaining(goal: str, what: str) -> None:
    if goal != "explain":
        raise InputError(
            f"{what} does not apply to --goal predict, which learns its own shrinkage, and neither selects nor tests. "
            "It needs --goal explain."
        )


@dataclass(frozen=True)
class FitOptions:
    """The model and the search. None means the method's default, and stays where it has none."""

    method: MethodName = "dpd"
    penalty: PenaltyName | None = None
    alpha: float | Literal["auto"] | None = None
    lam: float | None = None
    gamma: float | None = None
    ridge: float = 0.0
    errors: ErrorLaw = "normal"
    df: float | None = None
    intercept: bool = True
    standardize: bool = True
    start: StartName = "auto"
    select: Selector | None = None
    folds: int = 5
    seed: int = 0
    tol: float = 1e-7
    max_iter: int = 1000
    jobs: int = 1
    cutoff: float | None = None
    spread: SpreadName | None = None
    given_alpha: bool | None = None
    """Whether α was asked for, which gives counts the plain DPD loss. It is no option of its own."""
    goal: Goal = "explain"

    def __post_init__(self) -> None:
        self._check_values()
        self._check_method()
        rules = METHOD_RULES[self.method]
        self._default("given_alpha", self.alpha is not None and self.goal == "explain")
        self._default("penalty", rules.penalty)
        self._default("alpha", DEFAULT_ALPHA if "alpha" in rules.takes else None)
        self._default("spread", "auto" if "spread" in rules.takes else "constant")
        if self.penalty in GAMMAS:
            self._default("gamma", GAMMAS[self.penalty][0])
            check_number("gamma", self.gamma, GAMMAS[self.penalty][1], strict=True)
        elif self.gamma is not None:
            raise InputError("--gamma applies to --penalty scad and mcp only.")
        if self.errors == "t":
            self._default("df", DEFAULT_DF)
            check_number("df", self.df, 2, 1e6, strict=True)
        elif self.df is not None:
            raise InputError("--df applies to --errors t only.")
        if self.lam is not None and self.select is not None:
            raise InputError("--lambda fixes λ and --select chooses it. Give one of them.")

    @property
    def selector(self) -> str:
        """How λ, or the size, is chosen."""
        return "fixed" if self.lam is not None else self.select or METHOD_RULES[self.method].select

    def for_the_mean(self) -> FitOptions:
        """The same search, for a fit in which every row counts in full."""
        return replace(self, alpha=0.0, errors="normal", df=None, spread="constant", start="auto")

    def check_for(self, family: str) -> None:
        """Refuse what this family cannot take."""
        if family == "gaussian":
            return
        if self.method not in methods_for(family):
            reason = "as it fits a line to numbers. Use dpd, or ls for maximum likelihood"
            raise not_for_family(f"--method {self.method}", family, reason)
        if family in ("cox", *LEVELLED) and not self.intercept:
            raise not_for_family("--no-intercept", family, "which fits a baseline for the times or the levels")
        if self.start != "auto":
            raise not_for_family(f"--start {self.start}", family, "as it fits a line to numbers")
        if self.errors != "normal" or self.spread == "fitted":
            raise not_for_family("--errors" if self.errors != "normal" else "--spread", family, NO_SIGMA)

    def _default(self, name: str, value: Any) -> None:
        if getattr(self, name) is None:
            object.__setattr__(self, name, value)

    def _check_values(self) -> None:
        for name, choices in (("method", MethodName), ("errors", ErrorLaw), ("start", StartName), ("goal", Goal)):
            check_choice(name, getattr(self, name), choices)
        for name, optional in (("penalty", PenaltyName), ("select", Selector), ("spread", SpreadName)):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), optional)
        if self.alpha not in (None, "auto"):
            check_number("alpha", self.alpha, 0, 2)
        if self.lam is not None:
            check_number("lam", self.lam, 0)
        if self.cutoff is not None:
            check_number("cutoff", self.cutoff, 0, strict=True)
        check_number("ridge", self.ridge, 0)
        check_number("tol", self.tol, 0, 1, strict=True)
        for name, low in (("folds", 2), ("seed", 0), ("max_iter", 1)):
            check_count(name, getattr(self, name), low)
        if self.jobs != -1:
            check_count("jobs", self.jobs, 1)

    def _check_method(self) -> None:
        rules = METHOD_RULES[self.method]
        for name in sorted(METHOD_RULES["dpd"].takes - rules.takes):
            if getattr(self, name) not in (getattr(FitOptions, name), getattr(rules, name, None)):
                raise not_for_method(
                    name, self.method, [other for other in METHOD_RULES if name in METHOD_RULES[other].takes]
                )
        if self.alpha == "auto":
            require_explaining(self.goal, "--alpha auto")
        if self.alpha == "auto" and self.method != "dpd":
            raise InputError("--alpha auto needs the covariance of --method dpd. Give α as a number.")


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
