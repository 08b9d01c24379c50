"""Yearly cash flows, reserves, and the value of a policy already in force."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxins.errors import InputError
from jaxins.model.checks import (
    NON_NEGATIVE,
    Requirement,
    Scalar,
    as_count,
    as_floats,
    enforce,
    is_traced,
)
from jaxins.model.interest import Interest
from jaxins.model.model import Model
from jaxins.pricing.alone import require_finite
from jaxins.pricing.case import DURATION, Case, admit, admit_amount
from jaxins.pricing.contract import LONGEST_TERM, Contract, term_of
from jaxins.pricing.ledger import by_heading, headings, net_value, with_built_in
from jaxins.pricing.payments import in_order
from jaxins.pricing.values import values_by_duration, weighted, yearly_weights
from jaxins.solvers.base import AbstractSolver
from jaxins.solvers.life_table import hazard_before
from jaxins.status import (
    Outcome,
    Status,
    StatusCode,
    first_failure,
    nan_on_failure,
    raise_on_failure,
    unless,
)

Column = Float[Array, " years"]


class CashFlows(Outcome):
    """By policy year, per policy issued, and not discounted.

    `in_force` is at the start of the year. `reserve` is too, before that day's premium, and is per
    policy then in force. The two rates are single-decrement annual rates. `payments` has the
    contract's own, by name.
    """

    policy_year: Int[Array, " years"]
    in_force: Column
    mortality_rate: Column
    lapse_rate: Column
    deaths: Column
    lapses: Column
    premiums: Column
    claims: Column
    surrenders: Column
    maturities: Column
    expenses: Column
    payments: dict[str, Column]
    net_cash_flow: Column
    reserve: Column
    status: StatusCode

    def columns(self) -> dict[str, np.ndarray]:
        """The table, ready for polars or pandas."""
        table: dict[str, Array] = {}
        for name in (field.name for field in dataclasses.fields(self)):
            if name != "status":
                column = getattr(self, name)
                table |= column if name == "payments" else {name: column}
        return {name: np.asarray(column) for name, column in table.items()}

    def _repr_html_(self) -> str:
        return self._html(self.columns())


def cash_flows(
    model: Model,
    contract: Contract,
    premium: ArrayLike,
    years: int | None = None,
    solver: AbstractSolver | None = None,
) -> CashFlows:
    """Project one policy year by year.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        premium: An amount a year.
        years: How many. By default it is the term, or else 100.
        solver: By default, the best that applies. With a model from `model_for`, pass its solver.

    Returns:
        Columns of lives, cash flows and reserves, per policy issued. `columns()` gives them as a
        dict.

    >>> import jaxins as ji
    >>> contract = ji.Contract(1000.0, frequency=1, term=2)
    >>> model, solver, _ = ji.anchored_basis(0.01, None, 0.0).model_for(40, contract)
    >>> ji.cash_flows(model, contract, 12.0, solver=solver).claims.round(2).tolist()
    [10.0, 9.9]
    """
    case = admit(model, contract, solver, by_year=True)
    if years is None:
        term = term_of(case.contract)
        years = 100 if is_traced(term) or np.isinf(term) else int(term)
    if (years := as_count(years, "years")) > LONGEST_TERM:
        raise InputError(f"years must be at most {LONGEST_TERM}, but is {years}")
    require_finite(case.contract, premium := admit_amount(premium, "premium"))
    flows = _cash_flows(case, premium, jnp.asarray(years, float))
    raise_on_failure(flows.status)
    return jax.tree.map(lambda column: column[:years] if column.ndim else column, flows)


def reserves(
    model: Model,
    contract: Contract,
    premium: ArrayLike,
    durations: Any,
    solver: AbstractSolver | None = None,
) -> Float[Array, "*durations"]:
    """The value of future outgo less premiums, per policy in force.

    It allows for who has died or lapsed by then. The present value of a policy in force, at its
    actual premium, is minus this. At the term, the reserve is what is paid on expiry.

    Args:
        model: The lives, and the interest.
        contract: What is promised.
        premium: An amount a year.
        durations: Whole years from issue.
        solver: By default, the best that applies. With a model from `model_for`, pass its solver.

    Returns:
        The reserve at each duration, just before the premium then due.

    >>> import jaxins as ji
    >>> contract = ji.Contract(1000.0, frequency=1, term=2)
    >>> model, solver, _ = ji.anchored_basis(0.01, None, 0.0).model_for(40, contract)
    >>> ji.reserves(model, contract, 8.0, [0, 1], solver).round(2).tolist()
    [3.98, 2.0]
    """
    case = admit(model, contract, solver, by_year=True)
    durations = as_floats(durations, "durations")
    enforce(Requirement("durations", durations, DURATION))
    require_finite(case.contract, premium := admit_amount(premium, "premium"))
    flows = _cash_flows(case, premium, durations.max(initial=0))
    raise_on_failure(flows.status)
    years, policy = durations.astype(int), case.contract.policy(premium)
    payments = with_built_in(case.contract.payments).values()
    found = flows.reserve[years] + sum(
        x.due(policy, years - 1) for x in payments if x.on == "expiry"
    )
    return nan_on_failure(found, unless(DURATION.holds(durations), Status.INVALID_INPUT))


@eqx.filter_jit
def _cash_flows(case: Case, premium: Scalar, up_to: Scalar) -> CashFlows:
    amount, force = case.contract.sum_insured, case.model.interest.force
    (valued, counted), status = case.as_policy().yearly(
        premium / amount, up_to, (case.model.interest, Interest(force=0.0))
    )
    payments, policy = with_built_in(case.contract.payments), case.contract.policy(premium)
    reserve = -net_value(payments, values_by_duration(case.contract, policy, valued, force))
    status = first_failure(
        unless(NON_NEGATIVE.holds(premium), Status.INVALID_INPUT),
        status,
        unless(jnp.isfinite(reserve), Status.INFINITE_VALUE),
    )

    years, no_interest = jnp.arange(len(reserve)), jnp.zeros(())
    covered = years < term_of(case.contract)
    in_force = covered * jnp.exp(-hazard_before(counted.killing(no_interest), jnp.ones(())))
    happening = yearly_weights(counted, no_interest).times(in_force)
    paid = weighted(case.contract, policy, years, happening)
    totals = by_heading(payments, paid)
    fields = {field.name for field in dataclasses.fields(CashFlows)}
    own = in_order({name: totals.pop(name) for name in headings(payments) if name not in fields})
    mortality_rate, lapse_rate = counted.annual_rates
    columns = {
        "in_force": in_force,
        "mortality_rate": covered * mortality_rate,
        "lapse_rate": covered * lapse_rate,
        "deaths": happening.events["death"],
        "lapses": happening.events["lapse"],
        **totals,
        "payments": own,
        "net_cash_flow": net_value(payments, paid),
        "reserve": reserve,
    }
    columns = jax.tree.map(lambda column: nan_on_failure(column, status), columns)
    return CashFlows(policy_year=years + 1, **columns, status=status)  # type: ignore[arg-type]
