"""The data of one fit, robustly standardised, and the linear fits that every method returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask, robust_spread
from dpdncv_cli.core.columns import Columns, bounded
from dpdncv_cli.core.screen import Screen


@dataclass(frozen=True)
class Line:
    """intercept + X[:, cols] @ coef, in the data's units."""

    cols: Indices
    coef: Floats
    intercept: float

    def predict(self, X: Floats) -> Floats:
        return self.intercept + X[:, self.cols] @ self.coef


@dataclass(frozen=True)
class Frame:
    """Working units: standardised columns, and (y - centre) / unit for the response.

    Coefficients in a frame are ordered: the intercept if any, the kept columns, then the others.
    """

    columns: Columns
    y: Floats
    centre: float
    unit: float
    keep: Indices
    intercept: bool

    @cached_property
    def fixed(self) -> Floats:
        """The unpenalised terms, one per row."""
        return np.concatenate([np.ones((int(self.intercept), len(self.y))), self.columns.take(self.keep)])

    def design(self, cols: Indices) -> Floats:
        return np.concatenate([self.fixed, self.columns.take(cols)])

    def line(self, cols: Indices, b: Floats) -> Line:
        """The fit with coefficients `b` on the fixed terms and `cols`, in the data's units."""
        cols = np.concatenate([self.keep, cols])
        coef = b[int(self.intercept) :] * self.unit / self.columns.scale[cols]
        level = self.centre + b[0] * self.unit - coef @ self.columns.centre[cols] if self.intercept else 0.0
        return Line(cols, coef, float(level))

    def coefficients(self, line: Line) -> tuple[Indices, Floats]:
        """The inverse of `line`, leaving out columns that are constant in this frame."""
        scale = self.columns.scale[line.cols]
        usable = np.isfinite(scale)
        b = line.coef[usable] * scale[usable] / self.unit
        if self.intercept:
            level = line.intercept + line.coef @ self.columns.centre[line.cols] - self.centre
            b = np.append(level / self.unit, b)
        return line.cols[usable][len(self.keep) :], b


class Sample:
    """X and y, with the terms that are always in the model."""

    def __init__(self, screen: Screen, y: Floats, keep: Indices = NO_INDICES) -> None:
        self.screen, self.y, self.keep = screen, y, keep
        self.X, self.intercept, self.seed = screen.X, screen.centred, screen.seed
        self.n, self.p = self.X.shape
        self.centre = float(np.median(y)) if self.intercept else 0.0
        about_centre = y if self.intercept else np.concatenate([y, -y])
        self.spread = robust_spread(about_centre) or 1.0
        self.candidates = screen.usable.copy()
        """The columns that a search may select."""
        self.candidates[keep] = False
        self._classical: dict[bytes, Columns] = {}

    def subset(self, rows: Indices | Mask) -> Sample:
        """The sample of some rows, standardised afresh."""
        return Sample(Screen(self.X[rows], self.intercept, self.seed), self.y[rows], self.keep)

    def frame(self, columns: Columns, unit: float, rows: Indices | slice = slice(None)) -> Frame:
        """Working units with these columns. A kept column stays in, even where it is constant."""
        scale = columns.scale.copy()
        flat = self.keep[np.isinf(scale[self.keep])]
        scale[flat] = np.nan_to_num(self.screen.columns.scale[flat], posinf=1.0)
        y = bounded((self.y[rows] - self.centre) / unit)
        columns = Columns(columns.X[rows], columns.centre, scale)
        return Frame(columns, y, self.centre, unit, self.keep, self.intercept)

    @cached_property
    def robust(self) -> Frame:
        """Units from the medians and robust spreads."""
        return self.frame(self.screen.columns, self.spread)

    def search_frame(self) -> Frame:
        """The robust units, for the rows that the searches look at."""
        return self.frame(self.screen.columns, self.spread, self.screen.rows)

    def classical(self, rows: Mask, standardize: bool = True) -> Columns:
        """Columns centred on their means over `rows` and, if asked, of unit variance there."""
        key = np.packbits(rows).tobytes()
        if key not in self._classical:
            self._classical[key] = self.screen.columns.on_rows(rows, self.intercept)
        columns = self._classical[key]
        if standardize:
            return columns
        return Columns(self.X, columns.centre, np.where(np.isinf(columns.scale), np.inf, 1.0))
