"""The paper's own form of the solution, which `BlockMatrix` and `DeltaSeries` solve for.

On step i, z(y) = γ_i + u_i · exp(α₊ (y - y_i)) + v_i · exp(α₋ (y - y_(i-1))). No exponent is
positive, so nothing overflows. The last step has no u, and the first no v.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxins.solvers.steps.averages import averages
from jaxins.solvers.steps.layout import Exponents, PerStep, discriminant, exponents
from jaxins.solvers.steps.relations import Problem
from jaxins.status import Status, StatusCode, first_failure, unless

PerFlow = Inexact[Array, "steps flows"]


class Modes(NamedTuple):
    """The exponents α₊ and α₋ of each step, and the level γ = g / k of each flow."""

    problem: Problem
    rates: Exponents
    levels: PerFlow

    @classmethod
    def of(cls, problem: Problem, flows: Float[Array, "steps flows"]) -> Self:
        root = jnp.sqrt(discriminant(problem.motion, problem.killing))
        rates = exponents(problem.motion, problem.killing, root)
        return cls(problem, rates, flows / problem.killing[:, None])

    def _plus_and_minus(self, slow: PerStep, fast: PerStep) -> tuple[PerStep, PerStep]:
        rising = self.problem.motion.rising
        return jnp.where(rising, slow, fast), jnp.where(rising, fast, slow)

    @property
    def alphas(self) -> tuple[PerStep, PerStep]:
        plus, minus = self._plus_and_minus(self.rates.slow, self.rates.fast)
        return plus, -minus

    @property
    def fluxes(self) -> tuple[PerStep, PerStep]:
        """The exponents times volatility² / 2, which stay finite as the volatility goes to 0."""
        slow = self.problem.motion.diffusivity * self.rates.slow
        plus, minus = self._plus_and_minus(slow, self.rates.carry)
        return plus, -minus

    @property
    def crossings(self) -> tuple[PerStep, PerStep]:
        """The exponents -α₊ δ and α₋ δ, by which each mode decays across its step."""
        (plus, minus), width = self.alphas, self.problem.windows.width
        return -plus * width, minus * width

    @property
    def status(self) -> StatusCode:
        """γ = g / k cancels against the exponentials as k → 0."""
        killing = self.problem.killing
        least = 1e-6 if killing.real.dtype == jnp.float64 else 2e-3
        tail = self.problem.motion.along(killing)[-1]
        return first_failure(
            unless((tail.real > 0) | (tail.imag != 0), Status.INFINITE_VALUE),
            unless((killing.real > least) | (killing.imag != 0), Status.UNSUITED_TO_SOLVER),
        )

    def average(self, u: PerFlow, v: PerFlow) -> Inexact[Array, " flows"]:
        """E[z] over the population."""
        motion, population, windows, _ = self.problem
        means = averages(population, windows, motion, self.rates)
        plus, minus = self._plus_and_minus(means.slow, means.fast)
        return means.mass @ self.levels + plus @ u + minus @ v
