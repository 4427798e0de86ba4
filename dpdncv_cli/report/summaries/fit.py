"""The summary of `fit`."""

from __future__ import annotations

from collections.abc import Sequence

from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.report.blocks import (
    BLANK_LINE,
    Paragraph,
    SummaryBlock,
    TableWithChart,
    Warnings,
    from_phrase,
)
from dpdncv_cli.report.terminal import free_lines, height
from dpdncv_cli.report.topics.cells import repaired_cells_lines
from dpdncv_cli.report.topics.coefficients import summary_label_table, summary_term_table
from dpdncv_cli.report.topics.columns import column_count_facts, summary_column_table
from dpdncv_cli.report.topics.competing import competing_lines
from dpdncv_cli.report.topics.limits import limit_lines
from dpdncv_cli.report.topics.model import (
    model_heading,
)
from dpdncv_cli.report.topics.outliers import N_WORST_ROWS, outlier_lines, worst_rows_table
from dpdncv_cli.report.topics.terms import near_miss_lines
from dpdncv_cli.report.topics.tuning import criterion_chart, is_chosen_on_path, tuning_facts

# The chart needs the whole path, which on a table of more cells would take longer than the fit.
MAX_CHARTED_CELLS = 2_000_000
# A remark on the response has this many cells to share equally among its own words and each of its names.
REMARK_WIDTH = 60


def fit_summary(fit: Fit, all_warnings: Sequence[str] | None = None) -> list[SummaryBlock]:
    """The summary of a fit. The terms have the first claim on the screen, and the worst rows get what is left.

    `all_warnings` replaces the model's warnings, for a command whose other outputs have added to them.
    """
    predicts = fit.model.goal == "predict"
    above: list[SummaryBlock] = [
        *model_heading(fit.model, fit.design.notes),
        column_count_facts(fit) if predicts else tuning_facts(fit),
        *_remarks(fit),
        *competing_lines(fit.model),
        *limit_lines(fit.model),
        *repaired_cells_lines(fit.design),
        BLANK_LINE,
    ]
    below: list[SummaryBlock] = []
    if not predicts and fit.model.searched:
        below += near_miss_lines(fit)
    if outliers := outlier_lines(fit):
        below += [BLANK_LINE, *outliers]
    warnings = Warnings(all_warnings or fit.model.warnings)
    room = free_lines([*above, *below, warnings])

    if predicts:
        main_table = summary_column_table(fit, room)
    elif fit.design.kind.has_equation_per_label:
        main_table = summary_label_table(fit, room)
    else:
        main_table = summary_term_table(fit, room)

    if room - height(main_table) > N_WORST_ROWS:  # their table has a header too
        below += _worst_rows_and_chart(fit)
    return [*above, *main_table, *below, warnings]


def _worst_rows_and_chart(fit: Fit) -> list[SummaryBlock]:
    """The table of the worst outliers if there are any, and the chart of the path if that chose the fit."""
    worst_rows = worst_rows_table(fit)
    chart = criterion_chart(fit) if _is_worth_charting(fit) else None
    if worst_rows and chart:
        return [TableWithChart(worst_rows, chart)]
    return [block for block in (worst_rows, chart) if block]


def _remarks(fit: Fit) -> list[Paragraph]:
    """The lines that the kind of response has on the observed responses and on the fitted distribution."""
    wording = fit.model.details.wording
    phrases = [
        *wording.response_notes(fit.design.observed),
        *wording.distribution_notes(fit.weight_table, fit.model.goal == "predict"),
    ]
    return [Paragraph(from_phrase(phrase, name_width=REMARK_WIDTH // len(phrase))) for phrase in phrases]


def _is_worth_charting(fit: Fit) -> bool:
    """Whether the fit was chosen on a path of several fits, and one that is quick to compute in full."""
    if not is_chosen_on_path(fit) or fit.design.kind.has_equation_per_label or fit.design.X.n_cells > MAX_CHARTED_CELLS:
        return False
    if not fit.model.converged:  # a fit that used up its steps would do so again at every λ
        return False
    path_fits, _, _ = fit.tuned.path
    return len(path_fits) > 1
