"""The reference cases, which were computed in 60-digit arithmetic by other methods."""

import equinox as eqx
import numpy as np
import pytest
from cases import REFERENCE, STEP_CASES, reference_model

import jaxins as ji


@pytest.mark.parametrize("name", STEP_CASES)
def test_expected_return(name):
    premiums, values = np.transpose(REFERENCE[name]["expected_return"])
    np.testing.assert_allclose(ji.expected_return(*reference_model(name), premiums), values, 1e-10)


@pytest.mark.parametrize("name", STEP_CASES)
def test_premium_is_the_smallest_zero(name):
    result = ji.break_even(*reference_model(name))
    assert result.status == ji.Status.OK
    np.testing.assert_allclose(result.premium, REFERENCE[name]["break_evens"][0], rtol=1e-10)


@eqx.filter_jit
@eqx.filter_grad
def premium_gradient(model, contract):
    return ji.break_even(model, contract).premium


@pytest.mark.parametrize("name", STEP_CASES)
def test_premium_gradient(name):
    gradient = premium_gradient(*reference_model(name))
    found = {
        "mortality": gradient.mortality.rates,
        "lapse": gradient.lapse.base.rates,
        "elasticity": gradient.lapse.elasticity,
        "interest": gradient.interest.force,
        "drift": gradient.health.drift,
        "volatility": gradient.health.volatility,
    }
    rounding = 1e-14 * REFERENCE[name]["break_evens"][0]
    for field, expected in REFERENCE[name]["premium_gradient"].items():
        np.testing.assert_allclose(found[field], expected, 1e-8, rounding, err_msg=field)
