"""The diagnostics and the wording of a fit to a continuous response.

The model is y = η + offset + σ τ ε, for the response or its log. σ is the scale of a typical row, and τ is each row's
relative to that. The working σ is the one at which the coefficients were fitted, and may differ from the reported σ. A
row's score is the derivative of its loss with respect to η.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, clip_in_place
from dpdncv_cli.core.families.heteroscedasticity import LOSS_WEIGHT_POWER, RowScales
from dpdncv_cli.core.families.location_scale import LocationScale
from dpdncv_cli.core.families.location_scale_loss import LocationScaleLoss
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.phrases import Phrase, join_phrases, number, rounded
from dpdncv_cli.responses.estimate import DiagnosticInputs
from dpdncv_cli.responses.jobs.diagnosing import Diagnostics
from dpdncv_cli.responses.jobs.wording import Fields, MethodsText, NullComparison, Wording, fill, user_name
from dpdncv_cli.responses.kinds.continuous.response import CASE_WEIGHTS, FittedContinuous
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.scores import TRIM_FRACTION
from dpdncv_cli.responses.words import continuous as words
from dpdncv_cli.responses.words.structs import Sentences

# Under normal errors the RMSE is 1.27 times the trimmed one. From this ratio on, a few rows make most of it.
OUTLIER_DOMINATED_RATIO = 2.5
# From here on, R² would be rounded to 1.00.
MAX_PRINTED_R2 = 0.995
# A summary's line has room for this many of the things that σ changes with.
MAX_LISTED_CAUSES = 4
# A typing error is suggested only for a row that is this many σ off.
GROSS_ERROR_SIGMAS = 8.0
# This many outliers with one value may be a limit or a code.
MIN_TIED_OUTLIERS = 4
# A response with up to this many whole values may be grades.
MAX_ORDINAL_VALUES = 7
# Grades repeat: a response is taken for them only if it has this many rows for each distinct value.
MIN_ROWS_PER_GRADE = 4
# The first rows of most responses show too many values for grades, which saves sorting them all.
GRADE_SCREENING_ROWS = 1000


class ContinuousDiagnostics(Diagnostics):
    """Measures the rows of a fit to a continuous response."""

    fitted: FittedContinuous

    def outlier_details(
        self, observed: Observed, weight_table: ResultTable, expected: Floats, row: int
    ) -> dict[str, str | float]:
        """Return the observed and the expected response in its own units, and the standardised residual."""
        return {
            "observed": observed.y[row],
            "expected": self.fitted.kind.to_original_scale(expected[row]),
            "residual": weight_table["std_residual"][row],
        }

    def loss_and_eta(
        self, observed: Observed, eta: Floats, sample_weights: Floats | float
    ) -> tuple[DpdLoss[Any], Floats]:
        """Return a loss whose responses are the clipped residuals in units of the working σ, and its η, which is 0.

        As in the fit, each row has its τ, and its loss is weighted by a power of τ's factor from the fitted value.
        """
        fitted = self.fitted
        scales = fitted.relative_scales(observed, eta)
        residuals = clip_in_place((fitted.kind.response_minus_offset(observed) - eta) / fitted.working_sigma)
        row_scales = RowScales(relative_scale=scales.total, loss_weights=scales.from_fitted_value**LOSS_WEIGHT_POWER)
        distribution = LocationScale(residuals, density=fitted.error_density(), row_scales=row_scales)
        return LocationScaleLoss(distribution, fitted.alpha, sample_weights), np.zeros(len(residuals))

    def max_abs_scores(self, loss: DpdLoss[Any], eta: Floats) -> tuple[Floats, float]:
        """Return the largest |score| that any response could give each row, and that at τ = 1 and sample weight 1."""
        typical_loss = LocationScaleLoss(replace(loss.distribution, row_scales=RowScales()), self.fitted.alpha)
        _, _, max_scores = loss.weighted_score_moments(eta)
        _, _, typical_max_scores = typical_loss.weighted_score_moments(eta)
        return max_scores, typical_max_scores[0]


class LocationScaleWording(Wording):
    """The wording of σ and of outliers, which continuous and censored responses share."""

    fitted: FittedContinuous

    def sigma_causes(self) -> list[Phrase]:
        """List what σ changes with: the fitted value, the columns of --spread-by, and the case weights."""
        causes: list[Phrase] = []
        if self.fitted.spread.fitted_value_curve:
            causes.append((words.FITTED_VALUE,))
        causes.extend(user_name(column) for column in self.fitted.nuisance["spread_by"])
        weights = self.fitted.kind.auxiliary.get(CASE_WEIGHTS)
        if weights is not None:
            causes.append(fill(words.CASE_WEIGHTS, column=user_name(weights.column)))
        return causes

    def describe_parameters(self, observed: Observed, sigma_std_error: float, predicts: bool) -> str:
        """Give a typical row's σ, whether it comes from held-out rows, and its standard error unless that is NaN."""
        fitted = self.fitted
        text = self.sentences.parameters.format(sigma=number(fitted.typical_sd))
        if not math.isnan(sigma_std_error):
            text += f" ± {number(sigma_std_error / math.sqrt(fitted.typical_weight), 2)}"
        if CASE_WEIGHTS in fitted.kind.auxiliary:
            text += words.SIGMA_OF_TYPICAL_ROW
        if predicts:
            text += words.SIGMA_OF_HELD_OUT_ROWS
        return text

    def distribution_notes(self, weight_table: ResultTable, predicts: bool) -> list[Phrase]:
        """Name any offset, and give the range of σ if it differs between rows."""
        notes = super().distribution_notes(weight_table, predicts)
        causes = self.sigma_causes()[:MAX_LISTED_CAUSES]
        if causes:
            low = number(weight_table["sigma"].min(), 3)
            high = number(weight_table["sigma"].max(), 3)
            notes.append(fill(words.SIGMA_RANGE, causes=join_phrases(causes), low=low, high=high))
        return notes

    def total_mismatch_advice(self, inputs: DiagnosticInputs) -> str:
        """Say what to try if the predictions miss the observed total, and more if outliers were set aside."""
        has_outliers = bool(self.fitted.alpha) and inputs.weight_table["outlier"].any()
        return self.sentences.total_advice.format(if_outliers=words.IF_OUTLIERS_ARE_REAL if has_outliers else "")

    def describe_outlier(self, observed: Observed, weight_table: ResultTable, expected: Floats, row: int) -> Phrase:
        """Say whether the row is too high or too low, and whether it looks like a typing error, a limit or a code."""
        (text,) = super().describe_outlier(observed, weight_table, expected, row)
        y = observed.y
        correction = self._typo_correction(y[row], weight_table, expected[row], row)
        if correction is not None:
            text = words.FITS_IF_CORRECTED.format(departure=text.removesuffix("."), correction=correction)
        is_extreme = not y.min() < y[row] < y.max()
        if is_extreme:
            n_tied = np.count_nonzero(y[weight_table["outlier"]] == y[row])
            if n_tied >= MIN_TIED_OUTLIERS:
                text += words.TIED_OUTLIERS.format(n_tied=n_tied)
        return (text,)

    def _typo_correction(self, value: float, weight_table: ResultTable, expected: float, row: int) -> str | None:
        """Return the words for the first change of sign or decimal point that makes a gross outlier an inlier, or None.

        `value` is in the response's own units, and `expected` is on the fitted scale.
        """
        response = self.fitted.kind
        tolerance = self.fitted.cutoff * weight_table["sigma"][row]
        is_gross = abs(weight_table["std_residual"][row]) > GROSS_ERROR_SIGMAS
        # Where the expected value is near 0, any value fits once it is made small enough.
        is_far_from_zero = response.is_logged or abs(expected) > 2 * tolerance
        if not (is_gross and is_far_from_zero):
            return None
        corrected_values = value * np.array(list(words.TYPO_CORRECTIONS))
        would_fit = np.abs(response.to_fitted_scale(corrected_values) - expected) < tolerance
        if not would_fit.any():
            return None
        return list(words.TYPO_CORRECTIONS.values())[would_fit.argmax()]


class ContinuousWording(LocationScaleWording):
    """The wording of a fit to a continuous response with no censoring."""

    @property
    def sentences(self) -> Sentences:
        return words.LOGGED_SENTENCES if self.fitted.kind.is_logged else words.SENTENCES

    def compare_with_null(self, ours: Mapping[str, float], null: Mapping[str, float]) -> NullComparison:
        """Compare by the mean absolute error, or by the trimmed RMSE if a few rows make most of the RMSE."""
        is_dominated_by_outliers = ours["rmse"] > OUTLIER_DOMINATED_RATIO * ours["trimmed"]
        if is_dominated_by_outliers and math.isfinite(ours["mae"]):
            comparison = words.TRIMMED_COMPARISON.format(
                trimmed=rounded(ours["trimmed"]), share=TRIM_FRACTION, null_trimmed=rounded(null["trimmed"])
            )
            return NullComparison("trimmed", [comparison, words.OUTLIERS_DOMINATE.format(r2=rounded(ours["r2"], 2))])
        return super().compare_with_null(ours, null)

    def comparison_fields(self, ours: Mapping[str, float], null: Mapping[str, float]) -> Fields:
        """Return our model's R², and the mean absolute errors of ours and of the null model, all as text."""
        r2 = words.NEARLY_PERFECT_R2
        if ours["r2"] < MAX_PRINTED_R2:
            r2 = f"{ours['r2']:.2f}".replace("-", "−")
        return {"r2": r2, "mae": rounded(ours["mae"]), "null_mae": rounded(null["mae"])}

    def methods_text(self, loss: str, is_linear: bool, predicts: bool) -> MethodsText:
        """Describe the model for a paper. Normal likelihood is called least squares.

        The regression is called linear only if `is_linear`. If a robust fit `predicts`, the text adds Huber's weights.
        """
        fitted = self.fitted
        is_likelihood = not fitted.alpha and fitted.method in ("dpd", "ls")
        if is_likelihood and fitted.errors == "normal":
            loss = words.BY_LEAST_SQUARES
        elif predicts and not is_likelihood:
            loss = words.WITH_HUBER_WEIGHTS.format(loss=loss)
        text = super().methods_text(loss, is_linear, predicts)
        return text if is_linear else text._replace(regression_name="")

    def assumption_fields(self, is_linear: bool, predicts: bool) -> Fields:
        """Return the name of the errors' distribution, σ, and a clause on what σ changes with."""
        fitted = self.fitted
        if fitted.df:
            distribution = words.STUDENT_T.format(df=fitted.df)
        else:
            distribution = words.NAMED_DISTRIBUTION.format(errors=fitted.errors)
        causes = self.sigma_causes()
        spread = fill(words.CHANGING_SIGMA, causes=join_phrases(causes)) if causes else ""
        return {"distribution": distribution, "sigma": rounded(fitted.typical_sd), "spread": spread}

    def response_notes(self, observed: Observed) -> list[Phrase]:
        """Suggest the ordinal family if the response has only a few whole values that lie close together."""
        y = observed.y
        if len(np.unique(y[:GRADE_SCREENING_ROWS])) > MAX_ORDINAL_VALUES:
            return []
        values = np.unique(y)
        looks_like_grades = (
            2 < len(values) <= MAX_ORDINAL_VALUES
            and len(y) >= MIN_ROWS_PER_GRADE * len(values)
            and not (values % 1).any()
            and np.ptp(values) < 2 * MAX_ORDINAL_VALUES
        )
        if not looks_like_grades:
            return []
        return [fill(words.MAY_BE_GRADES, n_values=len(values))]
