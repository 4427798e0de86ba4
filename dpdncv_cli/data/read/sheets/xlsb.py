"""An .xlsb workbook. Calamine reads the values, and a survey finds the errors and formats that it hides.

A part is a run of records, each a type, a size and its content. Their layouts are in Microsoft's [MS-XLSB].
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from struct import pack, unpack, unpack_from
from typing import IO, Any

from python_calamine import CalamineWorkbook
from xlrd import error_text_from_code

from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.data.read.sheets.book import TEXT_COPIES, Extent, Place, SheetCells, make_grid
from dpdncv_cli.data.read.sheets.number_formats import BUILT_IN, as_formatted, kind_of
from dpdncv_cli.data.read.sheets.package import Package
from dpdncv_cli.phrases import quote

# The types of records: in the workbook, its strings and its styles,
SHEET, STRING, NUMBER_FORMAT, STYLE, BEGIN_CELL_STYLES = 156, 19, 44, 47, 617
# and in a sheet, where a filled cell begins with its column and its style.
ROW, COLUMNS, MERGED = 0, 60, 176
FILLED_CELLS, PACKED_NUMBER_CELL, NUMBER_CELLS, ERROR_CELLS, SHARED_STRING_CELL = range(2, 12), 2, (5, 9), (3, 11), 7
EMPTY_CELL = 1
SHORT_CELLS = {12: 1, 13: 2, 14: 3, 15: 4, 16: 5, 17: 6, 18: 7}  # as those types, but in the next column, left unsaid
HIDDEN_ROW, HIDDEN_COLUMNS = 0x10, 0x01  # among the flags of each


class Xlsb:
    def __init__(self, file: IO[bytes], package: Package, label: str) -> None:
        self._file, self._package, self._label = file, package, label
        self.sheets: dict[str, bool] = {}
        self._paths: dict[str, str] = {}
        for kind, content in self._records(package.workbook):
            if kind != SHEET:
                continue
            link_id, end = _string(content, 8)
            link = package.links.get(link_id)
            if link is not None and link.kind == "worksheet":
                name, _ = _string(content, end)
                (visibility,) = unpack_from("<I", content)
                self.sheets[name] = visibility == 0
                self._paths[name] = link.part

    def _records(self, part: str) -> Iterator[tuple[int, bytes]]:
        """The type and the content of each record of a part."""
        data, position = self._package.content(part), 0
        while position < len(data):
            kind, position = _varint(data, position)
            size, position = _varint(data, position)
            yield kind, data[position : position + size]
            position += size

    @cached_property
    def _string_bytes(self) -> list[int]:
        sizes = [len(content) for kind, content in self._records(self._package.strings) if kind == STRING]
        check_memory(TEXT_COPIES * sum(sizes), f"the text in {self._label}")
        return sizes

    @cached_property
    def _formats(self) -> dict[int, str]:
        """The number format of each style, if it says something of a cell's value."""
        codes = dict(BUILT_IN)
        styles: list[str] = []
        for kind, content in self._records(self._package.styles):
            if kind == NUMBER_FORMAT:
                (number,) = unpack_from("<H", content)
                codes[number], _ = _string(content, 2)
            elif kind == BEGIN_CELL_STYLES:
                styles = []  # those before were the named styles
            elif kind == STYLE:
                (number,) = unpack_from("<H", content, 2)
                styles.append(codes.get(number, ""))
        return {style: code for style, code in enumerate(styles) if kind_of(code)}

    @cached_property
    def _values(self) -> Any:
        self._file.seek(0)
        return CalamineWorkbook.from_filelike(self._file)

    def has_cells(self, sheet: str) -> bool:
        return any(SHORT_CELLS.get(kind, kind) in FILLED_CELLS for kind, _ in self._records(self._paths[sheet]))

    def cells(self, sheet: str) -> SheetCells:
        survey = _XlsbSurvey(Extent(f"the sheet {quote(sheet)} of {self._label}"), self._string_bytes, self._formats)
        for kind, content in self._records(self._paths[sheet]):
            survey.add(kind, content)
        rows = self._values.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        grid = make_grid(rows, survey.shown)
        return SheetCells(grid, survey.merged, hidden_rows=survey.hidden_rows, hidden_columns=survey.hidden_columns)


class _XlsbSurvey:
    """What a sheet's records hold beside their values."""

    def __init__(self, extent: Extent, string_bytes: list[int], style_formats: dict[int, str]) -> None:
        self._extent, self._string_bytes, self._style_formats = extent, string_bytes, style_formats
        self._row, self._column = 0, -1
        self.shown: dict[Place, Any] = {}  # errors, percentages, durations, and codes with their leading zeros
        self.merged: list[tuple[Place, Place]] = []
        self.hidden_rows: list[range] = []
        self.hidden_columns: list[range] = []

    def add(self, kind: int, content: bytes) -> None:
        if kind in SHORT_CELLS:
            self._column += 1
            self._add_cell(SHORT_CELLS[kind], content)
        elif kind == EMPTY_CELL or kind in FILLED_CELLS:
            (self._column,) = unpack_from("<I", content)
            self._add_cell(kind, content[4:])
        elif kind == ROW:
            self._row, flags = unpack_from("<I7xB", content)
            self._column = -1
            if flags & HIDDEN_ROW:
                self.hidden_rows.append(range(self._row, self._row + 1))
        elif kind == COLUMNS:
            first, last, flags = unpack_from("<II8xB", content)
            if flags & HIDDEN_COLUMNS:
                self.hidden_columns.append(range(first, last + 1))
        elif kind == MERGED:
            top, bottom, left, right = unpack_from("<4I", content)
            self.merged.append(((top, left), (bottom, right)))

    def _add_cell(self, kind: int, content: bytes) -> None:
        """`content` has the style in its first four bytes, and then the value."""
        if kind == EMPTY_CELL:
            return
        (style,) = unpack_from("<H", content)
        place, value, text_bytes = (self._row, self._column), content[4:], 0
        if kind == SHARED_STRING_CELL:
            (string,) = unpack_from("<I", value)
            text_bytes = self._string_bytes[string]
        elif kind in ERROR_CELLS:
            self.shown[place] = error_text_from_code.get(value[0], "#VALUE!")
        elif kind in (PACKED_NUMBER_CELL, *NUMBER_CELLS) and style in self._style_formats:
            number = _unpacked(value) if kind == PACKED_NUMBER_CELL else unpack_from("<d", value)[0]
            self._add_formatted(place, number, self._style_formats[style])
        self._extent.add(place, text_bytes)

    def _add_formatted(self, place: Place, number: float, code: str) -> None:
        formatted = as_formatted(number, code)
        if formatted is not None:
            self.shown[place] = formatted
        elif kind_of(code) == "padded" and number >= 0 and number.is_integer():
            self.shown[place] = str(int(number)).zfill(len(code))


def _unpacked(value: bytes) -> float:
    """A number in four bytes. Of the two lowest bits, one marks a whole number and the other hundredths."""
    (bits,) = unpack_from("<i", value)
    is_whole, is_hundredths = bits & 2, bits & 1
    if is_whole:
        number = float(bits >> 2)
    else:  # the upper half of a double
        (number,) = unpack("<d", pack("<ii", 0, bits & ~3))
    return number / 100 if is_hundredths else number


def _varint(data: bytes, position: int) -> tuple[int, int]:
    """A number of up to four bytes with seven bits in each, the lowest first; and the position after it."""
    number = 0
    for shift in (0, 7, 14, 21):
        byte = data[position]
        position += 1
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return number, position


def _string(content: bytes, position: int) -> tuple[str, int]:
    """Text that is stored as its length and then as UTF-16, and the position after it."""
    (length,) = unpack_from("<i", content, position)
    start = position + 4
    end = start + 2 * max(length, 0)  # -1 stands for no text
    return content[start:end].decode("utf-16-le"), end
