"""Put names to a model of several labels, under either goal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.basis.derived import Bend, Equation
from dpdncv_cli.core.basis.screen import Screen
from dpdncv_cli.core.basis.splines import short_of_gaps
from dpdncv_cli.core.fit import TunedPath, fit_sample
from dpdncv_cli.core.joint.fit import Joint, fit_jointly, stack
from dpdncv_cli.core.tuning.crossval import Mapper
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.diagnosis import diagnose_joint
from dpdncv_cli.model.data import ByLabel, ModelData, Standing, fitted_values
from dpdncv_cli.model.effects import Effect, Effects, effect_sheet
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.extended import Extended
from dpdncv_cli.model.making.naming import cutoff_for, named, with_details, with_rows
from dpdncv_cli.model.making.prepare import make_sample
from dpdncv_cli.options import FitOptions
from dpdncv_cli.responses.estimate import Estimate


@dataclass(frozen=True)
class JointFit(Fit):
    """`tuned` is the first of the searches, and `equation` has each term's size."""

    by_label: dict[str, Equation]
    """Each against the mean of all."""
    others: list[TunedPath]

    @property
    def searches(self) -> list[TunedPath]:
        return [self.tuned, *self.others]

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


def build_joint(design: Design, options: FitOptions, screen: Screen | None, mapper: Mapper) -> JointFit:
    sample, labels = make_sample(design, options, screen), list(design.kind.levels)
    if options.alpha == "auto":
        design.require_one_equation("--alpha auto")
    searches = {
        code: fit_sample(make_sample(part, options, sample.screen), options, None, mapper)
        for code, part in design.parts.items()
    }
    joint = (fit_jointly if options.goal == "explain" else stack)(searches, design.y.astype(np.intp), len(labels))
    equation, coef, root = _restated(joint, design)
    estimate = Estimate(
        design.observed, options, sample.law, None, joint.eta, cutoff_for(sample, options, sample.law), 1.0
    )
    reference = design.kind.reference
    errors = None if root is None else np.hypot.reduce(root - root[reference], axis=2, initial=0.0)
    model = named(design, sample, equation, estimate, None)
    model = with_details(model, by_label=ByLabel(labels, reference, coef - coef[reference], errors, joint.df))
    model = _with_selection(model, joint, design, options, sample.blocks)
    eta, fitted = fitted_values(model, design.X[:, equation.cols]), model.details.fitted
    residuals = fitted.residuals(design.observed, joint.eta)
    residuals["weight"] *= ~joint.aside
    model = with_rows(model, design, sample, equation.cols, eta, residuals)
    tuned, *others = searches.values()
    model = replace(model, warnings=design.around(diagnose_joint(tuned, design, model, joint.running)))
    each = {
        label: replace(equation, coef=coef[k, 1:], root=None if root is None else root[k, 1:].__getitem__)
        for k, label in enumerate(labels)
    }
    return JointFit(model, design, tuned, equation, joint.eta, each, others)


def _restated(joint: Joint, design: Design) -> tuple[Equation, Floats, Floats | None]:
    """The terms as they are reported, each with the most that it sets two labels apart; their `coef` and `root`."""
    derived = design.derived_among(joint.cols) if isinstance(design, Extended) else joint.derived
    cols = joint.cols[: joint.coef.shape[1] - 1 - sum(one.width for one in derived)]
    spread = np.linalg.svd(joint.coef[:, 1:], full_matrices=False)[2][:1].sum(axis=0)
    equation, convert = Equation(cols, derived, spread, 0.0).restated(
        design.X, lambda x: design.frequencies * short_of_gaps(x, design.frequencies)
    )
    coef = convert(joint.coef.T).T
    sizes = np.ptp(coef[:, 1:], axis=0)
    for one, span in zip(equation.derived, equation.spans, strict=True):
        if isinstance(one, Bend):
            sizes[span] = 0
            sizes[span[0]] = np.sqrt(np.mean(np.ptp(coef[:, 1 + span] @ one.table, axis=0) ** 2))
    root = None if joint.root is None else np.array(list(map(convert, joint.root)))
    return replace(equation, coef=sizes, intercept=0.0), coef, root


def _with_selection(model: ModelData, joint: Joint, design: Design, options: FitOptions, candidates: int) -> ModelData:
    if options.goal != "explain":
        return with_details(model, select="evidence")
    groups = {j: label for label, terms in design.groups.items() for j in terms.tolist() if label != design.terms[j]}
    standings = {
        design.terms[j]: Standing(min(p * (1 if options.lam == 0 else candidates), 1.0), 0, groups.get(j), p)
        for j, p in joint.p_values.items()
    }
    model = replace(model, penalty=options.penalty, gamma=options.gamma, lam=options.lam, converged=joint.converged)
    return with_details(model, standings=standings)
