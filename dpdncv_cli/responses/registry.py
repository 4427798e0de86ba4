"""The kind of each family, and of a response that names none."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import Asked, FitOptions
from dpdncv_cli.options.combinations import CENSORED, LIMIT_IN_CELLS, LOGGED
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


def asked_of(source: ResponseColumns) -> Asked:
    """All that was asked for, with what the response proves to be. It is refused if they do not combine."""
    family, name = _family_of(source), quote(source.response.name)
    found = {"gaussian": "numbers", "binomial": "two labels", "multinomial": "several labels"}.get(family)
    asked = source.options.asked.also(f"--family {family}", f"--family {family}, which fits the {found} of {name}")
    if source.response.logged:
        asked = asked.also(LOGGED, f"--log of the response {name}")
    if source.response.beyond().any():
        asked = asked.also(LIMIT_IN_CELLS, "A censored limit in the response's cells")
    if family == "gaussian" and Censored.is_asked(source):
        limit = next((f", as {one} makes it" for one in ("--floor", "--ceiling", "--event") if one in asked.words), "")
        asked = asked.also(CENSORED, CENSORED + limit)
    return asked


def read_response(source: ResponseColumns) -> tuple[Response, Observed]:
    """The response's kind, and its values."""
    family = _family_of(source)
    if source.reference is not None and family != "multinomial":
        raise InputError(
            f"--reference takes a candidate's COL=LEVEL, such as site=north, not {quote(source.reference)} for this "
            "response. Only three or more labels have a reference; for two, use --positive."
        )
    if family == "gaussian" and Censored.is_asked(source):
        return Censored.read(source, family)
    return (Labels if family == "binomial" and "trials" not in source.sides else KINDS[family]).read(source, family)


def _family_of(source: ResponseColumns) -> str:
    """That which is asked for, or else its own. Many value labels stand for their codes, as they do in a predictor."""
    if source.options.family:
        return source.options.family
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
