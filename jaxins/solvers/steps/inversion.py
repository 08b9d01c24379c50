"""From Laplace transforms back to time, by filtered Fourier sums that check their own accuracy.

Sampling a transform along a vertical line gives a Fourier series of the function. Multiplying by
exp(-(s / Ω)^8) smooths the function over a time 1 / Ω without moving any polynomial below degree 8,
and makes the series finite. Ω grows until two successive sums agree.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxins.model.checks import Scalar
from jaxins.solvers.control import bounded_while
from jaxins.solvers.special import exprel
from jaxins.status import Status, StatusCode, first_failure, unless

Transform = Callable[[Complex[Array, ""]], tuple[Complex[Array, " values"], StatusCode]]
Sum = tuple[Float[Array, " values"], StatusCode]

_BLOCK = 32
_LENGTHS = np.outer(2 ** np.arange(8), [64, 96]).ravel()
_FILTER_DEPTH = 36.0
_EARLIEST = 1e-13


def _settings() -> tuple[float, float]:
    """The damping of aliases over one period, and the agreement asked of two sums."""
    return (27.0, 5e-10) if jnp.result_type(float) == jnp.float64 else (12.0, 5e-5)


def invert(transform: Transform, time: Scalar, skip: Bool[Array, ""]) -> Sum:
    """The functions with these transforms, at one time."""
    damping, _ = _settings()
    # The contour is a choice of method, and no part of the function being differentiated.
    period = 3 * jnp.maximum(jax.lax.stop_gradient(time), _EARLIEST)
    time += period / 3 - jax.lax.stop_gradient(time)

    def term(k: Scalar) -> tuple[Array, Array, StatusCode]:
        turns = damping / (2 * math.pi) + 1j * k
        s = 2 * math.pi * turns / period
        values, status = transform(s)
        weight = jnp.where(k == 0, 1, 2) * jnp.exp(s * time) / period
        return weight * values[None], turns[None], status

    return _filtered_sum(term, skip)


def periodic_totals(
    transform: Transform,
    continuous: Float[Array, "3"],
    force: Scalar,
    frequency: int,
    skip: Bool[Array, ""],
) -> Sum:
    """`Totals` for a frequency, by Poisson's summation formula, with no inversion.

    The line through `force` sums over all payment dates. The flows are not smooth at issue, so the
    filter spoils that date's term. A line far to the right sums that term alone, and removes it.
    """
    damping, _ = _settings()
    turns_right = jnp.array([0.0, damping / (2 * math.pi)])
    # Exits paid at the end of their period are worth (1 - v) Σ v^n · (exits up to date n).
    delay = exprel(-force / frequency)
    scale = jax.lax.stop_gradient(jnp.abs(continuous) + 1e-3)

    def term(k: Scalar) -> tuple[Array, Array, StatusCode]:
        turns = turns_right + 1j * k
        on_axis = turns == 0  # The caller has this one, from a solve that can take any interest.
        s = force + 2 * math.pi * frequency * jnp.where(on_axis, 1j, turns)
        values, status = jax.vmap(transform)(s)
        exit_weight = delay * jnp.where(on_axis, 1.0, force / s)
        values = jnp.where(on_axis[:, None], continuous, values)
        values *= jnp.stack([jnp.ones(2), exit_weight, exit_weight], axis=1)
        weights = jnp.where(k == 0, 1, 2) * jnp.array([[1], [-1]])
        return weights * values / scale, turns, status.max()

    later_dates, status = _filtered_sum(term, skip)
    return later_dates * scale + jnp.array([1 / frequency, 0, 0]), status


def _filtered_sum(
    term: Callable[[Scalar], tuple[Array, Array, StatusCode]], skip: Bool[Array, ""]
) -> Sum:
    """Σ Re(term(k)) over k ≥ 0 and over the term's lines, filtered at every length at once."""
    _, tolerance = _settings()
    lengths = jnp.asarray(_LENGTHS, float)

    def add_block(state: tuple[Array, ...], block: Array) -> tuple[Array, ...]:
        (sums, result, finished, status), first = state, (block * _BLOCK).astype(float)
        values, turns, codes = jax.vmap(term)(first + jnp.arange(_BLOCK))
        filters = jnp.exp(-_FILTER_DEPTH * (turns[..., None] / lengths) ** 8)
        filters = jnp.where(first < lengths, filters, 0.0)
        sums += jnp.einsum("klv,kln->nv", values, filters, precision="highest").real
        level = jnp.sum(lengths < first + _BLOCK)
        change = jnp.abs(sums[level] - sums[level - 1]).max()
        agree = change <= tolerance * jnp.maximum(jnp.abs(sums[level]).max(), 1.0)
        status = jnp.where(finished, status, first_failure(status, codes.max()))
        complete = (level > 0) & (lengths[level] == first + _BLOCK)
        result = jnp.where(finished, result, sums[level])
        return sums, result, finished | (complete & agree) | (status != Status.OK), status

    sums = jnp.zeros((len(_LENGTHS), jax.eval_shape(term, lengths[0])[0].shape[-1]))
    start: tuple[Array, ...] = (sums, sums[0], skip, jnp.int32(Status.OK))
    blocks = int(_LENGTHS[-1]) // _BLOCK
    _, result, finished, status = bounded_while(
        lambda state, _: ~state[2], add_block, start, blocks
    )
    return result, first_failure(status, unless(finished, Status.UNRESOLVED_IN_TIME))
