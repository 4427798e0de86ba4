"""Why rows are off a fit, where the data shows it, and which option helps."""

from __future__ import annotations

import shlex
from collections.abc import Iterator

import numpy as np

from dpdncv_cli.core.arrays import Floats, Mask, robust_spread, tally
from dpdncv_cli.core.cells.margins import is_code
from dpdncv_cli.core.estimator import loss_of
from dpdncv_cli.core.families.rounding import piled
from dpdncv_cli.core.families.spread import RowScales
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.misfit import Gathering, find_gathering
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.shapes import missing_shapes
from dpdncv_cli.phrases import count, quote

# Many rows are set aside from the first share on, or from the second if the third share of all rows
# are outliers that lie within twice the cutoff, as the tail of sound errors would.
MANY, MANY_IF_NEAR, NEAR = 0.15, 0.1, 0.05
FEWEST_OF_MANY = 5
# Outliers lie on both sides if each side has this share of them.
BOTH_SIDES = 0.2

NO_COLUMN = (
    "No column was selected. The effects may be too weak for this many rows, or hidden by very many bad rows. "
    "If they are many and small, try --goal predict."
)


def advise(tuned: TunedPath, design: Design, rows: Sheet, cutoff: float) -> Iterator[str]:
    """Warnings about a fit with the residuals `rows`."""
    yield from _Misfit(tuned, design, rows, cutoff).reasons()
    if (
        tuned.estimator
        and tuned.estimator.start.dense
        and tuned.method.options.selector == "auto"
        and not tuned.point.shrunk
    ):
        yield (
            "Many columns move together, and all of them explain the response about as well as any few. "
            "The selected ones only stand for them, and another sample would give others. "
            "To predict, use --goal predict."
        )
    elif not len(tuned.point.line.cols) and tuned.method.options.selector in ("auto", "hbic", "ebic"):
        yield NO_COLUMN


def pile_in_response(tuned: TunedPath, design: Design) -> str | None:
    y = design.y
    if not tuned.point.law.continuous or design.below_limit or design.above_limit:
        return None
    if not (pile := piled(y, design.frequencies)).any():
        return None
    values, counts = tally(y[pile], design.frequencies[pile])
    shown = f"{design.kind.own_units(value := values[counts.argmax()]):.10g}"
    start = f"The response is {shown} in {counts.max():,.0f} of {design.frequencies.sum():,.0f} rows"
    if y.min() < value < y.max():
        # A round or a usual value piles up by nature. Gaps are filled with 0, with nines, or with the others' mean.
        filled = not value or is_code(np.array(value)) or abs(value - y.mean()) < 1e-3 * y.std()
        advice = "which a line fits poorly. If that stands for missing, leave those cells empty."
        return f"{start}, {advice}" if filled else None
    end, flag = ("less", "floor") if value == y.min() else ("more", "ceiling")
    return (
        f"{start} and never {end}, which flattens the slopes. If that is a limit of the measurement, add "
        f"--{flag}{'=' if shown.startswith('-') else ' '}{shown}; if a code for missing, leave those cells empty."
    )


def many_outliers(bad: int, n: int) -> str:
    return (
        f"{bad:,} of {n:,} rows are outliers. So many may be good rows that this model does not suit, "
        "or a second population: look at them with --plot before you delete any."
    )


class _Misfit:
    def __init__(self, tuned: TunedPath, design: Design, rows: Sheet, cutoff: float) -> None:
        self.tuned, self.design, self.sample = tuned, design, tuned.method.sample
        self.s, self.outlier = rows["std_residual"], rows["outlier"]
        self.fitted, self.cols = design.y - rows["residual"], tuned.point.line.cols
        self.near: Mask = np.abs(self.s) < 2 * cutoff

    def reasons(self) -> Iterator[str]:
        bad, n = round(self.design.frequencies @ self.outlier), round(self.design.frequencies.sum())
        limit = MANY_IF_NEAR if np.mean(self.outlier & self.near) >= NEAR else MANY
        chosen_cutoff = self.tuned.method.options.cutoff is not None
        reasons = [pile_in_response(self.tuned, self.design)]
        if self.design.within:  # its columns are not the table's
            reasons = []
        elif not self.tuned.point.law.continuous:  # one row says too little to look for where outliers gather
            limit, reasons = MANY, [missing_shapes(self.tuned, self.design, ~self.outlier), self._set_aside()]
        elif not reasons[0]:
            reasons = [
                bend := missing_shapes(self.tuned, self.design, self.near),
                None if chosen_cutoff else self._gathering(bends=bool(bend)),
            ]
        yield from filter(None, reasons)
        # A count's outliers at α = 0 only say that its law is too narrow, which has a warning of its own.
        law_explains = not self.tuned.method.options.alpha and not self.tuned.point.law.continuous
        if bad > limit * n and bad >= FEWEST_OF_MANY and not chosen_cutoff and not law_explains:
            yield many_outliers(bad, n)

    def _set_aside(self) -> str | None:
        if not len(aside := self.design.rows[loss_of(self.tuned.point.problem).counted == 0]):
            return None
        listed = ", ".join(map(str, aside[:5])) + (", ..." if len(aside) > 5 else "")
        return (
            f"No weight for {count(len(aside), 'row')} ({listed}), far out in the columns and unlike the others. "
            "If a column is only skewed, --log it."
        )

    def _gathering(self, bends: bool) -> str | None:
        constant = not getattr(self.tuned.point.law, "scales", RowScales()).sloped and len(self.cols)
        found = find_gathering(self.sample, self.outlier, self.fitted if constant else None)
        if found is None or (self._is_bad_leverage(found) and len(self.cols)):
            return None
        inside = self.outlier & found.part
        above = float(np.mean(self.s[inside] > 0))
        start = f"{inside.sum():,} of the {self.outlier.sum():,} outliers are {self._place(found)}"
        if BOTH_SIDES <= above <= 1 - BOTH_SIDES:
            return f"{start}, on both sides of the fit. {self._for_noise(found)}"
        if bends and not found.is_level:
            return None  # the bend has said it
        return f"{start}, {'above' if above > 0.5 else 'below'} the fit. {self._for_shift(found)}"

    def _values(self, found: Gathering) -> Floats:
        return self.fitted if found.col is None else self.sample.X[:, found.col]

    def _is_bad_leverage(self, found: Gathering) -> bool:
        """Whether the rows are far off in the column and in the response alike, so that the fit has it right."""
        inside, x = self.outlier & found.part, self._values(found) * (1 if found.high else -1)
        sound = x[~self.outlier]
        apart = np.quantile(x[inside], 0.25) > np.quantile(sound, 0.9) + 2 * robust_spread(sound)
        return not found.is_level and bool(apart) and np.mean(self.near[inside]) < 0.25

    def _place(self, found: Gathering) -> str:
        end = "high" if found.high else "low"
        if found.col is None:
            return f"at {end} fitted values"
        (feature,) = self.design.features([found.col])
        name = quote(feature.column)
        if not found.is_level:
            return f"at the {end} end of {name}"
        if feature.level is None:
            value = self._values(found)[found.part][0]
            return f"where {name} is {np.exp(value) if feature.log else value:g}"
        others = [level for level in feature.levels if level != feature.level]
        if found.high or len(others) == 1:
            return f"where {name} is {quote(feature.level if found.high else others[0])}"
        return f"where {name} is not {quote(feature.level)}"

    def _for_noise(self, found: Gathering) -> str:
        if found.col is None:
            return "If those rows are only noisier, --spread fitted gives them their own σ."
        column, drivers = self.design.features([found.col])[0].column, self.design.drivers
        if drivers and column in (drivers.feature(k).column for k in range(len(drivers.names))):
            return "Check how those rows were recorded."
        return f"If those rows are only noisier, --spread-by {shlex.quote(column)} gives them their own σ."

    def _for_shift(self, found: Gathering) -> str:
        if self._is_bad_leverage(found):
            return "Those rows alone show a relation. If they are sound, --alpha 0 fits them too."
        if not found.is_level or found.col is None:
            return "The relation may bend there, or those rows may be wrong."
        # A fit may follow one tail of a noisy level. The rest then runs on from it, and is no shifted copy.
        sizes = np.abs(self.s[self.outlier & found.part])
        if robust_spread(sizes) > 2 and np.mean(self.near[self.outlier & found.part]) >= 0.1:
            return self._for_noise(found)
        column = shlex.quote(self.design.features([found.col])[0].column)
        if found.col not in self.cols and self.outlier[found.part].mean() > 0.5:
            return f"If that level differs by nature, --keep {column} gives it its own term."
        return f"Check how those rows were recorded, or fit each level on its own with batch --by {column}."
