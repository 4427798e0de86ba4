"""The tests of proportional hazards and of proportional odds, and their warning."""

from __future__ import annotations

import shlex
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from dpdncv_cli.core.arrays import NO_INDICES, Floats, Indices, solve_gram
from dpdncv_cli.core.families.loss import ProfiledLoss
from dpdncv_cli.core.fit import TunedPath
from dpdncv_cli.core.objective import dpd_loss_of
from dpdncv_cli.design import Design
from dpdncv_cli.phrases import examples

# A fit of more terms than this is not tested.
MAX_TESTED_TERMS = 200
# The chance of a false warning. The test of all terms and those of the columns share it.
TEST_LEVEL = 0.05
# A column with up to so many values can be taken for a factor.
MAX_STRATA_LEVELS = 8


class ProportionalityTest(NamedTuple):
    """The score test for the effects of a fit's terms changing over time, or from grade to grade."""

    cols: Indices
    """The design's columns that the fit has: (k,)."""
    scores: Floats
    """Each one's score for a trend in its effect: (k,)."""
    covariance: Floats
    """The covariance of the scores: (k, k)."""

    def statistic(self, positions: Indices) -> float:
        """The χ² statistic U′V⁻¹U for the effects of the terms at these `positions` all being constant.

        U is their `scores`, and V the `covariance` of those.
        """
        scores = self.scores[positions]
        covariance = self.covariance[np.ix_(positions, positions)]
        return max(float(scores @ solve_gram(covariance, scores)), 0.0)

    def p_value(self, positions: Indices) -> float:
        """The p-value of that statistic, which has a degree of freedom for each term."""
        return float(chdtrc(len(positions), self.statistic(positions)))


def proportionality_test(tuned: TunedPath) -> ProportionalityTest | None:
    """The test of the chosen fit. None unless its model assumes proportional effects, and it has some to test."""
    estimator = tuned.estimator
    fit = tuned.chosen_fit
    if estimator is None or not 0 < len(fit.coefficients.cols) <= MAX_TESTED_TERMS:
        return None
    loss = dpd_loss_of(fit.problem)
    if not isinstance(loss, ProfiledLoss):
        return None
    sample = estimator.sample
    terms = estimator.standardisation.design(estimator.selected_cols(fit))[int(sample.has_intercept) :]
    eta = sample.linear_predictor(fit.coefficients)
    scores, covariance = loss.proportionality_scores(terms, eta, sample.cases)
    if not np.isfinite(covariance).all():
        return None
    return ProportionalityTest(fit.coefficients.cols, scores, covariance)


def term_p_values(test: ProportionalityTest | None, design: Design) -> dict[str, float]:
    """The test's p-value for each term, by its name. The functions of a curve are one term."""
    if test is None:
        return {}
    return _p_values_by_name(test, [design.terms[j] for j in test.cols])


def _p_values_by_name(test: ProportionalityTest, names: list[str]) -> dict[str, float]:
    """One p-value for all the terms that share a name. `names` has one for each of the test's terms."""
    name_array = np.array(names, dtype=object)
    return {name: test.p_value(np.flatnonzero(name_array == name)) for name in dict.fromkeys(names)}


def nonproportional_warnings(test: ProportionalityTest | None, design: Design) -> list[str]:
    """A warning if the test of all terms fails, or that of one column after Bonferroni's correction.

    Each of the two is at half of `TEST_LEVEL`.
    """
    if test is None:
        return []
    columns = [feature.column for feature in design.features(test.cols)]
    p_values = _p_values_by_name(test, columns)
    global_p_value = test.p_value(np.arange(len(columns)))
    least_corrected_p_value = min(p_values.values()) * len(p_values)
    if min(global_p_value, least_corrected_p_value) >= TEST_LEVEL / 2:
        return []
    failing = _failing_columns(test, columns, p_values)
    finding = design.kind.vocabulary.nonproportional_warning.format(columns=examples(failing))
    first_col = test.cols[columns.index(failing[0])]
    return [" ".join([finding, *_remedies(design, failing[0], first_col)])]


def _remedies(design: Design, column: str, col: int) -> list[str]:
    """The sentences that name what a fit of hazards could add, if `column`, with the term `col`, is at fault."""
    alternative = design.kind.vocabulary.nonproportional_alternative
    if alternative is None:
        return []
    requested = design.requested
    argument = shlex.quote(column)
    has_strata = "--strata" in requested.wording
    if len(np.unique(design.X.column(col))) <= MAX_STRATA_LEVELS:
        if has_strata:
            return [f"With {argument} among the strata too, each level has its own baseline."]
        return [f"--strata {argument} gives each level its own baseline."]
    remedies = []
    curved_columns = [feature.column for feature in design.features(list(design.spline_terms))]
    if column not in curved_columns:
        remedies.append(f"--curve {argument}")
    family, flags = alternative
    if requested.allows_family(family) and not has_strata:
        remedies.append(flags.format(response=shlex.quote(design.kind.name)))
    return [f"Try {', or '.join(remedies)}."] if remedies else []


def _failing_columns(test: ProportionalityTest, columns: list[str], p_values: dict[str, float]) -> list[str]:
    """The column with the least p-value, and then each that fails both by itself and given those before it.

    One column's changing effect shows in the scores of the columns that go with it, which should not be named for it.
    """
    failing: list[str] = []
    positions = NO_INDICES
    for name in sorted(p_values, key=lambda name: p_values[name]):
        with_column = np.append(positions, [k for k, column in enumerate(columns) if column == name])
        added_statistic = test.statistic(with_column) - test.statistic(positions)
        added_p_value = chdtrc(len(with_column) - len(positions), added_statistic)
        if not failing or max(p_values[name], added_p_value) < TEST_LEVEL / 2:
            failing.append(name)
            positions = with_column
    return failing
