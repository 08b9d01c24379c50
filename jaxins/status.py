"""Why a computation gave no number. Compiled code cannot raise, so it returns one of these."""

import enum
import itertools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Inexact, Int

from jaxins.errors import InputError
from jaxins.model.checks import is_traced, shown
from jaxins.model.display import facts_html, table_html


class Status(enum.IntEnum):
    """The outcome of a computation. A failure comes with NaN in place of the result."""

    OK = 0
    INVALID_INPUT = 1
    INFINITE_VALUE = 2
    NO_BREAK_EVEN = 3
    NOT_CONVERGED = 4
    ILL_CONDITIONED = 5
    OUTSIDE_DOMAIN = 6
    DIVERGED = 7
    UNEVEN_STEPS = 8
    UNSUITED_TO_SOLVER = 9
    UNRESOLVED_IN_TIME = 10
    BEYOND_HORIZON = 11
    NEGATIVE_RATE = 12
    NO_MAXIMUM = 13
    TOO_MANY_ZEROS = 14
    NO_DENSITY = 15
    GRID_TOO_COARSE = 16
    OFF_THE_GRID = 17
    NOT_ANCHORED = 18
    NO_DERIVATIVE = 19
    MATURED = 20
    EXPIRED = 21
    DEAD = 22
    LAPSED = 23
    SURRENDERED = 24
    EXITED = 25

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
        "the search for the premium did not converge; check that lapse is continuous in the "
        "premium, and that no payment makes the value jump across zero"
    ),
    Status.ILL_CONDITIONED: (
        "interest + mortality + lapse is too negative on a wide step to solve accurately; "
        "split that step into narrower ones"
    ),
    Status.OUTSIDE_DOMAIN: (
        "outside the squared Bessel model's domain: it needs λ ≥ 0 and c + sqrt(2λ) > 0, where "
        "λ sums the slopes of mortality and lapse, and c their intercepts and interest"
    ),
    Status.DIVERGED: (
        "the δ-series diverged, or has not converged by this order: the grid is too wide for the "
        "volatility; use Sweep"
    ),
    Status.UNEVEN_STEPS: "the δ-series needs evenly spaced edges, and these are uneven; use Sweep",
    Status.UNSUITED_TO_SOLVER: (
        "this solver needs interest + mortality + lapse to be clearly positive on every step; "
        "use Sweep"
    ),
    Status.UNRESOLVED_IN_TIME: (
        "the cohort is too nearly deterministic to follow through time accurately; "
        "set the volatility to exactly 0 with a Point or Points population, or raise it"
    ),
    Status.BEYOND_HORIZON: (
        "too much is still in force at the longest horizon, so the value may be infinite; "
        "set a horizon to cut it off on purpose"
    ),
    Status.NEGATIVE_RATE: (
        "lives met a negative or undefined rate; "
        "check the rates, and the diffusion, in every state that they can reach"
    ),
    Status.NO_MAXIMUM: "the return rises with the premium for ever; give a highest premium",
    Status.TOO_MANY_ZEROS: "there are more break-even premiums than `size` has room for",
    Status.NO_DENSITY: "lives that start at points and move with no volatility have no density",
    Status.GRID_TOO_COARSE: (
        "the grid and one twice as fine disagree; give Grid more cells and steps_per_year"
    ),
    Status.OFF_THE_GRID: (
        "the grid could not follow this diffusion; give the states' range, as Grid(bounds=(0, 50))"
    ),
    Status.NOT_ANCHORED: "no duration factors reproduce the tables; lower the health spread",
    Status.NO_DERIVATIVE: "the premium has no finite derivative in some parameter; ask for fewer",
    Status.MATURED: "the policy has matured, so it is worth nothing now",
    Status.EXPIRED: "the cover has expired, so the policy is worth nothing now",
    Status.DEAD: "the insured has died, so the policy is worth nothing now",
    Status.LAPSED: "the policy has lapsed, so it is worth nothing now",
    Status.SURRENDERED: "the policy was surrendered, so it is worth nothing now",
    Status.EXITED: "the policy has left the book, so it is worth nothing now",
}

StatusCode = Int[Array, ""]
_MOST_ROWS = 150


class Result(eqx.Module):
    """A result that prints its numbers."""

    def __repr__(self) -> str:
        fields = (f"{name}={text}" for name, text in self._shown().items())
        return f"{type(self).__name__}({', '.join(fields)})"

    def _repr_html_(self) -> str:
        columns = {n: np.asarray(x) for n, x in vars(self).items() if getattr(x, "ndim", 0) == 1}
        return self._html(columns)

    def _html(self, columns: dict[str, np.ndarray]) -> str:
        """Its columns as a table, and then its other fields."""
        rows = itertools.islice(zip(*columns.values(), strict=True), _MOST_ROWS + 1)
        cells = [[f"{x:,.6g}" for x in row] for row in rows]
        if len(cells) > _MOST_ROWS:
            cells[_MOST_ROWS:] = [["…"] * len(columns)]
        in_table = {*columns, *(name for name, x in vars(self).items() if isinstance(x, dict))}
        others = {name: text for name, text in self._shown().items() if name not in in_table}
        return (table_html(cells, columns) if columns else "") + facts_html(others)

    def _shown(self) -> dict[str, str]:
        def show(name: str, value: Any) -> str:
            if not eqx.is_array(value) or is_traced(value):
                return repr(value)
            if name == "status" and value.ndim == 0:
                return Status(int(value)).name
            return shown(value)

        return {name: show(name, value) for name, value in vars(self).items()}


class Outcome(Result):
    """A result whose numbers are NaN unless its `status` is `Status.OK`."""

    status: eqx.AbstractVar[StatusCode]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK

    @property
    def message(self) -> str:
        """The status in words. Not available under `jit`."""
        return "; ".join(Status(code).message for code in np.unique(self.status))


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


def raise_on_failure(status: Int[Array, "..."], *, spare: tuple[Status, ...] = ()) -> None:
    """Outside `jit`, turn a failure into an error, except those that the caller reports."""
    if not is_traced(status):
        for code in np.unique(status):
            if code not in (Status.OK, *spare):
                raise InputError(Status(code).message)
