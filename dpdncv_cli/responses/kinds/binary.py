"""Two labels, fitted as one binomial trial in each row. η is the log odds of the positive label.

Label noise is the share of the rows whose label seems drawn at random, by the labels' overall shares. α is the
robustness of the density power divergence (DPD), which is maximum likelihood at α = 0.
"""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from dpdncv_cli.core.arrays import Floats, Mask
from dpdncv_cli.core.cells.survey_codes import SURVEY_CODES
from dpdncv_cli.core.families.binomial import Bernoulli, BernoulliLoss
from dpdncv_cli.core.families.glm import GlmDistribution
from dpdncv_cli.core.families.loss import DpdLoss
from dpdncv_cli.core.families.outliers import estimate_label_noise, floor_probabilities
from dpdncv_cli.data.levels import find_control_level, resolve_level
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import Phrase, count, examples, quote
from dpdncv_cli.responses.estimate import DiagnosticInputs, Estimate, IntervalInputs
from dpdncv_cli.responses.jobs.wording import Fields, fill, user_name
from dpdncv_cli.responses.kind import Kind
from dpdncv_cli.responses.kinds import binomial
from dpdncv_cli.responses.kinds.binomial import (
    BinomialDiagnostics,
    BinomialFamilyBuilder,
    BinomialForecaster,
    BinomialReader,
    BinomialResponse,
    BinomialScorer,
    BinomialStorage,
    BinomialWording,
    FittedBinomial,
)
from dpdncv_cli.responses.kinds.glm import MIN_RELIABLE_EVENTS, FittedGlm
from dpdncv_cli.responses.labels import (
    encode_labels,
    label_noise_notes,
    probability_of_residual,
    read_labels,
    restore_label_types,
)
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import read_log_scale_offset, total_offset
from dpdncv_cli.responses.response import Response
from dpdncv_cli.responses.source import ResponseColumns, SourceColumn
from dpdncv_cli.responses.sql import SqlWriter
from dpdncv_cli.responses.words import binary as words
from dpdncv_cli.responses.words import common
from dpdncv_cli.responses.words.structs import DisplaySettings, Sentences, Vocabulary


@dataclass(frozen=True)
class BinaryResponse(BinomialResponse):
    """A response whose `levels` give the code 1 to the positive label, and 0 to one or more others."""

    may_be_matched = True

    @property
    def negative_labels(self) -> list[str]:
        """The labels that count as 0."""
        return [label for label, code in self.levels.items() if not code]

    @property
    def classes(self) -> list[str]:
        """The names of the classes 0 and 1. If several labels count as 0, that class is `not <positive label>`."""
        positive = max(self.levels, key=lambda label: self.levels[label])
        negatives = self.negative_labels
        negative = negatives[0] if len(negatives) == 1 else f"not {positive}"
        return [negative, positive]

    @property
    def outcome_names(self) -> tuple[str, ...]:
        """The name of the response, and its positive label."""
        return self.name, self.classes[1]

    def display_value(self, value: float) -> str:
        """Return the name of the class whose code, 0 or 1, is `value`."""
        return self.classes[round(value)]

    @property
    def vocabulary(self) -> Vocabulary:
        return words.VOCABULARY

    @property
    def display(self) -> DisplaySettings:
        return words.DISPLAY


@dataclass(frozen=True)
class FittedBinary(FittedBinomial):
    """A fitted Bernoulli distribution, whose predictions allow for some labels having been drawn at random."""

    kind: BinaryResponse
    label_noise_rate: float = 0.0
    """The share of the rows whose label seems drawn at random."""
    base_rate: float = 0.5
    """The share of the positive label among all rows, and so among the random ones."""

    def distribution(self, observed: Observed) -> GlmDistribution:
        """Return the Bernoulli distribution of these rows, with P(y = 1) = expit(η + offset) and no label noise."""
        return Bernoulli(observed.y, total_offset(observed))

    def make_loss(self, distribution: Any, eta: Floats) -> DpdLoss[Any]:
        """Return the Bernoulli DPD loss at the fit's α. It fixes no weights, so `eta` is not used."""
        return BernoulliLoss(distribution, self.alpha)

    def log_odds(self, eta: Floats) -> Floats:
        """Return the predicted log odds, from an `eta` that includes any offset. With no label noise it is `eta`.

        Otherwise each label's probability is first raised to at least the noise rate × that label's overall share.
        """
        if not self.label_noise_rate:
            return eta
        noise_free = expit(np.outer(eta, [-1, 1]))  # the probabilities of 0 and of 1
        class_shares = np.array([1 - self.base_rate, self.base_rate])
        probabilities = floor_probabilities(noise_free, class_shares, self.label_noise_rate)
        return np.log(probabilities[:, 1] / probabilities[:, 0])

    def mean(self, observed: Observed, eta: Floats) -> Floats:
        """Return the probability of the positive label, allowing for label noise."""
        return expit(self.log_odds(self.distribution(observed).eta_with_offset(eta)))


class BinaryReader(BinomialReader):
    """Reads two labels, or one label against the rest, with any offset."""

    response: BinaryResponse

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        """Code the positive label as 1 and all others as 0, and read any offset."""
        column = source.response
        if not column.holds_text:
            column.numbers()  # raises an error for a bad cell, which would otherwise become a label
        cells, labels = read_labels(column)
        positive = _choose_positive_label(column, labels, source.options.positive)
        negatives = [label for label in labels if label != positive]
        if len(negatives) > 1:
            source.warnings.append(
                f"The response {quote(column.name)} has {len(labels):,} classes: "
                f"{quote(positive)} is set against {examples(negatives)}."
            )
        levels = dict.fromkeys(negatives, 0.0) | {positive: 1.0}
        y = encode_labels(cells, levels)
        offset = read_log_scale_offset(source, y)
        response = BinaryResponse(column.name, family, offset.features, levels)
        return response, Observed.with_unit_frequencies(y, offset.values)

    def class_masks(self, observed: Observed) -> dict[str, Mask]:
        """Return the mask of the rows of each of the two classes, by its name."""
        return {name: observed.y == code for code, name in enumerate(self.response.classes)}


def _choose_positive_label(column: SourceColumn, labels: list[str], requested: object) -> str:
    """Return the label that counts as 1: the one `requested` by --positive, or else the second of two.

    It is the first if the second is named like a control, such as `placebo`, unless the two are coded 0 and 1.
    """
    name = quote(column.name)
    if len(labels) < 2:
        found = f"only the class {quote(labels[0])}" if labels else "no values"
        raise InputError(f"The response {name} has {found}, so there is nothing to tell apart.")
    if requested is not None:
        return resolve_level(labels, str(requested), column.table.number_format, f"--positive: the response {name}")
    if len(labels) > 2:
        raise _too_many_labels_error(column, labels)

    first, second = labels
    codebook = column.table.codebooks.get(column.position, {})
    is_coded_zero_and_one = first == codebook.get("0", "0") and second == codebook.get("1", "1")
    if not is_coded_zero_and_one and find_control_level(labels) == second:
        return first
    return second  # the second in order, as in R


def _too_many_labels_error(column: SourceColumn, labels: list[str]) -> InputError:
    """Return the error for more than two labels with no --positive, with advice that suits the labels."""
    missing_codes = [label for label in labels if label.removeprefix("-").isdecimal() and int(label) in SURVEY_CODES]
    if len(labels) - len(missing_codes) == 2:
        argument = shlex.quote(f"{column.name}={','.join(missing_codes)}")
        advice = f"If {' or '.join(missing_codes)} stands for missing, add --na {argument}"
    elif column.holds_text:
        advice = "Leave it out to fit them all"
    else:
        advice = "If it counts successes, add --trials"
    return InputError(
        f"The response {quote(column.name)} has {len(labels):,} values ({examples(labels)}), "
        f"and --family binomial takes two. {advice}, or set one against the rest with --positive."
    )


class BinaryFamilyBuilder(BinomialFamilyBuilder):
    """Builds the family for two labels."""

    fitted_class = FittedBinary

    def with_parameters(self, fitted: Any, estimate: Estimate) -> FittedGlm:
        """Return `fitted` with the positive label's share of the cases and, at α > 0, the estimated label noise."""
        observed = estimate.observed
        base_rate = float(np.average(observed.y, weights=observed.weights))
        noise_rate = 0.0
        if fitted.alpha:
            # For each row's own label: its fitted probability, and its share of all rows.
            probabilities = np.exp(fitted.distribution(observed).log_density(estimate.eta))
            shares = np.where(observed.y > 0, base_rate, 1 - base_rate)
            noise_rate = estimate_label_noise(probabilities, shares, observed.weights)
        return replace(fitted, label_noise_rate=noise_rate, base_rate=base_rate)


class BinaryStorage(BinomialStorage):
    """Stores a fit to two labels, with the labels and their noise under `link.classes`."""

    response_class: ClassVar[type[Response]] = BinaryResponse
    fitted_class: ClassVar[type[FittedGlm]] = FittedBinary

    def to_stored(self, fitted: Any) -> dict[str, Any]:
        """Return the binomial fields, with the labels, their noise rate and the base rate."""
        stored = super().to_stored(fitted)
        stored["link"]["classes"] = {
            "positive": fitted.kind.classes[1],
            "negatives": fitted.kind.negative_labels,
            "wrong": fitted.label_noise_rate,
            "base_rate": fitted.base_rate,
        }
        return stored

    def with_parameters(self, fitted: Any, stored: Any) -> FittedGlm:
        """Check the file's binomial fields, and restore the rate of label noise and the positive label's share."""
        fitted = super().with_parameters(fitted, stored)
        assert isinstance(fitted, FittedBinary)
        classes = stored.link.classes
        return replace(fitted, label_noise_rate=classes.wrong, base_rate=classes.base_rate)


class BinaryForecaster(BinomialForecaster):
    """Predicts the probability of the positive label, and the likelier label."""

    fitted: FittedBinary

    def prediction_sql(self, sql: SqlWriter, etas: Sequence[str], offset: str) -> dict[str, str]:
        """Return the positive label's probability, once that of each label is raised to its floor."""
        fitted = self.fitted
        log_odds = etas[0] + offset
        if not fitted.label_noise_rate:
            return {"prediction": sql.expit(log_odds)}
        positive = sql.greatest(sql.expit(log_odds), sql.number(fitted.label_noise_rate * fitted.base_rate))
        negative = sql.greatest(
            sql.expit(f"-({log_odds})"), sql.number(fitted.label_noise_rate * (1 - fitted.base_rate))
        )
        return {"prediction": f"1 / (1 + {negative} / {positive})"}

    def predictions(
        self, observed: Observed, eta: Floats, interval: IntervalInputs | None, has_response: bool
    ) -> ResultTable:
        """Return the positive label's probability as `prediction`, any residual columns, and `class`.

        That is the positive label where its probability is over 0.5, None where it is NaN, and otherwise the negative.
        """
        columns = super().predictions(observed, eta, interval, has_response)
        negative, positive = restore_label_types(self.fitted.kind.classes)
        likelier_labels: list[Any] = []
        for probability in columns["prediction"].tolist():
            if math.isnan(probability):
                likelier_labels.append(None)
            else:
                likelier_labels.append(positive if probability > 0.5 else negative)
        return columns | {"class": likelier_labels}


class BinaryDiagnostics(BinomialDiagnostics):
    """Checks a fit to two labels."""

    fitted: FittedBinary

    def warnings(self, inputs: DiagnosticInputs) -> Iterator[str]:
        """Warn if the rarer class has few cases."""
        observed = inputs.observed
        class_sizes = [round(float(observed.frequencies @ (observed.y == code))) for code in (0, 1)]
        smallest = min(class_sizes)
        if smallest < MIN_RELIABLE_EVENTS:
            label = self.fitted.kind.classes[class_sizes.index(smallest)]
            yield words.RARE_CLASS.format(label=quote(label), rows=count(smallest, "row"))

    def outlier_details(
        self, observed: Observed, weight_table: ResultTable, expected: Floats, row: int
    ) -> dict[str, str | float]:
        """Return the row's label, and as `chance` the fitted probability of that label, before any label noise."""
        return {
            "label": self.fitted.kind.display_value(observed.y[row]),
            "chance": probability_of_residual(weight_table["std_residual"][row]),
        }


class BinaryWording(BinomialWording):
    """The wording of a fit to two labels."""

    fitted: FittedBinary

    @property
    def sentences(self) -> Sentences:
        return words.SENTENCES

    def parameter_fields(self, observed: Observed) -> Fields:
        """Return the number of cases that have the positive label, and their share."""
        n_positive = round(float(observed.y @ observed.frequencies))
        return {"n_positive": n_positive, "share": n_positive / observed.frequencies.sum()}

    def distribution_notes(self, weight_table: ResultTable, predicts: bool) -> list[Phrase]:
        """Name any offset, and give the rate of label noise unless it amounts to very few rows."""
        notes = super().distribution_notes(weight_table, predicts)
        return notes + label_noise_notes(self.fitted.label_noise_rate, weight_table)

    def outlier_threshold(self) -> float:
        """Return the fitted probability under which a row's own label is flagged."""
        return probability_of_residual(self.fitted.cutoff)

    def describe_outlier(self, observed: Observed, weight_table: ResultTable, expected: Floats, row: int) -> Phrase:
        """Name the label that the row does not have, as the one that the fit expects."""
        other_label = self.fitted.kind.display_value(1 - observed.y[row])
        return fill(common.LIKELIER_LABEL, label=user_name(other_label))


KIND = Kind(
    response=BinaryResponse,
    reader=BinaryReader,
    family_builder=BinaryFamilyBuilder,
    scorer=BinomialScorer,
    forecaster=BinaryForecaster,
    diagnostics=BinaryDiagnostics,
    storage=BinaryStorage,
    wording=BinaryWording,
    simulator=binomial.simulator,
)
