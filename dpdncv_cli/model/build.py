"""Put names to a tuned path: the model, and the rows that it was fitted to."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, require_finite
from dpdncv_cli.core.estimator import Estimator, loss_of
from dpdncv_cli.core.families.gaussian import Gaussian
from dpdncv_cli.core.families.quasi import QuasiPoisson
from dpdncv_cli.core.families.spread import Curve
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.candidates import left_out
from dpdncv_cli.core.inference.geometry import MOST_LEVERAGE, Geometry
from dpdncv_cli.core.inference.intervals import optimism, tail_widening
from dpdncv_cli.core.inference.selection import Evidence
from dpdncv_cli.data import Design
from dpdncv_cli.model.data import Details, Link, Noise, Quasi, Standing, fitted_values, needs_dpd
from dpdncv_cli.model.diagnosis import diagnose
from dpdncv_cli.model.discrete import Linked
from dpdncv_cli.model.model import Model
from dpdncv_cli.model.prepare import typical_weight
from dpdncv_cli.model.tables import residual_sheet
from dpdncv_cli.sheet import Sheet, row_sheet

MOST_STAND_INS = 20


@dataclass(frozen=True)
class Fit:
    model: Model
    design: Design
    tuned: TunedPath
    weights: Sheet
    cols: Indices
    """The design's column for each of the model's terms."""
    extras: Floats
    """The values of what each row's σ depends on."""

    def path(self) -> Sheet:
        """One row per λ, from the sparsest fit to the fullest."""
        tuned, (points, scores, chosen) = self.tuned, self.tuned.path
        sheet: Sheet = {
            "lambda": np.array([point.lam for point in points], dtype=float),
            "sigma": np.array([point.law.nuisance for point in points])
            * (math.nan if self.model.details.link else math.sqrt(self.model.details.noise.typical_weight)),
            "hbic": tuned.hbic(points),
            "size": np.array([len(point.line.cols) for point in points]),
            "converged": np.array([point.converged for point in points]),
            "selected": np.arange(len(points)) == chosen,
            **({} if self.criterion == "auto" else {self.criterion: scores}),
            "intercept": np.array([point.line.intercept for point in points]),
        }
        cols = np.unique(np.concatenate([point.line.cols for point in points]))
        coefs = np.zeros((len(cols), len(points)))
        for i, point in enumerate(points):
            coefs[np.searchsorted(cols, point.line.cols), i] = point.line.coef
        sheet |= {f"coef_{self.design.terms[j]}": coef for j, coef in zip(cols, coefs, strict=True)}
        if self.criterion == "auto":
            sheet |= {"auto": scores, "refitted": np.array([point.refitted for point in points])}
        return sheet

    def candidates(self, refits: int = 25) -> Sheet:
        """One row per term that was not selected, the nearest miss first."""
        if (estimator := self.tuned.estimator) is None:
            raise needs_dpd("The table of candidates", self.model.method)
        with np.errstate(all="ignore"):
            found = left_out(estimator, self.tuned.point, refits)
        return {
            "term": [self.design.terms[j] for j in found.cols],
            "estimate": found.estimates,
            "std_error": found.errors,
            "p_value": found.p_values,
            "p_adjusted": np.minimum(found.p_values * max(estimator.sample.blocks, 1), 1),
        }

    def by_strength(self) -> Indices:
        """The model's terms by how far each moves the fit over its column's usual spread, the strongest first."""
        spreads = self.tuned.method.sample.screen.columns.scale[self.cols]
        return np.argsort(-np.abs(np.array(list(self.model.coefficients.values())) * spreads), kind="stable")

    @property
    def criterion(self) -> str:
        """The column of the path that chose the model."""
        selector = self.model.details.select
        return {"cv": "cv_error", "fixed": "hbic"}.get(selector, selector)


def _number(value: Any) -> float | None:
    return None if value is None or not math.isfinite(value) else float(value)


def build_fit(tuned: TunedPath, design: Design) -> Fit:
    """Put names to the chosen fit."""
    point, options = tuned.point, tuned.method.options
    order = np.argsort(point.line.cols)
    cols, coef = point.line.cols[order], point.line.coef[order]
    linear = design.family == "gaussian"
    require_finite(*coef, point.line.intercept, point.law.nuisance, linear and 1 / np.float64(point.law.nuisance))
    least_eigenvalue, geometry = tuned.examined
    evidence = tuned.evidence()
    geometry, sample = geometry and geometry.reordered(order), tuned.method.sample
    noise, extras = _noise(tuned, design, geometry) if linear else (Noise(), _sides(design))
    # A reference level has no position of its own, so it stands after all the others.
    positions = design.positions[cols]
    positions[positions < 0] = design.width + np.arange(np.count_nonzero(positions < 0))
    details = Details(
        design.features(cols),
        positions.tolist(),
        design.width,
        options.intercept,
        options.selector,
        _number(point.violation),
        _number(least_eigenvalue),
        geometry,
        design.array_width,
        design.log_response,
        noise,
        design.na,
        _standings(design, np.setdiff1d(cols, design.keep), evidence),
        tuple(design.terms[j] for j in design.keep),
        None if sample.cases.codes is None else sample.count,
        _link(tuned, design),
        below_limit=design.below_limit,
    )
    model = Model(
        response=design.response,
        method=options.method,
        penalty=options.penalty,
        alpha=_number(options.alpha),
        lam=_number(point.lam),
        gamma=_number(options.gamma),
        ridge=float(options.ridge),
        errors=options.errors,
        df=_number(options.df),
        intercept=point.line.intercept,
        coefficients={design.terms[j]: float(b) for j, b in zip(cols, coef, strict=True)},
        sigma=float(point.law.nuisance) * math.sqrt(noise.typical_weight) if linear else math.nan,
        sigma_held=point.held and linear,
        hbic=float(tuned.hbic([point])[0]),
        n=round(sample.cases.total),
        p=sample.rank,
        converged=bool(point.converged),
        cutoff=float(options.cutoff or point.law.cutoff(design.repeats)),
        outlier_rows=[],
        warnings=[],
        stand_ins={
            design.terms[j]: [design.terms[other] for other in found.stand_ins[:MOST_STAND_INS]]
            for j, found in sorted(evidence.items())
            if len(found.stand_ins)
        },
        family=design.family,
        dispersion=float(point.law.nuisance) if design.family == "negbin" else None,
        details=details,
    )
    if not linear:
        linked = Linked.of(model, design.X[:, cols], design.y, extras)
        fitted, residuals = linked.law.mean(linked.eta), linked.residuals()
        residuals["weight"] *= loss_of(point.problem).counted > 0
    else:
        fitted = fitted_values(model, design.X[:, cols])
        residuals = residual_sheet(model, design.y, fitted, noise.scales(fitted, extras)[0])
        model = _with_tails(model, tuned, design.X[:, cols], residuals)
    weights = row_sheet(design.rows, design.id_name, design.ids, {"fitted": fitted, **residuals})
    warnings = [*design.warnings, *diagnose(tuned, design, residuals, model.cutoff, least_eigenvalue)]
    model = replace(model, outlier_rows=design.rows[residuals["outlier"]].tolist(), warnings=warnings, rows=weights)
    return Fit(model, design, tuned, weights, cols, extras)


def _with_tails(model: Model, tuned: TunedPath, X: Floats, residuals: Sheet) -> Model:
    """The model with intervals as wide as its own residuals ask for."""
    details, geometry, cases = model.details, model.details.geometry, tuned.method.sample.cases
    if geometry is None:
        return model
    precisions = loss_of(tuned.point.problem).precisions(residuals["residual"]) * cases.total / cases.repeats
    leverage = np.minimum(residuals["weight"] * precisions * geometry.leverage(geometry.design(X)), MOST_LEVERAGE)
    sizes = np.abs(residuals["std_residual"]) / np.sqrt(1 - leverage)
    tails = tail_widening(model.density, sizes, cases.repeats, geometry.df)
    return replace(model, details=replace(details, noise=replace(details.noise, tails=tails)))


def _link(tuned: TunedPath, design: Design) -> Link | None:
    if design.family == "gaussian":
        return None
    trials, offset = (None if side is None else side.feature for side in (design.trials, design.offset))
    loss = loss_of(tuned.point.problem)
    quasi = (
        Quasi(tuned.point.law.nuisance, loss.edge, _number(loss.ceiling)) if isinstance(loss, QuasiPoisson) else None
    )
    return Link(
        design.classes, trials, offset, loss.typical_precision(tuned.method.sample.eta(tuned.point.line)), quasi
    )


def _sides(design: Design) -> Floats:
    """The values of the link's features."""
    return np.array([side.values for side in (design.trials, design.offset) if side]).reshape(-1, len(design.y)).T


def _standings(design: Design, cols: Indices, evidence: dict[int, Evidence]) -> dict[str, Standing]:
    labels = {j: label for label, terms in design.groups.items() for j in terms.tolist()}
    standings = {design.terms[j]: Standing(group=labels.get(j)) for j in cols.tolist()}
    for j, found in evidence.items():
        more, group = max(len(found.stand_ins) - MOST_STAND_INS, 0), labels.get(j)
        p_group = None if group is None else _number(found.p_block)
        standings[design.terms[j]] = Standing(_number(found.p_adjusted), more, group, p_group)
    return standings


def _noise(tuned: TunedPath, design: Design, geometry: Geometry | None) -> tuple[Noise, Floats]:
    """How the rows' σ differ, and the values of what they depend on."""
    method, point, law = tuned.method, tuned.point, tuned.point.law
    assert isinstance(law, Gaussian)
    sample, spread, values = (
        method.sample,
        law.spread(),
        np.empty((len(design.y), 0)) if law.drivers is None else law.drivers.T,
    )
    if spread.fitted and isinstance(method, Estimator):
        spread = spread.moved(method.start.fit.eta, sample.eta(point.line), method.trusted)
        spread = replace(
            spread, fitted=spread.fitted and Curve(law.centre + law.unit * spread.fitted.knots, spread.fitted.values)
        )
    drivers = [design.drivers.feature(k) for k in range(values.shape[1]) if design.drivers]
    # The jackknife's covariance errs on the wide side, by about the share of the rows that the terms use up.
    unbiased = geometry.df / (geometry.df + len(geometry.gram)) if geometry else 1.0
    working = point.problem.loss.unit * law.unit if point.problem and tuned.estimator else law.nuisance
    noise = Noise(
        working,
        spread,
        drivers,
        extra_variance=optimism(sample, point, geometry) if geometry else 0.0,
        fit_variance=unbiased,
    )
    if design.case_weights is None or not isinstance(law.known, np.ndarray):
        return noise, values
    noise = replace(noise, weights_column=design.weights_name, typical_weight=typical_weight(design))
    return noise, np.column_stack([values, design.case_weights])
