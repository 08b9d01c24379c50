"""One batch of paths, weighted by their chance of survival instead of being killed.

Paths come in antithetic pairs. Rates are held for a time step at their value at one moment within
it. That moment is drawn for each path, which makes ∫ rate dt unbiased whatever the rate's shape.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxins.model.checks import ByYear, Scalar, in_year
from jaxins.model.model import Model, factors_in, lapse_rate
from jaxins.model.population import state_shape
from jaxins.model.rates import AffineRate, StepRate
from jaxins.solvers.control import bounded_while
from jaxins.solvers.life_table import lived
from jaxins.solvers.marching import LONGEST_HORIZON, NeededYears
from jaxins.solvers.monte_carlo.jumps import Reader, rate_reader, step_reader
from jaxins.solvers.monte_carlo.paths import (
    PerLife,
    States,
    move,
    noise_shape,
    normals,
    starting_states,
    uniforms,
)
from jaxins.solvers.steps.layout import steps_of

GROUPS = 128
"""The paths fall into this many independent groups, whose spread gives the standard error."""


class Clock(NamedTuple):
    """The time steps. With no `frequency`, a period is a year."""

    frequency: int | None
    steps_per_period: int
    horizon: int | None
    span: NeededYears | None  # With a span, record the curves instead of discounting.

    @property
    def steps_per_year(self) -> int:
        return self.steps_per_period * (self.frequency or 1)


class Batch(NamedTuple):
    """Means over the paths."""

    totals: Float[Array, "3 groups"]
    survivors: Scalar  # The weight at the end.
    left: Scalar  # Discounted, and as a share of those in force at the start of the span.
    negative: Scalar  # What negative rates took from the exits.
    curves: Float[Array, "years steps 2"]  # Deaths and lapses within each time step.
    followed: Float[Array, " years"]  # 1 for each year that was simulated.


class _Paths(NamedTuple):
    states: States
    earlier: States
    weights: PerLife  # Discounted chances of being in force.
    annuity: PerLife
    claims: PerLife
    negative: Scalar


class _Progress(NamedTuple):
    paths: _Paths
    left: Scalar
    curves: Float[Array, "years steps 2"]
    followed: Float[Array, " years"]


def simulate_batch(
    model: Model, premium_rates: ByYear, clock: Clock, key: PRNGKeyArray, pairs: int
) -> Batch:
    steps, span, frequency = (
        clock.steps_per_year,
        clock.span or NeededYears.whole_life(),
        clock.frequency,
    )
    force = model.interest.force if clock.span is None else jnp.zeros(())
    width, state = jnp.asarray(1 / steps), state_shape(model.population)
    noise = (pairs, *noise_shape(model.health, state))
    start_key, moment_key, first_key, later_key = jax.random.split(key, 4)

    def step(
        read: Reader, paths: _Paths, inputs: tuple[Array, Array]
    ) -> tuple[_Paths, Array | None]:
        number, shocks = inputs
        lasts, time, dies, lapses, *negative = read(paths.states, paths.earlier)
        if frequency is not None:
            elapsed = number % clock.steps_per_period
            time = jnp.where(elapsed == 0, 1 / frequency, 0.0)
            dies *= jnp.exp(-force * width * (clock.steps_per_period - elapsed))
            lasts *= jnp.exp(-force * width)
        weights = paths.weights
        paths = _Paths(
            jax.vmap(move, (None, 0, None, 0))(model.health, paths.states, width, _mirror(shocks)),
            paths.states,
            weights * lasts,
            paths.annuity + weights * time,
            paths.claims + weights * dies,
            paths.negative + sum(jnp.mean(weights * part) for part in negative),
        )
        return paths, None if clock.span is None else (weights * jnp.stack([dies, lapses])).mean(1)

    def one_year(state: _Progress, year: Array) -> _Progress:
        rate, factors = in_year(premium_rates, year), factors_in(model, year)
        within_steps = force if frequency is None else jnp.zeros_like(force)
        read = _step_outcomes(model, rate, factors, within_steps, width)
        shocks = normals(jax.random.fold_in(later_key, year), (steps, *noise))
        paths, recorded = jax.lax.scan(
            functools.partial(step, read), state.paths, (jnp.arange(steps), shocks)
        )
        before = state.paths.weights.mean()
        lasting = paths.weights.mean() / jnp.where(before > 0, before, 1.0)
        lasting *= jnp.exp(force - in_year(model.interest.force, year))
        left = state.left * jnp.where(year >= span.first, jax.lax.stop_gradient(lasting), 1.0)
        if recorded is None:
            return state._replace(paths=paths, left=left)
        return _Progress(
            paths, left, state.curves.at[year].set(recorded), state.followed.at[year].set(1)
        )

    starts, weights = starting_states(
        model.population, _mirror_uniforms(start_key, (pairs, *state))
    )
    moments = width * _mirror_uniforms(moment_key, (pairs,))
    shocks = _mirror(normals(first_key, noise))
    states = jax.vmap(move, (None, 0, 0, 0))(model.health, starts, moments, shocks)
    years = clock.horizon or LONGEST_HORIZON
    recorded_years = 0 if clock.span is None else years
    paths, left, curves, followed = bounded_while(
        lambda state, year: span.needs(year, state.left, clock.horizon),
        one_year,
        _Progress(
            _Paths(states, starts, weights, 0 * weights, 0 * weights, jnp.zeros(())),
            jnp.ones(()),
            jnp.zeros((recorded_years, steps, 2)),
            jnp.zeros(recorded_years),
        ),
        years,
    )
    # Whatever weight was lost, and not to interest or to death, was lost to lapse.
    discount = force if frequency is None else -frequency * jnp.expm1(-force / frequency)
    lapses = weights - paths.weights - discount * paths.annuity - paths.claims
    totals = jnp.stack([paths.annuity, paths.claims, lapses]).reshape(3, -1, GROUPS).mean(axis=1)
    return Batch(totals, paths.weights.mean(), left, paths.negative, curves, followed)


def _step_outcomes(
    model: Model, premium_rate: Scalar, factors: Float[Array, "2"], force: Scalar, width: Scalar
) -> Reader:
    """For one time step: the share that lasts, the time lived, both exits, any negative flow."""

    def outcomes(mortality: Array, lapse: Array) -> tuple[Array, ...]:
        mortality, lapse = mortality * factors[0], lapse * factors[1]
        killing = force + mortality + lapse
        time = lived(killing, width)
        return jnp.maximum(1 - killing * time, 0.0), time, mortality * time, lapse * time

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
            width * factor * jnp.maximum(-value, 0.0)
            for rate, factor, value in zip(rates, factors, values, strict=True)
            if not isinstance(rate, StepRate | AffineRate)
        ]
        return (*outcomes(*values), *negative)

    return read


def _mirror(values: Array) -> Array:
    return jnp.concatenate([values, -values])


def _mirror_uniforms(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return 0.5 + _mirror(uniforms(key, shape) - 0.5)
