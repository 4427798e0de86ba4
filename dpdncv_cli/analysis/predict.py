"""`predict`."""

from __future__ import annotations

from typing import Any

from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.prediction import Predictions
from dpdncv_cli.options import Options, not_for_family
from dpdncv_cli.options.checks import check_number


def predict(data: Any, model: ModelData, options: Options, interval: float | None = None) -> Predictions:
    if interval is not None:
        check_number("interval", interval, 0, 1, strict=True)
        if reason := model.details.kind.no_interval:
            raise not_for_family("--interval", model.family, reason)
    return Predictions(data, model, options.read, options.columns.id, interval)
