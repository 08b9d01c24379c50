"""Differentiable life-insurance pricing with selective lapse.

Names load on first use, so that importing jaxins costs nothing and changes no JAX setting.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ("InputError",),
    "status": ("Status",),
    "model.health": ("BrownianMotion",),
    "model.interest": ("Interest",),
    "model.lapse": ("LinearLapse", "PowerLapse", "SaturatingLapse"),
    "model.model": ("Model",),
    "model.population": ("Exponential", "Normal", "Point", "Points"),
    "model.rates": ("StepRate",),
    "solvers.sweep": ("Sweep",),
    "pricing.break_even": ("BreakEven", "break_even"),
    "pricing.contract": ("Contract",),
    "pricing.value": ("expected_return",),
    "portfolio.price": ("price_portfolio",),
    "portfolio.classical": ("attained_age_basis",),
    "io.bases": ("load_basis",),
    "io.policies": ("read_policies",),
    "io.tables": ("read_table",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxins' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"jaxins.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
