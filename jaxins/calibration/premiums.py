"""One policy's break-even premium as a function of a fit's vector."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxins.calibration.parameters import Parameters, Vector
from jaxins.model.ageing import HORIZON, at_issue_age
from jaxins.model.checks import Scalar
from jaxins.portfolio.book import Rows
from jaxins.portfolio.fitted import YEARLY_GRID, FittedCases
from jaxins.portfolio.model_basis import MovedCases
from jaxins.pricing.break_even import smallest_zero
from jaxins.pricing.contract import Contract
from jaxins.solvers.yearly import Frame, frame_of
from jaxins.status import StatusCode, first_failure, raise_on_failure


def premium_and_slopes(
    vector: Vector,
    parameters: Parameters,
    cases: FittedCases | MovedCases,
    row: Rows,
    contract: Contract,
    framed: bool,
) -> tuple[float, np.ndarray]:
    """A `framed` model compiles far sooner, but has no slopes in the parameters of health."""
    parameters, row = Parameters(cases.model, parameters.parts), row._replace(terms={})
    vector = jnp.asarray(vector, float)
    if framed and isinstance(cases, FittedCases) and cases.grid == YEARLY_GRID:
        cases = dataclasses.replace(cases, frame=_frame(vector, parameters, row.age))
    (premium, status), slopes = _premium(vector, parameters, cases, row, contract)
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
    cases: FittedCases | MovedCases,
    row: Rows,
    contract: Contract,
) -> tuple[Scalar, StatusCode]:
    cases = eqx.tree_at(lambda cases: cases.model, cases, parameters.model(vector))
    case, status = cases.case_for(row, None, contract)
    zero = smallest_zero(case)
    return zero.premium, first_failure(status, zero.status)
