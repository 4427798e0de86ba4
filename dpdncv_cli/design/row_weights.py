"""Read how much each row counts: its frequency, which is a number of cases, and its sampling weight, which is not."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.core.cases import MAX_CASES, MIN_CASES
from dpdncv_cli.data.table import Table
from dpdncv_cli.design.auxiliary import source_column
from dpdncv_cli.design.roles import ColumnRoles
from dpdncv_cli.errors import InputError
from dpdncv_cli.options.combinations import KINDS_OF_WEIGHTS
from dpdncv_cli.phrases import count, quote
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.source import SourceColumn, first_true

# A frequency that is further than this from a whole number is no count.
WHOLE_NUMBER_TOLERANCE = 1e-6
# The name under which the scikit-learn estimators give their frequencies.
SKLEARN_WEIGHTS = "sample_weight"
# Sampling weights get a warning if one case has over this share of their total,
MAX_WEIGHT_SHARE = 0.2
# unless that is under this many times the mean weight, as in a very small table.
MIN_DOMINANT_WEIGHT = 5


@dataclass(frozen=True)
class RowWeights:
    """The columns of --frequencies and --weights in n rows of a table. Either may be absent."""

    frequencies: Floats
    """(n,): each row's number of cases. It is 0 where the sampling weight is, since such a row is left out."""
    sampling_weights: Floats | None
    """(n,), as they were read."""
    frequency_column: SourceColumn | None
    weight_column: SourceColumn | None

    @classmethod
    def read(cls, table: Table, roles: ColumnRoles, rows: Indices, has_response: Mask) -> RowWeights:
        """Read and check both columns. A weight may be missing only in a row that lacks its response too."""
        frequencies: Floats = np.broadcast_to(1.0, len(rows))
        frequency_column = None
        if roles.frequencies is not None:
            frequency_column = source_column(table, roles.frequencies, rows, "frequencies")
            frequencies = _read_frequencies(frequency_column)
        if roles.weights is None:
            return cls(frequencies, None, frequency_column, None)
        weight_column = source_column(table, roles.weights, rows, "weights")
        weights = _read_sampling_weights(weight_column, has_response)
        return cls(frequencies * (weights != 0), weights, frequency_column, weight_column)

    def apply_to(self, observed: Observed, is_used: Mask) -> Observed:
        """Return the rows of `observed` that the mask `is_used`, (n,), marks, with their frequencies and weights."""
        observed = replace(observed, frequencies=self.frequencies).take(is_used)
        if self.sampling_weights is None:
            return observed
        return observed.with_sampling_weights(self.sampling_weights[is_used])

    def notes(self, used: Observed) -> list[str]:
        """Return a note of how many cases the `used` rows stand for, if a column gives their frequencies."""
        if self.frequency_column is None:
            return []
        rows = count(len(used.y), "row")
        return [f"{rows} stand for {used.frequencies.sum():,.0f} cases, by {quote(self.frequency_column.name)}"]

    def severe_warnings(self, used: Observed, used_rows: Indices) -> list[str]:
        """Return warnings of frequencies that are no counts, and of one sampling weight that outweighs the others."""
        warnings = []
        column = self.frequency_column
        # scikit-learn's `sample_weight` comes as frequencies, and by its rules may well be a fraction.
        if column is not None and not (column.is_given_as_values and column.name == SKLEARN_WEIGHTS):
            is_fraction = np.abs(used.frequencies - used.frequencies.round()) > WHOLE_NUMBER_TOLERANCE
            if is_fraction.any():
                warnings.append(
                    f"--frequencies: {quote(column.name)} holds {used.frequencies[is_fraction][0]:g}, which is no "
                    f"count, so the intervals and the selection may be far too sure. {KINDS_OF_WEIGHTS}"
                )
        if self.weight_column is not None and used.sampling_weights is not None:
            heaviest = int(used.sampling_weights.argmax())
            weight = used.sampling_weights[heaviest]
            share = weight / used.weights.sum()
            if share > MAX_WEIGHT_SHARE and weight > MIN_DOMINANT_WEIGHT:
                warnings.append(
                    f"Row {used_rows[heaviest] + 1} has {share:.0%} of all the weight in "
                    f"{quote(self.weight_column.name)}, so the fit leans on it, and the intervals are rough."
                )
        return warnings

    def left_out_warnings(self) -> list[str]:
        """Return a warning that counts the rows whose sampling weight is 0, if there are any."""
        if self.weight_column is None or self.sampling_weights is None:
            return []
        n_zeros = int(np.count_nonzero(self.sampling_weights == 0))
        if not n_zeros:
            return []
        return [f"Left out {count(n_zeros, 'row')} whose weight in {quote(self.weight_column.name)} is 0."]


def _read_frequencies(column: SourceColumn) -> Floats:
    """Return how many cases each row stands for. A missing or negative count, or an unusable total, is an error."""
    frequencies = column.numbers()
    prefix = "--frequencies: column"
    bad_row = first_true(~(frequencies >= 0))  # negative or NaN
    if bad_row is not None:
        fault = _describe_fault(frequencies[bad_row])
        raise column.cell_error(prefix, bad_row, f"{fault}. Give its number of cases; 0 leaves it out.")
    if not frequencies.any():
        raise InputError(f"{prefix} {quote(column.name)}: every count is zero, so there is nothing to fit.")
    total = frequencies.sum()
    if not MIN_CASES <= total <= MAX_CASES:
        raise InputError(
            f"{prefix} {quote(column.name)} adds up to {total:g} cases, and a fit takes from "
            f"{MIN_CASES} to {MAX_CASES:g}. Give counts, not shares. {KINDS_OF_WEIGHTS}"
        )
    return frequencies


def _read_sampling_weights(column: SourceColumn, has_response: Mask) -> Floats:
    """Return each row's sampling weight. A negative one is an error, as is a missing one beside a response."""
    weights = column.numbers()
    prefix = "--weights: column"
    bad_row = first_true((weights < 0) | (np.isnan(weights) & has_response))
    if bad_row is not None:
        fault = _describe_fault(weights[bad_row])
        raise column.cell_error(prefix, bad_row, f"{fault}. Give how much the row matters; 0 leaves it out.")
    if not (weights > 0).any():
        raise InputError(f"{prefix} {quote(column.name)}: every weight is zero, so there is nothing to fit.")
    return weights


def _describe_fault(value: float) -> str:
    """Return what is wrong with a frequency or a weight that is missing or negative."""
    return "the value is missing" if np.isnan(value) else f"{value:g} is negative"
