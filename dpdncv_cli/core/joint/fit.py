"""One model of all labels, from the fits of each against the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import fdtrc

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask, invert_gram, matrix_root
from dpdncv_cli.core.basis.derived import Bend, Derived, Equation
from dpdncv_cli.core.cases import Cases
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.families.outliers import SURELY_WRONG, wrong_share
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.joint.search import Selection
from dpdncv_cli.core.joint.softmax import PRIOR_SCALE, Softmax
from dpdncv_cli.core.settling import MOST_GROWTH
from dpdncv_cli.core.shrinkage.fit import shrink
from dpdncv_cli.errors import InputError

# A step's time grows as the cube of the coefficients. So many take a second.
MOST_COEFFICIENTS = 4000
# A label's log odds against the rest count about so much in the joint model, before the rows have their say.
OWN_PART = 0.7
# The joint fit judges the rows so many times.
ROUNDS = 2

Searches = dict[int, TunedPath]
"""By the code of the label. One with next to no rows has none."""


@dataclass(frozen=True)
class Joint:
    """In the data's units."""

    cols: Indices
    derived: Sequence[Derived]
    coef: Floats
    """A row for each label: the intercept, the columns, and each function of the derived terms. They add up to 0."""
    eta: Floats
    """By which each row is judged, with a column for each label."""
    aside: Mask
    converged: bool
    root: Floats | None = None
    """R for each label and term, where RR′ is their covariance."""
    df: float = 1.0
    p_values: dict[int, float] = field(default_factory=dict)
    """Of each column's block, for any effect on any label."""
    running: Indices = field(default_factory=lambda: NO_INDICES)
    """The columns that would run to infinity or far out."""


def _estimators(searches: Searches) -> dict[int, Estimator]:
    methods = {code: tuned.method for code, tuned in searches.items() if isinstance(tuned.method, Estimator)}
    assert len(methods) == len(searches)
    return methods


def _aside(searches: Searches, codes: Indices) -> Mask:
    """The rows far out in X that their own label's search set aside."""
    return np.any([method.start.aside & (codes == code) for code, method in _estimators(searches).items()], axis=0)


def fit_jointly(searches: Searches, codes: Indices, levels: int) -> Joint:
    """The searches propose the columns and the doubtful rows."""
    first, aside = next(iter((methods := _estimators(searches)).values())), _aside(searches, codes)
    sample, options, cases = first.sample, first.options, first.sample.cases
    cols = np.unique(np.concatenate([tuned.point.line.cols for tuned in searches.values()]))
    if (size := (len(cols) + 1) * (levels - 1)) > MOST_COEFFICIENTS:
        raise InputError(
            f"{levels} labels and {len(cols):,} terms make {size:,} coefficients, over the limit of "
            f"{MOST_COEFFICIENTS:,}. Keep fewer terms, or use --goal predict."
        )
    counted, alpha = cases.weights * ~aside, float(options.alpha or 0)
    inlier = np.min([method.start.fit.inlier for method in methods.values()], axis=0)
    saturated = np.any([method.start.saturated for method in methods.values()], axis=0)
    chosen = Selection.of(sample, cols, codes, levels, counted * inlier, saturated)
    # The searches of dependent rows allow for that, and this one could not.
    if options.selector == "auto" and not first.shrinks and not cases.dependence:
        chosen = chosen.improved()
    for _ in range(ROUNDS * bool(alpha)):
        chosen = chosen.reweighted(counted * (inlier := _inlier(chosen.fit, counted)))
    aside |= inlier < SURELY_WRONG  # or many that are wrong alike would draw the loss to them
    held = replace(chosen.fit, weights=counted * ~aside, alpha=alpha).solved(options.tol**0.5, options.max_iter)
    fit, running = (held.by_evidence(), NO_INDICES) if first.shrinks else _freed(held, chosen, options.lam != 0)
    covariance, df = _covariance(fit, cases)
    p_values: dict[int, float] = {}
    for block in chosen.blocks:
        size = len(block) * (levels - 1)
        own = fdtrc(size, df, fit.wald(1 + block, covariance) / size) if cases.together else 0.0
        p_values |= dict.fromkeys(chosen.cols[block].tolist(), max(chosen.p_value(block), float(own)))
    order, columns = np.argsort(chosen.cols), chosen.columns
    to_data = np.diag(np.append(1, 1 / columns.scale[chosen.cols]))
    to_data[0, 1:] = -columns.centre[chosen.cols] / columns.scale[chosen.cols]
    to_data = to_data[np.append(0, 1 + order)]
    root = to_data @ np.tensordot(fit.contrasts.T, matrix_root(covariance).reshape(*fit.b.shape, -1), 1)
    eta, coef = (fit.coef @ fit.A).T, fit.coef @ to_data.T
    return Joint(chosen.cols[order], [], coef, eta, aside, fit.converged, root, df, p_values, running)


def _inlier(fit: Softmax, weights: Floats) -> Floats:
    """Each label's chance of not being drawn at random."""
    own, shares = fit.own()
    wrong = wrong_share(own, shares, weights)
    return (sound := (1 - wrong) * own) / (sound + wrong * shares)


def _freed(held: Softmax, chosen: Selection, searched: bool) -> tuple[Softmax, Indices]:
    """Without the prior, unless the loss is then least at infinity or, for columns that were searched for, far out."""
    free = replace(held, variance=np.inf).solved(1e-6, 25)
    grew = np.linalg.norm(free.b[:, 1:]) > MOST_GROWTH * np.linalg.norm(held.b[:, 1:])
    if free.converged and not (grew and searched and len(chosen.blocks)):
        return free, NO_INDICES
    moves = np.linalg.norm(free.b - held.b, axis=0)[1:]
    return held.by_evidence(PRIOR_SCALE**2), chosen.cols[moves > max(moves.max(initial=0) / 5, 1)]


def _covariance(fit: Softmax, cases: Cases) -> tuple[Floats, float]:
    """The sandwich, with no variance of independent rows under the law's, and its degrees of freedom."""
    inverse, each = invert_gram(fit.hessian()), fit.weights**2 / cases.frequencies
    df = max(cases.count - len(fit.A), 1.0)
    if cases.together:
        totals = np.vstack([cases.together.totals(fit.A * (slopes * fit.weights)) for slopes in fit.slopes])
        df = min(df, cases.dependence.freedom) if cases.dependence else df
        return inverse @ totals @ totals.T @ inverse * (1 + len(fit.A) / df), df
    shown, law = (inverse @ fit.score_variance(each, expected) @ inverse for expected in (False, True))
    law += inverse * np.tile(fit.ridges, len(fit.b)) @ inverse
    # Where the rows show more than the law in some direction, that much is added.
    root = matrix_root(law)
    values, vectors = np.linalg.eigh((back := np.linalg.pinv(root)) @ shown @ back.T)
    root = root @ vectors
    return root * np.maximum(values, 1) @ root.T, df


def stack(searches: Searches, codes: Indices, levels: int) -> Joint:
    """For prediction: a joint fit on each label's shrunken log odds, as the other rows give them (Wolpert, 1992)."""
    methods = _estimators(searches)
    doubted = np.any([method.trusted == 0 for method in methods.values()], axis=0)
    parts = [shrink(method, searches[code].point, doubted) for code, method in methods.items()]
    cases, odds = next(iter(methods.values())).sample.cases, np.array([part.deleted for part in parts])
    alpha = float(next(iter(methods.values())).options.alpha or 0)
    used = np.all([part.used for part in parts], axis=0)
    centres, own = odds @ cases.weights / cases.weights.sum(), OWN_PART * np.eye(levels)[:, list(methods)]
    A = np.vstack([np.ones(len(codes)), odds - centres[:, None]])
    blank = Softmax(A, codes, cases.weights * used * ~doubted, np.zeros((levels - 1, len(A))), alpha, 0.1, own @ A[1:])
    fit = blank.by_evidence()
    mixing = fit.coef[:, 1:] + own - own.mean(axis=0)
    cols, derived, coef = _merged([part.equation for part in parts])
    coef[:, 0] -= centres
    (coef := mixing @ coef)[:, 0] += fit.coef[:, 0]
    return Joint(cols, derived, coef, (mixing @ A[1:]).T + fit.coef[:, 0], ~used, True)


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
