"""What every kind of response answers, before a fit and after it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask, median
from dpdncv_cli.core.families.densities import Density
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.law import Law
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.data import Feature
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import FitOptions, not_for_family
from dpdncv_cli.phrases import Phrase, quote, rounded
from dpdncv_cli.responses.estimate import Doubts, Estimate, Interval, Review
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.scores import Forecast, Metric
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.spoiling import Simulator
from dpdncv_cli.responses.words import Look, Words


@dataclass(frozen=True)
class Response(ABC):
    """A kind of response, and the columns that one is read from. It knows nothing of X or of any output format."""

    name: str
    family: str
    sides: dict[str, Feature] = field(default_factory=dict)
    """The columns beside it that its law depends on, by their roles."""
    levels: dict[str, float] = field(default_factory=dict)
    """The code of each label, if it is read as labels."""
    log: bool = False
    """Whether its natural log is fitted."""
    event: tuple[str, dict[str, float]] | None = field(default=None, kw_only=True)
    """The column that says whether each time is that of an event, and the code of each of its values."""

    reference: int = field(default=0, kw_only=True)
    """The code of the label that the others are set against, if each has its own equation."""

    no_interval: ClassVar[str | None] = None
    """Why its predictions have no interval, if they have none."""
    ratio_column: ClassVar[str | None] = None
    trims: ClassVar[bool] = False
    """Whether a robust error must leave out the worst rows, since its own are not bounded."""
    adds_up: ClassVar[bool] = True
    """Whether its values are all as they stand, so that predictions should have their total and a pile is suspect."""
    has_level: ClassVar[bool] = True
    """Whether the intercept means anything."""
    stratifies: ClassVar[bool] = False
    """Whether its law takes the absorbed levels itself."""
    by_label: ClassVar[bool] = False
    """Whether it has an equation for each label."""

    @staticmethod
    @abstractmethod
    def simulator(family: str) -> Simulator: ...

    # Reading

    @classmethod
    @abstractmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        """Refuse what cannot be of this kind."""

    @classmethod
    def claims(cls, seen: Observed, name: str) -> str | None:
        """A warning, if values that were fitted as plain numbers look to be of this kind."""
        return None

    def informative(self, seen: Observed, rows: Mask, warnings: list[str]) -> Mask:
        """Those of the `rows` that say anything."""
        return rows

    def stratified(self, seen: Observed, factors: Sequence[tuple[Feature, Indices]]) -> tuple[Response, Observed]:
        """With the absorbed factors and their codes, if it `stratifies`."""
        return self, seen

    def carries_level(self, seen: Observed) -> Mask:
        """The rows of which an absorbed level needs one, or its intercept would be infinite."""
        return np.ones(len(seen.y), dtype=bool)

    def possible(self, seen: Observed) -> Observed:
        """New rows, with NaN for any response that the law cannot give."""
        return seen

    def check(self, seen: Observed, rows: Indices) -> None:
        """Refuse usable rows that cannot be fitted. `rows` are the table's, from 0."""
        if np.ptp(values := seen.values) == 0:
            value = quote(shown) if isinstance(shown := self.shown(values[0]), str) else f"{shown:g}"
            raise InputError(
                f"The response {quote(self.name)} is constant ({value} in every usable row), "
                "so there is nothing to fit. Choose another with --y."
            )

    def fitted_scale(self, y: Floats) -> Floats:
        return y

    def own_units(self, fitted: Any) -> Any:
        """Fitted values as predictions."""
        return fitted

    @property
    def needed(self) -> dict[str, Feature]:
        """The sides that a bare prediction reads."""
        return self.sides

    # Fitting

    def shares(self, seen: Observed) -> Floats | None:
        """How much of a case each row counts for, unless the law itself allows for the rows' reliability."""
        return seen.reliability

    @abstractmethod
    def family_of(self, seen: Observed, options: FitOptions) -> Family: ...

    @abstractmethod
    def fitted(self, estimate: Estimate) -> FittedResponse: ...

    @classmethod
    @abstractmethod
    def restored(cls, stored: Any) -> FittedResponse:
        """From the fields of a model file. It calls `require` for what they must agree on."""

    # Evaluating

    @abstractmethod
    def metrics(self, seen: Observed) -> list[Metric]: ...

    @abstractmethod
    def baseline(self, known: Observed, new: Observed, whole: Observed) -> Forecast:
        """What a model with no columns says of `new` rows, from the `known` ones among the `whole`."""

    @abstractmethod
    def verdict(self, ours: Mapping[str, float], plain: Mapping[str, float]) -> tuple[str, list[str]]:
        """The metric that decides whether a model beats the baseline, and what to say after `On held-out rows`."""

    @abstractmethod
    def held_out_errors(self, seen: Observed, places: Indices, eta: Floats, fit: FittedResponse) -> Floats:
        """Of some rows, on a scale that all methods share: first by a robust loss, and then by a plain one."""

    def misses(self, seen: Observed, said: Forecast) -> Floats | None:
        """How far each prediction is off, if one row can say."""
        return np.abs(
            np.sqrt(seen.values) - np.sqrt(said["prediction"])
            if self.look.axis == "root"
            else seen.values - said["prediction"]
        )

    def classes_of(self, seen: Observed) -> dict[str, Mask]:
        """The rows of which every fold needs some: those of each label, or those that are not censored."""
        return {}

    # Reporting

    @property
    @abstractmethod
    def words(self) -> Words: ...

    @property
    @abstractmethod
    def look(self) -> Look: ...

    @property
    def classes(self) -> list[str] | None:
        return None

    @property
    def outcome(self) -> tuple[str, ...]:
        """What is predicted: the response, and any label of it."""
        return (self.name,)

    def shown(self, value: float) -> str | float:
        return value

    def unsteady(self, names: list[str], has_levels: bool) -> str:
        """The warning for the columns that fail its loss's test of `constancy`. The first may have a few levels."""
        raise NotImplementedError

    def describe(self, seen: Observed) -> Phrase:
        low, middle, high = (rounded(value) for value in (seen.y.min(), median(seen.y, seen.frequencies), seen.y.max()))
        return (f"{self.words.values} from {low} to {high}, with a median of {middle}",)

    @abstractmethod
    def change(self, size: str, falls: bool) -> Phrase:
        """An effect of this size, as a difference or a ratio."""

    @abstractmethod
    def constant(self, eta: float) -> Phrase:
        """What a fit with no terms says of every row, or nothing."""

    def slope(self, fitted: Floats) -> Floats | float:
        """Of the fitted value in η."""
        return 1.0

    def mean_interval(self, means: Floats, cases: Floats, errors: Floats, z: float) -> tuple[Floats, Floats]:
        """Of the mean response in groups of rows, whose standard `errors` are as their own spread shows."""
        return means - z * errors, means + z * errors


@dataclass(frozen=True)
class FittedResponse(ABC):
    """The law that a model gives a row at any η. It knows nothing of how it was fitted."""

    kind: Response
    method: str
    alpha: float
    cutoff: float

    # Predicting

    @abstractmethod
    def mean(self, seen: Observed, eta: Floats) -> Floats:
        """The fitted value."""

    @abstractmethod
    def residuals(self, seen: Observed, eta: Floats) -> Sheet:
        """`residual`, `std_residual`, `weight`, `outlier` and `sigma`, on the scale of `mean`."""

    @abstractmethod
    def predictions(self, seen: Observed, eta: Floats, interval: Interval | None, has_response: bool) -> Sheet:
        """`prediction`, `lower` and `upper` with an interval, `residual` and `weight` with a response, and any more."""

    def judged(self, seen: Observed, eta: Floats) -> Sheet:
        """The columns that a response adds to a prediction."""
        rows = self.residuals(seen, eta)
        return {name: rows[name] for name in ("residual", "weight")}

    def later_columns(self, seen: Observed, eta: Floats) -> Sheet:
        """Those that follow `unusual` in a table of predictions."""
        return {}

    def survival(self, seen: Observed, eta: Floats, time: float) -> Floats:
        """Each row's chance of lasting beyond a time."""
        raise InputError("--at asks for survival at some times, and this model is not of a time to an event.")

    def probabilities(self, eta: Floats) -> Floats | None:
        """Each row's chance of each level, if it predicts one for each."""
        return None

    def for_scores(self, seen: Observed, eta: Floats) -> Forecast:
        """What its metrics need beside the predictions."""
        return {}

    @abstractmethod
    def completed(self, seen: Observed, absent: Sequence[str], need: str | None, warnings: list[str]) -> Observed:
        """New rows that lack these columns. `need` names what asks for each row's whole law, and is empty if only
        residuals do."""

    @abstractmethod
    def calibrated(self, seen: Observed, rows: Sheet, doubts: Doubts) -> Self:
        """With intervals as wide as the fit's own rows ask for."""

    def reaching(self, eta: Floats, sound: Mask) -> Self:
        """For a linear predictor that has these values in the fitted rows, once absorbed levels have their own part."""
        return self

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """Its fields of the model file."""

    # Influence

    @abstractmethod
    def loss(self, seen: Observed, eta: Floats, counted: Floats | float) -> tuple[DensityPower[Any], Floats]:
        """That of the rows as the sandwich has it, and their η in its terms."""

    def strongest_slopes(self, loss: DensityPower[Any], eta: Floats) -> tuple[Floats, float]:
        """The largest slope that any response could give each row's loss, and a typical row's."""
        return (slopes := loss.moments(eta)[2]), float(np.nanmedian(slopes))

    @property
    def unit(self) -> float:
        """That of η in the sandwich."""
        return 1.0

    @property
    def typical_precision(self) -> float:
        """That against which the sandwich weighs each row's."""
        return 1.0

    @property
    @abstractmethod
    def deviation(self) -> float:
        """A typical row's standard deviation, as a change of η."""

    @abstractmethod
    def error_density(self, purpose: str) -> Density:
        """The one law of all rows' errors, or an error that says why there is none."""

    # What a model shows

    @property
    def nuisance(self) -> dict[str, Any]:
        """Any of `sigma`, `sigma_held`, `dispersion`, `spread`, `spread_by` and `parameters`."""
        return {}

    @property
    def movement(self) -> str:
        """What a row's influence is a change of, and in what unit."""
        return "fitted values move by influence × σ"

    @property
    def estimator(self) -> str:
        return self.method

    def sigma_of(self, law: Law) -> float:
        """Of another fit on the same path."""
        return math.nan

    def warnings(self, review: Review) -> Iterator[str]:
        return iter(())

    def for_total(self, review: Review) -> str:
        """What to use if the predictions do not add up to the responses."""
        if self.alpha:
            return "If such rows are real, --alpha 0 fits them too."
        return "The model may lack a term, or its intercept."

    @abstractmethod
    def title(self, method: str) -> str:
        """The fit's name, from that of its method."""

    def named(self, law: str, method: str) -> str:
        """The title of a fit by one of the losses of this law."""
        return f"{law} {'likelihood' if self.method == 'ls' else method}"

    @abstractmethod
    def methods(self, loss: str, linear: bool, predicts: bool) -> tuple[str, str, Phrase]:
        """For a paper: the regression's name, how it was fitted if not by this `loss`, and a sentence on its law."""

    @abstractmethod
    def figures(self, seen: Observed, error: float, predicts: bool) -> str:
        """Its nuisance parameters in a few words. `error` is the standard error of σ."""

    @abstractmethod
    def remarks(self, rows: Sheet, predicts: bool) -> list[Phrase]:
        """What else a summary says of the law."""

    def about(self, seen: Observed) -> list[Phrase]:
        """What a summary says of the fitted rows' responses."""
        return []

    @abstractmethod
    def outlier_rule(self) -> tuple[str, str]:
        """When a row is an outlier: in a few words, and in a sentence without its period."""

    @abstractmethod
    def facts(self, seen: Observed, rows: Sheet, expected: Floats, i: int) -> dict[str, str | float]:
        """How row `i` is off: some of `label`, `like`, `time`, `chance`, `observed`, `expected` and `residual`."""

    def oddity(self, seen: Observed, rows: Sheet, expected: Floats, i: int) -> Phrase:
        """How row `i` is off, in words."""
        return ("Too high." if rows["std_residual"][i] > 0 else "Too low.",)

    def quantile_residuals(self, seen: Observed, rows: Sheet, eta: Floats) -> Floats:
        """Those that follow `error_density` if the model is right."""
        return rows["std_residual"]

    def across(self, seen: Observed, eta: Floats) -> Floats:
        """What the fitted rows are set out by in a plot: by default, their fitted values."""
        return self.kind.own_units(self.mean(seen, eta))

    def information(self, rows: Sheet) -> Floats:
        """How much each observation counts where like rows are pooled."""
        return rows["weight"] / rows["sigma"] ** 2


@dataclass(frozen=True)
class FittedOnLogScale(FittedResponse):
    """With no σ: η is a log of odds, of a mean or of a hazard, and the law sets each row's spread."""

    typical_information: float
    """That of the typical row, against which the sandwich weighs the others."""

    @property
    def typical_precision(self) -> float:
        return self.typical_information

    @property
    def deviation(self) -> float:
        return float(self.typical_information**-0.5)

    @property
    def movement(self) -> str:
        return f"{self.kind.words.scale.removesuffix('s')}s move by influence × {self.deviation:.3g}"

    def error_density(self, purpose: str) -> Density:
        raise not_for_family(purpose, self.kind.family, "whose influence differs with each row's fit")

    def calibrated(self, seen: Observed, rows: Sheet, doubts: Doubts) -> Self:
        return self
