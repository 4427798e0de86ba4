"""Many small robust fits, advanced together so that each step is a few array operations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, decay, solve_grams
from dpdncv_cli.core.sample import Units
from dpdncv_cli.core.subsets import Weighting

# Every row keeps a weight of FAINT/s². It moves no fit, but lets an indicator find its rows when all
# of them have been set aside.
FAINT = 1e-8
EMPTY_SLOT = -1


@dataclass(frozen=True)
class Candidate:
    """One fit of the search, with its account of the rows. The quick search leaves all after `cost` as it is."""

    cols: Indices
    b: Floats
    sigma: float
    """The scale of the typical row's error."""
    inlier: Floats
    """Each row's chance of being clean."""
    cost: float = np.inf
    long_tails: bool = False
    sloped: bool = False
    """Whether σ changes with the fitted value."""
    clustered: bool = False
    """Whether the outliers are one shifted cluster."""
    slopes: Floats | None = None
    """Of log σ, in the scores of each named term and then of the fitted value."""
    rows: Weighting | None = None


@dataclass
class Stack:
    """A stack of fits along the first axis. Smaller ones are padded with empty slots."""

    units: Units
    cols: Indices
    A: Floats
    b: Floats
    r: Floats
    sigma: Floats
    trust: Floats
    """How much each row may count, whatever its residual."""
    alpha: Floats

    @classmethod
    def of(cls, units: Units, candidates: Sequence[Candidate], alpha: float | Floats) -> Stack:
        count, first = len(candidates), len(units.fixed)
        slots = max(len(candidate.cols) for candidate in candidates)
        cols, b = np.full((count, slots), EMPTY_SLOT), np.zeros((count, first + slots))
        for i, candidate in enumerate(candidates):
            cols[i, : len(candidate.cols)], b[i, : len(candidate.b)] = candidate.cols, candidate.b
        A = np.zeros((count, first + slots, len(units.y)))
        A[:, :first] = units.fixed
        A[:, first:][cols != EMPTY_SLOT] = units.columns.take(cols[cols != EMPTY_SLOT])
        r = units.y - (b[:, None] @ A)[:, 0]
        sigma = np.maximum([candidate.sigma for candidate in candidates], units.least_sigma)
        return cls(units, cols, A, b, r, sigma, np.ones_like(r), np.full(count, alpha))

    def __getitem__(self, which: Indices) -> Stack:
        parts = (self.cols, self.A, self.b, self.r, self.sigma, self.trust, self.alpha)
        return Stack(self.units, *(part[which] for part in parts))  # type: ignore[arg-type]

    @property
    def sizes(self) -> Indices:
        return (self.cols != EMPTY_SLOT).sum(axis=1)

    @property
    def first(self) -> int:
        """The number of fixed terms."""
        return self.b.shape[1] - self.cols.shape[1]

    def candidate(self, i: int, sigma: float, inlier: Floats, cost: float) -> Candidate:
        filled = self.cols[i] != EMPTY_SLOT
        b = np.concatenate([self.b[i, : self.first], self.b[i, self.first :][filled]])
        return Candidate(self.cols[i, filled], b, float(sigma), inlier, float(cost))

    def weights(self, softness: float | Floats = 1.0) -> Floats:
        rate = -0.5 * softness * self.alpha / self.sigma**2
        return self.trust * decay(rate[:, None] * self.r * self.r)

    def reweight(self, steps: int, faint: bool = False) -> None:
        """Unpenalised reweighting steps. The scale is that of the weighted rows alone."""
        terms = self.first + self.sizes
        for _ in range(steps):
            w = self.weights()
            leaning = w + FAINT / (1 + (self.r / self.sigma[:, None]) ** 2) if faint else w
            weighted = self.A * leaning[:, None]
            step = solve_grams(weighted @ self.A.transpose(0, 2, 1), weighted @ self.r[..., None])
            self.b = self.b + step[..., 0]
            self.r = self.units.y - (self.b[:, None] @ self.A)[:, 0]
            total = w.sum(axis=1) + 1e-100
            variance = np.einsum("ij,ij,ij->i", w, self.r, self.r) / np.maximum(total - terms, total / 4)
            self.sigma = np.maximum(np.sqrt((1 + self.alpha) * variance), self.units.least_sigma)

    def misfit(self) -> Floats:
        """The log of a robust scale, which ranks fits of one size, one α and the same trusted rows."""
        alpha = np.maximum(self.alpha, 1e-6)
        return np.log(self.sigma) - (1 + alpha) / alpha * np.log(self.weights().mean(axis=1) + 1e-100)
