"""The premium at which the expected return is zero."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.model.checks import Scalar, as_count
from jaxins.model.model import Model
from jaxins.pricing.case import Case, admit
from jaxins.pricing.contract import Contract
from jaxins.pricing.negative_lapse import share_with_negative_lapse
from jaxins.pricing.search import LOWEST_RATE, implicit_zero, is_infinite
from jaxins.pricing.settled import without_gradients
from jaxins.solvers.base import AbstractSolver
from jaxins.status import (
    Outcome,
    Status,
    StatusCode,
    first_failure,
    nan_on_failure,
    raise_on_failure,
    unless,
)


class BreakEven(Outcome):
    """A break-even premium per year. It is NaN unless `status` is `Status.OK`.

    `negative_lapse_share` is that function's value at this premium.
    """

    premium: Scalar
    status: StatusCode
    negative_lapse_share: Scalar


def break_even(model: Model, contract: Contract, solver: AbstractSolver | None = None) -> BreakEven:
    """The smallest premium a year at which the expected return is zero, or the profit margin.

    Its derivatives are implicit, so they cost no pass through the search. Bad input and a model of
    infinite value raise `InputError`, or under `jit` and `vmap` give a status.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        solver: By default, the best that applies. With a model from `model_for`, pass its solver.

    Returns:
        A `BreakEven`, with the `premium` and a `status` that names any other failure.

    >>> import jaxins as ji
    >>> model = ji.Model(
    ...     ji.BrownianMotion(1.0, 0.5), ji.Point(40.0), ji.StepRate([], [0.02]),
    ...     interest=ji.Interest(annual=0.04),
    ... )
    >>> round(float(ji.break_even(model, ji.Contract(1000.0)).premium), 2)
    20.0
    """
    result = smallest_zero(admit(model, contract, solver))
    raise_on_failure(result.status, spare=REPORTED_BY_STATUS)
    return result


REPORTED_BY_STATUS = tuple(set(Status) - {Status.INVALID_INPUT, Status.INFINITE_VALUE})
"""The failures that are findings about a sound model, rather than mistakes in it."""


@eqx.filter_jit
def smallest_zero(case: Case) -> BreakEven:
    rate, status = case.next_zero(jnp.asarray(LOWEST_RATE))
    share = share_with_negative_lapse(without_gradients(case.model), rate)
    return BreakEven(premium_at_zero(case, rate, status), status, nan_on_failure(share, status))


def all_break_evens(
    model: Model, contract: Contract, solver: AbstractSolver | None = None, *, size: int = 8
) -> Float[Array, " size"]:
    """Every premium at which the expected return changes sign.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        solver: By default, the best that applies. With a model from `model_for`, pass its solver.
        size: The length of the result.

    Returns:
        The premiums a year in ascending order, padded with NaN. If the list cannot be completed, or
        is longer than `size`, this raises `InputError`. Under `jit` or `vmap` the whole list is
        then NaN.

    >>> import jaxins as ji
    >>> health, lives = ji.BrownianMotion(1.0, 0.5), ji.Point(40.0)
    >>> deaths, lapses = ji.StepRate([], [0.02]), ji.StepRate([], [0.05])
    >>> model = ji.Model(health, lives, deaths, lapses, ji.Interest(force=0.03))
    >>> ji.all_break_evens(model, ji.Contract(1000.0), size=2).round(2).tolist()
    [20.0, nan]
    """
    premiums, status = _all_zeros(admit(model, contract, solver), as_count(size, "size"))
    raise_on_failure(status)
    return premiums


@eqx.filter_jit
def _all_zeros(case: Case, size: int) -> tuple[Float[Array, " size"], StatusCode]:
    def onwards(above: Scalar, _: None) -> tuple[Scalar, tuple[Scalar, StatusCode]]:
        rate, status = case.next_zero(above)
        clearance = jnp.finfo(rate.dtype).eps ** 0.45
        return jnp.where(status == Status.OK, rate * (1 + clearance), jnp.nan), (rate, status)

    rates, codes = jax.lax.scan(onwards, jnp.asarray(LOWEST_RATE), length=size + 1)[1]
    found = codes == Status.OK
    last = codes[jnp.argmin(found)]
    complete = (last == Status.NO_BREAK_EVEN) | (found[0] & is_infinite(last))
    status = first_failure(unless(~found[-1], Status.TOO_MANY_ZEROS), jnp.where(complete, 0, last))
    # The padding repeats the first zero, and is blanked last, so that it spoils no derivative.
    rates = jnp.where(found, rates, rates[0])[:size]
    premiums = jax.lax.map(lambda rate: premium_at_zero(case, rate, status), rates)
    return jnp.where(found[:size], premiums, jnp.nan), status


def premium_at_zero(case: Case, rate: Scalar, status: StatusCode) -> Scalar:
    """Turn a zero that the search found into a premium with implicit derivatives."""

    def unit_return(rate: Scalar) -> Scalar:
        legs = case.legs(rate)
        return legs.income - legs.outgo

    rate = implicit_zero(unit_return, rate)
    costs_nothing = rate < 3 * LOWEST_RATE
    rate -= jax.lax.stop_gradient(jnp.where(costs_nothing, rate, 0.0))
    return nan_on_failure(rate * case.contract.sum_insured, status)
