"""A basis: the assumptions that give every policy its model."""

import abc
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxins.model.model import Model
from jaxins.portfolio.careful import careful_rates, careful_returns
from jaxins.portfolio.chunks import Advance
from jaxins.portfolio.policies import Amounts, Policies
from jaxins.portfolio.tuned import suits_tuned_path, tuned_rates, tuned_returns
from jaxins.pricing.case import admit
from jaxins.pricing.contract import Contract
from jaxins.status import Status


class Priced(NamedTuple):
    """Per policy and unit of sum insured: the break-even premium, and VAR at its own premium."""

    rates: np.ndarray
    returns: np.ndarray
    status: np.ndarray

    @classmethod
    def blank(cls, count: int) -> "Priced":
        """Results for policies that are invalid until priced."""
        status = np.full(count, Status.INVALID_INPUT, np.int8)
        return cls(np.full(count, np.nan), np.full(count, np.nan), status)


class AbstractBasis(abc.ABC):
    """What `price_portfolio` needs of a set of assumptions."""

    @abc.abstractmethod
    def describe(self) -> dict[str, str]:
        """The assumptions in words, by topic."""

    @abc.abstractmethod
    def _price(self, policies: Policies, amounts: Amounts, advance: Advance | None) -> Priced:
        """Price the sound policies, first rejecting those that this basis does not cover."""


@dataclasses.dataclass(frozen=True)
class ModelBasis(AbstractBasis):
    """One model for all policies, its population moved by each policy's issue age.

    Issue ages must lie in [`ages[0]`, `ages[1]`).
    """

    model: Model
    ages: tuple[float, float] = (0.0, math.inf)
    notes: dict[str, str] = dataclasses.field(default_factory=dict)

    def describe(self) -> dict[str, str]:
        return dict(self.notes)

    def _price(self, policies: Policies, amounts: Amounts, advance: Advance | None) -> Priced:
        case = admit(self.model, Contract(), None)
        ages, multipliers = amounts.ages, amounts.multipliers
        reject_ages_outside(policies, ages, self.ages)
        sound, priced = policies.sound, Priced.blank(len(policies))
        tuned = sound & suits_tuned_path(case.model, multipliers)
        if tuned.any():
            priced.rates[tuned] = tuned_rates(case.model, ages[tuned], multipliers[tuned], advance)
            priced.status[tuned] = Status.OK
        if (rest := sound & np.isnan(priced.rates)).any():
            priced.rates[rest], priced.status[rest] = careful_rates(
                case, ages[rest], multipliers[rest], advance
            )

        paying = sound & ~np.isnan(amounts.premiums)
        for rows, value in (
            (paying & tuned, lambda *columns: tuned_returns(case.model, *columns)),
            (paying & ~tuned, lambda *columns: careful_returns(case, *columns)),
        ):
            if rows.any():
                rates = amounts.premiums[rows] / amounts.sums_insured[rows]
                priced.returns[rows] = value(ages[rows], multipliers[rows], rates)
        return priced


def reject_ages_outside(policies: Policies, ages: np.ndarray, covered: tuple[float, float]) -> None:
    lowest, limit = covered
    policies.reject(
        policies.sound & ((ages < lowest) | (ages >= limit)),
        lambda row: (
            f"issue_age {ages[row]:g} is outside the basis, "
            f"which covers ages from {lowest:g} to below {limit:g}"
        ),
    )
