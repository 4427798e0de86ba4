"""An .xls workbook, by xlrd, which tells an error from an empty cell."""

from __future__ import annotations

import io
from contextlib import suppress
from typing import IO, Any

import xlrd

from dpdncv_cli.data.read.sheets.book import Extent, SheetCells, make_grid
from dpdncv_cli.data.read.sheets.number_formats import BUILT_IN, as_formatted, kind_of
from dpdncv_cli.phrases import quote


class Xls:
    def __init__(self, file: IO[bytes], label: str) -> None:
        self._label = label
        self._book = xlrd.open_workbook(
            file_contents=file.read(), logfile=io.StringIO(), formatting_info=True, ragged_rows=True
        )
        self.sheets = {sheet.name: not sheet.visibility for sheet in self._book.sheets()}
        codes = BUILT_IN | {key: one.format_str for key, one in self._book.format_map.items() if one.format_str}
        self._formats = {
            k: code for k, xf in enumerate(self._book.xf_list) if kind_of(code := codes.get(xf.format_key, ""))
        }

    def has_cells(self, sheet: str) -> bool:
        return any(cell.value != "" for row in self._book.sheet_by_name(sheet).get_rows() for cell in row)

    def cells(self, sheet: str) -> SheetCells:
        found = self._book.sheet_by_name(sheet)
        Extent(f"the sheet {quote(sheet)} of {self._label}").add((found.nrows - 1, found.ncols - 1), 0)
        rows = [[*map(self._value, row), *[""] * (found.ncols - len(row))] for row in found.get_rows()]
        merged = [((top, left), (bottom - 1, right - 1)) for top, bottom, left, right in found.merged_cells]
        hidden_rows = [range(k, k + 1) for k, row in found.rowinfo_map.items() if row.hidden or not row.height]
        hidden_columns = [range(k, k + 1) for k, one in found.colinfo_map.items() if one.hidden or not one.width]
        return SheetCells(make_grid(rows, {}), merged, hidden_rows=hidden_rows, hidden_columns=hidden_columns)

    def _value(self, cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        code = self._formats.get(cell.xf_index) if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE) else None
        if code and (formatted := as_formatted(cell.value, code)) is not None:
            return formatted
        if cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError):
                moment = xlrd.xldate_as_datetime(cell.value, self._book.datemode)
                return moment.time() if 0 <= cell.value < 1 else moment
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
