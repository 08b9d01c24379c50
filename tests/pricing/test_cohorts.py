"""Finite cohorts, the best premium, and the cost of surrender."""

import jax
import numpy as np
import pytest
from cases import UNIT, bessel_model, step_model
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import jaxins as ji

pytestmark = pytest.mark.slow

KEY = jax.random.key(1)


def test_one_life_with_constant_rates_has_the_textbook_distribution():
    model = step_model(mortality=[0.1] * 5, lapse=[0.3] * 5, elasticity=0.0)
    cohorts = ji.simulate_cohorts(model, UNIT, 0.2, KEY, lives=1, cohorts=8000, steps_per_year=1)
    # A loss is a death before the premiums have added up to the claim.
    turning_point = np.log(1 + 0.05 / 0.2) / 0.05
    assert cohorts.chance_of_loss == pytest.approx(
        0.25 * (1 - np.exp(-0.4 * turning_point)), abs=0.015
    )
    assert abs(cohorts.mean - 0.1 / 0.45) < 4 * cohorts.standard_error
    assert cohorts.quantile(0.0) == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("frequency", [None, 1])
def test_the_mean_of_listed_lives_is_the_papers_return(frequency):
    model = bessel_model(phi=0.0) if frequency else step_model(ji.Points([-1, 0.2, 2], [1, 2, 5]))
    contract, lives = ji.Contract(10.0, frequency), 3 if frequency else None
    cohorts = ji.simulate_cohorts(model, contract, 1.0, KEY, lives=lives, cohorts=2700)
    expected = 3 * ji.expected_return(model, contract, 1.0)
    assert ji.cohort_return(model, contract, 1.0, lives) == expected
    assert abs(cohorts.mean - expected) < 4 * cohorts.standard_error


def test_no_cohort_is_simulated_where_lapse_is_negative():
    with pytest.raises(ji.InputError, match="negative"):
        ji.simulate_cohorts(
            bessel_model(gamma=0.01), ji.Contract(10.0, 1), 1.0, KEY, lives=3, cohorts=2700
        )


def test_best_premium():
    steep, gentle = (bessel_model(phi=0.0, elasticity=e) for e in (2.0, 0.5))
    best = ji.best_premium(steep, UNIT)
    peak = minimize_scalar(lambda p: -ji.expected_return(steep, UNIT, p), bracket=(0.05, 0.1, 1.0))
    np.testing.assert_allclose([best.premium, best.expected_return], [peak.x, -peak.fun], rtol=1e-6)
    assert ji.best_premium(gentle, UNIT).status == ji.Status.NO_MAXIMUM
    capped = ji.best_premium(gentle, UNIT, highest=0.3)
    np.testing.assert_allclose(capped.expected_return, ji.expected_return(gentle, UNIT, 0.3))


def test_surrender_cost_against_quadrature():
    def cohort(t, slope):
        kappa = np.sqrt(2 * slope)
        ratio = np.tanh(kappa * t) / kappa
        return 0.5 / (0.5 + slope * ratio) / np.cosh(kappa * t), (ratio + 1) / (0.5 + slope * ratio)

    def blind_in_force(t):
        lapse = 0.08 * t - 0.001 * quad(lambda s: cohort(s, 0.003)[1], 0, t)[0]
        return cohort(t, 0.004)[0] * np.exp(-0.035 * t - lapse)

    claims = quad(lambda t: blind_in_force(t) * (0.005 + 0.004 * cohort(t, 0.004)[1]), 0, 300)[0]
    cost = ji.surrender_cost(bessel_model(), UNIT)
    np.testing.assert_allclose(cost.blind, claims / quad(blind_in_force, 0, 300)[0], rtol=1e-6)
    np.testing.assert_allclose(
        cost.no_lapse, ji.break_even(bessel_model(phi=0, rho=0), UNIT).premium
    )
    assert cost.loading > 1e-3
    assert ji.surrender_cost(bessel_model(phi=0.0), UNIT).loading == pytest.approx(0, abs=3e-8)


@pytest.mark.parametrize(
    "result",
    [
        lambda model: ji.all_break_evens(model, UNIT, size=2)[0],
        lambda model: ji.best_premium(model, UNIT).premium,
        lambda model: ji.surrender_cost(model, UNIT).loading,
    ],
    ids=["all_break_evens", "best_premium", "surrender_cost"],
)
def test_results_have_derivatives(result):
    program = jax.jit(jax.value_and_grad(lambda phi: result(bessel_model(phi=phi, elasticity=2.0))))
    expected = (program(0.001 + 1e-6)[0] - program(0.001 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(program(0.001)[1], expected, rtol=1e-4)
