"""Penalties, as functions of a coefficient's size t = |β| ≥ 0. Each has slope λ at 0."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dpdncv_cli.core.arrays import Floats


class Penalty(Protocol):
    def value(self, t: Floats, lam: float) -> Floats:
        """p(t)."""

    def slope(self, t: Floats, lam: float) -> Floats:
        """p′(t), which must not rise with t."""

    def curvature(self, t: Floats, lam: float) -> Floats:
        """p″(t)."""


@dataclass(frozen=True)
class Lasso:
    """p′(t) = λ."""

    def value(self, t: Floats, lam: float) -> Floats:
        return lam * t

    def slope(self, t: Floats, lam: float) -> Floats:
        return np.full(len(t), lam)

    def curvature(self, t: Floats, lam: float) -> Floats:
        return np.zeros(len(t))


@dataclass(frozen=True)
class Scad:
    """p′(t) = min(λ, (γλ - t)₊ / (γ - 1))."""

    gamma: float

    def value(self, t: Floats, lam: float) -> Floats:
        t = np.minimum(t, self.gamma * lam)
        return lam * t - np.maximum(t - lam, 0) ** 2 / (2 * (self.gamma - 1))

    def slope(self, t: Floats, lam: float) -> Floats:
        return np.minimum(np.maximum(self.gamma * lam - t, 0) / (self.gamma - 1), lam)

    def curvature(self, t: Floats, lam: float) -> Floats:
        return ((t > lam) & (t <= self.gamma * lam)) / (1 - self.gamma)


@dataclass(frozen=True)
class Mcp:
    """p′(t) = (λ - t/γ)₊."""

    gamma: float

    def value(self, t: Floats, lam: float) -> Floats:
        t = np.minimum(t, self.gamma * lam)
        return lam * t - t * t / (2 * self.gamma)

    def slope(self, t: Floats, lam: float) -> Floats:
        return np.maximum(lam - t / self.gamma, 0)

    def curvature(self, t: Floats, lam: float) -> Floats:
        return (t <= self.gamma * lam) / -self.gamma


PENALTIES: dict[str, Callable[..., Penalty]] = {"scad": Scad, "mcp": Mcp, "lasso": Lasso}


def make_penalty(name: str, gamma: float | None = None) -> Penalty:
    return PENALTIES[name]() if gamma is None else PENALTIES[name](gamma)
