"""The numbers beside a response: each row's weight, frequency, trials and offset."""

from __future__ import annotations

import numpy as np

from dpdncv_cli.data.feature import Feature, natural_log
from dpdncv_cli.data.table import Table
from dpdncv_cli.design.design import Side
from dpdncv_cli.design.outcomes import MOST_COUNT, check_counts, check_offset, check_successes
from dpdncv_cli.design.response import case_weights, values_table
from dpdncv_cli.design.roles import Roles, Values
from dpdncv_cli.errors import InputError
from dpdncv_cli.phrases import quote


def read_sides(table: Table, roles: Roles, rows: np.ndarray, values: np.ndarray, response: str) -> dict[str, Side]:
    """Any `weight`, `frequency`, `trials` and `offset` of `rows`. `values` are the response's."""

    def source(given: int | Values, keyword: str) -> tuple[Table, int, str]:
        own, column = (
            (values_table(given.values, table.n_rows, keyword), 0) if isinstance(given, Values) else (table, given)
        )
        return own, column, own.names[column]

    sides = {}
    if roles.case_weights is not None:
        own, column, name = source(roles.case_weights, "case_weights")
        sides["weight"] = Side(Feature(name, name), case_weights(own, column, rows))
    if roles.frequencies is not None:
        own, column, name = source(roles.frequencies, "frequencies")
        sides["frequency"] = Side(
            Feature(name, name), _checked_frequencies(own.checked_numbers(column, rows), name, rows)
        )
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
            offset = _log_exposure(offset, values, name, rows)
        check_offset(offset[~np.isneginf(offset)], name)
        # New data cannot be expected to hold values that were given beside the table.
        feature = Feature(f"log({name})" if log else name, name, fill=None if own is table else 0.0, log=log)
        sides["offset"] = Side(feature, offset)
    return sides


def _checked_frequencies(frequencies: np.ndarray, name: str, rows: np.ndarray) -> np.ndarray:
    where = f"--frequencies: column {quote(name)}"
    if len(bad := np.flatnonzero(~(frequencies >= 0))):
        fault = "the value is missing" if np.isnan(value := frequencies[bad[0]]) else f"{value:g} is negative"
        raise InputError(f"{where}, row {rows[bad[0]] + 1}: {fault}. Give its number of cases; 0 leaves it out.")
    if not frequencies.any():
        raise InputError(f"{where}: every weight is zero, so there is nothing to fit.")
    if not 3 <= (total := frequencies.sum()) <= MOST_COUNT:
        raise InputError(
            f"{where} adds up to {total:g} cases, and a fit takes from 3 to {MOST_COUNT:g}. Give counts, not shares."
        )
    return frequencies


def _log_exposure(exposure: np.ndarray, events: np.ndarray, name: str, rows: np.ndarray) -> np.ndarray:
    """-∞ where there is none. Such a row can have no events, and so says nothing."""
    if len(bad := np.flatnonzero((exposure < 0) | ((exposure == 0) & (events > 0)))):
        i = bad[0]
        fault = (
            f"{exposure[i]:g} is negative"
            if exposure[i]
            else f"the response is {events[i]:g}, but there is no exposure"
        )
        raise InputError(f"--offset: column {quote(name)}, row {rows[i] + 1}: {fault}. Correct that row, or remove it.")
    return np.where(exposure == 0, -np.inf, natural_log(np.where(exposure == 0, 1, exposure), name, rows))
