"""What a change of price does to lapse, to the mortality of those who stay, and to value."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxins.errors import InputError
from jaxins.model.checks import Requirement, Rule, Scalar, as_count, as_floats, enforce, is_traced
from jaxins.model.model import Model
from jaxins.pricing.alone import require_finite
from jaxins.pricing.break_even import BreakEven, smallest_zero
from jaxins.pricing.case import Case, admit, admit_amount, depends_on_duration
from jaxins.pricing.contract import TERM, Contract, term_of
from jaxins.pricing.maximum import BestPremium, maximise
from jaxins.pricing.search import HIGHEST_RATE
from jaxins.pricing.settled import Past, Settled
from jaxins.pricing.values import MortalitySwap
from jaxins.solvers.base import AbstractSolver
from jaxins.solvers.life_table import Yearly, hazard_before
from jaxins.status import (
    Result,
    Status,
    StatusCode,
    first_failure,
    nan_on_failure,
    raise_on_failure,
    unless,
)

Column = Float[Array, " changes"]
_CHANGE = Rule(
    "a finite share above -1, such as 0.1 for 10% dearer", lambda x: (x > -1) & (x < jnp.inf)
)


class Repricing(Result):
    """For each price change. Values are per policy in force when the price changes, and as of then.

    `lapse_rate` is for the first year at the new price. `mortality_ratio` is the value of all later
    claims over their value at the mortality of the unchanged price. `value_ignoring_selection`
    assumes that mortality, with the same lapses. `best` looks up to the dearest price or, if no
    premium breaks even, everywhere, and then shows how near one can come.

    With a renewal, those who leave at once are still counted as in force, and are in `lapse_rate`.
    """

    price_change: Column
    premium: Column
    lapse_rate: Column
    mortality_ratio: Column
    value: Column
    value_ignoring_selection: Column
    break_even: BreakEven
    best: BestPremium


def reprice(
    model: Model,
    contract: Contract,
    premium: ArrayLike,
    changes: Any,
    solver: AbstractSolver | None = None,
    *,
    from_year: int = 1,
) -> Repricing:
    """Show what changes of price do to lapse, to the mortality of those who stay, and to value.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        premium: The amount a year before the change.
        changes: Shares, such as 0.1 for 10% dearer.
        solver: By default, the best that applies. With a model from `model_for`, pass its solver.
        from_year: The first policy year at the new price.

    Returns:
        For each change: `lapse_rate`, `mortality_ratio`, `value` and `value_ignoring_selection`. It
        also has the `break_even` price and the `best` one.

    >>> import jaxins as ji
    >>> contract = ji.Contract(1000.0, frequency=1, term=2)
    >>> model, solver, _ = ji.anchored_basis(0.01, None, 0.0).model_for(40, contract)
    >>> result = ji.reprice(model, contract, 10.0, [0.0, 0.2], solver, from_year=2)
    >>> abs(result.value).round(6).tolist()
    [0.0, 2.0]
    """
    case, premium = admit(model, contract, solver, by_year=True), admit_amount(premium, "premium")
    changes = jnp.ravel(as_floats(changes, "changes"))
    enforce(Requirement("changes", changes, _CHANGE))
    duration = jnp.asarray(as_count(from_year, "from_year") - 1.0)
    amount = case.contract.sum_insured
    enforce(Requirement("from_year", duration + 1, TERM))
    for term in (case.contract.term, case.contract.premium_term):
        if term is not None and not is_traced(term) and from_year > term:
            raise InputError(f"from_year is {from_year}, but premiums end after year {term:g}")
    case = Case(case.model, case.contract, case.solver, Past(duration, premium / amount, True))
    require_finite(case.contract, premium)
    columns, status = _table(case.as_policy(case.past), changes)
    raise_on_failure(status)

    # At issue, the searches can often use an exact solver.
    is_timeless = from_year == 1 and not depends_on_duration(case.model, case.contract)
    searched = admit(model, contract, solver) if is_timeless else case
    zero = smallest_zero(searched)
    highest = jnp.where(
        zero.status == Status.NO_BREAK_EVEN,
        HIGHEST_RATE * amount,
        premium * (1 + changes.max(initial=0)),
    )
    lapse_rate, mortality_ratio, value, blind_value = columns
    premiums, best = premium * (1 + changes), maximise(searched, highest)
    return Repricing(changes, premiums, lapse_rate, mortality_ratio, value, blind_value, zero, best)


@eqx.filter_jit
def _table(case: Case, changes: Column) -> tuple[tuple[Column, ...], StatusCode]:
    assert case.past is not None
    force, (duration, old_rate, _) = case.model.interest.force, case.past
    year, rates = duration.astype(int), old_rate * jnp.append(1 + changes, 1.0)
    (cohorts,), codes = jax.lax.map(
        lambda rate: case.yearly(rate, duration, (case.model.interest,)), rates
    )
    unchanged = cohorts.hazards[-1, :, 0]

    def row(rate: Scalar, yearly: Yearly) -> tuple[Scalar, ...]:
        settled = Settled(case.contract, yearly, force, case.past, jnp.int32(Status.OK))
        swap = MortalitySwap.of(case.contract, yearly, unchanged, case.model.interest)
        value, _ = settled.value(rate)
        blind_value, _ = dataclasses.replace(settled, swap=swap).value(rate)
        years, mortality = jnp.arange(len(unchanged)), yearly.hazards[:, 0]
        counts = (years >= year) & (years < term_of(case.contract)) & (mortality > 0)
        reach = jnp.exp(-hazard_before(yearly.killing(force), years >= year))
        claims = jnp.where(counts, reach * yearly.exit_values[:, 0], 0.0)
        ratio = claims.sum() / jnp.sum(claims * unchanged / jnp.where(counts, mortality, 1.0))
        at_once = 0.0 if yearly.renewals is None else yearly.renewals[year, 0]
        return -jnp.expm1(-yearly.hazards[year, 1] - at_once), ratio, value, blind_value

    columns = jax.vmap(row)(rates, cohorts)
    status = first_failure(codes.max(), unless(jnp.isfinite(columns[2]), Status.INFINITE_VALUE))
    return tuple(nan_on_failure(column[:-1], status) for column in columns), status
