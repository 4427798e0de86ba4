"""--goal predict, through each command and the page."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dpdncv_cli


@pytest.fixture(autouse=True)
def bent(folder):
    """y = a² + b c + noise of 0.5, which no line can predict. Some of `d` is missing, and row 1 is 30 too high."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-2, 2, (300, 4)), columns=list("abcd"))
    data["y"] = 2 * data.a**2 + data.b * data.c + rng.normal(0, 0.5, 300) + 30 * (data.index == 0)
    data.loc[5:9, "d"] = np.nan
    data.to_csv("data.csv", index=False)


def test_a_model_is_saved_scored_and_reported(cli):
    cli("fit data.csv --y y --goal predict -o model.json --effects-out e.csv --report page.html --folds 2 --plot p.svg")
    model = dpdncv_cli.load("model.json")
    assert (model.goal, model.n, model.outlier_rows[0]) == ("predict", 300, 1)
    assert pd.read_csv("e.csv").column[0] == "a"
    assert json.loads(cli("evaluate data.csv --model model.json --format json").out)[3]["value"] < 0.5
    page = Path("page.html").read_text().replace('<bdi class="name">', "").replace("</bdi>", "")
    for words in ("Predicting y", "curved for a", "lowest where a is about", "depends on", "5 in d", "no p-values"):
        assert words in page
    assert not [words for words in ("Adjusted p", "SCAD", "λ", "Near misses") if words in page]
    assert "What each column adds" in Path("p.svg").read_text()
    model.report("saved.html")
    assert "draws on" in Path("saved.html").read_text()


def test_compare_sets_it_beside_the_other_methods(cli):
    line = "data.csv --y y --goal predict --folds 3"
    table = json.loads(cli(f"compare {line} --methods dpd --format json --report page.html --plot p.png").out)
    assert [row["method"] for row in table] == ["dpd", "predict"]
    assert table[1]["cv_error"] < 0.3 * table[0]["cv_error"]
    assert table[1]["cv_mean_error"] == pytest.approx(json.loads(cli(f"evaluate {line} --format json").out)[0]["value"])
    assert "select" not in cli("compare data.csv --y y --methods predict --folds 2 --plot p.png").out


def test_a_batch_gives_the_single_fit(cli):
    cli("batch data.csv --y y --goal predict --out-dir out --report page.html")
    assert Path("out/y.json").read_text() == cli("fit data.csv --y y --goal predict --format json").out


@pytest.mark.parametrize(
    "line",
    [
        "path",
        "stability",
        "influence",
        "select-alpha",
        "fit --candidates-out c.csv",
        "fit --path-out p.csv",
        "fit --lambda 1",
    ],
)
def test_what_it_cannot_do_is_refused_before_any_reading(cli, line):
    assert "does not apply to --goal predict" in cli(f"{line} absent.csv --y y --goal predict", status=2).err
