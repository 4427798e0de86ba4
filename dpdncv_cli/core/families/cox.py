"""Cox's (1972) proportional hazards. η is the log hazard ratio, and the baseline hazard is the nuisance parameter.

Given the baseline, a row is a Poisson count of 0 or 1 whose mean is its cumulative hazard H. Every sum over a risk set
is a running total, so nothing has a cell for each row and event.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import beta, betainc, ndtri_exp

from dpdncv_cli.core.arrays import Floats, Indices, decay, invert_gram, weighted_gram
from dpdncv_cli.core.families.law import Law, Local
from dpdncv_cli.core.families.loss import Derivatives, Judged, Profiled, Scoring
from dpdncv_cli.core.families.outliers import OutlierModel
from dpdncv_cli.core.families.spells import first_rows, pooled

# η is cut here, so that a running total of hazards keeps the small ones.
FARTHEST = 15.0
# The hazard at a time is judged from this share of the times of events on each side.
NEIGHBOURS = 0.04
# The shapes of the outliers' beta law, and what it costs in -2 log-likelihood to put them all at one end.
EITHER_END, LATE, ONE_END = (0.5, 0.5), (0.5, 4.0), 10.0
# Tied events share one of Efron's steps while they are under this share of those that are still to fail at that time.
MERGED_SHARE = 0.005


class Baseline(NamedTuple):
    """At the times of the events, one stratum after another."""

    cumulative: Floats
    """The hazard before each time, and last the whole."""
    spared: Floats
    """What Efron's (1977) rule for ties takes from that of a row that fails then."""
    logs: Floats
    """Of the hazard at each time. Its events are counted among their neighbours, or each would vouch for itself."""


class EfronSteps(NamedTuple):
    """The d cases that fail at one time do so in d steps. By the k-th, each has lost k/d of its place at risk."""

    times: Indices
    fractions: Floats
    """k/d."""
    shares: Floats
    """Of the events at the step's time: 1/d, or more for a step that stands for several."""


def efron_steps(ties: Floats) -> EfronSteps:
    """For the number of cases that fail at each time.

    Frequencies can make those billions. So steps are merged, but only while they hardly change what is left at risk.
    """
    ties = np.where(ties > 0, np.maximum(np.round(ties), 1), 0)
    remaining = [0.0]
    while remaining[-1] < ties.max(initial=0):
        remaining.append(remaining[-1] + max(math.floor(MERGED_SHARE * remaining[-1]), 1))
    edges = np.array(remaining)
    counts = edges.searchsorted(ties)
    times = np.repeat(np.arange(len(ties)), counts)
    places = np.arange(len(times)) - np.repeat(np.cumsum(counts) - counts, counts)
    fewest, most = edges[places] + 1, np.minimum(edges[places + 1], ties[times])
    return EfronSteps(times, 1 - (fewest + most) / 2 / ties[times], (most - fewest + 1) / ties[times])


class RiskSets:
    """Of some weighted rows at a linear predictor: one for each of Efron's steps."""

    def __init__(self, law: Cox, eta: Floats, weights: Floats | float) -> None:
        self.law, self.events, self.steps, self.size = law, law.events, law.steps, len(law.starts)
        self.weights = weights * np.ones(len(eta))
        self.risks = self.weights * law.ratios(eta)
        self.event_times = law.exit[self.events] - 1
        self.shares = self.of_events(self.weights)[self.steps.times] * self.steps.shares
        """The weight of the events that fail in each step."""
        self.totals = np.maximum(self.sums(self.risks), 1e-14 * self.risks.max() + 1e-300)

    def of_events(self, values: Floats) -> Floats:
        """From a value for each row: the sum over the rows that fail at each time."""
        return np.bincount(self.event_times, values[self.events], self.size) * 1.0

    def by_time(self, values: Floats) -> Floats:
        """From a value for each step: the sum at each time."""
        return np.bincount(self.steps.times, values, self.size) * 1.0

    def for_events(self, values: Floats) -> Floats:
        """From a value for each step: for each row that fails, the mean over the steps of its time."""
        return self.by_time(values * self.steps.shares)[self.event_times]

    def sums(self, values: Floats) -> Floats:
        """Over each step's risk set."""
        law, bins, times = self.law, self.size + 1, self.steps.times
        present = np.cumsum((np.bincount(law.exit, values, bins) - np.bincount(law.enter, values, bins))[::-1])[::-1]
        return present[times + 1] - self.steps.fractions * self.of_events(values)[times]

    def accrued(self, values: Floats) -> tuple[Floats, Floats]:
        """The running total of a value for each step, and what it spares a row that fails at each time."""
        return np.append(0, np.cumsum(self.by_time(values))), self.by_time(values * self.steps.fractions)

    def baseline(self) -> Baseline:
        places, reach = np.arange(self.size), int(NEIGHBOURS * self.size) + 1
        before = np.append(0, np.cumsum(self.by_time(self.shares)))
        nearby = before[np.minimum(places + reach + 1, self.size)] - before[np.maximum(places - reach, 0)]
        logs = np.log(np.maximum(nearby, 1e-300)) - self.by_time(np.log(self.totals) * self.steps.shares)
        return Baseline(*self.accrued(self.shares / self.totals), logs)

    def means(self, A: Floats) -> Floats:
        """Of each term over each step's risk set."""
        return np.array([self.sums(self.risks * z) for z in A[:, :]]).reshape(len(A), -1) / self.totals


@dataclass(frozen=True, eq=False)
class Cox(Law):
    """`y` is 1 for an event. A row is at risk at the event times from `enter` to before `exit`."""

    enter: Indices
    exit: Indices
    starts: Indices
    """For each event time, the first of its stratum."""
    origin: Indices
    """The same for each row."""
    offset: Floats | float = 0.0
    null: Floats | float = 0.0
    """Each row's H in a fit with no columns."""
    plain: Floats | float = 0.0
    """Its log density there."""
    hazards: Baseline = field(default_factory=lambda: Baseline(*np.zeros((3, 1))))
    cases: Floats | float = 1.0
    """How many cases each row is, which is what Efron's rule counts."""
    spells: Indices | None = None
    """Each row's spell, if some are cut into several rows. A spell is sound or an outlier as a whole."""

    ROW_FIELDS = ("y", "enter", "exit", "origin", "offset", "null", "plain", "cases", "spells")
    continuous = False
    prior_scale = 2.5

    @classmethod
    def of(
        cls,
        times: Floats,
        events: Floats,
        entries: Floats,
        strata: Indices,
        frequencies: Floats,
        offset: Floats | float,
    ) -> Self:
        values, ranks = np.unique(np.append(entries, times), return_inverse=True)
        first = np.unique(strata, return_inverse=True)[1] * len(values)
        keys = np.tile(first, 2) + ranks
        failures = np.unique(keys[len(times) :][events > 0])
        enter, leave = failures.searchsorted(keys, "right").reshape(2, -1)
        starts = failures.searchsorted(failures // len(values) * len(values))
        law = cls(events, enter, leave, starts, failures.searchsorted(first), offset, cases=frequencies)
        law = law.updated(0 * times, frequencies, 0)
        return replace(law, null=law.accrued(0 * times), plain=law.log_density(0 * times))

    @cached_property
    def events(self) -> Indices:
        return np.flatnonzero(self.y)

    @cached_property
    def steps(self) -> EfronSteps:
        cases = np.broadcast_to(self.cases, len(self.y))[self.events]
        return efron_steps(np.bincount(self.exit[self.events] - 1, cases, len(self.starts)) * 1.0)

    @cached_property
    def leads(self) -> Floats | float:
        return 1.0 if self.spells is None else first_rows(self.spells)

    def pooled(self, values: Floats) -> Floats:
        return pooled(values, self.spells)

    def counting(self, cases: Floats) -> Self:
        return replace(self, cases=cases)

    def ratios(self, eta: Floats) -> Floats:
        return np.exp(self.cut(eta))

    def cut(self, eta: Floats) -> Floats:
        """With the offset. No risk set needs a censored row, so its risk may fall to next to nothing."""
        return np.minimum(np.maximum(eta + self.offset, np.where(self.y > 0, -FARTHEST, -10 * FARTHEST)), FARTHEST)

    def over_risk(self, cumulative: Floats, spared: Floats) -> Floats:
        """What each row gathers of a running total while it is at risk."""
        return cumulative[self.exit] - cumulative[self.enter] - self.y * spared[self.exit - 1]

    def accrued(self, eta: Floats) -> Floats:
        """H."""
        return self.ratios(eta) * np.maximum(self.over_risk(*self.hazards[:2]), 1e-12)

    def local(self, eta: Floats) -> Local:
        """The log density is over that of a fit with no columns."""
        H, own = self.accrued(eta), self.cut(eta) - self.offset
        return Local(self.y * (own + self.hazards.logs[self.exit - 1]) - H - self.plain, self.y - H, H, H)

    def residuals(self, eta: Floats) -> Floats:
        since = self.ratios(eta) * (self.hazards.cumulative[self.exit] - self.hazards.cumulative[self.origin])
        return normal_scores(*map(self.pooled, (self.y, self.accrued(eta), self.y * since)))

    def dpd_weights(self, eta: Floats, alpha: float) -> Floats:
        return dpd_weights(self.pooled(self.y), self.pooled(self.accrued(eta)), alpha)

    def initial_eta(self) -> Floats:
        return (self.y - self.null) / 4

    def rarest(self, frequencies: Floats) -> float:
        return float(frequencies @ self.y)

    def updated(self, eta: Floats, weights: Floats, terms: Any) -> Self:
        law = replace(self, hazards=RiskSets(self, eta, weights).baseline())
        vars(law).update({name: vars(self)[name] for name in ("events", "steps", "leads") if name in vars(self)})
        return law

    def measured(self, eta: Floats, weights: Floats, terms: float) -> Self:
        return self.updated(eta, weights, terms)


def normal_scores(events: Floats, H: Floats, since: Floats) -> Floats:
    """Positive where an event came too soon, by the hazard `since` time 0, and negative where a row lasted too long."""
    return np.minimum(ndtri_exp(-H), 0) + events * np.maximum(ndtri_exp(-np.maximum(since, 1e-12)), 0)


@dataclass(frozen=True, eq=False)
class StrayTimes(OutlierModel[Cox]):
    """An outlier's time owes nothing to its risk. The share of all rows that outlast it has a beta law.

    Wrong times gather at the ends of the follow-up, as do deaths in surgery and rows that nobody followed up.
    """

    null: Floats | float = 0.0
    shape: tuple[float, float] = EITHER_END

    spells: Indices | None = None

    ROW_FIELDS = ("y", "null", "spells")

    def density(self) -> Floats:
        """Over that of a fit with no columns."""
        (a, b), lasting = self.shape, np.exp(-np.clip(pooled(self.null + 0 * self.y, self.spells), 1e-3, 7))
        at = lasting ** (a - 1) * (1 - lasting) ** (b - 1) / beta(a, b)
        return np.where(pooled(self.y, self.spells) > 0, at, betainc(a, b, lasting) / lasting)

    def densities(self, law: Cox, eta: Floats, inlier: Floats, leverage: float) -> tuple[Floats, Floats, Floats]:
        """As with labels, a wrong time may well be a likely one."""
        return (f := decay(law.pooled(law.log_density(eta)))), f, self.broad

    def variants(self, law: Cox, inlier: Floats) -> Iterator[tuple[Cox, Self]]:
        return ((law, replace(self, shape=shape)) for shape in (LATE, LATE[::-1]) if shape != self.shape)

    def price(self, law: Cox, weights: Floats, inlier: Floats) -> float:
        """A fit must describe most of the events."""
        return math.inf if (inlier - 0.5) @ (weights * self.y) < 0 else ONE_END * (self.shape != EITHER_END)


def dpd_weights(events: Floats, H: Floats, alpha: float) -> Floats:
    """The likelihood over its greatest, to the power α."""
    return decay(-alpha * (H - events - events * np.log(np.maximum(H, 1e-300))))


@dataclass(frozen=True, eq=False)
class PartialLikelihood(Profiled[Cox]):
    """With the baseline profiled out. A row has the weight 1 if it is sound and its DPD weight if not, by its chances.

    The weights are held, since a row that lasts too long lowers the baseline, and would soon have all of its own.
    """

    @classmethod
    def of(cls, law: Cox, alpha: float, rows: Judged) -> Self:
        """A row whose risk has to be cut is sure to fail first. It says nothing, and its cost has no slope."""
        held = (rows.inlier + (1 - rows.inlier) * law.dpd_weights(rows.eta, alpha)) * ~rows.aside
        uncut = rows.eta + law.offset < FARTHEST
        return cls(law, alpha, rows.weights / rows.total * uncut, held=held if alpha else 1.0)

    @classmethod
    def held_out_errors(cls, law: Cox, eta: Floats, nuisance: float, alpha: float) -> Floats:
        """The root of twice each event's part of the partial likelihood among these rows."""
        errors, sets = np.zeros(len(eta)), RiskSets(law, eta, law.cases)
        losses = sets.for_events(np.log(sets.totals)) - law.cut(eta)[sets.events]
        errors[sets.events] = np.sqrt(2 * np.maximum(losses, 0))
        return errors

    def _sets(self, eta: Floats) -> RiskSets:
        return RiskSets(self.law, eta, self.factors * self.held)

    def at(self, eta: Floats) -> Derivatives:
        sets, law = self._sets(eta), self.law
        H = sets.risks * np.maximum(law.over_risk(*sets.accrued(sets.shares / sets.totals)), 0)
        value = sets.shares @ np.log(sets.totals) - (sets.weights * law.y) @ law.cut(eta)
        return Derivatives(float(value), sets.weights * law.y - H, H, H + 1e-12 * sets.weights)

    def through_baseline(self, A: Floats, eta: Floats) -> Floats:
        return weighted_gram((sets := self._sets(eta)).means(A), sets.shares)

    def gradients(self, A: Floats, eta: Floats) -> Floats:
        """Lin and Wei's (1989)."""
        sets, law = self._sets(eta), self.law
        gradients, steps = -A * self.at(eta).score, sets.shares / sets.totals
        for gradient, means in zip(gradients, sets.means(A), strict=True):
            gradient -= sets.risks * law.over_risk(*sets.accrued(steps * means))
            gradient[sets.events] += sets.weights[sets.events] * sets.for_events(means)
        return gradients

    def constancy(self, A: Floats, eta: Floats, frequencies: Floats) -> tuple[Floats, Floats]:
        """Whether each term's effect drifts with the rank of the time (Grambsch and Therneau, 1994)."""
        sets, law = RiskSets(self.law, eta, self.held * frequencies), self.law
        means, counts = sets.means(A), sets.of_events(sets.weights)
        is_last = np.append(law.starts[1:] != law.starts[:-1], True)
        ranks = np.cumsum(counts) - counts / 2 - np.append(0, np.cumsum(counts))[law.starts]
        in_stratum = np.maximum(ranks + counts / 2, 1e-9)[np.flatnonzero(is_last)[np.cumsum(is_last) - is_last]]
        trend = ranks / in_stratum
        trend -= np.average(trend, weights=counts + 1e-300)

        def information(power: int) -> Floats:
            shares = sets.shares * trend[sets.steps.times] ** power
            at_risk = sets.risks * law.over_risk(*sets.accrued(shares / sets.totals))
            return weighted_gram(A, at_risk) - weighted_gram(means, shares)

        observed = A[:, sets.events] @ (sets.weights[sets.events] * trend[sets.event_times])
        scores, cross = observed - means @ (sets.shares * trend[sets.steps.times]), information(1)
        return scores, information(2) - cross @ invert_gram(information(0)) @ cross

    def weights(self, eta: Floats) -> Floats:
        is_far = np.abs(self.law.residuals(eta)) > 3
        return np.where(is_far, self.law.dpd_weights(eta, self.alpha), 1) * (self.counted > 0)

    def used_weights(self, eta: Floats) -> Floats:
        return self.held * np.ones(len(eta))

    def error_weights(self, eta: Floats) -> Floats:
        return 1.0 * (self.counted * self.used_weights(eta) > 0)

    def scoring(self, eta: Floats, deleted: Floats, sound: Floats) -> Scoring:
        H = self.law.updated(eta, weights := self.counted * self.used_weights(eta), 0).accrued(eta)
        information = np.maximum(H, 1e-3 * np.average(H, weights=weights + 1e-300))
        return Scoring(eta + (self.law.y - H) / information, self.held * information, 1.0)

    def checking_scoring(self, eta: Floats, sound: Floats) -> Scoring:
        """A row is weighed by its chance of an event. Its own H is tiny if that came early, and swamps a test."""
        weights = self.counted * self.used_weights(eta)
        H, ratios = self.law.updated(eta, weights, 0).accrued(eta), self.law.ratios(eta)
        chances = np.maximum(-np.expm1(-ratios * np.average(H / ratios, weights=weights + 1e-300)), 1e-6)
        return Scoring(eta + (self.law.y - H) / chances, self.held * chances, 1.0)

    @property
    def clean_weight(self) -> float:
        return 1.0

    def moments(self, eta: Floats) -> Floats:
        size, H = self.factors * self.held, self.law.accrued(eta)
        return np.array(
            [size * H, size * size * H, self.factors * np.maximum(9 - H, H) * (1 if self.alpha else np.inf)]
        )

    def efficiency(self, eta: Floats, weights: Floats) -> float:
        return 1.0

    def typical_precision(self, eta: Floats) -> float:
        return float(np.average(self.law.y, weights=self.used_weights(eta) + 1e-300)) + 1e-100

    def measured(self, eta: Floats, trusted: Floats, terms: float) -> Self:
        return replace(self, law=self.law.updated(eta, self.counted * self.used_weights(eta), terms))

    def misfit(self, eta: Floats, trusted: Floats, estimated: bool = False) -> float:
        return -2 * float(trusted @ self.law.updated(eta, trusted, 0).log_density(eta) / trusted.sum())
