"""The diagnostics and the wording of a fit to a censored response.

A row's side, in the auxiliary column `CENSORED`, is 1 if its true value lies above `y`, -1 if under, and 0 if it was
observed. The working σ is the one at which the coefficients were fitted.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import bdtrc, log_ndtr, ndtri_exp

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.censored import CensoredLoss
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.phrases import Phrase, rounded
from dpdncv_cli.responses.estimate import DiagnosticInputs
from dpdncv_cli.responses.events import CENSORED, describe_events, few_events_warnings
from dpdncv_cli.responses.jobs.diagnosing import Diagnostics
from dpdncv_cli.responses.jobs.wording import Fields, fill
from dpdncv_cli.responses.kinds.censored.response import LIMIT_SIDES, FittedCensored
from dpdncv_cli.responses.kinds.continuous.reporting import ContinuousDiagnostics, LocationScaleWording
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.words import censored as words
from dpdncv_cli.responses.words.structs import Sentences

# The outliers are said to be censored rows if chance would pick as many of those less often than this.
CENSORED_OUTLIERS_LEVEL = 0.01


def _censored_outlier_warnings(inputs: DiagnosticInputs) -> Iterator[str]:
    """Warn if most outliers are censored rows, and more of them than chance would pick: they are seldom errors."""
    frequencies = inputs.observed.frequencies
    is_censored = inputs.observed.auxiliary[CENSORED] != 0
    is_outlier = inputs.weight_table["outlier"]
    n_outliers = round(frequencies @ is_outlier)
    n_censored_outliers = round(frequencies @ (is_outlier & is_censored))
    if 2 * n_censored_outliers <= n_outliers:
        return
    censored_share = frequencies @ is_censored / frequencies.sum()
    if bdtrc(n_censored_outliers - 1, n_outliers, censored_share) < CENSORED_OUTLIERS_LEVEL:
        yield words.CENSORED_OUTLIERS.format(n_censored=n_censored_outliers, n_outliers=n_outliers)


class CensoredDiagnostics(ContinuousDiagnostics):
    """Checks a fit to a censored response, and measures its rows."""

    fitted: FittedCensored

    def warnings(self, inputs: DiagnosticInputs) -> Iterator[str]:
        """Warn if few responses are uncensored, and if the outliers are mostly censored rows."""
        yield from few_events_warnings(inputs.observed, inputs.n_terms)
        if self.fitted.alpha > 0:
            yield from _censored_outlier_warnings(inputs)

    def loss_and_eta(
        self, observed: Observed, eta: Floats, sample_weights: Floats | float
    ) -> tuple[DpdLoss[Any], Floats]:
        """Return a loss whose responses are the residuals in units of the working σ, so that its η is 0."""
        distribution = self.fitted.residual_distribution(observed, eta, self.fitted.working_sigma)
        return CensoredLoss(distribution, self.fitted.alpha, sample_weights), np.zeros(len(eta))

    def max_abs_scores(self, loss: DpdLoss[Any], eta: Floats) -> tuple[Floats, float]:
        """Return the largest |∂loss/∂η| that any response could give each row, and the median of those."""
        return Diagnostics.max_abs_scores(self, loss, eta)

    def quantile_residuals(self, observed: Observed, weight_table: ResultTable, eta: Floats) -> Floats:
        """Return standardised residuals, with a censored row's drawn from beyond its limit (Dunn and Smyth, 1996)."""
        z = (self.fitted.kind.response_minus_offset(observed) - eta) / weight_table["sigma"]
        sides = observed.auxiliary[CENSORED]
        # A uniform share of the tail beyond the limit: the log of a uniform draw is minus an exponential one.
        log_tail_probabilities = log_ndtr(-sides * z) - np.random.default_rng(0).exponential(size=len(z))
        return np.where(sides == 0, z, -sides * ndtri_exp(log_tail_probabilities))


class CensoredWording(LocationScaleWording):
    """The wording of a fit to a censored response."""

    @property
    def sentences(self) -> Sentences:
        response = self.fitted.kind
        if not response.is_logged:
            return words.SENTENCES
        return words.LOG_TIME_SENTENCES if response.event else words.LOGGED_SENTENCES

    def assumption_fields(self, is_linear: bool, predicts: bool) -> Fields:
        return {"sigma": rounded(self.fitted.typical_sd)}

    def response_notes(self, observed: Observed) -> list[Phrase]:
        """Count the events, or else the cases that are censored at each limit."""
        event = self.fitted.kind.event
        if event:
            return [describe_events(event, observed)]
        counts = []
        for limit, side in LIMIT_SIDES.items():
            n_rows = observed.frequencies @ (observed.auxiliary[CENSORED] == side)
            if n_rows:
                counts.append(words.ROWS_AT_LIMIT.format(n_rows=n_rows, limit=limit))
        return [fill(words.CENSORED_ROWS, counts=", ".join(counts) or words.NO_ROWS)]
