"""Weighted least squares with a normal prior on each term: through the terms' Gram matrix, or the rows' if less."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from dpdncv_cli.core.arrays import Floats, Indices, blocks, matrix_root, require_finite
from dpdncv_cli.core.shrinkage.terms import Basis

# Sums of squares are known to about this share of their size.
ROUNDING = 1e-13
# With as many terms as rows, a ridge leaves at least this share of the degrees of freedom.
LEAST_LEFT = 0.1
# With this many rows for each term, leaving one out changes nothing that matters.
AMPLE = 100


@dataclass(frozen=True)
class Posterior:
    variances: Floats
    """Each term's prior variance, over the dispersion."""
    b: Floats
    shares: Floats
    """How much of each coefficient the data set, and not the prior. They add up to the degrees of freedom."""
    dispersion: float
    inverse: Floats
    """The inverse Cholesky factor of the matrix that was solved."""


class Regression(ABC):
    """Of a working response with an intercept, whose variance is the dispersion over each row's weight."""

    centres: Floats
    """The terms' weighted means."""
    lengths: Floats
    """Their weighted sums of squares about those."""

    def __init__(self, terms: Basis, y: Floats, weights: Floats, count: float, dispersion: float | None) -> None:
        """The rows are `count` independent cases. A `dispersion` of None is estimated."""
        self.terms, self.weights, self.total, self.known = terms, weights, float(weights.sum()), dispersion
        self.level, self.roots, self.count = float(weights @ y / self.total), np.sqrt(weights), max(count - 1, 1)
        self.y = self.roots * (y - self.level)
        self.squares = float(self.y @ self.y) + 1e-300
        require_finite(self.squares)

    @abstractmethod
    def posterior(self, variances: Floats) -> Posterior: ...

    @abstractmethod
    def fitted(self, posterior: Posterior) -> tuple[Floats, Floats]:
        """Each row's fitted value, and its variance over the dispersion. Times its weight, that is its leverage."""

    @abstractmethod
    def hat(self, posterior: Posterior, rows: Indices) -> Floats:
        """The hat matrix among some rows that have weight, once each is multiplied by the root of that."""

    @abstractmethod
    def root(self, posterior: Posterior, places: Indices) -> Floats:
        """R, where RR′ is the posterior covariance of some coefficients."""

    @abstractmethod
    def spectrum(self, y: Floats) -> tuple[Floats, Floats]:
        """The eigenvalues of the Gram matrix, and the sum of squares along each of a response like `self.y`."""

    @abstractmethod
    def products(self, y: Floats) -> Floats:
        """Of such a response with each term."""

    def misfit(self, squares: Any) -> Any:
        """-2 log-likelihood, up to a constant."""
        return squares / self.known if self.known else self.count * np.log(squares)

    def ridge(self, y: Floats) -> tuple[float, float]:
        """The one prior variance for all terms that has the most evidence (MacKay, 1992), and -2 log of that."""
        (values, along), total = self.spectrum(y), float(y @ y) + 1e-300
        real = values > ROUNDING * values[-1]
        values, along, unit = values[real], along[real], self.count / (values[real].sum() + 1e-300)
        ratios = np.logspace(-3, 9, 73)[:, None]
        gains = ratios * unit * values
        squares = (along / (1 + gains)).sum(axis=1) + max(total - along.sum(), ROUNDING * total)
        # Its own prior is against a fit that passes through every row, which a few repeated rows would favour.
        costs = self.misfit(squares) + np.log1p(gains).sum(axis=1) + np.log1p(ratios[:, 0])
        costs[1:][np.mean(1 / (1 + gains[1:]), axis=1) < LEAST_LEFT * (len(self.lengths) >= self.count)] = np.inf
        return unit * float(ratios[costs.argmin(), 0]), float(costs.min())

    def _posterior(self, variances: Floats, b: Floats, shares: Floats, squares: float, inverse: Floats) -> Posterior:
        dispersion = self.known or max(squares, ROUNDING * self.squares) / self.count
        return Posterior(variances, b, shares.clip(ROUNDING, 1 - ROUNDING), dispersion, inverse)


def regression(terms: Basis, y: Floats, weights: Floats, count: float, dispersion: float | None) -> Regression:
    return (_ByRows if len(terms.blocks) > len(y) else _ByTerms)(terms, y, weights, count, dispersion)


class _ByTerms(Regression):
    def __init__(self, terms: Basis, y: Floats, weights: Floats, count: float, dispersion: float | None) -> None:
        super().__init__(terms, y, weights, count, dispersion)
        size = len(terms.blocks)
        self.gram, (self.cross, sums) = np.zeros((size, size)), np.zeros((2, size))
        for run, Z in terms.pieces():
            A = Z * self.roots[run]
            self.gram += A @ A.T
            self.cross += A @ self.y[run]
            sums += A @ self.roots[run]
        self.centres = sums / self.total
        self.gram -= np.outer(sums, self.centres)
        self.lengths = self.gram.diagonal()

    @cached_property
    def _axes(self) -> tuple[Floats, Floats]:
        return np.linalg.eigh(self.gram)

    def products(self, y: Floats) -> Floats:
        return (
            self.cross if y is self.y else np.sum([Z @ (y * self.roots)[run] for run, Z in self.terms.pieces()], axis=0)
        )

    def spectrum(self, y: Floats) -> tuple[Floats, Floats]:
        return self._axes[0], (self.products(y) @ self._axes[1]) ** 2 / self._axes[0]

    def posterior(self, variances: Floats) -> Posterior:
        roots = np.sqrt(variances)
        inverse = _inverse_factor(M := self.gram * np.outer(roots, roots), M.diagonal())
        along, left = inverse @ (roots * self.cross), np.einsum("ij,ij->j", inverse, inverse)
        squares = self.squares - float(along @ along)
        return self._posterior(variances, roots * (along @ inverse), 1 - left, squares, inverse)

    def fitted(self, posterior: Posterior) -> tuple[Floats, Floats]:
        eta, leverage = np.empty(len(self.y)), np.full(len(self.y), 1 / self.total)
        for run, Z in self.terms.pieces():
            eta[run] = self.level + posterior.b @ Z - posterior.b @ self.centres
            if len(self.y) < AMPLE * len(Z):
                P = _times(posterior.inverse, (Z - self.centres[:, None]) * np.sqrt(posterior.variances)[:, None])
                leverage[run] += np.einsum("ij,ij->j", P, P)
        return eta, leverage

    def hat(self, posterior: Posterior, rows: Indices) -> Floats:
        Z, roots = self.terms.whole[:, rows] - self.centres[:, None], self.roots[rows]
        P = posterior.inverse @ (Z * np.sqrt(posterior.variances)[:, None])
        return (P.T @ P + 1 / self.total) * np.outer(roots, roots)

    def root(self, posterior: Posterior, places: Indices) -> Floats:
        return (posterior.inverse[:, places] * np.sqrt(posterior.dispersion * posterior.variances[places])).T


class _ByRows(Regression):
    def __init__(self, terms: Basis, y: Floats, weights: Floats, count: float, dispersion: float | None) -> None:
        super().__init__(terms, y, weights, count, dispersion)
        self.centres = terms.whole @ weights / self.total
        self.A = terms.whole - self.centres[:, None]
        self.A *= self.roots
        self.lengths, self.parts = np.einsum("ij,ij->i", self.A, self.A), list(blocks(len(self.A), len(y) // 8))

    def _kernel(self, variances: Floats) -> Floats:
        scaled = (self.A[part] * np.sqrt(variances[part, None]) for part in self.parts)
        return sum((B.T @ B for B in scaled), np.zeros((len(self.y),) * 2))

    @cached_property
    def _axes(self) -> tuple[Floats, Floats]:
        return np.linalg.eigh(self.A.T @ self.A)

    def products(self, y: Floats) -> Floats:
        return self.A @ y

    def spectrum(self, y: Floats) -> tuple[Floats, Floats]:
        return self._axes[0], (y @ self._axes[1]) ** 2

    def posterior(self, variances: Floats) -> Posterior:
        # One allowance for all rows leaves the intercept's direction an eigenvector, which `fitted` takes out.
        inverse = _inverse_factor(M := self._kernel(variances), M.diagonal().max())
        along, shares = inverse @ self.y, np.empty(len(variances))
        for part in self.parts:
            P = _times(inverse, self.A[part].T)
            shares[part] = np.einsum("ij,ij->j", P, P) * variances[part]
        return self._posterior(variances, variances * (self.A @ (along @ inverse)), shares, along @ along, inverse)

    def fitted(self, posterior: Posterior) -> tuple[Floats, Floats]:
        # A row that a kept term fits alone leaves under a millionth, so the intercept's share must be exact.
        level = posterior.inverse @ self.roots / self.total
        left = np.einsum("ij,ij->j", posterior.inverse, posterior.inverse) - self.weights * (level @ level)
        eta = self.level + posterior.b @ self.terms.whole - posterior.b @ self.centres
        return eta, (1 - left) / np.where(self.weights > 0, self.weights, np.inf)  # 0 is quicker than the truth

    def hat(self, posterior: Posterior, rows: Indices) -> Floats:
        P, roots = posterior.inverse[:, rows], self.roots[rows]
        return np.eye(len(rows)) - P.T @ P + np.outer(roots, roots) / self.total

    def root(self, posterior: Posterior, places: Indices) -> Floats:
        P = posterior.inverse @ self.A[places].T * (variances := posterior.variances[places])
        return matrix_root(posterior.dispersion * (np.diag(variances) - P.T @ P))


def _inverse_factor(M: Floats, sizes: Floats | float) -> Floats:
    """L⁻¹, where LL′ = I + M, with an allowance for rounding in entries of these sizes. It overwrites M."""
    if not len(M):
        return M
    diagonal = np.einsum("ii->i", M)
    diagonal += 1 + len(M) * ROUNDING * sizes
    factor, failed = lapack.dpotrf(M.T, lower=1, overwrite_a=1)
    require_finite(np.nan if failed else 0.0)
    return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]


def _times(lower: Floats, B: Floats) -> Floats:
    """A lower triangle times B, at half the cost of a full product."""
    return blas.dtrmm(1.0, lower, B, lower=1)
