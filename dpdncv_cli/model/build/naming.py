"""What a model is, whatever its goal: an equation with names, a law for the response, and its rows' residuals."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, require_finite
from dpdncv_cli.core.basis.derived import Bend, Equation, derived_values, renumbered
from dpdncv_cli.core.basis.splines import short_of_gaps
from dpdncv_cli.core.estimator import Dpd
from dpdncv_cli.core.families.counts import QuasiPoisson
from dpdncv_cli.core.families.law import Law
from dpdncv_cli.core.families.location_scale import LocationScale
from dpdncv_cli.core.families.spread import Curve, Spread
from dpdncv_cli.core.inference.domain import find_domain
from dpdncv_cli.core.inference.sandwich import Sandwich
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.design import Design
from dpdncv_cli.model.data import Details, Link, Noise, Quasi
from dpdncv_cli.model.build.extended import Extended, names_of
from dpdncv_cli.model.model import Model
from dpdncv_cli.model.build.prepare import typical_weight
from dpdncv_cli.options import FitOptions
from dpdncv_cli.data.sheet import Sheet, row_sheet


def finite(value: Any) -> float | None:
    return None if value is None or not math.isfinite(value) else float(value)


def name_equation(
    design: Design, sample: Sample, options: FitOptions, equation: Equation, law: Law, sandwich: Sandwich | None
) -> Model:
    """The model with no noise or link yet, and nothing of how its terms were chosen."""
    linear, cols = design.family == "gaussian", equation.cols
    require_finite(*equation.coef, equation.intercept, law.nuisance, linear and 1 / np.float64(law.nuisance))
    if equation.derived:
        equation, sandwich = _restated(sample, equation, sandwich)
    places = {j: k for k, j in enumerate(cols.tolist())}
    derived = [renumbered(one, places) for one in equation.derived]
    if sandwich is None:
        derived = [replace(one, table=one.table[:1]) if isinstance(one, Bend) else one for one in derived]
    terms = design.terms[: min(design.owners, default=None)] if isinstance(design, Extended) else design.terms
    names = [*(terms[j] for j in cols), *names_of(equation.derived, terms)]
    coefs = [*equation.coef[: len(cols)], *(equation.coef[span[0]] for span in equation.spans)]
    # A reference level has no position of its own, so it stands after all the others.
    positions = design.positions[cols]
    positions[positions < 0] = design.width + np.arange(np.count_nonzero(positions < 0))
    details = Details(
        design.features(cols),
        positions.tolist(),
        design.width,
        options.intercept,
        options.selector,
        None,
        None,
        sandwich,
        design.array_width,
        design.log_response,
        na=design.na,
        kept=tuple(design.terms[j] for j in design.keep),
        samples=None if sample.cases.codes is None else sample.count,
        below_limit=design.below_limit,
        derived=derived,
        reading=design.reading(cols),
    )
    return Model(
        response=design.response,
        method=options.method,
        penalty=None,
        alpha=finite(options.alpha),
        lam=None,
        gamma=None,
        ridge=float(options.ridge),
        errors=options.errors,
        df=finite(options.df),
        intercept=equation.intercept,
        coefficients=dict(zip(names, map(float, coefs), strict=True)),
        sigma=float(law.nuisance) * math.sqrt(_typical_weight(design, law)) if linear else math.nan,
        sigma_held=False,
        hbic=math.nan,
        n=round(sample.cases.total),
        p=sample.rank - (sum(one.width - 1 for one in design.derived) if isinstance(design, Extended) else 0),
        converged=True,
        cutoff=float(options.cutoff or sample.family.outliers.cutoff(law, design.frequencies)),
        outlier_rows=[],
        warnings=[],
        stand_ins={},
        family=design.family,
        dispersion=float(law.nuisance) if design.family == "negbin" else None,
        goal=options.goal,
        details=details,
    )


def _restated(sample: Sample, equation: Equation, sandwich: Sandwich | None) -> tuple[Equation, Sandwich | None]:
    X, weights, k = sample.X, sample.cases.frequencies, len(equation.cols)
    restated, convert = equation.restated(X, lambda x: weights * short_of_gaps(x, weights))
    if sandwich is None:
        return restated, None
    first = int(not sandwich.intercept)
    M = convert(np.eye(len(equation.coef) + 1))[first:, first:]
    Z = derived_values(restated.derived, sample.searched.X)
    centre = np.append(sandwich.centre[:k], np.median(Z, axis=1) * sandwich.intercept)
    scale = np.abs(Z - centre[k:, None]).mean(axis=1)
    return restated, sandwich.restated(M, centre, np.append(sandwich.scale[:k], np.where(scale > 0, scale, 1)))


def _typical_weight(design: Design, law: Law) -> float:
    return (
        typical_weight(design) if isinstance(law, LocationScale) and isinstance(law.scales.known, np.ndarray) else 1.0
    )


def name_noise(design: Design, law: Law, spread: Spread | None = None) -> tuple[Noise, Floats]:
    """How the rows' σ differ, and the values of what they depend on. A `spread` stands in for the law's own."""
    assert isinstance(law, LocationScale)
    spread, values = (
        spread or law.spread(),
        np.empty((len(design.y), 0)) if law.scales.drivers is None else law.scales.drivers.T,
    )
    if spread.fitted:
        spread = replace(spread, fitted=Curve(law.centre + law.unit * spread.fitted.knots, spread.fitted.values))
    drivers = [design.drivers.feature(k) for k in range(values.shape[1]) if design.drivers]
    noise = Noise(law.nuisance, spread, drivers)
    if design.case_weights is None or not isinstance(law.scales.known, np.ndarray):
        return noise, values
    noise = replace(noise, weights_column=design.weights_name, typical_weight=typical_weight(design))
    return noise, np.column_stack([values, design.case_weights])


def name_link(design: Design, law: Law, loss: Dpd, eta: Floats) -> tuple[Link, Floats]:
    """With the values of its features."""
    sides = design.trials, design.offset
    trials, offset = (None if side is None else side.feature for side in sides)
    quasi = Quasi(law.nuisance, loss.edge, finite(loss.ceiling)) if isinstance(loss, QuasiPoisson) else None
    values = np.array([side.values for side in sides if side]).reshape(-1, len(design.y)).T
    return Link(design.classes, trials, offset, loss.typical_precision(eta), quasi), values


def with_details(model: Model, **changes: Any) -> Model:
    return replace(model, details=replace(model.details, **changes))


def with_rows(
    model: Model, design: Design, sample: Sample, equation: Equation, fitted: Floats, residuals: Sheet
) -> Model:
    """The model with its rows, its outliers, and where the other rows lie."""
    outlier = residuals["outlier"]
    rows = row_sheet(design.rows, design.id_name, design.ids, {"fitted": fitted, **residuals})
    domain = find_domain(design.X, equation.cols, ~outlier, sample.screen.rows)
    return with_details(replace(model, outlier_rows=design.rows[outlier].tolist(), rows=rows), domain=domain)
