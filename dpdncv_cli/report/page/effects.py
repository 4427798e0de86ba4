"""What the selected columns do, and which others came near."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from dpdncv_cli.data import INTERCEPT
from dpdncv_cli.model.build import Fit
from dpdncv_cli.model.model import Model
from dpdncv_cli.model.tables import FIRM, coefficient_sheet
from dpdncv_cli.report.contrasts import Contrast, ratio_name, shown
from dpdncv_cli.report.page.parts import (
    Block,
    Cell,
    Picture,
    Section,
    Table,
    figure_cell,
    first_of,
    listed,
    p_cell,
    sentences,
)
from dpdncv_cli.report.plots.effects import MOST_CONTRASTS, forest
from dpdncv_cli.report.text import aligned

MISSES = 10


def effects_section(model: Model, contrasts: Sequence[Contrast]) -> Section | None:
    if not model.coefficients:
        return None
    blocks: list[Block] = []
    if contrasts:
        which = f"The {MOST_CONTRASTS} largest effects" if len(contrasts) > MOST_CONTRASTS else "Effects, like for like"
        caption = sentences(
            "A column of numbers takes a usual step, from its lower to its upper quartile where those differ."
            * any(not one.is_level for one in contrasts),
            "A level is set against those that have no term." * any(one.start is None for one in contrasts),
            "The other columns stay as they are.",
            "Bars are 95% intervals." * (contrasts[0].low < contrasts[0].high),
            "An open square could be there by chance." * any(one.doubtful for one in contrasts[:MOST_CONTRASTS]),
        )
        size = (6.4, 0.6 + 0.22 * min(len(contrasts), MOST_CONTRASTS))
        blocks.append(Picture.of(partial(forest, model, contrasts), which, caption, size))
    return Section("Effects", [*blocks, _coefficients(model, [one.term for one in contrasts])])


def evidence(model: Model, term: str, p_adjusted: float) -> str:
    if term in model.details.kept:
        return "kept by request"
    return "" if math.isnan(p_adjusted) or term == INTERCEPT else "clear" if p_adjusted < FIRM else "could be chance"


def _coefficients(model: Model, first: Sequence[str]) -> Table:
    sheet, ratio = coefficient_sheet(model), ratio_name(model)
    places = {term: i for i, term in enumerate(sheet["term"])}
    rows = (
        [
            term,
            *map(Cell, aligned(*figures), figures),
            Cell("", math.nan) if term == INTERCEPT else p_cell(sheet["p_adjusted"][i]),
            evidence(model, term, sheet["p_adjusted"][i]),
        ]
        for term in dict.fromkeys([*first, *model.coefficients, *places])
        for i in [places[term]]
        for figures in [shown(model, *(sheet[name][i] for name in ("estimate", "ci_low", "ci_high")))]
    )
    note = sentences(
        f"Each {ratio or 'estimate'} is for one unit of its term.",
        f"The adjusted p-value allows for the search among {model.p:,} terms, and is clear under {FIRM:g}. "
        "The intervals take the selection as given." * (model.details.geometry is not None and model.lam != 0),
        first_of(len(places), "--coef-out"),
    )
    return Table.of(
        ["Term", (ratio or "estimate").capitalize(), "95% low", "95% high", "Adjusted p", "Evidence"], rows, note
    )


def misses_section(model: Model, fit: Fit | None) -> Section | None:
    blocks: list[Block] = []
    if model.stand_ins:
        rows = (
            [term, listed([*others, *[""] * model.details.standings[term].more_stand_ins], 8)]
            for term, others in model.stand_ins.items()
        )
        blocks += [
            "Some terms have stand-ins: columns so like them that the data cannot say which one matters.",
            Table.of(["Selected term", "Could be replaced by"], rows),
        ]
    if fit and fit.tuned.estimator and not fit.tuned.point.shrunk and len((sheet := fit.candidates())["term"]):
        misses = (
            [
                sheet["term"][i],
                figure_cell(shown(model, sheet["estimate"][i])[0]),
                *(p_cell(sheet[name][i]) for name in ("p_value", "p_adjusted")),
            ]
            for i in np.arange(len(sheet["term"]))[:MISSES]
        )
        which = f"The nearest {MISSES} of the {len(sheet['term']):,}" if len(sheet["term"]) > MISSES else "The"
        blocks += [
            f"{which} terms that were left out, each as if it alone were added. Any may have a small effect.",
            Table.of(["Term", (ratio_name(model) or "estimate").capitalize(), "p on its own", "Adjusted p"], misses),
        ]
    return Section("Near misses", blocks) if blocks else None
