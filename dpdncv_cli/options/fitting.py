"""The model, the search, and what each method takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from dpdncv_cli.errors import InputError
from dpdncv_cli.options.checks import check_choice, check_count, check_number, flag
from dpdncv_cli.options.choices import (
    LEVELLED,
    NO_SIGMA,
    ErrorLaw,
    Goal,
    MethodName,
    PenaltyName,
    Selector,
    SpreadName,
    StartName,
    not_for_family,
)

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


def methods_for(family: str) -> tuple[str, ...]:
    return tuple(METHOD_RULES) if family == "gaussian" else ("dpd", "ls")
