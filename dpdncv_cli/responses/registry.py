"""The kind of each family, and of a response that names none."""

from __future__ import annotations

from typing import Any

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.options import FitOptions, not_for_family
from dpdncv_cli.responses.amounts import Amounts
from dpdncv_cli.responses.censored import Censored
from dpdncv_cli.responses.counts import Counts
from dpdncv_cli.responses.labels import Successes, labels_in
from dpdncv_cli.responses.numbers import Numbers
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedResponse, Response
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.spoiling import Simulator
from dpdncv_cli.responses.times import Times

KINDS: dict[str, type[Response]] = {
    "gaussian": Numbers,
    "binomial": Successes,
    "poisson": Counts,
    "negbin": Counts,
    "tweedie": Amounts,
    "cox": Times,
}


def read_response(source: ResponseColumns) -> tuple[Response, Observed]:
    """As of the family that is asked for, or else of its own."""
    two_labels = source.response.holds_words and len(labels_in(source.response)[1]) <= 2
    source.options.check_for(family := source.options.family or ("binomial" if two_labels else "gaussian"))
    if family != "gaussian" and source.response.beyond().any():
        raise not_for_family("A censored limit", family, "which takes each response as it is")
    return (Censored if family == "gaussian" and Censored.is_asked(source) else KINDS[family]).read(source, family)


def restored(stored: Any) -> FittedResponse:
    """From the fields of a model file."""
    return (Censored if stored.censoring else KINDS[stored.family]).restored(stored)


def better_kind(kind: Response, seen: Observed) -> str | None:
    """A warning if a response that was fitted as plain numbers looks to be of another kind."""
    claims = (other.claims(seen, kind.name) for other in KINDS.values() if type(kind) is Numbers)
    return next(filter(None, claims), None)


def simulator(family: str) -> Simulator:
    return KINDS[family].simulator(family)


def as_numbers(values: Floats, frequencies: Floats, intercept: bool) -> Family:
    """For a predictor that is regressed on the others."""
    return Numbers("", "gaussian").family_of(Observed(values, {}, frequencies), FitOptions(intercept=intercept))
