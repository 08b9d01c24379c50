"""A contract's payments with no book behind them, and the search for amounts that are no number."""

import dataclasses
import difflib
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxins.errors import InputError
from jaxins.model.checks import as_floats, is_traced
from jaxins.pricing.contract import KNOWN_NAMES, LONGEST_TERM, Contract, further_names
from jaxins.pricing.payments import Payment, Payments, retraced
from jaxins.pricing.policy import Policy, Year

_TRIAL_RATES = (1.2345e-4, 1.2345e-2, 1.2345)


def ready_alone(contract: Contract, issue_age: float | None) -> Contract:
    """Raise unless the contract has all that its payments read, and they give numbers."""
    if contract.rates is not None:
        raise InputError(
            "a contract's rate tables need a job on a book, such as value_portfolio; here, give "
            "the policy's own row of each as a term of the contract, or in Contract(columns=)"
        )
    if not contract.payments:
        return contract
    payments, columns = retraced(contract.payments), contract.columns
    if issue_age is not None and "issue_age" in further_names(payments):
        columns = columns | {"issue_age": as_floats(issue_age, "issue_age")}
    for name in further_names(payments):
        if name not in columns:
            advice = f"give it as Contract(columns={{{name!r}: ...}})"
            raise InputError(unknown_name(payments, name, columns, advice))
    contract = dataclasses.replace(contract, payments=payments, columns=columns)
    require_finite(contract, jnp.array(jnp.nan))
    return contract


def unknown_name(payments: Payments, name: str, others: Iterable[str], advice: str) -> str:
    reader = next(
        x.heading or key for key, x in payments.items() if name in further_names({key: x})
    )
    if near := difflib.get_close_matches(name, [*KNOWN_NAMES, *others], 1, 0.8):
        advice = f"write {near[0]} if you mean that, or else {advice}"
    return f"the payment {reader} reads {name}, which is not known; {advice}"


def require_finite(contract: Contract, premium: Array) -> None:
    """Under a transformation nothing can be raised, and the value is NaN."""
    if any(map(is_traced, jax.tree.leaves((contract, premium)))):
        return
    with jax.ensure_compile_time_eval():
        for name, payment in contract.payments.items():
            if year := int(first_undefined_year(payment, contract.policy(premium))):
                raise InputError(not_finite(payment.heading or name, year))


def not_finite(name: str, year: int) -> str:
    return f"the payment {name} is not a finite number in policy year {year}"


@eqx.filter_jit
def first_undefined_year(
    payment: Payment, policy: Policy, first: Year = 0, last: Year = LONGEST_TERM + 1
) -> Int[Array, "*policies"]:
    """From 1, or else 0. Where the premium is NaN, the amount must fail at each of a wide range."""
    shape = jnp.shape(policy.premium)
    years = np.arange(LONGEST_TERM + 2).reshape(-1, *[1] * len(shape))

    def fails(trial_rate: Array) -> Array:
        trial = trial_rate * policy.terms["sum_insured"]
        paying = policy._replace(
            premium=jnp.where(jnp.isnan(policy.premium), trial, policy.premium)
        )
        return ~jnp.isfinite(payment.due(paying, years)) & (years >= first) & (years <= last)

    undefined = jax.lax.map(fails, jnp.array(_TRIAL_RATES)).all(axis=0)
    return jnp.where(undefined.any(axis=0), undefined.argmax(axis=0) + 1, 0)
