"""The table of terms in the summary of `fit`."""

import re

import numpy as np
import pandas as pd
import pytest


def terms_in(summary):
    return re.findall(r"^(c\d+) ", summary, flags=re.MULTILINE)


def test_the_terms_that_move_the_fit_most_fill_the_screen_whatever_their_units(cli):
    rng = np.random.default_rng(0)
    Z, units = rng.normal(size=(600, 32)), 10.0 ** rng.integers(-3, 4, 32)
    data = pd.DataFrame(Z * units).add_prefix("c").assign(y=Z @ 1.2 ** np.arange(32) + rng.normal(size=600))
    data.to_csv("many.csv", index=False)
    out = cli("fit many.csv --y y").out
    shown = terms_in(out)
    assert len(shown) >= 14 and len(out.splitlines()) <= 24
    assert shown == [f"c{j}" for j in range(31, 31 - len(shown), -1)]
    assert f"and {32 - len(shown)} smaller terms" in out


def test_a_ratio_near_one_shows_its_digits_and_a_warning_its_end(cli):
    rng = np.random.default_rng(0)
    money = rng.normal(size=2000) * 1e4
    labels = np.where(rng.logistic(size=2000) < 2e-4 * money, "yes", "no")
    pd.DataFrame({"c0": money, "id": np.arange(2000), "y": labels}).to_csv("loans.csv", index=False)
    result = cli("fit loans.csv --y y")
    ratio, low, high = map(float, re.search(r"^c0 +(\S+) +(\S+) +(\S+)", result.out, flags=re.MULTILINE).groups())
    assert low < ratio < high
    assert ratio - 1 == pytest.approx(2e-4, rel=0.15)
    assert result.err.removeprefix("Warning:").strip() in " ".join(result.out.split())


def test_kept_terms_of_several_labels_are_not_counted_as_hidden(cli):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, 24))).add_prefix("c")
    X.assign(y=rng.choice(["a", "b", "c"], 400)).to_csv("labels.csv", index=False)
    out = cli("fit labels.csv --y y --alpha 0 --keep c*").out
    assert len(terms_in(out)) == 24
    assert "smaller term" not in out
