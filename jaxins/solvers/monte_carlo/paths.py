"""Sample paths of health, as differentiable functions of their random numbers."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxins.model.checks import Scalar
from jaxins.model.health import (
    AbstractHealth,
    BrownianMotion,
    Diffusion,
    OrnsteinUhlenbeck,
    SquaredBessel,
)
from jaxins.model.population import AbstractPopulation, Exponential, Normal, Point, Points
from jaxins.solvers.special import exprel

State = Float[Array, "*state"]
States = Float[Array, "lives *state"]
PerLife = Float[Array, " lives"]


def uniforms(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Uniform numbers u for which neither u nor 1 - u is 0."""
    edge = float(jnp.finfo(jnp.result_type(float)).eps)
    return jnp.clip(jax.random.uniform(key, shape), edge, 1 - edge)


def normals(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Single precision: much cheaper to draw, and far finer than any sampling error."""
    if jnp.result_type(float) == jnp.float32 or shape[-1] % 2:
        return jax.random.normal(key, shape, jnp.float32)
    # The generator makes 64 bits at a time, of which `jax.random.normal` would use 32.
    words = jax.random.bits(key, (*shape[:-1], shape[-1] // 2), jnp.uint64)
    bits = jnp.concatenate([words.astype(jnp.uint32), (words >> 32).astype(jnp.uint32)], axis=-1)
    signed = ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-22 - 1
    return math.sqrt(2) * jax.lax.erf_inv(signed)


def starting_states(population: AbstractPopulation, quantiles: States) -> tuple[States, PerLife]:
    """Lives from uniform numbers, and their weights.

    `Points` are drawn evenly and then weighted, so that every weight has its derivative.
    """
    lives = len(quantiles)
    match population:
        case Point():
            return jnp.broadcast_to(population.x, quantiles.shape), jnp.ones(lives)
        case Normal():
            scores = jax.scipy.special.ndtri(quantiles)
            return population.mean + population.std * scores, jnp.ones(lives)
        case Exponential():
            return population.lowest - jnp.log(quantiles) / population.rate, jnp.ones(lives)
    assert isinstance(population, Points)
    chosen = (quantiles.reshape(lives, -1)[:, 0] * len(population.x)).astype(int)
    return population.x[chosen], population.weights[chosen] / population.weights.mean()


def noise_shape(health: AbstractHealth, state: tuple[int, ...]) -> tuple[int, ...]:
    """The normal numbers that one life needs for one move."""
    if isinstance(health, SquaredBessel):
        return (2,)
    if isinstance(health, Diffusion) and len(volatility := health.shapes(state)[1]) == 2:
        return volatility[1:]
    return state


def move(health: AbstractHealth, x: State, time: Scalar, noise: Float[Array, "..."]) -> State:
    """One life's state a little later: exactly, unless the diffusion is the user's own."""
    shock = jnp.sqrt(time) * noise.astype(x.dtype)
    match health:
        case BrownianMotion():
            return x + health.drift * time + health.volatility * shock
        case OrnsteinUhlenbeck():
            pull = health.reversion * time
            spread = health.volatility * jnp.sqrt(exprel(-2 * pull))
            return health.mean + (x - health.mean) * jnp.exp(-pull) + spread * shock
        case SquaredBessel():
            return (jnp.sqrt(x) + shock[0]) ** 2 + shock[1] ** 2
    assert isinstance(health, Diffusion)
    return _platen(health, x, time, shock)


def _platen(health: Diffusion, x: State, time: Scalar, shock: Float[Array, "..."]) -> State:
    """Platen's explicit scheme of weak order 2.

    With several components, the terms for a volatility that varies are left out: it then has order
    2 only if the volatility is constant, and else order 1.
    """
    drift, volatility = jnp.asarray(health.drift(x)), jnp.asarray(health.volatility(x))
    diffusion = volatility @ shock if volatility.ndim == 2 else volatility * shock
    ahead = x + drift * time
    moved = x + (drift + jnp.asarray(health.drift(ahead + diffusion))) * time / 2 + diffusion
    if x.ndim:
        return moved
    above, below = (
        health.volatility(ahead + side * volatility * jnp.sqrt(time)) for side in (1, -1)
    )
    bend, tilt = above + below - 2 * volatility, above - below
    return moved + (bend * shock + tilt * (shock**2 - time) / jnp.sqrt(time)) / 4
