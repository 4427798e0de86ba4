"""The summary of `effect`."""

from __future__ import annotations

from dpdncv_cli.analysis.effect_table import EffectAnalysis
from dpdncv_cli.model.exposure import Exposure
from dpdncv_cli.phrases import count
from dpdncv_cli.report.blocks import (
    BLANK_LINE,
    Name,
    Paragraph,
    SummaryBlock,
    Text,
    Warnings,
    fill,
    from_phrase,
)
from dpdncv_cli.report.terminal import free_lines
from dpdncv_cli.report.topics.exposures import (
    CAUSAL_CAVEAT,
    ROWS_PER_TERM,
    control_lines,
    count_exposures,
    discoveries_sentence,
    estimands_line,
    has_several_exposures,
    joint_test_lines,
    reference_label,
    summary_difference_table,
    summary_estimate_table,
)
from dpdncv_cli.report.topics.factors import against_lines
from dpdncv_cli.report.topics.model import (
    case_count,
    reading_notes,
    response_name,
    row_structure_facts,
)
from dpdncv_cli.report.topics.subgroups import subgroup_summary

# However long the warnings are, the table has this many rows.
FEWEST_ROWS = 10


def effect_summary(result: EffectAnalysis) -> list[SummaryBlock]:
    """The summary of `effect`: the estimates, then the controls of one exposure or the discoveries among several."""
    above = _heading(result)
    if result.by is not None:
        return [
            *above,
            *subgroup_summary(result),
            *_reference_lines(result),
            Paragraph(CAUSAL_CAVEAT, "note"),
            Warnings(result.warnings),
        ]
    below: list[SummaryBlock] = [*_reference_lines(result), estimands_line(), BLANK_LINE]
    if has_several_exposures(result):
        below.append(Paragraph(discoveries_sentence(result)))
    else:
        exposure = result.exposures[0]
        below += summary_difference_table(result, FEWEST_ROWS // ROWS_PER_TERM)
        below += [*joint_test_lines(exposure), *control_lines(exposure), *_excluded_rows_lines(exposure)]
    below += [Paragraph(CAUSAL_CAVEAT, "note"), Warnings(result.warnings)]

    room = free_lines([*above, *below]) - 2  # the table's header and its note take a line each
    max_terms = max(room, FEWEST_ROWS) // ROWS_PER_TERM
    return [*above, summary_estimate_table(result, max_terms), *below]


def _heading(result: EffectAnalysis) -> list[SummaryBlock]:
    """The lines above the table: the title, the structure of the rows, and the remarks on the response and reading."""
    model = result.model
    design = result.design
    subject: Text
    if has_several_exposures(result):
        subject = f"Effects of {count(count_exposures(result), 'column')}"
    else:
        subject = fill("Effect of {}", Name(result.exposures[0].column, 20))
    rows = count(case_count(result.study.design), "row")
    title = fill("{} on {}, {}", subject, Name(response_name(model), 20), rows)
    absorbed = [(factor.name, len(factor.levels)) for factor in design.row_structure.absorbed]

    blocks: list[SummaryBlock] = [Paragraph(title, "heading"), row_structure_facts(model, absorbed)]
    for phrase in model.details.wording.response_notes(result.study.design.observed if result.by else design.observed):
        blocks.append(Paragraph(from_phrase(phrase, name_width=16)))
    if design.kind.has_equation_per_label:
        blocks.append(Paragraph(fill("Each label's odds are against {}.", Name(reference_label(design), 20))))
    return [*blocks, *reading_notes(result.study.design.notes), BLANK_LINE]


def _reference_lines(result: EffectAnalysis) -> list[Paragraph]:
    """The note on what the levels of the exposures are set against, if any has levels."""
    encoded = result.design.encoded
    exposed = {exposure.column for exposure in result.exposures}
    references = {
        encoded.column_names[j]: Name(factor.levels[factor.reference], 16)
        for j, factor in encoded.factors.items()
        if encoded.column_names[j] in exposed
    }
    return against_lines(references)


def _excluded_rows_lines(exposure: Exposure) -> list[Paragraph]:
    """The line on the rows that the robust fit leaves out for being outlying in X, or no line if there are none."""
    n_excluded = len(exposure.estimands["robust"].excluded_rows)
    if not n_excluded:
        return []
    rows = count(n_excluded, "row")
    name = Name(exposure.column, 20)
    return [Paragraph(fill("The robust fit leaves out {} with wild values of {} or others.", rows, name))]
