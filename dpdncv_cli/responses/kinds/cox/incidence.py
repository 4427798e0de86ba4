"""The chances that Cox's model gives for a time, with or without a second hazard for competing endings.

Let a_j and b_j be a row's hazards of the event and of the other endings at the j-th time, and s_j their sum. The chance
of neither up to that time is S_j = exp(-Σ s). The cumulative incidence of the event is, as in R's survfit,

    F = Σ_j S_(j-1) (1 - exp(-s_j)) a_j / s_j,        which without competing endings is 1 - S.

Errors follow by the delta method from each hazard's coefficients and baseline (Andersen, Borgan, Gill and Keiding,
1993). The two hazards are taken to be estimated independently. For n rows, an array by step has the shape (steps, n).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from dpdncv_cli.core.arrays import TINY, Floats, Indices, cache_chunks
from dpdncv_cli.responses.chances import Chances, EquationUncertainty, Linearised
from dpdncv_cli.responses.kinds.cox.baseline import MAX_PERIODS, BaselineHazard
from dpdncv_cli.responses.kinds.cox.response import FittedCox
from dpdncv_cli.responses.observed import COMPETING_ETA, Observed

# Under this total hazard, the derivative of (1 - exp(-s))/s is taken at s = 0, since its formula loses its digits.
MIN_HAZARD_FOR_DERIVATIVE = 1e-6


class _Cause(NamedTuple):
    """One way for follow-up to end, at n rows."""

    fitted: FittedCox
    hazard_ratios: Floats
    uncertainty: EquationUncertainty | None


def _causes(
    fitted: FittedCox, observed: Observed, eta: Floats, uncertainties: Sequence[EquationUncertainty] = ()
) -> list[_Cause]:
    """The event, and then any competing endings. There is an uncertainty for each of them, or for none."""
    fits = [(fitted, eta)]
    if fitted.competing is not None:
        fits.append((fitted.competing, observed.auxiliary[COMPETING_ETA]))
    return [
        _Cause(of_cause, of_cause.hazard_ratios(observed, eta_of_cause), uncertainties[k] if uncertainties else None)
        for k, (of_cause, eta_of_cause) in enumerate(fits)
    ]


def _strata(causes: list[_Cause], observed: Observed) -> Iterator[tuple[list[BaselineHazard], Indices]]:
    """Yield the causes' baselines in each stratum that the fit saw, with the indices of its rows."""
    for of_stratum in zip(*(cause.fitted.baselines_with_rows(observed) for cause in causes), strict=True):
        _, rows = of_stratum[0]
        yield [baseline for baseline, _ in of_stratum], rows


class _LinearisedChance:
    """Collects one chance and its loadings, for some rows at a time. Rows that it is not given have NaN."""

    def __init__(self, causes: list[_Cause]) -> None:
        n = len(causes[0].hazard_ratios)
        self.causes = causes
        self.value = np.full(n, np.nan)
        self.is_uncertain = causes[0].uncertainty is not None
        self.row_strata = np.zeros(n, dtype=np.intp)
        self.own_variance = np.zeros(n)
        self.coefficient_slopes = [np.zeros_like(cause.uncertainty.terms) for cause in causes if cause.uncertainty]
        self.baseline_loadings = np.zeros((len(self.coefficient_slopes), MAX_PERIODS, n))

    def add_slopes(self, k: int, baseline: BaselineHazard, rows: Indices, hazard_slopes: Floats) -> None:
        """Record the derivatives of the `rows`' chance in their hazard of cause `k`, at its baseline's first steps."""
        cause = self.causes[k]
        assert cause.uncertainty is not None and baseline.uncertainty is not None
        hazard_by_period, variance_by_period = baseline.steps_by_period(n_steps=len(hazard_slopes))
        step_slopes = hazard_slopes * cause.hazard_ratios[rows]
        slopes_by_period = hazard_by_period @ step_slopes
        eta_slopes = slopes_by_period.sum(axis=0)
        # A coefficient moves a row's hazard by its term less the mean of that term among the rows at risk.
        term_means = baseline.uncertainty.term_means
        self.coefficient_slopes[k][:, rows] = (
            cause.uncertainty.terms[:, rows] * eta_slopes - term_means.T @ slopes_by_period
        )
        sizes = np.sqrt(variance_by_period @ step_slopes**2)
        self.baseline_loadings[k][: len(sizes), rows] = np.copysign(sizes, slopes_by_period)
        imputation_variances = np.broadcast_to(cause.uncertainty.imputation_variance, len(self.value))
        self.own_variance[rows] += eta_slopes**2 * imputation_variances[rows]

    def result(self) -> Linearised:
        """The chance of all rows."""
        if not self.is_uncertain:
            return Linearised(self.value)
        shared_loadings = [
            cause.uncertainty.loadings(slopes)
            for cause, slopes in zip(self.causes, self.coefficient_slopes, strict=True)
            if cause.uncertainty
        ]
        by_stratum = np.concatenate(self.baseline_loadings)
        return Linearised(self.value, np.vstack(shared_loadings), by_stratum, self.row_strata, self.own_variance)


def chances_at(
    fitted: FittedCox,
    observed: Observed,
    eta: Floats,
    time: float,
    uncertainties: Sequence[EquationUncertainty] = (),
    since: Floats | None = None,
) -> Chances:
    """Each row's survival and risk at `time`, with their loadings if there are `uncertainties`.

    They are NaN for a row whose stratum the fit did not see, or whose stratum's follow-up ended before that time. With
    `since`, (n,), they are those of a row that is free of any ending then, and a baseline stays level after its end.
    """
    causes = _causes(fitted, observed, eta, uncertainties)
    survival = _LinearisedChance(causes)
    risk = _LinearisedChance(causes)
    for stratum, (baselines, stratum_rows) in enumerate(_strata(causes, observed)):
        if since is None and time > baselines[0].end:
            continue
        survival.row_strata[stratum_rows] = risk.row_strata[stratum_rows] = stratum
        start_times = np.full(len(stratum_rows), -np.inf) if since is None else np.minimum(since[stratum_rows], time)
        _add_survival(survival, baselines, stratum_rows, start_times, time)
        if len(causes) > 1:
            n_steps = sum(len(baseline.times) for baseline in baselines)
            for chunk in cache_chunks(len(stratum_rows), n_steps + 1):
                _add_incidence(risk, baselines, stratum_rows[chunk], start_times[chunk], time)
    lasting = survival.result()
    return Chances(lasting, risk.result() if len(causes) > 1 else lasting.complement())


def _add_survival(
    survival: _LinearisedChance, baselines: list[BaselineHazard], rows: Indices, start_times: Floats, time: float
) -> None:
    """Work out S for some rows of one stratum. Its derivative in any hazard up to `time` is -S."""
    hazards = [
        cause.hazard_ratios[rows] * (baseline.at(time) - baseline.at(start_times))
        for cause, baseline in zip(survival.causes, baselines, strict=True)
    ]
    survival.value[rows] = np.exp(-np.sum(hazards, axis=0))
    if not survival.is_uncertain:
        return
    for k, baseline in enumerate(baselines):
        n_steps = int(baseline.times.searchsorted(time, "right"))
        for chunk in cache_chunks(len(rows), n_steps + 1):
            slopes = -survival.value[rows[chunk]]
            survival.add_slopes(k, baseline, rows[chunk], np.broadcast_to(slopes, (n_steps, len(slopes))))


def _add_incidence(
    risk: _LinearisedChance, baselines: list[BaselineHazard], rows: Indices, start_times: Floats, time: float
) -> None:
    """Work out F for some rows of one stratum, and its derivatives in each a_j and b_j."""
    own_times = [baseline.times[baseline.times <= time] for baseline in baselines]
    times = np.union1d(*own_times)
    is_at_risk = times[:, None] > start_times
    event_hazards, other_hazards = (
        np.outer(np.diff(baseline.at(times), prepend=0), cause.hazard_ratios[rows]) * is_at_risk
        for cause, baseline in zip(risk.causes, baselines, strict=True)
    )
    totals = event_hazards + other_hazards
    free_before = np.exp(totals - np.cumsum(totals, axis=0))
    ending_per_hazard = exprel(-totals)  # (1 - exp(-s))/s
    increments = free_before * ending_per_hazard * event_hazards
    risk.value[rows] = np.minimum(increments.sum(axis=0), 1) + 0 * risk.causes[1].hazard_ratios[rows]  # keeps a NaN
    if not risk.is_uncertain:
        return

    # Either hazard lowers this step's share that ends, per hazard, and every later increment.
    share_slopes = (np.exp(-totals) - ending_per_hazard) / (totals + TINY)
    share_slopes[totals < MIN_HAZARD_FOR_DERIVATIVE] = -0.5
    later_increments = increments.sum(axis=0) - np.cumsum(increments, axis=0)
    other_slopes = free_before * event_hazards * share_slopes - later_increments
    event_slopes = other_slopes + free_before * ending_per_hazard
    for k, slopes in enumerate((event_slopes, other_slopes)):
        risk.add_slopes(k, baselines[k], rows, slopes[times.searchsorted(own_times[k])])


def median_times(fitted: FittedCox, observed: Observed, eta: Floats) -> Floats:
    """The time at which each row's survival falls to a half, by bisection. NaN if that is after the follow-up."""
    causes = _causes(fitted, observed, eta)
    medians = np.full(len(eta), np.nan)
    for baselines, rows in _strata(causes, observed):
        times = np.unique(np.concatenate([baseline.times for baseline in baselines]))
        cumulative = np.array([np.append(baseline.at(times), np.inf) for baseline in baselines])
        hazard_ratios = np.array([cause.hazard_ratios[rows] for cause in causes])
        # The median is the first step from `low` to `high` with a hazard of log 2. The last step is beyond all times.
        low = np.zeros(len(rows), dtype=np.intp)
        high = np.full(len(rows), len(times))
        while (low < high).any():
            middle = (low + high) // 2
            is_reached = (cumulative[:, middle] * hazard_ratios).sum(axis=0) >= np.log(2)
            high = np.where(is_reached, middle, high)
            low = np.where(is_reached, low, np.minimum(middle + 1, high))
        medians[rows] = np.append(times, np.nan)[high]
    return medians
