"""Numbers as people write them: amounts, values below a limit, grades and dates."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpdncv_cli
from dpdncv_cli import InputError
from dpdncv_cli.options import ColumnOptions, ReadOptions
from tests.data.helpers import load_table


def column(cells, sep=","):
    return pd.DataFrame({"a": cells, "y": np.arange(len(cells)) ** 2}).to_csv(index=False, sep=sep)


def test_money_and_percentages_are_numbers_as_written(cases, cli):
    result = cli(f"fit {cases}/money.csv --y y -o model.json --format table")
    assert "numbers as written in 'a', 'y'" in result.out
    model = dpdncv_cli.load("model.json")
    bare = pd.read_csv(cases / "money.csv", dtype=str).replace(r"[$,%]", "", regex=True).astype(float)
    assert model.coefficients == pytest.approx(dpdncv_cli.fit(bare, "y").coefficients)
    assert model.coefficients["a"] == pytest.approx(19.59, abs=0.3)
    for data in (cases / "money.csv", pd.read_csv(cases / "money.csv")):
        assert_allclose(dpdncv_cli.predict(data, model).residual, dpdncv_cli.fit(bare, "y").weight_table().residual)
    with pytest.warns(UserWarning, match="'a' were in % in the fit and are bare here"):
        model.predict(bare.assign(a=bare.a / 100))


@pytest.mark.parametrize(
    ("cells", "sep", "numbers"),
    [
        (["(1.41)", "2.5", "1.41-"], ",", [-1.41, 2.5, -1.41]),
        (["($1,200.50)", "-$3", "$ -", "$(2)", "7"], ",", [-1200.5, -3, 0, -2, 7]),
        (["1.200,50 €", "3,25 €", "4,00- €"], ";", [1200.5, 3.25, -4]),
        (["12,5 %", "0", "-3%"], "\t", [12.5, 0, -3]),
        (["CHF 1'200.50", "CHF 3", "CHF 4"], ",", [1200.5, 3, 4]),
    ],
)
def test_amounts(cells, sep, numbers, design):
    assert_array_equal(design(column(cells, sep)).X.read()[:, 0], numbers)


@pytest.mark.parametrize(
    "cells",
    [
        ["0.4", "0.3", "52%"],
        ["$1", "$2", "€3"],
        ["-1.5", "2.5", "(1.2)"],
        ["1.5", "2.5", ">100"],
        ["1.5", "2.5", "3.5 kg"],
        ["1.5", "2.5", "<LOD"],
        ["1.5", "2.5", "2024-01-05"],
    ],
)
def test_a_cell_that_holds_a_value_is_never_offered_to_na(cells, design):
    with pytest.raises(InputError, match=re.escape(f"row 3: {cells[2]!r}")) as error:
        design(column(cells))
    assert "--na" not in str(error.value)


@pytest.mark.parametrize(
    ("spoil", "n"),
    [
        (lambda t: t.assign(a=["ND", "not run", *t.a[2:]]), 58),
        (lambda t: t.assign(a=["#DIV/0!", *t.a[1:]]), 59),
        (lambda t: t.assign(y=["<LOD", *t.y[1:]]), 59),
        (lambda t: pd.concat([pd.DataFrame([["mg"] * 7], columns=t.columns), t]), 60),
        (lambda t: t.assign(y=t.y.where(t.index >= 35)), 25),
    ],
)
def test_the_flag_that_an_error_suggests_gives_the_fit_of_the_sound_rows(spoil, n, plain, cli):
    spoil(plain).to_csv("spoilt.csv", index=False)
    advice = cli("fit spoilt.csv --y y", status=2).err
    flag = re.search(r"--na=('.*?'|\S+)(?=\.)|--[a-z-]+ \w+", advice)[0]
    cli("fit spoilt.csv --y y -o model.json", *shlex.split(flag))
    assert dpdncv_cli.load("model.json").coefficients == pytest.approx(dpdncv_cli.fit(plain[-n:], "y").coefficients)


@pytest.mark.parametrize(("rule", "value"), [("limit", 4.5), ("half", 2.25), ("missing", np.nan)])
def test_a_response_below_a_limit(rule, value, cases, cli):
    refusal = cli(f"fit {cases}/below_limit.csv --y y", status=2).err
    assert f"--below-limit {rule}" in refusal
    assert "--na" not in refusal
    result = cli(f"fit {cases}/below_limit.csv --y y --below-limit {rule} -o model.json")
    table = pd.read_csv(cases / "below_limit.csv")
    assert re.search(rf"below a limit in 64 of {len(table)} rows \({64 / len(table):.0%}\).*biased", result.err)
    expected = dpdncv_cli.fit(table.assign(y=table.y.replace("<4.5", str(value)).astype(float)), "y").coefficients
    assert dpdncv_cli.load("model.json").coefficients == pytest.approx(expected)
    assert dpdncv_cli.fit(table.drop(columns="y"), table.y, below_limit=rule).coefficients == pytest.approx(expected)


def test_typed_text_with_units_and_limits():
    table = pd.DataFrame({"a": ["$7,590", "$850", "$1,200"], "b": ["<0.5%", "1.5%", "2%"]})
    values = load_table(table, ReadOptions(below_limit="half"), ColumnOptions()).values
    assert values.tolist() == [[7590, 0.25], [850, 1.5], [1200, 2]]
    with pytest.raises(InputError, match="half of '<-1' is above the limit"):
        load_table(table.assign(b=["<-1", "1.5", "2"]), ReadOptions(below_limit="half"), ColumnOptions())


def test_the_model_keeps_its_rule_for_limits(plain, write, tmp_path):
    table = plain.assign(a=[f"{a + 3:.3f}".replace(".", ",") if a > -1 else "< 2,0" for a in plain.a])
    with pytest.raises(InputError, match="--below-limit"):
        dpdncv_cli.fit(path := write(table.to_csv(index=False, sep=";", decimal=",")), "y")
    dpdncv_cli.fit(path, "y", below_limit="half").save(tmp_path / "model.json")
    model = dpdncv_cli.load(tmp_path / "model.json")
    assert model.predict(plain[:1].assign(a="<3")) == pytest.approx(model.predict(plain[:1].assign(a=1.5)))


def test_bands_and_an_analyte_that_was_never_found_need_no_rule(design):
    assert design(column(["<18", "18-65", ">65"] * 3)).terms == ["a=<18", "a=18-65", "a=>65"]
    with pytest.raises(InputError, match="1 constant column"):
        design(column(["<0.5"] * 4))


def test_a_few_whole_numbers_beside_a_word_are_levels(cases, design):
    made, grades = design(cases / "grades.csv"), pd.read_csv(cases / "grades.csv").grade
    assert made.terms[6:] == [f"grade={level}" for level in (9, 10, 11, 12, "other")]
    assert_array_equal(made.X.read()[:, 6:], grades.to_numpy()[:, None] == np.array(["9", "10", "11", "12", "other"]))
    assert "'other' stands among a few numbers" in made.warnings[0]


@pytest.mark.parametrize("cell", ["#DIV/0!", "<1", "ND", "1O"])
def test_a_slip_among_a_few_whole_numbers_is_no_level(cell, design):
    with pytest.raises(InputError, match="row 13"):
        design(column([0, 1, 2] * 4 + [cell]))


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%d-%b-%y", "%B %d, %Y", "%m/%d/%Y %I:%M %p"]
)
def test_a_date_that_is_asked_for_is_a_trend(form, cases, write, tmp_path):
    table = pd.read_csv(cases / "dated.csv", parse_dates=["day"])
    table["day"] += pd.Timedelta(hours=18 * ("%p" in form))
    days = table.assign(day=(table.day - pd.Timestamp(0)) / pd.Timedelta(days=1))
    expected = dpdncv_cli.fit(days, "y", keep="day")
    path = write(table.to_csv(index=False, date_format=form))
    dpdncv_cli.fit(path, "y", keep="day").save(tmp_path / "model.json")
    model = dpdncv_cli.load(tmp_path / "model.json")
    assert model.coefficients == pytest.approx(expected.coefficients)
    assert model.coefficients["day"] == pytest.approx(0.05, abs=0.005)
    for data in (path, table):
        assert_allclose(model.predict(data), expected.predict(days))
    with pytest.raises(InputError, match="'day', row 1: '45292' is not a date"):
        model.predict(table.assign(day=45292))


def test_dates_that_read_either_way_ask_for_their_order(cli, plain):
    months = pd.date_range("2020-01-01", periods=60, freq="MS")
    plain.assign(day=months, y=plain.y + 0.01 * (months - months[0]).days).to_csv("d.csv", date_format="%d/%m/%Y")
    assert "--date-order dmy or --date-order mdy" in cli("fit d.csv --y y --x a,b,day", status=2).err
    cli("fit d.csv --y y --x a,b,day --date-order dmy -o model.json")
    assert dpdncv_cli.load("model.json").coefficients["day"] == pytest.approx(0.01, abs=3e-4)


def test_a_bad_date_is_named_and_categorical_dates_stay_levels(design):
    dates = ["2024-01-05", "2024-03-01", "2024-01-05"]
    assert design(column(dates), keep="a", categorical="a").terms == ["a=2024-03-01"]
    with pytest.raises(InputError, match="row 4: '2024-02-30' is not a date"):
        design(column([*dates, "2024-02-30"]), keep="a")
