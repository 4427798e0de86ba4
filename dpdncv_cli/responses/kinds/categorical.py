"""The parts that ordered grades and unordered labels share.

Each row has a probability for each of K levels, and `y` holds the level's code, from 0. Predictions allow for a small
share of the rows having a level that was drawn at random.

That share is the label noise rate, and a random level follows the levels' overall shares. η is the linear predictor.
DPD is the density power divergence, whose robustness is α.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.families.multinomial import dpd_row_losses
from dpdncv_cli.core.families.outliers import class_residuals, class_shares, estimate_label_noise, floor_probabilities
from dpdncv_cli.data.cells import MISSING_LEVEL
from dpdncv_cli.data.levels import loose_level_key
from dpdncv_cli.data.result_table import ResultTable, unique_column_name
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.options import DEFAULT_ALPHA
from dpdncv_cli.phrases import Phrase, count, examples, quote
from dpdncv_cli.responses.calibration import calibration_slope, slope_metric
from dpdncv_cli.responses.estimate import DiagnosticInputs, IntervalInputs
from dpdncv_cli.responses.jobs.diagnosing import Diagnostics
from dpdncv_cli.responses.jobs.predicting import Forecaster
from dpdncv_cli.responses.jobs.reading import ResponseReader
from dpdncv_cli.responses.jobs.scoring import Scorer
from dpdncv_cli.responses.jobs.simulating import ContaminatedRows
from dpdncv_cli.responses.jobs.storing import Storage
from dpdncv_cli.responses.jobs.wording import Fields, Wording, fill, user_name
from dpdncv_cli.responses.kinds.glm import MIN_RELIABLE_EVENTS
from dpdncv_cli.responses.labels import (
    ColumnLabels,
    encode_labels,
    label_noise_notes,
    probability_of_residual,
    read_labels,
    restore_label_types,
    wilson_interval,
)
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedOnLogScale, FittedResponse, Response
from dpdncv_cli.responses.scores import MIN_PROBABILITY, Forecast, Metric, MetricValue, mean_with_influence
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.sql import SqlWriter
from dpdncv_cli.responses.words import categorical as words
from dpdncv_cli.responses.words import common
from dpdncv_cli.responses.words.structs import DisplaySettings

# A column with more levels is more likely an id or a number than a set of labels.
MAX_RESPONSE_LEVELS = 50
# A level with fewer rows is refused: it may well be a misspelling.
MIN_ROWS_PER_LEVEL = 3
# Added to a probability as a guard against the log of 0.
TINY_PROBABILITY = 1e-300
# Simulated responses have this many levels.
N_SIMULATED_LEVELS = 4


@dataclass(frozen=True)
class CategoricalResponse(Response):
    """A response with several levels, which `levels` holds in the order of their codes."""

    ratio_column = "odds_ratio"
    no_interval_reason = words.NO_INTERVAL_REASON
    has_meaningful_total = False

    @property
    def classes(self) -> list[str]:
        return list(self.levels)

    def display_value(self, value: float) -> str:
        """Return the label whose code is `value`."""
        return self.classes[round(value)]

    @property
    def display(self) -> DisplaySettings:
        return words.DISPLAY

    def level_proportions(self, observed: Observed) -> Floats:
        """Return each level's share of these cases, of shape (K,). A level that no row has counts as half a case."""
        return class_shares(level_codes_of(observed), observed.weights, len(self.levels))


def level_codes_of(observed: Observed) -> Indices:
    """Return the code of each row's level as an integer, with 0 where the level is not known."""
    return np.nan_to_num(observed.y).astype(np.intp)


def _probability_of_observed_level(observed: Observed, probabilities: Floats) -> Floats:
    """Pick each row's own level from `probabilities` of shape (n, K). The result is NaN where it is not known."""
    picked = probabilities[np.arange(len(probabilities)), level_codes_of(observed)]
    return np.where(np.isnan(observed.y), np.nan, picked)


@dataclass(frozen=True)
class FittedCategorical(FittedOnLogScale):
    """A fitted distribution over K levels."""

    kind: CategoricalResponse
    proportions: Floats
    """Each level's share of the fitted cases."""
    label_noise_rate: float
    """The share of the rows whose level seems drawn at random."""

    @abstractmethod
    def noise_free_probabilities(self, eta: Floats) -> Floats:
        """Return the probability of each level in rows with no label noise, of shape (n, K)."""

    @abstractmethod
    def noise_free_probabilities_sql(self, sql: SqlWriter, etas: list[str]) -> list[str]:
        """Return the SQL of those K probabilities, from the name of η or of each label's."""

    def with_label_noise_rate(self, observed: Observed, eta: Floats) -> Self:
        """Return this fit with the rate of label noise estimated from its rows. It is 0 for a fit at α = 0."""
        if not self.alpha:
            return replace(self, label_noise_rate=0.0)
        probabilities = _probability_of_observed_level(observed, self.noise_free_probabilities(eta))
        shares = self.proportions[level_codes_of(observed)]
        return replace(self, label_noise_rate=estimate_label_noise(probabilities, shares, observed.weights))

    def probabilities(self, eta: Floats) -> Floats:
        """Return the probabilities of shape (n, K), each raised to at least noise rate × share, and then normalised."""
        return floor_probabilities(self.noise_free_probabilities(eta), self.proportions, self.label_noise_rate)

    def mean(self, observed: Observed, eta: Floats) -> Floats:
        """Return the probability of each row's observed level, allowing for label noise, as its fitted value."""
        return _probability_of_observed_level(observed, self.probabilities(eta))

    def raw_residuals(self, observed: Observed, probabilities: Floats) -> Floats:
        """Return 1 less the probability of each row's observed level."""
        return 1 - _probability_of_observed_level(observed, probabilities)

    def residuals(self, observed: Observed, eta: Floats) -> ResultTable:
        """Return each row's residual columns, from the probability p of its observed level before any label noise.

        `residual` is that of `raw_residuals`. `std_residual` s has its sign, and the size √(2 log(share / p)), where
        `share` is the level's share of all cases. It is 0 if p is the larger. `weight` is exp(-α s²/2), `outlier` is
        |s| > cutoff, `sigma` is √(p (1 - p)), and `looks_like` is the likeliest level.
        """
        probabilities = self.noise_free_probabilities(eta)
        of_observed_level = _probability_of_observed_level(observed, probabilities)
        residuals = self.raw_residuals(observed, probabilities)
        sizes = class_residuals(of_observed_level, self.proportions[level_codes_of(observed)])
        std_residuals = np.copysign(sizes, residuals)
        return {
            "residual": residuals,
            "std_residual": std_residuals,
            "weight": np.exp(-self.alpha / 2 * std_residuals * std_residuals),
            "outlier": np.abs(std_residuals) > self.cutoff,
            "sigma": np.sqrt(of_observed_level * (1 - of_observed_level)),
            "looks_like": self.likeliest_labels(probabilities),
        }

    def likeliest_labels(self, probabilities: Floats) -> list[Any]:
        """Return each row's likeliest label, or None where its probabilities are NaN."""
        labels = [*restore_label_types(self.kind.classes), None]
        index_of_none = len(labels) - 1
        indices = np.where(np.isnan(probabilities[:, 0]), index_of_none, probabilities.argmax(axis=1))
        return [labels[index] for index in indices.tolist()]


class CategoricalReader(ResponseReader):
    """Reads a response with several levels. A kind names its `response_class`, and puts the levels in order."""

    response_class: ClassVar[type[CategoricalResponse]]

    @classmethod
    @abstractmethod
    def order_levels(cls, source: ResponseColumns, labels: list[str]) -> list[str]:
        """Return the labels in the order in which they get their codes."""

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[CategoricalResponse, Observed]:
        """Read the response. The levels are those of the whole column, so a group that lacks one has the same codes."""
        column = source.response
        if not column.holds_text:
            column.numbers()  # raises an error for a bad cell, which would otherwise become a label
        whole_column = read_labels(replace(column, rows=column.table.data_rows()))
        _check_levels(source, whole_column)
        ordered = cls.order_levels(source, whole_column.labels)
        levels = {label: float(code) for code, label in enumerate(ordered)}
        y = encode_labels(read_labels(column).cells, levels)
        return cls.response_class(column.name, family, levels=levels), Observed.with_unit_frequencies(y, {})


def _check_levels(source: ResponseColumns, column: ColumnLabels) -> None:
    """Refuse too many levels, too few, or one with too few rows. Warn of two that are spelled nearly alike."""
    name = quote(source.response.name)
    labels = column.labels
    if len(labels) > MAX_RESPONSE_LEVELS:
        raise InputError(
            f"The response {name} has {len(labels):,} levels ({examples(labels)}), over the limit of "
            f"{MAX_RESPONSE_LEVELS}. If it is an id, choose another with --y; "
            "otherwise merge its rare levels, or fit it as a number."
        )
    if len(labels) < 2:
        raise InputError(f"The response {name} has {count(len(labels), 'level')}, so there is nothing to tell apart.")

    near_duplicate = _describe_near_duplicate(labels)
    if source.options.frequencies is None:  # with frequencies, one row may hold many cases
        for label, n_rows in zip(column.cells.levels, column.cells.counts().tolist(), strict=True):
            if label != MISSING_LEVEL and n_rows < MIN_ROWS_PER_LEVEL:
                hint = f"{near_duplicate} " if near_duplicate else ""
                raise InputError(
                    f"The response {name} is {quote(label)} in only {count(n_rows, 'row')}, and a level needs "
                    f"{MIN_ROWS_PER_LEVEL}. {hint}Correct it, merge it with another, or name it in --na."
                )
    if near_duplicate:
        source.warnings.append(f"In the response {name}, {near_duplicate} They are kept apart.")


def _describe_near_duplicate(labels: list[str]) -> str | None:
    """Return a sentence on the first two labels that differ only by case or spaces, or None if no two do."""
    first_spellings: dict[str, str] = {}
    for label in labels:
        key = "".join(loose_level_key(label).split())
        first = first_spellings.setdefault(key, label)
        if first != label:
            return f"{quote(first)} and {quote(label)} differ only by case or spaces."
    return None


class CategoricalStorage(Storage):
    """Stores a `FittedCategorical` under the model file's `levels`."""

    def to_stored(self, fitted: Any) -> dict[str, Any]:
        """Return `levels`, with the labels, their shares, the typical information and the label noise rate."""
        levels = {
            "names": fitted.kind.classes,
            "shares": fitted.proportions,
            "information": fitted.typical_information,
            "wrong": fitted.label_noise_rate,
        }
        return {"levels": levels, "noise": {"extra_variance": 0.0}}

    def shared_fields(self, stored: Any, response_class: type[CategoricalResponse]) -> dict[str, Any]:
        """Check the file's `levels`, and return the fields of `FittedCategorical` as keyword arguments."""
        levels = stored.levels
        require(levels is not None and stored.sigma is None, "levels")
        require(len(set(levels.names)) == len(levels.names) == len(levels.shares), "levels")
        codes = {name: float(code) for code, name in enumerate(levels.names)}
        return {
            "kind": response_class(stored.response, stored.family, levels=codes),
            "method": stored.method,
            "alpha": stored.alpha or 0.0,
            "cutoff": stored.cutoff,
            "typical_information": levels.information,
            "proportions": np.array(levels.shares),
            "label_noise_rate": levels.wrong,
        }


class CategoricalScorer(Scorer):
    """Scores a forecast whose `chances` are the probabilities of shape (n, K), and whose `prediction` is a code."""

    response: CategoricalResponse

    def metrics(self, observed: Observed) -> list[Metric]:
        """Return the log loss, the accuracy and the calibration slope."""
        return [
            Metric("log_loss", "Log loss", "log loss; lower is better", _log_loss),
            Metric("accuracy", "Accuracy", "share labelled rightly", _accuracy),
            CALIBRATION_SLOPE,
        ]

    def null_forecast(self, training: Observed, new: Observed, whole: Observed) -> Forecast:
        """Forecast by the levels' shares of the training rows.

        The level that is guessed is the commonest in the `whole` data, since a fold has few of the level that the
        other folds have most of.
        """
        ones = np.ones(len(new.y))
        return {
            "chances": np.outer(ones, self.response.level_proportions(training)),
            "prediction": ones * self.response.level_proportions(whole).argmax(),
        }

    def held_out_errors(self, observed: Observed, rows: Indices, eta: Floats, fitted: FittedResponse) -> Floats:
        """Return √(2 × each row's loss), of shape (2, len(rows)): by the DPD loss at the default α, and by -log p_y.

        The DPD loss is Σ_k p_k^(1+α) - (1 + 1/α) p_y^α + 1/α, for the predicted probabilities p and the observed level
        y.
        """
        probabilities = fitted.probabilities(eta)
        assert probabilities is not None
        by_level = probabilities.T + TINY_PROBABILITY
        codes = level_codes_of(observed)[rows]
        losses = [dpd_row_losses(by_level, codes, alpha) for alpha in (DEFAULT_ALPHA, 0.0)]
        return np.sqrt(2 * np.maximum(losses, 0))

    def prediction_errors(self, observed: Observed, forecast: Forecast) -> Floats:
        """Return 1 less the probability that the forecast gave each row's observed level."""
        return 1 - _probability_of_observed_level(observed, forecast["chances"])

    def mean_interval(self, means: Floats, n_cases: Floats, std_errors: Floats, z: float) -> tuple[Floats, Floats]:
        """Return Wilson's score limits for the shares `means` of `n_cases` cases. `std_errors` is not used."""
        return wilson_interval(means, n_cases, z)


def _calibration_slope(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the one slope of the levels' log odds on those that were predicted."""
    has_level = observed.y[:, None] == np.arange(forecast["chances"].shape[1])
    return calibration_slope(1.0 * has_level, forecast["chances"], observed.weights, observed.trials)


CALIBRATION_SLOPE = slope_metric(_calibration_slope)


def _log_loss(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the mean of -log(the probability of the observed level)."""
    probabilities = _probability_of_observed_level(observed, forecast["chances"])
    return mean_with_influence(observed, -np.log(probabilities.clip(MIN_PROBABILITY)))


def _accuracy(observed: Observed, forecast: Forecast) -> MetricValue:
    """Return the share of the cases whose level is the predicted one."""
    is_right = observed.y == forecast["prediction"]
    return mean_with_influence(observed, is_right.astype(float))


class CategoricalForecaster(Forecaster):
    """Predicts the likeliest level, and the probability of each."""

    fitted: FittedCategorical

    def prediction_sql(self, sql: SqlWriter, etas: Sequence[str], offset: str) -> dict[str, str]:
        """Return the likeliest label, and each level's probability once all are raised to their floors."""
        fitted = self.fitted
        eta_names = [f"eta{k}" for k in range(len(etas))]
        names = [f"p{k}" for k in range(len(fitted.proportions))]
        floors = map(sql.number, fitted.label_noise_rate * fitted.proportions)
        floored = map(sql.greatest, fitted.noise_free_probabilities_sql(sql, eta_names), floors)
        steps = [dict(zip(eta_names, etas, strict=True)), dict(zip(names, floored, strict=True))]

        labels = map(sql.literal, restore_label_types(fitted.kind.classes))
        likeliest = sql.case(zip(names, labels, strict=True), subject=sql.greatest(*names))
        columns = {"prediction": sql.in_steps(steps, likeliest)}
        for label, name in zip(fitted.kind.levels, names, strict=True):
            columns[unique_column_name(f"p_{label}", columns)] = sql.in_steps(steps, f"{name} / ({' + '.join(names)})")
        return columns

    def predictions(
        self, observed: Observed, eta: Floats, interval: IntervalInputs | None, has_response: bool
    ) -> ResultTable:
        """Return the likeliest label as `prediction`, `p_<label>` for each level, and any `residual` and `weight`."""
        probabilities = self.fitted.probabilities(eta)
        columns: ResultTable = {"prediction": self.fitted.likeliest_labels(probabilities)}
        for label, of_label in zip(self.fitted.kind.levels, probabilities.T, strict=True):
            columns[unique_column_name(f"p_{label}", columns)] = of_label
        if has_response:
            columns |= self.residual_columns(observed, eta)
        return columns

    def scoring_columns(self, observed: Observed, eta: Floats) -> Forecast:
        """Return the probabilities, and as `prediction` the likeliest level's code, or NaN if there is none."""
        probabilities = self.fitted.probabilities(eta)
        codes = np.where(np.isnan(probabilities[:, 0]), np.nan, probabilities.argmax(axis=1))
        return {"chances": probabilities, "prediction": codes}


class CategoricalDiagnostics(Diagnostics):
    """The diagnostics that ordered grades and unordered labels share."""

    fitted: FittedCategorical

    def warnings(self, inputs: DiagnosticInputs) -> Iterator[str]:
        """Warn if the rarest level has few cases."""
        observed = inputs.observed
        case_counts = np.bincount(level_codes_of(observed), observed.frequencies, len(self.fitted.proportions))
        smallest = round(case_counts.min())
        if smallest < MIN_RELIABLE_EVENTS:
            label = self.fitted.kind.classes[case_counts.argmin()]
            yield words.RARE_LEVEL.format(label=quote(label), rows=count(smallest, "row"))

    def outlier_details(
        self, observed: Observed, weight_table: ResultTable, expected: Floats, row: int
    ) -> dict[str, str | float]:
        """Return the row's label, its likeliest label, and the probability of its own."""
        return {
            "label": self.fitted.kind.display_value(observed.y[row]),
            "like": str(weight_table["looks_like"][row]),
            "chance": expected[row],
        }


class CategoricalWording(Wording):
    """The wording that ordered grades and unordered labels share."""

    fitted: FittedCategorical

    def comparison_fields(self, ours: Mapping[str, float], null: Mapping[str, float]) -> Fields:
        """Return our model's log loss over that of the model with no columns."""
        return {"log_loss_ratio": ours["log_loss"] / null["log_loss"]}

    def parameter_fields(self, observed: Observed) -> Fields:
        return {"n_levels": len(self.fitted.proportions), "values": self.fitted.kind.vocabulary.values_noun}

    def distribution_notes(self, weight_table: ResultTable, predicts: bool) -> list[Phrase]:
        """Give the rate of label noise, unless it amounts to very few rows."""
        return label_noise_notes(self.fitted.label_noise_rate, weight_table)

    def outlier_threshold(self) -> float:
        """Return the ratio of a level's fitted probability to its overall share under which a row is flagged."""
        return probability_of_residual(self.fitted.cutoff)

    def describe_outlier(self, observed: Observed, weight_table: ResultTable, expected: Floats, row: int) -> Phrase:
        """Name the level that the fit finds likeliest for the row."""
        likeliest_label = str(weight_table["looks_like"][row])
        return fill(common.LIKELIER_LABEL, label=user_name(likeliest_label))


def mislabel(rows: ContaminatedRows) -> None:
    """Move simulated levels two places on, wrapping round at the last."""
    rows.y[:] = (rows.y + 2) % N_SIMULATED_LEVELS
