"""A ridge regression of all labels on all columns, blended into a fit that predicts.

Where the columns outnumber a label's rows, a few of them separate that label. Its own fit then leaves no residual to
show that the others matter too, and the rows of a new table show it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask
from dpdncv_cli.core.basis.derived import Derived
from dpdncv_cli.core.basis.units import Coefficients
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.families.outliers import SURELY_WRONG, wrong_share
from dpdncv_cli.core.joint.curvature import label_contrasts
from dpdncv_cli.core.joint.descent import JointProblem
from dpdncv_cli.core.solver.penalties import Lasso
from dpdncv_cli.core.tuning.folds import split

# The prior lets a row's log odds ratios have about this deviation. The blend then sets their scale.
PRIOR_DEVIATION = 5.0
# Each row is predicted by the fit without its fold, and the rows are judged again so many times at most.
FOLDS, ROUNDS = 5, 3
# A fit is solved to this gradient, in -log-likelihood for a standardised coefficient.
TOLERANCE = 0.02
# The factors that are tried on the stack's log odds, and on the ridge's.
OF_STACK, OF_RIDGE = np.linspace(0, 1, 6), np.array([0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3])
# The ridge is taken in if it gains this much in -2 log-likelihood on the rows that were left out.
LEAST_GAIN = 4.0


@dataclass(frozen=True)
class Stacked:
    """In the data's units."""

    cols: Indices
    derived: Sequence[Derived]
    coef: Floats
    """A row for each label: the intercept, the columns, and each function of the derived terms. They add up to 0."""
    log_odds: Floats
    """Of each label in each row, as the other rows predict them, of shape (n, K)."""
    used: Mask
    """The rows that have weight."""


def blended_with_ridge(method: Estimator, stacked: Stacked) -> Stacked:
    """The blend of the two with the most likelihood on rows that were left out, where a few labels may be wrong."""
    sample = method.sample
    law: Any = sample.law
    if sample.rank * len(law.shares) <= sample.count:
        return stacked
    contrasts, weights = label_contrasts(len(law.shares)), sample.cases.weights
    base = np.log(law.shares) - np.log(law.shares).mean()
    folds, used = split(sample, FOLDS, np.random.default_rng(sample.seed)), stacked.used
    for _ in range(ROUNDS):
        line, left_out = _ridge(method, weights * used, folds)
        members = stacked.log_odds - base, left_out.T @ contrasts - base
        blends = {(a, b): base + a * members[0] + b * members[1] for a in OF_STACK for b in OF_RIDGE}
        judged = {key: _judged(law, log_odds, weights, bool(method.loss.alpha)) for key, log_odds in blends.items()}
        of_stack, of_ridge = best = min(judged, key=lambda key: judged[key][0])
        before, used = used, (judged[best][1] > SURELY_WRONG) & ~method.start.aside
        if np.array_equal(before, used):
            break
    if not of_ridge or judged[best][0] > judged[1, 0][0] - LEAST_GAIN:
        return stacked
    cols = np.union1d(stacked.cols, line.cols)
    first = 1 + len(stacked.cols)
    coef = np.zeros((len(base), 1 + len(cols) + stacked.coef.shape[1] - first))
    coef[:, 0] = base + of_stack * (stacked.coef[:, 0] - base) + of_ridge * (line.intercept @ contrasts - base)
    coef[:, 1 + cols.searchsorted(stacked.cols)] = of_stack * stacked.coef[:, 1:first]
    coef[:, 1 + cols.searchsorted(line.cols)] += of_ridge * (line.coef @ contrasts).T
    coef[:, 1 + len(cols) :] = of_stack * stacked.coef[:, first:]
    if not of_stack:
        return Stacked(cols, [], coef[:, : 1 + len(cols)], blends[best], before)
    return Stacked(cols, stacked.derived, coef, blends[best], before)


def _ridge(method: Estimator, weights: Floats, folds: list[Floats]) -> tuple[Coefficients, Floats]:
    """The fit to the weighted rows, and each row's η in the fit without its fold."""
    sample, units = method.sample, replace(method.units, keep=NO_INDICES)
    cols = np.flatnonzero(np.isfinite(units.columns.scale))
    prior = len(cols) / PRIOR_DEVIATION**2
    # The labels' shares are an offset, so that a prior on the intercept does not draw them level.
    law: Any = sample.law
    level = 2 * label_contrasts(len(law.shares)) @ np.log(law.shares)
    loss = sample.family.loss(replace(law, offset=np.outer(level, np.ones(sample.n))), 0.0, weights)
    problem = JointProblem(units, loss, Lasso(), TOLERANCE, method.options.max_iter, prior=prior)
    descent = problem.descent(0.0, cols, np.zeros((1, len(level))))
    descent.run(problem.max_iter)
    b = descent.b.copy()
    b[0] += level
    left_out = np.zeros(descent.eta.shape)
    for fold in folds:
        share = fold / sample.cases.frequencies
        descent.switch(replace(problem, loss=replace(loss, counted=weights * (1 - share))))
        descent.run(problem.max_iter)
        left_out += descent.eta * share
    return units.line(cols, b), left_out + level[:, None]


def _judged(law: Any, log_odds: Floats, weights: Floats, robust: bool) -> tuple[float, Floats]:
    """-2 log-likelihood of the labels at these log odds, and each one's chance of not being drawn at random."""
    own = np.exp(law.log_density(2 * label_contrasts(len(law.shares)) @ log_odds.T))
    shares = law.shares[law.codes]
    wrong = wrong_share(own, shares, weights) if robust else 0.0
    mixed = (1 - wrong) * own + wrong * shares
    return -2 * float(weights @ np.log(mixed)), (1 - wrong) * own / mixed
