"""What each step says about the value z at its two ends.

The paper writes z as g / k plus two exponentials. That cancels as k → 0 and has no real form once
b² + 4 s k < 0, and zero or negative interest brings both. So each step is reduced to three linear
relations that are smooth in k, and the rare steps that need it get theirs from power series.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from jaxins.model.population import AbstractPopulation
from jaxins.solvers.control import any_in_batch
from jaxins.solvers.special import exprel
from jaxins.solvers.steps.averages import Averages, Nodes, averages, nodes
from jaxins.solvers.steps.layout import (
    AlongDrift,
    Exponents,
    PerStep,
    Windows,
    discriminant,
    exponents,
)
from jaxins.status import Status, StatusCode, first_failure, unless

# The power series reaches rounding error in these many terms, up to this exponent · width.
_SERIES_TERMS = 36
_SERIES_REACH = 4.0


Relations = Inexact[Array, "steps 3 4"]
"""Per step, three linear forms in (z upstream, z' upstream, z downstream, g).

The first form is 0, the second is z' downstream, and the third is the step's share of E[z].
"""


class Problem(NamedTuple):
    """The step model at one premium and one rate of discount, which may be complex."""

    motion: AlongDrift
    population: AbstractPopulation
    windows: Windows
    killing: PerStep


def relations(problem: Problem) -> tuple[Relations, StatusCode]:
    """The relations of every step, for real killing rates of any sign."""
    motion, population, windows, killing = problem
    eps = jnp.finfo(killing.dtype).eps
    square = discriminant(motion, killing)
    has_exponents = square > math.sqrt(eps) * motion.speed**2 + motion.diffusivity * eps**2
    rates = exponents(motion, killing, jnp.sqrt(jnp.where(has_exponents, square, 1.0)))
    means = averages(population, windows, motion, rates)
    _, has_downstream = windows.ends(motion.rising)

    # Below this, g / k costs the second derivatives more digits than they can spare.
    small_killing = 1e-3 if eps < 1e-10 else 2e-2
    delicate = has_downstream & (
        (jnp.abs(killing) < small_killing) | (16 * square < motion.speed**2)
    )
    b, s, width = motion.speed, motion.diffusivity, windows.width
    reach = (b + jnp.sqrt(jnp.abs(square))) * width
    by_series = delicate & windows.is_bounded & (s > 0) & (reach <= 2 * s * _SERIES_REACH)

    def careful(within: PerStep) -> tuple[PerStep, Relations]:
        lives = nodes(population, windows)
        within = _careful_time_within(problem, rates, lives, within, delicate)
        return within, _series_relations(problem, lives, by_series)

    within, series = jax.lax.cond(
        any_in_batch(delicate),
        jax.checkpoint(careful),
        lambda within: (within, jnp.zeros((len(killing), 3, 4), killing.dtype)),
        time_within(means, killing),
    )
    exponential = exponential_relations(problem, rates, means, within)

    # With half an oscillation on one step, or any on an open one, no positive solution exists.
    half_turn = ~windows.is_bounded | (-square * width**2 >= (2 * math.pi * s) ** 2)
    oscillates = ~has_exponents & half_turn & ~(by_series & (width == 0))
    never_ends = ~has_downstream & ~(killing > eps**2)
    status = first_failure(
        unless(~oscillates & ~never_ends, Status.INFINITE_VALUE),
        unless(has_exponents | by_series, Status.ILL_CONDITIONED),
    )
    return jnp.where(by_series[:, None, None], series, exponential), status


def plain_relations(problem: Problem) -> Relations:
    """The relations for killing rates, real or complex, that keep well away from zero."""
    motion, population, windows, killing = problem
    rates = exponents(motion, killing, jnp.sqrt(discriminant(motion, killing)))
    means = averages(population, windows, motion, rates)
    return exponential_relations(problem, rates, means, time_within(means, killing))


def time_within(means: Averages, killing: PerStep) -> PerStep:
    """E[(1 - exp(-slow · distance to downstream)) / k]: discounted time to leave the first step."""
    vanishes = jnp.abs(killing) <= jnp.finfo(killing.dtype).eps ** 2
    return (means.mass - means.slow) / jnp.where(vanishes, 1.0, killing)


def exponential_relations(
    problem: Problem, rates: Exponents, means: Averages, within: PerStep
) -> Relations:
    """Factor the equation: w = z' - slow · z relaxes downstream, and z follows w back upstream."""
    motion, _, windows, killing = problem
    _, has_downstream = windows.ends(motion.rising)
    slow_decay = jnp.where(windows.is_bounded, jnp.exp(-rates.slow * windows.width), 0.0)
    fast_decay = jnp.where(windows.is_bounded, jnp.exp(-rates.fast * windows.width), 0.0)
    time_across = jnp.where(
        has_downstream,
        windows.width / rates.carry * exprel(-rates.slow * windows.width),
        1 / jnp.where(has_downstream, 1.0, killing),
    )
    thickness = motion.diffusivity / rates.root
    has_upstream, _ = windows.ends(motion.rising)
    layer = jnp.where(has_upstream, thickness * (1 - slow_decay * fast_decay), 0.0)
    mean_layer = thickness * (means.fast - fast_decay * means.slow)
    return _stack(
        (1 - rates.slow * layer, layer, -slow_decay, layer / rates.carry - time_across),
        (-fast_decay * rates.slow, fast_decay, rates.slow, (fast_decay - 1) / rates.carry),
        (rates.slow * mean_layer, -mean_layer, means.slow, within - mean_layer / rates.carry),
    )


def _stack(*forms: tuple[PerStep, ...]) -> Relations:
    return jnp.stack([part for form in forms for part in form], axis=-1).reshape(-1, 3, 4)


def _careful_time_within(
    problem: Problem,
    rates: Exponents,
    lives: Nodes,
    plain: PerStep,
    delicate: Bool[Array, " steps"],
) -> PerStep:
    """`time_within` by quadrature, on the steps where the population spans little decay."""
    distance = jnp.where(problem.motion.rising, lives.below_upper, lives.above_lower)
    decay = rates.slow[lives.step] * distance
    gentle = delicate & (jax.ops.segment_max(jnp.abs(decay), lives.step, len(plain)) < 4)
    length = distance * exprel(-jnp.where(gentle[lives.step], decay, 0.0))
    return jnp.where(gentle, lives.sum_by_step(length, len(plain)) / rates.carry, plain)


def _series_relations(problem: Problem, lives: Nodes, used: Bool[Array, " steps"]) -> Relations:
    """Expand z about the upstream end, once each for a unit value, a unit slope and a unit flow."""
    motion, _, windows, killing = problem
    s = jnp.where(used, motion.diffusivity, 1.0)
    b, k, width = (jnp.where(used, x, 0.0) for x in (motion.speed, killing, windows.width))
    unit = jax.lax.stop_gradient(jnp.where(width > 0, width, s / (b + jnp.sqrt(s))))
    end = width / unit
    distance = jnp.where(motion.rising, lives.above_lower, lives.below_upper)
    position = jnp.where(used[lives.step], distance, 0.0) / unit[lives.step]
    zero, one = jnp.zeros_like(k), jnp.ones_like(k)

    def add_term(state: tuple[Array, ...], n: Array) -> tuple[tuple[Array, ...], None]:
        term, next_term, end_power, position_power, value, slope, mean = state
        source = jnp.stack([zero, zero, jnp.where(n == 0, one, zero)])
        curvature = (k * term - source) * unit - b * (n + 1) * next_term
        return (
            next_term,
            curvature * unit / (s * (n + 1) * (n + 2)),
            end_power * end,
            position_power * position,
            value + term * end_power,
            slope + (n + 1) * next_term * end_power / unit,
            mean + term * lives.sum_by_step(position_power, len(k)),
        ), None

    nothing = jnp.stack([zero, zero, zero])
    terms = jnp.stack([one, zero, zero]), jnp.stack([zero, unit, zero])
    start: tuple[Array, ...] = (*terms, one, position * 0 + 1, nothing, nothing, nothing)
    orders = jnp.arange(_SERIES_TERMS, dtype=k.dtype)
    *_, value, slope, mean = jax.lax.scan(add_term, start, orders)[0]
    return _stack(
        (value[0], value[1], -one, value[2]),
        (slope[0], slope[1], zero, slope[2]),
        (mean[0], mean[1], zero, mean[2]),
    )
