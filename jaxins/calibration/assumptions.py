"""The parameters that are held at a stated value unless the experience identifies them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxins.calibration.parameters import Parameters, Part, Vector
from jaxins.calibration.rounds import Estimate
from jaxins.model.names import leaves_by_name

_SHAPE = "counts of deaths and lapses do not identify it, so it is an assumption"
_WORDS = {
    "health.volatility": ("volatility", _SHAPE),
    "health.drift": ("drift", _SHAPE),
    "health.reversion": ("reversion", _SHAPE),
    "health.mean": ("long-run health", _SHAPE),
    "population.std": ("health spread", _SHAPE),
    "population.rate": ("health spread (γ)", _SHAPE),
    "population.mean": ("health at issue", _SHAPE),
    "population.x": ("health at issue", _SHAPE),
    "lapse.base.selectivity": (
        "selectivity",
        "nobody's health is seen; at 1, lapse falls with ill health just as it does with age",
    ),
    "lapse.elasticity": ("elasticity", "price varies too little among lives of one issue age"),
    "lapse.ceiling": ("lapse ceiling", "no price is high enough for lapse to level off"),
}
_LEAST_ELASTICITY, _MOST_ELASTICITY = 0.1, 1.5


class Assumption(NamedTuple):
    """A stated value, its plausible range, and how to put another value in a vector."""

    name: str
    value: float
    plausible: tuple[float, float]
    reason: str
    put: Callable[[Vector, float], Vector]
    part: Part | None = None

    def __str__(self) -> str:
        low, high = self.plausible
        return f"held at {self.value:g} (plausibly {low:.3g} to {high:.3g}): {self.reason}"


def doubtful_parts(parameters: Parameters) -> list[Assumption]:
    """The parts that describe health, or the response to price, at their starting values."""
    leaves = leaves_by_name(parameters.template)
    return [
        _assumption(part, np.asarray(leaves[part.name], float))
        for part in parameters.parts
        if part.name in _WORDS
    ]


def _assumption(part: Part, start: np.ndarray) -> Assumption:
    value = float(start.mean())
    if part.field == "elasticity":
        plausible = min(_LEAST_ELASTICITY, value / 2), max(_MOST_ELASTICITY, 2 * value)
    elif part.field == "selectivity":
        plausible = value / 10, 4 * value
    elif part.scale == "above_one":
        plausible = (1 + value) / 2, 2 * value
    elif part.scale == "plain":
        reach = max(abs(value) / 2, 0.1) if part.field == "drift" else 2.0
        plausible = value - reach, value + reach
    else:
        plausible = 0.4 * value, 2 * value

    def put(vector: Vector, other: float) -> Vector:
        moved = vector.copy()
        entries = start + other - value if part.scale == "plain" else start * other / value
        moved[part.span] = part.free(entries)
        return moved

    name, reason = _WORDS[part.name]
    return Assumption(name, value, plausible, reason, put, part)


def vagueness(assumption: Assumption, fit: Estimate, dispersion: np.ndarray | None = None) -> float:
    """A fitted part's 95% interval as a share of its plausible range. From 1 up it is flat."""
    part, (low, high) = assumption.part, assumption.plausible
    assert part is not None
    errors = np.sqrt(np.diag(fit.covariance(dispersion))[part.span])
    natural = errors * np.abs(np.diag(fit.linear.value_slopes)[part.span])
    # A spread that has shrunk to nothing has a small error, but only because of its scale.
    shrunk = 0.0 if part.scale == "plain" or part.field == "elasticity" else 2 * errors
    return float(np.min(np.maximum(4 * natural / (high - low), shrunk)))
