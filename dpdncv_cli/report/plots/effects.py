"""What each column does to the fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from dpdncv_cli.model.model import Model
from dpdncv_cli.report.contrasts import Contrast, ratio_name, shown
from dpdncv_cli.report.plots.canvas import BLUE, GUIDE, label, log_scale
from dpdncv_cli.report.text import aligned

MOST_CONTRASTS = 15


def forest(model: Model, contrasts: Sequence[Contrast], axes: Axes) -> None:
    """The largest effects with their intervals, and the same in figures on the right."""
    contrasts, ratio = contrasts[:MOST_CONTRASTS], ratio_name(model)
    places = -np.arange(len(contrasts))
    estimates, low, high = np.array([shown(model, one.estimate, one.low, one.high) for one in contrasts]).T
    axes.hlines(places, low, high, color=BLUE, linewidth=1.1)
    fills = ["white" if one.doubtful else BLUE for one in contrasts]
    axes.scatter(estimates, places, s=20, marker="s", c=fills, edgecolors=BLUE, linewidths=1, zorder=3)
    axes.axvline(1 if ratio else 0, **GUIDE)
    axes.set_yticks(places, list(map(_step, contrasts)))
    axes.set_ylim(0.4 - len(contrasts), 0.6)
    if ratio:
        log_scale(axes, "x")
    else:
        axes.locator_params("x", nbins=5)
    of = label(f"{model.response} = {model.classes[1]}" if model.classes else model.response, 30)
    axes.set_xlabel(f"{ratio} of {of}" if ratio else f"difference in {of}")
    figures = axes.secondary_yaxis("right")
    texts = [
        ("{}  ({} to {})" if one[1] < one[2] else "{}").format(*aligned(*one))
        for one in zip(estimates, low, high, strict=True)
    ]
    figures.set_yticks(places, texts)
    for side, frame in (("left", axes), ("right", figures)):
        frame.spines[side].set_visible(False)
        frame.tick_params(axis="y", length=0, pad=6)


def _step(one: Contrast) -> str:
    if not one.is_level:
        return f"{label(one.column, 22)}: {one.start} → {one.end}"
    return f"{label(one.column, 16)}: {label(one.end, 16)} vs {'others' if one.start is None else label(one.start, 14)}"
