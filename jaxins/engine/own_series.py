"""The user's payments in a series. Each is proven to be linear in the premium.

It need be linear in nothing else, so each policy's amounts meet its cohort's commutation columns.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxins.engine.rows import Rows
from jaxins.pricing.payments import Payments

_einsum = functools.partial(jnp.einsum, precision="highest")
_NEGLIGIBLE_TAIL = 1e-14

Columns = dict[str, Float[Array, "lines years orders ages multipliers"]]
"""By event, as series in the level and across the bands."""


class OwnOutgo(NamedTuple):
    """Per unit of sum insured. The parts are at a premium of 0, and per unit of premium rate."""

    series: Float[Array, "lines parts orders ages multipliers width"]
    size: Float[Array, "lines parts width"]  # As if no amounts cancelled.


def own_outgo(payments: Payments, rows: Rows, columns: Columns) -> OwnOutgo:
    """`rows` are shaped by lines and width.

    It is NaN for a policy whose last year stands for later ones that matter, as amounts may grow.
    """
    free, paying = (rows._replace(premium_rate=rate).policy() for rate in (0.0, 1.0))
    series, size = jnp.zeros(()), jnp.zeros(())
    for event, column in columns.items():
        years = np.arange(column.shape[1])[:, None, None]
        fixed, at_unit_rate = (
            sum(x.due(policy, years) for x in payments.values() if x.on == event) / rows.sum_insured
            for policy in (free, paying)
        )
        amounts = jnp.stack([fixed, at_unit_rate - fixed])
        mean = jnp.abs(column[:, :, :2, 0, 0]).max(axis=2)
        has_tail = (amounts[:, -1] != 0) & (mean[:, -1:] > _NEGLIGIBLE_TAIL)
        amounts *= jnp.where(has_tail, jnp.nan, 1.0)[:, None]
        series += _einsum("lyoam,sylw->lsoamw", column, amounts)
        size += _einsum("ly,sylw->lsw", mean, jnp.abs(amounts))
    return OwnOutgo(series, size)
