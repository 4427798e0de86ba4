import io
import sys

import pandas as pd
import pytest

import dpdncv_cli
from dpdncv_cli.data.read.text import blocks, decoding
from dpdncv_cli.options import ColumnOptions, ReadOptions
from tests.data.helpers import build_design, load_table


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    def read(content, **options):
        return load_table(write(content), ReadOptions(**options), ColumnOptions())

    return read


@pytest.fixture
def design(write):
    """The design for the response `y` of a file's text, or of any other data."""

    def design(data, y="y", **options):
        columns = ColumnOptions(**options)
        data = write(data) if isinstance(data, str) else data
        table = load_table(data, ReadOptions(), columns, [y] if isinstance(y, str) else [])
        return build_design(table, y, columns)

    return design


@pytest.fixture
def pipe(monkeypatch):
    """Put bytes on a standard input that cannot seek."""

    class Pipe(io.BytesIO):
        def seekable(self):
            return False

        def seek(self, *_):
            raise OSError("Illegal seek")

    return lambda content: monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Pipe(content)))


@pytest.fixture
def tiny_blocks(monkeypatch):
    """Cut a small file as a large one is cut."""
    monkeypatch.setattr(decoding, "PIECE_BYTES", 61)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 30)
    monkeypatch.setattr(blocks, "SAMPLE_BYTES", 100)
    monkeypatch.setattr(blocks, "BLOCK_BYTES_PER_COLUMN", 1)
    monkeypatch.setattr(blocks, "SMALL_FILE_BYTES", 1)


@pytest.fixture
def plain(cases):
    return pd.read_csv(cases / "plain.csv")


@pytest.fixture(scope="session")
def as_plain(cases):
    """Fit the response `y`, and check that the fit is that of plain.csv."""
    expected = dpdncv_cli.fit(cases / "plain.csv", "y").coefficients
    assert expected == pytest.approx({"a": 1.959, "b": -1.454}, abs=0.03)

    def fit(data, **options):
        model = dpdncv_cli.fit(data, "y", **options)
        assert model.n == 60
        assert model.coefficients == pytest.approx(expected)
        return model

    return fit
