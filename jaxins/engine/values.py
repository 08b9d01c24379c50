"""Stage 2: from yearly forces of death and lapse, and contract terms, to present values.

This is classical, and knows nothing of health.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxins.engine.decrements import NEGLIGIBLE, Column, Decrements, Index
from jaxins.engine.rows import Rows
from jaxins.model.interest import Interest
from jaxins.pricing.contract import LONGEST_TERM
from jaxins.pricing.payments import Payments
from jaxins.solvers.control import any_in_batch


class _SoFar(NamedTuple):
    number: Any  # Of years since valuation. The part of a period until the next due date is -1.
    in_force: Column  # Discounted.
    totals: Any
    goes_on: Any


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

    def one_year(looks_up: bool, carried: _SoFar) -> _SoFar:
        number, in_force, totals, _ = carried
        year, opens = first_year + jnp.maximum(number, 0), number < 0
        counts = (year < end) & (in_force > NEGLIGIBLE)
        if looks_up:
            weights = decrements.looked_up(rows, path_of, year)
        else:
            weights = decrements.weights_in(rows, path_of, year, opens)
        weights = jax.tree.map(lambda x: jnp.where(counts, x, 0.0), weights)
        paid = payments_in(rows, year).weighted(*weights)
        if rows.phase is not None and not looks_up:
            once = {name: getattr(paid, name) for name in ("maturity_benefit", "initial_expense")}
            paid = paid._replace(**{name: x * ~opens for name, x in once.items()})
        totals = jax.tree.map(lambda sum, x: sum + in_force * x, totals, measure(paid, year))
        return _SoFar(number + 1, in_force * weights.lasting, totals, any_in_batch(counts))

    def after(steps: int, looks_up: bool, start: _SoFar) -> _SoFar:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(carried: _SoFar, _: None) -> tuple[_SoFar, None]:
            go_on = functools.partial(one_year, looks_up)
            return jax.lax.cond(carried.goes_on, go_on, lambda same: same, carried), None

        return jax.lax.scan(step, start, length=steps)[0]

    zeros, has_table = jnp.zeros(path_of.shape), decrements.table is not None
    nothing = jax.tree.map(jnp.zeros_like, measure(Payments(*[zeros] * len(Payments._fields)), end))
    found = _SoFar(np.int32(0), zeros + 1, nothing, np.True_)
    if rows.phase is not None:
        until_issue = decrements.interest.log_discount(jnp.maximum(-rows.duration, 0))
        found = found._replace(number=np.int32(-1), in_force=jnp.exp(until_issue))
        if has_table:  # The next twelve months, which a shock may single out, take three steps.
            found = after(3, False, found)
    totals = after(1 + decrements.years, has_table, found).totals
    return jax.tree.map(lambda x: x * jnp.where(jnp.abs(x) * NEGLIGIBLE > 1, jnp.inf, 1.0), totals)
