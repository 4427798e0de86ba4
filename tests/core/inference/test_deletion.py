"""Terms that one row decides."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dpdncv_cli


@pytest.fixture
def rare():
    """Row 1 alone has the level `lone`, and rows 2 to 4 agree on the level `few`."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=120), "g": ["lone", *["few"] * 3, *["usual"] * 116]})
    return table.assign(y=table.a + 8 * (table.g != "usual") + rng.normal(0, 0.5, 120))


@pytest.mark.parametrize("options", [{"keep": "g"}, {"lam": 0, "alpha": 0}, {"keep": "g", "errors": "t"}])
@pytest.mark.parametrize("freak", [0, 1e5])
def test_a_level_of_one_row_is_never_clear_and_one_of_three_is(rare, options, freak, tmp_path):
    rare.loc[0, "y"] += freak
    dpdncv_cli.fit(rare, "y", **options).save(tmp_path / "model.json")
    model = dpdncv_cli.load(tmp_path / "model.json")
    p = model.coef_table().set_index("term").p_adjusted
    assert p["g=lone"] == 1
    assert p[["a", "g=few"]].max() < 1e-4
    assert any("One row decides 'g=lone' (row 1):" in warning for warning in model.warnings)


def test_the_summary_says_so(rare, cli):
    rare.to_csv("rare.csv", index=False)
    (line,) = (line for line in cli("fit rare.csv --y y --keep g").out.splitlines() if line.startswith("g=lone"))
    assert line.split()[-3:] == ["one", "row", "decides"]


def test_the_replicates_of_one_sample_are_one_row(rare):
    thrice = rare.loc[rare.index.repeat(3)].reset_index(names="sample")
    thrice["y"] += np.random.default_rng(1).normal(0, 0.1, len(thrice))
    p = dpdncv_cli.fit(thrice, "y", keep="g", replicates="sample").coef_table().set_index("term").p_adjusted
    assert p["g=lone"] == 1 > 1e-4 > p["g=few"]


def test_a_row_of_many_cases_is_not(rare):
    model = dpdncv_cli.fit(rare, "y", keep="g", frequencies=np.r_[5, np.ones(119)])
    assert not [warning for warning in model.warnings if "One row" in warning]


@pytest.mark.parametrize("slope", [0.0, 0.03, 0.06, 0.12, 0.5])
def test_a_far_row_decides_a_slope_only_if_the_others_do_not_show_it(slope):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"a": np.r_[200, rng.normal(size=199)], "b": rng.normal(size=200)})
    table["y"] = slope * table.a + table.b + rng.normal(0, 0.5, 200) + 20 * (table.index == 0)
    model = dpdncv_cli.fit(table, "y", keep="a,b", alpha=0, spread="constant")
    shown = smf.ols("y ~ a + b", table[1:]).fit().pvalues["a"] < 0.05
    assert any("'a' (row 1)" in warning for warning in model.warnings) != shown
