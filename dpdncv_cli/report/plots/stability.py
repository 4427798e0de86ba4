"""The plot of `stability`."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from dpdncv_cli.analysis.stability import Stability
from dpdncv_cli.report.plots.canvas import BLUE, GREY, GUIDE, ORANGE, label, points
from dpdncv_cli.report.plots.fit import title
from dpdncv_cli.report.plots.names import name_points
from dpdncv_cli.report.stability_summary import MOSTLY

MOST_TERMS = 25


def draw_stability(result: Stability, figure: Figure) -> None:
    sheet, rule = result.sheet, result.rule
    figure.set_size_inches(11, 5.5)
    title(figure, result.fit.model)
    terms, rows = figure.subplots(1, 2)
    frequency, stable = sheet["frequency"][:MOST_TERMS], sheet["stable"][:MOST_TERMS]
    places = -np.arange(len(frequency))
    terms.barh(places, frequency, color=[BLUE if kept else GREY for kept in stable])
    terms.set_yticks(places, [label(term) for term in sheet["term"][:MOST_TERMS]])
    terms.axvline(rule.threshold, **GUIDE | {"zorder": 2, "color": "black"})
    terms.set(
        title=f"Terms: {sheet['stable'].sum():,} stable, at most {rule.if_r_concave():.2g} expected false",
        xlabel="share of the halves that select the term",
        xlim=(0, 1),
    )
    numbers, flagged = result.rows["row"], result.rows["outlier_frequency"]
    mostly = flagged >= MOSTLY
    for these, colour in ((~mostly, BLUE), (mostly, ORANGE)):
        points(rows, numbers[these], flagged[these], colour, len(numbers))
    rows.set(
        title=f"Rows: {mostly.sum():,} flagged in most halves",
        xlabel="row",
        ylabel="share of its halves that flag the row",
        ylim=(-0.05, 1.1),
    )
    names = result.fit.design.ids or list(map(str, numbers))
    name_points(rows, numbers, flagged, names, np.argsort(-flagged, kind="stable")[: mostly.sum()])
