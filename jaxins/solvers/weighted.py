"""One batch of paths, weighted by their chance of survival instead of being killed.

Paths come in antithetic pairs. Rates are held for a time step at their value at one moment within
it. That moment is drawn for each path, which makes ∫ rate dt unbiased whatever the rate's shape.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxins.model.checks import Scalar
from jaxins.model.model import Model, lapse_rate
from jaxins.model.population import state_shape
from jaxins.model.rates import AffineRate, StepRate
from jaxins.solvers.control import bounded_while
from jaxins.solvers.jumps import Reader, rate_reader, step_reader
from jaxins.solvers.paths import (
    PerLife,
    States,
    move,
    noise_shape,
    normals,
    starting_states,
    uniforms,
)
from jaxins.solvers.special import exprel
from jaxins.solvers.steps import steps_of

GROUPS = 128
"""The paths fall into this many independent groups, whose spread gives the standard error."""

_NEGLIGIBLE = 1e-7


class Clock(NamedTuple):
    """The time steps. With no `frequency`, a period is a year."""

    frequency: int | None
    steps_per_period: int
    years: int
    until: Scalar | None  # Record the curves up to this time.

    @property
    def steps_per_year(self) -> int:
        return self.steps_per_period * (self.frequency or 1)


class Batch(NamedTuple):
    """Means over the paths."""

    totals: Float[Array, "3 groups"]
    left: Scalar  # Discounted, and still in force at the end.
    negative: Scalar  # What negative rates took from the exits.
    curves: Float[Array, "steps 2"]  # Exits, and deaths, within each time step.


class _Paths(NamedTuple):
    states: States
    earlier: States
    weights: PerLife  # Discounted chances of being in force.
    annuity: PerLife
    claims: PerLife
    negative: Scalar


def simulate_batch(
    model: Model, premium_rate: Scalar, clock: Clock, key: PRNGKeyArray, pairs: int
) -> Batch:
    force, width = model.interest.force, jnp.asarray(1 / clock.steps_per_year)
    state = state_shape(model.population)
    noise = (pairs, *noise_shape(model.health, state))
    read = _step_outcomes(model, premium_rate, force * (clock.frequency is None), width)

    def step(paths: _Paths, inputs: tuple[Array, Array]) -> tuple[_Paths, Array | None]:
        number, shocks = inputs
        lasts, lived, dies, *negative = read(paths.states, paths.earlier)
        if clock.frequency is not None:
            elapsed = number % clock.steps_per_period
            lived = jnp.where(elapsed == 0, 1 / clock.frequency, 0.0)
            dies *= jnp.exp(-force * width * (clock.steps_per_period - elapsed))
            lasts *= jnp.exp(-force * width)
        weights = paths.weights
        paths = _Paths(
            jax.vmap(move, (None, 0, None, 0))(model.health, paths.states, width, _mirror(shocks)),
            paths.states,
            weights * lasts,
            paths.annuity + weights * lived,
            paths.claims + weights * dies,
            paths.negative + sum(jnp.mean(weights * part) for part in negative),
        )
        recorded = jnp.stack([weights - paths.weights, weights * dies]).mean(axis=1)
        return paths, None if clock.until is None else recorded

    def live(state: tuple[_Paths, Array], year: Array) -> tuple[_Paths, Array]:
        (paths, curves), steps = state, clock.steps_per_year
        shocks = normals(jax.random.fold_in(later_key, year), (steps, *noise))
        paths, recorded = jax.lax.scan(step, paths, (jnp.arange(steps), shocks))
        return paths, curves if recorded is None else curves.at[year].set(recorded)

    def is_needed(state: tuple[_Paths, Array], year: Array) -> Array:
        in_time = True if clock.until is None else year <= clock.until
        return in_time & (state[0].weights.mean() > _NEGLIGIBLE)

    start_key, moment_key, first_key, later_key = jax.random.split(key, 4)
    starts, weights = starting_states(
        model.population, _mirror_uniforms(start_key, (pairs, *state))
    )
    moments, shocks = (
        width * _mirror_uniforms(moment_key, (pairs,)),
        _mirror(normals(first_key, noise)),
    )
    states = jax.vmap(move, (None, 0, 0, 0))(model.health, starts, moments, shocks)
    paths = _Paths(states, starts, weights, 0 * weights, 0 * weights, jnp.zeros(()))
    curves = jnp.zeros((0 if clock.until is None else clock.years, clock.steps_per_year, 2))
    paths, curves = bounded_while(is_needed, live, (paths, curves), clock.years)

    # Whatever weight was lost, and not to interest or to death, was lost to lapse.
    discount = (
        force if clock.frequency is None else -clock.frequency * jnp.expm1(-force / clock.frequency)
    )
    lapses = weights - paths.weights - discount * paths.annuity - paths.claims
    totals = jnp.stack([paths.annuity, paths.claims, lapses]).reshape(3, -1, GROUPS).mean(axis=1)
    return Batch(
        totals, paths.weights.mean(), paths.negative, curves.reshape(-1, 2) / weights.mean()
    )


def _step_outcomes(model: Model, premium_rate: Scalar, force: Scalar, width: Scalar) -> Reader:
    """For one time step: the share that lasts, the time lived, the deaths, any negative flow."""

    def outcomes(mortality: Array, lapse: Array) -> tuple[Array, ...]:
        killing = force + mortality + lapse
        lived = width * exprel(-killing * width)
        return 1 - killing * lived, lived, mortality * lived

    rates = model.mortality, lapse_rate(model, premium_rate)
    state = state_shape(model.population)
    if state == () and all(isinstance(rate, StepRate) for rate in rates):
        steps = steps_of(model, premium_rate)
        return step_reader(steps.edges, outcomes(steps.mortality, steps.lapse))

    readers = [rate_reader(rate, state) for rate in rates]

    def read(states: States, earlier: States) -> tuple[PerLife, ...]:
        values = [reader(states, earlier)[0] for reader in readers]
        # An affine rate may be negative: the result is then a weighted expectation.
        negative = [
            width * jnp.maximum(-value, 0.0)
            for rate, value in zip(rates, values, strict=True)
            if not isinstance(rate, StepRate | AffineRate)
        ]
        return (*outcomes(*values), *negative)

    return read


def _mirror(values: Array) -> Array:
    return jnp.concatenate([values, -values])


def _mirror_uniforms(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return 0.5 + _mirror(uniforms(key, shape) - 0.5)
