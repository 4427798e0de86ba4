"""From a reader's cells to a table whose codes, amounts and totals are understood, whatever its format."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dpdncv_cli.data.read.reader import Reader, Request
from dpdncv_cli.data.read.totals import find_totals
from dpdncv_cli.data.read.written import read_amounts
from dpdncv_cli.data.table import Table
from dpdncv_cli.data.text import numbers_among
from dpdncv_cli.phrases import EXAMPLES, count


def load(reader: Reader, request: Request) -> Table:
    """All the rows, with what the reader has to say of them."""
    table = reader.load(_with_spare(reader, request))
    table.notes, table.warnings = list(reader.notes), reader.warnings + reader.header.warnings
    return _understood(table, request)


def load_chunks(reader: Reader, request: Request) -> Iterator[Table]:
    """The rows in tables of bounded size."""
    first_row = 1
    for table in reader.chunks(_with_spare(reader, request)):
        table.first_row = first_row
        first_row += table.n_rows
        yield _understood(table, request)


def _with_spare(reader: Reader, request: Request) -> Request:
    spare = [j for j in reader.spare if j not in request.wanted]
    return replace(request, wanted=np.append(request.wanted, spare)) if spare else request


def _understood(table: Table, request: Request) -> Table:
    table.na = request.na
    read_amounts(table)
    blank_codes(table)
    table.totals = table.totals or find_totals(table).tolist()
    return table


def blank_codes(table: Table) -> None:
    """Make the numbers that stand for missing so, in place."""
    for code in numbers_among(table.na):
        # A column that was stored in single precision holds -999.9 only roughly.
        for stored in {code, float(np.float32(code))}:
            table.values[table.values == stored] = np.nan


def about_totals(rows: list[int]) -> str:
    """Rows of totals in words. They count from 0."""
    listed = ", ".join(f"{row + 1:,}" for row in rows[: 2 * EXAMPLES]) + ", ..." * (len(rows) > 2 * EXAMPLES)
    return f"{count(len(rows), 'row')} of totals or other summaries (row{'s' * (len(rows) > 1)} {listed})"
