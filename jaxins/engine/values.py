"""Stage 2: from yearly forces of death and lapse, and contract terms, to present values.

This is classical, and knows nothing of health. Policies lie side by side in flat arrays.
"""

from collections.abc import Callable
from typing import Any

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


def present_values(
    forces: Float[Array, "years 2 paths"],
    path_of: Int[Array, " policies"],
    rows: Rows,
    force: ByYear,
    payments_in: Callable[[Rows, Array], Payments] = payments_in,
) -> Payments:
    """Each kind of payment still to come, per policy in force after its duration.

    Each policy has the `forces` of its path. A value is infinite if payments never dwindle.
    """
    years = np.arange(years_valued(rows, force, forces))
    period = jnp.where(rows.frequency > 0, 1 / jnp.maximum(rows.frequency, 1), 0.0)

    def one_year(carried: Any, year: Array, forces: Array, counts: Array) -> Any:
        in_force, totals = carried  # Those in force are discounted.
        mortality, lapse = (jnp.where(counts, read_entries(side, path_of), 0.0) for side in forces)
        interest = in_year(force, year)
        killing = mortality + lapse + interest
        annuity = exprel(-killing) / exprel(-killing * period)
        exposure = annuity * exprel(-(mortality + lapse) * period) * jnp.exp(-interest * period)
        lasting = jnp.exp(-killing)
        # The last year stands for all later ones too.
        repeats = jnp.where(year < years[-1], 1.0, 1 / jnp.maximum(1 - lasting, _NEGLIGIBLE**2))
        weight = jnp.where(counts, in_force * repeats, 0.0)
        valued = payments_in(rows, year).weighted(
            annuity, mortality * exposure, lapse * exposure, lasting
        )
        totals = jax.tree.map(lambda total, more: total + weight * more, totals, valued)
        return in_force * jnp.where(counts, lasting, 1.0), totals

    @jax.checkpoint
    def step(carried: Any, inputs: tuple[Array, Array]) -> tuple[Any, None]:
        year, in_force = inputs[0], carried[0]
        counts = (year >= rows.duration) & (year < rows.terms["term"]) & (in_force > _NEGLIGIBLE)
        needed = any_in_batch(counts)
        return jax.lax.cond(needed, one_year, lambda same, *_: same, carried, *inputs, counts), None

    zeros = jnp.zeros(path_of.shape)
    start = zeros + 1, Payments(*[zeros] * len(Payments._fields))
    _, totals = jax.lax.scan(step, start, (years, forces[np.minimum(years, len(forces) - 1)]))[0]
    endless = totals.death_benefit + totals.premium + totals.outgo > 1 / _NEGLIGIBLE
    return jax.tree.map(lambda total: jnp.where(endless, jnp.inf, total), totals)
