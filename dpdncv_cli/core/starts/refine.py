"""The second look at a robust fit: other accounts of its rows, and the best columns under each."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import EXACT, NORMAL_IQR, Indices, Mask, largest, solve_grams
from dpdncv_cli.core.families.spread import RowScales
from dpdncv_cli.core.group_subsets import promising, subsets_of
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.screen import FEWEST_ROWS
from dpdncv_cli.core.starts.mixture import Mixture
from dpdncv_cli.core.starts.ranking import CLUSTER_SHARE
from dpdncv_cli.core.starts.search import Search
from dpdncv_cli.core.starts.stack import Candidate
from dpdncv_cli.core.starts.start import TRUSTED
from dpdncv_cli.core.subsets import SPARE_ROWS, Subsets, Weighting

# Columns and rows are reconsidered in turn, at most this many times.
ROUNDS = 4
# Huber's loss is quadratic within this many σ, which makes it 95% efficient.
HUBER_REACH, HUBER_STEPS = 1.345, 12
# Indicators are tried this many at once.
HOPEFULS = 8
# Rounding is coarse where σ is under this many half steps.
COARSE = 1.5


class Refiner:
    """`spread` is the option of that name."""

    def __init__(self, sample: Sample, search: Search, spread: str) -> None:
        self.sample, self.search, self.units, self.spread = sample, search, search.units, spread
        known = sample.known[search.rows] if isinstance(sample.known, np.ndarray) else sample.known
        suspects = search.best.inlier < 0.5 if search.found else np.zeros(search.n, dtype=bool)
        shares = sample.shares if search.n == sample.n else 1.0
        self.mixture = Mixture(self.units, search.ranking, known, sample.drivers[search.rows], suspects, shares)

    def explain(self, account: Candidate) -> Candidate:
        """The best account of the rows, on the same columns."""
        fit, forced = self.mixture.fit, self.spread == "fitted"
        plain = fit(replace(account, long_tails=False, sloped=forced, clustered=False))
        # Under coarse rounding, the spread changes with where the fitted value lies between two steps.
        free = self.spread == "auto" and plain.sigma > COARSE * self.units.least_sigma
        accounts = [plain, loose := fit(replace(account, long_tails=True, sloped=free or forced, clustered=False))]
        if np.mean(account.inlier < 0.5) >= CLUSTER_SHARE:
            accounts.append(fit(replace(account, long_tails=False, sloped=forced, clustered=True)))
        if free:
            assert loose.slopes is not None
            if 2 * loose.slopes[-1] ** 2 * (loose.inlier * self.mixture.shares).sum() > self.mixture.slope_price / 2:
                accounts.append(fit(replace(loose, long_tails=False)))
            if loose.cost - self.mixture.slope_price < plain.cost:
                accounts.append(fit(replace(loose, sloped=False)))
        return min(accounts, key=lambda account: account.cost)

    def reselect(self, account: Candidate) -> Candidate:
        """Choose the columns by least squares on the account's rows, and the rows again, while that helps."""
        for _ in range(ROUNDS if account.cost < math.inf else 0):
            assert account.rows is not None
            pool = np.union1d(self._pool(account, grouped=False), self.search.trail)
            cols = Subsets(self.units, pool, account.rows, self.search.ranking.p).best(account.cols)
            if set(cols.tolist()) == set(account.cols.tolist()):
                break
            moved = self._moved(account, cols)
            if not moved.cost < account.cost + 2:
                break
            account = moved
        return account

    def regroup(self, account: Candidate) -> Candidate:
        """Choose again among whole groups. One may now enter whose columns are each too weak."""
        if account.rows is None:
            account = replace(account, rows=Weighting.of(account.inlier, RowScales(), self.units.least_sigma))
        for _ in range(ROUNDS):
            assert account.rows is not None
            cols = subsets_of(self.sample, self.units, self._pool(account), account.rows).best(account.cols)
            if set(cols.tolist()) == set(account.cols.tolist()):
                break
            account = self.explain(self._moved(account, cols))
        return account

    def _moved(self, account: Candidate, cols: Indices) -> Candidate:
        assert account.rows is not None
        weighted = (A := self.units.design(cols)) * account.rows.weights
        return self.mixture.fit(replace(account, cols=cols, b=solve_grams(weighted @ A.T, weighted @ self.units.y)))

    def extend(self, account: Candidate) -> Candidate:
        """Carry an account of some of the rows over to all of them."""
        sizes = np.abs(self.units.y - account.b @ self.units.design(account.cols)) / self.mixture.known
        limit = max(TRUSTED * account.sigma, float(np.quantile(sizes, account.inlier.mean() * 0.95)))
        account = replace(account, inlier=(sizes <= limit) * 1.0)
        return self.reselect(self.explain(account)) if account.sigma > EXACT else replace(account, rows=None)

    def adopt_indicators(self, account: Candidate) -> Candidate:
        """Try indicators whose rows were mostly set aside: a small group with a large effect looks like outliers."""
        columns, cols = self.units.columns, (self.sample.screen.tied & self.sample.candidates).nonzero()[0]
        while len(cols) and len(account.cols) < len(self.units.y) // 3 and (out := account.inlier < 0.5).any():
            aside = np.not_equal(columns.X[out], columns.centre)[:, cols].sum(axis=0)
            hopeful = np.setdiff1d(cols[aside >= FEWEST_ROWS - 1], account.cols)
            shares = np.array([out[columns.X[:, j] != columns.centre[j]].mean() for j in hopeful])
            trials = [self._with_indicator(account, hopeful[i]) for i in largest(shares, HOPEFULS) if shares[i] > 0.5]
            if not trials or (best := min(trials, key=lambda trial: trial.cost)).cost >= account.cost:
                break
            account = best
        return account

    def _with_indicator(self, account: Candidate, j: int) -> Candidate:
        z, r = self.units.columns.take(np.array([j]))[0], self.units.y - account.b @ self.units.design(account.cols)
        b = np.append(account.b, np.median(r[z != 0] / z[z != 0]))
        return self.mixture.fit(replace(account, cols=np.append(account.cols, j), b=b))

    def _pool(self, account: Candidate, grouped: bool = True) -> Indices:
        assert account.rows is not None
        pull = account.rows.weights * (self.units.y - account.b @ self.units.design(account.cols))
        return promising(self.sample, pull, account.cols, grouped)

    def wide(self, cols: Indices, rows: Mask) -> Candidate | None:
        """Huber's fit to some rows, which sets none of them aside. None if they are too few for the columns."""
        if len(cols) + len(self.units.fixed) > (1 - SPARE_ROWS) * rows.sum():
            return None
        y, A, known = self.units.y, self.units.design(cols), self.mixture.known
        b = np.zeros(len(A))
        for _ in range(HUBER_STEPS):
            r = y - b @ A
            sizes = np.abs(r) / known
            # The fit can pass through as many rows as it has terms, and those say nothing about σ.
            middle = float(np.median(np.sort(sizes[rows])[len(A) // 2 :]))
            sigma = max(middle * 2 / NORMAL_IQR, self.units.least_sigma)
            weighted = A * (rows / np.maximum(sizes / (HUBER_REACH * sigma), 1) / known**2)
            b = b + solve_grams(weighted @ A.T, weighted @ r)
        return self.mixture.fit(
            Candidate(cols, b, sigma, 0.5 + 0.45 * rows, long_tails=True, sloped=self.spread != "constant")
        )
