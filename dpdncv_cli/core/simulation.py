"""Simulated regressions with a known truth: the paper's designs, and more ways to spoil rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.options import SimulationOptions, not_for_family

# The paper's true columns, counted from 0, and their coefficients with a strong and a weak signal.
PAPER_COLUMNS = [0, 1, 3, 6, 10]
PAPER_SETTINGS: dict[str, list[float]] = {"A": [1, 2, 4, 7, 11], "B": [1.5, 0.5, 1, 1.5, 1]}
FAR_SHIFT, SPIKE = 20, 50
# The intercept of each family. Counts have a log mean whose variance is about 1, and `negbin` this dispersion.
INTERCEPTS, DISPERSION = {"gaussian": 0.0, "binomial": 0.0, "poisson": 1.0, "negbin": 1.0}, 0.5


@dataclass
class SpoiledRows:
    """Some rows, to be spoiled in place."""

    X: Floats
    y: Floats
    beta: Floats
    sigma: float
    rng: np.random.Generator


def _shift_y(rows: SpoiledRows) -> None:
    rows.y += FAR_SHIFT


def _shift_x(rows: SpoiledRows) -> None:
    rows.X[:, :10] += FAR_SHIFT


def _shift_either(rows: SpoiledRows) -> None:
    rows.y[::2] += FAR_SHIFT
    rows.X[1::2, :10] += FAR_SHIFT


def _shift_mildly(rows: SpoiledRows) -> None:
    rows.y += 6 * rows.sigma


def _gather(rows: SpoiledRows) -> None:
    true = rows.beta != 0
    rows.X[:, true] = rows.rng.normal(3, 0.1, (len(rows.y), np.count_nonzero(true)))
    rows.y[:] = -(rows.X @ rows.beta)


def _decoy(rows: SpoiledRows) -> None:
    rows.X[:, (rows.beta == 0).nonzero()[0][-5:]] += 8
    rows.y += FAR_SHIFT


def _flip(rows: SpoiledRows) -> None:
    rows.y *= -1


def _swap(rows: SpoiledRows) -> None:
    rows.y[:] = np.roll(rows.y, 1)


def _misplace_point(rows: SpoiledRows) -> None:
    rows.y *= 10


def _censor(rows: SpoiledRows) -> None:
    rows.y[:] = -2 * math.hypot(*rows.beta, rows.sigma)


def _batch_effect(rows: SpoiledRows) -> None:
    rows.X += rows.rng.normal(0, 1.5, rows.X.shape[1])


def _sentinel(rows: SpoiledRows) -> None:
    true = np.flatnonzero(rows.beta).tolist() or [0]
    rows.X[np.arange(len(rows.y)), rows.rng.choice(true, len(rows.y))] = -999


CONTAMINATIONS: dict[str, Callable[[SpoiledRows], None]] = {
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


def _mislabel(rows: SpoiledRows) -> None:
    rows.y[:] = 1 - rows.y


def _spike(rows: SpoiledRows) -> None:
    rows.y += SPIKE


def _lose(rows: SpoiledRows) -> None:
    rows.y[:] = 0


_ANY_FAMILY = {name: CONTAMINATIONS[name] for name in ("x", "swap", "batch", "sentinel")}
_OF_COUNTS = _ANY_FAMILY | {"y": _spike, "units": _misplace_point, "censor": _lose}
KINDS_BY_FAMILY = {
    "gaussian": CONTAMINATIONS,
    "binomial": _ANY_FAMILY | dict.fromkeys(("y", "flip", "sure"), _mislabel),
    "poisson": _OF_COUNTS,
    "negbin": _OF_COUNTS,
}


@dataclass(frozen=True)
class Draw:
    X: Floats
    y: Floats
    beta: Floats
    spoiled: Indices


def draw(options: SimulationOptions) -> Draw:
    """Normal columns with correlation ρ^|i-j|, a response of the family, and a share of the rows spoiled."""
    n, p, rho, rng = options.n, options.p, options.rho, np.random.default_rng(options.seed)
    kinds, beta = KINDS_BY_FAMILY[options.family], np.zeros(p)
    if options.outliers not in ("none", *kinds):
        raise not_for_family(f"--outliers {options.outliers}", options.family, f"which takes: {', '.join(kinds)}")
    if options.size is None:
        beta[PAPER_COLUMNS] = PAPER_SETTINGS[options.setting]
    else:
        beta[rng.choice(p, options.size, replace=False)] = rng.choice([-1.0, 1.0], options.size)
    if options.family in ("poisson", "negbin"):
        beta /= math.hypot(*beta) or 1.0
    columns = rng.standard_normal((p, n))
    for previous, column in pairwise(columns):
        column *= math.sqrt(1 - rho * rho)
        column += rho * previous
    X = columns.T
    # Summed in a fixed order, so that a seed gives the same bytes whatever the linear algebra library.
    eta = (columns[beta != 0] * beta[beta != 0, None]).sum(axis=0) + INTERCEPTS[options.family]
    y = _responses(eta, options, rng)
    count = 0 if options.outliers == "none" else round(options.share * n)
    spoiled = np.sort(
        np.argsort(-np.abs(eta))[:count] if options.outliers == "sure" else rng.choice(n, count, replace=False)
    )
    if count:
        rows = SpoiledRows(X[spoiled], y[spoiled], beta, options.sigma, rng)
        kinds[options.outliers](rows)
        X[spoiled], y[spoiled] = rows.X, rows.y
    return Draw(X, y, beta, spoiled)


def _responses(eta: Floats, options: SimulationOptions, rng: np.random.Generator) -> Floats:
    if options.family == "gaussian":
        return eta + rng.normal(0, options.sigma, len(eta))
    if options.family == "binomial":
        return (rng.logistic(size=len(eta)) < eta) * 1.0
    frailty = rng.gamma(1 / DISPERSION, DISPERSION, len(eta)) if options.family == "negbin" else 1.0
    return rng.poisson(np.exp(np.minimum(eta, 30)) * frailty) * 1.0
