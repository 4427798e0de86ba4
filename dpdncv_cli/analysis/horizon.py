"""The one time, of --at, at which `evaluate` scores risks and `effect` takes their difference."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.analysis.predict import parse_times
from dpdncv_cli.errors import InputError
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import Response
from dpdncv_cli.responses.scores import HORIZON


def parse_horizon(at: Any) -> float | None:
    """The time of --at, or None if it was not given. More than one is an error."""
    times = list(parse_times(at).values())
    if len(times) > 1:
        raise InputError("--at takes one time here. Run the command once for each.")
    return times[0] if times else None


def check_horizon(horizon: float | None, kind: Response, observed: Observed) -> None:
    """Raise `InputError` unless the response is a time to an event, and some rows' events and follow-up span it."""
    if horizon is None:
        return
    if not kind.event:
        raise InputError("--at is the time of a risk, and this response is no time to an event. Leave it out.")
    last_time = observed.y.max()
    if horizon > last_time:
        raise InputError(
            f"--at {horizon:g} is after the last time of {kind.name!r}, {last_time:g}. Give an earlier one."
        )
    first_event = observed.y[observed.auxiliary["event"] > 0].min(initial=np.inf)
    if horizon < first_event < np.inf:
        raise InputError(f"--at {horizon:g} is before the first event, at {first_event:g}. Give a later one.")


def with_horizon(observed: Observed, horizon: Any) -> Observed:
    """The rows with the time at which their risk is to be scored: one for all, one for each, or None for no change."""
    if horizon is None:
        return observed
    return replace(observed, auxiliary=observed.auxiliary | {HORIZON: np.broadcast_to(horizon, len(observed.y))})
