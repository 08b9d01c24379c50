"""Any diffusion in one dimension, on a moving grid.

Each time step passes mass between neighbouring nodes, matching the diffusion's mean and variance,
and then removes deaths and lapses exactly. Both halves conserve lives, and leave no negative mass.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.errors import InputError
from jaxins.model.checks import ByYear, Scalar, as_count, in_year
from jaxins.model.model import Model, factors_in, lapse_rate
from jaxins.model.population import state_shape
from jaxins.model.rates import AffineRate
from jaxins.solvers.control import bounded_while
from jaxins.solvers.grid.cell_rates import CellRates, cell_rates
from jaxins.solvers.grid.mesh import AbstractMesh, Nodes, mesh_for
from jaxins.solvers.grid.thinning import thinned
from jaxins.solvers.life_table import LifeTable, first_year_fractions
from jaxins.solvers.marching import (
    LONGEST_HORIZON,
    TOLERATED_LEFTOVER,
    TOLERATED_NEGATIVE_SHARE,
    AbstractMarchingSolver,
    NeededYears,
    lapse_status,
)
from jaxins.status import Status, StatusCode, first_failure, unless

FIRST_YEAR_ROUNDS = 4
_TOLERATED_AT_THE_ENDS = 1e-6
_IMPLICIT_SHARE = 1 - math.sqrt(0.5)


class Grid(AbstractMarchingSolver):
    """A deterministic solver of second order, for any rates, duration factors and premiums.

    With `extrapolate`, it also solves with twice the `cells` and `steps_per_year`, refuses a result
    on which the two disagree, and otherwise extrapolates from them. The cohort is followed until
    little of value is left or, if it is given, for `horizon` years; its last rates then go on.
    `bounds` fixes the grid between two reflecting walls, for a diffusion that it cannot follow.
    """

    cells: int = eqx.field(static=True)
    steps_per_year: int = eqx.field(static=True)
    extrapolate: bool = eqx.field(static=True)
    horizon: int | None = eqx.field(static=True)
    bounds: tuple[float, float] | None = eqx.field(static=True)

    def __init__(
        self,
        cells: int = 320,
        steps_per_year: int = 16,
        *,
        extrapolate: bool = True,
        horizon: int | None = None,
        bounds: tuple[float, float] | None = None,
    ):
        self.cells = 8 * math.ceil(as_count(cells, "Grid.cells") / 8)
        self.steps_per_year = as_count(steps_per_year, "Grid.steps_per_year")
        self.extrapolate = bool(extrapolate)
        self.horizon = None if horizon is None else as_count(horizon, "Grid.horizon")
        if bounds is not None and not (
            len(bounds) == 2 and -math.inf < bounds[0] < bounds[1] < math.inf
        ):
            raise InputError(f"Grid.bounds must be a lower and a higher state, but is {bounds}")
        self.bounds = None if bounds is None else (float(bounds[0]), float(bounds[1]))

    def objection(self, model: Model) -> str | None:
        return "needs a state that is one number" if state_shape(model.population) else None

    def life_tables(
        self, model: Model, premium_rates: ByYear, span: NeededYears, years: int
    ) -> tuple[tuple[LifeTable, ...], StatusCode]:
        levels = (1, 2) if self.extrapolate else (1,)
        tables, codes = zip(
            *(self._march(model, premium_rates, span, years, n) for n in levels), strict=True
        )
        return tables, first_failure(lapse_status(model, premium_rates), *codes)

    def _march(
        self, model: Model, premium_rates: ByYear, span: NeededYears, years: int, refinement: int
    ) -> tuple[LifeTable, StatusCode]:
        mesh, cohort = start_cohort(model, self.cells * refinement, self.bounds)
        steps, horizon = self.steps_per_year * refinement, self.horizon or LONGEST_HORIZON
        # Time passes in rounds of equally many steps: several in the first year, then one a year.
        opening = FIRST_YEAR_ROUNDS if self.steps_per_year > 1 else 1
        first_year = jnp.asarray(first_year_fractions(opening * steps, steps))
        rates = model.mortality, lapse_rate(model, in_year(premium_rates, 0))
        tallied = jnp.array([True, *(not isinstance(rate, AffineRate) for rate in rates), True])

        def year_of(turn: Array) -> Array:
            return jnp.maximum(turn - opening + 1, 0)

        def is_needed(state: _Progress, turn: Array) -> Array:
            return span.needs(year_of(turn), state.left, self.horizon)

        def one_round(state: _Progress, turn: Array) -> _Progress:
            year, within = year_of(turn), jnp.arange(steps + 1)
            times = jnp.where(
                turn < opening, first_year[turn * steps + within], year + within / steps
            )
            rates, lengths = cell_rates(model, in_year(premium_rates, year)), jnp.diff(times)
            cohort, (hazards, strays) = follow(
                mesh, state.cohort, rates, factors_in(model, year), times
            )
            killing = lengths @ (hazards.sum(axis=1) + in_year(model.interest.force, year))
            left = state.left * jnp.where(year >= span.first, jnp.exp(-killing), 1.0)
            tally = state.tally + jnp.minimum(state.left, 1.0) * (lengths @ strays) * tallied
            # Under vmap, a member that is done must not depend on how long the others go on.
            goes_on = is_needed(state, turn)
            return _Progress(
                cohort=jax.tree.map(functools.partial(jnp.where, goes_on), cohort, state.cohort),
                left=jnp.where(goes_on, left, state.left),
                years=jnp.where(goes_on, year + 1, state.years),
                tally=jnp.where(goes_on, tally, state.tally),
                hazards=state.hazards.at[turn].set(hazards),
            )

        hazards = jnp.zeros((opening + horizon - 1, steps, 2))
        state = _Progress(cohort, jnp.ones(()), jnp.zeros((), int), jnp.zeros(4), hazards)
        state = bounded_while(is_needed, one_round, state, len(hazards))

        table = LifeTable(state.hazards[:opening].reshape(-1, 2), state.hazards[opening:])
        at_the_ends, negative_deaths, negative_lapses, exits = state.tally
        negative = negative_deaths + negative_lapses
        followed = jnp.all(jnp.diff(state.cohort.nodes) >= 0)
        if self.extrapolate:
            followed &= ~(at_the_ends > _TOLERATED_AT_THE_ENDS)
        finished = (state.years >= span.last) | (state.left < TOLERATED_LEFTOVER)
        return table.continued(state.years, years), first_failure(
            unless(followed, Status.OFF_THE_GRID),
            unless(negative <= TOLERATED_NEGATIVE_SHARE * exits, Status.NEGATIVE_RATE),
            unless(finished | (self.horizon is not None), Status.BEYOND_HORIZON),
        )


class Cohort(NamedTuple):
    """The survivors' distribution, as of the middle of the last time step."""

    masses: Nodes
    time: Scalar
    middles: Nodes  # Where the nodes were then,
    slip: Nodes  # how far lives have drifted past them since,
    nodes: Nodes  # and where they are at the step's end.


class _Progress(NamedTuple):
    cohort: Cohort
    left: Scalar
    years: Array
    tally: Float[Array, "4"]  # Mass at the ends, negative deaths and lapses, and all exits.
    hazards: Float[Array, "rounds steps 2"]


def start_cohort(
    model: Model, cells: int, bounds: tuple[float, float] | None
) -> tuple[AbstractMesh, Cohort]:
    mesh, masses = mesh_for(model.health, model.population, cells, bounds)
    return mesh, Cohort(masses, jnp.zeros(()), mesh.nodes, 0 * masses, mesh.nodes)


def follow(
    mesh: AbstractMesh, cohort: Cohort, rates: CellRates, factors: Float[Array, "2"], times: Array
) -> tuple[Cohort, tuple[Float[Array, "steps 2"], Float[Array, "steps 4"]]]:
    """Step through `times`. Gives the cohort's forces on each step, and what the tally needs."""

    def step(cohort: Cohort, ends: tuple[Scalar, Scalar]) -> tuple[Cohort, tuple[Array, Array]]:
        start, cohort = cohort.nodes, moved(mesh, cohort, *ends)
        on_cells = rates(start, cohort.nodes) * factors[:, None]
        masses, hazards = thinned(cohort.masses, on_cells, ends[1] - ends[0])
        negative = jnp.sum(jnp.maximum(-on_cells, 0.0) * masses, axis=1)
        strays = jnp.hstack([mesh.at_the_ends(masses), negative, jnp.abs(hazards).sum()])
        return cohort._replace(masses=masses), (hazards, jax.lax.stop_gradient(strays))

    return jax.lax.scan(step, cohort, (times[:-1], times[1:]))


def moved(mesh: AbstractMesh, cohort: Cohort, start: Scalar, end: Scalar) -> Cohort:
    """Diffuse to the middle of the next time step."""
    cohort, (below, diagonal, above) = advanced(mesh, cohort, start, end)

    def implicit_step(masses: Nodes) -> Nodes:
        return jax.lax.linalg.tridiagonal_solve(below, diagonal, above, masses[:, None])[:, 0]

    masses = diffused(implicit_step, cohort.masses)
    masses = jnp.where(masses < 0, 0.0, masses)
    return cohort._replace(masses=masses / masses.sum())


def diffused(implicit_step: Callable[[Array], Array], masses: Array) -> Array:
    """Two implicit steps combine into one of second order that damps every fast mode."""
    once = implicit_step(masses)
    return once + (implicit_step(once) - once) * (1 - _IMPLICIT_SHARE) / _IMPLICIT_SHARE


def advanced(
    mesh: AbstractMesh, cohort: Cohort, start: Scalar, end: Scalar
) -> tuple[Cohort, tuple[Nodes, Nodes, Nodes]]:
    """The cohort with its nodes moved on, and the bands of the implicit step for its masses."""
    move, time = mesh.advance(cohort.nodes, start, end), (start + end) / 2
    middles = (cohort.nodes + move.nodes) / 2
    nodes, slip = (cohort.middles + middles) / 2, cohort.slip + move.slip / 2
    gaps = jnp.diff(nodes)
    apart = gaps.min() > 64 * jnp.finfo(nodes.dtype).eps * jnp.abs(nodes).max()
    gaps = jnp.pad(jnp.where(apart, gaps, 1.0), 1, mode="edge")
    below, above = gaps[:-1], gaps[1:]
    # The least variance with which neither neighbour gets a negative share.
    variance = mesh.coefficients(nodes)[1] * (time - cohort.time)
    variance = jnp.maximum(variance, jnp.maximum(slip * above, -slip * below))
    scale = jnp.where(apart, _IMPLICIT_SHARE / (below + above), 0.0)
    up = (scale * (variance + slip * below) / above).at[-1].set(0.0)
    down = (scale * (variance - slip * above) / below).at[0].set(0.0)
    bands = -jnp.roll(up, 1), 1 + up + down, -jnp.roll(down, -1)
    return Cohort(cohort.masses, time, middles, move.slip / 2, move.nodes), bands
