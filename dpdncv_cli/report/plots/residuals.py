"""Panels that check a fit on its own rows: the residuals, the weights, and the response's distribution."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from dpdncv_cli.core.arrays import Floats, Mask
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.report.plots.calibration import Outcomes, draw_calibration, draw_level_calibration
from dpdncv_cli.report.plots.canvas import (
    BLUE,
    GUIDE_LINE,
    SKY,
    evenly_spaced_indices,
    scatter_inliers_and_outliers,
    scatter_points,
    set_residual_axis,
    short_label,
    statistic_label,
    use_date_ticks,
    use_log_scale,
)
from dpdncv_cli.report.plots.names import name_points

# A Q-Q plot has at most this many points.
MAX_QQ_POINTS = 600
# With more periods than this, a line through their means would be too dense to follow.
MAX_JOINED_PERIODS = 600
# The trend of the residuals joins the means of up to this many groups of rows,
MAX_TREND_GROUPS = 10
# each of at least this many rows,
MIN_ROWS_PER_TREND_GROUP = 20
# and is left out if the rows are too few for this many groups.
MIN_TREND_GROUPS = 3
# A kind whose `axis_scale` is `root` gets a linear axis of fitted values if they span up to this many powers of 10,
# and otherwise a logarithmic one.
MAX_LINEAR_DECADES = 1.5


def draw_residuals(fit: Fit, axes: Axes) -> None:
    """Draw the standardised residuals against the fitted values, and name the worst outliers.

    If all fitted values are equal, as in a model with no terms, the rows' numbers take their place.
    """
    model = fit.model
    kind = fit.design.kind
    table = fit.weight_table
    std_residuals = table["std_residual"]
    is_outlier = table["outlier"]
    is_fit_constant = np.ptp(table["fitted"]) == 0
    x = table["row"] if is_fit_constant else model.details.diagnostics.plot_positions(fit.design.observed, fit.eta)

    scatter_inliers_and_outliers(axes, x, std_residuals, is_outlier)
    if not kind.display.bins_rows:
        _draw_trend(axes, x[~is_outlier], std_residuals[~is_outlier])
    set_residual_axis(axes, std_residuals, model.cutoff, kind.vocabulary.residual_names[0])
    if is_fit_constant:
        axes.set_xlabel("row")
    else:
        axis_scale = kind.display.axis_scale
        if axis_scale == "log" or (axis_scale == "root" and np.ptp(np.log10(x)) > MAX_LINEAR_DECADES):
            use_log_scale(axes, "x")
        statistic = kind.vocabulary.mean_names[0] if kind.display.bins_rows else ""
        axes.set_xlabel(f"fitted {statistic_label(model, statistic, 20)}")
    row_names = fit.design.ids or [str(number) for number in table["row"]]
    name_points(axes, x, std_residuals, row_names, fit.worst_outliers)


def _draw_trend(axes: Axes, x: Floats, y: Floats) -> None:
    """Draw a line through the means of equally large groups of points with similar x, if the points are enough."""
    n_groups = min(len(x) // MIN_ROWS_PER_TREND_GROUP, MAX_TREND_GROUPS)
    if n_groups < MIN_TREND_GROUPS:
        return
    groups = np.array_split(np.argsort(x, kind="stable"), n_groups)
    mean_x = [x[rows].mean() for rows in groups]
    mean_y = [y[rows].mean() for rows in groups]
    axes.plot(mean_x, mean_y, color=BLUE)


def draw_residuals_over_time(fit: Fit, axes: Axes) -> None:
    """Draw the standardised residuals against the column of --time, with a line through each period's mean inlier."""
    time = fit.design.row_structure.time
    assert time is not None
    std_residuals = fit.weight_table["std_residual"]
    is_outlier = fit.weight_table["outlier"]
    scatter_inliers_and_outliers(axes, time.levels[time.codes], std_residuals, is_outlier)
    if len(time.levels) <= MAX_JOINED_PERIODS:
        is_inlier = ~is_outlier
        n_inliers = np.bincount(time.codes, is_inlier)
        period_means = np.bincount(time.codes, std_residuals * is_inlier) / n_inliers
        axes.plot(time.levels, period_means, color=BLUE, linewidth=0.8)
    set_residual_axis(axes, std_residuals, fit.model.cutoff, fit.design.kind.vocabulary.residual_names[0])
    if time.is_date:
        use_date_ticks(axes)
    axes.set_xlabel(short_label(time.name))


def draw_weights(fit: Fit, axes: Axes) -> None:
    """Draw each row's robustness weight, from 0 to 1, against its number."""
    table = fit.weight_table
    scatter_inliers_and_outliers(axes, table["row"], table["weight"], table["outlier"])
    axes.set(xlabel="row", ylabel="weight in the fit", ylim=(-0.05, 1.05))


def draw_distribution_check(fit: Fit, axes: Axes) -> None:
    """Show whether the inliers follow the model's distribution: by a Q-Q plot for numbers, and else by calibration."""
    is_inlier = ~fit.weight_table["outlier"]
    level_probabilities = fit.model.details.fitted_response.probabilities(fit.eta[is_inlier])
    if level_probabilities is not None:
        draw_level_calibration(axes, fit.model, fit.design.observed.take(is_inlier), level_probabilities, "fitted")
    elif fit.design.kind.display.bins_rows:
        _draw_fitted_calibration(fit, is_inlier, axes)
    else:
        _draw_qq_plot(fit, is_inlier, axes)


def _draw_fitted_calibration(fit: Fit, is_inlier: Mask, axes: Axes) -> None:
    """Draw the mean response against the mean fitted value, in groups of the inliers that have any weight."""
    table = fit.weight_table
    is_used = is_inlier & (table["weight"] > 0)
    if not is_used.any():
        return
    fitted = table["fitted"][is_used]
    # The response on the scale of the fitted values. Rounding could take a 0 just under 0.
    observed = (fitted + table["residual"][is_used]).clip(0)
    rows = fit.design.observed.take(is_used)
    outcomes = Outcomes(observed, fitted, rows.total_trials, rows.weighted_trials)
    group_by = fit.model.details.diagnostics.plot_positions(fit.design.observed, fit.eta)[is_used]
    draw_calibration(axes, fit.model, outcomes, "fitted", group_by)


def _draw_qq_plot(fit: Fit, is_inlier: Mask, axes: Axes) -> None:
    """Draw the i-th of the m inliers' sorted residuals against the error distribution's quantile at (i - 1/2)/m.

    Outliers are left out, since they would shift every other row's rank.
    """
    details = fit.model.details
    all_residuals = details.diagnostics.quantile_residuals(fit.design.observed, fit.weight_table, fit.eta)
    sorted_residuals = np.sort(all_residuals[is_inlier])
    n_inliers = len(sorted_residuals)
    ranks = evenly_spaced_indices(n_inliers, min(n_inliers, MAX_QQ_POINTS))
    # The density is symmetric, so each quantile is taken in its upper half and then given its sign.
    offsets_from_half = (ranks + 0.5) / n_inliers - 0.5
    density = details.fitted_response.error_density("A Q-Q plot")
    quantile_sizes = [density.quantile(0.5 + abs(offset)) for offset in offsets_from_half]
    quantiles = np.sign(offsets_from_half) * quantile_sizes
    scatter_points(axes, quantiles, sorted_residuals[ranks], SKY, len(ranks))
    diagonal = axes.axline((0, 0), slope=1, **GUIDE_LINE)
    diagonal.set_zorder(3)
    axes.set(xlabel=f"quantile of the {fit.model.errors} law", ylabel="residual / σ")
