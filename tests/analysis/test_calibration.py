"""The calibration slope and observed over expected, against statsmodels and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import logit
from statsmodels.duration.survfunc import SurvfuncRight

import dpdncv_cli
from dpdncv_cli import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def labels(n, seed, slope=1.0, shift=0.0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=n)
    return pd.DataFrame({"a": a, "y": 1 * (rng.logistic(size=n) < shift + 1.5 * slope * a), "w": rng.uniform(1, 5, n)})


def times(n, seed, slope=1.0, rate=1.0):
    rng = np.random.default_rng(seed)
    a, limit = rng.normal(size=n), rng.uniform(0, 3, n)
    wait = rng.exponential(np.exp(-slope * a) / rate)
    return pd.DataFrame({"a": a, "time": np.minimum(wait, limit), "dead": wait < limit})


def metrics_of(table, model, **options):
    return dpdncv_cli.evaluate(table, model=model, **options).set_index("metric")


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_slope_of_labels_is_a_logistic_regression_on_the_log_odds(weights):
    model = dpdncv_cli.fit(labels(500, 0), "y", x="a", family="binomial")
    cohort = labels(800, 1, slope=0.5, shift=0.5)
    chances = model.predict(cohort)
    row_weights = cohort.w if weights else np.ones(len(cohort))
    theirs = sm.GLM(cohort.y, sm.add_constant(logit(chances)), sm.families.Binomial(), var_weights=row_weights)
    theirs = theirs.fit(cov_type="HC0")
    ours = metrics_of(cohort, model, weights=weights)
    assert ours.value.calibration_slope == pytest.approx(theirs.params.iloc[1], rel=1e-6)
    assert ours.std_error.calibration_slope == pytest.approx(theirs.bse.iloc[1], rel=0.02)
    assert ours.value.observed_over_expected == pytest.approx(row_weights @ cohort.y / (row_weights @ chances))


def test_observed_over_expected_at_a_time_is_kaplan_meiers_risk_over_the_mean_risk():
    model = dpdncv_cli.fit(times(800, 0), "time", event="dead")
    cohort = times(600, 1, rate=1.6)
    curve = SurvfuncRight(cohort.time, cohort.dead)
    observed = 1 - curve.surv_prob[curve.surv_times <= 0.7][-1]
    expected = dpdncv_cli.predict(cohort, model, at=0.7)["risk_0.7"].mean()
    ours = metrics_of(cohort, model, at=0.7)
    assert ours.value.observed_over_expected == pytest.approx(observed / expected, rel=1e-6)
    assert ours.value.observed_over_expected > 1.1


def test_the_slope_at_a_time_falls_where_the_effect_is_weaker_and_its_error_is_its_spread():
    model = dpdncv_cli.fit(times(5000, 0), "time", event="dead")
    weaker = times(20_000, 1, slope=0.5)
    true_risks = 1 - np.exp(-np.exp(0.5 * weaker.a))
    log_odds = logit(dpdncv_cli.predict(weaker, model, at=1).risk_1.clip(upper=1 - 1e-12))
    expected = sm.GLM(true_risks, sm.add_constant(log_odds), sm.families.Binomial()).fit().params.iloc[1]
    assert metrics_of(weaker, model, at=1).value.calibration_slope == pytest.approx(expected, abs=0.03)
    runs = [metrics_of(times(400, seed), model, at=1) for seed in range(1, 81)]
    for name in ("calibration_slope", "observed_over_expected"):
        values, errors = np.transpose([run.loc[name, ["value", "std_error"]] for run in runs]).astype(float)
        assert values.mean() == pytest.approx(1, abs=0.08)
        assert errors.mean() == pytest.approx(values.std(), rel=0.25)


def test_folds_are_scored_at_the_chosen_time():
    table = times(400, 0)
    early, late = (dpdncv_cli.evaluate(table, "time", event="dead", at=at).set_index("metric") for at in (0.02, 1))
    assert early.value.brier < 0.06 < late.value.brier
    assert early.value.concordance == late.value.concordance


def test_a_time_needs_times_and_must_be_within_the_follow_up():
    with pytest.raises(InputError, match="--at"):
        dpdncv_cli.evaluate(labels(100, 0), "y", family="binomial", at=1)
    with pytest.raises(InputError, match="--at"):
        dpdncv_cli.evaluate(times(100, 0), "time", event="dead", at=50)
