import numpy as np
import pandas as pd
import pytest

import dpdncv_cli


@pytest.mark.parametrize("options", [{}, {"penalty": "lasso"}, {"method": "lad"}])
def test_true_terms_are_stable_and_bad_rows_flagged(table, options):
    terms, rows = dpdncv_cli.stability(table, "y", resamples=20, return_rows=True, **options)
    assert list(terms) == ["term", "frequency", "stable", "selected", "estimate"]
    assert {"x1", "x2", "x3"} <= set(terms.term[terms.stable])
    assert terms.stable.sum() <= 4
    assert terms.attrs["bound"] <= 1
    assert terms.stable.equals(terms.frequency >= terms.attrs["threshold"])
    fitted = dpdncv_cli.fit(table, "y", **options).coefficients
    assert dict(zip(terms.term[terms.selected], terms.estimate[terms.selected], strict=True)) == fitted
    assert rows.outlier_frequency[:8].min() >= 0.9
    assert rows.outlier_frequency[8:].mean() < 0.1


def test_the_summary_names_flagged_rows_by_their_ids(cli, table):
    table.assign(name=[f"s{i}" for i in range(1, 81)]).to_csv("data.csv", index=False)
    assert "most halves: s1, s2, s3" in cli("stability data.csv --y y --id name --resamples 10").out


def test_noise_is_not_stable():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="No column was selected"):
        terms = dpdncv_cli.stability(rng.normal(size=(60, 200)), rng.normal(size=60), resamples=30)
    assert not terms.stable.any()


def test_the_result_depends_on_the_seed_and_not_on_the_workers(cli, folder):
    line = "stability data.csv --y y --resamples 12 --format csv --rows-out"
    alone = cli(line, "a.csv", "--plot", "plot.png").out
    assert cli(line, "b.csv", "--jobs", 2).out == alone
    assert (folder / "a.csv").read_text() == (folder / "b.csv").read_text()
    assert list(pd.read_csv("a.csv")) == ["row", "outlier_frequency"]
    assert cli(line, "c.csv", "--seed", 1).out != alone
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_group_is_selected_whole(table):
    terms = dpdncv_cli.stability(table, "y", resamples=10, group=[["x1", "x8"], ["x5", "x6"]]).set_index("term")
    assert terms.frequency["x8"] == terms.frequency["x1"] == 1


@pytest.mark.parametrize(
    ("option", "message"),
    [("--resamples 15", "even"), ("--resamples 2", "10"), ("--expected-false 0", "above 0"), ("--x x1", "two")],
)
def test_refusals(cli, option, message):
    assert message in cli(f"stability data.csv --y y {option}", status=2).err


def test_more_expected_false_terms_lower_the_threshold_where_the_rows_limit_the_halves(regression):
    X, y = regression(n=40, p=1000, bad=0)
    strict, lax = (dpdncv_cli.stability(X, y, resamples=20, expected_false=most).attrs for most in (0.2, 2))
    assert lax["threshold"] < strict["threshold"] < 0.6
    assert strict["bound"] <= 0.2 < lax["bound"] <= 2


def test_a_clear_term_that_shares_its_votes_is_explained():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 100))
    X[:, 1:12] = X[:, :1] + 0.02 * rng.normal(size=(200, 11))
    with pytest.warns(UserWarning, match=r"Clear in the fit .* but not stable: .* or 100% with its stand-ins"):
        dpdncv_cli.stability(X, X[:, :12].mean(axis=1) + rng.normal(size=200), resamples=20)
