"""The numbers beside a response: each row's weight, trials and offset."""

from __future__ import annotations

import numpy as np

from dpdncv_cli.data.design.design import Side
from dpdncv_cli.data.design.outcomes import check_counts, check_offset, check_successes
from dpdncv_cli.data.design.response import case_weights, values_table
from dpdncv_cli.data.design.roles import Roles, Values
from dpdncv_cli.data.design.terms import Feature, natural_log
from dpdncv_cli.data.table import Table
from dpdncv_cli.phrases import quote


def read_sides(table: Table, roles: Roles, rows: np.ndarray, values: np.ndarray, response: str) -> dict[str, Side]:
    """The `weight`, `trials` and `offset` of `rows`, as far as there are any. `values` are the response's."""

    def source(given: int | Values, keyword: str) -> tuple[Table, int, str]:
        own, column = (
            (values_table(given.values, table.n_rows, keyword), 0) if isinstance(given, Values) else (table, given)
        )
        return own, column, own.names[column]

    sides = {}
    if roles.case_weights is not None:
        own, column, name = source(roles.case_weights, "case_weights")
        sides["weight"] = Side(Feature(name, name), case_weights(own, column, rows))
    if roles.trials is not None:
        own, column, name = source(roles.trials, "trials")
        check_counts(
            trials := own.checked_numbers(column, rows), rows, f"--trials: column {quote(name)}", "Correct it."
        )
        check_successes(values, trials, rows, response)
        sides["trials"] = Side(Feature(name, name), trials)
    if roles.offset is not None:
        own, column, name = source(roles.offset, "offset")
        offset = own.checked_numbers(column, rows)
        if log := own is table and column in roles.logged:
            offset = natural_log(offset, name, rows)
        check_offset(offset, name)
        # New data cannot be expected to hold values that were given beside the table.
        feature = Feature(f"log({name})" if log else name, name, fill=None if own is table else 0.0, log=log)
        sides["offset"] = Side(feature, offset)
    return sides
