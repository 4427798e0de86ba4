"""Weighted least squares with a free intercept and an independent normal prior on each coefficient.

For n rows and m terms Z, with weights w and the dispersion φ,

    y_i ~ N(β₀ + β′z_i, φ/w_i),        β_j ~ N(0, φ v_j).

Let A, (m, n), hold the terms less their weighted means, times √w. Let r, (n,), be the response treated likewise, and
V = diag(v). The posterior of β is then normal, with

    mean (AA′ + V⁻¹)⁻¹ A r = V A (I + A′VA)⁻¹ r,        covariance φ (AA′ + V⁻¹)⁻¹.

The first (primal) form solves an m × m system, and the second (dual) an n × n one. `make_regression` takes the smaller.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from dpdncv_cli.core.arrays import TINY, Floats, Indices, cache_chunks, matrix_root, require_finite
from dpdncv_cli.core.shrinkage.terms import Basis

# Sums of squares are known to about this share of their size.
RELATIVE_ROUNDING_ERROR = 1e-13
# With as many terms as rows, a ridge must leave at least this share of the degrees of freedom to the residuals.
MIN_RESIDUAL_DF_SHARE = 0.1
# With this many rows for each term, leaving a row out changes nothing that matters, so leverages are not worked out.
AMPLE_ROWS_PER_TERM = 100
# The ridges that are compared, six to a decade, as the ratio of the variance that all terms explain to the noise's.
RIDGE_SIGNAL_TO_NOISE_GRID = np.logspace(-3, 9, 73)


@dataclass(frozen=True)
class Posterior:
    """The posterior of the m coefficients under one set of prior variances."""

    prior_variances: Floats
    """v, each term's prior variance over the dispersion: (m,)."""
    beta: Floats
    """The posterior mean: (m,)."""
    df_by_term: Floats
    """1 - posterior variance / prior variance: (m,). They add up to the effective degrees of freedom."""
    dispersion: float
    """φ, as it was given or estimated."""
    inverse_cholesky: Floats
    """L⁻¹, where LL′ is I + V^½ AA′ V^½, (m, m), in the primal form and I + A′VA, (n, n), in the dual."""


class BestRidge(NamedTuple):
    """The ridge regression with the largest marginal likelihood."""

    variance: float
    """The prior variance of every term, over the dispersion."""
    criterion: float
    """-2 log of its marginal likelihood and of the variance's own prior, on the scale of `deviance`."""


class BayesianRegression(ABC):
    """One weighted response and its terms, ready to be solved under any prior variances."""

    term_means: Floats
    """The terms' weighted means: (m,)."""
    term_sums_of_squares: Floats
    """The terms' weighted sums of squares about their means, which are the diagonal of AA′: (m,)."""

    def __init__(self, basis: Basis, y: Floats, weights: Floats, n_cases: float, dispersion: float | None) -> None:
        """y, weights: (n,). The rows are worth `n_cases` independent cases. A `dispersion` of None is estimated."""
        self.basis = basis
        self.weights = weights
        self.sqrt_weights = np.sqrt(weights)
        self.total_weight = float(weights.sum())
        self.known_dispersion = dispersion
        self.response_mean = float(weights @ y / self.total_weight)
        self.weighted_response = self.sqrt_weights * (y - self.response_mean)
        """r = √w (y - its weighted mean): (n,)."""
        self.null_df = max(n_cases - 1, 1)
        """The residual degrees of freedom of the intercept alone."""
        self.null_rss = float(self.weighted_response @ self.weighted_response) + TINY
        """r′r, the residual sum of squares of the intercept alone."""
        require_finite(self.null_rss)

    def centred_fitted_values(self, beta: Floats) -> Floats:
        """β′(z - the terms' means) for each row z: (n,). beta: (m,)."""
        return np.concatenate([beta @ Z for _, Z in self.basis.design_chunks()]) - beta @ self.term_means

    @abstractmethod
    def ridge_fitted_values(self, response: Floats, variance: float) -> Floats:
        """The centred fitted values, (n,), if every term has this prior variance.

        response: (n,), centred and weighted as `weighted_response` is.
        """

    @abstractmethod
    def posterior(self, variances: Floats) -> Posterior:
        """The posterior under the prior variances v: (m,)."""

    @abstractmethod
    def fitted_and_variances(self, posterior: Posterior) -> tuple[Floats, Floats]:
        """Each row's fitted value, and that value's posterior variance over the dispersion. Both are (n,).

        That variance times the row's weight is its leverage. Each form takes one shortcut, which its docstring gives.
        """

    @abstractmethod
    def hat_matrix(self, posterior: Posterior, rows: Indices) -> Floats:
        """The block of the hat matrix of √w y among some rows that have weight: (len(rows), len(rows))."""

    @abstractmethod
    def covariance_root(self, posterior: Posterior, positions: Indices) -> Floats:
        """R, where RR′ is the posterior covariance of the coefficients at `positions`. It has a row for each."""

    @abstractmethod
    def covariances_with(self, posterior: Posterior, positions: Indices) -> Floats:
        """The posterior covariance of every coefficient with those at `positions`: (m, len(positions))."""

    @abstractmethod
    def spectrum(self, response: Floats) -> tuple[Floats, Floats]:
        """The rising eigenvalues of A′A, and a response's squared component along each eigenvector: (min(m, n),) each.

        response: (n,), centred and weighted as `weighted_response` is.
        """

    @abstractmethod
    def cross_products(self, response: Floats) -> Floats:
        """A @ response: (m,). response: (n,), centred and weighted as `weighted_response` is."""

    def deviance(self, rss: Any) -> Any:
        """-2 log-likelihood, up to a constant, for one residual sum of squares or an array of them.

        It is rss/φ if the dispersion φ is known, and otherwise `null_df` × log rss.
        """
        if self.known_dispersion:
            return rss / self.known_dispersion
        return self.null_df * np.log(rss)

    def best_ridge_variance(self, response: Floats) -> BestRidge:
        """The one prior variance for all terms that has the most evidence (MacKay, 1992), among a grid.

        response: (n,), centred and weighted as `weighted_response` is. With d_i the eigenvalues of A′A, c_i² the
        response's squared components along them, and ρ = v Σd_i / `null_df`, the variance v has the criterion

            deviance(Σ c_i²/(1 + v d_i) + the sum of squares outside the terms' span) + Σ log(1 + v d_i) + log(1 + ρ).

        With at least `null_df` terms, a variance is passed over if the mean of 1/(1 + v d_i) is under
        `MIN_RESIDUAL_DF_SHARE`, unless it is the least of the grid.
        """
        eigenvalues, squared_components = self.spectrum(response)
        total_squares = float(response @ response) + TINY
        is_nonzero = eigenvalues > RELATIVE_ROUNDING_ERROR * eigenvalues[-1]
        eigenvalues = eigenvalues[is_nonzero]
        squared_components = squared_components[is_nonzero]
        squares_outside_span = max(total_squares - squared_components.sum(), RELATIVE_ROUNDING_ERROR * total_squares)

        variance_per_ratio = self.null_df / (eigenvalues.sum() + TINY)
        variances = RIDGE_SIGNAL_TO_NOISE_GRID * variance_per_ratio
        scaled_eigenvalues = variances[:, None] * eigenvalues  # v d_i, with a row for each variance
        penalised_rss = (squared_components / (1 + scaled_eigenvalues)).sum(axis=1) + squares_outside_span
        log_determinants = np.log1p(scaled_eigenvalues).sum(axis=1)
        # The variance's own prior is against a fit through every row, which a few repeated rows would favour.
        criteria = self.deviance(penalised_rss) + log_determinants + np.log1p(RIDGE_SIGNAL_TO_NOISE_GRID)

        if len(self.term_sums_of_squares) >= self.null_df:
            residual_df_shares = np.mean(1 / (1 + scaled_eigenvalues), axis=1)
            is_too_close = residual_df_shares < MIN_RESIDUAL_DF_SHARE
            is_too_close[0] = False  # the strongest ridge is always allowed
            criteria[is_too_close] = np.inf
        best_ratio = float(RIDGE_SIGNAL_TO_NOISE_GRID[criteria.argmin()])
        return BestRidge(variance=variance_per_ratio * best_ratio, criterion=float(criteria.min()))

    def _make_posterior(
        self, variances: Floats, beta: Floats, df_by_term: Floats, penalised_rss: float, inverse_cholesky: Floats
    ) -> Posterior:
        """A `Posterior` from its parts. An unknown dispersion is `penalised_rss` = r′(I + A′VA)⁻¹r over `null_df`."""
        dispersion = self.known_dispersion
        if not dispersion:
            dispersion = max(penalised_rss, RELATIVE_ROUNDING_ERROR * self.null_rss) / self.null_df
        # The update of the priors divides by each term's degrees of freedom, and by 1 less those.
        df_by_term = df_by_term.clip(RELATIVE_ROUNDING_ERROR, 1 - RELATIVE_ROUNDING_ERROR)
        return Posterior(variances, beta, df_by_term, dispersion, inverse_cholesky)


def make_regression(
    basis: Basis, y: Floats, weights: Floats, n_cases: float, dispersion: float | None
) -> BayesianRegression:
    """The regression of y, (n,), on the basis: in the dual form if the terms outnumber the rows, else the primal."""
    if basis.n_terms > len(y):
        return _DualRegression(basis, y, weights, n_cases, dispersion)
    return _PrimalRegression(basis, y, weights, n_cases, dispersion)


class _PrimalRegression(BayesianRegression):
    """The regression through the terms' Gram matrix AA′, (m, m), which is summed over chunks of the rows."""

    def __init__(self, basis: Basis, y: Floats, weights: Floats, n_cases: float, dispersion: float | None) -> None:
        """Sum AA′, A r and the terms' means in one pass over the rows. y, weights: (n,)."""
        super().__init__(basis, y, weights, n_cases, dispersion)
        m = basis.n_terms
        self.gram = np.zeros((m, m))
        self.response_products = np.zeros(m)
        """A r: (m,). The terms need no centring for it, since the response is centred."""
        term_sums = np.zeros(m)
        for rows, Z in basis.design_chunks():
            weighted_terms = Z * self.sqrt_weights[rows]
            self.gram += weighted_terms @ weighted_terms.T
            self.response_products += weighted_terms @ self.weighted_response[rows]
            term_sums += weighted_terms @ self.sqrt_weights[rows]
        self.term_means = term_sums / self.total_weight
        self.gram -= np.outer(term_sums, self.term_means)
        self.term_sums_of_squares = self.gram.diagonal()

    @cached_property
    def _eigendecomposition(self) -> tuple[Floats, Floats]:
        """The eigenvalues, (m,), and the eigenvectors, (m, m), of AA′."""
        return np.linalg.eigh(self.gram)

    def ridge_fitted_values(self, response: Floats, variance: float) -> Floats:
        """The fitted values of β = (AA′ + I/v)⁻¹ A r, through the eigenvectors of AA′."""
        eigenvalues, eigenvectors = self._eigendecomposition
        components = self.cross_products(response) @ eigenvectors / (np.maximum(eigenvalues, 0) + 1 / variance)
        return self.centred_fitted_values(eigenvectors @ components)

    def cross_products(self, response: Floats) -> Floats:
        """A @ response: (m,). It takes a pass over the rows, unless the response is this regression's own."""
        if response is self.weighted_response:
            return self.response_products
        scores = response * self.sqrt_weights
        return np.sum([Z @ scores[rows] for rows, Z in self.basis.design_chunks()], axis=0)

    def spectrum(self, response: Floats) -> tuple[Floats, Floats]:
        """The eigenvalues d of AA′, and (u′A response)²/d for each eigenvector u, since A′u/√d is one of A′A."""
        eigenvalues, eigenvectors = self._eigendecomposition
        return eigenvalues, (self.cross_products(response) @ eigenvectors) ** 2 / eigenvalues

    def posterior(self, variances: Floats) -> Posterior:
        """The posterior with β = V^½ (LL′)⁻¹ V^½ A r, where LL′ = I + V^½ AA′ V^½."""
        prior_sds = np.sqrt(variances)
        scaled_gram = self.gram * np.outer(prior_sds, prior_sds)
        inverse_cholesky = _inverse_cholesky_of_identity_plus(scaled_gram, scaled_gram.diagonal())
        whitened = inverse_cholesky @ (prior_sds * self.response_products)
        beta = prior_sds * (whitened @ inverse_cholesky)
        posterior_over_prior_variance = np.einsum("ij,ij->j", inverse_cholesky, inverse_cholesky)
        penalised_rss = self.null_rss - float(whitened @ whitened)
        return self._make_posterior(variances, beta, 1 - posterior_over_prior_variance, penalised_rss, inverse_cholesky)

    def fitted_and_variances(self, posterior: Posterior) -> tuple[Floats, Floats]:
        """The fitted values, and their variances over φ: 1/Σw + ‖L⁻¹V^½(z - the terms' means)‖² for each row z.

        With `AMPLE_ROWS_PER_TERM` rows or more for each term, every row gets 1/Σw alone. Both results are (n,).
        """
        n = len(self.weighted_response)
        eta = np.empty(n)
        fitted_variances = np.full(n, 1 / self.total_weight)
        prior_sds = np.sqrt(posterior.prior_variances)[:, None]
        for rows, Z in self.basis.design_chunks():
            eta[rows] = self.response_mean + posterior.beta @ Z - posterior.beta @ self.term_means
            if n < AMPLE_ROWS_PER_TERM * len(Z):
                whitened = _triangular_product(posterior.inverse_cholesky, (Z - self.term_means[:, None]) * prior_sds)
                fitted_variances[rows] += np.einsum("ij,ij->j", whitened, whitened)
        return eta, fitted_variances

    def hat_matrix(self, posterior: Posterior, rows: Indices) -> Floats:
        """The rows' block of A′V^½ (LL′)⁻¹ V^½A, plus the intercept's part √w √w′/Σw."""
        centred_terms = self.basis.design[:, rows] - self.term_means[:, None]
        whitened = posterior.inverse_cholesky @ (centred_terms * np.sqrt(posterior.prior_variances)[:, None])
        sqrt_weights = self.sqrt_weights[rows]
        return (whitened.T @ whitened + 1 / self.total_weight) * np.outer(sqrt_weights, sqrt_weights)

    def covariance_root(self, posterior: Posterior, positions: Indices) -> Floats:
        """The rows at `positions` of √φ V^½ L′⁻¹: (len(positions), m)."""
        prior_sds = np.sqrt(posterior.dispersion * posterior.prior_variances[positions])
        return (posterior.inverse_cholesky[:, positions] * prior_sds).T

    def covariances_with(self, posterior: Posterior, positions: Indices) -> Floats:
        """The columns at `positions` of φ V^½ (LL′)⁻¹ V^½."""
        root = self.covariance_root(posterior, np.arange(len(posterior.beta)))
        return root @ root[positions].T


class _DualRegression(BayesianRegression):
    """The regression through the rows' kernel matrix A′VA, (n, n), for more terms than rows."""

    def __init__(self, basis: Basis, y: Floats, weights: Floats, n_cases: float, dispersion: float | None) -> None:
        """Build A, (m, n), whole: the terms less their weighted means, times √w. y, weights: (n,)."""
        super().__init__(basis, y, weights, n_cases, dispersion)
        self.term_means = basis.design @ weights / self.total_weight
        self.A = basis.design - self.term_means[:, None]
        self.A *= self.sqrt_weights
        self.term_sums_of_squares = np.einsum("ij,ij->i", self.A, self.A)
        self.term_chunks = list(cache_chunks(len(self.A), len(y) // 8))
        """Slices of the terms, each about eight times what fits in the cache, so that A is never copied whole."""

    def _kernel(self, variances: Floats) -> Floats:
        """A′VA: (n, n). variances: (m,)."""
        n = len(self.weighted_response)
        kernel = np.zeros((n, n))
        for chunk in self.term_chunks:
            scaled_terms = self.A[chunk] * np.sqrt(variances[chunk, None])
            kernel += scaled_terms.T @ scaled_terms
        return kernel

    @cached_property
    def _eigendecomposition(self) -> tuple[Floats, Floats]:
        """The eigenvalues, (n,), and the eigenvectors, (n, n), of A′A."""
        return np.linalg.eigh(self.A.T @ self.A)

    def ridge_fitted_values(self, response: Floats, variance: float) -> Floats:
        """The fitted values of β = A (A′A + I/v)⁻¹ r, through the eigenvectors of A′A."""
        eigenvalues, eigenvectors = self._eigendecomposition
        components = response @ eigenvectors / (np.maximum(eigenvalues, 0) + 1 / variance)
        return self.centred_fitted_values(self.A @ (eigenvectors @ components))

    def cross_products(self, response: Floats) -> Floats:
        """A @ response, each term's product with a centred and weighted response: (n,) to (m,)."""
        return self.A @ response

    def spectrum(self, response: Floats) -> tuple[Floats, Floats]:
        """The rising eigenvalues of A′A, and (u′response)² for each of its eigenvectors u: (n,) each."""
        eigenvalues, eigenvectors = self._eigendecomposition
        return eigenvalues, (response @ eigenvectors) ** 2

    def posterior(self, variances: Floats) -> Posterior:
        """The posterior with β = V A (LL′)⁻¹ r, where LL′ = I + A′VA.

        Term j, whose row of A is a_j, has v_j‖L⁻¹a_j‖² degrees of freedom.
        """
        kernel = self._kernel(variances)
        # One allowance for rounding in all rows leaves the intercept's direction √w an eigenvector, which
        # `fitted_and_variances` takes out.
        inverse_cholesky = _inverse_cholesky_of_identity_plus(kernel, kernel.diagonal().max())
        df_by_term = np.empty(len(variances))
        for chunk in self.term_chunks:
            whitened_terms = _triangular_product(inverse_cholesky, self.A[chunk].T)
            df_by_term[chunk] = np.einsum("ij,ij->j", whitened_terms, whitened_terms) * variances[chunk]
        whitened = inverse_cholesky @ self.weighted_response
        beta = variances * (self.A @ (whitened @ inverse_cholesky))
        return self._make_posterior(variances, beta, df_by_term, whitened @ whitened, inverse_cholesky)

    def fitted_and_variances(self, posterior: Posterior) -> tuple[Floats, Floats]:
        """The fitted values, and their variances over φ, each of which is the row's leverage over its weight.

        1 - leverage is the diagonal of (LL′)⁻¹, less the intercept's part of it. A row without weight is given a
        variance of 0, which is quicker than the true one.
        """
        inverse_cholesky = posterior.inverse_cholesky
        # A row that an unpenalised term fits alone has 1 - leverage under a millionth. So the intercept's part, which
        # is w/Σw but for the allowance for rounding, must be exact.
        whitened_intercept = inverse_cholesky @ self.sqrt_weights / self.total_weight
        intercept_parts = self.weights * (whitened_intercept @ whitened_intercept)
        residual_shares = np.einsum("ij,ij->j", inverse_cholesky, inverse_cholesky) - intercept_parts
        eta = self.response_mean + posterior.beta @ self.basis.design - posterior.beta @ self.term_means
        return eta, (1 - residual_shares) / np.where(self.weights > 0, self.weights, np.inf)

    def hat_matrix(self, posterior: Posterior, rows: Indices) -> Floats:
        """The rows' block of I - (LL′)⁻¹, plus the intercept's part √w √w′/Σw."""
        whitened = posterior.inverse_cholesky[:, rows]
        sqrt_weights = self.sqrt_weights[rows]
        return np.eye(len(rows)) - whitened.T @ whitened + np.outer(sqrt_weights, sqrt_weights) / self.total_weight

    def covariance_root(self, posterior: Posterior, positions: Indices) -> Floats:
        """A square root of the block at `positions` of φ (V - V A (LL′)⁻¹ A′V): (len(positions), len(positions))."""
        variances = posterior.prior_variances[positions]
        whitened = (posterior.inverse_cholesky @ self.A[positions].T) * variances
        return matrix_root(posterior.dispersion * (np.diag(variances) - whitened.T @ whitened))

    def covariances_with(self, posterior: Posterior, positions: Indices) -> Floats:
        """The columns at `positions` of φ (V - V A (LL′)⁻¹ A′V)."""
        variances = posterior.prior_variances
        whitened = (posterior.inverse_cholesky @ self.A[positions].T) * variances[positions]
        covariances = -variances[:, None] * (self.A @ (posterior.inverse_cholesky.T @ whitened))
        covariances[positions, np.arange(len(positions))] += variances[positions]
        return posterior.dispersion * covariances


def _inverse_cholesky_of_identity_plus(M: Floats, entry_sizes: Floats | float) -> Floats:
    """L⁻¹, where L is lower triangular and LL′ = I + M. It overwrites the symmetric M.

    The diagonal is raised by an allowance for rounding in entries of `entry_sizes`: one size, or one for each row.
    """
    if not len(M):
        return M
    diagonal = np.einsum("ii->i", M)  # a view that can be written to
    diagonal += 1 + len(M) * RELATIVE_ROUNDING_ERROR * entry_sizes
    cholesky, has_failed = lapack.dpotrf(M.T, lower=1, overwrite_a=1)
    if has_failed:
        require_finite(np.nan)  # I + M is positive definite unless it overflowed, so this raises that error
    inverse, _ = lapack.dtrtri(cholesky, lower=1, overwrite_c=1)
    return inverse


def _triangular_product(lower: Floats, B: Floats) -> Floats:
    """lower @ B for a lower triangular matrix, at half the cost of a full product."""
    return blas.dtrmm(1.0, lower, B, lower=1)
