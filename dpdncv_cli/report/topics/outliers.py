"""What the reports say of a fit's outliers, and how they name rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Indices
from dpdncv_cli.design import Design
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.phrases import count, rounded
from dpdncv_cli.report.blocks import (
    Cell,
    Name,
    OneLineList,
    Row,
    Strong,
    Table,
    Text,
    fill,
    name_series,
    sentences,
    summary_table,
)
from dpdncv_cli.report.terminal import MAX_ITEMS_ON_LINE
from dpdncv_cli.report.text import figure_cell, format_residual, format_weight, row_number_cell, with_minus_sign

# A summary's table has this many of the rows that lie furthest from the fit.
N_WORST_ROWS = 5
# A page's sentence names this many rows, and counts the rest.
MAX_NAMED_ROWS = 5
# Outliers are said to count for "little" if their median weight is under this.
LITTLE_WEIGHT = 0.25
# They are said to count for "less" if it is under this, and otherwise their weight is mentioned only if it is full.
LESS_WEIGHT = 0.9
# From here on a weight is written as 1.000.
FULL_WEIGHT = 0.9995


class DetailColumn(NamedTuple):
    """How a summary and a page show one detail of an outlier. A heading of None is the kind's name for a residual."""

    summary_heading: str | None
    summary_text: Callable[[Any], Text]
    page_heading: str | None
    page_cell: Callable[[Any], Cell | Text]


def _short_label(label: str) -> Name:
    """A label of the response, for a narrow column."""
    return Name(label, 12)


def _format_fitted(value: float) -> str:
    """A fitted value with four digits, or six where four would need an exponent."""
    digits = 6 if value >= 1e4 else 4
    return f"{value:.{digits}g}"


def _residual_cell(residual: float) -> Cell:
    """The cell of a standardised residual."""
    return Cell(with_minus_sign(format_residual(residual)), residual)


# By the keys of `outlier_details`.
DETAIL_COLUMNS = {
    "label": DetailColumn("label", _short_label, "Label", str),
    "like": DetailColumn("like", _short_label, "Looks like", str),
    "time": DetailColumn("time", str, "Time", str),
    "chance": DetailColumn("chance", format_weight, "Its chance", lambda chance: Cell(rounded(chance, 2), chance)),
    "observed": DetailColumn("seen", "{:.6g}".format, "Observed", lambda value: Cell(rounded(value, 5), value)),
    "expected": DetailColumn("fitted", _format_fitted, "Expected", figure_cell),
    "residual": DetailColumn(None, format_residual, None, _residual_cell),
}


def outlier_details(fit: Fit, row: int) -> dict[str, str | float]:
    """What the kind of response shows of the design's row at this index, under some keys of `DETAIL_COLUMNS`."""
    return fit.model.details.diagnostics.outlier_details(fit.design.observed, fit.weight_table, fit.expected, row)


def short_residual_name(model: ModelData) -> str:
    """The heading of a summary's column of standardised residuals."""
    _, short_name = model.details.kind.vocabulary.residual_names
    return short_name


def page_residual_name(model: ModelData) -> str:
    """The heading of a page's column of standardised residuals."""
    full_name, _ = model.details.kind.vocabulary.residual_names
    return full_name.capitalize()


def count_outliers(model: ModelData, n_outliers: int) -> str:
    """A number with the kind's noun for an outlier: `1 outlier`, `12 outliers`."""
    singular, plural = model.details.kind.vocabulary.outlier_nouns
    return f"{n_outliers:,} {singular if n_outliers == 1 else plural}"


def row_ids(design: Design, rows: Indices) -> list[str]:
    """The ids of the design's rows at these indices. A row whose id is empty is named by its number."""
    assert design.ids is not None
    return [design.ids[i] or f"row {design.row_numbers[i]}" for i in rows]


def row_names(design: Design, rows: Indices) -> Text:
    """The design's rows at these indices, for a page's sentence: by their ids, or else by their numbers."""
    if not design.ids:
        noun = "rows" if len(rows) > 1 else "row"
        numbers = [str(row_number) for row_number in design.row_numbers[rows]]
        return sentences(noun, name_series(numbers, MAX_NAMED_ROWS))
    ids = row_ids(design, rows)
    if ids[0].isdecimal():  # without their column's name, such ids would pass for the numbers of the rows
        return sentences(str(design.id_name), name_series(ids, MAX_NAMED_ROWS))
    return name_series(ids, MAX_NAMED_ROWS)


def row_headings(design: Design) -> list[str]:
    """The headings of `row_cells`."""
    return ["Row", design.id_name or ""]


def row_cells(design: Design, row: int) -> list[Cell]:
    """The cells that begin a page's line for the design's row at this index: its number, and its id if it has one."""
    row_id = design.ids[row] if design.ids else ""
    return [row_number_cell(design.row_numbers[row]), Cell(row_id)]


def downweighted_outliers(fit: Fit) -> Indices:
    """The outliers that have lost some weight, the worst first. At α = 0 none has, and of counts only the wildest."""
    outliers = fit.worst_outliers
    return outliers[~(fit.weight_table["weight"][outliers] >= FULL_WEIGHT)]


def outlier_lines(fit: Fit) -> list[OneLineList]:
    """A summary's line on the outliers, and one on any rows that are as far from the fit and keep their full weight."""
    model = fit.model
    outliers = downweighted_outliers(fit)
    others = fit.worst_outliers[~np.isin(fit.worst_outliers, outliers)]
    lines = []
    if len(outliers) or (model.alpha != 0 and model.method != "ls" and not len(others)):
        lead = f"{count_outliers(model, len(outliers))} {model.details.wording.outlier_rule().short}"
        lines.append(_row_list(fit, lead, outliers))
    if len(others):
        rows = count(len(others), "more row" if lines else "row")
        lines.append(_row_list(fit, f"{rows} far from the fit, at full weight", others))
    return lines


def _row_list(fit: Fit, lead: str, worst_first: Indices) -> OneLineList:
    """A line that lists some rows: their numbers in order, or their ids with the worst first."""
    ids = fit.design.ids
    if ids is None:
        return OneLineList(lead, np.sort(fit.design.row_numbers[worst_first]).tolist(), "row")
    return OneLineList(lead, [ids[i] for i in worst_first[:MAX_ITEMS_ON_LINE]])


def outliers_finding(fit: Fit) -> Text:
    """A page's finding on the outliers: how many there are, how much they count, and the worst of them."""
    outliers = fit.worst_outliers
    noun, singular_predicate, plural_predicate = fit.design.kind.vocabulary.outlier_phrases
    if not len(outliers):
        return f"No {noun} {singular_predicate}."
    is_single = len(outliers) == 1
    predicate = singular_predicate if is_single else plural_predicate
    statement = f"{len(outliers):,} of {len(fit.design.frequencies):,} {noun}s {predicate}"

    verb = "counts" if is_single else "count"
    median_weight = float(np.median(fit.weight_table["weight"][outliers]))
    if median_weight < LITTLE_WEIGHT:
        weight_clause = f", and {verb} for little in it"
    elif median_weight < LESS_WEIGHT:
        weight_clause = f", and {verb} for less in it"
    else:
        weight_clause = f", but {verb} in full" if median_weight >= FULL_WEIGHT else ""
    return fill("{}{}: {}.", Strong(statement), weight_clause, row_names(fit.design, outliers))


def outlier_rule_sentence(model: ModelData) -> str:
    """A page's sentence on when a row is called an outlier."""
    rule = model.details.wording.outlier_rule().sentence
    if model.goal == "predict":
        return f"{rule}, in the fit to the other rows."
    return f"{rule}."


def worst_rows_table(fit: Fit) -> Table | None:
    """A summary's table of the worst of the `downweighted_outliers`, or None if there are none."""
    outliers = downweighted_outliers(fit)
    if not len(outliers):
        return None
    ids = fit.design.ids
    keys = fit.design.kind.display.outlier_columns
    id_width = max(30 - 8 * len(keys), 14)  # the chart must still fit beside the table
    rows: list[Row] = []
    for i in outliers[:N_WORST_ROWS]:
        details = outlier_details(fit, i)
        row_name = str(fit.weight_table["row"][i]) if ids is None else Name(ids[i], id_width)
        texts = [DETAIL_COLUMNS[key].summary_text(details[key]) for key in keys]
        rows.append([row_name, *texts, format_weight(fit.weight_table["weight"][i])])
    headings = [DETAIL_COLUMNS[key].summary_heading or short_residual_name(fit.model) for key in keys]
    return summary_table(["worst rows", *headings, "weight"], rows)
