"""Names beside points, none of which covers another."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.report.plots.canvas import CROWDED, label


def name_points(axes: Axes, x: Floats, y: Floats, names: Sequence[str], order: Indices, most: int = 12) -> None:
    """Label points in the given order, each where it covers no other label or point, or else not at all."""
    axes.add_artist(_Names(axes, np.column_stack([x, y]), {int(i): label(names[i], 22) for i in order[:200]}, most))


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
                text = Text(x, y, name, fontsize=7, ha=ha, va=va, figure=self.frame.figure)
                box = text.get_window_extent(renderer)
                inside = self.frame.bbox.count_contains(box.corners()) == 4
                if inside and not box.padded(gap / 3).count_contains(obstacles) and not box.count_overlaps(taken):
                    taken.append(box.padded(gap / 2))
                    text.draw(renderer)
                    break
