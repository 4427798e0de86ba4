"""The allowed values of each option that takes a name. `docs/commands.md` says what each value does."""

from __future__ import annotations

from typing import Literal

from dpdncv_cli.errors import InputError

# --missing: what is done about a missing number in a predictor.
Missing = Literal["drop", "impute", "error"]
# --cells: what is done about a predictor's cell that cannot be right.
CellRule = Literal["keep", "repair"]
# --below-limit: what a cell such as <4.5 stands for.
BelowLimit = Literal["limit", "half", "missing", "censored"]
# --above-limit: what a cell such as >750 stands for.
AboveLimit = Literal["limit", "missing", "censored"]
# --date-order: the order of day, month and year in a date.
DateOrder = Literal["dmy", "mdy", "ymd"]
# --penalty: the penalty on the coefficients.
PenaltyName = Literal["scad", "mcp", "lasso"]
# --errors: the distribution of the errors of a numeric response.
ErrorDistribution = Literal["normal", "laplace", "logistic", "t"]
# --method: the estimator. `METHOD_RULES` describes each.
MethodName = Literal["dpd", "ls", "lad", "ldpd", "rlars", "slts", "ransac"]
# --start: the robust fit that the descent begins from.
StartName = Literal["auto", "rlars", "slts", "ransac"]
# --spread: whether σ changes with the fitted value.
SpreadName = Literal["auto", "constant", "fitted"]
# --family: the kind of response.
FamilyName = Literal["gaussian", "binomial", "poisson", "negbin", "tweedie", "cox", "ordinal", "multinomial"]
# --select: how λ is chosen.
Selector = Literal["auto", "hbic", "ebic", "cv", "none"]
# --goal: whether to find the few sure terms, or the least error on new rows.
Goal = Literal["explain", "predict"]
# --criterion of `select-alpha`: how α is chosen.
Criterion = Literal["mse", "hbic", "cv"]
# --setting of `simulate`: the paper's strong (A) or weak (B) coefficients.
Setting = Literal["A", "B"]
# --outliers of `simulate`: how the contaminated rows are made.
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


def not_for_family(option: str, family: str, reason: str) -> InputError:
    """The error to raise for an option that a family cannot take. `reason` is a clause about the family."""
    return InputError(f"{option} does not apply to --family {family}, {reason}.")
