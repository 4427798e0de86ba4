"""The columns that a fit leaves out although they go with a kept one, which then takes their effects."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from dpdncv_cli.core.arrays import Indices, invert_gram, largest, weighted_gram
from dpdncv_cli.core.basis.streamed import lean_design
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.tuning.path import Point

# So many of the columns that line up best are tested. One is named if noise would match it with under this chance.
SUSPECTS, CHANCE = 5, 0.01


def omitted(method: Estimator, point: Point, kept: Indices) -> dict[int, Indices]:
    """For each of some `kept` terms that has any, the columns that predict it beside the fit's, the clearest first."""
    sample, cols, found = method.sample, method.cols_of(point), {}
    allowed = sample.candidates.copy()
    allowed[[*cols, *sample.structure.parents]] = False
    if not len(others := np.flatnonzero(allowed)) or not len(kept):
        return {}
    A, weights, cases = lean_design(sample.robust, cols), method.trusted, sample.cases
    inverse = invert_gram(weighted_gram(A, weights))
    for j in kept.tolist():
        place = sample.intercept + int(sample.keep.searchsorted(j))
        rest = inverse[place] @ A / inverse[place, place]  # what the other terms leave of this one
        suspects = others[largest(sample.screen.alignment(weights * rest)[others], SUSPECTS)]
        Z = sample.robust.columns.take(suspects)
        for z in Z:
            along = (weights * rest) @ z * inverse[place, place]
            z -= (inverse @ (A @ (weights * z))) @ A - along * rest
        parts = Z * rest * weights
        scores = np.nan_to_num(np.abs(parts.sum(axis=1)) / np.sqrt(cases.variance(parts))) * (Z**2 @ weights > 1e-6)
        if (clear := 2 * ndtr(-scores) * len(others) * len(kept) < CHANCE).any():
            found[j] = suspects[clear][np.argsort(-scores[clear])]
    return found
