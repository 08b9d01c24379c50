"""Derivatives in every number of the model and the contract, and composed transformations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import UNIT, step_model
from jax.flatten_util import ravel_pytree

import jaxins as ji

pytestmark = pytest.mark.slow

BASE = ji.StepRate([-0.2, 0.6], [0.2, 0.1, 0.03])


LOADED = ji.Contract(
    2.0,
    initial_expense=0.02,
    policy_expense=0.01,
    premium_expense=0.05,
    claim_expense=0.1,
    surrender_values=0.1,
    profit_margin=0.05,
)


def flatten(*arguments):
    """All the numbers but the maturity benefit, which whole life must keep at 0."""
    moving, fixed = eqx.partition(arguments, lambda leaf: leaf is not LOADED.maturity_benefit)
    at, rebuild = ravel_pytree(moving)
    return at, lambda numbers: eqx.combine(rebuild(numbers), fixed)


def with_lapse(model, lapse):
    return eqx.tree_at(lambda model: model.lapse, model, lapse)


def central_differences(function, at, step=1e-6):
    moves = step * np.eye(len(at))
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in moves])


def test_premium_to_second_order_in_every_number():
    lapse = ji.SaturatingLapse(BASE, 0.1, [1.0, 0.5, 0.2], 4.0)
    at, rebuild = flatten(with_lapse(step_model(ji.Points([0.1, 0.8])), lapse), LOADED)

    def premium(numbers):
        return ji.break_even(*rebuild(numbers)).premium

    # One compiled program gives the value, the gradient and a row of the Hessian.
    program = jax.jit(lambda at, way: jax.jvp(jax.value_and_grad(premium), (at,), (way,)))
    (_, gradient), _ = program(at, at)
    hessian = [program(at, way)[1][1] for way in jnp.eye(len(at))]
    expected_gradient = central_differences(lambda x: program(x, x)[0][0], at)
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-6, atol=1e-9)
    expected_hessian = central_differences(lambda x: program(x, x)[0][1], at)
    np.testing.assert_allclose(hessian, expected_hessian, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("population", "lapse"),
    [
        (ji.Normal(0.1, 0.6), ji.PowerLapse(BASE, 0.1, 0.7)),
        (ji.Exponential(1.5), ji.LinearLapse(BASE, 0.1, 0.7)),
    ],
    ids=["normal", "exponential"],
)
def test_return_in_every_number(population, lapse):
    model = with_lapse(step_model(population, edges=[-0.5, 0.1, 0.5, 1.0]), lapse)
    at, rebuild = flatten(model, LOADED, 0.3)
    program = jax.jit(jax.value_and_grad(lambda numbers: ji.expected_return(*rebuild(numbers))))
    expected = central_differences(lambda numbers: program(numbers)[0], at)
    np.testing.assert_allclose(program(at)[1], expected, rtol=1e-6, atol=1e-9)


def test_under_vmap_a_bad_model_gets_a_status_and_nan_derivatives():
    def premium(force, volatility):
        result = ji.break_even(step_model(force=force, volatility=volatility), UNIT)
        return result.premium, result

    slopes, results = jax.jit(jax.vmap(jax.jacfwd(premium, has_aux=True)))(
        jnp.array([0.05, -1e4, 0.05]), jnp.array([0.8, 0.8, -1.0])
    )
    assert results.status.tolist() == [
        ji.Status.OK,
        ji.Status.INFINITE_VALUE,
        ji.Status.INVALID_INPUT,
    ]
    assert (
        np.isfinite(results.premium).tolist()
        == np.isfinite(slopes).tolist()
        == [True, False, False]
    )


@pytest.mark.parametrize(
    "lapse",
    [
        ji.PowerLapse(BASE, 0.02, 0.7),
        ji.LinearLapse(BASE, 0.02, 0.7),
        ji.SaturatingLapse(BASE, 0.02, 0.7, 3.0),
    ],
    ids=lambda lapse: type(lapse).__name__,
)
def test_responses_have_the_stated_rate_and_elasticity_at_the_reference(lapse):
    rate, slope = jax.value_and_grad(lambda premium: lapse(premium)(0.0))(0.02)
    np.testing.assert_allclose([rate, slope * 0.02 / rate], [0.1, 0.7], rtol=1e-13)
