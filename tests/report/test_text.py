"""Users' text stays text wherever it is written."""

import csv
import json
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

NAMES = {"x1": "[bold]a[/x] :smile:", "x2": '=cmd|"b",c', "x3": "_$\\frac{$\x1b[2J"}
LABELS = ["@SUM(A1)", "+1+1", "-5", " =x", "a\nb", "名前", "-x", "<b>"]


@pytest.fixture
def hostile(table, folder):
    table.rename(columns=NAMES).assign(weight=LABELS * 10).to_parquet("data.parquet")


@pytest.mark.parametrize("command", ["fit", "path", "compare --methods dpd", "influence"])
def test_summaries_show_markup_and_control_characters_as_text(hostile, cli, command):
    out = cli(f"{command} data.parquet --y y --id weight").out
    assert "\x1b" not in out
    assert ("@SUM(A1)" if command == "influence" else "[bold]a") in out


def test_csv_defuses_formulas_while_json_and_parquet_keep_names(hostile, cli):
    cli("fit data.parquet --y y --id weight -o m.json --coef-out c.csv --weights-out w.csv --path-out p.parquet")
    assert list(json.loads(Path("m.json").read_text())["coefficients"])[:3] == list(NAMES.values())
    assert {f"coef_{name}" for name in NAMES.values()} <= set(pd.read_parquet("p.parquet"))
    with Path("c.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows[2]["term"] == "'" + NAMES["x2"]
    assert float(rows[2]["estimate"]) < 0
    weights = pd.read_csv("w.csv")
    assert weights.weight_[:8].tolist() == ["'@SUM(A1)", "'+1+1", "-5", "' =x", "a\nb", "名前", "'-x", "<b>"]
    assert weights.weight.dtype == float


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("fit", "_$\\frac{$"),
        ("path", "_$\\frac{$"),
        ("compare --methods dpd,rlars --folds 2", "_$\\frac{$"),
        ("stability --resamples 10", "_$\\frac{$"),
        ("influence", "vertical outlier"),
        ("influence --surface", "α = 0.4"),
        ("select-alpha --alphas 0,0.3", "α = 0.3 is best"),
    ],
)
def test_plots_draw_names_as_they_are(hostile, cli, command, expected):
    cli(f"{command} data.parquet --y y --id weight --plot plot.svg")
    assert expected in "".join(ElementTree.parse("plot.svg").getroot().itertext())


@pytest.mark.parametrize(("name", "signature"), [("plot.png", b"\x89PNG"), ("plot.PDF", b"%PDF")])
def test_a_plot_has_the_format_of_its_name_even_for_an_empty_model(cli, name, signature):
    cli("fit data.csv --y x20 --lambda 9 --plot", name)
    assert Path(name).read_bytes().startswith(signature)
