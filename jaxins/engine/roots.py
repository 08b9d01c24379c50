"""Each policy's smallest break-even premium, on its series."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from numpy.polynomial import chebyshev

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.engine.chebyshev import chebyshev_sum
from jaxins.engine.nodes import map_series
from jaxins.engine.rows import Column, Index
from jaxins.engine.series import LEVELS, Cells, Nodes, Series, power_at, rounding
from jaxins.pricing.search import HIGHEST_RATE, LOWEST_RATE
from jaxins.solvers.special import computed_once

_PROBES = chebyshev.chebpts2(24)
_TO_PROBES = chebyshev.chebvander(_PROBES, LEVELS - 1)
_TOLERANCE = 1e-10
_MOST_STEPS = 60


class Finding(enum.IntEnum):
    """What a series can tell of a policy. It estimates its own error."""

    ROOT = 0
    NO_ROOT = 1
    NONE_SO_FAR = 2  # Higher levels must be tried.
    LEVELS_TOO_WIDE = 3
    BANDS_TOO_WIDE = 4
    NO_VALUE = 5


class Roots(NamedTuple):
    rate: Column
    reference_rate: Column
    finding: Index


class _Trial(NamedTuple):
    at: Column
    value: Column
    next: Column
    lower: Column
    upper: Column
    done: Array
    steps: Int[Any, ""]


def block_roots(assumptions: AbstractAssumptions, nodes: Nodes, cells: Cells) -> Roots:
    return map_series(_roots, assumptions, nodes, cells)


def _roots(series: Series) -> Roots:
    """VAR is probed across the levels, and its first change of sign is refined.

    A policy with no reference breaks even at the one that it is given. Its derivatives still need
    a series that covers that price and is accurate.
    """
    levels = series.bands.level + _PROBES[:, None] * series.bands.level_radius
    rates = series.by_policy(power_at(jnp.maximum(levels, 0)) ** (1 / series.exponent))
    rates = jnp.clip(rates * series.reference_rate / series.schedule, LOWEST_RATE, HIGHEST_RATE)
    legs = (coefficients := series.coefficients).annuity, coefficients.outgo
    annuity, outgo = (jnp.matmul(_TO_PROBES, leg, precision="highest") for leg in legs)
    rates = computed_once(rates, annuity)
    is_sought = series.has_reference
    returns = jnp.where(is_sought, rates * annuity - outgo, rates - series.reference_rate)
    returns = computed_once(returns, annuity)
    errors = [jnp.abs(x[-1]) + jnp.abs(x[-2]) for x in legs]
    upper = jnp.where(returns >= 0, rates, jnp.inf).min(axis=0)
    lower, crosses = jnp.where(rates < upper, rates, 0.0).max(axis=0), upper < jnp.inf

    # Between two probes, VAR rises above the higher by less than its second difference. Zeros
    # could hide beside a peak, or where the series is not good enough to tell VAR's sign.
    earlier, here, later = returns[:-2], returns[1:-1], returns[2:]
    peak = jnp.where((here > earlier) & (here > later), 2 * here - earlier - later, 0.0)
    highest = here + peak + 10 * (rates[1:-1] * errors[0] + errors[1])
    hidden = jnp.where(rates[1:-1] < jnp.where(crosses, lower, upper), highest, 0.0).max(axis=0) > 0

    costs_nothing = coefficients.outgo[0] == 0
    # The gap below needs outgo that is positive, which recoveries can spoil.
    has_gains = jnp.any((outgo < -errors[1]) & (rates <= upper), axis=0)
    wanted = crosses & ~costs_nothing & (lower > 0)
    rate, accurate = _refined(series, legs, jnp.log(lower), jnp.log(upper), wanted & is_sought)
    rate = jnp.where(is_sought, rate, series.reference_rate)
    for leg, error in zip(legs, errors, strict=True):
        accurate &= error <= max(_TOLERANCE, rounding()) * jnp.abs(leg[0])
    findings = {
        Finding.NO_VALUE: ~jnp.isfinite(returns[0] + returns[-1])
        | (crosses & ~wanted & ~costs_nothing)
        | has_gains,
        Finding.BANDS_TOO_WIDE: ~series.fits_bands,
        Finding.LEVELS_TOO_WIDE: (hidden & is_sought) | (wanted & ~accurate),
        Finding.ROOT: crosses,
        Finding.NO_ROOT: rates[-1] >= HIGHEST_RATE,
    }
    finding = jnp.int8(Finding.NONE_SO_FAR)
    for code, applies in reversed(findings.items()):
        finding = jnp.where(applies, np.int8(code), finding)
    return Roots(jnp.where(costs_nothing, 0.0, rate), series.reference_rate, finding)


def _refined(
    series: Series,
    legs: tuple[Array, Array],
    lower: Column,
    upper: Column,
    wanted: Array,
) -> tuple[Column, Array]:
    """The secant method within a bracket, on log(income / outgo) against the log of the rate."""
    near = float(jnp.finfo(lower.dtype).eps) ** (2 / 3)

    def gap(logarithm: Column) -> Column:
        position = series.position(logarithm)
        annuity, outgo = (chebyshev_sum(leg, position) for leg in legs)
        return logarithm + jnp.log(jnp.maximum(annuity / outgo, LOWEST_RATE))

    def improve(last: _Trial) -> _Trial:
        trial, value = last.next, gap(last.next)
        lower = jnp.where(value < 0, trial, last.lower)
        upper = jnp.where(value < 0, last.upper, trial)
        # The first step is the classical one, as if lapse did not respond.
        step = value * jnp.where(last.steps > 0, (trial - last.at) / (value - last.value), 1.0)
        done = last.done | (jnp.abs(step) < near) | (upper - lower < near)
        inside = (lower <= trial - step) & (trial - step <= upper)
        found = jnp.where(inside, trial - step, jnp.where(done, trial, (lower + upper) / 2))
        return _Trial(
            trial, value, jnp.where(last.done, trial, found), lower, upper, done, last.steps + 1
        )

    found = jax.lax.while_loop(
        lambda trial: ~trial.done.all() & (trial.steps < _MOST_STEPS),
        improve,
        _Trial(upper, upper, upper, lower, upper, ~wanted, 0),
    )
    return jnp.exp(found.next), found.done
