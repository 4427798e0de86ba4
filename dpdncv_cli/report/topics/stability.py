"""What the reports say of stability selection, which fits random halves of the rows."""

from __future__ import annotations

import numpy as np

from dpdncv_cli.analysis.stability import Stability
from dpdncv_cli.core.arrays import Indices, Mask
from dpdncv_cli.phrases import count, number
from dpdncv_cli.report.blocks import (
    MAX_PAGE_ROWS,
    NO_VALUE,
    Name,
    OneLineList,
    Paragraph,
    Row,
    Strong,
    Table,
    Text,
    fill,
    name_series,
    page_table,
    summary_table,
    truncation_note,
)
from dpdncv_cli.report.text import figure_cell, share_cell
from dpdncv_cli.report.topics.outliers import row_ids, row_names

# A row is named if it is flagged as an outlier in at least this share of the halves that hold it.
MIN_FLAGGED_SHARE = 0.5
# The bar of a term that every half selects has this many cells.
BAR_WIDTH = 20


def count_halves(result: Stability) -> int:
    """The number of halves that were fitted."""
    return 2 * result.rule.n_pairs


def _terms_where(result: Stability, is_wanted: Mask) -> list[str]:
    """The terms of the result's table that the mask picks."""
    return [result.table["term"][i] for i in np.flatnonzero(is_wanted)]


# The stable terms


def stable_terms_line(result: Stability) -> Paragraph:
    """A summary's line on how many terms are stable, and by what rule."""
    rule = result.rule
    n_stable = int(result.table["stable"].sum())
    return Paragraph(
        f"{n_stable:,} stable: among the best {rule.n_selected_per_half} in "
        f"{rule.threshold:.0%} or more of {count_halves(result)} halves"
    )


def stable_terms_findings(result: Stability) -> list[Text]:
    """A page's findings on the stable terms, and on those of the fit to all rows that are not stable."""
    table = result.table
    rule = result.rule
    criterion = f"selected in {rule.threshold:.0%} or more of {count_halves(result):,} random halves of the rows"
    stable_terms = _terms_where(result, table["stable"])
    findings: list[Text] = []
    if stable_terms:
        verb = "is" if len(stable_terms) == 1 else "are"
        statement = Strong(f"{count(len(stable_terms), 'term')} {verb} stable")
        findings.append(fill("{}, being {}: {}.", statement, criterion, name_series(stable_terms)))
        findings.append(f"On average, at most {rule.r_concave_bound():.2g} of the stable terms would be noise.")
    else:
        findings.append(fill("{}: none is {}.", Strong("No term is stable"), criterion))

    unstable_terms = _terms_where(result, table["selected"] & ~table["stable"])
    if unstable_terms:
        names = name_series(unstable_terms)
        findings.append(fill("The fit to all rows also has {}, which another sample may not select.", names))
    return findings


def resampling_method(result: Stability) -> str:
    """The sentences of a page's methods on how the halves were drawn and a term called stable."""
    rule = result.rule
    return (
        f"The rows were split in half {rule.n_pairs:,} times, and each half selected "
        f"{count(rule.n_selected_per_half, 'term')}. "
        f"A term was called stable if {rule.threshold:.0%} or more of the halves selected it."
    )


def summary_frequency_table(result: Stability, n_shown: int) -> Table:
    """A summary's table of the `n_shown` terms that are selected most often."""
    table = result.table
    rows: list[Row] = []
    for i in range(n_shown):
        frequency = table["frequency"][i]
        bar = "█" * round(BAR_WIDTH * frequency)
        verdict = "stable" if table["stable"][i] else ""
        estimate = number(table["estimate"][i]) if table["selected"][i] else NO_VALUE
        rows.append([Name(table["term"][i], 26), f"{frequency:.0%}", bar, verdict, estimate])
    n_hidden = len(table["term"]) - n_shown
    note = f"… and {count(n_hidden, 'rarer term')}; --format csv lists all." if n_hidden else ""
    return summary_table(["term", "frequency", "", "", "estimate"], rows, left_columns=(0, 2, 3), note=note)


def page_frequency_table(result: Stability) -> Table:
    """A page's table of the terms, first those that are selected most often."""
    table = result.table
    rows: list[Row] = []
    for i, term in enumerate(table["term"][:MAX_PAGE_ROWS]):
        verdict = "stable" if table["stable"][i] else ""
        estimate = table["estimate"][i] if table["selected"][i] else None
        rows.append([term, share_cell(table["frequency"][i]), verdict, figure_cell(estimate)])
    header = ["Term", "Halves that select it", "Verdict", "Estimate from all rows"]
    return page_table(header, rows, truncation_note(len(table["term"]), "--output"))


# The bounds on the expected number of false stable terms


def _bounds(result: Stability) -> list[str]:
    """The three bounds, formatted: for r-concave frequencies, for unimodal ones, and for any."""
    rule = result.rule
    return [f"{bound:.2g}" for bound in (rule.r_concave_bound(), rule.unimodal_bound(), rule.worst_case_bound())]


def bounds_line(result: Stability) -> Paragraph:
    """A summary's line with the bound that set the threshold, and the one that assumes least."""
    usual, _, worst_case = _bounds(result)
    return Paragraph(f"Noise terms expected among them: at most {usual}, or {worst_case} in the worst case")


def bounds_paragraph(result: Stability) -> Paragraph:
    """A page's paragraph with the three bounds."""
    r_concave, unimodal, worst_case = _bounds(result)
    return Paragraph(
        f"The expected number of false stable terms is at most {r_concave} if high frequencies are as rare among noise "
        f"terms as Shah and Samworth assume, {unimodal} if those frequencies have one peak, and {worst_case} in any "
        "case. Columns that move together share their frequency, so each can be unstable though one matters."
    )


# The rows that most halves flag as outliers


def _flagged_rows(result: Stability) -> Indices:
    """The indices of the design's rows that at least half of the halves that hold them flag, in the table's order."""
    return np.flatnonzero(result.row_table["outlier_frequency"] >= MIN_FLAGGED_SHARE)


def ranked_flagged_rows(result: Stability) -> Indices:
    """The indices of the design's rows that most halves flag, first those that are flagged most often."""
    rows = _flagged_rows(result)
    frequencies = result.row_table["outlier_frequency"][rows]
    return rows[np.argsort(-frequencies, kind="stable")]


def flagged_rows_line(result: Stability) -> OneLineList:
    """A summary's line that lists the flagged rows."""
    design = result.fit.design
    rows = _flagged_rows(result)
    lead = f"{count(len(rows), 'row')} flagged in most halves"
    if design.ids is None:
        return OneLineList(lead, design.row_numbers[rows].tolist(), "row")
    return OneLineList(lead, row_ids(design, rows))


def flagged_rows_finding(result: Stability) -> Text:
    """A page's finding on the flagged rows."""
    rows = ranked_flagged_rows(result)
    if not len(rows):
        return "No row is flagged as an outlier in most halves."
    return fill("Most halves find {} far off the fit: {}.", count(len(rows), "row"), row_names(result.fit.design, rows))
