"""The parts that generalised linear models share: a link, an offset, and a variance that follows from the mean.

η is the linear predictor without the offset, and the mean μ is the inverse link of η + offset. For successes, μ is per
trial. α is the robustness of the fit, which gives all rows their full weight at α = 0.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.cases import MAX_CASES
from dpdncv_cli.core.families.glm import MAX_ETA, GlmDistribution
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.options import DEFAULT_ALPHA, FitOptions
from dpdncv_cli.phrases import count
from dpdncv_cli.responses.estimate import DiagnosticInputs, Estimate, IntervalInputs, PredictionUncertainty
from dpdncv_cli.responses.jobs.diagnosing import Diagnostics
from dpdncv_cli.responses.jobs.families import FamilyBuilder
from dpdncv_cli.responses.jobs.predicting import Forecaster
from dpdncv_cli.responses.jobs.reading import ResponseReader
from dpdncv_cli.responses.jobs.scoring import Scorer
from dpdncv_cli.responses.jobs.storing import Storage
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import fill_missing_offset, rows_with_exposure
from dpdncv_cli.responses.response import FittedOnLogScale, FittedResponse, Response
from dpdncv_cli.responses.source import SourceColumn, first_true
from dpdncv_cli.responses.sql import SqlWriter
from dpdncv_cli.responses.words import common

# With fewer cases than this in a class, or with so few responses above zero, little can be learned.
MIN_RELIABLE_EVENTS = 10
# A distribution is near enough if the data's variance exceeds its own by under this share.
OVERDISPERSION_TOLERANCE = 0.25
# A rival model must lower -2 log-likelihood by this much: about three standard errors.
MIN_DEVIANCE_GAIN = 9.0
# In a prediction interval, a variance of η is capped here, since it is exponentiated.
MAX_ETA_VARIANCE = 5.0
# The cap on the variance of a typical row's η, which stands in for each row's where there is no sandwich covariance.
MAX_TYPICAL_ETA_VARIANCE = 1.0


@dataclass(frozen=True)
class FittedGlm(FittedOnLogScale):
    """A fitted generalised linear model. Its standardised residuals are deviance residuals."""

    typical_eta_variance: float = 0.0
    """The variance of a typical row's η, for intervals where there is no sandwich covariance."""
    dispersion: float = field(default=0.0, kw_only=True)
    """The dispersion of the distribution by which rows are judged."""

    @abstractmethod
    def distribution(self, observed: Observed) -> GlmDistribution:
        """Return the fitted distribution for these rows, with their offsets."""

    @abstractmethod
    def make_loss(self, distribution: Any, eta: Floats) -> DpdLoss[Any]:
        """Return the fit's loss for the rows of `distribution`, with any fixed robustness weights taken at `eta`."""

    def mean(self, observed: Observed, eta: Floats) -> Floats:
        """Return each row's mean μ: its probability of a success, or its expected count or amount."""
        return self.distribution(observed).mean(eta)

    def residuals(self, observed: Observed, eta: Floats) -> ResultTable:
        """Return each row's residual columns. All but `sigma` are NaN, or false, where the response is not known.

        `residual` is y / trials - μ, and `std_residual` is the deviance residual, which `outlier` compares with the
        cutoff. `weight` is the loss's robustness weight, and `sigma` the distribution's standard deviation.
        """
        distribution = self.distribution(observed)
        std_residuals = np.where(np.isnan(observed.y), np.nan, distribution.residuals(eta))
        weights = self.make_loss(distribution, eta).robustness_weights(eta)
        return {
            "residual": observed.y_per_trial - self.mean(observed, eta),
            "std_residual": std_residuals,
            "weight": np.where(np.isnan(std_residuals), np.nan, weights),
            "outlier": np.abs(std_residuals) > self.cutoff,
            "sigma": distribution.standard_deviation(eta),
        }


class GlmReader(ResponseReader):
    """The checks of rows that generalised linear models share."""

    def informative_rows(self, observed: Observed, is_complete: Mask, warnings: list[str]) -> Mask:
        """Return the mask of the complete rows that have some trials and some exposure."""
        return rows_with_exposure(self.response, observed, is_complete & (observed.trials > 0), warnings)


def invalid_count_mask(values: Floats) -> Mask:
    """Return the mask of the values that are negative, too large or not whole. NaN is not marked."""
    return (values < 0) | (values > MAX_CASES) | (np.floor(values) < values)


def checked_counts(values: Floats, column: SourceColumn, subject: str, advice: str) -> Floats:
    """Return the values if all are counts. Otherwise raise an error for the first that is not, ending in `advice`."""
    bad_row = first_true(invalid_count_mask(values))
    if bad_row is None:
        return values
    value = values[bad_row]
    if value < 0:
        fault = "negative"
    elif value > MAX_CASES:
        fault = f"over {MAX_CASES:g}"
    else:
        fault = "not a whole number"
    raise column.cell_error(subject, bad_row, f"{value:.15g} is {fault}, so it cannot be fitted as a count. {advice}")


class GlmFamilyBuilder(FamilyBuilder):
    """Makes a `FittedGlm`. A kind names its `fitted_class`, and adds its nuisance parameters."""

    fitted_class: ClassVar[type[FittedGlm]]

    def make_fitted(self, estimate: Estimate) -> FittedResponse:
        """Return the `fitted_class` with the fit's settings, its typical information and its parameters."""
        assert estimate.loss is not None
        fitted = self.fitted_class(
            kind=self.response,
            method=estimate.options.method,
            alpha=float(estimate.options.alpha or 0),
            cutoff=estimate.cutoff,
            typical_information=estimate.loss.typical_precision(estimate.eta),
        )
        return self.with_parameters(fitted, estimate)

    def with_parameters(self, fitted: Any, estimate: Estimate) -> FittedGlm:
        """Return `fitted` with the estimate's nuisance parameters. By default there are none."""
        return fitted


class GlmStorage(Storage):
    """Stores a `FittedGlm` under the model file's `link`. A kind names its classes, and adds its own parameters."""

    response_class: ClassVar[type[Response]]
    fitted_class: ClassVar[type[FittedGlm]]

    def to_stored(self, fitted: Any) -> dict[str, Any]:
        """Return `link`, with the auxiliary columns and the typical information, and `noise`."""
        link = {
            "trials": fitted.kind.auxiliary.get("trials"),
            "offset": fitted.kind.auxiliary.get("offset"),
            "information": fitted.typical_information,
            "classes": None,
            "quasi": None,
        }
        return {"link": link, "noise": {"extra_variance": fitted.typical_eta_variance}}

    def from_stored(self, stored: Any) -> FittedResponse:
        """Rebuild the response with its trials, offset and any two labels, and then its fitted form."""
        link = stored.link
        require(link is not None, "link")
        require(stored.sigma is None, "sigma")
        auxiliary = {}
        if link.trials:
            auxiliary["trials"] = link.trials.restored()
        if link.offset:
            auxiliary["offset"] = link.offset.restored()
        levels = {}
        if link.classes:
            levels = dict.fromkeys(link.classes.negatives, 0.0) | {link.classes.positive: 1.0}
        fitted = self.fitted_class(
            kind=self.response_class(stored.response, stored.family, auxiliary, levels),
            method=stored.method,
            alpha=stored.alpha or 0.0,
            cutoff=stored.cutoff,
            typical_information=link.information,
            typical_eta_variance=stored.noise.extra_variance,
        )
        return self.with_parameters(fitted, stored)

    @abstractmethod
    def with_parameters(self, fitted: Any, stored: Any) -> FittedGlm:
        """Check the file's fields that are particular to the kind, and return `fitted` with its parameters."""


class GlmScorer(Scorer):
    """Measures the held-out errors of a generalised linear model by its own loss."""

    def held_out_errors(self, observed: Observed, rows: Indices, eta: Floats, fitted: FittedResponse) -> Floats:
        """Return √(2 × each row's loss), of shape (2, len(rows)): at the default α, and at α = 0.

        For successes and counts, the loss is the density power divergence at the fit's dispersion. For amounts it is
        (1 - exp(-αd))/α of the half deviance d, at a dispersion that is the same for all fits.
        """
        assert isinstance(fitted, FittedGlm)
        family = self.family_builder.make_family(observed, FitOptions()).subset_rows(rows)
        robust = family.loss_class.held_out_errors(family.distribution, eta, fitted.dispersion, DEFAULT_ALPHA)
        plain = family.loss_class.held_out_errors(family.distribution, eta, fitted.dispersion, 0.0)
        return np.array([robust, plain])


class GlmForecaster(Forecaster):
    """Predicts the mean of a generalised linear model. A kind with intervals supplies `prediction_bounds`."""

    fitted: FittedGlm

    def prediction_sql(self, sql: SqlWriter, etas: Sequence[str], offset: str) -> dict[str, str]:
        """Return the mean of a log link."""
        return {"prediction": sql.exp(etas[0] + offset, MAX_ETA)}

    def predictions(
        self, observed: Observed, eta: Floats, interval: IntervalInputs | None, has_response: bool
    ) -> ResultTable:
        """Return the mean as `prediction`, with any interval and residual columns."""
        mean = self.fitted.mean(observed, eta)
        columns: ResultTable = {"prediction": mean}
        if interval:
            relative_variance = self._relative_variance_of_mean(interval, len(mean))
            columns["lower"], columns["upper"] = self.prediction_bounds(mean, relative_variance, interval.level)
        if has_response:
            columns |= self.residual_columns(observed, eta)
        return columns

    def _relative_variance_of_mean(self, interval: IntervalInputs, n_rows: int) -> Floats:
        """Return Var(μ) / μ² for each row's estimated mean μ, from the fit's uncertainty and from imputed cells.

        Each source is a lognormal factor, for which that ratio is exp(Var(η)) - 1, with Var(η) capped. Two independent
        factors with the ratios a and b give a + (1 + a) b. Without a sandwich covariance, the fit's ratio is
        `typical_eta_variance` itself.
        """
        if interval.eta_variance is None:
            from_fit = np.full(n_rows, self.fitted.typical_eta_variance)
        else:
            from_fit = np.expm1(np.minimum(interval.eta_variance, MAX_ETA_VARIANCE))
        from_imputation = np.expm1(np.minimum(interval.imputation_variance, MAX_ETA_VARIANCE))
        return from_fit + (1 + from_fit) * from_imputation

    def prediction_bounds(self, mean: Floats, relative_variance: Floats, level: float) -> tuple[Floats, Floats]:
        """Return the lower and upper prediction limits. `relative_variance` is Var(μ) / μ² of the estimated mean.

        Counts and amounts override this. Successes have no interval, so it is never called for them.
        """
        raise NotImplementedError

    def fill_absent_columns(
        self, observed: Observed, absent: Sequence[str], needed_by: str | None, warnings: list[str]
    ) -> Observed:
        """Return new rows with 0 for a missing offset if it has a default. Refuse an absent one that has none."""
        return fill_missing_offset(self.fitted.kind, observed, absent, warnings)

    def with_calibrated_intervals(
        self, observed: Observed, weight_table: ResultTable, uncertainty: PredictionUncertainty
    ) -> FittedResponse:
        """Return the fit with the capped variance of a typical row's η, for intervals with no sandwich covariance."""
        eta_variance = uncertainty.typical_fit_variance * self.fitted.typical_sd**2
        return replace(self.fitted, typical_eta_variance=min(eta_variance, MAX_TYPICAL_ETA_VARIANCE))


class GlmDiagnostics(Diagnostics):
    """The diagnostics that generalised linear models share."""

    fitted: FittedGlm

    def warnings(self, inputs: DiagnosticInputs) -> Iterator[str]:
        """Warn if the responses above 0 are few, and under half of all."""
        frequencies = inputs.observed.frequencies
        n_positive = round(float(frequencies @ (inputs.observed.y > 0)))
        if n_positive < min(MIN_RELIABLE_EVENTS, frequencies.sum() / 2):
            yield common.FEW_POSITIVE_RESPONSES.format(rows=count(n_positive, "row"))

    def outlier_details(
        self, observed: Observed, weight_table: ResultTable, expected: Floats, row: int
    ) -> dict[str, str | float]:
        """Return the observed count or amount, the expected one over all trials, and the deviance residual."""
        return {
            "observed": observed.y[row],
            "expected": expected[row] * observed.trials[row],
            "residual": weight_table["std_residual"][row],
        }

    def loss_and_eta(
        self, observed: Observed, eta: Floats, sample_weights: Floats | float
    ) -> tuple[DpdLoss[Any], Floats]:
        """Return the fit's own loss with these sample weights, and η as it is."""
        loss = self.fitted.make_loss(self.fitted.distribution(observed), eta)
        return replace(loss, sample_weights=sample_weights), eta


def overdispersion_warnings(inputs: DiagnosticInputs, template: str) -> Iterator[str]:
    """Yield a warning if the inliers vary clearly more than the plain Poisson or binomial distribution allows.

    This applies only under the goal `explain`, and if the requested distribution has no dispersion. The robust start
    estimates one even so, and the two distributions are compared at its η, with its inlier weights. The template's
    {times} is the ratio of their variances, measured as the inverse ratio of their total information about η. Both it
    and the gain in -2 log-likelihood must be large enough.

    If the user chose an α > 0 and no cutoff, and most cases are outliers, the warning is raised as an `InputError`.
    """
    dispersed = inputs.start_distribution
    assert isinstance(dispersed, GlmDistribution)
    assert inputs.start is not None
    options = inputs.options
    if dispersed.has_dispersion or not dispersed.dispersion or options.goal != "explain":
        return

    inlier_weights = inputs.start.inlier_weights
    requested = dispersed.as_requested().derivatives(inputs.start.eta)
    estimated = dispersed.derivatives(inputs.start.eta)
    variance_ratio = float((requested.information @ inlier_weights) / (estimated.information @ inlier_weights))
    if variance_ratio < 1 + OVERDISPERSION_TOLERANCE:
        return
    deviance_gain = 2 * (estimated.log_density - requested.log_density) @ inlier_weights
    if deviance_gain < MIN_DEVIANCE_GAIN:
        return

    times = f"{variance_ratio:.3g}" if variance_ratio > 10 else f"{variance_ratio:.1f}"
    warning = template.format(times=times)
    n_outliers = round(inputs.observed.frequencies @ inputs.weight_table["outlier"])
    n = round(inputs.observed.frequencies.sum())
    if options.given_alpha and options.alpha and options.cutoff is None and 2 * n_outliers > n:
        raise InputError(common.MOSTLY_OUTLIERS.format(warning=warning, n_outliers=n_outliers, n=n))
    yield warning
