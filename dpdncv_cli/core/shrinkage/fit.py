"""The fit that predicts, on one page: from the default fit's rows, learn the terms' sizes and the rows' weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import FARTHEST_X, Floats, Indices, Mask, bounded
from dpdncv_cli.core.draws import draw_rows
from dpdncv_cli.core.estimator import Estimator, loss_of
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.shrinkage import proposals
from dpdncv_cli.core.shrinkage.learner import Learner, Shrunken, WeighedRows
from dpdncv_cli.core.shrinkage.terms import CURVE, HELD_ROWS, PRODUCT, Basis
from dpdncv_cli.core.tuning.path import Point

# The rows are weighed again until the fit moves by under this share of its standard error, or so many times.
SETTLED, MOST_STEPS = 0.1, 8
# Curves and products are learned on `HELD_ROWS` rows, or on as many more as hold this many of the rarer class.
RARE_CASES = 1000
# Outliers are tried as a second population from this share of the rows on, and are one if fitting them leaves under
# the second share of all rows' absolute error. Fewer are more likely a cluster of errors.
POPULATION, PREDICTED = 0.22, 0.75


def shrink(method: Estimator, point: Point, doubted: Mask | None = None) -> Shrunken:
    """`point` is the default fit, which says where to begin and, unless they are given, which rows to doubt."""
    sample, start, cases = method.sample, method.start, method.sample.cases.weights
    wary = _learn(method, point, start.trusted == 0 if doubted is None else doubted)
    # Bad rows cannot be predicted. So many as these may be a second population that can, though not from the first.
    central = cases * ~start.aside
    if not sample.law.continuous or central @ ~wary.used < POPULATION * cases.sum():
        return wary
    trusting = _learn(method, point, start.aside)
    new, old = (np.abs(sample.law.initial_eta() - one.deleted) for one in (trusting, wary))
    return replace(trusting, adopted=True) if central @ new < PREDICTED * (central @ old) else wary


def _learn(method: Estimator, point: Point, doubted: Mask) -> Shrunken:
    sample, cases, eta = method.sample, method.sample.cases, bounded(method.sample.eta(point.line), FARTHEST_X)
    terms = _straight_terms(sample, cases.weights * ~doubted)
    whole, rows = WeighedRows(loss_of(point.problem), cases, doubted, eta, eta), _learning_rows(sample)
    # The end of a curve may be among the doubted rows, and needs knots. A code for missing does not.
    near = cases.weights * ~(doubted & sample.screen.high_leverage)
    if rows is None:
        learner = Learner(terms, whole, method, point)
    else:
        learner, near = Learner(terms.on(rows), whole.on(rows), method, point), near[rows]
    learner.step()
    # Once intercepts are taken out of the columns, their curves and products are not those of the table's.
    for kind, propose in (
        () if cases.dependence.absorbed else ((CURVE, proposals.curves), (PRODUCT, proposals.products))
    ):
        learner.add(kind, propose(learner.terms, learner.posterior.b, near, learner.scores(), sample.structure))
        learner.step()
    learner.step()
    if rows is not None:
        learner.prune(columns=False)
        learner.carry(terms.columns, whole)
    learner.prune()
    for _ in range(MOST_STEPS):
        if learner.step(learn=False) < SETTLED:
            break
    return learner.result()


def _straight_terms(sample: Sample, sound: Floats) -> Basis:
    """A rare indicator is not scaled up: that few rows have a level is no reason to expect more of it."""
    columns, screen = sample.classical(sound).columns, sample.screen
    scale = np.where(screen.tied, np.maximum(columns.scale, screen.columns.scale / 2), columns.scale)
    cols = np.flatnonzero(np.isfinite(scale))
    labels = sample.groups.labels[cols] if sample.groups else np.full(len(cols), -1)
    return Basis(replace(columns, scale=scale), cols, np.where(labels < 0, cols, sample.p + labels))


def _learning_rows(sample: Sample) -> Indices | None:
    """What so many rows cannot show is worth under a thousandth of the error."""
    rarest = sample.law.rarest(sample.cases.frequencies)
    if (count := round(max(HELD_ROWS, sample.n * RARE_CASES / max(rarest, 1)))) >= sample.n:
        return None
    rows = draw_rows(sample.n, count, sample.seed)
    return rows if sample.screen.order is None else np.sort(sample.screen.order[rows])
