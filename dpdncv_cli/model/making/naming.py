"""What a model is, whatever its goal: an equation with names, a law for the response, and its rows' residuals."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, require_finite
from dpdncv_cli.core.basis.derived import Bend, Equation, derived_values, renumbered
from dpdncv_cli.core.basis.splines import short_of_gaps
from dpdncv_cli.core.clustered import INTERCEPT_COLUMN
from dpdncv_cli.core.families.law import Law
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.domain import find_domain
from dpdncv_cli.core.inference.sandwich import Sandwich
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.data.sheet import Sheet, row_sheet
from dpdncv_cli.design import INTERCEPT, Design
from dpdncv_cli.design.shapes import MOST_PRODUCTS
from dpdncv_cli.model.data import Details, ModelData
from dpdncv_cli.model.making.extended import Extended, names_of
from dpdncv_cli.options import FitOptions
from dpdncv_cli.responses.estimate import Doubts, Estimate


def finite(value: Any) -> float | None:
    return None if value is None or not math.isfinite(value) else float(value)


def name_equation(
    design: Design, sample: Sample, equation: Equation, estimate: Estimate, sandwich: Sandwich | None
) -> ModelData:
    """The model with nothing yet of its rows, or of how its terms were chosen."""
    if equation.derived:
        equation, sandwich = _restated(sample, equation, sandwich)
    if sandwich is None:
        derived = [replace(one, table=one.table[:1]) if isinstance(one, Bend) else one for one in equation.derived]
        kept = [*range(len(equation.cols)), *(span[0] for span in equation.spans)]
        equation = replace(equation, derived=derived, coef=equation.coef[kept])
    return named(design, sample, equation, estimate, sandwich)


def named(
    design: Design, sample: Sample, equation: Equation, estimate: Estimate, sandwich: Sandwich | None
) -> ModelData:
    """The same, for an equation that stands as it is reported."""
    cols, options = equation.cols, estimate.options
    require_finite(*equation.coef, equation.intercept, estimate.law.nuisance, 1 / np.float64(estimate.unit))
    if sample.law.has_sigma and sample.cases.dependence.absorbed:
        # Residuals are smaller than errors by what the levels took.
        estimate = replace(estimate, law=estimate.law.rescaled(-math.log(sample.cases.left) / 2))
    fitted = design.kind.fitted(replace(estimate, intercept=equation.intercept))
    places = {j: k for k, j in enumerate(cols.tolist())}
    derived = [renumbered(one, places) for one in equation.derived]
    terms = design.terms[: min(design.owners, default=None)] if isinstance(design, Extended) else design.terms
    names = [*(terms[j] for j in cols), *names_of(equation.derived, terms)]
    coefs = [*equation.coef[: len(cols)], *(equation.coef[span[0]] for span in equation.spans)]
    # A reference level has no position of its own, so it stands after all the others.
    positions = design.positions[cols]
    positions[positions < 0] = design.width + np.arange(np.count_nonzero(positions < 0))
    details = Details(
        fitted,
        design.features(cols),
        positions.tolist(),
        design.width,
        options.intercept,
        options.selector,
        None,
        None,
        sandwich,
        design.array_width,
        na=design.na,
        kept=tuple(design.terms[j] for j in design.keep),
        samples=None if sample.cases.codes is None else int(sample.cases.codes.max()) + 1,
        below_limit=design.below_limit,
        above_limit=design.above_limit,
        derived=derived,
        reading=design.reading(cols),
        id=design.id_name,
        cluster=(one.name, len(one.levels)) if (one := design.layout.cluster) else None,
        time=(one.name, len(one.levels)) if (one := design.layout.time) else None,
        empty_pairs=_empty_pairs(design, equation),
        absorbed_terms=[terms[j] for j in cols if j in design.barred],
    )
    return ModelData(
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
        sigma=float(fitted.nuisance.get("sigma", math.nan)),
        sigma_held=fitted.nuisance.get("sigma_held", False),
        hbic=math.nan,
        n=round(sample.cases.total),
        p=sample.rank - (sum(one.width - 1 for one in design.derived) if isinstance(design, Extended) else 0),
        converged=True,
        cutoff=estimate.cutoff,
        outlier_rows=[],
        warnings=[],
        stand_ins={},
        family=design.kind.family,
        dispersion=fitted.nuisance.get("dispersion"),
        goal=options.goal,
        details=details,
    )


def _empty_pairs(design: Design, equation: Equation) -> list[tuple[tuple[str, str], tuple[str, str]]]:
    """Among the model's factors that were crossed, on request or by the fit."""
    encoded, pairs = design.encoded, []
    crossed = [*design.crossed, *(one.cols for one in equation.derived if len(one.cols) == 2)]
    used = encoded.factors.keys() & encoded.columns[equation.cols].tolist()
    for columns in sorted({tuple(sorted(encoded.columns[list(cols)].tolist())) for cols in crossed}):
        if len(used.intersection(columns)) == 2:
            (a, first), (b, second) = ((encoded.column_names[j], encoded.factors[j]) for j in columns)
            empty = np.ones((len(first.levels), len(second.levels)), dtype=bool)
            empty[first.codes, second.codes] = False
            pairs += [((a, first.levels[i]), (b, second.levels[k])) for i, k in np.argwhere(empty)[:MOST_PRODUCTS]]
    return pairs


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


def with_details(model: ModelData, **changes: Any) -> ModelData:
    return replace(model, details=replace(model.details, **changes))


def with_tuning(model: ModelData, tuned: TunedPath) -> ModelData:
    """The model with its penalty, its place on the path, and how near it is to a minimum."""
    point, options = tuned.point, tuned.method.options
    model = replace(
        model,
        penalty=options.penalty,
        lam=finite(point.lam),
        gamma=finite(options.gamma),
        hbic=float(tuned.hbic([point])[0]),
        converged=bool(point.converged),
    )
    return with_details(model, violation=finite(point.violation), least_eigenvalue=finite(tuned.examined[0]))


def with_deciding_clusters(model: ModelData, design: Design, clusters: dict[int, int]) -> ModelData:
    """The model with the terms that have no standard error, from the cluster that decides each such column."""
    if not design.layout.cluster:
        return model
    levels = design.layout.cluster.levels
    terms = {j: INTERCEPT if j == INTERCEPT_COLUMN else design.terms[j] for j in clusters}
    named = {terms[j]: str(levels[cluster]) for j, cluster in sorted(clusters.items())}
    if design.within or not design.kind.has_level:
        named.pop(INTERCEPT, None)
    return with_details(model, deciding_clusters=named)


def with_rows(
    model: ModelData, design: Design, sample: Sample, cols: Indices, eta: Floats, residuals: Sheet
) -> ModelData:
    """The model with its rows, its outliers, and where the other rows lie."""
    outlier, fitted = residuals["outlier"], model.details.fitted.mean(design.observed, eta)
    rows = row_sheet(design.rows, design.id_name, design.ids, {"fitted": fitted, **residuals})
    domain = find_domain(design.X, cols, ~outlier, sample.screen.rows)
    return with_details(replace(model, outlier_rows=design.rows[outlier].tolist(), rows=rows), domain=domain)


def with_intervals(model: ModelData, design: Design, doubts: Doubts) -> ModelData:
    """The model with intervals as wide as its search and its own residuals ask for."""
    assert model.rows is not None
    return with_details(model, fitted=model.details.fitted.calibrated(design.observed, model.rows, doubts))


def cutoff_for(sample: Sample, options: FitOptions, law: Law) -> float:
    return float(options.cutoff or sample.family.outliers.cutoff(law, sample.cases.frequencies))
