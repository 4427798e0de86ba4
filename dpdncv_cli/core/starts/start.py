"""What every start hands to the descent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask, solve_grams
from dpdncv_cli.core.sample import Frame, Line, Sample
from dpdncv_cli.core.starts.fits import EXACT

# A start trusts the rows within this many σ of it.
TRUSTED = 3.0


@dataclass(frozen=True)
class Start:
    line: Line
    sigma: float
    """The standard deviation of the trusted rows' errors, in the response's units."""
    trusted: Mask
    exact: bool = False
    """Whether the trusted rows lie on the line, so that `sigma` is only a floor."""
    contested: bool = False
    """Whether a quite different fit explained the data about as well."""


def least_squares(frame: Frame, cols: Indices, b: Floats, rows: Mask) -> tuple[Floats, float]:
    """The fit to some rows, found from the nearby `b`, and its residual standard deviation."""
    A = frame.design(cols)[:, rows]
    r = frame.y[rows] - b @ A
    step = solve_grams(A @ A.T, A @ r)
    r -= step @ A
    return b + step, max(float(np.sqrt(r @ r / max(len(r) - len(A), 1))), EXACT)


def start_from(sample: Sample, line: Line, sigma: float) -> Start:
    """A start from another method's fit. Its σ is measured again without that method's shrinkage."""
    frame = sample.robust
    cols, b = frame.coefficients(line)
    sizes = np.abs(frame.y - b @ frame.design(cols))
    trusted = sizes <= max(TRUSTED * sigma / frame.unit, float(np.median(sizes)))
    scale = least_squares(frame, cols, b, trusted)[1]
    return Start(line, scale * frame.unit, trusted, scale <= EXACT)
