"""Terms that are derived from columns of X, a spline in one or the product of two, and an equation that has them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.core.matrix import Matrix


class _FunctionOfColumns:
    """One or more functions of the columns `cols` of X."""

    cols: tuple[int, ...]
    evaluate: Callable[..., Floats]
    """Gives the functions' values, (number of functions, n), from an array (n,) for each of `cols`."""

    def evaluate_on_matrix(self, X: Matrix) -> Floats:
        """The functions' values in the rows of X: (number of functions, n)."""
        columns = [X.column(j) for j in self.cols]
        return self.evaluate(*columns)


@dataclass(frozen=True, eq=False)
class SplineTerm(_FunctionOfColumns):
    """Tabulated functions of one column, each linear between the knots and constant beyond them."""

    cols: tuple[int]
    knots: Floats
    """(m,), rising."""
    knot_values: Floats
    """(number of functions, m)."""

    @property
    def n_functions(self) -> int:
        """The number of functions, each of which has a coefficient."""
        return len(self.knot_values)

    def evaluate(self, x: Floats) -> Floats:
        """Each function at x, (n,), by linear interpolation: (number of functions, n)."""
        if self.n_functions == 1:
            return np.interp(x, self.knots, self.knot_values[0])[None]
        x = np.clip(x, self.knots[0], self.knots[-1])
        left_knot = np.clip(self.knots.searchsorted(x, "right") - 1, 0, len(self.knots) - 2)
        share_of_interval = (x - self.knots[left_knot]) / np.diff(self.knots)[left_knot]
        return self.knot_values[:, left_knot] + share_of_interval * np.diff(self.knot_values)[:, left_knot]


class RisingSpline(SplineTerm):
    """Functions that never fall. Unlike those of other splines, they have not lost their straight line."""

    def without_line(self, x: Floats, weights: Floats) -> tuple[SplineTerm, Floats]:
        """The functions less their weighted least-squares lines in x, and the lines' intercepts and slopes: (2, k)."""
        x_mean = np.average(x, weights=weights)
        values = self.evaluate(x)
        slopes = values @ (weights * (x - x_mean)) / (weights @ (x - x_mean) ** 2)
        intercepts = np.average(values, axis=1, weights=weights) - slopes * x_mean
        knot_values = self.knot_values - intercepts[:, None] - np.outer(slopes, self.knots)
        return SplineTerm(self.cols, self.knots, knot_values), np.array([intercepts, slopes])


Range = tuple[float, float]


@dataclass(frozen=True, eq=False)
class ProductTerm(_FunctionOfColumns):
    """The product (a - centres[0]) (b - centres[1]) of two columns a and b."""

    cols: tuple[int, int]
    centres: tuple[float, float] = (0.0, 0.0)
    clip_limits: tuple[float, float] | None = None
    """If given, each centred column is first clipped at ± its limit."""
    ranges: tuple[Range | None, Range | None] = (None, None)
    """A column that has one is held within it before all else, so that it cannot turn the other's slope round."""
    n_functions = 1

    @property
    def can_be_plain(self) -> bool:
        """Whether the centres can be multiplied out into the columns' slopes, with no limit on those broken."""
        return not self.clip_limits and None in self.ranges

    def evaluate(self, a: Floats, b: Floats) -> Floats:
        """The product for these values of the two columns, each (n,). The result is (1, n)."""
        range_a, range_b = self.ranges
        if range_a:
            a = np.clip(a, *range_a)
        if range_b:
            b = np.clip(b, *range_b)
        a = a - self.centres[0]
        b = b - self.centres[1]
        if self.clip_limits:
            limit_a, limit_b = self.clip_limits
            a = np.clip(a, -limit_a, limit_a)
            b = np.clip(b, -limit_b, limit_b)
        return (a * b)[None]


DerivedTerm = SplineTerm | ProductTerm


def evaluate_derived_terms(terms: Sequence[DerivedTerm], X: Matrix) -> Floats:
    """The functions of all the terms in the rows of X, stacked: (total number of functions, n)."""
    no_functions = np.empty((0, X.n_rows))  # the result if there are no terms
    return np.vstack([no_functions, *(term.evaluate_on_matrix(X) for term in terms)])


def renumber_columns(term: DerivedTerm, new_indices: Mapping[int, int]) -> DerivedTerm:
    """The same term for another matrix, in which column j has the index `new_indices[j]`."""
    return replace(term, cols=tuple(new_indices[j] for j in term.cols))  # type: ignore[arg-type]


class Reparametrisation(NamedTuple):
    """An equation in the form in which it is reported, and the way there from the form that was fitted."""

    equation: FittedEquation
    convert: Callable[[Floats], Floats]
    """The linear map from the fitted intercept and coefficients, (1 + k, ...), to the reported ones."""


@dataclass(frozen=True, eq=False)
class FittedEquation:
    """η = intercept + the columns and the derived terms' functions, times `coef`. It is in the data's units."""

    cols: Indices
    """Rising. Every column of a derived term is among them."""
    derived_terms: Sequence[DerivedTerm]
    coef: Floats
    """(k,): those of `cols`, and then those of each derived term's functions."""
    intercept: float
    covariance_root: Callable[[Indices], Floats] | None = None
    """Gives R, where RR′ is the covariance of the coefficients at some positions."""

    @cached_property
    def derived_positions(self) -> list[Indices]:
        """For each derived term, the positions of its coefficients in `coef`."""
        positions: list[Indices] = []
        first = len(self.cols)
        for term in self.derived_terms:
            positions.append(np.arange(first, first + term.n_functions))
            first += term.n_functions
        return positions

    def position_of(self, col: int) -> int:
        """The position in `coef` of the coefficient of one of `cols`."""
        return int(self.cols.searchsorted(col))

    def reparametrised(self, X: Matrix, row_weights: Callable[[Floats], Floats]) -> Reparametrisation:
        """The same linear predictor, in terms that are easier to read.

        A product becomes the plain a × b where it can. A rising spline gives its straight line to its column's slope.
        A spline's functions are rotated so that the
        first is its fitted shape, and the others have coefficients of 0. That shape has a mean square of 1 over the
        rows of X, weighted by `row_weights(x)`, (n,), where x is the spline's column.
        """
        reported_terms: list[DerivedTerm] = []
        spline_maps: dict[int, Floats] = {}
        lines: dict[int, Floats] = {}
        for i, (term, positions) in enumerate(zip(self.derived_terms, self.derived_positions, strict=True)):
            if isinstance(term, SplineTerm):
                rotation = _rotation_onto_first_axis(self.coef[positions])
                x = X.column(term.cols[0])
                if isinstance(term, RisingSpline):
                    term, lines[i] = term.without_line(x, row_weights(x))
                shape_size = _root_mean_square(term, rotation[0], x, row_weights(x))
                reported_terms.append(replace(term, knot_values=rotation @ term.knot_values / shape_size))
                spline_maps[i] = rotation * shape_size
            elif term.can_be_plain:
                reported_terms.append(ProductTerm(term.cols, ranges=term.ranges))
            else:
                reported_terms.append(term)

        def convert(fitted: Floats) -> Floats:
            """The reported parameters from the fitted ones. The intercept is first, so `coef` begins at index 1."""
            reported = fitted.copy()
            for i, (term, positions) in enumerate(zip(self.derived_terms, self.derived_positions, strict=True)):
                if isinstance(term, SplineTerm):
                    reported[1 + positions] = spline_maps[i] @ fitted[1 + positions]
                    if i in lines:
                        reported[[0, 1 + self.position_of(term.cols[0])]] += lines[i] @ fitted[1 + positions]
                elif term.can_be_plain:
                    # γ (a - a₀)(b - b₀) = γ ab - γ b₀ a - γ a₀ b + γ a₀ b₀
                    gamma = fitted[1 + positions[0]]
                    centre_a, centre_b = term.centres
                    reported[0] += gamma * centre_a * centre_b
                    reported[1 + self.position_of(term.cols[0])] -= gamma * centre_b
                    reported[1 + self.position_of(term.cols[1])] -= gamma * centre_a
            return reported

        parameters = convert(np.append(self.intercept, self.coef))
        equation = FittedEquation(self.cols, reported_terms, coef=parameters[1:], intercept=float(parameters[0]))
        return Reparametrisation(equation, convert)


def _rotation_onto_first_axis(vector: Floats) -> Floats:
    """An orthogonal matrix R, (k, k), with R @ vector = (‖vector‖, 0, ..., 0)."""
    rotation = np.linalg.qr(vector[:, None], mode="complete")[0].T
    rotation *= np.copysign(1, rotation[0] @ vector)
    return rotation


def _root_mean_square(spline: SplineTerm, coef: Floats, x: Floats, weights: Floats) -> float:
    """The weighted root mean square of the curve coef @ spline(x), or 1 if that is 0. x, weights: (n,)."""
    has_weight = weights > 0
    curve = coef @ spline.evaluate(x[has_weight])
    size = np.sqrt(np.average(curve**2, weights=weights[has_weight]))
    return 1.0 if size == 0 else size
