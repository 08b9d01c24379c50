"""The sweep, cut down for throughput: one flow, four carried numbers, and nothing stored.

It follows the paper's z = γ + u · exp(-slow · ...) + v · exp(-fast · ...) directly, so it needs
every killing rate to be clearly positive. `Sweep` has no such limit, and takes over elsewhere.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxins.model.checks import Scalar
from jaxins.model.health import BrownianMotion
from jaxins.model.lapse import LinearLapse, PowerLapse, SaturatingLapse
from jaxins.model.model import Model
from jaxins.model.population import Exponential, Normal, Point
from jaxins.model.rates import StepRate
from jaxins.solvers.special import computed_once
from jaxins.solvers.steps.averages import Averages, decay_average
from jaxins.solvers.steps.layout import (
    AlongDrift,
    Exponents,
    Windows,
    along_drift,
    discriminant,
    exponents,
    step_model_objection,
    steps_of,
)

_RESPONSES = (PowerLapse, LinearLapse, SaturatingLapse)
_NORMAL_REACH = 8.3  # Standard deviations, beyond which lie 1e-16 of the lives.
_OPEN = 1e20  # An infinite width would make derivatives NaN.


def kernel_applies(model: Model) -> bool:
    """Whether a model has the structure that the kernel needs."""
    return (
        step_model_objection(model) is None
        and model.interest.force.ndim == 0
        and isinstance(model.population, Point | Normal | Exponential)
        and (model.lapse is None or type(model.lapse) in _RESPONSES or _is_fixed(model.lapse))
    )


def _is_fixed(lapse: object) -> bool:
    return isinstance(lapse, StepRate)


class _Step(NamedTuple):
    """What all policies share on a step."""

    number: Int[Array, "*steps"]
    window: Windows
    width: Float[Array, "*steps"]  # Vast where the step is open.
    decay_ratio: Float[Array, "*steps"]  # exp(-fast · width) / exp(-slow · width), whatever k is.
    mortality: Float[Array, "*steps"]
    base_lapse: Float[Array, "*steps"]
    elasticity: Float[Array, "*steps"] | None  # Only if it differs by step.


class Loads(NamedTuple):
    """Level expenses per unit of sum insured."""

    share: Scalar  # Of the premium.
    initial: Scalar
    yearly: Scalar
    claim: Scalar


KERNEL_EXPENSES = ("premium_expense", "initial_expense", "policy_expense", "claim_expense")
"""The terms that are `Loads`. Besides these and a margin, the kernel knows none of a contract."""
KERNEL_PAYMENTS = frozenset({"premiums", "claims", "surrenders", "maturities", *KERNEL_EXPENSES})
"""Those that it values, or knows to be 0 on a plain contract."""


def loads_of(terms: Mapping[str, Scalar]) -> Loads:
    return Loads(*(terms[name] for name in KERNEL_EXPENSES))


def unit_return(
    model: Model,
    age: Scalar,
    multiplier: Scalar,
    premium_rate: Scalar,
    loads: Loads | None,
    near: tuple[Array, Array] | None = None,
) -> Scalar:
    """VAR per unit of sum insured, for the population moved by `age` and mortality multiplied.

    Given the steps that are `near` the population, it skips those behind and sweeps back over those
    ahead at half the cost. It then has no reverse-mode derivative.
    """
    assert isinstance(model.health, BrownianMotion)
    motion, steps = along_drift(model.health), _shared_steps(model)
    share, initial, yearly, claim = loads or (0, 0, 0, 0)
    income, benefit = premium_rate * (1 - share) - yearly, 1 + claim
    lapse_factor = _lapse_factor(model, premium_rate)

    def rates_on(step: _Step) -> tuple[Scalar, Exponents]:
        mortality = multiplier * step.mortality
        killing = _shared(model.interest.force + mortality + step.base_lapse * lapse_factor(step))
        root = jnp.sqrt(discriminant(motion, killing))
        rates = exponents(motion, killing, root)
        inverse = 1 / (killing * rates.carry)  # One division serves for two.
        level = (income - benefit * mortality) * rates.carry * inverse
        return level, rates._replace(slow=killing * killing * inverse)

    averages_on = _population_averages(
        model, age, motion, steps, lambda step: rates_on(step)[1], near
    )

    def cross(carried: tuple[Scalar, ...], step: _Step) -> tuple[tuple[Scalar, ...], None]:
        # At the edge reached, diffusivity · z' = gain · z + offset, and the average so far is
        # weight · z + total.
        gain, offset, weight, total = carried
        level, rates = rates_on(step)
        mass, slow_mean, fast_mean = averages_on(step, rates)
        slow_decay = jnp.exp(-rates.slow * step.width)
        fast_decay = slow_decay * step.decay_ratio
        slow_flux = motion.diffusivity * rates.slow
        coupling = (slow_flux - gain) * slow_decay
        inverse_pivot = 1 / (rates.carry + gain + coupling * fast_decay)
        # The coefficient v, as an affine function of z at the next edge.
        v_gain = coupling * inverse_pivot
        v_offset = -((gain + coupling) * level + offset) * inverse_pivot
        u_weight = weight * slow_decay + slow_mean
        v_weight = weight + fast_mean - u_weight * fast_decay
        return (
            slow_flux - rates.root * fast_decay * v_gain,
            -slow_flux * level - rates.root * fast_decay * v_offset,
            u_weight + v_weight * v_gain,
            total + (weight + mass - u_weight) * level + v_weight * v_offset,
        ), None

    start: tuple[Scalar, ...] = (jnp.zeros_like(premium_rate),) * 4
    steps = jax.tree.map(motion.along, steps)
    if near is None:
        return jax.lax.scan(jax.checkpoint(cross, prevent_cse=False), start, steps)[0][-1] - initial

    def cross_back(carried: tuple[Scalar, ...], step: _Step) -> tuple[tuple[Scalar, ...], None]:
        # At the edge reached, diffusivity · z' = offset - loss · z.
        (loss, offset), (level, rates) = carried, rates_on(step)
        slow_decay, slow_flux = jnp.exp(-rates.slow * step.width), motion.diffusivity * rates.slow
        # XLA would turn slow_decay**2 into a second exponential.
        echo = (rates.carry - loss) * slow_decay * (slow_decay * step.decay_ratio)
        scale = rates.root / (slow_flux + loss + echo)
        earlier = rates.carry - echo * scale
        return (earlier, earlier * level + slow_decay * (offset - loss * level) * scale), None

    def on(number: Array) -> _Step:
        return jax.tree.map(lambda per_step: per_step[number], steps)

    (first, beyond), count = near, len(steps.number)
    gain, upstream, weight, total = jax.lax.fori_loop(
        first, beyond, lambda number, carried: cross(carried, on(number))[0], start
    )
    loss, downstream = jax.lax.fori_loop(
        0,
        count - beyond,
        lambda n, x: cross_back(x, on(count - 1 - n))[0],
        (start[0] + 1, start[0]),
    )
    return total + weight * (downstream - upstream) / (gain + loss) - initial


@jax.custom_jvp
def _shared(x: Scalar) -> Scalar:
    """The identity, for a number whose cotangent is long to work out and has several readers."""
    return x


_shared.defjvps(lambda tangent, _, x: computed_once(tangent, x))


def steps_near(model: Model, ages: Float[Array, " policies"]) -> tuple[Array, Array] | None:
    """Along the drift: the first step that these lives can reach, and the first past them all."""
    assert isinstance(model.health, BrownianMotion)
    match population := model.population:
        case Point():
            centre, reach = population.x, jnp.zeros(())
        case Normal():
            centre, reach = population.mean, _NORMAL_REACH * population.std
        case _:
            return None
    motion, window = along_drift(model.health), _shared_steps(model).window
    lowest, highest = centre - reach + ages.min(), centre + reach + ages.max()
    behind = jnp.where(motion.rising, lowest - window.upper, window.lower - highest)
    ahead = jnp.where(motion.rising, window.lower - highest, lowest - window.upper)
    has_upstream, has_downstream = window.ends(motion.rising)
    # A life gets back over a distance with probability exp(-speed · distance / diffusivity).
    unreached = has_downstream & (motion.speed * behind > 36 * motion.floored_diffusivity)
    return unreached.sum(), len(ahead) - jnp.sum(has_upstream & (ahead > 0))


def _shared_steps(model: Model) -> _Step:
    assert isinstance(model.health, BrownianMotion)
    motion, response = along_drift(model.health), model.lapse
    elasticity = None
    if isinstance(response, _RESPONSES):
        model = eqx.tree_at(lambda model: model.lapse, model, response.base)
        if response.elasticity.ndim:
            # Put the elasticities on the common steps by passing them off as lapse rates.
            disguised = eqx.tree_at(lambda model: model.lapse.rates, model, response.elasticity)
            elasticity = steps_of(disguised, jnp.ones(())).lapse
    steps = steps_of(model, jnp.ones(()))
    windows = steps.windows
    drift_decay = jnp.exp(-motion.speed * windows.width / motion.floored_diffusivity)
    return _Step(
        number=jnp.arange(len(steps.mortality), dtype=jnp.int32),
        window=windows,
        width=jnp.where(windows.is_bounded, windows.width, _OPEN),
        decay_ratio=drift_decay,
        mortality=steps.mortality,
        base_lapse=steps.lapse,
        elasticity=elasticity,
    )


def _lapse_factor(model: Model, premium_rate: Scalar) -> Callable[[_Step], Scalar]:
    """The multiple of base lapse on a step, worked out once where all steps share it."""
    response = model.lapse
    if not isinstance(response, _RESPONSES):
        return lambda step: jnp.ones(())
    price = premium_rate / response.reference
    if response.elasticity.ndim == 0:
        factor = response.factor(price)
        return lambda step: factor
    return lambda step: eqx.tree_at(lambda r: r.elasticity, response, step.elasticity).factor(price)


def _population_averages(
    model: Model,
    age: Scalar,
    motion: AlongDrift,
    steps: _Step,
    exponents_on: Callable[[_Step], Exponents],
    near: tuple[Array, Array] | None,
) -> Callable[[_Step, Exponents], Averages]:
    population = model.population.moved(age)

    def of_both_exponentials(
        window: Windows, rates: Exponents, mean: Callable[[Scalar, Array], Scalar]
    ) -> tuple[Scalar, Scalar]:
        has_upstream, has_downstream = window.ends(motion.rising)
        return (
            jnp.where(has_downstream, mean(rates.slow, ~motion.rising), 0.0),
            jnp.where(has_upstream, mean(rates.fast, motion.rising), 0.0),
        )

    if isinstance(population, Point):
        # A point lies on one step, so its exponentials stay out of the loop.
        x = population.x
        if near is None:
            number = jnp.searchsorted(steps.window.upper[:-1], x, method="scan_unrolled")
        else:
            number = _step_among(near, x, motion, steps.window)
        own = jax.tree.map(lambda per_step: per_step[number], steps)

        def decayed(rate: Scalar, from_lower: Array) -> Scalar:
            distance = jnp.where(from_lower, x - own.window.lower, own.window.upper - x)
            return jnp.exp(-rate * jnp.where(distance < 0, 0.0, distance))

        slow, fast = of_both_exponentials(own.window, exponents_on(own), decayed)
        return lambda step, _: Averages(
            *(jnp.where(step.number == number, mean, 0.0) for mean in (1.0, slow, fast))
        )

    def of_density(step: _Step, rates: Exponents) -> Averages:
        def mean(rate: Scalar, from_lower: Array) -> Scalar:
            return decay_average(population, step.window, rate, from_lower)

        mass = mean(jnp.zeros(()), jnp.array(True))
        return Averages(mass, *of_both_exponentials(step.window, rates, mean))

    return of_density


def _step_among(near: tuple[Array, Array], x: Scalar, motion: AlongDrift, window: Windows) -> Array:
    """Comparing with the few edges nearby is quicker than a search, which has to gather."""
    count = len(window.upper)
    first, beyond = jnp.where(motion.rising, jnp.stack(near), count - jnp.stack(near[::-1]))
    start = jnp.full_like(x, first, jnp.int32)
    return jax.lax.fori_loop(first, beyond - 1, lambda n, own: own + (window.upper[n] < x), start)
