"""The tables of a model's terms with their estimates and evidence, for the summary and for the page."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dpdncv_cli.core.arrays import TINY
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.design import INTERCEPT
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.tables import SIGNIFICANCE_LEVEL, coefficient_table
from dpdncv_cli.phrases import count, number
from dpdncv_cli.report.blocks import (
    Block,
    Cell,
    Name,
    Paragraph,
    Row,
    Table,
    Text,
    fill,
    page_table,
    sentences,
    summary_table,
    truncation_note,
)
from dpdncv_cli.report.terminal import height
from dpdncv_cli.report.text import format_p_value, interval_cells, p_cell
from dpdncv_cli.report.topics.factors import comparisons, reference_lines, with_levels_together
from dpdncv_cli.report.topics.model import MAX_EXPONENT, on_reported_scale, ratio_name
from dpdncv_cli.report.topics.terms import evidence_label, spline_terms, stand_in_lines

# However long the warnings are, a summary shows this many terms or columns.
FEWEST_SHOWN = 8
# An estimate in a summary has at least this many significant digits.
MIN_DIGITS = 4
# A ratio near 1 has more of them, up to this many.
MAX_DIGITS = 8


def summary_term_table(fit: Fit, room: int) -> list[Block]:
    """A summary's table of the most important terms, and its notes, in about `room` lines.

    The intercept comes first, and a term that was kept by request is always shown.
    """
    model = fit.model
    table = coefficient_table(model)
    index_of_term = {term: i for i, term in enumerate(table["term"])}
    terms = [term for term in _terms_by_importance(fit) if term in index_of_term]  # absorbed terms are not listed
    fewest_terms = FEWEST_SHOWN
    if INTERCEPT in index_of_term:
        terms.insert(0, INTERCEPT)
        fewest_terms += 1

    curves = spline_terms(model)
    has_intervals = model.details.sandwich is not None
    notes = stand_in_lines(model, terms[:FEWEST_SHOWN])
    if model.details.term_inference and has_intervals and model.searched:
        clear = f"Clear: p < {SIGNIFICANCE_LEVEL:g} even allowing for the search, which the intervals do not."
        notes.append(Paragraph(clear, "note"))
    if curves:
        notes.append(Paragraph("A curve has no one slope: --effects-out lists it, and --report draws it.", "note"))

    # The header takes one line.
    lines_for_terms = max(room - 1 - height([*notes, *reference_lines(model, terms)]), fewest_terms + 1)
    shown_terms = _terms_that_fit(model, terms, lines_for_terms)
    notes[:0] = reference_lines(model, shown_terms)
    hidden_indices = [index_of_term[term] for term in terms if term not in shown_terms]
    hidden_note = _hidden_terms_note(table, hidden_indices, has_intervals and model.searched)

    ratio_column = model.details.kind.ratio_column
    columns = (ratio_column, "ratio_low", "ratio_high") if ratio_column else ("estimate", "ci_low", "ci_high")
    rows: list[Row] = []
    for term in shown_terms:
        i = index_of_term[term]
        if term in curves:
            figures = ["curved", "", ""]
        else:
            digits = _ratio_digits(table["estimate"][i]) if ratio_column else MIN_DIGITS
            figures = [number(table[column][i], digits) for column in columns]
        if has_intervals:
            p = table["p_adjusted"][i]
            rows.append([Name(term, 30), *figures, format_p_value(p), evidence_label(model, term, p)])
        else:
            rows.append([Name(term, 60), figures[0]])

    header = ["term", columns[0].replace("_", " ")]
    left_columns = [0]
    if has_intervals:
        header += ["95% low", "95% high", *_test_headings(model)]
        left_columns.append(len(header) - 1)
    return [summary_table(header, rows, left_columns, hidden_note), *notes]


def _test_headings(model: ModelData) -> list[str]:
    """The headings of a term's p-value and of its `evidence_label`. With no search, the p-value is the plain one."""
    return ["adjusted p", "evidence"] if model.searched else ["p", ""]


def _terms_by_importance(fit: Fit) -> list[str]:
    """The names of the model's terms, first those that move the fit most."""
    names = list(fit.model.coefficients)
    return [names[k] for k in fit.terms_by_importance().tolist()]


def _terms_that_fit(model: ModelData, terms: list[str], n_lines: int) -> list[str]:
    """All the terms if they fit in `n_lines`. Otherwise the first, with a line to spare for a note, and any kept.

    They then stand with each factor's levels together or, if nothing was searched, in the table's order.
    """
    if len(terms) > n_lines:
        terms = [term for rank, term in enumerate(terms) if rank < n_lines - 1 or term in model.details.kept]
    if model.searched:
        return with_levels_together(model, terms)
    return [term for term in (INTERCEPT, *model.coefficients) if term in terms]


def _hidden_terms_note(table: ResultTable, hidden_indices: list[int], has_p_values: bool) -> str:
    """The note that counts the rows of a `coefficient_table` that are not shown, or "" if all are."""
    if not hidden_indices:
        return ""
    hidden = count(len(hidden_indices), "smaller term")
    if has_p_values:
        n_clear = np.count_nonzero(table["p_adjusted"][hidden_indices] < SIGNIFICANCE_LEVEL)
        hidden += f" ({n_clear:,} clear)"
    return f"… and {hidden}; --format csv lists all."


def _ratio_digits(log_ratio: float) -> int:
    """The significant digits that show how a ratio differs from 1.

    The ratio for one unit of a column of large numbers differs from 1 only in its later digits.
    """
    magnitude = np.floor(np.log10(abs(log_ratio) + TINY))
    return int(np.clip(2 - magnitude, MIN_DIGITS, MAX_DIGITS))


def summary_label_table(fit: Fit, room: int) -> list[Block]:
    """A summary's table of terms where each label has an equation, and its notes, in about `room` lines.

    Each term is shown with the two labels that it sets furthest apart, and with the odds ratio between those.
    """
    model = fit.model
    equations = model.details.label_equations
    assert equations is not None
    terms = _terms_by_importance(fit)
    if not terms:
        return []
    stand_ins = stand_in_lines(model, terms[:FEWEST_SHOWN])
    # The header and the last note take a line each.
    lines_for_terms = max(room - 2 - height([*stand_ins, *reference_lines(model, terms)]), FEWEST_SHOWN + 1)
    shown_terms = _terms_that_fit(model, terms, lines_for_terms)

    table = coefficient_table(model)
    curves = spline_terms(model)
    index_of_term = {term: i for i, term in enumerate(model.coefficients, start=1)}  # the intercept is at 0
    rows: list[Row] = []
    for term in shown_terms:
        i = index_of_term[term]
        figures: list[Text] = ["curved", "", ""]
        if term not in curves:
            coef_by_label = equations.coef[:, model.details.reported_indices[i]]
            most_raised = Name(equations.labels[coef_by_label.argmax()], 12)
            most_lowered = Name(equations.labels[coef_by_label.argmin()], 12)
            odds_ratio = np.exp(np.ptp(coef_by_label).clip(None, MAX_EXPONENT))
            figures = [most_raised, most_lowered, number(odds_ratio)]
        p = table["p_adjusted"][i]
        p_text = "" if term in model.details.kept else format_p_value(p)
        rows.append([Name(term, 20), *figures, p_text, evidence_label(model, table["term"][i], p)])

    n_hidden = len(terms) - len(shown_terms)
    hidden_note = f"… and {count(n_hidden, 'smaller term')}." if n_hidden else ""
    header = ["term", "points to", "against", "ratio", *_test_headings(model)]
    reference = Name(equations.labels[equations.reference], 20)
    return [
        summary_table(header, rows, left_columns=(0, 1, 2, 5), note=hidden_note),
        *reference_lines(model, shown_terms),
        *stand_ins,
        Paragraph(fill("Each ratio is of two labels' odds. --format csv has all against {}.", reference), "note"),
    ]


def page_term_table(model: ModelData, first_terms: Sequence[str]) -> Table:
    """A page's table of all terms: `first_terms`, then the others, and last the intercept.

    Where each label has an equation, a term has a row for each label but the reference.
    """
    table = coefficient_table(model)
    indices_of_term: dict[str, list[int]] = {}
    for i, term in enumerate(table["term"]):
        indices_of_term.setdefault(term, []).append(i)
    ordered_terms = with_levels_together(
        model, list(dict.fromkeys([*first_terms, *model.coefficients, *indices_of_term]))
    )
    ordered_indices = (i for term in ordered_terms for i in indices_of_term[term])

    estimate_heading = (ratio_name(model) or "estimate").capitalize()
    tests = ["Adjusted p", "Evidence"] if model.searched else ["p", "Note"]
    header = ["Term", "Against", "Label", estimate_heading, "95% low", "95% high", *tests, "Proportional: p"]
    note = sentences(
        _page_note(model, INTERCEPT in indices_of_term), truncation_note(len(indices_of_term), "--coef-out")
    )
    return page_table(header, _page_rows(model, table, ordered_indices), note)


def _page_rows(model: ModelData, table: ResultTable, indices: Iterator[int]) -> Iterator[Row]:
    """The page's row for each of these rows of a `coefficient_table`."""
    curves = spline_terms(model)
    against = comparisons(model)
    for i in indices:
        term = table["term"][i]
        label = table["label"][i] if "label" in table else ""
        if term in curves:
            figures = [Cell("curve", math.nan), Cell(""), Cell("")]
        else:
            estimate_and_ends = [table["estimate"][i], table["ci_low"][i], table["ci_high"][i]]
            figures = interval_cells(on_reported_scale(model, estimate_and_ends))
        p = math.nan if term == INTERCEPT else table["p_adjusted"][i]
        proportionality_p = model.details.proportionality_p_values.get(term, math.nan)
        yield [
            term,
            against.get(term, ""),
            label,
            *figures,
            p_cell(p),
            evidence_label(model, term, p),
            p_cell(proportionality_p),
        ]


def _page_note(model: ModelData, lists_intercept: bool) -> Text:
    """The note under the page's table, on how to read its columns."""
    details = model.details
    ratio = ratio_name(model)
    parts: list[Text] = [f"Each {ratio or 'estimate'} is for one unit of its term."]
    equations = details.label_equations
    if equations:
        parts.append(fill("Each label is set against {}.", Name(equations.labels[equations.reference])))
    if ratio and lists_intercept:
        parts.append("The intercept is no ratio, but the fit where every term is 0.")
    if details.has_standard_errors and model.searched:
        parts.append(
            f"The adjusted p-value allows for the search among {model.p:,} terms, "
            f"and is clear under {SIGNIFICANCE_LEVEL:g}. The intervals take the selection as given."
        )
    if details.proportionality_p_values:
        parts.append("A small p in the last column says that the ratio is not the same throughout.")
    return sentences(*parts)
