import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dpdncv_cli.data import Feature, group_rows_by
from dpdncv_cli.design import factors
from dpdncv_cli.errors import InputError
from dpdncv_cli.options import ColumnOptions, ReadOptions
from tests.data.helpers import build_design, load_table, predictors

ALL = ColumnOptions()
GAPS = "a,b,y\n1,5,1\n,6,2\n3,7,\n10,9,4\n4,8,3\n2,1,9\n"


def with_column(cells):
    return "c,a,y\n" + "".join(f"{cell},{k * k + 0.5},{k % 5}\n" for k, cell in enumerate(cells))


def test_text_becomes_indicators_and_the_level_named_as_a_control_is_spare(design):
    made = design(with_column(["red", " blue ", "blue", "", "NA", "blue", "None"]))
    assert made.terms == ["c=None", "c=blue", "c=red", "c=(missing)", "a"]
    assert made.X.read()[:, [0, 2, 3]].T.tolist() == [
        [0, 0, 0, 0, 0, 0, 1],
        [1, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 1, 1, 0, 0],
    ]
    assert (made.positions.tolist(), made.full_width, made.full_factor_terms[0].tolist()) == (
        [-1, 0, 1, 2, 3],
        4,
        [0, 1, 2, 3],
    )
    levels = ("None", "blue", "red", "(missing)")
    assert made.features([2, 4]) == [Feature("c=red", "c", "red", levels), Feature("a", "a")]
    assert made.warnings == []


def test_categorical_numbers_have_one_spelling(design):
    made = design(with_column(["4", "4.0", "10", "6.50", "4e+00", "007"]), categorical="c", keep="c")
    assert made.terms == ["c=6.5", "c=007", "c=10", "a"]
    assert made.keep.tolist() == [0, 1, 2]


def test_accent_forms_merge_and_letter_cases_are_warned_of(design):
    made = design(with_column(["é", "e\u0301", "é", "É"]))
    assert made.terms == ["c=É", "a"]
    assert "letter case" in made.warnings[0]


def test_booleans_are_numbers(design):
    assert design(with_column(["TRUE", "false", "True", "FALSE"])).X.read()[:, 0].tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        (["s1", "s2", "s3", "s4"], "identifier"),
        (["2020-01-02", "2020-01-02", "3/4/2021 10:00", ""], "date"),
        (["7", "7.0", "", "7"], "constant"),
        (["p", "p", "p", "p"], "constant"),
        (["", "NA", "", ""], "empty"),
    ],
)
def test_columns_left_out(cells, reason, design):
    made = design(with_column(cells))
    assert (made.terms, len(made.y)) == (["a"], 4)
    assert f"1 {reason} column ('c')" in made.warnings[0]


def test_numbered_identifiers_are_left_out_unless_named(design):
    text = with_column([11, 12, 14, 13]).replace("c,", "patient_id,")
    assert design(text).terms == ["a"]
    assert design(text, x="patient_id,a").terms == ["patient_id", "a"]
    assert design(text.replace("patient_id", "acid")).terms == ["acid", "a"]


def test_ids_stay_as_written(design):
    made = design(with_column(["007", "1.10", "NA", "12345678901234567890"]), id="C")
    assert (made.id_name, made.ids) == ("c", ["007", "1.10", "NA", "12345678901234567890"])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "n.d.", "4"], "'c', row 3: 'n.d.' is not a number"),
        (["1", "2", "3", "#DIV/0!"], "row 4: '#DIV/0!'"),
        (["1", "2", "1-2", "4"], "row 3: '1-2'"),
        (["1", "10²", "3", "4"], "row 2: '10²'"),
        (["1", "-Inf", "3", "4"], "row 2: the value is infinite"),
        (["1", "1e999", "3", "4"], "row 2: the value is infinite"),
        (["$1", "$2", "£1", "$2"], "row 3: '£1'.*one unit"),
        (["135", "135", "136A", "137"], "row 3: '136A'.*--categorical"),
        (["1.5", "2.5", '"3,5"', "4"], "row 3: '3,5'.*--decimal"),
        ([*["<0.1"] * 20, *range(8)], "row 1: '<0.1'.*20 such cells"),
    ],
)
def test_bad_cells_are_errors_only_where_used(cells, message, design):
    with pytest.raises(InputError, match=message):
        design(with_column(cells))
    assert design(with_column(cells), drop="c").terms == design(with_column(cells), x="a").terms == ["a"]


@pytest.mark.parametrize("spelling", ["", " ", "NA", "n/a", "NaN", "#N/A", "null", "None", ".", "-", "?"])
def test_spellings_of_missing(spelling, design):
    assert design(with_column([1, spelling, 3, 5])).row_numbers.tolist() == [1, 3, 4]


def test_missing_drop(design):
    made = design(GAPS)
    assert (made.row_numbers.tolist(), made.y.tolist()) == ([1, 4, 5, 6], [1, 4, 3, 9])
    assert "1 row where the response" in made.warnings[0]
    assert "1 row with missing values in 'a' (1)" in made.warnings[1]


def test_missing_impute(design):
    made = design(GAPS, missing="impute")
    assert made.X.read()[:, 0].tolist() == [1, 3, 10, 4, 2]
    assert [feature.fill for feature in made.features([0, 1])] == [3, 6]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (GAPS, {"missing": "error"}, "'y', row 3"),
        (GAPS.replace("7,\n", "7,1\n"), {"missing": "error"}, "'a', row 2"),
        (with_column([1, 2, 3, "", "", "", ""]), {}, r"lose 4 of 7.*'c' \(4\)"),
        ("a,y\n1,p\n2,q\n3,r\n", {}, "'p' in only 1 row"),
        ("a,y\n1,\n2,\n3,\n", {}, "response 'y' has no values"),
        ("a,y\n1,2\n2,2\n3,2\n", {}, "response 'y' is constant"),
        ("a,y\n1,2\n2,3\n", {}, "2 data rows"),
        ("a,y\n1,2\n2,3\n,4\n", {}, "2 usable rows"),
        ("a,y\n1,2\n1,3\n1,4\n", {}, "No predictors.*constant"),
        ("y\n2\n3\n4\n", {}, "No predictors"),
        (GAPS, {"keep": "a", "drop": "a"}, "--keep: 'a' is also in --drop"),
    ],
)
def test_refusals(text, options, message, design):
    with pytest.raises(InputError, match=message):
        design(text, **options)


def test_too_many_levels(design, monkeypatch):
    monkeypatch.setattr(factors, "MAX_LEVELS", 3)
    with pytest.raises(InputError, match=r"4 levels.*--drop"):
        design(with_column("pqrs"), categorical="c")


def test_term_names_are_unique(design):
    made = design("(intercept),g=q,g,y\n1,5,p,1\n2,3,q,2\n4,4,p,4\n")
    assert made.terms == ["(intercept)_2", "g=q", "g=q_2"]
    assert [feature.column for feature in made.features(range(3))] == ["(intercept)", "g=q", "g"]


@pytest.mark.parametrize("order", "CF")
def test_an_array_is_not_copied(order, design):
    X = np.random.default_rng(0).normal(size=(6, 4)).copy(order)
    made = design(X, np.arange(6))
    assert np.shares_memory(made.X.read(), X)
    assert (made.terms, made.response_name) == (["x1", "x2", "x3", "x4"], "y")


def test_a_table_is_not_copied_wherever_the_response_stands(write):
    table = load_table(write("a,y,b\n1,2,3\n4,1,6\n2,8,1\n"), ReadOptions(), ALL, ["y"])
    made = build_design(table, "y", ALL)
    assert np.shares_memory(made.X.read(), table.values)
    assert made.X.read().tolist() == [[1, 3], [4, 6], [2, 1]]


def test_constant_columns_keep_their_place_and_the_array_is_untouched(design):
    X = np.array([[1e308, 7, 0], [1e308, 7, 1], [-1, 7, np.nan], [2, 7, 0]])
    before = X.copy()
    made = design(X, pd.Series([1, 2, 3, 5], name="mass"), missing="impute")
    assert (made.terms, made.full_width) == (["x1", "x3"], 3)
    assert (made.positions.tolist(), made.response_name) == ([0, 2], "mass")
    assert_array_equal(X, before)


@pytest.mark.parametrize(
    "data",
    [
        [1, 2, None, 4],
        ["1", "2", "NA", "4"],
        np.ma.masked_equal([1, 2, 3, 4], 3),
        pd.Series([1, 2, None, 4], dtype="Int64"),
        {"a": np.array([1, 2, np.nan, 4], dtype=np.float32)},
    ],
)
def test_kinds_of_data_in_memory(data, design):
    assert design(data, [1, 3, 2, 5]).X.read().tolist() == [[1], [2], [4]]


@pytest.mark.parametrize(
    ("data", "y", "message"),
    [
        ([[1, 2], [3]], [1, 2], "differ in length"),
        (np.zeros((3, 2, 2)), [1, 2, 3], "1 or 2 dimensions"),
        ([1j, 2, 3], [1, 2, 3], "complex"),
        ([1, 2, 3], [1, 2], "each of the 3 rows"),
        ([1, 2, 3], None, "y must be"),
        ([1, 2, 3], [1, np.inf, 2], "'y', row 2"),
        ([1, np.inf, 3], [1, 3, 2], "'x1', row 2"),
    ],
)
def test_wrong_data_in_memory(data, y, message, design):
    with pytest.raises(InputError, match=message):
        design(data, y)


def test_a_frame_equals_its_csv(design):
    frame = pd.DataFrame(
        {
            "g": pd.Categorical(["p", "q", None, "p"]),
            "flag": [True, False, True, True],
            "day": pd.date_range("2020-01-01", periods=4),
            "y": [1.5, 2, 4, 3],
        },
        index=list("stuv"),
    )
    made, saved = design(frame), design(frame.to_csv())
    assert made.terms == saved.terms == ["g=p", "g=q", "g=(missing)", "flag"]
    assert made.ids == saved.ids == list("stuv")
    assert_array_equal(made.X.read(), saved.X.read())
    assert "nested" in design(frame.assign(lists=[[1]] * 4)).warnings[0]


def test_a_group_equals_a_file_of_its_rows(read, design):
    north = ["n,1,p,7,1", "n,,q,7,2", "n,4,q,7,4", "n,6,q,7,3"]
    south = ["s,oops,r,1,1", "s,9,p,2,2", ",9,p,3,3", "s,8,p,4,4"]
    header = "site,a,g,b,y\n"
    table = read(header + "".join(f"{s}\n{n}\n" for s, n in zip(south, north, strict=True)))
    groups = dict(group_rows_by(table, table.header.position["site"]))
    assert {label: rows.tolist() for label, rows in groups.items()} == {
        "n": [1, 3, 5, 7],
        "s": [0, 2, 6],
        "(missing)": [4],
    }
    made = build_design(table, "y", ColumnOptions(missing="impute"), exclude=["site"], rows=groups["n"])
    alone = design(header + "\n".join(north), drop="site", missing="impute")
    assert (made.terms, made.warnings, made.row_numbers.tolist()) == (alone.terms, alone.warnings, [2, 4, 6, 8])
    assert_array_equal(made.X.read(), alone.X.read())
    with pytest.raises(InputError, match="row 1: 'oops'"):
        build_design(table, "y", ALL, exclude=["site"], rows=groups["s"])


def test_responses_with_the_same_rows_share_a_matrix(read):
    table = read("a,u,v,w,z\n1,1,4,,1\n2,3,3,1,2\n4,2,1,2,4\n,5,2,4,\n8,4,7,3,3\n")
    responses = ["u", "v", "w", "z"]
    shared = predictors(pickle.loads(pickle.dumps(table)), ALL, responses)
    u, v, w, z = map(shared.build, range(1, 5))
    assert u.X is v.X is z.X
    assert w.X.read().tolist() == build_design(table, "w", ALL, exclude=responses).X.read().tolist() == [[2], [4], [8]]
