"""The columns of `predict --at`: each row's survival and risk at some times, with their confidence limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from dpdncv_cli.core.arrays import Floats, matrix_root
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.model.data import ModelData, require_sandwich, standardised_terms
from dpdncv_cli.responses.chances import EquationUncertainty, risk_bounds, survival_bounds
from dpdncv_cli.responses.observed import Observed


def no_chance_interval_reason(model: ModelData) -> str | None:
    """Why a model of times cannot give a chance its interval, or None if it can."""
    details = model.details
    if model.goal == "predict":
        return "A fit that predicts keeps no standard errors. For those, fit with --goal explain."
    if details.absorbed:
        return "The absorbed levels keep no standard errors. For those, --keep the factor."
    if details.sandwich is None or (details.competing and details.competing.details.sandwich is None):
        return "The fit has no standard errors."
    if not details.fitted_response.has_chance_intervals:
        return "This model is from before they were kept. Fit it again."
    return None


def has_chance_intervals(model: ModelData) -> bool:
    """Whether a model of times can give a chance its interval."""
    return no_chance_interval_reason(model) is None


def equation_uncertainties(
    model: ModelData, X: Floats, competing_X: Floats, imputation_variance: Floats | float = 0.0
) -> list[EquationUncertainty]:
    """The uncertainty of the model's equation at the rows of X, and of any competing one at those of `competing_X`."""
    uncertainties = [_equation_uncertainty(model, X)._replace(imputation_variance=imputation_variance)]
    if model.details.competing:
        uncertainties.append(_equation_uncertainty(model.details.competing, competing_X))
    return uncertainties


def _equation_uncertainty(model: ModelData, X: Floats) -> EquationUncertainty:
    """The uncertainty of one model's own equation at the rows of X, which has a column for each of its features."""
    covariance = require_sandwich(model, "An interval").covariance
    return EquationUncertainty(standardised_terms(model, X, "An interval"), matrix_root(covariance))


def chance_columns(
    model: ModelData,
    observed: Observed,
    eta: Floats,
    times: Mapping[str, float],
    level: float | None,
    uncertainties: Sequence[EquationUncertainty],
) -> ResultTable:
    """`survival_T` for each of the named `times`, then each `risk_T`, and at a `level` their `_lower` and `_upper`."""
    forecaster = model.details.forecaster
    survivals: ResultTable = {}
    risks: ResultTable = {}
    bounds: ResultTable = {}
    for name, time in times.items():
        survival, risk = forecaster.chances(observed, eta, time, uncertainties)
        survivals[f"survival_{name}"] = survival.value
        risks[f"risk_{name}"] = risk.value
        if level:
            survival_limits = survival_bounds(survival, level, model.freedom)
            bounds[f"survival_{name}_lower"], bounds[f"survival_{name}_upper"] = survival_limits
            bounds[f"risk_{name}_lower"], bounds[f"risk_{name}_upper"] = risk_bounds(risk, level, model.freedom)
    return survivals | risks | bounds
