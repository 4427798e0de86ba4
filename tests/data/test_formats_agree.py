"""One random table gives one fit, however it is saved, and whether it is whole or split in two."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dpdncv_cli

FORMATS = ["csv", "xlsx", "parquet", "feather", "frame"]
IDS = [
    lambda numbers: [f"{k:04}" for k in numbers],
    lambda numbers: [f"s-{k}" for k in numbers],
    lambda numbers: numbers + 12345678000.0,
    lambda numbers: numbers,
]


def random_table(rng, ids):
    n = rng.integers(40, 60)
    table = pd.DataFrame(
        {
            "sample": ids(rng.permutation(300)[:n]),
            "a": rng.normal(size=n).round(3) * 10.0 ** rng.integers(0, 4),
            "count": rng.integers(0, 2000, n),
            "site": pd.Categorical(rng.choice(["north", "Süd", "a, b"], n)),
            "lot": rng.choice(["0120", "120", "7"], n),
            "treated": rng.random(n) < 0.5,
            "day": pd.Timestamp("2023-12-01") + pd.to_timedelta(rng.integers(0, 400, n) * rng.choice([6, 24]), "h"),
        }
    )
    trend = (table.day - table.day.min()).dt.days / 100
    y = 3 * table.a / table.a.std() + 4 * (table.site == "Süd") + 4 * (table.lot == "0120") + trend
    table["y"] = (y + rng.normal(0, 0.3, n)).round(4)
    for name in ("a", "site", "day", "y"):
        table.loc[rng.choice(n, 2), name] = None
    return table


def saved(table, kind, path):
    table, path = table.reset_index(drop=True), path.with_suffix(f".{kind}")
    if kind == "frame":
        return table
    if kind == "feather":
        table.to_feather(path)
    else:
        getattr(table, "to_excel" if kind == "xlsx" else f"to_{kind}")(path, index=False)
    return path


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(5))
def test_every_format_gives_the_same_fit_whole_or_joined(seed, tmp_path):
    """Between them the seeds join every format to every format."""
    rng = np.random.default_rng(seed)
    table = random_table(rng, IDS[seed % len(IDS)])
    options = {"id": "sample", "keep": "day", "categorical": "lot", "missing": ["drop", "impute"][seed % 2]}
    by_hand = table.assign(day=(table.day - pd.Timestamp(0)) / pd.Timedelta(days=1), treated=table.treated * 1.0)
    expected = dpdncv_cli.fit(by_hand, "y", **options)
    assert {"a", "site=Süd", "lot=0120", "day"} <= set(expected.coefficients)

    cut = rng.integers(2, table.shape[1])
    left, right = table.iloc[:, :cut], table.iloc[rng.permutation(len(table)), [*range(cut, table.shape[1]), 0]]
    for kind, other in zip(FORMATS, itertools.islice(itertools.cycle(FORMATS), seed, None), strict=False):
        halves = saved(left, kind, tmp_path / "left"), saved(right, other, tmp_path / "right")
        for data, join in ((saved(table, kind, tmp_path / "whole"), None), halves):
            model = dpdncv_cli.fit(data, "y", join=join, **options)
            assert model.coefficients == pytest.approx(expected.coefficients, rel=1e-6), (kind, other, join)
            rows, expected_rows = model.weight_table(), expected.weight_table()
            assert rows.row.tolist() == expected_rows.row.tolist()
            assert rows["sample"].str.removesuffix(".0").tolist() == expected_rows["sample"].tolist()
            assert_allclose(dpdncv_cli.predict(data, model, join=join).prediction, expected.predict(by_hand), rtol=1e-6)
