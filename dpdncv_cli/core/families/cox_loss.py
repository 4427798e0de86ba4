"""The loss of Cox's (1972) proportional hazards model: the partial likelihood of weighted rows.

y is 1 for an event, η the linear predictor, and H a row's cumulative hazard. Efron's (1977) rule for ties splits each
event time into steps, each with its own risk set. The "start" is the robust fit from which the path of λ begins, and a
row's "DPD weight" is its likelihood over its maximum, to the power α.

For n rows, `eta`, the weights and every result that is for each row have shape (n,). A `design` of k terms has shape
(k, n).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dpdncv_cli.core.arrays import SQUARABLE_TINY, TINY, Floats, invert_gram, weighted_gram
from dpdncv_cli.core.cases import CaseWeights
from dpdncv_cli.core.families.cox import MAX_ETA, Cox, RiskSets
from dpdncv_cli.core.families.loss import LossDerivatives, ProfiledLoss, RowAssessment, WorkingResponse
from dpdncv_cli.core.families.outliers import MIN_OUTLIER_RESIDUAL

# Added to each row's majorising weight, relative to its own weight, so that a row with H = 0 has a positive one.
MIN_MAJORISING_WEIGHT = 1e-12
# A working response divides by a row's H, so that is at least this share of the mean H.
MIN_HAZARD_SHARE = 1e-3
# The diagnostic working response divides by a row's probability of an event, so that is at least this.
MIN_EVENT_PROBABILITY = 1e-6
# The least weight of a stratum's events, which their ranks are divided by.
MIN_STRATUM_EVENTS = 1e-9
# The score y - H has no bound, so its largest size is reported as that of a row which lasts to this H.
NOMINAL_MAX_HAZARD = 9


@dataclass(frozen=True, eq=False)
class PartialLikelihood(ProfiledLoss[Cox]):
    """The negative log partial likelihood of weighted rows, in which the baseline hazard is profiled out:

        L = Σ_steps (the weight of its events) log Σ_(its risk set) w exp(η) - Σ_rows w y η

    Here η includes the offset, and w is a row's multiplier (the loss's scale times its sample weight) times its fixed
    weight. The weights are fixed at the start, since a row that lasts too long lowers the baseline, and would soon have
    all of its weight back.
    """

    @classmethod
    def from_start(cls, distribution: Cox, alpha: float, rows: RowAssessment) -> Self:
        """The mean loss over the cases, with the fixed weights q + (1 - q) × DPD weight, or 1 at α = 0.

        q is a row's probability of being an inlier. If α > 0, bad leverage points have no weight. At any α, a row whose
        η + offset reaches `MAX_ETA` at the start has no sample weight.
        """
        # A row whose η has to be clipped is sure to fail first. It says nothing, and its loss has no slope.
        is_unclipped = rows.eta + distribution.offset < MAX_ETA
        sample_weights = rows.sample_weights / rows.total_weight * is_unclipped
        if not alpha:
            return cls(distribution, alpha, sample_weights)
        q = rows.inlier_probability
        fixed_weights = (q + (1 - q) * distribution.dpd_weights(rows.eta, alpha)) * ~rows.is_bad_leverage
        return cls(distribution, alpha, sample_weights, fixed_weights=fixed_weights)

    @classmethod
    def held_out_errors(cls, distribution: Cox, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """√(2 × each event's part of the negative log partial likelihood among these rows), and 0 for the others."""
        risk_sets = RiskSets(distribution, eta, distribution.case_counts * distribution.sampling_weights)
        event_rows = risk_sets.event_rows
        log_total_risks = risk_sets.step_means_for_events(np.log(risk_sets.total_risks))
        losses = log_total_risks - distribution.clipped_eta(eta)[event_rows]
        # A row is in its own risk set, so this keeps every loss over 0, whatever the size of the weights.
        losses -= np.log(np.min(distribution.sampling_weights))
        errors = np.zeros(len(eta))
        errors[event_rows] = np.sqrt(2 * np.maximum(losses, 0))
        return errors

    def _risk_sets(self, eta: Floats) -> RiskSets:
        """The risk sets at `eta`, under the loss's weights w."""
        return RiskSets(self.distribution, eta, self.row_multipliers * self.fixed_weights)

    def evaluate(self, eta: Floats) -> LossDerivatives:
        """The loss, the score w (y - H), and the curvature wH that a row has while the baseline is fixed."""
        distribution = self.distribution
        risk_sets = self._risk_sets(eta)
        cumulative, tie_corrections = risk_sets.cumulate_steps(risk_sets.step_event_weights / risk_sets.total_risks)
        expected_events = risk_sets.risks * np.maximum(distribution.sum_while_at_risk(cumulative, tie_corrections), 0)
        observed_events = risk_sets.weights * distribution.y

        log_denominator = risk_sets.step_event_weights @ np.log(risk_sets.total_risks)
        log_numerator = observed_events @ distribution.clipped_eta(eta)
        return LossDerivatives(
            float(log_denominator - log_numerator),
            observed_events - expected_events,
            expected_events,
            expected_events + MIN_MAJORISING_WEIGHT * risk_sets.weights,
        )

    def baseline_curvature(self, design: Floats, eta: Floats) -> Floats:
        """Σ_steps (the weight of its events) x̄x̄′, of shape (k, k), where x̄ is the terms' mean in its risk set."""
        risk_sets = self._risk_sets(eta)
        return weighted_gram(risk_sets.risk_set_means(design), risk_sets.step_event_weights)

    def row_gradients(self, design: Floats, eta: Floats) -> Floats:
        """Minus Lin and Wei's (1989) score residuals, -w ∫(x - x̄(t)) dM(t), of shape (k, n).

        M is a row's martingale residual, and x̄(t) the terms' mean in the risk set at t.
        """
        risk_sets = self._risk_sets(eta)
        event_rows = risk_sets.event_rows
        gradients = -design * self.evaluate(eta).score
        step_hazards = risk_sets.step_event_weights / risk_sets.total_risks
        for term_gradients, term_means in zip(gradients, risk_sets.risk_set_means(design), strict=True):
            cumulative, tie_corrections = risk_sets.cumulate_steps(step_hazards * term_means)
            term_gradients -= risk_sets.risks * self.distribution.sum_while_at_risk(cumulative, tie_corrections)
            term_gradients[event_rows] += risk_sets.weights[event_rows] * risk_sets.step_means_for_events(term_means)
        return gradients

    def proportionality_scores(self, design: Floats, eta: Floats, cases: CaseWeights) -> tuple[Floats, Floats]:
        """The scores for a test of proportional hazards, of shape (k,), and their covariance, (k, k).

        The alternative gives each term an effect that changes linearly with g, the centred rank of the time (Grambsch
        and Therneau, 1994). The covariance is I₂ - I₁I₀⁻¹I₁, where I_j is the information with each step times g^j.
        """
        risk_sets = RiskSets(self.distribution, eta, self.fixed_weights * cases.frequencies * cases.calibrated_weights)
        means = risk_sets.risk_set_means(design)
        trend_by_time = _centred_time_ranks(risk_sets)
        trend_by_step = trend_by_time[risk_sets.efron_steps.time_indices]

        def information(power: int) -> Floats:
            """I_j for j = `power`: the risk sets' covariances of the terms, summed with the weights events × g^j."""
            step_weights = risk_sets.step_event_weights * trend_by_step**power
            cumulative, tie_corrections = risk_sets.cumulate_steps(step_weights / risk_sets.total_risks)
            row_weights = risk_sets.risks * self.distribution.sum_while_at_risk(cumulative, tie_corrections)
            return weighted_gram(design, row_weights) - weighted_gram(means, step_weights)

        event_rows = risk_sets.event_rows
        observed = design[:, event_rows] @ (risk_sets.weights[event_rows] * trend_by_time[risk_sets.event_time_indices])
        expected = means @ (risk_sets.step_event_weights * trend_by_step)
        cross_information = information(1)
        covariance = information(2) - cross_information @ invert_gram(information(0)) @ cross_information
        return observed - expected, covariance

    def robustness_weights(self, eta: Floats) -> Floats:
        """The weight that a new row would get: its DPD weight if its residual is far out, and otherwise 1.

        The residual is the normal score of its spell's survival probability, and is far out beyond
        ±`MIN_OUTLIER_RESIDUAL`. A row with no sample weight has 0.
        """
        is_far = np.abs(self.distribution.residuals(eta)) > MIN_OUTLIER_RESIDUAL
        has_weight = self.sample_weights > 0
        return np.where(is_far, self.distribution.dpd_weights(eta, self.alpha), 1) * has_weight

    def fitted_robustness_weights(self, eta: Floats) -> Floats:
        """The fixed weights that the rows had in the fit, whatever `eta` is."""
        return self.fixed_weights * np.ones(len(eta))

    def held_out_weights(self, eta: Floats) -> Floats:
        """1 for each row that has any weight in the fit, and 0 for the others."""
        has_weight = self.sample_weights * self.fitted_robustness_weights(eta) > 0
        return has_weight.astype(float)

    def working_response(self, eta: Floats, loo_eta: Floats, inlier_weights: Floats) -> WorkingResponse:
        """The least-squares problem of a Poisson scoring step, η + (y - H)/H, with the baseline fitted at `eta`.

        The divisor H is at least `MIN_HAZARD_SHARE` of its mean. A row's weight is that divisor times its fixed weight,
        and the dispersion is 1.
        """
        weights = self.sample_weights * self.fitted_robustness_weights(eta)
        H = self.distribution.with_nuisance_step(eta, weights, 0).cumulative_hazard(eta)
        information = np.maximum(H, MIN_HAZARD_SHARE * np.average(H, weights=weights + TINY))
        return WorkingResponse(eta + (self.distribution.y - H) / information, self.fixed_weights * information, 1.0)

    def diagnostic_working_response(self, eta: Floats, inlier_weights: Floats) -> WorkingResponse:
        """The working response with a row's probability of an event in a mean follow-up as its information.

        That probability is P = 1 - exp(-its hazard ratio × the rows' mean baseline cumulative hazard). The response is
        η + (y - H)/P, and the weight is P times the fixed weight. A row's own H is tiny if its event came early, and
        dividing by that would swamp a test.
        """
        weights = self.sample_weights * self.fitted_robustness_weights(eta)
        H = self.distribution.with_nuisance_step(eta, weights, 0).cumulative_hazard(eta)
        hazard_ratios = self.distribution.hazard_ratios(eta)
        mean_baseline_hazard = np.average(H / hazard_ratios, weights=weights + TINY)
        event_probabilities = np.maximum(-np.expm1(-hazard_ratios * mean_baseline_hazard), MIN_EVENT_PROBABILITY)
        response = eta + (self.distribution.y - H) / event_probabilities
        return WorkingResponse(response, self.fixed_weights * event_probabilities, 1.0)

    @property
    def expected_robustness_weight(self) -> float:
        """The mean weight of rows that follow the model: 1, since inliers keep their whole weight."""
        return 1.0

    def weighted_score_moments(self, eta: Floats) -> Floats:
        """The mean slope wH, the variance w²H and a nominal largest size of each row's score, of shape (3, n).

        The last is the multiplier times max(`NOMINAL_MAX_HAZARD` - H, H), or infinite at α = 0, where no row loses
        weight.
        """
        weights = self.row_multipliers * self.fixed_weights
        H = self.distribution.cumulative_hazard(eta)
        max_score = self.row_multipliers * np.maximum(NOMINAL_MAX_HAZARD - H, H)
        if not self.alpha:
            max_score = max_score * np.inf
        return np.array([weights * H, weights * weights * H, max_score])

    def efficiency(self, eta: Floats, weights: Floats) -> float:
        """The precision of β on clean data, as a share of that at α = 0: 1, since inliers keep their whole weight."""
        return 1.0

    def typical_precision(self, eta: Floats) -> float:
        """The weighted share of the rows that end in an event, which estimates their mean H."""
        weights = self.fitted_robustness_weights(eta) + TINY
        return float(np.average(self.distribution.y, weights=weights)) + SQUARABLE_TINY

    def with_inlier_nuisance(self, eta: Floats, inlier_weights: Floats, n_terms: float) -> Self:
        """The loss whose distribution has the baseline hazard at `eta`. Its own weights replace `inlier_weights`."""
        weights = self.sample_weights * self.fitted_robustness_weights(eta)
        return replace(self, distribution=self.distribution.with_nuisance_step(eta, weights, n_terms))

    def mean_deviance(self, eta: Floats, inlier_weights: Floats, estimated: bool = False) -> float:
        """The inliers' mean -2 log-likelihood less the null fit's, at the baseline hazard that they give."""
        fitted = self.distribution.with_nuisance_step(eta, inlier_weights, 0)
        return -2 * float(inlier_weights @ fitted.log_density(eta) / inlier_weights.sum())


def _centred_time_ranks(risk_sets: RiskSets) -> Floats:
    """By time: its middle rank among the weighted events of its stratum, as a share of those, less the mean share."""
    stratum_starts = risk_sets.distribution.stratum_start_by_time
    events = risk_sets.sum_over_events(risk_sets.weights)
    events_so_far = np.cumsum(events)
    events_in_earlier_strata = np.append(0, events_so_far)[stratum_starts]
    mid_ranks = events_so_far - events / 2 - events_in_earlier_strata

    is_last_of_stratum = np.append(stratum_starts[1:] != stratum_starts[:-1], True)
    stratum_numbers = np.cumsum(is_last_of_stratum) - is_last_of_stratum
    stratum_last_times = np.flatnonzero(is_last_of_stratum)[stratum_numbers]
    events_in_stratum = np.maximum(mid_ranks + events / 2, MIN_STRATUM_EVENTS)[stratum_last_times]

    ranks = mid_ranks / events_in_stratum
    ranks -= np.average(ranks, weights=events + TINY)
    return ranks
