import numpy as np
import pytest

import dpdncv_cli
from dpdncv_cli import InputError


@pytest.fixture
def data(table):
    rng = np.random.default_rng(0)
    sick, years = rng.logistic(size=80) < 3 * table.x1, rng.uniform(50, 500, 80)
    visits = rng.poisson(years * np.exp(0.5 * table.x1 - 4))
    return table[["x1", "x2"]].assign(sick=sick * 1, years=years, visits=visits, size=visits + 3)


@pytest.mark.parametrize(
    "labels", [("normal", "tumour"), ("control", "case"), ("healthy", "cancer"), ("a", "b"), ("no", "yes")]
)
def test_two_labels_are_a_binary_response_with_the_baseline_as_0(data, labels):
    data["sick"] = np.array(labels)[data.sick]
    model = dpdncv_cli.fit(data, "sick", x="x1,x2")
    assert (model.family, model.classes) == ("binomial", list(labels))
    table = dpdncv_cli.predict(data, model)
    assert table["class"].tolist() == np.where(table.prediction > 0.5, *labels[::-1]).tolist()
    assert (table["class"] == data.sick).mean() > 0.75
    before, after = (1 / (1 / model.predict(data.assign(x1=data.x1 + step)) - 1) for step in (0, 1))
    unsure = (before > 0.02) & (after < 50)  # no chance is near 0
    assert (after / before)[unsure] == pytest.approx(model.coef_table().odds_ratio.iloc[1])


def test_numbers_stay_a_linear_fit(data):
    assert dpdncv_cli.fit(data, "visits", x="x1,x2").family == "gaussian"


def test_one_class_against_the_rest(data):
    data["sick"] = np.where(data.sick, "c", ["a", "b"] * 40)
    model = dpdncv_cli.fit(data, "sick", x="x1,x2", positive="c")
    assert model.classes == ["not c", "c"]
    assert "3 classes" in model.warnings[0]


def test_an_exposure_is_logged_and_needed_to_predict(data):
    model = dpdncv_cli.fit(data, "visits", x="x1,x2", family="poisson", offset="years", log="years")
    assert (model.intercept, model.coefficients["x1"]) == pytest.approx((-4, 0.5), abs=0.15)
    assert model.predict(data.assign(years=2 * data.years)) == pytest.approx(2 * model.predict(data))
    with pytest.raises(InputError, match="lacks the model's offset"):
        model.predict(data.drop(columns="years"))


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("x2", {"family": "poisson"}, "row 1: .* is negative"),
        ("years", {"family": "negbin"}, "not a whole number"),
        ("visits", {"family": "binomial"}, "takes two.*--trials"),
        ("size", {"trials": "visits"}, "more than its"),
        ("sick", {"positive": "2"}, "has no '2'"),
        ("sick", {"family": "poisson", "positive": "1"}, "binomial only"),
        ("visits", {"family": "poisson", "offset": "years"}, "--log years"),
        (np.tile([1, 2, 2, 8], 20), {"family": "binomial"}, "If 8 stands for missing, add --na y=8"),
        ("size", {"family": "poisson", "log": "size"}, "log scale already"),
        ("sick", {"family": "binomial", "errors": "t"}, "--errors does not apply"),
        ("sick", {"family": "binomial", "method": "rlars"}, "--method rlars does not apply"),
        ("sick", {"family": "binomial", "start": "slts"}, "--start slts does not apply"),
        ("sick", {"family": "binomial", "spread_by": "x2"}, "--spread-by does not apply"),
        ("sick", {"family": "binomial", "case_weights": "size"}, "own distribution.*--weights.*--frequencies"),
        (np.ones(80), {"family": "binomial"}, "only the class '1'"),
        (np.zeros(80), {"family": "poisson"}, "is constant"),
        (np.arange(80) * 1e13, {"family": "poisson"}, "over 1e"),
    ],
)
def test_refusals(data, response, options, message):
    data["x2"] = -1 - data.x2.abs()
    with pytest.raises(InputError, match=message):
        dpdncv_cli.fit(data, response, x="x1", **options)
