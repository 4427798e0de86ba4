"""The warning that two labels were matched in sets, though --strata does not say so."""

from __future__ import annotations

import shlex

import numpy as np

from dpdncv_cli.core.arrays import Floats, Indices
from dpdncv_cli.data.table import Table
from dpdncv_cli.phrases import quote

# Sets are sought in so many of the table's first columns,
PROBED_COLUMNS = 10
# and in so many of its first rows.
PROBED_ROWS = 2000
# A column marks matched sets if it has at least so many levels,
MIN_SETS = 20
# and if this share of them have exactly one row of the rarer label, and another row. Linearised gives at most a half.
MIN_MATCHED_SHARE = 0.9


def undeclared_matching_warnings(table: Table, y: Floats, rows: Indices, cluster: object) -> list[str]:
    """Return a warning if nearly every level of some column holds exactly one case, beside its controls.

    `y` is 0 or 1 in the table's `rows`. `cluster` is the column of --cluster if there is one, which is tried first.
    """
    rows = rows[:PROBED_ROWS]
    y = y[:PROBED_ROWS]
    is_case = y if y.mean() <= 0.5 else 1 - y
    columns = [cluster] if isinstance(cluster, int) else []
    for j in [*columns, *range(min(PROBED_COLUMNS, len(table.names)))]:
        codes = _level_codes(table, j, rows)
        if codes is None:
            continue
        sizes = np.bincount(codes)
        is_matched = (np.bincount(codes, is_case) == 1) & (sizes > 1)
        if len(sizes) >= MIN_SETS and is_matched.mean() >= MIN_MATCHED_SHARE:
            name = table.names[j]
            return [
                f"Each level of {quote(name)} has one case beside its controls. If they were matched, these odds "
                f"ratios are biased, with or without --cluster: use --strata {shlex.quote(name)}."
            ]
    return []


def _level_codes(table: Table, j: int, rows: Indices) -> Indices | None:
    """Return a code from 0 for each row's value in column `j`. None unless that is in memory, as text or numbers."""
    if j in table.text_columns:
        values = table.text_columns[j].codes[rows]
    elif table.value_index[j] >= 0:
        values = table.values[rows, table.value_index[j]]
    else:
        return None
    return np.unique(values, return_inverse=True)[1]
