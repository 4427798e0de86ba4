"""What censored responses share: the column of events, and the metrics that allow for censoring.

A row is censored if its true response is only known to lie beyond `y`, as a time does whose event was not seen.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpdncv_cli.core.arrays import Floats, Indices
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
from dpdncv_cli.responses.scores import (
    HORIZON,
    Forecast,
    Metric,
    MetricValue,
    mean_with_influence,
    ratio_with_influence,
)
from dpdncv_cli.responses.source import ResponseColumns, SourceColumn, parse_event_option
from dpdncv_cli.responses.words import common

CENSORED = "censored"
"""The role of the auxiliary column that is 1 where the true response lies above `y`, -1 where under, and else 0."""

# An estimate needs about this many events (Vittinghoff and McCulloch, 2007).
MIN_EVENTS_PER_TERM = 5
# A summary's line has room for this many of the values that mean an event.
MAX_LISTED_EVENT_VALUES = 4
# A guard against division by 0 where nobody is at risk.
MIN_AT_RISK = 1e-300
# A guard against division by 0 where nobody is still followed up.
MIN_FOLLOW_UP_PROBABILITY = 1e-12


class EventColumn(NamedTuple):
    """A column of events, coded as 1 for an event and 0 for censoring."""

    code_by_label: dict[str, float]
    indicators: Floats
    """The code of each row, or NaN where it is missing."""


class SurvivalCurve(NamedTuple):
    """A step function of survival."""

    times: Floats
    """The distinct times, in rising order."""
    survival: Floats
    """The probability of surviving beyond each of them."""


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

    if named_values:
        event_labels = _resolve_named_events(column, named_values)
        codes = {label: float(label in event_labels) for label in labels}
    else:
        codes = _boolean_codes(column, cells, labels)
        source.severe_warnings.extend(_censoring_flag_warnings(column, codes))

    if not any(codes.values()):
        fault = f"--event: {quote(column.name)} has no event, only {examples(labels) or 'gaps'}"
        could_name_a_value = not named_values and not column.is_given_as_values and len(labels) == 1
        if could_name_a_value and is_censoring_name(column.name):
            raise InputError(f"{fault}. If it flags the censored rows, use {event_option(column.name, labels[0])}.")
        raise InputError(f"{fault}, so there is nothing to fit.")
    return EventColumn(codes, encode_labels(cells, codes))


def _resolve_named_events(column: SourceColumn, named_values: list[str]) -> set[str]:
    """Return the labels that `--event COL=LIST` means. A value with a value label may be named by that or its code."""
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
    subject = f"--event: {quote(column.name)}"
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
        n_censored=observed.frequencies.sum() - n_events,
    )


def few_events_warnings(observed: Observed, n_terms: int) -> list[str]:
    """Return a warning if too few responses are uncensored for the number of terms, which counts as at least 2."""
    n_events = round(observed.frequencies @ (observed.auxiliary[CENSORED] == 0))
    n_terms = max(n_terms, 2)
    if n_events >= MIN_EVENTS_PER_TERM * n_terms:
        return []
    return [common.FEW_EVENTS.format(n_events=n_events, per_term=MIN_EVENTS_PER_TERM, n_terms=n_terms)]


# Metrics


def concordance_metric(sign: int) -> Metric:
    """Return Harrell's C as a metric. `sign` is 1 if predictions rise with the response, and -1 if they fall."""

    def score(observed: Observed, forecast: Forecast) -> MetricValue:
        """Return the concordance of the forecast's `rank` column, or else of its predictions."""
        return concordance(observed, sign * forecast.get("rank", forecast["prediction"]))

    return Metric("concordance", "Concordance", "share of pairs ranked rightly", score)


def concordance(observed: Observed, ranking: Floats) -> MetricValue:
    """Return Harrell's C: of the pairs of rows whose order is known, the share that `ranking` orders rightly.

    A pair is right if the larger response has the larger `ranking`, and a tie in the ranking counts half. Its weight is
    the product of the two rows' numbers of cases. The value is NaN if no pair's order is known. The influence is that
    of a ratio of two U-statistics.
    """
    sides = observed.auxiliary_or(CENSORED, 0.0)
    weights = observed.weighted_trials
    _, y_ranks = np.unique(observed.y, return_inverse=True)
    _, ranks = np.unique(ranking, return_inverse=True)

    # Each true response lies between two whole numbers. Distinct values are 3 apart, which leaves room for a
    # censored row to lie just beyond its own value. A pair's order is known if their ranges do not meet.
    positions = 3 * y_ranks + 2
    beyond_all = 3 * len(positions) + 3
    is_above = sides > 0
    is_below = sides < 0
    upper = np.where(is_above, beyond_all, positions - is_below)
    lower = np.where(is_below, 0, positions + is_above)

    with_larger = _count_pairs(upper, lower, ranks, weights)
    with_smaller = _count_pairs(-lower, -upper, ranks.max() - ranks, weights)
    comparable = with_larger.comparable + with_smaller.comparable
    concordant = with_larger.concordant + with_smaller.concordant
    total = float(weights @ comparable)
    if not total:
        return MetricValue(math.nan, weights * math.nan)
    share = float(weights @ concordant / total)
    return MetricValue(share, 2 * (concordant - share * comparable) / total)


class _PairCounts(NamedTuple):
    """For each row, the total weight of the other rows that it forms a pair with."""

    comparable: Floats
    concordant: Floats


def _count_pairs(upper: Indices, lower: Indices, ranks: Indices, weights: Floats) -> _PairCounts:
    """For each row i, sum the weights of the rows j with lower[j] > upper[i], which are known to be larger.

    Such a row is concordant if ranks[j] > ranks[i], and half so if they tie. It takes O(n log² n) time.
    """
    # Each row enters twice: as a query with no weight at its upper bound, and with its weight at its lower bound.
    # In falling order, with queries first among ties, the entries before a query are the rows known to be larger.
    n = len(ranks)
    order = np.argsort(-np.append(upper, lower), kind="stable")
    entry_ranks = np.tile(ranks, 2)[order]
    entry_weights = np.append(np.zeros(n), weights)[order]

    concordant = _earlier_weight_in_group(entry_ranks, entry_weights) / 2
    # One rank is higher than another if, at the first bit where they differ, it has the 1.
    for bit in range(int(entry_ranks.max()).bit_length()):
        leading_bits = entry_ranks >> (bit + 1)
        this_bit = (entry_ranks >> bit) % 2
        concordant += _earlier_weight_in_group(leading_bits, entry_weights * this_bit) * (1 - this_bit)
    queries = np.argsort(order)[:n]
    return _PairCounts(np.cumsum(entry_weights)[queries], concordant[queries])


def _earlier_weight_in_group(groups: Indices, weights: Floats) -> Floats:
    """Return, for each entry, the total weight of the earlier entries that have the same group."""
    by_group = np.argsort(groups, kind="stable")
    sorted_groups = groups[by_group]
    weight_before = np.cumsum(weights[by_group]) - weights[by_group]
    group_starts = sorted_groups.searchsorted(sorted_groups)
    totals = np.empty(len(groups))
    totals[by_group] = weight_before - weight_before[group_starts]
    return totals


def kaplan_meier(times: Floats, events: Floats, weights: Floats, entries: Floats | None = None) -> SurvivalCurve:
    """Return the Kaplan-Meier estimate S(t) = Π (1 - events at u / cases at risk at u), over the times u ≤ t.

    `events` is 1 for an event and 0 for censoring, and each row counts as `weights` cases. With `entries`, a row is at
    risk only after its entry time.
    """
    distinct_times, time_codes = np.unique(times, return_inverse=True)
    at_risk = _sums_from_end(np.bincount(time_codes, weights))
    if entries is not None:
        first_time_at_risk = distinct_times.searchsorted(entries, "right")
        entering = np.bincount(first_time_at_risk, weights, len(distinct_times) + 1)
        not_yet_entered = _sums_from_end(entering)[1:]
        at_risk = at_risk - not_yet_entered
    hazards: Floats = np.bincount(time_codes, weights * events) / np.maximum(at_risk, MIN_AT_RISK)
    return SurvivalCurve(distinct_times, 1.0 * np.cumprod(np.maximum(1 - hazards, 0)))


def _sums_from_end(values: NDArray[Any]) -> NDArray[Any]:
    """Return, at each index, the sum of the values from there to the end."""
    return np.cumsum(values[::-1])[::-1]


def ipcw_brier_score(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the Brier score of the forecast survival S at its horizon t (Graf and others, 1999).

    It is Σ w (1[y > t] - S)² / Σ w over the cases, with inverse-probability-of-censoring weights: w = 1/G(t) for a
    survivor, and 1/G(y-) for an event by t, where G is the Kaplan-Meier probability of still being followed up. A row
    that was censored by t, or that enters at t or later, has w = 0.
    """
    events = observed.auxiliary["event"]
    horizon = forecast[HORIZON]
    survives = observed.y > horizon
    follow_up = kaplan_meier(observed.y, 1 - events, observed.weights, observed.auxiliary.get("entry"))
    # A survivor must be followed beyond the horizon, and a row with an event until just before it.
    steps = np.where(survives, follow_up.times.searchsorted(horizon, "right"), follow_up.times.searchsorted(observed.y))
    follow_up_probabilities = np.append(1, follow_up.survival)[steps]
    is_state_known = np.where(survives, 1, events)
    has_entered = observed.auxiliary_or("entry", -np.inf) < horizon
    weights = is_state_known * has_entered / np.maximum(follow_up_probabilities, MIN_FOLLOW_UP_PROBABILITY)
    weighted_error = mean_with_influence(observed, weights * (survives - forecast["survival"]) ** 2)
    return ratio_with_influence(weighted_error, mean_with_influence(observed, weights))
