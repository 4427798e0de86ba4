"""Warnings about a column whose own effect is asked for: by `effect`, or by keeping it in a fit.

Such a column is an exposure. Its two estimands are the robust effect, and the average effect of the fit at α = 0.
"""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.inference.confounders import find_omitted_confounders
from dpdncv_cli.design import Design
from dpdncv_cli.model.checks.degeneracy import column_names_of, deciding_row_warnings
from dpdncv_cli.model.checks.dependence import no_standard_error_warning
from dpdncv_cli.model.checks.overlap import comparability_warnings
from dpdncv_cli.model.exposure import Exposure, HausmanTest
from dpdncv_cli.phrases import count, examples, quote, rounded

# So many kept terms are checked, each at the cost of a pass over the table.
MAX_CHECKED_TERMS = 10
# The estimands are said to differ under this p-value, once it is multiplied by the number of exposures.
HAUSMAN_TEST_LEVEL = 0.01
# With under this share of its variance left, an exposure's interval is over four times as wide for its controls.
MIN_UNEXPLAINED_SHARE = 0.05
# Outliers are a tail if this share of them lies on one side.
ONE_SIDED_SHARE = 2 / 3
# A warning names so many of the rows that pull the average effect most.
MAX_NAMED_ROWS = 3
# If most of so many such rows were left out of the robust fit, that is why the estimands differ.
N_EXAMINED_ROWS = 10
# If the downweighted rows account for under this share of the difference, the effect itself varies between rows.
MIN_DOWNWEIGHTED_SHARE = 0.5
# Of many exposures, so many get a warning that their arms cannot be compared.
MAX_COMPARABILITY_WARNINGS = 3


def confounding_warnings(tuned: TunedPath, design: Design) -> list[str]:
    """A warning if columns that were left out go with kept ones, and so may confound their effects.

    Only `MAX_CHECKED_TERMS` kept terms are checked, those of the columns with the fewest terms first.
    """
    if tuned.estimator is None:
        return []
    source_columns = design.encoded.source_columns
    n_terms_of_column = Counter(source_columns[design.keep].tolist())
    kept = sorted(design.keep, key=lambda term: n_terms_of_column[source_columns[term]])
    checked = np.array(kept[:MAX_CHECKED_TERMS], dtype=np.intp)
    confounders_of_term = find_omitted_confounders(tuned.estimator, tuned.chosen_fit, checked)
    if not confounders_of_term:
        return []
    confounded = column_names_of(design, confounders_of_term)
    confounders = column_names_of(design, np.concatenate(list(confounders_of_term.values())))
    left_out = "was left out, and goes" if len(confounders) == 1 else "were left out, and go"
    their = "its" if len(confounded) == 1 else "their"
    return [
        f"{examples(confounders)} {left_out} with the kept {examples(confounded)}, so {their} interval and p-value "
        f"here may mislead. For {their} own effect, use dpdncv effect --of {shlex.quote(','.join(confounded))} with "
        "the same data and --y."
    ]


def exposure_warnings(design: Design, exposures: Sequence[Exposure]) -> Iterator[str]:
    """Warnings about the exposures' effects under either estimand, and about the two estimands differing."""
    separated = []
    nearly_determined = []
    deciding_clusters: dict[str, str] = {}
    deciding_rows: dict[str, int] = {}
    for exposure in exposures:
        results = exposure.estimands.values()
        if any(result.is_separated for result in results):
            separated.append(exposure.column)
        if min(result.unexplained_share for result in results) < MIN_UNEXPLAINED_SHARE:
            nearly_determined.append(exposure.column)
        for result in results:
            deciding_clusters |= result.deciding_clusters
            deciding_rows |= result.decided_by

    incomparable = [comparability_warnings(exposure.column, exposure.comparability) for exposure in exposures]
    yield from islice(chain.from_iterable(incomparable), MAX_COMPARABILITY_WARNINGS)
    if separated:
        yield (
            f"{design.kind.vocabulary.separation_phrase} by {examples(separated)}, or nearly. "
            "Trust the effect's sign, and not its size or interval."
        )
    if deciding_clusters:
        yield no_standard_error_warning(deciding_clusters, design)
    yield from deciding_row_warnings(deciding_rows)
    if nearly_determined:
        yield (
            f"The controls explain over {1 - MIN_UNEXPLAINED_SHARE:.0%} of {examples(nearly_determined)}, "
            "so the effect rests on the little that is left. If one of them measures the same thing or follows from "
            "it, leave that out with --drop."
        )
    differing = [exposure for exposure in exposures if estimands_differ(exposure, len(exposures))]
    if differing:
        clearest = min(differing, key=lambda exposure: exposure.hausman_test.p_value if exposure.hausman_test else 1)
        others = [exposure.column for exposure in differing if exposure is not clearest]
        warning = explain_estimand_difference(design, clearest)
        if others:
            warning += f" They also differ for {examples(others)}."
        yield warning


def estimands_differ(exposure: Exposure, n_exposures: int) -> bool:
    """Whether Hausman's test tells the robust effect from the average one, allowing for `n_exposures` such tests."""
    return exposure.hausman_test is not None and exposure.hausman_test.p_value * n_exposures < HAUSMAN_TEST_LEVEL


def explain_estimand_difference(design: Design, exposure: Exposure) -> str:
    """The warning that an exposure's robust and average effects differ: by how much, why, and which to report."""
    test = exposure.hausman_test
    assert test is not None
    ratio_name = design.kind.vocabulary.ratio_name
    estimates = [result.slopes.estimates[test.term_index] for result in exposure.estimands.values()]
    robust, average = np.exp(estimates) if ratio_name else estimates
    sentences = [
        f"The robust {ratio_name or 'effect'} of {quote(exposure.estimate_names[test.term_index])}, {rounded(robust)}, "
        f"differs from the average one, {rounded(average)}, by more than chance."
    ]

    excluded_rows = exposure.estimands["robust"].excluded_rows
    examined_rows = test.influential_rows[:N_EXAMINED_ROWS]
    if 2 * np.isin(examined_rows, excluded_rows).sum() > len(examined_rows):
        sentences.append(
            f"The robust one leaves out {count(len(excluded_rows), 'row')} with wild values of the exposure or the "
            "controls."
        )
    else:
        if test.n_downweighted:
            sentences.append(_describe_downweighted_rows(design, test))
        if test.downweighted_share < MIN_DOWNWEIGHTED_SHARE:
            sentences.append("It leans on the quietest rows, and the effect is not the same in all.")

    named_rows = test.influential_rows[:MAX_NAMED_ROWS]
    row_names = [quote(design.ids[i]) if design.ids else str(design.row_numbers[i]) for i in named_rows]
    sentences.append(f"Rows {', '.join(row_names)} pull the average most.")
    sentences.append(
        "If such rows are real, report the average, which is what adds up; if they are errors, the robust one."
    )
    return " ".join(sentences)


def _describe_downweighted_rows(design: Design, test: HausmanTest) -> str:
    """The sentence that says how many rows the robust fit downweights, and on which side of it they lie."""
    tail = f", as in a long tail of {quote(design.response_name)}"
    if test.share_above_fit > ONE_SIDED_SHARE:
        where = f"above the fit{tail}"
    elif test.share_above_fit < 1 - ONE_SIDED_SHARE:
        where = f"below the fit{tail}"
    else:
        where = "off the fit"
    return f"It gives little weight to {count(test.n_downweighted, 'row')}, mostly far {where}."
