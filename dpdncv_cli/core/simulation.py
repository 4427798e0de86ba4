"""Simulated regressions with a known truth: the paper's designs, and more ways to spoil rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.options import SimulationOptions

# The paper's true columns, counted from 0, and their coefficients with a strong and a weak signal.
PAPER_COLUMNS = [0, 1, 3, 6, 10]
PAPER_SETTINGS: dict[str, list[float]] = {"A": [1, 2, 4, 7, 11], "B": [1.5, 0.5, 1, 1.5, 1]}
FAR_SHIFT = 20


@dataclass
class Rows:
    """Some rows, to be spoiled in place."""

    X: Floats
    y: Floats
    beta: Floats
    sigma: float
    rng: np.random.Generator


def _shift_y(rows: Rows) -> None:
    rows.y += FAR_SHIFT


def _shift_x(rows: Rows) -> None:
    rows.X[:, :10] += FAR_SHIFT


def _shift_either(rows: Rows) -> None:
    rows.y[::2] += FAR_SHIFT
    rows.X[1::2, :10] += FAR_SHIFT


def _shift_mildly(rows: Rows) -> None:
    rows.y += 6 * rows.sigma


def _gather(rows: Rows) -> None:
    true = rows.beta != 0
    rows.X[:, true] = rows.rng.normal(3, 0.1, (len(rows.y), np.count_nonzero(true)))
    rows.y[:] = -(rows.X @ rows.beta)


def _decoy(rows: Rows) -> None:
    rows.X[:, (rows.beta == 0).nonzero()[0][-5:]] += 8
    rows.y += FAR_SHIFT


def _flip(rows: Rows) -> None:
    rows.y *= -1


def _swap(rows: Rows) -> None:
    rows.y[:] = np.roll(rows.y, 1)


def _misplace_point(rows: Rows) -> None:
    rows.y *= 10


def _censor(rows: Rows) -> None:
    rows.y[:] = -2 * math.hypot(*rows.beta, rows.sigma)


def _batch_effect(rows: Rows) -> None:
    rows.X += rows.rng.normal(0, 1.5, rows.X.shape[1])


def _sentinel(rows: Rows) -> None:
    true = np.flatnonzero(rows.beta).tolist() or [0]
    rows.X[np.arange(len(rows.y)), rows.rng.choice(true, len(rows.y))] = -999


CONTAMINATIONS: dict[str, Callable[[Rows], None]] = {
    "y": _shift_y,
    "x": _shift_x,
    "both": _shift_either,
    "mild": _shift_mildly,
    "cluster": _gather,
    "decoy": _decoy,
    "flip": _flip,
    "swap": _swap,
    "units": _misplace_point,
    "censor": _censor,
    "batch": _batch_effect,
    "sentinel": _sentinel,
}


@dataclass(frozen=True)
class Draw:
    X: Floats
    y: Floats
    beta: Floats
    spoiled: Indices


def draw(options: SimulationOptions) -> Draw:
    """Normal columns with correlation ρ^|i-j|, normal errors, and a random share of the rows spoiled."""
    n, p, rho, rng = options.n, options.p, options.rho, np.random.default_rng(options.seed)
    beta = np.zeros(p)
    if options.size is None:
        beta[PAPER_COLUMNS] = PAPER_SETTINGS[options.setting]
    else:
        beta[rng.choice(p, options.size, replace=False)] = rng.choice([-1.0, 1.0], options.size)
    columns = rng.standard_normal((p, n))
    for previous, column in pairwise(columns):
        column *= math.sqrt(1 - rho * rho)
        column += rho * previous
    X = columns.T
    # Summed in a fixed order, so that a seed gives the same bytes whatever the linear algebra library.
    y = (columns[beta != 0] * beta[beta != 0, None]).sum(axis=0) + rng.normal(0, options.sigma, n)
    count = 0 if options.outliers == "none" else round(options.share * n)
    spoiled = np.sort(rng.choice(n, count, replace=False))
    if count:
        rows = Rows(X[spoiled], y[spoiled], beta, options.sigma, rng)
        CONTAMINATIONS[options.outliers](rows)
        X[spoiled], y[spoiled] = rows.X, rows.y
    return Draw(X, y, beta, spoiled)
