"""What the reports say of a factor's terms: what each level is set against, and in which order they stand."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from dpdncv_cli.data.cells import MISSING_LEVEL
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.report.blocks import Name, Paragraph, Text, fill, join, series

# A pool of more levels than this is counted, and not named.
MAX_NAMED_LEVELS = 3
# A summary's note names this many factors.
MAX_NAMED_FACTORS = 6


def reference_levels(model: ModelData) -> dict[str, list[str]]:
    """For each factor, the levels that have no term, which its other levels are set against. Steps have none."""
    references: dict[str, list[str]] = {}
    for feature in model.details.features:
        if feature.level is not None and not feature.is_step:
            levels = references.setdefault(feature.column, list(feature.levels))
            if feature.level in levels:
                levels.remove(feature.level)
    stepped = {feature.column for feature in model.details.features if feature.is_step}
    return {column: levels for column, levels in references.items() if levels and column not in stepped}


def comparisons(model: ModelData) -> dict[str, Text]:
    """For each term that is a level, the words for what it is set against: one level, or a pool of them."""
    pools = {column: _pool_name(levels) for column, levels in reference_levels(model).items()}
    against: dict[str, Text] = {}
    for feature in model.details.features:
        if feature.is_step:
            against[feature.term] = "the level below"
        elif feature.column in pools and feature.level is not None:
            against[feature.term] = pools[feature.column]
        elif feature.level == MISSING_LEVEL and model.details.has_intercept:
            against[feature.term] = Name(feature.levels[0], 16)
    return against


def _pool_name(levels: Sequence[str]) -> Text:
    """The name of one level, or of several that the fit does not tell apart."""
    if len(levels) == 1:
        return Name(levels[0], 16)
    if len(levels) > MAX_NAMED_LEVELS:
        return f"its {len(levels):,} other levels together"
    return fill("{} together", series([Name(level, 16) for level in levels], "and"))


def reference_lines(model: ModelData, terms: Sequence[str]) -> list[Paragraph]:
    """A summary's note on what the levels among these terms are set against, or nothing if there are none."""
    against = comparisons(model)
    column_of_term = {feature.term: feature.column for feature in model.details.features}
    by_column: dict[str, Text] = {}
    for term in terms:
        if term in against:
            by_column.setdefault(column_of_term[term], against[term])
    return against_lines(by_column)


def against_lines(by_column: Mapping[str, Text]) -> list[Paragraph]:
    """A summary's note that gives, for each of some factors, what its levels are set against."""
    if not by_column:
        return []
    parts = [fill("{} against {}", Name(column, 16), words) for column, words in by_column.items()]
    if len(parts) > MAX_NAMED_FACTORS:
        parts[MAX_NAMED_FACTORS:] = ["--report has the others"]
    return [Paragraph(fill("Levels of {}.", join("; ", parts)), "note")]


def with_levels_together(model: ModelData, terms: Sequence[str]) -> list[str]:
    """The terms in their given order, except that a factor's levels follow its first, in their own order."""
    features = model.details.features
    factor_of_term = {feature.term: feature.column for feature in features if feature.level is not None}
    position_of_term = {feature.term: k for k, feature in enumerate(features)}
    runs: dict[tuple[str, bool], list[str]] = {}
    for term in terms:
        runs.setdefault((factor_of_term.get(term, term), term in factor_of_term), []).append(term)
    return [term for run in runs.values() for term in sorted(run, key=lambda term: position_of_term.get(term, 0))]
