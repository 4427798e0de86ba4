"""The density power divergence loss L(β, σ) and its derivatives.

A design `A` holds one term per row and one observation per column, here and throughout the core.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Floats, Mask, largest
from dpdncv_cli.core.densities import Density, Normal

# Below this α the loss is evaluated as its limit, since the general form would cancel to noise.
TINY_ALPHA = 1e-7
# One σ step changes σ by at most this factor, so that it stays with the local minimum it began near.
SIGMA_STRIDE = 1.5


@dataclass(slots=True)
class Residuals:
    """The residuals of one (β, σ), with what the loss and its derivatives share."""

    r: Floats
    sigma: float
    s: Floats
    """r/σ."""
    w: Floats
    """The rows' weights."""
    pull: Floats
    """-ψ₁(s)/f(0)^α: how hard each row pulls on the fit."""
    mean_weight: float
    value: float
    """L."""
    factor: float
    """The constant in front of every first derivative."""


class Loss:
    """L = σ^-α M - (1 + 1/α) σ^-α mean f(s)^α + 1/α, or log σ - mean log f(s) at α = 0."""

    def __init__(self, density: Density, alpha: float) -> None:
        self.density, self.alpha = density, alpha
        self.gain = 1.0
        self.height = density.peak**alpha
        self.clean_weight = density.expect(lambda s: density.weights(s, alpha))
        self.kappa = alpha / (1 + alpha) * self.clean_weight
        self.information = density.expect(lambda s: (density.stiffness(s) * s) ** 2 * density.weights(s, alpha))

    def at(self, r: Floats, sigma: float) -> Residuals:
        alpha, s = self.alpha, r / sigma
        log_ratio = self.density.log_ratio(s)
        w = np.exp(alpha * log_ratio)
        mean_weight = float(w.sum()) / len(r)
        if alpha < TINY_ALPHA:
            value = math.log(sigma / self.density.peak) - float(log_ratio.sum()) / len(r)
        else:
            inner = self.clean_weight - (1 + 1 / alpha) * mean_weight
            value = self.height * sigma**-alpha * inner + 1 / alpha
        return Residuals(
            r,
            sigma,
            s,
            w,
            w * s * self.density.stiffness(s),
            mean_weight,
            self.gain * value,
            self.factor(sigma),
        )

    def factor(self, sigma: float) -> float:
        return self.gain * (1 + self.alpha) * self.height * sigma ** (-self.alpha - 1)

    def times(self, gain: float) -> Loss:
        """This loss multiplied by a constant."""
        scaled = copy.copy(self)
        scaled.gain *= gain
        return scaled

    def curvature(self, sigma: float) -> float:
        """h: the expected second derivative in the coefficient of a standardised column."""
        return self.factor(sigma) / sigma * self.information

    def sigma_with_curvature(self, curvature: float) -> float:
        return float((self.curvature(1.0) / curvature) ** (1 / (self.alpha + 2)))

    def row_gradients(self, A: Floats, at: Residuals) -> Floats:
        """ψ: the gradient of each row's loss in (β, σ), one column per row."""
        return at.factor * np.vstack([-A * at.pull, at.w - at.s * at.pull - self.kappa])

    def gradient(self, A: Floats, at: Residuals) -> tuple[Floats, float]:
        """The derivatives of L in β and in σ."""
        factor, n = at.factor, len(at.r)
        return A @ at.pull * (-factor / n), factor * (at.mean_weight - float(at.s @ at.pull) / n - self.kappa)

    def hessian(self, A: Floats, at: Residuals) -> Floats:
        """The second derivatives of L in (β, σ)."""
        k, n = A.shape
        grown = 1 + self.alpha
        beta_beta = at.w * self.density.bend(at.s) - self.alpha * self.density.stiffness(at.s) * at.s * at.pull
        beta_sigma = grown * at.pull + at.s * beta_beta
        H = np.empty((k + 1, k + 1))
        H[:k, :k] = (A * beta_beta) @ A.T
        H[:k, k] = H[k, :k] = A @ beta_sigma
        H[k, k] = at.s @ (beta_sigma + grown * at.pull) - grown * n * (at.mean_weight - self.kappa)
        H *= at.factor / (at.sigma * n)
        return H

    def expected_hessian(self, A: Floats, at: Residuals) -> Floats:
        """The Hessian with each row's term in β replaced by its mean under the error law.

        Rows count by their weight, so that outliers add no information.
        """
        share = at.w / (self.clean_weight * len(at.r))
        H = self.hessian(A, at)
        H[:-1, :-1] = self.curvature(at.sigma) * (A * share) @ A.T
        return H

    def bound_weights(self, at: Residuals) -> Floats:
        """Row weights v such that Σ v r²/2 lies above L, up to a constant, and touches it here."""
        return at.w * (self.density.stiffness(at.s) * at.factor / (at.sigma * len(at.r)))

    def sigma_step(self, at: Residuals) -> Residuals:
        """Move σ towards the root of mean ψ₂, and never raise L."""
        room = at.mean_weight - self.kappa
        ratio = math.sqrt(at.s @ at.pull / len(at.r) / room) if room > 0 else math.inf
        ratio = min(max(ratio, 1 / SIGMA_STRIDE), SIGMA_STRIDE)
        for _ in range(20):
            moved = self.at(at.r, at.sigma * ratio)
            if moved.value <= at.value + rounding(at.value):
                return moved
            ratio = math.sqrt(ratio)
        return at

    def scale_with_weight(self, r: Floats, sigma: float) -> float:
        """The scale of errors that would, at this σ, get the mean weight that `r` gets.

        It scores a fit whose σ is held, where the weighted residual scale would favour the empty model.
        Residuals count by their weight under a normal law, whatever the errors' law.
        """
        if self.alpha < TINY_ALPHA:
            return math.sqrt(r @ r / len(r)) or sigma
        weight = float(np.exp(-0.5 * self.alpha * (r / sigma) ** 2).mean())
        return sigma * math.sqrt(max(max(weight, 1e-100) ** -2 - 1, 1e-24) / self.alpha)

    def strongest_pull(self) -> float:
        """The most that any residual pulls on the fit: infinite for least squares."""
        pull = self.at(np.geomspace(1e-3, 1e6, 4000), 1.0).pull
        return float(pull.max()) if pull[-1] < 1e5 else math.inf

    def efficiency(self) -> float:
        """The precision of β on clean data, as a share of maximum likelihood's."""
        likelihood, doubled = Loss(self.density, 0), Loss(self.density, 2 * self.alpha)
        return self.information**2 / (doubled.information * likelihood.information)


class SubsetLoss(Loss):
    """mean(r²)/2 over fixed rows, or over a number of rows with the smallest residuals, with σ held at 1.

    In the second form each step of the descent is a concentration step.
    """

    def __init__(self, rows: Mask | int) -> None:
        super().__init__(Normal(), 0)
        self.rows = rows

    def at(self, r: Floats, sigma: float) -> Residuals:
        w = np.zeros(len(r))
        w[largest(-np.abs(r), self.rows) if isinstance(self.rows, int) else self.rows] = 1
        pull, share = w * r, float(w.mean())
        value = float(pull @ pull) / (2 * share * len(r))
        return Residuals(r, 1.0, r, w, pull, share, self.gain * value, self.gain / share)


def rounding(value: float) -> float:
    """How much an objective of this size may differ by rounding alone."""
    return 1e-14 * (1 + abs(value))
