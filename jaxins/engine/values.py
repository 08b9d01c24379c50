"""Stage 2: from yearly forces of death and lapse, and contract terms, to present values.

This is classical, and knows nothing of health. Policies lie side by side in flat arrays.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxins.engine.rows import Rows
from jaxins.model.checks import ByYear, in_year
from jaxins.pricing.contract import LONGEST_TERM
from jaxins.pricing.payments import Payments
from jaxins.solvers.control import any_in_batch
from jaxins.solvers.finder import read_entries
from jaxins.solvers.special import exprel

Column = Float[Array, " policies"]
_NEGLIGIBLE = 1e-16


def years_valued(rows: Rows, force: ByYear, forces: Array) -> int:
    """A number of policy years after which nothing changes any more."""
    widths = (pattern.shape[-1] for pattern in rows.patterns.values())
    return max(2 + max(LONGEST_TERM, force.size, *widths), len(forces))


def payments_in(rows: Rows, year: Array) -> Payments:
    """What is due in a policy year, counting from 0."""
    by_year = {name: rows.terms[name] * _entry(x, year) for name, x in rows.patterns.items()}
    return Payments.due(rows.terms | by_year, year)


def _entry(pattern: Float[Array, "policies years"], year: Int[Array, "*#policies"]) -> Column:
    year = jnp.minimum(year, pattern.shape[1] - 1)
    return pattern[np.arange(len(pattern)), year] if year.ndim else pattern[:, year]


class Paths(NamedTuple):
    """What decides when money moves. Many policies share a path, and differ only in how much."""

    forces: Float[Array, "years 2 paths"]
    frequency: Int[Array, " paths"]


def year_values(mortality: Array, lapse: Array, interest: Array, frequency: Array) -> list[Array]:
    """Per life at a year's start, the value of 1 a year, and of 1 per death, lapse and survivor."""
    period = jnp.where(frequency > 0, 1 / jnp.maximum(frequency, 1), 0.0)
    killing = mortality + lapse + interest
    annuity = exprel(-killing) / exprel(-killing * period)
    exposure = annuity * exprel(-(mortality + lapse) * period) * jnp.exp(-interest * period)
    return [annuity, mortality * exposure, lapse * exposure, jnp.exp(-killing)]


def present_values(
    paths: Paths,
    force: ByYear,
    rows: Rows,
    path_of: Int[Array, " policies"],
    measure: Callable[[Payments, Array], Any],
) -> Any:
    """The value of all that is still to come, per policy in force after its duration.

    `measure` takes a policy year's payments, valued at its start, and that year. It gives what is
    to be added up, and the less that is, the quicker. It is infinite if payments never dwindle.
    """
    years = np.arange(years_valued(rows, force, paths.forces))
    forces, interest = paths.forces[np.minimum(years, len(paths.forces) - 1)], in_year(force, years)
    *in_the_year, lasting = year_values(
        forces[:, 0], forces[:, 1], interest[:, None], paths.frequency
    )
    # The last year stands for all later ones too.
    repeats = jnp.where(
        (years < years[-1])[:, None], 1.0, 1 / jnp.maximum(1 - lasting, _NEGLIGIBLE**2)
    )

    def one_year(carried: Any, year: Array, on_paths: Any, counts: Array) -> Any:
        in_force, totals = carried  # Those in force are discounted.
        weights = [jnp.where(counts, read_entries(x, path_of), 0.0) for x in on_paths]
        valued = measure(payments_in(rows, year).weighted(*weights), year)
        totals = jax.tree.map(lambda total, more: total + counts * in_force * more, totals, valued)
        return in_force * jnp.where(counts, weights[-1], 1.0), totals

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(carried: Any, inputs: tuple[Array, Any]) -> tuple[Any, None]:
        year, in_force = inputs[0], carried[0]
        counts = (year >= rows.duration) & (year < rows.terms["term"]) & (in_force > _NEGLIGIBLE)
        needed = any_in_batch(counts)
        return jax.lax.cond(needed, one_year, lambda same, *_: same, carried, *inputs, counts), None

    zeros = jnp.zeros(path_of.shape)
    start = (
        zeros + 1,
        jax.tree.map(jnp.zeros_like, measure(Payments(*[zeros] * len(Payments._fields)), zeros[0])),
    )
    totals = jax.lax.scan(step, start, (years, [*(repeats * x for x in in_the_year), lasting]))[0][
        1
    ]
    return jax.tree.map(lambda x: x * jnp.where(jnp.abs(x) * _NEGLIGIBLE > 1, jnp.inf, 1.0), totals)
