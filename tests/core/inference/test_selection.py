import numpy as np
import pytest
from scipy import stats

import dpdncv_cli


def by_term(model):
    return model.coef_table().set_index("term")


def test_the_adjusted_p_value_is_at_least_bonferroni_of_the_classical_test():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(400, 50))
    y = 0.25 * X[:, 0] + rng.normal(size=400)
    row = by_term(dpdncv_cli.fit(X, y, alpha=0, spread="constant")).loc["x1"]
    classical = stats.linregress(X[:, 0], y).pvalue
    assert row.p_adjusted == pytest.approx(50 * max(classical, row.p_value), rel=1e-3)


@pytest.mark.parametrize("options", [{"lam": 0.12, "penalty": "lasso"}, {"lam": 0.08}])
def test_noise_that_is_selected_is_seldom_firm(options):
    rng, selected, wrong = np.random.default_rng(0), 0, 0
    for _ in range(20):
        X = rng.normal(size=(80, 30))
        terms = by_term(dpdncv_cli.fit(X, 2 * X[:, 0] + rng.normal(size=80), **options)).drop("(intercept)")
        assert terms.p_adjusted["x1"] < 0.05
        selected += len(terms) - 1
        wrong += (terms.p_adjusted.drop("x1") < 0.05).any()
    assert selected > 5
    assert wrong <= 3


def test_a_kept_term_was_not_searched_for(table):
    row = by_term(dpdncv_cli.fit(table, "y", keep="x9")).loc["x9"]
    assert row.p_adjusted == row.p_value


def test_near_copies_stand_in_and_a_lone_column_has_none():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 30))
    X[:, 1:3] = X[:, :1] + 0.03 * rng.normal(size=(100, 2))
    model = dpdncv_cli.fit(X, X[:, 0] + X[:, 9] + rng.normal(0, 0.7, 100))
    (term,) = model.stand_ins
    assert {term, *model.stand_ins[term]} == {"x1", "x2", "x3"}
    assert set(model.coefficients) == {term, "x10"}


def test_twenty_stand_ins_are_kept_and_the_rest_counted(cli):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 1)) + 0.01 * rng.normal(size=(60, 40))
    np.savetxt("band.csv", np.column_stack([X, X[:, 0] + rng.normal(0, 0.5, 60)]), delimiter=",")
    out = cli("fit band.csv --no-header --y x41 -o model.json").out
    model = dpdncv_cli.load("model.json")
    (listed,) = model.stand_ins.values()
    more = by_term(model).more_stand_ins.max()
    assert len(listed) == 20
    assert 15 <= more <= 19
    assert f"{listed[0]} or {19 + more} others would do about as well" in out


def test_a_term_that_other_columns_can_replace_is_not_firm():
    """Beside x1 and x3, x4 says what x2 does, though the two are hardly correlated."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 300))
    X[:, 1] = -X[:, 0] + 0.5 * X[:, 1]
    X[:, 3] = X[:, 0] + X[:, 1] - X[:, 2] + 0.01 * X[:, 3]
    y = X[:, 0] + X[:, 1] + 0.7 * rng.normal(size=100)
    rivalled = by_term(dpdncv_cli.fit(X[:, np.r_[0:4, 5:300]], y, keep="x1,x3", alpha=0))
    alone = by_term(dpdncv_cli.fit(X[:, np.r_[0:3, 4:300]], y, keep="x1,x3", alpha=0))
    assert rivalled.p_adjusted.reindex(["x2", "x4"]).min() > 0.05 > alone.p_adjusted["x2"]
