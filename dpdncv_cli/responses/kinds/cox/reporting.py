"""The diagnostics and the wording of a fit of Cox's model.

η is the log hazard ratio, and α the fit's robustness. A row's normal score is its standardised residual: the normal
quantile of its fitted survival to its own time. It is negative if the row lasted long, and positive if its event came
soon.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.counts import NegativeBinomial, QuasiPoissonLoss
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.core.families.outliers import MIN_OUTLIER_RESIDUAL
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.phrases import Phrase, count, join_phrases, rounded
from dpdncv_cli.responses.estimate import DiagnosticInputs
from dpdncv_cli.responses.events import COMPETING, MAX_LISTED_EVENT_VALUES, describe_events, few_events_warnings
from dpdncv_cli.responses.jobs.diagnosing import Diagnostics
from dpdncv_cli.responses.jobs.wording import Fields, Wording, fill, user_name
from dpdncv_cli.responses.kinds.cox.response import FittedCox
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.words import cox as words
from dpdncv_cli.responses.words.structs import Sentences


class CoxDiagnostics(Diagnostics):
    """Checks a fit of Cox's model, and measures its rows."""

    fitted: FittedCox

    def warnings(self, inputs: DiagnosticInputs) -> Iterator[str]:
        """Warn if there are few events."""
        yield from few_events_warnings(inputs.observed, inputs.n_terms)

    def outlier_details(
        self, observed: Observed, weight_table: ResultTable, expected: Floats, row: int
    ) -> dict[str, str | float]:
        """Return the row's time, with `+` if it is censored, and the one-sided tail probability of its normal score."""
        time = f"{observed.y[row]:.5g}"
        if not observed.auxiliary["event"][row]:
            time += "+"
        return {"time": time, "chance": float(ndtr(-abs(weight_table["std_residual"][row])))}

    def loss_and_eta(
        self, observed: Observed, eta: Floats, sample_weights: Floats | float
    ) -> tuple[DpdLoss[Any], Floats]:
        """Return the loss with the baseline hazard and the robustness weights fixed at their estimates, and an η of 0.

        Each row's event is then a Poisson count whose offset is the log of its cumulative hazard.
        """
        log_cumulative_hazards = np.log(self.fitted.mean(observed, eta))
        loss = QuasiPoissonLoss(
            NegativeBinomial(observed.auxiliary["event"], log_cumulative_hazards),
            self.fitted.alpha,
            sample_weights,
            fixed_weights=self.fitted.residuals(observed, eta)["weight"],
            outlier_z_cutoff=MIN_OUTLIER_RESIDUAL,
        )
        return loss, np.zeros(len(eta))

    def max_abs_scores(self, loss: DpdLoss[Any], eta: Floats) -> tuple[Floats, float]:
        """Return a nominal bound on |∂loss/∂η| for each row, and for a typical row. All are z²/2 + 1/α, or ∞ at α = 0.

        z is the normal score up to which a row has its full weight.
        """
        alpha = self.fitted.alpha
        bound = MIN_OUTLIER_RESIDUAL**2 / 2 + 1 / alpha if alpha else math.inf
        return np.full(len(eta), bound), bound

    def plot_positions(self, observed: Observed, eta: Floats) -> Floats:
        """Return each row's hazard ratio, which its residual is plotted against."""
        return self.fitted.hazard_ratios(observed, eta)

    def pooling_weights(self, weight_table: ResultTable) -> Floats:
        """Return the expected number of events, which is the information about η, times the robustness weight."""
        return weight_table["fitted"] * weight_table["weight"]


class CoxWording(Wording):
    """The wording of a fit of Cox's model."""

    fitted: FittedCox

    @property
    def sentences(self) -> Sentences:
        return words.ROBUST_SENTENCES if self.fitted.alpha else words.SENTENCES

    def describe_null_fit(self, intercept: float) -> Phrase:
        """Say that all rows have one hazard, unless there is an offset, late entry or strata."""
        if self.fitted.kind.auxiliary:
            return ("",)
        return (self.sentences.null_fit,)

    def comparison_fields(self, ours: Mapping[str, float], null: Mapping[str, float]) -> Fields:
        """Return the Brier scores of our model and of the null model, as text."""
        return {"brier": rounded(ours["brier"], 2), "null_brier": rounded(null["brier"], 2)}

    def assumption_fields(self, is_linear: bool, predicts: bool) -> Fields:
        """Return the sentences on late entry, strata and competing endings, each empty if the model has none."""
        response = self.fitted.kind
        return {
            "late_entry": words.LATE_ENTRY if "entry" in response.auxiliary else "",
            "strata": words.STRATA if response.stratum_roles else "",
            "competing": words.COMPETING if response.competing_labels else "",
        }

    def describe_parameters(self, observed: Observed, sigma_std_error: float, predicts: bool) -> str:
        """Give the number of strata, or an empty string if the model has none."""
        if not self.fitted.kind.stratum_roles:
            return ""
        return self.sentences.parameters.format(n_strata=len(self.fitted.baseline_hazards))

    def response_notes(self, observed: Observed) -> list[Phrase]:
        """Say which values were taken as events and as competing endings, and count the cases of each."""
        response = self.fitted.kind
        assert response.event is not None
        notes = [describe_events(response.event, observed)]
        if response.competing_labels:
            column, _ = response.event
            values = join_phrases([user_name(label) for label in response.competing_labels[:MAX_LISTED_EVENT_VALUES]])
            n_endings = observed.frequencies @ observed.auxiliary[COMPETING]
            notes.append(fill(words.COMPETING_ENDINGS, column=user_name(column), values=values, n_endings=n_endings))
        return notes

    def distribution_notes(self, weight_table: ResultTable, predicts: bool) -> list[Phrase]:
        """Name any offset and column of entry times, and count the inliers that lost over half their weight."""
        notes = super().distribution_notes(weight_table, predicts)
        entry = self.fitted.kind.auxiliary.get("entry")
        if entry is not None:
            notes.append(fill(words.ENTRY, term=user_name(entry.term)))
        is_downweighted_inlier = (weight_table["weight"] < 0.5) & ~weight_table["outlier"]
        n_downweighted = int(np.count_nonzero(is_downweighted_inlier))
        if n_downweighted:
            notes.append(fill(words.DOWNWEIGHTED_ROWS, rows=count(n_downweighted, "row")))
        return notes
