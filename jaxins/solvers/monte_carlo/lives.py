"""Lives that really die or lapse, each when its accumulated hazard passes its own threshold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxins.model.checks import ByYear, Scalar, in_year
from jaxins.model.model import Model, factors_in, lapse_rate
from jaxins.solvers.marching import LONGEST_HORIZON
from jaxins.solvers.monte_carlo.jumps import rate_reader
from jaxins.solvers.monte_carlo.paths import PerLife, States, move, noise_shape, normals, uniforms
from jaxins.status import Status, StatusCode, first_failure, unless


class SimulatedExits(NamedTuple):
    """When each life left, and whether by death. The time is infinite if it outlasted the run."""

    time: PerLife
    died: Bool[Array, " lives"]
    status: StatusCode


def simulate_exits(
    model: Model,
    premium_rates: ByYear,
    starts: States,
    key: PRNGKeyArray,
    steps_per_year: int,
    until: Scalar,
) -> SimulatedExits:
    """Follow lives from these states, on the time steps that `MonteCarlo` uses."""
    lives, shape, width = len(starts), starts.shape[1:], jnp.asarray(1 / steps_per_year)
    noise = (lives, *noise_shape(model.health, shape))
    luck_key, path_key = jax.random.split(key)
    threshold, cause, moment = uniforms(luck_key, (3, lives))

    def matters(step: Array, exits: SimulatedExits) -> Array:
        worthless = model.interest.force.min() * step * width > 21  # Discounted below 1e-9.
        over = worthless | (step >= until * steps_per_year) | (exits.status != Status.OK)
        return jnp.isinf(exits.time).any() & ~over

    def advance(
        state: tuple[Array, States, PerLife, SimulatedExits],
    ) -> tuple[Array, States, PerLife, SimulatedExits]:
        step, states, hazard_left, exits = state
        shocks = normals(jax.random.fold_in(path_key, step), noise)
        elapsed = width * jnp.where(step == 0, moment, 1.0)
        states = jax.vmap(move, (None, 0, 0, 0))(model.health, states, elapsed, shocks)
        year = step // steps_per_year
        rates = model.mortality, lapse_rate(model, in_year(premium_rates, year))
        mortality, lapse = (
            factor * rate_reader(rate, shape)(states, states)[0]
            for rate, factor in zip(rates, factors_in(model, year), strict=True)
        )
        staying, hazard = jnp.isinf(exits.time), mortality + lapse
        leaves = staying & (hazard * width >= hazard_left)
        exits = SimulatedExits(
            jnp.where(leaves, step * width + hazard_left / hazard, exits.time),
            jnp.where(leaves, cause * hazard < mortality, exits.died),
            unless(~staying | ((mortality >= 0) & (lapse >= 0)), Status.NEGATIVE_RATE),
        )
        return step + 1, states, hazard_left - hazard * width, exits

    nobody = SimulatedExits(jnp.full(lives, jnp.inf), jnp.zeros(lives, bool), jnp.int32(Status.OK))
    step, _, _, exits = jax.lax.while_loop(
        lambda state: matters(state[0], state[3]) & (state[0] < LONGEST_HORIZON * steps_per_year),
        advance,
        (jnp.zeros((), int), starts, -jnp.log(threshold), nobody),
    )
    return exits._replace(
        status=first_failure(exits.status, unless(~matters(step, exits), Status.BEYOND_HORIZON))
    )
