"""The multinomial logistic model under the DPD loss, on a few terms.

Its coefficients are those of orthonormal contrasts of the labels, so no label is a reference, not even for the prior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import helmert

from dpdncv_cli.core.arrays import Floats, Indices, blocks, invert_gram, solve_definite, solve_grams, weighted_gram
from dpdncv_cli.core.families.outliers import level_shares

# The deviation of the prior on a standardised coefficient, and on an intercept, which a label with no rows needs.
PRIOR_SCALE, LEVEL_SCALE = 2.5, 10.0
MOST_STEPS, EVIDENCE_STEPS = 60, 8


def softmax(eta: Floats) -> Floats:
    """With a row for each label."""
    odds = np.exp(np.maximum(eta - eta.max(axis=0), -200))
    return odds / odds.sum(axis=0)


def dpd_costs(chances: Floats, codes: Indices, alpha: float) -> Floats:
    logs = np.log(chances[codes, np.arange(len(codes))])
    return (chances ** (1 + alpha)).sum(axis=0) - 1 - (1 + alpha) * (np.expm1(alpha * logs) / alpha if alpha else logs)


@dataclass(frozen=True, eq=False)
class Softmax:
    """A weighted problem, standing at some coefficients."""

    A: Floats
    """The terms, one per row, after the intercept."""
    codes: Indices
    weights: Floats
    b: Floats
    """A row for each contrast."""
    alpha: float = 0.0
    variance: float = PRIOR_SCALE**2
    """Of the prior, or infinite for none."""
    offset: Floats | float = 0.0
    converged: bool = False

    @cached_property
    def contrasts(self) -> Floats:
        return helmert(len(self.b) + 1)

    @property
    def coef(self) -> Floats:
        """A row for each label. They add up to 0."""
        return self.contrasts.T @ self.b

    @cached_property
    def chances(self) -> Floats:
        return softmax(self.coef @ self.A + self.offset)

    def own(self) -> tuple[Floats, Floats]:
        """The chance of each row's label, and that label's share of all rows."""
        shares = level_shares(self.codes, self.weights, len(self.chances))
        return self.chances[self.codes, np.arange(len(self.codes))], shares[self.codes]

    @cached_property
    def ridges(self) -> Floats:
        return np.append(LEVEL_SCALE**-2 * (self.variance < np.inf), np.full(len(self.A) - 1, 1 / self.variance))

    @cached_property
    def value(self) -> float:
        return float(
            self.weights @ dpd_costs(self.chances, self.codes, self.alpha) + (self.ridges * self.b**2).sum() / 2
        )

    @cached_property
    def slopes(self) -> Floats:
        """Of each row's cost, in each contrast."""
        p, own = self.chances, (self.codes, np.arange(len(self.codes)))
        slopes = (q := p ** (1 + self.alpha)) + ((power := p[own] ** self.alpha) - q.sum(axis=0)) * p
        slopes[own] -= power
        return (1 + self.alpha) * self.contrasts @ slopes

    @property
    def gradient(self) -> Floats:
        return (self.slopes * self.weights) @ self.A.T + self.ridges * self.b

    def _moments(self, p: Floats, power: float) -> Floats:
        """Σ p^power uu′ over the labels, for each row, where u is the score that the label would have."""
        Q, q = self.contrasts, p**power
        mean, tilted = Q @ p, Q @ q
        return (Q[:, None] * Q) @ q + mean[:, None] * (q.sum(axis=0) * mean - tilted) - tilted[:, None] * mean

    def _gram(self, of_rows: Callable[[slice], Floats], weights: Floats) -> Floats:
        """Σ weight × (a matrix over the contrasts) ⊗ xx′."""
        size, width = self.b.shape
        G = np.zeros((size, width, size, width))
        for rows in blocks(len(weights), max(size * size, width) // 4 + 1):
            own, A = of_rows(rows) * weights[rows], self.A[:, rows]
            for i, j in zip(*np.tril_indices(size), strict=True):
                G[j, :, i] = G[i, :, j] = G[i, :, j] + weighted_gram(A, own[i, j])
        return G.reshape(self.b.size, -1)

    def hessian(self, expected: bool = False) -> Floats:
        def of_rows(rows: slice) -> Floats:
            p, codes, alpha = self.chances[:, rows], self.codes[rows], self.alpha
            moments = self._moments(p, 1 + alpha)
            if expected or not alpha:
                return moments
            power, u = p[codes, np.arange(len(codes))] ** alpha, self.contrasts[:, codes] - self.contrasts @ p
            excess = (p ** (1 + alpha)).sum(axis=0) - power
            return (1 + alpha) * moments - excess * self._moments(p, 1) - alpha * power * u[:, None] * u

        return self._gram(of_rows, (1 + self.alpha) * self.weights) + np.diag(np.tile(self.ridges, len(self.b)))

    def score_variance(self, weights: Floats, expected: bool) -> Floats:
        """Of the sum of the rows' gradients: as the law has it, or as they show."""

        def of_rows(rows: slice) -> Floats:
            if not expected:
                return self.slopes[:, None, rows] * self.slopes[:, rows]
            p, grown = self.chances[:, rows], 1 + self.alpha
            mean = self.contrasts @ ((q := p**grown) - q.sum(axis=0) * p)
            return grown**2 * (self._moments(p, 1 + 2 * self.alpha) - mean[:, None] * mean)

        return self._gram(of_rows, weights)

    @cached_property
    def inverse(self) -> Floats:
        """Of the expected Hessian."""
        return invert_gram(self.hessian(expected=True))

    def solved(self, tol: float = 1e-3, steps: int = MOST_STEPS) -> Softmax:
        """By Newton's method, until a step is under `tol`. On the way to infinity none is."""
        now = self
        for _ in range(steps):
            if (step := solve_definite(now.hessian(), gradient := now.gradient.ravel())) is None:
                step = solve_grams(now.hessian(expected=True), gradient)
            length, step = np.abs(step).max(), step.reshape(now.b.shape)
            if length < tol:
                return replace(now, b=now.b - step, converged=True)
            shorter = (replace(now, b=now.b - step * min(1, 5 / length) / 2**k) for k in range(20))
            if (
                lower := next((one for one in shorter if one.value <= now.value + 1e-12 * abs(now.value)), None)
            ) is None:
                break
            now = lower
        return replace(now, converged=False)

    def by_evidence(self, least: float = 1e-4) -> Softmax:
        """With the prior's variance that the data ask for (MacKay, 1992), and no less than `least`."""
        now = self.solved()
        for _ in range(EVIDENCE_STEPS * (len(self.A) > 1)):
            freedom = (1 - now.inverse.diagonal().reshape(now.b.shape)[:, 1:] / now.variance).sum()
            variance = max(float((now.b[:, 1:] ** 2).sum() / max(freedom, 1e-9)), least)
            if abs(np.log(variance / now.variance)) < 0.1:
                break
            now = replace(now, variance=variance).solved()
        return now

    def places(self, terms: Indices) -> Indices:
        """Of some terms' coefficients in the Hessian."""
        return (len(self.A) * np.arange(len(self.b))[:, None] + terms).ravel()

    def wald(self, terms: Indices, covariance: Floats | None = None) -> float:
        """The statistic for some terms having no effect on any label."""
        places, covariance = self.places(terms), self.inverse if covariance is None else covariance
        return float((b := self.b.ravel()[places]) @ solve_grams(covariance[np.ix_(places, places)], b))

    def without(self, terms: Indices) -> Softmax:
        return replace(self, A=np.delete(self.A, terms, axis=0), b=np.delete(self.b, terms, axis=1))

    def beside(self, Z: Floats) -> Softmax:
        """With further terms, whose coefficients are 0."""
        return replace(self, A=np.vstack([self.A, Z]), b=np.pad(self.b, ((0, 0), (0, len(Z)))))
