"""The structs that hold a kind's nouns, sentences and display settings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Vocabulary:
    """The nouns and short phrases that reports and warnings use for one kind of response."""

    values_noun: str
    """The response's values in the plural, such as `counts`."""
    values_summary: str = "{values} from {low} to {high}, with a median of {median}"
    """The template of a summary of responses that are not labels. It may also quote the kind's `summary_counts`."""
    link_scale_name: str
    """The scale on which the effects add up, such as `log odds`."""
    ratio_name: str | None
    """The name of exp(coefficient), such as `odds ratio`. None if the effects are not on a log scale."""
    mean_names: tuple[str, str]
    """The names of a prediction and of its observed counterpart in a group of rows, such as `chance` and `share`."""
    residual_names: tuple[str, str]
    """The name of a standardised residual, in full and for a narrow column."""
    error_descriptions: tuple[str, str]
    """The robust and the plain held-out error of `compare`. In the first, {kept} is the share of rows not trimmed.

    The two are the same if the kind has no robust error.
    """
    difference_name: str = "mean difference"
    """The name of an effect in the response's own units."""
    separation_phrase: str = ""
    """What has happened in the data if estimates run to infinity."""
    outlier_nouns: tuple[str, str] = ("outlier", "outliers")
    """The name of an outlier, in the singular and the plural."""
    outlier_phrases: tuple[str, str, str] = ("row", "lies far off the fit", "lie far off the fit")
    """The subject of a sentence about an outlier, and its predicate in the singular and the plural."""
    uninformative_level_phrase: str = "no response above 0"
    """What an absorbed level has if its intercept would be infinite."""
    nonproportional_warning: str = ""
    """The warning for {columns} that fail the test of proportional hazards or odds, if the kind has that test."""
    nonproportional_alternative: tuple[str, str] | None = None
    """For a kind with a baseline hazard: another family to try then, and its flags, which may name the {response}."""


@dataclass(frozen=True, kw_only=True)
class Sentences:
    """The templates of the sentences about a fit. The kind's `Wording` fills in their {fields}."""

    effect: str
    """An effect of some {size} on the {response}, as a difference or a ratio."""
    negative_effect: str | None = None
    """The same for a negative effect. None if it is no different."""
    effect_with_offset: str | None = None
    """The same in a model with an offset. None if it is no different."""
    null_fit: str
    """The {prediction} that a fit with no terms gives every row."""
    deciding_metric: str
    """The name of the metric that decides whether a model beats the null model, which has no columns."""
    null_comparison: str
    """The rest of a sentence that begins `On held-out rows`, from the metrics of {ours} and of the {null} model."""
    title: str
    """The fit's name in a heading, from that of its {method}."""
    ls_method_name: str = "likelihood"
    """The name of `--method ls` in the title."""
    regression_name: str
    """The word before `regression` in a paper's paragraph of methods."""
    fitted_by: str = "{loss}"
    """How the model was fitted, for that paragraph. {loss} is the report's own description of the loss."""
    assumptions: str = ""
    """A sentence on the response's distribution, for that paragraph."""
    parameters: str = ""
    """The nuisance parameters, in a few words."""
    short_outlier_rule: str
    """The {threshold} at which a row is flagged, for the heading of a table."""
    outlier_rule: str
    """The same as a sentence, without its period."""
    positive_outlier: str = "Too high."
    """How an outlier with a positive residual departs from the fit."""
    negative_outlier: str = "Too low."
    """How an outlier with a negative residual departs from the fit."""
    influence: str
    """What a row's influence is a change of, and its unit, which may be the {typical_sd}."""
    total_advice: str = "If such rows are real, --alpha 0 fits them too."
    """The advice if a robust fit's predictions do not add up to the observed total."""
    total_advice_at_alpha_zero: str = "The model may lack a term, or its intercept."
    """The same advice for a fit at α = 0."""


@dataclass(frozen=True, kw_only=True)
class DisplaySettings:
    """How plots and tables show the rows of one kind of response."""

    axis_scale: Literal["linear", "log", "root"]
    """The scale of an axis of predictions."""
    bins_rows: bool
    """Whether one row says too little to draw, so that rows with similar predictions are drawn as one point."""
    panels: tuple[str, ...]
    """The titles of the panels that show held-out predictions."""
    outlier_columns: tuple[str, ...]
    """The keys of `outlier_details` that a narrow table of outliers shows."""
    residual_plot_note: str = ""
    """What the residual plot of a good fit looks like."""
    has_level_probabilities: bool = False
    """Whether each level of the response has its own probability to draw."""
    qq_plot_note: str = ""
    """A further sentence for the caption of a Q-Q plot."""
