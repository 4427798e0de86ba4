"""Fit the start's mixture in full, so that natural spread competes with bad rows as an explanation.

The quick ranking knows only normal errors of one σ, and calls all else outliers. Here the clean rows
may also have long tails, and a σ that changes with the fitted value or with named columns.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dpdncv_cli.core.arrays import NORMAL_IQR, Floats, Mask, decay, solve_grams
from dpdncv_cli.core.families.rounding import piled
from dpdncv_cli.core.families.spread import normal_scores
from dpdncv_cli.core.sample import Units
from dpdncv_cli.core.starts.ranking import CLUSTER_SHARE, MINORITY, Ranking
from dpdncv_cli.core.starts.stack import Candidate
from dpdncv_cli.core.subsets import Weighting, price

# Long tails are Student's with this many degrees of freedom: about what real residuals have.
TAIL_DF = 5.0
_TAIL_PEAK = math.exp(math.lgamma((TAIL_DF + 1) / 2) - math.lgamma(TAIL_DF / 2)) / math.sqrt(math.pi * TAIL_DF)
# A σ that changes with the fitted value must gain as much as three standard errors do, and twice that
# in a table of this many rows, where a few outliers at one end would pass for it.
SLOPE_PRICE, FEW_ROWS = 9.0, 30
# log σ grows by at most this much for one normal score: 300 times from the lowest rows to the highest.
STEEPEST = 1.25
# The mixture has settled once a step changes its cost by less than this.
SETTLED, MOST_STEPS = 0.1, 30
# A row is no outlier within about this many scales of the fit, for normal and for long tails. The
# outliers' density would otherwise stand in for the skew of the errors, and take half of the rows.
NEAR = {False: 3.0, True: 4.0}
# A near tie goes to the robust account: trusting a suspect row again costs this much, up to odds of 1 to 20.
PARDON, MOST_PARDON = 1.5, 6.0
# A pile of tied responses is left out of σ only if this many other rows remain.
FEWEST_VOTES = 8


class Mixture:
    def __init__(
        self,
        units: Units,
        ranking: Ranking,
        known: Floats | float,
        drivers: Floats,
        suspects: Mask,
        shares: Floats | float = 1.0,
    ) -> None:
        """`suspects` are the rows that a robust search has set aside. Each row counts by its share of a sample."""
        self.units, self.ranking, self.known, self.suspects, self.shares = units, ranking, known, suspects, shares
        self.n = len(units.y) * float(np.mean(shares))
        self.slope_price = SLOPE_PRICE * (1 + FEW_ROWS / self.n)
        self.voting = ~piled(units.y)
        """The rows that speak for σ. A fit through a pile of tied rows would gain without limit."""
        if self.voting.sum() < FEWEST_VOTES:
            self.voting[:] = True
        self.curves = [normal_scores(column) for column in drivers.T]
        self.scores = np.ones((len(self.curves) + 2, len(units.y)))
        """What log σ is linear in: a constant, and what `Candidate.slopes` are for."""
        for i, (curve, column) in enumerate(zip(self.curves, drivers.T, strict=True), start=1):
            self.scores[i] = curve(column)

    def fit(self, begin: Candidate) -> Candidate:
        """The EM algorithm, from `begin` and with its kind of errors."""
        y, A, b, inlier = self.units.y, self.units.design(begin.cols), begin.b, begin.inlier
        used = np.r_[np.ones(len(self.scores) - 1, dtype=bool), begin.sloped]
        slopes = np.zeros(len(used) - 1) if begin.slopes is None else begin.slopes * used[1:]
        Z, theta = self.scores[used], np.r_[math.log(begin.sigma), slopes][used]
        cost, votes = math.inf, self.voting * self.shares
        for step in range(MOST_STEPS):
            fitted = b @ A
            r = y - fitted
            if begin.sloped:
                Z[-1] = normal_scores(fitted[inlier > 0.5] if (inlier > 0.5).any() else fitted)(fitted)
            modelled = np.exp(theta @ Z) * self.known
            scale = np.maximum(modelled, self.units.least_sigma)
            s, leverage = r / scale, min(len(A) / ((inlier * self.shares).sum() + 1e-9), 0.9)
            share = self.ranking.shares(inlier[None])[0]
            outlying = share * self._outlying(r, scale, inlier, begin.clustered)
            # A row is judged by what the other rows predict for it, so that a fit does not vouch for itself.
            unsure = math.sqrt(1 - leverage)
            judged = s * unsure / (1 - leverage * inlier)
            clean = (1 - share) * _density(judged, begin.long_tails) * unsure / scale
            outlying /= 1 + np.minimum(NEAR[begin.long_tails] / (np.abs(judged) + 1e-3), 1e3) ** 8
            inlier = clean / (clean + outlying)
            total = (1 - share) * _density(s, begin.long_tails) / scale + outlying
            before, cost = cost, -2 * float((np.log(total) * self.shares).sum())
            trust = inlier * (TAIL_DF + 1) / (TAIL_DF + s * s / (1 - leverage)) if begin.long_tails else inlier
            weights = trust * self.shares / scale**2
            if abs(before - cost) < SETTLED or step == MOST_STEPS - 1:
                break
            weighted = A * weights
            b = b + solve_grams(weighted @ A.T, weighted @ r)
            s = (y - b @ A) / np.maximum(modelled, self.units.least_sigma / 100)
            theta = self._step_scale(theta, Z, votes * trust * s * s, votes * inlier * (1 - leverage), begin.sloped)
        count = float((inlier * self.shares).sum())
        explained = fitted - (weights @ fitted) / (weights.sum() + 1e-300) * self.units.intercept
        signal = float((weights * explained) @ explained) / max(len(A) - self.units.intercept, 1)
        cost += price(len(begin.cols), max(count, 3), self.ranking.p, signal) + self.slope_price * begin.sloped
        cost += 4 * math.log(self.n) * begin.clustered + MINORITY * (
            count < max(len(A) + 1, self.n / 2) or inlier[self.voting].mean() < 0.5
        )
        cost += min(PARDON * float(inlier @ self.suspects), MOST_PARDON)
        sigma = max(math.exp(theta[0]), self.units.least_sigma)
        least = max(count * (self.units.least_sigma / sigma) ** 2 / 3, 1e-30)
        # When columns are compared, a pile may not outweigh the other rows where σ is small.
        weights = np.where(self.voting, weights, np.minimum(weights, weights[self.voting].mean()))
        slopes[used[1:]] = theta[1:]
        return replace(
            begin,
            b=b,
            sigma=sigma,
            inlier=inlier,
            slopes=slopes,
            rows=Weighting(weights, max(count, 3), least),
            cost=cost if math.isfinite(cost) else math.inf,
        )

    def _outlying(self, r: Floats, scale: Floats, inlier: Floats, clustered: bool) -> Floats:
        """The density of each row, if it is an outlier."""
        out = inlier < 0.5
        if not clustered or out.mean() < CLUSTER_SHARE / 2:
            return self.ranking.broad
        off_centre = r - np.median(r[out])
        width = np.maximum(np.median(np.abs(off_centre[out])) * (2 / NORMAL_IQR), scale)
        return 0.9 * _density(off_centre / width, False) / width + 0.1 * self.ranking.broad

    @staticmethod
    def _step_scale(theta: Floats, Z: Floats, squares: Floats, freedom: Floats, sloped: bool) -> Floats:
        """Match the rows' squares to their degrees of freedom. Each slope has a standard normal prior."""
        ratio = min(max(squares.sum() / (freedom.sum() + 1e-9), 1e-6), 1e6)
        theta = theta.copy()
        if len(Z) > 1:
            prior = np.r_[0.0, np.ones(len(Z) - 1)]
            information = (Z * (freedom + squares / ratio)) @ Z.T + np.diag(prior)
            theta += np.clip(solve_grams(information, Z @ (squares / ratio - freedom) - prior * theta), -1, 1)
        theta[0] += math.log(ratio) / 2
        if sloped:
            theta[-1] = min(max(theta[-1], -STEEPEST), STEEPEST)
        return theta


def _density(s: Floats, long_tails: bool) -> Floats:
    if long_tails:
        return _TAIL_PEAK * decay(-(TAIL_DF + 1) / 2 * np.log1p(s * s / TAIL_DF))
    return decay(-0.5 * s * s) / math.sqrt(2 * math.pi)
