"""A basis fitted to experience: a model for each class, and the premiums at which it was seen."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxins.errors import InputError
from jaxins.model.ageing import HORIZON, AgeSteps
from jaxins.model.checks import INCREASING, POSITIVE, Requirement, as_floats, enforce
from jaxins.model.lapse import AbstractLapse, PowerLapse
from jaxins.model.model import Model, base_of, share_edges
from jaxins.model.table import CLOSING_HAZARD, Table
from jaxins.portfolio.anchored import reference_or_classical
from jaxins.portfolio.basis import (
    AbstractBasis,
    Group,
    Rates,
    by_frequency,
    describe_interest,
    interest_of,
    reject_outside,
)
from jaxins.portfolio.book import Book, Rows
from jaxins.portfolio.classes import ForClass, assign_tables, hazards_by_issue_age, last_issue_age
from jaxins.portfolio.model_basis import moved_model
from jaxins.portfolio.policies import Policies
from jaxins.portfolio.tabulated import AbstractCohortCases
from jaxins.pricing.case import Case
from jaxins.pricing.contract import Contract
from jaxins.solvers.grid import Grid
from jaxins.solvers.yearly import Frame, Framed, yearly_hazards
from jaxins.status import Status, StatusCode

YEARLY_GRID = Grid(32, 1, extrapolate=False, horizon=HORIZON)
"""One step a year: forces are then constant within each policy year, as a study's cells take."""


@dataclasses.dataclass(frozen=True, eq=False)
class ClassModel(ForClass):
    """`reference` lists issue ages, and the company's premium per unit at each.

    A side with a table is held at it, at the reference premium.
    """

    model: Model
    classes: Mapping[str, str]
    reference: tuple[list[float], list[float]] | None = None
    mortality: Table | None = None
    lapse: Table | None = None

    def __post_init__(self) -> None:
        lapse = self.model and base_of(self.model)
        if isinstance(lapse, AgeSteps) and not np.array_equal(
            lapse.edges, getattr(self.model.mortality, "edges", ())
        ):
            raise InputError("lapse in AgeSteps needs mortality on the same steps")
        if self.reference is not None:
            ages, rates = (as_floats(part, "reference") for part in self.reference)
            if not (ages.ndim == 1 and ages.shape == rates.shape and len(ages)):
                raise InputError("reference needs as many rates as ages, and at least one")
            enforce(Requirement("reference ages", ages, INCREASING))
            enforce(Requirement("reference rates", rates, POSITIVE))

    def reference_rates(self, ages: np.ndarray) -> np.ndarray:
        """Geometric between the listed ages, and on the overall trend beyond them."""
        if self.reference is None:
            return np.broadcast_to(np.nan, len(ages))
        known, logarithms = np.array(self.reference[0]), np.log(self.reference[1])
        trend = np.polyfit(known, logarithms, 1)[0] if np.ptp(known) >= 5 else 0.0
        beyond = ages - np.clip(ages, known[0], known[-1])
        return np.exp(np.interp(ages, known, logarithms) + trend * beyond)

    def held(self) -> np.ndarray | None:
        """The tables' forces by issue age and year. NaN is not held, and infinity has no rate."""
        if self.mortality is None and self.lapse is None:
            return None
        held = np.full((HORIZON, HORIZON, 2), np.nan)
        for side, table in enumerate((self.mortality, self.lapse)):
            if table is not None:
                size = max(2 * HORIZON, last_issue_age(table) + 1)
                found = hazards_by_issue_age(table, size, size)[:HORIZON, :HORIZON]
                held[..., side] = np.where(found[:, :1] < CLOSING_HAZARD, found, np.inf)
        return held


def held_from(held: Any, age: Any) -> Any:
    """Linear between whole issue ages, for NumPy or JAX."""
    below, above = (age // 1).astype(int), (-(-age // 1)).astype(int)
    return held[below] + (age - below)[..., None, None] * (held[above] - held[below])


def has_no_rates(held: np.ndarray, ages: np.ndarray) -> np.ndarray:
    ends = np.clip(np.nan_to_num([np.floor(ages), np.ceil(ages)]), 0, HORIZON - 1).astype(int)
    return np.isinf(held[:, 0]).any(axis=1)[ends].any(axis=0) | (ages > HORIZON - 1)


class FittedCases(AbstractCohortCases):
    model: Model
    grid: Grid
    held: Float[Array, "ages years 2"] | None
    knows_reference: bool = eqx.field(static=True)
    frame: Frame | None = None  # Only for a single policy.

    @property
    def response(self) -> AbstractLapse | None:
        lapse = self.model.lapse
        plain = isinstance(lapse, AbstractLapse) and np.ndim(getattr(lapse, "elasticity", [])) == 0
        return lapse if plain else None  # type: ignore[return-value]

    def by_multiple(self) -> Self:
        assert isinstance(self.model.lapse, AbstractLapse)
        lapse = PowerLapse(self.model.lapse.base, 1.0, 1.0)
        model = eqx.tree_at(lambda model: model.lapse, self.model, lapse)
        return type(self)(model, self.grid, self.held, True)

    def case_for(self, row: Rows, extra: Any, contract: Contract) -> tuple[Case, StatusCode]:
        model, status = moved_model(self.model, row.age, row.multiplier), jnp.int32(Status.OK)
        if not isinstance(model.lapse, AbstractLapse):
            return Case(model, contract, self.grid), status
        base_price, reference = model.lapse.reference, jnp.asarray(row.reference_rate)
        if self.held is not None:
            held = held_from(self.held, row.age).at[:, 0].multiply(row.multiplier)
            hazards, factors = yearly_hazards(
                model, base_price, self.grid, HORIZON, held, self.frame
            )
            model = eqx.tree_at(
                lambda model: (model.mortality_factors, model.lapse_factors),
                model,
                tuple(factors.T),
                is_leaf=lambda node: node is None,
            )
        elif not self.knows_reference:
            hazards, _ = yearly_hazards(model, base_price, self.grid, HORIZON, None, self.frame)
        if not self.knows_reference:
            reference, status = reference_or_classical(reference, hazards, contract, model.interest)
        model = eqx.tree_at(lambda model: model.lapse.reference, model, reference)
        solver = self.grid if self.frame is None else Framed(self.grid, self.frame)
        return Case(model, contract, solver), status


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FittedBasis(AbstractBasis):
    """From `calibrate`. Issue ages must lie in [`ages[0]`, `ages[1]`)."""

    models: tuple[ClassModel, ...]
    ages: tuple[float, float]
    notes: dict[str, str]
    grid: Grid

    def __post_init__(self) -> None:
        labels = [entry.conditions for entry in self.models]
        if not labels or any(labels.count(label) > 1 for label in labels):
            raise InputError("a fitted basis needs at least one model, and no two for one class")
        for entry in self.models:
            yearly = entry.mortality or entry.lapse or entry.reference is None
            responds = isinstance(entry.model.lapse, AbstractLapse)
            if (entry.mortality or entry.lapse) and not responds:
                raise InputError("to hold a side at a table, lapse must be such as a PowerLapse")
            if yearly and responds and (self.grid.steps_per_year > 1 or self.grid.extrapolate):
                raise InputError("held tables and classical premiums need one grid step a year")

    @property
    def class_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for entry in self.models for column in entry.conditions))

    @property
    def knows_reference(self) -> bool:
        return all(entry.reference is not None for entry in self.models)

    @property
    def oldest_age(self) -> float:
        return max(self.ages[1], 120.0)

    def describe(self) -> dict[str, str]:
        return dict(self.notes)

    def with_interest(self, interest: Rates) -> Self:
        rates, models = interest_of(interest), []
        for entry in self.models:
            model = eqx.tree_at(lambda model: model.interest, entry.model, rates)
            models.append(dataclasses.replace(entry, model=model))
        notes = self.notes | {"Interest": describe_interest(interest)}
        return dataclasses.replace(self, models=tuple(models), notes=notes)

    def _groups(self, policies: Policies, book: Book) -> Iterator[Group]:
        ages, chosen = book.rows.age, assign_tables(self.models, policies, "model")
        reject_outside(policies, ages, self.ages)
        for number, entry in enumerate(self.models):
            if (held := entry.held()) is not None:
                policies.reject(
                    policies.sound & (chosen == number) & has_no_rates(held, ages),
                    lambda row: f"issue_age {ages[row]:g} is outside the table that is held",
                )
            current = entry.reference_rates(ages) if entry.reference else book.rows.premium_rate
            model, known = share_edges(entry.model), entry.reference is not None
            cases = FittedCases(
                model, self.grid, None if held is None else jnp.asarray(held), known
            )
            members = policies.sound & (chosen == number)
            yield from by_frequency(book, members, cases, book.rows.referred_to(current), chosen)
