"""The two values that all other layers hold: the description of a response, and its fitted distribution.

The work that is done with them is divided among the interfaces of `jobs/`.

η is a row's linear predictor without its offset. The sandwich covariance is that of the fitted coefficients.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.families.densities import ErrorDensity
from dpdncv_cli.core.families.distribution import Distribution
from dpdncv_cli.data import Feature
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import DamagedFieldError
from dpdncv_cli.options import not_for_family
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.words.structs import DisplaySettings, Vocabulary

# Added to `mean_derivative`, which residuals are divided by, as a guard against division by 0.
MIN_MEAN_DERIVATIVE = 1e-100


@dataclass(frozen=True)
class Response(ABC):
    """The description of a response: its kind (the subclass), its columns, its labels and its scale.

    It holds no rows, and knows nothing of X.
    """

    name: str
    family: str
    auxiliary: dict[str, Feature] = field(default_factory=dict)
    """The further columns that the distribution depends on, by their roles, such as `offset` or `trials`."""
    levels: dict[str, float] = field(default_factory=dict)
    """The code of each label, if the response is read as labels."""
    is_logged: bool = False
    """Whether the natural log of the response is fitted."""
    event: tuple[str, dict[str, float]] | None = field(default=None, kw_only=True)
    """For times: the column of events, and the code of each of its values, 1 for an event and 0 for censoring."""
    reference: int = field(default=0, kw_only=True)
    """The code of the label that the others are compared with, if each label has its own equation."""

    no_interval_reason: ClassVar[str | None] = None
    """The clause of a message that says why predictions have no interval. None if they have one."""
    ratio_column: ClassVar[str | None] = None
    """The name of the column of exp(coefficient) in a table of estimates, if it has one."""
    needs_trimmed_error: ClassVar[bool] = False
    """Whether a robust held-out error must trim the worst rows, since a row's error is unbounded."""
    has_meaningful_total: ClassVar[bool] = True
    """Whether the values are plain quantities, so that predictions should match their total, and ties are suspect."""
    has_meaningful_intercept: ClassVar[bool] = True
    """Whether the intercept is worth reporting. A baseline hazard or cutpoints take its place."""
    absorbs_as_strata: ClassVar[bool] = False
    """Whether the distribution itself takes absorbed levels, as strata."""
    may_be_matched: ClassVar[bool] = False
    """Whether the rows are cases and controls, which a study may have matched in sets."""
    has_equation_per_label: ClassVar[bool] = False
    """Whether η has a column for each label."""
    bytes_per_row_and_equation: ClassVar[int] = 350
    """About the memory that a fit takes for each row, and for each label if that has an equation."""

    @property
    def fit_bytes_per_row(self) -> int:
        """About the memory that a fit takes for each row, beside its terms."""
        return self.bytes_per_row_and_equation * (len(self.levels) if self.has_equation_per_label else 1)

    # Scales

    def to_fitted_scale(self, y: Floats) -> Floats:
        """Transform responses to the scale that is fitted, such as their logs. By default they are unchanged."""
        return y

    def to_original_scale(self, fitted_values: Any) -> Any:
        """Undo `to_fitted_scale`, which turns fitted values into predictions. By default there is nothing to undo."""
        return fitted_values

    def mean_derivative(self, fitted_values: Floats) -> Floats | float:
        """Return dμ/dη at the fitted values μ. It is 1 for the identity link, which is the default.

        A raw residual is divided by it to give a working residual, on the scale of η.
        """
        return 1.0

    # Columns and labels

    @property
    def matching_columns(self) -> tuple[str, ...]:
        """The columns whose levels together name each row's matched set. There are none unless rows are matched."""
        return ()

    @property
    def prediction_auxiliary(self) -> dict[str, Feature]:
        """The auxiliary columns that a prediction needs even if it has no interval and no residual."""
        return self.auxiliary

    @property
    def event_codes(self) -> tuple[str, dict[str, float]] | None:
        """The `event` as new data's column is read. Only competing endings make it differ."""
        return self.event

    def of_competing_endings(self, observed: Observed) -> tuple[Response, Observed] | None:
        """Return the response whose events are the competing endings, with these rows. By default there is none."""
        return None

    @property
    def classes(self) -> list[str] | None:
        """The labels in the order of their codes, or None if the response has no labels."""
        return None

    @property
    def outcome_names(self) -> tuple[str, ...]:
        """The name of the response, and then the positive label if the probability of one label is predicted."""
        return (self.name,)

    def display_value(self, value: float) -> str | float:
        """Return one response as the user knows it: the label for a label's code, and otherwise the number."""
        return value

    # Words

    @property
    @abstractmethod
    def vocabulary(self) -> Vocabulary:
        """The nouns that reports use for this response."""

    @property
    @abstractmethod
    def display(self) -> DisplaySettings:
        """The settings by which plots and tables show its rows."""

    def summary_counts(self, observed: Observed) -> dict[str, Any]:
        """Return any counts that `Vocabulary.values_summary` quotes, such as that of the events."""
        return {}


@dataclass(frozen=True)
class FittedResponse(ABC):
    """The distribution that a fitted model gives a row at any linear predictor η, with its nuisance parameters."""

    kind: Response
    method: str
    alpha: float
    """The α of the density power divergence. It is 0 for maximum likelihood and for methods that have none."""
    cutoff: float
    """A row is an outlier if its absolute standardised residual exceeds this."""

    @abstractmethod
    def mean(self, observed: Observed, eta: Floats) -> Floats:
        """Return each row's fitted value, on the scale that was fitted."""

    @abstractmethod
    def residuals(self, observed: Observed, eta: Floats) -> ResultTable:
        """Return these columns for each row, on the scale of `mean`.

        `residual` is the raw residual, and `std_residual` a standardised one, which `outlier` compares with `cutoff`.
        `weight` is the robustness weight, from 0 to 1, and `sigma` the fitted scale of the row's response.
        """

    def probabilities(self, eta: Floats) -> Floats | None:
        """Return each row's probability of each level, of shape (n, levels). None unless each level has one."""
        return None

    @abstractmethod
    def error_density(self, purpose: str) -> ErrorDensity:
        """Return the density that all rows' standardised errors share.

        If there is none, raise an error that says that `purpose` is not available.
        """

    @property
    @abstractmethod
    def typical_sd(self) -> float:
        """A typical row's standard deviation, expressed as a change of η."""

    @property
    def eta_unit(self) -> float:
        """The unit in which the sandwich covariance measures η. It is 1 unless the response has a scale of its own."""
        return 1.0

    @property
    def typical_precision(self) -> float:
        """A typical row's precision, by which the sandwich covariance divides each row's. By default it is 1."""
        return 1.0

    @property
    def nuisance(self) -> dict[str, Any]:
        """The nuisance parameters as a model shows them.

        The keys are any of `sigma`, `sigma_held`, `dispersion`, `spread`, `spread_by` and `parameters`.
        """
        return {}

    def with_competing(self, competing: FittedResponse) -> FittedResponse:
        """Return the fit with that of the competing endings. Only a damaged model file asks this of most kinds."""
        raise DamagedFieldError("'competing'")

    @property
    def end_of_follow_up(self) -> float:
        """The time beyond which the fit says nothing of a risk. Only a free baseline hazard has one."""
        return math.inf

    @property
    def has_chance_intervals(self) -> bool:
        """Whether, given a sandwich covariance, this holds all else that the interval of a chance needs."""
        return True

    def sigma_of(self, distribution: Distribution) -> float:
        """Return the σ of another fit on the same path, in the units of this fit's σ. NaN if the kind has no σ."""
        return math.nan

    @property
    def estimator(self) -> str:
        """The name of the estimator that found the coefficients: by default, that of the method."""
        return self.method


@dataclass(frozen=True)
class FittedOnLogScale(FittedResponse):
    """A fitted response with no σ: η is a log of odds, of a mean or of a hazard, and it sets each row's spread."""

    typical_information: float
    """A typical row's Fisher information about η."""

    @property
    def typical_precision(self) -> float:
        """A typical row's precision, which is its Fisher information I about η."""
        return self.typical_information

    @property
    def typical_sd(self) -> float:
        """A typical row's standard deviation on the scale of η: 1/√I, for its Fisher information I."""
        return float(self.typical_information**-0.5)

    def error_density(self, purpose: str) -> ErrorDensity:
        """Raise an error that `purpose` is not available: the rows' errors do not share one density."""
        raise not_for_family(purpose, self.kind.family, "whose influence differs with each row's fit")
