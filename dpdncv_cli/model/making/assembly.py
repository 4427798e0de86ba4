"""Assembling a model under either goal: its named equation, its fitted response, and its rows' residuals.

An equation's reported form has plain products a × b, unless they are clipped, and each curve's functions rotated so
that the first is its fitted shape and the others have coefficients of 0. The sandwich is the estimates' sandwich
covariance, for standardised terms.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import msgspec
import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask, require_finite
from dpdncv_cli.core.basis.derived import FittedEquation, SplineTerm, evaluate_derived_terms, renumber_columns
from dpdncv_cli.core.basis.splines import rows_within_gaps
from dpdncv_cli.core.cluster_variance import INTERCEPT_COLUMN
from dpdncv_cli.core.families.distribution import Distribution
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.domain import fit_training_domain
from dpdncv_cli.core.inference.sandwich import Sandwich
from dpdncv_cli.core.posterior.signals import MAX_STAND_INS
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.data.result_table import ResultTable, per_row_table
from dpdncv_cli.design import INTERCEPT, Design
from dpdncv_cli.design.row_structure import Grouping
from dpdncv_cli.design.term_requests import MAX_INTERACTIONS
from dpdncv_cli.model.data import Details, LevelPair, ModelData, Optimality, SelectionRule, comparable_eta
from dpdncv_cli.model.making.expanded import ExpandedDesign, derived_term_names
from dpdncv_cli.options import FamilyName, FitOptions
from dpdncv_cli.responses.estimate import Estimate, PredictionUncertainty
from dpdncv_cli.responses.response import FittedResponse


def finite_or_none(value: Any) -> float | None:
    """The value as a Python float, or None if it is None, NaN or infinite."""
    if value is None or not math.isfinite(value):
        return None
    return float(value)


def model_from_equation(
    design: Design, sample: Sample, equation: FittedEquation, estimate: Estimate, sandwich: Sandwich | None
) -> ModelData:
    """The model of a fitted equation, with nothing yet of its rows, or of how its terms were chosen.

    Its curves and products are first put into the form in which they are reported.
    """
    if equation.derived_terms:
        equation, sandwich = _reparametrised(sample, equation, sandwich)
    if sandwich is None:
        equation = _with_fitted_shapes_only(equation)
    return model_from_reported_equation(design, sample, equation, estimate, sandwich)


def _reparametrised(
    sample: Sample, equation: FittedEquation, sandwich: Sandwich | None
) -> tuple[FittedEquation, Sandwich | None]:
    """The equation in the terms that are reported (see `FittedEquation.reparametrised`), and the sandwich for those."""
    frequencies = sample.cases.frequencies
    reported, to_reported = equation.reparametrised(sample.X, lambda x: frequencies * rows_within_gaps(x, frequencies))
    if sandwich is None:
        return reported, None
    # The map of the coefficients as a matrix. It acts on an intercept too, which the sandwich may lack.
    coefficient_map = to_reported(np.eye(len(equation.coef) + 1))
    if not sandwich.has_intercept:
        coefficient_map = coefficient_map[1:, 1:]

    # The columns keep their standardisation. The new derived terms get their median and mean absolute deviation.
    values = evaluate_derived_terms(reported.derived_terms, sample.search_subsample.X)
    # Without an intercept, no term is centred.
    centres = np.median(values, axis=1) * int(sandwich.has_intercept)
    scales = np.abs(values - centres[:, None]).mean(axis=1)
    n_cols = len(equation.cols)
    centre = np.append(sandwich.centre[:n_cols], centres)
    scale = np.append(sandwich.scale[:n_cols], np.where(scales > 0, scales, 1))
    return reported, sandwich.reparametrised(coefficient_map, centre, scale)


def _with_fitted_shapes_only(equation: FittedEquation) -> FittedEquation:
    """The reported equation with only the first function of each spline. The others serve only standard errors."""
    derived_terms = [
        replace(term, knot_values=term.knot_values[:1]) if isinstance(term, SplineTerm) else term
        for term in equation.derived_terms
    ]
    return replace(equation, derived_terms=derived_terms, coef=equation.coef[_reported_positions(equation)])


def _reported_positions(equation: FittedEquation) -> list[int]:
    """Where the coefficient of each column, and the first of each derived term, stand in the equation's `coef`."""
    return [*range(len(equation.cols)), *(positions[0] for positions in equation.derived_positions)]


def model_from_reported_equation(
    design: Design, sample: Sample, equation: FittedEquation, estimate: Estimate, sandwich: Sandwich | None
) -> ModelData:
    """The model of an equation that is already in its reported form, with nothing yet of its rows or its tuning.

    With m absorbed intercepts among N cases, σ is divided by √(1 - m/N).
    """
    options = estimate.options
    require_finite(
        *equation.coef, equation.intercept, estimate.distribution.nuisance, 1 / np.float64(estimate.eta_unit)
    )
    if sample.distribution.has_sigma and sample.cases.dependence.n_absorbed:
        # Residuals are smaller than errors by the degrees of freedom that the absorbed levels took.
        log_factor = -math.log(sample.cases.df_share_after_absorbing) / 2
        estimate = replace(estimate, distribution=estimate.distribution.rescaled(log_factor))
    estimate = replace(estimate, intercept=equation.intercept)
    if sandwich is not None:
        estimate = replace(estimate, standardised_terms=partial(_standardised_terms, design, equation, sandwich))
    fitted_response = design.family_builder.make_fitted(estimate)
    n_candidates = sample.n_free_terms
    if isinstance(design, ExpandedDesign):
        # A curve counts once, and so do the two products of a limited pair.
        n_candidates -= len(design.derived_by_column) - len({term.cols for term in design.derived})
    return ModelData(
        response=design.response_name,
        method=options.method,
        penalty=None,
        alpha=finite_or_none(options.alpha),
        lam=None,
        gamma=None,
        ridge=float(options.ridge),
        errors=options.errors,
        df=finite_or_none(options.df),
        intercept=equation.intercept,
        coefficients=_named_coefficients(design, equation),
        sigma=float(fitted_response.nuisance.get("sigma", math.nan)),
        sigma_held=fitted_response.nuisance.get("sigma_held", False),
        hbic=math.nan,
        n=round(sample.cases.total_frequency),
        p=n_candidates,
        converged=True,
        cutoff=estimate.cutoff,
        outlier_rows=[],
        warnings=[],
        stand_ins={},
        family=cast(FamilyName, design.kind.family),
        dispersion=fitted_response.nuisance.get("dispersion"),
        goal=options.goal,
        details=_details(design, sample, equation, options, fitted_response, sandwich),
    )


def _standardised_terms(design: Design, equation: FittedEquation, sandwich: Sandwich) -> Floats:
    """The sandwich's terms, (d, n), in the design's rows."""
    derived = evaluate_derived_terms(equation.derived_terms, design.X)
    return sandwich.design(np.hstack([design.X.columns(equation.cols), derived.T]))


def _named_coefficients(design: Design, equation: FittedEquation) -> dict[str, float]:
    """The reported coefficient of each of the equation's columns and derived terms, by name."""
    table_terms = design.terms
    if isinstance(design, ExpandedDesign):
        table_terms = design.terms[: min(design.derived_by_column, default=None)]
    names = [table_terms[j] for j in equation.cols] + derived_term_names(equation.derived_terms, table_terms)
    return {name: float(equation.coef[k]) for name, k in zip(names, _reported_positions(equation), strict=True)}


def _details(
    design: Design,
    sample: Sample,
    equation: FittedEquation,
    options: FitOptions,
    fitted_response: FittedResponse,
    sandwich: Sandwich | None,
) -> Details:
    """The part of a new model that is not public."""
    cols = equation.cols
    # A reference level has no position of its own, so it stands after all the others.
    positions = design.positions[cols]
    is_reference_level = positions < 0
    positions[is_reference_level] = design.full_width + np.arange(np.count_nonzero(is_reference_level))
    feature_of_col = {col: k for k, col in enumerate(cols.tolist())}
    replicate_ids = sample.cases.replicate_ids
    return Details(
        fitted_response=fitted_response,
        has_intercept=options.intercept,
        features=design.features(cols),
        positions=positions.tolist(),
        derived=[renumber_columns(term, feature_of_col) for term in equation.derived_terms],
        kept=tuple(design.terms[j] for j in design.keep),
        full_width=design.full_width,
        array_width=design.array_width,
        absorbed_terms=[design.terms[j] for j in cols if j in design.excluded],
        select=cast(SelectionRule, options.selector),
        optimality=Optimality(kkt_violation=None, min_eigenvalue=None),
        sandwich=sandwich,
        n_independent_samples=None if replicate_ids is None else int(replicate_ids.max()) + 1,
        cluster=_name_and_size(design.row_structure.cluster),
        time=_name_and_size(design.row_structure.time),
        weights=None
        if design.weights_column is None
        else (design.weights_column, round(design.observed.effective_size)),
        is_linearised=sandwich is not None and sandwich.jackknife_ratio is not None,
        id_column=design.id_name,
        empty_pairs=_empty_pairs(design, equation),
        na=design.na,
        below_limit=design.below_limit,
        above_limit=design.above_limit,
        table_format=design.table_format(cols),
    )


def _name_and_size(factor: Grouping | None) -> tuple[str, int] | None:
    """A factor's column and its number of levels, if there is such a factor."""
    if not factor:
        return None
    return factor.name, len(factor.levels)


def _empty_pairs(design: Design, equation: FittedEquation) -> list[LevelPair]:
    """The pairs of levels that no row has, of those of the model's factors that --cross or the fit crossed.

    At most `MAX_INTERACTIONS` are listed for each two factors.
    """
    encoded = design.encoded
    crossed_terms = [*design.interaction_pairs, *(term.cols for term in equation.derived_terms if len(term.cols) == 2)]
    crossed_columns = {tuple(sorted(encoded.source_columns[list(pair)].tolist())) for pair in crossed_terms}
    used_factors = encoded.factors.keys() & encoded.source_columns[equation.cols].tolist()
    pairs = []
    for a, b in sorted(crossed_columns):
        if a == b or a not in used_factors or b not in used_factors:
            continue
        first = encoded.factors[a]
        second = encoded.factors[b]
        is_empty = np.ones((len(first.levels), len(second.levels)), dtype=bool)
        is_empty[first.codes, second.codes] = False
        for i, k in np.argwhere(is_empty)[:MAX_INTERACTIONS]:
            pairs.append(((encoded.column_names[a], first.levels[i]), (encoded.column_names[b], second.levels[k])))
    return pairs


def with_details(model: ModelData, **changes: Any) -> ModelData:
    """The model with new values for some fields of its `details`."""
    return replace(model, details=msgspec.structs.replace(model.details, **changes))


def with_tuning(model: ModelData, tuned: TunedPath) -> ModelData:
    """The model with its penalty, its place on the path, and how near it is to a minimum."""
    fit = tuned.chosen_fit
    options = tuned.method.options
    model = replace(
        model,
        penalty=options.penalty,
        lam=finite_or_none(fit.lam),
        gamma=finite_or_none(options.gamma),
        hbic=float(tuned.hbic([fit])[0]),
        converged=bool(fit.converged),
    )
    min_eigenvalue, _ = tuned.eigenvalue_and_sandwich
    optimality = Optimality(
        kkt_violation=finite_or_none(fit.kkt_violation), min_eigenvalue=finite_or_none(min_eigenvalue)
    )
    return with_details(model, optimality=optimality, fdr=options.fdr)


def with_stand_ins(model: ModelData, design: Design, stand_ins: dict[int, Indices]) -> ModelData:
    """The model with the names of each selected column's first `MAX_STAND_INS` stand-ins, and a count of the rest.

    Each of those columns must have its `TermInference` already.
    """
    names = {}
    inference = dict(model.details.term_inference)
    for col, others in sorted(stand_ins.items()):
        term = design.terms[col]
        others = others[[design.terms[other] != term for other in others]]  # a curve's own functions are none
        if len(others):
            names[term] = list(dict.fromkeys(design.terms[other] for other in others[:MAX_STAND_INS]))
            inference[term] = replace(inference[term], more_stand_ins=max(len(others) - MAX_STAND_INS, 0))
    return with_details(replace(model, stand_ins=names), term_inference=inference)


def with_deciding_clusters(model: ModelData, design: Design, cluster_of_col: dict[int, int]) -> ModelData:
    """The model with the terms that have no standard error. `cluster_of_col` has the cluster that decides each.

    The intercept is not listed if levels were absorbed, or if it has no meaning for this response.
    """
    if not design.row_structure.cluster:
        return model
    cluster_names = design.row_structure.cluster.levels
    cluster_of_term = {}
    for col, cluster in sorted(cluster_of_col.items()):
        term = INTERCEPT if col == INTERCEPT_COLUMN else design.terms[col]
        cluster_of_term[term] = str(cluster_names[cluster])
    if design.is_demeaned or not design.kind.has_meaningful_intercept:
        cluster_of_term.pop(INTERCEPT, None)
    return with_details(model, deciding_clusters=cluster_of_term)


def with_weight_table(
    model: ModelData, design: Design, sample: Sample, cols: Indices, eta: Floats, residuals: ResultTable
) -> ModelData:
    """The model with the table of its rows, its outliers, and the domain of its inliers in the columns `cols`."""
    is_outlier = residuals["outlier"]
    fitted_values = model.details.fitted_response.mean(design.observed, eta)
    table = per_row_table(design.row_numbers, design.id_name, design.ids, {"fitted": fitted_values, **residuals})
    model = replace(model, outlier_rows=design.row_numbers[is_outlier].tolist(), rows=table)
    return with_domain(model, design, sample, cols, eta, ~is_outlier)


def with_domain(
    model: ModelData, design: Design, sample: Sample, cols: Indices, eta: Floats, is_inlier: Mask
) -> ModelData:
    """The model with where the design's inliers lie: in the columns `cols`, and in the linear predictor `eta`."""
    encoded = design.encoded
    domain = fit_training_domain(design.X, cols, is_inlier, sample.screening.search_rows)
    assert domain.shares is not None
    tie_shares, gap_shares = domain.shares  # views, which the table's own columns correct
    level_shares: dict[int, float] = {}
    for k, j in enumerate(encoded.source_columns[cols].tolist()):
        gap_shares[k] = min(encoded.n_gaps.get(j, 0) / len(eta), 1)
        if j in encoded.factors:
            if j not in level_shares:
                level_shares[j] = np.bincount(encoded.factors[j].codes).max() / len(eta)
            tie_shares[k] = level_shares[j]
    inlier_eta = comparable_eta(eta[is_inlier] if is_inlier.any() else eta)
    low, high = model.details.forecaster.eta_limits(inlier_eta)
    return with_details(model, domain=domain, eta_limits=(low, high) if math.isfinite(high - low) else None)


def with_intervals(model: ModelData, design: Design, uncertainty: PredictionUncertainty) -> ModelData:
    """The model with prediction intervals as wide as its search and its own residuals ask for."""
    assert model.rows is not None
    calibrated = model.details.forecaster.with_calibrated_intervals(design.observed, model.rows, uncertainty)
    return with_details(model, fitted_response=calibrated)


def outlier_cutoff(sample: Sample, options: FitOptions, distribution: Distribution) -> float:
    """The absolute standardised residual beyond which a row is an outlier: --cutoff, or else the family's own."""
    if options.cutoff:
        return float(options.cutoff)
    return float(sample.family.outlier_model.outlier_cutoff(distribution, sample.cases.frequencies))
