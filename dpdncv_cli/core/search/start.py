"""The robust start of a fit: which rows are inliers and which columns matter, before α and λ have any say.

The search runs on a subsample of the rows. It begins in several places, improves each by the one stepwise search of the
mixture likelihood, and carries the best fit over to all rows.

In the *mixture*, each row is an inlier or an outlier that owes nothing to X. A fit's *criterion* is its -2
log-likelihood plus penalties for its size, and lower is better. A *case* is one independent observation, and a row
stands for as many as its weight.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask, median
from dpdncv_cli.core.basis.standardisation import Coefficients
from dpdncv_cli.core.basis.streamed import low_memory_design
from dpdncv_cli.core.families.loss import RowAssessment
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.cluster_selection import select_under_dependence
from dpdncv_cli.core.search.design_effect import calibrate_weights
from dpdncv_cli.core.search.discrete_start import search_discrete_response
from dpdncv_cli.core.search.fit_batch import CandidateFit
from dpdncv_cli.core.search.high_breakdown import (
    MAX_ELEMENTAL_COLUMNS,
    SAME_FIT_DISAGREEMENT,
    HighBreakdownSearch,
    inlier_disagreement,
)
from dpdncv_cli.core.search.minority import readmit_predictable_outliers
from dpdncv_cli.core.search.mixture import MixtureFit, OutlierMixture
from dpdncv_cli.core.search.projection import Projection, select_by_projection
from dpdncv_cli.core.search.stepwise import is_clearly_better, select_distribution_and_columns, stepwise_search
from dpdncv_cli.core.search.subsets import MIN_RESIDUAL_DF_SHARE, WorkingProblem

# All columns are tried together up to this many, if there are rows enough.
MAX_FULL_MODEL_COLUMNS = 500
# So far from the typical row in log odds, or in the log of a mean or a hazard, a response is certain.
SATURATED_ETA_DISTANCE = 20.0
# A limit that one row's residual sets is widened by this share, so that the row is within it however it is rounded.
RESIDUAL_ROUNDING_SLACK = 1e-9
# A start from another method's fit takes the rows within this many of its σ for inliers.
INITIAL_INLIER_SIGMAS = 3


@dataclass(frozen=True)
class RobustStart:
    """The best fit that the search found, with the mixture that judged it. Arrays over the rows are (n,)."""

    mixture: OutlierMixture
    fit: MixtureFit
    has_rival_fit: bool = False
    """Whether a quite different fit explained the data about as well."""
    projection: Projection | None = None
    """How a dense start came by its columns."""

    @property
    def is_dense(self) -> bool:
        """Whether the fit's columns only stand for all of them, since a ridge regression explains about as much."""
        return self.projection is not None

    @cached_property
    def inlier_weights(self) -> Floats:
        """The sample weight of each row whose inlier probability is over a half, and 0 for the others.

        If those add up to no more than the fit's number of terms, every row keeps its sample weight.
        """
        is_inlier = self.fit.inlier_probability > 0.5
        weights = self.mixture.sample_weights * is_inlier
        if weights.sum() > len(self.fit.beta):
            return weights
        return self.mixture.sample_weights

    @cached_property
    def is_saturated(self) -> Mask:
        """The rows whose outlying x makes their response certain, such as by a fitted probability of 0 or 1.

        They lie beyond a gap in X, and their η is over `SATURATED_ETA_DISTANCE` from the median η. They must have no
        part in the columns' scales. A continuous response has no such rows.
        """
        if self.fit.distribution.is_continuous:
            return np.zeros(self.mixture.sample.n, dtype=bool)
        has_extreme_eta = np.abs(self.fit.eta - median(self.fit.eta)) > SATURATED_ETA_DISTANCE
        if not has_extreme_eta.any():
            return has_extreme_eta  # which saves the pass over X that finds the gaps
        return has_extreme_eta & self.mixture.sample.screening.is_beyond_gap

    @property
    def is_bad_leverage(self) -> Mask:
        """The outliers that are also outlying in X, where a small change of β would make them fit.

        Any row with no inlier weight counts as an outlier. If the response is not continuous, any row beyond a gap in X
        counts as outlying there.
        """
        sample = self.mixture.sample
        is_outlier = self.inlier_weights == 0
        if sample.distribution.is_continuous or not is_outlier.any():
            return is_outlier & self.mixture.is_x_outlier
        return is_outlier & (self.mixture.is_x_outlier | sample.screening.is_beyond_gap)

    @property
    def row_assessment(self) -> RowAssessment:
        """What the start says of each row, in the form that a loss is made from."""
        return RowAssessment(
            eta=self.fit.eta,
            sample_weights=self.mixture.sample_weights,
            inlier_weights=self.inlier_weights,
            is_bad_leverage=self.is_bad_leverage,
            total_weight=self.mixture.sample.cases.total_weight,
            inlier_probability=self.fit.inlier_probability,
        )

    @property
    def working_problem(self) -> WorkingProblem:
        """The weighted least-squares approximation of the likelihood at the start's fit."""
        return self.mixture.working_problem(self.fit)

    @cached_property
    def intercept_information(self) -> float:
        """The Fisher information on the intercept, summed over the rows, each weighted by its inlier probability."""
        return self.mixture.intercept_information(self.fit)

    @cached_property
    def for_selection(self) -> RobustStart:
        """The start whose columns `--select auto` takes.

        It is this one, unless that is dense, when the posterior has the last word. If it finds the table sparse, the
        result is the best fit that the stepwise search reaches from the likeliest sets.
        """
        if self.projection is None:
            return self
        sets, is_dense = self.projection.ask_posterior()
        best = min((self.fit_on_columns(cols) for cols in sets), key=lambda fit: fit.criterion)
        if is_dense:
            return _allow_for_dependence(replace(self, fit=self.mixture.select_distribution(best)))
        return _allow_for_dependence(RobustStart(self.mixture, select_distribution_and_columns(self.mixture, best)))

    def for_full_model(self) -> RobustStart:
        """The start for a fit with no penalty, whose rows are judged by all columns, if there are rows enough.

        It is this start itself if all columns would leave under `MIN_RESIDUAL_DF_SHARE` of the cases as residual
        degrees of freedom.
        """
        sample = self.mixture.sample
        cols = sample.full_model_cols()
        n_terms = len(cols) + len(sample.robust_standardisation.unpenalised_design)
        if n_terms > (1 - MIN_RESIDUAL_DF_SHARE) * sample.n_effective:
            return self
        return self.with_columns(cols)

    def with_columns(self, cols: Indices) -> RobustStart:
        """The start refitted on `cols`, with its distribution chosen and its rows judged again."""
        n_terms = len(cols) + len(self.mixture.standardisation.unpenalised_design)
        mixture = calibrate_weights(self.mixture, self.fit, n_terms)
        fit = self.fit_on_columns(cols) if mixture is self.mixture else mixture.refit_on_columns(self.fit, cols)
        return replace(self, mixture=mixture, fit=mixture.select_distribution(fit))

    def fit_on_columns(self, cols: Indices) -> MixtureFit:
        """The mixture's fit on `cols`. If those are the start's own in any order, it is the start's fit as it is."""
        if set(cols.tolist()) == set(self.fit.cols.tolist()):
            return self.fit
        return self.mixture.refit_on_columns(self.fit, cols)


def find_start(sample: Sample, robust: bool = True) -> RobustStart:
    """Search for the start of a sample. Unless it is `robust`, no row is an outlier and only columns are chosen.

    If no robust fit has half of the rows as inliers, which makes its criterion infinite, the start is not robust
    either. Sampling weights do not say which rows are wrong, so the search begins without them.
    """
    if sample.cases.sampling_weights is not None:
        unweighted_start = find_start(sample.without_sampling_weights(), robust)
        return update_start(unweighted_start, sample, is_left_out=unweighted_start.mixture.sample_weights == 0)

    subsample = sample.search_subsample
    if not robust:
        mixture = OutlierMixture(subsample, is_x_outlier=None)
        start = RobustStart(mixture, select_distribution_and_columns(mixture, mixture.initial_fit(NO_INDICES)))
    elif sample.distribution.is_continuous:
        # A ridge would seem to explain even noise in columns that a pass chose, or that have lost absorbed levels.
        may_be_dense = not (sample.is_working_set or sample.cases.dependence.n_absorbed)
        start = _search_continuous_response(subsample, may_be_dense)
    else:
        mixture, fit = search_discrete_response(subsample)
        start = RobustStart(mixture, fit)
    if robust and start.fit.criterion == math.inf:
        # Every fit calls most rows outliers, so the distribution is at fault, and not the rows.
        return find_start(sample, robust=False)
    if subsample is not sample:
        start = _extend_to_all_rows(start, sample)
    return _allow_for_dependence(start)


def update_start(start: RobustStart, sample: Sample, is_left_out: Mask | None = None) -> RobustStart:
    """The start for a `sample` of the same rows as those of `start`, in which some cells or weights have changed.

    EM begins from the old columns and inliers. The distribution is chosen again, and so are the columns unless the
    start is dense. The rows of `is_left_out`, (n,), get no weight.
    """
    is_x_outlier = start.mixture.is_x_outlier if start.mixture.is_robust else None
    sample_weights = None if is_left_out is None else sample.cases.weights * ~is_left_out
    mixture = OutlierMixture(sample, is_x_outlier, sample_weights)
    fit = mixture.initial_fit(start.fit.cols, start.fit.inlier_probability)
    if sample.cases.sampling_weights is not None:
        mixture = calibrate_weights(mixture, fit)
        fit = mixture.run_em(fit)
    # A dense start keeps its columns, which the stepwise search did not choose.
    fit = mixture.select_distribution(fit) if start.is_dense else select_distribution_and_columns(mixture, fit)
    return _allow_for_dependence(replace(start, mixture=mixture, fit=fit))


def start_from_coefficients(sample: Sample, coefficients: Coefficients, sigma: float) -> RobustStart:
    """The start that the stepwise search reaches from another method's fit, which is given in the data's units.

    The first inliers are the rows within three `sigma` of that fit, or its closest half if those are more.
    """
    mixture = OutlierMixture(sample, is_x_outlier=np.zeros(sample.n, dtype=bool))
    standardisation = sample.robust_standardisation
    abs_residuals = np.abs(sample.distribution.initial_eta() - sample.linear_predictor(coefficients))
    cutoff = max(INITIAL_INLIER_SIGMAS * sigma / standardisation.response_scale, float(np.median(abs_residuals)))
    is_inlier = abs_residuals <= cutoff
    cols, _ = standardisation.to_working_units(coefficients)
    fit = mixture.initial_fit(sample.groups.with_whole_groups(cols), is_inlier.astype(float))
    return RobustStart(mixture, select_distribution_and_columns(mixture, fit))


def _search_continuous_response(sample: Sample, may_be_dense: bool) -> RobustStart:
    """The start from the high-breakdown search's best fit, or from all columns together if that is clearly better.

    The start is dense if it `may_be_dense`, and the search is inconclusive on a wide table that a ridge regression
    explains about as well.
    """
    mixture = OutlierMixture(sample, is_x_outlier=~sample.screening.has_low_leverage)
    search = HighBreakdownSearch(sample)
    search.run()
    is_inconclusive = search.is_inconclusive()
    best = _improve_candidate(mixture, search.best)

    all_cols = sample.full_model_cols()
    n_unpenalised = len(sample.robust_standardisation.unpenalised_design)
    max_size = min(MAX_FULL_MODEL_COLUMNS, (1 - MIN_RESIDUAL_DF_SHARE) * sample.n - n_unpenalised)
    # Many columns are not worth fitting together once a sparse fit has left little to explain.
    is_worth_trying = (is_inconclusive and not sample.is_working_set) or len(all_cols) <= MAX_ELEMENTAL_COLUMNS
    if is_worth_trying and len(all_cols) <= max_size:
        from_all_cols = _improve_candidate(mixture, search.fit_all_rows(all_cols))
        if is_clearly_better(from_all_cols, best):
            best = from_all_cols
    best = readmit_predictable_outliers(mixture, best)

    # The search's rivals are rivals of its own best fit, so they matter only if that fit's inliers still stand.
    disagreement = inlier_disagreement(best.inlier_probability, search.best.inlier_probability)
    has_rival_fit = disagreement <= SAME_FIT_DISAGREEMENT and search.has_rival_fit()
    start = RobustStart(mixture, best, has_rival_fit)

    is_wide = 2 * sample.n_candidate_blocks > sample.n
    has_spare_rows = sample.n > 2 * len(best.beta)
    if is_inconclusive and is_wide and has_spare_rows and may_be_dense:
        projection = select_by_projection(sample, best.cols, start.inlier_weights)
        if projection is not None:
            projected_fit = mixture.select_distribution(mixture.refit_on_columns(best, projection.cols))
            return RobustStart(mixture, projected_fit, projection=projection)
    return start


def _improve_candidate(mixture: OutlierMixture, candidate: CandidateFit) -> MixtureFit:
    """The fit that the stepwise search reaches from the columns and inliers of a high-breakdown candidate."""
    cols = mixture.sample.groups.with_whole_groups(candidate.cols)
    return select_distribution_and_columns(mixture, mixture.initial_fit(cols, candidate.inlier_probability))


def _extend_to_all_rows(start: RobustStart, sample: Sample) -> RobustStart:
    """The start for the whole `sample`, from the `start` for its search subsample.

    If the subsample holds every case, the fit is only carried over. Otherwise EM runs on all rows and, unless the start
    is dense, the columns are searched again.
    """
    fit = start.fit
    eta = fit.beta @ low_memory_design(sample.robust_standardisation, fit.cols)
    family = fit.family.transferred_to(sample.family, eta)
    searched_rows = np.arange(sample.n)[sample.screening.search_rows]
    was_every_case_searched = np.array_equal(np.bincount(searched_rows, minlength=sample.n), sample.cases.weights)
    if was_every_case_searched:
        # The subsample repeats each row once for each of its cases, so the row takes what was found for its first copy.
        _, first_copies = np.unique(searched_rows, return_index=True)
        is_x_outlier = start.mixture.is_x_outlier[first_copies] if start.mixture.is_robust else None
        mixture = OutlierMixture(
            sample, is_x_outlier, sample.cases.weights * start.mixture.sample_weights[first_copies]
        )
        fit = replace(fit, eta=eta, family=family, inlier_probability=fit.inlier_probability[first_copies])
        return replace(start, mixture=mixture, fit=fit)

    # EM begins with those rows as inliers whose residual is no larger than that of any inlier of the subsample.
    mixture = _mixture_for_all_rows(start.mixture, sample)
    max_residual = np.abs(fit.distribution.residuals(fit.eta))[start.inlier_weights > 0].max()
    is_inlier = np.abs(family.distribution.residuals(eta)) <= max_residual * (1 + RESIDUAL_ROUNDING_SLACK)
    fit = mixture.run_em(MixtureFit(fit.cols, fit.beta, eta, family, is_inlier.astype(float)))
    if not start.is_dense:
        fit = readmit_predictable_outliers(mixture, stepwise_search(mixture, fit))
    return replace(start, mixture=mixture, fit=fit)


def _mixture_for_all_rows(searched: OutlierMixture, sample: Sample) -> OutlierMixture:
    """The mixture for the whole `sample`, which is robust only if the `searched` one of its subsample is.

    For a continuous response, no row is marked as outlying in X. For any other, the rows of high leverage are, and they
    have no weight if the search left them out.
    """
    if not searched.is_robust:
        return OutlierMixture(sample, is_x_outlier=None)
    if sample.distribution.is_continuous:
        return OutlierMixture(sample, is_x_outlier=np.zeros(sample.n, dtype=bool))
    has_high_leverage = sample.screening.has_high_leverage
    if (searched.sample_weights == 0).any():
        return OutlierMixture(sample, has_high_leverage, sample.cases.weights * ~has_high_leverage)
    return OutlierMixture(sample, has_high_leverage)


def _allow_for_dependence(start: RobustStart) -> RobustStart:
    """The start without the columns that lose their support once shared errors and unequal weights count."""
    return replace(start, fit=select_under_dependence(start.mixture, start.fit))
