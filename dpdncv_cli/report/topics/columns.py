"""What the reports say of whole columns: how much each adds to the fit, and the shape of its effect."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.effects import PartialEffect
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.phrases import count, number
from dpdncv_cli.report.blocks import (
    MAX_PAGE_ROWS,
    Block,
    Facts,
    Name,
    Paragraph,
    Row,
    Table,
    Text,
    fill,
    join,
    name_series,
    page_table,
    sentences,
    summary_table,
    truncation_note,
)
from dpdncv_cli.report.terminal import height
from dpdncv_cli.report.text import figure_cell
from dpdncv_cli.report.topics.coefficients import FEWEST_SHOWN
from dpdncv_cli.report.topics.model import link_scale_name

# The bar of the most important column has this many cells.
BAR_WIDTH = 16


def _curved(effects: Sequence[PartialEffect]) -> list[PartialEffect]:
    """The effects that have a curve worth mentioning."""
    return [effect for effect in effects if effect.has_spline]


def _crossed(effects: Sequence[PartialEffect]) -> list[PartialEffect]:
    """The effects that depend on another column."""
    return [effect for effect in effects if effect.interacting_columns]


def column_count_facts(fit: Fit) -> Facts:
    """A summary's line on a fit for prediction: its columns, how many are curved or crossed, and its spread."""
    effects = fit.effects()
    counts = [f"{count(len(effects), 'column')} used"]
    for shaped, adjective in ((_curved(effects), "curved"), (_crossed(effects), "crossed")):
        if shaped:
            counts.append(f"{len(shaped):,} {adjective}")
    spread = fit.model.details.wording.describe_parameters(fit.design.observed, np.nan, predicts=True)
    return Facts([", ".join(counts), spread])


def shapes_finding(effects: Sequence[PartialEffect]) -> Text:
    """A page's sentences that name the curved columns and the first crossed one, or "" if there are none."""
    parts = []
    curved_columns = [effect.column for effect in _curved(effects)]
    if curved_columns:
        parts.append(fill("The effect is curved for {}.", name_series(curved_columns, 4)))
    crossed = _crossed(effects)
    if crossed:
        partners = name_series(crossed[0].interacting_columns, 3)
        parts.append(fill("The effect of {} depends on {}.", Name(crossed[0].column), partners))
    return sentences(*parts)


def summary_column_table(fit: Fit, room: int) -> list[Block]:
    """A summary's table of the columns that add most to a fit for prediction, and its notes, in about `room` lines."""
    effects = fit.effects()
    scale = fit.model.details.kind.vocabulary.link_scale_name
    legend = Paragraph(f"Adds: how far a column moves the {scale}, as a standard deviation.", "note")
    lines_for_columns = max(room - 1 - height([legend]), FEWEST_SHOWN + 1)  # the header takes one line
    hidden_note = ""
    if len(effects) > lines_for_columns:
        n_shown = lines_for_columns - 1  # and the note takes another
        hidden_note = f"… and {count(len(effects) - n_shown, 'smaller column')}; --effects-out lists all."
        effects = effects[:n_shown]

    rows: list[Row] = []
    for effect in effects:
        greatest_importance = effects[0].importance or 1  # no column may add anything
        bar = "█" * round(BAR_WIDTH * effect.importance / greatest_importance)
        rows.append([Name(effect.column, 20), number(effect.importance, 3), bar, _summary_shape(effect)])
    return [summary_table(["column", "adds", "", "shape"], rows, left_columns=(0, 2, 3), note=hidden_note), legend]


def page_column_table(model: ModelData, effects: Sequence[PartialEffect]) -> Table:
    """A page's table of what each column adds to a fit for prediction."""
    rows: list[Row] = []
    for effect in effects[:MAX_PAGE_ROWS]:
        partners = name_series(effect.interacting_columns, 3)
        rows.append([effect.column, figure_cell(effect.importance), _page_shape(effect), partners])
    note = sentences(
        f"What a column adds is a standard deviation of {link_scale_name(model)}, over the rows that are no outliers.",
        truncation_note(len(effects), "--effects-out"),
    )
    return page_table(["Column", "Adds", "Shape", "Crossed with"], rows, note)


def _summary_shape(effect: PartialEffect) -> Text:
    """The shape of an effect for a summary's table, such as `rises, crossed with age`."""
    shape: Text
    if effect.levels:
        shape = count(len(effect.levels), "level")
    elif effect.has_spline:
        shape = "curved"
    else:
        slope = effect.context.equation.coef[effect.term_indices[0]]
        shape = "rises" if slope > 0 else "falls"
    if effect.context.label is not None:
        shape = fill("{} for {}", shape, Name(effect.context.label, 12))

    parts = [shape]
    partners = effect.interacting_columns
    if partners:
        parts.append(fill("crossed with {}", Name(partners[0], 12)))
    if len(partners) > 1:
        parts.append("…")
    return join(", ", parts)


def _page_shape(effect: PartialEffect) -> str:
    """The shape of an effect for a page's table, in one word."""
    if effect.levels:
        return "levels"
    return "curved" if effect.has_spline else "straight"


def shape_caption(effect: PartialEffect, max_drawn_levels: int) -> Text:
    """The shape of an effect for the caption of its panel, which draws at most `max_drawn_levels` levels."""
    parts: list[Text] = []
    if effect.levels:
        parts.append(f"{len(effect.levels):,} levels.")
    elif effect.point_names:
        parts.append("Two values.")
    elif effect.has_spline:
        parts.append("Curved.")
    else:
        parts.append("Straight in its log." if effect.feature.log else "Straight.")
    if len(effect.levels) > max_drawn_levels:
        parts.append(f"{max_drawn_levels} are drawn.")
    if effect.interacting_columns:
        parts.append(fill("Its effect depends on {}.", name_series(effect.interacting_columns, 2)))
    return sentences(*parts)
