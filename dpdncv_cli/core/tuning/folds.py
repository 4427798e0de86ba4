"""Splits of the rows that keep each sample's replicates together."""

from __future__ import annotations

import math

import numpy as np

from dpdncv_cli.core.arrays import Indices
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.errors import InputError


def split(sample: Sample, parts: int, rng: np.random.Generator) -> list[Indices]:
    """The rows of each of so many random parts. Labels and counts are dealt out evenly."""
    part, order = np.empty(sample.count, dtype=np.intp), rng.permutation(sample.count)
    if sample.outcome is None:
        for k, members in enumerate(np.array_split(order, parts)):
            part[members] = k
    else:
        levels = sample.outcome.observed(sample.y) * sample.shares
        levels = levels if sample.replicates is None else sample.replicates.totals(levels)
        deals = rng.permuted(np.tile(np.arange(parts), (-(-sample.count // parts), 1)), axis=1)
        part[order[np.argsort(levels[order], kind="stable")]] = deals.ravel()[: sample.count]
    of_rows = part if sample.replicates is None else part[sample.replicates.codes]
    return [np.flatnonzero(of_rows == k) for k in range(parts)]


def make_folds(sample: Sample, count: int, seed: int) -> list[Indices]:
    """The held-out rows of each fold."""
    if count > (n := sample.count) or n - math.ceil(n / count) < 3:
        what = "rows" if sample.replicates is None else "samples"
        raise InputError(f"{n} {what} are too few for {count} folds. Change --folds, or use --select hbic.")
    if (
        sample.outcome
        and sample.outcome.is_binary
        and (rare := int(min(sample.y.sum(), sample.n - sample.y.sum()))) < count
    ):
        raise InputError(f"{count} folds need as many rows of each class, and one has {rare}. Lower --folds.")
    return split(sample, count, np.random.default_rng(seed))


def training_rows(sample: Sample, held_out: Indices) -> Sample:
    return sample.subset(np.delete(np.arange(sample.n), held_out))
