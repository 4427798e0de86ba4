"""One far cell in a strong column, whether its row's response agrees with it or not."""

import numpy as np
import pytest

import dpdncv_cli

# For each family: a response from a linear predictor, and a low and a high one.
FAMILIES = {
    "binomial": (lambda eta, rng: 1.0 * (rng.logistic(size=len(eta)) < eta), 0, 1),
    "negbin": (lambda eta, rng: rng.poisson(np.exp(eta / 2)), 0, 4),
    "tweedie": (lambda eta, rng: rng.poisson(np.exp(eta / 2)) * rng.gamma(9, 1 / 9, len(eta)), 0, 4),
    "cox": (lambda eta, rng: rng.exponential(np.exp(-eta)), 5, 1e-6),
    "ordinal": (lambda eta, rng: np.searchsorted([-1, 1], eta + rng.logistic(size=len(eta))), 0, 2),
    "multinomial": (lambda eta, rng: (np.outer(eta, [-1, 0, 1]) + rng.gumbel(size=(len(eta), 3))).argmax(axis=1), 0, 2),
}


def slopes(family, cell, high, **options):
    """With the far row, and without it."""
    rng, (draw, *ends) = np.random.default_rng(0), FAMILIES[family]
    X = rng.normal(size=(160, 6))
    y = draw(1.5 * X[:, 0] - X[:, 1], rng)
    X[0, 0], y[0] = cell, ends[high]
    for first in (0, 1):
        events = {"event": y[first:] < 5} if family == "cox" else {}
        yield dpdncv_cli.fit(X[first:], y[first:], family=family, **events, **options).coef[..., 0].max()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("cell", [30, -100, 999, -999])
@pytest.mark.parametrize("high", [False, True])
def test_the_slope_is_that_of_the_other_rows(family, cell, high):
    found, expected = slopes(family, cell, high)
    assert found == pytest.approx(expected, rel=0.1)
    assert expected > 0.4


def test_a_row_that_is_set_aside_does_not_spoil_the_risk_sets_of_a_fold():
    found, expected = slopes("cox", 999, False, penalty="lasso", select="cv")
    assert found == pytest.approx(expected, rel=0.25)
    assert expected > 0.4


@pytest.mark.parametrize("labels", [2, 4])
@pytest.mark.parametrize("marked", [8, 30])
def test_a_label_whose_rows_are_all_far_out_in_its_marker_is_still_learned(labels, marked):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(400, 6)), rng.integers(1, labels, 400)
    y[:marked] = y[-marked:] = 0
    X[:, 0] += 60 * (y == 0)
    X[:, 1] += 3 * y
    model = dpdncv_cli.fit(X[:200], y[:200], family="binomial" if labels == 2 else "multinomial")
    assert list(np.asarray(model.predict(X[200:]), dtype=float) < 0.5) == list(y[200:] == 0)
