"""The result of `effect`, and its table."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dpdncv_cli.analysis.study import Study
from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.data.result_table import ResultTable, table_from_records
from dpdncv_cli.design import Design
from dpdncv_cli.errors import InputError
from dpdncv_cli.model.data import ModelData
from dpdncv_cli.model.differences import has_differences
from dpdncv_cli.model.exposure import (
    EstimandResult,
    Exposure,
    ExposureEstimates,
    fit_unadjusted,
)
from dpdncv_cli.model.subgroups import SubgroupComparison, compare_subgroups
from dpdncv_cli.tasks.numerics import numerics


@dataclass(frozen=True)
class EffectAnalysis:
    """The result of `effect`."""

    study: Study
    design: Design
    """The design of the robust fits. It lacks any rows that absorbed levels leave no use for."""
    exposures: list[Exposure]
    model: ModelData
    """The robust fit of the first exposure, which says how all were fitted."""
    warnings: list[str]
    by: str | None = None
    """The column of the subgroups. With one, `exposures` has each exposure once for each subgroup."""
    subgroup_sizes: dict[str, int] = field(default_factory=dict)
    """The number of cases in each subgroup."""
    horizon: float | None = None
    """The time at which risks are compared."""

    @cached_property
    def comparisons(self) -> dict[tuple[str, str], SubgroupComparison]:
        """The comparison of the subgroups, by the exposure's column and the estimand."""
        results: dict[tuple[str, str], list[EstimandResult]] = {}
        for exposure in self.exposures:
            for estimand, result in exposure.estimands.items():
                results.setdefault((exposure.column, estimand), []).append(result)
        with numerics():
            return {key: compare_subgroups(of_subgroups) for key, of_subgroups in results.items()}

    @cached_property
    def table(self) -> ResultTable:
        """One row for each term and estimand. The q-values adjust for the number of tests within each estimand."""
        rows = [row for exposure in self.exposures for row in _table_rows(exposure)]
        table = table_from_records([_record(row) for row in rows])
        for name in ("estimate", "std_error", "ci_low", "ci_high", "p_value", "q_value"):
            table[name] = np.array(table[name], dtype=float)
        for estimand in self.exposures[0].estimands:
            is_of_estimand = np.array(table["estimand"]) == estimand
            table["q_value"][is_of_estimand] = q_values(table["p_value"][is_of_estimand])

        ratio_column = self.study.design.kind.ratio_column
        if ratio_column:
            with np.errstate(over="ignore"):
                ratios, lows, highs = np.exp([table["estimate"], table["ci_low"], table["ci_high"]])
            table |= {ratio_column: ratios, "ratio_low": lows, "ratio_high": highs}
        if self.exposures[0].labels:
            table["label"] = [None if row.position is None else row.exposure.labels[row.position] for row in rows]
        if has_differences(self.design.kind):
            differences = np.transpose([_difference(row) for row in rows])
            table |= dict(zip(("difference", "difference_low", "difference_high"), differences, strict=True))
        if self.by is not None:
            table["subgroup"] = [row.exposure.subgroup for row in rows]
            comparisons = [self.comparisons[row.exposure.column, row.estimand] for row in rows]
            table["interaction_p"] = np.array([comparison.interaction_p for comparison in comparisons])
        return table

    def ranked_exposures(self) -> list[Exposure]:
        """The exposures by the p-value of their robust effect, the smallest first."""

        def robust_p_value(exposure: Exposure) -> float:
            """The p-value of all the exposure's terms together, or 1 if they could not be tested."""
            return np.nan_to_num(exposure.estimands["robust"].slopes.joint_p_value, nan=1)

        return sorted(self.exposures, key=robust_p_value)

    def unadjusted_estimates(self, exposure: Exposure) -> dict[str, ExposureEstimates]:
        """Fit an exposure with no controls, under each estimand for which that succeeds. Only a report asks for it."""
        column = self.study.table.header.position[exposure.column]
        robust_options = self.study.options.fit
        options_by_estimand = {"robust": robust_options, "average": robust_options.without_robustness()}
        estimates = {}
        for estimand, options in options_by_estimand.items():
            with numerics(), suppress(InputError):
                estimates[estimand] = fit_unadjusted(self.study.design, column, options)
        return estimates


def q_values(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's adjusted p-values. With m sorted p-values, q_(i) = min over j ≥ i of m p_(j) / j.

    A test that could not be made has NaN for both, and does not count in m.
    """
    tested = np.flatnonzero(~np.isnan(p_values))
    largest_first = tested[np.argsort(-p_values[tested])]
    n_tests = len(tested)
    ranks = np.arange(n_tests, 0, -1)
    adjusted = np.full(len(p_values), np.nan)
    adjusted[largest_first] = np.minimum.accumulate(p_values[largest_first] * n_tests / ranks)
    return adjusted


class _TableRow(NamedTuple):
    """What one row of the table is about."""

    exposure: Exposure
    estimand: str
    position: int | None
    """Which of the exposure's estimates it has. None for their joint test."""


def _table_rows(exposure: Exposure) -> list[_TableRow]:
    """One exposure's rows of the table: one for each estimate and estimand.

    If it has several estimates, for a factor's levels or for several labels, their joint test comes last.
    """
    indices: list[int | None] = list(range(len(exposure.terms)))
    if len(indices) > 1:
        indices.append(None)
    return [_TableRow(exposure, estimand, index) for index in indices for estimand in exposure.estimands]


def _record(row: _TableRow) -> dict[str, Any]:
    """The first columns of one row, without its q-value. A joint test has the column's name, and no estimate."""
    result = row.exposure.estimands[row.estimand]
    slopes = result.slopes
    if row.position is None:
        term, p_value = row.exposure.column, slopes.joint_p_value
        estimate = std_error = low = high = np.nan
    else:
        term, p_value = row.exposure.terms[row.position], slopes.p_values[row.position]
        estimate, low, high = slopes.estimates_with_intervals[row.position]
        std_error = slopes.std_errors[row.position]
    return {
        "term": term,
        "estimand": row.estimand,
        "estimate": estimate,
        "std_error": std_error,
        "ci_low": low,
        "ci_high": high,
        "p_value": p_value,
        "q_value": np.nan,
        "controls": "; ".join(result.controls),
    }


def _difference(row: _TableRow) -> Floats:
    """One row's effect in the response's own units, with the ends of its interval; or three NaN."""
    differences = row.exposure.estimands[row.estimand].differences
    if differences is None or row.position is None:
        return np.full(3, np.nan)
    return differences[row.position]
