"""Predicting the true value of a censored response, and scoring those predictions on rows that may be censored.

The true value, or its log, is normal about η + offset with the row's σ. A row's side, in the auxiliary column
`CENSORED`, is 1 if its true value lies above `y`, -1 if under, and 0 if it was observed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtr

from dpdncv_cli.core.arrays import Floats, Indices, median
from dpdncv_cli.core.families.censored import CensoredLoss, Tobit
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import quote
from dpdncv_cli.responses.calibration import RISK, RISK_METRICS
from dpdncv_cli.responses.chances import Chances, EquationUncertainty, Linearised
from dpdncv_cli.responses.concordance import concordance_metric
from dpdncv_cli.responses.estimate import IntervalInputs, PredictionUncertainty
from dpdncv_cli.responses.events import CENSORED
from dpdncv_cli.responses.jobs.scoring import Scorer
from dpdncv_cli.responses.kinds.censored.response import LIMIT_SIDES, CensoredResponse, FittedCensored
from dpdncv_cli.responses.kinds.continuous.predicting import ContinuousForecaster
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import total_offset
from dpdncv_cli.responses.response import FittedResponse, Response
from dpdncv_cli.responses.scores import (
    COVERAGE,
    HORIZON,
    INTERVAL_LEVEL,
    Forecast,
    Metric,
    MetricValue,
    mean_with_influence,
)

# The null model's mean and σ are found by this many alternating steps.
NULL_MODEL_STEPS = 50
# The normal quantile of the null model's 95% interval.
NULL_INTERVAL_Z = 1.96
# A guard against division by 0, for a limit far out in the tail.
MIN_TAIL_PROBABILITY = 1e-300


def _fitted_time(response: Response, time: Floats | float) -> Floats:
    """Return a time on the scale that is fitted. Under --log one of 0 or less has no log, and every row outlasts it."""
    return np.nan_to_num(response.to_fitted_scale(np.array(time)), nan=-np.inf, neginf=-np.inf)


class CensoredForecaster(ContinuousForecaster):
    """Predicts the uncensored value, with the probability of censoring or of survival."""

    fitted: FittedCensored

    def predictions(
        self, observed: Observed, eta: Floats, interval: IntervalInputs | None, has_response: bool
    ) -> ResultTable:
        """Return the columns of a continuous response, with a `residual` of NaN in the censored rows."""
        columns = super().predictions(observed, eta, interval, has_response)
        if has_response:
            columns["residual"] = np.where(observed.auxiliary[CENSORED] == 0, columns["residual"], np.nan)
        return columns

    def extra_prediction_columns(self, observed: Observed, eta: Floats) -> ResultTable:
        """Return the `mean` under --log, and then `median_time` for times to an event, or otherwise `p_censored`."""
        columns = super().extra_prediction_columns(observed, eta)
        response = self.fitted.kind
        if response.event:
            return columns | {"median_time": response.to_original_scale(self.fitted.mean(observed, eta))}
        return columns | {"p_censored": self._censoring_probabilities(observed, eta)}

    def _censoring_probabilities(self, observed: Observed, eta: Floats) -> Floats:
        """Return each row's probability of lying under its floor or above its ceiling.

        Where a row has no such limit, the commonest one that the fitted cells stated, as in `<5`, stands in for it.
        """
        response = self.fitted.kind
        means = self.fitted.mean(observed, eta)
        sigmas = self.fitted.row_sigmas(observed, eta)
        probabilities = np.zeros(len(eta))
        for limit, side in LIMIT_SIDES.items():
            limits = response.row_limits(limit, observed)
            if limit in response.usual_limits:
                limits = np.where(np.isfinite(limits), limits, response.usual_limits[limit])
            # Under --log a limit of 0 or less has no log, and its NaN counts as a probability of 0.
            beyond = np.nan_to_num(ndtr(side * (means - response.to_fitted_scale(limits)) / sigmas))
            probabilities += np.where(np.isfinite(limits), beyond, 0)
        return np.where(np.isnan(eta), np.nan, probabilities)

    def chances(
        self, observed: Observed, eta: Floats, time: float, uncertainties: Sequence[EquationUncertainty] = ()
    ) -> Chances:
        """Return the normal probability Φ(z) that each row's time exceeds `time`. Without an event, raise `InputError`.

        Its derivative is φ(z)/σ in the row's mean, and -z φ(z) in log σ.
        """
        fitted = self.fitted
        if not fitted.kind.event:
            return super().chances(observed, eta, time)
        sigmas = fitted.row_sigmas(observed, eta)
        z = (fitted.mean(observed, eta) - _fitted_time(fitted.kind, time)) / sigmas
        survival = Linearised(ndtr(z))
        if uncertainties:
            (uncertainty,) = uncertainties
            densities = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            coefficient_slopes = uncertainty.terms * densities * fitted.eta_unit / sigmas
            loadings = uncertainty.loadings(coefficient_slopes, sigma_slopes=-np.nan_to_num(z) * densities)
            own_variance = (densities / sigmas) ** 2 * uncertainty.imputation_variance
            survival = Linearised(survival.value, loadings, own_variance=own_variance)
        return Chances(survival, survival.complement())

    def scoring_columns(self, observed: Observed, eta: Floats) -> Forecast:
        """Return `sigma`, the standard deviation of each new row about its prediction."""
        return {"sigma": self.fitted.row_sigmas(observed, eta) * math.sqrt(1 + self.fitted.extra_variance)}

    def fill_absent_columns(
        self, observed: Observed, absent: Sequence[str], needed_by: str | None, warnings: list[str]
    ) -> Observed:
        """Return new rows with any default offset and case weights. Warn of an absent column of floors or ceilings."""
        for limit in LIMIT_SIDES:
            feature = self.fitted.kind.auxiliary.get(limit)
            if feature is not None and feature.column in absent:
                warnings.append(f"The data lacks {quote(feature.column)}, so its rows have no {limit}.")
        return super().fill_absent_columns(observed, absent, needed_by, warnings)

    def with_calibrated_intervals(
        self, observed: Observed, weight_table: ResultTable, uncertainty: PredictionUncertainty
    ) -> FittedResponse:
        """Return the fit with a new row's extra variance, and the share of the sandwich variance that counts.

        There is no widening for heavy tails and no smearing, since censored residuals cannot show the errors' tails.
        """
        return replace(
            self.fitted,
            extra_variance=uncertainty.optimism() + uncertainty.typical_fit_variance,
            fit_variance=uncertainty.sandwich_share,
        )


class CensoredScorer(Scorer):
    """Scores a forecast that gives each row a normal distribution, by its `prediction` and its `sigma`."""

    response: CensoredResponse

    def metrics(self, observed: Observed) -> list[Metric]:
        """Return Harrell's C, the log loss and the intervals' coverage, each allowing for censoring.

        Times to an event also have the metrics of their risk.
        """
        return [
            concordance_metric(sign=1),
            Metric("log_loss", "Log loss", "allowing for censoring", self._log_loss),
            COVERAGE._replace(description=f"inside their {INTERVAL_LEVEL:.0%} intervals", score=self._coverage),
            *(RISK_METRICS if self.response.event else []),
        ]

    def given_other_rows(self, observed: Observed, forecast: Forecast) -> Forecast:
        """Return a forecast of times with each row's risk at the rows' `HORIZON`, or else at their median time."""
        if not self.response.event:
            return forecast
        horizons = np.array(observed.auxiliary_or(HORIZON, median(observed.y, observed.weights)))
        predicted = self.response.to_fitted_scale(forecast["prediction"])
        risks = ndtr((_fitted_time(self.response, horizons) - predicted) / forecast["sigma"])
        return forecast | {HORIZON: horizons, RISK: risks}

    def _z_scores(self, observed: Observed, forecast: Forecast) -> Floats:
        """Return how many σ each response, or its limit, lies above its prediction, on the fitted scale."""
        y = self.response.to_fitted_scale(observed.y)
        predicted = self.response.to_fitted_scale(forecast["prediction"])
        return (y - predicted) / forecast["sigma"]

    def _log_loss(self, observed: Observed, forecast: Forecast) -> MetricValue:
        """Return the mean of -log(density) for observed values, and of -log(tail probability) for censored ones.

        Under --log the density is that of the log of the response.
        """
        z = self._z_scores(observed, forecast)
        sides = observed.auxiliary[CENSORED]
        if_observed = z * z / 2 + np.log(forecast["sigma"] * math.sqrt(2 * math.pi))
        if_censored = -log_ndtr(-sides * z)
        return mean_with_influence(observed, np.where(sides == 0, if_observed, if_censored))

    def _coverage(self, observed: Observed, forecast: Forecast) -> MetricValue:
        """Return the share of the true values inside their intervals.

        A censored row counts by the probability that its value is inside, given that it lies beyond its limit.
        """
        sides = observed.auxiliary[CENSORED]
        predicted = self.response.to_fitted_scale(forecast["prediction"])
        half_width = (self.response.to_fitted_scale(forecast["upper"]) - predicted) / forecast["sigma"]
        # By symmetry every limit is turned into a ceiling, so the true z-score lies above `limit`.
        limit = sides * self._z_scores(observed, forecast)
        beyond_and_inside = np.maximum(ndtr(-np.maximum(limit, -half_width)) - ndtr(-half_width), 0)
        if_censored = beyond_and_inside / np.maximum(ndtr(-limit), MIN_TAIL_PROBABILITY)
        is_inside = (forecast["lower"] <= observed.y) & (observed.y <= forecast["upper"])
        return mean_with_influence(observed, np.where(sides == 0, is_inside, if_censored))

    def null_forecast(self, training: Observed, new: Observed, whole: Observed) -> Forecast:
        """Forecast by the censored normal distribution of maximum likelihood for the training rows.

        It has one mean, to which any offset is added, and one σ whatever the case weights. All rows have one `rank`.
        """
        response = self.response
        weights = training.weights
        distribution = Tobit.from_censored(
            response.response_minus_offset(training),
            training.auxiliary[CENSORED],
            centred=True,
            frequencies=weights,
        )
        # A step for σ alternates with a Newton step for the standardised mean, which all rows of `eta` share.
        eta = np.zeros(len(training.y))
        for _ in range(NULL_MODEL_STEPS):
            distribution = distribution.with_nuisance_step(eta, weights, n_terms=0)
            derivatives = distribution.derivatives(eta)
            eta += weights @ derivatives.score / (weights @ derivatives.information)

        centre = distribution.response_centre + distribution.response_scale * eta[0] + total_offset(new)
        sigma = distribution.nuisance
        ones = np.ones(len(new.y))
        return {
            "prediction": response.to_original_scale(centre * ones),
            "lower": response.to_original_scale((centre - NULL_INTERVAL_Z * sigma) * ones),
            "upper": response.to_original_scale((centre + NULL_INTERVAL_Z * sigma) * ones),
            "sigma": sigma * ones,
            "rank": ones,
        }

    def held_out_errors(self, observed: Observed, rows: Indices, eta: Floats, fitted: FittedResponse) -> Floats:
        """Return √(2 × each row's negative log-likelihood) at the fit's σ, as both the robust and the plain error.

        An observed row's is measured from a fixed level, since a log density may be positive.
        """
        distribution = self.family_builder.make_family(observed, FitOptions()).subset_rows(rows).distribution
        centre, scale = distribution.centre_and_scale
        errors = CensoredLoss.held_out_errors(distribution, (eta - centre) / scale, nuisance=fitted.typical_sd, alpha=0)
        return np.array([errors, errors])

    def prediction_errors(self, observed: Observed, forecast: Forecast) -> Floats:
        """Return each row's error in σ. For a censored row it is negative if the prediction is beyond the limit too."""
        z = self._z_scores(observed, forecast)
        sides = observed.auxiliary[CENSORED]
        return np.where(sides == 0, np.abs(z), sides * z)
