"""Reading times to an event, with their events, entry times, offset and strata."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.data import Feature
from dpdncv_cli.errors import InputError
from dpdncv_cli.responses.events import CENSORED, COMPETING, COMPETING_CODE, read_events
from dpdncv_cli.responses.jobs.reading import ResponseReader
from dpdncv_cli.responses.kinds.cox.response import STRATUM_ROLE_PREFIX, CoxResponse
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import read_log_scale_offset, rows_with_exposure
from dpdncv_cli.responses.response import Response
from dpdncv_cli.responses.source import ResponseColumns, SourceColumn, first_true


class CoxReader(ResponseReader):
    """Reads times for Cox's model. The auxiliary column `event` is 1 for an event and 0 for censoring."""

    response: CoxResponse

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        """Read the times and their events, with any offset and entry times. Refuse a negative time."""
        times = source.numbers()
        events = read_events(source)
        bad_row = first_true(times < 0)
        if bad_row is not None:
            fault = f"{times[bad_row]:.15g} is negative, so it is no time. Correct it, or name it in --na."
            raise source.response.cell_error("The response", bad_row, fault)

        offset = read_log_scale_offset(source, times)
        features = dict(offset.features)
        values = offset.values | {"event": events.indicators}
        if events.competing_labels:
            values[COMPETING] = events.is_competing
        entry = source.auxiliary.get("entry")
        if entry is not None:
            features["entry"] = Feature(entry.name, entry.name)
            values["entry"] = _read_entry_times(entry, times, source.warnings)

        event = (source.auxiliary["event"].name, events.code_by_label)
        response = CoxResponse(
            source.response.name, family, features, event=event, competing_labels=events.competing_labels
        )
        return response, cls(response).mask_impossible(Observed.with_unit_frequencies(times, values))

    def informative_rows(self, observed: Observed, is_complete: Mask, warnings: list[str]) -> Mask:
        """Return the mask of the complete rows that are at risk for some time, and have some exposure."""
        is_ever_at_risk = observed.auxiliary_or("entry", -np.inf) != observed.y
        return rows_with_exposure(self.response, observed, is_complete & is_ever_at_risk, warnings)

    def check_fittable(self, observed: Observed, table_rows: Indices) -> None:
        """Refuse rows of which none has an event, or that all have the same time."""
        if not observed.auxiliary["event"].any():
            raise InputError(
                f"No usable row (rows {table_rows[0] + 1} to {table_rows[-1] + 1}) has an event, "
                "so there is nothing to fit."
            )
        super().check_fittable(observed, table_rows)

    def mask_impossible(self, observed: Observed) -> Observed:
        """Return new rows with NaN for a time that is negative or whose event is not known.

        They gain the auxiliary column `CENSORED`, which is 1 - event. Competing endings that new data's column of
        events has by their own code move to the column `COMPETING`.
        """
        events = observed.auxiliary_or("event", math.nan)
        if self.response.competing_labels and COMPETING not in observed.auxiliary:
            is_competing = events == COMPETING_CODE
            events = np.where(is_competing, 0, events)
            observed = replace(
                observed, auxiliary=observed.auxiliary | {"event": events, COMPETING: 1.0 * is_competing}
            )
        times = np.where((observed.y < 0) | np.isnan(events), np.nan, observed.y)
        return replace(observed, y=times, auxiliary=observed.auxiliary | {CENSORED: 1 - events})

    def with_strata(self, observed: Observed, factors: Sequence[tuple[Feature, Indices]]) -> tuple[Response, Observed]:
        """Add each factor, with its rows' level codes, as an auxiliary column that defines strata."""
        features = dict(self.response.auxiliary)
        values = dict(observed.auxiliary)
        for feature, level_codes in factors:
            role = STRATUM_ROLE_PREFIX + feature.column
            features[role] = feature
            values[role] = level_codes.astype(float)
        return replace(self.response, auxiliary=features), replace(observed, auxiliary=values)

    def class_masks(self, observed: Observed) -> dict[str, Mask]:
        """Return the mask of the rows with an event, of which every fold needs some."""
        return {"event": observed.auxiliary["event"] > 0}


def _read_entry_times(column: SourceColumn, exit_times: Floats, warnings: list[str]) -> Floats:
    """Return the entry times. Refuse one that is after its exit, and warn of those that are equal to it."""
    entry_times = column.numbers()
    bad_row = first_true(entry_times > exit_times)
    if bad_row is not None:
        fault = f"the entry at {entry_times[bad_row]:.15g} is after its exit at {exit_times[bad_row]:.15g}."
        raise column.cell_error("--entry: column", bad_row, f"{fault} Correct that row.")
    never_at_risk = column.rows[entry_times == exit_times]
    if len(never_at_risk):
        warnings.append(
            f"Left out {len(never_at_risk):,} of the rows, first row {never_at_risk[0] + 1}, "
            "whose exit is at their entry."
        )
    return entry_times
