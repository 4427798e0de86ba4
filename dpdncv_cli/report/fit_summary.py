"""The one-screen summaries of `fit` and `path`."""

from __future__ import annotations

import textwrap

import numpy as np
from rich.text import Text

from dpdncv_cli.model.build import Fit
from dpdncv_cli.model.discrete import RATIOS
from dpdncv_cli.model.tables import FIRM, coefficient_sheet, std_errors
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
from dpdncv_cli.report.text import number, shorten
from dpdncv_cli.sheet import Sheet

WORST_ROWS, CHART_WIDTH, PATH_ROWS, MISSES = 5, 32, 10, 5
CRITERIA = {"auto": "auto criterion", "hbic": "HBIC", "ebic": "EBIC", "bic": "BIC", "cv_error": "CV error"}


def fit_summary(fit: Fit) -> list[Part]:
    top = [*model_heading(fit.model, fit.design.notes), _tuning(fit), *_spread(fit), line()]
    bottom = [*_nearest_misses(fit), line(), _outlier_line(fit)]
    warnings = warning_lines(fit.model.warnings)
    used = height([*top, *bottom, *warnings]) + WORST_ROWS + 1
    rows = _worst_rows(fit)
    return [
        *top,
        *_terms(fit, SCREEN_LINES - used),
        *bottom,
        side_by_side(rows, _chart(fit)) if len(fit.tuned.path[0]) > 1 else rows,
        *warnings,
    ]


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
    model, ones = fit.model, round(fit.design.y @ fit.design.repeats)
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


def _terms(fit: Fit, room: int) -> list[Part]:
    """As many terms as fit in `room` lines: all in the file's order, or else the firm and strong ones."""
    model, sheet = fit.model, coefficient_sheet(fit.model)
    first, inferred = int(model.details.has_intercept), model.details.geometry is not None
    shown, notes = list(range(len(sheet["term"]))), []
    if model.coefficients and inferred:
        notes.append(line(f"Firm: p < {FIRM:g} allowing for the search, which the intervals do not.", "dim"))
    if len(shown) > (room := room - 1 - len(notes)):
        ranked = sorted((first + fit.by_strength()).tolist(), key=lambda i: not sheet["p_adjusted"][i] < FIRM)
        shown, hidden = [*range(first), *ranked][: room - 1], ranked[room - 1 - first :]
        firm = f", {np.count_nonzero(sheet['p_adjusted'][hidden] < FIRM):,} firm" if inferred else ""
        notes.insert(0, line(f"… and {count(len(hidden), 'weaker term')}{firm}; --format csv lists all.", "dim"))
    effect = RATIOS.get(model.family, "estimate").replace("_", " ")
    with np.errstate(over="ignore"):
        figures = [
            np.exp(sheet[key]) if model.details.link else sheet[key] for key in ("estimate", "ci_low", "ci_high")
        ]
    rows = [[shorten(sheet["term"][i], 22 if inferred else 60), number(figures[0][i])] for i in shown]
    if not inferred:
        return [grid(["term", effect], rows), *notes]
    for row, i in zip(rows, shown, strict=True):
        row += [number(figures[1][i]), number(figures[2][i]), *_trust(fit, sheet, i)]
    return [grid(["term", effect, "95% low", "95% high", "adjusted p", "trust"], rows, left=(0, 5)), *notes]


def _trust(fit: Fit, sheet: Sheet, i: int) -> list[str]:
    """A term's adjusted p-value, and what to make of it."""
    model, term, p = fit.model, sheet["term"][i], sheet["p_adjusted"][i]
    figure = "<1e-15" if p < 1e-15 else f"{p:.0e}" if p < 1e-3 else weight(p)
    if term not in model.details.standings:
        return [figure, "kept" if term in model.details.kept else ""]
    verdict = "" if np.isnan(p) else "firm" if p < FIRM else "doubtful"
    if model.details.standings[term].group is not None:
        return [figure, f"{verdict} group"]
    if others := model.stand_ins.get(term):
        more = len(others) - 1 + sheet["more_stand_ins"][i]
        if more and not p < FIRM:
            return [figure, f"{verdict}, or {more + 1:,} more"]
        factor = term.partition("=")[0] + "="  # another level of the same factor is named by the level alone
        verdict += f", or {shorten(others[0].removeprefix(factor), 12)}" + (f" +{more:,}" if more else "")
    return [figure, verdict]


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
    model, rows = fit.model, fit.model.outlier_rows
    limit = f"(chance under {np.exp(-(model.cutoff**2) / 2):.2g})" if model.classes else f"beyond {model.cutoff:.3g}σ"
    return listing(f"{outliers_named(model, len(rows))} {limit}", rows)


def _worst_rows(fit: Fit) -> Part:
    sheet, ids = fit.weights, fit.design.ids
    worst = np.argsort(-np.abs(sheet["std_residual"]), kind="stable")[:WORST_ROWS]
    rows = [
        [
            f"{sheet['row'][i]}"
            if ids is None
            else shorten(f"{sheet['row'][i]} {ids[i]}", 14 if fit.model.details.link else 20),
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
    at = changes.index(chosen)
    first = max(min(at - PATH_ROWS // 2, len(changes) - PATH_ROWS), 0)
    shown, rows = changes[first : first + PATH_ROWS], []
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
        *model_heading(fit.model, fit.design.notes),
        _tuning(fit),
        grid(header, rows, left=(0, 5), bold=shown.index(chosen), optional=["σ"]),
        line(
            f"{len(shown)} of {count(len(points), 'fit')} shown; --format csv lists all, with coefficients.",
            "dim",
        ),
        _chart(fit),
        *warning_lines(fit.model.warnings),
    ]
