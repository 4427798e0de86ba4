"""Put names to a model of several labels, under either goal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask, matrix_root
from dpdncv_cli.core.basis.derived import Bend, Derived, Equation
from dpdncv_cli.core.basis.splines import short_of_gaps
from dpdncv_cli.core.basis.units import Coefficients
from dpdncv_cli.core.estimator import Estimator, loss_of
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.joint.curvature import label_contrasts
from dpdncv_cli.core.joint.inference import JointSandwich, block_p_values
from dpdncv_cli.core.joint.stack import stack
from dpdncv_cli.core.tuning.path import Point
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.diagnosis import diagnose_joint
from dpdncv_cli.model.data import ByLabel, ModelData, Standing, fitted_values
from dpdncv_cli.model.effects import Effect, Effects, effect_sheet
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.extended import Extended
from dpdncv_cli.model.making.naming import (
    cutoff_for,
    named,
    with_deciding_clusters,
    with_details,
    with_rows,
    with_tuning,
)
from dpdncv_cli.responses.estimate import Estimate


@dataclass(frozen=True)
class JointFit(Fit):
    """`equation` has each term's size."""

    by_label: dict[str, Equation]
    """Each against the mean of all."""

    def line_sizes(self, line: Coefficients) -> Coefficients:
        by_label = line.coef @ label_contrasts(len(self.by_label))
        return Coefficients(line.cols, np.ptp(by_label, axis=1), 0.0)

    @cached_property
    def _by_column(self) -> dict[str, list[Effect]]:
        """For each label."""
        found: dict[str, list[Effect]] = {}
        for label, equation in self.by_label.items():
            shared: Effects = replace(self.shared_effects, equation=equation, label=label, selected=True)
            for effect in shared.ranked():
                found.setdefault(effect.column, []).append(effect)
        return found

    @cached_property
    def _ranked(self) -> list[Effect]:
        """Each column's effect on the label that it moves most."""
        strongest = (max(own, key=lambda effect: effect.importance) for own in self._by_column.values())
        return sorted(strongest, key=lambda effect: -effect.importance)

    def moves(self, effect: Effect, values: Floats) -> Floats:
        return np.transpose([Fit.moves(self, one, values) for one in self._by_column[effect.column]])

    def effect_sheet(self) -> Sheet:
        effects = [one for effect in self.effects() for one in self._by_column[effect.column]]
        return effect_sheet(effects) | {"label": [one.shared.label for one in effects for _ in one.values]}


class LabelFit(NamedTuple):
    """The equations of all labels, in the data's units."""

    cols: Indices
    derived: Sequence[Derived]
    coef: Floats
    """A row for each label: the intercept, the columns, and each function of the derived terms. They add up to 0."""
    root: Floats | None
    """R for each label and term, where RR′ is their covariance."""
    log_odds: Floats
    """By which each row is judged, of shape (n, K)."""
    used: Mask
    """The rows that have weight."""


def build_joint(tuned: TunedPath, design: Design, weighed: bool = True) -> JointFit:
    """The chosen fit with its warnings. If it is to be `weighed`, it has standard errors and adjusted p-values."""
    fit = name_joint(tuned, design, weighed)
    return replace(fit, model=replace(fit.model, warnings=design.around(diagnose_joint(tuned, design, fit.model))))


def name_joint(tuned: TunedPath, design: Design, weighed: bool) -> JointFit:
    method, labels, reference = tuned.method, list(design.kind.levels), design.kind.reference
    assert isinstance(method, Estimator)
    sample, options = method.sample, method.options
    sandwich = tuned.joint_sandwich if weighed and options.goal == "explain" else None
    if options.goal == "explain":
        found = _of_point(method, tuned.point, design, sandwich)
    else:
        stacked = stack(method)
        found = LabelFit(stacked.cols, stacked.derived, stacked.coef, None, stacked.log_odds, stacked.used)
    equation, coef, root = _restated(found, design)
    cutoff = cutoff_for(sample, options, sample.law)
    estimate = Estimate(design.observed, options, sample.law, None, found.log_odds, cutoff, 1.0)
    errors = None if root is None else np.hypot.reduce(root - root[reference], axis=2, initial=0.0)
    by_label = ByLabel(labels, reference, coef - coef[reference], errors, sandwich.df if sandwich else 1.0)
    model = with_details(named(design, sample, equation, estimate, None), by_label=by_label)
    if options.goal == "explain":
        model = _with_selection(model, tuned, design, sandwich)
    else:
        model = with_details(model, select="evidence")
    eta = fitted_values(model, design.X[:, equation.cols])
    residuals = model.details.fitted.residuals(design.observed, found.log_odds)
    residuals["weight"] *= found.used
    model = with_rows(model, design, sample, equation.cols, eta, residuals)
    each = {
        label: replace(equation, coef=coef[k, 1:], root=None if root is None else root[k, 1:].__getitem__)
        for k, label in enumerate(labels)
    }
    return JointFit(model, design, tuned, equation, found.log_odds, each)


def _of_point(method: Estimator, point: Point, design: Design, sandwich: JointSandwich | None) -> LabelFit:
    """With the terms in the design's order."""
    line, contrasts = point.line, label_contrasts(len(design.kind.levels))
    order = np.argsort(line.cols)
    cols, terms = line.cols[order], np.append(0, 1 + order)
    coef = (np.vstack([line.intercept, line.coef])[terms] @ contrasts).T
    root = None
    if sandwich:
        columns = method.units.columns
        to_data = np.diag(np.append(1, 1 / columns.scale[line.cols]))
        to_data[0, 1:] = -columns.centre[line.cols] / columns.scale[line.cols]
        by_contrast = matrix_root(sandwich.covariance).reshape(*sandwich.descent.b.shape, -1)[: len(terms)]
        root = to_data[terms] @ np.einsum("ak,iar->kir", contrasts, by_contrast, optimize=True)
    derived = design.derived_among(cols) if isinstance(design, Extended) else []
    log_odds, used = method.sample.eta(line).T @ contrasts, loss_of(point.problem).counted * np.ones(len(design.y)) > 0
    return LabelFit(cols, derived, coef, root, log_odds, used)


def _restated(found: LabelFit, design: Design) -> tuple[Equation, Floats, Floats | None]:
    """The terms as they are reported, each with the most that it sets two labels apart; their `coef` and `root`."""
    cols = found.cols[: found.coef.shape[1] - 1 - sum(one.width for one in found.derived)]
    spread = np.linalg.svd(found.coef[:, 1:], full_matrices=False)[2][:1].sum(axis=0)
    equation, convert = Equation(cols, found.derived, spread, 0.0).restated(
        design.X, lambda x: design.frequencies * short_of_gaps(x, design.frequencies)
    )
    coef = convert(found.coef.T).T
    sizes = np.ptp(coef[:, 1:], axis=0)
    for one, span in zip(equation.derived, equation.spans, strict=True):
        if isinstance(one, Bend):
            sizes[span] = 0
            sizes[span[0]] = np.sqrt(np.mean(np.ptp(coef[:, 1 + span] @ one.table, axis=0) ** 2))
    root = None if found.root is None else np.array(list(map(convert, found.root)))
    return replace(equation, coef=sizes, intercept=0.0), coef, root


def _with_selection(model: ModelData, tuned: TunedPath, design: Design, sandwich: JointSandwich | None) -> ModelData:
    """The model with how its terms were chosen, and what that choice is worth."""
    model, method = with_tuning(model, tuned), tuned.method
    assert isinstance(method, Estimator)
    if sandwich is None:
        return model
    searched = 1 if method.options.lam == 0 else method.sample.blocks
    groups = {j: label for label, terms in design.groups.items() for j in terms.tolist() if label != design.terms[j]}
    standings = {
        design.terms[j]: Standing(min(p * searched, 1.0), 0, groups.get(j), p)
        for j, p in block_p_values(method.start, method.cols_of(tuned.point), sandwich).items()
    }
    model = with_deciding_clusters(model, design, sandwich.deciding_clusters)
    return with_details(model, standings=standings)
