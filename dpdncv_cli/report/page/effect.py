"""The page of `effect`."""

from __future__ import annotations

from functools import partial

import numpy as np

from dpdncv_cli.analysis.effect_table import EffectAnalysis
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.model.checks.exposures import estimands_differ
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.exposure import Exposure
from dpdncv_cli.phrases import count
from dpdncv_cli.report.blocks import (
    MAX_PAGE_ROWS,
    Facts,
    Name,
    Page,
    Paragraph,
    Picture,
    Row,
    Section,
    Strong,
    Text,
    Warnings,
    fill,
    from_phrase,
    name_series,
    page_table,
    sentences,
    truncation_note,
)
from dpdncv_cli.report.page.data import data_section
from dpdncv_cli.report.page.methods import (
    Origin,
    absorbing_method,
    methods_section,
    regression_method,
    shapes_method,
    std_error_method,
    weighting_method,
)
from dpdncv_cli.report.plots.exposures import (
    draw_adjusted_and_unadjusted,
    draw_subgroups,
    estimates_to_draw,
    exposure_plot_height,
    subgroup_plot_height,
)
from dpdncv_cli.report.text import (
    figure_cell,
    format_interval,
    label_or_figure_cell,
    share_cell,
)
from dpdncv_cli.report.topics.exposures import (
    CAUSAL_CAVEAT,
    ROWS_PER_TERM,
    TermEstimate,
    controls_finding,
    count_terms,
    difference_name,
    discoveries_sentence,
    estimands_caption,
    has_several_exposures,
    joint_test_sentence,
    page_control_table,
    page_estimate_table,
    reference_label,
    with_interval,
)
from dpdncv_cli.report.topics.model import (
    design_size_facts,
    page_response_name,
    ratio_name,
)
from dpdncv_cli.report.topics.outliers import (
    row_cells,
    row_headings,
)
from dpdncv_cli.report.topics.subgroups import interaction_sentence, page_subgroup_table, subgroup_effects

# The effects of this many terms are put into words, and so are the joint tests of this many exposures.
MAX_DESCRIBED = 4
DOUBLE_SELECTION_METHOD = (
    "Controls were chosen by double selection (Belloni, Chernozhukov and Hansen, 2014): the columns that predicted the "
    "response, and those that predicted the exposure, or all columns where they were few beside the rows. The exposure "
    "and the controls were then fitted with no penalty."
)
ESTIMANDS_METHOD = (
    "That gave the robust effect, without any rows that were wild in the response, the exposure or the controls. "
    "The average effect came from the same steps with every row at full weight."
)
SUBGROUP_METHOD = (
    "Each subgroup was fitted by itself, with its own controls. The estimates were pooled by their precisions, and "
    "compared by Wald's test, allowing for any clusters that the subgroups share."
)
DIFFERENCE_METHOD = (
    "A difference is the mean over the rows of the prediction with the exposure less that without, and its interval is "
    "the delta method's."
)


def effect_page(result: EffectAnalysis, origin: Origin) -> Page:
    """The page of the effects of one exposure or of several."""
    if result.by is not None:
        return _subgroup_page(result, origin)
    estimates = estimates_to_draw(result)
    response = page_response_name(result.model)
    findings = _effect_findings(result, estimates)
    sections = [_effects_section(result, estimates)]
    if has_several_exposures(result):
        title = f"The effects of {count(len(result.exposures), 'column')} on {response}"
        findings.insert(0, Strong(discoveries_sentence(result)))
        sections.append(_controls_overview_section(result))
    else:
        exposure = result.exposures[0]
        title = f"The effect of {exposure.column} on {response}"
        findings.append(controls_finding(exposure))
        sections.append(_controls_section(exposure))
        if estimands_differ(exposure, 1):
            sections.append(_influential_rows_section(result, exposure))
    findings.append(CAUSAL_CAVEAT)
    sections += [data_section(result.study, origin), methods_section(origin, *_methods(result))]

    about = Facts([origin.data, *design_size_facts(result.study.design)])
    return Page(title, about, findings, Warnings(result.warnings), sections)


def _subgroup_page(result: EffectAnalysis, origin: Origin) -> Page:
    """The page of the effects within the levels of --by."""
    of_exposures = {effects.column: effects for effects in subgroup_effects(result)}
    findings: list[Text] = [Strong(interaction_sentence(result, effects)) for effects in of_exposures.values()]
    size = (6.8, subgroup_plot_height(result))
    picture = Picture(partial(draw_subgroups, result), "Within each subgroup", estimands_caption(result.model), size)
    sections = [
        Section("Effects", [picture, page_subgroup_table(result)]),
        data_section(result.study, origin),
        methods_section(origin, *_methods(result), SUBGROUP_METHOD),
    ]
    subject = count(len(of_exposures), "column") if len(of_exposures) > 1 else next(iter(of_exposures))
    title = f"The effect of {subject} on {page_response_name(result.model)}, by {result.by}"
    about = Facts([origin.data, *design_size_facts(result.study.design)])
    return Page(title, about, [*findings[:MAX_DESCRIBED], CAUSAL_CAVEAT], Warnings(result.warnings), sections)


def _methods(result: EffectAnalysis) -> list[Text]:
    """The sentences of the page's methods."""
    model = result.model
    design = result.study.design
    methods = [
        regression_method(model).fitted,
        absorbing_method(model, [factor.name for factor in design.row_structure.absorbed]),
        weighting_method(model),
        shapes_method(design),
        DOUBLE_SELECTION_METHOD,
    ]
    if model.alpha:
        methods.append(ESTIMANDS_METHOD)
    methods.append(std_error_method(model))
    if result.exposures[0].estimands["average"].differences is not None:
        methods.append(DIFFERENCE_METHOD)
    if has_several_exposures(result):
        methods.append("Each exposure was taken in turn, and q-values are Benjamini and Hochberg's.")
    return methods


def _effect_findings(result: EffectAnalysis, estimates: list[TermEstimate]) -> list[Text]:
    """A finding on each of the first terms. The `estimates` are each term's robust and then its average effect."""
    pairs = list(zip(estimates[::ROWS_PER_TERM], estimates[1::ROWS_PER_TERM], strict=True))
    findings = []
    for robust, average in pairs[:MAX_DESCRIBED]:
        difference = ""
        if average.difference is not None:
            difference = f"The average {difference_name(result)} is {with_interval(average.difference)}."
        findings.append(
            sentences(_robust_sentence(result, robust), _average_sentence(result.model, average), difference)
        )
    return findings


def _robust_sentence(result: EffectAnalysis, robust: TermEstimate) -> Text:
    """The sentence on a term's robust effect and its interval."""
    estimate, low, high = robust.adjusted
    is_negative = estimate < 0
    if is_negative:  # the words carry the sign
        size_text, low_text, high_text = format_interval(-estimate, -high, -low)
    else:
        size_text, low_text, high_text = format_interval(estimate, low, high)
    interval = ", with no interval" if np.isnan(low) else f" (95% interval {low_text} to {high_text})"

    if robust.label is None:
        change = from_phrase(result.model.details.wording.describe_effect(size_text, is_negative))
    else:
        reference = Name(reference_label(result.study.design))
        change = fill("the odds of {} against {} are {} times as high", Name(robust.label), reference, size_text)
    statement = Strong(fill("{}, {}", _step_phrase(result.study, robust.design_term), change))
    return fill("{} in a typical row{}.", statement, interval)


def _step_phrase(study: Study, term: str) -> Text:
    """The step that a term's effect is for: one unit of a number, or one level against its factor's reference."""
    design = study.design
    (feature,) = design.features([design.terms.index(term)])
    if feature.level is None:
        return fill("For one unit more of {}", Name(term))
    factor = design.encoded.factors[study.table.header.position[feature.column]]
    reference_level = factor.levels[factor.reference]
    return fill("Where {} is {} rather than {}", Name(feature.column), Name(feature.level), Name(reference_level))


def _average_sentence(model: ModelData, average: TermEstimate) -> str:
    """The sentence on a term's average effect, with the controls and without."""
    adjusted = f"On average the {ratio_name(model) or 'effect'} is {with_interval(average.adjusted)}"
    if average.unadjusted is None:
        return f"{adjusted}."
    return f"{adjusted}, and with no controls {with_interval(average.unadjusted)}."


def _effects_section(result: EffectAnalysis, estimates: list[TermEstimate]) -> Section:
    """The section with a forest plot of these estimates, a table of all, and the joint tests of the first exposures."""
    n_drawn_terms = len(estimates) // ROWS_PER_TERM
    if n_drawn_terms == count_terms(result):
        title = "Before and after adjusting"
    else:
        title = f"The {n_drawn_terms} clearest effects"
    draw = partial(draw_adjusted_and_unadjusted, result.model, estimates)
    picture = Picture(draw, title, estimands_caption(result.model), (6.8, exposure_plot_height(estimates)))
    joint_tests = [Paragraph(joint_test_sentence(exposure)) for exposure in result.ranked_exposures()[:MAX_DESCRIBED]]
    return Section("Effects", [picture, page_estimate_table(result, estimates), *joint_tests])


def _controls_section(exposure: Exposure) -> Section:
    """The section on the controls of a single exposure."""
    table = page_control_table(exposure)
    if not table.rows:
        return Section("Controls", [Paragraph("No column goes with the exposure or with the response.")])
    advice = "Leave out with --drop any control that the exposure may itself have changed."
    return Section("Controls", [Paragraph(advice), table])


def _controls_overview_section(result: EffectAnalysis) -> Section:
    """The section on the controls of several exposures, with a row for each exposure."""
    rows: list[Row] = []
    for exposure in result.ranked_exposures()[:MAX_PAGE_ROWS]:
        robust = exposure.estimands["robust"]
        rows.append([exposure.column, name_series(list(robust.controls)), share_cell(robust.unexplained_share)])
    header = ["Exposure", "Controls of the robust fit", "Its variance that they leave"]
    return Section("Controls", [page_table(header, rows, truncation_note(len(result.exposures), "--output"))])


def _influential_rows_section(result: EffectAnalysis, exposure: Exposure) -> Section:
    """The section on the rows that move the average effect furthest from the robust one, each with its dfbeta."""
    design = result.design
    test = exposure.hausman_test
    assert test is not None
    rows: list[Row] = []
    for i, dfbeta in zip(test.influential_rows, test.dfbeta, strict=True):
        response = design.kind.display_value(design.observed.y[i])
        rows.append([*row_cells(design, i), label_or_figure_cell(response), figure_cell(dfbeta, 2)])

    term = Name(exposure.estimate_names[test.term_index])
    lead = fill("These rows move the average for {} furthest from the robust effect.", term)
    scale = "the log of the ratio" if ratio_name(result.model) else "the effect"
    header = [*row_headings(design), design.response_name, f"What it adds to {scale}"]
    return Section("Rows that make the difference", [Paragraph(lead), page_table(header, rows)])
