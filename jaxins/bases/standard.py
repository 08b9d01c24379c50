"""The built-in basis, which needs no download."""

import numpy as np

from jaxins.bases.models import ModelBasis
from jaxins.model.health import BrownianMotion
from jaxins.model.interest import Interest
from jaxins.model.lapse import PowerLapse
from jaxins.model.model import Model
from jaxins.model.population import Point
from jaxins.model.rates import StepRate
from jaxins.solvers.grid.solver import Grid

_MAKEHAM = (0.00022, 2.7e-6, 1.124)
_OLDEST = 130


def standard_basis() -> ModelBasis:
    """Standard Ultimate Life Table mortality by biological age, with made-up lapse."""
    constant, scale, growth = _MAKEHAM
    ages = np.arange(_OLDEST + 1.0)
    mean_force = constant + scale * growth**ages * (growth - 1) / np.log(growth)
    lapse = 0.05 * 0.5 ** ((ages + 0.5 - 40) / 30)
    model = Model(
        health=BrownianMotion(drift=1.0, volatility=0.5),
        population=Point(0.0),
        mortality=StepRate(ages[1:], mean_force),
        lapse=PowerLapse(StepRate(ages[1:], lapse), reference=0.01, elasticity=0.5),
        interest=Interest(annual=0.05),
    )
    notes = {
        "Basis": "standard (illustrative: fitted to no experience, and not for real pricing)",
        "Health": "biological age: starts at the issue age, with drift 1 and volatility 0.5",
        "Mortality": "Standard Ultimate Life Table, in one-year steps of biological age",
        "Lapse": "force 0.05 at biological age 40, halving every 30 years, "
        "times (premium per unit / 0.01) ** 0.5",
        "Interest": "5% a year, effective",
    }
    return ModelBasis(model, (0.0, 120.0), notes, Grid(cells=96, steps_per_year=6))
