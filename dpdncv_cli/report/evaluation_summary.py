"""The one-screen summary of `evaluate`."""

from __future__ import annotations

from dpdncv_cli.analysis.evaluate import Evaluation
from dpdncv_cli.model.model import representative
from dpdncv_cli.report.accuracy import MEANINGS, how_held_out, verdict
from dpdncv_cli.report.layout import Part, grid, heading, line, method_title, response_name, warning_lines
from dpdncv_cli.report.text import number, shorten

AGREED_TERMS = 10


def evaluation_summary(result: Evaluation) -> list[Part]:
    sheet, model, design = result.sheet, representative(result.models), result.study.design if result.study else None
    n, p = (model.n, model.p) if design is None else (round(design.repeats.sum()), len(set(design.terms)))
    rows = [
        [name, number(value), number(error, 2), number(plain), MEANINGS[name]]
        for name, value, error, plain in zip(*sheet.values(), strict=True)
    ]
    return [
        *heading(response_name(model), n, p, method_title(model), result.notes),
        line(how_held_out(result)),
        line(),
        grid(["metric", "value", "std error", "baseline", ""], rows, left=(0, 4)),
        line("The baseline is a model with no columns.", "dim"),
        line(),
        line(" ".join(verdict(result))),
        *([] if design is None or model.goal == "predict" else _agreement(result)),
        *warning_lines(result.warnings),
    ]


def _agreement(result: Evaluation) -> list[Part]:
    votes = result.agreement()
    agreed = ", ".join(f"{shorten(term, 14)} ({folds})" for term, folds in votes[:AGREED_TERMS])
    more = f", and {len(votes) - AGREED_TERMS:,} more" if len(votes) > AGREED_TERMS else ""
    title = f"Terms, and how many of the {len(result.models):,} fits select them:"
    return [line(), line(title, "bold"), line(agreed + more or "none")]
