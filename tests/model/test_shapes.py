"""Curves, products and reference levels, against least squares from statsmodels."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dpdncv_cli
from dpdncv_cli.analysis.fit import fit
from dpdncv_cli.core.basis.splines import natural_spline
from dpdncv_cli.model.effects import make_effect_table
from dpdncv_cli.options import Options


@pytest.fixture
def plots():
    """Columns far from 0, so that a product is nearly a sum of its columns."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 4)) + np.array([0, 50, -20, 0]), columns=list("abcd"))
    data["site"] = rng.choice(["east", "north", "south"], 300, p=[0.2, 0.5, 0.3])
    return data.assign(y=rng.normal(size=300) * 0.3)


def effects_of(data, **options):
    return pd.DataFrame(make_effect_table(fit(data, "y", Options.parse(options)).effects()))


def test_a_product_brings_its_columns_and_is_reported_as_least_squares_has_it(plots):
    plots["y"] += (plots.b - 50) * (plots.c + 20)
    model = dpdncv_cli.fit(plots, "y", cross=[["a", "b", "c"]], drop="site", alpha=0, spread="constant")
    expected, table = smf.ols("y ~ b * c", plots).fit(cov_type="HC3"), model.coef_table()
    assert table.term.tolist() == ["(intercept)", "b", "c", "b:c"]
    assert table.estimate.tolist() == pytest.approx(expected.params.tolist(), rel=1e-5)
    assert table.std_error.tolist() == pytest.approx(expected.bse.tolist(), rel=0.02)
    assert model.predict(plots) == pytest.approx(expected.fittedvalues.to_numpy(), abs=1e-5)
    leverage = dpdncv_cli.influence(plots, model=model).leverage
    assert leverage.to_numpy() == pytest.approx(expected.get_influence().hat_matrix_diag, rel=1e-2)


def test_columns_that_only_add_up_get_no_product(plots):
    plots["y"] += 2 * plots.b + 5 * plots.c
    assert list(dpdncv_cli.fit(plots, "y", cross="b,c").coefficients) == ["b", "c"]


def test_a_factor_crosses_level_by_level(plots):
    plots["y"] += plots.a * (1 + 2 * (plots.site == "south"))
    found = dpdncv_cli.fit(plots, "y", cross=[["a", "site"]]).coefficients
    assert found == pytest.approx({"a": 1, "site=south": 0, "a:site=south": 2}, abs=0.12)


def test_each_column_is_out_straight_or_curved_and_a_curve_is_one_term(plots):
    plots["y"] += np.sin(2 * plots.a) + plots.b
    options = {"curve": "*", "y": "y", "keep": "site"}
    table = dpdncv_cli.fit(plots, **options).coef_table().set_index("term")
    assert table.index.tolist() == ["(intercept)", "a", "b", "site=east", "site=south", "curve(a)"]
    assert table.p_adjusted["curve(a)"] < 1e-10
    left_out = dpdncv_cli.candidates(plots, **options).term
    assert left_out.is_unique
    assert {"curve(b)", "curve(d)", "d"} <= set(left_out)
    assert dpdncv_cli.path(plots, **options).query("selected")["coef_curve(a)"].item() == pytest.approx(
        table.estimate["curve(a)"], rel=0.05
    )


def test_the_spline_is_a_natural_cubic_one():
    from scipy.interpolate import CubicSpline

    x = np.linspace(0, 1, 101)
    bend = natural_spline(0, x, np.ones(101))
    target = CubicSpline(bend.knots[1:-1:10], [0, 2, -1, 3, 0, 1, 4], bc_type="natural")(at := bend.knots[1:-1])
    A = np.vstack([np.ones(len(at)), at, bend.evaluate(at)]).T
    assert A @ np.linalg.lstsq(A, target, rcond=None)[0] == pytest.approx(target, abs=1e-8)
    assert np.cov(np.vstack([x / x.std(), bend.evaluate(x)]), bias=True) == pytest.approx(np.eye(6), abs=1e-8)


@pytest.mark.filterwarnings("ignore:.*unusual")
def test_a_curve_goes_on_straight_and_survives_its_file(plots, tmp_path):
    plots["y"] += plots.a**2 + (plots.b - 50) * plots.d
    model = dpdncv_cli.fit(plots, "y", curve="a", cross="b,d")
    model.save(tmp_path / "model.json")
    far = plots[:8].assign(a=[-6, -5, -4, 0, 0, 4, 5, 6], b=50, c=0, d=0, site="east")
    made, loaded = (dpdncv_cli.predict(far, one, interval=0.9) for one in (model, tmp_path / "model.json"))
    pd.testing.assert_frame_equal(made, loaded)
    pd.testing.assert_frame_equal(model.coef_table(), dpdncv_cli.load(tmp_path / "model.json").coef_table())
    steps = np.diff(made.prediction)
    assert steps[[0, -1]] == pytest.approx(steps[[1, -2]])
    assert steps[0] < -2 < 2 < steps[-1]


def test_the_default_names_the_shapes_that_it_lacks_and_its_flags_fit_them(cases):
    (warning,) = dpdncv_cli.fit(cases / "curved.csv", "y").warnings
    options = dict(re.findall(r"--(curve|cross) (\S+)", warning))
    assert options == {"curve": "a", "cross": "b,c"}
    model = dpdncv_cli.fit(cases / "curved.csv", "y", **options)
    assert model.sigma < 0.35
    assert model.coefficients["b:c"] == pytest.approx(1, abs=0.1)
    assert not any("residuals" in warning for warning in model.warnings)


@pytest.mark.parametrize("family", ["binomial", "negbin"])
def test_labels_and_counts_are_told_of_a_curve_too_and_get_it(family):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(1600, 5))  # more rows than a search looks at
    eta = X[:, 0] + 1.5 - 1.2 * X[:, 1] ** 2
    y = rng.logistic(size=1600) < eta if family == "binomial" else rng.poisson(np.exp(eta / 2))
    assert "--curve x2" in " ".join(dpdncv_cli.fit(X, y, family=family).warnings)
    assert list(dpdncv_cli.fit(X, y, family=family, curve="x2").coefficients) == ["x1", "x2", "curve(x2)"]


def test_levels_are_compared_with_the_reference_that_is_named(plots):
    plots["y"] += plots.site.map({"east": 0, "north": 1, "south": 3})
    for reference in ({"site": "east"}, "site=east", ["SITE=East"]):
        found = dpdncv_cli.fit(plots, "y", reference=reference).coefficients
        assert found == pytest.approx({"site=north": 1, "site=south": 3}, abs=0.12)


def test_effects_are_differences_from_the_typical_row_with_the_intervals_of_least_squares(plots):
    plots["y"] += plots.a * (1 + (plots.site == "south")) + 2 * (plots.site == "east")
    found = effects_of(plots, x="a,site", cross="a,site", lam=0, alpha=0, spread="constant").set_index("column")
    expected = smf.ols("y ~ a * C(site, Treatment('north'))", plots).fit(cov_type="HC3")
    assert found.value["site"].tolist() == ["east", "north", "south"]
    typical = plots.a.median()
    test = expected.t_test([[0, 0, 1, 0, 0, typical]])
    assert found.loc["site"].iloc[2, 1:].tolist() == pytest.approx([*test.effect, *test.conf_int()[0]], abs=2e-3)
    assert found.effect["a"].tolist() == pytest.approx(
        (expected.params["a"] * (found.value["a"].astype(float) - typical)).tolist(), abs=1e-3
    )


@pytest.mark.parametrize("options", [{"curve": "dose"}, {"goal": "predict"}], ids=["explain", "predict"])
def test_the_band_of_a_curve_holds_the_truth_in_the_units_of_its_column(plots, options):
    data = plots.assign(dose=np.exp(plots.a), y=plots.y + np.cos(plots.a)).drop(columns=["a", "site"])
    found = effects_of(data, log="dose", **options).query("column == 'dose'")
    truth = np.cos(np.log(found.value)) - np.cos(plots.a.median())
    assert found.value.iloc[[0, -1]].tolist() == pytest.approx([data.dose.min(), data.dose.max()])
    assert ((found.ci_low < truth) & (truth < found.ci_high)).mean() > 0.8
    assert (found.ci_high - found.ci_low).median() < 0.4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"curve": "site"}, "holds levels"),
        ({"curve": "y"}, "no candidate"),
        ({"curve": "a", "method": "lad"}, "--curve does not apply"),
        ({"curve": "a", "intercept": False}, "needs an intercept"),
        ({"cross": ["a", "b"]}, "no two columns"),
        ({"cross": "a,z"}, "no column 'z'"),
        ({"reference": {"site": "west"}}, "has no 'west'"),
        ({"reference": {"a": "1"}}, "--categorical a"),
        ({"reference": "site"}, "COL=LEVEL"),
        ({"reference": ["site=east", "site=north"]}, "two levels"),
    ],
)
def test_a_shape_that_cannot_be_had_is_refused(plots, options, words):
    with pytest.raises(dpdncv_cli.InputError, match=words):
        dpdncv_cli.fit(plots, "y", **options)


def test_too_many_products_are_refused(regression):
    with pytest.raises(dpdncv_cli.InputError, match="5,050 products, over the limit of 5,000"):
        dpdncv_cli.fit(*regression(p=101), cross="*")


def test_ratios_stand_beside_their_own_intervals(plots):
    table = dpdncv_cli.fit(plots.assign(y=plots.a + 5 * plots.y > 0), "y", family="binomial").coef_table()
    assert table[["ratio_low", "ratio_high"]].to_numpy() == pytest.approx(np.exp(table[["ci_low", "ci_high"]]))


@pytest.mark.parametrize(
    "damage",
    [
        lambda file: file["curves"][0].update(of=["nowhere"]),
        lambda file: file["curves"][0]["knots"].reverse(),
        lambda file: file["curves"][0]["values"][0].pop(),
        lambda file: file["curves"][0]["values"].pop(),
        lambda file: file["products"][0].update(of=["b", "curve(a)"]),
        lambda file: file["products"].clear(),
        lambda file: file["domain"]["low"].pop(),
        lambda file: file["domain"]["spreads"].pop(),
    ],
)
def test_a_damaged_curve_product_or_domain_is_refused(cases, tmp_path, damage):
    dpdncv_cli.fit(cases / "curved.csv", "y", curve="a", cross="b,c").save(path := tmp_path / "model.json")
    damage(file := json.loads(path.read_text()))
    path.write_text(json.dumps(file))
    with pytest.raises(dpdncv_cli.InputError, match="damaged model file"):
        dpdncv_cli.load(path)


@pytest.mark.parametrize("options", [{"family": "poisson"}, {"family": "negbin", "alpha": 0.4}])
def test_a_code_for_missing_in_a_curved_column_changes_little(cases, options):
    table = pd.read_csv(cases / "code_in_a_curve.csv")
    sound = table[table.b != -999]

    def figures(rows):
        model = dpdncv_cli.fit(rows, "cnt", curve="b", **options)
        width = dpdncv_cli.predict(sound, model, interval=0.9).eval("upper - lower").sum()
        return model.coef_table()[["estimate", "std_error"]], width

    plain, plain_width = figures(sound)
    for code in (-999, 99, 9999):
        coded, width = figures(table.replace(-999, code))
        assert (coded - plain).abs().le(plain.std_error / 2, axis=0).all(axis=None), code
        assert width == pytest.approx(plain_width, rel=0.25), code


def test_a_factor_too_large_to_hold_together_is_refused_with_its_size():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.arange(5200) % 2600, "a": rng.normal(size=5200), "y": rng.normal(size=5200)})
    for options in ({"keep": "g"}, {"group_factors": True}, {"lam": 0}):
        with pytest.raises(dpdncv_cli.InputError, match=r"2,(599|60\d) terms in one fit of 5,200 rows"):
            dpdncv_cli.fit(table, "y", categorical="g", **options)


def test_the_file_holds_the_adjusted_p_values_of_the_table(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(200, 3)), columns=list("abc"))
    model = dpdncv_cli.fit(table, table.a * table.b + table.c + rng.normal(0, 0.5, 200), cross=[["a", "b"]])
    model.save(tmp_path / "model.json")
    stored = json.loads((tmp_path / "model.json").read_text())
    expected = model.coef_table().set_index("term").p_adjusted.drop("(intercept)")
    assert expected[["a", "b"]].min() > 0.01
    assert {one["term"]: one["p_adjusted"] for one in stored["terms"] + stored["products"]} == expected.to_dict()
