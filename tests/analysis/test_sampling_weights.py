"""`--weights`: beside R, under sampling that depends on the response, and in the metrics."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, roc_auc_score

import dpdncv_cli
from dpdncv_cli import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
THREE_KINDS = "--weights for how much rows matter .* --frequencies for counts .* --case-weights for"


@pytest.fixture(scope="module")
def survey(cases):
    return pd.read_csv(cases / "sampling_weights.csv").assign(site=np.arange(300) // 10)


# From survey 4.1's svyglm, with the quasi families, and survival 3.5's coxph(weights=, robust=TRUE). Each has the
# estimate of marker, and its standard error without and with the clusters.
@pytest.mark.parametrize(
    ("y", "options", "estimate", "std_errors"),
    [
        ("bmi", {}, 0.343436, (0.250514, 0.261554)),
        ("event", {"family": "binomial"}, 0.746607, (0.170980, 0.175073)),
        ("time", {"family": "poisson"}, -0.158526, (0.038815, 0.0327143)),
        ("time", {"event": "event", "x": "marker,age,bmi"}, 0.442259, (0.086364, 0.0755728)),
    ],
)
def test_a_plain_weighted_fit_is_that_of_r(survey, y, options, estimate, std_errors):
    for cluster, std_error in zip((None, "site"), std_errors, strict=True):
        given = {"x": "marker,age", "keep": "*", "alpha": 0, "weights": "svy_weight", "cluster": cluster} | options
        row = dpdncv_cli.fit(survey, y, **given).coef_table().set_index("term").loc["marker"]
        assert row.estimate == pytest.approx(estimate, abs=1e-5)
        assert row.std_error == pytest.approx(std_error, rel=0.025)


def test_linearised_errors_that_are_far_too_small_get_a_warning(survey):
    options = {"x": "marker,age,noise0", "alpha": 0, "lam": 0, "weights": "svy_weight"}
    assert not any("linearised" in text for text in dpdncv_cli.fit(survey, "bmi", **options).warnings)
    few = survey.head(40).assign(svy_weight=lambda table: table.svy_weight**4)
    assert any("linearised" in text for text in dpdncv_cli.fit(few, "bmi", **options).warnings)


def test_a_survey_is_not_taken_for_its_population(cases, cli):
    line = f"fit {cases}/sampling_weights.csv --y time --event event"
    shown = cli(line, "--weights", "svy_weight").out
    assert "300 rows" in shown
    assert "weighted by svy_weight (effective size 208)" in shown
    assert not [row for row in shown.splitlines() if row.startswith("noise") and row.endswith("clear")]
    warning = " ".join(cli(line, "--frequencies", "svy_weight").err.split())
    assert "96.2, which is no count" in warning
    assert "Use --weights" in warning


def test_a_rate_is_weighted_by_its_exposure(cases):
    model = dpdncv_cli.fit(cases / "rate_weight.csv", "pure", family="tweedie", weights="years")
    assert np.exp(model.intercept) == pytest.approx(1290, rel=0.02)


def case_control(rng, n_noise=0):
    """All cases of a rare disease, and one control in 40. The log odds are -5 + x0 - x1/2."""
    X = rng.normal(size=(16_000, 2))
    sick = rng.logistic(size=len(X)) < X @ [1, -0.5] - 5
    is_drawn = sick | (rng.random(len(X)) < 1 / 40)
    X = np.hstack([X[is_drawn], rng.normal(size=(is_drawn.sum(), n_noise))])
    return pd.DataFrame(X).add_prefix("x").assign(y=1 * sick[is_drawn], w=np.where(sick[is_drawn], 1, 40))


@pytest.mark.parametrize("goal", ["explain", "predict"])
def test_oversampled_cases_keep_their_evidence_and_give_the_risk_in_the_population(goal):
    table = case_control(np.random.default_rng(0), n_noise=30)
    model = dpdncv_cli.fit(table, "y", family="binomial", weights="w", goal=goal)
    assert goal == "predict" or set(model.coefficients) == {"x0", "x1"}
    risks = dpdncv_cli.predict(table, model).prediction
    assert np.average(risks, weights=table.w) == pytest.approx(np.average(table.y, weights=table.w), rel=0.15)


def test_intervals_cover_under_sampling_on_the_response():
    is_covered = []
    for seed in range(60):
        model = dpdncv_cli.fit(case_control(np.random.default_rng(seed)), "y", family="binomial", weights="w", lam=0)
        table = model.coef_table()
        is_covered += list((table.ci_low < [-5, 1, -0.5]) & (table.ci_high > [-5, 1, -0.5]))
    assert 0.9 < np.mean(is_covered) < 0.99


def test_bad_rows_are_found_though_they_hold_most_of_the_weight(regression):
    X, y = regression(n=200, bad=12)
    model = dpdncv_cli.fit(X, y, weights=np.where(np.arange(200) < 12, 20, 1))
    assert set(model.outlier_rows) >= set(range(1, 13))
    assert model.coef[:3] == pytest.approx([2, -1.5, 1], abs=0.15)


def test_a_column_that_matters_only_in_the_sample_is_not_selected():
    rng = np.random.default_rng(0)
    x, z, error = rng.normal(size=(3, 8000))
    chance = np.where(z * error > 0, 0.2, 0.04)
    table = pd.DataFrame({"x": x, "z": z, "y": x + error, "w": 1 / chance})[rng.random(8000) < chance]
    assert set(dpdncv_cli.fit(table, "y", drop="w").coefficients) == {"x", "z"}
    assert set(dpdncv_cli.fit(table, "y", weights="w").coefficients) == {"x"}


def test_metrics_are_weighted_and_their_errors_are_not_those_of_frequencies():
    table = case_control(np.random.default_rng(1))
    model = dpdncv_cli.fit(table, "y", family="binomial", weights="w")
    risks = dpdncv_cli.predict(table, model).prediction
    metrics = dpdncv_cli.evaluate(table, model=model, weights="w").set_index("metric")
    assert metrics.value["log_loss"] == pytest.approx(log_loss(table.y, risks, sample_weight=table.w))
    assert metrics.value["auc"] == pytest.approx(roc_auc_score(table.y, risks, sample_weight=table.w))
    moves = table.w * ((table.y - risks) ** 2 - metrics.value["brier"]) / table.w.sum()
    assert metrics.std_error["brier"] == pytest.approx(np.sqrt(np.sum(moves**2)), rel=0.01)
    held_out = dpdncv_cli.evaluate(table, "y", family="binomial", weights="w").set_index("metric")
    assert held_out.value["log_loss"] == pytest.approx(metrics.value["log_loss"], rel=0.1)


def test_an_effect_that_varies_is_averaged_over_the_population():
    rng = np.random.default_rng(0)
    is_old = rng.random(1500) < 0.5
    treated = rng.integers(0, 2, 1500)
    y = treated * np.where(is_old, 3, 1) + rng.normal(size=1500)
    table = pd.DataFrame({"treated": treated, "old": 1 * is_old, "y": y, "w": np.where(is_old, 1, 9)})
    average = dpdncv_cli.effect(table, "y", of="treated", weights="w").set_index("estimand").loc["average"]
    assert average.ci_low < 1.2 < average.ci_high < 1.5


@pytest.mark.parametrize(("value", "fault"), [(-1, "row 3: -1 is negative"), (np.nan, "row 3: the value is missing")])
def test_a_negative_or_missing_weight_is_an_error(survey, value, fault):
    table = survey.assign(svy_weight=survey.svy_weight.where(survey.index != 2, value))
    with pytest.raises(InputError, match=f"--weights: column 'svy_weight', {fault}"):
        dpdncv_cli.fit(table, "bmi", weights="svy_weight")


def test_rows_with_a_weight_of_zero_or_with_no_weight_and_no_response_are_left_out(survey):
    table = survey.copy()
    table.loc[:9, "svy_weight"] = 0
    table.loc[10, ["svy_weight", "bmi"]] = np.nan
    model = dpdncv_cli.fit(table, "bmi", weights="svy_weight", lam=0)
    assert model.coefficients == pytest.approx(
        dpdncv_cli.fit(table[11:], "bmi", weights="svy_weight", lam=0).coefficients
    )
    assert "Left out 10 rows whose weight in 'svy_weight' is 0." in model.warnings


def test_one_dominant_weight_gets_a_warning(survey):
    table = survey.assign(svy_weight=np.where(survey.index == 4, 299, 1))
    assert "Row 5 has 50% of all the weight" in dpdncv_cli.fit(table, "bmi", weights="svy_weight").warnings[0]


@pytest.mark.parametrize(
    "options",
    [
        {"case_weights": "svy_weight", "family": "tweedie"},
        {"case_weights": "noise0"},
        {"frequencies": np.full(300, 1 / 300)},
    ],
)
def test_a_message_about_weights_names_the_three_kinds(survey, options):
    with pytest.raises(InputError, match=THREE_KINDS):
        dpdncv_cli.fit(survey, "bmi", **options)
