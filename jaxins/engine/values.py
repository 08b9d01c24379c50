"""Stage 2: from yearly forces of death and lapse, and contract terms, to present values.

This is classical, and knows nothing of health.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxins.engine.decrements import NEGLIGIBLE, Column, Decrements, Index
from jaxins.engine.rows import Rows
from jaxins.model.interest import Interest
from jaxins.pricing.contract import LONGEST_TERM
from jaxins.pricing.payments import Payments
from jaxins.pricing.timing import Weights
from jaxins.solvers.control import any_in_batch

_STRIDE = 4  # Years between checks for the end. In reverse, each check costs a pass over a table.


class _SoFar(NamedTuple):
    number: Any  # Of years since valuation. The part of a period until the next due date is -1.
    in_force: Column  # Discounted.
    totals: Any


def years_of_change(forces: Array, interest: Interest, rows: Rows) -> int:
    """The last of so many policy years is like every later one."""
    widths = (pattern.shape[-1] for pattern in rows.patterns.values())
    return max(2 + max(LONGEST_TERM, interest.force.size, *widths), len(forces))


def payments_in(rows: Rows, year: Index) -> Payments:
    """What is due in each policy's own year, counting from 0."""
    by_year = {
        name: rows.terms[name] * x[np.arange(len(x)), jnp.clip(year, 0, x.shape[1] - 1)]
        for name, x in rows.patterns.items()
    }
    paid = Payments.due(rows.terms | by_year, year)
    return paid._replace(initial_expense=paid.initial_expense * (rows.duration <= 0))


def present_values(
    decrements: Decrements,
    rows: Rows,
    path_of: Index,
    measure: Callable[[Payments, Index], Any],
) -> Any:
    """The value of all that is still to come, per policy in force on the valuation date.

    `measure` takes the values of a policy year's payments, and that year. It gives what is to be
    added up, and the less that is, the quicker. The sum is infinite if payments never dwindle.
    """
    first_year = jnp.floor(jnp.maximum(rows.duration, 0)).astype(jnp.int32)
    end = jnp.minimum(rows.terms["term"], decrements.years).astype(jnp.int32)

    def counting(number: Array, in_force: Column) -> Array:
        return (first_year + jnp.maximum(number, 0) < end) & (in_force > NEGLIGIBLE)

    def one_year(looks_up: bool, in_force: Column, number: Array) -> tuple[Column, Any]:
        year, opens = first_year + jnp.maximum(number, 0), number < 0
        counts = counting(number, in_force)
        if looks_up:
            weights = decrements.looked_up(rows, path_of, year)
        else:
            weights = decrements.weights_in(rows, path_of, year, opens)
        weights = jax.tree.map(lambda x: jnp.where(counts, x, 0.0), weights)
        paid = payments_in(rows, year).weighted(*weights)
        if rows.phase is not None and not looks_up:
            once = {name: getattr(paid, name) for name in ("maturity_benefit", "initial_expense")}
            paid = paid._replace(**{name: x * ~opens for name, x in once.items()})
        return in_force * weights.lasting, jax.tree.map(lambda x: in_force * x, measure(paid, year))

    def after(steps: int, looks_up: bool, start: _SoFar) -> _SoFar:
        """The years are added afterwards, because a running total would be updated in place."""
        step = jax.checkpoint(functools.partial(one_year, looks_up), prevent_cse=False)
        in_force, values = jax.lax.scan(
            step, start.in_force, start.number + np.arange(steps, dtype=np.int32)
        )
        totals = jax.tree.map(lambda total, more: total + more.sum(axis=0), start.totals, values)
        return _SoFar(start.number + steps, in_force, totals)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def while_needed(carried: _SoFar) -> _SoFar:
        counts = counting(carried.number, carried.in_force)
        go_on = functools.partial(after, _STRIDE, decrements.table is not None)
        return jax.lax.cond(any_in_batch(counts), go_on, lambda same: same, carried)

    zeros = jnp.zeros(path_of.shape)
    nothing = jax.tree.map(jnp.zeros_like, measure(Payments(*[zeros] * len(Payments._fields)), end))
    found = _SoFar(np.int32(0), zeros + 1, nothing)
    if rows.phase is not None:
        until_issue = decrements.interest.log_discount(jnp.maximum(-rows.duration, 0))
        found = found._replace(number=np.int32(-1), in_force=jnp.exp(until_issue))
        if decrements.table is not None:
            # The next twelve months, which a shock may single out, take three steps.
            found = after(3, False, found)
    strides = 1 + decrements.years // _STRIDE
    found = jax.lax.fori_loop(0, strides, lambda _, carried: while_needed(carried), found)
    return jax.tree.map(_infinite_if_huge, found.totals)


def values_at_issue(
    weights: Weights, rows: Rows, path_of: Int[Array, "copies policies"]
) -> Payments:
    """`present_values` of each kind of payment, for new policies that each take many paths.

    `weights` are by year and path. Discounted to issue they are the classical commutation columns,
    and a sum over years is a matrix product.
    """

    def one_year(in_force: Array, lasting: Array) -> tuple[Array, Array]:
        return in_force * jnp.where(in_force > NEGLIGIBLE, lasting, 0.0), in_force

    in_force = jax.lax.scan(one_year, jnp.ones(weights.lasting.shape[1]), weights.lasting)[1]
    columns = jax.tree.map(lambda x: in_force * jnp.where(in_force > NEGLIGIBLE, x, 0.0), weights)
    paid = payments_in(rows, np.arange(len(in_force))[:, None])

    def value(amounts: Float[Array, "years policies"], column: Array) -> Array:
        if not column.ndim:  # It is paid at issue.
            return jnp.broadcast_to(amounts[0], path_of.shape)
        on_all_paths = jnp.einsum("yp,ya->pa", column, amounts, precision="highest")
        return _infinite_if_huge(jnp.take_along_axis(on_all_paths, path_of, axis=0))

    return jax.tree.map(value, paid, Payments.applying_to(*columns))


def _infinite_if_huge(value: Array) -> Array:
    return value * jnp.where(jnp.abs(value) * NEGLIGIBLE > 1, jnp.inf, 1.0)
