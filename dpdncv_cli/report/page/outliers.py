"""The sections of a fit's page on its outliers, with what is odd about each, and on its residuals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.model.effects import PartialEffect
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.phrases import rounded
from dpdncv_cli.report.blocks import (
    MAX_PAGE_ROWS,
    Cell,
    Name,
    PageBlock,
    Paragraph,
    Picture,
    Pictures,
    Row,
    Section,
    Table,
    Text,
    fill,
    from_phrase,
    page_table,
    sentences,
    truncation_note,
)
from dpdncv_cli.report.page.render import to_html
from dpdncv_cli.report.plots.residuals import (
    draw_distribution_check,
    draw_residuals,
    draw_residuals_over_time,
    draw_weights,
)
from dpdncv_cli.report.topics.outliers import (
    DETAIL_COLUMNS,
    downweighted_outliers,
    outlier_details,
    outlier_rule_sentence,
    page_residual_name,
    row_cells,
    row_headings,
)

# A predictor's value is rare if it is in this share of the inliers' values at either end, or beyond them.
RARE_SHARE = 0.01
# It is far out if it is beyond the inliers' range by more than this share of that range.
FAR_SHARE = 0.25
# Only this many of the most important columns are searched, since among more every row is rare in some.
MAX_SEARCHED_COLUMNS = 12
# This many rare values are named for one row.
MAX_RARE_VALUES = 2
# The size of each small picture of the checks, in inches.
CHECK_SIZE = (2.6, 2.3)


class RareValue(NamedTuple):
    """A rare value that an outlier has in one predictor."""

    distance: float
    """How far it is beyond the inliers' usual values, as a share of the span of those."""
    sentence: Text


def outlier_section(fit: Fit, effects: Sequence[PartialEffect]) -> Section:
    """The section with the rule for outliers and a table of them, the worst first."""
    rule = outlier_rule_sentence(fit.model)
    if not len(fit.worst_outliers):
        return Section("Outliers", [Paragraph(sentences("There are none.", rule))])
    lead = sentences(
        "These are the rows that this model does not explain, the worst first.",
        rule,
        "Check them against their source before you delete any: a sound table has a few by chance, and more where "
        "the model lacks something.",
    )
    title = "Outliers" if len(downweighted_outliers(fit)) else "Rows far from the fit"
    return Section(title, [Paragraph(lead), _outlier_table(fit, effects)])


def _outlier_table(fit: Fit, effects: Sequence[PartialEffect]) -> Table:
    """The table of a fit's outliers, each with its details, its weight, and what is odd in its response and its X."""
    design = fit.design
    wording = fit.model.details.wording
    outliers = fit.worst_outliers[:MAX_PAGE_ROWS]
    rows: list[Row] = []
    for i, odd_predictors in zip(outliers, _describe_predictors(fit, effects, outliers), strict=True):
        details = [DETAIL_COLUMNS[key].page_cell(value) for key, value in outlier_details(fit, i).items()]
        weight = fit.weight_table["weight"][i]
        odd_response = from_phrase(wording.describe_outlier(design.observed, fit.weight_table, fit.expected, i))
        what_is_odd = sentences(odd_response, odd_predictors)
        rows.append([*row_cells(design, i), *details, Cell(f"{weight:.2f}", weight), what_is_odd])

    detail_keys = outlier_details(fit, outliers[0])
    headings = [DETAIL_COLUMNS[key].page_heading or page_residual_name(fit.model) for key in detail_keys]
    header = [*row_headings(design), *headings, "Weight", "What is odd"]
    return page_table(header, rows, truncation_note(len(fit.worst_outliers), "--weights-out"))


def _describe_predictors(fit: Fit, effects: Sequence[PartialEffect], rows: Indices) -> list[Text]:
    """For each of these rows of the design, the sentences on its rarest values in the model's columns of numbers."""
    numeric_effects = [effect for effect in effects[:MAX_SEARCHED_COLUMNS] if not effect.levels]
    if not numeric_effects:
        return [""] * len(rows)

    is_inlier = ~fit.weight_table["outlier"]
    rare_values_by_row: list[list[RareValue]] = [[] for _ in rows]
    if is_inlier.any():
        for effect in numeric_effects:
            for k, rare_value in _rare_values(effect.column, effect.x[rows], effect.x[is_inlier]):
                rare_values_by_row[k].append(rare_value)

    searched = "main predictors" if len(effects) > MAX_SEARCHED_COLUMNS else "predictors"
    descriptions = []
    for rare_values in rare_values_by_row:
        # The furthest come first, and ties go by their sentences as the page has them.
        rare_values.sort(key=lambda rare_value: (-rare_value.distance, to_html(rare_value.sentence)))
        rarest = [rare_value.sentence for rare_value in rare_values[:MAX_RARE_VALUES]]
        descriptions.append(sentences(*rarest) or f"Its {searched} are ordinary.")
    return descriptions


def _rare_values(column: str, values: Floats, inlier_values: Floats) -> Iterator[tuple[int, RareValue]]:
    """Each of the `values` of a column that is rare among its `inlier_values`, after its index."""
    least, usual_low, usual_high, greatest = np.quantile(inlier_values, [0, RARE_SHARE, 1 - RARE_SHARE, 1])
    usual_span = (usual_high - usual_low) or np.inf  # so a column that is nearly constant has no rare value
    distances = np.maximum(values - usual_high, usual_low - values) / usual_span
    for k in np.flatnonzero(distances > 0).tolist():
        value = values[k]
        if max(value - greatest, least - value) > FAR_SHARE * (greatest - least):
            comparison = f"where sound rows have {rounded(least)} to {rounded(greatest)}"
        else:
            end = "highest" if value > usual_high else "lowest"
            comparison = f"among the {end} {RARE_SHARE:.0%}"
        yield k, RareValue(distances[k], fill("{} is {}, {}.", Name(column), rounded(value), comparison))


def checks_section(fit: Fit) -> Section | None:
    """The section with the plots of the residuals, their distribution and the weights.

    It is None if the rows would be drawn in groups of like predictions, but all have the same prediction.
    """
    display = fit.design.kind.display
    if display.bins_rows and not np.ptp(fit.weight_table["fitted"]):
        return None

    triangles = "Triangles are outliers." if fit.model.outlier_rows else ""
    residuals_caption = sentences(triangles, display.residual_plot_note)
    distribution_caption: Text
    if display.bins_rows:
        distribution_title = "Calibration"
        distribution_caption = "Of the fitted rows in groups, without outliers. They should lie on the dashed line."
    else:
        distribution_title = "Q-Q plot"
        distribution_caption = sentences(
            "Without outliers. The errors follow the assumed law where the points follow the line.",
            display.qq_plot_note,
        )
    weights_caption = "In the table's order. A run of low ones may be a bad batch."
    pictures = [
        Picture(partial(draw_residuals, fit), "Residuals", residuals_caption, CHECK_SIZE),
        Picture(partial(draw_distribution_check, fit), distribution_title, distribution_caption, CHECK_SIZE),
        Picture(partial(draw_weights, fit), "Weights", weights_caption, CHECK_SIZE),
    ]

    blocks: list[PageBlock] = [Pictures(pictures)]
    if fit.design.row_structure.time:
        caption = "Long runs on one side mean errors that persist. A drift means a change that the model lacks."
        blocks.append(Picture(partial(draw_residuals_over_time, fit), "Residuals over time", caption, (6.8, 2.2)))
    return Section("Checks", blocks)
