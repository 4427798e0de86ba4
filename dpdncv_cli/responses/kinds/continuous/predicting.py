"""Predicting a continuous response, with intervals, and scoring those predictions.

The model is y = η + offset + σ τ ε, for the response or its log. σ is the scale of a typical row (`typical_sd`), and τ
is each row's relative to that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from dpdncv_cli.core.arrays import Floats, Indices, median
from dpdncv_cli.core.inference.intervals import interval_quantile, tail_widening
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import examples, quote
from dpdncv_cli.responses.estimate import IntervalInputs, PredictionUncertainty
from dpdncv_cli.responses.jobs.predicting import Forecaster
from dpdncv_cli.responses.jobs.scoring import Scorer
from dpdncv_cli.responses.kinds.continuous.response import CASE_WEIGHTS, ContinuousResponse, FittedContinuous
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import fill_missing_offset, total_offset
from dpdncv_cli.responses.response import FittedResponse
from dpdncv_cli.responses.scores import (
    COVERAGE,
    MAE,
    R2,
    RMSE,
    TOTAL_RATIO,
    TRIMMED_RMSE,
    Forecast,
    Metric,
    constant_forecast,
)
from dpdncv_cli.responses.sql import SqlWriter


class ContinuousForecaster(Forecaster):
    """Predicts a continuous response. Under --log, a prediction is the median exp(η + offset)."""

    fitted: FittedContinuous

    def prediction_sql(self, sql: SqlWriter, etas: Sequence[str], offset: str) -> dict[str, str]:
        """Return η with its offset or, under --log, the exponential of that."""
        fitted_value = etas[0] + offset
        return {"prediction": sql.exp(fitted_value) if self.fitted.kind.is_logged else fitted_value}

    def predictions(
        self, observed: Observed, eta: Floats, interval: IntervalInputs | None, has_response: bool
    ) -> ResultTable:
        """Return the predictions, any limits and residuals in the response's units, and any robustness weights."""
        fitted = self.fitted
        centre = fitted.mean(observed, eta)
        columns = {"prediction": fitted.kind.to_original_scale(centre)}
        if interval:
            margin = self._interval_margin(fitted.relative_scales(observed, eta).total, interval)
            columns["lower"] = fitted.kind.to_original_scale(centre - margin)
            columns["upper"] = fitted.kind.to_original_scale(centre + margin)
        if has_response:
            columns["residual"] = observed.y - columns["prediction"]
            columns["weight"] = fitted.residuals(observed, eta)["weight"]
        return columns

    def _interval_margin(self, relative_scales: Floats | float, interval: IntervalInputs) -> Floats:
        """Return half the width of the prediction interval on the fitted scale, for new inliers whose τ is given.

        It is q σ √((1 + extra variance) τ² + (variance of the fitted η + that from imputed cells) / σ²). q is the
        errors' quantile, widened for the degrees of freedom and for heavy tails in the fit's residuals.
        """
        fitted = self.fitted
        quantile = interval_quantile(fitted.error_density(), interval.level, interval.df)
        if fitted.tails is not None:
            quantile *= float(fitted.tails(np.array(interval.level)))
        # Each part is a share of a typical row's σ².
        from_error = (1 + fitted.extra_variance) * relative_scales**2
        eta_variance = 0.0 if interval.eta_variance is None else interval.eta_variance
        from_fit = eta_variance * fitted.fit_variance * (fitted.working_sigma / fitted.typical_sd) ** 2
        from_imputation = (np.sqrt(interval.imputation_variance) / fitted.typical_sd) ** 2
        return quantile * fitted.typical_sd * np.sqrt(from_error + from_fit + from_imputation)

    def extra_prediction_columns(self, observed: Observed, eta: Floats) -> ResultTable:
        """Under --log, return the `mean`, since the prediction is then a median."""
        return {"mean": self.expected_responses(observed, eta)} if self.fitted.kind.is_logged else {}

    def expected_responses(self, observed: Observed, eta: Floats) -> Floats:
        """Return η + offset or, under --log, the lognormal mean exp(η + offset + (στ)²/2) times the smearing factor."""
        fitted = self.fitted
        if not fitted.kind.is_logged:
            return fitted.mean(observed, eta)
        sigmas = fitted.typical_sd * fitted.relative_scales(observed, eta).total
        return np.exp(fitted.mean(observed, eta) + sigmas**2 / 2 + fitted.log_smearing)

    def fill_absent_columns(
        self, observed: Observed, absent: Sequence[str], needed_by: str | None, warnings: list[str]
    ) -> Observed:
        """Return new rows with any default offset, and the median case weight if the column of those is absent.

        `needed_by` names what asks for each row's σ, and rows that lack a term of --spread-by are then refused. It is
        empty if only residuals do, and None if nothing does.
        """
        fitted = self.fitted
        observed = fill_missing_offset(fitted.kind, observed, absent, warnings)
        if needed_by:
            lacking = [name for name in absent if name in fitted.nuisance["spread_by"]]
            if lacking:
                raise InputError(
                    f"{needed_by} needs each row's σ, which depends on {examples(lacking)}. Add that to the data."
                )
        weights = fitted.kind.auxiliary.get(CASE_WEIGHTS)
        if weights is None or weights.column not in absent:
            return observed
        if needed_by is not None:
            name = quote(weights.column)
            warnings.append(f"The data lacks {name}, so each row has the typical weight, {fitted.typical_weight:g}.")
        typical_weights = np.full(len(observed.y), fitted.typical_weight)
        return replace(observed, auxiliary=observed.auxiliary | {CASE_WEIGHTS: typical_weights})

    def with_calibrated_intervals(
        self, observed: Observed, weight_table: ResultTable, uncertainty: PredictionUncertainty
    ) -> FittedResponse:
        """Return the fit with what its intervals and means need, from the rows that it was fitted to.

        That is a new row's extra variance, the share of the sandwich variance that counts, any smearing factor, and for
        each level the factor (at least 1) by which the studentised residuals' tails widen an interval.
        """
        studentised_sizes = np.abs(weight_table["std_residual"]) / np.sqrt(1 - uncertainty.leverage())
        tails = tail_widening(self.fitted.error_density(), studentised_sizes, observed.weights, uncertainty.df)
        return replace(
            self.fitted,
            extra_variance=uncertainty.optimism() + uncertainty.typical_fit_variance,
            fit_variance=uncertainty.sandwich_share,
            log_smearing=self._estimate_log_smearing(observed, weight_table),
            tails=tails,
        )

    def _estimate_log_smearing(self, observed: Observed, weight_table: ResultTable) -> float:
        """Return the log of the inliers' total response over the total of their lognormal means, or 0 without --log."""
        if not self.fitted.kind.is_logged:
            return 0.0
        inlier_weights = np.where(weight_table["outlier"], 0.0, observed.weights)
        if not inlier_weights.any():
            return 0.0
        log_y = np.log(observed.y)
        sigmas = weight_table["sigma"]
        # The fitted value is log y - σ s, for the standardised residual s, and the log of the mean is σ²/2 more.
        log_means = log_y + sigmas * (sigmas / 2 - weight_table["std_residual"])
        return float(logsumexp(log_y, b=inlier_weights) - logsumexp(log_means, b=inlier_weights))


class ContinuousScorer(Scorer):
    """Scores predictions of a continuous response."""

    response: ContinuousResponse

    def metrics(self, observed: Observed) -> list[Metric]:
        """Return the RMSE, MAE, R², trimmed RMSE and coverage, and the ratio of the totals if no y is negative."""
        metrics = [RMSE, MAE, R2, TRIMMED_RMSE, COVERAGE]
        if observed.y.min() >= 0:
            metrics.append(TOTAL_RATIO)
        return metrics

    def null_forecast(self, training: Observed, new: Observed, whole: Observed) -> Forecast:
        """Forecast by the training mean, and by the median as the constant to beat by an absolute or trimmed error.

        With an offset these are constants on the fitted scale, to which each new row's offset is added.
        """
        response = self.response
        n_new = len(new.y)
        if "offset" not in response.auxiliary:
            forecast = constant_forecast(training, new)
            forecast["typical"] = np.full(n_new, median(training.y, training.weights))
            return forecast
        remainders = response.response_minus_offset(training)
        constants = constant_forecast(
            Observed(remainders, {}, training.weights), Observed.with_unit_frequencies(new.y, {})
        )
        constants["typical"] = np.full(n_new, median(remainders, training.weights))
        return {name: response.to_original_scale(values + total_offset(new)) for name, values in constants.items()}

    def held_out_errors(self, observed: Observed, rows: Indices, eta: Floats, fitted: FittedResponse) -> Floats:
        """Return (y - offset - η) / τ on the fitted scale, twice: `compare` gets a robust error by trimming.

        This τ is only the known part, from case weights and imputed cells, which is the same for every method.
        """
        response = self.response
        held_out = observed.take(rows)
        residuals = response.response_minus_offset(held_out) - eta
        errors = residuals / response.known_relative_scales(held_out, response.typical_weight(observed))
        return np.array([errors, errors])
