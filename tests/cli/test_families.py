import json
from pathlib import Path

import jsonschema
import pandas as pd
import pytest

import dpdncv_cli
from dpdncv_cli.model.file.document import schema


@pytest.fixture(params=["binomial", "poisson", "negbin", "tweedie"])
def family(request, cli):
    cli(f"simulate --family {request.param} --n 200 --p 8 --size 2 --share 0.03 -o drawn.csv")
    return request.param


def test_a_saved_model_gives_what_the_fit_gave(cli, family):
    summary = cli(f"fit drawn.csv --y target --family {family} -o model.json --weights-out w.csv --plot fit.svg").out
    assert {"binomial": "odds ratio", "tweedie": "mean ratio"}.get(family, "rate ratio") in summary
    jsonschema.validate(json.loads(Path("model.json").read_text()), schema())
    cli("predict drawn.csv --model model.json -o new.csv")
    new, fitted = pd.read_csv("new.csv"), pd.read_csv("w.csv")
    assert new[["prediction", "weight"]].to_numpy() == pytest.approx(fitted[["fitted", "weight"]].to_numpy())
    saved, own = (
        cli(f"influence drawn.csv {way}").out for way in ("--model model.json", f"--y target --family {family}")
    )
    assert saved.split("\n! ")[0].strip() == own.split("\n! ")[0].strip()  # the warnings are those of the fit


@pytest.mark.parametrize(
    "command",
    [
        "path",
        "evaluate --folds 2",
        "influence",
        "select-alpha --alphas 0,0.5",
        "stability --resamples 10",
        "compare --methods dpd,ls --folds 2",
    ],
)
def test_each_command_has_a_table_a_plot_and_one_screen(cli, family, command):
    lines = cli(f"{command} drawn.csv --y target --family {family} -o out.csv --plot out.svg").out.splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 80
    assert "nan" not in " ".join(lines).split()
    assert len(pd.read_csv("out.csv")) >= 2


def test_a_batch_gives_the_single_fit(cli, family):
    cli(f"batch drawn.csv --y target --family {family} --out-dir out")
    model, table = dpdncv_cli.fit("drawn.csv", "target", family=family), pd.read_csv("out/coefficients.csv")
    assert table.estimate.tolist()[1:] == pytest.approx(list(model.coefficients.values()))


def test_the_sample_tables_wrong_labels_are_found(root):
    flagged = set(dpdncv_cli.fit(root / "sample_data" / "biopsies.csv", "tissue").outlier_rows)
    assert flagged >= {25, 115, 125, 185, 196, 273}
    assert len(flagged) <= 8
