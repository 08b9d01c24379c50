"""Each mistake gets an error that names its field."""

import subprocess
import sys

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from cases import REFERENCE, UNIT, step_model

import jaxins as ji

NAN = float("nan")
FLAT = ji.StepRate([], [0.1])


def edited(where, value):
    return eqx.tree_at(where, step_model(), value)


MISTAKES = {
    r"edges\[2\] must be above": lambda: ji.StepRate([0, 2, 1], [1, 1, 1, 1]),
    r"edges\[1\] must be above": lambda: ji.StepRate([0, 0], [1, 1, 1]),
    r"3 rates and 1 edges": lambda: ji.StepRate([0], [1, 1, 1]),
    r"rates\[1\] .* nan": lambda: ji.StepRate([0], [1, NAN]),
    r"rates\[0\] .* not negative": lambda: ji.StepRate([0], [-1, 1]),
    r"rates must hold real numbers": lambda: ji.StepRate([0], ["a", "b"]),
    r"volatility .* -0.5": lambda: ji.BrownianMotion(1, -0.5),
    r"drift must be a single number or a vector": lambda: ji.BrownianMotion([[1, 2]], 0.5),
    r"Normal.std": lambda: ji.Normal(0, 0),
    r"Exponential.rate": lambda: ji.Exponential(-1),
    r"weights has 1 entries": lambda: ji.Points([1, 2], [1]),
    r"weights\[0\] must be above zero": lambda: ji.Points([1, 2], [0, 0]),
    r"elasticity has 2 entries": lambda: ji.PowerLapse(FLAT, 0.1, [1, 2]),
    r"reference": lambda: ji.PowerLapse(FLAT, 0, 1),
    r"ceiling": lambda: ji.SaturatingLapse(FLAT, 0.1, 1, 1),
    r"exactly one of": lambda: ji.Interest(annual=0.04, force=0.04),
    r"Interest.annual": lambda: ji.Interest(annual=-1),
    r"Model.interest must be": lambda: ji.Model(
        ji.BrownianMotion(1, 0), ji.Point(0), FLAT, None, 0.04
    ),
    r"sum_insured": lambda: ji.Contract(0),
    r"premium\[1\]": lambda: ji.expected_return(step_model(), UNIT, [0.1, -0.1]),
    r"model.mortality.rates\[0\]": lambda: ji.break_even(
        edited(lambda model: model.mortality.rates, -jnp.ones(5)), UNIT
    ),
    r"needs mortality to be a StepRate": lambda: ji.break_even(
        edited(lambda model: model.mortality, jnp.exp), UNIT, solver=ji.Sweep()
    ),
    r"infinite: interest": lambda: ji.expected_return(step_model(force=-0.4), UNIT, 0.1),
    r"value is infinite": lambda: ji.break_even(step_model(force=-0.4, elasticity=0.0), UNIT),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake_is_named(message):
    with pytest.raises(ji.InputError, match=message):
        MISTAKES[message]()


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_float32_warns_once_and_stays_close():
    """It also shows that importing and using the core leave JAX's settings and polars alone."""
    done = run_python(
        f"import sys; sys.path[:] = {sys.path}\n"
        "import jax, jaxins as ji, cases\n"
        "model, contract = cases.reference_model('ageing, 64 steps, normal')\n"
        "print(ji.break_even(model, contract).premium, ji.break_even(model, contract).premium)\n"
        "assert not jax.config.jax_enable_x64 and not {'polars', 'matplotlib'} & set(sys.modules)"
    )
    expected = REFERENCE["ageing, 64 steps, normal"]["break_evens"][0]
    np.testing.assert_allclose(np.array(done.stdout.split(), float), expected, rtol=1e-4)
    assert done.stderr.count("UserWarning") == 1 and "jax_enable_x64" in done.stderr
