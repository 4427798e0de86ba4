"""A sheet of an Excel workbook, which is written out as CSV and then read by the rules for text."""

from __future__ import annotations

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Collection
from dataclasses import replace
from typing import IO, Any

from dpdncv_cli.data.cells import spell
from dpdncv_cli.data.header import fold
from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.data.read.source import COPY_BYTES, Stream
from dpdncv_cli.data.read.text.delimited import DelimitedReader
from dpdncv_cli.errors import InputError, missing_extra, suggest
from dpdncv_cli.options import ReadOptions
from dpdncv_cli.phrases import cause_of, examples, quote, size

# Of all the files in a workbook together. A sheet of ten million numbers takes about 500 MB.
MOST_UNPACKED = 2**30
# What a cell costs on its way to the table. The library fills the rectangle around a sheet's cells.
CELL_BYTES = 100
FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,7})"[^>]*(?<!/)>')


def open_workbook(file: IO[bytes], label: str, read: ReadOptions, names: Collection[str]) -> DelimitedReader:
    filled = _inspect(file, label)
    try:
        from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum
    except ImportError as error:
        raise missing_extra("An Excel workbook", "python-calamine", "excel") from error
    try:
        file.seek(0)
        workbook = CalamineWorkbook.from_filelike(file)
        sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        wanted = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        if read.sheet is not None:
            wanted = [_named(str(read.sheet), [sheet.name for sheet in sheets], label)]
        sheet = next((sheet for sheet in map(workbook.get_sheet_by_name, wanted) if sheet.start is not None), None)
        if sheet is None:
            raise InputError(
                f"There is no table in {label}: {'its sheets are' if read.sheet is None else 'that sheet is'} empty."
            )
        text = io.StringIO("\n" * (sheet.start or (0, 0))[0])
        text.seek(0, io.SEEK_END)
        mark = read.decimal or "."
        rows = ([_spelled(cell, mark) for cell in row] for row in sheet.to_python())
        csv.writer(text, lineterminator="\n").writerows(row if any(row) or len(row) > 1 else [] for row in rows)
    except CalamineError as error:
        raise _damaged(label, error) from None
    stream = Stream(io.BytesIO(text.getvalue().encode()), label)
    reader = DelimitedReader(stream, replace(read, sep=",", encoding="utf-8"), names)
    reader.notes.insert(0, f"sheet {quote(sheet.name)}")
    if read.sheet is None and filled > 1 and (others := wanted[wanted.index(sheet.name) + 1 :]):
        reader.warnings.append(
            f"Read only the sheet {quote(sheet.name)}; --sheet chooses another of {examples(others)}."
        )
    return reader


def _named(name: str, names: list[str], label: str) -> str:
    for known in sorted(names, key=lambda known: known != name):
        if fold(known) == fold(name):
            return known
    raise InputError(f"--sheet: {label} has no sheet {quote(name)}.{suggest(name, names)} It has {examples(names)}.")


def _spelled(cell: Any, mark: str) -> str:
    if isinstance(cell, float):
        return spell(cell).replace(".", mark)
    return cell if isinstance(cell, str) else str(cell).removesuffix(" 00:00:00")


def _damaged(label: str, error: Exception) -> InputError:
    return InputError(f"Cannot read {label} as an Excel workbook: {cause_of(error)}. Save it again.")


def _inspect(file: IO[bytes], label: str) -> int:
    """Refuse what is no workbook, or too large a one, before the library sees it. Count the sheets with cells."""
    try:
        with zipfile.ZipFile(file) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    f"Cannot read {label}: it is a zip archive, and no Excel workbook. Unpack it, or save it as .xlsx."
                )
            if (unpacked := sum(entry.file_size for entry in archive.infolist())) > MOST_UNPACKED:
                raise InputError(
                    f"{label} unpacks to {size(unpacked)}, over the limit of {size(MOST_UNPACKED)}. Save it as CSV."
                )
            # Reading each file through also checks that it is no larger than it claims.
            cells = [_cells(archive.open(entry)) for entry in archive.infolist()]
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        NotImplementedError,
        RuntimeError,
        OSError,
        UnicodeError,
    ) as error:
        raise _damaged(label, error) from None
    check_memory(CELL_BYTES * max(cells), f"a sheet of {max(cells):,} cells in {label}")
    return sum(map(bool, cells))


def _cells(entry: IO[bytes]) -> int:
    """The size of the rectangle from a sheet's corner to its farthest filled cells."""
    rest, columns, rows = b"", {b""}, 0
    while piece := entry.read(COPY_BYTES):
        text, _, tail = (rest + piece).rpartition(b"<")
        rest = b"<" + tail[:1000]
        if found := FILLED_CELL.findall(text):
            letters, numbers = zip(*found, strict=True)
            columns, rows = columns.union(letters), max(rows, *map(int, set(numbers)))
    last = max(columns, key=lambda letters: (len(letters), letters))
    return rows * sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(last)))
