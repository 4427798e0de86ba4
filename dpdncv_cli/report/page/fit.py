"""The page of `fit`, and that of a saved model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from dpdncv_cli.analysis.evaluate import cross_validate
from dpdncv_cli.analysis.evaluation import Evaluation
from dpdncv_cli.analysis.study import Study
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.phrases import count
from dpdncv_cli.report.blocks import (
    Facts,
    Page,
    Paragraph,
    Section,
    Text,
    Warnings,
    fill,
    name_series,
)
from dpdncv_cli.report.page.cells import cells_section
from dpdncv_cli.report.page.columns import effects_section, estimates_section, near_misses_section
from dpdncv_cli.report.page.data import data_section
from dpdncv_cli.report.page.evaluate import accuracy_section
from dpdncv_cli.report.page.findings import column_findings, label_probability_findings
from dpdncv_cli.report.page.methods import (
    Origin,
    estimator_method,
    methods_section,
    shapes_method,
)
from dpdncv_cli.report.page.outliers import checks_section, outlier_section
from dpdncv_cli.report.page.signals import SIGNALS_METHOD, signal_findings, signals_section
from dpdncv_cli.report.topics.accuracy import accuracy_verdict, validation_method
from dpdncv_cli.report.topics.cells import cell_repair_method, repaired_cells_finding
from dpdncv_cli.report.topics.competing import competing_finding, incidence_finding
from dpdncv_cli.report.topics.contrasts import usual_contrasts
from dpdncv_cli.report.topics.limits import limits_sentence
from dpdncv_cli.report.topics.model import (
    design_size_facts,
    method_title,
    page_response_name,
)
from dpdncv_cli.report.topics.outliers import (
    count_outliers,
    outlier_rule_sentence,
    outliers_finding,
)
from dpdncv_cli.report.topics.terms import (
    near_miss_finding,
)

# A saved model's page has no table of outliers, so its finding lists this many of their numbers.
MAX_LISTED_OUTLIERS = 20


@dataclass(frozen=True)
class ReportedFit:
    """A fit with what else its page needs: the study that it came from, and its accuracy on held-out rows."""

    study: Study
    fit: Fit
    evaluation: Evaluation | str
    """If there is none, the sentence that says why, or "" if none was asked for."""

    @classmethod
    def of(cls, study: Study, fit: Fit, evaluate: bool) -> ReportedFit:
        """Cross-validate the fit if `evaluate` is set. A table that is too small for folds still gets its page."""
        if not evaluate:
            return cls(study, fit, "")
        try:
            return cls(study, fit, cross_validate(study))
        except InputError as error:
            return cls(study, fit, str(error))


def fit_page(result: ReportedFit, origin: Origin) -> Page:
    """The page of a fit whose rows are at hand."""
    fit = result.fit
    model = fit.model
    effects = fit.effects()
    contrasts = usual_contrasts(model, effects)
    candidates = fit.candidate_table() if fit.can_test_candidates and model.searched else None

    signals = fit.signals if fit.has_signals else None
    warnings = fit.warnings_with_signals if signals else model.warnings

    evaluation = result.evaluation
    if isinstance(evaluation, str):
        not_measured = Paragraph("Accuracy on held-out rows was not measured.")
        accuracy = Section("Accuracy", [not_measured, Paragraph(evaluation)])
        verdict = ""
        validation = ""
    else:
        accuracy = accuracy_section(evaluation, with_pictures=bool(effects))
        verdict = " ".join(accuracy_verdict(evaluation))
        validation = validation_method(evaluation)
        warnings = _merge_warnings(warnings, evaluation.warnings)

    findings = column_findings(model, effects, contrasts)
    if model.details.label_equations:
        findings += label_probability_findings(fit, effects)
    if signals and model.goal == "explain":
        findings[1:1] = signal_findings(signals)  # after the finding that names the selected columns
    findings += [
        near_miss_finding(candidates),
        incidence_finding(fit),
        competing_finding(model),
        limits_sentence(model),
    ]
    if model.goal == "predict":  # whose accuracy matters most
        findings.insert(0, verdict)
    else:
        findings.append(verdict)
    findings += [outliers_finding(fit), repaired_cells_finding(fit.design)]

    methods = [
        estimator_method(model),
        SIGNALS_METHOD if signals else "",
        shapes_method(fit.design),
        cell_repair_method(fit.design),
        outlier_rule_sentence(model),
        validation,
    ]
    sections = [
        effects_section(fit, contrasts),
        estimates_section(model, effects),
        signals_section(signals) if signals else None,
        accuracy,
        outlier_section(fit, effects),
        cells_section(fit),
        near_misses_section(model, candidates),
        checks_section(fit),
        data_section(result.study, origin),
        methods_section(origin, *methods),
    ]
    about = Facts([origin.data, *design_size_facts(fit.design), method_title(model)])
    return Page(_title(model), about, findings, Warnings(warnings), sections)


def _merge_warnings(of_fit: Sequence[str], of_folds: Sequence[str]) -> list[str]:
    """The fit's warnings, and then those of the folds that are new.

    Two warnings count as the same if they agree up to their first bracket, since the figures in it may differ.
    """
    known_beginnings = {warning.partition(" (")[0] for warning in of_fit}
    new_warnings = [warning for warning in of_folds if warning.partition(" (")[0] not in known_beginnings]
    return [*of_fit, *new_warnings]


def model_page(model: ModelData) -> Page:
    """The page of a saved model. A model file holds no rows, so this page has no figures of them."""
    outliers: Text = count_outliers(model, len(model.outlier_rows))
    if model.outlier_rows:
        row_numbers = [str(row_number) for row_number in model.outlier_rows]
        outliers = fill("{}: {}", outliers, name_series(row_numbers, MAX_LISTED_OUTLIERS))
    findings = [
        *column_findings(model, effects=[], contrasts=[]),
        competing_finding(model),
        fill("The fit has {}.", outliers),
    ]
    sections = [
        estimates_section(model, effects=[]),
        near_misses_section(model, candidates=None),
        methods_section(Origin(), estimator_method(model), outlier_rule_sentence(model)),
    ]
    about = Facts(["A saved model", count(model.n, "row"), count(model.p, "candidate term"), method_title(model)])
    return Page(_title(model), about, findings, Warnings(model.warnings), sections)


def _title(model: ModelData) -> str:
    """The page's title, which names the response and the goal."""
    response = page_response_name(model)
    return f"Predicting {response}" if model.goal == "predict" else f"Predictors of {response}"
