"""The compiled half of sensitivities: one reverse pass for each policy, at its solved premium.

The premium solves VAR(p, θ) = 0, so dp/dθ = -VAR_θ / VAR_p. Had lapse ignored the change in p, the
divisor would have been the annuity, and that is the direct effect.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxins.model.checks import Scalar
from jaxins.model.names import leaves_by_name, with_leaves
from jaxins.portfolio.book import Rows
from jaxins.portfolio.careful import AbstractCases
from jaxins.portfolio.kernel import Loads, unit_return
from jaxins.portfolio.model_basis import MovedCases
from jaxins.portfolio.tabulated import AbstractCohortCases
from jaxins.pricing.case import Case, Past
from jaxins.pricing.contract import Contract

EXPENSES = ("premium_expense", "initial_expense", "policy_expense", "claim_expense")
Slots = Float[Any, "policies slots"]


class Slopes(NamedTuple):
    """Per unit of sum insured. What is `None` is `premium` times a number for each policy."""

    premium: Slots
    direct: Slots | None
    value: Slots | None
    direct_share: Float[Any, " policies"]
    value_share: Float[Any, " policies"]
    finite: Bool[Any, " policies"]


def numbers_of(cases: AbstractCases, row: Rows, names: tuple[str, ...]) -> list[Array]:
    """A name is an expense of the row, or a path in the cases."""
    known = leaves_by_name(cases) | {name: row.terms[name] for name in EXPENSES}
    return [known[name] for name in names]


def _with_numbers(
    cases: Any, row: Rows, names: tuple[str, ...], numbers: list[Array]
) -> tuple[Any, dict[str, Array]]:
    given = dict(zip(names, numbers, strict=True))
    return with_leaves(cases, given), row.terms | {n: given[n] for n in EXPENSES if n in given}


def _flat(slopes: list[Array]) -> Array:
    return jnp.concatenate([slope.ravel() for slope in slopes])


@eqx.filter_jit
def general_slopes(
    cases: AbstractCases,
    names: tuple[str, ...],
    frequency: int | None,
    rows: Rows,
    extra: tuple[Any, Array],
) -> Slopes:
    """`extra` also holds the break-even rates. Every row has a premium."""

    def one(row: Rows, extra: Any, rate: Scalar) -> Slopes:
        local, row, extra = cases.local(row, extra)

        def returns(numbers: list[Array], rate: Scalar) -> tuple[Array, Array]:
            own, terms = _with_numbers(local, row, names, numbers)
            case, _ = own.case_for(row, extra, Contract(1.0, frequency, **terms))

            def at(rate: Scalar, duration: Scalar, margin: Scalar) -> Array:
                past = Past(duration, rate) if case.by_year else None
                legs = Case(case.model, case.contract, case.solver, past).legs(rate)
                annuity = legs.annuity - margin * legs.gross_annuity
                return jnp.stack([rate * annuity - legs.outgo, annuity])

            pairs = (rate, row.premium_rate), (0.0, row.duration), (terms["profit_margin"], 0.0)
            (target, annuity), (value, _) = jax.vmap(at)(*map(jnp.array, pairs))
            moves = isinstance(own, AbstractCohortCases) and hasattr(case.model.lapse, "reference")
            reference = jnp.log(case.model.lapse.reference) if moves else 0 * rate
            return jnp.stack([target, value, reference]), annuity

        (slopes, by_rate), annuity = jax.jacrev(returns, (0, 1), has_aux=True)(
            numbers_of(local, row, names), rate
        )
        target, value, reference = jax.vmap(_flat)(slopes)
        # Lapse sees the premium over its reference, so a reference that moves is feedback too.
        held = target + rate * (by_rate[0] - annuity) * reference
        found = -target / by_rate[0], -held / annuity, value
        return Slopes(*found, 0 * rate, 0 * rate, jnp.isfinite(jnp.stack(found)).all())

    return jax.vmap(one)(rows, *extra)


@eqx.filter_jit
def tuned_slopes(
    cases: MovedCases, names: tuple[str, ...], valued: bool, rows: Rows, rates: Array
) -> Slopes:
    """Through the cut-down sweep. Unless `valued`, each policy pays its break-even premium."""

    def one(row: Rows, rate: Scalar) -> Slopes:
        def target(numbers: list[Array], rate: Scalar, drain: Scalar, margin: Scalar) -> Scalar:
            own, terms = _with_numbers(cases, row, names, numbers)
            share, initial, yearly, claim = (terms[name] for name in EXPENSES)
            loads = Loads(share + margin, initial, yearly + drain, claim)
            return unit_return(own.model, row.age, row.multiplier, rate, loads)

        gradient, zero = jax.grad(target, (0, 1, 2)), jnp.zeros_like(rate)
        numbers, margin = numbers_of(cases, row, names), row.terms["profit_margin"]
        slopes, by_rate, by_drain = gradient(numbers, rate, zero, margin)
        annuity = -by_drain * (1 - margin - row.terms["premium_expense"])
        value = _flat(gradient(numbers, row.premium_rate, zero, zero)[0]) if valued else None
        total = sum(slope.sum() for slope in slopes) / by_rate + (
            0 if value is None else value.sum()
        )
        premium = _flat(slopes) * (-1 / by_rate)
        return Slopes(premium, None, value, by_rate / annuity, -by_rate, jnp.isfinite(total))

    return jax.vmap(one)(rows, rates)
