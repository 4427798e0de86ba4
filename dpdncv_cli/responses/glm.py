"""What the responses of a generalised linear model share: a link, an offset, and a law that sets each row's spread."""

from __future__ import annotations

import shlex
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.cases import MOST_CASES
from dpdncv_cli.core.families.glm import GlmLaw
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.data.feature import natural_log
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.options import DEFAULT_ALPHA, FitOptions
from dpdncv_cli.phrases import Phrase, count, quote
from dpdncv_cli.responses.estimate import Doubts, Estimate, Interval, Review
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import offset_feature, with_known_offset
from dpdncv_cli.responses.response import FittedOnLogScale, FittedResponse, Response
from dpdncv_cli.responses.source import Column, ResponseColumns

# No exposure has a log as large as this.
MOST_OFFSET = 40.0
# With fewer rows than this in a class, or with so few responses above zero, little can be learned.
FEW_EVENTS = 10
# A law is near enough if the variance exceeds its own by under this share.
SLIGHT = 0.25
# A rival account must gain this much in -2 log-likelihood: about three standard errors.
CLEAR = 9.0
RESIDUAL = "deviance residual", "dev. resid"
DPD_ERRORS = f"root of twice the held-out DPD loss at α = {DEFAULT_ALPHA:g}", "root of twice the held-out log loss"


def not_counts(values: Floats) -> Mask:
    return (values < 0) | (values > MOST_CASES) | (np.floor(values) < values)


def checked_counts(values: Floats, column: Column, what: str, instead: str) -> Floats:
    """`instead` is the way out for values that are no counts at all."""
    for i in np.flatnonzero(not_counts(values))[:1].tolist():
        fault = (
            "negative" if values[i] < 0 else f"over {MOST_CASES:g}" if values[i] > MOST_CASES else "not a whole number"
        )
        raise column.fault(what, i, f"{values[i]:.15g} is {fault}, so it cannot be fitted as a count. {instead}")
    return values


@dataclass(frozen=True)
class Glm(Response):
    fitted_form: ClassVar[Any]

    @classmethod
    def with_offset(cls, source: ResponseColumns, family: str, y: Floats, **more: Any) -> tuple[Self, Observed]:
        if (column := source.sides.get("offset")) is None:
            return cls(source.response.name, family, **more), Observed.of(y, {})
        name, offset = column.name, _log_exposure(column, y) if column.logged else column.numbers()
        if (largest := np.nan_to_num(np.abs(offset), posinf=0).max(initial=0)) > MOST_OFFSET:
            raise InputError(
                f"--offset: {quote(name)} reaches {largest:g}, but an offset is on the log scale. "
                f"If it is an exposure, add --log {shlex.quote(name)}."
            )
        return cls(source.response.name, family, {"offset": offset_feature(column)}, **more), Observed.of(
            y, {"offset": offset}
        )

    def informative(self, seen: Observed, rows: Mask, warnings: list[str]) -> Mask:
        rows = rows & (seen.trials > 0)
        if (idle := np.isneginf(seen.side("offset", 0.0)) & rows).any():
            name = quote(self.sides["offset"].column)
            warnings.append(
                f"Left out {count(int(idle.sum()), 'row')} where {name} is 0: with no exposure they say nothing."
            )
        return rows & ~idle

    def fitted(self, estimate: Estimate) -> FittedResponse:
        options, loss = estimate.options, estimate.loss
        assert loss is not None
        common = self, options.method, float(options.alpha or 0), estimate.cutoff, loss.typical_precision(estimate.eta)
        return self.fitted_form(*common).learned(estimate)

    @classmethod
    def restored(cls, stored: Any) -> FittedResponse:
        require((link := stored.link) is not None, "link")
        require(stored.sigma is None, "sigma")
        sides = {role: side.restored() for role in ("trials", "offset") if (side := getattr(link, role))}
        levels = dict.fromkeys(link.classes.negatives, 0.0) | {link.classes.positive: 1.0} if link.classes else {}
        common = stored.method, stored.alpha or 0.0, stored.cutoff, link.information, stored.noise.extra_variance
        return cls.fitted_form(cls(stored.response, stored.family, sides, levels), *common).loaded(stored)

    def held_out_errors(self, seen: Observed, places: Indices, eta: Floats, fit: FittedResponse) -> Floats:
        assert isinstance(fit, FittedGlm)
        law, _, loss = self.family_of(seen, FitOptions()).on(places)
        return np.array([loss.held_out_errors(law, eta, fit.dispersion, alpha) for alpha in (DEFAULT_ALPHA, 0.0)])


def _log_exposure(column: Column, events: Floats) -> Floats:
    """-∞ where there is none. Such a row can have no events, and so says nothing."""
    exposure = column.numbers()
    for i in np.flatnonzero((exposure < 0) | ((exposure == 0) & (events > 0)))[:1].tolist():
        fault = (
            f"{exposure[i]:g} is negative"
            if exposure[i]
            else f"the response is {events[i]:g}, but there is no exposure"
        )
        raise column.fault("--offset: column", i, f"{fault}. Correct that row, or remove it.")
    return np.where(exposure == 0, -np.inf, natural_log(np.where(exposure == 0, 1, exposure), column.name, column.rows))


@dataclass(frozen=True)
class FittedGlm(FittedOnLogScale):
    doubt: float = 0.0
    """The variance of a typical row's η, if there is no sandwich."""
    dispersion: float = field(default=0.0, kw_only=True)
    """Of the law that judges the rows."""

    @abstractmethod
    def law(self, seen: Observed) -> GlmLaw: ...

    @abstractmethod
    def loss_of(self, law: Any, eta: Floats) -> DensityPower[Any]: ...

    def learned(self, estimate: Estimate) -> Self:
        """With the nuisance parameters of a fit."""
        return self

    @abstractmethod
    def loaded(self, stored: Any) -> Self:
        """With those of a model file."""

    def bounds(self, mean: Floats, doubt: Floats, level: float) -> list[Floats]:
        """Of a prediction interval, where `doubt` is the mean's variance over its square."""
        raise NotImplementedError

    def mean(self, seen: Observed, eta: Floats) -> Floats:
        return self.law(seen).mean(eta)

    def residuals(self, seen: Observed, eta: Floats) -> Sheet:
        law = self.law(seen)
        s = np.where(np.isnan(seen.y), np.nan, law.residuals(eta))
        return {
            "residual": seen.values - self.mean(seen, eta),
            "std_residual": s,
            "weight": np.where(np.isnan(s), np.nan, self.loss_of(law, eta).weights(eta)),
            "outlier": np.abs(s) > self.cutoff,
            "sigma": law.deviation(eta),
        }

    def predictions(self, seen: Observed, eta: Floats, interval: Interval | None, has_response: bool) -> Sheet:
        columns: Sheet = {"prediction": (mean := self.mean(seen, eta))}
        if interval:
            variance = interval.variance
            doubt = np.full(len(mean), self.doubt) if variance is None else np.expm1(np.minimum(variance, 5.0))
            doubt = doubt + (1 + doubt) * np.expm1(np.minimum(interval.guessed, 5.0))
            columns["lower"], columns["upper"] = self.bounds(mean, doubt, interval.level)
        return columns | (self.judged(seen, eta) if has_response else {})

    def completed(self, seen: Observed, absent: Sequence[str], need: str | None, warnings: list[str]) -> Observed:
        return with_known_offset(self.kind, seen, absent, warnings)

    def calibrated(self, seen: Observed, rows: Sheet, doubts: Doubts) -> Self:
        return replace(self, doubt=min(doubts.unknown * self.deviation**2, 1.0))

    def stored(self) -> dict[str, Any]:
        link = {role: self.kind.sides.get(role) for role in ("trials", "offset")}
        return {
            "link": link | {"information": self.typical_information, "classes": None, "quasi": None},
            "noise": {"extra_variance": self.doubt},
        }

    def loss(self, seen: Observed, eta: Floats, counted: Floats | float) -> tuple[DensityPower[Any], Floats]:
        return replace(self.loss_of(self.law(seen), eta), counted=counted), eta

    def remarks(self, rows: Sheet, predicts: bool) -> list[Phrase]:
        return [("Offset: {}", side.term) for role, side in self.kind.sides.items() if role == "offset"]

    def outlier_rule(self) -> tuple[str, str]:
        over = f"over {self.cutoff:.3g}"
        return f"(deviance residual {over})", f"A row was flagged if its deviance residual was {over}"

    def facts(self, seen: Observed, rows: Sheet, expected: Floats, i: int) -> dict[str, str | float]:
        return {"observed": seen.y[i], "expected": expected[i] * seen.trials[i], "residual": rows["std_residual"][i]}

    def warnings(self, review: Review) -> Iterator[str]:
        cases, y = review.seen.frequencies, review.seen.y
        if (events := round(float(cases @ (y > 0)))) < min(FEW_EVENTS, cases.sum() / 2):
            yield f"The response is above 0 in only {count(events, 'row')}, so the fit is not reliable."


def too_narrow(review: Review, warning: str) -> Iterator[str]:
    """The `warning`, with {times} filled in, if the rows vary clearly more than a law without a dispersion allows."""
    wide = review.searched
    assert isinstance(wide, GlmLaw)
    assert review.start is not None
    eta, trusted, options = review.start.eta, review.start.trusted, review.options
    if wide.disperses or not wide.dispersion or options.goal != "explain":
        return
    own, wider = (law.local(eta) for law in (wide.as_asked(), wide))
    factor = float((own.information @ trusted) / (wider.information @ trusted))
    if factor < 1 + SLIGHT or 2 * (wider.log_f - own.log_f) @ trusted < CLEAR:
        return
    warning = warning.format(times=f"{factor:.3g}" if factor > 10 else f"{factor:.1f}")
    bad, n = round(review.seen.frequencies @ review.rows["outlier"]), round(review.seen.frequencies.sum())
    if options.given_alpha and options.alpha and options.cutoff is None and 2 * bad > n:
        raise InputError(f"{warning} Under this law {bad:,} of {n:,} rows would be outliers.")
    yield warning
