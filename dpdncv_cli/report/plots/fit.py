"""The plot of `fit`."""

from __future__ import annotations

from matplotlib.figure import Figure

from dpdncv_cli.model.build import Fit
from dpdncv_cli.report.contrasts import contrasts
from dpdncv_cli.report.layout import outliers_named
from dpdncv_cli.report.plots.canvas import PAGE_WIDTH, title
from dpdncv_cli.report.plots.effects import MOST_CONTRASTS, forest
from dpdncv_cli.report.plots.residuals import law_check, residuals, weights


def draw_fit(fit: Fit, figure: Figure) -> None:
    model, found = fit.model, contrasts(fit)
    heights = [0.8 + 0.19 * min(len(found), MOST_CONTRASTS)] * bool(found) + [2.5]
    figure.set_size_inches(PAGE_WIDTH, sum(heights) + 0.3)
    title(figure, model)
    *above, below = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False).flat
    for part in above:
        forest(model, found, axes := part.subplots())
        which = f"The {MOST_CONTRASTS} largest of {len(found):,} effects" if len(found) > MOST_CONTRASTS else "Effects"
        axes.set_title(
            which
            + ", with 95% intervals" * (found[0].low < found[0].high)
            + "; □ could be chance" * any(one.doubtful for one in found[:MOST_CONTRASTS])
        )
    panels = {
        f"▲ {outliers_named(model, len(model.outlier_rows))}": residuals,
        "Weights": weights,
        "Calibration" if model.details.link else "Q-Q plot, without outliers": law_check,
    }
    for (name, draw), axes in zip(panels.items(), below.subplots(1, 3, width_ratios=(3, 2, 2)), strict=True):
        draw(fit, axes)
        axes.set_title(name)
