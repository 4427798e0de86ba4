"""What the reports say of the effects that `effect` estimates, and of their controls.

An exposure is a column whose effect was asked for. Each of its terms has two estimands, `robust` and `average`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from dpdncv_cli.analysis.effect_table import EffectAnalysis
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.design import Design
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.differences import why_no_difference
from dpdncv_cli.model.exposure import BOTH, EXPOSURE, KEPT, RESPONSE, SPARE, Exposure
from dpdncv_cli.model.tables import SIGNIFICANCE_LEVEL
from dpdncv_cli.phrases import count, rounded
from dpdncv_cli.report.blocks import (
    BLANK_LINE,
    NO_VALUE,
    Name,
    OneLineList,
    Paragraph,
    Row,
    SummaryBlock,
    Table,
    Text,
    fill,
    name_series,
    page_table,
    sentences,
    summary_table,
    truncation_note,
)
from dpdncv_cli.report.text import format_interval, format_p_value, format_page_p_value, interval_cells, p_cell
from dpdncv_cli.report.topics.model import on_reported_scale, ratio_name

# Each term has a row for its robust effect, and then one for its average effect.
ROWS_PER_TERM = 2
CAUSAL_CAVEAT = (
    "A cause follows only if no confounder is unmeasured, and no control is itself an effect of the exposure."
)


# The estimates


class TermEstimate(NamedTuple):
    """One term's effect under one estimand, as a difference or a ratio."""

    term: str
    """The term's name, with its label if each label has an equation."""
    estimand: str
    adjusted: Floats
    """The estimate with the controls, and the ends of its 95% interval."""
    unadjusted: Floats | None
    """The same with no controls, if that was asked for and could be fitted."""
    p_value: float
    q_value: float
    design_term: str
    """The `term` without its label."""
    label: str | None
    """If each label has an equation, the label that is set against the reference."""
    difference: Floats | None
    """The effect in the response's own units, with the ends of its interval, if it has one."""


def term_estimates(
    result: EffectAnalysis, exposures: list[Exposure], with_unadjusted: bool = True
) -> Iterator[TermEstimate]:
    """The robust and then the average effect of each term of these exposures.

    The unadjusted estimates take further fits, which are made only as the iterator reaches each exposure.
    """
    table = result.table
    labels = table.get("label", [None] * len(table["term"]))
    keys = zip(table["term"], labels, table["estimand"], strict=True)
    index_of_key = {key: i for i, key in enumerate(keys)}
    for exposure in exposures:
        unadjusted_fits = result.unadjusted_estimates(exposure) if with_unadjusted else {}
        for k, (term, name) in enumerate(zip(exposure.terms, exposure.estimate_names, strict=True)):
            label = exposure.labels[k] if exposure.labels else None
            for estimand, adjusted_fit in exposure.estimands.items():
                adjusted = on_reported_scale(result.model, adjusted_fit.slopes.estimates_with_intervals[k])
                unadjusted = None
                if estimand in unadjusted_fits:
                    unadjusted = on_reported_scale(result.model, unadjusted_fits[estimand].estimates_with_intervals[k])
                i = index_of_key[term, label, estimand]
                difference = None if adjusted_fit.differences is None else adjusted_fit.differences[k]
                p_value, q_value = table["p_value"][i], table["q_value"][i]
                yield TermEstimate(name, estimand, adjusted, unadjusted, p_value, q_value, term, label, difference)


def count_terms(result: EffectAnalysis) -> int:
    """The number of terms of all exposures together."""
    return sum(len(exposure.terms) for exposure in result.exposures)


def count_exposures(result: EffectAnalysis) -> int:
    """The number of columns whose effects were estimated."""
    return len({exposure.column for exposure in result.exposures})


def has_several_exposures(result: EffectAnalysis) -> bool:
    """Whether the effects of more than one column were asked for."""
    return count_exposures(result) > 1


def reference_label(design: Design) -> str:
    """The label of the response against which the odds of each other label are taken."""
    return list(design.kind.levels)[design.kind.reference]


def with_interval(figures: Floats | None) -> str:
    """An estimate and the ends of its interval as `1.2 (0.9 to 1.5)`, or a dash for None."""
    if figures is None:
        return NO_VALUE
    if np.isnan(figures[1]):
        return f"{rounded(figures[0])} (no interval)"
    estimate, low, high = format_interval(*figures)
    return f"{estimate} ({low} to {high})"


def summary_estimate_table(result: EffectAnalysis, max_terms: int) -> Table:
    """A summary's table of the clearest effects. It ends in q-values, or for one exposure in unadjusted estimates."""
    has_q_values = has_several_exposures(result)
    estimates = term_estimates(result, result.ranked_exposures(), with_unadjusted=not has_q_values)
    rows: list[Row] = []
    for estimate in islice(estimates, ROWS_PER_TERM * max_terms):
        name = Name(estimate.term) if estimate.estimand == "robust" else ""  # only the term's first row names it
        last_cell = format_p_value(estimate.q_value) if has_q_values else with_interval(estimate.unadjusted)
        rows.append(
            [name, estimate.estimand, with_interval(estimate.adjusted), format_p_value(estimate.p_value), last_cell]
        )
    n_hidden = count_terms(result) - len(rows) // ROWS_PER_TERM
    note = f"… and {count(n_hidden, 'more term')}; --format csv lists all." if n_hidden else ""
    header = ["term", "", f"{ratio_name(result.model) or 'effect'} (95%)", "p", "q" if has_q_values else "unadjusted"]
    return summary_table(header, rows, left_columns=(0, 1), note=note)


def page_estimate_table(result: EffectAnalysis, drawn_estimates: Sequence[TermEstimate]) -> Table:
    """A page's table of the effects, the clearest first. Only the `drawn_estimates` have an unadjusted estimate."""
    unadjusted_by_key = {(estimate.term, estimate.estimand): estimate.unadjusted for estimate in drawn_estimates}

    def row(estimate: TermEstimate) -> Row:
        """The table's row for one term and estimand."""
        q_value = estimate.q_value if has_several_exposures(result) else np.nan
        unadjusted = unadjusted_by_key.get((estimate.term, estimate.estimand))
        figures = [*interval_cells(estimate.adjusted), p_cell(estimate.p_value), p_cell(q_value)]
        difference = "" if estimate.difference is None else with_interval(estimate.difference)
        return [estimate.term, estimate.estimand, *figures, with_interval(unadjusted), difference]

    estimates = term_estimates(result, result.ranked_exposures(), with_unadjusted=False)
    estimate_heading = (ratio_name(result.model) or "effect").capitalize()
    header = ["Term", "Estimand", estimate_heading, "95% low", "95% high", "p", "q", "Unadjusted"]
    header.append(difference_name(result).capitalize())
    return page_table(header, map(row, estimates), truncation_note(ROWS_PER_TERM * count_terms(result), "--output"))


def difference_name(result: EffectAnalysis) -> str:
    """What an effect in the response's own units is called, such as `risk difference by time 365`."""
    if result.horizon is not None:
        return f"risk difference by time {rounded(result.horizon, 4)}"
    return result.design.kind.vocabulary.difference_name


def no_difference_notes(result: EffectAnalysis) -> list[Paragraph]:
    """The note on why the effects are not also given as differences, or no note if they are or need not be."""
    reason = why_no_difference(result.design.kind, result.horizon)
    return [Paragraph(reason, "note")] if reason else []


def summary_difference_table(result: EffectAnalysis, max_terms: int) -> list[SummaryBlock]:
    """A summary's table of one exposure's effects in the response's own units, or nothing if it has none."""
    estimates = list(islice(term_estimates(result, result.exposures, with_unadjusted=False), ROWS_PER_TERM * max_terms))
    if all(estimate.difference is None for estimate in estimates):
        return [*no_difference_notes(result)]
    pairs = zip(estimates[::ROWS_PER_TERM], estimates[1::ROWS_PER_TERM], strict=True)
    rows: list[Row] = [
        [Name(robust.term), with_interval(robust.difference), with_interval(average.difference)]
        for robust, average in pairs
    ]
    return [summary_table([difference_name(result), "robust (95%)", "average (95%)"], rows), BLANK_LINE]


def estimands_line() -> Paragraph:
    """A summary's note on what the two estimands are."""
    return Paragraph("Robust: in the rows that the model describes. Average: all rows count in full.", "note")


def estimands_caption(model: ModelData) -> Text:
    """A page's sentences on what the two estimands are."""
    if model.alpha:
        robust = "The robust effect is that in the rows which the model describes, and bad rows do not move it."
    else:
        robust = "At α = 0 the robust effect has no guard against bad rows."
    average = "In the average effect every row counts in full"
    if model.details.kind.has_meaningful_total and not model.details.kind.is_logged:
        average += ", so it is the one that adds up to a total"
    return sentences(robust, f"{average}.")


# The tests


def discoveries_sentence(result: EffectAnalysis) -> str:
    """The sentence on how many robust effects have a significant q-value."""
    pairs = zip(result.table["q_value"], result.table["estimand"], strict=True)
    q_values = [q for q, estimand in pairs if estimand == "robust"]
    n_discoveries = sum(q < SIGNIFICANCE_LEVEL for q in q_values)
    return (
        f"{n_discoveries:,} of {count(len(q_values), 'robust test')} pass at a false "
        f"discovery rate of {SIGNIFICANCE_LEVEL:.0%}."
    )


def _joint_p_values(exposure: Exposure) -> dict[str, float]:
    """For each estimand, the p-value for all the exposure's terms being 0. It is empty if there is only one term."""
    if len(exposure.terms) <= 1:
        return {}
    return {estimand: fit.slopes.joint_p_value for estimand, fit in exposure.estimands.items()}


def joint_test_lines(exposure: Exposure) -> list[Paragraph]:
    """A summary's line on the test of all an exposure's terms together, or no line if it has only one."""
    tests = [f"{format_p_value(p)} {estimand}" for estimand, p in _joint_p_values(exposure).items()]
    if not tests:
        return []
    subject = "All labels together" if exposure.labels else "All levels together"
    return [Paragraph(f"{subject}: p = {', '.join(tests)}")]


def joint_test_sentence(exposure: Exposure) -> Text:
    """A page's sentence on the test of all an exposure's terms together, or "" if it has only one."""
    tests = []
    for estimand, p in _joint_p_values(exposure).items():
        test = f"p = {format_page_p_value(p)} ({estimand})"
        tests.append(test.replace("= <", "< "))
    if not tests:
        return ""
    return fill("All levels of {} together: {}.", Name(exposure.column), ", ".join(tests))


# The controls


class ReasonWords(NamedTuple):
    """The words for one reason why a control is in the fit."""

    summary_lead: str
    page_sentence: str


# In the order in which the controls are listed.
CONTROL_REASONS = {
    KEPT: ReasonWords("kept by request", "It was kept by request."),
    BOTH: ReasonWords("go with both", "It goes with the exposure and with the response."),
    EXPOSURE: ReasonWords("go with the exposure", "It goes with the exposure."),
    RESPONSE: ReasonWords("go with the response", "It goes with the response."),
    SPARE: ReasonWords(
        "added as a precaution", "It was added as a precaution, as there are rows enough for all columns."
    ),
}


def control_lines(exposure: Exposure) -> list[SummaryBlock]:
    """A summary's lines on the controls of the robust fit, with one line for each reason that some have."""
    robust = exposure.estimands["robust"]
    if not robust.controls:
        return [Paragraph("No control was needed.")]
    lead = fill(
        "Controls ({:,}) leave {:.0%} of the variance of {} unexplained:",
        len(robust.controls),
        robust.unexplained_share,
        Name(exposure.column, 20),
    )
    lines: list[SummaryBlock] = [Paragraph(lead)]
    for reason, words in CONTROL_REASONS.items():
        terms = [term for term, term_reason in robust.controls.items() if term_reason == reason]
        if terms:
            lines.append(OneLineList(words.summary_lead, terms, indent=2))
    return lines


def controls_finding(exposure: Exposure) -> Text:
    """A page's finding on the controls of the robust fit, or "" if it has none."""
    robust = exposure.estimands["robust"]
    if not robust.controls:
        return ""
    return sentences(
        fill("The controls are {}.", name_series(list(robust.controls))),
        f"They leave {robust.unexplained_share:.0%} of the exposure's variance unexplained, "
        "and the effect rests on that.",
    )


def page_control_table(exposure: Exposure) -> Table:
    """A page's table of the controls of both fits, by reason. A control of both has its reason in the robust fit."""
    robust_controls = exposure.estimands["robust"].controls
    average_controls = exposure.estimands["average"].controls
    reason_of_term = average_controls | robust_controls
    reasons_in_order = list(CONTROL_REASONS)
    rows: list[Row] = []
    for term in sorted(reason_of_term, key=lambda term: reasons_in_order.index(reason_of_term[term])):
        if term not in robust_controls:
            which_fit = "Average"
        elif term not in average_controls:
            which_fit = "Robust"
        else:
            which_fit = "Both"
        rows.append([term, CONTROL_REASONS[reason_of_term[term]].page_sentence, which_fit])
    return page_table(["Control", "Why", "In which fit"], rows, truncation_note(len(rows), "--output"))
