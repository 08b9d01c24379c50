"""What every solver answers."""

import abc
from typing import NamedTuple

import equinox as eqx

from jaxins.model.checks import Scalar
from jaxins.model.model import Model
from jaxins.status import StatusCode


class Totals(NamedTuple):
    """Present values, per life at issue, of 1 a year in force, 1 per death and 1 per lapse."""

    in_force: Scalar
    deaths: Scalar
    lapses: Scalar
    status: StatusCode


class AbstractSolver(eqx.Module):
    """A method of following a cohort. No solver knows about contracts."""

    @abc.abstractmethod
    def objection(self, model: Model) -> str | None:
        """Why this solver cannot take a model of this structure, or `None` if it can."""

    @abc.abstractmethod
    def totals(self, model: Model, premium_rate: Scalar) -> Totals:
        """The discounted flows at a premium per unit of sum insured."""
