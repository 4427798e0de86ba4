"""Stata, SPSS and SAS files, against the same tables in plain numbers and text."""

import gzip
import sys
from functools import partial

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import dpdncv_cli
from dpdncv_cli import InputError
from dpdncv_cli.data.read import statfile
from dpdncv_cli.options import ColumnOptions, ReadOptions
from tests.data.helpers import load_table

WRITERS = {
    "dta": pyreadstat.write_dta,
    "old.dta": partial(pyreadstat.write_dta, version=10),
    "sav": pyreadstat.write_sav,
    "zsav": partial(pyreadstat.write_sav, compress=True),
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "old.xpt": partial(pyreadstat.write_xport, file_format_version=5),
}
if hasattr(pyreadstat, "write_sas7bdat"):
    WRITERS["sas7bdat"] = pyreadstat.write_sas7bdat
SITES = {0: "north", 1: "south"}


@pytest.fixture
def save(tmp_path):
    def save(frame, kind="sav", name="table", **options):
        WRITERS[kind](frame, path := tmp_path / name, **options)
        return path

    return save


@pytest.fixture
def survey():
    """y = 2 a + 3 site + 0.1 age."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=120), "site": rng.integers(0, 2, 120), "age": rng.integers(20, 70, 120)})
    frame["y"] = frame @ [2, 3, 0.1] + rng.normal(0, 0.1, 120)
    return frame


def cells(path, column=0, **options):
    return load_table(path, ReadOptions(**options), ColumnOptions()).text(column).strings()


def test_value_labels_are_levels_and_the_lower_of_two_codes_is_the_reference(cases):
    model = dpdncv_cli.fit(cases / "labelled.dta", "y")
    assert model.coefficients == pytest.approx({"a": 2, "b": -1.1, "site=south": 3}, abs=0.1)
    assert model.warnings == []


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_is_known_by_its_content_also_compressed_in_a_pipe(kind, save, plain, pipe, monkeypatch):
    monkeypatch.setattr(statfile, "BATCH_CELLS", 200)
    expected = dpdncv_cli.fit(plain := plain.rename(columns=str.upper), "Y")
    path = save(plain, kind, "table.csv")
    pipe(gzip.compress(path.read_bytes()))
    for data in (path, "-"):
        assert dpdncv_cli.fit(data, "Y").coefficients == pytest.approx(expected.coefficients)
    assert expected.predict(path) == pytest.approx(expected.predict(plain))


def test_a_joined_file_keeps_its_labels(save, survey):
    survey["id"] = np.arange(120) * 7
    survey.loc[0, "age"] = 99
    second = save(survey[["age", "id", "site"]][::-1], variable_value_labels={"site": SITES, "age": {99: "refused"}})
    model = dpdncv_cli.fit(survey.drop(columns=["site", "age"]), "y", join=second)
    assert (model.n, model.coefficients) == (119, pytest.approx({"a": 2, "site=south": 3, "age": 0.1}, rel=0.05))


@pytest.mark.parametrize("catalog", ["survey.sas7bcat", "FORMATS.SAS7BCAT", None])
def test_a_sas_catalog_beside_the_file_gives_the_labels(catalog, save, survey, root):
    path = save(survey, "xpt", "survey.xpt", variable_format={"site": "SITEF8.", "age": "BEST12."})
    if catalog:
        path.with_name(catalog).write_bytes(gzip.decompress((root / "tests/fixtures/sites.sas7bcat.gz").read_bytes()))
    model = dpdncv_cli.fit(path, "y")
    assert model.coefficients["site=south" if catalog else "site"] == pytest.approx(3, abs=0.1)
    assert ["('site')" in warning for warning in model.warnings] == [True] * (not catalog)


@pytest.mark.parametrize("label", ["refused", "99. Don't know / Refused"])
def test_a_code_for_no_answer_among_numbers_is_missing(label, save, survey):
    survey.loc[:4, "age"] = 99
    model = dpdncv_cli.fit(save(survey, variable_value_labels={"age": {99: label}}), "y")
    assert (model.n, model.coefficients["age"]) == (115, pytest.approx(0.1, abs=0.005))
    assert label in model.warnings[0]


def test_another_label_far_from_the_numbers_gets_advice_that_works(save, survey):
    survey.loc[:4, "age"] = 99
    path = save(survey, variable_value_labels={"age": {99: "verweigert", 69: "69 or older"}})
    assert "add --na=verweigert" in dpdncv_cli.fit(path, "y").warnings[0]
    for na in ("verweigert", "99"):
        model = dpdncv_cli.fit(path, "y", na=[na])
        assert (model.n, len(model.warnings)) == (115, 1)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({1: "never", 5: "always"}, "1 2 3 4 5"),
        ({1: "never", 3: "often", 5: "always"}, "1 2 3 4 5"),
        ({1: "1", 2: "2", 3: "3", 4: "4", 5: "more"}, "1 2 3 4 5"),
        ({1: "a", 2: "b", 3: "c", 4: "d"}, "a b c d 5"),
        ({1: "a", 2: "b", 3: "c", 4: "d", 5: "refused"}, "a b c d refused"),
        ({1: "a", 2: "b", 3: "c", 4: "other", 5: "other"}, "a b c other(4) other(5)"),
    ],
)
def test_labels_on_some_values_or_twice(labels, expected, save):
    path = save(pd.DataFrame({"item": [1, 2, 3, 4, 5]}), variable_value_labels={"item": labels})
    assert [cell.replace(" ", "") for cell in cells(path)] == expected.split()


def test_labels_of_text(save):
    labels = {"sex": {"M": "male", "01": "female"}}
    path = save(pd.DataFrame({"sex": ["M", "01", "X"]}), variable_value_labels=labels, missing_ranges={"sex": ["X"]})
    assert cells(path) == ["male", "female", ""]


@pytest.mark.parametrize(
    ("codes", "labels"),
    [((0, 1), ("survived", "died")), ((0, 1), ("ill", "healthy")), ((2, 1), ("no", "yes")), ((1, 2), ("well", "ill"))],
)
def test_a_labelled_response_models_the_event(codes, labels, save, survey):
    frame = survey[["a"]].assign(y=np.where(survey.y > 6, codes[1], codes[0]))
    frame.loc[:2, "y"] = 9
    model = dpdncv_cli.fit(
        save(frame, variable_value_labels={"y": dict(zip(codes, labels, strict=True)) | {9: "DK"}}), "y"
    )
    assert (model.classes, model.n) == (list(labels), 117)
    assert model.coefficients["a"] > 0


def test_a_response_on_a_labelled_scale_is_fitted_by_its_codes(save, survey):
    frame = survey.assign(y=np.digitize(survey.y, [3, 5, 7, 9]))
    model = dpdncv_cli.fit(save(frame, variable_value_labels={"y": dict(enumerate("edcba"))}), "y")
    assert model.coefficients == pytest.approx(dpdncv_cli.fit(frame, "y").coefficients)
    assert "its codes" in " ".join(model.warnings)


def test_the_missing_codes_of_a_file_are_missing(save):
    stata = save(
        pd.DataFrame({"v": [1.5, "a", None, 2.5]}),
        "dta",
        missing_user_values={"v": ["a"]},
        variable_value_labels={"v": {"a": "moved away"}},
    )
    assert cells(stata) == ["1.5", "", "", "2.5"]
    spss = save(pd.DataFrame({"v": [1, -9, 97.5, 2]}), missing_ranges={"v": [-9, {"lo": 97, "hi": 99}]})
    assert cells(spss) == ["1", "", "", "2"]


@pytest.mark.parametrize(
    ("kind", "display", "number", "expected"),
    [
        ("dta", "%tdDD/NN/CCYY", -1, "1959-12-31"),
        ("dta", "%td", 2936549, "9999-12-31"),
        ("dta", "%tc", 1479597200000, "2006-11-19 23:13:20"),
        ("dta", "%tcHH:MM", 48_600_000, "13:30:00"),
        ("dta", "%tw", 53, "1961-01-08"),
        ("dta", "%tm", -1, "1959-12-01"),
        ("dta", "%tq", 5, "1961-04-01"),
        ("dta", "%ty", 2020, "2020"),
        ("sav", "ADATE10", 12219379200, "1970-01-01"),
        ("sav", "MOYR8", 12219379200, "1970-01-01"),
        ("sav", "DATETIME20", 12219379261, "1970-01-01 00:01:01"),
        ("xpt", "MONYY7.", 366, "1961-01-01"),
        ("xpt", "E8601DT19.", 86401, "1960-01-02 00:00:01"),
        ("xpt", "DTDATE9.", 86400, "1960-01-02"),
        ("xpt", "DOLLAR8.", 366, "366"),
    ],
)
def test_a_display_format_makes_a_date(kind, display, number, expected, save):
    path = save(pd.DataFrame({"v": [number, np.nan], "w": 1.0}), kind, variable_format={"v": display})
    assert [cell.removesuffix(".000000") for cell in cells(path)] == [expected, ""]


def test_dates_that_pandas_wrote_are_a_trend(tmp_path, survey):
    frame = survey.assign(day=pd.Timestamp("1955-03-01") + pd.to_timedelta(survey.age, "D")).drop(columns="age")
    frame.to_stata(tmp_path / "t.dta", convert_dates={"day": "td"}, write_index=False)
    model = dpdncv_cli.fit(tmp_path / "t.dta", "y", keep=["day"])
    assert model.coefficients["day"] == pytest.approx(0.1, abs=0.005)
    assert model.predict(frame) == pytest.approx(frame.y, abs=0.5)


@pytest.mark.parametrize("kind", sorted(WRITERS.keys() - {"por"}))
def test_text_is_decoded(kind, save):
    assert cells(save(pd.DataFrame({"town": ["Zürich", "Київ", "café"]}), kind)) == ["Zürich", "Київ", "café"]


def test_an_old_file_is_western_unless_it_is_told_otherwise(tmp_path):
    path = tmp_path / "t.dta"
    pd.DataFrame({"town": pd.Categorical(["café", "bar"])}).to_stata(path, version=114, write_index=False)
    assert cells(path) == ["café", "bar"]
    assert "Windows-1252" in load_table(path, ReadOptions(), ColumnOptions()).warnings[0]
    path.write_bytes(path.read_bytes().replace("café".encode("cp1252"), "Київ".encode("cp1251")))
    with pytest.raises(InputError, match="--encoding"):
        cells(path)
    assert cells(path, encoding="cp1251") == ["Київ", "bar"]


def test_a_file_that_declares_the_wrong_encoding_can_be_told_the_right_one(save):
    path = save(pd.DataFrame({"town": ["Genxve"]}), "dta")
    path.write_bytes(path.read_bytes().replace(b"Genxve", "Genève".encode("cp1252")))
    with pytest.raises(InputError, match="--encoding"):
        cells(path)
    assert cells(path, encoding="cp1252") == ["Genève"]


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_short_is_refused(kind, save, survey):
    whole = (path := save(survey, kind)).read_bytes()
    for length in (500, len(whole) - 150):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"as (Stata|SPSS|SAS) data: .* export it again"):
            dpdncv_cli.fit(path, "y")


def test_a_second_data_set_is_not_taken_for_rows(save, survey):
    whole = (path := save(survey, "old.xpt")).read_bytes()
    path.write_bytes(whole + whole[240:])
    with pytest.raises(InputError, match="several SAS data sets"):
        dpdncv_cli.fit(path, "y")


def test_without_the_extra_the_error_names_it(cli, cases, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    for name in ("statfile", "labelled"):
        monkeypatch.delitem(sys.modules, f"dpdncv_cli.data.read.{name}", raising=False)
    assert '".[readstat]"' in cli("fit --y y", cases / "labelled.dta", status=2).err


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("response", ["y", "ill"])
def test_codes_and_labels_are_scored_alike_whichever_were_fitted(response, save, survey, tmp_path):
    survey["ill"] = 1 * (survey.y + np.random.default_rng(1).normal(size=120) > 6)
    survey.loc[:4, "age"] = [99, 99, 99, -1, -1]
    labels = {"site": SITES, "ill": {0: "well", 1: "ill"}, "age": {99: "refused"}}
    labelled = save(survey, variable_value_labels=labels, missing_ranges={"age": [-1]})
    clean = survey.assign(age=survey.age.where(survey.index > 4))
    options = {"keep": ["a", "site", "age"], "x": ["a"], "family": "gaussian" if response == "y" else "binomial"}
    expected = dpdncv_cli.predict(clean, plain := dpdncv_cli.fit(clean, response, **options))
    dpdncv_cli.fit(labelled, response, **options).save(model := tmp_path / "model.json")
    survey.to_csv(codes := tmp_path / "codes.csv", index=False)
    words = clean.assign(site=survey.site.map(SITES), ill=survey.ill.map(labels["ill"]))
    as_levels = dpdncv_cli.fit(clean, response, categorical=["site"], **options)
    for data, fitted in ((labelled, model), (codes, model), (words, model), (labelled, plain), (labelled, as_levels)):
        scored = dpdncv_cli.predict(data, fitted)
        for column in ("prediction", "residual"):
            assert scored[column].tolist() == pytest.approx(expected[column].tolist(), nan_ok=True, abs=1e-5)


@pytest.mark.parametrize(("kind", "display"), [("sav", "TIME8"), ("xpt", "TIME8.")])
def test_a_time_is_a_duration_also_beyond_a_day(kind, display, save, survey):
    path = save(survey.assign(age=3600.0 * survey.age), kind, variable_format={"age": display})
    assert dpdncv_cli.fit(path, "y", keep=["age"]).coefficients["age"] == pytest.approx(0.1, abs=0.005)
