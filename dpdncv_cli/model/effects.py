"""What each column does to the prediction: how much it adds, and its effect over its range."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import stdtrit

from dpdncv_cli.core.arrays import Floats, Indices, blocks, median, quantile
from dpdncv_cli.core.basis.derived import Bend, Equation
from dpdncv_cli.data import Feature
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.design import Design
from dpdncv_cli.model.tables import CONFIDENCE

# An effect is given at every value of a column that has no more than this, and otherwise at so many.
POINTS = 41
Band = tuple[Floats, Floats, Floats]
"""Estimates, and the two ends of their intervals."""


@dataclass(frozen=True, eq=False)
class Effects:
    """What the effects of one fit share."""

    design: Design
    equation: Equation
    names: list[str]
    """Of its columns, and then of its derived terms."""
    features: list[Feature]
    """Of its columns."""
    weights: Floats
    """How many cases each row is, or 0 for an outlier."""
    rows: Indices
    """Enough of the others to measure a spread on."""
    residuals: Floats
    """Working residuals, on the link's scale."""
    df: float
    selected: bool
    """Whether a search chose its terms, each of which then counts."""
    label: str | None = None
    """Whose equation it is, if each has one."""

    def ranked(self) -> list[Effect]:
        """One for each column that the model uses, the most important first."""
        equation, places, derived = self.equation, dict[str, list[int]](), dict[str, list[int]]()
        for k, feature in enumerate(self.features):
            places.setdefault(feature.column, []).append(k)
        for k, one in enumerate(equation.derived):
            for j in one.cols:
                derived.setdefault(self.features[equation.place(j)].column, []).append(k)
        effects = [
            Effect(self, column, own, derived.get(column, []))
            for column, own in places.items()
            if equation.cols[own[0]] not in self.design.barred  # absorbed levels hold its own effect
        ]
        return sorted(effects, key=lambda effect: -effect.importance)

    @cached_property
    @np.errstate(all="ignore")  # a code for missing may be near the largest number
    def sizes(self) -> Floats:
        """The standard deviation of what each of `names` adds."""
        equation, X = self.equation, self.design.X
        parts = [
            self.spread(X[np.ix_(self.rows, equation.cols[block])].T * equation.coef[: len(equation.cols)][block, None])
            for block in blocks(len(equation.cols), len(self.rows))
        ]
        return np.hstack([[], *parts, *(self.spread(self.added(k)) for k in range(len(equation.derived)))])

    @cached_property
    def evident(self) -> list[bool]:
        """Whether each derived term is worth a mention: selected, or else two standard errors from nothing."""
        coef, root = self.equation.coef, self.equation.root
        if self.selected or root is None:
            return [True] * len(self.equation.derived)
        errors = (np.linalg.lstsq(root(span), coef[span], rcond=None)[0] for span in self.equation.spans)
        return [bool(z @ z > 4) for z in errors]

    @cached_property
    def errors_in_margin(self) -> float:
        return float(stdtrit(self.df, (1 + CONFIDENCE) / 2))

    def added(self, k: int) -> Floats:
        """What derived term `k` adds in `rows`."""
        one = self.equation.derived[k]
        return self.equation.coef[self.equation.spans[k]] @ one.of(*(self.design.X[self.rows, j] for j in one.cols))

    def spread(self, values: Floats) -> Floats:
        shares = self.weights[self.rows] / self.weights[self.rows].sum()
        values = values - (values @ shares)[..., None]
        largest = np.abs(values).max(axis=-1, keepdims=True) + 1e-300
        return np.sqrt((values / largest) ** 2 @ shares) * largest[..., 0]

    def typical(self, col: int) -> float:
        """The median, or 0 for an indicator, which puts its factor at the reference level."""
        is_level = self.features[self.equation.place(col)].level is not None
        return 0.0 if is_level else median(self.design.X[self.rows, col], self.weights[self.rows])


@dataclass(frozen=True, eq=False)
class Effect:
    """How the linear predictor differs from that of the typical row, as one column moves and the others stay.

    The typical row has each column's median, and each factor's reference level. A value is in the user's units,
    under --log too, and a level is its place in `levels`.
    """

    shared: Effects
    column: str
    places: list[int]
    """Of its terms, among the equation's columns."""
    derived: list[int]
    """The curves and products that it is in."""

    @property
    def terms(self) -> list[str]:
        """Its names in the model's coefficients."""
        names, first = self.shared.names, len(self.shared.features)
        return [names[k] for k in self.places] + [names[first + k] for k in self.derived]

    @property
    def feature(self) -> Feature:
        return self.shared.features[self.places[0]]

    @property
    def levels(self) -> tuple[str, ...]:
        """Empty for a column of numbers."""
        return self.feature.levels

    @property
    def curved(self) -> bool:
        return any(isinstance(self.shared.equation.derived[k], Bend) and self.shared.evident[k] for k in self.derived)

    @property
    def crossed(self) -> list[str]:
        """The columns that it has a product with, the largest first."""
        shared, equation = self.shared, self.shared.equation
        order = sorted(
            (k for k in self.derived if shared.evident[k]), key=lambda k: -shared.sizes[len(equation.cols) + k]
        )
        columns = (shared.features[equation.place(j)].column for k in order for j in equation.derived[k].cols)
        return [column for column in dict.fromkeys(columns) if column != self.column]

    @cached_property
    @np.errstate(all="ignore")
    def importance(self) -> float:
        """The standard deviation, over the rows that are no outliers, of all that its terms add."""
        shared, equation = self.shared, self.shared.equation
        if len(self.places) == 1 and not self.derived:
            return float(shared.sizes[self.places[0]])
        straight = shared.design.X[np.ix_(shared.rows, equation.cols[self.places])] @ equation.coef[self.places]
        return float(shared.spread(straight + sum(map(shared.added, self.derived))))

    @cached_property
    def x(self) -> Floats:
        """Its value in each fitted row."""
        design, col = self.shared.design, self.shared.equation.cols[self.places[0]]
        if self.levels:
            return design.encoded.factors[int(design.encoded.columns[col])].codes
        return np.exp(design.X[:, col]) if self.feature.log else design.X[:, col]

    @cached_property
    def values(self) -> np.ndarray:
        """Every level, or values over the range of the rows that are no outliers."""
        if self.levels:
            return np.arange(len(self.levels))
        x = self.x[self.shared.weights > 0]
        if len(set(x[: 2 * POINTS].tolist())) <= POINTS and len(distinct := np.unique(x)) <= POINTS:
            return distinct
        return (np.geomspace if self.feature.log else np.linspace)(x.min(), x.max(), POINTS)

    def quantiles(self, *shares: float) -> Floats:
        return np.array([quantile(self.x, self.shared.weights, share) for share in shares])

    def band(self) -> Band:
        """The effect at `values`."""
        return self._band(self._changes(self.values))

    def contrast(self, start: float, end: float) -> tuple[float, float, float]:
        """The change from one value to another, and its interval."""
        estimate, low, high = self._band(np.diff(self._changes(np.array([start, end]))))
        return float(estimate[0]), float(low[0]), float(high[0])

    def at(self, values: Floats) -> Floats:
        return self.shared.equation.coef[self._span] @ self._changes(values)

    def partial_residuals(self) -> Floats:
        """Each fitted row's effect and residual."""
        return self.at(self.x) + self.shared.residuals

    @cached_property
    def _span(self) -> Indices:
        return np.concatenate([self.places, *(self.shared.equation.spans[k] for k in self.derived)])

    def _changes(self, values: Floats) -> Floats:
        """Its terms at each value, less those of the typical row."""
        shared, equation = self.shared, self.shared.equation
        derived, own = [equation.derived[k] for k in self.derived], equation.cols[self.places].tolist()
        columns = {j: np.full(len(values) + 1, shared.typical(j)) for j in set(own).union(*(d.cols for d in derived))}
        for j, place in zip(own, self.places, strict=True):
            if (level := shared.features[place].level) is None:
                columns[j][1:] = np.log(values) if self.feature.log else values
            else:
                reference = shared.design.encoded.factors[int(shared.design.encoded.columns[j])].reference
                columns[j] = 1.0 * (np.append(reference, values) == self.levels.index(level))
        terms = np.vstack([*(columns[j] for j in own), *(one.of(*(columns[j] for j in one.cols)) for one in derived)])
        return terms[:, 1:] - terms[:, :1]

    @np.errstate(all="ignore")
    def _band(self, changes: Floats) -> Band:
        equation = self.shared.equation
        estimates, margins = equation.coef[self._span] @ changes + 0.0, np.full(changes.shape[1], np.nan)
        if equation.root:
            errors = np.hypot.reduce(equation.root(self._span).T @ changes, axis=0, initial=0.0)
            margins = self.shared.errors_in_margin * errors
        return estimates, estimates - margins, estimates + margins


def effect_sheet(effects: list[Effect]) -> Sheet:
    """Where some values are levels, the numbers among them are text too, so that the column has one type."""
    bands = np.hstack([np.empty((3, 0)), *(effect.band() for effect in effects)])
    values, columns = list[Any](), list[str]()
    for effect in effects:
        own = effect.values.tolist()
        values += map(effect.levels.__getitem__, own) if effect.levels else own
        columns += [effect.column] * len(own)
    return {
        "column": columns,
        "value": list(map(str, values)) if any(effect.levels for effect in effects) else np.array(values, dtype=float),
        **dict(zip(("effect", "ci_low", "ci_high"), bands, strict=True)),
    }
