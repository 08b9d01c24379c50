"""Exact averages over a population, step by step."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxins.model.population import (
    AbstractPopulation,
    Exponential,
    Normal,
    Point,
    Points,
    listed_lives,
)
from jaxins.solvers.special import erfcx, exprel
from jaxins.solvers.steps.layout import AlongDrift, Exponents, PerStep, Windows


class Averages(NamedTuple):
    """The population's share on each step, and its averages there of z's two exponentials."""

    mass: PerStep
    slow: PerStep
    fast: PerStep


def averages(
    population: AbstractPopulation, windows: Windows, motion: AlongDrift, rates: Exponents
) -> Averages:
    """Average each step's solutions. An exponential from an open end averages to 0."""

    from_lower = jnp.stack([True, ~motion.rising, motion.rising])
    exists = jnp.where(from_lower[:, None], windows.has_lower, windows.has_upper).at[0].set(True)
    decays = jnp.where(exists, jnp.stack([jnp.zeros_like(rates.slow), rates.slow, rates.fast]), 0.0)
    means = jax.vmap(functools.partial(decay_average, population, windows))(decays, from_lower)
    return Averages(*jnp.where(exists, means, 0.0))


def decay_average(
    population: AbstractPopulation, windows: Windows, rate: PerStep, from_lower: ArrayLike
) -> PerStep:
    """E[exp(-rate · distance); X in the window], with the distance taken from the chosen end."""
    match population:
        case Normal():
            return _normal_decay(population, windows, rate, from_lower)
        case Exponential():
            return _exponential_decay(population, windows, rate, from_lower)
    lives = nodes(population, windows)
    distance = jnp.where(from_lower, lives.above_lower, lives.below_upper)
    return lives.sum_by_step(jnp.exp(-rate[lives.step] * distance), len(rate))


def _normal_decay(
    normal: Normal, windows: Windows, rate: PerStep, from_lower: ArrayLike
) -> PerStep:
    """Two Gaussian tails and, if the integrand peaks between them, the whole bell.

    Each tail is taken on the side away from the peak, so that no term exceeds the result's scale.
    """
    near = jnp.where(from_lower, windows.lower - normal.mean, normal.mean - windows.upper)
    far = jnp.where(from_lower, windows.upper - normal.mean, normal.mean - windows.lower)
    has_near = jnp.where(from_lower, windows.has_lower, windows.has_upper)
    has_far = jnp.where(from_lower, windows.has_upper, windows.has_lower)
    tilt = rate * normal.std

    def tail(end: PerStep) -> tuple[PerStep, Array]:
        score = end / normal.std
        past_peak = (score + tilt).real >= 0
        side = jnp.where(past_peak, 1.0, -1.0)
        # Beyond 40 deviations the density has underflowed; the clip keeps its derivatives finite.
        density = jnp.exp(-(jnp.clip(score, -40.0, 40.0) ** 2) / 2)
        return side / 2 * density * erfcx(side * (score + tilt) * math.sqrt(0.5)), past_peak

    near_tail, starts_past_peak = tail(near)
    far_tail, ends_past_peak = tail(far)
    holds_peak = ~(has_near & starts_past_peak) & (ends_past_peak | ~has_far)
    bell = jnp.exp(jnp.where(holds_peak, rate * near + tilt**2 / 2, -jnp.inf))
    far_tail *= jnp.exp(-rate * windows.width)
    return jnp.where(has_near, near_tail, 0.0) - jnp.where(has_far, far_tail, 0.0) + bell


def _exponential_decay(
    exponential: Exponential, windows: Windows, rate: PerStep, from_lower: ArrayLike
) -> PerStep:
    """The integral of one exponential, from its larger end, also where its exponents cancel."""
    lower, upper = windows.lower - exponential.lowest, windows.upper - exponential.lowest
    occupied = ~windows.has_upper | (upper > 0)
    first = jnp.where(windows.has_lower & (lower > 0), lower, 0.0)
    length = jnp.where(occupied & windows.has_upper, upper - first, 0.0)
    gap = jnp.where(occupied & windows.has_lower, first - lower, 0.0)
    at_first = -exponential.rate * first - rate * jnp.where(from_lower, gap, length)
    at_last = -exponential.rate * (first + length) - rate * jnp.where(from_lower, gap + length, 0.0)
    falls = at_first.real >= at_last.real
    peak, trough = jnp.where(falls, at_first, at_last), jnp.where(falls, at_last, at_first)
    tail_rate = exponential.rate + jnp.where(windows.has_upper, 0.0, rate)
    tail_length = jnp.where(tail_rate.real > 0, 1 / tail_rate, jnp.inf)
    effective_length = jnp.where(windows.has_upper, length * exprel(trough - peak), tail_length)
    return exponential.rate * jnp.exp(peak) * effective_length


class Nodes(NamedTuple):
    """Weighted states, each placed within its step."""

    step: Int[Array, " nodes"]
    above_lower: Float[Array, " nodes"]
    below_upper: Float[Array, " nodes"]
    weight: Float[Array, " nodes"]

    def sum_by_step(self, values: Array, steps: int) -> PerStep:
        return jax.ops.segment_sum(self.weight * values, self.step, num_segments=steps)


def _search_method(x: Array) -> str:
    """Comparing with every edge needs no loop, and suits a few lives."""
    return "compare_all" if x.size <= 16 else "scan"


# Forty Gauss points integrate either density, times a slowly varying function, to rounding error
# over a range that leaves out less than rounding error.
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(40)
_NORMAL_RANGE = 9.0
_EXPONENTIAL_RANGE = 50.0


def nodes(population: AbstractPopulation, windows: Windows) -> Nodes:
    """The lives themselves or, for a density, nodes that average what varies slowly on a step."""
    if isinstance(population, Point | Points):
        x, shares = listed_lives(population)
        step = jnp.searchsorted(windows.upper[:-1], x, side="left", method=_search_method(x))
        return Nodes(step, x - windows.lower[step], windows.upper[step] - x, shares)

    if isinstance(population, Normal):
        centre, unit = population.mean, population.std
        least, most = -_NORMAL_RANGE * unit, _NORMAL_RANGE * unit
    else:
        assert isinstance(population, Exponential)
        centre, unit = population.lowest, 1 / population.rate
        least, most = 0 * unit, _EXPONENTIAL_RANGE * unit
    lower, upper = windows.lower - centre, windows.upper - centre
    first = jnp.where(windows.has_lower & (lower > least), lower, least)
    last = jnp.where(windows.has_upper & (upper < most), upper, most)
    occupied = ((last > least) & (first < most))[:, None]
    length = jnp.where(occupied, (last - first)[:, None], 0.0)
    y = first[:, None] + length * (1 + _GAUSS_POINTS) / 2
    if isinstance(population, Normal):
        density = jax.scipy.stats.norm.pdf(y, scale=unit)
    else:
        density = jnp.exp(-y / unit) / unit
    return Nodes(
        step=jnp.repeat(jnp.arange(len(lower)), len(_GAUSS_POINTS)),
        above_lower=jnp.where(occupied, y - lower[:, None], 0.0).ravel(),
        below_upper=jnp.where(occupied, upper[:, None] - y, 0.0).ravel(),
        weight=(density * length * _GAUSS_WEIGHTS / 2).ravel(),
    )
