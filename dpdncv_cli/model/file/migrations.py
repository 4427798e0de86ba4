"""The steps that bring an older model file up to the present format, each from the version that it names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Fields = dict[str, Any]


def _from_1(old: Fields) -> Fields:
    """Version 1 has one σ, which is the descent's. Its intervals make up for the degrees of freedom."""
    geometry = old["geometry"]
    noise = {
        "working_sigma": old["sigma"],
        "fitted": None,
        "by": [],
        "weights_column": None,
        "typical_weight": 1.0,
        "extra_variance": 0.0 if geometry is None else len(geometry["gram"]) / geometry["df"],
        "fit_variance": 1.0,
        "tails": None,
    }
    unknown = {"kept": False, "p_adjusted": None, "more_stand_ins": 0, "group": None, "group_p_value": None}
    terms = [term | {"log": False} | unknown for term in old["terms"]]
    return old | {
        "format_version": 2,
        "terms": terms,
        "spread": "constant",
        "log_response": False,
        "noise": noise,
        "na": [],
        "stand_ins": {},
        "samples": None,
        "family": "gaussian",
        "dispersion": None,
        "link": None,
    }


def _from_2(old: Fields) -> Fields:
    """Version 2 fits counts by the plain DPD loss."""
    return old | {"format_version": 3, "link": old["link"] and old["link"] | {"quasi": None}}


def _from_3(old: Fields) -> Fields:
    """Version 3 does not say how its table was read, so new data is read by itself, as it was then."""
    return old | {"format_version": 4, "reading": None}


def _from_4(old: Fields) -> Fields:
    """Version 4 lacks only fields that have defaults, such as the offset of numbers, which it would pass over."""
    return old | {"format_version": 5}


MIGRATIONS: dict[int, Callable[[Fields], Fields]] = {1: _from_1, 2: _from_2, 3: _from_3, 4: _from_4}
