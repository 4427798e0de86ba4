"""Each column's regression on the few that go with it most, as in Rousseeuw and Van den Bossche's (2018) DDC."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpdncv_cli.core.arrays import NORMAL_IQR, Floats, Indices, blocks, largest, picked
from dpdncv_cli.core.cells.margins import Margins
from dpdncv_cli.core.draws import draw_rows

HELPERS = 4
# A column is checked against its helpers if they leave under this share of its variance, and it has so many values.
CHECKED, FEWEST_VALUES = 0.5, 15
# A cell is then impossible beyond so many deviations of that regression, and beyond the second number of the column's
# own.
FAR, MATERIAL = 6.0, 1.0
# Real residuals have long tails, as those of skewed columns do. So the limit also goes on from the size that a tenth of
# them exceed, by this power of its ratio to their median. For normal residuals that gives `FAR` deviations again.
TAIL_POWER = 1.45
# If the median is under this share of that size, most rows fit exactly and the others are of another kind.
EXACT_SHARE = 0.1
# Scores are cut here for the correlations that choose the helpers.
REACH = 3.0
# In a large table they are chosen on about so many cells, but on no fewer rows than the second number.
SCREENED_CELLS, FEWEST_SCREENED = 2_000_000, 200


@dataclass(frozen=True)
class Links:
    """On the scale of the margins' scores."""

    cols: Indices
    """For each regression, its column and then its helpers. The column itself stands where a helper is lacking."""
    means: Floats
    covariances: Floats
    limits: Floats
    """The residual, in its deviations, beyond which a cell is impossible; or 0 where none is."""

    def take(self, places: Indices) -> Links:
        return Links(self.cols[places], self.means[places], self.covariances[places], self.limits[places])

    @cached_property
    def regressions(self) -> tuple[Floats, Floats]:
        """The slopes and the residual deviation, for each set of helpers that a row may have: one bit for each."""
        return _regressions(self.cols, self.covariances, np.arange(2**HELPERS))

    def guesses(self, links: Indices, helpers: Floats) -> tuple[Floats, Floats]:
        """With their deviations, for some cells: from their regressions, and their helpers' scores or NaN."""
        sets, (slopes, deviations) = ~np.isnan(helpers) @ 2 ** np.arange(HELPERS), self.regressions
        moves = slopes[links, sets] * np.nan_to_num(helpers - self.means[links, 1:])
        return self.means[links, 0] + moves.sum(axis=1), deviations[links, sets]


def _regressions(cols: Indices, covariances: Floats, sets: Indices) -> tuple[Floats, Floats]:
    present = (sets[:, None] >> np.arange(HELPERS)) % 2 * (cols[:, None, 1:] != cols[:, None, :1])
    C, cross = covariances[:, None, 1:, 1:], covariances[:, None, 0, 1:] * present
    C = C * present[..., None] * present[..., None, :] + np.eye(HELPERS) * (1.001 - present)[..., None]
    slopes = np.linalg.solve(C, cross[..., None])[..., 0]
    return slopes, np.sqrt(np.maximum(covariances[:, :1, 0] - (slopes * cross).sum(axis=-1), 1e-6))


def find_links(X: Floats, margins: Margins, targets: Indices) -> Links:
    """For those of the `targets` that any column goes with, beyond what chance would give the best of them."""
    screened = max(SCREENED_CELLS // max(X.shape[1], 1), FEWEST_SCREENED)
    some = X if len(X) <= screened else X[draw_rows(len(X), screened)]
    (n, p), own = some.shape, _sound_scores(some, margins, targets)
    unit, best, helpers = (
        _unit_lengths(own).T,
        np.zeros((len(targets), HELPERS), np.float32),
        targets[:, None].repeat(HELPERS, 1),
    )
    for block in blocks(p, n // 4):
        cols = np.arange(p)[block]
        sizes = np.abs(unit @ _unit_lengths(_sound_scores(some, margins, block)))
        sizes[(sizes < np.sqrt(min((2 * np.log(p) + 2) / n, 0.8))) | (targets[:, None] == cols)] = 0
        sizes, cols = sizes[:, found := sizes.any(axis=0)], cols[found]
        both = np.hstack([best, sizes])
        places = largest(both, HELPERS)
        best = picked(both, places)
        helpers = picked(np.hstack([helpers, np.broadcast_to(cols, sizes.shape)]), places)
    cols = np.column_stack([targets, np.where(best > 0, helpers, targets[:, None])])[best.any(axis=1)]
    linked, places = np.unique(cols.ravel(), return_inverse=True)
    Z = np.ascontiguousarray(_sound_scores(X, margins, linked).T)[places.reshape(cols.shape)]
    whole, links = ~(gaps := np.isnan(Z)).any(axis=1), np.arange(len(cols))
    Z[gaps], sound = 0, whole
    for _ in range(2):  # the second time without any cells that are far off
        shares = sound / np.maximum(count := sound.sum(axis=1, keepdims=True), 1)
        centred = Z - (means := Z @ shares[..., None])
        covariances = centred * shares[:, None] @ centred.transpose(0, 2, 1)
        slopes, deviations = (part[:, 0] for part in _regressions(cols, covariances, np.array([2**HELPERS - 1])))
        sizes = np.abs(centred[:, 0] - (slopes[:, None] @ centred[:, 1:])[:, 0])
        ordered = np.sort(np.where(whole, sizes, np.inf), axis=1)
        half, tenth = (ordered[links, (share * whole.sum(axis=1)).astype(int)] for share in (0.5, 0.9))
        tail_ratio = tenth / np.maximum(half, EXACT_SHARE * tenth + 1e-300)
        limits = np.maximum(np.maximum(FAR * half * 2 / NORMAL_IQR, tenth * tail_ratio**TAIL_POWER), MATERIAL)
        if np.array_equal(sound := whole & (sizes < limits[:, None] * 2 / 3), whole):
            break
    measured = np.count_nonzero(np.diff(np.sort(Z[:, 0], axis=1)), axis=1) >= FEWEST_VALUES
    usual = half > EXACT_SHARE * tenth
    limits = np.where(
        measured & usual & (deviations**2 < CHECKED * covariances[:, 0, 0]), np.maximum(limits / deviations, FAR), 0
    )
    return Links(cols, means[..., 0], covariances, limits).take(np.flatnonzero(count[:, 0] >= 4 * HELPERS))


def _sound_scores(X: Floats, margins: Margins, cols: Indices | slice) -> Floats:
    own, values = margins.take(cols), X[:, cols]
    return np.where(own.beyond(values), np.nan, own.scores(values))


def _unit_lengths(scores: Floats) -> Floats:
    Z = np.clip(scores, -REACH, REACH, out=np.empty(scores.shape, np.float32), casting="same_kind")
    Z[np.isnan(Z)] = 0
    Z -= Z.mean(axis=0)
    return Z / np.sqrt(np.einsum("ij,ij->j", Z, Z) + 1e-9)
