"""The public door: check the inputs and pick a solver, before anything is compiled."""

import functools
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.errors import InputError
from jaxins.model.checks import (
    NON_NEGATIVE,
    Requirement,
    Scalar,
    as_floats,
    checked_copy,
    enforce,
    is_valid,
)
from jaxins.model.model import Model, share_edges
from jaxins.pricing.contract import Contract
from jaxins.solvers.base import AbstractSolver
from jaxins.solvers.choice import choose_solver
from jaxins.status import Status, StatusCode, first_failure, unless


class Legs(NamedTuple):
    """Per unit of sum insured, VAR = premium rate · annuity - outgo."""

    annuity: Scalar
    outgo: Scalar
    status: StatusCode


class Case(eqx.Module):
    """A contract on a model, with the solver that values it."""

    model: Model
    contract: Contract
    solver: AbstractSolver

    def input_status(self) -> StatusCode:
        """The check of those inputs that a transformation hid from `admit`."""
        return unless(is_valid(self.model, self.contract), Status.INVALID_INPUT)

    def legs(self, premium_rate: Scalar) -> Legs:
        totals = self.solver.totals(self.model, premium_rate, self.contract.frequency)
        return Legs(
            totals.in_force, totals.deaths, first_failure(self.input_status(), totals.status)
        )

    def without_gradients(self) -> "Case":
        return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, self)


def admit(model: Model, contract: Contract, solver: AbstractSolver | None) -> Case:
    """Check whatever can be seen of the inputs, and raise where it is wrong."""
    for name, value, kind in (("model", model, Model), ("contract", contract, Contract)):
        if not isinstance(value, kind):
            raise InputError(f"{name} must be a {kind.__name__}, but is a {type(value).__name__}")
    if jnp.result_type(float) != jnp.float64 or model_is_single_precision(model):
        _warn_of_single_precision()
    model = share_edges(checked_copy(model, "model"))
    return Case(model, checked_copy(contract, "contract"), choose_solver(model, solver))


def model_is_single_precision(model: Model) -> bool:
    """Whether the model was built before float64 was turned on, and has lost digits for good."""
    force = getattr(model.interest, "force", None)
    return getattr(force, "dtype", None) == jnp.float32


def admit_amounts(values: Any, field: str) -> Float[Array, "..."]:
    """Check premiums or times."""
    amounts = as_floats(values, field)
    enforce(Requirement(field, amounts, NON_NEGATIVE))
    return amounts


def admit_amount(value: Any, field: str) -> Scalar:
    amount = admit_amounts(value, field)
    if amount.ndim:
        raise InputError(f"{field} must be a single number, but has shape {amount.shape}")
    return amount


@functools.cache
def _warn_of_single_precision() -> None:
    warnings.warn(
        "jaxins is working from float32 numbers, so results are good to about 1e-4. For full "
        'accuracy call jax.config.update("jax_enable_x64", True) before building a model.',
        stacklevel=4,
    )
