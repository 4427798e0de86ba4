"""The small matrices of a DPD fit that give its standard errors, and the influence and the leverage of any row.

With ψ the gradient of one row's loss, p′ that of the penalty, and S the Hessian of the penalised objective,

    the influence function is IF = -S⁻¹(ψ + p′) (Hampel, 1974),    and the covariance is S⁻¹KS⁻¹/n, with K = Cov ψ.

`covariance.py` estimates them from a fit. It enlarges the covariance for the rows' leverages (HC3) or for errors that
rows share, and where the response is not continuous it raises each variance to at least the model-based one. A model
file keeps the result, so nothing here needs the fitted rows.

Z holds the fitted rows' terms z, and η is the linear predictor. W is diagonal, with each row's frequency (its number of
cases) × its robustness weight × its relative precision (its information on η over that of a typical row).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri, fdtrc

from dpdncv_cli.core.arrays import Floats, Indices, clip_in_place, invert_gram, matrix_root, quadratic_forms, solve_gram
from dpdncv_cli.core.objective import AnyDpdLoss


@dataclass(frozen=True)
class Sandwich:
    """The sandwich covariance of a fit on k columns, with its parts.

    The fit has d terms: the intercept, if any, and the k columns. Its d + 1 parameters θ are their coefficients and
    then the nuisance parameter, such as σ. The columns are standardised by `centre` and `scale`, and the linear
    predictor is in the loss's unit, such as the σ that the descent worked with. An argument A is the `design` of m
    rows, (d, m).
    """

    centre: Floats
    """The centre of each column: (k,)."""
    scale: Floats
    """The scale of each column: (k,)."""
    inverse_hessian: Floats
    """S⁻¹: (d + 1, d + 1). Its last row and column are 0 if the nuisance parameter is taken as known."""
    penalty_gradient: Floats
    """p′, the gradient of the penalty in θ: (d + 1,)."""
    covariance: Floats
    """The covariance of θ: (d + 1, d + 1)."""
    gram: Floats
    """Z′WZ / `weight_sum`, the mean of zz′ over the fitted rows as the fit weights them: (d, d)."""
    core_gram: Floats
    """That mean without the relative precisions, and without the rows far out in X, which would mask each other."""
    weight_sum: float
    """Σ frequency × robustness weight over the fitted rows."""
    df: float
    """The degrees of freedom of the t and F tests."""
    deciding_clusters: dict[int, int] = field(default_factory=dict)
    """For each column of the sample that one cluster decides, that cluster.

    Such a term has no standard error. A model file has these by their names, and not here.
    """
    jackknife_ratio: float | None = None
    """If the covariance is the linearised one, the most that the jackknife would multiply a standard error by."""

    @property
    def has_intercept(self) -> bool:
        """Whether the first term is an intercept."""
        return len(self.gram) > len(self.centre)

    def reordered(self, order: Indices) -> Sandwich:
        """The same sandwich, with its columns in this `order`: (k,)."""
        n_intercepts = int(self.has_intercept)
        terms = np.concatenate([np.arange(n_intercepts), n_intercepts + order])
        parameters = np.append(terms, len(terms))
        return replace(
            self,
            centre=self.centre[order],
            scale=self.scale[order],
            inverse_hessian=self.inverse_hessian[np.ix_(parameters, parameters)],
            penalty_gradient=self.penalty_gradient[parameters],
            covariance=self.covariance[np.ix_(parameters, parameters)],
            gram=self.gram[np.ix_(terms, terms)],
            core_gram=self.core_gram[np.ix_(terms, terms)],
        )

    def with_zero_terms(self, count: int) -> Sandwich:
        """The sandwich with `count` more columns after its own, whose coefficients are fixed at 0.

        Those coefficients have no variance and no influence. Both Gram matrices get an identity block for them, so that
        they can still be inverted.
        """
        before_nuisance = [len(self.gram)] * count

        def padded(matrix: Floats) -> Floats:
            """A matrix over θ, with rows and columns of zeros for the new coefficients."""
            with_rows = np.insert(matrix, before_nuisance, 0, axis=0)
            return np.insert(with_rows, before_nuisance, 0, axis=1)

        return replace(
            self,
            centre=np.append(self.centre, np.zeros(count)),
            scale=np.append(self.scale, np.ones(count)),
            inverse_hessian=padded(self.inverse_hessian),
            penalty_gradient=np.insert(self.penalty_gradient, before_nuisance, 0),
            covariance=padded(self.covariance),
            gram=block_diag(self.gram, np.eye(count)),
            core_gram=block_diag(self.core_gram, np.eye(count)),
        )

    def reparametrised(self, M: Floats, centre: Floats, scale: Floats) -> Sandwich:
        """The sandwich for other terms that span the same fits, and are standardised by `centre` and `scale`.

        M: (d, d). In the data's units, their coefficients are M times the present ones. If J maps the present θ to the
        new one, then a covariance becomes JΣJ′, a gradient J′⁻¹g, and a Gram matrix J′⁻¹GJ⁻¹.
        """
        restandardised = replace(self, centre=centre, scale=scale)
        identity = np.eye(len(self.covariance))
        old_to_data_units = self.to_data_units(identity, 1.0)[:-1, :-1]
        new_to_data_units = restandardised.to_data_units(identity, 1.0)[:-1, :-1]
        jacobian = identity.copy()
        jacobian[:-1, :-1] = np.linalg.solve(new_to_data_units, M @ old_to_data_units)
        inverse_jacobian = np.linalg.inv(jacobian)
        inverse_in_terms = inverse_jacobian[:-1, :-1]
        return replace(
            restandardised,
            inverse_hessian=jacobian @ self.inverse_hessian @ jacobian.T,
            penalty_gradient=self.penalty_gradient @ inverse_jacobian,
            covariance=jacobian @ self.covariance @ jacobian.T,
            gram=inverse_in_terms.T @ self.gram @ inverse_in_terms,
            core_gram=inverse_in_terms.T @ self.core_gram @ inverse_in_terms,
        )

    def design(self, X: Floats) -> Floats:
        """The terms, (d, m), of rows that hold the fit's columns, X: (m, k).

        They are a 1 for any intercept, and then (x - `centre`)/`scale`. That is clipped at ±1e60, so that a sentinel
        such as 1e308 can be squared.
        """
        Z = clip_in_place((X - self.centre) / self.scale).T
        intercept_rows = np.ones((int(self.has_intercept), len(X)))
        return np.vstack([intercept_rows, Z])

    def influence(self, gradients: Floats) -> Floats:
        """IF = -S⁻¹(ψ + p′) for each of m rows, from their `case_gradients` ψ. Both are (d + 1, m)."""
        return -self.inverse_hessian @ (gradients + self.penalty_gradient[:, None])

    def rms_fitted_change(self, changes: Floats) -> Floats:
        """√(δ′ `gram` δ), the root mean square shift of the rows' η, for m changes δ in θ: (d + 1, m) to (m,)."""
        coefficient_changes = changes[: len(self.gram)]
        mean_squares = np.einsum("ij,ij->j", self.gram @ coefficient_changes, coefficient_changes)
        return np.sqrt(np.abs(mean_squares))

    def leverage(self, A: Floats) -> Floats:
        """z′(Z′WZ)⁻¹z for each row z of A: the leverage of one case there whose weight in W is 1. Returns (m,).

        A fitted case's own leverage is this times its robustness weight and its relative precision. So this can exceed
        1 for a row that had little weight, or for a new row.
        """
        return quadratic_forms(invert_gram(self.gram), A) / self.weight_sum

    def mahalanobis_distance(self, A: Floats) -> Floats:
        """Each row's Mahalanobis distance, in the fit's columns, from the rows of `core_gram`: (m,)."""
        return mahalanobis_distances(self.core_gram, A, self.has_intercept)

    def influence_per_unit_score(self, A: Floats) -> Floats:
        """The `rms_fitted_change` of S⁻¹z: the influence of each row z if its loss had a slope of 1 in η. (m,)."""
        return self.rms_fitted_change(self.inverse_hessian[:, :-1] @ A)

    def fitted_variance(self, A: Floats) -> Floats:
        """z′ Cov(β) z, the variance of each row's linear predictor η, in this sandwich's unit: (m,)."""
        return np.einsum("ij,ij->j", self.covariance[:-1, :-1] @ A, A)

    def wald_p_value(self, beta: Floats, positions: Indices) -> float:
        """The p-value for the q coefficients at `positions` all being 0: β′Cov⁻¹β/q against F(q, `df`).

        beta: (d,), in this sandwich's units.
        """
        tested = beta[positions]
        statistic = tested @ solve_gram(self.covariance[positions[:, None], positions], tested)
        return float(fdtrc(len(positions), self.df, abs(statistic) / len(positions)))

    def to_data_units(self, changes: Floats, unit: float) -> Floats:
        """Changes in θ, (d + 1, m), as changes of the intercept, the coefficients and the nuisance in the data's units.

        `unit` is the size, in the data's units, of 1 in this sandwich's linear predictor.
        """
        changes = changes.copy()
        if self.has_intercept:
            changes[0] -= (self.centre / self.scale) @ changes[1:-1]
        parameter_scales = np.concatenate([np.ones(int(self.has_intercept)), self.scale, [1.0]])
        return changes * (unit / parameter_scales)[:, None]

    def std_errors(self, unit: float) -> Floats:
        """The standard errors of θ in the data's units: (d + 1,). `unit` is as for `to_data_units`."""
        return np.hypot.reduce(self.covariance_root(unit), axis=1, initial=0.0)

    def covariance_root(self, unit: float) -> Floats:
        """R, where RR′ is the covariance of θ in the data's units. Unlike that, it cannot overflow in extreme units."""
        return self.to_data_units(self._standardised_root, unit)

    @cached_property
    def _standardised_root(self) -> Floats:
        """R, where RR′ is `covariance`: (d + 1, d + 1)."""
        return matrix_root(self.covariance)


def case_gradients(loss: AnyDpdLoss, A: Floats, eta: Floats, frequencies: Floats | float = 1.0) -> Floats:
    """ψ, the gradient in θ of the loss of one case of each row, in a `Sandwich`'s units: (d + 1, n).

    A: (d, n). eta: (n,). `loss` must weight each row as one case. The last row of ψ is 0 if the loss takes its nuisance
    parameter as known.

    With the scale σ = `eta_scale`, a DPD loss is in the units of a density to the power α, σ^-α, and its gradient is in
    those of σ^-(α + 1). So the gradient is multiplied by σ^(α + 1), which makes it that of a response with σ = 1.
    """
    nuisance_derivatives = loss.nuisance_derivatives(eta)
    if loss.is_row_separable:
        coefficient_gradients = loss.row_gradients(A, eta)
    else:
        # Each row's gradient then depends on all cases of the other rows, as it does through a risk set.
        loss_of_all_cases = replace(loss, sample_weights=loss.sample_weights * frequencies)
        coefficient_gradients = loss_of_all_cases.row_gradients(A, eta) / frequencies
    nuisance_gradients = np.zeros(len(eta)) if nuisance_derivatives is None else nuisance_derivatives.row_slopes
    gradients = np.vstack([coefficient_gradients, nuisance_gradients])
    gradients *= loss.eta_scale ** (loss.alpha + 1)
    return gradients


def mahalanobis_distances(gram: Floats, A: Floats, has_intercept: bool) -> Floats:
    """The Mahalanobis distance of each row z of A, (d, m), from rows whose mean of zz′ is `gram`, (d, d): (m,).

    With an intercept among the terms it is √(z′G⁻¹z - 1), from their mean. Without, it is √(z′G⁻¹z), from the origin.
    """
    squared_distances = quadratic_forms(invert_gram(gram), A)
    if has_intercept:
        squared_distances = squared_distances - 1
    return np.sqrt(np.maximum(squared_distances, 0))


def mahalanobis_cutoff(n_columns: int, n: float) -> float:
    """The Mahalanobis distance that a row of `n_columns` normal columns exceeds with probability 1/(2n)."""
    return float(np.sqrt(chdtri(max(n_columns, 1), 1 / (2 * n))))
