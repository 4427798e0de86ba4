"""Do what a reader's error says, and the fit is that of the sound table."""

import re
import shlex

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import dpdncv_cli
from dpdncv_cli import InputError


def csv(table, **options):
    return table.to_csv(index=False, **options)


def with_cell(table, cell, column="c"):
    return table.assign(**{column: [cell, *table[column][1:]]}).iloc[::-1]


@pytest.mark.parametrize(
    ("spoil", "flag", "options"),
    [
        (lambda t: csv(t.assign(y=t.y + 0.0004).round(3), sep=";", float_format="%.3f"), r"--decimal \.", ""),
        (lambda t: csv(t.rename(columns={"c": "доза"})).encode("cp1251"), "--encoding", "cp1251"),
        (lambda t: csv(t.rename(columns={"y": "1", "a": "2", "b": "3", "c": "4", "d": "5", "e": "6", "f": "7"})),
         r"--skip-rows \d", "--y 1"),
        (lambda t: csv(t.T.reset_index().set_axis(["name", *(f"s{k}" for k in range(60))], axis=1)), "--transpose", ""),
        (lambda t: csv(with_cell(t, "<0.1")), "--below-limit half", ""),
        (lambda t: csv(with_cell(t, "not done")), "--na='.*'", "--missing impute"),
        (lambda t: csv(t.assign(c=["1;2", 1, 2, "2;3"] * 15)), "--categorical", "c"),
        (lambda t: csv(t.assign(c=t.c.where(t.index < 20))), "--missing impute", ""),
    ],
)  # fmt: skip
def test_the_flag_in_an_error(spoil, flag, options, plain, cli, write):
    path, y = write(spoil(plain)), [] if "--y" in options else ["--y", "y"]
    if "--decimal" in flag:  # only numbers that read either way
        path = write(re.sub(r"(?<![\d.])0\.", "1.", path.read_text().replace("-0.", "-1.")))
    advice = cli(f"fit {path}", *(y or options.split()), status=2).err
    cli(f"fit {path} -o model.json", *y, *shlex.split(re.search(flag, advice)[0]), *options.split())
    model = dpdncv_cli.load("model.json")
    assert (model.n, len(model.coefficients)) == (60, 2)


@pytest.mark.parametrize("cell", ["0,5", "<0,5"])
def test_two_decimal_marks_are_not_sent_round_in_a_circle(cell, plain, write):
    with pytest.raises(InputError, match="write every column with one decimal mark"):
        dpdncv_cli.fit(write(csv(with_cell(plain, cell), sep=";")), "y", below_limit="half")


def test_percentages_may_keep_their_own_decimal_mark(plain, write, as_plain):
    as_plain(write(csv(plain.assign(a=[f"{a}%" for a in plain.a]), sep=";", decimal=",")))


def test_truths_where_numbers_belong_are_not_called_missing(plain):
    with pytest.raises(InputError, match="as 1 and 0") as error:
        dpdncv_cli.fit(plain, "y").predict(plain.assign(a="T"))
    assert "--na" not in str(error.value)


def test_the_options_hold_for_a_response_that_is_given_as_values(plain):
    X, y = plain.drop(columns="y"), plain.y.astype(str).str.replace(".", ",")
    model = dpdncv_cli.fit(X, ["ND", *y[1:]], na="ND", decimal=",")
    assert model.coefficients == pytest.approx(dpdncv_cli.fit(plain[1:], "y").coefficients)


def test_hash_lines_above_the_header_may_hold_numbers(cases):
    model = dpdncv_cli.fit(cases / "hash_header.txt", "OS_MONTHS", event="OS_EVENT", id="PATIENT_ID", keep="*", alpha=0)
    assert np.exp(model.coefficients["marker"]) == pytest.approx(1.747, abs=0.002)  # as in R's coxph


@pytest.mark.parametrize("top", ["#1,1,1,1,1,1,1\n", "#a,b,c,d,e,f,g\n#,1,2,3,4,5,6\n", "# note\n#0,1,2,3,4,5,6\n\n"])
def test_other_hash_lines_with_numbers(top, plain, write, as_plain):
    as_plain(write(top + csv(plain)))


def test_no_header_is_offered_with_the_titles_to_skip(plain, write, cli):
    path = write("A study\n\n" + csv(plain[["a", "b", "y"]], header=False))
    options = re.search(r"Use (.*) to call", cli(f"fit {path} --y x3", status=2).err)[1]
    cli(f"fit {path} --y x3 -o model.json {options}")
    assert dpdncv_cli.load("model.json").coefficients == pytest.approx({"x1": 1.959, "x2": -1.454}, abs=0.03)


def test_a_number_that_means_no_date_is_missing_in_that_column_alone(plain, write, cli):
    days = pd.date_range("2020-01-01", periods=60).strftime("%Y-%m-%d").tolist()
    path = write(csv(plain.assign(day=["0", *days[1:]], dose=[0, 1, 2] * 20)))
    option = re.search(r"--na=\S+(?=\.)", cli(f"fit {path} --y y --keep day", status=2).err)[0]
    cli(f"fit {path} --y y --keep day -o model.json {option}")
    assert dpdncv_cli.load("model.json").n == 59


def test_a_labelled_code_is_missing_in_its_column_alone(plain, tmp_path):
    table = plain.assign(visits=[99, *range(1, 60)], weight=[70, 99, 99] * 20)
    labels = {"visits": {99: "moved, no address"}}
    pyreadstat.write_sav(table, path := tmp_path / "t.sav", variable_value_labels=labels)
    spelling = re.search(r"--na=(\S+)\.", dpdncv_cli.fit(path, "y").warnings[0])[1]
    assert dpdncv_cli.fit(path, "y", na=spelling).n == 59


def test_a_second_table_is_offered_no_option_that_misses_it(plain, write):
    ids = [f"s{k}" for k in range(60)]
    second = write(csv(pd.DataFrame({"id": ids, "cost": [f"1,{k + 100}" for k in range(60)]})), "second.csv")
    (warning,) = dpdncv_cli.fit(plain.assign(id=ids), "y", join=second).warnings
    assert "as a thousands separator" in warning
    assert "--decimal" not in warning


def test_the_header_rows_that_are_offered_count_those_that_were_given(plain, write, as_plain):
    names, rows = csv(plain).split("\n", 1)
    path = write("\n".join([names, ",".join(["mg"] * 7), ",".join(["a label"] * 7), rows]))
    with pytest.raises(InputError, match="use --header-rows 3"):
        dpdncv_cli.fit(path, "y", header_rows=2)
    as_plain(path, header_rows=3)
    with pytest.raises(InputError, match="leave out --no-header"):
        dpdncv_cli.fit(write(csv(plain)), "x1", no_header=True)
