"""The inputs that scikit-learn's users hand to the estimators."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.ensemble import AdaBoostClassifier

import dpdncv_cli
from dpdncv_cli.sklearn import DPDClassifier, DPDRegressor, DPDSurvivalAnalysis

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", ["Unnamed: 0", "__index_level_0__", "", "id"])
def test_each_column_has_its_coefficient_whatever_its_name(name, plain):
    X = plain.drop(columns="y")
    X.insert(0, name, np.arange(60))
    y = plain.y + 0.1 * X[name]
    named, bare = DPDRegressor().fit(X, y), DPDRegressor().fit(X.to_numpy(), y)
    assert named.coef_ == pytest.approx(bare.coef_)
    assert named.coef_[:3] == pytest.approx([0.1, 1.96, -1.45], rel=0.1)
    assert named.predict(X) == pytest.approx(X @ named.coef_ + named.intercept_)


@pytest.mark.parametrize("estimator", [DPDRegressor, DPDClassifier])
def test_a_sparse_matrix_gives_the_dense_fit(estimator, plain):
    X, y = plain.drop(columns="y").to_numpy(), plain.y if estimator is DPDRegressor else plain.y > 0
    dense, fitted = estimator().fit(X, y), estimator().fit(sparse.coo_array(X), y)
    assert fitted.coef_ == pytest.approx(dense.coef_)
    assert fitted.predict(sparse.csc_matrix(X)) == pytest.approx(dense.predict(X))


def test_options_that_are_numpy_scalars_can_be_saved(plain, tmp_path):
    options = {"penalty": np.str_("mcp"), "select": np.str_("ebic"), "intercept": np.True_, "alpha": np.float32(0.5)}
    dpdncv_cli.fit(plain, np.str_("y"), **options).save(tmp_path / "model.json")
    model = dpdncv_cli.load(tmp_path / "model.json")
    assert (model.penalty, model.alpha) == ("mcp", 0.5)


@pytest.mark.parametrize("estimator", [DPDRegressor, DPDClassifier])
def test_weights_may_be_shares_or_one_number(estimator, plain):
    X, y = plain.drop(columns="y"), plain.y if estimator is DPDRegressor else plain.y > 0
    weights = np.tile([0.5, 1.5], 30)
    for given, meant in ((weights / 60, weights), (np.full(60, 1 / 60), None), (0.1, None), (2, np.full(60, 2))):
        assert estimator().fit(X, y, given).coef_ == pytest.approx(estimator().fit(X, y, meant).coef_)


@pytest.mark.parametrize("weights", [0, -1, np.nan, 1e13, [1, 2], np.ones((60, 2)), [0.5, 0.5] + [0] * 58])
def test_bad_weights_are_refused_by_their_own_name(weights, plain):
    with pytest.raises(ValueError, match="sample_weight"):
        DPDRegressor().fit(plain.drop(columns="y"), plain.y, weights)


def test_the_classifier_can_be_boosted(plain):
    X, y = plain.drop(columns="y"), plain.y + np.random.default_rng(0).normal(size=60) > 0
    first, *later = AdaBoostClassifier(DPDClassifier(), n_estimators=3).fit(X, y).estimators_
    assert later
    assert first.coef_ == pytest.approx(DPDClassifier().fit(X, y).coef_)


@pytest.fixture(scope="module")
def survival(cases):
    """A fitted estimator, and its X."""
    table = pd.read_csv(cases / "censor_flag.csv")
    X, y = table[["age", "marker"]].to_numpy(), np.rec.fromarrays([table.CNSR == 0, table.AVAL])
    return DPDSurvivalAnalysis(alpha=0, lam=0).fit(X, y), X


def test_the_functions_of_time_are_those_of_survfit(survival):
    estimator, X = survival
    expected = [1, 0.8462, 0.478]  # R's survfit of coxph, for the first row
    (chance,), (hazard,) = (
        estimator.predict_survival_function(X[:1]),
        estimator.predict_cumulative_hazard_function(X[:1]),
    )
    assert chance([0, 100, 500]) == pytest.approx(expected, abs=2e-3)
    assert np.exp(-hazard(500)) == pytest.approx(expected[2], abs=2e-3)
    array = estimator.predict_survival_function(X[:3], return_array=True)
    assert array == pytest.approx(estimator.predict_survival(X[:3], estimator.unique_times_))
    with pytest.raises(ValueError, match="within the follow-up"):
        chance(1e6)


def test_each_time_has_its_column_also_if_it_repeats(survival):
    estimator, X = survival
    assert estimator.predict_survival(X, [500, 100, 500.0])[0] == pytest.approx([0.478, 0.8462, 0.478], abs=2e-3)
