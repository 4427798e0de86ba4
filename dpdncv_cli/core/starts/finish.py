"""The last steps of the default start, which take the search's best fit to all rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import largest
from dpdncv_cli.core.starts.bisquare import m_scale
from dpdncv_cli.core.starts.fits import EXACT, Candidate
from dpdncv_cli.core.starts.search import MILD, Search
from dpdncv_cli.core.starts.start import TRUSTED, least_squares

# With fewer rows than this the best of many robust fits is too tight by chance, and is widened.
FEW_ROWS = 50
# Indicators are tried this many at once, or fewer where their designs would pass this many cells.
HOPEFULS, MOST_CELLS = 8, 20_000_000


def finish(search: Search, best: Candidate) -> Candidate:
    best = _settle(search, _adopt_indicators(search, best))
    return _widen(search, best) if search.n < FEW_ROWS and best.sigma > EXACT else best


def _adopt_indicators(search: Search, best: Candidate) -> Candidate:
    """Try indicators whose rows were mostly set aside: a small group with a large effect looks like outliers."""
    screen, columns = search.screen, search.frame.columns
    cols = (screen.tied & search.candidates).nonzero()[0]
    if not len(cols) or (best.inlier > 0.5).all():
        return best
    marked = np.not_equal(columns.X, columns.centre)[:, cols]
    sizes = marked.sum(axis=0)
    while len(best.cols) < search.n // 3:
        aside = marked[best.inlier < 0.5].sum(axis=0)
        aside[(2 * aside <= sizes) | np.isin(cols, best.cols)] = 0
        room = min(HOPEFULS, 1 + MOST_CELLS // (search.n * (len(best.b) + 1)))
        hopeful = [j for j in largest(aside, room) if aside[j]]
        trials = [replace(best, cols=np.append(best.cols, cols[j]), b=np.append(best.b, 0)) for j in hopeful]
        trials = search.polish(trials, steps=8, faint=True)
        if not trials or trials[0].cost >= best.cost:
            break
        best = trials[0]
    return best


def _settle(search: Search, best: Candidate) -> Candidate:
    """Least squares on the inliers, so that the start depends on what the search found and not on its route."""
    rows = best.inlier > 0.5
    if rows.sum() <= len(best.b):
        return best
    b, sigma = least_squares(search.frame, best.cols, best.b, rows)
    return Candidate(best.cols, b, sigma, rows * 1.0)


def _widen(search: Search, best: Candidate) -> Candidate:
    """Refit at an M-scale that is corrected for the degrees of freedom."""
    A, y, b = search.frame.design(best.cols), search.frame.y, best.b
    k, n = A.shape
    r = y - b @ A
    # An empirical correction for the bias that is left in an M-scale when k/n is large.
    sigma = max(m_scale(r, k) / (1 - max(1.29 - 6.02 / n, 0) * k / n), best.sigma)
    for _ in range(20):
        w = np.exp(-0.5 * MILD * (r / sigma) ** 2)
        b = b + np.linalg.lstsq((A * np.sqrt(w)).T, np.sqrt(w) * r, rcond=None)[0]
        r = y - b @ A
    sigma = max(float(np.sqrt((1 + MILD) * (w @ r**2) / max(w.sum() - k, 1))), EXACT)
    return Candidate(best.cols, b, sigma, (np.abs(r) < TRUSTED * sigma) * 1.0)
