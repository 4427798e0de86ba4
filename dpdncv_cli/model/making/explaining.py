"""Put names to a tuned path: the model that explains, and the rows that it was fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, in_pieces
from dpdncv_cli.core.basis.derived import Bend, Equation
from dpdncv_cli.core.clustered import MOST_LEVERAGE
from dpdncv_cli.core.estimator import Estimator, loss_of
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.deletion import deciding_rows
from dpdncv_cli.core.inference.intervals import optimism
from dpdncv_cli.core.inference.sandwich import Sandwich
from dpdncv_cli.core.inference.selection import Evidence
from dpdncv_cli.core.tuning.path import Point
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.diagnosis import diagnose, lone_rows
from dpdncv_cli.model.checks.exposures import confounding
from dpdncv_cli.model.checks.proportionality import drift_of, term_p_values
from dpdncv_cli.model.checks.staggered import staggered_starts
from dpdncv_cli.model.data import ModelData, Standing, standardised_terms, summed
from dpdncv_cli.model.fitted import Fit as Fit
from dpdncv_cli.model.making.extended import Extended
from dpdncv_cli.model.making.naming import (
    cutoff_for,
    finite,
    name_equation,
    with_deciding_clusters,
    with_details,
    with_intervals,
    with_rows,
    with_tuning,
)
from dpdncv_cli.model.tables import FIRM, coefficient_sheet
from dpdncv_cli.responses.estimate import Doubts, Estimate

MOST_STAND_INS = 20


def build_fit(tuned: TunedPath, design: Design, weighed: bool = True) -> Fit:
    """The chosen fit with its warnings. If it is to be `weighed`, say too what its selection is worth."""
    model, equation, eta = name_fit(tuned, design, weighed)
    assert model.rows is not None
    confounded = confounding(tuned, design) + staggered_starts(design, design.keep) if weighed else []
    drift = drift_of(tuned) if weighed else None
    model = with_details(model, constancy=term_p_values(drift, design))
    decided = lone_rows(model.details.decided_by)
    warnings = design.around([*diagnose(tuned, design, model, drift), *confounded, *decided])
    return Fit(replace(model, warnings=warnings), design, tuned, equation, eta)


def name_fit(tuned: TunedPath, design: Design, weighed: bool) -> tuple[ModelData, Equation, Floats]:
    point, options, sample, method = tuned.point, tuned.method.options, tuned.method.sample, tuned.method
    equation, sandwich, cols = _equation(tuned, design)

    def line(piece: slice) -> Floats:
        return summed(equation.intercept, (X := design.X[piece][:, cols]).T, equation.coef, len(X))

    eta, cutoff = in_pieces(line, sample.n), cutoff_for(sample, options, point.law)
    loss, start = (loss_of(point.problem), method.start.judged) if isinstance(method, Estimator) else (None, None)
    estimate = Estimate(design.observed, options, point.law, loss, eta, cutoff, _working_unit(tuned), start, point.held)
    model = name_equation(design, sample, equation, estimate, sandwich)
    model = _with_selection(model, tuned, design, tuned.evidence() if weighed else {})
    if sandwich:
        model = with_deciding_clusters(model, design, sandwich.deciding_clusters)
    residuals = model.details.fitted.residuals(design.observed, eta)
    if loss is not None:
        residuals["weight"] = residuals["weight"] * (loss.counted > 0) if loss.row_wise else loss.used_weights(eta)
    if weighed and tuned.estimator:
        model = _with_verdicts(model, tuned.estimator, point, design)
    model = with_rows(model, design, sample, equation.cols, eta, residuals)
    return with_intervals(model, design, _doubts(model, tuned, equation.cols, eta)), equation, eta


def _equation(tuned: TunedPath, design: Design) -> tuple[Equation, Sandwich | None, Indices]:
    """With the terms in the design's order, and the design's column for each coefficient."""
    line, sandwich = tuned.point.line, tuned.examined[1]
    derived = design.derived_among(np.sort(line.cols)) if isinstance(design, Extended) else []
    # A column that absorbed levels hold has no coefficient, but new rows need it to make its products.
    absorbed = np.setdiff1d([j for one in derived for j in one.cols], line.cols).astype(np.intp)
    cols, coef = np.append(line.cols, absorbed), np.append(line.coef, np.zeros(len(absorbed)))
    order = np.argsort(cols)
    cols, coef = cols[order], coef[order]
    equation = Equation(cols[: len(cols) - sum(one.width for one in derived)], derived, coef, line.intercept)
    if sandwich is None:
        return equation, None, cols
    padded = sandwich.padded(len(absorbed)) if len(absorbed) else sandwich
    ordered, unit = padded.reordered(order), _working_unit(tuned)

    @cache
    def root() -> Floats:
        rows = ordered.root(unit)[ordered.intercept : -1]
        rows[np.isin(cols, list(sandwich.deciding_clusters))] = np.nan
        return rows

    return replace(equation, root=lambda places: root()[places]), ordered, cols


def _working_unit(tuned: TunedPath) -> float:
    """That of the descent, and so of the sandwich."""
    point = tuned.point
    return (
        point.problem.loss.unit * point.law.scaling[1]
        if isinstance(tuned.method, Estimator) and point.problem
        else point.law.nuisance
    )


def _with_selection(model: ModelData, tuned: TunedPath, design: Design, evidence: dict[int, Evidence]) -> ModelData:
    """The model with how its terms were chosen, and what that choice is worth."""
    point = tuned.point
    stand_ins = {
        design.terms[j]: list(dict.fromkeys(design.terms[other] for other in found.stand_ins[:MOST_STAND_INS]))
        for j, found in sorted(evidence.items())
        if len(found.stand_ins)
    }
    model = replace(with_tuning(model, tuned), stand_ins=stand_ins)
    standings = _standings(design, np.setdiff1d(point.line.cols, design.keep).tolist(), evidence)
    # No search found the columns that a curve or a product brought, so their own p-values stand.
    for j in np.setdiff1d(tuned.method.sample.keep, design.keep) if tuned.estimator else ():
        standings[design.terms[j]] = Standing(p_adjusted=0.0)
    return with_details(model, standings=standings)


def _with_verdicts(model: ModelData, method: Estimator, point: Point, design: Design) -> ModelData:
    """The model with the terms that one row decides, and the adjusted p-values as its table has them."""
    decided = {design.terms[j]: int(design.rows[i]) for j, i in sorted(deciding_rows(method, point, FIRM).items())}
    model = with_details(model, decided_by=decided)
    sheet, standings = coefficient_sheet(model), model.details.standings
    adjusted = dict(zip(sheet["term"], map(finite, sheet["p_adjusted"]), strict=True))
    return with_details(
        model, standings={term: replace(one, p_adjusted=adjusted.get(term)) for term, one in standings.items()}
    )


def _standings(design: Design, cols: Sequence[int], evidence: dict[int, Evidence]) -> dict[str, Standing]:
    owners = design.owners if isinstance(design, Extended) else {}
    labels = {j: label for label, terms in design.groups.items() for j in terms.tolist() if j not in owners}
    standings = {design.terms[j]: Standing(group=labels.get(j)) for j in cols}
    for j, found in evidence.items():
        more, group = max(len(found.stand_ins) - MOST_STAND_INS, 0), labels.get(j)
        p_group = finite(found.p_block) if group is not None or isinstance(owners.get(j), Bend) else None
        standings[design.terms[j]] = Standing(finite(found.p_adjusted), more, group, p_group)
    return standings


def _doubts(model: ModelData, tuned: TunedPath, cols: Indices, eta: Floats) -> Doubts:
    sandwich, sample, point, sheet = model.details.sandwich, tuned.method.sample, tuned.point, model.rows
    cases, share = sample.cases, (len(point.line.cols) + sample.intercept) / model.freedom
    chosen = partial(optimism, sample, point, tuned.examined[1], model.freedom)
    if cases.dependence.absorbed:  # a new row's columns are not within its level, so the sandwich cannot be asked
        return Doubts(chosen, (len(point.line.cols) + 1) / cases.count, 1.0, cases.count, lambda: 1 - cases.left)
    if sandwich is None:  # every row has the mean leverage
        return Doubts(chosen, share, 1.0, model.freedom, lambda: min(share / (1 + share), MOST_LEVERAGE))

    def leverage(rows: slice) -> Floats:
        assert sheet is not None
        weights = loss_of(point.problem).on(rows).precisions(eta[rows]) * sheet["weight"][rows]
        own = sandwich.leverage(standardised_terms(model, sample.X[rows][:, cols], ""))
        return np.minimum(own * weights * cases.total / cases.frequencies[rows], MOST_LEVERAGE)

    # The jackknife's covariance errs on the wide side, by about the share of the rows that the terms use up.
    unbiased = sandwich.df / (sandwich.df + len(sandwich.gram))
    return Doubts(chosen, 0.0, unbiased, model.freedom, lambda: in_pieces(leverage, sample.n))
