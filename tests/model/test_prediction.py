"""What `predict` says beside the prediction: an interval, and whether a row is unusual."""

import numpy as np
import pandas as pd
import pytest

import dpdncv_cli

WAYS = [
    *({"method": method} for method in ("ls", "lad", "ldpd", "rlars", "slts", "ransac")),
    {"penalty": "lasso", "select": "cv"},
    {"goal": "predict"},
]


def coverage(family, options):
    tables = [dpdncv_cli.simulate(family=family, n=n, p=30, outliers="none", seed=n)[0] for n in (150, 2000)]
    bounds = dpdncv_cli.predict(tables[1], dpdncv_cli.fit(tables[0], "target", family=family, **options), interval=0.9)
    return tables[1].target.between(bounds.lower, bounds.upper).mean()


@pytest.mark.filterwarnings("ignore:.*unusual")
@pytest.mark.parametrize("options", WAYS, ids=lambda options: next(iter(options.values())))
def test_every_model_of_numbers_has_intervals_that_hold_new_rows(options):
    assert 0.85 < coverage("gaussian", options) < 0.96


@pytest.mark.filterwarnings("ignore:.*unusual")
@pytest.mark.parametrize("options", [WAYS[0], *WAYS[-2:]], ids=lambda options: next(iter(options.values())))
@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_and_so_has_every_model_of_counts(family, options):
    assert 0.88 < coverage(family, options) < 0.99


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    height = rng.normal(170, 10, 300)
    data = pd.DataFrame({"height": height, "span": height + rng.normal(0, 2, 300), "idle": rng.normal(size=300)})
    data["team"] = rng.choice(["a", "b"], 300)
    return data.assign(y=data.height + 2 * data.span + 5 * (data.team == "b") + rng.normal(size=300))


@pytest.mark.parametrize("options", [{}, {"method": "ls"}, {"goal": "predict"}], ids=["dpd", "ls", "predict"])
def test_rows_far_out_in_a_column_or_in_a_combination_are_marked_and_counted(people, options):
    people.loc[0, "height"] = 1700  # an outlier does not widen what is usual
    new = pd.DataFrame({"height": [170, 190, 260, 185, 170], "span": [171, 191, 260, 155, 170], "idle": 0})
    model = dpdncv_cli.fit(people[int("method" in options) :], "y", **options)
    with pytest.warns(UserWarning) as caught:
        marks = dpdncv_cli.predict(new.assign(team=list("ababc")), model).unusual
    assert marks.tolist() == [False, False, True, True, True]
    assert "3 of 5 rows are unusual" in str(caught[-1].message)


def test_a_column_that_the_model_does_not_use_makes_no_row_unusual(people):
    assert not dpdncv_cli.predict(people.assign(idle=1e6), dpdncv_cli.fit(people, "y")).unusual.any()


@pytest.mark.filterwarnings("ignore:.*unusual")
def test_among_thousands_of_skewed_columns_few_rows_are_unusual_by_chance():
    rng = np.random.default_rng(0)
    X = rng.gamma(3, size=(580, 2000))
    model = dpdncv_cli.fit(X[:80], X[:80].sum(axis=1), goal="predict")
    assert len(model.coefficients) > 1000
    assert dpdncv_cli.predict(X[80:], model).unusual.mean() < 0.05
    assert dpdncv_cli.predict(1.5 * X[80:], model).unusual.all()


def test_an_older_model_marks_rows_by_its_geometry(root):
    model = dpdncv_cli.load(root / "tests" / "fixtures" / "model_v1.json")
    centre = dict(zip(model.coefficients, model.details.sandwich.centre, strict=True))
    rows = pd.DataFrame({f.column: f.levels[0] if f.levels else [centre[f.term], 1e6] for f in model.details.features})
    with pytest.warns(UserWarning, match="1 of 2 rows is unusual"):
        assert dpdncv_cli.predict(rows, model).unusual.tolist() == [False, True]
