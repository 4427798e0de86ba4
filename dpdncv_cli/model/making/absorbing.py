"""`--absorb`: the design within its levels, and the model that a fit of that design stands for.

The levels' part of the working response is an offset, and the columns are what the levels leave of them. By Frisch,
Waugh and Lovell's theorem, the slopes and their sandwich are then those of a fit with an indicator for every level.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.absorb import Levels
from dpdncv_cli.core.arrays import Floats, Mask, pieces, robust_spread
from dpdncv_cli.core.cells.margins import find_margins
from dpdncv_cli.core.cells.model import MOST_ROWS
from dpdncv_cli.core.draws import draw_rows
from dpdncv_cli.core.estimator import loss_of
from dpdncv_cli.core.families.law import Law
from dpdncv_cli.core.fit import TunedPath, fit_sample
from dpdncv_cli.core.inference.domain import find_domain
from dpdncv_cli.core.search.start import Start, find_start, resumed
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import Absorbed, fitted_values
from dpdncv_cli.model.fitted import Fit
from dpdncv_cli.model.making.absorbed_terms import NOTHING, barring, column_sizes
from dpdncv_cli.model.making.naming import with_details
from dpdncv_cli.model.making.prepare import make_sample
from dpdncv_cli.options import DEFAULT_ALPHA, FitOptions
from dpdncv_cli.phrases import count, examples, quote
from dpdncv_cli.responses.observed import ABSORBED
from dpdncv_cli.tasks.progress import log

# A level's intercept rests on this much of a row that has no weight, which matters only where none has any.
TRACE = 1e-6
# The rounds end once the levels' mean squared move is under this share of a row's variance, or after so many. The
# first is for numbers, whose levels move only as rows are set aside, and the second for a link.
SETTLED, CONVERGED, MOST_ROUNDS = 0.01, 1e-8, 25
# Before any fit, a row is in doubt so many deviations off its level's median; or so many times it, under a log link.
DOUBTED, TIMES = 4.0, 10.0


def informative(design: Design) -> Design:
    """Without the rows of levels that say nothing of any slope. Leaving some out can make more such."""
    rows, carries, warnings = np.ones(len(design.y), dtype=bool), design.kind.carries_level(design.observed), []
    lone = {one.name: np.zeros((2, len(one.levels)), dtype=bool) for one in design.layout.absorbed}
    while True:
        before = rows.sum()
        for one in design.layout.absorbed:
            cases, events = (np.bincount(one.codes, design.frequencies * rows * own) for own in (1, carries))
            lone[one.name] |= (idle := np.array([cases <= 1, (cases > 1) & (events == 0)]) & (cases > 0))
            rows &= ~(idle[0] | idle[1])[one.codes]
        if rows.sum() == before:
            break
    for one in design.layout.absorbed:
        for idle, why in zip(lone[one.name], ("only one row", design.kind.words.idle_level), strict=True):
            if idle.any():
                warnings.append(
                    f"Left out {count(int(idle.sum()), 'level')} of {quote(one.name)} with {why} "
                    f"({examples(one.levels[idle].tolist())}): such a level says nothing of any slope."
                )
    if rows.sum() < 3 or (design := design.on(rows)).cases.total - design.layout.dependence(True).absorbed < 3:
        raise InputError("--absorb leaves too few rows to fit: nearly every row has a level of its own. Absorb less.")
    return replace(design, warnings=[*design.warnings, *warnings])


def within(design: Design, options: FitOptions) -> tuple[Design, Start]:
    """With its start. The rows' weights, the levels and a fit follow each other in turn until they settle.

    A level's intercept is the mean of its rows that are no outliers. Under the DPD loss it would close on two of a few.
    """
    log.info("Absorbing the levels")
    options = replace(
        options,
        method="dpd",
        goal="explain",
        select=None,
        penalty=None,
        gamma=None,
        ridge=0.0,
        alpha=_alpha(options),
        lam=0 if options.lam == 0 else None,
    )
    levels, robust = Levels([one.codes for one in design.layout.absorbed]), bool(options.alpha)
    X, law = np.array(design.X), design.kind.family_of(design.observed, replace(options, spread="constant")).law
    offset: Floats
    (centre, unit), offset, inner, start = law.scaling, np.zeros(len(X)), design, None
    sizes = column_sizes(X)
    response, precisions = (
        centre + unit * law.initial_eta(),
        design.frequencies * law.local(law.initial_eta()).information,
    )
    if not law.has_sigma:
        levels.weigh(precisions)
        precisions = design.frequencies * law.local(levels.part_of(response)).information
    sound = 1.0 * _ordinary(X, law, levels, design.frequencies) if robust else np.ones(len(X))
    for _ in range(MOST_ROUNDS):
        levels.weigh(weights := precisions * np.maximum(sound, TRACE))
        before, offset = offset, levels.part_of(response)
        if start and _settled(start, weights, offset - before):
            break
        levels.remove(X)
        inner = _inner(design, X, offset, sizes)
        sample = make_sample(inner, options)
        start = resumed(start, sample) if start else find_start(sample, robust)
        if law.continuous and not robust:
            break
        response, precisions, sound = _judged(
            start, None if law.continuous else fit_sample(sample, options, start), levels
        )
        response = response + offset
    assert start is not None
    return inner, start


def _alpha(options: FitOptions) -> float:
    return DEFAULT_ALPHA if options.alpha == "auto" else options.alpha or 0.0


def _ordinary(X: Floats, law: Law, levels: Levels, frequencies: Floats) -> Mask:
    """The rows that are near their levels' medians, and have no wild cell if most have none."""
    levels.weigh(frequencies)
    residuals = (own := law.initial_eta()) - levels.part_of(own)
    drawn = draw_rows(len(X), MOST_ROWS)
    reach = DOUBTED * robust_spread(residuals[drawn]) if law.has_sigma else np.log(TIMES)
    residuals = residuals - levels.medians(residuals, np.abs(residuals) > reach / 1.5)
    wild = find_margins(X if len(drawn) == len(X) else X[drawn]).beyond(X).any(axis=1)
    return ((np.abs(residuals) if law.has_sigma else residuals) <= reach) & ~(wild & (wild.mean() < 0.5))


def _inner(design: Design, X: Floats, offset: Floats, sizes: Floats) -> Design:
    barred = np.flatnonzero(column_sizes(X) <= NOTHING * sizes)
    X[:, barred] = 0
    for rows in pieces(len(X)):  # rounding error would set the scale of a column that changes in few levels
        X[rows][np.abs(X[rows]) < NOTHING**1.5 * sizes] = 0
    observed = replace(design.observed, sides=design.observed.sides | {ABSORBED: offset})
    return replace(barring(design, barred), X=X, observed=observed, within=True)


def _judged(start: Start, tuned: TunedPath | None, levels: Levels) -> tuple[Floats, Floats, Floats]:
    """Each row's working response and precision, and how far it is sound. Numbers need no fit beyond the start."""
    sample, law, eta = start.mixture.sample, start.fit.law, start.fit.eta
    (centre, unit), cases = law.scaling, sample.cases
    if tuned is None:
        response, precisions = law.initial_eta(), sample.law.local(sample.law.initial_eta()).information
    else:
        loss, eta = loss_of(tuned.point.problem), sample.eta(tuned.point.line)
        response, precisions = loss.newton_scoring(eta, cases.frequencies)[:2]
        precisions = precisions + TRACE * loss.precisions(eta) + 1e-300
    if not start.mixture.robust:
        sound = np.ones(len(eta), dtype=bool)
    elif law.has_sigma:
        # One outlier puts all the rows of a small level off its mean, and none of the others off its median.
        reach = sample.family.outliers.cutoff(law.as_asked(), cases.frequencies) / np.sqrt(cases.left)
        shifts = levels.medians(law.gaps(eta), np.abs(law.residuals(eta)) > reach)
        sound = np.abs(law.residuals(eta + shifts)) <= reach
    else:
        sound = loss.counted * np.ones(len(eta)) > 0
        if loss.follows_the_search:
            sound &= start.trusted > 0
    return centre + unit * response, cases.frequencies * precisions, 1.0 * sound


def _settled(start: Start, weights: Floats, moves: Floats) -> bool:
    """Whether new levels would hardly change the fit's misfit."""
    law, eta = start.fit.law, start.fit.eta
    moves = (moves - np.average(moves, weights=weights)) / law.scaling[1]
    change = np.average(law.local(eta).information * moves**2, weights=start.trusted + 1e-12)
    return bool(change < (SETTLED if law.continuous else CONVERGED))


def with_levels(fit: Fit, design: Design) -> Fit:
    """The fit of a design within its levels, as one of the `design` itself."""
    model, inner, equation, sheet = fit.model, fit.design, fit.equation, fit.weights
    line = fitted_values(model, design.X[:, equation.cols])
    # The equation's curves and products are of the table's columns, and the levels were taken out of them afterwards.
    inside = (
        fit.tuned.point.line.predict(inner.X)
        if model.goal == "explain"
        else fitted_values(model, inner.X[:, equation.cols])
    )
    levels, weights = (
        Levels([one.codes for one in design.layout.absorbed]),
        design.frequencies * np.maximum(~sheet["outlier"], TRACE),
    )
    levels.weigh(weights)
    parts, absorbed, shift = levels.effects((inner.observed.absorbed + inside - line)[:, None]), [], 0.0
    for one, effects, totals in zip(design.layout.absorbed, parts, levels.totals, strict=True):
        mean = float(np.average(effects[:, 0], weights=totals))
        absorbed.append(Absorbed(one.name, one.given, one.levels.tolist(), effects[:, 0] - mean, np.maximum(totals, 1)))
        shift += mean
    model = replace(model, intercept=model.intercept + shift)
    domain = find_domain(design.X, equation.cols, ~sheet["outlier"], fit.tuned.method.sample.screen.rows)
    kind = model.details.fitted.reaching(line + shift, ~sheet["outlier"])
    whole = replace(inner, X=design.X, encoded=design.encoded, within=False)
    return replace(fit, model=with_details(model, absorbed=absorbed, domain=domain, fitted=kind), design=whole)
