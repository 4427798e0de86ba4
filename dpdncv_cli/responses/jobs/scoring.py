"""The job of scoring: how well a model predicts rows that it was not fitted to."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.responses.jobs.families import FamilyBuilder
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedResponse, Response
from dpdncv_cli.responses.scores import Forecast, Metric


@dataclass(frozen=True)
class Scorer(ABC):
    """Measures the held-out errors of one kind of response, and supplies the null model to compare them with."""

    response: Response
    family_builder: FamilyBuilder

    @abstractmethod
    def metrics(self, observed: Observed) -> list[Metric]:
        """Return the metrics that `evaluate` reports for these responses."""

    @abstractmethod
    def null_forecast(self, training: Observed, new: Observed, whole: Observed) -> Forecast:
        """Return the forecast for the `new` rows of a model with no columns that was fitted to the `training` rows.

        `whole` holds the rows of all folds.
        """

    @abstractmethod
    def held_out_errors(self, observed: Observed, rows: Indices, eta: Floats, fitted: FittedResponse) -> Floats:
        """Return the errors of some `rows` of `observed`, whose linear predictor is `eta`, for `compare`.

        The result has the shape (2, len(rows)): the errors by a robust loss, and then by a plain one. Each is a
        residual or the root of a loss, so that it is summarised by a root mean square. Their scale is the same for
        every method.
        """

    def given_other_rows(self, observed: Observed, forecast: Forecast) -> Forecast:
        """Return the forecast to score, once all rows are at hand. It changes only if they depend on each other."""
        return forecast

    def prediction_errors(self, observed: Observed, forecast: Forecast) -> Floats | None:
        """Return how far off each row's prediction is, or None if a single row cannot show that.

        By default it is the absolute error, between square roots if the kind is plotted on that scale.
        """
        if self.response.display.axis_scale == "root":
            return np.abs(np.sqrt(observed.y_per_trial) - np.sqrt(forecast["prediction"]))
        return np.abs(observed.y_per_trial - forecast["prediction"])

    def mean_interval(self, means: Floats, n_cases: Floats, std_errors: Floats, z: float) -> tuple[Floats, Floats]:
        """Return the lower and upper confidence limits of the mean response in each of several groups of rows.

        By default they are mean ± z × standard error, where `std_errors` come from the spread within each group, and
        `z` is the normal quantile of the level. `n_cases` is for the kinds whose means are proportions.
        """
        return means - z * std_errors, means + z * std_errors
