"""The insurer's expected return at a given premium."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int

from jaxins.model.checks import NON_NEGATIVE, Scalar, is_traced
from jaxins.model.model import Model
from jaxins.pricing.alone import require_finite
from jaxins.pricing.case import Case, admit, admit_amounts
from jaxins.pricing.contract import Contract
from jaxins.solvers.base import AbstractSolver
from jaxins.status import (
    Status,
    StatusCode,
    first_failure,
    nan_on_failure,
    raise_on_failure,
    unless,
)


def expected_return(
    model: Model, contract: Contract, premium: Any, solver: AbstractSolver | None = None
) -> Float[Array, "*premiums"]:
    """The value of premiums less outgo for one policy at issue, which the paper calls VAR(p).

    VAR(p) = ∫ exp(-rt) E[(p - A V(X_t)) exp(-∫ V + D ds)] dt. It is no value at risk.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        premium: An amount a year, or an array of them.
        solver: By default, the best that applies. With a model from `model_for`, pass its solver.

    Returns:
        The value at each premium. Where there is no finite value this raises `InputError`. Under
        `jit` or `vmap`, where it cannot, it returns NaN.

    >>> import jaxins as ji
    >>> model = ji.Model(
    ...     ji.BrownianMotion(1.0, 0.5), ji.Point(40.0), ji.StepRate([], [0.02]),
    ...     interest=ji.Interest(force=0.03),
    ... )
    >>> round(float(ji.expected_return(model, ji.Contract(1000.0), premium=25.0)), 2)
    100.0
    """
    case = admit(model, contract, solver)
    values, status = _returns(case, premiums := admit_amounts(premium, "premium"))
    if not is_traced(status) and status.any():
        require_finite(case.contract, premiums.ravel()[status.argmax()])
    raise_on_failure(status)
    return values


def return_at(case: Case, premium: Scalar) -> tuple[Scalar, StatusCode]:
    """VAR at one premium, NaN unless the status is `OK`."""
    rate = premium / case.contract.sum_insured
    value, status = case.settled(rate).value(rate)
    status = first_failure(unless(NON_NEGATIVE.holds(premium), Status.INVALID_INPUT), status)
    return nan_on_failure(value, status), status


@eqx.filter_jit
def _returns(
    case: Case, premiums: Float[Array, "*premiums"]
) -> tuple[Float[Array, "*premiums"], Int[Array, "*premiums"]]:
    if premiums.ndim == 0:
        return return_at(case, premiums)
    return jax.vmap(lambda row: _returns(case, row))(premiums)
