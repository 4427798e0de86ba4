"""The last steps of every start, which turn an account of the rows into what the descent needs."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from dpdncv_cli.core.arrays import EXACT, Floats, Indices, Mask, solve_grams
from dpdncv_cli.core.families.spread import Curve, RowScales, Spread, normal_scores
from dpdncv_cli.core.sample import Coefficients, Sample, Units
from dpdncv_cli.core.starts.refine import Refiner
from dpdncv_cli.core.starts.search import Search
from dpdncv_cli.core.starts.stack import Candidate
from dpdncv_cli.core.starts.start import TRUSTED, Start
from dpdncv_cli.core.subsets import Weighting

# A clean table has a row set aside with about this chance. However few the rows, none this far off is trusted.
FALSE_ALARM, FARTHEST_PLAUSIBLE = 0.05, 5.0


def finish(refiner: Refiner, account: Candidate) -> Start:
    """Least squares on the inliers, so that the start depends on what was found and not on the route to it."""
    sample, units, trusted = refiner.sample, refiner.units, account.inlier > 0.5
    fitted = units.line(account.cols, account.b).predict(sample.X)
    spread = _spread(refiner, account, fitted)
    scales = spread.scales(fitted, sample.drivers, sample.known).shared(sample.shares)
    b, sigma = account.b, account.sigma
    if trusted.sum() > len(b):
        if not account.clustered and account.sigma > EXACT:
            trusted = trusted | _plausible(units, account, trusted, scales)
        b, sigma = _least_squares(units, account.cols, b, trusted, scales)
        # A term uses up a whole sample's rows.
        sigma *= math.sqrt((trusted.sum() - len(b)) / max(trusted.sum() - len(b) * sample.copies, 1))
    line = units.line(account.cols, b)
    rows = account.rows or Weighting.of(trusted * sample.shares, scales, units.least_sigma)
    spread = spread.moved(fitted, line.predict(sample.X))
    return Start(line, sigma * units.unit, trusted, spread, scales, rows, sigma <= EXACT)


def start_from(sample: Sample, line: Coefficients, sigma: float, spread: str) -> Start:
    """A start from another method's fit. Its σ is measured again without that method's shrinkage."""
    refiner = Refiner(sample, Search(sample, all_rows=True), spread)
    units = refiner.units
    cols, b = units.coefficients(line)
    sizes = np.abs(units.y - b @ units.design(cols))
    trusted = sizes <= max(TRUSTED * sigma / units.unit, float(np.median(sizes)))
    account = Candidate(cols, b, max(sigma / units.unit, units.least_sigma), trusted * 1.0)
    if account.sigma > EXACT and (spread != "constant" or sample.is_uneven):
        explained = refiner.explain(account)
        account = explained if explained.sloped or sample.is_uneven else account
    if sample.groups:
        return finish(refiner, refiner.regroup(account))
    return replace(finish(refiner, account), line=line)


def _spread(refiner: Refiner, account: Candidate, fitted: Floats) -> Spread:
    """The account's curves, none of which takes σ under the least that rounding allows."""
    if account.slopes is None:
        return Spread(None, tuple(Curve(curve.knots, 0 * curve.values) for curve in refiner.mixture.curves))
    lowest = math.log(refiner.units.least_sigma / account.sigma)

    def curve(scores: Curve, slope: float) -> Curve:
        return Curve(scores.knots, np.maximum(slope * scores.values, lowest))

    by = tuple(map(curve, refiner.mixture.curves, account.slopes))
    if account.sloped and (trusted := account.inlier > 0.5).any() and np.ptp(fitted[trusted]):
        return Spread(curve(normal_scores(fitted[trusted]), account.slopes[-1]), by)
    return Spread(None, by)


def _plausible(units: Units, account: Candidate, trusted: Mask, scales: RowScales) -> Mask:
    """The rows that the trusted ones predict as well as the worst row of a clean table may be predicted."""
    b, sigma = _least_squares(units, account.cols, account.b, trusted, scales)
    df = trusted.sum() - len(b)
    reach = -stdtrit(df, FALSE_ALARM / (2 * len(trusted))) * sigma * math.sqrt(1 + len(b) / df)
    return np.abs(units.y - b @ units.design(account.cols)) <= min(reach, FARTHEST_PLAUSIBLE * sigma) * scales.tau


def _least_squares(units: Units, cols: Indices, b: Floats, rows: Mask, scales: RowScales) -> tuple[Floats, float]:
    """The fit to some rows, found from the nearby `b`, and the typical row's residual standard deviation."""
    A = units.design(cols)
    weighted = (A * scales.weights)[:, rows]
    b = b + solve_grams(weighted @ A[:, rows].T, weighted @ (units.y - b @ A)[rows])
    r = ((units.y - b @ A) / scales.tau)[rows]
    return b, max(math.sqrt(r @ r / max(len(r) - len(A), 1)), units.least_sigma)
