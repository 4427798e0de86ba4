"""What the other layers tell a response about a fit: its estimate, its uncertainty, and the inputs of its warnings.

η is the linear predictor, and σ the scale of a continuous response's errors. For a response with no σ, a typical row's
standard deviation on the scale of η takes its place.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.distribution import Distribution
from dpdncv_cli.core.families.loss import DpdLoss, RowAssessment
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.options import FitOptions
from dpdncv_cli.responses.observed import Observed


@dataclass(frozen=True)
class Estimate:
    """The parts of a fit from which a `FittedResponse` is made."""

    observed: Observed
    options: FitOptions
    distribution: Distribution
    """The fitted distribution, with its nuisance parameters."""
    loss: DpdLoss[Any] | None
    """The loss that was minimised. None for a method that does not descend on one."""
    eta: Floats
    """The linear predictor by which each row is judged, in the data's units."""
    cutoff: float
    """The absolute standardised residual beyond which a row is an outlier."""
    eta_unit: float
    """The unit in which the sandwich covariance measures η."""
    start: RowAssessment | None = None
    """The η and inlier weights of the robust start, if the distribution's shape is still that of the start."""
    is_nuisance_held: bool = False
    """Whether the nuisance parameter was held fixed while the coefficients were fitted."""
    intercept: float = 0.0
    """The intercept that `eta` includes, which an ordinal fit takes out of the cutpoints that it reports."""
    standardised_terms: Callable[[], Floats] | None = None
    """Returns the rows' terms, (d, n), as the sandwich covariance has them. None if there is none."""


class PredictionUncertainty(NamedTuple):
    """What calibrates prediction intervals. Variances are shares of the error variance σ².

    The two callables are costly, so they are computed only for the kinds that use them.
    """

    optimism: Callable[[], float]
    """Returns the variance that a new row has beyond σ², since the fit's choices suit its own rows too well."""
    typical_fit_variance: float
    """The variance of a typical row's fitted value, or 0 if that of each row is computed when it is predicted."""
    sandwich_share: float
    """The factor, at most 1, on a fitted value's sandwich variance in an interval, since that variance errs wide."""
    df: float
    """The residual degrees of freedom."""
    leverage: Callable[[], Floats | float]
    """Returns each fitted row's leverage, or one value for all."""


class IntervalInputs(NamedTuple):
    """What the prediction intervals of some new rows are computed from."""

    level: float
    """The share of new responses that an interval should cover."""
    eta_variance: Floats | None
    """The variance of each row's η, in the unit `FittedResponse.eta_unit`. None if there is no sandwich covariance."""
    df: float
    """The residual degrees of freedom."""
    imputation_variance: Floats | float = 0.0
    """The variance that imputed cells add to each row's η, in the data's units."""


class DiagnosticInputs(NamedTuple):
    """What a kind's warnings about a fit are computed from."""

    observed: Observed
    weight_table: ResultTable
    """Each row's fitted value, residuals, robustness weight and outlier flag."""
    options: FitOptions
    start: RowAssessment | None
    """The η and inlier weights of the robust start, if the method has one."""
    start_distribution: Distribution | None
    """The distribution that the robust start found, if the method has one."""
    n_terms: int
    """The number of terms that were fitted without shrinkage."""
