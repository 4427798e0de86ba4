"""The default loss for counts, which keeps two jobs apart: one equation finds the mean, and a law judges the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from dpdncv_cli.core.arrays import Floats, decay
from dpdncv_cli.core.families.counts import Counts
from dpdncv_cli.core.families.loss import DensityPower

# Of the counts that lose weight, this share may be sound.
FALSE_DISCOVERIES = 0.005


@dataclass(frozen=True, eq=False)
class QuasiPoisson(DensityPower[Counts]):
    """Solves Σ w (y - μ) x = 0, which gives the mean whatever the counts' law (Wedderburn, 1974).

    The weights are 1 up to an edge that sound counts do not reach, and DPD's from there: (f(y) / f(edge))^α,
    with f the negative binomial law. They are those of the start, since a spike that has a little weight
    raises its own mean, and would soon have all of it.
    """

    edge: float = np.inf
    """As a normal score."""
    held: Floats | float = 1.0

    def judged_at(self, eta: Floats, cases: Floats) -> Self:
        """With the edge that Benjamini and Hochberg's (1995) rule gives, which falls as more rows prove wild."""
        mu, spread = self._lognormal(eta)
        scores = np.maximum(np.log((self.law.y + 1e-300) / mu) / spread + spread / 2, -self.law.residuals(eta))
        order = np.flatnonzero(cases)[np.argsort(-scores[cases > 0])]
        edges = -ndtri(np.minimum(FALSE_DISCOVERIES * np.cumsum(cases[order]) / cases.sum(), 0.5))
        wild = np.flatnonzero(scores[order] > edges)
        first = -ndtri(FALSE_DISCOVERIES / cases.sum())
        return replace(self, edge=float(edges[wild[-1]] if len(wild) else first)).weighed_at(eta)

    def _lognormal(self, eta: Floats) -> tuple[Floats, Floats]:
        """The mean, and the log deviation of the lognormal law with the same variance. Real tails are about as long."""
        return (mu := self.law.mean(eta)), np.sqrt(np.log1p(self.law.dispersion + 1 / mu))

    def _highest(self, eta: Floats) -> Floats:
        mu, spread = self._lognormal(eta)
        return mu * np.exp(spread * (self.edge - spread / 2))

    def weighed_at(self, eta: Floats) -> Self:
        return replace(self, held=self.weights(eta))

    def costs(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        mu, w = self.law.mean(eta), self.held
        return w * replace(self.law, dispersion=0.0).half_deviance(eta), w * (self.law.y - mu), w * mu, w * mu

    def weights(self, eta: Floats) -> Floats:
        law, lost, highest = self.law, self.law.half_deviance(eta), self._highest(eta)
        allowed = np.maximum(replace(law, y=highest).half_deviance(eta) * (highest >= 1), self.edge**2 / 2)
        above = decay(-self.alpha * np.maximum(lost - allowed, 0))
        # Under the mean, a row's pull grows with μ faster than any power of f falls.
        return np.where(law.y > law.mean(eta), above, lost < self.edge**2 / 2) * (self.counted > 0)

    def used_weights(self, eta: Floats) -> Floats:
        return self.held * np.ones(len(eta))

    def precisions(self, eta: Floats) -> Floats:
        return self.counted * self.law.mean(eta)

    def typical_precision(self, eta: Floats) -> float:
        return float(np.average(self.law.mean(eta), weights=self.used_weights(eta) + 1e-300)) + 1e-100

    @property
    def clean_weight(self) -> float:
        return 1.0

    def moments(self, eta: Floats) -> Floats:
        """The variance is in proportion to the mean, and as large as the residuals show."""
        size, mu = self.factors * self.held, self.law.mean(eta)
        largest = np.maximum(self._highest(eta) - mu, mu)
        pearson = np.sum(size * (self.law.y - mu) ** 2) / (np.sum(size * mu) + 1e-300)
        return np.array([size * mu, size * size * pearson * mu, self.factors * largest])

    def measured(self, eta: Floats, trusted: Floats, terms: float) -> Self:
        return replace(self, law=self.law.measured(eta, self.counted * self.held * np.ones(len(eta)), terms))

    def working(self, eta: Floats, trusted: Floats, terms: float, start: Self) -> Self:
        return self

    def estimated(self, eta: Floats) -> tuple[Self, float]:
        return self, 0.0
