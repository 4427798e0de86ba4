"""The model of a response of several labels, which has an equation for each, under either goal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask, matrix_root
from dpdncv_cli.core.basis.derived import DerivedTerm, FittedEquation, SplineTerm
from dpdncv_cli.core.basis.splines import rows_within_gaps
from dpdncv_cli.core.basis.standardisation import Coefficients
from dpdncv_cli.core.estimator import DpdEstimator
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.joint.curvature import label_contrasts
from dpdncv_cli.core.joint.inference import MultinomialSandwich, block_p_values
from dpdncv_cli.core.joint.stacking import fit_stacked
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.core.posterior.stand_ins import find_stand_ins
from dpdncv_cli.core.tuning.path import PathFit
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.diagnosis import diagnose_multinomial
from dpdncv_cli.model.data import LabelEquations, ModelData, TermInference, linear_predictor
from dpdncv_cli.model.effects import PartialEffect, make_effect_table, with_ratios
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.assembly import (
    model_from_reported_equation,
    outlier_cutoff,
    with_deciding_clusters,
    with_details,
    with_stand_ins,
    with_tuning,
    with_weight_table,
)
from dpdncv_cli.model.making.expanded import ExpandedDesign
from dpdncv_cli.responses.estimate import Estimate


@dataclass(frozen=True)
class MultinomialFit(Fit):
    """A fit with an equation for each label. Its `equation` has only each term's size, and its `eta` is (n, labels)."""

    equations_by_label: dict[str, FittedEquation]
    """The slopes of each label's log odds against the mean of all labels."""

    def coefficient_sizes(self, coefficients: Coefficients) -> Coefficients:
        """The size of each column of a fit on the path: its greatest slope on any label's log odds less its least.

        The fit's coefficients are for contrasts of the labels. The result has an intercept of 0.
        """
        by_label = coefficients.coef @ label_contrasts(len(self.equations_by_label))
        return Coefficients(coefficients.cols, np.ptp(by_label, axis=1), 0.0)

    @cached_property
    def _effects_by_column(self) -> dict[str, list[PartialEffect]]:
        """For each column that the model uses, its partial effect on each label."""
        effects: dict[str, list[PartialEffect]] = {}
        for label, equation in self.equations_by_label.items():
            context = replace(self.effect_context, equation=equation, label=label, terms_were_selected=True)
            for effect in context.ranked_effects():
                effects.setdefault(effect.column, []).append(effect)
        return effects

    @cached_property
    def _ranked_effects(self) -> list[PartialEffect]:
        """Each column's effect on the label that it moves most, the most important column first."""
        strongest = [
            max(of_labels, key=lambda effect: effect.importance) for of_labels in self._effects_by_column.values()
        ]
        return sorted(strongest, key=lambda effect: -effect.importance)

    def centred_effect(self, effect: PartialEffect, values: Floats) -> Floats:
        """The centred effect of the same column on every label: (values, labels)."""
        of_labels = self._effects_by_column[effect.column]
        return np.transpose([Fit.centred_effect(self, of_label, values) for of_label in of_labels])

    def effect_table(self) -> ResultTable:
        """Each used column's partial effect on each label, which a further column names."""
        effects = []
        for strongest in self.effects():
            effects += self._effects_by_column[strongest.column]
        labels = [effect.context.label for effect in effects for _ in effect.grid]
        return with_ratios(make_effect_table(effects) | {"label": labels}, self.design.kind)


class LabelCoefficients(NamedTuple):
    """The equations of all K labels as they were fitted, in the data's units."""

    cols: Indices
    """The design's columns that they use, rising. Those of any derived terms may follow."""
    derived: Sequence[DerivedTerm]
    coef: Floats
    """A row for each label: the intercept, the columns, and each function of the derived terms. The rows sum to 0."""
    covariance_root: Floats | None
    """R, (K, coefficients, r), where RR′ is the covariance of the entries of `coef`."""
    log_odds: Floats
    """The log odds by which each row is judged: (n, K)."""
    has_weight: Mask
    """Whether each row took part in the fit."""


class _ReportedCoefficients(NamedTuple):
    """The equations of all labels, with their curves and products in the form in which they are reported."""

    size_equation: FittedEquation
    """The terms, each with its size as its coefficient: the most that it sets two labels apart."""
    coef: Floats
    """As in `LabelCoefficients`, and so is `covariance_root`."""
    covariance_root: Floats | None


def build_multinomial_fit(tuned: TunedPath, design: Design, with_inference: bool = True) -> MultinomialFit:
    """The chosen fit with its warnings. `with_inference` adds standard errors and adjusted p-values."""
    fit = assemble_multinomial_fit(tuned, design, with_inference)
    warnings = design.merge_warnings(diagnose_multinomial(tuned, design, fit.model))
    return replace(fit, model=replace(fit.model, warnings=warnings))


def assemble_multinomial_fit(tuned: TunedPath, design: Design, with_inference: bool) -> MultinomialFit:
    """The fit with no warnings: the path's chosen one or, under the goal `predict`, the stacked fit after it."""
    estimator = tuned.method
    assert isinstance(estimator, DpdEstimator)
    sample = estimator.sample
    options = estimator.options
    sandwich = tuned.multinomial_sandwich if with_inference and options.goal == "explain" else None
    if options.goal == "explain":
        fitted = _coefficients_of_path_fit(estimator, tuned.chosen_fit, design, sandwich)
    else:
        stacked = fit_stacked(estimator)
        fitted = LabelCoefficients(
            cols=stacked.cols,
            derived=stacked.derived_terms,
            coef=stacked.coef,
            covariance_root=None,
            log_odds=stacked.held_out_log_odds,
            has_weight=stacked.has_weight,
        )
    reported = _reported_coefficients(fitted, design)
    equation = reported.size_equation

    cutoff = outlier_cutoff(sample, options, sample.distribution)
    estimate = Estimate(
        observed=design.observed,
        options=options,
        distribution=sample.distribution,
        loss=None,
        eta=fitted.log_odds,
        cutoff=cutoff,
        eta_unit=1.0,
    )
    model = model_from_reported_equation(design, sample, equation, estimate, sandwich=None)
    model = with_details(model, label_equations=_against_reference(reported, design, sandwich.df if sandwich else 1.0))
    if options.goal == "explain":
        model = _with_selection(model, tuned, design, sandwich)
    else:
        model = with_details(model, select="evidence")

    eta = linear_predictor(model, design.X.columns(equation.cols))
    residuals = model.details.fitted_response.residuals(design.observed, fitted.log_odds)
    residuals["weight"] *= fitted.has_weight
    model = with_weight_table(model, design, sample, equation.cols, eta, residuals)
    return MultinomialFit(model, design, tuned, equation, fitted.log_odds, _equations_by_label(reported, design))


def _coefficients_of_path_fit(
    estimator: DpdEstimator, fit: PathFit, design: Design, sandwich: MultinomialSandwich | None
) -> LabelCoefficients:
    """Each label's equation in a fit on the path, which has one for each contrast. Terms are in the design's order."""
    fitted = fit.coefficients
    contrasts = label_contrasts(len(design.kind.levels))
    order = np.argsort(fitted.cols)
    cols = fitted.cols[order]
    order_with_intercept = np.append(0, 1 + order)
    coef = (np.vstack([fitted.intercept, fitted.coef])[order_with_intercept] @ contrasts).T
    root = None
    if sandwich:
        columns = estimator.standardisation.columns
        to_data_units = np.diag(np.append(1, 1 / columns.scale[fitted.cols]))
        to_data_units[0, 1:] = -columns.centre[fitted.cols] / columns.scale[fitted.cols]
        # The axes are i: terms, a: contrasts, r: the root's columns, and k: labels.
        root_by_contrast = matrix_root(sandwich.covariance).reshape(*sandwich.solver.beta.shape, -1)[: 1 + len(cols)]
        root_by_label = np.einsum("ak,iar->kir", contrasts, root_by_contrast, optimize=True)
        root = to_data_units[order_with_intercept] @ root_by_label
    derived = design.derived_among(cols) if isinstance(design, ExpandedDesign) else []
    log_odds = estimator.sample.linear_predictor(fitted).T @ contrasts
    has_weight = np.full(len(design.y), dpd_loss_of(fit.problem).sample_weights) > 0
    return LabelCoefficients(cols, derived, coef, root, log_odds, has_weight)


def _reported_coefficients(fitted: LabelCoefficients, design: Design) -> _ReportedCoefficients:
    """The labels' equations in the terms that are reported (see `FittedEquation.reparametrised`), with their sizes."""
    n_slopes = fitted.coef.shape[1] - 1
    cols = fitted.cols[: n_slopes - sum(term.n_functions for term in fitted.derived)]
    # The labels share each curve's functions. Its first is the shape along which their slopes differ most. (The sum of
    # at most one singular vector is that vector, or empty if there are no slopes.)
    leading_direction = np.linalg.svd(fitted.coef[:, 1:], full_matrices=False)[2][:1].sum(axis=0)
    equation, to_reported = FittedEquation(cols, fitted.derived, leading_direction, 0.0).reparametrised(
        design.X, lambda x: design.frequencies * rows_within_gaps(x, design.frequencies)
    )
    coef = to_reported(fitted.coef.T).T
    sizes = np.ptp(coef[:, 1:], axis=0)
    for term, positions in zip(equation.derived_terms, equation.derived_positions, strict=True):
        if isinstance(term, SplineTerm):
            # A curve's size is the root mean square, over its knots, of the range of the labels' curves.
            range_at_knots = np.ptp(coef[:, 1 + positions] @ term.knot_values, axis=0)
            sizes[positions] = 0
            sizes[positions[0]] = np.sqrt(np.mean(range_at_knots**2))
    root = None
    if fitted.covariance_root is not None:
        root = np.array([to_reported(of_label) for of_label in fitted.covariance_root])
    return _ReportedCoefficients(replace(equation, coef=sizes, intercept=0.0), coef, root)


def _against_reference(reported: _ReportedCoefficients, design: Design, df: float) -> LabelEquations:
    """Each label's equation less that of the reference label, with the standard errors of the differences."""
    reference = design.kind.reference
    root = reported.covariance_root
    std_errors = None if root is None else np.hypot.reduce(root - root[reference], axis=2, initial=0.0)
    return LabelEquations(list(design.kind.levels), reference, reported.coef - reported.coef[reference], std_errors, df)


def _equations_by_label(reported: _ReportedCoefficients, design: Design) -> dict[str, FittedEquation]:
    """For each label, the equation of its slopes against the mean of all labels."""
    equations = {}
    for k, label in enumerate(design.kind.levels):
        rows_of_root = None
        if reported.covariance_root is not None:
            rows_of_root = reported.covariance_root[k, 1:].__getitem__  # gives the rows at some positions
        equations[label] = replace(reported.size_equation, coef=reported.coef[k, 1:], covariance_root=rows_of_root)
    return equations


def _with_selection(
    model: ModelData, tuned: TunedPath, design: Design, sandwich: MultinomialSandwich | None
) -> ModelData:
    """The model with how its terms were chosen and, given a sandwich, each term's test of no effect on any label.

    That test's p-value is the term's `group_p_value`. The adjusted one is Bonferroni's, for the number of blocks
    (groups or single columns) that were searched, which is 1 at λ = 0.
    """
    model = with_tuning(model, tuned)
    estimator = tuned.method
    assert isinstance(estimator, DpdEstimator)
    if sandwich is None:
        return model
    n_searched = 1 if estimator.options.lam == 0 else estimator.sample.n_candidate_blocks
    # The functions of a curve are a group under the curve's own name, which is not reported as one.
    group_of_col: dict[int, str] = {}
    for label, members in design.groups.items():
        group_of_col |= {col: label for col in members.tolist() if label != design.terms[col]}
    p_values = block_p_values(estimator.start, estimator.selected_cols(tuned.chosen_fit), sandwich)
    term_inference = {}
    for col, p_value in p_values.items():
        term_inference[design.terms[col]] = TermInference(
            p_adjusted=min(p_value * n_searched, 1.0), group=group_of_col.get(col), group_p_value=p_value
        )
    model = with_deciding_clusters(model, design, sandwich.deciding_clusters)
    model = with_details(model, term_inference=term_inference)
    if not estimator.options.selects_by_search:
        return model
    stand_ins = tuned.stand_ins
    if stand_ins is None:
        stand_ins = find_stand_ins(estimator.start.mixture, estimator.start.fit, estimator.start.fit.cols)
    return with_stand_ins(model, design, {col: others for col, others in stand_ins.items() if col in p_values})
