"""The rows that a fit does not explain, and what is odd about each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from dpdncv_cli.core.arrays import Indices
from dpdncv_cli.design import Design
from dpdncv_cli.model.effects import Effect
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.model import Model
from dpdncv_cli.report.layout import deviations
from dpdncv_cli.report.page.parts import (
    MOST_ROWS,
    Cell,
    Listing,
    Picture,
    Pictures,
    Section,
    figure_cell,
    first_of,
    listed,
    named,
    say,
    sentences,
)
from dpdncv_cli.report.plots.residuals import expected, law_check, residuals, weights
from dpdncv_cli.report.text import rounded

# A value is rare in this share at either end of the sound rows, and far out at this share of their range beyond it.
RARE, FAR = 0.01, 0.25
# Among more columns than this, every row is rare in some.
MOST_SEARCHED = 12
MOST_EXTREMES, FEWEST_ALIKE = 2, 4
# A slip is suggested only for a row this many σ off, which the correction would make no outlier.
GROSS = 8.0
SLIPS: dict[float, str] = {-1: "with the other sign", **{10**k: f"{10**k:,} times as large" for k in (1, 2, 3)}}
SLIPS |= {10**-k: f"{10**k:,} times smaller" for k in (1, 2, 3)}


def worst_first(fit: Fit) -> Indices:
    return np.argsort(-np.abs(fit.weights["std_residual"]), kind="stable")[: np.count_nonzero(fit.weights["outlier"])]


def row_names(design: Design, places: Indices, most: int = 5) -> str:
    """By their ids, or else their numbers."""
    if design.ids:
        ids = [design.ids[i] or f"row {design.rows[i]}" for i in places]
        # Bare numbers would pass for those of the rows.
        return sentences(str(design.id_name) * ids[0].isdecimal(), listed(ids, most))
    return say("row{} {}", "s" * (len(places) > 1), listed(list(map(str, design.rows[places])), most))


def rule(model: Model) -> str:
    """When a row is called an outlier."""
    others = ", in the fit to the other rows" * (model.goal == "predict")
    if model.classes:
        return f"A label was flagged if the fit gave it a chance under {math.exp(-(model.cutoff**2) / 2):.2g}{others}."
    size = (
        f"deviance residual was over {model.cutoff:.3g}"
        if model.details.link
        else f"residual was over {model.cutoff:.3g}σ"
    )
    return f"A row was flagged if its {size}{others}."


def outlier_section(fit: Fit, effects: Sequence[Effect]) -> Section:
    model, design, sheet, order = fit.model, fit.design, fit.weights, worst_first(fit)
    if not len(order):
        return Section("Outliers", [sentences("There are none.", rule(model))])
    shown, fitted = order[:MOST_ROWS], expected(fit)
    rows = (
        [
            Cell(str(design.rows[i]), design.rows[i]),
            design.ids[i] if design.ids else "",
            *_misfit(fit, i, fitted[i]),
            Cell(f"{sheet['weight'][i]:.2f}", sheet["weight"][i]),
            sentences(_direction(fit, i, fitted[i]), _shared_value(fit, i) or extremes),
        ]
        for i, extremes in zip(shown, _extremes(fit, effects, shown), strict=True)
    )
    misfit = (
        ["Label", "Its chance"]
        if model.classes
        else ["Observed", "Expected", "Residual" + " / σ" * (not model.details.link)]
    )
    lead = sentences(
        "These are the rows that this model does not explain, the worst first.",
        rule(model),
        "Check them against their source before you delete any: a sound table has a few by chance, and more where "
        "the model lacks something.",
    )
    header = ["Row", design.id_name or "", *misfit, "Weight", "What is odd"]
    return Section("Outliers", [lead, Listing.of(header, rows, first_of(len(order), "--weights-out"))])


def _misfit(fit: Fit, i: int, fitted: float) -> list[Cell | str]:
    model, design, s = fit.model, fit.design, fit.weights["std_residual"][i]
    if model.classes:
        return [model.classes[int(design.y[i])], Cell(rounded(chance := math.exp(-s * s / 2), 2), chance)]
    values = np.array([design.y[i], fitted * (design.trials.values[i] if design.trials else 1)])
    seen, due = np.exp(values) if model.details.log_response else values
    return [Cell(rounded(seen, 5), seen), figure_cell(due), Cell(deviations(s).replace("-", "−"), s)]


def _direction(fit: Fit, i: int, fitted: float) -> str:
    model, y, sheet = fit.model, fit.design.y[i], fit.weights
    if model.classes:
        return say("Its columns point to {}.", named(model.classes[1 - int(y)]))
    s, side = sheet["std_residual"][i], "high" if sheet["std_residual"][i] > 0 else "low"
    if not model.details.link and abs(s) > GROSS:
        reach = model.cutoff * sheet["sigma"][i]
        for factor, words in SLIPS.items():
            mended = y + np.log(factor) if model.details.log_response else y * factor
            # Near 0, any value fits once it is made small enough.
            telling = model.details.log_response or abs(fitted) > 2 * reach
            if telling and abs(mended - fitted) < reach:
                return f"Too {side}; it would fit {'if it were ' * (factor > 0)}{words}."
    return f"Too {side}."


def _shared_value(fit: Fit, i: int) -> str:
    """Outliers with the very same response, at an end of its range."""
    y = fit.design.y
    if fit.model.details.link or y.min() < y[i] < y.max():
        return ""
    alike = np.count_nonzero(y[fit.weights["outlier"]] == y[i])
    return f"{alike:,} outliers have this very value, which may be a limit or a code." * bool(alike >= FEWEST_ALIKE)


def _extremes(fit: Fit, effects: Sequence[Effect], places: Indices) -> list[str]:
    """For each of these rows, its most extreme values in the model's columns."""
    sound, numeric = ~fit.weights["outlier"], [effect for effect in effects[:MOST_SEARCHED] if not effect.levels]
    found: list[list[tuple[float, str]]] = [[] for _ in places]
    for column, values in [(effect.column, effect.x) for effect in numeric if sound.any()]:
        low, *inner, high = np.quantile(values[sound], [0, RARE, 1 - RARE, 1])
        beyond = np.maximum(values[places] - inner[1], inner[0] - values[places]) / (np.ptp(inner) or np.inf)
        for k in np.flatnonzero(beyond > 0):
            value = values[places[k]]
            how = f"among the {'highest' if value > inner[1] else 'lowest'} {RARE:.0%}"
            if max(value - high, low - value) > FAR * (high - low):
                how = f"where sound rows have {rounded(low)} to {rounded(high)}"
            found[k].append((-beyond[k], say("{} is {}, {}.", named(column), rounded(value), how)))
    ordinary = f"Its {'main ' * (len(effects) > MOST_SEARCHED)}predictors are ordinary." * bool(
        numeric and not fit.model.classes
    )
    return [sentences(*(words for _, words in sorted(odd)[:MOST_EXTREMES])) or ordinary for odd in found]


def checks_section(fit: Fit) -> Section | None:
    model = fit.model
    if model.classes and not np.ptp(fit.weights["fitted"]):
        return None
    scatter = "Triangles are outliers." * bool(model.outlier_rows)
    if model.classes:
        scatter += " Each label makes one band."
    elif not model.details.link:
        scatter += " The rest should lie evenly about 0, with no bend or funnel."
    law = (
        ("Calibration", "Of the fitted rows in groups, without outliers. They should lie on the dashed line.")
        if model.details.link
        else ("Q-Q plot", "Without outliers. The errors follow the assumed law where the points follow the line.")
    )
    size = (2.6, 2.3)
    pictures = [
        Picture.of(partial(residuals, fit), "Residuals", scatter, size),
        Picture.of(partial(law_check, fit), *law, size),
        Picture.of(
            partial(weights, fit), "Weights", "In the table's order. A run of low ones may be a bad batch.", size
        ),
    ]
    return Section("Checks", [Pictures(pictures)])
