"""A fitted model: all that is needed to predict, and nothing of the columns that were not selected."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtr, stdtrit

from dpdncv_cli.analysis.sheet import Sheet
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.densities import make_density
from dpdncv_cli.core.influence import Geometry
from dpdncv_cli.core.loss import Loss
from dpdncv_cli.core.methods import METHODS
from dpdncv_cli.core.spread import Curve, RowScales, Spread
from dpdncv_cli.data import Feature
from dpdncv_cli.errors import InputError
from dpdncv_cli.files import FilePath

if TYPE_CHECKING:
    import pandas as pd

INTERCEPT = "(intercept)"
CONFIDENCE = 0.95


@dataclass(frozen=True)
class Noise:
    """How a row's σ and its prediction interval follow from the model's `sigma`."""

    working_sigma: float = 1.0
    """The typical row's σ in the descent, which is the unit of the geometry."""
    spread: Spread = field(default_factory=Spread)
    drivers: list[Feature] = field(default_factory=list)
    """The term of each curve in `spread.by`."""
    weights_column: str | None = None
    typical_weight: float = 1.0
    extra_variance: float = 0.0
    """What a new row's error adds to σ², as a share of it, beside the variance of its fitted value."""
    fit_variance: float = 1.0
    """The share of the covariance that counts towards that variance."""
    tails: Curve | None = None
    """The factor by which an interval of each level is wider than the error law has it."""

    @property
    def features(self) -> list[Feature]:
        """What a row's σ depends on beside its fitted value: the drivers, then any case weight."""
        name = self.weights_column
        return self.drivers if name is None else [*self.drivers, Feature(name, name)]

    def scales(self, fitted: Floats, extras: Floats) -> RowScales:
        """For rows with these fitted values and `features`."""
        known: Floats | float = 1.0
        if self.weights_column is not None:
            known = np.sqrt(self.typical_weight / np.where(extras[:, -1] > 0, extras[:, -1], np.nan))
        return self.spread.scales(fitted, extras[:, : len(self.drivers)], known)


@dataclass(frozen=True)
class Details:
    """The part of a model that is not public."""

    features: list[Feature]
    positions: list[int]
    """Where each selected term stands among all of them."""
    width: int
    has_intercept: bool
    select: str
    violation: float | None
    least_eigenvalue: float | None
    geometry: Geometry | None
    array_width: int | None = None
    """The number of columns of the array that was fitted, if it was an array."""
    log_response: bool = False
    noise: Noise = field(default_factory=Noise)


@dataclass(frozen=True, eq=False)
class Model:
    """A linear model in the data's own units. Make one with `fit` or `load`."""

    response: str
    method: str
    penalty: str | None
    alpha: float | None
    lam: float | None
    gamma: float | None
    ridge: float
    errors: str
    df: float | None
    intercept: float
    coefficients: dict[str, float]
    """The selected and kept terms."""
    sigma: float
    """The errors' standard deviation: the typical row's or, with case weights, that of a row of weight 1."""
    sigma_held: bool
    hbic: float
    n: int
    p: int
    converged: bool
    cutoff: float
    outlier_rows: list[int]
    """Counted from 1, as in the input."""
    warnings: list[str]
    _details: Details = field(repr=False)
    _weights: Sheet | None = field(default=None, repr=False)

    @property
    def spread(self) -> str:
        """What σ changes with: `fitted` (the fitted value, and any of `spread_by`), `columns`, or `constant`."""
        spread = self._details.noise.spread
        return "fitted" if spread.fitted else "columns" if spread.by else "constant"

    @property
    def spread_by(self) -> list[str]:
        """The columns that σ depends on."""
        return list(dict.fromkeys(feature.column for feature in self._details.noise.drivers))

    @property
    def coef(self) -> Floats:
        """One coefficient per column of a numeric X, 0 where it was not selected."""
        coef = np.zeros(max([self._details.width, *(j + 1 for j in self._details.positions)]))
        coef[self._details.positions] = list(self.coefficients.values())
        return coef

    def predict(self, X: Any) -> Floats:
        """A prediction for each row of an array, a DataFrame or a file; NaN where a needed value is missing."""
        from dpdncv_cli.analysis.predict import predict_values

        return predict_values(self, X)

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, atomically."""
        from dpdncv_cli.analysis.modelfile import save

        save(self, path)

    def coef_table(self) -> pd.DataFrame:
        """Estimates with standard errors, 95% intervals and p-values, conditional on the selected columns."""
        import pandas as pd

        return pd.DataFrame(coefficient_sheet(self))

    def weight_table(self) -> pd.DataFrame:
        """Each fitted row's residual and weight. A model file does not hold these; use `predict` there."""
        import pandas as pd

        if self._weights is None:
            raise InputError("A loaded model has no rows. Use dpdncv_cli.predict(data, model) for their weights.")
        return pd.DataFrame(self._weights)

    @cached_property
    def _loss(self) -> Loss:
        return Loss(make_density(self.errors, self.df), self.alpha or 0.0)


def fitted_values(model: Model, X: Floats) -> Floats:
    """For rows that hold the model's terms. Summed term by term, so a row's value does not depend on the others."""
    fitted = np.full(len(X), model.intercept)
    for column, coefficient in zip(X.T, model.coefficients.values(), strict=True):
        fitted += column * coefficient
    return fitted


def typical_sigma(model: Model) -> float:
    return model.sigma / math.sqrt(model._details.noise.typical_weight)


def residual_sheet(model: Model, y: Floats, fitted: Floats, scales: RowScales) -> Sheet:
    """`y` is on the scale that was fitted."""
    sigma = typical_sigma(model) * scales.tau * np.ones(len(y))
    s = (y - fitted) / sigma
    return {
        "residual": y - fitted,
        "std_residual": s,
        "weight": np.where(np.isnan(s), np.nan, METHODS[model.method].weights(s, model._loss)),
        "outlier": np.abs(s) > model.cutoff,
        "sigma": sigma,
    }


def fitted_scale(model: Model, y: Floats) -> Floats:
    """Responses on the scale that was fitted: NaN where one has no log."""
    return np.log(np.where(y > 0, y, np.nan)) if model._details.log_response else y


def geometry_for(model: Model, purpose: str) -> Geometry:
    """The model's geometry, or an error that says why it has none."""
    if model._details.geometry is not None:
        return model._details.geometry
    if model.method != "dpd":
        raise needs_dpd(purpose, model.method)
    raise InputError(f"{purpose} is not available: the fit is not a strict local minimum. See its warnings.")


def needs_dpd(purpose: str, method: str) -> InputError:
    return InputError(
        f"{purpose} rests on the derivatives of the DPD loss, so it does not apply to --method {method}. "
        "Use --method dpd; with --alpha 0 that is least squares."
    )


def std_errors(model: Model) -> Floats:
    """Of the intercept if there is one, the coefficients and σ. NaN where they are not known."""
    geometry = model._details.geometry
    if geometry is None:
        return np.full(model._details.has_intercept + len(model.coefficients) + 1, np.nan)
    errors = geometry.std_errors(working := model._details.noise.working_sigma)
    errors[-1] = np.nan if model.sigma_held else errors[-1] * (model.sigma / working)
    return errors


def coefficient_sheet(model: Model) -> Sheet:
    terms = ({INTERCEPT: model.intercept} if model._details.has_intercept else {}) | model.coefficients
    estimates, errors = np.array(list(terms.values())), std_errors(model)[:-1]
    df = model._details.geometry.df if model._details.geometry else 1.0
    margin = stdtrit(df, (1 + CONFIDENCE) / 2) * errors
    with np.errstate(all="ignore"):
        p_values = 2 * stdtr(df, -np.abs(estimates / errors))
    return {
        "term": list(terms),
        "estimate": estimates,
        "std_error": errors,
        "ci_low": estimates - margin,
        "ci_high": estimates + margin,
        "p_value": p_values,
    }
