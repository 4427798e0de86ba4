"""Warnings about a column whose own effect is asked for: by `effect`, or by keeping it in a fit."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.confounders import omitted
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.dependence import no_standard_error
from dpdncv_cli.model.checks.diagnosis import lone_rows
from dpdncv_cli.model.exposure import Exposure
from dpdncv_cli.phrases import count, examples, quote, rounded

# So many kept terms are checked, each at the cost of a pass over the table.
MOST_CHECKED = 10
# The estimands are said to differ under this p-value, times the number of exposures.
DIFFERENT = 0.01
# With under this share of its variance left, an exposure's interval is over four times as wide for its controls.
LITTLE_LEFT = 0.05
# Outliers are a tail if this share of them lies on one side.
ONE_SIDED = 2 / 3


def confounding(tuned: TunedPath, design: Design) -> list[str]:
    """A warning if columns that were left out go with kept ones. A factor of many levels is checked last."""
    if tuned.estimator is None:
        return []
    widths = Counter((columns := design.encoded.columns)[design.keep].tolist())
    kept = np.array(sorted(design.keep, key=lambda j: widths[columns[j]])[:MOST_CHECKED], dtype=np.intp)
    if not (found := omitted(tuned.estimator, tuned.point, kept)):
        return []
    names, others = (
        list(dict.fromkeys(feature.column for feature in design.features(cols)))
        for cols in (found, np.concatenate(list(found.values())))
    )
    was, own = (
        "was left out, and goes" if len(others) == 1 else "were left out, and go",
        "its" if len(names) == 1 else "their",
    )
    return [
        f"{examples(others)} {was} with the kept {examples(names)}, so {own} interval and p-value here may mislead. "
        f"For {own} own effect, use dpdncv effect --of {shlex.quote(','.join(names))} with the same data and --y."
    ]


def about_exposures(design: Design, exposures: Sequence[Exposure]) -> Iterator[str]:
    def having(*faults: bool) -> str:
        return examples([exposure.column for exposure, fault in zip(exposures, faults, strict=True) if fault])

    both = [exposure.estimands.values() for exposure in exposures]
    if names := having(*(any(one.separated for one in two) for two in both)):
        yield (
            f"{design.kind.words.separation} by {names}, or nearly. Trust the effect's sign, and not its size or "
            "interval."
        )
    if deciders := {term: level for two in both for one in two for term, level in one.deciding_clusters.items()}:
        yield no_standard_error(deciders, design)
    yield from lone_rows({term: row for two in both for one in two for term, row in one.decided_by.items()})
    if names := having(*(min(one.unexplained for one in two) < LITTLE_LEFT for two in both)):
        yield (
            f"The controls explain over {1 - LITTLE_LEFT:.0%} of {names}, so the effect rests on the little that is "
            "left. If one of them measures the same thing or follows from it, leave that out with --drop."
        )
    if differing := [exposure for exposure in exposures if differs(exposure, len(exposures))]:
        first = min(differing, key=lambda exposure: exposure.gap.p_value if exposure.gap else 1)
        others = [exposure.column for exposure in differing if exposure is not first]
        yield why_apart(design, first) + f" They also differ for {examples(others)}." * bool(others)


def differs(exposure: Exposure, among: int) -> bool:
    return exposure.gap is not None and exposure.gap.p_value * among < DIFFERENT


def why_apart(design: Design, exposure: Exposure) -> str:
    gap, estimands = exposure.gap, exposure.estimands
    assert gap is not None
    figures = [one.slopes.estimates[gap.term] for one in estimands.values()]
    robust, average = map(rounded, np.exp(figures) if design.kind.words.ratio else figures)
    rows = ", ".join(quote(design.ids[i]) if design.ids else str(design.rows[i]) for i in gap.rows[:3])
    start = (
        f"The robust {design.kind.words.ratio or 'effect'} of {quote(exposure.names[gap.term])}, {robust}, differs "
        f"from the average one, {average}, by more than chance."
    )
    most = f"Rows {rows} pull the average most."
    choice = "If such rows are real, report the average, which is what adds up; if they are errors, the robust one."
    if 2 * np.isin(gap.rows[:10], estimands["robust"].left_out).sum() > len(gap.rows[:10]):
        wild = count(len(estimands["robust"].left_out), "row")
        return (
            f"{start} The robust one leaves out {wild} with wild values of the exposure or the controls. {most} "
            f"{choice}"
        )
    side = "above" if gap.above > ONE_SIDED else "below" if gap.above < 1 - ONE_SIDED else "off"
    tail = f", as in a long tail of {quote(design.response)}" * (side != "off")
    light = f" It gives little weight to {count(gap.light, 'row')}, mostly far {side} the fit{tail}." * bool(gap.light)
    uneven = " It leans on the quietest rows, and the effect is not the same in all." * (gap.share < 0.5)
    return f"{start}{light}{uneven} {most} {choice}"
