"""Simulation against the exact solvers, and against Gaussian closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import UNIT, bessel_model, step_model
from jax.flatten_util import ravel_pytree
from scipy.integrate import quad

import jaxins as ji

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
MODELS = {"step": step_model(ji.Normal(0.2, 0.5)), "bessel": bessel_model(elasticity=0.5)}


def assert_within_errors(found, error, exact):
    """Four standard errors, which are themselves small enough to mean something."""
    found, error, exact = (ravel_pytree(tree)[0] for tree in (found, error, exact))
    assert np.all(np.abs(found - exact) <= 4 * error + 1e-7), (found - exact) / error
    assert np.linalg.norm(error) < 0.05 * np.linalg.norm(exact)


@pytest.mark.parametrize("name", MODELS)
def test_the_interval_covers_about_95_percent(name):
    exact = ji.expected_return(MODELS[name], UNIT, 0.2)
    estimates = [
        ji.estimate_return(MODELS[name], UNIT, 0.2, ji.MonteCarlo(key, 256, steps_per_year=6))
        for key in jax.random.split(KEY, 200)
    ]
    covered = np.mean([abs(e.value - exact) < 1.96 * e.standard_error for e in estimates])
    assert 0.91 <= covered <= 0.99


@pytest.mark.parametrize("name", MODELS)
def test_gradients_in_every_parameter(name):
    gradient = jax.grad(lambda model, solver: ji.expected_return(model, UNIT, 0.2, solver))
    solver = ji.MonteCarlo(KEY, 8192, steps_per_year=6)
    found = eqx.filter_jit(solver.replicate)(lambda solver: gradient(MODELS[name], solver))
    assert_within_errors(*found, eqx.filter_jit(gradient)(MODELS[name], None))


def test_a_jump_in_a_users_function_is_seen_by_first_derivatives_and_refused_by_second():
    def value(drift, solver, mortality):
        parts = ji.BrownianMotion(drift, 0.8), ji.Point(0.0), mortality, ji.StepRate([], [0.2])
        return ji.expected_return(ji.Model(*parts, ji.Interest(force=0.05)), UNIT, 0.2, solver)

    def slope(drift, solver):
        return jax.jacfwd(value)(drift, solver, lambda x: jnp.where(x > 0.5, 0.3, 0.02))

    solver = ji.MonteCarlo(KEY, 8192, steps_per_year=6)
    (found, curvature), (error, _) = solver.replicate(
        lambda solver: jax.jvp(lambda drift: slope(drift, solver), (0.1,), (1.0,))
    )
    steps = ji.StepRate([0.5], [0.02, 0.3])
    exact = (value(0.1001, None, steps) - value(0.0999, None, steps)) / 0.0002
    assert_within_errors(found, error, exact)
    assert np.isnan(curvature)


def test_annual_premium_and_projection():
    model, annual = MODELS["bessel"], ji.Contract(1, 1)
    solver = ji.MonteCarlo(KEY, 8192, steps_per_year=6)

    def results(solver):
        cohort = ji.project(model, UNIT, 0.1, [0.0, 0.55, 8.0], solver)
        return ji.break_even(model, annual, solver).premium, cohort.deaths, cohort.in_force

    assert_within_errors(*solver.replicate(results), results(None))


def test_the_horizon_bound_holds():
    model = MODELS["step"]
    short = ji.estimate_return(model, UNIT, 0.2, ji.MonteCarlo(KEY, 4096, horizon=5))
    missed = abs(short.value - ji.expected_return(model, UNIT, 0.2))
    assert 5 * short.standard_error < missed < short.horizon_bound
    endless = step_model(ji.Normal(0.2, 0.5), force=0.0, mortality=[1e-3] * 5, lapse=[0.0] * 5)
    with pytest.raises(ji.InputError, match="longest horizon"):
        ji.estimate_return(endless, UNIT, 0.2, ji.MonteCarlo(KEY, 256, steps_per_year=6))


def gaussian_annuity(start, variance_rate, reversion=0.4, level=0.2):
    """∫ E[exp(-level · t - ∫Y)] dt, for Y an Ornstein-Uhlenbeck process that reverts to 0."""

    def in_force(t):
        reach = (1 - np.exp(-reversion * t)) / reversion
        variance = variance_rate / reversion**2 * (t - reach - reversion * reach**2 / 2)
        return np.exp(-level * t - start * reach + variance / 2)

    return quad(in_force, 0, np.inf)[0]


MIXING, SLOPES = jnp.array([[1.0, 0.5, 0.0], [-0.6, 0.2, 0.9]]), jnp.array([0.03, 0.02])
GAUSSIAN = {
    "exact transitions": (ji.OrnsteinUhlenbeck(0.0, 0.4, 1.0), 2.0, 0.03, 0.03**2),
    "own diffusion": (ji.Diffusion(lambda x: -0.4 * x, lambda x: 1.0), 2.0, 0.03, 0.03**2),
    "two dimensions": (
        ji.Diffusion(lambda x: -0.4 * x, lambda x: MIXING),
        jnp.array([2.0, -1.0]),
        SLOPES,
        float(jnp.sum((SLOPES @ MIXING) ** 2)),
    ),
}


@pytest.mark.parametrize("name", GAUSSIAN)
def test_gaussian_models(name):
    health, start, slope, variance_rate = GAUSSIAN[name]
    model = ji.Model(
        health, ji.Point(start), ji.AffineRate(slope, 0.2), None, ji.Interest(force=0.0)
    )
    estimate = ji.estimate_return(model, UNIT, 1.0, ji.MonteCarlo(KEY, 4096))
    exact = gaussian_annuity(float(jnp.dot(start, slope)), variance_rate) - 1
    assert_within_errors(estimate.value, estimate.standard_error, exact)


def test_a_volatility_that_varies_and_a_network_as_the_rate():
    """Geometric Brownian motion is a Brownian motion seen through a logarithm."""
    network = eqx.nn.MLP("scalar", 1, 4, 1, jnp.tanh, jax.nn.sigmoid, key=KEY)

    def estimate(health, start, rate):
        model = ji.Model(health, ji.Point(start), rate, None, ji.Interest(force=0.05))
        return ji.estimate_return(model, UNIT, 1.0, ji.MonteCarlo(KEY, 2048))

    plain = estimate(ji.BrownianMotion(0.02, 0.4), 0.0, network)
    geometric = ji.Diffusion(lambda x: 0.1 * x, lambda x: 0.4 * x)
    own = estimate(geometric, 1.0, lambda x: network(jnp.log(x)))
    assert_within_errors(own.value, plain.standard_error, plain.value)


def test_memory_does_not_grow_with_the_paths():
    def memory(paths):
        solver = ji.MonteCarlo(KEY, paths)
        program = jax.jit(
            lambda premium: ji.expected_return(MODELS["bessel"], UNIT, premium, solver)
        )
        return program.lower(0.2).compile().memory_analysis().temp_size_in_bytes

    assert memory(2**24) < 1.1 * memory(2**15)


def test_a_negative_rate_is_refused():
    model = eqx.tree_at(lambda model: model.mortality, MODELS["step"], lambda x: 0.05 * x)
    with pytest.raises(ji.InputError, match="negative"):
        ji.expected_return(model, UNIT, 0.2, ji.MonteCarlo(KEY, 256))
