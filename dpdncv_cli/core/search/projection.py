"""A few columns that stand for many, where the table is not sparse (Piironen, Paasiniemi and Vehtari, 2020).

Among hundreds of columns that move together, the best subset is mostly the luckiest. So if a ridge
regression on all of them explains nearly as much, columns are chosen to follow its fitted values.
"""

from __future__ import annotations

import math

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, blocks, least_squares
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.group_subsets import subsets_of
from dpdncv_cli.core.search.stepwise import promising
from dpdncv_cli.core.search.subsets import Linearised
from dpdncv_cli.core.solver.ridge import Ridge

# The share of the sparse model's gain in marginal likelihood that the dense one needs. On tables that are truly
# sparse it gets under half, unless their neighbouring columns are nearly copies.
NEARLY = 2 / 3


def projected(sample: Sample, cols: Indices, trusted: Floats) -> Indices | None:
    """None if the dense model falls well short of the sparse one, `cols`, or has odds under 7 to 1 against none."""
    rows, units, y = np.flatnonzero(trusted), sample.classical(trusted), sample.law.initial_eta()
    n, columns, candidates = len(rows), units.columns.on(rows), np.flatnonzero(sample.candidates)
    basis = np.linalg.qr(units.fixed[:, rows].T, mode="complete")[0][:, len(units.fixed) :]
    kernel = sum((Z := columns.take(candidates[block])).T @ Z for block in blocks(len(candidates), n // 8))
    ridge = Ridge.of_kernel(basis.T @ kernel @ basis, basis.T @ y[rows])
    sparse = subsets_of(sample, cols, Linearised(y, 0 * y, trusted, n, 1e-30)).score_of(cols)
    empty = n * math.log(float(ridge.along @ ridge.along) / n + 1e-300)
    if not empty - n * math.log(ridge.squares / n) - ridge.complexity > max(NEARLY * (empty - sparse), 4):
        return None
    residuals, U = basis @ ridge.residuals, basis @ ridge.vectors
    variance = float(np.mean((residuals / ((U * U) @ ridge.left)) ** 2))  # by leaving each row out
    fitted, chosen = y * (trusted > 0), NO_INDICES
    fitted[rows] -= residuals
    while len(chosen) < n // 4:  # forward selection, while a column gains twice the variance that its estimate adds
        A = sample.robust.design(chosen)
        eta = least_squares(A, trusted, trusted * fitted) @ A
        linearised = Linearised(eta, trusted * (fitted - eta) / variance, trusted / variance, n, None)
        subsets = subsets_of(sample, promising(sample, linearised, chosen), linearised)
        wider = subsets.resized(chosen, sample.groups.count(chosen) + 1)
        if not linearised.score @ (fitted - eta) - subsets.squares > 2 * (len(wider) - len(chosen)) + 1e-6:
            break
        chosen = wider
    return chosen
