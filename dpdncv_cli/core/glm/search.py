"""The robust start for a binary or count response: a stepwise search, first without the rows far out in X."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Indices, Mask, largest, mad
from dpdncv_cli.core.glm.mixture import Account, Mixture
from dpdncv_cli.core.group_subsets import promising, subsets_of
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.screen import TAME
from dpdncv_cli.core.subsets import Subsets

# The search adds this many blocks past its best fit, since effects on the odds show best together.
LOOK_AHEAD = 3
MOST_MOVES = 100
# A law is too narrow if a wider one gains this much in -2 log-likelihood: about three standard errors.
OVERDISPERSED = 9.0
# Fewer far rows than this are left to the loss, which resists them one by one.
FEWEST_ASIDE = 5
# What it costs to set the far rows aside: about three standard errors.
ASIDE_PRICE = 9.0
# A batch is shifted in some columns by this many deviations, and lies apart by so many of its own and the others'.
SHIFTED, APART = 2.0, 3.5


@dataclass(frozen=True)
class GlmStart:
    mixture: Mixture
    account: Account
    widens: bool
    """Whether columns are compared under a dispersion, which for a family without one means that it is too narrow."""

    @property
    def trusted(self) -> Mask:
        return self.account.inlier > 0.5

    def fit(self, cols: Indices) -> Account:
        same = set(cols.tolist()) == set(self.account.cols.tolist())
        return self.account if same else self.mixture.fit(cols, self.account, self.widens)


def glm_start(sample: Sample, robust: bool = True) -> GlmStart:
    mixture, nobody = Mixture(sample, robust), np.zeros(sample.n, dtype=bool)
    far = ~sample.screen.all_tame() if robust else nobody
    wary = search(mixture, mixture.fit(NO_INDICES, mixture.blank(far)))
    best = _with_aside(mixture, wary, nobody) if far.any() else wary
    accounts = [best, wary]
    # Rows that are far out in one column alone show only once that column is chosen.
    if robust and (farther := far | far_in(sample, best.cols)).sum() > far.sum() and farther.mean() < 0.5:
        accounts += [second := _with_aside(mixture, best, farther), _with_aside(mixture, second, nobody)]
    accounts = [one for one in accounts if not 0 < one.aside.sum() < FEWEST_ASIDE]
    whole = min((one for one in accounts if not one.aside.any()), key=mixture.cost)
    best = min(accounts, key=lambda one: _cost_beside(mixture, one, whole))
    if not mixture.widens or mixture.outcome.family == "negbin":
        return GlmStart(mixture, best, mixture.widens)
    plain = mixture.fit(best.cols, replace(best, law=mixture.outcome.law()), widens=False)
    too_narrow = plain.deviance > best.deviance + OVERDISPERSED
    return GlmStart(mixture, best if too_narrow else search(mixture, plain, widens=False), too_narrow)


def _cost_beside(mixture: Mixture, account: Account, whole: Account) -> float:
    """Rows set aside are outliers, or a batch. A batch saves no columns, since one of them may be its cause."""
    cost = mixture.cost(account)
    if not account.aside.any():
        return cost
    if _is_batch(mixture.sample, account.aside):
        columns = max(cost - account.deviance, mixture.cost(whole) - whole.deviance)
        cost = min(cost, account.deviance - mixture.shift_gain(account) + columns)
    return cost + ASIDE_PRICE


def _is_batch(sample: Sample, rows: Mask) -> bool:
    """Whether these rows lie apart in X, and are not just the tail of skewed columns."""
    columns = sample.robust.columns
    shift = (np.median(sample.X[np.flatnonzero(rows)[:101]], axis=0) - columns.centre) / columns.scale
    cols = largest(np.abs(shift), 100)
    cols = cols[np.abs(shift[cols]) > SHIFTED]
    along = np.sign(shift[cols]) @ columns.take(cols)
    return bool(np.median(along[rows]) - np.median(along[~rows]) > APART * (mad(along[rows]) + mad(along[~rows])))


def far_in(sample: Sample, cols: Indices) -> Mask:
    cols = np.concatenate([sample.keep, cols])
    return np.abs(sample.robust.columns.take(cols[~sample.screen.tied[cols]])).max(axis=0, initial=0) > TAME


def _with_aside(mixture: Mixture, account: Account, aside: Mask) -> Account:
    return search(mixture, mixture.fit(account.cols, replace(account, aside=aside)))


def search(mixture: Mixture, best: Account, widens: bool = True, pool: Indices | None = None) -> Account:
    """Least squares on the linearised problem proposes each move, and the likelihood itself judges it."""
    sample, tried = mixture.sample, {frozenset(best.cols.tolist())}

    def blocks(account: Account) -> int:
        return int(sample.groups.leaders(account.cols).sum())

    def proposer(account: Account) -> Subsets:
        units, rows, pull = mixture.linearised(account)
        return subsets_of(sample, units, promising(sample, pull, account.cols) if pool is None else pool, rows)

    def fitted(cols: Indices, like: Account) -> Account | None:
        if (key := frozenset(cols.tolist())) in tried or 3 * len(cols) > sample.count + 1:
            return None
        tried.add(key)
        return mixture.fit(cols, like, widens)

    def better(now: Account) -> Account | None:
        subsets, record = proposer(now), mixture.cost(now)
        for cols in (subsets.best(now.cols), subsets.resized(now.cols, blocks(now) - 1)):
            if (other := fitted(cols, now)) and mixture.cost(other) < record:
                return other
        for ahead in range(LOOK_AHEAD):
            cols = (proposer(now) if ahead else subsets).resized(now.cols, blocks(now) + 1)
            tried.discard(frozenset(cols.tolist()))
            if len(cols) <= len(now.cols) or not (other := fitted(cols, now)):
                break
            if mixture.cost(now := other) < record:
                return now
        return None

    for _ in range(MOST_MOVES):
        if (moved := better(best)) is None:
            break
        best = moved
    return best
