"""What censored responses share: the column of events, and how it is reported.

A row is censored if its true response is only known to lie beyond `y`, as a time does whose event was not seen.
"""

from __future__ import annotations

import shlex
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.data.cells import MISSING_LEVEL, parse_boolean
from dpdncv_cli.data.codebook import nonresponse_codes
from dpdncv_cli.data.levels import resolve_level
from dpdncv_cli.data.text import TextColumn
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import Phrase, examples, join_phrases, quote
from dpdncv_cli.responses.event_words import (
    event_option,
    infer_event_value,
    is_censoring_name,
    may_be_censoring_name,
    means_censored,
    means_event,
)
from dpdncv_cli.responses.jobs.wording import fill, user_name
from dpdncv_cli.responses.labels import encode_labels
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.source import ResponseColumns, SourceColumn, parse_event_option
from dpdncv_cli.responses.words import common

CENSORED = "censored"
"""The role of the auxiliary column that is 1 where the true response lies above `y`, -1 where under, and else 0."""
COMPETING = "competing"
"""The role of the auxiliary column that is 1 where follow-up ended in a way that rules the event out, and else 0."""
COMPETING_CODE = 2.0
"""The code of such an ending, where new data's column of events is read."""

# An estimate needs about this many events (Vittinghoff and McCulloch, 2007).
MIN_EVENTS_PER_TERM = 5
# A summary's line has room for this many of the values that mean an event.
MAX_LISTED_EVENT_VALUES = 4


class EventColumn(NamedTuple):
    """A column of events, coded as 1 for an event and 0 for censoring."""

    code_by_label: dict[str, float]
    indicators: Floats
    """The code of each row, or NaN where it is missing."""
    competing_labels: tuple[str, ...]
    """The labels of --competing. For the event's own hazard they are censoring, so their code is 0."""
    is_competing: Floats
    """1 for each row with one of those, and otherwise 0."""


# Reading the column of events


def read_events(source: ResponseColumns) -> EventColumn:
    """Read the column of --event. Raise `InputError` if its values are unclear, or if none is an event."""
    column = source.auxiliary["event"]
    table = column.table
    cells = table.text(column.position).take(column.rows).as_factor(table.number_format)
    labels = [level for level in cells.levels if level != MISSING_LEVEL]
    named_values: list[str] = []
    if isinstance(source.options.event, str):
        _, named_values = parse_event_option(table.header, source.options.event)

    competing_labels: set[str] = set()
    if source.options.competing:
        competing_labels = _resolve_labels(column, list(source.options.competing), "--competing")
    if named_values:
        event_labels = _resolve_labels(column, named_values, "--event")
        codes = {label: float(label in event_labels) for label in labels}
    else:
        # A column of 0 and 1 is read whole, so that a 1 among the competing values is seen to be the event too.
        other_labels = [label for label in labels if label not in competing_labels or parse_boolean(label) == 1]
        codes = _boolean_codes(column, cells, other_labels)
        source.severe_warnings.extend(_censoring_flag_warnings(column, codes))
    for label in sorted(competing_labels):
        if codes.setdefault(label, 0.0):
            raise InputError(
                f"--competing: {quote(label)} is also the event of {quote(column.name)}. A value is one or the other: "
                f"name the event as in {event_option(column.name, 'VALUE')}, and the other endings in --competing."
            )
    if not competing_labels:
        source.warnings.extend(_other_ending_warnings(column, codes))

    if not any(codes.values()):
        fault = f"--event: {quote(column.name)} has no event, only {examples(labels) or 'gaps'}"
        could_name_a_value = not named_values and not column.is_given_as_values and len(labels) == 1
        if could_name_a_value and is_censoring_name(column.name):
            raise InputError(f"{fault}. If it flags the censored rows, use {event_option(column.name, labels[0])}.")
        raise InputError(f"{fault}, so there is nothing to fit.")
    is_competing = np.nan_to_num(encode_labels(cells, {label: float(label in competing_labels) for label in codes}))
    return EventColumn(codes, encode_labels(cells, codes), tuple(sorted(competing_labels)), is_competing)


def _other_ending_warnings(column: SourceColumn, codes: dict[str, float]) -> list[str]:
    """Return a warning if several values were taken for censoring, and not all of them say so."""
    censoring_labels = [label for label, code in codes.items() if not code]
    doubtful = [label for label in censoring_labels if not (means_censored(label) or parse_boolean(label) == 0)]
    if len(censoring_labels) < 2 or not doubtful:
        return []
    # If no value is plainly censoring, there is no telling which of them compete.
    values = shlex.quote(",".join(doubtful)) if len(doubtful) < len(censoring_labels) else "VALUE"
    return [
        f"{examples(censoring_labels)} of {quote(column.name)} were all taken as censored. If one is an ending that "
        f"rules the event out, the predicted risks are too high: use --competing {values}, in Cox's model."
    ]


def _resolve_labels(column: SourceColumn, named_values: list[str], option: str) -> set[str]:
    """Return the labels that an `option`'s list means. A value with a value label may be named by that or its code."""
    table = column.table
    # All the table's rows count, since one group of a batch may lack a value.
    cells = table.text(column.position).take(table.data_rows()).as_factor(table.number_format)
    label_by_spelling = {level: level for level in cells.levels if level != MISSING_LEVEL}
    synonyms = {}
    for code, value_label in table.codebooks.get(column.position, {}).items():
        if value_label in label_by_spelling:
            synonyms[code] = value_label
        elif code in label_by_spelling:
            synonyms[value_label] = code
    for synonym, label in synonyms.items():
        label_by_spelling.setdefault(synonym, label)

    whole_list = ",".join(named_values)
    if whole_list in label_by_spelling:  # one value that has a comma in it
        named_values = [whole_list]
    subject = f"{option}: {quote(column.name)}"
    spellings = [resolve_level(list(label_by_spelling), value, table.number_format, subject) for value in named_values]
    return {label_by_spelling[spelling] for spelling in spellings}


def _boolean_codes(column: SourceColumn, cells: TextColumn, labels: list[str]) -> dict[str, float]:
    """Return the code of each label in a column of 1 and 0, or of words such as yes and no.

    Value labels give way to their codes, unless they say that 1 is no event. One such as `unknown` is missing, and
    gets no code. Any other label is an error.
    """
    codebook = column.table.codebooks.get(column.position, {})
    nonresponses = {codebook[code] for code in nonresponse_codes(codebook) if code not in ("0", "1")}
    labels = [label for label in labels if label not in nonresponses]
    parsed = {label: parse_boolean(label) for label in labels}
    is_reversed = means_event(codebook.get("0", "")) or means_censored(codebook.get("1", ""))
    if None in parsed.values() and not is_reversed:
        stored_code_by_label = {label: code for code, label in codebook.items()}
        parsed = {label: parse_boolean(stored_code_by_label.get(label, label)) for label in labels}
    codes = {label: code for label, code in parsed.items() if code is not None}
    unclear = [label for label in labels if label not in codes]
    if unclear:
        first_row = int(np.argmax(cells.codes == cells.levels.index(unclear[0])))
        fault = f"{quote(unclear[0])} is neither 1 nor 0. Its values are {examples(labels, 6)}"
        raise column.cell_error("--event: column", first_row, f"{fault}: {_how_to_name_events(column, labels)}.")
    return codes


def _how_to_name_events(column: SourceColumn, labels: list[str]) -> str:
    """Return advice on saying which values are events. It offers a value only if there is no doubt of it."""
    if column.is_given_as_values:
        return "give values that are true at the events, and false elsewhere"
    event = infer_event_value(column.name, labels)
    if event is None:
        return f"put those that mean an event in the place of VALUE in {event_option(column.name, 'VALUE')}"
    return f"name the event, with {event_option(column.name, event)}"


def _censoring_flag_warnings(column: SourceColumn, codes: dict[str, float]) -> list[str]:
    """Return a warning if the column's name suggests that the value taken for the event flags the censored rows."""
    events = [label for label, code in codes.items() if code]
    others = [label for label, code in codes.items() if not code]
    if not events or not may_be_censoring_name(column.name):
        return []
    if means_event(events[0]) or any(map(means_censored, others)):  # its value labels settle it
        return []
    doubt = f"{quote(column.name)} is named like a flag of censoring, yet {quote(events[0])} was taken as the event."
    if column.is_given_as_values:
        return [f"{doubt} If it means censored, this fit is wrong: give values that are true at the events."]
    if not others:
        return [f"{doubt} If it means censored, there is no event, and this fit is wrong."]
    advice = f"If it means censored, this fit is wrong: use {event_option(column.name, ','.join(others))}."
    if not is_censoring_name(column.name):
        advice += f" If it means the event, {event_option(column.name, ','.join(events))} confirms it."
    return [f"{doubt} {advice}"]


# Reporting the events


def describe_events(event: tuple[str, dict[str, float]], observed: Observed) -> Phrase:
    """Say which values of the event column were taken as events, and count the events and the censored cases.

    `event` holds that column's name, and the code of each of its values: 1 for an event, and 0 for censoring.
    """
    column, codes = event
    event_values = [user_name(label) for label, code in codes.items() if code]
    n_events = observed.frequencies @ (observed.auxiliary[CENSORED] == 0)
    return fill(
        common.EVENTS,
        column=user_name(column),
        values=join_phrases(event_values[:MAX_LISTED_EVENT_VALUES]),
        n_events=n_events,
        n_censored=observed.frequencies @ (1 - observed.auxiliary_or(COMPETING, 0.0)) - n_events,
    )


def few_events_warnings(observed: Observed, n_terms: int) -> list[str]:
    """Return a warning if too few responses are uncensored for the number of terms, which counts as at least 2."""
    n_events = round(observed.frequencies @ (observed.auxiliary[CENSORED] == 0))
    n_terms = max(n_terms, 2)
    if n_events >= MIN_EVENTS_PER_TERM * n_terms:
        return []
    return [common.FEW_EVENTS.format(n_events=n_events, per_term=MIN_EVENTS_PER_TERM, n_terms=n_terms)]
