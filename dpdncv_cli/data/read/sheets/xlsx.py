"""An .xlsx workbook. Calamine reads the values. It hides errors, formulas and formats, so a survey finds those."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import IO, Any
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from python_calamine import CalamineWorkbook

from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.data.read.sheets.book import TEXT_COPIES, Cells, Extent, Place, make_grid
from dpdncv_cli.phrases import quote

WORKBOOK = "xl/workbook.xml"
PADDED = re.compile(r"00+")  # the number format of a code, which shows 120 as 0120


class Xlsx:
    def __init__(self, file: IO[bytes], archive: ZipFile, label: str) -> None:
        self._file, self._archive, self._label = file, archive, label
        self._parts = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
        links = {link.get("Id"): link.attrib for link in self._elements("xl/_rels/workbook.xml.rels", "Relationship")}
        self.sheets: dict[str, bool] = {}
        self._paths: dict[str, str] = {}
        for sheet in self._elements(WORKBOOK, "sheet"):
            link = links[next((value for key, value in sheet.items() if key.endswith("}id")), None)]
            if link["Type"].endswith("/worksheet"):
                self.sheets[sheet.attrib["name"]] = sheet.get("state", "visible") == "visible"
                target = link["Target"].replace("\\", "/")
                self._paths[sheet.attrib["name"]] = posixpath.join("xl", target.removeprefix("xl/")).lstrip("/")

    def _elements(self, part: str, *tags: str) -> Iterator[Element]:
        """The elements of a part that have one of `tags` in any namespace. Each is emptied after its turn."""
        if part.lower() not in self._parts:
            return
        endings = tuple(f"}}{tag}" for tag in tags)
        with self._archive.open(self._parts[part.lower()]) as file:
            for _, element in iterparse(file):
                if element.tag.endswith(endings) or element.tag in tags:
                    yield element
                    element.clear()

    @cached_property
    def _string_bytes(self) -> list[int]:
        sizes = [len("".join(string.itertext()).encode()) for string in self._elements("xl/sharedStrings.xml", "si")]
        check_memory(TEXT_COPIES * sum(sizes), f"the text in {self._label}")
        return sizes

    @cached_property
    def _paddings(self) -> dict[str | None, int]:
        """The width of each style that pads a number with zeros."""
        formats = self._elements("xl/styles.xml", "numFmts")
        codes = {one.get("numFmtId"): one.get("formatCode", "") for group in formats for one in group}
        styles = [codes.get(xf.get("numFmtId"), "") for xfs in self._elements("xl/styles.xml", "cellXfs") for xf in xfs]
        return {str(k): len(code) for k, code in enumerate(styles) if PADDED.fullmatch(code)}

    @cached_property
    def _awaits_calculation(self) -> bool:
        return any(one.get("fullCalcOnLoad") in ("1", "true") for one in self._elements(WORKBOOK, "calcPr"))

    @cached_property
    def _values(self) -> Any:
        self._file.seek(0)
        return CalamineWorkbook.from_filelike(self._file)

    def has_cells(self, sheet: str) -> bool:
        return any(len(cell) for cell in self._elements(self._paths[sheet], "c"))

    def cells(self, sheet: str) -> Cells:
        survey = _Survey(Extent(f"the sheet {quote(sheet)} of {self._label}"), self._string_bytes, self._paddings)
        merged = []
        for element in self._elements(self._paths[sheet], "row", "mergeCell"):
            if element.tag.endswith("row"):
                survey.add_row(element)
            else:
                corners = element.attrib["ref"].split(":")
                merged.append((_place(corners[0]), _place(corners[-1])))
        # A program that cannot calculate leaves a result out, or writes 0 and asks the spreadsheet to calculate.
        zeros = [place for place in survey.zeros if self._awaits_calculation and place[1] not in survey.calculated]
        uncalculated = sorted(survey.unsaved + zeros)
        rows = self._values.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        grid = make_grid(rows, survey.shown | dict.fromkeys(uncalculated, ""))
        return Cells(grid, merged, uncalculated, [] if zeros or survey.calculated else survey.zeros)


class _Survey:
    """What a sheet's rows hold beside their values."""

    def __init__(self, extent: Extent, string_bytes: list[int], paddings: dict[str | None, int]) -> None:
        self._extent, self._string_bytes, self._paddings, self._row = extent, string_bytes, paddings, -1
        self.shown: dict[Place, str] = {}  # errors, and codes with their leading zeros
        self.unsaved: list[Place] = []  # formulas with no result
        self.zeros: list[Place] = []  # formulas whose result is 0
        self.calculated: set[int] = set()  # the columns in which a formula has any other result

    def add_row(self, row: Element) -> None:
        self._row = int(float(row.get("r", self._row + 2))) - 1
        namespace = row.tag.removesuffix("row")
        value_tag, formula_tag = f"{namespace}v", f"{namespace}f"
        place, last, text_bytes = (self._row, -1), (-1, -1), 0
        for cell in row:
            place = _place(name) if (name := cell.get("r")) else (self._row, place[1] + 1)
            if not len(cell):
                continue
            last = (max(last[0], place[0]), max(last[1], place[1]))
            kind, value = cell.get("t", "n"), cell.findtext(value_tag)
            if kind == "s" and value:
                text_bytes += self._string_bytes[int(value)]
            elif kind == "inlineStr":
                text_bytes += sum(map(len, cell.itertext()))
            elif kind == "e":
                self.shown[place] = value or "#VALUE!"
            elif kind == "n" and self._paddings and value and value.isdecimal() and cell.get("s") in self._paddings:
                self.shown[place] = value.zfill(self._paddings[cell.get("s")])
            if cell.find(formula_tag) is not None and kind != "inlineStr":
                if value is None or (not value and kind != "str"):
                    self.unsaved.append(place)
                elif value in ("0", "0.0") and kind == "n":
                    self.zeros.append(place)
                else:
                    self.calculated.add(place[1])
        self._extent.add(last, text_bytes)


def _place(name: str) -> Place:
    letters = name.rstrip("0123456789")
    return int(name[len(letters) :]) - 1, _column(letters)


@lru_cache(maxsize=2**14)
def _column(letters: str) -> int:
    return sum((ord(letter) - ord("@")) * 26**power for power, letter in enumerate(letters.upper()[::-1])) - 1
