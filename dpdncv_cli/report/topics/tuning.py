"""What the reports say of how a fit's penalty or size was chosen."""

from __future__ import annotations

from dpdncv_cli.core.tuning.path import PathFit
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.tables import std_errors
from dpdncv_cli.phrases import count, number, rounded
from dpdncv_cli.report.blocks import BarChart, Facts

# The criteria for λ by their columns in the path's table, as summaries and plots name them.
CRITERION_NAMES = {"auto": "auto criterion", "hbic": "HBIC", "ebic": "EBIC", "bic": "BIC", "cv_error": "CV error"}
# The same by their values of --select, as they end a sentence of a page's methods.
SELECTOR_PHRASES = {
    "auto": "by a Bayesian criterion that allows for the number of candidates",
    "hbic": "by the high-dimensional BIC",
    "ebic": "by the extended BIC",
    "bic": "by BIC",
    "cv": "by cross-validation",
    "fixed": "beforehand",
}
# The criteria of `select-alpha`, as summaries and plots name them.
ALPHA_CRITERION_NAMES = {"mse": "estimated MSE", "hbic": "HBIC", "cv": "CV error"}
# The penalties, as a page's methods name them.
PENALTY_PHRASES = {"scad": "a SCAD penalty", "mcp": "a minimax concave penalty", "lasso": "a lasso penalty"}


def tuning_facts(fit: Fit) -> Facts:
    """A summary's line with the number of terms, the nuisance parameters, the choice of λ, and convergence."""
    model = fit.model
    sigma_std_error = std_errors(model)[-1]
    parameters = model.details.wording.describe_parameters(fit.design.observed, sigma_std_error, predicts=False)
    convergence = "converged" if model.converged else "NOT converged"
    if not model.searched:
        return Facts([parameters, convergence])
    n_terms = len(model.coefficients) - len(model.details.absorbed_terms)
    return Facts([f"{n_terms:,} selected", parameters, *_choice_facts(fit), convergence])


def is_chosen_on_path(fit: Fit) -> bool:
    """Whether a criterion chose the fit among those of a path, as it does not under the default's own search."""
    method = fit.tuned.method
    is_given = fit.model.details.select == "fixed"
    return fit.has_path and fit.model.searched and not is_given and not method.options.selects_by_search


def _choice_facts(fit: Fit) -> list[str]:
    """What chose the terms: a false discovery rate, or λ with its criterion. A fit that no λ gives shows none."""
    model = fit.model
    if model.details.fdr is not None:
        return [f"false discovery rate {model.details.fdr:g}"]
    criterion = "HBIC" if fit.criterion_column == "auto" else CRITERION_NAMES[fit.criterion_column]
    if model.lam is None:
        return [f"their number by {criterion}"]
    lam = f"λ = {number(model.lam)}"
    if model.details.select == "fixed":
        return [f"{lam} (given)"]
    if model.details.select == "hbic":
        return [lam, f"HBIC = {number(model.hbic)}"]
    if is_chosen_on_path(fit):
        return [f"{lam} (by {criterion})"]
    return [] if fit.tuned.chosen_fit.is_unpenalised_refit else [lam]


def selection_method(model: ModelData, stands_for_several: bool) -> str:
    """The sentence of a page's methods on how the terms were selected.

    If the model `stands_for_several` like it, the figures in which they differ are left out.
    """
    if not model.searched:
        return "All terms were fitted."
    selected = "Terms were selected"
    if not stands_for_several:
        selected += f" from {model.p:,} candidates"
    if model.details.fdr is not None:
        return (
            f"{selected} by their posterior probabilities, at a Bayesian false discovery rate of "
            f"{model.details.fdr:g}, and were then fitted with no penalty. A term stands for itself and its stand-ins."
        )
    how = SELECTOR_PHRASES[model.details.select]
    if model.penalty is None or model.lam is None:
        return f"{selected}, and their number was chosen {how}."

    settings = []
    if model.gamma:
        settings.append(f"γ = {model.gamma:g}")
    if not stands_for_several:
        settings.append(f"λ = {rounded(model.lam)}")
    if model.ridge:
        settings.append(f"ridge {model.ridge:g}")
    penalty = PENALTY_PHRASES[model.penalty]
    if settings:
        penalty += f" ({', '.join(settings)})"
    return f"{selected} with {penalty}, whose strength was chosen {how}."


def short_criterion_name(fit: Fit) -> str:
    """The name of the criterion that chose the fit, for the heading of a column or a chart."""
    return CRITERION_NAMES[fit.criterion_column].removeprefix("auto ")


def criterion_chart(fit: Fit) -> BarChart:
    """A chart of the criterion along the path, with a mark under the chosen fit."""
    path_fits, scores, chosen = fit.tuned.path
    axis = "size" if fit.model.lam is None else "λ (terms)"
    title = f"{short_criterion_name(fit)} by {axis}"
    return BarChart(title, scores, chosen, _end_label(path_fits[0]), _end_label(path_fits[-1]))


def _end_label(path_fit: PathFit) -> str:
    """The label under one end of the chart: that fit's λ, if it has one, and its number of terms."""
    n_terms = len(path_fit.coefficients.cols)
    if path_fit.lam is None:
        return count(n_terms, "term")
    two_digit_lam = float(f"{path_fit.lam:.2g}")  # formatted again below, so that 120 is not written as 1.2e+02
    return f"λ {two_digit_lam:g} ({n_terms})"
