"""Look in the residuals for the reason why rows are off: where they gather, and whether the fit bends."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc, ndtri

from dpdncv_cli.core.arrays import Floats, Indices, Mask, largest, robust_spread, solve_grams
from dpdncv_cli.core.sample import Sample

# A pattern is reported if a sound fit would show one like it, in any column, with less than this chance.
CHANCE = 0.002
# Outliers gather if this many, and half of them all, are where they are this many times as common.
FEWEST_GATHERED, RATE_RATIO = 4, 3.0
# Fewer outliers than this share of the rows need no explaining.
LEAST_SHARE = 0.01
# The ends of a column that are looked at, as shares of the rows.
ENDS = (0.05, 0.1, 0.25, 0.4)
# The columns that line up best with the outliers are looked at, from this many standard errors on.
SUSPECTS, SUSPECT_Z = 5, 3.0
# The strongest terms are looked at for a bend.
MOST_TERMS = 30
# A bend matters if a square would take up this share of the residuals' variance.
BEND_SHARE = 0.1
# Residuals and terms are cut this many deviations out, so that a few rows cannot make a bend.
REACH = 3.0


@dataclass(frozen=True)
class Gathering:
    """A part of the rows that holds most of the outliers."""

    col: int | None
    """None stands for the fitted value."""
    part: Mask
    high: bool
    """Whether the part is at the column's high end, or its higher value."""
    is_level: bool
    chance: float


def find_gathering(sample: Sample, outlier: Mask, fitted: Floats | None) -> Gathering | None:
    """The level or the end of a column where the outliers gather most clearly, if they do."""
    if outlier.sum() < max(FEWEST_GATHERED, LEAST_SHARE * len(outlier)):
        return None
    seen = outlier[sample.screen.rows]
    alignment = sample.searched.screen.alignment(seen - seen.mean())
    suspects = largest(alignment, SUSPECTS)
    suspects = suspects[alignment[suspects] > SUSPECT_Z * seen.std()]
    found = [g for j in suspects.tolist() for g in _gatherings(j, sample.X[:, j], outlier, sample.p)]
    if fitted is not None:
        found += [g for g in _gatherings(None, fitted, outlier, 1) if not g.is_level]
    return min(found, key=lambda gathering: (gathering.chance, not gathering.high), default=None)


def _gatherings(col: int | None, x: Floats, outlier: Mask, columns: int) -> Iterator[Gathering]:
    is_level, total = bool(((x == x.min()) | (x == x.max())).all()), int(outlier.sum())
    for high, v in ((True, x), (False, -x)):
        edges = [v.max()] if is_level else np.sort(v)[[-math.ceil(share * len(v)) for share in ENDS]]
        for part in (v >= edge for edge in edges):
            share, inside = float(part.mean()), int(outlier[part].sum())
            chance = float(bdtrc(inside - 1, total, share)) * 2 * len(edges)
            denser = inside * (1 - share) >= RATE_RATIO * (total - inside) * share
            if inside >= max(FEWEST_GATHERED, total / 2) and denser and chance * columns < CHANCE:
                yield Gathering(col, part, high, is_level, chance)


@dataclass(frozen=True)
class Bend:
    place: int | None
    """Among the terms; None stands for the fitted value."""
    share: float


def find_bend(Z: Floats, y: Floats, weights: Floats) -> Bend | None:
    """The term of the rows of `Z`, or their sum, whose square clearly explains the residuals of `y`."""
    bend = strongest_bend(Z, y, weights)
    free = len(y) - len(Z) - 2
    limit = ndtri(CHANCE / (2 * (len(Z) + 1))) ** 2
    return bend if bend.share >= BEND_SHARE and -free * math.log1p(-min(bend.share, 0.999)) > limit else None


def strongest_bend(Z: Floats, y: Floats, weights: Floats) -> Bend:
    """The largest share of the residuals of a weighted fit that the square of a term, or of the fit, takes up."""
    root, Z = np.sqrt(weights), _standardised(Z)
    A = np.vstack([np.ones((1, len(y))), Z]) * root
    y = (y - np.median(y)) / (robust_spread(y) or 1.0)
    b = solve_grams(A @ A.T, A @ (y * root))
    r = y * root - b @ A
    r = np.clip(r, *(REACH * robust_spread(r) * np.array([-1, 1])))
    places: Indices = largest(np.abs(b[1:]), MOST_TERMS)
    curved = np.clip(np.vstack([Z[places], _standardised((b[1:] @ Z)[None])]), -REACH, REACH) ** 2 * root
    whole = np.einsum("ij,ij->i", curved, curved)
    curved -= solve_grams(A @ A.T, A @ curved.T).T @ A
    left = np.einsum("ij,ij->i", curved, curved)
    shares = np.nan_to_num(np.where(left > 1e-4 * whole, (curved @ r) ** 2 / (left * (r @ r)), 0))
    # The fitted value is named only if it bends clearly more than any one term.
    shares[-1] *= shares[-1] > 1.25 * shares[:-1].max(initial=0)
    best = int(shares.argmax())
    return Bend(int(places[best]) if best < len(places) else None, float(shares[best]))


def _standardised(Z: Floats) -> Floats:
    Z = Z - np.median(Z, axis=1, keepdims=True)
    Z /= np.abs(Z).max(axis=1, keepdims=True) + 1e-300
    return Z / (Z.std(axis=1, keepdims=True) + 1e-300)
