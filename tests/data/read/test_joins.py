"""Which columns a join matches by, and what it says of that."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dpdncv_cli

ORDER = np.random.default_rng(0).permutation(60)
COUNT = np.arange(1, 61)
NAMES = np.array([f"S{k:02}" for k in COUNT])
WELLS = np.array([f"{row}{column}" for row in "ABCDE" for column in range(1, 13)])


@pytest.fixture
def split(plain, folder):
    """Save the predictors, and the responses in another order. Each keyword gives a column in both tables."""

    def save(**columns):
        plain.drop(columns="y").assign(**{name: both[0] for name, both in columns.items()}).to_csv("x.csv", index=False)
        pd.DataFrame({name: both[1] for name, both in columns.items()} | {"y": plain.y.to_numpy()[ORDER]}).to_csv(
            "y.csv", index=False
        )
        return "fit x.csv --join y.csv --y y --x a,b,c,d,e,f"

    return save


def test_the_sample_is_a_better_id_than_the_running_number(cases, cli):
    reading = f"{cases}/assay.csv --join {cases}/assay_sheet.csv"
    result = cli(f"fit {reading} --y y -o model.json --format table")
    assert "58 of 60 samples matched on 'sample'" in result.out
    assert "By 'No' they would pair differently" in result.err
    model = dpdncv_cli.load("model.json")
    assert (model.n, model.coefficients) == (58, pytest.approx({"a": 1.95, "b": -1.45}, abs=0.03))
    cli(f"predict {reading} --model model.json -o new.csv")
    assert pd.read_csv("new.csv").residual.abs().max() < 2


@pytest.mark.parametrize(
    "columns",
    [
        {"No": (COUNT, COUNT), "code": (NAMES, NAMES[ORDER])},
        {"id": (COUNT, COUNT), "sample": (NAMES, NAMES[ORDER])},
        {"No": (COUNT, COUNT), "patient": (COUNT, COUNT[ORDER])},
        {"id": (COUNT, COUNT[ORDER]), "age": (COUNT % 45 + 20, (COUNT % 45 + 20)[ORDER])},
        {"id": (COUNT, COUNT[ORDER]), "mass": (COUNT / 7, COUNT / 7)},
        {"plot": (COUNT, COUNT[ORDER])},
        {"id": (COUNT + 12345678900.0, (COUNT + 12345678900)[ORDER])},
    ],
    ids="+".join,
)
def test_the_better_id_is_chosen(columns, split, as_plain):
    split(**columns)
    as_plain("x.csv", join="y.csv", x="a,b,c,d,e,f")


@pytest.mark.parametrize(
    "columns",
    [
        {"barcode": (WELLS, WELLS), "sample": (NAMES, NAMES[ORDER])},
        {"well": (WELLS, WELLS), "id": (COUNT, COUNT[ORDER])},
        {"run": (COUNT, COUNT), "plot": (COUNT, COUNT[ORDER])},
    ],
    ids="+".join,
)
def test_two_ids_that_disagree_ask_for_on(columns, split, cli, as_plain, plain):
    flags = re.findall(r"--on \w+", cli(command := split(**columns), status=2).err)
    assert sorted(flags) == sorted(f"--on {name}" for name in columns)
    cli(f"{command} -o model.json", *shlex.split(f"--on {list(columns)[1]}"))
    assert dpdncv_cli.load("model.json").coefficients == pytest.approx(as_plain(plain).coefficients)


def test_a_running_number_does_not_stand_in_for_ids_that_are_spelled_apart(split, cli):
    command = split(No=(COUNT, COUNT), sample=(np.char.replace(NAMES, "S", "S0"), NAMES[ORDER]))
    assert re.search(r"no id of the data \('S001'.*leading zeros", cli(command, status=2).err)


def test_a_running_number_does_not_stand_in_for_ids_that_repeat(split, cli):
    command = split(No=(COUNT, COUNT), sample=(NAMES[np.minimum(COUNT, 58)], NAMES[ORDER]))
    assert "ids repeat in 'sample' of the data" in cli(command, status=2).err


@pytest.mark.parametrize(("first", "status"), [(50, 2), (95, 0)])
def test_ids_that_lost_their_leading_zeros_are_named(first, status, split, cli):
    ids = COUNT + first
    message = cli(split(id=([f"{k:03}" for k in ids], ids[ORDER])), status=status).err
    assert re.search(
        rf"only in the data \('0{first + 1}'.*leading zeros, as in '0{first + 1}' and '{first + 1}'", message
    )
    assert "--missing" not in message


@pytest.mark.parametrize("kind", ["frame", "parquet"])
def test_ids_that_are_floats_or_a_named_range_match(kind, plain, as_plain, tmp_path):
    first = 12345678901
    X = plain.drop(columns="y").set_axis(pd.RangeIndex(first, first + 60, name="patient"))
    y = plain[["y"]].assign(patient=X.index.astype(float)).iloc[ORDER]
    if kind == "parquet":
        X.to_parquet(X := tmp_path / "x"), y.to_parquet(y := tmp_path / "y", index=False)
    assert as_plain(X, join=y).weight_table().patient[0] == str(first)


@pytest.mark.parametrize("side", [0, 1])
def test_codes_stay_as_written_through_a_join(side, cases, folder):
    table = pd.read_csv(cases / "codes.csv", dtype={"code": str}).assign(sample=NAMES)
    table[["sample", *"abcdef", *["code"] * (side == 0)]].to_csv("x.csv", index=False)
    table[["sample", "y", *["code"] * side]].iloc[ORDER].to_csv("y.csv", index=False)
    model = dpdncv_cli.fit("x.csv", "y", join="y.csv", categorical="code")
    assert model.coefficients["code=0120"] == pytest.approx(4, abs=0.3)
    assert_allclose(dpdncv_cli.predict("x.csv", model, join="y.csv").prediction, model.weight_table().fitted)
    assert sorted(dpdncv_cli.batch("x.csv", "y", "out", join="y.csv", by="code").group) == ["0120", "0450", "120"]


def test_totals_amounts_and_limits_in_a_join(cases, folder):
    table = pd.read_csv(cases / "subtotals.csv")
    table.drop(columns="y").to_csv("x.csv", index=False)
    sound = table[table["item"].str.startswith("i")]
    second = sound[["item"]].assign(y=[f"{y:.3f} €".replace(".", ",") for y in sound.y], z=["<0,5", "1,5", "2,5"] * 20)
    second.to_csv("y.csv", index=False, sep=";")
    model = dpdncv_cli.fit("x.csv", "y", join="y.csv", below_limit="half", keep="z")
    expected = dpdncv_cli.fit(sound.assign(z=[0.25, 1.5, 2.5] * 20), "y", keep="z")
    assert model.coefficients == pytest.approx(expected.coefficients)
    assert not [warning for warning in model.warnings if "Unmatched" in warning]


def test_the_decimal_mark_that_the_second_table_asks_for_reaches_it(split, cli):
    command = split(sample=(NAMES, NAMES[ORDER]))
    second = pd.read_csv("y.csv").assign(y=lambda table: table.y + 10)
    second.to_csv("y.csv", sep=";", index=False, float_format="%.3f")
    assert "--decimal ." in cli(command, status=2).err
    cli(f"{command} --decimal . -o model.json")
    assert dpdncv_cli.load("model.json").coefficients == pytest.approx({"a": 1.96, "b": -1.45}, abs=0.03)
