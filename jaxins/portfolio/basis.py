"""A basis: the assumptions that give every policy its model."""

import abc
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
import polars as pl

from jaxins.errors import InputError
from jaxins.model.checks import checked_copy
from jaxins.model.interest import Interest
from jaxins.model.lapse import AbstractLapse
from jaxins.model.model import Model, with_own_edges
from jaxins.portfolio.book import Book, Rows
from jaxins.portfolio.careful import AbstractCases, select
from jaxins.portfolio.columns import plain_name
from jaxins.portfolio.policies import Policies
from jaxins.pricing.case import warn_of_single_precision
from jaxins.pricing.contract import Contract
from jaxins.solvers.base import AbstractSolver
from jaxins.status import raise_on_failure

Rates = float | list[float]
"""An annual rate of interest, or the spot rates for 1, 2, 3, ... years."""


class PolicyModel(NamedTuple):
    """One policy's model, to be used with this solver wherever policy years must be told apart.

    `reference_premium` is the premium per year at which the model reproduces the basis' rates.
    """

    model: Model
    solver: AbstractSolver
    reference_premium: float | None


class Group(NamedTuple):
    """Policies that one compiled program serves. `members` is a mask, and the rest is theirs."""

    members: np.ndarray
    cases: AbstractCases
    rows: Rows
    extra: Any
    frequency: int | None


class AbstractBasis(abc.ABC):
    """What pricing needs of a set of assumptions."""

    @abc.abstractmethod
    def describe(self) -> dict[str, str]:
        """The assumptions in words, by topic."""

    def __repr__(self) -> str:
        return "\n  ".join(["Basis", *(f"{topic}: {x}" for topic, x in self.describe().items())])

    @property
    def class_columns(self) -> tuple[str, ...]:
        """The policy columns, such as sex, that choose among the assumptions."""
        return ()

    @property
    def knows_reference(self) -> bool:
        """Whether it has reference premiums of its own, rather than taking each policy's."""
        return True

    @property
    @abc.abstractmethod
    def oldest_age(self) -> float:
        """The age up to which a projection is of interest."""

    @abc.abstractmethod
    def with_interest(self, interest: Rates) -> Self:
        """This basis at an annual rate, or at the spot rates for 1, 2, 3, ... years."""

    def model_for(
        self,
        issue_age: float,
        contract: Contract,
        *,
        classes: Mapping[str, str] | None = None,
        mortality_multiplier: float = 1.0,
        reference_premium: float | None = None,
    ) -> PolicyModel:
        """The model of one policy. `reference_premium` is the company's current premium for it."""
        contract = checked_copy(contract, "contract")
        cases, row, extra = self._one_policy(
            issue_age, contract, classes, mortality_multiplier, reference_premium
        )
        case, status = _case_for(cases, row._replace(terms={}), extra, contract)
        raise_on_failure(status)
        lapse, amount = case.model.lapse, float(contract.sum_insured)
        reference = amount * float(lapse.reference) if isinstance(lapse, AbstractLapse) else None
        return PolicyModel(with_own_edges(case.model), case.solver, reference)

    def _one_policy(
        self,
        issue_age: float,
        contract: Contract,
        classes: Mapping[str, str] | None,
        multiplier: float,
        reference_premium: float | None,
    ) -> tuple[AbstractCases, Rows, Any]:
        given: dict[str, Any] = {plain_name(name): x for name, x in (classes or {}).items()}
        if missing := [column for column in self.class_columns if column not in given]:
            raise InputError(f"this basis needs the policy's class: {', '.join(missing)}")
        given = {column: given[column] for column in self.class_columns} | {
            "issue_age": issue_age,
            "sum_insured": contract.sum_insured,
            "mortality_multiplier": multiplier,
            "reference_premium": reference_premium,
        }
        policy = Policies({name: pl.Series([np.asarray(x).tolist()]) for name, x in given.items()})
        groups = list(self._groups(policy, Book.of(policy, contract)))
        if policy.problems:
            raise InputError(policy.problems[0])
        row, extra = jax.tree.map(lambda x: np.asarray(x[0]), (groups[0].rows, groups[0].extra))
        return groups[0].cases, row, extra

    @abc.abstractmethod
    def _groups(self, policies: Policies, book: Book) -> Iterator[Group]:
        """Group the sound policies, first rejecting those that this basis does not cover."""


@eqx.filter_jit
def _case_for(cases: AbstractCases, row: Rows, extra: Any, contract: Contract) -> Any:
    return cases.case_for(row, extra, contract)


def by_frequency(
    book: Book, members: np.ndarray, cases: AbstractCases, rows: Rows, extra: Any
) -> Iterator[Group]:
    """Split some policies by payment frequency, which a compiled program has built in."""
    warn_of_single_precision()
    for frequency in np.flatnonzero(np.bincount(book.frequencies[members])).tolist():
        chosen = members & (book.frequencies == frequency)
        yield Group(chosen, cases, select(rows, chosen), select(extra, chosen), frequency or None)


def interest_of(rates: Rates) -> Interest:
    return Interest(spot=rates) if isinstance(rates, list) else Interest(annual=rates)


def describe_interest(rates: Rates) -> str:
    if not isinstance(rates, list):
        return f"{100 * rates:g}% a year, effective"
    ends = f"{100 * rates[0]:g}% at 1 year to {100 * rates[-1]:g}% at {len(rates)}"
    return f"spot rates from {ends}; the last forward rate continues"


def reject_outside(policies: Policies, ages: np.ndarray, covered: tuple[float, float]) -> None:
    outside = (ages < covered[0]) | (ages >= covered[1])
    policies.reject(policies.sound & outside, lambda row: outside_basis(ages[row], covered))


def outside_basis(age: float, covered: tuple[float, float]) -> str:
    span = f"from {covered[0]:g} to below {covered[1]:g}"
    return f"issue_age {age:g} is outside the basis, which covers ages {span}"
