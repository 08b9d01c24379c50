"""The cohort over time."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxins.model.checks import FINITE, NON_NEGATIVE, Requirement, Scalar, as_floats, enforce
from jaxins.model.model import Model
from jaxins.pricing.case import Case, admit, admit_amount, admit_amounts
from jaxins.pricing.contract import Contract, term_of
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

Times = Float[Array, "*times"]


class Projection(Outcome):
    """Per policy issued: the share in force at each time, and the exits up to it.

    A policy is still in force at its term, and has matured at any later time.
    """

    times: Times
    in_force: Times
    deaths: Times
    lapses: Times
    maturities: Times
    status: StatusCode


def project(
    model: Model,
    contract: Contract,
    premium: ArrayLike,
    times: Any,
    solver: AbstractSolver | None = None,
) -> Projection:
    """Follow a cohort through time.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        premium: An amount a year.
        times: Years from issue.
        solver: By default, the best that applies. With a model from `model_for`, pass its solver.

    Returns:
        Per policy issued and at each time: `in_force`, and `deaths`, `lapses` and `maturities` so
        far.

    >>> import jaxins as ji
    >>> model = ji.Model(
    ...     ji.BrownianMotion(1.0, 0.0), ji.Point(40.0), ji.StepRate([], [0.02]),
    ...     lapse=ji.StepRate([], [0.08]), interest=ji.Interest(annual=0.04),
    ... )
    >>> round(float(ji.project(model, ji.Contract(), 0.02, 10.0).in_force), 4)  # exp(-1)
    0.3679
    """
    case = _admit(model, contract, solver)
    projection = _project(case, admit_amount(premium, "premium"), admit_amounts(times, "times"))
    raise_on_failure(projection.status)
    return projection


def health_density(
    model: Model,
    contract: Contract,
    premium: ArrayLike,
    times: Any,
    states: Any,
    solver: AbstractSolver | None = None,
) -> Float[Array, "..."]:
    """The paper's u(t, x): the density of health among the policies in force.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        premium: An amount a year.
        times: Years from issue.
        states: Where to take the density.
        solver: By default, the best that applies. With a model from `model_for`, pass its solver.

    Returns:
        An array of `times` by `states`. It integrates to the share in force, so divide by that for
        the survivors' own distribution.

    >>> import jaxins as ji
    >>> health, lives = ji.BrownianMotion(1.0, 0.5), ji.Point(40.0)
    >>> deaths, lapses = ji.StepRate([], [0.02]), ji.StepRate([], [0.05])
    >>> model = ji.Model(health, lives, deaths, lapses, ji.Interest(force=0.03))
    >>> round(float(ji.health_density(model, ji.Contract(), 0.02, 4.0, 44.0)), 3)
    0.302
    """
    case, states = _admit(model, contract, solver), as_floats(states, "states")
    enforce(Requirement("states", states, FINITE))
    density, status = _density(
        case, admit_amount(premium, "premium"), admit_amounts(times, "times"), states
    )
    raise_on_failure(status)
    return density


def _admit(model: Model, contract: Contract, solver: AbstractSolver | None) -> Case:
    """Of all a contract's terms, only a premium that changes can change who leaves."""
    by_year = np.ndim(getattr(contract, "premium_schedule", 1)) > 0
    return admit(model, contract, solver, by_year=by_year).as_policy()


def _input_status(case: Case, premium: Scalar, times: Times) -> StatusCode:
    sound = NON_NEGATIVE.holds(jnp.append(times, premium))
    return first_failure(case.input_status(), unless(sound, Status.INVALID_INPUT))


@eqx.filter_jit
def _project(case: Case, premium: Scalar, times: Times) -> Projection:
    levels, term = case.price_levels(premium / case.contract.sum_insured), term_of(case.contract)
    matured = times.ravel() > term
    flows = case.solver.flows(case.model, levels, jnp.where(matured, term, times.ravel()))
    status = first_failure(_input_status(case, premium, times), flows.status)
    curves = flows.in_force * ~matured, flows.deaths, flows.lapses, flows.in_force * matured
    in_force, deaths, lapses, maturities = (
        nan_on_failure(c.reshape(times.shape), status) for c in curves
    )
    return Projection(times, in_force, deaths, lapses, maturities, status)


@eqx.filter_jit
def _density(case: Case, premium: Scalar, times: Times, states: Array) -> tuple[Array, StatusCode]:
    rate = case.price_levels(premium / case.contract.sum_insured)
    density, status = case.solver.density(case.model, rate, times.ravel(), states.ravel())
    status = first_failure(_input_status(case, premium, times), status)
    density *= times.reshape(-1, 1) <= term_of(case.contract)
    return nan_on_failure(density.reshape(times.shape + states.shape), status), status
