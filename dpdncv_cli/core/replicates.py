"""Rows that measure one sample again, and so are not independent."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices

# A search looks at one row of each sample, or at more if that leaves it fewer rows than this.
FEWEST_SEARCHED = 24


@dataclass(frozen=True)
class Replicates:
    codes: Indices
    """Each row's sample, counted from 0."""
    sizes: Indices

    @classmethod
    def of(cls, labels: Indices) -> Replicates | None:
        """None if no label repeats."""
        _, codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        return cls(codes, sizes) if len(sizes) < len(labels) else None

    @property
    def shares(self) -> Floats:
        """Each row's share of its sample."""
        return 1 / self.sizes[self.codes]

    def representatives(self, seed: int) -> Indices:
        """As few random rows of each sample as a search needs."""
        order = np.lexsort((np.random.default_rng(seed).random(len(self.codes)), self.codes))
        places = np.arange(len(order)) - np.repeat(np.cumsum(self.sizes) - self.sizes, self.sizes)
        return np.sort(order[places < math.ceil(FEWEST_SEARCHED / len(self.sizes))])

    def totals(self, values: Floats) -> Floats:
        """The sum over each sample's rows, along the last axis."""
        return np.add.reduceat(values[..., np.argsort(self.codes)], np.cumsum(self.sizes) - self.sizes, axis=-1)
