"""Counts, under the Poisson or the negative binomial distribution. η is the log of the mean μ.

The variance is μ + φμ², where the dispersion φ is 0 for Poisson.

Any offset is added to η. The loss is either the density power divergence (DPD), which is the likelihood at α = 0, or a
robust quasi-likelihood: Poisson's equations, with less weight for counts far out in the tail. A fit has a
`downweight_threshold` only in the second case, and only at α > 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import xlogy

from dpdncv_cli.core.arrays import Floats, median
from dpdncv_cli.core.families.counts import CountLoss, CountOutliers, NegativeBinomial, QuasiPoissonLoss
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import Phrase, number, quote
from dpdncv_cli.responses.estimate import DiagnosticInputs
from dpdncv_cli.responses.jobs.simulating import Simulator, nonnegative_contaminators
from dpdncv_cli.responses.jobs.wording import Fields
from dpdncv_cli.responses.kind import Kind
from dpdncv_cli.responses.kinds.glm import (
    FittedGlm,
    GlmForecaster,
    checked_counts,
    invalid_count_mask,
    overdispersion_warnings,
)
from dpdncv_cli.responses.kinds.loglinear import (
    MAX_SIMULATED_ETA,
    FittedLogLink,
    LogLinkDiagnostics,
    LogLinkFamilyBuilder,
    LogLinkReader,
    LogLinkResponse,
    LogLinkScorer,
    LogLinkStorage,
    LogLinkWording,
)
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import read_log_scale_offset, total_offset
from dpdncv_cli.responses.response import Response
from dpdncv_cli.responses.scores import (
    COVERAGE,
    MAE,
    MIN_PROBABILITY,
    TOTAL_RATIO,
    Forecast,
    Metric,
    MetricValue,
    mean_with_influence,
)
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.words import counts as words
from dpdncv_cli.responses.words.structs import Sentences, Vocabulary

# Numbers are taken for counts only if their median is at most this,
MAX_COUNT_MEDIAN = 20
# if they have a long upper tail, which ratings lack,
MIN_COUNT_SKEWNESS = 0.4
# and if their variance is not far under their mean, as Poisson's is not.
MIN_VARIANCE_TO_MEAN = 0.8
# The skewness is measured with the values capped at this quantile, so that a few outliers cannot make it.
SKEWNESS_CAP_QUANTILE = 0.95
# A model file with a larger dispersion is damaged.
MAX_STORED_DISPERSION = 1e3
# An interval's variance exceeds Poisson's by at least this share, as a guard against division by 0.
MIN_EXCESS_VARIANCE = 1e-6
# Simulated counts of `negbin` have this dispersion.
SIMULATED_DISPERSION = 0.5
# A simulated outlier is too large by this much.
SIMULATED_SPIKE = 50


@dataclass(frozen=True)
class CountResponse(LogLinkResponse):
    """A response of counts, whose family is `poisson` or `negbin`."""

    ratio_column = "rate_ratio"

    @property
    def vocabulary(self) -> Vocabulary:
        return words.VOCABULARY


@dataclass(frozen=True)
class FittedCount(FittedLogLink):
    """A fitted distribution of counts. Under quasi-likelihood even `poisson` judges its rows with a dispersion."""

    @property
    def has_dispersion(self) -> bool:
        """Whether the dispersion is a parameter of the requested family, and so is reported."""
        return self.kind.family == "negbin"

    def distribution(self, observed: Observed) -> NegativeBinomial:
        """Return the negative binomial distribution of these rows at the fitted φ, which is Poisson's at φ = 0."""
        return NegativeBinomial(observed.y, total_offset(observed), self.dispersion)

    def make_loss(self, distribution: Any, eta: Floats) -> DpdLoss[Any]:
        """Return the quasi-likelihood with its robustness weights fixed at `eta`, or the DPD loss at the fit's α."""
        if self.downweight_threshold:
            return self.quasi_loss(QuasiPoissonLoss, distribution).reweighted_at(eta)
        return CountLoss(distribution, self.alpha)

    @property
    def nuisance(self) -> dict[str, Any]:
        """The dispersion φ for `negbin`. For `poisson` nothing is reported, even if rows are judged with a φ."""
        return {"dispersion": self.dispersion} if self.has_dispersion else {}

    @property
    def estimator(self) -> str:
        """`quasi-likelihood` if that was the loss and α > 0, and otherwise the name of the method."""
        return "quasi-likelihood" if self.downweight_threshold else self.method


class CountReader(LogLinkReader):
    """Reads counts, with any offset."""

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        """Read the counts and any offset. Refuse a value that is negative, not whole or too large."""
        advice = (
            "For a rate, fit the count with --offset, or the rate with --family tweedie and its exposure as --weights."
        )
        y = checked_counts(source.numbers(), source.response, "The response", advice)
        offset = read_log_scale_offset(source, y)
        response = CountResponse(source.response.name, family, offset.features)
        return response, Observed.with_unit_frequencies(y, offset.values)

    @classmethod
    def suggest_if_suitable(cls, observed: Observed, name: str) -> str | None:
        """Suggest counts for small whole numbers that include 0, 1 and 2, vary enough, and are skewed to the right."""
        y = observed.y
        if y.min() != 0 or np.median(y) > MAX_COUNT_MEDIAN or (y != np.round(y)).any():
            return None
        if not np.isin([1, 2], y).all() or y.var() < MIN_VARIANCE_TO_MEAN * y.mean():
            return None
        cap = max(float(np.quantile(y, SKEWNESS_CAP_QUANTILE)), 2)
        capped = np.minimum(y, cap)
        third_moment = np.mean((capped - capped.mean()) ** 3)
        if third_moment < MIN_COUNT_SKEWNESS * capped.std() ** 3:
            return None
        return words.SUGGESTION.format(response=quote(name))

    def mask_impossible(self, observed: Observed) -> Observed:
        """Return new rows with NaN for a response that is negative, too large or not whole."""
        return replace(observed, y=np.where(invalid_count_mask(observed.y), np.nan, observed.y))


class CountFamilyBuilder(LogLinkFamilyBuilder):
    """Builds the family for counts."""

    fitted_class = FittedCount

    def make_family(self, observed: Observed, options: FitOptions) -> Family:
        """Return the family, whose loss is robust quasi-likelihood by default, and otherwise the DPD loss.

        It is the DPD loss if α was given under the goal `explain`, if α is 0 under `predict`, or if the method has
        no α. The dispersion of 1 is only a starting value.
        """
        distribution = NegativeBinomial(
            observed.y,
            total_offset(observed),
            dispersion=1.0,
            # The dispersion that about doubles the variance of the median count.
            reference_dispersion=1 / (median(observed.y, observed.frequencies) + 1),
            has_dispersion=self.response.family == "negbin",
        )
        has_default_alpha = options.alpha is not None and not options.given_alpha
        uses_quasi_likelihood = has_default_alpha and (options.alpha or options.goal == "explain")
        loss_class = QuasiPoissonLoss if uses_quasi_likelihood else CountLoss
        return Family(distribution, CountOutliers.from_response(observed.y, observed.frequencies), loss_class)


class CountStorage(LogLinkStorage):
    """Stores a fit to counts."""

    response_class = CountResponse
    fitted_class = FittedCount

    def with_parameters(self, fitted: Any, stored: Any) -> FittedGlm:
        """Restore the dispersion, which the file must have for `negbin` and must lack for `poisson`.

        For a fit by quasi-likelihood, the base class then restores the thresholds and the dispersion of `link.quasi`.
        """
        require((stored.dispersion is not None) == fitted.has_dispersion, "dispersion")
        dispersion = stored.dispersion or 0.0
        require(dispersion <= MAX_STORED_DISPERSION, "dispersion")
        return super().with_parameters(replace(fitted, dispersion=dispersion), stored)


class CountScorer(LogLinkScorer):
    """Scores predictions of counts."""

    def metrics(self, observed: Observed) -> list[Metric]:
        """Return the mean Poisson deviance, the mean absolute error, the ratio of the totals, and the coverage."""
        deviance = Metric("deviance", "Deviance", "mean Poisson deviance", _mean_poisson_deviance)
        return [deviance, MAE, TOTAL_RATIO, COVERAGE]


def _mean_poisson_deviance(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the mean of 2 (y log(y/μ) - y + μ), where the prediction μ is kept above 0."""
    y = observed.y
    mean = np.maximum(forecast["prediction"], MIN_PROBABILITY)
    return mean_with_influence(observed, 2 * (xlogy(y, y / mean) - y + mean))


class CountForecaster(GlmForecaster):
    """Predicts counts, with intervals."""

    def prediction_bounds(self, mean: Floats, relative_variance: Floats, level: float) -> tuple[Floats, Floats]:
        """Return the negative binomial quantiles at (1 ∓ level)/2, as the lower and upper prediction limits.

        `relative_variance` v is Var(μ)/μ² of the estimated mean, and raises the dispersion to φ + (1 + φ) v. The limits
        are NaN where the mean is too large for a count.
        """
        from scipy.stats import nbinom  # slow to import

        mean = np.where(invalid_count_mask(np.floor(mean)), np.nan, mean)
        dispersion = self.fitted.dispersion
        total_dispersion = dispersion + (1 + dispersion) * relative_variance
        size = 1 / np.maximum(total_dispersion, MIN_EXCESS_VARIANCE / mean)
        success_probability = size / (size + mean)
        lower = nbinom.ppf((1 - level) / 2, size, success_probability)
        upper = nbinom.ppf((1 + level) / 2, size, success_probability)
        return lower, upper


class CountDiagnostics(LogLinkDiagnostics):
    """Checks a fit to counts."""

    fitted: FittedCount

    def warnings(self, inputs: DiagnosticInputs) -> Iterator[str]:
        """Warn of few counts above 0, of an exposure that was not logged, and of overdispersion under `poisson`.

        The last is only for the goal `explain`. It is raised as an `InputError` if the user chose an α > 0 and no
        cutoff, and most cases are outliers.
        """
        yield from super().warnings(inputs)
        # `overdispersion_warnings` yields nothing for `negbin`, which has a dispersion.
        template = words.QUASI_OVERDISPERSION if self.fitted.downweight_threshold else words.OVERDISPERSION
        yield from overdispersion_warnings(inputs, template)


class CountWording(LogLinkWording):
    """The wording of a fit to counts."""

    fitted: FittedCount

    @property
    def sentences(self) -> Sentences:
        if self.fitted.downweight_threshold:
            return words.QUASI_NEGBIN_SENTENCES if self.fitted.has_dispersion else words.QUASI_POISSON_SENTENCES
        return words.NEGBIN_SENTENCES if self.fitted.has_dispersion else words.POISSON_SENTENCES

    def parameter_fields(self, observed: Observed) -> Fields:
        return {"dispersion": number(self.fitted.dispersion, 3)}

    def distribution_notes(self, weight_table: ResultTable, predicts: bool) -> list[Phrase]:
        """Name the estimator, since for counts it depends on whether --alpha was given, and then any offset."""
        notes = super().distribution_notes(weight_table, predicts)
        if self.fitted.method != "dpd" or predicts:
            return notes
        if self.fitted.downweight_threshold:
            estimator = words.QUASI_ESTIMATOR
        elif self.fitted.alpha:
            estimator = words.DPD_ESTIMATOR
        else:
            estimator = words.LIKELIHOOD_ESTIMATOR
        return [(estimator,), *notes]


def simulator(family: str) -> Simulator:
    """Return the simulator of Poisson counts or, for `negbin`, of their gamma mixture."""
    has_dispersion = family == "negbin"

    def draw(eta: Floats, sigma: float, rng: np.random.Generator) -> Floats:
        """Draw a count with the mean exp(η) for each row."""
        means = np.exp(np.minimum(eta, MAX_SIMULATED_ETA))
        if has_dispersion:
            means = means * rng.gamma(1 / SIMULATED_DISPERSION, SIMULATED_DISPERSION, len(eta))
        return 1.0 * rng.poisson(means)

    parameters: dict[str, float | None] = {"sigma": None}
    if has_dispersion:
        parameters["dispersion"] = SIMULATED_DISPERSION
    return Simulator(
        draw=draw,
        contaminators=nonnegative_contaminators(SIMULATED_SPIKE),
        intercept=1.0,
        normalises_coefficients=True,
        true_parameters=lambda sigma: parameters,
    )


KIND = Kind(
    response=CountResponse,
    reader=CountReader,
    family_builder=CountFamilyBuilder,
    scorer=CountScorer,
    forecaster=CountForecaster,
    diagnostics=CountDiagnostics,
    storage=CountStorage,
    wording=CountWording,
    simulator=simulator,
)
