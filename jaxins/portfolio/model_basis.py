"""One model for all policies, its population moved by each policy's issue age."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxins.errors import InputError
from jaxins.model.checks import POSITIVE, Requirement, Scalar, as_floats, enforce
from jaxins.model.model import Model, with_mortality_times
from jaxins.model.population import state_shape
from jaxins.portfolio.basis import AbstractBasis, PolicyModel, by_frequency
from jaxins.portfolio.book import Book, Rows
from jaxins.portfolio.careful import AbstractCases, Priced, price_carefully, select
from jaxins.portfolio.chunks import Advance
from jaxins.portfolio.policies import Policies
from jaxins.portfolio.tuned import price_tuned, suits_tuned_path
from jaxins.pricing.case import Case, admit, depends_on_duration
from jaxins.pricing.contract import BY_YEAR, Contract
from jaxins.solvers.base import AbstractSolver
from jaxins.solvers.grid import Grid
from jaxins.solvers.marching import AbstractMarchingSolver
from jaxins.status import Status, StatusCode

_NUMBERS_PER_CHUNK = 2**15
_LARGEST_CHUNK = 128
_SLOW_CHUNK = 4  # For policies that each take many solves.


@dataclasses.dataclass(frozen=True)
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

    def _outside(self, age: float) -> str:
        covered = f"from {self.ages[0]:g} to below {self.ages[1]:g}"
        return f"issue_age {age:g} is outside the basis, which covers ages {covered}"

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
            raise InputError(self._outside(issue_age))
        multiplier = as_floats(mortality_multiplier, "mortality_multiplier")
        enforce(Requirement("mortality_multiplier", multiplier, POSITIVE))
        return PolicyModel(
            _moved(self.model, jnp.asarray(issue_age, float), multiplier), self.grid, None
        )

    def _price(self, policies: Policies, book: Book, advance: Advance | None) -> Priced:
        if state_shape(self.model.population):
            raise InputError("a model that serves as a basis needs a state that is one number")
        case = admit(_moved(self.model, jnp.zeros(()), jnp.ones(())), Contract(), None)
        marches = isinstance(case.solver, AbstractMarchingSolver)
        ages, priced = book.rows.age, Priced.blank(len(policies))
        outside = (ages < self.ages[0]) | (ages >= self.ages[1])
        policies.reject(policies.sound & outside, lambda row: self._outside(ages[row]))
        sound = policies.sound
        level = book.is_level_whole_life & (not depends_on_duration(case.model, case.contract))
        level_rows = book.rows._replace(terms=_level_terms(book.rows.terms))

        tuned = sound & level & (book.frequencies == 0) & suits_tuned_path(case.model, level_rows)
        if tuned.any():
            priced.fill(tuned, price_tuned(case.model, select(level_rows, tuned), advance))
        rest = sound & (priced.status != Status.OK)
        for group, rows, solver in (
            (rest & level, level_rows, self.grid if marches else case.solver),
            (rest & ~level, book.rows, self.grid),
        ):
            for frequency, chosen in by_frequency(book, group):
                cases = _MovedCases(
                    case.model, solver, frequency is not None or solver is self.grid
                )
                priced.fill(
                    chosen, price_carefully(cases, select(rows, chosen), None, frequency, advance)
                )
        return priced


def _level_terms(terms: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The terms that matter to a contract which is the same in every year."""
    timeless = {name: terms[name] for name in ("initial_expense", "claim_expense", "profit_margin")}
    return timeless | {name: terms[name][:, 0] for name in BY_YEAR}


def _moved(model: Model, age: Scalar, multiplier: Scalar) -> Model:
    model = with_mortality_times(model, multiplier)
    return eqx.tree_at(lambda model: model.population, model, model.population.moved(age))


class _MovedCases(AbstractCases):
    model: Model
    solver: AbstractSolver
    is_slow: bool = eqx.field(static=True)

    @property
    def chunk(self) -> int:
        """Every policy carries its own copy of the model, so large models get small chunks."""
        numbers = sum(leaf.size for leaf in jax.tree.leaves(self.model) if eqx.is_array(leaf))
        most = _SLOW_CHUNK if self.is_slow else _LARGEST_CHUNK
        return int(np.clip(_NUMBERS_PER_CHUNK // numbers, 1, most))

    def case_for(self, row: Rows, extra: Any, contract: Contract) -> tuple[Case, StatusCode]:
        model = _moved(self.model, row.age, row.multiplier)
        return Case(model, contract, self.solver), jnp.int32(Status.OK)
