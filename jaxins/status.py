"""Why a computation gave no number. Compiled code cannot raise, so it returns one of these."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact, Int


class Status(enum.IntEnum):
    """The outcome of a computation. Anything but `OK` comes with NaN in place of the result."""

    OK = 0
    INVALID_INPUT = 1
    INFINITE_VALUE = 2
    NO_BREAK_EVEN = 3
    NOT_CONVERGED = 4
    ILL_CONDITIONED = 5

    @property
    def message(self) -> str:
        """What went wrong, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "ok",
    Status.INVALID_INPUT: (
        "an input is out of range, or lapse gave a negative or undefined rate; "
        "call outside jit and vmap to have the field named"
    ),
    Status.INFINITE_VALUE: (
        "the value is infinite: interest + mortality + lapse must be positive in the tail that "
        "health drifts to, and not so negative elsewhere that discounting outgrows the exits"
    ),
    Status.NO_BREAK_EVEN: "no premium breaks even",
    Status.NOT_CONVERGED: (
        "the search for the premium did not converge; check that lapse is continuous in the premium"
    ),
    Status.ILL_CONDITIONED: (
        "interest + mortality + lapse is too negative on a wide step to solve accurately; "
        "split that step into narrower ones"
    ),
}

StatusCode = Int[Array, ""]


def unless(holds: ArrayLike, failure: Status) -> StatusCode:
    """`OK` where a condition holds throughout, and else the given failure."""
    return jnp.where(jnp.all(jnp.asarray(holds)), Status.OK.value, failure.value).astype(jnp.int32)


def first_failure(*codes: StatusCode) -> StatusCode:
    """The first of the codes that is not `OK`."""
    status = codes[0]
    for code in codes[1:]:
        status = jnp.where(status == Status.OK, code, status)
    return status


def nan_on_failure(value: Inexact[Array, "*shape"], status: StatusCode) -> Inexact[Array, "*shape"]:
    """Blank a failed result. A product, so that its derivatives are NaN too rather than zero."""
    return value * jnp.where(status == Status.OK, 1.0, jnp.nan)
