"""What the reports say of --increasing and --decreasing."""

from __future__ import annotations

from dpdncv_cli.model.data import ModelData, terms_at_limit
from dpdncv_cli.report.blocks import Paragraph, Text, fill, name_series, sentences


def limits_sentence(model: ModelData) -> Text:
    """The sentence on which limits bind, or "" for a model that has none."""
    limits = model.details.limits
    if not limits:
        return ""
    binding = [column for column, limit in limits.items() if limit.state != "free"]
    if not binding:
        return "No limit binds."
    sentence = fill("The limit binds for {}.", name_series(binding))
    if terms_at_limit(model) and model.details.has_standard_errors:
        return sentences(sentence, "An estimate at its limit has no interval.")
    return sentence


def limit_lines(model: ModelData) -> list[Paragraph]:
    """The summary's line on the limits, if there are any."""
    sentence = limits_sentence(model)
    return [Paragraph(sentence)] if sentence else []
