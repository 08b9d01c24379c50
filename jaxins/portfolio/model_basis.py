"""One model for all policies, its population moved by each policy's issue age."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxins.errors import InputError
from jaxins.model.ageing import at_issue_age
from jaxins.model.checks import POSITIVE, Requirement, Scalar, as_floats, enforce
from jaxins.model.model import Model, with_mortality_times, with_own_edges
from jaxins.model.population import Exponential, state_shape
from jaxins.portfolio.basis import (
    AbstractBasis,
    Group,
    PolicyModel,
    Rates,
    by_frequency,
    describe_interest,
    interest_of,
    outside_basis,
    reject_outside,
)
from jaxins.portfolio.book import Book, Rows
from jaxins.portfolio.careful import AbstractCases, Priced, select
from jaxins.portfolio.chunks import Run
from jaxins.portfolio.policies import Policies
from jaxins.portfolio.tuned import price_tuned, suits_tuned_path
from jaxins.pricing.case import Case, admit, depends_on_duration
from jaxins.pricing.contract import BY_YEAR, Contract, plain_contract
from jaxins.solvers.base import AbstractSolver
from jaxins.solvers.grid import Grid
from jaxins.solvers.marching import AbstractMarchingSolver
from jaxins.status import Status, StatusCode

_NUMBERS_PER_CHUNK = 2**15
_LARGEST_CHUNK = 128
_SLOW_CHUNK = 4  # For policies that each take many solves.


@dataclasses.dataclass(frozen=True, repr=False)
class ModelBasis(AbstractBasis):
    """Issue ages must lie in [`ages[0]`, `ages[1]`). `grid` takes what no exact solver does."""

    model: Model
    ages: tuple[float, float] = (0.0, math.inf)
    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    grid: Grid = dataclasses.field(default_factory=Grid)

    def describe(self) -> dict[str, str]:
        return dict(self.notes)

    @property
    def oldest_age(self) -> float:
        return self.ages[1]

    def with_interest(self, interest: Rates) -> Self:
        model = eqx.tree_at(lambda model: model.interest, self.model, interest_of(interest))
        notes = self.notes | {"Interest": describe_interest(interest)}
        return dataclasses.replace(self, model=model, notes=notes)

    def model_for(
        self,
        issue_age: float,
        contract: Contract,
        *,
        classes: Mapping[str, str] | None = None,
        mortality_multiplier: float = 1.0,
        reference_premium: float | None = None,
    ) -> PolicyModel:
        if not self.ages[0] <= issue_age < self.ages[1]:
            raise InputError(outside_basis(issue_age, self.ages))
        multiplier = as_floats(mortality_multiplier, "mortality_multiplier")
        enforce(Requirement("mortality_multiplier", multiplier, POSITIVE))
        return PolicyModel(
            with_own_edges(moved_model(self.model, jnp.asarray(issue_age, float), multiplier)),
            self.grid,
            None,
        )

    def _groups(self, policies: Policies, book: Book) -> Iterator[Group]:
        if state_shape(self.model.population):
            raise InputError("a model that serves as a basis needs a state that is one number")
        case = admit(self.model, plain_contract(), None)
        if isinstance(case.model.population, Exponential):  # Once moved, it has no closed form.
            case = admit(at_issue_age(case.model, jnp.zeros(())), case.contract, None)
        marches = isinstance(case.solver, AbstractMarchingSolver)
        reject_outside(policies, book.rows.age, self.ages)
        sound = policies.sound
        level = book.is_level_whole_life & (not depends_on_duration(case.model, case.contract))
        level_rows = book.rows._replace(terms=_level_terms(book.rows.terms))
        for members, rows, solver in (
            (sound & level, level_rows, self.grid if marches else case.solver),
            (sound & ~level, book.rows, self.grid),
        ):
            for group in by_frequency(book, members, MovedCases(case.model, solver), rows, None):
                slow = group.frequency is not None or solver is self.grid
                yield group._replace(cases=MovedCases(case.model, solver, slow))


def _level_terms(terms: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The terms that matter to a contract which is the same in every year."""
    timeless = {name: terms[name] for name in ("initial_expense", "claim_expense", "profit_margin")}
    return timeless | {name: terms[name][:, 0] for name in BY_YEAR}


def moved_model(model: Model, age: Scalar, multiplier: Scalar) -> Model:
    return at_issue_age(with_mortality_times(model, multiplier), age)


class MovedCases(AbstractCases):
    model: Model
    solver: AbstractSolver
    is_slow: bool = eqx.field(static=True, default=False)

    @property
    def chunk(self) -> int:
        """Every policy carries its own copy of the model, so large models get small chunks."""
        numbers = sum(leaf.size for leaf in jax.tree.leaves(self.model) if eqx.is_array(leaf))
        most = _SLOW_CHUNK if self.is_slow else _LARGEST_CHUNK
        return int(np.clip(_NUMBERS_PER_CHUNK // numbers, 1, most))

    def case_for(self, row: Rows, extra: Any, contract: Contract) -> tuple[Case, StatusCode]:
        model = moved_model(self.model, row.age, row.multiplier)
        return Case(model, contract, self.solver), jnp.int32(Status.OK)

    def price_quickly(self, rows: Rows, extra: Any, frequency: int | None, run: Run) -> Priced:
        priced = Priced.blank(len(rows.age))
        if not self.is_slow and (tuned := suits_tuned_path(self.model, rows)).any():
            priced.fill(tuned, price_tuned(self.model, select(rows, tuned), run.advance))
        return priced
