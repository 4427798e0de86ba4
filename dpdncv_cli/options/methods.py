"""The methods of fitting, and which of the model's options each takes."""

from __future__ import annotations

from dataclasses import dataclass

from dpdncv_cli.options.choices import PenaltyName


@dataclass(frozen=True)
class MethodRules:
    """What a method is, which of the model options it takes, and its defaults for them."""

    about: str
    takes: frozenset[str]
    penalty: PenaltyName | None = None
    select: str = "bic"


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
