"""What the reports call a model, its response and the scale of its effects, and the headings that they begin with."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.design import Design
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.phrases import count
from dpdncv_cli.report.blocks import Block, Facts, Name, Paragraph, Text, fill, join
from dpdncv_cli.report.text import shorten

# The exponential of a number beyond about 709 overflows.
MAX_EXPONENT = 700


def method_title(model: ModelData) -> str:
    """The method and its main settings in a few words, such as `DPD (α = 0.4), SCAD`."""
    if model.goal == "predict":
        return "robust fit for prediction" if model.alpha else "fit for prediction"
    method_name = "sparse LTS" if model.method == "slts" else model.method.upper()
    method = model.details.wording.title(method_name)
    parts = [method if model.alpha is None else f"{method} (α = {model.alpha:g})"]
    if model.penalty and model.searched:
        parts.append("lasso" if model.penalty == "lasso" else model.penalty.upper())
    if model.ridge:
        parts.append(f"ridge {model.ridge:g}")
    if model.errors != "normal":
        parts.append(f"t({model.df:g}) errors" if model.df else f"{model.errors} errors")
    return ", ".join(parts)


def response_name(model: ModelData) -> str:
    """What is fitted, for a summary or a plot: `price`, `log(price)`, or `sick=yes` for the chance of a label."""
    name, *positive_label = model.details.kind.outcome_names
    if positive_label:
        return f"{shorten(name, 12)}={positive_label[0]}"
    return f"log({name})" if model.details.kind.is_logged else name


def page_response_name(model: ModelData) -> str:
    """What is fitted, for a page's title: `price`, or `sick = yes` for the chance of a label."""
    return " = ".join(model.details.kind.outcome_names)


def ratio_name(model: ModelData) -> str | None:
    """What an effect is called once it is taken off a log scale, such as `odds ratio`. None if it is a difference."""
    return model.details.kind.vocabulary.ratio_name


def on_reported_scale(model: ModelData, effects: Floats | Sequence[float]) -> Floats:
    """Effects on the linear predictor as they are reported: exponentiated if they are ratios, and else as they are."""
    if ratio_name(model):
        return np.exp(np.clip(effects, -MAX_EXPONENT, MAX_EXPONENT))
    return np.array(effects)


def link_scale_name(model: ModelData) -> str:
    """The scale on which the effects add up, for a sentence: the response itself, or a name such as `the log odds`."""
    scale = model.details.kind.vocabulary.link_scale_name
    if scale == "prediction":
        return shorten(response_name(model), 24)
    return f"the {scale}"


def case_count(design: Design) -> int:
    """The number of cases that the rows stand for, which under --frequencies is not the number of rows."""
    return round(design.frequencies.sum())


def summary_title(response: str, n: int, p: int, method: str, n_samples: int | None = None) -> Paragraph:
    """A summary's first line: `y on 20 terms, 100 rows: DPD`. `n_samples` is given if some rows are replicates."""
    rows = count(n, "row")
    if n_samples is not None:
        rows += f" of {count(n_samples, 'sample')}"
    return Paragraph(fill("{} on {}, {}: {}", Name(response), count(p, "term"), rows, method), "heading")


def design_size_facts(design: Design) -> list[str]:
    """The numbers of rows and of candidate columns, for the line under a page's title."""
    rows = count(len(design.y), "row")
    n_cases = design.frequencies.sum()
    if n_cases != len(design.y):
        rows += f" of {n_cases:,.0f} cases"
    is_plain_model = "--lambda 0" in design.requested.wording
    return [rows, count(design.n_source_columns, "column" if is_plain_model else "candidate column")]


def reading_notes(notes: Sequence[str]) -> list[Paragraph]:
    """A summary's line on the choices that were made in reading the table, or no line if there were none."""
    if not notes:
        return []
    return [Paragraph("Read with: " + "; ".join(notes), "note")]


def model_heading(model: ModelData, notes: Sequence[str] = ()) -> list[Block]:
    """The first lines of a model's summary: its title, the structure of its rows, and the `notes` on reading."""
    title = summary_title(
        response_name(model), model.n, model.p, method_title(model), model.details.n_independent_samples
    )
    return [title, row_structure_facts(model), *reading_notes(notes)]


def row_structure_facts(model: ModelData, absorbed: Sequence[tuple[str, int]] = ()) -> Facts:
    """The absorbed factors, the clusters, the periods and the weights of a model, as far as it has any.

    `absorbed` has each factor's name and number of levels. By default they are those of the model.
    """
    details = model.details
    if not absorbed:
        absorbed = [(factor.column, len(factor.levels)) for factor in details.absorbed]

    facts: list[Text] = []
    if absorbed:
        factors = [fill("{} ({:,})", Name(column, 12), n_levels) for column, n_levels in absorbed]
        facts.append(fill("absorbed: {}", join(", ", factors)))
    for grouping, noun in ((details.cluster, "cluster"), (details.time, "period")):
        if grouping:
            column, n_groups = grouping
            facts.append(fill("{} by {}", count(n_groups, noun), Name(column, 12)))
    if details.weights:
        column, effective_size = details.weights
        facts.append(fill("weighted by {} (effective size {:,})", Name(column, 12), effective_size))
    return Facts(facts)
