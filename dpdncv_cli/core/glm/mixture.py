"""The likelihood that ranks sets of columns: each row follows the law, or is an outlier that owes nothing to X."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask, jittered, solve_definite, weighted_gram
from dpdncv_cli.core.families.laws import Law
from dpdncv_cli.core.sample import Sample, Units
from dpdncv_cli.core.subsets import Weighting, price

# The prior deviation of a standardised coefficient, which keeps separated classes finite (Gelman et al., 2008).
PRIOR_SCALE = 2.5
# A weak signal fits as well as a strong one with many wrong rows. This share of the rows, and this many
# more, count as seen to be sound, which decides for the first.
SOUND_SHARE, SOUND_ROWS = 0.02, 3.0
# The share of each kind of outlier at the outset, and its limits.
FIRST_SHARE, LEAST_SHARE, MOST_SHARE = 0.05, 0.002, 0.3
# A fit ends after this many steps, or once a step gains less than this in -2 log-likelihood.
MOST_STEPS, SETTLED = 40, 0.02
MOST_DISPERSION = 100.0
SHIFT_STEPS = 6


@dataclass(frozen=True)
class Account:
    """A fit of the mixture, in the sample's robust units."""

    cols: Indices
    b: Floats
    law: Law
    shares: Floats
    """Of each kind of outlier."""
    aside: Mask
    """The rows that are outliers whatever their response."""
    line: Floats
    inlier: Floats
    """Each row's chance of following the law. It is 0 where η is past its limits, as such a row says nothing."""
    deviance: float = math.inf
    """-2 log of the likelihood and the priors."""


class Mixture:
    def __init__(self, sample: Sample, robust: bool = True) -> None:
        """Unless it is `robust`, there are no outliers."""
        assert sample.outcome is not None
        self.sample, self.outcome, self.units, self.y = sample, sample.outcome, sample.robust, sample.y
        self.counted, self.robust = sample.shares * np.ones(sample.n), robust
        self.strays = self._outlier_densities() if robust else np.empty((0, sample.n))
        self.sound = SOUND_SHARE * sample.count + SOUND_ROWS
        sizes = self.y if self.outcome.trials is None else self.outcome.trials
        self.slight = 1 / (float(np.median(sizes)) + 1)
        """A dispersion that about doubles the typical row's variance."""
        self.widens = not self.outcome.is_binary and (self.outcome.is_count or bool(np.max(sizes) > 1))

    def _outlier_densities(self) -> Floats:
        """A label drawn at random, any number of successes, or else a count of any magnitude and a false zero."""
        y, trials = self.y, self.outcome.trials
        if self.outcome.is_count:
            return np.array([np.log1p(1 / (y + 1)) / math.log(y.max() + 2), y == 0])
        return np.array([np.where(y > 0, y.mean(), 1 - y.mean()) if trials is None else 1 / (trials + 1)])

    def blank(self, aside: Mask) -> Account:
        """Where the first fit begins."""
        outcome, b = self.outcome, np.zeros(len(self.units.fixed))
        if self.units.intercept:
            share = float(np.clip(outcome.observed(self.y).mean(), 1e-6, 1 - 1e-6))
            levels = np.log(self.y + 0.5) if outcome.is_count else math.log(share / (1 - share))
            b[0] = np.median(levels - outcome.link(np.zeros(len(self.y))))
        law = outcome.law().widened(0.5) if self.widens else outcome.law()
        return Account(
            NO_INDICES, b, law, np.full(len(self.strays), FIRST_SHARE), aside, b @ self.units.fixed, ~aside * 1.0
        )

    def cost(self, account: Account) -> float:
        sample, blocks = self.sample, int(self.sample.groups.leaders(account.cols).sum())
        columns = price(len(account.cols), max(sample.count, 3), max(sample.blocks, blocks), 0.0, blocks)
        return account.deviance + columns

    def shift_gain(self, account: Account) -> float:
        """How much the deviance falls if the rows set aside follow the fit but for an intercept of their own."""
        aside, law = account.aside, account.law
        line = account.line + aside * (np.median(account.line[~aside]) - np.median(account.line[aside]))
        for _ in range(SHIFT_STEPS):
            deviance, chances = self._weigh(self._log_density(law, line), account.shares, np.zeros_like(aside))
            counted, eta = aside * self.counted * chances[0], self.outcome.link(line)
            step = (counted @ law.score(self.y, eta)) / (counted @ law.information(eta) + 1e-100)
            line = line + aside * np.clip(step, -1, 1)
        return max(self.misfit(account, account.line) - deviance, 0.0)

    def misfit(self, like: Account, line: Floats) -> float:
        """-2 log-likelihood of any line, with the outliers and the dispersion of `like`."""
        return self._weigh(self._log_density(like.law, line), like.shares, like.aside)[0]

    def linearised(self, account: Account) -> tuple[Units, Weighting, Floats]:
        """The least-squares problem of a scoring step, and each row's pull in it."""
        eta, counted = self.outcome.link(account.line), self.counted * account.inlier
        weights, pull = counted * account.law.information(eta), counted * account.law.score(self.y, eta)
        working = np.where(weights > 0, account.line + pull / (weights + 1e-100), 0)
        return replace(self.units, y=working), Weighting(weights, self.sample.count, 0.0, known_scale=True), pull

    def fit(self, cols: Indices, like: Account, widens: bool = True) -> Account:
        """The best account on these columns, from the coefficients that it shares with `like`."""
        first, A = len(self.units.fixed), self.units.design(cols)
        known = dict(zip(like.cols.tolist(), like.b[first:].tolist(), strict=True))
        b = np.append(like.b[:first], [known.get(j, 0.0) for j in cols.tolist()])
        prior = np.full(len(b), PRIOR_SCALE**-2)
        prior[: self.units.intercept] = 1e-6
        if known.keys() - set(cols.tolist()):  # the others must make up for those that leave
            units, rows, _ = self.linearised(like)
            weighted = A * rows.weights
            solved = solve_definite(jittered(weighted @ A.T + np.diag(prior)), weighted @ units.y)
            b = b if solved is None else solved
        now = self._at(replace(like, cols=cols), A, b, prior)
        for _ in range(MOST_STEPS):
            before, now = now.deviance, self._step(now, A, prior)
            if self.widens and widens:
                now = replace(now, law=self._dispersion_step(now))
            now = self._at(now, A, now.b, prior, share_steps=2 * self.robust)
            if not before - now.deviance > SETTLED:
                break
        return now

    def _log_density(self, law: Law, line: Floats) -> Floats:
        eta, beyond = self.outcome.link(line), self.outcome.beyond(line)
        log_f = law.log_density(self.y, eta)
        return log_f + np.minimum(law.score(self.y, eta) * beyond, 0) * (log_f < -1) if beyond.any() else log_f

    def _weigh(self, log_f: Floats, shares: Floats, aside: Mask) -> tuple[float, Floats]:
        """-2 log-likelihood, and each row's chance of being no outlier, then of being each kind."""
        if not self.robust:
            return -2 * float(self.counted @ log_f), np.ones((1, len(log_f)))
        parts = np.vstack([(1 - shares.sum()) * np.exp(log_f), shares[:, None] * self.strays])
        total = parts.sum(axis=0)
        return -2 * float(self.counted @ np.log(np.where(aside, self.strays[0], total))), parts * (~aside / total)

    def _at(self, like: Account, A: Floats, b: Floats, prior: Floats, share_steps: int = 0) -> Account:
        line, shares = b @ A, like.shares
        log_f = self._log_density(like.law, line)
        deviance, chances = self._weigh(log_f, shares, like.aside)
        for _ in range(share_steps):
            rows = chances @ self.counted
            shares = np.clip(rows[1:] / (rows.sum() + self.sound), LEAST_SHARE, MOST_SHARE)
            deviance, chances = self._weigh(log_f, shares, like.aside)
        deviance += float(prior * b @ b) - 2 * self.sound * math.log1p(-shares.sum())
        inlier = chances[0] * (self.outcome.beyond(line) == 0)
        return Account(like.cols, b, like.law, shares, like.aside, line, inlier, deviance)

    def _step(self, now: Account, A: Floats, prior: Floats) -> Account:
        """Newton's step or, where that has no minimum to aim at, the scoring step of EM."""
        eta, counted = self.outcome.link(now.line), self.counted * now.inlier
        u, information = now.law.score(self.y, eta), now.law.information(eta)
        gradient = A @ (counted * u) - prior * now.b
        for weights, tries in ((information - (1 - now.inlier) * u * u, 2), (information, 20)):
            step = solve_definite(jittered(weighted_gram(A, counted * weights) + np.diag(prior)), gradient)
            for halvings in range(0 if step is None else tries):
                moved = self._at(now, A, now.b + step * 0.5**halvings, prior)  # type: ignore[operator]
                if moved.deviance <= now.deviance + 1e-6:
                    return moved
        return now

    def _dispersion_step(self, now: Account) -> Law:
        """To the top of a parabola through the inliers' log-likelihood, in log(dispersion + `slight`)."""
        eta, counted = self.outcome.link(now.line), self.counted * now.inlier
        lowest, gap = math.log(self.slight), 0.2
        middle = max(math.log(now.law.dispersion + self.slight), lowest + gap)

        def law_at(t: float) -> Law:
            return now.law.widened(min(max(math.exp(t) - self.slight, 0.0), MOST_DISPERSION))

        low, mid, high = (counted @ law_at(middle + side * gap).log_density(self.y, eta) for side in (-1, 0, 1))
        bend = max(float(2 * mid - low - high), 1e-9)
        return law_at(middle + float(np.clip(gap * (high - low) / (2 * bend), -1.0, 1.0)))
