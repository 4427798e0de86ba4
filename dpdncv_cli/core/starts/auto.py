"""The default start: a quick search that settles most tables, and wider ones while doubt remains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import NORMAL_IQR, Floats, Mask, largest
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.starts.bisquare import m_scale
from dpdncv_cli.core.starts.elemental import trimmed_fits
from dpdncv_cli.core.starts.fits import EXACT, Candidate
from dpdncv_cli.core.starts.ranking import MINORITY
from dpdncv_cli.core.starts.search import FIRM, GENTLE, MILD, STERN, WARY, Search, disagreement
from dpdncv_cli.core.starts.start import TRUSTED, Start, least_squares

# A fit is doubted, and the search widened, while its σ is over this share of the response's spread or
# it trusts less than this share of the rows. Otherwise a rival has little left to explain.
DOUBTED_SIGMA, DOUBTED_SHARE = 0.3, 0.65
# The widest beam. With many rows a single run already sees the right columns, so beams narrow in
# proportion past BEAM_ROWS.
WIDEST_BEAM, BEAM_ROWS = 60, 150
# Up to this many columns, with three rows for each, all of them are also tried together.
FEW_COLUMNS = 12
# With fewer rows than this the best of many robust fits is too tight by chance, and is widened.
FEW_ROWS = 50
# A rival contests the start if it costs at most this much more (odds of about 1 to 7) and disagrees
# about this share of the rows.
RIVAL_COST, RIVAL_ROWS = 4.0, 0.2
EVEN_SHARE = 0.45


def auto_start(sample: Sample) -> Start:
    search = Search(sample)
    _explore(search, sample)
    best = search.best
    contested = any(_is_rival(search, other, best) for other in search.found)
    if search.n < sample.n:
        search = Search(sample, all_rows=True)
        (best,) = search.polish([best])
    best = _settle(search, _adopt_indicators(search, best))
    if search.n < FEW_ROWS and best.sigma > EXACT:
        best = _widen(search, best)
    line, unit = search.frame.line(best.cols, best.b), search.frame.unit
    return Start(line, best.sigma * unit, best.inlier > 0.5, best.sigma <= EXACT, contested)


def _explore(search: Search, sample: Sample) -> None:
    y, tame = search.frame.y, sample.screen.tame
    every, core = np.ones(search.n, dtype=bool), _bulk(y) & tame
    patience = max(5, min(search.n // 8, 20))
    runs = [(every, FIRM), (tame, FIRM), (core, FIRM), (core, STERN), (every, 0.0), (core, 0.0)]
    search.from_rows([*runs, (tame & ~_piled(y), FIRM)], patience)
    cols = sample.candidates.nonzero()[0]
    if len(cols) <= FEW_COLUMNS and search.n >= 3 * (len(cols) + len(search.frame.fixed)):
        search.record(search.polish(trimmed_fits(search.frame, cols, 500, search.rng), 5, WARY))
    search.reconsider_rows(draws=150, spare_columns=2)

    width = max(WIDEST_BEAM * min(BEAM_ROWS / search.n, 1) ** 2, 1)
    if _doubted(search.best):
        # Bad rows that gather in X show on a principal component, and those that gather in y at one end.
        scores = [np.abs(score - np.median(score)) for score in sample.screen.components]
        runs = [(tame & (score <= np.quantile(score, 0.7)), MILD) for score in (*scores, y, -y)]
        search.from_rows([*runs, (core, GENTLE)], patience, width=max(int(width / 15), 1))
        search.reconsider_rows(draws=400, spare_columns=4)
    if _doubted(search.best):
        search.from_rows([(core, STERN)], patience=7, width=int(width))
        search.reconsider_rows(draws=400, spare_columns=4)


def _doubted(candidate: Candidate) -> bool:
    return candidate.sigma > DOUBTED_SIGMA or candidate.inlier.mean() < DOUBTED_SHARE


def _bulk(y: Floats) -> Mask:
    """The rows within 2.5 deviations of the densest half of the response."""
    ordered, half = np.sort(y), len(y) // 2
    first = np.argmin(ordered[half:] - ordered[: len(y) - half])
    low, high = ordered[first], ordered[first + half]
    return np.abs(y - (low + high) / 2) <= 2.5 * (high - low) / NORMAL_IQR


def _piled(y: Floats) -> Mask:
    """The rows with the commonest response, if it repeats: a detection limit, or a code for missing."""
    values, counts = np.unique(y, return_counts=True)
    return (y == values[counts.argmax()]) & (counts.max() > 2)


def _is_rival(search: Search, other: Candidate, best: Candidate) -> bool:
    # Where two groups split the rows evenly, neither has the majority that it needs to win.
    even = other.cost > MINORITY / 2 and other.inlier.mean() > EVEN_SHARE
    if other.cost - even * MINORITY > best.cost + RIVAL_COST or disagreement(other, best) < RIVAL_ROWS:
        return False
    gap = other.b @ search.frame.design(other.cols) - best.b @ search.frame.design(best.cols)
    return bool(np.quantile(np.abs(gap), 1 - RIVAL_ROWS) > 2 * max(best.sigma, other.sigma))


def _adopt_indicators(search: Search, best: Candidate) -> Candidate:
    """Try indicators whose rows were mostly set aside: a small group with a large effect looks like outliers."""
    screen, columns = search.screen, search.frame.columns
    cols = (screen.tied & search.candidates).nonzero()[0]
    if not len(cols) or (best.inlier > 0.5).all():
        return best
    marked = (columns.centre != columns.X)[:, cols]
    sizes = marked.sum(axis=0)
    while len(best.cols) < search.n // 3:
        aside = marked[best.inlier < 0.5].sum(axis=0)
        aside[(2 * aside <= sizes) | np.isin(cols, best.cols)] = 0
        hopeful = [j for j in largest(aside, 8) if aside[j]]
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
    sigma = max(m_scale(r, k) / (1 - max(1.29 - 6.02 / n, 0) * k / n), best.sigma)
    for _ in range(20):
        w = np.exp(-0.5 * MILD * (r / sigma) ** 2)
        b = b + np.linalg.lstsq((A * np.sqrt(w)).T, np.sqrt(w) * r, rcond=None)[0]
        r = y - b @ A
    sigma = max(float(np.sqrt((1 + MILD) * (w @ r**2) / max(w.sum() - k, 1))), EXACT)
    return Candidate(best.cols, b, sigma, (np.abs(r) < TRUSTED * sigma) * 1.0)
