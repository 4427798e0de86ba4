import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import dpdncv_cli
from dpdncv_cli import InputError
from dpdncv_cli.analysis import compare as comparisons
from dpdncv_cli.sklearn import DPDClassifier, DPDRegressor


def test_the_fit_is_near_least_squares_on_the_clean_rows_and_true_columns(regression, least_squares):
    X, y = regression(p=300)
    model = dpdncv_cli.fit(X, y, alpha=0.4, penalty="scad")
    assert list(model.coefficients) == ["x1", "x2", "x3"]
    assert [model.intercept, *model.coef[:3]] == pytest.approx(least_squares(X[8:, :3], y[8:]), abs=0.06)
    assert model.outlier_rows[:8] == list(range(1, 9))
    r = y - model.predict(X)
    papers_sigma = optimize.brentq(
        lambda s: np.mean((r**2 / s**2 - 1) * np.exp(-0.2 * r**2 / s**2)) + 0.4 / 1.4**1.5, 0.2, 2
    )
    assert model.hbic == pytest.approx(np.log(papers_sigma**2) + 3 * np.log(np.log(80)) * np.log(300) / 80)
    assert model.predict(X) == pytest.approx(model.intercept + X @ model.coef)
    assert model.warnings == []


def test_arrays_frames_and_files_give_one_fit(table, folder):
    X = table.drop(columns="y")
    models = [
        dpdncv_cli.fit(*pair) for pair in ((X.to_numpy(), list(table.y)), (X, table.y), (table, "y"), ("data.csv", "y"))
    ]
    for model in models:
        assert model.coef == pytest.approx(models[0].coef)
        for data in (X.to_numpy(), table[table.columns[::-1]], "data.csv"):
            assert model.predict(data) == pytest.approx(models[0].weight_table().fitted.to_numpy())


def test_coef_has_an_entry_for_a_constant_column_too(regression):
    X, y = regression()
    assert dpdncv_cli.fit(np.insert(X, 0, 7, axis=1), y).coef[:4] == pytest.approx([0, 2, -1.5, 1], abs=0.2)


def test_an_array_is_encoded_as_it_was_for_the_fit(regression):
    X, y = regression()
    X[:, 5] = np.where(np.arange(80) % 3, 10, 20)
    model = dpdncv_cli.fit(X, y + X[:, 5], categorical="x6", drop="x4")
    assert model.predict(X) == pytest.approx(model.weight_table().fitted.to_numpy())
    with pytest.raises(InputError, match="fitted to 20 columns"):
        model.predict(X[:, :19])


def test_ebic_is_stricter_than_hbic_with_few_columns(regression):
    sizes = [
        sum(
            len(dpdncv_cli.fit(*regression(n=40, p=9, bad=0, seed=seed), select=select).coefficients)
            for seed in range(8)
        )
        for select in ("ebic", "hbic")
    ]
    assert 24 <= sizes[0] < sizes[1]


def test_the_path_holds_the_model_at_its_least_hbic(regression):
    X, y = regression()
    path, model = dpdncv_cli.path(X, y, select="hbic"), dpdncv_cli.fit(X, y, select="hbic")
    chosen = path[path.selected].squeeze()
    assert path["lambda"].is_monotonic_decreasing
    assert path["size"].tolist() == (path.filter(like="coef_") != 0).sum(axis=1).tolist()
    assert path["size"][0] == 0
    assert (chosen.hbic, chosen["lambda"], chosen.coef_x2) == pytest.approx((path.hbic.min(), model.lam, model.coef[1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 2.5}, "--alpha must be a number from 0 to 2"),
        ({"alpha": float("nan")}, "--alpha must be"),
        ({"penalty": "ridge"}, "one of scad, mcp, lasso"),
        ({"gamma": 2}, "--gamma must be a number above 2"),
        ({"penalty": "lasso", "gamma": 3}, "scad and mcp only"),
        ({"df": 4}, "--errors t only"),
        ({"lam": 1, "select": "cv"}, "Give one of them"),
        ({"method": "rlars", "alpha": 0.4}, "--alpha does not apply to --method rlars"),
        ({"method": "lad", "penalty": "scad"}, "--penalty scad does not apply"),
        ({"select": "cv", "folds": 81}, "too few for 81 folds"),
    ],
)
def test_wrong_options_are_refused_with_the_reason(regression, options, message):
    with pytest.raises(InputError, match=message):
        dpdncv_cli.fit(*regression(), **options)


def test_a_misspelt_keyword_gets_a_suggestion(regression):
    with pytest.raises(TypeError, match="Did you mean 'penalty'"):
        dpdncv_cli.fit(*regression(), penality="mcp")


@pytest.mark.parametrize("criterion", ["mse", "hbic", "cv"])
def test_no_criterion_picks_alpha_zero_among_gross_outliers(regression, criterion):
    table = dpdncv_cli.select_alpha(*regression(), alphas=[0, 0.2, 0.6], criterion=criterion)
    assert table.selected.tolist() == (table.criterion == table.criterion.min()).tolist()
    assert not table.selected[0]
    assert table.efficiency.tolist() == pytest.approx([1, 0.96, 0.80], abs=0.005)


def test_alpha_auto_is_the_choice_of_select_alpha_and_rises_with_near_outliers(regression):
    X, y = regression(n=200, bad=0)
    clean = dpdncv_cli.fit(X, y, alpha="auto").alpha
    y[:20] += 3
    table = dpdncv_cli.select_alpha(X, y)
    assert clean < dpdncv_cli.fit(X, y, alpha="auto").alpha == table.alpha[table.selected].item()


def test_compare_ranks_robust_methods_above_least_squares_whatever_the_jobs(regression):
    tables = [dpdncv_cli.compare(*regression(), methods="dpd,rlars,ls-lasso", jobs=jobs) for jobs in (1, 2)]
    pd.testing.assert_frame_equal(*(table.drop(columns="seconds") for table in tables))
    errors = tables[0].set_index("method").cv_error
    assert max(errors["dpd"], errors["rlars"]) < 0.6 < errors["ls-lasso"] / 2


def test_one_failing_method_is_a_row(regression, monkeypatch):
    working = comparisons.fit_design
    monkeypatch.setattr(
        comparisons,
        "fit_design",
        lambda design, options: 1 / 0 if options.method == "lad" else working(design, options),
    )
    with pytest.warns(UserWarning, match="lad failed"):
        table = dpdncv_cli.compare(*regression(), methods=["lad", "dpd"])
    assert table.status.tolist() == ["failed", "ok"]


def test_simulated_data_follows_its_truth(least_squares):
    table, truth = dpdncv_cli.simulate(n=4000, p=12, setting="A", share=0.2)
    clean = table.drop(index=np.array(truth["outlier_rows"]) - 1)
    expected = [0, 1, 2, 0, 4, 0, 0, 7, 0, 0, 0, 11, 0]
    assert truth["coefficients"] == {f"x{j}": j for j in expected if j}
    assert least_squares(clean.drop(columns="target"), clean.target) == pytest.approx(expected, abs=0.04)
    assert len(clean) == 3200
    assert (clean.x1.corr(clean.x2), clean.x1.corr(clean.x3), clean.x9.std()) == pytest.approx((0.5, 0.25, 1), abs=0.04)


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([DPDRegressor(), DPDClassifier()])
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)


def test_the_regressor_works_in_a_pipeline(regression):
    X, y = regression()
    pipeline = make_pipeline(StandardScaler(), DPDRegressor(penalty="mcp")).fit(X, y)
    assert pipeline.predict(X) == pytest.approx(dpdncv_cli.fit(X, y, penalty="mcp").predict(X), abs=1e-5)
    assert pipeline[-1].weights_[:8].max() < 1e-6


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_regressor_keeps_names_and_passes_on_warnings(table):
    X = table.drop(columns="y").add_prefix("gene_").assign(id=np.arange(80))
    with pytest.warns(UserWarning, match="copy"):
        regressor = DPDRegressor().fit(X.assign(twin=X.gene_x2), table.y)
    assert "gene_x1" in regressor.model_.coefficients
    assert regressor.predict(X.assign(twin=X.gene_x2)) == pytest.approx(regressor.model_.weight_table().fitted)
