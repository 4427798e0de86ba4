"""The job of predicting: the columns that a fitted response gives for new rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Floats, Mask
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import InputError
from dpdncv_cli.responses.chances import Chances, EquationUncertainty
from dpdncv_cli.responses.estimate import IntervalInputs, PredictionUncertainty
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedResponse
from dpdncv_cli.responses.scores import Forecast
from dpdncv_cli.responses.sql import SqlWriter

# The spread of the fitted η is their range without this share at each end.
TAIL_SHARE = 0.01
# A prediction's η may go so many spreads beyond the fitted ones,
MARGIN_IN_SPREADS = 3.0
# or on a log scale so many,
LOG_MARGIN_IN_SPREADS = 0.5
# but at least this far, which is a factor of e.
MIN_LOG_MARGIN = 1.0


@dataclass(frozen=True)
class Forecaster(ABC):
    """Turns the linear predictor `eta` of new rows into predictions, for one kind of response."""

    fitted: FittedResponse

    @abstractmethod
    def predictions(
        self, observed: Observed, eta: Floats, interval: IntervalInputs | None, has_response: bool
    ) -> ResultTable:
        """Return the column `prediction`, and any others of the kind's own.

        With an `interval` there are also `lower` and `upper`, and with a response `residual` and `weight`.

        `prediction` is the mean, the median under --log, the likeliest level, or Cox's hazard ratio.
        """

    def residual_columns(self, observed: Observed, eta: Floats) -> ResultTable:
        """Return each row's raw `residual` and its robustness `weight`, for new rows whose response is known.

        The residual is the kind's own: y - the mean, Cox's martingale residual, or one from the levels'
        probabilities.
        """
        residuals = self.fitted.residuals(observed, eta)
        return {"residual": residuals["residual"], "weight": residuals["weight"]}

    def extra_prediction_columns(self, observed: Observed, eta: Floats) -> ResultTable:
        """Return any columns that come last in a table of predictions, after `unusual`."""
        return {}

    def scoring_columns(self, observed: Observed, eta: Floats) -> Forecast:
        """Return any columns that the kind's metrics need beside the predictions.

        Where the predictions are labels, it also gives their codes as `prediction`.
        """
        return {}

    def expected_responses(self, observed: Observed, eta: Floats) -> Floats:
        """Return each row's mean response in its own units, of which `effect` takes differences."""
        return self.fitted.mean(observed, eta)

    def chances(
        self, observed: Observed, eta: Floats, time: float, uncertainties: Sequence[EquationUncertainty] = ()
    ) -> Chances:
        """Return each row's probability of lasting beyond `time`, and that of the event by then.

        They have their errors if there are `uncertainties`: one for the model's equation, and one for any competing.
        By default it raises `InputError`: only models of a time to an event override it.
        """
        raise InputError("--at asks for survival at some times, and this model is not of a time to an event.")

    def fill_absent_columns(
        self, observed: Observed, absent: Sequence[str], needed_by: str | None, warnings: list[str]
    ) -> Observed:
        """Return new rows with defaults for the auxiliary columns named in `absent`, or raise `InputError`.

        `needed_by` names, for a message, what asks for each row's whole distribution. It is empty if only residuals do,
        and None if nothing does. By default there is no column to fill.

        `absent` has the table's names of the columns that the new rows lack. A kind may also fill gaps in others.
        """
        return observed

    def with_calibrated_intervals(
        self, observed: Observed, weight_table: ResultTable, uncertainty: PredictionUncertainty
    ) -> FittedResponse:
        """Return the fitted response with its prediction intervals calibrated on the rows that it was fitted to.

        By default it is unchanged, for kinds that have no intervals.

        Under --log it also sets the smearing factor of the mean.
        """
        return self.fitted

    def eta_limits(self, inlier_eta: Floats) -> tuple[float, float]:
        """Return the least and the greatest η that a prediction may have, some way beyond those of the fitted inliers.

        That way is a few times their spread. On a log scale, where it would be a huge factor, it is far shorter.
        """
        low, high = np.quantile(inlier_eta, [TAIL_SHARE, 1 - TAIL_SHARE])
        if self.fitted.kind.vocabulary.ratio_name is None:
            margin = MARGIN_IN_SPREADS * max(high - low, self.fitted.typical_sd)
        else:
            margin = max(LOG_MARGIN_IN_SPREADS * (high - low), MIN_LOG_MARGIN)
        return float(inlier_eta.min() - margin), float(inlier_eta.max() + margin)

    @abstractmethod
    def prediction_sql(self, sql: SqlWriter, etas: Sequence[str], offset: str) -> dict[str, str]:
        """Return SQL for `prediction`, and for each level's probability if there are several, by the columns' names.

        `etas` is the SQL of η, or of each label's. `offset` adds any offset and absorbed effects to it, or is empty.
        """

    def with_eta_range(self, eta: Floats, is_inlier: Mask) -> FittedResponse:
        """Return the fitted response with all that it records of the fitted rows' η reset from these η.

        That is needed once the columns are no longer centred within absorbed levels or matched sets. Amounts record the
        range of the inliers' η, and matched sets its mean. By default nothing is recorded.
        """
        return self.fitted
