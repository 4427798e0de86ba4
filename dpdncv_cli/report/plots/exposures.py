"""The plot of `effect`: a forest plot of each exposure's effect, with and without its controls."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dpdncv_cli.analysis.effect_table import EffectAnalysis
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.report.plots.canvas import BLUE, GREY, PAGE_WIDTH, outcome_label, short_label
from dpdncv_cli.report.plots.effects import draw_forest_frame
from dpdncv_cli.report.text import format_p_value
from dpdncv_cli.report.topics.exposures import TermEstimate, has_several_exposures, term_estimates
from dpdncv_cli.report.topics.subgroups import MAX_SHOWN_ESTIMATES, SubgroupLine, subgroup_effects

# The plot has at most this many lines, each for one term under one estimand.
MAX_DRAWN_ESTIMATES = 24


def draw_exposures(result: EffectAnalysis, figure: Figure) -> None:
    """Draw the whole figure: the forest plot under a title."""
    # A plot of subgroups has their names beside its lines, so its title names the exposure.
    names_exposure = result.by is not None and not has_several_exposures(result)
    subject = f"Effect of {short_label(result.exposures[0].column)}" if names_exposure else "Effects"
    figure.suptitle(f"{subject} on {outcome_label(result.model, 40)}, with 95% intervals", fontweight="bold")
    if result.by is not None:
        figure.set_size_inches(PAGE_WIDTH, subgroup_plot_height(result) + 0.3)
        draw_subgroups(result, figure.subplots())
        return
    estimates = estimates_to_draw(result)
    figure.set_size_inches(PAGE_WIDTH, exposure_plot_height(estimates) + 0.3)
    draw_adjusted_and_unadjusted(result.model, estimates, figure.subplots())


def estimates_to_draw(result: EffectAnalysis) -> list[TermEstimate]:
    """The estimates of the exposures with the smallest robust p-values, as many as the plot has room for."""
    # The estimates come one by one, so no unadjusted fit is made for an exposure that is not drawn.
    estimates = term_estimates(result, result.ranked_exposures())
    return list(islice(estimates, MAX_DRAWN_ESTIMATES))


def exposure_plot_height(estimates: Sized) -> float:
    """The height in inches of the forest plot of these estimates."""
    return 1.0 + 0.32 * len(estimates)


def draw_adjusted_and_unadjusted(model: ModelData, estimates: Sequence[TermEstimate], axes: Axes) -> None:
    """Draw each adjusted estimate with its interval, from the top down, and the unadjusted one just under it."""
    positions = -np.arange(len(estimates))
    adjusted = [estimate.adjusted for estimate in estimates]
    no_interval = np.full(3, np.nan)
    unadjusted = [no_interval if estimate.unadjusted is None else estimate.unadjusted for estimate in estimates]
    _draw_intervals(axes, positions + 0.0, adjusted, BLUE, label="adjusted", marker="s")
    _draw_intervals(axes, positions - 0.3, unadjusted, GREY, label="unadjusted", marker="o", mfc="white")
    names = [f"{short_label(estimate.term)}, {estimate.estimand}" for estimate in estimates]
    draw_forest_frame(model, names, adjusted, axes)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)


def _subgroup_lines(result: EffectAnalysis) -> list[tuple[str, SubgroupLine]]:
    """The lines of a forest plot of subgroups, each with its name, which has the term's if there are several."""
    shown = list(islice(subgroup_effects(result), MAX_SHOWN_ESTIMATES))
    lines = []
    for effects in shown:
        prefix = f"{short_label(effects.estimate_name)}: " if len(shown) > 1 else ""
        lines += [(f"{prefix}{short_label(line.name)} ({line.n_cases:,})", line) for line in effects.lines]
    return lines


def subgroup_plot_height(result: EffectAnalysis) -> float:
    """The height in inches of the forest plot of the subgroups."""
    return exposure_plot_height(_subgroup_lines(result))


def draw_subgroups(result: EffectAnalysis, axes: Axes) -> None:
    """Draw each subgroup's robust effect with its interval, from the top down, and the average one just under it."""
    names, lines = zip(*_subgroup_lines(result), strict=True)
    positions = -np.arange(len(lines))
    robust = [line.effects["robust"] for line in lines]
    average = [line.effects["average"] for line in lines]
    _draw_intervals(axes, positions + 0.0, robust, BLUE, label="robust", marker="s")
    _draw_intervals(axes, positions - 0.3, average, GREY, label="average", marker="o", mfc="white")
    draw_forest_frame(result.model, list(names), robust, axes)
    axes.set_ylabel(f"{short_label(result.by or '')} (rows)")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    if not has_several_exposures(result):
        p_value = next(subgroup_effects(result)).interaction_p["robust"]
        axes.set_title(f"interaction p: {format_p_value(p_value)}", loc="right", fontsize=8, fontweight="normal")


def _draw_intervals(axes: Axes, y: Floats, intervals: Sequence[Floats], colour: str, **marker_style: Any) -> None:
    """Draw a marker on a horizontal line at each y. Each of `intervals` is an estimate and its interval's two ends."""
    estimates, lows, highs = np.transpose(intervals)
    axes.hlines(y, lows, highs, color=colour, linewidth=1.1)
    axes.plot(estimates, y, linestyle="", ms=4.5, color=colour, **marker_style)
