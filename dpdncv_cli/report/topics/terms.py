"""What the reports say of single terms: the evidence for them, their stand-ins, and those that were nearly selected."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np

from dpdncv_cli.core.arrays import Indices
from dpdncv_cli.core.basis.derived import SplineTerm
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.model.data import ModelData, terms_at_limit
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.tables import SIGNIFICANCE_LEVEL, coefficient_table
from dpdncv_cli.phrases import count
from dpdncv_cli.report.blocks import Block, Name, Paragraph, Row, Text, fill, join, name_series, page_table
from dpdncv_cli.report.terminal import WIDTH, plain_text
from dpdncv_cli.report.text import figure_cell, p_cell
from dpdncv_cli.report.topics.factors import reference_levels
from dpdncv_cli.report.topics.model import on_reported_scale, ratio_name

# A near miss would about pass a test of its own.
NEAR_MISS_P_VALUE = 2 * SIGNIFICANCE_LEVEL
# It also does better than the best of as many noise columns, whose Bonferroni p-value has a median of about ln 2.
NEAR_MISS_ADJUSTED_P_VALUE = 0.7
# A summary names this many near misses.
SUMMARY_NEAR_MISSES = 5
# A page's table has this many of the terms that were left out.
PAGE_NEAR_MISSES = 10
# A summary names the stand-ins of this many terms.
MAX_TERMS_WITH_STAND_INS = 2
# Stands for a space at which no line may break. No name holds it, since names are made printable.
UNBREAKABLE_SPACE = "\0"


def spline_terms(model: ModelData) -> list[str]:
    """The names of the model's curves, which have no one slope."""
    derived_names = list(model.coefficients)[len(model.details.features) :]
    pairs = zip(derived_names, model.details.derived, strict=True)
    return [name for name, derived in pairs if isinstance(derived, SplineTerm)]


def parent_terms(model: ModelData) -> set[str]:
    """The terms that a curve or a product is made from. They come with it, whatever their own evidence."""
    return {model.details.features[k].term for derived in model.details.derived for k in derived.cols}


# Evidence


def doubtful_terms(model: ModelData) -> list[str]:
    """The terms that the search could have found by chance, since their adjusted p-value is not significant.

    A term that was kept by request is not among them, unless one row decides it. With no search there are none.
    """
    if not model.searched:
        return list(model.details.deciding_rows)
    table = coefficient_table(model)
    pairs = zip(table["term"], table["p_adjusted"], strict=True)
    insignificant = dict.fromkeys(term for term, p in pairs if p >= SIGNIFICANCE_LEVEL)  # labels repeat a term
    exempt = set(model.details.kept) - model.details.deciding_rows.keys()
    return [term for term in insignificant if term in model.coefficients and term not in exempt]


def evidence_label(model: ModelData, term: str, p_adjusted: float) -> str:
    """A few words on what to make of a term's adjusted p-value, or "" if the term was not tested."""
    details = model.details
    if term in details.deciding_clusters:
        return "one cluster decides"
    if term in details.deciding_rows:
        return "one row decides"
    if model.coefficients.get(term) == 0 and term in terms_at_limit(model):
        return "held at its limit"
    if not model.searched:
        return ""
    if term in details.kept:
        return "kept by request"
    if term not in details.term_inference or np.isnan(p_adjusted):
        return ""
    if p_adjusted >= SIGNIFICANCE_LEVEL:
        return _needed_by(model, term) or "could be chance"
    return "clear" if details.term_inference[term].group is None else "clear as a group"


def _needed_by(model: ModelData, term: str) -> str:
    """The words for a term that a curve or a product is made from, and "" for any other."""
    for derived in model.details.derived:
        if term in (model.details.features[k].term for k in derived.cols):
            return "has a curve" if isinstance(derived, SplineTerm) else "in a product"
    return ""


def selection_counts_line(counts: Sequence[tuple[str, int]], most: int) -> Paragraph:
    """A summary's list of the first `most` terms, each with the number of fits that select it: `x1 (5), x2 (3)`."""
    items = [fill("{} ({})", Name(term, 14), n_fits) for term, n_fits in counts[:most]]
    if len(counts) > most:
        items.append(f"and {len(counts) - most:,} more")
    return Paragraph(join(", ", items) or "none")


# Stand-ins: columns so like a selected term that they would do about as well


def replaceable_terms(model: ModelData) -> dict[str, list[str]]:
    """The stand-ins that are worth telling, by term. With no search there are none.

    Nor is a factor's reference one, since in another level's place it would only give the same fit in other terms.
    """
    if not model.searched:
        return {}
    recodings = {f"{column}={levels[0]}" for column, levels in reference_levels(model).items() if len(levels) == 1}
    column_of_term = {feature.term: feature.column for feature in model.details.features}
    stand_ins = {}
    for term, others in model.stand_ins.items():
        prefix = f"{column_of_term.get(term)}="
        stand_ins[term] = [other for other in others if not (other in recodings and other.startswith(prefix))]
    return {term: others for term, others in stand_ins.items() if others}


def stand_in_lines(model: ModelData, terms: Sequence[str]) -> list[Paragraph]:
    """A summary's lines that name a stand-in for the first of these terms that have any, and count the other terms."""
    stand_ins = replaceable_terms(model)
    replaceable = [term for term in terms if term in stand_ins][:MAX_TERMS_WITH_STAND_INS]
    lines = []
    for term in replaceable:
        first_stand_in = Name(stand_ins[term][0], 16)
        n_others = len(stand_ins[term]) + _count_unnamed_stand_ins(model, term) - 1
        others = f" or {count(n_others, 'other')}" if n_others else ""
        lines.append(
            Paragraph(fill("In place of {}, {}{} would do about as well.", Name(term, 16), first_stand_in, others))
        )
    n_more_terms = len(stand_ins) - len(replaceable)
    if n_more_terms > 0:
        more = f"Stand-ins could replace {count(n_more_terms, 'more term')}; --format csv names them."
        lines.append(Paragraph(more, "note"))
    return lines


def stand_in_blocks(model: ModelData) -> list[Block]:
    """A page's table of the terms that have stand-ins, with its lead, or nothing if there are none."""
    replaceable = replaceable_terms(model)
    if not replaceable:
        return []
    rows: list[Row] = []
    for term, stand_ins in replaceable.items():
        # Empty names take the place of those that the model only counts, so that the series counts them too.
        unnamed = [""] * _count_unnamed_stand_ins(model, term)
        rows.append([term, name_series([*stand_ins, *unnamed], 8)])
    lead = "Some terms have stand-ins: columns so like them that the data cannot say which one matters."
    return [Paragraph(lead), page_table(["Selected term", "Could be replaced by"], rows)]


def _count_unnamed_stand_ins(model: ModelData, term: str) -> int:
    """The number of a term's stand-ins whose names the model does not keep."""
    inference = model.details.term_inference.get(term)
    return 0 if inference is None else inference.more_stand_ins


# Near misses: terms that were left out, but nearly selected


def _near_misses(candidates: ResultTable) -> Indices:
    """The indices of the near misses in a `Fit.candidate_table`, the nearest first."""
    passes_alone = candidates["p_value"] < NEAR_MISS_P_VALUE
    beats_noise = candidates["p_adjusted"] < NEAR_MISS_ADJUSTED_P_VALUE
    return np.flatnonzero(passes_alone & beats_noise)


def near_miss_lines(fit: Fit) -> list[Paragraph]:
    """A summary's lines that name the near misses with their p-values, or no line if there are none."""
    if not fit.can_test_candidates:
        return []
    # Only the nearest candidates are refitted: those that will be named, and two to spare.
    candidates = fit.candidate_table(refits=SUMMARY_NEAR_MISSES + 2)
    near_misses = _near_misses(candidates)
    if not len(near_misses):
        return []

    items = []
    for i in near_misses[:SUMMARY_NEAR_MISSES]:
        name = Name(candidates["term"][i], 16)
        items.append(fill("{}{}(p={:.1g})", name, UNBREAKABLE_SPACE, candidates["p_value"][i]))
    text = plain_text(fill("Nearly selected: {}", join(", ", items)))
    if len(near_misses) > SUMMARY_NEAR_MISSES:
        text += f" and {len(near_misses) - SUMMARY_NEAR_MISSES:,} more"
    return [Paragraph(line.replace(UNBREAKABLE_SPACE, " ")) for line in textwrap.wrap(text, WIDTH)]


def near_miss_finding(candidates: ResultTable | None) -> Text:
    """A page's finding that names the near misses in a `Fit.candidate_table`, or "" if there are none."""
    if candidates is None:
        return ""
    terms = [candidates["term"][i] for i in _near_misses(candidates)]
    if not terms:
        return ""
    return fill("Left out, but near: {}.", name_series(terms, 4))


def left_out_blocks(model: ModelData, candidates: ResultTable) -> list[Block]:
    """A page's table of the first terms of a `Fit.candidate_table`, with its lead, or nothing if none was tested."""
    n_tested = int(np.isfinite(candidates["p_value"]).sum())  # the last level of a factor cannot be added
    if not n_tested:
        return []
    estimates = on_reported_scale(model, candidates["estimate"])
    rows: list[Row] = []
    for i in range(min(n_tested, PAGE_NEAR_MISSES)):
        p_values = [p_cell(candidates["p_value"][i]), p_cell(candidates["p_adjusted"][i])]
        rows.append([candidates["term"][i], figure_cell(estimates[i]), *p_values])

    if n_tested > PAGE_NEAR_MISSES:
        subject = f"The nearest {PAGE_NEAR_MISSES} of the {n_tested:,} terms that were"
    else:
        subject = "What was"
    lead = f"{subject} left out, each term as if it alone were added. Any of them may have a small effect."
    header = ["Term", (ratio_name(model) or "estimate").capitalize(), "p on its own", "Adjusted p"]
    return [Paragraph(lead), page_table(header, rows)]
