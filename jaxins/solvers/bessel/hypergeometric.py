"""The squared Bessel model in closed form.

Survivors stay exponentially distributed, so what is left at any time is the same model again with
another γ. That gives the flows over time, and the tails of sums, from the whole-life formula.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxins.model.checks import Scalar, is_valid
from jaxins.model.health import SquaredBessel
from jaxins.model.model import Model, has_duration_factors, lapse_form, lapse_rate
from jaxins.model.population import Exponential
from jaxins.model.rates import AffineRate, StepRate
from jaxins.solvers.base import AbstractSolver, Flows, Times, Totals
from jaxins.solvers.bessel.integrals import annuities, survivors
from jaxins.solvers.special import exprel
from jaxins.status import Status, StatusCode, first_failure, unless

# A sum over payment dates is taken term by term this far. What is then left is smooth or
# negligible, and Gregory's formula has it from its integral and its next few terms.
_SUMMED_DATES = 200
_GREGORY = (1 / 2, -1 / 12, 1 / 24, -19 / 720, 3 / 160, -863 / 60480)
_GREGORY_WEIGHTS = np.array(_GREGORY) @ np.array(
    [np.diff(np.eye(len(_GREGORY)), order, axis=0)[0] for order in range(len(_GREGORY))]
)


class _Cohort(NamedTuple):
    gamma: Scalar
    mortality: AffineRate
    lapse: AffineRate

    @classmethod
    def of(cls, model: Model, premium_rate: Scalar) -> Self:
        lapse = lapse_rate(model, premium_rate)
        if isinstance(lapse, StepRate):
            lapse = AffineRate(0.0, lapse.rates[0])
        assert isinstance(model.population, Exponential)
        assert isinstance(model.mortality, AffineRate) and isinstance(lapse, AffineRate)
        return cls(model.population.rate, model.mortality, lapse)

    @property
    def slope(self) -> Scalar:
        return self.mortality.slope + self.lapse.slope

    @property
    def level(self) -> Scalar:
        return self.mortality.intercept + self.lapse.intercept

    def status(self, force: Scalar | None) -> StatusCode:
        """Whether the formulas hold at a force of interest or, with `None`, over finite times."""
        inside = self.slope >= -4 * jnp.finfo(self.slope.dtype).eps * self.mortality.slope
        if force is not None:
            from_slope = jnp.where(self.slope > 0, jnp.sqrt(2 * jnp.abs(self.slope)), 0.0)
            inside &= force + self.level + from_slope > 0
        return first_failure(
            unless(is_valid(self.lapse), Status.INVALID_INPUT),
            unless(inside, Status.OUTSIDE_DOMAIN),
        )

    def values(self, gamma: Scalar, force: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        annuity, weighted = annuities(gamma, self.slope, force + self.level)
        deaths, lapses = (
            r.intercept * annuity + r.slope * weighted for r in (self.mortality, self.lapse)
        )
        return annuity, deaths, lapses

    def after(self, times: Times, force: Scalar) -> tuple[Times, Times]:
        """The discounted share in force, and the survivors' γ."""
        return survivors(self.gamma, self.slope, force + self.level, times)

    def exits_within(self, gamma: Scalar, time: Scalar) -> Float[Array, "2"]:
        """Deaths and lapses up to a time, for a cohort that starts with this γ."""
        share, later_gamma = survivors(gamma, self.slope, self.level, time)
        # With no exits at all the whole-life formula is 0 · ∞; any stand-in gives the 0.
        force = jnp.where((self.slope == 0) & (self.level == 0), 1.0, 0.0)

        def exits_ever(gamma: Scalar) -> Float[Array, "2"]:
            _, deaths, lapses = self.values(gamma, force)
            return jnp.stack([deaths, lapses])

        now, later = jax.vmap(exits_ever)(jnp.stack([gamma, later_gamma]))
        return now - share * later

    @property
    def status_of_exits(self) -> StatusCode:
        still = (self.slope == 0) & (self.level == 0) & (self.mortality.slope == 0)
        return self.status(jnp.where(still & (self.mortality.intercept == 0), 1.0, 0.0))


class Hypergeometric(AbstractSolver):
    """`SquaredBessel` health with an `Exponential` population and `AffineRate`s, exactly.

    It needs λ ≥ 0 and c + sqrt(2λ) > 0, where λ is the sum of the two slopes, and c that of the two
    intercepts and interest. Elsewhere the value is infinite: `Status.OUTSIDE_DOMAIN`. Lapse may be
    negative in some states, and `negative_lapse_share` tells for how many lives.
    """

    def objection(self, model: Model) -> str | None:
        if not isinstance(model.health, SquaredBessel):
            return "needs health to be SquaredBessel"
        if has_duration_factors(model):
            return "takes no duration factors; use Grid"
        if not isinstance(model.population, Exponential) or model.population.start is not None:
            return "needs an Exponential population that starts at 0"
        if not isinstance(model.mortality, AffineRate):
            return "needs mortality to be an AffineRate"
        lapse = lapse_form(model)
        if not isinstance(lapse, AffineRate) and not (
            isinstance(lapse, StepRate) and lapse.rates.shape == (1,)
        ):
            return "needs lapse to give an AffineRate"
        return None

    def totals(self, model: Model, premium_rate: Scalar, frequency: int | None = None) -> Totals:
        cohort, force = _Cohort.of(model, premium_rate), model.interest.force
        if frequency is None:
            return Totals(*cohort.values(cohort.gamma, force), cohort.status(force))

        period, last = jnp.asarray(1 / frequency), _SUMMED_DATES
        shares, gammas = cohort.after(period * jnp.arange(last + len(_GREGORY)), force)
        exits = jax.vmap(cohort.exits_within, (0, None))(gammas, period)
        exits *= shares[:, None] * jnp.exp(-force * period)
        annuity_left, *exits_left = (
            shares[last] * part for part in cohort.values(gammas[last], force)
        )
        annuity = annuity_left + period * (shares[:last].sum() + _GREGORY_WEIGHTS @ shares[last:])
        # The remaining claims are worth (1 - v) Σ v^n · (exits from the last date up to date n).
        growth = jnp.exp(force * period * jnp.arange(len(_GREGORY) - 1))[:, None]
        since_last = jnp.cumsum(exits[last:-1] * growth, axis=0) / growth
        correction = force * period * (_GREGORY_WEIGHTS[1:] @ since_last)
        claims = exits[:last].sum(axis=0) + exprel(-force * period) * (
            jnp.stack(exits_left) + correction
        )
        status = first_failure(cohort.status(force), cohort.status_of_exits)
        return Totals(annuity, claims[0], claims[1], status)

    def flows(self, model: Model, premium_rate: Scalar, times: Times) -> Flows:
        cohort = _Cohort.of(model, premium_rate)
        exits = jax.vmap(cohort.exits_within, (None, 0))(cohort.gamma, times)
        in_force, _ = cohort.after(times, jnp.zeros(()))
        return Flows(in_force, exits[:, 0], exits[:, 1], cohort.status_of_exits)

    def density(
        self, model: Model, premium_rate: Scalar, times: Times, states: Float[Array, " states"]
    ) -> tuple[Float[Array, "times states"], StatusCode]:
        cohort = _Cohort.of(model, premium_rate)
        shares, gammas = (part[:, None] for part in cohort.after(times, jnp.zeros(())))
        density = shares * gammas * jnp.exp(-gammas * jnp.abs(states))
        return jnp.where(states >= 0, density, 0.0), cohort.status(None)
