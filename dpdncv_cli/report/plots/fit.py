"""The plots of `fit` and `path`."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.model.build import Fit
from dpdncv_cli.model.discrete import RATIOS
from dpdncv_cli.model.model import Model
from dpdncv_cli.model.tables import coefficient_sheet
from dpdncv_cli.report.fit_summary import CRITERIA
from dpdncv_cli.report.layout import method_title, outliers_named, response_name
from dpdncv_cli.report.plots.canvas import BLUE, GREY, GUIDE, ORANGE, label, points, residual_scale
from dpdncv_cli.report.plots.names import name_points

MOST_TERMS, NAMED_PATHS, CALIBRATION_GROUPS = 20, 10, 10


def title(figure: Figure, model: Model) -> None:
    figure.suptitle(f"{label(response_name(model), 40)}: {method_title(model)}", fontweight="bold")


def draw_fit(fit: Fit, figure: Figure) -> None:
    sheet, model = fit.weights, fit.model
    s, outlier = sheet["std_residual"], sheet["outlier"]
    (residuals, weights), (check, coefficients) = figure.subplots(2, 2)
    title(figure, model)

    def scatter(axes: Axes, x: Floats, y: Floats) -> None:
        points(axes, x[~outlier], y[~outlier], BLUE, len(s))
        points(axes, x[outlier], y[outlier], ORANGE, len(s))

    scatter(residuals, sheet["fitted"], s)
    residual_scale(residuals, s, model.cutoff, deviance=bool(model.details.link))
    residuals.set(title=f"Residuals, with {outliers_named(model, int(outlier.sum()))} in orange", xlabel=_fitted(model))
    if model.family in ("poisson", "negbin") and np.ptp(np.log10(sheet["fitted"])) > 1.5:
        residuals.set_xscale("log")
    worst = np.argsort(-np.abs(s))[: outlier.sum()]
    name_points(residuals, sheet["fitted"], s, fit.design.ids or list(map(str, sheet["row"])), worst)

    scatter(weights, sheet["row"], sheet["weight"])
    weights.set(title="Weights", xlabel="row", ylabel="weight", ylim=(-0.05, 1.05))

    (_calibration if model.details.link else _quantiles)(fit, check)
    _coefficients(fit, coefficients)


def _fitted(model: Model) -> str:
    if model.family == "binomial":
        return "fitted probability" + (f" of {label(model.classes[1])}" if model.classes else "")
    return "fitted mean" if model.details.link else "fitted value"


def _quantiles(fit: Fit, axes: Axes) -> None:
    """Outliers would shift every other row's rank, so the law is checked on the rest."""
    model, clean = fit.model, np.sort(fit.weights["std_residual"][~fit.weights["outlier"]])
    levels = (np.arange(len(clean)) + 0.5) / len(clean) - 0.5
    expected = np.sign(levels) * [model.density.quantile(0.5 + abs(level)) for level in levels]
    points(axes, expected, clean, BLUE, model.n)
    axes.axline((0, 0), slope=1, **GUIDE)
    axes.set(title="Q-Q plot, without the outliers", xlabel=f"{model.errors} quantile", ylabel="residual / σ")


def _calibration(fit: Fit, axes: Axes) -> None:
    """The mean response against the mean fit, in groups of rows with a like fit."""
    sheet, clean = fit.weights, np.flatnonzero(~fit.weights["outlier"] & (fit.weights["weight"] > 0))
    groups = np.array_split(
        clean[np.argsort(sheet["fitted"][clean])], min(max(len(clean) // 10, 1), CALIBRATION_GROUPS)
    )
    fitted, gaps = (np.array([sheet[name][rows].mean() for rows in groups]) for name in ("fitted", "residual"))
    errors = [2 * np.linalg.norm(sheet["sigma"][rows]) / len(rows) for rows in groups]
    axes.errorbar(fitted, fitted + gaps, errors, fmt="o", color=BLUE, ms=4)
    axes.axline((0, 0), slope=1, **GUIDE)
    axes.set(title="Calibration, without the outliers", xlabel=_fitted(fit.model), ylabel="observed, ± 2 errors")


def _coefficients(fit: Fit, axes: Axes) -> None:
    sheet, first = coefficient_sheet(fit.model), int(fit.model.details.has_intercept)
    shown = first + fit.by_strength()[:MOST_TERMS]
    estimates, places = sheet["estimate"][shown], -np.arange(len(shown))
    axes.errorbar(estimates, places, xerr=np.nan_to_num(sheet["ci_high"][shown] - estimates), fmt="o", color=BLUE, ms=4)
    axes.axvline(0, **GUIDE)
    axes.set_yticks(places, [label(sheet["term"][i]) for i in shown])
    total = len(fit.model.coefficients)
    which = (
        "No term selected"
        if not total
        else "Coefficients"
        if total == len(shown)
        else f"{len(shown)} of {total} coefficients"
    )
    intervals = ", with 95% interval given the selection" if fit.model.details.geometry else ""
    effect = f"log {RATIOS[fit.model.family].replace('_', ' ')}" if fit.model.details.link else "estimate"
    axes.set(title=which, xlabel=f"{effect}{intervals}", ylim=(0.3 - max(len(shown), 1), 0.7))


def draw_path(fit: Fit, figure: Figure) -> None:
    sheet, chosen = fit.path(), fit.tuned.path[2]
    # An unshrunk refit is no point of the curves, so it is drawn apart from them.
    refitted = sheet.get("refitted", np.zeros(len(sheet["lambda"]), dtype=bool))
    choice = {name: values[chosen] for name, values in sheet.items()}
    sheet = {name: values[~refitted] for name, values in sheet.items()}
    lams = sheet["lambda"]
    paths, criterion = figure.subplots(2, 1, sharex=True, height_ratios=(2, 1))
    title(figure, fit.model)
    named: Indices = fit.cols[fit.by_strength()[:NAMED_PATHS]]
    names = [fit.design.terms[j] for j in named]
    for column, values in sheet.items():
        if column.startswith("coef_") and column.removeprefix("coef_") not in names:
            paths.plot(lams, values, color=GREY, linewidth=0.7, alpha=0.6)
    lines = [paths.plot(lams, sheet[f"coef_{name}"], marker=".", ms=3)[0] for name in names]
    if refitted.any():
        for name, drawn in zip(names, lines, strict=True):
            paths.plot(max(choice["lambda"], lams.min()), choice[f"coef_{name}"], "o", color=drawn.get_color())
    if lines:
        # A leading space keeps a name that begins with an underscore in the legend.
        paths.legend(lines, [f" {label(name)}" for name in names], loc="upper left", bbox_to_anchor=(1, 1))
    dots = ", and the dots are the model, unshrunk" if refitted.any() else ""
    paths.set(title=f"Coefficients; the dashed line is the chosen λ{dots}", ylabel="estimate")
    criterion.plot(lams, sheet[fit.criterion], color=BLUE, marker=".")
    criterion.set(xlabel="λ", ylabel=CRITERIA[fit.criterion])
    if lams.min() > 0:
        criterion.set_xscale("log")
        criterion.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        criterion.xaxis.set_major_formatter("{x:g}")
        criterion.minorticks_off()
    criterion.invert_xaxis()
    for axes in (paths, criterion):
        axes.axvline(max(choice["lambda"], lams.min()), **GUIDE)
