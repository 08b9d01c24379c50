"""Rates on simulated states, with derivatives that see the rates' jumps.

Along a path, a step function's slope is zero almost surely, though its expectation moves. So where
a rate can jump, its slope is taken as a central difference over a small share of a time step's
movement. That leaves values alone, and gives derivatives a bias of the order of its width squared.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxins.model.rates import Rate, StepRate
from jaxins.solvers.paths import PerLife, States

_JUMPING = set("lt le gt ge lt_to le_to sign floor ceil round rem argmax argmin".split())  # noqa: SIM905
_SHARE_OF_MOVEMENT = 0.1
_BUCKETS_PER_EDGE = 8

Reader = Callable[[States, States], tuple[PerLife, ...]]
"""From the states now, and those a time step ago, to some values for each life."""


class _Finder(NamedTuple):
    """Finds a state's step from an even grid of buckets: far fewer reads than a binary search."""

    edges: Float[Array, " steps"]  # The last is infinite.
    scale: Float[Array, ""]
    edges_before: Int[Array, " buckets"]
    most_in_a_bucket: Int[Array, ""]

    @classmethod
    def of(cls, edges: Float[Array, " steps-1"]) -> Self:
        buckets, span = _BUCKETS_PER_EDGE * len(edges), edges[-1] - edges[0]
        scale = buckets / jnp.where(span > 0, span, 1.0)
        finder = cls(jnp.append(edges, jnp.inf), scale, jnp.zeros(buckets, jnp.int32), jnp.int32(0))
        counts = finder.edges_before.at[finder._bucket(edges)].add(1)
        before = jnp.cumsum(counts, dtype=jnp.int32) - counts
        return finder._replace(edges_before=before, most_in_a_bucket=counts.max())

    def _bucket(self, x: Array) -> Int[Array, "..."]:
        position = (x - self.edges[0]) * self.scale
        return jnp.clip(position, 0, len(self.edges_before) - 1).astype(jnp.int32)

    def __call__(self, x: States) -> Int[Array, " lives"]:
        def past_next_edge(_: Any, step: Array) -> Array:
            return step + (_read(self.edges, step) < x)

        step = past_next_edge(0, _read(self.edges_before, self._bucket(x)))
        return jax.lax.fori_loop(1, self.most_in_a_bucket, past_next_edge, step)


def _read(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def step_reader(edges: Float[Array, " steps-1"], columns: tuple[Array, ...]) -> Reader:
    """Read several step functions that share their edges."""
    if len(edges) == 0:
        return lambda states, _: tuple(jnp.broadcast_to(c, states.shape[:1]) for c in columns)
    fixed_edges = jax.lax.stop_gradient(edges)
    find = _Finder.of(fixed_edges)

    def read(states: States, earlier: States) -> tuple[PerLife, ...]:
        fixed, width = _fixed_with_width(states, earlier)
        here, above, below = (
            find(fixed + side * width) if side else find(fixed) for side in (0, 1, -1)
        )

        def with_slopes(column: Array) -> PerLife:
            def slope(column: Array) -> PerLife:
                return (_read(column, above) - _read(column, below)) / (2 * width)

            lost = jnp.pad(jnp.cumsum(jnp.diff(column) * (edges - fixed_edges)), (1, 0))
            by_edges = _slope_only(slope(lost), jnp.ones_like(fixed))
            return _read(column, here) + _slope_only(states - fixed, slope(column)) - by_edges

        return tuple(map(with_slopes, columns))

    return read


def rate_reader(rate: Rate, state: tuple[int, ...]) -> Reader:
    """Read any rate."""
    if isinstance(rate, StepRate):
        return step_reader(rate.edges, (rate.rates,))

    def evaluate(states: States) -> PerLife:
        return jax.vmap(lambda x: jnp.reshape(rate(x), ()))(states).astype(states.dtype)

    def read(states: States, earlier: States) -> tuple[PerLife]:
        fixed, width = _fixed_with_width(states, earlier)
        values = evaluate(fixed)
        for axis in jnp.eye(width.size).reshape(-1, *state):
            reach = axis * width
            slope = (evaluate(fixed + reach) - evaluate(fixed - reach)) / (2 * reach.sum())
            values += _slope_only(jnp.dot(states - fixed, axis), slope)
        return (values,)

    if _can_jump(jax.make_jaxpr(evaluate)(jnp.zeros((1, *state)))):
        return read
    return lambda states, _: (evaluate(states),)


def _fixed_with_width(states: States, earlier: States) -> tuple[States, Float[Array, "*state"]]:
    fixed = jax.lax.stop_gradient(states)
    movement = jnp.abs(fixed - jax.lax.stop_gradient(earlier)).mean(axis=0)
    return fixed, _SHARE_OF_MOVEMENT * jnp.maximum(movement, 0.1 * fixed.std(axis=0) + 1e-9)


def _can_jump(program: Any) -> bool:
    return any(_is_jump(equation) for equation in _equations(program))


def _is_jump(equation: Any) -> bool:
    if equation.primitive.name == "convert_element_type":
        return not jnp.issubdtype(equation.params["new_dtype"], jnp.inexact)
    return equation.primitive.name in _JUMPING


def _equations(program: Any) -> Iterator[Any]:
    """Every operation in a traced program, except within those that define their own derivative."""
    for equation in getattr(program, "eqns", ()):
        yield equation
        if not equation.primitive.name.startswith("custom_"):
            for inner in jax.tree.leaves(equation.params):
                yield from _equations(inner)


@jax.custom_jvp
def _slope_only(displacement: Float[Array, " lives"], slope: Float[Array, " lives"]) -> PerLife:
    """displacement · slope, where the displacement is 0. Only derivatives pay for the slope."""
    return jnp.zeros_like(displacement)


@_slope_only.defjvp
def _slope_only_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (displacement, slope), (moved, tilted) = primals, tangents
    tangent = (slope + _unknown_curvature(displacement)) * moved + displacement * tilted
    return _slope_only(displacement, slope), tangent


@jax.custom_jvp
def _unknown_curvature(displacement: Array) -> Array:
    """0, with a NaN derivative: a second derivative across a jump is refused, not left at zero."""
    return jnp.zeros_like(displacement)


_unknown_curvature.defjvp(lambda x, dx: (_unknown_curvature(*x), jnp.nan * dx[0]))
