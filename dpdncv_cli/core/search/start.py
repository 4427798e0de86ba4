"""The robust start, for every family: several beginnings, each improved by the one stepwise search."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, Mask, median
from dpdncv_cli.core.basis.screen import FEWEST_ROWS
from dpdncv_cli.core.basis.streamed import lean_design
from dpdncv_cli.core.basis.units import Coefficients
from dpdncv_cli.core.families.loss import Judged
from dpdncv_cli.core.families.outliers import levels_off
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.dependent import supported
from dpdncv_cli.core.search.explore import ELEMENTAL_COLUMNS, SAME_ROWS, Explorer, disagreement
from dpdncv_cli.core.search.group_subsets import subsets_of
from dpdncv_cli.core.search.minority import minority
from dpdncv_cli.core.search.mixture import Mixture, MixtureFit
from dpdncv_cli.core.search.projection import projected
from dpdncv_cli.core.search.stack import Candidate
from dpdncv_cli.core.search.stepwise import promising, stepwise
from dpdncv_cli.core.search.subsets import SPARE_ROWS, Linearised

# All columns are tried together up to this many, if there are rows enough.
MOST_COLUMNS = 500
# In -2 log-likelihood: about three standard errors.
CLEARLY_WORSE = 9.0
# To trust outliers again, a fit must win by this much more, in -2 log-likelihood. In all, odds of over 4 to 1.
PARDON = 2.0
# Labels and counts also begin from this many columns past the best fit, with this share of the rows in doubt.
AHEAD, DOUBTED = 5, 0.1
# So far from the typical row in log odds, or in the log of a mean or a hazard, a response is certain.
SURE = 20.0


@dataclass(frozen=True)
class Start:
    mixture: Mixture
    fit: MixtureFit
    contested: bool = False
    """Whether a quite different fit explained the data about as well."""
    dense: bool = False
    """Whether all columns together explain it about as well, so that those of the fit only stand for them."""

    @cached_property
    def trusted(self) -> Floats:
        """How many independent cases each row is, or 0 if it is taken for an outlier."""
        trusted = self.mixture.weights * (self.fit.inlier > 0.5)
        return trusted if trusted.sum() > len(self.fit.b) else self.mixture.weights

    @cached_property
    def saturated(self) -> Mask:
        """The rows that a wild cell makes sure of their response. They must not set the units."""
        if self.fit.law.continuous:
            return np.zeros(self.mixture.sample.n, dtype=bool)
        sure = np.abs(self.fit.eta - median(self.fit.eta)) > SURE
        return sure & self.mixture.sample.screen.apart if sure.any() else sure

    @property
    def aside(self) -> Mask:
        """The outliers of high leverage, where a small change of β would make them fit."""
        sample, out = self.mixture.sample, self.trusted == 0
        if sample.law.continuous or not out.any():
            return out & self.mixture.remote
        return out & (self.mixture.remote | sample.screen.apart)

    @property
    def judged(self) -> Judged:
        mixture, fit = self.mixture, self.fit
        return Judged(fit.eta, mixture.weights, self.trusted, self.aside, mixture.sample.cases.count, fit.inlier)

    @property
    def rows(self) -> Linearised:
        return self.mixture.linearised(self.fit)

    @cached_property
    def information(self) -> float:
        """The Fisher information of all rows on the intercept."""
        return self.mixture.information(self.fit)

    def of_full_model(self) -> Start:
        """The start for a fit with no penalty, whose rows are judged by all the columns."""
        sample = self.mixture.sample
        if len(cols := sample.every()) + len(sample.robust.fixed) > (1 - SPARE_ROWS) * sample.count:
            return self
        return self.refitted(cols)

    def refitted(self, cols: Indices) -> Start:
        """With the rows judged by these columns."""
        return replace(self, fit=self.mixture.best_law(self.on(cols)))

    def on(self, cols: Indices) -> MixtureFit:
        return self.fit if set(cols.tolist()) == set(self.fit.cols.tolist()) else self.mixture.moved(self.fit, cols)


def find_start(sample: Sample, robust: bool = True) -> Start:
    """Search some of the rows, and carry the best fit over to all. Unless it is `robust`, no row is an outlier."""
    some = sample.searched
    if not robust:
        mixture = Mixture(some, None)
        start = Start(mixture, _improved(mixture, mixture.begin(NO_INDICES)))
    else:
        start = _explored(some) if sample.law.continuous else _unmasked(_wary(some))
    if robust and start.fit.cost == math.inf:  # every fit calls most rows outliers, so the law is at fault
        return find_start(sample, robust=False)
    return _allowing(start if some is sample else _carried(start, sample))


def _allowing(start: Start) -> Start:
    """For any dependence of the rows."""
    return replace(start, fit=supported(start.mixture, start.fit))


def _carried(start: Start, sample: Sample) -> Start:
    """From the searched rows to all."""
    fit, weights, some = start.fit, sample.cases.weights, start.mixture
    eta = fit.b @ lean_design(sample.robust, fit.cols)
    family = fit.family.carried_to(sample.family, eta)
    rows = np.arange(sample.n)[sample.screen.rows]
    if np.array_equal(np.bincount(rows, minlength=sample.n), weights):  # every case was searched
        first = np.unique(rows, return_index=True)[1]
        whole = Mixture(sample, some.remote[first] if some.robust else None, weights * some.weights[first])
        return replace(start, mixture=whole, fit=replace(fit, eta=eta, family=family, inlier=fit.inlier[first]))
    remote = np.zeros(sample.n, dtype=bool) if some.robust else None
    if some.robust and not sample.law.continuous:
        remote = sample.screen.high_leverage
        weights = weights * ~(remote & (some.weights == 0).any())
    whole, reach = Mixture(sample, remote, weights), np.abs(fit.law.residuals(fit.eta))[start.trusted > 0].max()
    within_reach = np.abs(family.law.residuals(eta)) <= reach * (1 + 1e-9)  # the row that sets it, however rounded
    fit = whole.fit(MixtureFit(fit.cols, fit.b, eta, family, 1.0 * within_reach))
    return replace(start, mixture=whole, fit=fit if start.dense else _with_minorities(whole, stepwise(whole, fit)))


def resumed(start: Start, sample: Sample) -> Start:
    """For the same rows, once some of their cells or weights have changed."""
    mixture = Mixture(sample, start.mixture.remote if start.mixture.robust else None)
    fit = mixture.begin(start.fit.cols, start.fit.inlier)
    return _allowing(
        replace(start, mixture=mixture, fit=mixture.best_law(fit) if start.dense else _improved(mixture, fit))
    )


def _explored(sample: Sample) -> Start:
    """From the explorer's best fit and from all columns together, unless they are many and little is left."""
    mixture, explorer = Mixture(sample, ~sample.screen.low_leverage), Explorer(sample)

    def improved(found: Candidate) -> MixtureFit:
        return _improved(mixture, mixture.begin(sample.groups.complete(found.cols), found.inlier))

    explorer.explore()
    best, every, doubted = improved(explorer.best), sample.every(), explorer.in_doubt()
    fits_all = len(every) <= min(MOST_COLUMNS, (1 - SPARE_ROWS) * sample.n - len(sample.robust.fixed))
    worth_it = doubted or len(every) <= ELEMENTAL_COLUMNS
    if worth_it and fits_all and _beats(full := improved(explorer.on_all_rows(every)), best):
        best = full
    best = _with_minorities(mixture, best)
    start = Start(mixture, best, disagreement(best.inlier, explorer.best.inlier) <= SAME_ROWS and explorer.contested())
    wide = 2 * sample.blocks > sample.n > 2 * len(best.b)
    if doubted and wide and (few := projected(sample, best.cols, start.trusted)) is not None:
        return Start(mixture, mixture.best_law(mixture.moved(best, few)), dense=True)
    return start


def _wary(sample: Sample) -> Start:
    """One label or count cannot show that its row is wrong. So rows that lie apart in X are judged as a whole.

    They are set aside if a quarter of them are outliers, or if the fit that has them is worse for all the
    others (Hausman, 1978) by more than the slight differences between any two groups of real rows explain.
    """
    whole = Mixture(sample, high_leverage := sample.screen.high_leverage)
    if not high_leverage.any():
        return Start(whole, _from_nothing(whole))
    central = Mixture(sample, high_leverage, 1.0 * ~high_leverage)
    without = _from_nothing(central)
    fit = _with_minorities(whole, stepwise(whole, whole.fit(replace(without, inlier=central.weights))))
    deviances = [central.weigh(one.family, one.eta, one.inlier, 0)[0] for one in (fit, without)]
    harmed = deviances[0] > deviances[1] + CLEARLY_WORSE + high_leverage.sum() / 10
    foreign = harmed or np.sum(fit.inlier[high_leverage] < 0.5) >= max(FEWEST_ROWS, high_leverage.sum() / 4)
    if foreign and not levels_off(sample.law, without.eta, high_leverage, central.weights):
        return Start(central, without)
    return Start(whole, fit)


def _unmasked(start: Start) -> Start:
    """One far cell can hide its column's effect from a search, whether its row fits or not. So begin without it too."""
    whole, sample = start.mixture, start.mixture.sample
    if not ((apart := sample.screen.apart) & ~whole.remote).any():
        return start
    central = Mixture(sample, whole.remote, whole.weights * ~apart)
    without = stepwise(central, central.begin(NO_INDICES, start.fit.inlier))
    other = whole.fit(replace(without, inlier=without.inlier * ~apart))
    if not other.cost < start.fit.cost - CLEARLY_WORSE:
        return start
    return Start(whole, _improved(whole, other))


def _from_nothing(mixture: Mixture) -> MixtureFit:
    """Any ordinary rows are first fitted as they are, lest the law's tail be taken for outliers, or spikes for it."""
    if (ordinary := mixture.sample.family.outliers.ordinary()).all():
        fit = mixture.begin(NO_INDICES)
    else:
        plain = Mixture(mixture.sample, None, mixture.weights * ordinary)
        fit = mixture.fit(replace(stepwise(plain, plain.begin(NO_INDICES)), inlier=ordinary))
    return _with_minorities(mixture, _doubting(mixture, _improved(mixture, fit)))


def _doubting(mixture: Mixture, fit: MixtureFit) -> MixtureFit:
    """A weak signal with no wrong rows and a strong one with many are two peaks of the likelihood.

    EM does not cross from the first to the second. So it also begins from a fuller fit, without its worst rows.
    """
    rows = mixture.linearised(fit)
    subsets = subsets_of(sample := mixture.sample, promising(sample, rows, fit.cols), rows)
    cols, sizes = subsets.resized(fit.cols, sample.groups.count(fit.cols) + AHEAD), np.abs(fit.law.residuals(fit.eta))
    other = mixture.begin(cols, 1.0 * (sizes <= np.quantile(sizes, 1 - DOUBTED)))
    if disagreement(other.inlier, fit.inlier) > DOUBTED / 4 and _beats(other := _improved(mixture, other), fit):
        return other
    return fit


def _with_minorities(mixture: Mixture, fit: MixtureFit) -> MixtureFit:
    while found := minority(mixture, fit):
        cols, inlier = found
        plain = Mixture(mixture.sample, None, mixture.weights * inlier)
        afresh = mixture.begin(stepwise(plain, plain.begin(cols)).cols, inlier)
        # The law that describes the outliers so far may be needed for those that are left.
        family = fit.family.updated(afresh.eta, mixture.weights * afresh.inlier, len(afresh.b))
        other = min(afresh, mixture.fit(replace(afresh, family=family)), key=lambda one: one.cost)
        if not _beats(other := _improved(mixture, other), fit):
            break
        fit = other
    return fit


def _beats(other: MixtureFit, fit: MixtureFit) -> bool:
    """A near tie goes to the fit that keeps suspect rows out."""
    return other.cost < fit.cost - 1 - PARDON * bool(((other.inlier > 0.5) & (fit.inlier < 0.5)).any())


def _improved(mixture: Mixture, fit: MixtureFit) -> MixtureFit:
    """Choose the law and the columns in turn."""
    fit = stepwise(mixture, first := mixture.best_law(fit))
    if fit is first or (second := mixture.best_law(fit)) is fit:
        return fit
    return stepwise(mixture, second)


def start_from(sample: Sample, line: Coefficients, sigma: float) -> Start:
    """A start from another method's fit, which trusts the rows within three of its σ."""
    mixture, sizes = (
        Mixture(sample, np.zeros(sample.n, dtype=bool)),
        np.abs(sample.law.initial_eta() - sample.eta(line)),
    )
    inlier = sizes <= max(3 * sigma / sample.robust.unit, float(np.median(sizes)))
    cols = sample.groups.complete(sample.robust.coefficients(line)[0])
    return Start(mixture, _improved(mixture, mixture.begin(cols, inlier * 1.0)))
