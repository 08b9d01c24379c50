"""The model's structure picks the solver."""

import warnings

import jax
import numpy as np

from jaxins.errors import InputError
from jaxins.model.model import Model
from jaxins.solvers.base import AbstractSolver
from jaxins.solvers.bessel.hypergeometric import Hypergeometric
from jaxins.solvers.grid.solver import Grid
from jaxins.solvers.grid.yearly import YEARLY_CELLS, YearlyGrid
from jaxins.solvers.marching import AbstractMarchingSolver
from jaxins.solvers.monte_carlo.solver import MonteCarlo
from jaxins.solvers.steps.sweep import Sweep

_DEFAULT_PATHS = 32_768


def choose_solver(model: Model, solver: AbstractSolver | None, by_year: bool) -> AbstractSolver:
    """The given solver if it applies, or with `None` the best that does.

    `by_year` asks for one that can tell the policy years apart.
    """

    def objection(solver: AbstractSolver) -> str | None:
        if by_year and not isinstance(solver, AbstractMarchingSolver):
            return (
                "cannot tell policy years apart, as this contract, basis or result needs; use Grid"
            )
        if model.renewal is not None and not isinstance(solver, YearlyGrid):
            return "knows nothing of renewals; use the solver that model_for gives"
        return solver.objection(model)

    if solver is None and model.renewal is not None:
        years = np.size(model.mortality_factors)  # type: ignore[arg-type]
        return YearlyGrid(Grid(YEARLY_CELLS, 1, extrapolate=False, horizon=years))
    if solver is None:
        for candidate in (Sweep(), Hypergeometric(), Grid()):
            if objection(candidate) is None:
                return candidate
        warnings.warn(
            f"only simulation takes this model, so {_DEFAULT_PATHS:,} paths are drawn and the "
            "result has a sampling error; pass solver=MonteCarlo(key, paths) to control it",
            stacklevel=4,
        )
        return MonteCarlo(jax.random.key(0), _DEFAULT_PATHS)
    if not isinstance(solver, AbstractSolver):
        raise InputError(f"solver must be a solver such as Sweep(), but is {solver!r}")
    if reason := objection(solver):
        raise InputError(f"{type(solver).__name__} {reason}")
    return solver
