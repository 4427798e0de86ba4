"""The error laws, the loss and the penalties, against SciPy's distributions and finite differences."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from dpdncv_cli.core.families.densities import make_density
from dpdncv_cli.core.families.location_scale import LocationScale
from dpdncv_cli.core.penalties import Lasso, Mcp, Scad

LAWS = {
    "normal": stats.norm(),
    "laplace": stats.laplace(scale=0.5**0.5),
    "logistic": stats.logistic(scale=3**0.5 / np.pi),
    "t": stats.t(5, scale=0.6**0.5),
}


def density(name):
    return make_density(name, 5 if name == "t" else None)


@pytest.mark.parametrize("name", LAWS)
def test_a_density_is_scipys_with_variance_one(name):
    law, s = density(name), np.array([-4, -1.3, 0.05, 0.7, 9])
    assert LAWS[name].var() == pytest.approx(1)
    assert law.peak * np.exp(law.log_ratio(s)) == pytest.approx(LAWS[name].pdf(s), rel=1e-9)
    assert law.quantile(0.99) == pytest.approx(LAWS[name].ppf(0.99))


def test_the_cutoff_grows_with_the_rows():
    assert density("normal").cutoff(20) == 2.5
    assert density("normal").cutoff(100) == pytest.approx(2.807, abs=1e-3)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("alpha", [0, 0.4, 2])
def test_the_loss_is_the_papers_formula(name, alpha):
    r, sigma, pdf = np.array([-2.0, -0.3, 0.4, 1.1, 9.0]), 0.7, LAWS[name].pdf
    if alpha:
        mass = 2 * integrate.quad(lambda s: pdf(s) ** (1 + alpha), 0, 60)[0]
        expected = sigma**-alpha * (mass - (1 + 1 / alpha) * np.mean(pdf(r / sigma) ** alpha)) + 1 / alpha
    else:
        expected = np.log(sigma) - np.mean(np.log(pdf(r / sigma)))
    assert LocationScale(density(name), alpha).of_residuals(r, sigma).value == pytest.approx(
        expected, abs=5e-4 if name == "laplace" else 1e-8
    )


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("alpha", [0, 0.4, 1.5])
def test_derivatives_match_finite_differences(name, alpha):
    rng = np.random.default_rng(1)
    A, y, loss = rng.normal(size=(3, 30)), rng.normal(size=30), LocationScale(density(name), alpha)
    theta = np.array([0.3, -0.2, 0.1, 0.9])

    def at(theta):
        return loss.of_residuals(y - theta[:3] @ A, theta[3])

    def gradient(theta):
        return np.append(*loss.gradient(A, at(theta)))

    assert gradient(theta) == pytest.approx(optimize.approx_fprime(theta, lambda t: at(t).value, 1e-7), abs=1e-5)
    assert loss.hessian(A, at(theta)) == pytest.approx(optimize.approx_fprime(theta, gradient, 1e-7), abs=1e-4)
    assert loss.row_gradients(A, at(theta)).mean(axis=1) == pytest.approx(gradient(theta))


@pytest.mark.parametrize("alpha", [0.2, 0.4, 1])
def test_normal_constants_have_their_closed_forms(alpha):
    loss = LocationScale(density("normal"), alpha)
    assert loss.kappa == pytest.approx(alpha / (1 + alpha) ** 1.5)
    assert loss.curvature(2) == pytest.approx((2 * np.pi) ** (-alpha / 2) * (1 + alpha) ** -0.5 * 2 ** (-alpha - 2))
    assert loss.efficiency() == pytest.approx((1 + alpha**2 / (1 + 2 * alpha)) ** -1.5)
    assert loss.strongest_pull() == pytest.approx((alpha * np.e) ** -0.5, rel=1e-4)


@pytest.mark.parametrize("sigma", [1e-3, 0.2, 50])
def test_nuisance_steps_descend_to_the_true_scale_from_far_away(sigma):
    loss = LocationScale(density("normal"), 0.4)
    at = loss.of_residuals(0.5 * stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000)), sigma)
    for _ in range(100):
        before, at = at.value, loss.nuisance_step(at)
        assert at.value <= before + 1e-12
    assert at.sigma == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("penalty", [Lasso(), Scad(3.7), Mcp(3)])
def test_a_penalty_is_the_integral_of_its_slope(penalty):
    t, lam, step = np.array([0.1, 0.7, 1.4, 2.5]), 0.5, 1e-6
    assert penalty.value(np.zeros(1), lam) == 0
    assert penalty.slope(np.zeros(1), lam) == lam
    assert (penalty.value(t + step, lam) - penalty.value(t, lam)) / step == pytest.approx(
        penalty.slope(t, lam), abs=1e-5
    )
    assert (penalty.slope(t + step, lam) - penalty.slope(t, lam)) / step == pytest.approx(
        penalty.bend(t, lam), abs=1e-5
    )
