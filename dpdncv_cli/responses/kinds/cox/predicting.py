"""Predicting hazard ratios and survival from Cox's model, and scoring those predictions.

A row's hazard ratio is exp(η - reference η + offset), against a row at the fitted rows' mean η. Its cumulative hazard
is that ratio times its stratum's baseline, and counts from time 0 whatever its entry time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, median
from dpdncv_cli.core.families.cox import MAX_ETA, Cox
from dpdncv_cli.core.families.cox_loss import PartialLikelihood
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import quote
from dpdncv_cli.responses.calibration import RISK, RISK_METRICS
from dpdncv_cli.responses.chances import Chances, EquationUncertainty
from dpdncv_cli.responses.concordance import concordance_metric
from dpdncv_cli.responses.estimate import IntervalInputs
from dpdncv_cli.responses.follow_up import FollowUp
from dpdncv_cli.responses.jobs.predicting import Forecaster
from dpdncv_cli.responses.jobs.scoring import Scorer
from dpdncv_cli.responses.kinds.cox.incidence import chances_at, median_times
from dpdncv_cli.responses.kinds.cox.response import FittedCox
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import fill_missing_offset
from dpdncv_cli.responses.response import FittedResponse
from dpdncv_cli.responses.scores import HORIZON, Forecast, Metric
from dpdncv_cli.responses.sql import SqlWriter

# The risk that is scored for a row which has no forecast, as in a stratum that the fit never saw.
UNKNOWN_RISK = 0.5


class CoxForecaster(Forecaster):
    """Predicts each row's hazard ratio, its median time, and its survival and risk at given times."""

    fitted: FittedCox

    def prediction_sql(self, sql: SqlWriter, etas: Sequence[str], offset: str) -> dict[str, str]:
        """Return the ratio against a typical row."""
        return {"prediction": sql.exp(f"{etas[0]} - {sql.number(self.fitted.reference_eta)}{offset}", MAX_ETA)}

    def predictions(
        self, observed: Observed, eta: Floats, interval: IntervalInputs | None, has_response: bool
    ) -> ResultTable:
        """Return the hazard ratio as `prediction`, with no interval, and any martingale `residual` and its `weight`."""
        columns: ResultTable = {"prediction": self.fitted.hazard_ratios(observed, eta)}
        if has_response:
            columns |= self.residual_columns(observed, eta)
        return columns

    def extra_prediction_columns(self, observed: Observed, eta: Floats) -> ResultTable:
        """Return `median_time`, at which the survival falls to a half. NaN if that is after the follow-up."""
        return {"median_time": median_times(self.fitted, observed, eta)}

    def chances(
        self, observed: Observed, eta: Floats, time: float, uncertainties: Sequence[EquationUncertainty] = ()
    ) -> Chances:
        """Return each row's survival and risk at `time`. They are NaN if that is after its stratum's follow-up."""
        return chances_at(self.fitted, observed, eta, time, uncertainties)

    def scoring_columns(self, observed: Observed, eta: Floats) -> Forecast:
        """Return the rows' `HORIZON` or else the fit's, and each row's `RISK` from its entry to then, never NaN."""
        horizon = float(observed.auxiliary_or(HORIZON, self.fitted.horizon).max(initial=0))
        entries = observed.auxiliary_or("entry", -np.inf)
        risks = chances_at(self.fitted, observed, eta, horizon, since=entries).risk.value
        return {HORIZON: np.full(len(eta), horizon), RISK: np.nan_to_num(risks, nan=UNKNOWN_RISK)}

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
    """Scores predicted hazard ratios by their concordance, and predicted risks by their Brier score and calibration."""

    def metrics(self, observed: Observed) -> list[Metric]:
        """Return Harrell's C, and the metrics of the risk at the forecast's horizon."""
        return [concordance_metric(sign=-1), *RISK_METRICS]  # a higher hazard means a shorter time

    def null_forecast(self, training: Observed, new: Observed, whole: Observed) -> Forecast:
        """Forecast a hazard ratio of 1, and the training rows' share with the event, which ignores strata and offsets.

        That risk runs from each new row's entry to its `HORIZON`, or else to the training rows' median time.
        """
        horizons = np.array(new.auxiliary_or(HORIZON, median(training.y, training.weights)))
        risks = FollowUp(training).risks(new.auxiliary_or("entry", -np.inf), horizons)
        return {"prediction": np.ones(len(new.y)), HORIZON: horizons, RISK: risks}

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
