"""Repair does not depend on the order of the rows, on a period in them, or on a column's origin, unit and sign."""

import json

import numpy as np
import pandas as pd
import pytest

import dpdncv_cli

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def repairs(cells, table):
    """The repaired cells, by the table's own index."""
    return set(zip(table.index[cells.row - 1], cells.column, strict=True))


def repairs_in_new(model, new):
    return repairs(dpdncv_cli.predict(new, model, cells="repair", return_cells=True)[1], new)


def periodic(n, period):
    """Clean rows. In the first of each period `right` follows `left` closely, and both vary less than in the others."""
    rng = np.random.default_rng(0)
    first = np.arange(n) % period == 0
    left = np.where(first, 1.0, 8.0) * rng.normal(size=n)
    table = pd.DataFrame({"left": left, "right": left + np.where(first, 0.1, 8.0) * rng.normal(size=n)})
    table["age"] = np.where(first, 1.0, 8.0) * rng.normal(size=n)
    table["dose"] = np.where(first, 1.0, 8.0) * rng.normal(size=n)
    return table.assign(y=table.sum(axis=1) + rng.normal(size=n))


def mixed(n, seed=0):
    """Columns that are skewed either way, piled, rare and related, with typos in three of them."""
    rng = np.random.default_rng(seed)
    size = rng.lognormal(3, 0.7, n)
    table = pd.DataFrame({"size": size, "cost": size * rng.lognormal(1, 0.2, n), "score": 100 - rng.gamma(2, 6, n)})
    table["claims"] = np.where(rng.random(n) < 0.1, rng.lognormal(2, 0.5, n), 0)
    table["usual"] = 1.0 * (rng.random(n) < 0.93)
    table["north"], table["south"] = np.eye(3)[:2, rng.integers(3, size=n)]
    table["y"] = np.sqrt(size) + 0.05 * table.score + 0.1 * table.claims + table.usual + table.north
    table["y"] += rng.normal(0, 0.5, n)
    for name in ("size", "cost", "score"):
        table.loc[rng.random(n) < 0.02, name] *= 10
    return table


def test_clean_pairs_are_left_alone(cases):
    model = dpdncv_cli.fit(cases / "paired.csv", "y", cells="repair")
    assert model.cell_table().empty and not model.warnings


@pytest.mark.parametrize(("n", "period"), [(2000, 2), (10_000, 7), (17_000, 12), (30_000, 2), (130_000, 7)])
def test_a_period_in_the_rows_makes_no_bad_cells(n, period):
    table = periodic(n, period)
    assert len(dpdncv_cli.fit(table, "y", cells="repair").cell_table()) <= n / 2000
    kept = dpdncv_cli.fit(table, "y")
    assert not [warning for warning in kept.warnings if "typo" in warning]
    assert len(repairs_in_new(kept, table[:1000])) <= 1


def test_much_of_a_column_is_not_replaced_in_silence(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(50, 5, 600), "b": rng.normal(size=600)})
    table["y"] = table.a / 5 + table.b + rng.normal(size=600)
    spoiled = table.assign(a=table.a.mask(table.index % 8 == 0, 100 * table.a))
    model = dpdncv_cli.fit(spoiled, "y", cells="repair")
    assert "Repair replaced 'a' in 75 of 600 rows" in model.warnings[0]
    with pytest.warns(UserWarning, match=r"Repair replaced 'a' in 7[5-9] of 600 held-out rows"):
        dpdncv_cli.evaluate(spoiled, "y", cells="repair", repeats=2)
    with pytest.warns(UserWarning, match="Repair replaced 'a' in 75 of 600 rows"):
        dpdncv_cli.evaluate(spoiled, model=model)
    few = table.assign(a=table.a.mask(table.index % 40 == 0, 100 * table.a))
    assert not dpdncv_cli.fit(few, "y", cells="repair").warnings


@pytest.mark.parametrize("order", ["rising", "falling", "shuffled"])
def test_a_sorted_column_is_no_trend(cases, order):
    table, new = pd.read_csv(cases / "sorted.csv"), pd.read_csv(cases / "sorted_new.csv")
    table = {"rising": table, "falling": table[::-1], "shuffled": table.sample(frac=1, random_state=0)}[order]
    model = dpdncv_cli.fit(table, "y", cells="repair")
    assert repairs(model.cell_table(), table) == {(row, "age") for row in range(294, 300)}
    for one in (model, dpdncv_cli.fit(table[table.age < 100], "y")):
        assert repairs_in_new(one, new) == {(1, "age")}


@pytest.mark.parametrize("n", [300, 4000, 25_000])
def test_the_order_of_the_rows_changes_no_repair(n):
    table, new = mixed(n), mixed(500, seed=1)
    found = []
    for one in (table, table.sort_values("size"), table.sample(frac=1, random_state=0)):
        model = dpdncv_cli.fit(one, "y", cells="repair")
        found.append((repairs(model.cell_table(), one), repairs_in_new(model, new)))
    assert found[0] == found[1] == found[2] and len(found[0][0]) > 0.02 * n


CLOCKS = {
    "counter": np.arange(400.0),
    "panel": np.repeat(np.arange(2000.0, 2020), 20),
    "working days": np.flatnonzero(np.arange(560) % 7 < 5) * 1.0,
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_the_future_of_a_trend_is_left_alone_in_shuffled_rows(clock):
    rng, time = np.random.default_rng(0), CLOCKS[clock]
    table = pd.DataFrame({"time": time, "age": rng.integers(20, 80, 400) * 1.0})
    table["y"] = (table / table.std()).sum(axis=1) + rng.normal(size=400)
    model = dpdncv_cli.fit(table.sample(frac=1, random_state=0), "y", cells="repair")
    new = pd.DataFrame({"time": [time[-1] + 3 * np.ptp(time)], "age": 260.0})
    assert repairs_in_new(model, new) == {(0, "age")}


def test_a_column_that_follows_a_counter_is_a_trend():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"week": np.arange(300.0), "miles": rng.exponential(size=300).cumsum()})
    table["y"] = table.miles + rng.normal(size=300)
    model = dpdncv_cli.fit(table.sample(frac=1, random_state=0), "y", cells="repair")
    assert list(model.coefficients) == ["miles"] and not repairs_in_new(model, pd.DataFrame({"miles": [1500.0]}))


def test_a_column_that_follows_the_named_time_is_a_trend():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"when": np.arange(300), "miles": rng.exponential(size=300).cumsum()})
    table["y"] = table.miles / 50 + rng.normal(size=300)
    model = dpdncv_cli.fit(table.sample(frac=1, random_state=0), "y", x="miles", time="when", cells="repair")
    assert not repairs_in_new(model, pd.DataFrame({"miles": [1500.0]}))
    assert repairs_in_new(model, pd.DataFrame({"miles": [15_000.0]})) == {(0, "miles")}


def test_a_typo_in_a_trend_is_repaired_in_the_fit_and_in_the_same_rows_again():
    table = pd.DataFrame({"day": np.arange(400.0)})
    table["y"] = table.day / 50 + np.random.default_rng(0).normal(size=400)
    table.loc[200, "day"] = 2000
    model = dpdncv_cli.fit(table, "y", cells="repair")
    assert repairs(model.cell_table(), table) == repairs_in_new(model, table) == {(200, "day")}


@pytest.mark.parametrize(("origin", "unit"), [(273.15, 1), (-40, 2.54), (0, -1), (1e4, -0.01)])
@pytest.mark.parametrize("seed", [0, 1])
def test_origins_units_and_signs_change_neither_repair_nor_predictions(origin, unit, seed):
    table, new = mixed(400, seed), mixed(200, seed + 10).drop(columns="y")
    X, y = table.drop(columns="y"), table.y
    model, other = (dpdncv_cli.fit(one, y, goal="predict") for one in (X, origin + unit * X))
    cells, moved = model.cell_table(), other.cell_table()
    assert len(cells) > 10 and repairs(cells, X) == repairs(moved, X)
    assert moved.expected.to_numpy() == pytest.approx(origin + unit * cells.expected.to_numpy())
    assert other.predict(origin + unit * new) == pytest.approx(model.predict(new), abs=0.01 * y.std())


def test_typos_on_the_short_side_of_a_skewed_column_are_found():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"share": 1 - rng.gamma(1.5, 0.1, 1000), "age": rng.normal(size=1000)})
    table["y"] = 5 * table.share + table.age + rng.normal(size=1000)
    typos = table.index[table.share > 0.5][:30]
    table.loc[typos, "share"] *= np.tile([10, 100], 15)
    assert repairs(dpdncv_cli.fit(table, "y", cells="repair").cell_table(), table) >= {(i, "share") for i in typos}


def test_far_values_that_their_helpers_bore_out_are_within_the_saved_fences(tmp_path):
    rng = np.random.default_rng(0)
    peak = np.append(rng.normal(size=300), [20, 25, 30])
    table = pd.DataFrame({name: peak + rng.normal(0, 0.3, 303) for name in ("a", "b", "c")})
    model = dpdncv_cli.fit(table.assign(y=table.a + rng.normal(0, 0.1, 303)), "y", cells="repair")
    model.save(tmp_path / "model.json")
    assert min(json.loads((tmp_path / "model.json").read_text())["cells"]["margins"]["high"]) > 30
    assert repairs_in_new(model, pd.DataFrame({"a": [28.0], "b": 0.0, "c": 0.0})) == {(0, "a")}
