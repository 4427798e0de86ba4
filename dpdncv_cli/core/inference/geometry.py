"""Influence functions, the sandwich covariance and the second-order check of a DPD fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtri, fdtrc

from dpdncv_cli.core.arrays import Floats, Indices, invert_gram, runs, solve_grams, weighted_gram
from dpdncv_cli.core.columns import bounded
from dpdncv_cli.core.families.family import Evaluation, Family
from dpdncv_cli.core.replicates import Replicates
from dpdncv_cli.core.solver import Descent

# The least eigenvalues at which the Hessian, and the terms' correlations, can be inverted usefully.
SINGULAR, COLLINEAR = 1e-8, 1e-12
# The small-sample correction treats no row as having more leverage than this.
MOST_LEVERAGE = 0.9
# Distant rows are trimmed at most this many times, and never down to under this share of the weight.
TRIMMING_ROUNDS, CORE_SHARE = 5, 0.75


@dataclass(frozen=True)
class Geometry:
    """The small matrices that give the influence of any row, and the uncertainty of the fit.

    They are for θ = (intercept if any, coefficients, nuisance), with the columns standardised by `centre`
    and `scale`, and the linear predictor in the family's unit, such as the σ that the descent worked with.
    """

    centre: Floats
    scale: Floats
    inverse_hessian: Floats
    """S⁻¹. Its last row and column are zero where the nuisance parameter was held."""
    penalty_gradient: Floats
    covariance: Floats
    gram: Floats
    """The mean of zz′ over the rows of the fit, as the fit weighs them."""
    core_gram: Floats
    """The same with all rows alike, and without the rows far out in the columns, which would mask each other."""
    weight_sum: float
    df: float

    @property
    def intercept(self) -> bool:
        return len(self.gram) > len(self.centre)

    def reordered(self, order: Indices) -> Geometry:
        """The same geometry, with the columns in another order."""
        first = int(self.intercept)
        terms = np.concatenate([np.arange(first), first + order])
        theta = np.append(terms, len(terms))
        return replace(
            self,
            centre=self.centre[order],
            scale=self.scale[order],
            inverse_hessian=self.inverse_hessian[np.ix_(theta, theta)],
            penalty_gradient=self.penalty_gradient[theta],
            covariance=self.covariance[np.ix_(theta, theta)],
            gram=self.gram[np.ix_(terms, terms)],
            core_gram=self.core_gram[np.ix_(terms, terms)],
        )

    def design(self, X: Floats) -> Floats:
        """The standardised terms of rows that hold the selected columns."""
        Z = bounded((X - self.centre) / self.scale).T
        return np.vstack([np.ones((int(self.intercept), len(X))), Z])

    def influence(self, gradients: Floats) -> Floats:
        """IF = -S⁻¹(ψ + p′), one column per row, from the rows' gradients ψ in standardised units."""
        return -self.inverse_hessian @ (gradients + self.penalty_gradient[:, None])

    def length(self, change: Floats) -> Floats:
        """The root mean square shift of the fitted values for each column of changes in θ."""
        beta = change[: len(self.gram)]
        return np.sqrt(np.abs(np.einsum("ij,ij->j", self.gram @ beta, beta)))

    def leverage(self, A: Floats) -> Floats:
        """z′(Z′WZ)⁻¹z, for a typical row. It can exceed 1 for a row that has no weight in the fit."""
        return np.einsum("ij,ij->j", invert_gram(self.gram) @ A, A) / self.weight_sum

    def distance(self, A: Floats) -> Floats:
        """Each row's Mahalanobis distance from the core of the rows, in the selected columns."""
        return _distance(self.core_gram, A, self.intercept)

    def reach(self, A: Floats) -> Floats:
        """The overall influence that a slope of 1 in each row's loss would have, penalty aside."""
        return self.length(self.inverse_hessian[:, :-1] @ A)

    def fitted_variance(self, A: Floats) -> Floats:
        """The variance of each row's fitted value."""
        return np.einsum("ij,ij->j", self.covariance[:-1, :-1] @ A, A)

    def wald_test(self, b: Floats, places: Indices) -> float:
        """The p-value for all of the terms at `places` being zero, with `b` in this geometry's units."""
        statistic = b[places] @ solve_grams(self.covariance[np.ix_(places, places)], b[places])
        return float(fdtrc(len(places), self.df, abs(statistic) / len(places)))

    def to_data_units(self, change: Floats, unit: float) -> Floats:
        """Changes in θ, one per column, as changes of the intercept, the coefficients and the nuisance."""
        first, change = int(self.intercept), change.copy()
        if self.intercept:
            change[0] -= (self.centre / self.scale) @ change[1:-1]
        return change * (unit / np.concatenate([np.ones(first), self.scale, [1.0]]))[:, None]

    def std_errors(self, unit: float) -> Floats:
        """Of the intercept if any, the coefficients and the nuisance, in the data's units."""
        values, vectors = np.linalg.eigh(self.covariance)
        roots = self.to_data_units(vectors * np.sqrt(np.maximum(values, 0)), unit)
        return np.hypot.reduce(roots, axis=1, initial=0.0)


def examine(descent: Descent, replicates: Replicates | None = None) -> tuple[float, Geometry | None]:
    """The least relative eigenvalue of Q's Hessian, and the geometry if that is safely positive."""
    problem, A, at = descent.problem, descent.A, descent.at
    family, units, n = problem.family, problem.units, len(at.w)
    S = descent.penalised(family.inference_hessian(A, at))
    free = slice(len(S) - problem.hold)
    weight_sum, weights = float(at.w.sum()), family.scales.weights
    gram = weighted_gram(A, at.w * weights) / weight_sum
    least = _least_relative_eigenvalue(S[free, free] * (float(np.mean(weights)) / family.curvature(at.nuisance)), gram)
    if not least > SINGULAR:
        return least, None

    # In the family's unit, and for the plain loss, which is all that a model file needs to know.
    plain, standard, rescale = family.standardised(at)
    inverse = np.zeros_like(S)
    inverse[free, free] = np.linalg.inv(S[free, free]) / (rescale * family.unit(at))
    gradient, _, price = descent.derivatives()
    penalty_gradient = gradient - family.gradient(A, at)[0] + price * descent.pricing.directions(descent.b)
    cols = np.concatenate([units.keep, descent.cols])
    df = min(weight_sum / family.clean_weight, n) - len(A)
    if replicates is not None:  # a term that varies within the samples uses up less than one of them
        samples = (df + len(A)) * len(replicates.sizes) / n
        df = min(max(samples - len(A), (samples - 1) / 2), df)
    geometry = Geometry(
        units.columns.centre[cols],
        units.columns.scale[cols],
        inverse,
        np.append(penalty_gradient, 0) * rescale,
        np.zeros_like(S),
        gram,
        _core_gram(gram if np.ndim(weights) == 0 else weighted_gram(A, at.w) / weight_sum, A, at.w, units.intercept),
        weight_sum,
        df=max(df, 1.0),
    )
    return least, replace(geometry, covariance=_sandwich(geometry, plain, A, standard, replicates))


def distance_cutoff(columns: int, n: int) -> float:
    """The distance that a row of normal columns passes with chance 1/(2n)."""
    return float(np.sqrt(chdtri(max(columns, 1), 1 / (2 * n))))


def _distance(gram: Floats, A: Floats, intercept: bool) -> Floats:
    return np.sqrt(np.maximum(np.einsum("ij,ij->j", invert_gram(gram) @ A, A) - intercept, 0))


def _core_gram(gram: Floats, A: Floats, w: Floats, intercept: bool) -> Floats:
    """Leave out the distant rows and measure again, while enough rows remain to span the columns."""
    limit, near = distance_cutoff(len(A) - intercept, len(w)), np.ones(len(w), dtype=bool)
    for _ in range(TRIMMING_ROUNDS):
        before, near = near, _distance(gram, A, intercept) <= limit
        if np.array_equal(before, near) or w @ near < CORE_SHARE * w.sum():
            break
        trimmed = weighted_gram(A, w * near) / (w @ near)
        if _least_relative_eigenvalue(gram, trimmed) <= 0:
            break
        gram = trimmed
    return gram


def _least_relative_eigenvalue(S: Floats, gram: Floats) -> float:
    """With the terms made orthonormal: near 1 for a well-determined fit, and 0 if they are collinear."""
    norms = np.sqrt(gram.diagonal()) + 1e-100
    if not (np.isfinite(S).all() and np.isfinite(gram).all()):
        return 0.0
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    if not values.min(initial=1.0) > COLLINEAR:
        return 0.0
    basis = np.eye(len(S))
    basis[: len(gram), : len(gram)] = vectors / np.sqrt(values) / norms[:, None]
    return float(np.linalg.eigvalsh(basis.T @ S @ basis).min(initial=np.inf))


def _sandwich(
    geometry: Geometry, family: Family[Any], A: Floats, at: Evaluation, replicates: Replicates | None
) -> Floats:
    """S⁻¹KS⁻¹/n, with each row's term enlarged as in the jackknife (HC3), since a fit leans to its rows."""
    leverage = np.minimum(at.w * family.scales.weights * geometry.leverage(A), MOST_LEVERAGE)
    changes = family.row_gradients(A, at)
    for run in runs(len(at.w)):
        changes[:, run] = geometry.influence(changes[:, run]) / len(at.w)
    if replicates is None:
        changes /= 1 - leverage
    else:
        # A sample's rows pull as one. Its leverage is its share of the information along that pull.
        changes = replicates.totals(changes)
        moves = np.einsum("ij,ij->j", changes[:-1, replicates.codes], A)
        own = replicates.totals(at.w * family.scales.weights * moves**2) / geometry.weight_sum
        changes /= 1 - np.minimum(own / (geometry.length(changes) ** 2 + 1e-300), MOST_LEVERAGE)
    # A row that a term fits alone has no residual to speak for it, so it counts as a typical one.
    reach = family.scales.importance / family.scales.tau
    lone = leverage >= MOST_LEVERAGE
    alone = geometry.inverse_hessian[:, :-1] @ (A[:, lone] * (reach * lone)[lone])
    alone *= at.factor * np.sqrt(np.mean((at.pull / reach) ** 2)) / len(at.w)
    covariance = changes @ changes.T + alone @ alone.T
    if (variances := family.pull_variances(at)) is None:
        return covariance
    # A few labels or small counts say little of their own spread, so no variance is under the law's.
    expected = (geometry.inverse_hessian[:, :-1] @ A) ** 2 @ variances * (at.factor / len(at.w)) ** 2
    stretch = np.sqrt(np.maximum(expected / (covariance.diagonal() + 1e-300), 1))
    return covariance * np.outer(stretch, stretch)
