"""Rows that a column sets apart look like outliers if its effect is large, and then have no weight to propose it.

Rows that are truly bad cannot be predicted. So a column that predicts many of the outliers gets a search of its own.
"""

from __future__ import annotations

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, blocks, median
from dpdncv_cli.core.basis.screen import FEWEST_ROWS
from dpdncv_cli.core.search.mixture import Mixture, MixtureFit


def minority(mixture: Mixture, fit: MixtureFit) -> tuple[Indices, Floats] | None:
    """The fit's columns with one whose spread lies mostly in its outliers, and the rows that they then predict."""
    sample, columns, out = mixture.sample, mixture.units.columns, mixture.weights * (fit.inlier < 0.5)
    if not out.any() or not len(cols := np.setdiff1d(np.flatnonzero(sample.candidates), fit.cols, assume_unique=True)):
        return None
    r, rows, along, held = fit.law.initial_eta() - fit.eta, np.flatnonzero(out), *np.zeros((2, len(cols)))
    for block in blocks(len(rows), len(cols)):
        Z = columns.on(some := rows[block]).take(cols)
        along, held = along + Z @ (out * np.sign(r))[some], held + (Z * Z) @ out[some]
    # For an indicator whose rows are all outliers on one side, this is their number.
    merits = np.nan_to_num(along**2 / (squares := sample.screen.squares[cols] + 1e-300) * (2 * held > squares))
    if not merits.max() > FEWEST_ROWS / 2:
        return None
    z = columns.take(j := cols[[merits.argmax()]])[0]
    effect = median(r[z != 0] / z[z != 0], (z * z * mixture.weights)[z != 0])
    return sample.groups.complete(np.append(fit.cols, j)), np.maximum(
        fit.inlier, np.abs(r - effect * z) < np.abs(r) / 2
    )
