"""The cohort over time."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxins.model.checks import FINITE, NON_NEGATIVE, Requirement, Scalar, as_floats, enforce
from jaxins.model.model import Model
from jaxins.pricing.case import Case, admit, admit_amount, admit_amounts
from jaxins.pricing.contract import Contract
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
    """Per policy issued: the share in force at each time, and the deaths and lapses up to it."""

    times: Times
    in_force: Times
    deaths: Times
    lapses: Times
    status: StatusCode


def project(
    model: Model,
    contract: Contract,
    premium: ArrayLike,
    times: Any,
    solver: AbstractSolver | None = None,
) -> Projection:
    """Follow the cohort that pays a premium per year, to times in years from issue.

    >>> import jaxins as ji
    >>> model = ji.Model(
    ...     ji.BrownianMotion(1.0, 0.0), ji.Point(40.0), ji.StepRate([], [0.02]),
    ...     lapse=ji.StepRate([], [0.08]), interest=ji.Interest(annual=0.04),
    ... )
    >>> round(float(ji.project(model, ji.Contract(), 0.02, 10.0).in_force), 4)  # exp(-1)
    0.3679
    """
    case = admit(model, contract, solver)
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
    """The paper's u(t, x): the density of health in force, with shape `times` by `states`.

    It integrates to the share in force. Divide by that for the survivors' own distribution.
    """
    case, states = admit(model, contract, solver), as_floats(states, "states")
    enforce(Requirement("states", states, FINITE))
    density, status = _density(
        case, admit_amount(premium, "premium"), admit_amounts(times, "times"), states
    )
    raise_on_failure(status)
    return density


def _input_status(case: Case, premium: Scalar, times: Times) -> StatusCode:
    sound = NON_NEGATIVE.holds(jnp.append(times, premium))
    return first_failure(case.input_status(), unless(sound, Status.INVALID_INPUT))


@eqx.filter_jit
def _project(case: Case, premium: Scalar, times: Times) -> Projection:
    flows = case.solver.flows(case.model, premium / case.contract.sum_insured, times.ravel())
    status = first_failure(_input_status(case, premium, times), flows.status)
    in_force, deaths, lapses = (
        nan_on_failure(flow.reshape(times.shape), status) for flow in flows[:3]
    )
    return Projection(times, in_force, deaths, lapses, status)


@eqx.filter_jit
def _density(case: Case, premium: Scalar, times: Times, states: Array) -> tuple[Array, StatusCode]:
    rate = premium / case.contract.sum_insured
    density, status = case.solver.density(case.model, rate, times.ravel(), states.ravel())
    status = first_failure(_input_status(case, premium, times), status)
    return nan_on_failure(density.reshape(times.shape + states.shape), status), status
