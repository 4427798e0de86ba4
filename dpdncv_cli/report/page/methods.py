"""A page's last section: a paragraph for a paper's methods, and the command that repeats the run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpdncv_cli.design import Design
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.options import METHOD_RULES
from dpdncv_cli.report.blocks import (
    Code,
    Name,
    PageBlock,
    Paragraph,
    Section,
    Strong,
    Text,
    WorkTitle,
    fill,
    from_phrase,
    name_series,
    sentences,
)
from dpdncv_cli.report.topics.tuning import selection_method
from dpdncv_cli.version import __version__

CITATION = sentences(
    "Ghosh, A. and Majumdar, S.",
    WorkTitle(
        "Ultrahigh-dimensional Robust and Efficient Sparse Regression using Non-Concave "
        "Penalized Density Power Divergence."
    ),
)
# A fit for prediction has these sentences in place of the one on selection.
SHRINKAGE_METHOD = (
    "The aim was prediction: each column could enter straight, curved and in products, under normal priors whose "
    "variances were learned from the data. The estimates are therefore shrunken, and have no p-values."
)


@dataclass(frozen=True)
class Origin:
    """Where a result came from. Either field is empty if it is not known."""

    data: str = ""
    """The name of the input file."""
    command: str = ""
    """The command line or the Python call that repeats the analysis."""


def methods_section(origin: Origin, *descriptions: Text) -> Section:
    """The section with the `descriptions` as one paragraph, and then the reference and the command."""
    blocks: list[PageBlock] = [
        Paragraph(sentences(*descriptions, f"The analysis used dpdncv {__version__}.")),
        Paragraph(sentences(Strong("Reference."), CITATION)),
    ]
    if origin.command:
        blocks += [Paragraph("To repeat it:"), Code(origin.command)]
    return Section("Methods", blocks)


def estimator_method(model: ModelData, stands_for_several: bool = False, responses: str = "") -> Text:
    """The sentences on how a model was fitted.

    If it `stands_for_several` like it, as in folds or a batch, what holds for this one alone is left out. `responses`
    is then any phrase that is to replace the name of its response.
    """
    details = model.details
    regression = regression_method(model, responses)
    parts = [
        regression.fitted,
        absorbing_method(model, [factor.column for factor in details.absorbed] or details.kind.matching_columns),
    ]
    parts.append(weighting_method(model))
    parts.append(SHRINKAGE_METHOD if model.goal == "predict" else selection_method(model, stands_for_several))
    if details.kept and model.searched:
        parts.append(fill("{} stayed in the model throughout.", name_series(details.kept)))
    if stands_for_several:
        return sentences(*parts)

    parts.append(regression.assumptions)
    if details.has_standard_errors:
        parts.append(std_error_method(model))
        if model.searched:
            parts.append("They take the selection as given.")
    return sentences(*parts)


class RegressionSentences(NamedTuple):
    """The sentences that describe a regression."""

    fitted: Text
    """What was fitted, and by what loss."""
    assumptions: Text
    """What distribution the response was taken to have."""


def regression_method(model: ModelData, responses: str = "") -> RegressionSentences:
    """The sentences on a model's regression. `responses`, if it is given, replaces the name of the response."""
    details = model.details
    predicts = model.goal == "predict"
    is_linear = not (predicts or details.derived)
    words = details.wording.methods_text(_loss_phrase(model), is_linear, predicts)

    response: Text = Name(model.response)
    if responses:
        response = responses
    elif details.kind.is_logged:
        response = fill("the natural log of {}", response)
    offset = details.kind.auxiliary.get("offset")
    if offset:
        response = fill("{}, with the offset {}", response, Name(offset.term))

    regression = f"{words.regression_name} regression".strip()
    fitted = fill("We fitted a {} of {}, {}.", regression, response, words.fitted_by)
    return RegressionSentences(fitted, from_phrase(words.assumptions))


def _loss_phrase(model: ModelData) -> str:
    """The phrase that says by what loss a model was fitted, such as `by maximum likelihood`."""
    if model.method == "ls" or (model.method == "dpd" and model.alpha == 0):
        return "by maximum likelihood"
    if model.goal == "predict":
        return "leaving out the rows that a first fit by density power divergence (Ghosh and Majumdar) found wild"
    if model.method != "dpd":
        return f"by {METHOD_RULES[model.method].description}"
    alpha = "α chosen for each fit" if model.alpha is None else f"α = {model.alpha:g}"
    return (
        f"by minimising the density power divergence ({alpha}; Ghosh and Majumdar), "
        "which gives less weight to a row the further it lies from the fit"
    )


def std_error_method(model: ModelData) -> Text:
    """The sentence on how the standard errors were computed."""
    details = model.details
    if details.is_linearised and not details.time:
        units = fill("the clusters of {}", Name(details.cluster[0])) if details.cluster else "the rows"
        return fill("Standard errors are by Taylor linearisation over {}, with Student's t.", units)
    if details.cluster:
        cluster_column, n_clusters = details.cluster
        return fill(
            "Standard errors are the jackknife's over the {:,} clusters of {} (CR3), with Student's t on one degree "
            "of freedom fewer.",
            n_clusters,
            Name(cluster_column),
        )
    if details.time:
        time_column, _ = details.time
        return fill(
            "Standard errors are Newey and West's over {}, corrected for leverage, with Student's t.", Name(time_column)
        )
    if details.kind.matching_columns and not details.weights:
        return "Standard errors are those of the conditional model, and intervals and tests use Student's t."
    replicates = "" if details.n_independent_samples is None else ", with the rows of a sample taken together"
    if details.label_equations:
        return f"Standard errors are the sandwich estimator's{replicates}, and intervals use Student's t."
    return (
        f"Standard errors are the sandwich estimator's, corrected for leverage as in the jackknife (HC3){replicates}, "
        "and intervals and tests use Student's t."
    )


def weighting_method(model: ModelData) -> Text:
    """The sentence on a model's sampling weights, or "" if it has none."""
    if not model.details.weights:
        return ""
    column, _ = model.details.weights
    return fill("Each row counted in proportion to {}, and the evidence allows for its design effect.", Name(column))


def absorbing_method(model: ModelData, columns: Sequence[str]) -> Text:
    """The sentence on these absorbed columns, or "" if there are none."""
    if not columns:
        return ""
    if model.details.kind.matching_columns:
        return fill("Rows were compared only within the matched sets of {}.", name_series(columns))
    level_parameter = "baseline" if model.details.kind.absorbs_as_strata else "intercept"
    return fill(
        "Each level of {} had its own {}, so effects come from changes within a level.",
        name_series(columns),
        level_parameter,
    )


def shapes_method(design: Design) -> Text:
    """The sentences on which curves and products were candidates and which effects were limited, or ""."""
    parts = []
    curved_columns = [feature.column for feature in design.features(design.spline_terms)]
    if curved_columns:
        parts.append(fill("A smooth curve was a candidate for {}.", name_series(curved_columns)))
    crossed_features = design.features(np.unique(design.interaction_pairs))
    crossed_columns = list(dict.fromkeys(feature.column for feature in crossed_features))  # a factor has several
    if crossed_columns:
        parts.append(fill("Products among {} were candidates.", name_series(crossed_columns)))
    if design.signs is not None:
        for sign, way in ((1, "rise"), (-1, "fall")):
            terms = np.flatnonzero(design.signs[: len(design.encoded.names)] == sign)
            columns = list(dict.fromkeys(feature.column for feature in design.features(terms)))
            if columns:
                parts.append(fill("The effect of {} could only {}.", name_series(columns), way))
    return sentences(*parts)
