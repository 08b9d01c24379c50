"""How far an affine lapse rate strays from the model's assumption that rates are not negative."""

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import ArrayLike

from jaxins.model.checks import Scalar, checked_copy
from jaxins.model.model import Model, lapse_rate
from jaxins.model.population import Exponential, Normal, Point, Points
from jaxins.model.rates import AffineRate
from jaxins.pricing.case import admit_amount
from jaxins.pricing.contract import Contract


def negative_lapse_share(model: Model, contract: Contract, premium: ArrayLike) -> Scalar:
    """The share of the population at issue whose `AffineRate` of lapse is negative.

    Values are then weighted expectations: the formulas hold, but no real cohort behaves that way.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        premium: An amount a year.

    Returns:
        A share from 0 to 1.

    >>> import jaxins as ji
    >>> health, lives = ji.BrownianMotion(1.0, 0.5), ji.Point(40.0)
    >>> deaths, lapses = ji.StepRate([], [0.02]), ji.StepRate([], [0.05])
    >>> model = ji.Model(health, lives, deaths, lapses, ji.Interest(force=0.03))
    >>> float(ji.negative_lapse_share(model, ji.Contract(), 0.02))
    0.0
    """
    rate = admit_amount(premium, "premium") / checked_copy(contract, "contract").sum_insured
    return share_with_negative_lapse(checked_copy(model, "model"), rate)


def share_with_negative_lapse(model: Model, premium_rate: Scalar) -> Scalar:
    lapse, population = lapse_rate(model, premium_rate), model.population
    if not isinstance(lapse, AffineRate):
        return jnp.zeros(())
    match population:
        case Point():
            return (lapse(population.x) < 0).astype(float)
        case Points():
            return jnp.average(lapse(population.x) < 0, weights=population.weights)
        case Normal():
            mean, spread = lapse(population.mean), jnp.linalg.norm(lapse.slope * population.std)
            return jnp.where(spread > 0, ndtr(-mean / spread), mean < 0)
    assert isinstance(population, Exponential)
    first = lapse(population.lowest)
    turns = first * lapse.slope < 0
    beyond_turn = jnp.exp(population.rate * first / jnp.where(turns, lapse.slope, 1.0))
    one_sign = (first < 0) | (lapse.slope < 0)
    return jnp.where(turns, jnp.where(first > 0, beyond_turn, 1 - beyond_turn), one_sign)
