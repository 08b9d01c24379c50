"""A simulated expected return, with its errors."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxins.errors import InputError
from jaxins.model.checks import NON_NEGATIVE, Scalar
from jaxins.model.model import Model
from jaxins.pricing.case import Case, admit, admit_amount
from jaxins.pricing.contract import Contract
from jaxins.solvers.monte_carlo import MonteCarlo
from jaxins.status import (
    Result,
    Status,
    StatusCode,
    first_failure,
    nan_on_failure,
    raise_on_failure,
    unless,
)


class Estimate(Result):
    """`horizon_bound` limits what stopping the paths cut off, provided that no rate is negative."""

    value: Scalar
    standard_error: Scalar
    horizon_bound: Scalar


def estimate_return(
    model: Model, contract: Contract, premium: ArrayLike, solver: MonteCarlo
) -> Estimate:
    """`expected_return` by simulation, with its standard error and a bound on what was cut off."""
    if not isinstance(solver, MonteCarlo):
        raise InputError(f"estimate_return needs a MonteCarlo solver, not {solver!r}")
    estimate, status = _estimate(admit(model, contract, solver), admit_amount(premium, "premium"))
    raise_on_failure(status)
    return estimate


@eqx.filter_jit
def _estimate(case: Case, premium: Scalar) -> tuple[Estimate, StatusCode]:
    assert isinstance(case.solver, MonteCarlo)
    amount = case.contract.sum_insured
    sample = case.solver.sample(case.model, premium / amount, case.contract.frequency)
    by_group = premium * sample.totals[0] - amount * sample.totals[1]
    income_bound = jnp.where(premium > 0, premium * sample.cut_off[0], 0.0)
    parts = (
        by_group.mean(),
        by_group.std(ddof=1) / math.sqrt(len(by_group)),
        jnp.maximum(income_bound, amount * sample.cut_off[1]),
    )
    sound = unless(NON_NEGATIVE.holds(premium), Status.INVALID_INPUT)
    status = first_failure(case.input_status(), sound, sample.status)
    return Estimate(*(nan_on_failure(part, status) for part in parts)), status
