"""The page of `evaluate`. The page of a fit has its section on accuracy too."""

from __future__ import annotations

from functools import partial

import numpy as np

from dpdncv_cli.analysis.evaluation import Evaluation
from dpdncv_cli.model.data import representative_model
from dpdncv_cli.report.blocks import (
    MAX_PAGE_ROWS,
    Cell,
    Facts,
    Page,
    PageBlock,
    Paragraph,
    Picture,
    Pictures,
    Row,
    Section,
    Text,
    Warnings,
    fill,
    name_series,
    page_table,
    sentences,
)
from dpdncv_cli.report.page.data import data_section
from dpdncv_cli.report.page.methods import (
    Origin,
    estimator_method,
    methods_section,
    shapes_method,
)
from dpdncv_cli.report.plots.accuracy import evaluation_panels
from dpdncv_cli.report.plots.canvas import PANEL_SIZE
from dpdncv_cli.report.text import (
    figure_cell,
    label_or_figure_cell,
    row_number_cell,
    share_cell,
)
from dpdncv_cli.report.topics.accuracy import (
    accuracy_verdict,
    calibration_finding,
    count_scored_rows,
    metric_values,
    page_metric_table,
    validation_lead,
    validation_method,
    verdict_without_outliers,
)
from dpdncv_cli.report.topics.model import (
    design_size_facts,
    method_title,
)
from dpdncv_cli.responses.registry import scorer_for

# The caption of each panel of held-out predictions, by the panel's title.
CAPTIONS = {
    "Predictions": "Each point is a row. On the dashed line the prediction is exact.",
    "Size of the errors": "The sooner a curve rises, the smaller its errors. Outliers cannot distort this.",
    "Calibration": "Rows in groups of like predictions, with 95% intervals. Sound predictions lie on the dashed line.",
    "Survival by risk": "Kaplan-Meier curves of three groups of rows, by the risk that a fit without them gave.",
    "Incidence by risk": "The cumulative incidence of the event in three groups of rows, by their predicted risk.",
    "Calibration at a time": "Rows in groups of like risks, with 95% intervals. Observed shares allow for censoring.",
    "Confusion": "How many rows of each level were taken for each. Right ones lie on the diagonal.",
    "ROC curve": "What is found against what is mistaken, at every threshold. The area under it is the AUC.",
}
# The size in inches of a panel that has no other beside it.
SINGLE_PANEL_SIZE = (5.4, 3.6)
# The table of the largest errors has this many rows.
N_LARGEST_ERRORS = 50


def evaluation_page(result: Evaluation, origin: Origin) -> Page:
    """The page of a cross-validation or, if the result has no study, of a saved model that was scored on a table."""
    model = representative_model(result.models)
    study = result.study
    findings: list[Text] = [*accuracy_verdict(result), _coverage_finding(result), calibration_finding(result)]
    sections = [accuracy_section(result), _largest_errors_section(result)]
    if study is None:
        size_facts = [count_scored_rows(result)]
        methods = [estimator_method(model)]
    else:
        size_facts = design_size_facts(study.design)
        methods = [estimator_method(model, stands_for_several=True), shapes_method(study.design)]
        findings.append(_unanimous_terms_finding(result))
        sections += [_terms_section(result), data_section(study, origin)]
    sections.append(methods_section(origin, *methods, validation_method(result)))

    about = Facts([origin.data, *size_facts, method_title(model)])
    return Page(f"How well {model.response} is predicted", about, findings, Warnings(result.warnings), sections)


def _coverage_finding(result: Evaluation) -> str:
    """The finding on how many rows the prediction intervals hold, or "" if there are no such intervals."""
    coverage = metric_values(result.table).get("coverage", np.nan)
    if np.isnan(coverage):
        return ""
    return f"Its 95% prediction intervals hold {coverage:.0%} of those rows."


def _unanimous_terms_finding(result: Evaluation) -> Text:
    """The finding that names the terms that the fit of every fold selects, or "" if there are none."""
    terms = [term for term, n_fits in result.selection_counts() if n_fits == len(result.models)]
    return fill("Every fit selects {}.", name_series(terms)) if terms else ""


def accuracy_section(result: Evaluation, with_pictures: bool = True) -> Section:
    """The section with the table of metrics and the panels of held-out predictions."""
    lead = sentences(validation_lead(result), *verdict_without_outliers(result))
    blocks: list[PageBlock] = [Paragraph(lead), page_metric_table(result)]
    if with_pictures:
        draw_by_title = evaluation_panels(result)
        size = PANEL_SIZE if len(draw_by_title) > 1 else SINGLE_PANEL_SIZE
        pictures = [
            Picture(partial(draw, result), title, CAPTIONS[title], size) for title, draw in draw_by_title.items()
        ]
        blocks.append(Pictures(pictures))
    return Section("Accuracy", blocks)


def _largest_errors_section(result: Evaluation) -> Section | None:
    """The section on the rows that the first repeat predicted worst, or None if the kind has no error for one row."""
    repeat = result.repeats[0]
    kind = result.models[0].details.kind
    errors = scorer_for(kind).prediction_errors(repeat.observed, repeat.forecast)
    if errors is None:
        return None
    largest_first = np.argsort(-errors, kind="stable")
    # A row may have been scored several times, and is listed only with its largest error.
    _, first_occurrences = np.unique(repeat.row_indices[largest_first], return_index=True)
    listed = largest_first[np.sort(first_occurrences)][:N_LARGEST_ERRORS]

    row_numbers, id_name, ids = result.row_labels
    observed = repeat.observed.y_per_trial
    predicted = repeat.forecast["prediction"]
    no_ends = np.full(len(predicted), np.nan)
    lower_ends = repeat.forecast.get("lower", no_ends)
    upper_ends = repeat.forecast.get("upper", no_ends)
    rows: list[Row] = []
    for i in listed:
        row = repeat.row_indices[i]
        if kind.display.has_level_probabilities:
            predicted_cell = Cell(str(kind.display_value(predicted[i])))
        else:
            predicted_cell = figure_cell(predicted[i], 4)
        rows.append(
            [
                row_number_cell(row_numbers[row]),
                ids[row] if ids else "",
                label_or_figure_cell(kind.display_value(observed[i])),
                predicted_cell,
                figure_cell(lower_ends[i], 4),
                figure_cell(upper_ends[i], 4),
            ]
        )

    _, *positive_label = kind.outcome_names
    predicted_heading = f"Probability of {positive_label[0]}" if positive_label else "Predicted"
    header = ["Row", id_name or "", "Observed", predicted_heading, "95% low", "95% high"]
    lead = f"The {len(rows)} rows that were predicted worst."
    return Section("Largest errors", [Paragraph(lead), page_table(header, rows)])


def _terms_section(result: Evaluation) -> Section | None:
    """The section on what share of the folds' fits select each term, or None if they select none."""
    counts = result.selection_counts()
    if not counts:
        return None
    n_models = len(result.models)
    rows: list[Row] = [[term, share_cell(n_fits / n_models)] for term, n_fits in counts[:MAX_PAGE_ROWS]]
    note = f"Only the first {MAX_PAGE_ROWS} of {len(counts):,} are listed." if len(counts) > MAX_PAGE_ROWS else ""
    lead = f"How many of the {n_models:,} fits select each term. A term that few select is a matter of luck."
    return Section("Terms", [Paragraph(lead), page_table(["Term", "Fits that select it"], rows, note)])
