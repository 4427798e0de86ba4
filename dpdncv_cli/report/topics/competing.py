"""What the reports say of the endings that compete with an event."""

from __future__ import annotations

import numpy as np

from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.phrases import rounded
from dpdncv_cli.report.blocks import OneLineList, Paragraph, SummaryBlock, Text, fill, name_series
from dpdncv_cli.responses.follow_up import FollowUp

# The page gives the cumulative incidence at these quantiles of the observed times.
INCIDENCE_QUANTILES = (0.5, 0.9)


def _columns_of(model: ModelData) -> list[str]:
    """The table's columns that a model uses."""
    return list(dict.fromkeys(feature.column for feature in model.details.features))


def competing_lines(model: ModelData) -> list[SummaryBlock]:
    """A summary's line on the columns of the competing endings' hazard, or no line if there are no such endings."""
    competing = model.details.competing
    if competing is None:
        return []
    if not competing.coefficients:
        return [Paragraph("Their hazard is the same for all rows")]
    return [OneLineList("Their hazard depends on", _columns_of(competing))]


def competing_finding(model: ModelData) -> Text:
    """A page's finding on the hazard of the competing endings, or "" if there are none."""
    competing = model.details.competing
    if competing is None:
        return ""
    if not competing.coefficients:
        return "The hazard of the competing endings is the same for all rows."
    return fill(
        "The hazard of the competing endings depends on {}, which thereby change the risk of the event too.",
        name_series(_columns_of(competing)),
    )


def incidence_finding(fit: Fit) -> str:
    """A page's finding on the cumulative incidence among all rows, or "" if no ending competes with the event."""
    if fit.model.details.competing is None:
        return ""
    observed = fit.design.observed
    times = np.unique(np.quantile(observed.y, INCIDENCE_QUANTILES, method="lower"))
    risks = FollowUp(observed).risks(-np.inf, times)
    figures = [f"{100 * risk:.1f}% by time {rounded(time, 4)}" for time, risk in zip(times, risks, strict=True)]
    return f"Allowing for the competing endings, the cumulative incidence of the event is {' and '.join(figures)}."
