"""Ordered grades under proportional odds (McCullagh, 1980): logit P(y ≤ k) = cut_k - η.

The cuts are the nuisance parameters, and take the place of an intercept.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import logit

from dpdncv_cli.core.arrays import Floats, Indices, jittered, solve_definite, solve_grams, weighted_gram
from dpdncv_cli.core.families.law import Law, Local
from dpdncv_cli.core.families.loss import DensityPower, Derivatives, Judged, Profiled, Scoring
from dpdncv_cli.core.families.outliers import SURELY_WRONG, level_shares, surprise

# η is cut so far beyond the cuts, where a chance's inverse square is still finite.
FARTHEST = 60.0
# Newton's method ends at a step of this length, since the next would be about its square.
SETTLED, MOST_STEPS = 1e-5, 40


class Cumulative(NamedTuple):
    """Each row's cost, and its derivatives in the cuts. The second ones make a band."""

    costs: Floats
    slopes: Floats
    diagonal: Floats
    beside: Floats

    def times(self, v: Floats) -> Floats:
        """Each row's second derivatives times a change of the cuts."""
        product = self.diagonal * v[:, None]
        product[:-1] += self.beside * v[1:, None]
        product[1:] += self.beside * v[:-1, None]
        return product

    def hessian(self, weights: Floats) -> Floats:
        beside = np.diag(self.beside @ weights, 1)
        return np.diag(self.diagonal @ weights) + beside + beside.T


@dataclass(frozen=True, eq=False)
class ProportionalOdds(Law):
    """`y` counts the grades from 0."""

    shares: Floats
    cuts: Floats

    continuous = False
    prior_scale = 2.5
    wald_test_fades = True

    @classmethod
    def of(cls, y: Floats, frequencies: Floats, levels: int) -> Self:
        shares = level_shares(y.astype(np.intp), frequencies, levels)
        return cls(y, shares, logit(np.cumsum(shares)[:-1]))

    @property
    def codes(self) -> Indices:
        return self.y.astype(np.intp)

    def _between(self, codes: Indices, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The chances of these grades, of lower ones and of higher ones, without cancelling."""
        ends = np.concatenate([[-np.inf], self.cuts, [np.inf]])
        eta = np.minimum(np.maximum(eta, self.cuts[0] - FARTHEST), self.cuts[-1] + FARTHEST)
        low, high = np.exp(ends[codes] - eta), np.exp(eta - ends[codes + 1])  # the odds of lower and of higher ones
        not_lower, not_higher = 1 / (1 + low), 1 / (1 + high)
        own = not_lower * not_higher * -np.expm1(ends[:-1] - ends[1:])[codes]
        return own, low * not_lower, high * not_higher

    def chances(self, eta: Floats) -> Floats:
        """A row for each grade."""
        return self._between(np.arange(len(self.shares))[:, None], eta)[0]

    def local(self, eta: Floats) -> Local:
        own, lower, higher = self._between(self.codes, eta)
        information = lower * (own + higher) + higher * (own + lower)
        return Local(np.log(own), lower - higher, information, information)

    def residuals(self, eta: Floats) -> Floats:
        own, lower, higher = self._between(self.codes, eta)
        return np.copysign(surprise(own, self.shares[self.codes]), lower - higher)

    def initial_eta(self) -> Floats:
        return (2 * np.cumsum(self.shares) - self.shares - 1)[self.codes]

    def nodes(self, eta: Floats) -> tuple[Floats, Floats]:
        return np.arange(1.0 * len(self.shares))[:, None], np.ones((len(self.shares), 1))

    def rarest(self, frequencies: Floats) -> float:
        """Of the best split into two classes."""
        return float(frequencies.sum() - np.bincount(self.codes, frequencies).max())

    def cumulative(self, eta: Floats, alpha: float, expected: bool = False) -> Cumulative:
        """Of the DPD loss, which is a sum over the grades' chances."""
        p, lower, higher = self._between(grades := np.arange(len(self.shares))[:, None], eta)
        own, power, density = (grades == self.codes) / p, (1 + alpha) * p**alpha, lower[1:] * higher[:-1]
        logs = np.log(p[self.codes, np.arange(len(eta))])
        costs = (
            (power * p).sum(axis=0) / (1 + alpha)
            - 1
            - (1 + alpha) * (np.expm1(alpha * logs) / alpha if alpha else logs)
        )
        slopes = density * ((pulls := power * (1 - own))[:-1] - pulls[1:])
        second = power / p * (1 if expected else alpha + (1 - alpha) * own)
        diagonal = density**2 * (second[:-1] + second[1:]) + (0 if expected else slopes * (higher[:-1] - lower[1:]))
        return Cumulative(costs, slopes, diagonal, -density[:-1] * density[1:] * second[1:-1])

    def profiled(self, eta: Floats, weights: Floats, alpha: float, steps: int = MOST_STEPS) -> Self:
        """With the cuts of the least loss. A grade that no row has is given half of one, which keeps them apart."""
        lacking = np.flatnonzero(np.bincount(self.codes, weights, len(self.shares)) < 1e-3 * weights.mean())
        law = self
        if len(lacking):
            law = replace(self, y=np.append(self.y, lacking))
            eta = np.append(eta, 0 * lacking + np.median(eta))
            weights = np.append(weights, 0 * lacking + weights.mean() / 2)
        now = law.cumulative(eta, alpha)
        for _ in range(steps):
            if (step := solve_definite(now.hessian(weights), gradient := now.slopes @ weights)) is None:
                step = solve_grams(law.cumulative(eta, alpha, expected=True).hessian(weights), gradient)
            # No gap between two cuts closes by more than half.
            step = step if np.isfinite(step).all() else np.nan_to_num(step)
            closing = (step[1:] - step[:-1]) / (law.cuts[1:] - law.cuts[:-1])
            step /= max(np.abs(step).max() / 4, 2 * closing.max(initial=0), 1)
            while np.abs(step).max() > SETTLED:
                new = (moved := replace(law, cuts=law.cuts - step)).cumulative(eta, alpha)
                if new.costs @ weights <= now.costs @ weights:
                    break
                step /= 2
            else:
                return replace(self, cuts=law.cuts - step)
            law, now = moved, new
        return replace(self, cuts=law.cuts)

    def updated(self, eta: Floats, weights: Floats, terms: Any) -> Self:
        return self.profiled(eta, weights, 0.0, 2)

    def measured(self, eta: Floats, weights: Floats, terms: float) -> Self:
        return self.profiled(eta, weights, 0.0)


@dataclass(frozen=True, eq=False)
class OrdinalLoss(Profiled[ProportionalOdds]):
    """With the cuts profiled out. The grades that the start is sure are wrong have no weight.

    A wrong grade is seldom so unlikely that the loss alone would let go of it.
    """

    @classmethod
    def of(cls, law: ProportionalOdds, alpha: float, rows: Judged) -> Self:
        return replace(super().of(law, alpha, rows), held=1.0 * (rows.inlier > SURELY_WRONG) if alpha else 1.0)

    @property
    def factors(self) -> Floats | float:  # type: ignore[override]
        return self.gain * self.counted * self.held

    @classmethod
    def held_out_errors(cls, law: ProportionalOdds, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """The root of twice the loss, at the cuts that suit these rows."""
        costs = law.profiled(eta, np.ones(len(eta)), alpha).cumulative(eta, alpha).costs
        return np.sqrt(2 * np.maximum(costs, 0))

    @cached_property
    def _weighed(self) -> ProportionalOdds:
        """The law of the grades that have any weight. The cuts about any other grade have no minimum."""
        law = self.law
        present = np.bincount(law.codes, self.factors * np.ones(len(law.y)), len(law.shares)) > 0
        if present.all() or present.sum() < 2:
            return law
        codes = np.maximum(np.cumsum(present) - 1, 0)
        shares = 1.0 * np.bincount(codes, law.shares)
        return ProportionalOdds(1.0 * codes[law.codes], shares, law.cuts[np.diff(codes) > 0])

    def _profiled(self, eta: Floats) -> tuple[ProportionalOdds, Floats]:
        """That law at its best cuts, and the rows' factors.

        A descent asks at many near η, so each begins from the cuts of the last.
        """
        factors = self.factors * np.ones(len(eta))
        law = vars(self)["latest"] = vars(self).get("latest", self._weighed).profiled(eta, factors, self.alpha)
        return law, factors

    def _of_all_grades(self, eta: Floats) -> ProportionalOdds:
        if self._weighed is self.law:
            return self._profiled(eta)[0]
        return self.law.profiled(eta, self.factors * np.ones(len(eta)), self.alpha)

    def at(self, eta: Floats) -> Derivatives:
        law, factors = self._profiled(eta)
        now, ones = law.cumulative(eta, self.alpha), np.ones(len(law.cuts))
        log_f, _, information, _ = law.local(eta)
        bound = (1 + self.alpha) * np.exp(self.alpha * log_f) * information
        score, curvature = now.slopes.sum(axis=0), now.times(ones).sum(axis=0)
        return Derivatives(float(now.costs @ factors), factors * score, factors * curvature, factors * bound)

    def _coupling(self, A: Floats, eta: Floats) -> tuple[Cumulative, Floats, Floats, Floats]:
        """The rows' derivatives and factors, how the terms pull on the cuts, and how far those follow."""
        law, factors = self._profiled(eta)
        now = law.cumulative(eta, self.alpha)
        cross = np.array([A @ (row * factors) for row in now.times(np.ones(len(law.cuts)))])
        return now, factors, cross, solve_grams(now.hessian(factors), cross)

    def through_baseline(self, A: Floats, eta: Floats) -> Floats:
        *_, cross, follows = self._coupling(A, eta)
        return cross.T @ follows

    def gradients(self, A: Floats, eta: Floats) -> Floats:
        now, factors, _, follows = self._coupling(A, eta)
        return (follows.T @ now.slopes - A * now.slopes.sum(axis=0)) * factors

    def constancy(self, A: Floats, eta: Floats, frequencies: Floats) -> tuple[Floats, Floats]:
        """The score test of whether each term's effect drifts from one cut to the next."""
        law, factors = self._profiled(eta)
        now, trend = law.cumulative(eta, self.alpha), np.linspace(-1, 1, len(law.cuts))
        slopes = law.cumulative(eta, self.alpha, expected=True)
        across, along = slopes.times(np.ones(len(trend))) * factors, slopes.times(trend) * factors
        hessian = np.block(
            [[slopes.hessian(factors), across @ A.T], [A @ across.T, weighted_gram(A, across.sum(axis=0))]]
        )
        follows = solve_grams(jittered(hessian), np.vstack([along @ A.T, weighted_gram(A, along.sum(axis=0))]))
        scores = A * (trend @ now.slopes) - follows.T @ np.vstack([now.slopes, A * now.slopes.sum(axis=0)])
        return scores @ factors, weighted_gram(scores, factors**2 / frequencies)

    def weights(self, eta: Floats) -> Floats:
        return np.exp(-self.alpha / 2 * self._of_all_grades(eta).residuals(eta) ** 2) * (self.counted > 0) * self.held

    def moments(self, eta: Floats) -> Floats:
        return DensityPower(self._profiled(eta)[0], self.alpha, self.factors).moments(eta)

    def scoring(self, eta: Floats, deleted: Floats, sound: Floats) -> Scoring:
        law = self.law.measured(eta, sound := sound * self.held, 0)
        plain = DensityPower(law, self.alpha).scoring(eta, deleted, sound)
        return plain._replace(weights=plain.weights * self.held)

    def measured(self, eta: Floats, trusted: Floats, terms: float) -> Self:
        return replace(self, law=self._of_all_grades(eta))

    def misfit(self, eta: Floats, trusted: Floats, estimated: bool = False) -> float:
        return -2 * float(trusted @ self.law.measured(eta, trusted, 0).log_density(eta) / trusted.sum())
