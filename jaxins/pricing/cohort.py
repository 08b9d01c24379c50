"""Finite cohorts: the whole distribution of the insurer's result, and the paper's R(N, p)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxins.errors import InputError
from jaxins.model.checks import NON_NEGATIVE, Scalar, as_count, in_year
from jaxins.model.model import Model
from jaxins.model.population import AbstractPopulation, Points, state_shape
from jaxins.pricing.case import Case, admit, admit_amount
from jaxins.pricing.contract import Contract, term_of
from jaxins.pricing.discounting import Weights
from jaxins.pricing.ledger import net_value, with_built_in
from jaxins.pricing.value import expected_return
from jaxins.pricing.values import weighted
from jaxins.solvers.base import AbstractSolver
from jaxins.solvers.life_table import hazard_before, lived
from jaxins.solvers.marching import LONGEST_HORIZON
from jaxins.solvers.monte_carlo.lives import SimulatedExits, simulate_exits
from jaxins.solvers.monte_carlo.paths import PerLife, States, starting_states, uniforms
from jaxins.solvers.monte_carlo.solver import MonteCarlo
from jaxins.solvers.special import exprel
from jaxins.status import (
    Result,
    Status,
    StatusCode,
    first_failure,
    nan_on_failure,
    raise_on_failure,
    unless,
)

_BATCH = 8192


class Cohorts(Result):
    """The present value of premiums less outgo, for each simulated cohort as a whole."""

    results: Float[Array, " cohorts"]
    lives: int = eqx.field(static=True)

    @property
    def mean(self) -> Scalar:
        """An estimate of the paper's R(N, p)."""
        return self.results.mean()

    @property
    def std(self) -> Scalar:
        return self.results.std(ddof=1)

    @property
    def standard_error(self) -> Scalar:
        """Of the mean."""
        return self.std / math.sqrt(len(self.results))

    @property
    def chance_of_loss(self) -> Scalar:
        return jnp.where(jnp.isnan(self.mean), jnp.nan, (self.results < 0).mean(dtype=float))

    def quantile(self, levels: Any) -> Float[Array, "..."]:
        return jnp.quantile(self.results, jnp.asarray(levels))


def cohort_return(
    model: Model,
    contract: Contract,
    premium: Any,
    lives: int | None = None,
    solver: AbstractSolver | None = None,
) -> Float[Array, "*premiums"]:
    """The paper's R(N, p): the expected return of N lives together.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        premium: An amount a year, or an array of them.
        lives: N. A population of `Points` knows its own.
        solver: By default, the best that applies. With a model from `model_for`, pass its solver.

    Returns:
        The expected return at each premium.

    >>> import jaxins as ji
    >>> health, lives = ji.BrownianMotion(1.0, 0.5), ji.Point(40.0)
    >>> deaths, lapses = ji.StepRate([], [0.02]), ji.StepRate([], [0.05])
    >>> model = ji.Model(health, lives, deaths, lapses, ji.Interest(force=0.03))
    >>> round(float(ji.cohort_return(model, ji.Contract(1000.0), 25.0, lives=100)))
    5000
    """
    return expected_return(model, contract, premium, solver) * _count_lives(model.population, lives)


def simulate_cohorts(
    model: Model,
    contract: Contract,
    premium: ArrayLike,
    key: PRNGKeyArray,
    *,
    lives: int | None = None,
    cohorts: int = 1000,
    steps_per_year: int = 12,
) -> Cohorts:
    """Simulate cohorts of lives with real times of death and lapse. It has no derivatives.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        premium: An amount a year.
        key: A key of `jax.random`.
        lives: How many each cohort draws afresh from the population. With `Points` and no `lives`,
            every cohort is those very lives, and their weights are their relative sizes.
        cohorts: How many to simulate.
        steps_per_year: The time steps of health.

    Returns:
        Each cohort's present value in `results`, with their `mean`, `std`, `quantile` and
        `chance_of_loss`.

    >>> import jax, jaxins as ji
    >>> health, lives = ji.BrownianMotion(1.0, 0.5), ji.Point(40.0)
    >>> deaths, lapses = ji.StepRate([], [0.02]), ji.StepRate([], [0.05])
    >>> model = ji.Model(health, lives, deaths, lapses, ji.Interest(force=0.03))
    >>> key, contract = jax.random.key(0), ji.Contract(1000.0)
    >>> ji.simulate_cohorts(model, contract, 25.0, key, lives=10, cohorts=5).results.shape
    (5,)
    """
    case = admit(model, contract, MonteCarlo(key, 1, steps_per_year=steps_per_year))
    if case.contract.has_own_timing or case.model.interest.within_year is not None:
        raise InputError(
            "lives cannot be simulated with lapse_timing, claim_timing, expense_inflation "
            "or a curve by month"
        )
    count, cohorts = _count_lives(model.population, lives), as_count(cohorts, "cohorts")
    results, status = _simulate(
        case, admit_amount(premium, "premium"), count, cohorts, lives is None
    )
    raise_on_failure(status)
    return Cohorts(results, count)


def _count_lives(population: AbstractPopulation, lives: int | None) -> int:
    if lives is not None:
        return as_count(lives, "lives")
    if not isinstance(population, Points):
        raise InputError("give the number of lives: only a Points population has its own")
    return len(population.x)


@eqx.filter_jit
def _simulate(
    case: Case, premium: Scalar, lives: int, cohorts: int, as_listed: bool
) -> tuple[Float[Array, " cohorts"], StatusCode]:
    solver, size = case.solver, min(_BATCH, lives * cohorts)
    assert isinstance(solver, MonteCarlo)
    rates, term = case.price_levels(premium / case.contract.sum_insured), term_of(case.contract)

    def add_batch(batch: Array, state: tuple[Array, StatusCode]) -> tuple[Array, StatusCode]:
        cohort, life = jnp.divmod(batch * size + jnp.arange(size), lives)
        start_key, exit_key = jax.random.split(jax.random.fold_in(solver.key, batch))
        starts, sizes = _lives(case.model.population, life if as_listed else None, start_key, size)
        exits = simulate_exits(case.model, rates, starts, exit_key, solver.steps_per_year, term)
        results = (
            state[0].at[cohort].add(sizes * _present_values(case, premium, exits), mode="drop")
        )
        return results, first_failure(state[1], exits.status)

    status = first_failure(
        case.input_status(), unless(NON_NEGATIVE.holds(premium), Status.INVALID_INPUT)
    )
    # A traced bound keeps this a while loop, which refuses reverse mode rather than mislead.
    batches = jnp.asarray(math.ceil(lives * cohorts / size)) * (status == Status.OK)
    results, status = jax.lax.fori_loop(0, batches, add_batch, (jnp.zeros(cohorts), status))
    return nan_on_failure(results, status), status


def _lives(
    population: AbstractPopulation, listed: Array | None, key: PRNGKeyArray, count: int
) -> tuple[States, PerLife]:
    if not isinstance(population, Points):
        return starting_states(population, uniforms(key, (count, *state_shape(population))))
    weights = population.weights
    if listed is not None:
        return population.x[listed], weights[listed] / weights.mean()
    return jax.random.choice(key, population.x, (count,), p=weights / weights.sum()), jnp.ones(
        count
    )


def _present_values(case: Case, premium: Scalar, exits: SimulatedExits) -> PerLife:
    """The years that each life completed, and then the one in which it left."""
    contract, years = case.contract, jnp.arange(LONGEST_HORIZON + 1)
    forces = in_year(case.model.interest.force, years)
    discounts = jnp.exp(-hazard_before(forces, jnp.ones(())))

    def value(year: Array, part: Array, died: Array, lapsed: Array) -> Array:
        force, in_advance = forces[year], jnp.ones(())
        if (frequency := contract.frequency) is not None:
            part = jnp.ceil(part * frequency) / frequency
            in_advance = 1 / exprel(-force / frequency)
        at_end = jnp.exp(-force * part)
        weights = Weights.of_year(
            lived(force, part) * in_advance,
            died * at_end,
            lapsed * at_end,
            ~(died | lapsed) * at_end,
        )
        values = weighted(contract, contract.policy(premium), year, weights)
        return discounts[year] * net_value(with_built_in(contract.payments), values)

    completed = hazard_before(value(years, jnp.ones(()), years < 0, years < 0), jnp.ones(()))
    left, time = jnp.isfinite(exits.time), jnp.minimum(exits.time, LONGEST_HORIZON)
    year = time.astype(int)
    return completed[year] + left * value(year, time - year, exits.died, ~exits.died)
