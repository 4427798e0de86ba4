"""Labels with no order: P(k) ∝ exp((C′η)_k), where η holds the K - 1 contrasts C of the labels' log odds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.families.binomial import UNLIKELY_LABEL, Bernoulli, BernoulliLoss, RandomLabels
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.law import Law, Local
from dpdncv_cli.core.families.loss import DensityPower, Derivatives, Judged
from dpdncv_cli.core.families.outliers import SURELY_WRONG, OutlierModel, level_shares, surprise
from dpdncv_cli.core.joint.curvature import label_contrasts, softmax


@dataclass(frozen=True, eq=False)
class Multinomial(Law):
    """`y` counts the labels from 0. η has shape (K - 1, n)."""

    shares: Floats
    """Of each label among all rows."""
    offset: Floats | float = 0.0
    """Added to η."""

    ROW_FIELDS = ("y", "offset")
    continuous = False
    by_label = True
    prior_scale = 2.5 * math.sqrt(2)  # that of a logistic slope, for each label's own coefficient
    wald_test_fades = True

    @classmethod
    def of(cls, y: Floats, frequencies: Floats, labels: int) -> Self:
        return cls(y, level_shares(y.astype(np.intp), frequencies, labels))

    @property
    def equations(self) -> int:
        return len(self.shares) - 1

    @property
    def codes(self) -> Indices:
        return self.y.astype(np.intp)

    def chances(self, eta: Floats) -> Floats:
        """A row for each label."""
        return softmax(label_contrasts(len(self.shares)).T @ (eta + self.offset))

    def own(self, by_label: Floats) -> Floats:
        """From a value for each label and row, that of each row's own label."""
        return by_label[self.codes, np.arange(len(self.y))]

    def log_density(self, eta: Floats) -> Floats:
        return np.log(self.own(self.chances(eta)))

    def local(self, eta: Floats) -> Local:
        """The score has the shape of η, and the information is its mean over the contrasts."""
        chances, contrasts = self.chances(eta), label_contrasts(len(self.shares))
        information = (1 - (chances**2).sum(axis=0)) / (2 * self.equations)
        return Local(
            np.log(self.own(chances)), contrasts[:, self.codes] - contrasts @ chances, information, information
        )

    def residuals(self, eta: Floats) -> Floats:
        return surprise(self.own(self.chances(eta)), self.shares[self.codes])

    def initial_eta(self) -> Floats:
        """No one number fits a label. Its code serves to deal the labels evenly into folds."""
        return self.y

    def rarest(self, frequencies: Floats) -> float:
        """Of the best split into two classes."""
        return float(frequencies.sum() - np.bincount(self.codes, frequencies).max())

    def updated(self, eta: Floats, weights: Floats, terms: Any) -> Self:
        return self

    def against_rest(self, frequencies: Floats) -> dict[int, Family]:
        families = {}
        for code, cases in enumerate(np.bincount(self.codes, frequencies).tolist()):
            if 0 < cases < frequencies.sum():
                y, share = 1.0 * (self.codes == code), cases / frequencies.sum()
                families[code] = Family(Bernoulli(y, base_rate=share), RandomLabels(y, share), BernoulliLoss)
        return families


@dataclass(frozen=True, eq=False)
class RandomLevels(OutlierModel[Any]):
    """An outlier is one of several labels or grades drawn at random, which may well be the likely one."""

    shares: Floats

    def density(self) -> Floats:
        return self.shares[self.y.astype(np.intp)]

    def densities(self, law: Law, eta: Floats, inlier: Floats, leverage: float) -> tuple[Floats, Floats, Floats]:
        chances = np.exp(law.log_density(eta))
        return chances, chances, self.broad

    def cutoff(self, law: Law, frequencies: Floats) -> float:
        return math.sqrt(-2 * math.log(UNLIKELY_LABEL))


def dpd_costs(chances: Floats, codes: Indices, alpha: float) -> Floats:
    """Each row's Σ p^(1+α) - (1 + 1/α) p_y^α + 1/α, from chances with a row for each label."""
    logs = np.log(chances[codes, np.arange(len(codes))])
    if not alpha:
        return -logs
    return (chances ** (1 + alpha)).sum(axis=0) - 1 - (1 + alpha) * np.expm1(alpha * logs) / alpha


@dataclass(frozen=True, eq=False)
class MultinomialLoss(DensityPower[Multinomial]):
    """Its score has the shape of η. Its curvature and its bound are the weights of a `LabelCurvature`."""

    @classmethod
    def of(cls, law: Multinomial, alpha: float, rows: Judged) -> Self:
        """The labels that the start is sure are wrong have no weight, or many that are alike would draw the fit."""
        loss = super().of(law, alpha, rows)
        return replace(loss, counted=loss.counted * (rows.inlier > SURELY_WRONG)) if alpha else loss

    @classmethod
    def held_out_errors(cls, law: Multinomial, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """The root of twice the loss, which is a proper score at any α."""
        return np.sqrt(2 * np.maximum(dpd_costs(law.chances(eta), law.codes, alpha), 0))

    def at(self, eta: Floats) -> Derivatives:
        law, alpha, factors = self.law, self.alpha, (1 + self.alpha) * self.factors
        chances, own = law.chances(eta), (law.codes, np.arange(len(law.y)))
        powers, weights = chances ** (1 + alpha) if alpha else chances, chances[own] ** alpha
        excess = (powers.sum(axis=0) - weights) * chances
        scores = excess - powers
        scores[own] += weights
        curvature = (1 + alpha) * powers - excess
        curvature[own] -= alpha * weights
        value = float((self.factors * dpd_costs(chances, law.codes, alpha)).sum())
        return Derivatives(
            value, label_contrasts(len(chances)) @ scores * factors, curvature * factors, powers * factors
        )

    def value(self, eta: Floats) -> float:
        return float((self.factors * dpd_costs(self.law.chances(eta), self.law.codes, self.alpha)).sum())

    def score_moments(self, eta: Floats) -> Floats:
        """Each is a mean over the contrasts."""
        p, size = self.law.chances(eta), 2 * self.law.equations
        distances = 1 - 2 * p + (p**2).sum(axis=0)  # from p to each label's corner, squared
        powers = p ** (1 + self.alpha)
        mean = powers - powers.sum(axis=0) * p
        variance = (powers**2 / p * distances).sum(axis=0) - (mean**2).sum(axis=0)
        largest = np.sqrt((powers**2 / p**2 * distances).max(axis=0))
        return np.array([(powers * distances).sum(axis=0) / size, variance / size, largest])

    def moments(self, eta: Floats) -> Floats:
        (slope, variance, largest), size = self.score_moments(eta), (1 + self.alpha) * self.factors
        return np.array([size * slope, size * size * variance, size * largest])

    def estimated(self, eta: Floats) -> tuple[Self, float]:
        return self, 0.0
