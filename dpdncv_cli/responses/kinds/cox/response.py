"""The description of times to an event, and their fitted distribution under Cox's model.

A row's hazard is the baseline hazard of its stratum times exp(η - reference η + offset).

A spell is one subject's consecutive rows, up to an event or the end of its follow-up. There may be gaps in time between
them. α is the fit's robustness.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.families.cox import MAX_ETA, dpd_weights, normal_score_residuals
from dpdncv_cli.core.families.outliers import MIN_OUTLIER_RESIDUAL
from dpdncv_cli.core.families.spells import find_spells, sum_over_spell
from dpdncv_cli.data import Feature
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import require
from dpdncv_cli.responses.events import CENSORED, COMPETING, COMPETING_CODE
from dpdncv_cli.responses.kinds.cox.baseline import BaselineHazard
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import total_offset
from dpdncv_cli.responses.response import MIN_MEAN_DERIVATIVE, FittedOnLogScale, FittedResponse, Response
from dpdncv_cli.responses.words import cox as words
from dpdncv_cli.responses.words.structs import DisplaySettings, Vocabulary

# The role of a factor that defines strata is this, followed by the factor's name.
STRATUM_ROLE_PREFIX = "stratum "
# A row's expected number of events is at least this, as a guard against the log of 0.
MIN_CUMULATIVE_HAZARD = 1e-12


class Strata(NamedTuple):
    """The strata that some rows fall into."""

    level_codes: list[list[int]]
    """For each stratum, the code of its level in each of the factors. An unknown level has -1."""
    row_strata: Indices
    """The index of each row's stratum in `level_codes`."""


@dataclass(frozen=True)
class CoxResponse(Response):
    """Times of an event or of censoring. The auxiliary columns are any offset, entry times and factors of strata."""

    competing_labels: tuple[str, ...] = field(default=(), kw_only=True)
    """The values of the event's column that are other endings, which rule the event out."""

    bytes_per_row_and_equation = 720
    ratio_column = "hazard_ratio"
    no_interval_reason = words.NO_INTERVAL_REASON
    has_meaningful_total = False
    has_meaningful_intercept = False
    absorbs_as_strata = True

    def mean_derivative(self, fitted_values: Floats) -> Floats:
        """Return dH/dη = H at the rows' expected numbers of events H, with a tiny guard added."""
        return fitted_values + MIN_MEAN_DERIVATIVE

    @property
    def prediction_auxiliary(self) -> dict[str, Feature]:
        """Only the offset, if there is one: a hazard ratio depends on neither entry nor stratum."""
        return {role: feature for role, feature in self.auxiliary.items() if role == "offset"}

    @property
    def event_codes(self) -> tuple[str, dict[str, float]] | None:
        """The column of events and the code of each of its values, in which the competing endings have their own."""
        assert self.event is not None
        column, codes = self.event
        return column, codes | dict.fromkeys(self.competing_labels, COMPETING_CODE)

    def of_competing_endings(self, observed: Observed) -> tuple[Response, Observed] | None:
        """Return the response whose events are the competing endings, with these rows; or None if no row has one."""
        is_competing = observed.auxiliary_or(COMPETING, 0.0)
        if not is_competing.any():
            return None
        assert self.event is not None
        column, codes = self.event
        event = (column, {label: float(label in self.competing_labels) for label in codes})
        auxiliary = observed.auxiliary | {"event": is_competing, CENSORED: 1 - is_competing}
        del auxiliary[COMPETING]
        return replace(self, event=event, competing_labels=()), replace(observed, auxiliary=auxiliary)

    @property
    def stratum_roles(self) -> list[str]:
        """The roles of the auxiliary columns that define the strata."""
        return [role for role in self.auxiliary if role.startswith(STRATUM_ROLE_PREFIX)]

    def strata(self, observed: Observed) -> Strata:
        """Return the distinct strata of these rows. With no factors, all rows are one stratum."""
        if not self.stratum_roles:
            return Strata([[]], np.zeros(len(observed.y), dtype=np.intp))
        columns = [observed.auxiliary[role] for role in self.stratum_roles]
        codes_by_row = np.nan_to_num(columns, nan=-1).T.astype(np.intp)
        distinct_codes, row_strata = np.unique(codes_by_row, axis=0, return_inverse=True)
        return Strata(distinct_codes.tolist(), row_strata.ravel())

    def rows_by_stratum(self, observed: Observed) -> Iterator[tuple[list[int], Indices]]:
        """Iterate over the strata of these rows, as the codes of each one's levels and the indices of its rows."""
        strata = self.strata(observed)
        sorted_rows = np.argsort(strata.row_strata, kind="stable")
        boundaries = np.cumsum(np.bincount(strata.row_strata))[:-1]
        return zip(strata.level_codes, np.split(sorted_rows, boundaries), strict=False)

    @property
    def vocabulary(self) -> Vocabulary:
        return words.VOCABULARY

    @property
    def display(self) -> DisplaySettings:
        return words.COMPETING_DISPLAY if self.competing_labels else words.DISPLAY

    def summary_counts(self, observed: Observed) -> dict[str, Any]:
        """Return the number of cases with an event."""
        return {"n_events": observed.frequencies @ observed.auxiliary["event"]}


def spell_codes(observed: Observed) -> Indices | None:
    """Return a code for each row that it shares with the other rows of its spell, or None if each row is its own spell.

    That is known only with entry times, clusters that name the subjects, and one case to a row. Otherwise it is None.
    A cluster whose rows overlap in time is not one subject, so each of its rows is a spell.
    """
    if observed.cluster_codes is None or "entry" not in observed.auxiliary or (observed.frequencies != 1).any():
        return None
    return find_spells(observed.cluster_codes, observed.auxiliary["entry"], observed.y, observed.auxiliary["event"])


class CumulativeHazards(NamedTuple):
    """Each row's cumulative hazard at its own time. NaN if its time is unknown, or its stratum has no baseline."""

    since_entry: Floats
    since_time_zero: Floats


@dataclass(frozen=True)
class FittedCox(FittedOnLogScale):
    """A fitted Cox model: a baseline hazard for each stratum."""

    kind: CoxResponse
    reference_eta: float
    """The weighted mean η of the fitted rows, at which the hazard ratio is 1."""
    baseline_hazards: list[BaselineHazard]
    horizon: float
    """The median observed time of the fitted rows, whether of an event or of censoring. Survival is scored there."""
    competing: FittedCox | None = None
    """The fit of the hazard of the competing endings, whose η an auxiliary column gives."""

    def with_competing(self, competing: FittedResponse) -> FittedResponse:
        """Return the fit with that of the competing endings, which must have the same strata."""
        strata = [baseline.codes for baseline in self.baseline_hazards]
        require(isinstance(competing, FittedCox), "competing")
        assert isinstance(competing, FittedCox)
        require([baseline.codes for baseline in competing.baseline_hazards] == strata, "competing")
        return replace(self, competing=competing)

    @property
    def end_of_follow_up(self) -> float:
        """The last time of any stratum."""
        return max(baseline.end for baseline in self.baseline_hazards)

    @property
    def has_chance_intervals(self) -> bool:
        """Whether the baselines, and those of any competing endings, have their uncertainty."""
        is_known = all(baseline.uncertainty is not None for baseline in self.baseline_hazards)
        return is_known and (self.competing is None or self.competing.has_chance_intervals)

    def hazard_ratios(self, observed: Observed, eta: Floats) -> Floats:
        """Return each row's hazard over the baseline: exp(η - reference η + offset), with its log clipped."""
        log_ratios = eta - self.reference_eta + total_offset(observed)
        return np.exp(np.clip(log_ratios, -MAX_ETA, MAX_ETA))

    def baselines_with_rows(self, observed: Observed) -> Iterator[tuple[BaselineHazard, Indices]]:
        """Yield each stratum's baseline with the indices of its rows. A stratum that the fit never saw is skipped."""
        baseline_by_codes = {tuple(baseline.codes): baseline for baseline in self.baseline_hazards}
        for codes, rows in self.kind.rows_by_stratum(observed):
            if tuple(codes) in baseline_by_codes:
                yield baseline_by_codes[tuple(codes)], rows

    def cumulative_hazards(self, observed: Observed, eta: Floats) -> CumulativeHazards:
        """Return each row's hazard ratio times the baseline hazard up to its own time: since its entry, and since 0.

        The baseline since entry is at least `MIN_CUMULATIVE_HAZARD`.
        """
        entries = observed.auxiliary_or("entry", -np.inf)
        baseline_at_entry = np.full(len(eta), np.nan)
        baseline_at_exit = np.full(len(eta), np.nan)
        for baseline, rows in self.baselines_with_rows(observed):
            baseline_at_entry[rows] = baseline.at(entries[rows])
            baseline_at_exit[rows] = baseline.at(observed.y[rows])
        ratios = np.where(np.isfinite(observed.y), self.hazard_ratios(observed, eta), np.nan)
        return CumulativeHazards(
            since_entry=ratios * np.maximum(baseline_at_exit - baseline_at_entry, MIN_CUMULATIVE_HAZARD),
            since_time_zero=ratios * baseline_at_exit,
        )

    def mean(self, observed: Observed, eta: Floats) -> Floats:
        """Return the number of events that each row is expected to have while it is at risk."""
        return self.cumulative_hazards(observed, eta).since_entry

    def residuals(self, observed: Observed, eta: Floats) -> ResultTable:
        """Return each row's residual columns, from its event δ (1 or 0) and its cumulative hazard H since entry.

        `residual` is the martingale residual δ - H, and `sigma` is √H. `std_residual` is the normal score
        min(Φ⁻¹(exp(-H)), 0) + δ max(Φ⁻¹(exp(-H₀)), 0), where H₀ counts from time 0: it is negative for a row that
        lasted long, and positive for an early event. `weight` is 1 within ±`MIN_OUTLIER_RESIDUAL`, and (H^δ
        exp(δ - H))^α beyond. The score and the weight are those of the row's whole spell.
        """
        events = observed.auxiliary_or("event", math.nan)
        hazards = self.cumulative_hazards(observed, eta)
        spells = spell_codes(observed)
        spell_events = sum_over_spell(events, spells)
        spell_hazards = sum_over_spell(hazards.since_entry, spells)
        hazards_at_event = sum_over_spell(events * hazards.since_time_zero, spells)
        normal_scores = normal_score_residuals(spell_events, spell_hazards, hazards_at_event)
        has_full_weight = np.abs(normal_scores) <= MIN_OUTLIER_RESIDUAL
        return {
            "residual": events - hazards.since_entry,
            "std_residual": normal_scores,
            "weight": np.where(has_full_weight, 1, dpd_weights(spell_events, spell_hazards, self.alpha)),
            "outlier": np.abs(normal_scores) > self.cutoff,
            "sigma": np.sqrt(hazards.since_entry),
        }

    @property
    def estimator(self) -> str:
        return "partial likelihood"
