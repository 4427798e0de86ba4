"""Least squares on some of the rows, as a family."""

from __future__ import annotations

import numpy as np

from dpdncv_cli.core.arrays import Floats, Mask, largest
from dpdncv_cli.core.families.densities import Normal
from dpdncv_cli.core.families.location_scale import LocationScale, Residuals


class Squares(LocationScale):
    """The weighted mean of r²/2, with σ held at 1.

    `rows` are the weights, or the number of rows with the smallest residuals that count. In the second
    form each step of the descent is a concentration step.
    """

    def __init__(self, rows: Floats | Mask | int) -> None:
        super().__init__(Normal(), 0)
        self.rows = rows if isinstance(rows, int) else rows * 1.0

    def of_residuals(self, r: Floats, sigma: float) -> Residuals:
        if isinstance(self.rows, int):
            w: Floats = np.zeros(len(r))
            w[largest(-np.abs(r), self.rows)] = 1
        else:
            w = self.rows
        pull, share = w * r, float(w.sum()) / len(r)
        value = float(pull @ r) / (2 * share * len(r))
        return Residuals(1.0, w, pull, self.gain * value, self.gain / share, r, r, share)
