"""Do what a reader's error says, and the fit is that of the sound table."""

import re
import shlex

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
