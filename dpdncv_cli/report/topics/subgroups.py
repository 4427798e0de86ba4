"""What the reports say of an effect within subgroups."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dpdncv_cli.analysis.effect_table import EffectAnalysis
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.model.exposure import Exposure
from dpdncv_cli.model.tables import SIGNIFICANCE_LEVEL
from dpdncv_cli.report.blocks import (
    BLANK_LINE,
    Name,
    Paragraph,
    Row,
    SummaryBlock,
    Table,
    Text,
    fill,
    page_table,
    summary_table,
)
from dpdncv_cli.report.text import format_p_value
from dpdncv_cli.report.topics.exposures import difference_name, estimands_line, no_difference_notes, with_interval
from dpdncv_cli.report.topics.model import on_reported_scale, ratio_name

# A summary or a forest plot shows the subgroups of at most this many estimates.
MAX_SHOWN_ESTIMATES = 3
POOLED = "all, pooled"


class SubgroupLine(NamedTuple):
    """One estimate in one subgroup, or pooled over them. Each dictionary is by the estimand."""

    name: str
    n_cases: int
    effects: dict[str, Floats]
    """The estimate and the ends of its interval, as a difference or a ratio."""
    differences: dict[str, Floats | None]
    """The same in the response's own units."""


class SubgroupEffects(NamedTuple):
    """One estimate of an exposure in all subgroups."""

    column: str
    estimate_name: str
    lines: list[SubgroupLine]
    interaction_p: dict[str, float]


def subgroup_effects(result: EffectAnalysis) -> Iterator[SubgroupEffects]:
    """Each estimate of each exposure, with a line for each subgroup and then any pooled one."""
    for column, group in groupby(result.exposures, key=lambda exposure: exposure.column):
        exposures = list(group)
        comparisons = {estimand: result.comparisons[column, estimand] for estimand in exposures[0].estimands}
        interaction_p = {estimand: comparison.interaction_p for estimand, comparison in comparisons.items()}
        for k, estimate_name in enumerate(exposures[0].estimate_names):
            lines = [_subgroup_line(result, exposure, k) for exposure in exposures]
            pooled = {
                estimand: on_reported_scale(result.model, comparison.pooled.estimates_with_intervals[k])
                for estimand, comparison in comparisons.items()
                if comparison.pooled is not None
            }
            if len(pooled) == len(comparisons):
                lines.append(SubgroupLine(POOLED, sum(line.n_cases for line in lines), pooled, dict.fromkeys(pooled)))
            yield SubgroupEffects(column, estimate_name, lines, interaction_p)


def _subgroup_line(result: EffectAnalysis, exposure: Exposure, k: int) -> SubgroupLine:
    """The line of the k-th estimate of an exposure in one subgroup."""
    assert exposure.subgroup is not None
    effects = {}
    differences = {}
    for estimand, fit in exposure.estimands.items():
        effects[estimand] = on_reported_scale(result.model, fit.slopes.estimates_with_intervals[k])
        differences[estimand] = None if fit.differences is None else fit.differences[k]
    return SubgroupLine(exposure.subgroup, result.subgroup_sizes[exposure.subgroup], effects, differences)


def interaction_sentence(result: EffectAnalysis, effects: SubgroupEffects) -> Text:
    """The sentence on the test that an exposure's effect is the same in all subgroups."""
    p_values = effects.interaction_p
    if np.isnan(list(p_values.values())).any():
        return fill("Too few subgroups have an interval for {} to compare them.", Name(effects.column))
    verdict = "differs" if max(p_values.values()) < SIGNIFICANCE_LEVEL else "does not clearly differ"
    tests = ", ".join(f"{format_p_value(p_value)} {estimand}" for estimand, p_value in p_values.items())
    subject = fill("The {} of {}", ratio_name(result.model) or "effect", Name(effects.column))
    return fill("{} {} by {}: interaction p = {}.", subject, verdict, Name(result.by or ""), tests)


def subgroup_summary(result: EffectAnalysis) -> list[SummaryBlock]:
    """A summary's table for each of the first estimates, with any differences and the test of interaction."""
    all_effects = list(subgroup_effects(result))
    blocks: list[SummaryBlock] = []
    for effects in all_effects[:MAX_SHOWN_ESTIMATES]:
        title = fill("{}: {}", Name(effects.estimate_name), ratio_name(result.model) or "effect")
        header = [result.by or "", "rows", "robust (95%)", "average (95%)"]
        rows: list[Row] = [
            [Name(line.name), f"{line.n_cases:,}", *map(with_interval, line.effects.values())] for line in effects.lines
        ]
        blocks += [Paragraph(title, "heading"), summary_table(header, rows)]
        differences: list[Row] = [
            [Name(line.name), f"{line.n_cases:,}", *map(with_interval, line.differences.values())]
            for line in effects.lines
            if line.differences["average"] is not None
        ]
        if differences:
            title = fill("{}: {}", Name(effects.estimate_name), difference_name(result))
            blocks += [Paragraph(title, "heading"), summary_table(header, differences)]
        blocks += [Paragraph(interaction_sentence(result, effects)), BLANK_LINE]
    if len(all_effects) > MAX_SHOWN_ESTIMATES:
        blocks.append(
            Paragraph(f"… and {len(all_effects) - MAX_SHOWN_ESTIMATES:,} more; --format csv lists all.", "note")
        )
    return [*blocks, estimands_line(), *no_difference_notes(result)]


def page_subgroup_table(result: EffectAnalysis) -> Table:
    """A page's table of every estimate in every subgroup, under both estimands."""
    rows: list[Row] = []
    for effects in subgroup_effects(result):
        for line in effects.lines:
            for estimand, figures in line.effects.items():
                difference = line.differences[estimand]
                cells = [with_interval(figures), "" if difference is None else with_interval(difference)]
                rows.append([effects.estimate_name, line.name, f"{line.n_cases:,}", estimand, *cells])
    estimate_heading = (ratio_name(result.model) or "effect").capitalize()
    header = ["Term", result.by or "", "Rows", "Estimand", estimate_heading, difference_name(result).capitalize()]
    return page_table(header, rows, "The intervals are at 95%.")
