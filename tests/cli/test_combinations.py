"""Seeded combinations of a kind of response, options and a command: each works, or is refused with its reason."""

import os

import numpy as np
import pandas as pd
import pytest

import dpdncv_cli
from dpdncv_cli.cli.main import run

KINDS = (
    "--y number",
    "--y number --floor=-0.5",
    "--y amount --log amount --ceiling 4",
    "--y label",
    "--y count --family negbin",
    "--y count --family tweedie",
    "--y amount --event dead",
    "--y amount --event dead --entry entry",
    "--y amount --event dead --family gaussian --log amount",
    "--y grade --family ordinal",
    "--y kind",
)
OPTIONS = (
    *("--goal predict", "--cells repair", "--cluster unit", "--absorb site", "--time day", "--replicates unit"),
    *("--curve x0", "--cross x0,x1", "--group x2,x3", "--keep x4", "--frequencies cases", "--missing impute"),
    *("--penalty lasso --select cv", "--penalty mcp --select ebic", "--lambda 0", "--ridge 0.1", "--method ls"),
    *("--alpha 0", "--alpha 1", "--alpha auto", "--no-standardize", "--no-intercept", "--case-weights cases"),
)
COMMANDS = (
    *["fit -o model.json --weights-out rows.csv --effects-out effects.csv"] * 4,
    *("evaluate --folds 2", "effect --of x1", "stability --resamples 10", "influence", "path"),
    *("compare --methods dpd,ls --folds 2", "select-alpha --alphas 0,0.4", "fit --report page.html --folds 2"),
)


def study(rng, n=160):
    table = pd.DataFrame(rng.normal(size=(n, 6))).add_prefix("x")
    eta = 1.5 * table.x0 - table.x1
    table.loc[3, "x2"], table.loc[5, "x0"] = np.nan, 999
    return table.assign(
        site=rng.choice(list("abc"), n),
        unit=np.arange(n) // 4,
        day=np.arange(n) // 2,
        cases=rng.integers(1, 4, n),
        number=eta + rng.normal(size=n),
        amount=(amount := np.exp(eta / 2 + rng.normal(0, 0.5, n))),
        entry=amount * rng.random(n) * (rng.random(n) < 0.3),
        dead=rng.random(n) < 0.7,
        label=np.where(rng.logistic(size=n) < eta, "yes", "no"),
        count=rng.poisson(np.exp(eta / 2)),
        grade=np.searchsorted([-1, 1], eta + rng.logistic(size=n)),
        kind=np.array(list("pqr"))[(np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(n, 3))).argmax(axis=1)],
    )


@pytest.mark.parametrize("seed", range(int(os.environ.get("COMBINATIONS", 22))))
def test_it_works_or_says_why_not_and_a_saved_model_predicts_what_its_fit_did(seed, folder, capsys):
    rng = np.random.default_rng(seed)
    study(rng).to_csv("study.csv", index=False)
    (command, *own), options = rng.choice(COMMANDS).split(), " ".join(rng.choice(OPTIONS, 2, replace=False))
    x = "x*" if "--absorb" in options else "x*,site"
    line = f"{command} study.csv {KINDS[seed % len(KINDS)]} --x {x} {options} {' '.join(own)}"
    status, said = run(line.split()), capsys.readouterr().err
    assert status == 0 or (status == 2 and "--" in said), f"{said[-200:]} {line}"
    if status or "model.json" not in own:
        return
    model, rows = dpdncv_cli.load("model.json"), pd.read_csv("rows.csv")
    assert run(["predict", "study.csv", "--model", "model.json", "-o", "new.csv"]) == 0, line
    new, known = pd.read_csv("new.csv").iloc[rows.row - 1], rows.weight.to_numpy() > 0.5
    # Under the goal predict a row is judged without itself, and a new row's bad cell without its response.
    if model.goal == "explain" and not ("--log" in line or "--floor" in line):
        assert np.quantile(np.abs(new.residual.to_numpy() - rows.residual)[known], 0.97) < 1e-4, line
    else:
        assert (new.prediction.notna() | new.unusual)[known].all(), line  # exp() of the cell of 999 overflows
