"""The command `compare`: several methods, fitted to the same data and cross-validated on the same folds.

Each method has two errors, from its held-out errors e. The response's kind defines those, on one scale for all methods,
by a robust loss and by a plain one. With N held-out cases:

- `cv_error` is the root mean square of the ⌈(1 - t) N⌉ smallest robust |e|, where t is the share that is trimmed.
- `cv_mean_error` is the root mean square of all plain e, and `cv_std_error` is its standard error by the delta method.
"""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import numpy as np

from dpdncv_cli.analysis.fit import fit_design
from dpdncv_cli.analysis.scoring import fit_and_predict_fold
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.tuning.folds import make_folds
from dpdncv_cli.core.tuning.trimming import trim_share_for, trimmed_rmse
from dpdncv_cli.data.result_table import ResultTable, table_from_records
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError, explain, suggest
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.making.prepare import make_sample
from dpdncv_cli.options import (
    GAMMAS,
    METHOD_RULES,
    FamilyName,
    FitOptions,
    Options,
    as_names,
)
from dpdncv_cli.options.combinations import CENSORED, PREDICT
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.scores import metric_variance, root_mean_square
from dpdncv_cli.tasks.numerics import numerics
from dpdncv_cli.tasks.runner import Runner

# The methods that are compared unless --methods names others.
DEFAULT_METHODS = ("dpd", "dpd-lasso", "ldpd", "rlars", "slts", "ransac", "lad", "ls", "ls-mcp", "ls-lasso")
# What --methods takes. A penalty may follow `dpd` and `ls`, as in `ls-mcp`.
KNOWN_METHODS = (
    *METHOD_RULES,
    "predict",
    *(f"{method}-{penalty}" for method in ("dpd", "ls") for penalty in ("scad", "mcp", "lasso")),
)

# What every method must honour, or else be left out. Any other option goes to the methods that take it.
MANDATORY_FEATURES = {"--frequencies", "--weights", "--curve", "--cross", "--absorb", "--no-intercept", CENSORED}
MANDATORY_FEATURES |= {f"--family {name}" for name in get_args(FamilyName)}
# The fitting options that each method gets beside those that its `METHOD_RULES` list.
COMMON_OPTIONS = ("intercept", "folds", "seed", "cutoff")
# The fitting options that the method `predict` gets, beside α.
PREDICT_OPTIONS = ("start", "spread", "tol", "max_iter", "seed", "cutoff")


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`."""

    table: ResultTable
    """One row for each method."""
    models: dict[str, ModelData]
    """Each method's fit to all rows, unless that failed."""
    study: Study
    n_folds: int
    trim_fraction: float
    """The share of the held-out cases, those with the largest errors, that `cv_error` leaves out."""
    warnings: list[str]

    @property
    def design(self) -> Design:
        """The design of all usable rows, which every method was given."""
        return self.study.design

    @property
    def ranked_rows(self) -> list[int]:
        """The table's rows of the methods that did not fail, the lowest `cv_error` first."""
        rows = [row for row, error in enumerate(self.table["error"]) if not error]
        return sorted(rows, key=lambda row: self.table["cv_error"][row])

    @property
    def error_description(self) -> str:
        """The phrase that says what `cv_error` measures."""
        robust_template, _ = self.design.kind.vocabulary.error_descriptions
        return robust_template.format(kept=f"{1 - self.trim_fraction:.0%}")

    @property
    def mean_error_description(self) -> str:
        """The phrase that says what `cv_mean_error` measures."""
        _, plain_description = self.design.kind.vocabulary.error_descriptions
        return plain_description

    @property
    def has_robust_error(self) -> bool:
        """Whether the response's kind has a robust error. If not, `cv_error` and `cv_mean_error` are the same."""
        return self.error_description != self.mean_error_description

    @property
    def selecting_models(self) -> dict[str, ModelData]:
        """The models that select terms. That leaves out the method `predict`, which keeps every term it can use."""
        return {name: model for name, model in self.models.items() if model.goal == "explain"}

    def selection_counts(self) -> list[tuple[str, int]]:
        """Each selected term with the number of methods that select it, the highest count first."""
        terms = (term for model in self.selecting_models.values() for term in model.coefficients)
        return Counter(terms).most_common()


class _WholeFit(NamedTuple):
    """One method's fit to all rows, and the time that it took."""

    model: ModelData
    seconds: float


class _MethodResult(NamedTuple):
    """What came of one method's fits. A fit that failed is represented by its error's message."""

    whole_fit: _WholeFit | str
    fold_errors: list[Floats | str]
    """For each fold, the robust and the plain errors of its m held-out rows: (2, m)."""

    @property
    def first_failure(self) -> str | None:
        """The message of the first of the fits that failed, or None if none did."""
        failures = [outcome for outcome in (self.whole_fit, *self.fold_errors) if isinstance(outcome, str)]
        return failures[0] if failures else None


def compare(data: Any, y: Any, options: Options, methods: Sequence[str] | str | None = None) -> Comparison:
    """Fit each method to all rows and without each fold, and tabulate their held-out errors.

    A method that cannot honour the options is refused if `methods` names it, and left out if it is only a default.
    """
    requested = as_names(methods)
    names = _method_names(requested, options.fit)
    method_options = {name: options_for_method(name, options.fit) for name in names}
    study = Study.read(data, y, options.with_feature("compare"))
    design = study.design
    method_options = _applicable_methods(method_options, design, are_requested=bool(requested))
    with numerics():
        folds = make_folds(make_sample(design, FitOptions()), options.fit.folds, options.fit.seed)
    results = _fit_methods(study, method_options, folds)

    models = {}
    for name, result in results.items():
        if isinstance(result.whole_fit, _WholeFit):
            models[name] = result.whole_fit.model
    trim_share = _common_trim_share(design, models.values())
    # The auxiliary columns are dropped because a row has one loss, whatever its number of trials.
    held_out = replace(design.observed.held_out_rows(folds), auxiliary={})
    records = [_method_record(name, result, trim_share, held_out) for name, result in results.items()]
    failures = [f"{record['method']} failed: {record['error']}" for record in records if record["error"]]
    warnings = design.merge_warnings(failures)
    return Comparison(table_from_records(records), models, study, len(folds), trim_share, warnings)


def _method_names(requested: Sequence[str], options: FitOptions) -> list[str]:
    """The requested methods or the default ones, and `predict` under that goal. An entry may list several by commas."""
    names: list[str] = []
    for entry in requested or DEFAULT_METHODS:
        names.extend(name.strip() for name in entry.split(","))
    if options.goal == "predict":
        names.append("predict")
    return names


def options_for_method(name: str, given: FitOptions) -> FitOptions:
    """The options of a method such as `ls-mcp`: those given, as far as they apply to it."""
    if name not in KNOWN_METHODS:
        raise InputError(
            f"--methods has no {name!r}.{suggest(name, KNOWN_METHODS)} It takes: {', '.join(KNOWN_METHODS)}."
        )
    if name == "predict":
        alpha = None if given.alpha == "auto" else given.alpha
        return FitOptions(goal="predict", alpha=alpha, **_option_values(given, PREDICT_OPTIONS))

    method, _, penalty = name.partition("-")
    passed = _option_values(given, METHOD_RULES[method].takes)
    if penalty:
        passed["penalty"] = penalty
    # The given γ belongs to the given penalty. Another penalty keeps its own default.
    if passed.get("penalty") in GAMMAS and passed["penalty"] == given.penalty:
        passed["gamma"] = given.gamma
    if method == "dpd":
        passed["df"] = given.df
        passed["given_alpha"] = given.given_alpha
        if penalty != "lasso":
            passed["fdr"] = given.fdr
    elif given.alpha == "auto":
        passed.pop("alpha", None)
    return FitOptions(method=method, **_option_values(given, COMMON_OPTIONS), **passed)  # type: ignore[arg-type]


def _option_values(options: FitOptions, names: Iterable[str]) -> dict[str, Any]:
    """The values of the named options, by name."""
    return {name: getattr(options, name) for name in names}


def _applicable_methods(
    method_options: dict[str, FitOptions], design: Design, are_requested: bool
) -> dict[str, FitOptions]:
    """The methods that can honour the mandatory features in use. A requested one that cannot raises `InputError`."""
    mandatory = design.requested.restricted_to(MANDATORY_FEATURES)
    applicable = {}
    for name, options in method_options.items():
        feature = PREDICT if options.goal == "predict" else f"--method {options.method}"
        if are_requested:
            mandatory.require(feature, f"--methods {name}")
        elif not mandatory.allows(feature):
            continue
        applicable[name] = options
    return applicable


def _fit_methods(study: Study, method_options: dict[str, FitOptions], folds: list[Floats]) -> dict[str, _MethodResult]:
    """Fit every method to all rows and without each fold, as one list of tasks that may run in parallel."""
    tasks = [(options, fold) for options in method_options.values() for fold in (None, *folds)]
    runner = Runner(study.options.fit.jobs, description="Fitting each method")
    outcomes = iter(runner(_run_task, study, tasks))
    results = {}
    for name in method_options:
        whole_fit = next(outcomes)
        fold_errors = [next(outcomes) for _ in folds]
        results[name] = _MethodResult(whole_fit, fold_errors)
    return results


def _run_task(study: Study, task: tuple[FitOptions, Floats | None]) -> _WholeFit | Floats | str:
    """One method's held-out errors on a fold, or its fit to all rows if the fold is None, or why that failed."""
    options, fold = task
    try:
        if fold is not None:
            return _held_out_errors(study, options, fold)
        start_time = time.perf_counter()
        model = fit_design(study.design, options).model
        return _WholeFit(model, time.perf_counter() - start_time)
    except Exception as error:
        return explain(error)


def _held_out_errors(study: Study, options: FitOptions, fold: Floats) -> Floats:
    """The robust and the plain errors, (2, m), of a fold's m rows under the fit without that fold."""
    rows = np.flatnonzero(fold)
    model, forecast = fit_and_predict_fold(study, options, rows, fold[rows])
    # Transposing adds each row's absorbed effect to all its columns, where η has one for each label.
    eta = (forecast["eta"].T + forecast["absorbed"]).T
    return study.design.scorer.held_out_errors(study.design.observed, rows, eta, model.details.fitted_response)


def _common_trim_share(design: Design, models: Iterable[ModelData]) -> float:
    """The share of cases that every method's error trims, from the median share of outliers in the robust fits."""
    if not design.kind.needs_trimmed_error:
        return 0.0
    outlier_shares = []
    for model in models:
        if model.method != "ls":
            is_outlier = np.isin(design.row_numbers, model.outlier_rows)
            outlier_shares.append(design.frequencies @ is_outlier / model.n)
    median_share = float(np.median(outlier_shares)) if outlier_shares else 0.0
    return trim_share_for(median_share)


def _method_record(name: str, result: _MethodResult, trim_share: float, held_out: Observed) -> dict[str, Any]:
    """One method's row of the table. `held_out` has the rows of one fold after another, as the errors do."""
    failure = result.first_failure
    if failure:
        cv_error = math.nan
        plain_errors = np.full(len(held_out.y), np.nan)
    else:
        robust_errors, plain_errors = np.hstack(result.fold_errors)
        cv_error = trimmed_rmse(robust_errors, trim_share, held_out.weights)
    with numerics():
        mean_error = root_mean_square(held_out, plain_errors)
        std_error = math.sqrt(metric_variance(held_out, mean_error))

    model = None
    seconds = math.nan
    if isinstance(result.whole_fit, _WholeFit):
        model, seconds = result.whole_fit
    return {
        "method": name,
        "cv_error": cv_error,
        "size": len(model.coefficients) if model else None,
        "sigma": model.sigma if model else math.nan,
        "outliers": len(model.outlier_rows) if model else None,
        "seconds": seconds,
        "status": "failed" if failure else "ok",
        "error": failure,
        "terms": "; ".join(model.coefficients) if model else None,
        "cv_mean_error": mean_error.value,
        "cv_std_error": std_error,
    }
