"""The time of the Brier score is named and printed."""

import numpy as np
import pandas as pd
import pytest

import dpdncv_cli


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    x = rng.normal(size=301)
    times, ends = rng.exponential(100 / np.exp(x)), rng.exponential(300, 301)
    return pd.DataFrame({"x": x, "time": np.ceil(np.minimum(times, ends)), "event": 1 * (times <= ends)})


def test_the_summary_and_the_page_give_the_median_observed_time(cli, folder, table):
    table.to_csv("t.csv", index=False)
    cli("fit t.csv --y time --event event -o model.json")
    shown = cli("evaluate t.csv --model model.json --report page.html").out
    for text in (shown, (folder / "page.html").read_text()):
        assert f"median observed time of the fitted rows, {table.time.median():.0f}." in " ".join(text.split())
        assert f"squared error at time {table.time.median():.0f}" in text and "follow-up" not in text
    folded = cli("evaluate t.csv --y time --event event").out
    assert float(folded.split("rows, about ")[1].split(".\n")[0]) == pytest.approx(table.time.median(), rel=0.1)


def test_a_saved_model_and_its_baseline_are_scored_at_one_time(table):
    model, new = dpdncv_cli.fit(table, "time", event="event"), table.assign(time=3 * table.time, event=1)
    lasting = np.mean(new.time > table.time.median())
    baseline = dpdncv_cli.evaluate(new, model=model).set_index("metric").baseline["brier"]
    assert baseline == pytest.approx(lasting * (1 - lasting))
