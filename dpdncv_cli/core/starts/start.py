"""What every start hands to the descent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Mask, solve_grams
from dpdncv_cli.core.sample import Line, Sample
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


def start_from(sample: Sample, line: Line, sigma: float) -> Start:
    """A start from another method's fit. Its σ is measured again without that method's shrinkage."""
    frame = sample.robust
    cols, b = frame.coefficients(line)
    A = frame.design(cols)
    r = frame.y - b @ A
    trusted = np.abs(r) <= max(TRUSTED * sigma / frame.unit, float(np.median(np.abs(r))))
    A, r = A[:, trusted], r[trusted]
    step = solve_grams(A @ A.T, A @ r)
    r -= step @ A
    scale = float(np.sqrt(r @ r / max(len(r) - len(A), 1)))
    return Start(frame.line(cols, b + step), max(scale, EXACT) * frame.unit, trusted, scale <= EXACT)
