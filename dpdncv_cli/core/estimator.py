"""The DPD estimator: a local minimum of Q near a robust start, followed over λ.

Q is the family's loss plus the penalty, as `objective.py` sets it up. A usual path comes down
from the λ that empties the model, but there σ is huge and the outliers have their full weight. This path begins at the
start's fit, at a λ that noise is unlikely to pass, and walks up and down from there.

Along the path the nuisance parameter (σ or the dispersion) is not estimated with β: a smaller σ would let more columns
in, and they would make it smaller still. It is measured on the start's inliers and held. Only the fit that is reported
estimates it, in `final_refit.py`. *Held* means fixed while β is solved for. Between solves it is measured again.

A *mean deviance* is the inliers' mean -2 log-likelihood, or log σ² for a continuous y. Any σ, cutpoints or baseline
hazard in it are first estimated anew on the inliers. Here a censored y or an amount does not count as *continuous*.

Here `cols` never holds the unpenalised columns. λ is in the response's units, and `working_lambda` in the solver's.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, require_finite
from dpdncv_cli.core.final_refit import refit_at_solver, refit_chosen_fit
from dpdncv_cli.core.objective import AnyDpdLoss, DpdObjective, dpd_loss_of
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.start import RobustStart
from dpdncv_cli.core.search.subsets import deviance_drop_from_noise
from dpdncv_cli.core.solver.descent import PenalisedProblem, Solution, Solver, solve, stays_optimal
from dpdncv_cli.core.tuning.criteria import CRITERION_PENALTIES, InformationCriterion
from dpdncv_cli.core.tuning.path import PathFit
from dpdncv_cli.core.tuning.trimming import trim_share_for
from dpdncv_cli.options import FitOptions

# The path begins near its best fit, so it ends once it is worse than that by the penalty of this many columns.
PATIENCE = 8
# Under `--select auto` without shrinkage it ends sooner, since the start has already looked further.
AUTO_PATIENCE = 3
# The held nuisance parameter is updated when the one that the fit shows is under this multiple of it,
MIN_NUISANCE_RATIO = 0.9
# or over this multiple.
MAX_NUISANCE_RATIO = 1.1
# A held σ widens by at most this factor at a time. A fit that σ was too narrow for has lost all its rows, and the
# σ that it shows would let the outliers in.
MAX_SCALE_GROWTH = 1.5
# The λ of an unpenalised refit is this much above the one at which another column would enter, relatively.
ENTRY_LAMBDA_MARGIN = 1e-6
# The number of values, from 0 to α, through which `_raise_alpha_gradually` follows a minimum.
N_ALPHA_STEPS = 5
# A fold's fit may take this share of a working set, which then has all that it would take from the whole table.
CV_SHARE_OF_WORKING_SET = 0.25


class _PathStep(NamedTuple):
    """The outcome of minimising Q at one λ."""

    problem: PenalisedProblem
    """With the nuisance parameter that is held from here on."""
    solution: Solution | None
    """None if the fit took in more columns than it may have."""


class DpdEstimator(DpdObjective):
    """Minimises Q along a path of λ, or without a penalty on given columns."""

    def __init__(self, sample: Sample, options: FitOptions, start: RobustStart) -> None:
        super().__init__(sample, options, start)
        self.patience = AUTO_PATIENCE if options.selector == "auto" and not self.always_shrinks else PATIENCE
        self.can_skip_path = sample.is_tall
        """Whether a λ under the initial one may be fitted straight from the start, without the λ between."""
        self.initial_lambda = self._universal_threshold()

    def _universal_threshold(self) -> float:
        """The largest slope of the loss that a noise column is likely to have (Donoho and Johnstone, 1994).

        With one linear predictor that is √(2 log p) standard errors of the slope. Its variance is the sum of the
        variances of the inliers' scores under the model, at the start, scaled up to the number of all cases. The result
        is in the response's units.
        """
        _, score_variances, _ = dpd_loss_of(self.problem).weighted_score_moments(self.start.fit.eta)
        slope_variance = self.sum_as_if_all_inliers(score_variances / self.sample.cases.weights)
        threshold = math.sqrt(_largest_noise_z_squared(self.sample) * slope_variance)
        return threshold * self.typical_column_scale * self.standardisation.response_scale

    def max_size(self) -> int:
        """The most penalised columns that a fit may have. Cross-validation may use only a share of a working set.

        The set was chosen on all rows. A fold that took much of it would take columns for how they fit its held-out
        rows, and its error would fall without end.
        """
        if self.options.selector != "cv" or not self.sample.is_working_set:
            return super().max_size()
        n_in_start = len(self.start.fit.cols)
        return min(super().max_size(), n_in_start + math.ceil(CV_SHARE_OF_WORKING_SET * (self.sample.p - n_in_start)))

    @property
    def held_out_weights(self) -> Floats | float:
        """The weight of each row's squared error in cross-validation: (n,), or one number for all.

        For a continuous y it is the row's relative precision. Otherwise it is 1, or 0 for a row with no sample weight.
        Only in Cox's model does a robustness weight of 0 also make it 0.
        """
        return self.loss.held_out_weights(self.initial_solution.eta)

    @property
    def trim_share(self) -> float:
        """The share of held-out rows that cross-validation trims, which is 0 unless y is continuous.

        Then it is the start's share of outliers plus 0.05, kept between 0.1 and 0.5.
        """
        if not self.sample.distribution.is_continuous:
            return 0.0  # the held-out error of labels and counts is bounded
        outlier_share = 1 - self.inlier_weights.sum() / self.sample.cases.total_weight
        return trim_share_for(outlier_share)

    def fit_lambdas(self, lams: Iterable[float], upward: bool) -> Iterator[PathFit]:
        """Yield the fit at each λ in turn. The first begins at the start, and each other at the fit before it.

        A fit that is too large, or that overfits, is skipped on the way up and ends the way down. On the way down, a
        fit that has lost a column of the start is yielded, but the next begins at the start again.
        """
        response_scale = self.standardisation.response_scale
        problem = self.problem
        warm_start = self.initial_solution
        last_fit: PathFit | None = None
        for lam in lams:
            working_lambda = lam / response_scale
            if last_fit and stays_optimal(problem, warm_start, last_fit.lam_or_zero / response_scale, working_lambda):
                last_fit = replace(last_fit, lam=lam)
                yield last_fit
                continue

            problem, solution = self._solve_updating_nuisance(problem, working_lambda, warm_start)
            fit = None if solution is None else self.make_path_fit(lam, solution, problem)
            if solution is None or fit is None or self._overfits(fit):
                if upward:
                    continue
                return
            warm_start = solution
            last_fit = fit
            yield fit

            if not upward and self._has_lost_start_column(fit):
                problem = self.problem
                warm_start = self.initial_solution
                last_fit = None

    def _solve_updating_nuisance(
        self, problem: PenalisedProblem, working_lambda: float, warm_start: Solution
    ) -> _PathStep:
        """Minimise Q at one λ, and again with a new nuisance parameter until the fit's is within a tenth of it.

        The fit's is the value that `working_loss` gives at the solution. Once the held value has had to rise, any fit
        whose value is lower is accepted too.
        """
        min_ratio = MIN_NUISANCE_RATIO
        while True:
            solution = solve(problem, working_lambda, warm_start)
            if solution is None:
                return _PathStep(problem, None)
            held_loss = dpd_loss_of(problem)
            measured_loss = self.working_loss(held_loss, solution.eta, len(solution.beta))
            held = held_loss.distribution.nuisance
            measured = measured_loss.distribution.nuisance
            require_finite(measured)
            if min_ratio * held <= measured <= MAX_NUISANCE_RATIO * held:
                return _PathStep(problem, solution)
            if measured >= held:
                # Once it has had to widen, it does not narrow at this λ: that would lose the rows again.
                min_ratio = 0.0
            problem = self.problem_with_loss(problem, _limit_scale_growth(held_loss, measured_loss), solution.eta)

    def _overfits(self, fit: PathFit) -> bool:
        """Whether the information criterion would prefer this fit to the start, for no more gain than noise brings.

        For a fit with j more columns than the start, that is

            j × the criterion's penalty  <  the drop in mean deviance  <  what the best j noise columns would gain

        Among many columns HBIC's penalty is under that gain. With σ free such a fit collapses; a held σ lets it stand.
        It is False where λ is given or cross-validated, and for a fit with no more columns than the start.
        """
        sample = self.sample
        n_start_cols = len(self.start.fit.cols)
        n_added = fit.n_selected - n_start_cols
        if self.options.selector not in CRITERION_PENALTIES or n_added <= 0:
            return False
        penalty_per_term = InformationCriterion.for_sample(self.options.selector, sample).penalty_per_term
        n_inliers = float(self.inlier_weights.sum())
        n_other_cols = sample.n_searched_terms - len(sample.unpenalised_cols) - n_start_cols
        noise_gain = deviance_drop_from_noise(n_chosen=n_added, p=n_other_cols, size=fit.n_selected, n=n_inliers)
        # In a multinomial fit, each of a column's coefficients beyond the first is allowed a gain of 2.
        noise_gain += 2 * (sample.distribution.n_linear_predictors - 1) * n_added
        deviance_drop = self._mean_deviance_on_start_columns - fit.mean_deviance
        return penalty_per_term * n_added < deviance_drop < noise_gain / n_inliers

    def _has_lost_start_column(self, fit: PathFit) -> bool:
        """Whether a SCAD or MCP fit lacks a column of the start, and fits worse than the start.

        Those penalties would not find their way back to a column that this λ was too large for, so the next λ begins
        at the start again.
        """
        return (
            not self.has_lasso_penalty
            and fit.mean_deviance > self._mean_deviance_of_start
            and not np.isin(self.initial_solution.cols, fit.coefficients.cols).all()
        )

    @cached_property
    def _mean_deviance_of_start(self) -> float:
        """The inliers' mean deviance at the start's own coefficients."""
        return self.loss.mean_deviance(self.start.fit.eta, self.inlier_weights)

    @cached_property
    def _mean_deviance_on_start_columns(self) -> float:
        """The inliers' mean deviance at the unpenalised DPD fit on the start's columns."""
        solver = self._solve_unpenalised(self.problem, self.start.fit.cols)
        return self.loss.mean_deviance(solver.eta, self.inlier_weights)

    def fit_at(self, lam: float) -> PathFit | None:
        """The fit at one λ, or None if the path fails there or on the way down to it: see `fit_lambdas`.

        It is reached along the path, except in two cases. In a tall table a λ under the initial one is fitted straight
        from the start. At λ = 0 the full model is fitted, with every column that is neither constant nor a factor's
        reference level, unless those are too many. Any ridge or prior still acts on it.
        """
        if self.can_skip_path and 0 < lam < self.initial_lambda:
            return next(self.fit_lambdas([lam], upward=False), None)
        if lam != 0:
            return super().fit_at(lam)
        all_cols = self.sample.full_model_cols(self.standardisation.columns.scale)
        if len(all_cols) > self.max_size():
            return None
        solver = self._solve_unpenalised(self.problem, all_cols)
        return self.make_path_fit(0.0, solver.solution(), solver.problem)

    def final_refit(self, fit: PathFit) -> PathFit:
        """A fit of the path as it is reported: where possible without the prior, and with its nuisance estimated.

        Its λ is the same, but further columns may enter.
        """
        return refit_chosen_fit(self, fit)

    def refit_unpenalised(self, cols: Indices) -> PathFit:
        """The final refit on these columns with no penalty or ridge. Its λ is just above where another would enter."""
        solver = self._solve_unpenalised(replace(self.problem, ridge=0.0), cols)
        fit, solver = refit_at_solver(self, solver, 0.0)
        entry_lambda = float(solver.inactive_entry_lambdas().max()) * self.standardisation.response_scale
        return replace(fit, lam=entry_lambda * (1 + ENTRY_LAMBDA_MARGIN), is_unpenalised_refit=True)

    def _solve_unpenalised(self, template: PenalisedProblem, cols: Indices) -> Solver:
        """Minimise Q at λ = 0 on these columns, from the start's mixture fit on them. Returns the solver at the end.

        Any ridge or prior of `template` still acts, and the nuisance parameter is held.
        """
        mixture_fit = self.start.fit_on_columns(cols)
        loss = self.working_loss(self.loss, mixture_fit.eta, len(mixture_fit.beta))
        problem = self.problem_with_loss(template, loss, mixture_fit.eta)
        warm_start = self.solution_from_search(mixture_fit)
        solver = problem.make_solver(0.0, warm_start.cols, warm_start.beta)
        # The search found overdispersion, which the distribution that was asked for does not allow.
        if loss.distribution.nuisance == 0 and mixture_fit.distribution.nuisance > 0:
            _raise_alpha_gradually(solver, dpd_loss_of(problem), self.inlier_weights)
        solver.run(problem.max_iter)
        return solver


def _largest_noise_z_squared(sample: Sample) -> float:
    """About the largest squared z-value among p noise columns, as a mean over a column's coefficients.

    With d + 1 linear predictors it is (d + 2 √(d log p) + 2 log p) / (d + 1), and so 2 log p with one.
    """
    d = sample.distribution.n_linear_predictors - 1
    log_p = math.log(max(sample.n_free_terms, 2))
    return (d + 2 * math.sqrt(d * log_p) + 2 * log_p) / (d + 1)


def _limit_scale_growth(held_loss: AnyDpdLoss, measured_loss: AnyDpdLoss) -> AnyDpdLoss:
    """The loss to hold next: the measured one, but with a σ of at most `MAX_SCALE_GROWTH` times the held one."""
    held = held_loss.distribution
    if held.is_continuous and measured_loss.distribution.nuisance > MAX_SCALE_GROWTH * held.nuisance:
        return replace(held_loss, distribution=held.rescaled(math.log(MAX_SCALE_GROWTH)))
    return measured_loss


def _raise_alpha_gradually(solver: Solver, loss: AnyDpdLoss, inlier_weights: Floats) -> None:
    """Move the solver from the inliers' maximum likelihood fit (α = 0) to a minimum of `loss`, in equal steps of α.

    Under a distribution that is narrower than the data, the loss has other minima, on tight cores of the rows.
    The outliers, whose `inlier_weights` (n,) are 0, count only at the last step, or at every step if α is 0.
    """
    problem = solver.problem
    is_inlier = inlier_weights > 0
    for alpha in np.linspace(0, loss.alpha, N_ALPHA_STEPS).tolist():
        sample_weights = loss.sample_weights * is_inlier if alpha < loss.alpha else loss.sample_weights
        step_loss = replace(loss, alpha=alpha, sample_weights=sample_weights)
        solver.set_problem(replace(problem, loss=step_loss))
        solver.run(problem.max_iter)
