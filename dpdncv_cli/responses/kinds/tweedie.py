"""Amounts of 0 or more, such as costs or rain, under a Tweedie distribution. η is the log of the mean μ.

The variance is φμ^p, with the dispersion φ and the fixed power p = `VARIANCE_POWER` = 1.5.

Any offset is added to η. Inside a fit, φ is that of the amounts over a typical amount: the median of the positive ones
times their share of the cases. For amounts in the data's units it is φ × typical amount^(2 - p).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.core.families.rounding import is_point_mass
from dpdncv_cli.core.families.tweedie import (
    NEGLIGIBLE_AMOUNT_SHARE,
    VARIANCE_POWER,
    QuasiTweedieLoss,
    Tweedie,
    TweedieOutliers,
    quantile_over_mean,
)
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import number, quote
from dpdncv_cli.responses.estimate import Estimate
from dpdncv_cli.responses.jobs.simulating import Simulator, nonnegative_contaminators
from dpdncv_cli.responses.jobs.wording import Fields
from dpdncv_cli.responses.kind import Kind
from dpdncv_cli.responses.kinds.glm import FittedGlm, GlmForecaster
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
from dpdncv_cli.responses.response import FittedResponse, Response
from dpdncv_cli.responses.scores import COVERAGE, MAE, TOTAL_RATIO, Forecast, Metric, MetricValue, mean_with_influence
from dpdncv_cli.responses.source import ResponseColumns, first_true
from dpdncv_cli.responses.sql import SqlWriter
from dpdncv_cli.responses.words import tweedie as words
from dpdncv_cli.responses.words.structs import Sentences, Vocabulary

# The range of amounts that can be fitted. η is clipped far beyond it, so that a mean's square is finite.
MIN_AMOUNT = 1e-60
MAX_AMOUNT = 1e60
# A prediction's η may go this far beyond those of the fitted rows.
ETA_MARGIN = 1.0
# A model file whose dispersion, for amounts in units of the typical one, is outside this range is damaged.
MIN_STORED_DISPERSION = 1e-13
MAX_STORED_DISPERSION = 1e3
# Of simulated amounts, about a quarter are 0 at this dispersion.
SIMULATED_DISPERSION = 2.0
# A simulated outlier is too large by this much.
SIMULATED_SPIKE = 200


@dataclass(frozen=True)
class TweedieResponse(LogLinkResponse):
    """A response of amounts."""

    ratio_column = "mean_ratio"

    @property
    def vocabulary(self) -> Vocabulary:
        return words.VOCABULARY


@dataclass(frozen=True)
class FittedTweedie(FittedLogLink):
    """A fitted Tweedie distribution."""

    typical_amount: float = field(default=1.0, kw_only=True)
    """The unit of the amounts for which `dispersion` holds."""
    weighting_dispersion: float = field(default=1.0, kw_only=True)
    """The dispersion at which the rows' robustness weights are computed."""
    eta_range: tuple[float, float] = field(default=(-np.inf, np.inf), kw_only=True)
    """A prediction's η is clipped to this range, since the log link makes a huge mean of one outlying cell."""

    def distribution(self, observed: Observed) -> Tweedie:
        """Return the Tweedie distribution for these rows, with amounts measured against the typical one."""
        return Tweedie(
            observed.y,
            total_offset(observed),
            self.dispersion,
            negligible_response=NEGLIGIBLE_AMOUNT_SHARE * self.typical_amount,
            typical_amount=self.typical_amount,
        )

    def make_loss(self, distribution: Any, eta: Floats) -> DpdLoss[Any]:
        """Return the quasi-likelihood loss at the fit's α, with its robustness weights fixed at `eta`."""
        loss = self.quasi_loss(QuasiTweedieLoss, distribution, weighting_dispersion=self.weighting_dispersion)
        return loss.reweighted_at(eta)

    def mean(self, observed: Observed, eta: Floats) -> Floats:
        """Return exp(η + offset), with η clipped to `eta_range`."""
        return super().mean(observed, eta.clip(*self.eta_range))

    @property
    def typical_sd(self) -> float:
        """A typical row's standard deviation on the scale of η: √(φ / I), for its information I at φ = 1."""
        return float(super().typical_sd * self.dispersion**0.5)

    @property
    def nuisance(self) -> dict[str, Any]:
        """The dispersion for amounts in the data's units, and the further parameters that a model file keeps."""
        return {
            "dispersion": self.dispersion * self.typical_amount ** (2 - VARIANCE_POWER),
            "parameters": {
                "power": VARIANCE_POWER,
                "typical_amount": self.typical_amount,
                "weighing_dispersion": self.weighting_dispersion,
                "lowest_eta": self.eta_range[0],
                "highest_eta": self.eta_range[1],
            },
        }

    @property
    def estimator(self) -> str:
        return "quasi-likelihood"


class TweedieReader(LogLinkReader):
    """Reads amounts, with any offset."""

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        """Read the amounts and any offset. Refuse a negative amount."""
        y = source.numbers()
        bad_row = first_true(y < 0)
        if bad_row is not None:
            fault = f"{y[bad_row]:.15g} is negative, so it is no amount."
            advice = "If it is a code for missing, name it in --na. Otherwise correct it, or leave out --family."
            raise source.response.cell_error("The response", bad_row, f"{fault} {advice}")
        offset = read_log_scale_offset(source, y)
        response = TweedieResponse(source.response.name, family, offset.features)
        return response, Observed.with_unit_frequencies(y, offset.values)

    @classmethod
    def suggest_if_suitable(cls, observed: Observed, name: str) -> str | None:
        """Suggest amounts for values that are never negative and have a point mass at 0."""
        if observed.y.min() != 0:
            return None
        is_zero = observed.y == 0
        if not is_point_mass(observed.y, observed.frequencies)[is_zero].any():
            return None
        n_zeros = observed.frequencies @ is_zero
        return words.SUGGESTION.format(response=quote(name), n_zeros=n_zeros, n=observed.frequencies.sum())

    def check_fittable(self, observed: Observed, table_rows: Indices) -> None:
        """Refuse a constant response, and amounts on a scale at which the arithmetic would overflow or underflow."""
        super().check_fittable(observed, table_rows)
        typical_amount = Tweedie.from_response(observed.y, 0.0, observed.frequencies).typical_amount
        if not MIN_AMOUNT <= typical_amount <= observed.y.max() <= MAX_AMOUNT:
            name = quote(self.response.name)
            raise InputError(f"The amounts of {name} are too near to 0 or to infinity. Rescale them.")

    def mask_impossible(self, observed: Observed) -> Observed:
        """Return new rows with NaN for a negative amount."""
        return replace(observed, y=np.where(observed.y < 0, np.nan, observed.y))


class TweedieFamilyBuilder(LogLinkFamilyBuilder):
    """Builds the family for amounts, whose loss is always a quasi-likelihood."""

    fitted_class = FittedTweedie

    def make_family(self, observed: Observed, options: FitOptions) -> Family:
        """Return the Tweedie distribution with the φ of a fit with no columns, its outlier model and its loss."""
        distribution = Tweedie.from_response(observed.y, total_offset(observed), observed.frequencies)
        outliers = TweedieOutliers.from_response(observed.y, observed.frequencies)
        return Family(distribution, replace(outliers, typical_amount=distribution.typical_amount), QuasiTweedieLoss)

    def with_parameters(self, fitted: Any, estimate: Estimate) -> FittedGlm:
        """Return `fitted` with φ, the loss's thresholds, the typical amount, the weights' dispersion and `eta_range`.

        That range is the one of the rows with at least half the largest robustness weight, widened by `ETA_MARGIN`.
        """
        distribution = estimate.distribution
        loss = estimate.loss
        assert isinstance(distribution, Tweedie)
        assert isinstance(loss, QuasiTweedieLoss)
        weights = loss.fitted_robustness_weights(estimate.eta)
        has_high_weight = weights >= weights.max() / 2
        eta = estimate.eta[has_high_weight]
        # The upper end is no higher than the η that the largest of these responses suggests by itself.
        highest_eta = min(eta.max(), distribution.initial_eta()[has_high_weight].max())
        fitted = replace(
            fitted,
            typical_amount=distribution.typical_amount,
            weighting_dispersion=loss.weighting_dispersion or 1.0,
            eta_range=(float(eta.min()) - ETA_MARGIN, float(highest_eta) + ETA_MARGIN),
        )
        return super().with_parameters(fitted, estimate)


class TweedieStorage(LogLinkStorage):
    """Stores a fit to amounts. Its own numbers are those of `FittedTweedie.nuisance`."""

    response_class = TweedieResponse
    fitted_class = FittedTweedie

    def with_parameters(self, fitted: Any, stored: Any) -> FittedGlm:
        """Check and restore the parameters, with the dispersion converted to units of the typical amount."""
        # A parameter that is absent is NaN, which fails every comparison.
        power = stored.parameters.get("power", np.nan)
        typical_amount = stored.parameters.get("typical_amount", np.nan)
        weighting_dispersion = stored.parameters.get("weighing_dispersion", np.nan)
        lowest_eta = stored.parameters.get("lowest_eta", np.nan)
        highest_eta = stored.parameters.get("highest_eta", np.nan)
        require(power == VARIANCE_POWER, "parameters")
        require(MIN_AMOUNT <= typical_amount <= MAX_AMOUNT, "parameters")
        require(weighting_dispersion > MIN_STORED_DISPERSION, "parameters")
        require(lowest_eta <= highest_eta, "parameters")
        dispersion = (stored.dispersion or 0) / typical_amount ** (2 - VARIANCE_POWER)
        require(MIN_STORED_DISPERSION < dispersion < MAX_STORED_DISPERSION, "dispersion")
        fitted = super().with_parameters(fitted, stored)
        assert isinstance(fitted, FittedTweedie)
        return replace(
            fitted,
            dispersion=dispersion,
            typical_amount=typical_amount,
            weighting_dispersion=weighting_dispersion,
            eta_range=(lowest_eta, highest_eta),
        )


class TweedieScorer(LogLinkScorer):
    """Scores predictions of amounts."""

    def metrics(self, observed: Observed) -> list[Metric]:
        """Return the mean Tweedie deviance, the mean absolute error, the ratio of the totals, and the coverage."""
        description = f"mean Tweedie deviance, power {VARIANCE_POWER:g}"
        return [Metric("deviance", "Deviance", description, _mean_tweedie_deviance), MAE, TOTAL_RATIO, COVERAGE]


def _mean_tweedie_deviance(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the mean of 4 (√y - √μ)² / √μ, the deviance at the power 1.5, where the prediction μ is kept above 0."""
    root_mean = np.sqrt(np.maximum(forecast["prediction"], MIN_AMOUNT**2))
    return mean_with_influence(observed, 4 * (np.sqrt(observed.y) - root_mean) ** 2 / root_mean)


class TweedieForecaster(GlmForecaster):
    """Predicts amounts, with intervals."""

    fitted: FittedTweedie

    def prediction_sql(self, sql: SqlWriter, etas: Sequence[str], offset: str) -> dict[str, str]:
        """Return the mean, with η within the fit's own range."""
        return super().prediction_sql(sql, [sql.clip(etas[0], *self.fitted.eta_range)], offset)

    def eta_limits(self, inlier_eta: Floats) -> tuple[float, float]:
        """Return the range that the fit has already, since its own rows' means are kept within that too."""
        return self.fitted.eta_range

    def prediction_bounds(self, mean: Floats, relative_variance: Floats, level: float) -> tuple[Floats, Floats]:
        """Return the Tweedie quantiles at (1 ∓ level)/2, as the lower and upper prediction limits.

        `relative_variance` v is Var(μ)/μ² of the estimated mean. It raises the response's own c = Var(y)/μ² to
        c + (1 + c) v.
        """
        # Each of these is a variance over the squared mean.
        of_response = self.fitted.dispersion * (mean / self.fitted.typical_amount) ** (VARIANCE_POWER - 2)
        total = of_response + (1 + of_response) * relative_variance
        lower = mean * quantile_over_mean(total, (1 - level) / 2)
        upper = mean * quantile_over_mean(total, (1 + level) / 2)
        return lower, upper

    def with_eta_range(self, eta: Floats, is_inlier: Mask) -> FittedResponse:
        """Return the fit with predictions' η limited to the range of the inliers' `eta`, widened by `ETA_MARGIN`."""
        inlier_eta = eta[is_inlier]
        eta_range = (float(inlier_eta.min()) - ETA_MARGIN, float(inlier_eta.max()) + ETA_MARGIN)
        return replace(self.fitted, eta_range=eta_range)


class TweedieWording(LogLinkWording):
    """The wording of a fit to amounts."""

    @property
    def sentences(self) -> Sentences:
        return words.ROBUST_SENTENCES if self.fitted.alpha else words.SENTENCES

    def assumption_fields(self, is_linear: bool, predicts: bool) -> Fields:
        return {"mean": words.LINEAR_MEAN if is_linear else words.ADDITIVE_MEAN, "power": VARIANCE_POWER}

    def parameter_fields(self, observed: Observed) -> Fields:
        return {"dispersion": number(self.fitted.nuisance["dispersion"], 3), "power": VARIANCE_POWER}


def simulator(family: str) -> Simulator:
    """Return the simulator of Tweedie amounts."""
    return Simulator(
        draw=_draw_amounts,
        contaminators=nonnegative_contaminators(SIMULATED_SPIKE),
        intercept=1.0,
        normalises_coefficients=True,
        true_parameters=lambda sigma: {"sigma": None, "dispersion": SIMULATED_DISPERSION},
        dtype=float,
    )


def _draw_amounts(eta: Floats, sigma: float, rng: np.random.Generator) -> Floats:
    """Draw amounts with the mean exp(η): at the power 1.5, each is the sum of a Poisson number of exponentials."""
    root_mean = np.exp(np.minimum(eta, MAX_SIMULATED_ETA) / 2)
    n_summands = rng.poisson(2 * root_mean / SIMULATED_DISPERSION)
    return rng.gamma(n_summands, SIMULATED_DISPERSION * root_mean / 2)


KIND = Kind(
    response=TweedieResponse,
    reader=TweedieReader,
    family_builder=TweedieFamilyBuilder,
    scorer=TweedieScorer,
    forecaster=TweedieForecaster,
    diagnostics=LogLinkDiagnostics,
    storage=TweedieStorage,
    wording=TweedieWording,
    simulator=simulator,
)
