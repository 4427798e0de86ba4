"""An OpenDocument spreadsheet. Calamine reads the values, and a survey finds the errors, formulas and merged cells."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import IO
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from python_calamine import CalamineWorkbook, SheetVisibleEnum

from dpdncv_cli.data.read.sheets.book import Cells, Extent, Place, make_grid

TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"


@dataclass
class _Survey:
    """What a sheet's rows hold beside their values."""

    extent: Extent
    n_rows: int = 0
    has_cells: bool = False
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
                self.has_cells = True
                self.extent.add((self.n_rows - 1, left + width - 1), height * width * len(text.encode()))
                places = ((top + i, left + j) for i in range(height) for j in range(width))
                if cell.get(CALC_TYPE) == "error" or (is_formula and text.startswith(("#", "Err:"))):
                    self.errors |= dict.fromkeys(places, text)
                elif is_formula and VALUE_TYPE not in cell.attrib and not len(cell):
                    self.uncalculated += places
                last = (top + _times(cell, "rows-spanned") - 1, left + _times(cell, "columns-spanned") - 1)
                self.merged += [((top, left), last)] if last != (top, left) else []
            left += width


def _times(element: Element, what: str) -> int:
    return int(element.get(f"{TABLE}number-{what}", 1))


class Ods:
    """The library reads all sheets as it opens the file, so all are surveyed first."""

    def __init__(self, file: IO[bytes], archive: ZipFile, label: str) -> None:
        self._surveys: dict[str, _Survey] = {}
        survey = _Survey(Extent(label))
        with archive.open("content.xml") as content:
            for _, element in iterparse(content):
                if element.tag == f"{TABLE}table-row":
                    survey.add_row(element)
                    element.clear()
                elif element.tag == f"{TABLE}table":
                    self._surveys[element.attrib[f"{TABLE}name"]], survey = survey, _Survey(survey.extent)
        file.seek(0)
        self._values = CalamineWorkbook.from_filelike(file)
        self.sheets = {one.name: one.visible == SheetVisibleEnum.Visible for one in self._values.sheets_metadata}

    def has_cells(self, sheet: str) -> bool:
        return self._surveys[sheet].has_cells

    def cells(self, sheet: str) -> Cells:
        survey, rows = self._surveys[sheet], self._values.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        grid = make_grid(rows, survey.errors | dict.fromkeys(survey.uncalculated, ""))
        return Cells(grid, survey.merged, survey.uncalculated)
