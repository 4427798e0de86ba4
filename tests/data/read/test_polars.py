"""Tables of polars and Arrow, against the same in pandas."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import dpdncv_cli

IDS = [None, *range(2**60, 2**60 + 59)]


@pytest.mark.parametrize(
    "make",
    [
        pl.DataFrame,
        pa.RecordBatch.from_pydict,
        dict,
        lambda columns: {name: pl.Series(cells) for name, cells in columns.items()},
        lambda columns: {name: pa.array(cells) for name, cells in columns.items()},
    ],
)
def test_long_ids_beside_a_null_stay_apart(make, plain):
    model = dpdncv_cli.fit(data := make(plain.to_dict("list") | {"id": IDS}), "y", id="id")
    assert list(model.weight_table().id[1:]) == list(dpdncv_cli.predict(data, model, id="id").id[1:])
    assert list(model.weight_table().id[1:]) == list(map(str, IDS[1:]))


@pytest.mark.parametrize("make", [pl.Series, pa.array, list, lambda cells: np.array([cell or 0 for cell in cells])])
def test_long_ids_as_values_make_a_sample_each(make, plain):
    model = dpdncv_cli.fit(plain.drop(columns="y"), make(plain.y.tolist()), replicates=make(IDS))
    assert (model.response, model.coefficients) == ("y", pytest.approx(dpdncv_cli.fit(plain, "y").coefficients))


def test_each_type_is_read_as_through_pandas(plain):
    rng = np.random.default_rng(0)
    frame = pl.from_pandas(plain).with_columns(
        word=pl.Series(rng.choice(["u", "v"], 60)),
        level=pl.Series(rng.choice(["1", "2"], 60), dtype=pl.Categorical),
        grade=pl.Series(rng.choice(["low", "high"], 60), dtype=pl.Enum(["low", "high", "unused"])),
        flag=pl.Series([None, *(rng.random(59) < 0.5).tolist()]),
        day=pl.Series([date(2020, 1, 1) + timedelta(int(k)) for k in rng.permutation(60)]),
    )
    ours, theirs = (dpdncv_cli.fit(data, "y", keep=["*"]) for data in (frame, frame.to_pandas()))
    assert ours.coefficients == pytest.approx(theirs.coefficients)
    assert {"flag", "day"} < ours.coefficients.keys()


def test_a_column_of_objects_does_no_harm(plain, as_plain):
    as_plain(pl.from_pandas(plain).with_columns(thing=pl.Series([object()] * 60, dtype=pl.Object)))
