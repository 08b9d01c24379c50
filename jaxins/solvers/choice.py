"""The model's structure picks the solver."""

import warnings

import jax

from jaxins.errors import InputError
from jaxins.model.model import Model
from jaxins.solvers.base import AbstractSolver
from jaxins.solvers.hypergeometric import Hypergeometric
from jaxins.solvers.monte_carlo import MonteCarlo
from jaxins.solvers.sweep import Sweep

_DEFAULT_PATHS = 32_768


def choose_solver(model: Model, solver: AbstractSolver | None) -> AbstractSolver:
    """The given solver if it applies, or with `None` the best that does."""
    if solver is None:
        for candidate in (Sweep(), Hypergeometric()):
            if candidate.objection(model) is None:
                return candidate
        warnings.warn(
            f"no exact solver takes this model, so {_DEFAULT_PATHS:,} paths are simulated and the "
            "result has a sampling error; pass solver=MonteCarlo(key, paths) to control it",
            stacklevel=4,
        )
        return MonteCarlo(jax.random.key(0), _DEFAULT_PATHS)
    if not isinstance(solver, AbstractSolver):
        raise InputError(f"solver must be a solver such as Sweep(), but is {solver!r}")
    if objection := solver.objection(model):
        raise InputError(f"{type(solver).__name__} {objection}")
    return solver
