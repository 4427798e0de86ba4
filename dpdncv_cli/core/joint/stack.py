"""`--goal predict` for several labels: a joint fit on each label's shrunken log odds (Wolpert, 1992)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask
from dpdncv_cli.core.basis.columns import Columns
from dpdncv_cli.core.basis.derived import Bend, Derived, Equation
from dpdncv_cli.core.basis.units import Units
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.fit import fit_sample
from dpdncv_cli.core.joint.curvature import label_contrasts
from dpdncv_cli.core.joint.descent import JointDescent, JointProblem
from dpdncv_cli.core.joint.ridge import Stacked, blended_with_ridge
from dpdncv_cli.core.joint.start import JointStart
from dpdncv_cli.core.shrinkage.fit import shrink
from dpdncv_cli.core.shrinkage.learner import Shrunken
from dpdncv_cli.core.solver.penalties import Lasso

# A label's log odds against the rest count about so much in the joint model, before the rows have their say.
OWN_PART = 0.7
# The variance of the prior on what the rows add to that, before they have their say on it too; and its least.
FIRST_VARIANCE, LEAST_VARIANCE = 0.2, 2e-4
# The joint fit is solved to this gradient, in -log-likelihood for a unit of log odds.
TOLERANCE = 1e-3


def stack(method: Estimator) -> Stacked:
    """From the default fit, whose start has that of each label against the rest, and says which rows to doubt."""
    start, sample = method.start, method.sample
    assert isinstance(start, JointStart)
    doubted = start.trusted == 0
    parts = [_against_rest(method, code, doubted) for code in start.by_label]
    used = np.all([part.used for part in parts], axis=0)
    contrasts, weights = label_contrasts(sample.law.equations + 1), sample.cases.weights
    odds = np.array([part.deleted for part in parts])
    centres = odds @ weights / weights.sum()
    odds -= centres[:, None]
    # η = 2C × the labels' log odds, since CC′ is half the identity.
    expected = 2 * OWN_PART * contrasts[:, list(start.by_label)]
    law: Any = sample.law
    base = np.log(law.shares)
    offset = expected @ odds + (2 * contrasts @ base)[:, None]
    loss = sample.family.loss(replace(law, offset=offset), method.loss.alpha, weights * used * ~doubted)
    units = Units(Columns(odds.T, np.zeros(len(odds)), np.ones(len(odds))), 0.0, 1.0, NO_INDICES, True)
    problem = JointProblem(units, loss, Lasso(), TOLERANCE, method.options.max_iter, prior=1 / FIRST_VARIANCE)
    descent = JointDescent(problem, 0.0, np.arange(len(odds)), np.zeros((1, len(contrasts))))
    descent.run(problem.max_iter)
    descent.follow_evidence(1.0, most=1 / LEAST_VARIANCE)
    b = descent.b
    level, mixing = contrasts.T @ b[0] + base - base.mean(), contrasts.T @ (b[1:].T + expected)
    cols, derived, coef = _merged([part.equation for part in parts])
    coef[:, 0] -= centres
    coef = mixing @ coef
    coef[:, 0] += level
    return blended_with_ridge(method, Stacked(cols, derived, coef, (mixing @ odds).T + level, used))


def _against_rest(method: Estimator, code: int, doubted: Mask) -> Shrunken:
    assert isinstance(method.start, JointStart)
    start = method.start.by_label[code]
    tuned = fit_sample(start.mixture.sample, method.options, start)
    assert tuned.estimator is not None
    return shrink(tuned.estimator, tuned.point, doubted)


def _merged(equations: Sequence[Equation]) -> tuple[Indices, list[Derived], Floats]:
    """The terms of all, and a row of coefficients for each. A curve has a function for each equation that bends it."""
    cols = np.unique(np.concatenate([one.cols for one in equations]))
    coef, made = np.zeros((len(equations), 1 + len(cols))), dict[tuple[int, ...], list[tuple[int, Derived, Floats]]]()
    for k, one in enumerate(equations):
        coef[k, 0], coef[k, 1 + cols.searchsorted(one.cols)] = one.intercept, one.coef[: len(one.cols)]
        for term, span in zip(one.derived, one.spans, strict=True):
            made.setdefault(tuple(sorted(term.cols)), []).append((k, term, one.coef[span]))
    derived, parts = list[Derived](), list[Any]([coef])
    for key in sorted(made, key=len):
        labels, terms, sizes = zip(*made[key], strict=True)
        if isinstance(first := terms[0], Bend):
            knots = np.unique(np.concatenate([term.knots for term in terms]))
            first = Bend(
                first.cols, knots, np.array([b @ term.of(knots) for b, term in zip(sizes, terms, strict=True)])
            )
            parts.append(np.eye(len(equations))[:, list(labels)])
        else:
            parts.append(np.bincount(labels, np.ravel(sizes), len(equations))[:, None])
        derived.append(first)
    return cols, derived, np.hstack(parts)
