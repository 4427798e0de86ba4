"""The kind of each family, and of a response that names none."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import FitOptions, not_for_family
from dpdncv_cli.phrases import quote
from dpdncv_cli.responses.amounts import Amounts
from dpdncv_cli.responses.censored import Censored
from dpdncv_cli.responses.classes import Classes
from dpdncv_cli.responses.counts import Counts
from dpdncv_cli.responses.grades import Grades
from dpdncv_cli.responses.labels import Labels, labels_in
from dpdncv_cli.responses.numbers import Numbers
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedResponse, Response
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.spoiling import Simulator
from dpdncv_cli.responses.successes import Successes
from dpdncv_cli.responses.times import Times

KINDS: dict[str, type[Response]] = {
    "gaussian": Numbers,
    "binomial": Successes,
    "poisson": Counts,
    "negbin": Counts,
    "tweedie": Amounts,
    "cox": Times,
    "ordinal": Grades,
    "multinomial": Classes,
}


def read_response(source: ResponseColumns) -> tuple[Response, Observed]:
    """As of the family that is asked for, or else of its own."""
    source.options.check_for(family := source.options.family or _own_family(source))
    if source.reference is not None and family != "multinomial":
        raise InputError(
            f"--reference takes a candidate's COL=LEVEL, such as site=north, not {quote(source.reference)} for this "
            "response. Only three or more labels have a reference; for two, use --positive."
        )
    if family != "gaussian" and source.response.beyond().any():
        raise not_for_family("A censored limit", family, "which takes each response as it is")
    if family == "gaussian" and Censored.is_asked(source):
        return Censored.read(source, family)
    return (Labels if family == "binomial" and "trials" not in source.sides else KINDS[family]).read(source, family)


def _own_family(source: ResponseColumns) -> str:
    """Many value labels stand for their codes, as they do in a predictor."""
    column = source.response
    if not (column.holds_words or source.categorical):
        return "gaussian"
    if len(labels_in(replace(column, rows=column.table.data_rows()))[1]) <= 2:
        return "binomial"
    return "gaussian" if column.position in column.table.codebooks and not source.categorical else "multinomial"


def restored(stored: Any) -> FittedResponse:
    """From the fields of a model file."""
    if stored.censoring:
        return Censored.restored(stored)
    has_labels = stored.family == "binomial" and stored.link and stored.link.classes
    return (Labels if has_labels else KINDS[stored.family]).restored(stored)


def better_kind(kind: Response, seen: Observed) -> str | None:
    """A warning if a response that was fitted as plain numbers looks to be of another kind."""
    claims = (other.claims(seen, kind.name) for other in KINDS.values() if type(kind) is Numbers)
    return next(filter(None, claims), None)


def simulator(family: str) -> Simulator:
    return KINDS[family].simulator(family)


def as_numbers(values: Floats, frequencies: Floats, intercept: bool) -> Family:
    """For a predictor that is regressed on the others."""
    return Numbers("", "gaussian").family_of(Observed(values, {}, frequencies), FitOptions(intercept=intercept))
