"""Cox's (1972) proportional hazards model, with its outliers.

η + offset is a row's log hazard ratio, and the baseline hazard is the nuisance parameter. Given the baseline, a row is
a Poisson count y of 0 or 1 whose mean is its cumulative hazard H. Every sum over a risk set is a running total, so no
array has a cell for each row and event.

The T distinct event times are numbered in order, one stratum after another, and Efron's (1977) rule for ties splits
them into S steps. For n rows, an array has shape (n,) by row, (T,) by time, or (S,) by step. A spell is one subject's
consecutive rows, and the "null fit" has η = 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import beta, betainc, ndtri_exp

from dpdncv_cli.core.arrays import TINY, Floats, Indices, exp_or_zero
from dpdncv_cli.core.families.distribution import Distribution, LikelihoodDerivatives
from dpdncv_cli.core.families.outliers import OutlierModel
from dpdncv_cli.core.families.spells import mark_first_rows, sum_over_spell

# η is clipped here, so that a running total of hazards keeps the small ones.
MAX_ETA = 15.0
# No risk set needs a censored row, so its η may fall this far, where its risk is next to nothing.
MIN_CENSORED_ETA = -10 * MAX_ETA
# The hazard at a time is judged from this share of the event times on each side.
HAZARD_SMOOTHING_SHARE = 0.04
# Tied events share one of Efron's steps while they are under this share of those that are still to fail at that time.
MAX_MERGED_TIE_SHARE = 0.005
# A risk set's total is at least this share of the largest risk, since a running total holds no more digits.
MIN_TOTAL_RISK_SHARE = 1e-14
# The least cumulative hazard, so that its log and its normal score are finite for a row that was never at risk.
MIN_CUMULATIVE_HAZARD = 1e-12
# The shapes of the beta distribution of an outlier's survival probability, if outliers are both early and late.
BOTH_ENDS_SHAPE = (0.5, 0.5)
# The shapes if they all last too long.
LATE_END_SHAPE = (0.5, 4.0)
# The shapes if they all fail too soon.
EARLY_END_SHAPE = (4.0, 0.5)
# The penalty, in -2 log-likelihood, for putting the outliers all at one end.
ONE_END_PENALTY = 10.0
# That beta density is infinite at its ends, so H is clipped to this range: a survival probability of 0.1% to 99.9%.
OUTLIER_HAZARD_RANGE = (1e-3, 7)


class BaselineHazard(NamedTuple):
    """The baseline hazard at the event times."""

    cumulative: Floats
    """The running total of the hazard before each time, and last the whole, of shape (T + 1,)."""
    tie_corrections: Floats
    """By time: what Efron's rule takes from the cumulative hazard of a row that fails then."""
    log_hazards: Floats
    """By time: the log of a smoothed hazard, up to a constant. The events of neighbouring times count too, or each
    event would make its own time look likely."""


class EfronSteps(NamedTuple):
    """The steps of Efron's rule, in which the d cases that fail at one time do so one after another.

    After k of those steps, each of the d has lost k/d of its place in the risk set. Every field is by step.
    """

    time_indices: Indices
    """The event time that the step belongs to."""
    fractions: Floats
    """k/d, or its mean for a step that stands for several."""
    event_shares: Floats
    """The step's share of the events at its time: 1/d, or more for a step that stands for several."""


def efron_steps(tie_counts: Floats) -> EfronSteps:
    """The steps of Efron's rule, given the number of cases that fail at each time.

    Frequencies can make those billions. So steps are merged, but only while they hardly change what is left at risk.
    """
    tie_counts = np.where(tie_counts > 0, np.maximum(np.round(tie_counts), 1), 0)

    # Step j of any time covers the cases that fail while over edges[j], and at most edges[j + 1], are still to fail.
    edge_list = [0.0]
    while edge_list[-1] < tie_counts.max(initial=0):
        step_width = max(math.floor(MAX_MERGED_TIE_SHARE * edge_list[-1]), 1)
        edge_list.append(edge_list[-1] + step_width)
    edges = np.array(edge_list)

    steps_by_time = edges.searchsorted(tie_counts)
    time_indices = np.repeat(np.arange(len(tie_counts)), steps_by_time)
    first_step_by_time = np.cumsum(steps_by_time) - steps_by_time
    step_numbers = np.arange(len(time_indices)) - np.repeat(first_step_by_time, steps_by_time)

    n_tied = tie_counts[time_indices]
    fewest_left = edges[step_numbers] + 1
    most_left = np.minimum(edges[step_numbers + 1], n_tied)
    fractions = 1 - (fewest_left + most_left) / 2 / n_tied
    return EfronSteps(time_indices, fractions, (most_left - fewest_left + 1) / n_tied)


class RiskSets:
    """The risk sets of some weighted rows at one linear predictor: one for each of Efron's steps."""

    def __init__(self, distribution: Cox, eta: Floats, weights: Floats | float) -> None:
        self.distribution = distribution
        self.event_rows = distribution.event_rows
        self.efron_steps = distribution.efron_steps
        self.n_times = len(distribution.stratum_start_by_time)
        self.weights = weights * np.ones(len(eta))
        self.risks = self.weights * distribution.hazard_ratios(eta)
        """By row: its weight times its hazard ratio."""
        self.event_time_indices = distribution.exit_index[self.event_rows] - 1
        """For each of the `event_rows`, the number of its event time."""
        event_weights_by_time = self.sum_over_events(self.weights)
        self.step_event_weights = event_weights_by_time[self.efron_steps.time_indices] * self.efron_steps.event_shares
        """By step: the weight of the events in it."""
        min_total_risk = MIN_TOTAL_RISK_SHARE * self.risks.max() + TINY
        self.total_risks = np.maximum(self.risk_set_sums(self.risks), min_total_risk)
        """By step: the sum of the risks in its risk set."""

    def sum_over_events(self, row_values: Floats) -> Floats:
        """By time: the sum of `row_values` over the rows that fail then."""
        sums = np.bincount(self.event_time_indices, row_values[self.event_rows], self.n_times)
        return sums.astype(float, copy=False)  # with no events, bincount gives integers

    def sum_steps_by_time(self, step_values: Floats) -> Floats:
        """By time: the sum of `step_values` over its steps."""
        sums = np.bincount(self.efron_steps.time_indices, step_values, self.n_times)
        return sums.astype(float, copy=False)

    def step_means_for_events(self, step_values: Floats) -> Floats:
        """For each of the `event_rows`: the mean of `step_values` over the steps of its time."""
        means_by_time = self.sum_steps_by_time(step_values * self.efron_steps.event_shares)
        return means_by_time[self.event_time_indices]

    def risk_set_sums(self, row_values: Floats) -> Floats:
        """By step: the sum of `row_values` over its risk set, in which the rows that fail then count by 1 - k/d."""
        n_bins = self.n_times + 1
        leaving = np.bincount(self.distribution.exit_index, row_values, n_bins)
        net_leaving = leaving - np.bincount(self.distribution.entry_index, row_values, n_bins)
        # The rows at risk at time t are those that leave after it, less those that enter after it.
        net_leaving_from = np.cumsum(net_leaving[::-1])[::-1]
        times = self.efron_steps.time_indices
        return net_leaving_from[times + 1] - self.efron_steps.fractions * self.sum_over_events(row_values)[times]

    def cumulate_steps(self, step_values: Floats) -> tuple[Floats, Floats]:
        """The running total of `step_values` before each time, of shape (T + 1,), and its tie corrections by time.

        A tie correction is the part of a time's steps for which a row that fails then is no longer at risk.
        """
        cumulative = np.append(0, np.cumsum(self.sum_steps_by_time(step_values)))
        tie_corrections = self.sum_steps_by_time(step_values * self.efron_steps.fractions)
        return cumulative, tie_corrections

    def baseline_hazard(self) -> BaselineHazard:
        """The estimate of the baseline hazard in which each step adds the weight of its events over its total risk."""
        times = np.arange(self.n_times)
        half_window = int(HAZARD_SMOOTHING_SHARE * self.n_times) + 1
        events_before = np.append(0, np.cumsum(self.sum_steps_by_time(self.step_event_weights)))
        window_ends = np.minimum(times + half_window + 1, self.n_times)
        window_starts = np.maximum(times - half_window, 0)
        nearby_events = events_before[window_ends] - events_before[window_starts]
        mean_log_risks = self.sum_steps_by_time(np.log(self.total_risks) * self.efron_steps.event_shares)
        log_hazards = np.log(np.maximum(nearby_events, TINY)) - mean_log_risks

        cumulative, tie_corrections = self.cumulate_steps(self.step_event_weights / self.total_risks)
        return BaselineHazard(cumulative, tie_corrections, log_hazards)

    def risk_set_means(self, design: Floats) -> Floats:
        """The risk-weighted mean of each of k terms over each step's risk set: from shape (k, n) to (k, S)."""
        # The slice makes an array of a design that is computed on demand.
        sums = np.array([self.risk_set_sums(self.risks * term) for term in design[:, :]]).reshape(len(design), -1)
        sums /= self.total_risks
        return sums


@dataclass(frozen=True, eq=False)
class Cox(Distribution):
    """The distribution of survival times under proportional hazards. `y` is 1 for an event, and 0 for censoring."""

    entry_index: Indices
    """By row: the first event time at which it is at risk."""
    exit_index: Indices
    """By row: one more than the last event time at which it is at risk."""
    stratum_start_by_time: Indices
    """By time: the first event time of its stratum."""
    stratum_start_by_row: Indices
    """By row: the first event time of its stratum."""
    offset: Floats | float = 0.0
    null_cumulative_hazard: Floats | float = 0.0
    """Each row's H in the null fit."""
    null_log_density: Floats | float = 0.0
    """Each row's log density in the null fit."""
    baseline_hazard: BaselineHazard = field(default_factory=lambda: BaselineHazard(*np.zeros((3, 1))))
    case_counts: Floats | float = 1.0
    """How many cases each row is, which is what Efron's rule counts."""
    sampling_weights: Floats | float = 1.0
    """How much each case matters, in the null fit and among held-out rows. A fit has its loss's weights."""
    spells: Indices | None = None
    """Each row's spell, if some have several rows. A spell is an inlier or an outlier as a whole."""

    ROW_FIELDS = (
        "y",
        "entry_index",
        "exit_index",
        "stratum_start_by_row",
        "offset",
        "null_cumulative_hazard",
        "null_log_density",
        "case_counts",
        "sampling_weights",
        "spells",
    )
    is_continuous = False
    prior_sd = 2.5

    @classmethod
    def from_times(
        cls,
        times: Floats,
        events: Floats,
        entries: Floats,
        strata: Indices,
        frequencies: Floats,
        offset: Floats | float,
        sampling_weights: Floats | float = 1.0,
    ) -> Self:
        """The distribution of rows that are at risk in (entry, time], with the baseline hazard of the null fit."""
        # An integer key for each entry and each exit sorts them by stratum, and then by time.
        distinct_times, time_ranks = np.unique(np.append(entries, times), return_inverse=True)
        keys_per_stratum = len(distinct_times)
        _, stratum_codes = np.unique(strata, return_inverse=True)
        stratum_keys = stratum_codes * keys_per_stratum
        entry_keys, exit_keys = time_ranks.reshape(2, -1) + stratum_keys
        event_keys = np.unique(exit_keys[events > 0])

        distribution = cls(
            events,
            entry_index=event_keys.searchsorted(entry_keys, "right"),
            exit_index=event_keys.searchsorted(exit_keys, "right"),
            stratum_start_by_time=event_keys.searchsorted(event_keys // keys_per_stratum * keys_per_stratum),
            stratum_start_by_row=event_keys.searchsorted(stratum_keys),
            offset=offset,
            case_counts=frequencies,
            sampling_weights=sampling_weights,
        )
        return distribution.with_shares(frequencies * sampling_weights)

    def with_shares(self, weights: Floats) -> Self:
        """The distribution with the baseline hazard and the null fit of rows that have these weights."""
        null_eta = np.zeros(len(self.y))
        null_fit = replace(self, null_log_density=0.0).with_nuisance_step(null_eta, weights, 0)
        return replace(
            null_fit,
            null_cumulative_hazard=null_fit.cumulative_hazard(null_eta),
            null_log_density=null_fit.log_density(null_eta),
        )

    @cached_property
    def event_rows(self) -> Indices:
        """The numbers of the rows that end in an event."""
        return np.flatnonzero(self.y)

    @cached_property
    def efron_steps(self) -> EfronSteps:
        """The steps of Efron's rule for the cases that fail at each time."""
        event_cases = np.broadcast_to(self.case_counts, len(self.y))[self.event_rows]
        event_times = self.exit_index[self.event_rows] - 1
        tie_counts = np.bincount(event_times, event_cases, len(self.stratum_start_by_time))
        return efron_steps(tie_counts.astype(float, copy=False))

    @cached_property
    def response_shares(self) -> Floats | float:
        """1 for the first row of each spell and 0 for its others, or the number 1 if every spell is one row."""
        return 1.0 if self.spells is None else mark_first_rows(self.spells)

    def sum_over_spell(self, values: Floats) -> Floats:
        """For each row, the sum of `values` over the rows of its spell."""
        return sum_over_spell(values, self.spells)

    def with_case_counts(self, case_counts: Floats) -> Self:
        """The distribution whose rows are so many cases each in Efron's rule. The baseline hazard is not refitted."""
        return replace(self, case_counts=case_counts)

    def hazard_ratios(self, eta: Floats) -> Floats:
        """Each row's hazard over the baseline, exp(η + offset), with the exponent clipped."""
        return np.exp(self.clipped_eta(eta))

    def clipped_eta(self, eta: Floats) -> Floats:
        """η + offset, clipped at ±`MAX_ETA`. A censored row's may fall to `MIN_CENSORED_ETA`."""
        min_eta = np.where(self.y > 0, -MAX_ETA, MIN_CENSORED_ETA)
        return np.minimum(np.maximum(eta + self.offset, min_eta), MAX_ETA)

    def sum_while_at_risk(self, cumulative: Floats, tie_corrections: Floats) -> Floats:
        """By row: the sum of a value over the steps for which it is at risk, from `RiskSets.cumulate_steps`."""
        between_entry_and_exit = cumulative[self.exit_index] - cumulative[self.entry_index]
        return between_entry_and_exit - self.y * tie_corrections[self.exit_index - 1]

    def cumulative_hazard(self, eta: Floats) -> Floats:
        """Each row's H: its hazard ratio times the baseline hazard that accrues while it is at risk.

        The accrued baseline hazard counts as at least `MIN_CUMULATIVE_HAZARD`.
        """
        accrued = self.sum_while_at_risk(self.baseline_hazard.cumulative, self.baseline_hazard.tie_corrections)
        return self.hazard_ratios(eta) * np.maximum(accrued, MIN_CUMULATIVE_HAZARD)

    def derivatives(self, eta: Floats) -> LikelihoodDerivatives:
        """The log density y (η + log baseline hazard) - H less the null fit's, the score y - H, and H, twice."""
        H = self.cumulative_hazard(eta)
        log_hazard = self.clipped_eta(eta) - self.offset + self.baseline_hazard.log_hazards[self.exit_index - 1]
        log_density = self.y * log_hazard - H - self.null_log_density
        return LikelihoodDerivatives(log_density, self.y - H, H, H)

    def residuals(self, eta: Floats) -> Floats:
        """The `normal_score_residuals` of each row's spell."""
        cumulative = self.baseline_hazard.cumulative
        hazard_since_origin = self.hazard_ratios(eta) * (
            cumulative[self.exit_index] - cumulative[self.stratum_start_by_row]
        )
        return normal_score_residuals(
            self.sum_over_spell(self.y),
            self.sum_over_spell(self.cumulative_hazard(eta)),
            self.sum_over_spell(self.y * hazard_since_origin),
        )

    def dpd_weights(self, eta: Floats, alpha: float) -> Floats:
        """The density power divergence's weight of each row's spell: see the function `dpd_weights`."""
        spell_events = self.sum_over_spell(self.y)
        spell_hazards = self.sum_over_spell(self.cumulative_hazard(eta))
        return dpd_weights(spell_events, spell_hazards, alpha)

    def initial_eta(self) -> Floats:
        """A quarter of each row's martingale residual y - H in the null fit."""
        return (self.y - self.null_cumulative_hazard) / 4

    def rarest_class_count(self, frequencies: Floats) -> float:
        """The number of events."""
        return float(frequencies @ self.y)

    def with_nuisance_step(self, eta: Floats, weights: Floats, n_terms: Any) -> Self:
        """The distribution with the baseline hazard that the weighted rows give at `eta`. One step is exact."""
        updated = replace(self, baseline_hazard=RiskSets(self, eta, weights).baseline_hazard())
        # These cached properties do not depend on the baseline, so the copy need not compute them again.
        cached = vars(self)
        for name in ("event_rows", "efron_steps", "response_shares"):
            if name in cached:
                vars(updated)[name] = cached[name]
        return updated

    def with_inlier_nuisance(self, eta: Floats, weights: Floats, n_terms: float) -> Self:
        """The distribution with the baseline hazard that the weighted rows give at `eta`, which needs no iteration."""
        return self.with_nuisance_step(eta, weights, n_terms)


def normal_score_residuals(events: Floats, H: Floats, hazard_since_origin: Floats) -> Floats:
    """Each row's residual as the normal score of its survival probability, which is uniform under the model.

    A row that lasted too long has the negative score Φ⁻¹(exp(-H)), where H is its cumulative hazard since its entry.
    An event that came too soon has the positive score at its cumulative hazard since time 0.
    """
    if_too_late = np.minimum(ndtri_exp(-H), 0)
    if_too_soon = np.maximum(ndtri_exp(-np.maximum(hazard_since_origin, MIN_CUMULATIVE_HAZARD)), 0)
    return if_too_late + events * if_too_soon


def dpd_weights(events: Floats, H: Floats, alpha: float) -> Floats:
    """Each row's likelihood over its maximum, to the power α: (H^δ exp(δ - H))^α, where δ is 1 for an event."""
    half_deviance = H - events - events * np.log(np.maximum(H, TINY))
    return exp_or_zero(-alpha * half_deviance)


@dataclass(frozen=True, eq=False)
class SurvivalOutliers(OutlierModel[Cox]):
    """Outliers among survival times, each of which is independent of its row's risk.

    The share of all rows that outlast an outlier has a beta distribution. Wrong times gather at the ends of the
    follow-up, as do deaths in surgery and rows that nobody followed up.
    """

    null_cumulative_hazard: Floats | float = 0.0
    """Each row's H in the null fit, so that exp(-H) is the share that outlast it."""
    beta_shape: tuple[float, float] = BOTH_ENDS_SHAPE
    spells: Indices | None = None
    """Each row's spell, if some have several rows."""

    ROW_FIELDS = ("y", "null_cumulative_hazard", "spells")

    def density(self) -> Floats:
        """The likelihood of each row's spell as an outlier, over its likelihood in the null fit.

        At the null fit's survival probability U, that is the beta density for an event, and the beta distribution
        function over U for a censored spell.
        """
        a, b = self.beta_shape
        row_hazards = self.null_cumulative_hazard + 0 * self.y  # the zeros give each row a value
        survival = np.exp(-np.clip(sum_over_spell(row_hazards, self.spells), *OUTLIER_HAZARD_RANGE))
        if_event = survival ** (a - 1) * (1 - survival) ** (b - 1) / beta(a, b)
        if_censored = betainc(a, b, survival) / survival
        has_event = sum_over_spell(self.y, self.spells) > 0
        return np.where(has_event, if_event, if_censored)

    def mixture_densities(
        self, distribution: Cox, eta: Floats, inlier_probability: Floats, leverage: float
    ) -> tuple[Floats, Floats, Floats]:
        """The likelihood of each row's spell as an inlier, that under a fit without it, and that as an outlier.

        Each is over the null fit's. The first two are the same, since `leverage` is ignored. The last does not depend
        on the residual, since a wrong time may well be a likely one.
        """
        inlier_density = exp_or_zero(distribution.sum_over_spell(distribution.log_density(eta)))
        return inlier_density, inlier_density, self.cached_density

    def with_shares_of(self, distribution: Cox) -> Self:
        """The model with the distribution's null fit."""
        return replace(self, null_cumulative_hazard=distribution.null_cumulative_hazard)

    def variants(self, distribution: Cox, inlier_probability: Floats) -> Iterator[tuple[Cox, Self]]:
        """The models whose outliers are all late or all early, other than this one."""
        for shape in (LATE_END_SHAPE, EARLY_END_SHAPE):
            if shape != self.beta_shape:
                yield distribution, replace(self, beta_shape=shape)

    def complexity_penalty(self, distribution: Cox, weights: Floats, inlier_probability: Floats) -> float:
        """Infinity if most events are outliers, `ONE_END_PENALTY` for outliers at one end only, and otherwise 0."""
        has_outlier_majority = (inlier_probability - 0.5) @ (weights * self.y) < 0
        if has_outlier_majority:
            return math.inf
        if self.beta_shape != BOTH_ENDS_SHAPE:
            return ONE_END_PENALTY
        return 0.0
