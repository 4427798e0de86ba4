"""Which value is the event, and rows whose time or baseline stands elsewhere. The figures are R's coxph and lm."""

import re
import shlex

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import dpdncv_cli
from dpdncv_cli import InputError


def suggested(message):
    """The value of each --event in a message, as a shell would pass it on."""
    options = re.findall(r"--event ('[^']*'|\S+?)(?=[.,]?(?: |$))", str(message))
    return [shlex.split(option)[0] for option in options]


def refusal(data, y, **options):
    with pytest.raises(InputError) as error:
        dpdncv_cli.fit(data, y, **options)
    return str(error.value)


def hazard_ratio(data, y, term="marker", **options):
    return np.exp(dpdncv_cli.fit(data, y, alpha=0, keep="*", **options).coefficients[term])


@pytest.fixture
def trial(cases):
    """With `died` as 1 and 0, the hazard ratio of marker is 1.7466."""
    table = pd.read_csv(cases / "event_words.csv").rename(columns={"OS_MONTHS": "months"})
    return table.assign(died=1 * (table.OS_STATUS == "1:DECEASED")).drop(columns="OS_STATUS")


def recoded(trial, name, event, *censored):
    values = np.where(trial.died, event, np.resize(censored, len(trial)))
    return trial.drop(columns="died").assign(**{name: values})


def test_the_suggested_event_gives_the_effect(cases, cli):
    line = f"effect {cases}/event_words.csv --y OS_MONTHS --of arm --event"
    (event,) = suggested(cli(line, "OS_STATUS", status=2).err.strip())
    assert "0.42 (0.30 to 0.60)" in cli(line, event).out


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("vital status", ("Dead", "Alive")),
        ("status", ("1:Recurred/Progressed", "0:DiseaseFree")),
        ("status", ("relapse", "no relapse")),
        ("status", ("Dead, of disease", "Alive with disease", "Lost to follow-up")),
        ("status", ("event", "censored")),
        ("CNSR", (0, 1, 2)),
    ],
)
def test_words_that_leave_no_doubt_are_suggested(name, values, trial):
    table = recoded(trial, name, *values)
    (event,) = suggested(refusal(table, "months", event=name))
    assert hazard_ratio(table, "months", event=event) == pytest.approx(1.7466, abs=1e-3)


@pytest.mark.parametrize(
    "values",
    [(2, 1), (2, 0, 1), ("A", "B"), ("dead", "alive", "transplant"), ("dead", "alive", "died of other causes")],
)
def test_no_event_is_guessed(values, trial):
    table = recoded(trial, "status", *values)
    assert suggested(refusal(table, "months", event="status")) == ["status=VALUE"]
    assert suggested(dpdncv_cli.fit(table, "months").warnings[0]) == ["status=VALUE"]


@pytest.mark.parametrize(("name", "values"), [("status", ("dead", "alive")), ("CNSR", (0, 1)), ("died", (1, 0))])
def test_a_fit_that_forgot_its_event_is_told_the_right_one(name, values, trial):
    table = recoded(trial, name, *values)
    (event,) = suggested(dpdncv_cli.fit(table, "months").warnings[0])
    assert hazard_ratio(table, "months", event=event) == pytest.approx(1.7466, abs=1e-3)


def test_a_flag_of_censoring_is_turned_round(cases, cli):
    line = f"effect {cases}/censor_flag.csv --y AVAL --of arm --event"
    (event,) = suggested(cli(line, "CNSR").err.strip())
    result = cli(line, event)
    assert "0.32 (0.22 to 0.46)" in result.out
    assert result.err == ""


@pytest.mark.parametrize(
    ("name", "values"),
    [("is_censored", (False, True)), ("Censored", ("no", "yes")), ("alive", (0, 1)), ("cens", (0, 1))],
)
def test_other_flags_of_censoring(name, values, trial):
    table = recoded(trial, name, *values)
    event = suggested(dpdncv_cli.fit(table, "months", event=name).warnings[0])[0]
    assert hazard_ratio(table, "months", event=event) == pytest.approx(1.7466, abs=1e-3)


@pytest.mark.parametrize(("name", "event"), [("cens", "cens=1"), ("uncensored",) * 2, ("not_censored",) * 2])
def test_a_flag_of_events_gets_no_such_warning(name, event, trial):
    assert dpdncv_cli.fit(recoded(trial, name, 1, 0), "months", event=event).warnings == []


def test_events_given_as_values_are_offered_no_option(trial):
    X, flags = trial[["age", "marker"]], (1 - trial.died).rename("CNSR")
    assert "true at the events" in dpdncv_cli.fit(X, trial.months, event=flags).warnings[0]
    assert "true at the events" in refusal(X, trial.months, event=trial.died + 1)


def test_a_group_of_a_batch_may_lack_one_of_the_events(trial, tmp_path):
    table = trial.assign(died=trial.died * np.where(trial.arm == "drug", 1, 2))
    assert dpdncv_cli.batch(table, "months", tmp_path, by="arm", event="died=1,2").status.tolist() == ["ok", "ok"]


@pytest.mark.parametrize("event", ["died", "died=1", "died=dead"])
def test_a_labelled_event_is_known_by_its_code_or_its_label(event, cases):
    ratio = hazard_ratio(cases / "labelled_event.dta", "t", "x", x="x", event=event)
    assert ratio == pytest.approx(1.6437, abs=1e-3)


def test_labels_that_contradict_their_codes_are_asked_about(trial, tmp_path):
    labels = {"status": {0: "dead", 1: "alive"}}
    pyreadstat.write_sav(recoded(trial, "status", 0, 1), path := tmp_path / "t.sav", variable_value_labels=labels)
    (event,) = suggested(refusal(path, "months", event="status"))
    assert hazard_ratio(path, "months", event=event) == pytest.approx(1.7466, abs=1e-3)


def test_an_event_that_is_labelled_unknown_is_missing(trial, tmp_path):
    table = pd.concat([trial, trial[:5].assign(died=9)])
    labels = {"died": {0: "alive", 1: "dead", 9: "unknown"}}
    pyreadstat.write_sav(table, path := tmp_path / "t.sav", variable_value_labels=labels)
    assert hazard_ratio(path, "months", event="died") == pytest.approx(1.7466, abs=1e-3)


def test_the_codes_of_an_absorbed_column_are_its_levels(cases, tmp_path):
    dpdncv_cli.fit(cases / "labelled_event.dta", "y", x="x", absorb="site").save(tmp_path / "model.json")
    scored = dpdncv_cli.predict(cases / "labelled_event_new.csv", tmp_path / "model.json")
    assert scored.prediction.tolist() == pytest.approx([10, 20, 30, 40, 50], abs=0.7)
    assert not scored.unusual.any()


def test_strata_and_events_are_scored_alike_as_codes_and_as_labels(cases, tmp_path):
    labelled = cases / "labelled_event.dta"
    codes = pd.read_stata(labelled, convert_categoricals=False)
    options = {"x": "x", "event": "died", "strata": "site"}
    plain = dpdncv_cli.fit(codes, "t", **options)
    dpdncv_cli.fit(labelled, "t", **options).save(saved := tmp_path / "model.json")
    columns = ["prediction", "residual", "survival_1"]
    expected = dpdncv_cli.predict(codes, plain, at=1)[columns].to_numpy()
    assert np.isfinite(expected).all()
    for data, model in ((codes, saved), (codes.rename(columns=str.upper), saved), (labelled, saved), (labelled, plain)):
        assert dpdncv_cli.predict(data, model, at=1)[columns].to_numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"x": "age,marker"}, {"family": "gaussian", "log": "days_to_death"}])
def test_the_times_of_the_living_are_named(options, cases):
    model = dpdncv_cli.fit(cases / "two_times.csv", "days_to_death", event="vital_status=Dead", **options)
    assert "91 censored rows" in model.warnings[0]
    assert "in 'days_to_last_follow_up', merge" in model.warnings[0]
    assert "empty" not in " ".join(model.warnings)


def test_the_merged_times_give_the_whole_fit(cases):
    table = pd.read_csv(cases / "two_times.csv")
    table["days"] = table.pop("days_to_death").fillna(table.pop("days_to_last_follow_up"))
    assert hazard_ratio(table, "days", event="vital_status=Dead") == pytest.approx(1.6812, abs=1e-3)


def test_where_no_fit_is_possible_the_error_names_the_other_times(cases):
    table = pd.read_csv(cases / "two_times.csv")
    assert "in 'days_to_death', merge" in refusal(table, "days_to_last_follow_up", event="vital_status=Dead")
    mostly_alive = pd.concat([table, table[table.vital_status == "Alive"]])
    message = refusal(mostly_alive, "days_to_death", event="vital_status=Dead")
    assert "in 'days_to_last_follow_up', merge" in message
    assert "--missing" not in message


def test_a_few_missing_times_are_only_dropped(trial):
    trial.loc[:9, "months"] = np.nan
    assert dpdncv_cli.fit(trial, "months", event="died").warnings == [
        "Dropped 10 rows where the response 'months' is missing."
    ]


def test_a_baseline_is_not_called_empty(cases):
    table = pd.read_csv(cases / "baseline_rows.csv").assign(blank=np.nan)
    warnings = " ".join(dpdncv_cli.fit(table, "sbp", cluster="record_id").warnings)
    assert "('age', 'sex'), filled only in rows without a response" in warnings
    assert "1 empty column ('blank')" in warnings
    with pytest.raises(InputError, match="'age', filled only in rows without a response"):
        dpdncv_cli.effect(table, "sbp", of="age", cluster="record_id")
    table[["age", "sex"]] = table.groupby("record_id")[["age", "sex"]].ffill()
    model = dpdncv_cli.fit(table, "sbp", cluster="record_id", x="age,sex,dose", keep="*", alpha=0, spread="constant")
    assert model.coefficients["age"] == pytest.approx(0.457, abs=1e-3)


def test_a_baseline_beside_the_first_visit_is_not_sent_to_be_imputed(cases):
    table = pd.read_csv(cases / "baseline_rows.csv").fillna({"sbp": 125, "dose": 2})
    message = refusal(table, "sbp", cluster="record_id", x="age,dose")
    assert "Each 'record_id' has 'age' in one row alone" in message
    assert "--missing" not in message
