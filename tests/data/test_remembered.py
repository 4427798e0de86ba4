"""New rows are read as the fit read its own, whatever their format."""

import json
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dpdncv_cli
from dpdncv_cli import InputError
from dpdncv_cli.model.file import storage as modelfile
from tests.data.helpers import FORMATS, write_book

RNG = np.random.default_rng(0)
NOISE = RNG.normal(0, 0.01, 60)


def fitted(data, y="y", **options):
    """By way of its file."""
    return dpdncv_cli.Model.of(modelfile.from_bytes(modelfile.to_bytes(dpdncv_cli.fit(data, y, **options))))


def scored(model, data, **options):
    """The predictions, and the warnings but for that about unusual rows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = dpdncv_cli.predict(data, model, **options)
    return table.prediction.to_numpy(), " ".join(str(w.message) for w in caught if "unusual" not in str(w.message))


@pytest.fixture(params=["tsv", "xlsx", "parquet", "frame"])
def saved(request, tmp_path):
    """Columns of strings or of typed values, in each format."""

    def save(**columns):
        frame, path = pd.DataFrame(columns), tmp_path / f"new.{request.param}"
        if request.param == "frame":
            return frame
        if request.param == "tsv":
            frame.to_csv(path, sep="\t", index=False)
        else:
            (frame.to_excel if request.param == "xlsx" else frame.to_parquet)(path, index=False)
        return path

    return save


@pytest.mark.parametrize(
    ("name", "new", "y", "expected", "said"),
    [
        ("thousands.tsv", "thousands_new.tsv", "preis", [197.0, 182.2], ""),
        ("percent.csv", "percent_new.xlsx", "y", [-1.23, 6.98, 6.29], ""),
        ("spelling.csv", "spelling_new.csv", "y", [28.1] * 3, "'YES' as 'Yes', 'yes' as 'Yes'."),
        ("booleans.csv", "booleans_new.csv", "y", [23.0, 20.1], ""),
    ],
)
def test_the_command_scores_as_it_fitted(name, new, y, expected, said, cases, cli):
    cli(f"fit {cases / name} --y {y} -o model.json")
    result = cli(f"predict {cases / new} --model model.json -o out.csv")
    assert_allclose(pd.read_csv("out.csv").prediction, expected, atol=0.05)
    assert said in result.err if said else not result.err


@pytest.fixture(scope="module")
def cars(cases):
    return fitted(cases / "thousands.tsv", "preis")


def test_thousands_in_strings_of_any_format(cars, saved):
    values, said = scored(cars, saved(km=["45.300", "72.150"], kw=[85, 110]))
    assert_allclose(values, [197.0, 182.2], atol=0.05)
    assert not said
    assert_allclose(cars.predict(saved(km=[45300, 72150], kw=[85, 110])), values)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("km;kw\n45.300;85\n", ""),
        ("km,kw\n45300,85.0\n", ""),
        ("km,kw\n45.300,85\n", "by the decimal mark of the fit"),
        ('km,kw\n"45,300",85.0\n', "another decimal mark"),
        ("km\tkw\n45,300\t85\n", "of the size that the fit had"),
        ("km\tkw\tlat\n45.300\t85\t52.5163\n", "of the size that the fit had"),
    ],
)
def test_a_file_of_another_convention_is_read_rightly_and_doubt_is_said(text, words, cars, write):
    values, said = scored(cars, write(text))
    assert values == pytest.approx(197.0, abs=0.05)
    assert words in said if words else not said


def test_the_columns_of_the_model_are_judged_however_wide_the_table(cars, write):
    others = "".join(f"g{j}\t" for j in range(30_000))
    assert cars.predict(write(f"{others}km\tkw\n" + "0\t" * 30_000 + "45.300\t85\n")) == pytest.approx(197, abs=0.05)


def test_the_option_overrules_the_model(cars, write):
    values, _ = scored(cars, write("km\tkw\n45.300\t85\n"), decimal=".")
    assert values == scored(cars, pd.DataFrame({"km": [45.3], "kw": [85]}))[0]


def test_a_fit_to_typed_numbers_settles_text_by_their_size(cases, write):
    table = pd.read_csv(cases / "thousands.tsv", sep="\t", decimal=",", thousands=".")
    for scale, cell in ((1, "45.300"), (1, "45,300"), (1000, "45.300"), (1000, "45,300")):
        model = fitted(table.assign(km=table.km / scale), "preis")
        assert scored(model, write(f"km;kw\n{cell};85\n"))[0] == pytest.approx(197.0, abs=0.05)
    wide = fitted(pd.DataFrame({"a": (a := np.geomspace(1, 1e5, 60)), "y": a + NOISE}))
    values, said = scored(wide, write("a\tb\n45.300\t1\n"))
    assert values == pytest.approx(45.3, abs=0.05)
    assert "add --decimal ," in said


def test_the_response_the_second_table_and_a_transposed_one_follow_the_fit(cases, write):
    model = fitted(cases / "thousands.tsv", "km", keep="preis,kw")
    new, typed = write("km\tkw\tpreis\n45.300\t85\t197\n"), pd.DataFrame({"km": [45300], "kw": [85], "preis": [197]})
    for command in (dpdncv_cli.influence, dpdncv_cli.evaluate):
        pd.testing.assert_frame_equal(command(new, model=model), command(typed, model=model))
    cars, second = fitted(cases / "thousands.tsv", "preis"), write("id;km\nA;45.300\n", "second.csv")
    assert scored(cars, write("id,kw\nA,85\n"), join=second)[0] == pytest.approx(197.0, abs=0.05)
    assert scored(cars, write("name\tA\nkm\t45.300\nkw\t85\n"), transpose=True)[0] == pytest.approx(197.0, abs=0.05)


@pytest.mark.parametrize("kind", FORMATS)
def test_percentages_as_text_and_as_cells_are_one_thing(kind, cases, tmp_path, write):
    table = pd.read_csv(cases / "percent.csv")
    table["y"] = [f"{y}%" for y in table.y]
    rows = [[(float(a[:-1]) / 100, "0.0%"), z, (float(y[:-1]) / 100, "0.00%")] for a, z, y in table.to_numpy()]
    rows[3][0] = table.share[3]
    text, book = write(table.to_csv(index=False)), write_book(tmp_path / f"book.{kind}", [list(table), *rows])
    expected = dpdncv_cli.predict(text, fitted(text))
    for source, scale in ((text, 1), (book, 100)):
        for data in (text, book, table, table.astype({"share": "category"})):
            found = dpdncv_cli.predict(data, fitted(source))
            assert_allclose(found[["prediction", "residual"]] * scale, expected[["prediction", "residual"]], atol=1e-5)


@pytest.mark.parametrize("scale", [1, 100])
def test_percentages_meet_a_fit_to_bare_numbers_at_its_size(scale, cases):
    table = pd.read_csv(cases / "percent.csv")
    model = fitted(table.assign(share=table.share.str[:-1].astype(float) / scale))
    for data in (table[:3], cases / "percent_new.xlsx"):
        values, said = scored(model, data)
        assert_allclose(values, [-1.23, 6.98, 6.29], atol=0.05)
        assert "were bare in the fit" in said or (scale == 100 and data is not table)


def test_a_percent_sign_that_is_only_printed_scales_nothing(cases, tmp_path):
    book = write_book(tmp_path / "new.xlsx", [["share", "z"], [(7.2, '0.0"%"'), -1.87]])
    assert scored(fitted(cases / "percent.csv"), book)[0] == pytest.approx(-1.23, abs=0.05)


@pytest.mark.parametrize(
    ("levels", "cells", "is_said"),
    [
        (["Yes", "No"], ["yes", "NO."], True),
        (["Yes", "No"], [True, False], True),
        (["T", "F"], ["TRUE", "FALSE"], True),
        ([True, False], ["T", "F"], False),
        ([True, False], ["yes", "0"], False),
        (["TRUE", "FALSE"], ["WAHR", "FALSCH"], False),
        ([1, 0], ["Y", "N"], True),
        ([1, 0], [True, False], False),
        (["31/01/2024", "01/02/2024"], pd.to_datetime(["2024-01-31", "2024-02-01"]), False),
        (["08:00", "16:30"], ["8:00:00", "16:30:00"], False),
        (["5%", "10%"], [0.05, 0.1], False),
    ],
)
def test_levels_and_truths_match_however_they_are_spelled(levels, cells, is_said, saved):
    table = pd.DataFrame({"g": levels * 30, "y": [3, 1] * 30 + NOISE})
    model = fitted(table, keep="g", categorical="g" if str(levels[0])[1:2] in ("1", "8", "%") and levels[0] else ())
    values, said = scored(model, saved(g=cells, other=[1, 2]))
    assert_allclose(values, [3, 1], atol=0.02)
    assert bool(said) == is_said


def test_a_level_that_two_fitted_ones_are_like_is_unseen():
    model = fitted(pd.DataFrame({"g": ["Aa", "AA", "b"] * 20, "y": [3, 2, 1] * 20 + NOISE}), keep="g")
    assert "unseen levels in 'g': 'aa'" in scored(model, pd.DataFrame({"g": ["aa"]}))[1]


def test_the_labels_of_a_response_match_too():
    table = pd.DataFrame({"a": (a := RNG.normal(size=80)), "y": np.where(a + RNG.normal(size=80) > 0, "Yes", "No")})
    model = fitted(table)
    with pytest.warns(UserWarning, match="'YES' as 'Yes'"):
        found = dpdncv_cli.evaluate(table.assign(y=table.y.str.upper()), model=model)
    pd.testing.assert_frame_equal(found, dpdncv_cli.evaluate(table, model=model))


def dated(form, first="2024-01-01", step="6D", **options):
    """A model that predicts the days since 1970."""
    days = pd.date_range(first, periods=60, freq=step)
    y = (days - pd.Timestamp(0)).days + NOISE
    return fitted(pd.DataFrame({"day": days.strftime(form) if form else days, "y": y}), keep="day", **options)


@pytest.mark.parametrize(
    ("form", "cells", "days", "words"),
    [
        ("%d/%m/%Y", ["03/04/2024"], ["2024-04-03"], ""),
        ("%m/%d/%Y", ["03/04/2024"], ["2024-03-04"], ""),
        ("%m/%d/%y", ["2024-04-03"], ["2024-04-03"], ""),
        ("%m/%d/%Y", ["03.04.2024"], ["2024-04-03"], "though the fit had the month first"),
        ("%d/%m/%Y", ["03/04/2024", "03/25/2024"], ["2024-03-04", "2024-03-25"], "though the fit had the day first"),
        ("%d.%m.%Y", ["03/04/2024"], ["2024-04-03"], "add --date-order mdy"),
        ("%Y%m%d", ["2024-04-03"], ["2024-04-03"], ""),
        (None, [20240403], ["2024-04-03"], ""),
    ],
)
def test_dates_follow_their_cells_and_else_the_fit(form, cells, days, words, saved):
    values, said = scored(dated(form), saved(day=cells, other=[1] * len(cells)))
    assert_allclose(values, np.array(days, "M8[D]").astype(float), atol=0.1)
    assert words in said if words else not said


def test_an_order_that_was_given_is_kept_and_one_that_is_not_known_is_asked_for():
    new = pd.DataFrame({"day": ["03.04.2024"]})
    assert dated("%m.%d.%Y", step="MS", date_order="mdy").predict(new) == pytest.approx(19786, abs=0.1)
    with pytest.raises(InputError, match="--date-order dmy or --date-order mdy"):
        dated(None).predict(pd.DataFrame({"day": ["03/04/2024"]}))


def test_a_later_chunk_cannot_change_the_order(tiny_blocks, write):
    path = write("day,other\n" + "03/04/2024,1\n" * 50 + "03/25/2024,1\n")
    with pytest.raises(InputError, match=r"row 51.*--date-order"):
        dated("%d/%m/%Y").predict(path)
    assert scored(dated("%d/%m/%Y"), path, date_order="mdy")[0][0] == pytest.approx(19786, abs=0.1)


@pytest.mark.parametrize("form", [None, "%d.%m.%y"])
def test_two_digits_are_a_year_near_those_of_the_fit(form):
    model = dated(form, "1950-01-01", "300D")
    values, said = scored(model, pd.DataFrame({"day": ["01.01.55", "01.01.41", "01.01.03"]}))
    assert_allclose(values, np.array(["1955", "1941", "2003"], "M8[D]").astype(float), atol=0.1)
    assert not said
    assert "'01.01.24' is in 1924" in scored(model, pd.DataFrame({"day": ["01.01.24"]}))[1]


def test_a_date_for_missing_counts_however_it_is_written(saved):
    model = dated("%d/%m/%Y", na="31/12/9999")
    for cell in ("9999-12-31 23:59:59", "31.12.9999", 99991231):
        assert np.isnan(scored(model, saved(day=[cell], other=[1]))[0]).all()


@pytest.mark.parametrize("cells", [["1:30:00", "0:45:00"], ["PT1H30M", "45 min"], pd.to_timedelta([90, 45], "min")])
def test_durations_are_hours_in_any_format(cells, saved, tmp_path):
    model = fitted(pd.DataFrame({"t": pd.to_timedelta(hours := np.arange(60) / 7, "h"), "y": hours + NOISE}))
    if not isinstance(cells, list) and str(saved(t=[1])).endswith("xlsx"):  # pandas writes them as bare days
        new = write_book(tmp_path / "new.xlsx", [["t"], [(1.5 / 24, "[h]:mm")], [(0.75 / 24, "h:mm")]])
    else:
        new = saved(t=cells, other=[1, 2])
    values, said = scored(model, new)
    assert_allclose(values, [1.5, 0.75], atol=0.01)
    assert not said
    assert "taken as hours" in scored(model, saved(t=[90], other=[1]))[1]


def test_an_export_of_a_labelled_file_has_its_codes_or_its_labels(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    codes = pd.DataFrame({"site": [1, 2, 3] * 20, "age": [*range(20, 79), 99]})
    codes["y"] = 3 * (codes.site == 2) + 0.1 * codes.age + NOISE
    labels = {"site": {1: "north", 2: "south", 3: "east"}, "age": {99: "refused"}}
    pyreadstat.write_dta(codes, path := tmp_path / "survey.dta", variable_value_labels=labels)
    expected = [*codes.y[:-1], np.nan]
    model, export = fitted(path, keep="site,age"), codes.astype(object).replace(labels).astype(str)
    for data in (codes, export):
        assert_allclose(scored(model, data)[0], expected, atol=0.05)
    assert_allclose(scored(fitted(codes[:-1], keep="site,age", categorical="site"), path)[0], expected, atol=0.05)


def test_a_model_of_version_3_reads_new_rows_as_its_release_did(cases):
    def older(name, y="y", **options):
        stored = json.loads(modelfile.to_bytes(dpdncv_cli.fit(cases / name, y, **options))) | {"format_version": 3}
        del stored["reading"]
        return dpdncv_cli.Model.of(modelfile.from_bytes(json.dumps(stored).encode()))

    for model, new, as_read in (
        (older("thousands.tsv", "preis"), "thousands_new.tsv", {"km": [45.3, 72.15], "kw": [85, 110]}),
        (older("percent.csv"), "percent_new.xlsx", {"share": [0.072, 0.653, 0.427], "z": [-1.87, 0.45, 1.94]}),
        (older("spelling.csv"), "spelling_new.csv", {"smoker": ["Yes", "No", "No"], "z": 0}),
    ):
        assert_allclose(scored(model, cases / new)[0], scored(model, pd.DataFrame(as_read))[0])
    model = older("century.csv", keep="born")
    short, full = (pd.DataFrame({"born": [day], "z": [0]}) for day in ("25/01/55", "2055-01-25"))
    assert scored(model, short) == scored(model, full)


@pytest.mark.parametrize(
    ("text", "flag", "options"),
    [("km\tkw\n45,300\t85\n", "--decimal ,", {"km": [45.3]}), ("km,kw\n45.300,85\n", "--decimal .", {"km": [45.3]})],
)
def test_the_flag_in_a_warning_gives_the_other_reading(text, flag, options, cars, cli, write):
    cars.save("model.json")
    assert cli(f"predict {write(text)} --model model.json").err.splitlines()[0].endswith(flag)
    cli(f"predict {write(text)} --model model.json -o out.csv", *shlex.split(flag))
    assert_allclose(pd.read_csv("out.csv").prediction, scored(cars, pd.DataFrame({**options, "kw": [85]}))[0])
