"""Numbers as people write them: `$859.00`, `52.1%`, `(1.41)`, `<4.5`, and dates. Each is judged with its column."""

from __future__ import annotations

from collections import Counter

import numpy as np

from dpdncv_cli.data.cells import Numerals, amount_of, limit_of
from dpdncv_cli.data.dates import DAYS, as_days
from dpdncv_cli.data.faults import UNDETECTED
from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.data.table import Table
from dpdncv_cli.data.text import Text
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import BelowLimit
from dpdncv_cli.phrases import count, examples, quote

POINT_CURRENCIES = ("$", "£", "¥", "₹")  # beside these, a comma groups thousands


def read_amounts(table: Table) -> None:
    """Make numbers of the cells with a currency, a percent sign or an accountant's minus, in place."""
    columns, shown = [], ""
    for j, faults in sorted(table.faults.items()):
        numbers, amounts = table.values[:, table.slots[j]], list(map(amount_of, faults.levels))
        units = Counter(amount.unit for amount in amounts if amount and amount.unit)
        unit = max(units, key=units.__getitem__, default=None)
        if unit == "%" and (np.nan_to_num(numbers).any() or any(a and not a.unit for a in amounts)):
            continue  # beside a bare 0.4, 52% could be 52 or 0.52
        # Beside -1.2, brackets mark something other than a minus.
        has_minus = (numbers < 0).any()
        numerals = table.numerals
        is_point_currency = unit in POINT_CURRENCIES and numerals.decimal == "."
        if is_point_currency or any(amount and _has_both_marks(amount.digits, numerals) for amount in amounts):
            numerals = Numerals(numerals.decimal, grouped=True)
        values = [
            None
            if amount is None or amount.unit not in (None, unit) or (has_minus and "(" in cell)
            else numerals.parse(amount.digits)
            for cell, amount in zip(faults.levels, amounts, strict=True)
        ]
        if _resolve(table, j, values).any():
            k = next(k for k, value in enumerate(values) if value is not None)
            shown = shown or f"{quote(faults.levels[k])} as {values[k]:g}"
            columns.append(table.names[j])
            table.units |= {j: unit} if unit else {}
    if columns:
        table.notes.append(f"numbers as written in {examples(columns)}, such as {shown}")


def _has_both_marks(digits: str, numerals: Numerals) -> bool:
    return "." in digits and "," in digits and Numerals(numerals.decimal, grouped=True).parse(digits) is not None


def read_limits(table: Table, rule: BelowLimit | None) -> None:
    """Put what --below-limit says in the place of cells such as `<4.5`."""
    table.below_limit = rule
    if rule is None:
        return

    def value(cell: str) -> float | None:
        digits = limit_of(cell)
        if rule == "missing":
            return np.nan if digits is not None or UNDETECTED.fullmatch(cell.strip()) else None
        limit = None if digits is None else table.numerals.parse(digits)
        if rule == "half" and (limit or 0) < 0:
            raise InputError(f"--below-limit half: half of {quote(cell)} is above the limit. Use --below-limit limit.")
        return limit if limit is None or rule == "limit" else limit / 2

    for j, faults in sorted(table.faults.items()):
        if (cells := _resolve(table, j, list(map(value, faults.levels)))).any():
            table.censored[j] = cells
    if table.censored:
        cells_read = count(sum(int(cells.sum()) for cells in table.censored.values()), "cell")
        taken = {"limit": "the limit", "half": "half of it", "missing": "missing"}[rule]
        names = examples([table.names[j] for j in table.censored])
        table.notes.append(f"{cells_read} below a limit as {taken}, in {names}")


def _resolve(table: Table, column: int, values: list[float | None]) -> np.ndarray:
    """Give a column's faults the `values` that their levels have, and return a mask of those cells."""
    faults = table.faults.pop(column)
    cells = np.array([value is not None for value in values] + [False])[faults.codes]
    table.values[cells, table.slots[column]] = np.array(values, dtype=np.float64)[faults.codes[cells]]
    if (rest := Text.of(np.where(cells, -1, faults.codes), faults.levels)).levels:
        table.faults[column] = rest
    return cells


def read_dates(table: Table, orders: dict[int, str | None]) -> None:
    """Make days of the text columns in `orders`, which gains the orders of day and month that the cells show."""
    if not orders:
        return
    n_rows, width = table.values.shape
    check_memory(8 * n_rows * (width + len(orders)), "the table with its dates as numbers")
    values = np.empty((n_rows, width + len(orders)), order="F")
    values[:, :width] = table.values
    slots, texts, faults = table.slots.copy(), dict(table.texts), dict(table.faults)
    for slot, j in enumerate(orders, width):
        values[:, slot], bad, orders[j] = as_days(table.text(j), table.names[j], orders[j])
        texts.pop(j, None)
        faults.pop(j, None)
        faults |= {j: bad} if bad else {}
        slots[j], table.units[j] = slot, DAYS
    table.values, table.slots, table.texts, table.faults = values, slots, texts, faults
    table.notes.append(f"{examples([table.names[j] for j in orders])} in days since 1970-01-01")
