"""A simulated expected return, with its errors."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxins.errors import InputError
from jaxins.model.checks import NON_NEGATIVE, Scalar
from jaxins.model.model import Model, lapse_rate
from jaxins.model.rates import StepRate
from jaxins.pricing.case import Case, admit, admit_amount
from jaxins.pricing.contract import Contract, term_of
from jaxins.pricing.ledger import net_value, with_built_in
from jaxins.pricing.payments import EVENTS
from jaxins.pricing.specification import built_in
from jaxins.pricing.value import return_at
from jaxins.pricing.values import whole_life_values, years_needed
from jaxins.solvers.marching import NeededYears
from jaxins.solvers.monte_carlo.solver import MonteCarlo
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
    """`expected_return` by simulation.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        premium: An amount a year.
        solver: A `MonteCarlo`, with its key and its number of paths.

    Returns:
        A result with the `value`, its `standard_error`, and a bound on what was cut off.

    >>> import jax, jaxins as ji
    >>> health, lives = ji.BrownianMotion(1.0, 0.5), ji.Point(40.0)
    >>> deaths, lapses = ji.StepRate([], [0.02]), ji.StepRate([], [0.05])
    >>> model = ji.Model(health, lives, deaths, lapses, ji.Interest(force=0.03))
    >>> solver = ji.MonteCarlo(jax.random.key(0), 64)
    >>> round(float(ji.estimate_return(model, ji.Contract(1000.0), 25.0, solver).value))
    50
    """
    if not isinstance(solver, MonteCarlo):
        raise InputError(f"estimate_return needs a MonteCarlo solver, not {solver!r}")
    estimate, status = _estimate(admit(model, contract, solver), admit_amount(premium, "premium"))
    raise_on_failure(status)
    return estimate


@eqx.filter_jit
def _estimate(case: Case, premium: Scalar) -> tuple[Estimate, StatusCode]:
    solver, contract, amount = case.solver, case.contract, case.contract.sum_insured
    assert isinstance(solver, MonteCarlo)
    levels = case.price_levels(premium / amount)
    if case.by_year:
        value, error = solver.replicate(
            lambda part: return_at(Case(case.model, contract, part), premium)[0]
        )
        span = NeededYears(jnp.zeros(()), term_of(contract))
        sample, status = solver.sample(case.model, levels, None, span)
        status = first_failure(status, unless(jnp.isfinite(value), Status.INFINITE_VALUE))
        left = jnp.where(sample.followed.sum() + 0.5 > span.last, 0.0, sample.left)
    else:
        sample, status = solver.sample(case.model, levels, contract.frequency)
        values = whole_life_values(contract, contract.policy(premium), *sample.totals)
        by_group, left = net_value(built_in(), values), sample.left
        value, error = by_group.mean(), by_group.std(ddof=1) / math.sqrt(len(by_group))
    bound = jnp.where(left > 0, left * _largest_value(case, premium), 0.0)
    sound = unless(NON_NEGATIVE.holds(premium), Status.INVALID_INPUT)
    status = first_failure(case.input_status(), sound, status)
    return Estimate(*(nan_on_failure(part, status) for part in (value, error, bound))), status


def _largest_value(case: Case, premium: Scalar) -> Scalar:
    """The most by which a policy in force can be worth more, or less, than was counted for it."""
    model, contract, force = case.model, case.contract, case.model.interest.force.min()
    killing = force
    if not case.by_year:
        rates = (
            model.mortality,
            lapse_rate(model, case.price_levels(premium / contract.sum_insured)),
        )
        killing += sum(rate.rates.min() for rate in rates if isinstance(rate, StepRate))
    annuity = jnp.where(killing > 0, 1 / killing + 1 / (contract.frequency or math.inf), jnp.inf)
    on_exit = jnp.where(force >= 0, 1.0, (1 - force * annuity) * jnp.exp(-force))

    policy, years = contract.policy(premium), jnp.arange(years_needed(contract, force))
    most = dict.fromkeys(EVENTS, jnp.zeros(()))
    for payment in with_built_in(contract.payments).values():
        most[payment.on] += jnp.abs(payment.due(policy, years)).max()
    yearly = most["due_date"] + most["year_end"]
    at_exit = jnp.max(jnp.array([most["death"], most["lapse"], most["expiry"]]))
    return jnp.where(yearly > 0, yearly * annuity, 0.0) + at_exit * on_exit
