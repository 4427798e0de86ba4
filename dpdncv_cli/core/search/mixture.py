"""The mixture likelihood that ranks fits: each row is an inlier, or an outlier that owes nothing to X.

    likelihood of row i = (1 - ε) f(y_i | η_i) + ε g(y_i)

f is the family's distribution at the linear predictor η, g its density of outliers, and ε the share of outliers.
The mixture is fitted by EM. A robust scale alone would reward overfitting, and the DPD loss prefers a wide fit to
everything once about 30% of the rows are bad.

Here *deviance* is -2 log-likelihood with the priors, and no saturated model is subtracted. A row's *score* and
*information* are the derivative of log f in η and its weight in Fisher scoring. A design is (n_terms, n), with the
unpenalised terms first.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import (
    LARGE_CHUNK_ROWS,
    TINY,
    Floats,
    Indices,
    Mask,
    invert_gram,
    large_row_chunks,
    map_row_chunks,
    quadratic_forms,
    weighted_gram,
)
from dpdncv_cli.core.basis.streamed import low_memory_design
from dpdncv_cli.core.families.distribution import Distribution
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.group_subsets import make_subset_search
from dpdncv_cli.core.search.subsets import MIN_INLIER_COUNT, WeightedProblem, WorkingProblem, model_size_penalty
from dpdncv_cli.core.solver.quadratic import signed_scoring_step

# Outliers are never thought rarer than this.
MIN_OUTLIER_SHARE = 0.005
# EM ends once a step changes -2 log-likelihood by less than this for every ten terms.
EM_TOLERANCE = 0.1
# It ends after this many steps in any case.
MAX_EM_STEPS = 30
# EM's steps shrink, so it gives up on a fit that this many steps like its last would still leave behind a rival.
MAX_CATCH_UP_STEPS = 10
# Far from its fit, a scoring step can overshoot by any amount. So it moves η by at most this, as a root mean square.
MAX_RMS_ETA_STEP = 2
# A scoring step that lowers the likelihood is tried at this many lengths, each half of the last.
MAX_STEP_HALVINGS = 30
# Deleted residuals divide by 1 - leverage, so the mean leverage is taken to be at most this.
MAX_MEAN_LEVERAGE = 0.9
# A row's information is at least this times its squared score. A row that is far off where the information is tiny
# would otherwise swamp the sums of squares.
MIN_INFORMATION_PER_SQUARED_SCORE = 1e-9
# Guards a division by a weight, or by a sum of weights, that may be 0.
MIN_WEIGHT = 1e-9
# A fit replaces another of a different kind only if its criterion is lower by more than this.
TIE_MARGIN = 1


@dataclass(frozen=True)
class MixtureFit:
    """One fit of the mixture: its columns, coefficients and family, and each row's chance of being an inlier."""

    cols: Indices
    """The selected columns, without the unpenalised ones."""
    beta: Floats
    """The coefficients of the unpenalised terms and then of `cols`, in the sample's robust standardisation."""
    eta: Floats
    """The linear predictor: (n,)."""
    family: Family
    """The inliers' distribution with its fitted nuisance parameters, and the model of the outliers."""
    inlier_probability: Floats
    """Each row's posterior probability of being an inlier: (n,)."""
    deviance: float = math.inf
    """-2 log of the likelihood and of the priors, plus the family's complexity penalty."""
    criterion: float = math.inf
    """The deviance plus the penalty for the model's size. Fits are ranked by it, and lower is better."""

    @property
    def distribution(self) -> Distribution:
        """The inliers' distribution."""
        return self.family.distribution


class EStep(NamedTuple):
    """The result of an E step, for one fit or for a batch of fits."""

    deviance: Any
    """-2 log of the mixture's likelihood and of the prior on the outliers' shares: a number, or (n_fits,)."""
    inlier_probability: Floats
    """(n,) or (n_fits, n)."""


class OutlierMixture:
    """Fits the mixture of inliers and outliers to one sample, on any set of columns."""

    def __init__(
        self,
        sample: Sample,
        is_x_outlier: Mask | None,
        sample_weights: Floats | None = None,
        is_nuisance_fixed: bool = False,
    ) -> None:
        """`is_x_outlier` (n,) marks the rows that are outlying in X, which have their own share of outliers.

        With None in its place no row is an outlier, and the fits are by plain maximum likelihood. `sample_weights` (n,)
        are by default the sample's. If `is_nuisance_fixed`, the distribution's nuisance parameters are not estimated.
        """
        self.sample = sample
        self.standardisation = sample.robust_standardisation
        self.is_robust = is_x_outlier is not None
        self.is_nuisance_fixed = is_nuisance_fixed
        self.sample_weights = sample.cases.weights if sample_weights is None else sample_weights
        self.has_weight = self.sample_weights > 0
        self.is_x_outlier = np.zeros(sample.n, dtype=bool) if is_x_outlier is None else is_x_outlier
        self._response_weights = self.sample_weights * sample.distribution.response_shares
        """The sample weights, but a response that is cut into several rows has weight in only one of them."""
        self._response_counts = self._response_weights / sample.cases.calibrated_weights
        """Those without any sampling weights. How many rows are outliers does not depend on how much they matter."""

        # A stratum is a set of rows with one share of outliers: the central rows, and any that are outlying in X.
        # The indicators are (n_strata, n), or a 1 that broadcasts over all rows. The weights are (n, n_strata).
        if self.is_x_outlier.any():
            self._stratum_indicators = np.array([~self.is_x_outlier, self.is_x_outlier], dtype=float)
            self._stratum_weights = (self._stratum_indicators * self._response_counts).T
            self._max_outlier_shares = np.array([0.5, 1.0])
        else:
            self._stratum_indicators = np.ones((1, 1))
            self._stratum_weights = self._response_counts[:, None]
            self._max_outlier_shares = np.array([0.5])
        self._stratum_sizes = self._stratum_weights.sum(axis=0)

    def outlier_shares(self, inlier_probability: Floats) -> Floats:
        """The share of outliers ε among the central rows, at most a half, and among any that are outlying in X.

        ε = expected number of outliers / (number of rows + 1), from a beta prior that is worth one inlier, and at least
        `MIN_OUTLIER_SHARE`. Sampling weights do not count. inlier_probability: (..., n); the result is (..., 1) or
        (..., 2).
        """
        n_outliers = self._stratum_sizes - inlier_probability @ self._stratum_weights
        shares = n_outliers / (self._stratum_sizes + 1)
        return np.minimum(np.maximum(shares, MIN_OUTLIER_SHARE), self._max_outlier_shares)

    def e_step(self, family: Family, eta: Floats, inlier_probability: Floats, n_terms: int) -> EStep:
        """Update the outliers' shares from `inlier_probability`, and return the deviance and the new probabilities.

            deviance = -2 Σ_i w_i log((1 - ε) f_i + ε g_i) - 2 Σ log(1 - ε)

        The w are the sample weights, and the second sum, over the one or two shares ε, is their prior. If the mixture
        is not robust, the deviance is -2 Σ w log f and every probability is 1.

        eta and inlier_probability: (n,), or (n_fits, n) for a batch. A fit's `n_terms` over its number of inliers, up
        to `MAX_MEAN_LEVERAGE`, is the rows' mean leverage, with which the family may judge each row by its deleted
        residual. With 0, as for a batch, that is not done.
        """
        if not self.is_robust:
            deviance = -2 * family.distribution.log_density(eta) @ self.sample_weights
            return EStep(deviance, np.ones(len(self.sample_weights)))
        shares = self.outlier_shares(inlier_probability)
        row_shares = shares @ self._stratum_indicators
        leverage = 0.0
        if n_terms:
            n_inliers = float(inlier_probability @ self.sample_weights)
            leverage = min(n_terms / (n_inliers + MIN_WEIGHT), MAX_MEAN_LEVERAGE)
        if eta.shape[-1] > LARGE_CHUNK_ROWS and family.distribution.is_row_separable:
            log_likelihoods, posterior = _row_posteriors_in_chunks(
                family, eta, inlier_probability, leverage, row_shares
            )
        else:
            log_likelihoods, posterior = _row_posteriors(family, eta, inlier_probability, leverage, row_shares)
        log_prior = np.log1p(-shares).sum(axis=-1)
        return EStep(-2 * (log_likelihoods @ self._response_weights + log_prior), posterior)

    def complexity_penalty(self, family: Family, inlier_probability: Floats, size: Any) -> Any:
        """The penalty for the family's optional parameters, for a fit of `size` columns or for a batch of fits.

        It is in -2 log-likelihood, and has no charge for the columns. But it is infinite for a fit whose expected
        number of inliers is under half of the rows, or under its number of terms plus one.
        """
        n_terms = len(self.standardisation.unpenalised_design) + size
        min_inliers = np.maximum(n_terms + 1, self._stratum_sizes.sum() / 2)
        has_enough_inliers = inlier_probability @ self._response_counts >= min_inliers
        return np.where(has_enough_inliers, family.complexity_penalty(self.sample_weights, inlier_probability), np.inf)

    def initial_fit(self, cols: Indices, inlier_probability: Floats | None = None) -> MixtureFit:
        """The EM fit on `cols` from these inlier probabilities (n,), which are by default all 1.

        It begins at the weighted least-squares fit, with the coefficients' prior, to the η that fits each row's own
        response.
        """
        if inlier_probability is None:
            inlier_probability = np.ones(self.sample.n)
        family = self.sample.family
        design = low_memory_design(self.standardisation, cols)
        weights = self.sample_weights * inlier_probability
        beta = self._least_squares(cols, design, weights, weights * family.distribution.initial_eta())
        eta = beta @ design
        family = self._update_nuisance(family, eta, weights, len(beta))
        return self.run_em(MixtureFit(cols, beta, eta, family, inlier_probability), design)

    def refit_on_columns(self, fit: MixtureFit, cols: Indices) -> MixtureFit:
        """The EM fit on `cols`, which begins at one scoring step from a `fit` on any other columns."""
        design = low_memory_design(self.standardisation, cols)
        problem = self.working_problem(fit)
        beta = self._least_squares(cols, design, problem.weights, problem.weights * problem.eta + problem.score)
        eta = beta @ design
        family = self._update_nuisance(fit.family, eta, self.sample_weights * fit.inlier_probability, len(beta))
        return self.run_em(MixtureFit(cols, beta, eta, family, fit.inlier_probability), design)

    def _least_squares(self, cols: Indices, design: Floats, weights: Floats, weighted_response: Floats) -> Floats:
        """The coefficients of weighted least squares on `cols`, with their prior and within any limits on signs."""
        precisions = self.prior_precisions(cols)
        signs = self.standardisation.term_signs(cols)
        return signed_scoring_step(design, weights, weighted_response, precisions, np.zeros(len(design)), signs)

    def run_em(self, initial: MixtureFit, design: Floats | None = None, rival_deviance: float = math.inf) -> MixtureFit:
        """Run EM on the columns of `initial`, and return the fit with its deviance and criterion.

        Each M step is one Fisher scoring step in β, and then one step in the nuisance parameters unless those are
        fixed. `design` (n_terms, n) saves making it again. EM ends early if it has no prospect of reaching
        `rival_deviance`.

            deviance  = that of the E step + Σ prior precision × β² + `complexity_penalty`
            criterion = deviance + `_size_penalty`, or infinity in place of NaN
        """
        if design is None:
            design = low_memory_design(self.standardisation, initial.cols)
        beta, eta = initial.beta, initial.eta
        family = initial.family.given_only(self.has_weight)
        inlier_probability = initial.inlier_probability
        precisions = self.prior_precisions(initial.cols)
        signs = self.standardisation.term_signs(initial.cols)
        deviance = math.inf
        for iteration in range(MAX_EM_STEPS + 1):
            previous_deviance = deviance
            deviance, inlier_probability = self.e_step(family, eta, inlier_probability, len(beta))
            prior_penalty = precisions * beta @ beta
            deviance = deviance + prior_penalty
            weights = self.sample_weights * inlier_probability
            distribution = family.distribution
            log_likelihood, information, scores = _weighted_derivatives(distribution, eta, weights)
            if em_should_stop(previous_deviance, deviance, len(beta), rival_deviance) or iteration == MAX_EM_STEPS:
                break

            step = signed_scoring_step(design, information, scores, precisions, beta, signs)
            # Where σ is profiled out, the step is one of reweighted least squares, and needs no limit.
            if distribution.min_profiled_variance is None:
                rms_eta_step = math.sqrt(weights @ (step @ design) ** 2 / (weights.sum() + TINY))
                step /= max(rms_eta_step / MAX_RMS_ETA_STEP, 1)
            # The step is halved until the inliers' penalised likelihood does not fall by more than the tolerance.
            lowest_accepted = 2 * log_likelihood - prior_penalty - EM_TOLERANCE
            for _ in range(MAX_STEP_HALVINGS):
                new_beta = beta + step
                eta = new_beta @ design
                if 2 * weights @ distribution.log_density(eta) - precisions * new_beta @ new_beta >= lowest_accepted:
                    break
                step /= 2
            beta = new_beta
            family = self._update_nuisance(family, eta, weights, _model_df(distribution, design, weights, information))

        deviance += self.complexity_penalty(family, inlier_probability, len(initial.cols))
        criterion = deviance + self._size_penalty(initial.cols, eta, weights, information)
        if math.isnan(criterion):
            criterion = math.inf
        return MixtureFit(initial.cols, beta, eta, family, inlier_probability, float(deviance), float(criterion))

    def select_distribution(self, fit: MixtureFit) -> MixtureFit:
        """Change one feature of the distribution or of the outlier model at a time, while that lowers the criterion.

        It must fall by over `TIE_MARGIN`, beyond any `_best_row_discount`. Returns `fit` itself if no change does that.
        The distribution's variants are paired with the sample's default outlier model. So once another outlier model
        has won, no rival is left to try.
        """
        design = low_memory_design(self.standardisation, fit.cols)
        default_outliers = self.sample.family.outlier_model
        while True:
            variants = [(variant, default_outliers) for variant in fit.distribution.variants(fit.eta, self.is_robust)]
            variants += fit.family.outlier_model.variants(fit.distribution, fit.inlier_probability)
            better_fits = []
            for distribution, outlier_model in variants:
                family = Family(distribution, outlier_model, fit.family.loss_class)
                other = self.run_em(replace(fit, family=family), design, fit.deviance)
                if other.criterion + self._best_row_discount(other, fit) < fit.criterion - TIE_MARGIN:
                    better_fits.append(other)
            if not better_fits:
                return fit
            fit = min(better_fits, key=lambda better: better.criterion)
            if fit.family.outlier_model is not default_outliers:
                return fit

    def working_problem(self, fit: MixtureFit) -> WorkingProblem:
        """The least-squares approximation of the likelihood at a fit, with rows weighted by inlier probability.

        With w = sample weight × inlier probability, its scores are w × score, and its weights are w × information,
        where the information has a slight floor. If σ is profiled out, its floor on the residual sum of squares is that
        of the response's rounding error.
        """
        derivatives = fit.distribution.derivatives(fit.eta)
        weights = self.sample_weights * fit.inlier_probability
        n_inliers = max(float(weights.sum()), MIN_INLIER_COUNT)
        min_variance = fit.distribution.min_profiled_variance
        min_rss = None if min_variance is None else n_inliers * min_variance
        information = np.maximum(derivatives.information, MIN_INFORMATION_PER_SQUARED_SCORE * derivatives.score**2)
        return WorkingProblem(
            fit.eta,
            score=weights * derivatives.score,
            weights=weights * information,
            n_inliers=n_inliers,
            min_rss=min_rss,
        )

    def weighted_problems(self, fit: MixtureFit) -> list[WeightedProblem]:
        """The least-squares problems that together approximate the likelihood at a fit: only `working_problem`."""
        return [WeightedProblem(self.working_problem(fit))]

    def intercept_information(self, fit: MixtureFit) -> float:
        """The inliers' Fisher information on the intercept: Σ sample weight × inlier probability × information."""
        return float(self.working_problem(fit).weights.sum())

    def approximate_criteria(self, fit: MixtureFit, supports: list[Indices]) -> Floats:
        """The criterion of each set of columns in `supports`, up to a constant, by least squares near `fit`."""
        pool = np.unique(np.concatenate(supports))
        search = make_subset_search(self.sample, pool, self.working_problem(fit))
        return np.array([search.criterion_of(cols) for cols in supports])

    def prior_precisions(self, cols: Indices) -> Floats:
        """The precision of the normal prior on each coefficient of a fit on `cols`, but 0 for the intercept.

        It is 1/`prior_sd`², times its own factor for a column of a spline: (n_terms,). A distribution that needs no
        prior has an infinite `prior_sd`, and so precisions of 0.
        """
        n_unpenalised = len(self.standardisation.unpenalised_design)
        precisions = np.full(n_unpenalised + len(cols), self.sample.distribution.prior_sd**-2)
        if self.standardisation.has_intercept:
            precisions[0] = 0
        if self.sample.structure.spline_cols and precisions.any():
            precisions[n_unpenalised:] *= self.sample.relative_prior_precisions(self.standardisation.columns)[cols]
        return precisions

    def _update_nuisance(self, family: Family, eta: Floats, weights: Floats, model_df: Any) -> Family:
        """The family after one step in its nuisance parameters, unless those are fixed."""
        if self.is_nuisance_fixed:
            return family
        return family.with_nuisance_step(eta, weights, model_df)

    def _best_row_discount(self, other: MixtureFit, fit: MixtureFit) -> float:
        """The deviance that `other` gains over `fit` on its one best row, if its family is more complex; otherwise 0.

        That is max(2 log(likelihood under `other` / under `fit`), 0) at the row where it is largest, with rare
        outliers. The gain does not count, because an optional parameter is not there to absorb a lone outlier.
        """
        other_penalty = other.family.complexity_penalty(self.sample_weights, other.inlier_probability)
        if not other_penalty > fit.family.complexity_penalty(self.sample_weights, fit.inlier_probability):
            return 0.0
        log_ratios = np.log(_likelihoods_with_rare_outliers(other) / _likelihoods_with_rare_outliers(fit))
        return max(2 * float(np.nanmax(log_ratios)), 0.0)

    def _size_penalty(self, cols: Indices, eta: Floats, inlier_weights: Floats, information: Floats) -> float:
        """`model_size_penalty` of a fit: for k of p columns, about k log max(t², 50) + 2 log C(p, k).

        The mean squared t-value is t² = Σ information × (η - mean η)² / number of slopes. `information` (n,) is already
        times the `inlier_weights` (n,). It weights that mean, which is 0 if there is no intercept.
        """
        centred_eta = eta
        if self.standardisation.has_intercept:
            centred_eta = eta - information @ eta / (information.sum() + TINY)
        n_slopes = len(cols) + len(self.standardisation.unpenalised_cols)
        mean_squared_t = float(information * centred_eta @ centred_eta) / max(n_slopes, 1)
        n_inliers = max(float((inlier_weights * self.sample.distribution.response_shares).sum()), MIN_INLIER_COUNT)
        n_blocks = self.sample.groups.count_blocks(cols)
        n_candidates = max(self.sample.n_candidate_blocks, n_blocks)
        return model_size_penalty(len(cols), n_inliers, n_candidates, mean_squared_t, n_blocks)


def em_should_stop(previous_deviance: float, deviance: float, n_terms: int, rival_deviance: float) -> bool:
    """Whether EM's last step was within its tolerance, or too small to catch up with a rival fit, or not a number."""
    tolerance = EM_TOLERANCE * max(n_terms / 10, 1)
    step_to_catch_up = (deviance - rival_deviance) / MAX_CATCH_UP_STEPS
    return not abs(previous_deviance - deviance) > max(tolerance, step_to_catch_up)


def _model_df(distribution: Distribution, design: Floats, weights: Floats, information: Floats) -> Floats | float:
    """The degrees of freedom that a fit's terms take from the estimate of the scale: as a rule, their number.

    Where the scale depends on columns, each row is charged by its own leverage h, and the result is h Σw / w: (n,).
    Otherwise a level that its term fits exactly would seem to have no noise.
    """
    if not distribution.has_scale_predictors:
        return len(design)
    leverages = quadratic_forms(invert_gram(weighted_gram(design, information)), design) * information
    return weights.sum() * leverages / np.maximum(weights, MIN_WEIGHT)


def _weighted_derivatives(distribution: Distribution, eta: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
    """Σ w log f(y | η), each row's w × information (n,), and each row's w × score (n,)."""
    if len(eta) <= LARGE_CHUNK_ROWS or not distribution.is_row_separable:
        derivatives = distribution.derivatives(eta)
        return float(weights @ derivatives.log_density), weights * derivatives.information, weights * derivatives.score
    log_likelihood = 0.0
    information, scores = np.empty((2, len(eta)))
    for rows in large_row_chunks(len(eta)):
        chunk_log_likelihood, information[rows], scores[rows] = _weighted_derivatives(
            distribution.subset_rows(rows), eta[rows], weights[rows]
        )
        log_likelihood += chunk_log_likelihood
    return log_likelihood, information, scores


def _row_posteriors(
    family: Family, eta: Floats, inlier_probability: Floats, leverage: float, outlier_share: Floats
) -> tuple[Floats, Floats]:
    """Each row's log-likelihood, log((1 - ε) f + ε g), and its inlier probability, (1 - ε) f* / ((1 - ε) f* + ε g).

    f* is the row's density as an inlier under the fit without that row, so that a fit cannot vouch for its own rows.
    The family approximates it from the rows' mean `leverage`, or gives f itself. It may also lower g for a row that
    fits well.
    """
    inlier_density, deleted_density, outlier_part = family.mixture_densities(eta, inlier_probability, leverage)
    outlier_part = outlier_share * outlier_part + TINY  # from g to ε g
    inlier_share = 1 - outlier_share
    deleted_part = inlier_share * deleted_density
    return np.log(inlier_share * inlier_density + outlier_part), deleted_part / (deleted_part + outlier_part)


def _row_posteriors_in_chunks(
    family: Family, eta: Floats, inlier_probability: Floats, leverage: float, outlier_share: Floats
) -> tuple[Floats, Floats]:
    """`_row_posteriors` for one fit to a tall table, with temporaries for only a chunk of the rows at a time."""
    family = family._replace(outlier_model=family.outlier_model.with_fixed_parameters(eta, inlier_probability))
    row_shares = np.broadcast_to(outlier_share, len(eta))

    def of_chunk(rows: slice) -> tuple[Floats, Floats]:
        """The log-likelihoods and the inlier probabilities of some rows."""
        return _row_posteriors(
            family.subset_rows(rows), eta[rows], inlier_probability[rows], leverage, row_shares[rows]
        )

    log_likelihoods, posterior = map_row_chunks(of_chunk, len(eta))
    # Both are views of one array. Without the copy, a fit would keep the log-likelihoods in memory too.
    return log_likelihoods, posterior.copy()


def _likelihoods_with_rare_outliers(fit: MixtureFit) -> Floats:
    """f + ε g for each row of a fit, at the least share of outliers ε: (n,)."""
    inlier_density, _, outlier_density = fit.family.mixture_densities(fit.eta, fit.inlier_probability, leverage=0)
    return inlier_density + MIN_OUTLIER_SHARE * outlier_density
