"""Effects that can be set side by side, whatever their columns' units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpdncv_cli.analysis.scores import quantile
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.model.build import Fit
from dpdncv_cli.model.model import Model
from dpdncv_cli.model.tables import FIRM, coefficient_sheet
from dpdncv_cli.report.text import rounded

# A column's step spans its middle half or, where that is one value, the first of these that has two.
SPANS = ((0.25, 0.75), (0.05, 0.95), (1e-12, 1.0))


@dataclass(frozen=True)
class Contrast:
    """What a usual step in one column does to the fit, on the link's scale."""

    term: str
    column: str
    start: str | None
    """None stands for several levels: those with no term of their own."""
    end: str
    is_level: bool
    doubtful: bool
    """Whether the search could have found its term by chance."""
    estimate: float
    low: float
    high: float


def contrasts(fit: Fit) -> list[Contrast]:
    """The largest first."""
    model, sheet, found = fit.model, coefficient_sheet(fit.model), []
    features = model.details.features
    for k, (feature, j) in enumerate(zip(features, fit.cols, strict=True), start=model.details.has_intercept):
        start: str | None
        if feature.level is None:
            ends = usual_step(fit.design.X[:, j], fit.design.repeats)
            step, (start, end) = ends[1] - ends[0], map(rounded, np.exp(ends) if feature.log else ends)
        else:
            others = set(feature.levels) - {other.level for other in features if other.column == feature.column}
            step, start, end = 1.0, others.pop() if len(others) == 1 else None, feature.level
        doubtful = bool(sheet["p_adjusted"][k] >= FIRM) and feature.term not in model.details.kept
        figures = (float(sheet[name][k] * step) for name in ("estimate", "ci_low", "ci_high"))
        found.append(Contrast(feature.term, feature.column, start, end, feature.level is not None, doubtful, *figures))
    return sorted(found, key=lambda one: -abs(one.estimate))


def usual_step(values: Floats, repeats: Floats) -> Floats:
    steps = (np.array([quantile(values, repeats, level) for level in span]) for span in SPANS)
    return next((ends for ends in steps if ends[0] < ends[1]), np.array([values.min(), values.max()]))


def ratio_name(model: Model) -> str | None:
    """What an effect is called once it is taken off a log scale, if the model has one."""
    if model.details.link:
        return "odds ratio" if model.family == "binomial" else "rate ratio"
    return "ratio" if model.details.log_response else None


def shown(model: Model, *effects: float) -> Floats:
    """Effects as differences or as ratios."""
    return np.exp(np.clip(effects, -700, 700)) if ratio_name(model) else np.array(effects)
