"""Plots for a response of several levels: their probabilities over a column, and the held-out confusion matrix."""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from dpdncv_cli.analysis.evaluation import Evaluation
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.model.effects import PartialEffect
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.report.plots.canvas import INK, short_label, use_log_scale

# Where the column is a factor, at most this many of its levels get a bar: the commonest.
MAX_BARS = 10
# A response with more levels than this gets no legend, and no counts in the cells of its confusion matrix.
MAX_NAMED_LEVELS = 12
# A count is written in white on a cell that has more than this share of its row, and so is dark.
DARK_CELL_SHARE = 0.6
# This guards against a division by 0 for a level that no scored row has.
MIN_LEVEL_TOTAL = 1e-9


def draw_level_probabilities(fit: Fit, effect: PartialEffect, axes: Axes) -> None:
    """Draw the probability of each of the response's levels as one column varies, stacked in the order of the levels.

    A numeric column gives stacked areas, and a factor gives a stacked bar for each of its own levels.
    """
    response_levels = list(fit.design.kind.levels)
    is_factor = bool(effect.point_names)
    grid = effect.grid
    if is_factor:
        commonest_first = np.argsort(-np.bincount(effect.point_codes, minlength=len(grid)), kind="stable")
        codes = np.sort(commonest_first[:MAX_BARS])
        grid = grid[codes]
    probabilities = fit.level_probabilities(effect, grid).T  # (len(response_levels), len(grid))
    bottoms = np.cumsum(probabilities, axis=0) - probabilities
    colours = _level_colours(len(response_levels), are_ordered=fit.model.details.label_equations is None)

    for level, heights, bottom, colour in zip(response_levels, probabilities, bottoms, colours, strict=True):
        name = short_label(level, 12)
        if is_factor:
            axes.bar(range(len(grid)), heights, bottom=bottom, color=colour, label=name)
        else:
            axes.fill_between(grid, bottom, bottom + heights, color=colour, linewidth=0, label=name)
    if is_factor:
        bar_names = [short_label(effect.point_names[code], 12) for code in codes]
        axes.set_xticks(range(len(grid)), bar_names, rotation=40, ha="right")
    elif effect.feature.log:
        use_log_scale(axes, "x")
    axes.margins(x=0)
    axes.set(xlabel=short_label(effect.column, 30), ylabel="chance", ylim=(0, 1))
    axes.yaxis.set_major_formatter("{x:.0%}")
    if len(response_levels) <= MAX_NAMED_LEVELS:
        axes.legend(
            loc="upper left", bbox_to_anchor=(1, 1), fontsize=6, handlelength=0.8, borderaxespad=0.1, reverse=True
        )


def _level_colours(n_levels: int, are_ordered: bool) -> Floats:
    """An RGBA colour for each level, (n_levels, 4): a gradient if they are ordered, and otherwise distinct hues."""
    if are_ordered:
        return colormaps["cividis"](np.linspace(0, 1, n_levels))
    # This palette has ten hues, each dark and then light. All the dark ones are used first.
    dark_then_light = np.concatenate([np.arange(0, 20, 2), np.arange(1, 20, 2)])
    return colormaps["tab20"](dark_then_light[np.arange(n_levels) % 20])


def draw_confusion_matrix(result: Evaluation, axes: Axes) -> None:
    """Draw the first repeat's held-out cases by observed level, down, and by likeliest level, across.

    A cell is shaded by its share of the cases of its observed level.
    """
    repeat = result.repeats[0]
    names = [short_label(level, 12) for level in result.models[0].details.kind.levels]
    n_levels = len(names)
    observed_codes = repeat.observed.y.astype(int)
    predicted_codes = repeat.forecast["prediction"].astype(int)
    counts = np.zeros((n_levels, n_levels))
    np.add.at(counts, (observed_codes, predicted_codes), repeat.observed.weighted_trials)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), MIN_LEVEL_TOTAL)

    cell_centres = np.arange(n_levels)
    axes.pcolormesh(cell_centres, cell_centres, shares, cmap="Blues", vmin=0, vmax=1)
    axes.invert_yaxis()
    if n_levels <= MAX_NAMED_LEVELS:
        for (row, column), n_cases in np.ndenumerate(counts):
            colour = "white" if shares[row, column] > DARK_CELL_SHARE else INK
            axes.text(column, row, f"{n_cases:,.0f}", ha="center", va="center", size=7, color=colour)
    axes.set_xticks(range(n_levels), names, rotation=40, ha="right", size=7)
    axes.set_yticks(range(n_levels), names, size=7)
    axes.set(xlabel="likeliest", ylabel="observed")
