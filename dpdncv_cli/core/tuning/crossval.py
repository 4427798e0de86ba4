"""The choice of λ by cross-validation with a trimmed error.

Each fold fits a path on its training rows, and keeps the residuals of its held-out rows at every λ. The error at a λ is
the trimmed root mean square of the residuals of all folds together. Trimming drops a share of the largest.

A *residual* here is y - η for a continuous response. For any other it is the family's held-out error, whose square is
the row's loss or deviance.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from operator import neg
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import TINY, Floats
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.tuning.folds import make_folds
from dpdncv_cli.core.tuning.path import LAMBDA_TOLERANCE, FitMethod, PathFit, PathMethod, ScoredPath
from dpdncv_cli.core.tuning.trimming import trimmed_rmse
from dpdncv_cli.draws import draw_rows
from dpdncv_cli.options import METHOD_RULES, FitOptions

Mapper = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], Iterable[Any]]
"""`mapper(function, shared, tasks)` gives `function(shared, task)` for each task in order, perhaps in parallel."""
FoldMethodFactory = Callable[[Floats, FitOptions], FitMethod]
"""Builds the method that fits a fold, from the rows' training frequencies, (n,), and the options."""

# A fold's path ends once λ is this many times under its best,
STOPPING_LAMBDA_RATIO = 2.0
# and predicts worse by this many standard errors.
STOPPING_STD_ERRORS = 1.0
# A fold only has to predict, which needs less precision than a reported fit.
FOLD_TOLERANCE = 1e-3
# So many held-out rows of a fold rank the λ as well as more would.
MAX_SCORED_ROWS = 50_000
# A λ within this factor of the least that any fold reached is at the end of what was tried.
END_OF_PATH_RATIO = 1.01
# The path that is shown goes on to the best λ over this, so that the error is seen to rise again.
SHOWN_PATH_OVERSHOOT = 1.3


def map_serially(function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]) -> Iterable[Any]:
    """The `Mapper` that runs the tasks one after another in this process."""
    return (function(shared, task) for task in tasks)


class ErrorCurve(NamedTuple):
    """The cross-validated error as a function of λ."""

    errors: dict[float, float]
    """The error at each λ of the method's grid, falling. It is constant beyond the λ that the folds reached."""
    min_lambda: float
    """The least λ that any fold reached."""

    def best_lambda(self) -> float:
        """The λ with the least error, and the largest of any that tie. It is never under those that a fold reached."""
        best = min(self.errors, key=lambda lam: self.errors[lam])
        least_reached = min(lam for lam in self.errors if lam > self.min_lambda * (1 - LAMBDA_TOLERANCE))
        return max(best, least_reached)

    def ends_at(self, lam: float) -> bool:
        """Whether no fold tried a λ clearly under this one."""
        return lam < self.min_lambda * END_OF_PATH_RATIO


def cross_validate(method: PathMethod, make_fold_method: FoldMethodFactory, mapper: Mapper) -> ErrorCurve:
    """Fit every fold, and return the trimmed error of the pooled held-out residuals at each λ of the method's grid."""
    sample = method.sample
    options = method.options
    trim_share = method.trim_share
    folds = make_folds(sample, options.folds, options.seed)
    root_weights = np.sqrt(method.held_out_weights * np.ones(sample.n))
    setup = _FoldSetup(
        sample,
        options,
        make_fold_method,
        anchor_lambda=method.initial_lambda,
        trim_share=trim_share,
        root_weights=root_weights,
    )
    fold_paths: list[_HeldOutResiduals] = list(mapper(_fit_fold, setup, folds))

    min_lambda = min(path.lams[-1] for path in fold_paths)
    max_lambda = max(path.lams[0] for path in fold_paths)
    weights = np.concatenate([path.weights for path in fold_paths])

    @cache
    def pooled_error(lam: float) -> float:
        """The trimmed error of all folds at one λ. It is cached for the many λ that are clamped to an end."""
        residuals = np.concatenate([path.residuals_at(lam) for path in fold_paths])
        return trimmed_rmse(residuals, trim_share, weights)

    errors = {}
    for lam in method.lambda_grid():
        clamped_lambda = min(max(lam, min_lambda), max_lambda)
        errors[lam] = pooled_error(clamped_lambda)
    return ErrorCurve(errors, min_lambda)


def cross_validated_path(method: PathMethod, curve: ErrorCurve, chosen_fit: PathFit) -> ScoredPath:
    """The path of all rows to a little past the best λ, with `chosen_fit` in its place, scored by the curve."""
    last_lambda = max(curve.best_lambda() / SHOWN_PATH_OVERSHOOT, curve.min_lambda * (1 + LAMBDA_TOLERANCE))
    fits = method.fit_path(lambda fits_so_far: fits_so_far[-1].lam_or_zero <= last_lambda)
    chosen_index = sum(fit.lam_or_zero > chosen_fit.lam_or_zero for fit in fits)
    if any(fit.lam == chosen_fit.lam for fit in fits):
        fits[chosen_index] = chosen_fit
    else:
        fits.insert(chosen_index, chosen_fit)
    errors = np.array([curve.errors[fit.lam_or_zero] for fit in fits])
    return ScoredPath(fits, errors, chosen_index)


def make_fold_scorer(sample: Sample, fold: Floats, alpha: float) -> Callable[[PathFit], Floats]:
    """A function that gives any fit's prediction errors, (m,), on the m rows where `fold`, (n,), is not 0."""
    rows = np.flatnonzero(fold)
    X = sample.X.subset_rows(rows)
    family = sample.family.subset_rows(rows).with_case_counts(fold[rows])

    def held_out_errors(fit: PathFit) -> Floats:
        """One fit's error on each held-out row, in a form whose squares add up."""
        eta = sample.linear_predictor(fit.coefficients, X)
        return family.loss_class.held_out_errors(family.distribution, eta, fit.distribution.nuisance, alpha)

    return held_out_errors


@dataclass(frozen=True)
class _FoldSetup:
    """What all folds share."""

    sample: Sample
    options: FitOptions
    make_fold_method: FoldMethodFactory
    anchor_lambda: float
    """A λ that every fold's grid passes through, so that the grids agree."""
    trim_share: float
    root_weights: Floats
    """(n,): the square root of each row's weight in the error."""


@dataclass(frozen=True)
class _HeldOutResiduals:
    """The residuals of one fold's m scored rows along its path."""

    lams: list[float]
    """Falling."""
    residuals: list[Floats]
    """(m,) for each λ, times the rows' root weights."""
    weights: Floats
    """(m,): each row's frequency times any sampling weight."""

    def residuals_at(self, lam: float) -> Floats:
        """The residuals at any λ, (m,), interpolated linearly in λ. Past an end of the path, those at that end."""
        n_larger = bisect_left(self.lams, -lam * (1 + LAMBDA_TOLERANCE), key=neg)
        if n_larger == len(self.lams):
            return self.residuals[-1]
        below = n_larger
        if below == 0 or self.lams[below] > lam * (1 - LAMBDA_TOLERANCE):
            return self.residuals[below]
        above = below - 1
        share = (lam - self.lams[below]) / (self.lams[above] - self.lams[below])
        return share * self.residuals[above] + (1 - share) * self.residuals[below]


def _fit_fold(setup: _FoldSetup, fold: Floats) -> _HeldOutResiduals:
    """Fit a path without the cases in `fold`, (n,), until it predicts them clearly worse than at its best λ."""
    options = setup.options
    if "tol" in METHOD_RULES[options.method].takes:
        options = replace(options, tol=max(options.tol, FOLD_TOLERANCE))
    method = setup.make_fold_method(setup.sample.cases.training_frequencies(fold), options)
    assert isinstance(method, PathMethod)

    scored_fold = _scored_frequencies(fold, setup.root_weights)
    held_out_errors = make_fold_scorer(setup.sample, scored_fold, float(options.alpha or 0))
    is_scored = scored_fold > 0
    root_weights = setup.root_weights[is_scored]
    frequencies = scored_fold[is_scored]
    weights = setup.sample.cases.weighted(scored_fold)[is_scored]
    lams: list[float] = []
    residuals: list[Floats] = []
    errors: list[float] = []

    def score_new_fits(fits: list[PathFit]) -> None:
        """Record the λ, the residuals and the error of the fits that have not been scored yet."""
        for fit in fits[len(errors) :]:
            lams.append(fit.lam_or_zero)
            residuals.append(root_weights * held_out_errors(fit))
            errors.append(trimmed_rmse(residuals[-1], setup.trim_share, weights))

    def should_stop(fits: list[PathFit]) -> bool:
        """Whether even the best of the latest fits comes after the best of all, and is clearly worse.

        The latest are those whose λ is under `STOPPING_LAMBDA_RATIO` times the last one.
        """
        score_new_fits(fits)
        best = errors.index(min(errors))
        latest = [i for i, lam in enumerate(lams) if lam < STOPPING_LAMBDA_RATIO * lams[-1]]
        best_latest = min(latest, key=lambda i: errors[i])
        if best_latest <= best:
            return False
        return _is_clearly_worse(residuals[best_latest], residuals[best], setup.trim_share, frequencies, weights)

    # A path that has no fit on its way down never calls the stopping rule, so its fits are scored here.
    should_stop(method.fit_path(should_stop, setup.anchor_lambda))
    return _HeldOutResiduals(lams, residuals, weights)


def _scored_frequencies(fold: Floats, root_weights: Floats) -> Floats:
    """The fold, (n,), with 0 for the rows that are not scored: those of weight 0, and all but a draw of very many."""
    # A row of weight 0 would still fill the risk sets of the others in a Cox model.
    has_weight = root_weights > 0
    weighted_fold = fold * has_weight
    if weighted_fold.any():
        fold = weighted_fold
    rows = np.flatnonzero(fold)
    if len(rows) <= MAX_SCORED_ROWS:
        return fold
    drawn_rows = rows[draw_rows(len(rows), MAX_SCORED_ROWS, shuffle=True)]
    scored_fold = np.zeros(len(fold))
    scored_fold[drawn_rows] = fold[drawn_rows]
    return scored_fold


def _is_clearly_worse(
    residuals: Floats, best_residuals: Floats, trim_share: float, frequencies: Floats, weights: Floats
) -> bool:
    """A paired test of whether one fit's squared residuals are larger than the best fit's. All arrays: (m,).

    Both are capped at the 1 - `trim_share` quantile of the best fit's. With d each row's difference, the test is
    Σ d > STOPPING_STD_ERRORS × √Σ (d - mean d)², with each row counted by its frequency. The `weights` are the
    frequencies times any sampling weights, which multiply d.
    """
    sizes = np.abs([residuals, best_residuals])
    if trim_share:
        last_kept = round((1 - trim_share) * (len(residuals) - 1))
        cap = np.sort(sizes[1])[last_kept]
    else:
        cap = sizes.max()
    squares, best_squares = np.minimum(sizes / (cap + TINY), 1) ** 2
    differences = squares - best_squares
    total = weights @ differences
    std_error = math.sqrt((weights**2 / frequencies) @ (differences - total / weights.sum()) ** 2)
    return bool(total > STOPPING_STD_ERRORS * std_error)
