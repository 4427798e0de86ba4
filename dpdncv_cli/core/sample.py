"""The data of one fit, robustly standardised, and the linear fits that every method returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dpdncv_cli.core.arrays import EXACT, NO_INDICES, Floats, Indices, Mask, robust_spread, runs, solve_grams
from dpdncv_cli.core.columns import Columns, bounded
from dpdncv_cli.core.families.outcome import Outcome
from dpdncv_cli.core.families.rounding import rounding_step
from dpdncv_cli.core.groups import GroupNorms, Groups
from dpdncv_cli.core.replicates import Replicates
from dpdncv_cli.core.screen import Screen


@dataclass(frozen=True)
class Coefficients:
    """intercept + X[:, cols] @ coef, in the data's units."""

    cols: Indices
    coef: Floats
    intercept: float

    def predict(self, X: Floats) -> Floats:
        return self.intercept + X[:, self.cols] @ self.coef

    def on_rows(self, X: Floats, rows: Indices) -> Floats:
        return self.intercept + np.concatenate([X[np.ix_(rows[run], self.cols)] @ self.coef for run in runs(len(rows))])


@dataclass(frozen=True)
class Units:
    """Working units: standardised columns, and (y - centre) / unit for the response.

    Coefficients in these units are ordered: the intercept if any, the kept columns, then the others.
    """

    columns: Columns
    y: Floats
    centre: float
    unit: float
    keep: Indices
    intercept: bool
    least_sigma: float = EXACT
    """No fit is credited with a smaller σ."""
    factors: tuple[Indices, ...] = ()

    @cached_property
    def fixed(self) -> Floats:
        """The unpenalised terms, one per row."""
        return np.concatenate([np.ones((int(self.intercept), len(self.y))), self.columns.take(self.keep)])

    def design(self, cols: Indices) -> Floats:
        return self.columns.take(cols, self.fixed)

    def line(self, cols: Indices, b: Floats) -> Coefficients:
        """The fit with coefficients `b` on the fixed terms and `cols`, in the data's units."""
        cols = np.concatenate([self.keep, cols])
        coef = b[int(self.intercept) :] * self.unit / self.columns.scale[cols]
        level = self.centre + b[0] * self.unit - coef @ self.columns.centre[cols] if self.intercept else 0.0
        return Coefficients(cols, coef, float(level))

    def against_reference(self, cols: Indices, b: Floats, levels: Indices) -> tuple[Indices, Floats]:
        """The same fit without the spare first of a factor's `levels`, if that takes no more terms."""
        levels = levels[np.r_[True, np.isfinite(self.columns.scale[levels[1:]])]]
        if levels[0] not in cols or np.isin(levels, cols).sum() < len(levels) - 1:
            return cols, b
        others = np.concatenate([cols[~np.isin(cols, levels)], levels[1:]])
        A = self.design(others)
        return others, solve_grams(A @ A.T, A @ (b @ self.design(cols)))

    def coefficients(self, line: Coefficients) -> tuple[Indices, Floats]:
        """The inverse of `line`, leaving out columns that are constant in these units."""
        scale = self.columns.scale[line.cols]
        usable = np.isfinite(scale)
        b = line.coef[usable] * scale[usable] / self.unit
        if self.intercept:
            level = line.intercept + line.coef @ self.columns.centre[line.cols] - self.centre
            b = np.append(level / self.unit, b)
        return line.cols[usable][len(self.keep) :], b


@dataclass(frozen=True)
class Structure:
    """What is known of the columns beside their values."""

    keep: Indices = field(default_factory=lambda: NO_INDICES)
    """The unpenalised columns."""
    factors: tuple[Indices, ...] = ()
    """The indicators of all levels of each factor that has a spare one, which is the first."""
    groups: Groups = field(default_factory=Groups)

    @property
    def spare(self) -> Indices:
        """The columns that the others and the intercept add up to."""
        return np.array([levels[0] for levels in self.factors], dtype=np.intp)


class Sample:
    """X and y, with what else is known of the columns and the rows."""

    def __init__(
        self,
        screen: Screen,
        y: Floats,
        structure: Structure | None = None,
        known: Floats | float = 1.0,
        drivers: Floats | None = None,
        outcome: Outcome | None = None,
    ) -> None:
        """`known` is each row's σ over the typical row's, and `drivers` are the terms that σ depends on.

        A binary or count response has an `outcome`.
        """
        self.outcome = outcome
        self.screen, self.y, self.structure, self.known = screen, y, structure or Structure(), known
        self.X, self.intercept, self.seed, self.keep = screen.X, screen.centred, screen.seed, self.structure.keep
        self.drivers = np.empty((len(y), 0)) if drivers is None else drivers
        self.n, self.p = self.X.shape
        self.replicates, self.groups = screen.replicates, self.structure.groups
        self.count = self.n if self.replicates is None else len(self.replicates.sizes)
        """The number of independent rows: with replicates, of samples."""
        self.shares: Floats | float = 1.0 if self.replicates is None else self.replicates.shares
        """How much of an independent row each row is."""
        self.copies = self.n / self.count
        self.rank = self.p - len(self.structure.factors)
        """The number of terms without the spare ones."""
        self.choices = self.rank - len(self.keep)
        self.blocks = self.choices - self.groups.surplus
        """The number of groups and single columns that a search chooses among."""
        self.centre, self.spread, self.least_sigma = 0.0, 1.0, 0.0
        if outcome is None:
            self.centre = float(np.median(y)) if self.intercept else 0.0
            # From half of the rounding step on, a normal density adds up to 1 over the grid. Under it, a fit
            # through tied rows gains without limit.
            self.least_sigma = rounding_step(y) / 2
            about_centre = y if self.intercept else np.concatenate([y, -y])
            self.spread = max(robust_spread(about_centre), self.least_sigma) or 1.0
        self.candidates = screen.usable.copy()
        """The columns that a search may select."""
        self.candidates[self.keep] = False
        self._classical: dict[bytes, Columns] = {}

    @property
    def is_uneven(self) -> bool:
        """Whether the user has said that the rows differ in σ."""
        return isinstance(self.known, np.ndarray) or bool(self.drivers.size)

    def subset(self, rows: Indices | Mask) -> Sample:
        """The sample of some rows, standardised afresh."""
        known = self.known[rows] if isinstance(self.known, np.ndarray) else self.known
        replicates = self.replicates and Replicates.of(self.replicates.codes[rows])
        screen = Screen(self.X[rows], self.intercept, self.seed, replicates)
        outcome = self.outcome and self.outcome.subset(rows)
        return Sample(screen, self.y[rows], self.structure, known, self.drivers[rows], outcome)

    def units(self, columns: Columns, unit: float, rows: Indices | slice = slice(None)) -> Units:
        """Working units with these columns. A kept column stays in, even where it is constant."""
        scale = columns.scale.copy()
        flat = self.keep[np.isinf(scale[self.keep])]
        scale[flat] = np.nan_to_num(self.screen.columns.scale[flat], posinf=1.0)
        y = bounded((self.y[rows] - self.centre) / unit)
        columns = Columns(columns.X[rows], columns.centre, scale)
        least_sigma = max(self.least_sigma, EXACT * self.spread) / unit
        return Units(columns, y, self.centre, unit, self.keep, self.intercept, least_sigma, self.structure.factors)

    @cached_property
    def robust(self) -> Units:
        """Units from the medians and robust spreads."""
        return self.units(self.screen.columns, self.spread)

    def search_units(self) -> Units:
        """The robust units, for the rows that the searches look at."""
        return self.units(self.screen.columns, self.spread, self.screen.rows)

    def group_norms(self, units: Units, rows: Mask, standardize: bool) -> GroupNorms | None:
        return GroupNorms(self.groups, units.columns, rows if standardize else None) if self.groups else None

    def classical(self, rows: Mask, standardize: bool = True) -> Columns:
        """Columns centred on their means over `rows` and, if asked, of unit variance there."""
        key = np.packbits(rows).tobytes()
        if key not in self._classical:
            self._classical[key] = self.screen.columns.on_rows(rows, self.intercept)
        columns = self._classical[key]
        if standardize:
            return columns
        return Columns(self.X, columns.centre, np.where(np.isinf(columns.scale), np.inf, 1.0))
