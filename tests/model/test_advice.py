"""A warning names the reason why rows are off, its advice works, and sound fits get none."""

import re

import numpy as np
import pandas as pd
import pytest

import dpdncv_cli


@pytest.fixture
def sites(regression):
    X, y = regression(n=240, p=6, bad=0)
    return pd.DataFrame(X, columns=list("abcdef")).assign(site=["north", "south", "east", "west"] * 60, y=y)


def told(data, **options):
    return " ".join(dpdncv_cli.fit(data, "y", **options).warnings)


@pytest.mark.parametrize("outliers", ["none", "y", "x", "both", "decoy", "flip", "sentinel"])
def test_sound_fits_stay_quiet(outliers):
    for seed in range(3):
        warnings = dpdncv_cli.fit(dpdncv_cli.simulate(outliers=outliers, p=100, seed=seed)[0], "target").warnings
        assert [warning for warning in warnings if "=-999" not in warning] == []


def test_a_noisy_group_is_named_with_the_option_that_mends_it(cases):
    assert "where 'g' is 1" in told(cases / "noisy_group.csv")
    assert "--spread-by g" in told(cases / "noisy_group.csv")
    assert told(cases / "noisy_group.csv", spread_by="g") == ""


def test_spoiled_rows_of_one_level_are_not_called_noise(sites):
    sites.loc[sites.index[sites.site == "east"][:15], "y"] += 12
    assert "15 of the 15 outliers are where 'site' is 'east', above" in told(sites)
    assert "--spread" not in told(sites)


def test_outliers_at_one_end_of_a_column_are_named(sites):
    sites.loc[sites.e > 1.4, "y"] -= 12
    assert "at the high end of 'e', below" in told(sites)


@pytest.mark.parametrize(
    "bend", [lambda t: t.assign(a=np.exp(t.a / 2)), lambda t: t.assign(y=np.exp(t.y / 4))], ids=["column", "response"]
)
def test_the_log_that_is_advised_straightens_the_bend(sites, bend):
    (names,) = re.findall(r"bend with .* --log (\S+) straightens", told(bend(sites)))
    assert told(bend(sites), log=names) == ""


def test_no_log_is_advised_for_a_bend_that_none_mends(sites):
    sites = sites.assign(y=sites.y + 50 + 0.5 * sites.a**2, a=sites.a + 10)
    assert "bend with 'a'" in told(sites)
    assert "--log" not in told(sites)


def test_counts_and_binary_responses_are_told_of_their_family(cases, sites):
    assert "--family poisson" in told(cases / "counts.csv")
    assert "--family binomial" in told(sites.assign(y=(sites.y > 1) * 1))
    assert "--family" not in told(sites.assign(y=np.clip(np.round(sites.y / 3 + 2), 0, 4)))


def test_a_pile_at_a_limit_is_named_and_does_not_become_the_fit(sites):
    model = dpdncv_cli.fit(sites.assign(y=np.maximum(sites.y, 1.5)), "y")
    assert "The response is 1.5 in" in model.warnings[0]
    assert {"a", "b", "c"} <= model.coefficients.keys()


@pytest.mark.parametrize(("value", "named"), [(0, True), ("mean", True), (2, False)])
def test_a_pile_inside_the_range_is_named_if_it_could_fill_a_gap(sites, value, named):
    y = sites.y.copy()
    y[:40] = y[40:].mean() if value == "mean" else value
    assert ("stands for missing" in told(sites.assign(y=y))) == named


def test_an_empty_fit_and_many_outliers_are_explained(sites):
    assert "No column was selected" in told(sites.drop(columns=list("abc")))
    assert "before you delete" in told(sites.assign(y=sites.y + 20 * (sites.index < 60)))


@pytest.mark.parametrize("unused", ["--drop x4", "--x x1,x2"])
def test_a_log_that_applies_to_nothing_is_pointed_out(cli, unused):
    assert "--log does nothing for 'x4'" in cli(f"fit data.csv --y y --log x4 {unused}").err


def test_a_response_of_another_kind_gets_one_piece_of_advice_before_the_housekeeping():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=300), "same": 1.0, "y": 1 * (rng.random(300) < 0.15)})
    first, *others, last = dpdncv_cli.fit(table, "y").warnings
    assert first.endswith("Use --family binomial.")
    assert "--" not in " ".join(others)
    assert last.startswith("Left out 1 constant column")
