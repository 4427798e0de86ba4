"""All kinds of response: which one a table or a model file holds, and the parts that do its jobs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import FitOptions, RequestedFeatures, is_given
from dpdncv_cli.options.combinations import CENSORED, LIMIT_IN_CELLS, LOGGED
from dpdncv_cli.phrases import quote
from dpdncv_cli.responses.jobs.diagnosing import Diagnostics
from dpdncv_cli.responses.jobs.families import FamilyBuilder
from dpdncv_cli.responses.jobs.predicting import Forecaster
from dpdncv_cli.responses.jobs.reading import ResponseReader
from dpdncv_cli.responses.jobs.scoring import Scorer
from dpdncv_cli.responses.jobs.simulating import Simulator
from dpdncv_cli.responses.jobs.wording import Wording
from dpdncv_cli.responses.kind import Kind
from dpdncv_cli.responses.kinds import (
    binary,
    binomial,
    censored,
    continuous,
    counts,
    cox,
    matched,
    multinomial,
    ordinal,
    tweedie,
)
from dpdncv_cli.responses.labels import read_labels
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedResponse, Response
from dpdncv_cli.responses.source import ResponseColumns

KINDS: dict[str, Kind] = {
    "gaussian": continuous.KIND,
    "binomial": binomial.KIND,
    "poisson": counts.KIND,
    "negbin": counts.KIND,
    "tweedie": tweedie.KIND,
    "cox": cox.KIND,
    "ordinal": ordinal.KIND,
    "multinomial": multinomial.KIND,
}
"""The kind of each --family. Of three more, censored is `gaussian` there, and binary and matched are `binomial`."""

_KIND_BY_RESPONSE_CLASS = {kind.response: kind for kind in (*KINDS.values(), censored.KIND, binary.KIND, matched.KIND)}

# What the response holds, for the families that may be chosen without being asked for.
_CONTENTS_BY_FAMILY = {"gaussian": "numbers", "binomial": "two labels", "multinomial": "several labels"}


# Finding the kind


def read_response(source: ResponseColumns) -> tuple[Response, Observed]:
    """Choose the kind of the response in a table, and return its description and its values."""
    family = _choose_family(source)
    if source.reference is not None and family != "multinomial":
        raise InputError(
            f"--reference takes a candidate's COL=LEVEL, such as site=north, not {quote(source.reference)} for this "
            "response. Only three or more labels have a reference; for two, use --positive."
        )
    if family == "gaussian" and censored.is_requested(source):
        kind = censored.KIND
    elif family == "binomial" and "trials" not in source.auxiliary:
        kind = matched.KIND if is_given(source.options.absorb) else binary.KIND
    else:
        kind = KINDS[family]
    return kind.reader.read(source, family)


def _choose_family(source: ResponseColumns) -> str:
    """Return the family that was asked for, or else the one that suits the column's contents."""
    if source.options.family:
        return source.options.family
    column = source.response
    if not (column.holds_text or source.is_categorical):
        return "gaussian"
    _, labels = read_labels(replace(column, rows=column.table.data_rows()))
    if len(labels) <= 2:
        return "binomial"
    # Three or more value labels stand for their numeric codes, as they do in a predictor.
    has_value_labels = column.position in column.table.codebooks
    if has_value_labels and not source.is_categorical:
        return "gaussian"
    return "multinomial"


def requested_features(source: ResponseColumns) -> RequestedFeatures:
    """Return the features that the options ask for, with those that the response's column implies.

    Adding a feature raises an error if it does not combine with the others.
    """
    family = _choose_family(source)
    name = quote(source.response.name)
    family_wording = f"--family {family}, which fits the {_CONTENTS_BY_FAMILY.get(family)} of {name}"
    requested = source.options.requested
    if family == "binomial":
        requested = requested.with_strata_as_matched_sets()
    requested = requested.with_feature(f"--family {family}", family_wording)
    if source.response.is_logged:
        requested = requested.with_feature(LOGGED, f"--log of the response {name}")
    if source.response.censoring_sides().any():
        requested = requested.with_feature(LIMIT_IN_CELLS, "A censored limit in the response's cells")
    if family == "gaussian" and censored.is_requested(source):
        causes = [flag for flag in ("--floor", "--ceiling", "--event") if flag in requested.wording]
        censored_wording = f"{CENSORED}, as {causes[0]} makes it" if causes else CENSORED
        requested = requested.with_feature(CENSORED, censored_wording)
    return requested


def suggest_family(response: Response, observed: Observed) -> str | None:
    """Return a warning if a response that was fitted as continuous looks to be of another kind."""
    if _kind_of(response) is not continuous.KIND:
        return None
    for kind in KINDS.values():
        suggestion = kind.reader.suggest_if_suitable(observed, response.name)
        if suggestion:
            return suggestion
    return None


def restore_response(stored: Any) -> FittedResponse:
    """Rebuild the fitted response from a model file's document."""
    if stored.censoring:
        kind = censored.KIND
    elif stored.family == "binomial" and stored.link and stored.link.classes:
        kind = matched.KIND if stored.link.matched else binary.KIND
    else:
        kind = KINDS[stored.family]
    return kind.storage().from_stored(stored)


def _kind_of(response: Response) -> Kind:
    """Return the kind that a response belongs to."""
    return _KIND_BY_RESPONSE_CLASS[type(response)]


# The part for each job


def reader_for(response: Response) -> ResponseReader:
    """Return the part that checks this response's rows."""
    return _kind_of(response).reader(response)


def family_builder_for(response: Response) -> FamilyBuilder:
    """Return the part that makes this response's `Family`, and its fitted form."""
    return _kind_of(response).family_builder(response)


def scorer_for(response: Response) -> Scorer:
    """Return the part that scores predictions of this response."""
    return _kind_of(response).scorer(response, family_builder_for(response))


def forecaster_for(fitted: FittedResponse) -> Forecaster:
    """Return the part that predicts new rows from this fit."""
    return _kind_of(fitted.kind).forecaster(fitted)


def diagnostics_for(fitted: FittedResponse) -> Diagnostics:
    """Return the part that checks this fit and measures its rows."""
    return _kind_of(fitted.kind).diagnostics(fitted)


def wording_for(fitted: FittedResponse) -> Wording:
    """Return the part that puts this fit into words."""
    return _kind_of(fitted.kind).wording(fitted)


def store_response(fitted: FittedResponse) -> dict[str, Any]:
    """Return the fields of the model file that hold this fitted response."""
    return _kind_of(fitted.kind).storage().to_stored(fitted)


def simulator_for(family: str) -> Simulator:
    """Return the part that simulates responses of a family."""
    return KINDS[family].simulator(family)


def gaussian_family(values: Floats, frequencies: Floats, intercept: bool) -> Family:
    """Return the Gaussian family for plain numbers, such as a predictor that is regressed on the others."""
    builder = family_builder_for(continuous.KIND.response("", "gaussian"))
    return builder.make_family(Observed(values, {}, frequencies), FitOptions(intercept=intercept))
