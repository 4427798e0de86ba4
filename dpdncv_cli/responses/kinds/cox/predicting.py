"""Predicting hazard ratios and survival from Cox's model, and scoring those predictions.

A row's hazard ratio is exp(η - reference η + offset), against a row at the fitted rows' mean η. Its cumulative hazard
is that ratio times its stratum's baseline, and counts from time 0 whatever its entry time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, median
from dpdncv_cli.core.families.cox import Cox
from dpdncv_cli.core.families.cox_loss import PartialLikelihood
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import quote
from dpdncv_cli.responses.estimate import IntervalInputs
from dpdncv_cli.responses.events import concordance_metric, ipcw_brier_score, kaplan_meier
from dpdncv_cli.responses.jobs.predicting import Forecaster
from dpdncv_cli.responses.jobs.scoring import Scorer
from dpdncv_cli.responses.kinds.cox.response import FittedCox
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import fill_missing_offset
from dpdncv_cli.responses.response import FittedResponse
from dpdncv_cli.responses.scores import HORIZON, Forecast, Metric

# The survival that is scored for a row which has no forecast, as in a stratum that the fit never saw.
UNKNOWN_SURVIVAL = 0.5


class CoxForecaster(Forecaster):
    """Predicts each row's hazard ratio, its median time, and its survival to given times."""

    fitted: FittedCox

    def predictions(
        self, observed: Observed, eta: Floats, interval: IntervalInputs | None, has_response: bool
    ) -> ResultTable:
        """Return the hazard ratio as `prediction`, with no interval, and any martingale `residual` and its `weight`."""
        columns: ResultTable = {"prediction": self.fitted.hazard_ratios(observed, eta)}
        if has_response:
            columns |= self.residual_columns(observed, eta)
        return columns

    def extra_prediction_columns(self, observed: Observed, eta: Floats) -> ResultTable:
        """Return `median_time`, at which the cumulative hazard reaches log 2. NaN if that is after the follow-up."""
        baseline_at_median = math.log(2) / self.fitted.hazard_ratios(observed, eta)
        median_times = np.full(len(eta), np.nan)
        for baseline, rows in self.fitted.baselines_with_rows(observed):
            steps = baseline.cumulative.searchsorted(baseline_at_median[rows])
            median_times[rows] = np.append(baseline.times, np.nan)[steps]
        return {"median_time": median_times}

    def survival(self, observed: Observed, eta: Floats, time: float) -> Floats:
        """Return exp(-cumulative hazard) at `time` for each row. NaN if that is after its stratum's follow-up."""
        return self._survival(observed, eta, time, extrapolates=False)

    def _survival(self, observed: Observed, eta: Floats, time: float, extrapolates: bool) -> Floats:
        """Return each row's survival at `time`. If it `extrapolates`, a baseline stays level after its follow-up."""
        baseline_at_time = np.full(len(eta), np.nan)
        for baseline, rows in self.fitted.baselines_with_rows(observed):
            if extrapolates or time <= baseline.end:
                baseline_at_time[rows] = baseline.at(time)
        return np.exp(-baseline_at_time * self.fitted.hazard_ratios(observed, eta))

    def scoring_columns(self, observed: Observed, eta: Floats) -> Forecast:
        """Return the fit's horizon, and each row's `survival` to it, which is never NaN."""
        horizon = self.fitted.horizon
        survival = self._survival(observed, eta, horizon, extrapolates=True)
        return {HORIZON: np.full(len(eta), horizon), "survival": np.nan_to_num(survival, nan=UNKNOWN_SURVIVAL)}

    def fill_absent_columns(
        self, observed: Observed, absent: Sequence[str], needed_by: str | None, warnings: list[str]
    ) -> Observed:
        """Return new rows with any default offset, and with an entry time of -∞ where it is missing.

        Refuse rows that lack a factor of the strata. Absent entry times get a warning unless `needed_by` is None.
        """
        response = self.fitted.kind
        for role in response.stratum_roles:
            column = response.auxiliary[role].column
            if column in absent:
                raise InputError(
                    f"The data lacks {quote(column)}, which the model's hazards depend on. Add that column."
                )
        entry = response.auxiliary.get("entry")
        if entry is not None:
            if entry.column in absent and needed_by is not None:
                warnings.append(f"The data lacks {quote(entry.column)}, so its rows are at risk from the start.")
            entry_times = np.nan_to_num(observed.auxiliary["entry"], nan=-np.inf)
            observed = replace(observed, auxiliary=observed.auxiliary | {"entry": entry_times})
        return fill_missing_offset(response, observed, absent, warnings)


class CoxScorer(Scorer):
    """Scores predicted hazard ratios by their concordance, and predicted survival by its Brier score."""

    def metrics(self, observed: Observed) -> list[Metric]:
        """Return Harrell's C, and the Brier score at the forecast's horizon with weights that allow for censoring."""
        return [
            concordance_metric(sign=-1),  # a higher hazard means a shorter time
            Metric("brier", "Brier score", "squared error at time {time}", ipcw_brier_score),
        ]

    def null_forecast(self, training: Observed, new: Observed, whole: Observed) -> Forecast:
        """Forecast a hazard ratio of 1, and the training rows' Kaplan-Meier survival, which ignores strata and offsets.

        The survival is to the new rows' `HORIZON`, or else to the training rows' median time.
        """
        curve = kaplan_meier(training.y, training.auxiliary["event"], training.weights, training.auxiliary.get("entry"))
        horizons = np.array(new.auxiliary_or(HORIZON, median(training.y, training.weights)))
        n_steps = curve.times.searchsorted(horizons, "right")
        return {
            "prediction": np.ones(len(new.y)),
            HORIZON: horizons,
            "survival": np.append(1, curve.survival)[n_steps],
        }

    def held_out_errors(self, observed: Observed, rows: Indices, eta: Floats, fitted: FittedResponse) -> Floats:
        """Return √(2 × each event's term of the negative log partial likelihood), as the robust and the plain error.

        The risk sets are formed from `rows` alone. A censored row has the error 0.
        """
        if observed.auxiliary["event"][rows].any():
            distribution = self.family_builder.make_family(observed.take(rows), FitOptions()).distribution
            assert isinstance(distribution, Cox)
            errors = PartialLikelihood.held_out_errors(distribution, eta, nuisance=0, alpha=0)
        else:
            errors = 0 * eta  # NaN where η is NaN
        return np.array([errors, errors])

    def prediction_errors(self, observed: Observed, forecast: Forecast) -> None:
        """Return None: a hazard ratio can be judged only against other rows."""
        return None
