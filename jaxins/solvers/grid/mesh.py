"""Nodes that travel with the cohort, so that the grid adds no volatility of its own.

A fixed grid must pass mass from node to node to follow a drift, which spreads it. These nodes ride
the drift and fan out as the cohort does. Only what is left over is passed between neighbours.
"""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxins.model.checks import Scalar
from jaxins.model.health import (
    AbstractHealth,
    BrownianMotion,
    Diffusion,
    OrnsteinUhlenbeck,
    SquaredBessel,
)
from jaxins.model.population import (
    AbstractPopulation,
    Exponential,
    Normal,
    Point,
    Points,
    listed_lives,
)
from jaxins.solvers.steps.averages import decay_average
from jaxins.solvers.steps.layout import windows_between

Nodes = Float[Array, " cells"]
_BESSEL_REACH = 20.0  # In means of an exponential distribution.


class Move(NamedTuple):
    """Where the nodes end a time step, and how far a life drifts relative to them on the way."""

    nodes: Nodes
    slip: Nodes


class AbstractMesh(eqx.Module):
    health: eqx.AbstractVar[AbstractHealth]
    nodes: eqx.AbstractVar[Nodes]

    @abc.abstractmethod
    def advance(self, nodes: Nodes, start: Scalar, end: Scalar) -> Move: ...

    @abc.abstractmethod
    def at_the_ends(self, masses: Nodes) -> Scalar:
        """The mass on those end nodes that stand in for states beyond them."""

    def coefficients(self, nodes: Nodes) -> tuple[Nodes, Nodes]:
        """The drift and the variance per year."""
        match health := self.health:
            case BrownianMotion():
                drift, variance = health.drift, health.volatility**2
            case OrnsteinUhlenbeck():
                drift, variance = health.reversion * (health.mean - nodes), health.volatility**2
            case SquaredBessel():
                drift, variance = jnp.asarray(2.0), 4 * nodes
            case _:
                assert isinstance(health, Diffusion)
                drift, variance = jax.vmap(lambda x: (health.drift(x), health.volatility(x) ** 2))(
                    nodes
                )
        return drift + 0 * nodes, variance + 0 * nodes


class _Fanning(AbstractMesh):
    """Nodes at fixed numbers of standard deviations from the cohort's centre."""

    health: AbstractHealth
    nodes: Nodes
    centre: Scalar
    spread: Scalar
    scores: Nodes
    middle: int = eqx.field(static=True)  # The first node above the centre.

    def advance(self, nodes: Nodes, start: Scalar, end: Scalar) -> Move:
        if isinstance(health := self.health, BrownianMotion):
            # In closed form, so that a life table's birthdays fall exactly on its edges.
            before, after = (_root(self.spread**2 + health.volatility**2 * t) for t in (start, end))
            return Move(
                self.centre + health.drift * end + after * self.scores,
                (before - after) * self.scores,
            )
        time, pair = end - start, slice(self.middle - 1, self.middle + 1)
        nodes = self._carried(nodes, time / 2)
        volatility = _root(self.coefficients(nodes)[1])
        spread = jnp.diff(nodes[pair])[0] / jnp.diff(self.scores[pair])[0]
        central = volatility[pair].mean()
        reach = spread + _root(spread**2 + central**2 * time)
        fanning = self.scores * volatility * central * time / jnp.where(reach > 0, reach, 1.0)
        return Move(self._carried(nodes + fanning, time / 2), -fanning)

    def _carried(self, nodes: Nodes, time: Scalar) -> Nodes:
        if isinstance(health := self.health, OrnsteinUhlenbeck):
            return health.mean + (nodes - health.mean) * jnp.exp(-health.reversion * time)
        return nodes + time * self.coefficients(nodes + time / 2 * self.coefficients(nodes)[0])[0]

    def at_the_ends(self, masses: Nodes) -> Scalar:
        return masses[0] + masses[-1]


class _Stretching(AbstractMesh):
    """Nodes whose distance from 0 grows by `growth` of its first value a year, or fixed ones."""

    health: AbstractHealth
    nodes: Nodes
    growth: Scalar | None

    def advance(self, nodes: Nodes, start: Scalar, end: Scalar) -> Move:
        moved = nodes if self.growth is None else self.nodes * (1 + self.growth * end)
        drift, _ = self.coefficients((nodes + moved) / 2)
        return Move(moved, drift * (end - start) - (moved - nodes))

    def at_the_ends(self, masses: Nodes) -> Scalar:
        return jnp.zeros_like(masses[-1]) if self.growth is None else masses[-1]


def mesh_for(
    health: AbstractHealth,
    population: AbstractPopulation,
    cells: int,
    bounds: tuple[float, float] | None,
) -> tuple[AbstractMesh, Nodes]:
    """The mesh, and the population's masses on its nodes."""
    centre, spread = _centre_and_spread(population)
    mesh: AbstractMesh
    if bounds is not None:
        mesh = _Stretching(health, jnp.linspace(*bounds, cells), None)
    elif isinstance(health, SquaredBessel):
        scale = jax.lax.stop_gradient(centre + spread) + 1e-3
        mesh = _Stretching(
            health, _BESSEL_REACH * scale * (jnp.arange(cells) / cells) ** 2, 2 / scale
        )
    else:
        # Closer together near the centre. An exponential's long tail needs more on its side.
        middle, bend = (
            (3 * cells // 8, 5) if isinstance(population, Exponential) else (cells // 2, 4)
        )
        scores = 2 * np.sinh(bend * (np.arange(cells) + 0.5 - middle) / cells)
        mesh = _Fanning(
            health, centre + spread * scores, centre, spread, jnp.asarray(scores), middle
        )
        # Lives that start together lie on every node at once, and are about to be normal.
        normal = jnp.asarray(_normal_masses(scores))
        if isinstance(population, Normal | Point):
            return mesh, normal
        if isinstance(population, Points):
            states, weights = listed_lives(population)
            apart = Points((states - centre) / jnp.where(spread > 0, spread, 1.0), weights)
            return mesh, jnp.where(spread > 0, _masses(apart, mesh.scores), normal)
    return mesh, _masses(population, mesh.nodes)


def _centre_and_spread(population: AbstractPopulation) -> tuple[Scalar, Scalar]:
    match population:
        case Normal():
            return population.mean, population.std
        case Exponential():
            return population.lowest, 1 / population.rate
    assert isinstance(population, Point | Points)
    lowest, highest = population.x.min(), population.x.max()
    return (lowest + highest) / 2, (highest - lowest) / 6


def _normal_masses(scores: np.ndarray) -> np.ndarray:
    """Each from its own side's tail, in which no digits cancel."""
    walls = np.concatenate([[-np.inf], (scores[1:] + scores[:-1]) / 2, [np.inf]])
    above, below = np.vectorize(math.erfc)(np.outer([1, -1], walls) / math.sqrt(2)) / 2
    return np.where(scores < 0, np.diff(below), -np.diff(above))


def _masses(population: AbstractPopulation, nodes: Nodes) -> Nodes:
    if not isinstance(population, Point | Points):
        return decay_average(
            population, windows_between((nodes[1:] + nodes[:-1]) / 2), 0 * nodes, True
        )
    # A quadratic spline adds the same small variance wherever a life falls, which extrapolation
    # then removes.
    states, weights = listed_lives(population)
    position = jnp.interp(states, nodes, jnp.arange(len(nodes), dtype=float))
    nearest = jnp.round(position)
    offset = position - nearest
    shares = jnp.stack([(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2])
    index = jnp.clip(nearest.astype(int) + jnp.arange(-1, 2)[:, None], 0, len(nodes) - 1)
    return jnp.zeros_like(nodes).at[index].add(shares * weights)


def _root(square: Array) -> Array:
    """A square root whose derivative at 0 is 0. Results are even in the volatility."""
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))
