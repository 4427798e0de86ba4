import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dpdncv_cli

GROUPS = [[0, 1, 2], [3, 4], [5, 6, 7, 8], [9], [10, 11]]
NAMES = [[f"x{j + 1}" for j in group] for group in GROUPS if len(group) > 1]


@pytest.fixture
def grouped():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(120, 12)) + 0.7 * rng.normal(size=(120, 1))
    return X, X[:, [0, 1, 3, 9]] @ [1, -0.5, 0.6, 0.8] + rng.normal(0, 0.6, 120)


def group_lasso(X, y, lam):
    """Fitted values of mean(r²)/2 + λ Σ √d ‖b‖ on orthonormalised groups, by block coordinate descent."""
    bases = [np.linalg.qr(X[:, group] - X[:, group].mean(axis=0))[0] * np.sqrt(len(y)) for group in GROUPS]
    parts = np.zeros((len(GROUPS), len(y)))
    for _ in range(500):
        for k, Q in enumerate(bases):
            z = Q.T @ (y - parts.sum(axis=0) + parts[k]) / len(y)
            parts[k] = Q @ z * max(1 - lam * np.sqrt(len(z)) / np.linalg.norm(z), 0)
    return y.mean() + parts.sum(axis=0)


@pytest.mark.parametrize("lam", [0.02, 0.1, 0.4])
def test_the_group_lasso_matches_block_descent(grouped, lam):
    X, y = grouped
    plain = dpdncv_cli.fit(X, y, method="ls", penalty="lasso", lam=lam, group=NAMES)
    np.testing.assert_allclose(plain.predict(X), group_lasso(X, y, lam), atol=1e-5)
    # At α = 0 the loss is least squares with a curvature of 0.5, so λ counts twice.
    ours = dpdncv_cli.fit(X, y, alpha=0, penalty="lasso", lam=lam / 2, group=NAMES, spread="constant")
    np.testing.assert_allclose(ours.predict(X), group_lasso(X, y, lam), atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"penalty": "mcp"}, {"select": "hbic"}, {"penalty": "lasso", "select": "cv"}])
def test_groups_enter_whole_among_outliers(grouped, options):
    X, y = grouped
    y[:12] += 12
    model = dpdncv_cli.fit(X, y, group=NAMES, **options)
    chosen = [set(model.coef[group] != 0) for group in GROUPS]
    assert all(len(states) == 1 for states in chosen)
    assert chosen[0] == chosen[1] == chosen[3] == {True}
    assert "select" in options or chosen[2] == chosen[4] == {False}
    assert set(range(1, 13)) <= set(model.outlier_rows)


def test_a_group_is_tested_as_a_whole():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 3))
    y = 0.07 * X.sum(axis=1) + rng.normal(size=3000)
    terms = dpdncv_cli.fit(X, y, alpha=0, lam=0, group=[["x1", "x2", "x3"]]).coef_table()[1:]
    left = np.linalg.lstsq(np.c_[np.ones(3000), X], y, rcond=None)[1][0]
    classical = stats.f.sf((3000 * y.var() - left) / 3 / (left / 2996), 3, 2996)
    assert terms.group_p_value.nunique() == terms.p_adjusted.nunique() == 1
    assert np.log(terms.group_p_value.iloc[0]) == pytest.approx(np.log(classical), rel=0.15)


def test_a_factor_is_one_group(cases):
    data = pd.read_csv(cases / "commonest_level_differs.csv")
    terms = dpdncv_cli.fit(data, "y", group_factors=True).coef_table()
    assert (terms.term_group == "site").sum() == data.site.nunique() - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--group x1,x2 --group x2,x3", "may not overlap"),
        ("--group x1,nothing", "nothing"),
        ("--group x1,y", "no candidate"),
        ("--group x1,x2 --keep x1", "whole group"),
        ("--group x1,x2 --method rlars", "does not apply"),
    ],
)
def test_refusals(cli, options, message):
    assert message in cli(f"fit data.csv --y y {options}", status=2).err
