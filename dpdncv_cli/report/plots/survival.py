"""Curves of survival or of cumulative incidence for held-out rows, in three groups by their predicted risk."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dpdncv_cli.analysis.evaluation import Evaluation
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.report.plots.canvas import BLUE, GREEN, ORANGE, evenly_spaced_indices, short_label
from dpdncv_cli.responses.calibration import RISK
from dpdncv_cli.responses.events import COMPETING
from dpdncv_cli.responses.follow_up import FollowUp
from dpdncv_cli.responses.observed import Observed

# The name, the colour and the line style of each third of the rows, from the lowest predicted risk to the highest.
RISK_GROUPS = (("low", BLUE, "-"), ("middle", GREEN, "--"), ("high", ORANGE, "-."))
# A curve is drawn through at most this many times.
MAX_CURVE_POINTS = 500
# The table of the numbers at risk is placed in typographic points. Its names end this far left of the time 0,
TABLE_NAME_OFFSET = -22
# its heading is this far under the x axis,
TABLE_HEADING_OFFSET = -34
# and each line is this far under the one before.
TABLE_LINE_HEIGHT = 10


def draw_survival_by_risk(result: Evaluation, axes: Axes) -> None:
    """Draw the curve of each risk group in the first repeat, with its numbers at risk under the axis.

    That is Kaplan and Meier's survival or, if there are competing endings, Aalen and Johansen's incidence of the event.
    """
    model = result.models[0]
    observed = result.repeats[0].observed
    predictions = result.repeats[0].forecast["prediction"]
    # A model with an intercept predicts a time, and the longer that is, the lower the risk. Cox's predicts a risk.
    risks = -predictions if model.details.kind.has_meaningful_intercept else predictions
    is_incidence = COMPETING in observed.auxiliary
    if is_incidence:
        risks = result.repeats[0].forecast[RISK]
    group_of_row = np.quantile(risks, [1 / 3, 2 / 3]).searchsorted(risks)
    entry_times = observed.auxiliary_or("entry", -np.inf)

    last_time = observed.y.max()
    axes.set(xlim=(0, last_time), ylabel="with the event" if is_incidence else "without the event")
    ticks = [tick for tick in axes.get_xticks() if 0 <= tick <= last_time]
    _write_under_axis(axes, "at risk", 0, (TABLE_NAME_OFFSET, TABLE_HEADING_OFFSET), ha="right")
    for group, (name, colour, line_style) in enumerate(RISK_GROUPS):
        is_in_group = group_of_row == group
        if not is_in_group.any():
            continue
        times, incidence = _incidence_curve(observed.take(is_in_group))
        axes.step(
            times,
            incidence if is_incidence else 1 - incidence,
            line_style,
            where="post",
            color=colour,
            label=f"{name} risk",
        )

        y_offset = TABLE_HEADING_OFFSET - TABLE_LINE_HEIGHT * (group + 1)
        _write_under_axis(axes, name, 0, (TABLE_NAME_OFFSET, y_offset), ha="right", color=colour)
        for tick in ticks:
            is_at_risk = is_in_group & (entry_times <= tick) & (observed.y >= tick)
            n_at_risk = observed.frequencies @ is_at_risk
            _write_under_axis(axes, f"{n_at_risk:,.0f}", tick, (0, y_offset), ha="center", color=colour)
    axes.set_ylim(0, None if is_incidence else 1.02)
    axes.set_xticks(ticks)
    axes.set_xlabel(short_label(model.response, 30))
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.legend(loc="best")


def _incidence_curve(observed: Observed) -> tuple[Floats, Floats]:
    """The times and the heights of the steps of the share of the rows with the event, which is 0 at time 0."""
    follow_up = FollowUp(observed)
    times = follow_up.times[evenly_spaced_indices(len(follow_up.times), MAX_CURVE_POINTS)]
    return np.append(0, times), np.append(0, follow_up.risks(-np.inf, times))


def _write_under_axis(axes: Axes, text: str, time: float, offset: tuple[int, int], **style: Any) -> None:
    """Write one cell of the table of the numbers at risk, `offset` typographic points from `time` on the x axis."""
    axes.annotate(
        text,
        (time, 0),
        offset,
        xycoords=axes.get_xaxis_transform(),
        textcoords="offset points",
        fontsize=7,
        annotation_clip=False,
        **style,
    )
