"""Keep a rare branch rare under `vmap`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool


@jax.custom_batching.custom_vmap
def any_in_batch(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether any flag is set, in this or any other member of a `vmap`.

    `lax.cond` on a batched condition runs both branches. On this one it still runs only one.
    """
    return jnp.any(flags)


@any_in_batch.def_vmap
def _any_in_batch_rule(
    size: int, batched: list[bool], flags: Bool[Array, "..."]
) -> tuple[Bool[Array, ""], bool]:
    return any_in_batch(flags), False
