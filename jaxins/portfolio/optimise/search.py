"""A book as a function of its groups' log multiples, and the search for the best ones."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxins.bases.basis import AbstractBasis
from jaxins.engine.outcomes import Change
from jaxins.errors import InputError
from jaxins.portfolio.differentiable import book_outcomes
from jaxins.portfolio.optimise.climb import Climb
from jaxins.portfolio.optimise.curves import Curves, Limits, Paths, within_limits
from jaxins.portfolio.prepared import Book


class Outcomes(NamedTuple):
    """Each group's totals, times `policy_count`, and the value of one policy of each row."""

    value: Float[Any, " groups"]
    reaching: Float[Any, " groups"]  # The policies that reach the change.
    kept: Float[Any, " groups"]  # Those of them that stay.
    policy_values: Float[Any, " policies"]

    def of_changing(self) -> Float[Array, "2 groups-1"]:
        """Each changing group's value, and its part in the share of all policies that is kept."""
        return jnp.stack([self.value[:-1], self.kept[:-1] / self.reaching[:-1].sum()])

    @property
    def share_kept(self) -> float:
        return float(self.of_changing()[1].sum())


class Groups(eqx.Module):
    """A book whose last group is the policies that keep their price."""

    book: Book
    counts: Float[Array, " policies"]
    size: int = eqx.field(static=True)

    def outcomes(self, basis: AbstractBasis, change: Change, paths: Paths) -> Outcomes:
        prices = jnp.exp(jnp.pad(paths, ((0, 1), (0, 0))))
        found = book_outcomes(basis, self.book, prices, change)
        weighted = found * self.counts[:, None]
        value, reaching, kept = jax.ops.segment_sum(weighted, self.book.groups, self.size + 1).T  # type: ignore[arg-type]
        return Outcomes(value, reaching, kept, policy_values=found[:, 0])


_outcomes = eqx.filter_jit(Groups.outcomes)


@eqx.filter_jit
def _gradient(
    groups: Groups, basis: AbstractBasis, change: Change, paths: Paths, weights: Array
) -> tuple[Array, Paths]:
    found, backwards = jax.vjp(lambda x: groups.outcomes(basis, change, x).of_changing(), paths)
    return found, backwards(jnp.broadcast_to(weights[:, None], found.shape))[0]


class Search(NamedTuple):
    groups: Groups
    basis: AbstractBasis
    change: Change
    limits: Limits

    def outcomes(self, paths: Paths) -> Outcomes:
        found = _outcomes(self.groups, self.basis, self.change, jnp.asarray(paths, float))
        if not jnp.isfinite(found.value).all():
            raise InputError(
                "the book has no finite value at some of the prices that were tried; see that each "
                "payment is a number at every premium, or narrow lowest and highest"
            )
        return jax.tree.map(np.asarray, found)

    def best(self, most_steps: int) -> tuple[Paths, Curves]:
        limits, years = self.limits, self.change.years

        def outcome(paths: Paths) -> np.ndarray:
            return np.asarray(self.outcomes(paths).of_changing())

        def gradient(paths: Paths, weights: np.ndarray) -> Any:
            found = _gradient(self.groups, self.basis, self.change, paths, jnp.asarray(weights))
            return jax.tree.map(np.array, found)

        # A graded rise may do best in even steps, all at once, or all at its end.
        steps = np.arange(1, years + 1) / years
        shapes = [steps] if years == 1 else [steps, np.ones(years), np.floor(steps)]
        curves = [Curves.of(outcome, limits, shares) for shares in shapes]
        if not all(np.isfinite(x.outcomes).all() for x in curves):
            raise InputError("the book has no value at some of these prices; narrow the limits")
        starts = [x.best(limits) for x in curves]
        found = [within_limits(paths, outcome, limits) for paths, _ in starts]
        values = np.array([outcome(paths)[0] for paths in found])
        start, worth = starts[values.sum(axis=1).argmax()]
        is_separate = not limits.retain and np.isinf(limits.steps).all()
        if is_separate:
            start = np.array(found)[values.argmax(axis=0), np.arange(len(start))]
        sizes = np.ptp(curves[0].outcomes[:, 0], axis=0)
        if sizes.any():
            climb = Climb(gradient, outcome, np.maximum(sizes, 1e-6 * sizes.max()), limits)
            paths = climb.from_start(start, worth, most_steps)
            found.append(within_limits(paths, outcome, limits))
            values = np.vstack([values, outcome(found[-1])[0]])
        best = values.argmax(axis=0) if is_separate else values.sum(axis=1).argmax()
        return np.array(found)[best, np.arange(len(start))], curves[0]
