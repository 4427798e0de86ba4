"""`fit` and `path`: one tuned fit, as a model and as the path that it was chosen from."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpdncv_cli.analysis.diagnosis import diagnose, is_exact
from dpdncv_cli.analysis.model import Details, Model, Noise, fitted_values, residual_sheet
from dpdncv_cli.analysis.numerics import numerics
from dpdncv_cli.analysis.prepare import is_array, make_sample, read_design, typical_weight
from dpdncv_cli.analysis.progress import log
from dpdncv_cli.analysis.sheet import Sheet, row_sheet
from dpdncv_cli.analysis.tasks import Runner
from dpdncv_cli.core.alpha import GRID, best_alpha, warwick_jones
from dpdncv_cli.core.arrays import Floats, Indices, require_finite
from dpdncv_cli.core.densities import make_density
from dpdncv_cli.core.estimate import Estimate, estimate
from dpdncv_cli.core.influence import Geometry
from dpdncv_cli.core.methods import METHODS, find_start
from dpdncv_cli.core.path import PathMethod
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.scale import tail_widening
from dpdncv_cli.data import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import METHODS as RULES
from dpdncv_cli.options import FitOptions, Options


@dataclass(frozen=True)
class Fit:
    model: Model
    design: Design
    estimate: Estimate
    weights: Sheet
    cols: Indices
    """The design's column for each of the model's terms."""
    extras: Floats
    """The values of what each row's σ depends on."""

    def path(self) -> Sheet:
        """One row per λ, from the sparsest fit to the fullest."""
        estimate, points = self.estimate, self.estimate.points
        sheet: Sheet = {
            "lambda": np.array([point.lam for point in points], dtype=float),
            "sigma": np.array([point.sigma for point in points]) * math.sqrt(self.model._details.noise.typical_weight),
            "hbic": estimate.hbic(),
            "size": np.array([len(point.line.cols) for point in points]),
            "converged": np.array([point.converged for point in points]),
            "selected": np.arange(len(points)) == estimate.chosen,
            **({} if self.criterion == "auto" else {self.criterion: estimate.scores}),
            "intercept": np.array([point.line.intercept for point in points]),
        }
        cols = np.unique(np.concatenate([point.line.cols for point in points]))
        coefs = np.zeros((len(cols), len(points)))
        for i, point in enumerate(points):
            coefs[np.searchsorted(cols, point.line.cols), i] = point.line.coef
        sheet |= {f"coef_{self.design.terms[j]}": coef for j, coef in zip(cols, coefs, strict=True)}
        if self.criterion == "auto":
            sheet |= {"auto": estimate.scores, "refitted": np.array([point.refitted for point in points])}
        return sheet

    def by_strength(self) -> Indices:
        """The model's terms by how far each moves the fit over its column's usual spread, the strongest first."""
        spreads = self.estimate.method.sample.screen.columns.scale[self.cols]
        return np.argsort(-np.abs(np.array(list(self.model.coefficients.values())) * spreads), kind="stable")

    @property
    def criterion(self) -> str:
        """The column of the path that chose the model."""
        selector = self.model._details.select
        return {"cv": "cv_error", "fixed": "hbic"}.get(selector, selector)


def fit(data: Any, y: Any, options: Options) -> Fit:
    design = read_design(data, y, options)
    with numerics(design.X.size):
        log.info("Fitting %s rows and %s columns", *(f"{count:,}" for count in design.X.shape))
        estimate = estimate_sample(make_sample(design, options.fit), options.fit)
        return describe(estimate, design, (*np.shape(data), 1)[1] if is_array(data) else None)


def path(data: Any, y: Any, options: Options) -> Fit:
    require_path(options.fit, "A path")
    return fit(data, y, options)


def require_path(options: FitOptions, purpose: str) -> None:
    if not issubclass(METHODS[options.method], PathMethod):
        raise InputError(
            f"{purpose} does not apply to --method {options.method}, which is {RULES[options.method].about} "
            "and has no λ to vary."
        )


def estimate_sample(sample: Sample, options: FitOptions) -> Estimate:
    """Fit arrays, choosing α first if that is asked for."""
    start = None
    if options.alpha == "auto":
        start = find_start(sample, options)
        options = replace(options, alpha=GRID[best_alpha(GRID, warwick_jones(sample, options, start, GRID))])
    return estimate(sample, options, start, Runner(options.jobs))


def _number(value: Any) -> float | None:
    return None if value is None or not math.isfinite(value) else float(value)


def describe(estimate: Estimate, design: Design, array_width: int | None = None) -> Fit:
    """Put names to an estimate."""
    point, options = estimate.point, estimate.method.options
    order = np.argsort(point.line.cols)
    cols, coef = point.line.cols[order], point.line.coef[order]
    require_finite(*coef, point.line.intercept, point.sigma, 1 / np.float64(point.sigma))
    least_eigenvalue, geometry = estimate.examine()
    geometry, sample = geometry and geometry.reordered(order), estimate.method.sample
    noise, extras = _noise(estimate, design, geometry)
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
        array_width,
        design.log_response,
        noise,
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
        sigma=float(point.sigma) * math.sqrt(noise.typical_weight),
        sigma_held=bool(point.held),
        hbic=float(estimate.hbic()[estimate.chosen]),
        n=len(design.y),
        p=sample.rank,
        converged=bool(point.converged),
        cutoff=float(options.cutoff or _cutoff(estimate)),
        outlier_rows=[],
        warnings=[],
        _details=details,
    )
    fitted = fitted_values(model, design.X[:, cols])
    scales = noise.scales(fitted, extras)
    residuals = residual_sheet(model, design.y, fitted, scales)
    if geometry is not None:
        leverage = residuals["weight"] * scales.weights * geometry.leverage(geometry.design(design.X[:, cols]))
        tails = tail_widening(model._loss.density, residuals["std_residual"], leverage, geometry.df)
        model = replace(model, _details=replace(details, noise=replace(noise, tails=tails)))
    weights = row_sheet(design.rows, design.id_name, design.ids, {"fitted": fitted, **residuals})
    warnings = [*design.warnings, *diagnose(estimate, design, residuals, model.cutoff, least_eigenvalue)]
    model = replace(model, outlier_rows=design.rows[residuals["outlier"]].tolist(), warnings=warnings, _weights=weights)
    return Fit(model, design, estimate, weights, cols, extras)


def _noise(estimate: Estimate, design: Design, geometry: Geometry | None) -> tuple[Noise, Floats]:
    """How the rows' σ differ, and the values of what they depend on."""
    sample, point = estimate.method.sample, estimate.point
    drivers = [design.drivers.feature(k) for k in range(sample.drivers.shape[1]) if design.drivers]
    # Columns that were chosen fit their rows better than their number says, unless nearly all were chosen.
    optimism = min(point.size, sample.choices - point.size) / geometry.df if geometry else 0.0
    # The jackknife's covariance errs on the wide side, by about the share of the rows that the terms use up.
    unbiased = geometry.df / (geometry.df + len(geometry.gram)) if geometry else 1.0
    working = point.working if math.isfinite(point.working) else point.sigma
    noise = Noise(working, estimate.spread(), drivers, extra_variance=max(optimism, 0.0), fit_variance=unbiased)
    if design.case_weights is None or not isinstance(sample.known, np.ndarray):
        return noise, sample.drivers
    noise = replace(noise, weights_column=design.weights_name, typical_weight=typical_weight(design))
    return noise, np.column_stack([sample.drivers, design.case_weights])


def _cutoff(estimate: Estimate) -> float:
    """The law's cutoff. A rounded response is judged at a σ of half a step or more, so one step off is no outlier."""
    sample, options, sigma = estimate.method.sample, estimate.method.options, estimate.point.sigma
    cutoff = make_density(options.errors, options.df).cutoff(sample.n)
    return cutoff if is_exact(estimate) else cutoff * max(sample.least_sigma / sigma, 1.0)
