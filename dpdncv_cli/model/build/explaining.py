"""Put names to a tuned path: the model that explains, and the rows that it was fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, in_pieces
from dpdncv_cli.core.basis.derived import Bend, Equation
from dpdncv_cli.core.estimator import Estimator, loss_of
from dpdncv_cli.core.families.location_scale import LocationScale
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.deletion import deciding_rows
from dpdncv_cli.core.inference.intervals import optimism, tail_widening
from dpdncv_cli.core.inference.sandwich import MOST_LEVERAGE, Sandwich
from dpdncv_cli.core.inference.selection import Evidence
from dpdncv_cli.core.tuning.path import Point
from dpdncv_cli.design import Design
from dpdncv_cli.model.data import Noise, Standing, fitted_values, standardised_terms
from dpdncv_cli.model.checks.diagnosis import diagnose, lone_rows
from dpdncv_cli.model.discrete import Linked
from dpdncv_cli.model.build.extended import Extended
from dpdncv_cli.model.fitted import Fit as Fit
from dpdncv_cli.model.model import Model
from dpdncv_cli.model.build.naming import finite, name_equation, name_link, name_noise, with_details, with_rows
from dpdncv_cli.model.tables import FIRM, coefficient_sheet, residual_sheet
from dpdncv_cli.data.sheet import Sheet

MOST_STAND_INS = 20


def build_fit(tuned: TunedPath, design: Design, weighed: bool = True) -> Fit:
    """Put names to the chosen fit. If it is to be `weighed`, say too what its selection is worth."""
    point, options, sample = tuned.point, tuned.method.options, tuned.method.sample
    equation, sandwich = _equation(tuned, design)
    model = name_equation(design, sample, options, equation, point.law, sandwich)
    model = _with_selection(model, tuned, design, tuned.evidence() if weighed else {})
    eta = in_pieces(lambda piece: fitted_values(model, design.X[piece][:, equation.cols]), sample.n)
    if design.family == "gaussian":
        noise, extras = _noise(tuned, design, sandwich)
        model, fitted = with_details(model, noise=noise), eta
        residuals = residual_sheet(model, design.y, fitted, noise.scales(fitted, extras)[0])
    else:
        link, extras = name_link(design, point.law, loss := loss_of(point.problem), eta)
        linked = replace(
            Linked.of(model := with_details(model, link=link), design.X[:, :0], design.y, extras), given=eta
        )
        fitted, residuals = linked.law.mean(eta), linked.residuals()
        residuals["weight"] *= loss.counted > 0
    if weighed and tuned.estimator:
        model = _with_verdicts(model, tuned.estimator, point, design)
    warnings = [*design.warnings, *diagnose(tuned, design, residuals, model.cutoff, tuned.examined[0])]
    warnings += lone_rows(model.details.decided_by)
    model = with_rows(replace(model, warnings=warnings), design, sample, equation, fitted, residuals)
    if design.family == "gaussian":
        model = _with_intervals(model, tuned, equation.cols, residuals)
    elif sandwich is None:
        doubt = (len(equation.coef) + sample.intercept) / (model.freedom * link.information)
        model = with_details(model, noise=Noise(extra_variance=min(doubt, 1.0)))
    return Fit(model, design, tuned, equation, extras)


def _equation(tuned: TunedPath, design: Design) -> tuple[Equation, Sandwich | None]:
    """With the terms in the design's order."""
    line, sandwich = tuned.point.line, tuned.examined[1]
    cols = line.cols[order := np.argsort(line.cols)]
    derived = design.derived_among(cols) if isinstance(design, Extended) else []
    equation = Equation(
        cols[: len(cols) - sum(one.width for one in derived)], derived, line.coef[order], line.intercept
    )
    if sandwich is None:
        return equation, None
    ordered, unit = sandwich.reordered(order), _working_unit(tuned)
    root = cache(lambda: ordered.root(unit))
    return replace(equation, root=lambda places: root()[ordered.intercept + places]), ordered


def _working_unit(tuned: TunedPath) -> float:
    """That of the descent, and so of the geometry."""
    point = tuned.point
    return point.problem.loss.unit * point.law.scaling[1] if point.problem and tuned.estimator else point.law.nuisance


def _with_selection(model: Model, tuned: TunedPath, design: Design, evidence: dict[int, Evidence]) -> Model:
    """The model with how its terms were chosen, and what that choice is worth."""
    point, options = tuned.point, tuned.method.options
    stand_ins = {
        design.terms[j]: list(dict.fromkeys(design.terms[other] for other in found.stand_ins[:MOST_STAND_INS]))
        for j, found in sorted(evidence.items())
        if len(found.stand_ins)
    }
    model = replace(
        model,
        penalty=options.penalty,
        lam=finite(point.lam),
        gamma=finite(options.gamma),
        sigma_held=point.held and design.family == "gaussian",
        hbic=float(tuned.hbic([point])[0]),
        converged=bool(point.converged),
        stand_ins=stand_ins,
    )
    standings = _standings(design, np.setdiff1d(point.line.cols, design.keep).tolist(), evidence)
    # No search found the columns that a curve or a product brought, so their own p-values stand.
    for j in np.setdiff1d(tuned.method.sample.keep, design.keep) if tuned.estimator else ():
        standings[design.terms[j]] = Standing(p_adjusted=0.0)
    least = finite(tuned.examined[0])
    return with_details(model, violation=finite(point.violation), least_eigenvalue=least, standings=standings)


def _with_verdicts(model: Model, method: Estimator, point: Point, design: Design) -> Model:
    """The model with the terms that one row decides, and the adjusted p-values as its table has them."""
    decided = {design.terms[j]: int(design.rows[i]) for j, i in sorted(deciding_rows(method, point, FIRM).items())}
    sheet, standings = coefficient_sheet(model := with_details(model, decided_by=decided)), model.details.standings
    adjusted = dict(zip(sheet["term"], map(finite, sheet["p_adjusted"]), strict=True))
    return with_details(
        model, standings={term: replace(one, p_adjusted=adjusted[term]) for term, one in standings.items()}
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


def _noise(tuned: TunedPath, design: Design, sandwich: Sandwich | None) -> tuple[Noise, Floats]:
    method, point, law = tuned.method, tuned.point, tuned.point.law
    assert isinstance(law, LocationScale)
    spread = law.spread()
    if isinstance(method, Estimator) and spread.fitted:
        spread = spread.moved(method.start.fit.eta, method.sample.eta(point.line), method.trusted)
    noise, extras = name_noise(design, law, spread)
    # The jackknife's covariance errs on the wide side, by about the share of the rows that the terms use up.
    unbiased = sandwich.df / (sandwich.df + len(sandwich.gram)) if sandwich else 1.0
    return replace(noise, working_sigma=_working_unit(tuned), fit_variance=unbiased), extras


def _with_intervals(model: Model, tuned: TunedPath, cols: Indices, residuals: Sheet) -> Model:
    """The model with intervals as wide as its search and its own residuals ask for."""
    sandwich, sample, point = model.details.sandwich, tuned.method.sample, tuned.point
    cases, share = sample.cases, (len(point.line.cols) + sample.intercept) / model.freedom
    extra = optimism(sample, point, tuned.examined[1], model.freedom) + share * (sandwich is None)

    def studentised(rows: slice) -> Floats:
        leverage: Floats | float = share / (1 + share)  # without a geometry, every row has the mean
        if sandwich:
            precisions = loss_of(point.problem).on(rows).precisions(residuals["residual"][rows])
            leverage = sandwich.leverage(standardised_terms(model, sample.X[rows][:, cols], "")) * precisions
            leverage *= residuals["weight"][rows] * cases.total / cases.frequencies[rows]
        return np.abs(residuals["std_residual"][rows]) / np.sqrt(1 - np.minimum(leverage, MOST_LEVERAGE))

    tails = tail_widening(model.density, in_pieces(studentised, sample.n), cases.frequencies, model.freedom)
    return with_details(model, noise=replace(model.details.noise, extra_variance=extra, tails=tails))
