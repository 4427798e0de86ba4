"""The command `predict`: the checks of its options, which then go to `model/prediction.py`."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.prediction import Predictions
from dpdncv_cli.options import Options, as_names, not_for_family
from dpdncv_cli.options.checks import check_number


def predict(
    data: Any,
    model: ModelData,
    options: Options,
    interval: float | None = None,
    carry: Any = None,
    max_unusual: float | str | None = None,
    lists_cells: bool = False,
    at: Any = None,
) -> Predictions:
    """The model's predictions for the rows of `data`. They are computed chunk by chunk, as the result is iterated.

    interval: the level of the prediction intervals, such as 0.95, or None for no intervals.
    carry: the columns of the data to copy into the result.
    max_unusual: the largest share of the rows that may lie far from the fitted ones, such as 0.1 or "10%".
    lists_cells: whether to collect a table of the outlying cells too.
    at: the times at which to predict survival and risk.
    """
    times = parse_times(at)
    if interval is not None:
        check_number("interval", interval, 0, 1, strict=True)
        no_interval_reason = model.details.kind.no_interval_reason
        if no_interval_reason and not (times and model.details.kind.event):
            raise not_for_family("--interval", model.family, no_interval_reason)
    can_mark_unusual_rows = model.details.domain or model.details.sandwich
    if max_unusual is not None and not can_mark_unusual_rows:
        raise InputError("This model is from before unusual rows were marked. For --max-unusual, fit it again.")
    return Predictions(
        data,
        model,
        options.read,
        options.columns.id,
        interval,
        cells=options.columns.cells,
        lists_cells=lists_cells,
        carry=as_names(carry),
        at=times,
        max_unusual=_parse_max_unusual(max_unusual),
    )


def parse_times(at: Any) -> dict[str, float]:
    """The times of --at, each under the text that names its column: as it was written, without a final `.0`."""
    if isinstance(at, float):
        at = str(at)
    times = {}
    for entry in as_names(at):
        for part in entry.split(","):
            text = part.strip().removesuffix(".0")
            time: Any = text
            with suppress(ValueError):  # the check below refuses what is not a number
                time = float(text)
            check_number("at", time, 0)
            times[text] = time
    return times


def _parse_max_unusual(given: float | str | None) -> float | None:
    """--max-unusual as a share from 0 to 1, whether it is a number or a percentage. None if it is not given."""
    if given is None:
        return None
    share: Any = given
    if isinstance(given, str):
        divisor = 100 if given.endswith("%") else 1
        with suppress(ValueError):  # the check below refuses what is not a number
            share = float(given.removesuffix("%")) / divisor
    check_number("max_unusual", share, 0, 1)
    return float(share)
