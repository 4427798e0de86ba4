"""An OpenDocument spreadsheet. Calamine reads the values, and a survey finds the errors, formulas and merged cells."""

from __future__ import annotations

import io
import re
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from python_calamine import CalamineWorkbook, SheetVisibleEnum

from dpdncv_cli.data.read.sheets.book import Cells, Extent, Place, make_grid
from dpdncv_cli.phrases import quote

TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
VALUE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value"
VALUE_TYPE = f"{VALUE}-type"
CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_OPENING = rb"""<table:table(?:\s+[\w:-]+=(?:"[^"]*"|'[^']*'))+\s*"""
BARE_SHEET = re.compile(rb"(%b)/>" % _OPENING)
SHEET = re.compile(rb"(%b>)(.*?)(?=</table:table>)" % _OPENING, re.DOTALL)  # its opening tag, and its rows


@dataclass
class _Survey:
    """What a sheet's rows hold beside their values."""

    extent: Extent
    n_rows: int = 0
    has_results: bool = False  # whether any formula has one but 0
    zeros: list[Place] = field(default_factory=list)
    errors: dict[Place, str] = field(default_factory=dict)
    merged: list[tuple[Place, Place]] = field(default_factory=list)
    uncalculated: list[Place] = field(default_factory=list)

    def add_row(self, row: Element) -> None:
        top, left = self.n_rows, 0
        self.n_rows += (height := _times(row, "rows-repeated"))
        for cell in row:
            width, text = _times(cell, "columns-repeated"), "".join(cell.itertext()).strip()
            is_formula = f"{TABLE}formula" in cell.attrib
            if text or is_formula or VALUE_TYPE in cell.attrib:
                self.extent.add((self.n_rows - 1, left + width - 1), height * width * len(text.encode()))
                places = ((top + i, left + j) for i in range(height) for j in range(width))
                if cell.get(CALC_TYPE) == "error" or (is_formula and text.startswith(("#", "Err:"))):
                    self.errors |= dict.fromkeys(places, text)
                elif is_formula and VALUE_TYPE not in cell.attrib and not len(cell):
                    self.uncalculated += places
                elif is_formula and cell.get(VALUE) == "0":
                    self.zeros += places
                else:
                    self.has_results |= is_formula
                last = (top + _times(cell, "rows-spanned") - 1, left + _times(cell, "columns-spanned") - 1)
                self.merged += [((top, left), last)] if last != (top, left) else []
            left += width


def _times(element: Element, what: str) -> int:
    return int(element.get(f"{TABLE}number-{what}", 1))


class Ods:
    """The library reads every sheet as it opens a file, so it is given copies that hold one sheet's cells or none."""

    def __init__(self, archive: ZipFile, label: str) -> None:
        self._archive, self._label = archive, label
        self._pieces = SHEET.split(BARE_SHEET.sub(rb"\1></table:table>", archive.read("content.xml")))
        found = self._opened(self._content(None)).sheets_metadata
        self.sheets = {sheet.name: sheet.visible == SheetVisibleEnum.Visible for sheet in found}
        self._places = dict(zip(self.sheets, range(2, len(self._pieces), 3), strict=True))

    def _content(self, kept: int | None) -> bytes:
        return b"".join(piece for k, piece in enumerate(self._pieces) if k % 3 != 2 or k == kept)

    def _opened(self, content: bytes) -> CalamineWorkbook:
        with ZipFile(file := io.BytesIO(), "w") as copy:
            for name in ("mimetype", "META-INF/manifest.xml"):
                copy.writestr(name, self._archive.read(name))
            copy.writestr("content.xml", content)
        file.seek(0)
        return CalamineWorkbook.from_filelike(file)

    def has_cells(self, sheet: str) -> bool:
        return b"office:value-type" in self._pieces[self._places[sheet]]

    def cells(self, sheet: str) -> Cells:
        content = self._content(self._places[sheet])
        survey = _Survey(Extent(f"the sheet {quote(sheet)} of {self._label}"))
        for _, element in iterparse(io.BytesIO(content)):
            if element.tag == f"{TABLE}table-row":
                survey.add_row(element)
                element.clear()
        rows = self._opened(content).get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        grid = make_grid(rows, survey.errors | dict.fromkeys(survey.uncalculated, ""))
        return Cells(grid, survey.merged, survey.uncalculated, [] if survey.has_results else survey.zeros)
