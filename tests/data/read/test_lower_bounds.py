"""What old releases of the libraries get wrong. `make test-lowest` runs these at the stated bounds."""

import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dpdncv_cli
from dpdncv_cli.options import ColumnOptions, ReadOptions
from tests.data.helpers import load_table


def cells(data):
    return load_table(data, ReadOptions(), ColumnOptions()).text(0).strings()


@pytest.mark.parametrize(("zone", "expected"), [("+02:00", "2021-03-01 01:30:00"), ("-03:30", "2021-02-28 20:00:00")])
def test_a_zone_may_be_an_offset(zone, expected, tmp_path):
    moments = pa.array([datetime(2021, 2, 28, 23, 30)]).cast(pa.timestamp("us", zone))
    pq.write_table(pa.table({"at": moments}), tmp_path / "t.parquet")
    assert cells(tmp_path / "t.parquet") == [expected]


def test_a_null_among_arrow_integers_in_a_frame_is_missing(plain):
    frame = plain.assign(k=pd.array([None, *range(59)], dtype="int64[pyarrow]") // 10)
    assert dpdncv_cli.fit(frame, "y", keep=["k"]).n == 59


def workbook(path, value, display=None):
    book = openpyxl.Workbook()
    for row in (["v", "w"], [value, 1], [value, 2], [value, 4]):
        book.active.append(row)
    for (cell,) in book.active["A2:A4"] if display else ():
        cell.number_format = display
    book.save(path)
    return path


def rewritten(path, part, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[part]
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (parts | {part: parts[part].replace(old, new)}).items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!"])
def test_the_newer_errors_of_a_sheet_are_read(error, tmp_path):
    path = rewritten(workbook(tmp_path / "t.xlsx", "#REF!"), "xl/worksheets/sheet1.xml", b"#REF!", error.encode())
    assert cells(path) == [error] * 3


@pytest.mark.parametrize("number", [27, 31, 57, 58])
def test_the_built_in_formats_of_east_asia_are_dates(number, tmp_path):
    path = workbook(tmp_path / "t.xlsx", 44256, "mm-dd-yy")
    assert cells(rewritten(path, "xl/styles.xml", b'numFmtId="14"', b'numFmtId="%d"' % number)) == ["2021-03-01"] * 3
