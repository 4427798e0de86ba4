"""Each command's outputs, as the reference describes them."""

import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dpdncv_cli

COLUMNS = {
    "fit": "term estimate std_error ci_low ci_high p_value",
    "path": "lambda sigma hbic size converged selected",
    "evaluate --folds 2": "metric value std_error baseline",
    "influence": "row residual std_residual weight leverage influence outlier",
    "select-alpha --alphas 0,0.5": "alpha criterion lambda sigma size efficiency selected",
    "compare --methods dpd,lad --folds 2": "method cv_error size sigma outliers seconds status error terms",
    "batch --out-dir out": "response group status size sigma outliers model",
}


def read(result):
    return pd.read_csv(io.BytesIO(result.out.encode()), engine="pyarrow")


@pytest.mark.parametrize("command", COLUMNS)
def test_every_format_holds_the_same_table(cli, command):
    printed = read(cli(f"{command} data.csv --y y --format csv -o table.parquet"))
    assert " ".join(printed.columns).startswith(COLUMNS[command])
    numbers = printed.select_dtypes("number").drop(columns="seconds", errors="ignore").dropna(axis=1)
    pd.testing.assert_frame_equal(pd.read_parquet("table.parquet")[numbers.columns], numbers, check_exact=True)
    as_json = cli(f"{command} data.csv --y y --format json -o table.tsv").out
    assert pd.read_csv("table.tsv", sep="\t").columns.equals(printed.columns)
    document = json.loads(as_json, parse_constant=pytest.fail)
    if command != "fit":
        pd.testing.assert_frame_equal(pd.DataFrame(document)[numbers.columns], numbers, check_exact=True)


@pytest.mark.parametrize("command", COLUMNS)
def test_every_summary_fits_one_screen(cli, table, command):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(200, 30)) * 1e-7, columns=[f"{'long name ' * 9}{j}" for j in range(30)])
    wide["y"], wide["label"] = wide.sum(axis=1) * 1e17 + rng.normal(size=200) * 1e9, "sample " * 9
    wide.loc[:9, "y"] = 1e30
    wide.assign(flat=1, when="2020-01-01").to_csv("wide.csv", index=False, sep=";")
    lines = cli(f"{command} wide.csv --y y --id label").out.splitlines()
    assert 3 < len(lines) <= 24
    assert max(map(len, lines)) <= 80
    assert any("separator ';'" in line for line in lines) or command == "influence"


def test_the_summary_of_fit_says_what_was_found(cli):
    result = cli("fit data.csv --y Y")
    for words in ("x1", "x2", "x3", "σ = 0.", "λ = ", "rows 1, 2, 3, 4, 5, 6, 7, 8", "clear"):
        assert words in result.out
    assert "▲" not in result.out
    by_criterion = cli("fit data.csv --y Y --select hbic").out
    assert all(words in by_criterion for words in ("λ = ", "HBIC = ", "▲"))
    assert result.err == ""


def test_side_files_keep_row_numbers_when_rows_are_dropped(cli, table):
    table.insert(0, "sample", [f"s{i}" for i in range(1, 81)])
    table.loc[1, "x1"] = np.nan
    table.to_csv("data.csv", index=False)
    result = cli("fit data.csv --y y --id sample -o m.json --coef-out c.json --weights-out w.csv --path-out p.csv")
    model, weights = json.loads(Path("m.json").read_text()), pd.read_csv("w.csv")
    assert "Dropped 1 row" in result.err
    assert "Dropped 1 row" in result.out
    assert model["outlier_rows"][:3] == [1, 3, 4]
    assert weights[["row", "sample"]].values.tolist()[:2] == [[1, "s1"], [3, "s3"]]
    assert weights.row[weights.outlier].tolist() == model["outlier_rows"]
    assert weights.weight.to_numpy() == pytest.approx(np.exp(-0.2 * (weights.residual / model["sigma"]) ** 2))
    assert pd.read_json("c.json").term.tolist() == ["(intercept)", *model["coefficients"]]
    assert pd.read_csv("p.csv").query("selected").sigma.item() == pytest.approx(model["sigma"])


def test_predict_gives_a_row_for_each_row(cli):
    cli("fit data.csv --y y --drop x20 -o model.json")
    model = dpdncv_cli.load("model.json")
    Path("new.csv").write_text("note,x3,x2,x1\na,0,0,1\nb,1,NA,0\nc,0,0,0\n")
    result = cli("predict new.csv --model model.json --interval 0.9 --id note")
    table = read(result)
    assert list(table) == ["row", "note", "prediction", "lower", "upper", "unusual", "unusual_in"]
    assert table.prediction.tolist() == pytest.approx(
        [model.intercept + model.coef[0], np.nan, model.intercept], nan_ok=True
    )
    assert "x2" in result.err
    columns = " ".join(read(cli("predict data.csv --model model.json")))
    assert columns == "row prediction residual weight unusual unusual_in"
    assert cli("predict new.csv --model model.json -o out.parquet").out == ""
    assert cli("predict new.csv --model model.json -o out.csv --format csv").out == Path("out.csv").read_text()
    assert "80 rows" in cli("predict data.csv --model model.json --format table").out


def test_influence_from_a_model_equals_that_from_the_fit(cli):
    cli("fit data.csv --y y -o model.json")
    fitted, saved = (
        read(cli(f"influence data.csv {source} --format csv")) for source in ("--y y", "--model model.json")
    )
    pd.testing.assert_frame_equal(fitted, saved)
    assert "because they were down-weighted" in cli("influence data.csv --model model.json").out


def test_select_alpha_prints_a_command_that_gives_its_choice(cli):
    following = cli("select-alpha data.csv --y y --penalty mcp --drop x9 --no-intercept").out.splitlines()[-1].split()
    model = json.loads(cli(" ".join(following[1:]), "--format", "json").out)
    assert (model["penalty"], model["p"], model["intercept"], model["alpha"]) == ("mcp", 19, 0, float(following[-1]))


def test_the_sample_data_comes_from_simulate_and_is_recovered(cli, root):
    cli("simulate --outliers both --seed 1 -o made.csv")
    sample, truth = root / "sample_data", json.loads(Path("made.truth.json").read_text())
    assert truth == json.loads((sample / "data.truth.json").read_text())
    assert np.abs(pd.read_csv("made.csv") - pd.read_csv(sample / "data.csv")).max(axis=None) < 6e-4
    models = [
        json.loads(cli("fit --y target --format json", sample / name).out) for name in ("data.csv", "data.parquet")
    ]
    assert models[0]["coefficients"] == pytest.approx(models[1]["coefficients"])
    assert models[0]["coefficients"] == pytest.approx(truth["coefficients"], abs=0.15)
    assert models[0]["outlier_rows"] == truth["outlier_rows"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv --y y", "absent.csv"),
        ("fit data.csv --y yy", "Did you mean 'y'?"),
        ("fit data.csv", "--y"),
        ("fit data.csv --y y --alpha much", "--alpha must be a number from 0 to 2"),
        ("fit data.csv --y y --lambda x", "--lambda"),
        ("fit data.csv --y y --format xml", "table, json, csv"),
        ("fit data.csv --y y --pennalty mcp", "--penalty"),
        ("fit data.csv --y y -o model.txt", ".json"),
        ("fit data.csv --y y --plot plot.gif", ".png"),
        ("fit data.csv --y y --report page.pdf", ".html"),
        ("fit data.csv --y y --report absent/page.html", "folder does not exist"),
        ("fit data.csv --y y --no-evaluate", "--report"),
        ("fit data.csv --y y -o absent/model.json", "folder does not exist"),
        ("fit data.csv --y y --weights-out ./data.csv", "it is an input"),
        ("fit data.csv --y y -o a.csv --coef-out a.csv", "two outputs"),
        ("path data.csv --y y --method rlars", "has no λ"),
        ("influence data.csv", "either --y"),
        ("influence data.csv --y y --method slts", "does not apply to --method slts"),
        ("influence data.csv --model m.json --alpha 1", "does not apply with --model"),
        ("influence data.csv --y y --surface", "--plot"),
        ("predict data.csv --model data.csv", "not a model file"),
        ("predict - --model -", "not both"),
        ("select-alpha data.csv --y y --alphas 0,x", "--alphas"),
        ("compare data.csv --y y --methods rlar", "Did you mean 'rlars'?"),
        ("simulate --p 5", "--size"),
        ("fitt", "fitt"),
    ],
)
def test_wrong_usage_is_one_line_and_status_2(cli, line, message):
    result = cli(line, status=2)
    assert message in result.err
    assert result.err.count("\n") == 1
    assert result.out == ""
    assert [file.name for file in Path().iterdir()] == ["data.csv"]


def test_a_traceback_shows_only_with_verbose(cli):
    assert "Traceback" in cli("fit absent.csv --y y --verbose", status=2).err


def test_strict_fails_on_a_warning_and_leaves_the_old_file(cli, table):
    table.assign(flat=1).to_csv("flat.csv", index=False)
    cli("fit data.csv --y y --strict -o model.json")
    before = Path("model.json").read_bytes()
    assert "'flat'" in cli("fit flat.csv --y y --strict -o model.json", status=1).err
    assert Path("model.json").read_bytes() == before
    quiet = cli("fit flat.csv --y y --quiet -o model.json")
    assert quiet.out == quiet.err == ""


def test_plots_without_matplotlib_name_the_extra(cli, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("dpdncv_cli.report.plots")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert '".[plot]"' in cli("fit data.csv --y y --plot fit.png", status=2).err
