"""The parts that counts and amounts share: η is the log of the mean, which robust quasi-likelihood can estimate.

The mean is μ = exp(η + offset). Robust quasi-likelihood gives less weight to responses far out in the tail, the more so
the larger α is. A spike is a response that is far too large.
"""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from dpdncv_cli.core.arrays import Floats, Mask
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.core.families.quasi import QuasiLoss
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import require
from dpdncv_cli.phrases import quote, rounded
from dpdncv_cli.responses.estimate import DiagnosticInputs, Estimate
from dpdncv_cli.responses.jobs.wording import Fields, Wording
from dpdncv_cli.responses.kinds.glm import (
    MIN_DEVIANCE_GAIN,
    FittedGlm,
    GlmDiagnostics,
    GlmFamilyBuilder,
    GlmReader,
    GlmScorer,
    GlmStorage,
)
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import MIN_MEAN_DERIVATIVE, Response
from dpdncv_cli.responses.scores import Forecast, constant_forecast
from dpdncv_cli.responses.words import loglinear as words
from dpdncv_cli.responses.words.structs import DisplaySettings

# Added to an exposure before its log is taken, as a guard against the log of 0.
MIN_EXPOSURE = 1e-9
# A simulated η is capped here, so that the Poisson sampler accepts its mean.
MAX_SIMULATED_ETA = 30


@dataclass(frozen=True)
class LogLinkResponse(Response):
    """A response of 0 or more whose mean is exp(η)."""

    @property
    def display(self) -> DisplaySettings:
        return words.DISPLAY

    def mean_derivative(self, fitted_values: Floats) -> Floats:
        """Return dμ/dη = μ at the fitted means, with a tiny guard added."""
        return fitted_values + MIN_MEAN_DERIVATIVE


@dataclass(frozen=True)
class FittedLogLink(FittedGlm):
    """A fitted log-linear mean, with the thresholds of its robust quasi-likelihood if that was the loss."""

    downweight_threshold: float | None = field(default=None, kw_only=True)
    """The normal quantile of the tail probability beyond which a response loses weight.

    None unless the fit was by robust quasi-likelihood.
    """
    spike_threshold: float | None = field(default=None, kw_only=True)
    """The smallest response in a cluster of spikes. None if there was no such cluster."""

    def quasi_loss(self, loss_class: type[QuasiLoss[Any]], distribution: Any, **settings: Any) -> QuasiLoss[Any]:
        """Return a quasi-likelihood loss of the given class with this fit's α and thresholds, which are ∞ if None."""
        return loss_class(
            distribution,
            self.alpha,
            outlier_z_cutoff=self.downweight_threshold or np.inf,
            spike_threshold=self.spike_threshold or np.inf,
            **settings,
        )


class LogLinkReader(GlmReader):
    """The checks of rows that counts and amounts share."""

    def identifies_intercept(self, observed: Observed) -> Mask:
        """Return the mask of the positive responses: a level with only zeros has a log mean of -∞."""
        return observed.y > 0


class LogLinkFamilyBuilder(GlmFamilyBuilder):
    """Makes a `FittedLogLink`."""

    def with_parameters(self, fitted: Any, estimate: Estimate) -> FittedGlm:
        """Return `fitted` with the estimated dispersion, and with the thresholds of a quasi-likelihood loss."""
        fitted = replace(fitted, dispersion=float(estimate.distribution.nuisance))
        if not isinstance(estimate.loss, QuasiLoss):
            return fitted
        return replace(
            fitted,
            downweight_threshold=_threshold_or_none(estimate.loss.outlier_z_cutoff),
            spike_threshold=_threshold_or_none(estimate.loss.spike_threshold),
        )


def _threshold_or_none(threshold: float) -> float | None:
    """Return a threshold as a plain float, or None if it is infinite and so never reached."""
    return float(threshold) if threshold < np.inf else None


class LogLinkStorage(GlmStorage):
    """Stores a `FittedLogLink`, with the parameters of a robust quasi-likelihood under `link.quasi`."""

    def to_stored(self, fitted: Any) -> dict[str, Any]:
        """Return the fields of a generalised linear model, with `link.quasi` if the fit has thresholds."""
        stored = super().to_stored(fitted)
        if fitted.downweight_threshold:
            stored["link"]["quasi"] = {
                "dispersion": fitted.dispersion,
                "edge": fitted.downweight_threshold,
                "ceiling": fitted.spike_threshold,
            }
        return stored

    def with_parameters(self, fitted: Any, stored: Any) -> FittedGlm:
        """Refuse a file with labels or trials, and restore the dispersion and thresholds of `link.quasi`."""
        require(not (stored.link.classes or stored.link.trials), "link")
        quasi = stored.link.quasi
        if quasi is None:
            return fitted
        return replace(
            fitted, dispersion=quasi.dispersion, downweight_threshold=quasi.edge, spike_threshold=quasi.ceiling
        )


class LogLinkScorer(GlmScorer):
    """The scoring that counts and amounts share."""

    def null_forecast(self, training: Observed, new: Observed, whole: Observed) -> Forecast:
        """Forecast by the training rows' mean, or by their rate if there is an offset."""
        return constant_forecast(training, new)


class LogLinkDiagnostics(GlmDiagnostics):
    """The diagnostics that counts and amounts share."""

    def warnings(self, inputs: DiagnosticInputs) -> Iterator[str]:
        """Warn if few responses are above 0, or if the offset looks like an exposure that should have been logged."""
        yield from super().warnings(inputs)
        response = self.fitted.kind
        offset = response.auxiliary.get("offset")
        if offset and not offset.log and _fits_better_as_exposure(inputs):
            yield words.UNLOGGED_EXPOSURE.format(
                values=response.vocabulary.values_noun, offset=quote(offset.column), argument=shlex.quote(offset.column)
            )

    def max_abs_scores(self, loss: DpdLoss[Any], eta: Floats) -> tuple[Floats, float]:
        """Return the largest |∂loss/∂η| that any response could give each row, and their median: ∞ at α = 0."""
        if not self.fitted.alpha:  # the likelihood's score has no bound
            return np.full(len(eta), np.inf), np.inf
        return super().max_abs_scores(loss, eta)

    def pooling_weights(self, weight_table: ResultTable) -> Floats:
        """Return the fitted mean, which is Poisson's information about η, times the robustness weight."""
        return weight_table["fitted"] * weight_table["weight"]


def _fits_better_as_exposure(inputs: DiagnosticInputs) -> bool:
    """Return whether the inliers' means are clearly nearer to being proportional to the offset than to exp(offset).

    The two are compared by Poisson's likelihood with one rate for all rows. The gain in -2 log-likelihood is divided by
    the fit's total variance over its total mean, to allow for overdispersion. A negative offset is no exposure.
    """
    observed = inputs.observed
    table = inputs.weight_table
    offset = observed.auxiliary["offset"]
    if offset.min() < 0:
        return False
    inlier_weights = np.where(table["outlier"], 0.0, observed.weights)

    def log_likelihood(log_exposure: Floats) -> float:
        """Return Poisson's log-likelihood at the best common rate, up to a constant."""
        log_shares = log_exposure - logsumexp(log_exposure, b=inlier_weights)
        return (inlier_weights * observed.y) @ log_shares

    deviance_gain = 2 * (log_likelihood(np.log(offset + MIN_EXPOSURE)) - log_likelihood(offset))
    total_variance = inlier_weights @ table["sigma"] ** 2
    total_mean = inlier_weights @ table["fitted"]
    return bool(deviance_gain > MIN_DEVIANCE_GAIN * total_variance / total_mean)


class LogLinkWording(Wording):
    """The wording that counts and amounts share."""

    def format_null_prediction(self, intercept: float) -> str:
        """Format exp(intercept), the mean of every row in a fit with no terms."""
        return rounded(np.exp(intercept))

    def comparison_fields(self, ours: Mapping[str, float], null: Mapping[str, float]) -> Fields:
        """Return the share of the null deviance that the model explains, and both mean absolute errors."""
        null_deviance = null["deviance"] or math.nan  # a guard against division by 0
        return {
            "deviance_explained": 1 - ours["deviance"] / null_deviance,
            "mae": rounded(ours["mae"]),
            "null_mae": rounded(null["mae"]),
        }
