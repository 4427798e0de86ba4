"""The command `select-alpha`: a tuned fit at each α of a grid, and a criterion that chooses among them.

Lower is better for each criterion:

- `mse` is ‖β_α - β_pilot‖² + trace Cov(β_α), the coefficients' estimated mean squared error (Warwick and Jones, 2005).
- `cv` is the trimmed root mean square of the held-out errors under cross-validation.
- `hbic` is the high-dimensional BIC of the fit at that α.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.analysis.fit import prepare_design
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.families.densities import make_density
from dpdncv_cli.core.fit import fit_sample
from dpdncv_cli.core.methods import make_start
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.start import RobustStart
from dpdncv_cli.core.tuning.alpha import ALPHA_GRID, best_alpha_index, warwick_jones_mse
from dpdncv_cli.core.tuning.crossval import Mapper, make_fold_scorer
from dpdncv_cli.core.tuning.folds import make_folds
from dpdncv_cli.core.tuning.trimming import trimmed_rmse
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.making.explaining import build_explanatory_fit
from dpdncv_cli.model.making.prepare import make_sample
from dpdncv_cli.options import DEFAULT_ALPHA, Criterion, FitOptions, Options
from dpdncv_cli.options.checks import check_choice, check_number
from dpdncv_cli.progress import log, track
from dpdncv_cli.tasks.numerics import numerics
from dpdncv_cli.tasks.runner import Runner

# The largest α that --alphas takes.
MAX_ALPHA = 2
# The table illustrates each α by the weight that it gives a residual of this many σ.
EXAMPLE_RESIDUAL = 4.0


@dataclass(frozen=True)
class AlphaChoice:
    """The result of `select-alpha`."""

    table: ResultTable
    """One row for each α, in rising order."""
    criterion: str
    model: ModelData
    """The fit at the chosen α."""
    notes: list[str]


class _FoldSetup(NamedTuple):
    """What all folds of the criterion `cv` share."""

    sample: Sample
    options: FitOptions
    alphas: Sequence[float]


def select_alpha(
    data: Any, y: Any, options: Options, alphas: Sequence[float] | None = None, criterion: str = "mse"
) -> AlphaChoice:
    """Fit the data at each of `alphas`, from one robust start, and choose the α with the lowest criterion."""
    check_choice("criterion", criterion, Criterion)
    options = options.with_feature("select-alpha")
    grid = _alpha_grid(alphas)
    design = Study.read(data, y, options).design
    design = prepare_design(design, options.fit)
    fit_options = replace(options.fit, given_alpha=True)
    runner = Runner(options.fit.jobs)

    with numerics(design.X.n_cells):
        log.info("Searching for a robust start")
        sample = make_sample(design, fit_options)
        start = make_start(sample, replace(fit_options, alpha=DEFAULT_ALPHA))
        models = []
        efficiencies = []
        for alpha in track(grid, len(grid), "Fitting each α"):
            tuned = fit_sample(sample, replace(fit_options, alpha=alpha), start, runner)
            models.append(build_explanatory_fit(tuned, design).model)
            loss = dpd_loss_of(tuned.chosen_fit.problem)
            eta = sample.linear_predictor(tuned.chosen_fit.coefficients)
            efficiencies.append(loss.efficiency(eta, start.inlier_weights))
        if criterion == "mse":
            criterion_values = warwick_jones_mse(sample, fit_options, start, grid)
        elif criterion == "cv":
            criterion_values = _cross_validated_errors(sample, fit_options, start, grid, runner)
        else:
            criterion_values = np.array([model.hbic for model in models])

    chosen_index = best_alpha_index(grid, criterion_values)
    table = {
        "alpha": np.array(grid),
        "criterion": criterion_values,
        "lambda": np.array([model.lam for model in models]),
        "sigma": np.array([model.sigma for model in models]),
        "size": np.array([len(model.coefficients) for model in models]),
        "efficiency": np.array(efficiencies),
        "selected": np.arange(len(grid)) == chosen_index,
        "weight_at_4_sigma": _example_weights(fit_options, grid),
        "outliers": np.array([len(model.outlier_rows) for model in models]),
    }
    return AlphaChoice(table, criterion, models[chosen_index], design.notes)


def _alpha_grid(alphas: Sequence[float] | None) -> list[float]:
    """The distinct values of --alphas in rising order, once they are checked, or else the default grid."""
    if alphas is None:
        return list(ALPHA_GRID)
    for alpha in alphas:
        check_number("alphas", alpha, 0, MAX_ALPHA)
    grid = sorted({float(alpha) for alpha in alphas})
    if not grid:
        raise InputError("--alphas is empty. Give values such as 0,0.2,0.4.")
    return grid


def _example_weights(options: FitOptions, alphas: Sequence[float]) -> Floats:
    """For each α, the weight (f(s)/f(0))^α of the residual s = `EXAMPLE_RESIDUAL`, where f is the errors' density."""
    density = make_density(options.errors, options.df)
    weight_at_alpha_1 = density.dpd_weights(np.array(EXAMPLE_RESIDUAL), 1.0)
    return weight_at_alpha_1 ** np.array(alphas)


def _cross_validated_errors(
    sample: Sample, options: FitOptions, start: RobustStart, alphas: Sequence[float], mapper: Mapper
) -> Floats:
    """Each α's trimmed root mean square of the held-out errors: (len(alphas),).

    The rows are weighted and trimmed as at the default α, so that every α is judged by the same measure.
    """
    folds = make_folds(sample, options.folds, options.seed)
    default_estimator = DpdEstimator(sample, replace(options, alpha=DEFAULT_ALPHA), start)
    held_out_rows = np.concatenate([np.flatnonzero(fold) for fold in folds])
    weights = np.concatenate([sample.cases.weighted(fold)[fold > 0] for fold in folds])

    errors_by_fold = mapper(_held_out_errors, _FoldSetup(sample, options, alphas), folds)
    errors = np.hstack(list(errors_by_fold))  # (len(alphas), len(held_out_rows))
    row_weights = default_estimator.held_out_weights * np.ones(sample.n)  # the weights may be one number for all rows
    weighted_errors = errors * np.sqrt(row_weights)[held_out_rows]
    trim_share = default_estimator.trim_share
    return np.array([trimmed_rmse(alpha_errors, trim_share, weights) for alpha_errors in weighted_errors])


def _held_out_errors(setup: _FoldSetup, fold: Floats) -> Floats:
    """The errors on a fold's m rows of each α's fit without that fold: (len(alphas), m). The fits share a new start."""
    sample, options, alphas = setup
    training = sample.subset(sample.cases.training_frequencies(fold))
    start = make_start(training, replace(options, alpha=DEFAULT_ALPHA))
    errors_of = make_fold_scorer(sample, fold, DEFAULT_ALPHA)
    errors = []
    for alpha in alphas:
        tuned = fit_sample(training, replace(options, alpha=alpha), start)
        errors.append(errors_of(tuned.chosen_fit))
    return np.array(errors)
