"""The path for any model and contract: `break_even` itself, vectorised over policies."""

import functools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxins.model.checks import Scalar
from jaxins.model.model import with_mortality_times
from jaxins.portfolio.chunks import Advance, map_chunks
from jaxins.pricing.break_even import smallest_zero
from jaxins.pricing.case import Case
from jaxins.pricing.value import return_at

Column = Float[Array, " policies"]
_NUMBERS_PER_CHUNK = 2**15
_LARGEST_CHUNK = 128


def careful_rates(
    case: Case, ages: np.ndarray, multipliers: np.ndarray, advance: Advance | None
) -> tuple[np.ndarray, np.ndarray]:
    """Break-even premiums per unit, and their status."""
    solve = functools.partial(_rates, case)
    return map_chunks(solve, (ages, multipliers), _chunk_size(case), advance)


def careful_returns(
    case: Case, ages: np.ndarray, multipliers: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """VAR per unit of sum insured at given premium rates."""
    value = functools.partial(_returns, case)
    return map_chunks(value, (ages, multipliers, rates), _chunk_size(case))


def _chunk_size(case: Case) -> int:
    """Every policy carries its own copy of the model, so large models get small chunks."""
    numbers = sum(leaf.size for leaf in jax.tree.leaves(case) if eqx.is_array(leaf))
    return int(np.clip(_NUMBERS_PER_CHUNK // numbers, 1, _LARGEST_CHUNK))


def _for_policy(case: Case, age: Scalar, multiplier: Scalar) -> Case:
    model = with_mortality_times(case.model, multiplier)
    model = eqx.tree_at(lambda model: model.population, model, model.population.moved(age))
    return eqx.tree_at(lambda case: case.model, case, model)


@eqx.filter_jit
def _rates(case: Case, ages: Column, multipliers: Column) -> tuple[Column, Int[Array, " policies"]]:
    result = jax.vmap(lambda *policy: smallest_zero(_for_policy(case, *policy)))(ages, multipliers)
    return result.premium, result.status


@eqx.filter_jit
def _returns(case: Case, ages: Column, multipliers: Column, rates: Column) -> Column:
    def value(age: Scalar, multiplier: Scalar, rate: Scalar) -> Scalar:
        return return_at(_for_policy(case, age, multiplier), rate)[0]

    return jax.vmap(value)(ages, multipliers, rates)
