"""The plots of `select-alpha` and `compare`."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from dpdncv_cli.analysis.compare import Comparison
from dpdncv_cli.analysis.select_alpha import AlphaChoice
from dpdncv_cli.report.plots.canvas import BLUE, GREEN, GUIDE, ORANGE, label
from dpdncv_cli.report.summaries import ALPHA_CRITERIA

MOST_TERMS = 20
# Values that span more than this factor get a logarithmic axis.
WIDE_RANGE = 20


def draw_alpha(choice: AlphaChoice, figure: Figure) -> None:
    sheet = choice.sheet
    alphas, values, chosen = sheet["alpha"], sheet["criterion"], sheet["selected"]
    figure.set_size_inches(11, 3.8)
    figure.suptitle(f"{label(choice.model.response, 40)}: α = {choice.model.alpha:g} is best", fontweight="bold")
    panels = figure.subplots(1, 3, sharex=True, width_ratios=(3, 2, 2))
    curves = (
        (f"Criterion: {ALPHA_CRITERIA[choice.criterion]}", values, BLUE),
        ("Efficiency on clean data", sheet["efficiency"], GREEN),
        ("Weight of a row 4σ off the fit", sheet["weight_at_4_sigma"], GREEN),
    )
    for axes, (name, curve, colour) in zip(panels, curves, strict=True):
        axes.plot(alphas, curve, color=colour, marker="o", ms=4)
        axes.plot(alphas[chosen], curve[chosen], "o", color=ORANGE)
        axes.axvline(alphas[chosen][0], **GUIDE)
        axes.set(title=name, xlabel="α")
    known = values[np.isfinite(values)]
    if len(known) and 0 < WIDE_RANGE * known.min() < known.max():
        panels[0].set_yscale("log")


def draw_comparison(comparison: Comparison, figure: Figure) -> None:
    sheet, models = comparison.sheet, comparison.models
    order = np.argsort(sheet["cv_error"], kind="stable")
    names, places = [sheet["method"][i] for i in order], -np.arange(len(order))
    figure.set_size_inches(11, 2.2 + 0.3 * len(names))
    figure.suptitle(f"{label(comparison.design.response, 40)}: methods on the same folds", fontweight="bold")
    errors, selections = figure.subplots(1, 2, sharey=True, width_ratios=(2, 3))
    bars = errors.barh(places, np.nan_to_num(np.array(sheet["cv_error"])[order]), color=BLUE)
    errors.bar_label(bars, ["failed" if sheet["error"][i] else f"{sheet['cv_error'][i]:.3g}" for i in order], padding=3)
    errors.set_yticks(places, names)
    errors.margins(x=0.15)
    errors.set(title="Cross-validated error", xlabel=comparison.measure.replace(" of held-out residuals", ""))

    votes = comparison.agreement()
    terms = [term for term, _ in votes[:MOST_TERMS]]
    for marker, colour, sign, meaning in (("^", BLUE, 1, "positive"), ("v", ORANGE, -1, "negative")):
        hits = [
            (across, place)
            for name, place in zip(names, places, strict=True)
            for across, term in enumerate(terms)
            if name in models and sign * models[name].coefficients.get(term, 0) > 0
        ]
        selections.scatter(*np.array(hits).reshape(-1, 2).T, marker=marker, color=colour, label=meaning)
    selections.set_xticks(range(len(terms)), [label(term, 16) for term in terms], rotation=60, ha="right")
    selections.set_title(
        "Selected terms" + (f": {len(terms)} most agreed of {len(votes)}" if len(votes) > len(terms) else "")
    )
    selections.legend(loc="upper left", bbox_to_anchor=(1, 1))
    selections.grid(alpha=0.2)
