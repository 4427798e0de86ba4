"""What the responses that are censored share: the column of events, and the scores that allow for censoring."""

from __future__ import annotations

import math
import shlex

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.data.cells import MISSING_LEVEL, truth_of
from dpdncv_cli.data.levels import named_level
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import Phrase, examples, quote, slots
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.scores import Forecast, Metric, Score, average, ratio
from dpdncv_cli.responses.source import ResponseColumns, split_event

CENSORED = "censored"
"""The side that is 1 where a response lies above its value, -1 where it lies under, and 0 where it was seen."""
# An estimate needs about so many events (Vittinghoff and McCulloch, 2007).
EVENTS_EACH = 5


def read_events(source: ResponseColumns) -> tuple[dict[str, float], Floats]:
    """The code of each value of the event's column, and of each row: 1 for an event."""
    column, given = source.sides["event"], source.options.event
    table, name = column.table, quote(column.name)
    text = table.text(column.position).take(column.rows).as_factor(table.numerals)
    labels = [level for level in text.levels if level != MISSING_LEVEL]
    if named := split_event(table.header, given)[1] if isinstance(given, str) else []:
        events = {named_level(labels, value, table.numerals, f"--event: {name}") for value in named}
        codes = {label: float(label in events) for label in labels}
    else:
        codes = {label: {"0": 0.0, "1": 1.0}.get(label, truth_of(label)) for label in labels}  # type: ignore[misc]
        for label in (label for label in labels if codes[label] is None):
            such = shlex.quote(f"{column.name}={label}")
            fault = (
                f"{quote(label)} is neither 1 nor 0. Its values are {examples(labels, 6)}: name the events, as in "
                f"--event {such}."
            )
            raise column.fault("--event: column", int(np.argmax(text.codes == text.levels.index(label))), fault)
    if not any(codes.values()):
        raise InputError(
            f"--event: {name} has no event, only {examples(labels) or 'gaps'}, so there is nothing to fit."
        )
    return codes, np.array([codes.get(level, np.nan) for level in text.levels])[text.codes]


def events_line(event: tuple[str, dict[str, float]], seen: Observed) -> Phrase:
    """Which values were taken as events, and how many there are."""
    values, *names = slots([("{}", label) for label, code in event[1].items() if code][:4])
    events = seen.frequencies @ (seen.sides[CENSORED] == 0)
    counts = f"{events:,.0f} events; {seen.frequencies.sum() - events:,.0f} censored"
    return f"Events are {{}} = {values}: {counts}", event[0], *names


def few_events(seen: Observed, terms: int) -> list[str]:
    events = round(seen.frequencies @ (seen.sides[CENSORED] == 0))
    return [
        f"{events:,} responses were seen, and the others are censored. That is under {EVENTS_EACH} for each of "
        f"{max(terms, 2)} terms, so the estimates are not reliable. Keep fewer columns."
    ] * (events < EVENTS_EACH * max(terms, 2))


def _pairs(first: Indices, second: Indices, ranks: Indices, weights: Floats) -> tuple[Floats, Floats]:
    """For each row, the weight of those whose `second` is over its `first`; and with each counted by how it ranks.

    One of a higher rank counts in full, and a tie half. The ranks are split bit by bit, as in a merge sort.
    """
    n, order = len(ranks), np.argsort(-np.append(first, second), kind="stable")
    ranks, weights = np.tile(ranks, 2)[order], np.append(np.zeros(n), weights)[order]

    def earlier(groups: Indices, own: Floats) -> Floats:
        totals, by = np.empty(2 * n), np.argsort(groups, kind="stable")
        running = np.cumsum(own[by]) - own[by]
        totals[by] = running - running[groups[by].searchsorted(groups[by])]
        return totals

    higher = earlier(ranks, weights) / 2
    for bit in range(int(ranks.max()).bit_length()):
        higher += earlier(ranks >> (bit + 1), weights * (high := (ranks >> bit) % 2)) * (1 - high)
    places = np.argsort(order)[:n]
    return np.cumsum(weights)[places], higher[places]


def concordance(seen: Observed, ranking: Floats) -> Score:
    """Harrell's: of the pairs whose order is known, the share that a ranking has right."""
    side, weights = seen.side(CENSORED, 0.0), seen.weights
    places, ranks = (np.unique(values, return_inverse=True)[1] for values in (seen.y, ranking))
    places, top = 3 * places + 2, 3 * len(places) + 3
    upper, lower = np.where(side > 0, top, places - (side < 0)), np.where(side < 0, 0, places + (side > 0))
    both = _pairs(upper, lower, ranks, weights), _pairs(-lower, -upper, ranks.max() - ranks, weights)
    pairs, right = np.sum(both, axis=0)
    if not (total := float(weights @ pairs)):
        return math.nan, weights * math.nan
    return (share := float(weights @ right / total)), 2 * (right - share * pairs) / total


def ranking_metric(sign: int) -> Metric:
    """For predictions that rise, or fall, with the response."""

    def score(seen: Observed, said: Forecast) -> Score:
        return concordance(seen, sign * said.get("rank", said["prediction"]))

    return Metric("concordance", "Concordance", "share of pairs ranked rightly", score)


def kaplan_meier(
    times: Floats, events: Floats, weights: Floats, entries: Floats | None = None
) -> tuple[Floats, Floats]:
    """The distinct times, and the share that lasts beyond each."""
    distinct, places = np.unique(times, return_inverse=True)
    at_risk = np.cumsum(np.bincount(places, weights)[::-1])[::-1]
    if entries is not None:
        late = np.bincount(distinct.searchsorted(entries, "right"), weights, len(distinct) + 1)
        at_risk = at_risk - np.cumsum(late[::-1])[::-1][1:]
    hazards: Floats = np.bincount(places, weights * events) / np.maximum(at_risk, 1e-300)
    return distinct, 1.0 * np.cumprod(np.maximum(1 - hazards, 0))


def brier(seen: Observed, said: Forecast) -> Score:
    """Each row whose state is known counts for those that were lost before it (Graf and others, 1999)."""
    events, horizon, lasts = seen.sides["event"], said["horizon"], seen.y > said["horizon"]
    times, followed = kaplan_meier(seen.y, 1 - events, seen.frequencies, seen.sides.get("entry"))
    chances = np.append(1, followed)[np.where(lasts, times.searchsorted(horizon, "right"), times.searchsorted(seen.y))]
    weights = np.where(lasts, 1, events) * (seen.side("entry", -np.inf) < horizon) / np.maximum(chances, 1e-12)
    return ratio(average(seen, weights * (lasts - said["survival"]) ** 2), average(seen, weights))
