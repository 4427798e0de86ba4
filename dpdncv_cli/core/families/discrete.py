"""The DPD loss of a binary or count response, and its derivatives."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dpdncv_cli.core.arrays import Floats, weighted_gram
from dpdncv_cli.core.families.family import Evaluation, Family
from dpdncv_cli.core.families.laws import Law
from dpdncv_cli.core.families.location_scale import TINY_ALPHA
from dpdncv_cli.core.families.outcome import Outcome
from dpdncv_cli.core.families.spread import RowScales

# A step takes each row's curvature as at least this share of its weighted information.
LEAST_BEND = 0.25
# A row with less weight than this is no draw from the law, so the law's variance does not speak for it.
SHUT_OUT = 1e-3


@dataclass(slots=True)
class Outcomes(Evaluation):
    """`pull` is f^α u - Σ f^(1+α) u, times the row's importance."""

    eta: Floats
    """With the offset."""
    losses: Floats
    bend: Floats
    """The slope of -`pull`."""
    power: Floats
    """f^α times the importance."""


@dataclass(frozen=True)
class Discrete(Family[Outcomes]):
    """A row costs Σ f^(1+α) - (1 + 1/α) f(y)^α + 1/α, or -log f(y) at α = 0. Any dispersion is the law's."""

    outcome: Outcome
    law: Law
    alpha: float
    scales: RowScales = field(default_factory=RowScales)
    """The loss has only the importances. τ tells the geometry how the rows differ in information."""
    gain: float = 1.0
    typical_bend: float = 1.0
    """The mean curvature near the fit, without the gain."""
    bounds_loss = False

    @property
    def clean_weight(self) -> float:  # type: ignore[override]
        return 1 / math.sqrt(1 + self.alpha)

    def at(self, y: Floats, eta: Floats, nuisance: float = 1.0) -> Outcomes:
        law, alpha, importance = self.law, self.alpha, self.scales.importance
        beyond, eta = self.outcome.beyond(eta), self.outcome.link(eta)
        gap, u = law.half_deviance(y, eta), law.score(y, eta)
        log_f = law.log_peak(y) - gap
        power = np.exp(alpha * log_f)
        losses, pull, bend = -log_f, power * u, power * (law.bend(y, eta) - alpha * u * u)
        if alpha > TINY_ALPHA:
            M, slope, second = law.mass(eta, alpha)
            losses = M - power - np.expm1(alpha * log_f) / alpha
            pull, bend = pull - slope / (1 + alpha), bend + second / (1 + alpha)
        if beyond.any():  # past the limits a bounded loss is level, and the likelihood's goes straight on
            pull = np.where((beyond == 0) | ((pull * beyond < 0) & (np.abs(pull) > 0.1) & (not alpha)), pull, 0)
            losses, bend, power = losses - pull * beyond, bend * (beyond == 0), power * (beyond == 0)
        value = self.gain * float((losses * importance).sum()) / len(y)
        w, factor = np.exp(-alpha * gap) * (importance > 0), self.gain * (1 + alpha)
        return Outcomes(1.0, w, pull * importance, value, factor, eta, losses, bend * importance, power * importance)

    def gradient(self, A: Floats, at: Outcomes) -> tuple[Floats, float]:
        return A @ at.pull * (-at.factor / len(at.pull)), 0.0

    def row_gradients(self, A: Floats, at: Outcomes) -> Floats:
        return np.vstack([A * (-at.factor * at.pull), np.zeros(len(at.pull))])

    def hessian(self, A: Floats, at: Outcomes) -> Floats:
        H = np.eye(len(A) + 1)
        H[:-1, :-1] = weighted_gram(A, at.bend) * (at.factor / len(at.pull))
        return H

    def bound_weights(self, at: Outcomes) -> Floats:
        return np.maximum(at.bend, LEAST_BEND * at.power * self.law.information(at.eta)) * (at.factor / len(at.pull))

    def expected_pulls(self, at: Outcomes) -> Floats:
        """The mean slope and the variance of each row's pull, if it follows the law."""
        slopes, variances, _ = self.law.pulls(at.eta, self.alpha) * (at.w > SHUT_OUT)
        return np.array([slopes * self.scales.importance, variances * self.scales.importance**2])

    def pull_variances(self, at: Outcomes) -> Floats:
        return self.expected_pulls(at)[1]

    def typical_information(self, at: Outcomes) -> float:
        return float(at.w @ self.law.information(at.eta) / (at.w.sum() + 1e-300)) + 1e-100

    def measured_at(self, at: Outcomes) -> Self:
        """With the curvature and the rows' τ of the fit at `at`."""
        bend = (1 + self.alpha) * float(self.expected_pulls(at)[0].mean()) + 1e-100
        tau = np.sqrt(self.typical_information(at) / self.law.information(at.eta))
        return replace(self, typical_bend=bend, scales=RowScales(tau, self.scales.importance))

    def nuisance_step(self, at: Outcomes) -> Outcomes:
        return at

    def stride(self, at: Outcomes) -> float:
        return 1.0

    def curvature(self, nuisance: float = 1.0) -> float:
        return self.gain * self.typical_bend

    def unit(self, at: Outcomes) -> float:
        return 1.0

    def standardised(self, at: Outcomes) -> tuple[Self, Outcomes, float]:
        return replace(self, gain=1.0), replace(at, value=at.value / self.gain, factor=1 + self.alpha), 1 / self.gain
