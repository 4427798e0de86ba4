"""Numbers about a line, or their logs."""

from __future__ import annotations

import math
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp

from dpdncv_cli.core.arrays import Floats, Indices, Mask, bounded, median
from dpdncv_cli.core.families.densities import Density, make_density
from dpdncv_cli.core.families.family import Family
from dpdncv_cli.core.families.law import Law
from dpdncv_cli.core.families.location_scale import LocationScale, StrayNumbers
from dpdncv_cli.core.families.location_scale_loss import LocationScaleLoss
from dpdncv_cli.core.families.loss import DensityPower
from dpdncv_cli.core.families.spread import IMPORTANCE, Curve, RowScales, Spread
from dpdncv_cli.core.inference.intervals import interval_quantile, tail_widening
from dpdncv_cli.core.methods import METHODS
from dpdncv_cli.data.feature import Feature, natural_log
from dpdncv_cli.data.sheet import Sheet
from dpdncv_cli.errors import InputError, require
from dpdncv_cli.options import FitOptions, combine
from dpdncv_cli.options.checks import flag
from dpdncv_cli.phrases import Phrase, examples, number, quote, rounded, slots
from dpdncv_cli.responses import scores
from dpdncv_cli.responses.estimate import Doubts, Estimate, Interval, Review
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import offset_feature, offset_of, with_known_offset
from dpdncv_cli.responses.response import FittedResponse, Response
from dpdncv_cli.responses.source import ResponseColumns
from dpdncv_cli.responses.spoiling import FOR_NUMBERS, Simulator
from dpdncv_cli.responses.words import Look, Words

# A response with up to so many whole values may be grades.
FEW_GRADES = 7
WEIGHTS = "case_weights"
# Under normal errors the rmse is 1.27 times the trimmed one. From this ratio on, a few rows make most of it.
DOMINATED = 2.5
# A slip is suggested only for a row this many σ off, which the correction would make no outlier.
GROSS = 8.0
SLIPS: dict[float, str] = {
    -1: "with the other sign",
    **{10**k: f"if it were {10**k:,} times as large" for k in (1, 2, 3)},
}
SLIPS |= {10**-k: f"if it were {10**k:,} times smaller" for k in (1, 2, 3)}
# So many outliers with one value may be a limit or a code.
FEWEST_ALIKE = 4


@dataclass(frozen=True)
class Numbers(Response):
    """Its sides are any offset and case weights, and the terms that σ depends on."""

    trims = True

    @staticmethod
    def simulator(family: str) -> Simulator:
        return Simulator(
            lambda eta, sigma, rng: eta + rng.normal(0, sigma, len(eta)),
            FOR_NUMBERS,
            truth=lambda sigma: {"sigma": sigma},
            dtype=float,
        )

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        own, y, sides, values = source.response, source.numbers(), {}, {}
        if own.position in own.table.texts and own.position in own.table.codebooks:
            source.warnings.append(
                f"The response {quote(own.name)} has value labels, and its codes were fitted as numbers."
            )
        if column := source.sides.get(WEIGHTS):
            sides[WEIGHTS], values[WEIGHTS] = Feature(column.name, column.name), (weights := column.numbers())
            for i in np.flatnonzero(weights < 0)[:1].tolist():
                fault = f"{weights[i]:g} is negative. A weight is a precision, and 0 leaves its row out."
                raise column.fault("--case-weights: column", i, fault)
        if column := source.sides.get("offset"):
            sides["offset"], values["offset"] = offset_feature(column), column.numbers()
            if column.logged:
                values["offset"] = natural_log(values["offset"], column.name, column.rows)
            source.warnings.extend(_doubts_of_offset(source, y))
        return cls(own.name, family, sides, log=own.logged), Observed.of(y, values)

    def informative(self, seen: Observed, rows: Mask, warnings: list[str]) -> Mask:
        return rows & (seen.side(WEIGHTS, 1.0) > 0)

    def check(self, seen: Observed, rows: Indices) -> None:
        super().check(seen, rows)
        if self.log:
            natural_log(seen.y, self.name, rows)

    def fitted_scale(self, y: Floats) -> Floats:
        """NaN where a response has no log."""
        return np.log(np.where(y > 0, y, np.nan)) if self.log else y

    def less_offset(self, seen: Observed) -> Floats:
        """What the terms are to fit: the responses on the fitted scale, less any offset and absorbed levels."""
        return self.fitted_scale(seen.y) - offset_of(seen)

    @np.errstate(over="ignore")
    def own_units(self, fitted: Any) -> Any:
        return np.exp(fitted) if self.log else fitted

    @property
    def needed(self) -> dict[str, Feature]:
        return {role: side for role, side in self.sides.items() if role == "offset"}

    def _honoured(self, options: FitOptions) -> Numbers:
        """Without the sides that a method cannot honour, as in `compare`."""
        method = f"--method {options.method}"
        honoured = {role: side for role, side in self.sides.items() if combine(flag(role.partition(" ")[0]), method)}
        return replace(self, sides=honoured)

    def typical_weight(self, seen: Observed) -> float:
        return median(seen.sides[WEIGHTS], seen.frequencies) if WEIGHTS in self.sides else 1.0

    def known_scales(self, seen: Observed, typical_weight: float) -> Floats | float:
        """The τ that case weights and guessed cells give."""
        weights = seen.sides.get(WEIGHTS) if WEIGHTS in self.sides else None
        tau = 1.0 if weights is None else np.sqrt(typical_weight / np.where(weights > 0, weights, np.nan))
        return tau if seen.reliability is None else tau / np.sqrt(seen.reliability)

    def shares(self, seen: Observed) -> None:
        return None

    @property
    def drivers(self) -> dict[str, Feature]:
        return {role: side for role, side in self.sides.items() if role.startswith("spread_by ")}

    def family_of(self, seen: Observed, options: FitOptions) -> Family:
        own = self._honoured(options)
        drivers = np.array([seen.sides[role] for role in own.drivers]) if own.drivers else None
        known = own.known_scales(seen, own.typical_weight(seen))
        law = LocationScale.of(
            self.less_offset(seen),
            options.intercept,
            seen.frequencies,
            asked=make_density(options.errors, options.df),
            may_slope=options.spread == "auto",
            scales=RowScales.of(known, drivers, seen.frequencies, options.spread == "fitted"),
        )
        return Family(law, StrayNumbers(law.y), LocationScaleLoss)

    def fitted(self, estimate: Estimate) -> FittedResponse:
        law, options, own = estimate.law, estimate.options, self._honoured(estimate.options)
        assert isinstance(law, LocationScale)
        spread = law.spread()
        if (start := estimate.start) and spread.fitted:
            spread = spread.moved(start.eta, (estimate.eta - law.centre) / law.unit, start.trusted)
        if spread.fitted:
            spread = replace(spread, fitted=Curve(law.centre + law.unit * spread.fitted.knots, spread.fitted.values))
        weight = own.typical_weight(estimate.seen)
        return FittedNumbers(
            own,
            options.method,
            float(options.alpha or 0),
            estimate.cutoff,
            options.errors,
            options.df,
            law.nuisance * math.sqrt(weight),
            estimate.held,
            estimate.unit,
            spread,
            weight,
        )

    @classmethod
    def restored(cls, stored: Any) -> FittedResponse:
        noise, name = stored.noise, stored.noise.weights_column
        require(stored.link is None, "link")
        require(stored.sigma is not None, "sigma")
        require(stored.dispersion is None, "dispersion")
        sides = {f"spread_by {one.term}": one.restored() for one in noise.by}
        sides |= {} if name is None else {WEIGHTS: Feature(name, name)}
        if noise.offset:
            sides["offset"] = noise.offset.restored()
        return FittedNumbers(
            cls(stored.response, stored.family, sides, log=stored.log_response),
            stored.method,
            stored.alpha or 0.0,
            stored.cutoff,
            stored.errors,
            stored.df,
            stored.sigma,
            stored.sigma_held,
            noise.working_sigma,
            Spread(noise.fitted and noise.fitted.restored(), tuple(one.curve.restored() for one in noise.by)),
            noise.typical_weight,
            noise.extra_variance,
            noise.fit_variance,
            noise.tails and noise.tails.restored(),
            stored.parameters.get("log_smearing", 0.0),
        )

    def metrics(self, seen: Observed) -> list[scores.Metric]:
        totals = [scores.TOTAL_RATIO] * bool(seen.y.min() >= 0)
        return [scores.RMSE, scores.MAE, scores.R2, scores.TRIMMED, scores.COVERAGE, *totals]

    def baseline(self, known: Observed, new: Observed, whole: Observed) -> scores.Forecast:
        """The median is the constant to beat by an absolute or a trimmed error."""
        if "offset" not in self.sides:
            typical = np.full(len(new.y), median(known.y, known.frequencies))
            return scores.constant_forecast(known, new) | {"typical": typical}
        rest = self.less_offset(known)
        constants = scores.constant_forecast(Observed(rest, {}, known.frequencies), Observed.of(new.y, {}))
        constants["typical"] = np.full(len(new.y), median(rest, known.frequencies))
        return {name: self.own_units(values + offset_of(new)) for name, values in constants.items()}

    def verdict(self, ours: Mapping[str, float], plain: Mapping[str, float]) -> tuple[str, list[str]]:
        if ours["rmse"] > DOMINATED * ours["trimmed"] and math.isfinite(ours["mae"]):
            return "trimmed", [
                f"the model's error is {rounded(ours['trimmed'])} without the worst {scores.TRIM:.0%} of them, "
                f"against {rounded(plain['trimmed'])} for one with no columns.",
                f"A few rows are far off, and make most of the error over all rows (R² = {rounded(ours['r2'], 2)}).",
            ]
        r2 = f"{ours['r2']:.2f}".replace("-", "−") if ours["r2"] < 0.995 else "over 0.99"
        errors = f"{rounded(ours['mae'])}, against {rounded(plain['mae'])}"
        return "mae", [f"R² is {r2}, and the mean absolute error is {errors} for a model with no columns."]

    def held_out_errors(self, seen: Observed, places: Indices, eta: Floats, fit: FittedResponse) -> Floats:
        some = seen.take(places)
        return np.tile((self.less_offset(some) - eta) / self.known_scales(some, self.typical_weight(seen)), (2, 1))

    @property
    def words(self) -> Words:
        errors = (
            "root mean square of the best {kept} of held-out residuals",
            "root mean square of all held-out residuals",
        )
        return Words(
            "numbers",
            "prediction",
            "ratio" if self.log else None,
            ("value", "value"),
            ("residual / σ", "resid/σ"),
            errors,
        )

    @property
    def look(self) -> Look:
        return Look(
            "log" if self.log else "linear",
            False,
            ("Predictions", "Size of the errors"),
            ("residual",),
            "The rest should lie evenly about 0, with no bend or funnel.",
        )

    def change(self, size: str, falls: bool) -> Phrase:
        return f"{{}} is {size} {'times as high' if self.log else 'lower' if falls else 'higher'}", self.name

    def constant(self, eta: float) -> Phrase:
        if "offset" in self.sides:
            return ("",)
        return f"The fit gives every row the same {{}}, {rounded(self.own_units(eta))}.", self.name


def _doubts_of_offset(source: ResponseColumns, y: Floats) -> list[str]:
    """A warning if an offset of numbers looks like an exposure, which should multiply the response."""
    response, offset = source.response, source.sides["offset"]
    added = f"The offset {quote(offset.name)} was added to a line through {quote(response.name)}."
    is_count = not np.nan_to_num(y % 1).any() and np.nanmin(y) >= 0
    if is_count and not response.logged and source.options.family is None:
        log = "" if offset.logged else f", and --log {shlex.quote(offset.name)} if it is no log yet"
        return [f"{added} If it is the exposure of these counts, add --family poisson{log}. If not, --family gaussian."]
    if offset.logged and not response.logged:
        return [
            f"{added} Only the offset is a log: for a rate, add --log {shlex.quote(response.name)} or --family tweedie."
        ]
    return []


@dataclass(frozen=True)
class FittedNumbers(FittedResponse):
    kind: Numbers
    errors: str
    df: float | None
    sigma: float
    """The typical row's or, with case weights, that of a row of weight 1."""
    held: bool
    working_sigma: float
    """The typical row's σ in the descent."""
    spread: Spread = field(default_factory=Spread)
    typical_weight: float = 1.0
    extra_variance: float = 0.0
    """What a new row's error adds to σ², as a share of it, beside the variance of its fitted value."""
    fit_variance: float = 1.0
    """The share of the sandwich that counts towards that variance."""
    tails: Curve | None = None
    """The factor by which an interval of each level is wider than the error law has it."""
    smearing: float = 0.0
    """Under --log, the log of the factor by which means exceed those of a lognormal law (Duan, 1983)."""

    @property
    def unit(self) -> float:
        return self.working_sigma

    @property
    def deviation(self) -> float:
        return self.sigma / math.sqrt(self.typical_weight)

    def error_density(self, purpose: str = "") -> Density:
        return make_density(self.errors, self.df)

    def scales(self, seen: Observed, eta: Floats) -> tuple[Floats | float, Floats | float]:
        """Each row's σ over the typical row's, and the fitted value's factor in that."""
        drivers = np.array([seen.sides[role] for role in self.kind.drivers]).reshape(len(self.kind.drivers), len(eta))
        return self.spread.scales(eta, drivers.T, self.kind.known_scales(seen, self.typical_weight))

    def mean(self, seen: Observed, eta: Floats) -> Floats:
        return eta + offset_of(seen)

    def residuals(self, seen: Observed, eta: Floats) -> Sheet:
        sigma = self.deviation * self.scales(seen, eta)[0] * np.ones(len(eta))
        s = (residual := self.kind.fitted_scale(seen.y) - self.mean(seen, eta)) / sigma
        weight = np.where(np.isnan(s), np.nan, METHODS[self.method].weights(s, self.error_density(), self.alpha))
        return {
            "residual": residual,
            "std_residual": s,
            "weight": weight,
            "outlier": np.abs(s) > self.cutoff,
            "sigma": sigma,
        }

    def predictions(self, seen: Observed, eta: Floats, interval: Interval | None, has_response: bool) -> Sheet:
        columns = {"prediction": self.kind.own_units(mean := self.mean(seen, eta))}
        if interval:
            margin = self._margin(self.scales(seen, eta)[0], interval)
            columns |= {"lower": self.kind.own_units(mean - margin), "upper": self.kind.own_units(mean + margin)}
        if has_response:
            columns |= {"residual": seen.y - columns["prediction"], "weight": self.residuals(seen, eta)["weight"]}
        return columns

    def later_columns(self, seen: Observed, eta: Floats) -> Sheet:
        if not self.kind.log:
            return {}
        return {
            "mean": np.exp(self.mean(seen, eta) + (self.deviation * self.scales(seen, eta)[0]) ** 2 / 2 + self.smearing)
        }

    def _smearing(self, seen: Observed, rows: Sheet) -> float:
        """That at which the means of the rows that are no outliers add up to them."""
        if not self.kind.log or not (sound := seen.frequencies * ~rows["outlier"]).any():
            return 0.0
        means = (logs := np.log(seen.y)) + rows["sigma"] * (rows["sigma"] / 2 - rows["std_residual"])
        return float(logsumexp(logs, b=sound) - logsumexp(means, b=sound))

    def _margin(self, tau: Floats | float, interval: Interval) -> Floats:
        """Half the width of an interval for a new clean row: its error, and the uncertainty of the fit."""
        quantile = interval_quantile(self.error_density(), interval.level, interval.freedom)
        if self.tails is not None:
            quantile *= float(self.tails(np.array(interval.level)))
        of_fit = 0.0 if interval.variance is None else interval.variance
        of_fit = of_fit * self.fit_variance * (self.working_sigma / self.deviation) ** 2
        guessed = (np.sqrt(interval.guessed) / self.deviation) ** 2
        return quantile * self.deviation * np.sqrt((1 + self.extra_variance) * tau**2 + of_fit + guessed)

    def completed(self, seen: Observed, absent: Sequence[str], need: str | None, warnings: list[str]) -> Observed:
        seen = with_known_offset(self.kind, seen, absent, warnings)
        if need and (lacking := [name for name in absent if name in self.nuisance["spread_by"]]):
            raise InputError(f"{need} needs each row's σ, which depends on {examples(lacking)}. Add that to the data.")
        if (side := self.kind.sides.get(WEIGHTS)) is None or side.column not in absent:
            return seen
        if need is not None:
            warnings.append(
                f"The data lacks {quote(side.column)}, so each row has the typical weight, {self.typical_weight:g}."
            )
        return replace(seen, sides=seen.sides | {WEIGHTS: np.full(len(seen.y), self.typical_weight)})

    def calibrated(self, seen: Observed, rows: Sheet, doubts: Doubts) -> Self:
        sizes = np.abs(rows["std_residual"]) / np.sqrt(1 - doubts.leverage())
        tails = tail_widening(self.error_density(), sizes, seen.frequencies, doubts.freedom)
        return replace(
            self,
            extra_variance=doubts.optimism() + doubts.unknown,
            fit_variance=doubts.counted,
            smearing=self._smearing(seen, rows),
            tails=tails,
        )

    def stored(self) -> dict[str, Any]:
        by = [vars(side) | {"curve": one} for side, one in zip(self.kind.drivers.values(), self.spread.by, strict=True)]
        weights = self.kind.sides.get(WEIGHTS)
        noise = {"fitted": self.spread.fitted, "by": by, "weights_column": weights and weights.column}
        noise["offset"] = self.kind.sides.get("offset")
        for name in ("working_sigma", "typical_weight", "extra_variance", "fit_variance", "tails"):
            noise[name] = getattr(self, name)
        return {"log_response": self.kind.log, "noise": noise}

    def loss(self, seen: Observed, eta: Floats, counted: Floats | float) -> tuple[DensityPower[Any], Floats]:
        (tau, growth), y = self.scales(seen, eta), bounded((self.kind.less_offset(seen) - eta) / self.working_sigma)
        law = LocationScale(y, density=self.error_density(), scales=RowScales(tau=tau, importance=growth**IMPORTANCE))
        return LocationScaleLoss(law, self.alpha, counted), np.zeros(len(y))

    def strongest_slopes(self, loss: DensityPower[Any], eta: Floats) -> tuple[Floats, float]:
        typical = LocationScaleLoss(replace(loss.law, scales=RowScales()), self.alpha)
        return loss.moments(eta)[2], typical.moments(eta)[2, 0]

    @property
    def nuisance(self) -> dict[str, Any]:
        return {
            "sigma": self.sigma,
            "sigma_held": self.held,
            "parameters": {"log_smearing": self.smearing} if self.kind.log else {},
            "spread": "fitted" if self.spread.fitted else "columns" if self.spread.by else "constant",
            "spread_by": list(dict.fromkeys(side.column for side in self.kind.drivers.values())),
        }

    def sigma_of(self, law: Law) -> float:
        return law.nuisance * math.sqrt(self.typical_weight)

    def for_total(self, review: Review) -> str:
        real = ", with --alpha 0 if the outliers are real" * bool(review.rows["outlier"].any())
        if self.kind.log:
            return (
                f"Under --log they are medians. For totals use the column mean of predict, or --family tweedie{real}."
            )
        return f"A line follows the typical rows. For totals use --family tweedie{real}."

    def title(self, method: str) -> str:
        return "least squares" if self.method == "ls" else method

    def _causes(self) -> list[Phrase]:
        causes: list[Phrase] = [("the fitted value",)] * bool(self.spread.fitted)
        causes += [("{}", name) for name in self.nuisance["spread_by"]]
        return causes + [("the weights {}", side.column) for role, side in self.kind.sides.items() if role == WEIGHTS]

    def methods(self, loss: str, linear: bool, predicts: bool) -> tuple[str, str, Phrase]:
        law = f"Student's t with {self.df:g} degrees of freedom" if self.df else f"the {self.errors} law"
        causes, *names = slots(self._causes())
        spread = f" in a typical row, changing with {causes}" * bool(causes)
        if not self.alpha and self.method in ("dpd", "ls"):
            loss = "by least squares" if self.errors == "normal" else loss
        elif predicts:
            loss += ", with Huber's weights for the others"
        return (
            "linear" * linear,
            loss,
            (f"Errors were taken to follow {law}, with σ = {rounded(self.sigma)}{spread}.", *names),
        )

    def figures(self, seen: Observed, error: float, predicts: bool) -> str:
        how = " on rows left out" if predicts else " (held)" if self.held else ""
        return f"σ = {number(self.sigma)}{how}" + f" ± {number(error, 2)}" * (not math.isnan(error))

    def remarks(self, rows: Sheet, predicts: bool) -> list[Phrase]:
        (causes, *names), low, high = slots(self._causes()[:4]), rows["sigma"].min(), rows["sigma"].max()
        remarks: list[Phrase] = [("Offset: {}", side.term) for side in self.kind.needed.values()]
        if causes:
            remarks.append((f"σ changes with {causes}: from {number(low, 3)} to {number(high, 3)}", *names))
        return remarks

    def about(self, seen: Observed) -> list[Phrase]:
        few = len(np.unique(seen.y[:1000])) <= FEW_GRADES and 2 < len(values := np.unique(seen.y)) <= FEW_GRADES
        graded = few and len(seen.y) >= 4 * len(values) and not (values % 1).any() and np.ptp(values) < 2 * FEW_GRADES
        return (
            [(f"The response has {len(values)} whole values. If they are grades, use --family ordinal.",)]
            if graded
            else []
        )

    def outlier_rule(self) -> tuple[str, str]:
        return f"beyond {self.cutoff:.3g}σ", f"A row was flagged if its residual was over {self.cutoff:.3g}σ"

    def facts(self, seen: Observed, rows: Sheet, expected: Floats, i: int) -> dict[str, str | float]:
        return {
            "observed": seen.y[i],
            "expected": self.kind.own_units(expected[i]),
            "residual": rows["std_residual"][i],
        }

    def oddity(self, seen: Observed, rows: Sheet, expected: Floats, i: int) -> Phrase:
        y, (side,), reach = seen.y, super().oddity(seen, rows, expected, i), self.cutoff * rows["sigma"][i]
        # Near 0, any value fits once it is made small enough.
        if abs(rows["std_residual"][i]) > GROSS and (self.kind.log or abs(expected[i]) > 2 * reach):
            fits = np.abs(self.kind.fitted_scale(y[i] * np.array(list(SLIPS))) - expected[i]) < reach
            side = f"{side[:-1]}; it would fit {list(SLIPS.values())[fits.argmax()]}." if fits.any() else side
        if not y.min() < y[i] < y.max() and (alike := np.count_nonzero(y[rows["outlier"]] == y[i])) >= FEWEST_ALIKE:
            side += f" {alike:,} outliers have this very value, which may be a limit or a code."
        return (side,)
