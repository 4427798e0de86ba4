"""The exported query, run in real databases, against `predict --cells keep`.

PostgreSQL is tried if DPDNCV_POSTGRES holds the connection string of a server. Only temporary tables are made there.
"""

import json
import os
import sqlite3
from contextlib import closing
from functools import cache

import duckdb
import numpy as np
import pandas as pd
import psycopg
import pytest

import dpdncv_cli
from dpdncv_cli import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ODD_NAME = 'b"; DROP TABLE t; --\n*/ é'
SITES = ["o'brien", 'say "no"', "back\\slash %s ?", "*/ -- 北"]
COLUMNS = ["a", ODD_NAME, "size", "site", "grade", "is_new", "day"]
KINDS = {
    "number": {"y": "number"},
    "logged": {"y": "amount", "log": ["size", "amount"]},
    "absorbed": {"y": "number", "absorb": "shop", "offset": "extra"},
    "floor": {"y": "floored", "floor": -1},
    "label": {"y": "label", "offset": "extra"},
    "successes": {"y": "successes", "trials": "tries"},
    "count": {"y": "count", "family": "negbin", "offset": "years", "log": ["size", "years"]},
    "amount": {"y": "amount", "family": "tweedie", "absorb": "shop"},
    "time": {"y": "wait", "event": "dead", "strata": "shop"},
    "lognormal": {"y": "wait", "event": "dead", "family": "gaussian", "log": ["size", "wait"]},
    "grades": {"y": "stage", "family": "ordinal"},
    "labels": {"y": "kind"},
    "limited": {"y": "number", "increasing": ["a", "grade"], "decreasing": [ODD_NAME]},
    "matched": {"y": "label", "strata": "shop"},
}


def drawn(n, seed):
    rng = np.random.default_rng(seed)
    a, b, log_size = rng.normal(size=(3, n))
    site, grade, shop, day = rng.integers(0, [[5], [3], [8], [300]], (4, n))
    is_new, is_gap = rng.random((2, n)) < [[0.4], [0.08]]
    eta = (
        np.tanh(2 * a) - 0.7 * b + 0.3 * a * b + 0.4 * log_size + 0.4 * (site + grade - 3) + is_new - is_gap + day / 300
    )
    return pd.DataFrame(
        {
            "a": a,
            ODD_NAME: b,
            "size": np.where(is_gap, np.nan, np.exp(log_size)),
            "site": np.array([*SITES, None])[site],
            "grade": np.take([1, 2.5, 10], grade),
            "is_new": is_new,
            "day": np.datetime64("2020-01-01") + day,
            "shop": np.char.add("shop ", shop.astype(str)),
            "extra": rng.normal(0, 0.1, n),
            "years": rng.uniform(0.5, 2, n),
            "number": (number := eta + 0.2 * shop + rng.normal(0, 0.3, n)),
            "floored": np.maximum(number, -1),
            "amount": np.exp(eta / 2 + rng.normal(0, 0.2, n)),
            "label": np.where((rng.logistic(size=n) < 3 * eta) ^ (rng.random(n) < 0.03), "yes", "no"),
            "tries": 6,
            "successes": rng.binomial(6, 1 / (1 + np.exp(-eta))),
            "count": rng.poisson(np.exp(1 + eta / 2)),
            "wait": rng.exponential(np.exp(-eta)),
            "dead": rng.random(n) < 0.9,
            "stage": np.searchsorted([-1, 1, 4], 2 * eta + rng.logistic(size=n)),
            "kind": np.take(SITES, (np.outer(eta, [0, 2, -2]) + rng.gumbel(size=(n, 3))).argmax(axis=1)),
        }
    )


@cache
def new_rows():
    """Ordinary rows, and rows with gaps, new levels, far values and values that have no log."""
    table = drawn(80, 1)[[*COLUMNS, "shop", "extra", "years"]]
    table.loc[0:1, "a"] = [np.nan, 1e9]
    table.loc[2:3, ODD_NAME] = [-40, 6]
    table.loc[4:6, "size"] = [0, -3, 1e30]
    table.loc[7, ["site", "shop"]] = "unseen"
    table.loc[8:9, "grade"] = [np.nan, 4]
    table.loc[10, ["extra", "years"]] = np.nan
    table.loc[11, "day"] = pd.NaT
    return table.reset_index(names="n")


@cache
def model_of(kind, goal):
    options = {"x": COLUMNS, "log": "size", "categorical": "grade", "goal": goal} | KINDS[kind]
    if goal == "explain" or "absorb" not in options:
        options |= {"curve": ["a"], "cross": [["a", ODD_NAME, "is_new"]]}
    return dpdncv_cli.fit(drawn(900, 0), keep=["size", "day"], **options)


SQL_TYPES = {"float32": "REAL", "f": "DOUBLE PRECISION", "i": "BIGINT", "b": "BOOLEAN", "M": "DATE", "O": "TEXT"}


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


@pytest.fixture(params=["duckdb", "sqlite", "postgres"])
def scored(request):
    """A function that puts a table into the database, and returns what a model's query makes of it."""
    dialect = request.param
    if dialect == "postgres" and "DPDNCV_POSTGRES" not in os.environ:
        pytest.skip("DPDNCV_POSTGRES names no server.")
    connect = {
        "duckdb": duckdb.connect,
        "sqlite": lambda: sqlite3.connect(":memory:"),
        "postgres": lambda: psycopg.connect(os.environ["DPDNCV_POSTGRES"]),
    }[dialect]

    def call(model, table):
        types = ", ".join(
            f"{quoted(name)} {SQL_TYPES.get(dtype.name) or SQL_TYPES[dtype.kind]}"
            for name, dtype in table.dtypes.items()
        )
        table = table.assign(
            **{name: dates.dt.strftime("%F") for name, dates in table.select_dtypes("datetime").items()}
        )
        places = ", ".join(["%s" if dialect == "postgres" else "?"] * table.shape[1])
        with closing(connect()) as connection:
            cursor = connection.cursor()
            cursor.execute(f'CREATE TEMPORARY TABLE "new rows" ({types})')
            rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
            cursor.executemany(f'INSERT INTO "new rows" VALUES ({places})', rows)
            cursor.execute(model.to_sql("new rows", dialect))
            return pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description]).sort_values(
                "n"
            )

    return call


def assert_same(ours, model, table):
    theirs = dpdncv_cli.predict(table, model, cells="keep")
    added = [name for name in theirs if name == "prediction" or (name.startswith("p_") and name != "p_censored")]
    assert list(ours) == [*table, *added]
    assert theirs.prediction.nunique() > 1
    for name in added:
        if len(added) > 1 and name == "prediction":
            assert ours[name].fillna(-1).tolist() == theirs[name].fillna(-1).tolist()
        else:
            np.testing.assert_allclose(ours[name].astype(float), theirs[name], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "goal"),
    [(kind, goal) for kind in KINDS for goal in ("explain", "predict")][:-1],  # matched sets explain
)
def test_the_query_gives_what_predict_gives(kind, goal, scored):
    model = model_of(kind, goal)
    assert_same(scored(model, new_rows()), model, new_rows())


def test_the_models_have_every_kind_of_term():
    assert {"curve(a)", f"a:{ODD_NAME}", "log(size)", "day", "is_new"} <= model_of(
        "number", "explain"
    ).coefficients.keys()
    assert {"missing(size)", "site=(missing)", "grade>=10"} <= model_of("limited", "predict").coefficients.keys()


def test_a_sum_of_thousands_of_terms_and_the_codes_of_na(scored):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(60, 1300)).astype(np.float32)).add_prefix("x")
    model = dpdncv_cli.fit(X, X.sum(axis=1), goal="predict", na=["-9", "x1=7"])
    new = X.head(4).reset_index(names="n")
    new.iloc[0, 1:20] = -9.0
    new.iloc[1, 1:20] = 7.0
    assert len(model.coefficients) > 1000
    assert_same(scored(model, new), model, new)


@pytest.mark.parametrize(
    "name", ["v1", "v2_binomial", "v2_negbin", "v4_cox", "v4_multinomial", "v4_ordinal", "v4_predict"]
)
def test_the_model_of_an_earlier_release_is_exported(name, scored, root):
    model = dpdncv_cli.load(root / "tests" / "fixtures" / f"model_{name}.json")
    rng = np.random.default_rng(0)
    features = [*model.details.features, *model.details.kind.auxiliary.values()]
    columns = {f.column: rng.choice(f.levels, 40) if f.levels else rng.uniform(0.1, 3, 40) for f in features}
    table = pd.DataFrame(columns).reset_index(names="n")
    assert_same(scored(model, table), model, table)


def test_the_command_writes_the_query_and_says_what_it_does_not_do(cli, folder):
    model = model_of("number", "predict")
    model.save("model.json")
    result = cli("export --model model.json --table shop.rows --dialect sqlite")
    assert result.out == model.to_sql("shop.rows", "sqlite")
    comment, _ = result.out.split("SELECT", 1)
    assert "repairs no cells" in comment and "repairs no cells" in result.err
    assert result.out.endswith('FROM "shop"."rows" AS t\n')
    cli("export --model model.json --strict -o query.sql", status=1)
    assert not (folder / "query.sql").exists()
    assert cli("export --model model.json -o query.sql").out == ""
    assert (folder / "query.sql").read_text("utf-8") == model.to_sql()
    assert "input" in cli("export --model model.json -o model.json", status=2).err
    assert json.loads((folder / "model.json").read_text("utf-8"))["goal"] == "predict"


def test_refusals():
    with pytest.raises(InputError, match=r"'excel' is not known\. Use duckdb, sqlite, postgres"):
        model_of("number", "explain").to_sql(dialect="excel")
    table = drawn(100, 0)
    with pytest.raises(InputError, match="offset was given as values"):
        dpdncv_cli.fit(table, "number", x="a", offset=table.extra.to_numpy()).to_sql()


def test_the_responses_name_cannot_leave_the_comment():
    table = drawn(100, 0)
    query = dpdncv_cli.fit(table, ODD_NAME, x="a").to_sql()
    assert all(line.startswith("-- ") for line in query[: query.index("SELECT")].splitlines())
