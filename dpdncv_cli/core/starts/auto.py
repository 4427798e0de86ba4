"""The default start: a quick search that settles most tables, and wider ones while doubt remains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import EXACT, NORMAL_IQR, Floats, Mask
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.starts.elemental import trimmed_fits
from dpdncv_cli.core.starts.finish import finish
from dpdncv_cli.core.starts.ranking import MINORITY
from dpdncv_cli.core.starts.refine import Refiner
from dpdncv_cli.core.starts.search import FIRM, GENTLE, MILD, SAME_ROWS, STERN, WARY, Search, disagreement
from dpdncv_cli.core.starts.stack import Candidate
from dpdncv_cli.core.starts.start import Start

# A fit is doubted, and the search widened, while its σ is over this share of the response's spread or
# it trusts less than this share of the rows. Otherwise a rival has little left to explain.
DOUBTED_SIGMA, DOUBTED_SHARE = 0.3, 0.65
# The widest beam. With many rows a single run already sees the right columns, so beams narrow in
# proportion past BEAM_ROWS.
WIDEST_BEAM, BEAM_ROWS = 60, 150
# Up to this many columns, with three rows for each, all of them are also tried together.
FEW_COLUMNS = 12
# A rival contests the start if it costs at most this much more (odds of about 1 to 7) and disagrees
# about this share of the rows.
RIVAL_COST, RIVAL_ROWS = 4.0, 0.2
# Where two groups split the rows evenly neither has a majority, so a rival needs only this share.
EVEN_SHARE = 0.45
# The wider search keeps this share of the rows, at the quiet end of each score.
QUIET_SHARE = 0.7
# All columns are tried together up to this many, if there are rows enough.
MOST_COLUMNS = 500
# Outliers stand clear of the other rows unless this share of all rows are outliers within so many σ.
BLURRED_SHARE, CLEAR = 0.03, 10.0
# A pile of tied responses is the fit itself from this share of the rows on, as the rest may all be bad.
PILE_SHARE = 2 / 3
# A forward run goes at most this many steps past its last gain.
MOST_PATIENCE = 20


def auto_start(sample: Sample, spread: str, most_patience: int = MOST_PATIENCE) -> Start:
    search = Search(sample)
    _explore(search, sample, max(5, min(search.n // 8, most_patience)))
    best, refiner = search.best, Refiner(sample, search, spread)
    account = replace(best, cost=np.inf)
    on_pile = np.mean(best.inlier[refiner.mixture.voting] > 0.5) < 0.5 and best.inlier.mean() < PILE_SHARE
    if best.sigma > EXACT or on_pile:
        account = _second_look(refiner, replace(account, sigma=1.0) if best.sigma <= EXACT else account)
    # Rivals are known only from the quick ranking, so they say nothing once its verdict has been overturned.
    contested = disagreement(account.inlier, best.inlier) <= SAME_ROWS and any(
        _is_rival(search, other, best) for other in search.found
    )
    if search.n < sample.n:
        refiner = Refiner(sample, Search(sample, all_rows=True), spread)
        account = refiner.extend(account)
    if account.sigma > EXACT:
        account = refiner.adopt_indicators(account)
    if sample.groups:
        account = refiner.regroup(account)
    return replace(finish(refiner, account), contested=contested)


def _second_look(refiner: Refiner, account: Candidate) -> Candidate:
    """Refine the search's best fit and, unless that is clearly right, fits that begin by trusting all rows."""
    sample, search = refiner.sample, refiner.search
    best = refiner.reselect(refiner.explain(account))
    sizes = np.abs(search.units.y - best.b @ search.units.design(best.cols))[best.inlier < 0.5] / best.sigma
    blurred = np.count_nonzero(sizes < CLEAR) > BLURRED_SHARE * search.n
    if not (_doubted(best) or blurred or best.long_tails or best.sloped or len(best.cols) >= search.n // 4):
        return best
    every, tame = np.setdiff1d(sample.candidates.nonzero()[0], sample.structure.spare), sample.screen.tame
    accounts = [best]
    trail = np.union1d(best.cols, search.trail[: search.n // 8])
    for cols, rows in ((every, np.ones_like(tame)), (trail, tame)):
        if len(cols) <= MOST_COLUMNS and (wide := refiner.wide(cols, rows)) is not None:
            accounts.append(refiner.reselect(refiner.explain(refiner.reselect(wide))))
    return min(accounts, key=lambda account: account.cost)


def _explore(search: Search, sample: Sample, patience: int) -> None:
    y, tame = search.units.y, sample.screen.tame
    every, core = np.ones(search.n, dtype=bool), _bulk(y, search.units.least_sigma) & tame
    runs = [(every, FIRM), (tame, FIRM), (core, FIRM), (core, STERN), (every, 0.0), (core, 0.0)]
    search.from_rows([*runs, (tame & ~_commonest(y), FIRM)], patience)
    cols = np.setdiff1d(sample.candidates.nonzero()[0], sample.structure.spare)
    if len(cols) <= FEW_COLUMNS and search.n >= 3 * (len(cols) + len(search.units.fixed)):
        search.record(search.polish(trimmed_fits(search.units, cols, 500, search.rng), 5, WARY))
    search.reconsider_rows(draws=150, spare_columns=2)

    width = max(WIDEST_BEAM * min(BEAM_ROWS / search.n, 1) ** 2, 1)
    if _doubted(search.best):
        # Bad rows that gather in X show on a principal component, and those that gather in y at one end.
        scores = [np.abs(score - np.median(score)) for score in sample.screen.components]
        runs = [(tame & (score <= np.quantile(score, QUIET_SHARE)), MILD) for score in (*scores, y, -y)]
        search.from_rows([*runs, (core, GENTLE)], patience, width=max(int(width / 15), 1))
        search.reconsider_rows(draws=400, spare_columns=4)
    if _doubted(search.best):
        search.from_rows([(core, STERN)], patience=7, width=int(width))
        search.reconsider_rows(draws=400, spare_columns=4)


def _doubted(candidate: Candidate) -> bool:
    return candidate.sigma > DOUBTED_SIGMA or candidate.inlier.mean() < DOUBTED_SHARE


def _bulk(y: Floats, least_sigma: float) -> Mask:
    """The rows within 2.5 deviations of the densest half of the response."""
    ordered, half = np.sort(y), len(y) // 2
    first = np.argmin(ordered[half:] - ordered[: len(y) - half])
    low, high = ordered[first], ordered[first + half]
    return np.abs(y - (low + high) / 2) <= 2.5 * max((high - low) / NORMAL_IQR, least_sigma)


def _commonest(y: Floats) -> Mask:
    """The rows with the commonest response, if it repeats: a detection limit, or a code for missing."""
    values, counts = np.unique(y, return_counts=True)
    return (y == values[counts.argmax()]) & (counts.max() > 2)


def _is_rival(search: Search, other: Candidate, best: Candidate) -> bool:
    even = other.cost > MINORITY / 2 and other.inlier.mean() > EVEN_SHARE
    if other.cost - even * MINORITY > best.cost + RIVAL_COST or disagreement(other.inlier, best.inlier) < RIVAL_ROWS:
        return False
    gap = other.b @ search.units.design(other.cols) - best.b @ search.units.design(best.cols)
    return bool(np.quantile(np.abs(gap), 1 - RIVAL_ROWS) > 2 * max(best.sigma, other.sigma))
