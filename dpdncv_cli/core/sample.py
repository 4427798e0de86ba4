"""The data of one fit: the columns, the response's family, and how the rows count."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices
from dpdncv_cli.core.basis.columns import Columns
from dpdncv_cli.core.basis.groups import GroupNorms, Groups
from dpdncv_cli.core.basis.screen import Screen
from dpdncv_cli.core.basis.units import Coefficients, Units
from dpdncv_cli.core.cases import SEARCH_ROWS, Cases
from dpdncv_cli.core.families.family import Family

# The values of an ordinary column reach about so many deviations.
USUAL_REACH = 3.0


@dataclass(frozen=True)
class Structure:
    """What is known of the columns beside their values."""

    keep: Indices = field(default_factory=lambda: NO_INDICES)
    """The unpenalised columns."""
    factors: tuple[Indices, ...] = ()
    """The indicators of all levels of each factor that has a spare one, which is the first."""
    groups: Groups = field(default_factory=Groups)
    parents: dict[int, tuple[int, ...]] = field(default_factory=dict)
    """The columns that each curve or product is made of."""
    curved: Sequence[int] = ()
    crossed: Sequence[tuple[int, int]] = ()
    """The curves and the products that were asked for."""
    barred: Indices = field(default_factory=lambda: NO_INDICES)
    """Columns that no fit may use."""

    def lacking(self, cols: Indices) -> Indices:
        """The parents of some columns that are not among them."""
        return np.setdiff1d([j for col in cols.tolist() for j in self.parents.get(col, ())], cols).astype(np.intp)

    def barring(self, cols: Indices) -> Structure:
        """Without these columns. The rest of their groups stay."""
        others = [np.setdiff1d(members, cols) for members in self.groups.members]
        keep, barred = np.setdiff1d(self.keep, cols), np.union1d(self.barred, cols)
        return replace(self, keep=keep, barred=barred, groups=Groups(others, len(self.groups.labels)))

    def keeping(self, cols: Indices) -> Structure:
        """With these columns unpenalised too, and the rest of their groups."""
        others = [members for members in self.groups.members if not np.isin(members, cols).any()]
        keep = np.union1d(self.keep, self.groups.complete(cols))
        return replace(self, keep=keep, groups=Groups(others, len(self.groups.labels)))


class Sample:
    def __init__(self, screen: Screen, family: Family, structure: Structure | None = None) -> None:
        self.screen, self.structure = screen, structure or Structure()
        self.family = family.counting(screen.cases.independent)
        self.law = self.family.law
        self.X, self.intercept, self.seed, self.cases = screen.X, screen.centred, screen.seed, screen.cases
        self.keep, self.groups = self.structure.keep, self.structure.groups
        self.n, self.p = self.X.shape
        self.count = round(self.cases.count)
        """The number of independent cases."""
        self.rank = self.p - len(self.structure.factors) - len(self.structure.barred)
        """The number of terms without the spare ones."""
        self.blocks = self.rank - len(self.keep) - self.groups.surplus
        """The number of groups and single columns that a search chooses among."""
        self.candidates = screen.usable.copy()
        """The columns that a search may select."""
        self.candidates[self.keep] = self.candidates[self.structure.barred] = False

    @property
    def tall(self) -> bool:
        """Whether the rows are so many that taking in noise columns hardly moves their weights."""
        return self.n > max(SEARCH_ROWS, 4 * self.p)

    def subset(self, frequencies: Floats) -> Sample:
        """The sample in which the rows have these frequencies, standardised afresh."""
        screen = Screen(
            self.X[rows := np.flatnonzero(frequencies)], self.intercept, self.seed, self.cases.subset(frequencies)
        )
        return Sample(screen, self.family.on(rows), self.structure)

    @cached_property
    def searched(self) -> Sample:
        """The cases that a search looks at, each as one row, in the units of this sample."""
        if isinstance(rows := self.screen.rows, slice) and self.cases.count == self.n:
            return self
        screen = self.screen.searched(Cases(np.ones(self.screen.clipped.shape[1])))
        return Sample(screen, self.family.on(rows), self.structure)

    @cached_property
    def robust(self) -> Units:
        """Units from the medians and robust spreads."""
        return self._units(self.screen.columns)

    def prior_precisions(self, columns: Columns) -> Floats:
        """Of each coefficient in the units of these `columns`, over that of the law's prior.

        A function of a curve can be flat over most rows and steep in a sparse tail, where it could run far to set one
        response aside. So its prior is on how far it moves the rows that it moves most.
        """
        precisions, (functions, reaches) = np.ones(self.p), self._curve_reaches
        precisions[functions] = np.maximum(reaches / columns.scale[functions] / USUAL_REACH, 1) ** 2
        return precisions

    @cached_property
    def _curve_reaches(self) -> tuple[Indices, Floats]:
        """The functions of curves, and how far each gets from its centre in the rows that do not lie apart."""
        curved = {(j,) for j in self.structure.curved}
        functions = np.array([j for j, parents in self.structure.parents.items() if parents in curved], dtype=np.intp)
        if not len(functions):
            return functions, np.zeros(0)
        values = self.X[:, functions][~self.screen.apart]
        return functions, np.abs(values - self.screen.columns.centre[functions]).max(axis=0)

    def classical(self, weights: Floats, standardize: bool = True) -> Units:
        """Units in which the weighted rows have mean 0 and, if asked, variance 1."""
        columns = self.screen.columns.standardised(weights, self.intercept)
        if not standardize:
            columns = Columns(self.X, columns.centre, np.where(np.isinf(columns.scale), np.inf, 1.0))
        return self._units(columns)

    def _units(self, columns: Columns) -> Units:
        """A kept column stays in, even where it is constant."""
        scale = columns.scale.copy()
        scale[self.structure.barred] = np.inf
        flat = self.keep[np.isinf(scale[self.keep])]
        scale[flat] = np.nan_to_num(self.screen.columns.scale[flat], posinf=1.0)
        columns = Columns(columns.X, columns.centre, scale)
        return Units(columns, *self.law.scaling, self.keep, self.intercept, self.structure.factors)

    def eta(self, line: Coefficients, X: Floats | None = None) -> Floats:
        centre, unit = self.law.scaling
        eta = (line.predict(self.X if X is None else X) - centre) / unit
        return eta if np.isfinite(eta).all() else np.nan_to_num(eta)

    def every(self, usable: Floats | None = None) -> Indices:
        """The columns of the full model, among the candidates or where `usable` is finite."""
        wanted = self.candidates.copy() if usable is None else np.isfinite(usable)
        wanted[[*self.keep, *(levels[0] for levels in self.structure.factors)]] = False
        return np.flatnonzero(wanted)

    def group_norms(self, units: Units, weights: Floats, standardize: bool) -> GroupNorms | None:
        return GroupNorms(self.groups, units.columns, weights if standardize else None) if self.groups else None
