"""The model of the goal `explain`, made from the chosen fit of a path, with its inference and its warnings.

A term's stand-ins are the columns that could take its place. The sandwich is the estimates' sandwich covariance. A row
or a cluster decides a term if the other rows show no such effect, or cannot.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, map_row_chunks
from dpdncv_cli.core.basis.derived import FittedEquation, SplineTerm
from dpdncv_cli.core.cluster_variance import MAX_LEVERAGE
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.deletion import find_deciding_rows
from dpdncv_cli.core.inference.intervals import selection_optimism
from dpdncv_cli.core.inference.sandwich import Sandwich
from dpdncv_cli.core.inference.selection import SelectionEvidence
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.core.tuning.path import PathFit
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.degeneracy import deciding_row_warnings
from dpdncv_cli.model.checks.diagnosis import diagnose
from dpdncv_cli.model.checks.exposures import confounding_warnings
from dpdncv_cli.model.checks.proportionality import proportionality_test, term_p_values
from dpdncv_cli.model.checks.staggered import staggered_adoption_warnings
from dpdncv_cli.model.data import ModelData, TermInference, standardised_terms, sum_terms
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.assembly import (
    finite_or_none,
    model_from_equation,
    outlier_cutoff,
    with_deciding_clusters,
    with_details,
    with_intervals,
    with_stand_ins,
    with_tuning,
    with_weight_table,
)
from dpdncv_cli.model.making.expanded import ExpandedDesign
from dpdncv_cli.model.making.limits import limit_warnings, with_limits
from dpdncv_cli.model.tables import SIGNIFICANCE_LEVEL, coefficient_table
from dpdncv_cli.responses.estimate import Estimate, PredictionUncertainty
from dpdncv_cli.responses.response import FittedResponse


class ExplanatoryModel(NamedTuple):
    """A model without its warnings, and what a `Fit` holds beside it."""

    model: ModelData
    equation: FittedEquation
    """The fitted linear predictor in the design's columns."""
    eta: Floats
    """Its value in each row."""


class _OrderedEquation(NamedTuple):
    """The chosen fit with its terms in the design's order."""

    equation: FittedEquation
    sandwich: Sandwich | None
    coefficient_cols: Indices
    """The design's column for each of the equation's coefficients, those of the derived terms too."""


def build_explanatory_fit(tuned: TunedPath, design: Design, with_inference: bool = True) -> Fit:
    """The chosen fit with its warnings.

    `with_inference` adds what no prediction needs: the adjusted p-values, the stand-ins, and the checks of the terms.
    """
    model, equation, eta = build_explanatory_model(tuned, design, with_inference)
    kept_term_warnings = []
    model = with_limits(model, tuned, design)
    proportionality = None
    if with_inference:
        kept_term_warnings = confounding_warnings(tuned, design) + staggered_adoption_warnings(design, design.keep)
        proportionality = proportionality_test(tuned)
    model = with_details(model, proportionality_p_values=term_p_values(proportionality, design))
    warnings = [
        *limit_warnings(model),
        *diagnose(tuned, design, model, proportionality),
        *kept_term_warnings,
        *deciding_row_warnings(model.details.deciding_rows),
    ]
    return Fit(replace(model, warnings=design.merge_warnings(warnings)), design, tuned, equation, eta)


def build_explanatory_model(tuned: TunedPath, design: Design, with_inference: bool) -> ExplanatoryModel:
    """The model of the chosen fit, with its rows and its prediction intervals, but no warnings."""
    sample = tuned.method.sample
    ordered = _ordered_equation(tuned, design)
    equation = ordered.equation
    sandwich = ordered.sandwich

    def eta_of(rows: slice) -> Floats:
        """The linear predictor of a chunk of the rows."""
        X = design.X.read(rows, ordered.coefficient_cols)
        return sum_terms(equation.intercept, X.T, equation.coef, len(X))

    eta = map_row_chunks(eta_of, sample.n)
    estimate = _estimate_of(tuned, design, eta)
    model = model_from_equation(design, sample, equation, estimate, sandwich)
    model = _with_selection(model, tuned, design, tuned.selection_evidence() if with_inference else {})
    if sandwich:
        model = with_deciding_clusters(model, design, sandwich.deciding_clusters)
    residuals = _residual_columns(model, estimate)
    if with_inference and tuned.estimator:
        model = _with_deciding_rows(model, tuned.estimator, tuned.chosen_fit, design)
    model = with_weight_table(model, design, sample, equation.cols, eta, residuals)
    model = with_intervals(model, design, _prediction_uncertainty(model, tuned, equation.cols, eta))
    return ExplanatoryModel(model, equation, eta)


def fitted_response_of(tuned: TunedPath, design: Design, eta: Floats, terms: Floats) -> FittedResponse:
    """The chosen fit's distribution of the response, without a model around it. `terms`, (d, n), are its sandwich's."""
    intercept = tuned.chosen_fit.coefficients.intercept
    estimate = replace(_estimate_of(tuned, design, eta), intercept=intercept, standardised_terms=lambda: terms)
    return design.family_builder.make_fitted(estimate)


def _ordered_equation(tuned: TunedPath, design: Design) -> _OrderedEquation:
    """The chosen fit's equation and sandwich, with the terms in the design's order."""
    fitted = tuned.chosen_fit.coefficients
    _, sandwich = tuned.eigenvalue_and_sandwich
    derived = design.derived_among(np.sort(fitted.cols)) if isinstance(design, ExpandedDesign) else []
    # A column that is constant within absorbed levels gets the coefficient 0, since new rows need it for its products.
    absorbed_cols = np.setdiff1d([col for term in derived for col in term.cols], fitted.cols).astype(np.intp)
    unordered_cols = np.append(fitted.cols, absorbed_cols)
    order = np.argsort(unordered_cols)
    cols = unordered_cols[order]
    coef = np.append(fitted.coef, np.zeros(len(absorbed_cols)))[order]
    n_underived = len(cols) - sum(term.n_functions for term in derived)
    equation = FittedEquation(cols[:n_underived], derived, coef, fitted.intercept)
    if sandwich is None:
        return _OrderedEquation(equation, None, cols)

    padded_sandwich = sandwich.with_zero_terms(len(absorbed_cols)) if len(absorbed_cols) else sandwich
    ordered_sandwich = padded_sandwich.reordered(order)
    eta_unit = _eta_unit(tuned)

    @cache
    def covariance_root() -> Floats:
        """The root of the slopes' covariance, with NaN for those that one cluster decides. Few fits need it."""
        # The rows of the intercept and of σ are cut off.
        root = ordered_sandwich.covariance_root(eta_unit)[int(ordered_sandwich.has_intercept) : -1]
        root[np.isin(cols, list(sandwich.deciding_clusters))] = np.nan
        return root

    equation = replace(equation, covariance_root=lambda positions: covariance_root()[positions])
    return _OrderedEquation(equation, ordered_sandwich, cols)


def _eta_unit(tuned: TunedPath) -> float:
    """The unit in which the descent, and so the sandwich, measures the linear predictor. A rival method's is its σ."""
    fit = tuned.chosen_fit
    if isinstance(tuned.method, DpdEstimator) and fit.problem:
        _, response_scale = fit.distribution.centre_and_scale
        return fit.problem.loss.eta_scale * response_scale
    return fit.distribution.nuisance


def _estimate_of(tuned: TunedPath, design: Design, eta: Floats) -> Estimate:
    """What the kind of response is told of the chosen fit, whose linear predictor is `eta`."""
    fit = tuned.chosen_fit
    method = tuned.method
    cutoff = outlier_cutoff(method.sample, method.options, fit.distribution)
    loss = None
    start = None
    if isinstance(method, DpdEstimator):
        loss = dpd_loss_of(fit.problem)
        start = method.start.row_assessment
    return Estimate(
        observed=design.observed,
        options=method.options,
        distribution=fit.distribution,
        loss=loss,
        eta=eta,
        cutoff=cutoff,
        eta_unit=_eta_unit(tuned),
        start=start,
        is_nuisance_held=fit.is_nuisance_fixed,
    )


def _residual_columns(model: ModelData, estimate: Estimate) -> ResultTable:
    """The columns of residuals of the fitted rows, with the weights that those had in the fit.

    Under a loss that is a sum over rows, a row with no sample weight (one of bad leverage) gets the weight 0. Any other
    loss gives the weights itself.
    """
    columns = model.details.fitted_response.residuals(estimate.observed, estimate.eta)
    loss = estimate.loss
    if loss is None:
        return columns
    if loss.is_row_separable:
        has_sample_weight = loss.sample_weights > 0
        columns["weight"] = columns["weight"] * has_sample_weight
    else:
        columns["weight"] = loss.fitted_robustness_weights(estimate.eta)
    return columns


def _with_selection(
    model: ModelData, tuned: TunedPath, design: Design, evidence: dict[int, SelectionEvidence]
) -> ModelData:
    """The model with how its terms were chosen, and with the `evidence` for each selected column."""
    model = with_details(with_tuning(model, tuned), term_inference=_term_inference(tuned, design, evidence))
    return with_stand_ins(model, design, {col: of_col.stand_ins for col, of_col in evidence.items()})


def _term_inference(
    tuned: TunedPath, design: Design, evidence: dict[int, SelectionEvidence]
) -> dict[str, TermInference]:
    """The inference for each term of the chosen fit that was not kept. Without `evidence`, it has only the group."""
    derived_by_column = design.derived_by_column if isinstance(design, ExpandedDesign) else {}
    group_of_col: dict[int, str] = {}
    for label, members in design.groups.items():
        group_of_col |= {col: label for col in members.tolist() if col not in derived_by_column}
    selected_cols = np.setdiff1d(tuned.chosen_fit.coefficients.cols, design.keep).tolist()
    inference = {design.terms[col]: TermInference(group=group_of_col.get(col)) for col in selected_cols}
    # The functions of a limited curve are tested one by one, and the last to be written, the clearest, speaks for it.
    for col, of_col in sorted(evidence.items(), key=lambda item: -item[1].p_adjusted):
        group = group_of_col.get(col)
        is_in_block = group is not None or isinstance(derived_by_column.get(col), SplineTerm)
        inference[design.terms[col]] = TermInference(
            p_adjusted=finite_or_none(of_col.p_adjusted),
            group=group,
            group_p_value=finite_or_none(of_col.p_block) if is_in_block else None,
        )
    if tuned.estimator:
        # No search found the columns that a kept curve or product brought, so their own p-values stand. The table
        # raises an adjusted p-value of 0 to that.
        for col in np.setdiff1d(tuned.method.sample.unpenalised_cols, design.keep):
            inference[design.terms[col]] = TermInference(p_adjusted=0.0)
    return inference


def _with_deciding_rows(model: ModelData, estimator: DpdEstimator, fit: PathFit, design: Design) -> ModelData:
    """The model with the terms that one row decides, and then with the adjusted p-values as its table has them."""
    row_of_col = find_deciding_rows(estimator, fit, SIGNIFICANCE_LEVEL)
    deciding_rows = {design.terms[col]: int(design.row_numbers[row]) for col, row in sorted(row_of_col.items())}
    model = with_details(model, deciding_rows=deciding_rows)
    table = coefficient_table(model)
    p_adjusted = dict(zip(table["term"], table["p_adjusted"], strict=True))
    term_inference = {
        term: replace(inference, p_adjusted=finite_or_none(p_adjusted.get(term)))
        for term, inference in model.details.term_inference.items()
    }
    return with_details(model, term_inference=term_inference)


def _prediction_uncertainty(model: ModelData, tuned: TunedPath, cols: Indices, eta: Floats) -> PredictionUncertainty:
    """What a prediction interval must allow for beside a row's own error. `cols` are the model's features.

    With a sandwich, each row has its own leverage, and a new row's fitted variance is left to the prediction. With
    absorbed levels or with no sandwich, one mean leverage and one typical fitted variance serve for all rows.
    """
    sandwich = model.details.sandwich
    sample = tuned.method.sample
    cases = sample.cases
    fit = tuned.chosen_fit
    n_slopes = len(fit.coefficients.cols)
    _, sandwich_in_fit_order = tuned.eigenvalue_and_sandwich
    optimism = partial(selection_optimism, sample, fit, sandwich_in_fit_order, model.freedom)
    if cases.dependence.n_absorbed:
        # A new row's columns are not demeaned within its level, so the sandwich cannot give its variance.
        return PredictionUncertainty(
            optimism=optimism,
            typical_fit_variance=(n_slopes + 1) / cases.n_effective,
            sandwich_share=1.0,
            df=cases.n_effective,
            leverage=lambda: 1 - cases.df_share_after_absorbing,
        )
    if sandwich is None:
        # Every row is taken to have the mean leverage.
        terms_per_df = (n_slopes + int(sample.has_intercept)) / model.freedom
        return PredictionUncertainty(
            optimism=optimism,
            typical_fit_variance=terms_per_df,
            sandwich_share=1.0,
            df=model.freedom,
            leverage=lambda: min(terms_per_df / (1 + terms_per_df), MAX_LEVERAGE),
        )

    def leverage_of(rows: slice) -> Floats:
        """The leverage of one case of each row of a chunk: w z′(Z′WZ)⁻¹z, and at most `MAX_LEVERAGE`.

        z is the row's terms, w its precision times its robustness weight, and W the weights of all fitted rows.
        """
        assert model.rows is not None
        precisions = dpd_loss_of(fit.problem).subset_rows(rows).row_precisions(eta[rows])
        weights = precisions * model.rows["weight"][rows]
        unweighted = sandwich.leverage(standardised_terms(model, sample.X.read(rows, cols), ""))
        # The precisions hold each row's share of the loss, about frequency / total frequency, which is divided out.
        return np.minimum(unweighted * weights * cases.total_frequency / cases.frequencies[rows], MAX_LEVERAGE)

    return PredictionUncertainty(
        optimism=optimism,
        typical_fit_variance=0.0,
        # The jackknife's covariance errs on the wide side, by about the share of the rows that the terms use up.
        sandwich_share=sandwich.df / (sandwich.df + len(sandwich.gram)),
        df=model.freedom,
        leverage=lambda: map_row_chunks(leverage_of, sample.n),
    )
