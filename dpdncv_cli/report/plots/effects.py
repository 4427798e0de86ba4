"""Plots of the columns' effects on a fit: a forest plot, one column's partial effect, and their importances.

Effects are computed on the scale of the linear predictor. They are drawn as differences or, if that is a log scale, as
ratios on a logarithmic axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.data.column_formats import DAYS
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.effects import PartialEffect
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.report.plots.calibration import quantile_groups
from dpdncv_cli.report.plots.canvas import (
    BLUE,
    GREY,
    GUIDE_LINE,
    SKY,
    outcome_label,
    range_without_extremes,
    scatter_inliers_and_outliers,
    scatter_off_scale,
    short_label,
    use_date_ticks,
    use_log_scale,
    widen_range,
)
from dpdncv_cli.report.text import format_interval
from dpdncv_cli.report.topics.contrasts import Contrast
from dpdncv_cli.report.topics.model import link_scale_name, on_reported_scale, ratio_name

# At most this many levels of a factor are drawn: those whose effect is not the median one, and then the commonest.
MAX_DRAWN_LEVELS = 10
# A list of levels is written out if it has at most this many characters, and is otherwise counted.
MAX_LEVEL_LIST_WIDTH = 16
# The names of levels are slanted if their number times the length of the longest is over this.
MAX_UPRIGHT_LETTERS = 28
# Where rows are pooled, a curve is drawn between these quantiles of its column.
POOLED_CURVE_QUANTILES = (0.005, 0.995)
# A pooled partial residual is drawn at most this far beyond the range of the curve, on the linear predictor's scale.
MAX_POOLED_DISTANCE = 3


def _no_effect_value(model: ModelData) -> int:
    """Where an effect of nothing lies on its axis: at 1 for a ratio, and at 0 for a difference."""
    return 1 if ratio_name(model) else 0


def _effect_axis_label(model: ModelData, outcome_width: int, max_line_width: int = 80) -> str:
    """The label of an axis of effects, such as `odds ratio of sick = yes`. If it is long, the outcome has its own line.

    A model with no meaningful intercept has the name of its ratio alone.
    """
    ratio = ratio_name(model)
    if not model.details.kind.has_meaningful_intercept:
        return str(ratio)
    measure = f"{ratio} of" if ratio else "difference in"
    outcome_text = outcome_label(model, outcome_width)
    separator = "\n" if len(measure + outcome_text) > max_line_width else " "
    return measure + separator + outcome_text


# The forest plot


def draw_forest(model: ModelData, contrasts: Sequence[Contrast], axes: Axes) -> None:
    """Draw each contrast as a square on its interval, from the top down. The square is open if it could be chance."""
    positions = -np.arange(len(contrasts))
    intervals = [on_reported_scale(model, (contrast.estimate, contrast.low, contrast.high)) for contrast in contrasts]
    estimates, lows, highs = np.transpose(intervals)
    axes.hlines(positions, lows, highs, color=BLUE, linewidth=1.1)
    fills = ["white" if contrast.is_doubtful else BLUE for contrast in contrasts]
    axes.scatter(estimates, positions, s=20, marker="s", c=fills, edgecolors=BLUE, linewidths=1, zorder=3)
    names = [_contrast_label(contrast) for contrast in contrasts]
    draw_forest_frame(model, names, intervals, axes)


def draw_forest_frame(model: ModelData, names: list[str], intervals: Sequence[Floats], axes: Axes) -> None:
    """Finish a forest plot whose effects are drawn at y = 0, -1 and so on: names on the left, figures on the right.

    Each of `intervals` is an estimate and the two ends of its interval, on the reported scale.
    """
    positions = -np.arange(len(names))
    axes.axvline(_no_effect_value(model), **GUIDE_LINE)
    axes.set_yticks(positions, names)
    axes.set(xlabel=_effect_axis_label(model, 30), ylim=(0.4 - len(names), 0.6))
    if ratio_name(model):
        use_log_scale(axes, "x")
    else:
        axes.locator_params("x", nbins=5)
    right_axis = axes.secondary_yaxis("right")
    right_axis.set_yticks(positions, [_interval_text(*interval) for interval in intervals])
    for side, frame in (("left", axes), ("right", right_axis)):
        frame.spines[side].set_visible(False)
        frame.tick_params(axis="y", length=0, pad=6)


def _interval_text(estimate: float, low: float, high: float) -> str:
    """An estimate in figures, followed by its interval if it has one."""
    estimate_text, low_text, high_text = format_interval(estimate, low, high)
    if low < high:
        return f"{estimate_text}  ({low_text} to {high_text})"
    return estimate_text


def _contrast_label(contrast: Contrast) -> str:
    """A contrast's column and what it compares, such as `age: 40 → 60` or `site: north vs south`."""
    effect = contrast.effect
    if effect.levels:
        return f"{short_label(effect.column, 14)}: {_levels_label(contrast.end)} vs {_levels_label(contrast.start)}"
    column = short_label(effect.column, 20)
    if effect.has_spline:
        column += " (curved)"
    return f"{column}: {contrast.start[0]} → {contrast.end[0]}"


def _levels_label(levels: list[str]) -> str:
    """The names of some levels or, if several are too long together, their number."""
    joined = ", ".join(levels)
    if len(levels) == 1 or len(joined) <= MAX_LEVEL_LIST_WIDTH:
        return short_label(joined, MAX_LEVEL_LIST_WIDTH)
    return f"{len(levels):,} other levels"


# One column's partial effect


class _DrawnEffect(NamedTuple):
    """Where a column's partial effect has been drawn, so that the fitted rows can be drawn about it."""

    grid: np.ndarray
    """The column's values, or the codes of its levels, at which the effect is drawn."""
    estimates: Floats
    """The effect at each of those, on the linear predictor's scale."""
    x_range: tuple[float, float]
    """The part of the x axis that the effect covers."""
    row_x: Floats
    """(n,): each fitted row's position on the x axis. NaN for a row whose level is not drawn."""


def draw_partial_effect(fit: Fit, effect: PartialEffect, axes: Axes) -> None:
    """Draw one column's effect over its range or its levels, with its confidence band and the partial residuals."""
    model = fit.model
    draw_effect = _draw_level_effects if effect.point_names else _draw_effect_curve
    drawn_effect = draw_effect(fit, effect, axes)
    if fit.design.kind.display.bins_rows:
        _draw_pooled_partial_residuals(fit, effect, drawn_effect, axes)
    else:
        _draw_partial_residuals(fit, effect, drawn_effect, axes)

    axes.axhline(_no_effect_value(model), **GUIDE_LINE)
    if ratio_name(model):
        use_log_scale(axes, "y")
    if not effect.point_names:
        _scale_x_axis(effect, drawn_effect.grid, axes)
    x_label = short_label(effect.column, 30)
    if effect.feature.unit not in (None, DAYS):
        x_label += f" ({effect.feature.unit})"
    axes.set(xlabel=x_label, ylabel=_effect_axis_label(model, 24, 30))


def _scale_x_axis(effect: PartialEffect, grid: Floats, axes: Axes) -> None:
    """Give the axis of a column of numbers a log scale, dates, or a few round ticks."""
    if effect.feature.log:
        use_log_scale(axes, "x")
    elif effect.feature.unit == DAYS:
        use_date_ticks(axes)
    else:
        axes.locator_params("x", nbins=4, integer=bool((grid % 1 == 0).all()))


def _draw_level_effects(fit: Fit, effect: PartialEffect, axes: Axes) -> _DrawnEffect:
    """Draw the effects of a factor's levels, or of two values, as squares on their intervals, at x = 0, 1 and so on."""
    band = np.array(effect.confidence_band())  # (3, levels): the estimates, and the ends of their intervals
    level_sizes = np.bincount(effect.point_codes, minlength=len(effect.point_names))
    has_median_effect = band[0] == np.median(band[0])
    by_priority = np.lexsort((-level_sizes, has_median_effect))
    codes = np.sort(by_priority[:MAX_DRAWN_LEVELS])
    band = band[:, codes]
    position_of_level = np.full(len(effect.point_names), np.nan)
    position_of_level[codes] = np.arange(len(codes))
    positions = position_of_level[codes]

    _name_levels_on_x_axis(axes, [effect.point_names[code] for code in codes])
    lows, highs = on_reported_scale(fit.model, band[1:])
    axes.vlines(positions, lows, highs, color=BLUE, zorder=3)
    axes.plot(positions, on_reported_scale(fit.model, band[0]), "s", color=BLUE, ms=4, zorder=3)
    row_x = position_of_level[effect.point_codes]
    return _DrawnEffect(codes, band[0], (-0.5, len(codes) - 0.5), row_x)


def _name_levels_on_x_axis(axes: Axes, levels: list[str]) -> None:
    """Write the names of the levels at x = 0, 1 and so on, slanted if they would not fit side by side."""
    names = [short_label(level, 14) for level in levels]
    longest = max(len(name) for name in names)
    style: dict[str, Any] = {}
    if longest * len(names) > MAX_UPRIGHT_LETTERS:
        style = {"rotation": 40, "ha": "right", "rotation_mode": "anchor", "fontsize": 7}
    axes.set_xticks(range(len(names)), names, **style)
    axes.set_xlim(-0.6, len(names) - 0.4)


def _draw_effect_curve(fit: Fit, effect: PartialEffect, axes: Axes) -> _DrawnEffect:
    """Draw the effect of a numeric column as a line in its confidence band."""
    grid = effect.grid
    band = np.array(effect.confidence_band())  # (3, len(grid)): the estimates, and the ends of their intervals
    if fit.design.kind.display.bins_rows:
        # The ratios in a long tail of the column would squeeze those of all other rows flat, so the tails are cut.
        low_index, high_index = grid.searchsorted(effect.quantiles(*POOLED_CURVE_QUANTILES))
        central = slice(max(low_index - 1, 0), high_index + 1)
        grid = grid[central]
        band = band[:, central]
    lows, highs = on_reported_scale(fit.model, band[1:])
    axes.fill_between(grid, lows, highs, color=BLUE, alpha=0.18, linewidth=0, zorder=2)
    axes.plot(grid, on_reported_scale(fit.model, band[0]), color=BLUE, zorder=3)
    return _DrawnEffect(grid, band[0], (grid[0], grid[-1]), effect.x)


def _draw_partial_residuals(fit: Fit, effect: PartialEffect, drawn_effect: _DrawnEffect, axes: Axes) -> None:
    """Draw each row's partial residual: the column's effect in that row, plus the row's working residual.

    The axes follow the inliers and the effect, and rows that lie far beyond those stand at the edge.
    """
    x = drawn_effect.row_x
    y = effect.partial_residuals()
    is_outlier = fit.weight_table["outlier"]
    has_position = ~np.isnan(x)
    if effect.point_names:  # jitter keeps the rows of one level from hiding each other
        x = x + np.random.default_rng(0).uniform(-0.25, 0.25, len(x))

    inlier_low, inlier_high = range_without_extremes(y[~is_outlier])
    estimates = drawn_effect.estimates
    bottom, top = widen_range(min(inlier_low, estimates.min()), max(inlier_high, estimates.max()), 0.4)
    x_low, x_high = drawn_effect.x_range
    if effect.feature.log and not effect.point_names:
        left, right = np.exp(widen_range(np.log(x_low), np.log(x_high), 0.2))
    else:
        left, right = widen_range(x_low, x_high, 0.2)
    is_outside = (y < bottom) | (y > top) | (x < left) | (x > right)

    is_on_scale = has_position & ~is_outside
    reported_y = on_reported_scale(fit.model, y[is_on_scale])
    scatter_inliers_and_outliers(axes, x[is_on_scale], reported_y, is_outlier[is_on_scale])
    is_off_scale = has_position & is_outside
    if is_off_scale.any():
        edge_x = x[is_off_scale].clip(left, right)
        edge_y = on_reported_scale(fit.model, y[is_off_scale].clip(bottom, top))
        scatter_off_scale(axes, edge_x, edge_y, len(y))


def _draw_pooled_partial_residuals(fit: Fit, effect: PartialEffect, drawn_effect: _DrawnEffect, axes: Axes) -> None:
    """Draw the mean partial residual of each level, or of each group of rows with similar values of the column.

    One label or count says too little to draw alone. In the means, each row is weighted by its information. A numeric
    column also gets a rug of its percentiles.
    """
    n_cases = fit.design.observed.weighted_trials
    information = n_cases * fit.model.details.diagnostics.pooling_weights(fit.weight_table)
    x_low, x_high = drawn_effect.x_range
    is_used = (information > 0) & (x_low <= drawn_effect.row_x) & (drawn_effect.row_x <= x_high)
    if not is_used.any():
        return
    x = drawn_effect.row_x[is_used]
    information = information[is_used]
    partial_residuals = effect.partial_residuals()[is_used]
    groups: np.ndarray
    if effect.point_names:
        _, groups = np.unique(x, return_inverse=True)
    else:
        groups = quantile_groups(x, n_cases[is_used])

    group_information = np.bincount(groups, information)
    mean_x = np.bincount(groups, information * x) / group_information
    mean_y = np.bincount(groups, information * partial_residuals) / group_information
    estimates = drawn_effect.estimates
    mean_y = mean_y.clip(estimates.min() - MAX_POOLED_DISTANCE, estimates.max() + MAX_POOLED_DISTANCE)
    if effect.point_names:
        mean_x = mean_x + 0.15  # beside the level's own square
    axes.plot(mean_x, on_reported_scale(fit.model, mean_y), "o", color=SKY, ms=4, zorder=2)
    if not effect.point_names:
        percentiles = np.quantile(x, np.linspace(0, 1, 101), method="nearest")
        bottom_edge = np.zeros(len(percentiles))
        axes.plot(percentiles, bottom_edge, "|", color=GREY, ms=7, mew=0.5, transform=axes.get_xaxis_transform())


# Importances


def draw_importances(model: ModelData, effects: Sequence[PartialEffect], axes: Axes) -> None:
    """Draw as a bar each column's importance: the standard deviation of what it adds to the linear predictor."""
    positions = -np.arange(len(effects))
    bars = axes.barh(positions, [effect.importance for effect in effects], height=0.7, color=SKY)
    axes.bar_label(bars, [_shape_note(effect) for effect in effects], padding=3, fontsize=7, color=GREY)
    axes.set_yticks(positions, [short_label(effect.column) for effect in effects])
    axes.tick_params(axis="y", length=0)
    axes.margins(x=0.22)
    axes.set(xlabel=f"standard deviation of what it adds to {link_scale_name(model)}", ylim=(0.4 - len(effects), 0.6))


def _shape_note(effect: PartialEffect) -> str:
    """The words that say whether a column has a curve and whether it is in a product. Empty if it has neither."""
    words = []
    if effect.has_spline:
        words.append("curved")
    if effect.interacting_columns:
        words.append("crossed")
    return ", ".join(words)
