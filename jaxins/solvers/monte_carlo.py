"""Any diffusion and any rates, by simulation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxins.errors import InputError
from jaxins.model.checks import Scalar, as_count, is_valid
from jaxins.model.model import Model, lapse_rate
from jaxins.model.rates import Rate, StepRate
from jaxins.solvers.base import AbstractSolver, Flows, Times, Totals
from jaxins.solvers.special import exprel
from jaxins.solvers.weighted import GROUPS, Batch, Clock, simulate_batch
from jaxins.status import Status, StatusCode, first_failure, unless

Tree = TypeVar("Tree")

LONGEST_HORIZON = 1000
_MOST_PAIRS_PER_GROUP = 16  # At a time, which keeps a batch within the cache.
_TOLERATED_LEFTOVER = 1e-4
_TOLERATED_NEGATIVE_SHARE = 1e-3


class Sample(NamedTuple):
    """What a simulation found."""

    totals: Float[Array, "3 groups"]
    cut_off: Float[Array, "2"]  # Bounds on the annuity, and on the claims, beyond the horizon.
    curves: Float[Array, "steps 2"]
    status: StatusCode


class MonteCarlo(AbstractSolver):
    """Simulation of about `paths` lives, rounded up to fill batches of a fixed size.

    The same `key` gives the same random numbers at every premium. Paths are followed until almost
    nothing of value is left or, if it is given, for `horizon` years. `estimate_return` states the
    errors of a value, and `replicate` those of anything else.
    """

    key: PRNGKeyArray
    paths: int = eqx.field(static=True)
    steps_per_year: int = eqx.field(static=True)
    horizon: int | None = eqx.field(static=True)

    def __init__(
        self, key: PRNGKeyArray, paths: int, *, steps_per_year: int = 12, horizon: int | None = None
    ):
        self.key = as_key(key, "MonteCarlo.key")
        self.paths = as_count(paths, "MonteCarlo.paths")
        self.steps_per_year = as_count(steps_per_year, "MonteCarlo.steps_per_year")
        self.horizon = None if horizon is None else as_count(horizon, "MonteCarlo.horizon")

    def objection(self, model: Model) -> str | None:
        return None

    def replicate(
        self, function: Callable[["MonteCarlo"], Tree], count: int = 32
    ) -> tuple[Tree, Tree]:
        """The mean and standard error of any result, such as a premium or a gradient.

        `function` is called with `count` independent solvers that share out the paths.
        """
        paths = math.ceil(self.paths / count)

        def run(key: PRNGKeyArray) -> Tree:
            return function(
                MonteCarlo(key, paths, steps_per_year=self.steps_per_year, horizon=self.horizon)
            )

        results = jax.lax.map(run, jax.random.split(self.key, count))
        return (
            jax.tree.map(lambda x: x.mean(axis=0), results),
            jax.tree.map(lambda x: x.std(axis=0, ddof=1) / math.sqrt(count), results),
        )

    def totals(self, model: Model, premium_rate: Scalar, frequency: int | None = None) -> Totals:
        sample = self.sample(model, premium_rate, frequency)
        in_force, deaths, lapses = sample.totals.mean(axis=1)
        return Totals(in_force, deaths, lapses, sample.status)

    def flows(self, model: Model, premium_rate: Scalar, times: Times) -> Flows:
        undiscounted = eqx.tree_at(lambda model: model.interest.force, model, jnp.zeros(()))
        sample = self.sample(undiscounted, premium_rate, None, until=times.max(initial=0))
        exits, deaths = sample.curves.T
        after, deaths_before = jnp.maximum(1 - jnp.cumsum(exits), 0.0), jnp.cumsum(deaths) - deaths
        before = after + exits
        # Within a time step the cohort leaves at a constant rate.
        step = jnp.minimum(times * self.steps_per_year, len(after) - 1).astype(int)
        part = jnp.minimum(times * self.steps_per_year - step, 1.0)
        hazard = jnp.log(jnp.where(after > 0, before, 1.0) / jnp.where(after > 0, after, 1.0))[step]
        gone = part * exprel(-hazard * part) / exprel(-hazard)
        in_force = before[step] - gone * exits[step]
        dead = deaths_before[step] + gone * deaths[step]
        covered = (times <= len(after) / self.steps_per_year) | (after[-1] < _TOLERATED_LEFTOVER)
        status = first_failure(sample.status, unless(covered, Status.BEYOND_HORIZON))
        return Flows(in_force, dead, 1 - in_force - dead, status)

    def sample(
        self, model: Model, premium_rate: Scalar, frequency: int | None, until: Scalar | None = None
    ) -> Sample:
        """Simulate batch after batch, so that memory does not grow with the paths."""
        lapse = lapse_rate(model, premium_rate)
        batches = math.ceil(self.paths / (2 * GROUPS * _MOST_PAIRS_PER_GROUP))
        pairs = GROUPS * math.ceil(self.paths / (2 * GROUPS * batches))
        per_period = math.ceil(self.steps_per_year / (frequency or 1))
        clock = Clock(frequency, per_period, self.horizon or LONGEST_HORIZON, until)

        def run(number: Array) -> Batch:
            key = jax.random.fold_in(self.key, number)
            return simulate_batch(model, premium_rate, clock, key, pairs)

        def add(sums: Batch, number: Array) -> tuple[Batch, None]:
            return jax.tree.map(
                lambda a, b: a + b / batches, sums, jax.checkpoint(run)(number)
            ), None

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, jnp.zeros((), int)))
        totals, left, negative, curves = jax.lax.scan(add, nothing, jnp.arange(batches))[0]

        force = model.interest.force
        least_killing = force + _least(model.mortality) + _least(lapse)
        annuity = jnp.where(
            least_killing > 0, 1 / least_killing + 1 / (frequency or math.inf), jnp.inf
        )
        claims = jnp.where(force >= 0, 1.0, (1 - force * annuity) * jnp.exp(-force))
        on_purpose = self.horizon is not None or until is not None
        sound = negative <= _TOLERATED_NEGATIVE_SHARE * jnp.abs(totals[1:].mean(axis=1)).sum()
        status = first_failure(
            unless(is_valid(lapse), Status.INVALID_INPUT),
            unless(on_purpose | ~(left > _TOLERATED_LEFTOVER), Status.BEYOND_HORIZON),
            unless(sound & jnp.isfinite(totals).all(), Status.NEGATIVE_RATE),
        )
        return Sample(totals, left * jnp.stack([annuity, claims]), curves, status)


def as_key(key: Any, field: str) -> PRNGKeyArray:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    raise InputError(f"{field} must be one key, such as jax.random.key(0), but is {key!r}")


def _least(rate: Rate) -> Scalar:
    return rate.rates.min() if isinstance(rate, StepRate) else jnp.zeros(())
