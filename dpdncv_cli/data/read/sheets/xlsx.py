"""An .xlsx workbook. Calamine reads the values. It hides errors, formulas and formats, so a survey finds those."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import IO, Any
from xml.etree.ElementTree import Element

from python_calamine import CalamineWorkbook

from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.data.read.sheets.book import TEXT_COPIES, Extent, Place, SheetCells, make_grid
from dpdncv_cli.data.read.sheets.number_formats import BUILT_IN, as_formatted, kind_of
from dpdncv_cli.data.read.sheets.package import Package
from dpdncv_cli.phrases import quote

TRUE = ("1", "true")


class Xlsx:
    def __init__(self, file: IO[bytes], package: Package, label: str) -> None:
        self._file, self._package, self._elements, self._label = file, package, package.elements, label
        self.sheets: dict[str, bool] = {}
        self._paths: dict[str, str] = {}
        for sheet in self._elements(package.workbook, "sheet"):
            link = package.links[next((value for key, value in sheet.items() if key.endswith("}id")), "")]
            if link.kind == "worksheet":
                self.sheets[sheet.attrib["name"]] = sheet.get("state", "visible") == "visible"
                self._paths[sheet.attrib["name"]] = link.part

    @cached_property
    def _string_bytes(self) -> list[int]:
        sizes = [len("".join(string.itertext()).encode()) for string in self._elements(self._package.strings, "si")]
        check_memory(TEXT_COPIES * sum(sizes), f"the text in {self._label}")
        return sizes

    @cached_property
    def _formats(self) -> dict[str, str]:
        """The number format of each style, if it says something of a cell's value."""
        part = self._package.styles
        codes = {str(number): code for number, code in BUILT_IN.items()}
        for group in self._elements(part, "numFmts"):
            codes |= {one.get("numFmtId", ""): one.get("formatCode", "") for one in group}
        styles = [codes.get(xf.get("numFmtId", ""), "") for xfs in self._elements(part, "cellXfs") for xf in xfs]
        return {str(k): code for k, code in enumerate(styles) if kind_of(code)}

    @cached_property
    def _awaits_calculation(self) -> bool:
        return any(one.get("fullCalcOnLoad") in TRUE for one in self._elements(self._package.workbook, "calcPr"))

    @cached_property
    def _values(self) -> Any:
        return CalamineWorkbook.from_filelike(self._package.with_usual_names(self._file))

    def has_cells(self, sheet: str) -> bool:
        return any(len(cell) for cell in self._elements(self._paths[sheet], "c"))

    def cells(self, sheet: str) -> SheetCells:
        survey = _XlsxSurvey(Extent(f"the sheet {quote(sheet)} of {self._label}"), self._string_bytes, self._formats)
        merged, hidden_columns = [], []
        for element in self._elements(self._paths[sheet], "row", "col", "mergeCell"):
            if element.tag.endswith("row"):
                survey.add_row(element)
            elif element.tag.endswith("mergeCell"):
                corners = element.attrib["ref"].split(":")
                merged.append((_place(corners[0]), _place(corners[-1])))
            elif _is_hidden(element, "width"):
                hidden_columns.append(range(int(element.attrib["min"]) - 1, int(element.attrib["max"])))
        # A program that cannot calculate leaves a result out, or writes 0 and asks the spreadsheet to calculate.
        zeros = [place for place in survey.zeros if self._awaits_calculation and place[1] not in survey.calculated]
        uncalculated = sorted(survey.unsaved + zeros)
        rows = self._values.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        grid = make_grid(rows, survey.shown | dict.fromkeys(uncalculated, ""))
        zeros = [] if zeros or survey.calculated else survey.zeros
        return SheetCells(grid, merged, uncalculated, zeros, survey.hidden_rows, hidden_columns)


def _is_hidden(line: Element, size: str) -> bool:
    """Of a row or a column, by the attribute that holds its `size`."""
    return line.get("hidden") in TRUE or line.get(size) in ("0", "0.0")


class _XlsxSurvey:
    """What a sheet's rows hold beside their values."""

    def __init__(self, extent: Extent, string_bytes: list[int], formats: dict[str, str]) -> None:
        self._extent, self._string_bytes, self._formats, self._row = extent, string_bytes, formats, -1
        self.shown: dict[Place, Any] = {}  # errors, percentages, durations, and codes with their leading zeros
        self.hidden_rows: list[range] = []
        self.unsaved: list[Place] = []  # formulas with no result
        self.zeros: list[Place] = []  # formulas whose result is 0
        self.calculated: set[int] = set()  # the columns in which a formula has any other result

    def add_row(self, row: Element) -> None:
        self._row = int(float(row.get("r", self._row + 2))) - 1
        if _is_hidden(row, "ht"):
            self.hidden_rows.append(range(self._row, self._row + 1))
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
            elif kind == "n" and self._formats and value and (code := self._formats.get(cell.get("s", "0"))):
                if kind_of(code) == "padded" and value.isdecimal():
                    self.shown[place] = value.zfill(len(code))
                elif (formatted := as_formatted(float(value), code)) is not None:
                    self.shown[place] = formatted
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
