import itertools

import numpy as np
import pandas as pd
import pytest

import dpdncv_cli
from dpdncv_cli.core.tuning.folds import make_folds


def test_repeated_ids_are_named_and_then_count_once(cases):
    unaware = dpdncv_cli.fit(cases / "replicates.csv", "y", id="sample")
    assert any("--replicates sample" in warning for warning in unaware.warnings)
    model = dpdncv_cli.fit(cases / "replicates.csv", "y", replicates="sample")
    assert list(model.coefficients) == ["x1", "x2"]
    assert not model.warnings


def test_copied_rows_count_once(cases):
    model = dpdncv_cli.fit(cases / "doubled_rows.csv", "y")
    assert list(model.coefficients) == ["x1", "x2"]
    assert model.sigma == pytest.approx(1, abs=0.2)
    assert any("copies" in warning and "--replicates" in warning for warning in model.warnings)


def test_measuring_again_adds_no_certainty(regression):
    X, y = regression()
    once = dpdncv_cli.fit(X, y).coef_table()
    samples = np.repeat(np.arange(80), 3)
    thrice = dpdncv_cli.fit(X[samples], y[samples], replicates=samples).coef_table()
    assert list(thrice.term) == list(once.term)
    np.testing.assert_allclose(thrice.std_error, once.std_error, rtol=0.1)


def test_folds_keep_a_sample_together(sample_of):
    rng = np.random.default_rng(0)
    codes = rng.integers(20, size=70)
    folds = make_folds(sample_of(rng.normal(size=(70, 3)), rng.normal(size=70), labels=codes), 5, 0)
    assert sum(folds).tolist() == [1] * 70
    assert sum(len(set(codes[fold > 0])) for fold in folds) == len(set(codes))


@pytest.mark.parametrize("digits", [0, 1, 6])
def test_a_table_of_a_few_factors_repeats_by_nature(digits):
    data = pd.DataFrame([*itertools.product("ab", "pqr", (1, 2, 4))] * 8, columns=["sex", "site", "dose"])
    y = (data.dose + np.random.default_rng(0).normal(size=len(data))).round(digits)
    assert not any("--replicates" in warning for warning in dpdncv_cli.fit(data, y).warnings)


def test_too_few_samples(table):
    with pytest.raises(dpdncv_cli.InputError, match="2 samples"):
        dpdncv_cli.fit(table, "y", replicates=np.arange(80) % 2)
