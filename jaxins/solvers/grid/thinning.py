"""Deaths and lapses on the grid's cells. Trailing axes hold many cohorts side by side."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float

from jaxins.model.table import CLOSING_HAZARD
from jaxins.solvers.life_table import equivalent_hazards
from jaxins.solvers.special import exprel_from, exprel_slope

Masses = Float[Array, "cells *cohorts"]
OnCells = Float[Any, "2 cells *#cohorts"]
Pair = Float[Array, "2 *cohorts"]  # For mortality, and for lapse.

HOLDING = "holding factors"  # For `jax.checkpoint` to keep, as they take longest to find again.
_EXTINCT = 1e6  # A hazard, over one time step, that nobody survives.
_EMPTY = 1e-30  # A cell's mass.
_MOST_TURNS = 50


def thinned(masses: Masses, rates: OnCells, time: Array | float = 1.0) -> tuple[Masses, Pair]:
    """The survivors' masses, and the cohort's two forces, over a time at constant rates.

    A step that leaves no survivors, as when a table closes, selects nobody: the masses stay.
    """
    deaths, lapses = (jnp.minimum(rate, 1e6 * CLOSING_HAZARD) * time for rate in rates)
    survivors, forces = _thinned(*jnp.broadcast_arrays(masses, deaths, lapses))
    return survivors, forces / time


class _Step(NamedTuple):
    """What a step does to each cell, and to the cohort."""

    surviving: Masses  # The factor on a cell's mass,
    exposed: Masses  # and the time that a life in it is exposed.
    hazard: Masses
    least: Float[Array, "*cohorts"]  # The hazard of the best-placed lives,
    left: Float[Array, "*cohorts"]  # and the share that survives, over their chance.
    selects: Bool[Array, "*cohorts"]  # Whether anyone survives.
    exits: Pair
    total: Float[Array, "*cohorts"]

    @classmethod
    def of(cls, masses: Masses, deaths: Masses, lapses: Masses) -> Self:
        hazard = deaths + lapses
        # Measured from the best-placed lives, the survivors cannot all underflow.
        least = jnp.where(masses > _EMPTY, hazard, jnp.inf).min(axis=0)
        selects = least < _EXTINCT
        least = jnp.where(selects, jax.lax.stop_gradient(least), least)
        surviving = jnp.exp(jnp.minimum(least - hazard, 30.0) * selects)
        exposed = exprel_from(-hazard, surviving * jnp.exp(-least))
        exposure, left = masses * exposed, jnp.sum(masses * surviving, axis=0)
        exits = jnp.stack([jnp.sum(rate * exposure, axis=0) for rate in (deaths, lapses)])
        few_left = (gone := exits[0] + exits[1]) > 0.5
        total = jnp.where(
            few_left, least - jnp.log(left), -jnp.log1p(-jnp.where(few_left, 0, gone))
        )
        return cls(surviving, exposed, hazard, least, left, selects, exits, total)

    @property
    def forces(self) -> Pair:
        return equivalent_hazards(self.exits, self.total)


@jax.custom_jvp
def _thinned(masses: Masses, deaths: Masses, lapses: Masses) -> tuple[Masses, Pair]:
    step = _Step.of(masses, deaths, lapses)
    return masses * step.surviving / step.left, step.forces


@_thinned.defjvp
def _thinning_slopes(
    primals: tuple[Masses, ...], tangents: tuple[Masses, ...]
) -> tuple[tuple[Masses, Pair], tuple[Masses, Pair]]:
    """JAX's own would go through every guard above, and take twice as long in reverse."""
    (masses, *rates), (d_masses, *d_rates) = primals, tangents
    step, d_hazard = _Step.of(*primals), d_rates[0] + d_rates[1]
    staying = step.surviving / step.left
    survivors = masses * staying
    d_survivors = staying * d_masses - (survivors * step.selects) * d_hazard
    d_left = d_survivors.sum(axis=0)
    # If nobody survives, the cohort's hazard is that of the best-placed lives.
    best = masses * (step.hazard == step.least) * ~step.selects
    best /= jnp.maximum(best.sum(axis=0), _EMPTY)
    d_total = d_masses.sum(axis=0) - d_left + jnp.sum(best * d_hazard, axis=0)

    falling = exprel_slope(-step.hazard, step.exposed, step.surviving * jnp.exp(-step.least))
    exposure = masses * step.exposed
    d_exposure = step.exposed * d_masses - (masses * falling) * d_hazard
    d_exits = jnp.stack(
        [
            jnp.sum(x * d_exposure + exposure * d_x, axis=0)
            for x, d_x in zip(rates, d_rates, strict=True)
        ]
    )
    lasting = jnp.exp(-step.total)
    falling = exprel_slope(-step.total, exprel_from(-step.total, lasting), lasting)
    forces = step.forces
    # A higher total shortens the time exposed, which raises the forces as more exits would.
    d_forces = equivalent_hazards(d_exits + (forces * falling) * d_total, step.total)
    return (survivors, forces), (d_survivors - survivors * d_left, d_forces)


def without_healthiest(masses: Masses, share: Float[Array, "*#cohorts"]) -> Masses:
    so_far = jnp.tensordot(np.tri(len(masses)), masses, 1, precision="highest")  # A quick cumsum.
    staying = jnp.clip(so_far - share, 0.0, masses)
    return jnp.where(share > 0, staying / (1 - share), masses)


def holding_factors(masses: Masses, rates: OnCells, wanted: Pair) -> Pair:
    """The factors on a year's rates that give the cohort the `wanted` forces, or else NaN.

    A side for which NaN is wanted is left as it is.
    """
    free = jnp.isnan(wanted)
    wanted = jnp.where(free, 1.0, wanted)
    return wanted * jnp.exp(_solved(masses, rates, jnp.where(wanted > 0, wanted, 1e-13), free))


def _miss(logarithms: Pair, masses: Masses, rates: OnCells, target: Pair, free: Array) -> Pair:
    """In logarithms, the two equations are nearly straight lines."""
    found = thinned(masses, rates * (target * jnp.exp(logarithms))[:, None])[1]
    return jnp.where(free, logarithms, jnp.log(jnp.where(free, 1.0, found) / target))


@jax.custom_jvp
def _solved(masses: Masses, rates: OnCells, target: Pair, free: Array) -> Pair:
    """Newton's method. Its slopes are differences, which take a third of the time to compile."""
    nudge = float(jnp.finfo(masses.dtype).eps) ** 0.5
    nudges = nudge * jnp.eye(3, 2, -1).reshape(3, 2, *[1] * (target.ndim - 1))

    def improve(state: tuple[Pair, Array, int]) -> tuple[Pair, Array, int]:
        logarithms, _, turns = state
        misses = jax.vmap(lambda x: _miss(x, masses, rates, target, free))(logarithms + nudges)
        step = jnp.clip(_solve_two((misses[1:] - misses[0]) / nudge, misses[0]), -3.0, 3.0)
        return logarithms - step, jnp.abs(misses[0]).max(axis=0), turns + 1

    def goes_on(state: tuple[Pair, Array, int]) -> Bool[Array, ""]:
        _, miss, turns = state
        return jnp.any(miss > near) & (turns < _MOST_TURNS)

    near = 10 * nudge  # A step from this near leaves an error of about its square.
    typical = jnp.where(target < _EXTINCT, jnp.sum(rates * masses, axis=1), rates.min(axis=1))
    start = -jnp.log(jnp.where(free, 1.0, typical))
    found, miss, _ = jax.lax.while_loop(goes_on, improve, (start, jnp.ones_like(target[0]), 0))
    return jnp.where(miss <= near, found, jnp.nan)


@_solved.defjvp
def _implicit_slopes(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Pair, Pair]:
    (*numbers, free), (*d_numbers, _) = primals, tangents
    found = checkpoint_name(_solved(*primals), HOLDING)
    _, linear = jax.linearize(functools.partial(_miss, free=free), found, *numbers)
    units = jnp.eye(2).reshape(2, 2, *[1] * (found.ndim - 1)) * jnp.ones_like(found)
    columns = jax.vmap(lambda unit: linear(unit, *map(jnp.zeros_like, numbers)))(units)
    return found, -_solve_two(columns, linear(jnp.zeros_like(found), *d_numbers))


def _solve_two(columns: Float[Array, "2 2 *cohorts"], y: Pair) -> Pair:
    """Cramer's rule, which unlike a factorisation fuses with the work around it."""
    (a, c), (b, d) = columns
    return jnp.stack([d * y[0] - b * y[1], a * y[1] - c * y[0]]) / (a * d - b * c)
