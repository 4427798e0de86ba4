"""What all plots share: colours, labels, and saving."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Sequence
from itertools import product
from typing import IO, Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.report.text import shorten

FORMATS = ("png", "svg", "pdf")
# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, YELLOW, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#8A8A8A"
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
    crowded = total > CROWDED and len(x) > CROWDED / 5  # a few outliers stay large
    size, opacity = (3, 0.4) if crowded else (18, 0.8)
    axes.scatter(x, y, s=size, color=colour, alpha=opacity, linewidths=0, rasterized=crowded, label=name)


def residual_scale(axes: Axes, s: Floats, cutoff: float, deviance: bool = False) -> None:
    """Mark the cutoff, and turn logarithmic beyond it if outliers would squeeze the other rows flat."""
    for side in (-cutoff, cutoff):
        axes.axhline(side, **GUIDE)
    if np.nanmax(np.abs(s), initial=0) > 4 * cutoff:
        axes.set_yscale("symlog", linthresh=cutoff, linscale=1.5)
        axes.set_ylim(3 * float(np.nanmin(s, initial=-0.4 * cutoff)), 3 * float(np.nanmax(s, initial=0.4 * cutoff)))
        if np.nanmax(np.abs(s)) < 1e3:
            low, high = axes.get_ylim()
            ticks = [side * tick for side in (-1, 1) for tick in (0, 2, 5, 10, 30, 100, 300)]
            axes.set_yticks([tick for tick in ticks if low <= tick <= high])
            axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel("deviance residual" if deviance else "residual / σ")


def name_points(axes: Axes, x: Floats, y: Floats, names: Sequence[str], order: Indices, most: int = 12) -> None:
    """Label points in the given order, each where it covers no other label or point, or else not at all."""
    axes.add_artist(_Names(axes, np.column_stack([x, y]), {int(i): label(names[i], 16) for i in order[:200]}, most))


class _Names(Artist):
    """Labels that find their places as they are drawn, since only then is the layout known."""

    def __init__(self, axes: Axes, places: Floats, names: dict[int, str], most: int) -> None:
        super().__init__()
        self.frame, self.places, self.names, self.most = axes, places, names, most
        self.set(zorder=5, in_layout=False)

    def draw(self, renderer: RendererBase) -> None:
        pixels, gap = self.frame.transData.transform(self.places), float(np.asarray(renderer.points_to_pixels(3.0)))
        obstacles = pixels if len(pixels) <= CROWDED else pixels[list(self.names)]
        taken: list[Bbox] = []
        for i, name in self.names.items():
            if len(taken) == self.most or not np.isfinite(pixels[i]).all():
                continue
            for (across, ha), (up, va) in product(((1, "left"), (-1, "right")), ((1, "bottom"), (-1, "top"))):
                x, y = pixels[i] + gap * np.array([across, up / 2])
                text = Text(x, y, name, fontsize=8, ha=ha, va=va, figure=self.frame.figure)
                box = text.get_window_extent(renderer)
                inside = self.frame.bbox.padded(gap).count_contains(box.corners()) == 4
                if inside and not box.padded(gap / 3).count_contains(obstacles) and not box.count_overlaps(taken):
                    taken.append(box.padded(gap / 2))
                    text.draw(renderer)
                    break
