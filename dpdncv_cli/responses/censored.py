"""Numbers of which some are only known to lie under a floor, over a ceiling, or past the end of a study."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from dpdncv_cli.core.arrays import Floats, Indices, Mask, bounded, tally
from dpdncv_cli.core.families.censored import CensoredLoss, StrayCensored, Tobit
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.families.spread import RowScales
from dpdncv_cli.data.feature import Feature
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.options import FitOptions
from dpdncv_cli.phrases import Phrase, quote, rounded
from dpdncv_cli.responses import scores
from dpdncv_cli.responses.estimate import Doubts, Estimate, Review
from dpdncv_cli.responses.events import CENSORED, events_line, few_events, ranking_metric, read_events
from dpdncv_cli.responses.numbers import FittedNumbers, Numbers
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import offset_of
from dpdncv_cli.responses.response import FittedResponse, Response
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.words import Look, Words

ENDS = {"floor": -1, "ceiling": 1}


@dataclass(frozen=True)
class Censored(Numbers):
    limits: dict[str, float] = field(default_factory=dict, kw_only=True)
    """The `floor` and the `ceiling` that hold for all rows."""
    usual: dict[str, float] = field(default_factory=dict, kw_only=True)
    """The commonest of the limits that cells stated, which stand for those of a new row."""

    trims = False
    adds_up = False

    @staticmethod
    def is_asked(source: ResponseColumns) -> bool:
        given = source.options.floor, source.options.ceiling, source.options.event
        return any(one is not None for one in given) or bool(source.response.beyond().any())

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        plain, seen = Numbers.read(source, family)
        cells, sides, values, event = source.response.beyond(), dict(plain.sides), dict(seen.sides), None
        limits = {end: limit for end in ENDS if isinstance(limit := getattr(source.options, end), float)}
        for end in ENDS.keys() & source.sides.keys():
            column = source.sides[end]
            sides[end], values[end] = (
                Feature(column.name, column.name),
                np.nan_to_num(column.numbers(), nan=ENDS[end] * np.inf, posinf=np.inf, neginf=-np.inf),
            )
        if "event" in source.sides:
            codes, values["event"] = read_events(source)
            event = source.sides["event"].name, codes
        stated = {
            end: tally(seen.y[rows], np.ones(rows.sum())) for end, side in ENDS.items() if (rows := cells == side).any()
        }
        usual = {end: float(distinct[counts.argmax()]) for end, (distinct, counts) in stated.items()}
        own = cls(plain.name, family, sides, log=plain.log, event=event, limits=limits, usual=usual)
        low, high = (own.limit(end, seen := replace(seen, sides=values | {"beyond": cells})) for end in ENDS)
        for i in np.flatnonzero(low >= high)[:1].tolist():
            raise source.response.fault(
                "The response", i, f"its floor, {low[i]:g}, is not under its ceiling, {high[i]:g}."
            )
        return own, own.possible(seen)

    def limit(self, end: str, seen: Observed) -> Floats:
        """Each row's floor or ceiling, which is infinite where it has none."""
        own = seen.side(end, self.limits.get(end, math.nan))
        return np.where(np.isnan(own), ENDS[end] * np.inf, own)

    def possible(self, seen: Observed) -> Observed:
        low, high = (self.limit(end, seen) for end in ENDS)
        side = np.where(seen.y <= low, -1, np.where(seen.y >= high, 1, seen.side("beyond", 0.0)))
        y = np.minimum(np.maximum(seen.y, low), high)
        if self.event:
            events = seen.side("event", math.nan)
            side, y = np.where(events == 0, 1, side), np.where(np.isnan(events), np.nan, y)
        return replace(seen, y=y, sides=seen.sides | {CENSORED: 1.0 * side})

    def check(self, seen: Observed, rows: Indices) -> None:
        if seen.sides[CENSORED].all():
            raise InputError(
                f"The response {quote(self.name)} is censored in every usable row (rows {rows[0] + 1} to "
                f"{rows[-1] + 1}), so there is nothing to fit. Check the limits and their units."
            )
        super().check(seen, rows)

    def carries_level(self, seen: Observed) -> Mask:
        return seen.sides[CENSORED] == 0

    def classes_of(self, seen: Observed) -> dict[str, Mask]:
        return {"not censored": seen.sides[CENSORED] == 0}

    def family_of(self, seen: Observed, options: FitOptions) -> Family:
        scales = RowScales.of(self.known_scales(seen, self.typical_weight(seen)), None, seen.frequencies, False)
        side = seen.sides[CENSORED]
        law = Tobit.censored(self.less_offset(seen), side, options.intercept, seen.frequencies, scales=scales)
        return Family(law, StrayCensored(law.y, side=side), CensoredLoss)

    def fitted(self, estimate: Estimate) -> FittedResponse:
        return FittedCensored(**vars(super().fitted(estimate)))

    @classmethod
    def restored(cls, stored: Any) -> FittedResponse:
        plain, own = Numbers.restored(stored), stored.censoring
        require(own.limits.keys() | own.usual.keys() | own.columns.keys() <= ENDS.keys(), "censoring")
        sides = plain.kind.sides | {end: Feature(name, name) for end, name in own.columns.items()}
        kind = cls(
            stored.response,
            stored.family,
            sides,
            log=stored.log_response,
            event=own.event,
            limits=own.limits,
            usual=own.usual,
        )
        return replace(FittedCensored(**vars(plain)), kind=kind)

    def metrics(self, seen: Observed) -> list[scores.Metric]:
        log_loss = scores.Metric("log_loss", "Log loss", "log loss, allowing for censoring", self._log_loss)
        coverage = scores.COVERAGE._replace(score=self._coverage)
        return [ranking_metric(1), log_loss, coverage]

    def _deviations(self, seen: Observed, said: scores.Forecast) -> Floats:
        return (self.fitted_scale(seen.y) - self.fitted_scale(said["prediction"])) / said["sigma"]

    def _log_loss(self, seen: Observed, said: scores.Forecast) -> scores.Score:
        s, side = self._deviations(seen, said), seen.sides[CENSORED]
        return scores.average(
            seen, np.where(side == 0, s * s / 2 + np.log(said["sigma"] * math.sqrt(2 * math.pi)), -log_ndtr(-side * s))
        )

    def _coverage(self, seen: Observed, said: scores.Forecast) -> scores.Score:
        """A censored row counts by the chance that it lies inside, given its side of the limit."""
        side, centre = seen.sides[CENSORED], self.fitted_scale(said["prediction"])
        z = side * self._deviations(seen, said)
        reach = (self.fitted_scale(said["upper"]) - centre) / said["sigma"]
        chance = np.maximum(ndtr(-np.maximum(z, -reach)) - ndtr(-reach), 0) / np.maximum(ndtr(-z), 1e-300)
        return scores.average(seen, np.where(side == 0, (said["lower"] <= seen.y) & (seen.y <= said["upper"]), chance))

    def baseline(self, known: Observed, new: Observed, whole: Observed) -> scores.Forecast:
        """The normal law that the known rows follow."""
        law = Tobit.censored(self.less_offset(known), known.sides[CENSORED], True, known.frequencies)
        eta = np.zeros(len(known.y))
        for _ in range(50):
            at = (law := law.updated(eta, known.frequencies, 0)).local(eta)
            eta += known.frequencies @ at.score / (known.frequencies @ at.information)
        centre, ones = law.centre + law.unit * eta[0] + offset_of(new), np.ones(len(new.y))
        bounds = {
            name: self.own_units((centre + z * law.nuisance) * ones)
            for name, z in (("prediction", 0), ("lower", -1.96), ("upper", 1.96))
        }
        return bounds | {"sigma": law.nuisance * ones, "rank": ones}

    def verdict(self, ours: Mapping[str, float], plain: Mapping[str, float]) -> tuple[str, list[str]]:
        return "concordance", [
            f"the model ranks {ours['concordance']:.0%} of the pairs rightly, where chance has half."
        ]

    def held_out_errors(self, seen: Observed, places: Indices, eta: Floats, fit: FittedResponse) -> Floats:
        law = self.family_of(seen, FitOptions()).on(places).law
        errors = CensoredLoss.held_out_errors(law, (eta - law.scaling[0]) / law.scaling[1], fit.deviation, 0)
        return np.array([errors, errors])

    def misses(self, seen: Observed, said: scores.Forecast) -> Floats:
        s, side = self._deviations(seen, said), seen.sides[CENSORED]
        return np.where(side == 0, np.abs(s), side * s)

    @property
    def words(self) -> Words:
        errors = ("root of twice the held-out log loss, from a fixed level",) * 2
        ratio = "time ratio" if self.event and self.log else super().words.ratio
        separation, idle_level = "Some censored rows are set apart", "only censored responses"
        return replace(super().words, errors=errors, ratio=ratio, separation=separation, idle_level=idle_level)

    @property
    def look(self) -> Look:
        panels = ("Survival by risk",) if self.event else ("Predictions",)
        quantiles = "A censored row is drawn at random from that law, beyond its limit."
        return replace(
            super().look, panels=panels, scatter="Censored rows make a band on one side.", quantiles=quantiles
        )

    def describe(self, seen: Observed) -> Phrase:
        return (
            f"{super().describe(seen)[0]}, of which {seen.frequencies @ (seen.sides[CENSORED] != 0):,.0f} are censored",
        )


@dataclass(frozen=True)
class FittedCensored(FittedNumbers):
    kind: Censored

    def _law(self, seen: Observed, eta: Floats, sigma: float) -> Tobit:
        y = bounded((self.kind.less_offset(seen) - eta) / sigma)
        return Tobit(y, scales=RowScales(tau=self.scales(seen, eta)[0]), side=seen.sides[CENSORED])

    def _sigmas(self, seen: Observed, eta: Floats) -> Floats:
        return self.deviation * self.scales(seen, eta)[0] * np.ones(len(eta))

    def residuals(self, seen: Observed, eta: Floats) -> Sheet:
        """A censored row's residual is its mean beyond the limit."""
        law, sigmas = self._law(seen, eta, self.deviation), self._sigmas(seen, eta)
        s = law.residuals(zeros := 0 * eta)
        residual, weights = (
            law.local(zeros).score * sigmas**2 / self.deviation,
            CensoredLoss(law, self.alpha).weights(zeros),
        )
        return {
            "residual": residual,
            "std_residual": s,
            "weight": weights,
            "outlier": np.abs(s) > self.cutoff,
            "sigma": sigmas,
        }

    def quantile_residuals(self, seen: Observed, rows: Sheet, eta: Floats) -> Floats:
        """A censored row's is drawn from beyond its limit (Dunn and Smyth, 1996)."""
        s, side = (self.kind.less_offset(seen) - eta) / rows["sigma"], seen.sides[CENSORED]
        log_tails = log_ndtr(-side * s) - np.random.default_rng(0).exponential(size=len(s))
        return np.where(side == 0, s, -side * ndtri_exp(log_tails))

    def predictions(self, seen: Observed, eta: Floats, interval: Any, has_response: bool) -> Sheet:
        columns = super().predictions(seen, eta, interval, has_response)
        if has_response:
            columns["residual"] = np.where(seen.sides[CENSORED] == 0, columns["residual"], np.nan)
        return columns

    def later_columns(self, seen: Observed, eta: Floats) -> Sheet:
        columns, kind, sigmas = super().later_columns(seen, eta), self.kind, self._sigmas(seen, eta)
        mean = self.mean(seen, eta)
        if kind.event:
            return columns | {"median_time": kind.own_units(mean)}
        chance = np.zeros(len(eta))
        for end, side in ENDS.items():
            limit = np.where(np.isfinite(own := kind.limit(end, seen)), own, kind.usual.get(end, own))
            chance += np.where(
                np.isfinite(limit), np.nan_to_num(ndtr(side * (mean - kind.fitted_scale(limit)) / sigmas)), 0
            )
        return columns | {"p_censored": np.where(np.isnan(eta), np.nan, chance)}

    def survival(self, seen: Observed, eta: Floats, time: float) -> Floats:
        if not self.kind.event:
            return super().survival(seen, eta, time)
        limit = np.nan_to_num(self.kind.fitted_scale(np.array(time)), nan=-np.inf)
        return ndtr((self.mean(seen, eta) - limit) / self._sigmas(seen, eta))

    def for_scores(self, seen: Observed, eta: Floats) -> scores.Forecast:
        return {"sigma": self._sigmas(seen, eta) * math.sqrt(1 + self.extra_variance)}

    def completed(self, seen: Observed, absent: Sequence[str], need: str | None, warnings: list[str]) -> Observed:
        for end in (end for end in ENDS if end in self.kind.sides and self.kind.sides[end].column in absent):
            warnings.append(f"The data lacks {quote(self.kind.sides[end].column)}, so its rows have no {end}.")
        return super().completed(seen, absent, need, warnings)

    def calibrated(self, seen: Observed, rows: Sheet, doubts: Doubts) -> Self:
        """The residuals of a censored table cannot show its tails."""
        return replace(self, extra_variance=doubts.optimism() + doubts.unknown, fit_variance=doubts.counted)

    def stored(self) -> dict[str, Any]:
        kind = self.kind
        columns = {end: kind.sides[end].column for end in ENDS if end in kind.sides}
        return super().stored() | {
            "censoring": {"limits": kind.limits, "usual": kind.usual, "columns": columns, "event": kind.event}
        }

    def loss(self, seen: Observed, eta: Floats, counted: Floats | float) -> tuple[DensityPower[Any], Floats]:
        return CensoredLoss(self._law(seen, eta, self.working_sigma), self.alpha, counted), np.zeros(len(eta))

    def strongest_slopes(self, loss: DensityPower[Any], eta: Floats) -> tuple[Floats, float]:
        return FittedResponse.strongest_slopes(self, loss, eta)

    def warnings(self, review: Review) -> Iterator[str]:
        yield from few_events(review.seen, review.terms)

    def title(self, method: str) -> str:
        return self.named("log-normal" if self.kind.event and self.kind.log else "censored", method)

    def methods(self, loss: str, linear: bool, predicts: bool) -> tuple[str, str, Phrase]:
        return (
            "censored normal",
            loss,
            (f"σ was {rounded(self.sigma)}. A censored row counted by its mean score beyond its limit.",),
        )

    def about(self, seen: Observed) -> list[Phrase]:
        if self.kind.event:
            return [events_line(self.kind.event, seen)]
        counts = [
            f"{n:,.0f} at a {end}"
            for end, side in ENDS.items()
            if (n := seen.frequencies @ (seen.sides[CENSORED] == side))
        ]
        return [(f"Censored: {', '.join(counts) or 'no row'}",)]
