"""Each policy's smallest break-even premium, on its series."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.engine.series import LEVELS, Cells, Column, Nodes, Series, rounding, series_of
from jaxins.pricing.search import HIGHEST_RATE, LOWEST_RATE

_PROBES = chebyshev.chebpts2(LEVELS + 1)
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
    rate: Any
    reference_rate: Any
    finding: Any


@eqx.filter_jit
def block_roots(assumptions: AbstractAssumptions, nodes: Nodes, cells: Cells) -> Roots:
    """VAR is probed across the levels, and its first change of sign is refined."""
    series = series_of(assumptions, nodes, cells)
    legs = jnp.stack([series.annuity, series.outgo], axis=1)
    on_probes = jnp.tensordot(
        chebyshev.chebvander(_PROBES, LEVELS - 1), legs, 1, precision="highest"
    )
    levels = cells.bands.level + _PROBES[:, None] * cells.bands.level_radius
    prices = jnp.repeat(
        jnp.maximum(levels, 0) ** (1 / series.exponent), cells.policies.duration.shape[1], axis=1
    )
    rates = jnp.clip(prices * series.reference_rate / series.schedule, LOWEST_RATE, HIGHEST_RATE)
    returns = rates * on_probes[:, 0] - on_probes[:, 1]

    probe = np.arange(len(_PROBES))[:, None]
    above = jnp.where(returns >= 0, probe, len(_PROBES)).min(axis=0)
    crosses, errors = above < len(_PROBES), jnp.abs(legs[-1]) + jnp.abs(legs[-2])
    # Between two probes, VAR rises above the higher by less than its second difference. Zeros
    # could hide there if it is at a peak, or if the series is not good enough to tell its sign.
    earlier, later = (
        jnp.pad(returns, ((1, 1), (0, 0)), "reflect")[n:][: len(probe)] for n in (0, 2)
    )
    peak = jnp.where(
        (returns > earlier) & (returns > later) & (probe + 1 < len(probe)),
        2 * returns - earlier - later,
        0.0,
    )
    doubtful = returns + peak + 10 * (rates * errors[0] + errors[1]) > 0
    hidden = jnp.any(doubtful & (probe < above - crosses), axis=0)

    ends = jnp.take_along_axis(rates, jnp.clip(above + np.array([[-1], [0]]), 0, LEVELS), axis=0)
    rate, converged = _refined(series, legs, *jnp.log(ends), crosses)
    tolerance = max(_TOLERANCE, rounding())
    accurate = jnp.all(errors <= tolerance * jnp.abs(legs[0]), axis=0) & converged
    costs_nothing = jnp.abs(series.outgo).max(axis=0) == 0
    finding = jnp.select(
        [
            ~jnp.isfinite(returns).all(axis=0) | ((above == 0) & ~costs_nothing),
            ~series.fits_bands,
            hidden | (crosses & ~accurate),
            crosses,
            rates[-1] >= HIGHEST_RATE,
        ],
        [
            Finding.NO_VALUE,
            Finding.BANDS_TOO_WIDE,
            Finding.LEVELS_TOO_WIDE,
            Finding.ROOT,
            Finding.NO_ROOT,
        ],
        Finding.NONE_SO_FAR,
    )
    return Roots(
        jnp.where(costs_nothing, 0.0, rate), series.reference_rate, finding.astype(jnp.int8)
    )


def _refined(
    series: Series,
    legs: Float[Array, "orders 2 policies"],
    lower: Column,
    upper: Column,
    wanted: Array,
) -> tuple[Column, Array]:
    """Newton's method within a bracket, on log(income / outgo) against the log of the rate."""
    near = float(jnp.finfo(lower.dtype).eps) ** 0.5

    def gap(logarithm: Column) -> Column:
        annuity, outgo = series.at(legs, jnp.exp(logarithm))
        return logarithm + jnp.log(jnp.maximum(annuity / outgo, LOWEST_RATE))

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        trial, lower, upper, _, steps = state
        value, slope = jax.jvp(gap, (trial,), (jnp.ones_like(trial),))
        lower, upper = jnp.where(value < 0, trial, lower), jnp.where(value < 0, upper, trial)
        newton = trial - value / slope
        done = (jnp.abs(newton - trial) < near) | (lower >= upper)
        trusted = done | ((lower < newton) & (newton < upper))
        return jnp.where(trusted, newton, (lower + upper) / 2), lower, upper, done, steps + 1

    found, _, _, done, _ = jax.lax.while_loop(
        lambda state: jnp.any(wanted & ~state[3]) & (state[4] < _MOST_STEPS),
        improve,
        (upper, lower, upper, jnp.zeros_like(wanted), 0),
    )
    return jnp.exp(found), done
