"""The step model with no volatility, in time: each life crosses the steps on a timetable.

Its curves have kinks, which no inversion of a transform resolves, so they are summed directly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxins.model.checks import Scalar
from jaxins.model.population import Point, Points, listed_lives
from jaxins.solvers.life_table import hazard_before, lived, piecewise_flows
from jaxins.solvers.steps.layout import AlongDrift, Steps

PerStep = Float[Array, " steps"]


class _Timetable(NamedTuple):
    """One life's steps, in the order met. Steps behind it take no time."""

    entry: PerStep
    exit: PerStep  # Equal to `entry` on the last step, which is never left.
    is_last: Bool[Array, " steps"]
    exit_rates: Float[Array, "steps 2"]


def _timetable(motion: AlongDrift, steps: Steps, x: Scalar) -> _Timetable:
    ahead = motion.along(jnp.where(motion.rising, steps.edges - x, x - steps.edges))
    crossings = jnp.where(ahead > 0, ahead, 0.0) / motion.speed
    entry = jnp.pad(crossings, (1, 0))
    is_last = jnp.arange(len(entry)) == len(crossings)
    return _Timetable(
        entry, jnp.append(crossings, entry[-1]), is_last, motion.along(steps.flows[:, 1:])
    )


def deterministic_flows(
    motion: AlongDrift, steps: Steps, population: Point | Points, times: Float[Array, " times"]
) -> Float[Array, "times 3"]:
    """The share in force, and the deaths and lapses so far."""

    def of_life(x: Scalar) -> Float[Array, "times 3"]:
        table = _timetable(motion, steps, x)
        return piecewise_flows(table.entry, table.exit_rates, times)

    states, weights = listed_lives(population)
    return jnp.tensordot(weights, jax.lax.map(of_life, states, batch_size=256), 1)


def deterministic_totals(
    motion: AlongDrift, steps: Steps, population: Point | Points, force: Scalar, frequency: int
) -> Float[Array, "3"]:
    """`Totals` for a frequency. On each step: a part period, whole ones, and a part period."""
    period = 1 / frequency

    def of_life(x: Scalar) -> Float[Array, "3"]:
        table = _timetable(motion, steps, x)
        hazard = table.exit_rates.sum(axis=1)
        killing = force + hazard
        first_date = (jnp.floor(table.entry * frequency) + 1) / frequency
        last_date = jnp.floor(table.exit * frequency) / frequency
        has_dates = table.is_last | (last_date >= first_date)
        whole = jnp.where(has_dates & ~table.is_last, last_date - first_date, 0.0)
        head = jnp.where(has_dates, first_date, table.exit) - table.entry
        tail = jnp.where(has_dates, table.exit - last_date, 0.0)

        on_entry = jnp.exp(-hazard_before(hazard, table.exit - table.entry) - force * first_date)
        on_first_date = jnp.where(has_dates, on_entry * jnp.exp(-hazard * head), 0.0)
        on_last_date = jnp.where(table.is_last, 0.0, on_first_date * jnp.exp(-killing * whole))
        endless = 1 / jnp.where(table.is_last, killing, 1.0)
        span = jnp.where(table.is_last, endless, lived(killing, whole))
        on_whole_periods = on_first_date * span / lived(killing, jnp.asarray(period))
        exposure = on_entry * lived(hazard, head) + jnp.exp(-force * period) * (
            on_whole_periods * lived(hazard, jnp.asarray(period))
            + on_last_date * lived(hazard, tail)
        )
        annuity = period * (1 + jnp.sum(on_whole_periods + on_last_date))
        return jnp.concatenate([annuity[None], exposure @ table.exit_rates])

    states, weights = listed_lives(population)
    return weights @ jax.lax.map(of_life, states, batch_size=256)
