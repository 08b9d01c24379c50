"""The spread and the reversion of health, read from select tables.

Two lives of one age differ in mortality by how long ago they were underwritten, which measures how
fast health spreads out. Anchoring gives the level of mortality that reproduces a table at each
issue age and duration. The right spread and reversion make that level depend on age alone.

The fit is a few thousand small products, so it is in NumPy, which has nothing to compile.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxins.bases.classes import hazards_by_issue_age, last_issue_age
from jaxins.errors import InputError
from jaxins.model.table import Table

INITIAL_SPREAD = 0.4  # Just after underwriting. From 0.3 to 0.5, it changes no prediction.
_SHORTEST, _DURATIONS = 5, 20  # In policy years.
_FIRST_AGE, _AGES = 50, 16  # The attained ages that are compared, if the table has them.
_STATES = np.linspace(-9, 9, 181)  # Log mortality about its level.
_BOUNDS = np.log([[0.005, 0.3], [1.0, 3.0]])  # Of the reversion, and of the spread.

Cells = Float[np.ndarray, "issue_ages durations"]


class SelectHealth(NamedTuple):
    """`misfit` is the root mean square by which the log level differs among lives of one age."""

    reversion: float
    health_spread: float
    misfit: float
    blind_misfit: float  # The same, for the tables' own log rates.

    def describe(self) -> str:
        return (
            f"read from the select rates: a spread of {self.health_spread:.2f} and a reversion of "
            f"{self.reversion:.3f} a year; the misfit of log mortality is {self.misfit:.3f}, "
            f"against {self.blind_misfit:.3f} with no spread"
        )


class _Sample(NamedTuple):
    forces: Cells
    ages: Cells  # Attained.
    compared: Bool[np.ndarray, "issue_ages durations"]

    def misfits(self, levels: Cells) -> Float[np.ndarray, " cells"]:
        ages, logarithms = self.ages[self.compared], np.log(levels[self.compared])
        means = np.bincount(ages, logarithms) / np.maximum(np.bincount(ages), 1)
        return logarithms - means[ages]


def read_health(tables: Sequence[Table]) -> SelectHealth:
    """One spread and one reversion for all the tables. Raises if a table cannot tell them."""
    from scipy.optimize import least_squares

    samples = [_sample(table) for table in tables]

    def misfits(logarithms: np.ndarray) -> np.ndarray:
        reversion, spread = np.exp(logarithms)
        return np.concatenate([x.misfits(_levels(x.forces, reversion, spread)) for x in samples])

    fit = least_squares(misfits, np.log([0.08, 1.7]), bounds=_BOUNDS, diff_step=1e-6)
    blind = np.concatenate([x.misfits(x.forces) for x in samples])
    found = SelectHealth(*np.exp(fit.x).tolist(), *(float(x.std()) for x in (fit.fun, blind)))
    if found.health_spread < 1.1 * INITIAL_SPREAD or not found.misfit < 0.9 * found.blind_misfit:
        raise _cannot_tell(tables[0], "its rates at one age do not rise with time since issue")
    return found


def _cannot_tell(table: Table, reason: str) -> InputError:
    return InputError(
        f"health cannot be read from {table.name}: {reason}; "
        "use a select table, or state the spread with --health-spread"
    )


def _sample(table: Table) -> _Sample:
    if table.by_year is None or table.first_issue_age is None:
        raise _cannot_tell(table, "it has no select period")
    if (period := table.by_year.shape[1]) < _SHORTEST:
        years = f"{period} years" if period > 1 else f"{period} year"
        raise _cannot_tell(table, f"its select period of {years} is too short; {_SHORTEST} will do")
    forces = hazards_by_issue_age(table, last_issue_age(table) + 1, _DURATIONS)
    issue_ages, durations = np.mgrid[: len(forces), :_DURATIONS]
    row = issue_ages - table.first_issue_age
    usable = (row >= 0) & (row < len(table.by_year)) & (forces > 0) & (forces < 0.5)
    usable &= (durations < period) | (table.by_age is not None)
    usable, ages = np.logical_and.accumulate(usable, axis=1), issue_ages + durations

    # Where the table lacks the usual ages, the nearest that hold nearly as many rates serve.
    counts = np.convolve(np.bincount(ages[usable], minlength=_AGES), np.ones(_AGES, int), "valid")
    (starts,) = np.nonzero(counts >= 0.8 * counts.max())
    first = starts[np.abs(starts - _FIRST_AGE).argmin()]
    compared = usable & (ages >= first) & (ages < first + _AGES)
    if compared.sum() - len(np.unique(ages[compared])) < _DURATIONS:
        raise _cannot_tell(table, "it has too few issue ages to compare lives of one age")
    kept = compared.any(axis=1)
    return _Sample(np.where(usable, forces, 0.01)[kept], ages[kept], compared[kept])


def _levels(forces: Cells, reversion: float, spread: float) -> Cells:
    """Health is held through each policy year at its value in the middle, as in the engine."""

    def normal(mean: np.ndarray, time: float, variance: float) -> np.ndarray:
        fading = np.exp(-reversion * time)
        variance = variance * fading**2 + spread**2 * (1 - fading**2)
        density = np.exp(-((_STATES - fading * mean[:, None]) ** 2) / (2 * variance))
        return density / density.sum(axis=1, keepdims=True)

    move, frailty = normal(_STATES, 1.0, 0.0), np.exp(_STATES)
    masses, levels = normal(np.zeros(len(forces)), 0.5, INITIAL_SPREAD**2), []
    for force in forces.T:
        level = force / (masses @ frailty)
        for _ in range(12):  # Newton's method, which rises to the root as the hazard is concave.
            survivors = masses * np.exp(-level[:, None] * frailty)
            left = survivors.sum(axis=1)
            level = level + (force + np.log(left)) * left / (survivors @ frailty)
        masses = (survivors / left[:, None]) @ move
        levels.append(level)
    return np.transpose(levels)
