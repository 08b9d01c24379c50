"""The step model through time: payment dates, projections and the density of health."""

import equinox as eqx
import jax
import numpy as np
import pytest
from cases import UNIT, step_model, sult_model
from scipy.stats import norm

import jaxins as ji

pytestmark = pytest.mark.slow

ANNUAL = ji.Contract(frequency=1)


@pytest.mark.parametrize(
    ("age", "interest", "premium"),
    [
        (20, 0.05, 0.002465109290),
        (40, 0.05, 0.006558717491),
        (45, 0.05, 0.008509603360),
        (65, 0.05, 0.026182833976),
        (100, 0.05, 0.320619232720),
        (40, 0.0, 0.0213777237881),
    ],
)
def test_standard_ultimate_life_table(age, interest, premium):
    found = ji.break_even(sult_model(age, interest), ANNUAL).premium
    np.testing.assert_allclose(found, premium, rtol=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"volatility": 0.03},
        {"volatility": 0.0},
        {"volatility": 0.0, "drift": -0.37},
        {"volatility": 0.0, "drift": 0.0},
        {"force": 0.0},
        {"force": -0.03},
    ],
    ids=str,
)
def test_payment_dates_agree_with_a_sum_over_the_projection(changes):
    """Poisson's formula, or geometric sums, against an inversion, or a timetable, at each date."""
    model, dates = step_model(**changes), np.arange(2 * 160) / 2
    cohort, discount = ji.project(model, UNIT, 0.2, dates), np.exp(-model.interest.force * dates)
    # The projection's rounding noise must not be grown by a negative rate of interest.
    discount *= cohort.in_force > 1e-11
    expected = 0.1 * discount @ cohort.in_force - discount[1:] @ np.diff(cohort.deaths)
    found = ji.expected_return(model, ji.Contract(frequency=2), 0.2)
    np.testing.assert_allclose(found, expected, rtol=0, atol=3e-9)


def test_a_spread_population_with_no_volatility_is_a_mixture_of_timetables():
    times, quantiles = [0.0, 2.0, 9.0], (np.arange(20_000) + 0.5) / 20_000
    spread, lives = (
        ji.project(step_model(population, volatility=0.0), UNIT, 0.1, times)
        for population in (ji.Normal(0.1, 0.5), ji.Points(norm.ppf(quantiles, 0.1, 0.5)))
    )
    np.testing.assert_allclose(spread.deaths, lives.deaths, atol=1e-7)


def test_a_kink_that_cannot_be_resolved_is_refused():
    at_the_kink = 3.0  # The lives reach the edge at 0.5 after three years.
    with pytest.raises(ji.InputError, match="too nearly deterministic"):
        ji.project(step_model(volatility=1e-9), UNIT, 0.2, at_the_kink)


def test_the_curves_have_derivatives_in_time_and_in_the_model():
    def deaths(time, volatility):
        return ji.project(step_model(volatility=volatility), UNIT, 0.1, time).deaths

    program = eqx.filter_jit(jax.value_and_grad(lambda at: deaths(*at)))
    at, step = np.array([4.0, 0.8]), 1e-3
    expected = [
        (program(at + way)[0] - program(at - way)[0]) / (2 * step) for way in step * np.eye(2)
    ]
    np.testing.assert_allclose(program(at)[1], expected, rtol=1e-5)


def test_density_of_health():
    times, states = np.array([0.5, 6.0]), np.linspace(-12, 12, 481)
    flat = step_model(mortality=[0.03] * 5, lapse=[0.07] * 5)
    gaussian = norm.pdf(states, 0.2 + 0.1 * times[:, None], 0.8 * np.sqrt(times[:, None]))
    expected = np.exp(-0.1 * times[:, None]) * gaussian
    np.testing.assert_allclose(
        ji.health_density(flat, UNIT, 0.1, times, states), expected, atol=1e-9
    )

    model = step_model()
    density = ji.health_density(model, UNIT, 0.1, times, states)[1]
    cohort = ji.project(model, UNIT, 0.1, 6.0)
    np.testing.assert_allclose(np.trapezoid(density, states), cohort.in_force, rtol=1e-6)
    with pytest.raises(ji.InputError, match="no density"):
        ji.health_density(step_model(volatility=0.0), UNIT, 0.1, times, states)


def test_annual_values_have_derivatives():
    def value(at):
        return ji.expected_return(
            step_model(drift=0.37, volatility=at[0], force=at[1]), ANNUAL, 0.1
        )

    program, step = jax.jit(jax.value_and_grad(value)), 1e-4
    for at, way in (([0.8, 0.05], [1, 1]), ([0.0, 0.05], [0, 1])):
        at, way = np.array(at), step * np.array(way)
        expected = (program(at + way)[0] - program(at - way)[0]) / 2
        np.testing.assert_allclose(program(at)[1] @ way, expected, rtol=1e-5)
