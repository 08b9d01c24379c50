"""The squared Bessel model over its whole domain, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from cases import UNIT, bessel_model
from scipy.integrate import quad

import jaxins as ji

pytestmark = pytest.mark.slow


def exact_return(gamma, m, n, phi, rho, force, premium=2):
    slope, level = m + phi, force + n + rho
    kappa = mp.sqrt(2 * slope)
    h, s = kappa / 2, (level + kappa) / (2 * kappa)
    series = mp.hyp2f1(1, s, s + 1, -(gamma - h) / (gamma + h), maxterms=10**6)
    annuity = 2 * gamma / ((gamma + h) * (level + kappa)) * series
    return (premium - n) * annuity - m * (1 - level * annuity) / slope


@jax.jit
def value_and_gradient(parameters):
    return jax.value_and_grad(lambda x: ji.expected_return(bessel_model(*x), UNIT, 2.0))(parameters)


@pytest.mark.parametrize("gamma", np.geomspace(1e-4, 1e4, 17))
def test_seeded_sweep(gamma):
    random = np.random.default_rng(int(gamma * 1e4))
    for _ in range(4):
        m, n, rho = 10 ** random.uniform([-5, -4, -3], [-1, -1, 0])
        phi = m * random.uniform(-0.9, 2)
        below_zero = -n - rho - random.uniform(0, 0.95) * np.sqrt(2 * (m + phi))
        at = [gamma, m, n, phi, rho, below_zero if random.random() < 0.25 else 0.03]
        value, gradient = value_and_gradient(jnp.array(at))
        with mp.workdps(40):
            exact = [mp.mpf(x) for x in at]
            expected = [
                mp.diff(exact_return, exact, row, h=1e-16) for row in np.eye(6, dtype=int).tolist()
            ]
            np.testing.assert_allclose(value, float(exact_return(*exact)), rtol=1e-10)
        np.testing.assert_allclose(gradient, np.array(expected, float), rtol=1e-8)


@pytest.mark.parametrize("slope", [0.0, 1e-18, 1e-13])
def test_the_limit_of_no_slope(slope):
    """To first order in λ, weights are 1 - λ∫X, and the moments of X are polynomials in t."""
    gamma, m, n, c = 0.5, 0.004, 0.005, 0.115
    value, gradient = value_and_gradient(jnp.array([gamma, m, n, slope - m, 0.08, 0.03]))
    mean = 1 / (gamma * c) + 2 / c**2
    # E[X_t X_s] for s < t is E[X_s²] + 2 (t - s) E[X_s], and X_s is exponential with mean 1/γ + 2s.
    second = 2 / (gamma * c) ** 2 + 10 / (gamma * c**3) + 20 / c**4
    derivative = -(2 - n) * mean / c + m * second
    np.testing.assert_allclose(value, (2 - n) / c - m * mean + slope * derivative, rtol=1e-13)
    np.testing.assert_allclose(gradient[3], derivative, rtol=1e-8)


def curves(time, gamma=0.5, m=0.004, n=0.005, phi=-0.001, rho=0.08):
    """The share in force and the survivors' mean state."""
    kappa = np.sqrt(2 * (m + phi))
    cosh, sinh = np.cosh(kappa * time), np.sinh(kappa * time)
    denominator = gamma * cosh + kappa / 2 * sinh
    return np.exp(-(n + rho) * time) * gamma / denominator, (
        2 * gamma * sinh / kappa + cosh
    ) / denominator


def deaths_between(start, end):
    return quad(lambda t: curves(t)[0] * (0.005 + 0.004 * curves(t)[1]), start, end, epsabs=1e-14)[
        0
    ]


def test_projection_and_density():
    times, states = np.array([0.0, 0.3, 7.0, 60.0]), np.array([-1.0, 0.0, 5.0])
    found, (in_force, mean) = ji.project(bessel_model(), UNIT, 0.1, times), curves(times)
    np.testing.assert_allclose(found.in_force, in_force, rtol=1e-13)
    np.testing.assert_allclose(found.deaths, [deaths_between(0, t) for t in times], atol=1e-13)
    np.testing.assert_allclose(found.in_force + found.deaths + found.lapses, 1, rtol=1e-13)
    expected = (in_force / mean)[:, None] * np.exp(-states / mean[:, None]) * (states >= 0)
    np.testing.assert_allclose(
        ji.health_density(bessel_model(), UNIT, 0.1, times, states), expected
    )


@pytest.mark.parametrize("force", [0.03, 0.0, -0.1])
def test_monthly_payments(force):
    dates = np.arange(12 * 450) / 12
    income = 0.1 / 12 * np.sum(np.exp(-force * dates) * curves(dates)[0])
    outgo = sum(np.exp(-force * (t + 1 / 12)) * deaths_between(t, t + 1 / 12) for t in dates)
    found = ji.expected_return(bessel_model(force=force), ji.Contract(frequency=12), 0.1)
    np.testing.assert_allclose(found, income - outgo, rtol=1e-10)


def test_a_search_that_wanders_out_of_the_domain():
    """λ turns negative at a premium of 0.05 · m / |φ|, and the first Newton step lands at 0.058."""
    recovers = bessel_model(phi=-0.0039, rho=0.2, elasticity=1.0)
    result = ji.break_even(recovers, UNIT)
    assert result.ok and abs(ji.expected_return(recovers, UNIT, result.premium)) < 1e-12
    lost = ji.break_even(bessel_model(phi=-0.04, elasticity=1.0), UNIT)
    assert lost.status == ji.Status.OUTSIDE_DOMAIN and np.isnan(lost.premium)
    with pytest.raises(ji.InputError, match="domain"):
        ji.expected_return(recovers, UNIT, 0.058)


def test_the_share_with_negative_lapse_is_reported():
    model = bessel_model(gamma=0.02)
    np.testing.assert_allclose(ji.break_even(model, UNIT).negative_lapse_share, np.exp(-0.02 * 80))
    assert ji.negative_lapse_share(bessel_model(phi=0.001), UNIT, 0.1) == 0
