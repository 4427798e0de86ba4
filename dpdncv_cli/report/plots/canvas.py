"""What all plots share: colours, labels, and saving."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Sequence
from typing import IO, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.report.text import shorten

FORMATS = ("png", "svg", "pdf")
# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#8A8A8A"
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": "--", "zorder": 0}
# With more points than this, they are drawn small and as pixels, so that vector files stay light.
CROWDED = 1000
STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "font.size": 9,
    "legend.frameon": False,
    "svg.hashsalt": "dpdncv",
    "text.usetex": False,
}
NO_DATES: dict[str, Any] = {"png": None, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


def save(draw: Callable[[Figure], None], stream: IO[bytes], kind: str) -> None:
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # such as a name in a script that the font lacks
        figure = Figure(figsize=(10, 7), layout="constrained")
        draw(figure)
        figure.savefig(stream, format=kind, dpi=120, metadata=NO_DATES[kind])


def label(text: str, width: int = 24) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return shorten(text, width).replace("$", r"\$")


def points(axes: Axes, x: Floats, y: Floats, colour: str, total: int, name: str | None = None) -> None:
    crowded = total > CROWDED
    size, opacity = (3, 0.4) if crowded else (18, 0.8)
    axes.scatter(x, y, s=size, color=colour, alpha=opacity, linewidths=0, rasterized=crowded, label=name)


def residual_scale(axes: Axes, s: Floats, cutoff: float, deviance: bool = False) -> None:
    """Mark the cutoff, and turn logarithmic beyond it if outliers would squeeze the other rows flat."""
    for side in (-cutoff, cutoff):
        axes.axhline(side, **GUIDE)
    if np.nanmax(np.abs(s), initial=0) > 4 * cutoff:
        axes.set_yscale("symlog", linthresh=cutoff, linscale=1.5)
        if np.nanmax(np.abs(s)) < 1e3:
            low, high = axes.get_ylim()
            ticks = [side * tick for side in (-1, 1) for tick in (0, 2, 5, 10, 30, 100, 300)]
            axes.set_yticks([tick for tick in ticks if low <= tick <= high])
            axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel("deviance residual" if deviance else "residual / σ")


def name_points(axes: Axes, x: Floats, y: Floats, names: Sequence[str], order: Indices, most: int = 12) -> None:
    """Label points in the given order, leaving out any label that would cover an earlier one."""
    axes.autoscale_view()
    to_axes = axes.transData + axes.transAxes.inverted()
    taken: list[tuple[float, float, float]] = []
    for i in order[:200]:
        (across, up), text = to_axes.transform((x[i], y[i])), label(names[i], 16)
        width = 0.017 * (len(text) + 1)
        left = across - width if across + width > 1 else across
        if len(taken) < most and not any(abs(up - v) < 0.04 and left < b and a < left + width for a, b, v in taken):
            taken.append((left, left + width, up))
            offset, align = (3, "left") if left == across else (-3, "right")
            axes.annotate(text, (x[i], y[i]), (offset, 3), textcoords="offset points", ha=align, fontsize=8)
