"""Prove, once for a whole portfolio, that VAR has no second zero for a fast solver to fall into.

The slope of VAR in p is itself a present value, of the flow 1 - z · ∂D/∂p. Mortality is not
negative, so z ≤ p · z_1, where z_1 is the annuity. VAR therefore rises, for every population,
wherever z_1 · ∂D/∂log p < 1 in every state. More mortality only lowers z_1, and expenses only z.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.model.checks import Scalar
from jaxins.model.model import Model, with_mortality_times
from jaxins.model.population import Point
from jaxins.solvers.steps.layout import steps_of
from jaxins.solvers.steps.relations import plain_relations
from jaxins.solvers.steps.stepwise import problem_of
from jaxins.solvers.steps.sweep import edge_values, eliminate

_PREMIUMS = 48
_SPAN = 1e4
_MARGIN = 0.97


@eqx.filter_jit
def rises_up_to(model: Model, least_multiplier: Scalar, highest_rate: Scalar) -> Scalar:
    """A premium rate, at most `highest_rate`, below which VAR is shown to be increasing.

    Every killing rate must be positive.
    """
    model = with_mortality_times(model, least_multiplier)
    model = eqx.tree_at(lambda model: model.population, model, Point(0.0))
    uppers = highest_rate * jnp.geomspace(1 / _SPAN, 1.0, _PREMIUMS)
    lowers = jnp.pad(uppers[:-1], (1, 0))

    def response(rate: Scalar) -> Float[Array, " steps"]:
        return jax.jvp(lambda rate: steps_of(model, rate).lapse, (rate,), (rate,))[1]

    def holds_between(ends: tuple[Scalar, Scalar]) -> Array:
        lower, upper = ends
        steps = steps_of(model, lower)  # The annuity is largest at the lower premium.
        problem = problem_of(model, steps, model.interest.force)
        _, back = eliminate(problem.motion, plain_relations(problem), steps.flows[:, :1])
        at_edges = jnp.pad(problem.motion.along(edge_values(back)[:, 0]), 1)
        # Within a step z_1 has no maximum above 1 / k.
        annuity = jnp.maximum(jnp.maximum(at_edges[1:], at_edges[:-1]), 1 / problem.killing)
        near_lower = jnp.maximum(lower, upper / _SPAN)
        chord = (steps_of(model, upper).lapse - steps.lapse) / jnp.log(upper / near_lower)
        steepest = jnp.maximum(jnp.maximum(response(near_lower), response(upper)), chord)
        return jnp.all(steepest * annuity < _MARGIN)

    holds = jax.lax.map(holds_between, (lowers, uppers))
    return jnp.min(jnp.where(holds, highest_rate, lowers))
