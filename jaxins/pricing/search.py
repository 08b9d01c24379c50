"""Find the next zero of VAR above a given premium, without stepping over one.

The search works on u = log(premium rate) and the gap log(income / outgo), which has VAR's zeros and
is close to a straight line. It marches upwards by Newton's method, and trusts a step only if

- it is proven empty: dearer policies lapse sooner, so the annuity falls by at least as much over
  the whole step as over any part, and that bounds the gap in between; or
- both legs changed so little that a cubic describes the gap, and that cubic has no hidden zeros.

The annuity is the income over the premium rate. That it falls holds only for a *plain* contract: a
return of premium, or a recovery, can make it do anything. With users' own payments the bound comes
instead from how far each leg strays from its tangents at the two ends, and a step that the bound
cannot clear must be short.

A trusted step across a zero is a bracket, in which Newton's method is safeguarded by bisection.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxins.model.checks import Scalar
from jaxins.pricing.values import Legs
from jaxins.status import Status, StatusCode, first_failure, unless

LOWEST_RATE = 1e-30
HIGHEST_RATE = 1e4
"""The range of premiums searched, per year and unit of sum insured."""

_SMALL_CHANGE = 0.2
_SMALL_BEND, _SHORT_STEP = 0.05, 0.5
_MOST_EVALUATIONS = 300
_BOUNDARY_RESOLUTION = 1e-6
_MOST_ANNUITY = 1e4  # Any more is income that does not come from the premium.


class Probe(NamedTuple):
    """The legs at one premium, as logarithms, and their slopes in u."""

    u: Scalar
    annuity: Scalar
    outgo: Scalar
    annuity_slope: Scalar
    outgo_slope: Scalar
    status: StatusCode

    @property
    def gap(self) -> Scalar:
        return self.u + self.annuity - self.outgo

    @property
    def gap_slope(self) -> Scalar:
        return 1 + self.annuity_slope - self.outgo_slope

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK


def probe(legs_at: Callable[[Scalar], Legs], u: Scalar, is_plain: bool) -> Probe:
    def logarithms(u: Scalar) -> tuple[tuple[Scalar, Scalar], StatusCode]:
        income, outgo, status = legs_at(jnp.exp(u))
        # Expenses can take more than the whole premium, which is as bad as taking all of it.
        annuity = jnp.where(income <= 0, jnp.finfo(u.dtype).eps, income * jnp.exp(-u))
        # The least outgo puts the zero of a contract that costs nothing within the range.
        least = 2 * LOWEST_RATE * (annuity if is_plain else jnp.minimum(annuity, _MOST_ANNUITY))
        return (jnp.log(annuity), jnp.log(jnp.where(outgo > 0, outgo, 0.0) + least)), status

    values, slopes, status = jax.jvp(logarithms, (u,), (jnp.ones_like(u),), has_aux=True)
    finite = jnp.isfinite(values[0] + values[1] + slopes[0] + slopes[1])
    status = first_failure(status, unless(finite, Status.NOT_CONVERGED))
    return Probe(u, values[0], values[1], slopes[0], slopes[1], status)


def is_infinite(status: StatusCode) -> Bool[Array, ""]:
    """Whether a status says that there is no finite value, rather than that none was found."""
    return (status == Status.INFINITE_VALUE) | (status == Status.OUTSIDE_DOMAIN)


class _State(NamedTuple):
    clear: Probe  # No zero lies between the start and here.
    beyond: Scalar  # The far side of the bracket, once there is one.
    trial: Scalar
    last_move: Scalar
    obstacle: StatusCode  # Why some premiums had no value.
    evaluations: Int[Array, ""]
    status: StatusCode
    finished: Bool[Array, ""]


def next_zero(
    legs_at: Callable[[Scalar], Legs], above: Scalar, is_plain: bool
) -> tuple[Scalar, StatusCode]:
    """The smallest premium rate from `above` on at which VAR is zero. Not differentiable."""
    start = jnp.log(above)
    zero, ok = jnp.zeros_like(start), jnp.int32(Status.OK)
    # The first probe is a step of no length out of a region without values, which is trusted.
    nowhere = Probe(start, zero, zero, zero, zero, jnp.int32(Status.INFINITE_VALUE))
    state = _State(nowhere, zero + jnp.inf, start, zero + jnp.inf, ok, ok, ok, ~(above > 0))
    state = jax.lax.while_loop(
        lambda state: ~state.finished,
        lambda state: _advance(state, probe(legs_at, state.trial, is_plain), is_plain),
        state._replace(status=unless(above > 0, Status.NO_BREAK_EVEN)),
    )
    return jnp.exp(state.trial), state.status


def implicit_zero(function: Callable[[Scalar], Scalar], found: Scalar) -> Scalar:
    """A zero that is already known, with the derivatives of the implicit function theorem."""
    return jax.lax.custom_root(
        lambda x: function(x),  # JAX hashes it, and a module's method cannot be hashed.
        found,
        lambda _, found: found,
        lambda linear, y: y / linear(jnp.ones_like(y)),
    )


def _advance(state: _State, new: Probe, is_plain: bool) -> _State:
    """Judge the step to a new probe, and choose the next."""
    old, step = state.clear, new.u - state.clear.u
    highest = math.log(HIGHEST_RATE)
    both_ok = old.ok & new.ok
    crossed = both_ok & ((old.gap < 0) != (new.gap < 0))
    in_bracket = jnp.isfinite(state.beyond)
    eps = jnp.finfo(new.u.dtype).eps
    verdict = _judge_plain(old, new) if is_plain else _judge_any(old, new)
    trusted = jnp.where(
        both_ok,
        in_bracket | (~crossed & verdict.is_empty) | verdict.is_resolved,
        (old.ok == new.ok) | (step < jnp.maximum(_BOUNDARY_RESOLUTION, 200 * eps)),
    )
    clear = jax.tree.map(lambda a, b: jnp.where(trusted & ~crossed, a, b), new, old)
    beyond = jnp.where(trusted & crossed, new.u, state.beyond)

    newton = -new.gap / new.gap_slope
    converged = trusted & new.ok & (jnp.abs(newton) <= eps**0.65)
    inside = (clear.u < new.u + newton) & (new.u + newton < beyond)
    shrinking = ~in_bracket | (jnp.abs(newton) < state.last_move / 2)
    retreat = jnp.where(both_ok, verdict.retreat, step / 2)
    # Without a value there is no slope to go by, only the need to get across.
    stride = jnp.where(newton > 0, jnp.minimum(newton, verdict.stride), verdict.stride)
    stride = jnp.where(new.ok, stride, 4 * step + 1)
    trial = jnp.select(
        [converged, jnp.isfinite(beyond), trusted],
        [
            new.u + newton,
            jnp.where(inside & shrinking, new.u + newton, (clear.u + beyond) / 2),
            jnp.minimum(new.u + stride, highest),
        ],
        old.u + retreat,
    )

    # Where the value is infinite there is no zero to miss. After any other failure there may be.
    stuck = trusted & ~new.ok & (in_bracket | ~is_infinite(new.status))
    obstacle = first_failure(state.obstacle, jnp.where(trusted, new.status, Status.OK.value))
    exhausted = clear.u >= highest
    status = jnp.select(
        [converged, stuck, exhausted],
        [Status.OK.value, new.status, first_failure(obstacle, jnp.int32(Status.NO_BREAK_EVEN))],
        Status.NOT_CONVERGED.value,
    ).astype(jnp.int32)
    finished = converged | stuck | exhausted | (state.evaluations >= _MOST_EVALUATIONS)
    move = jnp.abs(trial - new.u)
    return _State(clear, beyond, trial, move, obstacle, state.evaluations + 1, status, finished)


class _Verdict(NamedTuple):
    """On a step between two probes that both have values."""

    is_empty: Bool[Array, ""]  # A bound shows that the gap keeps its sign.
    is_resolved: Bool[Array, ""]  # The gap is well described, and has at most one zero.
    retreat: Scalar  # The step to try instead, if this one is not trusted,
    stride: Scalar  # and else the longest further one that is likely to be.


def _judge_plain(old: Probe, new: Probe) -> _Verdict:
    step, annuity, outgo = new.u - old.u, new.annuity - old.annuity, new.outgo - old.outgo
    # How far the bound on the gap reaches past zero.
    excess = jnp.abs(annuity) + jnp.maximum(outgo, 0.0)
    excess += jnp.where(old.gap < 0, new.gap, -jnp.minimum(old.gap, new.gap))
    barely_moved = jnp.maximum(jnp.abs(annuity), jnp.abs(outgo)) <= _SMALL_CHANGE

    movement = jnp.maximum(jnp.abs(new.annuity_slope), jnp.abs(new.outgo_slope))
    approach = jnp.maximum(-jnp.sign(new.gap) * new.gap_slope, 0.0)
    provable = jnp.abs(new.gap) / (approach + jnp.abs(new.annuity_slope))
    return _Verdict(
        is_empty=excess < 0,
        is_resolved=barely_moved & _has_one_zero_at_most(old, new),
        # Retreating by the excess usually lands on a step that can be proven.
        retreat=jnp.maximum(step / 2, step - 1.2 * jnp.abs(excess) - 0.1),
        stride=0.8 * jnp.maximum(provable, _SMALL_CHANGE / movement),
    )


def _judge_any(old: Probe, new: Probe) -> _Verdict:
    step = new.u - old.u

    def bend(change: Scalar, *slopes: Scalar) -> Scalar:
        """The most that a leg can stray from its chord, unless it turns both ways in between."""
        return jnp.max(jnp.abs(change - step * jnp.stack(slopes)))

    bends = bend(new.annuity - old.annuity, old.annuity_slope, new.annuity_slope)
    bends += bend(new.outgo - old.outgo, old.outgo_slope, new.outgo_slope)
    is_smooth = (bends <= _SMALL_BEND) & (step <= _SHORT_STEP) & _has_one_zero_at_most(old, new)
    return _Verdict(
        is_empty=bends < jnp.minimum(jnp.abs(old.gap), jnp.abs(new.gap)),
        is_resolved=is_smooth | (step < _BOUNDARY_RESOLUTION),  # A formula may well jump.
        retreat=step / 2,
        stride=jnp.where(step > 0, 2 * step, 1.0),
    )


def _has_one_zero_at_most(old: Probe, new: Probe) -> Bool[Array, ""]:
    """The cubic through the probes has no more than its Bernstein coefficients change sign."""
    third = (new.u - old.u) / 3
    bernstein = (old.gap, old.gap + third * old.gap_slope, new.gap - third * new.gap_slope, new.gap)
    sign_changes = sum(
        ((a < 0) != (b < 0)).astype(jnp.int32) for a, b in itertools.pairwise(bernstein)
    )
    return jnp.asarray(sign_changes <= 1)
