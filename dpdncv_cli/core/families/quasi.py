"""The default loss for counts, which keeps two jobs apart: one equation finds the mean, and a law judges the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from dpdncv_cli.core.arrays import Floats, Mask, decay
from dpdncv_cli.core.families.counts import Counts
from dpdncv_cli.core.families.family import FEWEST_CLUSTERED
from dpdncv_cli.core.families.loss import DensityPower, Scoring, pearson

# Of the counts that lose weight, this share may be sound. While they are few it is the second, since the
# largest one or two counts of a long tail can hold a good part of the total.
FALSE_DISCOVERIES, FALSE_FEW = 0.05, 0.005
# No misfit makes a mean this many times the count, but a code for missing in a column does.
ABSURD = 1000.0
# A weight under this is 0. The loss is not bounded, so any weight at all would count once the row's mean ran away.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class QuasiPoisson(DensityPower[Counts]):
    """Solves Σ w (y - μ) x = 0, which gives the mean whatever the counts' law (Wedderburn, 1974).

    The weights are 1 up to an edge that sound counts do not reach, and DPD's from there: (f(y) / f(edge))^α,
    with f the negative binomial law. They are those of the start, since a spike that has a little weight
    raises its own mean, and would soon have all of it.
    """

    edge: float = np.inf
    """As a normal score."""
    ceiling: float = np.inf
    """The least count of a cluster of spikes."""
    held: Floats | float = 1.0
    pearson: float = 1.0
    """The counts' variance over their mean."""

    follows_the_search = False

    def judged_at(self, eta: Floats, cases: Floats, trusted: Floats, aside: Mask) -> Self:
        """With the edge that Benjamini and Hochberg's (1995) rule gives, which falls as more rows prove wild."""
        mu, spread = self._lognormal(eta)
        scores = np.maximum(np.log((self.law.y + 1e-300) / mu) / spread + spread / 2, -self.law.residuals(eta))
        order = np.flatnonzero(cases)[np.argsort(-scores[cases > 0])]
        ranks = np.cumsum(cases[order])
        rates = np.where(ranks < FEWEST_CLUSTERED, FALSE_FEW, FALSE_DISCOVERIES)
        edges = -ndtri(np.minimum(rates * ranks / cases.sum(), 0.5))
        wild = np.flatnonzero(scores[order] > edges)
        first = -ndtri(FALSE_FEW / cases.sum())
        edge, spikes = float(edges[wild[-1]] if len(wild) else first), self.law.y >= self.law.spikes
        ceiling = self.law.spikes if self.law.spikes and 2 * trusted @ spikes < cases @ spikes else np.inf
        loss = replace(self, edge=edge, ceiling=ceiling).weighed_at(eta)
        # A count far under its mean tames the curve at the end of a skewed column, unless its row is in error.
        short = (self.law.y < mu) & ((loss.held == 0) | (aside & (self.law.residuals(eta) < -edge))) & (cases > 0)
        return replace(loss, held=np.where(short, self.law.levels_off(eta, short, cases), loss.held))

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
        above *= above > NEGLIGIBLE
        # Under the mean a row's pull grows with μ faster than any power of f falls, so it is all or nothing.
        below = (lost < self.edge**2 / 2) | ((mu := law.mean(eta)) < ABSURD * (law.y + 1))
        return np.where(law.y > mu, above * (law.y < np.maximum(self.ceiling, 3 * mu)), below) * (self.counted > 0)

    def used_weights(self, eta: Floats) -> Floats:
        return self.held * np.ones(len(eta))

    def scoring(self, eta: Floats, deleted: Floats, sound: Floats) -> Scoring:
        """A count that the start kept stays, since a fit that had lost the long tail would lose more of it."""
        mu, judged = self.law.mean(eta) + 1e-4, self.weights(deleted)
        score, weights = self.law.y - self.law.mean(eta), np.maximum(self.held, judged)
        dispersion = pearson(score, mu, eta - deleted, self.counted * weights * ((sound > 0) | (judged > 0.5)))
        return Scoring(eta + score / mu, weights * mu, max(dispersion, 0.01))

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
        return np.array([size * mu, size * size * self.pearson * mu, self.factors * largest])

    def measured(self, eta: Floats, trusted: Floats, terms: float) -> Self:
        weights, mu = self.counted * self.held * np.ones(len(eta)), self.law.mean(eta)
        pearson = float((weights * (self.law.y - mu)) @ (self.law.y - mu) / (weights @ mu + 1e-300))
        return replace(self, law=self.law.measured(eta, weights, terms), pearson=pearson)

    def working(self, eta: Floats, trusted: Floats, terms: float, start: Self) -> Self:
        return self

    def estimated(self, eta: Floats) -> tuple[Self, float]:
        return self, 0.0
