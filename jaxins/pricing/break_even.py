"""The premium at which the expected return is zero."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxins.model.checks import Scalar
from jaxins.model.model import Model
from jaxins.pricing.case import Case, admit, raise_on_failure
from jaxins.pricing.contract import Contract
from jaxins.pricing.search import LOWEST_RATE, next_zero
from jaxins.solvers.base import AbstractSolver
from jaxins.status import Status, StatusCode, nan_on_failure


class BreakEven(eqx.Module):
    """A break-even premium per year. It is NaN unless `status` is `Status.OK`."""

    premium: Scalar
    status: StatusCode

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether a premium was found."""
        return self.status == Status.OK

    @property
    def message(self) -> str:
        """The status in words. Not available under `jit`."""
        return "; ".join(Status(code).message for code in np.unique(self.status))


def break_even(model: Model, contract: Contract, solver: AbstractSolver | None = None) -> BreakEven:
    """The smallest premium per year at which VAR(p) = 0.

    Its derivatives are implicit, dp = -dVAR / VAR'(p), so they cost no pass through the search.
    Bad input and a model of infinite value raise `InputError`, or under `jit` and `vmap` give a
    status. Every other failure gives a status.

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
    rate, status = next_zero(case.without_gradients().legs, jnp.asarray(LOWEST_RATE))
    return BreakEven(premium_at_zero(case, rate, status), status)


def premium_at_zero(case: Case, rate: Scalar, status: StatusCode) -> Scalar:
    """Turn a zero that the search found into a premium with implicit derivatives."""

    def unit_return(rate: Scalar) -> Scalar:
        legs = case.legs(rate)
        return rate * legs.annuity - legs.outgo

    rate = jax.lax.custom_root(
        unit_return, rate, lambda _, found: found, lambda linear, y: y / linear(jnp.ones_like(y))
    )
    costs_nothing = rate < 3 * LOWEST_RATE
    rate -= jax.lax.stop_gradient(jnp.where(costs_nothing, rate, 0.0))
    return nan_on_failure(rate * case.contract.sum_insured, status)
