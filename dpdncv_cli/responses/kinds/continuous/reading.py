"""Reading a continuous response, with its case weights and offset."""

from __future__ import annotations

import shlex

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices, Mask
from dpdncv_cli.data import Feature
from dpdncv_cli.data.feature import checked_log
from dpdncv_cli.options.combinations import KINDS_OF_WEIGHTS
from dpdncv_cli.phrases import quote
from dpdncv_cli.responses.jobs.reading import ResponseReader
from dpdncv_cli.responses.kinds.continuous.response import CASE_WEIGHTS, ContinuousResponse
from dpdncv_cli.responses.observed import Observed
from dpdncv_cli.responses.offsets import offset_feature
from dpdncv_cli.responses.response import Response
from dpdncv_cli.responses.source import ResponseColumns, SourceColumn, first_true


class ContinuousReader(ResponseReader):
    """Reads a continuous response. Under --log its values stay as they are, and are logged when they are fitted."""

    @classmethod
    def read(cls, source: ResponseColumns, family: str) -> tuple[Response, Observed]:
        """Read the numbers, with any case weights and offset."""
        column = source.response
        y = source.numbers()
        if column.position in column.table.text_columns and column.position in column.table.codebooks:
            source.warnings.append(
                f"The response {quote(column.name)} has value labels, and its codes were fitted as numbers."
            )
        features: dict[str, Feature] = {}
        values: dict[str, Floats] = {}

        weights = source.auxiliary.get(CASE_WEIGHTS)
        if weights is not None:
            features[CASE_WEIGHTS] = Feature(weights.name, weights.name)
            values[CASE_WEIGHTS] = _read_case_weights(weights)

        offset = source.auxiliary.get("offset")
        if offset is not None:
            features["offset"] = offset_feature(offset)
            values["offset"] = offset.numbers()
            if offset.is_logged:
                values["offset"] = checked_log(values["offset"], offset.name, offset.rows)
            source.warnings.extend(_exposure_warnings(source, y))

        response = ContinuousResponse(column.name, family, features, is_logged=column.is_logged)
        return response, Observed.with_unit_frequencies(y, values)

    def informative_rows(self, observed: Observed, is_complete: Mask, warnings: list[str]) -> Mask:
        """Return the mask of the complete rows, without those whose case weight is 0."""
        return is_complete & (observed.auxiliary_or(CASE_WEIGHTS, 1.0) > 0)

    def check_fittable(self, observed: Observed, table_rows: Indices) -> None:
        """Refuse a constant response and, under --log, one that is not positive."""
        super().check_fittable(observed, table_rows)
        if self.response.is_logged:
            checked_log(observed.y, self.response.name, table_rows)


def _read_case_weights(column: SourceColumn) -> Floats:
    """Return the column's numbers, or raise an error for the first that is negative."""
    weights = column.numbers()
    bad_row = first_true(weights < 0)
    if bad_row is not None:
        fault = (
            f"{weights[bad_row]:g} is negative. A precision is 0 or more, and 0 leaves its row out. {KINDS_OF_WEIGHTS}"
        )
        raise column.cell_error("--case-weights: column", bad_row, fault)
    return weights


def _exposure_warnings(source: ResponseColumns, y: Floats) -> list[str]:
    """Return a warning if the offset looks like an exposure, which should multiply the mean and not add to it."""
    response = source.response
    offset = source.auxiliary["offset"]
    if response.is_logged:
        return []
    fact = f"The offset {quote(offset.name)} was added to a line through {quote(response.name)}."
    holds_counts = not np.nan_to_num(y % 1).any() and np.nanmin(y) >= 0
    if holds_counts and source.options.family is None:
        flags = "--family poisson"
        if not offset.is_logged:
            flags += f", and --log {shlex.quote(offset.name)} if it is no log yet"
        return [f"{fact} If it is the exposure of these counts, add {flags}. If not, --family gaussian."]
    if offset.is_logged:
        advice = f"for a rate, add --log {shlex.quote(response.name)} or --family tweedie."
        return [f"{fact} Only the offset is a log: {advice}"]
    return []
