"""The one-screen summaries of `fit` and `path`."""

from __future__ import annotations

import textwrap

import numpy as np
from rich.text import Text

from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.tables import FIRM, std_errors
from dpdncv_cli.phrases import count
from dpdncv_cli.report.layout import (
    SCREEN_LINES,
    WIDTH,
    Part,
    bar_chart,
    deviations,
    grid,
    height,
    line,
    listing,
    model_heading,
    outliers_named,
    side_by_side,
    warning_lines,
    weight,
)
from dpdncv_cli.report.term_tables import column_table, term_table
from dpdncv_cli.report.text import number, shorten

WORST_ROWS, CHART_WIDTH, PATH_ROWS, MISSES = 5, 32, 10, 5
# The chart needs the whole path, which on a larger table would take longer than the fit.
CHARTED_CELLS = 2_000_000
CRITERIA = {"auto": "auto criterion", "hbic": "HBIC", "ebic": "EBIC", "bic": "BIC", "cv_error": "CV error"}


def fit_summary(fit: Fit) -> list[Part]:
    """The terms have the first claim on the screen. The worst rows and the chart get what is left."""
    explains = fit.model.goal == "explain"
    top = [
        *model_heading(fit.model, fit.design.notes),
        (_tuning if explains else _shrinkage)(fit),
        *_spread(fit),
        line(),
    ]
    bottom = [*(_nearest_misses(fit) if explains else ()), line(), _outlier_line(fit)]
    warnings = warning_lines(fit.model.warnings)
    room = SCREEN_LINES - height([*top, *bottom, *warnings])
    table, used = (term_table if explains else column_table)(fit, room)
    rows: list[Part] = [_worst_rows(fit)] if room - used > WORST_ROWS else []
    if rows and explains and fit.design.X.size <= CHARTED_CELLS and len(fit.tuned.path[0]) > 1:
        rows = [side_by_side(rows[0], _chart(fit))]
    return [*top, *table, *bottom, *rows, *warnings]


def _shrinkage(fit: Fit) -> Text:
    model, effects = fit.model, fit.effects()
    shapes = [(sum(effect.curved for effect in effects), "curved"), (sum(bool(e.crossed) for e in effects), "crossed")]
    used = ", ".join([f"{count(len(effects), 'column')} used", *(f"{many:,} {how}" for many, how in shapes if many)])
    spread = _about_family(fit) if model.details.link else f"σ = {number(model.sigma)} on rows left out"
    return line("   ".join(filter(None, [used, spread])))


def _tuning(fit: Fit) -> Text:
    model, error = fit.model, std_errors(fit.model)[-1]
    sigma = f"σ = {number(model.sigma)}" + (" (held)" if model.sigma_held else "")
    sigma += "" if np.isnan(error) else f" ± {number(error, 2)}"
    if model.details.link:
        sigma = _about_family(fit)
    how = "given" if model.details.select == "fixed" else f"by {CRITERIA[fit.criterion]}"
    if fit.criterion == "auto":
        how = "auto, unshrunk" if fit.tuned.point.refitted else "auto"
    choice = f"size {how}" if model.lam is None else f"λ = {number(model.lam)} ({how})"
    state = "converged" if model.converged else "NOT converged"
    return line("   ".join(filter(None, [f"{len(model.coefficients):,} selected", sigma, choice, state])))


def _about_family(fit: Fit) -> str:
    model, ones = fit.model, round(fit.design.y @ fit.design.frequencies)
    if model.classes:
        return f"{ones:,} positive ({ones / model.n:.0%})"
    return "" if model.dispersion is None else f"dispersion = {number(model.dispersion, 3)}"


def _spread(fit: Fit) -> list[Text]:
    """What σ changes with, and how far."""
    model, noise = fit.model, fit.model.details.noise
    if model.details.link and (offset := model.details.link.offset):
        return [line(f"Offset: {shorten(offset.term, 60)}")]
    causes = ["the fitted value"] * (model.spread == "fitted") + [shorten(name, 14) for name in model.spread_by[:3]]
    if noise.weights_column is not None:
        causes.append(f"the weights {shorten(noise.weights_column, 14)}")
    if not causes:
        return []
    low, high = fit.weights["sigma"].min(), fit.weights["sigma"].max()
    return [line(f"σ changes with {', '.join(causes)}: from {number(low, 3)} to {number(high, 3)}")]


def _nearest_misses(fit: Fit) -> list[Text]:
    """The terms that would about pass a test of their own, and do better than the best of as many noise columns."""
    if fit.tuned.estimator is None or fit.tuned.point.shrunk:
        return []
    sheet = fit.candidates(refits=MISSES + 2)
    near = np.flatnonzero((sheet["p_value"] < 2 * FIRM) & (sheet["p_adjusted"] < 0.7))
    names = [f"{shorten(sheet['term'][i], 16)}\0(p={sheet['p_value'][i]:.1g})" for i in near[:MISSES]]
    more = f" and {len(near) - MISSES:,} more" * (len(near) > MISSES)
    wrapped = textwrap.wrap(f"Nearly selected: {', '.join(names)}{more}", WIDTH) if names else []
    return [line(text.replace("\0", " ")) for text in wrapped]


def _outlier_line(fit: Fit) -> Text:
    """By their ids if they have any, and then the worst first."""
    model, sheet, ids = fit.model, fit.weights, fit.design.ids
    worst = np.argsort(-np.abs(sheet["std_residual"]), kind="stable")[: len(model.outlier_rows)]
    limit = f"(chance under {np.exp(-(model.cutoff**2) / 2):.2g})" if model.classes else f"beyond {model.cutoff:.3g}σ"
    title = f"{outliers_named(model, len(worst))} {limit}"
    return listing(title, model.outlier_rows) if ids is None else listing(title, [ids[i] for i in worst[:40]], "")


def _worst_rows(fit: Fit) -> Part:
    sheet, ids = fit.weights, fit.design.ids
    worst = np.argsort(-np.abs(sheet["std_residual"]), kind="stable")[:WORST_ROWS]
    rows = [
        [
            f"{sheet['row'][i]}" if ids is None else shorten(ids[i], 14 if fit.model.details.link else 22),
            *_misfit(fit, i),
            weight(sheet["weight"][i]),
        ]
        for i in worst
    ]
    shown = ["label", "chance"] if fit.model.classes else ["seen", "fitted"] if fit.model.details.link else ["resid/σ"]
    return grid(["worst rows", *shown, "weight"], rows)


def _misfit(fit: Fit, i: int) -> list[str]:
    """How a row differs from its fit."""
    model, y, s, fitted = fit.model, fit.design.y[i], fit.weights["std_residual"][i], fit.weights["fitted"][i]
    if model.classes:
        return [shorten(model.classes[int(y)], 7), weight(np.exp(-s * s / 2))]
    if model.details.link:
        return [f"{y:.6g}", f"{fitted * (fit.design.trials.values[i] if fit.design.trials else 1):.4g}"]
    return [deviations(s)]


def _chart(fit: Fit) -> Text:
    points, scores, chosen = fit.tuned.path
    first, last = (
        count(len(point.line.cols), "term")
        if point.lam is None
        else f"λ {float(f'{point.lam:.2g}'):g} ({len(point.line.cols)})"
        for point in (points[0], points[-1])
    )
    title = f"{CRITERIA[fit.criterion].removeprefix('auto ')} by " + ("size" if fit.model.lam is None else "λ (terms)")
    return bar_chart(title, scores, chosen, (first, last), CHART_WIDTH)


def path_summary(fit: Fit) -> list[Part]:
    """The points where the selection changes, nearest to the chosen one."""
    (points, scores, chosen), terms = fit.tuned.path, fit.design.terms
    to_unit_weight = np.nan if fit.model.details.link else fit.model.sigma / fit.tuned.point.law.nuisance
    sets = [set(point.line.cols.tolist()) for point in points]
    changes = [i for i in range(len(points)) if i in (0, chosen) or sets[i] != sets[i - 1]]
    top, chart = [*model_heading(fit.model, fit.design.notes), _tuning(fit)], _chart(fit)
    warnings = warning_lines(fit.model.warnings)
    room = min(max(SCREEN_LINES - 2 - height([*top, chart, *warnings]), PATH_ROWS // 2), PATH_ROWS)
    first = max(min(changes.index(chosen) - room // 2, len(changes) - room), 0)
    shown, rows = changes[first : first + room], []
    for i in shown:
        before, point = sets[i - 1] if i else set(), points[i]
        moves = [f"+{terms[j]}" for j in sorted(sets[i] - before)] + [f"-{terms[j]}" for j in sorted(before - sets[i])]
        figures = [
            number(point.lam),
            number(point.law.nuisance * to_unit_weight),
            number(scores[i]),
            str(len(sets[i])),
        ]
        rows.append(["▶" if i == chosen else "", *figures, shorten(" ".join(moves), 32)])
    header = ["", "λ", "σ", CRITERIA[fit.criterion].removeprefix("auto "), "size", "enters (+), leaves (-)"]
    return [
        *top,
        grid(header, rows, left=(0, 5), bold=shown.index(chosen), optional=["σ"]),
        line(
            f"{len(shown)} of {count(len(points), 'fit')} shown; --format csv lists all, with coefficients.",
            "dim",
        ),
        chart,
        *warnings,
    ]
