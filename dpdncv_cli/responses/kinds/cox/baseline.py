"""The baseline hazard of one stratum as a model keeps it, and its estimate with its uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import TINY, Floats, Indices
from dpdncv_cli.core.families.cox import RiskSets
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.scores import variance_from_influence

# A baseline keeps at most twice this many steps: so many evenly spaced, and so many that favour the earliest.
BASELINE_HAZARD_KNOTS = 400
# The terms' means among the rows at risk change slowly, so they are kept for at most this many runs of steps.
MAX_PERIODS = 16
# Weights and clusters widen a baseline's variance by one factor, which is measured at these quantiles of the events.
DESIGN_EFFECT_QUANTILES = (0.25, 0.5, 0.75)


class BaselineUncertainty(NamedTuple):
    """What the standard error of a cumulative hazard needs, beside the covariance of the d coefficients."""

    variance: Floats
    """At each step, the variance of the cumulative hazard if the coefficients were known."""
    term_means: Floats
    """(periods, d): the mean of each standardised term among the rows at risk, weighted by their hazards."""


@dataclass(frozen=True)
class BaselineHazard:
    """The cumulative hazard in one stratum of a row whose hazard ratio is 1, as a step function of time."""

    codes: list[int]
    """The code of the stratum's level in each factor."""
    times: Floats
    """The rising times of the steps."""
    cumulative: Floats
    """The cumulative hazard from each of those times on."""
    end: float
    """The end of the stratum's follow-up, beyond which nothing is known."""
    uncertainty: BaselineUncertainty | None = None
    """None if the fit has no standard errors, or is from an earlier release."""

    def at(self, times: Floats | float) -> Floats:
        """Return the cumulative hazard up to and including these times."""
        n_steps = self.times.searchsorted(times, "right")
        return np.append(0, self.cumulative)[n_steps]

    def steps_by_period(self, n_steps: int) -> tuple[Floats, Floats]:
        """Return the hazard and the variance of the first steps, each in the row of its period: (periods, n_steps)."""
        assert self.uncertainty is not None
        periods = period_of_steps(len(self.times))[:n_steps]
        is_in_period = periods == np.arange(len(self.uncertainty.term_means))[:, None]
        hazards = np.diff(self.cumulative[:n_steps], prepend=0)
        variances = np.diff(self.uncertainty.variance[:n_steps], prepend=0)
        return is_in_period * hazards, is_in_period * variances


def period_of_steps(n_steps: int) -> Indices:
    """Return the period of each of a baseline's steps. The periods are runs of about equally many."""
    return np.arange(n_steps) * min(n_steps, MAX_PERIODS) // max(n_steps, 1)


class BaselineEstimator:
    """Cuts the baseline hazards of a fit's strata from its risk sets, whose event times run on through all strata."""

    def __init__(self, risk_sets: RiskSets, observed: Observed, terms: Floats | None) -> None:
        """`terms`, (d, n), are those of the fit's sandwich covariance. Without them a baseline has no uncertainty."""
        self._distribution = risk_sets.distribution
        self._times = observed.y
        self._event_times = np.zeros(risk_sets.n_times)
        self._event_times[risk_sets.event_time_indices] = observed.y[risk_sets.event_rows]

        # Each running total begins with a 0, before the first time.
        step_hazards = risk_sets.step_event_weights / risk_sets.total_risks
        self._cumulative, _ = risk_sets.cumulate_steps(step_hazards)
        self._variance = None
        if terms is not None:
            self._variance, _ = risk_sets.cumulate_steps(_step_variances(risk_sets, observed, self._event_times))
            term_totals = [
                risk_sets.cumulate_steps(step_hazards * means)[0] for means in risk_sets.risk_set_means(terms)
            ]
            self._term_totals = np.transpose(term_totals)

    def of_stratum(self, codes: list[int], rows: Indices) -> BaselineHazard:
        """Return the baseline hazard of the stratum that has these `rows`, thinned to a bounded number of steps."""
        first = self._distribution.stratum_start_by_row[rows[0]]
        steps = first + _steps_to_keep(self._distribution.exit_index[rows].max() - first)
        cumulative = self._cumulative[steps + 1] - self._cumulative[first]
        uncertainty = None
        if self._variance is not None:
            is_last_of_period = np.diff(period_of_steps(len(steps)), append=MAX_PERIODS) > 0
            edges = np.append(first, steps[is_last_of_period] + 1)
            term_means = np.diff(self._term_totals[edges], axis=0) / (np.diff(self._cumulative[edges])[:, None] + TINY)
            uncertainty = BaselineUncertainty(self._variance[steps + 1] - self._variance[first], term_means)
        return BaselineHazard(codes, self._event_times[steps], cumulative, float(self._times[rows].max()), uncertainty)


def _steps_to_keep(n_steps: int) -> Indices:
    """Return the indices of a baseline's steps that are kept: all, or else a geometric and an even grid of them."""
    if n_steps <= 2 * BASELINE_HAZARD_KNOTS:
        return np.arange(n_steps)
    geometric = np.geomspace(1, n_steps, BASELINE_HAZARD_KNOTS)
    even = np.linspace(1, n_steps, BASELINE_HAZARD_KNOTS)
    step_numbers = np.concatenate([geometric, even]).round().astype(int)
    return np.unique(step_numbers) - 1


def _step_variances(risk_sets: RiskSets, observed: Observed, event_times: Floats) -> Floats:
    """Return the variance of each of Efron's steps of the baseline: Σ w² over its events, over its total risk squared.

    With sampling weights or clusters, all are multiplied by the variance that the rows' influences give, over that one.
    """
    steps = risk_sets.efron_steps
    squared_weights = risk_sets.sum_over_events(risk_sets.weights**2 / observed.frequencies)
    variances = squared_weights[steps.time_indices] * steps.event_shares / risk_sets.total_risks**2
    if observed.sampling_weights is None and observed.cluster_codes is None:
        return variances

    event_rows = risk_sets.event_rows
    design_variance = 0.0
    plain_variance = TINY
    for time in np.quantile(observed.y[event_rows], DESIGN_EFFECT_QUANTILES):
        is_by_then = event_times[steps.time_indices] <= time
        # A row moves the cumulative hazard by ∫dM / the total risk, where M is its weighted martingale residual.
        inverse_risks = is_by_then / risk_sets.total_risks
        expected = risk_sets.cumulate_steps(inverse_risks * risk_sets.step_event_weights / risk_sets.total_risks)
        influences = -risk_sets.risks * risk_sets.distribution.sum_while_at_risk(*expected)
        influences[event_rows] += risk_sets.weights[event_rows] * risk_sets.step_means_for_events(inverse_risks)
        design_variance += variance_from_influence(observed, influences / observed.frequencies)
        plain_variance += variances @ is_by_then
    return variances * design_variance / plain_variance
