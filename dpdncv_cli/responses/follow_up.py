"""What censored times show without a model: the share that has had the event, and who is still followed up.

A row's follow-up ends in the event, in a competing ending, or by censoring. Where those tie, censoring comes last. A
row with an entry time is at risk only after that. Each row counts by its weight in the population.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.responses.events import CENSORED, COMPETING
from dpdncv_cli.responses.observed import Observed

# A guard against division by 0 where nobody is at risk.
MIN_AT_RISK = 1e-300
# The chance of being followed up past one time is at least this, as a guard against the log of 0.
MIN_FOLLOW_UP_PROBABILITY = 1e-12


class KnownOutcomes(NamedTuple):
    """Whether each of n rows had the event by its horizon. Both arrays are (n,)."""

    has_event: Floats
    """1 or 0. It is 0 after a competing ending, and where it is not known."""
    weights: Floats
    """1 over the chance of being followed up for so long, or 0 for a row that was censored first or entered later."""


class FollowUp:
    """The numbers at risk, and of each way to end, at the T distinct times of some rows."""

    times: Floats
    """(T,), rising."""

    def __init__(self, observed: Observed) -> None:
        self._observed = observed
        self.times, self._time_of_row = np.unique(observed.y, return_inverse=True)
        self._entries = observed.auxiliary_or("entry", -np.inf)
        self._n_times_before_entry: Indices = self.times.searchsorted(self._entries, "right")
        # The code of censoring is 1 if the event came after the recorded time. With 0 or -1, it had come by then.
        self._is_event = 1 - observed.auxiliary[CENSORED].clip(0)
        self._is_ending = self._is_event + observed.auxiliary_or(COMPETING, 0.0)
        self._at_risk = np.maximum(self._sums_at_risk(np.ones(len(observed.y))), MIN_AT_RISK)

    def _sums_by_time(self, values: Floats) -> Floats:
        """The weighted sum of `values`, (n,), over the rows that end at each time: (T,)."""
        return 1.0 * np.bincount(self._time_of_row, self._observed.weights * values, len(self.times))

    def _sums_at_risk(self, values: Floats) -> Floats:
        """The weighted sum of `values`, (n,), over the rows at risk at each time: (T,)."""
        entering = np.bincount(self._n_times_before_entry, self._observed.weights * values, len(self.times) + 1)
        net_leaving = self._sums_by_time(values) - entering[1:]
        return np.cumsum(net_leaving[::-1])[::-1]

    def risks(self, start_times: Floats | float, end_times: Floats) -> Floats:
        """The share that has the event after a start and by an end, of those free of any ending at the start.

        That is Aalen and Johansen's estimate, which without competing endings is 1 less Kaplan and Meier's.
        """
        ending_hazards = np.minimum(self._sums_by_time(self._is_ending) / self._at_risk, 1)
        free = np.append(1, np.cumprod(1 - ending_hazards))
        incidence = np.append(0, np.cumsum(free[:-1] * self._sums_by_time(self._is_event) / self._at_risk))
        first = self.times.searchsorted(np.minimum(start_times, end_times), "right")
        last = self.times.searchsorted(end_times, "right")
        return np.minimum((incidence[last] - incidence[first]) / np.maximum(free[first], MIN_AT_RISK), 1)

    def _open_to_censoring(self) -> Floats:
        """The weight of the rows that are at risk at each time, and have no ending then: (T,)."""
        return np.maximum(self._at_risk - self._sums_by_time(self._is_ending), MIN_AT_RISK)

    def _censoring_hazards(self) -> Floats:
        """The share of those rows that is censored at each time: (T,)."""
        return np.minimum(self._sums_by_time(1 - self._is_ending) / self._open_to_censoring(), 1)

    def known_outcomes(self, horizons: Floats) -> KnownOutcomes:
        """Each row's outcome at its horizon, (n,), with its inverse probability of censoring weight (Graf, 1999).

        That probability is Kaplan and Meier's, from the row's entry to its ending or to its horizon. A row that is
        censored at the very horizon is known to have had no event by then.
        """
        y = self._observed.y
        is_known = ((y >= horizons) | (self._is_ending > 0)) & (self._entries < horizons)
        log_stays = np.log(np.maximum(1 - self._censoring_hazards(), MIN_FOLLOW_UP_PROBABILITY))
        log_followed = np.append(0, np.cumsum(log_stays))
        n_times_survived = self.times.searchsorted(np.minimum(y, horizons))
        log_chances = log_followed[n_times_survived] - log_followed[self._n_times_before_entry]
        return KnownOutcomes(self._is_event * (y <= horizons), is_known * np.exp(-np.minimum(log_chances, 0)))

    def censoring_influence(self, weighted_values: Floats, horizons: Floats) -> Floats:
        """How far one case of each row moves the weighted sum of `weighted_values`, (n,), through the weights in them.

        Those are the weights of `known_outcomes`. With q(u) the sum over the rows that had to outlast the time u, over
        the number open to censoring then, it is ∫ q(u) dM(u) for the row's martingale of censoring M.
        """
        n_times_survived = self.times.searchsorted(np.minimum(self._observed.y, horizons))
        values = self._observed.weights * weighted_values
        n_bins = len(self.times) + 1
        net_ending = np.bincount(n_times_survived, values, n_bins) - np.bincount(
            self._n_times_before_entry, values, n_bins
        )
        open_to_censoring = self._open_to_censoring()
        is_open = open_to_censoring > MIN_FOLLOW_UP_PROBABILITY * self._at_risk
        q = np.where(is_open, np.cumsum(net_ending[::-1])[::-1][1:] / open_to_censoring, 0)
        compensator = np.append(0, np.cumsum(q * self._censoring_hazards()))
        is_censored = self._is_ending == 0
        expected = compensator[self._time_of_row + is_censored] - compensator[self._n_times_before_entry]
        return is_censored * q[self._time_of_row] - expected
