"""Successes out of a number of trials, under the binomial distribution. η is the log odds of a success.

The probability of a success is p = expit(η + offset). DPD is the density power divergence, whose robustness is α.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, logit

from dpdncv_cli.core.arrays import Floats, median
from dpdncv_cli.core.families.binomial import Bernoulli, BernoulliLoss, BetaBinomial, BinaryOutliers, BinomialOutliers
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.glm import DiscreteLoss, GlmDistribution
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.data import Feature
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import quote, rounded
from dpdncv_cli.responses.calibration import calibration_slope, ratio_metric, slope_metric, two_levels
from dpdncv_cli.responses.estimate import DiagnosticInputs
from dpdncv_cli.responses.jobs.simulating import ContaminatedRows, Simulator, label_contaminators
from dpdncv_cli.responses.jobs.wording import Fields, Wording
from dpdncv_cli.responses.kind import Kind
from dpdncv_cli.responses.kinds.glm import (
    FittedGlm,
    GlmDiagnostics,
    GlmFamilyBuilder,
    GlmForecaster,
    GlmReader,
    GlmScorer,
    GlmStorage,
    checked_counts,
    invalid_count_mask,
    overdispersion_warnings,
)
from dpdncv_cli.responses.labels import wilson_interval
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import read_log_scale_offset, total_offset
from dpdncv_cli.responses.response import MIN_MEAN_DERIVATIVE, Response
from dpdncv_cli.responses.scores import (
    MIN_PROBABILITY,
    Forecast,
    Metric,
    MetricValue,
    mean_with_influence,
    ratio_with_influence,
    typical_prediction,
)
from dpdncv_cli.responses.source import ResponseColumns, first_true
from dpdncv_cli.responses.sql import SqlWriter
from dpdncv_cli.responses.words import binomial as words
from dpdncv_cli.responses.words.structs import DisplaySettings, Sentences, Vocabulary


@dataclass(frozen=True)
class BinomialResponse(Response):
    """A response of successes. The auxiliary column `trials` holds each row's number of trials."""

    ratio_column = "odds_ratio"
    no_interval_reason = words.NO_INTERVAL_REASON

    def mean_derivative(self, fitted_values: Floats) -> Floats:
        """Return dp/dη = p (1 - p) at the fitted probabilities p, with a tiny guard added."""
        return fitted_values * (1 - fitted_values) + MIN_MEAN_DERIVATIVE

    @property
    def vocabulary(self) -> Vocabulary:
        return words.VOCABULARY

    @property
    def display(self) -> DisplaySettings:
        return words.DISPLAY

    def summary_counts(self, observed: Observed) -> dict[str, Any]:
        """Return the total numbers of successes and of trials."""
        return {"n_successes": observed.frequencies @ observed.y, "n_trials": observed.total_trials.sum()}


@dataclass(frozen=True)
class FittedBinomial(FittedGlm):
    """A fitted binomial distribution, whose fitted value is the probability of a success."""

    def distribution(self, observed: Observed) -> GlmDistribution:
        """Return the beta-binomial with no dispersion, which is the binomial."""
        return BetaBinomial(observed.y, total_offset(observed), trials=observed.trials)

    def make_loss(self, distribution: Any, eta: Floats) -> DpdLoss[Any]:
        """Return the binomial DPD loss at the fit's α. It fixes no weights, so `eta` is not used."""
        return DiscreteLoss(distribution, self.alpha)


class BinomialReader(GlmReader):
    """Reads successes and their trials, with any offset."""

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        """Read the successes, the trials and any offset. Refuse more successes than trials."""
        trials_column = source.auxiliary["trials"]
        advice = "Give the number of successes, or leave out --family."
        y = checked_counts(source.numbers(), source.response, "The response", advice)
        trials = checked_counts(trials_column.numbers(), trials_column, "--trials: column", "Correct it.")
        bad_row = first_true(y > trials)
        if bad_row is not None:
            fault = (
                f"{y[bad_row]:g} successes are more than its {trials[bad_row]:g} trials. "
                "--trials takes the successes and the failures together."
            )
            raise source.response.cell_error("The response", bad_row, fault)
        offset = read_log_scale_offset(source, y)
        features = {"trials": Feature(trials_column.name, trials_column.name)} | offset.features
        response = BinomialResponse(source.response.name, family, features)
        return response, Observed.with_unit_frequencies(y, {"trials": trials} | offset.values)

    @classmethod
    def suggest_if_suitable(cls, observed: Observed, name: str) -> str | None:
        """Suggest the binomial family for a response with only two distinct values."""
        y = observed.y
        is_lowest_or_highest = (y == y.min()) | (y == y.max())
        if not is_lowest_or_highest.all():
            return None
        return words.SUGGESTION.format(response=quote(name))

    def mask_impossible(self, observed: Observed) -> Observed:
        """Put NaN for trials that are no positive count, and for successes that are no count up to their trials."""
        has_bad_trials = invalid_count_mask(observed.trials) | (observed.trials == 0)
        trials = np.where(has_bad_trials, np.nan, observed.trials)
        is_within_trials = observed.y <= trials  # false where the trials are NaN
        y = np.where(invalid_count_mask(observed.y) | ~is_within_trials, np.nan, observed.y)
        return replace(observed, y=y, auxiliary=observed.auxiliary | {"trials": trials})


class BinomialFamilyBuilder(GlmFamilyBuilder):
    """Builds the family for successes out of trials."""

    fitted_class: ClassVar[type[FittedGlm]] = FittedBinomial

    def make_family(self, observed: Observed, options: FitOptions) -> Family:
        """Return the Bernoulli family if every row has one trial, and otherwise the beta-binomial one.

        Only the search for a robust start estimates the latter's dispersion. The fit itself has none, and is binomial.
        """
        y = observed.y
        trials = observed.trials
        offset = total_offset(observed)
        if (trials == 1).all():
            base_rate = float(np.average(y, weights=observed.weights))
            return Family(Bernoulli(y, offset, base_rate=base_rate), BinaryOutliers(y, base_rate), BernoulliLoss)
        # The dispersion that about doubles the variance of a row with the median number of trials.
        reference_dispersion = 1 / (median(trials, observed.frequencies) + 1)
        distribution = BetaBinomial(y, offset, reference_dispersion=reference_dispersion, trials=trials)
        return Family(distribution, BinomialOutliers(y, trials), DiscreteLoss)


class BinomialStorage(GlmStorage):
    """Stores a fit to successes out of trials, which has no nuisance parameter."""

    response_class: ClassVar[type[Response]] = BinomialResponse
    fitted_class: ClassVar[type[FittedGlm]] = FittedBinomial

    def with_parameters(self, fitted: Any, stored: Any) -> FittedGlm:
        """Return `fitted` as it is, after checking that the file has labels or trials, not both, and no dispersion."""
        has_either_classes_or_trials = bool(stored.link.classes) != bool(stored.link.trials)
        require(has_either_classes_or_trials and not stored.link.quasi, "link")
        require(stored.dispersion is None, "dispersion")
        return fitted


class BinomialScorer(GlmScorer):
    """Scores predicted probabilities of a success. Every trial counts as one observation."""

    def metrics(self, observed: Observed) -> list[Metric]:
        """Return the log loss, the Brier score, the area under the ROC curve, the accuracy and the calibration."""
        return [
            LOG_LOSS,
            BRIER_SCORE,
            Metric("auc", "AUC", "pairs ranked rightly", _auc),
            Metric("accuracy", "Accuracy", "share labelled rightly", _accuracy),
            slope_metric(_calibration_slope),
            ratio_metric(_observed_over_expected),
        ]

    def null_forecast(self, training: Observed, new: Observed, whole: Observed) -> Forecast:
        """Forecast by an intercept that is fitted to the `training` rows, and any offset.

        `typical`, which decides the label that is guessed, is fitted to the `whole` data: near one half, the commoner
        label of the other folds is the rarer one of each fold. `rank` is the offset alone, so that the AUC does not see
        the differences between the folds' intercepts.
        """
        offset = new.auxiliary_or("offset", 0.0)
        return {
            "prediction": _null_probabilities(training, offset),
            "typical": _null_probabilities(whole, offset),
            "rank": offset,
        }

    def mean_interval(self, means: Floats, n_cases: Floats, std_errors: Floats, z: float) -> tuple[Floats, Floats]:
        """Return Wilson's score limits for the shares `means` of `n_cases` trials. `std_errors` is not used."""
        return wilson_interval(means, n_cases, z)


def _null_probabilities(training: Observed, new_offset: Floats) -> Floats:
    """Return expit(b + new_offset), for the intercept b at which the training rows' successes are as expected."""
    unclipped_share = np.average(training.y_per_trial, weights=training.weighted_trials)
    success_share = float(np.clip(unclipped_share, MIN_PROBABILITY, 1 - MIN_PROBABILITY))
    log_odds = logit(success_share)
    training_offset = training.auxiliary_or("offset", 0.0)
    if np.ptp(training_offset) == 0:
        return expit(log_odds - training_offset[0] + new_offset)

    from scipy.optimize import brentq  # slow to import

    def excess_share(intercept: float) -> float:
        """Return the expected share of successes at this intercept, less the observed share."""
        return float(np.average(expit(intercept + training_offset), weights=training.weighted_trials)) - success_share

    half_bracket = np.abs(training_offset).max() + 1
    intercept = brentq(excess_share, log_odds - half_bracket, log_odds + half_bracket)
    return expit(intercept + new_offset)


def _log_loss(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the mean over the trials of -log(the probability of what happened)."""
    shares = observed.y_per_trial
    probabilities = forecast["prediction"].clip(MIN_PROBABILITY, 1 - MIN_PROBABILITY)
    return mean_with_influence(observed, -shares * np.log(probabilities) - (1 - shares) * np.log1p(-probabilities))


def _brier_score(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the mean over the trials of (outcome - probability)², where the outcome is 1 or 0."""
    shares = observed.y_per_trial
    probabilities = forecast["prediction"]
    return mean_with_influence(observed, shares * (1 - probabilities) ** 2 + (1 - shares) * probabilities**2)


LOG_LOSS = Metric("log_loss", "Log loss", "log loss; lower is better", _log_loss)
BRIER_SCORE = Metric("brier", "Brier score", "mean squared error", _brier_score)


def _auc(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the probability that a success ranks above a failure, with DeLong's influence values.

    Ties count half. The value is NaN if there are no successes or no failures.
    """
    shares = observed.y_per_trial
    _, ranks = np.unique(forecast.get("rank", forecast["prediction"]), return_inverse=True)
    successes_by_rank = np.bincount(ranks, observed.weighted_trials * shares)
    failures_by_rank = np.bincount(ranks, observed.weighted_trials * (1 - shares))
    if not successes_by_rank.any() or not failures_by_rank.any():
        return MetricValue(math.nan, shares * math.nan)
    n_successes = successes_by_rank.sum()
    n_failures = failures_by_rank.sum()
    # For each row: the share of all failures that rank below it, and of all successes that rank above it.
    failures_below = ((np.cumsum(failures_by_rank) - failures_by_rank / 2) / n_failures)[ranks]
    successes_above = 1 - ((np.cumsum(successes_by_rank) - successes_by_rank / 2) / n_successes)[ranks]
    auc = float((observed.weighted_trials * shares) @ failures_below / n_successes)
    influence_of_successes = shares * (failures_below - auc) / n_successes
    influence_of_failures = (1 - shares) * (successes_above - auc) / n_failures
    return MetricValue(auc, observed.trials * (influence_of_successes + influence_of_failures))


def _accuracy(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the share of the trials whose outcome is the likelier one by `typical`, or else by the prediction."""
    predicts_success = typical_prediction(forecast) > 0.5
    return mean_with_influence(observed, np.where(predicts_success, observed.y_per_trial, 1 - observed.y_per_trial))


def _calibration_slope(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the slope of the logistic regression of the outcomes on the predicted log odds."""
    shares = two_levels(observed.y_per_trial)
    return calibration_slope(shares, two_levels(forecast["prediction"]), observed.weights, observed.trials)


def _observed_over_expected(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the share of successes over their mean predicted probability."""
    share = mean_with_influence(observed, observed.y_per_trial)
    return ratio_with_influence(share, mean_with_influence(observed, forecast["prediction"]))


class BinomialForecaster(GlmForecaster):
    """Predicts the probability of a success, which needs no trials and has no interval."""

    def prediction_sql(self, sql: SqlWriter, etas: Sequence[str], offset: str) -> dict[str, str]:
        """Return the probability of a success."""
        return {"prediction": sql.expit(etas[0] + offset)}

    def fill_absent_columns(
        self, observed: Observed, absent: Sequence[str], needed_by: str | None, warnings: list[str]
    ) -> Observed:
        """Return new rows with any default offset filled in. Warn if the trials are absent and residuals need them."""
        observed = super().fill_absent_columns(observed, absent, needed_by, warnings)
        trials = self.fitted.kind.auxiliary.get("trials")
        if trials and trials.column in absent and needed_by is not None:
            warnings.append(f"The data lacks the trials {quote(trials.column)}, so there are no residuals.")
        return observed


class BinomialDiagnostics(GlmDiagnostics):
    """Checks a fit to successes out of trials."""

    def warnings(self, inputs: DiagnosticInputs) -> Iterator[str]:
        """Warn if few rows have a success, or if the successes vary more than the binomial distribution allows."""
        yield from super().warnings(inputs)
        yield from overdispersion_warnings(inputs, words.OVERDISPERSION)

    def pooling_weights(self, weight_table: ResultTable) -> Floats:
        """Return p (1 - p), the information of one trial about η, and 0 for a row with no robustness weight."""
        probabilities = weight_table["fitted"]
        has_weight = weight_table["weight"] > 0
        return probabilities * (1 - probabilities) * has_weight


class BinomialWording(Wording):
    """The wording of a fit to successes out of trials."""

    @property
    def sentences(self) -> Sentences:
        return words.SENTENCES

    def format_null_prediction(self, intercept: float) -> str:
        """Format the probability of a success as a percentage."""
        return rounded(100 * expit(intercept), 2)

    def comparison_fields(self, ours: Mapping[str, float], null: Mapping[str, float]) -> Fields:
        """Return the sentence on our model's AUC, which is empty if the AUC is not defined."""
        if not math.isfinite(ours["auc"]):
            return {"auc": ""}
        return {"auc": words.AUC.format(auc=ours["auc"])}


def simulator(family: str) -> Simulator:
    """Return the simulator of one trial for each row."""
    return Simulator(draw=_draw_outcomes, contaminators=label_contaminators(_flip_outcomes))


def _draw_outcomes(eta: Floats, sigma: float, rng: np.random.Generator) -> Floats:
    """Draw 1 with the probability expit(η), and otherwise 0."""
    return (rng.logistic(size=len(eta)) < eta).astype(float)


def _flip_outcomes(rows: ContaminatedRows) -> None:
    """Exchange 0 and 1."""
    rows.y[:] = 1 - rows.y


KIND = Kind(
    response=BinomialResponse,
    reader=BinomialReader,
    family_builder=BinomialFamilyBuilder,
    scorer=BinomialScorer,
    forecaster=BinomialForecaster,
    diagnostics=BinomialDiagnostics,
    storage=BinomialStorage,
    wording=BinomialWording,
    simulator=simulator,
)
