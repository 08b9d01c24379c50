"""The premium that earns the most."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxins.model.checks import POSITIVE, Requirement, Scalar, enforce
from jaxins.model.model import Model
from jaxins.pricing.break_even import REPORTED_BY_STATUS
from jaxins.pricing.case import Case, admit, admit_amount
from jaxins.pricing.contract import Contract
from jaxins.pricing.search import HIGHEST_RATE, implicit_zero, is_infinite
from jaxins.pricing.settled import without_gradients
from jaxins.pricing.value import return_at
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

_SPAN = 1e10
_GRID = 200
_PEAKS = 3
_MOST_TURNS = 60


class BestPremium(Outcome):
    """The premium per year with the largest expected return, and that return."""

    premium: Scalar
    expected_return: Scalar
    status: StatusCode


def best_premium(
    model: Model,
    contract: Contract,
    solver: AbstractSolver | None = None,
    *,
    highest: ArrayLike | None = None,
) -> BestPremium:
    """The premium with the largest expected return.

    Peaks are looked for on a grid of premiums 12% apart.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        solver: By default, the best that applies. With a model from `model_for`, pass its solver.
        highest: The highest premium to consider. Unless lapse rises faster than the price, the
            return has no peak, and without this the status is `Status.NO_MAXIMUM`.

    Returns:
        A result with the `premium` a year, its `expected_return`, and a `status`.

    >>> import jaxins as ji
    >>> health, lives = ji.BrownianMotion(1.0, 0.5), ji.Point(40.0)
    >>> deaths, lapses = ji.StepRate([], [0.02]), ji.StepRate([], [0.05])
    >>> model = ji.Model(health, lives, deaths, lapses, ji.Interest(force=0.03))
    >>> round(float(ji.best_premium(model, ji.Contract(1000.0), highest=30.0).expected_return), 2)
    100.0
    """
    limit = None if highest is None else admit_amount(highest, "highest")
    if limit is not None:
        enforce(Requirement("highest", limit, POSITIVE))
    result = maximise(admit(model, contract, solver), limit)
    raise_on_failure(result.status, spare=REPORTED_BY_STATUS)
    return result


def _slope(case: Case, premium: Scalar) -> tuple[Scalar, Scalar, StatusCode]:
    return jax.jvp(
        lambda p: return_at(case, p), (premium,), (jnp.ones_like(premium),), has_aux=True
    )


@eqx.filter_jit
def maximise(case: Case, highest: Scalar | None) -> BestPremium:
    top = HIGHEST_RATE * case.contract.sum_insured if highest is None else highest
    premium, at_top, status = _search(without_gradients(case), jax.lax.stop_gradient(top))
    peak = implicit_zero(lambda p: jnp.where(at_top, p - top, _slope(case, p)[1]), premium)
    if highest is None:
        status = first_failure(status, unless(~at_top, Status.NO_MAXIMUM))
    value = return_at(case, peak)[0]
    return BestPremium(nan_on_failure(peak, status), nan_on_failure(value, status), status)


class _End(NamedTuple):
    """Of a bracket around a peak."""

    premium: Scalar
    value: Scalar
    slope: Scalar


def _search(case: Case, top: Scalar) -> tuple[Scalar, Array, StatusCode]:
    """The best premium, and whether it is the highest allowed."""
    grid = top * jnp.geomspace(1 / _SPAN, 1.0, _GRID).at[-1].set(1.0)
    values, slopes, codes = jax.lax.map(lambda premium: _slope(case, premium), grid)
    holds_peak = (slopes[:-1] > 0) & (slopes[1:] <= 0)
    heights, cells = jax.lax.top_k(jnp.where(holds_peak, values[:-1], -jnp.inf), _PEAKS)

    def climb(cell: Array, is_peak: Array) -> tuple[Scalar, Scalar]:
        """The Illinois method on the slope."""

        def narrow(state: tuple[_End, _End, Array]) -> tuple[_End, _End, Array]:
            old, new, turns = state
            premium = new.premium - new.slope * (new.premium - old.premium) / (
                new.slope - old.slope
            )
            value, slope, _ = _slope(case, premium)
            halved = old._replace(slope=old.slope / 2)
            other = jax.tree.map(lambda a, b: jnp.where(slope * new.slope < 0, a, b), new, halved)
            return other, _End(premium, value, slope), turns + 1

        def is_wide(state: tuple[_End, _End, Array]) -> Array:
            old, new, turns = state
            near = jnp.finfo(new.premium.dtype).eps ** 0.7 * new.premium
            apart = jnp.abs(new.premium - old.premium) > near
            return is_peak & apart & (new.slope != 0) & (turns < _MOST_TURNS)

        low, high = (_End(grid[n], values[n], slopes[n]) for n in (cell, cell + 1))
        _, found, _ = jax.lax.while_loop(is_wide, narrow, (low, high, 0 * cell))
        return found.premium, found.value

    premiums, peaks = jax.lax.map(lambda peak: climb(*peak), (cells, heights > -jnp.inf))
    peaks = jnp.where(heights > -jnp.inf, peaks, -jnp.inf)
    best, elsewhere = jnp.argmax(peaks), jnp.nanargmax(values)
    # A value above every peak lies at the end of the range in which there are values.
    at_end = ~(peaks[best] >= values[elsewhere] - 1e-9 * jnp.abs(values[elsewhere]))
    at_top = at_end & (elsewhere == _GRID - 1)
    unexplored = jnp.where(is_infinite(codes), 0, codes).max()
    status = first_failure(
        unexplored,
        jnp.where(at_end & ~at_top, first_failure(codes.max(), jnp.int32(Status.NO_MAXIMUM)), 0),
    )
    return jnp.where(at_top, top, premiums[best]), at_top, status
