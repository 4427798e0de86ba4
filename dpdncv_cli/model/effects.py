"""What each column does to the prediction: how much it adds, and its effect over its range."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from dpdncv_cli.core.arrays import Floats, Indices, cache_chunks, median, weighted_quantile
from dpdncv_cli.core.basis.derived import FittedEquation, SplineTerm
from dpdncv_cli.data import Feature
from dpdncv_cli.data.result_table import ResultTable
from dpdncv_cli.design import Design
from dpdncv_cli.model.tables import CONFIDENCE_LEVEL
from dpdncv_cli.responses.response import Response

# An effect is given at every value of a column that has no more than this, and otherwise at so many.
MAX_GRID_POINTS = 41
# A derived term that no search selected is worth a mention from so many standard errors on.
NOTABLE_STD_ERRORS = 2
# Added to a divisor that can be 0.
ZERO_GUARD = 1e-300


class ConfidenceBand(NamedTuple):
    """Estimates, and the two ends of their confidence intervals."""

    estimates: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class EffectContext:
    """What the partial effects of one fitted equation share."""

    design: Design
    equation: FittedEquation
    names: list[str]
    """The names of the equation's columns, and then of its derived terms."""
    features: list[Feature]
    """The feature of each of the equation's columns."""
    weights: Floats
    """How many cases each row is, or 0 for an outlier."""
    measured_rows: Indices
    """A sample of the inliers that is large enough to measure a standard deviation on."""
    working_residuals: Floats
    """Each row's residual on the scale of the linear predictor."""
    df: float
    """The residual degrees of freedom."""
    terms_were_selected: bool
    """Whether a search chose the terms, each of which is then worth a mention."""
    label: str | None = None
    """The label whose equation this is, if each has one."""

    def ranked_effects(self) -> list[PartialEffect]:
        """The partial effect of each of the table's columns that the equation uses, the most important first."""
        terms_of_column: dict[str, list[int]] = {}
        for k, feature in enumerate(self.features):
            terms_of_column.setdefault(feature.variable, []).append(k)
        derived_of_column: dict[str, list[int]] = {}
        for k, derived in enumerate(self.equation.derived_terms):
            for col in derived.cols:
                derived_of_column.setdefault(self.feature_of(col).variable, []).append(k)
        effects = []
        for column, term_indices in terms_of_column.items():
            is_absorbed = self.equation.cols[term_indices[0]] in self.design.excluded
            if not is_absorbed:
                effects.append(PartialEffect(self, column, term_indices, derived_of_column.get(column, [])))
        return sorted(effects, key=lambda effect: -effect.importance)

    def feature_of(self, col: int) -> Feature:
        """The feature of a column of the design that is among the equation's."""
        return self.features[self.equation.position_of(col)]

    @cached_property
    @np.errstate(all="ignore")  # a code for missing may be near the largest number
    def contribution_sds(self) -> Floats:
        """For each of `names`, the standard deviation over the inliers of what it adds to the linear predictor."""
        cols = self.equation.cols
        slopes = self.equation.coef[: len(cols)]
        sds: list[Floats] = [np.empty(0)]
        for chunk in cache_chunks(len(cols), len(self.measured_rows)):
            values = np.ascontiguousarray(self.design.X.read(self.measured_rows, cols[chunk]))
            sds.append(self.weighted_sd(values.T * slopes[chunk, None]))
        for k in range(len(self.equation.derived_terms)):
            sds.append(self.weighted_sd(self.derived_contribution(k)))
        return np.hstack(sds)

    @cached_property
    def is_notable(self) -> list[bool]:
        """Whether each derived term is worth a mention.

        All are if a search selected them, or if there is no covariance. Otherwise it takes a Wald statistic over 2²,
        however many functions the term has.
        """
        covariance_root = self.equation.covariance_root
        if self.terms_were_selected or covariance_root is None:
            return [True] * len(self.equation.derived_terms)
        is_notable = []
        for positions in self.equation.derived_positions:
            # With Rz = β, z′z is Wald's statistic β′Cov⁻¹β.
            z = np.linalg.lstsq(covariance_root(positions), self.equation.coef[positions], rcond=None)[0]
            is_notable.append(bool(z @ z > NOTABLE_STD_ERRORS**2))
        return is_notable

    @cached_property
    def t_quantile(self) -> float:
        """The half-width of a confidence interval, in standard errors."""
        return float(stdtrit(self.df, (1 + CONFIDENCE_LEVEL) / 2))

    def derived_contribution(self, k: int) -> Floats:
        """What derived term `k` adds to the linear predictor of each of `measured_rows`."""
        derived = self.equation.derived_terms[k]
        columns = [self.design.X.column(col)[self.measured_rows] for col in derived.cols]
        return self.equation.coef[self.equation.derived_positions[k]] @ derived.evaluate(*columns)

    def weighted_sd(self, values: Floats) -> Floats:
        """The weighted standard deviation along the last axis of `values`, which runs over `measured_rows`."""
        weights = self.weights[self.measured_rows]
        shares = weights / weights.sum()
        deviations = values - (values @ shares)[..., None]
        # Dividing by the largest keeps the squares from overflowing.
        largest = np.abs(deviations).max(axis=-1, keepdims=True) + ZERO_GUARD
        return np.sqrt((deviations / largest) ** 2 @ shares) * largest[..., 0]

    def reference_value(self, col: int) -> float:
        """A column's value in the typical row: its median, or 0 for an indicator, as at the reference level."""
        if self.feature_of(col).level is not None:
            return 0.0
        return median(self.design.X.column(col)[self.measured_rows], self.weights[self.measured_rows])


@dataclass(frozen=True, eq=False)
class PartialEffect:
    """How the linear predictor differs from that of the typical row, as one column moves and the others stay.

    The typical row has each column's median, and each factor's reference level. A value is in the user's units,
    under --log too, and a level is its place in `levels`.
    """

    context: EffectContext
    column: str
    term_indices: list[int]
    """The indices of the column's terms among the equation's columns. A factor may have several."""
    derived_indices: list[int]
    """The indices of the curves and products that the column is in, among the equation's derived terms."""

    @property
    def terms(self) -> list[str]:
        """The names, as in the model's coefficients, of all the terms that the column is in."""
        names = self.context.names
        n_features = len(self.context.features)
        return [names[k] for k in self.term_indices] + [names[n_features + k] for k in self.derived_indices]

    @property
    def feature(self) -> Feature:
        """The feature of the column's first term."""
        return self.context.features[self.term_indices[0]]

    @property
    def levels(self) -> tuple[str, ...]:
        """The column's levels, or none for a column of numbers."""
        return self.feature.levels

    @property
    def point_names(self) -> Sequence[str]:
        """The name of each point of `grid` if nothing lies between them, as for levels or two values, or none."""
        if self.levels or len(self.grid) != 2:
            return self.levels
        return [f"{value:g}" for value in self.grid]

    @property
    def point_codes(self) -> Indices:
        """For each fitted row, its place in `point_names`. An outlier with a third value counts as the nearer."""
        if self.levels:
            return self.x.astype(np.intp)
        return (self.x > self.grid.mean()).astype(np.intp)

    @property
    def has_spline(self) -> bool:
        """Whether the column has a curve that is worth a mention."""
        return any(
            isinstance(self.context.equation.derived_terms[k], SplineTerm) and self.context.is_notable[k]
            for k in self.derived_indices
        )

    @property
    def interacting_columns(self) -> list[str]:
        """The columns with which this one has a product that is worth a mention, the largest product first."""
        context = self.context
        n_features = len(context.equation.cols)
        notable = [k for k in self.derived_indices if context.is_notable[k]]
        notable.sort(key=lambda k: -context.contribution_sds[n_features + k])
        columns = [context.feature_of(col).variable for k in notable for col in context.equation.derived_terms[k].cols]
        return [column for column in dict.fromkeys(columns) if column != self.column]

    @cached_property
    @np.errstate(all="ignore")
    def importance(self) -> float:
        """The standard deviation, over the inliers, of all that the column's terms add to the linear predictor."""
        context = self.context
        if len(self.term_indices) == 1 and not self.derived_indices:
            return float(context.contribution_sds[self.term_indices[0]])
        cols = context.equation.cols[self.term_indices]
        slopes = context.equation.coef[self.term_indices]
        linear_part = np.ascontiguousarray(context.design.X.read(context.measured_rows, cols)) @ slopes
        derived_part = sum(context.derived_contribution(k) for k in self.derived_indices)
        return float(context.weighted_sd(linear_part + derived_part))

    @cached_property
    def x(self) -> Floats:
        """The column's value, or the code of its level, in each fitted row."""
        design = self.context.design
        col = self.context.equation.cols[self.term_indices[0]]
        if self.levels:
            return design.encoded.factors[int(design.encoded.source_columns[col])].codes
        if self.feature.log:
            return np.exp(design.X.column(col))
        return design.X.column(col)

    @cached_property
    def grid(self) -> np.ndarray:
        """Where the effect is tabulated: at every level, or at values over the range of the inliers."""
        if self.levels:
            return np.arange(len(self.levels))
        x = self.x[self.context.weights > 0]
        # The first rows rule out most columns, without a sort of them all.
        may_have_few_values = len(set(x[: 2 * MAX_GRID_POINTS].tolist())) <= MAX_GRID_POINTS
        if may_have_few_values:
            distinct = np.unique(x)
            if len(distinct) <= MAX_GRID_POINTS:
                return distinct
        if self.feature.log:
            return np.geomspace(x.min(), x.max(), MAX_GRID_POINTS)
        return np.linspace(x.min(), x.max(), MAX_GRID_POINTS)

    def quantiles(self, *shares: float) -> Floats:
        """The column's quantiles among the inliers."""
        return np.array([weighted_quantile(self.x, self.context.weights, share) for share in shares])

    def confidence_band(self) -> ConfidenceBand:
        """The effect at each point of `grid`, with its interval."""
        return self._band_of(self._term_changes(self.grid))

    def contrast(self, start: float, end: float) -> tuple[float, float, float]:
        """The change of the linear predictor as the column goes from `start` to `end`, and its interval's ends."""
        band = self._band_of(np.diff(self._term_changes(np.array([start, end]))))
        return float(band.estimates[0]), float(band.low[0]), float(band.high[0])

    def at(self, values: Floats) -> Floats:
        """The effect at each of these values of the column."""
        return self.context.equation.coef[self._coefficient_positions] @ self._term_changes(values)

    def partial_residuals(self) -> Floats:
        """For each fitted row, the effect at its value plus its working residual."""
        return self.at(self.x) + self.context.working_residuals

    @cached_property
    def _coefficient_positions(self) -> Indices:
        """Where the coefficients of all the column's terms stand among the equation's."""
        derived_positions = [self.context.equation.derived_positions[k] for k in self.derived_indices]
        return np.concatenate([self.term_indices, *derived_positions])

    def _term_changes(self, values: Floats) -> Floats:
        """The column's terms at each value, less those of the typical row: (coefficients, values).

        The rows follow `_coefficient_positions`. In a product, the other column keeps its typical value.
        """
        context = self.context
        derived_terms = [context.equation.derived_terms[k] for k in self.derived_indices]
        term_cols = context.equation.cols[self.term_indices].tolist()
        needed_cols = set(term_cols).union(*(derived.cols for derived in derived_terms))
        # The first entry of each column is the typical row's, and one follows for each value.
        columns = {col: np.full(len(values) + 1, context.reference_value(col)) for col in needed_cols}
        for col, k in zip(term_cols, self.term_indices, strict=True):
            if context.features[k].level is None:
                columns[col][1:] = np.log(values) if self.feature.log else values
            else:
                encoded = context.design.encoded
                codes = np.append(encoded.factors[int(encoded.source_columns[col])].reference, values)
                columns[col] = context.features[k].indicator(codes).astype(float)
        parts = [columns[col] for col in term_cols]
        for derived in derived_terms:
            parts.append(derived.evaluate(*(columns[col] for col in derived.cols)))
        terms = np.vstack(parts)
        return terms[:, 1:] - terms[:, :1]

    @np.errstate(all="ignore")
    def _band_of(self, term_changes: Floats) -> ConfidenceBand:
        """The effect of each column of `term_changes`, with its interval, which is NaN without a covariance."""
        equation = self.context.equation
        positions = self._coefficient_positions
        estimates = equation.coef[positions] @ term_changes + 0.0  # adding 0.0 turns -0.0 into 0.0
        margins = np.full(term_changes.shape[1], np.nan)
        if equation.covariance_root:
            errors = np.hypot.reduce(equation.covariance_root(positions).T @ term_changes, axis=0, initial=0.0)
            margins = self.context.t_quantile * errors
        return ConfidenceBand(estimates, estimates - margins, estimates + margins)


def make_effect_table(effects: list[PartialEffect]) -> ResultTable:
    """One row for each point of each effect's grid, with the effect there and its interval.

    Where some values are levels, the numbers among them are text too, so that the column has one type.
    """
    bands = [effect.confidence_band() for effect in effects]
    estimates, low, high = np.hstack([np.empty((3, 0)), *bands])
    columns: list[str] = []
    values: list[Any] = []
    for effect in effects:
        grid = effect.grid.tolist()
        columns += [effect.column] * len(grid)
        values += [effect.levels[code] for code in grid] if effect.levels else grid
    has_levels = any(effect.levels for effect in effects)
    return {
        "column": columns,
        "value": [str(value) for value in values] if has_levels else np.array(values, dtype=float),
        "effect": estimates,
        "ci_low": low,
        "ci_high": high,
    }


def with_ratios(table: ResultTable, kind: Response) -> ResultTable:
    """A table of effects with their exponentials, if this kind of response has ratios. That makes it a rating table."""
    if kind.vocabulary.ratio_name is None:
        return table
    with np.errstate(over="ignore"):
        ratios, lows, highs = np.exp([table["effect"], table["ci_low"], table["ci_high"]])
    return table | {"ratio": ratios, "ratio_low": lows, "ratio_high": highs}
