"""A state in two dimensions: ill health drives death, and money trouble drives lapse."""

import jax
import jax.numpy as jnp

import jaxins as ji

jax.config.update("jax_enable_x64", True)


def drift(state):
    biological_age, wealth = state
    return jnp.array([1.0 - 0.1 * wealth, -0.3 * wealth - 0.002 * (biological_age - 60)])


def lapse(premium_rate):
    return lambda state: 0.06 * jnp.exp(-0.5 * state[1]) * (premium_rate / 0.02) ** 0.5


model = ji.Model(
    # A shock to health is a shock to wealth as well.
    health=ji.Diffusion(drift, lambda state: jnp.array([[0.5, 0.0], [-0.3, 0.5]])),
    population=ji.Normal(mean=[60.0, 0.0], std=[3.0, 0.7]),
    mortality=lambda state: 0.00022 + 2.7e-6 * 1.124 ** state[0],
    lapse=lapse,
    interest=ji.Interest(annual=0.04),
)
contract = ji.Contract(sum_insured=100_000.0)
fitting, checking = (ji.MonteCarlo(jax.random.key(n), 2048, steps_per_year=4) for n in (0, 1))

premium = ji.break_even(model, contract, fitting).premium
check = ji.estimate_return(model, contract, premium, checking)
print(f"Break-even premium: {premium:,.0f} a year")
print(f"Its return on fresh paths: {check.value:,.0f} ± {check.standard_error:,.0f}")
