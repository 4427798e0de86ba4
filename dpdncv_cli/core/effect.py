"""One exposure's effect on one page: double selection (Belloni, Chernozhukov and Hansen, 2014).

A control that goes with the exposure, and only weakly with the response, is dropped by a selection for the response,
and its effect lands on the exposure. So controls are chosen for both, and all of them are fitted with no penalty.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask, solve_grams, weighted_gram
from dpdncv_cli.core.basis.streamed import lean_design
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.fit import TunedPath, fit_sample
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.dependent import supported
from dpdncv_cli.core.search.group_subsets import subsets_of
from dpdncv_cli.core.search.mixture import Mixture
from dpdncv_cli.core.search.start import find_start
from dpdncv_cli.core.search.stepwise import promising, stepwise
from dpdncv_cli.core.search.subsets import REDUNDANT, Linearised, Subsets
from dpdncv_cli.options import FitOptions

# A control is cheap while each term has so many cases, and so many of the rarer class. Beyond that an interval
# is a tenth wider, and odds ratios begin to run outwards (Peduzzi and others, 1996).
CASES_EACH, RARE_CASES_EACH = 5, 10
# All candidates are kept up to so many cells. Beyond them that takes longer than the search, which then misses little.
CHEAP_CELLS = 50_000
# This share of the controls that only the exposure asks for may be noise. Their choice owes nothing to the response,
# so they cost width and no coverage, while a confounder that is left out costs coverage.
IDLE_SHARE = 0.5
# Beside many controls the default α costs a tenth in width. Numbers get this one, without the outliers of the start.
MILD_ALPHA = 0.2

AsNumbers = Callable[[Floats, Floats, bool], Family]
"""Gives the family of a column's values, from those, their frequencies and whether there is an intercept."""


class Determined(Exception):
    """The controls leave nothing of the exposure."""

    def __init__(self, cols: Indices) -> None:
        self.cols = cols


@dataclass(frozen=True)
class Adjustment:
    tuned: TunedPath
    """With the exposure and the controls."""
    rows: Mask
    """Those that were fitted. The others are wild in the exposure or in the candidates."""
    for_response: Indices
    for_exposure: Indices
    unexplained: Floats
    """The share of each term's variance that the controls leave."""


def adjust(sample: Sample, terms: Indices, options: FitOptions, as_numbers: AsNumbers) -> Adjustment:
    """The `terms` of the exposure are among the kept ones."""
    others, rows = sample.structure.barring(terms), np.ones(sample.n, dtype=bool)
    # Within absorbed levels, the few rows in which an exposure changes would all look wild.
    for_exposure, doubtful, robust = (
        NO_INDICES,
        NO_INDICES,
        bool(options.alpha) and not sample.cases.dependence.absorbed,
    )
    for j in terms.tolist():
        family = as_numbers(sample.X[:, j], sample.cases.frequencies, sample.intercept)
        sure, more, sound = _predictors(Sample(sample.screen, family, others), robust)
        for_exposure, doubtful, rows = np.union1d(for_exposure, sure), np.append(doubtful, more), rows & sound
    if not rows.all() and np.ptp(sample.X[:, terms][rows], axis=0).all():
        sample = sample.subset(sample.cases.frequencies * rows)
    else:
        rows[:] = True

    selected = fit_sample(sample, options)
    for_response = np.setdiff1d(selected.point.line.cols, sample.keep)
    needed, every = np.union1d(for_response, for_exposure), sample.every()
    cheap = min(sample.count / CASES_EACH, sample.law.rarest(sample.cases.frequencies) / RARE_CASES_EACH)
    room = max(int(cheap) - len(sample.keep), 0)
    doubtful = doubtful[~np.isin(doubtful, needed)][: max(room - len(needed), 0)]
    spare = every if len(every) <= min(room, CHEAP_CELLS / sample.n) else doubtful
    if (dependence := sample.cases.dependence) and len(spare):  # a column that persists costs a block, and not a row
        persistent = np.array([dependence.persists(z - z.mean()) for z in sample.robust.columns.take(spare)])
        dear = persistent & (persistent.sum() > dependence.freedom / CASES_EACH)
        spare = np.append(spare[~dear], np.intersect1d(spare[dear], doubtful[: int(dependence.freedom / CASES_EACH)]))
    controls = _independent(sample, terms, needed, spare)
    unexplained = _unexplained(sample, terms, controls)
    return Adjustment(
        _refitted(selected, controls), rows, for_response, np.union1d(for_exposure, doubtful), unexplained
    )


def _predictors(exposure: Sample, robust: bool) -> tuple[Indices, Indices, Mask]:
    """The columns that surely predict an exposure, those that may with the likeliest first, and its sound rows.

    A typo in the exposure or in a control flattens a slope long before it shows in the response. Rows are
    judged here without the response, so leaving them out cannot bias the effect.
    """
    sound, cols, values = np.ones(exposure.n, dtype=bool), NO_INDICES, exposure.law.y
    if robust:
        sound = ~exposure.screen.high_leverage
        is_indicator = ((values == values.min()) | (values == values.max())).all()
        if not is_indicator and not (start := find_start(exposure)).fit.law.is_exact:
            sound, cols = sound & (start.trusted > 0), start.fit.cols
    plain = Mixture(exposure, None, exposure.cases.weights * sound)
    fit = supported(plain, stepwise(plain, plain.begin(cols)))
    subsets = subsets_of(exposure, promising(exposure, rows := plain.linearised(fit), fit.cols), rows)
    p_values = np.where(np.isin(subsets.pool, fit.cols), 0, subsets.p_values(fit.cols))
    order = np.argsort(p_values, kind="stable")
    # Benjamini and Hochberg's rule
    passed = np.flatnonzero(p_values[order] * exposure.blocks <= IDLE_SHARE * np.arange(1, len(order) + 1))
    return fit.cols, subsets.pool[order[: passed.max(initial=-1) + 1]], sound


def _independent(sample: Sample, terms: Indices, needed: Indices, spare: Indices) -> Indices:
    """The `needed` columns and then the `spare` ones, whole, without any that those before it determine."""
    needed, pool = (sample.groups.complete(cols) for cols in (needed, np.union1d(needed, spare)))
    pool = np.setdiff1d(np.union1d(pool, sample.structure.lacking(pool)), sample.keep)
    weights, units = sample.cases.weights, replace(sample.robust, keep=np.setdiff1d(sample.keep, terms))
    subsets = Subsets(units, pool, Linearised(0 * weights, 0 * weights, weights, sample.count, None), sample.blocks)
    subsets.go_to(np.isin(pool, needed))
    subsets.go_to(np.ones(len(pool), dtype=bool))
    return pool[subsets.on]


def _unexplained(sample: Sample, terms: Indices, controls: Indices) -> Floats:
    """By least squares on the controls. A factor's levels must not be determined with each other's help either."""
    weights, cols = sample.cases.frequencies, np.concatenate([sample.keep, controls])
    gram = weighted_gram(lean_design(sample.robust, controls), weights)
    first, shares = int(sample.intercept), []
    is_control = np.append(np.ones(first, dtype=bool), ~np.isin(cols, terms))
    for k in np.flatnonzero(~is_control).tolist():
        whole, rest = _regressed(gram, k, np.arange(len(gram)) < first)[1], np.arange(len(gram)) != k
        slopes, left = _regressed(gram, k, rest)
        if left < REDUNDANT * whole:
            sizes = (slopes**2 * gram.diagonal()[rest])[first:]
            raise Determined(np.setdiff1d(cols[rest[first:]][sizes > 1e-6 * whole], terms))
        shares.append(_regressed(gram, k, is_control)[1] / whole)
    return np.array(shares)


def _regressed(gram: Floats, k: int, on: Mask) -> tuple[Floats, float]:
    """The slopes of one term on some others, and the squares that they leave."""
    slopes = solve_grams(gram[np.ix_(on, on)], gram[on, k])
    return slopes, float(gram[k, k] - slopes @ gram[on, k])


def _refitted(selected: TunedPath, controls: Indices) -> TunedPath:
    first = selected.estimator
    assert first is not None
    controls = np.setdiff1d(controls, first.sample.keep)
    options, start = replace(first.options, ridge=0.0), first.start.refitted(controls)
    if options.alpha and not options.given_alpha and first.sample.law.continuous:
        # Under a law with long tails the start trusts rows that are far off, and a mild α would let them pull.
        sample, options = first.sample, replace(options, alpha=MILD_ALPHA)
        cutoff = sample.family.outliers.cutoff(selected.point.law, sample.cases.frequencies)
        near = np.abs(start.fit.law.residuals(start.fit.eta)) <= cutoff
        start = replace(start, mixture=Mixture(sample, start.mixture.remote, start.trusted * near))
    method = Estimator(first.sample, options, start)
    return TunedPath(method, point := method.unshrunk(controls), lambda: ([point], np.zeros(1), 0))
