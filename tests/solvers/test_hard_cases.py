"""The corners of the step model, against 120-digit arithmetic."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
from cases import POPULATIONS, UNIT, step_model

import jaxins as ji

BASE = {
    "edges": [-0.5, 0.0, 0.5, 1.0],
    "mortality": [0.02, 0.04, 0.08, 0.15, 0.3],
    "lapse": [0.2, 0.12, 0.08, 0.05, 0.02],
    "drift": 0.1,
    "volatility": 0.8,
    "force": 0.05,
    "reference": 0.1,
    "elasticity": 1.0,
    "population": ("point", 0.2),
}
NO_LAPSE = [0.0] * 5
SLOW_EXPONENT = (-0.1 + np.sqrt(0.01 + 2 * 0.64 * 0.21)) / 0.64  # On the third step at p = 0.1.
HARD = {
    "far from zero": {"edges": [1e6 - 0.5, 1e6, 1e6 + 0.5, 1e6 + 1], "population": ("point", 1e6)},
    "hair-thin step": {"edges": [-0.5, 0.0, 1e-9, 1.0]},
    "start in a hair-thin step": {"edges": [-0.5, 0.0, 1e-9, 1.0], "population": ("point", 5e-10)},
    "very wide steps": {"edges": [-5e3, 0.0, 0.5, 1e4]},
    "negative interest": {"force": -0.03},
    "no killing on one step": {"force": -0.04, "lapse": NO_LAPSE, "drift": 1.0},
    "almost no killing": {"force": -0.04 + 1e-9, "lapse": NO_LAPSE, "drift": 1.0},
    "negative killing upstream": {"force": -0.1, "lapse": NO_LAPSE, "drift": 1.0},
    "oscillating step": {"force": 0.0 - 0.06, "lapse": [0.2, 0, 0, 0, 0], "drift": 0.0},
    "no volatility": {"volatility": 0.0, "drift": 1.0},
    "no volatility, falling": {"volatility": 0.0, "drift": -0.3},
    "no volatility or killing": {
        "volatility": 0.0,
        "force": -0.08,
        "lapse": NO_LAPSE,
        "drift": 1.0,
    },
    "tiny volatility": {"volatility": 1e-5, "drift": 1.0},
    "huge volatility": {"volatility": 1e4},
    "huge drift": {"drift": -1e4},
    "huge mortality": {"mortality": [0.02, 0.04, 0.08, 50.0, 1e12], "drift": 1.0},
}
SPREADS = {
    "as given": None,
    "normal": ("normal", 0.1, 0.7),
    "exponential": ("exponential", 1.5),
}
SPECIAL = {
    "rate equal to an exponent": {"population": ("exponential", SLOW_EXPONENT)},
    "narrow normal": {"population": ("normal", 0.2, 1e-7)},
    "wide normal": {"population": ("normal", 0.2, 1e4)},
    "normal beyond the edges": {"population": ("normal", -60.0, 1.0)},
    "narrow exponential": {"population": ("exponential", 1e6)},
    "wide exponential": {"population": ("exponential", 1e-4)},
    "weighted points": {"population": ("points", [-3.0, 0.0, 0.2, 7.0], [1.0, 0.0, 2.5, 0.5])},
}
CASES = {
    f"{name}, {label}": BASE | changes | ({"population": spread} if spread else {})
    for name, changes in HARD.items()
    for label, spread in SPREADS.items()
} | {name: BASE | changes for name, changes in SPECIAL.items()}
SCALARS = ("drift", "volatility", "force", "elasticity")


def model_of(case):
    kind, *parameters = case["population"]
    return step_model(
        **case | {"population": (POPULATIONS | {"points": ji.Points})[kind](*parameters)}
    )


@pytest.mark.parametrize("name", CASES)
def test_value_and_premium(name):
    case = CASES[name]
    value = ji.expected_return(model_of(case), UNIT, 0.1)
    np.testing.assert_allclose(value, float(oracle.unit_return(case, 0.1)), rtol=1e-10)
    premium = float(ji.break_even(model_of(case), UNIT).premium)
    below, above = (oracle.unit_return(case, premium * (1 + side * 1e-11)) for side in (-1, 1))
    assert below < 0 < above


@eqx.filter_jit
def gradient_and_curvature(model):
    def parts(model):
        return (
            model.health.drift,
            model.health.volatility,
            model.interest.force,
            model.lapse.elasticity,
        )

    def value(scalars):
        return ji.expected_return(eqx.tree_at(parts, model, tuple(scalars)), UNIT, 0.13)

    twice = jax.jacfwd(lambda scalars: (jax.grad(value)(scalars),) * 2, has_aux=True)
    hessian, gradient = twice(jnp.stack(parts(model)))
    return gradient, jnp.diag(hessian)


@pytest.mark.parametrize("name", CASES)
def test_first_and_second_derivatives(name):
    case = CASES[name]
    for order, found in enumerate(gradient_and_curvature(model_of(case)), start=1):
        expected = [
            float(oracle.derivative(lambda x, f=f: _even_return(case, f, x), case[f], order))
            for f in SCALARS
        ]
        scale = np.max(np.abs(expected))
        tolerance = (1e-8, 1e-6)[order - 1]
        np.testing.assert_allclose(found, expected, tolerance, 1e-3 * tolerance * scale + 1e-15)


def _even_return(case, field, value):
    return oracle.unit_return(
        case | {field: mp.fabs(value) if field == "volatility" else value}, 0.13
    )
