"""The iteration of a shrunken fit: weight the rows, update the prior variances, and solve for the coefficients.

It is Fisher scoring with a normal prior on each coefficient. There are n rows and m terms, and η is in the working
units of the response's distribution. "loo" stands for leave-one-out. `fit.py` says in which order the steps are taken.

The default fit is the sparse, unshrunk one that this fit goes on from. A block is the terms that share a prior
variance: a column, a group of columns, a spline or a product. A term's degrees of freedom are 1 less the ratio of its
posterior variance to its prior one. The dispersion φ is the variance of a working response whose weight is 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpdncv_cli.core.arrays import TINY, Floats, Indices, Mask, solve_gram
from dpdncv_cli.core.basis.columns import StandardisedColumns
from dpdncv_cli.core.basis.derived import DerivedTerm, FittedEquation
from dpdncv_cli.core.cases import CaseWeights
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.objective import AnyDpdLoss
from dpdncv_cli.core.shrinkage.averaging import SetAverager, SparseAverage
from dpdncv_cli.core.shrinkage.limits import impose_limits
from dpdncv_cli.core.shrinkage.priors import VariancePriors
from dpdncv_cli.core.shrinkage.proposals import residuals_look_linear
from dpdncv_cli.core.shrinkage.regression import BayesianRegression, Posterior, make_regression
from dpdncv_cli.core.shrinkage.terms import LINEAR, MAX_IN_MEMORY_ROWS, PRODUCT, SPLINE, Basis
from dpdncv_cli.core.tuning.path import PathFit

# A suspect row is readmitted if the DPD loss would give it this weight: 4.8σ off at the default α.
READMISSION_WEIGHT = 0.01
# So is one within this many standard errors of its fitted value, as at the end of a curve that it alone shows.
READMISSION_STD_ERRORS = 4.0
# The prior variances are updated this many times for each weighting of the rows.
PRIOR_UPDATES_PER_STEP = 3
# The squared t-value that is expected of a spline and of a product. Linear terms are expected as a ridge finds them.
EXPECTED_SQUARED_T = {SPLINE: 0.5, PRODUCT: 0.25}
# How far the log prior variance of a spline or a product may be from the expected one: the scale of its hyperprior.
DERIVED_LOG_VARIANCE_SCALE = 3.0
# The same scale for a linear term.
LINEAR_LOG_VARIANCE_SCALE = 2.0
# An unpenalised term has this many times the prior variance of a strong one, whose squared t is the number of cases.
UNPENALISED_VARIANCE_FACTOR = 1e6
# A spline or a product stays if it moves the fit by this many squared standard errors.
MIN_DERIVED_CONTRIBUTION = 0.3
# The weakest linear blocks leave while together they hold under this share of the linear terms' degrees of freedom.
MAX_PRUNED_DF_SHARE = 0.02
# The sparse or the dense account of a table is ignored if its probability is under this.
MIN_MODEL_WEIGHT = 0.1
# In a sparse table, splines and products are tried for the default fit's columns and those of more inclusion.
MIN_MAIN_INCLUSION = 0.3
# A term's inclusion counts as at least this, so that its prior variance is not 0.
MIN_INCLUSION = 1e-9
# Splines and products that explain at most this many times the dispersion leave the average over sets as it is.
MAX_IGNORED_DERIVED_SQUARES = 10.0
# For a response that is not continuous, one step changes no weighted row's η by more than this.
MAX_ETA_CHANGE = 4
# A leverage is kept under 1, since the leave-one-out residual divides by 1 - leverage.
MAX_LEVERAGE = 1 - 1e-9


@dataclass(frozen=True)
class ShrinkageFit:
    """A finished shrunken fit, with what it says of each of the n rows."""

    equation: FittedEquation
    """The terms and their coefficients, in the data's units."""
    eta: Floats
    """Each row's linear predictor, in working units: (n,)."""
    loo_eta: Floats
    """Each row's linear predictor in the fit without it: (n,)."""
    has_weight: Mask
    """Whether each row took part in the fit: (n,)."""
    optimism: float
    """The share by which a new row's squared error exceeds the leave-one-out one, since all rows chose the priors."""
    deviance_drop: float
    """What the fit gains over a constant in -2 log-likelihood, judged by leave-one-out errors with that optimism."""
    pressures: dict[int, float]
    """For each column whose limit binds, the z-value with which the data press against it."""
    has_second_population: bool = False
    """Whether the default fit's outliers were fitted as a second population."""


@dataclass(frozen=True)
class RowState:
    """The rows' responses and current predictions, from which the next step takes their weights. Arrays are (n,)."""

    loss: AnyDpdLoss
    cases: CaseWeights
    is_suspect: Mask
    """These rows have no weight unless the fit without them finds them plausible."""
    eta: Floats
    """Each row's linear predictor."""
    loo_eta: Floats
    """Each row's linear predictor in the fit without it."""
    eta_margin: Floats | None = None
    """How far off each `eta` could be. It is None while `eta` is the default fit's, and no row is then readmitted."""

    def subset_rows(self, rows: Indices) -> RowState:
        """The state of some rows, given in rising order, without their margins."""
        is_in_subset = np.isin(np.arange(len(self.eta)), rows)
        cases = self.cases.subset(self.cases.frequencies * is_in_subset)
        return RowState(
            self.loss.subset_rows(rows), cases, self.is_suspect[rows], eta=self.eta[rows], loo_eta=self.loo_eta[rows]
        )


class ShrinkageLearner:
    """A shrunken fit in progress. Its methods change it in place, and `result` reads it off after a `step`."""

    priors: VariancePriors
    """The learned distribution of the prior variances."""
    prior_variances: Floats
    """Each term's prior variance, over the dispersion: (m,)."""
    main_cols: Indices | None = None
    """In a sparse table, the columns that splines and products may be made of. Otherwise any may."""
    _averaging_df: float | None = None
    """The degrees of freedom that went to fixing the linear terms' priors, or None while those are still learned."""
    has_weight: Mask
    """Whether each row takes part in `regression`: (n,)."""
    working_response: Floats
    """The response of `regression`, which is 0 in rows without weight: (n,)."""
    regression: BayesianRegression
    """The weighted least-squares problem of the latest weighting of the rows."""
    posterior: Posterior
    """Its solution in the latest step."""
    eta: Floats
    """The fitted values of `posterior`: (n,). Those in `row_state` differ if the step was shortened."""

    def __init__(
        self,
        basis: Basis,
        row_state: RowState,
        estimator: DpdEstimator,
        default_fit: PathFit,
        averager: SetAverager | None,
    ) -> None:
        """Begin with the linear terms of `basis`. If the table is surely sparse, take their average over the sets.

        Otherwise every prior variance begins at that of the best ridge. If the robust start found the table sparse, it
        begins at the term's squared effect in the default fit where that is more. Without an `averager`, the table is
        taken to be dense.
        """
        self.basis = basis
        self.row_state = row_state
        self.sample = estimator.sample
        self._averager = averager
        self._pressures: dict[int, float] = {}
        self._average = averager.average(basis) if averager else None
        is_sparse = self._keep_only_sparse_terms()
        self._reweight_rows()

        ridge_variance = 1.0
        if len(self.basis.cols):
            ridge_variance = self.regression.best_ridge_variance(self.regression.weighted_response).variance
        self.priors = VariancePriors(ridge_variance, unit_t_variance=1 / self.regression.total_weight)
        self.priors.set_hyperprior(LINEAR, ridge_variance, LINEAR_LOG_VARIANCE_SCALE)
        self.prior_variances = np.full(len(self.basis.cols), ridge_variance)
        if is_sparse and self._average:
            self._solve_posterior()
            self._blend(self._average)
        elif not estimator.start.is_dense:
            # Among thousands of columns a ridge shows no single one, so those of a sparse fit begin at their own size.
            largest_variance = np.exp(self.priors.log_variance_grid[-1])
            self.prior_variances = np.clip(self._squared_effects(default_fit), ridge_variance, largest_variance)

    @property
    def may_be_sparse(self) -> bool:
        """Whether the average over the sparse sets is likely enough to have a part in the fit."""
        return self._average is not None and self._average.weight > MIN_MODEL_WEIGHT

    def _keep_only_sparse_terms(self) -> bool:
        """If the table is surely sparse, keep only the terms that the average needs, and say whether it is.

        The columns that were asked for in splines and products stay too. All stay if the average's residuals follow a
        square or a product, which could be of any column and could hide small effects.
        """
        average = self._average
        if self._averager is None or average is None or average.weight < 1 - MIN_MODEL_WEIGHT:
            return False
        is_main = (average.inclusion > MIN_MAIN_INCLUSION) | np.isin(self.basis.cols, self._averager.selected)
        if not residuals_look_linear(self.basis.design, average.scores, np.flatnonzero(is_main)):
            return False
        structure = self.sample.structure
        requested_cols = np.array([*structure.spline_cols, *np.ravel(structure.product_pairs)], dtype=np.intp)
        is_main |= np.isin(self.basis.cols, self.sample.groups.with_whole_groups(requested_cols))
        is_kept = average.is_needed | is_main
        self.main_cols = self.basis.cols[is_main]
        self.basis = self.basis.subset_terms(is_kept)
        self._average = average._replace(weight=1.0, beta=average.beta[is_kept], inclusion=average.inclusion[is_kept])
        return True

    def blend_with_average(self) -> None:
        """Move the learned linear terms towards their average over the sparse sets, by the probability of sparsity.

        That average is taken again if splines or products explain a part of the response, without that part.
        """
        average = self._average
        if self._averager is None or average is None or self._averaging_df is not None:
            return
        is_linear = self.basis.kind_of_term == LINEAR
        derived_part = self.regression.centred_fitted_values(np.where(is_linear, 0, self.posterior.beta))
        if self.regression.weights @ derived_part**2 > MAX_IGNORED_DERIVED_SQUARES * self.posterior.dispersion:
            average = self._averager.average(self.basis.subset_terms(is_linear), offset=derived_part)
        if average.weight > MIN_MODEL_WEIGHT:
            self._blend(average)
            self.step()

    def _blend(self, average: SparseAverage) -> None:
        """Fix the linear terms' prior variances so that their mean is the present one, blended with `average`.

        If the blend b leaves a term the product u with the residuals, the variance b/u gives it that mean. But no
        variance is over the blend of the present one and E β²/φ, which also serves where b and u differ in sign. A term
        with the inclusion π and the average β̄ has E β² ≈ β̄²/π + π φ/(its sum of squares).
        """
        regression = self.regression
        weight = average.weight
        linear = slice(0, len(self.basis.cols))
        beta = self.posterior.beta.copy()
        beta[linear] += weight * (average.beta - beta[linear])
        residuals = regression.weighted_response - regression.sqrt_weights * regression.centred_fitted_values(beta)
        residual_products = regression.cross_products(residuals)[linear]
        learned_df = float(self.posterior.df_by_term[linear].sum()) + self.priors.tuning_df
        blended_df = weight * average.df + (1 - weight) * learned_df
        residual_df = max(regression.null_df - blended_df, regression.null_df / 3)
        dispersion = regression.known_dispersion or float(residuals @ residuals) / residual_df + TINY

        inclusion = np.maximum(average.inclusion, MIN_INCLUSION)
        sums_of_squares = regression.term_sums_of_squares[linear] + TINY
        mean_squares = average.beta**2 / inclusion / dispersion + inclusion / sums_of_squares
        largest = weight * mean_squares + (1 - weight) * self.prior_variances[linear]
        largest = np.minimum(largest, np.exp(self.priors.log_variance_grid[-1]))
        matching = beta[linear] / (residual_products + TINY)
        self.prior_variances[linear] = np.where(matching > 0, np.minimum(matching, largest), largest)
        self._solve_posterior()
        self._averaging_df = max(blended_df - float(self.posterior.df_by_term[linear].sum()), 0.0)

    def _squared_effects(self, default_fit: PathFit) -> Floats:
        """β_j²/φ for each linear term, with β the default fit's in standardised units and φ the dispersion: (m,)."""
        coefficients = default_fit.coefficients
        coef_by_column = np.bincount(coefficients.cols, coefficients.coef, self.sample.p)
        _, response_scale = self.sample.distribution.centre_and_scale
        beta = coef_by_column[self.basis.cols] * self.basis.scales / response_scale
        return beta**2 / self.regression.posterior(self.prior_variances).dispersion

    def _reweight_rows(self) -> None:
        """Decide which rows have weight, and set up the least-squares problem of a scoring step from `row_state`.

        A row has its full scoring weight or none. One that is not suspect has it. After the first step a suspect row
        has it too, if the loss finds it plausible beside this fit's errors, if its leave-one-out robustness weight is
        over `READMISSION_WEIGHT`, or if its working response is within `eta_margin` of its η.
        """
        state = self.row_state
        sample_weights = state.cases.weights
        scoring = state.loss.working_response(state.eta, state.loo_eta, sample_weights * ~state.is_suspect)

        self.has_weight = ~state.is_suspect
        if state.eta_margin is not None:
            is_within_margin = np.abs(scoring.response - state.eta) < state.eta_margin
            has_dpd_weight = state.loss.robustness_weights(state.loo_eta) > READMISSION_WEIGHT
            self.has_weight |= scoring.is_plausible | has_dpd_weight | is_within_margin
        self.has_weight &= scoring.weights > 0

        self.working_response = np.where(self.has_weight, scoring.response, 0)
        weights = np.where(self.has_weight, sample_weights * scoring.weights, 0)
        n_cases = float(sample_weights @ self.has_weight)
        self.regression = make_regression(self.basis, self.working_response, weights, n_cases, scoring.dispersion)

    def step(self, update_priors: bool = True) -> float:
        """Reweight the rows, update the prior variances if asked, and take one scoring step.

        Once the priors are no longer updated, the step keeps within any limits on the columns' signs.

        Returns the full step's length in standard errors, √(Σ w Δη² / (φ (1 + df))), where φ is the dispersion and df
        the terms' effective degrees of freedom, and w the rows' weights. For a response that is not continuous, the
        step that is taken may be shorter.
        """
        is_first_step = self.row_state.eta_margin is None
        if not is_first_step:
            self._reweight_rows()
        self._solve_posterior()
        if update_priors:
            for _ in range(PRIOR_UPDATES_PER_STEP):
                self._update_prior_variances()
                self._solve_posterior()
        elif self.sample.structure.signs is not None:
            self.posterior, self._pressures = impose_limits(
                self.regression, self.posterior, self.sample.structure.signs
            )

        weights = self.regression.weights
        dispersion = self.posterior.dispersion
        self.eta, fitted_variances = self.regression.fitted_and_variances(self.posterior)
        change = self.eta - self.row_state.eta
        squared_change = float(weights[self.has_weight] @ change[self.has_weight] ** 2)

        eta = self.eta
        if not self.row_state.loss.distribution.is_continuous:
            # Far from its fit, a scoring step can overshoot by any amount. So it is shortened to a root mean square of
            # at most 1, and to at most `MAX_ETA_CHANGE` in any row.
            rms_change = np.sqrt(squared_change / self.regression.total_weight)
            largest_change = np.abs(change[self.has_weight]).max()
            overshoot = max(1, rms_change, largest_change / MAX_ETA_CHANGE)
            eta = eta - change * (1 - 1 / overshoot)

        eta_margin = READMISSION_STD_ERRORS * np.sqrt(fitted_variances * dispersion)
        loo_eta = eta - self._loo_shifts(leverage=fitted_variances * weights)
        self.row_state = replace(self.row_state, eta=eta, loo_eta=loo_eta, eta_margin=eta_margin)
        return float(np.sqrt(squared_change / dispersion / (1 + self.posterior.df_by_term.sum())))

    def _update_prior_variances(self) -> None:
        """Learn the prior variances of all terms, but for the linear ones once their priors are fixed."""
        is_learned = np.ones(self.basis.n_terms, dtype=bool)
        if self._averaging_df is not None:
            is_learned = self.basis.kind_of_term != LINEAR
        self.priors.tuning_df = 0.0
        if is_learned.any():
            posterior = replace(
                self.posterior,
                prior_variances=self.prior_variances[is_learned],
                beta=self.posterior.beta[is_learned],
                df_by_term=self.posterior.df_by_term[is_learned],
            )
            self.prior_variances[is_learned] = self.priors.update_variances(
                self.basis.subset_terms(is_learned), posterior
            )

    def _solve_posterior(self) -> None:
        """Set `posterior` for the current prior variances, after making those of the unpenalised columns huge."""
        regression = self.regression
        unpenalised = np.flatnonzero(np.isin(self.basis.cols, self.sample.unpenalised_cols))
        self.prior_variances[unpenalised] = UNPENALISED_VARIANCE_FACTOR * regression.null_df / regression.total_weight
        self.posterior = regression.posterior(self.prior_variances)

    def _loo_shifts(self, leverage: Floats) -> Floats:
        """Each row's fitted value less its fitted value without it: (n,). leverage: (n,).

        One case of a row is left out. With the working residual r, and with h the row's leverage over its number of
        cases, the shift is r h/(1 - h). It is 0 for a row without weight. In a table of up to `MAX_IN_MEMORY_ROWS`
        rows, those of a cluster or of a sample of replicates are left out together. With H their block of the hat
        matrix and W their weights, their shifts are W^(-1/2) (I - H)⁻¹ W^(1/2) r - r.
        """
        cases = self.row_state.cases
        residuals = np.where(self.has_weight, self.working_response - self.eta, 0)
        case_leverage = np.clip(leverage, 0, MAX_LEVERAGE) / np.maximum(cases.frequencies, 1)
        shifts = residuals * case_leverage / (1 - case_leverage)

        clusters = cases.error_dependence.clusters
        if clusters is None or len(shifts) > MAX_IN_MEMORY_ROWS:
            return shifts
        sqrt_weights = self.regression.sqrt_weights
        for rows in _split_by_cluster(np.flatnonzero(sqrt_weights), clusters):
            if len(rows) > 1:
                residual_maker = np.eye(len(rows)) - self.regression.hat_matrix(self.posterior, rows)
                loo_residuals = solve_gram(residual_maker, sqrt_weights[rows] * residuals[rows]) / sqrt_weights[rows]
                shifts[rows] = loo_residuals - residuals[rows]
        return shifts

    def loo_scores(self) -> Floats:
        """Each row's weight times its leave-one-out working residual: (n,)."""
        loo_residuals = np.where(self.has_weight, self.working_response - self.row_state.loo_eta, 0)
        return self.regression.weights * loo_residuals

    def add_terms(self, kind: int, new_terms: Sequence[DerivedTerm]) -> None:
        """Append splines or products, at the prior variance that is expected of their kind. A `step` must follow."""
        variance = EXPECTED_SQUARED_T[kind] / self.regression.total_weight
        self.priors.set_hyperprior(kind, variance, DERIVED_LOG_VARIANCE_SCALE)
        self.basis = self.basis.with_derived_terms(new_terms)
        n_added = self.basis.n_terms - len(self.prior_variances)
        self.prior_variances = np.append(self.prior_variances, np.full(n_added, variance))

    def prune(self, keep_linear_terms: bool = False) -> None:
        """Drop the blocks that add next to nothing, so that the model can be read. The rest are not refitted here.

        A spline or a product stays if Σ β_j² × (term j's weighted sum of squares) is over `MIN_DERIVED_CONTRIBUTION` ×
        φ. Unless `keep_linear_terms`, the linear blocks with the fewest degrees of freedom leave, as long as together
        they have under `MAX_PRUNED_DF_SHARE` of 1 plus the total. Those that a kept spline or product needs stay.
        """
        basis = self.basis
        posterior = self.posterior
        contributions = np.bincount(basis.block_of_term, posterior.beta**2 * self.regression.term_sums_of_squares)
        is_kept = contributions[basis.block_of_term] > MIN_DERIVED_CONTRIBUTION * posterior.dispersion
        n_linear = len(basis.cols)
        if keep_linear_terms:
            is_kept[:n_linear] = True
        else:
            is_kept[:n_linear] = self._linear_terms_to_keep(basis.subset_terms(is_kept).derived_terms)

        self.basis = basis.subset_terms(is_kept)
        self.prior_variances = self.prior_variances[is_kept]
        # `extend_to_all_rows` predicts from these two before the next step makes them anew.
        self.posterior = replace(posterior, beta=posterior.beta[is_kept])
        self.regression.term_means = self.regression.term_means[is_kept]

    def _linear_terms_to_keep(self, kept_derived_terms: Sequence[DerivedTerm]) -> Mask:
        """For each linear term, whether its block is not among the weakest, or a kept spline or product needs it."""
        n_linear = len(self.basis.cols)
        blocks = self.basis.block_of_term[:n_linear]
        df_by_block = np.bincount(blocks, self.posterior.df_by_term[:n_linear])
        weakest_first = np.argsort(df_by_block)
        df_to_prune = MAX_PRUNED_DF_SHARE * (1 + df_by_block.sum())
        weak_blocks = weakest_first[np.cumsum(df_by_block[weakest_first]) < df_to_prune]

        parent_cols = [col for term in kept_derived_terms for col in term.cols]
        parent_blocks = blocks[np.isin(self.basis.cols, parent_cols)]
        return ~np.isin(blocks, weak_blocks) | np.isin(blocks, parent_blocks)

    def extend_to_all_rows(self, columns: StandardisedColumns, all_rows: RowState) -> None:
        """Move from the subsample that chose the terms to all rows: predict them, and take a step on them."""
        self.basis = replace(self.basis, columns=columns)
        beta = self.posterior.beta
        eta = np.concatenate([beta @ Z for _, Z in self.basis.design_chunks()]) + self._intercept()
        self.row_state = replace(all_rows, eta=eta, loo_eta=eta, eta_margin=np.zeros(len(eta)))
        self.step()

    def _intercept(self) -> float:
        """The intercept in working units: the response's weighted mean less β′(the terms' weighted means)."""
        return self.regression.response_mean - float(self.posterior.beta @ self.regression.term_means)

    def result(self) -> ShrinkageFit:
        """The fit of the latest step.

        With d the degrees of freedom that chose the priors, and N the number of cases less one,

            optimism = 2d / (residual degrees of freedom),    at most 1, as in generalised cross-validation
            deviance drop = N log(sum of squares about the mean / ((1 + optimism) × that of the leave-one-out errors))

        The residual degrees of freedom are N less those of the terms, and at least N/3. Both sums of squares are
        weighted, and are those of the working response.
        """
        regression = self.regression
        equation = self._equation()
        model_df = float(self.posterior.df_by_term.sum())
        residual_df = max(regression.null_df - model_df, regression.null_df / 3)
        optimism = min(2 * (self.priors.tuning_df + (self._averaging_df or 0.0)) / residual_df, 1.0)

        # The shifts of `row_state` are taken from the fitted values of the full step.
        loo_eta = self.eta + self.row_state.loo_eta - self.row_state.eta
        loo_residuals = np.where(self.has_weight, self.working_response - loo_eta, 0)
        prediction_rss = regression.weights @ loo_residuals**2 * (1 + optimism) + TINY
        deviance_drop = regression.null_df * float(np.log(regression.null_rss / prediction_rss))
        return ShrinkageFit(equation, self.eta, loo_eta, self.has_weight, optimism, deviance_drop, self._pressures)

    def _equation(self) -> FittedEquation:
        """The posterior mean and covariance of the coefficients, in the data's units."""
        basis = self.basis
        posterior = self.posterior
        regression = self.regression
        response_centre, response_scale = self.sample.distribution.centre_and_scale
        to_data_units = response_scale / basis.scales
        coef = posterior.beta * to_data_units
        centring_shift = coef[: len(basis.cols)] @ basis.columns.centre[basis.cols]
        intercept = response_centre + response_scale * self._intercept() - centring_shift

        def covariance_root(positions: Indices) -> Floats:
            """R, where RR′ is the posterior covariance of the coefficients at `positions`, in the data's units."""
            return regression.covariance_root(posterior, positions) * to_data_units[positions, None]

        return FittedEquation(basis.cols, basis.derived_terms, coef, float(intercept), covariance_root)


def _split_by_cluster(rows: Indices, clusters: Indices) -> list[Indices]:
    """Some rows, as one array for each cluster that they belong to. clusters: (n,), the cluster of every row."""
    sorted_rows = rows[np.argsort(clusters[rows], kind="stable")]
    cluster_starts = np.flatnonzero(np.diff(clusters[sorted_rows])) + 1
    return np.split(sorted_rows, cluster_starts)
