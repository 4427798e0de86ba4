"""Curves, products and reference levels, through each command and the page."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dpdncv_cli

SHAPES = "--curve dose,noise --cross age,site --reference site=west"


@pytest.fixture(autouse=True)
def shaped(folder):
    """y = -(dose - 4)² + 3 age in the north + 5 in the south + noise of 0.5."""
    rng, n = np.random.default_rng(0), 300
    data = pd.DataFrame({"dose": rng.uniform(0, 10, n), "age": rng.normal(size=n), "noise": rng.normal(size=n)})
    data["site"] = rng.choice(["north", "south", "west"], n, p=[0.45, 0.35, 0.2])
    data["y"] = -((data.dose - 4) ** 2) + 3 * data.age * (data.site == "north") + 5 * (data.site == "south")
    data.assign(y=data.y + rng.normal(0, 0.5, n)).to_csv("data.csv", index=False)


def test_the_effects_are_the_true_ones_in_the_file_and_in_python(cli):
    model = json.loads(cli(f"fit data.csv --y y {SHAPES} --effects-out effects.csv --format json").out)
    assert {"curve(dose)", "age:site=north", "site=south"} <= set(model["coefficients"])
    effects = pd.read_csv("effects.csv")
    assert list(effects) == ["column", "value", "effect", "ci_low", "ci_high"]
    dose = effects.query("column == 'dose'")
    assert np.ptp(dose.effect + (dose.value.astype(float) - 4) ** 2) < 1.5
    sites = effects.query("column == 'site'").set_index("value").effect
    assert (sites["west"], sites["south"]) == (0, pytest.approx(5, abs=0.3))
    options = {"curve": ["dose", "noise"], "cross": [["age", "site"]], "reference": {"site": "west"}}
    assert dpdncv_cli.fit("data.csv", "y", **options).effect_table().effect.tolist() == pytest.approx(
        effects.effect.tolist()
    )


def test_the_page_says_where_a_curve_turns_and_what_is_crossed(cli):
    cli(f"fit data.csv --y y {SHAPES} --report page.html --no-evaluate --plot fit.svg")
    page = Path("page.html").read_text().replace('<bdi class="name">', "").replace("</bdi>", "")
    assert float(page.partition("The fit is highest where dose is about ")[2][:3].rstrip(".<")) == pytest.approx(
        4, abs=0.3
    )
    for words in ("curved for dose", "site is south rather than west", "The effect of site depends on age"):
        assert words in page
    assert "dose (curved)" in Path("fit.svg").read_text()


def test_evaluate_and_compare_see_what_the_shapes_gain(cli):
    straight, shaped = (
        json.loads(cli(f"evaluate data.csv --y y --format json {more}").out)[0] for more in ("", SHAPES)
    )
    assert (straight["value"] > 5, shaped["value"]) == (True, pytest.approx(0.55, abs=0.1))
    compared = json.loads(cli(f"compare data.csv --y y {SHAPES} --methods dpd --format json").out)
    assert compared[0]["cv_mean_error"] == pytest.approx(shaped["value"])
    assert "--curve does not apply" in cli(f"compare data.csv --y y {SHAPES} --methods lad", status=2).err


def test_a_curve_is_one_term_in_stability_and_in_a_batch(cli):
    terms = json.loads(cli(f"stability data.csv --y y {SHAPES} --resamples 10 --format json").out)
    assert [term["frequency"] for term in terms if term["term"] == "curve(dose)"] == [1]
    cli(f"batch data.csv --y y {SHAPES} --out-dir out")
    assert pd.read_csv("out/coefficients.csv").term.tolist().count("curve(dose)") == 1
    assert Path("out/y.json").read_text() == cli(f"fit data.csv --y y {SHAPES} --format json").out
