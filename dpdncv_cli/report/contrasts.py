"""Effects that can be set side by side, whatever their columns' units."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.basis.derived import Bend
from dpdncv_cli.data.reading import DAYS, HOURS
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.effects import Effect
from dpdncv_cli.model.tables import FIRM, coefficient_sheet
from dpdncv_cli.phrases import rounded
from dpdncv_cli.report.layout import response_name
from dpdncv_cli.report.text import shorten

# A column's step spans its middle half or, where that is one value, the first of these that has two.
SPANS = ((0.25, 0.75), (0.05, 0.95), (1e-12, 1.0))
MOST_CONTRASTS, MOST_LEVELS = 15, 5


@dataclass(frozen=True)
class Contrast:
    """What a usual step in one column does to the fit, on the link's scale."""

    effect: Effect
    start: list[str]
    end: list[str]
    """A number, or all the levels that the model treats alike."""
    doubtful: bool
    """Whether the search could have found its terms by chance."""
    estimate: float
    low: float
    high: float


def doubtful_terms(model: ModelData) -> list[str]:
    sheet = coefficient_sheet(model)
    weak = (term for term, p in zip(sheet["term"], sheet["p_adjusted"], strict=True) if p >= FIRM)
    exempt = set(model.details.kept) - model.details.decided_by.keys()
    return [term for term in dict.fromkeys(weak) if term in model.coefficients and term not in exempt]


def carriers(model: ModelData) -> set[str]:
    """The terms that a curve or a product is made from. They come with it, whatever their own evidence."""
    return {model.details.features[k].term for one in model.details.derived for k in one.cols}


def evidence(model: ModelData, term: str, p_adjusted: float) -> str:
    """What to make of a term's adjusted p-value."""
    details = model.details
    if term in details.decided_by:
        return "one row decides"
    if term in details.kept:
        return "kept by request"
    if term not in details.standings or np.isnan(p_adjusted):
        return ""
    if p_adjusted >= FIRM:
        return "part of another" if term in carriers(model) else "could be chance"
    return "clear" if details.standings[term].group is None else "clear as a group"


def near_misses(candidates: Sheet) -> Indices:
    """The terms that would about pass a test of their own, and do better than the best of as many noise columns."""
    return np.flatnonzero((candidates["p_value"] < 2 * FIRM) & (candidates["p_adjusted"] < 0.7))


def curves(model: ModelData) -> list[str]:
    """The terms that have no one slope."""
    added = list(model.coefficients)[len(model.details.features) :]
    return [term for term, one in zip(added, model.details.derived, strict=True) if isinstance(one, Bend)]


def contrasts(model: ModelData, effects: Sequence[Effect]) -> list[Contrast]:
    """Those of the first columns. An equation for each label has no one step."""
    if model.details.by_label:
        return []
    doubtful = set(doubtful_terms(model))
    each = (_of_levels(effect, doubtful) if effect.levels else _of_numbers(effect, doubtful) for effect in effects)
    return list(islice((one for found in each for one in found), MOST_CONTRASTS))


def _of_numbers(effect: Effect, doubtful: set[str]) -> Iterator[Contrast]:
    steps = (effect.quantiles(*span) for span in SPANS)
    start, end = next((ends for ends in steps if ends[0] < ends[1]), (effect.x.min(), effect.x.max()))
    start, end = _round(effect, start, end)
    digits = next((digits for digits in range(3, 15) if abs(end - start) > 10 ** (1 - digits) * abs(end)), 15)
    ends = [written(effect, start, digits)], [written(effect, end, digits)]
    yield Contrast(effect, *ends, doubtful.issuperset(effect.terms), *effect.contrast(start, end))


def _round(effect: Effect, start: float, end: float) -> Floats:
    """The roundest values that make about the same step, within the column's range."""
    ends = np.array([start, end])
    for unit in 10 ** np.floor(np.log10((end - start) or 1.0)) * np.array([5, 1, 0.5, 0.1]):
        near = np.round(ends / unit) * unit + 0.0
        inside = effect.x.min() <= near[0] and near[1] <= effect.x.max()
        if inside and np.abs(near - ends).max() <= (end - start) / 3.5 and len(effect.values) > 2:
            return near
    return ends


def written(effect: Effect, value: float, digits: int = 3) -> str:
    """A value of a column as the table had it: a date, an amount, a percentage or a bare number."""
    unit = effect.feature.unit or ""
    if unit == DAYS:
        return str(np.datetime64(round(value), "D"))
    if unit == HOURS:
        return f"{rounded(value, digits)} h"
    return f"{rounded(value, digits)}%" if unit == "%" else f"{unit}{rounded(value, digits)}"


def _of_levels(effect: Effect, doubtful: set[str]) -> Iterator[Contrast]:
    """The largest differences from the levels that have no term, or else from the reference, in the levels' order."""
    terms = {effect.shared.features[place].level: effect.shared.names[place] for place in effect.places}
    estimates, alike = effect.band()[0].tolist(), dict[float, list[int]]()
    for k, estimate in enumerate(estimates):
        alike.setdefault(estimate, []).append(k)
    base = next((estimates[k] for k, level in enumerate(effect.levels) if level not in terms), 0.0)
    start = alike.pop(base)
    for end in sorted(alike[e] for e in sorted(alike, key=lambda e: abs(e - base))[-MOST_LEVELS:]):
        before, after = ([effect.levels[k] for k in codes] for codes in (start, end))
        behind = [terms[level] for level in (*before, *after) if level in terms] or effect.terms
        yield Contrast(effect, before, after, doubtful.issuperset(behind), *effect.contrast(start[0], end[0]))


def ratio_name(model: ModelData) -> str | None:
    """What an effect is called once it is taken off a log scale, if the model has one."""
    return model.details.kind.words.ratio


def shown(model: ModelData, effects: Floats | Sequence[float]) -> Floats:
    """Effects as differences or as ratios."""
    return np.exp(np.clip(effects, -700, 700)) if ratio_name(model) else np.array(effects)


def scale_name(model: ModelData) -> str:
    """What the effects add up to."""
    scale = model.details.kind.words.scale
    return shorten(response_name(model), 24) if scale == "prediction" else f"the {scale}"
