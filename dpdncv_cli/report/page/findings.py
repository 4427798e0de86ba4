"""A fit's findings on its columns. They say what goes with what, since a regression shows no cause."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.effects import PartialEffect
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.phrases import count
from dpdncv_cli.report.blocks import (
    MAX_LISTED_NAMES,
    Name,
    Strong,
    Text,
    fill,
    from_phrase,
    name_series,
    sentences,
    series,
)
from dpdncv_cli.report.text import (
    format_interval,
)
from dpdncv_cli.report.topics.columns import shapes_finding
from dpdncv_cli.report.topics.contrasts import Contrast, format_column_value, usual_contrasts
from dpdncv_cli.report.topics.model import (
    on_reported_scale,
    ratio_name,
)
from dpdncv_cli.report.topics.terms import (
    doubtful_terms,
    parent_terms,
    replaceable_terms,
)

# The effects of this many columns are put into words.
MAX_DESCRIBED = 3
# So are those of this many columns that were kept by request.
MAX_DESCRIBED_KEPT = 10
# A curve is said to turn if it comes back at both ends by more than this share of its height.
MIN_TURN = 0.2
# A column that moves no label's probability by this much is not described: both figures could be the same percentage.
MIN_PROBABILITY_CHANGE = 0.01
# One end of a factor's contrast names up to this many levels, and is otherwise a count of them.
MAX_NAMED_LEVELS = 3


def column_findings(model: ModelData, effects: Sequence[PartialEffect], contrasts: Sequence[Contrast]) -> list[Text]:
    """The findings on which columns the model has, on the effects of the kept and the main ones, and on their shapes.

    For a saved model, `effects` and `contrasts` are empty.
    """
    if not model.coefficients:
        return [_empty_model_finding(model)]
    kept_effects = [effect for effect in effects if set(effect.terms) & set(model.details.kept)]
    other_effects = [effect for effect in effects if effect not in kept_effects]
    described = [*_describe_kept_effects(model, kept_effects), *_describe_main_effects(model, other_effects, contrasts)]
    caveat = ""
    if described and len(effects) > 1:
        caveat = "Each effect holds the other columns fixed, and none shows a cause."
    return [_selection_finding(model, effects), *described, sentences(shapes_finding(effects), caveat)]


def _empty_model_finding(model: ModelData) -> Text:
    """The finding that no column was selected, with what the model predicts if that is the same for all rows."""
    parts: list[Text] = [
        Strong("No column was selected."),
        f"An effect may still be there, and too weak to see in {count(model.n, 'row')}.",
    ]
    null_fit: Text = ""
    if model.details.has_intercept and not model.details.absorbed:
        null_fit = from_phrase(model.details.wording.describe_null_fit(model.intercept))
    return sentences(*parts, null_fit)


def _selection_finding(model: ModelData, effects: Sequence[PartialEffect]) -> Text:
    """The finding that names the model's columns, and then the terms that are doubtful or have stand-ins."""
    if effects:
        columns = [effect.column for effect in effects]
        n_candidates = effects[0].context.design.n_source_columns
    else:  # a saved model knows neither the order of importance nor the number of candidate columns
        columns = list(dict.fromkeys(feature.column for feature in model.details.features))
        n_candidates = 0
    if n_candidates > len(columns):
        size = f"{len(columns):,} of the {n_candidates:,} columns"
    else:
        size = count(len(columns), "column")

    if model.goal == "predict":
        if effects and len(columns) > MAX_LISTED_NAMES:
            main_columns = name_series(columns[:MAX_LISTED_NAMES])
            return fill("{} Those that add most are {}.", Strong(f"The model draws on {size}."), main_columns)
        return fill("{}: {}.", Strong(f"The model draws on {size}"), name_series(columns))

    parts = [fill("{}: {}.", Strong(f"The model has {size}"), name_series(columns))]
    parents = parent_terms(model)
    doubtful = [term for term in doubtful_terms(model) if term not in parents]
    if doubtful and model.searched:
        parts.append(fill("Allowing for the search, {} could be there by chance.", name_series(doubtful, 4)))
    replaceable = [term for term in replaceable_terms(model) if term not in doubtful]
    if replaceable:
        parts.append(fill("Other columns could stand in for {}.", name_series(replaceable, 4)))
    return sentences(*parts)


def _describe_kept_effects(model: ModelData, effects: Sequence[PartialEffect]) -> list[Text]:
    """A finding on each kept column's largest contrast. Each was asked about, so it is stated even if it is nothing."""
    findings = []
    for effect in effects[:MAX_DESCRIBED_KEPT]:
        contrasts = usual_contrasts(model, [effect])
        if contrasts:
            largest = max(contrasts, key=lambda contrast: abs(contrast.estimate))
            findings.append(_describe_contrast(model, largest, is_kept=True))
    n_others = len(effects) - MAX_DESCRIBED_KEPT
    if n_others > 0:
        findings.append(f"The table of estimates has the other {count(n_others, 'kept column')}.")
    return findings


def _describe_main_effects(
    model: ModelData, effects: Sequence[PartialEffect], contrasts: Sequence[Contrast]
) -> list[Text]:
    """Findings on the first of these effects, each by its largest contrast that is not doubtful, if it has one."""
    clear_contrasts = [contrast for contrast in contrasts if not contrast.is_doubtful]
    smallest_first = sorted(clear_contrasts, key=lambda contrast: abs(contrast.estimate))
    largest_of_effect = {contrast.effect: contrast for contrast in smallest_first}  # a later one replaces an earlier
    findings = []
    for effect in effects:
        if effect in largest_of_effect:
            finding = _describe_contrast(model, largest_of_effect[effect], is_kept=False)
            if finding:
                findings.append(finding)
    return findings[:MAX_DESCRIBED]


def _describe_contrast(model: ModelData, contrast: Contrast, is_kept: bool) -> Text:
    """The sentences on a contrast, and on any turn of its curve.

    A contrast whose interval holds 0 is stated only if its column `is_kept`, so the result may be "".
    """
    parts = []
    if not contrast.low < 0 < contrast.high:
        parts.append(_step_sentence(model, contrast))
    elif is_kept:
        parts += [_step_sentence(model, contrast), "That could be no effect at all."]
    if contrast.effect.has_spline:
        parts.append(_turn_sentence(contrast.effect))
    return sentences(*parts)


def _step_sentence(model: ModelData, contrast: Contrast) -> Text:
    """A contrast in words: `Where x is 5 rather than 2, y is 1.3 lower (95% interval 1.1 to 1.5).`"""
    is_negative_difference = contrast.estimate < 0 and not ratio_name(model)
    if is_negative_difference:  # the words carry the sign
        figures = (-contrast.estimate, -contrast.high, -contrast.low)
    else:
        figures = (contrast.estimate, contrast.low, contrast.high)
    size, low, high = format_interval(*on_reported_scale(model, figures))
    change = from_phrase(model.details.wording.describe_effect(size, is_negative_difference))
    interval = f" (95% interval {low} to {high})" if contrast.low < contrast.high else ""

    start = _end_of_step(contrast.effect, contrast.start)
    end = _end_of_step(contrast.effect, contrast.end)
    return fill("Where {} is {} rather than {}, {}{}.", Name(contrast.effect.column), end, start, change, interval)


def _end_of_step(effect: PartialEffect, values: list[str]) -> Text:
    """One end of a contrast in words: its number, or its levels as `a, b or c`."""
    if not effect.levels:
        return values[0]
    if len(values) > MAX_NAMED_LEVELS:
        return f"one of {len(values):,} other levels"
    return series([Name(level) for level in values], "or")


def _turn_sentence(effect: PartialEffect) -> Text:
    """Where a curve has a top or a bottom among most of the rows, which a step across it would hide, or else ""."""
    low, high = effect.quantiles(0.05, 0.95)
    is_usual = (low <= effect.grid) & (effect.grid <= high)
    if not is_usual.any():
        return ""
    x = effect.grid[is_usual]
    curve = effect.confidence_band()[0][is_usual]
    for sign, extreme in ((1, "highest"), (-1, "lowest")):
        peak = int((sign * curve).argmax())
        lesser_drop = min(sign * (curve[peak] - curve[0]), sign * (curve[peak] - curve[-1]))
        if lesser_drop > MIN_TURN * np.ptp(curve):
            # Two digits would not tell apart values that lie close together far from 0, as years do.
            digits = 2 if np.ptp(x) > abs(x[peak]) / 3 else 4
            position = format_column_value(effect, x[peak], digits)
            return fill("The fit is {} where {} is about {}.", extreme, Name(effect.column), position)
    return ""


def label_probability_findings(fit: Fit, effects: Sequence[PartialEffect]) -> list[Text]:
    """Where each label has an equation, a finding on each of the first columns that are not doubtful."""
    doubtful = set(doubtful_terms(fit.model))
    clear_effects = [effect for effect in effects if not doubtful.issuperset(effect.terms)]
    findings = []
    for effect in clear_effects[:MAX_DESCRIBED]:
        finding = _probability_sentence(fit, effect)
        if finding:
            findings.append(finding)
    if findings:
        findings.append("The other columns are held at their averages, and no effect shows a cause.")
    return findings


def _probability_sentence(fit: Fit, effect: PartialEffect) -> Text:
    """The sentence on the label whose probability a column moves most, or "" if it hardly moves any.

    A factor is taken over all its levels, and a column of numbers from its first decile to its last.
    """
    values = effect.grid if effect.levels else effect.quantiles(0.1, 0.9)
    probabilities_by_label = fit.level_probabilities(effect, values)  # a row for each value
    label_index = int(np.ptp(probabilities_by_label, axis=0).argmax())
    probabilities = probabilities_by_label[:, label_index]
    if not np.ptp(probabilities) >= MIN_PROBABILITY_CHANGE:  # NaN comes here too
        return ""

    def value_text(index: int) -> Text:
        """The level or the number at this index of `values`."""
        return Name(effect.levels[index]) if effect.levels else format_column_value(effect, values[index])

    return fill(
        "Where {} is {} rather than {}, the chance of {} is {:.0%} rather than {:.0%}.",
        Name(effect.column),
        value_text(int(probabilities.argmax())),
        value_text(int(probabilities.argmin())),
        Name(list(fit.design.kind.levels)[label_index]),
        probabilities.max(),
        probabilities.min(),
    )
