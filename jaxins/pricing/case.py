"""The public door: check the inputs and pick a solver, before anything is compiled."""

import dataclasses
import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxins.errors import InputError
from jaxins.model.checks import (
    NON_NEGATIVE,
    ByYear,
    Requirement,
    Rule,
    Scalar,
    as_floats,
    checked_copy,
    enforce,
    in_year,
    is_valid,
)
from jaxins.model.interest import Interest
from jaxins.model.model import Model, has_duration_factors, share_edges
from jaxins.pricing.alone import ready_alone
from jaxins.pricing.contract import LONGEST_TERM, NEEDS_DUE_DATES, Contract, paying_years, term_of
from jaxins.pricing.search import next_zero
from jaxins.pricing.settled import Past, Settled, WholeLife, without_gradients
from jaxins.pricing.values import Legs, as_timed, years_needed
from jaxins.solvers.base import AbstractSolver, at_own_lapse
from jaxins.solvers.choice import choose_solver
from jaxins.solvers.life_table import Yearly
from jaxins.solvers.marching import AbstractMarchingSolver, NeededYears
from jaxins.status import Status, StatusCode, first_failure, unless

DURATION = Rule(
    f"a whole number of years from 0 to {LONGEST_TERM}",
    lambda x: (x >= 0) & (x <= LONGEST_TERM) & (x == x.round()),
)
AT_MOST_MONTHLY = "a yield curve with terms between whole years takes 12 payments a year at most"


class Case(eqx.Module):
    """A contract on a model, with the solver that values it: at issue, or after a `past`.

    If it `is_policy`, a premium of 0 is paid up. Otherwise that is the limit of ever lower prices.
    """

    model: Model
    contract: Contract
    solver: AbstractSolver
    past: Past | None = None
    is_policy: bool = eqx.field(static=True, default=False)

    def __post_init__(self) -> None:
        if self.model.renewal is not None:
            years = paying_years(self.contract)
            self.model = eqx.tree_at(lambda model: model.renewal.paying_years, self.model, years)

    @property
    def by_year(self) -> bool:
        return self.past is not None or depends_on_duration(self.model, self.contract)

    def as_policy(self, past: Past | None = None) -> "Case":
        return Case(self.model, self.contract, self.solver, past, is_policy=True)

    def input_status(self) -> StatusCode:
        """The check of those inputs that a transformation hid from `admit`."""
        return unless(is_valid(self.model, self.contract), Status.INVALID_INPUT)

    def price_levels(self, premium_rate: Scalar) -> ByYear:
        """The premium rates that lapse responds to."""
        rates, schedule = premium_rate, self.contract.premium_schedule
        if self.past is not None:
            years = jnp.arange(years_needed(self.contract, self.model.interest.force))
            rates = jnp.where(years < self.past.duration, self.past.rate, premium_rate)
            schedule = in_year(schedule, years)
        pays_nothing = (schedule == 0) | (self.is_policy & (rates == 0))
        if self.model.renewal is not None:  # Its solver must see a free year, to find the rises.
            pays_nothing = jnp.all(pays_nothing)
        return at_own_lapse(self.model, rates * above_zero(schedule), pays_nothing)

    @eqx.filter_jit  # Traced once, though a search and its derivatives call it several times.
    def yearly(
        self, premium_rate: Scalar, up_to: Scalar, interests: tuple[Interest, ...]
    ) -> tuple[tuple[Yearly, ...], StatusCode]:
        """The cohort's years, sound at every duration up to `up_to`, at each interest."""
        assert isinstance(self.solver, AbstractMarchingSolver)
        span = NeededYears(*jax.lax.stop_gradient((up_to, term_of(self.contract))))
        years = years_needed(self.contract, self.model.interest.force)
        tables, status = self.solver.life_tables(
            self.model, self.price_levels(premium_rate), span, years
        )
        results, codes = zip(
            *(
                self.solver.yearly_of(tables, interest.force, self.contract.frequency, status)
                for interest in interests
            ),
            strict=True,
        )
        timed = (as_timed(x, self.contract, i) for x, i in zip(results, interests, strict=True))
        return tuple(timed), first_failure(self.input_status(), codes[0])

    @eqx.filter_jit
    def settled(self, premium_rate: Scalar) -> Settled:
        """With the deaths and lapses that this price brings."""
        force = self.model.interest.force
        if self.by_year:
            duration = jnp.zeros(()) if self.past is None else self.past.duration
            (yearly,), status = self.yearly(premium_rate, duration, (self.model.interest,))
            return Settled(self.contract, yearly, force, self.past, status)
        levels = self.price_levels(premium_rate)
        totals = self.solver.totals(self.model, levels, self.contract.frequency)
        cohort = WholeLife(totals.in_force, totals.deaths, totals.lapses)
        status = first_failure(self.input_status(), totals.status)
        return Settled(self.contract, cohort, force, None, status)

    @eqx.filter_jit
    def legs(self, premium_rate: Scalar) -> Legs:
        return self.settled(premium_rate).legs(premium_rate)

    def next_zero(self, above: Scalar) -> tuple[Scalar, StatusCode]:
        """The smallest premium rate from `above` on that breaks even. Not differentiable."""
        return next_zero(without_gradients(self).legs, above, is_plain=not self.contract.payments)


def above_zero(prices: Array) -> Array:
    """A power of exactly 0 has no derivative, and a year without premium must not spoil it."""
    return jnp.maximum(prices, jnp.finfo(prices.dtype).tiny ** 0.5)


def is_free(prices: Array) -> Bool[Array, "..."]:
    """Which prices were 0 before `above_zero`. They may have been multiplied by a jump since."""
    return prices < 1e6 * above_zero(jnp.zeros((), prices.dtype))


def depends_on_duration(model: Model, contract: Contract) -> bool:
    curve = model.interest.force.ndim > 0
    return curve or has_duration_factors(model) or contract.depends_on_duration


def admit(
    model: Model, contract: Contract, solver: AbstractSolver | None, *, by_year: bool | None = None
) -> Case:
    """Check whatever can be seen of the inputs, and raise where it is wrong.

    `by_year` says whether the solver must tell policy years apart, if valuing is not the aim.
    """
    for name, value, kind in (("model", model, Model), ("contract", contract, Contract)):
        if not isinstance(value, kind):
            raise InputError(f"{name} must be a {kind.__name__}, but is a {type(value).__name__}")
    warn_of_single_precision(getattr(model.interest, "force", None))
    model, contract = share_edges(checked_copy(model, "model")), checked_copy(contract, "contract")
    contract = ready_alone(contract, model.issue_age)
    if model.issue_age is not None:  # Or each age would be compiled anew.
        model = dataclasses.replace(model, issue_age=None)
    require_due_dates(contract, model.interest)
    by_year = depends_on_duration(model, contract) if by_year is None else by_year
    return Case(model, contract, choose_solver(model, solver, by_year))


def require_due_dates(contract: Contract, interest: Interest | None = None) -> None:
    if contract.frequency is None and contract.needs_due_dates:
        raise InputError(NEEDS_DUE_DATES)
    if getattr(interest, "within_year", None) is not None and (contract.frequency or 1) > 12:
        raise InputError(AT_MOST_MONTHLY)


def warn_of_single_precision(number: Any = None) -> None:
    """Warn once if float64 is off, or was off when `number` was made."""
    if jnp.result_type(float) != jnp.float64 or getattr(number, "dtype", None) == jnp.float32:
        _warn_once()


def admit_amounts(values: Any, field: str) -> Float[Array, "..."]:
    """Check premiums or times."""
    amounts = as_floats(values, field)
    enforce(Requirement(field, amounts, NON_NEGATIVE))
    return amounts


def admit_amount(value: Any, field: str) -> Scalar:
    amount = admit_amounts(value, field)
    if amount.ndim:
        raise InputError(f"{field} must be a single number, but has shape {amount.shape}")
    return amount


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        "jaxins is working from float32 numbers, so results are good to about 1e-4. For full "
        'accuracy call jax.config.update("jax_enable_x64", True) before building a model.',
        stacklevel=5,
    )
