"""Anchoring: the duration factors with which a cohort of mixed health reproduces two tables.

Health is a standard normal that reverts to its mean. Mortality is exp(spread · health) times a
factor for the policy year, and lapse is exp(-selectivity · spread · health) times another, times
the response to price. Who is in force in a year depends only on earlier factors, so each year's
two factors solve two equations.
"""

from collections.abc import Callable, Iterator
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxins.model.checks import NON_NEGATIVE, Checked, Requirement, Scalar, as_floats
from jaxins.model.health import OrnsteinUhlenbeck
from jaxins.model.interest import Interest
from jaxins.model.lapse import PowerLapse
from jaxins.model.model import Model
from jaxins.model.population import Normal
from jaxins.model.rates import AbstractRate
from jaxins.solvers.cell_rates import cell_rates
from jaxins.solvers.control import bounded_while
from jaxins.solvers.grid import Cohort, Grid, moved, start_cohort, thinned
from jaxins.status import Status, StatusCode, unless

_CELLS = 32
_MOST_TURNS = 50


class Selection(Checked):
    """What tables cannot tell: how lives differ, and how they respond to price.

    `health_spread` is the standard deviation of log mortality among lives of one age and class. A
    life with twice the mortality has 2 ** -`selectivity` times the lapse. Lapse goes as the price
    to the power `elasticity`. Differences in health fade at the rate `reversion` a year.
    """

    health_spread: Scalar
    selectivity: Scalar
    elasticity: Scalar
    reversion: Scalar

    def __init__(
        self,
        health_spread: ArrayLike = 0.5,
        selectivity: ArrayLike = 0.5,
        elasticity: ArrayLike = 0.5,
        reversion: ArrayLike = 0.1,
    ):
        self.health_spread = as_floats(health_spread, "health_spread")
        self.selectivity = as_floats(selectivity, "selectivity")
        self.elasticity = as_floats(elasticity, "elasticity")
        self.reversion = as_floats(reversion, "reversion")

    def _requirements(self) -> Iterator[Requirement]:
        for field in ("health_spread", "selectivity", "elasticity", "reversion"):
            yield self._require(field, NON_NEGATIVE)


class _Frailty(AbstractRate):
    """level · exp(slope · state)."""

    slope: Scalar
    level: Scalar

    def __call__(self, state: ArrayLike) -> Float[Array, "..."]:
        return self.level * jnp.exp(self.slope * state)

    def scaled(self, factor: Float[Array, "..."]) -> Self:
        return type(self)(self.slope, self.level * factor)


def anchoring_grid(years: int) -> Grid:
    """The solver on which anchored factors are exact.

    With one step a year, the cohort's forces are constant within each policy year, as the tables'
    are. Contracts of every frequency then have their classical values at the reference premium.
    """
    return Grid(_CELLS, 1, extrapolate=False, horizon=years)


def anchor(
    hazards: Float[Array, "years 2"],
    selection: Selection,
    reference_rate: Scalar,
    interest: Interest,
    until: Scalar,
) -> tuple[Model, StatusCode]:
    """A model with these yearly forces of mortality and lapse, for `until` years, at a premium."""
    spread, reversion, one = selection.health_spread, selection.reversion, jnp.ones(())
    model = Model(
        health=OrnsteinUhlenbeck(0.0, reversion, jnp.sqrt(2 * reversion)),
        population=Normal(0.0, 1.0),
        mortality=_Frailty(spread, one),
        lapse=PowerLapse(
            _Frailty(-selection.selectivity * spread, one), reference_rate, selection.elasticity
        ),
        interest=interest,
        mortality_factors=hazards[:, 0],
        lapse_factors=hazards[:, 1],
    )
    mesh, cohort = start_cohort(model, _CELLS, None)
    rates = cell_rates(model, reference_rate)

    def one_year(state: tuple[Cohort, Array, Array], year: Array) -> tuple[Cohort, Array, Array]:
        (earlier, factors, worst_miss), time = state, year.astype(float)
        cohort = moved(mesh, earlier, time, time + 1)
        on_cells = rates(earlier.nodes, cohort.nodes)
        found, miss = _factors(cohort.masses, on_cells, hazards[year])
        masses, _ = thinned(cohort.masses, on_cells * found[:, None], one)
        return (
            cohort._replace(masses=masses),
            factors.at[year].set(found),
            jnp.maximum(worst_miss, miss),
        )

    start = cohort, hazards, jnp.zeros(())
    _, factors, miss = bounded_while(lambda _, year: year < until, one_year, start, len(hazards))
    model = eqx.tree_at(lambda m: (m.mortality_factors, m.lapse_factors), model, tuple(factors.T))
    return model, unless(miss <= jnp.finfo(miss.dtype).eps ** 0.65, Status.NOT_ANCHORED)


def _factors(
    masses: Float[Array, " cells"], rates: Float[Array, "2 cells"], wanted: Float[Array, "2"]
) -> tuple[Float[Array, "2"], Scalar]:
    """Newton's method on the logarithms, in which the equations are nearly straight lines."""
    target = jnp.where(wanted > 0, wanted, 1e-20)

    def miss(logarithms: Array) -> Array:
        scaled = rates * (target * jnp.exp(logarithms))[:, None]
        return jnp.log(thinned(masses, scaled, jnp.ones(()))[1] / target)

    def solve(function: Callable[[Array], Array], start: Array) -> tuple[Array, Scalar]:
        def improve(state: tuple[Array, Scalar, int]) -> tuple[Array, Scalar, int]:
            residual, linear = jax.linearize(function, state[0])
            step = jnp.clip(_solve_two(linear, residual), -3.0, 3.0)
            return state[0] - step, jnp.abs(residual).max(), state[2] + 1

        # A step from this near leaves an error of about its square.
        near = jnp.finfo(start.dtype).eps ** 0.5
        found, _, _ = jax.lax.while_loop(
            lambda state: (state[1] > near) & (state[2] < _MOST_TURNS),
            improve,
            (start, jnp.ones(()), 0),
        )
        return found, jnp.abs(function(found)).max()

    start = -jnp.log(jax.lax.stop_gradient(rates @ masses))
    logarithms, left = jax.lax.custom_root(miss, start, solve, _solve_two, has_aux=True)
    return wanted * jnp.exp(logarithms), left


def _solve_two(linear: Callable[[Array], Array], y: Float[Array, "2"]) -> Float[Array, "2"]:
    """Cramer's rule, which unlike a factorisation fuses with the work around it."""
    (a, c), (b, d) = jax.vmap(linear)(jnp.eye(2))
    return jnp.stack([d * y[0] - b * y[1], a * y[1] - c * y[0]]) / (a * d - b * c)
