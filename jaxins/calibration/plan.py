"""What to fit: the default step model with its starting values, and which entries may move."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxins.calibration.assumptions import Assumption
from jaxins.calibration.cohorts import Cohorts
from jaxins.calibration.parameters import Parameters, Part, Vector, positions, roughness
from jaxins.calibration.rounds import Freedom
from jaxins.model.ageing import AgeSteps
from jaxins.model.health import BrownianMotion
from jaxins.model.interest import Interest
from jaxins.model.lapse import PowerLapse, SaturatingLapse
from jaxins.model.model import Model, share_edges
from jaxins.model.population import Normal
from jaxins.model.rates import StepRate

DEFAULTS = {"volatility": 0.3, "health_spread": 3.0, "elasticity": 0.5, "selectivity": 1.0}
_WIDTH = 2.5
_EDGES = np.arange(_WIDTH, 120, _WIDTH)
_AGES = np.append(_EDGES, 120) - _WIDTH / 2
_AGEING, _LAPSE_AGEING = 0.09, -0.015  # Slopes of log rates, where the data give none.
_CEILING, _SELECT_YEARS = 40.0, 25
_BLUR = 2.5  # Lives this many years from their calendar age still tell of a step.
_RATES = ("mortality.rates", "lapse.base.rates")
_FACTORS = ("mortality_factors", "lapse_factors")


@dataclasses.dataclass
class Plan:
    """`within` gives the entries of a curve that are fitted. Those beyond move with its ends."""

    model: Model
    parameters: Parameters
    fixed: set[str] = dataclasses.field(default_factory=set)
    within: dict[str, range] = dataclasses.field(default_factory=dict)
    assumptions: list[Assumption] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, model: Model, falling_lapse: bool) -> "Plan":
        return cls(model, Parameters.of(share_edges(model), falling_lapse))

    def entries(self, part: Part) -> range:
        return self.within.get(part.name, range(part.span.stop - part.first))

    def freedom(self, free: Sequence[Part], smooth: bool) -> Freedom:
        size = self.parameters.parts[-1].span.stop
        levelled = {
            p.name.split(".")[0] for p in free if p.field in ("rates", "intercept", "slope")
        }
        columns, curves = [np.zeros((0, size))], []
        for part in (part for part in free if part.span.stop > part.first):
            entries, unit = self.entries(part), np.eye(size)[part.span]
            if part.scale == "falling":
                columns.append(unit[[0, *entries[1:]]])
            else:
                nearest = np.clip(np.arange(len(unit)), entries[0], entries[-1])
                # Where the rates set the level, the last duration factor stays as it is.
                pinned = part.name in _FACTORS and part.name.removesuffix("_factors") in levelled
                moving = np.array(entries[: len(entries) - pinned])
                columns.append((nearest == moving[:, None]) @ unit)
            places = positions(self.model, part)
            if smooth and places is not None and len(entries) > 2:
                curves.append(roughness(part, places, entries, size))
        return Freedom(np.vstack(columns).T, tuple(curves))


def default_plan(
    cohorts: Cohorts,
    stated: dict[str, float],
    response: str,
    reference: float,
    interest: Interest,
    falling_lapse: bool,
) -> Plan:
    """Steps of biological age, and select factors, wherever the data can tell them apart."""
    ages = cohorts.ages[:, None] + np.arange(cohorts.events.shape[1]) + 0.5
    years = np.ones(min(ages.shape[1], _SELECT_YEARS))
    rates = []
    for side, slope in enumerate((_AGEING, _LAPSE_AGEING)):
        expected = np.sum(cohorts.exposure[..., side] * np.exp(slope * ages))
        level = cohorts.events[..., side].sum() / expected if expected else 1e-4
        rates.append(StepRate(_EDGES, level * np.exp(slope * _AGES)))
    if falling_lapse:
        rates[1] = AgeSteps(_EDGES, rates[1].rates, stated["selectivity"], 0.0)
    arguments = rates[1], reference, stated["elasticity"]
    model = Model(
        BrownianMotion(1.0, stated["volatility"]),
        Normal(0.0, stated["health_spread"]),
        AgeSteps(_EDGES, rates[0].rates),
        PowerLapse(*arguments) if response == "power" else SaturatingLapse(*arguments, _CEILING),
        interest,
        mortality_factors=years,
        lapse_factors=years,
    )
    plan = Plan.of(model, falling_lapse=False)
    plan.fixed |= {"health.drift", "population.mean"}  # They make the state an age.
    new = cohorts.ages[cohorts.events[:, 0, 1] > 0]
    if len(set(new)) < 3 or np.ptp(new) < 15 or not cohorts.events[:, 1:, 1].any():
        plan.fixed.add("lapse.base.first_year")
    for side, steps in enumerate(plan.parameters.named(_RATES)):
        seen = cohorts.exposure[..., side] > 0
        if seen.any():
            plan.within[_FACTORS[side]] = range(min(np.nonzero(seen)[1].max() + 1, len(years)))
            one_age = np.ptp(cohorts.ages[seen.any(axis=1)]) < 5
            _plan_steps(plan, steps, ages[seen], one_age)
        else:
            plan.fixed |= {steps.name, _FACTORS[side]}
    return plan


def _plan_steps(plan: Plan, steps: Part, ages: np.ndarray, one_age: bool) -> None:
    """With one issue age, age and duration are the same thing, and only one can be fitted."""
    first, last = np.searchsorted(_EDGES, [ages.min() - _BLUR, ages.max()]).tolist()
    of_deaths = steps.name == _RATES[0]
    if np.ptp(ages) < 10 or (one_age and not of_deaths):
        plan.fixed.add(steps.name)
        tail, pivot = np.ones(len(_AGES), bool), (first + last) // 2
        reason = "the data span too few ages to tell ageing from duration"
    else:
        plan.within[steps.name] = range(first, last + 1)
        tail, pivot = np.arange(len(_AGES)) > last, last
        reason = f"the data end at age {np.ceil(ages.max()):g}"
        if one_age:
            plan.fixed.add(_FACTORS[0])

    def put(vector: Vector, growth: float) -> Vector:
        logarithms, moved = vector[steps.span], vector.copy()
        onwards = logarithms[pivot] + growth * (_AGES - _AGES[pivot])
        moved[steps.span] = np.where(tail, onwards, logarithms)
        return moved

    if of_deaths and tail.any():
        growth = Assumption("growth of mortality", _AGEING, (0.06, 0.12), reason, put)
        plan.assumptions.append(growth)
