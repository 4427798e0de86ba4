"""What a user should be told about the fit of a binary or count response."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.basis.units import Coefficients
from dpdncv_cli.core.estimator import Estimator, loss_of
from dpdncv_cli.core.families.glm import GlmLaw
from dpdncv_cli.core.families.quasi import FEWEST_CLUSTERED
from dpdncv_cli.core.tuning.path import Point
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import count, examples, quote

# With fewer rows than this in a class, or with so few counts above zero, little can be learned.
FEW_EVENTS = 10
# From this share of the rows on, outliers are more likely a sign of the wrong law.
MANY = 0.15
# A law is near enough if the variance exceeds its own by under this share.
SLIGHT = 0.25
# And the wider law must gain this much in -2 log-likelihood: about three standard errors.
CLEAR = 9.0
# A total is off from this share on.
OFF = 0.15


def diagnose_family(method: Estimator, point: Point, design: Design, bad: int) -> Iterator[str]:
    """Warnings about a fit with so many outliers."""
    n = round(design.frequencies.sum())
    yield from few_events(design)
    if point.running:
        yield _separation(method, point.running, design)
    if design.family != "binomial":
        yield from _about_counts(method, point, design)
    judged = method.options.cutoff is None
    if too_narrow := _overdispersion(method, design):
        if method.options.given_alpha and method.options.alpha and judged and 2 * bad > n:
            raise InputError(f"{too_narrow} Under this law {bad:,} of {n:,} rows would be outliers.")
        yield too_narrow
    elif judged and bad > max(MANY * n, 4):
        yield f"{bad:,} of {n:,} rows are outliers. So many may be good rows that this model does not suit."
    if len(aside := design.rows[loss_of(point.problem).counted == 0]):
        listed = ", ".join(map(str, aside[:5])) + (", ..." if len(aside) > 5 else "")
        yield (
            f"{count(len(aside), 'row')} ({listed}) are far out in the columns and do not follow the others, so "
            "they have no weight. If a column is only skewed, --log it."
        )


def few_events(design: Design) -> Iterator[str]:
    n, y, frequencies = round(design.frequencies.sum()), design.y, design.frequencies
    if design.classes and (rare := round(min(frequencies @ y, frequencies @ (1 - y)))) < FEW_EVENTS:
        name = quote(design.classes.names[int(2 * frequencies @ y < n)])
        yield f"The class {name} has only {count(rare, 'row')}, so neither the selection nor the odds are reliable."
    elif not design.classes and (events := round(frequencies @ (y > 0))) < min(FEW_EVENTS, n / 2):
        yield f"The response is above 0 in only {count(events, 'row')}, so the fit is not reliable."


def lost_counts(design: Design, dropped: Floats) -> Iterator[str]:
    """`dropped` are the frequencies of the rows without weight."""
    if (lost := dropped @ design.y / (design.frequencies @ design.y)) > OFF and dropped.sum() < FEWEST_CLUSTERED:
        yield (
            f"{lost:.0%} of the counts' total is in {count(round(dropped.sum()), 'outlier')}, and predictions leave "
            "it out. If such counts are real, --alpha 0 fits them too."
        )


def _about_counts(method: Estimator, point: Point, design: Design) -> Iterator[str]:
    law, y, eta = point.law, design.y, method.sample.eta(point.line)
    assert isinstance(law, GlmLaw)
    sound = design.frequencies * (method.trusted > 0)
    ratio = float(sound @ law.mean(eta)) / float(sound @ y + 1e-9)
    if method.options.given_alpha and not 1 - OFF < ratio < 1 / (1 - OFF):
        yield (
            f"The fitted means add up to {ratio:.2g} times the counts, so this law does not suit them, as happens "
            "with a long tail or many zeros. Leave out --alpha: the default gets their mean right whatever the law."
        )
    elif not method.options.given_alpha:
        yield from lost_counts(design, design.frequencies * (loss_of(point.problem).used_weights(eta) < 0.5))
    yield from unlogged_offset(design, sound, law.dispersion)


def unlogged_offset(design: Design, sound: Floats, dispersion: float) -> Iterator[str]:
    y = design.y
    if design.offset and not design.offset.feature.log and (offset := design.offset.values).min() >= 0:

        def likelihood(logs: Floats) -> float:
            """Poisson's, with one rate for all rows."""
            return float(sound * y @ (logs - logsumexp(logs, b=sound)))

        gain = 2 * (likelihood(np.log(offset + 1e-9)) - likelihood(offset))
        if gain > CLEAR * (1 + dispersion * np.average(y, weights=sound)):
            name = design.offset.feature.column
            yield (
                f"The counts follow {quote(name)} as they would an exposure, but an offset is on the log scale. "
                f"Add --log {shlex.quote(name)}."
            )


def _separation(method: Estimator, running: Coefficients, design: Design) -> str:
    """It names the terms that, once let go, move some row's odds or mean by a factor of e, or else move them most."""
    reach = np.abs(running.coef) * [np.ptp(design.X[:, j]) for j in running.cols]
    names = list(dict.fromkeys(design.terms[j] for j in running.cols[reach >= min(reach.max(initial=0), 1)]))
    binary = design.family == "binomial"
    cause = "The classes are separated" if binary else "Some rows with a count of 0 are set apart"
    nearly = ", or are but for a few rows" if method.options.alpha and binary else ""
    estimates, held = "their estimates", "them: trust their signs, and not their sizes or intervals"
    if len(names) == 1:
        estimates, held = "its estimate", "it: trust its sign, and not its size or interval"
    others = " The other terms are not affected." * (len(names) < len({design.terms[j] for j in running.cols}))
    return (
        f"{cause} by {examples(names) or 'the offset'}{nearly}, so {estimates} would run to infinity or far out. "
        f"A slight ridge holds {held}.{others}"
    )


def _overdispersion(method: Estimator, design: Design) -> str | None:
    start, wide = method.start, method.start.fit.law
    assert isinstance(wide, GlmLaw)
    if wide.disperses or not wide.dispersion:
        return None
    own, wider = (law.local(start.fit.eta) for law in (replace(wide, dispersion=0.0), wide))
    factor = float((own.information @ start.trusted) / (wider.information @ start.trusted))
    if factor < 1 + SLIGHT or 2 * (wider.log_f - own.log_f) @ start.trusted < CLEAR:
        return None
    times = f"{factor:.3g}" if factor > 10 else f"{factor:.1f}"
    if design.family == "poisson":
        return (
            f"The counts vary {times} times as much as Poisson's law allows, so "
            + ("good rows look bad" if method.options.given_alpha else "rows and intervals are judged by a wider one")
            + ". Use --family negbin."
        )
    return (
        f"The successes vary {times} times as much as the binomial law allows, so good rows look bad. "
        "Use --alpha 0, whose intervals allow for that, or fit the shares as numbers."
    )
