"""Bad cells: in the fitted rows, in new ones, and in what a nightly job is told."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import dpdncv_cli
from dpdncv_cli import DpdncvError, InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def houses(n=400, seed=0):
    """`rooms` and `tax` follow `area`, and have no effect of their own."""
    rng = np.random.default_rng(seed)
    area = rng.normal(150, 30, n)
    table = pd.DataFrame(
        {"area": area, "rooms": area / 25 + rng.normal(0, 0.3, n), "tax": 8 * area + rng.normal(0, 60, n)}
    )
    table = table.assign(lot=rng.lognormal(6, 0.8, n), age=rng.uniform(0, 80, n), day=np.arange(n) * 1.0)
    return table.assign(y=2 * area + 0.02 * table.lot - table.age + 0.1 * table.day + rng.normal(0, 10, n))


def scattered(n=300, p=20, share=0.05, seed=0):
    rng = np.random.default_rng(seed)
    X, bad = rng.normal(10, 1, (n, p)), rng.random((n, p)) < share
    return X, np.where(bad, X * rng.choice([0.1, 10, 100], X.shape), X), bad, X.sum(axis=1) + rng.normal(0, 0.5, n)


def found(table):
    return set(zip(table.row, table.column, strict=True))


@pytest.fixture(scope="module")
def model():
    return dpdncv_cli.fit(houses(), "y", cells="repair")


def test_scattered_typos_break_the_plain_fit_which_says_so_and_are_repaired(least_squares):
    X, Z, bad, y = scattered()
    given, best = Z.copy(), ((least_squares(X, y)[1:] - 1) ** 2).sum()
    kept, repaired = dpdncv_cli.fit(Z, y), dpdncv_cli.fit(Z, y, cells="repair")
    assert ((kept.coef - 1) ** 2).sum() > 50 * best and "--cells repair" in kept.warnings[0]
    assert ((repaired.coef - 1) ** 2).sum() < 4 * best and repaired.sigma == pytest.approx(0.5, abs=0.1)
    truth = {(i + 1, f"x{j + 1}") for i, j in np.argwhere(bad)}
    for fit, flag in ((repaired, True), (kept, False)):
        table = fit.cell_table()
        assert truth <= found(table) and len(table) < len(truth) + 12 and (table.repaired == flag).all()
    assert np.array_equal(Z, given)
    sigmas = repaired.weight_table().sigma
    assert sigmas[bad.any(axis=1)].min() > 1.5 * sigmas[~bad.any(axis=1)].median()


@pytest.mark.parametrize("goal", ["explain", "predict"])
@pytest.mark.parametrize("family", ["binomial", "negbin", "tweedie"])
def test_every_kind_is_repaired(family, goal):
    X, Z, _, _ = scattered(600, 5)
    eta, rng = 0.5 * (X - 10).sum(axis=1), np.random.default_rng(1)
    y = rng.logistic(size=600) < 2 * eta if family == "binomial" else rng.poisson(np.exp(eta))
    clean, repaired = (dpdncv_cli.fit(one, y, family=family, goal=goal, cells="repair") for one in (X, Z))
    assert repaired.coef == pytest.approx(clean.coef, rel=0.2)
    assert np.corrcoef(np.log([repaired.predict(Z), clean.predict(X)]))[0, 1] > 0.95


def test_a_cell_that_only_its_row_rules_out_is_found_and_guessed():
    table = houses()
    row = table.area.idxmin()
    truth, table.loc[row, "area"] = table.area[row], 200.0
    (cell,) = dpdncv_cli.fit(table, "y", cells="repair").cell_table().query("column == 'area'").itertuples()
    assert (cell.row, cell.value) == (row + 1, 200) and cell.expected == pytest.approx(truth, abs=15)


def test_a_long_tail_and_a_far_cell_whose_row_fits_are_left_alone():
    assert sum(len(dpdncv_cli.fit(houses(seed=seed), "y", cells="repair").cell_table()) for seed in range(5)) <= 2
    table = houses()
    table.loc[:1, "age"] += 400
    table.loc[0, "y"] -= 400
    assert found(dpdncv_cli.fit(table, "y", cells="repair").cell_table()) == {(2, "age")}


def test_new_rows_are_repaired_by_the_saved_model_and_their_intervals_widen(model, tmp_path):
    model.save(path := tmp_path / "model.json")
    new = (clean := houses(40, seed=9)).astype({"age": object})
    new.loc[0, "area"] *= 100
    new.loc[1, "area"], new.loc[2, "age"], new.loc[3, "age"] = np.nan, "1O", 999
    scored, cells = dpdncv_cli.predict(new, path, interval=0.95, return_cells=True)
    plain = dpdncv_cli.predict(clean, model, interval=0.95)
    assert found(cells) == {(1, "area"), (2, "area"), (3, "age"), (4, "age")} and cells.value[2] == "1O"
    assert scored.unusual_in[:5].tolist() == ["area", "", "age", "age", ""]
    assert scored.prediction[:2].tolist() == pytest.approx(plain.prediction[:2].tolist(), abs=25)
    assert scored.prediction[4:].tolist() == plain.prediction[4:].tolist()
    widths = (scored.upper - scored.lower) / (plain.upper - plain.lower)
    assert widths[:2].between(1.1, 2).all() and widths[2:4].between(2, 4).all()
    # Without its helpers, the guess is the median.
    alone = dpdncv_cli.predict(new.drop(columns=["rooms", "tax"]), path, return_cells=True)[1]
    assert alone.expected[0] == pytest.approx(houses().area.median(), abs=0.5)
    with pytest.raises(InputError, match="'1O' is not a number"):
        dpdncv_cli.predict(new, path, cells="keep")


def test_the_flag_overrides_a_model_that_keeps_but_not_one_from_before(root):
    kept, new = dpdncv_cli.fit(houses(), "y"), houses(5, seed=1).assign(area=[150, 150, 15000, 150, 150.0])
    assert kept.predict(new)[2] == pytest.approx(kept.details.eta_limits[1])
    assert dpdncv_cli.predict(new, kept, cells="repair").prediction[2] < 500
    assert dpdncv_cli.evaluate(new, model=kept, cells="repair").value[0] < 100
    with pytest.raises(InputError, match="Fit it again"):
        dpdncv_cli.predict(root / "tests/fixtures/small.csv", root / "tests/fixtures/model_v1.json", cells="repair")


def test_a_trend_goes_on_and_a_column_that_has_moved_is_named(model):
    later = houses(1, seed=1).assign(day=1500.0)
    assert dpdncv_cli.predict(later, model, return_cells=True)[1].empty
    moved = houses(30, seed=1).assign(age=lambda table: 12 * table.age + 90)
    with pytest.warns(UserWarning, match="'age' have moved: many lie over"):
        scored, cells = dpdncv_cli.predict(moved, model, return_cells=True)
    assert cells.empty and scored.unusual.all()


def test_each_fold_learns_its_own_cells_and_repairs_its_held_out_rows():
    _, Z, _, y = scattered(p=8)
    kept, repaired = (dpdncv_cli.evaluate(Z, y, cells=how).set_index("metric").value for how in ("keep", "repair"))
    assert repaired.rmse == pytest.approx(np.sqrt(0.25 + 8 * 0.05), rel=0.2) and kept.rmse > 3 * repaired.rmse
    assert repaired.coverage == pytest.approx(0.95, abs=0.035)


def test_the_command_counts_lists_and_maps_the_repairs(cli, folder):
    table = houses().assign(house=[f"00{k}" for k in range(400)]).astype({"lot": object})
    table.loc[4, "area"], table.loc[6, "lot"] = 9999, "12O00"
    table.to_csv("houses.csv", index=False)
    fit = "fit houses.csv --y y --id house --log lot"
    assert "'12O00' is not a number" in cli(fit, status=2).err
    done = cli(f"{fit} --cells repair --cells-out cells.csv -o model.json --report page.html --no-evaluate")
    assert "Repaired 1 bad cell in 1 row" in done.out and "'12O00'" in done.err
    cells = pd.read_csv("cells.csv", dtype=str)
    assert cells.drop(columns="expected").to_numpy().tolist() == [
        ["5", "004", "area", "9999", "true"],
        ["7", "006", "lot", "12O00", "true"],
    ]
    assert float(cells.expected[1]) == pytest.approx(np.exp(6), rel=0.2)
    assert "Where they are" in (folder / "page.html").read_text()

    scored = pd.read_csv(io.StringIO(cli("predict houses.csv --model model.json --carry y,ro*").out), dtype=str)
    assert list(scored.columns[-4:]) == ["unusual_in", "house", "y", "rooms"] and scored.house[0] == "000"
    for output in ("", "-o scored.csv"):
        refused = cli(f"predict houses.csv --model model.json --max-unusual 0.1% {output}", status=1)
        assert not refused.out and "over --max-unusual" in refused.err and not (folder / "scored.csv").exists()
    assert cli("predict houses.csv --model model.json --max-unusual 0.05").out.count("\n") == 401
    assert "from 0 to 1" in cli("predict houses.csv --model model.json --max-unusual 5", status=2).err


def test_python_carries_columns_with_their_types(model):
    new = houses(5, seed=1).assign(when=pd.Timestamp("2024-01-31"), area=1e5)
    assert dpdncv_cli.predict(new, model, carry="when").when.equals(new.when)
    with pytest.raises(DpdncvError, match="over --max-unusual"):
        dpdncv_cli.predict(new, model, max_unusual=0.5)


def test_a_damaged_cell_model_is_refused(model, tmp_path):
    model.save(path := tmp_path / "model.json")
    stored = json.loads(path.read_text())
    stored["cells"]["links"]["cols"][0][1] = 99
    path.write_text(json.dumps(stored))
    with pytest.raises(InputError, match="'cells' is missing or wrong"):
        dpdncv_cli.load(path)


def test_a_code_is_named_and_can_be_declared_for_its_column(cases):
    (warning,) = dpdncv_cli.fit(survey := cases / "survey_code.csv", "y").warnings
    assert "--na trust=9" in warning
    table = pd.read_csv(survey).assign(age=lambda table: table.age.mask(table.index < 3, 9))
    for options in ({"na": "trust=8,9"}, {"cells": "repair"}):
        assert dpdncv_cli.fit(table, "y", **options).coefficients["trust"] == pytest.approx(0.78, abs=0.02)
    assert dpdncv_cli.fit(table, "y", na="trust=8,9").n == (table.trust < 9).sum()
    assert "no column 'trsut'" in " ".join(dpdncv_cli.fit(table, "y", na="trsut=9").warnings)


@pytest.mark.parametrize("cells", ["keep", "repair"])
def test_a_change_of_units_is_named_and_not_repaired(cases, cells):
    model, new = dpdncv_cli.fit(cases / "units.csv", "fare", cells=cells), pd.read_csv(cases / "units_new.csv")
    with pytest.warns(UserWarning, match="'distance' have moved: many lie under"):
        predicted = model.predict(new)
    assert predicted == pytest.approx(model.intercept + new.to_numpy() @ model.coef)


def test_a_pair_of_levels_that_no_row_had_is_unusual(cases, tmp_path):
    dpdncv_cli.fit(cases / "empty_cell.csv", "y", cross=[["soil", "water"]]).save(path := tmp_path / "model.json")
    assert dpdncv_cli.predict(cases / "empty_cell_new.csv", path).unusual_in.tolist() == ["soil; water", ""]


def test_the_demo_says_what_to_conclude_of_its_bad_rows(cli, folder, root):
    cli("fit --y target --report page.html", root / "sample_data/data.csv")
    page = (folder / "page.html").read_text()
    assert "10 rows of those scored are outliers" in page and "On the others, R² is 0.9" in page
    assert "Sound rows" in page and "0.669" not in page
