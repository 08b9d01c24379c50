"""The reference cases, which were computed in 60-digit arithmetic by other methods."""

import equinox as eqx
import jax
import numpy as np
import pytest
from cases import BESSEL_CASES, REFERENCE, STEP_CASES, padded, reference_model

import jaxins as ji


@pytest.mark.parametrize(
    ("name", "solver"),
    [(name, None) for name in REFERENCE] + [(name, ji.BlockMatrix()) for name in STEP_CASES],
)
def test_expected_return(name, solver):
    premiums, values = np.transpose(REFERENCE[name]["expected_return"])
    found = ji.expected_return(*reference_model(name), premiums, solver)
    np.testing.assert_allclose(found, values, rtol=1e-10)


@eqx.filter_jit
@eqx.filter_value_and_grad
def premium_and_gradient(model, contract):
    return ji.break_even(model, contract).premium


def assert_matches(name, premium, gradient):
    case = REFERENCE[name]
    np.testing.assert_allclose(premium, case["break_evens"][0], rtol=1e-10)
    for field, expected in case["premium_gradient"].items():
        # Derivatives in repeated parameters add up.
        found = np.add.reduceat(np.atleast_1d(gradient[field]), np.arange(np.size(expected)))
        np.testing.assert_allclose(found, expected, 1e-8, 1e-13 * premium, err_msg=field)


@pytest.mark.parametrize("name", STEP_CASES)
def test_step_premium_and_gradient(name):
    model, contract = reference_model(name)
    premium, gradient = premium_and_gradient(padded(model), contract)
    parts = {
        "mortality": gradient.mortality.rates,
        "lapse": gradient.lapse.base.rates,
        "elasticity": gradient.lapse.elasticity,
        "interest": gradient.interest.force,
        "drift": gradient.health.drift,
        "volatility": gradient.health.volatility,
    }
    assert_matches(name, premium, parts)


@pytest.mark.parametrize("name", BESSEL_CASES)
def test_bessel_premium_and_gradient(name):
    premium, gradient = premium_and_gradient(*reference_model(name))
    parts = {
        "mortality": jax.tree.leaves(gradient.mortality),
        "lapse": jax.tree.leaves(gradient.lapse.base),
        "elasticity": gradient.lapse.elasticity,
        "interest": gradient.interest.force,
        "gamma": gradient.population.rate,
    }
    assert_matches(name, premium, parts)


@pytest.mark.parametrize("name", [name for name, case in REFERENCE.items() if "curves" in case])
def test_curves(name):
    curves = REFERENCE[name]["curves"]
    times, in_force, deaths = np.transpose(curves["rows"])
    found = ji.project(*reference_model(name), curves["premium"], times)
    np.testing.assert_allclose([found.in_force, found.deaths], [in_force, deaths], 0, 1e-9)
    np.testing.assert_allclose(found.in_force + found.deaths + found.lapses, 1, 0, 1e-10)


def test_all_three_break_evens():
    name = "three break-even premiums"
    expected = [*REFERENCE[name]["break_evens"], np.nan]
    np.testing.assert_allclose(ji.all_break_evens(*reference_model(name), size=4), expected, 1e-10)
