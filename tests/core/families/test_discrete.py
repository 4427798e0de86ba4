import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from dpdncv_cli.core.families.discrete import Discrete
from dpdncv_cli.core.families.laws import BetaBinomial
from dpdncv_cli.core.families.outcome import Outcome

ETA = np.array([-6.0, -1.3, 0.2, 1.7, 3.1, 4.4, 6.5])
TRIALS = np.array([1.0, 3, 10, 50, 400, 2000, 7])
LAWS = {
    "labels": (Outcome("binomial"), 0, stats.bernoulli(expit(ETA))),
    "trials": (Outcome("binomial", TRIALS), 0, stats.binom(TRIALS.astype(int), expit(ETA))),
    "poisson": (Outcome("poisson"), 0, stats.poisson(np.exp(ETA))),
    "slight": (Outcome("negbin"), 0.01, stats.nbinom(100, 100 / (100 + np.exp(ETA)))),
    "wide": (Outcome("negbin"), 2.0, stats.nbinom(0.5, 0.5 / (0.5 + np.exp(ETA)))),
}


@pytest.fixture(params=LAWS)
def case(request):
    outcome, dispersion, reference = LAWS[request.param]
    return outcome, outcome.law(dispersion), reference, reference.rvs(random_state=1) * 1.0


def test_the_law_is_scipys(case):
    outcome, law, reference, y = case
    assert law.log_density(y, ETA) == pytest.approx(reference.logpmf(y), abs=1e-9)
    assert law.mean(ETA) == pytest.approx(outcome.observed(reference.mean()))
    assert law.deviation(ETA) == pytest.approx(outcome.observed(reference.std()))


def test_the_beta_binomial_law_is_scipys():
    y, reference = TRIALS // 2, stats.betabinom(TRIALS.astype(int), expit(ETA) / 0.2, expit(-ETA) / 0.2)
    assert BetaBinomial(TRIALS, 0.2).log_density(y, ETA) == pytest.approx(reference.logpmf(y))


@pytest.mark.parametrize("alpha", [0.1, 0.5, 2])
def test_the_loss_is_the_sum_over_all_responses(case, alpha):
    outcome, law, reference, y = case
    mass = (reference.pmf(np.arange(40_000)[:, None]) ** (1 + alpha)).sum(axis=0)
    expected = mass - (1 + 1 / alpha) * reference.pmf(y) ** alpha + 1 / alpha
    assert Discrete(outcome, law, alpha).at(y, ETA).losses == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("alpha", [0, 0.4, 1.5])
def test_the_derivatives_match_finite_differences(case, alpha):
    outcome, law, _, y = case
    family, h = Discrete(outcome, law, alpha), 1e-6
    low, at, high = (family.at(y, ETA + side * h) for side in (-1, 0, 1))
    assert -at.factor * at.pull == pytest.approx((high.losses - low.losses) / (2 * h), abs=1e-6)
    assert at.bend == pytest.approx((low.pull - high.pull) / (2 * h), rel=1e-5, abs=1e-6)
