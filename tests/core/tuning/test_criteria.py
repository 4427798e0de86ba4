"""The information criteria, on tables whose truth is known."""

import pytest

import dpdncv_cli


@pytest.mark.parametrize(
    "options", [{"penalty": "mcp"}, {"alpha": 1}, {"standardize": False}], ids=lambda options: next(iter(options))
)
@pytest.mark.parametrize(("setting", "seed"), [("B", 100), ("A", 101)])
def test_hbic_ends_near_the_truth_and_not_at_an_end_of_the_path(options, setting, seed):
    data, truth = dpdncv_cli.simulate(setting=setting, outliers="both" if setting == "B" else "y", seed=seed)
    found = dpdncv_cli.fit(data, "target", select="hbic", **options).coefficients
    assert set(truth["coefficients"]) <= set(found)
    assert len(found) <= 10
