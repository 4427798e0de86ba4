"""The working units in which fits are computed, and the conversion of coefficients to and from the data's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import LARGE_CHUNK_ROWS, Floats, Indices, solve_normal_equations
from dpdncv_cli.core.basis.columns import StandardisedColumns
from dpdncv_cli.core.matrix import Matrix

# An effect is large if it moves the linear predictor by this much over its column's range.
LARGE_EFFECT = 1


@dataclass(frozen=True)
class Coefficients:
    """The linear predictor intercept + X[:, cols] @ coef, in the data's units."""

    cols: Indices
    """(k,): the unpenalised columns first."""
    coef: Floats
    """(k,), or (k, contrasts) for a multinomial fit."""
    intercept: Any
    """A float, or (contrasts,) for a multinomial fit."""

    def predict(self, X: Matrix) -> Floats:
        """The linear predictor of the rows of X: (n,), or (contrasts, n) for a multinomial fit."""
        if self.coef.ndim > 1:
            return (self.intercept + X.columns(self.cols) @ self.coef).T
        fitted = X.matvec(self.cols, self.coef)
        fitted += self.intercept
        return fitted

    def large_effect_columns(self, X: Matrix) -> Indices:
        """The columns for which |coef| × the column's range is at least 1 or, if there are none, is the largest.

        In a multinomial fit, |coef| is the Euclidean norm over the contrasts.
        """
        coef_sizes = np.abs(self.coef) if self.coef.ndim == 1 else np.linalg.norm(self.coef, axis=1)
        column_ranges = [np.ptp(X.column(j)) for j in self.cols]
        effects = coef_sizes * column_ranges
        return self.cols[effects >= min(effects.max(initial=0), LARGE_EFFECT)]


class WorkingCoefficients(NamedTuple):
    """A fit's coefficients in working units."""

    cols: Indices
    """The penalised columns."""
    beta: Floats
    """The coefficients of the intercept if there is one, of the unpenalised columns, and then of `cols`."""


@dataclass(frozen=True)
class Standardisation:
    """The working units: standardised columns z, and η = (the linear predictor - response_centre) / response_scale.

    A fit in these units is `cols` and `beta`, as in `WorkingCoefficients`. With k terms `beta` is (k,), or
    (k, contrasts) for a multinomial fit.
    """

    columns: StandardisedColumns
    response_centre: float
    response_scale: float
    unpenalised_cols: Indices
    """The columns that are in every fit."""
    has_intercept: bool
    factor_columns: tuple[Indices, ...] = ()
    """For each factor that has an indicator for every level, those indicators, the reference level's first."""
    signs: Floats | None = None
    """(p,): the one sign that each column's coefficient may have, or 0 for either. None if no column is limited."""

    def term_signs(self, cols: Indices) -> Floats | None:
        """The `signs` of the terms of `design(cols)`, with 0 for the intercept: (k,). None if there are none."""
        if self.signs is None:
            return None
        return np.concatenate([np.zeros(int(self.has_intercept)), self.signs[self.unpenalised_cols], self.signs[cols]])

    @cached_property
    def unpenalised_design(self) -> Floats:
        """The design of the intercept, if there is one, and the unpenalised columns: (their number, n)."""
        n = self.columns.X.n_rows
        intercept_row = np.broadcast_to(1.0, (int(self.has_intercept), n))
        if n > LARGE_CHUNK_ROWS and not len(self.unpenalised_cols):
            return intercept_row  # a read-only view, which takes no memory in a tall table
        return self.columns.take(self.unpenalised_cols, above=intercept_row)

    def design(self, cols: Indices) -> Floats:
        """The design, (k, n), of the unpenalised terms and then `cols`, so that η = beta.T @ design."""
        return self.columns.take(cols, above=self.unpenalised_design)

    def subset_rows(self, rows: Indices | slice) -> Standardisation:
        """The same units for some of the rows."""
        return replace(self, columns=self.columns.subset_rows(rows))

    def to_data_units(self, cols: Indices, beta: Floats) -> Coefficients:
        """Convert a fit from working units:

        coef_j = β_j × response_scale / scale_j
        intercept = response_centre + β₀ × response_scale - Σ centre_j coef_j
        """
        all_cols = np.concatenate([self.unpenalised_cols, cols])
        slopes = beta[int(self.has_intercept) :]
        # Transposing lets the columns' scales broadcast over any contrasts.
        coef = (slopes.T * self.response_scale / self.columns.scale[all_cols]).T
        if not self.has_intercept:
            return Coefficients(all_cols, coef, 0.0)
        intercept = self.response_centre + beta[0] * self.response_scale - self.columns.centre[all_cols] @ coef
        return Coefficients(all_cols, coef, intercept if np.ndim(intercept) else float(intercept))

    def to_working_units(self, coefficients: Coefficients) -> WorkingCoefficients:
        """The inverse of `to_data_units`. It leaves out the columns that are constant in these units."""
        scale = self.columns.scale[coefficients.cols]
        is_varying = np.isfinite(scale)
        beta = (coefficients.coef[is_varying].T * scale[is_varying] / self.response_scale).T
        if self.has_intercept:
            at_centre = coefficients.intercept + self.columns.centre[coefficients.cols] @ coefficients.coef
            working_intercept = (at_centre - self.response_centre) / self.response_scale
            beta = np.concatenate([[working_intercept], beta])
        penalised_cols = coefficients.cols[is_varying][len(self.unpenalised_cols) :]
        return WorkingCoefficients(penalised_cols, beta)

    def to_reference_coding(self, cols: Indices, beta: Floats, level_cols: Indices) -> WorkingCoefficients:
        """The same η without the indicator of a factor's reference level, if that takes no more terms.

        `level_cols` are the factor's indicators, the reference's first. So a fit is recoded if it has that one, and
        lacks at most one of the others that are not constant. It then has all those others, and β is found by
        regressing the old η on the new terms. Any other fit is returned as it is.
        """
        reference_col = level_cols[0]
        other_level_cols = level_cols[1:][np.isfinite(self.columns.scale[level_cols[1:]])]
        if reference_col not in cols:
            return WorkingCoefficients(cols, beta)
        n_levels_left_out = np.count_nonzero(~np.isin(other_level_cols, cols))
        if n_levels_left_out > 1:
            return WorkingCoefficients(cols, beta)
        is_of_factor = np.isin(cols, np.append(reference_col, other_level_cols))
        new_cols = np.concatenate([cols[~is_of_factor], other_level_cols])
        eta = self.design(cols).T @ beta
        new_beta = solve_normal_equations(self.design(new_cols), np.ones(len(eta)), eta)
        return WorkingCoefficients(new_cols, new_beta)
