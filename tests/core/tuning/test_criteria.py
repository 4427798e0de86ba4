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


def test_hbic_does_not_follow_mcp_into_noise():
    """Its price is under what the best of 495 noise columns gains, and MCP hardly shrinks that column."""
    tables = [dpdncv_cli.simulate(setting="AB"[seed % 2], seed=seed)[0] for seed in range(12)]
    sizes = [len(dpdncv_cli.fit(data, "target", penalty="mcp", select="hbic").coefficients) for data in tables]
    assert min(sizes) == 5
    assert sum(sizes) <= 5 * len(sizes) + 2
