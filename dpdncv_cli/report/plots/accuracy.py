"""The plot of `evaluate`: held-out predictions against what was observed. Each panel shows the first repeat.

The calibration plots also serve for the rows of a fit itself.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dpdncv_cli.analysis.evaluation import Evaluation
from dpdncv_cli.core.arrays import Floats, weighted_quantile
from dpdncv_cli.report.plots.calibration import draw_held_out_calibration, draw_risk_calibration
from dpdncv_cli.report.plots.canvas import (
    BLUE,
    GREY,
    GUIDE_LINE,
    PAGE_WIDTH,
    SKY,
    evenly_spaced_indices,
    outcome_label,
    range_without_extremes,
    scatter_off_scale,
    scatter_points,
    short_label,
    use_log_scale,
    use_plain_tick_labels,
    widen_range,
)
from dpdncv_cli.report.plots.levels import draw_confusion_matrix
from dpdncv_cli.report.plots.survival import draw_survival_by_risk
from dpdncv_cli.report.topics.accuracy import validation_line
from dpdncv_cli.responses.scores import typical_prediction

# An ROC curve is drawn through at most this many points.
MAX_ROC_POINTS = 400
# A value that passes an end of its axis by this share, as rounding in the axis's transform can make it, is still on it.
RANGE_TOLERANCE = 1e-9
# Points that are off the scale stand this share of an axis's range outside the others.
OFF_SCALE_MARGIN = 0.04

Panel = Callable[[Evaluation, Axes], None]
"""A function that draws one panel of an evaluation."""


def draw_evaluation(result: Evaluation, figure: Figure) -> None:
    """Draw the panels of the response's kind side by side."""
    figure.set_size_inches(PAGE_WIDTH, 3.5)
    response = short_label(result.models[0].response, 30)
    figure.suptitle(f"{response}: {validation_line(result)}", fontweight="bold")
    panel_by_title = evaluation_panels(result)
    all_axes = figure.subplots(1, len(panel_by_title), squeeze=False).flat
    for (panel_title, draw), axes in zip(panel_by_title.items(), all_axes, strict=True):
        draw(result, axes)
        axes.set_title(panel_title)


def evaluation_panels(result: Evaluation) -> dict[str, Panel]:
    """The panels that the response's kind asks for, by their titles."""
    all_panels = {
        "Predictions": _draw_observed_against_predicted,
        "Size of the errors": _draw_error_distribution,
        "Calibration": draw_held_out_calibration,
        "Calibration at a time": draw_risk_calibration,
        "Incidence by risk": draw_survival_by_risk,
        "ROC curve": _draw_roc_curve,
        "Survival by risk": draw_survival_by_risk,
        "Confusion": draw_confusion_matrix,
    }
    return {name: all_panels[name] for name in result.models[0].details.kind.display.panels}


def _draw_observed_against_predicted(result: Evaluation, axes: Axes) -> None:
    """Draw each row's response against its prediction, with the diagonal, on the scale of the response's kind.

    Both axes have one range, which follows most of the rows. The others stand at its edge.
    """
    model = result.models[0]
    observed = result.repeats[0].observed.y_per_trial
    predicted = result.repeats[0].forecast["prediction"]
    axis_scale = model.details.kind.display.axis_scale
    is_log_scale = axis_scale == "log" and observed.min() > 0
    is_root_scale = axis_scale == "root"
    to_scale: Callable[[Floats], Floats] = np.array
    from_scale: Callable[[Floats], Floats] = np.array
    if is_log_scale:
        to_scale = np.log
        from_scale = np.exp
    elif is_root_scale:
        to_scale = np.sqrt
        from_scale = np.square

    scaled_ranges = np.array([range_without_extremes(to_scale(values)) for values in (observed, predicted)])
    scaled_ends = np.array([scaled_ranges.min(), scaled_ranges.max()])
    low, high = from_scale(scaled_ends)
    is_above_low = np.minimum(observed, predicted) >= low - RANGE_TOLERANCE * abs(low)
    is_below_high = np.maximum(observed, predicted) <= high + RANGE_TOLERANCE * abs(high)
    is_on_scale = is_above_low & is_below_high
    is_off_scale = ~is_on_scale

    margin = RANGE_TOLERANCE
    if is_off_scale.any():
        margin += OFF_SCALE_MARGIN
    scaled_edges = np.array(widen_range(scaled_ends[0], scaled_ends[1], margin))
    if is_root_scale:
        scaled_edges = scaled_edges.clip(0)
    low_edge, high_edge = from_scale(scaled_edges)

    scatter_points(axes, predicted[is_on_scale], observed[is_on_scale], SKY, len(observed))
    if is_off_scale.any():
        x = predicted[is_off_scale].clip(low_edge, high_edge)
        y = observed[is_off_scale].clip(low_edge, high_edge)
        scatter_off_scale(axes, x, y, len(observed))
    (diagonal,) = axes.plot([low_edge, high_edge], [low_edge, high_edge], **GUIDE_LINE)
    diagonal.set_zorder(3)
    if is_log_scale:
        use_log_scale(axes, "x")
        use_log_scale(axes, "y")
    elif is_root_scale:
        _use_root_scales(axes, low_edge, high_edge)
    response = short_label(model.response, 30)
    axes.set(xlabel=f"predicted {response}", ylabel=f"observed {response}")


def _use_root_scales(axes: Axes, low: float, high: float) -> None:
    """Put both axes on a square-root scale from `low` to `high`, with a margin that may reach under 0."""
    limits = _signed_square(np.array(widen_range(low**0.5, high**0.5)))
    ticks = _root_scale_ticks(low, high)
    axes.set_xscale("function", functions=(_signed_root, _signed_square))
    axes.set_xlim(*limits)
    axes.set_xticks(ticks)
    use_plain_tick_labels(axes, "x")
    axes.set_yscale("function", functions=(_signed_root, _signed_square))
    axes.set_ylim(*limits)
    axes.set_yticks(ticks)
    use_plain_tick_labels(axes, "y")


def _signed_root(values: Floats) -> Floats:
    """sign(x) √|x|: the square root, extended to negative values."""
    return np.sign(values) * np.sqrt(np.abs(values))


def _signed_square(values: Floats) -> Floats:
    """x |x|: the inverse of `_signed_root`."""
    return values * np.abs(values)


def _root_scale_ticks(low: float, high: float) -> list[float]:
    """Up to 6 round values from `low` to `high` that stand about evenly on a square-root scale."""
    n_digits = 1 if high > 3 * low else 2  # one significant digit would not tell apart the ticks of a short range
    candidates = set()
    for root in np.linspace(low**0.5, high**0.5, 6):
        value = root**2
        if high >= 5:  # the range is long enough for whole numbers
            value = round(value)
        candidates.add(float(f"{value:.{n_digits}g}"))
    ticks = np.sort([tick for tick in candidates if low <= tick <= high])
    # A tick is dropped if the next one is within a tenth of the axis.
    gaps_to_next = np.diff(np.sqrt(ticks), append=np.inf)
    min_gap = (high**0.5 - low**0.5) / 10
    return list(ticks[gaps_to_next > min_gap])


def _draw_error_distribution(result: Evaluation, axes: Axes) -> None:
    """Draw the share of the cases within each absolute error, for the model and for one with no columns.

    Unlike a mean error, that curve cannot be moved far by an outlier.
    """
    repeat = result.repeats[0]
    weights = repeat.observed.weighted_trials
    drawn_shares = np.linspace(0, 1, 101)
    curves = (("model", repeat.forecast, BLUE, "-"), ("no columns", repeat.null_forecast, GREY, "--"))
    wanted_limits = []
    for name, forecast, colour, line_style in curves:
        errors = np.abs(repeat.observed.y_per_trial - typical_prediction(forecast))
        order = np.argsort(errors)
        cumulative_shares = np.cumsum(weights[order]) / weights.sum()
        error_quantiles = np.interp(drawn_shares, cumulative_shares, errors[order])
        axes.plot(error_quantiles, drawn_shares, line_style, color=colour, label=name)
        # The axis ends at twice the upper quartile, since the largest errors would squeeze the rest flat.
        wanted_limits.append(min(2 * weighted_quantile(errors, weights, 0.75), errors.max()))
    x_limit = max(wanted_limits)
    is_limit_usable = 0 < x_limit < np.inf
    axes.set(xlim=(0, x_limit if is_limit_usable else None), ylim=(0, 1.02), ylabel="rows within that error")
    axes.set_xlabel(f"error in {short_label(result.models[0].response, 30)}")
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.legend(loc="lower right")


def _draw_roc_curve(result: Evaluation, axes: Axes) -> None:
    """Draw the true against the false positive rate, as the threshold on the predicted probability falls."""
    observed = result.repeats[0].observed
    # Rows with equal predictions share a rank, and so pass the threshold together.
    _, ranks = np.unique(-result.repeats[0].forecast["prediction"], return_inverse=True)
    negatives_by_rank = np.bincount(ranks, observed.weighted_trials * (1 - observed.y_per_trial))
    positives_by_rank = np.bincount(ranks, observed.weighted_trials * observed.y_per_trial)
    false_positives = np.append(0, np.cumsum(negatives_by_rank))
    true_positives = np.append(0, np.cumsum(positives_by_rank))
    shown = evenly_spaced_indices(len(true_positives), MAX_ROC_POINTS)
    false_positive_rates = false_positives[shown] / false_positives[-1]
    true_positive_rates = true_positives[shown] / true_positives[-1]
    axes.plot(false_positive_rates, true_positive_rates, color=BLUE, label="model")
    axes.plot([0, 1], [0, 1], "--", color=GREY, label="chance")
    axes.set(xlabel="1 − specificity", ylabel=f"sensitivity to {outcome_label(result.models[0])}")
    axes.legend(loc="lower right")
