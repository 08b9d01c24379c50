"""The model's structure picks the solver."""

from jaxins.errors import InputError
from jaxins.model.model import Model
from jaxins.solvers.base import AbstractSolver
from jaxins.solvers.sweep import Sweep


def choose_solver(model: Model, solver: AbstractSolver | None) -> AbstractSolver:
    """The given solver if it applies, or with `None` the best that does."""
    if solver is not None and not isinstance(solver, AbstractSolver):
        raise InputError(f"solver must be a solver such as Sweep(), but is {solver!r}")
    objections = []
    for candidate in (Sweep(),) if solver is None else (solver,):
        objection = candidate.objection(model)
        if objection is None:
            return candidate
        objections.append(f"{type(candidate).__name__} {objection}")
    raise InputError("; ".join(objections))
