"""One policy's break-even premium as a function of a fit's vector."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxins.bases.assumptions import Lives
from jaxins.bases.fitted import YEARLY_GRID, FittedModel
from jaxins.bases.models import MovedModel
from jaxins.calibration.parameters import Parameters, Vector
from jaxins.model.ageing import HORIZON, at_issue_age
from jaxins.model.checks import Scalar
from jaxins.pricing.break_even import smallest_zero
from jaxins.pricing.contract import Contract
from jaxins.solvers.grid.yearly import Frame, frame_of
from jaxins.status import StatusCode, first_failure, raise_on_failure


def premium_and_slopes(
    vector: Vector,
    parameters: Parameters,
    assumptions: FittedModel | MovedModel,
    policy: tuple[Lives, Any],
    contract: Contract,
    framed: bool,
) -> tuple[float, np.ndarray]:
    """A `framed` model compiles far sooner, but has no slopes in the parameters of health."""
    parameters = Parameters(assumptions.model, parameters.parts)
    vector = jnp.asarray(vector, float)
    if framed and isinstance(assumptions, FittedModel) and assumptions.grid == YEARLY_GRID:
        assumptions = dataclasses.replace(
            assumptions, frame=_frame(vector, parameters, policy[0].age)
        )
    (premium, status), slopes = _premium(vector, parameters, assumptions, policy, contract)
    raise_on_failure(status)
    return float(premium), np.asarray(slopes)


@eqx.filter_jit
def _frame(vector: Vector, parameters: Parameters, age: Scalar) -> Frame:
    model = at_issue_age(parameters.model(vector), jnp.zeros(()))
    frame = frame_of(model, age[None], YEARLY_GRID, HORIZON)
    return frame._replace(shares=frame.shares[0])


@eqx.filter_jit
@functools.partial(jax.value_and_grad, has_aux=True)
def _premium(
    vector: Vector,
    parameters: Parameters,
    assumptions: FittedModel | MovedModel,
    policy: tuple[Lives, Any],
    contract: Contract,
) -> tuple[Scalar, StatusCode]:
    assumptions = eqx.tree_at(
        lambda assumptions: assumptions.model, assumptions, parameters.model(vector)
    )
    case, status = assumptions.case_for(*policy, contract)
    zero = smallest_zero(case)
    return zero.premium, first_failure(status, zero.status)
