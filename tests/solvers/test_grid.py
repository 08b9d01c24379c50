"""The grid against the exact solvers, against simulation, and against its own refinement."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    BESSEL_CASES,
    REFERENCE,
    UNIT,
    bessel_model,
    padded,
    reference_model,
    step_model,
    sult_model,
)

import jaxins as ji

pytestmark = pytest.mark.slow

SINGLE_LEVEL = ji.Grid(64, 4, extrapolate=False)


@pytest.mark.parametrize("name", REFERENCE)
def test_default_settings_reach_1e_5(name):
    model, contract = reference_model(name)
    premium, value = REFERENCE[name]["expected_return"][1]
    model = model if name in BESSEL_CASES else padded(model)
    np.testing.assert_allclose(ji.expected_return(model, contract, premium, ji.Grid()), value, 1e-5)


def test_second_order_convergence():
    exact = ji.expected_return(bessel_model(), UNIT, 0.08)
    errors = [
        ji.expected_return(bessel_model(), UNIT, 0.08, ji.Grid(48 * n, 2 * n, extrapolate=False))
        - exact
        for n in (2, 4, 8)
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() > 1.95


@pytest.mark.parametrize(
    "population",
    [ji.Exponential(2.0), ji.Points([-1.0, 0.2, 2.0], [1, 2, 5])],
    ids=["exponential", "points"],
)
def test_lives_are_conserved_and_never_negative(population):
    times = np.array([0.0, 0.01, 0.7, 3.0, 30.0, 300.0])
    for mortality in ([0.02, 0.04, 0.08, 0.15, 0.3], [0.0, 0.0, 1e3, 0.0, 1e12]):
        model = step_model(population, mortality=mortality)
        cohort = ji.project(model, UNIT, 0.1, times, SINGLE_LEVEL)
        np.testing.assert_allclose(cohort.in_force + cohort.deaths + cohort.lapses, 1, rtol=1e-12)
        assert cohort.in_force.min() >= 0 and np.all(np.diff(cohort.in_force) <= 0)
    found, exact = (
        ji.project(step_model(population), UNIT, 0.1, times, s) for s in (SINGLE_LEVEL, None)
    )
    np.testing.assert_allclose(found.deaths, exact.deaths, atol=5e-4)


def test_no_false_volatility():
    """With none in the model, even 8 cells give the life table's 20-year endowment to rounding."""
    model, contract = sult_model(45), ji.Contract(1.0, 1, term=20, maturity_benefit=1.0)
    claims, profit = -ji.expected_return(
        model, contract, [0.0, 1.0], ji.Grid(8, 1, extrapolate=False)
    )
    np.testing.assert_allclose([claims, claims - profit], [0.38385, 12.9391], rtol=1e-5)
    survivors = np.exp(-np.cumsum([0, *model.mortality.rates[45:64]]))
    np.testing.assert_allclose(claims - profit, survivors @ 1.05 ** -np.arange(20), rtol=1e-13)


def smooth_model(health, start, state=lambda x: x):
    lapse = ji.PowerLapse(lambda x: 0.08 * jnp.exp(-state(x)), 0.03, 1.0)
    return ji.Model(
        health,
        ji.Point(start),
        lambda x: 0.02 * jnp.exp(state(x)),
        lapse,
        ji.Interest(spot=[0.02, 0.03, 0.035]),
        mortality_factors=[0.4, 0.7, 1.0],
        lapse_factors=[2.0, 1.0],
    )


JUMP = ji.Contract(
    1.0,
    12,
    15,
    10,
    0.2,
    premium_schedule=[1, 0, 1, 3],
    initial_expense=0.01,
    surrender_values=[0, 0, 0.05],
)
REVERTING = smooth_model(ji.OrnsteinUhlenbeck(0.0, 0.3, 0.6), 0.2)


def test_ornstein_uhlenbeck_with_a_premium_jump_agrees_with_simulation():
    value, key = ji.expected_return(REVERTING, JUMP, 0.03), jax.random.key(0)
    estimate = ji.estimate_return(REVERTING, JUMP, 0.03, ji.MonteCarlo(key, 32_768))
    assert abs(estimate.value - value) < 4 * estimate.standard_error < 0.05 * abs(value)
    lives = ji.simulate_cohorts(REVERTING, JUMP, 0.03, key, lives=100, cohorts=400)
    assert abs(lives.mean - 100 * value) < 4 * lives.standard_error


def test_a_users_own_diffusion_and_its_derivative():
    """exp(X) for the Ornstein-Uhlenbeck process X has a drift and a volatility of its own."""

    def own(a):
        health = ji.Diffusion(lambda y: y * (a**2 / 2 - 0.3 * jnp.log(y)), lambda y: a * y)
        model = smooth_model(health, np.exp(0.2), jnp.log)
        return ji.expected_return(model, JUMP, 0.03, ji.Grid(160, 12, extrapolate=False))

    def plain(a):
        model = eqx.tree_at(lambda m: m.health, REVERTING, ji.OrnsteinUhlenbeck(0.0, 0.3, a))
        return ji.expected_return(model, JUMP, 0.03)

    expected = plain(0.3), (plain(0.301) - plain(0.299)) / 0.002
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(own))(0.3), expected, rtol=1e-3)


def test_a_diffusion_that_the_grid_cannot_follow_needs_bounds():
    exact = bessel_model(phi=0.0)
    own = eqx.tree_at(
        lambda m: m.health, exact, ji.Diffusion(lambda x: 2.0, lambda x: 2 * jnp.sqrt(x))
    )
    with pytest.raises(ji.InputError, match="bounds"):
        ji.expected_return(own, UNIT, 0.08, SINGLE_LEVEL)
    walled = ji.expected_return(
        own, UNIT, 0.08, ji.Grid(3000, 4, extrapolate=False, bounds=(0, 300))
    )
    np.testing.assert_allclose(walled, ji.expected_return(exact, UNIT, 0.08), rtol=1e-3)


def test_an_exact_solver_refuses_what_depends_on_duration():
    with pytest.raises(ji.InputError, match="use Grid"):
        ji.expected_return(step_model(), ji.Contract(term=10), 0.1, ji.Sweep())
