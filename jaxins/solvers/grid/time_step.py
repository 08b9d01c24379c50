"""What one time step does to a cohort's health. Trailing axes hold many cohorts side by side."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.model.renewal import CohortRenewal
from jaxins.solvers.grid.renewing import ByCohort, Rises, renewed
from jaxins.solvers.grid.thinning import (
    Masses,
    OnCells,
    Pair,
    holding_factors,
    thinned,
    without_healthiest,
)

Place = TypeVar("Place")  # Where the cells are, on a grid that moves with the lives.


class Survivors(NamedTuple):
    masses: Masses
    last_lapse: ByCohort  # The force of ordinary lapse in the step before.


class StepInputs(NamedTuple):
    """Each but `length` is `None` where it plays no part.

    With `multiples`, the last axis of the masses holds the cohorts at their reference premiums,
    and then again for each path of prices. The rates, `factors` and `held` stay by cohort.
    """

    length: Float[Array, ""] | float = 1.0
    factors: Pair | None = None  # On the cells' rates.
    held: Pair | None = None  # The forces that the cohorts must show. NaN leaves a side free.
    multiples: Float[Array, "paths cohorts"] | None = None  # On lapse.
    leaving: ByCohort | None = None  # The share, the healthiest, that leaves as the step starts.
    rises: Rises | None = None


class Stepped(NamedTuple, Generic[Place]):
    survivors: Survivors
    place: Place
    forces: Float[Array, "forces *cohorts"]  # Mortality and lapse, then a renewal's two numbers.
    factors: Pair  # Those given, times those that hold the forces.


def step_health(
    before: Survivors,
    move: Callable[[Masses], tuple[Masses, OnCells, Place]],
    inputs: StepInputs,
    renewal: CohortRenewal | None,
) -> Stepped[Place]:
    """Health moves, two factors hold the tables, a renewal takes its leavers, and the rest thin.

    `move` gives the masses once health has moved, and the cells' rates of mortality and lapse.
    """
    masses = before.masses
    if inputs.leaving is not None:
        masses = without_healthiest(masses, inputs.leaving)
    masses, rates, place = move(masses)

    factors = _factors(masses, rates, inputs)
    mortality, lapse = factors
    if inputs.multiples is not None:
        paths, cohorts = inputs.multiples.shape
        mortality, lapse = jnp.tile(factors, 1 + paths)
        lapse *= jnp.append(jnp.ones(cohorts), inputs.multiples)
        if rates.shape[-1] > 1:  # Or else all the cohorts share them.
            rates = jnp.tile(rates, 1 + paths)

    at_once = jnp.zeros((0, *masses.shape[1:]))
    if renewal is not None:
        assert inputs.rises is not None
        masses, at_once = renewed(
            masses, rates[0], mortality, renewal, inputs.rises, before.last_lapse
        )
    masses, forces = thinned(masses, (rates[0] * mortality, rates[1] * lapse), inputs.length)
    return Stepped(Survivors(masses, forces[1]), place, jnp.concatenate([forces, at_once]), factors)


def _factors(masses: Masses, rates: OnCells, inputs: StepInputs) -> Pair:
    """Forces are held at the reference premium, whatever a path's prices are."""
    if inputs.multiples is not None:
        masses = masses[:, : inputs.multiples.shape[1]]
    if inputs.held is None:
        return jnp.ones((2, *masses.shape[1:])) if inputs.factors is None else inputs.factors
    if inputs.factors is None:
        return holding_factors(masses, rates, inputs.held)
    return inputs.factors * holding_factors(masses, rates * inputs.factors[:, None], inputs.held)
