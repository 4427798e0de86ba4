"""How to simulate a kind of response, and the ways to spoil its rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dpdncv_cli.core.arrays import Floats

FAR_SHIFT = 20


@dataclass
class SpoiledRows:
    """Some rows, to be spoiled in place."""

    X: Floats
    y: Floats
    beta: Floats
    sigma: float
    rng: np.random.Generator


Spoiler = Callable[[SpoiledRows], None]


@dataclass(frozen=True)
class Simulator:
    draw: Callable[[Floats, float, np.random.Generator], Floats]
    """Gives responses for η and --sigma."""
    spoilers: dict[str, Spoiler]
    intercept: float = 0.0
    normalised: bool = False
    """Whether the coefficients are scaled so that η has a variance of about 1."""
    truth: Callable[[float], Mapping[str, float | None]] = field(default=lambda sigma: {"sigma": None})
    """Gives the true nuisance parameters for --sigma."""
    dtype: type = int
    columns: Callable[[Floats, np.random.Generator], Mapping[str, Floats]] = field(default=lambda y, rng: {})
    """Gives any that stand beside the response, or in its place."""


def adding(amount: float) -> Spoiler:
    def add(rows: SpoiledRows) -> None:
        rows.y += amount

    return add


def _shift_x(rows: SpoiledRows) -> None:
    rows.X[:, :10] += FAR_SHIFT


def _swap(rows: SpoiledRows) -> None:
    rows.y[:] = np.roll(rows.y, 1)


def misplace_point(rows: SpoiledRows) -> None:
    rows.y *= 10


def _batch_effect(rows: SpoiledRows) -> None:
    rows.X += rows.rng.normal(0, 1.5, rows.X.shape[1])


def _sentinel(rows: SpoiledRows) -> None:
    true = np.flatnonzero(rows.beta).tolist() or [0]
    rows.X[np.arange(len(rows.y)), rows.rng.choice(true, len(rows.y))] = -999


def lose(rows: SpoiledRows) -> None:
    rows.y[:] = 0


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


def _censor(rows: SpoiledRows) -> None:
    rows.y[:] = -2 * math.hypot(*rows.beta, rows.sigma)


ANY_KIND: dict[str, Spoiler] = {"x": _shift_x, "swap": _swap, "batch": _batch_effect, "sentinel": _sentinel}
FOR_NUMBERS: dict[str, Spoiler] = {
    "y": adding(FAR_SHIFT),
    "both": _shift_either,
    "mild": _shift_mildly,
    "cluster": _gather,
    "decoy": _decoy,
    **ANY_KIND,
    "flip": _flip,
    "units": misplace_point,
    "censor": _censor,
}
