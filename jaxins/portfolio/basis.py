"""A basis: the assumptions that give every policy its model."""

import abc
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxins.model.model import Model
from jaxins.portfolio.book import Book
from jaxins.portfolio.careful import Priced
from jaxins.portfolio.chunks import Advance
from jaxins.portfolio.policies import Policies
from jaxins.pricing.contract import Contract
from jaxins.solvers.base import AbstractSolver


class PolicyModel(NamedTuple):
    """One policy's model, to be used with this solver wherever policy years must be told apart.

    `reference_premium` is the premium per year at which the model reproduces the basis' tables.
    """

    model: Model
    solver: AbstractSolver
    reference_premium: float | None


class AbstractBasis(abc.ABC):
    """What pricing needs of a set of assumptions."""

    @abc.abstractmethod
    def describe(self) -> dict[str, str]:
        """The assumptions in words, by topic."""

    @property
    def class_columns(self) -> tuple[str, ...]:
        """The policy columns, such as sex, that choose among the assumptions."""
        return ()

    @property
    @abc.abstractmethod
    def oldest_age(self) -> float:
        """The age up to which a projection is of interest."""

    @abc.abstractmethod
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

    @abc.abstractmethod
    def _price(self, policies: Policies, book: Book, advance: Advance | None) -> Priced:
        """Price the sound policies, first rejecting those that this basis does not cover."""


def by_frequency(book: Book, rows: np.ndarray) -> Iterator[tuple[int | None, np.ndarray]]:
    """Split some policies by payment frequency, which a compiled program has built in."""
    for frequency in np.flatnonzero(np.bincount(book.frequencies[rows])).tolist():
        yield frequency or None, rows & (book.frequencies == frequency)
