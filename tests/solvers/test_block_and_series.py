"""The paper's two matrix methods, against the sweep and against 120-digit arithmetic."""

import jax
import numpy as np
import oracle
import pytest
from cases import UNIT, ageing_model, step_model
from jax.flatten_util import ravel_pytree

import jaxins as ji

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(10))
def test_block_matrix_agrees_with_the_sweep(seed):
    random = np.random.default_rng(seed)
    model = step_model(
        ji.Normal(1e4, 2.0),
        edges=1e4 + np.sort(random.normal(size=4) * 3),
        drift=random.normal(),
        volatility=[0.0, 1e-4, 0.5, 300.0][seed % 4],
    )
    values = [ji.expected_return(model, UNIT, 0.07, s) for s in (ji.BlockMatrix(), ji.Sweep())]
    np.testing.assert_allclose(*values, rtol=1e-10)


def test_the_functions_and_coefficients_can_be_read_out():
    model = step_model(drift=-0.3)
    solution = ji.BlockMatrix().solve(model, 0.1)
    edges, mortality = model.mortality.edges.tolist(), model.mortality.rates.tolist()
    killing = (0.05 + model.mortality.rates + model.lapse.base.rates).tolist()
    states = np.array([-4.0, -0.2, 0.3, 0.7, 3.0])  # One on each step.
    for z, flow in ((solution.z_V, mortality), (solution.z_1, [1] * 5)):
        expected = [
            float(oracle.present_value(edges, killing, flow, -0.3, 0.8, ("point", x)))
            for x in states
        ]
        np.testing.assert_allclose(z(states), expected, rtol=1e-12)
        modes = np.exp(np.stack([z.alpha_plus, z.alpha_minus], axis=1) * states[:, None])
        np.testing.assert_allclose(z.levels + (z.coefficients * modes).sum(1), expected, rtol=1e-12)


@pytest.mark.parametrize("solver", [ji.BlockMatrix(), ji.DeltaSeries(30)], ids=["block", "series"])
def test_gradients_agree_with_the_sweep(solver):
    at, rebuild = ravel_pytree(step_model())
    way = np.random.default_rng(0).normal(size=len(at))

    def slope(solver):
        return jax.jit(
            lambda at: jax.jvp(
                lambda x: ji.expected_return(rebuild(x), UNIT, 0.1, solver), (at,), (way,)
            )
        )(at)

    np.testing.assert_allclose(slope(solver), slope(ji.Sweep()), rtol=ji.DeltaSeries(30).tolerance)


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_the_series_has_the_stated_order(order):
    def error(width):
        model = step_model(ji.Point(-1.0), edges=width * np.arange(4))
        unchecked = ji.DeltaSeries(order, tolerance=np.inf)
        return ji.expected_return(model, UNIT, 0.1, unchecked) - ji.expected_return(
            model, UNIT, 0.1
        )

    assert np.log2(abs(error(0.004) / error(0.002))) == pytest.approx(order + 1, abs=0.1)


def test_the_series_is_right_or_refuses():
    outcomes = set()
    for width in np.geomspace(0.01, 30, 40):
        model = step_model(ji.Point(-1.0), edges=width * np.arange(4))
        try:
            value = ji.expected_return(model, UNIT, 0.3, ji.DeltaSeries(12))
        except ji.InputError as error:
            outcomes.add("diverged" in str(error) and "Sweep" in str(error))
        else:
            np.testing.assert_allclose(value, ji.expected_return(model, UNIT, 0.3), rtol=3e-8)
            outcomes.add("right")
    assert outcomes == {"right", True}


def test_the_series_reports_divergence_on_an_age_grid():
    result = ji.break_even(ageing_model(ji.Point(40.0)), UNIT, ji.DeltaSeries(30))
    assert result.status == ji.Status.DIVERGED and np.isnan(result.premium)
    assert "Sweep" in result.message and "DIVERGED" in repr(result)


def test_refusals_name_the_sweep():
    uneven = step_model(ji.Point(-1.0), edges=[0, 0.01, 0.03, 0.04])
    with pytest.raises(ji.InputError, match="uneven; use Sweep"):
        ji.expected_return(uneven, UNIT, 0.1, ji.DeltaSeries(12))
    no_killing = step_model(ji.Normal(0.0, 1.0), force=-0.02, lapse=np.zeros(5))
    with pytest.raises(ji.InputError, match="positive on every step; use Sweep"):
        ji.expected_return(no_killing, UNIT, 0.1, ji.BlockMatrix())
