"""Stage 2: from yearly forces of death and lapse, and contract terms, to present values.

This is classical, and knows nothing of health. Policies lie side by side in flat arrays. Many share
a *path*, which decides when money moves, and differ only in how much.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxins.engine.rows import Rows
from jaxins.model.interest import Interest
from jaxins.pricing.contract import LONGEST_TERM
from jaxins.pricing.payments import Payments
from jaxins.pricing.timing import Span, Weights, weights_from
from jaxins.solvers.control import any_in_batch
from jaxins.solvers.finder import read_entries
from jaxins.solvers.life_table import grace_deaths

Column = Float[Array, " policies"]
NEGLIGIBLE = 1e-16


def payments_in(rows: Rows, year: Int[Array, "*#policies"]) -> Payments:
    """What is due in a policy year, counting from 0."""

    def entry(pattern: Float[Array, "policies years"]) -> Column:
        last = jnp.clip(year, 0, pattern.shape[1] - 1)
        return pattern[np.arange(len(pattern)), last] if year.ndim else pattern[:, last]

    by_year = {name: rows.terms[name] * entry(x) for name, x in rows.patterns.items()}
    paid = Payments.due(rows.terms | by_year, year)
    return paid._replace(initial_expense=paid.initial_expense * (rows.duration <= 0))


def path_weights(
    forces: Float[Array, "years forces paths"],
    paths: Rows,
    interest: Interest,
    count: int | None = None,
) -> Weights:
    """By policy year and path: as of the year's start, or of the valuation date in its own year.

    `paths` has a policy of each. The last of `count` years stands for all later ones too.
    """
    widths = (pattern.shape[-1] for pattern in paths.patterns.values())
    count = count or max(2 + max(LONGEST_TERM, interest.force.size, *widths), len(forces))
    years, timing = np.arange(count)[:, None], paths.timing
    forces = forces[np.minimum(np.arange(count + 1), len(forces) - 1)]
    mortality, lapse, *renewals = jnp.unstack(forces[:-1], axis=1)
    duration = paths.duration if paths.is_dated else 0
    origin = 0 if paths.curve_origin is None else paths.curve_origin
    straddles = paths.phase is not None and paths.curve_origin is not None

    def weights(span: Span, start: Any) -> Weights:
        by_month = straddles or interest.within_year is not None
        return weights_from(span, interest, start - origin, timing, start - duration, by_month)

    def whole_periods(length: Any) -> Span:
        renewal = (forces[1:, 2], grace_deaths(*renewals) * (length == 1)) if renewals else None
        return Span.of(mortality, lapse, length, timing, renewal)

    if paths.phase is None:
        found = weights(whole_periods(1.0), years)
    else:
        now = jnp.clip(jnp.floor(duration), 0, count - 1).astype(int)
        current = now, np.arange(len(now))
        opening, rest = Span.of(mortality[current], lapse[current], 1 - paths.phase, timing).split()
        length = jnp.where(years == now, rest.length, 1.0)
        found = weights(whole_periods(length), years + 1 - length)
        # No premium or yearly expense is due before the next due date.
        first = weights(opening, now + paths.phase)
        inflated = first.inflated and (0.0, first.inflated[1])
        exits = Weights(0.0, first.deaths, first.lapses, 0.0, inflated)  # type: ignore[arg-type]
        found = jax.tree.map(
            lambda x, more: jnp.where(years == now, more + first.lasting * x, x), found, exits
        )
    endless = 1 / jnp.maximum(1 - found.lasting, NEGLIGIBLE**2)
    repeated = jax.tree.map(lambda x: x * jnp.where(years < count - 1, 1.0, endless), found)
    return repeated._replace(lasting=found.lasting)


def present_values(
    weights: Weights,
    interest: Interest,
    rows: Rows,
    path_of: Int[Array, " policies"],
    measure: Callable[[Payments, Array], Any],
) -> Any:
    """The value of all that is still to come, per policy in force on the valuation date.

    `measure` takes the values of a policy year's payments, and that year. It gives what is to be
    added up, and the less that is, the quicker. The sum is infinite if payments never dwindle.
    """

    def one_year(carried: Any, year: Array, on_paths: Weights, counts: Array) -> Any:
        in_force, totals = carried  # Those in force are discounted.
        own = jax.tree.map(lambda x: jnp.where(counts, read_entries(x, path_of), 0.0), on_paths)
        valued = measure(payments_in(rows, year).weighted(*own), year)
        totals = jax.tree.map(lambda total, more: total + counts * in_force * more, totals, valued)
        return in_force * jnp.where(counts, own.lasting, 1.0), totals

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(carried: Any, inputs: tuple[Array, Weights]) -> tuple[Any, None]:
        year, in_force = inputs[0], carried[0]
        counts = (year + 1 > rows.duration) & (year < rows.terms["term"]) & (in_force > NEGLIGIBLE)
        needed = any_in_batch(counts)
        return jax.lax.cond(needed, one_year, lambda same, *_: same, carried, *inputs, counts), None

    zeros = jnp.zeros(path_of.shape)
    nothing = measure(Payments(*[zeros] * len(Payments._fields)), zeros[0])
    until_issue = (
        zeros if rows.phase is None else interest.log_discount(jnp.maximum(-rows.duration, 0))
    )
    start = jnp.exp(until_issue), jax.tree.map(jnp.zeros_like, nothing)
    (_, totals), _ = jax.lax.scan(step, start, (jnp.arange(len(weights.lasting)), weights))
    return jax.tree.map(lambda x: x * jnp.where(jnp.abs(x) * NEGLIGIBLE > 1, jnp.inf, 1.0), totals)
