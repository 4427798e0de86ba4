"""What a fit minimises, as a function of the rows' linear predictor η."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from dpdncv_cli.core.arrays import PIECE_ROWS, Floats, Indices, Mask, blocks, decay, in_pieces, pieces
from dpdncv_cli.core.families.law import Law, Local, newton_step

# Up to this α, f^α - 1 loses digits unless it is worked out as one, at the cost of a second exponential.
TINY_ALPHA = 0.05

L = TypeVar("L", bound=Law)


class Derivatives(NamedTuple):
    """A loss, and its derivatives in each row's η."""

    value: float
    score: Floats
    """Minus the first."""
    curvature: Floats
    """The second, which is negative where the loss is letting go of a row."""
    bound: Floats
    """Positive weights with which a least-squares step, if it is short enough, lowers the loss."""


class Scoring(NamedTuple):
    """The least-squares problem of one step of a fit that predicts."""

    response: Floats
    weights: Floats
    dispersion: float | None
    """The variance of a row of weight 1, or None if the fit is to estimate it."""
    plausible: Mask | bool = False
    """The rows that are not wild beside the errors of this fit, if those may be wider than the loss's own."""


class Judged(NamedTuple):
    """What a start says of the rows."""

    eta: Floats
    weights: Floats
    """How many independent cases each is."""
    trusted: Floats
    """The same, or 0 for an outlier."""
    aside: Mask
    """The outliers of high leverage, which a small change of β would make fit."""
    total: float
    """The cases that the loss is a mean over."""
    inlier: Floats
    """Each row's chance of following the law."""


class Loss(ABC):
    """All that the solver knows of a response."""

    @abstractmethod
    def at(self, eta: Floats) -> Derivatives: ...

    row_wise: ClassVar[bool] = True
    """Whether each row's cost owes nothing to the other rows."""

    def shared_curvature(self, A: Floats, eta: Floats, intercept: bool) -> Floats | float:
        """What the Hessian in the terms A lacks of the rows' own curvatures, if the costs are not row-wise."""
        return 0.0

    @property
    def unit(self) -> float:
        """The change of η that tolerances and the sandwich are measured in."""
        return 1.0


@dataclass(frozen=True, eq=False)
class Squares(Loss):
    """Σ weights (y - η)²/2."""

    y: Floats
    weights: Floats

    def at(self, eta: Floats) -> Derivatives:
        score = self.weights * (r := self.y - eta)
        return Derivatives(float(score @ r) / 2, score, self.weights, self.weights)


@dataclass(frozen=True, eq=False)
class DensityPower(Loss, Generic[L]):
    """The density power divergence (Basu, Harris, Hjort and Jones, 1998). A row costs

        ∫f^(1+α) - (1 + 1/α) f(y)^α + 1/α,    or -log f(y) at α = 0.

    The law's nuisance parameter is held. The methods that return a new loss are those that move it.
    """

    law: L
    alpha: float
    counted: Floats | float = 1.0
    """The factor on each row's cost."""
    gain: float = 1.0
    """The factor on them all, which sets the loss's curvature against the penalty's."""

    follows_the_search: ClassVar[bool] = True
    """Whether it rests on the law that the search did, and so can see no column that the search could not."""

    @classmethod
    def of(cls, law: L, alpha: float, rows: Judged) -> Self:
        """The mean loss near a start. The outliers that it set aside count for nothing."""
        return cls(law.as_asked(), alpha, rows.weights / rows.total * (~rows.aside if alpha else 1))

    @classmethod
    def held_out_errors(cls, law: L, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """How far rows are from the prediction of a fit with this nuisance parameter, so that the squares add up."""
        return law.residuals(eta)

    @cached_property
    def factors(self) -> Floats | float:
        return self.gain * self.counted

    def costs(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The parts of an `Derivatives` for each row, without its factor."""
        alpha, (log_f, u, information, observed) = self.alpha, self.law.local(eta)
        if not alpha:
            return -log_f, u, observed + 0 * u, information + 0 * u
        power, (M, slope, second) = decay(alpha * log_f), self.mass(eta)
        grown = (1 + alpha) * power
        costs = M - power - (power - 1 if alpha > TINY_ALPHA else np.expm1(alpha * log_f)) / alpha
        return costs, grown * u - slope, grown * (observed - alpha * u * u) + second, grown * information

    def mass(self, eta: Floats) -> Any:
        """M = ∫f^(1+α), and its first two derivatives in η."""

        def sums(steps: Floats, at: Local) -> list[Floats]:
            powers, grown = steps * np.exp((1 + self.alpha) * at.log_f), 1 + self.alpha
            terms = powers, grown * powers * at.score, grown * powers * (grown * at.score**2 - at.observed)
            return [term.sum(axis=0) for term in terms]

        return self._integrated(sums, eta)

    def score_moments(self, eta: Floats) -> Floats:
        """Of the DPD score f^α u - ∫f^(1+α) u under the law: its mean slope, its variance and its largest size."""

        def sums(steps: Floats, at: Local) -> list[Floats]:
            f, psi = steps * np.exp(at.log_f), np.exp(self.alpha * at.log_f) * at.score
            psi -= (f * psi).sum(axis=0)
            return [(f * psi * at.score).sum(axis=0), (f * psi * psi).sum(axis=0), np.abs(psi).max(axis=0)]

        return self._integrated(sums, eta)

    def _integrated(self, sums: Callable[[Floats, Local], list[Floats]], eta: Floats) -> Floats:
        """Sums over each row's possible responses, in blocks of rows."""
        parts = []
        for block in blocks(len(eta), len(self.law.on(slice(1)).nodes(eta[:1])[0])):
            responses, steps = (law := self.law.on(block)).nodes(eta[block])
            parts.append(sums(steps, replace(law, y=responses).local(eta[block])))
        return np.hstack(parts)

    def at(self, eta: Floats) -> Derivatives:
        if len(eta) > PIECE_ROWS:
            value, parts = 0.0, np.empty((3, len(eta)))
            for piece in pieces(len(eta)):
                own, *parts[:, piece] = self.on(piece).at(eta[piece])
                value += own
            return Derivatives(value, *parts)
        costs, score, curvature, bound = self.costs(eta)
        factors = self.factors
        return Derivatives(float((factors * costs).sum()), factors * score, factors * curvature, factors * bound)

    def value(self, eta: Floats) -> float:
        if len(eta) > PIECE_ROWS:
            return sum(self.on(piece).value(eta[piece]) for piece in pieces(len(eta)))
        return float((self.factors * self.costs(eta)[0]).sum())

    def gradients(self, A: Floats, eta: Floats) -> Floats:
        """Of each row's cost in the terms A, allowing for any parameters that are profiled out."""
        return -A * self.at(eta).score

    def parts(self, rows: int) -> list[slice]:
        """Runs of rows that can be worked on apart."""
        return pieces(rows) if self.row_wise else [slice(None)]

    def weights(self, eta: Floats) -> Floats:
        """1 for a row that is fitted as well as can be, near 0 for an outlier."""
        return np.exp(-self.alpha / 2 * self.law.residuals(eta) ** 2) * (self.counted > 0)

    def used_weights(self, eta: Floats) -> Floats:
        """Those that the fit's own rows had."""
        return self.weights(eta)

    def on(self, rows: Indices | slice) -> Self:
        """The same loss for some of the rows."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        parts: dict[str, Any] = {name: value[rows] for name, value in own.items() if isinstance(value, np.ndarray)}
        return replace(self, law=self.law.on(rows), **parts)

    def scoring(self, eta: Floats, deleted: Floats, sound: Floats) -> Scoring:
        """That of the likelihood, with as much more dispersion as the `sound` rows show.

        `deleted` is each row's linear predictor in the fit without it.
        """
        _, score, information, _ = self.law.local(eta)
        information = np.maximum(information, 1e-4 * np.average(information, weights=sound) + 1e-300)
        dispersion = max(pearson(score, information, eta - deleted, sound), 1.0)
        return Scoring(eta + score / information, information, dispersion)

    def precisions(self, eta: Floats) -> Floats | float:
        """How much each row would count in a least-squares fit, if its weight were 1."""
        return self.counted * self.law.local(eta).information

    def checking_scoring(self, eta: Floats, sound: Floats) -> Scoring:
        """The least-squares problem in whose residuals a missing curve or product is sought."""
        return self.scoring(eta, eta, sound)

    def local_at_zero_alpha(self, eta: Floats) -> Local:
        """The derivatives of what this loss maximises at α = 0, which is the law's likelihood."""
        return self.law.local(eta)

    def newton_scoring(self, eta: Floats, sound: Floats) -> Scoring:
        """The least-squares problem of a step that finds absorbed levels. At α = 0 it is Newton's."""
        if self.alpha:
            return self.scoring(eta, eta, sound)
        _, score, information, observed = self.local_at_zero_alpha(eta)
        observed = np.maximum(observed, 1e-9 * np.average(information, weights=sound) + 1e-300)
        return Scoring(eta + score / observed, observed, 1.0)

    def typical_precision(self, eta: Floats) -> float:
        """The unit of those."""
        return float(np.average(self.law.local(eta).information, weights=self.weights(eta) + 1e-300)) + 1e-100

    def inference_curvatures(self, eta: Floats) -> Floats | None:
        """The rows' second derivatives for standard errors, if their own will not do."""
        return None

    def error_weights(self, eta: Floats) -> Floats | float:
        """How much each row's held-out error counts."""
        return 1.0 * (self.counted > 0)

    @property
    def clean_weight(self) -> float:
        """The mean weight of rows that follow the law."""
        return 1 / math.sqrt(1 + self.alpha)

    def moments(self, eta: Floats) -> Floats:
        """Of each row's score, if the row follows the law: its mean slope, its variance and its largest size."""
        if len(eta) > PIECE_ROWS:
            return in_pieces(lambda piece: self.on(piece).moments(eta[piece]), len(eta))
        (slope, variance, largest), size = self.score_moments(eta), (1 + self.alpha) * self.factors
        return np.array([size * slope, size * size * variance, size * largest])

    def efficiency(self, eta: Floats, weights: Floats) -> float:
        """The precision of β on clean data, as a share of maximum likelihood's."""
        slope, variance, _ = self.score_moments(eta) @ weights
        return min(float(slope**2 / (variance * (replace(self, alpha=0.0).score_moments(eta)[0] @ weights))), 1.0)

    def measured(self, eta: Floats, trusted: Floats, terms: float) -> Self:
        """With the nuisance parameter that the trusted rows show, under a fit of so many terms."""
        return replace(self, law=self.law.measured(eta, trusted, terms))

    def working(self, eta: Floats, trusted: Floats, terms: float, start: Self) -> Self:
        """The loss that a path holds near this fit."""
        return self.measured(eta, trusted, terms)

    def estimated(self, eta: Floats) -> tuple[Self, float]:
        """One step of the nuisance parameter towards the least loss, and its length."""
        step = newton_step(lambda t: replace(self, law=self.law.rescaled(t)).value(eta))
        law = self.law.rescaled(step)
        return replace(self, law=law), abs(step) * (law.nuisance != self.law.nuisance)

    def misfit(self, eta: Floats, trusted: Floats, estimated: bool = False) -> float:
        """What the information criteria take for -2 log-likelihood, for one row."""
        return -2 * float(trusted @ self.law.log_density(eta) / trusted.sum())

    def drift(self, estimated: L, held: L) -> int:
        """1 if the estimated nuisance parameter is too far over the measured one to be believed, -1 if under."""
        return 0

    def reported(self, eta: Floats, trusted: Floats, terms: float) -> L:
        """The law, once its nuisance parameter has been estimated with β."""
        return self.law

    def nuisance_derivatives(self, eta: Floats) -> tuple[Floats, Floats, float] | None:
        """Each row's slope in the nuisance parameter, that slope's in η, and the loss's second derivative in it.

        None if standard errors take it as known, as they may where it is orthogonal to β.
        """
        return None

    @property
    def literal_gain(self) -> float:
        """The gain at which Q is that of the paper's formula in the data's units."""
        return 1.0


@dataclass(frozen=True, eq=False)
class Profiled(DensityPower[L]):
    """A loss whose baseline, over time or over the grades, is solved for at every η. It ties the rows together."""

    held: Floats | float = 1.0
    """The weights that the start gave the rows."""

    row_wise = False

    @abstractmethod
    def constancy(self, A: Floats, eta: Floats, frequencies: Floats) -> tuple[Floats, Floats]:
        """Each term's score for its effect drifting along the baseline, and the covariance of those scores."""

    @abstractmethod
    def through_baseline(self, A: Floats, eta: Floats) -> Floats:
        """The curvature in the terms A that the baseline takes up."""

    def shared_curvature(self, A: Floats, eta: Floats, intercept: bool) -> Floats:
        """An intercept changes nothing, so it keeps its curvature, which holds it where it is."""
        shared = self.through_baseline(A, eta)
        shared[: int(intercept), : int(intercept)] = 0
        return shared

    def value(self, eta: Floats) -> float:
        return self.at(eta).value

    def estimated(self, eta: Floats) -> tuple[Self, float]:
        return self.measured(eta, eta, 0), 0.0


def pearson(score: Floats, information: Floats, pulls: Floats, weights: Floats) -> float:
    """The variance of the weighted rows' scores over their information, allowing for each row's pull on its fit."""
    score, information, pulls, weights = (values[weights > 0] for values in (score, information, pulls, weights))
    return float((weights * score) @ (score + information * pulls) / (weights @ information + 1e-300))
