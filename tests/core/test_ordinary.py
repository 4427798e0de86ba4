"""Tables unlike the paper's: weak effects, many effects, rounded responses and factors."""

import numpy as np
import pandas as pd
import pytest

import dpdncv_cli


@pytest.mark.parametrize("options", [{}, {"lam": 0}, {"penalty": "lasso", "select": "cv"}])
def test_where_all_columns_matter_sigma_is_the_errors_spread(cases, options):
    model = dpdncv_cli.fit(cases / "all_columns_matter.csv", "y", **options)
    assert model.coef == pytest.approx(np.ones(40), abs=0.25)
    assert model.sigma == pytest.approx(0.5, abs=0.05)
    assert model.outlier_rows == [5, 25, 45, 65, 85]


@pytest.mark.parametrize("alpha", [0.4, 0.8])
def test_sigma_allows_for_the_degrees_of_freedom(regression, alpha):
    sigmas = [dpdncv_cli.fit(*regression(p=8, bad=0, seed=seed), lam=0, alpha=alpha).sigma for seed in range(40)]
    assert np.mean(np.square(sigmas)) == pytest.approx(0.25, rel=0.07)


def test_weak_effects_are_found_and_not_shrunk(regression, least_squares):
    X, _ = regression(n=120, p=400)
    y = X[:, :4] @ [1, -1, 1, 0.65] + np.random.default_rng(1).normal(0, 1.3, 120) + 30 * (np.arange(120) < 10)
    model, path = dpdncv_cli.fit(X, y), dpdncv_cli.path(X, y)
    assert list(model.coefficients) == ["x1", "x2", "x3", "x4"]
    assert model.coef == pytest.approx(np.pad(dpdncv_cli.fit(X[:, :4], y, lam=0).coef, (0, 396)), abs=1e-4)
    assert model.coef[:4] == pytest.approx(least_squares(X[10:, :4], y[10:])[1:], abs=0.15)
    assert path.coef_x4[path.selected].item() == model.coefficients["x4"]
    assert path["lambda"].is_monotonic_decreasing
    assert path.auto[path.selected].item() == path.auto.min()


def test_noise_seldom_gets_a_column_in_a_narrow_table():
    rng = np.random.default_rng(0)
    assert (
        sum(bool(dpdncv_cli.fit(rng.normal(size=(100, 10)), rng.normal(size=100)).coefficients) for _ in range(20)) <= 2
    )


def test_ratings_are_not_a_constant_with_outliers(cases):
    model = dpdncv_cli.fit(cases / "ratings.csv", "y")
    assert model.coefficients == pytest.approx({"x1": 0.4}, abs=0.06)
    assert model.sigma == pytest.approx(0.6, abs=0.05)
    assert (model.outlier_rows, model.warnings) == ([], [])


@pytest.mark.parametrize("recode", [lambda y: y, lambda y: 7.3 + y / 10, lambda y: np.log(y + 10)])
@pytest.mark.parametrize(("n", "slope"), [(30, 0), (200, 0.25), (200, 3)])
def test_rounding_does_not_collapse_a_fit_or_hide_gross_errors(recode, n, slope):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (n, 5))
    y = np.round(slope * X[:, 0] + rng.normal(0, 0.45, n))
    y[:2] += 40
    model, step = dpdncv_cli.fit(X, recode(y)), recode(1) - recode(0)
    assert model.outlier_rows[:2] == [1, 2]
    assert len(model.outlier_rows) <= 2 + n // 50
    assert model.sigma / step == pytest.approx(0.53, abs=0.2)
    assert model.coef[0] / step == pytest.approx(slope, abs=0.15 + slope / 8)


def test_a_level_that_differs_is_found_whichever_is_the_reference(cases):
    table = pd.read_csv(cases / "commonest_level_differs.csv")
    rarer = table.drop(index=table.index[table.site == "S00"][6:])
    for data in (table, rarer):
        model = dpdncv_cli.fit(data, "y")
        assert list(model.coefficients) == ["x1", "site=S00"]
        assert model.coefficients["site=S00"] == pytest.approx(3, abs=0.6)
        assert model.predict(data) == pytest.approx(model.weight_table().fitted.to_numpy())


@pytest.mark.parametrize("options", [{}, {"lam": 0}, {"method": "ls", "lam": 0}])
def test_a_whole_factor_stands_against_its_commonest_level(regression, options):
    X, y = regression(n=200, p=3, bad=0)
    site = np.array(list("aabcd") * 40)
    table = pd.DataFrame(X).assign(site=site)
    model = dpdncv_cli.fit(table, y + pd.Series(site).map({"a": 9, "b": 0, "c": 2, "d": 4}), **options)
    effects = {term: b for term, b in model.coefficients.items() if "site" in term}
    assert effects == pytest.approx({"site=b": -9, "site=c": -7, "site=d": -5}, abs=0.3)
    assert (model.p, len(model.coef), model.warnings) == (6, 6, [])
