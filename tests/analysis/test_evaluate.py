"""Held-out accuracy: its metrics against scikit-learn's, and its folds against fits made by hand."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from distributed import LocalCluster
from scipy.special import expit, logit
from sklearn import metrics as sk

import dpdncv_cli
from dpdncv_cli import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def evaluate(*arguments, **options):
    metrics, rows = dpdncv_cli.evaluate(*arguments, return_rows=True, **options)
    return metrics.set_index("metric"), rows


def calibration_slope(y, p, sample_weight):
    peer = sm.GLM(
        np.asarray(y), sm.add_constant(logit(np.asarray(p))), sm.families.Binomial(), var_weights=sample_weight
    )
    return peer.fit().params[1]


def expected(family, y, p, weights=None):
    if family == "binomial":
        scores = {"log_loss": sk.log_loss, "brier": sk.brier_score_loss, "auc": sk.roc_auc_score}
        scores["accuracy"] = lambda y, p, **more: sk.accuracy_score(y, p > 0.5, **more)
        if np.ptp(p) > 0.1:  # a baseline has no slope
            scores["calibration_slope"] = calibration_slope
        scores["observed_over_expected"] = lambda y, p, sample_weight: (
            np.average(y, 0, weights) / np.average(p, 0, weights)
        )
    elif family == "gaussian":
        scores = {"rmse": sk.root_mean_squared_error, "mae": sk.mean_absolute_error, "r2": sk.r2_score}
    else:
        scores = {"deviance": sk.mean_poisson_deviance, "mae": sk.mean_absolute_error}
        scores["total_ratio"] = lambda y, p, sample_weight: np.average(p, weights=weights) / np.average(y, 0, weights)
    return {name: score(y, p, sample_weight=weights) for name, score in scores.items()}


def drawn(family, n=200, seed=0):
    return dpdncv_cli.simulate(family=family, n=n, p=6, size=2, share=0.03, seed=seed)[0]


@pytest.mark.parametrize(
    ("family", "names"),
    [
        ("gaussian", "rmse mae r2 trimmed coverage"),
        ("binomial", "log_loss brier auc accuracy calibration_slope observed_over_expected"),
        ("negbin", "deviance mae total_ratio coverage"),
    ],
)
@pytest.mark.parametrize("saved", [False, True])
def test_the_metrics_are_scikit_learns(family, names, saved):
    data = drawn(family)
    model = dpdncv_cli.fit(drawn(family, 100), "target", family=family) if saved else None
    metrics, rows = evaluate(data, model=model) if saved else evaluate(data, "target", family=family)
    assert (" ".join(metrics.index), " ".join(metrics)) == (names, "value std_error baseline")
    assert list(rows)[:4] == ["row", "fold", "observed", "prediction"]
    assert rows.observed.tolist() == data.target.tolist()
    known = expected(family, rows.observed, rows.prediction)
    if family == "gaussian":
        known["trimmed"] = np.sqrt(np.sort((rows.observed - rows.prediction) ** 2)[:180].mean())
    if family != "binomial":
        known["coverage"] = rows.observed.between(rows.lower, rows.upper).mean()
    assert metrics.value.to_dict() == pytest.approx(known)
    if saved:
        assert rows.prediction.to_numpy() == pytest.approx(model.predict(data))

    others = [data.target if saved else data.target[rows.fold != fold] for fold in rows.fold]
    plain = expected(family, data.target, np.array([part.mean() for part in others]))
    if family == "gaussian":
        plain["mae"] = sk.mean_absolute_error(data.target, [part.median() for part in others])
    plain |= {"auc": 0.5, "accuracy": data.target.value_counts(normalize=True).max()} if family == "binomial" else {}
    assert metrics.baseline[list(plain)].to_dict() == pytest.approx(plain)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_standard_error_is_the_spread_of_its_metric_over_fresh_rows(family):
    data = dpdncv_cli.simulate(family=family, n=30_300, p=3, size=2, outliers="none")[0]
    model = dpdncv_cli.fit(data[-300:], "target", family=family)
    runs = [dpdncv_cli.evaluate(data[first : first + 200], model=model) for first in range(0, 30_000, 200)]
    spread = np.std([run.value for run in runs], axis=0, ddof=1)
    assert np.mean([run.std_error for run in runs], axis=0) == pytest.approx(spread, rel=0.2)


@pytest.fixture
def mixed():
    """Gaps, levels of which one is rare, dates, shares written as percentages, and known precisions."""
    rng, n = np.random.default_rng(1), 90
    data = pd.DataFrame({"dose": rng.lognormal(size=n), "x": rng.normal(size=n), "w": rng.uniform(0.5, 4, n)})
    data["site"] = ["rare", *rng.choice(["north", "south", "east", ""], n - 1)]
    data["day"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(days := rng.integers(900, size=n), "D")).astype(str)
    data["share"] = [f"{share}%" for share in rng.integers(100, size=n)]
    line = np.log(data.dose) + data.x + (data.site == "north") - (data.site == "") + days / 500
    data["y"] = np.exp(line + rng.normal(0, 0.2, n) / np.sqrt(data.w))
    data.loc[::6, "x"] = np.nan
    return data


def test_each_fold_is_the_fit_that_a_user_would_make_without_it(mixed):
    options = {"log": "y,dose", "missing": "impute", "keep": "day,share", "case_weights": "w", "spread_by": "site"}
    _, rows = evaluate(mixed, "y", folds=3, **options)
    assert rows.observed.tolist() == mixed.y.tolist()
    assert rows.fold.value_counts().to_dict() == {1: 30, 2: 30, 3: 30}
    for fold, held in rows.groupby("fold"):
        model = dpdncv_cli.fit(mixed[rows.fold != fold], "y", **options)
        by_hand = dpdncv_cli.predict(mixed[rows.fold == fold], model, interval=0.95)
        assert {"x", "log(dose)"} <= set(model.coefficients)
        assert any(term.startswith("site=") for term in model.coefficients)
        columns = ["prediction", "lower", "upper"]
        assert held[columns].to_numpy() == pytest.approx(by_hand[columns].to_numpy())


def test_an_array_is_evaluated_like_its_table(table):
    weights = np.linspace(1, 3, len(table))
    named = dpdncv_cli.evaluate(table.assign(w=weights), "y", case_weights="w")
    arrays = dpdncv_cli.evaluate(table.drop(columns="y").to_numpy(), table.y.to_numpy(), case_weights=weights)
    pd.testing.assert_frame_equal(named, arrays)


@pytest.mark.parametrize("options", [{}, {"penalty": "lasso", "select": "cv", "folds": 3}])
def test_pure_noise_is_not_predicted(options):
    noise = np.random.default_rng(0).normal(size=(60, 2001))
    assert evaluate(noise[:, 1:], noise[:, 0], **options)[0].value["r2"] <= 0


def test_a_fold_has_the_candidates_of_the_whole_table():
    """With two rows of each plot, a part of the table would take the plots for an identifier and leave them out."""
    rng, plots = np.random.default_rng(0), np.arange(80) // 2
    data = pd.DataFrame({"plot": [f"p{k}" for k in plots], "y": rng.normal(0, 9, 40)[plots] + rng.normal(size=80)})
    assert evaluate(data, "y", method="ls", lam=0.01, penalty="lasso")[0].value["r2"] > 0.5


def test_replicates_stay_together_and_count_once(table):
    thrice = pd.concat([table.assign(sample=[f"s{i}" for i in range(80)])] * 3, ignore_index=True)
    metrics, rows = evaluate(thrice, "y", replicates="sample", id="sample")
    assert set(rows.groupby("sample").fold.nunique()) == {1}
    errors = (rows.observed - rows.prediction).abs().groupby(rows["sample"]).mean()
    assert metrics.std_error["mae"] == pytest.approx(errors.sem())


def test_the_cases_of_a_counted_row_are_dealt_to_all_folds():
    data = pd.DataFrame({"x": [0, 0, 1, 1], "ill": ["no", "yes"] * 2, "n": [400, 100, 150, 350]})
    metrics, rows = evaluate(data, "ill", frequencies="n", alpha=0)
    assert rows.groupby("row").cases.sum().tolist() == data.n.tolist()
    assert metrics.value.to_dict() == pytest.approx(expected("binomial", rows.observed, rows.prediction, rows.cases))
    assert metrics.std_error["accuracy"] == pytest.approx((0.75 * 0.25 / 999) ** 0.5)
    held = rows.query("fold == 1").set_index("row")
    assert held.prediction[1] == pytest.approx((100 - held.cases[2]) / (500 - held.cases[1] - held.cases[2]), abs=1e-3)


def test_a_saved_model_is_scored_on_counted_rows_as_on_repeated_ones(table):
    model, counted = dpdncv_cli.fit(table, "y"), table.assign(n=np.arange(80) % 4)
    repeated = table.loc[table.index.repeat(counted.n)]
    pd.testing.assert_frame_equal(
        evaluate(counted, model=model, frequencies="n")[0], evaluate(repeated, model=model)[0]
    )
    twice = evaluate(pd.concat([table] * 2), model=model, replicates=[*range(80)] * 2)[0]
    pd.testing.assert_frame_equal(twice, evaluate(table, model=model)[0])
    with pytest.raises(InputError, match="not a pipe"):
        dpdncv_cli.evaluate("-", model=model, frequencies="n")


def test_each_trial_is_scored_and_an_offset_is_the_baselines_too():
    rng, n = np.random.default_rng(0), 60
    data = pd.DataFrame({"x": rng.normal(size=n), "o": rng.normal(size=n), "n": rng.integers(5, 20, n)})
    data["k"] = rng.binomial(data.n, expit(data.x + data.o))
    metrics, rows = evaluate(data, "k", trials="n", offset="o")
    labels, weights = np.repeat([1, 0], n), np.r_[data.k, data.n - data.k]
    assert metrics.value.to_dict() == pytest.approx(expected("binomial", labels, np.tile(rows.prediction, 2), weights))
    assert metrics.baseline["auc"] == pytest.approx(sk.roc_auc_score(labels, np.tile(data.o, 2), sample_weight=weights))
    saved = evaluate(data, model=dpdncv_cli.fit(data, "k", trials="n", offset="o", lam=1e3, alpha=0))[0]
    saved = saved.drop("calibration_slope")  # which has no baseline
    assert saved.value.to_numpy() == pytest.approx(saved.baseline.to_numpy(), rel=1e-4)


@pytest.mark.parametrize("beside", [False, True])
def test_counts_are_predicted_at_their_own_exposure(beside):
    rng, n = np.random.default_rng(0), 150
    x, years = rng.normal(size=n), rng.uniform(1, 50, n)
    data = pd.DataFrame({"x": x, "events": rng.poisson(years * np.exp(x / 2))})
    offset = {"offset": np.log(years)} if beside else {"offset": "years", "log": "years"}
    metrics, rows = evaluate(data if beside else data.assign(years=years), "events", family="poisson", **offset)
    assert rows.prediction.to_numpy() == pytest.approx(years * np.exp(x / 2), rel=0.1)
    rates = [data.events[rows.fold != fold].sum() / years[rows.fold != fold].sum() for fold in rows.fold]
    assert metrics.baseline["deviance"] == pytest.approx(sk.mean_poisson_deviance(data.events, years * rates))


def test_repeats_are_averaged_and_cost_a_fit_for_each_fold(table, monkeypatch):
    module, sizes = importlib.import_module("dpdncv_cli.analysis.scoring"), []
    fit_design = module.fit_design
    monkeypatch.setattr(
        module, "fit_design", lambda *given, **more: sizes.append(len(given[0].y)) or fit_design(*given, **more)
    )
    metrics, rows = evaluate(table, "y", folds=4, repeats=2)
    assert sizes == [60] * 8
    first, second = (part for _, part in rows.groupby("repeat"))
    assert first.fold.tolist() != second.fold.tolist()
    each = [sk.root_mean_squared_error(part.observed, part.prediction) for part in (first, second)]
    assert metrics.value["rmse"] == pytest.approx(np.mean(each))


def test_the_result_does_not_depend_on_the_workers(cli):
    line = "evaluate data.csv --y y --folds 3 --format csv --rows-out"
    alone = cli(line, "a.csv").out
    assert cli(line, "b.csv", "--jobs", 2).out == alone
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        assert cli(line, "c.csv", "--scheduler", cluster.scheduler_address).out == alone
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes() == Path("c.csv").read_bytes()


def test_a_saved_model_passes_over_rows_that_cannot_be_scored(cli, table):
    cli("fit data.csv --y y -o model.json")
    table.loc[[10, 11], "y"], table.loc[12, "x1"] = np.nan, np.nan
    table.assign(name=[f"s{i}" for i in range(1, 81)]).to_csv("new.csv", index=False)
    result = cli("evaluate new.csv --model model.json --id name --rows-out rows.csv")
    assert "Left out 3 rows of 80" in result.err
    assert "scored on 77 rows" in result.out
    assert pd.read_csv("rows.csv").name[9:11].tolist() == ["s10", "s14"]
    table.drop(columns="y").to_csv("new.csv", index=False)
    assert "No row has both the response 'y'" in cli("evaluate new.csv --model model.json", status=2).err


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (4, {}, "4 rows are too few for 5 folds"),
        (4, {"folds": 2}, "a fit would have 2"),
        (80, {"replicates": np.arange(80) % 4}, "4 samples are too few for 5 folds"),
        (80, {"y": ["case"] * 3 + ["control"] * 77}, "'case' has 3"),
        (80, {"y": ["case"] * 8 + ["control"] * 72, "replicates": np.arange(80) // 4}, "samples of each label"),
        (80, {"y": ["case", "control"] * 40, "method": "lad"}, "does not apply to --family binomial"),
        (80, {"repeats": 0}, "--repeats must be"),
        (80, {"y": None}, "Give either --y"),
        (80, {"y": None, "model": "model.json", "folds": 3}, "--folds is an option of fitting"),
        (80, {"y": None, "model": "model.json", "repeats": 3}, "--repeats is an option of fitting"),
    ],
)
def test_bad_input_is_refused_before_any_fit(table, monkeypatch, rows, options, message):
    monkeypatch.setattr("dpdncv_cli.analysis.scoring.fit_design", lambda *_, **__: pytest.fail("A fold was fitted."))
    with pytest.raises(InputError, match=message):
        dpdncv_cli.evaluate(table[:rows], **{"y": "y"} | options)


def test_a_fold_that_cannot_be_fitted_is_an_error_with_its_cause(table):
    with pytest.raises(InputError, match=r"failed in 1 of 5 folds.* is constant"):
        dpdncv_cli.evaluate(table.assign(y=np.arange(80) == 0).astype(float), "y", alpha=0)


def test_compare_gives_the_untrimmed_error_of_the_same_folds(table):
    compared = dpdncv_cli.compare(table, "y", methods="dpd,lad", folds=3).set_index("method")
    assert list(compared)[-3:] == ["terms", "cv_mean_error", "cv_std_error"]
    for method, row in compared.iterrows():
        rows = evaluate(table, "y", method=method, folds=3)[1]
        squares = (rows.observed - rows.prediction) ** 2
        assert row.cv_mean_error == pytest.approx(squares.mean() ** 0.5, rel=0.01)
        assert row.cv_std_error == pytest.approx(squares.sem() / 2 / squares.mean() ** 0.5, rel=0.01)
        assert row.cv_error < 0.3 * row.cv_mean_error


@pytest.mark.parametrize("goal", ["explain", "predict"])
def test_compare_gives_each_goal_the_curves_that_its_own_fit_has(goal):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 3)), columns=list("abc"))
    data["y"] = data.a**2 + data.b + rng.normal(0, 0.3, 200)
    compared = dpdncv_cli.compare(data, "y", methods="dpd,predict", curve="a", goal=goal)
    alone = [dpdncv_cli.fit(data, "y", curve="a", goal=own) for own in ("explain", "predict")]
    assert compared.terms.tolist() == ["; ".join(model.coefficients) for model in alone]
    assert all("curve(a)" in terms for terms in compared.terms)
