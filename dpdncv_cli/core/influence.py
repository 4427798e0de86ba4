"""Influence functions, the sandwich covariance and the second-order check of a DPD fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from dpdncv_cli.core.arrays import Floats, Indices, invert_gram
from dpdncv_cli.core.columns import bounded
from dpdncv_cli.core.loss import Loss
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

    They are for θ = (intercept if any, coefficients, σ), with the columns standardised by `centre`
    and `scale`, and the response in units of the σ that the descent worked with.
    """

    centre: Floats
    scale: Floats
    inverse_hessian: Floats
    """S⁻¹. Its last row and column are zero where σ was held."""
    penalty_gradient: Floats
    covariance: Floats
    gram: Floats
    """The mean of zz′ over the rows of the fit, as the fit weighs them."""
    core_gram: Floats
    """The same with one σ for all, and without the rows far out in the columns, which would mask each other."""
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

    def influence(self, loss: Loss, A: Floats, r: Floats) -> Floats:
        """IF = -S⁻¹(ψ + p′), one column per row, in standardised units. `loss` is for these rows."""
        gradients = loss.row_gradients(A, loss.at(bounded(r.copy()), 1.0))
        return -self.inverse_hessian @ (gradients + self.penalty_gradient[:, None])

    def length(self, change: Floats) -> Floats:
        """The root mean square shift of the fitted values, in σ, for each column of changes in θ."""
        beta = change[: len(self.gram)]
        return np.sqrt(np.abs(np.einsum("ij,ij->j", self.gram @ beta, beta)))

    def leverage(self, A: Floats) -> Floats:
        """z′(Z′WZ)⁻¹z, for a row with the typical σ. It can exceed 1 for a row that has no weight in the fit."""
        return np.einsum("ij,ij->j", invert_gram(self.gram) @ A, A) / self.weight_sum

    def distance(self, A: Floats) -> Floats:
        """Each row's Mahalanobis distance from the core of the rows, in the selected columns."""
        return _distance(self.core_gram, A, self.intercept)

    def sensitivity(self, loss: Loss, A: Floats) -> Floats:
        """The largest overall influence that any response could have at each row's x, penalty aside."""
        pull = loss.strongest_pull() * loss.scales.importance / loss.scales.tau
        return loss.factor(1.0) * pull * self.length(self.inverse_hessian[:, :-1] @ A)

    def fitted_variance(self, A: Floats) -> Floats:
        """The variance of each row's fitted value, in units of σ²."""
        return np.einsum("ij,ij->j", self.covariance[:-1, :-1] @ A, A)

    def to_data_units(self, change: Floats, sigma: float) -> Floats:
        """Changes in θ, one per column, as changes of the intercept, the coefficients and σ."""
        first, change = int(self.intercept), change.copy()
        if self.intercept:
            change[0] -= (self.centre / self.scale) @ change[1:-1]
        return change * (sigma / np.concatenate([np.ones(first), self.scale, [1.0]]))[:, None]

    def std_errors(self, sigma: float) -> Floats:
        """Of the intercept if any, the coefficients and σ, in the data's units."""
        values, vectors = np.linalg.eigh(self.covariance)
        roots = self.to_data_units(vectors * np.sqrt(np.maximum(values, 0)), sigma)
        return np.hypot.reduce(roots, axis=1, initial=0.0)


def examine(descent: Descent) -> tuple[float, Geometry | None]:
    """The least relative eigenvalue of Q's Hessian, and the geometry if that is safely positive."""
    problem, A, at = descent.problem, descent.A, descent.at
    loss, frame, n = problem.loss, problem.frame, len(at.r)
    S = loss.hessian(A, at) if loss.density.smooth else loss.expected_hessian(A, at)
    S += np.diag(descent.penalty_bend())
    free = slice(len(S) - problem.hold)
    weight_sum = float(at.w.sum())
    gram = (A * (at.w * loss.scales.weights)) @ A.T / weight_sum
    least = _least_relative_eigenvalue(S[free, free] * (loss.mean_precision / loss.curvature(at.sigma)), gram)
    if not least > SINGULAR:
        return least, None

    # In units of σ, and for the plain loss, which is all that a model file needs to know.
    rescale, plain = at.sigma ** (loss.alpha + 1) / loss.gain, loss.times(1 / loss.gain)
    inverse = np.zeros_like(S)
    inverse[free, free] = np.linalg.inv(S[free, free]) / (rescale * at.sigma)
    gradient, _, price = descent.derivatives()
    penalty_gradient = gradient - loss.gradient(A, at)[0] + price * np.sign(descent.b)
    cols = np.concatenate([frame.keep, descent.cols])
    geometry = Geometry(
        frame.columns.centre[cols],
        frame.columns.scale[cols],
        inverse,
        np.append(penalty_gradient, 0) * rescale,
        np.zeros_like(S),
        gram,
        _core_gram(gram if loss.even else (A * at.w) @ A.T / weight_sum, A, at.w, frame.intercept),
        weight_sum,
        df=max(min(weight_sum / loss.clean_weight, n) - len(A), 1.0),
    )
    return least, replace(geometry, covariance=_sandwich(geometry, plain, A, at.r / at.sigma, at.w))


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
        trimmed = (A * (w * near)) @ A.T / (w @ near)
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


def _sandwich(geometry: Geometry, loss: Loss, A: Floats, r: Floats, w: Floats) -> Floats:
    """S⁻¹KS⁻¹/n, with each row's term enlarged as in the jackknife (HC3), since a fit leans to its rows."""
    leverage = np.minimum(w * loss.scales.weights * geometry.leverage(A), MOST_LEVERAGE)
    changes = geometry.influence(loss, A, r) / (len(r) * (1 - leverage))
    # A row that a term fits alone has no residual to speak for it, so it counts as a typical one.
    reach = loss.scales.importance / loss.scales.tau
    alone = geometry.inverse_hessian[:, :-1] @ (A * reach)[:, leverage >= MOST_LEVERAGE]
    alone *= loss.factor(1.0) * np.sqrt(np.mean((loss.at(r, 1.0).pull / reach) ** 2)) / len(r)
    return changes @ changes.T + alone @ alone.T


def influence_at_model(loss: Loss, s: Floats) -> tuple[Floats, Floats]:
    """The influence of a residual s, in σ, when the errors follow their law and no penalty acts.

    The first is to be multiplied by E[xx′]⁻¹x to give the influence on β. The second is that on σ.
    """
    density, alpha = loss.density, loss.alpha
    pull, w = density.weights(s, alpha) * density.stiffness(s) * s, density.weights(s, alpha)

    def psi_2_times_score(t: Floats) -> Floats:
        score = 1 - density.stiffness(t) * t * t
        return (score * density.weights(t, alpha) - loss.kappa) * score

    return pull / loss.information, (loss.kappa - w + s * pull) / density.expect(psi_2_times_score)
