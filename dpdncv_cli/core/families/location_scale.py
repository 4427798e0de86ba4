"""The DPD loss L(β, σ) of a response with errors about a line, and its derivatives."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dpdncv_cli.core.arrays import Floats, weighted_gram
from dpdncv_cli.core.columns import bounded
from dpdncv_cli.core.families.densities import Density
from dpdncv_cli.core.families.family import Evaluation, Family, rounding_error
from dpdncv_cli.core.families.spread import RowScales

# Below this α the loss is evaluated as its limit, since the general form would cancel to noise.
TINY_ALPHA = 1e-7
# One σ step changes σ by at most this factor, so that it stays with the local minimum it began near.
SIGMA_STRIDE = 1.5


@dataclass(slots=True)
class Residuals(Evaluation):
    """`pull` is -ψ₁(s)/f(0)^α, times the row's importance over its τ."""

    r: Floats
    s: Floats
    """r over each row's own σ."""
    mean_weight: float
    """Of the weights times the importances."""

    @property
    def sigma(self) -> float:
        return self.nuisance


class LocationScale(Family[Residuals]):
    """L = σ^-α M - (1 + 1/α) σ^-α mean f(s)^α + 1/α, or log σ - mean log f(s) at α = 0."""

    def __init__(self, density: Density, alpha: float, scales: RowScales | None = None) -> None:
        self.density, self.alpha = density, alpha
        self.gain = 1.0
        self.height = density.peak**alpha
        self.clean_weight = density.expect(lambda s: density.weights(s, alpha))
        self.kappa = alpha / (1 + alpha) * self.clean_weight
        self.information = density.expect(lambda s: (density.stiffness(s) * s) ** 2 * density.weights(s, alpha))
        self._use(scales or RowScales())

    def _use(self, scales: RowScales) -> None:
        self.scales, self.even = scales, np.ndim(scales.tau) == 0
        self.mean_importance = float(np.mean(scales.importance))
        self.expected_weight = self.clean_weight * self.mean_importance
        self.mean_precision = float(np.mean(scales.weights))

    def on(self, scales: RowScales) -> Self:
        """This loss for other rows."""
        other = copy.copy(self)
        other._use(scales)
        return other

    @property
    def noise(self) -> float:
        """The standard error of a mean under these scales, over that of as many typical rows."""
        return math.sqrt(np.mean(self.scales.weights * self.scales.importance)) / self.mean_precision

    def at(self, y: Floats, eta: Floats, nuisance: float) -> Residuals:
        return self.of_residuals(y - eta, nuisance)

    def of_residuals(self, r: Floats, sigma: float) -> Residuals:
        alpha, scales = self.alpha, self.scales
        s = r / sigma if self.even else r / (sigma * scales.tau)
        log_ratio = self.density.log_ratio(s)
        w = np.exp(alpha * log_ratio)
        pull = w * s * self.density.stiffness(s)
        if not self.even:
            pull *= scales.importance / scales.tau
        mean_weight = self._mean(w)
        if alpha < TINY_ALPHA:
            value = self.mean_importance * math.log(sigma / self.density.peak) - self._mean(log_ratio)
        else:
            inner = self.expected_weight - (1 + 1 / alpha) * mean_weight
            value = self.height * sigma**-alpha * inner + self.mean_importance / alpha
        return Residuals(sigma, w, pull, self.gain * value, self.factor(sigma), r, s, mean_weight)

    def _mean(self, values: Floats) -> float:
        return float((values if self.even else values * self.scales.importance).sum()) / len(values)

    def _stretch(self, at: Residuals) -> float:
        """How hard the rows pull σ upward."""
        return float(at.r @ at.pull) / (at.sigma * len(at.r))

    def _room(self, at: Residuals) -> float:
        """How hard their weights pull it down."""
        return at.mean_weight - self.kappa * self.mean_importance

    def factor(self, sigma: float) -> float:
        return self.gain * (1 + self.alpha) * self.height * sigma ** (-self.alpha - 1)

    def times(self, gain: float) -> Self:
        """This loss multiplied by a constant."""
        scaled = copy.copy(self)
        scaled.gain *= gain
        return scaled

    def unit(self, at: Residuals) -> float:
        return at.sigma

    def stride(self, at: Residuals) -> float:
        return at.sigma * (1 - 1 / SIGMA_STRIDE)

    def standardised(self, at: Residuals) -> tuple[Self, Residuals, float]:
        plain = self.times(1 / self.gain)
        return plain, plain.of_residuals(bounded(at.r / at.sigma), 1.0), at.sigma ** (self.alpha + 1) / self.gain

    def curvature(self, nuisance: float) -> float:
        return self.factor(nuisance) / nuisance * self.information * self.mean_precision

    def sigma_with_curvature(self, curvature: float) -> float:
        return float((self.curvature(1.0) / curvature) ** (1 / (self.alpha + 2)))

    def row_gradients(self, A: Floats, at: Residuals) -> Floats:
        in_sigma = self.scales.importance * (at.w - self.kappa) - at.r / at.sigma * at.pull
        gradients = np.vstack([A, at.factor * in_sigma])
        gradients[:-1] *= -at.factor * at.pull
        return gradients

    def gradient(self, A: Floats, at: Residuals) -> tuple[Floats, float]:
        return A @ at.pull * (-at.factor / len(at.r)), at.factor * (self._room(at) - self._stretch(at))

    def hessian(self, A: Floats, at: Residuals) -> Floats:
        k, n = A.shape
        grown, t = 1 + self.alpha, at.r / at.sigma
        beta_beta = at.w * (self.density.bend(at.s) - self.alpha * (self.density.stiffness(at.s) * at.s) ** 2)
        if not self.even:
            beta_beta *= self.scales.weights
        beta_sigma = grown * at.pull + t * beta_beta
        H = np.empty((k + 1, k + 1))
        H[:k, :k] = weighted_gram(A, beta_beta)
        H[:k, k] = H[k, :k] = A @ beta_sigma
        H[k, k] = t @ (beta_sigma + grown * at.pull) - grown * n * self._room(at)
        H *= at.factor / (at.sigma * n)
        return H

    def inference_hessian(self, A: Floats, at: Residuals) -> Floats:
        """For a law with a sharp tip, the Hessian with each row's term in β replaced by its mean under the error law.

        Rows count by their weight, so that outliers add no information.
        """
        if self.density.smooth:
            return self.hessian(A, at)
        share = at.w * self.scales.weights / (self.clean_weight * self.mean_precision * len(at.r))
        H = self.hessian(A, at)
        H[:-1, :-1] = self.curvature(at.sigma) * weighted_gram(A, share)
        return H

    def bound_weights(self, at: Residuals) -> Floats:
        """Row weights v such that Σ v r²/2 lies above L, up to a constant, and touches it here."""
        return at.w * (self.density.stiffness(at.s) * self.scales.weights * at.factor / (at.sigma * len(at.r)))

    def nuisance_step(self, at: Residuals) -> Residuals:
        """Move σ towards the root of mean ψ₂, and never raise L."""
        room = self._room(at)
        ratio = math.sqrt(self._stretch(at) / room) if room > 0 else math.inf
        ratio = min(max(ratio, 1 / SIGMA_STRIDE), SIGMA_STRIDE)
        for _ in range(20):
            moved = self.of_residuals(at.r, at.sigma * ratio)
            if moved.value <= at.value + rounding_error(at.value):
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
        pull = self.on(RowScales()).of_residuals(np.geomspace(1e-3, 1e6, 4000), 1.0).pull
        return float(pull.max()) if pull[-1] < 1e5 else math.inf

    @cached_property
    def term_cost(self) -> float:
        """The degrees of freedom that one fitted term takes from σ: 1 at α = 0, and 1.42 at 0.4.

        A robust fit leans to the rows that it trusts, so it tightens them more than least squares does.
        This is the first-order bias of the σ equation for normal errors, and serves for the other laws.
        """
        once, twice, alpha = 1 + self.alpha, 1 + 2 * self.alpha, self.alpha
        cross = (2 + alpha) * twice**-1.5 - 3 * alpha * twice**-2.5
        slope = (2 + alpha) * once**-1.5 - 3 * alpha * once**-2.5
        return float(2 * cross * once**1.5 / slope - once**3 * twice**-1.5)

    def efficiency(self) -> float:
        """The precision of β on clean data, as a share of maximum likelihood's."""
        likelihood, doubled = LocationScale(self.density, 0), LocationScale(self.density, 2 * self.alpha)
        return self.information**2 / (doubled.information * likelihood.information)


def influence_at_model(loss: LocationScale, s: Floats) -> tuple[Floats, Floats]:
    """The influence of a residual s, in σ, when the errors follow their law and no penalty acts.

    The first is to be multiplied by E[xx′]⁻¹x to give the influence on β. The second is that on σ.
    """
    density, alpha = loss.density, loss.alpha
    pull, w = density.weights(s, alpha) * density.stiffness(s) * s, density.weights(s, alpha)

    def psi_2_times_score(t: Floats) -> Floats:
        score = 1 - density.stiffness(t) * t * t
        return (score * density.weights(t, alpha) - loss.kappa) * score

    return pull / loss.information, (loss.kappa - w + s * pull) / density.expect(psi_2_times_score)
