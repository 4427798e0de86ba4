"""What each column that was left out would have given, if it alone were added to the fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from dpdncv_cli.core.arrays import Floats, Indices, blocks, invert_gram, quadratic_forms, runs, weighted_gram
from dpdncv_cli.core.cases import SEARCH_ROWS
from dpdncv_cli.core.estimator import Estimator, loss_of
from dpdncv_cli.core.inference.sandwich import examine, inflation
from dpdncv_cli.core.search.subsets import REDUNDANT
from dpdncv_cli.core.tuning.path import Point


@dataclass(frozen=True)
class Candidates:
    """The nearest miss first. A column that the fit's own make redundant has NaN."""

    cols: Indices
    estimates: Floats
    errors: Floats
    p_values: Floats


def left_out(method: Estimator, point: Point, refits: int) -> Candidates:
    """All get one Newton step from the unshrunk fit. The best `refits` are fitted in full, where that differs."""
    sample, own = method.sample, method.cols_of(point)
    cols = np.setdiff1d(np.arange(sample.p), point.line.cols)
    estimates, errors = _one_step(method, method.unshrunk(own) if point.shrunk else point, cols)
    df = max(method.trusted.sum() - len(point.line.cols) - sample.intercept - 1, 1)
    df = min(df, sample.cases.dependence.freedom) if sample.cases.dependence else df
    p_values = 2 * stdtr(df, -np.abs(estimates / errors))
    for i in np.argsort(p_values)[: refits if sample.n <= 3 * SEARCH_ROWS else 0]:
        if np.isfinite(p_values[i]):
            wider = method.unshrunk(np.append(own, cols[i]))
            # A level that completes its factor is reported against the reference, which is another contrast.
            same = set(wider.line.cols.tolist()) == {*point.line.cols.tolist(), cols[i]}
            if same and (sandwich := examine(method, wider)[1]):
                place = wider.line.cols.tolist().index(cols[i])
                estimates[i] = wider.line.coef[place]
                errors[i] = sandwich.std_errors(loss_of(wider.problem).unit * method.units.unit)[
                    sample.intercept + place
                ]
                p_values[i] = 2 * stdtr(sandwich.df, -abs(estimates[i] / errors[i]))
    order = np.argsort(p_values, kind="stable")
    return Candidates(cols[order], estimates[order], errors[order], p_values[order])


def _one_step(method: Estimator, point: Point, cols: Indices) -> tuple[Floats, Floats]:
    """The estimates, and their sandwich standard errors, in the data's units."""
    cases, units, own = method.sample.cases, method.units, method.cols_of(point)
    _, score, curvature, weights = loss_of(point.problem).at(method.sample.eta(point.line))
    weights = weights * np.clip(curvature.sum() / weights.sum(), 0.1, 1)
    # An indicator of a few rows fits them closely, and then only all rows can speak for its variance.
    typical = score**2 @ (1 / cases.weights) / weights.sum()
    parts = [slice(None)] if cases.together else list(runs(len(score)))
    size, widths = len(units.fixed) + len(own), list(blocks(len(cols), len(score[parts[0]])))
    gram, pulled, cross = np.zeros((size, size)), np.zeros(size), np.zeros((len(cols), size))
    whole, along, variances = np.zeros((3, len(cols)))
    for rows in parts:
        A = (some := units.on(rows)).design(own)
        gram, pulled = gram + weighted_gram(A, weights[rows]), pulled + A @ score[rows]
        for block in widths:
            cross[block] += (Z := some.columns.take(cols[block])) @ (A * weights[rows]).T
            along[block] += Z @ score[rows]
            whole[block] += np.square(Z, out=Z) @ weights[rows]
    slopes = cross @ (inverse := invert_gram(gram))
    left = np.where((left := whole - np.einsum("ij,ij->i", slopes, cross)) > REDUNDANT * whole, left, np.nan)
    estimates = (along - slopes @ pulled) / left
    for rows in parts:
        A, frequencies = (some := units.on(rows)).design(own), cases.frequencies[rows]
        rest = 1 - np.minimum(weights[rows] * quadratic_forms(inverse, A) / frequencies, 0.9)
        for block in widths:
            Z = some.columns.take(cols[block]) - slopes[block] @ A
            pulls = Z * (score[rows] - estimates[block, None] * Z * weights[rows]) / rest
            variances[block] += cases.variance(pulls) if cases.together else pulls**2 @ (1 / frequencies)
    errors, unit = (
        np.sqrt(np.maximum(variances * inflation(cases), typical * left / 2)) / left,
        units.unit / units.columns.scale[cols],
    )
    return estimates * unit, errors * unit
