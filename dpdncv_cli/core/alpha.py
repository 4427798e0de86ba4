"""Criteria for choosing α. One start serves every α."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.fit import TunedPath, tune
from dpdncv_cli.core.glm.search import GlmStart
from dpdncv_cli.core.inference.geometry import examine
from dpdncv_cli.core.methods import AnyStart, find_start
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.solver import Descent
from dpdncv_cli.core.tuning.crossval import Mapper, in_turn
from dpdncv_cli.core.tuning.folds import make_folds, training_rows
from dpdncv_cli.core.tuning.trimming import trim_for, trimmed_error
from dpdncv_cli.options import DEFAULT_ALPHA, FitOptions

GRID = tuple(step / 10 for step in range(11))


def warwick_jones(sample: Sample, options: FitOptions, start: AnyStart, alphas: Sequence[float]) -> Floats:
    """‖β_α - β_pilot‖² + trace Cov_α, in σ², where each winner is the next pilot until it stays.

    Every α is fitted without a penalty on the columns that a default fit selects, so that all of them
    estimate the same thing. An α whose fit is unstable gets NaN.
    """
    default = FitOptions(alpha=DEFAULT_ALPHA, errors=options.errors, df=options.df)
    first = tune(sample, default, start)
    assert isinstance(first.method, Estimator)
    pilot = first.method.descent_at(first.point)
    fits, variances = np.full((len(alphas), len(pilot.b)), np.nan), np.full(len(alphas), np.nan)
    for i, alpha in enumerate(alphas):
        problem = first.method.with_alpha(pilot.problem, alpha)
        descent = Descent(problem, 0.0, pilot.cols, pilot.b, pilot.at.nuisance)
        descent.run(problem.max_iter)
        if descent.at.nuisance >= problem.floor and (geometry := examine(descent, sample.replicates)[1]) is not None:
            fits[i], variances[i] = descent.b, geometry.covariance[:-1, :-1].trace() * descent.at.nuisance**2
    if not len(pilot.b):
        return np.full(len(alphas), np.nan)  # with no coefficient there is no error to compare
    if isinstance(start, GlmStart) and start.mixture.outcome.is_binary:
        # Wrong labels bias every α a little, so winners would drift to 0. The start's fit allows for them.
        target = np.linalg.lstsq(pilot.A.T, start.fit(first.method.cols_of(first.point)).line, rcond=None)[0]
        return ((fits - target) ** 2).sum(axis=1) + variances
    target = pilot.b
    for _ in range(len(alphas) + 1):
        errors = ((fits - target) ** 2).sum(axis=1) + variances
        if np.isnan(errors).all() or np.array_equal(target, winner := fits[np.nanargmin(errors)]):
            break
        target = winner
    return errors / pilot.at.nuisance**2


@dataclass(frozen=True)
class _Plan:
    sample: Sample
    options: FitOptions
    alphas: Sequence[float]


def _held_out_residuals(plan: _Plan, held_out: Indices) -> Floats:
    training = training_rows(plan.sample, held_out)
    start = find_start(training, plan.options)
    fits = (tune(training, replace(plan.options, alpha=alpha), start) for alpha in plan.alphas)
    return np.array([fit.common_errors(plan.sample, held_out) for fit in fits])


def prediction_errors(
    sample: Sample, options: FitOptions, start: AnyStart, alphas: Sequence[float], mapper: Mapper
) -> Floats:
    """Each α's trimmed error under cross-validation."""
    folds = make_folds(sample, options.folds, options.seed)
    residuals = np.hstack(list(mapper(_held_out_residuals, _Plan(sample, options, alphas), folds)))
    if isinstance(start, GlmStart):
        return trimmed_error(residuals, 0.0)
    residuals *= np.sqrt(start.scales.weights * np.ones(sample.n))[np.concatenate(folds)]
    return trimmed_error(residuals, trim_for(1 - float(start.trusted.mean())))


def best_alpha(alphas: Sequence[float], values: Floats) -> int:
    """The position of the least value or, if there is none, of the α nearest to the default."""
    if np.isnan(values).all():
        return int(np.abs(np.array(alphas) - DEFAULT_ALPHA).argmin())
    return int(np.nanargmin(values))


def fit_sample(sample: Sample, options: FitOptions, mapper: Mapper = in_turn) -> TunedPath:
    """Fit arrays, choosing α first if that is asked for."""
    start = None
    if options.alpha == "auto":
        start = find_start(sample, options)
        options = replace(options, alpha=GRID[best_alpha(GRID, warwick_jones(sample, options, start, GRID))])
    return tune(sample, options, start, mapper)
