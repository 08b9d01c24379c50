"""The step model laid out for solving: one set of steps, and the exponents on each.

On a step, with s = volatility² / 2, b = |drift| and k = interest + mortality + lapse, the value z
of a flow g solves s z'' + b z' - k z = -g. Coordinates point along the drift, so every step has an
upstream and a downstream end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxins.model.checks import Scalar, is_valid
from jaxins.model.health import BrownianMotion
from jaxins.model.model import Model, has_duration_factors, lapse_form, lapse_rate
from jaxins.model.population import state_shape
from jaxins.model.rates import StepRate

PerStep = Inexact[Array, "*steps"]


class Windows(NamedTuple):
    """The ends of each step. An open end repeats the other, which keeps infinities out of sums."""

    lower: Float[Array, "*steps"]
    upper: Float[Array, "*steps"]
    has_lower: Bool[Array, "*steps"]
    has_upper: Bool[Array, "*steps"]

    @property
    def width(self) -> Float[Array, "*steps"]:
        """The width of a step with two ends, and 0 for the others."""
        return self.upper - self.lower

    @property
    def is_bounded(self) -> Bool[Array, "*steps"]:
        return self.has_lower & self.has_upper

    def ends(self, rising: Bool[Array, ""]) -> tuple[Bool[Array, "*steps"], Bool[Array, "*steps"]]:
        """Whether each step has an upstream end, and whether it has a downstream end."""
        return (
            jnp.where(rising, self.has_lower, self.has_upper),
            jnp.where(rising, self.has_upper, self.has_lower),
        )


def windows_between(edges: Float[Array, " steps-1"]) -> Windows:
    index = jnp.arange(len(edges) + 1)
    return Windows(
        lower=jnp.concatenate([edges[:1], edges]),
        upper=jnp.concatenate([edges, edges[-1:]]),
        has_lower=index > 0,
        has_upper=index < len(edges),
    )


class Steps(NamedTuple):
    """Mortality and lapse on common edges. Where both had an edge, a step may have no width."""

    edges: Float[Array, " steps-1"]
    mortality: Float[Array, " steps"]
    lapse: Float[Array, " steps"]
    valid: Bool[Array, ""]

    @property
    def windows(self) -> Windows:
        return windows_between(self.edges)

    @property
    def flows(self) -> Float[Array, "steps 3"]:
        """The rates g of the three flows: in force, deaths and lapses."""
        return jnp.stack([jnp.ones_like(self.lapse), self.mortality, self.lapse], axis=-1)


class AlongDrift(NamedTuple):
    """Brownian motion seen along its drift."""

    speed: Scalar
    diffusivity: Scalar
    rising: Bool[Array, ""]
    frozen: Bool[Array, ""]

    @property
    def floored_diffusivity(self) -> Scalar:
        """The diffusivity as a divisor: layers thinner than rounding count as that thin."""
        floor = jax.lax.stop_gradient(jnp.finfo(self.speed.dtype).eps * self.speed) ** 2
        return jnp.where(self.diffusivity > floor, self.diffusivity, floor)

    def along(self, per_step: Inexact[Array, "steps ..."]) -> Inexact[Array, "steps ..."]:
        """Put an array in the order in which the drift meets the steps, or back."""
        return jnp.where(self.rising, per_step, per_step[::-1])


class Exponents(NamedTuple):
    """z = γ + u · exp(-slow · distance to downstream) + v · exp(-fast · distance to upstream).

    `slow` is the paper's α₊ and `fast` is -α₋. `carry` is diffusivity · fast, which stays finite
    at zero volatility, and `root` is sqrt(b² + 4 s k).
    """

    slow: PerStep
    fast: PerStep
    carry: PerStep
    root: PerStep


def exponents(motion: AlongDrift, killing: PerStep, root: PerStep) -> Exponents:
    """The exponents of the steps, in forms that do not cancel."""
    carry = (motion.speed + root) / 2
    return Exponents(killing / carry, carry / motion.floored_diffusivity, carry, root)


def discriminant(motion: AlongDrift, killing: PerStep) -> PerStep:
    return motion.speed**2 + 4 * motion.diffusivity * killing


def along_drift(health: BrownianMotion) -> AlongDrift:
    """A frozen state gets a stand-in speed, which keeps the unused formulas finite."""
    rising = health.drift >= 0
    diffusivity = health.volatility**2 / 2
    frozen = (health.drift == 0) & (diffusivity == 0)
    speed = jnp.where(frozen, 1.0, jnp.where(rising, health.drift, -health.drift))
    return AlongDrift(speed, diffusivity, rising, frozen)


def steps_of(model: Model, premium_rate: Scalar) -> Steps:
    """The rates of a step model at a premium per unit of sum insured."""
    mortality, lapse = model.mortality, lapse_rate(model, premium_rate)
    assert isinstance(mortality, StepRate) and isinstance(lapse, StepRate)
    valid = is_valid(lapse)
    if len(mortality.edges) + len(lapse.edges) == 0:
        # An edge that divides nothing spares every solver the case of a single step.
        return Steps(jnp.zeros(1), jnp.tile(mortality.rates, 2), jnp.tile(lapse.rates, 2), valid)
    if lapse.edges is mortality.edges or len(lapse.edges) == 0:
        lapses = jnp.broadcast_to(lapse.rates, mortality.rates.shape)
        return Steps(mortality.edges, mortality.rates, lapses, valid)
    edges = jnp.concatenate([mortality.edges, lapse.edges])
    order = jnp.argsort(edges, stable=True)
    mortality_step = jnp.pad(jnp.cumsum(order < len(mortality.edges)), (1, 0))
    lapse_step = jnp.arange(len(edges) + 1) - mortality_step
    return Steps(edges[order], mortality.rates[mortality_step], lapse.rates[lapse_step], valid)


def step_model_objection(model: Model) -> str | None:
    """Why a model is not the paper's Brownian motion with step rates, or `None` if it is."""
    if not isinstance(model.health, BrownianMotion):
        return "needs health to be a BrownianMotion"
    if has_duration_factors(model):
        return "takes no duration factors; use Grid"
    if state_shape(model.population) != ():
        return "needs a population in one dimension"
    if not isinstance(model.mortality, StepRate):
        return "needs mortality to be a StepRate"
    if not isinstance(lapse_form(model), StepRate):
        return "needs lapse to give a StepRate"
    return None
