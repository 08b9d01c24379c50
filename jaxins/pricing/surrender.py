"""What surrender costs, and how much of that is adverse selection."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxins.model.checks import Scalar
from jaxins.model.health import BrownianMotion
from jaxins.model.model import Model
from jaxins.model.population import Point
from jaxins.model.rates import StepRate
from jaxins.pricing.break_even import REPORTED_BY_STATUS, smallest_zero
from jaxins.pricing.case import Case, admit
from jaxins.pricing.contract import Contract
from jaxins.pricing.values import MortalitySwap
from jaxins.solvers.base import AbstractSolver, Flows, Times
from jaxins.solvers.life_table import Yearly
from jaxins.solvers.steps.sweep import Sweep
from jaxins.status import Outcome, StatusCode, first_failure, nan_on_failure, raise_on_failure

_CELLS = 192
_REACH = 30.0  # The time grid ends at this multiple of the annuity.


class SurrenderCost(Outcome):
    """Break-even premiums per year: with no lapse, with lapse blind to health, and as modelled."""

    no_lapse: Scalar
    blind: Scalar
    selective: Scalar
    status: StatusCode

    @property
    def loading(self) -> Scalar:
        """The adverse-selection loading: what it costs that it is the healthy who leave."""
        return self.selective - self.blind


def surrender_cost(
    model: Model, contract: Contract, solver: AbstractSolver | None = None
) -> SurrenderCost:
    """Split the cost of surrender into that of losing policies, and that of losing healthy ones.

    The blind cohort lapses, at each duration, at the rate of the selective cohort at its break-even
    premium, but whatever its health. Its mortality is therefore that of a cohort with no lapse.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        solver: By default, the best that applies. With a model from `model_for`, pass its solver.

    Returns:
        The break-even premiums with no lapse, with blind lapse and with selective lapse, and a
        `status`.

    >>> import jaxins as ji
    >>> health, lives = ji.BrownianMotion(1.0, 0.5), ji.Point(40.0)
    >>> deaths, lapses = ji.StepRate([], [0.02]), ji.StepRate([], [0.05])
    >>> model = ji.Model(health, lives, deaths, lapses, ji.Interest(force=0.03))
    >>> round(float(ji.surrender_cost(model, ji.Contract(1000.0)).selective), 2)
    20.0
    """
    cost = _surrender_cost(admit(model, contract, solver))
    raise_on_failure(cost.status, spare=REPORTED_BY_STATUS)
    return cost


@eqx.filter_jit
def _surrender_cost(case: Case) -> SurrenderCost:
    loyal = eqx.tree_at(lambda case: case.model.lapse, case, None, is_leaf=lambda x: x is None)
    selective, no_lapse = smallest_zero(case), smallest_zero(loyal)
    effect = _effect_by_year if case.by_year else _effect_in_continuous_time
    loading, status = effect(case, loyal, selective.premium / case.contract.sum_insured)
    status = first_failure(selective.status, no_lapse.status, status)
    blind = nan_on_failure(selective.premium - loading, status)
    return SurrenderCost(no_lapse.premium, blind, selective.premium, status)


def _effect_by_year(case: Case, loyal: Case, rate: Scalar) -> tuple[Scalar, StatusCode]:
    lapsing, staying = case.settled(rate), loyal.settled(rate)
    assert isinstance(lapsing.cohort, Yearly) and isinstance(staying.cohort, Yearly)
    mortality = staying.cohort.hazards[:, 0]
    swap = MortalitySwap.of(case.contract, lapsing.cohort, mortality, case.model.interest)
    blind, status = dataclasses.replace(lapsing, swap=swap).break_even_rate()
    return (rate - blind) * case.contract.sum_insured, first_failure(status, staying.status)


def _effect_in_continuous_time(case: Case, loyal: Case, rate: Scalar) -> tuple[Scalar, StatusCode]:
    rate = case.price_levels(rate)
    annuity = jax.lax.stop_gradient(case.solver.totals(case.model, rate).in_force)
    times = annuity * (jnp.geomspace(1.0, 1 + _REACH, _CELLS + 1) - 1).at[0].set(0.0)
    lapsing, staying = (c.solver.flows(c.model, rate, times) for c in (case, loyal))

    # Both cohorts as life tables by duration, so that the grid's error cancels between them. What
    # is left of it falls with the square of the spacing, and a grid twice as coarse removes that.
    tables = []
    for stride in (1, 2):
        mortality, lapse = _hazards(lapsing, times, stride)
        tables += [(_hazards(staying, times, stride)[0], lapse), (mortality, lapse)]

    def price(table: Float[Array, "2 cells"]) -> tuple[Scalar, StatusCode]:
        mortality, lapse = (StepRate(times[1:-1], rates) for rates in table)
        by_duration = Model(
            BrownianMotion(1.0, 0.0), Point(0.0), mortality, lapse, case.model.interest
        )
        result = smallest_zero(Case(by_duration, case.contract, Sweep()))
        return result.premium, result.status

    premiums, codes = jax.lax.map(price, jnp.array(tables))
    fine, coarse = premiums[1::2] - premiums[::2]
    return (4 * fine - coarse) / 3, first_failure(lapsing.status, staying.status, codes.max())


def _hazards(flows: Flows, times: Times, stride: int) -> Float[Array, "2 cells"]:
    """The cohort's forces of mortality and of lapse, constant over `stride` cells at a time."""
    in_force = flows.in_force[::stride]
    exits = jnp.diff(jnp.stack([flows.deaths, flows.lapses])[:, ::stride])
    # Once almost nobody is left the curves are rounding noise, so the last sound rates go on.
    sound = (in_force[1:] > jnp.finfo(times.dtype).eps ** 0.5) & (exits.sum(axis=0) > 0)
    ratio = jnp.where(sound, in_force[:-1], 1.0) / jnp.where(sound, in_force[1:], 1.0)
    per_exit = jnp.log(ratio) / jnp.diff(times[::stride]) / jnp.where(sound, exits.sum(axis=0), 1.0)
    latest = jax.lax.cummax(jnp.where(sound, jnp.arange(len(sound)), 0))
    return jnp.repeat(jnp.maximum(per_exit * exits, 0.0)[:, latest], stride, axis=1)
