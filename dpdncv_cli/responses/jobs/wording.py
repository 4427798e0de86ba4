"""The job of wording: filling in the templates of `words/` with the figures of one fit.

A `Phrase` is a tuple: a text, and then a name from the user's data for each {} in it. Each `*_fields` method gives the
values for one template, and by default there are none.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from string import Formatter
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, median
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.phrases import Phrase, join_phrases, rounded
from dpdncv_cli.responses.estimate import DiagnosticInputs
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.response import FittedResponse, Response
from dpdncv_cli.responses.words import common
from dpdncv_cli.responses.words.structs import Sentences

Fields = dict[str, Any]
"""The values of a template's {fields}, by their names."""


class NullComparison(NamedTuple):
    """How a model compares with the null model, which has no columns."""

    metric: str
    """The name of the metric that decides which is better."""
    sentences: list[str]
    """The first of them continues `On held-out rows`."""


class MethodsText(NamedTuple):
    """The parts of a paper's paragraph of methods that depend on the kind of response."""

    regression_name: str
    fitted_by: str
    assumptions: Phrase


class OutlierRule(NamedTuple):
    """The rule by which a row is flagged as an outlier."""

    short: str
    sentence: str
    """It has no period, so that a report can add to it."""


@dataclass(frozen=True)
class Wording(ABC):
    """Fills in a kind's `Sentences` for one fit.

    A kind chooses its `sentences`, and overrides a `*_fields` method where its templates have further fields.
    """

    fitted: FittedResponse

    @property
    @abstractmethod
    def sentences(self) -> Sentences:
        """The templates that suit this fit."""

    # Effects and accuracy

    def describe_effect(self, size: str, is_negative: bool) -> Phrase:
        """Put an effect into words. `size` is the formatted difference or ratio."""
        sentences = self.sentences
        template = sentences.effect
        if is_negative and sentences.negative_effect:
            template = sentences.negative_effect
        elif "offset" in self.fitted.kind.auxiliary and sentences.effect_with_offset:
            template = sentences.effect_with_offset
        outcome = join_names(self.fitted.kind.outcome_names, " = ")
        return fill(template, response=outcome, size=size)

    def describe_null_fit(self, intercept: float) -> Phrase:
        """Say what a fit with no terms predicts for every row. The phrase is empty if an offset makes rows differ."""
        response = self.fitted.kind
        if "offset" in response.auxiliary:
            return ("",)
        prediction = self.format_null_prediction(intercept)
        return fill(self.sentences.null_fit, response=user_name(response.name), prediction=prediction)

    def format_null_prediction(self, intercept: float) -> str:
        """Format the prediction of a fit that has only this intercept."""
        return rounded(self.fitted.kind.to_original_scale(intercept))

    def compare_with_null(self, ours: Mapping[str, float], null: Mapping[str, float]) -> NullComparison:
        """Compare the held-out metrics of our model with those of the null model."""
        sentence = self.sentences.null_comparison.format(
            ours=ours, null=null, values=self.fitted.kind.vocabulary.values_noun, **self.comparison_fields(ours, null)
        )
        return NullComparison(self.sentences.deciding_metric, [sentence])

    def comparison_fields(self, ours: Mapping[str, float], null: Mapping[str, float]) -> Fields:
        """Return any further fields of `Sentences.null_comparison`."""
        return {}

    # The fit

    def title(self, method: str) -> str:
        """Return the fit's name for a heading, given the name that the report has for its method."""
        if self.fitted.method == "ls":
            method = self.sentences.ls_method_name
        return self.sentences.title.format(method=method)

    def methods_text(self, loss: str, is_linear: bool, predicts: bool) -> MethodsText:
        """Describe the model for a paper.

        `loss` is the report's description of the loss, `is_linear` says that η is linear in the columns, and
        `predicts` that the goal is `predict`.
        """
        sentences = self.sentences
        assumptions = fill(sentences.assumptions, **self.assumption_fields(is_linear, predicts))
        return MethodsText(sentences.regression_name, sentences.fitted_by.format(loss=loss), assumptions)

    def assumption_fields(self, is_linear: bool, predicts: bool) -> Fields:
        """Return the fields of `Sentences.assumptions`."""
        return {}

    def describe_parameters(self, observed: Observed, sigma_std_error: float, predicts: bool) -> str:
        """Give the nuisance parameters in a few words, or an empty string if there are none."""
        return self.sentences.parameters.format(**self.parameter_fields(observed))

    def parameter_fields(self, observed: Observed) -> Fields:
        """Return the fields of `Sentences.parameters`."""
        return {}

    def response_notes(self, observed: Observed) -> list[Phrase]:
        """Return the lines that a summary has about the observed responses."""
        return []

    def distribution_notes(self, weight_table: ResultTable, predicts: bool) -> list[Phrase]:
        """Return the lines that a summary has about the fitted distribution. By default they name any offset."""
        offset = self.fitted.kind.auxiliary.get("offset")
        if offset is None:
            return []
        return [fill(common.OFFSET, term=user_name(offset.term))]

    def describe_influence(self) -> str:
        """Say what a row's influence is a change of, and in what unit."""
        return self.sentences.influence.format(typical_sd=self.fitted.typical_sd)

    def total_mismatch_advice(self, inputs: DiagnosticInputs) -> str:
        """Say what to try if the predictions do not add up to the observed total, which differs for a fit at α = 0."""
        if self.fitted.alpha:
            return self.sentences.total_advice
        return self.sentences.total_advice_at_alpha_zero

    # Outliers

    def outlier_rule(self) -> OutlierRule:
        """State the rule by which a row is flagged."""
        threshold = self.outlier_threshold()
        return OutlierRule(
            short=self.sentences.short_outlier_rule.format(threshold=threshold),
            sentence=self.sentences.outlier_rule.format(threshold=threshold),
        )

    def outlier_threshold(self) -> float:
        """Return the figure that the outlier rule quotes: by default, the cutoff on the standardised residual."""
        return self.fitted.cutoff

    def describe_outlier(self, observed: Observed, weight_table: ResultTable, expected: Floats, row: int) -> Phrase:
        """Say whether one row lies above or below the fit. `expected` holds all rows' fitted values, for overrides."""
        if weight_table["std_residual"][row] > 0:
            return (self.sentences.positive_outlier,)
        return (self.sentences.negative_outlier,)


def describe_values(response: Response, observed: Observed) -> Phrase:
    """Summarise the observed responses in one phrase: the cases of each label, or else the kind's own summary."""
    if response.classes:
        case_counts = np.bincount(observed.y.astype(np.intp), observed.frequencies, len(response.classes))
        parts = [
            fill(common.LABEL_COUNT, label=user_name(label), n_cases=n_cases)
            for label, n_cases in zip(response.classes, case_counts, strict=True)
        ]
        return join_phrases(parts)
    return fill(
        response.vocabulary.values_summary,
        values=response.vocabulary.values_noun,
        low=rounded(observed.y.min()),
        median=rounded(median(observed.y, observed.frequencies)),
        high=rounded(observed.y.max()),
        **response.summary_counts(observed),
    )


def fill(template: str, **fields: Any) -> Phrase:
    """Fill in a template as `str.format` does, and return a `Phrase`.

    A field whose value is itself a phrase is spliced in with its slots, so a report can still style the user's names.
    """
    text = ""
    names: list[str] = []
    for literal, field, format_spec, _ in Formatter().parse(template):
        text += literal
        if field is None:
            continue
        value = fields[field]
        if isinstance(value, tuple):
            text += value[0]
            names.extend(value[1:])
        else:
            text += format(value, format_spec or "")
    return (text, *names)


def user_name(name: str) -> Phrase:
    """Return the phrase that holds only a name from the user's data, such as a column or a label."""
    return ("{}", name)


def join_names(names: Sequence[str], separator: str) -> Phrase:
    """Return the phrase that holds several of the user's names with a separator between them."""
    slots = ["{}"] * len(names)
    return (separator.join(slots), *names)
