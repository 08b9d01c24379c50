"""Any diffusion and any rates, by simulation."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxins.errors import InputError
from jaxins.model.checks import ByYear, Scalar, as_count
from jaxins.model.model import Model
from jaxins.solvers.base import Totals
from jaxins.solvers.life_table import LifeTable, equivalent_hazards
from jaxins.solvers.marching import (
    LONGEST_HORIZON,
    TOLERATED_LEFTOVER,
    TOLERATED_NEGATIVE_SHARE,
    AbstractMarchingSolver,
    NeededYears,
    lapse_status,
)
from jaxins.solvers.monte_carlo.weighted import GROUPS, Batch, Clock, simulate_batch
from jaxins.status import Status, StatusCode, first_failure, unless

Tree = TypeVar("Tree")

_MOST_PAIRS_PER_GROUP = 64  # At a time, which keeps a batch within the cache.


class MonteCarlo(AbstractMarchingSolver):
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
        sample, status = self.sample(model, premium_rate, frequency)
        in_force, deaths, lapses = sample.totals.mean(axis=1)
        return Totals(in_force, deaths, lapses, status)

    def life_tables(
        self, model: Model, premium_rates: ByYear, span: NeededYears, years: int
    ) -> tuple[tuple[LifeTable, ...], StatusCode]:
        sample, status = self.sample(model, premium_rates, None, span)
        exits = sample.curves.reshape(-1, 2)
        before = sample.survivors + jax.lax.cumsum(exits.sum(axis=1), reverse=True)
        exits /= jnp.where(before > 0, before, 1.0)[:, None]
        gone = jnp.minimum(exits.sum(axis=1), 1 - jnp.finfo(exits.dtype).eps)
        hazards = equivalent_hazards(exits.T, -jnp.log1p(-gone)).T.reshape(sample.curves.shape)
        table = LifeTable(hazards[0] * self.steps_per_year, hazards[1:] * self.steps_per_year)
        in_every_batch = jnp.sum(sample.followed >= sample.followed[0])
        return (table.continued(in_every_batch, years),), status

    def sample(
        self,
        model: Model,
        premium_rates: ByYear,
        frequency: int | None,
        span: NeededYears | None = None,
    ) -> tuple[Batch, StatusCode]:
        """The mean of batch after batch, so that memory does not grow with the paths."""
        batches = math.ceil(self.paths / (2 * GROUPS * _MOST_PAIRS_PER_GROUP))
        pairs = GROUPS * math.ceil(self.paths / (2 * GROUPS * batches))
        clock = Clock(
            frequency, math.ceil(self.steps_per_year / (frequency or 1)), self.horizon, span
        )

        @jax.checkpoint
        def run(number: Array) -> Batch:
            key = jax.random.fold_in(self.key, number)
            return simulate_batch(model, premium_rates, clock, key, pairs)

        def add(sums: Batch, number: Array) -> tuple[Batch, None]:
            return jax.tree.map(lambda a, b: a + b / batches, sums, run(number)), None

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, jnp.zeros((), int)))
        sample = jax.lax.scan(add, nothing, jnp.arange(batches))[0]
        exits = jnp.abs(sample.totals[1:].mean(axis=1)).sum()
        sound = (sample.negative <= TOLERATED_NEGATIVE_SHARE * exits) & jnp.isfinite(exits)
        ended = self.horizon is not None or (span is not None and span.last <= LONGEST_HORIZON)
        return sample, first_failure(
            lapse_status(model, premium_rates),
            unless(ended | ~(sample.left > TOLERATED_LEFTOVER), Status.BEYOND_HORIZON),
            unless(sound, Status.NEGATIVE_RATE),
        )


def as_key(key: Any, field: str) -> PRNGKeyArray:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    raise InputError(f"{field} must be one key, such as jax.random.key(0), but is {key!r}")
