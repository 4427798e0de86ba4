"""scikit-learn estimators around `dpdncv_cli.fit`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from scipy.special import softmax

from dpdncv_cli import api
from dpdncv_cli.api.model import Model
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.cases import MAX_CASES, MIN_CASES
from dpdncv_cli.data import NamedSparseMatrix
from dpdncv_cli.data.header import Header
from dpdncv_cli.design.row_weights import SKLEARN_WEIGHTS
from dpdncv_cli.errors import InputError, missing_extra
from dpdncv_cli.model.data import limited_linear_predictor
from dpdncv_cli.model.new_rows import stream_rows
from dpdncv_cli.options import ReadOptions
from dpdncv_cli.phrases import count
from dpdncv_cli.responses.concordance import concordance
from dpdncv_cli.responses.events import CENSORED
from dpdncv_cli.responses.observed import Observed

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(str(missing_extra("dpdncv_cli.sklearn", "scikit-learn 1.6 or later", "sklearn"))) from error

__all__ = ["DPDClassifier", "DPDRegressor", "DPDSurvivalAnalysis"]

# Rescaled weights are rounded to this many decimals, so that equal weights become exactly 1.
WEIGHT_DECIMALS = 12

# The sparse formats that are taken as they are. Any other is converted to the first.
SPARSE_FORMATS = ("csc", "csr")


def _frequencies(sample_weight: Any, n_rows: int) -> Floats:
    """Check `sample_weight`, and return it as the number of cases that each row stands for.

    As everywhere in scikit-learn, a weight of 2 and a repeated row are the same. If the nonzero weights average
    under 1, as AdaBoost's do, which sum to 1, they cannot be counts of cases, and are scaled to average 1.
    """
    if sample_weight is None:
        sample_weight = 1.0
    if np.asarray(sample_weight).ndim == 0:
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, ensure_non_negative=True, input_name="sample_weight"
    )
    if weights.shape != (n_rows,):
        raise InputError(f"sample_weight must have one value for each of the {n_rows:,} rows, not {weights.shape}.")

    n_nonzero = int(np.count_nonzero(weights))
    if n_nonzero == 0:
        raise InputError("Every sample_weight is zero, so there is nothing to fit.")
    total = weights.sum()
    if total > MAX_CASES:
        raise InputError(f"sample_weight counts cases, and adds up to over {MAX_CASES:g}. Divide it by its mean.")
    if total < n_nonzero:
        weights = np.round(weights / total * n_nonzero, WEIGHT_DECIMALS)
    if weights.sum() < MIN_CASES:
        raise InputError(f"sample_weight leaves {count(n_nonzero, 'row')}; a fit needs at least {MIN_CASES}.")
    return np.asarray(weights)


def _fit(estimator: Any, X: Floats, y: Floats, frequencies: Floats, **extra_options: Any) -> None:
    """Fit with the estimator's parameters, set its `model_` and `weights_`, and issue the model's warnings."""
    options = estimator.get_params() | extra_options
    if options["goal"] == "predict" and options["penalty"] == "scad":
        # That goal refuses any penalty that is asked for, and "scad" is only the estimator's default.
        del options["penalty"]
    options["frequencies"] = pd.Series(frequencies, name=SKLEARN_WEIGHTS)
    has_intercept = options.pop("fit_intercept")

    data: Any = X
    names = list(getattr(estimator, "feature_names_in_", ()))
    if names and Header.from_names(names).names == names:
        # A frame of sparse columns arrives as a sparse matrix.
        data = NamedSparseMatrix(X, names) if issparse(X) else pd.DataFrame(X, columns=names)
        # Listing the columns in `x` keeps one that looks like an identifier, as scikit-learn's users expect.
        options["x"] = names
    estimator.model_ = api.fit(data, y, intercept=has_intercept, **options)

    # The table numbers rows from 1, and lacks those that the fit left out, whose weight is 0.
    weights = estimator.model_.weight_table().set_index("row")["weight"]
    estimator.weights_ = weights.reindex(range(1, len(y) + 1), fill_value=0.0).to_numpy()
    for message in estimator.model_.warnings:
        warnings.warn(message, stacklevel=3)


class DPDRegressor(RegressorMixin, BaseEstimator):
    """Robust sparse linear regression with the density power divergence.

    The parameters are those of `dpdncv_cli.fit`. Note that `alpha` is the robustness, from 0 to 2 or
    "auto"; the penalty's strength is `lam`, which is chosen by `select` unless it is given.

    After fitting it has `coef_`, `intercept_`, `sigma_`, each row's `weights_`, and the whole `model_`.
    With `goal="predict"` the model also has curves and products, and `coef_` is only its straight part.
    """

    model_: Model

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
        goal: str = "explain",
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
        self.goal = goal

    def __sklearn_tags__(self) -> Any:
        """scikit-learn's tags for the estimator, which say that X may be sparse."""
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to X (n, p) and y (n,). A row's `sample_weight` is the number of cases that it stands for."""
        X, y = validate_data(
            self, X, y, accept_sparse=SPARSE_FORMATS, dtype=np.float64, y_numeric=True, ensure_min_samples=3
        )
        _fit(self, X, y.astype(np.float64), _frequencies(sample_weight, len(y)))
        self.coef_ = self.model_.coef
        self.intercept_ = self.model_.intercept
        self.sigma_ = self.model_.sigma
        return self

    def predict(self, X: Any) -> Floats:
        """The predicted response of each row of X."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=SPARSE_FORMATS, dtype=np.float64, reset=False)
        return self.model_.predict(X)


class _LinkedEstimator(BaseEstimator):
    """The base of the classifier and the survival model: the parameters of `DPDRegressor` that apply to them."""

    model_: Model

    def __init__(
        self,
        alpha: float | str = 0.4,
        *,
        penalty: str = "scad",
        lam: float | None = None,
        gamma: float | None = None,
        ridge: float = 0.0,
        fit_intercept: bool = True,
        standardize: bool = True,
        select: str | None = None,
        folds: int = 5,
        seed: int = 0,
        goal: str = "explain",
    ) -> None:
        self.alpha = alpha
        self.penalty = penalty
        self.lam = lam
        self.gamma = gamma
        self.ridge = ridge
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.select = select
        self.folds = folds
        self.seed = seed
        self.goal = goal

    def __sklearn_tags__(self) -> Any:
        """scikit-learn's tags for the estimator, which say that X may be sparse."""
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


@dataclass(frozen=True, eq=False)
class StepFunction:
    """A step function of time, as in scikit-survival: it is `y[k]` from `x[k]` on, and `initial` before `x[0]`."""

    x: Floats
    y: Floats
    initial: float

    @property
    def domain(self) -> tuple[float, float]:
        """The first and the last time at which the function is defined: 0, and the end of the follow-up."""
        return 0.0, float(self.x[-1])

    def __call__(self, times: Any) -> Any:
        """The value at one time, or an array of the values at several."""
        times = np.asarray(times, dtype=np.float64)
        first, last = self.domain
        is_in_domain = (first <= times) & (times <= last)
        if not is_in_domain.all():
            raise InputError(f"The times must lie within the follow-up, from {first:g} to {last:g}.")
        step_values = np.append(self.initial, self.y)
        n_steps_passed = self.x.searchsorted(times, "right")
        return step_values[n_steps_passed]


class DPDSurvivalAnalysis(_LinkedEstimator):
    """Robust sparse Cox regression. `y` is as in scikit-survival: a structured array of each row's event and its time.

    After fitting it has `coef_`, each row's `weights_`, the `unique_times_` of those rows, and the whole `model_`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to X (n, p) and y (n,). A row's `sample_weight` is the number of cases that it stands for."""
        X = validate_data(self, X, accept_sparse=SPARSE_FORMATS, dtype=np.float64, ensure_min_samples=3)
        events, times = _events_and_times(y)
        frequencies = _frequencies(sample_weight, len(times))
        _fit(self, X, times, frequencies, event=events)
        self.coef_ = self.model_.coef
        is_fitted_row = (frequencies > 0) & ~np.isnan(times)
        self.unique_times_ = np.unique(times[is_fitted_row])
        return self

    def predict(self, X: Any) -> Floats:
        """Each row's risk score: the log of its hazard ratio against a typical row."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=SPARSE_FORMATS, dtype=np.float64, reset=False)
        return np.log(self.model_.predict(X))

    def predict_survival(self, X: Any, times: Sequence[float]) -> Floats:
        """Each row's probability of surviving beyond each time, of shape (n, len(times)); NaN beyond the follow-up."""
        check_is_fitted(self)
        # The table of predictions has one column for each distinct time.
        distinct_times, column_of_time = np.unique(np.atleast_1d(times), return_inverse=True)
        X = validate_data(self, X, accept_sparse=SPARSE_FORMATS, dtype=np.float64, reset=False)
        table = api.predict(X, self.model_, at=distinct_times.tolist())
        survival = np.asarray(table.filter(like="survival_"))
        return survival[:, column_of_time]

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> Any:
        """Each row's cumulative hazard: as a `StepFunction` or, with `return_array`, at the `unique_times_`."""
        hazards = self._cumulative_hazards(X)
        if return_array:
            return hazards
        return self._step_functions(hazards, initial=0.0)

    def predict_survival_function(self, X: Any, return_array: bool = False) -> Any:
        """Each row's survival probability: as a `StepFunction` or, with `return_array`, at the `unique_times_`."""
        survival = np.exp(-self._cumulative_hazards(X))
        if return_array:
            return survival
        return self._step_functions(survival, initial=1.0)

    def _cumulative_hazards(self, X: Any) -> Floats:
        """Each row's hazard ratio times the baseline cumulative hazard, of shape (n, len(unique_times_))."""
        hazard_ratios = np.exp(self.predict(X))
        (baseline,) = self.model_.details.fitted_response.baseline_hazards  # type: ignore[attr-defined]
        return np.outer(hazard_ratios, baseline.at(self.unique_times_))

    def _step_functions(self, values: Floats, initial: float) -> np.ndarray:
        """An object array with a `StepFunction` for each row of `values`, whose columns are the `unique_times_`."""
        return np.array([StepFunction(self.unique_times_, row, initial) for row in values], dtype=object)

    def score(self, X: Any, y: Any) -> float:
        """Harrell's concordance: the share of comparable pairs in which the row of higher risk has its event first."""
        events, times = _events_and_times(y)
        observed = Observed.with_unit_frequencies(times, {CENSORED: 1 - events})
        # The ranking must rise with the time, and a higher risk means a shorter time.
        ranking = -self.predict(X)
        return concordance(observed, ranking)[0]


def _events_and_times(y: Any) -> tuple[Floats, Floats]:
    """The two fields of scikit-survival's structured array as floats: 1 for an event or 0 if censored, and the time."""
    dtype = getattr(y, "dtype", None)
    field_names = list(getattr(dtype, "names", None) or ())
    if len(field_names) != 2 or y[field_names[0]].dtype != bool:
        raise InputError("y must be a structured array of two fields: whether there was an event, and the time.")
    event_field, time_field = field_names
    return 1.0 * y[event_field], 1.0 * y[time_field]


class DPDClassifier(ClassifierMixin, _LinkedEstimator):
    """Robust sparse logistic regression, with the parameters of `DPDRegressor` that apply.

    After fitting it has `classes_`, `coef_` and `intercept_` in the shapes of `LogisticRegression`, each
    row's `weights_`, which are low for labels that look wrong, and the whole `model_`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit a binomial model to two classes, or a multinomial one to more. `sample_weight` counts cases."""
        X, y = validate_data(self, X, y, accept_sparse=SPARSE_FORMATS, dtype=np.float64, ensure_min_samples=3)
        check_classification_targets(y)
        self.classes_, class_codes = np.unique(y, return_inverse=True)
        frequencies = _frequencies(sample_weight, len(y))
        if len(np.unique(class_codes[frequencies > 0])) == 1:
            raise ValueError("The rows that count hold only one class, so there is nothing to fit.")

        family = "binomial" if len(self.classes_) == 2 else "multinomial"
        _fit(self, X, class_codes.astype(np.float64), frequencies, family=family)
        self.coef_ = np.atleast_2d(self.model_.coef)
        label_equations = self.model_.details.label_equations
        if label_equations:
            self.intercept_ = label_equations.coef[:, 0]
        else:
            self.intercept_ = np.array([self.model_.intercept])
        return self

    def _model_columns(self, X: Any) -> Floats:
        """The columns of X that the model uses, as a dense array, with bad cells repaired if the model does that."""
        details = self.model_.details
        if details.cell_repair_step and details.cell_repair_step.repairs:
            chunks = stream_rows(X, self.model_, ReadOptions(), with_noise=False)
            return np.concatenate([chunk.X for chunk in chunks])
        columns = X[:, details.positions]
        return columns.toarray() if issparse(X) else columns

    def _class_scores(self, X: Any) -> Floats:
        """The log of each class's probability, up to a constant in each row, of shape (n, len(classes_))."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=SPARSE_FORMATS, dtype=np.float64, reset=False)
        eta, _ = limited_linear_predictor(self.model_, self._model_columns(X))
        details = self.model_.details
        if details.label_equations:
            return np.log(details.fitted_response.probabilities(eta))  # type: ignore[arg-type]
        # Of two classes, the first has the score 0, and the second its log odds.
        return np.outer(details.fitted_response.log_odds(eta), [0, 1])  # type: ignore[attr-defined]

    def decision_function(self, X: Any) -> Floats:
        """The log odds of the second class or, with three or more classes, the log of each one's probability."""
        scores = self._class_scores(X)
        if scores.shape[1] == 2:
            return scores[:, 1]
        return scores

    def predict_proba(self, X: Any) -> Floats:
        """Each row's probability of each class, of shape (n, len(classes_))."""
        return softmax(self._class_scores(X), axis=1)

    def predict(self, X: Any) -> Any:
        """Each row's most probable class."""
        most_probable = self._class_scores(X).argmax(axis=1)
        return self.classes_[most_probable]
