"""Splits of the rows that keep each sample's replicates together."""

from __future__ import annotations

import math

import numpy as np

from dpdncv_cli.core.arrays import Indices
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.errors import InputError


def split(sample: Sample, parts: int, rng: np.random.Generator) -> list[Indices]:
    """The rows of each of so many random parts."""
    part = np.empty(sample.count, dtype=np.intp)
    for k, members in enumerate(np.array_split(rng.permutation(sample.count), parts)):
        part[members] = k
    of_rows = part if sample.replicates is None else part[sample.replicates.codes]
    return [np.flatnonzero(of_rows == k) for k in range(parts)]


def make_folds(sample: Sample, count: int, seed: int) -> list[Indices]:
    """The held-out rows of each fold."""
    if count > (n := sample.count) or n - math.ceil(n / count) < 3:
        what = "rows" if sample.replicates is None else "samples"
        raise InputError(f"{n} {what} are too few for {count} folds. Change --folds, or use --select hbic.")
    return split(sample, count, np.random.default_rng(seed))


def training_rows(sample: Sample, held_out: Indices) -> Sample:
    return sample.subset(np.delete(np.arange(sample.n), held_out))
