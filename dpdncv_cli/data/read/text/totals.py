"""Find the row of totals that a spreadsheet may have below its data."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from dpdncv_cli.data.table import Table

TOTAL_LABEL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal|итого|合计|合計):?", re.IGNORECASE)
MIN_ROWS = 5  # among fewer, one row can be the sum of the others by chance
COMPARED_COLUMNS = 20  # so many sums never agree by chance
ROUNDING = 1e-3  # a sheet adds up its values before they are rounded for export


def without_totals(table: Table, warnings: list[str]) -> Table:
    """`table` without its last row, if that holds the sums of the rows above."""
    if table.n_rows < MIN_ROWS:
        return table
    words = [text.levels[text.codes[-1]] for text in (table.texts | table.faults).values() if text.codes[-1] >= 0]
    is_labelled = any(TOTAL_LABEL.fullmatch(word) for word in words)
    filled = np.flatnonzero(np.isfinite(table.values[-1]) & (table.values[-1] != 0))[:COMPARED_COLUMNS]
    n_sums = 0
    for slot in filled:
        above, last = table.values[:-1, slot], table.values[-1, slot]
        with np.errstate(all="ignore"):
            is_sum = abs(np.nansum(above) - last) <= ROUNDING * abs(last)
        n_sums += bool(is_sum and np.count_nonzero(above) > 2)
        if not is_labelled and n_sums == 0:
            return table
    if n_sums < (1 if is_labelled else max(2, len(filled))):
        return table
    warnings.append(f"Left out the last row ({table.n_rows}), which holds the totals of the rows above.")
    rows = np.arange(table.n_rows - 1)
    return replace(
        table,
        values=table.values[:-1],
        texts={j: text.take(rows) for j, text in table.texts.items()},
        faults={j: text.take(rows) for j, text in table.faults.items() if (text.codes[:-1] >= 0).any()},
    )
