"""Data that has tripped other regression tools gets the right answer, or a clear refusal."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dpdncv_cli
from dpdncv_cli import InputError
from dpdncv_cli.options import METHOD_RULES


def warned(model, words):
    return any(words in warning for warning in model.warnings)


def test_indicators_and_counts_whose_mad_is_zero(regression):
    X, y = regression(n=150)
    rng = np.random.default_rng(1)
    X[:, 5], X[:, 6], X[:, 7:] = rng.random(150) < 0.2, rng.poisson(0.4, 150), rng.random((150, 13)) < 0.1
    model = dpdncv_cli.fit(X, y + 3 * X[:, 5] - 2 * X[:, 6])
    assert model.coef[:7] == pytest.approx([2, -1.5, 1, 0, 0, 3, -2], abs=0.3)


@pytest.mark.parametrize(("n", "members"), [(200, 6), (5000, 5)])
def test_a_rare_level_with_a_large_effect_is_not_taken_for_outliers(regression, n, members):
    X, y = regression(n=n, p=5, bad=n // 10)
    site = np.where(np.arange(n) >= n - members, "rare", "usual")
    model = dpdncv_cli.fit(pd.DataFrame(X).assign(site=site), y - 12 * (site == "rare"))
    assert model.coefficients["site=rare"] == pytest.approx(-12, abs=0.7)
    assert n not in model.outlier_rows


def test_a_level_of_one_row_cannot_hide_an_outlier(regression):
    X, y = regression()
    model = dpdncv_cli.fit(pd.DataFrame(X).assign(site=["alone"] + ["usual"] * 79), y)
    assert 1 in model.outlier_rows
    assert "site=alone" not in model.coefficients


def test_a_copied_column_is_used_once_with_a_warning(regression):
    X, y = regression()
    model = dpdncv_cli.fit(np.column_stack([X, 5 - 3 * X[:, 0]]), y)
    assert model.coef[0] - 3 * model.coef[-1] == pytest.approx(dpdncv_cli.fit(X, y).coef[0], abs=1e-4)
    assert model.coef[0] * model.coef[-1] == 0
    assert warned(model, "'x21'")


def test_collinear_columns_predict_as_well(regression):
    X, y = regression()
    wider = np.column_stack([X, X[:, 0] + X[:, 1]])
    assert dpdncv_cli.fit(wider, y).predict(wider) == pytest.approx(dpdncv_cli.fit(X, y).predict(X), abs=1e-3)
    kept = dpdncv_cli.fit(wider, y, keep="x1,x2,x21")
    assert warned(kept, "collinear")
    assert kept.coef_table().std_error.isna().all()


@pytest.mark.parametrize("sentinel", [-9999, 9.97e36, 1.7e308])
def test_sentinel_values_are_outliers(regression, sentinel):
    X, y = regression(bad=0)
    y[0] = X[1, 0] = y[2] = X[2, 1] = sentinel
    model = dpdncv_cli.fit(X, y)
    assert model.coef[:3] == pytest.approx([2, -1.5, 1], abs=0.2)
    assert model.outlier_rows[:3] == [1, 2, 3]


def test_one_predictor():
    x = np.arange(30.0)
    y = 2 + 0.5 * x + np.sin(7 * x) / 10 + 9 * (x > 25)
    model = dpdncv_cli.fit(x, y)
    assert (model.intercept, model.coef.item()) == pytest.approx((2, 0.5), abs=0.05)
    assert model.outlier_rows == [27, 28, 29, 30]


def test_too_few_rows(regression):
    with pytest.raises(InputError, match="2 data rows; a fit needs at least 3"):
        dpdncv_cli.fit(*regression(n=2, bad=0))
    assert warned(dpdncv_cli.fit(*regression(n=6, bad=0)), "very few")
    with pytest.raises(InputError, match="too few for the 6 terms of --keep"):
        dpdncv_cli.fit(*regression(n=6, p=6, bad=0), keep="x*")


def test_a_constant_response_is_refused_and_a_mostly_tied_one_is_warned_of(regression):
    X, y = regression(bad=0)
    with pytest.raises(InputError, match="constant"):
        dpdncv_cli.fit(X, np.ones(80))
    y[:56] = 0
    model = dpdncv_cli.fit(X, y)
    assert model.predict(X) == pytest.approx(0, abs=1e-9)
    assert warned(model, "is 0 in 56 of 80 rows")
    assert dpdncv_cli.fit(X, y, alpha=0).sigma > 0.5


@pytest.mark.parametrize("penalty", ["scad", "lasso"])
@pytest.mark.parametrize("off", [0, 24])
def test_rows_exactly_on_a_plane_give_that_plane(regression, penalty, off):
    X, _ = regression()
    y = 1 + 2 * X[:, 0] - X[:, 4]
    y[:off] += np.linspace(1, 5, off) * (-1) ** np.arange(off)
    model = dpdncv_cli.fit(X, y, penalty=penalty)
    assert model.coefficients == pytest.approx({"x1": 2, "x5": -1}, abs=1e-7)
    assert model.outlier_rows == list(range(1, off + 1))
    assert warned(model, f"{80 - off} of 80 rows lie exactly")


def test_pure_noise_selects_nothing(regression):
    model = dpdncv_cli.fit(regression(p=300)[0], np.random.default_rng(5).normal(size=80))
    assert model.coefficients == {}
    assert model.predict(np.zeros((2, 300))).tolist() == [model.intercept] * 2


def test_nearly_half_of_the_rows_set_aside_is_warned_of(regression):
    assert warned(dpdncv_cli.fit(*regression(bad=35)), "may have broken down")


def test_two_equally_good_fits_are_warned_of():
    """Half of the rows agree with both fits, and a quarter with each."""
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(0, 0.05, 25), rng.uniform(1, 3, 25) * rng.choice([-1, 1], 25)]
    y = 3 * x + rng.normal(0, 0.3, 50)
    assert warned(dpdncv_cli.fit(np.r_[x, x], np.r_[y, -y]), "trusts other rows")


def test_sigma_is_held_where_near_outliers_would_swell_it(regression):
    X, y = regression(n=200, bad=0)
    y[:64] += 2.8
    model = dpdncv_cli.fit(X, y)
    assert model.sigma_held
    assert warned(model, "σ is measured without the outliers")
    assert (model.intercept, model.sigma) == pytest.approx((1, 0.5), abs=0.12)


def test_no_convergence_is_reported(regression):
    model = dpdncv_cli.fit(*regression(), max_iter=1, lam=0.02)
    assert not model.converged
    assert warned(model, "--max-iter")


WAYS = [{"method": name} for name in METHOD_RULES] + [{"alpha": 2}, {"alpha": "auto"}, {"ridge": 1}]


@pytest.mark.parametrize("options", WAYS, ids=str)
@settings(max_examples=5)
@given(
    st.integers(0, 10**6),
    st.sampled_from([3, 5, 12, 30]),
    st.sampled_from([1, 3, 40]),
    st.booleans(),
    st.sampled_from([0, 1, 9]),
)
def test_small_rough_tables_give_a_finite_fit_and_only_the_smallest_a_refusal(options, seed, n, p, intercept, decimals):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(2, (n, p)).round(decimals)
    y = (X[:, 0] + rng.standard_t(1, n)).round(decimals)
    try:
        model = dpdncv_cli.fit(X, y, intercept=intercept, **options)
    except InputError as error:
        assert n <= 5
        assert re.search("too few|is constant|No predictors", str(error))
    else:
        assert np.isfinite([*model.coef, model.intercept, model.sigma, model.hbic]).all()
        assert model.weight_table().weight.between(0, 1).all()
        assert np.median(np.abs(y - model.predict(X))) <= 2 * max(np.abs(y).mean(), 1)


def test_alpha_auto_stays_robust_where_there_is_no_coefficient_to_judge_by():
    rng = np.random.default_rng(0)
    y = rng.normal(size=80) + 30 * (np.arange(80) < 8)
    assert dpdncv_cli.fit(rng.normal(size=(80, 200)), y, alpha="auto", no_intercept=True).alpha == 0.4


def test_without_an_intercept_every_level_of_a_factor_has_a_term(table):
    table = table.assign(fuel=["a", "b"] * 40)
    model = dpdncv_cli.fit(table.assign(y=table.y + 4 * (table.fuel == "b")), "y", no_intercept=True)
    assert (model.coefficients["fuel=a"], model.coefficients["fuel=b"]) == pytest.approx((1, 5), abs=0.25)
