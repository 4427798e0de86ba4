"""Files on which a library does less, or other, than its reader needs."""

import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import dpdncv_cli
from dpdncv_cli import InputError
from dpdncv_cli.options import ColumnOptions, ReadOptions
from tests.data.helpers import load_table

needs_sas = pytest.mark.skipif(not hasattr(pyreadstat, "write_sas7bdat"), reason="this pyreadstat cannot write one")


def columns(path, **options):
    table = load_table(path, ReadOptions(**options), ColumnOptions())
    return {name: table.text(j).strings() for j, name in enumerate(table.names)}


def test_an_open_range_of_missing_codes_on_a_date(cases):
    table = pyreadstat.read_sav(cases / "date_codes.sav", disable_datetime_conversion=True)[0]
    model = dpdncv_cli.fit(cases / "date_codes.sav", "y", x="x", keep="x", alpha=0, spread="constant")
    assert model.coefficients["x"] == pytest.approx(np.polyfit(table.x, table.y, 1)[0], abs=1e-4)


@pytest.mark.parametrize(
    ("display", "number", "expected"),
    [
        ("DATE9.", 745_153, "4000-02-28"),
        ("DATE9.", 745_154, "4000-03-01"),
        ("DATE9.", 2_936_547, "9999-12-31"),
        ("DATETIME20.", 253_717_660_800, "9999-12-31"),
    ],
)
def test_the_calendar_of_sas(display, number, expected, tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"v": [number]}), tmp_path / "t.xpt", variable_format={"v": display})
    assert columns(tmp_path / "t.xpt") == {"v": [expected]}


@pytest.mark.parametrize("length", [0, 300, 2000])
def test_a_catalog_that_cannot_be_read_costs_only_the_labels(length, plain, root, tmp_path, as_plain):
    catalog = gzip.decompress((root / "tests/fixtures/sites.sas7bcat.gz").read_bytes())
    (tmp_path / "formats.sas7bcat").write_bytes(catalog[:length])
    pyreadstat.write_xport(plain, tmp_path / "t.xpt")
    (warning,) = as_plain(tmp_path / "t.xpt").warnings
    assert "formats.sas7bcat" in warning


@needs_sas
def test_an_unknown_character_set_of_sas_is_answered_by_the_option(tmp_path):
    pyreadstat.write_sas7bdat(pd.DataFrame({"town": ["xxxx"]}), path := tmp_path / "t.sas7bdat")
    content = bytearray(path.read_bytes().replace(b"xxxx", "Рига".encode("cp1251")))
    content[70] = 250
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"unknown character set.*--encoding"):
        columns(path)
    assert columns(path, encoding="cp1251") == {"town": ["Рига"]}


@pytest.mark.parametrize("encoding", ["utf-16", "utf-32"])
@pytest.mark.parametrize("order", ["le", "be"])
def test_a_wide_encoding_needs_no_mark(encoding, order, write):
    path = write("町,y\n東京都千代田区,1\n".encode(f"{encoding}-{order}"))
    assert columns(path, encoding=encoding) == {"町": ["東京都千代田区"], "y": ["1"]}


@pytest.mark.usefixtures("tiny_blocks")
@pytest.mark.parametrize(
    ("data", "second", "given"),
    [
        ("cp1251", "cp1251", "cp1251"),
        ("utf-8", "cp1251", "cp1251"),
        ("cp1251", "utf-8", "cp1251"),
        ("utf-16-le", "utf-8", "utf-16"),
        ("utf-8", "utf-16-be", "utf-16"),
    ],
)
def test_the_encoding_reaches_the_table_that_needs_it(data, second, given, write):
    towns = ["plain"] * 40 + ["Уфа", "Ош"]  # too short to be told from Western text, and in a later piece
    table = pd.DataFrame({"id": [f"s{k}" for k in range(42)], "from": towns})
    path = write(table.to_csv(index=False).encode(data))
    join = write(table.rename(columns={"from": "to"}).to_csv(index=False).encode(second), "second.csv")
    read = columns(path, join=join, encoding=given)
    assert (read["from"], read["to"]) == (towns, towns)


def test_the_encoding_reaches_a_joined_stata_file_and_spares_one_in_utf8(write, tmp_path):
    path = write("id,from\na,Уфа\nb,Ош\n".encode("cp1251"))
    pyreadstat.write_dta(pd.DataFrame({"id": ["a", "b"], "to": ["xxx", "zz"]}), old := tmp_path / "old", version=10)
    old.write_bytes(old.read_bytes().replace(b"xxx", "Уфа".encode("cp1251")))
    pyreadstat.write_sav(pd.DataFrame({"id": ["a", "b"], "town": ["Уфа", "zz"]}), new := tmp_path / "new")
    assert columns(path, join=old, encoding="cp1251")["to"] == ["Уфа", "zz"]
    assert columns(path, join=new, encoding="cp1251")["town"] == ["Уфа", "zz"]


def test_a_binary_workbook_is_read_as_any_other(root):
    path = root / "tests/fixtures/formats.xlsb"
    table = load_table(path, ReadOptions(), ColumnOptions(id="id"))
    read = {name: table.text(j).strings()[:4] for j, name in enumerate(table.names)}
    assert read["id"] == ["0120", "0121", "0122", "0123"]
    assert read["day"] == ["2023-03-15", "2023-03-16", "2023-03-17", "2023-03-18"]
    assert (read["dur"], read["clock"]) == (["24", "36", "48", "60"], ["12", "18", "24", "30"])
    assert read["err"] == ["0.5", "#DIV/0!", "2.5", "3.5"]
    assert read["site"] == ["s0", "s0", "s2", "s2"]
    assert (read["pct"], table.units[table.names.index("pct")]) == (["0.52", "0.53", "1", "0.55"], "fraction")
    assert "1 hidden row (on the sheet, 5) and 1 hidden column ('err')" in table.warnings[0]
    assert list(columns(path, sheet="hid")) == ["secret"]
