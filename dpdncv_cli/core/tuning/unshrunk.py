"""`--select auto`: the columns that the search chose, fitted with no shrinkage, and their place on the path."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from dpdncv_cli.core.arrays import Floats, padded
from dpdncv_cli.core.estimator import Estimator, loss_of
from dpdncv_cli.core.inference.candidates import left_out
from dpdncv_cli.core.inference.sandwich import examine
from dpdncv_cli.core.inference.selection import wald_tests
from dpdncv_cli.core.tuning.criteria import InformationCriterion
from dpdncv_cli.core.tuning.path import Point

# A column that the search passed over is taken in if its own adjusted p-value is under this.
OVERLOOKED = 0.01
# One that it chose leaves if its p-value is over this, even with no allowance for the search.
UNSUPPORTED = 0.05


def unshrunk_point(method: Estimator) -> Point:
    """At the middle of the λ for which it is a local minimum of Q. If there are none, it stays marked as a refit."""
    refit = method.unshrunk(method.start.fit.cols)
    while not method.loss.follows_the_search and (fewer := _without_unsupported(method, refit)):
        refit = fewer
    while not method.loss.follows_the_search and refit.size < method.max_size():
        found, cols = left_out(method, refit, refits=1), method.cols_of(refit)
        if (
            not (best := found.cols[:1][found.p_values[:1] * method.sample.blocks < OVERLOOKED]).size
            or not method.sample.candidates[best]
        ):
            break
        if (wider := method.unshrunk(method.sample.groups.complete(np.append(cols, best)))).size <= refit.size:
            break
        refit = wider
    lams = _lams_of(method, refit, refit.lam or 0.0)
    return replace(refit, lam=lams[len(lams) // 2], refitted=False) if lams else refit


def _without_unsupported(method: Estimator, refit: Point) -> Point | None:
    """A law whose tail is too short takes chance for evidence. So the weakest block must pass a test that needs no law.

    Wald's, by the sandwich, is weak where one row has most of the leverage, so the quasi-likelihood ratio may stand in.
    """
    if refit.running or not len(cols := method.cols_of(refit)):
        return None
    if not (p := wald_tests(method, refit, examine(method, refit)[1])).max() > UNSUPPORTED:
        return None
    fewer = method.unshrunk(np.setdiff1d(cols, method.sample.groups.complete(cols[[p.argmax()]])))
    loss, (full, reduced) = loss_of(refit.problem), (method.sample.eta(one.line) for one in (refit, fewer))
    slope, variance, _ = loss.moments(full).sum(axis=1)
    rise = 2 * (loss.value(reduced) - loss.value(full)) * slope / variance
    return fewer if chdtrc(refit.size - fewer.size, max(rise, 0)) > UNSUPPORTED else None


def path_through(method: Estimator, chosen: Point, criterion: InformationCriterion) -> tuple[list[Point], Floats, int]:
    """The path, the search's score for the columns of each of its fits, and the place of the chosen one."""
    start, sample, entry = method.start, method.sample, method.descent_at(chosen).slopes().max() * method.units.unit
    own = [] if chosen.refitted else _lams_of(method, chosen, entry)
    points = [replace(chosen, lam=point.lam) if point.lam in own else point for point in criterion.follow(method)]
    if chosen.lam not in [point.lam for point in points]:
        points.insert(sum((point.lam or 0) > (chosen.lam or 0) for point in points), chosen)
    scores = start.mixture.costs(start.fit, [method.cols_of(point) for point in points])
    place = [point.lam for point in points].index(chosen.lam)
    return points, chosen.misfit + (scores - scores[place]) / sample.count, place


def _lams_of(method: Estimator, refit: Point, entry: float) -> list[float]:
    """The λ of the grid at which none of this fit's columns is shrunk, from that under which another would enter."""
    (cols, b), unit = method.units.coefficients(refit.line), method.units.unit
    cols, lams = method.sample.groups.complete(cols), list[float]()
    b = padded(b, len(method.units.fixed) + len(cols))
    for lam in reversed(method.grid()):
        if lam >= entry:
            if method.problem.penalty_sum(lam / unit, cols).derivative(b).any() or (lams and not refit.size):
                break
            lams.append(lam)
    return lams
