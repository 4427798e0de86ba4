"""A scikit-learn estimator around `dpdncv_cli.fit`."""

from __future__ import annotations

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd

from dpdncv_cli import api
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.errors import missing_extra

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(str(missing_extra("DPDRegressor", "scikit-learn 1.6 or later", "sklearn"))) from error

__all__ = ["DPDRegressor"]


class DPDRegressor(RegressorMixin, BaseEstimator):
    """Robust sparse linear regression with the density power divergence.

    The parameters are those of `dpdncv_cli.fit`. Note that `alpha` is the robustness, from 0 to 2 or
    "auto"; the penalty's strength is `lam`, which is chosen by `select` unless it is given.

    After fitting it has `coef_`, `intercept_`, `sigma_`, each row's `weights_`, and the whole `model_`.
    """

    def __init__(
        self,
        alpha: float | str = 0.4,
        *,
        penalty: str = "scad",
        lam: float | None = None,
        gamma: float | None = None,
        ridge: float = 0.0,
        errors: str = "normal",
        df: float | None = None,
        fit_intercept: bool = True,
        standardize: bool = True,
        start: str = "auto",
        select: str | None = None,
        folds: int = 5,
        seed: int = 0,
        spread: str = "auto",
    ) -> None:
        self.alpha = alpha
        self.penalty = penalty
        self.lam = lam
        self.gamma = gamma
        self.ridge = ridge
        self.errors = errors
        self.df = df
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.start = start
        self.select = select
        self.folds = folds
        self.seed = seed
        self.spread = spread

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=3)
        options = self.get_params()
        names = list(getattr(self, "feature_names_in_", ()))
        if names and len(set(names)) == len(names):
            # Naming them keeps a column that looks like an identifier, as scikit-learn's users expect.
            X, options["x"] = pd.DataFrame(X, columns=names), names
        self.model_ = api.fit(X, y.astype(np.float64), intercept=options.pop("fit_intercept"), **options)
        self.coef_, self.intercept_, self.sigma_ = self.model_.coef, self.model_.intercept, self.model_.sigma
        self.weights_ = self.model_.weight_table()["weight"].to_numpy()
        for message in self.model_.warnings:
            warnings.warn(message, stacklevel=2)
        return self

    def predict(self, X: Any) -> Floats:
        check_is_fitted(self)
        return self.model_.predict(validate_data(self, X, dtype=np.float64, reset=False))
