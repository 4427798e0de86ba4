"""Times to an event, under Cox's proportional hazards. η is the log hazard ratio."""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from dpdncv_cli.core.arrays import Floats, Indices, Mask, median
from dpdncv_cli.core.families.counts import NegativeBinomial, QuasiPoisson
from dpdncv_cli.core.families.cox import FARTHEST, Cox, PartialLikelihood, StrayTimes, dpd_weights, normal_scores
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.families.outliers import NEAR
from dpdncv_cli.core.families.spells import find_spells, pooled
from dpdncv_cli.data.feature import Feature
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import Phrase, count, examples, quote, rounded
from dpdncv_cli.responses import scores
from dpdncv_cli.responses.estimate import Estimate, Interval, Review
from dpdncv_cli.responses.events import (
    CENSORED,
    brier,
    events_line,
    few_events,
    kaplan_meier,
    ranking_metric,
    read_events,
)
from dpdncv_cli.responses.glm import Glm
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import offset_of, with_known_offset
from dpdncv_cli.responses.response import FittedOnLogScale, FittedResponse, Response
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.spoiling import ANY_KIND, Simulator, SpoiledRows, adding, misplace_point
from dpdncv_cli.responses.words import Look, Words

# A stratum's baseline is kept at about twice so many times at most: evenly spaced events, and the earliest.
KNOTS = 400
STRATUM = "stratum "


@dataclass(frozen=True)
class Hazards:
    """The cumulative hazard of a typical row in one stratum."""

    codes: list[int]
    """Of its levels."""
    times: Floats
    cumulative: Floats
    end: float
    """Of its follow-up, beyond which nothing is known."""

    def at(self, times: Floats | float) -> Floats:
        return np.append(0, self.cumulative)[self.times.searchsorted(times, "right")]


@dataclass(frozen=True)
class Times(Glm):
    ratio_column = "hazard_ratio"
    no_interval = "whose baseline is free. Use --at for the chance of lasting to a time"
    adds_up = has_level = False
    stratifies = True

    @staticmethod
    def simulator(family: str) -> Simulator:
        def censor(times: Floats, rng: np.random.Generator) -> dict[str, Any]:
            ends = rng.exponential(3, len(times))
            return {"target": np.minimum(times, ends), "event": 1 * (times <= ends)}

        spoilers = ANY_KIND | {"y": adding(20), "flip": _invert, "sure": _invert, "units": misplace_point}
        return Simulator(
            lambda eta, sigma, rng: rng.exponential(size=len(eta)) / np.exp(eta), spoilers, dtype=float, columns=censor
        )

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        y, (codes, events) = source.numbers(), read_events(source)
        for i in np.flatnonzero(y < 0)[:1].tolist():
            raise source.response.fault(
                "The response", i, f"{y[i]:.15g} is negative, so it is no time. Correct it, or name it in --na."
            )
        own, seen = cls.with_offset(source, family, y, event=(source.sides["event"].name, codes))
        values = seen.sides | {"event": events}
        if column := source.sides.get("entry"):
            own, values["entry"] = (
                replace(own, sides=own.sides | {"entry": Feature(column.name, column.name)}),
                column.numbers(),
            )
            for i in np.flatnonzero(values["entry"] > y)[:1].tolist():
                raise column.fault(
                    "--entry: column",
                    i,
                    f"the entry at {values['entry'][i]:.15g} is after its exit at {y[i]:.15g}. Correct that row.",
                )
            if len(idle := column.rows[values["entry"] == y]):
                source.warnings.append(
                    f"Left out {len(idle):,} of the rows, first row {idle[0] + 1}, whose exit is at their entry."
                )
        return own, own.possible(replace(seen, sides=values))

    def informative(self, seen: Observed, rows: Mask, warnings: list[str]) -> Mask:
        return super().informative(seen, rows & (seen.side("entry", -np.inf) != seen.y), warnings)

    def possible(self, seen: Observed) -> Observed:
        events = seen.side("event", math.nan)
        y = np.where((seen.y < 0) | np.isnan(events), np.nan, seen.y)
        return replace(seen, y=y, sides=seen.sides | {CENSORED: 1 - events})

    def check(self, seen: Observed, rows: Indices) -> None:
        if not seen.sides["event"].any():
            raise InputError(
                f"No usable row (rows {rows[0] + 1} to {rows[-1] + 1}) has an event, so there is nothing to fit."
            )
        super().check(seen, rows)

    @property
    def needed(self) -> dict[str, Feature]:
        return {role: side for role, side in self.sides.items() if role == "offset"}

    @property
    def strata(self) -> list[str]:
        """Their roles among the sides."""
        return [role for role in self.sides if role.startswith(STRATUM)]

    def stratified(self, seen: Observed, factors: Sequence[tuple[Feature, Indices]]) -> tuple[Response, Observed]:
        sides = {STRATUM + feature.column: feature for feature, _ in factors}
        codes = {role: 1.0 * own for role, (_, own) in zip(sides, factors, strict=True)}
        return replace(self, sides=self.sides | sides), replace(seen, sides=seen.sides | codes)

    def strata_of(self, seen: Observed) -> tuple[list[list[int]], Indices]:
        """The codes of the levels of each stratum that these rows have, and each row's stratum."""
        if not self.strata:
            return [[]], np.zeros(len(seen.y), dtype=np.intp)
        codes = np.nan_to_num([seen.sides[role] for role in self.strata], nan=-1).T.astype(np.intp)
        distinct, places = np.unique(codes, axis=0, return_inverse=True)
        return distinct.tolist(), places.ravel()

    def by_stratum(self, seen: Observed) -> Iterator[tuple[list[int], Indices]]:
        """Those codes, each with its rows."""
        codes, places = self.strata_of(seen)
        return zip(
            codes, np.split(np.argsort(places, kind="stable"), np.cumsum(np.bincount(places))[:-1]), strict=False
        )

    def classes_of(self, seen: Observed) -> dict[str, Mask]:
        return {"event": seen.sides["event"] > 0}

    def family_of(self, seen: Observed, options: FitOptions) -> Family:
        events, entries = seen.sides["event"], seen.side("entry", -np.inf)
        law = Cox.of(seen.y, events, entries, self.strata_of(seen)[1], seen.frequencies, offset_of(seen))
        spells = spells_of(seen)
        return Family(replace(law, spells=spells), StrayTimes(events, law.null, spells=spells), PartialLikelihood)

    def fitted(self, estimate: Estimate) -> FittedResponse:
        seen, loss, options = estimate.seen, estimate.loss, estimate.options
        assert isinstance(loss, PartialLikelihood)
        weights = seen.frequencies * loss.used_weights(estimate.eta)
        typical, strata = float(np.average(estimate.eta, weights=weights)), self.by_stratum(seen)
        law = loss.law.updated(estimate.eta - typical, weights, 0)
        times, baselines = np.zeros(len(law.starts)), []
        times[law.exit[law.events] - 1] = seen.y[law.events]
        for own, rows in strata:
            first, count = law.origin[rows[0]], law.exit[rows].max() - law.origin[rows[0]]
            kept = (
                np.arange(count)
                if count <= 2 * KNOTS
                else np.unique(np.r_[np.geomspace(1, count, KNOTS), np.linspace(1, count, KNOTS)].round().astype(int))
                - 1
            )
            cumulative = law.hazards.cumulative[first + 1 + kept] - law.hazards.cumulative[first]
            baselines.append(Hazards(own, times[first + kept], cumulative, float(seen.y[rows].max())))
        common = self, options.method, float(options.alpha or 0), estimate.cutoff
        return FittedTimes(
            *common, loss.typical_precision(estimate.eta), typical, baselines, median(seen.y, seen.frequencies)
        )

    @classmethod
    def restored(cls, stored: Any) -> FittedResponse:
        require((own := stored.survival) is not None and stored.sigma is None, "survival")
        sides = {role: side.restored() for role, side in own.sides.items()}
        kind = cls(stored.response, stored.family, sides, event=own.event)
        for one in own.baselines:
            rising = all(values == sorted(values) for values in (one.times, one.cumulative))
            require(
                rising and len(one.times) == len(one.cumulative) and len(one.codes) == len(kind.strata), "baselines"
            )
        baselines = [
            Hazards(one.codes, np.array(one.times), np.array(one.cumulative), one.end) for one in own.baselines
        ]
        common = kind, stored.method, stored.alpha or 0.0, stored.cutoff
        return FittedTimes(*common, own.information, own.typical, baselines, own.horizon)

    def metrics(self, seen: Observed) -> list[scores.Metric]:
        return [
            ranking_metric(-1),
            scores.Metric("brier", "Brier score", "squared error at time {time}", brier),
        ]

    def baseline(self, known: Observed, new: Observed, whole: Observed) -> scores.Forecast:
        """Kaplan and Meier's chance of lasting beyond the median observed time, unless the `new` rows name a time."""
        times, lasting = kaplan_meier(known.y, known.sides["event"], known.frequencies, known.sides.get("entry"))
        horizons = np.array(new.side(scores.HORIZON, median(known.y, known.frequencies)))
        return {
            "prediction": np.ones(len(new.y)),
            scores.HORIZON: horizons,
            "survival": np.append(1, lasting)[times.searchsorted(horizons, "right")],
        }

    def verdict(self, ours: Mapping[str, float], plain: Mapping[str, float]) -> tuple[str, list[str]]:
        return "concordance", [
            f"the model ranks {ours['concordance']:.0%} of the pairs rightly, where chance has half. Its Brier score "
            f"is {rounded(ours['brier'], 2)}, against {rounded(plain['brier'], 2)} for one with no columns."
        ]

    def held_out_errors(self, seen: Observed, places: Indices, eta: Floats, fit: FittedResponse) -> Floats:
        law = self.family_of(seen.take(places), FitOptions()).law if seen.sides["event"][places].any() else None
        return np.tile(0 * eta if law is None else PartialLikelihood.held_out_errors(law, eta, 0, 0), (2, 1))  # type: ignore[arg-type]

    def misses(self, seen: Observed, said: scores.Forecast) -> None:
        return None

    @property
    def words(self) -> Words:
        errors = ("root of twice the held-out partial log loss",) * 2
        astray = (
            "row",
            "lasts far too long or ends far too soon for its risk",
            "last far too long or end far too soon for their risk",
        )
        return Words(
            "times",
            "log hazard",
            "hazard ratio",
            ("hazard ratio", "events per row"),
            ("normal score", "score"),
            errors,
            "Some rows with no event are set apart",
            astray=astray,
        )

    @property
    def look(self) -> Look:
        return Look(
            "log",
            True,
            ("Survival by risk",),
            ("time", "chance"),
            "Events lie above 0 if they came early, and censored rows never do.",
        )

    def unsteady(self, names: list[str], has_levels: bool) -> str:
        first, time = shlex.quote(names[0]), shlex.quote(self.name)
        fix = f"--strata {first} gives each level its own baseline"
        if not has_levels:
            fix = f"Try --curve {first}, or --family gaussian --log {time}, whose hazard ratios fade"
        return (
            f"The hazards are not proportional in {examples(names)}: the effect changes over time, and its ratio is "
            f"an average. {fix}."
        )

    def describe(self, seen: Observed) -> Phrase:
        return (f"{super().describe(seen)[0]}, of which {seen.frequencies @ seen.sides['event']:,.0f} are events",)

    def change(self, size: str, falls: bool) -> Phrase:
        return (f"the hazard is {size} times as high",)

    def constant(self, eta: float) -> Phrase:
        return ("The fit gives every row the same hazard." * (not self.sides),)

    def slope(self, fitted: Floats) -> Floats:
        return fitted + 1e-100


@dataclass(frozen=True)
class FittedTimes(FittedOnLogScale):
    kind: Times
    typical: float
    """The mean η of the fitted rows, whose hazard ratio is 1."""
    baselines: list[Hazards]
    horizon: float
    """The median observed time of the fitted rows, whether of an event or of censoring."""

    def _ratios(self, seen: Observed, eta: Floats) -> Floats:
        return np.exp(np.clip(eta - self.typical + offset_of(seen), -FARTHEST, FARTHEST))

    def _by_stratum(self, seen: Observed) -> Iterator[tuple[Hazards, Indices]]:
        """With its rows. A new stratum has no baseline."""
        known = {tuple(one.codes): one for one in self.baselines}
        return ((known[tuple(codes)], rows) for codes, rows in self.kind.by_stratum(seen) if tuple(codes) in known)

    def _accrued(self, seen: Observed, eta: Floats) -> tuple[Floats, Floats]:
        """Each row's cumulative hazard since its entry, and since time 0."""
        (before, until), entries = np.full((2, len(eta)), np.nan), seen.side("entry", -np.inf)
        for hazards, rows in self._by_stratum(seen):
            before[rows], until[rows] = hazards.at(entries[rows]), hazards.at(seen.y[rows])
        ratios = self._ratios(seen, eta) + 0 * seen.y
        return ratios * np.maximum(until - before, 1e-12), ratios * until

    def mean(self, seen: Observed, eta: Floats) -> Floats:
        """The events that a row is expected to have."""
        return self._accrued(seen, eta)[0]

    def residuals(self, seen: Observed, eta: Floats) -> Sheet:
        events, (H, since) = seen.side("event", math.nan), self._accrued(seen, eta)
        spells = spells_of(seen)
        of_spell = [pooled(values, spells) for values in (events, H, events * since)]
        s = normal_scores(*of_spell)
        weights = np.where(np.abs(s) <= NEAR, 1, dpd_weights(of_spell[0], of_spell[1], self.alpha))
        return {
            "residual": events - H,
            "std_residual": s,
            "weight": weights,
            "outlier": np.abs(s) > self.cutoff,
            "sigma": np.sqrt(H),
        }

    def predictions(self, seen: Observed, eta: Floats, interval: Interval | None, has_response: bool) -> Sheet:
        return {"prediction": self._ratios(seen, eta)} | (self.judged(seen, eta) if has_response else {})

    def later_columns(self, seen: Observed, eta: Floats) -> Sheet:
        """Empty where half would outlast the follow-up."""
        medians, needed = np.full(len(eta), np.nan), math.log(2) / self._ratios(seen, eta)
        for hazards, rows in self._by_stratum(seen):
            medians[rows] = np.append(hazards.times, np.nan)[hazards.cumulative.searchsorted(needed[rows])]
        return {"median_time": medians}

    def survival(self, seen: Observed, eta: Floats, time: float) -> Floats:
        """Empty beyond the follow-up."""
        cumulative = np.full(len(eta), np.nan)
        for hazards, rows in self._by_stratum(seen):
            cumulative[rows] = hazards.at(time) if time <= hazards.end else np.nan
        return np.exp(-cumulative * self._ratios(seen, eta))

    def for_scores(self, seen: Observed, eta: Floats) -> scores.Forecast:
        endless = replace(self, baselines=[replace(one, end=math.inf) for one in self.baselines])
        return {
            scores.HORIZON: np.full(len(eta), self.horizon),
            "survival": np.nan_to_num(endless.survival(seen, eta, self.horizon), nan=0.5),
        }

    def completed(self, seen: Observed, absent: Sequence[str], need: str | None, warnings: list[str]) -> Observed:
        sides = self.kind.sides
        for name in (sides[role].column for role in self.kind.strata if sides[role].column in absent):
            raise InputError(f"The data lacks {quote(name)}, which the model's hazards depend on. Add that column.")
        if entry := sides.get("entry"):
            if entry.column in absent and need is not None:
                warnings.append(f"The data lacks {quote(entry.column)}, so its rows are at risk from the start.")
            seen = replace(seen, sides=seen.sides | {"entry": np.nan_to_num(seen.sides["entry"], nan=-np.inf)})
        return with_known_offset(self.kind, seen, absent, warnings)

    def stored(self) -> dict[str, Any]:
        own = {"event": self.kind.event, "sides": self.kind.sides, "typical": self.typical, "horizon": self.horizon}
        more = {"information": self.typical_information, "baselines": list(map(vars, self.baselines))}
        return {"survival": {**own, **more}, "noise": {"extra_variance": 0.0}}

    def loss(self, seen: Observed, eta: Floats, counted: Floats | float) -> tuple[DensityPower[Any], Floats]:
        """With the baseline as it is, which makes each row a count."""
        events, H = seen.sides["event"], self.mean(seen, eta)
        law = NegativeBinomial(events, np.log(H))
        return QuasiPoisson(law, self.alpha, counted, held=self.residuals(seen, eta)["weight"], edge=NEAR), np.zeros(
            len(eta)
        )

    def strongest_slopes(self, loss: DensityPower[Any], eta: Floats) -> tuple[Floats, float]:
        largest = NEAR**2 / 2 + 1 / self.alpha if self.alpha else math.inf
        return np.full(len(eta), largest), largest

    @property
    def estimator(self) -> str:
        return "partial likelihood"

    def warnings(self, review: Review) -> Iterator[str]:
        yield from few_events(review.seen, review.terms)

    def title(self, method: str) -> str:
        return f"{'robust ' * bool(self.alpha)}Cox"

    def methods(self, loss: str, linear: bool, predicts: bool) -> tuple[str, str, Phrase]:
        robust = ", giving less weight to rows that lasted far too long or ended far too soon for their risk" * bool(
            self.alpha
        )
        late = " Rows were at risk from their entry on." * ("entry" in self.kind.sides)
        strata = " Each stratum had its own baseline." * bool(self.kind.strata)
        return (
            "Cox",
            f"by partial likelihood with Efron's rule for ties{robust}",
            (f"Hazards were taken to be proportional.{late}{strata}",),
        )

    def figures(self, seen: Observed, error: float, predicts: bool) -> str:
        return f"{len(self.baselines):,} strata" * bool(self.kind.strata)

    def remarks(self, rows: Sheet, predicts: bool) -> list[Phrase]:
        sides, light = self.kind.sides, np.count_nonzero((rows["weight"] < 0.5) & ~rows["outlier"])
        named: list[Phrase] = [
            (f"{role.title()}: {{}}", sides[role].term) for role in ("offset", "entry") if role in sides
        ]
        return named + [
            (f"Doubtful, with under half their weight, but not outliers: {count(int(light), 'row')}",)
        ] * bool(light)

    def about(self, seen: Observed) -> list[Phrase]:
        return [events_line(self.kind.event, seen)] if self.kind.event else []

    def outlier_rule(self) -> tuple[str, str]:
        return (
            "too long or too soon for their risk",
            f"A row was flagged if its time's normal score was beyond {self.cutoff:.3g}",
        )

    def facts(self, seen: Observed, rows: Sheet, expected: Floats, i: int) -> dict[str, str | float]:
        time = f"{seen.y[i]:.5g}" + "+" * (not seen.sides["event"][i])
        return {"time": time, "chance": float(ndtr(-abs(rows["std_residual"][i])))}

    def oddity(self, seen: Observed, rows: Sheet, expected: Floats, i: int) -> Phrase:
        return (
            "Its event came far too soon for its risk."
            if rows["std_residual"][i] > 0
            else "It lasted far too long for its risk.",
        )

    def across(self, seen: Observed, eta: Floats) -> Floats:
        return self._ratios(seen, eta)

    def information(self, rows: Sheet) -> Floats:
        return rows["fitted"] * rows["weight"]


def spells_of(seen: Observed) -> Indices | None:
    """Which rows are pieces of one subject's follow-up, if clusters say whose each row is."""
    if seen.samples is None or "entry" not in seen.sides or (seen.frequencies != 1).any():
        return None
    return find_spells(seen.samples, seen.sides["entry"], seen.y, seen.sides["event"])


def _invert(rows: SpoiledRows) -> None:
    rows.y[:] = 1 / rows.y
