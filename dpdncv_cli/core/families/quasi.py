"""Quasi-likelihood for a response of 0 or more: one equation finds the mean, and a law judges the rows."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
from scipy.special import ndtri

from dpdncv_cli.core.arrays import Floats, decay, tally
from dpdncv_cli.core.families.glm import GlmLaw
from dpdncv_cli.core.families.law import Local
from dpdncv_cli.core.families.loss import DensityPower, Judged, Scoring, pearson
from dpdncv_cli.core.families.outliers import OutlierModel, levels_off, remoteness

# Fewer outliers than this are not taken for a cluster.
FEWEST_CLUSTERED = 5
# Of the rows that lose weight, this share may be sound. While they are few it is the second, since the
# largest one or two values of a long tail can hold a good part of the total.
FALSE_DISCOVERIES, FALSE_FEW = 0.05, 0.005
# No misfit makes a mean this many times the response, but a code for missing in a column does.
ABSURD = 1000.0
# A weight under this is 0. The loss is not bounded, so any weight at all would count once the row's mean ran away.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class LogLinear(GlmLaw):
    """A law whose log mean is η."""

    least: float = 1.0
    """A response that is next to nothing, as 1 is among counts."""

    @abstractmethod
    def quasi(self, eta: Floats) -> Local:
        """The quasi-likelihood that finds the mean, which owes nothing to the dispersion."""

    @property
    @abstractmethod
    def log_peak(self) -> Floats:
        """log f(y) at μ = y."""

    def log_density(self, eta: Floats) -> Floats:
        return self.log_peak - self.half_deviance(eta)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(self.with_offset(eta))

    def initial_eta(self) -> Floats:
        return np.log(self.y + self.least / 2) - self.offset


@dataclass(frozen=True, eq=False)
class Spikes(OutlierModel[LogLinear]):
    """Outliers of any order of magnitude, or in a cluster beyond a gap."""

    largest: float = 1.0
    """The largest response of the table."""
    spikes: float = 0.0
    """The least of such a cluster, if there is one."""

    @classmethod
    def of(cls, y: Floats, frequencies: Floats) -> Self:
        return cls(y, float(y.max()), least_spike(y, frequencies))

    def densities(self, law: LogLinear, eta: Floats, inlier: Floats, leverage: float) -> tuple[Floats, Floats, Floats]:
        """As for any law, but with one deviance for both the density and the residual."""
        f = decay(law.log_peak - (lost := law.half_deviance(eta)))
        return f, f, self.broad * remoteness(np.sqrt(2 * np.maximum(lost, 0)))

    def ordinary(self) -> Floats:
        return 1.0 * (self.y < min(10 * np.median(self.y[self.y > 0] if self.y.any() else 1), self.spikes or np.inf))

    def price(self, law: LogLinear, weights: Floats, inlier: Floats) -> float:
        """A fit must describe most of the responses above 0, since the zeros alone can be fitted exactly."""
        return math.inf if (inlier - 0.5) @ (weights * (self.y > 0)) < 0 else 0.0


def least_spike(y: Floats, frequencies: Floats) -> float:
    """Or 0. Even under a tail as long as Pareto's with index 1, the 5 largest are seldom 3 times the next."""
    values, counts = tally(y, frequencies)
    above = np.cumsum(counts[::-1])[::-1][1:]
    few = (above >= FEWEST_CLUSTERED) & (2 * above < counts @ (values > 0))
    return float(np.nan_to_num(values[1:][few & (values[1:] > 3 * values[:-1])].min(initial=np.inf), posinf=0))


M = TypeVar("M", bound=LogLinear)


@dataclass(frozen=True, eq=False)
class QuasiLoss(DensityPower[M]):
    """Solves Σ w (y - μ) μ x / V(μ) = 0, which gives the mean whatever the law (Wedderburn, 1974).

    The weights are 1 up to an edge that sound rows do not reach, and DPD's from there: (f(y) / f(edge))^α.
    They are those of the start, since a spike that has a little weight raises its own mean, and would soon
    have all of it.
    """

    edge: float = np.inf
    """As a normal score."""
    ceiling: float = np.inf
    """The least of a cluster of spikes."""
    held: Floats | float = 1.0
    pearson: float = 1.0
    """The responses' variance over V(μ)."""

    follows_the_search = False

    @classmethod
    def of(cls, law: M, alpha: float, rows: Judged) -> Self:
        """With the edge that Benjamini and Hochberg's (1995) rule gives, which falls as more rows prove wild."""
        eta, cases, trusted, aside, count, _ = rows
        loss = cls(law := replace(law, disperses=True), alpha, cases / count)
        if not alpha:
            return loss
        mu, spread = loss._lognormal(eta)
        scores = np.maximum(np.log((law.y + 1e-300) / mu) / spread + spread / 2, -law.residuals(eta))
        order = np.flatnonzero(cases)[np.argsort(-scores[cases > 0])]
        ranks = np.cumsum(cases[order])
        rates = np.where(ranks < FEWEST_CLUSTERED, FALSE_FEW, FALSE_DISCOVERIES)
        edges = -ndtri(np.minimum(rates * ranks / cases.sum(), 0.5))
        wild = np.flatnonzero(scores[order] > edges)
        edge = float(edges[wild[-1]] if len(wild) else -ndtri(FALSE_FEW / cases.sum()))
        spikes = law.y >= (ceiling := least_spike(law.y, cases) or np.inf)
        loss = replace(
            loss, edge=edge, ceiling=ceiling if 2 * trusted @ spikes < cases @ spikes else np.inf
        ).weighed_at(eta)
        # A row far under its mean tames the curve at the end of a skewed column, unless it is in error.
        short = (law.y < mu) & ((loss.held == 0) | (aside & (law.residuals(eta) < -edge))) & (cases > 0)
        return replace(loss, held=np.where(short, levels_off(law, eta, short, cases), loss.held))

    def _lognormal(self, eta: Floats) -> tuple[Floats, Floats]:
        """The mean, and the log deviation of the lognormal law with the same variance. Real tails are about as long."""
        return (mu := self.law.mean(eta)), np.sqrt(np.log1p((self.law.deviation(eta) / mu) ** 2))

    def _highest(self, eta: Floats) -> Floats:
        mu, spread = self._lognormal(eta)
        return mu * np.exp(spread * (self.edge - spread / 2))

    def weighed_at(self, eta: Floats) -> Self:
        return replace(self, held=self.weights(eta))

    def costs(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        at, w = self.law.quasi(eta), self.held
        return -w * at.log_f, w * at.score, w * at.observed, w * at.information

    def weights(self, eta: Floats) -> Floats:
        if not self.alpha:
            return np.ones(len(eta)) * (self.counted > 0)
        law, lost, highest = self.law, self.law.half_deviance(eta), self._highest(eta)
        allowed = np.maximum(replace(law, y=highest).half_deviance(eta) * (highest >= law.least), self.edge**2 / 2)
        above = decay(-self.alpha * np.maximum(lost - allowed, 0))
        above *= above > NEGLIGIBLE
        # Under the mean a row's pull grows with μ faster than any power of f falls, so it is all or nothing.
        below = (lost < self.edge**2 / 2) | ((mu := law.mean(eta)) < ABSURD * (law.y + law.least))
        return np.where(law.y > mu, above * (law.y < np.maximum(self.ceiling, 3 * mu)), below) * (self.counted > 0)

    def used_weights(self, eta: Floats) -> Floats:
        return self.held * np.ones(len(eta))

    def scoring(self, eta: Floats, deleted: Floats, sound: Floats) -> Scoring:
        """A row that the start kept stays, since a fit that had lost the long tail would lose more of it."""
        (_, score, information, _), judged = self.law.quasi(eta), self.weights(deleted)
        information, weights = information + 1e-4, np.maximum(self.held, judged)
        counted = self.counted * weights * ((sound > 0) | (judged > 0.5))
        dispersion = max(pearson(score, information, eta - deleted, counted), 0.01)
        return Scoring(eta + score / information, weights * information, dispersion)

    def local_at_zero_alpha(self, eta: Floats) -> Local:
        return self.law.quasi(eta)

    def precisions(self, eta: Floats) -> Floats:
        return self.counted * self.law.quasi(eta).information

    def typical_precision(self, eta: Floats) -> float:
        return float(np.average(self.law.quasi(eta).information, weights=self.used_weights(eta) + 1e-300)) + 1e-100

    @property
    def clean_weight(self) -> float:
        return 1.0

    def moments(self, eta: Floats) -> Floats:
        """The variance is in proportion to V(μ), and as large as the residuals show."""
        size, mu, information = self.factors * self.held, self.law.mean(eta), self.law.quasi(eta).information
        largest = np.maximum(self._highest(eta) / mu - 1, 1) * information
        return np.array([size * information, size * size * self.pearson * information, self.factors * largest])

    def efficiency(self, eta: Floats, weights: Floats) -> float:
        """Sound rows keep their whole weight."""
        return 1.0

    def measured(self, eta: Floats, trusted: Floats, terms: float) -> Self:
        weights, (_, score, information, _) = self.counted * self.held * np.ones(len(eta)), self.law.quasi(eta)
        pearson = float((weights * score) @ score / (weights @ information + 1e-300))
        return replace(self, law=self.law.measured(eta, weights, terms), pearson=pearson)

    def working(self, eta: Floats, trusted: Floats, terms: float, start: Self) -> Self:
        return self

    def estimated(self, eta: Floats) -> tuple[Self, float]:
        return self, 0.0
